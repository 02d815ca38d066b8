"""The claim of docs/value-bounds.md, against exact planning with the true model.

Coverage is checked along runs with a large delta. The union bound leaves that much slack, so the
sharper check is deterministic: every claim must hold in each model for which no martingale has
reached its level, including models built to sit at the very edge of those events.
"""

from collections import Counter
from types import SimpleNamespace

import format_1
import numpy as np
import pytest
from martingales import SHARES, log_duel, log_martingales, log_mixture

import mdpnas

pytestmark = pytest.mark.slow

DELTA = 0.9
BANDIT = [0.03, 0.07, 0.8]  # the shares of the three Bernstein events at gamma = 0
EPISODES = {"episodic": True}
KINDS = {
    "plain": {},
    "rare outcomes": {"rarity": 1e-3},
    "unseen states": {"rarity": 1e-3, "hidden": True, **EPISODES},
    "shifted rewards": {"reward_range": (100, 103)},
    "negative rewards": {"reward_range": (-7, -1), **EPISODES},
    "positive rewards": {"reward_range": (2, 5), **EPISODES},
    "unavailable actions": {"reward_range": (-1, 2), "available": [[1, 1], [0, 1], [1, 1]]},
    "real rewards": {"n_rewards": 20, "reward_range": (-1, 2), **EPISODES},
    "gamma 0": {"gamma": 0, "reward_range": (-3, -1)},
    "gamma 0.999": {"gamma": 0.999},
    "gamma 0.999, episodes": {"gamma": 0.999, "reward_range": (-1, 1), **EPISODES},
    "horizon": {"gamma": 1, "horizon": 4, "reward_range": (1, 2)},
    "horizon, episodes": {"horizon": 3, "reward_range": (-2, -1), "n_rewards": 20, **EPISODES},
    "return range": {"gamma": 0.95, "return_range": (0, 1), **EPISODES},
    "return range, horizon": {"gamma": 1, "horizon": 5, "return_range": (0, 1), **EPISODES},
    "gamma 1": {"gamma": 1, "reward_range": (-1, 2), "return_range": (-1, 2), **EPISODES},
    "no floor": {"gamma": 1, "reward_range": (-2, 0), "return_range": (-np.inf, 0), **EPISODES},
    "start law": {"objective": "start", "start": [0.7, 0.3, 0.0], **EPISODES},
    "start set": {"objective": "start", "start": {0, 2}},
    "start learnt": {"objective": "start", "rarity": 0.01, **EPISODES},
}


def random_world(rng, rarity=1, hidden=False, n_rewards=2, **settings):
    """Draw a law on (state, action, target, reward). The last target is the end."""
    settings = {"gamma": rng.choice([0.3, 0.7, 0.9]), "episodic": False} | settings
    low, high = settings.setdefault("reward_range", (0, 1))
    shape = S, A, _, _ = 3, 2, 4, n_rewards
    possible = np.ones(shape, bool)
    possible[:, :, S] = settings["episodic"]
    paid = np.broadcast_to(np.linspace(low, high, n_rewards), shape).copy()
    if np.isfinite(settings.get("return_range", [np.inf])[0]):  # only the end pays
        paid[:, :, :S], possible[:, :, :S, 1:] = 0, False
    law = (rng.gamma(rng.choice([0.1, 1]), size=shape) + 1e-9) * possible
    law /= law.sum((2, 3), keepdims=True)
    law[:, :, S] += 0.05 / n_rewards * settings["episodic"]
    law[:, :, S - 1] *= rarity
    if rng.random() < 0.3:  # a near tie
        law[0, 1] = 0.98 * law[0, 0] + 0.02 * law[0, 1]
    available = settings["available"] = np.array(settings.get("available", np.ones((S, A))), bool)
    world = SimpleNamespace(settings=settings, paid=paid, possible=possible, available=available)
    world.law, world.start = law / law.sum((2, 3), keepdims=True), np.array([0.6, 0.4, rarity])
    world.start /= world.start.sum()
    world.sampled = available & ~(hidden & (np.arange(S) == S - 1))[:, None]
    world.gamma, world.horizon = settings["gamma"], settings.get("horizon")
    return world


def plan(world, law, policy=None):
    """Return V and Q of a policy of probabilities, or the optimal ones, exactly."""
    S, A = world.available.shape
    P, R = world.gamma * law.sum(-1)[..., :S], (law * world.paid).sum((2, 3))

    def values(Q, policy):
        return (
            np.where(world.available, Q, -np.inf).max(1) if policy is None else (policy * Q).sum(1)
        )

    if world.horizon:
        V, Q = np.zeros((world.horizon + 1, S)), np.zeros((world.horizon, S, A))
        for h in reversed(range(world.horizon)):
            Q[h] = R + P @ V[h + 1]
            V[h] = values(Q[h], None if policy is None else policy[h])
        return V[:-1], np.where(world.available, Q, -np.inf)
    policies = np.eye(A)[np.indices([A] * S).reshape(S, -1).T] if policy is None else policy[None]
    policies = policies[~(policies * ~world.available).any((1, 2))]
    systems = np.eye(S) - np.einsum("psa,sax->psx", policies, P)
    V = np.linalg.solve(systems, (policies * R).sum(2)[..., None])[..., 0].max(0)
    return V, np.where(world.available, R + P @ V, -np.inf)


def claims_of(world, result, rng):
    """Collect a result's intervals, with those of policies chosen before and after looking."""
    shape, allowed = result.q_bounds.low.shape, world.available[result.states][:, result.actions]
    hopeful = np.where(allowed, result.q_bounds.high, -np.inf).argmax(-1)
    eye, mixed = np.eye(shape[-1]), rng.random(shape) * allowed
    policies = {
        "own": 1.0 * (result.policy[..., None] == result.actions),
        "fixed": eye[np.broadcast_to(allowed.argmax(1), shape[:-1])],
        "random": mixed / mixed.sum(-1, keepdims=True),
        "hopeful": eye[hopeful],
    }
    return {name: (policy, result.evaluate(policy)) for name, policy in policies.items()}


def strains(world, law, start, result, policies):
    """Say how far the truth is from the middle of each claim. Above 1, the claim is false."""
    (V, Q), states, actions = plan(world, law), result.states, result.actions
    blur = 1e-11 * (1 + abs(V).max())

    def strain(truth, bounds):
        truth, low, high = (x.ravel() for x in np.broadcast_arrays(truth, *bounds))
        open_ = low == -np.inf
        ratios = abs(2 * truth[~open_] - low[~open_] - high[~open_]) / (
            high[~open_] - low[~open_] + blur
        )
        return max(ratios.max(initial=0), 2.0 * (truth[open_] > high[open_] + blur).any())

    def everywhere(policy):  # in a state that the result does not name, take the first action
        full = np.broadcast_to(np.eye(2)[world.available.argmax(1)], Q.shape).copy()
        full[..., states, :] = policy @ np.eye(2)[actions]
        return full

    found = {
        "V": strain(V[..., states], result.value_bounds),
        "Q": strain(Q[..., states, :][..., actions], result.q_bounds),
    }
    worth = {name: plan(world, law, everywhere(x))[0] for name, (x, _) in policies.items()}
    found |= {name: strain(worth[name][..., states], x) for name, (_, x) in policies.items()}

    losses = V - worth["own"]
    gaps = V - np.where(everywhere(policies["own"][0]) > 0, Q, -np.inf).max(-1)
    loss = losses[..., np.setdiff1d(states, result.unseen)].max()
    if world.settings.get("objective") == "start":
        start = world.settings.get("start", start)
        weights = np.eye(3)[sorted(start)] if isinstance(start, set) else np.array([start])
        first, own, lost = (weights @ np.atleast_2d(x)[0] for x in (V, worth["own"], losses))
        found["start"] = strain(first, result.start_bounds)
        found["own start"], loss = strain(own, result.evaluate(at_start=True)), lost.max()
    found["loss"] = loss / (result.loss_bound + blur)
    if len(decided := np.setdiff1d(states, result.undecided)):
        found["decided"] = gaps[..., decided].max() / blur
    assert not np.isnan(list(found.values())).any()
    return found


def sample(world, agent, rng, visits):
    """Give an agent some samples of each pair, and as many starts. Return their counts."""
    S, A = visits.shape
    counts = rng.multinomial(visits * world.sampled, world.law.reshape(S, A, -1)[..., ::-1])
    counts = counts[..., ::-1].reshape(world.law.shape)  # rounding's rest goes to a possible one
    starts = rng.multinomial(visits[0, 0], world.start)
    s, a, x, _ = where = counts.nonzero()
    pair, target = np.array([s * A + a, np.where(x == S, -1, x)], np.int32)
    entries = (
        pair,
        target,
        agent._recorder.units.scaled(world.paid[where]),
        1.0 * counts[where],
        0.0 * s,
    )
    agent._learner.add(mdpnas._Samples(*entries, np.zeros(S * A, bool), 1.0 * starts).sorted())
    return counts, starts


def require_coverage(runs):
    """Check the largest strain of each claim in each run, over all its times."""
    assert np.mean([max(run.values()) > 1 for run in runs]) <= 0.1  # delta allows far more
    assert min(max(run[name] for run in runs) for name in ("V", "Q", "own", "random")) > 0.15
    assert any("decided" in run for run in runs)


def worst_of(run):
    """Return the largest strain of each claim."""
    worst = {}
    for found in run:
        worst |= {name: max(strain, worst.get(name, 0)) for name, strain in found.items()}
    return worst


# ======================================================================================
# Coverage
# ======================================================================================


def adaptive_run(kind, seed):
    """Yield the strains along a run that samples most where it hopes for most."""
    rng = np.random.default_rng(seed)
    world = random_world(rng, **KINDS[kind])
    agent, favoured = mdpnas.Agent(3, 2, delta=DELTA, **world.settings), 0
    for size in 2, 8, 30, 200, 3000, 10**5, 10**9:
        sample(
            world,
            agent,
            rng,
            rng.poisson(size * (1 + 3 * favoured), (3, 2)) + np.eye(3, 2, dtype=int),
        )
        result = agent.result()
        policies = claims_of(world, result, rng)
        favoured = policies["hopeful"][0].reshape(-1, 3, 2)[0]
        yield strains(world, world.law, world.start, result, policies)


@pytest.mark.parametrize("kind", KINDS)
def test_value_bounds_hold_at_all_times(kind):
    require_coverage([worst_of(adaptive_run(kind, seed)) for seed in range(10)])


def logged_run(declared, objective, seed):
    """Yield the strains of a growing log, in which a state and some actions are rare."""
    rng = np.random.default_rng(seed)
    world = random_world(rng, rarity=0.02, objective=objective, **EPISODES)
    eagerness, limits = rng.choice([0.03, 0.5], 3), world.law.reshape(3, 2, -1).cumsum(-1)[..., :-1]
    rows, state = [], 0
    starts = iter(rng.choice(3, 2000, p=world.start).tolist())
    for coin, draw in rng.random((2000, 2)).tolist():
        action = int(coin < eagerness[state])
        target, reward = divmod(int(limits[state, action].searchsorted(draw)), 2)
        rows.append((state, action, reward, target % 3, target == 3))
        state = next(starts) if target == 3 else target
    settings = {"gamma": world.gamma, "delta": DELTA, "objective": objective}
    for t in 100, 400, 2000:
        log = np.array(rows[:t]).T
        result = mdpnas.certify(*log, autoreset="disabled", **settings, **declared)
        taken = np.zeros((3, 2), bool)
        taken[log[0], log[1]] = True
        if "n_actions" not in declared:
            world.available = np.tile(taken.any(0), (3, 1))
        if "available" in declared:
            world.available = np.where(taken.any(1, keepdims=True), taken, world.available)
        yield strains(world, world.law, world.start, result, claims_of(world, result, rng))


LOGS = {"states": {"n_actions": 2}, "both": {}, "seen": {"available": "seen"}}


@pytest.mark.parametrize("objective", ["all", "start"])
@pytest.mark.parametrize("unlisted", LOGS)
def test_value_bounds_hold_for_states_and_actions_read_off_a_log(unlisted, objective):
    require_coverage([worst_of(logged_run(LOGS[unlisted], objective, seed)) for seed in range(15)])


def migrated_run(name, seed):
    """Yield the strains of an agent of format 1, as it opens and as it goes on."""
    rng, mdp = np.random.default_rng(seed), format_1.MODELS[name]
    agent = mdpnas.Agent.load(format_1.path_of(name))
    agent.delta = DELTA
    law = np.zeros((3, 2, 4, 2))
    law[:, :, : mdp.n_states] = mdp.P[:3, :, :, None] / 2
    law[~mdp.available[:3], 0] = 0.5
    R = np.where(mdp.available, mdp.R, 0)[:3, :, None, None]
    paid = np.array([0, 1.0]) if name == "paper" else R + np.array([-0.5, 0.5])
    if name == "paper":
        law *= 2 * np.concatenate([1 - R, R], -1)
    world = SimpleNamespace(law=law, paid=np.broadcast_to(paid, law.shape), settings={})
    vars(world).update(available=mdp.available[:3], sampled=mdp.available[:3], start=[1, 0, 0])
    vars(world).update(gamma=mdp.gamma, horizon=None)
    (V, Q), uniform = plan(world, law), mdp.available / mdp.available.sum(1, keepdims=True)
    for size in 0, 100, 1000, 10**5:
        sample(world, agent, rng, np.full((3, 2), size))
        result = agent.result()
        own = np.eye(2)[result.policy[:3]]
        truths = {"V": V, "Q": Q, "own": plan(world, law, own)[0]}
        truths["random"] = plan(world, law, uniform[:3])[0]
        bounds = result.value_bounds, result.q_bounds, result.evaluate(), result.evaluate(uniform)
        found = {"loss": (V - truths["own"]).max() / (result.loss_bound + 1e-12)}
        for (claim, truth), ends in zip(truths.items(), bounds, strict=True):
            low, high = (end[:3][np.isfinite(truth)] for end in ends)
            found[claim] = (abs(2 * truth[np.isfinite(truth)] - low - high) / (high - low)).max()
        if (decided := result.table()["decided"][:3]).any():
            found["decided"] = (V - Q[own > 0])[decided].max() / 1e-12
        yield found


@pytest.mark.parametrize("name", format_1.MODELS)
def test_value_bounds_hold_for_an_agent_of_format_1(name):
    require_coverage([worst_of(migrated_run(name, seed)) for seed in range(10)])


# ======================================================================================
# Whenever the events hold, so does every claim
# ======================================================================================


def level(world, n_events, share):
    """Return L of step 1, where `share` is that of a ball if the Bernstein bounds stand aside."""
    if world.gamma < 1 and not world.horizon:
        share *= 0.2 if world.gamma else 0.1
    return np.log(n_events / (share * DELTA))


def n_laws(world):
    settings = world.settings
    return world.available.sum() + (
        settings.get("objective") == "start" and "start" not in settings
    )


def sides(counts, Y, mean, low, high):
    """Return the log martingales of Y and of -Y, for each pair."""
    counts, shortfalls = (x.reshape(*mean.shape, -1) for x in (counts, mean[..., None, None] - Y))
    rooms = np.array([high - mean, mean - low])
    return log_martingales(counts, np.array([shortfalls, -shortfalls]), rooms)


def in_balls(world, counts, law):
    """Mark the pairs at which the mixtures of steps 2 and 4 are below their levels."""
    Z, flat = world.available.sum(), (*counts.shape[:2], -1)
    pooled = ((counts > 0).sum(-1) > 16).any(-1)
    joint = log_mixture(counts.reshape(flat), law.reshape(flat)) < level(world, n_laws(world), 0.6)
    targets = log_mixture(counts.sum(-1), law.sum(-1)) < level(world, Z, 0.2)
    rewards = world.paid / np.ptp(world.settings["reward_range"])
    wealth = sides(counts, rewards, (law * rewards).sum((2, 3)), rewards.min(), rewards.max())
    means = np.exp(np.minimum(wealth, 100)) @ SHARES < np.exp(level(world, 2 * Z, 0.2))
    return (joint | pooled) & targets & means.all(0)


def unit(world):
    low, high = world.settings["reward_range"]
    return max(high, 0) - min(low, 0) if world.settings["episodic"] else high - low


def in_bernstein_events(world, counts, law):
    """Mark the pairs at which the three mixtures of docs/bernstein.md are below their levels."""
    if world.gamma == 1 or world.horizon:
        return np.ones((3, 2), bool)
    (V, Q), S, Z = plan(world, law), 3, world.available.sum()
    Y = (world.paid + world.gamma * np.append(V, 0)[:, None]) / unit(world)
    values = Y[world.possible]
    plus, minus = sides(counts, Y, (law * Y).sum((2, 3)), values.min(), values.max())
    best = Q.argmax(1)[:, None] == np.arange(2)
    up, down = np.exp(np.minimum([plus, minus], 100)) @ SHARES
    limits = np.array([S, Z, Z - S]) / DELTA / ([0.1, 0.25, 0.45] if world.gamma else BANDIT)
    duel = log_duel(plus[best], minus[~best]) < np.log(limits[2])
    duel |= ~world.available.all(1)
    return (~best | (up < limits[0])) & (down < limits[1]) & duel[:, None]


def towards(inside, centre, aim):
    """Go from each centre towards its aim, for as long as `inside` says yes."""
    high = np.zeros((3, 2, 1, 1) if centre.ndim > 1 else 1)
    low = high - 14  # the log of the share of the way
    for _ in range(10):
        middle = (low + high) / 2
        yes = np.reshape(inside(centre + np.exp(middle) * (aim - centre)), middle.shape)
        low, high = np.where(yes, middle, low), np.where(yes, high, middle)
    return np.exp(low)


def edge_law(world, counts, result, rng):
    """Build a law at the edge of the events, which raises some pairs and lowers the others."""
    n = counts.sum((2, 3), keepdims=True)
    own = np.atleast_2d(result.policy)[0][:, None] == np.arange(2)
    raised = [~own, ~own, own | True, own & False, rng.random((3, 2)) < 0.5][rng.integers(5)]
    sign, floor = np.where(raised, 1, -1)[..., None, None], 1e-9 * world.possible
    floor[:, :, -1] *= 1e3  # so that every policy ends its episodes
    law, sharpness = world.law, rng.choice([1, 1, 100])
    for _ in range(2):  # tilt the observed outcomes by their worth, or add the extreme one
        V = np.append(np.atleast_2d(plan(world, law)[0])[0], 0)
        Y = np.where(world.possible, sign * (world.paid + world.gamma * V[:, None]), np.nan)
        Y = (Y - np.nanmin(Y, (2, 3), keepdims=True)) + 1e-9
        Y = np.nan_to_num(Y / np.nanmax(Y, (2, 3), keepdims=True))
        aim = Y**200 + (sharpness == 1) * counts * Y * 100 / (n + 1) + floor
        aim /= aim.sum((2, 3), keepdims=True)
        centre = np.where(n > 0, counts / np.maximum(n, 1), aim)
        law = (centre + aim) / 2
    step = towards(lambda law: in_balls(world, counts, law), centre, aim)
    for _ in range(40):
        law = centre + step * (aim - centre)
        if (inside := in_bernstein_events(world, counts, law)).all():
            break
        step[~inside] *= 0.95
    return law


def edge_cases(kind, seed):
    """Yield the strains of one sample under its true model and others, where the events hold."""
    rng = np.random.default_rng([seed, *kind.encode()])
    world = random_world(rng, **KINDS[kind])
    agent = mdpnas.Agent(3, 2, delta=DELTA, **world.settings)
    visits = rng.poisson(rng.choice([3, 30, 300, 5000]) * rng.uniform(0.3, 1, (3, 2)))
    counts, starts = sample(world, agent, rng, visits + np.eye(3, 2, dtype=int))
    result = agent.result()
    policies = claims_of(world, result, rng)

    def fits(start):
        return log_mixture(starts, start) < level(world, n_laws(world), 0.6)

    truths = [(world.law, world.start)]
    for _ in range(2):
        centre, aim = starts / starts.sum(), np.eye(3)[rng.integers(3)]
        start = centre + towards(fits, centre, aim) * (aim - centre)
        truths.append((edge_law(world, counts, result, rng), start))
    for law, start in truths:
        holds = in_balls(world, counts, law) & in_bernstein_events(world, counts, law)
        if holds.all() and fits(start):
            yield strains(world, law, start, result, policies)


@pytest.mark.parametrize("kind", KINDS)
def test_every_value_bound_holds_whenever_its_events_do(kind):
    checked, worst = 0, Counter()
    for seed in range(16):
        for found in edge_cases(kind, seed):
            assert max(found.values()) <= 1, f"seed {seed}: {found}"
            checked, worst = checked + 1, worst | Counter(found)
    assert checked > 35
    assert min(worst[name] for name in ("V", "Q", "own", "fixed", "random", "hopeful")) > 0.55
