"""A run outlives its display, and hands back its samples when something does end it."""

import io
import os
import subprocess
import sys

import pytest
from support import ROOT, same

import mdpnas
from mdpnas import resume, run, run_many

pytestmark = pytest.mark.slow

RIVER = mdpnas.river_swim()
OPTIONS = {"rule": "bernstein", "seed": 0}


@pytest.fixture
def hurried(monkeypatch):
    """Make every look at the clock take a second, so that progress is shown at once."""
    run(RIVER, **OPTIONS)
    monkeypatch.setattr(mdpnas.time, "monotonic", iter(range(10**9)).__next__)


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


class HungUp(Terminal):
    def write(self, text):
        if self.tell():
            raise OSError("input/output error")
        return super().write(text)


def closed():
    stream = io.StringIO()
    stream.close()
    return stream


@pytest.mark.parametrize("stream", [HungUp, closed, object, lambda: None])
def test_a_broken_display_ends_no_run(stream, hurried, monkeypatch, capsys):
    expected = run(RIVER, progress=False, **OPTIONS)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", stream())
        result, (other,) = run(RIVER, **OPTIONS), run_many(RIVER, 1, **OPTIONS)
    assert same(result, expected) and other.stopped and capsys.readouterr().out == ""


@pytest.mark.parametrize("stream", [Terminal, Notebook, io.StringIO])
def test_only_a_screen_gets_carriage_returns(stream, hurried, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", shown := stream())
        run(RIVER, **OPTIONS)
    text, screen = shown.getvalue(), stream is not io.StringIO
    assert "evidence" in text and "%" in text
    assert ("\r" in text, "\n" in text) == (screen, not screen)
    assert not screen or text.split("\r")[-2].isspace()  # the line is erased


def test_a_closed_pipe_spoils_neither_the_run_nor_the_exit():
    code = """
import mdpnas
mdpnas.time.monotonic = iter(range(10**9)).__next__
print(mdpnas.run(mdpnas.river_swim(), rule="bernstein", seed=0).policy)
"""
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer) as pipe:
        done = subprocess.run(
            [sys.executable, "-c", code], cwd=ROOT, stdout=subprocess.PIPE, stderr=pipe
        )
    assert (done.returncode, done.stdout) == (0, b"[1 1 1 1 1]\n")


def test_ctrl_c_during_compilation_hands_back_the_agent(tmp_path):
    code = """
import signal
from numba.core import event
import mdpnas

class Impatient(event.Listener):
    def on_start(self, _):
        signal.raise_signal(signal.SIGINT)

    def on_end(self, _):
        pass

signal.signal(signal.SIGINT, signal.default_int_handler)
event.register("numba:compile", Impatient())
mdp = mdpnas.river_swim(7)
try:
    mdpnas.run(mdp, rule="bernstein")
except KeyboardInterrupt as error:
    print(error.agent.n_states, error.agent.steps)
try:
    mdpnas.run_many(mdp, 4)
except KeyboardInterrupt as error:
    print(error.results, hasattr(error, "agent"))
"""
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, env=environment, capture_output=True, text=True
    )
    assert done.stdout == "7 0\n[] False\n", done.stderr


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
@pytest.mark.parametrize("name", ["_require_unique", "_binomial", "_with_check", "_result"])
def test_a_simulation_that_fails_anywhere_can_be_resumed(name, error, monkeypatch):
    def fail(*_):
        raise error

    with monkeypatch.context() as patch, pytest.raises(error) as caught:
        patch.setattr(mdpnas, name, fail)
        run(RIVER, **OPTIONS)
    agent = caught.value.agent
    assert agent.result().visits.sum() == agent.steps
    assert (agent.steps > 0) == (name in ("_with_check", "_result"))
    result = resume(agent, RIVER)
    assert result.stopped and result.policy.tolist() == [1] * 5
