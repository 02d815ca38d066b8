"""Instances, checks and slow independent solvers that several test files use."""

import contextlib
import inspect
import json
import subprocess
import sys
from operator import attrgetter
from pathlib import Path

import numpy as np

import mdpnas

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests/fixtures"
REFERENCE = json.loads((FIXTURES / "reference.json").read_text())
INSTANCES = REFERENCE["instances"]
PEERS = json.loads((ROOT / "data/instances_peers.json").read_text())
LIVE_LAKE = [0, 1, 2, 3, 4, 6, 8, 9, 10, 13, 14]


def instance(name):
    entry = INSTANCES[name]
    return mdpnas.MDP(entry["P"], entry["R"], entry["gamma"])


def watch(monkeypatch, name):
    """Record the arguments of each call of a private function."""
    calls, function = [], getattr(mdpnas, name)
    monkeypatch.setattr(mdpnas, name, lambda *x: calls.append(x) or function(*x))
    return calls


def table_values(env, gamma, policy=None):
    """Plain value iteration on a Gymnasium table: the optimal values, or a policy's."""
    table = env.unwrapped.P
    values = dict.fromkeys(table, 0.0)
    while True:
        new = {
            s: max(
                sum(p * (r + gamma * values[x] * (not end)) for p, x, r, end in table[s][a])
                for a in (table[s] if policy is None else [policy[i]])
            )
            for i, s in enumerate(table)
        }
        if max(abs(new[s] - values[s]) for s in table) < 1e-11:
            return np.array(list(new.values()))
        values = new


def true_loss(env, gamma, result):
    losses = table_values(env, gamma) - table_values(env, gamma, result.policy)
    return losses[result.visits.any(1)].max()


def imbalance(mdp, weights):
    return abs(np.einsum("sa,sax->x", weights, mdp.P) - weights.sum(1)).max()


def same(first, second):
    return (
        np.array_equal(first.counts, second.counts)
        and np.array_equal(first.model.R, second.model.R)
        and all(map(np.array_equal, first.history, second.history))
        and repr(first) == repr(second)
    )


def has(thing, **expected):
    for name, value in expected.items():
        np.testing.assert_equal(getattr(thing, name), value, err_msg=name)


def typed(thing, **expected):
    """Check each attribute against a type, or against an array's dtype kind and shape."""
    for name, form in expected.items():
        value = getattr(thing, name)
        if isinstance(form, type):
            assert isinstance(value, form), name
        else:
            assert isinstance(value, np.ndarray) and (value.dtype.kind, *value.shape) == form, name


def check_signature(name, released):
    """Check that a public name accepts every call that the function `released` does."""
    old = inspect.signature(released).parameters
    new = inspect.signature(attrgetter(name)(mdpnas)).parameters
    for place, (key, was) in enumerate(old.items()):
        assert key in new
        now = new[key]
        assert now.kind in (was.kind, was.POSITIONAL_OR_KEYWORD), key
        assert was.kind is was.KEYWORD_ONLY or list(new).index(key) == place, key
        assert was.default is was.empty or now.default == was.default, key
    for key in new.keys() - old.keys():
        now = new[key]
        variadic = now.kind in (now.VAR_POSITIONAL, now.VAR_KEYWORD)
        assert variadic or now.default is not now.empty, f"{key} is new, and required"


def assert_damage_is_refused(fixture, path, stride, bits):
    """Cut a saved agent short, and flip `bits` of one byte, at every `stride`-th place."""
    data, original = fixture.read_bytes(), mdpnas.Agent.load(fixture).result()
    for place in range(0, len(data), stride):
        for damaged in data[:place], data[:place] + bytes([data[place] ^ bits]) + data[place + 1 :]:
            path.write_bytes(damaged)
            try:
                assert same(mdpnas.Agent.load(path).result(), original)  # a byte that holds nothing
            except ValueError as error:
                assert "damaged" in str(error).replace(str(path), "")


class Space:
    def __init__(self, n, start=0):
        self.n, self.start = n, start


class Corridor:
    """A live environment with no table: go right to the exit, or collect crumbs at the start."""

    def __init__(self, first_state=0, first_action=0, limit=7, fail_at=None, error=RuntimeError):
        self.observation_space, self.action_space = Space(4, first_state), Space(2, first_action)
        self.limit, self.fail_at, self.error, self.steps, self.over = limit, fail_at, error, 0, True

    def reset(self, seed=None):
        if seed is not None:
            self.rng = np.random.default_rng(seed)
        self.cell, self.clock, self.over = 0, 0, False
        return self.observation_space.start, {}

    def step(self, action):
        assert not self.over, "stepped without a reset"
        if self.steps == self.fail_at:
            self.fail_at = None
            raise self.error("the cable came out")
        right = {0: False, 1: True}[action - self.action_space.start]
        self.cell = self.cell + (self.rng.random() < 0.9) if right else 0
        self.steps, self.clock = self.steps + 1, self.clock + 1
        terminated, truncated = self.cell == 3, self.clock == self.limit
        self.over = terminated or truncated
        reward = 5.0 if terminated else 0.0 if right else -1.0
        return self.cell + self.observation_space.start, reward, terminated, truncated, {}


class InPlace:
    """A live environment whose observation is one array an episode, which each step changes."""

    observation_space = action_space = Space(2)
    R = ((0.3, 0), (0, 1))

    def __init__(self, limit=10):
        self.limit = limit

    def reset(self, seed=None):
        self.observation, self.clock = np.array(0), 0
        return self.observation, {}

    def step(self, action):
        reward = self.R[self.observation][action]
        self.observation[...], self.clock = action, self.clock + 1
        return self.observation, reward, False, self.clock == self.limit, {}


@contextlib.contextmanager
def dask_cluster(folder, env=None):
    """Two worker processes on loopback, started in `folder`."""
    import distributed  # here, since every spawned worker imports this file

    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    with (
        distributed.LocalCluster(n_workers=0, **local) as scheduler,
        distributed.Client(scheduler) as client,
    ):
        command = [sys.executable, "-m", "distributed.cli.dask_worker", scheduler.scheduler_address]
        command += ["--host", "127.0.0.1", "--no-nanny", "--no-dashboard", "--nthreads", "1"]
        options = {"cwd": folder, "env": env, "stderr": subprocess.DEVNULL}
        workers = [subprocess.Popen(command, **options) for _ in "ab"]
        try:
            client.wait_for_workers(2, timeout=120)
            yield client
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
