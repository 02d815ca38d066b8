"""The deterministic steps of docs/bernstein.md: whenever the events hold, every bound holds.

Each case is a sample from a random MDP. It is checked against that MDP, and against others built
to sit at the very edge of the events. The truth is computed here, without the module. The balls
enter through tv and u alone, which test_value_bounds.py checks; test_value_coverage.py joins both.
"""

from collections import Counter
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from martingales import SHARES, STAKES, log_duel

import mdpnas

pytestmark = pytest.mark.slow

EPS = np.finfo(float).eps
LINKS = "noise reach width values q advantage excess g gap bracket columns loss".split()


def learn(case, inflate):
    """Apply the bounds to a case's samples, `inflate` times over. All private names are here.

    Rewards lie in a range of width 1 that holds 0. Nothing is known of V* but its range.
    """
    (S, A), low = case.available.shape, -case.end_reward
    settings = {"reward_range": (low, low + 1), "available": case.available}
    agent = mdpnas.Agent(S, A, case.gamma, case.delta, **settings)
    problem = agent._learner.problem._replace(episodic=case.episodic)
    samples = mdpnas._no_samples(S, A)
    for counts, wins in case.batches:
        for count, paid in (counts - wins, case.base), (wins, case.base + case.prize):
            s, a, x = where = count.nonzero()
            pair, target = np.array([s * A + a, np.where(x == S, -1, x)], np.int32)
            entries = pair, target, paid[where] + low, 1.0 * count[where], 0.0 * s
            samples = mdpnas._merged(samples, mdpnas._Samples(*entries, *samples[5:]).sorted())
    estimate = mdpnas._EmpiricalModel(problem, samples)
    levels = mdpnas._levels(problem, estimate.visits)
    balls = mdpnas._confidence_sets(problem, samples, estimate, levels)
    tv, leak = (balls.least(x, S * A).reshape(S, A) for x in (balls.tv, -np.expm1(-balls.radius)))

    samples = samples._replace(count=inflate * samples.count)
    estimate = mdpnas._EmpiricalModel(problem, samples)
    balls = mdpnas._confidence_sets(problem, samples, estimate, levels)
    widest = mdpnas.Interval(np.full((1, S), low * case.B), np.full((1, S), (low + 1) * case.B))
    estimate.seen = case.seen
    with mock.patch.object(mdpnas, "_errors", wraps=mdpnas._errors) as errors:
        proof = mdpnas._bernstein_bounds(problem, estimate, levels, balls, widest)
    *_, brackets, _, known, columns = errors.call_args.args  # of step 7, in the last round
    model, last = proof.model, proof.last
    up, down, above, below, noise = (x.reshape(-1, A) for x in last.errors)
    slack = np.zeros(up.shape)
    slack.flat[model.rivals] = last.slack
    shift = case.end_reward * case.B  # here, rewards start at 0
    rule = SimpleNamespace(tv=tv, leak=leak, up=up, down=down, noise=noise, slack=slack)
    vars(rule).update(reach=np.array([above, below]), excess=last.excess, regret=last.gap_bounds)
    vars(rule).update(policy=model.policy, values=model.values + shift)
    vars(rule).update(bounds=np.add(last.values, shift), q=proof.q_low + shift, losses=proof.losses)
    vars(rule).update(problem=problem, proof=proof)
    if known is last.errors:
        rule.bracket = np.array(brackets)[..., 1:].swapaxes(1, 2) + shift  # all but kappa = 0
        rule.columns = columns.reshape(-1, A)
    return rule


def solve(P, R, gamma):
    """Return V* and Q*, by policy iteration. R is -inf where an action is unavailable."""
    states, policy, tried = np.arange(len(P)), R.argmax(1), set()
    while policy.tobytes() not in tried:
        tried.add(policy.tobytes())
        V = np.linalg.solve(np.eye(len(P)) - gamma * P[states, policy], R[states, policy])
        Q = R + gamma * P @ V
        policy = Q.argmax(1)
    return V, Q


def lemma(n, sigma, b, error):
    """Return n f_k(e) of step 1 for every stake. No log martingale is less than that."""
    n, variance, b = n[..., None], sigma[..., None] ** 2, np.maximum(b, 1e-100)[..., None]
    valid, e = STAKES * b < 1, np.maximum(error, 0)[..., None]
    f = variance * np.log1p(STAKES * (e - b) * valid) + b * b * np.log1p(
        STAKES * (e + variance / b)
    )
    return np.where(valid, n * f / (variance + b * b), -np.inf)


def least_widths(n, sigma, b, level):
    """Return the errors at which the lemma's mixture reaches the level, from just below."""
    drift = -lemma(np.ones(n.shape), sigma, b, 0 * b)
    single = np.expm1((level[..., None] - np.log(SHARES)) / np.maximum(n, 1)[..., None] + drift)
    high = np.minimum((single / STAKES).min(-1), b)
    width = high / 2
    for step in 0.5 ** np.arange(2, 10):
        wealth = np.exp(lemma(n, sigma, b, width + step * high)) @ SHARES
        width = width + step * high * (wealth < np.exp(level))
    return width


def random_model(rng, case, size):
    """Draw P, and rewards that are base or base + prize. The last node is the end of an episode."""
    S, A = case.available.shape
    P = rng.dirichlet(np.full(S + 1, rng.choice([0.1, 1, 10])), (S + 1, A)) + 1e-30
    if rng.random() < 0.4:  # nearly or exactly deterministic
        P = np.eye(S + 1)[rng.integers(S, size=(S + 1, A))] + P * rng.choice([1e-30, 1 / size, 0.1])
    P[..., S] *= case.episodic * rng.choice([1, 0.01, 1 / size])
    base, prize, chance = rng.random((3, S + 1, A, S + 1 if "by_next" in case.kinds else 1))
    prize *= (1 - base) * rng.choice([0, 1e-6, 1])
    if rng.random() < 0.3:
        base, prize = 0 * base, 1 + 0 * prize
    if "rare" in case.kinds:  # one state is rich, sticky and hard to enter
        P[..., S - 1] = 0
        P /= P.sum(-1, keepdims=True)
        P[..., S - 1] = rng.choice([0.01, 0.1, 0.3, 10]) / size
        P[S - 1, :, S - 1] = 1000
        base, prize = base / 10, prize / 10
        base[S - 1] += 0.9
    base, prize, chance = (np.broadcast_to(x, P.shape).copy() for x in (base, prize, chance))
    if "tie" in case.kinds:
        for table in (P, base, prize, chance):
            table[:, 1] = table[:, 0]
        base[:, 1] *= 1 - rng.choice([0, 1, 10]) / max(size**0.5, 10)
    P[S], base[S], prize[S] = np.eye(S + 1)[S], case.end_reward, 0
    return P / P.sum(-1, keepdims=True), base, prize, chance


def random_case(seed):
    rng, case = np.random.default_rng(seed), SimpleNamespace()
    S, A = rng.integers(2, 6), rng.integers(2, 4)
    odds = {"tie": 0.3, "rare": 0.4, "by_next": 0.5, "untried": 0.12, "unavailable": 0.3}
    case.kinds = {kind for kind, p in odds.items() if rng.random() < p}
    case.gamma = gamma = rng.choice([0, 0.3, 0.5, 0.7, 0.9, 0.9, 0.99, 0.999, 0.999])
    case.delta = rng.choice([0.5, 0.1, 1e-6])
    case.episodic, case.exhaustive = rng.random() < 0.4, rng.random() < 0.2
    case.end_reward, case.B = rng.choice([0, 0.375, 1]), 1 / (1 - gamma)
    case.available = (rng.random((S, A)) < 0.6) | ("unavailable" not in case.kinds)
    case.available[np.arange(S), rng.integers(A, size=S)] = case.available[0] = True
    case.allowed = np.vstack([case.available, np.arange(A) == 0])
    size = rng.choice([10, 1e2, 1e3, 1e4, 1e5, 1e6, 1e8, 1e10, 1e12, 1e12])
    P, base, prize, chance = random_model(rng, case, size)
    case.model = P, (P * (base + prize * chance)).sum(-1)

    visits = (size * 10 ** rng.uniform(-1, 0, (S, A))).astype(int) * case.available
    if "untried" in case.kinds:
        visits[1:] *= rng.random((S - 1, A)) < 0.7
    if "rare" in case.kinds and rng.random() < 0.7:
        visits[S - 1] = 0
    case.base, case.prize, case.batches, met = base[:S], prize[:S], [], []
    for part in (visits // 4, visits - visits // 4):
        counts = rng.multinomial(part, P[:S, :, ::-1])[..., ::-1]  # rounding's rest goes to state 0
        case.batches.append((counts, rng.binomial(counts, chance[:S])))
        met.append(counts.any((1, 2)) | counts.any((0, 1))[:S])
    case.n, case.met = visits, met[0] | met[1]
    case.seen = case.met | case.exhaustive
    case.nodes = np.flatnonzero(np.append(case.seen, case.episodic))
    summarise(case)
    case.kinds |= {"episodic"} if case.episodic else set()
    case.kinds |= set() if case.seen.all() else {"unseen"}
    case.kinds |= {"extreme"} if gamma == 0.999 and size == 1e12 else set()
    return case


def summarise(case):
    """Add the empirical model, on all nodes, and the levels of step 2."""
    (S, A), Z = case.available.shape, case.available.sum()
    counts, wins = np.sum(case.batches, 0)
    case.shares = np.array([counts - wins, wins]) / np.maximum(case.n, 1)[..., None]
    case.paid = np.array([case.base, case.base + case.prize])
    case.P, case.R = np.zeros((S + 1, A, S + 1)), np.full((S + 1, A), case.end_reward)
    case.P[:S], case.R[:S] = case.shares.sum(0), (case.shares * case.paid).sum((0, -1))
    s, a = np.nonzero(~case.P.any(-1))
    case.P[s, a, s] = 1
    shares = np.array([0.1, 0.25, 0.45] if case.gamma else [0.03, 0.07, 0.8])
    case.levels = np.log(np.array([S, Z, Z - S]) / shares / case.delta)


def spreads(case, V):
    """Return the sigma and the two b of each pair, were V* known to be V."""
    Y = case.paid + case.gamma * V
    mean = (case.shares * Y).sum((0, -1))
    sigma = np.sqrt((case.shares * (Y - mean[..., None]) ** 2).sum((0, -1)))
    V = V if case.episodic else V[:-1]
    reach = np.maximum([1 + case.gamma * V.max() - mean, mean - case.gamma * V.min()], 0)
    return sigma, reach


def widths_of(case, sigma, reach):
    widths = least_widths(case.n, sigma, reach, case.levels[:2].reshape(2, 1, 1))
    return np.where(case.n > 0, widths, reach)


def lost_duels(case, sigma, reach, errors):
    """Mark the (s, a, b) whose duel's event would fail, were a the action of pi*."""
    plus, minus = lemma(case.n, sigma, reach, np.array([errors, -errors]))
    fought = (errors[:, :, None] > 0) & (errors[:, None] < 0)
    return fought & (log_duel(plus[:, :, None], minus[:, None]) >= case.levels[2])


def edge_model(rng, case, rule):
    """Build an MDP whose errors fill the intervals, in a direction that strains one bound."""
    (S, A), gamma, B = case.available.shape, case.gamma, case.B
    states, policy, hidden = np.arange(S + 1), np.zeros(S + 1, int), np.flatnonzero(~case.seen)
    policy[case.nodes] = rule.policy
    G = np.linalg.inv(np.eye(S + 1) - gamma * case.P[states, policy])
    s, y, a = *rng.choice(np.flatnonzero(case.seen), 2), rng.integers(A)
    aims = [gamma * case.P[s, a] @ G - G[s], G[s] - G[y], -np.ones(S + 1), rng.normal(size=S + 1)]
    raised = rng.random((S, A)) < rng.choice([0.5, 1, 1])
    raised[range(S), policy[:S]] = aims[rng.integers(4)][:S] > 0

    # An unseen state absorbs, and may pay 1 for any action but the placeholder.
    R = case.R.copy()
    R[hidden] = rng.integers(2) * (np.arange(A) != case.available[hidden].argmax(1)[:, None])
    V, errors = solve(case.P, np.where(case.allowed, R, -np.inf), gamma)[0], np.zeros(R.shape)
    scale = np.where(rng.random((S, A)) < 0.7, 0.997, rng.uniform(0.7, 1, (S, A))) * (case.n > 0)
    for _ in range(3):  # the widths depend on V*, and V* on them
        sigma, reach = spreads(case, V)
        widths = widths_of(case, sigma, reach)
        errors[:S] = scale * np.where(raised, widths[0], -widths[1])
        while (lost := lost_duels(case, sigma, reach, 1.003 * errors[:S]).any((1, 2))).any():
            errors[:S][lost] *= 0.98
            scale[lost] *= 0.98
        V = solve(case.P, np.where(case.allowed, R + errors, -np.inf), gamma)[0].clip(0, B)
    Q = R + errors + gamma * case.P @ V
    if rng.random() < 0.2:  # no event keeps a pair off the optimal policy from nearly tying
        Q += (V[:, None] - Q) * 0.99 * (rng.random(Q.shape) < 0.5)

    # Move as much mass as the balls allow to one node, and let the rewards make up the rest of Q.
    P, live = case.P.copy(), S + case.episodic
    if rng.random() < 0.6:
        target = rng.choice(hidden) if len(hidden) and rng.random() < 0.7 else rng.integers(live)
        mass = np.minimum(rule.tv, rule.leak) if target in hidden else rule.tv
        moved = P[:S] * (np.arange(S + 1) != target)
        moved *= 0.995 * np.minimum(mass / (moved.sum(-1) + 1e-99), 1)[..., None]
        P[:S] -= moved
        P[:S, :, target] += moved.sum(-1)
    R = Q - gamma * P @ V
    rest, ahead = R - R.clip(0, 1), gamma * P @ V
    target = np.where(rest > 0, V[:live].argmax(), V[:live].argmin())
    share = (abs(rest) / (abs(gamma * V[target] - ahead) + 1e-99)).clip(0, 1)[..., None]
    P = (1 - share) * P + share * np.eye(S + 1)[target]
    P[S], R[S] = np.eye(S + 1)[S], case.end_reward
    s, a = np.nonzero((case.n == 0) & case.seen[:, None])  # an untried pair may be anything
    P[s, a], R[s, a] = np.eye(S + 1)[rng.integers(live, size=len(s))], rng.integers(2, size=len(s))
    return P, R.clip(0, 1)


def strains(case, rule, P, R):
    """Return each link's largest ratio of the truth to its bound, if the events hold."""
    (S, _), gamma, B, nodes = case.available.shape, case.gamma, case.B, case.nodes
    V, Q = solve(P, np.where(case.allowed, R, -np.inf), gamma)
    sigma, reach = spreads(case, V)
    errors = R - case.R + gamma * (P - case.P) @ V
    best, tried = (np.arange(S), Q[:S].argmax(1)), case.n > 0
    widths = widths_of(case, sigma, reach)
    if (errors[:S] > widths[0])[best][tried[best]].any() or (errors[:S] < -widths[1])[tried].any():
        return {}
    capped = np.clip(errors[:S], -widths[1], widths[0])
    if (lost_duels(case, sigma, reach, capped)[best] & case.available).any():
        return {}

    def ratio(truth, bound, rounding=4 * EPS * B):
        return np.max(truth / np.maximum(bound + rounding, 1e-99), initial=0)

    seen, k, blur = case.seen, case.seen.sum(), 4 * EPS * B * B
    pairs, own = tried[seen], (np.arange(len(nodes)), rule.policy)
    found = {
        "noise": ratio(sigma[seen][pairs], rule.noise[:k][pairs], blur),
        "reach": ratio(reach[:, seen][:, pairs], rule.reach[:, :k][:, pairs]),
        "width": ratio(widths[:, seen][:, pairs], np.array([rule.up, rule.down])[:, :k][:, pairs]),
        "values": ratio(abs(2 * V[nodes] - rule.bounds.sum(0)), np.ptp(rule.bounds, axis=0), blur),
    }

    # Steps 3 and 4: evaluate the empirical policy in M', directly.
    model, shifted = case.P[nodes][..., nodes], case.R[nodes] + np.minimum(errors[nodes], rule.up)
    system = np.eye(len(nodes)) - gamma * model[own]
    worth = np.linalg.solve(system, shifted[own])
    advantages = shifted + gamma * model @ worth - worth[:, None]
    gaps = rule.values[:, None] - case.R[nodes] - gamma * model @ rule.values
    rivals = Q[nodes].argmax(1)[:, None] == np.arange(Q.shape[1])  # only pi*'s action is bounded
    rivals[own] = False
    found["advantage"] = ratio((advantages + gaps)[rivals], rule.slack[rivals])
    found["excess"] = ratio(V[nodes] - worth, rule.excess, blur)
    found["g"] = ratio(V[nodes] - (shifted + gamma * model @ V[nodes])[own], rule.regret, blur)
    if hasattr(rule, "bracket"):  # step 7: some constant must put V* between the two ends
        (low, high), error = rule.bracket - rule.values, V[nodes] - rule.values
        found["bracket"] = ratio(
            error[:, None] - error, (high[..., None] - low[:, None]).min(0), blur
        )
        spread = np.sqrt((model * (error - (model @ error)[..., None]) ** 2).sum(-1))
        found["columns"] = ratio(spread[:k][pairs], rule.columns[:k][pairs], blur)
    allowed, estimate = case.allowed[nodes], rule.values[:, None] - gaps
    found["q"] = ratio((estimate - Q[nodes])[allowed], (estimate - rule.q)[allowed], blur)

    played = np.arange(S + 1), case.allowed.argmax(1)
    played[1][nodes] = rule.policy
    regrets = Q.max(1) - Q[played]
    found["gap"] = ratio(regrets[nodes], rule.regret)
    if (rule.regret[:k] <= 0).all():
        found["stop"] = ratio(regrets[nodes], 0)

    leaks, lacking = P[:S, :, :S][..., ~seen].sum(-1), np.maximum(case.P - P, 0).sum(-1)[:S]
    if ((lacking > rule.tv + EPS) | (leaks > rule.leak))[tried].any():
        return found
    losses = np.linalg.solve(np.eye(S + 1) - gamma * P[played], regrets)
    found["loss"] = ratio(losses[nodes], rule.losses, blur)
    return found


def survey(seeds, inflate=1):
    """Yield each case, with the strains under each truth in which the events hold."""
    for seed in seeds:
        case, rng = random_case(seed), np.random.default_rng([seed, 1])
        rule = learn(case, inflate)
        models = [case.model, edge_model(rng, case, rule)]
        yield seed, case, [found for P, R in models if (found := strains(case, rule, P, R))]


def test_every_bernstein_bound_holds_whenever_its_events_do():
    checked, worst = Counter(), Counter()
    for seed, case, truths in survey(range(500)):
        for found in truths:
            broken = {link: strain for link, strain in found.items() if not strain <= 1 + 1e-9}
            assert not broken, f"seed {seed}"
            checked.update([*found, *(case.kinds if "loss" in found else [])])
            worst |= Counter(found)
    assert min(checked[link] for link in LINKS) > 450
    assert checked["stop"] > 100
    kinds = "tie rare by_next untried unavailable episodic unseen extreme".split()
    assert min(checked[kind] for kind in kinds) > 15
    # The truth comes close to every bound, so none is checked from afar.
    assert {link for link in LINKS if worst[link] < 0.9} == set()


def test_shrunken_widths_break_the_steps_of_the_bernstein_proof():
    """Counting each sample 1.1 times shrinks the widths by 5% to 9%."""
    broken = set()
    for _, _, truths in survey(range(200), inflate=1.1):
        broken |= {link for found in truths for link, strain in found.items() if strain > 1.001}
    assert broken >= set(LINKS) - {"noise", "reach"}


def lingering_case(gamma, n):
    """Return a tie in one state, with rewards of -1 or 1 and episodes about B steps long."""
    ends = 2 * round(n * (1 - gamma) / 2)
    counts, visits, seen = (
        np.tile([n - ends, ends], (1, 2, 1)),
        np.full((1, 2), n),
        np.array([True]),
    )
    case = SimpleNamespace(gamma=gamma, B=1 / (1 - gamma), delta=0.1)
    vars(case).update(episodic=True, exhaustive=False, end_reward=0.5)
    vars(case).update(available=visits > 0, allowed=np.array([[True, True], [True, False]]))
    vars(case).update(n=visits, seen=seen, nodes=np.arange(2))
    vars(case).update(base=0.0 * counts, prize=1 + 0.0 * counts, batches=[(counts, counts // 2)])
    summarise(case)
    return case


@pytest.mark.parametrize(("gamma", "n"), [(0.9, 10**4), (0.99, 10**5), (0.999, 10**7)])
def test_the_loss_bound_pays_for_lingering_longer_than_observed(gamma, n):
    """The loss exceeds the excess only by step 8's term in tv, which random cases never need."""
    case, rng = lingering_case(gamma, n), np.random.default_rng(0)
    rule = learn(case, 1)
    truths = [strains(case, rule, *edge_model(rng, case, rule)) for _ in range(60)]
    strain = max(found.get("loss", 0) for found in truths)
    assert rule.excess.max() / rule.losses.max() < strain <= 1


def worst_losses(P, gaps, tv, gamma):
    """Solve l = gaps + gamma P' l for the worst P' within `tv` of P, by policy iteration."""
    losses = gaps
    for _ in range(100):
        order = losses.argsort()  # take mass from the least losses, and give it to the largest
        taken = np.diff(np.minimum(P[:, order].cumsum(1), tv[:, None]), axis=1, prepend=0)
        moved = P.copy()
        moved[:, order] -= taken
        moved[:, order[-1]] += taken.sum(1)
        losses = np.linalg.solve(np.eye(len(P)) - gamma * moved, gaps)
    return losses


def test_the_loss_bound_holds_for_the_worst_transitions_in_the_balls():
    """Step 8 alone: any gaps, any total variations, and the worst model that they allow."""
    strain, sharper = 0, 0
    for seed in range(300):
        case, rng = random_case(seed), np.random.default_rng([seed, 2])
        if not case.seen.all():
            continue
        rule, (S, A) = learn(case, 1), case.available.shape
        model, real = rule.proof.model, case.nodes < S
        gaps = rng.random(len(real)) * (rng.random(len(real)) < 0.6) * real
        tv = rng.random(len(real)) * 10 ** rng.uniform(-4, -0.5) * real
        last = rule.proof.last._replace(gap_bounds=gaps, excess=model.G @ gaps)
        balls = SimpleNamespace(tv=None, least=lambda *_, tv=tv, S=S, A=A: tv[:S].repeat(A))
        bound = mdpnas._losses(rule.problem, model, balls, last)
        truth = worst_losses(model.P[model.chosen], gaps, tv, case.gamma)
        assert (truth <= bound * (1 + 1e-9) + 1e-12).all(), f"seed {seed}"
        if case.gamma >= 0.99 and gaps.any():
            surplus, allowed = truth - last.excess, bound - last.excess
            strain = max(strain, surplus.max() / allowed.max() if allowed.max() > 1e-6 else 0)
            by_the_largest = case.gamma * (model.G @ tv) * bound.max()
            sharper += (allowed < by_the_largest / 10).all()
    assert strain > 0.5 and sharper > 10  # so the bound by the span was the one tested


def test_the_loss_bound_pays_for_a_leak_to_an_unseen_state():
    """With no gaps, the whole loss is what leaks out, and the bound by the span must not apply."""
    n_cases = 0
    for seed in range(100):
        case = random_case(seed)
        if case.seen.all() or not case.gamma:
            continue
        rule = learn(case, 1)
        model, real = rule.proof.model, case.nodes < len(case.seen)
        last = rule.proof.last._replace(gap_bounds=0.0 * real, excess=0.0 * real)
        slight = 1e-3 * (1 - case.gamma)
        balls = SimpleNamespace(tv=None, radius=0, least=lambda _, n, x=slight: np.full(n, x))
        bound = mdpnas._losses(rule.problem, model, balls, last)
        leaked = case.gamma * case.B * slight * real
        truth = worst_losses(model.P[model.chosen], leaked, slight * real, case.gamma)
        assert (truth <= bound * (1 + 1e-9) + 1e-12).all(), f"seed {seed}"
        n_cases += 1
    assert n_cases > 5
