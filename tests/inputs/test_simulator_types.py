"""A simulator gets its states and actions in the types in which they were declared."""

import enum
from typing import NamedTuple

import numba
import numpy as np
import pytest

import mdpnas


class Wear(str, enum.Enum):
    NEW, WORN = "new", "worn"


class Grade(enum.IntEnum):
    NEW, WORN = 0, 1


class Part(enum.Flag):
    PUMP, VALVE = 1, 2


class Scrap(NamedTuple):
    items: float
    works: bool


class Machine(NamedTuple):
    age: int
    works: bool


# Each is a new machine and a worn one.
STATES = {
    "floats": [0.0, 1.0],
    "flags": [True, False],
    "text enum": list(Wear),
    "integer enum": list(Grade),
    "named tuple": [Machine(0, True), Machine(1, False)],
    "flag in a tuple": [(0, True), (1, False)],
    "float in a tuple": [(0, 1.0), (1, 0.5)],
    "text in a tuple": [("a", True), ("a", False)],
    "nested": [((0, 1), (2, 3)), ((1, 1), (2, 3))],
}
MIXED = {
    "two classes": [Scrap(0.0, True), Machine(1, False)],
    "text first": ["new", Scrap(1.0, False)],
    "an integer first": [0, 1.0],
    "bits": [Part.PUMP | Part.VALVE, Part(0)],
}
CLASSES = "text enum", "integer enum", "named tuple"
MODEL = mdpnas.MDP([[[0.7, 0.3], [1, 0]], [[0, 1], [1, 0]]], [[1, 0], [0.1, 0]], 0.5)
KNOWN = {"actions": 2, "gamma": 0.5, "reward_range": (0, 1), "rule": "bernstein"}


def learn(simulate, **options):
    defaults = {"seed": 0, "max_steps": 10**6, "progress": False}
    return mdpnas.run(simulate, **KNOWN | defaults | options)


def machine(new, worn):
    def simulate(state, repair, rng):
        if repair:
            return new, 0.0
        if state == new:
            return (worn if rng.random() < 0.3 else new), 1.0
        return worn, 0.1

    return simulate


def strict(states):
    """A machine that takes the declared objects, and nothing that is merely equal to one."""

    def simulate(state, repair, rng):
        assert repr(state) in map(repr, states)
        return machine(*states)(state, repair, rng)

    return simulate


def assert_solves(result, states):
    plan = mdpnas.policy_iteration(MODEL)
    assert result.stopped and [result.action(state) for state in states] == [0, 1]
    low, high = result.value_bounds
    assert (low <= plan.values).all() and (plan.values <= high).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", STATES | MIXED)
@pytest.mark.parametrize("listed", [True, False])
def test_a_plain_simulator_gets_states_as_they_were_declared_or_returned(kind, listed):
    states = (STATES | MIXED)[kind]
    names = {"states": states} if listed else {"start": states[0]}
    assert_solves(learn(strict(states), **names), states)


@pytest.mark.slow
@pytest.mark.parametrize("kind", STATES)
def test_a_compiled_simulator_takes_states_in_their_declared_types(kind):
    states = STATES[kind]
    simulate = numba.njit(machine(*states))
    assert_solves(learn(simulate, start=states[0]), states)
    assert simulate.signatures  # its source may mean something else to Python


@pytest.mark.slow
def test_a_compiled_simulator_gets_each_part_of_a_state_in_its_type():
    @numba.njit
    def simulate(state, repair, rng):
        if repair:
            return Machine(0, True), 0.0
        if ~state.works:  # on an integer, this would be true either way
            return state, 0.1
        worn = rng.random() < 0.3
        return Machine(int(worn), not worn), 1.0

    states = STATES["named tuple"]
    assert_solves(learn(simulate, start=states[0]), states)


@pytest.mark.slow
def test_a_compiled_function_cannot_return_a_longer_or_a_shorter_tuple():
    for state in (0, 1, 2), (0,):
        with pytest.raises(ValueError, match=r"next_state.*declared") as caught:
            learn(numba.njit(machine(state, state)), states=[(0, 1)])
        assert str(state) in str(caught.value)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["floats", "flags", "text in a tuple"])
def test_a_vectorised_simulator_gets_arrays_of_the_declared_types(kind):
    states = STATES[kind]

    def simulate(state, repair, rng):
        assert {repr(x) for x in set(state.tolist())} <= set(map(repr, states))
        new = np.array([x == states[0] for x in state])
        worn = (repair == 0) & (~new | (rng.random(len(state)) < 0.3))
        return [states[x] for x in worn.tolist()], np.where(repair, 0, np.where(new, 1, 0.1))

    assert_solves(learn(simulate, start=states[0], vectorized=True), states)


@pytest.mark.parametrize(
    ("kind", "remedy"), [("flag in a tuple", "0 and 1"), ("text enum", "text.*value")]
)
def test_names_that_arrays_would_change_are_refused_for_a_vectorised_simulator(kind, remedy):
    with pytest.raises(ValueError, match=remedy):
        learn(lambda s, a, rng: (s, a), states=STATES[kind], vectorized=True)


def test_flags_declared_as_numbers_may_be_returned_as_flags():
    result = learn(lambda s, a, rng: (rng.random(len(s)) < 0.5, a), start=0, vectorized=True)
    assert result.stopped and result.policy.tolist() == [1, 1]


def test_a_simulator_gets_actions_in_their_declared_types():
    def simulate(state, action, rng):
        return state, 1.0 * (action is Grade.WORN)

    assert learn(simulate, states=1, actions=list(Grade)).action() == Grade.WORN
    seen = learn(lambda s, a, rng: (s, float(type(a) is float) * a), states=1, actions=[0.0, 1.0])
    assert seen.stopped and seen.action() == 1


@pytest.mark.slow
@pytest.mark.parametrize("kind", STATES)
def test_a_saved_agent_keeps_the_types_of_its_states_or_resume_asks_for_them(kind, tmp_path):
    states, path = STATES[kind], tmp_path / "agent"
    learn(strict(states), states=states, max_steps=20).agent.save(path)
    mdpnas.Agent.load(path).save(path)
    agent, again = mdpnas.Agent.load(path), {}
    if kind in CLASSES:
        with pytest.raises(ValueError, match=r"resume\(..., states="):
            mdpnas.resume(agent, strict(states))
        again = {"states": states}
    assert agent.steps == 20
    assert_solves(mdpnas.resume(agent, strict(states), max_steps=10**6, **again), states)


def test_resume_gives_types_to_the_agent_of_a_log():
    states = STATES["floats"]
    known = {name: KNOWN[name] for name in ("gamma", "reward_range")}
    agent = mdpnas.certify([0.0], [1], [0], [0.0], n_states=2, n_actions=2, **known).agent
    for wrong in [0.0], [], 2:
        with pytest.raises(ValueError, match=r"^states\b"):
            mdpnas.resume(agent, strict(states), states=wrong)
    assert_solves(mdpnas.resume(agent, strict(states), states=states, max_steps=10**6), states)


def test_an_agent_with_no_simulator_saves_its_names_as_they_are(tmp_path):
    agent, path = mdpnas.Agent(None, 2, 0.5), tmp_path / "agent"
    for state in (0, False), (5, 1):
        agent.observe(state, 0, 0, state)
        agent.save(path)
        agent = mdpnas.Agent.load(path)
    assert repr(agent.states.tolist()) == "[(0, False), (5, 1)]"


def test_states_that_floats_would_merge_stay_apart_or_are_refused():
    def stay(s, a, rng):
        return s, 1.0 * (s % 2 == a)

    states = [2**60, 2**60 + 1]
    assert learn(stay, states=states).policy.tolist() == [0, 1]
    with pytest.raises(ValueError, match=r"2\*\*53"):
        learn(numba.njit(stay), states=states)


def test_a_vectorised_state_may_have_more_parts_than_an_array_has_axes():
    def simulate(state, action, rng):
        state[:, 0] = action
        return state, rng.random(len(state))

    result = learn(simulate, states=None, start=(0,) * 81, vectorized=True, max_steps=500)
    assert len(result.states) == 2


def test_a_stray_state_gets_advice_that_a_simulator_can_follow():
    with pytest.raises(ValueError, match=r"(?m)declared.*\b4$"):
        learn(lambda s, a, rng: (s + 1, 0), states=range(4))
    with pytest.raises(ValueError, match=r"0\.6\b.*0\.60+1.*round"):
        learn(lambda s, a, rng: (0.6, 0), states=np.linspace(0, 1, 11))


def test_a_simulators_array_of_the_wrong_length_is_refused():
    with pytest.raises(ValueError, match=r"\d+ states.*shape"):
        learn(lambda s, a, rng: (s, np.zeros(len(s) + 1)), states=2, vectorized=True)
