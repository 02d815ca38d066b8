import numpy as np
import pandas as pd
import pytest
from support import INSTANCES, InPlace, instance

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
def test_certify_takes_any_kind_of_column(convert):
    columns = *log(3000), np.arange(3000) % 50 == 0
    result, plain = certify(*map(convert, columns), **SIZES), certify(*columns, **SIZES)
    assert result.loss_bound == plain.loss_bound and (result.counts == plain.counts).all()


@pytest.mark.slow
def test_a_log_proves_what_the_same_observations_do():
    columns = *log(60_000), np.arange(60_000) % 50 == 0
    agent = Agent(6, 5, 0.7, epsilon=1e-6)  # one state is never seen
    for row in zip(*columns, strict=True):
        agent.observe(*row)
    result = certify(*columns, **{**SIZES, "n_states": 6}, epsilon=1e-6)
    assert 0 < result.loss_bound < 1 and result.unseen.tolist() == [5]
    assert result.loss_bound == pytest.approx(agent.result().loss_bound, rel=1e-9)
    assert certify(*columns, **{**SIZES, "n_states": 6}, declared_states=range(5)).loss_bound == 0


def test_certify_answers_in_the_users_reward_units():
    s, a, r, x = log(5000)
    scaled = certify(s, a, 200 * r - 50, x, **SIZES, reward_range=(-50, 150))
    assert scaled.loss_bound == pytest.approx(200 * certify(s, a, r, x, **SIZES).loss_bound)


def test_a_pair_missing_from_a_log_is_asked_for():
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
    with pytest.raises(ValueError, match=r"actions\[150000\].*\b7\b"):
        certify(s, a, r, x, **SIZES)


def test_an_empty_log_proves_nothing():
    result = certify([], [], [], [], **SIZES)
    assert not result.stopped and result.loss_bound == pytest.approx(1 / 0.3)


@pytest.mark.slow
def test_certify_handles_ten_million_rows():
    columns = log(10**7)
    result = certify(*columns, **SIZES)
    assert result.stopped and result.steps == 10**7
    assert result.visits[3, 1] == ((columns[0] == 3) & (columns[1] == 1)).sum()
    np.testing.assert_allclose(result.model.R, MDP.R, atol=0.004)
    assert not certify(*columns, **SIZES, rule="paper").stopped  # uniform sampling needs 1.6e7


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"states": [0, 5]}, r"states\[1\]\D* 5\b"),
        ({"states": [0.5, 1]}, r"states\[0\]\D* 0\.5\b"),
        ({"states": [[0, 1]]}, r"states.*\(1, 2\).*rewards.*\(2,\)"),
        ({"states": ["a", "b"], "declared_states": range(5)}, r"states\[0\].*'a'"),
        ({"states": [1, 5]}, "first_state=1"),
        ({"actions": [1, 5]}, "first_action=1"),
        ({"actions": [0, -1]}, r"actions\[1\]\D* -1\b"),
        ({"actions": [0]}, r"actions.*\(1,\).*rewards.*\(2,\)"),
        ({"rewards": [0, np.nan]}, r"rewards\[1\].*nan"),
        ({"rewards": pd.Series([0, None], dtype="Float64")}, "rewards"),
        ({"rewards": [2, 0]}, r"rewards\[0\]\D* 2\b.*reward_range"),
        ({"rewards": [0.5, 0], "rule": "paper"}, "Bernoulli"),
        ({"next_states": [1, np.nan]}, r"next_states\[1\].*missing"),
        ({"reward_range": (-1e308, 1e308)}, r"reward_range.*1e\+308"),
        ({"terminated": [0, 2]}, r"terminated\[1\]\D* 2\b"),
        ({"terminated": [0, 1], "rule": "paper"}, "bernstein"),
        ({"declared_states": [0, 1]}, r"next_states\[1\]\D* 2\b.*declared"),
        ({"available": 1 - np.eye(5)}, r"actions\[0\]\D* 0\b.*available"),
    ],
)
def test_a_bad_row_of_a_log_is_named(change, message):
    columns = {"states": [0, 1], "actions": [0, 1], "rewards": [0, 1], "next_states": [1, 2]}
    with pytest.raises(ValueError, match=message):
        certify(**{**columns, **change}, **SIZES)


def in_place_log(limit, keep):
    env, rows = InPlace(limit), []
    state = keep(env.reset()[0])
    for action in np.random.default_rng(0).integers(2, size=500):
        following, reward, _, truncated, _ = env.step(action)
        rows.append((state, action, reward, keep(following)))
        state = keep(env.reset()[0] if truncated else following)
    return map(list, zip(*rows, strict=True))


@pytest.mark.parametrize("convert", [list, pd.Series])
@pytest.mark.parametrize("limit", [1, 10, None])
def test_a_log_of_observations_that_were_changed_in_place_is_refused(limit, convert):
    s, a, r, x = map(convert, in_place_log(limit, lambda observation: observation))
    with pytest.raises(ValueError, match=r"same array.*copy"):
        certify(s, a, r, x, gamma=0.5)
    if limit != 1:
        with pytest.raises(ValueError, match=r"same array.*copy"):
            certify(s, a, r, gamma=0.5)


@pytest.mark.parametrize("keep", [np.copy, [np.array(0), np.array(1)].__getitem__])
def test_copies_of_observations_and_shared_constants_are_accepted(keep):
    np.testing.assert_allclose(certify(*in_place_log(10, keep), gamma=0.5).model.R, InPlace.R)


@pytest.mark.parametrize("n_states", [None, 11])
@pytest.mark.parametrize("names", [["0_10", "10", "1_0"], ["01", "1", "1.0", "1e0"]])
def test_names_that_python_reads_as_one_number_stay_apart(names, n_states):
    zeros = [0] * len(names)
    result = certify(names, zeros, zeros, names, gamma=0.5, n_states=n_states)
    assert result.states.tolist() == names and (result.visits == 1).all()


@pytest.mark.parametrize("column", ["states", "actions", "rewards", "next_states", "terminated"])
@pytest.mark.filterwarnings("ignore:.*vector environment")
def test_a_masked_entry_is_not_data(column):
    columns = dict.fromkeys(["states", "actions", "rewards", "next_states", "terminated"], (0, 0))
    masked = np.ma.array([0, 0], mask=[0, 1])
    with pytest.raises(ValueError, match=rf"^{column}\[1\].*missing"):
        certify(**columns | {column: masked}, **SIZES)
    with pytest.raises(ValueError, match=rf"^{column}\[0, 1\].*missing"):
        certify(
            **dict.fromkeys(columns, np.zeros((2, 2))) | {column: [masked, masked.copy()]}, **SIZES
        )
    assert certify(**columns | {column: np.ma.array([0, 0])}, **SIZES).steps == 2


@pytest.mark.parametrize("entries", [[0, None], ["0", ""], pd.Series([0, None], dtype="Int64")])
@pytest.mark.parametrize("column", ["states", "actions", "rewards", "next_states"])
def test_a_missing_value_in_any_column_is_named_with_its_row(column, entries):
    columns = dict.fromkeys(["states", "actions", "rewards", "next_states"], (0, 0))
    with pytest.raises(ValueError, match=rf"^{column}\[1\].*missing"):
        certify(**columns | {column: entries}, **SIZES)


@pytest.mark.parametrize(("kind", "first"), [(np.uint8, 0), (np.int8, -128)])
def test_columns_of_one_byte_do_not_overflow(kind, first):
    ends = np.array([first, first + 255], kind)
    sizes = {"n_states": 256, "n_actions": 256, "first_state": first, "first_action": first}
    result = certify(ends, ends[::-1], [0, 1], ends, gamma=0.5, **sizes)
    assert np.argwhere(result.visits).tolist() == [[0, 255], [255, 0]]


def test_one_pair_with_thirty_rows_does_not_prevent_a_proof_near_gamma_1():
    s, a = np.divmod(np.repeat(np.arange(4), [30, 3000, 3000, 3000]), 2)
    result = certify(s, a, s * a, a, gamma=0.999, n_states=2, n_actions=2)
    assert result.stopped and result.policy.tolist() == [1, 1]
