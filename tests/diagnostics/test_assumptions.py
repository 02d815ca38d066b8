"""The test of the assumptions flags data that are no stationary MDP, truly, and no other data.

Set MDPNAS_FULL to try every sound log and every seed, which takes a few minutes.
"""

import itertools
import os
import re
import warnings
from bisect import bisect
from functools import lru_cache, partial

import gymnasium
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mdpnas
from mdpnas import Agent, certify

FULL = bool(os.environ.get("MDPNAS_FULL"))
ALARM = 1e-7
pytestmark = pytest.mark.filterwarnings("error::UserWarning")  # a sound log is not warned of


def heard(call, *arguments, **options):
    """Return a call's result, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call(*arguments, **options)
    return result, [str(warning.message) for warning in caught]


def flagged(call, *arguments, **options):
    """Return the result of a call that must find a violation, and warn of it once."""
    result, messages = heard(call, *arguments, **options)
    assert result.violations
    assert len(messages) == 1 and result.violations[0] in messages[0]
    return result


def columns(log, *names):
    return {name: log[name] for name in ("states", "actions", "rewards", *names)}


# Logs that are no MDP


@lru_cache(1)
def coarse_state(seed, n_rows=200_000):
    """Push CartPole at random, and note only which way the pole leans."""
    n_envs = n_rows // 1000
    envs = gymnasium.make_vec("CartPole-v1", n_envs, vectorization_mode="vector_entry_point")
    rng, rows, done = np.random.default_rng(seed), [], np.zeros(n_envs, bool)
    observation, _ = envs.reset(seed=seed)
    for action in rng.integers(2, size=(1100, n_envs)):
        before = observation[:, 2] > 0
        observation, _, terminated, _, _ = envs.step(action)
        rows.append((before, action, observation[:, 2] > 0, terminated, ~done))
        done = terminated
    before, action, after, terminated, real = (np.array(x).T for x in zip(*rows, strict=True))
    real &= np.cumsum(terminated[:, ::-1], 1)[:, ::-1] > 0  # whole episodes
    sides, pushes = np.array(["left", "right"]), np.array(["pull", "push"])
    log = {
        "states": sides[1 * before[real]],
        "actions": pushes[action[real]],
        "rewards": 1.0,
        "next_states": sides[1 * after[real]],
        "terminated": terminated[real],
    }
    return pd.DataFrame(log)[:n_rows]


def drift(seed, n_rows=200_000):
    """The base rate doubles in the second week, when the worse arm gets ten times the share."""
    rng, week = np.random.default_rng(seed), np.arange(n_rows) * 2 // n_rows
    new = rng.random(n_rows) < np.where(week, 0.5, 0.05)
    sold = rng.random(n_rows) < np.where(week, 0.06, 0.03) - 0.005 * new
    arms = np.where(new, "new", "old")
    return pd.DataFrame({"states": "shop", "actions": arms, "rewards": 1.0 * sold})


def hidden_type(seed, n_rows=10_000):
    """Half the episodes pay 0.4 more, and are mostly given a call, which costs 0.05."""
    rng, episode = np.random.default_rng(seed), np.arange(n_rows) // 10
    keen = rng.integers(2, size=n_rows)[episode]
    call = rng.random(n_rows) < np.where(keen, 0.8, 0.2)
    paid = rng.random(n_rows) < 0.3 + 0.4 * keen - 0.05 * call
    log = {"states": "member", "actions": np.where(call, "call", "wait"), "rewards": 1.0 * paid}
    return pd.DataFrame(log | {"next_states": "member", "episode": episode})


POLE = {"declared_states": ["left", "right"], "declared_actions": ["pull", "push"]}
CASES = {
    "coarse state": (coarse_state, {"gamma": 0.95, "epsilon": 1, "objective": "start"} | POLE),
    "drift": (drift, {"gamma": 0}),
    "hidden type": (hidden_type, {"gamma": 0.5}),
}


def certify_case(case, seed=0, *size, **options):
    make, settings = CASES[case]
    return certify(**make(seed, *size), **settings, **options)


WHEN = {
    r"in quarter (\d) of the rows": lambda log, k: log.index * 4 // len(log) == int(k) - 1,
    r"after state '?(\w+)'?": lambda log, x: (log.step > 0) & (log.states.shift() == x),
    r"after action '?(\w+)'?": lambda log, x: (log.step > 0) & (log.actions.shift() == x),
    r"after a reward like (\S+)": lambda log, x: (log.step > 0) & (log.rewards.shift() == float(x)),
    r"at the first step of an episode": lambda log: log.step == 0,
    r"at steps (\d+) to (\d+) of an episode": lambda log, x, y: log.step.between(int(x), int(y)),
    r"at the last step of the longest episodes": lambda log: log.step == log.step.max(),
    r"before the last step of the longest episodes": lambda log: log.step < log.step.max(),
}


def assert_true(sentence, log):
    """Count what a sentence says, in a log of whole episodes that follow one another."""
    ended = log.get("terminated", pd.Series(False, log.index))
    episode = log.get("episode", ended.shift(fill_value=False).cumsum())
    log = log.assign(step=log.groupby(episode).cumcount())
    when, action, state, effect, chance, otherwise = re.match(
        r"(.+), action '(\w+)' in state '(\w+)' (.+) (\S+)% of the time, but (\S+)%", sentence
    ).groups()
    (here,) = (
        rows(log, *found.groups())
        for pattern, rows in WHEN.items()
        if (found := re.fullmatch(pattern, when))
    )
    hits = ended if "ends the episode" in effect else pd.Series(True, log.index)
    if found := re.search(r"leads to state '(\w+)'", effect):
        hits = ~ended & (log.next_states == found[1])
    if found := re.search(r"pays about (\S+)", effect):
        hits = hits & np.isclose(log.rewards, float(found[1]), rtol=0.1)
    if found := re.search(r"pays (?:from |between )?(-?\d\S*) (?:to|and) (-?\d\S*)", effect):
        hits = hits & log.rewards.between(float(found[1]), float(found[2]))
    pair = (log.states == state) & (log.actions == action)
    counted = [100 * hits[pair & rows].mean() for rows in (here, ~here)]
    assert [float(chance), float(otherwise)] == pytest.approx(counted, rel=0.006), sentence
    assert counted[0] > counted[1]


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_a_log_that_is_certified_wrongly_is_flagged_and_warned_of_once(case):
    result = flagged(certify_case, case)
    assert result.stopped and "contradict" in result.reason


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "n_rows"), [("coarse state", 25_000), ("drift", 25_000), ("hidden type", 3000)]
)
def test_each_broken_assumption_is_flagged_in_19_seeds_of_20_from_a_fraction_of_its_rows(
    case, n_rows
):
    seeds = range(20 if FULL or case != "coarse state" else 4)
    assert sum(not heard(certify_case, case, x, n_rows)[0].violations for x in seeds) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_each_broken_assumption_is_flagged_in_a_log_of_full_size(case):
    for seed in range(20 if FULL else 1):
        assert flagged(certify_case, case, seed).stopped


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_checking_the_assumptions_is_optional_and_changes_no_claim(case):
    checked, result = flagged(certify_case, case), certify_case(case, check=False)
    assert not result.violations and "contradict" not in result.reason
    assert (result.stopped, result.loss_bound) == (checked.stopped, checked.loss_bound)
    np.testing.assert_array_equal(result.policy, checked.policy)
    np.testing.assert_array_equal(result.q_bounds, checked.q_bounds)
    assert not result.agent.result().violations


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_violations_stay_with_the_agent_and_its_file(case, tmp_path):
    result = flagged(certify_case, case)
    result.agent.save(tmp_path / "agent.npz")
    for agent in result.agent, Agent.load(tmp_path / "agent.npz"):
        again = agent.result()
        assert again.violations == result.violations and "contradict" in again.reason


# What is said


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_percentages_in_a_violation_are_those_of_the_log(case):
    for sentence in flagged(certify_case, case).violations:
        assert_true(sentence, CASES[case][0](0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "remedy"),
    [
        ("coarse state", "the previous action, to the state"),
        ("drift", "one period"),
        ("hidden type", "the previous action, to the state"),
    ],
)
def test_the_first_violation_gives_the_remedy(case, remedy):
    assert remedy in flagged(certify_case, case).violations[0]


@pytest.mark.slow
def test_the_previous_reward_is_not_blamed_where_all_rewards_are_equal():
    for sentence in flagged(certify_case, "coarse state").violations:
        assert "previous reward" not in sentence


def test_a_first_step_that_differs_is_told_once_and_blamed_on_the_step():
    log = tutoring(0).replace("new", "weak")
    violations = flagged(certify, **log, gamma=0.9).violations
    (sentence,) = (x for x in violations if x.startswith("at the first step"))
    assert "the step, to the state" in sentence
    assert_true(sentence, log)


def test_a_violation_quotes_rewards_in_the_users_units():
    log = hidden_type(0)
    log = log.assign(rewards=250 * log.rewards - 50)
    for sentence in flagged(certify, **log, gamma=0, reward_range=(-50, 200)).violations:
        assert_true(sentence, log)


def test_a_previous_reward_is_counted_whichever_action_earned_it():
    rng, rewards = np.random.default_rng(0), [0.0]
    actions = rng.choice(["call", "wait"], 20_000)
    for action, u in zip(actions, rng.random(len(actions)), strict=True):
        rewards.append(1.0 * (u < (0.1 if action == "call" else 0.7) + 0.2 * rewards[-1]))
    log = {"states": "member", "actions": actions, "rewards": rewards[1:], "next_states": "member"}
    log = pd.DataFrame(log)
    for sentence in flagged(certify, **log, gamma=0.5).violations:
        assert_true(sentence, log)


def test_a_range_of_rewards_is_not_passed_off_as_one_reward():
    rng = np.random.default_rng(0)
    large = rng.random(20_000) < np.repeat([0.1, 0.5], [5000, 15_000])
    rewards = np.where(large, 1, rng.choice([0, 0.01, 0.05], 20_000))
    log = pd.DataFrame({"states": "shop", "actions": "old", "rewards": rewards})
    (sentence,) = flagged(certify, **log, gamma=0).violations
    assert_true(sentence, log)


def test_a_time_limit_marked_as_terminated_is_described_correctly():
    log = three_steps(0, "rooms").astype({"states": str, "actions": str, "next_states": str})
    log = log.assign(terminated=log.truncated).drop(columns=["truncated", "step"])
    violations = flagged(certify, **log, gamma=0.9).violations
    assert "truncated=" in violations[0]
    for sentence in violations:
        assert_true(sentence, log)


# Pearson's test


def pearson(tables):
    """Combine SciPy's tests of several tables: by their sum, and by the worst."""
    tests = [stats.chi2_contingency(table, correction=False) for table in tables]
    scores = [x.statistic / (1 + 30 / t.sum()) for x, t in zip(tests, tables, strict=True)]
    freedoms = [x.dof for x in tests]
    worst = stats.chi2.sf(scores, freedoms).min() * len(tables)
    return min(stats.chi2.sf(sum(scores), sum(freedoms)), worst)


def log_of_tables(tables):
    """Give action a the outcome o in quarter q of the log, tables[a, q, o] times."""
    quarter, action, outcome = np.repeat(
        np.indices(tables.swapaxes(0, 1).shape).reshape(3, -1), tables.swapaxes(0, 1).ravel(), 1
    )
    order = np.argsort(quarter + np.random.default_rng(0).random(len(quarter)))
    return {"states": 0, "actions": action[order], "rewards": 0, "next_states": outcome[order]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n_pairs", "n_bent", "n_outcomes", "per_cell"),
    [(1, 1, 2, 40), (1, 1, 2, 5000), (1, 1, 5, 200), (8, 8, 3, 20), (8, 1, 3, 500)],
)
def test_a_violation_is_flagged_at_the_threshold_that_scipy_gives(
    n_pairs, n_bent, n_outcomes, per_cell
):
    rng, tables = np.random.default_rng(0), np.full((n_pairs, 4, n_outcomes), per_cell)
    signs, quiet = np.array([[1, -1], [-1, 1], [1, -1], [-1, 1]]), None
    for turn in itertools.count():  # bend the tables by one row at a time
        if (p := pearson(tables)) < ALARM / 1.1:
            break
        quiet = tables.copy() if p > ALARM * 1.1 else quiet
        quarter = rng.integers(4)
        tables[turn % n_bent, quarter, :2] += signs[quarter] * (1 + per_cell // 400)
    assert p > ALARM / 30 and pearson(quiet) < ALARM * 30
    assert not certify(**log_of_tables(quiet), gamma=0.5).violations
    flagged(certify, **log_of_tables(tables), gamma=0.5)


# Live runs and agents


class Tiring(gymnasium.Env):
    """Action 1 pays a little more often. Both pay less as the episode, or the run, goes on."""

    observation_space = gymnasium.spaces.Discrete(2)
    action_space = gymnasium.spaces.Discrete(2)

    def __init__(self, per_step=1.0, per_run=1.0, noisy=True):
        self.rates, self.noisy, self.steps = (per_step, per_run), noisy, 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.clock = 0
        return 0, {}

    def step(self, action):
        mean = (0.8 + 0.01 * action) * self.rates[0] ** self.clock * self.rates[1] ** self.steps
        self.clock, self.steps = self.clock + 1, self.steps + 1
        u, v = self.np_random.random(2)
        return int(u < 0.5), float(v < mean) if self.noisy else mean, False, self.clock == 20, {}


LIVE = {"gamma": 0.9, "rule": "bernstein", "seed": 0, "progress": False}
run_tiring = partial(mdpnas.run, reward_range=(0, 1), **LIVE)


@pytest.mark.slow
@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize(
    ("rate", "remedy"),
    [({"per_step": 0.9}, "the step, to the state"), ({"per_run": 0.9995}, "one period")],
    ids=["within an episode", "over the run"],
)
def test_a_live_reward_that_shrinks_is_flagged(rate, remedy, noisy):
    result = flagged(run_tiring, Tiring(**rate, noisy=noisy), max_steps=3000)
    assert any(remedy in sentence for sentence in result.violations)


@pytest.mark.slow
@pytest.mark.parametrize("fickle", [True, False] if FULL else [True])
def test_taxis_fickle_passenger_is_flagged_by_an_agent_that_only_observes(fickle):
    env = gymnasium.make("Taxi-v4", fickle_passenger=fickle, fickle_probability=1)
    agent, rng = Agent(500, 6, 0.9, reward_range=(-10, 20)), np.random.default_rng(0)
    best = mdpnas.policy_iteration(mdpnas.MDP.from_gymnasium(gymnasium.make("Taxi-v4"), 0.9)).policy
    state, _ = env.reset(seed=0)
    for careless in rng.random(40_000) < 0.5:
        action = int(rng.integers(4) if careless else best[state])
        following, reward, terminated, truncated, _ = env.step(action)
        agent.observe(state, action, reward, following, terminated, truncated)
        state = env.reset()[0] if terminated or truncated else following
    result, messages = heard(agent.result)
    assert bool(result.violations) == len(messages) == fickle


def test_a_sound_live_run_is_not_flagged():
    assert not run_tiring(Tiring(), max_steps=10_000).violations


@pytest.mark.slow
def test_an_agent_warns_once_of_a_violation_and_keeps_it(tmp_path):
    agent = Agent(["member"], ["call", "wait"], 0.5)
    rows = list(hidden_type(0).itertuples())
    for x in rows:
        agent.observe(x.states, x.actions, x.rewards, x.next_states, truncated=x.Index % 10 == 9)
    violations = flagged(agent.result).violations
    for sentence in violations:
        assert_true(sentence, hidden_type(0))
    agent.save(tmp_path / "agent.npz")
    for same in agent, Agent.load(tmp_path / "agent.npz"):
        for _ in range(2000):
            same.observe("member", "wait", 0.0, "member")
        assert same.result().violations == violations


@pytest.mark.slow
def test_an_agent_that_is_saved_before_its_first_result_is_still_flagged(tmp_path):
    agent = Agent(["member"], ["call", "wait"], 0.5)
    for x in hidden_type(0).itertuples():
        agent.observe(x.states, x.actions, x.rewards, x.next_states, truncated=x.Index % 10 == 9)
    heard(agent.save, tmp_path / "agent.npz")
    assert heard(Agent.load(tmp_path / "agent.npz").result)[0].violations


# Sound logs


def random_model(rng, S, A, successors, ending=0.0):
    """Give each pair its next states, their cumulative chances, and its chance of ending."""
    targets = rng.integers(S, size=(S, A, successors))
    targets[:, 0, 0] = (np.arange(S) + 1) % S
    chances = rng.dirichlet(np.full(successors, rng.choice([0.3, 1, 10])), (S, A))
    return targets, chances.cumsum(2), 2 * ending * rng.random((S, A))


def corridor_model(rng, S=200):
    targets = np.clip(np.arange(S)[:, None, None] + np.array([[-1, 1], [1, -1]]), 0, S - 1)
    return targets, np.tile([rng.uniform(0.6, 0.95), 1], (S, 2, 1)), np.zeros((S, 2))


REWARDS = {
    "fixed": lambda rng, mean: mean,
    "binary": lambda rng, mean: 1.0 * (rng.random(mean.shape) < mean),
    "rare": lambda rng, mean: 1.0 * (rng.random(mean.shape) < mean / 100),
    "stars": lambda rng, mean: rng.binomial(4, mean) / 4,
    "continuous": lambda rng, mean: rng.beta(0.1 + 4 * mean, 4.1 - 4 * mean),
    "skewed": lambda rng, mean: np.minimum(mean * rng.lognormal(-6, 2, mean.shape), 1),
    # A difference of running totals, whose rounding grows along the log.
    "rounded": lambda rng, mean: np.diff(np.cumsum(mean), prepend=0).clip(0, 1),
}


def trajectory(rng, model, n_rows, limit=0, rewards=None, sticky=False):
    """Log episodes one after another. Sticky behaviour repeats an action until the state falls."""
    (S, A, _), (targets, chances, endings) = model[0].shape, (x.tolist() for x in model)
    policy = rng.dirichlet(np.full(A, rng.choice([0.5, 5])), S).cumsum(1).tolist()
    starts = rng.integers(S, size=rng.choice([1, 3])).tolist()
    rows, state, action, step, episode, stay = [], starts[0], 0, 0, 0, False
    for u, v, w, x in rng.random((n_rows, 4)).tolist():
        action = action if stay else bisect(policy[state], u, hi=A - 1)
        options = chances[state][action]
        following = targets[state][action][bisect(options, v, hi=len(options) - 1)]
        ended, cut = w < endings[state][action], step + 1 == limit
        rows.append((state, action, following, ended, cut, episode, step))
        state, step, stay = following, step + 1, sticky and following > state
        if ended or cut:
            state, step, episode = starts[int(x * len(starts))], 0, episode + 1
    names = "states actions next_states terminated truncated episode step".split()
    log = pd.DataFrame(dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True)))
    means = rng.random((S, A, S)) if S < 50 else np.tile(rng.random((S, A, 1)), S)
    draw = REWARDS[rewards or rng.choice(list(REWARDS))]
    return log.assign(rewards=draw(rng, means[log.states, log.actions, log.next_states]))


def some_rows(rng, low=300, high=30_000):
    return int(np.exp(rng.uniform(np.log(low), np.log(high))))


def some_model(rng, ending=0.0):
    return random_model(rng, rng.integers(2, 20), rng.integers(2, 5), rng.integers(2, 5), ending)


def maybe_next_states(rng):
    return ["next_states"] * rng.integers(2)


def unbroken(rng, model=some_model, rows=(300, 30_000), **options):
    log = trajectory(rng, model(rng), some_rows(rng, *rows), **options)
    return columns(log, *maybe_next_states(rng))


def some_episodes(rng, limits=(0, 3, 10, 50)):
    model = some_model(rng, rng.choice([0, 0.02, 0.2]))
    return trajectory(rng, model, some_rows(rng), rng.choice(limits))


def in_turn(rng, **options):
    names = *maybe_next_states(rng), *["episode"] * rng.integers(2)
    return columns(some_episodes(rng, **options), "terminated", "truncated", *names)


def interleave(rng, log):
    """Order the rows by a clock on which episodes overlap."""
    opening = rng.choice([0, 100]) * rng.random(len(log))[log.episode]
    clock = pd.Series(rng.exponential(size=len(log))).groupby(log.episode).cumsum() + opening
    return log.iloc[np.argsort(clock.to_numpy())]


def interleaved(rng):
    log = interleave(rng, some_episodes(rng))
    return columns(log, "terminated", "truncated", "episode", *maybe_next_states(rng))


def cut(rng):
    """Lose sight of each episode at a random time."""
    log = some_episodes(rng, limits=[50])
    log = log[log.step < rng.geometric(0.2, len(log))[log.episode]]
    return columns(log, "next_states", "terminated", "episode")


def shuffled(rng):
    log = some_episodes(rng).sample(frac=1, random_state=rng)
    return columns(log, "next_states", "terminated", *["truncated", "episode"][: rng.integers(3)])


def side_by_side(rng):
    """Step several environments together, each reset by hand."""
    model, width = some_model(rng, 0.05), rng.choice([2, 8, 32])
    log = trajectory(rng, model, width * some_rows(rng, 50, 1000), 20)
    given = columns(log, "next_states", "terminated", "truncated")
    return {name: x.to_numpy().reshape(width, -1).T for name, x in given.items()}


def segments(rng):
    """Try two or three offers on thousands of segments, a few of which hold most of the rows."""
    S, A, n_rows = rng.integers(1000, 4000), rng.integers(2, 4), some_rows(rng, 20_000, 400_000)
    states = rng.choice(S, n_rows, p=rng.dirichlet(np.full(S, rng.choice([0.3, 30]))))
    actions = rng.integers(A, size=n_rows)
    draw = REWARDS[rng.choice(["binary", "rare", "stars", "skewed"])]
    rewards = draw(rng, rng.random((S, A))[states, actions])
    return {"states": states, "actions": actions, "rewards": rewards, "gamma": 0}


def bandit(rng, greedy):
    """Play the arm that has paid best so far, or else stay on a win and move on after a loss."""
    means, rows, arm = rng.uniform(0.05, 0.95, rng.integers(2, 10)).tolist(), [], 0
    wins, plays, curiosity = [1] * len(means), [1] * len(means), rng.choice([0, 0.02])
    for u, v in rng.random((some_rows(rng, high=10_000), 2)).tolist():
        won = u < means[arm]
        rows.append((arm, 1.0 * won))
        wins[arm], plays[arm] = wins[arm] + won, plays[arm] + 1
        if greedy and v >= curiosity:
            arm = max(range(len(means)), key=lambda a: wins[a] / plays[a])
        elif greedy or not won:
            arm = (arm + 1) % len(means)
    actions, rewards = zip(*rows, strict=True)
    return {"states": None, "actions": actions, "rewards": rewards, "gamma": rng.choice([0, 0.9])}


def adapting(rng):
    """Log an agent, which tests its own rows as well."""
    mdp = mdpnas.random_mdp(int(rng.integers(2, 7)), 2, gamma=0.8, seed=rng)
    agent, rows, state = Agent(mdp.n_states, 2, 0.8, seed=rng), [], 0
    chances, means = mdp.P.cumsum(2).tolist(), mdp.R.tolist()
    for u, v in rng.random((some_rows(rng, 1000, 10_000), 2)).tolist():
        action = agent.act(state)
        following = bisect(chances[state][action], u, hi=mdp.n_states - 1)
        rows.append((state, action, 1.0 * (v < means[state][action]), following))
        agent.observe(*rows[-1])
        state = following
    assert not agent.result().violations
    return dict(zip(["states", "actions", "rewards", "next_states"], np.array(rows).T, strict=True))


SOUND = {
    "sparse": partial(unbroken, model=lambda rng: random_model(rng, 150, 3, 2)),
    "dense": partial(unbroken, model=lambda rng: random_model(rng, 30, 2, 60), rows=(3e3, 6e4)),
    "tiny": partial(unbroken, rows=(2, 300)),
    "large": partial(unbroken, rows=(1e5, 2e5)),
    "deterministic": partial(
        unbroken, model=lambda rng: random_model(rng, 12, 3, 1), rewards="fixed"
    ),
    "continuous rewards": partial(unbroken, rewards="continuous"),
    "skewed rewards": partial(unbroken, rewards="skewed"),
    "rounded rewards": partial(unbroken, rewards="rounded"),
    "corridor": partial(unbroken, model=corridor_model, rows=(1e4, 1e5)),
    "sticky": partial(unbroken, sticky=True),
    "in turn": in_turn,
    "limit of 3": partial(in_turn, limits=[3]),
    "interleaved": interleaved,
    "cut": cut,
    "shuffled": shuffled,
    "side by side": side_by_side,
    "segments": segments,
    "stay on a win": partial(bandit, greedy=False),
    "greedy": partial(bandit, greedy=True),
    "adapting": adapting,
}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(55 if FULL else 2))
@pytest.mark.parametrize("kind", SOUND)
def test_a_sound_log_is_neither_flagged_nor_refused_nor_warned_of(kind, seed):
    log = SOUND[kind](np.random.default_rng([seed, *kind.encode()]))
    assert not certify(**{"gamma": 0.5} | log).violations


def tutoring(seed, n_pupils=400):
    """Every pupil begins as "new", gains nothing from the first lesson, and is never new again."""
    rng, rows = np.random.default_rng(seed), []
    for pupil in range(n_pupils):
        level = "new"
        for _ in range(6):
            lesson = rng.choice(["drill", "video"])
            strong = rng.random() < {"new": 0.3, "weak": 0.5, "strong": 0.8}[level]
            following = "strong" if strong else "weak"
            rows.append((pupil, level, lesson, 1.0 * (strong and level != "new"), following))
            level = following
    return pd.DataFrame(rows, columns="episode states actions rewards next_states".split())


def three_steps(seed, task, n_episodes=1000):
    """Log episodes that a time limit cuts after three steps. The first step never pays."""
    rng, rows = np.random.default_rng(seed), []
    for episode in range(n_episodes):
        state = int(rng.integers(2)) if task == "two starts" else 0
        for step, action in enumerate(rng.integers(2, size=3).tolist()):
            following = {
                "rooms": state ^ action,
                "ladder": state + int(rng.random() < 0.5 + 0.3 * action),
                "clock": step + 1,
                "two starts": 2 + int(rng.random() < 0.5),
            }[task]
            reward = 1.0 * (state > (task == "two starts") and not action)
            rows.append((episode, step, state, action, reward, following, False, step == 2))
            state = following
    names = "episode step states actions rewards next_states terminated truncated".split()
    return pd.DataFrame(rows, columns=names)


LAYOUTS = {
    "in turn": lambda x: x,
    "episodes by steps": lambda x: x.reshape(-1, 3),
    "steps by episodes": lambda x: x.reshape(-1, 3).T,
    "flat by step": lambda x: x.reshape(-1, 3).T.ravel(),
    "time by environments": lambda x: x.reshape(4, -1).T,
    "flat by time": lambda x: x.reshape(4, -1).T.ravel(),
}


@pytest.mark.parametrize("following", [("next_states",), ()])
def test_first_steps_that_differ_by_their_state_are_sound(following):
    result = certify(**columns(tutoring(0), "episode", *following), gamma=0.9)
    assert result.steps == (2400 if following else 2000) and not result.violations


@pytest.mark.slow
@pytest.mark.parametrize("task", ["rooms", "ladder", "clock", "two starts"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_time_limit_of_three_is_read_in_any_layout(task, layout):
    log = three_steps(0, task)
    choices = [("episode",), ("truncated",), ("episode", "truncated")]
    for marks, following in itertools.product(choices, [("next_states",), ()]):
        flat = layout.startswith("flat") and "episode" not in marks
        if not following and (flat or layout == "episodes by steps"):
            continue  # the next row is not the next step
        given = columns(log, *marks, *following)
        given = {name: LAYOUTS[layout](x.to_numpy()) for name, x in given.items()}
        if (task, layout, following) == ("two starts", "time by environments", ()):
            given["autoreset"] = "disabled"  # its first steps are just what resets would be
        result = certify(**given, gamma=0.9)
        assert result.steps == (3000 if following else 2000) and not result.violations


@pytest.mark.parametrize("noise", ["half in single precision", "differences of large totals"])
def test_the_rounding_of_fixed_rewards_is_no_drift(noise):
    actions = np.random.default_rng(0).integers(2, size=20_000)
    rewards = np.where(actions, 0.85, 0.3)
    if noise == "half in single precision":
        rewards[10_000:] = rewards[10_000:].astype(np.float32)
    else:
        rewards = np.diff(1e9 + np.cumsum(rewards), prepend=1e9)
    assert not certify(None, actions, rewards, gamma=0.5).violations


def test_customers_rows_in_no_order_of_time_are_sound():
    rng = np.random.default_rng(0)
    won, customer = rng.random((2000, 5)) < 0.5, np.arange(10_000) // 5
    actions = (np.cumsum(~won, 1) - ~won + rng.integers(2, size=(2000, 1))) % 2  # stay on a win
    rows = rng.permutation(10_000)
    log = {"actions": actions.ravel(), "rewards": 1.0 * won.ravel(), "episode": customer}
    assert not certify(None, **{name: x[rows] for name, x in log.items()}, gamma=0).violations
