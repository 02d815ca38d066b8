"""`max_steps` bounds every sample that a run asks for, and an interrupted run keeps its work."""

import itertools
import multiprocessing
import signal
import subprocess
import sys
import threading
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from functools import partial

import numpy as np
import pytest
from support import ROOT, Corridor

from mdpnas import Agent, resume, run

KNOWN = {"actions": 2, "gamma": 0.9, "reward_range": (0, 1), "seed": 0}


class Counter:
    """A simulator with tied actions, so that no run stops. It counts its samples."""

    samples = 0

    def __call__(self, s, a, rng):
        size = np.shape(s) or None
        self.samples += np.size(s)
        return (s + rng.integers(2, size=size)) % 5, rng.random(size)


class Inline(Executor):
    """Does each task at once. It is no pool of threads, so it gets the check of workers."""

    def submit(self, function, *arguments):
        (future := Future()).set_result(function(*arguments))
        return future


def test_a_simulator_that_replays_100_values_runs_with_100_steps():
    values = iter(np.random.default_rng(0).random(100))
    assert run(lambda s, a, rng: (s, next(values)), states=2, **KNOWN, max_steps=100).steps == 100


@pytest.mark.slow
@pytest.mark.parametrize("names", [{"states": 5}, {"start": 0}], ids=str)
@pytest.mark.parametrize("executor", [None, Inline()], ids=["alone", "workers"])
@pytest.mark.parametrize(
    ("vectorized", "budget"), [(False, 0), (False, 250), (False, 1000), (True, 100), (True, 10**5)]
)
def test_the_checks_take_at_most_a_tenth_of_the_budget(names, executor, vectorized, budget):
    simulate, how = Counter(), {"vectorized": vectorized, "executor": executor}
    result = run(simulate, **names, **KNOWN, **how, max_steps=budget)
    assert 0.9 * budget <= result.steps <= simulate.samples <= budget
    result = resume(result.agent, simulate, **how, max_steps=2 * budget)
    assert 1.8 * budget <= result.steps <= simulate.samples <= 2 * budget


def test_a_saved_agent_remembers_its_checks_but_always_gets_some_new_steps(tmp_path):
    run(simulate := Counter(), states=5, **KNOWN, max_steps=1000).agent.save(tmp_path / "agent")
    agent = resume(Agent.load(tmp_path / "agent"), simulate, max_steps=1200).agent
    assert simulate.samples == 1200 and (before := agent.steps) < 1200
    assert resume(agent, simulate, max_steps=before + 20).steps == before + 10


@pytest.mark.parametrize("after", [0, 70, 500])
def test_a_stop_iteration_comes_through_as_it_is(after):
    calls = itertools.count()

    def simulate(s, a, rng):
        return s, rng.random() if next(calls) < after else next(iter([]))

    with pytest.raises(StopIteration):
        run(simulate, states=2, **KNOWN)
    with pytest.raises(StopIteration, match="cable"):
        run(Corridor(fail_at=after, error=StopIteration), gamma=0.99, reward_range=(-1, 5))


def test_ctrl_c_keeps_the_tasks_that_have_finished():
    class Interrupted(Future):
        def result(self):
            raise KeyboardInterrupt

    class FirstHangs(Inline):
        tasks = 0

        def submit(self, function, *arguments):
            self.tasks += 1
            return Interrupted() if self.tasks == 1 else super().submit(function, *arguments)

    options = {"states": 5, "episodic": False, "update_every": 80, "max_steps": 100}
    with pytest.raises(KeyboardInterrupt) as caught:
        run(simulate := Counter(), **KNOWN, **options, executor=FirstHangs())
    assert caught.value.agent.steps == simulate.samples == 70


class Prefixed(Exception):
    def __init__(self, part):
        super().__init__(f"jammed: {part}")


class Locked(Exception):
    def __init__(self, message):
        super().__init__(message)
        self.lock, self.code = threading.Lock(), 7


def local(message):
    class Hidden(KeyError):
        pass

    return Hidden(message)


def failing(make, s, a, rng):
    if multiprocessing.parent_process():
        raise make("belt")
    return s, rng.random()


@pytest.mark.slow
def test_an_error_that_cannot_be_pickled_keeps_its_type_and_its_message():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for make, kind in (Prefixed, Prefixed), (Locked, Locked), (local, KeyError):
            with pytest.raises(kind) as caught:
                run(partial(failing, make), states=2, **KNOWN, executor=pool)
            error, own = caught.value, make("belt")
            assert (type(error).__name__, str(error)) == (type(own).__name__, str(own))
            assert getattr(error, "code", 7) == 7


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads a struct of Linux")
def test_a_run_leaves_the_handler_of_ctrl_c_that_polars_installed():
    code = f"""
import ctypes, mdpnas

def handler():
    action = ctypes.create_string_buffer(1024)
    ctypes.CDLL(None).sigaction({signal.SIGINT}, None, action)
    return action.raw[:8]

import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
pythons = handler()
import polars
own = handler()
mdpnas.run(lambda s, a, rng: (s, rng.random()), states=1, **{KNOWN}, max_steps=5)
assert handler() == own != pythons
"""
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)
