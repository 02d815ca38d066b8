"""The deterministic steps of docs/bernstein.md: whenever the events hold, every bound holds.

Each case is a sample from a random MDP. It is checked against that MDP, and against others built
to sit at the very edge of the events. The truth is computed here, without the module.
"""

from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest

import mdpnas

EPS = np.finfo(float).eps
STAKES = np.arange(90)
LINKS = "noise reach width span advantage excess gap tv leak loss".split()


def learn(case, inflate):
    """Give a case's samples to an agent, `inflate` times over. All private names are here."""
    agent = mdpnas.Agent(
        *case.available.shape,
        case.gamma,
        case.delta,
        epsilon=case.epsilon,
        reward_range=case.reward_range,
        available=case.available,
        episodic=case.episodic,
    )
    stale = inflate * (case.n - case.fresh)
    memory = agent._memory._replace(seen=case.met, stale=stale, exhaustive=case.exhaustive)
    for counts, wins in case.batches:
        share = wins / np.maximum(counts, 1)
        squares = case.prize**2 * share * (counts - wins)
        batch = np.array([inflate * counts, case.base + case.prize * share, inflate * squares])
        memory = mdpnas._merged(memory, batch)
    agent._memory = memory
    rule = agent._test(memory, "bernstein")
    names = "policy values up down noise reach doubt advantage excess regret tv leak".split()
    return SimpleNamespace(**{name: getattr(rule, name) for name in names}, result=agent.result())


def solve(P, R, gamma):
    """Return V* and Q*, by policy iteration. R is -inf where an action is unavailable."""
    states, policy, tried = np.arange(len(P)), R.argmax(1), set()
    while policy.tobytes() not in tried:
        tried.add(policy.tobytes())
        V = np.linalg.solve(np.eye(len(P)) - gamma * P[states, policy], R[states, policy])
        Q = R + gamma * P @ V
        policy = Q.argmax(1)
    return V, Q


def lemma(n, sigma, b, level):
    """Return step 1's width with every stake tried, which is the least that the events imply."""
    n, variance, b = n[..., None], sigma[..., None] ** 2, np.maximum(b, 1e-100)[..., None]
    theta, q = 2.0 ** (-STAKES / 2), 8 / ((STAKES + 8) * (STAKES + 9))
    valid = (theta * b < 1) & (n > 0)
    d = -variance * np.log1p(-theta * b * valid) - b * b * np.log1p(theta * variance / b)
    w = np.expm1((level - np.log(q)) / np.maximum(n, 1) + d / (variance + b * b)) / theta
    return np.minimum(np.where(valid, w, np.inf).min(-1), b[..., 0])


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
    case.delta, case.epsilon = rng.choice([0.5, 0.1, 1e-6]), rng.choice([0, 0.05])
    case.episodic, case.exhaustive = rng.random() < 0.4, rng.random() < 0.2
    case.reward_range = low, high = [(0, 1), (-3, 5), (-0.1, 0)][rng.integers(3)]
    case.end_reward, case.B = -low / (high - low), 1 / (1 - gamma)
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
    case.fresh = (visits - visits // 4) * (case.met == met[0]).all()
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
    sizes = np.array([S / 0.45, Z / 0.45, Z * (S + 1) / 0.05, Z * S / 0.05])
    *case.levels, tv_level, leak_level = np.log(sizes / case.delta)
    p = counts / np.maximum(case.n, 1)[..., None]
    case.shortfall = lemma(case.n[..., None], np.sqrt(p * (1 - p)), p, tv_level)
    case.leak = np.minimum(leak_level / np.maximum(case.fresh, 1e-9), 1)


def intervals(case, V):
    """Return the sigma, the two b and the two widths of each pair, were V* known to be V."""
    Y = case.paid + case.gamma * V
    mean = (case.shares * Y).sum((0, -1))
    sigma = np.sqrt((case.shares * (Y - mean[..., None]) ** 2).sum((0, -1)))
    V = V if case.episodic else V[:-1]
    reach = np.maximum([1 + case.gamma * V.max() - mean, mean - case.gamma * V.min()], 0)
    widths = lemma(case.n, sigma, reach, np.reshape(case.levels, (2, 1, 1, 1)))
    return sigma, reach, np.where(case.n > 0, widths, case.B)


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
    for _ in range(3):  # the widths depend on V*, and V* on them
        widths = intervals(case, V)[2]
        errors[:S] = 0.995 * np.where(raised, widths[0], -widths[1]) * (case.n > 0)
        V = solve(case.P, np.where(case.allowed, R + errors, -np.inf), gamma)[0].clip(0, B)
    Q = R + errors + gamma * case.P @ V
    if rng.random() < 0.2:  # no event keeps a pair off the optimal policy from nearly tying
        Q += (V[:, None] - Q) * 0.99 * (rng.random(Q.shape) < 0.5)

    # Move as much mass as step 2 allows to one node, and let the rewards make up the rest of Q.
    P, live = case.P.copy(), S + case.episodic
    if rng.random() < 0.6:
        target = rng.choice(hidden) if len(hidden) and rng.random() < 0.7 else rng.integers(live)
        moved = 0.995 * case.shortfall
        if target in hidden:
            moved *= np.minimum(case.leak / (moved.sum(-1) + 1e-99), 0.995)[..., None]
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
    sigma, reach, widths = intervals(case, V)
    errors = R - case.R + gamma * (P - case.P) @ V
    best, tried = (np.arange(S), Q[:S].argmax(1)), case.n > 0
    if (errors[best] > widths[0][best]).any() or (errors[:S] < -widths[1])[tried].any():
        return {}

    def ratio(truth, bound, rounding=4 * EPS * B):
        return np.max(truth / np.maximum(bound + rounding, 1e-99), initial=0)

    seen, k, blur = case.seen, case.seen.sum(), 4 * EPS * B * B
    pairs, own = tried[seen], (np.arange(len(nodes)), rule.policy)
    found = {
        "noise": ratio(sigma[seen][pairs], rule.noise[:k][pairs], blur),
        "reach": ratio(reach[:, seen][:, pairs], rule.reach[:, :k][:, pairs]),
        "width": ratio(widths[:, seen], np.array([rule.up, rule.down])[:, :k]),
        "span": ratio(np.ptp(V[nodes] - rule.values), rule.doubt, blur),
    }

    # Steps 3 and 4: evaluate the empirical policy in M', directly.
    model, shifted = case.P[nodes][..., nodes], case.R[nodes] + np.minimum(errors[nodes], rule.up)
    system = np.eye(len(nodes)) - gamma * model[own]
    worth = np.linalg.solve(system, shifted[own])
    advantages = shifted + gamma * model @ worth - worth[:, None]
    gaps = rule.values[:, None] - case.R[nodes] - gamma * model @ rule.values
    rivals = case.allowed[nodes]
    rivals[own] = False
    found["advantage"] = ratio((advantages + gaps)[rivals], (rule.advantage + gaps)[rivals])
    found["excess"] = ratio(V[nodes] - worth, rule.excess, blur)

    result = rule.result
    played = np.arange(S + 1), np.append(result.policy, 0)
    regrets = Q.max(1) - Q[played]
    found["gap"] = ratio(regrets[nodes], rule.regret)
    found["decided"] = ratio(np.delete(regrets[:S], result.undecided), 0)
    if result.stopped and not case.epsilon:
        found["stop"] = ratio(regrets[nodes], 0)

    leaks = P[:S, :, :S][..., ~seen].sum(-1)
    short = (case.P - P)[:S] > case.shortfall + EPS
    if short[tried].any() or (leaks > case.leak)[tried].any():
        return found
    lacking = np.maximum(case.P - P, 0).sum(-1)[nodes]
    found["tv"] = ratio(lacking[own], rule.tv, 8 * EPS)
    found["leak"] = ratio(leaks[seen][range(k), rule.policy[:k]], rule.leak[:k], EPS)
    losses = np.linalg.solve(np.eye(S + 1) - gamma * P[played], regrets)
    losses, unit = np.delete(losses[:S], result.unseen), np.ptp(case.reward_range)
    found["loss"] = ratio(losses, result.loss_bound / unit, blur)
    if result.stopped and case.epsilon:
        found["stop"] = ratio(losses, case.epsilon / unit, blur)
    return found


def survey(seeds, inflate=1):
    """Yield each case, with the strains under each truth in which the events hold."""
    for seed in seeds:
        case, rng = random_case(seed), np.random.default_rng([seed, 1])
        rule = learn(case, inflate)
        models = [case.model, edge_model(rng, case, rule)]
        yield seed, case, [found for P, R in models if (found := strains(case, rule, P, R))]


@pytest.mark.parametrize("first", [0, 1000, 2000])
def test_every_bound_holds_whenever_the_events_do(first):
    checked, worst = Counter(), Counter()
    for seed, case, truths in survey(range(first, first + 800)):
        for found in truths:
            broken = {link: strain for link, strain in found.items() if not strain <= 1 + 1e-9}
            assert not broken, f"seed {seed}"
            checked.update([*found, *(case.kinds if "loss" in found else [])])
            worst |= Counter(found)
    assert min(checked[link] for link in LINKS) > 1000
    assert checked["stop"] > 200
    kinds = "tie rare by_next untried unavailable episodic unseen extreme".split()
    assert min(checked[kind] for kind in kinds) > 30
    # The truth comes close to every bound, so none is checked from afar.
    assert {link for link in LINKS if worst[link] < 0.9} == set()


def test_shrunken_widths_break_the_links():
    """Counting each sample 1.04 times shrinks the widths by 2% to 4%."""
    broken = set()
    for _, _, truths in survey(range(500), inflate=1.04):
        broken |= {link for found in truths for link, strain in found.items() if strain > 1.001}
    assert broken >= set(LINKS) - {"noise"}


def lingering_case(gamma, n):
    """Return a tie in one state, with rewards of -1 or 1 and episodes about B steps long."""
    ends = 2 * round(n * (1 - gamma) / 2)
    counts, visits, seen = (
        np.tile([n - ends, ends], (1, 2, 1)),
        np.full((1, 2), n),
        np.array([True]),
    )
    case = SimpleNamespace(gamma=gamma, B=1 / (1 - gamma), delta=0.1, epsilon=0.05)
    vars(case).update(episodic=True, exhaustive=False, reward_range=(-1, 1), end_reward=0.5)
    vars(case).update(available=visits > 0, allowed=np.array([[True, True], [True, False]]))
    vars(case).update(n=visits, fresh=visits, met=seen, seen=seen, nodes=np.arange(2))
    vars(case).update(base=0.0 * counts, prize=1 + 0.0 * counts, batches=[(counts, counts // 2)])
    summarise(case)
    return case


@pytest.mark.parametrize(("gamma", "n"), [(0.9, 10**4), (0.99, 10**5), (0.999, 10**7)])
def test_the_loss_bound_pays_for_lingering_longer_than_observed(gamma, n):
    """The loss exceeds the excess only by step 8's term in tv, which random cases never need."""
    case, rng = lingering_case(gamma, n), np.random.default_rng(0)
    rule = learn(case, 1)
    truths = [strains(case, rule, *edge_model(rng, case, rule)) for _ in range(100)]
    strain = max(found.get("loss", 0) for found in truths)
    assert rule.excess.max() / (rule.result.loss_bound / 2) < strain <= 1
