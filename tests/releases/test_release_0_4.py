"""What release 0.4.0, commit d57d65b, added to what the earlier releases' tests pin.

Messages, printed text, the samples of a seed, the policy of a result that has not stopped and the
step at which ``stop="likely"`` ends a run are free to change, and a call that was refused may come
to work. So is the rule that a simulator or an environment gets by default where the paper's would
apply. Anything that fails here breaks someone's program: mend the module, not the test.
"""

import json
import random
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import Corridor, check_signature, has, same, typed

import mdpnas
from mdpnas import MDP, Agent, AssumptionWarning

# Names and signatures


# fmt: off
class Longer:
    """The signatures that grew. The default of `rule` is pinned by what it does."""

    def run(
        problem, delta=0.1, *, rule, epsilon=0.0, objective="all", start=None, horizon=None,
        return_range=None, gamma=None, reward_range=None, states=None, actions=None, available=None,
        episodic=None, navigation="D", exploration=None, m=None, update_every=None, engine="auto",
        seed=None, max_steps=None, progress=True, vectorized=False, executor=None, stop="proven",
    ): ...

    def run_many(
        mdp, n_runs, delta=0.1, *, rule, epsilon=0.0, objective="all", start=None, horizon=None,
        return_range=None, navigation="D", exploration=None, m=None, update_every=None,
        engine="auto", max_steps=None, executor=None, seed=None, progress=True, stop="proven",
    ): ...

    def resume(
        agent, problem, *, engine="auto", max_steps=None, progress=True, vectorized=False,
        executor=None, states=None, actions=None, available=None, stop="proven",
    ): ...
# fmt: on


@pytest.mark.parametrize("name", ["run", "run_many", "resume"])
def test_signature_takes_every_call_of_0_4(name):
    check_signature(name, getattr(Longer, name))


def test_assumption_warning_is_a_public_user_warning():
    assert "AssumptionWarning" in mdpnas.__all__ and issubclass(AssumptionWarning, UserWarning)


# A machine works (0) or is broken (1), and is left running (0) or repaired (1).
P, R, GAMMA, BEST = [[[0.7, 0.3], [1, 0]], [[0, 1], [1, 0]]], np.eye(2), 0.5, [0, 1]
MACHINE, EXACT = MDP(P, R, GAMMA), MDP(P, R, GAMMA, bernoulli=False)
KNOWN = {"states": 2, "actions": 2, "gamma": GAMMA, "reward_range": (0, 1)}
QUICK = {"seed": 0, "update_every": 200}  # checks take most of the time


def machine(broken, repair, rng):
    return int(not repair and (broken or rng.random() < 0.3)), float(broken == repair)


class Machine:
    """An environment with no spaces, whose states and actions may have any names."""

    def __init__(self, states=(0, 1), actions=(0, 1)):
        self.states, self.actions = states, actions

    def reset(self, seed=None):
        self.broken, self.rng = 0, random.Random(seed)
        return self.states[0], {}

    def step(self, action):
        self.broken, reward = machine(self.broken, self.actions.index(action), self.rng)
        return self.states[self.broken], reward, False, False, {}


def learn(problem, **options):
    return mdpnas.run(problem, **KNOWN | QUICK | {"rule": "bernstein"} | options)


def one_of_many(mdp, **options):
    with ThreadPoolExecutor(1) as pool:
        return mdpnas.run_many(mdp, 1, executor=pool, **options)[0]


def check_solved(result, states=(0, 1), actions=BEST):
    assert result.stopped and [result.action(state) for state in states] == list(actions)
    low, high = result.value_bounds
    assert np.all(low - 1e-9 <= 2) and np.all(2 <= high + 1e-9)


# Defaults


def ending(broken, repair, rng):
    return *machine(broken, repair, rng), rng.random() < 0.05


OUTSIDE_THE_PAPER = {
    "exact_rewards": (EXACT, {}),
    "episodes": (MDP(P, R, GAMMA, terminated=np.full((2, 2, 2), 0.1)), {}),
    "illegal_actions": (MDP(P, R, GAMMA, available=[[0, 1], [1]]), {}),
    "epsilon": (MACHINE, {"epsilon": 0.1}),
    "horizon": (MACHINE, {"horizon": 3}),
    "simulator_with_epsilon": (machine, KNOWN | {"epsilon": 0.1}),
    "simulator_with_found_states": (machine, KNOWN | {"states": None, "start": 0}),
    "simulator_with_other_rewards": (machine, KNOWN | {"reward_range": (0, 2)}),
    "simulator_that_ends": (ending, KNOWN),
    "environment": (Corridor(), {"gamma": GAMMA, "reward_range": (-1, 5)}),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", OUTSIDE_THE_PAPER)
def test_run_defaults_to_the_bernstein_rule_where_the_papers_does_not_apply(case):
    problem, options = OUTSIDE_THE_PAPER[case]
    call = partial(mdpnas.run, problem, **options, **QUICK, max_steps=1000)
    has((result := call()).agent, rule="bernstein")
    assert same(result, call(rule="bernstein"))


def test_run_many_defaults_to_the_bernstein_rule_where_the_papers_does_not_apply():
    for result in one_of_many(EXACT, **QUICK), one_of_many(MACHINE, **QUICK, epsilon=0.1):
        has(result.agent, rule="bernstein")
        check_solved(result)


def test_resume_keeps_the_papers_rule_on_a_simulator():
    agent = learn(machine, rule="paper", max_steps=200).agent
    has(mdpnas.resume(agent, machine, max_steps=400).agent, rule="paper")


@pytest.mark.parametrize("rewards", [5 * R, R - 0.5], ids=["above", "below"])
def test_a_models_rewards_are_exact_by_default_if_one_is_no_probability(rewards):
    mdp = MDP(P, rewards, GAMMA)
    has(mdp, R=rewards, reward_range=(rewards.min(), rewards.max()))
    assert mdp.bernoulli is False


@pytest.mark.slow
def test_command_takes_exact_rewards_or_an_epsilon_with_no_rule(shell, tmp_path):
    for rewards, flags in (5 * R, []), (R, ["--epsilon", 0.5]):
        np.savez(path := tmp_path / "model.npz", P=P, R=rewards, gamma=GAMMA)
        status, out, _ = shell(path, *flags, "--seed", 0, "--json")
        assert status == 0 and json.loads(out)["policy"] == BEST


# The likely loss


def test_likely_loss_is_a_float_between_zero_and_the_loss_bound():
    for result in (
        Agent(2, 2, GAMMA).result(),
        learn(machine, delta=1e-100, max_steps=200),
        mdpnas.run(MACHINE, **QUICK),
        mdpnas.run(MACHINE, **QUICK, horizon=3, max_steps=20),
    ):
        typed(result, likely_loss=float)
        assert 0 <= result.likely_loss <= result.loss_bound


def test_likely_loss_of_two_close_arms_is_about_the_error_of_their_difference():
    arms, won = np.repeat([0, 1], 1000), np.r_[np.arange(1000) < 505, np.arange(1000) < 500]
    result = mdpnas.certify(None, arms, won, gamma=0, n_actions=2, check=False)
    assert 0.005 < result.likely_loss < min(0.05, result.loss_bound)  # that error is 0.022


def test_a_likely_stop_proves_nothing_and_resume_goes_on_to_the_proof():
    mdp, options = mdpnas.random_mdp(4, 2, 0.9, seed=3), {"delta": 1e-12, "epsilon": 0.05}
    result = mdpnas.run(mdp, **options, stop="likely", seed=0)
    assert not result.stopped and not result.agent.done
    assert result.likely_loss <= 0.05 < result.loss_bound
    typed(result, reason=str)
    proven = mdpnas.resume(result.agent, mdp, stop="proven")
    assert proven.stopped and proven.loss_bound <= 0.05 and proven.steps > result.steps


LIKELY = {
    "simulator": partial(learn, machine),
    "found_states": partial(learn, machine, states=None, start=0),
    "environment": partial(learn, Machine()),
    "run_many": partial(one_of_many, MACHINE, seed=0),
    "resume": lambda stop, **options: mdpnas.resume(
        learn(machine, **options, max_steps=0).agent, machine, stop=stop
    ),
}


@pytest.mark.filterwarnings("ignore::mdpnas.AssumptionWarning")  # few samples may all be alike
@pytest.mark.parametrize("case", LIKELY)
def test_every_kind_of_run_can_end_on_the_likely_loss(case):
    result = LIKELY[case](delta=1e-100, epsilon=0.1, stop="likely")  # so a proof is far away
    assert not result.stopped and result.likely_loss <= 0.1


def test_a_run_for_a_likely_stop_keeps_to_max_steps():
    result = mdpnas.run(mdpnas.random_mdp(seed=0), epsilon=1e-6, stop="likely", max_steps=20)
    assert not result.stopped and result.steps <= 20


# Legal actions as a function

STATES, ACTIONS, MASK = ["fine", "broken"], ["run", "repair"], [[True, True], [False, True]]
NAMES = {"states": STATES, "actions": ACTIONS}
LEGAL = {"fine": ACTIONS, "broken": ["repair"]}


def careful(state, action, rng):
    assert action in LEGAL[state]
    following, reward = machine(STATES.index(state), ACTIONS.index(action), rng)
    return STATES[following], reward


TAKERS = {
    "model": partial(MDP, P, R, GAMMA, **NAMES),
    "agent": partial(Agent, STATES, ACTIONS, GAMMA),
    "log": lambda available: (
        mdpnas.certify(
            STATES,
            "repair",
            0,
            "fine",
            gamma=GAMMA,
            n_actions=ACTIONS,
            n_states=STATES,
            available=available,
        ).agent
    ),
    "environment": lambda **x: learn(Machine(STATES, ACTIONS), **NAMES, **x).agent,
    "simulator": lambda **x: learn(careful, **NAMES, **x).agent,
    "found_states": lambda **x: (
        learn(careful, states=None, start="fine", actions=ACTIONS, **x).agent
    ),
}


@pytest.mark.parametrize("case", TAKERS)
def test_available_may_be_a_function_that_is_called_once_for_each_state(case):
    asked = []
    has(TAKERS[case](available=lambda state: asked.append(state) or LEGAL[state]), available=MASK)
    assert sorted(asked) == sorted(STATES)


@pytest.mark.parametrize("kind", [tuple, set, iter, np.array])
def test_an_available_function_may_return_any_collection_of_actions(kind):
    has(TAKERS["agent"](available=lambda state: kind(LEGAL[state])), available=MASK)


@pytest.mark.parametrize("found", [False, True], ids=["listed", "found"])
def test_resume_takes_the_available_function_and_needs_it_only_for_found_states(found):
    names = NAMES | {"states": None, "start": "fine"} if found else NAMES
    agent = learn(careful, **names, available=LEGAL.get, max_steps=0).agent
    again = {"available": LEGAL.get} if found else {}
    check_solved(mdpnas.resume(agent, careful, **again), STATES, ACTIONS)
    has(agent, available=MASK)


def test_an_error_in_the_available_function_leaves_an_agent_that_can_go_on():
    with pytest.raises(KeyError) as caught:
        TAKERS["found_states"](available=lambda state: {"fine": ACTIONS}[state])
    check_solved(mdpnas.resume(caught.value.agent, careful, available=LEGAL.get), STATES, ACTIONS)


# Environments and simulators

LISTS, TUPLES = [[1, 0], [0, 1]], [(1, 0), (0, 1)]


@pytest.mark.parametrize(
    ("states", "actions"),
    [pytest.param(2, 2, id="counts"), pytest.param(STATES, ACTIONS, id="text")],
)
def test_an_environment_needs_no_spaces_if_its_states_and_actions_are_given(states, actions):
    names = [range(2) if x == 2 else x for x in (states, actions)]
    agent = learn(Machine(*names), states=states, actions=actions, max_steps=10).agent
    check_solved(mdpnas.resume(agent, Machine(*names)), *names)


def test_an_environments_reset_need_not_take_a_seed():
    class Unseeded(Machine):
        def reset(self):
            return super().reset(0)

    check_solved(learn(Unseeded()))


def test_an_environment_gets_actions_that_equal_the_lists_declared():
    check_solved(learn(Machine(actions=LISTS), actions=LISTS), actions=TUPLES)


@pytest.mark.parametrize("listed", [True, False], ids=["listed", "found"])
def test_a_simulator_gets_names_that_equal_the_lists_declared_or_returned(listed):
    def function(state, action, rng):
        assert isinstance(action, tuple) and {action} <= set(TUPLES)
        assert (action == [1, 0]) != (action != [1, 0])
        following, reward = machine(int(state == [0, 1]), LISTS.index(action), rng)
        return LISTS[following], reward

    known = {"states": LISTS} if listed else {"states": None, "start": (1, 0)}
    check_solved(learn(function, actions=LISTS, **known), TUPLES, TUPLES)


def test_a_simulator_may_return_its_reward_in_one_array_that_it_reuses():
    reward = np.zeros(())

    def reusing(*arguments):
        following, reward[...] = machine(*arguments)
        return following, reward

    assert same(learn(reusing), learn(machine))


@pytest.mark.slow
def test_a_compiled_simulator_may_return_no_state_when_it_ends():
    @numba.njit
    def sell(state, now, rng):
        if rng.random() < 0.5:
            return None, 1.0 * now, True
        return state, 0.0, False

    result = learn(sell, states=1)
    assert result.stopped and result.action() == 1


def test_an_executor_may_be_a_client_that_has_one():
    """This stands in for a Dask client, whose cluster takes seconds to start."""
    given = []
    with ThreadPoolExecutor(1) as pool:
        client = SimpleNamespace(get_executor=lambda: given.append(pool) or pool)
        agent = learn(machine, executor=client, delta=1e-100, max_steps=200).agent
        check_solved(mdpnas.resume(agent, machine, executor=client))
        check_solved(*mdpnas.run_many(EXACT, 1, executor=client, **QUICK))
    assert len(given) >= 3


# What draws an AssumptionWarning

strictly = pytest.mark.filterwarnings("error::mdpnas.AssumptionWarning")


def test_a_simulator_with_its_own_generator_gets_a_warning_and_a_note_that_is_saved(tmp_path):
    own = random.Random(0)
    with pytest.warns(AssumptionWarning):
        result = learn(lambda state, action, rng: (action, own.random()), max_steps=1000)
    assert isinstance(result.note, str) and result.note
    result.agent.save(tmp_path / "agent.npz")
    has(Agent.load(tmp_path / "agent.npz").result(), note=result.note)


@strictly
def test_a_simulator_may_draw_from_a_global_generator_with_no_warning():
    has(learn(lambda state, action, rng: machine(state, action, random), max_steps=200), note="")


@strictly
def test_an_environment_with_its_own_step_gives_its_table_and_a_warning():
    class Tabled(Corridor):
        def step(self, action):
            raise AssertionError("only the table is read")

    env = Tabled()
    env.P = {s: {a: [(1.0, s, a / 2, False)] for a in range(2)} for s in range(4)}
    with pytest.warns(AssumptionWarning):
        assert_allclose(MDP.from_gymnasium(env, GAMMA).R, [[0, 0.5]] * 4)
    assert_allclose(MDP.from_gymnasium(env.P, GAMMA).R, [[0, 0.5]] * 4)


def drifting():
    rng = np.random.default_rng(0)
    actions, won = rng.integers(2, size=2000), rng.random(2000) < np.repeat([0.1, 0.9], 1000)
    return mdpnas.certify(0 * actions, actions, won, 0 * actions, gamma=GAMMA)


def flagged_by_customer():
    customer, month = np.divmod(np.arange(300), 3)
    return mdpnas.certify(
        month, 0, 1, terminated=customer % 2 == 0, episode=customer, gamma=GAMMA, check=False
    )


DOUBTFUL = {
    "drift": drifting,
    "terminated_in_every_row": flagged_by_customer,
    "no_randomness": partial(learn, lambda state, action, rng: (action, float(state == action))),
}


@pytest.mark.parametrize("case", DOUBTFUL)
def test_a_doubt_is_an_assumption_warning_that_a_filter_turns_into_an_error(case):
    with pytest.warns(AssumptionWarning):
        assert isinstance(DOUBTFUL[case](), mdpnas.Result)
    with warnings.catch_warnings(), pytest.raises(AssumptionWarning):
        warnings.simplefilter("error", AssumptionWarning)
        DOUBTFUL[case]()
