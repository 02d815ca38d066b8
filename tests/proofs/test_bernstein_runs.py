import numpy as np
import pytest
from support import INSTANCES, instance

import mdpnas
from mdpnas import MDP, policy_iteration, run

# The mean steps that the rule must stay under: those of release 0.1.0.
BUDGETS = {
    "river_swim": 1939,
    "river_swim_stochastic": 57_597,
    "random_146": 6280,
    "random_1": 190_954,
    "random_4": 252_274,
}


def loss(mdp, policy):
    chosen = np.arange(mdp.n_states), policy
    values = np.linalg.solve(np.eye(mdp.n_states) - mdp.gamma * mdp.P[chosen], mdp.R[chosen])
    return (policy_iteration(mdp).values - values).max()


@pytest.mark.slow
@pytest.mark.parametrize("name", BUDGETS)
def test_the_bernstein_rule_finds_the_best_policy_within_its_budget_of_steps(name):
    results = [run(instance(name), rule="bernstein", seed=seed) for seed in range(10)]
    assert np.mean([result.steps for result in results]) < BUDGETS[name]
    for result in results:
        assert result.stopped and result.policy.tolist() == INSTANCES[name]["policy"]
        assert result.loss_bound == 0 and not len(result.undecided)


@pytest.mark.slow
def test_the_bernstein_rule_solves_a_long_river_swim():
    result = run(mdpnas.river_swim(20, 0.99, stochastic=True), rule="bernstein", seed=0)
    assert result.stopped and result.policy.all() and result.steps < 1e7


@pytest.mark.slow
@pytest.mark.parametrize("navigation", ["D", "C"])
def test_the_bernstein_rule_crosses_a_chain_that_random_actions_cannot(navigation):
    S = 30
    code = np.random.default_rng(0).integers(3, size=S)
    P, R = np.tile(np.eye(S)[0], (S, 3, 1)), np.zeros((S, 3))
    P[range(S), code], R[-1, code[-1]] = np.eye(S)[np.minimum(np.arange(S) + 1, S - 1)], 1
    options = {"rule": "bernstein", "max_steps": 10**7, "seed": 0}
    result = run(MDP(P, R, 0.97), navigation=navigation, **options)
    assert result.stopped and (result.policy == code).all()
    assert not run(MDP(P, R, 0.97), navigation="uniform", **options).visits[-1].any()


def test_epsilon_makes_ties_harmless():
    base = instance("random_146")
    mdp = MDP(np.repeat(base.P, 2, 1), np.repeat(base.R, 2, 1), 0.7)
    result = run(mdp, rule="bernstein", epsilon=0.05, seed=0)
    assert result.stopped and loss(mdp, result.policy) <= result.loss_bound <= 0.05
    assert result.undecided.tolist() == [0, 1, 2, 3, 4]
    assert run(MDP(base.P, 0 * base.R, 0.7), rule="bernstein", epsilon=0.1, seed=0).stopped


@pytest.mark.parametrize("rule", ["paper", "bernstein"])
def test_a_run_cut_short_reports_a_true_bound(rule):
    mdp, bounds = instance("random_2"), []
    for steps in (0, 3, 10**3, 10**5):
        result = run(mdp, rule=rule, max_steps=steps, seed=0)
        wrong = np.flatnonzero(result.policy != INSTANCES["random_2"]["policy"])
        assert loss(mdp, result.policy) <= result.loss_bound and set(wrong) <= set(result.undecided)
        bounds.append(result.loss_bound)
    assert bounds[0] == pytest.approx(1 / 0.3) and bounds[-1] < 0.2
    assert 1 in result.undecided and 1 in result.needs_data[:3, 0]


def test_a_run_says_when_it_leaves_unreachable_states_out():
    mdp = MDP([[[1, 0]] * 2, [[0, 1]] * 2], [[0.2, 0.8], [0, 1]], 0.9, start=0)
    result = run(mdp, rule="bernstein", seed=0)
    assert "one state that occurs" in result.reason and result.left_out.tolist() == [1]


def test_the_bernstein_rule_waits_for_a_rare_state():
    P = np.array([[[1 - 1e-6, 1e-6], [1, 0]], [[1, 0], [1, 0]]])
    result = run(MDP(P, [[0.8, 0.2], [0.1, 0.9]], 0.5), rule="bernstein", seed=0)
    assert result.stopped and result.policy.tolist() == [0, 1] and not len(result.unseen)


@pytest.mark.slow
@pytest.mark.parametrize("navigation", ["D", "C", "uniform", "generative"])
def test_the_bernstein_rule_handles_negative_rewards_and_unavailable_actions(navigation):
    """Negative rewards that depend on the next state, with some actions unavailable."""
    rng = np.random.default_rng(0)
    for seed in range(4):
        P, R = rng.dirichlet(np.ones(4), (4, 3)), rng.uniform(-30, 10, (4, 3, 4))
        P[0, 0] = P[2, 1:] = 0
        mdp = MDP(P, R, 0.8, bernoulli=seed % 2, reward_range=(-30, 10))
        result = run(mdp, rule="bernstein", epsilon=0.5, navigation=navigation, seed=seed)
        assert result.stopped and loss(mdp, result.policy) <= result.loss_bound + 1e-12 <= 0.5
        assert (
            not result.visits[~mdp.available].any() and mdp.available[range(4), result.policy].all()
        )
