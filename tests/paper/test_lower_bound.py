import decimal
from fractions import Fraction

import numpy as np
import pytest
from quantecon.markov import DiscreteDP
from scipy.optimize import linprog, minimize_scalar
from scipy.special import rel_entr
from support import INSTANCES, imbalance, instance

import mdpnas


def kl(p, q):
    return rel_entr(p, q) + rel_entr(1 - p, 1 - q)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in INSTANCES if "T_o_at_least" in INSTANCES[name]])
def test_the_lower_bound_reaches_the_reference_and_can_be_checked_from_its_alternatives(name):
    mdp, entry = instance(name), INSTANCES[name]
    bound, rows = mdpnas.lower_bound(mdp), []
    assert 0.95 * entry["T_o_at_least"] <= bound.value <= entry["U_o"]
    assert imbalance(mdp, bound.weights) < 1e-6 and bound.weights.sum() == pytest.approx(1)
    for other in bound.alternatives:
        assert (
            DiscreteDP(other.R, other.P, other.gamma).solve("pi").sigma.tolist() != entry["policy"]
        )
        rows.append((rel_entr(mdp.P, other.P).sum(-1) + kl(mdp.R, other.R)).ravel())
    flow = (np.eye(5)[:, None] - mdp.P).reshape(-1, 5).T
    program = linprog(np.ones(mdp.R.size), -np.array(rows), -np.ones(len(rows)), flow, np.zeros(5))
    assert bound.value == pytest.approx(program.fun, rel=1e-4)


def arms(first, second, gamma=0.5):
    return mdpnas.MDP([[[1], [1]]], [[first, second]], gamma)


def two_arm_time(first, second):
    def information(w):
        middle = w * first + (1 - w) * second
        return w * kl(first, middle) + (1 - w) * kl(second, middle)

    return -1 / minimize_scalar(lambda w: -information(w), bounds=(0, 1)).fun


def test_the_lower_bound_of_two_arms_matches_the_chernoff_information():
    T = two_arm_time(0.7, 0.2)
    assert 0.99 * T <= mdpnas.lower_bound(arms(0.7, 0.2)).value <= T


def test_lower_bound_refuses_a_model_that_would_take_hours():
    with pytest.raises(ValueError, match=r"states.*\b50\b"):
        mdpnas.lower_bound(mdpnas.random_mdp(50, seed=0))


def test_the_lower_bound_with_one_action_is_zero():
    bound = mdpnas.lower_bound(mdpnas.random_mdp(3, 1, seed=0))
    assert bound.value == 0
    assert bound.alternatives == []


@pytest.mark.slow
@pytest.mark.parametrize("gamma", [0, 0.9])
@pytest.mark.parametrize("gap", [1e-1, 1e-3, 1e-5, 1e-7, 3e-8, 1e-8, 1e-9, 1e-10, 1e-11])
def test_the_lower_bound_of_close_arms_is_two_over_the_squared_gap(gap, gamma):
    bound = mdpnas.lower_bound(arms(0.5, 0.5 + gap, gamma))
    assert 0.98 <= bound.value * gap**2 / 2 <= 1
    assert bound.weights == pytest.approx(0.5, abs=0.05)
    for other in bound.alternatives:
        assert other.R[0, 0] > other.R[0, 1]


@pytest.mark.parametrize("gap", [1e-12, 1e-14])
def test_lower_bound_refuses_a_gap_that_rounding_hides(gap):
    with pytest.raises(ValueError, match=r"actions 1 and 0.*state 0"):
        mdpnas.lower_bound(arms(0.5, 0.5 + gap, 0))


def test_lower_bound_refuses_a_bound_that_could_overflow():
    with pytest.raises(ValueError, match=r"range of floating.point"):
        mdpnas.lower_bound(arms(0, 1e-310))


@pytest.mark.parametrize("r", [1e-6, 1e-10, 1e-30, 1e-200])
def test_the_lower_bound_with_tiny_rewards_matches_the_poisson_limit(r):
    # The hardest alternative has both means at r / e in the first case, and 4 r / e in the second.
    assert 0.99 <= mdpnas.lower_bound(arms(0, r)).value * r / np.e <= 1
    information = 4 / np.e - 2 * np.log(2)
    assert 0.99 <= mdpnas.lower_bound(arms(r, 2 * r)).value * r * information <= 1


def test_the_lower_bound_with_nearly_certain_rewards_mirrors_that_with_tiny_ones():
    r = 2.0**-33
    assert 0.99 <= mdpnas.lower_bound(arms(1, 1 - r)).value * r / np.e <= 1


@pytest.mark.slow
@pytest.mark.parametrize("p", [1e-10, 1e-30])
@pytest.mark.parametrize("n_states", [2, 3])
def test_a_rare_state_multiplies_the_lower_bound_by_its_rarity(n_states, p):
    # Each state leads on with probability p, and otherwise back to the first.
    P = np.zeros((n_states, 2, n_states))
    P[:, :, 0] = 1 - p
    for s in range(n_states):
        P[s, :, (s + 1) % n_states] += p
    bound = mdpnas.lower_bound(mdpnas.MDP(P, [[0.3, 0.6]] * n_states, 0))
    assert 0.99 <= bound.value * p ** (n_states - 1) / two_arm_time(0.3, 0.6) <= 1


@pytest.mark.parametrize("p", [1e-10, 1e-30])
def test_the_lower_bound_visits_sticky_states_equally(p):
    P = [[[1 - p, p]] * 2, [[p, 1 - p]] * 2]
    bound = mdpnas.lower_bound(mdpnas.MDP(P, [[0.1, 0.9], [0.3, 0.6]], 0))
    assert 0.99 <= bound.value / (2 * two_arm_time(0.3, 0.6)) <= 1
    assert bound.weights.sum(1) == pytest.approx(0.5)


@pytest.mark.parametrize("n_states", [2, 3])
def test_one_tiny_gap_among_wide_ones_sets_the_lower_bound(n_states):
    # The first state gets 1 / n_states of the steps, whatever the actions.
    P = np.full((n_states, 2, n_states), 1 / n_states)
    R = [[0.5, 0.5 + 1e-9]] + [[0.2, 0.5]] * (n_states - 1)
    bound = mdpnas.lower_bound(mdpnas.MDP(P, R, 0.9))
    assert 0.98 <= bound.value * 1e-18 / (2 * n_states) <= 1


def test_the_lower_bounds_alternatives_hold_in_exact_arithmetic():
    P = [[[0.4, 0.6], [0.4, 0.6]], [[1e-10, 1 - 1e-10], [0.7, 0.3]]]
    mdp = mdpnas.MDP(P, [[0.5, 0.5 + 1e-9], [0.1, 0.8]], 0.9)
    assert mdpnas.policy_iteration(mdp).policy.tolist() == [1, 1]
    exact = np.vectorize(Fraction, otypes=[object])
    alternatives = mdpnas.lower_bound(mdp).alternatives
    assert alternatives
    for other in alternatives:
        onward = Fraction(0.9) * exact(other.P) / exact(other.P).sum(-1, keepdims=True)
        (a, b), (c, d) = exact(np.eye(2)) - onward[:, 1]
        values = np.array([[d, -b], [-c, a]]) @ exact(other.R[:, 1]) / (a * d - b * c)
        assert (exact(other.R[:, 0]) + onward[:, 0] @ values > values).any()


def test_lower_bound_ignores_the_callers_decimal_context():
    expected = mdpnas.lower_bound(arms(0.7, 0.2)).value
    with decimal.localcontext(decimal.Context(prec=2, traps=[decimal.FloatOperation])):
        assert mdpnas.lower_bound(arms(0.7, 0.2)).value == expected


def test_scaling_tiny_rewards_scales_the_lower_bound():
    mdp = mdpnas.random_mdp(3, 2, 0.9, seed=1)
    small = mdpnas.lower_bound(mdpnas.MDP(mdp.P, 1e-6 * mdp.R, 0.9))
    tiny = mdpnas.lower_bound(mdpnas.MDP(mdp.P, 1e-60 * mdp.R, 0.9))
    assert tiny.value * 1e-60 == pytest.approx(small.value * 1e-6, rel=0.01)
