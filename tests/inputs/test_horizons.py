"""Finite horizons: planning against two other libraries, then runs, logs and saved agents."""

import gymnasium
import mdptoolbox.example
import mdptoolbox.mdp
import numpy as np
import pytest
from quantecon.markov import DiscreteDP, backward_induction

from mdpnas import MDP, Agent, certify, evaluate_policy, policy_iteration, random_mdp, resume, run

# Cashing (0) pays 0.3 and leads to state 0. Investing (1) pays nothing in state 0, and leads to
# state 1 nine times in ten. There it pays 1, and stays as often. So invest, but for the last step.
P = np.array([[[1, 0], [0.1, 0.9]], [[1, 0], [0.1, 0.9]]])
R = np.array([[0.3, 0], [0.3, 1]])
POLICY = [[1, 1], [1, 1], [0, 1]]
BERNSTEIN = {"rule": "bernstein", "seed": 0}


def induction(P, R, gamma, horizon, policy=None):
    """Return V and Q at each step, of the best policy or of one of probabilities."""
    values, q = np.zeros((horizon + 1, len(R))), np.zeros((horizon, *R.shape))
    for t in reversed(range(horizon)):
        q[t] = R + gamma * P @ values[t + 1]
        values[t] = q[t].max(1) if policy is None else (q[t] * policy[t]).sum(1)
    return values[:-1], q


def assert_covers(bounds, truth):
    assert bounds.low.shape == bounds.high.shape == truth.shape
    assert (bounds.low <= truth + 1e-12).all() and (truth - 1e-12 <= bounds.high).all()


class Fund(gymnasium.Env):
    observation_space = gymnasium.spaces.Discrete(2)
    action_space = gymnasium.spaces.Discrete(2)
    longest = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.clock = 0
        return 0, {}

    def step(self, action):
        reward = R[self.state, action]
        self.state = int(self.np_random.random() < P[self.state, action, 1])
        self.clock += 1
        self.longest = max(self.longest, self.clock)
        return self.state, reward, False, False, {}


def fund_log(n):
    rng = np.random.default_rng(0)
    states, actions = rng.integers(2, size=(2, n))
    return states, actions, R[states, actions], 1 * (rng.random(n) < P[states, actions, 1])


@pytest.mark.parametrize("gamma", [0.3, 0.95, 1])
@pytest.mark.parametrize("horizon", [1, 2, 6, 40])
def test_planning_with_a_horizon_agrees_with_pymdptoolbox(gamma, horizon):
    mdp = random_mdp(6, 3, seed=horizon)
    for layers, rewards in (mdp.P.swapaxes(0, 1), mdp.R - 0.5), mdptoolbox.example.forest(7):
        peer = mdptoolbox.mdp.FiniteHorizon(layers, rewards, gamma, horizon)
        peer.run()
        plan = policy_iteration(MDP.from_mdptoolbox(layers, rewards, gamma, horizon=horizon))
        np.testing.assert_allclose(plan.values, peer.V.T[:-1], atol=1e-12)
        np.testing.assert_array_equal(plan.policy, peer.policy.T)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:infinite horizon")
@pytest.mark.parametrize("gamma", [0, 0.9, 1])
@pytest.mark.parametrize("pairs", [False, True])
def test_planning_with_a_horizon_agrees_with_quantecon(gamma, pairs):
    mdp = random_mdp(6, 3, seed=0)
    rewards = np.where(np.arange(18).reshape(6, 3) % 4 == 0, -np.inf, 10 * mdp.R - 7)
    ddp = DiscreteDP(rewards, mdp.P.copy(), gamma)
    ddp = ddp.to_sa_pair_form() if pairs else ddp
    values, policy = backward_induction(ddp, 8)
    plan = policy_iteration(MDP.from_quantecon(ddp, horizon=8))
    np.testing.assert_allclose(plan.values, values[:-1], atol=1e-12)
    np.testing.assert_array_equal(plan.policy, policy)


def test_frozen_lake_is_planned_within_its_hundred_steps():
    mdp = MDP.from_gymnasium(gymnasium.make("FrozenLake-v1"), 1, horizon=100)
    plan = policy_iteration(mdp)
    assert plan.values[0, 0] == pytest.approx(0.744, abs=5e-4)
    assert plan.values[-1, 14] == pytest.approx(1 / 3)
    np.testing.assert_allclose(evaluate_policy(mdp, plan.policy), plan.values, atol=1e-12)


def test_a_plan_answers_for_each_step():
    plan = policy_iteration(MDP(P, R, 1, horizon=3, states=["out", "in"], actions=["cash", "buy"]))
    assert [plan.action("out", step) for step in range(3)] == ["buy", "buy", "cash"]
    assert plan.table(2)["value"].tolist() == [0.3, 1]
    assert plan.gaps[2].tolist() == [[0, 0.3], [0.7, 0]]
    np.testing.assert_allclose(plan.variances[1, 0], [0, 0.09 * 0.7**2])
    with pytest.raises(ValueError, match=r"step.*0 to 2"):
        plan.action("out", 3)


@pytest.mark.parametrize("horizon", [1, 2, 3])  # the same shape can mean two things at 2
def test_policies_are_evaluated_whether_or_not_they_depend_on_the_step(horizon):
    mdp, rng = MDP(P, R, 0.9, horizon=horizon), np.random.default_rng(1)
    chances, actions = rng.dirichlet([1, 1], (horizon, 2)), np.array(POLICY)[-horizon:]
    result = certify(*fund_log(5000), gamma=0.9, horizon=horizon, n_states=2, n_actions=2)
    for policy, weights in [
        (chances, chances),
        (chances[0], [chances[0]] * horizon),
        (actions, np.eye(2)[actions]),
        ([0, 1], [np.eye(2)] * horizon),
    ]:
        truth, _ = induction(P, R, 0.9, horizon, weights)
        np.testing.assert_allclose(evaluate_policy(mdp, policy), truth)
        assert_covers(bounds := result.evaluate(policy), truth)
        assert (bounds.high - bounds.low).max() < 0.25


@pytest.mark.parametrize("horizon", [0, -1, 2.5, True, "3", np.inf])
def test_a_horizon_is_a_positive_whole_number(horizon):
    for make in lambda: MDP(P, R, 1, horizon=horizon), lambda: Agent(2, 2, 1, horizon=horizon):
        with pytest.raises(ValueError, match=r"horizon.*whole number"):
            make()


@pytest.mark.slow
@pytest.mark.parametrize("gamma", [0.8, 1])
@pytest.mark.parametrize("shift", [0, -5, 100])
@pytest.mark.parametrize("navigation", ["D", "C", "uniform", "generative"])
def test_a_run_finds_the_policy_of_each_step(gamma, shift, navigation):
    mdp = MDP(P, R + shift, gamma, bernoulli=False)
    result = run(mdp, horizon=3, navigation=navigation, **BERNSTEIN)
    assert result.stopped and result.policy.tolist() == POLICY
    values, q = induction(P, R + shift, gamma, 3)
    assert_covers(result.value_bounds, values)
    assert_covers(result.q_bounds, q)
    assert (result.value_bounds.high - result.value_bounds.low).max() < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_the_loss_bound_holds_at_every_step(seed):
    model = random_mdp(4, 3, seed=seed)
    ends = np.random.default_rng(seed).random(4) * (seed % 2) / 2
    terminated = ends if seed % 2 else None
    mdp = MDP(model.P, model.R, 1, horizon=5, terminated=terminated)
    result = run(mdp, 0.5, epsilon=0.2, **BERNSTEIN)
    best, _ = induction(model.P * (1 - ends), model.R, 1, 5)
    own, _ = induction(model.P * (1 - ends), model.R, 1, 5, np.eye(3)[result.policy])
    assert result.stopped and (best - own).max() <= result.loss_bound <= 0.2
    assert_covers(result.value_bounds, best)
    assert_covers(result.evaluate(), own)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["step", "leap"])
def test_a_simulated_episode_restarts_at_the_horizon(engine):
    ring = np.repeat(np.roll(np.eye(6), 1, 1)[:, None], 2, 1)
    mdp = MDP(ring, [[0.5, 0.5001]] * 6, 1, horizon=3, start=0)
    options = {"objective": "start", "epsilon": 1e-5, "engine": engine, "max_steps": 300_000}
    visits = run(mdp, **options, **BERNSTEIN).visits.sum(1)
    np.testing.assert_allclose(visits, [100_000] * 3 + [0] * 3, atol=50)


def test_a_live_run_resets_at_the_horizon():
    env = Fund()
    result = run(env, gamma=1, horizon=3, reward_range=(0, 1), **BERNSTEIN)
    assert result.stopped and result.policy.tolist() == POLICY
    assert env.longest == 3


def test_a_log_pools_its_steps_and_serves_any_horizon():
    log = fund_log(5000)
    short, long = (certify(*log, gamma=1, horizon=h, n_states=2, n_actions=2) for h in (3, 30))
    assert short.stopped and short.policy.tolist() == POLICY
    assert_covers(long.value_bounds, induction(P, R, 1, 30)[0])
    np.testing.assert_allclose(long.value_bounds.low[-3:], short.value_bounds.low)
    assert [short.action(0, step) for step in range(3)] == [1, 1, 0]
    assert short.table(2)["action"].tolist() == [0, 1]
    assert "[1 1] at step 0" in repr(short)


@pytest.mark.slow
def test_an_agent_with_a_horizon_and_names_is_saved_and_resumed(tmp_path):
    mdp = MDP(P, R, 1, horizon=3, states=["out", "in"], actions=["cash", "buy"])
    first = run(mdp, max_steps=50, **BERNSTEIN)
    first.agent.save(tmp_path / "agent.npz")
    loaded = Agent.load(tmp_path / "agent.npz")
    np.testing.assert_array_equal(loaded.result().q_bounds, first.q_bounds)
    result = resume(loaded, mdp)
    assert repr(result) == repr(resume(first.agent, mdp))
    assert [result.action("out", step) for step in range(3)] == ["buy", "buy", "cash"]
    with pytest.raises(ValueError, match="horizon"):
        resume(loaded, MDP(P, R, 1, horizon=4, states=["out", "in"], actions=["cash", "buy"]))


def test_the_empirical_model_keeps_the_horizon():
    result = certify(*fund_log(5000), gamma=1, horizon=3, n_states=2, n_actions=2)
    plan = policy_iteration(result.model)
    np.testing.assert_allclose(plan.values, induction(P, R, 1, 3)[0], atol=0.05)


def test_runs_with_a_horizon_that_could_never_stop_are_refused():
    with pytest.raises(ValueError, match=r'horizon.*rule="bernstein"'):
        run(MDP(P, R, 1, horizon=3), rule="paper")
    with pytest.raises(ValueError, match=r"tied.*state 0.*step 2"):
        run(MDP(P, [[0, 0], [0, 1]], 1, horizon=3), **BERNSTEIN)
    with pytest.raises(ValueError, match=r"no episode.*state 1.*horizon"):
        run(MDP(P, R, 1, horizon=1, start=0), **BERNSTEIN)
