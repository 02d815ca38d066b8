import pickle
import re
import tracemalloc

import numpy as np
import pytest
from support import INSTANCES, instance, same

import mdpnas
from mdpnas import MDP, Agent, run

RIVER = mdpnas.river_swim()


def statistic_and_threshold(result, delta=0.1):
    """The printed stopping rule, from public functions alone."""
    visits, t = result.visits, result.steps
    beta = mdpnas.reward_threshold(visits, delta / 2) + mdpnas.transition_threshold(
        visits, delta / 2
    )
    return t / mdpnas.upper_bound(result.model, visits / t), beta


@pytest.mark.slow
@pytest.mark.parametrize("name", INSTANCES)
def test_the_papers_rule_stops_at_the_reference_times(name):
    results = [run(instance(name), seed=seed) for seed in range(8)]
    assert np.mean([r.steps for r in results]) == pytest.approx(INSTANCES[name]["paper_steps"], 0.2)
    for result in results:
        assert result.stopped and result.policy.tolist() == INSTANCES[name]["policy"]
        assert result.loss_bound == 0 and not len(result.undecided) and not len(result.needs_data)
        t, statistic, threshold, frequencies = result.history
        assert (statistic[-1], threshold[-1]) == pytest.approx(statistic_and_threshold(result))
        assert statistic[-1] >= threshold[-1] and (statistic < threshold)[:-1].all()
        assert t[-1] == result.steps < 1.025 * t[-2]
        np.testing.assert_allclose(frequencies[-1], result.visits / result.steps)


@pytest.mark.slow
@pytest.mark.parametrize("navigation", ["D", "C", "generative"])
def test_visit_frequencies_approach_the_oracle_allocation(navigation):
    mdp = instance("random_146")
    result = run(mdp, 1e-300, navigation=navigation, exploration="ergodic", seed=0)
    best = mdpnas.oracle_allocation(mdp, generative=navigation == "generative").value
    assert mdpnas.upper_bound(mdp, result.visits / result.steps) == pytest.approx(best, rel=0.03)


def test_uniform_navigation_plays_actions_equally_often():
    visits = run(instance("random_146"), navigation="uniform", seed=0).visits
    np.testing.assert_allclose(visits / visits.sum(1, keepdims=True), 0.2, rtol=0.01)


def checked_oracle(agent):
    """Return the policy that the agent aims at, which must be an oracle of its empirical MDP."""
    model, oracle = agent.result().model, agent._learner.schedule.oracle
    try:
        best = mdpnas.oracle_allocation(model)
    except ValueError:  # a tie, or not communicating
        return np.full((3, 2), 0.5)
    if np.allclose(oracle, best.policy, rtol=0, atol=1e-6):
        return best.policy
    # The optimum need not be unique, as where two actions have the same transitions.
    chain = np.einsum("sa,sax->sx", oracle, model.P)
    stationary = np.linalg.solve((np.eye(3) - chain + 1).T, np.ones(3))
    assert mdpnas.upper_bound(model, stationary[:, None] * oracle) == pytest.approx(best.value)
    return oracle


@pytest.mark.slow
@pytest.mark.parametrize(("navigation", "every"), [("D", 1), ("C", 1), ("C", 7)])
def test_the_sampling_rule_follows_the_paper_exactly(navigation, every):
    mdp, rng = mdpnas.random_mdp(3, 2, seed=1), np.random.default_rng(0)
    agent = Agent(3, 2, 0.7, rule="paper", navigation=navigation, update_every=every, seed=0)
    state, oracle, oracles = 0, np.full((3, 2), 0.5), []
    for t in range(1, 150):
        action = agent.act(state)
        following = rng.choice(3, p=mdp.P[state, action])
        agent.observe(state, action, int(rng.random() < mdp.R[state, action]), following)
        state = following
        if t % every == 0:
            oracle = checked_oracle(agent)
        oracles.append(oracle)
        if t % every == 0:
            mean = np.mean(oracles + [oracle] * (every // 2), 0) if navigation == "C" else oracle
            expected = t ** (-1 / 3) / 2 + (1 - t ** (-1 / 3)) * mean
            np.testing.assert_allclose(agent._learner.schedule.behaviour, expected, atol=1e-6)


def test_checking_every_step_stops_at_the_first_crossing():
    bandit = MDP([[[1], [1]]], [[1, 0]], 0)
    result = run(bandit, update_every=1, seed=0)
    assert (
        result.stopped
        and not run(bandit, update_every=1, seed=0, max_steps=result.steps - 1).stopped
    )


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["step", "leap"])
def test_a_run_can_use_the_papers_update_period(engine):
    result = run(instance("random_146"), update_every=10_000, engine=engine, seed=0)
    assert result.stopped and not (result.history.t % 10_000).any()
    assert len(result.history.t) < result.steps / 10_000 / 2


@pytest.mark.parametrize(
    ("options", "exponent"),
    [
        ({}, 1 / 5),
        ({"m": 2}, 1 / 3),
        ({"exploration": "ergodic"}, 1 / 2),
        ({"exploration": "theorem"}, 1 / 10),
        ({"exploration": 0.7}, 0.7),
    ],
)
def test_the_exploration_rate_follows_the_options(options, exponent):
    assert run(RIVER, max_steps=0, **options).agent.exploration == exponent


@pytest.mark.parametrize("rule", ["paper", "bernstein"])
def test_a_run_stops_with_only_one_state_or_only_one_action(rule):
    result = run(MDP(np.ones((1, 4, 1)), [[0.3, 0.6, 0.5, 0.1]], 0.9), rule=rule, seed=0)
    assert result.stopped and result.policy.tolist() == [1]
    result = run(mdpnas.random_mdp(4, 1, seed=0), rule=rule)
    assert (result.stopped, result.steps, result.loss_bound) == (True, 0, 0)


def test_a_run_solves_a_periodic_mdp():
    result = run(MDP([[[0, 1]] * 2, [[1, 0]] * 2], [[0.1, 0.7], [0.8, 0.3]], 0.5), seed=0)
    assert result.stopped and result.policy.tolist() == [1, 0]


def test_other_reward_units_do_not_change_a_run():
    scaled = MDP(RIVER.P, 8 * RIVER.R - 4, 0.95, reward_range=(-4, 4))
    result = run(scaled, seed=0)
    assert result.steps == pytest.approx(2.9e7, rel=0.03)
    np.testing.assert_allclose(result.model.R, scaled.R, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["paper", "bernstein"])
def test_runs_with_the_same_seed_give_the_same_result(rule):
    first, again, other = (run(instance("random_146"), rule=rule, seed=seed) for seed in (1, 1, 2))
    assert same(first, again) and not same(first, other)
    assert same(first, pickle.loads(pickle.dumps(first)))


@pytest.mark.slow
def test_memory_does_not_grow_with_the_steps():
    peaks, mdp = [], instance("random_2")
    run(mdp, engine="step", max_steps=10**5, seed=0)
    for steps in (10**5, 10**8):
        tracemalloc.start()
        run(mdp, engine="step", max_steps=steps, seed=0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 100_000


TRAP = MDP([[[1, 0], [0, 1]], [[0, 1], [0, 1]]], [[0.1, 0.2], [0.3, 0.9]], 0.5)
TIED = MDP(np.full((2, 2, 2), 0.5), [[0.2, 0.7], [0.4, 0.4]], 0.5)


@pytest.mark.parametrize("rule", ["paper", "bernstein"])
@pytest.mark.parametrize(
    ("mdp", "message"),
    [
        (TRAP, "not communicating.*state 1.*state 0"),
        (TIED, "0 and 1.*tied.*state 1.*bernstein.*epsilon"),
        (MDP(RIVER.P, 0 * RIVER.R, 0.9), "rewards.*zero"),
    ],
)
def test_a_run_that_could_not_end_is_refused(mdp, message, rule):
    with pytest.raises(ValueError, match=message):
        run(mdp, rule=rule)


@pytest.mark.parametrize("rule", ["paper", "bernstein"])
def test_a_generative_model_needs_no_communication(rule):
    result = run(TRAP, rule=rule, navigation="generative", seed=0)
    assert result.stopped and result.policy.tolist() == [1, 1]


@pytest.mark.parametrize(
    "options",
    [
        *({"delta": value} for value in (0, 1, np.nan, None)),
        *({"max_steps": value} for value in (-1, 1.5, 10**400, True, np.True_)),
        *({"epsilon": value} for value in (-1, np.nan)),
        {"epsilon": 0.1, "rule": "paper"},
        {"rule": "hoeffding"},
        {"navigation": "d"},
        {"engine": "fast"},
        {"seed": -1},
        {"update_every": 0},
        {"exploration": "none"},
        {"update_every": True},
        {"m": 0},
        {"gamma": 0.9},
    ],
)
def test_a_bad_option_of_run_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        run(RIVER, **options)


@pytest.mark.slow
def test_a_result_of_the_papers_rule_prints_and_plots():
    result = run(RIVER, seed=0)
    assert f"Stopped after {result.steps:,} steps" in repr(result) and "[1 1 1 1 1]" in repr(result)
    np.testing.assert_array_equal(result.plot()[0].lines[1].get_ydata(), result.history.threshold)
    assert "undecided" in repr(run(RIVER, max_steps=100, seed=0))
    assert len(run(RIVER, max_steps=0).plot()) == 2


@pytest.mark.slow
def test_only_long_runs_show_progress(capsys, monkeypatch):
    monkeypatch.setattr(mdpnas.time, "monotonic", lambda: 0)
    run(RIVER, seed=0)
    monkeypatch.setattr(mdpnas.time, "monotonic", iter(range(10**6)).__next__)
    run(RIVER, seed=0, progress=False)
    assert capsys.readouterr() == ("", "")
    run(RIVER, seed=0)
    assert re.search(r"evidence.*\d%", capsys.readouterr().err)
