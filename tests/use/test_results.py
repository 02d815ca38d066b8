"""A result is whole: its agent gives the same one, and it prints every warning on its claims."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from support import Corridor, same

import mdpnas
from mdpnas import MDP, Agent, AssumptionWarning, certify, resume, run

pytestmark = pytest.mark.filterwarnings("ignore::mdpnas.AssumptionWarning")
RIVER = mdpnas.river_swim(3, 0.5)
KNOWN = {"states": 2, "actions": 2, "gamma": 0.5, "reward_range": (0, 1), "seed": 0}


def unmarked_log():
    rng = np.random.default_rng(0)
    episode = np.repeat(np.arange(60), rng.integers(2, 9, 60))
    state, action = rng.integers(2, size=(2, len(episode)))
    return certify(state, action, action, episode=episode, gamma=0.5)


class Tabled(Corridor):
    P = [[[(1.0, (s + 1) % 4, a / 2, False)] for a in range(2)] for s in range(4)]  # noqa: RUF012


RESULTS = {
    "deterministic model": lambda: run(
        MDP(RIVER.P, RIVER.R, 0.5, bernoulli=False), navigation="generative", seed=0
    ),
    "deterministic simulator": lambda: run(lambda s, a, rng: (a, a), **KNOWN),
    "budget": lambda: run(RIVER, max_steps=50, seed=0),
    "likely": lambda: run(RIVER, epsilon=0.1, stop="likely", seed=0),
    "log": unmarked_log,
    "table": lambda: run(MDP.from_gymnasium(Tabled(), 0.5), seed=0),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", RESULTS)
def test_the_agent_gives_the_same_result_also_after_saving(case, tmp_path):
    result = RESULTS[case]()
    result.agent.save(tmp_path / "agent")
    for again in result.agent.result(), Agent.load(tmp_path / "agent").result():
        assert same(again, result) and (again.note, again.reason) == (result.note, result.reason)
    assert bool(result.note) == (case in ("log", "deterministic simulator"))


@pytest.mark.parametrize("case", ["deterministic simulator", "log", "table"])
def test_each_warning_on_a_claim_is_printed(case):
    with pytest.warns(AssumptionWarning) as caught:
        result = RESULTS[case]()
    assert all(str(warning.message) in repr(result) for warning in caught)
    assert "see the warning" in repr(result).splitlines()[0]


def test_a_logs_agent_can_replay_it_and_a_new_question_drops_the_old_ending():
    result = unmarked_log()
    assert result.agent.result().logged_value == result.logged_value
    agent = RESULTS["likely"]().agent
    agent.epsilon = 1e-6
    assert "probably" not in agent.result().reason


@pytest.mark.parametrize(
    "row", [("typo", 0, 5.0, "b"), ("typo", 7, 0, "b"), ("typo", 0, 0, {}), ("a", 0, 0, "new", 2)]
)
def test_a_refused_observation_changes_nothing(row):
    agent, twin = (Agent(n_actions=2, gamma=0.5, seed=0) for _ in "ab")
    for each in agent, twin:
        each.observe("a", 0, 1, "b")
    with pytest.raises(ValueError):
        agent.observe(*row)
    for each in agent, twin:
        each.observe("b", 1, 1, "c")
    assert agent.states.tolist() == ["a", "b", "c"] and same(agent.result(), twin.result())


def test_an_agent_with_no_list_of_states_takes_a_start(tmp_path):
    agent = Agent(actions=["a", "b"], start="home", gamma=0.5)
    agent.observe("work", "a", 1, "home")
    agent.save(tmp_path / "agent")
    for each in agent, Agent.load(tmp_path / "agent"):
        each.epsilon = 0.1
        assert each.states.tolist() == ["home", "work"] and each.start.tolist() == [1]
        assert each.result().start_bounds == pytest.approx((0, 2))


def test_names_outlive_an_assignment_and_pass_to_the_alternatives():
    named = MDP(RIVER.P, RIVER.R, 0.5, states=list("abc"), actions=["left", "right"])
    named.first_state = 0
    with pytest.raises(ValueError, match=r"first_action.*names"):
        named.first_action = 1
    assert named.states.tolist() == list("abc") and named.actions.tolist() == ["left", "right"]
    bandit = MDP([[[1], [1]]], [[0.2, 0.8]], 0.5, states=["shop"], actions=["low", "high"])
    alternative = mdpnas.lower_bound(bandit).alternatives[0]
    assert mdpnas.policy_iteration(alternative).action("shop") == "low"


class Bits:
    """Pays for repeating its observation, which it then draws anew."""

    def __init__(self, observation_space, action_space, shape):
        self.observation_space, self.action_space, self.shape = (
            observation_space,
            action_space,
            shape,
        )

    def reset(self, **kw):
        self.rng, self.bit = np.random.default_rng(kw.get("seed")), 0
        return np.full(self.shape, 0), {}

    def step(self, action):
        assert not hasattr(self.action_space, "contains") or self.action_space.contains(action)
        reward = float(np.ravel(action)[0] == self.bit and self.rng.random() < 0.9)
        self.bit = self.rng.integers(2)
        return np.full(self.shape, self.bit), reward, False, False, {}


def box(size):
    return gym.spaces.Box(0, 1, (size,), np.int32)


@pytest.mark.parametrize(
    ("spaces", "names"),
    [
        ((box(1), gym.spaces.Discrete(2), 1), {}),
        ((box(1), box(1), 1), {}),
        ((box(2), box(2), 2), {"states": [(0, 0), (1, 1)], "actions": [(0, 0), (1, 1)]}),
        ((np.arange(2), np.arange(2), ()), {}),
        ((None, None, ()), {}),
    ],
)
def test_declared_names_come_before_a_space_and_any_reset_is_seeded(spaces, names):
    first, again = (run(Bits(*spaces), **KNOWN | names, max_steps=60) for _ in "ab")
    assert same(first, again)
    result = resume(first.agent, Bits(*spaces))
    assert result.stopped and result.policy.tolist() == result.states.tolist()


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: certify(pd.DataFrame({"state": [0]})), r"df\.state.*gamma="),
        (lambda: certify(pd.DataFrame({"state": [0]}), gamma=0.9), r"df\.state"),
        (lambda: run(print, n_states=5), r"n_states.* states="),
        (lambda: RESULTS["budget"]().evaluate(baseline=[0, 0, 0]), r"estimate\(.*baseline="),
    ],
)
def test_a_natural_wrong_call_says_what_to_write(call, advice):
    for kind in ValueError, TypeError:
        with pytest.raises(kind, match=advice):
            call()
