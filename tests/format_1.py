"""The models behind the agents that release 0.1.0 saved, and the paths of those agents."""

from support import FIXTURES

from mdpnas import MDP

PAPER = MDP(
    P=[
        [[0.7, 0.2, 0.1], [0.1, 0.6, 0.3]],
        [[0.5, 0.4, 0.1], [0.1, 0.2, 0.7]],
        [[0.3, 0.3, 0.4], [0.6, 0.3, 0.1]],
    ],
    R=[[0.1, 0.6], [0.2, 0.7], [0.9, 0.3]],
    gamma=0.6,
)
EPISODES = MDP(
    P=[
        [[0.7, 0.2, 0, 0.1], [0.2, 0.7, 0.1, 0]],
        [[0.1, 0.1, 0.7, 0.1], [0.5, 0.1, 0, 0.4]],
        [[0, 0, 0, 0], [0.3, 0, 0.2, 0.5]],
        [[0, 0, 0, 1], [0, 0, 0, 1]],
    ],
    R=[[-0.4, 0.1], [0.6, 0.3], [0, 1.5], [0, 0]],
    gamma=0.7,
    bernoulli=False,
    terminated=[0, 0, 0, 1],
)
REAL = MDP(PAPER.P, [[1.9, 1.5], [1.6, 2.1], [2.4, 2.1]], 0.6, bernoulli=False)
MODELS = {"paper": PAPER, "episodes": EPISODES, "real": REAL}


def path_of(name):
    return FIXTURES / f"agent_v1_{name}.npz"
