import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar
from scipy.special import rel_entr
from support import REFERENCE

import mdpnas


@pytest.mark.parametrize("case", REFERENCE["thresholds"])
def test_thresholds_match_the_reference_values(case):
    arguments = case["visits"], case["delta"]
    assert mdpnas.reward_threshold(*arguments) == pytest.approx(case["reward"], rel=1e-9)
    assert mdpnas.transition_threshold(*arguments) == pytest.approx(case["transition"], rel=1e-9)


@pytest.mark.parametrize("x", [0, 1e-9, 0.1, 0.27, 0.3, 1, 3.5, 3.7, 50, 700])
def test_phi_is_the_minimum_that_its_two_branches_solve(x):
    inverse = brentq(lambda y: y - np.log(y) - 1 - x, 1, 1e4, xtol=1e-14)
    inner = (inverse + np.log(np.pi**2 / 3)) / 2

    def objective(y):
        return y * (inner - np.log(np.log(y)))

    best = minimize_scalar(objective, bounds=(1, 1.5), options={"xatol": 1e-12}).fun
    assert mdpnas.phi(x) == pytest.approx(2 * min(best, objective(1.5)), rel=1e-9)


def test_empty_terms_add_nothing_to_a_threshold():
    assert mdpnas.transition_threshold([[5, 9]], 0.1) == pytest.approx(np.log(10))
    assert mdpnas.reward_threshold([[0, 0]], 0.1) == pytest.approx(2 * mdpnas.phi(np.log(10) / 2))


def test_kl_sums_agree_with_scipy():
    rng = np.random.default_rng(0)
    for seed in range(50):
        other = mdpnas.random_mdp(4, 3, seed=seed)
        counts = rng.integers(20, size=(4, 3, 4)) * (rng.random((4, 3, 4)) < 0.4)
        visits = counts.sum(-1)
        means = rng.binomial(visits, 0.8) / np.maximum(visits, 1)
        expected = rel_entr(counts, visits[..., None] * other.P).sum()
        assert mdpnas.transition_kl(counts, other.P) == pytest.approx(expected, rel=1e-12)
        expected = (visits * (rel_entr(means, other.R) + rel_entr(1 - means, 1 - other.R))).sum()
        assert mdpnas.reward_kl(visits, means, other.R) == pytest.approx(expected, rel=1e-12)


def test_kl_sums_are_right_at_extreme_probabilities():
    assert mdpnas.transition_kl([[[3, 1]]], [[[1, 0]]]) == np.inf
    assert mdpnas.reward_kl([[4]], [[1]], [[1]]) == 0
    counts = [[[3e14 + 1e7, 7e14 - 1e7]]]  # here KL is half the chi-squared statistic
    assert mdpnas.transition_kl(counts, [[[0.3, 0.7]]]) == pytest.approx(0.05 / 0.21, rel=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mdpnas.reward_threshold([[1, -2]], 0.1), r"visits\[0, 1\]\D* -2\b"),
        (lambda: mdpnas.transition_threshold([1, 2], 0.1), "visits.*shape"),
        (lambda: mdpnas.transition_threshold([[1]], 1), "delta"),
        (lambda: mdpnas.phi(-1), r"\bx\b.*-1"),
        (lambda: mdpnas.reward_kl([[1]], [[0.5]], [[2]]), r"R\[0, 0\]\D* 2\b"),
        (lambda: mdpnas.transition_kl([[[1, 1]]], [[[1]]]), "counts.*P.*shape"),
    ],
)
def test_bad_input_to_thresholds_and_kl_sums_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
