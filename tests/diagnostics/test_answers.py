"""What a result says: its intervals, its table, its display, and what holds it back."""

import html.parser
import re
from functools import cache

import gymnasium
import numpy as np
import pandas as pd
import pytest
from support import LIVE_LAKE, table_values

from mdpnas import MDP, Agent, certify, evaluate_policy, policy_iteration, random_mdp, run

BERNSTEIN = {"rule": "bernstein", "seed": 0}
MODEL = random_mdp(4, 3, 0.7, seed=3)
P, R = MODEL.P, MODEL.R


def solved(weights, rewards=R):
    chain = np.einsum("sa,sax->sx", weights, P)
    return np.linalg.solve(np.eye(4) - 0.7 * chain, (weights * rewards).sum(1))


def optimal_q(rewards=R):
    q = rewards
    for _ in range(200):
        q = rewards + 0.7 * P @ q.max(1)
    return q


@cache
def log(n):
    rng = np.random.default_rng(0)
    s, a = rng.integers(4, size=n), rng.integers(3, size=n)
    following = (rng.random(n)[:, None] > P[s, a].cumsum(1)).sum(1)
    return s, a, 1.0 * (rng.random(n) < R[s, a]), following


def assert_covers(bounds, truth, width=np.inf):
    low, high = bounds
    assert np.shape(low) == np.shape(high) == np.shape(truth)
    assert np.all(low <= truth + 1e-9) and np.all(truth - 1e-9 <= high)
    assert np.max(high - low) < width


class Page(html.parser.HTMLParser):
    """The tags of some HTML, and the text of its table."""

    def __init__(self, shown):
        super().__init__()
        self.tags, self.rows, self.inside = set(), [], None
        self.feed(shown._repr_html_())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.inside = tag
        self.rows += [[]] * (tag == "tr")

    def handle_data(self, data):
        if self.inside in ("td", "th"):
            self.rows[-1].append(data)


# Intervals


@pytest.mark.slow
@pytest.mark.parametrize("source", ["log", "unlisted log", "model", "paper", "agent"])
def test_every_source_bounds_the_values_of_any_policy(source):
    if source == "agent":
        agent = Agent(4, 3, 0.7, navigation="uniform")
        for row in zip(*log(20_000), strict=True):
            agent.observe(*row)
        result = agent.result()
    elif source in ("model", "paper"):
        rule = "paper" if source == "paper" else "bernstein"
        result = run(MODEL, rule=rule, navigation="uniform", seed=0, max_steps=20_000)
    else:
        sizes = {"n_states": 4, "n_actions": 3} if source == "log" else {}
        result = certify(*log(20_000), gamma=0.7, **sizes)
    assert_covers(result.value_bounds, optimal_q().max(1), 0.8)
    assert_covers(result.q_bounds, optimal_q(), 0.8)
    own = solved(np.eye(3)[result.policy])
    assert_covers(result.evaluate(), own, 0.8)
    assert (optimal_q().max(1) - own).max() <= result.loss_bound + 1e-12
    chances = np.random.default_rng(0).dirichlet(np.ones(3), 4)
    for policy, weights in [
        ([2, 0, 1, 0], np.eye(3)[[2, 0, 1, 0]]),
        (chances, chances),
        ({s: dict(enumerate(row)) for s, row in enumerate(chances)}, chances),
        (lambda state: state % 3, np.eye(3)[[0, 1, 2, 0]]),
    ]:
        np.testing.assert_allclose(evaluate_policy(MODEL, policy), solved(weights))
        assert_covers(result.evaluate(policy), solved(weights), 1.0)


@pytest.mark.parametrize(("low", "high"), [(-3, -1), (100, 101), (-1e-9, 1e-9)])
def test_intervals_follow_the_rewards_units(low, high):
    s, a, r, following = log(5000)
    plain = certify(s, a, r, following, gamma=0.7)
    moved = certify(s, a, low + (high - low) * r, following, gamma=0.7, reward_range=(low, high))
    for own, other in (moved.q_bounds, plain.q_bounds), (moved.evaluate(), plain.evaluate()):
        np.testing.assert_allclose((np.array(own) - low / 0.3) / (high - low), other, rtol=1e-8)
    assert moved.loss_bound == pytest.approx((high - low) * plain.loss_bound)


def test_rewards_that_never_repeat_get_intervals():
    s, a, _, following = log(20_000)
    rewards = R[s, a] + np.random.default_rng(1).uniform(-0.2, 0.2, len(s))
    result = certify(s, a, rewards, following, gamma=0.7, reward_range=(-0.2, 1.2))
    assert_covers(result.q_bounds, optimal_q(), 0.5)


def test_a_state_that_a_policy_leaves_out_may_do_anything():
    bounds = certify(*log(20_000), gamma=0.7).evaluate({0: 1, 1: 1, 2: 1})
    for action in range(3):
        assert_covers(bounds, solved(np.eye(3)[[1, 1, 1, action]]))
    with pytest.raises(ValueError, match=r"no action.*state 3"):
        evaluate_policy(MODEL, {0: 1, 1: 1, 2: 1})


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ([0, 1, 2], r"shape \(4,\)"),
        ([0, 1, 2, 3], r"policy\[3\]\D* 3\b"),
        ([0, 1, 2, 0.5], r"policy\[3\]\D* 0\.5\b"),
        (np.full((4, 3), 0.5), r"sum.*policy\[0\].*1\.5"),
        ({"nowhere": 0}, "key.*policy"),
        ([0, 0, 0, 0], "action 0.*state 0.*unavailable"),
    ],
)
def test_a_wrong_policy_is_named(policy, message):
    mdp = MDP(P, R, 0.7, available={0: [1, 2]})
    result = run(mdp, max_steps=100, **BERNSTEIN)
    assert result.q_bounds.high[0, 0] == -np.inf
    for evaluate in result.evaluate, lambda policy: evaluate_policy(mdp, policy):
        with pytest.raises(ValueError, match=message):
            evaluate(policy)


# A declared range of returns


def test_a_range_of_returns_tightens_true_intervals():
    env = gymnasium.make("FrozenLake-v1")
    options = {"epsilon": 0.01, "navigation": "uniform", "max_steps": 20_000, **BERNSTEIN}
    result = run(MDP.from_gymnasium(env, 0.95), **options)
    result.agent.return_range = 0, 1
    narrower = result.agent.result()
    assert_covers(narrower.value_bounds, table_values(env, 0.95))
    assert narrower.loss_bound <= 1 < result.loss_bound
    assert narrower.value_bounds.high[LIVE_LAKE].max() <= 1 + 1e-9


@pytest.mark.parametrize("return_range", [(0, 0.9), (0.1, 1), (-1, 0.5)])
def test_a_return_range_that_the_model_contradicts_is_refused(return_range):
    mdp = MDP.from_gymnasium(gymnasium.make("FrozenLake-v1"), 0.95)
    with pytest.raises(ValueError, match=r"model.*contradict.*return_range"):
        run(mdp, epsilon=0.1, return_range=return_range, **BERNSTEIN)


def test_bernoulli_rewards_are_judged_by_their_ends_and_not_their_means():
    options = {"epsilon": 0.1, "return_range": (0, 1), **BERNSTEIN}
    assert run(MDP([[[1], [1]]], [[0.1, 0.4]], 0.5, bernoulli=False), **options).stopped
    with pytest.raises(ValueError, match=r"model.*contradict.*return_range"):
        run(MDP([[[1], [1]]], [[0.1, 0.4]], 0.5), **options)


@pytest.mark.parametrize("options", [{"gamma": 0.9}, {"gamma": 1}, {"gamma": 1, "horizon": 2}])
def test_a_return_range_that_the_observed_rewards_contradict_is_refused(options):
    rows = [("a", "go", 0.6, "b", False), ("b", "go", 0.6, None, True)]
    with pytest.raises(ValueError, match=r"observed.*contradict.*return_range.*state 'a'"):
        certify(*zip(*rows, strict=True), return_range=(0, 1), **options)
    assert certify(*zip(*rows, strict=True), return_range=(0, 1.2), **options).steps == 2


def test_an_agent_keeps_its_samples_when_its_range_proves_wrong():
    agent = Agent(1, 2, 0.5, return_range=(0, 1))
    with pytest.raises(ValueError, match=r"observed.*contradict.*return_range"):
        for _ in range(100):
            agent.observe(0, 0, 0.9, 0)
    agent.return_range = None
    assert agent.steps > 0
    assert_covers(agent.result().evaluate([0]), np.array([1.8]))


@pytest.mark.parametrize("return_range", [(1, 0), (0, np.nan), 1, (0, 1, 2), (5, 6), (-2, -1)])
def test_a_return_range_that_makes_no_sense_is_refused(return_range):
    with pytest.raises(ValueError, match="return_range"):
        Agent(2, 2, 0.5, return_range=return_range)


# Tables and displays


def test_a_results_table_has_one_row_for_each_state():
    s, a, r, following = log(20_000)
    states, actions = np.array(list("abcd")), np.array(["x", "y", "z"])
    result = certify(states[s], actions[a], r, states[following], gamma=0.7, n_actions=3)
    table = pd.DataFrame(result.table())
    assert list(table) == ["state", "action", "low", "high", "decided", "visits"]
    assert table.state.tolist() == list("abcd")
    assert table.visits.tolist() == np.bincount(s).tolist()
    assert_covers((table.low, table.high), optimal_q().max(1))
    assert table.decided.any()
    assert (table.action == actions[optimal_q().argmax(1)])[table.decided].all()
    assert table.state[~table.decided].tolist() == result.undecided.tolist()


def test_a_results_table_recommends_nothing_where_nothing_was_seen():
    result = certify(*log(20_000), gamma=0.7, n_states=5, n_actions=3)
    row = pd.DataFrame(result.table()).iloc[4]
    assert not row.decided and row.visits == 0
    assert Page(result).rows[5][1] not in "012"


def test_printed_intervals_contain_the_computed_ones():
    result = certify(*log(20_000), gamma=0.7)
    printed = re.findall(r"\[(\S+), (\S+)\] in state (\d)", repr(result))
    printed += [(*row[2].strip("[]").split(", "), row[0]) for row in Page(result).rows[1:]]
    assert len(printed) == 5
    for low, high, state in printed:
        assert 0 <= result.value_bounds.low[int(state)] - float(low) < 0.011
        assert 0 <= float(high) - result.value_bounds.high[int(state)] < 0.011


def test_names_are_escaped_in_html():
    states = ["<script>alert(1)</script>", "a & b", '"><img src=x>', "</table>"]
    actions = ["<i>", "&amp;", "<!--"]
    mdp = MDP(P, R, 0.7, states=states, actions=actions)
    for shown in policy_iteration(mdp), run(mdp, max_steps=100, **BERNSTEIN):
        page = Page(shown)
        assert not page.tags & {"script", "img", "i"}
        assert [row[0] for row in page.rows[1:]] == states
        assert [row[1] for row in page.rows[1:]] == shown.policy.tolist()


@pytest.mark.slow
def test_long_tables_are_shown_compactly():
    mdp = random_mdp(200, 2, seed=0)
    for shown in policy_iteration(mdp), run(mdp, max_steps=1000, **BERNSTEIN):
        rows = Page(shown).rows
        assert len(rows) <= 22 and rows[1][0] == "0" and rows[-1][0] == "199"
        assert len(repr(shown)) < 20_000


def test_a_plans_table_keeps_the_digits_that_tell_its_states_apart():
    plan = policy_iteration(MDP(P, R + 10_000, 0.7, bernoulli=False))
    shown = [float(row[2].replace(",", "")) for row in Page(plan).rows[1:]]
    np.testing.assert_allclose(shown, plan.values, atol=np.ptp(plan.values) / 10, rtol=0)


# What holds a result back


@pytest.mark.parametrize("epsilon", [0, 0.05])
def test_the_estimate_of_the_data_needed_is_about_right(epsilon):
    options = {"gamma": 0.7, "n_states": 4, "n_actions": 3, "epsilon": epsilon}
    result = certify(*log(3000), **options)
    assert not result.stopped
    assert re.search(r"samples in total \(estimated", repr(result))
    needed = int(result.steps_needed)
    assert not certify(*log(needed // 5), **options).stopped
    enough = certify(*log(5 * needed), **options)
    assert enough.stopped and not enough.obstacles and "samples in total" not in repr(enough)


def test_a_sound_log_that_is_only_short_has_no_obstacle():
    for n in 300, 1000, 3000:
        assert certify(*log(n), gamma=0.7, n_states=4, n_actions=3).obstacles == []


@pytest.mark.parametrize("padded", [False, True])
def test_an_undeclared_terminal_state_is_named(padded):
    rows = [("shop", "wait", 0.1, "shop"), ("shop", "sell", 1, "sold")]
    rows += [("sold", "wait", 0, "sold"), ("sold", "sell", 0, "sold")] * padded
    result = certify(*zip(*rows * 500, strict=True), gamma=0.8)
    assert not result.stopped
    assert re.search(r"state 'sold'.*terminal.*terminated", repr(result))


def test_a_real_cost_is_not_taken_for_a_forbidden_action_or_for_a_tie():
    s, a, r, following = log(20_000)
    r = np.where((s == 2) & (a == 1), -500, r)
    result = certify(s, a, r, following, gamma=0.7, n_actions=3, reward_range=(-500, 1))
    assert not result.stopped and not result.obstacles and "available" not in repr(result)


@pytest.mark.parametrize(
    "options", [{"n_actions": 3}, {"n_states": 1, "n_actions": 3}, {"horizon": 2}]
)
def test_a_likely_tie_is_named(options):
    rng = np.random.default_rng(0)
    actions = rng.integers(3, size=30_000)
    rewards = rng.random(30_000) < np.array([0.6, 0.2, 0.6])[actions]
    result = certify(0 * actions, actions, rewards, 0 * actions, gamma=0.5, **options)
    (obstacle,) = result.obstacles
    assert re.search(r"action [02].*probably tied.*epsilon > 0", obstacle)


def test_pairs_never_tried_are_named_and_no_estimate_is_made():
    s, a, r, following = log(20_000)
    kept = (s != 1) | (a != 2)
    result = certify(s[kept], a[kept], r[kept], following[kept], gamma=0.7)
    assert result.steps_needed == np.inf
    assert result.needs_data[0].tolist() == [1, 2]
    assert "action 2 in state 1" in " ".join(result.obstacles)


def test_rare_clicks_are_not_called_a_tie():
    item = np.repeat([0, 1], 2000)
    click = np.tile(np.arange(2000) < 8, 2) | (np.arange(4000) % 2000 < 10) & (item == 1)
    result = certify(0 * item, item, click, 0 * item, gamma=0, n_states=1, n_actions=2)
    assert not result.stopped and not result.obstacles


def test_a_log_without_its_actions_says_what_that_costs():
    columns = [0] * 40, [0, 1] * 20, [0.4, 0.6] * 20, [0] * 40
    assert "declare them in n_actions" in repr(certify(*columns, gamma=0.9))
    assert "n_actions" not in repr(certify(*columns, gamma=0.9, n_actions=2))


def test_one_action_stands_for_the_policy_that_always_takes_it():
    mdp = MDP([[[1], [1]]], [[0.2, 0.7]], 0.5, actions=["stay", "go"])
    assert evaluate_policy(mdp, "go") == pytest.approx([1.4])


def test_a_stop_of_the_papers_rule_does_not_hide_a_false_return_range():
    columns = [0] * 20_000, [0, 1] * 10_000, [0, 1] * 10_000, [0] * 20_000
    with pytest.raises(ValueError, match=r"observed.*contradict.*return_range"):
        certify(*columns, gamma=0, n_states=1, n_actions=2, rule="paper", return_range=(0, 0.5))


@pytest.mark.parametrize("name", ["rule", "epsilon", "objective", "navigation"])
def test_none_is_refused_for_a_setting_with_another_default(name):
    with pytest.raises(ValueError, match=f"{name}.*None"):
        run(gymnasium.make("FrozenLake-v1"), gamma=0.9, reward_range=(0, 1), **{name: None})
