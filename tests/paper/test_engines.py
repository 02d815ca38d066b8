"""Both engines must give the counts the law that a literal walk gives them."""

import itertools
from functools import cache

import numpy as np
import pytest
from scipy import stats
from support import Space

import mdpnas
from mdpnas import MDP, Agent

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


def simulator(mdp, seed, engine, policy, steps):
    """Return a simulator whose learner plays `policy`, and has no update due before `steps`."""
    S, A = policy.shape
    agent = Agent(S, A, mdp.gamma, horizon=mdp.horizon, episodic=mdp.episodic, seed=seed)
    agent._learner.schedule = agent._learner.schedule._replace(behaviour=policy, due=steps)
    return mdpnas._model_sampler(mdp, agent._recorder, engine)


def counted(learner):
    """Return the counts of (state, action, next state), the last next state being the end."""
    S, A = learner.uniform.shape
    counts = np.zeros((S * A, S + 1), np.int64)
    samples = learner.samples
    np.add.at(counts, (samples.pair, samples.target), samples.count.astype(np.int64))
    return counts.reshape(S, A, S + 1)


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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "way"),
    [
        *itertools.product(MODELS, ["aliases", "leap"]),
        ("sticky", "bisection"),
        ("episodic", "bisection"),
    ],
)
def test_each_engine_draws_counts_with_the_law_of_a_literal_walk(name, way):
    counts, earned, leapt = np.zeros((DRAWS, 3, 2, 4), int), np.zeros(DRAWS), 0
    for i in range(DRAWS):
        source = simulator(MODELS[name], i + 1, "leap" if way == "leap" else "step", POLICY, STEPS)
        source.walker.alias_cost = np.inf if way == "bisection" else 0
        learner = source.learner
        while left := STEPS - learner.steps:
            source.draw(left)
            leapt += (left - (STEPS - learner.steps)) * (learner.steps != STEPS)
        counts[i], earned[i] = counted(learner), learner.samples.count @ learner.samples.reward
    assert (leapt > 0.4 * DRAWS * STEPS) == (way == "leap")
    ours, (theirs, their_rewards) = counts.reshape(DRAWS, -1), literal(name)
    np.testing.assert_array_equal(ours.any(0), theirs.any(0))
    # Each count alone, and random mixtures, which see the joint law.
    views = np.c_[np.eye(24), np.random.default_rng(0).normal(size=(24, 24))]
    assert stats.ks_2samp(ours @ views, theirs @ views, method="asymp").pvalue.min() > 1e-4
    assert stats.ks_2samp(earned, their_rewards).pvalue > 1e-3


@pytest.mark.slow
def test_counts_keep_their_law_with_many_start_states_and_few_moves():
    S, rng = 50, np.random.default_rng(0)
    start, P = rng.dirichlet(np.full(S, 5)), np.roll(np.eye(S), 1, 1)[:, None]
    mdp = MDP(P, np.zeros((S, 1)), 0.5, terminated=np.full(P.shape, 0.25), start=start)
    source = simulator(mdp, 0, "step", np.ones((S, 1)), 10**6)
    source.draw(10**6)
    assert source.walker.last_width > 1 << source.walker.bits
    starts, counts = source.learner.samples.starts, counted(source.learner)[:, 0]
    assert counts.sum() == 10**6 and abs(starts.sum() - counts[:, S].sum()) <= 1
    assert abs(starts + counts[:, :S].sum(0) - counts.sum(1)).sum() <= 1
    assert stats.chisquare(starts, starts.sum() * start).pvalue > 1e-3
    assert stats.binomtest(counts[:, S].sum(), 10**6, 0.25).pvalue > 1e-3


@pytest.mark.slow
def test_the_counts_of_a_few_excursions_have_their_exact_law():
    chain = np.array([[0.2, 0.5, 0.3], [0.3, 0.3, 0.4], [0.1, 0.6, 0.3]])
    rng = np.random.default_rng(0)
    lengths = [
        mdpnas._excursions(rng, mdpnas._Reduction(chain.copy()), 1).sum() for _ in range(6000)
    ]
    powers = [np.linalg.matrix_power(chain[1:, 1:], n) for n in range(14)]
    law = [0.2] + [chain[0, 1:] @ power @ chain[1:, 0] for power in powers]
    observed = np.bincount(np.minimum(lengths, 16))[1:]
    assert stats.chisquare(observed, 6000 * np.r_[law, 1 - sum(law)]).pvalue > 1e-3


@pytest.mark.slow
def test_huge_leaps_are_one_trajectory_with_the_right_noise():
    P = [[[0.7, 0.3 - 1e-13, 1e-13]], [[0.4, 0.6, 0]], [[1, 0, 0]]]
    mdp, scores, rare = MDP(P, np.zeros((3, 1)), 0.5), [], []
    for seed in range(1000):
        source = simulator(mdp, seed, "leap", np.ones((3, 1)), 10**14)
        source.walker.position[0] = 0
        source.draw(10**15)
        counts = counted(source.learner)[:, 0, :3]
        np.testing.assert_array_equal(counts.sum(0), counts.sum(1))
        assert not counts[mdp.P[:, 0] == 0].any()
        n = counts[1].sum()
        scores.append((counts[1, 1] - 0.6 * n) / np.sqrt(0.24 * n))
        rare.append(counts[0, 2])
    assert stats.kstest(scores, "norm").pvalue > 1e-3
    assert np.mean(rare) == pytest.approx(40 / 7, abs=0.3) and 0.85 < np.var(rare) / (40 / 7) < 1.15


@pytest.mark.slow
def test_alias_tables_hold_the_given_law():
    rng = np.random.default_rng(0)
    for size in [1, 2, 3, 8, 30, 64]:
        laws = rng.dirichlet(np.full(size, 0.2), 50) * (rng.random((50, size)) < 0.7)
        laws[:, -1] += 1 - laws.sum(1)
        laws[0], width = 1 / size, 1 << (size - 1).bit_length()
        first, following = size * np.arange(51), rng.integers(50, size=laws.size)
        cells, words = np.empty((50, width, 2), np.int32), np.empty(50 * width, np.uint64)
        mdpnas._fill_aliases(first, following, laws.ravel(), cells, words, np.empty((2, width)))
        chance = (words >> np.uint64(24)) / 2**40
        mass = np.bincount(cells.ravel(), np.c_[1 - chance, chance].ravel(), laws.size) / width
        np.testing.assert_allclose(mass, laws.ravel(), rtol=0, atol=2.0**-39)
        targets = np.c_[words, words >> np.uint64(12)] & np.uint64(0xFFF)
        np.testing.assert_array_equal(targets.ravel(), following[cells.ravel()])


def test_multinomial_has_its_law_and_never_draws_the_impossible():
    keys = np.array([0, 0, 0, 0, 0, 2, 3, 3, 3])
    weights = np.array([0.1, 0, 0.2, 0.7, 0, 1, 1 / 3, 2 / 3, 0])
    multinomial, rng = mdpnas._Multinomial(keys), np.random.default_rng(0)
    totals = np.array([10**15, 5, 7, 100])
    draws = np.array([multinomial.draw(rng, totals, weights) for _ in range(2000)])
    assert not draws[:, weights == 0].any()
    for key in 0, 2, 3:
        assert (draws[:, keys == key].sum(1) == totals[key]).all()
    random = (weights > 0) & (weights < 1)
    means = (totals[keys] * weights)[random]
    scores = (draws[:, random] - means) / np.sqrt(means * (1 - weights[random]))
    np.testing.assert_allclose(scores.mean(0), 0, atol=0.08)
    np.testing.assert_allclose(scores.std(0), 1, atol=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["auto", "step", "leap"])
def test_engines_stop_at_the_same_time(engine):
    result = mdpnas.run(mdpnas.river_swim(), engine=engine, seed=0)
    assert result.steps == pytest.approx(2.9e7, rel=0.03)
    assert abs(result.counts.sum((0, 1)) - result.visits.sum(1)).sum() <= 2


@pytest.mark.parametrize("engine", ["auto", "leap"])
@pytest.mark.parametrize("budget", [0, 1, 12_345, 10**10 + 7])
def test_an_engine_takes_exactly_the_steps_allowed(engine, budget):
    result = mdpnas.run(mdpnas.random_mdp(seed=2), engine=engine, max_steps=budget, seed=0)
    assert result.steps == budget == result.visits.sum() == result.counts.sum()
    assert not result.stopped and "max_steps" in result.reason


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["paper", "bernstein"])
def test_an_engine_handles_a_chain_that_takes_a_trillion_steps_to_cross(rule):
    P = [[[1 - 1e-12, 1e-12]] * 2, [[1e-12, 1 - 1e-12]] * 2]
    result = mdpnas.run(MDP(P, [[0.2, 0.8], [0.8, 0.2]], 0.5), rule=rule, seed=0)
    assert result.stopped and result.policy.tolist() == [1, 0]
    assert abs(result.counts.sum((0, 1)) - result.visits.sum(1)).sum() <= 2
    assert mdpnas.run(MDP(P, [[0.5, 0.5 + 1e-9]] * 2, 0.5), rule=rule, seed=0).steps == 10**15


def rewards_seen(agent):
    """Return the share of each (pair, whether it ended, reward), where rewards lie in [0, 1]."""
    samples = agent._learner.all_samples()
    shares = samples.count / samples.visits().take(samples.pair)
    outcomes = zip(samples.pair, samples.target < 0, samples.reward, strict=True)
    return dict(zip(outcomes, shares, strict=True))


@pytest.mark.slow
def test_each_way_to_end_an_episode_keeps_its_reward():
    P, R = np.tile([0, 0.01, 0.98, 0.01], (4, 1, 1)), np.tile([0, 0, 0.5, 1], (4, 1, 1))
    P, R[1:] = np.repeat(P, 2, 1), 0
    mdp = MDP(P, np.repeat(R, 2, 1), 0.5, bernoulli=False, terminated=[0, 1, 1, 1])
    agent = mdpnas.run(mdp, rule="bernstein", epsilon=1e-9, max_steps=10**8, seed=0).agent
    law = {(a, True, r): p for a in (0, 1) for r, p in [(0, 0.01), (0.5, 0.98), (1, 0.01)]}
    assert rewards_seen(agent) == pytest.approx(law, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"engine": "step"}, {"engine": "leap"}, {"navigation": "generative"}, {"horizon": 3}],
)
def test_a_reward_is_drawn_with_its_outcome(options):
    table = {0: {0: [(0.5, 0, 1.0, True), (0.5, 0, 0.0, False)], 1: [(1.0, 0, 0.8, True)]}}
    mdp = MDP.from_gymnasium(table, 0.75)  # at which the two actions tie, so the run goes on
    result = mdpnas.run(mdp, rule="bernstein", epsilon=1e-9, max_steps=10**5, seed=0, **options)
    law = {(0, True, 1): 0.5, (0, False, 0): 0.5, (1, True, 0.8): 1}
    assert rewards_seen(result.agent) == pytest.approx(law, abs=0.02)


class Lottery:
    """One state, whose rewards are nearly always 0.5 or 0.52, and rarely 0 or 1."""

    observation_space, action_space = Space(1), Space(2)

    def __init__(self):
        self.P = [
            [
                [(0.001, 0, 0, False), (0.998, 0, r, False), (0.001, 0, 1, False)]
                for r in (0.5, 0.52)
            ]
        ]

    def reset(self, seed=None):
        self.rng = np.random.default_rng(seed)
        return 0, {}

    def step(self, action):
        luck = self.rng.random()
        return 0, self.P[0][action][(luck > 0.001) + (luck > 0.999)][2], False, False, {}


@pytest.mark.slow
def test_a_model_takes_as_many_steps_as_its_live_environment():
    mdp = MDP.from_gymnasium(Lottery().P, 0.5)
    known = {"gamma": 0.5, "reward_range": (0, 1), "episodic": False}
    live = [mdpnas.run(Lottery(), rule="bernstein", seed=seed, **known) for seed in range(10)]
    model = [mdpnas.run(mdp, rule="bernstein", seed=seed) for seed in range(10)]
    assert all(result.stopped and result.policy.tolist() == [1] for result in live + model)
    steps = [np.mean([result.steps for result in results]) for results in (live, model)]
    assert steps[1] == pytest.approx(steps[0], rel=0.2)
    agent = mdpnas.run(mdp, 1e-300, rule="bernstein", update_every=10**8, seed=0).agent
    law = {(a, False, r): p for a in (0, 1) for p, _, r, _ in Lottery().P[0][a]}
    assert rewards_seen(agent) == pytest.approx(law, rel=0.02)


def test_rewards_that_scaling_makes_equal_lose_no_sample():
    rows = [(0, 0, 0, 0.5, 0.3), (0, 0, 0, 0.5, 0.1 + 0.2), (0, 1, 0, 1, -1000)]
    mdp = mdpnas.MDP.from_transitions(*zip(*rows, strict=True), gamma=0.99)
    result = mdpnas.run(mdp, rule="bernstein", update_every=10, max_steps=30, seed=0)
    assert result.visits.sum() == result.steps == 30
