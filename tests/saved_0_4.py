"""The agents that release 0.4.0, commit d57d65b, saved: their models, and how they were made."""

import random
import warnings

from saved_0_2 import P, R

import mdpnas
from mdpnas import MDP

GAMMA = 0.4
KNOWN = {"gamma": GAMMA, "reward_range": (0, 1)}
NAMES = "note asked lists likely paper logged environment".split()
STATES = {name: ["low", "middle", "high"] for name in NAMES}
STATES |= {"lists": [(0, 0), (0, 1), (1, 1)], "paper": [0, 1, 2]}
ACTIONS = {name: ["keep", "swap"] for name in NAMES}
ACTIONS |= {"lists": [(1, 0), (0, 1)], "paper": [0, 1]}
LEGAL = {"low": ["keep"], "middle": ["keep", "swap"], "high": ["swap"]}  # two best are left out
MODELS = dict.fromkeys(NAMES, MDP(P, R, GAMMA, bernoulli=False))
MODELS["asked"] = MDP(P, R, GAMMA, bernoulli=False, available=[[0], [0, 1], [1]])
MODELS["paper"] = MDP(P, R, GAMMA)
SHORT = {"delta": 1e-20, "max_steps": 150}  # far from a stop
RESUMED = tuple(MODELS)


def declared(name):
    """List the states and the actions as the user wrote them. A result shows a list as a tuple."""
    return [[list(x) if name == "lists" else x for x in names[name]] for names in (STATES, ACTIONS)]


def simulator(name):
    """Make a function that samples a model. A name that was a list must still equal that list."""
    mdp, (states, actions) = MODELS[name], declared(name)

    def simulate(state, action, rng):
        s, a, draw = states.index(state), actions.index(action), rng.random()
        assert mdp.available[s, a]
        return states[(draw > P[s][a][0]) + (draw > 1 - P[s][a][2])], R[s, a]

    return simulate


def coins(s, a, rng):
    """Sample the paper's model in arrays, since its rule needs many samples."""
    draws, laws = rng.random(len(s)), MODELS["paper"].P[s, a]
    return 1 * (draws > laws[:, 0]) + (draws > 1 - laws[:, 2]), rng.random(len(s)) < R[s, a]


class Environment:
    """It has no spaces."""

    def reset(self, seed=None):
        self.state, self.rng = "low", random.Random(seed)
        return self.state, {}

    def step(self, action):
        self.state, reward = simulator("environment")(self.state, action, self.rng)
        return self.state, reward, False, False, {}


def from_log():
    """Certify a short log, with draws that no version of NumPy can change."""
    simulate, rng, rows, state = simulator("logged"), random.Random(0), [], "low"
    for _ in range(150):
        action = ACTIONS["logged"][rng.random() < 0.5]
        following, reward = simulate(state, action, rng)
        rows.append((state, action, reward, following))
        state = following
    names = {"n_states": STATES["logged"], "n_actions": ACTIONS["logged"]}
    return mdpnas.certify(*zip(*rows, strict=True), **KNOWN, **names, delta=1e-20, seed=2)


def agents():
    def learn(name, problem=None, **options):
        states, actions = declared(name)
        known = KNOWN | {"states": states, "actions": actions, "rule": "bernstein", "seed": 1}
        return mdpnas.run(problem or simulator(name), **known | options).agent

    sound, own = simulator("note"), random.Random(0)
    with warnings.catch_warnings():  # a generator of its own draws a warning, but sound samples
        warnings.simplefilter("ignore", mdpnas.AssumptionWarning)
        suspect = learn("note", lambda state, action, _: sound(state, action, own), **SHORT)
    return {
        "note": suspect,
        "asked": learn("asked", states=None, start="low", available=LEGAL.get, max_steps=4),
        "lists": learn("lists"),
        "likely": learn("likely", delta=1e-12, epsilon=0.05, stop="likely"),
        "paper": learn("paper", coins, rule="paper", vectorized=True, max_steps=50),
        "logged": from_log().agent,
        "environment": learn("environment", Environment(), episodic=False, **SHORT),
    }


def resume(agent, name, **options):
    problem = {"paper": coins, "environment": Environment()}.get(name, simulator(name))
    needs = {"paper": {"vectorized": True}, "asked": {"available": LEGAL.get}}.get(name, {})
    return mdpnas.resume(agent, problem, progress=False, **needs | options)


def go_on(agent, name, steps=20):
    return resume(agent, name, max_steps=agent.steps + steps)
