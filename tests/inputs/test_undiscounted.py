"""gamma = 1 with no horizon: textbook problems, and models whose values are not finite."""

import itertools
from functools import cache

import gymnasium
import numpy as np
import pytest
from scipy.sparse import csgraph

from mdpnas import MDP, Agent, certify, evaluate_policy, policy_iteration, run

BERNSTEIN = {"rule": "bernstein", "seed": 0}


def from_rows(rows, **options):
    return MDP.from_transitions(*zip(*rows, strict=True), 1, **options)


def gambler(heads, goal, least=1):
    rows = []
    for s in range(1, goal):
        for stake in range(least, min(s, goal - s) + 1):
            rows.append((s, stake, s + stake, heads, s + stake == goal))
            rows.append((s, stake, s - stake, 1 - heads, 0))
    return from_rows(rows)


def bold_play(heads, capital, goal, depth=200):
    """The chance of winning by staking all that is useful, which is best at unfair odds."""
    if capital <= 0 or capital >= goal or not depth:
        return float(capital >= goal)
    if 2 * capital <= goal:
        return heads * bold_play(heads, 2 * capital, goal, depth - 1)
    return heads + (1 - heads) * bold_play(heads, 2 * capital - goal, goal, depth - 1)


def assert_covers(bounds, truth):
    assert np.all(bounds.low <= truth + 1e-9) and np.all(truth - 1e-9 <= bounds.high)


@pytest.mark.slow
@pytest.mark.parametrize("heads", [0.25, 0.4, 0.5, 0.55])
@pytest.mark.parametrize("least", [1, 0])
def test_the_gamblers_problem_has_its_textbook_values(heads, least):
    mdp, capital = gambler(heads, 100, least), np.arange(1, 100)
    if heads > 0.5:  # timid play, and the ruin formula
        odds = (1 - heads) / heads
        expected = (1 - odds**capital) / (1 - odds**100)
    else:
        expected = [bold_play(heads, s, 100) for s in capital]
    plan = policy_iteration(mdp)
    np.testing.assert_allclose(plan.values[1:100], expected, atol=1e-10)
    assert (plan.policy[1:100] > 0).all()  # a stake of 0 is greedy too, but never wins
    np.testing.assert_allclose(evaluate_policy(mdp, plan.policy)[1:100], expected, atol=1e-10)


def test_the_gambler_is_certified_within_epsilon():
    mdp = gambler(0.4, 8)
    result = run(mdp, epsilon=0.05, return_range=(0, 1), **BERNSTEIN)
    best = np.array([bold_play(0.4, s, 8) % 1 for s in range(9)])
    own = evaluate_policy(mdp, result.policy)
    assert result.stopped and (best - own).max() <= result.loss_bound <= 0.05
    assert_covers(result.value_bounds, best)
    assert_covers(result.evaluate(), own)


MOVES = {"up": (0, 1), "right": (1, 0), "down": (0, -1), "left": (-1, 0)}
CELLS = [cell for cell in itertools.product(range(1, 5), range(1, 4)) if cell != (2, 2)]
EXITS = {(4, 3): 1, (4, 2): -1}


def world(living=-0.04, **options):
    """The 4 by 3 world of Russell and Norvig, with a reward for each state."""
    P = np.zeros((4, 11, 11))
    for (a, (dx, dy)), (s, (x, y)) in itertools.product(
        enumerate(MOVES.values()), enumerate(CELLS)
    ):
        for chance, cell in (
            (0.8, (x + dx, y + dy)),
            (0.1, (x + dy, y + dx)),
            (0.1, (x - dy, y - dx)),
        ):
            P[a, s, CELLS.index(cell) if cell in CELLS else s] += chance
    R, final = [EXITS.get(cell, living) for cell in CELLS], [cell in EXITS for cell in CELLS]
    names = {"states": CELLS, "actions": list(MOVES)}
    return MDP.from_mdptoolbox(
        P, R, 1, terminated=final, terminal_rewards="paid", **names, **options
    )


def test_the_four_by_three_world_has_its_textbook_solution():
    plan = policy_iteration(world())
    expected = [0.705, 0.762, 0.812, 0.655, 0.868, 0.611, 0.660, 0.918, 0.388, -1, 1]
    np.testing.assert_allclose(plan.values, expected, atol=5e-4)
    moves = "up up right left right left up right left".split()
    assert [plan.action(cell) for cell in CELLS[:9]] == moves


def test_the_four_by_three_world_is_certified_with_no_floor_on_returns():
    mdp = world(start=(1, 1))
    result = run(mdp, epsilon=0.05, return_range=(-np.inf, 1), max_steps=10**9, **BERNSTEIN)
    best, own = policy_iteration(mdp).values, evaluate_policy(mdp, result.policy)
    assert result.stopped and (best - own).max() <= result.loss_bound <= 0.05
    assert_covers(result.value_bounds, best)
    assert_covers(result.evaluate(), own)


def test_a_floor_on_returns_that_wandering_breaks_is_refused():
    with pytest.raises(ValueError, match=r"contradict.*return_range.*-inf"):
        run(world(), epsilon=0.05, return_range=(-10, 1), **BERNSTEIN)


def test_a_world_that_pays_for_living_has_no_finite_value():
    with pytest.raises(ValueError, match=r"infinite.*horizon"):
        policy_iteration(world(living=0.01))


def test_a_world_that_is_free_to_live_in_is_left_by_the_good_exit():
    mdp = world(living=0)
    np.testing.assert_allclose(evaluate_policy(mdp, policy_iteration(mdp).policy)[:9], 1)


@pytest.mark.parametrize("size", [8, 40, 400])
def test_shortest_paths_agree_with_dijkstra(size):
    rng = np.random.default_rng(size)
    costs = np.full((size, size), np.inf)
    for s in range(1, size):
        costs[s, [s - 1, *rng.integers(size, size=3)]] = rng.integers(1, 9, size=4)
    mdp = from_rows([(s, x, x, 1, -costs[s, x]) for s, x in np.argwhere(costs < np.inf)])
    graph = csgraph.csgraph_from_dense(costs.T, null_value=np.inf)
    distances, plan = csgraph.dijkstra(graph, indices=0), policy_iteration(mdp)
    np.testing.assert_allclose(plan.values, -distances, atol=1e-9)
    for state in range(size):
        path = [state]
        while path[-1] and len(path) <= size:
            path.append(plan.action(path[-1]))
        assert path[-1] == 0 and costs[path[:-1], path[1:]].sum() == distances[state]


def test_a_free_loop_that_beats_arriving_is_warned_of():
    rows = [("a", "go", "b", 1, 0), ("b", "go", "a", 1, 0), ("b", "exit", "end", 1, -3)]
    with pytest.warns(UserWarning, match=r"never ends.*state 'a'"):
        assert policy_iteration(from_rows(rows)).values.tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    ("name", "state", "value"), [("CliffWalking-v1", 36, -13), ("FrozenLake-v1", 0, 14 / 17)]
)
def test_undiscounted_gymnasium_tasks_have_their_known_values(name, state, value):
    mdp = MDP.from_gymnasium(gymnasium.make(name), 1)
    plan = policy_iteration(mdp)
    assert plan.values[state] == pytest.approx(value)
    assert evaluate_policy(mdp, plan.policy)[state] == pytest.approx(value)


ROADS = [
    ("home", "lane", "bridge", 1, -1),
    ("home", "highway", "work", 0.5, -2),
    ("home", "highway", "home", 0.5, -2),
    ("bridge", "lane", "work", 1, -1),
    ("bridge", "highway", "home", 1, -1),
]


def test_a_shortest_path_is_certified_exactly():
    result = run(from_rows(ROADS), return_range=(-np.inf, 0), max_steps=10**7, **BERNSTEIN)
    assert result.stopped and result.action("home") == result.action("bridge") == "lane"
    assert_covers(result.value_bounds, np.array([-1, -2, 0]))
    assert np.isfinite(result.value_bounds.low[:2]).all()
    circling = result.evaluate({"home": "lane", "bridge": "highway"})
    assert circling.low[:2].tolist() == [-np.inf] * 2


def test_a_log_of_a_shortest_path_needs_no_declared_sizes():
    s, a, following, _, r = zip(*ROADS * 500, strict=True)
    ended = [x == "work" for x in following]
    result = certify(
        s, a, r, following, ended, gamma=1, reward_range=(-2, -1), return_range=(-np.inf, 0)
    )
    assert_covers(result.value_bounds, np.array([-1, -2]))
    assert "nan" not in repr(result) and "n_states" in " ".join(result.obstacles)


def test_a_policy_that_pays_for_ever_has_no_value():
    with pytest.raises(ValueError, match=r"never ends.*horizon"):
        evaluate_policy(from_rows(ROADS), {"home": "lane", "bridge": "highway"})


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([("a", "stay", "a", 1, 1), ("a", "go", "end", 1, 5)], "infinite"),
        ([("a", "stay", "a", 1, -1), ("b", "go", "end", 1, 5)], "no policy ends"),
        ([("a", "x", "b", 1, 1), ("b", "x", "a", 1, -1), ("a", "go", "end", 1, 0)], "no limit"),
    ],
)
def test_values_that_are_not_finite_point_to_a_horizon(rows, cause):
    mdp = from_rows(rows)
    with pytest.raises(ValueError, match=f"{cause}.*horizon"):
        policy_iteration(mdp)
    with pytest.raises(ValueError, match=f"{cause}.*horizon"):
        run(mdp, epsilon=0.1, return_range=(-10, 10), **BERNSTEIN)


@pytest.mark.parametrize("objective", ["all", "start"])
def test_a_run_where_idling_is_free_points_to_a_horizon(objective):
    mdp = MDP.from_gymnasium(gymnasium.make("FrozenLake-v1"), 1)
    with pytest.raises(ValueError, match=r"never stop.*horizon"):
        run(mdp, epsilon=0.05, objective=objective, return_range=(0, 1), **BERNSTEIN)


def test_undiscounted_learning_needs_episodes_that_end_and_a_bound_on_returns():
    with pytest.raises(ValueError, match=r"horizon.*return_range"):
        Agent(2, 2, 1)
    with pytest.raises(ValueError, match=r"horizon.*return_range"):
        run(gambler(0.4, 8), epsilon=0.1, **BERNSTEIN)
    with pytest.raises(ValueError, match=r"never terminate.*horizon"):
        certify([0, 1], [0, 1], [0, 1], [1, 0], gamma=1, return_range=(0, 1))


# Blackjack, from its rules: an infinite deck, and a dealer who stands on 17

CARDS = {card: (4 if card == 10 else 1) / 13 for card in range(1, 11)}


def drawn(total, soft, card):
    hard, ace = total - 10 * soft + card, soft or card == 1
    return (hard + 10, 1) if ace and hard <= 11 else (hard, 0)


@cache
def dealer_reward(own, total, soft):
    if total >= 17:
        return 1 if total > 21 else np.sign(own - total)
    return sum(p * dealer_reward(own, *drawn(total, soft, card)) for card, p in CARDS.items())


@cache
def blackjack_q(total, shown, soft):
    hands = [(p, drawn(total, soft, card)) for card, p in CARDS.items()]
    hit = sum(p * (-1 if t > 21 else max(blackjack_q(t, shown, ace))) for p, (t, ace) in hands)
    return dealer_reward(total, *drawn(0, 0, shown)), hit


HANDS = [(t, shown, soft) for soft in (0, 1) for t in range(4 + 8 * soft, 22) for shown in CARDS]


def test_blackjack_is_planned_exactly():
    rows = []
    for hand in HANDS:
        total, shown, soft = hand
        rows.append((hand, "stick", "over", 1, blackjack_q(*hand)[0]))
        for card, p in CARDS.items():
            t, ace = drawn(total, soft, card)
            rows.append((hand, "hit", "over" if t > 21 else (t, shown, ace), p, -(t > 21)))
    plan = policy_iteration(from_rows(rows))
    values = dict(zip(plan.table()["state"], plan.values, strict=True))
    assert [values[hand] for hand in HANDS] == pytest.approx([max(blackjack_q(*x)) for x in HANDS])
    basic_strategy = {
        (12, 3, 0): "hit",
        (12, 4, 0): "stick",
        (18, 8, 1): "stick",
        (18, 9, 1): "hit",
    }
    assert {hand: plan.action(hand) for hand in basic_strategy} == basic_strategy


@pytest.mark.slow
def test_live_blackjack_has_true_intervals():
    env = gymnasium.make("Blackjack-v1", sab=False)
    told = {"gamma": 1, "reward_range": (-1, 1), "return_range": (-1, 1)}
    result = run(env, **told, objective="start", epsilon=0.1, max_steps=25_000, **BERNSTEIN)
    assert result.action((20, 10, 0)) == result.action(np.array([20, 10, False])) == 0
    rows = [result.states.tolist().index(hand) for hand in HANDS]
    low, high = (end[rows] for end in result.q_bounds)
    truth = np.array([blackjack_q(*hand) for hand in HANDS])
    assert (low <= truth + 1e-9).all() and (truth - 1e-9 <= high).all()
    assert (high - low)[HANDS.index((20, 10, 0)), 0] < 0.6
    start = sum(
        p * q * r * max(blackjack_q(t, shown, soft))
        for (first, p), (second, q), (shown, r) in itertools.product(CARDS.items(), repeat=3)
        for t, soft in [drawn(*drawn(0, 0, first), second)]
    )
    assert_covers(result.start_bounds, start)


@pytest.mark.parametrize("size", [1, 3, 400])
def test_a_chance_of_ending_that_rounding_hides_is_refused(size):
    rows = [(f"s{i}", "go", f"s{(i + 1) % size}", 1, -1, False) for i in range(size)]
    rows += [("s0", "go", None, 1e-17, 0, True), ("safe", "go", None, 1, 1, True)]
    *columns, ends = zip(*rows, strict=True)
    mdp = MDP.from_transitions(*columns, 1, terminated=ends)
    for solve in policy_iteration, lambda mdp: evaluate_policy(mdp, "go"):
        with pytest.raises(ValueError, match=r"state 's\d+'.*too small.*gamma"):
            solve(mdp)


def test_a_small_chance_of_ending_gives_the_mean_length():
    mdp = MDP.from_transitions(0, 0, 0, [1 - 1e-9, 1e-9], [1, 1], 1, terminated=[False, True])
    assert policy_iteration(mdp).values == pytest.approx([1e9], rel=1e-6)
