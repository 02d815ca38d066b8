import contextlib
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import Future, ThreadPoolExecutor

import joblib
import pytest
from support import ROOT, dask_cluster, instance, same

import mdpnas
from mdpnas import run_many

MDP = instance("random_146")


def all_same(first, second):
    return all(same(*pair) for pair in zip(first, second, strict=True))


@pytest.mark.slow
def test_run_many_gives_the_same_results_on_any_executor():
    results = run_many(MDP, 5, seed=0, rule="bernstein")
    with ThreadPoolExecutor(3) as threads:
        assert all_same(results[:4], run_many(MDP, 4, seed=0, rule="bernstein", executor=threads))
    assert len({result.visits.tobytes() for result in results}) == 5
    assert not same(results[1], run_many(MDP, 1, seed=1, rule="bernstein")[0])
    assert run_many(MDP, 0) == []


@pytest.mark.parametrize(
    "options", [{"n_runs": -1}, {"delta": 2}, {"executor": 4}, {"max_steps": -1}, {"mdp": "river"}]
)
def test_bad_input_to_run_many_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        run_many(**{"mdp": MDP, "n_runs": 2, **options})


@pytest.fixture
def cluster(tmp_path):
    """Two worker processes on loopback, whose mdpnas is a copy of the one file."""
    shutil.copy(ROOT / "mdpnas.py", tmp_path)
    with dask_cluster(tmp_path) as client:
        yield client


@pytest.mark.slow
def test_run_many_on_dask_survives_a_copied_module_and_a_killed_worker(cluster, tmp_path):
    expected, executor = run_many(MDP, 40, seed=0), cluster.get_executor()
    assert all_same(expected[:4], run_many(MDP, 4, seed=0, executor=executor))
    files = cluster.run(lambda: __import__("mdpnas").__file__)
    assert set(files.values()) == {str(tmp_path / "mdpnas.py")}
    victim, pid = next(iter(cluster.run(os.getpid).items()))
    with ThreadPoolExecutor(1) as background:
        results = background.submit(run_many, MDP, 40, seed=0, executor=executor)
        while len(cluster.processing()[victim]) < 2:
            assert not results.done()
            time.sleep(0.005)
        os.kill(pid, signal.SIGKILL)
        assert all_same(expected, results.result(timeout=120))
    assert victim not in cluster.nthreads()


# A script with no guard on its main part, which a pool that spawns by itself would run again.
SCRIPT = """
import multiprocessing, os, signal
import mdpnas

signal.signal(signal.SIGINT, signal.default_int_handler)
multiprocessing.set_start_method("spawn")
os.register_at_fork(before=lambda: print("forked"))
mdp = mdpnas.random_mdp(seed=146)


def uniform(result):
    if os.path.exists(__file__ + ".die"):  # in a run: joblib hangs on a result that is half sent
        os.kill(os.getpid(), signal.SIGKILL)
    return [[0.2] * 5] * 5


def upset(how, **options):
    calls = iter(range(10**6))
    mdpnas._Progress.show = lambda *_: next(calls) == 2 and how()
    try:
        mdpnas.run_many(mdp, 1000, max_steps=1000, seed=0, **options)
    except BaseException as error:
        whole = all(result.steps == 1000 for result in error.results)
        print(type(error).__name__, 3 <= len(error.results) < 1000, whole, hasattr(error, "agent"))


upset(lambda: os.killpg(0, signal.SIGINT))
upset(lambda: open(__file__ + ".die", "w").close(), navigation=uniform, update_every=500)
"""


@contextlib.contextmanager
def session(*arguments):
    """Run Python with two workers in a process group of its own, and leave nothing behind."""
    if joblib.cpu_count() < 2:
        pytest.skip("one core gets no workers")
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "LOKY_MAX_CPU_COUNT": "2"}
    command = [sys.executable, *arguments]
    with subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, text=True, start_new_session=True
    ) as child:
        try:
            yield child
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)


@pytest.mark.slow
def test_ctrl_c_or_a_killed_worker_hands_back_the_finished_runs(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    with session(tmp_path / "script.py") as child:
        assert child.communicate(timeout=60)[0].splitlines() == [
            "KeyboardInterrupt True True False",
            "TerminatedWorkerError True True False",
        ]


@pytest.mark.slow
@pytest.mark.parametrize("moment", ["starting", "running"])
def test_workers_end_with_a_killed_parent(moment):
    code = f"""
import multiprocessing, os, signal, threading, time
import mdpnas

def die(*_):
    print(len(multiprocessing.active_children()), flush=True)
    os.kill(os.getpid(), signal.SIGKILL)

mdpnas._Progress.show = die  # once a run has finished
options = dict(mdp=mdpnas.random_mdp(seed=2), n_runs=1000, engine="step", max_steps=10**7)
threading.Thread(target=mdpnas.run_many, kwargs=options).start()
while {moment == "running"} or len(multiprocessing.active_children()) < 2:
    time.sleep(0.01)
time.sleep(0.05)
die()
"""
    with session("-c", code) as child:  # the workers hold its output open for as long as they live
        assert child.communicate(timeout=120)[0] == "2\n"


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["multiprocessing", "threading", "sequential"])
def test_run_many_gives_the_same_results_under_any_backend_of_joblib(backend):
    with ThreadPoolExecutor(1) as thread:
        expected = run_many(MDP, 2, seed=0, executor=thread)
    with joblib.parallel_config(backend):
        assert all_same(expected, run_many(MDP, 2, seed=0))


@pytest.mark.slow
def test_run_many_gives_the_same_results_without_joblib(monkeypatch):
    expected = run_many(MDP, 3, seed=0, rule="bernstein")
    monkeypatch.setitem(sys.modules, "joblib", None)
    assert all_same(expected, run_many(MDP, 3, seed=0, rule="bernstein"))


@pytest.mark.slow
def test_joblib_is_imported_on_first_use():
    code = "import sys, mdpnas; assert 'joblib' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)


def test_an_interruption_keeps_an_executors_finished_runs_and_cancels_the_rest(monkeypatch):
    expected, futures = run_many(MDP, 1, seed=0), []

    class Stalling:
        def submit(self, function, **arguments):
            futures.append(Future())
            if len(futures) == 1:
                futures[0].set_result(function(**arguments))
                monkeypatch.setattr(mdpnas._Progress, "show", interrupt)
            return futures[-1]

    def interrupt(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        run_many(MDP, 3, seed=0, executor=Stalling())
    assert all_same(caught.value.results, expected)
    assert [future.cancelled() for future in futures] == [False, True, True]
