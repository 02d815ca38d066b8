"""Live environments, and the agent in a loop of the user's."""

from decimal import Decimal
from fractions import Fraction

import gymnasium as gym
import numpy as np
import pytest
from support import LIVE_LAKE, Corridor, InPlace, Space, true_loss

import mdpnas
from mdpnas import Agent, resume, run

CORRIDOR = {"gamma": 0.7, "reward_range": (-1, 5), "rule": "bernstein", "seed": 0}
LAKE = {"gamma": 0.95, "reward_range": (0, 1), "rule": "bernstein", "epsilon": 0.05, "seed": 0}


class Blind:
    """Only reset, step and the spaces: reading anything else fails."""

    def __init__(self, env):
        self.reset, self.step = env.reset, env.step
        self.observation_space, self.action_space = env.observation_space, env.action_space


@pytest.mark.slow
def test_a_live_run_solves_frozen_lake_within_epsilon():
    env = gym.make("FrozenLake-v1")
    result = run(Blind(env), states=LIVE_LAKE, max_steps=5 * 10**6, **LAKE)
    assert result.stopped and true_loss(env, 0.95, result) - 1e-9 <= result.loss_bound <= 0.05


@pytest.mark.slow
def test_a_live_run_without_declared_states_stops_later():
    env, options = gym.make("FrozenLake-v1", desc=["SFH", "FFG"]), {**LAKE, "gamma": 0.8}
    declared, undeclared = run(env, states={0, 1, 3, 4}, **options), run(env, **options)
    assert declared.stopped and undeclared.stopped and declared.steps < undeclared.steps
    assert true_loss(env, 0.8, undeclared) <= 0.05
    assert undeclared.unseen.tolist() == [2, 5] and "states seen" in undeclared.reason


@pytest.mark.slow
@pytest.mark.parametrize("limit", [3, 7])  # at 3, every exit is terminated and truncated at once
@pytest.mark.parametrize(("first_state", "first_action"), [(0, 0), (-2, 7)])
def test_a_live_run_respects_truncation_and_the_users_numbering(first_state, first_action, limit):
    env = Corridor(first_state, first_action, limit)
    result = run(env, states=np.arange(3) + first_state, **CORRIDOR)
    assert result.stopped and result.steps == env.steps
    assert result.policy[:3].tolist() == [first_action + 1] * 3
    ends = result.visits - result.counts.sum(-1)
    assert ends.sum() == ends[2, 1] > 0  # a time limit is not an end
    assert mdpnas.policy_iteration(result.model).values[2] == pytest.approx(4.5 / 0.93, abs=0.3)


@pytest.mark.slow
def test_a_live_run_handles_an_endless_environment_that_only_a_reset_brings_back():
    class Slide:
        observation_space = action_space = Space(2)

        def reset(self, seed=None):
            self.state, self.clock = 0, 0
            return 0, {}

        def step(self, action):
            reward, self.state, self.clock = action == self.state, 1, self.clock + 1
            return 1, reward, False, self.clock == 10, {}

    result = run(Slide(), gamma=0.5, reward_range=(0, 1), rule="bernstein", episodic=False, seed=0)
    assert result.stopped and result.policy.tolist() == [0, 1] and result.steps < 3000


@pytest.mark.slow
@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_an_interrupted_run_keeps_every_sample_and_goes_on(error):
    env = Corridor(fail_at=123, error=error)
    with pytest.raises(error, match="cable") as caught:
        run(env, **CORRIDOR)
    assert caught.value.agent.result().visits.sum() == 123
    result = resume(caught.value.agent, env)
    assert result.stopped and result.steps == env.steps


@pytest.mark.slow
@pytest.mark.parametrize(
    ("owner", "name"),
    [
        (mdpnas._Recorder, "slot"),
        (mdpnas._OnlineLearner, "record"),
        (mdpnas, "_merged"),
        (mdpnas, "_with_check"),
        (mdpnas._Learner, "navigated"),
    ],
)
def test_ctrl_c_inside_the_agent_neither_loses_nor_repeats_a_sample(owner, name, monkeypatch):
    env, original, fired = Corridor(), getattr(owner, name), []

    def interrupted(*arguments):
        if env.steps > 50 and not fired:
            fired.append(True)
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(owner, name, interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        run(env, **CORRIDOR)
    assert caught.value.agent.result().visits.sum() == env.steps
    assert resume(caught.value.agent, env).steps == env.steps


@pytest.mark.slow
def test_a_spent_budget_can_be_extended():
    for problem, options in [(Corridor(), CORRIDOR), (mdpnas.river_swim(), {"seed": 0})]:
        first = run(problem, max_steps=200, **options)
        second = resume(first.agent, problem)
        assert not first.stopped and first.steps == 200 == first.visits.sum()
        assert second.stopped and (second.visits >= first.visits).all()
    with pytest.raises(ValueError, match=r"gamma.*0\.95.*0\.9\b"):
        resume(first.agent, mdpnas.river_swim(gamma=0.9))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"reward": 5.5}, r"5\.5.*reward_range.*-1, 5"),
        ({"reward": np.nan}, "reward.*nan"),
        ({"reward": None}, "reward.*None"),
        ({"state": 3}, r"\bstate.*declared.*\b3\b"),
        ({"state": -1}, "state.*-1"),
        ({"state": (0, {})}, "state"),
        ({"state": 0.5}, r"state.*0\.5"),
        ({"action": 2}, r"action.*\b2\b"),
        ({"state": 1, "action": 0}, "action.*available.*state 1"),
        ({"next_state": 3}, r"next_state.*\b3\b"),
        ({"next_state": 4, "truncated": True}, r"next_state.*\b4\b"),
        ({"next_state": np.ma.masked}, "next_state.*masked"),
        ({"reward": np.ma.masked}, "reward.*masked"),
        ({"state": "0_1"}, "state.*'0_1'"),
        ({"truncated": {}}, "truncated.*{}"),
        ({"terminated": 0.5}, r"terminated.*0\.5"),
        ({"terminated": np.ma.masked}, "terminated.*masked"),
    ],
)
def test_a_bad_transition_is_refused_before_it_is_counted(change, message):
    available = [[1, 1], [0, 1], [1, 1], [1, 1]]
    agent = Agent(4, 2, 0.7, reward_range=(-1, 5), states=[0, 1, 2], available=available)
    agent.observe(np.int8(0), 1.0, np.float32(2), np.array(1))
    with pytest.raises(ValueError, match=message):
        agent.observe(**{"state": 0, "action": 1, "reward": 0, "next_state": 1, **change})
    assert agent.steps == 1 == agent.result().counts[0, 1, 1] and agent.act(1) == 1


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (Corridor(), {"rule": "bernstein"}, "gamma=.*reward_range="),
        (Corridor(), {**CORRIDOR, "rule": "paper"}, "bernstein"),
        (Corridor(), {**CORRIDOR, "episodic": False}, "terminated.*episodic=False"),
        (Corridor(), {**CORRIDOR, "states": [0, 1]}, r"next_state.*declared.*\b2\b"),
        (Corridor(), {**CORRIDOR, "states": [True, True]}, r"mask.*\b4\b"),
        (Corridor(), {**CORRIDOR, "states": [0, 9]}, r"states\[1\]\D* 9\b"),
        (Corridor(), {**CORRIDOR, "navigation": "generative"}, "generative.*MDP"),
        (Corridor(), {**CORRIDOR, "engine": "leap"}, "leap.*MDP"),
        (gym.make("CartPole-v1"), CORRIDOR, "observation_space.*Discrete"),
        ("FrozenLake-v1", CORRIDOR, r"problem.*MDP.*\bstr\b"),
    ],
)
def test_a_wrong_setup_of_a_live_run_is_explained(problem, options, message):
    with pytest.raises(ValueError, match=message):
        run(problem, **options)


def test_declared_states_may_be_a_mask():
    agent = Agent(4, 2, 0.5, states=np.array([True, False, True, True]), first_state=1)
    assert agent.states.tolist() == [1, 3, 4]


def test_numpy_rewards_at_the_ends_of_the_range_are_accepted():
    agent = Agent(1, 3, 0.5, reward_range=(-0.1, 1), episodic=False)
    for action, reward in enumerate([np.True_, np.float32(-0.1), np.array(0.45)]):
        agent.observe(0, action, reward, 0)
    np.testing.assert_allclose(agent.result().model.R, [[1, -0.1, 0.45]], rtol=1e-14)


@pytest.mark.slow
def test_resume_checks_again_if_more_was_observed_after_the_stop():
    env = Corridor()
    agent = run(env, states=[0, 1, 2], update_every=10_000, **CORRIDOR).agent
    # Staying in the first state now pays about as much as leaving it.
    pay = 0.3 * mdpnas.policy_iteration(agent.result().model).values[0]
    earlier = agent.result().visits[0, 0]
    for _ in range(5000):
        agent.observe(0, 0, pay + (pay + 1) * earlier / 5000, 0)
    assert agent.done and not agent.result().stopped
    assert resume(agent, env, max_steps=agent.steps + 10).steps == env.steps + 5000
    assert env.steps % 10_000 == 10


@pytest.mark.slow
def test_an_observation_that_is_changed_in_place_is_not_misread():
    result = run(InPlace(), **CORRIDOR | {"reward_range": (0, 1)})
    assert result.stopped and result.policy.tolist() == [1, 1]
    np.testing.assert_allclose(result.model.R, InPlace.R)

    agent, env = Agent(2, 2, 0.5, seed=0), InPlace()
    state, _ = env.reset()
    for _ in range(200):
        action = agent.act(state)
        following, reward, *_ = env.step(action)
        agent.observe(state, action, reward, following)
    np.testing.assert_allclose(agent.result().model.R, InPlace.R)
    with pytest.raises(ValueError, match=r"same array.*copy"):  # `act` did not see this one
        agent.observe(state, 0, 0, env.step(0)[0])


@pytest.mark.parametrize(
    "methods",
    [
        {"reset": lambda _: 0},
        {"reset": lambda _, seed=None: 0},
        {"step": lambda _, action: (0, 0.0, False, {})},
    ],
)
def test_an_environment_of_the_old_gym_package_is_refused_with_advice(methods):
    with pytest.raises(ValueError, match=r"`gym`.*shimmy"):
        run(type("Old", (Corridor,), methods)(), **CORRIDOR)


def test_a_reward_needs_only_to_convert_to_float():
    class Money:
        def __float__(self):
            return 0.25

    agent = Agent(1, 3, 0.5)
    for action, reward in enumerate([Money(), Fraction(1, 2), Decimal("0.75")]):
        agent.observe(0, action, reward, 0)
    assert agent.result().model.R.tolist() == [[0.25, 0.5, 0.75]]


def test_indices_of_one_byte_do_not_overflow():
    agent = Agent(256, 256, 0.5)
    agent.observe(np.uint8(200), np.uint8(255), 1, np.uint8(255))
    assert np.argwhere(agent.result().visits).tolist() == [[200, 255]]


@pytest.mark.parametrize("following", [4, None, np.nan, "over"])
def test_the_end_of_an_episode_needs_no_next_state(following):
    agent = Agent(2, 2, 0.5)
    agent.observe(0, 1, 1, following, terminated=True)
    assert agent.result().visits[0, 1] == 1 and not agent.result().counts.any()


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: Agent(3, 2, 0.5).observe(3, 0, 0, 1), "first_state=1"),
        (lambda: Agent(3, 2, 0.5).observe(1, 0, 0, 3), "first_state=1"),
        (lambda: Agent(3, 2, 0.5).observe(1, 2, 0, 1), "first_action=1"),
        (lambda: Agent(3, 2, 0.5, states=[1, 2, 3]), "first_state=1"),
    ],
)
def test_numbering_from_one_is_pointed_to_first_state_or_first_action(call, advice):
    with pytest.raises(ValueError, match=advice):
        call()


@pytest.mark.parametrize("space", ["observation_space", "action_space"])
def test_resume_refuses_an_environment_of_another_size(space):
    env = Corridor()
    agent = run(env, max_steps=50, **CORRIDOR).agent
    setattr(env, space, Space(5))
    with pytest.raises(ValueError, match=r"agent.*problem"):
        resume(agent, env)
