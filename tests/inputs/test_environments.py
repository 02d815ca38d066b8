"""An environment is read as it is, with its wrappers, its changes and its types."""

import random

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.utils import EzPickle
from numpy.testing import assert_array_equal

from mdpnas import MDP, certify, run

LIVE = {"gamma": 0.5, "reward_range": (0, 1), "rule": "bernstein", "seed": 0}


class StartsElsewhere(gym.Wrapper):
    def reset(self, **options):
        _, info = self.env.reset(**options)
        self.unwrapped.s = 14
        return 14, info


def patched(env):
    env.reset = StartsElsewhere(gym.Wrapper(env.env)).reset
    return env


def with_a_table(env):
    env = StartsElsewhere(env)
    env.P = env.unwrapped.P
    return env


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrap",
    [
        StartsElsewhere,
        lambda env: gym.wrappers.TimeLimit(StartsElsewhere(env), 50),
        patched,
        with_a_table,
    ],
    ids=["outermost", "inner", "patched", "with a table"],
)
def test_a_wrappers_own_reset_makes_the_start_unknown(wrap):
    env = wrap(gym.make("FrozenLake-v1"))
    mdp = MDP.from_gymnasium(env, 0.9)
    assert mdp.start[14] > 0
    with pytest.raises(ValueError, match="start="):
        run(mdp, rule="bernstein", objective="start", epsilon=0.1)
    assert MDP.from_gymnasium(env, 0.9, start=14).start[14] == 1


def test_gymnasiums_own_wrappers_keep_the_start():
    env = gym.wrappers.RecordEpisodeStatistics(gym.make("FrozenLake-v1"))
    assert MDP.from_gymnasium(env, 0.9).start[0] == 1


def test_a_wrapper_is_not_trusted_for_its_name():
    class Wrapper(gym.Wrapper):
        def reset(self, **options):
            return StartsElsewhere.reset(self, **options)

    Wrapper.reset.__qualname__ = "Wrapper.reset"  # as it is at the top of a user's module
    assert MDP.from_gymnasium(Wrapper(gym.make("FrozenLake-v1")), 0.9).start[14] > 0


class Coin(gym.Env, EzPickle):
    """Its table holds the prize that it was made with, and its reset seeds the global streams."""

    def __init__(self, prize=1.0):
        EzPickle.__init__(self, prize)
        self.observation_space, self.action_space = spaces.Discrete(1), spaces.Discrete(2)
        self.prize, self.steps = prize, 0
        self.P = {0: {0: [(1, 0, 0.5, False)], 1: [(1, 0, prize, False)]}}

    def reset(self, *, seed=None, options=None):
        if seed is not None:
            np.random.seed(seed)  # noqa: NPY002
            random.seed(seed)
        return 0, {}

    def step(self, action):
        self.steps += 1
        return 0, self.prize if action else 0.5, False, False, {}


@pytest.mark.parametrize("wrapper", [None, "plain", "with the table"])
def test_reading_a_table_never_steps_its_environment(wrapper):
    core = Coin()
    env = gym.wrappers.TimeLimit(core, 10) if wrapper else core
    if wrapper == "with the table":
        env.P = core.P
    core.P[0][1] = [(1, 0, 0.0, False)]
    with pytest.warns(UserWarning, match="own step"):
        assert MDP.from_gymnasium(env, 0.5).R.tolist() == [[0.5, 0]]
    assert core.steps == 0


def test_reading_a_table_leaves_the_global_generators_alone():
    before = np.random.get_state(), random.getstate()  # noqa: NPY002
    with pytest.warns(UserWarning, match="own step"):
        MDP.from_gymnasium(Coin(), 0.5)
    np.testing.assert_equal((np.random.get_state(), random.getstate()), before)  # noqa: NPY002


class Strict(gym.Env):
    """It takes only what its action space contains, and pays for the last action there."""

    def __init__(self, action_space, observation_space=None):
        self.action_space = action_space
        self.observation_space = observation_space or spaces.Discrete(1)

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        assert self.action_space.contains(action), repr(action)
        return 0, float(np.all(np.hstack(action) == 1)), False, False, {}


@pytest.mark.parametrize("nested", [False, True])
def test_a_gymnasium_oneof_space_is_refused(nested):
    space = spaces.OneOf([spaces.Discrete(2), spaces.Discrete(3)])
    space = spaces.Tuple([spaces.Discrete(2), space]) if nested else space
    with pytest.raises(ValueError, match="action_space"):
        run(Strict(space), **LIVE)
    with pytest.raises(ValueError, match="observation_space"):
        run(Strict(spaces.Discrete(2), space), **LIVE)


@pytest.mark.slow
@pytest.mark.parametrize(
    "space",
    [
        spaces.MultiDiscrete([2, 2], np.int32),
        spaces.MultiDiscrete([2, 2], np.uint8),
        spaces.MultiDiscrete([2, 2], np.int32, start=[1, 0]),
        spaces.MultiBinary(2),
        spaces.Tuple([spaces.Discrete(2), spaces.MultiDiscrete([2], np.int32)]),
    ],
    ids=str,
)
def test_actions_have_the_type_of_their_space(space):
    result = run(Strict(space), **LIVE)
    assert result.stopped and np.hstack(result.action(0)).tolist() == [1, 1]


def blackjack(n_envs, n_steps):
    envs, rng = gym.make_vec("Blackjack-v1", n_envs), np.random.default_rng(0)
    states, rows = envs.reset(seed=0)[0], []
    for actions in rng.integers(2, size=(n_steps, n_envs)):
        following, rewards, terminated, truncated, _ = envs.step(actions)
        rows.append((states, actions, rewards, following, terminated, truncated))
        states = following
    return list(zip(*rows, strict=True))


def certified(columns):
    known = {"gamma": 0.9, "reward_range": (-1, 1), "autoreset": "next_step"}
    return certify(*columns[:5], truncated=columns[5], **known)


def parts_last(columns):
    columns = list(map(np.array, columns))
    return [x.swapaxes(1, 2) if x.ndim == 3 else x for x in columns]


@pytest.mark.slow
@pytest.mark.parametrize("n_envs", [1, 2, 3, 4])
def test_a_vector_blackjack_log_is_read_as_gymnasium_gives_it(n_envs):
    columns = blackjack(n_envs, 60)
    found, expected = certified(columns), certified(parts_last(columns))
    assert found.states.tolist() == expected.states.tolist()
    assert_array_equal(found.counts, expected.counts)
    assert all(total >= 4 and 1 <= card <= 10 and ace < 2 for total, card, ace in found.states)


@pytest.mark.slow
@pytest.mark.parametrize("n_envs", [2, 3, 4])
@pytest.mark.parametrize(
    "hold",
    [np.array, lambda x: np.array(x).tolist(), lambda x: list(map(np.array, x))],
    ids=["array", "lists", "arrays"],
)
def test_a_stacked_vector_blackjack_log_is_not_scrambled(hold, n_envs):
    columns = blackjack(n_envs, 60)
    with pytest.raises(ValueError, match="swapaxes"):
        certified(list(map(hold, columns)))
