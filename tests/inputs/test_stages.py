"""Models that change with time."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mdpnas
from mdpnas import MDP, evaluate_policy, policy_iteration, run

pytestmark = pytest.mark.filterwarnings("error")


def rows_model(rows, gamma=1, **options):
    return MDP.from_transitions(*zip(*rows, strict=True), gamma, **options)


def by_name(mdp):
    return dict(zip(mdp.states.tolist(), policy_iteration(mdp).values, strict=True))


def drawn(seed, n_stages, S, gamma):
    rng = np.random.default_rng(seed)
    P = rng.dirichlet(np.full(S, 0.3), (n_stages, S, 3))
    R, final = rng.normal(size=(n_stages, S, 3)), rng.normal(size=S)
    return P, R, final, [MDP(*x, gamma) for x in zip(P, R, strict=True)]


@pytest.mark.parametrize("gamma", [0, 0.9, 1])
@pytest.mark.parametrize(("n_stages", "S"), [(1, 3), (4, 5), (60, 20)])
def test_the_plan_is_that_of_backward_induction(gamma, n_stages, S):
    P, R, final, stages = drawn(0, n_stages, S, gamma)
    mdp = MDP.from_stages(stages, final)
    assert mdp.states.tolist() == list(np.ndindex(n_stages, S))
    plan, values = policy_iteration(mdp), final
    assert_allclose(evaluate_policy(mdp, plan.policy), plan.values)
    for step in reversed(range(n_stages)):
        q = R[step] + gamma * P[step] @ values
        values = q.max(1)
        assert_allclose(plan.values.reshape(n_stages, S)[step], values)
        assert plan.action((step, 1)) == q[1].argmax()


def test_the_work_of_planning_does_not_grow_faster_than_the_stages(monkeypatch):
    solves, resolvent = [], mdpnas._Resolvent
    monkeypatch.setattr(mdpnas, "_Resolvent", lambda *x: solves.append(1) or resolvent(*x))
    *_, final, stages = drawn(1, 400, 4, 1)
    policy_iteration(MDP.from_stages(stages, final))
    assert len(solves) == 1


SHOP = [
    ("full", "keep", "full", 1, 0),
    ("full", "sell", "empty", 1, 2),
    ("empty", "keep", "empty", 1, 0),
]


@pytest.mark.parametrize(
    "final",
    [
        [0, 5],
        {"full": 5},
        pd.Series({"full": 5, "empty": 0}),
        pd.Series([0, 5]),
        lambda state: 5 * (state == "full"),
    ],
    ids=["array", "dict", "labelled", "by position", "function"],
)
def test_final_values_take_every_form_of_a_table_by_state(final):
    mdp = MDP.from_stages([rows_model(SHOP, 0.9, start="full")] * 2, final_values=final)
    assert by_name(mdp)[0, "full"] == pytest.approx(5 * 0.81)
    assert mdp.states[mdp.start.argmax()] == (0, "full")


@pytest.mark.parametrize(
    ("final", "cause"),
    [([1, 2, 3], "each of 2 states"), ({"ful": 5}, "'ful'"), ([0, np.nan], r"final_values\[1\]")],
)
def test_wrong_final_values_are_refused(final, cause):
    with pytest.raises(ValueError, match=cause):
        MDP.from_stages([rows_model(SHOP)], final)


@pytest.mark.parametrize(
    "stages", [[], rows_model(SHOP), [rows_model(SHOP), rows_model(SHOP, 0.5)], [np.eye(2)]]
)
def test_wrong_stages_are_refused(stages):
    with pytest.raises(ValueError, match="stages must"):
        MDP.from_stages(stages)


def test_a_state_with_no_rows_in_one_stage_goes_on_in_the_next():
    first = rows_model([("young", "study", "wise", 1, 0), ("young", "work", "old", 1, 1)])
    second = rows_model([("wise", "teach", "old", 1, 5), ("old", "rest", "old", 1, 0)])
    mdp = MDP.from_stages([first, second], {"old": 10})
    assert by_name(mdp) == {(0, "young"): 15, (1, "old"): 10, (1, "wise"): 15}


@pytest.mark.parametrize("meaning", ["finished", "forbidden"])
def test_dead_ends_are_found_in_the_joined_model(meaning):
    first = rows_model([("A", "slow", "A", 1, 0), ("A", "fast", "B", 1, 5)], 0.9, dead_ends=meaning)
    second = [("A", "stay", "A", 1, 0), ("B", "stay", "B", 1, 1)]
    assert by_name(MDP.from_stages([first, rows_model(second, 0.9)]))[0, "A"] == 5.9
    other = rows_model(second, 0.9, dead_ends=({"finished", "forbidden"} - {meaning}).pop())
    with pytest.raises(ValueError, match="differ in dead_ends"):
        MDP.from_stages([first, other])
    assert by_name(MDP.from_stages([first, other], dead_ends=meaning))[0, "A"] == 5.9


def test_a_final_value_of_minus_infinity_forbids_even_at_gamma_zero():
    mdp = MDP.from_stages([rows_model(SHOP, 0)], {"empty": -np.inf}, dead_ends="forbidden")
    assert policy_iteration(mdp).action((0, "full")) == "keep"


def test_an_episode_that_ended_gets_no_final_value():
    ends = MDP([[[0.5, 0.5]], [[0, 1]]], [[2], [0]], 1, terminated=[0, 1])
    assert by_name(MDP.from_stages([ends] * 2, [8, 100]))[0, 0] == 2 + 1 + 8 / 4


def test_a_dead_end_of_a_later_stage_is_avoided_in_time():
    day = rows_model(SHOP)
    must_keep = MDP.from_stages([day] * 3, {"empty": -np.inf}, dead_ends="forbidden")
    plan = policy_iteration(must_keep)
    assert plan.action((0, "full")) == "keep"
    assert plan.forbidden.tolist() == [(step, "empty") for step in range(3)]
    strict = rows_model(SHOP[:2], dead_ends="forbidden")
    plan = policy_iteration(MDP.from_stages([day, strict, day]))
    assert plan.forbidden.tolist() == [(0, "empty"), (1, "empty")]
    assert plan.action((0, "full")) == "keep"


@pytest.mark.parametrize(
    "build",
    [
        lambda P, R: MDP(P, R, 1),
        lambda P, R: MDP(P[0], R, 1),
        lambda P, R: MDP.from_mdptoolbox(P.swapaxes(1, 2), R, 1),
    ],
)
def test_an_array_with_an_axis_of_time_points_to_stages(build):
    with pytest.raises(ValueError, match="from_stages"):
        build(*drawn(0, 4, 5, 1)[:2])


def test_a_paid_terminal_reward_that_the_horizon_cuts_off_is_warned_of():
    arrays = [[[0, 1]], [[0, 1]]], [[10], [15]], 1
    options = {"terminated": [0, 1], "terminal_rewards": "paid"}
    with pytest.warns(UserWarning, match="last step.*final_values"):
        cut = MDP(*arrays, **options, horizon=1)
    assert policy_iteration(cut).values[0, 0] == 10
    for horizon in 1, 3:
        assert by_name(MDP.from_stages([MDP(*arrays, **options)] * horizon, [0, 15]))[0, 0] == 25


@pytest.mark.slow
def test_a_run_proves_a_policy_for_stages():
    *_, final, stages = drawn(2, 3, 2, 0.9)
    mdp = MDP.from_stages(stages, final)
    result = run(mdp, epsilon=0.2, seed=0)
    losses = policy_iteration(mdp).values - evaluate_policy(mdp, result.policy)
    assert result.stopped and losses.max() <= 0.2
