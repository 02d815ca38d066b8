"""The formulas of docs/value-bounds.md, each against a slow, literal or exact version of itself."""

import cvxpy as cp
import mpmath
import numpy as np
import pytest
from martingales import PRIOR_SHARES, PRIORS, log_mixture
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import gammaln

import mdpnas
from mdpnas import MDP, Agent, certify


def fit(counts, level):
    """Return the centre, the radius and tv of one ball."""
    ball = mdpnas._kl_balls(
        np.array([0, len(counts)]), np.array(counts, float), np.array([1.0 * level])
    )
    return ball.share, ball.radius[0], ball.tv[0]


def most(q, worth, radius, top):
    return mdpnas._kl_support(np.array(q, float), np.array(worth, float), float(radius), float(top))


# ======================================================================================
# Step 1: the shares of delta
# ======================================================================================


@pytest.mark.parametrize("horizon", [None, 3])
@pytest.mark.parametrize("objective", ["all", "start"])
@pytest.mark.parametrize("listed", ["both", "actions", "states", "neither", "seen"])
def test_the_chances_of_all_events_add_up_to_delta(listed, objective, horizon):
    """Sum the chance of each event, over the endless list of them where that is not declared."""
    states, actions = [0, 0, 1, 1, 2, 2, 2], [0, 1, 0, 0, 0, 1, 2]
    declared = {
        "both": {"n_states": 5, "n_actions": 3, "available": {1: [0], 4: [1, 2]}},
        "actions": {"n_actions": 3},
        "states": {"n_states": 5},
        "neither": {},
        "seen": {"n_states": 5, "n_actions": 3, "available": "seen"},
    }[listed]
    settings = {"gamma": 0.5, "delta": 0.3, "objective": objective, "horizon": horizon}
    log = states, actions, np.zeros(7), [0] * 7, [True] * 7
    learner = certify(*log, autoreset="disabled", **settings, **declared).agent._learner
    levels = mdpnas._levels(learner.problem, learner.all_samples().visits())
    chance = type(levels)(*np.exp(-np.array(levels)) / 0.3)

    # The last of J states, or of K pairs, has the share 1/(J(J + 1)), and these add up to 1.
    S, Z = {"both": (5, 12), "actions": (3 * 4, 3 * 4 * 3)}.get(listed, (None, 6 * 7))
    laws = Z if objective == "all" else Z + 1 if listed == "both" else 2 * Z
    shares = [laws * chance.outcomes, Z * chance.targets, 2 * Z * chance.reward]
    if S and not horizon:
        shares += [S * chance.up, Z * chance.down, (Z - S) * chance.duel]
        assert_allclose(shares, [0.12, 0.04, 0.04, 0.1, 0.25, 0.45])
    else:
        assert_allclose(shares, [0.6, 0.2, 0.2])
        assert mdpnas._BernsteinTest(learner.problem, learner.all_samples()).bernstein is None


USUAL, BANDIT = [0.12, 0.04, 0.04, 0.1, 0.25, 0.45], [0.06, 0.02, 0.02, 0.03, 0.07, 0.8]


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"n_states": 4, "gamma": 0}, BANDIT),
        ({"gamma": 0}, BANDIT),
        ({"n_states": 1, "gamma": 0.5, "episodic": False}, BANDIT),
        ({"n_states": 4, "states": [0], "gamma": 0.5, "episodic": False}, BANDIT),
        ({"n_states": 1, "gamma": 0.5}, USUAL),
        ({"n_states": 4, "gamma": 0.5, "episodic": False}, USUAL),
        ({"gamma": 0.5, "episodic": False}, USUAL),
        ({"n_states": 1, "gamma": 0, "horizon": 2}, [0.6, 0.2, 0.2]),
    ],
)
def test_a_bandits_shares_of_delta_follow_from_what_was_declared_alone(settings, expected):
    """Every sample is from one state, and none ends an episode: all these look like bandits."""
    agent = Agent(n_actions=3, delta=0.3, **settings)
    for t in range(5):
        problem, visits = agent._learner.problem, agent._learner.all_samples().visits()
        S = len(visits) if problem.states_listed else 2 * (t > 0)
        events = np.maximum([3 * S, 3 * S, 6 * S, S, 3 * S, 2 * S], 1)
        shares = events * np.exp(-np.array(mdpnas._levels(problem, visits))) / 0.3
        assert_allclose(shares[: len(expected)], expected)
        agent.observe(0, t % 3, 0.5, 0)
    assert sum(expected) == pytest.approx(1)


@pytest.mark.slow
def test_states_named_as_they_appear_always_leave_a_spare_row_that_may_be_worth_anything():
    """Only the chance of a state never seen keeps the upper bound above 0."""
    agent = Agent(n_actions=1, gamma=0.9, episodic=False, return_range=(0, 10))
    for state in range(9):
        for _ in range(100):
            agent.observe(state, 0, 0, state)
        proof = mdpnas._BernsteinTest(agent._learner.problem, agent._learner.all_samples())
        assert_allclose(np.array(proof.values)[:, 0, state + 1], [0, 10])
        leak = -np.expm1(-proof.sets.radius[0])
        assert agent.result().value_bounds.high[0] >= 10 * leak / (1 - 0.9 * (1 - leak))


@pytest.mark.parametrize("declared", [{}, {"n_actions": 1}, {"available": "seen"}], ids=str)
def test_a_log_of_one_state_allows_for_a_leak_to_a_spare_one(declared, tmp_path):
    """The state may leak, once in 1,000 steps, to one that pays 0 or 1 for ever."""
    zeros, leak = np.zeros(1000, int), 0.001
    result = certify(zeros, zeros, zeros + 0.5, zeros, gamma=0.99, **declared)
    result.agent.save(tmp_path / "agent.npz")
    poor, rich = (0.5 + 0.99 * leak * np.array([0, 100])) / (1 - 0.99 * (1 - leak))
    for low, high in result.value_bounds, Agent.load(tmp_path / "agent.npz").result().evaluate():
        assert low[0] <= poor < rich <= high[0]


def test_a_claim_about_the_actions_seen_says_that_they_are_each_states_own():
    """Action b is in the log, but was never taken in state 0, where it may be the better."""
    log = [0, 1] * 50, ["a", "b"] * 50, [0, 1] * 50, [1, 0] * 50
    result = certify(*log, gamma=0.5, n_states=2, available="seen")
    assert result.stopped
    assert "in each state" in result.reason
    assert not certify(*log, gamma=0.5, n_states=2).stopped


def test_the_best_of_many_arms_read_off_a_log_is_covered():
    """Each of 300 fair coins is tossed 40 times. A level for one arm alone would fail."""
    rng, arms, failures = np.random.default_rng(6), np.repeat(np.arange(300), 40), 0
    settings = {"gamma": 0, "delta": 0.5, "n_states": 1}
    for _ in range(20):
        log = 0 * arms, arms, rng.integers(2, size=len(arms)), 0 * arms
        low, high = certify(*log, **settings).q_bounds
        failures += not low.max() <= 0.5 <= high.min()
    assert failures <= 2


# ======================================================================================
# Step 2: the ball
# ======================================================================================


@mpmath.workdps(60)
def literal_balls(counts, level):
    """Return (radius, centre) for every run of up to five of all 24 priors, as first written."""
    counts = [mpmath.mpf(int(count)) for count in counts]
    n, tangents, balls = sum(counts), [], []
    for j, share in zip(PRIORS.tolist(), PRIOR_SHARES, strict=True):
        alpha, weights = mpmath.mpf(4) ** j, []
        wealth = mpmath.log(share) + mpmath.loggamma(alpha) - mpmath.loggamma(alpha + n)
        for count in counts:
            x = alpha * count / n
            wealth += mpmath.loggamma(x + count) - mpmath.loggamma(x)
            wealth -= count * mpmath.log(count / n)
            weights.append(
                (count - x * (mpmath.psi(0, x + count) - mpmath.psi(0, x))) * (count > 1)
            )
        tangents.append([wealth, *weights])
    for size in range(1, 6):
        for low in range(len(PRIORS) - size + 1):
            m, *w = (sum(column) / size for column in zip(*tangents[low : low + size], strict=True))
            q = [weight / sum(w) for weight in w]
            tilt = sum(x * mpmath.log(x * n / c) for x, c in zip(q, counts, strict=True) if x)
            radius = (level - mpmath.log(size) - m) / sum(w) + tilt
            balls.append((float(radius), np.array(q, float)))
    return balls


def shapes_of_counts(n):
    """Yield the counts of one outcome, of even and uneven ones, and of rare ones."""
    yield [n]
    for counts in [n - 1, 1], [n - 3, 3], [n - n // 2, n // 2], [n - n // 3 - 2, n // 3, 1, 1]:
        if min(counts) > 0 and max(counts) > 1:
            yield counts
    if n >= 100:
        yield [n - 7 * (n // 10) - int(n**0.5), n // 2, 2 * (n // 10), int(n**0.5)]


@pytest.mark.slow
@pytest.mark.parametrize("n", [2, 3, 10, 100, 10**4, 10**6, 10**9, 10**12, 10**15])
def test_a_kl_ball_matches_its_formula_and_is_nearly_the_smallest(n):
    """Written literally in floats, the radius at 1e15 is a third of its value."""
    for counts, level in zip(shapes_of_counts(n), [3, 8, 20, 8, 3, 8], strict=False):
        (q, radius, tv), balls = fit(counts, level), literal_balls(counts, level)
        literal, centre = min(balls, key=lambda ball: abs(ball[0] - radius / (1 + 1e-9)))
        assert literal <= radius <= literal * (1 + 2e-9), counts
        assert_allclose(q, centre, rtol=1e-11)
        assert radius <= 1.01 * min(ball[0] for ball in balls), counts
        rest = np.sort(centre)[:-1].sum()
        spread = min(np.sqrt(literal / 2), literal + np.sqrt(literal**2 + 2 * literal * rest))
        expected = min(abs(centre - np.array(counts) / n).sum() / 2 + spread, 1)
        assert tv == pytest.approx(expected, rel=1e-8, abs=5e-16)


@pytest.mark.parametrize("counts", [[1], [1, 1], [1] * 100])
def test_outcomes_that_never_repeat_give_a_kl_ball_that_holds_every_law(counts):
    q, radius, tv = fit(counts, 3)
    assert (q.sum(), radius, tv) == (0, np.inf, 1)
    assert most([], [], radius, 7) == 7


def test_kl_balls_fitted_together_are_those_fitted_alone():
    rng = np.random.default_rng(0)
    rows = [rng.choice([1, 2, 3, 63, 64, 65, 1e6], k) for k in (200, 1, 70, 3, 64, 2)]
    first = np.cumsum([0, *map(len, rows)])
    together = mdpnas._kl_balls(first, np.concatenate(rows), 3.0 + np.arange(6))
    alone = list(zip(*(fit(row, 3 + i) for i, row in enumerate(rows)), strict=True))
    assert_array_equal(together.share, np.concatenate(alone[0]))
    assert_array_equal(together[1:], alone[1:])


def test_the_mixture_is_a_martingale_as_the_tests_compute_it():
    p, n = np.array([0.3, 0.7]), 40
    counts = np.column_stack([np.arange(n + 1), n - np.arange(n + 1)])
    chances = gammaln(n + 1) - gammaln(counts + 1).sum(1) + counts @ np.log(p)
    assert np.exp(chances + log_mixture(counts, p)).sum() == pytest.approx(1, rel=1e-7)


@pytest.mark.slow
def test_every_law_that_the_mixture_allows_is_in_the_kl_ball():
    """Go from the empirical law towards others, to the very edge of the event."""
    rng, strains = np.random.default_rng(1), []
    for _ in range(120):
        k, level = rng.choice([1, 2, 3, 5, 12]), rng.uniform(1, 10)
        law = rng.dirichlet(np.full(k, rng.choice([0.2, 3])))
        counts = np.append(rng.multinomial(int(10 ** rng.uniform(0.5, 5)), law), 0)
        empirical = counts / counts.sum()
        aims = np.vstack([np.eye(k + 1)[-3:], rng.dirichlet(np.full(k + 1, 0.3), 3)])
        step = np.zeros((len(aims), 1))
        for size in 0.5 ** np.arange(1, 22):
            inside = log_mixture(counts, empirical + (step + size) * (aims - empirical)) < level
            step[inside] += size
        p = empirical + step * (aims - empirical)
        q, radius, tv = fit(counts[counts > 0], level)
        if q.any():
            held, q = p[:, counts > 0][:, q > 0], q[q > 0]
            divergence, leak = np.log(q / held) @ q, 1 - held.sum(1)
            ratios = divergence / radius, abs(p - empirical).sum(1) / 2 / tv
            strains.append(np.max([*ratios, leak / -np.expm1(-radius)], 1))
    assert (np.max(strains, 0) <= 1).all()
    assert (np.max(strains, 0) > 0.85).all()


@pytest.mark.parametrize(
    "law", [[0.5, 0.5], [0.99, 0.01], [0.6, 0.3, 0.1 - 1e-7, 1e-7], [0.1] * 10]
)
def test_the_kl_ball_covers_up_to_a_trillion_samples(law):
    rng, level, law = np.random.default_rng(2), 1.0, np.array(law)
    times = np.unique(np.geomspace(1, 1e12, 100).astype(int))
    counts = rng.multinomial(np.diff(times, prepend=0), law, (200, len(times))).cumsum(1)
    row, outcome = counts.reshape(-1, len(law)).nonzero()
    first = row.searchsorted(np.arange(row[-1] + 2))
    ball = mdpnas._kl_balls(first, 1.0 * counts[counts > 0], np.full(len(first) - 1, level))
    terms = ball.share * np.log(np.maximum(ball.share, 1e-300) / law[outcome])
    strain = (np.bincount(row, terms) / ball.radius).reshape(200, -1).max(1)
    assert 0 < np.mean(strain > 1) <= np.exp(-level) < np.mean(strain > 0.4)


# ======================================================================================
# Step 3: the most that a ball can pay
# ======================================================================================


@mpmath.workdps(60)
def literal_most(q, worth, radius, top):
    """Minimise the dual as first written, by golden sections in log(nu - top)."""
    total = mpmath.fsum(q)

    def bound(x):
        nu = top + mpmath.exp(x)
        logs = sum(share * mpmath.log(nu - y) for share, y in zip(q, worth, strict=True))
        return nu - mpmath.exp(logs / total - radius)

    low, high, ratio = mpmath.mpf(-70), mpmath.mpf(50), (mpmath.sqrt(5) - 1) / 2
    for _ in range(40):
        left, right = high - ratio * (high - low), low + ratio * (high - low)
        low, high = (low, right) if bound(left) <= bound(right) else (left, high)
    return min(bound(low), top)


def random_dual(rng):
    k = rng.integers(1, 6)
    q = rng.dirichlet(np.full(k, rng.choice([0.3, 3]))) + 1e-15
    worth = rng.choice([0, -5, 1000]) + rng.random(k) * rng.choice([0, 1e-6, 1, 1, 100])
    return q / q.sum(), worth, worth.max() + rng.choice([0, 0.01, 10])


@pytest.mark.slow
@pytest.mark.parametrize("n", [1, 10, 1e3, 1e6, 1e9, 1e12, 1e15])
def test_the_kl_dual_is_never_below_the_exact_one_and_barely_above(n):
    rng = np.random.default_rng(int(n))
    for _ in range(15):
        (q, worth, top), radius = random_dual(rng), rng.uniform(2, 20) / n
        exact, bound = literal_most(q, worth, radius, top), most(q, worth, radius, top)
        assert exact <= bound + 1e-15 * abs(bound)
        assert bound - exact <= 0.01 * abs(exact - q @ worth) + 1e-14 * abs(worth).max()


def test_the_kl_dual_is_the_optimum_that_cvxpy_finds():
    rng = np.random.default_rng(3)
    for _ in range(15):
        q, worth, radius = rng.dirichlet(np.ones(3)), rng.random(3), 10 ** rng.uniform(-3, 0.5)
        top, p = worth.max() + rng.choice([0, 0.1, 3]), cp.Variable(4, nonneg=True)
        ball = [cp.sum(p) == 1, q @ (np.log(q) - cp.log(p[:3])) <= radius]
        best = cp.Problem(cp.Maximize(np.append(worth, top) @ p), ball).solve(cp.CLARABEL)
        assert -1e-6 <= most(q, worth, radius, top) - best <= 0.01 * (best - q @ worth)


def test_the_kl_dual_stays_precise_where_its_multiplier_is_1e16():
    """Written literally in floats, it is wrong in the first digit."""
    for radius, top in (1e-33, 1), (1e-40, 1e16), (1e-18, 1e16):
        exact = literal_most([0.5, 0.5], [0, 1], radius, top)
        assert exact <= most([0.5, 0.5], [0, 1], radius, top) <= exact + 1e-14


# ======================================================================================
# Steps 5 to 7: what a plausible shortcut gets wrong
# ======================================================================================


@pytest.mark.parametrize("engine", ["step", "leap"])
@pytest.mark.parametrize("bernoulli", [False, True])
def test_the_simulator_draws_each_reward_with_its_outcome(bernoulli, engine):
    """Only the exit pays. Paying 0.5 on every step has the same mean, but gives the bound 0.8."""
    P = [[[0.5, 0.5], [0.9, 0.1]], [[0, 1], [0, 1]]]
    R = np.zeros((2, 2, 2))
    R[0, :, 1] = 1
    mdp = MDP(P, R, 0.9, bernoulli=bernoulli, terminated=[0, 1], start=0)
    settings = {"rule": "bernstein", "return_range": (0, 1), "update_every": 10**6}
    result = mdpnas.run(mdp, **settings, engine=engine, seed=0, max_steps=10**6)
    low, high = result.value_bounds
    assert 0.9 < low[0] <= 0.5 / (1 - 0.9 * 0.5) <= high[0] < 0.92
    samples = result.agent._learner.all_samples()
    assert_array_equal(samples.reward, samples.target == -1)


@pytest.mark.parametrize("episodic", [False, True])
def test_the_sweeps_of_the_value_bounds_go_on_until_they_settle(episodic):
    """At gamma = 0.999, a fixed 3,000 sweeps leave an interval 50 wide."""
    agent = Agent(2, 1, 0.999, episodic=episodic)
    pair, target = np.array([[0, 0, 1, 1], [0, 1, 0, 1]], np.int32)
    entries = pair, target, np.array([0.2, 0.2, 0.6, 0.6]), np.full(4, 1e9), np.zeros(4)
    agent._learner.add(mdpnas._Samples(*entries, np.zeros(2, bool), np.zeros(2)).sorted())
    truth = np.array([0.2, 0.6]) + 0.999 * 0.4 / 0.001
    low, high = agent.result().evaluate([[1.0], [1.0]])
    assert (low <= truth).all()
    assert (truth <= high).all()
    assert (high - low).max() < 0.1


@pytest.mark.parametrize(("gamma", "horizon", "loss"), [(1, 2, 1), (0.5, 3, 0.75), (0.5, None, 1)])
def test_a_decided_state_is_charged_for_the_gaps_that_follow(gamma, horizon, loss):
    """State 0 has no choice, and leads to state 1 for good. Any action there may pay 0 or 1."""
    settings = {"n_states": 2, "n_actions": 2, "available": {0: [0]}, "horizon": horizon}
    zeros = np.zeros(1000, int)
    result = certify(
        zeros, zeros, zeros, zeros + 1, gamma=gamma, objective="start", start=0, **settings
    )
    assert result.undecided.tolist() == [1]
    assert loss <= result.loss_bound < 1.05 * loss


def idling(reward, **settings):
    """Certify one state, where action 0 stays for nothing and action 1 leaves with `reward`."""
    leaves, zeros = np.arange(20_000) % 2, np.zeros(20_000, int)
    log = zeros, leaves, reward * leaves, zeros, leaves
    return certify(*log, gamma=1, n_states=1, n_actions=2, autoreset="disabled", **settings)


@pytest.mark.parametrize("floor", [0, -np.inf])
def test_a_policy_that_circles_is_not_credited_with_its_q_value(floor):
    """Staying has Q* = V* = 1, so it is greedy, but to stay for ever earns 0."""
    result = idling(1, return_range=(floor, 1), epsilon=0.05)
    assert result.q_bounds.low[0, 0] > 0.95 or floor == -np.inf
    assert result.evaluate([0]).low[0] <= 0
    assert result.undecided.tolist() == [0]
    assert result.policy.tolist() == [1]
    assert result.stopped


def test_a_greedy_policy_that_circles_is_charged_its_whole_loss():
    """Hand the claim a policy that is greedy for the exact Q*."""
    learner = idling(1, return_range=(0, 1)).agent._learner
    problem, samples = learner.problem, learner.all_samples()
    proof = mdpnas._BernsteinTest(problem, samples)
    below, ones = mdpnas._RobustIteration(problem, proof.sets, -1), np.ones((1, 1, 2))
    proof.values, proof.q = mdpnas.Interval(ones[..., 0], ones[..., 0]), mdpnas.Interval(ones, ones)
    assert proof.claim_for(np.zeros((1, 1), int), below).loss >= 1


def test_under_free_idling_only_a_horizon_lowers_the_upper_bound():
    """Staying may leak to a reward of 1 once in 1e9 steps. The samples are alike, and V* is 1."""
    endless = idling(0.5, return_range=(0, 1), epsilon=0.1)
    assert endless.value_bounds.high[0] >= 1
    assert not endless.stopped
    finite = idling(0.5, return_range=(0, 1), epsilon=0.1, horizon=20)
    assert 0.5 <= finite.value_bounds.high[0, 0] < 0.52
    assert finite.stopped


def test_without_a_floor_a_policy_that_never_ends_has_no_lower_bound():
    leaves, zeros = np.arange(2000) % 2, np.zeros(2000, int)
    settings = {"reward_range": (-1, 0), "return_range": (-np.inf, 0), "autoreset": "disabled"}
    log = zeros, leaves, zeros - 1, zeros, leaves
    result = certify(*log, gamma=1, n_states=1, n_actions=2, **settings)
    assert result.evaluate([0]).low[0] == -np.inf
    assert -1.1 < result.evaluate([1]).low[0] <= -1
    assert -2.3 < result.evaluate([[0.5, 0.5]]).low[0] <= -2
    assert (result.stopped, result.loss_bound) == (True, 0)


@pytest.mark.parametrize("n", [1e3, 1e15])
def test_the_first_lower_bound_is_below_the_values_of_a_long_shortest_path(n):
    """Each step costs 1, and moves on with probability 0.1."""
    agent = Agent(3, 1, 1, reward_range=(-1, 0), return_range=(-np.inf, 0))
    pair, target = np.array([[0, 0, 1, 1, 2, 2], [0, 1, 1, 2, -1, 2]], np.int32)
    counts = np.array([9, 1, 9, 1, 1, 9]) * 3 * n / 100
    entries = pair, target, -np.ones(6), counts, np.zeros(6)
    agent._learner.add(mdpnas._Samples(*entries, np.zeros(3, bool), np.zeros(3)).sorted())
    truth, (low, high) = np.array([-30, -20, -10]), agent.result().value_bounds
    assert (low <= truth).all()
    assert (truth <= high).all()
    assert n < 1e15 or (high - low).max() < 1e-3


@pytest.mark.parametrize("episodic", [False, True])
@pytest.mark.parametrize("gamma", [0, 0.999])
def test_value_bounds_stay_precise_at_1e15_samples(gamma, episodic):
    """The frequencies are the true law, and the values come from 60-digit arithmetic."""
    tenths = np.array([[[3, 7], [6, 4]], [[1, 9], [8, 2]]])
    paid = np.array([[[-3, 1], [0, 0.25]], [[2, -1], [0.5, 5]]])
    agent = Agent(2, 2, gamma, reward_range=(-3, 5), episodic=episodic)
    pair, target = np.array(np.divmod(np.arange(8), 2), np.int32)
    entries = pair, target, agent._recorder.units.scaled(paid.ravel()), 2.5e13 * tenths.ravel()
    agent._learner.add(
        mdpnas._Samples(*entries, np.zeros(8), np.zeros(4, bool), np.zeros(2)).sorted()
    )
    result = agent.result()
    with mpmath.workdps(60):
        P = tenths / np.array(mpmath.mpf(10))
        R, own = (P * paid).sum(-1), ([0, 1], result.policy)
        system = mpmath.eye(2) - gamma * mpmath.matrix(P[own].tolist())
        V = np.array(list(mpmath.lu_solve(system, R[own].tolist())))
        Q = R + gamma * P @ V
        assert (Q.argmax(1) == result.policy).all()
        claims = (V, result.value_bounds), (V, result.evaluate()), (Q, result.q_bounds)
        for truth, (low, high) in claims:
            assert ((low <= truth) & (truth <= high)).all()
            assert (high - low).max() < 1e-5 / (1 - gamma)
    assert (result.stopped, result.loss_bound) == (True, 0)


@pytest.mark.slow
@pytest.mark.parametrize("through", ["observe", "certify"])
def test_a_restart_in_the_previous_next_state_counts_as_a_start(through):
    """Each episode is cut in state 0. Half begin there, and those are worth 0, the others 1."""
    states = np.random.default_rng(4).integers(2, size=2000)
    settings = {"gamma": 0.5, "objective": "start", "epsilon": 0.1, "episodic": False}
    zeros = 0 * states
    if through == "certify":
        cuts = {"truncated": zeros + 1, "autoreset": "disabled"}
        result = certify(states, zeros, states, zeros, n_states=2, n_actions=1, **cuts, **settings)
    else:
        agent = Agent(2, 1, **settings)
        for state in states.tolist():
            agent.observe(state, 0, state, 0, truncated=True)
        result = agent.result()
    assert_array_equal(result.agent._learner.all_samples().starts, np.bincount(states[1:]))
    assert 0.4 < result.start_bounds.low <= 0.5 <= result.start_bounds.high < 0.6


# State 0 pays 0 and leads to state 1, which pays 1 for ever. They are worth 1 and 2.
LEARNT = {"gamma": 0.5, "n_actions": 1, "objective": "start", "epsilon": 0.1, "episodic": False}


@pytest.mark.parametrize(("n_states", "n_laws"), [(2, 3), (None, 2 * 2 * 3)])
def test_the_bounds_at_a_learnt_start_cover_every_law_that_its_mixture_allows(n_states, n_laws):
    """The states' values are known almost exactly, so the start's ball makes the whole width."""
    states, episode = np.repeat([0, 1], [300, 700]), np.arange(1000)
    log = states, 0 * states, states, 0 * states + 1
    agent = certify(*log, episode=episode, autoreset="disabled", n_states=n_states, **LEARNT).agent
    samples = agent._learner.all_samples()
    agent._learner.add(samples._replace(count=1e9 * samples.count, starts=0 * samples.starts))
    p = np.linspace(0.5, 0.9, 2001)
    wealth = log_mixture(np.array([300, 700]), np.column_stack([1 - p, p]))
    values = 1 + p[wealth < np.log(n_laws / (0.12 * 0.1))]
    low, high = agent.result().start_bounds
    assert values.min() - 0.01 < low <= values.min()
    assert values.max() <= high < values.max() + 0.01


@pytest.mark.filterwarnings("ignore:.*episodes.*no flag:UserWarning")
@pytest.mark.parametrize("n_states", [2, None])
@pytest.mark.parametrize("marked_by", ["episode", "truncated"])
def test_a_start_counts_even_if_its_row_is_dropped(marked_by, n_states):
    """Half of the episodes begin in state 1, and are cut at once, with no next state on record."""
    episodes = [[0, 1, 1], [1]] * 1000
    states, episode = np.concatenate(episodes), np.repeat(range(2000), [3, 1] * 1000)
    marks = {"episode": episode, "truncated": np.diff(episode, append=-1) != 0}
    settings = {marked_by: marks[marked_by], "n_states": n_states, "autoreset": "disabled"}
    result = certify(states, 0 * states, states, **settings, **LEARNT)
    assert result.steps == 2000
    starts = result.agent._learner.all_samples().starts
    assert starts[:2].tolist() == [1000 - (marked_by == "truncated"), 1000]
    assert 1.4 < result.start_bounds.low <= 1.5 <= result.start_bounds.high < 1.6


@pytest.mark.filterwarnings("ignore:.*episodes.*no flag:UserWarning")
def test_a_start_in_a_state_that_occurs_in_dropped_rows_alone_may_be_worth_anything():
    states, episode = np.tile([0, 1, 1, 2], 1000), np.repeat(range(2000), [3, 1] * 1000)
    result = certify(states, 0 * states, states % 2, episode=episode, **LEARNT)
    assert result.visits[2].sum() == 0
    assert 0.4 < result.start_bounds.low <= (1 + 0) / 2
    assert (1 + 2) / 2 <= result.start_bounds.high < 1.6


@pytest.mark.parametrize("next_states", [None, np.ones(18_000, int)], ids=["omitted", "given"])
def test_interleaved_episodes_have_one_start_each(next_states):
    """Nearly every row is in state 1, so any row seems to continue any other."""
    states, episode = np.repeat([0, 1], [300, 17_700]), np.tile(range(300), 60)
    result = certify(states, 0 * states, states, next_states, episode=episode, **LEARNT)
    assert 0.9 < result.start_bounds.low <= 1 <= result.start_bounds.high < 1.1


@pytest.mark.parametrize("flags", [[0, 0, 0, 0], [0, 0, 0, 1], [0, 0, 1, 0]], ids=str)
def test_the_row_that_closes_an_episode_is_not_a_start(flags):
    """Each episode ends with a row that holds its last state, and no action."""
    log = [0, 1, 1, 1] * 500, [0, 0, 0, None] * 500, [0, 1, 1, 0] * 500
    result = certify(*log, truncated=flags * 500, episode=np.repeat(range(500), 4), **LEARNT)
    assert 0.9 < result.start_bounds.low <= 1 <= result.start_bounds.high < 1.1


# ======================================================================================
# The order of a log's rows
# ======================================================================================


@pytest.mark.slow
@pytest.mark.parametrize("rewards", ["two", "real"])
@pytest.mark.parametrize(
    "declared",
    [{}, {"n_actions": 2}, {"n_states": 5, "n_actions": 2}, {"available": "seen"}],
    ids=["nothing", "actions", "both", "seen"],
)
def test_a_logs_result_does_not_depend_on_the_order_of_its_rows(declared, rewards):
    """State 2 never occurs, and state 4 is rare."""
    rng, n = np.random.default_rng(5), 6000
    states, following = rng.choice([0, 1, 3, 4], (2, n), p=[0.4, 0.3, 0.29, 0.01])
    actions = rng.integers(2, size=n)
    paid = (rng.random(n) + actions) / 2
    log = states, actions, paid.round() if rewards == "two" else paid, following
    orders = np.arange(n), rng.permutation(n), states.argsort(), np.lexsort(log)[::-1]
    first, *others = (certify(*(x[rows] for x in log), gamma=0.5, **declared) for rows in orders)
    assert first.loss_bound < 1.5
    for result in others:
        for name in "states", "actions", "policy", "undecided", "unseen", "stopped", "loss_bound":
            assert_array_equal(getattr(result, name), getattr(first, name))
        assert_array_equal(result.value_bounds, first.value_bounds)
        assert_array_equal(result.q_bounds, first.q_bounds)


def test_near_gamma_1_unlisted_states_cost_only_their_leak():
    """Capped sweeps from the end of the range would stall far above this."""
    widths = []
    for states in {"n_states": 40}, {}:
        path = np.arange(4001) % 40
        agent = certify(path[:-1], 0, path[:-1] % 2, path[1:], gamma=0.9999, **states).agent
        samples = agent._learner.samples
        agent._learner.add(samples._replace(count=samples.count * 10**10))
        low, high = agent.result().evaluate(0)
        assert (low < 5000.6).all() and (high > 4999.4).all()
        widths.append((high - low).max())
    assert widths[0] < widths[1] < 0.01
