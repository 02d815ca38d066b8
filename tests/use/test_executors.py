"""A simulator's batches on threads, processes and a Dask cluster."""

import multiprocessing
import os
import signal
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from pickle import dumps

import numba
import numpy as np
import pytest
from support import ROOT, dask_cluster, same

import mdpnas

KNOWN = {"states": 4, "actions": 2, "gamma": 0.5, "reward_range": (-5, 0), "rule": "bernstein"}


def queue(length, fast, rng):
    change = int(rng.random() < 0.5) - int(rng.random() < 0.2 + 0.7 * fast)
    return min(max(length + change, 0), 3), -length - fast - rng.random()


def queues(length, fast, rng):
    arrival, service, cost = rng.random((3, len(length)))
    change = 1 * (arrival < 0.5) - (service < 0.2 + 0.7 * fast)
    return np.clip(length + change, 0, 3), -length - fast - cost


def drawing_from(generator, length, fast, rng):
    return (queues if np.ndim(length) else queue)(length, fast, generator)


def drawing_globally(length, fast, rng):
    return queue(length, fast, np.random)


def fragile(fault, length, fast, rng):
    if rng.random() > 0.01:
        return queue(length, fast, rng)
    if isinstance(fault, tuple):
        return fault
    raise fault("mine")


CASES = {
    "plain": (queue, {}),
    "compiled": (numba.njit(queue), {}),
    "vectorized": (queues, {"vectorized": True}),
    "found": (queue, {"states": None, "start": 0}),
}


def learn(simulate, executor=None, **options):
    defaults = {"seed": 0, "max_steps": 2000, "update_every": 500, "progress": False}
    return mdpnas.run(simulate, executor=executor, **KNOWN | defaults | options)


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(3) as pool:
        yield pool


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture(params=["threads", "processes"])
def executor(request):
    return request.getfixturevalue(request.param)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_one_seed_gives_one_result_on_any_executor(executor, case):
    simulate, options = CASES[case]
    assert same(learn(simulate, executor, **options), learn(simulate, **options))


@pytest.mark.slow
def test_an_executor_serves_both_a_whole_run_and_a_resumed_one(executor):
    first, second = (learn(queue, x, update_every=None, max_steps=99) for x in (executor, None))
    result = mdpnas.resume(second.agent, queue, executor=executor, max_steps=10**5, progress=False)
    assert same(result, mdpnas.resume(first.agent, queue, max_steps=10**5, progress=False))
    assert result.stopped and not result.policy.any()  # speed never pays at this discount


class Backwards(Executor):
    """Runs a block's batches from the last to the first, and notes the size of what they return."""

    def __init__(self):
        self.sizes = []

    def map(self, function, *columns):
        results = [function(*task) for task in list(zip(*columns, strict=True))[::-1]]
        self.sizes += [len(dumps(result)) for result in results]
        return results[::-1]


@pytest.mark.slow
def test_the_order_of_work_is_immaterial_and_workers_return_counts():
    executor, options = Backwards(), {"update_every": 10**6, "max_steps": 10**6, "vectorized": True}
    assert same(learn(queues, executor, **options), learn(queues, **options))
    assert len(executor.sizes) >= 8 and max(executor.sizes) < 10_000


def test_a_block_of_samples_with_a_lost_batch_is_not_counted():
    class Losing(Executor):
        calls = 0

        def submit(self, function, *arguments):
            self.calls, future = self.calls + 1, Future()
            if self.calls == 12:
                future.set_exception(OSError("lost"))
            else:
                future.set_result(function(*arguments))
            return future

    with pytest.raises(OSError, match="lost") as caught:
        learn(queue, Losing())
    assert caught.value.agent.steps == 500


@pytest.mark.slow
@pytest.mark.parametrize("fault", [(9, 0), (0, 9), KeyError, KeyboardInterrupt], ids=str)
def test_a_simulators_fault_is_the_same_on_any_executor(executor, fault):
    errors = []
    for pool in executor, None:
        with pytest.raises(ValueError if isinstance(fault, tuple) else fault) as caught:
            learn(partial(fragile, fault), pool)
        errors.append(caught.value)
    assert str(errors[0]) == str(errors[1]) and errors[0].agent.steps > 1
    assert same(*(error.agent.result() for error in errors))


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_generator_that_workers_would_copy_is_refused(processes, vectorized):
    simulate = partial(drawing_from, np.random.default_rng(0))
    with pytest.raises(ValueError, match=r"generator of its own.*executor") as caught:
        learn(simulate, processes, vectorized=vectorized)
    assert caught.value.agent.steps <= 1


def test_a_simulator_may_use_the_global_generator_in_one_process_only(processes, threads):
    with pytest.raises(ValueError, match="global"):
        learn(drawing_globally, processes)
    assert learn(drawing_globally, max_steps=50).steps == 50
    assert learn(drawing_globally, threads, max_steps=50).steps == 50


def test_a_wrong_executor_or_an_executor_for_a_model_is_refused(threads):
    with pytest.raises(ValueError, match="executor"):
        learn(queue, 2)
    with pytest.raises(ValueError, match="run_many"):
        mdpnas.run(mdpnas.river_swim(), executor=threads, max_steps=10)


@pytest.fixture
def cluster(tmp_path):
    folders = ROOT, ROOT / "tests", Path(__file__).parent  # workers import this file
    paths = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))}
    with dask_cluster(tmp_path, paths) as client:
        yield client


@pytest.mark.slow
def test_a_run_on_dask_survives_a_worker_killed_in_a_batch(cluster):
    executor = cluster.get_executor()
    assert same(learn(queues, executor, vectorized=True), learn(queues, vectorized=True))
    victim, pid = next(iter(cluster.run(os.getpid).items()))

    def fatal(length, fast, rng):
        if rng.random() < 0.01 and os.getpid() == pid:
            os.kill(pid, signal.SIGKILL)
        return queue(length, fast, rng)

    assert same(learn(fatal, executor), learn(fatal))
    assert victim not in cluster.nthreads()
    generator = np.random.default_rng(0)
    with pytest.raises(ValueError, match=r"generator of its own.*executor"):
        learn(lambda length, fast, rng: queue(length, fast, generator), executor)
    assert same(learn(queue, cluster), learn(queue))  # the client itself
    assert all(x.stopped for x in mdpnas.run_many(mdpnas.river_swim(), 2, executor=cluster))


class Jammed(Exception):
    def __init__(self, machine, part):
        super().__init__(f"{part} of {machine}")
        self.part = part


def jamming(length, fast, rng):
    if rng.random() < 0.01 and multiprocessing.parent_process():
        raise Jammed("press", "belt")
    return queue(length, fast, rng)


@pytest.mark.slow
def test_an_error_in_a_worker_keeps_its_class_its_fields_and_its_traceback(processes):
    with pytest.raises(Jammed, match="belt of press") as caught:
        learn(jamming, processes)
    assert caught.value.part == "belt" and "in jamming" in " ".join(caught.value.__notes__)
    assert learn(queue, processes).steps  # the pool still works


PRICE = 1


def priced(length, fast, rng):
    return queue(length, 0, rng)[0], -PRICE * fast - rng.random()


@pytest.mark.slow
def test_workers_that_hold_an_old_global_are_refused(processes, monkeypatch):
    assert learn(priced, processes).steps
    monkeypatch.setitem(globals(), "PRICE", 2)
    with pytest.raises(ValueError, match=r"worker.*global"):
        learn(priced, processes)
