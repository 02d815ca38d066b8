"""No claim rests on rows that were kept for their outcome, and a log needs no state."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mdpnas import certify

KNOWN = {"gamma": 0.9, "n_states": 1, "n_actions": 2}
PAYS, ENDS = np.array([0.5, 0.45]), np.array([0.5, 0.3])
BEST = 0.45 / (1 - 0.9 * 0.7)  # of action 1; action 0 is worth 0.91
Q = PAYS + 0.9 * (1 - ENDS) * BEST


def episodes(*groups, seed=0):
    """Log groups of (action, episodes, time limit) in one state, where the limit has no flag."""
    rng, parts = np.random.default_rng(seed), []
    for action, n, limit in groups:
        due = rng.geometric(ENDS[action], n)
        parts.append((np.full(n, action), np.minimum(due, limit), due <= limit))
    action, length, ended = map(np.concatenate, zip(*parts, strict=True))
    episode = np.repeat(np.arange(len(action)), length)
    last = np.diff(episode, append=-1) != 0
    return {
        "states": 0 * episode,
        "actions": action[episode],
        "rewards": PAYS[action][episode],
        "terminated": last & ended[episode],
        "episode": episode,
    }, last


def quietly(**arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return certify(**arguments)


def assert_true_claims(result):
    low, high = result.q_bounds
    assert (low[0] <= Q).all() and (Q <= high[0]).all()
    assert not result.stopped or result.action(0) == 1


@pytest.mark.parametrize("whole", [2000, 20_000])
def test_a_pair_that_is_always_cut_unless_it_ends_keeps_one_row_or_a_few(whole):
    log, _ = episodes((0, whole, 999), (1, 200, 1))
    result = certify(**log, **KNOWN)
    assert_true_claims(result)
    assert not result.stopped and "terminated rows" in result.note and "next state" in result.note
    assert result.visits[0, 0] == (log["actions"] == 0).sum() and 1 <= result.visits[0, 1] <= 5
    assert not result.agent.done and not result.agent.result().stopped


def customers(seed, n=3000, S=50):
    """Log customers who leave with chance 0.1 a step, and whose record is cut with chance 0.1."""
    rng = np.random.default_rng(seed)
    leaves, cut = rng.geometric(0.1, (2, n))
    episode = np.repeat(np.arange(n), np.minimum(leaves, cut))
    last = np.diff(episode, append=-1) != 0
    log = {"states": rng.integers(S, size=len(last)), "actions": rng.integers(2, size=len(last))}
    log |= {"rewards": 1, "terminated": last & (leaves <= cut)[episode], "episode": episode}
    return log, (last & (cut <= leaves)[episode])


@pytest.mark.slow
@pytest.mark.parametrize("flagged", [False, True])
def test_customers_who_are_still_there_do_not_bias_the_chance_of_leaving(flagged):
    chances = []
    for seed in range(20):
        log, cut = customers(seed)
        flags = {"truncated": cut, "autoreset": "disabled"} if flagged else {}
        result = certify(**log, **flags, gamma=0.95, n_states=50, n_actions=2)
        chances.append(1 - result.counts.sum() / result.steps)
    assert np.mean(chances) == pytest.approx(0.1, abs=0.0015)  # keeping every end gives 0.11


@pytest.mark.parametrize("layout", ["unchecked", "unlisted", "flagged", "flags alone", "mixed"])
def test_selected_rows_are_set_aside_however_the_cuts_are_logged(layout):
    log, last = episodes((0, 5000, 999), (1, 400, 1))
    known, cut = KNOWN, last & ~log["terminated"]
    if layout == "unchecked":
        known = KNOWN | {"check": False}
    elif layout == "unlisted":
        known = {"gamma": 0.9}
    elif layout == "mixed":
        age = np.arange(len(last)) - log["episode"].searchsorted(log["episode"])
        log = {name: column[np.argsort(age, kind="stable")] for name, column in log.items()}
    else:
        log["truncated"] = cut
        if layout == "flags alone":
            del log["episode"]
            log["autoreset"] = "disabled"
    assert_true_claims(quietly(**log, **known))


@pytest.mark.parametrize("limit", [1, 2, 3, 6])
@pytest.mark.parametrize("whole", [0, 3000])
def test_claims_hold_when_only_one_actions_episodes_have_a_time_limit(limit, whole):
    log, _ = episodes((0, 3000, 999), (1, 3000, limit), (1, whole, 999))
    assert_true_claims(quietly(**log, **KNOWN))


def test_claims_hold_for_a_log_with_two_time_limits():
    log, _ = episodes((0, 3000, 5), (1, 3000, 5), (0, 3000, 1), (1, 3000, 1))
    assert_true_claims(quietly(**log, **KNOWN))


@pytest.mark.parametrize("short", [200, 600])
def test_rows_left_out_at_a_limit_do_not_hide_the_selected_ones(short):
    """Most episodes take action 0, then action 1, and are cut. The others take action 1 once."""
    rng, n = np.random.default_rng(0), 20_000
    ended = rng.random((n + short, 2)) < ENDS
    taken = np.ones(ended.shape, bool)
    taken[:n, 1], taken[n:, 0] = ~ended[:n, 0], False
    episode, action = taken.nonzero()
    log = {"actions": action, "rewards": PAYS[action], "terminated": ended[taken]}
    assert_true_claims(quietly(states=0 * action, episode=episode, **log, **KNOWN))


def test_claims_hold_when_only_some_episodes_share_a_time_limit():
    log, _ = episodes((0, 5000, 4), (1, 5000, 4), (1, 300, 1))
    assert_true_claims(quietly(**log, **KNOWN))


def test_rows_that_terminate_at_the_limit_carry_both_flags():
    log, last = episodes((0, 3000, 2), (1, 3000, 2))
    log["truncated"] = last & (np.diff(log["episode"], prepend=-1) == 0)
    result = certify(**log, **KNOWN, autoreset="disabled")
    assert_true_claims(result)
    assert result.stopped


def test_the_advised_remedies_for_selected_rows_work():
    log, last = episodes((0, 3000, 999), (1, 3000, 1))
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        passed = certify(**log, next_states=log["states"], **KNOWN)
        table = pd.DataFrame(log)
        closing = table[last & ~table.terminated].assign(actions=None, rewards=None)
        table = pd.concat([table, closing]).sort_index(kind="stable")
        closed = certify(**table, **KNOWN)
    for result in passed, closed:
        assert result.stopped and result.steps == len(last)
        assert_true_claims(result)


@pytest.mark.parametrize(
    "groups",
    [[(0, 3000, 999), (1, 3000, 999), (1, 5, 1)], [(0, 3000, 3), (1, 3000, 3)]],
    ids=["a few cuts", "one limit"],
)
def test_losing_rows_that_do_not_matter_still_allows_a_stop(groups):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = certify(**episodes(*groups)[0], **KNOWN)
    assert result.stopped
    assert_true_claims(result)


def test_episodes_that_end_with_no_flag_are_warned_of():
    """Each ends on its reward, so the rows that are kept never show one."""
    episode = np.repeat(np.arange(2000), np.random.default_rng(0).geometric(0.5, 2000))
    paid = np.diff(episode, append=-1) != 0
    with pytest.warns(UserWarning, match="terminated="):
        certify(0 * episode, 0 * episode, paid, episode=episode, gamma=0.9)


def ab_test(n=4000):
    rng = np.random.default_rng(0)
    arm = rng.choice(["A", "B"], n)
    return arm, rng.random(n) < np.where(arm == "A", 0.3, 0.45)


@pytest.mark.parametrize("state", [None, "all", 7])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"n_actions": 2},
        {"episode": np.arange(4000)},
        {"episode": np.arange(4000) % 70},
        {"episode": np.random.default_rng(0).integers(3000, size=4000)},
        {"terminated": True},
        {"truncated": True},
        {"objective": "start"},
    ],
    ids=lambda options: next(iter(options), "plain"),
)
def test_an_ab_test_is_certified_without_states(state, options):
    arm, won = ab_test()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = certify(state, arm, won, gamma=0, **options)
    assert result.stopped and result.policy.tolist() == ["B"] and result.steps == len(arm)
    assert not result.note and not result.violations and not len(result.unseen)
    assert_allclose(result.model.R, [[won[arm == x].mean() for x in "AB"]])
    low, high = result.q_bounds
    assert (low < [0.3, 0.45]).all() and ([0.3, 0.45] < high).all() and (high - low < 0.1).all()


def test_an_ab_test_is_certified_with_declared_sizes_and_a_start():
    arm, won = ab_test()
    for options in {"n_states": 1}, {"declared_states": [0]}, {"start": 0}:
        assert certify(None, arm, won, gamma=0, **options).steps == len(arm)
    with pytest.raises(ValueError, match="start"):
        certify(None, arm, won, gamma=0, start="elsewhere")


def test_an_ab_test_sorted_by_arm_is_certified():
    arm, won = ab_test()
    order = np.argsort(arm, kind="stable")
    result = certify(None, arm[order], won[order], gamma=0)
    assert result.stopped and not result.violations


@pytest.mark.parametrize("myopic", [{"gamma": 0}, {"gamma": 1, "horizon": 1}], ids=str)
def test_a_log_of_one_row_a_user_finds_the_best_arm_of_each_segment(myopic):
    arm, won = ab_test(8000)
    segment = np.where(np.arange(len(arm)) % 3, "new", "old")
    won = np.where(segment == "old", ~won, won)
    result = certify(segment, arm, won, episode=np.arange(len(arm)), **myopic)
    assert result.steps == len(arm) and result.stopped
    assert (result.action("new"), result.action("old")) == ("B", "A")


def test_at_gamma_0_rows_are_not_selected_by_their_end():
    arm, won = ab_test()
    result = certify(None, arm, won, terminated=won, episode=np.arange(len(arm)), gamma=0)
    assert result.steps == len(arm) and result.stopped


def test_episodes_cut_short_according_to_their_reward_prove_nothing():
    """Those who get nothing from the worse action mostly leave, and their rows are lost."""
    rng, n = np.random.default_rng(0), 40_000
    states, actions = rng.integers(2, size=(2, n))
    rewards = rng.random(n) < np.where(actions, 0.4, 0.6)
    left = (actions == 1) & ~rewards & (rng.random(n) < 0.8)
    options = {"truncated": left, "autoreset": "disabled", "n_states": 2, "n_actions": 2}
    with pytest.warns(UserWarning, match=r"cut.*reward.*next_states"):
        result = certify(states, actions, rewards, gamma=0.5, **options)
    low, high = result.value_bounds
    assert not result.stopped and (low <= 1.2).all() and (high >= 1.2).all()


def test_a_start_counts_in_a_replay_even_if_no_action_followed():
    """Half the episodes start in a state worth 0, and most of those are cut before acting."""
    rng, n = np.random.default_rng(0), 5000
    good = rng.random(n) < 0.5
    acted = good | (rng.random(n) < 0.2)
    log = good, np.where(acted, "go", None), good
    result = certify(*log, terminated=acted, episode=np.arange(n), gamma=0.9, return_range=(0, 1))
    for low, high in result.logged_value, result.evaluate("go", at_start=True, fixed=True):
        assert low < 0.5 < high
