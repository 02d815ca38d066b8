"""Estimates against closed forms, finite differences, a bootstrap and the truth."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from worlds import FULL, World, random_world, rows_of, without

import mdpnas

pytestmark = pytest.mark.filterwarnings("error:.*estimate:UserWarning")
KINDS = {
    "discounted": {},
    "horizon": {"gamma": 1, "horizon": 3},
    "discounted horizon": {"horizon": 3},
    "undiscounted": {"gamma": 1, "end": 0.3, "reward_range": (-1, 0)},
    "shifted": {"reward_range": (-30, -10)},
    "shifted, endless": {"reward_range": (100, 105), "end": 0},
    "shifted horizon, endless": {"reward_range": (100, 105), "end": 0, "gamma": 1, "horizon": 3},
}


def logged(kind, seed, n_episodes, **options):
    """Return a world, a log of random actions, and its result."""
    world = random_world(seed, **KINDS[kind], **options)
    endless = "endless" in kind
    limit = world.horizon or (5 if endless else 10**6)
    log = world.log(world.uniform, n_episodes, np.random.default_rng([seed, 1]), limit)
    known = {"return_range": (-np.inf, 0)} if kind == "undiscounted" else {}
    columns = without(log, "terminated") if endless else log
    return world, log, world.certify(columns, autoreset="disabled", **known)


def heard(call, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(*arguments, **options), bool(caught)


def arms(rewards, **options):
    actions = np.repeat(range(len(rewards)), list(map(len, rewards)))
    return mdpnas.certify(None, actions, np.concatenate(rewards), gamma=0, check=False, **options)


def wins(k, n):
    return 1.0 * (np.arange(n) < k)


@pytest.mark.parametrize("low, high", [(0, 1), (-7, 3), (1e6, 1e6 + 50)])
@pytest.mark.parametrize("binary", [True, False])
def test_an_ab_test_has_the_textbook_errors(low, high, binary):
    rng = np.random.default_rng(0)
    a, b = (wins(120, 900), wins(90, 400)) if binary else (rng.random(900), rng.random(400) ** 2)
    a, b = low + (high - low) * a, low + (high - low) * b
    result, both = arms([a, b], reward_range=(low, high)), np.append(a, b)
    error_a, error_b, error = (x.std() / len(x) ** 0.5 for x in (a, b, both))
    assert_allclose(result.estimate([0], at_start=True), (a.mean(), error_a), 1e-6)
    assert_allclose(result.estimate([1]), [[b.mean()], [error_b]], 1e-6)
    gain = b.mean() - a.mean(), np.hypot(error_a, error_b)
    assert_allclose(result.estimate([1], baseline=[0], at_start=True), gain, 1e-6)
    mixed = (a.mean() + b.mean()) / 2, gain[1] / 2
    assert_allclose(result.estimate([[0.5, 0.5]], at_start=True), mixed, 1e-6)
    own = result.estimate(result.logged_policy, at_start=True)
    assert_allclose(own, (both.mean(), error), 1e-6)


def test_a_policy_gains_exactly_nothing_over_itself():
    _, _, result = logged("discounted", 0, 1000)
    assert result.estimate([0, 1, 0, 1], baseline=[0, 1, 0, 1], at_start=True) == (0, 0)


def fitted(world, cells, starts):
    """Make the empirical world of some counts."""
    P = cells / cells.sum(2, keepdims=True)
    return world._replace(P=P, start=starts / starts.sum()), cells.sum(2) / cells.sum((1, 2))[
        :, None
    ]


def counted(world, log):
    cells, S = np.zeros(world.P.shape), len(world.P)
    target = np.where(log["terminated"], S, log["next_states"])
    np.add.at(cells, (log["states"], log["actions"], target), 1)
    first = np.diff(log["episode"], prepend=-1) != 0
    return cells, 1.0 * np.bincount(log["states"][first], minlength=S)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("question", ["value", "gain", "logged", "gain over logged"])
def test_standard_errors_agree_with_finite_differences(kind, question):
    world, log, result = logged(kind, 1, 3000, S=3)
    rng = np.random.default_rng(2)
    steps = (world.horizon,) if world.horizon else ()
    policy, other = rng.dirichlet([1, 1], (*steps, 3)), world.table([1, 0, 1])

    def answers(cells, starts):
        model, own = fitted(world, cells, starts)
        values = model.values(own if question == "logged" else policy)
        if "gain" in question:
            values = values - model.values(other if question == "gain" else own)
        return np.append(values, np.atleast_2d(values)[0] @ model.start)

    counts, variance = counted(world, log), 0
    expected = answers(*counts)
    for table in counts:
        for cell in zip(*np.nonzero(table), strict=True):
            table[cell] += 0.01
            slope = (answers(*counts) - expected) / 0.01
            table[cell] -= 0.01
            variance += table[cell] * slope**2
    asked = result.logged_policy if question == "logged" else policy
    baseline = {"gain": other, "gain over logged": result.logged_policy}.get(question)
    each, start = (result.estimate(asked, baseline=baseline, at_start=x) for x in (False, True))
    assert each[0].shape == each[1].shape == (*steps, 3)
    assert_allclose(np.append(each[0], start[0]), expected, 1e-6, 1e-7)
    assert_allclose(np.append(each[1], start[1]), np.sqrt(variance), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["discounted", "horizon", "undiscounted"])
def test_standard_errors_agree_with_a_bootstrap_of_whole_episodes(kind):
    n, rng = 1000, np.random.default_rng(0)
    world, log, result = logged(kind, 3, n)
    policy, draws = world.table([0, 1, 1, 0]), []
    parts = [counted(world, rows_of(log, log["episode"] == i)) for i in range(n)]
    cells, starts = map(np.array, zip(*parts, strict=True))
    for times in rng.multinomial(n, np.full(n, 1 / n), 4000 if FULL else 500):
        model, own = fitted(world, np.tensordot(times, cells, 1), times @ starts)
        draws.append([model.value(policy), model.value(policy) - model.value(own)])
    errors = [
        result.estimate(policy, baseline=baseline, at_start=True)[1]
        for baseline in (None, result.logged_policy)
    ]
    print(kind, "error / bootstrap:", errors / np.std(draws, 0))
    assert_allclose(errors, np.std(draws, 0), 0.12)


@pytest.mark.slow
def test_standard_errors_cover_nine_times_in_ten_where_there_is_no_warning():
    trials = []
    for seed in range(1260 if FULL else 84):
        kind, n = list(KINDS)[seed % 7], (30, 150, 1000)[seed % 3]
        world, _, result = logged(kind, seed, n)
        policy = world.table(np.random.default_rng(seed).integers(2, size=4))
        gain = world.value(policy) - world.value(world.uniform)
        questions = [
            (policy, None, True, world.value(policy)),
            (policy, result.logged_policy, True, gain),
            (result.logged_policy, None, True, world.value(world.uniform)),
            (policy, None, False, world.values(policy)),
        ]
        for i, (asked, baseline, at_start, truth) in enumerate(questions):
            (value, error), warned = heard(
                result.estimate, asked, baseline=baseline, at_start=at_start
            )
            trials.append((i, n, seed % 7, warned, np.mean(abs(value - truth) <= 1.645 * error)))
    question, size, kinds, warned, covered = np.array(trials).T
    judged = set()
    for name, groups in ("question", question), ("episodes", size), ("kind", kinds):
        for group in np.unique(groups):
            quiet = covered[(groups == group) & (warned == 0)]
            share = warned[groups == group].mean()
            print(f"{name} {group:g}: {share:.0%} warn; {quiet.sum():.0f} of {len(quiet)} cover")
            if len(quiet) >= 30:
                # Within 0.05 of 0.9 from 300 trials on. Fewer get as many standard errors of room.
                room = 0.05 * max(1, 300 / len(quiet)) ** 0.5
                assert 0.9 - room <= quiet.mean() <= 0.9 + room, (name, group)
                judged.add(name)
    assert judged == {"question", "episodes", "kind"}
    print(f"quiet: {covered[warned == 0].mean():.3f}, warned: {covered[warned == 1].mean():.3f}")
    assert 0.85 <= covered[warned == 0].mean() <= 0.95 and covered[warned == 1].mean() >= 0.85
    assert warned[size == 1000].mean() < 0.1 < 0.5 < warned[size == 30].mean()


@pytest.mark.slow
@pytest.mark.parametrize("source", ["model", "generative", "simulator", "agent", "saved", "paper"])
def test_any_source_of_samples_gives_estimates(source, tmp_path):
    world = random_world(4, S=3, end=0)
    mdp, policy = world.mdp(), [0, 1, 0]
    options = {"rule": "bernstein", "seed": 0, "max_steps": 5000, "navigation": "uniform"}

    def simulate(state, action, rng):
        target = world.P[state, action].cumsum().searchsorted(rng.random())
        return target, world.R[state, action, target]

    if source == "simulator":
        known = {"gamma": 0.8, "reward_range": (0, 1), "states": 3, "actions": 2}
        result = mdpnas.run(simulate, **options | known | {"navigation": "generative"})
    elif source in ("agent", "saved"):
        agent, state, rng = mdpnas.Agent(3, 2, 0.8, seed=0), 0, np.random.default_rng(0)
        for action in rng.integers(2, size=2000):
            target, reward = simulate(state, action, rng)
            agent.observe(state, action, reward, target)
            state = target
        agent.save(tmp_path / "agent")
        result = (agent if source == "agent" else mdpnas.Agent.load(tmp_path / "agent")).result()
    elif source == "paper":
        result = mdpnas.run(mdpnas.MDP(mdp.P, mdp.R, 0.8), **options | {"rule": "paper"})
    else:
        navigation = "uniform" if source == "model" else source
        result = mdpnas.run(mdp, **options | {"navigation": navigation})
    (value, error), _ = heard(result.estimate, policy)
    assert_allclose(value, mdpnas.evaluate_policy(result.model, policy), 1e-6)
    assert (abs(value - world.values(world.table(policy))) < 4 * error).all() and error.max() < 0.3


@pytest.mark.parametrize("k, n", [(2, 5), (5, 5), (10, 20), (0, 2000), (3, 2000), (1997, 2000)])
def test_few_samples_or_a_rare_outcome_warn_and_widen_the_standard_error(k, n):
    result = arms([wins(500, 2000), wins(k, n)])
    with pytest.warns(UserWarning, match=rf"estimate.*few.*\({n:,} samples\)"):
        _, error = result.estimate([1], at_start=True)
    assert error > max(wins(k, n).std() / n**0.5, 1 / n)
    result.estimate([0], at_start=True)  # which does not play that arm


@pytest.mark.slow
def test_rare_wins_are_covered_or_warned_of():
    from scipy.stats import binom

    n, counts = 2000, np.arange(110 if FULL else 45)
    answers = [heard(arms([wins(k, n)] * 2).estimate, [0], at_start=True) for k in counts]
    (value, error), warned = np.array([x for x, _ in answers]).T, np.array([x for _, x in answers])
    for mean in 0.5, 2, 5, 10, 15, 25:
        missed = abs(value - mean / n) > 1.645 * error
        assert binom.pmf(counts, n, mean / n) @ (missed & ~warned) < 0.15


def test_an_estimate_for_an_untried_action_warns():
    with pytest.warns(UserWarning, match=r"\(0 samples\)"):
        assert arms([wins(500, 2000)], n_actions=2).estimate([1], at_start=True)[1] > 0.3


def test_a_rare_outcome_is_not_hidden_by_a_noisy_pair():
    P, R = np.zeros((2, 3, 1, 4))
    P[0, 0, [1, 2, 3]], P[1:, 0, 3] = (0.5, 0.001, 0.499), 1
    R[1, 0, 3], R[2, 0, 3] = 1, 500
    world = World(P, R, np.eye(3)[0], 0.9, reward_range=(0, 500))
    result = world.certify(world.log(world.uniform, 3000, np.random.default_rng(0)), start=0)
    assert 0 < result.visits[2, 0] < 10
    with pytest.warns(UserWarning, match="rare outcome"):
        result.estimate([0, 0, 0], at_start=True)


def test_logged_policy_is_the_frequencies_and_a_state_without_samples_has_no_value():
    states, actions = [0] * 400 + [1] * 100, [0, 1, 1, 1] * 100 + [0] * 100
    rewards = np.random.default_rng(0).random(500)
    result = mdpnas.certify(states, actions, rewards, gamma=0, n_states=3, n_actions=2, check=False)
    assert_allclose(result.logged_policy, [[0.25, 0.75], [1, 0], [0.5, 0.5]])
    values, _ = result.estimate(result.logged_policy)
    assert_allclose(values, [rewards[:400].mean(), rewards[400:].mean(), np.nan])


def test_the_model_keeps_a_learnt_or_declared_start():
    world, log, _ = logged("discounted", 5, 1000)
    starts, policy = counted(world, log)[1], [0, 1, 1, 0]
    for options, law in ({}, starts / 1000), ({"start": 2}, np.eye(4)[2]):
        result = world.certify(log, objective="start", **options)
        assert_allclose(result.model.start, law)
        value = mdpnas.evaluate_policy(result.model, policy) @ law
        assert_allclose(result.estimate(policy, at_start=True)[0], value)


def test_an_estimate_at_the_start_is_refused_for_a_set_of_starts():
    world, log, _ = logged("discounted", 5, 300)
    with pytest.raises(ValueError, match=r"start.*set of states"):
        world.certify(log, start={0, 1}).estimate(at_start=True)


def test_a_printed_estimate_says_that_it_is_an_estimate():
    assert "estimate" in repr(arms([wins(50, 200)] * 2).estimate([0], at_start=True)).lower()


def test_a_policy_that_never_ends_and_keeps_paying_has_no_finite_estimate():
    waits = np.arange(4000) % 2 == 0
    known = {"n_states": 1, "reward_range": (-1, 0), "return_range": (-np.inf, 0)}
    result = mdpnas.certify(0, waits, -1, 0, ~waits, gamma=1, check=False, **known, n_actions=2)
    with pytest.warns(UserWarning, match="estimate"):
        assert result.estimate(1).value[0] == -np.inf
    assert result.estimate(0).value[0] == pytest.approx(-1)
