import importlib
import os
import runpy
import sys

import pytest

# Tests run on every core already, and BLAS threads would only fight them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

pytest.register_assert_rewrite("support")


def pytest_xdist_setupnodes():
    # QuantEcon compiles gufuncs on its first import. Workers that do so together leave a
    # mismatched cache, which crashes Python (github.com/numba/numba/issues/10128).
    # This hook runs once, before any worker starts, so one process fills the cache.
    importlib.import_module("quantecon")


@pytest.fixture
def shell(monkeypatch, capsys):
    """Do what ``python -m mdpnas`` does, without the cost of a new interpreter."""

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["mdpnas", *map(str, arguments)])
        with pytest.raises((SystemExit, KeyboardInterrupt)) as stop:
            runpy.run_module("mdpnas", run_name="__main__", alter_sys=True)
        assert stop.type is SystemExit
        return stop.value.code, *capsys.readouterr()

    return call
