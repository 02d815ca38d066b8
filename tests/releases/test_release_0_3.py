"""What release 0.3.0, commit 96aa1f5, added to what the earlier releases' tests pin.

Messages, printed text, the samples of a seed and the policy of a result that has not stopped are
free to change, and a call that was refused may come to work. The `reason` of a proven stop is the
claim itself, so it is pinned. Anything that fails here breaks someone's program: mend the module,
not the test.
"""

import enum
import json
import random
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import NamedTuple

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import Corridor, check_signature, has, same, typed

import mdpnas
from mdpnas import MDP, Agent, Estimate, Interval

# Names and signatures

SIGNATURES = {
    "Estimate": lambda value, error: 0,
    "Result.action": lambda self, state=None, step=0: 0,
    "Result.estimate": lambda self, policy=None, *, baseline=None, at_start=False: 0,
    "Result.evaluate": lambda self, policy=None, *, at_start=False, fixed=False: 0,
}


# fmt: off
class Longer:
    """The signatures that are too long for a lambda.

    The defaults of `bernoulli`, and of `rule` in `run` and `run_many`, are pinned by what they do.
    """

    def MDP(
        P, R, gamma, *, bernoulli, reward_range=None, terminated=None, terminal_rewards=None,
        start=None, horizon=None, available=None, states=None, actions=None,
    ): ...

    def run(
        problem, delta=0.1, *, rule, epsilon=0.0, objective="all", start=None, horizon=None,
        return_range=None, gamma=None, reward_range=None, states=None, actions=None, available=None,
        episodic=None, navigation="D", exploration=None, m=None, update_every=None, engine="auto",
        seed=None, max_steps=None, progress=True, vectorized=False, executor=None,
    ): ...

    def run_many(
        mdp, n_runs, delta=0.1, *, rule, epsilon=0.0, objective="all", start=None, horizon=None,
        return_range=None, navigation="D", exploration=None, m=None, update_every=None,
        engine="auto", max_steps=None, executor=None, seed=None, progress=True,
    ): ...

    def resume(
        agent, problem, *, engine="auto", max_steps=None, progress=True, vectorized=False,
        executor=None, states=None, actions=None,
    ): ...

    def certify(
        states, actions, rewards, next_states=None, terminated=None, *, truncated=None,
        episode=None, autoreset=None, check=True, gamma, n_states=None, n_actions=None, delta=0.1,
        epsilon=0.0, objective="all", start=None, horizon=None, reward_range=(0, 1),
        return_range=None, declared_states=None, declared_actions=None, available=None,
        episodic=None, first_state=0, first_action=0, rule="bernstein", navigation="D",
        exploration=None, m=None, update_every=None, seed=None,
    ): ...
# fmt: on


SIGNATURES |= {name: getattr(Longer, name) for name in "MDP run run_many resume certify".split()}

# A machine works (0) or is broken (1), and is left running (0) or repaired (1).
P, R, GAMMA, BEST = [[[0.7, 0.3], [1, 0]], [[0, 1], [1, 0]]], [[1, 0], [0, 1]], 0.5, [0, 1]
MACHINE = MDP(P, R, GAMMA)
VALUES = [2, 2]


def test_estimate_is_a_public_named_tuple():
    assert "Estimate" in mdpnas.__all__
    value, error = estimate = Estimate(1, 2)
    assert isinstance(estimate, tuple)
    assert (estimate.value, estimate.error) == (value, error) == (1, 2)


@pytest.mark.parametrize("name", SIGNATURES)
def test_signature_takes_every_call_of_0_3(name):
    check_signature(name, SIGNATURES[name])


def test_run_and_run_many_default_to_the_papers_rule_where_it_applies():
    options = {"max_steps": 200, "seed": 0}
    with ThreadPoolExecutor(1) as pool:
        for call in (
            partial(mdpnas.run, MACHINE),
            lambda **options: mdpnas.run_many(MACHINE, 1, executor=pool, **options)[0],
        ):
            result = call(**options)
            has(result.agent, rule="paper")
            assert same(result, call(rule="paper", **options))


def test_a_simulator_that_the_papers_rule_covers_is_solved_with_no_rule_given():
    """Its rule is not pinned, since the paper's gives wrong proofs if an end is rare."""
    result = mdpnas.run(machine, states=2, actions=2, gamma=GAMMA, reward_range=(0, 1), seed=0)
    check_solved(result)
    typed(result.agent, rule=str, exploration=float, episodic=bool)
    assert result.history.statistic[-1] >= result.history.threshold[-1] > 0


@pytest.mark.parametrize("options", [{}, {"reward_range": (-1, 3)}], ids=["default", "declared"])
def test_a_models_rewards_are_bernoulli_by_default(options):
    means = [[0.6, 0.3], [0.2, 0.5]]
    mdp = MDP(P, means, GAMMA, **options)
    assert mdp.bernoulli is True and mdp.reward_range == options.get("reward_range", (0, 1))
    explicit = MDP(P, means, GAMMA, bernoulli=True, **options)
    assert same(learn(mdp, max_steps=200), learn(explicit, max_steps=200))


# Simulators


def machine(broken, repair, rng):
    return int(not repair and (broken or rng.random() < 0.3)), float(broken == repair)


def machines(broken, repair, rng):
    fails = (broken == 1) | (rng.random(len(broken)) < 0.3)
    return 1 * (fails & (repair == 0)), 1.0 * (broken == repair)


@numba.njit
def compiled_machine(broken, repair, rng):
    return int(repair == 0 and (broken == 1 or rng.random() < 0.3)), 1.0 * (broken == repair)


FORMS = {
    "plain": (machine, {}),
    "compiled": (compiled_machine, {}),
    "vectorized": (machines, {"vectorized": True}),
}


def learn(problem, **options):
    return mdpnas.run(problem, **{"rule": "bernstein", "seed": 0} | options)


def simulate(function, **options):
    return learn(function, **{"actions": 2, "gamma": GAMMA, "reward_range": (0, 1)} | options)


def covers(bounds, values):
    return np.all(bounds.low - 1e-9 <= values) and np.all(values <= bounds.high + 1e-9)


def check_solved(result, states=(0, 1), actions=BEST):
    assert result.stopped and [result.action(state) for state in states] == list(actions)
    assert covers(result.value_bounds, VALUES)


class Counting(ThreadPoolExecutor):
    tasks = 0

    def submit(self, *arguments, **options):
        self.tasks += 1
        return super().submit(*arguments, **options)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("known", [{"states": 2}, {"start": 0}], ids=["listed", "found"])
def test_a_simulator_is_solved_with_or_without_an_executor(form, known):
    function, how = FORMS[form]
    result = simulate(function, **known, **how)
    check_solved(result)
    has(result, states=[0, 1], actions=[0, 1], note="", violations=[])
    has(result.agent, episodic=False, gamma=GAMMA, reward_range=(0, 1))
    typed(result, policy=("i", 2), visits=("i", 2, 2), counts=("i", 2, 2, 2), steps=int)
    with Counting(2) as pool:
        assert same(simulate(function, **known, **how, executor=pool), result) and pool.tasks


@pytest.mark.parametrize("form", FORMS)
def test_a_simulator_is_resumed_in_any_form(form):
    function, how = FORMS[form]
    agent = simulate(machine, states=2, max_steps=4).agent
    has(agent, steps=4, done=False)
    with Counting(1) as pool:
        has(mdpnas.resume(agent, function, **how, executor=pool, max_steps=6), steps=6)
        assert pool.tasks
    check_solved(mdpnas.resume(agent, function, **how))


@pytest.mark.parametrize("start", [0, {0, 1}, {0: 0.25, 1: 0.75}], ids=["one", "set", "dict"])
def test_a_simulators_states_are_found_from_any_form_of_start(start):
    result = simulate(machine, start=start)
    check_solved(result)
    assert covers(result.start_bounds, 2)


@pytest.mark.parametrize("always", [True, False], ids=["three_values", "declared"])
def test_a_simulators_episodes_can_end(always):
    def sell(state, now, rng):
        return (None, 1.0, True) if now else (state, 0.1, False)[: 2 + always]

    result = simulate(sell, states=1, **({} if always else {"episodic": True}))
    assert result.stopped and result.action() == 1 and result.agent.episodic
    assert covers(result.value_bounds, 1)


def test_a_simulator_is_asked_only_for_available_actions():
    def careful(broken, repair, rng):
        assert repair or not broken
        return machine(broken, repair, rng)

    result = simulate(careful, states=2, available={0: [0, 1], 1: [1]})
    check_solved(result)
    has(result.agent, available=[[True, True], [False, True]])


def test_a_simulator_with_no_randomness_gets_a_note():
    result = simulate(lambda state, action, rng: (action, float(state == action)), states=2)
    assert result.stopped and isinstance(result.note, str) and result.note


# The types in which names reach a simulator


class Unit(NamedTuple):
    wear: float
    broken: bool


class Light(enum.Enum):
    GREEN = "green"
    RED = "red"


class Level(enum.IntEnum):
    LOW = 3
    HIGH = 7


NAMES = {
    "integers": [5, -2],
    "floats": [0.5, 1.5],
    "flags": [False, True],
    "text": ["up", "down"],
    "tuples": [(0.5, False, 1), (1.5, True, 2)],
    "tuples_with_text": [("up", 1), ("down", 2)],
    "named_tuples": [Unit(0.5, False), Unit(1.5, True)],
    "enums": list(Light),
    "integer_enums": list(Level),
}
CONVERTED = {
    "lists": ([[0, 1], [1, 0]], [(0, 1), (1, 0)]),
    "numpy_rows": (np.array([[0, 1], [1, 0]]), [(0, 1), (1, 0)]),
    "numpy_integers": (np.array([5, -2]), [5, -2]),
    "numpy_flags": (np.array([False, True]), [False, True]),
}


def types(name):
    return type(name), [*map(types, name)] if isinstance(name, tuple) else None


quickly = partial(simulate, update_every=200)  # checks take most of the time


def strict(states, actions, types=types):
    """Make a machine that uses its arguments as keys, and insists on their types."""
    broken, repair = ({name: i for i, name in enumerate(names)} for names in (states, actions))

    def function(state, action, rng):
        assert isinstance(rng, np.random.Generator)
        assert types(state) == types(states[broken[state]])
        assert types(action) == types(actions[repair[action]])
        following, reward = machine(broken[state], repair[action], rng)
        return states[following], reward

    return function


@pytest.mark.slow
@pytest.mark.parametrize("kind", NAMES)
@pytest.mark.parametrize("listed", [True, False], ids=["listed", "found"])
def test_a_plain_simulator_gets_names_as_declared_or_returned(kind, listed):
    names = NAMES[kind]
    known = {"states": names} if listed else {"start": names[0]}
    check_solved(quickly(strict(names, names), actions=names, **known), names, names)


@pytest.mark.parametrize("kind", CONVERTED)
def test_a_plain_simulator_gets_lists_and_numpy_names_as_keys_of_pythons_types(kind):
    declared, names = CONVERTED[kind]

    def listed(name):  # a subclass of tuple, which also equals the list that was declared
        return isinstance(name, tuple), [*map(type, name)]

    function = strict(names, names, listed if kind == "lists" else types)
    check_solved(quickly(function, states=declared, actions=declared), names, names)


@pytest.mark.slow
def test_a_compiled_simulator_gets_each_part_of_a_found_state_in_its_type():
    @numba.njit
    def function(unit, repair, rng):
        broken = not repair and (unit.broken or rng.random() < 0.3)
        return Unit(0.5 + broken, broken), 1.0 * (~unit.broken != repair)  # ~ needs a true flag

    units, flags = NAMES["named_tuples"], NAMES["flags"]
    check_solved(quickly(function, start=units[0], actions=flags), units, flags)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "kind", "row"),
    [
        pytest.param([5, -2], "i", (), id="integers"),
        pytest.param([0.5, 1.5], "f", (), id="floats"),
        pytest.param([False, True], "b", (), id="flags"),
        pytest.param(["up", "down"], "U", (), id="text"),
        pytest.param([(0, 1), (1, 0)], "i", (2,), id="tuples"),
        pytest.param([(0.5, 1), (1.5, 0)], "f", (2,), id="mixed_tuples"),
        pytest.param([("up", 1), ("down", 2)], "O", (), id="tuples_with_text"),
    ],
)
@pytest.mark.parametrize("listed", [True, False], ids=["listed", "found"])
def test_a_vectorized_simulator_gets_arrays_of_names(names, kind, row, listed):
    def indices(array):
        assert isinstance(array, np.ndarray) and (array.dtype.kind, array.shape[1:]) == (kind, row)
        return np.array([names.index(tuple(x) if row else x) for x in array.tolist()])

    def function(states, actions, rng):
        following, rewards = machines(indices(states), indices(actions), rng)
        return table[following], rewards

    table = np.fromiter(names, object) if kind == "O" else np.array(names)
    known = {"states": names} if listed else {"start": names[0]}
    check_solved(quickly(function, actions=names, vectorized=True, **known), names, names)


def test_resume_gives_a_logs_names_the_types_that_a_simulator_takes():
    units, levels = NAMES["named_tuples"], NAMES["integer_enums"]
    plain = [*map(tuple, units)]
    agent = mdpnas.certify(
        plain, [3, 7], [1, 1], plain[:1] * 2, gamma=GAMMA, n_states=plain, n_actions=[3, 7]
    ).agent
    result = mdpnas.resume(agent, strict(units, levels), states=units, actions=levels)
    check_solved(result, units, levels)


# Interruptions


def failing(outcome, after=5):
    """Make a machine that returns `outcome()` once, `after` some good calls."""
    calls = iter(range(10**9))
    return lambda *arguments: outcome() if next(calls) == after else machine(*arguments)


@pytest.mark.parametrize("outcome", [(0, 2.0), (9, 1.0)], ids=["reward", "state"])
def test_a_late_outcome_that_refutes_a_declaration_is_a_violation_too(outcome):
    with pytest.raises(ValueError) as caught:
        simulate(failing(lambda: outcome, 200), states=2, update_every=1000)
    assert 130 <= caught.value.agent.steps <= 200 and caught.value.agent.result().violations


@pytest.mark.parametrize("kind", [RuntimeError, KeyboardInterrupt])
def test_an_interrupted_simulator_leaves_every_sample_in_the_errors_agent(kind):
    def fail():
        raise kind

    with pytest.raises(kind) as caught:
        simulate(failing(fail), states=2)
    typed(caught.value, agent=Agent)
    has(caught.value.agent.result(), steps=5, violations=[])
    check_solved(mdpnas.resume(caught.value.agent, machine))


@pytest.mark.parametrize("outcome", [(0, 2.0), (9, 1.0)], ids=["reward", "state"])
def test_an_outcome_that_refutes_a_declaration_is_among_the_violations(outcome):
    with pytest.raises(ValueError) as caught:
        simulate(failing(lambda: outcome), states=2)
    has(caught.value.agent, steps=5)
    result = caught.value.agent.result()
    assert result.violations and all(isinstance(text, str) for text in result.violations)


# Own navigation, and assignable settings


def only_repair(result):
    assert isinstance(result, mdpnas.Result)
    return np.tile([0.0, 1.0], (len(result.states), 1))


def least_tried(result, axis=1):
    weights = 1 / (1 + result.visits)
    return weights / weights.sum(axis, keepdims=True)


def drive(agent, steps):
    rng, state = np.random.default_rng(0), 0
    for _ in range(steps):
        action = agent.act(state)
        following, reward = machine(state, action, rng)
        agent.observe(state, action, reward, following)
        state = following
    return agent.result()


OWN = {
    "model": partial(learn, MACHINE, max_steps=100),
    "environment": lambda **own: learn(
        Corridor(), gamma=0.8, reward_range=(-1, 5), max_steps=100, **own
    ),
    "agent": lambda **own: drive(Agent(2, 2, GAMMA, **own), 100),
}


@pytest.mark.parametrize("system", OWN)
def test_own_navigation_is_followed_with_no_random_actions(system):
    result = OWN[system](navigation=only_repair)
    assert result.visits.sum(0).tolist() == [0, 100] and result.agent.navigation is only_repair


def test_own_navigation_on_a_simulator_is_one_law_over_all_pairs():
    result = simulate(machine, states=2, navigation=lambda _: [[0, 0], [0, 1]], max_steps=100)
    assert result.steps == 100 and result.visits[1, 1] >= 90  # a trial comes first


def test_own_navigation_reaches_a_correct_stop():
    check_solved(learn(MACHINE, navigation=least_tried))
    check_solved(simulate(machine, states=2, navigation=partial(least_tried, axis=None)))
    with ThreadPoolExecutor(1) as pool:
        options = {"rule": "bernstein", "navigation": least_tried, "executor": pool, "seed": 0}
        check_solved(*mdpnas.run_many(MACHINE, 1, **options))


def test_own_navigation_is_not_saved_but_can_be_assigned_again(tmp_path):
    learn(MACHINE, navigation=only_repair, max_steps=20).agent.save(tmp_path / "agent.npz")
    agent = Agent.load(tmp_path / "agent.npz")
    has(agent, navigation="D", steps=20)
    agent.navigation = only_repair
    assert mdpnas.resume(agent, MACHINE, max_steps=50).visits.sum(0).tolist() == [0, 50]
    agent.navigation = "uniform"
    check_solved(mdpnas.resume(agent, MACHINE))


@pytest.mark.parametrize(("name", "value"), [("epsilon", 0.01), ("delta", 1e-30)])
def test_assigning_a_stricter_setting_makes_a_finished_agent_go_on(name, value):
    first = learn(MACHINE, epsilon=1)
    setattr(first.agent, name, value)
    result = mdpnas.resume(first.agent, MACHINE)
    has(result.agent, **{name: value})
    assert first.stopped and result.stopped and result.steps > first.steps
    assert result.loss_bound <= result.agent.epsilon


def test_assigning_a_return_range_narrows_the_bounds():
    agent = Agent(2, 2, GAMMA)
    agent.return_range = 0, 1.5
    assert agent.result().value_bounds.high.max() <= 1.5 + 1e-9


def test_assigning_a_models_gamma_changes_its_values():
    mdp = MDP(P, R, GAMMA)
    mdp.gamma = 0.75
    assert_allclose(mdpnas.policy_iteration(mdp).values, [4, 4])


# Logs: estimates, replay and the test of the assumptions

ENDING = MDP(P, R, GAMMA, terminated=np.full((2, 2, 2), 0.3), start=0)


@cache
def episodes():
    """Log 600 episodes of random actions, with draws that no version of NumPy can change."""
    rng, rows = random.Random(0), []
    for _ in range(600):
        state, ended = 0, False
        while not ended:
            action = int(rng.random() < 0.5)
            following, reward = machine(state, action, rng)
            rows.append((state, action, reward, following, ended := rng.random() < 0.3))
            state = following
    return [*zip(*rows, strict=True)]


def from_log(**options):
    known = {"gamma": GAMMA, "n_states": 2, "n_actions": 2, "truncated": False}
    return mdpnas.certify(*episodes(), **known | options)


def test_logged_policy_holds_the_frequencies_and_is_uniform_where_there_are_none():
    result = mdpnas.certify([0] * 4, [0, 1, 1, 1], 0, [0] * 4, gamma=GAMMA, n_states=2, n_actions=2)
    typed(result, logged_policy=("f", 2, 2))
    assert_allclose(result.logged_policy, [[0.25, 0.75], [0.5, 0.5]])


def test_logged_value_bounds_the_mean_return_of_the_logs_episodes():
    bounds = from_log().logged_value
    assert isinstance(bounds, Interval) and bounds.high - bounds.low < 0.5
    typed(bounds, low=float, high=float)
    assert covers(bounds, mdpnas.evaluate_policy(ENDING, np.full((2, 2), 0.5))[0])


@pytest.mark.parametrize("start", [None, 1], ids=["logged_start", "declared_start"])
def test_replay_bounds_a_fixed_policy_at_the_start(start):
    low, high = bounds = from_log(start=start).evaluate([0, 0], at_start=True, fixed=True)
    assert isinstance(bounds, Interval) and high - low < 0.5
    typed(bounds, low=float, high=float)
    assert covers(bounds, mdpnas.evaluate_policy(ENDING, [0, 0])[start or 0])


@pytest.mark.parametrize("at_start", [False, True], ids=["every_state", "at_start"])
@pytest.mark.parametrize("baseline", [False, True], ids=["value", "gain"])
def test_estimate_is_within_a_few_errors_of_the_truth(at_start, baseline):
    result, truth = from_log(), mdpnas.evaluate_policy(ENDING, BEST)
    options = {"at_start": at_start, "baseline": result.logged_policy if baseline else None}
    if baseline:
        truth = truth - mdpnas.evaluate_policy(ENDING, result.logged_policy)
    estimate, form = result.estimate(BEST, **options), float if at_start else ("f", 2)
    assert isinstance(estimate, Estimate) and np.all(estimate.error < 0.1)
    typed(estimate, value=form, error=form)
    assert np.all(abs(estimate.value - (truth[0] if at_start else truth)) < 4 * estimate.error)
    assert result.stopped
    assert_allclose(result.estimate(**options), estimate)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_estimate_has_a_leading_axis_of_steps_with_a_horizon():
    typed(from_log(horizon=3).estimate(), value=("f", 3, 2), error=("f", 3, 2))


def test_estimate_is_nan_in_a_state_with_no_samples():
    assert np.isnan(from_log(n_states=3).estimate().value).tolist() == [False, False, True]


def test_an_ab_test_needs_no_states_and_no_next_states():
    arms, won = ["old", "new"] * 1000, np.random.default_rng(0).random(2000) < [0.2, 0.6] * 1000
    result = mdpnas.certify(None, arms, won, gamma=0, n_actions=2)
    assert result.stopped and result.action() == "new"
    assert_array_equal(result.counts, [[[1000], [1000]]])
    gain = result.estimate("new", baseline="old", at_start=True)
    assert_allclose(gain.value, won[1::2].mean() - won[::2].mean())
    by_segment = mdpnas.certify(["a", "a", "b", "b"] * 500, arms, won, gamma=0, n_actions=2)
    assert by_segment.stopped and by_segment.action("a") == by_segment.action("b") == "new"


def drifting():
    """Give the columns of a log whose rewards change halfway."""
    rng = np.random.default_rng(0)
    actions, rewards = rng.integers(2, size=2000), rng.random(2000) < np.repeat([0.1, 0.9], 1000)
    return 0 * actions, actions, 1.0 * rewards, 0 * actions


def observed(*columns, gamma):
    agent = Agent(1, 2, gamma)
    for row in zip(*columns, strict=True):
        agent.observe(*row)
    return agent.result()


@pytest.mark.parametrize("read", [mdpnas.certify, observed])
def test_rows_that_drift_give_violations_and_a_warning(read):
    with pytest.warns(UserWarning):
        result = read(*drifting(), gamma=GAMMA)
    typed(result, violations=list)
    assert result.violations and all(isinstance(text, str) for text in result.violations)


def test_a_sound_or_an_unchecked_log_has_no_violations_and_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        has(from_log(), violations=[], note="")
        has(mdpnas.certify(*drifting(), gamma=GAMMA, check=False), violations=[])


def test_a_log_with_rows_left_out_gets_a_note():
    result = mdpnas.certify([0, 1, 0], [0, 1, 0], 1, gamma=GAMMA)
    assert result.steps == 2 and isinstance(result.note, str) and result.note


# What a proven stop claims


def from_log_without_running_broken():
    rows = [row[:4] for row in zip(*episodes(), strict=True) if row[:2] != (1, 0)]
    return mdpnas.certify(*zip(*rows, strict=True), gamma=GAMMA, n_states=2, available="seen")


SEEN = "in the states seen, and nothing is claimed of any other"
REASONS = {
    "paper": (partial(learn, MACHINE, rule="paper"), "the policy is optimal"),
    "model": (partial(learn, MACHINE), "the policy is optimal"),
    "epsilon": (partial(learn, MACHINE, epsilon=0.25), "the policy is within 0.25 of optimal"),
    "start": (
        partial(learn, ENDING, objective="start", epsilon=0.25),
        "the policy is within 0.25 of optimal at the start",
    ),
    "listed_states": (partial(simulate, machine, states=2), "the policy is optimal"),
    "found_states": (partial(simulate, machine, start=0), f"its actions are optimal {SEEN}"),
    "found_states_epsilon": (
        partial(simulate, machine, start=0, epsilon=0.25),
        f"the policy is within 0.25 of optimal {SEEN}",
    ),
    "log": (from_log, "the policy is optimal"),
    "declared_states": (
        partial(from_log, n_states=3, declared_states=[0, 1]),
        "the policy is optimal in the 2 states that occur",
    ),
    "logged_actions": (
        partial(from_log, n_actions=None),
        "the policy is optimal, among the actions in the log",
    ),
    "seen_actions": (
        from_log_without_running_broken,
        "the policy is optimal, among the actions that the log took in each state",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", REASONS)
def test_the_reason_of_a_proven_stop_states_its_claim(case):
    call, reason = REASONS[case]
    has(call(), stopped=True, reason=reason)


# Command line


def test_command_help_lists_every_flag_of_0_3(shell):
    status, out, _ = shell("--help")
    flags = "delta rule epsilon objective horizon return-range navigation engine seed max-steps"
    assert status == 0 and all(f"--{flag}" in out for flag in [*flags.split(), "json"])


@pytest.mark.slow
@pytest.mark.parametrize("low", ["-inf", "-1e3"])
def test_command_reads_a_negative_end_of_the_return_range_as_a_number(low, shell, tmp_path):
    model = {"P": [[[0, 1], [0, 1]]] * 2, "R": [[-1, -3], [0, 0]], "gamma": 1}
    model |= {"bernoulli": False, "terminated": [0, 1]}
    np.savez(path := tmp_path / "model.npz", **model)
    flags = f"--rule bernstein --return-range {low} 0 --seed 0 --json".split()
    status, out, _ = shell(path, *flags, "--max-steps", 0)
    bound = json.loads(out)["value_bounds"][0][0]
    assert status == 1 and (bound is None if low == "-inf" else -1000.001 <= bound <= -1)
