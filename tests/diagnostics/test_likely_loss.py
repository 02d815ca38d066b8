"""The likely loss is a labelled estimate, and ends a run only where the user asks for that."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text
from scipy import stats
from support import Corridor, same
from worlds import FULL, random_world

import mdpnas
from mdpnas import certify, evaluate_policy, policy_iteration, resume, run

MODEL = mdpnas.random_mdp(8, 3, 0.9, seed=3)


def true_loss(mdp, result):
    return (policy_iteration(mdp).values - evaluate_policy(mdp, result.policy)).max()


@pytest.mark.parametrize("wins", [(520, 500), (505, 500), (560, 540)])
def test_the_likely_loss_of_two_arms_is_the_90_percent_point_of_their_difference(wins):
    arm, n = np.repeat([0, 1], 1000), 1000
    won = np.concatenate([np.arange(n) < k for k in wins])
    result = certify(None, arm, won, gamma=0, n_actions=2, check=False)
    error = np.sqrt(sum(k / n * (1 - k / n) for k in wins) / n)
    expected = stats.norm.ppf(0.9, (wins[1] - wins[0]) / n, error)
    assert result.action() == 0 and result.likely_loss == pytest.approx(expected, abs=0.6 * error)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [{}, {"horizon": 4, "gamma": 1}, {"gamma": 1}, {"reward_range": (-30, 50)}],
    ids=str,
)
@pytest.mark.parametrize("objective", ["all", "start"])
def test_the_likely_loss_of_a_log_mostly_covers_the_truth_and_is_far_below_the_bound(
    kind, objective
):
    covered, shares = [], []
    for seed in range(12):
        world = random_world(seed, S=5, A=3, **kind)
        log = world.log(world.uniform, 200, np.random.default_rng(seed))
        endless = {"return_range": (0, 1e3)} if kind == {"gamma": 1} else {}
        if endless:  # only the last step pays, so that returns are bounded
            world.R[..., :-1], log["rewards"] = 0, log["rewards"] * log["terminated"]
            endless = {"return_range": (0, 1)}
        result = world.certify(log, objective=objective, **endless)
        losses = world.values(world.best()) - world.values(world.table(result.policy))
        loss = losses.max() if objective == "all" else np.atleast_2d(losses)[0] @ world.start
        assert 0 <= result.likely_loss <= result.loss_bound
        covered.append(loss <= result.likely_loss + 1e-9)
        shares.append(result.likely_loss / result.loss_bound)
    assert sum(covered) >= 9 and np.median(shares) < 0.4


def test_the_likely_loss_is_the_bound_where_nothing_can_be_estimated():
    empty = run(MODEL, rule="bernstein", max_steps=0)
    assert empty.likely_loss == empty.loss_bound > 0
    ranges = {"reward_range": (-1, 0), "return_range": (-np.inf, 0)}
    untried = certify([0] * 9, 0, -1, 0, True, gamma=1, n_states=1, n_actions=2, **ranges)
    assert untried.likely_loss == untried.loss_bound > 0
    assert run(mdpnas.river_swim(), seed=0).likely_loss == 0


def test_an_untried_action_keeps_the_likely_loss_high():
    result = certify([0] * 999, 0, 0.5, 0, gamma=0.9, n_states=1, n_actions=2)
    assert result.likely_loss == pytest.approx(5, abs=0.1)


def test_the_likely_loss_uses_the_results_own_samples():
    first, second = (run(MODEL, epsilon=0.01, seed=0, max_steps=2000) for _ in "ab")
    resume(first.agent, MODEL, max_steps=10**5)
    assert first.likely_loss == second.likely_loss > 0


@pytest.mark.slow
def test_the_likely_loss_is_labelled_as_an_estimate_wherever_it_shows():
    result = run(MODEL, epsilon=0.01, seed=0, max_steps=2000)
    plotted = [text.get_text() for text in result.plot()[0].figure.findobj(Text)]
    plt.close("all")
    for shown in repr(result), result._repr_html_().replace("</li>", "\n"), "\n".join(plotted):
        (line,) = {line for line in shown.splitlines() if "likely loss" in line}
        assert "(estimated)" in line
    assert "likely loss" not in repr(run(MODEL, epsilon=0.5, seed=0))


@pytest.mark.slow
def test_a_likely_stop_comes_long_before_the_proof_and_is_mostly_right():
    results = [run(MODEL, epsilon=0.03, stop="likely", seed=seed) for seed in range(10)]
    assert sum(true_loss(MODEL, result) <= 0.03 for result in results) >= 8
    first = results[0]
    assert not first.stopped and not first.agent.done and first.likely_loss <= 0.03
    assert all(x in repr(first).splitlines()[0] for x in ("probably within 0.03", "not a proof"))
    assert first.likely_loss == first.agent.result().likely_loss
    assert resume(first.agent, MODEL, stop="likely").steps == first.steps
    proven = resume(first.agent, MODEL)
    assert proven.stopped and proven.steps > 5 * np.median([result.steps for result in results])


@pytest.mark.slow
def test_the_likely_loss_is_checked_each_time_the_samples_have_grown_by_half(monkeypatch):
    checks, likely = [], mdpnas._Evidence.likely_loss
    monkeypatch.setattr(
        mdpnas._Evidence, "likely_loss", lambda x, *e: checks.append(x.steps) or likely(x, *e)
    )
    result = run(MODEL, epsilon=0.1, stop="likely", seed=0)
    assert checks[-1] == result.steps and len(checks) > 5
    assert np.allclose(np.divide(checks[2:], checks[1:-1]), 1.5, atol=0.02)
    assert same(result, run(MODEL, epsilon=0.1, stop="likely", seed=0))


def test_a_run_that_asks_for_a_likely_stop_still_keeps_to_max_steps():
    result = run(MODEL, epsilon=1e-3, stop="likely", seed=0, max_steps=100)
    assert result.steps == 100 and "max_steps" in result.reason and "probably" not in result.reason


@pytest.mark.slow
def test_every_source_can_stop_on_the_likely_loss():
    options = {"epsilon": 0.1, "stop": "likely", "seed": 0}
    known = {"gamma": 0.8, "reward_range": (-1, 5)}
    results = [
        run(Corridor(), **known, **options),
        run(lambda s, a, rng: (a, s + rng.random()), start=0, actions=2, **known, **options),
        run(MODEL, horizon=5, objective="start", start={0, 1}, **options),
        *mdpnas.run_many(MODEL, 2, **options),
    ]
    assert all("probably" in x.reason and x.likely_loss <= 0.1 for x in results)
    assert results[0].policy[:3].tolist() == [1, 1, 1] and results[1].policy.tolist() == [1, 1]


@pytest.mark.slow
def test_a_rare_move_to_a_bad_state_fools_the_likely_stop_but_not_the_proof():
    def machine(state, fast, rng):
        """Running slowly is worth 90, and running fast 67, since it breaks once in 200 steps."""
        if state == "broken":
            return state, 0
        return "broken" if fast and rng.random() < 0.005 else state, rng.uniform(0.8, 1) + fast / 10

    known = {"start": "new", "actions": 2, "gamma": 0.99, "reward_range": (0, 1.1), "epsilon": 10}
    early = [run(machine, **known, stop="likely", seed=seed) for seed in range(10)]
    fooled = [result for result in early if result.action("new") == 1]
    assert len(fooled) >= 5 and not any("broken" in result.states for result in fooled)
    assert resume(fooled[0].agent, machine).action("new") == 0


def ruin(state, bold, rng):
    if state == "other":
        return state, 0
    return "other" if bold and rng.random() < 0.1 else state, 0.5 + bold / 10


def paradise(state, bold, rng):
    if state == "other":
        return state, 1
    return "other" if bold and rng.random() < 0.1 else state, 0.5 - bold / 10


def sudden_end(state, bold, rng):
    return state, 0.5 + bold / 10, bool(bold and rng.random() < 0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:every pair gave one outcome")
@pytest.mark.parametrize(
    ("simulate", "states", "right"),
    [(ruin, None, 0), (paradise, None, 1), (sudden_end, None, 0), (sudden_end, ["home"], 0)],
)
def test_a_likely_stop_allows_for_a_state_or_an_end_that_no_sample_has_shown(
    simulate, states, right
):
    known = {"start": "home", "actions": 2, "gamma": 0.99, "reward_range": (0, 1), "epsilon": 5}
    seeds = range(100 if FULL else 5)
    results = [run(simulate, **known, states=states, stop="likely", seed=x) for x in seeds]
    assert np.mean([result.action("home") != right for result in results]) <= 0.1


@pytest.mark.filterwarnings("ignore:every pair gave one outcome")
def test_a_likely_stop_waits_for_ten_samples_a_pair():
    known = {"states": 1, "actions": 2, "gamma": 0, "reward_range": (0, 1), "epsilon": 0.3}
    result = run(lambda s, a, rng: (s, 0.5), **known, stop="likely", seed=0)
    assert result.steps == 20 and "probably" in result.reason


@pytest.mark.parametrize("options", [{"stop": "likely"}, {"stop": "soon", "epsilon": 0.1}])
def test_a_likely_stop_needs_epsilon_and_a_known_name(options):
    for call in run, lambda mdp, **x: mdpnas.run_many(mdp, 2, **x):
        with pytest.raises(ValueError, match="stop"):
            call(MODEL, **options)
