"""A column means the same whichever library holds it."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from mdpnas import MDP, Agent, certify, evaluate_policy, policy_iteration


class Tensor:
    """Like a 0-d tensor of PyTorch, which hashes by its identity."""

    shape, ndim = (), 0

    def __init__(self, value):
        self.value = value

    def __array__(self, dtype=None, copy=None):
        return np.array(self.value, dtype)

    def __float__(self):
        return float(self.value)

    def __int__(self):
        return int(self.value)

    def __len__(self):
        raise TypeError("len() of a 0-d tensor")

    def __eq__(self, other):
        return Tensor(self.value == getattr(other, "value", other))

    def __bool__(self):
        return bool(self.value)

    def __hash__(self):
        return id(self)

    def item(self):
        return self.value

    tolist = item


HOLDERS = {
    "list": list,
    "objects": lambda x: np.array(x, object),
    "pandas objects": lambda x: pd.Series(x, dtype=object),
    "pandas nullable": lambda x: pd.Series(pd.array(x)),
    "pandas array": pd.array,
    "pandas index": lambda x: pd.Index(pd.array(x)),
    "pandas category": lambda x: pd.Series(pd.array(x)).astype("category"),
    "pandas arrow": lambda x: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(x))),
    "pandas frame": lambda x: pd.DataFrame({"x": pd.array(x)}),
    "polars": pl.Series,
    "polars frame": lambda x: pl.DataFrame({"x": x}),
    "arrow": pa.array,
    "arrow chunks": lambda x: pa.chunked_array([pa.array(x)[:1], pa.array(x)[1:]]),
    "arrow dictionary": lambda x: pa.array(x).dictionary_encode(),
    "arrow dictionary chunks": lambda x: pa.chunked_array([pa.array(x).dictionary_encode()]),
    "arrow table": lambda x: pa.table({"x": x}),
    "arrow scalars": lambda x: list(pa.array(x)),
    "tensors": lambda x: [None if value is None else Tensor(value) for value in x],
}
holders = pytest.mark.parametrize("hold", HOLDERS.values(), ids=HOLDERS)
BIG = 2**60


def summary(result):
    arrays = result.states, result.actions, result.visits, result.counts, result.model.R
    return [array.tolist() for array in arrays]


@holders
@pytest.mark.parametrize(("a", "b"), [(0.5, 1.5), ("a", "b"), (BIG, BIG + 1)])
def test_a_log_with_null_next_states_is_read_from_any_library(hold, a, b):
    columns = [a, b, b, a], [0, 1, 0, 1], [0.5, 0.25, 1.0, 0.0], [b, None, a, None]
    flags = ["yes" if x is None else None for x in columns[3]]
    result = certify(*map(hold, columns), hold(flags), gamma=0.5)
    counts = [[[0, 1], [0, 0]], [[1, 0], [0, 0]]]
    assert summary(result) == [[a, b], [0, 1], [[1, 1], [1, 1]], counts, [[0.5, 0], [1, 0.25]]]


@holders
def test_a_model_with_null_next_states_is_read_from_any_library(hold):
    columns = [BIG, BIG, BIG + 1], [0, 0, 0], [BIG + 1, None, None], [0.5, 0.5, 1.0], [0, 2, 8]
    mdp = MDP.from_transitions(*map(hold, columns), 0.5, terminated=hold([None, True, True]))
    assert mdp.states.tolist() == [BIG, BIG + 1]
    assert policy_iteration(mdp).values.tolist() == pytest.approx([3, 8])


@holders
@pytest.mark.parametrize("name", ["states", "actions", "rewards", "episode"])
def test_a_null_that_matters_is_refused(hold, name):
    columns = {key: [0, 1, 1] for key in ("states", "actions", "rewards", "next_states", "episode")}
    with pytest.raises(ValueError, match=rf"{name}\[1"):
        certify(**columns | {name: hold([1, None, 1])}, gamma=0.5)


@pytest.mark.parametrize(
    "hold", [x for name, x in HOLDERS.items() if not name.endswith(("frame", "table"))]
)
def test_names_and_policies_come_from_any_library(hold):
    P, R = [[[1, 0], [0, 1]]] * 2, [[0, 1], [0.5, 0]]
    mdp = MDP(P, R, 0, states=hold([BIG, BIG + 1]), actions=hold([7, 9]))
    assert mdp.states.tolist() == [BIG, BIG + 1]
    assert evaluate_policy(mdp, hold([9, 7])).tolist() == [1, 0.5]
    assert Agent(states=hold([5, 6]), actions=hold([7, 9]), gamma=0.5).states.tolist() == [5, 6]


@pytest.mark.parametrize("hold", [pl.Series, pa.array, pd.array])
def test_a_models_vectors_come_from_any_library(hold):
    P, R = [[[0, 1]], [[0, 1]]], [[1], [0]]
    mdp = MDP(P, R, 0.5, terminated=hold([False, True]), start=hold([1.0, 0.0]))
    assert mdp.start.tolist() == [1, 0] and mdp.terminated[0, 0].tolist() == [0, 1]
    assert Agent(2, 2, 0.5, states=hold([False, True])).states.tolist() == [1]


@pytest.mark.parametrize(
    "column",
    [
        pd.Series([BIG, BIG + 1, None]),
        np.array([BIG, BIG + 1, np.nan]),
        [float(BIG), float(BIG + 1), None],
        pl.Series([float(BIG), float(BIG + 1), None]),
        np.array([2**24, 2**24 + 1, np.nan], np.float32),
        pd.Series([2**24, 2**24 + 1, None], dtype="Float32"),
        pl.Series([2**24, 2**24 + 1, None], dtype=pl.Float32),
    ],
    ids=["pandas", "numpy", "list", "polars", "float32", "pandas float32", "polars float32"],
)
def test_floats_too_large_to_be_exact_are_refused_as_states(column):
    with pytest.raises(ValueError, match=r"next_states.*too large"):
        certify([1, 1, 1], [0, 0, 0], [0, 0, 0], column, [0, 0, 1], gamma=0.5)


def test_floats_too_large_to_be_exact_are_refused_as_episodes_and_parts_of_states():
    ids = np.array([BIG, BIG + 1], float)
    with pytest.raises(ValueError, match=r"episode.*too large"):
        certify([0, 1], [0, 0], [0, 0], episode=ids, gamma=0.5)
    with pytest.raises(ValueError, match=r"states.*too large"):
        certify(np.column_stack([ids, ids]), [0, 0], [0, 0], gamma=0)


def test_floats_too_large_to_be_exact_are_refused_by_an_agent():
    agent = Agent(n_actions=2, gamma=0.5)
    with pytest.raises(ValueError, match="too large"):
        agent.observe(float(BIG), 0, 0, float(BIG + 1))


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_frame_of_mixed_columns_keeps_its_ids(frame):
    states = frame({"id": [BIG, BIG + 1], "level": [0.5, 0.5]})
    result = certify(states, [0, 0], [0, 0], gamma=0)
    assert result.states.tolist() == [(BIG, 0.5), (BIG + 1, 0.5)]


@pytest.mark.parametrize(
    "ids",
    [[BIG, BIG + 1, float("nan")], [2**63, 2**63 + 1, -1], np.ma.array([BIG, BIG + 1, 0])],
    ids=["nan", "unsigned", "masked"],
)
def test_ids_in_a_column_are_not_turned_into_floats(ids):
    names = [int(x) for x in ids[:2]]
    result = certify([*names, names[0]], [0, 0, 0], [0, 0, 0], ids, [0, 0, 1], gamma=0.5)
    assert result.states.tolist() == names and result.counts[:, 0].tolist() == [[1, 0], [0, 1]]


def test_an_agent_observes_tensors():
    agent = Agent(n_actions=2, gamma=0.5)
    for _ in range(3):
        agent.act(state := Tensor(4))
        agent.observe(state, Tensor(1), Tensor(0.5), Tensor(4), Tensor(False))
    assert agent.result().visits.tolist() == [[0, 3]]


def test_a_logs_columns_are_read_by_position():
    columns = ["a", "b", "b"], [0, 1, 1], [0, 1, 0.5], ["b", "b", "a"]
    indices = [2, 0, 1], ["a", "b", "c"], [7, 7, 7], [1, 2, 0]
    labelled = map(pd.Series, columns, indices)
    assert summary(certify(*labelled, gamma=0.5)) == summary(certify(*columns, gamma=0.5))


@pytest.mark.parametrize("name", ["states", "actions", "rewards", "next_states", "terminated"])
def test_any_column_may_be_one_value(name):
    one = {"states": "a", "actions": "go", "rewards": 0.5, "next_states": "a", "terminated": False}
    full = {key: [value] * 4 for key, value in one.items()}
    expected = summary(certify(**full, gamma=0.5))
    assert summary(certify(**full | {name: one[name]}, gamma=0.5)) == expected
    alone = one | {name: full[name]}
    assert summary(certify(**alone, gamma=0.5)) == expected


def test_one_reward_may_stand_for_all_in_a_vector_log():
    states = np.arange(12).reshape(4, 3) % 2
    log = {"states": states, "actions": 0 * states, "next_states": states, "truncated": False}
    assert certify(**log, rewards=1, gamma=0.5).steps == 12


def test_one_reward_may_stand_for_all_when_states_are_tuples():
    result = certify([(0, 1), (1, 1), (0, 1)], "go", 1, gamma=0)
    assert result.visits.tolist() == [[2], [1]]


def test_one_value_may_stand_for_a_column_of_a_models_rows():
    mdp = MDP.from_transitions(["a", "b"], "go", "b", 1, -1, 0.5)
    assert_array_equal(policy_iteration(mdp).values, [-2, -2])


def test_one_more_observation_than_actions_is_told_how_to_slice():
    with pytest.raises(ValueError, match=r"\[:-1\].*\[1:\]"):
        certify([0, 1, 0, 1], [0, 1, 0], [0, 1, 0], gamma=0.5)


@pytest.mark.parametrize("lengths", [(3, 3), (2, 4)], ids=str)
def test_a_list_of_episodes_with_extra_observations_is_told_how_to_slice(lengths):
    actions = [[0] * n for n in lengths]
    with pytest.raises(ValueError, match=r"\[:-1\].*\[1:\]"):
        certify([[0] * (n + 1) for n in lengths], actions, actions, gamma=0.5)


@pytest.mark.parametrize(
    "column", [iter([0, 1]), {0, 1}, {0: 0, 1: 1}.values()], ids=["iterator", "set", "values"]
)
def test_a_collection_in_no_order_is_not_taken_for_one_value(column):
    with pytest.raises(ValueError, match=r"actions.*list.*array"):
        certify([0, 1], column, [0, 1], gamma=0.5)


@pytest.mark.parametrize("blank", [[], [np.nan]])
def test_a_category_of_float32_ids_that_lost_digits_is_refused(blank):
    ids = pd.Series([20_000_001, 20_000_003, *blank], dtype="float32").astype("category")
    with pytest.raises(ValueError, match="too large to be exact"):
        certify(ids, 0, [0] * len(ids), ids, gamma=0.5)


@pytest.mark.slow
def test_tuples_whose_parts_have_many_values_stay_apart():
    """As 32-bit keys, (0, 0) and (65536, 0) would be one state."""
    first = np.arange(2**16 + 1)
    states = np.column_stack([first, first % 2**16])
    assert len(certify(states, 0, 0 * first, states, gamma=0).states) == len(states)
