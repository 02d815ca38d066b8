"""A state with no way on is finished or forbidden, and so is a trap at gamma = 1."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from quantecon.markov import DiscreteDP

from mdpnas import MDP, evaluate_policy, policy_iteration, run

pytestmark = pytest.mark.filterwarnings("error")

MACHINE = [("ok", "run", "bad", 1, -1), ("ok", "fix", "ok", 1, -2)]
K = np.linspace(0, 0.5, 11)
GROWTH = [(i, j, j, 1, np.log(c)) for i, j in np.ndindex(11, 11) if (c := K[i] ** 0.65 - K[j]) > 0]
SAVINGS = [2, 3, 4, 5, 5, 5, 6, 7, 7, 8]
PIT = [
    ("top", "jump", "goal", 0.9, -1),
    ("top", "jump", "pit", 0.1, -1),
    ("top", "walk", "top", 0.5, -2),
    ("top", "walk", "goal", 0.5, -2),
]


def model(rows, gamma=0.9, **options):
    return MDP.from_transitions(*zip(*rows, strict=True), gamma, **options)


def with_goal(rows, **options):
    return model(rows, 1, terminated=[row[2] == "goal" for row in rows], **options)


def growth_arrays():
    P, R = np.broadcast_to(np.eye(11), (11, 11, 11)), np.full((11, 11), -np.inf)
    for i, j, _, _, reward in GROWTH:
        R[i, j] = reward
    return P, R


def test_the_two_readings_give_their_own_plans():
    finished = policy_iteration(model(MACHINE, dead_ends="finished"))
    assert finished.action("ok") == "run" and finished.values.tolist() == [0, -1]
    assert not len(finished.forbidden) and "forbidden" not in repr(finished)
    mdp = model(MACHINE, dead_ends="forbidden")
    plan = policy_iteration(mdp)
    assert plan.action("ok") == "fix" and not mdp.episodic
    assert_allclose([plan.values, evaluate_policy(mdp, {"ok": "fix"})], [[-np.inf, -20]] * 2)
    assert plan.forbidden.tolist() == ["bad"] and "'bad'" in repr(plan).splitlines()[-1]
    assert plan.table()["action"].tolist() == [None, "fix"] and not plan.variances.any()
    with pytest.raises(ValueError, match=r"'run'.*unavailable"):
        evaluate_policy(mdp, {"ok": "run"})


@pytest.mark.parametrize("rows", [MACHINE, GROWTH], ids=["machine", "growth"])
def test_with_no_keyword_a_free_exit_stays_and_gets_a_warning(rows):
    with pytest.warns(UserWarning, match=r'no action.*"finished".*"forbidden"'):
        plan = policy_iteration(model(rows))
    assert (plan.values == policy_iteration(model(rows, dead_ends="finished")).values).all()


def test_an_exit_is_quiet_if_it_was_declared_or_no_value_is_negative():
    assert model(MACHINE, terminated=[True, False]).episodic
    assert model([("low", "wait", "low", 1, -1), ("low", "sell", "sold", 1, 2)]).episodic


def test_an_array_with_a_dead_end_is_refused_with_both_choices():
    with pytest.raises(ValueError, match=r'state 0.*"finished".*"forbidden"'):
        MDP(*growth_arrays(), 0.95)
    assert not policy_iteration(MDP(*growth_arrays(), 0.95, dead_ends="finished")).policy.any()
    with pytest.raises(ValueError, match=r"dead_ends.*'never'"):
        model(MACHINE, dead_ends="never")


@pytest.mark.parametrize("form", ["rows", "arrays", "toolbox", "lists"])
def test_every_reader_solves_the_growth_model(form):
    (P, R), table = growth_arrays(), {i: {} for i in range(11)}
    for i, j, _, _, reward in GROWTH:
        table[i][j] = [(1, j, reward, False)]
    mdp = {
        "rows": lambda **x: model(GROWTH, 0.95, **x),
        "arrays": lambda **x: MDP(P, R, 0.95, **x),
        "toolbox": lambda **x: MDP.from_mdptoolbox(P.swapaxes(0, 1), R, 0.95, **x),
        "lists": lambda **x: MDP.from_gymnasium(table, 0.95, **x),
    }[form](dead_ends="forbidden")
    plan = policy_iteration(mdp)
    assert plan.policy[1:].tolist() == SAVINGS and plan.forbidden.tolist() == [0]


@pytest.mark.slow
def test_the_growth_model_agrees_with_quantecon():
    P, R = growth_arrays()
    theirs = DiscreteDP(R[1:, 1:], P[1:, 1:, 1:].copy(), 0.95)
    ours = policy_iteration(model(GROWTH, 0.95, dead_ends="forbidden"))
    assert_allclose(ours.values[1:], theirs.solve("policy_iteration").v)
    masked = MDP.from_quantecon(theirs, available=np.tri(10, k=-1) > 0, dead_ends="finished")
    assert policy_iteration(masked).values[0] == 0


def test_a_start_that_cannot_be_saved_is_refused():
    rows = [*MACHINE, ("edge", "run", "ok", 0.99, 0), ("edge", "run", "bad", 0.01, 0)]
    assert policy_iteration(model(rows, dead_ends="forbidden")).forbidden.tolist() == [
        "bad",
        "edge",
    ]
    with pytest.raises(ValueError, match=r"start.*'edge'.*dead end"):
        model(rows, dead_ends="forbidden", start={"ok": 0.5, "edge": 0.5})
    with pytest.raises(ValueError, match="dead end"):
        model(MACHINE[:1], dead_ends="forbidden")
    with pytest.raises(ValueError, match=r"start.*'edge'.*dead end"):
        run(model(rows, dead_ends="forbidden"), start="edge", objective="start", epsilon=1)


def test_a_dead_end_beyond_the_horizon_points_to_stages():
    rows = [("a", "stay", "a", 1, 0), ("a", "go", "b", 1, 10), ("b", "go", "c", 1, 10)]
    rows += [("c", "go", "dead", 1, 0)]
    with pytest.warns(UserWarning, match="every step.*from_stages"):
        model(rows, dead_ends="forbidden", horizon=2)
    staged = MDP.from_stages([model(rows)] * 2, dead_ends="forbidden")
    assert policy_iteration(staged).values[0] == 19


@pytest.mark.parametrize(
    "pit",
    [[("pit", "walk", "pit", 1, -1)], [("pit", "walk", "up", 1, 1), ("up", "walk", "pit", 1, -3)]],
    ids=["costs", "costs on average"],
)
def test_a_pit_that_costs_for_ever_is_a_dead_end(pit):
    with pytest.raises(ValueError, match=r"'pit'.*dead_ends=\"forbidden\""):
        policy_iteration(with_goal(PIT + pit))
    plan = policy_iteration(with_goal(PIT + pit, dead_ends="forbidden"))
    assert plan.action("top") == "walk" and "pit" in plan.forbidden
    assert plan.values[1] == pytest.approx(-4)


def test_a_loop_that_is_free_or_gains_is_no_trap():
    free = with_goal([*PIT, ("pit", "walk", "pit", 1, 0)], dead_ends="forbidden")
    assert policy_iteration(free).action("top") == "jump"
    with pytest.raises(ValueError, match=r"gain forever.*'pit'"):
        with_goal([*PIT, ("pit", "walk", "pit", 1, 1)], dead_ends="forbidden")


@pytest.mark.slow
@pytest.mark.parametrize("gamma", [0.9, 1])
def test_random_models_agree_with_value_iteration_under_a_huge_penalty(gamma):
    n_mixed = 0
    for seed in range(30):
        rng, S = np.random.default_rng(seed), 12
        P, R = np.zeros((S, 3, S)), -rng.uniform(0.5, 1, (S, 3))
        for s, a in np.ndindex(S, 3):
            P[s, a, rng.choice(S, 2, replace=False)] = 0.5
        P[1:3], R[0] = np.eye(S)[1:3, None], 0  # 0 is the goal, and 1 and 2 are pits
        fixed = [1, 2, 3, 4] if gamma == 1 else [3, 4, 5, 6]
        P[3 : fixed[-1] + 1], values = 0, np.zeros(S)
        for _ in range(3000):
            values = (R + gamma * P @ values).max(1)
            values[0], values[fixed] = 0, -1e12
        values[values < -1e6] = -np.inf
        if gamma == 1:  # a state that only avoids the pits by wandering for ever
            values[values < -1000] = -np.inf
        plan = policy_iteration(MDP(P, R, gamma, terminated={0}, dead_ends="forbidden"))
        assert_allclose(plan.values, values, atol=1e-6)
        n_mixed += len(fixed) < len(plan.forbidden) < S - 1
    assert n_mixed >= 10


@pytest.mark.slow
def test_a_run_leaves_the_forbidden_states_out():
    mdp = model(GROWTH, 0.5, dead_ends="forbidden")
    result = run(mdp, epsilon=0.05, navigation="generative", seed=0)
    losses = policy_iteration(mdp).values[1:] - evaluate_policy(mdp, result.policy)[1:]
    assert result.stopped and result.left_out.tolist() == [0] and losses.max() <= 0.05
