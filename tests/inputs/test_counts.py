"""A log of counts proves what its samples prove one by one."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from worlds import random_world, without

from mdpnas import Agent, certify

pytestmark = pytest.mark.filterwarnings("error")

ROWS = [0, 0, 0], [0, 0, 1], [0, 1, 1], [0, 0, 0]


def tallied(log):
    table = pd.DataFrame(log).value_counts().rename("counts").reset_index()
    return dict(table.sample(frac=1, random_state=0).items())


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("n_rewards", [1, 40], ids=["few rewards", "pooled rewards"])
@pytest.mark.parametrize(
    "names", [{}, {"n_states": None, "n_actions": None}], ids=["listed", "not"]
)
def test_the_bounds_equal_those_of_the_single_samples(seed, n_rewards, names):
    world, rng = random_world(seed), np.random.default_rng(seed)
    log = without(world.log(world.uniform, 2000, rng), "truncated", "episode")
    log["rewards"] *= 1 - rng.integers(n_rewards, size=len(log["rewards"])) / 50
    single, counted = (world.certify(x, **names, start=0) for x in (log, tallied(log)))
    assert (single.counts == counted.counts).all() and single.steps == counted.steps
    for name in "value_bounds", "q_bounds", "start_bounds", "loss_bound", "policy":
        assert_allclose(getattr(counted, name), getattr(single, name), rtol=1e-9)
    assert_allclose(counted.estimate([0] * 4), single.estimate([0] * 4), rtol=1e-9)


def test_an_ab_test_may_have_huge_counts_and_is_saved_whole(tmp_path):
    counts = np.array([9, 1, 8.9, 1.1]) * 1e12
    result = certify(None, ["a", "a", "b", "b"], [0, 1, 0, 1], counts=counts.round(), gamma=0)
    assert result.stopped and result.action() == "b" and result.steps == 2 * 10**13
    assert result.estimate("b", baseline="a", at_start=True).value == pytest.approx(0.01)
    result.agent.save(tmp_path / "agent")
    assert repr(Agent.load(tmp_path / "agent").result()) == repr(result)


def test_the_starts_of_one_step_episodes_are_weighed_by_their_counts():
    result = certify([0, 1], 0, [0, 1], counts=[900, 100], gamma=0, objective="start")
    assert result.estimate(at_start=True).value == pytest.approx(0.1)


def test_what_needs_the_order_is_left_out_and_the_result_says_so():
    result = certify(*ROWS, counts=[5000, 5000, 300], gamma=0.5, start=0)
    assert not result.violations and "not tested" in result.note and "not tested" in repr(result)
    assert "10,300 samples" in repr(result).splitlines()[0]
    for call in (
        lambda: result.logged_value,
        lambda: result.evaluate([0], at_start=True, fixed=True),
    ):
        with pytest.raises(ValueError, match="order"):
            call()


def test_a_row_with_a_count_of_zero_is_no_sample():
    result = certify([0, 7], [0, 3], [1, np.nan], [0, 8], counts=[50, 0], gamma=0.5)
    assert result.visits.tolist() == [[50]]


@pytest.mark.parametrize("wrong", [0.5, -1, np.nan, None, np.inf, "many"])
def test_a_count_must_be_a_whole_number(wrong):
    with pytest.raises(ValueError, match="counts"):
        certify(*ROWS, counts=[3, wrong, 3], gamma=0.5)


def test_counts_need_next_states_and_no_episodes():
    for columns, options in (ROWS[:3], {}), (ROWS, {"episode": [1, 1, 2]}):
        with pytest.raises(ValueError, match="no order"):
            certify(*columns, **options, counts=2, gamma=0.5)
    with pytest.raises(ValueError, match=r"counts has the shape \(2,\)"):
        certify(*ROWS, counts=[1, 2], gamma=0.5)
