"""The review of a policy that the user already runs."""

import html

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from worlds import FULL, random_world

import mdpnas
from mdpnas import certify


def arms(*pulls, **options):
    """Certify a bandit, given the wins and the samples of each arm."""
    arm = np.repeat(range(len(pulls)), [n for _, n in pulls])
    won = np.concatenate([np.arange(n) < wins for wins, n in pulls])
    return certify(None, arm, won, gamma=0, n_actions=len(pulls), check=False, **options)


def test_a_review_of_two_arms_has_the_textbook_numbers():
    review = arms((400, 1000), (500, 1000), (9, 9), (0, 0)).review(0)
    error = np.sqrt((0.24 + 0.25) / 1000)
    assert review.action(0) == 1 and review.policy.tolist() == [1]
    assert review.likely_loss == pytest.approx(stats.norm.ppf(0.9, 0.1, error), abs=0.6 * error)
    assert_allclose(review.gain, 0.1 + error * np.array([-1.28 - 1.5, 1.28]), atol=0.8 * error)
    assert review.loss_bound >= 0.6 and review.unjudged.tolist() == [[0, 2], [0, 3]]
    (change,) = pd.DataFrame(review.changes).to_dict("records")
    assert change == {
        "state": 0,
        "old_action": 0,
        "new_action": 1,
        "gain": pytest.approx(0.1, abs=0.5 * error),
        "old_samples": 1000,
        "new_samples": 1000,
    }


@pytest.mark.parametrize(
    "pulls", [[(50, 100), (54, 100)], [(0, 9), (900, 1000)], [(9, 1000), (9, 9)]], ids=str
)
def test_nothing_is_changed_on_noise_or_on_few_samples(pulls):
    review = arms(*pulls).review([0])
    assert review.action(0) == 0 and review.gain == (0, 0) and pd.DataFrame(review.changes).empty
    assert "0 changes" in repr(review) and "0 changes" in review._repr_html_()


def test_a_review_says_so_if_it_cannot_judge_the_policy():
    result = arms((0, 5), (900, 1000))
    assert "too few to judge 100%" in repr(result.review(0)).splitlines()[0]
    assert "too few" not in repr(result.review(1)) and result.review(1).action() == 1


def test_a_change_that_a_later_change_makes_useless_is_taken_back():
    # At first it pays to avoid state 1. Once its action is changed, going there is a little better.
    rows = [(0, 0, 0.0, 1), (0, 1, 0.4, 2), (1, 0, 0.0, 2), (1, 1, 1.0, 2), (1, 1, 0.0, 2)]
    states, actions, rewards, following = np.transpose(rows)
    log = states, actions, rewards, following, following == 2
    review = certify(*log, counts=[50, 50, 50, 25, 25], gamma=0.9).review(0)
    assert review.policy.tolist() == [0, 1] and (review.changes["gain"] > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [{}, {"horizon": 4, "gamma": 1}, {"end": 0, "gamma": 0.9}, {"reward_range": (-30, 50)}],
    ids=str,
)
@pytest.mark.parametrize("random", [False, True], ids=["one action", "random"])
def test_a_review_covers_the_truth_and_does_no_harm(kind, random):
    rows = []
    for seed in range(40 if FULL else 8):
        world, rng = random_world(seed, S=6, A=3, **kind), np.random.default_rng(seed)
        mine = world.table(rng.integers(3, size=6))
        behaviour = 0.7 * mine + 0.1
        log = world.log(behaviour, 1000, rng, limit=8)
        result = world.certify(log, objective="start", start=world.start)
        mine = behaviour if random else mine
        review = result.review(mine)
        new = review.policy if review.policy.dtype == float else world.table(review.policy)
        best, old, new = map(world.value, (world.best(), mine, new))
        assert best - old <= review.loss_bound and new >= old
        assert list(review.changes["gain"]) == sorted(review.changes["gain"], reverse=True)
        assert ("step" in review.changes) == ("horizon" in kind)
        rows.append((best - old, review.likely_loss, new - old, *review.gain))
    loss, likely, gain, low, _ = np.transpose(rows)
    assert np.mean(loss <= likely) >= 0.75 and np.median(likely / loss) < 2
    assert np.mean(low <= gain) >= 0.85 and gain.sum() > 0.7 * loss.sum()


@pytest.fixture(scope="module")
def named():
    world = random_world(3, S=3, A=2)
    log = world.log(world.uniform, 2000, np.random.default_rng(0))
    for column, names in ("states", "xyz"), ("next_states", "xyz"), ("actions", ["go", "stay"]):
        log[column] = np.array(list(names))[log[column]]
    return world.certify(log, n_states=None, n_actions=None)


def test_every_form_of_a_policy_gives_the_same_review(named):
    worst = np.where(named.policy == "go", "stay", "go")
    mine = dict(zip("xyz", worst.tolist(), strict=True))
    forms = mine, mine.get, worst, pd.Series(mine)[::-1], 1.0 * (worst[:, None] == named.actions)
    first, *others = map(named.review, forms)
    assert all(repr(other) == repr(first) for other in others)
    assert (first.policy == named.policy).all() and first.action("x") == named.action("x")
    assert named.review(named.policy).loss_bound == pytest.approx(named.loss_bound)


def test_a_state_that_a_dict_leaves_out_is_bounded_for_any_action(named):
    review, whole = named.review({"x": named.action("x")}), named.review(named.policy)
    assert review.loss_bound > whole.loss_bound and (review.policy == named.policy).all()


def test_a_random_policy_stays_random_where_nothing_is_sure():
    review = arms((50, 100), (50, 100)).review([[0.25, 0.75]])
    assert review.policy.tolist() == [[0.25, 0.75]] and review.action(0) == {0: 0.25, 1: 0.75}


def test_a_review_labels_its_numbers_and_repeats_the_warnings():
    rng = np.random.default_rng(0)
    arm = rng.integers(2, size=8000)
    with pytest.warns(mdpnas.AssumptionWarning):
        result = certify(None, arm, rng.random(8000) < np.linspace(0, 0.8, 8000) + arm / 5, gamma=0)
    review = result.review(0)
    for text in repr(review), html.unescape(review._repr_html_()).replace("</li>", "\n"):
        assert result.violations[0] in text and "outside the log" in text
        for name, label in ("likely loss", "estimated"), ("loss bound", "proven"), ("gain", "est"):
            assert label in next(line for line in text.splitlines() if name in line[:30])


@pytest.mark.slow
def test_any_result_can_be_reviewed_and_keeps_the_actions_that_it_left_out():
    river = mdpnas.river_swim()
    review = mdpnas.run(river, seed=0).review(0)
    assert review.policy.tolist() == [1] * 5 and review.likely_loss <= review.loss_bound
    agent = mdpnas.Agent(3, 2, 0.5, states=[0])
    with pytest.raises(ValueError, match="needs samples"):
        agent.result().review(0)
    agent.observe(0, 0, 1, 0)
    assert agent.result().review([0, 1, 1]).policy.tolist() == [0, 1, 1]


def test_the_gain_of_the_results_own_policy_points_to_the_review(named):
    for policy in None, named.policy, named.action:
        with pytest.warns(UserWarning, match="too high.*review"):
            named.estimate(policy, baseline="go")
    with pytest.raises(ValueError, match=r"estimate\(policy, baseline=.*review"):
        named.evaluate("go", baseline="stay")


def test_a_likely_loss_that_is_only_the_bound_says_why():
    (line,) = (x for x in repr(arms((100, 999), (0, 0))).splitlines() if "likely loss" in x)
    assert "few samples or none" in line and "review" in line
    assert "review" not in repr(arms((500, 999), (500, 999))).splitlines()[2]
