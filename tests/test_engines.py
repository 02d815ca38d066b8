"""Both engines must give the counts the law that a literal walk gives them."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

import mdpnas
from mdpnas import MDP

DRAWS, STEPS = 1000, 4000
STICKY = [[[0.9, 0.1, 0], [0, 1, 0]], [[0.3, 0, 0.7], [0, 0.6, 0.4]], [[1, 0, 0], [0.1, 0, 0.9]]]
MODELS = {
    "sticky": MDP(STICKY, np.full((3, 2), 0.3), 0.9),
    # Too slow to mix within STEPS, so its leaps are one-way.
    "slow": MDP(0.998 * np.eye(3)[:, None] + 0.002 * np.array(STICKY), np.full((3, 2), 0.3), 0.9),
    "river": mdpnas.river_swim(3),
    "episodic": MDP(STICKY, np.full((3, 2), 0.6), 0.9, terminated=[0, 0, 0.4], start=[0.3, 0.7, 0]),
}
POLICY = np.array([[0.6, 0.4], [0.5, 0.5], [0.25, 0.75]])


def simulator(mdp, seed):
    return mdpnas._Simulator(mdp, np.arange(mdp.n_states), (0, 1), np.random.default_rng(seed))


@cache
def literal(name):
    """Walk step by step, DRAWS walkers side by side. Return their counts and rewards."""
    mdp, rng, walkers = MODELS[name], np.random.default_rng(0), np.arange(DRAWS)

    def draw(laws):
        return (rng.random((DRAWS, 1)) > np.cumsum(laws, -1)[..., :-1]).sum(-1)

    start = [1, 0, 0] if mdp.start is None else mdp.start
    counts, earned, s = np.zeros((DRAWS, 3, 2, 4), int), np.zeros(DRAWS), draw(start)
    for _ in range(STEPS):
        a = draw(POLICY[s])
        x = draw(mdp.P[s, a])
        ended = rng.random(DRAWS) < (0 if mdp.terminated is None else mdp.terminated[s, a, x])
        counts[walkers, s, a, np.where(ended, 3, x)] += 1
        earned += rng.random(DRAWS) < mdp.R[s, a]
        s = np.where(ended, draw(start), x)
    return counts.reshape(DRAWS, -1), earned


@pytest.mark.parametrize("engine", ["step", "leap"])
@pytest.mark.parametrize("name", MODELS)
def test_law_of_the_counts(name, engine):
    counts, earned, leapt = np.zeros((DRAWS, 3, 2, 4), int), np.zeros(DRAWS), 0
    for i in range(DRAWS):
        source = simulator(MODELS[name], i + 1)
        while left := STEPS - counts[i].sum():
            counts[i] += (block := source.walk(POLICY, left, left, engine))
            leapt += block.sum() * (block.sum() != left)
        tally = source.tally(counts[i])
        earned[i] = (tally[0] * tally[1]).sum().round()
    assert (leapt > 0.4 * DRAWS * STEPS) == (engine == "leap")
    ours, (theirs, their_rewards) = counts.reshape(DRAWS, -1), literal(name)
    np.testing.assert_array_equal(ours.any(0), theirs.any(0))
    # Each count alone, and random mixtures, which see the joint law.
    views = np.c_[np.eye(24), np.random.default_rng(0).normal(size=(24, 24))]
    assert stats.ks_2samp(ours @ views, theirs @ views, method="asymp").pvalue.min() > 1e-4
    assert stats.ks_2samp(earned, their_rewards).pvalue > 1e-3


def test_a_few_excursions_have_their_exact_law():
    chain = np.array([[0.2, 0.5, 0.3], [0.3, 0.3, 0.4], [0.1, 0.6, 0.3]])
    rng = np.random.default_rng(0)
    lengths = [
        mdpnas._excursions(rng, mdpnas._Reduction(chain.copy()), 1).sum() for _ in range(6000)
    ]
    powers = [np.linalg.matrix_power(chain[1:, 1:], n) for n in range(14)]
    law = [0.2] + [chain[0, 1:] @ power @ chain[1:, 0] for power in powers]
    observed = np.bincount(np.minimum(lengths, 16))[1:]
    assert stats.chisquare(observed, 6000 * np.r_[law, 1 - sum(law)]).pvalue > 1e-3


def test_huge_leaps_are_one_trajectory_with_the_right_noise():
    P = [[[0.7, 0.3 - 1e-13, 1e-13]], [[0.4, 0.6, 0]], [[1, 0, 0]]]
    mdp, scores, rare = MDP(P, np.zeros((3, 1)), 0.5), [], []
    for seed in range(1000):
        (source := simulator(mdp, seed)).node = 0
        counts = source.walk(np.ones((3, 1)), 10**14, 10**15, "leap")[:, 0, :3]
        np.testing.assert_array_equal(counts.sum(0), counts.sum(1))
        assert not counts[mdp.P[:, 0] == 0].any()
        n = counts[1].sum()
        scores.append((counts[1, 1] - 0.6 * n) / np.sqrt(0.24 * n))
        rare.append(counts[0, 2])
    assert stats.kstest(scores, "norm").pvalue > 1e-3
    assert np.mean(rare) == pytest.approx(40 / 7, abs=0.3) and 0.85 < np.var(rare) / (40 / 7) < 1.15


def test_alias_tables_hold_the_given_law():
    rng = np.random.default_rng(0)
    for size in [1, 2, 3, 8, 30, 64]:
        laws = rng.dirichlet(np.full(size, 0.2), 50) * (rng.random((50, size)) < 0.7)
        laws[:, -1] += 1 - laws.sum(1)
        laws[0], bits = 1 / size, (size - 1).bit_length()
        for law, cells, chance in zip(laws, *mdpnas._alias_tables(laws, bits), strict=True):
            mass = np.bincount(cells.ravel(), np.c_[1 - chance, chance].ravel(), size) / 2**bits
            np.testing.assert_allclose(mass, law, atol=1e-14)


@pytest.mark.parametrize("engine", ["auto", "step", "leap"])
def test_engines_stop_at_the_same_time(engine):
    result = mdpnas.run(mdpnas.river_swim(), engine=engine, seed=0)
    assert result.steps == pytest.approx(2.9e7, rel=0.03)
    assert abs(result.counts.sum((0, 1)) - result.visits.sum(1)).sum() <= 2


@pytest.mark.parametrize("engine", ["auto", "leap"])
@pytest.mark.parametrize("budget", [0, 1, 12_345, 10**10 + 7])
def test_the_budget_is_met_exactly(engine, budget):
    result = mdpnas.run(mdpnas.random_mdp(seed=2), engine=engine, max_steps=budget, seed=0)
    assert result.steps == budget == result.visits.sum() == result.counts.sum()
    assert not result.stopped and "max_steps" in result.reason


@pytest.mark.parametrize("rule", ["paper", "bernstein"])
def test_a_chain_that_takes_a_trillion_steps_to_cross(rule):
    P = [[[1 - 1e-12, 1e-12]] * 2, [[1e-12, 1 - 1e-12]] * 2]
    result = mdpnas.run(MDP(P, [[0.2, 0.8], [0.8, 0.2]], 0.5), rule=rule, seed=0)
    assert result.stopped and result.policy.tolist() == [1, 0]
    assert abs(result.counts.sum((0, 1)) - result.visits.sum(1)).sum() <= 2
    assert mdpnas.run(MDP(P, [[0.5, 0.5 + 1e-9]] * 2, 0.5), rule=rule, seed=0).steps == 10**15


def test_each_way_to_end_keeps_its_reward():
    P, R = np.tile([0, 0.01, 0.98, 0.01], (4, 1, 1)), np.tile([0, 0, 0.5, 1], (4, 1, 1))
    mdp = MDP(P, R, 0.5, bernoulli=False, terminated=[0, 1, 1, 1])
    source = mdpnas._Simulator(mdp, np.arange(1), (0, 1), np.random.default_rng(0))
    count, mean, squares = source.tally(np.array([[[0, 10**8]]]))[:, 0, 0, 1]
    assert (count, mean, squares / count) == pytest.approx((1e8, 0.5, 0.005), rel=0.005)
