"""Agents saved by a release must open whole, prove what they proved, and go on learning.

With each released module as `mdpnas`, the `agents` of its helper were saved as
``agent_0_N_*.npz``. ``agent_0_N_recorded.json`` holds what the release said of each agent before
saving it: the entries that `report` had then. These files must never be rewritten by a later one.
To record a new release, add a helper, and call `write_fixtures`. A helper has:

- `MODELS`, `STATES` and `ACTIONS`: each agent's true model, and its names in that model's order;
- `agents()`, which makes the agents;
- `go_on(agent, name, steps)`, which offers an agent a few more samples, and returns its result;
- `resume(agent, name)`, which takes the agents named in `RESUMED` to a stop.

Bounds are free to tighten, so the agents that had not stopped are far from a stop, and steering is
free to change, so no later sample is pinned. The last check of the history is redone by `result`,
so only its time and its frequencies are compared. Violations and notes are counted, not read.
"""

import json

import numpy as np
import pytest
import saved_0_2
import saved_0_3
import saved_0_4
from numpy.testing import assert_allclose
from support import FIXTURES, same

import mdpnas
from mdpnas import Agent

RELEASES = {"0.2": saved_0_2, "0.3": saved_0_3, "0.4": saved_0_4}
SAVED = [(release, name) for release, helper in RELEASES.items() for name in helper.MODELS]
RESUMED = [(release, name) for release, helper in RELEASES.items() for name in helper.RESUMED]
SETTINGS = (
    "n_states n_actions gamma delta rule epsilon objective start horizon reward_range return_range "
    "states available episodic navigation exploration update_every first_state first_action"
).split()


def path_of(release, name, suffix="npz"):
    return FIXTURES / f"agent_{release.replace('.', '_')}_{name}.{suffix}"


def load(release, name):
    return Agent.load(path_of(release, name))


def report(agent):
    result = agent.result()
    values = {name: getattr(agent, name) for name in (*SETTINGS, "steps", "done")}
    values |= {"state_names": result.states, "action_names": result.actions}
    values |= {"visits": result.visits, "counts": result.counts, "R": result.model.R}
    values |= result.history._asdict()
    values |= {"stopped": result.stopped, "policy": result.policy if result.stopped else None}
    values |= {"reason": result.reason if result.stopped else None}
    values |= {"value_bounds": result.value_bounds, "start_bounds": result.start_bounds}
    values |= {"violations": len(result.violations), "note": bool(result.note)}
    if callable(agent.navigation):  # a function is not saved
        values["navigation"] = "D"
    return json.loads(json.dumps({name: np.asarray(x).tolist() for name, x in values.items()}))


def write_fixtures(release):
    record = path_of(release, "recorded", "json")
    assert not record.exists(), "the fixtures are the release's, and must stay so"
    assert mdpnas.__version__ == f"{release}.0"
    agents = RELEASES[release].agents()
    record.write_text(json.dumps({name: report(agent) for name, agent in agents.items()}) + "\n")
    for name, agent in agents.items():
        agent.save(path_of(release, name))


def check_whole(agent, release, name):
    found = report(agent)
    for key, value in json.loads(path_of(release, "recorded", "json").read_text())[name].items():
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


def solution(result, release, name):
    """Solve the true model. Return its values and its policy, in the order of a result's states."""
    helper = RELEASES[release]
    plan = mdpnas.policy_iteration(helper.MODELS[name])
    order = [helper.STATES[name].index(state) for state in result.states.tolist()]
    return plan.values[..., order], plan.policy[..., order]


def check_true(result, release, name):
    """Check the bounds against the model, since a narrow interval may be in the wrong place."""
    (low, high), (values, _) = result.value_bounds, solution(result, release, name)
    assert np.all(low <= values + 1e-9) and np.all(values <= high + 1e-9)


def check_kept(before, after):
    n = len(before.states)  # more states may have been found
    assert (after.counts[:n, :, :n] >= before.counts).all()


def check_solved(before, after, release, name):
    """Every gap exceeds epsilon, so only the best policy is a correct answer."""
    helper, (_, best) = RELEASES[release], solution(after, release, name)
    actions = [helper.ACTIONS[name][a] for a in best]
    assert after.stopped and len(after.states) == len(helper.STATES[name])
    assert after.policy.tolist() == list(map(after.action, after.states.tolist())) == actions
    assert after.violations == before.violations and (after.note or not before.note)
    check_kept(before, after)
    check_true(after, release, name)


@pytest.mark.slow
@pytest.mark.parametrize(("release", "name"), SAVED)
def test_a_saved_agent_opens_whole(release, name):
    agent = load(release, name)
    check_whole(agent, release, name)
    check_true(agent.result(), release, name)


@pytest.mark.slow
@pytest.mark.parametrize(("release", "name"), SAVED)
def test_a_saved_agent_is_saved_again_and_its_copy_goes_on_alike(release, name, tmp_path):
    agent, path, go_on = load(release, name), tmp_path / "agent.npz", RELEASES[release].go_on
    agent.save(path)
    copy, before = Agent.load(path), agent.result()
    check_whole(copy, release, name)
    after = go_on(agent, name)
    # A finished agent takes nothing from `resume`, but those of 0.2 go on through `observe`.
    assert after.steps > before.steps or (before.stopped and release != "0.2")
    check_kept(before, after)
    check_true(after, release, name)
    assert same(go_on(copy, name), after)
    agent.save(path)
    copy = Agent.load(path)
    assert report(copy) == report(agent)
    assert same(copy.result(), agent.result()) or name == "named_tuples"  # a file drops the class
    assert same(go_on(copy, name, steps=0), go_on(agent, name, steps=0))


@pytest.mark.slow
@pytest.mark.parametrize(("release", "name"), RESUMED)
def test_a_saved_agent_resumes_to_a_correct_stop(release, name):
    agent = load(release, name)
    before, after = agent.result(), RELEASES[release].resume(agent, name)
    check_solved(before, after, release, name)
    assert after.steps > before.steps or before.stopped


@pytest.mark.parametrize(("release", "name"), [("0.3", "available"), ("0.4", "lists")])
def test_a_finished_agent_that_was_saved_learns_more_for_a_smaller_delta(release, name):
    agent = load(release, name)
    before = agent.result()
    agent.delta = 1e-30
    after = RELEASES[release].resume(agent, name)
    check_solved(before, after, release, name)
    assert before.stopped and after.steps > before.steps


def test_a_saved_agent_asks_for_the_legal_actions_of_new_states_only():
    agent, asked = load("0.4", "asked"), []

    def legal(state):
        asked.append(state)
        return saved_0_4.LEGAL[state]

    saved_0_4.resume(agent, "asked", available=legal, max_steps=100)
    assert asked == ["high"]
    assert agent.available.tolist() == saved_0_4.MODELS["asked"].available.tolist()


def test_a_saved_agent_remembers_that_its_samples_came_from_a_log(tmp_path):
    """Only the printed result shows this, so compare it with that of the same log today."""
    saved_0_4.from_log().agent.save(tmp_path / "agent.npz")
    old, new = load("0.4", "logged").result(), Agent.load(tmp_path / "agent.npz").result()
    assert repr(old).splitlines()[0] == repr(new).splitlines()[0]
