"""States and actions under any names give the answer that plain numbers give."""

import enum
import itertools
from functools import cache

import gymnasium
import numpy as np
import pandas as pd
import pytest
from gymnasium import spaces

import mdpnas
from mdpnas import MDP, Agent, certify, evaluate_policy, policy_iteration, run

P = np.array(
    [
        [[0.8, 0.2, 0.0], [0.1, 0.2, 0.7]],
        [[0.6, 0.4, 0.0], [0.0, 0.5, 0.5]],
        [[0.1, 0.0, 0.9], [0.7, 0.3, 0.0]],
    ]
)
R = np.array([[0.1, 0.3], [0.9, 0.1], [1.0, 0.0]])
GAMMA = 0.5
BEST = [1, 0, 0]


def values_of(policy):
    return np.linalg.solve(np.eye(3) - GAMMA * P[range(3), policy], R[range(3), policy])


VALUES = np.max([values_of(list(policy)) for policy in itertools.product([0, 1], repeat=3)], 0)
Level = enum.Enum("Level", "LOW MID HIGH")
SAVED = {
    "text": (["mid", "low", "high"], ["wait", "buy"]),
    "sparse ids": ([9999, 1001, 5000], [70, 30]),
    "negative ids": ([-100, 200, -300], [-7, 7]),
    "hashes": ([2**62 + 1, 2**62 + 2, 2**62 + 3], [2**70, 2**70 + 1]),
    "fractions": ([0.5, 0.1, 2.5], [9.99, 4.99]),
    "padded digits": (["007", "07", "7"], ["1_0", "10"]),
    "tuples": ([(1, 0), (0, 1), (0, 0)], [(0, 1), (-1, 0)]),
    "mixed tuples": ([("a", 1), ("a", 0), ("b", 1)], [("go", 0.5), ("go", 1.5)]),
    "nested tuples": ([((0, 1), (2, 3)), ((0, 0), (2, 3)), ((0, 1), (2, 2))], ["x", "y"]),
    "ragged tuples": ([(), (1,), (1, 2)], [("a",), ("a", "b")]),
    "mixed kinds": (["start", 5, (1, 2)], ["pass", 3]),
    "flags": (["é", "<b>", "日本"], [True, False]),
}
NAMES = SAVED | {
    "bins": (list(pd.interval_range(0, 3)), ["x", "y"]),
    "dates": (list(pd.date_range("2024-01-01", periods=3)), ["x", "y"]),
    "enum": (list(Level), [Level.LOW, Level.HIGH]),
}


@cache
def numbered_log(n=4000):
    rng, state, rows = np.random.default_rng(0), 0, []
    for action in rng.integers(2, size=n).tolist():
        following = int(np.searchsorted(P[state, action].cumsum(), rng.random()))
        rows.append((state, action, R[state, action], following))
        state = following
    return list(zip(*rows, strict=True))


def named_log(states, actions, n=4000):
    s, a, r, following = numbered_log(n)
    return [states[i] for i in s], [actions[i] for i in a], list(r), [states[i] for i in following]


def positions(names, among):
    return [list(among).index(name) for name in names]


def assert_as_numbered(result, states, actions, numbered):
    rows, columns = positions(states, result.states), positions(actions, result.actions)
    assert len(result.states) == 3
    assert [result.action(state) for state in states] == [actions[a] for a in BEST]
    np.testing.assert_array_equal(result.counts[np.ix_(rows, columns, rows)], numbered.counts)
    for own, other in zip(result.value_bounds, numbered.value_bounds, strict=True):
        np.testing.assert_allclose(own[rows], other, atol=2e-3)
    assert (result.value_bounds.low[rows] <= VALUES).all()
    assert (result.value_bounds.high[rows] >= VALUES).all()


def test_the_model_used_to_test_names_has_the_stated_policy():
    np.testing.assert_allclose(values_of(BEST), VALUES)


@pytest.mark.slow
@pytest.mark.parametrize("kind", NAMES)
@pytest.mark.parametrize("holder", [list, pd.Series, lambda x: pd.Series(x).astype("category")])
def test_a_log_gives_the_same_answer_under_any_names(kind, holder):
    result = certify(*map(holder, named_log(*NAMES[kind])), gamma=GAMMA)
    assert result.stopped
    assert_as_numbered(result, *NAMES[kind], certify(*numbered_log(), gamma=GAMMA))
    assert repr(result) and result._repr_html_() and len(pd.DataFrame(result.table())) == 3


@pytest.mark.slow
@pytest.mark.parametrize("kind", NAMES)
@pytest.mark.parametrize("declared", ["sizes", "names", "both"])
def test_declaring_sizes_or_names_gives_the_bounds_of_numbers(kind, declared):
    states, actions = NAMES[kind]
    sizes = {"n_states": 3, "n_actions": 2}
    names = {"declared_states": states, "declared_actions": actions}
    options = {"sizes": sizes, "names": names, "both": sizes | names}[declared]
    if (kind, declared) == ("fractions", "sizes"):  # they may be slips among whole numbers
        with pytest.raises(ValueError, match=r"list.*declared_states"):
            certify(*named_log(states, actions), gamma=GAMMA, **options)
        return
    result = certify(*named_log(states, actions), gamma=GAMMA, **options)
    assert_as_numbered(result, states, actions, certify(*numbered_log(), gamma=GAMMA, **sizes))
    assert result.reason == "the policy is optimal"


def test_categorical_columns_may_order_their_categories_differently():
    states, actions = NAMES["text"]
    s, a, r, following = named_log(states, actions)
    result = certify(
        pd.Categorical(s, ["low", "mid", "high", "unused"], ordered=True),
        pd.Series(a, dtype="string"),
        pd.Series(r, dtype="Float64"),
        pd.Categorical(following, ["high", "low", "mid"]),
        gamma=GAMMA,
    )
    assert_as_numbered(result, states, actions, certify(*numbered_log(), gamma=GAMMA))


@pytest.mark.parametrize("kind", ["sparse ids", "hashes", "text", "tuples", "mixed tuples"])
def test_a_nullable_column_with_a_blank_names_the_same_states(kind):
    states, actions = NAMES[kind]
    s, a, r, following = named_log(states, actions)
    ended = np.arange(4000) == 3999
    following = pd.Series(following).convert_dtypes().mask(ended)
    result = certify(pd.Series(s).convert_dtypes(), a, r, following, ended, gamma=GAMMA)
    assert_as_numbered(result, states, actions, certify(*numbered_log(), ended, gamma=GAMMA))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["tuples", "mixed tuples"])
@pytest.mark.parametrize("holder", [pd.DataFrame, pd.MultiIndex.from_tuples])
def test_several_columns_make_one_state(kind, holder):
    s, a, r, following = named_log(*NAMES[kind])
    result = certify(holder(s), holder(a), r, holder(following), gamma=GAMMA)
    assert_as_numbered(result, *NAMES[kind], certify(*numbered_log(), gamma=GAMMA))


def test_a_state_whose_columns_are_all_blank_is_missing():
    s, a, r, _ = named_log(*NAMES["tuples"], 50)
    with pytest.raises(ValueError, match=r"next_states\[49\].*missing"):
        certify(pd.DataFrame(s), a, r, pd.DataFrame(s).shift(-1), gamma=GAMMA)


def test_undeclared_sizes_cost_samples_and_narrow_the_claim():
    found = certify(*numbered_log(), gamma=GAMMA)
    declared = certify(*numbered_log(), gamma=GAMMA, n_states=3, n_actions=2)
    assert "among the actions in the log" in found.reason
    assert "in the states seen" in found.reason
    assert found.loss_bound > declared.loss_bound == 0
    assert (np.subtract(*found.value_bounds) < np.subtract(*declared.value_bounds)).all()


def test_an_action_that_the_log_never_took_is_not_ruled_out():
    log = named_log(*NAMES["text"])
    for options in {"n_actions": 3}, {"declared_actions": ["wait", "buy", "sell"]}:
        result = certify(*log, gamma=GAMMA, **options)
        assert not result.stopped
        assert (result.value_bounds.high > 1.99).all()  # it might pay 1 for ever


def test_a_state_outside_those_declared_is_named_with_its_row():
    with pytest.raises(ValueError, match=r"states\[\d+\].*'high'.*'low', 'mid'"):
        certify(*named_log(*NAMES["text"]), gamma=GAMMA, declared_states=["low", "mid"])
    with pytest.raises(ValueError, match=r"n_states.*\b2\b.*\b3\b"):
        certify(*named_log(*NAMES["text"]), gamma=GAMMA, n_states=2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", NAMES)
@pytest.mark.parametrize("listed", [True, False])
def test_an_agent_gives_the_same_answer_under_any_names(kind, listed):
    states, actions = NAMES[kind]
    agent = Agent(states=states if listed else None, actions=actions, gamma=GAMMA, seed=0)
    rng, state = np.random.default_rng(0), 0
    while not agent.done:
        action = actions.index(agent.act(states[state]))
        following = int(np.searchsorted(P[state, action].cumsum(), rng.random()))
        agent.observe(states[state], actions[action], R[state, action], states[following])
        state = following
        assert agent.steps < 20_000
    assert [agent.result().action(state) for state in states] == [actions[a] for a in BEST]


@pytest.mark.slow
@pytest.mark.parametrize("kind", SAVED)
@pytest.mark.parametrize("options", [{}, {"horizon": 3}, {"available": "seen"}])
def test_names_survive_saving(kind, options, tmp_path):
    states, actions = SAVED[kind]
    original = certify(*named_log(states, actions, 300), gamma=GAMMA, seed=0, **options).agent
    original.save(tmp_path / "agent.npz")
    loaded = Agent.load(tmp_path / "agent.npz")
    for agent in original, loaded:
        agent.observe(states[0], actions[1], 0.3, "never seen before")
    assert [loaded.act(x) for x in states * 9] == [original.act(x) for x in states * 9]
    assert repr(loaded.result()) == repr(original.result())
    assert repr(loaded.result().states) == repr(original.result().states)
    np.testing.assert_array_equal(loaded.result().q_bounds, original.result().q_bounds)


def test_names_that_cannot_be_saved_are_refused_and_leave_no_file(tmp_path):
    agent = Agent(states=list(Level), n_actions=2, gamma=GAMMA)
    with pytest.raises(ValueError, match=r"LOW.*cannot.*saved"):
        agent.save(tmp_path / "agent.npz")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("kind", NAMES)
def test_a_model_gives_the_same_answer_under_any_names(kind):
    states, actions = NAMES[kind]
    mdp = MDP(P, R, GAMMA, states=states, actions=actions, start=states[1])
    plan, best = policy_iteration(mdp), [actions[a] for a in BEST]
    assert [plan.action(state) for state in states] == best
    for policy in plan.policy, best, dict(zip(states, best, strict=True)), plan.action:
        np.testing.assert_allclose(evaluate_policy(mdp, policy), VALUES)
    result = run(mdp, rule="bernstein", seed=0)
    numbered = run(MDP(P, R, GAMMA, start=1), rule="bernstein", seed=0)
    assert result.steps == numbered.steps
    assert_as_numbered(result, states, actions, numbered)
    np.testing.assert_array_equal(result.evaluate(result.policy), numbered.evaluate())


def test_a_named_run_is_saved_and_resumed(tmp_path):
    states, actions = NAMES["mixed tuples"]
    mdp = MDP(P, R, GAMMA, states=states, actions=actions)
    run(mdp, rule="bernstein", seed=0, max_steps=100).agent.save(tmp_path / "agent.npz")
    result = mdpnas.resume(Agent.load(tmp_path / "agent.npz"), mdp)
    assert result.stopped and result.policy.tolist() == [actions[a] for a in BEST]
    with pytest.raises(ValueError, match="list of states"):
        mdpnas.resume(result.agent, MDP(P, R, GAMMA, states=states[::-1], actions=actions))


@pytest.mark.parametrize(
    "available",
    [
        [["wait"], ["wait", "buy"], ["buy"]],
        [["wait"], ["buy"], ["buy"]],
        [{"wait"}, {"wait", "buy"}, {"buy"}],
        {"mid": ["wait"], "high": "buy"},
        pd.Series({"high": {"buy"}, "mid": {"wait"}}),
        pd.DataFrame({"buy": [1, 1, 0], "wait": [1, 0, 1]}, ["low", "high", "mid"]) > 0,
    ],
    ids=["lists", "equal lists", "sets", "dict", "series", "frame"],
)
def test_available_actions_may_be_given_by_name(available):
    states, actions = NAMES["text"]
    mask = Agent(states=states, actions=actions, gamma=GAMMA, available=available).available
    assert mask[[0, 2]].tolist() == [[True, False], [False, True]] and mask[1, 1]


def test_lists_of_every_action_are_not_read_as_a_mask():
    assert Agent(2, 3, GAMMA, available=[[0, 1, 2], [0, 1, 2]]).available.all()
    mask = Agent(2, 3, GAMMA, available=[[0, 2], [1, 2]]).available
    assert mask.tolist() == [[True, False, True], [False, True, True]]


def test_too_few_lists_of_actions_are_refused():
    with pytest.raises(ValueError, match="available"):
        Agent(3, 2, GAMMA, available=[[0, 1], [1]])


def test_a_policy_held_by_pandas_is_read_by_its_labels():
    states, actions = NAMES["text"]
    mdp = MDP(P, R, GAMMA, states=states, actions=actions)
    best = [actions[a] for a in BEST]
    for policy in (
        pd.Series(best, states).sort_index(),
        pd.crosstab(pd.Series(states), pd.Series(best), normalize="index"),
    ):
        np.testing.assert_allclose(evaluate_policy(mdp, policy), VALUES)


# Spaces


class Named(gymnasium.Env):
    """The instance, observed through the first three elements of a space."""

    def __init__(self, observation_space, action_space, observations, actions):
        self.observation_space, self.action_space = observation_space, action_space
        self.observations, self.actions = observations, actions

    def observation(self):
        name = self.observations[self.state]
        return name if isinstance(self.observation_space, spaces.Tuple) else np.array(name)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = 0
        return self.observation(), {}

    def step(self, action):
        assert self.action_space.contains(action)
        action = [np.array_equal(action, own) for own in self.actions].index(True)
        reward = R[self.state, action]
        self.state = int(np.searchsorted(P[self.state, action].cumsum(), self.np_random.random()))
        return self.observation(), reward, False, False, {}


GRID = [(0, 0), (0, 1), (1, 0)]
SPACES = {
    "Tuple": (spaces.Tuple([spaces.Discrete(2)] * 2), GRID),
    "MultiDiscrete": (spaces.MultiDiscrete([2, 2]), GRID),
    "MultiBinary": (spaces.MultiBinary(2), GRID),
    "one part": (spaces.MultiDiscrete([3]), [(0,), (1,), (2,)]),
    "shifted": (spaces.MultiDiscrete([2, 2], start=[5, -1]), [(5, -1), (5, 0), (6, -1)]),
    "nested": (
        spaces.Tuple([spaces.Discrete(1), spaces.MultiDiscrete([2, 2])]),
        [(0, np.array(cell)) for cell in GRID],
    ),
}
MOVES = [
    (spaces.Discrete(2, start=4), [4, 5]),
    (spaces.MultiDiscrete([1, 2]), [(0, 0), (0, 1)]),
    (spaces.Tuple([spaces.Discrete(2), spaces.Discrete(1)]), [(0, 0), (1, 0)]),
]


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "moves"), list(zip(SPACES, MOVES * 2, strict=True)))
def test_a_live_run_works_on_composite_spaces(kind, moves):
    (space, observations), (action_space, actions) = SPACES[kind], moves
    env = Named(space, action_space, observations, actions)
    result = run(env, gamma=GAMMA, reward_range=(0, 1), rule="bernstein", seed=0, max_steps=50_000)
    assert result.stopped
    assert [result.action(state) for state in observations] == [actions[a] for a in BEST]


def test_a_continuous_space_is_refused():
    with pytest.raises(ValueError, match=r"observation_space.*Discrete"):
        run(gymnasium.make("CartPole-v1"), gamma=0.9, reward_range=(0, 1), rule="bernstein")


def test_states_may_come_from_an_iterator_but_actions_not_twice():
    assert Agent(3, 2, 0.9, states=iter([0, 1])).states.tolist() == [0, 1]
    with pytest.raises(ValueError, match=r"actions.*twice"):
        Agent(2, ["a", "b"], 0.9, actions=["x", "y", "z"])
