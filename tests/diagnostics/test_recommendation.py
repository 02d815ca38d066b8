"""The policy recommended short of a stop, and how results and plans print."""

import html
import json
from functools import cache

import numpy as np
import pytest
from scipy.stats import poisson
from support import FIXTURES, PEERS
from worlds import FULL, World, frozen_lake, gridworld, random_world, without

import mdpnas

ORDERS = np.add.outer(range(21), range(21)) <= 20


def inventory():
    """Order up to 20 items, and sell to a Poisson demand. A forbidden order is ruinous."""
    P, R = np.zeros((2, 21, 21, 22))
    P[~ORDERS, 21], R[~ORDERS, 21] = 1, -1e6
    for stock, order in np.argwhere(ORDERS):
        held = stock + order
        sold = np.arange(held + 1)
        P[stock, order, held - sold] = np.append(poisson.pmf(sold[:-1], 6), poisson.sf(held - 1, 6))
        R[stock, order, held - sold] = 4 * sold - 2 * order - 3 * (order > 0) - 0.2 * held
    return World(P, R, np.eye(21)[0], 0.95, reward_range=(-47, 80))


def river():
    mdp = mdpnas.river_swim(6, stochastic=True)
    P = np.pad(mdp.P, ((0, 0), (0, 0), (0, 1)))
    return World(P, np.broadcast_to(mdp.R[..., None], P.shape), np.eye(6)[0], 0.95)


WORLDS = {
    "inventory": lambda seed: inventory(),
    "random": lambda seed: random_world(seed, S=10, A=4, gamma=0.9, end=0, spread=0.3),
    "horizon": lambda seed: random_world(seed, S=6, A=3, gamma=1, end=0.1, horizon=5),
    "river": lambda seed: river(),
    "grid": lambda seed: gridworld()[0],
    "lake": lambda seed: frozen_lake(),
}


def sampled(name, behaviour, size, seed):
    """Return a world, and the result of about `size` samples of it."""
    world, rng = WORLDS[name](seed), np.random.default_rng([seed, 1])
    allowed = ORDERS if name == "inventory" else world.uniform > 0
    known = {"available": allowed, "reward_range": world.reward_range}
    if behaviour in ("D", "generative"):
        P, R = world.P[..., :-1] * allowed[..., None], world.R[..., :-1]
        mdp = mdpnas.MDP(P, R, world.gamma, bernoulli=False, **known)
        options = {"rule": "bernstein", "navigation": behaviour, "progress": False}
        return world, mdpnas.run(mdp, max_steps=size, seed=seed, **options)
    policy = allowed / allowed.sum(1, keepdims=True)
    if behaviour == "good":
        policy = 0.1 * policy + 0.9 * world.best().reshape(-1, *policy.shape)[0]
    limit = world.horizon or 50
    length = len(world.log(policy, 50, rng, limit)["states"]) / 50
    log = world.log(policy, round(size / length), rng, limit)
    log = log if log["terminated"].any() else without(log, "terminated")
    known |= {"n_states": len(policy), "n_actions": policy.shape[1], "horizon": world.horizon}
    known |= {"return_range": (0, 1)} if name in ("grid", "lake") else {}
    return world, mdpnas.certify(**log, gamma=world.gamma, check=False, **known)


# The mean losses, over the same seeds, of the policy with the least bound, which 0.2 recommended.
RELEASED = json.loads((FIXTURES / "losses_0_2.json").read_text())


@cache
def losses(name, behaviour, size):
    """Return the mean shares of the best value that it, and the better of its two rivals, lose."""
    rows = []
    for seed in range(12):
        world, result = sampled(name, behaviour, size, seed)
        best = world.best()
        gaps = world.values(best) - world.values(world.table(result.policy))
        claimed = ~np.isin(result.states, [*result.unseen, *result.left_out])
        assert gaps[..., claimed].max() <= result.loss_bound + 1e-9
        policies = map(world.table, (result.policy, mdpnas.policy_iteration(result.model).policy))
        rows.append([world.value(policy) for policy in (best, *policies)])
    best, own, plug_in = np.mean(rows, 0)
    return 1 - own / best, min(best - plug_in, RELEASED[f"{name} {behaviour} {size}"]) / best


FAMILY = [
    (name, behaviour, size)
    for name in WORLDS
    for behaviour in ["random", "good"] + ["D"] * (name in ("inventory", "random", "river"))
    for size in ((10**4, 10**5) if name == "inventory" else (10**3, 10**4))[: 1 + FULL]
]


@pytest.mark.slow
@pytest.mark.parametrize("behaviour", ["random", "good", "D"])
def test_the_recommended_policy_loses_on_average_at_most_twice_what_its_better_rival_does(
    behaviour,
):
    own, rival = np.mean([losses(*case) for case in FAMILY if case[1] == behaviour], 0)
    print(f"{behaviour}: {own:.2%} against {rival:.2%}")
    assert own <= 2 * rival


@pytest.mark.slow
def test_the_recommended_policy_is_close_to_its_better_rival_in_nine_cases_of_ten():
    own, rival = np.transpose([losses(*case) for case in FAMILY])
    # Where a rival loses next to nothing, a ratio is noise.
    assert np.mean(own <= np.maximum(2 * rival, 0.005)) >= 0.9


@pytest.mark.slow
def test_a_log_of_random_orders_gives_a_policy_far_better_than_random():
    world, result = sampled("inventory", "random", 10**5, 0)
    best, random = world.value(world.best()), world.value(ORDERS / ORDERS.sum(1, keepdims=True))
    assert not result.stopped
    assert best - world.value(world.table(result.policy)) < 0.1 * (best - random)


def test_a_lucky_arm_with_few_samples_is_passed_over():
    actions, rewards = [0] * 1000 + [1] * 3, [1, 1, 1, 0, 0] * 200 + [1, 1, 0]
    assert mdpnas.certify(None, actions, rewards, gamma=0, check=False).action() == 0


def test_a_clearly_better_arm_is_chosen_though_its_lower_bound_is_worse():
    actions, rewards = [0] * 10_000 + [1] * 40, [1, 0] * 5000 + [1, 1, 0] * 13 + [1]
    result = mdpnas.certify(None, actions, rewards, gamma=0, check=False)
    assert result.q_bounds.low.argmax() == 0 and result.action() == 1
    assert result.loss_bound >= result.q_bounds.high[0, 0] - result.q_bounds.low[0, 1] - 0.1 > 0


@pytest.mark.parametrize("seed", range(3))
def test_a_choice_among_tied_actions_does_not_spoil_the_loss_bound(seed):
    """In two rooms of SixArms, five actions are the same. The start almost never leads there."""
    arms = PEERS["six_arms"]
    mdp = mdpnas.MDP(arms["P"], arms["R"], arms["gamma"], bernoulli=False, start=0)
    options = {"objective": "start", "navigation": "generative", "seed": seed}
    result = mdpnas.run(mdp, epsilon=1e-6, max_steps=10**6, **options)
    loss = mdpnas.policy_iteration(mdp).values - mdpnas.evaluate_policy(mdp, result.policy)
    assert not result.stopped and loss[0] <= result.loss_bound < 6
    assert mdpnas.run(mdp, epsilon=6, max_steps=10**6, **options).stopped


def small_log(n=300):
    world = random_world(0)
    return world, world.log(world.uniform, n, np.random.default_rng(0))


def both(result):
    return repr(result), html.unescape(result._repr_html_())


@pytest.mark.slow
@pytest.mark.parametrize("n", [300, 30_000])
def test_a_logs_result_leads_with_the_answer(n):
    world, log = small_log(n)
    result = world.certify(log, objective="start", epsilon=0.3)
    assert result.stopped == (n > 300)
    headline, policy, *others = repr(result).splitlines()
    assert f"{len(log['states']):,} rows" in headline and result.reason in headline
    assert ("not enough" in headline) != result.stopped and str(result.policy) in policy
    (value,) = (line for line in others if "policy value" in line)
    assert "estimated" in value and "too high" in value
    shown, _, error = value.split()[2:5]
    expected = result.estimate(at_start=True)
    np.testing.assert_allclose([float(shown), float(error)], expected, atol=0.06 * expected[1])
    for text in both(result):
        assert "stopped" not in text.lower()
        assert "outside the log" in text and "no test" in text.lower()


@pytest.mark.slow
def test_a_run_says_whether_it_stopped():
    mdp = mdpnas.river_swim()
    short, whole = (mdpnas.run(mdp, rule="bernstein", seed=0, max_steps=n) for n in (50, None))
    assert repr(short).startswith("Not stopped") and repr(whole).startswith("Stopped")
    for text in *both(short), *both(whole):
        assert "too high" in text and "outside the log" not in text


@pytest.mark.slow
def test_an_interval_that_is_only_the_declared_range_says_so():
    for n in 1, 3000:
        world, log = small_log(n)
        for text in both(world.certify(log, objective="start")):
            assert ("declared range alone" in text) == (n == 1)


@pytest.mark.slow
def test_declaring_the_states_is_advised_where_it_would_help():
    world, log = small_log()
    found, declared = (world.certify(log, n_states=n, start=0) for n in (None, 4))
    assert np.ptp(declared.start_bounds) < np.ptp(found.start_bounds)
    assert "declare them" in repr(found) and "declare them" not in repr(declared)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_violations_come_first_in_a_results_text_and_html():
    rng = np.random.default_rng(0)
    drifting = rng.random(8000) < np.linspace(0.1, 0.9, 8000)
    result = mdpnas.certify(None, rng.integers(2, size=8000), drifting, gamma=0)
    assert result.violations and repr(result).startswith("Warning")
    for text in both(result):
        places = [
            text.index(x)
            for x in ("Warning", result.violations[0], "enough for a proof", "too high")
        ]
        assert places == sorted(places) and places[1] < text.index("policy")
    assert "contradict" in repr(result.evaluate([0], at_start=True, fixed=True))


@pytest.mark.parametrize("horizon", [None, 50])
def test_a_plan_prints_in_a_few_lines(horizon):
    drawn = mdpnas.random_mdp(200, 4, seed=0)
    plan = mdpnas.policy_iteration(mdpnas.MDP(drawn.P, drawn.R, 0.9, horizon=horizon))
    assert len(repr(plan).splitlines()) <= 5 and len(repr(plan)) < 400
    assert plan.q_values.shape[-2:] == (200, 4) and len(plan.table()["value"]) == 200


def test_a_simulators_policy_is_printed_by_name_and_whole_if_it_is_short():
    known = {"actions": 2, "gamma": 0.5, "reward_range": (0, 1), "max_steps": 100, "seed": 0}
    for states, whole in (np.arange(12), True), ([(i, i) for i in range(12)], False):
        result = mdpnas.run(lambda s, a, rng: (s, rng.random()), states=states, **known)
        line = repr(result).splitlines()[1]
        assert (line.count(":") == 12, "..." in line) == (whole, not whole)


def test_a_result_with_no_states_yet_can_be_printed():
    assert "0 steps" in repr(mdpnas.Agent(n_actions=2, gamma=0.5).result())
