"""A table whose labels name states or actions is read by them, and names that look alike warn."""

import unicodedata
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mdpnas
from mdpnas import MDP, Agent, certify, evaluate_policy, policy_iteration, run

STATES, ACTIONS = ["low", "high"], ["wait", "sell"]
NAMES = {"states": STATES, "actions": ACTIONS}
P = np.array([[[0.8, 0.2], [0.3, 0.7]], [[0.5, 0.5], [0.1, 0.9]]])
R = np.array([[0.1, 0.4], [0.9, 0.6]])


def model(**options):
    return MDP(P, R, 0.5, **NAMES | options)


def backwards(table):
    """Label a table, and reverse each axis."""
    if np.ndim(table) == 1:
        return pd.Series(table, STATES)[::-1]
    return pd.DataFrame(table, STATES, ACTIONS).iloc[::-1, ::-1]


def ending(mdp):
    return mdp.terminated[0, 0].tolist()


@pytest.mark.parametrize(
    "terminated",
    [
        pd.Series({"high": True, "low": False}),
        pd.Series({"high": 1.0, "low": 0.0}),
        pd.Series({"high": True}),
        pd.Series({"high": True, "low": None}, dtype="boolean"),
        {"high": True},
        pd.Series([False, True]),
        "high",
        ["high"],
        {"high"},
        np.array(["high"]),
        pd.Series(["high"]),
        pd.Series(["high"], [5]),
        pd.Index(["high"]),
        pl.Series(["high"]),
    ],
    ids=lambda x: " ".join(repr(x).split())[:40],
)
def test_terminal_states_are_read_by_their_labels(terminated):
    assert ending(model(terminated=terminated, terminal_rewards="ignored")) == [0, 1]


def test_terminated_is_read_as_flags_where_it_could_be_names():
    assert ending(MDP(P, R, 0.5, terminated=[0, 1], terminal_rewards="ignored")) == [0, 1]
    assert ending(MDP(P, R, 0.5, terminated=[1, 0], terminal_rewards="ignored")) == [1, 0]
    assert ending(MDP(P, R, 0.5, terminated={0}, terminal_rewards="ignored")) == [1, 0]


@pytest.mark.parametrize("terminated", [{0, 1}, {1, 2}, [2], [3, 1], 3], ids=str)
def test_terminal_states_may_be_given_by_number(terminated):
    mdp = MDP(np.full((4, 1, 4), 0.25), np.zeros((4, 1)), 0.5, terminated=terminated)
    expected = {terminated} if isinstance(terminated, int) else set(terminated)
    assert set(np.flatnonzero(ending(mdp))) == expected


def test_terminal_states_may_be_tuples():
    for terminated in [(0, 1)], {(0, 1)}:
        mdp = MDP(
            np.full((3, 1, 3), 1 / 3),
            np.zeros((3, 1)),
            0.5,
            states=[(0, 0), (0, 1), (1, 1)],
            terminated=terminated,
        )
        assert ending(mdp) == [0, 1, 0]


@pytest.mark.parametrize(
    "table",
    [
        backwards(R),
        pd.DataFrame(R),
        pd.DataFrame(R, columns=ACTIONS).iloc[:, ::-1],
        pd.DataFrame(R, STATES)[::-1],
        pl.DataFrame({"sell": R[:, 1], "wait": R[:, 0]}),
    ],
    ids=["both", "neither", "columns", "index", "polars"],
)
def test_a_table_of_rewards_is_read_by_its_labels(table):
    assert_array_equal(MDP(P, table, 0.5, **NAMES).R, R)
    assert_array_equal(MDP.from_mdptoolbox(P.swapaxes(0, 1), table, 0.5, **NAMES).R, R)


def test_rewards_by_state_are_read_by_their_labels():
    mdp = MDP.from_mdptoolbox(P.swapaxes(0, 1), backwards([1, 2]), 0.5, **NAMES)
    assert mdp.R.tolist() == [[1, 1], [2, 2]]


def test_numbers_are_labels_too():
    assert_array_equal(MDP(P, pd.DataFrame(R).iloc[::-1, ::-1], 0.5).R, R)
    table = pd.DataFrame(R, [20, 10], [2, 1]).sort_index().sort_index(axis=1)
    assert_array_equal(MDP(P, table, 0.5, states=[20, 10], actions=[2, 1]).R, R)


def test_a_transposed_frame_is_refused_and_not_read_by_position():
    with pytest.raises(ValueError, match=r"columns of R.*states.*transpose"):
        MDP(P, pd.DataFrame(R, STATES, ACTIONS).T, 0.5, **NAMES)


@pytest.mark.parametrize("index", [["high", "Low"], ["high", "high"]], ids=str)
def test_a_stray_or_repeated_label_is_refused(index):
    with pytest.raises(ValueError, match=index[1]):
        MDP(P, pd.DataFrame(R, index, ACTIONS), 0.5, **NAMES)
    for name in "terminated", "start":
        with pytest.raises(ValueError, match=index[1]):
            model(**{name: pd.Series([0.0, 1.0], index)})


@pytest.mark.parametrize(("no", "yes"), [(False, True), (0, 3), ("no", "yes"), (np.nan, 1)])
def test_a_table_of_available_actions_is_read_by_its_labels(no, yes):
    table, mask = backwards([[yes, no], [yes, yes]]), [[True, False], [True, True]]
    assert model(available=table).available.tolist() == mask
    assert Agent(gamma=0.5, available=table, **NAMES).available.tolist() == mask
    log = certify(STATES, ACTIONS, [0, 0], STATES, gamma=0.5, available=table)
    assert log.agent.available.tolist() == [[True, True], [False, True]]  # in sorted order


def test_default_labels_are_positions_even_if_they_are_names():
    assert_array_equal(MDP(P, pd.DataFrame(R), 0.5, states=[1, 0], actions=[1, 0]).R, R)


def test_a_frame_of_transitions_for_each_action_is_read_by_its_labels():
    layers = [pd.DataFrame(P[:, a], STATES, STATES).iloc[::-1, ::-1] for a in (0, 1)]
    assert_allclose(MDP.from_mdptoolbox(layers, R, 0.5, **NAMES).P, P)


def test_starts_and_declared_states_are_read_by_their_labels():
    start = backwards([0.25, 0.75])
    assert model(start=start).start.tolist() == [0.25, 0.75]
    assert Agent(gamma=0.5, start=start, **NAMES).start.tolist() == [0.25, 0.75]
    assert Agent(STATES, 2, 0.5, states=backwards([True, False])).states.tolist() == ["low"]


@pytest.mark.slow
def test_a_policy_is_read_by_its_labels():
    mdp, chances = model(), [[0.2, 0.8], [1, 0]]
    result = run(mdp, rule="bernstein", seed=0, max_steps=1000)
    for policy in ["sell", "wait"], chances:
        assert_allclose(evaluate_policy(mdp, backwards(policy)), evaluate_policy(mdp, policy))
        assert_allclose(result.evaluate(backwards(policy)), result.evaluate(policy))


def test_an_allocation_is_read_by_its_labels():
    weights = np.array([[0.1, 0.2], [0.3, 0.4]])
    assert mdpnas.upper_bound(model(), backwards(weights)) == mdpnas.upper_bound(model(), weights)


def test_a_dict_policy_may_leave_out_a_state_with_one_action():
    mdp, full = model(available={"high": ["sell"]}), {"low": "wait", "high": "sell"}
    result = run(mdp, rule="bernstein", seed=0, max_steps=1000)
    assert_array_equal(evaluate_policy(mdp, {"low": "wait"}), evaluate_policy(mdp, full))
    assert_array_equal(result.evaluate({"low": "wait"}), result.evaluate(full))
    with pytest.raises(ValueError, match="low"):
        evaluate_policy(mdp, {"high": "sell"})


TWINS = [
    ("wait", "wait "),
    ("loyal", "LOYAL"),
    ("a", "\u00a0a"),
    ("caf\u00e9", unicodedata.normalize("NFD", "caf\u00e9")),
    (0.5, "0.5"),
    (("a", 1), ("A", 1)),
]


def observed(a, b):
    Agent(n_actions=2, gamma=0.5).observe(a, 0, 0, b)


READERS = {
    "states": lambda a, b: certify([a, b], [0, 0], [0, 0], [b, a], gamma=0.5),
    "next states": lambda a, b: certify([a, a], [0, 0], [0, 0], [b, b], gamma=0.5),
    "actions": lambda a, b: certify([0, 0], [a, b], [0, 0], [0, 0], gamma=0.5),
    "sized": lambda a, b: certify([0, 0], [a, b], [0, 0], [0, 0], gamma=0.5, n_actions=2),
    "rows": lambda a, b: MDP.from_transitions([a], [0], [b], [1], [0], 0.5),
    "table": lambda a, b: MDP.from_gymnasium({x: {0: [(1, a, 0, False)]} for x in (a, b)}, 0.5),
    "agent": observed,
}


@pytest.mark.parametrize(
    ("reader", "a", "b"),
    [(reader, *TWINS[0]) for reader in READERS] + [("states", *twins) for twins in TWINS[1:]],
)
def test_names_that_look_alike_are_shown_in_a_warning(reader, a, b):
    with pytest.warns(UserWarning, match="alike") as caught:
        READERS[reader](a, b)
    assert any(ascii(a) in str(x.message) and ascii(b) in str(x.message) for x in caught)
    assert {x.filename for x in caught} == {__file__}


@pytest.mark.parametrize("reader", READERS)
def test_names_that_differ_draw_no_warning(reader):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        READERS[reader]("wait", "waits")


def binned():
    values = np.random.default_rng(0).random(300)
    return pd.cut(pd.Series(values), [0, 0.25, 0.5, 1]), (values > 0.4) * 1


@pytest.mark.parametrize("paired", [False, True])
def test_binned_states_are_saved_and_go_on(paired, tmp_path):
    states, actions = binned()
    states = [(state, "x") for state in states] if paired else states
    result = certify(states, actions, actions, gamma=0.5)
    result.agent.save(tmp_path / "agent.npz")
    agent = Agent.load(tmp_path / "agent.npz")
    assert_array_equal(agent.result().visits, result.visits)
    agent.observe(states[0], 0, 0, states[1])
    after = agent.result()
    assert agent.n_states == 3 and after.visits.sum() == result.visits.sum() + 1
    row = result.states.tolist().index(states[0])
    assert after.visits[row, 0] == result.visits[row, 0] + 1
    assert after.action(states[0]) == result.action(states[0])


@pytest.mark.slow
def test_binned_states_of_a_model_resume_after_saving(tmp_path):
    mdp = model(states=pd.interval_range(0, 2))
    run(mdp, rule="bernstein", seed=0, max_steps=50).agent.save(tmp_path / "agent.npz")
    result = mdpnas.resume(Agent.load(tmp_path / "agent.npz"), mdp)
    assert_array_equal(result.policy, policy_iteration(mdp).policy)


def test_binned_states_print_apart():
    states, actions = binned()
    text = repr(certify(states, actions, actions, gamma=0.5))
    assert all(str(state) in text for state in states.cat.categories)


def test_states_of_several_bins_print_apart():
    a, b = pd.cut([0.1, 0.3], [-0.001, 0.225, 0.475])
    first, second = (
        repr(certify([state] * 2, [0, 1], [0, 0], gamma=0))
        for state in [(a, a, a, a), (a, a, b, a)]
    )
    assert first != second
