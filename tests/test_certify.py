import numpy as np
import pandas as pd
import pytest
from support import INSTANCES, instance

from mdpnas import Agent, certify

MDP = instance("random_146")
SIZES = {"gamma": 0.7, "n_states": 5, "n_actions": 5}


def log(n, seed=0):
    rng = np.random.default_rng(seed)
    s, a = rng.integers(5, size=(2, n))
    cumulative = MDP.P.cumsum(-1)
    luck = rng.random(n)
    following = sum(luck > cumulative[s, a, x] for x in range(4))
    return s, a, 1.0 * (rng.random(n) < MDP.R[s, a]), following


def test_a_long_log_proves_the_policy_and_a_short_one_does_not():
    long, short = certify(*log(50_000), **SIZES), certify(*log(5000), **SIZES)
    assert long.stopped and long.policy.tolist() == INSTANCES["random_146"]["policy"]
    assert not short.stopped and 0 < short.loss_bound < 1 / 0.3 and len(short.needs_data)
    assert certify(*log(5000), **SIZES, epsilon=short.loss_bound * 1.001).stopped
    assert not certify(*log(5000), **SIZES, epsilon=short.loss_bound * 0.999).stopped


@pytest.mark.parametrize(
    "convert", [list, np.float32, pd.Series, lambda x: pd.Series(x, dtype="Int64")]
)
def test_any_kind_of_column(convert):
    columns = *log(3000), np.arange(3000) % 50 == 0
    result, plain = certify(*map(convert, columns), **SIZES), certify(*columns, **SIZES)
    assert result.loss_bound == plain.loss_bound and (result.counts == plain.counts).all()


def test_a_log_proves_what_the_same_observations_do():
    columns = *log(60_000), np.arange(60_000) % 50 == 0
    agent = Agent(6, 5, 0.7, epsilon=1e-6)  # one state is never seen
    for row in zip(*columns, strict=True):
        agent.observe(*row)
    result = certify(*columns, **{**SIZES, "n_states": 6}, epsilon=1e-6)
    assert 0 < result.loss_bound < 1 and result.unseen.tolist() == [5]
    assert result.loss_bound == pytest.approx(agent.result().loss_bound, rel=1e-9)
    assert certify(*columns, **{**SIZES, "n_states": 6}, declared_states=range(5)).loss_bound == 0


def test_the_users_reward_units():
    s, a, r, x = log(5000)
    scaled = certify(s, a, 200 * r - 50, x, **SIZES, reward_range=(-50, 150))
    assert scaled.loss_bound == pytest.approx(200 * certify(s, a, r, x, **SIZES).loss_bound)


def test_a_missing_pair_is_asked_for():
    columns = log(50_000)
    kept = (columns[0] != 2) | (columns[1] != 3)
    result = certify(*(column[kept] for column in columns), **SIZES)
    assert not result.stopped and result.needs_data.tolist() == [[2, 3]] and 2 in result.undecided


def test_stopping_agrees_with_the_loss_bound_when_an_unseen_state_has_one_action():
    a = np.arange(2000) % 2
    options = {"gamma": 0.9, "n_states": 2, "n_actions": 2, "available": [[1, 1], [1, 0]]}
    result = certify(0 * a, a, 0.2 + 0.6 * a, 0 * a, epsilon=0.05, **options)
    assert result.stopped == (result.loss_bound <= 0.05) and result.unseen.tolist() == [1]


def test_a_row_that_terminates_needs_no_next_state():
    assert certify([0, 1], [0, 0], [0, 1], [1, np.nan], [0, 1], **SIZES).visits[1, 0] == 1


def test_a_bad_row_deep_in_a_log_is_numbered_from_the_top():
    s, a, r, x = log(200_000)
    a[150_000] = 7
    with pytest.raises(ValueError, match=r"actions\[150000\] is 7"):
        certify(s, a, r, x, **SIZES)


def test_an_empty_log_proves_nothing():
    result = certify([], [], [], [], **SIZES)
    assert not result.stopped and result.loss_bound == pytest.approx(1 / 0.3)


def test_ten_million_rows():
    columns = log(10**7)
    result = certify(*columns, **SIZES)
    assert result.stopped and result.steps == 10**7
    assert result.visits[3, 1] == ((columns[0] == 3) & (columns[1] == 1)).sum()
    np.testing.assert_allclose(result.model.R, MDP.R, atol=0.004)
    assert not certify(*columns, **SIZES, rule="paper").stopped  # uniform sampling needs 1.6e7


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"states": [0, 5]}, r"states\[1\] is 5"),
        ({"states": [0.5, 1]}, r"states\[0\] is 0.5"),
        ({"states": [[0, 1]]}, "states must be one-dimensional"),
        ({"states": ["left", "right"]}, "states must be"),
        ({"actions": [0, -1]}, r"actions\[1\] is -1"),
        ({"actions": [0]}, "actions has 1 rows, but states has 2"),
        ({"rewards": [0, np.nan]}, r"rewards\[1\] is nan"),
        ({"rewards": pd.Series([0, None], dtype="Float64")}, "rewards"),
        ({"rewards": [2, 0]}, r"rewards\[0\] is 2.*reward_range"),
        ({"rewards": [0.5, 0], "rule": "paper"}, "Bernoulli"),
        ({"next_states": [1, np.nan]}, r"next_states\[1\] is nan"),
        ({"reward_range": (-1e308, 1e308)}, "reward_range must be"),
        ({"terminated": [0, 2]}, r"terminated\[1\] is 2"),
        ({"terminated": [0, 1], "rule": "paper"}, "bernstein"),
        ({"declared_states": [0, 1]}, r"next_states\[1\] is 2.*declared"),
        ({"available": 1 - np.eye(5)}, r"actions\[0\] is 0.*available"),
    ],
)
def test_bad_rows_are_named(change, message):
    columns = {"states": [0, 1], "actions": [0, 1], "rewards": [0, 1], "next_states": [1, 2]}
    with pytest.raises(ValueError, match=message):
        certify(**{**columns, **change}, **SIZES)
