"""Logs as people hold them give what the clean transitions give, or a message that says why not."""

import itertools
import warnings
from functools import cache

import gymnasium
import numpy as np
import pandas as pd
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import Autoreset, TimeLimit

import mdpnas
from mdpnas import Agent, certify

MODES = {
    "next_step": AutoresetMode.NEXT_STEP,
    "same_step": AutoresetMode.SAME_STEP,
    "disabled": AutoresetMode.DISABLED,
}
pytestmark = pytest.mark.filterwarnings("error::UserWarning")  # a sound log is not warned of
ROOMS = {"gamma": 0.9, "n_states": 2, "n_actions": 2}
ROOM_VALUES = np.array([9.0, 10.0])  # switch once, then stay: 0.9 / (1 - 0.9)


class Rooms(gymnasium.Env):
    """Staying (0) pays 0.85 in the first room and 1 in the second. Switching (1) pays nothing."""

    observation_space = gymnasium.spaces.Discrete(2)
    action_space = gymnasium.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.room = 0
        return self.room, {}

    def step(self, action):
        reward = 0.0 if action else (0.85, 1.0)[self.room]
        self.room ^= int(action)
        return self.room, reward, False, False, {}


class Coin(Rooms):
    """Each step pays 1 and moves to a random room. Action 0 ends with chance 0.5, action 1 0.3."""

    def step(self, action):
        self.room = int(self.np_random.integers(2))
        return self.room, 1.0, bool(self.np_random.random() < (0.5, 0.3)[action]), False, {}


COIN_Q = 1 + 0.9 * np.array([0.5, 0.7]) / (1 - 0.9 * 0.7)
MAKERS = {
    "rooms": lambda: TimeLimit(Rooms(), 10),
    "coin": lambda: TimeLimit(Coin(), 3),
    "endless coin": Coin,
    "lake": lambda: gymnasium.make("FrozenLake-v1", max_episode_steps=12),
}


@cache
def vector_log(task, mode, n_envs=4, n_steps=3000):
    """Step a real vector environment. `real` marks true steps, and `final` is where they led."""
    envs = SyncVectorEnv([MAKERS[task]] * n_envs, autoreset_mode=MODES[mode])
    envs.action_space.seed(0)
    state, _ = envs.reset(seed=0)
    rows, done, episode = [], np.zeros(n_envs, bool), np.arange(n_envs)
    for _ in range(n_steps):
        action = envs.action_space.sample()
        following, reward, terminated, truncated, info = envs.step(action)
        real = ~done if mode == "next_step" else np.ones(n_envs, bool)
        done, final = terminated | truncated, following.copy()
        if mode == "same_step" and done.any():
            final[done] = info["final_obs"][done]
        rows.append((state, action, reward, following, terminated, truncated, real, final, episode))
        state, episode = following, episode + n_envs * done
        if mode == "disabled" and done.any():
            state, _ = envs.reset(options={"reset_mask": done})
    names = "states actions rewards next_states terminated truncated real final episode".split()
    return dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))


def columns(log, *names, form=lambda x: x):
    return {name: form(log[name]) for name in ("states", "actions", "rewards", *names)}


def true_counts(log, S, A):
    """Count the true steps that went on, one by one."""
    counts = np.zeros((S, A, S), int)
    onward = log["real"] & ~log["terminated"]
    np.add.at(counts, (log["states"][onward], log["actions"][onward], log["final"][onward]), 1)
    return counts


def assert_covers(bounds, truth):
    assert (bounds.low <= truth + 1e-9).all() and (truth - 1e-9 <= bounds.high).all()


def assert_rooms(result):
    """Check that only true steps were counted, and that they prove the true policy."""
    assert not result.counts[[0, 0, 1, 1], [0, 1, 0, 1], [1, 0, 0, 1]].any()
    assert result.stopped and result.policy.tolist() == [1, 0]
    assert_covers(result.value_bounds, ROOM_VALUES)


def assert_same(first, second):
    assert first.steps == second.steps and first.stopped == second.stopped
    np.testing.assert_array_equal(first.counts, second.counts)
    np.testing.assert_allclose(first.q_bounds, second.q_bounds, rtol=1e-9)


def assert_ends_alike(result, log):
    """Check that a cut log's result ends its episodes about as often as the whole log does."""
    lost = (log.episode != log.episode.shift(-1)) & ~log.terminated
    whole, every_end = (
        certify(**columns(rows, "next_states", "terminated"), check=False, **ROOMS)
        for rows in (log, log[~lost])
    )
    np.testing.assert_array_equal(result.counts, every_end.counts)
    ours, truth, biased = (1 - x.counts.sum(2) / x.visits for x in (result, whole, every_end))
    assert truth.any()
    assert (abs(ours - truth) <= 3 * np.sqrt(truth * (1 - truth) / result.visits)).all()
    # Three errors for each pair are wide enough to hide most of the bias of keeping every end.
    assert abs(((ours - truth) * whole.visits).sum()) < ((biased - truth) * whole.visits).sum() / 3


# Vector environments

FORMS = {
    "time by environments": lambda x: x,
    "with a last axis": lambda x: x[..., None],
    "lists of arrays": list,
    "flat by environment": lambda x: x.T.ravel(),
}


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("following", [("next_states",), ()])
@pytest.mark.parametrize("told", [False, True])
def test_each_autoreset_mode_gives_the_true_policy(mode, form, following, told):
    log = vector_log("rooms", mode, n_steps=3300)  # a whole number of episodes in every mode
    given = columns(log, "terminated", "truncated", *following, form=FORMS[form])
    result = certify(**given, autoreset=MODES[mode] if told else None, **ROOMS)
    assert result.steps >= 0.89 * log["real"].sum()
    assert (result.counts <= true_counts(log, 2, 2)).all()
    assert_rooms(result)


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
def test_a_log_flattened_by_time_is_followed_by_its_next_states(mode):
    log = vector_log("rooms", mode, n_steps=3300)
    given = columns(log, "next_states", "terminated", "truncated", form=np.ravel)
    assert_rooms(certify(**given, **ROOMS))


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
def test_a_log_flattened_by_time_is_not_read_as_one_trajectory(mode):
    log = vector_log("rooms", mode, n_steps=3300)
    given = columns(log, "terminated", "truncated", form=np.ravel)
    with pytest.raises(ValueError, match=r"4 rows later.*environments"):
        certify(**given, **ROOMS)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("following", [("next_states",), ()])
def test_a_log_of_environments_by_time_is_not_read_across_them(mode, following):
    log = vector_log("rooms", mode, n_steps=3300)
    given = columns(log, "terminated", "truncated", *following, form=np.transpose)
    if following:
        assert_rooms(certify(**given, **ROOMS))
    else:
        with pytest.raises(ValueError, match=r"second axis.*time, environments"):
            certify(**given, **ROOMS)


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("following", [("next_states",), ()])
@pytest.mark.parametrize("form", [lambda x: x, np.ravel], ids=["table", "flat"])
@pytest.mark.parametrize("flags", [("terminated", "truncated"), ()], ids=["flags", "no flags"])
def test_a_log_is_read_with_episode_numbers_that_change_at_each_flag(mode, following, form, flags):
    log = vector_log("rooms", mode, n_steps=3300)
    # Without flags, only a later row shows that an episode has ended.
    given = columns(log, "episode", *flags, *following, form=lambda x: form(x[:-3]))
    if mode == "next_step" and form is np.ravel and not following:
        # Neither a column nor a next state links a reset to the episode before it.
        with pytest.warns(mdpnas.AssumptionWarning, match="contradict"):
            assert "autoreset=" in " ".join(certify(**given, **ROOMS).violations)
    else:
        assert_rooms(certify(**given, **ROOMS))


@pytest.mark.parametrize("mode", MODES)
def test_the_environment_as_the_episode_separates_a_flat_log(mode):
    log = vector_log("rooms", mode, n_steps=3300)
    given = columns(log, "terminated", "truncated", form=np.ravel)
    assert_rooms(certify(**given, episode=np.tile(np.arange(4), 3300), **ROOMS))


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("following", [("next_states",), ()])
def test_a_vector_log_of_one_environment_is_read(mode, following):
    log = vector_log("rooms", mode, 1, 13_200)
    assert_rooms(certify(**columns(log, "terminated", "truncated", *following), **ROOMS))


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
def test_a_flat_log_of_more_environments_than_steps_is_not_misread(mode):
    log = vector_log("rooms", mode, 300, 44)
    given = columns(log, "next_states", "terminated", "truncated", form=np.ravel)
    assert_rooms(certify(**given, **ROOMS))


@pytest.mark.parametrize("following", [("next_states",), ()])
def test_resets_are_found_after_a_cost_is_taken_from_every_reward(following):
    log = vector_log("rooms", "next_step", n_steps=3300)
    given = columns(log, "terminated", "truncated", *following)
    given["rewards"] = given["rewards"] - 0.25
    result = certify(**given, reward_range=(-0.25, 0.75), **ROOMS)
    assert result.stopped and result.policy.tolist() == [1, 0]
    assert_covers(result.value_bounds, ROOM_VALUES - 2.5)


def test_final_observations_put_in_by_hand_are_all_used():
    log = vector_log("rooms", "same_step", n_steps=3300)
    result = certify(**columns(log, "terminated", "truncated"), next_states=log["final"], **ROOMS)
    np.testing.assert_array_equal(result.counts, true_counts(log, 2, 2))


def test_resets_already_taken_out_are_not_taken_out_again():
    log = vector_log("rooms", "next_step", n_steps=3300)
    names = "next_states", "terminated", "truncated"
    result = certify(**columns(log, *names, form=lambda x: x[log["real"]]), **ROOMS)
    np.testing.assert_array_equal(result.counts, true_counts(log, 2, 2))


def test_the_result_says_how_many_rows_were_resets():
    log = vector_log("rooms", "next_step", n_steps=3300)
    result = certify(**columns(log, "next_states", "terminated", "truncated"), **ROOMS)
    assert result.steps == 12_000
    assert "1,200 rows with a reset" in repr(result)


def test_a_declared_next_step_mode_is_refused_once_the_rows_are_shuffled():
    log = vector_log("rooms", "next_step", n_steps=3300)
    order = np.random.default_rng(0).permutation(13_200)
    given = columns(log, "next_states", "terminated", "truncated", form=lambda x: x.ravel()[order])
    with pytest.raises(ValueError, match="time, environments"):
        certify(**given, autoreset="next_step", **ROOMS)


def test_a_log_from_gymnasiums_autoreset_wrapper_is_read():
    env, rng, rows = Autoreset(TimeLimit(Rooms(), 10)), np.random.default_rng(0), []
    state, _ = env.reset(seed=0)
    for action in rng.integers(2, size=13_200):
        following, reward, terminated, truncated, _ = env.step(action)
        rows.append((state, action, reward, following, terminated, truncated))
        state = following
    *given, truncated = zip(*rows, strict=True)
    assert_rooms(certify(*given, truncated=truncated, **ROOMS))


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("following", [("next_states",), ()])
def test_a_frozen_lake_log_keeps_only_true_steps_though_most_rewards_are_zero(mode, following):
    log = vector_log("lake", mode, n_steps=1500)
    given = columns(log, "terminated", "truncated", *following)
    result = certify(**given, gamma=0.9, n_states=16, n_actions=4)
    assert (result.counts <= true_counts(log, 16, 4)).all()
    assert not result.visits[[5, 7, 11, 12, 15]].any()
    assert result.steps > 0.95 * log["real"].sum()


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("following", [("next_states",), ()])
@pytest.mark.parametrize(
    ("task", "n_envs", "n_steps"), [("coin", 4, 3000), ("endless coin", 3000, 3)]
)
def test_rows_left_out_do_not_bend_the_chance_of_ending(mode, following, task, n_envs, n_steps):
    log = vector_log(task, mode, n_envs, n_steps)
    given = columns(log, "terminated", "truncated", *following)
    result = certify(**given, **ROOMS)
    ending = 1 - result.counts.sum() / result.steps
    assert ending == pytest.approx(0.4, abs=4 * np.sqrt(0.24 / result.steps))
    assert_covers(result.q_bounds, COIN_Q)


@pytest.mark.parametrize("flags", [(), ("terminated",)])
def test_a_vector_log_that_does_not_mark_its_time_limits_is_warned_of(flags):
    log = vector_log("rooms", "next_step", n_steps=3300)
    with pytest.warns(UserWarning, match="truncated="):
        certify(**columns(log, "next_states", *flags), **ROOMS)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("following", [("next_states",), ()])
def test_checking_the_assumptions_does_not_decide_which_rows_are_kept(mode, following):
    given = columns(vector_log("rooms", mode, n_steps=3300), "terminated", "truncated", *following)
    assert_same(certify(**given, check=False, **ROOMS), certify(**given, **ROOMS))


def test_a_vector_environment_is_not_run_live():
    envs = SyncVectorEnv([Rooms] * 2)
    with pytest.raises(ValueError, match="vector environment"):
        mdpnas.run(envs, gamma=0.9, reward_range=(0, 1), rule="bernstein")


# Episodes


@cache
def episodes(task, n_episodes=1500):
    """Log whole episodes of one environment, one after another."""
    env, rng, rows = MAKERS[task](), np.random.default_rng(0), []
    env.reset(seed=0)
    for episode in range(n_episodes):
        state, _ = env.reset()
        for t in itertools.count():
            action = int(rng.integers(env.action_space.n))
            following, reward, terminated, truncated, _ = env.step(action)
            rows.append((f"e{episode}", t, state, action, reward, following, terminated, truncated))
            state = following
            if terminated or truncated:
                break
    names = "episode t states actions rewards next_states terminated truncated".split()
    return pd.DataFrame(rows, columns=names)


def interleaved(log):
    """Order the rows by a clock on which episodes overlap."""
    rng = np.random.default_rng(1)
    clock = pd.Series(rng.exponential(size=len(log)), log.index).groupby(log.episode).cumsum()
    return log.iloc[np.argsort(clock.to_numpy(), kind="stable")]


@pytest.mark.slow
@pytest.mark.parametrize("arrange", [lambda log: log, interleaved], ids=["in turn", "interleaved"])
@pytest.mark.parametrize("flags", [("terminated", "truncated"), ("truncated",), ()])
def test_next_states_are_derived_within_episodes(arrange, flags):
    log = episodes("rooms")
    clean = certify(**columns(log[log.t < 9], "next_states", *flags[:1]), **ROOMS)
    result = certify(**columns(arrange(log), "episode", *flags), **ROOMS)
    assert_same(result, clean)
    assert_rooms(result)
    assert result.note.startswith("1,500 rows with no next state")


def test_truncated_alone_separates_episodes():
    log = episodes("rooms")
    clean = certify(**columns(log[log.t < 9], "next_states"), **ROOMS)
    assert_same(certify(**columns(log, "truncated"), **ROOMS), clean)


@pytest.mark.slow
@pytest.mark.parametrize("arrange", [lambda log: log, interleaved], ids=["in turn", "interleaved"])
def test_episodes_that_all_terminate_lose_no_row(arrange):
    log = episodes("endless coin")
    clean = certify(**columns(log, "next_states", "terminated"), **ROOMS)
    assert_same(certify(**columns(arrange(log), "terminated", "episode"), **ROOMS), clean)


@pytest.mark.slow
@pytest.mark.parametrize("flags", [("truncated",), ("episode",), ("truncated", "episode")])
@pytest.mark.parametrize("exclusive", [False, True])
def test_a_time_limit_does_not_make_ending_look_likelier(flags, exclusive):
    log = episodes("coin")
    if exclusive:
        log = log.assign(truncated=log.truncated & ~log.terminated)
    assert_ends_alike(certify(**columns(log, "terminated", *flags), **ROOMS), log)


@pytest.mark.parametrize("flagged", [False, True])
def test_episodes_lost_to_follow_up_do_not_make_ending_look_likelier(flagged):
    log = episodes("endless coin")
    last_seen = pd.Series(np.random.default_rng(0).geometric(0.5, 1500) - 1, log.episode.unique())
    last = log.episode.map(last_seen)
    log = log.assign(truncated=(log.t == last) & ~log.terminated)[log.t <= last]
    result = certify(**columns(log, "terminated", "episode", *["truncated"] * flagged), **ROOMS)
    assert "terminated rows" in result.note
    assert_ends_alike(result, log)


def test_episodes_of_many_lengths_with_no_flags_are_not_taken_for_endless():
    with pytest.warns(UserWarning, match="terminated"):
        certify(**columns(episodes("endless coin"), "episode"), **ROOMS)


@pytest.mark.slow
@pytest.mark.parametrize("task", ["rooms", "coin", "lake"])
@pytest.mark.parametrize("following", [("next_states",), ()])
def test_a_time_limit_passed_as_terminated_is_warned_of(task, following):
    log = episodes(task)
    ended = log.terminated | log.truncated
    with pytest.warns(UserWarning, match="time limit"):
        result = certify(**columns(log, *following), terminated=ended, gamma=0.9)
    assert "truncated=" in result.violations[0]


def with_last_states(log):
    """End each episode with a row that holds only its last state."""
    last = log.groupby("episode", sort=False).tail(1)
    extra = pd.DataFrame({"episode": last.episode, "states": last.next_states})
    return pd.concat([log, extra]).sort_index(kind="stable")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "flags"),
    [
        ("rooms", ()),
        ("rooms", ("truncated",)),
        ("coin", ("terminated",)),
        ("coin", ("terminated", "truncated")),
    ],
)
def test_a_closing_row_gives_the_last_next_state(task, flags):
    log = episodes(task)
    clean = certify(**columns(log, "next_states", *flags), **ROOMS)
    assert_same(certify(**columns(with_last_states(log), "episode", *flags), **ROOMS), clean)


def test_episodes_listed_newest_first_are_not_read_backwards():
    log = episodes("rooms")[::-1]
    with pytest.raises(ValueError, match="order of time"):
        certify(**columns(log, "episode", "terminated", "truncated"), **ROOMS)


@pytest.mark.slow
@pytest.mark.parametrize("task", ["rooms", "coin", "lake"])
@pytest.mark.parametrize("order", ["shuffled", "reversed", "states", "rewards", "truncated"])
def test_with_next_states_the_order_of_rows_does_not_matter(task, order):
    log = episodes(task)
    if order in ("shuffled", "reversed"):
        other = log.sample(frac=1, random_state=0) if order == "shuffled" else log[::-1]
    else:
        other = log.sort_values(order, kind="stable")
    clean = certify(**columns(log, "next_states", "terminated"), gamma=0.9)
    assert clean.steps == len(log)
    for extra in (), ("truncated",), ("truncated", "episode"):
        given = columns(other, "next_states", "terminated", *extra)
        assert_same(certify(**given, gamma=0.9), clean)


def test_columns_numbered_separately_do_not_certify_a_scrambled_model():
    rng = np.random.default_rng(0)
    actions = np.append(1, rng.integers(2, size=13_000))
    path = np.append(0, np.cumsum(actions) % 2)
    states, following = pd.factorize(path[:-1])[0], pd.factorize(path[1:])[0]
    rewards = np.where(actions, 0, np.where(states, 1, 0.85))
    with pytest.warns(UserWarning, match=r"next_states.*numbered separately"):
        certify(states, actions, rewards, following, **ROOMS)


# Columns


def test_columns_may_have_a_last_axis_of_length_one():
    log = episodes("coin")
    names = "next_states", "terminated", "truncated", "episode"
    clean = certify(**columns(log, *names), **ROOMS)
    assert_same(certify(**columns(log, *names, form=pd.Series.to_frame), **ROOMS), clean)
    assert_same(certify(**columns(log, *names, form=lambda x: [[v] for v in x]), **ROOMS), clean)


SPELLINGS = [
    ("True", "False"),
    ("TRUE", "FALSE"),
    ("yes", "no"),
    ("Y", "N"),
    ("T", "F"),
    (" true ", " "),
    ("1", "0"),
    ("T", ""),
    ("T", None),
    (1.0, np.nan),
    (True, pd.NA),
    (1, 0),
]


@pytest.mark.slow
@pytest.mark.parametrize(("yes", "no"), SPELLINGS)
@pytest.mark.parametrize("holder", [list, pd.Series, pd.Categorical, pd.array])
def test_flags_are_read_as_people_type_them(yes, no, holder):
    log = episodes("coin")[:300]
    clean = certify(**columns(log, "next_states", "terminated"), **ROOMS)
    flags = holder([yes if ended else no for ended in log.terminated])
    assert_same(certify(**columns(log, "next_states"), terminated=flags, **ROOMS), clean)


@pytest.mark.parametrize("wrong", ["maybe", 2, 0.5, -1, "died"])
@pytest.mark.parametrize("name", ["terminated", "truncated"])
def test_a_flag_that_is_neither_true_nor_false_is_named_with_its_row(wrong, name):
    with pytest.raises(ValueError, match=rf"{name}\[1\].*{wrong}.*true or false"):
        certify([0, 1, 0], [0, 1, 0], [0, 1, 0], [1, 0, 1], **{name: [0, wrong, 0]}, **ROOMS)


UNUSED = [-1, "", None, 2, np.nan, pd.NA, "END", 10**30, 0.5, np.inf, (1, 2), []]


@pytest.mark.slow
@pytest.mark.parametrize("unused", UNUSED, ids=repr)
@pytest.mark.parametrize("sizes", [{}, {"n_states": 2, "n_actions": 2}], ids=["found", "declared"])
def test_the_next_state_of_a_terminal_row_may_be_anything(unused, sizes):
    log = episodes("coin")[:300]
    clean = certify(**columns(log, "next_states", "terminated"), gamma=0.9, **sizes)
    following = [unused if x.terminated else x.next_states for x in log.itertuples()]
    for column in following, pd.Series(following):
        result = certify(**columns(log, "terminated"), next_states=column, gamma=0.9, **sizes)
        assert_same(result, clean)
        assert result.states.tolist() == [0, 1]


@pytest.mark.slow
@pytest.mark.parametrize("unused", UNUSED, ids=repr)
@pytest.mark.parametrize(("yes", "no"), [(True, False), ("T", "no"), ("yes", ""), (1.0, np.nan)])
def test_observe_takes_the_same_rows_as_certify(unused, yes, no):
    log = episodes("coin")[:100]
    agent = Agent(2, 2, 0.9)
    for x in log.itertuples():
        following, flag = (unused, yes) if x.terminated else (x.next_states, no)
        agent.observe(x.states, x.actions, x.rewards, following, flag)
    assert_same(agent.result(), certify(**columns(log, "next_states", "terminated"), **ROOMS))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"dtype": str}, {"keep_default_na": False}, {"dtype_backend": "numpy_nullable"}]
)
def test_a_csv_file_with_blanks_gives_one_result_however_it_is_read(options, tmp_path):
    log = episodes("coin")[:500]
    typed = log.assign(
        next_states=log.next_states.where(~log.terminated),
        terminated=log.terminated.map({True: "yes", False: ""}),
    )
    typed.to_csv(tmp_path / "log.csv")
    read = pd.read_csv(tmp_path / "log.csv", **options)
    for sizes in {}, {"n_states": 2, "n_actions": 2}:
        clean = certify(**columns(log, "next_states", "terminated"), gamma=0.9, **sizes)
        result = certify(**columns(read, "next_states", "terminated"), gamma=0.9, **sizes)
        assert_same(result, clean)


@pytest.mark.parametrize("name", ["states", "actions", "rewards", "next_states", "episode"])
def test_a_missing_value_in_a_log_of_episodes_is_named_with_its_row(name):
    log = episodes("rooms")[:30].convert_dtypes()
    log.loc[13, name] = pd.NA
    with pytest.raises(ValueError, match=rf"{name}\[13\].*(missing|nan)"):
        certify(**columns(log, "next_states", "episode"), **ROOMS)


def test_columns_of_different_lengths_are_named():
    with pytest.raises(ValueError, match=r"states.*\(4,\).*rewards.*\(3,\)"):
        certify([0, 1, 0, 1], [0, 1, 0], [0, 1, 0], **ROOMS)


@pytest.mark.parametrize("n_rows", [0, 1])
def test_a_log_with_no_whole_transition_claims_nothing(n_rows):
    result = certify(**columns(episodes("rooms")[:n_rows]), **ROOMS)
    assert result.steps == 0 and not result.stopped
    np.testing.assert_allclose(result.value_bounds, [[0, 0], [10, 10]])


def test_episodes_of_one_row_keep_their_next_states():
    s = np.repeat([0, 1], [300, 700])
    result = certify(s, 0 * s, s, 0 * s + 1, episode=np.arange(1000), gamma=0.5)
    assert result.visits.tolist() == [[300], [700]]


def test_one_buffer_of_actions_changed_in_place_is_refused():
    states = np.zeros((4, 2), int)
    with pytest.raises(ValueError, match=r"actions.*same array"):
        certify(states, [np.array([0, 1])] * 4, states, states, autoreset="disabled", gamma=0.5)


def test_a_flag_on_every_row_of_the_customers_who_left_gets_a_warning():
    customer = np.repeat(range(200), 3)
    left, last = customer % 2 == 0, np.arange(600) % 3 == 2
    log = {"states": np.arange(600) % 3, "actions": 0, "rewards": np.ones(600), "episode": customer}
    with pytest.warns(UserWarning, match="every row of some episodes"):
        certify(**log, terminated=left, gamma=0.5, check=False)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        certify(**log, terminated=left & last, gamma=0.5, check=False)


def test_a_result_says_when_it_depends_on_the_order_of_the_rows():
    states = np.arange(101) % 2
    for following, says in (None, True), (states[1:], False):
        result = certify(states[:-1], 0, states[:-1], following, gamma=0.5)
        assert ("oldest first" in repr(result)) == says
