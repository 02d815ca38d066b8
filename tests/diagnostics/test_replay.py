"""Replays against exact cases, the truth and the widths to be expected; and what they refuse."""

import warnings

import gymnasium
import numpy as np
import pytest
from numpy.testing import assert_allclose
from worlds import FULL, World, frozen_lake, gridworld, random_world, rows_of, without

import mdpnas


def replay(result, policy):
    return result.evaluate(policy, at_start=True, fixed=True)


def assert_no_replay(result, cause):
    with pytest.raises(ValueError, match=cause):
        replay(result, [0] * 4)
    with pytest.raises(ValueError, match=cause):
        _ = result.logged_value


def walkers(log, policy, gamma):
    """Replay one trajectory from state 0, literally. List each walker's gain and discount left."""
    born = []
    columns = (log[name] for name in ("states", "actions", "rewards", "next_states"))
    for n_read, (state, action, reward, target) in enumerate(zip(*columns, strict=True), 1):
        if state == 0:
            born.append({"at": (0, policy[0]), "gain": 0, "discount": 1})
        for walker in born:
            if walker["at"] == (state, action):
                walker["gain"] += walker["discount"] * reward
                walker["discount"] *= gamma
                frozen = walker["discount"] < 1 / (2 * n_read**0.5)
                walker["at"] = None if frozen else (target, policy[target])
                break
    return np.array([(walker["gain"], walker["discount"]) for walker in born]).T


def trajectory(world, n, rng):
    """Log one unbroken trajectory of random actions, from state 0."""
    states, actions, sums = [0], rng.integers(2, size=n), world.P.cumsum(2)
    for action, luck in zip(actions, rng.random(n), strict=True):
        states.append(sums[states[-1], action].searchsorted(luck))
    here, there = np.array(states[:-1]), np.array(states[1:])
    rewards = world.R[here, actions, there]
    return {"states": here, "actions": actions, "rewards": rewards, "next_states": there}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_replay_bounds_the_mean_of_the_literal_walkers(seed):
    world, policy = random_world(seed, S=3, gamma=0.6, end=0), [0, 1, 1]
    log = trajectory(world, 2000, np.random.default_rng(seed))
    gains, discounts = walkers(log, policy, 0.6)
    low, high = replay(world.certify(log, start=0), policy)
    n = np.arange(1, len(gains) + 1)
    for returns, sign, end, room in (gains, 1, low, 0), (gains + 2.5 * discounts, -1, high, 2.5):
        means = returns.cumsum() / n
        errors = np.sqrt(np.maximum((returns**2).cumsum() / n - means**2, 0) / n)
        margins = [z * errors + k * abs(means - room) / n for z, k in ((2, 1), (5, 12))]
        tight, loose = ((sign * means - margin).max() for margin in margins)
        assert loose < sign * end < tight


def test_a_replay_of_the_only_policy_is_the_logged_value():
    world = random_world(0, A=1)
    result = world.certify(world.log(world.uniform, 500, np.random.default_rng(0)))
    assert_allclose(replay(result, [0] * 4), result.logged_value, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("low", [0, -3, 10])
def test_a_replay_closes_in_on_a_certain_return(low):
    P, R = np.zeros((2, 2, 2, 3))
    P[0, :, 1] = P[1, :, 2] = 1
    R[0, :, 1], R[1, :, 2] = (0.2, 0.6), (0.9, 0.1)
    world = World(P, R + low, np.eye(2)[0], 0.5, reward_range=(low, low + 1))
    result = world.certify(world.log(world.uniform, 20_000, np.random.default_rng(0)))
    bounds, value = replay(result, [1, 0]), 0.6 + 0.5 * 0.9 + 1.5 * low
    assert bounds.low < value < bounds.high < bounds.low + 0.003 * (1 + abs(low))


def sorted_by(log, key):
    return rows_of(log, np.argsort(key[log["episode"]], kind="stable"))


CASES = {
    "whole": {},
    "cut": {},
    "cut, no next states": {},
    "sorted by return": {},
    "sorted by start": {},
    "interleaved": {},
    "one trajectory": {"end": 0, "gamma": 0.6},
    "one start": {},
    "declared law": {},
    "horizon": {"gamma": 1, "horizon": 3},
    "one step": {"gamma": 0},
    "shifted": {"reward_range": (-5, 2)},
    "shifted, endless": {"reward_range": (10, 12), "end": 0, "gamma": 0.5},
    "infinite end": {"gamma": 1, "end": 0.4, "reward_range": (-1, 0)},
}


def trial(case, seed):
    """Return the intervals of one log at delta = 0.9, each with its true value."""
    world, rng = random_world(seed, S=3, **CASES[case]), np.random.default_rng([seed, 1])
    behaviour, options = rng.dirichlet([4, 4], 3), {"delta": 0.9, "autoreset": "disabled"}
    policy = world.table(rng.integers(2, size=3)) if seed % 2 else rng.dirichlet([1, 1], 3)
    if case == "one trajectory":
        result = world.certify(trajectory(world, 1500, rng), start=0, **options)
        return [(replay(result, policy), world.values(policy)[0])]
    limit = world.horizon or (4 if "cut" in case else 10 if "endless" in case else 10**6)
    log, asked = world.log(behaviour, 400, rng, limit), world
    if case == "cut, no next states":
        log = without(log, "next_states")
    elif case == "sorted by return":
        log = sorted_by(log, np.bincount(log["episode"], log["rewards"]))
    elif case == "sorted by start":
        log = sorted_by(log, log["states"][np.diff(log["episode"], prepend=-1) > 0])
    elif case == "interleaved":
        age = np.arange(len(log["episode"])) - log["episode"].searchsorted(log["episode"])
        log = rows_of(log, np.argsort(age, kind="stable"))
    elif case in ("one start", "declared law"):
        asked = world._replace(start=np.array([0, 1, 0] if case == "one start" else [0.7, 0, 0.3]))
        options["start"] = 1 if case == "one start" else asked.start
    elif case == "shifted, endless":
        log = without(log, "terminated")
    elif case == "infinite end":
        options["return_range"] = (-np.inf, 0)
    result = world.certify(log, **options)
    return [
        (replay(result, policy), asked.value(policy)),
        (result.logged_value, world.value(behaviour)),
    ]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*claim.*next_states:UserWarning")
@pytest.mark.parametrize("case", CASES)
def test_replays_and_logged_values_cover_the_truth_at_a_large_delta(case):
    n = 100 if FULL else 8
    trials = np.array([[(*bounds, x) for bounds, x in trial(case, seed)] for seed in range(n)])
    low, high, truth = trials.T
    missed = (truth < low).sum(1), (truth > high).sum(1)
    print(f"{case}: of {n}, too high {missed[0]} and too low {missed[1]} (replay, logged value)")
    # Each side may miss 45% of the time. A replay with a bias would miss nearly always.
    assert np.max(missed) <= 0.45 * n
    if case == "infinite end":
        assert (low == -np.inf).all() and np.median(high / truth) > 0.7
    else:
        assert np.median((high - low) / abs(truth)) < (2 if case == "shifted" else 1)


def test_a_replay_uses_a_row_without_a_next_state():
    # Only a row that terminates has a known outcome, and it alone pays.
    P, R = np.array([[[[0.5, 0.5]]], [[[0.0, 1.0]]]])
    world = World(P, R, np.ones(1), 0.1)
    log = without(world.log(world.uniform, 4000, np.random.default_rng(0), 1), "next_states")
    result = world.certify(log, autoreset="disabled")
    for low, high in replay(result, [0]), result.logged_value:
        assert 0.45 < low < world.value(world.uniform) < high < 0.62


def widths(name, seed):
    rng = np.random.default_rng(seed)
    if name == "segments":
        states, actions = rng.integers(72, size=64_000), rng.integers(3, size=64_000)
        rates = rng.uniform(0.75, 1.25, (72, 1)) * [0.106, 0.151, 0.183]
        won = rng.random(64_000) < rates[states, actions]
        result, policy = mdpnas.certify(states, actions, won, gamma=0, check=False), [2] * 72
    elif name == "lake":
        world = frozen_lake()
        policy = world.best()
        log = world.log((policy + world.uniform) / 2, 8500, rng, 100)  # about 1e5 rows
        result = world.certify(log, start=0, return_range=(0, 1))
    else:
        world, policy = gridworld()
        log = world.log(policy, 9280 if name == "large grid" else 936, rng, 50)
        result = world.certify(log, objective="start", return_range=(0, 1))
        policy = policy if name == "grid, logging" else world.best()
    return np.ptp(replay(result, policy))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, expected",
    {
        "segments": 0.020,
        "grid, logging": 0.061,
        "grid, optimal": 0.13,
        "large grid": 0.020,
        "lake": 0.062,
    }.items(),
)
def test_replay_intervals_are_no_wider_than_expected(name, expected):
    width = np.median([widths(name, seed) for seed in range(11 if FULL else 3)])
    print(f"{name}: {width:.4f}, against {expected}")
    assert width < 1.2 * expected


@pytest.fixture(scope="module")
def example():
    world = random_world(0)
    log = world.log(world.uniform, 300, np.random.default_rng(0))
    return world, log, world.certify(log)


def test_a_replay_refuses_a_policy_that_came_from_the_log(example):
    *_, result = example
    for policy in None, result.policy, result.action:
        with pytest.raises(ValueError, match=r"fixed=True.*result's policy"):
            replay(result, policy)
    for policy in result.logged_policy, result.logged_policy.tolist():
        with pytest.raises(ValueError, match=r"result\.logged_value"):
            replay(result, policy)
    with pytest.raises(ValueError, match="at_start=True"):
        result.evaluate([0] * 4, fixed=True)


def test_a_replay_refuses_a_log_in_no_known_order(example):
    world, log, _ = example
    shuffled = rows_of(log, np.random.default_rng(0).permutation(len(log["states"])))
    for columns in shuffled, without(shuffled, "episode", "truncated"):
        result = world.certify(columns, start=0)
        assert_no_replay(result, "replay.*order")


def test_a_replay_needs_a_start_and_a_logged_value_needs_episodes(example):
    world, log, _ = example
    with pytest.raises(ValueError, match="set of states"):
        replay(world.certify(log, start={0, 1}), [0] * 4)
    world = random_world(0, end=0)
    result = world.certify(trajectory(world, 300, np.random.default_rng(0)))
    with pytest.raises(ValueError, match=r"needs a start.*start="):
        replay(result, [0] * 4)
    with pytest.raises(ValueError, match=r"logged_value.*episode="):
        _ = result.logged_value


def test_only_a_logs_result_can_be_replayed(example, tmp_path):
    example[2].agent.save(tmp_path / "agent")
    run = mdpnas.run(mdpnas.random_mdp(4, 2, seed=0), max_steps=100, seed=0)
    for result in mdpnas.Agent.load(tmp_path / "agent").result(), run:
        assert_no_replay(result, "certify.*replay")


def test_replay_intervals_are_repeatable_and_say_what_they_assume(example):
    world, log, result = example
    bounds = replay(result, world.uniform)
    assert isinstance(bounds, mdpnas.Interval) and bounds == replay(
        world.certify(log), world.uniform
    )
    assert "chosen without this log" in repr(bounds)
    for text in repr(bounds), repr(result.logged_value):
        assert "1 - 0.1" in text and "episodes are independent" in text
    world = random_world(0, end=0)
    unbroken = world.certify(trajectory(world, 300, np.random.default_rng(0)), start=0)
    assert "independent" not in repr(replay(unbroken, [0] * 4))


def test_a_result_does_not_share_its_rows_with_the_caller(example):
    world, log, result = example
    columns = {name: column.copy() for name, column in log.items()}
    other = world.certify(columns)
    for column in columns.values():
        column[:] = 0
    assert other.logged_value == result.logged_value


@pytest.mark.slow
def test_no_length_of_a_sorted_log_is_unlucky_for_a_replay():
    """One fixed shuffle missed nearly always at this length."""
    missed = 0
    for seed in range(60):
        won = np.sort(np.random.default_rng(seed).random(1782) < 0.5)
        result = mdpnas.certify(None, 0, won, gamma=0, check=False)
        low, high = result.evaluate([0], at_start=True, fixed=True)
        assert low <= high
        missed += not low <= 0.5 <= high
    assert missed <= 6


@pytest.mark.slow
@pytest.mark.parametrize("form", ["only terminated", "no next states", "shifted rewards"])
def test_a_replay_warns_if_its_starts_may_be_automatic_resets(form):
    envs = gymnasium.make_vec("FrozenLake-v1", 1, desc=["HSFG"], is_slippery=False)
    rows, (states, _) = [], envs.reset(seed=0)
    for actions in np.random.default_rng(0).integers(4, size=(5000, 1)):
        following, *others, _ = envs.step(actions)
        rows.append((states, actions, others[0], following, *others[1:]))
        states = following
    names = "states actions rewards next_states terminated truncated".split()
    log = dict(zip(names, (np.ravel(x) for x in zip(*rows, strict=True)), strict=True))
    shift = form == "shifted rewards"
    log["rewards"] = log["rewards"] - shift
    log.pop({"only terminated": "truncated", "no next states": "next_states"}.get(form), None)

    def replay(**mode):
        known = {"n_states": 4, "n_actions": 4, "gamma": 0.9, "reward_range": (-1, 1)}
        return mdpnas.certify(**log, **known, **mode).evaluate([2] * 4, at_start=True, fixed=True)

    with pytest.warns(mdpnas.AssumptionWarning, match="autoreset"):
        replay()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without truncated=, time limits stay in doubt
        low, high = replay(autoreset="next_step")
    assert low <= 0.9 - 1.9 * shift <= high
