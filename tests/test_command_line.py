import json
import os
import subprocess
import sys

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


def test_as_a_module():
    done = subprocess.run(
        [sys.executable, "-m", "mdpnas"], cwd=ROOT, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "") and "[1 1 1 1 1]" in done.stdout


def test_json(main):
    status, out, _ = main("random_146", "--rule", "bernstein", "--seed", 0, "--json")
    assert status == 0 and json.loads(out)["policy"] == INSTANCES["random_146"]["policy"]
    status, out, _ = main("river_swim_stochastic", "--max-steps", "1e3", "--json")
    assert status == 1 and json.loads(out)["steps"] == 1000 and json.loads(out)["stopped"] is False


def test_help(main):
    status, out, _ = main("--help")
    assert status == 0 and "--json" in out and ".npz" in out


def test_a_users_file(main, tmp_path):
    np.savez(tmp_path / "m.npz", P=[[[1], [1]]], R=[[0.2, 0.9]], gamma=[0.5])
    assert json.loads(main(tmp_path / "m.npz", "--json")[1])["policy"] == [1]


def test_a_file_with_more_arguments(main, tmp_path):
    model = {"P": [[[1], [1]]], "R": [[2, 3]], "gamma": 0.9, "bernoulli": False}
    np.savez(tmp_path / "m.npz", **model, terminated=[[[0], [1]]], start=0, reward_range=(0, 3))
    assert json.loads(main(tmp_path / "m.npz", "--rule", "bernstein", "--json")[1])["policy"] == [0]


def test_a_file_is_never_unpickled(main, tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "unpickled"),)

    np.savez(tmp_path / "m.npz", P=np.array([Payload()]), R=[[0]], gamma=0.5)
    assert main(tmp_path / "m.npz")[0] == 2 and not (tmp_path / "unpickled").exists()


def test_bad_input_gets_one_line(main, tmp_path):
    np.savez(tmp_path / "short.npz", P=[[[1]]], R=[[0]])
    np.savez(tmp_path / "wrong.npz", P=[[[1]]], R=[[3]], gamma=0.5)
    (tmp_path / "text.npz").write_text("P, R, gamma")
    for arguments, message in [
        ([tmp_path / "short.npz"], "gamma"),
        ([tmp_path / "wrong.npz"], "R[0, 0] is 3"),
        ([tmp_path / "text.npz"], "not an .npz"),
        ([tmp_path], "directory"),
        (["riverswim"], "river_swim"),
        (["--delta", 2], "delta"),
    ]:
        status, out, error = main(*arguments)
        assert (status, out, error.count("\n")) == (2, "", 1) and message in error
