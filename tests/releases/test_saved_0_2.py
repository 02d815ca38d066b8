"""Agents saved by release 0.2.0 must open whole, prove what they proved, and go on learning.

With the released module, commit 329146f, as `mdpnas`, `write_fixtures` below made the files
``agent_0_2_*.npz``, and ``agent_0_2_recorded.json``, which holds what the release said of each
agent before saving it. They must never be rewritten by a later one.

Bounds are free to tighten, so the agents that had not stopped are far from a stop. The last check
of the history is redone by `result`, so only its time and its frequencies are compared.
"""

import json
import random

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import FIXTURES, same

import mdpnas
from mdpnas import MDP, Agent

RECORD = FIXTURES / "agent_0_2_recorded.json"
SETTINGS = (
    "n_states n_actions gamma delta rule epsilon objective horizon reward_range return_range "
    "states available episodic navigation exploration update_every first_state first_action"
).split()

P = [
    [[0.7, 0.2, 0.1], [0.1, 0.6, 0.3]],
    [[0.5, 0.4, 0.1], [0.1, 0.2, 0.7]],
    [[0.3, 0.3, 0.4], [0.6, 0.3, 0.1]],
]
R = np.array([[0.1, 0.6], [0.2, 0.7], [0.9, 0.3]])
ENDS = np.full((3, 2, 3), [[0.1], [0.4]])
PLAIN = MDP(P, R, 0.6)
NAMES = {"states": ["bas", "moyen", "élevé"], "actions": ["keep", "swap"]}
MODELS = {
    "bernstein": PLAIN,
    "paper": PLAIN,
    "generative": PLAIN,
    "log": MDP(P, R, 0.6, bernoulli=False, **NAMES),
    "offset": MDP(P, 100 + R, 0.6, reward_range=(100, 101), terminated=ENDS),
    "horizon": MDP(P, R, 1, bernoulli=False, terminated=ENDS, horizon=3, start=[0.8, 0.2, 0]),
}


def rows(name, n):
    """Walk at random on a model, with draws that no version of NumPy can change."""
    mdp, rng, state, clock = MODELS[name], random.Random(0), 0, 0
    states, actions, (low, high) = mdp.states.tolist(), mdp.actions.tolist(), mdp.reward_range
    for _ in range(n):
        action = int(2 * rng.random())
        (following,) = rng.choices(range(3), P[state][action])
        reward = float(mdp.R[state, action])
        if mdp.bernoulli:
            reward = high if rng.uniform(low, high) < reward else low
        terminated = mdp.episodic and rng.random() < ENDS[state, action, following]
        truncated = clock + 1 == mdp.horizon
        yield states[state], actions[action], reward, states[following], terminated, truncated
        ended = terminated or truncated
        state, clock = (int(rng.random() < 0.2), 0) if ended else (following, clock + 1)


def path_of(name):
    return FIXTURES / f"agent_0_2_{name}.npz"


def report(agent):
    result = agent.result()
    values = {name: getattr(agent, name) for name in (*SETTINGS, "steps", "done")}
    values |= {"state_names": result.states, "action_names": result.actions}
    values |= {"visits": result.visits, "counts": result.counts, "R": result.model.R}
    values |= result.history._asdict()
    values |= {"stopped": result.stopped, "policy": result.policy if result.stopped else None}
    values |= {"value_bounds": result.value_bounds, "start_bounds": result.start_bounds}
    return {name: np.asarray(value).tolist() for name, value in values.items()}


def write_fixtures():
    assert not RECORD.exists(), "the fixtures are the release's, and must stay so"
    general = {"rule": "bernstein", "seed": 1}
    walker = Agent(
        3, 2, 1, epsilon=0.02, objective="start", horizon=3, return_range=(0, 2.8), seed=2
    )
    for row in rows("horizon", 500):
        walker.observe(*row)
    agents = {
        "bernstein": mdpnas.run(PLAIN, 0.05, **general).agent,
        "paper": mdpnas.run(PLAIN, navigation="C", m=4, seed=3).agent,
        "generative": mdpnas.run(PLAIN, navigation="generative", max_steps=40, **general).agent,
        "log": mdpnas.certify(
            *list(zip(*rows("log", 5000), strict=True))[:4], gamma=0.6, seed=4
        ).agent,
        "offset": mdpnas.run(MODELS["offset"], epsilon=1, **general).agent,
        "horizon": walker,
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
        else:
            assert found[key] == value, key


def check_true(result, name):
    """Check the bounds against the model, since a narrow interval may be in the wrong place."""
    mdp, (low, high) = MODELS[name], result.value_bounds
    order = [list(mdp.states).index(state) for state in result.states]
    values = mdpnas.policy_iteration(mdp).values[..., order]
    assert np.all(low <= values + 1e-9) and np.all(values <= high + 1e-9)


def go_on(agent, name):
    if name == "generative":
        return mdpnas.resume(agent, PLAIN, progress=False)
    for row in rows(name, 200):
        assert agent.act(row[0]) in MODELS[name].actions
        agent.observe(*row)
    return agent.result()


@pytest.mark.parametrize("name", MODELS)
def test_an_agent_saved_by_0_2_loads_with_nothing_lost(name):
    agent = Agent.load(path_of(name))
    check_whole(agent, name)
    check_true(agent.result(), name)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_an_agent_saved_by_0_2_goes_on_and_is_saved_again(name, tmp_path):
    agent, path = Agent.load(path_of(name)), tmp_path / "agent.npz"
    agent.save(path)
    copy, before = Agent.load(path), agent.result()
    check_whole(copy, name)
    after = go_on(agent, name)
    assert after.steps > before.steps and (after.counts >= before.counts).all()
    check_true(after, name)
    assert same(go_on(copy, name), after)
    agent.save(path)
    assert report(Agent.load(path)) == report(agent)


@pytest.mark.parametrize("name", ["bernstein", "paper", "generative", "offset"])
def test_a_run_saved_by_0_2_resumes_to_a_correct_stop(name):
    result = mdpnas.resume(Agent.load(path_of(name)), MODELS[name], progress=False)
    assert result.stopped
    # Every gap exceeds epsilon, so only the best policy is a correct answer.
    assert_array_equal(result.policy, mdpnas.policy_iteration(MODELS[name]).policy)
