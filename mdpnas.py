"""Find the best policy of an unknown Markov decision process, and know when to stop.

The learner explores along one trajectory, and stops once its policy is proven best, with an error
probability of at most delta. This file stands alone: it needs numba, numpy and scipy, and
matplotlib only to plot.

Learn on a model, with ``P[s, a, next]`` and Bernoulli mean rewards ``R[s, a]``:

>>> mdp = MDP(P=[[[1, 0], [0, 1]], [[1, 0], [0, 1]]], R=[[0.1, 0], [0, 0.9]], gamma=0.9)
>>> result = run(mdp, delta=0.1, rule="bernstein", seed=0)
>>> result.stopped, result.policy
(True, array([1, 1]))

There are two stopping rules. ``rule="paper"``, the default of `run`, is MDP-NaS (Al Marjani,
Garivier and Proutiere, "Navigating to the Best Policy in Markov Decision Processes", 2021).
``rule="bernstein"`` has the same guarantee with about a thousandth of the samples, and is the one
for real problems: it allows episodes and any bounded rewards, and with ``epsilon > 0`` it settles
for a policy that loses at most epsilon, which makes ties harmless.

Start from what you have::

    run(MDP.from_gymnasium(env, 0.95), rule="bernstein", epsilon=0.05)     # an environment's table
    run(env, gamma=0.95, reward_range=(0, 1), rule="bernstein", epsilon=0.05)  # its step() alone
    certify(s, a, r, s_next, terminated, gamma=0.95, n_states=16, n_actions=4)  # a log
    Agent(n_states=16, n_actions=4, gamma=0.95)   # your own loop: act, observe, done, result, save

Each gives a `Result`, which prints, plots, and bounds the policy's loss even before a stop.
`resume` continues a run, and `run_many` repeats one in parallel. For a known model there are
`policy_iteration`, and the paper's `hardness`, `upper_bound`, `oracle_allocation` and
`lower_bound`. From a shell, try ``python -m mdpnas --help``.

The guarantee assumes a stationary, fully observed MDP, rewards within the declared range, and
samples that were not filtered by their outcome. ``S * A * S`` may be at most 10**7.

Each section uses only those above it: arguments, model, planning, bounds and allocation, stopping
rules, simulation, agent, runs, command line.
"""

import argparse
import contextlib
import decimal
import json
import math
import multiprocessing
import numbers
import os
import signal
import sys
import time
from bisect import bisect_right
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import lapack

__all__ = [
    "MDP",
    "Agent",
    "Allocation",
    "History",
    "LowerBound",
    "Plan",
    "Result",
    "certify",
    "communication_parameter",
    "hardness",
    "lower_bound",
    "oracle_allocation",
    "phi",
    "policy_iteration",
    "random_mdp",
    "resume",
    "reward_kl",
    "reward_threshold",
    "river_swim",
    "run",
    "run_many",
    "transition_kl",
    "transition_threshold",
    "upper_bound",
]
__version__ = "0.1.0"

_Array = NDArray[Any]
_Seed = int | np.random.SeedSequence | np.random.Generator | None
_Function = TypeVar("_Function", bound=Callable[..., Any])

_RULES = "paper", "bernstein"
_NAVIGATIONS = "D", "C", "uniform", "generative"
_ENGINES = "auto", "step", "leap"
_MAX_ENTRIES = 10**7  # of S * A * S: the tables are dense
_MAX_STEPS = 10**15  # counts stay exact as floats
_ROUNDING = 64 * sys.float_info.epsilon  # allowance for rounding, relative to the values
_TIE = 16 * _ROUNDING  # a gap this small, relative to the values, is a tie


def _kernel(function: _Function, **options: Any) -> _Function:
    """Compile on first use, and cache on disk wherever this file's location allows."""
    # One cache entry per import name: an entry written as `m` cannot be loaded as `pkg.m`.
    function.__qualname__ = f"{__name__}.{function.__qualname__}"
    jit = partial(numba.njit, nogil=True, error_model="numpy", **options)
    try:
        return cast(_Function, jit(cache=__name__ in sys.modules)(function))
    except RuntimeError:  # no source file, or nowhere to write
        return cast(_Function, jit()(function))


# ======================================================================================
# Checking arguments
# ======================================================================================


def _floats(name: str, value: Any) -> _Array:
    """Return `value` as a new C-ordered float array."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        return np.array(value, dtype=float, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from None


def _require(name: str, values: _Array, good: _Array, need: str) -> None:
    """Name the first entry of `values` that is not `good`."""
    if not good.all():
        place = np.unravel_index(np.argmin(good), good.shape)
        where = f"[{', '.join(map(str, place))}]" if place else ""
        raise ValueError(f"{name}{where} is {values[place]}, but {need}")


def _real(name: str, value: Any, need: str, good: Callable[[float], bool]) -> float:
    if isinstance(value, (np.generic, np.ndarray)) and value.ndim == 0:
        value = value.item()
    with contextlib.suppress(OverflowError):
        if isinstance(value, numbers.Real) and good(float(value)):
            return float(value)
    raise ValueError(f"{name} must be {need}, got {value!r}")


def _whole(name: str, value: Any, low: float = 1, high: float = _MAX_STEPS) -> int:
    need = f"a whole number from {low:g} to {high:g}"
    return int(_real(name, value, need, lambda x: low <= x <= high and x == int(x)))


def _option(name: str, value: Any, *options: str) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return value


def _discount(gamma: Any) -> float:
    return _real("gamma", gamma, "a number in [0, 1)", lambda x: 0 <= x < 1)


def _confidence(delta: Any) -> float:
    return _real("delta", delta, "a number in (0, 1)", lambda x: 0 < x < 1)


def _interval(reward_range: Any) -> tuple[float, float]:
    ends = _floats("reward_range", reward_range)
    if ends.shape != (2,) or not -1e100 < ends[0] < ends[1] < 1e100:
        raise ValueError(
            f"reward_range must be (low, high), with low < high, within 1e100, got {reward_range!r}"
        )
    return float(ends[0]), float(ends[1])


def _bounded(name: str, rewards: _Array, reward_range: tuple[float, float]) -> _Array:
    """Check that rewards are in range, and clip those that only float32's rounding puts out."""
    low, high = reward_range
    slack = min(1e-7 * max(-low, high), 1e-4 * (high - low))
    good = (rewards >= low - slack) & (rewards <= high + slack)
    _require(name, rewards, good, f"must lie in reward_range [{low:g}, {high:g}]")
    return np.clip(rewards, low, high)


def _sizes(n_states: Any, n_actions: Any) -> tuple[int, int]:
    S, A = _whole("n_states", n_states), _whole("n_actions", n_actions)
    if S * A * S > _MAX_ENTRIES:
        raise ValueError(
            f"{S} states and {A} actions are too many: S * A * S is {S * A * S:,}, "
            f"and the limit is {_MAX_ENTRIES:,}"
        )
    return S, A


def _generator(seed: _Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ValueError(f"seed must be a non-negative integer or None, got {seed!r}") from None


def _distributions(name: str, values: _Array, skip: Any = False) -> _Array:
    """Check the rows of `values`, but for those in `skip`, and remove their rounding error."""
    _require(name, values, (values >= 0) & (values < np.inf), "must be a probability")
    totals = values.sum(-1)
    # The tolerance admits float32, and probabilities typed to five or six digits.
    _require(f"the sum of {name}", totals, skip | (abs(totals - 1) <= 1e-4), "must be 1")
    return values / np.where(skip, 1, totals)[..., None]


def _pair_table(name: str, value: ArrayLike, shape: tuple[int, ...] | None = None) -> _Array:
    """Read a table of non-negative numbers, one for each state and action."""
    table = _floats(name, value)
    if table.ndim != 2 or not table.size or (shape and table.shape != shape):
        raise ValueError(f"{name} must have the shape {shape or '(S, A)'}, got {table.shape}")
    _require(name, table, (table >= 0) & (table < np.inf), "must be finite and not negative")
    return table


def _column(name: str, values: Any) -> _Array:
    """Return `values` as a one-dimensional array of numbers, with no copy if it is one."""
    numeric = getattr(getattr(values, "dtype", None), "kind", "O") in "biuf"
    column = np.asarray(values) if numeric else _floats(name, values)
    if column.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional, got the shape {column.shape}")
    return column


def _indices(name: str, column: _Array, first: int, size: int) -> _Array:
    good = (column >= first) & (column < first + size) & (column == np.floor(column))
    _require(name, column, good, f"must be a whole number from {first} to {first + size - 1}")
    return column.astype(np.int64) - first


def _spaces(env: Any) -> tuple[int, int, int, int]:
    """Return an environment's numbers of states and actions, and the first of each."""
    spaces = {name: getattr(env, name, None) for name in ("observation_space", "action_space")}
    for name, space in spaces.items():
        if not hasattr(space, "n") or any(getattr(space, "shape", None) or []):
            raise ValueError(f"env.{name} must be Discrete, got {space!r}")
    states, actions = cast(Any, spaces.values())
    first_state, first_action = (int(getattr(space, "start", 0)) for space in (states, actions))
    return *_sizes(states.n, actions.n), first_state, first_action


# ======================================================================================
# Model
# ======================================================================================


class MDP:
    """A finite, discounted Markov decision process.

    Parameters
    ----------
    P : array_like, shape (S, A, S)
        ``P[s, a, next]``. A row of zeros marks an action that is unavailable in a state.
        ``S * A * S`` may be at most 10**7.
    R : array_like, shape (S, A) or (S, A, S)
        Mean rewards, which may depend on the next state. ``-inf`` marks an unavailable action.
    gamma : float
        The discount, in [0, 1).
    bernoulli : bool
        If true, as in the paper, a reward is one end of `reward_range` or the other, with
        mean `R`. If false, it is `R` exactly.
    reward_range : (float, float), optional
        What a learner is told of the rewards. The default is (0, 1) for Bernoulli rewards,
        and the range of `R` for exact ones.
    terminated : array_like, shape (S,) or (S, A, S), optional
        Whether (or how probably) entering a state, or making a transition, ends the episode.
        That ends the return, and the walk restarts from `start`.
    start : int or array_like of shape (S,), optional
        The first state, or its distribution; state 0 if omitted. When `start` or
        `terminated` is given, a run leaves out the states that cannot be reached.

    Attributes
    ----------
    P, gamma, bernoulli, reward_range, terminated, start
        Checked, read-only copies of the arguments.
    R : ndarray, shape (S, A)
        The mean reward of each pair.
    available : ndarray of bool, shape (S, A)
    n_states, n_actions : int
    first_state, first_action : int
        The numbers that index 0 stands for: 0, unless a Gymnasium space says otherwise.

    Examples
    --------
    >>> MDP([[[1, 0], [0, 1]], [[1, 0], [0, 1]]], [[0.1, 0], [0, 0.9]], gamma=0.9)
    MDP(2 states, 2 actions, gamma=0.9)
    """

    first_state = first_action = 0

    def __init__(
        self,
        P: ArrayLike,
        R: ArrayLike,
        gamma: float,
        *,
        bernoulli: bool = True,
        reward_range: tuple[float, float] | None = None,
        terminated: ArrayLike | None = None,
        start: ArrayLike | None = None,
    ) -> None:
        self.gamma, self.bernoulli = _discount(gamma), bool(bernoulli)
        self.P, rewards = _read_tables(P, R)
        self.n_states, self.n_actions = self.P.shape[:2]
        self.available = self.P.any(-1)
        self.reward_range, rewards = _read_rewards(rewards, self.P, bernoulli, reward_range)
        self.R = rewards if rewards.ndim == 2 else (self.P * rewards).sum(-1)
        self.terminated = None if terminated is None else _read_terminated(terminated, self.P)
        self.start = None if start is None else _read_start(start, self.n_states)
        self._onward = self.P if self.terminated is None else self.P * (1 - self.terminated)
        # A transition pays its lowest or its highest reward, with the given mean.
        self._mean = np.atleast_3d(rewards)
        self._extremes: tuple[Any, Any] = self.reward_range if bernoulli else (self._mean,) * 2
        for table in (self.P, self.R, self.available, self.terminated, self.start):
            if table is not None:
                table.flags.writeable = False

    def __repr__(self) -> str:
        return f"MDP({self.n_states} states, {self.n_actions} actions, gamma={self.gamma})"

    @classmethod
    def from_gymnasium(cls, env: Any, gamma: float, **options: Any) -> "MDP":
        """Read the table ``env.unwrapped.P`` of a Gymnasium toy-text environment.

        Parameters
        ----------
        env : gymnasium.Env
            Its time limit is ignored. Wrappers that may change `step` are refused.
        gamma : float
        **options
            `reward_range` and `start`, as for `MDP`. The default start is the environment's
            ``initial_state_distrib``, or else any state that ends no episode.

        Returns
        -------
        MDP
        """
        table = _gymnasium_table(env)
        S, A, first_state, first_action = _spaces(env)
        P, paid, ended = np.zeros((3, S, A, S))
        lowest, highest = np.full(P.shape, np.inf), np.full(P.shape, -np.inf)
        for s, a in np.ndindex(S, A):
            for p, state, reward, terminated in table[s + first_state][a + first_action]:
                if p != 0:
                    name = f"a next state in env.P[{s + first_state}][{a + first_action}]"
                    z = s, a, _whole(name, state, first_state, first_state + S - 1) - first_state
                    P[z] += p
                    paid[z] += p * reward
                    ended[z] += p * bool(terminated)
                    lowest[z], highest[z] = min(lowest[z], reward), max(highest[z], reward)
        live, listed = ~ended.any((0, 1)), P != 0
        start = getattr(getattr(env, "unwrapped", env), "initial_state_distrib", None)
        if start is None:
            start = live / live.sum() if live.any() else 0
        low, high = lowest.min(), highest.max()
        extremes = np.where(listed, lowest, low), np.where(listed, highest, low)
        options = {"start": start, "reward_range": _spanning(low, high), **options}
        R, ends = np.clip(_ratio(paid, P), *extremes), _ratio(ended, P) if ended.any() else None
        mdp = cls(P, R, gamma, bernoulli=False, terminated=ends, **options)
        for extreme in extremes:
            _read_rewards(extreme, P, False, mdp.reward_range)
        mdp._extremes, mdp.first_state, mdp.first_action = extremes, first_state, first_action
        return mdp

    @classmethod
    def from_mdptoolbox(cls, P: Any, R: Any, gamma: float, **options: Any) -> "MDP":
        """Read a model in the layout of pymdptoolbox.

        Parameters
        ----------
        P : array_like of shape (A, S, S), or a sequence of A sparse matrices
        R : array_like of shape (S,), (S, A) or (A, S, S), or a sequence of A sparse matrices
        gamma : float
        **options
            As for `MDP`, except that rewards are exact unless ``bernoulli=True``.

        Returns
        -------
        MDP
        """
        shape = _shape(P)
        if len(shape) != 3 or shape[1] != shape[2]:
            raise ValueError(f"P must have the shape (A, S, S), got {shape}")
        S, A = _sizes(shape[1], shape[0])
        if _shape(R) not in ((S,), (S, A), (A, S, S)):
            raise ValueError(f"R must have the shape {(S,)}, {(S, A)} or {shape}, got {_shape(R)}")
        P, R = _floats("P", _dense(P)), _floats("R", _dense(R))
        R = R.swapaxes(0, 1) if R.ndim == 3 else np.broadcast_to(R.reshape(S, -1), (S, A))
        return cls(P.swapaxes(0, 1), R, gamma, **{"bernoulli": False, **options})

    @classmethod
    def from_quantecon(cls, ddp: Any, **options: Any) -> "MDP":
        """Read a QuantEcon ``DiscreteDP``, in its product form or its state-action pair form.

        Parameters
        ----------
        ddp : quantecon.markov.DiscreteDP
        **options
            As for `MDP`, except that rewards are exact unless ``bernoulli=True``.

        Returns
        -------
        MDP
        """
        if not all(hasattr(ddp, name) for name in ("Q", "R", "beta", "s_indices")):
            raise ValueError(f"ddp must be a quantecon DiscreteDP, got {type(ddp).__name__}")
        P, R = ddp.Q, ddp.R
        if ddp.s_indices is not None:
            S, A = _sizes(ddp.num_states, ddp.a_indices.max() + 1)
            P, R, pairs = np.zeros((S, A, S)), np.zeros((S, A)), (ddp.s_indices, ddp.a_indices)
            P[pairs], R[pairs] = _dense(ddp.Q), ddp.R
        return cls(P, R, ddp.beta, **{"bernoulli": False, **options})


def _ratio(top: _Array, bottom: Any) -> _Array:
    """Divide, where 0 / 0 is 0."""
    return top / (bottom + (bottom == 0))


def _normalised(weights: _Array) -> _Array:
    """Scale each row to sum to 1, unless it is zero."""
    return _ratio(weights, weights.sum(-1, keepdims=True))


def _shape(table: Any) -> tuple[int, ...]:
    """Return the shape of nested lists, arrays or sparse matrices, without converting them."""
    if isinstance(table, list | tuple) or (getattr(table, "dtype", 0) == "O" and table.ndim):
        return (len(table), *_shape(table[0])) if len(table) else (0,)
    return np.shape(table)


def _dense(table: Any) -> Any:
    if hasattr(table, "toarray"):
        return table.toarray()
    return [_dense(layer) for layer in table] if len(_shape(table)) == 3 else table


def _spanning(low: float, high: float) -> tuple[float, float]:
    return float(low), float(high if high > low else low + max(1, abs(low)))


def _read_tables(P: Any, R: Any) -> tuple[_Array, _Array]:
    """Check the shapes and the transitions, and zero the rows of unavailable actions."""
    shape, swapped = _shape(P), "; the axes look swapped"
    if len(shape) != 3 or shape[0] != shape[2] or 0 in shape:
        hint = swapped if len(shape) == 3 and shape[1] in shape[::2] else ""
        if hint and shape[1] == shape[2]:
            hint += ": MDP.from_mdptoolbox reads P[a, s, next]"
        raise ValueError(f"P must have the shape (S, A, S), got {shape}{hint}")
    S, A = _sizes(*shape[:2])
    if _shape(R) not in ((S, A), shape):
        hint = swapped if _shape(R) in ((A, S), (A, S, S)) else ""
        raise ValueError(f"R must have the shape {(S, A)} or {shape}, got {_shape(R)}{hint}")
    P, R = _floats("P", P), _floats("R", R)
    P[np.isneginf(np.atleast_3d(R)).all(-1)] = 0
    available = P.any(-1)
    if not available.any(1).all():
        raise ValueError(
            f"state {available.any(1).argmin()} has no available action: its rows of P are zero "
            "or its rewards -inf. Give it a self-loop, and mark it in `terminated` if it is final"
        )
    try:
        return _distributions("P", P, skip=~available), R
    except ValueError as error:
        columns = S > 1 and np.allclose(P.sum(0), 1) and not np.allclose(P.sum(-1), 1)
        raise ValueError(f"{error}{swapped if columns else ''}") from None


def _read_rewards(
    R: _Array, P: _Array, bernoulli: bool, reward_range: Any
) -> tuple[tuple[float, float], _Array]:
    """Check the rewards that can be paid. Return their range, and them with the rest in range."""
    paid = P > 0 if R.ndim == 3 else P.any(-1)
    _require("R", R, np.isfinite(R) | ~paid, "must be finite")
    if reward_range is None:
        reward_range = (0, 1) if bernoulli else _spanning(R[paid].min(), R[paid].max())
    bounds = _interval(reward_range)
    return bounds, _bounded("R", np.where(paid, R, bounds[0]), bounds)


def _read_terminated(terminated: Any, P: _Array) -> _Array:
    ends = _floats("terminated", terminated)
    if ends.shape not in (P.shape[:1], P.shape):
        raise ValueError(
            f"terminated must have the shape {P.shape[:1]} or {P.shape}, got {ends.shape}"
        )
    _require("terminated", ends, (ends >= 0) & (ends <= 1), "must lie in [0, 1]")
    return np.broadcast_to(ends, P.shape)


def _read_start(start: Any, S: int) -> _Array:
    if not _shape(start):
        return 1.0 * (np.arange(S) == _whole("start", start, 0, S - 1))
    if _shape(start) != (S,):
        raise ValueError(f"start must be a state or have the shape {(S,)}, got {_shape(start)}")
    return _distributions("start", _floats("start", start))


def _gymnasium_table(env: Any) -> Any:
    """Return an environment's table, unless `step` may differ from it."""
    harmless = {"Wrapper", "TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "HumanRendering"}
    harmless |= {"RecordEpisodeStatistics", "RecordVideo", "RenderCollection"}
    core = getattr(env, "unwrapped", env)
    while env is not core:
        if type(env).step.__qualname__.split(".")[0] not in harmless:
            raise ValueError(
                f"env is wrapped in {type(env).__name__}, so step() may differ from the table. "
                "Pass env.unwrapped for the table, or learn from step() with run(env, ...)"
            )
        env = env.env
    if getattr(core, "fickle_passenger", False):
        raise ValueError("env has fickle_passenger=True, which its table does not describe")
    if not hasattr(core, "P"):
        raise ValueError(
            f"env has no table P, got {core!r}. Pass what gymnasium.make returns for a toy-text "
            "environment, or learn from step() with run(env, ...)"
        )
    return core.P


def river_swim(n_states: int = 5, gamma: float = 0.95, stochastic: bool = False) -> MDP:
    """Build RiverSwim: LEFT (0) pays 0.05 in the first state, and RIGHT (1) 1 in the last.

    Parameters
    ----------
    n_states : int
    gamma : float
    stochastic : bool
        If false, as in the paper, moves succeed. If true, RIGHT goes back, stays and goes on
        with probabilities 0.1, 0.6 and 0.3, and leaves the last state with probability 0.7.

    Returns
    -------
    MDP
    """
    S, _ = _sizes(_whole("n_states", n_states, 2), 2)
    P, R, s = np.zeros((S, 2, S)), np.zeros((S, 2)), np.arange(S)
    back, on = np.maximum(s - 1, 0), np.minimum(s + 1, S - 1)
    P[s, 0, back] = 1
    for target, p in [(back, 0.1), (s, 0.6), (on, 0.3)] if stochastic else [(on, 1.0)]:
        P[s, 1, target] += p
    if stochastic:
        P[-1, 1, -2:] = 0.7, 0.3
    R[0, 0], R[-1, 1] = 0.05, 1
    return MDP(P, R, gamma)


def random_mdp(
    n_states: int = 5, n_actions: int = 5, gamma: float = 0.7, seed: _Seed = None
) -> MDP:
    """Draw the paper's random MDP: Dirichlet(1, ..., 1) transitions and uniform mean rewards.

    Parameters
    ----------
    n_states, n_actions : int
    gamma : float
    seed : int, optional

    Returns
    -------
    MDP
    """
    shape, rng = _sizes(n_states, n_actions), _generator(seed)
    return MDP(rng.dirichlet(np.ones(shape[0]), size=shape), rng.random(shape), gamma)


def _require_mdp(mdp: Any) -> MDP:
    if not isinstance(mdp, MDP):
        raise ValueError(f"mdp must be an MDP, got {type(mdp).__name__}")
    return mdp


# ======================================================================================
# Planning: optimal values, and the graphs and Markov chains of a model
# ======================================================================================


@dataclass(frozen=True, eq=False)
class Plan:
    """The solution of an MDP.

    Attributes
    ----------
    policy : ndarray of int, shape (S,)
        An optimal action in each state.
    values : ndarray, shape (S,)
        V*.
    q_values, gaps : ndarray, shape (S, A)
        Q*, and V* - Q*. They are ``-inf`` and ``inf`` for an unavailable action.
    """

    policy: _Array
    values: _Array
    q_values: _Array
    gaps: _Array
    _mdp: MDP = field(repr=False)

    @cached_property
    def variances(self) -> _Array:
        """The variance of V*(next state), for each pair."""
        return _variances(self._mdp._onward, self.values, self._mdp.terminated is not None)


def policy_iteration(mdp: MDP) -> Plan:
    """Solve V(s) = max_a R[s, a] + gamma P[s, a] . V exactly, up to rounding.

    Parameters
    ----------
    mdp : MDP

    Returns
    -------
    Plan

    Examples
    --------
    >>> policy_iteration(river_swim()).policy
    array([1, 1, 1, 1, 1])
    """
    P = _require_mdp(mdp)._onward
    policy, values, q = _solve(P, np.where(mdp.available, mdp.R, -np.inf), mdp.gamma)
    gaps = np.maximum(q[np.arange(len(q)), policy][:, None] - q, 0)
    return Plan(policy + mdp.first_action, values, q, gaps, mdp)


def _expect(P: _Array, values: _Array) -> _Array:
    """Return P @ values, as one matrix product rather than one for each state."""
    return P.reshape(-1, P.shape[2]).dot(values).reshape(P.shape[:2] + values.shape[1:])


def _solve(
    P: _Array, R: _Array, gamma: float, policy: _Array | None = None
) -> tuple[_Array, _Array, _Array]:
    """Run policy iteration, from `policy` if given. Return a policy with its own V and Q."""
    states, q, best = np.arange(len(P)), R, np.array(-np.inf)
    while True:
        if policy is None:
            for _ in range(2):  # backups cost far less than a linear solve, and save several
                q = R + _expect(P, gamma * q.max(1))
            policy = q.argmax(1)
        system = P[states, policy]
        system *= -gamma
        system.flat[:: len(P) + 1] += 1
        # The transpose is in LAPACK's memory order, which saves a third of the time.
        factors, pivots, _ = lapack.dgetrf(system.T, overwrite_a=True)
        values = lapack.dgetrs(factors, pivots, R[states, policy], trans=1)[0]
        q = R + _expect(P, gamma * values)
        # On ties only rounding moves the policy, so go on only while some value grows.
        if (q.argmax(1) == policy).all() or not (values - _ROUNDING * abs(values) > best).any():
            return policy, values, q
        policy, best = None, np.maximum(best, values)


@partial(_kernel, fastmath={"reassoc", "contract"})
def _variances(P: _Array, values: _Array, episodic: bool) -> _Array:
    """Return the variance of the next value. In an episode, a row's missing mass is worth 0."""
    variances = np.empty(P.shape[:2])
    for s in range(P.shape[0]):
        for a in range(P.shape[1]):
            mass = mean = square = 0.0
            for x in range(P.shape[2]):
                mass += P[s, a, x]
                mean += P[s, a, x] * values[x]
            for x in range(P.shape[2]):
                square += P[s, a, x] * (values[x] - mean) * (values[x] - mean)
            variances[s, a] = square + (max(1 - mass, 0.0) * mean * mean if episodic else 0.0)
    return variances


def _require_unique(mdp: MDP, states: _Array) -> Plan:
    plan = policy_iteration(mdp)
    tied = plan.gaps <= _TIE * abs(plan.values[states]).max()
    tied[np.arange(len(tied)), plan.policy - mdp.first_action] = False
    if tied[states].any():
        row, a = np.argwhere(tied[states])[0]
        s, a = states[row], a + mdp.first_action
        cause = "all rewards are zero, so " if not mdp.R[mdp.available].any() else ""
        raise ValueError(
            f"{cause}the optimal policy is not unique: actions {plan.policy[s]} and {a} are tied "
            f"in state {s + mdp.first_state}, and no sample can tell them apart. "
            'Use run(..., rule="bernstein", epsilon=...) with epsilon > 0'
        )
    return plan


@_kernel
def _distances(edges: _Array, source: int) -> _Array:
    """Return the fewest moves, one at least, from `source` to each node; 0 if there is no path."""
    n = len(edges)
    distances, queue = np.zeros(n, np.int64), np.zeros(n + 1, np.int64)
    queue[0], head, tail = source, 0, 1
    while head < tail <= n:
        x = queue[head]
        moves = distances[x] + 1 if head else 1
        for y in range(n):
            if edges[x, y] and not distances[y]:
                distances[y], queue[tail] = moves, y
                tail += 1
        head += 1
    return distances


def _adjacency(P: _Array) -> _Array:
    """Return which states some action leads to from each state."""
    return cast(_Array, P.any(1))


def _cut_off(P: _Array) -> tuple[int, int] | None:
    """Find two states such that no policy leads from the first to the second."""
    edges = _adjacency(P)
    ahead, behind = _distances(edges, 0), _distances(edges.T.copy(), 0)[1:]
    if not behind.all():
        return int(behind.argmin()) + 1, 0
    return None if ahead.all() else (0, int(ahead.argmin()))


def _start_law(mdp: MDP) -> _Array:
    return _read_start(0, mdp.n_states) if mdp.start is None else mdp.start


def _reachable(mdp: MDP, communicating: bool = True) -> tuple[_Array, _Array]:
    """Return the states that a run visits, and the transitions among them, restarts included."""
    P, states, start = mdp._onward, np.arange(mdp.n_states), _start_law(mdp)
    if mdp.terminated is not None:
        P = P + (mdp.P * mdp.terminated).sum(-1, keepdims=True) * start
    if mdp.terminated is not None or mdp.start is not None:
        edges, source = _adjacency(P), int(start.argmax())
        edges[source] |= start > 0
        states = np.flatnonzero(_distances(edges, source))
        P = P[states][:, :, states]
    if communicating and (cut := _cut_off(P)):
        here, there = states[list(cut)] + mdp.first_state
        raise ValueError(
            f"the MDP is not communicating: no policy leads from state {here} to state {there}, "
            "so one trajectory cannot explore it. Mark final states with MDP(..., terminated=), "
            'or sample pairs freely with run(..., navigation="generative")'
        )
    return states, P


class _Reduction:
    """An irreducible Markov chain with its nodes eliminated, last first, down to node 0.

    Watched on the nodes below j, the chain goes from x to y directly or by way of j. Nothing is
    subtracted (Grassmann, Taksar and Heyman's method), so tiny probabilities stay accurate.
    """

    def __init__(self, chain: _Array) -> None:
        self.chain, self.escape = chain, np.ones(len(chain))
        self.origin = np.zeros(chain.shape, int)  # the node whose elimination opened each move
        for j in range(len(chain) - 1, 0, -1):
            self.escape[j] = chain[j, :j].sum()
            block, by_way = self.detours(j)
            self.origin[block] = np.where(chain[block] > 0, self.origin[block], j)
            chain[block] += by_way

    def detours(self, j: int) -> tuple[tuple[_Array, _Array], _Array]:
        """Return the moves among lower nodes that can pass through j, and how probably."""
        x, y = self.chain[:j, j].nonzero()[0][:, None], self.chain[j, :j].nonzero()[0]
        return (x, y), self.chain[x, j] * (self.chain[j, y] / self.escape[j])

    def stationary(self) -> _Array:
        """Return the stationary distribution."""
        visits = np.ones(len(self.chain))
        for j in range(1, len(visits)):
            visits[j] = visits[:j] @ self.chain[:j, j] / self.escape[j]
        return visits / visits.sum()

    def hitting_times(self, durations: _Array) -> _Array:
        """Return the mean time from each node to node 0, given how long each one's move takes."""
        times = durations.astype(float)
        for j in range(len(times) - 1, 0, -1):
            times[:j] += self.chain[:j, j] * (times[j] / self.escape[j])
        for j in range(1, len(times)):
            times[j] = (times[j] + self.chain[j, 1:j] @ times[1:j]) / self.escape[j]
        return times


def _occupancy(P: _Array, policy: _Array) -> _Array:
    """Return the long-run share of each pair under a randomised policy."""
    return _Reduction(np.einsum("sa,sax->sx", policy, P)).stationary()[:, None] * policy


def communication_parameter(mdp: MDP) -> int:
    """Compute the paper's m: the most moves that the shortest path between two states takes.

    Parameters
    ----------
    mdp : MDP
        It must be communicating. As printed, the path from a state back to itself counts too.

    Returns
    -------
    int
    """
    edges = _adjacency(_reachable(_require_mdp(mdp))[1])
    return max(int(_distances(edges, s).max()) for s in range(len(edges)))


# ======================================================================================
# Bounds and allocation
# ======================================================================================


def _paper_model(mdp: MDP) -> MDP:
    """Check that the paper's results cover `mdp`, and return it with rewards in [0, 1]."""
    if _require_mdp(mdp).terminated is not None:
        cause = "its episodes terminate"
    elif not mdp.available.all():
        s, a = np.argwhere(~mdp.available)[0]
        cause = f"action {a} is unavailable in state {s} (P[{s}, {a}] sums to 0, or R is -inf)"
    elif not mdp.bernoulli:
        cause = "its rewards are exact, not Bernoulli (see the option bernoulli=True)"
    elif (mdp._mean != mdp._mean[..., :1]).any():
        cause = "its rewards depend on the next state"
    else:
        low, high = mdp.reward_range
        if (low, high) == (0, 1) and mdp.start is None:
            return mdp
        return MDP(mdp.P, np.clip((mdp.R - low) / (high - low), 0, 1), mdp.gamma)
    raise ValueError(
        f"the paper's rule and bounds have no guarantee for this MDP: {cause}. "
        'Use run(..., rule="bernstein")'
    )


def hardness(mdp: MDP) -> tuple[_Array, float]:
    """Compute the terms of the paper's upper bound U.

    With gaps D, the variance Var of V*(next state), and the span sp of V*::

        H[s, a] = 2 / D^2 + max(16 Var / D^2, 6 (sp / D)^(4/3))
        H* = S (2 / d^2 + min(27 / (d^2 (1 - gamma)), max(16 Var* / d^2, 6 (sp / d)^(4/3))))

    where d is the smallest gap times (1 - gamma), and Var* the largest Var on the optimal policy.

    Parameters
    ----------
    mdp : MDP
        With Bernoulli rewards and one optimal policy.

    Returns
    -------
    H : ndarray, shape (S, A)
        Zero on the optimal policy.
    H_star : float
        It includes the factor S that U divides by.
    """
    terms = _terms(_paper_model(mdp))
    return terms.H, terms.H_star


class _Hardness(NamedTuple):
    """The terms of U, as in `hardness`, and the optimal policy."""

    H: _Array
    H_star: float
    policy: _Array


def _terms(mdp: MDP) -> _Hardness:
    plan = _require_unique(mdp, np.arange(mdp.n_states))
    H = np.zeros(mdp.R.shape)
    H_star = _hardness(plan.policy, plan.values, plan.q_values, plan.variances, mdp.gamma, H)
    return _Hardness(H, H_star, plan.policy)


@_kernel
def _hardness(
    policy: _Array, values: _Array, q: _Array, variances: _Array, gamma: float, H: _Array
) -> float:
    """Fill `H` off the policy, and return H*, which is infinite if the policy is tied."""
    top, bottom, least, variance = -math.inf, math.inf, math.inf, 0.0
    for s in range(len(q)):
        top, bottom = max(top, values[s]), min(bottom, values[s])
        variance = max(variance, variances[s, policy[s]])
    for s in range(len(q)):
        for a in range(q.shape[1]):
            if a != policy[s]:
                gap = q[s, policy[s]] - q[s, a]
                by_span = 6 * ((top - bottom) / gap) ** (4 / 3)
                H[s, a] = 2 / gap**2 + max(16 * variances[s, a] / gap**2, by_span)
                least = min(least, gap)
    if least <= _TIE * top:
        return math.inf
    d = least * (1 - gamma)
    T4 = max(16 * variance / d**2, 6 * ((top - bottom) / d) ** (4 / 3))
    return len(q) * (2 / d**2 + min(27 / (d**2 * (1 - gamma)), T4))


def upper_bound(mdp: MDP, weights: ArrayLike) -> float:
    """Compute U = max H[s, a] / w[s, a] + H* / (S min w[s, policy[s]]), with H from `hardness`.

    Parameters
    ----------
    mdp : MDP
    weights : array_like, shape (S, A)
        The share w of the samples that each pair gets. They sum to 1.

    Returns
    -------
    float
        An upper bound on the characteristic time of these weights; ``inf`` if one is zero.
    """
    terms = _terms(_paper_model(mdp))
    weights = _pair_table("weights", weights, mdp.R.shape)
    _distributions("weights", weights.ravel())
    return _upper_bound(terms, weights)


def _upper_bound(terms: _Hardness, weights: _Array) -> float:
    if not weights.all():
        return math.inf if terms.H_star else 0.0
    S = len(weights)
    least_on_policy = weights[np.arange(S), terms.policy].min()
    return float((terms.H / weights).max() + terms.H_star / (S * least_on_policy))


@partial(_kernel, fastmath={"reassoc", "contract"})
def _pivot(
    flow: _Array, inverse: _Array, basis: _Array, costs: _Array, need: _Array, budget: int
) -> bool:
    """Take up to `budget` steps of the dual simplex method. Return whether it has finished.

    The program is: minimise sum(m) subject to m @ flow = need and m >= 0. `basis` lists the
    basic variables, -1 for an artificial one; `inverse` inverts their matrix, and `costs` are
    the reduced costs. This is one function of plain loops, since that compiles fastest.
    """
    n_pairs, n = flow.shape
    row = np.empty(n_pairs)
    largest_need = 0.0
    for j in range(n):
        largest_need = max(largest_need, abs(need[j]))

    for _ in range(budget):
        # The variable that leaves, by steepest edge: the most infeasible, for its row's length.
        leaving = -1
        worst = _ROUNDING * largest_need
        sign = 0.0
        noise = 0.0
        for i in range(n):
            value = 0.0
            square = 0.0
            for j in range(n):
                value += inverse[i, j] * need[j]
                square += inverse[i, j] * inverse[i, j]
            infeasibility = abs(value) if basis[i] < 0 else -value  # an artificial one must be 0
            score = infeasibility / math.sqrt(square)
            if score > worst:
                leaving = i
                worst = score
                sign = math.copysign(1.0, value)
                noise = _ROUNDING * math.sqrt(square)
        if leaving < 0:
            return True

        # Its row of the tableau, and the longest step that leaves no cost clearly negative.
        limit = math.inf
        for z in range(n_pairs):
            slope = 0.0
            for j in range(n):
                slope += flow[z, j] * inverse[leaving, j]
            row[z] = sign * slope if abs(slope) > noise else 0.0
            if row[z] > 0:
                limit = min(limit, (costs[z] + 1e-10) / row[z])

        # The variable that enters, by Harris's test: the largest pivot among near ties.
        entering = -1
        pivot = 0.0
        for z in range(n_pairs):
            if row[z] > pivot and costs[z] <= limit * row[z]:
                entering = z
                pivot = row[z]
        if entering < 0:
            return True

        # Exchange the two.
        step = costs[entering] / pivot
        for z in range(n_pairs):
            costs[z] = max(costs[z] - step * row[z], 0.0)
        basis[leaving] = entering
        for j in range(n):
            inverse[leaving, j] /= sign * pivot
        for i in range(n):
            if i != leaving:
                factor = 0.0
                for j in range(n):
                    factor += inverse[i, j] * flow[entering, j]
                for j in range(n):
                    inverse[i, j] -= factor * inverse[leaving, j]
    return False


def _flow(P: _Array) -> _Array:
    """Return F, shaped (S * A, S - 1), such that visits n are navigable when n @ F = 0."""
    S, A, _ = P.shape
    flow = -P
    leaving = np.einsum("sas->sa", flow)  # a view of the entries [s, a, s]
    leaving[:] = 0
    leaving -= flow.sum(-1)  # 1 - P[s, a, s] would cancel in a sticky state
    # The balance of all other states implies that of the first.
    return flow[:, :, 1:].copy().reshape(S * A, S - 1)


class _Router:
    """Finds the fewest navigable visits that meet a demand, each time from the last basis."""

    def __init__(self, P: _Array) -> None:
        self.flow = _flow(P)
        n_pairs, n = self.flow.shape
        self.basis = np.full(n, -1, np.int64)  # all artificial
        self.inverse = np.eye(n)
        self.costs = np.ones(n_pairs)

    def route(self, demand: _Array, *, careful: bool = False) -> None:
        """Solve for `demand`. If `careful`, invert each basis afresh, so no error carries over."""
        self.demand = demand
        need = -demand.dot(self.flow)
        chunk = 1 if careful else 1 + 10**8 // (self.flow.size + 1000)  # short enough for Ctrl-C
        for _ in range(1 + 20 * len(need) // chunk):  # far beyond need, unless rounding cycles
            if _pivot(self.flow, self.inverse, self.basis, self.costs, need, chunk):
                break
            if careful:
                self.refresh()

    def refresh(self) -> None:
        """Recompute the inverse and the reduced costs from the basis."""
        columns = np.where(self.basis < 0, np.eye(len(self.basis)), self.flow[self.basis].T)
        with contextlib.suppress(np.linalg.LinAlgError):
            self.inverse = np.linalg.inv(columns)
        self.costs = np.maximum(1 - self.detours(), 0)

    def visits(self) -> _Array:
        """Return the solution."""
        real = self.basis >= 0
        basis = self.basis[real]
        inverse = self.inverse.compress(real, axis=0)
        visits = self.demand.copy()
        for _ in range(2):  # the second pass removes the rounding error of the first
            visits[basis] -= inverse.dot(visits.dot(self.flow))
        return np.maximum(visits, self.demand)

    def detours(self) -> _Array:
        """Return how many steps of detour a visit to each pair saves, by the dual solution."""
        potential = (self.basis >= 0).dot(self.inverse)
        return self.flow.dot(potential)


@dataclass(frozen=True, eq=False)
class Allocation:
    """How to share samples among pairs.

    Attributes
    ----------
    weights : ndarray, shape (S, A)
        The share of each pair.
    policy : ndarray, shape (S, A)
        The oracle policy, as probabilities: `weights`, with each row scaled to sum to 1.
    value : float
        U at `weights`.
    gap : float
        The proven relative gap: the minimum of U lies in ``[value * (1 - gap), value]``.
    """

    weights: _Array
    policy: _Array
    value: float
    gap: float


def oracle_allocation(mdp: MDP, method: str = "exact", generative: bool = False) -> Allocation:
    """Minimise `upper_bound` over the weights that one trajectory can follow.

    Those are the weights under which each state is entered as often as it is left.

    Parameters
    ----------
    mdp : MDP
    method : {"exact", "subgradient"}
        A sequence of linear programs, or the paper's projected subgradient descent, which is
        slow and approximate.
    generative : bool
        Allow any weights, as a generative model does. The minimiser then has a closed form.

    Returns
    -------
    Allocation
    """
    _option("method", method, "exact", "subgradient")
    mdp = _paper_model(mdp)
    _reachable(mdp, communicating=not generative)
    terms = _terms(mdp)
    if generative:
        weights = _generative_weights(terms)
        floor = (terms.H.sum() ** 0.5 + terms.H_star**0.5) ** 2
    else:
        exact = _checked_weights(mdp.P, terms)
        weights = exact.weights
        floor = exact.floor
        if method == "subgradient" and terms.H_star:  # the exact method only supplies the proof
            weights = _subgradient_weights(mdp.P, terms)
    value = _upper_bound(terms, weights)
    gap = max(1 - float(floor) / value, 0.0) if value else 0.0
    return Allocation(weights=weights, policy=_normalised(weights), value=value, gap=gap)


def _policy_demand(terms: _Hardness) -> _Array:
    """Return G, which is H* / S on the optimal pairs and 0 on the others."""
    S = len(terms.policy)
    G = np.zeros(terms.H.shape)
    G[np.arange(S), terms.policy] = terms.H_star / S or 1.0  # H* is 0 if there is one action
    return G


def _generative_weights(terms: _Hardness) -> _Array:
    """Return the weights that minimise U when any pair can be sampled at will."""
    G = _policy_demand(terms)
    weights = _ratio(terms.H, terms.H.sum() ** 0.5) + G / G.sum() ** 0.5
    return weights / weights.sum()


class _Optimum(NamedTuple):
    """The oracle weights, and a proven lower bound on U_o."""

    weights: _Array
    floor: float


@dataclass(slots=True)  # quicker to build than a named tuple, and this is an inner loop
class _Cut:
    """What the demands H and G cost, at the dual prices of some linear program."""

    a: float
    b: float


def _best_mixture(low: _Cut, high: _Cut) -> _Cut:
    """Mix two cuts, from each side of the best ratio, into the one that proves the most."""
    rise = high.a - low.a
    fall = low.b - high.b
    crossing = fall / rise  # the ratio at which the two agree
    share = (low.b - low.a * crossing**2) / (fall + rise * crossing**2)
    share = min(max(share, 0.0), 1.0)
    return _Cut(low.a + share * rise, low.b - share * fall)


def _exact_weights(P: _Array, terms: _Hardness, *, careful: bool = False) -> _Optimum:
    """Minimise U over the navigable weights.

    U_o is the least sum of navigable visits n >= u H + v G, where G is H* / S on the optimal
    pairs and 1/u + 1/v = 1. For fixed u and v that is a linear program. Its dual prices cost
    H at a and G at b, which proves that any u and v need u a + v b >= (sqrt(a) + sqrt(b))^2.
    That cut is least at u/v = sqrt(b/a), so search u/v between the nearest cut on each side.
    """
    H = terms.H.ravel()
    G = _policy_demand(terms).ravel()
    demands = np.array([H, G])
    router = _Router(P)
    a, b = demands.sum(1).tolist()  # with no navigation, every price is 1
    ratio = math.sqrt(b / a) if a else 1.0
    low: _Cut | None = None
    high: _Cut | None = None
    floor = 0.0
    for _ in range(100):
        router.route(ratio * H + G, careful=careful)
        detours = router.detours()
        largest = detours.item(detours.argmax())  # far quicker than max on a small array
        prices = 1.0 - detours / max(largest, 1.0)  # never negative, whatever the rounding
        a, b = demands.dot(prices).tolist()
        value = (1 + 1 / ratio) * (ratio * a + b)
        cut = _Cut(a, b)
        if a * ratio**2 < b:
            low = cut
        else:
            high = cut
        if low and high and high.a > low.a and low.b > high.b:
            cut = _best_mixture(low, high)
        floor = max(floor, (math.sqrt(cut.a) + math.sqrt(cut.b)) ** 2)
        if value <= floor * (1 + 1e-10) or not terms.H_star:
            break
        wanted = math.sqrt(cut.b / cut.a) if cut.a else math.inf
        ratio = min(max(wanted, ratio / 100), ratio * 100)
    visits = router.visits().reshape(terms.H.shape)
    return _Optimum(visits / visits.sum(), floor)


def _checked_weights(P: _Array, terms: _Hardness) -> _Optimum:
    """Run `_exact_weights`, and mend what rounding does where some state is very hard to reach."""
    candidates = []
    floor = 0.0
    for careful in (False, True):
        optimum = _exact_weights(P, terms, careful=careful)
        floor = max(floor, optimum.floor)
        weights = optimum.weights
        inflow = np.einsum("sa,sax->x", weights, P)
        if (abs(inflow / weights.sum(1) - 1) > 1e-9).any():
            weights = _occupancy(P, _normalised(weights))  # what their policy really visits
        candidates.append(weights)
        if _upper_bound(terms, weights) <= floor * (1 + 1e-7):
            break
    if len(candidates) > 1:
        weights = min(candidates, key=partial(_upper_bound, terms))
    return _Optimum(weights, floor)


def _subgradient_weights(P: _Array, terms: _Hardness) -> _Array:
    """Descend along normalised subgradients of U, projecting each step onto the constraints."""
    from scipy.optimize import nnls  # slow to import, and seldom needed

    shape = terms.H.shape
    H = terms.H.ravel()
    G = _policy_demand(terms).ravel()
    router = _Router(P)
    router.route(np.ones(H.size))
    weights = _normalised(router.visits())
    best = weights
    least = _upper_bound(terms, best.reshape(shape))
    floor = (H + G) / least  # no better point has a weight below this, and U is finite above it

    # `along` projects onto the moves that keep the weights navigable and their sum 1.
    normals, _ = np.linalg.qr(np.c_[router.flow, np.ones(H.size)])
    along = np.eye(H.size) - normals @ normals.T
    target = np.append(np.zeros(H.size), 1.0)

    for step in np.geomspace(0.1, 1e-7, 30_000):
        slope = np.zeros(H.size)
        for term in (H, G):
            z = (term / weights).argmax()
            slope[z] = -term[z] / weights[z] ** 2
        slope = along @ slope
        weights = weights - step * _ratio(slope, np.linalg.norm(slope))
        if (weights < floor).any():
            # The nearest point above the floor, by Lawson and Hanson's least-distance method.
            system = np.vstack([along, floor - weights])
            multipliers, _ = nnls(system, target, maxiter=100 * H.size)
            residual = system @ multipliers - target
            move = residual[: H.size]
            room = -residual[H.size]  # 0 if there is no such point
            weights = weights + move / room if room > 1e-9 else best
        weights = np.maximum(weights, floor / 2)  # in case rounding left it near 0
        value = _upper_bound(terms, weights.reshape(shape))
        if value < least and abs(weights @ router.flow).max(initial=0) < 1e-10:
            best = weights
            least = value
    return best.reshape(shape)


@dataclass(frozen=True, eq=False)
class LowerBound:
    """A proof that every correct algorithm needs about ``value * log(1 / delta)`` steps.

    Attributes
    ----------
    value : float
        A proven lower bound on the paper's characteristic time T_o.
    weights : ndarray, shape (S, A)
        The navigable allocation that best tells the MDP from `alternatives`.
    alternatives : list of MDP
        Nearby MDPs, in each of which the optimal policy is not optimal.
    """

    value: float
    weights: _Array
    alternatives: list[MDP]


def lower_bound(mdp: MDP, seed: _Seed = 0) -> LowerBound:
    """Bound T_o from below, with explicit alternatives.

    Visits n must be navigable, and have sum(n * KL(mdp, alternative)) >= 1 for every alternative.
    For finitely many that is a linear program. Its solution guides a local search for harder
    alternatives, and the two take turns. A search that misses some only weakens the bound.

    Parameters
    ----------
    mdp : MDP
        With at most 20 states. Five take seconds, and twenty can take an hour.
    seed : int, optional
        For the starting points of the search.

    Returns
    -------
    LowerBound

    Raises
    ------
    ValueError
        If a gap is so small, about 1e-12 of the values, that rounding would decide the answer.
    """
    unit = _paper_model(mdp)
    rng = _generator(seed)
    _whole("the number of states of mdp", unit.n_states, 1, 20)
    _reachable(unit, communicating=True)
    policy = _terms(unit).policy
    weights = _occupancy(unit.P, np.full(unit.R.shape, 1 / unit.n_actions))
    searches = [_Search(unit, policy, s, a) for s, a in np.ndindex(unit.R.shape) if a != policy[s]]
    if not searches:  # with one action there is nothing to learn
        return LowerBound(value=0.0, weights=weights, alternatives=[])

    # The program's numbers span the squares of the gaps and the rarity of the states.
    rarity = float(weights.min())
    narrowest = min(search.gap for search in searches)
    if not rarity * narrowest > 1e-250:
        raise ValueError(
            f"the lower bound of mdp is beyond the range of floating point: its smallest gap is "
            f"{narrowest:.3g}, and a random walk gives its rarest pair a share of {rarity:.3g}"
        )
    decades = math.ceil(-math.log10(rarity) - 2 * math.log10(min(narrowest, 1)))
    with decimal.localcontext(decimal.Context(prec=60 + 2 * decades)):
        program = _Program(unit.P)
        for turn in range(60):
            least = math.inf
            for search in searches:
                for other in search.nearest(weights, rng if turn % 3 == 0 else None):
                    divergence = _divergence(_laws(unit), _laws(other))
                    program.add(other, divergence)
                    least = min(least, (weights * divergence).sum())
            bound = program.solve()
            if turn >= 6 and bound.value * least > 0.995:  # the search finds nothing harder
                break
            # Damped, since the program ignores what is not yet found.
            weights = 0.7 * weights + 0.3 * bound.weights
    alternatives = [_rescaled(other, mdp.reward_range) for other in bound.alternatives]
    return LowerBound(value=bound.value, weights=bound.weights, alternatives=alternatives)


def _rescaled(unit: MDP, reward_range: tuple[float, float]) -> MDP:
    """Return the MDP with its rewards moved from [0, 1] to `reward_range`."""
    low, high = reward_range
    R = np.clip(low + (high - low) * unit.R, low, high)
    return MDP(unit.P, R, unit.gamma, reward_range=reward_range)


def _laws(mdp: MDP) -> _Array:
    """Return each pair's two laws side by side: of the next state, and of the reward (0 or 1)."""
    return np.dstack([mdp.P, 1 - mdp.R, mdp.R])


@_kernel
def _kl_sum(counts: _Array, laws: _Array) -> float:
    """Sum n KL(counts / n, law) over the rows."""
    total = 0.0
    for z in range(len(counts)):
        n = 0.0
        for count in counts[z]:
            n += count
        for x in range(counts.shape[1]):
            # Adding the excess, which sums to 0, keeps each term small when counts are huge.
            count = counts[z, x]
            expected = n * laws[z, x]
            if count > 1e-8 * expected:
                total += count * math.log1p((count - expected) / expected)
            elif count > 0:
                total += count * math.log(count / expected)
            total += expected - count
    return total


def _kl_terms(p: _Array, change: _Array) -> _Array:
    """Return p log(p / q) + q - p for q = p + change, accurately however small the change is."""
    relative = change / np.maximum(p, 1e-300)
    small = abs(relative) < 1e-5  # here the logarithm would cancel, so use its series
    near = relative * small
    return np.where(small, change * near * (1 / 2 - near / 3), change - p * np.log1p(relative))


def _divergence(laws: _Array, others: _Array) -> _Array:
    """Return each pair's KL divergence, of its next state and its reward together."""
    change = others - laws
    # Normalising moves the last digits of a probability that was meant to stay. That would cost
    # 1e-32, which can dwarf the rest. An alternative is verified with room for undoing it.
    change[abs(change) <= _ROUNDING / 16 * laws] = 0
    return _kl_terms(laws, change).sum(-1)


def _decimals(values: ArrayLike) -> _Array:
    """Convert floats, exactly, to an array of Decimal."""
    return np.vectorize(decimal.Decimal, otypes=[object])(values)


class _Program:
    """The linear program of `lower_bound`, solved through its dual by the simplex method.

    The dual gives each alternative a price y >= 0, and each state but the first a potential v.
    It maximises sum(y), subject to a load ``y @ divergences + flow @ v`` of at most 1 on each
    pair. A new alternative leaves the last basis feasible, so few pivots follow.

    A gap of 1e-9 puts divergences of 1e-18 beside others near 1, and a rare transition does the
    same to the flow. No solver in floats copes with that, so this one works in decimals, at the
    precision of the caller's context.

    The variables are numbered in this order: the pairs' slacks, the potentials, the prices.
    """

    def __init__(self, P: _Array) -> None:
        self.shape = P.shape[:2]
        self.flow = _flow(_decimals(P))
        self.n_pairs, n_potentials = self.flow.shape
        self.first_price = self.n_pairs + n_potentials
        self.alternatives: list[MDP] = []
        self.divergences: list[_Array] = []
        self.basis = np.arange(self.n_pairs)
        self.inverse = _decimals(np.eye(self.n_pairs))
        # Limits that differ slightly leave no ties, so the pivots need no tolerance.
        self.solution = _decimals(1 - 1e-9 * np.random.default_rng(0).random(self.n_pairs))
        for potential in range(self.n_pairs, self.first_price):
            self.enter(potential)

    def add(self, alternative: MDP, divergence: _Array) -> None:
        """Require the visits to tell the MDP from one more alternative."""
        self.alternatives.append(alternative)
        self.divergences.append(divergence.ravel())

    def column(self, variable: int) -> _Array:
        """Return the load that one unit of a variable puts on each pair."""
        if variable < self.n_pairs:
            return _decimals(np.where(np.arange(self.n_pairs) == variable, 1.0, 0.0))
        if variable < self.first_price:
            return self.flow[:, variable - self.n_pairs]
        return _decimals(self.divergences[variable - self.first_price])

    def enter(self, variable: int) -> None:
        """Raise a variable until another reaches 0, and exchange the two."""
        column = self.column(variable)
        loaded = np.flatnonzero(column)
        rates = self.inverse[:, loaded].dot(column[loaded])
        signed = (self.basis < self.n_pairs) | (self.basis >= self.first_price)  # not potentials
        falling = np.flatnonzero(signed & (rates > 0))
        row = falling[(self.solution[falling] / rates[falling]).argmin()]
        self.basis[row] = variable
        self.solution[row] /= rates[row]
        self.inverse[row] /= rates[row]
        rates[row] = 0
        self.solution -= rates * self.solution[row]
        used = np.flatnonzero(self.inverse[row])
        self.inverse[:, used] -= np.outer(rates, self.inverse[row, used])

    def visits(self) -> _Array:
        """Return the primal solution of the current basis, which is negative in places at first."""
        visits = self.inverse[self.basis >= self.first_price].sum(0)
        noise = decimal.Decimal(max(abs(visits))).scaleb(30 - decimal.getcontext().prec)
        return np.where(abs(visits) > noise, visits, 0).astype(float)

    def solve(self) -> LowerBound:
        """Pivot to the optimum, and return what it proves."""
        divergences = np.array(self.divergences)
        for _ in range(100 * self.n_pairs):  # far beyond need, and any basis proves a bound
            visits = self.visits()
            if visits.min() < 0:
                self.enter(int(visits.argmin()))
                continue
            evidence = divergences @ visits  # nothing cancels, so floats will do
            if evidence.min() > 1 - 1e-7:
                break
            self.enter(self.first_price + int(evidence.argmin()))

        # Weak duality, checked from the columns, so that the bound does not rest on the pivots.
        total = decimal.Decimal(0)
        loads = _decimals(np.zeros(self.n_pairs))
        binding = []
        for variable, amount in zip(self.basis.tolist(), self.solution, strict=True):
            if self.n_pairs <= variable < self.first_price:
                loads += amount * self.column(variable)
            elif variable >= self.first_price and amount > 0:
                loads += amount * self.column(variable)
                total += amount
                binding.append(self.alternatives[variable - self.first_price])
        weights = _normalised(np.maximum(visits, 0)).reshape(self.shape)
        return LowerBound(value=float(total / loads.max()), weights=weights, alternatives=binding)


class _Advantage(NamedTuple):
    """How much one action gains over the policy, under some laws of a `_Search`."""

    value: float
    influence: _Array  # the derivative of `value` in each pair's mean reward
    values: _Array  # the policy's values, less a constant


class _Search:
    """Looks for the nearest MDP in which one action beats the optimal policy.

    Only the policy's pairs and that one need change: their `_laws` are the rows of each table
    here, in that order. The variables are the square roots of the probabilities, in which the
    KL divergence is nearly round.
    """

    def __init__(self, mdp: MDP, policy: _Array, state: int, action: int) -> None:
        self.mdp = mdp
        self.state = state
        self.action = action
        self.states = np.append(np.arange(mdp.n_states), state)
        self.actions = np.append(policy, action)
        self.identity = np.eye(mdp.n_states)
        self.truth = _laws(mdp)[self.states, self.actions]
        self.gap = -self.advantage(self.truth).value
        # Aim past the tie, by more than the optimiser's tolerance and more than rounding.
        self.margin = max(1e-4 * self.gap, 2 * self.rounding(self.truth))
        if not self.margin < 0.02 * self.gap:  # it costs the bound twice its share of the gap
            raise self.unresolved()
        self.last = self.by_rewards()

    def unresolved(self) -> ValueError:
        """Return the error for a gap that rounding hides."""
        return ValueError(
            f"actions {self.actions[self.state]} and {self.action} in state {self.state} are too "
            f"close for a lower bound: floating point cannot resolve their gap, which is "
            f"{self.gap:.3g} of the reward range"
        )

    def rewards(self, laws: _Array) -> _Array:
        """Return the mean rewards, which are the chances of a reward of 1."""
        return laws[..., -1]

    def moves(self, laws: _Array) -> _Array:
        """Return the laws of the next state."""
        return laws[..., : self.mdp.n_states]

    def totals(self, table: _Array) -> _Array:
        """Replace each entry by the sum over its law."""
        S = self.mdp.n_states
        return np.add.reduceat(table, [0, S], axis=1).repeat([S, 2], axis=1)

    def squared(self, roots: _Array) -> _Array:
        """Return the laws that `roots` stand for."""
        squares = roots**2
        return squares / self.totals(squares)

    def advantage(self, laws: _Array) -> _Advantage:
        """Evaluate the policy, and the action against it."""
        S = self.mdp.n_states
        onward = self.mdp.gamma * self.moves(laws)
        discounted_visits = np.linalg.inv(self.identity - onward[:S])
        influence = np.ones(S + 1)
        influence[:S] = onward[S].dot(discounted_visits) - discounted_visits[self.state]
        # A constant added to all rewards changes no advantage, so remove the one that would
        # drown a small gap in large values.
        rewards = self.rewards(laws)
        level = (1 - self.mdp.gamma) * discounted_visits[self.state].dot(rewards[:S])
        rewards = rewards - level
        values = discounted_visits.dot(rewards[:S])
        # This sum is the advantage whatever `values` are, so their error drops out.
        residuals = rewards + onward.dot(values) - values[self.states]
        return _Advantage(float(influence.dot(residuals)), influence, values)

    def rounding(self, laws: _Array) -> float:
        """Bound the rounding error of the advantage, from the sizes of the terms in its sum."""
        advantage = self.advantage(laws)
        values = abs(advantage.values)
        sizes = self.rewards(laws) + self.moves(laws).dot(values) + values[self.states]
        return _ROUNDING * float(abs(advantage.influence).dot(sizes))

    def gradient(self, roots: _Array) -> _Array:
        """Return the derivative of the advantage in each root."""
        totals = self.totals(roots**2)
        laws = roots**2 / totals
        advantage = self.advantage(laws)
        worth = np.concatenate([self.mdp.gamma * advantage.values, [0, 1]])  # of each outcome
        slopes = advantage.influence[:, None] * worth
        return 2 * roots / totals * (slopes - self.totals(laws * slopes))

    def by_rewards(self) -> _Array:
        """Return an alternative that needs no search, since the advantage is linear in rewards."""
        influence = self.advantage(self.truth).influence
        extreme = np.column_stack([self.moves(self.truth), influence <= 0, influence > 0])
        reach = influence.dot(self.rewards(extreme - self.truth))  # at least the gap plus 1
        share = min((self.gap + self.margin) / reach, 1 - 1e-9)
        return self.truth + share * (extreme - self.truth)

    def cost(self, laws: _Array, weights: _Array) -> float:
        """Return the weighted KL divergence from the truth."""
        return float(weights.dot(_divergence(self.truth, laws)))

    def descend(self, weights: _Array, rng: np.random.Generator | None) -> _Array:
        """Return the laws at a local minimum of `cost`, from the last ones or from random ones."""
        from scipy.optimize import minimize

        # Measure moves from the truth, in units that cost about as much as the last alternative.
        # The optimiser then sees numbers near 1, however small the gaps and probabilities are.
        weights = weights[:, None] / self.cost(self.last, weights)
        unit = 1 / np.sqrt(np.maximum(weights, 1))
        origin = np.sqrt(self.truth)

        def roots_at(x: _Array) -> _Array:
            return origin + unit * x.reshape(origin.shape)

        def position(roots: _Array) -> _Array:
            return ((roots - origin) / unit).ravel()

        def cost(x: _Array) -> float:
            shift = unit * x.reshape(origin.shape)  # it may be too small to show in the roots
            return float((weights * _kl_terms(self.truth, shift * (2 * origin + shift))).sum())

        def cost_slopes(x: _Array) -> _Array:
            return 2 * x * (weights * unit**2 * (1 + _ratio(origin, roots_at(x)))).ravel()

        def excess(x: _Array) -> float:
            return (self.advantage(self.squared(roots_at(x))).value - self.margin) / self.gap

        def excess_slopes(x: _Array) -> _Array:
            return (self.gradient(roots_at(x)) * unit).ravel() / self.gap

        if rng is None:
            start = np.maximum(np.sqrt(self.last), 0.01 * unit)  # a root at 0 would stay there
        else:
            start = np.hypot(origin, np.minimum(3 * unit, 1) * rng.random(origin.shape) ** 2)
        lowest = np.maximum(position(1e-6 * origin), -10)  # what is possible must stay so
        highest = np.minimum(position(np.full(origin.shape, 2.0)), 10)
        fit = cast(Any, minimize)(
            cost,
            np.clip(position(start), lowest, highest),
            jac=cost_slopes,
            method="SLSQP",
            bounds=np.column_stack([lowest, highest]),
            constraints={"type": "ineq", "fun": excess, "jac": excess_slopes},
            tol=max(1e-5, 0.01 * self.margin / self.gap),  # rounding allows no better
        )
        return self.squared(roots_at(fit.x))

    def nearest(self, weights: _Array, rng: np.random.Generator | None) -> Iterator[MDP]:
        """Yield verified alternatives, found from the last one and, given `rng`, at random."""
        weights = weights[self.states, self.actions]
        least = math.inf
        for source in [None, rng] if rng else [None]:
            laws = self.descend(weights, source)
            # A far cheaper point shows that the units were too coarse, so measure again from it.
            while self.cost(laws, weights) < 0.01 * self.cost(self.last, weights):
                if self.verified(laws) is None:
                    break
                self.last = laws
                laws = self.descend(weights, None)
            cost = self.cost(laws, weights)
            other = self.verified(laws) if cost < least else None
            if other is not None:
                least = cost
                self.last = laws
                yield other
        if least == math.inf:  # the optimiser failed, so offer what is known
            other = self.verified(self.last)
            if other is None:
                raise self.unresolved()
            yield other

    def verified(self, laws: _Array) -> MDP | None:
        """Build the MDP, if the action beats the policy there by more than rounding explains."""
        table = _laws(self.mdp)
        table[self.states, self.actions] = laws
        # Rounding up to 1 would rule out a reward of 0, at an infinite divergence.
        highest = np.where(self.mdp.R < 1, np.nextafter(1, 0), 1)
        other = MDP(self.moves(table), np.minimum(self.rewards(table), highest), self.mdp.gamma)
        stored = _laws(other)[self.states, self.actions]
        return other if self.advantage(stored).value > self.rounding(stored) else None


# ======================================================================================
# Stopping rules
# ======================================================================================
# Both rules read a tally: an array of shape (3, S, A, S + 1) that holds, for each transition,
# its count, the mean of its rewards, and their summed squared deviation from that mean.
# Rewards are scaled to [0, 1], and the last outcome is the end of an episode.


@_kernel
def _merge(old: _Array, new: _Array) -> int:
    """Add one tally into another by Chan's update, which never subtracts two large sums."""
    steps = 0
    for i in range(old.shape[1]):
        steps += int(new[0, i])
        shift = new[1, i] - old[1, i]
        move = shift * new[0, i] / max(old[0, i] + new[0, i], 1.0)
        new[0, i] += old[0, i]
        new[1, i] = old[1, i] + move
        new[2, i] += old[2, i] + old[0, i] * shift * move
    return steps


@_kernel
def _h_inverse(x: float) -> float:
    """Solve y - log(y) = x for y >= 1."""
    y = x + math.log(x) + math.sqrt(2 * (x - 1))  # above the root, so Newton's steps descend
    while y > 1:
        lower = y - (y - math.log(y) - x) / (1 - 1 / y)
        if lower >= y:
            break
        y = lower
    return y


@_kernel
def _phi(x: float) -> float:
    y = (_h_inverse(1 + x) + math.log(math.pi**2 / 3)) / 2
    # The two branches meet at h(1 / log 1.5), which the paper misprints as its inverse.
    if y < 1 / math.log(1.5) + math.log(math.log(1.5)):
        return 3 * (y - math.log(math.log(1.5)))
    return 2 * _h_inverse(y) * math.exp(1 / _h_inverse(y))


@_kernel
def _reward_threshold(visits: _Array, level: float) -> float:
    total = visits.size * _phi(level / visits.size)
    for n in visits.flat:
        total += 3 * math.log1p(math.log(max(n, 1.0)))
    return total


@_kernel
def _transition_threshold(visits: _Array, level: float) -> float:
    free = len(visits) - 1
    if free:
        for n in visits.flat:
            level += free * (1 + math.log1p(n / free))
    return level


def phi(x: float) -> float:
    """Compute the paper's function phi, which `reward_threshold` uses.

    Parameters
    ----------
    x : float
        Not negative.

    Returns
    -------
    float
    """
    return _phi(_real("x", x, "a number in [0, 1e300]", lambda x: 0 <= x <= 1e300))


def reward_threshold(visits: ArrayLike, delta: float) -> float:
    """Compute beta_r = S A phi(log(1 / delta) / (S A)) + 3 sum(log(1 + log(visits))).

    With probability 1 - delta, `reward_kl` against the true MDP never exceeds it.

    Parameters
    ----------
    visits : array_like, shape (S, A)
        An unvisited pair adds nothing to the sum.
    delta : float

    Returns
    -------
    float
    """
    return _reward_threshold(_pair_table("visits", visits), -math.log(_confidence(delta)))


def transition_threshold(visits: ArrayLike, delta: float) -> float:
    """Compute beta_p = log(1 / delta) + (S - 1) sum(log(e (1 + visits / (S - 1)))).

    With probability 1 - delta, `transition_kl` against the true MDP never exceeds it.

    Parameters
    ----------
    visits : array_like, shape (S, A)
    delta : float

    Returns
    -------
    float
    """
    return _transition_threshold(_pair_table("visits", visits), -math.log(_confidence(delta)))


def reward_kl(visits: ArrayLike, means: ArrayLike, R: ArrayLike) -> float:
    """Weigh observed rewards against a candidate: sum(visits * kl(means, R)), for Bernoulli laws.

    Parameters
    ----------
    visits : array_like, shape (S, A)
    means, R : array_like, shape (S, A)
        The observed mean rewards (``result.model.R``) and the candidate's, both in [0, 1].

    Returns
    -------
    float
        ``inf`` if the candidate rules out what was observed.
    """
    n, laws = _pair_table("visits", visits), []
    for name, value in (("means", means), ("R", R)):
        table = _pair_table(name, value, n.shape)
        _require(name, table, table <= 1, "must lie in [0, 1]")
        laws.append(np.c_[table.ravel(), 1 - table.ravel()])
    return _kl_sum(n.reshape(-1, 1) * laws[0], laws[1])


def transition_kl(counts: ArrayLike, P: ArrayLike) -> float:
    """Weigh observed transitions against a candidate: sum(visits * KL(counts / visits, P)).

    Parameters
    ----------
    counts : array_like, shape (S, A, S)
        How often each transition was observed: ``result.counts``, if no episode terminates.
    P : array_like, shape (S, A, S)
        The candidate's transition probabilities.

    Returns
    -------
    float
        ``inf`` if the candidate rules out what was observed.
    """
    n, laws = _floats("counts", counts), _floats("P", P)
    if n.ndim != 3 or n.shape != laws.shape:
        raise ValueError(f"counts and P must share a shape (S, A, S), got {n.shape}, {laws.shape}")
    _require("counts", n, (n >= 0) & (n < np.inf), "must be finite and not negative")
    laws = _distributions("P", laws, skip=~laws.any(-1))
    return _kl_sum(n.reshape(-1, n.shape[2]), laws.reshape(-1, n.shape[2]))


@_kernel
def _estimate(tally: _Array, visits: _Array, P: _Array, R: _Array) -> None:
    """Fill in the empirical MDP. An untried pair leads anywhere, and pays nothing."""
    for s in range(len(P)):
        for a in range(P.shape[1]):
            for x in range(len(P)):
                visits[s, a] += tally[0, s, a, x]
            for x in range(len(P)):
                P[s, a, x] = tally[0, s, a, x] / visits[s, a] if visits[s, a] else 1 / len(P)
                R[s, a] += P[s, a, x] * tally[1, s, a, x]


class _PaperRule:
    """The paper's test, t / U(empirical MDP, visits / t) >= beta_r + beta_p, on one tally.

    `guess` is a policy for policy iteration to start from.
    """

    def __init__(
        self, tally: _Array, gamma: float, delta: float, generative: bool, guess: _Array
    ) -> None:
        self.generative, (S, A) = generative, tally.shape[1:3]
        self.P, (self.visits, R, H) = np.empty((S, A, S)), np.zeros((3, S, A))
        _estimate(tally, self.visits, self.P, R)
        self.policy, values, q = _solve(self.P, R, gamma, guess)
        H_star = _hardness(self.policy, values, q, _variances(self.P, values, False), gamma, H)
        level = math.log(2) - math.log(delta)
        self.threshold = _reward_threshold(self.visits, level)
        self.threshold += _transition_threshold(self.visits, level)
        self.terms, self.statistic = None, 0.0
        # The paper assumes neither a tie nor a cut. Never stop on one, and keep exploring.
        if H_star < math.inf and (generative or not _cut_off(self.P)):
            self.terms = _Hardness(H, H_star, self.policy)
            self.statistic = 1 / (_upper_bound(self.terms, self.visits) or sys.float_info.min)
        self.stop = self.statistic >= self.threshold

    def weights(self) -> _Array:
        """Return the oracle allocation of the empirical MDP."""
        if self.terms is None:
            return np.ones(self.visits.shape)
        if self.generative:
            return _generative_weights(self.terms)
        return _exact_weights(self.P, self.terms).weights


@_kernel
def _widths(n: _Array, sigma: _Array, reach: _Array, level: float) -> _Array:
    """Bound how far each true mean lies to one side of its sample mean (docs/bernstein.md, 1).

    There are `n` samples, with a standard deviation of at most `sigma`, and no outcome can lie
    more than `reach` to that side of their mean. Each bound ever fails with probability e^-level.
    """
    widths = reach.copy()
    for z in range(len(n)):
        b, variance = reach[z], sigma[z] ** 2
        if n[z] == 0 or b <= 0:
            continue
        # Every stake is valid. Try the four nearest to the best one.
        near = int(2 * np.log2(max(b + sigma[z] * math.sqrt(n[z] / (2 * level + 8)), 1.0)))
        for k in range(max(near - 1, 0), near + 3):
            theta, share = 2.0 ** (-k / 2), 8 / ((k + 8) * (k + 9))  # the shares sum to 1
            if theta * b < 1:
                p = variance / (variance + b * b)
                drag = -p * math.log1p(-theta * b) - (1 - p) * math.log1p(theta * variance / b)
                width = math.expm1((level - math.log(share)) / n[z] + drag) / theta
                widths[z] = min(widths[z], width)
    return widths


class _BernsteinRule:
    """The Bernstein test on one tally. Numbers in brackets are steps of docs/bernstein.md.

    It works on the `seen` states, followed by the end of an episode if `end_reward`, the scaled
    worth of a zero reward, is given. `fresh` counts the samples since a new state last appeared.

    In the proof's symbols: `values` is V-hat, `gaps` Delta-hat, `raises` and `lowers` are c+ and
    c-, `reach` is b on each side, `noise` sigma, `up` and `down` the widths, `advantage` A-bar
    (`slack` without the gap), `excess` eta-bar, `regret` g-bar and `leak` u. `chosen` indexes the
    policy's pairs and `rivals` the others. `doubt` bounds the span of V* - V-hat.
    """

    threshold = 1.0

    def __init__(
        self,
        tally: _Array,
        available: _Array,
        seen: _Array,
        fresh: _Array,
        end_reward: float | None,
        gamma: float,
        delta: float,
        epsilon: float,
    ) -> None:
        self.gamma, self.horizon, self.epsilon = gamma, 1 / (1 - gamma), epsilon
        self.seen, self.n_seen, self.complete = seen, int(seen.sum()), bool(seen.all())
        # [2] Nine tenths of delta go to the means, half on each side, and a twentieth to each of
        # the total variations and the leaks to unseen states.
        S, n_pairs, level = len(seen), int(available.sum()), -math.log(delta)
        self.up_level = level + math.log(S / 0.45)
        self.down_level = level + math.log(n_pairs / 0.45)
        self.tv_level = level + math.log(n_pairs * (S + 1) / 0.05)
        self.leak_level = level + math.log(n_pairs * S / 0.05)
        self.estimate(tally, available, seen, end_reward)
        self.tighten()
        self.bound_loss(fresh[seen])
        rivals = self.rivals
        self.statistic = float((self.gaps[rivals] / self.slack[rivals]).min(initial=np.inf))
        self.stop = bool((self.advantage[rivals] < 0).all())
        if epsilon:
            self.statistic = min(epsilon / self.loss, 1e9) if self.loss else 1e9
            self.stop = self.loss <= epsilon

    def estimate(
        self, tally: _Array, available: _Array, seen: _Array, end_reward: float | None
    ) -> None:
        """[3] Build and solve the empirical model. Untried pairs and the end are self-loops."""
        nodes = np.flatnonzero(np.append(seen, end_reward is not None))
        k, size, A = self.n_seen, len(nodes), available.shape[1]
        counts, means, squares = table = np.zeros((3, size, A, size))
        table[:, :k] = (tally if self.complete else tally[:, seen]).take(nodes, -1)
        self.visits, self.available = counts.sum(-1), np.zeros((size, A), bool)
        self.available[:k], self.available[k:, 0] = available[seen], True
        self.P = P = _normalised(counts)
        s, a = np.nonzero(self.visits == 0)
        P[s, a, s] = 1
        self.R = np.einsum("sax,sax->sa", P, means)
        self.R[k:] = end_reward
        self.policy, self.values, q = self.solve(self.R)
        self.chosen = np.arange(size), self.policy
        self.rivals = self.available.copy()
        self.rivals[self.chosen] = False
        self.gaps = self.values[:, None] - q
        self.G = np.linalg.inv(np.eye(size) - self.gamma * P[self.chosen])
        influence = self.gamma * _expect(P, self.G) - self.G[:, None]
        self.raises, self.lowers = np.maximum(influence, 0), np.maximum(-influence, 0)
        # Deviations are squared after centring, so nothing cancels when counts are huge.
        means += self.gamma * self.values
        means -= (self.R + self.gamma * _expect(P, self.values))[..., None]
        self.between = np.sqrt(_ratio((counts * means**2).sum(-1), self.visits))
        self.within = np.sqrt(_ratio(squares.sum(-1), self.visits))

    def solve(self, R: _Array, policy: _Array | None = None) -> tuple[_Array, _Array, _Array]:
        """Solve the empirical transitions with the rewards `R`."""
        return _solve(self.P, np.where(self.available, R, -np.inf), self.gamma, policy)

    def ceiling(self, R: _Array) -> _Array:
        """Bound the optimal values for the rewards `R` from above, rounding included."""
        _, values, q = self.solve(R, self.policy)
        return values + self.horizon * max((q.max(1) - values).max(), 0)

    def tighten(self) -> None:
        """[4 to 6] Bound the errors from bounds on V*, and V* from those, while they shrink."""
        B, V, G, chosen = self.horizon, self.values, self.G, self.chosen
        self.reach = np.full((2, *self.R.shape), B)
        self.doubt = math.inf
        self.noise = np.full(self.R.shape, np.inf)
        self.narrow(np.zeros(len(V)), np.full(len(V), B), absolute=True)
        centred = G - np.median(G, 0)
        plus, minus = np.maximum(centred, 0), np.maximum(-centred, 0)
        detour = 1 - G / G.diagonal()
        for _ in range(100):  # every round is valid, so the loop may end anywhere
            up, down = self.up, self.down
            self.slack = up + _expect(self.raises, up[chosen]) + _expect(self.lowers, down[chosen])
            self.advantage = np.where(self.rivals, self.slack - self.gaps, 0)
            low, high = V - G @ down[chosen], np.minimum(self.ceiling(self.R + up), B)
            excess = self.ceiling(self.advantage)
            self.excess = np.maximum(np.minimum(excess, high - low), 0)
            if not self.excess.any():
                break
            self.narrow(np.maximum(low, 0), high, absolute=True)
            low = V - plus @ down[chosen] - minus @ up[chosen]
            high = V + plus @ up[chosen] + minus @ down[chosen]
            self.narrow(low, high + self.excess)
            self.narrow(low - (detour * self.excess).max(1), high)
            if (self.up + self.down >= 0.995 * (up + down)).all():
                break

    def narrow(self, low: _Array, high: _Array, absolute: bool = False) -> None:
        """[5] Shrink the widths, given low <= V* + c <= high for some c (0 if `absolute`)."""
        P, gamma, B = self.P, self.gamma, self.horizon
        if self.complete or absolute:
            bottom, top = (low.min(), high.max()) if self.complete else (0, B)
            above = 1 - self.R + gamma * (top - _expect(P, low))
            below = self.R + gamma * (_expect(P, high) - bottom)
            self.reach = np.minimum(self.reach, np.array([above, below]) + _ROUNDING * B)
        low, high = low - self.values, high - self.values
        self.doubt = min(self.doubt, high.max() - low.min())
        p = np.minimum(1 - P.max(-1), 0.5)
        spread = np.sqrt(p * (1 - p)) * (high.max() - low.min())
        spread = np.minimum(spread, np.sqrt(_expect(P, np.maximum(high, -low) ** 2)))
        self.noise = np.minimum(self.noise, np.hypot(self.within, self.between + gamma * spread))
        n, noise = self.visits.ravel(), self.noise.ravel()
        widths = np.reshape(
            [
                _widths(n, noise, reach.ravel(), level)
                for reach, level in zip(self.reach, (self.up_level, self.down_level), strict=True)
            ],
            self.reach.shape,
        )
        widths = np.where(self.visits > 0, widths + _ROUNDING * B, B)
        widths[:, self.n_seen :] = 0  # the end of an episode is known
        self.up, self.down = widths

    def bound_loss(self, fresh: _Array) -> None:
        """[7, 8] Bound the true gaps of the policy's actions, and its loss."""
        k, gamma, B, excess = self.n_seen, self.gamma, self.horizon, self.excess
        own, n = self.P[self.chosen], self.visits[self.chosen]
        bounds = self.advantage + gamma * _expect(np.maximum(self.P - own[:, None], 0), excess)
        self.regret = np.minimum(np.where(self.rivals, bounds, 0).max(1), excess)
        s, x = np.nonzero(own[:k])
        p = own[s, x]
        widths = _widths(n[s], np.sqrt(p * (1 - p)), p, self.tv_level)
        self.tv, self.leak = np.bincount(s, widths, len(own)), np.zeros(len(own))
        if not self.complete:
            self.leak[:k] = self.leak_level / np.maximum(fresh[range(k), self.policy[:k]], 1e-9)
            self.leak = np.minimum(self.leak, 1)
        self.loss = float(B * min((self.regret + gamma * B * self.leak).max(), 1))
        if (room := 1 - gamma * (self.G @ self.tv).max()) > 0:
            self.loss = min(
                self.loss, float((excess + gamma * B * self.G @ self.leak).max() / room)
            )

    def weights(self, tally: _Array, met: _Array, starts: _Array) -> _Array:
        """Return the fewest further visits to the states `met` that can satisfy `demand`.

        `starts` counts how often each state followed a reset.
        """
        counts, restart, rows = tally[0][met], _normalised(starts[met] + 1e-9), met[self.seen]
        moves = counts[:, :, :-1][:, :, met] + counts[:, :, -1:] * restart
        truncation = max(starts.sum() - 1 - counts[:, :, -1].sum(), 0) / counts.sum()
        # Hope that a pair may yet lead anywhere, which also makes the model communicating.
        P = (1 - truncation) * _normalised(moves + 0.1 / len(counts)) + truncation * restart
        available = self.available[: self.n_seen][rows]
        router, prices = _Router(P * available[..., None]), np.ones((self.n_seen, P.shape[1]))
        for i in range(3):  # price in what it takes to reach each pair
            demand = self.demand(prices / (i + 1))[rows]
            router.route(((demand + 0.003 * (demand.mean() or 1)) * available).ravel())
            prices[rows] += router.costs.reshape(demand.shape)
        return router.visits().reshape(demand.shape)

    def demand(self, prices: Any = 1.0) -> _Array:
        """Estimate how many more samples each seen pair needs, if each costs `prices`.

        Shrinking a width by a factor f takes n / f^2 samples. This only steers the sampling:
        no constant here bears on the guarantee.
        """
        n, chosen, k = self.visits[: self.n_seen], self.chosen, self.n_seen
        if (untried := self.available[:k] & (n == 0)).any():
            return 1.0 * untried
        use = np.cbrt(self.G.sum(0))
        use /= use[:k].max()
        if self.epsilon and self.loss > max(2 * self.excess.max(), self.epsilon):
            # What holds the loss bound up is the policy's own transitions.
            widths = np.zeros(self.visits.shape)
            widths[chosen] = (self.loss * self.tv + self.horizon * self.leak) * use
            return n * np.maximum((2 * widths[:k] / widths.max()) ** 2 - 1, 0)
        factors = self.cheapest_factors(prices)[:k]
        if self.doubt > 1 + np.ptp(self.values):  # V* is barely located, which inflates each width
            widths = self.up.copy()
            widths[chosen] = (self.up + self.down)[chosen] / 2 * use
            worst = max((widths - self.gaps).max(), _ROUNDING)
            # A plan much shorter than the next block would pour that block into a few pairs.
            for shrink in 2.0 ** np.arange(1, 8, 0.5):
                factors = np.minimum(factors, (self.gaps[:k] + worst / shrink) / widths[:k])
                if (n / factors**2).sum() > 1.5 * n.sum():
                    break
        return n / factors**2 - n

    def cheapest_factors(self, prices: Any) -> _Array:
        """Find how to shrink the widths so that no advantage stays above half of the largest.

        Gaps smaller than that are noise. Each target has a Lagrange multiplier, adjusted in turn.
        """
        rivals, chosen = self.rivals, self.chosen
        targets = 0.95 * self.gaps[rivals] + self.advantage.max() / 2 + _ROUNDING
        own, costs = self.up[rivals], self.visits + 1e-9
        shared = self.raises[rivals] * self.up[chosen] + self.lowers[rivals] * self.down[chosen]
        costs[: self.n_seen] *= prices
        factors, multipliers = np.ones(costs.shape), costs[rivals] / own
        for _ in range(20):
            mine = np.minimum(np.cbrt(costs[rivals] / (multipliers * own + 1e-99)), 1)
            theirs = np.minimum(np.cbrt(costs[chosen] / (multipliers @ shared + 1e-99)), 1)
            multipliers *= np.minimum((own * mine + shared @ theirs) / targets, 10) ** 3
        factors[rivals], factors[chosen] = mine, theirs
        return factors


_Rule = _PaperRule | _BernsteinRule


# ======================================================================================
# Simulation
# ======================================================================================


@_kernel
def _alias_tables(edges: _Array, bits: int) -> tuple[_Array, _Array]:
    """Split each row into 2^bits equally likely cells of two edges (Walker's alias method).

    Return the two edges of each cell, and the probability of the second.
    """
    width = 1 << bits
    cells, chances = np.zeros((len(edges), width, 2), np.int32), np.zeros((len(edges), width))
    order = np.zeros(width, np.int64)  # underfull cells first, overfull ones last
    for s in range(len(edges)):
        chance, used, under, over = chances[s], 0, 0, width
        for edge in range(edges.shape[1]):
            if edges[s, edge] > 0:
                cells[s, used, 0] = cells[s, used, 1] = edge
                chance[used] = edges[s, edge] * width
                used += 1
        for cell in range(width):
            if chance[cell] < 1:
                order[under] = cell
                under += 1
            else:
                over -= 1
                order[over] = cell
        for i in range(width):  # a donor that becomes underfull is next in line itself
            if i < over < width:
                cell, donor = order[i], order[over]
                cells[s, cell, 0] = cells[s, donor, 1]
                chance[donor] -= 1 - chance[cell]
                if chance[donor] < 1 and over + 1 < width:
                    over += 1
    return cells, chances


@_kernel
def _move(words: _Array, hits: _Array, bits: int, node: Any, counter: Any, weight: int) -> Any:
    """Make one move with the SplitMix64 draw of `counter`, and count it `weight` times."""
    u = np.uint64
    z = (counter ^ counter >> u(30)) * u(0xBF58476D1CE4E5B9)
    z = (z ^ z >> u(27)) * u(0x94D049BB133111EB)
    z ^= z >> u(31)
    index = node << u(bits & 63) | z & u((1 << (bits & 63)) - 1)
    word = words[index]
    second = u(z | u(0xFFFFFF) < word)  # arithmetic, as a branch here would be a coin toss
    hits[index + index + second] += weight
    return word >> u(12) * second & u(0xFFF)


@_kernel
def _moves(words: _Array, hits: _Array, bits: int, home: Any, n: int, stream: _Array) -> Any:
    """Make `n` moves from `home`, and return the last node.

    A move mostly waits for its load. So meanwhile a scout, also from home, walks a later stretch,
    which is spliced in when the walker is next there. If that is too late, the scout's moves are
    undone. Which happens does not depend on the scout, so the law is that of one walk.
    """
    golden, counter, origin = np.uint64(0x9E3779B97F4A7C15), stream[0], stream[0]
    walker, scout, span = home, home, n * 31 // 64
    for _ in range(span):
        walker = _move(words, hits, bits, walker, counter + golden, 1)
        counter += golden + golden
        scout = _move(words, hits, bits, scout, counter, 1)
    n -= span
    while n:
        if walker == home and 0 < span <= n:
            walker, n, span = scout, n - span, 0
        else:
            counter += golden
            walker, n = _move(words, hits, bits, walker, counter, 1), n - 1
    for _ in range(span):
        origin += golden + golden
        home = _move(words, hits, bits, home, origin, -1)
    stream[0] = counter
    return walker


@_kernel
def _step(edges: _Array, bits: int, node: int, steps: int, stream: _Array, counts: _Array) -> int:
    """Walk from `node`, add the edges taken to `counts`, and return the last node.

    Edge e of a node leads to node e % len(edges). Moves from the last node take no time.
    """
    n, u = len(edges), np.uint64
    cells, chances = _alias_tables(edges, bits)
    # One word a cell, so one load a move: 40 bits of chance, then 12 for each target.
    words, hits = np.zeros(n << bits, u), np.zeros(2 * n << bits, np.int32)
    for s in range(n):
        for cell in range(1 << bits):
            chance = min(int(chances[s, cell] * 2.0**40), 2**40 - 1)
            targets = cells[s, cell, 1] % n << 12 | cells[s, cell, 0] % n
            words[s << bits | cell] = u(chance) << u(24) | u(targets)
    here, moves, free = u(node), 0, 0
    while moves - free < steps:
        # The last node may never recur, which would waste the scout.
        batch = 1 if here == u(n - 1) else steps - moves + free
        here, moves, free = _moves(words, hits, bits, here, batch, stream), moves + batch, 0
        for half in hits[2 * (n - 1) << bits :]:
            free += half
    for s in range(n):
        for half in range(2 << bits):
            counts[s, cells[s, half >> 1, half & 1]] += hits[2 * s << bits | half]
    return int(here)


def _binomial(rng: np.random.Generator, n: _Array, p: _Array) -> _Array:
    if (tiny := (p < 1e-10) & (p > 0)).any():  # older NumPy is biased there, so thin twice
        p = np.where(tiny, np.sqrt(p), p)
        n = rng.binomial(n, np.where(tiny, p, 1))
    return rng.binomial(n, p)


def _multinomial(rng: np.random.Generator, n: _Array, weights: _Array) -> _Array:
    """Split counts along the last axis of `weights`, by halves.

    NumPy's own gives what rounding leaves over to the last outcome, even an impossible one.
    """
    size = weights.shape[-1]
    if size == 1:
        return n[..., None]
    left, right = weights[..., ::2], weights[..., 1::2]
    merged = left.copy()
    merged[..., : size // 2] += right
    totals, counts = _multinomial(rng, n, merged), np.zeros(weights.shape, np.int64)
    counts[..., ::2] = _binomial(rng, totals, _ratio(left, merged))
    counts[..., 1::2] = (totals - counts[..., ::2])[..., : size // 2]
    return counts


def _excursions(rng: np.random.Generator, reduction: _Reduction, k: int) -> _Array:
    """Draw the counts of all moves in `k` excursions from node 0, using up `reduction`.

    Watched on node 0 alone, the chain made k moves. Put the other nodes back one by one: a
    binomial share of each move went by way of the new node, and looped there a geometric time.
    """
    chain, moves = reduction.chain, np.zeros(reduction.chain.shape, np.int64)
    moves[0, 0] = k
    for j in range(1, len(chain)):
        block, by_way = reduction.detours(j)
        direct = np.maximum(chain[block] - by_way, 0) * (reduction.origin[block] != j)
        chain[block] = direct
        through = _binomial(rng, moves[block], _ratio(by_way, by_way + direct))
        moves[block] -= through
        moves[block[0][:, 0], j], moves[j, block[1]] = through.sum(1), through.sum(0)
        moves[j, j] = rng.poisson(rng.gamma(through.sum()) * chain[j, j] / reduction.escape[j])
    return moves


class _Simulator:
    """Samples an MDP on the given states. Its last node ends an episode and starts the next."""

    def __init__(
        self, mdp: MDP, states: _Array, scale: tuple[float, float], rng: np.random.Generator
    ) -> None:
        ends = mdp.P[states] * (0 if mdp.terminated is None else mdp.terminated[states])
        finals = np.flatnonzero(ends.any((0, 1)))  # the states that an episode can end in
        self.P = np.dstack([mdp._onward[states][:, :, states], ends.sum(-1)])
        self.ends = ends[:, :, finals]
        self.start, self.rng = np.append(_start_law(mdp)[states], 0), rng
        self.restarts = np.zeros(len(states))  # the first states drawn in the last walk
        self.node, self.stream = len(states), rng.integers(2**64, size=1, dtype=np.uint64)
        # The edges of each node are its (action, outcome) pairs, weighted by the policy.
        self.edges = np.zeros((len(states) + 1, *self.P.shape[1:]))
        self.edges[:-1], self.edges[-1, 0] = self.P, self.start
        self.bits = int((self.edges > 0).sum((1, 2)).max() - 1).bit_length()
        # What one leap costs, in steps: some calls for each state, and a draw for each detour.
        # Steps slow down as their table outgrows the processor's cache.
        slowdown = min(max((len(states) << self.bits) / 2**16, 1), 30)
        self.chunk = 2**24 if slowdown == 1 else 2**22  # steps short enough for Ctrl-C
        self.leap_cost = len(states) * (30_000 + 10 * int(_adjacency(self.P).sum())) / slowdown
        # Rewards are tabled for the onward moves, then for each way to end, or for none.
        columns = np.r_[states, finals if len(finals) else 0]
        self.low, high, mean = (
            (np.broadcast_to(table, mdp.P.shape)[states][:, :, columns] - scale[0]) / np.ptp(scale)
            for table in (*mdp._extremes, mdp._mean)
        )
        self.prize = high - self.low
        self.chance = np.clip(_ratio(mean - self.low, self.prize), 0, 1)

    def tally(self, counts: _Array) -> _Array:
        """Draw the rewards of the counted transitions."""
        S, several_ends = len(counts), self.ends.shape[2] > 1
        if several_ends:
            counts = np.dstack([counts[..., :S], _multinomial(self.rng, counts[..., S], self.ends)])
        wins = _binomial(self.rng, counts, self.chance)
        gain = self.prize * (wins / np.maximum(counts, 1))
        tally = np.array([counts, self.low + gain, self.prize * gain * (counts - wins)])
        if several_ends:  # the learner takes them for one outcome
            n, means, squares = tally[..., S:]
            mean = (_normalised(n) * means).sum(-1)
            tally[..., S] = n.sum(-1), mean, (squares + n * (means - mean[..., None]) ** 2).sum(-1)
        return tally[..., : S + 1]

    def generate(self, weights: _Array, steps: int) -> _Array:
        """Count the outcomes of pairs drawn independently, as a generative model allows."""
        visits = _multinomial(self.rng, np.array([steps]), weights.reshape(1, -1))
        return _multinomial(self.rng, visits.reshape(weights.shape), self.P)

    def walk(self, policy: _Array, steps: int, limit: int, engine: str) -> _Array:
        """Follow `policy` for a while: about `steps` steps or fewer, and never over `limit`."""
        np.multiply(policy[..., None], self.P, out=self.edges[:-1])
        if steps > {"step": math.inf, "leap": 1000, "auto": self.leap_cost}[engine]:
            chain = self.edges.sum(1)
            if (moves := self.round_trips(chain, steps, limit)) is None:
                moves = self.one_way(chain, steps)
            counts = _multinomial(self.rng, moves, self.edges.swapaxes(1, 2)).swapaxes(1, 2)
        else:
            counts, steps = np.zeros(self.edges.shape, np.int64), min(steps, self.chunk)
            edges, flat = (table.reshape(len(counts), -1) for table in (self.edges, counts))
            self.node = _step(edges, self.bits, self.node, steps, self.stream, flat)
        self.restarts = counts[-1, 0, :-1]
        return counts[:-1]

    def round_trips(self, chain: _Array, steps: int, limit: int) -> _Array | None:
        """Count the moves of many excursions from the current node, if those are short."""
        order, restart = np.roll(np.arange(len(chain)), -self.node), len(self.P)
        if not chain[:, self.node].any():  # the first start never recurs
            return None
        reduction = _Reduction(chain[order][:, order])
        times = reduction.hitting_times(order != restart)
        if not steps > 100 * (longest := times.max()):
            return None
        # By Kac's moment formula, excursions of this mean length overrun with odds below e^-40.
        room = (math.sqrt(limit) - math.sqrt(40 * longest)) ** 2
        aim = min(1.001 * steps, room)  # a little over, as falling short costs a second leap
        moves = _excursions(self.rng, reduction, int(aim / times[0]))
        return np.roll(moves, self.node, (0, 1))

    def one_way(self, chain: _Array, steps: int) -> _Array:
        """Count the moves up to a random time of at most `steps`, however slowly the chain mixes.

        That is one excursion from an added node, to which a rare coin toss leads before any step.
        The tosses are independent of the path, so discarding an overlong walk biases nothing.
        """
        tossed = np.pad(chain, (1, 0))
        tossed[0, 1 + self.node], tossed[1:-1, 0] = 1, 2 / steps
        moves = _excursions(self.rng, _Reduction(tossed), 1)
        if moves[1:-1, 1:].sum() > steps:
            return np.zeros(chain.shape, np.int64)
        self.node = int(moves[1:, 0].argmax())
        return moves[1:, 1:]


# ======================================================================================
# Agent
# ======================================================================================


_FORMAT = 1  # of saved agents: the fields of _Memory and History, and these settings
_SETTINGS = (
    "n_states n_actions gamma delta rule epsilon reward_range states available episodic "
    "navigation exploration update_every first_state first_action"
).split()
_BERNOULLI = (
    "the paper's rule is proven for Bernoulli rewards, at the two ends of reward_range. "
    'Use rule="bernstein"'
)


class History(NamedTuple):
    """The checks of the stopping rule, thinned to be at least 1% apart, and then the last one.

    Attributes
    ----------
    t, statistic, threshold : ndarray, shape (n,)
        The rule stops once the statistic passes the threshold. The paper's are t / U and
        beta_r + beta_p. The Bernstein rule's threshold is 1, and its statistic is the least
        ratio of a gap to its uncertainty, or ``epsilon / loss_bound`` if epsilon is positive.
    frequencies : ndarray, shape (n, S, A)
        The visits divided by t.
    """

    t: _Array
    statistic: _Array
    threshold: _Array
    frequencies: _Array


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What the samples prove, with probability at least 1 - delta.

    The claims cover the states in ``agent.states``: those declared, or those that a run on an `MDP`
    can reach. Short of its stop the paper's rule proves nothing, so `loss_bound`, `undecided` and
    `needs_data` then come from the Bernstein rule, which has a chance delta of its own to err.

    Arrays are indexed by state and action, from 0. If a Gymnasium space starts elsewhere, index 0
    is its first element; states and actions that appear as values are always the user's own.

    Attributes
    ----------
    policy : ndarray of int, shape (S,)
        The best action in each state. Where nothing was observed it is only a placeholder.
    steps : int
    stopped : bool
        Whether the policy is proven optimal, or within epsilon if that is positive. If states are
        `unseen` and epsilon is 0: whether each seen state's action maximises Q*, which leaves a
        loss of up to `loss_bound` from what the policy does in the others.
    reason : str
        Why, or why not.
    loss_bound : float
        A bound on V* - V(policy) in every state but the `unseen`, in the rewards' units.
    undecided : ndarray of int
        The states whose action is not proven optimal.
    unseen : ndarray of int
        The states of which nothing is claimed, because they never occurred.
    needs_data : ndarray of int, shape (n, 2)
        (state, action) pairs that need more samples, the neediest first. Empty if stopped.
    visits : ndarray of int, shape (S, A)
    counts : ndarray of int, shape (S, A, S)
        The observed transitions, but for those that ended an episode.
    history : History
    agent : Agent
        The learner, which can be saved, or passed to `resume`.
    """

    policy: _Array
    steps: int
    stopped: bool
    reason: str
    loss_bound: float
    undecided: _Array
    unseen: _Array
    needs_data: _Array
    visits: _Array
    counts: _Array
    history: History
    agent: "Agent"
    _rewards: _Array

    @cached_property
    def model(self) -> MDP:
        """The empirical MDP. An untried pair pays the lowest reward, and leads anywhere."""
        S, agent = len(self.policy), self.agent
        # The end of an episode is recorded as a self-loop that terminates.
        ends = (self.visits - self.counts.sum(-1))[..., None] * np.eye(S)[:, None]
        counts = self.counts + ends + ((self.visits == 0) & agent.available)[..., None]
        model = MDP(
            _normalised(counts),
            self._rewards,
            agent.gamma,
            reward_range=agent._scale,
            terminated=_ratio(ends, counts) if agent.episodic else None,
        )
        model.first_state, model.first_action = agent.first_state, agent.first_action
        return model

    def __repr__(self) -> str:
        show = partial(np.array2string, threshold=30, edgeitems=10, max_line_width=120)
        agent = self.agent
        lines = {
            "rule": f"{agent.rule}, delta = {agent.delta:g}, epsilon = {agent.epsilon:g}",
            "policy": show(self.policy),
            "loss bound": f"{self.loss_bound:.4g}",
            "undecided": show(self.undecided) if len(self.undecided) else "",
            "unseen": show(self.unseen) if len(self.unseen) else "",
            "needs data": " ".join(f"({s}, {a})" for s, a in self.needs_data[:5]),
        }
        head = f"{'Stopped' if self.stopped else 'Not stopped'} after {self.steps:,} steps"
        body = [f"  {name:<11}{text}" for name, text in lines.items() if text]
        return "\n".join([f"{head}: {self.reason}.", *body])

    def plot(self) -> Any:
        """Plot the statistic against the threshold, and the visit frequencies.

        Returns
        -------
        ndarray of two matplotlib.axes.Axes
        """
        import matplotlib.pyplot as plt

        t, statistic, threshold, frequencies = self.history
        _, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
        axes[0].plot(t, np.where(statistic > 0, statistic, np.nan), label="statistic")
        axes[0].plot(t, threshold, "k--", label="threshold")
        axes[0].set(title="Stopping rule", xlabel="steps", xscale="log", yscale="log")
        axes[0].legend()
        shares = frequencies[:, self.visits > 0]
        axes[1].plot(t, np.where(shares > 0, shares, np.nan), linewidth=0.8)
        axes[1].set(title="Share of each pair", xlabel="steps", xscale="log", yscale="log")
        return axes


class _Memory(NamedTuple):
    """All that an agent has learnt, over its declared states. It is replaced, never changed."""

    tally: _Array
    seen: _Array  # which states have occurred
    stale: _Array  # the visits when a new state last appeared
    starts: _Array  # how often each state followed a reset
    guess: _Array  # the best policy at the paper's rule's last check
    oracle: _Array  # the policy that the last update aimed at
    oracle_sum: _Array  # its sum over the time steps before that update
    behaviour: _Array  # the policy being played
    steps: int = 0  # in the tally
    expected: int = -1  # the state that continues the trajectory
    updated: int = 0  # the step of the last update
    due: int = 1  # the step of the next one
    tried: int = 0  # the number of pairs tried at the last update
    discovered: int = 0  # the step of the last update that found that number higher
    done: bool = False
    exhaustive: bool = False  # whether every declared state is known to occur


def _merged(memory: _Memory, batch: _Array) -> _Memory:
    """Add `memory`'s tally into `batch`, and return a memory that holds the sum."""
    batch = np.ascontiguousarray(batch, float)
    steps = _merge(memory.tally.reshape(3, -1), batch.reshape(3, -1))
    return memory._replace(tally=batch, steps=memory.steps + steps)


def _exploration(exploration: Any, m: Any, rule: str, n_states: int) -> float:
    """Return the exponent of the forced exploration rate."""
    if exploration is None:
        exploration = "communicating" if rule == "paper" or m is not None else "ergodic"
    m = max(n_states - 1, 1) if m is None else _whole("m", m)
    rates = {"communicating": 1 / (m + 1), "ergodic": 1 / 2, "theorem": 1 / (2 * (m + 1))}
    if isinstance(exploration, str):
        return rates[_option("exploration", exploration, *rates)]
    return _real("exploration", exploration, "a name or a number in [0, 1]", lambda x: 0 <= x <= 1)


@contextlib.contextmanager
def _archive(path: str | os.PathLike[str], what: str) -> Iterator[Any]:
    """Open an ``.npz`` file without unpickling, and report any failure to use it as damage."""
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
                if sum(entry.file_size for entry in cast(Any, arrays.zip).infolist()) > 2**32:
                    raise ValueError("it unpacks to more than 4 GiB")
                yield arrays
        except Exception as error:  # zipfile, zlib and NumPy raise a dozen kinds
            raise ValueError(f"{path} is damaged, or is not {what}: {error}") from error


def _logged(history: list[tuple[Any, ...]], memory: _Memory, test: _Rule) -> list[tuple[Any, ...]]:
    """Return the history with this check last, and its length still logarithmic."""
    t, last = memory.steps, [row[0] for row in history[-2:]]
    if t in last or (len(last) == 2 and last[1] < 1.01 * last[0]):
        history = history[:-1]
    return [*history, (t, test.statistic, test.threshold, memory.tally[0].sum(-1) / t)]


class Agent:
    """The learner, for a loop that you own: `act`, `observe`, until `done`; then `result`.

    Parameters
    ----------
    n_states, n_actions : int
    gamma : float
        The discount, in [0, 1).
    delta : float
        The error probability, in (0, 1).
    rule : {"bernstein", "paper"}
        The paper's rule needs rewards at the two ends of `reward_range`, no termination, every
        action available and one optimal policy. The Bernstein rule needs far fewer samples.
    epsilon : float
        The loss that is acceptable, in the rewards' units. It must be positive if actions may
        tie. For the Bernstein rule only.
    reward_range : (float, float)
        Bounds on every reward, known in advance.
    states : array_like of int or of bool, optional
        The only states in which an action can be asked for, as a list or a mask. Declaring them
        saves samples when others never occur, or only end an episode.
    available : array_like of bool, shape (S, A), optional
        The actions allowed in each state; all by default.
    episodic : bool, optional
        Whether an episode can terminate. True by default under the Bernstein rule; False saves
        samples.
    navigation : {"D", "C", "uniform", "generative"}
        Play the latest oracle policy, its mean over time, or random actions. "generative" samples
        any pair at will, so it needs `run` on an `MDP`.
    exploration : {"communicating", "ergodic", "theorem"} or float, optional
        The chance of a random action is t^-alpha, where alpha is 1 / (m + 1), 1 / 2,
        1 / (2 (m + 1)) or the number given. The default is "communicating" under the paper's
        rule or if `m` is given, and otherwise "ergodic": the Bernstein rule seeks out rare pairs.
    m : int, optional
        A bound on `communication_parameter`; S - 1 by default.
    update_every : int, optional
        The steps between updates of the policy and checks of the rule. By default they grow
        geometrically, by 1% near the stop.
    first_state, first_action : int
        The lowest state and action numbers.
    seed : int, optional

    Examples
    --------
    >>> agent = Agent(n_states=1, n_actions=2, gamma=0.5, episodic=False, seed=0)
    >>> while not agent.done:
    ...     action = agent.act(0)
    ...     agent.observe(0, action, reward=[0.2, 0.7][action], next_state=0)
    >>> agent.result().policy
    array([1])
    """

    def __init__(
        self,
        n_states: int,
        n_actions: int,
        gamma: float,
        delta: float = 0.1,
        *,
        rule: str = "bernstein",
        epsilon: float = 0.0,
        reward_range: tuple[float, float] = (0, 1),
        states: ArrayLike | None = None,
        available: ArrayLike | None = None,
        episodic: bool | None = None,
        navigation: str = "D",
        exploration: str | float | None = None,
        m: int | None = None,
        update_every: int | None = None,
        first_state: int = 0,
        first_action: int = 0,
        seed: _Seed = None,
    ) -> None:
        self.n_states, self.n_actions = _sizes(n_states, n_actions)
        self.first_state = _whole("first_state", first_state, -_MAX_STEPS)
        self.first_action = _whole("first_action", first_action, -_MAX_STEPS)
        self.gamma, self.delta = _discount(gamma), _confidence(delta)
        self.rule = _option("rule", rule, *_RULES)
        self.epsilon = _real(
            "epsilon", epsilon, "finite and not negative", lambda x: 0 <= x < np.inf
        )
        self.episodic = rule == "bernstein" if episodic is None else bool(episodic)
        self.reward_range = low, high = _interval(reward_range)
        self._scale = (min(low, 0), max(high, 0)) if self.episodic else (low, high)
        self._declare(states, available)
        self.navigation = _option("navigation", navigation, *_NAVIGATIONS)
        self.exploration = _exploration(exploration, m, rule, len(self.states))
        self.update_every = None if update_every is None else _whole("update_every", update_every)
        if rule == "paper" and (self.epsilon or self.episodic or not self._allowed.all()):
            raise ValueError(
                "the paper's rule has no guarantee with epsilon > 0, with episodes that terminate "
                'or with unavailable actions. Use rule="bernstein"'
            )
        self._rng = np.random.default_rng(_generator(seed).integers(2**63, size=2))
        self._history: list[tuple[Any, ...]] = []
        self._pending: list[tuple[int, int, float, int, bool]] = []
        (S, A), self._uniform = self._allowed.shape, self._as_policy(1.0 * self._allowed)
        self._memory = _Memory(
            tally=np.zeros((3, S, A, S + 1)),
            seen=np.zeros(S, bool),
            stale=np.zeros((S, A)),
            starts=np.zeros(S),
            guess=np.zeros(S, np.int64),
            oracle=self._uniform,
            oracle_sum=np.zeros((S, A)),
            behaviour=self._uniform,
            due=self.update_every or S * A,
            done=self._trivial,
        )
        self._choices: tuple[_Array | None, list[list[float]]] = None, []

    def _declare(self, states: ArrayLike | None, available: ArrayLike | None) -> None:
        """Set the states and actions that can occur. The memory covers only those states."""
        S, A = self.n_states, self.n_actions
        rows = np.arange(S)
        if states is not None:
            listed: Any = list(states) if isinstance(states, set | frozenset) else states
            column = _floats("states", _column("states", listed))
            if len(column) and np.asarray(listed).dtype == bool:
                if len(column) != S:
                    raise ValueError(f"states, as a mask, must have {S} entries, got {len(column)}")
                column = np.flatnonzero(column) + self.first_state
            rows = np.unique(_indices("states", column, self.first_state, S))
        mask = np.ones((S, A)) if available is None else _pair_table("available", available, (S, A))
        self.states, self.available = rows + self.first_state, mask > 0
        self._rows, self._allowed = rows, self.available[rows]
        if not len(rows):
            raise ValueError("states must list at least one state, got none")
        if not (some := self._allowed.any(1)).all():
            raise ValueError(f"available leaves no action in state {self.states[some.argmin()]}")
        self._trivial = bool(self._allowed.sum() == len(rows))  # there is no choice to make
        self._row_of = {state: row for row, state in enumerate(self.states.tolist())}
        self._actions_of = [
            {a + self.first_action: a for a in np.flatnonzero(row).tolist()}
            for row in self._allowed
        ]

    def __repr__(self) -> str:
        return f"Agent(rule={self.rule!r}, steps={self.steps:,}, done={self.done})"

    @property
    def steps(self) -> int:
        """The number of transitions observed."""
        return self._memory.steps + len(self._pending)

    @property
    def done(self) -> bool:
        """Whether the stopping rule held when it was last checked."""
        return self._memory.done

    def act(self, state: int) -> int:
        """Choose an action.

        Parameters
        ----------
        state : int

        Returns
        -------
        int
        """
        if self._choices[0] is not self._memory.behaviour:
            if self.navigation == "generative":
                raise ValueError('navigation="generative" needs an MDP, to sample any pair at will')
            totals = self._memory.behaviour.cumsum(1)
            self._choices = self._memory.behaviour, (totals / totals[:, -1:]).tolist()
        chances = self._choices[1][self._row("state", state)]
        return bisect_right(chances, self._rng.random()) + self.first_action

    def observe(
        self,
        state: int,
        action: int,
        reward: float,
        next_state: int,
        terminated: bool = False,
        truncated: bool = False,
    ) -> None:
        """Count one transition, or refuse it whole. The action need not come from `act`.

        Parameters
        ----------
        state, action : int
        reward : float
        next_state : int
            The real next state, also if the episode was truncated.
        terminated : bool
            The episode ended, and nothing more is earned.
        truncated : bool
            The episode was cut short from outside, as by a time limit.
        """
        row, (low, high) = self._row("state", state), self.reward_range
        try:
            a = self._actions_of[row][action]
        except (KeyError, TypeError):
            a = self._look_up(
                "action", action, self._actions_of[row], f"available in state {state}"
            )
        if not (isinstance(reward, (float, int)) and low <= reward <= high):
            reward = _real("reward", reward, "a finite number", math.isfinite)
            if not low <= reward <= high:
                reward = float(_bounded("reward", np.array(reward), self.reward_range))
        if self.rule == "paper" and low < reward < high:
            raise ValueError(f"reward is {reward}, but {_BERNOULLI}")
        if terminated not in (False, True) or (terminated and not self.episodic):
            raise ValueError(f"terminated is {terminated!r}, but {self._termination_hint()}")
        if truncated not in (False, True):
            raise ValueError(f"truncated is {truncated!r}, but must be true or false")
        if terminated:
            _whole("next_state", next_state, self.first_state, self.first_state + self.n_states - 1)
        outcome = len(self._rows) if terminated else self._row("next_state", next_state)
        self._pending.append((row, a, reward, outcome, bool(truncated)))
        if len(self._pending) >= min(self._memory.due - self._memory.steps, 2**16):
            self._advance(self._with_pending())

    def _row(self, name: str, state: Any) -> int:
        try:
            return self._row_of[state]
        except (KeyError, TypeError):
            return self._look_up(name, state, self._row_of, "among the declared states")

    @staticmethod
    def _look_up(name: str, value: Any, known: dict[int, int], where: str) -> int:
        """Take the slow path: accept a zero-dimensional array, and explain anything else."""
        return known[int(_real(name, value, where, known.__contains__))]

    def _termination_hint(self) -> str:
        if self.episodic:
            return "must be true or false"
        if self.rule == "paper":
            return 'the paper\'s rule has no guarantee once episodes end. Use rule="bernstein"'
        return "episodes were declared not to end, by episodic=False"

    def _with_pending(self) -> _Memory:
        """Return the memory with the pending transitions counted."""
        if not self._pending:
            return self._memory
        s, a, rewards, outcomes, truncated = np.array(self._pending, float).T
        s, a, outcomes = s.astype(int), a.astype(int), outcomes.astype(int)
        return self._count(self._memory, s, a, rewards, outcomes, truncated > 0)

    def _count(
        self, memory: _Memory, s: _Array, a: _Array, rewards: _Array, outcomes: _Array, cut: Any
    ) -> _Memory:
        """Add transitions, in the order in which they happened, to `memory`."""
        (S, A), (low, high), shape = self._allowed.shape, self._scale, memory.tally.shape
        pairs, rewards = s * A + a, (rewards - low) / (high - low)
        cells = pairs * (S + 1) + outcomes
        total = partial(np.bincount, cells, minlength=S * A * (S + 1))
        counts = total()
        means = _ratio(total(rewards), counts)
        means += _ratio(total(rewards - means[cells]), counts)  # undo the rounding of a long sum
        batch = np.reshape([counts, means, total((rewards - means[cells]) ** 2)], shape)
        # Find the last transition that showed a new state.
        first = np.full(S + 1, len(s))
        np.minimum.at(first, s, np.arange(len(s)))
        np.minimum.at(first, outcomes, np.arange(len(s)))
        if (new := (first[:S] < len(s)) & ~memory.seen).any():
            before = np.bincount(pairs[: first[:S][new].max() + 1], minlength=S * A).reshape(S, A)
            memory = memory._replace(seen=memory.seen | new, stale=memory.tally[0].sum(-1) + before)
        expected = np.append(memory.expected, np.where(cut, -1, outcomes))
        starts = memory.starts + np.bincount(s[s != expected[:-1]], minlength=S)
        return _merged(memory._replace(starts=starts, expected=int(expected[-1])), batch)

    def _advance(self, memory: _Memory) -> None:
        """Adopt `memory`, then check the rule and choose the next policy if that is due."""
        vars(self).update(_memory=memory, _pending=[])  # one call, so Ctrl-C cannot split it
        if memory.steps < memory.due:
            return
        t, test = memory.steps, self._test(memory, self.rule)
        self._history = _logged(self._history, memory, test)
        # Go a small part of the way that seems to be left, and 1% near the stop.
        left = test.threshold / max(test.statistic, 1e-9) - 1
        # Updates of a large model are dear, and the paper's statistic grows steadily there.
        pace = 0.25 if self.rule == "paper" and memory.tally[0].size > 10**5 else 0.02
        length = t * min(max(pace * left, 0.01), 0.5)
        if isinstance(test, _PaperRule):
            memory = memory._replace(guess=test.policy)
        else:  # this statistic jumps, and each new pair changes where to go
            if (tried := int(np.count_nonzero(test.visits))) > memory.tried:
                memory = memory._replace(tried=tried, discovered=t)
            length = min(length, max(self._allowed.size, (t - memory.discovered) / 5))
        length = self.update_every or max(int(length), 1)
        memory = memory._replace(due=t + length, done=test.stop or self._trivial)
        self._memory = self._navigate(memory, test, length)

    def _test(self, memory: _Memory, rule: str) -> _Rule:
        if rule == "paper":
            generative = self.navigation == "generative"
            return _PaperRule(memory.tally, self.gamma, self.delta, generative, memory.guess)
        low, high = self._scale
        return _BernsteinRule(
            memory.tally,
            self._allowed,
            memory.seen | memory.exhaustive,
            memory.tally[0].sum(-1) - memory.stale,
            -low / (high - low) if self.episodic else None,
            self.gamma,
            self.delta,
            self.epsilon / (high - low),
        )

    def _as_policy(self, weights: _Array) -> _Array:
        """Scale weights to sum to 1 in each state, or over all pairs for a generative model."""
        return weights / weights.sum(None if self.navigation == "generative" else 1, keepdims=True)

    def _navigate(self, memory: _Memory, test: _Rule, length: int) -> _Memory:
        """Choose the policy of the next `length` steps, by D- or C-Navigation."""
        if self.navigation == "uniform":
            return memory
        weights = 1.0 * self._allowed
        if isinstance(test, _PaperRule):
            weights = test.weights()
        elif self.navigation == "generative":
            weights[test.seen] = test.demand() + 1e-9 * self._allowed[test.seen]
        else:
            weights[memory.seen] = test.weights(memory.tally, memory.seen, memory.starts)
        oracle = self._as_policy(weights)
        t = memory.steps  # each step since the last update had the old oracle policy
        oracle_sum = memory.oracle_sum + (t - max(memory.updated, 1)) * memory.oracle
        target, forced = oracle, t**-self.exploration
        if self.navigation == "C":  # the Cesaro mean as it will stand in the middle of the block
            target = self._as_policy(oracle_sum + (length + 1) / 2 * oracle)
        behaviour = forced * self._uniform + (1 - forced) * target
        return memory._replace(oracle=oracle, oracle_sum=oracle_sum, behaviour=behaviour, updated=t)

    def result(self) -> Result:
        """Check the rule on every sample so far. That is valid at any time, and changes nothing.

        Returns
        -------
        Result
        """
        memory, allowed, (low, high) = self._with_pending(), self._allowed, self._scale
        (counts, means, _), history = memory.tally, self._history
        # Before any sample, only a state with one action is decided.
        policy, undecided, demand = allowed.argmax(1), allowed.sum(1) > 1, 1.0 * allowed
        stopped, loss, seen = self._trivial, 1 / (1 - self.gamma), memory.seen
        if memory.steps and not stopped:
            test = self._test(memory, self.rule)
            stopped, history = test.stop, _logged(history, memory, test)
            if isinstance(test, _PaperRule) and not stopped:  # it proves nothing; the other may
                test = self._test(memory, "bernstein")
            if isinstance(test, _PaperRule):
                policy, undecided[:] = test.policy, False
            else:
                seen, k, loss, demand = test.seen, test.n_seen, test.loss, demand * 1e-9
                policy[seen], undecided[seen] = test.policy[:k], ~(test.regret[:k] <= 0)
                demand[seen] = test.demand() * (loss > 0)
        if self._trivial or (stopped and self.rule == "paper"):
            loss, seen = 0.0, np.ones(len(seen), bool)
        actions, transitions = self.available.argmax(1), np.zeros((*allowed.shape, self.n_states))
        actions[self._rows], transitions[..., self._rows] = policy, counts[..., :-1]
        needy = np.argsort(-demand, None, "stable")[: 0 if stopped else np.count_nonzero(demand)]
        rows, columns = np.divmod(needy, self.n_actions)
        rewards = low + (high - low) * self._spread((_normalised(counts) * means).sum(-1))
        return Result(
            policy=actions + self.first_action,
            steps=memory.steps,
            stopped=stopped,
            reason=self._reason(stopped, bool(seen.all())),
            loss_bound=loss * (high - low),
            undecided=self.states[undecided],
            unseen=self.states[~seen],
            needs_data=np.c_[self.states[rows], columns + self.first_action],
            visits=self._spread(counts.sum(-1)).astype(np.int64),
            counts=self._spread(transitions).astype(np.int64),
            history=self._trace(history),
            agent=self,
            _rewards=np.clip(rewards, low, high),
        )

    def _spread(self, table: _Array) -> _Array:
        """Give a table over the declared states a row for every state."""
        full = np.zeros((self.n_states, *table.shape[1:]))
        full[self._rows] = table
        return full

    def _trace(self, history: list[tuple[Any, ...]]) -> History:
        t, statistic, threshold = (np.array([row[i] for row in history]) for i in range(3))
        shares = [self._spread(row[3]) for row in history]
        return History(t, statistic, threshold, np.reshape(shares, (-1, *self.available.shape)))

    def _reason(self, stopped: bool, complete: bool) -> str:
        claim = f"within {self.epsilon:g} of optimal" if self.epsilon else "optimal"
        if not stopped:
            rule = "the paper's rule" if self.rule == "paper" else "the Bernstein rule"
            return f"{rule} does not yet prove the policy {claim}"
        if not complete:
            subject = "the policy is" if self.epsilon else "its actions are"
            return f"{subject} {claim} in the states seen, and nothing is claimed of the others"
        subset = len(self.states) < self.n_states
        return f"the policy is {claim}" + subset * f" in the {len(self.states)} states that occur"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the agent to a versioned ``.npz`` file, with no pickle, wholly or not at all.

        Parameters
        ----------
        path : str or path
            Used as given: no suffix is added.
        """
        settings = {name: np.asarray(getattr(self, name)).tolist() for name in _SETTINGS}
        arrays: dict[str, Any] = {
            "mdpnas_agent": _FORMAT,
            "settings": json.dumps(settings),
            "generator": json.dumps(self._rng.bit_generator.state),
            "pending": np.array(self._pending, float).reshape(-1, 5),
            **self._memory._asdict(),
            **self._trace(self._history)._asdict(),
        }
        target = os.path.realpath(path)
        draft = f"{target}.{os.urandom(4).hex()}.tmp"
        try:
            with open(draft, "xb") as file:
                np.savez_compressed(file, **arrays)
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, target)
        finally:
            with contextlib.suppress(FileNotFoundError):
                os.remove(draft)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Agent":
        """Read an agent that `save` wrote. It goes on exactly as the original would have.

        Parameters
        ----------
        path : str or path

        Returns
        -------
        Agent
        """
        with _archive(path, "a saved agent") as saved:
            if (version := int(saved["mdpnas_agent"])) <= _FORMAT:
                agent = cls(**json.loads(str(saved["settings"])))
                agent._restore(saved)
                return agent
        raise ValueError(
            f"{path} has format version {version}, from a newer mdpnas. "
            f"This one reads up to version {_FORMAT}: upgrade it"
        )

    def _restore(self, saved: Any) -> None:
        fields = []
        for name, blank in self._memory._asdict().items():
            value = saved[name].astype(np.asarray(blank).dtype, casting="safe")
            if value.shape != np.shape(blank):
                raise ValueError(f"{name} has the shape {value.shape}, not {np.shape(blank)}")
            _require(name, value, np.isfinite(value), "must be finite")
            fields.append(value if value.ndim else value.item())
        self._memory = memory = _Memory(*fields)
        if memory.tally[0].min() < 0 or memory.tally[0].sum() != memory.steps:
            raise ValueError(f"its counts do not add up to its {memory.steps} steps")
        self._rng.bit_generator.state = json.loads(str(saved["generator"]))
        self._pending = [(int(s), int(a), r, int(x), bool(c)) for s, a, r, x, c in saved["pending"]]
        self._with_pending()  # fails if the pending transitions are out of range
        *columns, frequencies = (saved[name] for name in History._fields)
        self._history = list(zip(*columns, frequencies[:, self._rows], strict=True))


# ======================================================================================
# Runs
# ======================================================================================


class _Progress:
    """One line on stderr, which appears once the work has taken two seconds."""

    def __init__(self, enabled: bool) -> None:
        self.due, self.width = time.monotonic() + 2 if enabled else math.inf, 0

    def show(self, describe: Callable[[], str]) -> None:
        """Rewrite the line, twice a second at most."""
        if time.monotonic() > self.due:
            self.due, text = time.monotonic() + 0.5, describe()
            self.width = max(self.width, len(text))
            print(f"\r{text:<{self.width}}", end="", file=sys.stderr, flush=True)

    def close(self) -> None:
        """Erase the line."""
        if self.width:
            print(f"\r{'':<{self.width}}\r", end="", file=sys.stderr, flush=True)


def _status(agent: Agent) -> str:
    _, statistic, threshold, _ = agent._history[-1] if agent._history else (0, 0, 1, 0)
    return (
        f"{agent.steps:,} steps; the statistic is at {statistic / threshold:.1%} of the threshold"
    )


def _describe(problem: Any, rule: str, navigation: str, epsilon: float) -> dict[str, Any]:
    """Check that a run on `problem` can end. Return what its learner may know: no P and no R."""
    sizes = "n_states", "n_actions", "first_state", "first_action"
    if not isinstance(problem, MDP):
        if not (hasattr(problem, "reset") and hasattr(problem, "step")):
            kind = type(problem).__name__
            raise ValueError(f"problem must be an MDP, or have reset and step, got {kind}")
        return dict(zip(sizes, _spaces(problem), strict=True))
    if rule == "paper":
        _paper_model(problem)
    states = _reachable(problem, communicating=navigation != "generative")[0]
    if not epsilon:
        _require_unique(problem, states)
    known = {n: getattr(problem, n) for n in (*sizes, "gamma", "reward_range", "available")}
    return known | {
        "states": states + problem.first_state,
        "episodic": problem.terminated is not None,
    }


def _simulate(agent: Agent, mdp: MDP, max_steps: int, engine: str) -> Iterator[None]:
    """Feed the agent from a simulator, a block at a time."""
    simulator = _Simulator(mdp, agent._rows, agent._scale, agent._rng)
    agent._advance(agent._with_pending()._replace(exhaustive=True))
    while True:
        memory = agent._memory
        steps = min(memory.due, max_steps) - memory.steps
        if agent.navigation == "generative":
            counts = simulator.generate(memory.behaviour, steps)
        else:
            limit = steps if agent.update_every else max_steps - memory.steps
            counts = simulator.walk(memory.behaviour, steps, limit, engine)
        if agent.rule == "bernstein":  # for steering only
            seen = memory.seen | counts[..., :-1].any((0, 1)) | counts.any((1, 2))
            memory = memory._replace(seen=seen, starts=memory.starts + simulator.restarts)
        agent._advance(_merged(memory, simulator.tally(counts)))
        yield


def _interact(agent: Agent, env: Any) -> Iterator[None]:
    """Feed the agent from a live environment, a step at a time."""
    seed = int(agent._rng.integers(2**31))  # a new one each time, or a resumed run would replay
    if not isinstance(first := env.reset(seed=seed), tuple):
        raise ValueError(f"env.reset must return (state, info), as in Gymnasium, got {first!r}")
    state = first[0]
    while True:
        action, steps = agent.act(state), agent.steps
        next_state, reward, terminated, truncated, _ = env.step(action)
        try:
            agent.observe(state, action, reward, next_state, terminated, truncated)
        except KeyboardInterrupt:
            if agent.steps == steps:  # this sample has been paid for
                agent.observe(state, action, reward, next_state, terminated, truncated)
            raise
        yield
        state = env.reset()[0] if terminated or truncated else next_state


def _learn(agent: Agent, problem: Any, engine: str, max_steps: Any, progress: bool) -> Result:
    """Run the learning loop."""
    _option("engine", engine, *_ENGINES)
    if max_steps is None:
        max_steps = _MAX_STEPS if isinstance(problem, MDP) else 10**8
    max_steps = _whole("max_steps", max_steps, 0)
    if isinstance(problem, MDP):
        source = _simulate(agent, problem, max_steps, engine)
    elif engine == "leap":
        raise ValueError('engine="leap" needs an MDP: a live environment can only step')
    else:
        source = _interact(agent, problem)
    line, status = _Progress(progress), partial(_status, agent)
    try:
        while not agent.done and agent.steps < max_steps:
            next(source)
            line.show(status)
        result = agent.result()
    except BaseException as error:
        note = f"The {agent.steps:,} samples are in this exception's `agent`; see mdpnas.resume."
        vars(error).update(agent=agent, __notes__=[*getattr(error, "__notes__", []), note])
        raise
    finally:
        line.close()
    spent = "" if result.stopped else "max_steps is spent, and "
    return replace(result, reason=spent + result.reason)


def resume(
    agent: Agent,
    problem: Any,
    *,
    engine: str = "auto",
    max_steps: int | None = None,
    progress: bool = True,
) -> Result:
    """Let an agent go on learning, from a reset, until it stops.

    Parameters
    ----------
    agent : Agent
        From ``result.agent``, from `Agent.load`, or from the ``agent`` attribute of the
        exception that interrupted a run.
    problem : MDP or environment
        The one that the agent's samples came from.
    engine, max_steps, progress
        As for `run`. `max_steps` includes the steps already taken.

    Returns
    -------
    Result
    """
    if not isinstance(agent, Agent):
        raise ValueError(f"agent must be an Agent, got {type(agent).__name__}")
    for name, value in _describe(problem, agent.rule, agent.navigation, agent.epsilon).items():
        if not np.array_equal(own := getattr(agent, name), value):
            raise ValueError(f"the agent's {name} is {own}, but the problem's is {value}")
    if agent.done:  # it may have observed more since that check
        agent._memory = agent._memory._replace(done=agent.result().stopped)
    return _learn(agent, problem, engine, max_steps, progress)


def run(
    problem: Any,
    delta: float = 0.1,
    *,
    rule: str = "paper",
    navigation: str = "D",
    epsilon: float = 0.0,
    engine: str = "auto",
    seed: _Seed = None,
    max_steps: int | None = None,
    progress: bool = True,
    **options: Any,
) -> Result:
    """Explore along one trajectory until the best policy is known, but for a chance of `delta`.

    Parameters
    ----------
    problem : MDP or environment
        A model to simulate, or anything with Gymnasium's `reset`, `step` and discrete spaces.
        The learner sees only samples of either.
    delta : float
        The error probability, in (0, 1).
    rule : {"paper", "bernstein"}
        The paper's stopping rule, or one with the same guarantee that needs far fewer samples,
        and allows ties, episodes and any bounded rewards.
    navigation : {"D", "C", "uniform", "generative"}
        The sampling rule; see `Agent`.
    epsilon : float
        The loss that is acceptable, in the rewards' units. For the Bernstein rule only.
    engine : {"auto", "step", "leap"}
        How to simulate an MDP. "step" takes every step, and "leap" draws the counts of many
        excursions at once, from the same law, wherever a block is long enough.
    seed : int, optional
        One seed gives one result. It also seeds an environment.
    max_steps : int, optional
        When to give up: 10**15 on an MDP, and 10**8 on an environment.
    progress : bool
        Show a line on stderr once the run has taken two seconds.
    **options
        `exploration`, `m` and `update_every`, as for `Agent`. An environment also needs `gamma`
        and `reward_range`, and may have `states`, `available` and `episodic`.

    Returns
    -------
    Result

    Notes
    -----
    Any exception that interrupts the run, Ctrl-C included, has an attribute ``agent`` that holds
    every sample. Pass it to `resume`, or save it.

    Examples
    --------
    >>> run(river_swim(), seed=0).policy
    array([1, 1, 1, 1, 1])
    """
    known = _describe(problem, rule, navigation, epsilon)
    if missing := [name for name in ("gamma", "reward_range") if name not in known | options]:
        raise ValueError(f"a live environment needs {' and '.join(f'{x}=' for x in missing)}")
    if extra := sorted(known.keys() & options.keys()):
        raise ValueError(f"{extra[0]} is taken from the problem, got {options[extra[0]]!r} as well")
    options.update(known, rule=rule, navigation=navigation, epsilon=epsilon)
    return _learn(Agent(delta=delta, seed=seed, **options), problem, engine, max_steps, progress)


def run_many(
    mdp: MDP,
    n_runs: int,
    delta: float = 0.1,
    *,
    executor: Executor | None = None,
    seed: int | None = None,
    progress: bool = True,
    **options: Any,
) -> list[Result]:
    """Repeat `run` with independent seeds, in parallel.

    Parameters
    ----------
    mdp : MDP
    n_runs : int
    delta : float
    executor : concurrent.futures.Executor, optional
        What runs them, such as Dask's ``client.get_executor()``. Its workers must be able to
        import this module. By default, all local cores do.
    seed : int, optional
        Run i depends on this and on i alone, whatever executes it.
    progress : bool
    **options
        As for `run`.

    Returns
    -------
    list of Result
    """
    seeds = _generator(seed).integers(2**63, size=_whole("n_runs", n_runs, 0, 10**7)).tolist()
    replicate = partial(run, _require_mdp(mdp), delta, progress=False, **options)
    # A run of no steps makes bad arguments fail here, rather than in every worker.
    replicate(max_steps=0 * _whole("max_steps", options.get("max_steps") or 0, 0))
    if executor is not None and not hasattr(executor, "submit"):
        raise ValueError(f"executor must be a concurrent.futures Executor, got {executor!r}")
    line, results = _Progress(progress), cast(list[Result], [])
    with _local_pool(len(seeds)) if executor is None else contextlib.nullcontext(executor) as pool:
        futures = [pool.submit(replicate, seed=own) for own in seeds]
        try:
            for future in futures:
                results.append(future.result())
                line.show(lambda: f"{len(results)} of {len(seeds)} runs")
        finally:
            line.close()
            if executor is not None:
                for future in futures[len(results) :]:
                    future.cancel()
    return results


@contextlib.contextmanager
def _local_pool(n_tasks: int) -> Iterator[Executor]:
    """Provide a process for each core, and end them at once on Ctrl-C or an error."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    importable = __name__ in sys.modules and (sys.platform == "linux" or __name__ != "__main__")
    if not importable or multiprocessing.current_process().daemon:  # no process could help
        pool: Executor = ThreadPoolExecutor(cores)
    else:
        # Forked workers inherit the compiled kernels, so compile them first.
        run(river_swim(2), max_steps=1000, seed=0, progress=False)
        context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        deaf = signal.SIGINT, signal.SIG_IGN
        pool = ProcessPoolExecutor(max(min(cores, n_tasks), 1), context, signal.signal, deaf)
    try:
        yield pool
    except BaseException:
        for worker in list(getattr(pool, "_processes", {}).values()):
            worker.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def certify(
    states: ArrayLike,
    actions: ArrayLike,
    rewards: ArrayLike,
    next_states: ArrayLike,
    terminated: ArrayLike | None = None,
    *,
    gamma: float,
    n_states: int,
    n_actions: int,
    delta: float = 0.1,
    epsilon: float = 0.0,
    declared_states: ArrayLike | None = None,
    **options: Any,
) -> Result:
    """Say what a log of transitions proves, whatever behaviour gathered it.

    Parameters
    ----------
    states, actions, rewards, next_states : array_like, shape (n,)
        The columns of the log. Its rows must be in the order in which they happened, and not
        chosen by their outcome.
    terminated : array_like of bool, shape (n,), optional
        Which transitions ended an episode; a time limit does not count. Leave it out only if
        the system can never terminate.
    gamma, n_states, n_actions, delta, epsilon
        As for `Agent`.
    declared_states : array_like of int, optional
        What `Agent` and `run` call `states`.
    **options
        As for `Agent`, notably `reward_range`, which is (0, 1) by default, and `rule`, which
        is "bernstein".

    Returns
    -------
    Result
        `stopped` says whether the log is enough. If not, see `loss_bound` and `needs_data`.
    """
    if options.get("rule") != "paper":
        options.setdefault("episodic", terminated is not None)
    agent = Agent(
        n_states, n_actions, gamma, delta, epsilon=epsilon, states=declared_states, **options
    )
    given = {"states": states, "actions": actions, "rewards": rewards, "next_states": next_states}
    if terminated is not None:
        given["terminated"] = terminated
    log = {name: _column(name, column) for name, column in given.items()}
    for name, column in log.items():
        if len(column) != len(log["states"]):
            raise ValueError(f"{name} has {len(column)} rows, but states has {len(log['states'])}")
    size = max(2**16, agent._memory.tally[0].size)  # chunks stay in cache, and let Ctrl-C in
    for first in range(0, len(log["states"]), size):
        try:
            columns = _read_log(agent, log, slice(first, first + size))
        except ValueError:
            break
        agent._memory = agent._count(agent._memory, *columns, False)
    if agent.steps < len(log["states"]):  # fail again from the top, to name the row by its place
        _read_log(agent, log, slice(agent.steps + size))
    result = agent.result()
    agent._memory = agent._memory._replace(done=result.stopped)
    return result


def _read_log(
    agent: Agent, columns: dict[str, _Array], rows: slice
) -> tuple[_Array, _Array, _Array, _Array]:
    """Check some rows as `Agent.observe` checks one transition, and index them likewise."""
    log = {name: _floats(name, column[rows]) for name, column in columns.items()}
    log.setdefault("terminated", np.zeros(len(log["states"])))

    def require(name: str, good: _Array, need: str) -> None:
        _require(name, log[name], good, need)

    rewards, ended, (low, high) = log["rewards"], log["terminated"] == 1, agent.reward_range
    require(
        "terminated", (log["terminated"] == 0) | ended & agent.episodic, agent._termination_hint()
    )
    rewards = _bounded("rewards", rewards, agent.reward_range)
    if agent.rule == "paper":
        require("rewards", (rewards == low) | (rewards == high), _BERNOULLI)
    log["next_states"][ended & np.isnan(log["next_states"])] = agent.first_state  # it is not used
    row_of = np.full(agent.n_states, -1)
    row_of[agent._rows] = np.arange(len(agent._rows))
    s, following = (
        row_of[_indices(name, log[name], agent.first_state, agent.n_states)]
        for name in ("states", "next_states")
    )
    require("states", s >= 0, "must be among the declared states")
    require("next_states", (following >= 0) | ended, "must be among the declared states")
    a = _indices("actions", log["actions"], agent.first_action, agent.n_actions)
    require("actions", agent._allowed[s, a], "must be available in its state")
    return s, a, rewards, np.where(ended, len(agent._rows), following)


# ======================================================================================
# Command line
# ======================================================================================


def _instance(name: str) -> MDP:
    if name in ("river_swim", "river_swim_stochastic"):
        return river_swim(stochastic=name != "river_swim")
    if name.startswith("random_") and name[7:].isdecimal():
        return random_mdp(seed=int(name[7:]))
    if not os.path.exists(name):
        raise ValueError(f"{name} is not a file, nor river_swim, river_swim_stochastic or random_N")
    with _archive(name, "an .npz with the arrays P, R and gamma") as arrays:
        P, R, gamma = arrays["P"], arrays["R"], arrays["gamma"].squeeze()
        names = {"bernoulli", "reward_range", "terminated", "start"} & set(arrays)
        options = {name: arrays[name] for name in names}
    return MDP(P, R, gamma, **options)


def _main() -> int:
    parser = argparse.ArgumentParser(
        prog="python -m mdpnas",
        description="Find the best policy of an MDP from one simulated trajectory.",
        epilog="Exit status: 0 if the rule stopped, 1 if the steps ran out, 2 for bad input.",
    )
    add = parser.add_argument
    add(
        "mdp",
        nargs="?",
        default="river_swim",
        help="river_swim (the default), river_swim_stochastic, random_N for a seed N, or an .npz "
        "file holding P[s, a, next], R[s, a] and gamma, and perhaps other arguments of MDP",
    )
    add("--delta", type=float, default=0.1, help="the error probability (default: 0.1)")
    add("--rule", choices=_RULES, default="paper", help="default: paper")
    add("--epsilon", type=float, default=0.0, help="the acceptable loss, with --rule bernstein")
    add("--navigation", choices=_NAVIGATIONS, default="D", help="default: D")
    add("--engine", choices=_ENGINES, default="auto", help="default: auto")
    add("--seed", type=int, help="one seed gives one result")
    add("--max-steps", type=float, help="when to give up (default: 1e15)")
    add("--json", action="store_true", help="print the result as one JSON object")
    options = vars(parser.parse_args())
    name, as_json = options.pop("mdp"), options.pop("json")
    try:
        result = run(_instance(name), progress=sys.stderr.isatty(), **options)
    except (ValueError, OSError) as error:
        parser.exit(2, f"error: {error}\n")
    except KeyboardInterrupt:
        parser.exit(130, "interrupted\n")
    names = "policy steps stopped reason loss_bound undecided visits".split()
    summary = {key: np.asarray(getattr(result, key)).tolist() for key in names}
    print(json.dumps(summary) if as_json else result)
    return 0 if result.stopped else 1


# A notebook cell is __main__ too, but is not this file.
if __name__ == "__main__" and globals().get("__file__") == _main.__code__.co_filename:
    sys.exit(_main())
