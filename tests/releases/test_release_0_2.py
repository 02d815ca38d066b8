"""What release 0.2.0, commit 329146f, added to what test_release.py pins, on the same terms.

Printed text, the samples of a seed and the policy of a result that has not stopped are free to
change. Anything that fails here breaks someone's program: mend the module, not the test.
"""

import json
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal
from scipy import sparse
from support import Corridor, check_signature, has, typed

import mdpnas
from mdpnas import MDP, Agent, Interval

# Names and signatures

SIGNATURES = {
    "Interval": lambda low, high: 0,
    "evaluate_policy": lambda mdp, policy: 0,
    "Plan.action": lambda self, state, step=0: 0,
    "Plan.table": lambda self, step=0: 0,
    "Result.action": lambda self, state, step=0: 0,
    "Result.evaluate": lambda self, policy=None, *, at_start=False: 0,
    "Result.table": lambda self, step=0: 0,
}


# fmt: off
class Longer:
    """The signatures that are too long for a lambda, less any **options."""

    def MDP(
        P, R, gamma, *, bernoulli=True, reward_range=None, terminated=None, terminal_rewards=None,
        start=None, horizon=None, available=None, states=None, actions=None,
    ): ...

    def from_transitions(
        states, actions, next_states, probabilities, rewards, gamma, *, terminated=None,
    ): ...

    def Agent(
        n_states=None, n_actions=None, gamma=None, delta=0.1, *, rule="bernstein", epsilon=0.0,
        objective="all", start=None, horizon=None, reward_range=(0, 1), return_range=None,
        states=None, actions=None, available=None, episodic=None, navigation="D", exploration=None,
        m=None, update_every=None, first_state=0, first_action=0, seed=None,
    ): ...

    def run(
        problem, delta=0.1, *, rule="paper", epsilon=0.0, objective="all", start=None, horizon=None,
        return_range=None, gamma=None, reward_range=None, states=None, available=None,
        episodic=None, navigation="D", exploration=None, m=None, update_every=None, engine="auto",
        seed=None, max_steps=None, progress=True,
    ): ...

    def run_many(
        mdp, n_runs, delta=0.1, *, rule="paper", epsilon=0.0, objective="all", start=None,
        horizon=None, return_range=None, navigation="D", exploration=None, m=None,
        update_every=None, engine="auto", max_steps=None, executor=None, seed=None, progress=True,
    ): ...

    def certify(
        states, actions, rewards, next_states=None, terminated=None, *, truncated=None,
        episode=None, autoreset=None, gamma, n_states=None, n_actions=None, delta=0.1, epsilon=0.0,
        objective="all", start=None, horizon=None, reward_range=(0, 1), return_range=None,
        declared_states=None, declared_actions=None, available=None, episodic=None, first_state=0,
        first_action=0, rule="bernstein", navigation="D", exploration=None, m=None,
        update_every=None, seed=None,
    ): ...
# fmt: on


SIGNATURES |= {name: getattr(Longer, name) for name in "MDP Agent run run_many certify".split()}
SIGNATURES["MDP.from_transitions"] = Longer.from_transitions

S, A, H = 3, 2, 4
STATES, ACTIONS = ["high", "low", "sold"], ["sell", "wait"]
ROWS = [
    ("low", "wait", "low", 0.5, 0),
    ("low", "wait", "high", 0.5, 0),
    ("low", "sell", "sold", 1, 1),
    ("high", "wait", "low", 1, 0),
    ("high", "sell", "sold", 1, 5),
]
BEST, VALUES = {"high": "sell", "low": "wait"}, [5, 10 / 3, 0]
RIVER = mdpnas.river_swim(S, 0.8, stochastic=True)
market = partial(MDP.from_transitions, *zip(*ROWS, strict=True), gamma=0.8)


def test_the_public_names_of_0_2_still_exist():
    assert {"Interval", "evaluate_policy"} <= set(mdpnas.__all__)
    low, high = interval = Interval(1, 2)
    assert isinstance(interval, tuple) and (interval.low, interval.high) == (low, high) == (1, 2)


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures_still_accept_the_calls_of_0_2(name):
    check_signature(name, SIGNATURES[name])


# Models and plans


def test_an_mdp_keeps_the_attributes_of_0_2():
    has(RIVER, states=np.arange(S), actions=np.arange(A), horizon=None, episodic=False)
    typed(RIVER, states=("i", S), actions=("i", A), episodic=bool)
    assert_allclose(MDP(sparse.csr_matrix(RIVER.P.reshape(S * A, S)), RIVER.R, 0.8).P, RIVER.P)
    mask = np.array([[True, True], [False, True], [True, True]])
    has(MDP(RIVER.P * mask[..., None], RIVER.R, 0.8), available=mask)
    has(MDP(RIVER.P, np.where(mask, RIVER.R, -np.inf), 0.8), available=mask)
    for available in mask, [[0, 1], [1], [0, 1]], {0: [0, 1], 1: [1], 2: [0, 1]}:
        has(MDP(RIVER.P, RIVER.R, 0.8, available=available), available=mask)


def test_from_transitions_works_as_in_0_2():
    mdp = market()
    has(mdp, states=STATES, actions=ACTIONS, bernoulli=False, reward_range=(0, 5), episodic=True)
    typed(mdp, states=("U", S), actions=("U", A), P=("f", S, A, S), terminated=("f", S, A, S))
    has(market(bernoulli=True, reward_range=(0, 6)), bernoulli=True, reward_range=(0, 6))
    has(market(start={"high": 0.25, "low": 0.75}), start=[0.25, 0.75, 0])
    once = MDP.from_transitions([0], [0], [None], [1], [2], 1, terminated=[True])
    assert_allclose(mdpnas.policy_iteration(once).values[0], 2)


@pytest.mark.parametrize("source", ["arrays", "transitions", "gymnasium", "toolbox", "quantecon"])
def test_every_model_takes_the_options_of_0_2(source):
    P, R = np.array(RIVER.P), np.array(RIVER.R)
    names = {"states": STATES, "actions": ACTIONS}
    if source == "arrays":
        read = partial(MDP, P, R, 0.8, **names)
    elif source == "transitions":
        read = market
    elif source == "gymnasium":
        table = {
            s: {a: [(p, x, R[s, a], False) for x, p in enumerate(P[s, a])] for a in range(A)}
            for s in range(S)
        }
        read = partial(MDP.from_gymnasium, table, 0.8, **names)
    elif source == "toolbox":
        read = partial(MDP.from_mdptoolbox, P.swapaxes(0, 1), R, 0.8, **names)
    else:
        from quantecon.markov import DiscreteDP

        read = partial(MDP.from_quantecon, DiscreteDP(R, P, 0.8), **names)
    mdp = read(start="low", horizon=H, available=[[1, 1], [0, 1], [1, 1]])
    has(mdp, **names, start=[0, 1, 0], horizon=H)
    typed(mdp, horizon=int)
    assert mdp.available[:2].tolist() == [[True, True], [False, True]]


def test_terminal_rewards_work_as_in_0_2():
    read = partial(MDP, [[[0, 1]], [[0, 1]]], [[0], [1]], 0.5, terminated=[0, 1])
    with pytest.warns(UserWarning):
        default = read()
    models = default, read(terminal_rewards="ignored"), read(terminal_rewards="paid")
    assert_allclose([mdpnas.policy_iteration(mdp).values[0] for mdp in models], [0, 0, 0.5])


def test_a_plan_keeps_the_attributes_of_0_2():
    plan = mdpnas.policy_iteration(market())
    assert {state: plan.action(state) for state in BEST} == BEST
    table = plan.table()
    assert isinstance(table, dict) and all(isinstance(x, np.ndarray) for x in table.values())
    assert (list(table["state"]), list(table["action"])) == (STATES, ["sell", "wait", None])
    assert_allclose(table["value"], VALUES)
    assert isinstance(plan._repr_html_(), str)  # Jupyter's protocol
    assert_allclose(mdpnas.policy_iteration(market(gamma=1)).values, [5, 5, 0])
    plan = mdpnas.policy_iteration(market(available={"high": ["wait"], "low": ACTIONS}))
    assert (plan.q_values[0, 0], plan.gaps[0, 0]) == (-np.inf, np.inf)


def test_a_plan_with_a_horizon_keeps_the_attributes_of_0_2():
    plan, pairs = mdpnas.policy_iteration(market(horizon=H)), ("f", H, S, A)
    typed(plan, policy=("U", H, S), values=("f", H, S), q_values=pairs, gaps=pairs, variances=pairs)
    assert (plan.action("low"), plan.action("low", H - 1)) == ("wait", "sell")
    assert_allclose(plan.table(H - 1)["value"], [5, 1, 0])
    assert_allclose(mdpnas.evaluate_policy(market(horizon=H), plan.policy), plan.values)


@pytest.mark.slow
def test_a_policy_may_take_every_form_of_0_2():
    import pandas as pd

    mdp, result = market(), learn(market(), max_steps=200)
    sell = dict.fromkeys(STATES, "sell")
    forms = ["sell", ["sell"] * S, [[1.0, 0.0]] * S, sell, sell.get, pd.Series(sell)]
    forms += [lambda state: {"sell": 1.0}, pd.DataFrame({"wait": 0.0, "sell": 1.0}, STATES)]
    for policy in forms:
        values = mdpnas.evaluate_policy(mdp, policy)
        assert isinstance(values, np.ndarray)
        assert_allclose(values, [5, 1, 0])
        assert_allclose(result.evaluate(policy), result.evaluate("sell"))


# Learners and results


def learn(problem, **options):
    return mdpnas.run(problem, rule="bernstein", seed=0, **options)


def by_run(**options):
    return learn(RIVER, max_steps=50, **options)


def by_run_live(**options):
    return learn(Corridor(), gamma=0.8, reward_range=(-1, 5), max_steps=50, **options)


def by_run_many(**options):
    with ThreadPoolExecutor(1) as pool:
        return mdpnas.run_many(RIVER, 1, rule="bernstein", max_steps=50, executor=pool, **options)[
            0
        ]


def by_agent(**options):
    return Agent(S, A, 0.8, **options).result()


def by_certify(**options):
    return mdpnas.certify([0, 1], [1, 0], [0, 1], [1, 0], gamma=0.8, **options)


@pytest.mark.slow
@pytest.mark.parametrize("call", [by_run, by_run_live, by_run_many, by_agent, by_certify])
def test_the_goal_of_a_run_is_set_as_in_0_2(call):
    has(call().agent, objective="all", horizon=None, return_range=None)
    result = call(objective="start", start=0, horizon=H, return_range=(-6, 6), epsilon=0.01)
    has(result.agent, objective="start", horizon=H, return_range=(-6, 6))
    typed(result.start_bounds, low=float, high=float)
    typed(result, policy=("i", H, len(result.states)))


def test_an_agent_with_names_works_as_in_0_2():
    agent = Agent(actions=ACTIONS, gamma=0.8)
    assert agent.act("low") in ACTIONS
    agent.observe("low", "wait", 0, "high")
    agent.observe("high", "sell", 1, None, terminated=True)
    has(agent, states=["low", "high"], n_states=2, n_actions=A, steps=2)
    agent.return_range = -np.inf, 1
    has(agent, return_range=(-np.inf, 1), steps=2)
    for start in "low", {"low": 1}, [0, 1, 0], {"low", "high"}:
        result = Agent(STATES, ACTIONS, 0.8, start=start).result()
        has(result, states=STATES, actions=ACTIONS)
        typed(result, start_bounds=Interval)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [None, H])
@pytest.mark.parametrize("max_steps", [10, None])
def test_a_result_keeps_the_attributes_of_0_2(horizon, max_steps):
    result = learn(market(horizon=horizon), start="low", epsilon=0.1, max_steps=max_steps)
    shape = (H, S) if horizon else (S,)
    has(result, stopped=max_steps is None, states=STATES, actions=ACTIONS, left_out=["sold"])
    typed(result, states=("U", S), actions=("U", A), left_out=("U", 1), policy=("U", *shape))
    typed(result, note=str, steps_needed=float, obstacles=list)
    assert all(isinstance(obstacle, str) for obstacle in result.obstacles)
    for bounds, form in [
        (result.value_bounds, ("f", *shape)),
        (result.q_bounds, ("f", *shape, A)),
        (result.evaluate(), ("f", *shape)),
        (result.start_bounds, float),
        (result.evaluate(BEST, at_start=True), float),
    ]:
        assert isinstance(bounds, Interval) and np.all(bounds.low <= bounds.high)
        typed(bounds, low=form, high=form)

    step = H - 1 if horizon else 0
    table, (low, high) = result.table(step), np.reshape(result.value_bounds, (2, -1, S))[:, step]
    expected = {"state": STATES, "low": low, "high": high, "visits": result.visits.sum(1)}
    assert isinstance(table, dict) and all(column.shape == (S,) for column in table.values())
    assert_equal({name: table[name] for name in expected}, expected)
    assert table["decided"].dtype == bool and table["action"][2] is None
    assert isinstance(result._repr_html_(), str)
    if result.stopped:
        best = ["sell", "sell" if horizon else "wait"]
        assert [result.action(state, step) for state in BEST] == list(table["action"][:2]) == best


def test_a_result_reports_what_it_cannot_bound_as_in_0_2():
    result = by_agent(available={0: [1], 1: [0, 1], 2: [0, 1]})
    assert result.start_bounds is None
    assert result.q_bounds.low[0, 0] == result.q_bounds.high[0, 0] == -np.inf


@pytest.mark.slow
def test_a_results_plot_keeps_the_third_panel_of_0_2():
    import matplotlib.pyplot as plt

    figure = by_run().plot()[0].figure
    assert len(figure.axes) >= 3
    plt.close(figure)


def test_interrupted_runs_keep_their_work():
    with pytest.raises(RuntimeError) as caught:
        learn(Corridor(fail_at=20), gamma=0.8, reward_range=(-1, 5))
    has(caught.value.agent, steps=20)

    class Closed(ThreadPoolExecutor):
        def submit(self, *arguments, **options):
            raise RuntimeError("the cluster is gone")

    with pytest.raises(RuntimeError) as caught:
        mdpnas.run_many(RIVER, 2, executor=Closed())
    assert caught.value.results == []


def test_certify_finds_next_states_and_names():
    log = ["low", "high", "high", "high"], ["wait", "sell", "sell", "sell"], [0, 1, 1, 1]
    read = partial(mdpnas.certify, *log, terminated=[0, 1, 1, 1], episode=[7, 8, 7, 9], gamma=0.8)
    result = read()
    has(result, states=STATES[:2], actions=ACTIONS, visits=[[3, 0], [0, 1]])
    assert result.counts[1, 1, 0] == 1
    has(read(available="seen").agent, available=[[True, False], [False, True]])
    result = read(declared_states=STATES, declared_actions=[*ACTIONS, "hold"])
    has(result, states=STATES, actions=[*ACTIONS, "hold"])


@pytest.mark.parametrize(("mode", "steps"), [("next_step", 4), ("same_step", 4), ("disabled", 6)])
def test_certify_reads_vector_environments(mode, steps):
    s, s_next, truncated = (np.c_[x, x] for x in ([0, 1, 0], [1, 0, 1], [True, False, False]))
    options = {"truncated": truncated, "autoreset": mode, "gamma": 0.8}
    result = mdpnas.certify(s, 0 * s, 0 * s, s_next, 0 * s, **options)
    assert result.steps == steps and bool(result.note) == (steps < 6)


# Command line


@pytest.mark.slow
def test_the_command_keeps_the_flags_arrays_and_json_keys_of_0_2(shell, tmp_path):
    model = {"P": RIVER.P, "R": RIVER.R, "gamma": 0.8, "states": STATES, "actions": ACTIONS}
    model |= {"terminated": [0, 0, 1], "terminal_rewards": "ignored", "start": "high"}
    model |= {"horizon": H, "available": [[True, True], [False, True], [True, True]]}
    np.savez(path := tmp_path / "model.npz", **model)
    common = "--rule bernstein --epsilon 0.01 --seed 0 --max-steps 200 --json".split()
    for flags, options in {
        "": {},
        "--objective all": {},
        "--objective start": {"objective": "start"},
        "--return-range -inf 3": {"return_range": (-np.inf, 3)},
    }.items():
        status, out, err = shell(path, *common, *flags.split())
        result, printed = (
            learn(MDP(**model), epsilon=0.01, max_steps=200, **options),
            json.loads(out),
        )
        assert status == (not result.stopped) and printed["left_out"] == ["sold"] and err == ""
        for key in "policy", "visits", "loss_bound", "value_bounds":
            assert printed[key] == np.asarray(getattr(result, key)).tolist(), key
    printed = json.loads(shell(*common, "--horizon", H)[1])
    assert np.shape(printed["value_bounds"]) == (2, H, 5)


@pytest.mark.slow
def test_the_command_prints_infinity_as_null(shell, tmp_path):
    P, R = [[[0.5, 0.5], [0, 1]], [[0, 1], [0, 1]]], [[-1, -3], [0, 0]]
    np.savez(path := tmp_path / "m.npz", P=P, R=R, gamma=1, bernoulli=False, terminated=[0, 1])
    flags = "--rule bernstein --return-range -inf 0 --max-steps 0 --json".split()
    printed = json.loads(shell(path, *flags)[1])
    assert printed["loss_bound"] is None and printed["value_bounds"][0][0] is None


@pytest.mark.slow
def test_the_commands_help_lists_the_flags_of_0_2(shell):
    status, out, _ = shell("--help")
    assert status == 0 and all(
        flag in out for flag in ("--objective", "--horizon", "--return-range")
    )
