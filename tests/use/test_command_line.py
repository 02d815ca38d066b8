import json
import os
import re
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from support import INSTANCES, ROOT

import mdpnas


@pytest.fixture
def main(monkeypatch, capsys):
    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["mdpnas", *map(str, arguments)])
        try:
            status = mdpnas._main()
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call


@pytest.mark.slow
def test_the_command_runs_with_python_dash_m():
    done = subprocess.run(
        [sys.executable, "-m", "mdpnas"], cwd=ROOT, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "") and "[1 1 1 1 1]" in done.stdout


def test_the_command_prints_its_result_as_json(main):
    status, out, _ = main("random_146", "--rule", "bernstein", "--seed", 0, "--json")
    assert status == 0 and json.loads(out)["policy"] == INSTANCES["random_146"]["policy"]
    status, out, _ = main("river_swim_stochastic", "--max-steps", "1e3", "--json")
    assert status == 1 and json.loads(out)["steps"] == 1000 and json.loads(out)["stopped"] is False


def test_the_command_prints_help(main):
    status, out, _ = main("--help")
    assert status == 0 and "--json" in out and ".npz" in out
    assert 'rule="bernstein" is --rule bernstein' in " ".join(out.split())


def test_the_command_solves_a_model_in_a_users_file(main, tmp_path):
    np.savez(tmp_path / "m.npz", P=[[[1], [1]]], R=[[0.2, 0.9]], gamma=[0.5])
    assert json.loads(main(tmp_path / "m.npz", "--json")[1])["policy"] == [1]


def test_the_command_reads_further_model_arguments_from_a_file(main, tmp_path):
    model = {"P": [[[1], [1]]], "R": [[2, 3]], "gamma": 0.9, "bernoulli": False}
    np.savez(tmp_path / "m.npz", **model, terminated=[[[0], [1]]], start=0, reward_range=(0, 3))
    assert json.loads(main(tmp_path / "m.npz", "--rule", "bernstein", "--json")[1])["policy"] == [0]


def test_the_command_never_unpickles_a_file(main, tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "unpickled"),)

    np.savez(tmp_path / "m.npz", P=np.array([Payload()]), R=[[0]], gamma=0.5)
    assert main(tmp_path / "m.npz")[0] == 2 and not (tmp_path / "unpickled").exists()


def test_the_command_answers_bad_input_in_one_line(main, tmp_path):
    np.savez(tmp_path / "short.npz", P=[[[1]]], R=[[0]])
    np.savez(tmp_path / "wrong.npz", P=[[[1]]], R=[[3]], gamma=0.5, bernoulli=True)
    (tmp_path / "text.npz").write_text("P, R, gamma")
    for arguments, message in [
        ([tmp_path / "short.npz"], "gamma"),
        ([tmp_path / "wrong.npz"], r"R\[0, 0\].*\b3\b"),
        ([tmp_path / "text.npz"], r"not.* \.npz"),
        ([tmp_path], "directory"),
        (["riverswim"], "river_swim"),
        (["--delta", 2], "delta"),
    ]:
        status, out, error = main(*arguments)
        assert (status, out, error.count("\n")) == (2, "", 1) and re.search(message, error)


BANDIT = {"P": [[[1], [1]]], "R": [[0.2, 0.9]], "gamma": 0.5}


@pytest.mark.slow
@pytest.mark.parametrize(
    "extra",
    [
        {"author": "me"},
        {"terminal": [1]},
        {"H": 5},
        {"H": np.eye(2)},
        {"states": 2},
        {"actions": 2},
    ],
    ids=lambda extra: next(iter(extra)),
)
def test_the_command_warns_of_an_array_that_it_does_not_read(main, tmp_path, extra):
    np.savez(tmp_path / "m.npz", **BANDIT, **extra)
    status, out, error = main(tmp_path / "m.npz", "--json")
    assert status == 0 and json.loads(out)["policy"] == [1]
    assert re.match(rf"warning: .*array {next(iter(extra))}\b.*terminated", error)


def test_a_model_file_may_name_its_states_and_actions(main, tmp_path):
    np.savez(tmp_path / "m.npz", **BANDIT, states=["shop"], actions=["low", "high"])
    status, out, error = main(tmp_path / "m.npz", "--json")
    assert (status, error) == (0, "") and json.loads(out)["policy"] == ["high"]


def test_one_number_in_a_files_states_is_a_name_and_not_a_count(main, tmp_path):
    np.savez(tmp_path / "m.npz", **BANDIT, states=[2])
    status, out, error = main(tmp_path / "m.npz", "--seed", 0)
    assert (status, error) == (0, "") and "in state 2" in out


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"actions": [2]}, r"actions.*\b2\b.*\b1\b"),
        ({"states": np.eye(2)}, r"states.*\b1\b.*\b2\b"),
        ({"horizon": [1, 2]}, r"horizon.*whole number"),
    ],
    ids=["actions", "states", "horizon"],
)
def test_an_array_of_the_wrong_size_in_a_model_file_is_named(main, tmp_path, extra, message):
    np.savez(tmp_path / "m.npz", **BANDIT, **extra)
    status, out, error = main(tmp_path / "m.npz")
    assert (status, out, error.count("\n")) == (2, "", 1) and re.search(message, error)


def test_the_command_does_not_call_a_sound_file_damaged(main, tmp_path):
    (tmp_path / "m.csv").write_text("state,action,reward\n0,1,0.5\n")
    np.savez(tmp_path / "m.npz", P=[[[1]]], R=[[0]])
    np.save(tmp_path / "m.npy", [[[1]]])
    for name, cause in (
        ("m.csv", r"not.* \.npz"),
        ("m.npy", r"not.* \.npz"),
        ("m.npz", "no .*gamma"),
    ):
        status, _, error = main(tmp_path / name)
        error = error.replace(str(tmp_path), "")
        assert status == 2 and re.search(cause, error) and "damaged" not in error


@pytest.mark.parametrize(
    ("arrays", "flags", "advice"),
    [
        ({"R": [[0.5, 0.5]]}, [], 'rule="bernstein".*epsilon > 0'),
        ({"R": [[0, 5]], "bernoulli": True}, [], "bernoulli=False"),
        ({"bernoulli": False}, ["--rule", "paper"], 'rule="bernstein"'),
        ({}, ["--epsilon", 0.1, "--rule", "paper"], 'rule="bernstein"'),
        ({}, ["--max-steps", -1], "max_steps.*-1"),
        ({}, ["--max-steps", 5], "reached max_steps"),
        ({"gamma": 1}, ["--rule", "bernstein"], "a horizon"),
        ({}, ["--rule", "bernstein", "--objective", "start"], "objective.*start="),
    ],
)
def test_a_failure_of_the_command_comes_with_advice(main, tmp_path, arrays, flags, advice):
    np.savez(tmp_path / "m.npz", **BANDIT | arrays)
    status, out, error = main(tmp_path / "m.npz", "--seed", 0, *flags)
    assert status and re.search(advice, out + error)


def test_an_oversized_file_is_refused_before_it_is_read(main, tmp_path, monkeypatch):
    monkeypatch.setattr(mdpnas, "_MAX_TABLE", 10**5)
    np.savez_compressed(tmp_path / "m.npz", P=np.zeros((1000, 2, 1000)), R=[[0]], gamma=0.5)
    tracemalloc.start()
    try:
        status, _, error = main(tmp_path / "m.npz")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert status == 2 and "unpacked" in error and peak < 10**6
