"""The agents that release 0.2.0, commit 329146f, saved: their models, and how they were made."""

import random

import numpy as np

import mdpnas
from mdpnas import MDP, Agent

P = [
    [[0.7, 0.2, 0.1], [0.1, 0.6, 0.3]],
    [[0.5, 0.4, 0.1], [0.1, 0.2, 0.7]],
    [[0.3, 0.3, 0.4], [0.6, 0.3, 0.1]],
]
R = np.array([[0.1, 0.6], [0.2, 0.7], [0.9, 0.3]])
ENDS = np.full((3, 2, 3), [[0.1], [0.4]])
PLAIN = MDP(P, R, 0.6)
NAMES = {"states": ["bas", "moyen", "élevé"], "actions": ["keep", "swap"]}
MODELS = {
    "bernstein": PLAIN,
    "paper": PLAIN,
    "generative": PLAIN,
    "log": MDP(P, R, 0.6, bernoulli=False, **NAMES),
    "offset": MDP(P, 100 + R, 0.6, reward_range=(100, 101), terminated=ENDS),
    "horizon": MDP(P, R, 1, bernoulli=False, terminated=ENDS, horizon=3, start=[0.8, 0.2, 0]),
}
STATES = {name: mdp.states.tolist() for name, mdp in MODELS.items()}
ACTIONS = {name: mdp.actions.tolist() for name, mdp in MODELS.items()}
RESUMED = "bernstein", "paper", "generative", "offset"


def rows(name, n):
    """Walk at random on a model, with draws that no version of NumPy can change."""
    mdp, rng, state, clock = MODELS[name], random.Random(0), 0, 0
    states, actions, (low, high) = mdp.states.tolist(), mdp.actions.tolist(), mdp.reward_range
    for _ in range(n):
        action = int(2 * rng.random())
        (following,) = rng.choices(range(3), P[state][action])
        reward = float(mdp.R[state, action])
        if mdp.bernoulli:
            reward = high if rng.uniform(low, high) < reward else low
        terminated = mdp.episodic and rng.random() < ENDS[state, action, following]
        truncated = clock + 1 == mdp.horizon
        yield states[state], actions[action], reward, states[following], terminated, truncated
        ended = terminated or truncated
        state, clock = (int(rng.random() < 0.2), 0) if ended else (following, clock + 1)


def agents():
    general = {"rule": "bernstein", "seed": 1}
    walker = Agent(
        3, 2, 1, epsilon=0.02, objective="start", horizon=3, return_range=(0, 2.8), seed=2
    )
    for row in rows("horizon", 500):
        walker.observe(*row)
    return {
        "bernstein": mdpnas.run(PLAIN, 0.05, **general).agent,
        "paper": mdpnas.run(PLAIN, navigation="C", m=4, seed=3).agent,
        "generative": mdpnas.run(PLAIN, navigation="generative", max_steps=40, **general).agent,
        "log": mdpnas.certify(
            *list(zip(*rows("log", 5000), strict=True))[:4], gamma=0.6, seed=4
        ).agent,
        "offset": mdpnas.run(MODELS["offset"], epsilon=1, **general).agent,
        "horizon": walker,
    }


def resume(agent, name):
    return mdpnas.resume(agent, MODELS[name], progress=False)


def go_on(agent, name, steps=200):
    if name == "generative":
        return resume(agent, name)
    for row in rows(name, steps):
        assert agent.act(row[0]) in MODELS[name].actions
        agent.observe(*row)
    return agent.result()
