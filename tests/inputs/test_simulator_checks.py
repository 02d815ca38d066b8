"""Simulators as people write them: with lists, reused arrays, state of their own, and Numba."""

import dataclasses
import itertools
import random
import subprocess
import sys
import warnings
from typing import NamedTuple

import gymnasium as gym
import numba
import numpy as np
import pandas as pd
import pytest
from support import ROOT, same, watch

import mdpnas
from mdpnas import AssumptionWarning

pytestmark = pytest.mark.filterwarnings("error::mdpnas.AssumptionWarning")
KNOWN = {"actions": 2, "gamma": 0.5, "reward_range": (0, 1), "rule": "bernstein"}


def learn(simulate, **options):
    defaults = {"seed": 0, "max_steps": 10**5, "progress": False}
    return mdpnas.run(simulate, **KNOWN | defaults | options)


def coin(s, a, rng):
    return s, 1.0 * (rng.random() < (0.2, 0.8)[a])


# Names and outcomes

MOVES = [[1, 0], [0, 1]]


@pytest.mark.slow
@pytest.mark.parametrize(
    "is_second",
    [
        lambda a: a == [0, 1],
        lambda a: [0, 1] == a,
        lambda a: not a != [0, 1],  # noqa: SIM202
        lambda a: a == (0, 1),
        MOVES.index,
        {(1, 0): False, (0, 1): True}.get,
    ],
)
def test_an_action_declared_as_a_list_equals_that_list_and_is_a_key(is_second, tmp_path):
    def simulate(s, a, rng):
        return coin(s, int(is_second(a)), rng)

    learn(simulate, states=1, actions=MOVES, max_steps=5).agent.save(tmp_path / "agent")
    result = mdpnas.resume(mdpnas.Agent.load(tmp_path / "agent"), simulate, max_steps=10**5)
    assert result.stopped and result.action() == (0, 1)


@pytest.mark.slow
def test_a_state_declared_or_returned_as_a_nested_list_equals_that_list():
    def simulate(s, a, rng):
        return [[a], 0], coin(s, int(s == [[1], 0]), rng)[1]

    for names in {"states": [[[0], 0], [[1], 0]]}, {"start": ((0,), 0)}:
        assert learn(simulate, **names).policy.tolist() == [1, 1]


def test_a_loaded_agent_gives_tuples_where_tuples_were_declared(tmp_path):
    def simulate(s, a, rng):
        assert type(s) is tuple
        return coin(s, a, rng)

    learn(simulate, states=[(0, 1)], max_steps=5).agent.save(tmp_path / "agent")
    assert mdpnas.resume(mdpnas.Agent.load(tmp_path / "agent"), simulate).stopped


@pytest.mark.slow
def test_a_compiled_function_takes_names_that_were_declared_as_lists():
    compiled = numba.njit(lambda s, a, rng: (s, 1.0 * (rng.random() < 0.2 + 0.6 * a[1])))
    for simulate in compiled, lambda s, a, rng: compiled(s, a, rng):
        assert learn(simulate, states=1, actions=MOVES).action() == (0, 1)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(), (1,)])
def test_a_reward_and_a_flag_in_reused_arrays_are_read_as_they_were_returned(shape):
    reward, ended = np.zeros(shape), np.zeros(shape, bool)

    def fresh(s, a, rng):
        return *coin(s, a, rng), rng.random() < 0.3

    def reusing(s, a, rng):
        _, reward[...], ended[...] = fresh(s, a, rng)
        return s, reward, ended

    assert same(learn(reusing, states=1), learn(fresh, states=1))


class Idle(NamedTuple):
    jobs: int


class Busy(NamedTuple):
    jobs: int


@pytest.mark.parametrize("wrap", [lambda x: x, lambda x: (x, 1)], ids=["alone", "in a tuple"])
def test_equal_states_of_two_named_tuple_classes_are_refused(wrap):
    def simulate(s, a, rng):
        return wrap(Busy(0) if a else Idle(0)), rng.random()

    with pytest.raises(ValueError, match=r"Idle.*Busy.*equal"):
        learn(simulate, start=wrap(Idle(0)))
    with pytest.raises(ValueError, match=r"twice.*classes"):
        learn(simulate, states=[wrap(Idle(0)), wrap(Busy(0))])


def test_a_plain_tuple_may_stand_for_an_equal_named_tuple():
    assert learn(lambda s, a, rng: coin(Idle(0), a, rng), start=(0,)).stopped


@dataclasses.dataclass
class Machine:
    wear: int


@pytest.mark.parametrize(
    ("following", "names"),
    [
        (0, {"start": Machine(0)}),
        (0, {"start": {"wear": 3, "on": 1}}),
        (0, {"start": {"wear": 0, "mode": "fast"}}),
        (0, {"states": [{"wear": 0}, {"wear": 1}]}),
        (0, {"states": pd.DataFrame({"wear": [0, 1], "on": [1, 1]})}),
        ({"wear": 0}, {"start": 0}),
        (Machine(0), {"start": 0}),
    ],
)
def test_a_state_that_can_change_is_refused_with_what_to_use(following, names):
    with pytest.raises(ValueError, match="tuple"):
        learn(lambda s, a, rng: (following, 0), **names)


def test_an_error_in_the_first_call_shows_how_start_was_read():
    with pytest.raises(TypeError) as caught:
        learn(lambda s, a, rng: (s["wear"], 0), start={"wear": 0, "on": 1})
    assert "start was read as these states: 'wear', 'on'" in " ".join(caught.value.__notes__)
    assert caught.value.agent.steps == 0


# Functions that keep state


def wrapped_lake(core):
    env = gym.make("FrozenLake-v1", is_slippery=False, max_episode_steps=10**6)
    env.reset(seed=0)

    def simulate(s, a, rng):
        (env.unwrapped if core else env).s = s
        following, reward, ended, _, _ = env.step(a)
        if ended:
            env.reset()
        return following, reward * rng.random(), ended

    return simulate


def shop_with_a_pipeline():
    ordered = [0]

    def simulate(stock, order, rng):
        stock = min(stock + ordered.pop(), 15)
        ordered.append(order)
        sold = min(stock, rng.poisson(1))
        return stock - sold, sold / 15

    return simulate


def with_own_generator():
    own = np.random.default_rng(0)
    return lambda s, a, rng: (s, own.random())


@pytest.mark.parametrize(
    "make", [lambda: wrapped_lake(core=False), shop_with_a_pipeline, with_own_generator]
)
def test_a_simulator_that_keeps_state_gets_a_warning_that_stays_in_its_result(make, tmp_path):
    with pytest.warns(AssumptionWarning, match=r"keeps state.*generator.*rng"):
        result = learn(make(), states=16, actions=4, max_steps=500)
    assert "keeps state" in result.note and "keeps state" in repr(result).splitlines()[1]
    result.agent.save(tmp_path / "agent")
    assert mdpnas.Agent.load(tmp_path / "agent").result().note == result.note


def test_a_vectorised_simulator_with_a_generator_of_its_own_gets_the_warning():
    own = np.random.default_rng(0)
    with pytest.warns(AssumptionWarning, match="keeps state"):
        learn(lambda s, a, rng: (s, own.random(len(s))), states=2, vectorized=True, max_steps=200)


def test_an_environment_whose_state_is_really_set_gets_no_warning():
    assert not learn(wrapped_lake(core=True), states=16, actions=4, max_steps=5000).note


@pytest.mark.parametrize("source", [np.random, random])
def test_the_check_passes_a_global_generator_and_puts_its_state_back(source):
    draws = []

    def simulate(s, a, rng):
        draws.append(source.random())
        return s, draws[-1]

    source.seed(5)
    expected = [source.random() for _ in range(160)]
    source.seed(5)
    assert learn(simulate, states=1, episodic=False, max_steps=200).steps == 180
    assert draws[40:] == expected


@pytest.mark.parametrize("form", ["seeds", "copies"])
def test_a_simulator_with_one_outcome_for_every_pair_gets_a_warning(form):
    def simulate(s, a, rng):
        if form == "seeds":
            random.seed(0)
        return s, (random if form == "seeds" else random.Random(1)).random() * a

    with pytest.warns(AssumptionWarning, match="one outcome"):
        result = learn(simulate, states=1)
    assert result.stopped and "one outcome" in repr(result).splitlines()[1]


# Compiled functions


@pytest.mark.slow
@pytest.mark.parametrize(
    ("simulate", "states", "message"),
    [
        (lambda s, a, rng: (s, 0.5, False, False), 2, "must return"),
        (lambda s, a, rng: (s, 0.5, False, False, 0), 2, "must return"),
        (lambda s, a, rng: 0.5, 2, "must return"),
        (lambda s, a, rng: (1, 0.5), [(0, 0), (1, 1)], "declared states, got 1"),
        (lambda s, a, rng: (np.ones(1), 0.5), [(0, 0), (1, 1)], "declared states"),
    ],
)
def test_a_compiled_function_is_refused_as_the_plain_one_is(simulate, states, message):
    for function in simulate, numba.njit(simulate):
        with pytest.raises(ValueError, match=message):
            learn(function, states=states, episodic=True)


@pytest.mark.slow
def test_a_compiled_function_keeps_its_own_errors():
    simulate = numba.njit(lambda s, a, rng: (1 % s, rng.random()))
    with pytest.raises(ZeroDivisionError):
        learn(simulate, states=2)
    with pytest.raises(ZeroDivisionError):
        simulate(0, 0, np.random.default_rng())


@pytest.mark.slow
def test_a_function_that_does_not_fit_the_compiled_loop_is_called_plainly():
    @numba.njit
    def simulate(s, a, rng):
        if rng.random() < 0.3:
            return None, 1.0 * a, True
        return s, 0.0, False

    assert learn(simulate, states=1).action() == 1


@pytest.mark.slow
def test_ctrl_c_never_crashes_a_simulator_that_calls_compiled_code():
    code = """
import functools, os, signal, threading, numba, mdpnas

@numba.njit
def coin(s, a, rng, p=0.5):
    return s, 1.0 * (rng.random() < p)

signal.signal(signal.SIGINT, signal.default_int_handler)
known = dict(states=1, actions=2, gamma=0.5, reward_range=(0, 1), rule="bernstein", progress=False)
for simulate in functools.partial(coin, p=0.4), lambda s, a, rng: coin(s, a, rng, 0.4):
    agent = mdpnas.run(simulate, **known, max_steps=100).agent
    for _ in range(8):
        threading.Timer(0.2, os.kill, [os.getpid(), signal.SIGINT]).start()
        try:
            mdpnas.resume(agent, simulate)
        except KeyboardInterrupt as error:
            print(error.agent.result().visits.sum() == agent.steps > 100)
"""
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, timeout=200
    )
    assert (done.returncode, done.stdout) == (0, "True\n" * 16), done.stderr


def test_ctrl_c_in_the_first_call_gives_an_agent_that_can_go_on():
    def interrupted(s, a, rng):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        learn(interrupted, states=1)
    assert mdpnas.resume(caught.value.agent, coin).action() == 1


# Limits


@pytest.mark.parametrize("rule", [{}, {"rule": "bernstein"}])
@pytest.mark.parametrize(
    "names",
    [
        lambda: {"states": itertools.product(range(100), repeat=5)},
        lambda: {"states": range(10**9)},
        lambda: {"start": range(10**9)},
        lambda: {"states": 3, "start": range(10**9)},
        lambda: {"start": itertools.count()},
    ],
)
def test_endless_names_are_refused_without_being_read(names, rule):
    with pytest.raises(ValueError, match="limit"):
        mdpnas.run(coin, actions=2, gamma=0.5, reward_range=(0, 1), **names(), **rule)


@pytest.mark.slow
def test_a_log_of_continuous_states_is_refused_with_advice_to_bin_them(monkeypatch):
    read = watch(monkeypatch, "_plain")
    with pytest.raises(ValueError, match="bins"):
        mdpnas.certify(np.random.default_rng(0).random(10**6), 0, 0.5, gamma=0.5)
    assert len(read) < 110_000


def test_an_empty_log_is_called_empty():
    for options in {}, {"next_states": []}:
        with pytest.raises(ValueError, match="empty"):
            mdpnas.certify([], [], [], gamma=0.5, **options)


@pytest.mark.slow
def test_a_simulator_whose_states_never_end_warns_and_shows_their_number():
    with warnings.catch_warnings(), pytest.raises(UserWarning, match="new states") as caught:
        warnings.simplefilter("error")
        learn(lambda s, a, rng: (s + 1, rng.random()), start=0, max_steps=10**6)
    agent = caught.value.agent
    assert f"{agent.n_states} states found" in mdpnas._status(agent)
