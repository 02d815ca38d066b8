"""Tables of transitions, as rows or as Gymnasium's nested lists."""

import gymnasium
import numpy as np
import pandas as pd
import pytest
from support import table_values

from mdpnas import MDP, evaluate_policy, policy_iteration, run

COLUMNS = ["state", "action", "next_state", "probability", "reward"]
MACHINE = [
    ("good", "use", "good", 0.7, 10),
    ("good", "use", "worn", 0.3, 10),
    ("worn", "use", "worn", 0.5, 6),
    ("worn", "use", "scrap", 0.5, -4),
    ("worn", "repair", "good", 1.0, -5),
]
GOOD = (10 - 0.27 * 5) / (1 - 0.63 - 0.27 * 0.9)
MACHINE_VALUES = {"good": GOOD, "scrap": 0, "worn": -5 + 0.9 * GOOD}


def from_rows(rows, gamma=0.9, **options):
    return MDP.from_transitions(*zip(*rows, strict=True), gamma, **options)


def by_name(mdp):
    return dict(zip(mdp.states.tolist(), policy_iteration(mdp).values, strict=True))


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame,
        pd.DataFrame.convert_dtypes,
        lambda frame: frame.astype("category"),
        lambda frame: frame.astype(str),
        lambda frame: frame.sample(frac=1, random_state=0),
    ],
    ids=["plain", "nullable", "categorical", "text", "shuffled"],
)
def test_a_model_is_built_from_a_frame_of_named_rows(convert):
    frame = convert(pd.DataFrame(MACHINE, columns=COLUMNS))
    mdp = MDP.from_transitions(*(frame[name] for name in COLUMNS), 0.9)
    assert by_name(mdp) == pytest.approx(MACHINE_VALUES)
    assert policy_iteration(mdp).action("worn") == "repair"
    assert mdp.available[[0, 2]].tolist() == [[False, True], [True, True]]


def test_repeated_rows_of_a_transition_table_add_up():
    halves = [(s, a, x, p / 2, r) for s, a, x, p, r in MACHINE] * 2
    assert by_name(from_rows(halves)) == pytest.approx(MACHINE_VALUES)


def test_one_next_state_with_two_rewards_keeps_both():
    rows = [("s", "bet", "s", 0.25, 3), ("s", "bet", "s", 0.75, -1), ("s", "pass", "s", 1, 0.5)]
    mdp = from_rows(rows, 0.5)
    assert mdp.reward_range == (-1, 3)
    np.testing.assert_allclose(policy_iteration(mdp).q_values, [[0.5, 1]])


def test_a_state_with_no_rows_is_terminal_and_left_out():
    result = run(from_rows(MACHINE), rule="bernstein", seed=0)
    assert result.stopped and result.action("worn") == "repair"
    assert result.left_out.tolist() == ["scrap"]
    low, high = result.value_bounds
    assert (low <= list(MACHINE_VALUES.values())).all()
    assert (high >= list(MACHINE_VALUES.values())).all()


@pytest.mark.parametrize("unused", [None, "", -1, np.nan, "good"])
def test_terminated_rows_need_no_next_state(unused):
    rows = [(s, a, unused if x == "scrap" else x, p, r) for s, a, x, p, r in MACHINE]
    mdp = from_rows(rows, terminated=["no", "", "F", "yes", None])
    assert by_name(mdp) == pytest.approx({"good": GOOD, "worn": MACHINE_VALUES["worn"]})
    using = evaluate_policy(mdp, {"good": "use", "worn": "use"})
    assert using[1] == pytest.approx(1 / (1 - 0.45))


def test_rows_that_cannot_happen_change_nothing():
    mdp = from_rows([*MACHINE, ("good", "use", "scrap", 0.0, -1e6)])
    assert by_name(mdp) == pytest.approx(MACHINE_VALUES) and mdp.reward_range == (-5, 10)


def test_from_transitions_passes_on_the_options_of_a_model():
    mdp = from_rows(MACHINE, 1, horizon=2, start="worn", available={"worn": ["use"]})
    np.testing.assert_allclose(policy_iteration(mdp).values, [[17.3, 0, 1.5], [10, 0, 1]])


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (("good", "use", "worn", 0.3, 10), r"sum.*P\['good', 'use'\].*1\.3"),
        (("good", "sell", "scrap", -0.1, 1), r"probabilities\[5\]\D* -0\.1\b"),
        (("good", "sell", "scrap", None, 1), r"probabilities\[5\].*nan"),
        (("good", "sell", "scrap", 0, 1), r"'sell'.*'good'.*\b0\b"),
        (("good", "sell", "scrap", 1, None), r"rewards\[5\].*nan"),
        (("good", "sell", None, 1, 1), r"next_states\[5\].*missing"),
        ((None, "sell", "scrap", 1, 1), r"states\[5\].*missing"),
    ],
)
def test_a_wrong_row_of_a_transition_table_is_named(row, message):
    with pytest.raises(ValueError, match=message):
        from_rows([*MACHINE, row])


@pytest.mark.parametrize("name", ["FrozenLake-v1", "CliffWalkingSlippery-v1"])
def test_rows_of_a_gymnasium_table_give_its_values(name):
    env = gymnasium.make(name)
    rows = [
        (s, a, x, p, r, end)
        for s, choices in env.unwrapped.P.items()
        for a, outcomes in choices.items()
        for p, x, r, end in outcomes
    ]
    *columns, ends = zip(*rows, strict=True)
    mdp = MDP.from_transitions(*columns, 0.9, terminated=ends)
    np.testing.assert_allclose(policy_iteration(mdp).values, table_values(env, 0.9), atol=1e-9)


def test_a_bare_gymnasium_table_may_be_a_dict_or_lists():
    env = gymnasium.make("FrozenLake-v1")
    table = env.unwrapped.P
    for bare in table, [list(row.values()) for row in table.values()]:
        values = policy_iteration(MDP.from_gymnasium(bare, 0.9)).values
        np.testing.assert_allclose(values, table_values(env, 0.9), atol=1e-9)


@pytest.mark.parametrize("final", [{"scrap": {}}, {}], ids=["no actions", "no key"])
def test_a_bare_gymnasium_table_may_use_names(final):
    table = dict(final)
    for s, a, x, p, r in MACHINE:
        table.setdefault(s, {}).setdefault(a, []).append((p, x, r, x == "scrap"))
    values = by_name(MDP.from_gymnasium(table, 0.9))
    assert values == pytest.approx({name: MACHINE_VALUES[name] for name in table})


class Costly(gymnasium.Wrapper):
    """Charges for each step, and holds a table that says it charges `listed`."""

    def __init__(self, env, listed=0.1):
        super().__init__(env)
        self.P = {
            s: {a: [(p, x, r - listed, end) for p, x, r, end in row[a]] for a in row}
            for s, row in env.unwrapped.P.items()
        }

    def step(self, action):
        state, reward, *rest = self.env.step(action)
        return state, reward - 0.1, *rest


@pytest.mark.slow
def test_a_table_held_by_a_wrapper_is_the_one_read():
    env = Costly(gymnasium.make("FrozenLake-v1"))
    twin = gymnasium.make("FrozenLake-v1")
    twin.unwrapped.P = env.P
    for outer in env, gymnasium.wrappers.TimeLimit(env, 50):
        with pytest.warns(UserWarning, match="own step"):
            mdp = MDP.from_gymnasium(outer, 0.9)
        np.testing.assert_allclose(policy_iteration(mdp).values, table_values(twin, 0.9), atol=1e-9)
        assert mdp.start[0] == 1


def test_a_wrappers_table_that_its_steps_contradict_is_warned_of():
    with pytest.warns(UserWarning, match=r"own step.*table"):
        mdp = MDP.from_gymnasium(Costly(gymnasium.make("FrozenLake-v1"), listed=0.2), 0.9)
    np.testing.assert_allclose(mdp.R[0], -0.2)


class Cells(gymnasium.ObservationWrapper):
    """Shows the lake as (row, column), and holds a table in those terms."""

    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gymnasium.spaces.Tuple([gymnasium.spaces.Discrete(4)] * 2)
        self.P = {
            divmod(s, 4): {a: [(p, divmod(x, 4), r, end) for p, x, r, end in row[a]] for a in row}
            for s, row in env.unwrapped.P.items()
        }

    def observation(self, observation):
        return divmod(int(observation), 4)


@pytest.mark.slow
def test_a_wrappers_table_may_have_its_own_states():
    env = gymnasium.make("FrozenLake-v1")
    plan = policy_iteration(MDP.from_gymnasium(Cells(env), 0.9))
    np.testing.assert_allclose(plan.values, table_values(env, 0.9), atol=1e-9)
    assert plan.action((3, 2)) == 1
