"""A sampling rule of the user's own, given as `navigation`."""

from concurrent.futures import ThreadPoolExecutor

import gymnasium
import numpy as np
import pandas as pd
import pytest
from support import same, true_loss

import mdpnas

P = np.array([[[0.8, 0.2], [0.2, 0.8]], [[0.7, 0.3], [0.1, 0.9]]])
R = np.array([[0.7, 0.1], [0.2, 0.9]])
MDP = mdpnas.MDP(P, R, 0.5)
BEST = mdpnas.policy_iteration(MDP)
KNOWN = {"states": 2, "actions": 2, "gamma": 0.5, "reward_range": (0, 1)}
each_engine = pytest.mark.parametrize("engine", ["step", "leap"])


def simulate(s, a, rng):
    return int(rng.random() < P[s, a, 1]), int(rng.random() < R[s, a])


def least_tried(result):
    weights = result.agent.available / (1 + result.visits)
    return weights / weights.sum(1, keepdims=True)


def least_tried_pair(result):
    weights = result.agent.available / (1 + result.visits)
    return weights / weights.sum()


def learn(problem, navigation, **options):
    defaults = {"rule": "bernstein", "seed": 0, "max_steps": 10**7, "progress": False}
    known = KNOWN if problem is simulate else {}
    return mdpnas.run(problem, navigation=navigation, **known | defaults | options)


def assert_solved(result):
    low, high = result.value_bounds
    assert result.stopped and (result.policy == BEST.policy).all()
    assert (low <= BEST.values).all() and (BEST.values <= high).all()


@pytest.mark.slow
@each_engine
@pytest.mark.parametrize("rule", ["paper", "bernstein"])
def test_custom_navigation_solves_a_model(engine, rule):
    assert_solved(learn(MDP, least_tried, engine=engine, rule=rule))


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["paper", "bernstein"])
def test_custom_navigation_solves_a_simulator(rule):
    assert_solved(learn(simulate, least_tried_pair, rule=rule))


@each_engine
@pytest.mark.parametrize(
    "table", [[[0.9, 0.1], [0.3, 0.7]], [[0, 1], [0.5, 0.5]], [[1, 0], [1, 0]]]
)
def test_a_model_is_played_as_custom_navigation_says(engine, table):
    result = learn(MDP, lambda result: table, engine=engine, update_every=10**6, max_steps=10**6)
    assert np.allclose(result.visits / result.visits.sum(1, keepdims=True), table, atol=0.005)
    assert np.array_equal(result.visits == 0, np.equal(table, 0))


@pytest.mark.slow
@each_engine
@pytest.mark.parametrize("rule", ["paper", "bernstein"])
@pytest.mark.parametrize("table", [[1, 0], [0, 1]])
def test_custom_navigation_that_gets_stuck_proves_nothing(engine, rule, table):
    river = mdpnas.river_swim()
    result = learn(river, lambda result: [table] * 5, engine=engine, rule=rule, max_steps=10**5)
    assert not result.stopped and result.steps == 10**5
    assert not result.visits[:, table.index(0)].any()


@each_engine
def test_custom_navigation_may_fall_into_either_of_two_traps(engine):
    moves = np.zeros((3, 2, 3))
    moves[0, :, 1:], moves[1:, 0, 1:], moves[1:, 1, 0] = 0.5, np.eye(2), 1
    mdp = mdpnas.MDP(moves, [[0.1, 0.5], [0.2, 0.6], [0.9, 0.3]], 0.5, start=0)
    options = {"engine": engine, "update_every": 10**6, "max_steps": 10**6}
    visits = learn(mdp, lambda result: [[1, 0]] * 3, **options).visits
    assert sorted(visits[:, 0]) == [0, 1, 10**6 - 1]


@pytest.mark.slow
@each_engine
@pytest.mark.parametrize("options", [{}, {"horizon": 4}])
def test_custom_navigation_handles_episodes_and_terminal_states(engine, options):
    env = gymnasium.make("FrozenLake-v1", desc=["SF", "HG"])
    mdp = mdpnas.MDP.from_gymnasium(env, 0.5, **options)
    result = learn(mdp, least_tried, engine=engine, epsilon=0.1, objective="start")
    values, (low, high) = mdpnas.policy_iteration(mdp).values, result.value_bounds
    assert result.stopped and (low <= values).all() and (values <= high).all()


@pytest.mark.slow
def test_a_simulator_is_sampled_as_custom_navigation_says():
    table = np.array([[0.5, 0], [0.1, 0.4]])
    result = learn(simulate, lambda result: table, episodic=False, max_steps=10**4)
    assert np.allclose(result.visits / 10**4, table, atol=0.02) and not result.visits[0, 1]


@pytest.mark.slow
def test_custom_navigation_handles_a_simulator_with_unlisted_states():
    assert_solved(learn(simulate, least_tried_pair, states=None, start=0))


@pytest.mark.slow
def test_custom_navigation_solves_a_live_environment():
    env = gymnasium.make("FrozenLake-v1", desc=["SF", "HG"])
    result = learn(env, least_tried, gamma=0.5, reward_range=(0, 1), epsilon=0.3, max_steps=10**5)
    assert result.stopped and true_loss(env, 0.5, result) <= result.loss_bound


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [{"n_states": 2}, {}])
def test_custom_navigation_works_in_an_agent(sizes):
    agent = mdpnas.Agent(**sizes, n_actions=2, gamma=0.5, navigation=least_tried, seed=0)
    state, rng = 0, np.random.default_rng(0)
    while not agent.done and agent.steps < 10**5:
        action = agent.act(state)
        following, reward = simulate(state, action, rng)
        agent.observe(state, action, reward, following)
        state = following
    assert_solved(agent.result())


def test_an_agent_adds_no_random_actions_to_custom_navigation():
    agent = mdpnas.Agent(2, 3, 0.5, navigation=lambda result: [[0, 1, 0], [0, 0, 1]], seed=0)
    assert {(state, agent.act(state)) for state in [0, 1] * 200} == {(0, 1), (1, 2)}


@pytest.mark.slow
def test_custom_navigation_works_in_run_many():
    options = {"rule": "bernstein", "seed": 0, "max_steps": 10**6, "progress": False}
    with ThreadPoolExecutor(2) as threads:
        results = mdpnas.run_many(MDP, 3, navigation=least_tried, executor=threads, **options)
    (alone,) = mdpnas.run_many(MDP, 1, navigation=least_tried, **options)
    assert same(alone, results[0]) and not same(*results[:2])
    assert all(result.agent.navigation is least_tried for result in results)
    for result in results:
        assert_solved(result)


@pytest.mark.parametrize(("problem", "rule"), [(MDP, least_tried), (simulate, least_tried_pair)])
def test_custom_navigation_is_called_once_a_block_with_every_sample(problem, rule):
    seen = []
    learn(problem, lambda x: seen.append(x) or rule(x), update_every=20, max_steps=100)
    assert [x.steps for x in seen][1:] == [20, 40, 60, 80] and seen[0].steps <= 1
    assert all(x.visits.sum() == x.steps for x in seen)


@pytest.mark.slow
def test_custom_navigation_cannot_spoil_the_samples():
    def scribbling(result):
        table = least_tried(result)
        for array in result.visits, result.policy, result.counts, *result.q_bounds:
            array[:] = 0
        return table

    assert same(learn(MDP, scribbling), learn(MDP, least_tried))


def test_custom_navigation_may_reuse_its_table():
    table, actions = np.zeros((1, 2)), []

    def alternating(result):
        table[0] = np.eye(2)[result.steps % 2]
        return table

    agent = mdpnas.Agent(1, 2, 0.5, navigation=alternating, update_every=1, seed=0)
    for _ in range(4):
        actions.append(agent.act(0))
        agent.observe(0, actions[-1], 0, 0)
    assert actions == [0, 1, 0, 1]


def test_a_data_frame_from_custom_navigation_is_read_by_its_labels():
    mdp = mdpnas.MDP(P, R, 0.5, states=["a", "b"], actions=["x", "y"])
    table = pd.DataFrame({"y": {"b": 0, "a": 1}, "x": {"b": 1, "a": 0}})
    visits = learn(mdp, lambda result: table, max_steps=100).visits
    assert visits[0, 1] + visits[1, 0] == 100


@pytest.mark.parametrize("problem", [MDP, simulate])
@pytest.mark.parametrize(
    "table",
    [
        None,
        "D",
        [0.5, 0.5],
        np.ones((2, 3)) / 3,
        np.ones((2, 2)),
        np.zeros((2, 2)),
        [[np.nan] * 2] * 2,
        [[1.5, -0.5], [1, 0]],
        [[1.5, -0.5], [0, 0]],
    ],
    ids=lambda table: str(np.ravel(table)),
)
def test_custom_navigation_must_return_a_table_of_probabilities(problem, table):
    with pytest.raises(ValueError, match=r"navigation\(result\)"):
        learn(problem, lambda result: table, max_steps=100)


@pytest.mark.parametrize(("problem", "rule"), [(MDP, least_tried_pair), (simulate, least_tried)])
def test_custom_navigation_with_the_wrong_kind_of_sum_is_refused(problem, rule):
    with pytest.raises(ValueError, match=r"navigation\(result\)"):
        learn(problem, rule, max_steps=100)


@pytest.mark.slow
def test_custom_navigation_may_not_play_unavailable_actions():
    mask = np.array([[True, True], [False, True]])
    mdp = mdpnas.MDP(P, R, 0.5, available=mask)
    assert_solved(learn(mdp, least_tried))
    assert_solved(learn(simulate, least_tried_pair, available=mask))
    with pytest.raises(ValueError, match="unavailable"):
        learn(mdp, lambda result: np.full((2, 2), 0.5))
    with pytest.raises(ValueError, match="unavailable"):
        learn(simulate, lambda result: np.full((2, 2), 0.25), available=mask)


@pytest.mark.parametrize("kind", [KeyError, KeyboardInterrupt])
def test_an_exception_in_custom_navigation_loses_no_samples(kind):
    def failing(result):
        if result.steps >= 60:
            raise kind("mine")
        return least_tried(result)

    with pytest.raises(kind, match="mine") as caught:
        learn(MDP, failing, update_every=20)
    agent = caught.value.agent
    assert agent.steps == 60
    agent.navigation = "D"
    assert_solved(mdpnas.resume(agent, MDP, max_steps=10**6))


@pytest.mark.slow
@pytest.mark.parametrize(("problem", "rule"), [(MDP, least_tried), (simulate, least_tried_pair)])
def test_an_agent_with_custom_navigation_goes_on_after_saving(problem, rule, tmp_path):
    early = learn(problem, rule, max_steps=90)
    early.agent.save(tmp_path / "agent")
    by_default, by_rule = (mdpnas.Agent.load(tmp_path / "agent") for _ in range(2))
    assert by_default.navigation == "D" and same(by_default.result(), early.agent.result())
    assert_solved(mdpnas.resume(by_default, problem, max_steps=10**6))
    seen = []
    by_rule.navigation = lambda result: seen.append(result.steps) or rule(result)
    assert_solved(mdpnas.resume(by_rule, problem, max_steps=10**6))
    assert seen[0] == 90 and len(seen) > 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "table"), [(MDP, [[1, 0], [1, 0]]), (simulate, [[0.5, 0], [0.5, 0]])]
)
def test_assigned_custom_navigation_takes_over_at_once(problem, table):
    early = learn(problem, "D", max_steps=90)
    early.agent.navigation = lambda result: table
    result = mdpnas.resume(early.agent, problem, max_steps=280)
    assert (result.visits - early.visits).sum(0).tolist() == [190, 0]
