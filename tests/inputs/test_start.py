"""A claim about the start: declared, or learnt from the states that episodes begin in."""

from functools import cache

import gymnasium
import numpy as np
import pandas as pd
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import TimeLimit
from support import table_values

from mdpnas import MDP, Agent, certify, evaluate_policy, resume, run

# Episodes start in state 0 three times in four. There action 1 moves on to state 1, where it pays
# 1 and ends. Action 0 ends at once, with 0.2 in state 0 and nothing in state 1.
ROWS = [(0, 0, 0, 1, 0.2, True), (0, 1, 1, 1, 0, False), (1, 0, 1, 1, 0, True)]
ROWS += [(1, 1, 1, 1, 1, True)]
VALUES = np.array([0.5, 1.0])
AT_START = 0.75 * 0.5 + 0.25 * 1
SETTINGS = {"gamma": 0.5, "objective": "start", "epsilon": 0.1}


def model(**options):
    *columns, ends = zip(*ROWS, strict=True)
    return MDP.from_transitions(*columns, 0.5, terminated=ends, **options)


class Stairs(gymnasium.Env):
    observation_space = gymnasium.spaces.Discrete(2)
    action_space = gymnasium.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = int(self.np_random.random() < 0.25)
        return self.state, {}

    def step(self, action):
        _, _, self.state, _, reward, ended = ROWS[2 * self.state + action]
        return self.state, reward, ended, False, {}


@cache
def stairs_log():
    env, rng, rows = Stairs(), np.random.default_rng(0), []
    env.reset(seed=0)
    for episode in range(4000):
        (state, _), ended = env.reset(), False
        while not ended:
            action = int(rng.integers(2))
            following, reward, ended, _, _ = env.step(action)
            rows.append((state, action, reward, following, ended, episode))
            state = following
    names = "states actions rewards next_states terminated episode".split()
    return pd.DataFrame(rows, columns=names)


def assert_near(bounds, truth, width):
    assert bounds.low <= truth <= bounds.high < bounds.low + width


@pytest.mark.parametrize(
    ("start", "truth"),
    [
        (0, 0.5),
        (1, 1.0),
        ([0.75, 0.25], AT_START),
        ({0: 0.75, 1: 0.25}, AT_START),
        (pd.Series([1, 0, 0, 0]).value_counts(normalize=True, ascending=True), AT_START),
    ],
)
def test_a_declared_start_weights_the_bounds_of_its_states(start, truth):
    result = certify(**stairs_log().sample(frac=1, random_state=0), start=start, **SETTINGS)
    assert result.stopped and "at the start" in result.reason
    assert_near(result.start_bounds, truth, 0.05)
    weights = np.linalg.solve([VALUES, [1, 1]], [truth, 1])
    np.testing.assert_allclose(result.start_bounds, np.array(result.value_bounds) @ weights)


def test_bounds_for_a_set_of_starts_hold_for_each_of_them():
    result = certify(**stairs_log(), start={0, 1}, **SETTINGS)
    low, high = result.value_bounds
    np.testing.assert_allclose(result.start_bounds, [low[0], high[1]])


def test_a_start_that_may_be_states_or_probabilities_is_refused():
    with pytest.raises(ValueError, match="states or probabilities"):
        certify(**stairs_log(), start=[0, 1], **SETTINGS)


@pytest.mark.parametrize(
    "dropped", [[], ["episode"], ["next_states"], ["episode", "next_states"]], ids=str
)
def test_the_start_is_learnt_from_a_log(dropped):
    result = certify(**stairs_log().drop(columns=dropped), **SETTINGS)
    assert result.stopped
    assert_near(result.start_bounds, AT_START, 0.08)
    assert_near(result.evaluate([0, 0], at_start=True), 0.75 * 0.2, 0.08)


def test_the_start_is_learnt_from_interleaved_episodes():
    log = stairs_log()
    mixed = log.iloc[np.argsort(log.groupby("episode").cumcount().to_numpy(), kind="stable")]
    np.testing.assert_allclose(
        certify(**mixed, **SETTINGS).start_bounds, certify(**log, **SETTINGS).start_bounds
    )


def test_a_closing_row_is_not_a_start():
    log = stairs_log()
    last = log.groupby("episode").tail(1)
    closing = pd.DataFrame({"states": 1, "episode": last.episode})
    closed = pd.concat([log, closing]).sort_index(kind="stable").drop(columns="next_states")
    np.testing.assert_allclose(
        certify(**closed, **SETTINGS).start_bounds, certify(**log, **SETTINGS).start_bounds
    )


def test_an_episode_that_is_taken_up_again_does_not_start_again():
    """Each customer starts in state 0, stays in state 1 for good, and is logged in 4 sittings."""
    sitting, customer, tick = np.indices((4, 100, 100)).reshape(3, -1)
    states = 1 * ((sitting > 0) | (tick > 0))
    following = np.ones_like(states)
    result = certify(states, 0 * states, 1.0 * states, following, episode=customer, **SETTINGS)
    assert_near(result.start_bounds, 1.0, 0.6)


def reordered(order):
    log = stairs_log()
    if order in ("shuffled", "reversed"):
        return log.sample(frac=1, random_state=0) if order == "shuffled" else log[::-1]
    return log.sort_values(order, kind="stable")


@pytest.mark.parametrize(
    ("order", "dropped"),
    [("states", []), ("next_states", []), ("terminated", []), ("next_states", ["episode"])],
    ids=str,
)
def test_sorted_rows_give_the_same_start_if_each_episode_can_be_followed(order, dropped):
    """These sorts keep each episode in order. Sorting by next state also keeps it in one piece."""
    result, clean = (
        certify(**log.drop(columns=dropped), **SETTINGS) for log in (reordered(order), stairs_log())
    )
    assert_near(result.start_bounds, AT_START, 0.08)
    np.testing.assert_allclose(result.start_bounds, clean.start_bounds)


@pytest.mark.parametrize(
    ("order", "dropped"),
    [(order, []) for order in ("shuffled", "reversed")]
    + [(order, ["episode"]) for order in ("shuffled", "reversed", "states", "terminated")],
    ids=str,
)
def test_rows_whose_order_hides_the_starts_are_refused(order, dropped):
    with pytest.raises(ValueError, match=r"episodes begin.*start=.*order"):
        certify(**reordered(order).drop(columns=dropped), **SETTINGS)


def test_a_log_with_no_episodes_has_no_start_to_learn():
    with pytest.raises(ValueError, match="episodes begin"):
        certify([0, 1, 0], [0, 1, 0], [0, 1, 0], [1, 0, 1], **SETTINGS)


@pytest.mark.slow
@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("with_next", [True, False])
@pytest.mark.parametrize("limit", [1, 5])
def test_the_start_is_learnt_from_a_vector_environment(mode, with_next, limit):
    envs = SyncVectorEnv([lambda: TimeLimit(Stairs(), limit)] * 4, autoreset_mode=mode)
    envs.action_space.seed(0)
    (state, _), rows = envs.reset(seed=0), []
    for _ in range(1500):
        action = envs.action_space.sample()
        following, reward, terminated, truncated, _ = envs.step(action)
        rows.append((state, action, reward, following, terminated, truncated))
        state, done = following, terminated | truncated
        if mode == AutoresetMode.DISABLED and done.any():
            state, _ = envs.reset(options={"reset_mask": done})
    s, a, r, following, terminated, truncated = zip(*rows, strict=True)
    following = following if with_next else None
    told = {"n_states": 2, "n_actions": 2, "autoreset": mode if limit == 1 else None}
    result = certify(s, a, r, following, terminated, truncated=truncated, **told, **SETTINGS)
    assert_near(result.start_bounds, AT_START, 0.1 if limit > 1 else 2.1)


def test_a_live_run_learns_its_start():
    result = run(Stairs(), reward_range=(0, 1), rule="bernstein", seed=0, **SETTINGS)
    assert result.stopped and result.policy.tolist() == [1, 1]
    assert_near(result.start_bounds, AT_START, 1)


@pytest.mark.slow
def test_an_agent_learns_its_start_and_keeps_it_when_saved(tmp_path):
    agent = Agent(2, 2, **SETTINGS)
    log = stairs_log().drop(columns="episode")
    for row in log.itertuples(index=False):
        agent.observe(*row)
    agent.save(tmp_path / "agent.npz")
    expected = certify(**log, n_states=2, n_actions=2, **SETTINGS).start_bounds
    np.testing.assert_allclose(Agent.load(tmp_path / "agent.npz").result().start_bounds, expected)


def test_an_agent_refuses_a_reset_that_was_not_marked():
    agent = Agent(2, 2, **SETTINGS)
    agent.observe(0, 1, 0, 1)
    with pytest.raises(ValueError, match="truncated=True"):
        agent.observe(0, 1, 0, 1)
    assert agent.steps == 1


@pytest.mark.parametrize("start", [{0, 1}, {0: 0.75, 1: 0.25}, 0, None])
def test_a_run_at_the_start_is_saved_and_resumed(start, tmp_path):
    mdp = model(start=0) if start is None else model()
    options = {"rule": "bernstein", "objective": "start", "epsilon": 0.01, "start": start}
    run(mdp, seed=0, max_steps=20, **options).agent.save(tmp_path / "agent.npz")
    result = resume(Agent.load(tmp_path / "agent.npz"), mdp)
    assert result.stopped and result.policy.tolist() == [1, 1]


def test_the_start_objective_is_refused_for_a_model_with_no_start():
    with pytest.raises(ValueError, match=r"objective.*start="):
        run(model(), rule="bernstein", objective="start", epsilon=0.1)


def test_a_start_given_to_the_run_is_the_one_bounded():
    result = run(model(start=0), rule="bernstein", objective="start", start=1, epsilon=0.01, seed=0)
    assert result.start_bounds.low <= 1 <= result.start_bounds.high
    np.testing.assert_allclose(result.start_bounds, np.array(result.value_bounds)[:, 1])


def test_states_that_hardly_matter_cost_few_samples():
    rows = [("in", a, "in", 0.999, r) for a, r in [("a", 0.0), ("b", 1.0)]]
    rows += [("in", a, "far", 0.001, 0.0) for a in "ab"]
    rows += [("far", a, "in", 0.5, r) for a in "ab" for r in (0.0, 1.0)]
    mdp = MDP.from_transitions(*zip(*rows, strict=True), 0.5, start="in")
    options = {"rule": "bernstein", "epsilon": 0.05, "seed": 0}
    at_start, everywhere = run(mdp, objective="start", **options), run(mdp, **options)
    assert at_start.stopped and everywhere.stopped
    assert at_start.steps < everywhere.steps / 100


def test_frozen_lake_is_solved_within_epsilon_at_its_start():
    env = gymnasium.make("FrozenLake-v1")
    mdp = MDP.from_gymnasium(env, 0.95)
    options = {"rule": "bernstein", "objective": "start", "epsilon": 0.05, "return_range": (0, 1)}
    result, best = run(mdp, seed=0, **options), table_values(env, 0.95)[0]
    own = table_values(env, 0.95, result.policy)[0]
    assert result.stopped and best - own <= result.loss_bound <= 0.05
    assert_near(result.start_bounds, best, 0.1)
    assert_near(result.evaluate(at_start=True), own, 0.1)
    assert evaluate_policy(mdp, result.policy)[0] == pytest.approx(own)
