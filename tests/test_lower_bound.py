import numpy as np
import pytest
from quantecon.markov import DiscreteDP
from scipy.optimize import linprog, minimize_scalar
from scipy.special import rel_entr
from support import INSTANCES, imbalance, instance

import mdpnas


def kl(p, q):
    return rel_entr(p, q) + rel_entr(1 - p, 1 - q)


@pytest.mark.parametrize("name", [name for name in INSTANCES if "T_o_at_least" in INSTANCES[name]])
def test_reaches_the_reference_and_can_be_checked_from_its_alternatives(name):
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


def test_two_arms_match_the_chernoff_information():
    def information(w):
        middle = w * 0.7 + (1 - w) * 0.2
        return w * kl(0.7, middle) + (1 - w) * kl(0.2, middle)

    T = -1 / minimize_scalar(lambda w: -information(w), bounds=(0, 1)).fun
    bound = mdpnas.lower_bound(mdpnas.MDP([[[1], [1]]], [[0.7, 0.2]], 0.5))
    assert 0.99 * T <= bound.value <= T


def test_refuses_what_would_take_hours():
    with pytest.raises(ValueError, match=r"number of states.*got 50"):
        mdpnas.lower_bound(mdpnas.random_mdp(50, seed=0))


@pytest.mark.parametrize("gap", [1e-5, 1e-7, 3e-8, 1e-8])
def test_rounding_does_not_inflate_it_at_tiny_gaps(gap):
    bound = mdpnas.lower_bound(mdpnas.MDP([[[1], [1]]], [[0.5, 0.5 + gap]], 0))
    assert 0 < bound.value <= 2 / gap**2
