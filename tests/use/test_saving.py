import json

import numpy as np
import pytest
from support import FIXTURES, assert_damage_is_refused, same

import mdpnas
from mdpnas import Agent

FIXTURE = FIXTURES / "agent_v1.npz"


def drive(agent, first, last):
    """Feed the agent steps first..last of a world whose randomness depends on the step alone."""
    actions, state = [], 5
    for t in range(first, last):
        luck, chance, ending = np.random.default_rng(t).random(3)
        actions.append(action := agent.act(state))
        following, ended = 5 + (luck < 0.3 + 0.4 * action), agent.episodic and ending < 0.1
        agent.observe(state, action, 2 if chance < 0.5 * action else -1, following, ended)
        state = 5 if t % 10 == 9 or ended else following
    return actions


def fresh(**options):
    return Agent(3, 2, 0.6, reward_range=(-1, 2), states=[5, 6], first_state=5, seed=0, **options)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [0, 10, 430])
@pytest.mark.parametrize(
    "options", [{}, {"navigation": "C", "epsilon": 0.1}, {"rule": "paper", "update_every": 37}]
)
def test_a_reloaded_agent_goes_on_exactly(tmp_path, options, steps):
    agent, twin = fresh(**options), fresh(**options)
    drive(agent, 0, steps), drive(twin, 0, steps)
    agent.result(), agent.save(tmp_path / "agent")  # neither may disturb it
    loaded = Agent.load(tmp_path / "agent")
    assert drive(loaded, steps, 900) == drive(agent, steps, 900) == drive(twin, steps, 900)
    assert same(loaded.result(), twin.result()) and loaded.done == twin.done


def test_a_reloaded_simulation_goes_on_exactly(tmp_path):
    mdp = mdpnas.river_swim()
    agent = mdpnas.run(mdp, max_steps=10**6, seed=0).agent
    agent.save(tmp_path / "agent.npz")
    assert same(mdpnas.resume(Agent.load(tmp_path / "agent.npz"), mdp), mdpnas.resume(agent, mdp))


@pytest.mark.slow
def test_the_first_saved_fixture_loads_with_nothing_lost():
    agent = Agent.load(FIXTURE)
    result = agent.result()
    assert (agent.gamma, agent.epsilon, agent.reward_range) == (0.6, 0.1, (-1, 2))
    assert agent.states.tolist() == [5, 6] and agent.navigation == "C" and agent.steps == 430
    assert result.counts[:2, :, :2].tolist() == [[[46, 17], [16, 112]], [[49, 27], [58, 62]]]
    assert result.model.R[:2].ravel() == pytest.approx([-1.0, 0.34482759, -1.0, 0.53333333])
    assert len(result.history.t) == 39
    drive(agent, 430, 5000)
    assert agent.done and agent.result().policy[:2].tolist() == [1, 1]


def rewritten(path, **changes):
    with np.load(FIXTURE, allow_pickle=False) as saved:
        arrays = {**saved, **{name: change(saved[name]) for name, change in changes.items()}}
    np.savez(path, **{name: array for name, array in arrays.items() if array is not None})
    return path


def test_a_file_from_a_newer_release_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"version 99.*newer"):
        Agent.load(rewritten(tmp_path / "a.npz", mdpnas_agent=lambda _: 99))


@pytest.mark.parametrize(
    "change",
    [
        {"mdpnas_agent": lambda _: None},
        {"tally": lambda x: x[:2]},
        {"tally": lambda x: x * np.nan},
        {"tally": lambda x: x * 2},
        {"tally": lambda x: x.astype(object)},
        {"pending": lambda x: x + 50},
        {"settings": lambda x: json.dumps({**json.loads(str(x)), "gamma": 2})},
    ],
)
def test_a_format_1_file_with_wrong_contents_is_refused(tmp_path, change):
    with pytest.raises(ValueError, match="damaged"):
        Agent.load(rewritten(tmp_path / "a.npz", **change))


@pytest.mark.slow
def test_a_damaged_format_1_file_never_loads_as_something_else(tmp_path):
    assert_damage_is_refused(FIXTURE, tmp_path / "a.npz", stride=29, bits=0x55)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    agent, path = fresh(), tmp_path / "a.npz"
    agent.save(path)
    drive(agent, 0, 20)

    def full(_):
        raise OSError("no space left")

    monkeypatch.setattr(mdpnas.os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        agent.save(path)
    assert Agent.load(path).steps == 0 and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666])
def test_saving_keeps_a_files_permissions_and_a_link_to_it(tmp_path, mode):
    agent, path, link = fresh(), tmp_path / "a.npz", tmp_path / "latest.npz"
    agent.save(path)
    path.chmod(mode)
    link.symlink_to(path)
    drive(agent, 0, 20)
    agent.save(link)
    assert path.stat().st_mode & 0o777 == mode and link.is_symlink()
    assert Agent.load(path).steps == 20


def test_a_new_file_has_the_usual_permissions(tmp_path):
    fresh().save(tmp_path / "a.npz")
    (tmp_path / "other").touch()
    assert (tmp_path / "a.npz").stat().st_mode == (tmp_path / "other").stat().st_mode


def test_a_read_only_file_is_not_replaced(tmp_path):
    agent, path = fresh(), tmp_path / "a.npz"
    agent.save(path)
    path.chmod(0o444)
    drive(agent, 0, 20)
    with pytest.raises(PermissionError, match="read-only"):
        agent.save(path)
    assert Agent.load(path).steps == 0 and list(tmp_path.iterdir()) == [path]
