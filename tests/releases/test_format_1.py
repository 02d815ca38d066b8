"""Agents saved by release 0.1.0, in format 1, must open whole and go on learning.

The three fixtures were written by the released module, commit 7ee1f08, and must never be
rewritten by a later one. With that module as `mdpnas`, `write_fixtures` below made them:

- ``agent_v1_paper.npz``: the paper's rule, from a simulated run on PAPER cut short by max_steps.
- ``agent_v1_episodes.npz``: an agent fed ``rows("episodes")``, which terminate and are truncated,
  with rewards in (-1, 2), a state left undeclared and an unavailable action.
- ``agent_v1_real.npz``: an agent fed ``rows("real")``, with real-valued rewards and first_state=1.

The last two were saved with rows pending, not yet in the tally. ``agent_v1_recorded.json`` holds
what the release reported of each agent before saving it. Loss bounds and stopping times are free
to improve, so they are not recorded; nor is the last check of the history, which `result` redoes.
"""

import json
import random

import numpy as np
import pytest
from format_1 import EPISODES, MODELS, PAPER, path_of
from numpy.testing import assert_allclose, assert_array_equal
from support import FIXTURES, Space

import mdpnas
from mdpnas import Agent

RECORD = FIXTURES / "agent_v1_recorded.json"
SETTINGS = (
    "n_states n_actions gamma delta rule epsilon reward_range states available episodic "
    "navigation exploration update_every first_state first_action steps done"
).split()


class World:
    """A model as a live environment, with noise of up to 0.5 either way on its rewards."""

    def __init__(self, name):
        self.mdp, self.first = MODELS[name], int(name == "real")
        self.limit = 5 if name == "episodes" else None
        self.observation_space, self.action_space = Space(self.mdp.n_states, self.first), Space(2)

    def reset(self, seed=None):
        if seed is not None:
            self.random = random.Random(seed).random  # Python keeps this stream across versions
        self.state = self.clock = 0
        return self.first, {}

    def step(self, action):
        reward = float(self.mdp.R[self.state, action]) + self.random() - 0.5
        self.state = int((self.mdp.P[self.state, action].cumsum()[:-1] <= self.random()).sum())
        self.clock += 1
        terminated = self.state == 3
        truncated = self.clock == self.limit and not terminated
        return self.state + self.first, reward, terminated, truncated, {}


def rows(name):
    """Yield 375 seeded transitions under random actions, as the arguments of `Agent.observe`."""
    world = World(name)
    state, _ = world.reset(seed=1)
    for _ in range(375):
        action = int(world.random() < 0.5 or not world.mdp.available[world.state, 0])
        following, reward, terminated, truncated, _ = world.step(action)
        yield state, action, reward, following, terminated, truncated
        state = world.reset()[0] if terminated or truncated else following


def report(agent):
    result = agent.result()
    values = {name: getattr(agent, name) for name in SETTINGS}
    values |= {"visits": result.visits, "counts": result.counts, "R": result.model.R}
    values |= {name: column[:-1] for name, column in result.history._asdict().items()}
    return {name: np.asarray(value).tolist() for name, value in values.items()}


def write_fixtures():
    assert not RECORD.exists(), "the fixtures are the release's, and must stay so"
    agents = {
        "paper": mdpnas.run(PAPER, 0.05, navigation="C", m=4, seed=1, max_steps=5000).agent,
        "episodes": Agent(
            4,
            2,
            0.7,
            0.01,
            reward_range=(-1, 2),
            states=[0, 1, 2],
            available=EPISODES.available,
            seed=2,
        ),
        "real": Agent(
            3,
            2,
            0.6,
            0.02,
            epsilon=0.05,
            reward_range=(1, 3),
            episodic=False,
            exploration=0.4,
            update_every=50,
            first_state=1,
            seed=3,
        ),
    }
    for name, agent in agents.items():
        for row in rows(name) if name != "paper" else []:
            agent.observe(*row)
    record = {name: report(agent) for name, agent in agents.items()}
    RECORD.write_text(json.dumps(record) + "\n")
    for name, agent in agents.items():
        agent.save(path_of(name))


def check_whole(agent, name):
    found = report(agent)
    for key, value in json.loads(RECORD.read_text())[name].items():
        if key in ("R", "statistic", "threshold", "frequencies"):
            assert_allclose(found[key], value, rtol=1e-12, err_msg=key)
        else:
            assert found[key] == value, key
    result = agent.result()
    assert result.history.t[-1] == result.steps == agent.steps
    assert_allclose(result.history.frequencies[-1], result.visits / result.steps)


def finish(agent, name):
    if name == "paper":
        return mdpnas.resume(agent, PAPER, progress=False)
    return mdpnas.resume(agent, World(name), max_steps=200_000, progress=False)


def reloaded(agent, folder):
    agent.save(folder / "agent.npz")
    return Agent.load(folder / "agent.npz")


@pytest.mark.parametrize("name", MODELS)
def test_the_format_1_fixtures_are_still_in_format_1(name):
    with np.load(path_of(name)) as saved:
        assert saved["mdpnas_agent"] == 1 and not saved["done"] and len(saved["t"]) > 3
        assert bool(len(saved["pending"])) == (name != "paper")
        if name == "episodes":  # some pending rows terminated, and some were truncated
            assert (saved["pending"][:, 3] == 3).any() and saved["pending"][:, 4].any()


@pytest.mark.parametrize("name", MODELS)
def test_a_format_1_agent_loads_with_nothing_lost(name):
    check_whole(Agent.load(path_of(name)), name)


@pytest.mark.parametrize("name", ["episodes", "real"])
def test_a_format_1_agent_holds_the_rows_that_it_was_fed(name):
    first, shape = World(name).first, MODELS[name].P.shape
    counts, visits, paid = np.zeros(shape), np.zeros(shape[:2]), np.zeros(shape[:2])
    for state, action, reward, following, terminated, _ in rows(name):
        visits[state - first, action] += 1
        paid[state - first, action] += reward
        counts[state - first, action, following - first] += not terminated
    result, tried = Agent.load(path_of(name)).result(), visits > 0
    assert_array_equal(result.visits, visits)
    assert_array_equal(result.counts, counts)
    assert_allclose(result.model.R[tried], paid[tried] / visits[tried], rtol=1e-12)


@pytest.mark.parametrize("name", MODELS)
def test_a_format_1_agent_goes_on_to_a_correct_stop(name, tmp_path):
    agent = Agent.load(path_of(name))
    before, after = agent.result(), finish(agent, name)
    assert after.stopped and after.steps > before.steps and (after.counts >= before.counts).all()
    # Every gap exceeds epsilon, so only the best policy is a correct answer.
    assert_array_equal(after.policy[:3], mdpnas.policy_iteration(MODELS[name]).policy[:3])
    assert_array_equal(after.history.t[:3], before.history.t[:3])
    again = reloaded(agent, tmp_path)
    assert again.result().stopped and report(again) == report(agent)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_format_1_agent_survives_another_save(name, tmp_path):
    agent = Agent.load(path_of(name))
    copy = reloaded(agent, tmp_path)
    check_whole(copy, name)
    assert report(finish(copy, name).agent) == report(finish(agent, name).agent)


@pytest.mark.parametrize("name", MODELS)
def test_a_stop_that_the_samples_no_longer_prove_is_not_kept(name, tmp_path):
    with np.load(path_of(name)) as saved:
        np.savez(tmp_path / "agent.npz", **{**saved, "done": True})
    agent = Agent.load(tmp_path / "agent.npz")
    assert not agent.done and not agent.result().stopped
    assert finish(agent, name).stopped and agent.done
