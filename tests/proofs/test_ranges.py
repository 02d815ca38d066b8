"""Declared ranges are checked, bounds close at any scale, and sparse solves are exact."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse import linalg

from mdpnas import MDP, Agent, certify, evaluate_policy, policy_iteration, resume, run

BERNSTEIN = {"rule": "bernstein", "seed": 0}


def from_rows(rows, gamma, **options):
    return MDP.from_transitions(*zip(*rows, strict=True), gamma, **options)


def contains(bounds, values):
    return bool(np.all((bounds[0] <= values) & (values <= bounds[1])))


@pytest.mark.slow
@pytest.mark.parametrize("gamma", [0.9, 0.999, 0.999999])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_return_range_just_short_of_an_endless_reward_is_refused(gamma, sign):
    mdp, value = MDP([[[1], [1]]], [[0, sign]], gamma, bernoulli=False), sign / (1 - gamma)
    options = BERNSTEIN | {"max_steps": 100}
    for share in 0.9, 0.999:
        with pytest.raises(ValueError, match="return_range"):
            run(mdp, return_range=sorted([0, share * value]), **options)
    result = run(mdp, return_range=sorted([0, value]), **options)
    assert contains(result.q_bounds, policy_iteration(mdp).q_values)


def test_a_return_range_that_a_long_cycle_in_a_log_contradicts_is_refused():
    cycle = np.arange(1000) % 50
    with pytest.raises(ValueError, match="return_range"):
        certify(cycle, 0, 1, gamma=0.999, return_range=(0, 900))
    assert contains(certify(cycle, 0, 1, gamma=0.999, return_range=(0, 1000)).value_bounds, 1000)


IDLING = [("here", "idle", "here", 1, 0), ("here", "go", "end", 1, 1)]


@pytest.mark.parametrize("gamma", [1, 0.999])
def test_a_return_range_must_allow_for_idling(gamma):
    with pytest.raises(ValueError, match="return_range"):
        run(from_rows(IDLING, gamma), return_range=(0.9, 1), epsilon=0.2, **BERNSTEIN)


def test_an_assigned_return_range_is_checked_against_the_model():
    mdp = MDP([[[1], [1]]], [[0, 1]], 0.999)
    agent = run(mdp, max_steps=0, **BERNSTEIN).agent
    agent.return_range = (0, 900)
    with pytest.raises(ValueError, match="return_range"):
        resume(agent, mdp)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("options", [{}, {"declared_states": [0]}, {"horizon": 3}], ids=str)
def test_the_bounds_of_a_logs_terminal_state_contain_0(sign, options):
    ended = np.arange(200) % 3 == 0
    known = {"gamma": 0.9, "n_states": 2, "reward_range": sorted([sign, 2 * sign])} | options
    result = certify(0, np.arange(200) % 2, 1.5 * sign, 1 * ended, ended, **known)
    for low, high in result.value_bounds, result.evaluate(0), result.evaluate():
        assert contains((low[..., 1], high[..., 1]), 0)
    assert contains([end[..., 1, :] for end in result.q_bounds], 0)


@pytest.mark.slow
def test_the_bounds_of_a_models_terminal_state_contain_0():
    rows = [("a", 0, "a", 0.5, -1), ("a", 0, "end", 0.5, -1), ("a", 1, "end", 1, -2)]
    mdp = from_rows(rows, 0.9)
    result = run(mdp, **BERNSTEIN)
    assert contains(result.value_bounds, policy_iteration(mdp).values)


def test_start_bounds_allow_for_a_terminal_state_among_the_starts():
    ended = np.arange(200) % 3 == 0
    known = {"gamma": 0.9, "n_states": 2, "reward_range": (-2, -1), "start": 1}
    assert contains(certify(0, 0, -1.5, 1 * ended, ended, **known).start_bounds, 0)


def test_rewards_far_from_0_cost_nothing_at_gamma_0():
    rng = np.random.default_rng(0)
    log = 0, rng.integers(2, size=2000), 100 + rng.random(2000), 0
    known = {"gamma": 0, "reward_range": (100, 101), "n_states": 1, "n_actions": 2}
    plain = certify(*log, **known).q_bounds
    for terminated in False, True, rng.random(2000) < 0.1:
        low, high = certify(*log, terminated, **known).q_bounds
        assert contains((low, high), 100.5) and (high - low < 1.2 * (plain.high - plain.low)).all()


@pytest.mark.slow
@pytest.mark.parametrize("chance", [1e-3, 1e-5])
def test_a_model_with_a_slow_exit_gets_a_finite_lower_bound(chance):
    rows = [(0, a, 0, 1 - chance, -1 - a) for a in (0, 1)]
    rows += [(0, a, 1, chance, -1 - a) for a in (0, 1)]
    options = {"return_range": (-np.inf, 0), "epsilon": 0.01 / chance, "max_steps": 10**12}
    result = run(from_rows(rows, 1), **options, **BERNSTEIN)
    low, high = result.value_bounds
    assert result.stopped and result.action(0) == 0
    assert -2 / chance < low[0] <= -1 / chance <= high[0]


def test_a_log_with_a_slow_exit_gets_a_finite_lower_bound():
    ended = np.arange(100_000) % 1000 == 999
    known = {"gamma": 1, "reward_range": (-1, 0), "return_range": (-np.inf, 0), "n_states": 1}
    result = certify(0, 0, -1, 0, ended, check=False, **known)
    for low, high in result.value_bounds, result.evaluate(0):
        assert -2000 < low[0] <= -1000 <= high[0] < -500


@pytest.mark.slow
def test_a_cheap_wait_does_not_keep_the_upper_bound_high():
    rows = [(0, "wait", 0, 1, -0.001), (0, "go", 1, 0.5, 1000), (0, "go", 1, 0.5, 0)]
    result = run(from_rows(rows, 1), return_range=(-np.inf, 1000), epsilon=5, **BERNSTEIN)
    low, high = result.value_bounds
    assert result.stopped and result.action(0) == "go" and 490 < low[0] <= 500 <= high[0] < 510


@pytest.mark.parametrize("gamma", [0.9999, 0.999999])
def test_unlisted_states_cost_only_the_chance_of_meeting_one(gamma):
    """After n steps in one state that chance is a few in n a step, and it loses everything."""
    n = 100_000
    result = certify(np.zeros(n), np.arange(n) % 2, 1, np.zeros(n), gamma=gamma, check=False)
    least, most = (1 / (1 - gamma * (1 - leak / (n / 2))) for leak in (20, 2))
    assert least < result.evaluate(1).low[0] < most


def test_a_run_where_idling_is_best_is_refused():
    rows = [(0, "idle", 0, 1, 0), (0, "go", 1, 1, -1)]
    with pytest.raises(ValueError, match=r"never stop.*horizon"):
        run(from_rows(rows, 1), return_range=(-1, 1), epsilon=0.1, **BERNSTEIN)


def test_idling_in_a_log_is_named_as_an_obstacle():
    go = np.arange(1000) % 2
    result = certify(0, go, -go, 0, go, gamma=1, reward_range=(-1, 0), return_range=(-1, 1))
    assert not result.stopped and any("idle" in text for text in result.obstacles)


def test_an_exact_start_with_unlisted_states_says_why_it_never_stops():
    known = {"gamma": 0.5, "objective": "start", "start": None, "n_actions": 2}
    go = np.arange(1000) % 2
    result = certify(0 * go, go, go, 0 * go, go, **known)
    assert not result.stopped and result.steps_needed == np.inf
    assert any("epsilon > 0" in text for text in result.obstacles)
    agent = Agent(**known)
    with pytest.warns(UserWarning, match=r"never.*epsilon > 0"):
        for action in go[:50]:
            agent.observe(0, action, action, 0, True)


@pytest.mark.slow
def test_an_agent_whose_epsilon_becomes_0_says_why_it_never_stops():
    agent = Agent(gamma=0.5, objective="start", n_actions=2, epsilon=0.1)
    rows = [(0, action, action, 0, True) for action in (0, 1) * 25]
    for row in rows:
        agent.observe(*row)
    with pytest.warns(UserWarning, match=r"never.*epsilon > 0"):
        agent.epsilon = 0
        for row in rows:
            agent.observe(*row)


def ring(S, jump, seed=0):
    """Return a ring that is walked either way, with random jumps, and its rewards."""
    rng, pairs = np.random.default_rng(seed), np.arange(2 * S)
    targets = np.append((pairs // 2 + 2 * (pairs % 2) - 1) % S, rng.integers(S, size=2 * S))
    chances = np.repeat([1 - jump, jump], 2 * S)
    return sparse.csr_array((chances, (np.tile(pairs, 2), targets))), rng.random((S, 2))


def swept(P, R, gamma, weights=None):
    """Plain value iteration, for the best policy or a given one."""
    values = np.zeros(len(R))
    for _ in range(int(np.log(1e-12) / np.log(gamma))):
        q = R + gamma * (P @ values).reshape(R.shape)
        values = np.maximum(*q.T) if weights is None else (weights * q) @ np.ones(2)
    return values


@pytest.mark.slow
@pytest.mark.parametrize("jump", [1e-6, 0.01, 0.5])
def test_sparse_solves_are_exact(jump):
    P, R = ring(2500, jump)
    mdp = MDP(P, R, 0.99)
    assert_allclose(policy_iteration(mdp).values, swept(P, R, 0.99), rtol=1e-9)
    for weights in [1.0, 0.0], [0.5, 0.5]:
        policy = np.tile(weights, (len(R), 1))
        assert_allclose(evaluate_policy(mdp, policy), swept(P, R, 0.99, policy), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("jump", "gamma"), [(0.01, 0.99), (0.001, 0.999), (0.06, 0.9999)])
def test_a_large_ring_is_solved_without_filling_in(jump, gamma, monkeypatch):
    factorise, sizes = linalg.splu, []

    def watched(matrix, *ordering, **options):
        factors = factorise(matrix, *ordering, **options)
        assert factors.nnz < 30 * matrix.shape[0]
        sizes.append(factors.nnz)
        return factors

    monkeypatch.setattr(linalg, "splu", watched)
    P, R = ring(6000, jump)
    values = policy_iteration(MDP(P, R, gamma)).values
    assert sizes
    assert_allclose((R + gamma * (P @ values).reshape(R.shape)).max(1), values, rtol=1e-11)


def test_states_named_as_they_appear_meet_the_size_limit():
    agent = Agent(n_actions=1000, gamma=0.5, horizon=1000)
    with pytest.raises(ValueError, match="limit"):
        for state in range(20):
            agent.observe(state, 0, 0, state)
    assert 0 < agent.steps == agent.n_states <= 10
