import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog, minimize_scalar
from support import INSTANCES, imbalance, instance

import mdpnas
from mdpnas import MDP, hardness, oracle_allocation, upper_bound


def check(mdp, allocation, tolerance=1e-6):
    weights = allocation.weights
    assert (
        weights.min() > 0 and weights.sum() == pytest.approx(1) and imbalance(mdp, weights) < 1e-9
    )
    assert allocation.value == pytest.approx(upper_bound(mdp, weights), rel=1e-12)
    np.testing.assert_allclose(allocation.policy, weights / weights.sum(1, keepdims=True))
    assert 0 <= allocation.gap <= tolerance


@pytest.mark.slow
@pytest.mark.parametrize("name", INSTANCES)
def test_hardness_and_allocations_match_the_reference_values(name):
    mdp, entry = instance(name), INSTANCES[name]
    H, H_star = hardness(mdp)
    np.testing.assert_allclose(H, entry["H"], rtol=1e-9)
    assert H_star == pytest.approx(entry["H_star"], rel=1e-9)
    check(mdp, allocation := oracle_allocation(mdp))
    assert allocation.value == pytest.approx(entry["U_o"], rel=1e-6)
    free = oracle_allocation(mdp, generative=True)
    assert free.value == pytest.approx(entry["U_generative"], rel=1e-9) and free.gap < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("name", ["river_swim", "random_146"])
def test_the_subgradient_allocation_brackets_the_optimum(name):
    mdp, U_o = instance(name), INSTANCES[name]["U_o"]
    check(mdp, allocation := oracle_allocation(mdp, "subgradient"), 0.01)
    assert allocation.value * (1 - allocation.gap) <= U_o * (1 + 1e-6) <= allocation.value * 1.00001


@pytest.mark.slow
def test_the_subgradient_allocation_stays_feasible_with_rare_transitions():
    rare = 1e-10
    P = [[[1 - rare, rare], [1, 0]], [[1, 0], [0.5, 0.5]]]
    mdp = MDP(P, [[0.1, 0.6], [0.9, 0.3]], 0.9)
    check(mdp, oracle_allocation(mdp, "subgradient"), 1)


def test_upper_bound_is_the_printed_formula():
    mdp, entry = instance("random_1"), INSTANCES["random_1"]
    w = np.random.default_rng(0).dirichlet(np.ones(25)).reshape(5, 5)
    expected = (entry["H"] / w).max() + entry["H_star"] / (5 * w[range(5), entry["policy"]].min())
    assert upper_bound(mdp, w) == pytest.approx(expected, rel=1e-9)
    assert upper_bound(mdp, np.eye(5) / 5) == np.inf
    with pytest.raises(ValueError, match=r"sum.*weights.*\b25\b"):
        upper_bound(mdp, np.ones((5, 5)))


def by_highs(mdp):
    (H, H_star), S = hardness(mdp), mdp.n_states
    flow = (np.eye(S)[:, None] - mdp.P).reshape(-1, S).T[1:]

    def total(x):
        demand = ((1 + np.exp(x)) * H + (1 + np.exp(-x)) * (H == 0) * H_star / S).ravel() / H_star
        bounds = [(d, None) for d in demand * 1e3]
        return linprog(np.ones(H.size), A_eq=flow, b_eq=np.zeros(S - 1), bounds=bounds).fun

    return minimize_scalar(total, bounds=(-9, 9), options={"xatol": 1e-8}).fun * H_star / 1e3


@pytest.mark.parametrize(
    "mdp", [mdpnas.random_mdp(30, 4, seed=3), mdpnas.river_swim(12, 0.99, True)]
)
def test_the_oracle_allocation_agrees_with_highs(mdp):
    assert oracle_allocation(mdp).value == pytest.approx(by_highs(mdp), rel=1e-6)


def test_no_allocation_from_cvxpy_beats_the_proven_floor():
    mdp = instance("random_146")
    H, H_star = hardness(mdp)
    w = cp.Variable(25)
    rivals, optimal = np.flatnonzero(H), np.flatnonzero(H == 0)
    cost = cp.max(cp.multiply(H.ravel()[rivals], cp.inv_pos(w[rivals])))
    cost += H_star / 5 * cp.inv_pos(cp.min(w[optimal]))
    balance = (np.eye(5)[:, None] - mdp.P).reshape(25, 5).T @ w == 0
    peer = cp.Problem(cp.Minimize(cost / H_star), [cp.sum(w) == 1, balance]).solve() * H_star
    assert oracle_allocation(mdp).value == pytest.approx(peer, rel=1e-4)


@pytest.mark.parametrize("S", [5, 200])
def test_the_allocation_copes_with_hardness_spanning_twelve_orders_of_magnitude(S):
    base = mdpnas.random_mdp(S, 5, seed=0)
    plan, R = mdpnas.policy_iteration(base), base.R.copy()
    rival = np.argsort(plan.gaps[2])[1]
    R[2, rival] += plan.gaps[2, rival] - 1e-7
    mdp = MDP(base.P, R / R.max(), 0.7)
    H = hardness(mdp)[0]
    assert H.max() / H[H > 0].min() > 1e12
    check(mdp, oracle_allocation(mdp))
    check(base, oracle_allocation(base))


@pytest.mark.slow
def test_the_allocation_copes_with_sparse_deterministic_and_sticky_models():
    rng, solved = np.random.default_rng(0), 0
    for trial in range(600):
        S, A = rng.integers(1, 25), rng.integers(2, 5)
        moves = np.eye(S)[rng.integers(S, size=(2, S, A))]
        slip = [0, 0.5, 10 ** rng.uniform(-5, 0, (S, A, 1))][trial % 3]
        mdp = MDP((1 - slip) * moves[0] + slip * moves[1], rng.random((S, A)), 0.99)
        try:
            allocation = oracle_allocation(mdp)
        except ValueError as error:
            assert "not communicating" in str(error)
        else:
            check(mdp, allocation)
            solved += 1
    assert solved > 300


def test_weights_stay_feasible_where_rounding_defeats_the_solver():
    rng = np.random.default_rng(1)
    for _ in range(100):
        slip = 10 ** rng.uniform(-13, -6, (10, 2, 1))
        P = (1 - slip) * np.eye(10)[rng.integers(10, size=(10, 2))] + slip / 10
        mdp = MDP(P, rng.random((10, 2)), 0.9)
        check(mdp, allocation := oracle_allocation(mdp), 1)
        entering = np.einsum("sa,sax->x", allocation.weights, mdp.P)
        np.testing.assert_allclose(entering, allocation.weights.sum(1), rtol=1e-8)


def test_the_allocation_for_one_state_matches_its_closed_form():
    allocation = oracle_allocation(MDP(np.ones((1, 3, 1)), [[0.9, 0.5, 0.1]], 0))
    assert allocation.value == pytest.approx(
        ((2 / 0.16 + 2 / 0.64) ** 0.5 + (2 / 0.16) ** 0.5) ** 2
    )


@pytest.mark.parametrize("method", ["exact", "subgradient"])
def test_the_allocation_for_one_action_needs_no_samples(method):
    mdp = MDP([[[0.5, 0.5]], [[0.25, 0.75]]], [[0.2], [0.4]], 0.9)
    allocation = oracle_allocation(mdp, method)
    np.testing.assert_allclose(allocation.weights.ravel(), [1 / 3, 2 / 3])
    assert allocation.value == 0 == mdpnas.lower_bound(mdp).value
