"""What programs written against release 0.1.0 rely on, checked through public names alone.

A later release may add names, keywords, attributes and JSON keys, give a required argument a
default, and move an option from ``**options`` into the signature. It may also draw other samples
from a seed. Anything else that fails here breaks someone's program: mend the module, not the test.
"""

import json
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import gymnasium
import numpy as np
import pytest
from support import Corridor, check_signature, has, typed

import mdpnas
from mdpnas import MDP, Agent

NAMES = """
    MDP Agent Allocation History LowerBound Plan Result certify communication_parameter hardness
    lower_bound oracle_allocation phi policy_iteration random_mdp resume reward_kl reward_threshold
    river_swim run run_many transition_kl transition_threshold upper_bound
""".split()

# Each lambda has the released signature, less any **options, which are checked by their effects.
# Plan and Result have none: their constructors took private arguments.
SIGNATURES = {
    "MDP": lambda P, R, gamma, *, bernoulli=True, reward_range=None, terminated=None, start=None: 0,
    "MDP.from_gymnasium": lambda env, gamma: 0,
    "MDP.from_mdptoolbox": lambda P, R, gamma: 0,
    "MDP.from_quantecon": lambda ddp: 0,
    "Agent.act": lambda self, state: 0,
    "Agent.result": lambda self: 0,
    "Agent.save": lambda self, path: 0,
    "Agent.load": lambda path: 0,
    "Allocation": lambda weights, policy, value, gap: 0,
    "History": lambda t, statistic, threshold, frequencies: 0,
    "LowerBound": lambda value, weights, alternatives: 0,
    "Result.plot": lambda self: 0,
    "communication_parameter": lambda mdp: 0,
    "hardness": lambda mdp: 0,
    "lower_bound": lambda mdp, seed=0: 0,
    "oracle_allocation": lambda mdp, method="exact", generative=False: 0,
    "phi": lambda x: 0,
    "policy_iteration": lambda mdp: 0,
    "random_mdp": lambda n_states=5, n_actions=5, gamma=0.7, seed=None: 0,
    "resume": lambda agent, problem, *, engine="auto", max_steps=None, progress=True: 0,
    "reward_kl": lambda visits, means, R: 0,
    "reward_threshold": lambda visits, delta: 0,
    "river_swim": lambda n_states=5, gamma=0.95, stochastic=False: 0,
    "run_many": lambda mdp, n_runs, delta=0.1, *, executor=None, seed=None, progress=True: 0,
    "transition_kl": lambda counts, P: 0,
    "transition_threshold": lambda visits, delta: 0,
    "upper_bound": lambda mdp, weights: 0,
}


class Longer:
    """The signatures that are too long for a lambda."""

    def Agent(
        n_states,
        n_actions,
        gamma,
        delta=0.1,
        *,
        rule="bernstein",
        epsilon=0.0,
        reward_range=(0, 1),
        states=None,
        available=None,
        episodic=None,
        navigation="D",
        exploration=None,
        m=None,
        update_every=None,
        first_state=0,
        first_action=0,
        seed=None,
    ): ...

    def observe(self, state, action, reward, next_state, terminated=False, truncated=False): ...

    def certify(
        states,
        actions,
        rewards,
        next_states,
        terminated=None,
        *,
        gamma,
        n_states,
        n_actions,
        delta=0.1,
        epsilon=0.0,
        declared_states=None,
    ): ...

    def run(
        problem,
        delta=0.1,
        *,
        rule="paper",
        navigation="D",
        epsilon=0.0,
        engine="auto",
        seed=None,
        max_steps=None,
        progress=True,
    ): ...


SIGNATURES |= {
    "Agent": Longer.Agent,
    "Agent.observe": Longer.observe,
    "certify": Longer.certify,
    "run": Longer.run,
}

S, A = 4, 2
RIVER = mdpnas.river_swim(S, 0.8, stochastic=True)
MASK = [[True, True], [True, True], [False, True], [True, True]]
LOG = [0, 1, 1, 0], [1, 1, 0, 0], [0, 1, 1, 0], [1, 1, 0, 0]


# Names and signatures


def test_the_public_names_of_0_1_still_exist():
    assert set(NAMES) <= set(mdpnas.__all__) and isinstance(mdpnas.__version__, str)
    assert all(callable(getattr(mdpnas, name)) for name in NAMES)
    assert set(NAMES) - set(SIGNATURES) == {"Plan", "Result"}


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures_still_accept_the_calls_of_0_1(name):
    check_signature(name, SIGNATURES[name])


# Options that the release took as **options


def by_run(**options):
    return mdpnas.run(RIVER, max_steps=50, **options)


def by_run_live(**options):
    known = {"gamma": 0.8, "reward_range": (-1, 5)}
    return mdpnas.run(Corridor(), rule="bernstein", max_steps=50, **known | options)


def by_run_many(**options):
    with ThreadPoolExecutor(1) as pool:
        (result,) = mdpnas.run_many(RIVER, 1, executor=pool, **{"max_steps": 50} | options)
    return result


def by_certify(*log, **options):
    return mdpnas.certify(*log or LOG, gamma=0.8, n_states=S, n_actions=A, **options)


COMMON = {
    "n_states": S,
    "n_actions": A,
    "gamma": 0.8,
    "delta": 0.1,
    "epsilon": 0,
    "reward_range": (0, 1),
    "states": np.arange(S),
    "available": np.ones((S, A), bool),
    "episodic": False,
    "navigation": "D",
    "update_every": None,
    "first_state": 0,
    "first_action": 0,
}
PAPER = {"rule": "paper", "exploration": 1 / S}
BERNSTEIN = {"rule": "bernstein", "exploration": 1 / 2}
DEFAULTS = {
    by_run: COMMON | PAPER,
    by_run_live: COMMON | BERNSTEIN | {"episodic": True, "reward_range": (-1, 5)},
    by_run_many: COMMON | PAPER,
    by_certify: COMMON | BERNSTEIN,
}
# The options given, and the settings that then differ from both the defaults and those options.
EVERYWHERE = [
    ({}, {}),
    ({"exploration": 0.3}, {}),
    ({"exploration": "ergodic"}, {"exploration": 1 / 2}),
    ({"exploration": "communicating"}, {"exploration": 1 / S}),
    ({"exploration": "theorem"}, {"exploration": 1 / (2 * S)}),
    ({"m": 9}, {"exploration": 1 / 10}),
    ({"update_every": 7}, {}),
    ({"navigation": "C"}, {}),
    ({"navigation": "uniform"}, {}),
    ({"delta": 0.03}, {}),
]
OPTIONS = [
    *((call, *case) for call in DEFAULTS for case in EVERYWHERE),
    (by_run_live, {"gamma": 0.6}, {}),
    (by_run_live, {"reward_range": (-2, 7)}, {}),
    (by_run_live, {"states": [0, 1, 2]}, {}),
    (by_run_live, {"available": MASK}, {}),
    (by_run_many, {"rule": "bernstein"}, BERNSTEIN),
    (by_run_many, {"rule": "bernstein", "epsilon": 0.2}, BERNSTEIN),
    (by_run_many, {"navigation": "generative"}, {}),
    (by_certify, {"rule": "paper"}, PAPER),
    (by_certify, {"reward_range": (-2, 7)}, {}),
    (by_certify, {"available": MASK}, {}),
    (by_certify, {"episodic": True}, {}),
    (by_certify, {"terminated": [0, 0, 0, 0]}, {"episodic": True}),
    (by_certify, {"terminated": [0, 0, 0, 0], "episodic": False}, {}),
    (by_certify, {"terminated": [0, 0, 0, 0], "rule": "paper"}, PAPER),
    (by_certify, {"declared_states": [0, 1]}, {"states": [0, 1]}),
    (by_certify, {"first_state": -1}, {"first_state": -1, "states": [-1, 0, 1, 2]}),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "options", "effects"),
    OPTIONS,
    ids=["-".join([call.__name__, *options]) for call, options, _ in OPTIONS],
)
def test_the_options_of_0_1_keep_their_defaults_and_effects(call, options, effects):
    settings = {name: options.get(name, default) for name, default in DEFAULTS[call].items()}
    has(call(**options).agent, **settings | effects)


def test_run_can_be_told_that_episodes_never_end():
    # The exit is three steps away, so a limit of two truncates every episode.
    options = {"gamma": 0.8, "reward_range": (-1, 5), "episodic": False}
    result = mdpnas.run(Corridor(limit=2), rule="bernstein", max_steps=50, **options)
    has(result.agent, episodic=False, steps=50)


@pytest.mark.parametrize("given", [{"gamma": 0.8}, {"reward_range": (-1, 5)}])
def test_a_live_run_assumes_neither_discount_nor_rewards(given):
    with pytest.raises(ValueError):
        mdpnas.run(Corridor(), rule="bernstein", max_steps=50, **given)


@pytest.mark.slow
def test_run_many_takes_max_steps_and_engine():
    for engine in ("auto", "step", "leap"):
        has(by_run_many(engine=engine, max_steps=70), steps=70, stopped=False)
    with pytest.raises(ValueError, match="engine"):
        by_run_many(engine="steam")
    with ThreadPoolExecutor(1) as pool:
        results = mdpnas.run_many(mdpnas.river_swim(2, 0.5), 2, executor=pool, seed=0)
    assert isinstance(results, list) and [result.stopped for result in results] == [True, True]


def test_certify_takes_first_action_and_seed():
    result = by_certify([0, 1], [5, 6], [0, 1], [1, 0], first_action=5)
    assert result.agent.first_action == 5 and set(result.policy) <= {5, 6}
    assert result.visits[:2].tolist() == [[1, 0], [0, 1]]
    agents = [by_certify(seed=seed).agent for seed in (1, 1, 2, None, None)]
    one, again, two, fresh, afresh = ([agent.act(3) for _ in range(200)] for agent in agents)
    assert one == again != two and fresh != afresh


def test_from_gymnasium_keeps_the_options_of_0_1():
    read = partial(MDP.from_gymnasium, gymnasium.make("FrozenLake-v1"), 0.9)
    default = {"gamma": 0.9, "bernoulli": False, "reward_range": (0, 1), "start": np.eye(16)[0]}
    has(read(), **default)
    has(read(reward_range=(-1, 3)), **default | {"reward_range": (-1, 3)})
    has(read(start=4), **default | {"start": np.eye(16)[4]})


@pytest.mark.parametrize("toolbox", ["mdptoolbox", "quantecon"])
@pytest.mark.filterwarnings("ignore:.*state 3.*terminal_rewards")
def test_toolbox_readers_keep_the_options_of_0_1(toolbox):
    P, R = np.array(mdpnas.river_swim(S).P), np.linspace(0.25, 0.75, S * A).reshape(S, A)
    if toolbox == "mdptoolbox":
        read = partial(MDP.from_mdptoolbox, P.swapaxes(0, 1), R, 0.8)
    else:
        from quantecon.markov import DiscreteDP

        read = partial(MDP.from_quantecon, DiscreteDP(R, P, 0.8))
    default = {"P": P, "R": R, "gamma": 0.8, "bernoulli": False, "reward_range": (0.25, 0.75)}
    default |= {"terminated": None, "start": None}
    has(read(), **default)
    has(read(bernoulli=True), **default | {"bernoulli": True, "reward_range": (0, 1)})
    has(read(reward_range=(-1, 3)), **default | {"reward_range": (-1, 3)})
    has(read(start=2), **default | {"start": np.eye(S)[2]})
    ends = np.eye(S)[-1]
    has(read(terminated=ends), **default | {"terminated": np.broadcast_to(ends, P.shape)})


# Attributes


def check_model(mdp):
    assert isinstance(mdp, MDP)
    typed(mdp, P=("f", S, A, S), R=("f", S, A), available=("b", S, A), gamma=float)
    typed(mdp, bernoulli=bool, reward_range=tuple)
    typed(mdp, n_states=int, n_actions=int, first_state=int, first_action=int)
    has(mdp, n_states=S, n_actions=A, gamma=0.8, first_state=0, first_action=0)


@pytest.mark.filterwarnings("ignore:.*state 3.*terminal_rewards")
def test_an_mdp_keeps_the_attributes_of_0_1():
    check_model(RIVER)
    has(RIVER, bernoulli=True, reward_range=(0, 1), terminated=None, start=None)
    episodic = MDP(RIVER.P, np.ones((S, A, S)), 0.8, terminated=[0, 0, 0, 1], start=1)
    check_model(episodic)
    typed(episodic, terminated=("f", S, A, S), start=("f", S))


def test_an_agent_keeps_the_interface_of_0_1():
    agent = Agent(S, A, 0.8, update_every=5)
    action = agent.act(0)
    agent.observe(0, action, 1, 1)
    assert isinstance(action, int)
    has(agent, **COMMON | BERNSTEIN | {"episodic": True, "update_every": 5}, steps=1, done=False)
    typed(agent, states=("i", S), available=("b", S, A), reward_range=tuple)
    typed(agent, n_states=int, n_actions=int, first_state=int, first_action=int, steps=int)
    typed(agent, gamma=float, delta=float, epsilon=float, exploration=float, update_every=int)
    typed(agent, rule=str, navigation=str, episodic=bool, done=bool)
    assert isinstance(agent.result(), mdpnas.Result)


def test_a_plan_keeps_the_attributes_of_0_1():
    plan = mdpnas.policy_iteration(RIVER)
    assert isinstance(plan, mdpnas.Plan)
    table = "f", S, A
    typed(plan, policy=("i", S), values=("f", S), q_values=table, gaps=table, variances=table)


@pytest.mark.parametrize("generative", [False, True])
def test_an_allocation_keeps_the_attributes_of_0_1(generative):
    allocation = mdpnas.oracle_allocation(RIVER, "exact", generative)
    assert isinstance(allocation, mdpnas.Allocation)
    typed(allocation, weights=("f", S, A), policy=("f", S, A), value=float, gap=float)


@pytest.mark.slow
def test_a_lower_bound_keeps_the_attributes_of_0_1():
    bound = mdpnas.lower_bound(MDP([[[1], [1], [1]]], [[0.2, 0.8, 0.4]], 0.5))
    assert isinstance(bound, mdpnas.LowerBound)
    typed(bound, value=float, weights=("f", 1, 3), alternatives=list)
    assert bound.alternatives and all(isinstance(other, MDP) for other in bound.alternatives)


def test_functions_keep_the_plain_return_values_of_0_1():
    H, H_star = mdpnas.hardness(RIVER)
    assert (H.dtype.kind, *H.shape) == ("f", S, A)
    assert isinstance(mdpnas.communication_parameter(RIVER), int)
    visits = np.full((S, A), 10)
    numbers = [
        H_star,
        mdpnas.phi(1),
        mdpnas.upper_bound(RIVER, visits / visits.sum()),
        mdpnas.reward_threshold(visits, 0.1),
        mdpnas.transition_threshold(visits, 0.1),
        mdpnas.reward_kl(visits, RIVER.R, RIVER.R),
        mdpnas.transition_kl(10 * RIVER.P, RIVER.P),
    ]
    assert all(isinstance(number, float) for number in numbers)


def by_stopping():
    return mdpnas.resume(by_run(rule="bernstein", seed=0).agent, RIVER)


@pytest.mark.slow
@pytest.mark.parametrize("call", [*DEFAULTS, by_stopping])
def test_a_result_keeps_the_attributes_of_0_1(call):
    result = call()
    assert isinstance(result, mdpnas.Result)
    typed(result, steps=int, stopped=bool, reason=str, loss_bound=float, agent=Agent)
    typed(result, policy=("i", S), visits=("i", S, A), counts=("i", S, A, S))
    typed(result, undecided=("i", len(result.undecided)), unseen=("i", len(result.unseen)))
    typed(result, needs_data=("i", len(result.needs_data), 2), history=mdpnas.History)
    assert result.stopped == (call is by_stopping) == (len(result.needs_data) == 0)
    check_model(result.model)

    t, statistic, threshold, frequencies = history = result.history
    assert isinstance(history, tuple) and t[-1] == result.steps == result.visits.sum()
    assert history._fields == ("t", "statistic", "threshold", "frequencies")
    has(history, t=t, statistic=statistic, threshold=threshold, frequencies=frequencies)
    n = len(t)
    typed(history, t=("i", n), statistic=("f", n), threshold=("f", n), frequencies=("f", n, S, A))


@pytest.mark.slow
def test_a_result_plots_as_in_0_1():
    import matplotlib.pyplot as plt

    axes = by_stopping().plot()
    assert axes.shape == (2,) and all(isinstance(one, plt.Axes) for one in axes)
    plt.close(axes[0].figure)


# Command line

KEYS = {
    "policy": list,
    "steps": int,
    "stopped": bool,
    "reason": str,
    "loss_bound": float,
    "undecided": list,
    "visits": list,
}


def agrees(shell, arguments, mdp, **options):
    """Check that the command prints what `run` gives for the same seed. Return its status."""
    status, out, err = shell(*arguments, "--seed", 3, "--json")
    defaults = {"delta": 0.1, "rule": "paper", "epsilon": 0, "navigation": "D", "engine": "auto"}
    result, printed = mdpnas.run(mdp, seed=3, progress=False, **defaults | options), json.loads(out)
    for key, kind in KEYS.items():
        assert type(printed[key]) is kind, key
        assert printed[key] == np.asarray(getattr(result, key)).tolist(), key
    assert err == ""
    return status


@pytest.mark.slow
def test_the_command_keeps_the_defaults_of_0_1(shell):
    assert agrees(shell, [], mdpnas.river_swim()) == 0


@pytest.mark.slow
def test_the_command_keeps_the_flags_of_0_1(shell):
    flags = "--delta 0.02 --rule bernstein --epsilon 0.3 --navigation C --engine step".split()
    options = {"delta": 0.02, "rule": "bernstein", "epsilon": 0.3, "navigation": "C"}
    mdp = mdpnas.random_mdp(seed=146)
    assert agrees(shell, ["random_146", *flags], mdp, engine="step", **options) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "navigation", "engine"),
    [("river_swim", "generative", "auto"), ("river_swim_stochastic", "uniform", "leap")],
)
def test_the_command_reports_running_out_of_steps_as_in_0_1(shell, name, navigation, engine):
    flags = [name, "--rule", "paper", "--navigation", navigation, "--engine", engine]
    mdp = mdpnas.river_swim(stochastic=name != "river_swim")
    options = {"navigation": navigation, "engine": engine, "max_steps": 1000}
    assert agrees(shell, [*flags, "--max-steps", "1e3"], mdp, **options) == 1


@pytest.mark.slow
def test_the_command_reads_a_file_as_in_0_1(shell, tmp_path):
    model = {"P": RIVER.P, "R": 3 * RIVER.R, "gamma": 0.8, "bernoulli": False, "start": 1}
    model |= {"reward_range": (-1, 4), "terminated": [0, 0, 0, 0.5]}
    np.savez(path := tmp_path / "model.npz", **model)
    flags = [path, "--rule", "bernstein", "--navigation", "D", "--max-steps", 100]
    assert agrees(shell, flags, MDP(**model), rule="bernstein", max_steps=100) == 1


@pytest.mark.slow
def test_the_command_prints_text_and_is_unseeded_by_default(shell):
    status, out, _ = shell("--max-steps", 0)
    assert status == 1 and out.startswith("Not stopped after 0 steps")
    flags = "random_146 --navigation generative --max-steps 1000 --json".split()
    assert json.loads(shell(*flags)[1])["visits"] != json.loads(shell(*flags)[1])["visits"]


@pytest.mark.slow
def test_the_commands_help_lists_the_flags_of_0_1(shell):
    status, out, _ = shell("--help")
    flags = "--delta --rule --epsilon --navigation --engine --seed --max-steps --json".split()
    assert status == 0 and all(flag in out for flag in flags)


@pytest.mark.slow
@pytest.mark.parametrize("line", ["no_such_model", "--delta 2", "--rule other", "--no-such-flag"])
def test_the_command_refuses_bad_input_as_in_0_1(shell, line):
    status, out, err = shell(*line.split())
    assert (status, out) == (2, "") and "error" in err


@pytest.mark.slow
def test_the_command_exits_on_an_interruption_as_in_0_1(shell, monkeypatch):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(np.random, "default_rng", interrupt)  # Ctrl-C, as the run begins
    assert shell()[:2] == (130, "")
