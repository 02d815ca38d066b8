"""Small MDPs, logs of them and their true values, none of which relies on the module."""

import os
from typing import NamedTuple

import numpy as np
from support import PEERS

import mdpnas

FULL = bool(os.environ.get("MDPNAS_FULL"))


class World(NamedTuple):
    P: np.ndarray  # (S, A, S + 1), where the last outcome ends the episode
    R: np.ndarray  # of the same shape
    start: np.ndarray
    gamma: float
    horizon: int | None = None
    reward_range: tuple = (0, 1)

    @property
    def uniform(self):
        return np.full(self.P.shape[:2], 1 / self.P.shape[1])

    def table(self, actions):
        return np.eye(self.P.shape[1])[actions]

    def q(self, values):
        return (self.P * (self.R + self.gamma * np.append(values, 0))).sum(2)

    def values(self, policy):
        """Evaluate a table of probabilities. With a horizon there is a leading axis of steps."""
        S = len(self.P)
        if not self.horizon:
            moves = np.einsum("sa,sax->sx", policy, self.P[..., :S])
            rewards = (policy * self.q(np.zeros(S))).sum(1)
            return np.linalg.solve(np.eye(S) - self.gamma * moves, rewards)
        values = [np.zeros(S)]
        for table in np.broadcast_to(policy, (self.horizon, *self.uniform.shape))[::-1]:
            values.insert(0, (table * self.q(values[0])).sum(1))
        return np.array(values[:-1])

    def value(self, policy):
        return np.atleast_2d(self.values(policy))[0] @ self.start

    def best(self):
        if self.horizon:
            values, policy = np.zeros(len(self.P)), []
            for _ in range(self.horizon):
                policy.insert(0, self.q(values).argmax(1))
                values = self.q(values).max(1)
            return self.table(np.array(policy))
        policy = self.uniform
        for _ in range(30):
            policy = self.table(self.q(self.values(policy)).argmax(1))
        return policy

    def log(self, policy, n_episodes, rng, limit=10**6):
        """Log some episodes, one after another, as arguments of `certify`."""
        S, steps = len(self.P), []
        episode, state = np.arange(n_episodes), rng.choice(S, n_episodes, p=self.start)
        actions, outcomes = policy.cumsum(1)[:, :-1], self.P.cumsum(2)[..., :-1]
        while len(episode) and len(steps) < limit:
            action = (rng.random((len(state), 1)) > actions[state]).sum(1)
            target = (rng.random((len(state), 1)) > outcomes[state, action]).sum(1)
            ended = target == S
            cut = ~ended & (len(steps) == limit - 1)
            reward = self.R[state, action, target]
            steps.append((state, action, reward, target % S, ended, cut, episode))
            episode, state = episode[~ended], target[~ended]
        names = "states actions rewards next_states terminated truncated episode".split()
        log = dict(zip(names, map(np.concatenate, zip(*steps, strict=True)), strict=True))
        return rows_of(log, np.argsort(log["episode"], kind="stable"))

    def certify(self, log, **options):
        S, A, _ = self.P.shape
        known = {"gamma": self.gamma, "horizon": self.horizon, "reward_range": self.reward_range}
        known |= {"n_states": S, "n_actions": A, "check": False}
        return mdpnas.certify(**log, **known | options)

    def mdp(self):
        assert not self.P[..., -1].any()
        P, R = self.P[..., :-1], self.R[..., :-1]
        return mdpnas.MDP(P, R, self.gamma, bernoulli=False, reward_range=self.reward_range)


def rows_of(log, rows):
    return {name: column[rows] for name, column in log.items()}


def without(log, *names):
    return {name: column for name, column in log.items() if name not in names}


def random_world(seed, S=4, A=2, gamma=0.8, end=0.2, horizon=None, reward_range=(0, 1), spread=1):
    """Draw a world in which a step ends the episode with a chance of about `end`."""
    rng = np.random.default_rng(seed)
    ends = end * rng.uniform(0.5, 1.5, (S, A, 1))
    P = np.concatenate([rng.dirichlet(np.full(S, spread), (S, A)) * (1 - ends), ends], 2)
    R = rng.uniform(*reward_range, (S, A, S + 1))
    return World(P, R, rng.dirichlet(np.full(S, 3)), gamma, horizon, reward_range)


def gridworld():
    """Return SPIBB's gridworld and its logging policy."""
    entry = PEERS["spibb_gridworld"]
    P, policy = np.array(entry["P"]), np.array(entry["logging_policy"])[:24]
    R = np.broadcast_to(np.eye(25)[24], P.shape)
    return World(P, R, np.eye(24)[0], entry["gamma"]), policy / policy.sum(1, keepdims=True)


def frozen_lake():
    import gymnasium as gym

    P, R = np.zeros((2, 16, 4, 17))
    for s, row in gym.make("FrozenLake-v1").unwrapped.P.items():
        for a, outcomes in row.items():
            for p, target, reward, ended in outcomes:
                P[s, a, 16 if ended else target] += p
                R[s, a, 16] += p * reward
    R[..., 16] /= np.maximum(P[..., 16], 1e-9)
    assert set(R.round(9).flat) == {0, 1}  # no pair can both win and fall
    return World(P, R.round(), np.eye(16)[0], 0.95)
