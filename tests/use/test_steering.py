"""Steering is not misled by the cases that are hardest for it, and `needs_data` follows it."""

import gymnasium
import numpy as np
import pytest

from mdpnas import MDP, certify, run


def grid(n):
    cells = np.indices((n, n)).reshape(2, -1).T
    moved = np.clip(cells[:, None] + [[0, 1], [1, 0], [0, -1], [-1, 0]], 0, n - 1) @ [n, 1]
    goal = np.arange(n * n) == n * n - 1
    R = np.where(goal[:, None], 0, -np.ones((n * n, 4)))
    return MDP(np.eye(n * n)[moved], R, 0.99, bernoulli=False, terminated=goal)


EVEN = [0.5, 0.5, 0]
RARE = MDP(
    [[[0.5, 0.5 - 1e-12, 1e-12], EVEN], [EVEN, EVEN], [[1, 0, 0], [0, 0, 0]]],
    [[0.5, 0.6], [0.2, 0.8], [0.5, 0]],
    0.9,
)
SLOW = MDP([[[0.5, 0.5]] * 2] * 2, [[0.5, 0.52], [0.2, 0.8]], 0.999)
CASES = {"slow": (SLOW, 10, 20), "grid": (grid(8), 5, 1), "rare": (RARE, 0, 10)}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_steering_is_not_much_worse_than_random_actions(name):
    mdp, epsilon, n_seeds = CASES[name]

    def total(navigation):
        options = {"rule": "bernstein", "epsilon": epsilon, "navigation": navigation}
        results = [run(mdp, seed=seed, max_steps=10**9, **options) for seed in range(n_seeds)]
        assert all(result.stopped for result in results)
        return sum(result.steps for result in results)

    assert total("D") <= 1.5 * total("uniform")


def test_a_rare_state_with_no_choice_is_not_first_in_needs_data():
    result = run(RARE, rule="bernstein", max_steps=2000, seed=0)
    assert result.needs_data[0, 0] == 0 and 0 in result.undecided


def test_one_lagging_pair_does_not_get_the_whole_next_block():
    s, a = np.divmod(np.repeat(np.arange(4), [30, 3000, 3000, 3000]), 2)
    agent = certify(s, a, s * a, a, gamma=0.999, n_states=2, n_actions=2, seed=0).agent
    state = 0
    for _ in range(2000):
        action = agent.act(state)
        agent.observe(state, action, state * action, action)
        state = action
    assert 30 < agent.result().visits[0, 0] < 1000


def test_random_actions_leave_the_far_states_most_in_need_of_data():
    lake = MDP.from_gymnasium(gymnasium.make("FrozenLake-v1"), 0.95)
    options = {"rule": "bernstein", "epsilon": 0.05, "navigation": "uniform", "seed": 0}
    result = run(lake, max_steps=500_000, **options)
    assert set(result.needs_data[:3, 0]) <= {6, 9, 10, 13, 14}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gamma", "horizon", "most"), [(0.95, None, 4.9e5), (0.99, None, 2.2e6), (1, 100, 4.3e6)]
)
def test_steering_reaches_a_small_loss_at_frozen_lakes_start_in_few_steps(gamma, horizon, most):
    lake = MDP.from_gymnasium(gymnasium.make("FrozenLake-v1"), gamma, horizon=horizon)
    options = {"objective": "start", "epsilon": 0.05, "return_range": (0, 1), "seed": 0}
    assert run(lake, rule="bernstein", max_steps=most, **options).stopped


@pytest.mark.slow
@pytest.mark.parametrize(
    ("steps", "free", "ranged"),
    [(10**5, 0.57, 0.27), (3 * 10**5, 0.15, 0.14), (10**6, 0.042, 0.042)],
)
def test_the_loss_bound_on_frozen_lake_says_something_early(steps, free, ranged):
    lake = MDP.from_gymnasium(gymnasium.make("FrozenLake-v1"), 0.95)
    options = {"rule": "bernstein", "epsilon": 1e-4, "max_steps": steps, "seed": 0}
    assert run(lake, **options).loss_bound <= 1.15 * free
    assert run(lake, return_range=(0, 1), **options).loss_bound <= 1.15 * ranged


def stock_room(gamma):
    """Return an inventory with 8 levels, on which the start alone is no easier than all states."""
    stock, order, demand = np.nonzero(
        (np.add.outer(range(8), range(8)) < 8)[..., None] | [False] * 5
    )
    left = np.maximum(stock + order - demand, 0)
    profit = 5 * (stock + order - left) - 2 * order - 3 * (order > 0) - 0.25 * left
    return MDP.from_transitions(stock, order, left, np.full(len(left), 0.2), profit, gamma, start=0)


@pytest.mark.slow
def test_the_start_objective_costs_little_more_than_all_states():
    def total(objective):
        options = {"epsilon": 1, "objective": objective, "navigation": "generative"}
        return sum(run(stock_room(0.99), seed=seed, **options).steps for seed in range(16))

    assert total("start") <= 1.3 * total("all")
