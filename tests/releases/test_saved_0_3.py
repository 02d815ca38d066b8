"""Agents saved by release 0.3.0 must open whole, prove what they proved, and go on learning.

With the released module, commit 96aa1f5, as `mdpnas`, `write_fixtures` below made the files
``agent_0_3_*.npz``, and ``agent_0_3_recorded.json``, which holds what the release said of each
agent before saving it. They must never be rewritten by a later one.

Bounds are free to tighten, so the agents that had not stopped are far from a stop, and steering is
free to change, so no later sample is pinned. The last check of the history is redone by `result`,
so only its time and its frequencies are compared. Violations are counted, not read.
"""

import json
import random
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import FIXTURES, same

import mdpnas
from mdpnas import MDP, Agent

RECORD = FIXTURES / "agent_0_3_recorded.json"
SETTINGS = (
    "n_states n_actions gamma delta rule epsilon objective start horizon reward_range return_range "
    "states available episodic navigation exploration update_every first_state first_action"
).split()


class Unit(NamedTuple):
    wear: int
    broken: bool


P = [
    [[0.7, 0.2, 0.1], [0.1, 0.6, 0.3]],
    [[0.5, 0.4, 0.1], [0.1, 0.2, 0.7]],
    [[0.3, 0.3, 0.4], [0.6, 0.3, 0.1]],
]
R = [[0.1, 0.6], [0.2, 0.7], [0.9, 0.3]]
GAMMA, END = 0.6, 0.2
ACTIONS = ["keep", "swap"]
STATES = {
    "found": [(0.0, False), (0.1, True), (2.0, False)],
    "available": ["bas", "moyen", "élevé"],
    "named_tuples": [Unit(0, False), Unit(1, False), Unit(1, True)],
    "violations": ["low", "middle", "high"],
    "own_navigation": [0, 1, 2],
}
MASK = [[True, True], [True, False], [True, True]]  # which forbids a best action
MODELS = dict.fromkeys(STATES, MDP(P, R, GAMMA, bernoulli=False))
MODELS["available"] = MDP(
    P, R, GAMMA, bernoulli=False, available=MASK, terminated=np.full((3, 2, 3), END)
)


def types(state):
    return type(state), [*map(type, state)] if isinstance(state, tuple) else None


def simulator(name):
    """Make a function that samples a model, and insists on the types of its states."""
    mdp, states = MODELS[name], STATES[name]

    def simulate(state, action, rng):
        s, a, draw = states.index(state), ACTIONS.index(action), rng.random()
        assert types(state) == types(states[s]) and mdp.available[s, a]
        outcome = states[(draw > P[s][a][0]) + (draw > 1 - P[s][a][2])], R[s][a]
        return (*outcome, rng.random() < END) if mdp.episodic else outcome

    return simulate


def sorted_log():
    """Sort a sound log by its outcomes: that looks like a drift, but leaves the bounds true."""
    simulate, rng = simulator("violations"), random.Random(0)
    rows = []
    for state in STATES["violations"] * 100:
        for action in ACTIONS:
            following, reward = simulate(state, action, rng)
            rows.append((state, action, reward, following))
    return zip(*sorted(rows, key=lambda row: row[3]), strict=True)


def path_of(name):
    return FIXTURES / f"agent_0_3_{name}.npz"


def report(agent):
    result = agent.result()
    values = {name: getattr(agent, name) for name in (*SETTINGS, "steps", "done")}
    values |= {"state_names": result.states, "action_names": result.actions}
    values |= {"visits": result.visits, "counts": result.counts, "R": result.model.R}
    values |= result.history._asdict()
    values |= {"stopped": result.stopped, "policy": result.policy if result.stopped else None}
    values |= {"reason": result.reason if result.stopped else None}
    values |= {"value_bounds": result.value_bounds, "start_bounds": result.start_bounds}
    values |= {"violations": len(result.violations)}
    if callable(agent.navigation):  # a function is not saved
        values["navigation"] = "D"
    return json.loads(json.dumps({name: np.asarray(x).tolist() for name, x in values.items()}))


def write_fixtures():
    assert not RECORD.exists(), "the fixtures are the release's, and must stay so"

    def learn(name, **options):
        known = {"actions": ACTIONS, "gamma": GAMMA, "reward_range": (0, 1)}
        return mdpnas.run(simulator(name), **known, rule="bernstein", seed=1, **options).agent

    agents = {
        "found": learn("found", start=STATES["found"][0], max_steps=40),
        "available": learn("available", states=STATES["available"], available=MASK, delta=0.05),
        "named_tuples": learn("named_tuples", states=STATES["named_tuples"], max_steps=30),
        "violations": mdpnas.certify(
            *sorted_log(), gamma=GAMMA, n_states=3, n_actions=2, delta=1e-30, seed=2
        ).agent,
        "own_navigation": learn(
            "own_navigation", states=3, navigation=lambda _: np.full((3, 2), 1 / 6), max_steps=30
        ),
    }
    RECORD.write_text(json.dumps({name: report(agent) for name, agent in agents.items()}) + "\n")
    for name, agent in agents.items():
        agent.save(path_of(name))


def check_whole(agent, name):
    found = report(agent)
    for key, value in json.loads(RECORD.read_text())[name].items():
        if key.endswith("_bounds") and value is not None:
            (low, high), (old_low, old_high) = np.array(found[key]), np.array(value)
            assert np.shape(found[key]) == np.shape(value), key
            assert np.all(high - low <= 1.05 * (old_high - old_low) + 1e-9), key
        elif key in ("statistic", "threshold"):
            assert_allclose(found[key][:-1], value[:-1], rtol=1e-12, err_msg=key)
        elif key in ("R", "frequencies"):
            assert_allclose(found[key], value, rtol=1e-12, err_msg=key)
        elif key == "start" and value is not None:  # it may omit the states found since
            assert np.trim_zeros(found[key], "b") == np.trim_zeros(value, "b"), key
        else:
            assert found[key] == value, key


def check_true(result, name):
    """Check the bounds against the model, since a narrow interval may be in the wrong place."""
    low, high = result.value_bounds
    order = [STATES[name].index(state) for state in result.states.tolist()]
    values = mdpnas.policy_iteration(MODELS[name]).values[order]
    assert np.all(low <= values + 1e-9) and np.all(values <= high + 1e-9)


def go_on(agent, name, max_steps=None):
    names = {"states": STATES[name]} if name == "named_tuples" else {}
    return mdpnas.resume(agent, simulator(name), max_steps=max_steps, progress=False, **names)


@pytest.mark.parametrize("name", STATES)
def test_an_agent_saved_by_0_3_opens_whole(name):
    agent = Agent.load(path_of(name))
    check_whole(agent, name)
    check_true(agent.result(), name)


@pytest.mark.slow
@pytest.mark.parametrize("name", STATES)
def test_an_agent_saved_by_0_3_is_saved_again_and_its_copy_goes_on_alike(name, tmp_path):
    agent, path = Agent.load(path_of(name)), tmp_path / "agent.npz"
    agent.save(path)
    copy = Agent.load(path)
    check_whole(copy, name)
    limit = agent.steps + 20
    assert same(go_on(copy, name, limit), go_on(agent, name, limit))
    agent.save(path)
    assert same(go_on(Agent.load(path), name, limit), go_on(agent, name, limit))


@pytest.mark.slow
@pytest.mark.parametrize("name", STATES)
def test_an_agent_saved_by_0_3_resumes_to_a_correct_stop(name):
    agent = Agent.load(path_of(name))
    before = agent.result()
    if before.stopped:
        agent.delta = 1e-30  # so that it has more to learn
    after = go_on(agent, name)
    assert after.stopped and after.steps > before.steps and (after.counts >= before.counts).all()
    assert after.violations == before.violations
    check_true(after, name)
    best = mdpnas.policy_iteration(MODELS[name]).policy
    assert [after.action(state) for state in STATES[name]] == [ACTIONS[a] for a in best]
