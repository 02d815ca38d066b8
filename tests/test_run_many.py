import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import distributed
import pytest
from support import ROOT, instance, same

from mdpnas import run_many

MDP = instance("random_146")


def all_same(first, second):
    return all(same(*pair) for pair in zip(first, second, strict=True))


def test_results_do_not_depend_on_what_runs_them():
    results = run_many(MDP, 5, seed=0, rule="bernstein")
    with ThreadPoolExecutor(3) as threads:
        assert all_same(results[:4], run_many(MDP, 4, seed=0, rule="bernstein", executor=threads))
    assert len({result.visits.tobytes() for result in results}) == 5
    assert not same(results[1], run_many(MDP, 1, seed=1, rule="bernstein")[0])
    assert run_many(MDP, 0) == []


@pytest.mark.parametrize(
    "options", [{"n_runs": -1}, {"delta": 2}, {"executor": 4}, {"max_steps": -1}, {"mdp": "river"}]
)
def test_bad_input(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        run_many(**{"mdp": MDP, "n_runs": 2, **options})


@pytest.fixture
def cluster(tmp_path):
    """Two worker processes on loopback, whose mdpnas is a copy of the one file."""
    shutil.copy(ROOT / "mdpnas.py", tmp_path)
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    with (
        distributed.LocalCluster(n_workers=0, **local) as scheduler,
        distributed.Client(scheduler) as client,
    ):
        command = [sys.executable, "-m", "distributed.cli.dask_worker", scheduler.scheduler_address]
        command += ["--host", "127.0.0.1", "--no-nanny", "--no-dashboard", "--nthreads", "1"]
        workers = [subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) for _ in "ab"]
        try:
            client.wait_for_workers(2, timeout=120)
            yield client
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


def test_dask_with_a_copied_file_and_a_killed_worker(cluster, tmp_path):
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
