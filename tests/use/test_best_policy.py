"""Under a budget, a run aims at a good policy. The budget may be samples or seconds."""

import itertools
import time

import numpy as np
import pytest
from support import Corridor

import mdpnas
from mdpnas import MDP, Agent, evaluate_policy, policy_iteration, resume, run

SHOP = {"actions": 9, "gamma": 0.95, "reward_range": (-35, 48), "start": 0, "vectorized": True}


def trade(stock, order, demand):
    held = np.minimum(stock + order, 30)
    sold = np.minimum(held, demand)
    return held - sold, 6 * sold - 2 * order - 8 * (order > 0) - 0.3 * held


def shop(stock, order, rng):
    return trade(stock, order, rng.integers(9, size=len(stock)))


def shop_model(chances):
    stock, order, demand = np.indices((31, 9, 9)).reshape(3, -1)
    left, profit = trade(stock, order, demand)
    return MDP.from_transitions(stock, order, left, chances.ravel(), profit, 0.95)


@pytest.mark.slow
@pytest.mark.parametrize("states", [31, None], ids=["listed", "found"])
def test_a_budget_buys_a_far_better_policy_than_a_count_table(states):
    truth, losses = shop_model(np.full(31 * 81, 1 / 9)), []
    for seed, n in enumerate([30] * 4 + [300] * 4):
        counts = np.random.default_rng(seed).multinomial(n, [1 / 9] * 9, 31 * 9)
        result = run(
            shop,
            **SHOP,
            states=states,
            objective="start",
            epsilon=0.01,
            max_steps=n * 31 * 9,
            seed=seed,
        )
        policies = (
            dict(zip(result.states, result.policy, strict=True)),
            dict(zip(result.states, policy_iteration(result.model).policy, strict=True)),
            policy_iteration(shop_model(counts / n)).policy,
        )
        best = policy_iteration(truth).values[0]
        losses.append([best - evaluate_policy(truth, policy)[0] for policy in policies])
        assert losses[-1][0] <= result.loss_bound
    ours, plug_in, table = np.reshape(losses, (2, 4, 3)).mean(1).T
    assert (ours < 0.6 * table).all() and ours[1] < ours[0] and (ours <= 1.5 * plug_in).all()


@pytest.mark.slow
def test_hopeless_certificates_are_skipped():
    result = run(
        mdpnas.random_mdp(60, 4, 0.95, seed=0),
        epsilon=1e-4,
        navigation="generative",
        max_steps=10**5,
        seed=0,
    )
    assert len(result.history.t) <= 5 and result.steps == 10**5


@pytest.mark.slow
@pytest.mark.parametrize(
    "mdp", [mdpnas.random_mdp(8, 3, 0.9, seed=3), MDP(np.ones((1, 3, 1)), [[0.2, 0.5, 0.7]], 0)]
)
def test_a_budget_that_allows_a_proof_does_not_delay_it(mdp):
    def steps(**budget):
        options = {"epsilon": 0.05, "navigation": "generative"}
        return np.mean([run(mdp, **options, **budget, seed=seed).steps for seed in range(6)])

    free = steps()
    assert steps(max_steps=int(3 * free)) <= 1.5 * free


@pytest.mark.slow
def test_a_proof_for_the_start_of_a_long_queue_costs_at_most_twice_that_for_all_states():
    rows = []
    for jobs, speed, arrives, served in np.ndindex(31, 3, 2, 2):
        rate = 0.2 * (speed + 1)
        chance = (0.7, 0.3)[arrives] * (1 - rate, rate)[served]
        following = min(max(jobs - served, 0) + arrives, 30)
        rows.append((jobs, speed, following, chance, -jobs - (0, 5, 20)[speed]))
    queue = MDP.from_transitions(*zip(*rows, strict=True), 0.9, start=0)
    options = {"epsilon": 1, "navigation": "generative", "seed": 0}
    assert run(queue, objective="start", **options).steps <= 2 * run(queue, **options).steps


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the simulator keeps finding")
def test_states_without_end_do_not_take_the_whole_budget():
    def counter(step, action, rng):
        return step + 1, 1.0 * (rng.random(len(step)) < 0.4 + 0.2 * action)

    known = {"actions": 2, "gamma": 0.5, "reward_range": (0, 1), "start": 0, "vectorized": True}
    result = run(counter, **known, objective="start", epsilon=1e-3, max_steps=5000, seed=0)
    assert len(result.states) < 500 and result.visits[0].sum() > 200 and result.action(0) == 1


def test_a_result_at_its_budget_leads_with_the_policy_and_its_likely_loss():
    early, late = (
        run(mdpnas.river_swim(), rule="bernstein", navigation="generative", max_steps=n, seed=0)
        for n in (50, 1000)
    )
    _, policy, loss, *_ = repr(early).splitlines()
    assert policy.split()[0] == "policy" and "likely loss" in loss and "(estimated)" in loss
    assert "A proof needs" not in repr(early) and "A proof needs" in repr(late)


class Clocked(Corridor):
    """An environment and a simulator, each of whose samples takes a second by their own clock."""

    now = 0

    def step(self, action):
        self.now += 1
        return super().step(action)

    def simulate(self, s, a, rng):
        self.now += np.size(s)
        return s, rng.random(np.shape(s) or None)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["environment", "plain", "vectorized"])
@pytest.mark.parametrize("max_steps", [None, 10**9])
def test_a_run_ends_on_time_and_can_be_resumed(form, max_steps, monkeypatch, tmp_path):
    system, known = Clocked(), {"gamma": 0.99, "reward_range": (-1, 5), "seed": 0}
    monkeypatch.setattr(time, "monotonic", lambda: system.now)
    how = {"vectorized": form == "vectorized", "progress": False, "max_steps": max_steps}
    problem = system if form == "environment" else system.simulate
    known |= {} if form == "environment" else {"states": 3, "actions": 2}
    result = run(problem, **known, **how, max_seconds=2000)
    assert 2000 <= system.now <= 2100 and result.steps > 1500 and not result.stopped
    assert "max_seconds" in result.reason and result.agent.result().reason == result.reason
    result.agent.save(tmp_path / "agent")
    more = resume(Agent.load(tmp_path / "agent"), problem, **how, max_seconds=1000)
    assert 3000 <= system.now <= 3200 and more.steps > result.steps + 750


def test_the_checks_of_a_slow_simulator_take_a_tenth_of_its_time(monkeypatch):
    system, known = Clocked(), {"states": 3, "actions": 2, "gamma": 0.9, "reward_range": (0, 1)}
    monkeypatch.setattr(time, "monotonic", lambda: system.now)
    assert run(system.simulate, **known, max_seconds=100, progress=False).steps >= 89


@pytest.mark.slow
def test_a_run_against_the_clock_still_checks_its_batches(monkeypatch):
    def reseeds(s, a, rng):
        return system.simulate(s, a, np.random.default_rng(0))

    system, known = Clocked(), {"states": 3, "actions": 2, "gamma": 0.9, "reward_range": (0, 1)}
    monkeypatch.setattr(time, "monotonic", lambda: system.now)
    with pytest.raises(ValueError, match="not independent"):
        run(reseeds, **known, vectorized=True, max_seconds=10**6, progress=False)


@pytest.mark.slow
def test_a_block_of_slow_samples_is_cut_short_by_the_clock(monkeypatch):
    def simulate(s, a, rng):
        system.now += 1 if next(calls) < 1000 else 100
        return s, rng.random()

    system, calls = Clocked(), itertools.count()
    monkeypatch.setattr(time, "monotonic", lambda: system.now)
    known = {"states": 3, "actions": 2, "gamma": 0.9, "reward_range": (0, 1), "seed": 0}
    result = run(simulate, **known, max_seconds=3000, progress=False)
    assert system.now < 9000 and "max_seconds" in result.reason


def test_a_proof_or_max_steps_may_come_before_the_time_is_up():
    options = {"rule": "bernstein", "max_seconds": 1e6, "seed": 0}
    assert run(mdpnas.river_swim(), **options).stopped
    assert "max_steps" in run(mdpnas.river_swim(), **options, max_steps=50).reason


@pytest.mark.parametrize("wrong", [0, -1, np.nan, "1m", True])
def test_max_seconds_must_be_a_positive_number(wrong):
    with pytest.raises(ValueError, match="max_seconds"):
        run(mdpnas.river_swim(), max_seconds=wrong)
