import tracemalloc
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse
from support import INSTANCES

import mdpnas
from mdpnas import MDP

BASE = mdpnas.random_mdp(3, 2, seed=0)
P, R = BASE.P, BASE.R


def changed(table, place, value):
    table = table.copy()
    table[place] = value
    return table


@pytest.mark.parametrize("name", INSTANCES)
def test_built_in_instances_are_the_reference_ones(name):
    if name.startswith("random"):
        mdp = mdpnas.random_mdp(seed=int(name[7:]))
    else:
        mdp = mdpnas.river_swim(stochastic="stochastic" in name)
    np.testing.assert_allclose(mdp.P, INSTANCES[name]["P"], atol=1e-15)
    np.testing.assert_array_equal(mdp.R, INSTANCES[name]["R"])
    assert mdp.gamma == INSTANCES[name]["gamma"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"P": P[0]}, r"P.*\(S, A, S\).*\(2, 3\)"),
        ({"P": P.swapaxes(0, 1)}, "swapped.*from_mdptoolbox"),
        ({"P": P.swapaxes(1, 2)}, "swapped"),
        ({"P": P.swapaxes(0, 2)}, r"sum.*P\[0, 0\].*swapped"),
        ({"P": np.zeros((0, 2, 0))}, "shape"),
        ({"P": [[[1.0]], [[0.5, 0.5]]]}, r"^P\b"),
        ({"P": [[[0.5, 0.5]], [[1.0]]], "R": [[0], [0]]}, "P.*rectangular"),
        ({"P": P + 0j}, "complex"),
        ({"P": None}, r"^P\b"),
        ({"P": changed(P, (1, 0, 2), np.nan)}, r"P\[1, 0, 2\].*nan"),
        ({"P": changed(P, (2, 1), [1.5, -0.5, 0])}, r"P\[2, 1, 1\]\D* -0\.5\b"),
        ({"P": changed(P, (2, 1), [0.5, 0.25, 0])}, r"sum.*P\[2, 1\].*0\.75"),
        ({"P": changed(P, 1, 0)}, "state 1.*no available action"),
        ({"R": R.T}, "R.*shape.*swapped"),
        ({"R": changed(R, (0, 1), np.nan)}, r"R\[0, 1\].*nan"),
        ({"R": changed(R, (0, 1), np.inf), "bernoulli": False}, r"R\[0, 1\].*inf"),
        ({"R": changed(R, (2, 0), 1.5), "bernoulli": True}, r"R\[2, 0\]\D* 1\.5\b.*reward_range"),
        ({"R": changed(R, (2, 0), -0.1), "bernoulli": True}, r"R\[2, 0\]\D* -0\.1\b"),
        ({"R": changed(R, (2, 0), 5), "bernoulli": True}, r"R\[2, 0\]\D* 5\b.*bernoulli=False"),
        ({"R": np.ma.masked_equal(R, R[2, 1])}, r"R\[2, 1\]"),
        ({"R": list(np.ma.masked_equal(R, R[2, 1]))}, r"R\[2, 1\]"),
        ({"P": np.ma.masked_equal(P, P[2, 1, 0])}, r"P\[2, 1, 0\]"),
        ({"gamma": 1.01}, r"gamma.*1\.01"),
        ({"gamma": -0.1}, r"gamma.*-0\.1"),
        ({"gamma": np.nan}, "gamma.*nan"),
        ({"gamma": "0.9"}, "gamma"),
        ({"reward_range": (1, 0)}, "reward_range"),
        ({"reward_range": (0, np.inf)}, "reward_range"),
        ({"terminated": [0, 1]}, "terminated.*shape"),
        ({"terminated": [0, 2, 0]}, r"terminated\[1\]\D* 2\b"),
        ({"start": 3}, r"start.* 3(?!,)"),
        ({"start": [0.5, 0.2, 0.2]}, r"sum.*start.*0\.(9|89)"),
    ],
)
def test_bad_input_to_a_model_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        MDP(**{"P": P, "R": R, "gamma": 0.7, **arguments})


@pytest.mark.slow
@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        lambda x: x.astype(np.float32),
        lambda x: np.repeat(x, 2, -1)[..., ::2],
        lambda x: x.round(6),
    ],
)
def test_any_array_layout_gives_the_same_model(convert):
    mdp = MDP(convert(P), convert(R), np.float32(0.5))
    np.testing.assert_allclose(mdp.P, P, atol=2e-6)
    np.testing.assert_allclose(mdp.P.sum(-1), 1, rtol=1e-15)
    assert mdpnas.run(mdp, seed=0).policy.tolist() == mdpnas.policy_iteration(mdp).policy.tolist()


def test_float32_rounding_does_not_put_a_reward_out_of_range():
    assert MDP([[[1]]], np.float32([[0.1]]), 0.5, reward_range=(0, 0.1)).R[0, 0] == 0.1


def test_a_model_accepts_integer_arrays():
    mdp = MDP(np.array([[[1, 0], [0, 1]]] * 2), np.array([[0, 0], [0, 1]]), 0.5)
    np.testing.assert_allclose(mdpnas.policy_iteration(mdp).values, [1, 2])


def test_the_users_arrays_are_neither_changed_nor_shared():
    mine = P * (1 + 1e-7), changed(R, (0, 0), -np.inf)
    copies = [table.copy() for table in mine]
    mdp = MDP(*mine, 0.7)
    mdpnas.run(mdp, rule="bernstein", max_steps=1000, seed=0)
    for table, copy, kept in zip(mine, copies, (mdp.P, mdp.R), strict=True):
        np.testing.assert_array_equal(table, copy)
        assert table.flags.writeable and not np.shares_memory(table, kept)


@pytest.mark.parametrize(
    ("build", "limit"),
    [
        (lambda: mdpnas.random_mdp(10**5, 5), 5 * 10**7),
        (lambda: mdpnas.river_swim(10**6), 10**5),
        (lambda: mdpnas.Agent(10**6, 5, 0.9), 10**5),
        (lambda: mdpnas.Agent(2000, 2000, 0.9, horizon=5), 10**7),
        (lambda: MDP(np.broadcast_to(0.0, (10**5, 2, 10**5)), [[0]], 0.9), 5 * 10**7),
        (
            lambda: MDP.from_mdptoolbox([np.broadcast_to(0.0, (10**5,) * 2)] * 2, [0], 0.9),
            5 * 10**7,
        ),
    ],
)
def test_an_oversized_model_is_refused_before_memory_is_allocated(build, limit):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"limit.* {limit:,}(?!,)"):
            build()
        assert tracemalloc.get_traced_memory()[1] < 10**6
    finally:
        tracemalloc.stop()


def test_rounding_may_take_a_probability_below_zero():
    row = [0.8, 0.2, 1 - 0.8 - 0.2]
    table = [[[(p, x, 0, False) for x, p in enumerate(row)]]] * 3
    assert row[2] < 0
    for mdp in [
        MDP([[row]] * 3, [[row[2]]] * 3, 0.5, start=row, terminated=[0, 0, row[2]]),
        MDP(sparse.csr_array([row] * 3), [[0]] * 3, 0.5),
        MDP.from_mdptoolbox([[row] * 3], [0] * 3, 0.5),
        MDP.from_gymnasium(table, 0.5),
    ]:
        assert mdp.P.tolist() == [[[0.8, 0.2, 0]]] * 3 and not mdp.R.any()


def test_anything_that_converts_to_float_is_a_number():
    mdp = MDP([[[Fraction(1)]]], [[Decimal("0.25")]], Fraction(1, 2))
    assert mdpnas.policy_iteration(mdp).values.tolist() == [0.5]


@pytest.mark.parametrize(
    "argument",
    ["P", "R", "gamma", "reward_range", "terminated", "start", "horizon", "available", "states"],
)
def test_no_message_prints_a_whole_table(argument):
    with pytest.raises(ValueError, match=argument) as caught:
        MDP(**{"P": P, "R": R, "gamma": 0.7, argument: np.arange(1e4).reshape(100, -1).tolist()})
    assert len(str(caught.value)) < 200


def test_the_message_about_a_second_horizon_prints_no_whole_table():
    with pytest.raises(ValueError, match="horizon") as caught:
        mdpnas.run(MDP(P, R, 0.7, horizon=3), rule="bernstein", horizon=list(range(1000)))
    assert len(str(caught.value)) < 200
