"""Terminal states: where episodes start if nobody says, and what such a state's reward means."""

import re

import numpy as np
import pytest
from support import Space

from mdpnas import MDP, evaluate_policy, policy_iteration, run, run_many

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ENDS = [1, 0, 0, 0, 1]
MOVES = np.eye(5)[[[0, 0], [0, 2], [1, 3], [2, 4], [4, 4]]]
PAYS = np.outer(np.arange(5) == 3, [0, 1])
CORRIDORS = {
    "absorbing": lambda: MDP(MOVES, PAYS, 0.9, terminated=ENDS),
    "leavable": lambda: MDP(
        np.eye(5)[[[0, 1], [0, 2], [1, 3], [2, 4], [3, 4]]], PAYS, 0.9, terminated=ENDS
    ),
    "by transition": lambda: MDP(MOVES, PAYS, 0.9, terminated=np.broadcast_to(ENDS, (5, 2, 5))),
    "toolbox": lambda: MDP.from_mdptoolbox(MOVES.swapaxes(0, 1), PAYS, 0.9, terminated=ENDS),
    "table": lambda: MDP.from_gymnasium(
        [
            [[(1, x, PAYS[s, a], ENDS[x])] for a, x in enumerate(MOVES[s].argmax(1))]
            for s in range(5)
        ],
        0.9,
    ),
}


@pytest.mark.parametrize("name", CORRIDORS)
def test_a_corridor_with_no_start_is_solved_in_every_live_state(name):
    result = run(CORRIDORS[name](), rule="bernstein", seed=0)
    assert result.stopped and result.policy[1:4].tolist() == [1, 1, 1]
    assert result.left_out.tolist() == [0, 4] and re.search("left out +0, 4", repr(result))
    low, high = (end[1:4] for end in result.value_bounds)
    assert (low <= [0.81, 0.9, 1]).all() and (high >= [0.81, 0.9, 1]).all()


def test_with_a_horizon_and_no_start_the_claim_covers_every_live_state():
    mdp = MDP(MOVES, PAYS, 0.9, terminated=ENDS, horizon=2)
    result = run(mdp, rule="bernstein", epsilon=0.1, seed=0)
    assert result.stopped and result.left_out.tolist() == [0, 4]
    assert result.policy[0, 2:4].tolist() == [1, 1] and result.policy[1, 3] == 1


class Prices:
    """Action 0 sells and ends the episode in place, and action 1 moves one state down."""

    observation_space, action_space = Space(3), Space(2)

    def __init__(self):
        self.P = {
            s: {0: [(1.0, s, price, True)], 1: [(1.0, max(s - 1, 0), 0, False)]}
            for s, price in enumerate([1, 0.1, 0.2])
        }


@pytest.mark.parametrize("source", [Prices(), Prices().P])
@pytest.mark.parametrize("navigation", ["D", "generative"])
def test_states_that_the_first_state_does_not_reach_are_covered(source, navigation):
    mdp = MDP.from_gymnasium(source, 0.9)
    (result,) = run_many(mdp, 1, rule="bernstein", navigation=navigation, seed=0)
    assert result.stopped and result.policy.tolist() == [0, 1, 1]
    assert result.reason == "the policy is optimal" and not len(result.left_out)


def test_a_given_start_shrinks_the_claim_and_the_result_says_how():
    env = Prices()
    env.initial_state_distrib = np.array([0, 1.0, 0])
    for result in [
        run(MDP.from_gymnasium(env, 0.9), rule="bernstein", seed=0),
        run(MDP.from_gymnasium(Prices(), 0.9, start=1), rule="bernstein", seed=0),
        run(MDP.from_gymnasium(Prices(), 0.9), start=1, rule="bernstein", seed=0),
    ]:
        assert result.stopped and result.policy[:2].tolist() == [0, 1]
        assert result.left_out.tolist() == [2] and re.search("left out +2", repr(result))


def test_the_start_objective_is_refused_when_no_start_was_given():
    with pytest.raises(ValueError, match=r"objective.*start="):
        run(MDP.from_gymnasium(Prices(), 0.9), rule="bernstein", objective="start", epsilon=0.1)


# Action 0 leads to a pit, which has the reward -1, and action 1 to a goal, which has 1.
FORK = np.eye(3)[[[1, 1, 2], [2, 1, 2]]]
BARE_FORK = FORK * [[1], [0], [0]]
NOTATIONS = {
    "self-loops": {"P": FORK, "terminated": [0, 1, 1]},
    "no rows": {"P": BARE_FORK, "terminated": [0, 1, 1]},
    "by transition": {"P": FORK, "terminated": np.broadcast_to([0, 1, 1], (3, 2, 3))},
    "no rows, by transition": {"P": BARE_FORK, "terminated": np.broadcast_to([0, 1, 1], (3, 2, 3))},
    "any start": {"P": FORK, "terminated": [0, 1, 1], "start": [1 / 3] * 3},
    "no rows, any start": {"P": BARE_FORK, "terminated": [0, 1, 1], "start": [1 / 3] * 3},
}


def fork(name, **options):
    return MDP.from_mdptoolbox(R=[0, -1, 1], gamma=0.9, **NOTATIONS[name], **options)


@pytest.mark.parametrize("name", NOTATIONS)
def test_a_reward_on_a_terminal_state_warns_of_both_meanings(name):
    both = r'state 1.*terminal.*terminal_rewards="paid".*terminal_rewards="ignored"'
    with pytest.warns(UserWarning, match=both) as caught:
        mdp = fork(name)
    assert [warning.filename for warning in caught] == [__file__]
    assert policy_iteration(mdp).q_values[0].tolist() == [0, 0]


@pytest.mark.parametrize("name", ["self-loops", "no rows"])
def test_a_reward_that_is_never_paid_shows_in_no_value(name):
    mdp = fork(name, terminal_rewards="ignored")
    assert policy_iteration(mdp).values.tolist() == [0, 0, 0]
    assert evaluate_policy(mdp, [1, 0, 0]).tolist() == [0, 0, 0]


@pytest.mark.parametrize("name", NOTATIONS)
def test_a_paid_terminal_reward_has_the_textbook_meaning(name):
    mdp = fork(name, terminal_rewards="paid")
    plan, result = policy_iteration(mdp), run(mdp, rule="bernstein", seed=0)
    assert plan.values == pytest.approx([0.9, -1, 1]) and plan.policy[0] == 1
    assert result.stopped and result.policy[0] == 1
    assert result.value_bounds.low[0] <= 0.9 <= result.value_bounds.high[0]


@pytest.mark.parametrize("name", NOTATIONS)
def test_rewards_for_entering_a_terminal_state_need_no_warning(name):
    mdp = MDP.from_mdptoolbox(R=[[-1, 1], [0, 0], [0, 0]], gamma=0.9, **NOTATIONS[name])
    assert policy_iteration(mdp).q_values[0].tolist() == [-1, 1]
    assert policy_iteration(mdp).values.tolist() == [1, 0, 0]
