"""The random steps of docs/bernstein.md: its events fail no more often than their levels allow."""

from collections import Counter
from itertools import product

import mpmath
import numpy as np
import pytest
from martingales import DUEL_SHARES, SHARES, log_duel, log_martingales
from scipy.special import logsumexp

import mdpnas


def widths(n, sigma, reach, level):
    """Narrow twice, as the rounds do: the first width is where the chords end the second time."""
    n, sigma, reach = (np.array(x, float).ravel() for x in np.broadcast_arrays(n, sigma, reach))
    first = mdpnas._mean_widths(n, sigma, reach, float(level), reach)
    return mdpnas._mean_widths(n, sigma, reach, float(level), first)


def proof_of(agent):
    """Return the certificate of all that an agent has observed."""
    return mdpnas._BernsteinTest(agent._learner.problem, agent._learner.all_samples())


# ======================================================================================
# Step 1: one side of one mean
# ======================================================================================


@mpmath.workdps(60)
def lemma(n, sigma, b, error):
    """Return the log of the sum of q_k exp(n f_k(e)), as the lemma prints it."""
    n, sigma, b, e = map(mpmath.mpf, (n, sigma, b, error))
    total, p = 0, sigma**2 / (sigma**2 + b**2)
    for k in range(80):
        if (theta := mpmath.sqrt(2) ** -k) * b < 1:
            f = p * mpmath.log(1 + theta * (e - b))
            f += (1 - p) * mpmath.log(1 + theta * (e + sigma**2 / b))
            total += mpmath.exp(n * f) * 8 / ((k + 8) * (k + 9))
    return mpmath.log(total)


def test_the_shares_of_the_stakes_add_up_to_at_most_1():
    assert SHARES.sum() == pytest.approx(1 - 8 / 98)
    assert DUEL_SHARES[45].sum() == pytest.approx(SHARES[45], rel=1e-5)


@pytest.mark.slow
def test_a_bernstein_width_is_at_least_the_lemmas_and_nearly_equal_to_it():
    rng, informative = np.random.default_rng(0), 0
    for _ in range(80):
        n, b, level = int(10 ** rng.uniform(0, 15)), 10 ** rng.uniform(-3, 3), rng.uniform(1, 30)
        sigma = b * rng.choice([0, 1e-6, 0.1, 1, 1, 10]) * rng.random()
        (width,) = widths(n, sigma, b, level)
        assert width == b or lemma(n, sigma, b, width + 1e-15 * (b + sigma**2 / b)) >= level
        assert lemma(n, sigma, b, width / 1.3) < level
        informative += width < b / 2
    assert informative > 50


def test_with_no_samples_or_no_room_a_width_is_the_largest_possible_error():
    assert widths([0, 5], 0.0, [0.7, 0.0], 3).tolist() == [0.7, 0.0]


def random_sample(rng, scale, size):
    """Return the counts of some values, the sample mean less each value, sigma and b."""
    Y = rng.random(rng.integers(1, 6)) * scale
    counts = rng.multinomial(size, rng.dirichlet(np.full(len(Y), 0.3)))
    X = counts @ (Y - Y[:, None]).T / size
    b = Y.max() + rng.choice([1e-3, 1e-3, 1]) - Y[0] - X[0]
    return counts, X, np.sqrt(counts @ X**2 / size), b


def exclusions(shrink):
    """For many samples, say whether the mixture rules out the interval's end."""
    rng = np.random.default_rng(1)
    for _ in range(1500):
        n, level = 10 ** rng.integers(1, 13), rng.uniform(1, 20)
        counts, X, sigma, b = random_sample(rng, rng.choice([1, 10, 1000]), n)
        if (e := shrink * widths(n, sigma, b, level)[0]) < shrink * b:
            wealth = log_martingales(counts, X + e, b - e)
            yield logsumexp(wealth, b=SHARES) >= level * (1 - 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("shrink", "sound"), [(1, True), (0.99, False)])
def test_the_mixture_rules_out_every_mean_beyond_the_width(shrink, sound):
    excluded = list(exclusions(shrink))
    assert len(excluded) > 1200
    assert all(excluded) == sound


def chance_of_ever_failing(mean, level, shrink, horizon=800):
    """Follow the exact law of a Bernoulli sum, and remove the paths whose interval fails."""
    alive = np.ones(1)
    for n in range(1, horizon + 1):
        alive, p = np.convolve(alive, [1 - mean, mean]), np.arange(n + 1) / n
        at = np.flatnonzero((p < mean) & (alive > 1e-15))
        width = widths(n, np.sqrt(p[at] * (1 - p[at])), 1 - p[at], level)
        alive[at[mean - p[at] > shrink * width]] = 0
    return 1 - alive.sum()


@pytest.mark.slow
@pytest.mark.parametrize("mean", [0.05, 0.5, 0.9, 0.98])
@pytest.mark.parametrize("level", [2, 6])
def test_the_interval_covers_a_bernoulli_mean_at_all_times(mean, level):
    assert 0.01 < chance_of_ever_failing(mean, level, 1) / np.exp(-level) <= 1
    assert chance_of_ever_failing(mean, level, 0.6) > np.exp(-level)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("values", "law"),
    [
        ([0, 0.5, 1], [0.3, 0.4, 0.3]),
        ([0, 1, 1000], [0.5, 0.5 - 1e-5, 1e-5]),  # a rare move to a rich state
        ([0, 1000], [1 - 1e-10, 1e-10]),
        ([0, 999.999, 1000], [1e-9, 0.5, 0.5 - 1e-9]),
    ],
)
def test_the_bernstein_interval_covers_up_to_a_trillion_samples(values, law):
    rng, Y, level = np.random.default_rng(2), np.array(values, float), 3
    times = np.unique(np.geomspace(1, 1e12, 200).astype(int))
    shares = rng.multinomial(np.diff(times, prepend=0), law, (1000, len(times))).cumsum(1)
    shares = shares / times[:, None]
    means = shares @ Y
    sigma = np.sqrt((shares * (Y - means[..., None]) ** 2).sum(-1))
    width = widths(times, sigma, Y.max() - means, level).reshape(means.shape)
    strain = ((Y @ law - means) / (width + 1e-12)).max(1)
    assert np.mean(strain > 1) <= np.exp(-level) < np.mean(strain > 0.5)


# ======================================================================================
# Step 2: the duel
# ======================================================================================


def duels(shrink):
    """Yield whether the mixture rules out all errors with x + c y at the bound, and its saving."""
    rng = np.random.default_rng(6)
    for _ in range(500):
        size, scale, level = 10 ** rng.uniform(1, 11), rng.choice([1, 30]), rng.uniform(2, 15)
        n, c = np.round(size * 10 ** rng.uniform(0, 1, 2)), 10 ** rng.uniform(-1, 1)
        counts, X, sigma, b = zip(*(random_sample(rng, scale, int(x)) for x in n), strict=True)
        w = widths(n, sigma, b, level)
        apart, errors = w[0] + c * w[1], np.array([w, w, b, b, sigma])
        bounds, pairs, work = np.array([apart]), np.array([[0], [1]]), np.empty((7, 16))
        mdpnas._duels(n, errors, *pairs, np.array([c]), level + 0.5, bounds, work)
        assert max(w[0], c * w[1]) <= bounds[0] <= apart
        if bounds[0] < apart:
            total = shrink * bounds[0]
            x = np.linspace(max(total - c * w[1], 0), min(w[0], total), 25)
            both = zip(counts, X, b, (x, (total - x) / c), strict=True)
            wealth = [log_martingales(m, d + e[:, None], top - e) for m, d, top, e in both]
            yield log_duel(*wealth).min() >= (level + 0.5) * (1 - 1e-3), 1 - bounds[0] / apart


@pytest.mark.slow
@pytest.mark.parametrize(("shrink", "sound"), [(1, True), (0.98, False)])
def test_the_product_mixture_rules_out_every_pair_of_errors_beyond_the_duel(shrink, sound):
    excluded, savings = zip(*duels(shrink), strict=True)
    assert len(excluded) > 150
    assert all(excluded) == sound
    assert max(savings) > 0.15


@pytest.mark.slow
def test_the_product_of_two_martingales_stays_low_under_a_rule_that_chases_it():
    """Sample whichever of two fair coins looks the more biased, and follow the duel's mixture."""
    rng, level = np.random.default_rng(7), 2
    counts, highest = np.zeros((400, 2, 2)), np.zeros(400)
    for t in range(120):
        wealth = log_martingales(counts, np.array([0.5, -0.5]), 0.5)
        highest = np.maximum(highest, log_duel(wealth[:, 0], wealth[:, 1]))
        coin = wealth.max(-1).argmax(1) if t % 3 else t % 2
        counts[range(400), coin, rng.integers(2, size=400)] += 1
    assert 0 < np.mean(highest >= level) <= np.exp(-level)


# ======================================================================================
# Step 2: the events, through an agent
# ======================================================================================


def random_problem(rng, rarities):
    """Draw an MDP in a user's units. Return P, the chance of the high reward, Q* and settings.

    Node S is the end of an episode. Rewards depend on the next node, and some states are rare.
    """
    S, A, gamma = rng.integers(2, 5), 2, rng.choice([0.3, 0.7, 0.9, 0.999])
    episodic, (low, high) = rng.random() < 0.5, [(0, 1), (2, 5), (-7, -1)][rng.integers(3)]
    P = rng.dirichlet(np.ones(S + 1), (S, A))
    P *= np.r_[1, rng.choice(rarities, S - 1), 0.3 * episodic]
    P /= P.sum(-1, keepdims=True)
    chance = rng.random(P.shape)
    R, Q = low + (high - low) * (P * chance).sum(-1), np.zeros((S, A))
    for policy in product(range(A), repeat=S):
        V = np.linalg.solve(np.eye(S) - gamma * P[range(S), policy, :S], R[range(S), policy])
        q = R + gamma * P[..., :S] @ V
        Q = np.maximum(Q, q) if any(policy) else q
    settings = {"n_states": S, "n_actions": A, "gamma": gamma, "episodic": episodic}
    return P, chance, Q, {**settings, "reward_range": (low, high)}


@pytest.mark.slow
def test_the_intervals_of_a_thousand_mdps_cover_at_all_times():
    """Give the lemma the true V*, and count the pairs whose interval ever fails, on each side."""
    rng, level, strains = np.random.default_rng(5), 3, []
    times = np.unique(np.geomspace(1, 1e12, 60).astype(int))
    for _ in range(1000):
        P, chance, Q, settings = random_problem(rng, [1, 1, 1e-3, 1e-6, 1e-11])
        (low, high), V = settings["reward_range"], np.append(Q.max(1), 0)
        V_ahead = settings["gamma"] * V[: len(P) + settings["episodic"]]
        Y, size = np.r_[high + V_ahead, low + V_ahead], len(V_ahead)
        law = np.dstack([(P * chance)[..., :size], (P - P * chance)[..., :size]])
        steps = np.diff(times, prepend=0)[:, None, None]
        shares = rng.multinomial(steps, law).cumsum(0) / times[:, None, None, None]
        means = shares @ Y
        sigma = np.sqrt((shares * (Y - means[..., None]) ** 2).sum(-1))
        for errors, reach in ((Q - means, Y.max() - means), (means - Q, means - Y.min())):
            width = widths(times[:, None, None], sigma, reach, level).reshape(means.shape)
            strains.extend((errors / (width + 1e-11)).max(0).flat)
    strains = np.array(strains)
    assert 0 < np.mean(strains > 1) <= np.exp(-level) < np.mean(strains > 0.7)


def random_log(rng, P, chance, reward_range, n):
    """Walk for `n` steps under random actions, and return the columns that `certify` reads."""
    (S, A, _), (low, high) = P.shape, reward_range
    a, draws = rng.integers(A, size=n), rng.random(n)
    moves = (draws[:, None] > P.cumsum(-1)[:, a, :-1]).sum(-1).T.tolist()
    s, x = [0], []
    for move in moves:
        x.append(move[s[-1]])
        s.append(x[-1] % S)
    s, x = np.array(s[:-1]), np.array(x)
    rewards = np.where(rng.random(n) < chance[s, a, x], high, low)
    return s, a, rewards, x % S, x == S


def tv_and_leak(proof):
    """Return step 8's tv and u for each pair."""
    balls, visits = proof.sets, proof.empirical.visits
    rows = balls.tv, -np.expm1(-balls.radius)
    return [balls.least(by_row, visits.size).reshape(visits.shape) for by_row in rows]


@pytest.mark.slow
def test_the_bernstein_events_and_claims_hold_along_trajectories():
    """Check each event at several times, with a delta so large that they are strained."""
    rng, delta, runs = np.random.default_rng(3), 0.9, 80
    failed, halved, met = Counter(), Counter(), Counter()
    for _ in range(runs):
        P, chance, Q, settings = random_problem(rng, [1, 1, 0.01, 0.001])
        log = random_log(rng, P, chance, settings["reward_range"], 3000)
        S, gamma, (low, high) = len(P), settings["gamma"], settings["reward_range"]
        unit = max(high, 0) - min(low, 0) if settings["episodic"] else high - low
        V, worst, wrong = np.append(Q.max(1), 0), Counter(), False
        for t in (20, 100, 500, 3000):
            s, a, r, x, ended = columns = [column[:t] for column in log]
            result = mdpnas.certify(*columns, delta=delta, **settings)
            proof, seen = proof_of(result.agent), np.unique([*s, *x[~ended]])
            bounds, (tv, leak) = proof.bernstein.last.errors, tv_and_leak(proof)
            k, x = len(seen), np.where(ended, S, x)
            counts, totals = np.zeros(P.shape), np.zeros(Q.shape)
            np.add.at(counts, (s, a, x), 1)
            np.add.at(totals, (s, a), r + gamma * V[x])
            n = np.maximum(counts.sum(-1), 1)
            errors = ((Q - totals / n) * counts.any(-1))[seen] / unit
            best, own = (range(k), Q[seen].argmax(1)), (seen, result.policy[seen])
            lacking = np.maximum(counts / n[..., None] - P, 0).sum(-1)
            strain = {
                "up": errors[best] / bounds.up.reshape(-1, 2)[best],
                "down": -errors / bounds.down.reshape(-1, 2)[:k],
                "tv": lacking[own] / tv[own],
                "leak": np.delete(P[own][:, :S], seen, 1).sum(1) / leak[own],
            }
            worst |= Counter({event: ratios.max() for event, ratios in strain.items()})
            played = range(S), result.policy
            gaps = V[:S] - Q[played]
            losses = np.linalg.solve(np.eye(S) - gamma * P[played][:, :S], gaps)
            wrong |= np.delete(gaps, result.undecided).any()
            wrong |= np.delete(losses, result.unseen).max() > result.loss_bound
            met.update(unseen=int(k < S), decided=int(len(result.undecided) < S))
            met.update(bounded=int(result.loss_bound < unit / (1 - gamma) / 4))
        failed.update(claims=int(wrong))
        failed.update(event for event in worst if worst[event] > 1)
        halved.update(event for event in worst if worst[event] > 0.5)
    for event, share in {"up": 0.1, "down": 0.25, "tv": 0.12, "leak": 0.12}.items():
        assert failed[event] <= share * delta * runs
    assert failed["claims"] <= 1
    assert halved["tv"] > 0.12 * delta * runs
    assert min(halved["up"], halved["down"]) >= 3
    assert min(met.values()) > 20


# ======================================================================================
# Steps 2 and 8: unseen states
# ======================================================================================


def leak_bound(log, delta):
    """Return u for state 0, of four states with one action each."""
    result = mdpnas.certify(*log, gamma=0.9, delta=delta, n_states=4, n_actions=1)
    return tv_and_leak(proof_of(result.agent))[1][0, 0]


@pytest.mark.slow
def test_the_leak_bound_covers_at_all_times():
    """State 0 leaks to three rare states. The bound is least just before each one appears."""
    rng, delta, runs, strains = np.random.default_rng(4), 0.9, 100, []
    law = np.array([0.969, 0.02, 0.01, 0.001])
    for _ in range(runs):
        x = rng.choice(4, 20_000, p=law)
        first = np.array([np.argmax(x == state) for state in range(1, 4)])
        strain = 0
        for t in first[first > 0]:
            log = *np.zeros((3, t)), x[:t]
            strain = max(strain, law[1:][first >= t].sum() / leak_bound(log, delta))
        strains.append(strain)
    assert np.mean(np.array(strains) > 1) <= 0.12 * delta / 4 < np.mean(np.array(strains) > 0.4)


@pytest.mark.slow
@pytest.mark.parametrize("update_every", [1, 7, 1000])
def test_a_state_is_seen_once_acted_in_or_entered_but_not_by_an_ending(update_every):
    stay = [(0, 0, 0.5, 0, False)] * 40
    log = [*stay, (0, 0, 0.5, 1, False), *stay, (2, 0, 0.5, 0, False), *stay]
    log += [(0, 0, 0.5, 3, True), *stay, (0, 0, 0.5, 1, False)]
    seen = {40: [0], 41: [0, 1], 81: [0, 1], 82: [0, 1, 2], 123: [0, 1, 2], 164: [0, 1, 2]}
    agent = mdpnas.Agent(4, 1, 0.9, 0.1, update_every=update_every, seed=0)
    for t, transition in enumerate(log, 1):
        agent.observe(*transition)
        if t in seen:
            proof, columns = proof_of(agent), zip(*log[:t], strict=True)
            assert proof.bernstein.model.states.tolist() == seen[t]
            assert 1 / t < tv_and_leak(proof)[1][0, 0] == leak_bound(columns, 0.1) < 30 / t


def test_the_loss_bound_pays_for_a_leak_that_was_never_seen():
    """Step 8's example: action 1 pays 1, and leaks to a state where the placeholder earns 0."""
    gamma, p = 0.9, 0.001
    loss = gamma * p / (1 - gamma) / (1 - gamma * (1 - p))
    assert loss == pytest.approx(0.089, abs=5e-4)
    assert (1 - p) ** 250 > 0.75  # so this log is the usual one
    actions, zeros = np.arange(500) % 2, np.zeros(500)
    log, settings = (zeros, actions, actions, zeros), {"n_states": 2, "n_actions": 2}
    result = mdpnas.certify(*log, gamma=gamma, epsilon=0.05, **settings)
    assert result.policy.tolist() == [1, 0]
    assert result.unseen.tolist() == result.undecided.tolist() == [1]
    assert not proof_of(result.agent).bernstein.last.excess.any()
    assert result.loss_bound >= loss
    assert not result.stopped
    closed = mdpnas.certify(*log, gamma=gamma, epsilon=0.05, declared_states=[0], **settings)
    assert closed.stopped
    assert closed.loss_bound == 0
