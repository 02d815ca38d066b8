import numpy as np
import pytest
from quantecon.markov import DiscreteDP
from support import INSTANCES, instance

import mdpnas
from mdpnas import MDP, policy_iteration


@pytest.mark.parametrize("name", INSTANCES)
def test_planning_matches_the_reference_solutions(name):
    plan, entry = policy_iteration(instance(name)), INSTANCES[name]
    assert plan.policy.tolist() == entry["policy"]
    np.testing.assert_allclose(plan.values, entry["values"], rtol=1e-12)
    assert plan.gaps[plan.gaps > 0].min() == pytest.approx(entry["min_gap"], rel=1e-10)


@pytest.mark.slow
def test_discounted_planning_agrees_with_quantecon():
    rng = np.random.default_rng(0)
    for _ in range(200):
        S, A, gamma = rng.integers(1, 20), rng.integers(1, 6), rng.choice([0, 0.5, 0.9, 0.999])
        mdp = MDP(rng.dirichlet(np.full(S, 0.1), (S, A)), rng.random((S, A)), gamma)
        peer, plan = DiscreteDP(mdp.R, mdp.P, gamma).solve("pi"), policy_iteration(mdp)
        np.testing.assert_array_equal(plan.policy, peer.sigma)
        np.testing.assert_allclose(plan.values, peer.v, rtol=1e-10)
        np.testing.assert_allclose(plan.q_values, mdp.R + gamma * mdp.P @ peer.v, rtol=1e-10)
        variances = (mdp.P * (peer.v - (mdp.P @ peer.v)[..., None]) ** 2).sum(-1)
        np.testing.assert_allclose(plan.variances, variances, rtol=1e-6, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("gamma", [0.5, 0.999999])
def test_policy_iteration_ends_when_every_policy_ties(gamma):
    for seed in range(20):
        P = mdpnas.random_mdp(40, 6, seed=seed).P
        plan = policy_iteration(MDP(P, np.full((40, 6), 0.3), gamma))
        np.testing.assert_allclose(plan.values, 0.3 / (1 - gamma), rtol=1e-8)


def test_the_values_of_a_long_chain_match_their_closed_form():
    plan = policy_iteration(mdpnas.river_swim(150, 0.99))
    np.testing.assert_allclose(plan.values, 100 * 0.99 ** np.arange(149, -1, -1), rtol=1e-11)


def test_termination_ends_the_return():
    mdp = MDP([[[0.5, 0.5]], [[0, 1]]], [[1], [0]], 0.8, terminated=[False, True])
    plan = policy_iteration(mdp)
    np.testing.assert_allclose(plan.values, [1 / 0.6, 0])
    assert plan.variances[0, 0] == pytest.approx(0.25 / 0.36)


def test_the_communication_parameter_is_right_on_known_models():
    assert mdpnas.communication_parameter(mdpnas.river_swim(7)) == 6
    assert mdpnas.communication_parameter(mdpnas.random_mdp(seed=0)) == 1
    cycle = np.roll(np.eye(4), 1, 1)[:, None]
    assert mdpnas.communication_parameter(MDP(cycle, np.zeros((4, 1)), 0.5)) == 4


def test_a_huge_penalty_elsewhere_hides_no_improvement():
    river = mdpnas.river_swim(30, 0.99)
    P, R = np.pad(river.P, [(0, 1), (0, 0), (0, 1)]), np.r_[river.R, [[-1e20, -2e20]]]
    P[-1, :, -1] = 1
    mdp = MDP(P, R, 0.99, bernoulli=False, start=0)
    assert policy_iteration(mdp).values[0] == pytest.approx(100 * 0.99**29)
    assert not mdpnas.run(mdp, rule="bernstein", max_steps=0).stopped  # and it is not called a tie


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"bernoulli": False}, {"reward_range": (1e9, 1e9 + 1)}])
@pytest.mark.parametrize("n_states", [1, 2])
def test_a_large_offset_of_the_rewards_makes_no_tie(n_states, options):
    R = 1e9 + np.array([[0.4, 0.6], [0.6, 0.4]])[:n_states]
    mdp = MDP(np.full((n_states, 2, n_states), 1 / n_states), R, 0.999, **options)
    plan, result = policy_iteration(mdp), mdpnas.run(mdp, rule="bernstein", seed=0)
    assert plan.gaps.max(1) == pytest.approx(0.2, abs=1e-3)
    assert result.stopped and result.policy.tolist() == plan.policy.tolist() == [1, 0][:n_states]


def test_a_policy_of_one_byte_actions_is_evaluated_correctly():
    mdp = MDP(np.ones((1, 256, 1)), [np.arange(256) / 255], 0.5)
    assert mdpnas.evaluate_policy(mdp, np.uint8([255])) == pytest.approx([2])
