"""Agents saved in format 2 open whole and go on exactly, and damaged files are refused.

``agent_v2_pooled.npz`` and ``agent_v2_growing.npz`` hold the agents of those names in `KINDS`,
each fed ``rows(name, 0, STEPS)``. They pin the format, and must never be rewritten.
"""

import io
import json
import random
import struct
import zipfile
from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import FIXTURES, assert_damage_is_refused, same

from mdpnas import MDP, Agent, certify, resume, run

STEPS = 613
WORDS, CELLS = ["low", "mid", "très haut"], [(0, "a"), (1, ("b", 2)), (2.5, "c")]
ONE_HOT = [(0, 0, 1), (0, 1, 0), (1, 0, 0)]
KINDS = {
    "numbered": {"n_states": 5, "states": [1, 2, 3], "first_state": 1},
    "pooled": {
        "states": WORDS,
        "actions": ["wait", "go"],
        "gamma": 1,
        "horizon": 4,
        "objective": "start",
        "start": {"low": 0.25, "mid": 0.75},
        "epsilon": 0.01,
        "available": {"mid": ["go"]},
    },
    "growing": {"objective": "start", "gamma": 1, "return_range": (-np.inf, 0), "epsilon": 0.02},
    "tuples": {"states": CELLS, "actions": [(0, 1), (1, 0)], "navigation": "C"},
    "worst start": {"states": WORDS, "objective": "start", "start": {"low", "mid"}},
    "one-hot": {"states": ONE_HOT, "objective": "start", "start": (1, 0, 0)},
    "horizon": {"states": WORDS, "horizon": 4, "epsilon": 0.01, "navigation": "uniform"},
}


def fresh(name):
    options = {"gamma": 0.8, "reward_range": (-2, 0), "update_every": 50, "seed": 0} | KINDS[name]
    return Agent(**options, n_actions=None if "actions" in options else 2)


def rows(name, first, last):
    """Return seeded transitions in episodes of up to four steps, as arguments of `observe`."""
    luck = random.Random(0).random  # Python keeps this stream across versions
    actions, found, clock = KINDS[name].get("actions", [0, 1]), [], 0
    for t in range(last):
        states = KINDS[name].get("states") or [*CELLS, *WORDS, *range(30)][: 3 + t // 40]
        if not clock:
            state = states[int(2 * luck())]
        action = actions[luck() < 0.5 or (name, state) == ("pooled", "mid")]
        reward = -1 - luck() if name == "pooled" and state != WORDS[2] else -0.5 - (luck() < 0.3)
        following, ended = states[int(len(states) * luck())], luck() < 0.2
        found.append((state, action, reward, following, ended, clock == 3 and not ended))
        state, clock = following, 0 if ended else (clock + 1) % 4
    return found[first:]


def fed(agent, transitions):
    """Feed the agent, and return what it would have done at each step."""
    actions = []
    for row in transitions:
        actions.append(agent.act(row[0]))
        agent.observe(*row)
    return actions


def contents(path):
    with np.load(path, allow_pickle=False) as saved:
        return dict(saved)


def fixture(name):
    return FIXTURES / f"agent_v2_{name}.npz"


@pytest.mark.slow
@pytest.mark.parametrize("steps", [0, 7, STEPS])
@pytest.mark.parametrize("name", KINDS)
def test_a_format_2_agent_goes_on_exactly(name, steps, tmp_path):
    agent, path, later = fresh(name), tmp_path / "agent.npz", rows(name, steps, steps + 200)
    fed(agent, rows(name, 0, steps))
    agent.save(path)
    assert len(contents(path)["pending"]) == steps % 50
    loaded = Agent.load(path)
    for setting in "gamma delta epsilon objective horizon reward_range return_range".split():
        assert getattr(loaded, setting) == getattr(agent, setting)
    assert_array_equal(loaded.start, agent.start)
    assert fed(loaded, later) == fed(agent, later)
    ours, theirs = loaded.result(), agent.result()
    assert same(ours, theirs) and ours.states.tolist() == theirs.states.tolist()
    assert_array_equal(ours.q_bounds, theirs.q_bounds)
    assert (ours.loss_bound, ours.start_bounds) == (theirs.loss_bound, theirs.start_bounds)
    agent.save(path), loaded.save(tmp_path / "loaded.npz")
    np.testing.assert_equal(contents(tmp_path / "loaded.npz"), contents(path))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"horizon": 3}, {"objective": "start"}])
def test_a_loaded_simulation_of_a_named_model_goes_on_exactly(options, tmp_path):
    R = [[0, 0.1], [0.5, 0.2], [0, 1]]
    mdp = MDP(np.full((3, 2, 3), 1 / 3), R, 0.5, states=ONE_HOT, start={(1, 0, 0): 1})
    agent = run(mdp, rule="bernstein", epsilon=0.05, max_steps=100, seed=0, **options).agent
    agent.save(tmp_path / "agent.npz")
    result = resume(Agent.load(tmp_path / "agent.npz"), mdp)
    assert result.stopped and same(result, resume(agent, mdp))
    if "objective" in options:
        assert result.agent.start.tolist() == [0, 0, 1]
        assert result.start_bounds.low <= 1 + 1.6 / 3 <= result.start_bounds.high


def test_the_agent_of_a_log_keeps_what_its_claim_is_limited_to(tmp_path):
    s, a, r, x, ended, _ = zip(*rows("pooled", 0, STEPS), strict=True)
    result = certify(s, a, r, x, ended, gamma=0.5, reward_range=(-2, 0), available="seen")
    result.agent.save(tmp_path / "agent.npz")
    loaded = Agent.load(tmp_path / "agent.npz").result()
    assert same(loaded, result) and "among the actions that the log took" in loaded.reason


def test_a_name_that_cannot_be_saved_is_named(tmp_path):
    with pytest.raises(ValueError, match=r"state frozenset.*cannot.*saved"):
        Agent(states=[frozenset()], n_actions=2, gamma=0.5).save(tmp_path / "agent.npz")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pooled", "growing"])
def test_a_format_2_agent_loads_with_nothing_lost(name):
    saved, agent, twin = contents(fixture(name)), Agent.load(fixture(name)), fresh(name)
    assert saved["mdpnas_agent"] == 2 and len(saved["pending"]) == 13
    assert saved["pooled"].any() == (name == "pooled")
    for setting in "gamma delta epsilon objective horizon reward_range return_range".split():
        assert getattr(agent, setting) == getattr(twin, setting)
    assert_array_equal(agent.start, twin.start)

    transitions, result = rows(name, 0, STEPS), agent.result()
    states, actions = result.states.tolist(), result.actions.tolist()
    moves = Counter((s, a, x) for s, a, _, x, ended, _ in transitions if not ended)
    found = np.argwhere(result.counts)
    assert {
        (states[s], actions[a], states[x]): result.counts[s, a, x] for s, a, x in found
    } == moves
    for s, a in np.argwhere(result.visits):
        paid = [row[2] for row in transitions if row[:2] == (states[s], actions[a])]
        assert result.visits[s, a] == len(paid)
        assert result.model.R[s, a] == pytest.approx(np.mean(paid), rel=1e-12)
    assert result.history.t.tolist() == [*range(50, STEPS, 50), STEPS]

    # Variances and starts show only in the bounds, which must be those of the same rows today.
    fed(twin, rows(name, 0, STEPS + 100)), fed(agent, rows(name, STEPS, STEPS + 100))
    assert_array_equal(agent.available, twin.available)
    assert_allclose(agent.result().q_bounds, twin.result().q_bounds, rtol=1e-6)
    assert_allclose(agent.result().start_bounds, twin.result().start_bounds, rtol=1e-6)


@pytest.mark.parametrize("name", ["pooled", "growing"])
def test_saving_writes_what_the_format_2_fixture_holds(name, tmp_path):
    Agent.load(fixture(name)).save(tmp_path / "agent.npz")
    np.testing.assert_equal(contents(tmp_path / "agent.npz"), contents(fixture(name)))


def with_settings(**changes):
    return lambda text: json.dumps(json.loads(str(text)) | changes)


@pytest.mark.parametrize(
    ("member", "change"),
    [
        ("count", lambda x: x * 2),
        ("count", lambda x: x[:-1]),
        ("pair", lambda x: x[::-1]),
        ("pair", lambda x: x + 100),
        ("target", lambda x: x + 3),
        ("reward", lambda x: x + 5),
        ("reward", lambda x: x * np.nan),
        ("reward", lambda x: x.astype(object)),
        ("scatter", lambda x: -x),
        ("pooled", lambda x: x[1:]),
        ("starts", lambda x: x[1:]),
        ("pending", lambda x: x + 50),
        ("pending", lambda x: x[:, :4]),
        ("behaviour", lambda x: x.T),
        ("guess", lambda x: x + 2),
        ("frequencies", lambda x: x[:, 1:]),
        ("available", lambda x: x & [False, True]),
        ("names", lambda x: str(x).replace("mid", "low")),
        ("generator", lambda _: "{}"),
        ("settings", with_settings(gamma=2)),
        ("settings", with_settings(episodic=False)),
    ],
)
def test_a_format_2_file_with_wrong_contents_is_refused(member, change, tmp_path):
    saved = contents(fixture("pooled"))
    np.savez(tmp_path / "agent.npz", **saved | {member: change(saved[member])})
    with pytest.raises(ValueError, match="damaged"):
        Agent.load(tmp_path / "agent.npz")


@pytest.mark.slow
def test_a_format_2_file_with_a_missing_array_is_refused(tmp_path):
    saved = contents(fixture("pooled"))
    for member in saved:
        np.savez(tmp_path / "agent.npz", **{key: saved[key] for key in saved.keys() - {member}})
        with pytest.raises(ValueError, match="damaged"):
            Agent.load(tmp_path / "agent.npz")


@pytest.mark.slow
def test_a_damaged_format_2_file_never_loads_as_something_else(tmp_path):
    assert_damage_is_refused(fixture("pooled"), tmp_path / "agent.npz", stride=53, bits=4)


@pytest.mark.slow
@pytest.mark.parametrize("compression", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
def test_a_flipped_bit_in_the_header_of_a_large_saved_array_loses_no_sample(compression, tmp_path):
    agent, path = Agent(1, 2, 0.5, update_every=10**6), tmp_path / "agent.npz"
    for reward in np.random.default_rng(0).random(30_000):
        agent.observe(0, 0, reward, 0)
    agent.save(path)
    assert Agent.load(path).steps == 30_000
    with zipfile.ZipFile(io.BytesIO(path.read_bytes())) as sound:
        with zipfile.ZipFile(path, "w", compression) as damaged:
            for name in sound.namelist():
                damaged.writestr(name, sound.read(name).replace(b"(30000, 5)", b"(10000, 5)"))
        # The archive keeps the checksum of the sound member.
        new, old = (struct.pack("<I", x.getinfo("pending.npy").CRC) for x in (damaged, sound))
    path.write_bytes(path.read_bytes().replace(new, old))
    with pytest.raises(ValueError, match=r"damaged.*pending"):
        Agent.load(path)
