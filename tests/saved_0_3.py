"""The agents that release 0.3.0, commit 96aa1f5, saved: their models, and how they were made."""

import random
from typing import NamedTuple

import numpy as np
from saved_0_2 import P

import mdpnas
from mdpnas import MDP


class Unit(NamedTuple):
    wear: int
    broken: bool


R = [[0.1, 0.6], [0.2, 0.7], [0.9, 0.3]]
GAMMA, END = 0.6, 0.2
CHOICES = ["keep", "swap"]
STATES = {
    "found": [(0.0, False), (0.1, True), (2.0, False)],
    "available": ["bas", "moyen", "élevé"],
    "named_tuples": [Unit(0, False), Unit(1, False), Unit(1, True)],
    "violations": ["low", "middle", "high"],
    "own_navigation": [0, 1, 2],
}
ACTIONS = dict.fromkeys(STATES, CHOICES)
MASK = [[True, True], [True, False], [True, True]]  # which forbids a best action
MODELS = dict.fromkeys(STATES, MDP(P, R, GAMMA, bernoulli=False))
MODELS["available"] = MDP(
    P, R, GAMMA, bernoulli=False, available=MASK, terminated=np.full((3, 2, 3), END)
)
RESUMED = tuple(MODELS)


def types(state):
    return type(state), [*map(type, state)] if isinstance(state, tuple) else None


def simulator(name):
    """Make a function that samples a model, and insists on the types of its states."""
    mdp, states = MODELS[name], STATES[name]

    def simulate(state, action, rng):
        s, a, draw = states.index(state), CHOICES.index(action), rng.random()
        assert types(state) == types(states[s]) and mdp.available[s, a]
        outcome = states[(draw > P[s][a][0]) + (draw > 1 - P[s][a][2])], R[s][a]
        return (*outcome, rng.random() < END) if mdp.episodic else outcome

    return simulate


def sorted_log():
    """Sort a sound log by its outcomes: that looks like a drift, but leaves the bounds true."""
    simulate, rng = simulator("violations"), random.Random(0)
    rows = []
    for state in STATES["violations"] * 100:
        for action in CHOICES:
            following, reward = simulate(state, action, rng)
            rows.append((state, action, reward, following))
    return zip(*sorted(rows, key=lambda row: row[3]), strict=True)


def agents():
    def learn(name, **options):
        known = {"actions": CHOICES, "gamma": GAMMA, "reward_range": (0, 1)}
        return mdpnas.run(simulator(name), **known, rule="bernstein", seed=1, **options).agent

    return {
        "found": learn("found", start=STATES["found"][0], max_steps=40),
        "available": learn("available", states=STATES["available"], available=MASK, delta=0.05),
        "named_tuples": learn("named_tuples", states=STATES["named_tuples"], max_steps=30),
        "violations": mdpnas.certify(
            *sorted_log(), gamma=GAMMA, n_states=3, n_actions=2, delta=1e-30, seed=2
        ).agent,
        "own_navigation": learn(
            "own_navigation", states=3, navigation=lambda _: np.full((3, 2), 1 / 6), max_steps=30
        ),
    }


def resume(agent, name, max_steps=None):
    names = {"states": STATES[name]} if name == "named_tuples" else {}
    return mdpnas.resume(agent, simulator(name), max_steps=max_steps, progress=False, **names)


def go_on(agent, name, steps=20):
    return resume(agent, name, agent.steps + steps)
