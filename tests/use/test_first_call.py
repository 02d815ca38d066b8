"""A first call works: the rule is chosen, a function gives the actions, no spaces are needed."""

import pickle
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pytest
from support import Corridor, same

import mdpnas
from mdpnas import MDP, resume, run

KNOWN = {"states": 2, "actions": 2, "gamma": 0.5, "reward_range": (0, 1)}
RIVER = mdpnas.river_swim(3, 0.5)
EXACT = MDP(RIVER.P, RIVER.R, 0.5, bernoulli=False)


def coin(s, a, rng):
    return a, 1.0 * (rng.random() < (0.2, 0.8)[a])


def rarely(odd):
    return lambda s, a, rng: odd if rng.random() < 0.002 else (*coin(s, a, rng), False)


# The default rule

OUTSIDE = {
    "exact rewards": lambda: (EXACT, {}),
    "epsilon": lambda: (RIVER, {"epsilon": 0.1}),
    "horizon": lambda: (RIVER, {"horizon": 3, "epsilon": 0.1}),
    "continuous rewards": lambda: (lambda s, a, rng: (a, a * rng.random()), KNOWN),
    "a rare reward": lambda: (rarely((0, 0.5, False)), KNOWN),
    "a rare end": lambda: (rarely((0, 0, True)), KNOWN),
    "found states": lambda: (coin, KNOWN | {"states": None, "start": 0}),
    "iterators": lambda: (rarely((0, 0, True)), KNOWN | {"states": iter([0, 1])}),
    "a generator": lambda: (rarely((0, 0, True)), KNOWN | {"seed": np.random.default_rng(1)}),
    "vectorised": lambda: (
        lambda s, a, rng: (a, a * rng.random(len(s))),
        KNOWN | {"vectorized": True},
    ),
    "an environment": lambda: (Corridor(), {"gamma": 0.5, "reward_range": (-1, 5)}),
    "a lake": lambda: (gym.make("FrozenLake-v1"), {"gamma": 0.5, "reward_range": (0, 1)}),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", OUTSIDE)
def test_a_call_that_the_papers_rule_refuses_gives_what_the_bernstein_rule_would(case):
    def attempt(**rule):
        problem, options = OUTSIDE[case]()
        return run(problem, **{"seed": 0, "max_steps": 5000} | options, **rule)

    with pytest.raises(ValueError, match='rule="bernstein"'):
        attempt(rule="paper")
    result = attempt()
    assert result.agent.rule == "bernstein" and same(result, attempt(rule="bernstein"))


PAPERS_OWN = [{"m": 2}, {"navigation": "C"}, {"exploration": "theorem"}]


@pytest.mark.parametrize(
    ("problem", "options"), [(RIVER, {}), *((coin, KNOWN | x) for x in PAPERS_OWN)]
)
def test_a_call_that_the_papers_rule_covers_keeps_it_and_names_the_other(problem, options):
    result = run(problem, **options, seed=0, max_steps=300)
    assert result.agent.rule == "paper" and type(result.agent.rule) is str
    assert 'rule="bernstein"' in repr(result).splitlines()[-1]


@pytest.mark.parametrize("options", [{}, {"exploration": 0.3}, {"m": 2, "epsilon": 0.1}], ids=str)
def test_a_simulator_or_an_environment_gets_the_bernstein_rule(options):
    for problem, known in (coin, KNOWN), (Lamp(), LAMP):
        known = {name: x for name, x in known.items() if name != "rule"}
        assert run(problem, **known, **options, max_steps=9).agent.rule == "bernstein"


def test_a_rare_end_gives_no_wrong_proof_and_no_second_attempt():
    calls = []

    def risky(s, a, rng):
        """The second action pays more, but its rare end loses far more than that."""
        calls.append(a)
        return s, 1e5 + (rng.random() < (0.1, 0.9)[a]), a == 1 and rng.random() < 2e-5

    known = KNOWN | {"states": 1, "reward_range": (1e5, 1e5 + 1), "max_steps": 1000}
    assert not run(risky, **known, seed=0).stopped and len(calls) == 1000


def test_a_result_of_the_papers_rule_says_that_it_assumes_no_end():
    for rule, says in ({"rule": "paper"}, True), ({}, False):
        result = run(lambda *x: (*coin(*x), False), **KNOWN, **rule, seed=0, max_steps=300)
        assert ("no episode ever ends" in repr(result)) == says


def test_resume_never_changes_the_rule():
    agent = run(coin, **KNOWN, rule="paper", seed=0, max_steps=10).agent
    with pytest.raises(ValueError, match='rule="bernstein"'):
        resume(agent, rarely((0, 0.5, False)))


def test_a_reward_out_of_range_is_not_taken_for_a_reason_to_change_the_rule():
    with pytest.raises(ValueError, match="reward_range") as caught:
        run(rarely((0, 7, False)), **KNOWN, m=2, seed=0)
    assert caught.value.agent.rule == "paper"


@pytest.mark.slow
def test_run_many_and_the_command_choose_the_rule_too(shell):
    assert [x.agent.rule for x in mdpnas.run_many(EXACT, 2, seed=0)] == ["bernstein"] * 2
    status, out, _ = shell("--epsilon", 0.5, "--seed", 0)
    assert status == 0 and "bernstein" in out
    assert shell("--epsilon", 0.5, "--rule", "paper")[0] == 2


def test_rewards_that_cannot_be_bernoulli_means_are_exact_unless_bernoulli_is_given():
    model = MDP(RIVER.P, 10 * RIVER.R - 1, 0.5)
    assert model.bernoulli is False and model.reward_range == (-1, 9)
    assert MDP(RIVER.P, RIVER.R, 0.5).bernoulli is True
    assert MDP(RIVER.P, 10 * RIVER.R, 0.5, reward_range=(0, 10)).bernoulli is True
    with pytest.raises(ValueError, match="bernoulli=False"):
        MDP(RIVER.P, 10 * RIVER.R, 0.5, bernoulli=True)


# Legal actions as a function


class Shelf(NamedTuple):
    stock: int


def shop(shelf, order, rng):
    assert shelf.stock + order <= 3, "an illegal order"
    sold = min(shelf.stock + order, rng.integers(3))
    return Shelf(shelf.stock + order - sold), 3 * sold - order


def legal(shelf):
    return range(4 - shelf.stock)


SHOP = {"actions": 4, "gamma": 0.6, "reward_range": (-3, 6), "epsilon": 0.3, "seed": 0}
SHELVES = [Shelf(stock) for stock in range(4)]
NAMES = {"listed": {"states": SHELVES}, "found": {"start": Shelf(0)}}
ROWS = [
    (stock, order, stock + order - sold, 1 / 3, 3 * sold - order)
    for stock in range(4)
    for order in range(4 - stock)
    for sold in np.minimum(stock + order, range(3))
]
BEST = mdpnas.policy_iteration(MDP.from_transitions(*zip(*ROWS, strict=True), 0.6))


def assert_solves_the_shop(result):
    stocks = [state[0] for state in result.states]
    assert result.stopped and sorted(stocks) == [0, 1, 2, 3]
    low, high = result.value_bounds
    assert (low <= BEST.values[stocks]).all() and (BEST.values[stocks] <= high).all()
    assert BEST.gaps[stocks, result.policy].max() <= result.loss_bound
    assert (result.agent.available == np.isfinite(BEST.gaps[stocks])).all()


@pytest.mark.slow
@pytest.mark.parametrize("names", NAMES)
def test_a_function_gives_the_legal_actions_and_is_asked_once_a_state(names):
    asked = Counter()

    def counting(shelf):
        asked[shelf] += 1
        return iter(legal(shelf))

    assert_solves_the_shop(run(shop, **SHOP, **NAMES[names], available=counting))
    assert asked == Counter(SHELVES)


@pytest.mark.slow
def test_resume_needs_the_function_again_only_where_states_are_found(tmp_path):
    for names in NAMES.values():
        run(shop, **SHOP, **names, available=legal, max_steps=2).agent.save(tmp_path / "agent")
        agent = mdpnas.Agent.load(tmp_path / "agent")
        again = {"states": [Shelf(*state) for state in agent.states]}
        if "start" in names:
            with pytest.raises(ValueError, match="available="):
                resume(agent, shop, **again)
            again["available"] = legal
        assert_solves_the_shop(resume(agent, shop, **again))
    with pytest.raises(ValueError, match="available="):
        resume(run(coin, **KNOWN, max_steps=2).agent, coin, available=lambda state: [0])


def test_an_error_in_the_function_loses_no_sample():
    def fragile(shelf):
        return legal(shelf) if shelf.stock < 2 else 1 / 0

    with pytest.raises(ZeroDivisionError) as caught:
        run(shop, **SHOP, start=Shelf(0), available=fragile)
    assert caught.value.agent.steps > 0
    assert_solves_the_shop(resume(caught.value.agent, shop, available=legal))


@pytest.mark.slow
def test_the_function_is_neither_pickled_nor_sent_to_workers():
    options = SHOP | {"start": Shelf(0), "available": lambda shelf: legal(shelf), "max_steps": 300}
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        result = run(shop, **options, executor=pool)
    assert same(pickle.loads(pickle.dumps(result)), run(shop, **options))


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ([], "no action"),
        ([7], "7"),
        (None, "None"),
        ([1, 0, 1, 1], "mask"),
        ([True] * 4, "mask"),
        (range(10**9), "got 4"),
    ],
)
def test_a_wrong_answer_from_the_function_is_refused(answer, message):
    with pytest.raises(ValueError, match=f"available.*{message}"):
        run(shop, **SHOP, start=Shelf(0), available=lambda shelf: answer)


def test_models_agents_and_logs_take_the_function_too():
    def only_right(state):
        return [1] if state else [0, 1]

    mask = [[True, True], [False, True], [False, True]]
    assert MDP(RIVER.P, RIVER.R, 0.5, available=only_right).available.tolist() == mask
    assert mdpnas.Agent(3, 2, 0.5, available=only_right).available.tolist() == mask
    log = mdpnas.certify([0, 1, 2], 1, 0, gamma=0.5, n_actions=2, available=only_right)
    assert log.agent.available.tolist() == mask
    with pytest.raises(ValueError, match="states listed"):
        mdpnas.Agent(None, 2, 0.5, available=only_right)


# A plain class


class Lamp:
    """Pays while it is on. It has no spaces, and its reset takes no seed."""

    def __init__(self):
        self.rng = np.random.default_rng(0)

    def reset(self):
        self.state = "off"
        return self.state, {}

    def step(self, action):
        reward = float(self.state == "on" and self.rng.random() < 0.8)
        self.state = "on" if action == [1, 0] else "off"
        return self.state, reward, False, False, {}


LAMP = KNOWN | {"states": ["off", "on"], "actions": [[0, 1], [1, 0]], "rule": "bernstein"}


def test_a_class_with_reset_and_step_runs_and_resumes_without_spaces():
    result = resume(run(Lamp(), **LAMP, seed=0, max_steps=20).agent, Lamp())
    assert result.stopped and result.action("off") == result.action("on") == (1, 0)


@pytest.mark.parametrize("name", ["states", "actions"])
def test_a_class_without_spaces_needs_its_states_and_actions(name):
    with pytest.raises(ValueError, match=f"observation_space.*{name}="):
        run(Lamp(), **LAMP | {name: None})
