"""Runs on a simulator function: plain, compiled and vectorised."""

import itertools
import random

import numba
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from support import same

import mdpnas

# A ladder of three rungs. An action sets the chance of going up, and else the step goes down.
UP, PAYS = np.array([0.2, 0.8]), np.array([[0.6, 0.1], [0.1, 0.3], [0.3, 0.9]])
P = np.zeros((3, 2, 3))
for rung in range(3):
    P[rung, :, min(rung + 1, 2)], P[rung, :, max(rung - 1, 0)] = UP, 1 - UP
LADDER = mdpnas.MDP(P, PAYS, 0.5)
KNOWN = {"states": 3, "actions": 2, "gamma": 0.5, "reward_range": (0, 1)}
NAMES = {
    "numbers": ([0, 1, 2], [0, 1]),
    "text": (["low", "middle", "top"], ["rest", "climb"]),
    "tuples": ([(0, 5), (1, 4), (2, 3)], [(0, 7), (1, 7)]),
}
FORMS = "plain", "compiled", "vectorized"
each_form = pytest.mark.parametrize(
    "form", [pytest.param(x, marks=[pytest.mark.slow] * (x == "compiled")) for x in FORMS]
)


def ladder(s, a, rng):
    following = min(s + 1, 2) if rng.random() < UP[a] else max(s - 1, 0)
    return following, 1.0 * (rng.random() < PAYS[s, a])


def ladders(s, a, rng):
    up, paid = rng.random((2, len(s)))
    return moved(s, up < UP[a]), paid < PAYS[s, a]


def moved(s, up):
    return np.clip(s + np.where(up, 1, -1), 0, 2)


compiled_ladder = numba.njit(ladder)


def by_text(state, action, rng):
    s = 0 if state == "low" else 1 if state == "middle" else 2
    following, reward = compiled_ladder(s, int(action == "climb"), rng)
    return ("low", "middle", "top")[following], reward


def by_tuples(state, action, rng):
    following, reward = compiled_ladder(state[0], action[0], rng)
    return (following, 5 - following), reward


def all_by_text(state, action, rng):
    following, reward = ladders(
        (state == "middle") + 2 * (state == "top"), 1 * (action == "climb"), rng
    )
    return np.array(NAMES["text"][0])[following], reward


def all_by_tuples(state, action, rng):
    following, reward = ladders(state[:, 0], action[:, 0], rng)
    return np.column_stack([following, 5 - following]), reward


def named(kind):
    states, actions = NAMES[kind]

    def simulate(state, action, rng):
        following, reward = ladder(states.index(state), actions.index(action), rng)
        return states[following], reward

    return simulate


SIMULATORS = {
    "plain": {kind: named(kind) for kind in NAMES},
    "compiled": {
        "numbers": compiled_ladder,
        "text": numba.njit(by_text),
        "tuples": numba.njit(by_tuples),
    },
    "vectorized": {"numbers": ladders, "text": all_by_text, "tuples": all_by_tuples},
}


def learn(simulate, **options):
    defaults = {"rule": "bernstein", "seed": 0, "max_steps": 10**6, "progress": False}
    return mdpnas.run(simulate, **KNOWN | defaults | options)


def climb(form, kind="numbers", **options):
    states, actions = NAMES[kind]
    names = {"states": states, "actions": actions, "vectorized": form == "vectorized"}
    return learn(SIMULATORS[form][kind], **names | options)


def go_on(agent, form="plain", kind="numbers", max_steps=10**6):
    options = {"vectorized": form == "vectorized", "max_steps": max_steps, "progress": False}
    return mdpnas.resume(agent, SIMULATORS[form][kind], **options)


def inside(values, bounds):
    return np.all((bounds[0] - 1e-9 <= values) & (values <= bounds[1] + 1e-9))


def assert_solves(result, mdp=LADDER):
    plan = mdpnas.policy_iteration(mdp)
    assert result.stopped and result.visits.sum() == result.steps
    assert inside(plan.values, result.value_bounds) and inside(plan.q_values, result.q_bounds)
    policy = np.vectorize(result.actions.tolist().index)(result.policy)
    assert (plan.values - mdpnas.evaluate_policy(mdp, policy)).max() <= result.loss_bound + 1e-9
    assert result.loss_bound <= result.agent.epsilon and not result.note


# What is learnt


@pytest.mark.slow
@each_form
@pytest.mark.parametrize("kind", NAMES)
def test_every_form_of_simulator_takes_every_kind_of_name(form, kind):
    result, (states, actions) = climb(form, kind), NAMES[kind]
    assert_solves(result)
    assert [result.action(state) for state in states] == [actions[a] for a in (0, 1, 1)]


@pytest.mark.slow
@each_form
@pytest.mark.parametrize("kind", NAMES)
def test_a_simulators_states_are_found_from_the_start_and_saved(form, kind, tmp_path):
    states, actions = NAMES[kind]
    early = climb(form, kind, states=None, start=states[1], max_steps=3)
    early.agent.save(tmp_path / "agent")
    result = go_on(mdpnas.Agent.load(tmp_path / "agent"), form, kind)
    assert result.stopped and same(result, go_on(early.agent, form, kind))
    assert repr(sorted(result.states.tolist())) == repr(states)
    assert [result.action(state) for state in states] == [actions[a] for a in (0, 1, 1)]
    assert inside(mdpnas.policy_iteration(LADDER).values[1], result.start_bounds)


@each_form
def test_samples_follow_the_simulators_law(form):
    result = climb(form, navigation="uniform", update_every=30_000, max_steps=30_000)
    visits = result.visits
    assert scipy.stats.chisquare(visits.ravel()).pvalue > 1e-4
    assert (abs(result.counts / visits[..., None] - P) < 2 / np.sqrt(visits)[..., None]).all()
    assert (abs(result.model.R - PAYS) < 2 / np.sqrt(visits)).all()


@pytest.mark.slow
@each_form
def test_a_seed_fixes_the_result_of_a_simulator(form):
    first, again, other = (climb(form, seed=seed, max_steps=300) for seed in (1, 1, 2))
    assert same(first, again) and not same(first, other)


@pytest.mark.slow
@each_form
def test_the_papers_rule_solves_a_simulator(form):
    options = {"vectorized": form == "vectorized", "seed": 0, "max_steps": 10**6, "progress": False}
    result = mdpnas.run(
        SIMULATORS[form]["numbers"], **KNOWN | {"gamma": 0.1}, rule="paper", **options
    )
    assert result.agent.rule == "paper"
    assert_solves(result, mdpnas.MDP(P, PAYS, 0.1))


@pytest.mark.parametrize(
    ("simulate", "options"),
    [
        (lambda s, a, rng: (s, 0.5), {}),
        (lambda s, a, rng: (s, 1, True), {}),
        (ladder, {"epsilon": 0.1}),
        (ladder, {"horizon": 3}),
        (ladder, {"available": [[0], [0, 1], [1]]}),
        (ladder, {"states": None, "start": 0}),
    ],
)
def test_the_papers_rule_refuses_a_simulator_by_pointing_to_bernstein(simulate, options):
    with pytest.raises(ValueError, match='rule="bernstein"'):
        learn(simulate, rule="paper", **options)


@each_form
def test_a_simulator_is_never_called_with_an_unavailable_action(form):
    mask = np.array([[False, True], [True, True], [True, False]])
    available = {"low": ["climb"], "middle": ["rest", "climb"], "top": ["rest"]}
    result = climb(form, "text", available=available, epsilon=0.05)
    assert not result.visits[~mask].any()
    assert_solves(result, mdpnas.MDP(P, PAYS, 0.5, available=mask))


@pytest.mark.slow
@each_form
@pytest.mark.parametrize("gamma", [0.9, 1])
def test_a_simulator_is_solved_with_a_horizon(form, gamma):
    result = climb(form, horizon=3, gamma=gamma, epsilon=0.2)
    assert result.policy.shape == (3, 3)
    assert_solves(result, mdpnas.MDP(P, PAYS, gamma, horizon=3))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "value"),
    [(1, lambda v: v[1]), ({0: 0.25, 2: 0.75}, lambda v: v @ [0.25, 0, 0.75]), ({0, 2}, None)],
)
@pytest.mark.parametrize("states", [3, None])
def test_a_simulator_is_solved_with_the_start_as_the_objective(start, value, states):
    result = learn(ladder, states=states, objective="start", start=start, epsilon=0.1)
    values = mdpnas.policy_iteration(LADDER).values
    assert result.stopped and result.loss_bound <= 0.1
    assert inside(value(values) if value else values[[0, 2]].min(), result.start_bounds)


@pytest.mark.parametrize(
    ("start", "states", "law"),
    [
        (np.int8(2), [2], [1]),
        ((2, 1), [(2, 1)], [1]),
        ({frozenset("ab")}, [frozenset("ab")], [True]),
        (pd.Series({2: 0.25, 1: 0.75}), [2, 1], [0.25, 0.75]),
        (range(1, 3), [1, 2], [True, True]),
        ({1: None, 2: None}.keys(), [1, 2], [True, True]),
        (["low", "top", "low"], ["low", "top"], [True, True]),
        (np.array(["low"]), ["low"], [True]),
        (pd.Categorical(["top", "low"]), ["top", "low"], [True, True]),
        (np.array([[0, 1], [1, 0]]), [(0, 1), (1, 0)], [True, True]),
    ],
)
def test_a_simulators_start_names_its_first_states(start, states, law):
    result = learn(lambda s, a, rng: (s, a), states=None, start=start, max_steps=10)
    assert result.states.tolist() == states and result.agent.start.tolist() == law


@pytest.mark.parametrize(
    "start", [[0.3, 0.7], [0.5, 0.5], [1, 0, 0], [2, 1], np.array([2, 1]), frozenset("ab")]
)
def test_an_ambiguous_start_is_refused_when_states_are_not_listed(start):
    with pytest.raises(ValueError, match=r"states=.*probabilities"):
        learn(ladder, states=None, start=start)


def test_a_state_that_no_trajectory_reaches_is_sampled():
    result = learn(lambda s, a, rng: (0, 1.0 * (rng.random() < PAYS[s, a])))
    assert result.stopped and result.policy.tolist() == [0, 1, 1]


def sale(s, a, rng):
    """Hold and pay 1, or sell at a noisy price. The state after a sale is junk."""
    if a == 1:
        return -1, 4.0 * s + rng.uniform(-1, 1), True
    return min(s + (rng.random() < 0.5), 2), -1.0, False


def sales(s, a, rng):
    following = np.where(a, np.nan, np.minimum(s + (rng.random(len(s)) < 0.5), 2))
    return following, np.where(a, 4 * s + rng.uniform(-1, 1, len(s)), -1), a == 1


SALES = {"plain": sale, "compiled": numba.njit(sale), "vectorized": sales}


@pytest.mark.slow
@each_form
def test_an_undiscounted_simulator_with_episodes_and_continuous_rewards_is_solved(form):
    ranges = {"reward_range": (-1, 9), "return_range": (-np.inf, 9)}
    result = learn(SALES[form], gamma=1, vectorized=form == "vectorized", **ranges)
    assert result.stopped and result.agent.episodic and result.policy.tolist() == [0, 0, 1]
    assert inside([4, 6, 8], result.value_bounds) and not result.counts[:, 1].any()


@pytest.mark.slow
def test_an_undiscounted_simulator_needs_its_states_listed_to_stop():
    def paying(s, a, rng):
        ended = a == 1 or rng.random() < 0.5
        return min(s + 1, 2), ended * (rng.random() < PAYS[s, a]), ended

    options = {"states": None, "start": 0, "gamma": 1, "epsilon": 0.1}
    result = learn(paying, return_range=(0, 1), **options)
    assert result.stopped and inside([0.55, 0.5, 0.9], result.value_bounds)
    with pytest.raises(ValueError, match=r"never stop.*states="):
        learn(paying, return_range=(-np.inf, 1), reward_range=(-1, 1), max_steps=100, **options)


def test_a_terminated_flag_that_first_comes_late_needs_episodic():
    def simulate(s, a, rng):
        return (None, *sale(s, a, rng)[1:]) if a else sale(s, a, rng)[:2]

    with pytest.raises(ValueError, match=r"simulate\(\d, 1, rng\).*episodic=True"):
        learn(simulate, reward_range=(-1, 9))
    result = learn(simulate, reward_range=(-1, 9), episodic=True, epsilon=0.5)
    assert result.stopped and inside([0, 4, 8], result.value_bounds)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_simulator_may_pay_continuous_rewards_far_from_zero(vectorized):
    def simulate(s, a, rng):
        size = np.shape(s) or None
        return moved(s, rng.random(size) < UP[a]), 100 + 10 * PAYS[s, a] + rng.uniform(-1, 1, size)

    result = learn(simulate, reward_range=(100, 110), vectorized=vectorized)
    assert_solves(result, mdpnas.MDP(P, 100 + 10 * PAYS, 0.5, bernoulli=False))


def test_a_simulator_may_return_tuple_states_as_one_column_a_part():
    def simulate(state, action, rng):
        following, reward = all_by_tuples(state, action, rng)
        return tuple(following.T), reward

    states, actions = NAMES["tuples"]
    result = learn(simulate, states=states, actions=actions, vectorized=True)
    assert same(result, climb("vectorized", "tuples"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "states", [[("a", 0), ("a", 1), ("b", 0)], [0.5, 1, 2.5], ["off", 1, (2, 3)], [-7, 10**12, 3]]
)
@pytest.mark.parametrize("vectorized", [False, True])
def test_a_simulator_is_solved_with_unusual_state_names(states, vectorized):
    def simulate(state, action, rng):
        if not vectorized:
            following, reward = ladder(states.index(state), action, rng)
            return states[following], reward
        following, reward = ladders(np.array([states.index(x) for x in state]), action, rng)
        return [states[x] for x in following], reward

    assert_solves(learn(simulate, states=states, vectorized=vectorized))


def test_a_simulators_batches_are_bounded_in_size():
    sizes = []

    def simulate(s, a, rng):
        sizes.append(len(s))
        return ladders(s, a, rng)

    assert learn(simulate, vectorized=True, update_every=10**6, max_steps=None).steps == 10**6
    assert 10**5 < max(sizes) <= 131_072


def test_an_inventory_control_simulator_is_solved():
    stock, order, demand = np.ix_(range(8), range(4), range(40))
    held = np.minimum(stock + order, 7)
    sold, chance = np.minimum(held, demand), scipy.stats.poisson(2).pmf(demand)
    columns = np.broadcast_arrays(stock, order, held - sold, chance, 3 * sold - order - 0.25 * held)
    mdp = mdpnas.MDP.from_transitions(*map(np.ravel, columns), 0.8)

    def simulate(stock, order, rng):
        held = np.minimum(stock + order, 7)
        sold = np.minimum(held, rng.poisson(2, len(stock)))
        return held - sold, 3 * sold - order - 0.25 * held

    known = {"states": 8, "actions": 4, "gamma": 0.8, "reward_range": (-5, 21)}
    assert_solves(learn(simulate, **known, epsilon=1, vectorized=True, max_steps=10**7), mdp)


# Stopping and going on


@pytest.mark.slow
@each_form
@pytest.mark.parametrize("budget", [0, 1, 2, 77])
def test_a_simulator_run_takes_exactly_max_steps(form, budget):
    result = climb(form, max_steps=budget)
    assert result.steps == result.visits.sum() == budget and "max_steps" in result.reason
    assert_solves(go_on(result.agent, form))


@pytest.mark.slow
@each_form
@pytest.mark.parametrize("rule", ["paper", "bernstein"])
def test_a_loaded_agent_goes_on_with_a_simulator_as_the_original_does(form, rule, tmp_path):
    agent = climb(form, "tuples", rule=rule, max_steps=150).agent
    agent.save(tmp_path / "agent")
    loaded = mdpnas.Agent.load(tmp_path / "agent")
    assert same(go_on(loaded, form, "tuples", 600), go_on(agent, form, "tuples", 600))


def test_resuming_draws_new_samples():
    draws = []

    def simulate(s, a, rng):
        draws.append(rng.random())
        return ladder(s, a, rng)

    agent = learn(simulate, max_steps=10).agent
    for budget in 20, 30, 200:
        mdpnas.resume(agent, simulate, max_steps=budget)
    once = [draw for draw in draws if draws.count(draw) == 1]  # the checks repeat theirs
    assert len(once) == agent.steps == 200
    assert len(draws) == 200


def test_a_run_resumes_with_a_smaller_epsilon_and_another_form_of_simulator():
    first = climb("plain", epsilon=0.5)
    assert go_on(first.agent).steps == first.steps
    first.agent.epsilon = 0
    result = go_on(first.agent, "vectorized")
    assert result.steps > first.steps
    assert_solves(result)


@pytest.mark.slow
@each_form
@pytest.mark.parametrize("sizes", [{}, {"n_states": 3, "n_actions": 2}])
def test_a_logs_agent_goes_on_with_a_simulator(form, sizes):
    rng, (states, actions) = np.random.default_rng(0), NAMES["text"]
    pairs = list(itertools.product(states[:2], actions)) * 20
    following, rewards = zip(*(named("text")(*pair, rng) for pair in pairs), strict=True)
    logged = mdpnas.certify(*zip(*pairs, strict=True), rewards, following, gamma=0.5, **sizes)
    result = go_on(logged.agent, form, "text")
    assert not logged.stopped and result.stopped and result.visits.sum() == result.steps
    assert [result.action(state) for state in states] == ["rest", "climb", "climb"]


def test_a_models_agent_goes_on_with_a_simulator_and_back():
    agent = mdpnas.run(LADDER, rule="bernstein", seed=0, max_steps=100).agent
    assert go_on(agent, max_steps=200).steps == 200
    assert_solves(mdpnas.resume(agent, LADDER, max_steps=10**6))


# Errors


def kept(calls):
    """Leave out the calls that repeat the first 60."""
    return calls[:60] + calls[120:]


def failing(at, fault, calls):
    def simulate(s, a, rng):
        calls.append((s, a))
        return fault() if len(calls) == at else ladder(s, a, rng)

    return simulate


@pytest.mark.slow
@pytest.mark.parametrize("at", [1, 2, 61, 121, 210])
@pytest.mark.parametrize(
    ("outcome", "cause"),
    [
        ((3, 0), "next_state.*3"),
        ((0.5, 0), "next_state.*0.5"),
        (("top", 0), "next_state.*top"),
        ((None, 0), "next_state.*None"),
        (([0, 1], 0), "next_state"),
        ((0, 1.5), "reward.*1.5"),
        ((0, np.nan), "reward"),
        ((0, None), "reward"),
        ((0, "much"), "reward"),
        ((0, [0, 1]), "reward"),
        ((0, 0, "perhaps"), "terminated"),
        (None, r"\(next_state, reward\)"),
        ((0, 0, False, False, {}), r"\(next_state, reward\)"),
    ],
    ids=str,
)
def test_a_simulators_wrong_outcome_names_its_call_and_loses_no_samples(at, outcome, cause):
    calls = []
    with pytest.raises(ValueError, match=cause) as caught:
        learn(failing(at, lambda: outcome, calls))
    assert "simulate({}, {}, rng)".format(*calls[at - 1]) in str(caught.value)
    visits = np.zeros((3, 2))
    for pair in kept(calls[: at - 1]):
        visits[pair] += 1
    assert np.array_equal(caught.value.agent.result().visits, visits)


@pytest.mark.slow
@pytest.mark.parametrize("at", [1, 2, 61, 121, 210])
@pytest.mark.parametrize("kind", [KeyError, ValueError, KeyboardInterrupt])
def test_a_simulators_exception_comes_through_and_loses_no_samples(at, kind):
    def fault():
        raise kind("mine")

    calls = []
    with pytest.raises(kind, match="mine") as caught:
        learn(failing(at, fault, calls))
    if kind is not KeyboardInterrupt:
        assert "simulate({}, {}, rng)".format(*calls[-1]) in " ".join(caught.value.__notes__)
    assert caught.value.agent.steps == len(kept(calls[:-1]))
    assert_solves(go_on(caught.value.agent))


@pytest.mark.parametrize("fault", ["state", "reward", KeyError, KeyboardInterrupt])
def test_a_fault_in_a_vectorised_simulator_loses_no_samples(fault):
    agent, calls = climb("vectorized", update_every=100, max_steps=100).agent, []

    def simulate(s, a, rng):
        following, reward = ladders(s, a, rng)
        if 1 < len(s) <= 100:  # the checks of the function ask for more, or for one
            calls.append((len(s), f"simulate({s[7]}, {a[7]}, rng)"))
        if len(calls) < 2:
            return following, reward
        if not isinstance(fault, str):
            raise fault
        wrong = 9 * (np.arange(len(s)) == 7)
        return (following + wrong, reward) if fault == "state" else (following, reward + wrong)

    with pytest.raises(ValueError if isinstance(fault, str) else fault) as caught:
        mdpnas.resume(agent, simulate, vectorized=True, max_steps=290)
    assert caught.value.agent.steps == 100 + calls[0][0] + 7 * isinstance(fault, str)
    if isinstance(fault, str):
        assert calls[1][1] in str(caught.value) and fault in str(caught.value)


@numba.njit
def fragile(s, a, rng):
    """Now and then go wrong, in the way that the action says."""
    if rng.random() > 0.01 or a == 0:
        return 1.0 * s, rng.random()
    if a == 1:
        raise KeyError("mine")
    return (s + 0.5, 0.0) if a == 2 else (7.0, 0.0) if a == 3 else (0.0, 2.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("action", "message"),
    [
        (1, "mine"),
        (2, r"2, rng\), next_state.*\.5"),
        (3, r"3, rng\), next.*7"),
        (4, r"4, rng\), rew"),
    ],
)
def test_a_fault_in_a_compiled_simulator_loses_no_samples(action, message):
    def until(simulate):
        with pytest.raises((KeyError, ValueError), match=message) as caught:
            learn(simulate, actions=[0, action])
        return caught.value.agent.result()

    compiled, plain = until(fragile), until(fragile.py_func)
    assert compiled.steps > 10 and plain.steps > 10 and compiled.visits.sum() == compiled.steps


@each_form
@pytest.mark.parametrize("kind", NAMES)
def test_an_undeclared_state_from_a_simulator_is_named_with_its_call(form, kind):
    states = NAMES[kind][0]
    with pytest.raises(ValueError, match="next_state") as caught:
        climb(form, kind, states=states[:2])
    assert f"simulate({states[1]!r}, " in str(caught.value)
    assert f" {states[2]!r}" in str(caught.value).partition("next_state")[2]
    assert isinstance(caught.value.agent, mdpnas.Agent)


@pytest.mark.parametrize(
    "simulate",
    [
        lambda s, a, rng: (s[:-1], 0 * s),
        lambda s, a, rng: (s, np.zeros(len(s) + 1)),
        lambda s, a, rng: (s, np.zeros((len(s), 2))),
        lambda s, a, rng: s,
    ],
)
def test_a_simulators_arrays_of_the_wrong_shape_are_refused(simulate):
    with pytest.raises(ValueError, match="simulate") as caught:
        learn(simulate, vectorized=True)
    assert caught.value.agent.steps == 0


@pytest.mark.slow
def test_a_simulator_may_overwrite_its_arguments():
    def simulate(s, a, rng):
        s[:], a[:] = ladders(s, a, rng)
        return s, a

    assert same(learn(simulate, vectorized=True), climb("vectorized"))


@pytest.mark.parametrize("name", KNOWN)
def test_a_missing_setting_that_a_simulator_needs_is_named(name):
    with pytest.raises(ValueError, match=f"simulator.*{name}="):
        learn(ladder, **{name: None})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": "start", "epsilon": 0.1}, "start="),
        ({"states": None, "start": 0, "available": [[0]]}, "states="),
        ({"engine": "leap"}, "leap.*MDP"),
        ({"start": 5}, "start"),
        ({"states": None, "start": np.nan}, "start.*nan"),
        ({"gamma": 1}, "horizon"),
        ({"gamma": 1, "return_range": (0, 5)}, "horizon"),
    ],
)
def test_settings_that_cannot_work_with_a_simulator_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        learn(ladder, **options)


# Independence

GLOBAL = np.random.RandomState(0)  # like NumPy's own, which a test must not disturb


def stepping(draw):
    """A ladder whose moves, but not its rewards, come from `draw`."""
    return lambda s, a, rng: (moved(s, draw(s, rng) < UP[a]), rng.random(len(s)) < PAYS[s, a])


def own(s, rng):
    return rng.random(len(s))


SHARED = {
    "no size": lambda s, rng: rng.random(),
    "size 1": lambda s, rng: rng.random(1),
    "a part": lambda s, rng: 0.99 * own(s, rng) + 0.01 * rng.random(),
    "one state": lambda s, rng: np.where(s == 2, rng.random(), own(s, rng)),
    "rare": lambda s, rng: own(s, rng) * (rng.random() > 1e-4),
    "rare, with a size if so": lambda s, rng: own(s, rng) if rng.random() > 1e-4 else 0 * s,
    "one for each state": lambda s, rng: rng.random(3)[s],
    "rare, one for each state": lambda s, rng: own(s, rng) * (rng.random(3) > 1e-4)[s],
    "rare, beside masks": lambda s, rng: SOUND["rare masks"](s, rng) * (rng.random(3) > 1e-4)[s],
    "integers": lambda s, rng: rng.integers(10) / 10,
    "choice": lambda s, rng: own(s, rng) * rng.choice([0, 1], p=[1e-4, 1 - 1e-4]),
    "scipy": lambda s, rng: scipy.stats.uniform.rvs(random_state=rng),
    "global": lambda s, rng: GLOBAL.random(),
    "global, a part": lambda s, rng: (own(s, rng) + GLOBAL.random()) / 2,
    "child": lambda s, rng: rng.spawn(1)[0].random(),
    "rare, beside a loop": lambda s, rng: (
        np.array([rng.random() for _ in s]) * (rng.random() > 1e-4)
    ),
}
SOUND = {
    "sized": own,
    "masks": lambda s, rng: by_mask(s == 1, own(s, rng), rng),
    "rare masks": lambda s, rng: by_mask(own(s, rng) < 2e-4, own(s, rng), rng),
    "loop": lambda s, rng: np.array([rng.random() for _ in s]),
    "rare loop": lambda s, rng: np.array([rng.random() if x < 3e-4 else x for x in own(s, rng)]),
    "chunks": lambda s, rng: np.concatenate([own(x, rng) for x in np.array_split(s, 5)]),
    "in blocks": lambda s, rng: np.concatenate([rng.random(1000) for _ in s[::1000]])[: len(s)],
    "too many": lambda s, rng: rng.random(len(s) + 5)[5:],
    "until all are done": lambda s, rng: by_rejection(s, rng),
    "parameters": lambda s, rng: rng.uniform(0 * s, 1),
    "spawned": lambda s, rng: own(s, rng.spawn(1)[0]),
    "seeded from rng": lambda s, rng: own(s, np.random.default_rng(rng.integers(2**32))),
    "seeded from bytes": lambda s, rng: own(
        s, np.random.default_rng(int.from_bytes(rng.bytes(8), "big"))
    ),
    "its bits": lambda s, rng: own(s, np.random.Generator(rng.bit_generator)),
    "scipy": lambda s, rng: scipy.stats.uniform.rvs(size=len(s), random_state=rng),
    "choice": lambda s, rng: rng.choice([0.1, 0.5, 0.9], len(s), p=[0.2, 0.6, 0.2]),
    "global": lambda s, rng: GLOBAL.random(len(s)),
    "constant": lambda s, rng: 0.5,
}


FULL_CHECK = {"vectorized": True, "epsilon": 9, "update_every": 3}  # it stops after the check


def by_mask(mask, draws, rng):
    draws[mask] = rng.random(mask.sum())
    return draws


def by_rejection(s, rng):
    draws = 2 * own(s, rng)
    while (over := draws > 1).any():
        draws[over] = 2 * rng.random(over.sum())
    return draws


@pytest.mark.parametrize("source", [np.random, random])
def test_a_rare_draw_from_a_global_generator_is_refused(source):
    simulate = stepping(lambda s, rng: own(s, rng) * (source.random() > 1e-4))
    with pytest.raises(ValueError, match=r"share.*draw"):
        learn(simulate, vectorized=True, max_steps=3)


@pytest.mark.parametrize("seeded", [False, True])
def test_sized_global_draws_pass_even_if_an_empty_batch_fails(seeded):
    def simulate(s, a, rng):
        if seeded:
            random.seed(int(rng.integers(2**63)))
        rewards = [random.random() for _ in s]
        return scipy.stats.poisson.rvs(1, size=len(s)).clip(0, s.max()), rewards

    assert learn(simulate, vectorized=True, max_steps=3).steps == 3
    assert learn(simulate, **FULL_CHECK).stopped


def test_a_result_says_so_if_its_budget_had_no_room_to_check_the_batches():
    def simulate(s, a, rng):
        return s, rng.random(len(s))

    small, large = (learn(simulate, vectorized=True, max_steps=n) for n in (10**4, 2 * 10**4))
    assert "no room to check" in repr(small) and "no room to check" not in repr(large)


@pytest.mark.slow
def test_a_compiled_function_does_not_hide_a_rare_shared_draw():
    def shocks(shared):
        def simulate(s, a, rng):
            luck = np.full(len(s), rng.random()) if shared else rng.random(len(s))
            return s, a * (luck > 1e-4)

        return learn(numba.njit(simulate), vectorized=True, max_steps=3)

    assert shocks(False).steps == 3
    with pytest.raises(ValueError, match=r"share.*draw"):
        shocks(True)


@pytest.mark.slow
@pytest.mark.parametrize("name", SHARED)
def test_a_simulator_whose_samples_share_a_draw_is_refused(name):
    for seed in range(3):
        GLOBAL.seed(seed)
        with pytest.raises(ValueError, match=r"share.*draw.*size") as caught:
            learn(stepping(SHARED[name]), vectorized=True, seed=seed)
        assert caught.value.agent.steps == 0


@pytest.mark.parametrize("name", [x for x in SHARED if "global" not in x and x != "child"])
def test_a_shared_draw_from_rng_is_refused_even_with_no_samples_to_spare(name):
    with pytest.raises(ValueError, match=r"share.*draw.*size") as caught:
        learn(stepping(SHARED[name]), vectorized=True, max_steps=10)
    assert caught.value.agent.steps == 0


@pytest.mark.parametrize(
    "simulate",
    [
        lambda s, a, rng: ladders(s, a, np.random.default_rng(0)),
        lambda s, a, rng: (s, np.random.default_rng(0).random(len(s))),
        lambda s, a, rng: (s, 0 * s, np.random.default_rng(0).random(len(s)) < 0.1),
        lambda s, a, rng: (np.random.RandomState(0).poisson(0.02, len(s)).clip(0, 2), 0 * s),
        stepping(lambda s, rng: own(s, np.random.default_rng(0))),
    ],
)
@pytest.mark.parametrize("options", [{}, {"states": None, "start": 0}])
def test_a_simulator_that_seeds_itself_is_refused(simulate, options):
    with pytest.raises(ValueError, match=r"repeat.*seed") as caught:
        learn(simulate, vectorized=True, **options)
    assert caught.value.agent.steps == 0


def test_resume_tests_the_simulator_for_independence():
    agent = climb("vectorized", max_steps=50).agent
    with pytest.raises(ValueError, match=r"share.*draw"):
        mdpnas.resume(agent, stepping(SHARED["no size"]), vectorized=True, max_steps=100)
    assert agent.steps == 50


@pytest.mark.parametrize(
    "draw", [SHARED["global"], lambda s, rng: own(s, np.random.default_rng(0))]
)
def test_dependent_samples_in_states_found_later_are_refused(draw):
    def simulate(s, a, rng):
        following, reward = stepping(draw)(s, a, rng)
        return np.where(s == 0, 1, following), reward

    GLOBAL.seed(0)
    with pytest.raises(ValueError, match="not independent"):
        learn(simulate, states=None, start=0, vectorized=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", SOUND)
def test_sound_simulators_pass_the_independence_check(name):
    for seed in range(1 if "loop" in name else 20 if name == "sized" else 4):
        GLOBAL.seed(seed)
        assert learn(stepping(SOUND[name]), vectorized=True, seed=seed, max_steps=3).steps == 3
        assert learn(stepping(SOUND[name]), **FULL_CHECK, seed=seed).stopped


@pytest.mark.parametrize(
    "simulate",
    [
        lambda s, a, rng: ((s + a) % 200, s / 300),
        lambda s, a, rng: (0, 0.1),
        lambda s, a, rng: (rng.integers(200, size=len(s)), rng.beta(0.01, 5, len(s))),
        lambda s, a, rng: (s, rng.random(len(s)) < 1e-3, rng.random(len(s)) < 1e-3),
    ],
)
def test_sound_simulators_of_many_pairs_pass_the_independence_check(simulate):
    for seed in range(3):
        assert learn(simulate, states=200, vectorized=True, seed=seed, max_steps=3).steps == 3
        assert learn(simulate, states=200, **FULL_CHECK, seed=seed).stopped


@pytest.mark.parametrize(
    ("simulate", "vectorized"),
    [
        (lambda s, a, rng: ladder(s, a, np.random.default_rng(0)), False),
        (lambda s, a, rng: (s, PAYS[s, a] * np.random.default_rng(0).random()), False),
        (lambda s, a, rng: (moved(s, a), PAYS[s, a]), True),
    ],
)
def test_a_simulator_with_only_one_outcome_a_pair_gets_a_note(simulate, vectorized, tmp_path):
    result = learn(simulate, vectorized=vectorized, epsilon=0.1)
    assert result.stopped and "one outcome only" in result.note
    assert "one outcome only" in " ".join(str(result).split())
    result.agent.save(tmp_path / "agent")
    assert mdpnas.Agent.load(tmp_path / "agent").result().note == result.note


def test_a_simulator_with_one_random_pair_gets_no_note():
    assert not learn(lambda s, a, rng: (s, rng.random() if s == a == 0 else 0.1), epsilon=0.2).note


def test_a_model_is_not_suspected_of_seeding_itself():
    mdp = mdpnas.MDP(P.round(), PAYS, 0.5, bernoulli=False)
    options = {"rule": "bernstein", "epsilon": 0.1, "seed": 0, "max_steps": 10**6}
    assert not mdpnas.run(mdp, **options).note
    assert not mdpnas.run(mdp, navigation="generative", **options).note


def test_a_state_array_that_is_reused_is_read_as_it_was_returned():
    buffer = np.zeros(1, int)

    def reusing(state, action, rng):
        buffer[0] = rng.random() < 0.3
        return buffer, 1.0 * state[0]

    options = {"states": [(0,), (1,)], "actions": 2, "gamma": 0.5, "reward_range": (0, 1)}
    options |= {"rule": "bernstein", "max_steps": 2000, "seed": 0}
    first = mdpnas.run(reusing, **options)
    second = mdpnas.run(lambda s, a, rng: ((int(rng.random() < 0.3),), 1.0 * s[0]), **options)
    np.testing.assert_array_equal(first.counts, second.counts)


def test_going_on_after_an_outcome_out_of_range_carries_a_caveat():
    calls = iter(range(10**9))

    def jackpot(state, action, rng):
        return state, 100 if next(calls) == 20 else (0.5, 0.3)[action]

    options = {"states": 1, "actions": 2, "gamma": 0.5, "reward_range": (0, 1), "rule": "bernstein"}
    with pytest.raises(ValueError, match="reward_range") as caught:
        mdpnas.run(jackpot, **options, seed=0)
    result = mdpnas.resume(caught.value.agent, jackpot)
    assert result.stopped and "contradict" in result.reason and "100" in result.violations[0]
