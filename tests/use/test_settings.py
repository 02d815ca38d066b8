"""An assignment to an `Agent` or an `MDP` takes effect or raises."""

import copy
import dataclasses
import inspect
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mdpnas
from mdpnas import MDP, Agent, certify, policy_iteration, resume, run

P = [[[0.8, 0.2], [0.3, 0.7]], [[0.5, 0.5], [0.1, 0.9]]]
R = [[0.3, 0.4], [0.6, 0.5]]
ASSIGNABLE = {
    Agent: {"delta", "epsilon", "return_range", "navigation"},
    MDP: {"gamma", "first_state", "first_action"},
}


def model(gamma=0.8, **options):
    return MDP(P, R, gamma, **options)


def rough(**options):
    return run(model(), rule="bernstein", epsilon=0.5, seed=0, **options)


def reloaded(agent, folder):
    agent.save(folder / "agent.npz")
    return Agent.load(folder / "agent.npz")


@pytest.mark.parametrize("saved", [False, True])
def test_assigning_a_smaller_epsilon_makes_a_run_sample_more(saved, tmp_path):
    first = rough()
    agent = first.agent
    assert first.stopped and first.loss_bound > 0.001
    agent.epsilon = 0.001
    agent = reloaded(agent, tmp_path) if saved else agent
    assert not agent.done and not agent.result().stopped
    second = resume(agent, model())
    assert second.stopped and second.steps > first.steps and second.loss_bound <= 0.001


def test_epsilon_is_in_the_units_of_the_rewards():
    mdp = MDP(P, 100 + 50 * np.array(R), 0.8, reward_range=(100, 150))
    agent = run(mdp, rule="bernstein", epsilon=25, seed=0).agent
    agent.epsilon = 1
    result = resume(agent, mdp)
    assert result.stopped and result.loss_bound <= 1


@pytest.mark.parametrize("rule", ["bernstein", "paper"])
def test_assigning_a_smaller_delta_makes_a_run_sample_more(rule):
    first = run(model(0.5), rule=rule, seed=0)
    first.agent.delta = 1e-30
    assert not first.agent.done and not first.agent.result().stopped
    second = resume(first.agent, model(0.5))
    assert second.stopped and second.steps > 2 * first.steps


@pytest.mark.parametrize(
    "change", [{"delta": 1e-6}, {"epsilon": 3}, {"return_range": (10.0, 14.0)}], ids=str
)
def test_an_assigned_setting_proves_what_a_declared_one_does(change):
    rng = np.random.default_rng(0)
    state, action, following = rng.integers(2, size=(3, 60))
    log = state, action, 2.1 + 0.5 * action, following
    known = {"gamma": 0.8, "n_states": 2, "n_actions": 2, "reward_range": (1, 4)}
    agent = certify(*log, **known).agent
    before, expected = agent.result(), certify(*log, **known, **change)
    setattr(agent, *next(iter(change.items())))
    found = agent.result()
    assert (found.stopped, found.reason) == (expected.stopped, expected.reason)
    assert_allclose(found.value_bounds, expected.value_bounds)
    assert found.reason != before.reason or not np.allclose(found.q_bounds, before.q_bounds)


def test_a_users_own_loop_goes_on_to_a_newly_assigned_goal():
    agent, rng = Agent(1, 2, 0, epsilon=0.5, seed=0), np.random.default_rng(0)
    for epsilon in 0.5, 0.05:
        agent.epsilon = epsilon
        while not agent.done:
            action = agent.act(0)
            agent.observe(0, action, float(rng.random() < 0.3 + 0.3 * action), 0)
        assert agent.result().stopped and agent.result().loss_bound <= epsilon


def test_assigned_navigation_takes_effect():
    assigned, declared = (
        run(model(), rule="bernstein", navigation=name, seed=0, max_steps=0).agent
        for name in ("D", "uniform")
    )
    assigned.navigation = declared.navigation = "uniform"  # which reschedules both alike
    assert_array_equal(resume(assigned, model()).visits, resume(declared, model()).visits)


def test_a_result_keeps_the_settings_that_it_was_proven_under():
    result = rough()
    text, page = repr(result), result._repr_html_()
    result.agent.epsilon, result.agent.delta = 0.001, 1e-9
    assert repr(result) == text and result._repr_html_() == page


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "name", "value"),
    [
        ("bernstein", "delta", 0),
        ("bernstein", "epsilon", -1),
        ("bernstein", "epsilon", "small"),
        ("bernstein", "return_range", (2, 1)),
        ("bernstein", "return_range", (50, 60)),
        ("paper", "epsilon", 0.1),
    ],
)
def test_a_refused_assignment_changes_nothing(rule, name, value):
    result = run(model(0.5), rule=rule, seed=0)
    agent, old = result.agent, getattr(result.agent, name)
    with pytest.raises(ValueError, match=name):
        setattr(agent, name, value)
    assert getattr(agent, name) == old and agent.done
    assert agent.result().loss_bound == result.loss_bound


def test_a_return_range_that_the_samples_contradict_proves_nothing():
    agent = rough().agent
    with pytest.raises(ValueError, match="return_range"):
        agent.return_range = (0, 0.5)
        agent.result()


def closed_names(thing):
    public = {name for name in dir(thing) if not name.startswith("_")}
    names = public | set(inspect.signature(type(thing)).parameters)
    methods = {name for name in public if inspect.isroutine(getattr(thing, name))}
    return sorted(names - methods - ASSIGNABLE[type(thing)])


@pytest.mark.slow
@pytest.mark.parametrize(
    "route", [lambda x: x, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
@pytest.mark.parametrize("make", [model, lambda: rough().agent, lambda: rough().model])
def test_assigning_to_a_fixed_attribute_raises(make, route):
    thing = route(make())
    for name in closed_names(thing):
        with pytest.raises(AttributeError):
            setattr(thing, name, 1)


@pytest.mark.parametrize("route", [lambda x: x, copy.deepcopy, pickle.dumps])
def test_assigning_to_an_entry_of_a_read_only_array_raises(route):
    mdp = model(start=0, terminated=[0, 0.5])
    assert mdp.P.size and mdp.terminated.size  # these are built on request
    mdp = route(mdp)
    mdp = pickle.loads(mdp) if isinstance(mdp, bytes) else mdp
    for name in "P", "R", "start", "available", "terminated", "states", "actions":
        with pytest.raises(ValueError, match="read-only"):
            getattr(mdp, name)[0] = 0


def test_an_agents_tables_are_read_only():
    agent = Agent(2, 2, 0.5, start=0)
    for name in "start", "states", "available":
        with pytest.raises(ValueError, match="read-only"):
            getattr(agent, name)[0] = 0


def test_a_model_keeps_no_view_of_its_arguments():
    arrays = [np.array(x, float) for x in (P, R, [1, 0], [0, 0.5])]
    mdp = MDP(*arrays[:2], 0.8, start=arrays[2], terminated=arrays[3])
    for array in arrays:
        array[:] = 0
    expected = model(start=0, terminated=[0, 0.5])
    assert_array_equal(policy_iteration(mdp).values, policy_iteration(expected).values)
    assert_array_equal(mdp.start, [1, 0])


def test_an_assigned_gamma_takes_effect_after_planning():
    mdp, expected = model(0.8), model(0.3)
    policy_iteration(mdp), mdpnas.oracle_allocation(mdp), run(mdp, seed=0)
    mdp.gamma = 0.3
    assert_array_equal(policy_iteration(mdp).values, policy_iteration(expected).values)
    assert_array_equal(mdpnas.hardness(mdp)[0], mdpnas.hardness(expected)[0])
    assert run(mdp, seed=0).steps == run(expected, seed=0).steps
    with pytest.raises(ValueError, match="gamma"):
        mdp.gamma = 2
    assert mdp.gamma == 0.3


def test_an_agent_does_not_go_on_under_another_gamma():
    mdp = model()
    agent = run(mdp, seed=0, max_steps=100).agent
    mdp.gamma = 0.3
    with pytest.raises(ValueError, match="gamma"):
        resume(agent, mdp)


def test_assigned_first_state_and_first_action_take_effect():
    mdp = model()
    best = policy_iteration(mdp).policy
    mdp.first_state, mdp.first_action = 1, 10
    assert_array_equal(mdp.states, [1, 2])
    assert_array_equal(policy_iteration(mdp).policy, best + 10)
    assert run(mdp, rule="bernstein", seed=0).action(2) == best[1] + 10


def test_a_result_as_a_dict_has_its_counts_and_history():
    result = rough()
    fields = dataclasses.asdict(result)
    assert_array_equal(fields["counts"], result.counts)
    assert_array_equal(fields["history"].t, result.history.t)
    assert fields["counts"].sum() == fields["steps"]


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_of_an_agent_claims_what_the_original_does(copied):
    result = mdpnas.run(mdpnas.random_mdp(seed=2), rule="bernstein", epsilon=0.5, seed=0)
    again = copied(result.agent).result()
    assert again.stopped and again.loss_bound == result.loss_bound > 0
    assert again.undecided.tolist() == result.undecided.tolist() != []
