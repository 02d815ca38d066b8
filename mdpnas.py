"""Find the best policy of an unknown Markov decision process (MDP), and know when to stop.

The learner collects samples, and stops as soon as they prove that its policy is the best one. The
proof is right with probability at least 1 - delta. Before that, the learner can bound and estimate
the value of any policy. This file works alone. It needs numba, numpy and scipy. It also uses
matplotlib to plot, and joblib to run in parallel.

This example learns on a model, with transitions ``P[s, a, next]`` and mean rewards ``R[s, a]``:

>>> mdp = MDP(P=[[[1, 0], [0, 1]], [[1, 0], [0, 1]]], R=[[0.1, 0], [0, 0.9]], gamma=0.9)
>>> result = run(mdp, delta=0.1, rule="bernstein", seed=0)
>>> result.stopped, result.policy
(True, array([1, 1]))

There are two stopping rules. ``rule="paper"`` is MDP-NaS (Al Marjani, Garivier and Proutiere,
"Navigating to the Best Policy in Markov Decision Processes", 2021). ``rule="bernstein"`` has the
same guarantee, and needs about a thousandth of the samples. It also allows episodes, horizons and
any bounded rewards. With ``epsilon > 0`` it accepts a policy that loses at most epsilon, so tied
actions do no harm. If you leave `rule` out, `run` uses the paper's rule on a model that it covers,
and the Bernstein rule everywhere else.

Start from what you have::

    run(simulate, states=..., actions=..., gamma=0.95, reward_range=(0, 1), epsilon=0.05)
    certify(s, a, r, s_next, terminated, gamma=0.95)          # a log
    run(MDP.from_gymnasium(env, 0.95), epsilon=0.05)          # an environment's table
    run(env, gamma=0.95, reward_range=(0, 1), epsilon=0.05)   # only its reset() and step()
    Agent(n_states=16, n_actions=4, gamma=0.95)               # your own loop: act, observe, result

Each gives a `Result`. It prints a summary, plots, and bounds or estimates other policies. Its
`review` says what to change in a policy of yours. With ``max_steps`` or ``max_seconds``, a run
gives the best policy for that budget. With ``stop="likely"``, it ends far sooner, on an estimate
instead of a proof. `resume` continues a run, and `run_many` repeats a run in parallel. For a known
model there are `policy_iteration` and `evaluate_policy`, and the paper's `hardness`, `upper_bound`,
`oracle_allocation` and `lower_bound`. From a shell, try ``python -m mdpnas --help``.

The guarantee assumes that the state holds everything that matters, that the system does not change,
that rewards stay in the declared range, and that no sample was dropped because of its outcome.

The file has three parts. Each section uses only the sections above it::

    source  ->  samples  ->  proof  ->  certificate  ->  result
       ^                                    |
       +------------- steering  <-----------+

    I    The paper      all of MDP-NaS, on arrays: planning, U, the allocation, the rule, the loop
    II   Beyond it      value bounds, the Bernstein rule, estimates, replay, the test of the
                        assumptions, fast engines
    III  The interface  arguments, names, models, sources, results, files, logs, entry points
"""

import argparse
import contextlib
import copy
import ctypes
import decimal
import html
import importlib.util
import inspect
import itertools
import json
import math
import multiprocessing
import os
import pickle
import random
import re
import signal
import stat
import sys
import threading
import time
import traceback
import unicodedata
import warnings
import zlib
from bisect import bisect_right
from collections import Counter, defaultdict, deque
from collections.abc import (
    Callable,
    Collection,
    Generator,
    Hashable,
    Iterable,
    Iterator,
    Mapping,
    Sequence,
    Set,
    Sized,
)
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from dataclasses import dataclass, field
from functools import cached_property, partial, wraps
from math import inf
from typing import Annotated, Any, ClassVar, NamedTuple, Protocol, TypeVar, cast

import numba
import numpy as np
from numba import literal_unroll
from numpy.typing import ArrayLike, NDArray
from scipy import sparse, special
from scipy.linalg import lapack
from scipy.sparse import csgraph
from scipy.sparse import linalg as sparse_linalg

__all__ = [
    "MDP",
    "Agent",
    "Allocation",
    "AssumptionWarning",
    "Estimate",
    "History",
    "Interval",
    "LowerBound",
    "Plan",
    "Result",
    "Review",
    "certify",
    "communication_parameter",
    "evaluate_policy",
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
__version__ = "0.5.0"
_Array = NDArray[Any]
_Matrix = Any  # a two-dimensional array, dense or sparse
_Arrays = tuple[_Array, ...]
_Random = np.random.Generator
_Function = Callable[..., Any]
_Callable = TypeVar("_Callable", bound=_Function)
_MAX_TABLE = 5 * 10**7  # of the entries of a dense table, and the outcomes of a model
_MAX_DENSE = 10**7  # of S * A * S, where a rule or a bound needs dense matrices
_MAX_STEPS = 10**15  # counts stay exact as floats
_ROUNDING = 64 * sys.float_info.epsilon  # allowance for rounding, relative to the values
_TIE = 16 * _ROUNDING  # a gap this small, relative to the values, is a tie
_END = -1  # the target of an outcome that ends its episode; it indexes a last, added entry
_UNKNOWN = -2  # a state that is not on record


class _ForgivingCache:
    """Numba's disk cache for one kernel, whose failures only cost a compilation."""

    def __init__(self, cache: Any) -> None:
        self.cache = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self.cache, name)

    def load_overload(self, signature: Any, *arguments: Any) -> Any:
        """Return the code that was compiled for these argument types, or None."""
        try:
            code = self.cache.load_overload(signature, *arguments)
            # Two processes that save at once can store code under each other's types.
            return code if code and code.signature.args == signature else None
        except Exception:  # an empty or damaged file
            self.forget()
            return None

    def save_overload(self, *arguments: Any) -> None:
        """Store the compiled code, if the disk allows."""
        try:
            self.cache.save_overload(*arguments)
        except Exception:  # the index is written first, and may now point to an older kernel
            self.forget()

    def forget(self) -> None:
        """Empty the index. On a full disk, only cutting the file short works."""
        with contextlib.suppress(Exception):
            os.truncate(self.cache._cache_file._index_path, 0)
        with contextlib.suppress(Exception):
            self.cache.flush()


def _kernel(function: _Callable, cached: bool = True, **options: Any) -> _Callable:
    """Compile on first use, and cache on disk wherever this file's location allows."""
    # One cache entry per import name: an entry written as `m` cannot be loaded as `pkg.m`.
    function.__qualname__ = f"{__name__}.{function.__qualname__}"
    # Nothing here is passed as a C callback, and building that entry point takes time.
    options.update(nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    kernel = numba.njit(**options)(function)
    if cached and __name__ in sys.modules and hasattr(kernel, "enable_caching"):
        with contextlib.suppress(Exception):  # no source file, or nowhere to write
            kernel.enable_caching()
            kernel._cache = _ForgivingCache(kernel._cache)
    return cast(_Callable, kernel)


def _helper(function: _Callable) -> _Callable:
    """Mark a function that only kernels call, so that no entry point is built for Python."""
    jit = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
    return cast(_Callable, jit(function))


# ######################################################################################
# Part I. The paper
# ######################################################################################
# MDP-NaS on indices and arrays, for a discounted, communicating MDP with rewards of 0 or 1. A
# "pair" (s, a) has the index s * A + a. P has a row for each pair, or the shape (S, A, S) in
# sections 4, 5 and 7. A "law" is a probability distribution. Numbers in parentheses are the
# paper's equations.
#
# One trajectory is played in blocks. After each block the learner
#   - solves the empirical MDP, and works out how hard each pair is to judge (sections 2 and 4);
#   - stops, if its visits are enough to pass the thresholds (sections 6 and 7);
#   - or finds the best allocation that a trajectory can follow, and steers by it (5 and 8).
#
# For the algorithm without its numerics, read `_Learner`, `_PaperTest` and `_upper_bound`.


# ======================================================================================
# 1. Arrays
# ======================================================================================


def _ratio(top: _Array, bottom: Any) -> _Array:
    """Divide, where 0 / 0 is 0."""
    return top / (bottom + (bottom == 0))


def _normalised(weights: _Array) -> _Array:
    """Scale each row to sum to 1, unless it is zero."""
    return _ratio(weights, weights.sum(-1, keepdims=True))


def _sums(groups: _Array, weights: _Array | None, *shape: int) -> _Array:
    """Add up `weights` by their flat index in a table, as floats even if there are none."""
    return np.bincount(groups, weights, math.prod(shape)).astype(float, copy=False).reshape(shape)


def _only(allowed: _Array, values: Any) -> _Array:
    """Keep the `allowed` values, and put -inf for the others."""
    return np.where(allowed, values, -inf)


def _descending(scores: _Array) -> _Array:
    """List the flat indices of some scores, the largest first. Ties keep their order."""
    return np.argsort(-scores, None, "stable")


def _run_starts(keys: _Array) -> _Array:
    """Mark the first of each run of equal keys."""
    first = np.ones(len(keys), bool)
    first[1:] = keys[1:] != keys[:-1]
    return first


def _matrix(rows: _Array, columns: _Array, entries: _Array, shape: tuple[int, int]) -> _Matrix:
    """Add entries into a matrix, which is dense if it is small or nearly full."""
    size = shape[0] * shape[1]
    if size <= 20_000 or size <= min(5 * len(entries), _MAX_TABLE):
        return _sums(rows.astype(np.int64) * shape[1] + columns, entries, *shape)
    return sparse.csr_array((entries, (rows, columns)), shape)


def _dense(matrix: _Matrix) -> _Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


# ======================================================================================
# 2. Planning
# ======================================================================================


class _Solution(NamedTuple):
    """A policy, as indices of actions, with its own V and Q."""

    policy: _Array
    values: _Array
    q: _Array


def _expect(P: _Matrix, values: _Array) -> _Array:
    """Return the mean of the next state's value, with the pairs as two axes."""
    return P.dot(values).reshape((P.shape[1], -1, *values.shape[1:]))


def _policy_iteration(
    P: _Matrix, R: _Array, gamma: float, policy: _Array | None = None, rough: bool = False
) -> _Solution:
    """Run policy iteration at gamma < 1, from `policy` if given. If `rough`, improve it once."""
    firsts = np.arange(0, R.size, R.shape[1])
    q = R
    best = np.array(-inf)
    for attempt in itertools.count():
        # Backups cost far less than a linear solve, and save several. A long chain needs many.
        if policy is None and isinstance(P, np.ndarray):
            for _ in range(min(2 << max(attempt - 2, 0), 256)):  # 2, 2, 2, 4, 8, ..., 256
                q = R + _expect(P, gamma * q.max(1))
            policy = q.argmax(1)
        elif policy is None:
            policy = q.argmax(1)
            n_sweeps = min(12 << attempt, 256, 2 + (10**6 if rough else 10**7) // (P.nnz + 1))
            _gauss_seidel(P.indptr, P.indices, P.data, R, gamma, q.max(1), policy, n_sweeps)
        pairs = firsts + policy
        values = _Resolvent(P[pairs], gamma).solve(R.take(pairs))
        q = R + _expect(P, gamma * values)
        if (q.argmax(1) == policy).all() or (rough and attempt):
            break
        # On ties only rounding moves the policy, so go on only while some value grows.
        settled = (q.max(1) - q.take(pairs) <= _ROUNDING / 16 * abs(values)).all()
        if settled or not (values - _ROUNDING * abs(values) > best).any():
            break
        policy = None
        best = np.maximum(best, values)
    return _Solution(cast(_Array, policy), values, q)


@_kernel
def _gauss_seidel(
    first: _Array,
    target: _Array,
    chance: _Array,
    R: _Array,
    gamma: float,
    values: _Array,
    policy: _Array,
    n_sweeps: int,
) -> None:
    """Improve `values` and `policy` in place, up and down the states of a CSR matrix in turn."""
    S, A = R.shape
    for sweep in range(n_sweeps):
        for s in range(S - 1, -1, -1) if sweep % 2 else range(S):
            best = -inf
            for a in range(A):
                q = R[s, a]
                for i in range(first[s * A + a], first[s * A + a + 1]):
                    q += gamma * chance[i] * values[target[i]]
                if q > best:
                    best, policy[s] = q, a
            values[s] = best


class _Resolvent:
    """The inverse of I - gamma * chain, ready to apply. A dense `chain` is overwritten."""

    factors: Any = None
    rough_factors: Any = None
    system: Any = None  # if it is sparse
    order: Any = slice(None)  # of the states, in the sparse factors

    def __init__(self, chain: _Matrix, gamma: float) -> None:
        size = chain.shape[0]
        if size <= 150 or not sparse.issparse(chain) or chain.nnz >= 0.02 * size**2:
            system = _dense(chain)
            system *= -gamma
            system.flat[:: size + 1] += 1
            # The transpose is in LAPACK's memory order, which saves a third of the time.
            self.factors, self.pivots, _ = lapack.dgetrf(system.T, overwrite_a=True)
            return
        self.chain = chain.tocsr()
        self.gamma = gamma
        self.system = _identity_minus(self.chain, gamma)
        # Factors fill in where a chain mixes quickly, which is where iterating is quick.
        self.iterates = size > (600 if chain.nnz > 3 * size else 2000)
        if self.iterates:
            _, component = csgraph.connected_components(_edges(chain), connection="strong")
            here, there = self.chain.nonzero()
            ordered = (component[here] >= component[there]).all()  # usual, but not promised
            if ordered and np.bincount(component).max() * chain.nnz < 3e7:
                # A chain with only short cycles, as in a game, is nearly triangular in the order
                # of its components. Within each, the states that many moves lead to come last.
                entering = np.bincount(self.chain.indices, minlength=size)
                self.order = order = np.lexsort((entering, -component))
                self.factors = _factors(self.system[order][:, order], "NATURAL")

    @cached_property
    def likely(self) -> _Matrix:
        """The moves that are at least a quarter as likely as their state's likeliest."""
        likely = self.chain.copy()
        likeliest = np.repeat(likely.max(1).toarray().ravel(), np.diff(likely.indptr))
        likely.data[likely.data < likeliest / 4] = 0
        likely.eliminate_zeros()
        return likely

    def solve(self, vector: _Array, transposed: bool = False) -> _Array:
        """Return the values of some rewards or, if `transposed`, the visits from some starts."""
        if self.system is None:
            return lapack.dgetrs(self.factors, self.pivots, vector, trans=not transposed)[0]
        side = "N" if transposed else "T"  # the factors are those of the transpose
        if self.factors is None and self.iterates and vector.ndim == 1:
            system = self.system.T if transposed else self.system
            # Where iterating is slow, the likely moves mix slowly, so their factors are sparse.
            solution = _iterate(system, vector) if self.likely.nnz > len(vector) else None
            if solution is None:
                self.rough_factors = self.rough_factors or _factors(
                    _identity_minus(self.likely, self.gamma)
                )
                solution = _iterate(system, vector, partial(self.rough_factors.solve, trans=side))
            if solution is not None:
                return solution
        self.factors, solution = self.factors or _factors(self.system), np.empty(vector.shape)
        solution[self.order] = self.factors.solve(vector[self.order], side)
        return solution


def _factors(system: _Matrix, ordering: str = "COLAMD") -> Any:
    """Factorise the transpose of a CSR matrix, which is in SuperLU's memory order."""
    return sparse_linalg.splu(system.T, ordering, relax=1, panel_size=1)


def _identity_minus(chain: _Matrix, gamma: float) -> _Matrix:
    """Return I - gamma * chain for a CSR matrix, far more quickly than SciPy's arithmetic."""
    nodes = np.arange(chain.shape[0] + 1, dtype=np.int32)
    heads = chain.indptr[:-1]
    entries = np.insert(-gamma * chain.data, heads, 1.0)
    columns = np.insert(chain.indices.astype(np.int32), heads, nodes[:-1])
    return sparse.csr_array((entries, columns, nodes + chain.indptr.astype(np.int32)), chain.shape)


def _iterate(system: _Matrix, vector: _Array, precondition: Any = None) -> _Array | None:
    """Solve by BiCGSTAB, down to rounding. Return None if that would take long."""
    scale = abs(vector).max()
    if not scale:
        return np.zeros(len(vector))
    solution = scale * np.cos(np.arange(len(vector)))  # from 0, a sparse vector breaks the method
    inverse = precondition and sparse_linalg.LinearOperator(system.shape, precondition)
    most = min(len(vector) // 10, 300)
    status = 0
    for _ in range(6):  # each pass solves for the error that the last one left
        residual = vector - system @ solution
        size = abs(residual).max()
        if size < _ROUNDING * (abs(solution).max() + scale):
            return solution
        if status > 0:
            break
        with np.errstate(all="ignore"):
            step, status = sparse_linalg.bicgstab(
                system, residual / size, rtol=3e-8, maxiter=most, M=inverse
            )
        solution += size * np.nan_to_num(step, posinf=0, neginf=0)
    return None


def _edges(weights: _Matrix) -> _Matrix:
    """Return the graph of the positive weights, with the 32-bit indices that older SciPy needs."""
    graph = sparse.csr_matrix(weights > 0)
    graph.indices, graph.indptr = graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
    return graph


def _moves_from(graph: _Matrix, sources: _Array) -> _Array:
    """Return the fewest moves from any of the `sources`, a mask, to each node."""
    origins = np.flatnonzero(sources)
    return csgraph.dijkstra(_edges(graph), indices=origins, unweighted=True, min_only=True)


def _cut_off(graph: _Matrix, size: int) -> tuple[int, int] | None:
    """Find two of the first `size` nodes such that no path leads from the first to the second."""
    if size <= 50:  # each update of a small model asks this, and a power is quicker than SciPy
        graph = np.linalg.matrix_power(_dense(graph) + np.eye(graph.shape[0]) > 0, size)
    if isinstance(graph, np.ndarray) and graph.all():
        return None
    first = np.arange(graph.shape[0]) == 0
    if np.isinf(behind := _moves_from(graph.T, first)[:size]).any():
        return int(behind.argmax()), 0
    ahead = _moves_from(graph, first)[:size]
    return (0, int(ahead.argmax())) if np.isinf(ahead).any() else None


# ======================================================================================
# 3. The problem and the samples
# ======================================================================================
# The paper needs only the problem's sizes, gamma and delta, and the samples' counts. The other
# fields, and the pooling of rewards, serve Part II.


class Interval(NamedTuple):
    """A lower and an upper bound.

    Attributes
    ----------
    low, high : ndarray or float
    """

    low: Any
    high: Any


class _Problem(NamedTuple):
    """What a learner is told."""

    available: _Array  # (S, A)
    gamma: float
    horizon: int | None
    episodic: bool
    rewards: Interval
    returns: Interval | None  # the declared range of every return
    delta: float
    epsilon: float
    objective: str  # "all" or "start"
    start: _Array | None  # (S,): probabilities, or a mask of which the worst counts
    generative: bool  # whether any pair can be sampled directly
    exhaustive: bool  # whether every state is known to occur, and so is claimed even if unseen
    states_listed: bool  # if not, the unseen states stand for any number of others
    actions_listed: bool  # if not, they were taken from the data

    @property
    def n_actions(self) -> int:
        """The number of actions, available or not."""
        return self.available.shape[1]

    @property
    def no_choice(self) -> bool:
        """Whether each state has just one action."""
        return bool(self.available.sum() == len(self.available))

    @property
    def open_ended(self) -> bool:
        """Whether neither a discount nor a horizon limits the sum of the rewards."""
        return self.gamma == 1 and not self.horizon

    @property
    def n_steps(self) -> int:
        """The length of the axis of steps."""
        return self.horizon or 1

    @property
    def learns_start(self) -> bool:
        """Whether the distribution of the start is one more unknown."""
        return self.objective == "start" and self.start is None


_MAX_REWARDS = 16  # listed for one pair and next state; beyond that, moments are kept


class _Samples(NamedTuple):
    """What a learner saw: an entry for each outcome, sorted by pair, target and reward.

    A pair that is `pooled` had too many rewards to list. It has one entry for each target, with
    the mean of the rewards and their `scatter`, the sum of squared deviations from that mean.
    """

    pair: _Array
    target: _Array  # the next state, or _END
    reward: _Array
    count: _Array  # type: ignore[assignment]
    scatter: _Array
    pooled: _Array  # (S * A,)
    starts: _Array  # (S,): how often each state followed a reset

    def take(self, entries: _Array | slice) -> "_Samples":
        """Return some of the entries."""
        return _Samples._make([*(column[entries] for column in self[:5]), self.pooled, self.starts])

    def sorted(self) -> "_Samples":
        """Put the entries in order. With one complex key, that is quick if they nearly are."""
        keys = self.pair * 2.0**20 + self.target + 1j * self.reward
        return self.take(keys.argsort(kind="stable"))

    def sharing(self, columns: Sequence[_Array]) -> "_Samples":
        """Save memory, by using `columns` for those of the first fields that equal them."""
        shared = [y if np.array_equal(x, y) else x for x, y in zip(self, columns, strict=False)]
        return _Samples(*shared, *self[len(shared) :])

    def visits(self) -> _Array:
        """Count the samples of each pair, shaped (S, A)."""
        return _sums(self.pair, self.count, len(self.pooled)).reshape(len(self.starts), -1)

    def seen(self) -> _Array:
        """Mark the states that were acted in, or entered within an episode."""
        seen = np.zeros(len(self.starts) + 1, bool)
        seen[self.target] = True
        return seen[:_END] | self.visits().any(1)


def _no_samples(S: int, A: int) -> _Samples:
    indices, numbers = np.zeros(0, np.int32), np.zeros(0)
    return _Samples(indices, indices, numbers, numbers, numbers, np.zeros(S * A, bool), np.zeros(S))


def _merged(old: _Samples, new: _Samples) -> _Samples:
    """Put sorted samples together. Pool each pair that has too many rewards."""
    both = _combined(old, old.pooled | new.pooled, new)._replace(starts=old.starts + new.starts)
    # Entries are sorted, so a target has too many rewards if it recurs `_MAX_REWARDS` later.
    crowded = both.pair[_MAX_REWARDS:] == both.pair[:-_MAX_REWARDS]
    crowded &= both.target[_MAX_REWARDS:] == both.target[:-_MAX_REWARDS]
    both.pooled[both.pair[_MAX_REWARDS:][crowded]] = True
    return _combined(both, both.pooled) if crowded.any() else both.sharing(new[:2])


def _combined(old: _Samples, pooled: _Array, new: _Samples | None = None) -> _Samples:
    """Add up the sorted entries of one outcome, or of one target if their pair is `pooled`."""
    new = new or _no_samples(0, 0)
    room, size = 0, max(len(old.pair), len(new.pair), 1)  # which is usually enough
    while size > room:
        room = size
        both = tuple(np.empty(size, column.dtype) for column in old[:5])
        size = _merge(old[:5], new[:5], pooled, both)
    return _Samples._make([*(column[:size] for column in both), pooled, old.starts])


@_helper
def _entry(columns: Any, i: int) -> Any:
    """Return the i-th pair, target, reward, count and scatter."""
    return columns[0][i], columns[1][i], columns[2][i], columns[3][i], columns[4][i]


@_kernel
def _merge(old: _Arrays, new: _Arrays, pooled: _Array, both: _Arrays) -> int:
    """Merge two sorted lists of entries into `both`. Return the size, even if they do not fit.

    Sorting them together in NumPy would take ten times as long, and twice the memory.
    """
    pair, target, reward, count, scatter = both
    i = j = size = 0
    while i < len(old[0]) or j < len(new[0]):
        older = j == len(new[0])
        if not older and i < len(old[0]):
            older = _entry(old, i)[:3] <= _entry(new, j)[:3]
        z, x, r, n, squares = _entry(old, i) if older else _entry(new, j)
        i, j, last = i + older, j + (not older), min(size, len(pair)) - 1
        if size and pair[last] == z and target[last] == x and (pooled[z] or reward[last] == r):
            excess = r - reward[last]  # working with differences keeps equal rewards exact
            count[last] += n
            reward[last] += excess * n / count[last]
            scatter[last] += squares + excess * n * (r - reward[last])
        elif n:  # a source may list outcomes that did not occur
            k = min(size, len(pair) - 1)
            pair[k], target[k], reward[k], count[k], scatter[k] = z, x, r, n, squares
            size += 1
    return size


# ======================================================================================
# 4. Hardness, and the upper bound U
# ======================================================================================
# If each pair gets the share w of the samples, then about U(w) log(1 / delta) steps are enough to
# prove the optimal policy pi:
#
#     U(w) = max H[s, a] / w[s, a] + H* / (S min w[s, pi(s)])                               (4)
#
# H is the cost of ruling out a suboptimal action, and H* that of evaluating pi itself (5). Both
# grow as the action gaps V*(s) - Q*(s, a) shrink, and as V*(next state) varies more.


class _Hardness(NamedTuple):
    """The terms of U, and the optimal policy, as indices."""

    H: _Array
    H_star: float
    policy: _Array


def _hardness(P: _Array, solution: _Solution, gamma: float) -> _Hardness:
    """Compute the terms (5), for dense transitions. H* is infinite if the policy is tied."""
    policy, values, q = solution
    optimal = np.arange(len(q)), policy
    span = values.max() - values.min()
    variances = np.einsum("sax,sax->sa", P, (values - P.dot(values)[..., None]) ** 2)
    gaps = q[optimal][:, None] - q
    gaps[optimal] = inf
    least_gap = gaps.min()
    if least_gap <= _TIE * span + _ROUNDING * values.max() + 1e-140:  # so that 1 / d^2 is finite
        return _Hardness(0 * q, inf, policy)
    H = 2 / gaps**2 + np.maximum(16 * variances / gaps**2, 6 * (span / gaps) ** (4 / 3))
    d = least_gap * (1 - gamma)
    by_variance = max(16 * variances[optimal].max() / d**2, 6 * (span / d) ** (4 / 3))
    H_star = len(q) * (2 / d**2 + min(27 / (d**2 * (1 - gamma)), by_variance))
    return _Hardness(H, float(H_star), policy)


def _upper_bound(terms: _Hardness, weights: _Array) -> float:
    """Return U at some shares, or at visits, which gives U(visits / t) / t."""
    if not weights.all():
        return inf if terms.H_star else 0.0
    S = len(weights)
    least_on_policy = weights[np.arange(S), terms.policy].min()
    return float((terms.H / weights).max() + terms.H_star / (S * least_on_policy))


# ======================================================================================
# 5. The oracle allocation
# ======================================================================================
# Shares are navigable if each state is entered as often as it is left (1): those are what one
# trajectory can follow. The oracle allocation minimises U among them, and U_o is that minimum.


def _policy_demand(terms: _Hardness) -> _Array:
    """Return G, which is H* / S on the optimal pairs and 0 on the others."""
    S = len(terms.policy)
    G = np.zeros(terms.H.shape)
    G[np.arange(S), terms.policy] = terms.H_star / S or 1.0  # H* is 0 if there is one action
    return G


def _generative_weights(terms: _Hardness) -> _Array:
    """Return the weights that minimise U when any pair can be sampled directly."""
    G = _policy_demand(terms)
    weights = _ratio(terms.H, terms.H.sum() ** 0.5) + G / G.sum() ** 0.5
    return weights / weights.sum()


class _OracleWeights(NamedTuple):
    """The oracle weights, and a proven lower bound on U_o."""

    weights: _Array
    floor: float


def _exact_weights(P: _Array, terms: _Hardness, *, careful: bool = False) -> _OracleWeights:
    """Minimise U over the navigable weights.

    U_o is the least sum of navigable visits n >= u H + v G, where G is H* / S on the optimal
    pairs, and 1/u + 1/v = 1: such visits hold the two terms of U to 1/u and 1/v. With u = 1 +
    ratio and v = 1 + 1 / ratio fixed, that is a linear program. Its dual prices cost H at a and G
    at b, which proves that any u and v need u a + v b >= (sqrt(a) + sqrt(b))^2. That cut is least
    at u/v = sqrt(b/a), so search u/v between the nearest cut on each side.
    """
    H = terms.H.ravel()
    G = _policy_demand(terms).ravel()
    demands = np.array([H, G])
    program = _FlowProgram(P)
    a, b = demands.sum(1).tolist()  # with no navigation, every price is 1
    ratio = math.sqrt(b / a) if a else 1.0
    low_a = low_b = high_a = high_b = math.nan  # no cut is known on either side
    floor = 0.0
    for _ in range(100):
        program.route(ratio * H + G, careful=careful)
        detours = program.detours()
        largest = detours.item(detours.argmax())  # far quicker than max on a small array
        prices = 1.0 - detours / max(largest, 1.0)  # never negative, whatever the rounding
        a, b = demands.dot(prices).tolist()
        value = (1 + 1 / ratio) * (ratio * a + b)
        if a * ratio**2 < b:
            low_a, low_b = a, b
        else:
            high_a, high_b = a, b
        rise, fall = high_a - low_a, low_b - high_b
        if rise > 0 and fall > 0:  # mix the two cuts into the one that proves the most
            crossing = fall / rise  # the ratio at which they agree
            share = (low_b - low_a * crossing**2) / (fall + rise * crossing**2)
            share = min(max(share, 0.0), 1.0)
            a, b = low_a + share * rise, low_b - share * fall
        floor = max(floor, (math.sqrt(a) + math.sqrt(b)) ** 2)
        if value <= floor * (1 + 1e-10) or not terms.H_star:
            break
        best_ratio = math.sqrt(b / a) if a else inf
        ratio = min(max(best_ratio, ratio / 100), ratio * 100)
    visits = program.visits().reshape(terms.H.shape)
    return _OracleWeights(visits / visits.sum(), floor)


def _flow(P: _Array) -> _Array:
    """Return F, shaped (S * A, S - 1), such that visits n are navigable when n @ F = 0."""
    S, A, _ = P.shape
    flow = -P
    leaving = np.einsum("sas->sa", flow)  # a view of the entries [s, a, s]
    leaving[:] = 0
    leaving -= flow.sum(-1)  # 1 - P[s, a, s] would cancel in a sticky state
    # The balance of all other states implies that of the first.
    return flow[:, :, 1:].copy().reshape(S * A, S - 1)


class _FlowProgram:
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
        for _ in range(1 + 20 * len(need) // chunk):  # ample, unless rounding causes a cycle
            if _pivot(self.flow, self.inverse, self.basis, self.costs, need, chunk):
                break
            if careful:
                basic = np.where(self.basis < 0, np.eye(len(need)), self.flow[self.basis].T)
                with contextlib.suppress(np.linalg.LinAlgError):
                    self.inverse = np.linalg.inv(basic)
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
    for amount in need:
        largest_need = max(largest_need, abs(amount))

    for _ in range(budget):
        # The variable that leaves, by steepest edge: the most infeasible, for its row's length.
        leaving = -1
        worst = _ROUNDING * largest_need
        sign = noise = 0.0
        for i in range(n):
            value = square = 0.0
            for j in range(n):
                value += inverse[i, j] * need[j]
                square += inverse[i, j] ** 2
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
        limit = inf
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


# ======================================================================================
# 6. Thresholds
# ======================================================================================
# Sum N KL(observed, true distribution) over the pairs, for N visits to a pair. With probability
# at least 1 - e^-level, that sum stays below beta_r for the rewards at all times. The same holds
# with beta_p for the next states.


@_helper
def _h_inverse(x: float) -> float:
    """Solve h(y) = y - log(y) = x for y >= 1."""
    y = x + math.log(x) + math.sqrt(2 * (x - 1))  # above the root, so Newton's steps descend
    while y > 1:
        lower = y - (y - math.log(y) - x) / (1 - 1 / y)
        if lower >= y:
            break
        y = lower
    return y


@_kernel
def _phi(x: float) -> float:
    """Return the deviation that one pair's rewards are allowed at the level x. About x."""
    y = (_h_inverse(1 + x) + math.log(math.pi**2 / 3)) / 2
    # The two branches meet at h(1 / log 1.5), which the paper misprints as its inverse.
    c = math.log(1.5)
    if y < 1 / c + math.log(c):
        return 3 * (y - math.log(c))
    return 2 * _h_inverse(y) * math.exp(1 / _h_inverse(y))


@_kernel
def _reward_threshold(visits: _Array, level: float) -> float:
    """Return beta_r = S A phi(level / (S A)) + 3 sum(log(1 + log(N)))."""
    total = visits.size * _phi(level / visits.size)
    for n in visits.flat:
        total += 3 * math.log1p(math.log(max(n, 1.0)))
    return total


@_kernel
def _transition_threshold(visits: _Array, level: float) -> float:
    """Return beta_p = level + (S - 1) sum(log(e (1 + N / (S - 1))))."""
    free = len(visits) - 1
    if free:
        for n in visits.flat:
            level += free * (1 + math.log1p(n / free))
    return level


# ======================================================================================
# 7. The stopping rule
# ======================================================================================
# For any MDP with another optimal policy, that KL sum is at least 1 / U(N). For the true MDP it
# stays below beta_r + beta_p, with probability at least 1 - delta. So once 1 / U(N) passes the
# thresholds, the empirical optimal policy is the true one (13).


class _Certificate:
    """What a stopping rule concludes from some samples. Each rule has a subclass."""

    problem: _Problem
    samples: _Samples
    visits: _Array
    policy: _Array  # the best actions so far; under a horizon, the first ones
    statistic: float  # it grows towards `threshold`, and stops the run on passing it
    threshold = 1.0
    stop: bool
    values: Any = None  # an interval on V* at each step, if the rule has one


class _PaperTest(_Certificate):
    """Applies the paper's rule. `guess` is a policy for policy iteration to start from."""

    def __init__(self, problem: _Problem, samples: _Samples, guess: _Array | None = None) -> None:
        self.problem = problem
        self.samples = samples
        self.visits = samples.visits()
        visits = self.visits
        S, A = problem.available.shape

        # The empirical MDP, in which an untried pair leads anywhere and pays nothing.
        frequencies = samples.count / visits.take(samples.pair)
        R = _sums(samples.pair, frequencies * samples.reward, S, A)
        P = _sums(samples.pair * S + samples.target, frequencies, S, A, S)
        P[visits == 0] = 1 / S
        solution = _policy_iteration(P.reshape(-1, S), R, problem.gamma, guess)
        self.terms = terms = _hardness(P, solution, problem.gamma)
        self.P, self.policy = P, solution.policy

        # The paper assumes neither a tie nor a disconnected model. Never stop on one, but explore.
        needs_paths = A > 1 and not problem.generative
        self.usable = terms.H_star < inf and not (needs_paths and _cut_off(P.sum(1), S))
        U = _upper_bound(terms, visits) if self.usable else inf
        level = math.log(2) - math.log(problem.delta)  # each threshold gets half of delta
        self.statistic = 1 / (U or sys.float_info.min)  # U is 0 if there is one action
        self.threshold = _reward_threshold(visits, level) + _transition_threshold(visits, level)
        self.stop = self.statistic >= self.threshold


# ======================================================================================
# 8. Navigation, and the loop
# ======================================================================================


def _paper_weights(test: _PaperTest, last: _Array, length: int) -> _Array:
    """Return the oracle allocation of the empirical MDP. Only Part II's rule uses the rest."""
    if not test.usable:
        return np.ones(test.visits.shape)
    if test.problem.generative:
        return _generative_weights(test.terms)
    return _exact_weights(test.P, test.terms).weights


def _paper_length(certificate: _Certificate, t: int, settled: int) -> float:
    """Go a small part of the way that seems to be left, and 1% near the stop."""
    left = certificate.threshold / max(certificate.statistic, 1e-9) - 1
    # Updates of a large model are slow, and the statistic grows steadily there.
    pace = 0.25 if certificate.visits.size * len(certificate.visits) > 10**5 else 0.02
    return t * min(max(pace * left, 0.01), 0.5)


class _Rule(NamedTuple):
    """A stopping rule: a proof, and the steering that goes with it. It keeps no state."""

    title: str
    prove: Callable[[_Problem, _Samples, _Array], _Certificate]
    length: Callable[[_Certificate, int, int], float]  # of the next block
    weights: Callable[[Any, _Array, int], _Array]  # and where to spend it
    growth: float  # the statistic grows about as this power of the steps
    exploration: str  # the default exponent: 1 / (m + 1) if "communicating", 1 / 2 if "ergodic"
    general: bool  # if not, it covers only the paper's setting, with Bernoulli rewards


_PAPER = _Rule(
    "the paper's rule",
    _PaperTest,
    _paper_length,
    _paper_weights,
    growth=1.0,
    exploration="communicating",
    general=False,
)


class _Schedule(NamedTuple):
    """What the last update decided."""

    guess: _Array  # the best policy then
    oracle: _Array  # the policy that it aimed at
    oracle_sum: _Array  # its sum over the time steps before that update
    behaviour: _Array  # the policy being played
    updated: int = 0  # the step of that update
    due: int = 1  # the step of the next one
    tried: int = 0  # the number of pairs tried by then
    discovered: int = 0  # the step of the last update that found that number higher
    done: bool = False


class _Check(NamedTuple):
    """One entry of the history."""

    t: int
    statistic: float
    threshold: float
    frequencies: _Array
    values: _Array  # (2, S): the interval on V* at step 0, or NaN under a rule that has none


def _with_check(history: list[_Check], t: int, certificate: _Certificate) -> list[_Check]:
    """Return the history with this check last, and its length still logarithmic."""
    times = [check.t for check in history[-2:]]
    if t in times or (len(times) == 2 and times[-1] < 1.01 * times[0]):
        history = history[:-1]
    if certificate.values is None:
        values = np.full((2, len(certificate.visits)), np.nan)
    else:
        values = np.array(certificate.values)[:, 0].copy()
    return [
        *history,
        _Check(t, certificate.statistic, certificate.threshold, certificate.visits / t, values),
    ]


@dataclass
class _Learner:
    """MDP-NaS. Each record is replaced in one step, so that Ctrl-C cannot split a change."""

    problem: _Problem
    rule: _Rule
    # "D" (direct, the default) plays the latest oracle policy, and "C" (Cesaro) its mean over
    # time. "generative" is D where any pair can be sampled directly.
    navigation: Any
    # The chance of a random action is t^-exploration. If any state can be reached in m moves,
    # an exponent of 1 / (m + 1) makes sure that every pair is visited forever.
    exploration: float
    update_every: int | None
    rng: _Random

    def __post_init__(self) -> None:
        S, A = self.problem.available.shape
        self.samples = _no_samples(S, A)
        self.counted = 0  # the steps in `samples`
        self.history: list[_Check] = []
        self.uniform = self.as_policy(self.problem.available)
        self.schedule = _Schedule(
            guess=np.zeros(S, np.int64),
            oracle=self.uniform,
            oracle_sum=np.zeros((S, A)),
            behaviour=self.uniform,
            due=self.update_every or S * A,
            done=self.problem.no_choice,
        )

    def explore(self, draw: Callable[[int], None], steps_left: Callable[[], int]) -> None:
        """Run the loop of Algorithm 1, until the rule stops or no steps are left.

        `draw(limit)` plays ``schedule.behaviour`` for at most `limit` steps, and calls `add`; the
        one for a model is `_ModelSampler.draw`. Once ``schedule.done``, ``schedule.guess`` is the
        proven policy.
        """
        while not self.schedule.done and (limit := steps_left()) > 0:
            if self.steps < self.schedule.due:
                draw(limit)
            else:
                self.update()

    @property
    def steps(self) -> int:
        """The number of transitions observed."""
        return self.counted

    def add(self, new: _Samples) -> None:
        """Take a batch of samples."""
        steps = self.counted + int(new.count.sum())
        vars(self).update(samples=_merged(self.samples, new), counted=steps)

    def certificate(self, samples: _Samples) -> _Certificate:
        """Apply the stopping rule."""
        return self.rule.prove(self.problem, samples, self.schedule.guess)

    def update(self) -> None:
        """Check the stopping rule, and steer."""
        self.steer(self.certificate(self.samples))

    def steer(self, certificate: _Certificate) -> None:
        """Note a check, and choose the next block's length and policy."""
        schedule, t = self.schedule, self.counted
        self.history = _with_check(self.history, t, certificate)
        if (tried := int(np.count_nonzero(certificate.visits))) > schedule.tried:
            schedule = schedule._replace(tried=tried, discovered=t)
        length = self.update_every or self.rule.length(certificate, t, t - schedule.discovered)
        length = max(int(length), 1)
        if self.navigation in ("D", "C", "generative"):
            weights = self.rule.weights(certificate, schedule.oracle, length)
            schedule = self.navigated(schedule, self.as_policy(weights), length)
        else:  # random actions, or a rule of the user's own that replaces them
            schedule = schedule._replace(behaviour=self.uniform)
        self.schedule = schedule._replace(
            guess=certificate.policy, due=t + length, done=certificate.stop
        )

    def navigated(self, schedule: _Schedule, oracle: _Array, length: int) -> _Schedule:
        """Choose the policy of the next `length` steps, by D- or C-Navigation, (9) or (10)."""
        t = self.counted  # each step since the last update had the old oracle policy
        oracle_sum = schedule.oracle_sum + (t - max(schedule.updated, 1)) * schedule.oracle
        target = oracle
        if self.navigation == "C":  # the Cesaro mean as it will stand in the middle of the block
            target = self.as_policy(oracle_sum + (length + 1) / 2 * oracle)
        forced = t**-self.exploration
        behaviour = forced * self.uniform + (1 - forced) * target
        return schedule._replace(
            oracle=oracle, oracle_sum=oracle_sum, behaviour=behaviour, updated=t
        )

    def as_policy(self, weights: _Array) -> _Array:
        """Scale weights to sum to 1 in each state, or over all pairs for a generative model."""
        return weights / weights.sum(None if self.problem.generative else 1, keepdims=True)


# ======================================================================================
# 9. The plain step kernel
# ======================================================================================
# This is what `draw` runs on a model: a node is a state, and an edge an action with its outcome,
# weighted by the behaviour policy. Section 22 has faster ways to draw the same counts.


_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # the increment of the SplitMix64 generator


@_helper
def _random_bits(counter: Any) -> Any:
    """Return the SplitMix64 draw of `counter`."""
    u = np.uint64
    z = (counter ^ counter >> u(30)) * u(0xBF58476D1CE4E5B9)
    z = (z ^ z >> u(27)) * u(0x94D049BB133111EB)
    return z ^ z >> u(31)


@_kernel
def _walk(
    first: _Array,
    following: _Array,
    weights: _Array,
    horizon: int,
    steps: int,
    position: _Array,
    stream: _Array,
    counts: _Array,
) -> None:
    """Take `steps` steps by bisection, which needs no tables, and count the edges taken.

    Node x has the edges from first[x] to first[x + 1], whose `weights` become running sums. Moves
    from the last node take no time. `position` holds the node, and the steps since that last one.
    The walk begins there, and returns there after `horizon` steps, which is -1 for never.
    """
    restart = len(first) - 2
    for node in range(restart + 1):
        for edge in range(first[node] + 1, first[node + 1]):
            weights[edge] += weights[edge - 1]
    node, clock = position
    while steps:
        stream[0] += _GOLDEN
        low, high = first[node], first[node + 1] - 1
        luck = (_random_bits(stream[0]) >> np.uint64(11)) * 2.0**-53 * weights[high]
        while low < high:
            middle = (low + high) >> 1
            if weights[middle] > luck:
                high = middle
            else:
                low = middle + 1
        counts[low] += 1
        steps -= node != restart
        clock = 0 if node == restart else clock + 1
        node = restart if clock == horizon else following[low]
    position[0], position[1] = node, clock


# ######################################################################################
# Part II. Beyond it
# ######################################################################################
# Still on indices and arrays, and in the learner's units. Policies and values have a leading axis
# of steps, of length 1 if there is no horizon. A "rival" is an action that the policy does not
# take. A "ball" is a KL confidence set for the law of one pair's outcomes.


# ======================================================================================
# 10. Planning with episodes, horizons and gamma = 1
# ======================================================================================


class _Dynamics(NamedTuple):
    """Transitions and mean rewards. A terminal state pays nothing, and ends at once."""

    P: _Matrix  # (S * A, S), without the moves that end an episode
    R: _Array  # (S, A), and -inf where an action is unavailable
    ending: _Array  # (S, A), the probability of those moves


class _StateError(ValueError):
    """A fault in one state. Its `args` are a message with a {} for the state, and its index."""


_USE_HORIZON = "Give a horizon, or a gamma below 1"


def _variances(dynamics: _Dynamics, values: _Array) -> _Array:
    """Return the variance of the next value. It is centred first, so nothing cancels."""
    P, R, ending = dynamics
    means = P @ values
    moves = sparse.coo_array(P)
    squares = moves.data * (values[moves.col] - means[moves.row]) ** 2
    return _sums(moves.row, squares, *R.shape) + ending * means.reshape(R.shape) ** 2


def _chain(P: _Matrix, policy: _Array) -> _Matrix:
    """Return the transitions among states under a policy of probabilities."""
    S, A = policy.shape
    if not sparse.issparse(P):
        return (policy[:, None, :] @ P.reshape(S, A, -1))[:, 0]
    pairs = np.arange(S * A + 1)
    return sparse.csr_array((policy.ravel(), pairs[:-1], pairs[::A]), (S, S * A)) @ P


def _backward_induction(P: _Matrix, R: _Array, gamma: float, horizon: int) -> _Solution:
    """Solve a model with a horizon. Each array has an axis of steps."""
    q, values = np.empty((horizon, *R.shape)), np.zeros(len(R))
    for step in reversed(range(horizon)):
        q[step] = R + gamma * _expect(P, values)
        values = q[step].max(1)
    return _Solution(q.argmax(2), q.max(2), q)


def _policy_values(
    P: _Matrix, R: _Array, policy: _Array, gamma: float, horizon: int | None
) -> _Array:
    """Evaluate a policy of probabilities at each step, given a discount or a horizon."""
    if not horizon:
        return _Resolvent(_chain(P, policy[0]), gamma).solve((policy[0] * R).sum(1))[None]
    values = np.zeros((horizon + 1, len(R)))
    for step in reversed(range(horizon)):
        values[step] = (policy[step] * (R + gamma * _expect(P, values[step + 1]))).sum(1)
    return values[:-1]


def _end_components(P: _Matrix, allowed: _Array) -> _Array:
    """Find those of the `allowed` pairs, which never end, that can be repeated forever."""
    pair, target = P.nonzero()
    state = pair // allowed.shape[1]
    kept = allowed.copy()
    while True:
        graph = _edges(_chain(P, 1.0 * kept))
        _, component = csgraph.connected_components(graph, connection="strong")
        leaving = kept.take(pair) & (component[state] != component[target])
        if not leaving.any():
            return kept
        kept.flat[pair[leaving]] = False


def _idle_pairs(dynamics: _Dynamics) -> _Array:
    """Find the pairs by which a policy can go on forever at no cost."""
    P, R, ending = dynamics
    return _end_components(P, (R == 0) & (ending == 0))


def _ending_policy(dynamics: _Dynamics, allowed: _Array, exits: Any = False) -> _Array:
    """Choose `allowed` actions that near an end or one of the `exits`; -1 where none does."""
    P, R, ending = dynamics
    ends = allowed & (ending > 0)
    distances = _moves_from(_chain(P, 1.0 * allowed).T, ends.any(1) | exits)
    pair, target = P.nonzero()
    nearer = distances[target] < distances[pair // R.shape[1]]
    # The likeliest way nearer keeps the episodes short, and so the linear systems well posed.
    chances = allowed * (ending + _sums(pair[nearer], P[pair, target][nearer], *R.shape))
    return np.where(chances.any(1), chances.argmax(1), -1)


def _total_rewards(chain: _Matrix, rewards: _Array) -> _Array:
    """Return the values at gamma = 1 of a chain that ends, unless rounding hides its end."""
    ones = np.ones(len(rewards))
    with contextlib.suppress(RuntimeError):  # SciPy's error for a singular system
        resolvent = _Resolvent(chain.copy(), 1.0)
        if abs(resolvent.solve(ones)).max() < 1 / _ROUNDING:
            return resolvent.solve(rewards)
    raise _StateError(
        "the chance that an episode ends from {} is too small to compute its value at gamma = 1. "
        + _USE_HORIZON,
        _Resolvent(chain, 1 - 1e-12).solve(ones).argmax(),
    )


def _solve_undiscounted(
    dynamics: _Dynamics, resting: float = 0.0, quits: bool = False
) -> _Solution:
    """Run policy iteration at gamma = 1, among the policies that end or come to rest.

    Resting forever, where that is free, is worth `resting`. It has the action -1. If a policy
    `quits`, it may rest anywhere. Improving a policy that ends gives one that ends, unless some
    cycle gains on average.
    """
    P, R, ending = dynamics
    firsts = np.arange(0, R.size, R.shape[1])
    idle = _idle_pairs(dynamics)
    can_rest = (idle.sum(1) > 0) | quits
    policy = np.where(can_rest, -1, _ending_policy(dynamics, R > -inf, can_rest))
    if (trapped := (policy < 0) & ~can_rest).any():
        raise _StateError(
            "no policy ends an episode from {}, so at gamma = 1 its value is not finite. If it is "
            f'a trap to avoid, build the model with dead_ends="forbidden". {_USE_HORIZON}',
            trapped.argmax(),
        )
    while True:
        rests = policy < 0
        pairs = firsts + np.maximum(policy, 0)
        chain = _chain(P[pairs], 1.0 * ~rests[:, None])
        if np.isinf(distances := _moves_from(chain.T, rests | (ending.take(pairs) > 0))).any():
            raise _StateError(
                f"a policy can gain forever from {{}}, so at gamma = 1 its "
                f"value is infinite. {_USE_HORIZON}",
                distances.argmax(),
            )
        values = _total_rewards(chain, np.where(rests, resting, R.take(pairs)))
        q = R + _expect(P, values)
        noise = _TIE * abs(values).max()
        residual = abs(np.where(rests, resting, q.take(pairs)) - values).max()
        better = q.max(1) > values + noise + 4 * residual
        if not better.any():
            break
        policy = np.where(better, q.argmax(1), policy)
    best = q >= values[:, None] - noise
    cycling = _end_components(P, best & (ending == 0)) & (abs(R) > noise)
    if cycling.any():
        raise _StateError(
            f"a policy can cycle forever through {{}} on rewards that "
            f"cancel, so at gamma = 1 its return has no limit. {_USE_HORIZON}",
            cycling.any(1).argmax(),
        )
    if rests.any():  # end instead, where that is as good
        ended = _ending_policy(dynamics, best)
        policy = np.where(ended >= 0, ended, np.where(rests, idle.argmax(1), policy))
    return _Solution(policy, values, q)


def _safe_pairs(dynamics: _Dynamics, open_ended: bool) -> _Array:
    """Find the pairs after which a policy can surely avoid every dead end.

    That is a state with no action or, if returns are `open_ended`, one that costs for ever.
    """
    P, R, _ = dynamics
    safe = R > -inf
    while True:
        unsafe = safe & (_expect(P, 1.0 * (safe.sum(1) == 0)) > 0)
        if open_ended and not unsafe.any():
            left = dynamics._replace(R=_only(safe, R))
            idle = _idle_pairs(left).sum(1) > 0
            unsafe = safe & ((_ending_policy(left, safe, idle) < 0) & ~idle)[:, None]
            # This refuses a cycle that gains, since that is no trap.
            _solve_undiscounted(dynamics._replace(R=_only(unsafe, R)), quits=True)
        if not unsafe.any():
            return safe
        safe &= ~unsafe


def _ties(solution: _Solution, states: _Array) -> _Array:
    """Mark the other actions that are as good as the policy's, at each step and in `states`."""
    S, A = solution.q.shape[-2:]
    policy, values = (table.reshape(-1, S)[:, states] for table in solution[:2])
    q = solution.q.reshape(-1, S, A)[:, states]
    # Rounding grows with the values, but only a few units of it get into their differences.
    noise = _TIE * np.ptp(values) + _ROUNDING * abs(values).max()
    return (np.arange(A) != policy[..., None]) & (q >= q.max(2, keepdims=True) - noise)


class _Reduction:
    """An irreducible Markov chain with its nodes eliminated, last first, down to node 0.

    Watched on the nodes below j, the chain goes from x to y directly or by way of j. Nothing is
    subtracted (Grassmann, Taksar and Heyman's method), so tiny probabilities stay accurate.
    """

    def __init__(self, chain: _Array) -> None:
        self.chain = chain
        self.escape = np.ones(len(chain))
        self.origin = np.zeros(chain.shape, int)  # the node whose elimination opened each move
        for j in range(len(chain) - 1, 0, -1):
            self.escape[j] = chain[j, :j].sum()
            block, by_way = self.detours(j)
            self.origin[block] = np.where(chain[block] > 0, self.origin[block], j)
            chain[block] += by_way

    def detours(self, j: int) -> tuple[tuple[_Array, _Array], _Array]:
        """Return the moves among lower nodes that can pass through j, and how probably."""
        sources = self.chain[:j, j].nonzero()[0][:, None]
        targets = self.chain[j, :j].nonzero()[0]
        by_way = self.chain[sources, j] * (self.chain[j, targets] / self.escape[j])
        return (sources, targets), by_way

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
    reduction, visits = _Reduction(_chain(P, policy)), np.ones(len(P))
    for j in range(1, len(P)):
        visits[j] = visits[:j] @ reduction.chain[:j, j] / reduction.escape[j]
    return _normalised(visits)[:, None] * policy


# ======================================================================================
# 11. Checked allocations, KL sums and T_o
# ======================================================================================


def _checked_weights(P: _Array, terms: _Hardness) -> _OracleWeights:
    """Run `_exact_weights`, and repair rounding errors where some state is very hard to reach."""
    candidates = []
    floor = 0.0
    for careful in (False, True):
        weights, proven = _exact_weights(P, terms, careful=careful)
        floor = max(floor, proven)
        inflow = np.einsum("sa,sax->x", weights, P)
        if (abs(inflow / weights.sum(1) - 1) > 1e-9).any():
            weights = _occupancy(P, _normalised(weights))  # what their policy really visits
        candidates.append(weights)
        if _upper_bound(terms, weights) <= floor * (1 + 1e-7):
            break
    return _OracleWeights(min(candidates, key=partial(_upper_bound, terms)), floor)


def _subgradient_weights(P: _Array, terms: _Hardness) -> _Array:
    """Descend along normalised subgradients of U, projecting each step onto the constraints."""
    from scipy.optimize import nnls  # slow to import, and seldom needed

    shape = terms.H.shape
    H = terms.H.ravel()
    G = _policy_demand(terms).ravel()
    n_pairs = len(H)
    program = _FlowProgram(P)
    program.route(np.ones(n_pairs))
    best = weights = _normalised(program.visits())
    least = _upper_bound(terms, best.reshape(shape))
    floor = (H + G) / least  # no better point has a weight below this, and U is finite above it

    # `along` projects onto the moves that keep the weights navigable and their sum 1.
    normals, _ = np.linalg.qr(np.c_[program.flow, np.ones(n_pairs)])
    along = np.eye(n_pairs) - normals @ normals.T
    target = np.append(np.zeros(n_pairs), 1.0)

    for step in np.geomspace(0.1, 1e-7, 30_000):
        slope = np.zeros(n_pairs)
        for term in (H, G):
            z = (term / weights).argmax()
            slope[z] = -term[z] / weights[z] ** 2
        slope = along @ slope
        weights = weights - step * _ratio(slope, np.linalg.norm(slope))
        if (weights < floor).any():
            # The nearest point above the floor, by Lawson and Hanson's least-distance method.
            system = np.vstack([along, floor - weights])
            multipliers, _ = nnls(system, target, maxiter=100 * n_pairs)
            residual = system @ multipliers - target
            room = -residual[-1]  # 0 if there is no such point
            weights = weights + residual[:-1] / room if room > 1e-9 else best
        weights = np.maximum(weights, floor / 2)  # in case rounding left it near 0
        value = _upper_bound(terms, weights.reshape(shape))
        if value < least and abs(weights @ program.flow).max(initial=0) < 1e-10:
            best = weights
            least = value
    return best.reshape(shape)


@_kernel
def _kl_sum(counts: _Array, laws: _Array) -> float:
    """Sum n KL(counts / n, law) over the rows."""
    total = 0.0
    for z, row in enumerate(counts):
        n = row.sum()
        for x, count in enumerate(row):
            # Adding the excess, which sums to 0, keeps each term small when counts are huge.
            expected = n * laws[z, x]
            if count > 1e-8 * expected:
                total += count * math.log1p((count - expected) / expected)
            elif count > 0:
                total += count * math.log(count / expected)
            total += expected - count
    return total


_MOVES, _REWARDS = np.s_[..., :-2], np.s_[..., -1]  # P and R, within the `_laws`


def _laws(P: _Array, R: _Array) -> _Array:
    """Return each pair's two laws side by side: of the next state, and of the reward (0 or 1)."""
    return np.concatenate([P, np.stack([1 - R, R], -1)], -1)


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


class _LowerBoundProgram:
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
        flow = _flow(_decimals(P))
        self.n_pairs = n_pairs = len(flow)
        # For each variable, the load that one unit of it puts on each pair.
        self.columns = [*np.eye(n_pairs), *flow.T]
        self.first_price = len(self.columns)
        self.basis = np.arange(n_pairs)
        self.signed = np.ones(n_pairs, bool)  # in the basis, all but the potentials
        self.inverse = _decimals(np.eye(n_pairs))
        # Limits that differ slightly leave no ties, so the pivots need no tolerance.
        self.solution = _decimals(1 - 1e-9 * np.random.default_rng(0).random(n_pairs))
        for potential in range(n_pairs, self.first_price):
            self.signed[self.enter(potential)] = False

    def enter(self, variable: Any) -> Any:
        """Raise a variable until another reaches 0, and exchange the two. Return their row."""
        column = _decimals(self.columns[variable])
        loaded = np.flatnonzero(column)
        rates = self.inverse[:, loaded] @ column[loaded]
        falling = np.flatnonzero(self.signed & (rates > 0))
        row = falling[(self.solution[falling] / rates[falling]).argmin()]
        self.basis[row] = variable
        self.solution[row] /= rates[row]
        self.inverse[row] /= rates[row]
        rates[row] = 0
        self.solution -= rates * self.solution[row]
        used = np.flatnonzero(self.inverse[row])
        self.inverse[:, used] -= np.outer(rates, self.inverse[row, used])
        return row

    def visits(self) -> _Array:
        """Return the primal solution of the current basis, which is negative in places at first."""
        visits = self.inverse[self.basis >= self.first_price].sum(0)
        noise = decimal.Decimal(max(abs(visits))).scaleb(30 - decimal.getcontext().prec)
        return np.where(abs(visits) > noise, visits, 0).astype(float)

    def solve(self) -> tuple[float, _Array, _Array]:
        """Pivot to the optimum. Return its bound, its weights and which alternatives bind."""
        divergences = np.array(self.columns[self.first_price :])
        for _ in range(100 * self.n_pairs):  # ample, and any basis proves a bound
            visits = self.visits()
            if visits.min() < 0:
                self.enter(visits.argmin())
                continue
            evidence = divergences @ visits  # nothing cancels, so floats will do
            if evidence.min() > 1 - 1e-7:
                break
            self.enter(self.first_price + evidence.argmin())

        # Weak duality, checked from the columns, so that the bound does not rest on the pivots.
        binding = (self.basis >= self.first_price) & (self.solution > 0)
        loads = sum(
            self.solution[row] * _decimals(self.columns[self.basis[row]])
            for row in np.flatnonzero(binding | ~self.signed)
        )
        bound = float(self.solution[binding].sum() / np.max(loads))
        return bound, _normalised(np.maximum(visits, 0)), self.basis[binding] - self.first_price


class _Advantage(NamedTuple):
    """How much one action gains over the policy, under some laws of a `_AlternativeSearch`."""

    value: float
    influence: _Array  # the derivative of `value` in each pair's mean reward
    values: _Array  # the policy's values, less a constant


class _AlternativeSearch:
    """Looks for the nearest MDP in which one action beats the optimal policy.

    Only the policy's pairs and that one need change: their `_laws` are the rows of each table
    here, in that order. The variables are the square roots of the probabilities, in which the
    KL divergence is nearly round.
    """

    def __init__(self, laws: _Array, gamma: float, policy: _Array, state: int, action: int) -> None:
        self.laws = laws
        self.gamma = gamma
        self.state = state
        self.states = np.append(np.arange(len(laws)), state)
        self.actions = np.append(policy, action)
        self.identity = np.eye(len(laws))
        self.truth = laws[self.states, self.actions]
        self.gap = -self.advantage(self.truth).value
        # Aim past the tie, by more than the optimiser's tolerance and more than rounding.
        self.margin = max(1e-4 * self.gap, 2 * self.rounding(self.truth))
        if not self.margin < 0.02 * self.gap:  # it costs the bound twice its share of the gap
            raise self.unresolved()
        self.last = self.by_rewards()

    def unresolved(self) -> ValueError:
        """Return the error for a gap that rounding hides."""
        return ValueError(
            f"actions {self.actions[self.state]} and {self.actions[-1]} in state {self.state} are "
            f"too close for a lower bound: floating point cannot resolve their gap, which is "
            f"{self.gap:.3g} of the reward range"
        )

    def totals(self, table: _Array) -> _Array:
        """Replace each entry by the sum over its law."""
        S = len(self.laws)
        return np.add.reduceat(table, [0, S], axis=1).repeat([S, 2], axis=1)

    def squared(self, roots: _Array) -> _Array:
        """Return the laws that `roots` stand for."""
        squares = roots**2
        return squares / self.totals(squares)

    def advantage(self, laws: _Array) -> _Advantage:
        """Evaluate the policy, and the action against it."""
        S = len(self.laws)
        onward = self.gamma * laws[_MOVES]
        discounted_visits = np.linalg.inv(self.identity - onward[:S])
        influence = np.ones(S + 1)
        influence[:S] = onward[S].dot(discounted_visits) - discounted_visits[self.state]
        # A constant added to all rewards changes no advantage, so remove the one that would
        # drown a small gap in large values.
        rewards = laws[_REWARDS]
        level = (1 - self.gamma) * discounted_visits[self.state].dot(rewards[:S])
        rewards = rewards - level
        values = discounted_visits.dot(rewards[:S])
        # This sum is the advantage whatever `values` are, so their error drops out.
        residuals = rewards + onward.dot(values) - values[self.states]
        return _Advantage(float(influence.dot(residuals)), influence, values)

    def rounding(self, laws: _Array) -> float:
        """Bound the rounding error of the advantage, from the sizes of the terms in its sum."""
        _, influence, values = self.advantage(laws)
        sizes = laws[_REWARDS] + laws[_MOVES] @ abs(values) + abs(values[self.states])
        return _ROUNDING * float(abs(influence) @ sizes)

    def gradient(self, roots: _Array) -> _Array:
        """Return the derivative of the advantage in each root."""
        totals = self.totals(roots**2)
        laws = roots**2 / totals
        _, influence, values = self.advantage(laws)
        worth = np.append(self.gamma * values, [0, 1])  # of each outcome
        slopes = influence[:, None] * worth
        return 2 * roots / totals * (slopes - self.totals(laws * slopes))

    def by_rewards(self) -> _Array:
        """Return an alternative that needs no search, since the advantage is linear in rewards."""
        influence = self.advantage(self.truth).influence
        change = _laws(self.truth[_MOVES], 1.0 * (influence > 0)) - self.truth  # to the extremes
        reach = influence @ change[_REWARDS]  # at least the gap plus 1
        share = min((self.gap + self.margin) / reach, 1 - 1e-9)
        return self.truth + share * change

    def cost(self, laws: _Array, weights: _Array) -> float:
        """Return the weighted KL divergence from the truth."""
        return float(weights @ _divergence(self.truth, laws))

    def descend(self, weights: _Array, rng: _Random | None) -> _Array:
        """Return the laws at a local minimum of `cost`, from the last ones or from random ones."""
        from scipy.optimize import minimize

        # Measure moves from the truth, in units that cost about as much as the last alternative.
        # The optimiser then sees numbers near 1, however small the gaps and probabilities are.
        weights = weights[:, None] / self.cost(self.last, weights)
        unit = 1 / np.sqrt(np.maximum(weights, 1))
        origin = np.sqrt(self.truth)

        def roots_at(x: _Array) -> _Array:
            return origin + unit * x.reshape(origin.shape)

        def position(roots: _Array | float) -> _Array:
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
        highest = np.minimum(position(2.0), 10)
        fit = minimize(
            cost,
            np.clip(position(start), lowest, highest),
            jac=cost_slopes,
            method="SLSQP",
            bounds=np.column_stack([lowest, highest]),
            constraints={"type": "ineq", "fun": excess, "jac": excess_slopes},
            tol=max(1e-5, 0.01 * self.margin / self.gap),  # rounding allows no better
        )
        return self.squared(roots_at(fit.x))

    def nearest(self, weights: _Array, rng: _Random | None) -> Iterator[_Array]:
        """Yield verified alternatives, found from the last one and, given `rng`, at random."""
        weights = weights[self.states, self.actions]
        least = inf
        for source in [None, rng] if rng else [None]:
            laws = self.descend(weights, source)
            # A far cheaper point shows that the units were too coarse, so measure again from it.
            while self.cost(laws, weights) < 0.01 * self.cost(self.last, weights):
                if self.verified(laws) is None:
                    break
                self.last = laws
                laws = self.descend(weights, None)
            cost = self.cost(laws, weights)
            if cost < least and (other := self.verified(laws)) is not None:
                least = cost
                self.last = laws
                yield other
        if least == inf:  # the optimiser failed, so offer what is known
            other = self.verified(self.last)
            if other is None:
                raise self.unresolved()
            yield other

    def verified(self, laws: _Array) -> _Array | None:
        """Return all pairs' laws, if the action beats the policy there by more than rounding."""
        # Rounding up to 1 would rule out a reward of 0, at an infinite divergence.
        highest = np.where(self.truth[_REWARDS] < 1, np.nextafter(1, 0), 1)
        stored = _laws(_normalised(laws[_MOVES]), np.minimum(laws[_REWARDS], highest))
        table = self.laws.copy()
        table[self.states, self.actions] = stored
        return table if self.advantage(stored).value > self.rounding(stored) else None


def _characteristic_time(
    P: _Array, R: _Array, gamma: float, policy: _Array, rng: _Random
) -> tuple[float, _Array, list[_Array]]:
    """Bound T_o from below, by a linear program and a search for alternatives in turns."""
    laws = _laws(P, R)
    weights = _occupancy(P, np.full(R.shape, 1 / R.shape[1]))
    searches = [
        _AlternativeSearch(laws, gamma, policy, s, a)
        for s, a in np.ndindex(R.shape)
        if a != policy[s]
    ]
    if not searches:  # with one action there is nothing to learn
        return 0.0, weights, []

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
        program = _LowerBoundProgram(P)
        found = []
        for turn in range(60):
            least = inf
            for search in searches:
                for other in search.nearest(weights, rng if turn % 3 == 0 else None):
                    divergence = _divergence(laws, other)
                    found.append(other)
                    program.columns.append(divergence.ravel())
                    least = min(least, (weights * divergence).sum())
            value, best, binding = program.solve()
            best = best.reshape(R.shape)
            if turn >= 6 and value * least > 0.995:  # the search finds nothing harder
                break
            # Damped, since the program ignores what is not yet found.
            weights = 0.7 * weights + 0.3 * best
    return value, best, [found[i] for i in binding]


# ======================================================================================
# 12. Counting, the empirical model, and ranges
# ======================================================================================


_Transition = tuple[int, int, float, int, bool]  # state, action, reward, target, and if it is first


class _Rows(NamedTuple):
    """Single transitions, with those of each episode together and in order of time."""

    pair: _Array  # -1 in a row that is no step
    target: _Array  # the next state, _END or _UNKNOWN
    reward: _Array  # NaN if unknown
    first: _Array  # whether the row is known to begin an episode
    follows: _Array  # whether it is known to continue the row before


def _as_rows(transitions: Collection[_Transition], A: int) -> _Rows:
    """Convert a learner's transitions."""
    flat = np.fromiter(itertools.chain.from_iterable(transitions), float)
    state, action, reward, target, first = flat.reshape(-1, 5).T.copy()
    follows = (first == 0) & (state == np.append(_UNKNOWN, target[:-1]))
    return _Rows(
        (state * A + action).astype(np.int32), target.astype(np.int32), reward, first > 0, follows
    )


def _ages(begins: _Array) -> _Array:
    """Count the rows since the last one that `begins` an episode, or a run of equal keys."""
    places = np.arange(len(begins), dtype=np.int32)
    return places - np.maximum.accumulate(places * begins)


@_kernel
def _tally(
    pair: _Array, target: _Array, reward: _Array, pooled: _Array, buckets: _Array, entries: _Array
) -> int:
    """Count transitions in a hash table, until `entries` is full. Return how many were read.

    An entry has the first five fields of `_Samples`. Rows with a negative pair are skipped.
    """
    size, mask = 0, np.uint64(len(buckets) - 1)
    for i in range(len(pair)):
        z, x, r = pair[i], target[i], reward[i] + 0.0  # which turns -0 into 0
        if z < 0:
            continue
        key = np.uint64(z * 2**20 + x + 1)
        if not pooled[z]:
            key += np.float64(r).view(np.uint64)
        bucket = _random_bits(key) & mask
        while True:
            e = buckets[bucket]
            if e < 0:
                break
            if entries[e, 0] == z and entries[e, 1] == x and (pooled[z] or entries[e, 2] == r):
                break
            bucket = (bucket + np.uint64(1)) & mask
        if e < 0:
            if size == len(entries):
                return i
            e = buckets[bucket] = size
            entries[e, 0], entries[e, 1], entries[e, 2] = z, x, r
            size += 1
        entries[e, 3] += 1
        excess = r - entries[e, 2]
        if excess:  # Welford's update of the mean and the scatter
            entries[e, 2] += excess / entries[e, 3]
            entries[e, 4] += excess * (r - entries[e, 2])
    return len(pair)


def _counted(samples: _Samples, pair: _Array, target: _Array, reward: _Array) -> _Samples:
    """Return the samples with single transitions added. Rows with a negative pair are skipped."""
    pair, target = (np.require(column, np.int32, ["C", "W"]) for column in (pair, target))
    reward = np.require(reward, float, ["C", "W"])
    room = 2**14  # small at first, so that pairs with many rewards are soon pooled
    while len(pair):
        room = min(room, 1 << len(pair).bit_length(), 2**21)
        entries, buckets = np.zeros((room, 5)), np.full(4 * room, -1, np.int32)
        n_read = _tally(pair, target, reward, samples.pooled, buckets, entries)
        columns = entries[: buckets.max() + 1].T
        new = _Samples._make(
            [*columns[:2].astype(np.int32), *columns[2:], samples.pooled, 0 * samples.starts]
        )
        samples = _merged(samples, new.sorted())
        pair = pair[n_read:]
        target = target[n_read:]
        reward = reward[n_read:]
        room = 8 * room
    return samples


class _EmpiricalModel:
    """The empirical model, which several proofs and the steering share."""

    def __init__(self, problem: _Problem, samples: _Samples, by_target: bool = True) -> None:
        # The `moves` have one entry for each pair and target, or else for each outcome.
        self.moves = moves = _combined(samples, samples.pooled | by_target)
        self.visits, self.seen = moves.visits(), moves.seen()
        self.untried = problem.available & (self.visits == 0)
        self.frequencies = moves.count / self.visits.take(moves.pair)  # within each pair
        lowest = problem.rewards.low  # which is what an untried pair pays
        self.rewards = lowest + self.mean(moves.reward - lowest).reshape(self.visits.shape)

    def mean(self, entries: _Array) -> _Array:
        """Return each pair's mean of some `entries`, one for each of the `moves`; 0 if untried."""
        return _sums(self.moves.pair, self.frequencies * entries, self.visits.size)

    @cached_property
    def dynamics(self) -> _Dynamics:
        """The empirical MDP on all states, in which an untried pair ends the episode."""
        moves = self.moves
        S, A = self.visits.shape
        onward = moves.target != _END
        P = _matrix(moves.pair[onward], moves.target[onward], self.frequencies[onward], (S * A, S))
        return _Dynamics(P, self.rewards, self.mean(~onward).reshape(S, A) + (self.visits == 0))

    def worth(self, problem: _Problem, values: _Array) -> _Array:
        """Return the reward plus the discounted next value of each of the `moves`, at each step."""
        following = np.zeros((len(values), len(self.seen) + 1))
        later = values[1:] if problem.horizon else values
        following[: len(later), :_END] = later
        return self.moves.reward + problem.gamma * following[:, self.moves.target]

    def between(self, entries: _Array) -> _Array:
        """Return each pair's standard deviation of some `entries`, one for each of the `moves`."""
        return np.sqrt(self.mean((entries - self.mean(entries)[self.moves.pair]) ** 2))

    def within(self) -> _Array:
        """Return each pair's standard deviation of its rewards about their mean for each target."""
        return np.sqrt(self.mean(self.moves.scatter / self.moves.count))

    def spread(self, entries: _Array) -> _Array:
        """Return each pair's whole standard deviation of a reward plus a function of the target."""
        return np.hypot(self.between(entries), self.within())


def _start_weights(problem: _Problem, samples: _Samples) -> _Array:
    """Weigh the states by the declared start, or else by the starts that were observed."""
    return samples.starts if problem.start is None else problem.start


def _one_hot(policy: _Array, problem: _Problem) -> _Array:
    """Turn the indices of actions into a mask, with one more axis."""
    return policy[..., None] == np.arange(problem.n_actions)


def _betting_unit(problem: _Problem) -> float:
    """Bound the spread of an outcome's worth, or return 1. Bets are sized by it."""
    low, high = problem.rewards
    return min(high - low + problem.gamma / (1 - problem.gamma + 1e-300), 1.0)


def _default_range(problem: _Problem) -> Interval:
    """Bound the return from each step on by the range of the rewards alone."""
    if problem.horizon:
        length = np.cumsum(problem.gamma ** np.arange(problem.horizon))[::-1]
    else:
        length = np.array([1 / (1 - problem.gamma) if problem.gamma < 1 else inf])
    low, high = (end * length if end else np.zeros(len(length)) for end in problem.rewards)
    if problem.episodic:
        return Interval(
            np.minimum(low, problem.rewards.low), np.maximum(high, problem.rewards.high)
        )
    return Interval(low, high)


def _value_range(problem: _Problem) -> Interval:
    """Bound the return from each step on by all that was declared."""
    low, high = _default_range(problem)
    if problem.returns is None:
        return Interval(low, high)
    return Interval(np.maximum(low, problem.returns.low), np.minimum(high, problem.returns.high))


def _return_outside(problem: "_Problem", moves: "_Samples") -> int | None:
    """Find a state from which some path along the `moves` has a return out of the declared range.

    If the range is true, each state's best path returns at least its low end. So raise that
    estimate move by move, and see if it passes the high end; and likewise with the signs turned.
    """
    if problem.returns is None or not len(moves.pair):
        return None
    gamma = problem.gamma
    horizon = problem.horizon
    S, A = problem.available.shape
    state = moves.pair // A
    firsts = np.flatnonzero(_run_starts(state))
    states = state[firsts]
    slack = 1e-6 * max(abs(x) for x in (*problem.returns, *problem.rewards) if abs(x) < inf)
    for sign in 1, -1:
        low, high = sorted(sign * end for end in problem.returns)
        low = max(low, -1e200)
        reward = sign * moves.reward
        best = np.append(np.full(S, 0.0 if horizon else low), 0)
        for sweep in range(0 if high == inf else horizon or 2000 + S):
            gains = reward + gamma * best[moves.target]
            paths = np.maximum.reduceat(gains, firsts)
            if (paths > high + slack).any():
                return int(states[paths.argmax()])
            if horizon:
                best[:-1] = low
            elif not (paths > best[states] + slack * (1 - gamma + 1e-6)).any():
                break
            best[states] = np.maximum(best[states], paths)
            if sweep % 50 == 49 and not horizon:  # to converge faster, follow the best moves
                taken = gains >= best[state]
                best = _followed(state[taken], moves.target[taken], reward[taken], gamma, best)
    return None


def _followed(
    state: _Array, target: _Array, reward: _Array, gamma: float, values: _Array
) -> _Array:
    """Raise `values` to what 2^30 of the given moves return, by doubling. Other states stay put."""
    size = len(values)
    following = np.arange(size)
    gain = np.zeros(size)
    discount = np.ones(size)
    following[state], gain[state], discount[state] = target, reward, gamma
    for _ in range(30):
        gain = gain + discount * gain[following]
        discount = discount * discount[following]
        following = following[following]
    return np.maximum(values, gain + discount * values[following])


def _require_possible_returns(problem: _Problem, samples: _Samples) -> None:
    if (state := _return_outside(problem, samples)) is not None:
        raise _StateError(
            "the observed rewards contradict return_range: a sequence of observed transitions "
            "from {} has a return outside it",
            state,
        )


# ======================================================================================
# 13. Value bounds
# ======================================================================================
# KL confidence sets, and robust dynamic programming over them. The numbers in brackets are the
# steps of docs/value-bounds.md.


class _Levels(NamedTuple):
    """For each kind of event, log(1 / the probability that one such event fails)."""

    outcomes: float  # the ball around a pair's law, or around that of the start
    targets: float  # the ball around the law of its next state alone
    reward: float  # one side of its mean reward
    up: float  # the three events of the Bernstein bounds
    down: float
    duel: float


def _bernstein_applies(problem: _Problem) -> bool:
    """Say whether V* is one vector, fixed before any sample, and a discounted sum."""
    return problem.gamma < 1 and not problem.horizon and problem.actions_listed


def _levels(problem: _Problem, visits: _Array) -> _Levels:
    """[1] Share out delta. Any shares that are fixed in advance and sum to 1 would be valid."""
    n_states, n_pairs = len(visits), int(np.count_nonzero(problem.available))
    if not problem.actions_listed:  # the k-th pair to be tried gets 1 / (k (k + 1))
        tried = int(np.count_nonzero(visits))
        n_pairs = tried * (tried + 1)
    elif not problem.states_listed:  # and here the k-th state to be acted in
        acted = int(np.count_nonzero(visits.any(1)))
        n_states = acted * (acted + 1)
        n_pairs = n_states * visits.shape[1]
    n_laws = n_pairs + problem.learns_start
    if problem.learns_start and not (problem.states_listed and problem.actions_listed):
        n_laws = 2 * max(n_pairs, 1)  # the start takes half, as the others' shares are not equal
    one_state = len(visits) == 1 and problem.states_listed and not problem.episodic
    sets = 0.2
    up = 0.1
    down = 0.25
    duel = 0.45
    if not _bernstein_applies(problem):
        sets = 1.0
    elif problem.gamma == 0 or one_state:
        sets, up, down, duel = 0.1, 0.03, 0.07, 0.8  # in a bandit, duels decide everything

    def level(n_events: float, share: float) -> float:
        return math.log(max(n_events, 1) / share) - math.log(problem.delta)

    return _Levels(
        outcomes=level(n_laws, 0.6 * sets),
        targets=level(n_pairs, 0.2 * sets),
        reward=level(2 * n_pairs, 0.2 * sets),
        up=level(n_states, up),
        down=level(n_pairs, down),
        duel=level(n_pairs - n_states, duel),
    )


_N_FRACTIONS = 8  # of the infinitely many; leaving out the others only loosens a bound


@_helper
def _chords(n: float, sigma: float, reach: float, cap: float, level: float, lines: _Array) -> int:
    """Bound each betting fraction's log wealth by a line in the error, for errors in [0, cap].

    Fill `lines` with their intercepts and slopes, and return the index of the first fraction.
    """
    best = 2 * np.log2(max(reach + sigma * math.sqrt(n / (2 * level + 8)), 1.0))
    first = max(int(best) - 3, 0)
    # The worst law has mass p at the far end of the range, and the rest on the other side.
    p = sigma**2 / (sigma**2 + reach**2)
    near = sigma**2 / reach
    fraction = 0.5 ** (first / 2)
    for k in range(_N_FRACTIONS):
        lines[0, k], lines[1, k] = -inf, 0.0
        if fraction * reach < 1:
            lines[0, k] = n * (
                p * math.log1p(-fraction * reach) + (1 - p) * math.log1p(fraction * near)
            )
            rare, usual = 1 + fraction * (cap / 2 - reach), 1 + fraction * (cap / 2 + near)
            lines[1, k] = n * fraction * (p / rare + (1 - p) / usual)
        fraction *= math.sqrt(0.5)
    return first


@_helper
def _wealth(lines: _Array, error: float, wealth: _Array) -> float:
    """Fill in each fraction's wealth at an error, divided by the largest. Return its log."""
    largest = -inf
    for k in range(_N_FRACTIONS):
        wealth[k] = lines[0, k] + lines[1, k] * error
        largest = max(largest, wealth[k])
    for k in range(_N_FRACTIONS):
        wealth[k] = math.exp(wealth[k] - largest)
    return largest


@_kernel
def _betting_widths(
    n: _Array, sigma: _Array, reach: _Array, level: float, widths: _Array, work: _Array
) -> None:
    """Lower `widths`, valid bounds on how far each true mean lies to one side of its sample mean.

    There are `n` samples, with a standard deviation of at most `sigma`, and no outcome can lie
    more than `reach` to that side of their mean. Each bound ever fails with probability e^-level.
    This is step 1 of docs/bernstein.md.
    """
    wealth = work[2]
    for z in range(len(n)):
        widths[z] = width = min(widths[z], reach[z])
        if n[z] == 0 or width <= 0:
            continue
        first = _chords(n[z], sigma[z], reach[z], width, level, work)
        rate = (level + 3) / n[z]
        error = min(width, sigma[z] * math.sqrt(2 * rate) + reach[z] * rate)
        for _ in range(2):  # Newton's method on a convex function: every iterate is valid
            largest = _wealth(work, error, wealth)
            total = slope = 0.0
            for k in range(_N_FRACTIONS):
                weight = wealth[k] * 8 / ((first + k + 8) * (first + k + 9))
                total += weight
                slope += weight * work[1, k]
            error += (level - largest - math.log(total)) * total / slope
            if error < widths[z]:
                widths[z] = error
            error = widths[z]


def _mean_widths(
    n: _Array, sigma: _Array, reach: _Array, level: float, known: _Array, unit: float = 1.0
) -> _Array:
    """Return the least of the `known` widths and of new ones, betting at most 1 / `unit`."""
    widths = known / unit
    _betting_widths(n, sigma / unit, reach / unit, level, widths, np.empty((3, _N_FRACTIONS)))
    return widths * unit


@_helper
def _stirling(x: float) -> tuple[float, float]:
    """Return the remainder of Stirling's formula for log Gamma(x), and digamma(x) - log(x)."""
    y, product, harmonic = x, 1.0, 0.0
    while y < 10:
        product *= y
        harmonic += 1 / y
        y += 1
    u = 1 / (y * y)
    series = 1 / 1260 - u * (1 / 1680 - u * (1 / 1188 - u * 691 / 360360))
    remainder = (1 / 12 - u * (1 / 360 - u * series)) / y
    series = 1 / 252 - u * (1 / 240 - u * (1 / 132 - u * 691 / 32760))
    digamma = -0.5 / y - u * (1 / 12 - u * (1 / 120 - u * series))
    if y == x:
        return remainder, digamma
    log_ratio = math.log(y / x)
    remainder += (x - 0.5) * log_ratio + (y - x) * (math.log(y) - 1) - math.log(product)
    return remainder, digamma + log_ratio - harmonic


_N_PRIORS = 7  # of the 24 values of alpha; those tried for a pair are the most promising
_PRIOR_TOTAL = 1 / 8 - 1 / 32  # the sum of 1 / ((j + 10) (j + 11)) for j from -2 to 21


@_helper
def _tangent(n: float, k: int, j: int, counts: _Array, repeats: _Array, weights: _Array) -> float:
    """[2] Fill in the weights w of one prior's tangent, and return log(share * M(p-hat)).

    The `k` outcomes have the given `counts`, each as often as `repeats` says.
    """
    alpha = 4.0**j
    growth = math.log1p(n / alpha)
    log_wealth = _stirling(alpha)[0] - _stirling(alpha + n)[0] - (k - 1) * growth / 2
    for g, count in enumerate(counts):
        p = count / n
        before, after = _stirling(alpha * p), _stirling((alpha + n) * p)
        log_wealth += repeats[g] * (after[0] - before[0])
        weight = p * (n - alpha * growth) - alpha * p * (after[1] - before[1])
        weights[g] = max(weight, 0.0) if count > 1 else 0.0
    return log_wealth - math.log((j + 10) * (j + 11) * _PRIOR_TOTAL)


@_helper
def _mean_tangent(
    n: float, counts: _Array, repeats: _Array, weights: _Array, tangents: _Array, level: float
) -> float:
    """[2] Average the run of up to five tangents that promises the smallest ball.

    Leave its weights, scaled to sum to 1, in the last row of `weights`, and return the radius
    without the divergence of those weights from p-hat.
    """
    trial, shares = weights[-2], weights[-1]
    best = radius = inf
    for low in range(len(tangents)):
        log_wealth = 0.0
        for high in range(low, min(low + 5, len(tangents))):
            size = high - low + 1
            log_wealth += tangents[high]
            total = divergence = 0.0
            for g in range(len(counts)):
                trial[g] = weights[high, g] + (trial[g] if size > 1 else 0.0)
                total += repeats[g] * trial[g]
            for g in range(len(counts)):
                p, q = counts[g] / n, trial[g] / total
                divergence += repeats[g] * (q - p) ** 2 / (q + p)  # close, and has no log
            candidate = (size * (level - math.log(size)) - log_wealth) / total
            if total > 0 and candidate + divergence < best:
                best, radius = candidate + divergence, candidate
                for g in range(len(counts)):
                    shares[g] = trial[g] / total
    return radius


@_kernel
def _fit_kl_balls(
    first: _Array, count: _Array, level: _Array, ball: _Array, share: _Array, work: _Array
) -> None:
    """[2] Fit a ball to each row of counts. Row z has the entries from first[z] to first[z + 1].

    Fill `share` with each ball's centre q, and `ball` with its radius and its total variation.
    """
    counts, repeats, group_of, tangents = work[:4]
    weights = work[4:]
    for z in range(len(level)):
        # Outcomes with one count have one weight, so the special functions are needed once.
        n, groups = 0.0, 0
        group_of[:64] = -1
        for i in range(first[z], first[z + 1]):
            n += count[i]
            g = int(group_of[int(count[i])]) if count[i] < 64 else -1
            if g < 0:
                g, groups = groups, groups + 1
                counts[g], repeats[g] = count[i], 0
                group_of[int(min(count[i], 64.0))] = g
            repeats[g] += 1
            share[i] = g  # for now its group, which is replaced below by that group's share
        k = first[z + 1] - first[z]
        highest = min(int(np.log2(max(n * min(k, 64) / 4, 1.0)) / 2), 3 if k == 1 else 21)
        lowest = max(highest - _N_PRIORS + 1, -2)
        for j in range(lowest, highest + 1):
            tangents[j - lowest] = _tangent(n, k, j, counts[:groups], repeats, weights[j - lowest])
        priors = tangents[: highest - lowest + 1]
        radius = _mean_tangent(n, counts[:groups], repeats, weights, priors, level[z])
        centre, distance, likeliest = weights[-1], 0.0, 0.0
        for g in range(groups):
            centre[g] = centre[g] if radius < inf else 0.0
            p = counts[g] / n
            t = centre[g] / p - 1
            radius += repeats[g] * p * ((1 + t) * math.log1p(t) - t if t > -1 else 1.0)
            distance += repeats[g] * p * abs(t) / 2
            likeliest = max(likeliest, centre[g])
        for i in range(first[z], first[z + 1]):
            share[i] = centre[int(share[i])]
        radius *= 1 + 1e-9  # for rounding
        skewed = radius + math.sqrt(radius * (radius + 2 * max(1 - likeliest, 0.0)))
        ball[0, z] = radius
        ball[1, z] = min(distance + min(math.sqrt(radius / 2), skewed), 1.0)


class _KLBalls(NamedTuple):
    """Balls: the laws p with KL(share, p) <= radius, each within `tv` of its empirical law."""

    share: _Array
    radius: _Array
    tv: _Array


def _kl_balls(first: _Array, count: _Array, level: _Array) -> _KLBalls:
    ball, share = np.empty((2, len(level))), np.empty(len(count))
    # Rows: counts, repeats, group_of, tangents, each prior's weights, a trial and the centre.
    n_rows = 4 + _N_PRIORS + 2
    # `group_of` is indexed by a count below 64, and has one more entry for all larger ones.
    n_columns = int(np.diff(first).max(initial=0)) + 65
    work = np.empty((n_rows, n_columns))
    _fit_kl_balls(first, count, level, ball, share, work)
    return _KLBalls(share, *ball)


class _ConfidenceSets(NamedTuple):
    """Confidence sets for the pairs' laws, a ball each. A pair has up to two.

    The first `n_joint` balls are on outcomes. The others are on targets, and come with bounds on
    the pair's mean reward.
    """

    pair: _Array
    n_joint: int
    radius: _Array
    rewards: Any  # an interval, for each ball: on any reward if it is joint, and else on the mean
    first: _Array  # ball z has the entries from first[z] to first[z + 1]
    share: _Array
    target: _Array
    reward: _Array  # of joint balls only
    tv: _Array

    def least(self, by_ball: _Array, n_pairs: int) -> _Array:
        """Return each pair's least entry, or 1 if it has none below that."""
        least = np.ones(n_pairs)
        np.minimum.at(least, self.pair, by_ball)
        return least


def _confidence_sets(
    problem: _Problem, samples: _Samples, empirical: _EmpiricalModel, levels: _Levels
) -> _ConfidenceSets:
    """[2, 4] Fit a ball to each pair's outcomes, and one to its targets if its rewards vary."""
    moves, n_pairs = empirical.moves, empirical.visits.size
    varied = samples.pooled | (_sums(moves.pair, moves.scatter, n_pairs) > 0)
    joint = samples.take(~samples.pooled[samples.pair]) if samples.pooled.any() else samples
    split = moves.take(varied[moves.pair])
    first = np.flatnonzero(
        np.concatenate([_run_starts(joint.pair), _run_starts(split.pair), [True]])
    )
    pair = np.append(joint.pair, split.pair)[first[:-1]]
    n_joint = int(first.searchsorted(len(joint.pair)))
    level = np.where(np.arange(len(pair)) < n_joint, levels.outcomes, levels.targets)
    fit = _kl_balls(first, np.append(joint.count, split.count), level)

    low, high = (np.full(len(pair), end) for end in problem.rewards)
    if len(split.pair):
        means = _mean_reward_bounds(problem, empirical, pair[n_joint:], levels.reward)
        low[n_joint:], high[n_joint:] = means
    kept = np.flatnonzero(fit.share)  # an outcome seen once has no weight
    return _ConfidenceSets(
        pair=pair,
        n_joint=n_joint,
        radius=fit.radius,
        tv=fit.tv,
        rewards=Interval(low, high),
        first=kept.searchsorted(first),
        share=fit.share[kept],
        target=np.append(joint.target, split.target)[kept],
        reward=joint.reward[kept[kept < len(joint.pair)]],
    )


def _mean_reward_bounds(
    problem: _Problem, empirical: _EmpiricalModel, pairs: _Array, level: float
) -> Interval:
    """[4] Bound the mean rewards of some pairs."""
    sigma = empirical.spread(empirical.moves.reward)[pairs]
    n, means = empirical.visits.take(pairs), empirical.rewards.take(pairs)
    reaches = (abs(end - means) + _ROUNDING for end in problem.rewards)
    span = problem.rewards.high - problem.rewards.low
    down, up = (_mean_widths(n, sigma, reach, level, reach, span) + _ROUNDING for reach in reaches)
    return Interval(means - down, means + up)


@_kernel
def _kl_support(share: _Array, worth: _Array, radius: float, top: float) -> float:
    """[3] Bound the mean over a ball, where no outcome, observed or not, is worth over `top`.

    Overwrite `worth` with nearly the law that attains it. The rest of that law's mass is on `top`.
    """
    if not radius < 700:
        worth[:] = 0.0
        return top
    size = len(share)
    mean, highest = 0.0, -inf
    for i in range(size):
        mean += share[i] * worth[i]
        highest = max(highest, worth[i])
    variance = 0.0
    for i in range(size):
        variance += share[i] * (worth[i] - mean) ** 2
    # The variable is nu - mean. Every value from `least` on is valid, so the search may end early.
    pole = highest - mean
    least = max(top - mean, pole * (1 + 1e-9), 1e-300)
    height = max(least, pole + math.sqrt(variance / (2 * radius)))
    best = top
    for _ in range(8):
        logs = linear = square = 0.0
        for i in range(size if variance else 0):
            excess = worth[i] - mean
            logs += share[i] * math.log1p(-excess / height)
            odds = excess / (height - excess)
            linear += share[i] * odds
            square += share[i] * odds * odds
        bound = mean - height * math.expm1(logs - radius)
        if -inf < bound < best:
            best = bound
        # At the best height, the divergence of the tilted law equals the radius.
        divergence = math.log1p(linear) + logs
        if not divergence > 0 or (divergence < radius and height == least):
            break
        miss = math.log(divergence / radius)
        if abs(miss) < 0.1:
            break
        slope = (square - linear * linear) / (height * (1 + linear)) * (height - pole) / divergence
        height = max(least, pole + (height - pole) * math.exp(min(max(miss / slope, -4.0), 4.0)))
    total = 0.0
    for i in range(size):
        worth[i] = share[i] * (height / (height - (worth[i] - mean)))
        total += worth[i]
    scale = 1 / total if height > least else min(math.exp(logs - radius), 1 / total)
    for i in range(size):
        worth[i] *= scale
    return min(best + _ROUNDING / 8 * (abs(mean) + abs(pole)), top)


_HIGHEST, _LOWEST, _MEAN = range(3)  # the ways to combine a state's actions


@_kernel
def _robust_sweeps(
    sets: tuple[Any, ...],
    backup: tuple[Any, ...],
    weights: _Array,
    values: _Array,
    results: _Arrays,
    n_sweeps: int,
    patience: float,
) -> bool:
    """[5] Lower upper bounds on `values` by robust backups. Return whether they have settled.

    The last of `values` is the 0 that the end of an episode is worth. The sweeps also end once
    one moves the values by over `patience` times the one before.
    `_RobustIteration` says what the tuples hold.
    """
    pair, n_joint, radius, ball_reward, first, share, target, reward = sets
    combine, ceiling, gamma, best_reward, episodic, extrapolation, tolerance = backup
    backed_up, q, bonus, best_ball, law = results
    S = len(backed_up)
    A = len(q) // S
    last_fall = inf
    for sweep in range(n_sweeps):
        highest = 0.0 if episodic else -inf
        for value in values[:_END]:
            highest = max(highest, value)
        top = min(best_reward + gamma * highest, ceiling)
        q[:], bonus[:], best_ball[:] = top, 0.0, -1
        for ball, z in enumerate(pair):
            if weights[z] > 0:
                low, high = first[ball], first[ball + 1]
                ball_top = top if ball < n_joint else ball_reward[ball] + gamma * highest
                mean = 0.0
                for i in range(low, high):
                    paid = reward[i] if ball < n_joint else ball_reward[ball]
                    law[i] = min(paid + gamma * values[target[i]], ball_top)
                    mean += share[i] * law[i]
                most = _kl_support(share[low:high], law[low:high], radius[ball], ball_top)
                if most < q[z]:
                    q[z], bonus[z], best_ball[z] = most, most - mean, ball
        rise = -inf
        for s in range(S):
            most, least, mean = -inf, inf, 0.0
            for z in range(s * A, s * A + A):
                if weights[z] > 0:
                    most, least = max(most, q[z]), min(least, q[z])
                    mean += weights[z] * q[z]
            backed_up[s] = most if combine == _HIGHEST else least if combine == _LOWEST else mean
            if most == -inf:  # the policy does not say what it does here
                backed_up[s] = top
            rise = max(rise, backed_up[s] - values[s])
        shift = extrapolation * min(rise, 0.0)  # MacQueen's bound
        fall = 0.0
        for s in range(S):
            fall = max(fall, values[s] - backed_up[s] - shift)
            values[s] = min(values[s], backed_up[s] + shift)
        if fall <= tolerance:
            return True
        if sweep > 1 and fall > patience * last_fall:
            break
        last_fall = fall
    return False


class _RobustIteration:
    """Robust value iteration: optimistic if `sign` is 1, and pessimistic if it is -1.

    A lower bound is an upper bound on minus the rewards, so both only bound from above.
    """

    def __init__(self, problem: _Problem, sets: _ConfidenceSets, sign: int) -> None:
        self.problem, self.sign = problem, sign
        end = int(sign > 0)  # of an interval
        self.best_reward = sign * float(problem.rewards[end])
        self.ceilings = sign * _value_range(problem)[end]
        self.sets = sets._replace(rewards=sign * sets.rewards[end], reward=sign * sets.reward)
        # Each sweep adds about a radius to the width, so a far smaller change no longer counts.
        self.tolerance = 0.003 * _betting_unit(problem) * sets.radius.min(initial=1.0)
        # Shifting every value shifts every backup, unless an end or a declared range holds it.
        shifts = not problem.episodic and problem.returns is None and not problem.horizon
        gamma = problem.gamma
        extrapolation = gamma / (1 - gamma) if shifts else 0.0
        self.constants = gamma, self.best_reward, problem.episodic, extrapolation, self.tolerance
        # What the last sweep found: for each state, for each pair, and for each entry.
        S, A = problem.available.shape
        self.backed_up = np.empty(S)
        self.q, self.bonus = np.empty((2, S * A))  # the bonus is what the ball added to q
        self.best_ball = np.empty(S * A, np.int32)  # the ball that gave q, or -1
        self.law = np.empty(len(sets.share))  # the law in that ball that gives q
        self.solution: _Array | None = None  # the last that `solve` found

    def bound(self, policy: _Array | None = None) -> tuple[_Array, _Array]:
        """Bound V and Q of a policy of probabilities, or else V* and Q*, at each step."""
        problem, n_steps = self.problem, self.problem.n_steps
        S, A = problem.available.shape
        self.combine = _MEAN if policy is not None else _HIGHEST if self.sign > 0 else _LOWEST
        weights = np.full((n_steps, S, A), problem.available if policy is None else policy, float)
        values, q = np.empty((n_steps, S)), np.empty((n_steps, S * A))
        following = np.zeros(S + 1)
        for step in reversed(range(n_steps)):
            self.weights, self.ceiling = weights[step], self.ceilings[step]
            if problem.horizon:
                self.sweep(following)
                following[:_END] = self.backed_up
            else:
                following = self.fixed_point()
            values[step], q[step] = following[:_END], self.q
        return self.sign * values, self.sign * q.reshape(-1, S, A)

    def sweep(self, values: _Array, n_sweeps: int = 1, patience: float = inf) -> bool:
        """Lower `values` by robust backups. Return whether they have settled."""
        backup = self.combine, self.ceiling, *self.constants
        results = self.backed_up, self.q, self.bonus, self.best_ball, self.law
        return _robust_sweeps(
            self.sets[:-1], backup, self.weights.ravel(), values, results, n_sweeps, patience
        )

    def fixed_point(self) -> _Array:
        """[5] Sweep from the end of the range while that is quick, and then solve."""
        values = np.append(np.full(len(self.backed_up), self.ceiling), 0.0)
        bounded = self.ceiling < inf
        chunk = 1 + 10**7 // (len(self.law) + len(self.q))  # short enough for Ctrl-C
        if bounded and self.solution is None and self.sweep(values, max(chunk, 8), 0.7):
            return values
        tried = np.bincount(
            self.sets.pair // self.weights.shape[1], self.sets.radius < 1, len(values)
        )
        if bounded or tried[:_END].all():
            guess = np.nan_to_num(values, posinf=0) if self.solution is None else self.solution
            if (solution := self.solve(guess)) is not None:
                self.solution = solution
                return np.append(self.backed_up, 0.0)
        self.q[:] = self.ceiling
        for _ in range(bounded * (1 + 50_000 // chunk)):  # every iterate is valid
            if self.sweep(values, min(chunk, 50_000)):
                break
        return values

    def solve(self, values: _Array) -> _Array | None:
        """[7] Find values that a sweep lowers by a slight margin, which makes them a bound.

        This is robust policy iteration: fix the actions and the laws that a sweep chose, and solve.
        """
        discount = min(self.problem.gamma, 1 - 1e-12)
        for _ in range(40):
            self.sweep(values.copy())
            played = self.played()
            margin = (1e-3 * played * self.bonus.reshape(played.shape)).sum(1)
            margin += self.tolerance + _ROUNDING * abs(values).max()
            aim = np.minimum(self.backed_up + margin, self.ceiling)
            current = values[:_END]
            residual = aim - current
            verified = (self.backed_up < current) | (current >= self.ceiling)
            if verified.all() and (residual > -margin).all():
                return values
            chain = self.linearised(values, played, aim < self.ceiling)
            step = _Resolvent(chain, discount).solve(residual)
            # A state at the ceiling must be exactly there, whatever the solver's rounding.
            moved = np.where(aim < self.ceiling, current + step, inf)
            values = np.append(np.minimum(moved, self.ceiling), 0.0)
        return None

    def played(self) -> _Array:
        """Return the weight that the last sweep gave each pair."""
        if self.combine == _MEAN:
            return self.weights
        chosen = (self.q.reshape(self.weights.shape) == self.backed_up[:, None]) * self.weights
        return 1.0 * _one_hot(chosen.argmax(1), self.problem)

    def linearised(self, values: _Array, played: _Array, free: _Array) -> _Matrix:
        """Return the chain of the last sweep's actions and laws, from the `free` states."""
        sets = self.sets
        gamma = self.problem.gamma
        S, A = played.shape
        weight = played.take(sets.pair) * free[sets.pair // A]
        weight *= self.best_ball[sets.pair] == np.arange(len(weight))
        ball = np.repeat(np.arange(len(weight)), np.diff(sets.first))
        entry = np.flatnonzero(weight[ball])
        ball, target = ball[entry], sets.target[entry]
        state, chance = sets.pair[ball] // A, weight[ball] * self.law[entry]
        moves = target != _END
        if len(sets.reward):  # an outcome that is cut at the ceiling does not move with its target
            worth = sets.reward.take(entry, mode="clip") + gamma * values[target]
            moves &= (ball >= sets.n_joint) | (worth <= self.ceiling)
        # What is left of a law goes to the best state, unless the end or the ceiling replaces it.
        best = values[:_END].argmax()
        ends = self.problem.episodic and values[best] <= 0
        held = ends or self.best_reward + gamma * values[best] >= self.ceiling
        leaks = (free - _sums(state, chance, S)) * (not held)
        rows = np.append(state[moves], np.arange(S))
        columns = np.append(target[moves], np.full(S, best))
        return _matrix(rows, columns, np.append(chance[moves], leaks), (S, S))


def _at_start(problem: _Problem, empirical: _EmpiricalModel, highs: _Array, top: float) -> float:
    """[6] Bound a mean at the start, given an upper bound for each state and `top` for any."""
    if problem.start is not None:
        possible = problem.start > 0
        weights, highs = problem.start[possible], highs[possible]
        return float(highs.max() if weights.dtype == bool else weights @ highs)
    states = np.flatnonzero(empirical.moves.starts)
    top = min(top, highs.max())
    if not len(states) or top == inf:
        return float(top)
    level = _levels(problem, empirical.visits).outcomes
    fit = _kl_balls(np.array([0, len(states)]), empirical.moves.starts[states], np.array([level]))
    kept = fit.share > 0
    return float(_kl_support(fit.share[kept], highs[states[kept]], fit.radius[0], top))


# ======================================================================================
# 14. Bernstein bounds
# ======================================================================================
# The numbers in brackets are the steps of docs/bernstein.md. Vectors run over the nodes: the
# claimed states and then, if episodes can end, the end. Pairs are flat, node * A + action.


class _SolvedModel:
    """[3] The empirical model, solved. Untried pairs and the end are self-loops."""

    def __init__(self, problem: _Problem, empirical: _EmpiricalModel, states: _Array) -> None:
        self.states = states  # the state of each node but the end
        A = problem.n_actions
        moves = empirical.moves
        gamma = problem.gamma
        size = len(states) + problem.episodic
        node = np.full(len(empirical.seen) + 1, size - 1)
        node[states] = np.arange(len(states))

        def by_node(table: _Array) -> _Array:
            return np.append(table.reshape(-1, A)[states], np.zeros(A * problem.episodic, bool))

        self.visits = by_node(empirical.visits)
        available = by_node(problem.available)
        available[len(states) * A :: A] = True  # the end has one action
        loops = np.flatnonzero(available & (self.visits == 0))
        pairs = np.append(node[moves.pair // A] * A + moves.pair % A, loops)
        frequencies = np.append(empirical.frequencies, np.ones(len(loops)))
        P = _matrix(pairs, np.append(node[moves.target], loops // A), frequencies, (size * A, size))
        self.P = P
        self.R = _only(available, by_node(empirical.rewards)).reshape(size, A)
        self.policy, self.values, q = _policy_iteration(P, self.R, gamma)  # pi-hat, V-hat, Q-hat

        self.chosen = np.arange(size) * A + self.policy  # the pairs of pi-hat
        playable = P[np.flatnonzero(available)]
        available[self.chosen] = False
        self.rivals = rivals = np.flatnonzero(available)  # the other available pairs
        self.rival_nodes = nodes = rivals // A
        self.gaps = self.values[nodes] - q.take(rivals)  # Delta-hat

        self.G = G = _Resolvent(P[self.chosen], gamma).solve(np.eye(size), transposed=True).T
        influence = gamma * P[rivals] @ G
        influence -= G[nodes]
        # The entry of c- in the rival's own node. The maximum only corrects rounding.
        self.own_weights = np.maximum(-influence[np.arange(len(rivals)), nodes], 1 - gamma)
        self.raises = np.maximum(influence, 0)  # c+ and c-, a row for each rival
        self.lowers = np.subtract(self.raises, influence, out=influence)

        centred = G - np.median(G[:: size // 64 + 1], 0)  # C
        # The difference of squares loses digits, so the first has an allowance.
        variances = (1 + 1e-14) * (playable @ centred**2) - (playable @ centred) ** 2
        self.plus = np.maximum(centred, 0)
        self.minus = np.maximum(-centred, 0)
        # D, the deviation of each column of C under each available pair.
        self.spreads = np.sqrt(np.maximum(variances, 0))

        # The two parts of each pair's deviation, if V* were V-hat.
        worth = moves.reward + gamma * self.values[node[moves.target]]
        self.within = by_node(empirical.within())
        self.between = by_node(empirical.between(worth))
        likeliest = np.zeros(size * A)
        np.maximum.at(likeliest, pairs, frequencies)
        p = np.minimum(1 - likeliest, 0.5)
        self.bernoulli = np.sqrt(p * (1 - p))  # of step 6


class _Errors(NamedTuple):
    """[6] What is known of each pair's error e: -down <= e, and e <= up on the pairs of pi*."""

    up: _Array
    down: _Array
    above: _Array  # b on each side
    below: _Array
    sigma: _Array


class _Round(NamedTuple):
    """[4, 5] What one set of widths proves."""

    errors: _Errors
    slack: _Array  # for each rival, A-bar without the gap
    excess: _Array  # eta-bar
    gap_bounds: _Array  # g-bar
    values: Interval  # on V*


class _BernsteinBounds(NamedTuple):
    """All that the Bernstein bounds prove."""

    model: _SolvedModel
    last: _Round
    losses: _Array
    q_low: _Array


def _allowance(problem: _Problem) -> float:
    """Return what is added to each width and reach for the residuals of the linear solves."""
    return _ROUNDING / (1 - problem.gamma)


def _errors(
    problem: _Problem,
    model: _SolvedModel,
    levels: _Levels,
    brackets: Interval,
    outside: Interval,
    known: _Errors,
    by_columns: Any = inf,
) -> _Errors:
    """[6] Shrink the widths, given low <= V* + kappa <= high for each column of `brackets`.

    The first column has kappa = 0. `outside` bounds V* in the states that are not nodes, and
    `by_columns` is one more bound on each pair's deviation of V* - V-hat.
    """
    gamma = problem.gamma
    allowance = _allowance(problem)
    unit = _betting_unit(problem)
    low, high = brackets
    mean_low, mean_high = model.P @ low, model.P @ high
    bottom, top = low.min(0), high.max(0)
    if len(outside.low):  # then only kappa = 0 says how far an outcome can reach
        bottom[0], top[0] = outside.low.min(initial=bottom[0]), outside.high.max(initial=top[0])
        bottom[1:], top[1:] = -inf, inf
    worst, best = problem.rewards
    if gamma:
        worst, best = worst + gamma * bottom, best + gamma * top
    if gamma and problem.returns:
        best[0], worst[0] = min(best[0], problem.returns.high), max(worst[0], problem.returns.low)
    rewards = np.maximum(model.R.ravel(), min(problem.rewards.low, 0))  # finite, if unavailable
    above = np.maximum((best - gamma * mean_low).min(1) - rewards, 0) + allowance
    below = np.maximum((gamma * mean_high - worst).min(1) + rewards, 0) + allowance
    above = np.minimum(above, known.above)
    below = np.minimum(below, known.below)

    estimate = model.values[:, None]
    under, over = estimate - low, high - estimate
    by_span = model.bernoulli * (over.max(0) + under.max(0)).min()
    by_moment = np.sqrt((model.P @ np.maximum(over, under) ** 2).min(1))
    deviation = np.minimum(np.minimum(by_span, by_moment), by_columns)
    sigma = np.hypot(model.within, model.between + gamma * deviation)
    sigma = np.minimum(sigma, known.sigma)

    up = _mean_widths(model.visits, sigma, above, levels.up, known.up, unit) + allowance
    down = _mean_widths(model.visits, sigma, below, levels.down, known.down, unit) + allowance
    at_end = len(model.states) * model.R.shape[1]
    up[at_end:] = down[at_end:] = 0  # the end of an episode is known
    return _Errors(up, down, above, below, sigma)


@_kernel
def _duels(
    n: _Array,
    errors: _Array,
    rivals: _Array,
    owners: _Array,
    weights: _Array,
    level: float,
    bounds: _Array,
    work: _Array,
) -> None:
    """[2] Lower `bounds` on e(rival) - weight * e(owner), which hold if the rival is pi*'s.

    `errors` has the fields of `_Errors` as its rows.
    """
    up, down, above, below, sigma = errors
    rival_lines, owner_lines = work[:2], work[2:4]
    rival_wealth, owner_wealth, offset_shares = work[4:]
    for i, z in enumerate(rivals):
        o, c = owners[i], weights[i]
        if n[z] <= 1 or n[o] <= 1 or c <= 0:
            continue
        x_width, y_width = up[z], down[o]
        first = _chords(n[z], sigma[z], above[z], x_width, level / 2, rival_lines)
        lead = _chords(n[o], sigma[o], below[o], y_width, level / 2, owner_lines) - first
        for d in range(2 * _N_FRACTIONS):  # over all offsets, these shares sum to 1
            offset = lead + d - _N_FRACTIONS
            offset_shares[d] = 0.5 ** (abs(offset - 1) / 2) * (3 - math.sqrt(8.0))
        length = math.hypot(x_width, c * y_width)
        x, y = x_width**2 / length, c * y_width**2 / length
        for _ in range(3):  # the tangent plane at any (x, y) is valid
            log_wealth = _wealth(rival_lines, x, rival_wealth)
            log_wealth += _wealth(owner_lines, y, owner_wealth)
            total = x_slope = y_slope = 0.0
            for j in range(_N_FRACTIONS):
                own = rival_wealth[j] * 8 / ((first + j + 8) * (first + j + 9))
                for k in range(_N_FRACTIONS):
                    weight = own * owner_wealth[k] * offset_shares[k - j + _N_FRACTIONS]
                    total += weight
                    x_slope += weight * rival_lines[1, j]
                    y_slope += weight * owner_lines[1, k]
            x_slope, y_slope = x_slope / total, y_slope / total
            room = level - log_wealth - math.log(total) + x_slope * x + y_slope * y
            if not room > 0:
                break
            # Under that plane and within the widths, x + c y is largest at one of two corners.
            x_first = min(x_width, room / x_slope)
            y_first = min(y_width, room / y_slope)
            one = x_first + c * min(y_width, (room - x_slope * x_first) / y_slope)
            other = c * y_first + min(x_width, (room - y_slope * y_first) / x_slope)
            bounds[i] = min(bounds[i], max(one, other, x_width, c * y_width))
            # Move to where the plane should be parallel to x + c y.
            scale = room / (x + c * y)
            x, y = min(x * scale / x_slope, x_width), min(y * scale * c / y_slope, y_width)


def _advantage_widths(
    problem: _Problem, model: _SolvedModel, levels: _Levels, errors: _Errors
) -> _Array:
    """[4] Bound how far each rival's advantage over pi-hat exceeds its empirical one."""
    up, down = errors.up, errors.down
    owners = model.chosen[model.rival_nodes]
    rivals, weights = model.rivals, model.own_weights
    apart = up[rivals] + weights * down[owners]
    unit = _betting_unit(problem)
    scaled, together = np.array(errors) / unit, apart / unit
    work = np.empty((7, 2 * _N_FRACTIONS))
    _duels(model.visits, scaled, rivals, owners, weights, levels.duel, together, work)
    shared = model.raises @ up[model.chosen] + model.lowers @ down[model.chosen]
    saving = np.maximum(apart - together * unit - (1 + weights) * _allowance(problem), 0)
    return up[rivals] + shared - saving


def _optimal_value_bound(model: _SolvedModel, R: _Array, gamma: float) -> _Array:
    """[4] Bound the optimal values of the empirical transitions with the rewards `R`."""
    _, values, q = _policy_iteration(model.P, R, gamma, model.policy)
    return values + max((q.max(1) - values).max(), 0) / (1 - gamma)


def _gap_bounds(model: _SolvedModel, slack: _Array, excess: _Array) -> _Array:
    """[5] Bound the true gap of pi-hat's action in each node."""
    bounds = excess / model.G.diagonal()
    for _ in range(30):  # every iterate is valid
        by_pair = np.zeros(model.R.shape)
        by_pair.flat[model.rivals] = (
            slack - model.gaps + model.raises @ bounds
        ) / model.own_weights
        bounds, before = np.minimum(by_pair.max(1), bounds), bounds
        if (bounds >= 0.99 * before).all():
            break
    return bounds


def _round(
    problem: _Problem, model: _SolvedModel, levels: _Levels, errors: _Errors, known: Interval
) -> _Round:
    """[4] Bound the advantages, V* and the excess, given widths and `known` bounds on V*."""
    slack = _advantage_widths(problem, model, levels, errors)
    floor = model.values - model.G @ errors.down[model.chosen]
    advantages = np.full(model.R.shape, -inf)
    advantages.flat[model.chosen] = 0
    advantages.flat[model.rivals] = slack - model.gaps
    optimistic = _optimal_value_bound(
        model, model.R + errors.up.reshape(model.R.shape), problem.gamma
    )
    high = np.minimum(optimistic, known.high)
    excess = np.maximum(
        np.minimum(_optimal_value_bound(model, advantages, problem.gamma), high - floor), 0
    )
    values = Interval(np.maximum(floor, known.low), high)
    return _Round(errors, slack, excess, _gap_bounds(model, slack, excess), values)


def _tightened(problem: _Problem, model: _SolvedModel, levels: _Levels, values: Interval) -> _Round:
    """[6, 7] Bound the errors from bounds on V*, and V* from those, while they shrink."""
    outside = Interval(*np.delete(values, model.states, 1))
    at_end = np.zeros(int(problem.episodic))
    known = Interval(*(np.append(end[model.states], at_end) for end in values))
    errors = _Errors(*np.full((5, model.R.size), inf))
    brackets = Interval(known.low[:, None], known.high[:, None])
    errors = _errors(problem, model, levels, brackets, outside, errors)
    last = _round(problem, model, levels, errors, known)
    detour = 1 - model.G / model.G.diagonal()
    for _ in range(30):  # every round is valid, so the loop may end anywhere
        up, down = errors.up[model.chosen], errors.down[model.chosen]
        low = model.values - model.plus @ down - model.minus @ up
        high = model.values + model.plus @ up + model.minus @ down
        gaps, excess = last.gap_bounds, last.excess
        lows = last.values.low, low - model.minus @ gaps, low, low - (detour * excess).max(1)
        highs = last.values.high, high + model.plus @ gaps, high + excess, high
        brackets = Interval(np.transpose(lows), np.transpose(highs))
        by_columns = np.zeros(model.R.size)
        by_columns[model.R.ravel() > -inf] = model.spreads @ np.maximum(up + gaps, down)
        errors = _errors(problem, model, levels, brackets, outside, errors, by_columns)
        if (errors.up + errors.down >= 0.97 * (last.errors.up + last.errors.down)).all():
            break
        last = _round(problem, model, levels, errors, last.values)
    return last


def _losses(problem: _Problem, model: _SolvedModel, sets: _ConfidenceSets, last: _Round) -> _Array:
    """[8] Bound pi-hat's loss in each node."""
    gamma = problem.gamma
    S, A = problem.available.shape
    n = len(model.states)
    gap_bounds = last.gap_bounds
    own = model.states * A + model.policy[:n]
    tv, escaped = np.zeros((2, len(gap_bounds)))
    tv[:n] = sets.least(sets.tv, S * A)[own]
    if n < S:  # whatever the policy does in an unseen state, it loses at most the whole range
        low, high = _value_range(problem)
        escaped[:n] = gamma * (high - low) * sets.least(-np.expm1(-sets.radius), S * A)[own]
    most = (gap_bounds + escaped).max() / (1 - gamma)
    base, spill = last.excess + model.G @ escaped, gamma * (model.G @ tv)
    if spill.max() < 1:
        most = min(most, (base / (1 - spill)).max())
    losses = np.minimum(base + spill * most, most)
    feedback = 2 * gamma * (model.plus @ tv + model.minus @ tv).max()
    if n < S or not feedback < 1:
        return losses
    span = ((model.plus @ gap_bounds).max() + (model.minus @ gap_bounds).max()) / (1 - feedback)
    return np.minimum(losses, base + spill * min(span, losses.max()))


def _bernstein_bounds(
    problem: _Problem,
    empirical: _EmpiricalModel,
    levels: _Levels,
    sets: _ConfidenceSets,
    values: Interval,
) -> _BernsteinBounds | None:
    """Run the steps in turn, starting from bounds on V*. Return None if they do not apply."""
    states = np.flatnonzero(empirical.seen | problem.exhaustive)
    size = len(states) * np.count_nonzero(problem.available[states])
    if not _bernstein_applies(problem) or not 0 < size <= _MAX_DENSE:
        return None
    steps = empirical.visits.sum()
    too_few = steps * (1 - problem.gamma) ** 2 < levels.down * size / len(states)
    if too_few and size > 10**5 + 2 * steps:
        return None  # they would take far longer than the samples did, and be too wide to help
    untried = empirical.untried & empirical.seen[:, None]
    if problem.exhaustive and problem.objective == "all" and untried.any():
        return None  # they would be slow and wide, and steering tries those pairs first anyway
    model = _SolvedModel(problem, empirical, states)
    last = _tightened(problem, model, levels, Interval(values.low[0], values.high[0]))
    onward = problem.gamma * _expect(model.P, last.values.low)
    q_low = model.R - last.errors.down.reshape(model.R.shape) + onward
    return _BernsteinBounds(model, last, _losses(problem, model, sets, last), q_low)


# ======================================================================================
# 15. The Bernstein rule
# ======================================================================================


class _Claim(NamedTuple):
    """What is proven of one policy, at each step and in each state."""

    policy: _Array
    decided: _Array  # whether its action maximises Q*
    floor: _Array  # a lower bound on its values
    losses: _Array  # an upper bound on V* minus those
    loss: float  # the bound that the objective asks for


class _BernsteinTest(_Certificate):
    """Applies the Bernstein rule: the value bounds, and the Bernstein bounds where they fit.

    It does not use the `guess` at the policy, so the certificate depends on the samples alone.
    """

    def __init__(self, problem: _Problem, samples: _Samples, guess: _Array | None = None) -> None:
        _require_possible_returns(problem, samples)
        self.problem, self.samples = problem, samples
        self.empirical = empirical = _EmpiricalModel(problem, samples)
        self.visits = empirical.visits
        # The loss and the stop cover these states. With no choice, no state is in doubt.
        self.claimed = empirical.seen | problem.exhaustive | problem.no_choice
        levels = _levels(problem, self.visits)
        self.sets = _confidence_sets(problem, samples, empirical, levels)

        # Intervals on V* and Q*, at each step.
        pessimistic = _RobustIteration(problem, self.sets, -1)
        values, q = zip(
            pessimistic.bound(), _RobustIteration(problem, self.sets, 1).bound(), strict=True
        )
        self.values = Interval(*values)
        self.q = Interval(*_only(problem.available, q))
        # The greedy actions have the best lower bound, and among those the best upper bound.
        best = problem.available & (self.q.low == self.q.low.max(2, keepdims=True))
        policies = [_only(best, self.q.high).argmax(2)]
        self.bernstein = _bernstein_bounds(problem, empirical, levels, self.sets, self.values)
        if self.bernstein:
            own = self.intersect(self.bernstein, policies[0].copy())
            policies = [own] if (own == policies[0]).all() else [*policies, own]

        # The greedy policy goes first, so that its warm start does not depend on the Bernstein
        # bounds. On a tie, their own policy wins.
        claims = [self.claim_for(policy, pessimistic) for policy in policies]
        self.claim = min(claims[::-1], key=lambda claim: (not self.stops(claim), claim.loss))
        self.policy = self.claim.policy[0]
        self.stop = self.stops(self.claim)
        # The way to the stop, which is at 1. It grows about as the root of the steps.
        by_loss = min(problem.epsilon / (self.claim.loss + 1e-300), 1e9)
        self.statistic = max(by_loss if problem.epsilon else self.separation(), float(self.stop))
        self.worst_loss = self.claim.losses[:, self.claimed].max(initial=0)

    def intersect(self, bernstein: _BernsteinBounds, policy: _Array) -> _Array:
        """Tighten the intervals by the Bernstein bounds, and put their actions in `policy`."""
        states = bernstein.model.states
        n = len(states)
        low, high = self.values
        q = self.q
        q.low[0, states] = np.maximum(q.low[0, states], bernstein.q_low[:n])
        low[0, states] = np.maximum(bernstein.last.values.low[:n], q.low[0, states].max(1))
        high[0, states] = bernstein.last.values.high[:n]
        np.minimum(q.high, high[..., None], out=q.high)
        policy[0, states] = bernstein.model.policy[:n]
        return policy

    def claim_for(self, policy: _Array, pessimistic: _RobustIteration | None = None) -> _Claim:
        """Bound one policy's gaps and losses by the best of the bounds that cover it."""
        problem = self.problem
        q = self.q
        bernstein = self.bernstein
        own = _one_hot(policy, problem)
        floor, _ = (pessimistic or _RobustIteration(problem, self.sets, -1)).bound(own)
        losses = np.maximum(self.values.high - floor, 0)
        best_rival = _only(~own, q.high).max(2)
        own_low = q.low[own].reshape(policy.shape)
        decided = (best_rival < own_low) | (problem.available.sum(1) == 1)
        gaps = np.subtract(best_rival, own_low, out=np.zeros(policy.shape), where=~decided)
        if bernstein:
            states = bernstein.model.states
            n = len(states)
            same = policy[0, states] == bernstein.model.policy[:n]
            gap_bounds = np.where(same, bernstein.last.gap_bounds[:n], inf)
            gaps[0, states] = np.minimum(gaps[0, states], gap_bounds)
            decided[0, states] |= gap_bounds <= 0
            if same.all():
                losses[0, states] = np.minimum(losses[0, states], bernstein.losses[:n])
        losses = np.zeros(losses.shape) if decided.all() else _through_gaps(problem, losses, gaps)
        floor = np.maximum(floor, self.values.low - losses)
        return _Claim(policy, decided, floor, losses, self.overall(problem, losses))

    def overall(self, problem: _Problem, losses: _Array) -> float:
        """Turn a loss for each step and state into the one that the objective asks for."""
        if problem.objective == "start":
            return _at_start(problem, self.empirical, losses[0], inf)
        return float(losses[:, self.claimed | ~self.claimed.any()].max())

    def stops(self, claim: _Claim) -> bool:
        """Say whether a claim is all that was asked for."""
        if claim.decided.all():
            return True
        if not self.claimed.any():
            return False
        if self.problem.epsilon or self.problem.objective == "start":
            return bool(claim.loss <= self.problem.epsilon)
        return bool(claim.decided[:, self.claimed].all())

    def separation(self) -> float:
        """Measure the way to a proof that every action is the best one."""
        _, gaps, doubts = self.rivals()
        return float(np.clip(_ratio(gaps, doubts).min(initial=1e9 * self.claimed.any()), 0, 1e9))

    def rivals(self) -> tuple[_Array, _Array, _Array]:
        """List the other actions' pairs, the estimate of each one's gap, and its possible error.

        With a horizon, a pair at a later step has S * A more in its index for each step.
        """
        problem = self.problem
        A = problem.n_actions
        if self.bernstein:
            model = self.bernstein.model
            pairs = model.states[model.rival_nodes] * A + model.rivals % A
            return pairs, model.gaps, self.bernstein.last.slack
        own = _one_hot(self.claim.policy, problem)
        pairs = np.flatnonzero(problem.available & ~own & self.claimed[:, None])
        low, high = np.nan_to_num(self.q, neginf=-1e100)
        middles, radii = (low + high) / 2, (high - low) / 2
        gaps = middles[own][pairs // A] - middles.take(pairs)
        return pairs, gaps, radii[own][pairs // A] + radii.take(pairs)


def _through_gaps(problem: _Problem, losses: _Array, gaps: _Array) -> _Array:
    """Tighten losses: each is at most its action's gap, plus gamma times the worst that follows."""
    gamma = problem.gamma
    if problem.horizon:
        losses = losses.copy()
        worst = 0.0
        for step in reversed(range(problem.horizon)):
            losses[step] = np.minimum(losses[step], gaps[step] + gamma * worst)
            worst = losses[step].max()
    elif gamma < 1:
        worst = np.minimum(losses, gaps / (1 - gamma)).max()
        losses = np.minimum(losses, gaps + gamma * worst)
    return losses


def _policy_bounds(certificate: _BernsteinTest, claim: _Claim, policy: _Array) -> Interval:
    """Bound the values of any policy of probabilities."""
    problem = certificate.problem
    low, high = (_RobustIteration(problem, certificate.sets, x).bound(policy)[0] for x in (-1, 1))
    if (policy == _one_hot(claim.policy, problem)).all():
        low = np.maximum(low, claim.floor)
    return Interval(low, np.minimum(high, certificate.values.high))


def _loss_bound(certificate: _BernsteinTest, policy: _Array) -> float:
    """Bound the loss of any policy of probabilities."""
    if policy.max(2)[:, certificate.claimed].min(initial=1) == 1:  # its gaps can be bounded too
        chosen = (policy + certificate.problem.available).argmax(2)
        return certificate.claim_for(chosen).loss
    low, _ = _RobustIteration(certificate.problem, certificate.sets, -1).bound(policy)
    return certificate.overall(certificate.problem, np.maximum(certificate.values.high - low, 0))


# ======================================================================================
# 16. Its steering
# ======================================================================================
# Nothing here affects the guarantee, so its constants can be tuned freely. Each bound has a
# target allocation, and the next block comes as near to that as one trajectory can.


_UNIFORM_SHARE = 0.08  # the share of each block that goes to a random walk
_EXTRA_UNIFORM = 0.25  # and the share more, while the intervals steer toward the worst state
_PSEUDO_COUNT = 0.1  # the samples' worth of belief that a pair may yet lead anywhere


def _target_allocation(certificate: _BernsteinTest, objective: str) -> _Array:
    """Say in what proportions the pairs should have been sampled, for the bounds to close."""
    problem, empirical = certificate.problem, certificate.empirical
    choices = problem.available.sum(1, keepdims=True) > 1
    untried = empirical.untried
    in_reach = empirical.seen[:, None] | (problem.generative and problem.states_listed)
    if objective == "all" or not empirical.seen.any():
        # Trying what is in reach is what crosses a long chain.
        if (untried & in_reach).any():
            return 1.0 * (untried & in_reach)
        if not empirical.seen.any() or (untried & choices & certificate.claimed[:, None]).any():
            return 1.0 * problem.available  # a state is still to be found
    allocation = _interval_allocation(certificate, objective)
    if objective == "start":
        # A proof for all states also proves the start. It matters as far as it is equally near,
        # by its loss bound or by deciding every action.
        by_loss = _ratio(*np.minimum([certificate.claim.loss, certificate.worst_loss], 1e100))
        nearness = max(
            float(by_loss), 3 * certificate.separation() / (certificate.statistic + 1e-9)
        )
        share = np.clip(nearness**2, 0.03, 0.85)
        allocation = _larger(allocation, _target_allocation(certificate, "all"), share)
    elif share := _bernstein_share(certificate):
        own = _bernstein_allocation(cast(_BernsteinBounds, certificate.bernstein), allocation.shape)
        allocation = _larger(allocation, own, share)
    if problem.generative:  # a state with no name yet cannot be asked for
        allocation = allocation * in_reach
    return allocation if allocation.any() else 1.0 * problem.available


def _larger(first: _Array, second: _Array, share: float) -> _Array:
    """Meet two allocations at once, where the second has the given share of the samples."""
    return np.maximum((1 - share) * _ratio(first, first.sum()), share * second / second.sum())


def _interval_allocation(certificate: _BernsteinTest, objective: str) -> _Array:
    """Weigh each pair by how much of the loss bound comes from its ball.

    That is how often the policies behind the two bounds play it, times what its ball adds to
    their values. Such a sum of terms c / sqrt(n) is least where n is in proportion to c^(2/3).
    """
    problem, empirical = certificate.problem, certificate.empirical
    values = certificate.values
    q = certificate.q
    claim = certificate.claim
    S, A = problem.available.shape
    if not np.isfinite(values.low).all():
        return 1.0 * problem.available
    P = empirical.dynamics.P
    below, above = (
        np.where(problem.available, abs(bound - _q_values(problem, P, empirical.rewards, end)), 0)
        for end, bound in zip(values, q, strict=True)
    )
    own = 1.0 * _one_hot(claim.policy, problem)
    # An action is in play while its upper bound is near enough to hold up that of its state.
    margins = values.high - values.low
    if problem.epsilon:
        margins = np.minimum(margins / 4, above.max(2))
    in_play = np.maximum(q.high - (values.high - margins)[..., None], 0)
    # Weigh each step and state by how much its own bound stands in the way of a stop.
    if objective == "start":
        origin = np.zeros(claim.losses.shape)
        origin[0] = _start_weights(problem, empirical.moves)
    else:
        doubts = claim.losses if problem.epsilon else (values.high - values.low) * ~claim.decided
        origin = _ratio(doubts * certificate.claimed, doubts.max()) ** 4
    leaks = certificate.sets.least(certificate.sets.radius, S * A).reshape(S, A)
    shares = np.zeros((S, A))
    optimistic = _normalised(in_play + 1e-12 * own)  # the claim's action, if none is in play
    for policy, worth, widths in (own, -values.low, below), (optimistic, values.high, above):
        visit = _discounted_visits(problem, P, policy)
        visits = visit(origin)
        # A ball's unobserved outcome leads to the extreme state, so that state matters too.
        extremes = _ratio(worth - worth.min(), np.ptp(worth)) ** 8
        visits += visit((visits * leaks).sum() * _ratio(extremes, extremes.sum()))
        shares += (visits * widths).sum(0)
    return (shares * np.sqrt(empirical.visits + 1)) ** (2 / 3)


def _discounted_visits(
    problem: _Problem, P: _Matrix, policy: _Array, slight: float = 1e-6
) -> Callable[[_Array], _Array]:
    """Prepare a function from where walks begin to their discounted visits to each pair.

    At gamma = 1, a `slight` discount keeps those finite.
    """
    if not problem.horizon:
        resolvent = _Resolvent(_chain(P, policy[0]), min(problem.gamma, 1 - slight))
        return lambda origin: np.maximum(resolvent.solve(origin[0], True), 0)[:, None] * policy

    def visit(origin: _Array) -> _Array:
        visits = np.empty(policy.shape)
        arriving = 0.0
        for step in range(len(policy)):
            visits[step] = (origin[step] + arriving)[:, None] * policy[step]
            arriving = problem.gamma * (backward @ visits[step].ravel())
        return visits

    backward = P.T
    return visit


def _bernstein_share(certificate: _BernsteinTest) -> float:
    """Say how far the Bernstein bounds should steer. They are inflated until V* is located."""
    problem = certificate.problem
    bernstein = certificate.bernstein
    if bernstein is None:
        return 0.0
    model, errors = bernstein.model, bernstein.last.errors
    located = 1 + problem.gamma * np.ptp(model.values)
    reach = (errors.above + errors.below)[model.chosen[: len(model.states)]].mean()
    share = min(located / reach, 1.0) ** 0.25
    if problem.epsilon:
        # Their loss bound tends to the excess. What is beyond that comes from the policy's balls.
        excess = bernstein.last.excess.max() + 1e-300
        share *= min(certificate.worst_loss / excess, 1.0) ** 2
        share *= max(min(2 * excess / (bernstein.losses.max() + 1e-300), 1.0), 0.5)
    return float(share)


def _bernstein_allocation(bernstein: _BernsteinBounds, shape: tuple[int, ...]) -> _Array:
    """Find the fewest samples that would bring every advantage below 0.4 of today's largest.

    Gaps smaller than that are noise. Shrinking a width by a factor f takes n / f^2 samples, and
    each rival's target has a Lagrange multiplier, adjusted in turn.
    """
    model, last = bernstein.model, bernstein.last
    up, down = last.errors.up, last.errors.down
    own = up[model.rivals]
    shared = model.raises * up[model.chosen] + model.lowers * down[model.chosen]
    advantage = (last.slack - model.gaps).max(initial=0)
    allowed = 0.95 * model.gaps + 0.4 * advantage + _ROUNDING
    targets = allowed / last.slack * (own + shared.sum(1))  # the sum leaves out the duel's saving
    visits = model.visits + 1
    own_costs, shared_costs = visits[model.rivals] / own, visits[model.chosen]
    multipliers = own_costs.copy()
    for _ in range(8):
        mine = np.cbrt(own_costs / (multipliers + 1e-99))
        theirs = np.cbrt(shared_costs / (multipliers @ shared + 1e-99))
        widths = own * np.minimum(mine, 1) + shared @ np.minimum(theirs, 1)  # no sample is undone
        multipliers *= np.minimum(widths / targets, 10) ** 3
    # A pair with samples to spare wants fewer than it has, so that others get the next ones.
    visits[model.rivals] /= np.minimum(mine, 1.5) ** 2
    visits[model.chosen] /= np.minimum(theirs, 1.5) ** 2
    by_node = np.where(model.R > -inf, visits.reshape(model.R.shape), 0)
    allocation = np.zeros(shape)
    allocation[model.states] = by_node[: len(model.states)]
    return allocation


def _deficits(allocation: _Array, visits: _Array, budget: float) -> _Array:
    """Share out `budget` samples so that the visits come nearest to the `allocation`."""
    short = allocation > 0
    while True:
        missing = allocation * ((budget + visits[short].sum()) / allocation[short].sum()) - visits
        if (missing[short] >= 0).all():
            return np.where(short, missing, 0)
        short &= missing > 0


class _NavigationModel:
    """The empirical model as a walker sees it: with restarts, and with optimism.

    Its nodes are the states seen, then a restart, then a jump to any of those states. A fraction
    of a sample of each pair makes that jump, since it may yet lead anywhere.
    """

    def __init__(self, problem: _Problem, empirical: _EmpiricalModel) -> None:
        self.states = states = np.flatnonzero(empirical.seen)
        n = len(states)
        A = problem.n_actions
        moves = empirical.moves
        restart, jump = n, n + 1
        node = np.append(empirical.seen.cumsum() - 1, restart)
        self.visits = self.on_nodes(empirical.visits)
        self.uniform = _normalised(self.on_nodes(problem.available))
        self.uniform[n:, 0] = 1

        steps = empirical.visits.sum()
        starts = moves.starts[states]
        truncations = starts.sum() - 1 - moves.count[moves.target == _END].sum()
        cut = min(max(truncations, 0) / steps, 1)
        scale = (1 - cut) / (self.visits[:n].ravel() + _PSEUDO_COUNT)
        pairs = node[moves.pair // A] * A + moves.pair % A
        every, nodes = np.arange(n * A), np.arange(n)
        blocks = [
            (pairs, node[moves.target], moves.count * scale[pairs]),
            (every, np.full(n * A, jump), _PSEUDO_COUNT * scale),
            (every, np.full(n * A, restart), np.full(n * A, cut)),
            (np.full(n, restart * A), nodes, _normalised(starts + 1e-9)),
            (np.full(n, jump * A), nodes, np.full(n, 1 / n)),
        ]
        rows, columns, entries = map(np.concatenate, zip(*blocks, strict=True))
        self.P = _matrix(rows, columns, entries, ((n + 2) * A, n + 2))
        # A slight discount stands for the long run, and keeps every system solvable.
        self.discount = 1 - max(0.1 / steps, 1e-11)
        self.origin = self.visits.sum(1) * ((1 - self.discount) / steps)

    def on_nodes(self, table: _Array) -> _Array:
        """Give a table over all states a row for each node."""
        return np.vstack([table[self.states], np.zeros((2, table.shape[1]))])

    def follow(self, policy: _Array) -> tuple[_Array, _Resolvent]:
        """Return the long-run share of each pair under a policy, and the system behind it."""
        resolvent = _Resolvent(_chain(self.P, policy), self.discount)
        shares = np.maximum(resolvent.solve(self.origin, True), 1e-100)
        return shares[:, None] * policy, resolvent


def _best_reply(allocation: _Array, have: _Array, budgets: _Array, onward: _Array) -> _Array:
    """Share each state's budget among its actions, so that all those played gain alike.

    One more sample gains (wanted / samples)^2 at once, and `onward` by where it leads.
    """
    onward = onward - onward.max(1, keepdims=True)
    least = (allocation / (have + budgets)) ** 2 + 1e-300
    gain = (onward + least).max(1, keepdims=True)
    for _ in range(4):  # Newton's method, from below
        direct = np.maximum(gain - onward, least)
        totals = allocation / np.sqrt(direct)
        extra = np.maximum(totals - have, 0)
        slope = (totals / direct * (extra > 0)).sum(1, keepdims=True) / 2
        gain = gain + _ratio(np.maximum(extra.sum(1, keepdims=True) - budgets, 0), slope)
    return _normalised(extra)


def _navigable_shares(
    model: _NavigationModel, allocation: _Array, policy: _Array, length: float
) -> _Array:
    """Find the shares, in a walk of `length` steps, that minimise sum(wanted^2 / samples).

    That is least where the samples are in the proportions wanted, and it asks for fewer of a pair
    that is hard to reach. Each round improves `policy`, and moves the shares part of the way.
    """
    available, have = model.uniform > 0, model.visits + 1
    allocation = (allocation / allocation.max() + 1e-4) * available
    allocation[-2:] *= 1e-6
    allocation *= (have.sum() + length) / allocation.sum()
    strides = np.array([1, 0.7, 0.4, 0.2, 0.1, 0.03, 0])[:, None, None]
    shares, resolvent = model.follow(policy)
    unsampled = (allocation**2 / have).sum()
    for attempt in range(8 if len(have) <= 2000 else 3):
        gains = (allocation / (have + length * shares)) ** 2
        budgets = length * shares.sum(1, keepdims=True)
        far = attempt == 0 and budgets[:-2].min() < 0.02 * budgets.mean()
        if far:  # small steps would not find the way to a state that is hardly visited
            best = _policy_iteration(model.P, _only(available, gains), model.discount).policy
            reply = 1.0 * (best[:, None] == np.arange(have.shape[1]))
        else:
            values = resolvent.solve((_normalised(shares) * gains).sum(1))
            onward = np.where(available, _expect(model.P, values), -1e300)
            reply = _best_reply(
                allocation, have, budgets + 1e-6 * have.max(1, keepdims=True), onward
            )
        mixtures = shares + strides * (model.follow(reply)[0] - shares)
        costs = (allocation**2 / (have + length * mixtures)).sum((1, 2))
        shares = mixtures[costs.argmin()]
        if not far and costs[-1] - costs.min() <= 0.1 * (unsampled - costs.min()):
            break
        _, resolvent = model.follow(_normalised(shares))
    return shares


_NEARLY_ONE = 1 - 1e-7  # the largest discount of an estimated model, whose episodes may never end


def _planned(
    problem: _Problem, P: _Matrix, R: _Array, guess: _Array | None, rough: bool = False
) -> _Solution:
    """Solve an estimated model, at each step. If it is large, a `rough` solution saves time."""
    R = _only(problem.available, R)
    if problem.horizon:
        return _backward_induction(P, R, problem.gamma, problem.horizon)
    if guess is not None:  # an action may have turned out to be unavailable
        guess = (_one_hot(guess, problem) + 2 * problem.available).argmax(1)
    gamma = min(problem.gamma, _NEARLY_ONE)
    solution = _policy_iteration(P, R, gamma, guess, rough and P.size > 10**5)
    return _Solution(*(table[None] for table in solution))


def _estimated_values(problem: _Problem, P: _Matrix, R: _Array, policy: _Array) -> _Array:
    """Evaluate a policy of probabilities on an estimated model, in which it may never end."""
    return _policy_values(P, R, policy, min(problem.gamma, _NEARLY_ONE), problem.horizon)


def _q_values(problem: _Problem, P: _Matrix, R: _Array, values: _Array) -> _Array:
    """Back up the values of each step."""
    following = np.vstack([values[1:], 0 * values[0]]) if problem.horizon else values
    return R + problem.gamma * _expect(P, following.T).transpose(2, 0, 1)


def _standard_errors(empirical: _EmpiricalModel, worth: _Array) -> _Array:
    """Estimate the error of each pair's mean `worth`. A few equal samples do not make it 0."""
    n = empirical.visits
    squares = n * empirical.spread(worth).reshape(n.shape) ** 2
    pooled = squares.sum() / max(n.sum() - np.count_nonzero(n), 1)
    return np.sqrt((squares + 2 * pooled) / (n + 1) / np.maximum(n, 1))


def _doubt_weights(problem: _Problem, samples: _Samples, guess: _Array) -> tuple[_Array, _Array]:
    """Say how many more samples of each pair would improve the policy most, and give that policy.

    A proof must rule out every rival. A good policy needs only the close choices, in the states
    that it visits. The sum of visits * error is least where n is in proportion to its 2/3 power.
    """
    n = samples.visits()
    start = _start_weights(problem, samples)
    in_reach = samples.seen() | (start > 0) | problem.states_listed
    untried = problem.available & in_reach[:, None] & (n == 0)
    if untried.sum() > n.sum() / 50:  # these find more states, so planning can wait
        return 1.0 * untried, guess
    empirical = _EmpiricalModel(problem, samples)
    P = empirical.dynamics.P
    policy, values, q = _planned(problem, P, empirical.rewards, guess, rough=True)
    errors = _standard_errors(empirical, empirical.worth(problem, values).mean(0)) + 1e-12
    best_errors = errors[np.arange(len(n)), policy, None]
    closeness = 1 / (1 + (values[..., None] - q) ** 2 / (errors**2 + best_errors**2))
    origin = np.zeros(values.shape) + in_reach
    if problem.objective == "start":
        origin[0], origin[1:] = start, 0
    visits = _discounted_visits(problem, P, _normalised(closeness**2))(origin).sum(0)
    wanted = (visits * errors * np.sqrt(n)) ** (2 / 3)
    allocation = wanted + (n > 0) * wanted[n > 0].mean() / 4  # a fifth goes to equal shares
    length = n.sum() / (50 if untried.any() else 2)
    return _deficits(allocation, n, length) + untried, policy[0]


def _bernstein_weights(certificate: _BernsteinTest, last: _Array, length: int) -> _Array:
    """Share the next `length` steps among the pairs. `last` is the policy last aimed at."""
    problem, visits = certificate.problem, certificate.visits
    share = _bernstein_share(certificate)
    uniform = _UNIFORM_SHARE + _EXTRA_UNIFORM * (1 - share) * (problem.objective == "all")
    allocation = _target_allocation(certificate, problem.objective)
    # A short plan would go whole to the pair that lags most.
    if allocation[visits > 0].any():
        length = max(length, 0.4 * visits.sum())
    weights = 1.0 * problem.available
    if problem.generative:
        shares = _deficits(allocation, visits, length) / length
        return (1 - uniform) * shares + uniform * weights / weights.sum()
    model = _NavigationModel(problem, certificate.empirical)
    policy = _normalised(model.on_nodes(last) + 0.01 * model.uniform)
    shares = _navigable_shares(model, model.on_nodes(allocation) + 1e-300, policy, length)
    # Mixing shares, not policies, leaves the far end of a chain in reach.
    shares = (1 - uniform) * shares + uniform * model.follow(model.uniform)[0]
    weights[model.states] = shares[:-2]
    return weights


def _bernstein_length(certificate: _Certificate, t: int, settled: int) -> float:
    """Choose the steps to the next check. No new pair was tried in the last `settled` steps."""
    available = certificate.problem.available
    left = 1 / max(certificate.statistic, 1e-9) ** 2 - 1
    most = 1.0 if t < 8 * available.size else 0.4  # so few samples prove nothing
    length = t * min(max(0.15 * left, 0.02), most)
    if certificate.visits[available].all():
        return length
    return min(length, max(available.size, settled / 4))  # a new pair changes where to go


_BERNSTEIN = _Rule(
    "the Bernstein rule",
    _BernsteinTest,
    _bernstein_length,
    _bernstein_weights,
    growth=0.5,
    exploration="ergodic",
    general=True,
)


# ======================================================================================
# 17. Estimates
# ======================================================================================
# Nothing here is proven. An estimate ends a run only where the user asks for that by name.


def _cautious_policy(problem: _Problem, empirical: _EmpiricalModel) -> _Array:
    """Plan on the empirical model, with each reward lowered by a quarter of its standard error.

    The empirical optimum picks lucky pairs, and the best lower bound mostly follows the counts.
    This policy is between the two. Where pairs could not be sampled at will, the counts are uneven,
    so each pair also gets one more sample of the worst outcome.
    """
    n = empirical.visits
    P = empirical.dynamics.P
    lowest = _value_range(problem).low.min()
    lowest = 100 * problem.rewards.low if lowest == -inf else lowest
    rewards = np.where(n > 0, empirical.rewards, lowest)
    known = np.append(n.any(1), True)[empirical.moves.target]  # moves whose next value is no guess
    uneven = not (problem.generative or problem.exhaustive)
    policy, values, _ = _planned(problem, P, rewards, None)
    for _ in range(1 + uneven):
        worth = empirical.worth(problem, values).mean(0)
        penalty = _standard_errors(empirical, worth) / 4
        if uneven:
            means = _q_values(problem, P, rewards, values).mean(0)
            penalty += np.maximum(means - worth[known].min(initial=inf), 0) / (n + 1)
        policy, values, _ = _planned(problem, P, rewards - penalty * (n > 0), policy[0])
    return policy


def _recommended(certificate: _BernsteinTest) -> _Claim:
    """Make a claim on the cautious policy, or on the empirical optimum if that is far surer."""
    claim, bernstein = certificate.claim, certificate.bernstein
    cautious = _cautious_policy(certificate.problem, certificate.empirical)
    policy = np.where(claim.decided, claim.policy, cautious)
    if (policy == claim.policy).all():
        return claim
    other = certificate.claim_for(policy)
    # The Bernstein bounds cover only the empirical optimum, so even a tied action can lose them.
    return claim if bernstein and other.loss > 2 * claim.loss else other


def _is_logged(policy: _Array, visits: _Array) -> bool:
    """Say whether a policy is the observed frequencies, wherever there are any."""
    return np.allclose(policy[:, visits.any(1)], _normalised(visits)[visits.any(1)])


class _PlugIn:
    """Estimates a policy's value on the empirical model, minus a baseline's if one is given.

    To first order, each sample moves that value by its advantage, times its pair's visits for each
    of its samples. The squared error is the sum of the squared moves (Mannor et al., 2007).
    """

    def __init__(self, certificate: _BernsteinTest, policies: list[_Array]) -> None:
        problem, samples = certificate.problem, certificate.samples
        P, R, _ = certificate.empirical.dynamics
        # Rewards stay unpooled here, so that a rare one shows.
        empirical = _EmpiricalModel(problem, samples, by_target=False)
        self.samples = samples
        self.n = empirical.visits.ravel()
        self.values = np.zeros(policies[0].shape[:2])
        self.parts = []
        self.span = 0.0
        self.scale = 0.0
        self.open_ended = problem.open_ended
        gamma = min(problem.gamma, 1 - 1e-9)
        A = R.shape[1]
        for sign, policy in zip((1, -1), policies, strict=False):
            logged = _is_logged(policy, empirical.visits)
            policy = np.where(policy.any(2, keepdims=True), policy, _normalised(problem.available))
            values = _policy_values(P, R, policy, gamma, problem.horizon)
            worth = empirical.worth(problem, values)
            q = np.array([*map(empirical.mean, worth)])
            # The logged policy is itself estimated, so the action is part of the sample.
            advantages = worth - (values[:, samples.pair // A] if logged else q[:, samples.pair])
            self.parts.append((sign, _discounted_visits(problem, P, policy, 1e-9), advantages))
            self.values += sign * values
            self.span = max(self.span, np.ptp(worth), problem.rewards.high - problem.rewards.low)
            self.scale = max(self.scale, abs(values).max())

    def at(self, law: _Array, n_starts: float = inf, step: int = 0) -> tuple[Any, Any, int | None]:
        """Estimate the mean value under a `law`, which may itself come from `n_starts` starts.

        Return the value, its standard error and, if that is in doubt, the pair most to blame.
        """
        samples, n = self.samples, self.n
        origin = np.zeros(self.values.shape)
        origin[step] = law
        moves, weights = np.zeros(len(samples.pair)), np.zeros(len(n))
        for sign, visit, advantages in self.parts:
            per_sample = sign * _ratio(visit(origin).reshape(len(origin), -1), n)
            moves += (per_sample[:, samples.pair] * advantages).sum(0)
            weights += per_sample.sum(0)
        value = float((origin * self.values).sum())
        if self.open_ended and abs(value) > 1e6:  # only the slight discount keeps it finite
            return value * inf, inf, int(abs(weights).argmax())
        between = (origin * (self.values - value) ** 2).sum() / n_starts
        variance = samples.count @ moves**2 + samples.scatter @ weights[samples.pair] ** 2 + between
        # What one more sample of each pair could do, and an untried pair whatever it holds.
        doubts = abs(weights) * (self.span + self.scale * (n == 0))
        thin = math.hypot(doubts[n == 0].sum(), np.linalg.norm(doubts[(n > 0) & (n < 30)]))
        thin += self.span / n_starts * (n_starts < 30 and len(origin.T) > 1)
        error, one_more = math.sqrt(variance), float(np.linalg.norm(doubts))
        if error < 1e-3 * one_more:  # no outcome varied, which says little until samples are many
            rare, error = one_more > 1e-3 * self.scale, one_more
        else:  # for a count of wins, this asks whether it is below ten
            rare = variance**2 < 10 * samples.count @ moves**4
        if rare or thin > error / 3 + _ROUNDING * 1e3 * self.scale:
            return value, math.hypot(error, thin, 2 * one_more), int(doubts.argmax())
        return value, error, None

    def everywhere(self) -> tuple[Any, Any, int | None]:
        """Do the same from each step, and each state that has samples."""
        values, errors = np.full((2, *self.values.shape), np.nan)
        acted = self.n.reshape(values.shape[1], -1).sum(1)
        blamed = None
        for step, state in itertools.product(range(len(values)), np.flatnonzero(acted)):
            values[step, state], errors[step, state], pair = self.at(
                np.arange(len(acted)) == state, step=step
            )
            blamed = pair if blamed is None else blamed
        return values, errors, blamed


_Model = tuple[_Matrix, _Array]  # P and R


def _plausible_models(certificate: _BernsteinTest, policy: _Array | None) -> Iterator[_Model]:
    """Draw 40 models from the samples, by the Bayesian bootstrap (Rubin, 1981).

    An untried pair ends the episode, with the lowest return. Given a `policy` to doubt, it may have
    the highest instead, and every other pair gets one more outcome, or a few lucky samples would
    look certain. That outcome has an extreme reward. It leads to a known target, or else stands
    for a state or an end that no sample has shown, which grows less likely with the samples.
    """
    problem = certificate.problem
    samples = certificate.samples
    doubts = policy is not None
    rng, tosses = map(np.random.default_rng, (0, 1))
    S, A = problem.available.shape
    pairs = np.flatnonzero(problem.available)
    n = certificate.visits.take(pairs)
    more_states = ~certificate.empirical.seen.all()
    returns = np.nan_to_num(_value_range(problem), posinf=0, neginf=0)[:, 0]
    unseen_end = problem.episodic and _END not in samples.target
    # The odds against a new thing. Among very many pairs, few can each hide one.
    odds = np.minimum(n / 20, len(samples.pair) / 4) + len(pairs) / 50
    novelty = (more_states or unseen_end) / (1 + odds)
    played = policy is not None and policy.any(0).take(pairs)
    pair = np.append(samples.pair, pairs)
    counts = np.append(samples.count, doubts | (n == 0))
    errors = np.sqrt(samples.scatter) / samples.count  # of each mean of pooled rewards
    for draw in range(40):
        weight = rng.gamma(counts)
        weight /= _sums(pair, weight, S * A)[pair]
        known = rng.choice(samples.target, len(n))
        reward = rng.normal(samples.reward, errors)
        side = rng.integers(1 + doubts, size=len(n))
        novel = tosses.random(len(n)) < novelty
        # An end for all actions would hide every loss, so the policy and its rivals take turns.
        novel &= more_states | (played == draw % 2)
        unknown = (n == 0) | (novel & more_states)
        reward = np.append(reward, np.where(unknown, returns[side], np.take(problem.rewards, side)))
        # With no discount and no horizon, one more move could close a cycle that pays forever.
        ends = unknown | novel | problem.open_ended
        target = np.append(samples.target, np.where(ends, _END, known))
        onward = (target != _END) & (counts > 0)
        P = _matrix(pair[onward], target[onward], weight[onward], (S * A, S))
        yield P, _sums(pair, weight * reward, S, A)


def _likely_loss(
    certificate: _BernsteinTest,
    policy: _Array,
    rivals: _Array,
    models: Iterable[_Model],
    enough: float = inf,
) -> float:
    """Estimate what a policy loses against the `rivals`, as the 90% point over the models.

    Return early, with a larger value than `enough`, once the estimate is sure to be above that.
    """
    problem = certificate.problem._replace(available=rivals)
    starts = certificate.samples.starts
    if problem.learns_start and starts.any():
        problem = problem._replace(start=_normalised(starts))
    worst = [0.0] * 4  # the four largest losses so far, of which the least is the 90% point
    for model in models:
        best = _planned(problem, *model, policy[0].argmax(1), rough=True).values
        losses = best - _estimated_values(problem, *model, policy)
        worst = sorted([*worst, certificate.overall(problem, losses)])[1:]
        if worst[0] > enough:
            break
    return worst[0]


_JUDGED = 10  # the samples that an action needs before a review judges it


class _Improvement:
    """Changes a policy of probabilities where the samples are sure of a gain.

    An action is changed if its mean advantage over the plausible models is above two of its
    standard deviations. This is close to SPIBB (Laroche et al., 2019), which uses counts alone.
    """

    def __init__(self, certificate: _BernsteinTest, old: _Array) -> None:
        problem, n = certificate.problem, certificate.visits
        models = list(_plausible_models(certificate, None))
        # A mean over random actions is as sure as one action with this many samples.
        own_samples = 1 / ((old**2 / (n + 1e-9)).sum(2, keepdims=True) + 1e-99)
        judged = (n >= _JUDGED) & (own_samples >= _JUDGED)
        rivals = (judged + old).any(0) | (old.sum((0, 2)) == 0)[:, None]  # a spare slot has all
        self.loss = _likely_loss(certificate, old, rivals, models)

        self.policy, values = old, []
        while True:
            values.append([_estimated_values(problem, *model, self.policy) for model in models])
            advantages = [
                _q_values(problem, *model, x) - x[..., None]
                for model, x in zip(models, values[-1], strict=True)
            ]
            rounding = 1e-9 * (1 + np.abs(values[-1]).max())
            noise = np.std(advantages, 0) + rounding
            scores = judged * np.mean(advantages, 0) / noise
            gains = -(old * advantages).sum(3)  # over the old action, given the other changes
            # Among many rivals some look good by chance, so the first change needs more.
            by_chance = math.sqrt(2 * math.log1p((judged > old).sum())) * (len(values) == 1)
            regretted = gains.mean(0)[..., None] < -rounding  # later changes can undo a gain
            if (scores.max() <= max(by_chance, 2) and not regretted.any()) or len(values) > 30:
                break
            best = _one_hot(((scores - 2) * noise).argmax(2), problem)
            kept = np.where(regretted, old, self.policy)
            self.policy = np.where((scores > 2).any(2, keepdims=True), best, kept)
        self.gains = gains.mean(0)

        starts = _start_weights(problem, certificate.samples)
        self.at_start = starts.any()
        origin = np.zeros(old.shape[:2])
        origin[0] = _normalised(starts if self.at_start else n.sum(1))
        visits = _discounted_visits(problem, certificate.empirical.dynamics.P, self.policy)(origin)
        low, high = np.quantile(np.subtract(values[-1], values[0])[:, 0] @ origin[0], [0.1, 0.9])
        # Changes were chosen because they look good, so each may be too high by its error or more.
        self.gain = low - 1.5 * (visits.sum(2) * gains.std(0)).sum(), high
        self.blind = visits.sum(where=own_samples < _JUDGED) / visits.sum()  # a share of the steps
        # A thin pair matters as often as the policy is in its state, and twice so if it is played.
        visits = visits.sum(0)
        order = _descending(visits + visits.sum(1, keepdims=True))
        thin = problem.available & (n < _JUDGED) & certificate.claimed[:, None]
        self.unjudged = order[thin.take(order)]


def _neediest(certificate: _BernsteinTest) -> _Array:
    """List the pairs that need more samples, in order of need."""
    visits = certificate.visits
    allocation = _target_allocation(certificate, certificate.problem.objective)
    missing = _deficits(allocation, visits, max(visits.sum() / 4, 1)).ravel()
    worth = _ratio(missing**2, missing + visits.ravel())  # a sample adds less to a large count
    return _descending(worth)[: np.count_nonzero(worth)]


def _shortage(rule: "_Rule", certificate: _Certificate) -> float:
    """Estimate by what factor the samples must grow, if their frequencies stay as they are."""
    samples = certificate.samples
    steps = certificate.visits.sum()
    if certificate.stop or not steps:
        return 1.0 if certificate.stop else inf
    if len(samples.pair) > 20_000:  # a proof is slow, so trust the statistic's trend
        progress = certificate.statistic / certificate.threshold
        return progress ** (-1 / rule.growth) if progress > 1e-6 else inf

    def enough(factor: float) -> bool:
        more = samples._replace(
            count=np.round(samples.count * factor),
            scatter=samples.scatter * factor,
            starts=samples.starts * factor,
        )
        return rule.prove(certificate.problem, more, certificate.policy).stop

    low = 1.0
    high = min(1e9, _MAX_STEPS / steps)
    if not enough(high):
        return inf
    while high > 1.5 * low:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if enough(middle) else (middle, high)
    return math.sqrt(low * high)


# ======================================================================================
# 18. Replay
# ======================================================================================
# Proven intervals for one policy that was fixed in advance; see docs/replay.md.


@_helper
def _melded(a: Any, b: Any, left: _Array, right: _Array) -> int:
    """Join two skew heaps of walkers, with the oldest on top. The empty heap is len(left)."""
    top, b = min(a, b), max(a, b)
    a = top
    while b < len(left):
        child, right[a] = right[a], left[a]
        left[a], b = min(child, b), max(child, b)
        a = left[a]
    return top


@_kernel
def _replay(
    rows: _Arrays,
    births: _Array,
    order: _Array,
    policy: _Array,
    gamma: float,
    horizon: int,
    seed: int,
    walkers: _Array,
) -> None:
    """Let each row, in the given `order`, move the oldest walker that waits at its pair.

    One is born before row i in the state births[i], if that is not negative. `policy` holds
    running sums of probabilities. `walkers` gets each one's gain, discount left, and steps.
    """
    pair, target, reward = rows
    n_steps, S, A = policy.shape
    gain, discount, steps = walkers
    nobody = len(steps)
    waiting = np.full(S * A, nobody)  # the top of each pair's heap
    left, right = np.empty(nobody, np.int32), np.empty(nobody, np.int32)
    n_born, counter = 0, np.uint64(seed)
    for n_read, i in enumerate(order):
        for newborn in True, False:
            if newborn:
                w, state = n_born, births[i]
                if state < 0:
                    continue
                discount[w], n_born = 1.0, n_born + 1
            else:
                z = pair[i]
                if z < 0 or waiting[z] == nobody:
                    continue
                w, state = waiting[z], target[i]
                waiting[z] = _melded(np.int64(left[w]), np.int64(right[w]), left, right)
                if math.isnan(reward[i]):
                    continue
                gain[w] += discount[w] * reward[i]
                steps[w] += 1
                discount[w] *= 0.0 if state == _END or steps[w] == horizon else gamma
                if state < 0 or 4 * discount[w] ** 2 * (n_read + 1) < 1:
                    continue  # it freezes, and its bounds allow for whatever was to come
            counter += _GOLDEN
            luck = (_random_bits(counter) >> np.uint64(11)) * 2.0**-53
            chances = policy[min(int(steps[w]), n_steps - 1), state]
            for action in range(A):
                if chances[action] > luck * chances[A - 1]:
                    left[w] = right[w] = nobody
                    z = state * A + action
                    waiting[z] = _melded(waiting[z], w, left, right)
                    break


def _generator_of(rows: _Rows) -> _Random:
    """Seed a generator by the rows. Any one fixed seed would be unlucky for some sizes of log."""
    columns = rows.pair, rows.target, rows.follows, np.nan_to_num(rows.reward).round(4) + 0.0
    return np.random.default_rng([zlib.crc32(column.tobytes()) for column in columns])


def _shuffled(rows: _Rows, rng: _Random) -> _Array:
    """Return an order of the rows in which whole episodes are shuffled."""
    begins = np.flatnonzero(~rows.follows)
    shuffled = rng.permutation(len(begins))
    lengths = np.diff(begins, append=len(rows.pair))[shuffled]
    moved_by = begins[shuffled] - (lengths.cumsum() - lengths)
    return np.arange(len(rows.pair)) + np.repeat(moved_by, lengths)


def _replay_bounds(
    problem: _Problem, rows: _Rows, policy: _Array, start: _Array | None
) -> Interval:
    """Bound the value of a policy fixed in advance, from a law or else from the log's own starts.

    docs/replay.md has the proof. The interval has its own error probability delta.
    """
    rng = _generator_of(rows)
    state = rows.pair // problem.n_actions
    births = np.where(rows.first, state, -1)
    if start is not None:
        here = (state >= 0) & (start > 0)[state]
        births = np.full_like(state, -1)
        births[here] = rng.choice(len(start), np.count_nonzero(here), p=start)
    order = _shuffled(rows, rng)  # files are often sorted by outcome
    walkers = np.zeros((3, np.count_nonzero(births >= 0)))
    chances, seed = policy.cumsum(2, float), int(rng.integers(2**63))
    _replay(rows[:3], births, order, chances, problem.gamma, problem.horizon or -1, seed, walkers)
    return _mean_return_bounds(problem, *walkers)


def _logged_bounds(problem: _Problem, rows: _Rows) -> Interval:
    """Bound the mean return of the log's own episodes, by a replay in which all is one pair."""
    last = ~np.append(rows.follows[1:], False)
    target = np.where(rows.target == _END, _END, np.where(last, _UNKNOWN, 0)).astype(np.int32)
    return _replay_bounds(
        problem, rows._replace(pair=0 * rows.pair, target=target), np.ones((1, 1, 1)), None
    )


def _mean_return_bounds(
    problem: _Problem, gains: _Array, discounts: _Array, steps: _Array
) -> Interval:
    """Bound the walkers' common mean return. Each side uses the best number of the oldest."""
    ranges = _value_range(problem)
    ends = []
    width = ranges.high[0] - ranges.low[0]
    n = np.unique(np.geomspace(1, max(len(gains), 1), 2000).round())[: len(gains)]
    for sign, rest in zip((-1, 1), ranges, strict=True):
        margin = 0.0  # by which the mean is proven to fall short of this end of the range
        if abs(rest[0]) < inf:
            returns = gains + discounts * rest.take(steps.astype(int), mode="clip")
            short = np.maximum(sign * (rest[0] - returns), 0)
            mean, square = (np.cumsum(x)[n.astype(int) - 1] / n for x in (short, short**2))
            sigma = np.sqrt(np.maximum(square - mean**2, 0) + 1e-9 * square)  # for rounding
            level = math.log(2 / problem.delta)
            unit = width if 0 < width < inf else 1.0
            widths = _mean_widths(n, sigma, mean, level, mean, unit)
            margin = (mean - widths).max(initial=0) * (1 - 1e-9)
        ends.append(rest[0] - sign * margin)
    # If the two ends cross, one of them is wrong, and nobody can tell which.
    return Interval(*ends) if ends[0] <= ends[1] else Interval(ranges.low[0], ranges.high[0])


# ======================================================================================
# 19. The test of the assumptions
# ======================================================================================
# In an MDP, nothing known before a step predicts its outcome, given its pair. So cross each
# pair's outcomes with each context, and test for independence (Anderson and Goodman, 1957).
# The test is approximate. It is not part of the guarantee, and never decides a stop.


_ALARM = 1e-7  # the p-value
# Each transition becomes one word, with these bits for its outcome and for each context. A larger
# code wraps around, which merges a few and loses only power.
_FIELDS = {"outcome": 16, "period": 13, "state": 16, "action": 9, "reward": 3, "step": 5, "last": 1}
_BITS = tuple(_FIELDS.values())
_SHIFTS = tuple(itertools.accumulate(_BITS, initial=0))


class _Violation(NamedTuple):
    """The clearest example of a context that predicts outcomes."""

    context: str
    value: int  # of the context, coded as in `_encode`
    row: int  # one that has this context and the outcome that it makes likelier
    paid: _Array  # the rewards of that outcome
    chance: float  # of that outcome in this context
    otherwise: float


def _violations(rows: _Rows, tested: _Array, period: _Array, A: int) -> list[_Violation]:
    """Test whether the rows are those of an MDP. `tested` is their pair, or -1 to leave one out."""
    n_pairs = rows.pair.max(initial=0) + 1
    moments = np.zeros((n_pairs + 1, 3))  # the last row is for all pairs together
    _reward_moments(tested, rows.reward, moments)
    moments[-1] = moments.sum(0)
    means, squares = _ratio(moments[:, 1:], moments[:, :1]).T[..., None]
    quartiles = np.sqrt(np.maximum(squares - means**2, 0)) * [-0.67, 0, 0.67]  # of a normal law
    cuts = means + quartiles + 1e-6  # past the rounding of float32
    first = np.append(0, moments[:-1, 0].cumsum()).astype(np.int64)
    ordered = rows.follows.any()
    longest = np.diff(np.flatnonzero(~rows.follows), append=len(tested)).max() if ordered else 0
    contexts = list(_FIELDS)[1 : None if ordered else 2]
    words = np.empty(first[-1], np.int64)
    scores = np.zeros((len(contexts), n_pairs, 4))
    period = period.astype(np.uint16, copy=False)
    columns = rows.pair, tested, rows.target, rows.reward, rows.follows, period
    _encode(columns, cuts, A, longest, first.copy(), words)
    _contingency(first, words, np.zeros((4, 2**16), np.uint32), scores)

    found = []
    for k in np.argsort(-scores[..., 3].max(1)):
        if _p_value(*scores[k].T) < _ALARM:
            z = int(scores[k, :, 3].argmax())
            outcome, context = (_field_codes(words[first[z] : first[z + 1]], x) for x in (0, k + 1))
            i = _plainest(outcome, context)
            hits, here = outcome == outcome[i], context == context[i]
            own = np.flatnonzero(tested == z)
            chances = hits[here].mean(), hits[~here].mean()
            found.append(
                _Violation(contexts[k], int(context[i]), own[i], rows.reward[own[hits]], *chances)
            )
    return found


@_kernel
def _reward_moments(pair: _Array, reward: _Array, moments: _Array) -> None:
    """Add up each pair's rows, rewards and squared rewards."""
    for i, z in enumerate(pair):
        if z >= 0:
            moments[z, 0] += 1
            moments[z, 1] += reward[i]
            moments[z, 2] += reward[i] * reward[i]


@_kernel
def _encode(
    rows: _Arrays, cuts: _Array, A: int, longest: int, places: _Array, words: _Array
) -> None:
    """Write each tested transition as a word. Those of pair z begin at places[z].

    A reward's level is the number of `cuts` below it: its pair's, or as a context the last row.
    The contexts are the period; the previous state, action and level, each plus 1; log2(step + 1);
    and whether the step is the last of the `longest` episodes.
    """
    pair, tested, target, reward, follows, period = rows
    state = action = level = step = log_step = 0
    for i in range(len(pair)):
        if not follows[i]:
            state = action = level = step = log_step = 0
        z, r = max(pair[i], 0), reward[i]
        own_level = overall_level = 0
        for cut in range(3):
            own_level += r > cuts[z, cut]
            overall_level += r > cuts[-1, cut]
        if tested[i] >= 0:
            outcome, last = 4 * (target[i] + 1) + own_level, np.int64(step + 1 == longest)
            codes = outcome, np.int64(period[i]), state, action, level, log_step, last
            word: Any = 0
            for k in range(len(_BITS)):
                word |= (codes[k] & (1 << _BITS[k]) - 1) << _SHIFTS[k]
            words[places[z]] = word
            places[z] += 1
        state = int(np.uint32(z) // np.uint32(A)) + 1
        level = overall_level + 1
        action, step = z - (state - 1) * A + 1, step + 1
        log_step += (step + 1) & step == 0


@_kernel
def _field_codes(words: Any, k: int) -> Any:
    """Read the k-th field of a word, or of several."""
    return words >> _SHIFTS[k] & (1 << _BITS[k]) - 1


@_kernel
def _contingency(first: _Array, all_words: _Array, work: _Array, scores: _Array) -> None:
    """Cross the outcomes with each context, for each pair z, whose words begin at first[z].

    Score Pearson's statistic, its degrees of freedom, the cells, and the exponent of Chernoff's
    bound on the fullest cell. That bound holds for small counts too, so it sees a rare context.
    """
    counts, seen, outcomes, contexts = work
    for z in range(len(first) - 1):
        words = all_words[first[z] : first[z + 1]]
        n_outcomes = _classify(words, 0, counts, outcomes, seen) if len(words) >= 20 else 0
        for k in range(1, len(scores) + 1 if n_outcomes > 1 else 0):
            n_contexts = _classify(words, k, counts, contexts, seen)
            if n_contexts > 1:
                cells = np.zeros((n_contexts, n_outcomes), np.int64)
                for word in words:
                    context = contexts[np.uint64(_field_codes(word, k))]
                    cells[context, outcomes[np.uint16(word)]] += 1
                _score(cells, scores[k - 1, z])


@_helper
def _classify(words: _Array, k: int, counts: _Array, classes: _Array, seen: _Array) -> int:
    """Give each code in field k a class, 0 if too rare for Pearson's test. Return how many."""
    n_seen = 0
    for word in words:
        code = np.uint64(_field_codes(word, k))
        if not counts[code]:
            seen[n_seen] = code
            n_seen += 1
        counts[code] += 1
    n_classes = 1
    for code in seen[:n_seen]:
        common = counts[code] >= math.sqrt(5 * len(words))
        classes[code], counts[code] = n_classes * common, 0
        n_classes += common
    return n_classes if n_seen > 1 else 0


@_helper
def _score(cells: _Array, score: _Array) -> None:
    """Score one table for `_contingency`. Its first row and column hold the rare classes."""
    by_context, by_outcome = np.zeros(len(cells)), np.zeros(cells.shape[1])
    n: Any = 0.0
    for (c, o), hits in np.ndenumerate(cells):
        by_context[c] += hits
        by_outcome[o] += hits
        n += hits
    least = math.sqrt(5 * n)
    for (c, o), hits in np.ndenumerate(cells):
        due = by_context[c] * by_outcome[o] / n
        if n >= 100 and by_context[c] >= least and by_outcome[o] >= least:
            score[0] += (hits - due) ** 2 / due / (1 + 30 / n)  # or small biases would add up
        if hits > due:
            misses = by_context[c] - hits
            rest = misses * math.log(max(misses, 0.5) / (by_context[c] - due))
            score[3] = max(score[3], hits * math.log(hits / due) + rest)
    n_contexts = len(by_context) - (by_context[0] < least)
    n_outcomes = len(by_outcome) - (by_outcome[0] < least)
    score[1] = (n_contexts - 1) * (n_outcomes - 1) * (n >= 100)
    score[2] = cells.size


def _p_value(statistics: _Array, freedoms: _Array, n_cells: _Array, exponents: _Array) -> float:
    """Combine the pairs' scores: by their sum, by the worst pair, and by the worst cell."""
    by_cell = math.exp(-exponents.max()) * max(n_cells.sum(), 1)
    statistics, freedoms = statistics[freedoms > 0], freedoms[freedoms > 0]
    if not len(freedoms):
        return by_cell
    by_pair = special.chdtrc(freedoms, statistics).min() * len(freedoms)
    return min(special.chdtrc(freedoms.sum(), statistics.sum()), by_pair, by_cell)


def _plainest(outcome: _Array, context: _Array) -> int:
    """Find a transition in the cell of a pair's table that most exceeds its expected count."""
    cells = context * 2**16 + outcome
    _, examples, hits = np.unique(cells, return_index=True, return_counts=True)
    by_context, by_outcome = (np.bincount(x)[x[examples]] for x in (context, outcome))
    due = by_context * by_outcome / len(cells)
    return int(examples[(np.sqrt(hits) - np.sqrt(due)).argmax()])


def _predicts(context: _Array, group: _Array, target: _Array, reward: _Array) -> bool:
    """Say whether one context predicts the outcomes of some transitions, within each group."""
    group = np.unique(group, return_inverse=True)[1].astype(np.int32)
    apart = np.zeros(len(group), bool)
    return bool(
        _violations(_Rows(group, target.astype(np.int32), reward, apart, apart), group, context, 1)
    )


def _quarters(size: int) -> _Array:
    """Give each of `size` rows its quarter."""
    return np.repeat(np.arange(4, dtype=np.uint16), -(-size // 4))[:size]


# ======================================================================================
# 20. Statistics of logs
# ======================================================================================
# What the rows say of their own layout, and the correction for episodes that were cut.


_MAX_ENVIRONMENTS = 4096  # that are looked for in a flat log


def _joint_codes(first: _Array, second: _Array) -> _Array:
    """Give each row a number that only the rows with the same two codes share."""
    return first.astype(np.int64) * (second.max(initial=0) - second.min(initial=0) + 1) + second


def _likely_strides(state: _Array, following: _Array, done: _Array) -> list[int]:
    """Shortlist, by a few rows, the numbers of environments that may be taking turns."""
    strides = np.arange(2, min(len(done) // 2, _MAX_ENVIRONMENTS) + 1)
    rows = np.flatnonzero(~done[: len(done) // 2][:20_000])
    rows = rows[:: len(rows) // 200 + 1]
    misses = (following[rows] != state[rows + strides[:, None]]).sum(1)
    return [1, *sorted(strides[misses.argsort(kind="stable")[:32]].tolist())]


def _stride(state: _Array, following: _Array, done: _Array, strides: Iterable[int]) -> int:
    """Find how many rows later a row's next state turns up, or return 0 if there is no telling."""
    best, found = 0.98, 0
    for stride in strides:
        if 2 * stride <= len(done) or stride == 1:
            rows = np.flatnonzero(~done[:-stride][:20_000])
            agreement = np.mean(following[rows] == state[rows + stride]) if len(rows) else 1.0
            if agreement > best:
                best = float(agreement)
                found = stride
    return found


def _fits_episodes(episode: _Array, done: _Array, stride: int) -> bool:
    """Say whether some episodes go on, and always `stride` rows later."""
    places = np.arange(len(episode))
    last = np.zeros(episode.max(initial=0) + 1, int)
    last[episode] = places
    goes_on = (~done & (places < last[episode]))[:-stride]
    return bool(goes_on.any() and (episode[:-stride] == episode[stride:])[goes_on].all())


def _relabelled(state: _Array, following: _Array, done: _Array) -> bool:
    """Say whether the next states are those of the next rows, under a different numbering."""
    rows = np.flatnonzero(~done[:-1][:20_000])
    named, actual = following[rows], state[rows + 1]
    links = _joint_codes(named, actual)
    _, examples, counts = np.unique(links, return_index=True, return_counts=True)
    common = counts > len(rows) / (20 * max(len(set(named)), 1))
    old = named[examples[common]]
    new = actual[examples[common]]
    counts = counts[common]
    one_to_one = len(set(old)) == len(set(new)) == len(counts) > 1
    covered = counts.sum() > 0.8 * len(rows) > 20 * len(counts)
    moved = counts[old != new].sum() > 0.1 * len(rows)
    # A sweep over the states has a fixed order, whatever the outcomes.
    varied = len(set(_joint_codes(state[rows], actual))) > len(counts)
    return bool(one_to_one and covered and moved and varied)


def _other_lag(state: _Array, action: _Array, done: _Array, stride: int) -> int:
    """Find how many rows later the next states come, or return 0 if `stride` seems right."""
    lags = np.array([stride, 1] if stride > 1 else range(1, min(len(state) // 4, 512) + 2))
    if len(state) < 200 + 2 * lags.max():
        return 0
    pair = _joint_codes(state, action)
    # Two rows of one pair tend to agree on the state that truly follows them.
    order = np.argsort(pair[: -lags.max()][:3000], kind="stable")
    twins = np.flatnonzero(~_run_starts(pair[order]))
    agreement = (
        state[order[twins] + lags[:, None]] == state[order[twins - 1] + lags[:, None]]
    ).sum(1)
    lag = lags[agreement.argmax()]
    rows = np.flatnonzero(~done[: len(state) - stride])
    rows = rows[rows + stride >= lag]
    lead = agreement.max() - agreement[0] > 0.05 * len(twins)
    context = pair[rows + stride - lag]
    return lag if lead and _predicts(context, pair[rows], state[rows + stride], 0.0 * rows) else 0


def _log_likelihood(groups: _Array, outcomes: _Array) -> float:
    """Return the log-likelihood of outcomes under their frequencies in each group."""
    cells = np.unique(_joint_codes(groups, outcomes), return_counts=True)[1]
    totals = np.unique(groups, return_counts=True)[1]
    return float(cells @ np.log(cells) - totals @ np.log(totals))


def _are_resets(pair: _Array, outcome: _Array, after: _Array) -> int:
    """Say whether the rows `after` an end are resets (1), true steps (-1), or may be either (0).

    A reset leads to a start whatever its state and action. A true step is like the others of its
    pair. Each view is scored by its likelihood, less a charge for its parameters.
    """
    advantage = _log_likelihood(np.where(after, -1, pair), outcome) - _log_likelihood(pair, outcome)
    if advantage > 10 + len(np.unique(outcome[after])):
        return 1
    parameters = len(np.unique(_joint_codes(pair, outcome)[after]))
    return -int(advantage < -10 - parameters * math.log(after.sum()))


def _surplus_ends(rows: _Rows, kept: _Array, lost: _Array) -> _Array:
    """Mark each pair's terminated rows at the rate at which its other rows were `lost`.

    A row that terminates needs no next state, so keeping them all would make the end look too
    likely. A row is marked if the nearest earlier row of its pair that went on was lost.
    """
    order = _shuffled(rows, _generator_of(rows))
    order = order[((kept | lost) & np.isin(rows.pair, rows.pair[lost]))[order]]
    order = order[np.argsort(rows.pair[order], kind="stable")]
    ended = rows.target[order] == _END
    earlier = np.arange(len(order)) - _ages(~ended | _run_starts(rows.pair[order]))
    surplus = np.zeros(len(kept), bool)
    surplus[order] = ended & lost[order[earlier]]
    return surplus


def _selected_rewards(rows: _Rows, kept: _Array, dropped: _Array) -> _Array:
    """List the pairs whose mean reward the `dropped` rows move by more than chance would."""
    both = kept | dropped
    pair = rows.pair[both]
    reward = rows.reward[both]
    kept = kept[both]
    total = partial(np.bincount, pair)
    n, n_kept = total(), total(kept)
    deviations = reward - _ratio(total(reward), n)[pair]
    sigma = np.sqrt(_ratio(total(deviations**2), n))
    chance = 6 * np.sqrt(_ratio(n_kept * (n - n_kept), n))  # even a fair cut moves a mean
    allowed = sigma * np.maximum(np.sqrt(n_kept), chance) + 3
    return np.flatnonzero(abs(total(kept * deviations)) > allowed)


def _leave_out(counted: _Array, unfair: _Array) -> int:
    """Stop counting the `unfair` rows, and return their number.

    Each pair keeps one row, which proves nothing, but keeps the pair among those that share delta.
    """
    rows = np.flatnonzero(unfair)
    pairs, firsts = np.unique(counted[rows], return_index=True)
    rows = np.delete(rows, firsts[~np.isin(pairs, counted[~unfair])])
    counted[rows] = -1
    return len(rows)


# ======================================================================================
# 21. The online learner
# ======================================================================================


_RESET = -1  # stands in for the state that continues a trajectory, after an episode's end
_MAX_PENDING = 2**16
_WINDOW = 2**18  # the latest rows, which are kept for the test of the assumptions


class _OnlineLearner(_Learner):
    """A learner that also takes one transition at a time, new states, and a changed question."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.pending: list[_Transition] = []  # those not yet in `samples`
        self.recent: deque[_Transition] = deque(maxlen=_WINDOW)
        self.expected = _UNKNOWN  # the state that continues the trajectory
        self.budget = inf  # the step at which the run will end
        self.kept: _Certificate | None = None  # see `certificate`
        self.own_rule: Callable[[], _Array] | None = None  # gives each block's probabilities
        self.own_block = -1  # the block, by its end, for which it last did
        self.choices: tuple[_Array | None, list[list[float]]] = None, []  # see `act`

    @property
    def steps(self) -> int:
        """The number of transitions observed."""
        return self.counted + len(self.pending)

    def behaviour(self) -> _Array:
        """Return the probabilities of the current block."""
        if self.own_rule and self.own_block != self.schedule.due:
            self.schedule = self.schedule._replace(behaviour=self.own_rule())
            self.own_block = self.schedule.due
        return self.schedule.behaviour

    def act(self, state: int) -> int:
        """Draw an action from the behaviour policy."""
        behaviour = self.behaviour() if self.own_rule else self.schedule.behaviour
        last, chances = self.choices
        if behaviour is not last:
            totals = behaviour.cumsum(1)
            chances = (totals / totals[:, -1:]).tolist()
            self.choices = behaviour, chances
        return bisect_right(chances[state], self.rng.random())

    def record(self, state: int, action: int, reward: float, target: int, cut: bool) -> None:
        """Take one transition, after which the episode may have been `cut` short."""
        first = state != self.expected
        if first and self.expected != _RESET and self.problem.learns_start:
            if self.expected != _UNKNOWN:
                raise ValueError(
                    'state is not the last next_state, so objective="start" cannot tell where '
                    "episodes begin. Pass truncated=True at the end of each, or declare start="
                )
            first = False  # the start is learned only from marked resets
        self.pending.append(row := (state, action, reward, target, first))
        self.recent.append(row)
        self.expected = _RESET if cut or target == _END else target
        if len(self.pending) >= _MAX_PENDING:
            self.flush()

    def all_samples(self) -> _Samples:
        """Return the samples, with the pending transitions among them."""
        if not self.pending:
            return self.samples
        S, A = self.uniform.shape
        rows = _as_rows(self.pending, A)
        starts = self.samples.starts + _sums(rows.pair // A, rows.first, S)
        return _counted(self.samples._replace(starts=starts), rows.pair, rows.target, rows.reward)

    def flush(self) -> None:
        """Move the pending transitions into the samples."""
        if self.pending:
            vars(self).update(samples=self.all_samples(), counted=self.steps, pending=[])

    def update(self) -> None:
        """Check the stopping rule on every transition so far, and steer."""
        self.flush()
        t, last = self.counted, self.history[-1] if self.history else None
        progress, since = (last.statistic, t - last.t) if last else (0.0, t)
        # While a proof is far, a large problem is checked only once its samples have cost as much.
        cheap = len(self.samples.pair) * self.problem.n_steps < 500 + since / 50
        if cheap or not self.is_far(progress):
            certificate: Any = self.certificate(self.samples)
            self.steer(certificate)
            if not self.is_far(certificate.statistic) or not self.is_far(certificate.separation()):
                return
        schedule = self.schedule
        weights, guess = _doubt_weights(self.problem, self.samples, schedule.guess)
        # After a check, the proof keeps a third of the samples, so that the bounds shrink too.
        behaviour = self.as_policy(2 * self.as_policy(weights) + cheap * schedule.behaviour)
        due = t + math.ceil(weights.sum())
        self.schedule = schedule._replace(behaviour=behaviour, due=due, guess=guess)

    def is_far(self, progress: float) -> bool:
        """Say whether the budget is running out faster than the proof makes `progress`."""
        free = self.rule.general and self.navigation == "generative" and not self.update_every
        return free and self.counted >= self.budget * max(progress, 0.001)

    def certificate(self, samples: _Samples) -> _Certificate:
        """Apply the rule. Keep the answer where a result is about to ask for it again."""
        if self.kept and self.kept.samples is samples and self.kept.problem is self.problem:
            return self.kept
        certificate = super().certificate(samples)
        self.kept = certificate if certificate.stop or self.own_rule else None
        return certificate

    def prefers_means(self, n_outcomes: int) -> bool:
        """Say whether mean rewards will do. They take half the memory of single ones."""
        return n_outcomes > 10**5 and not self.rule.general

    def restate(self, **changes: Any) -> None:
        """Change what is known of the problem, or asked of it."""
        old = self.problem
        self.problem = problem = old._replace(**changes)
        if problem.generative != old.generative or problem.available is not old.available:
            self.uniform = uniform = self.as_policy(problem.available)
            self.schedule = self.schedule._replace(
                oracle=uniform, oracle_sum=0 * uniform, behaviour=uniform
            )

    def conclude(self, stop: bool) -> None:
        """Take note of a check made outside `update`."""
        self.schedule = self.schedule._replace(done=bool(stop))

    def reopen(self) -> None:
        """Check the rule again at the next chance, since the question has changed."""
        self.schedule = self.schedule._replace(done=self.problem.no_choice, due=max(self.steps, 1))

    def grow(self, S: int) -> None:
        """Make room for `S` states, in a problem whose states are not listed."""
        old, A = self.uniform.shape

        def padded(table: _Array, fill: Any = 0, axis: int = 0, unit: int = 1) -> _Array:
            widths = [(0, (S - old) * unit * (i == axis)) for i in range(table.ndim)]
            return np.pad(table, widths, constant_values=fill)

        problem = self.problem
        samples = self.samples
        schedule = self.schedule
        start = None if problem.start is None else padded(problem.start)
        available = padded(problem.available, True)
        vars(self).update(
            problem=problem._replace(available=available, start=start),
            samples=samples._replace(
                pooled=padded(samples.pooled, unit=A), starts=padded(samples.starts)
            ),
            uniform=self.as_policy(available),
            schedule=schedule._replace(
                guess=padded(schedule.guess),
                oracle=padded(schedule.oracle, 1 / A),
                oracle_sum=padded(schedule.oracle_sum),
                behaviour=padded(schedule.behaviour, 1 / A),
            ),
            history=[
                check._replace(
                    frequencies=padded(check.frequencies), values=padded(check.values, np.nan, 1)
                )
                for check in self.history
            ],
        )


# ======================================================================================
# 22. Fast engines
# ======================================================================================
# A source's `draw` gives the learner some samples under its behaviour policy: no more than
# `limit`, and about as many as are due or fewer.


@_kernel
def _fill_aliases(
    first: _Array, following: _Array, weights: _Array, cells: _Array, words: _Array, work: _Array
) -> None:
    """Split each node's edges into equally likely cells of two (Walker's alias method).

    One word a cell makes one load a move: 40 bits for the chance of the second edge, then 12 for
    the node that each edge leads to.
    """
    u = np.uint64
    n_nodes, width, _ = cells.shape
    chance, order = work  # in `order`, underfull cells come first, overfull ones last
    for node in range(n_nodes):
        under, over = 0, width
        for cell in range(width):
            edge = first[node] + cell
            chance[cell] = weights[edge] * width if edge < first[node + 1] else 0.0
            cells[node, cell, 0] = cells[node, cell, 1] = min(edge, first[node + 1] - 1)
            if chance[cell] < 1:
                order[under] = cell
                under += 1
            else:
                over -= 1
                order[over] = cell
        for i in range(width):  # a donor that becomes underfull is next in line itself
            if i < over < width:
                cell, donor = int(order[i]), int(order[over])
                cells[node, cell, 0] = cells[node, donor, 1]
                chance[donor] -= 1 - chance[cell]
                if chance[donor] < 1 and over + 1 < width:
                    over += 1
        for cell in range(width):
            odds = max(min(int(chance[cell] * 2.0**40), 2**40 - 1), 0)
            targets = following[cells[node, cell, 1]] << 12 | following[cells[node, cell, 0]]
            words[node * width + cell] = u(odds) << u(24) | u(targets)


@_helper
def _move(
    words: _Array, hits: _Array, bits: int, wide: Any, node: Any, counter: Any, weight: Any
) -> Any:
    """Make one move with the draw of `counter`, and count it `weight` times.

    Each node has 2^bits cells. If the last needs more, `wide` holds that node and their number.
    """
    u = np.uint64
    z = _random_bits(counter)
    cell = z & u((1 << (bits & 63)) - 1)
    if wide is not None:  # decided when compiling, as the test below costs a tenth of a move
        cell = z & u(wide[1] - 1) if node == u(wide[0]) else cell
    index = (node << u(bits & 63)) + cell
    word = words[index]
    second = u(z | u(0xFFFFFF) < word)  # arithmetic, as a branch here would be a coin toss
    hits[index + index + second] += weight
    return word >> u(12) * second & u(0xFFF)


@_kernel
def _moves(
    words: _Array, hits: _Array, bits: int, wide: Any, node: int, n: int, stream: _Array
) -> Any:
    """Make `n` moves from `node` by the alias tables, and return the last node.

    A move mostly waits for its load. So meanwhile a scout, also from that home, walks a later
    stretch, which is spliced in when the walker is next there. If that is too late, the scout's
    moves are undone. Which happens does not depend on the scout, so the law is that of one walk.
    """
    counter = origin = stream[0]
    home = walker = scout = np.uint64(node)
    forward, backward = np.int64(1), np.int64(-1)
    span = n * 31 // 64
    for _ in range(span):
        walker = _move(words, hits, bits, wide, walker, counter + _GOLDEN, forward)
        counter += _GOLDEN + _GOLDEN
        scout = _move(words, hits, bits, wide, scout, counter, forward)
    n -= span
    while n:
        if walker == home and 0 < span <= n:
            walker = scout
            n -= span
            span = 0
        else:
            counter += _GOLDEN
            walker = _move(words, hits, bits, wide, walker, counter, forward)
            n -= 1
    for _ in range(span):
        origin += _GOLDEN + _GOLDEN
        home = _move(words, hits, bits, wide, home, origin, backward)
    stream[0] = counter
    return np.int64(walker)


def _binomial(rng: _Random, n: _Array, p: _Array) -> _Array:
    tiny = (p < 1e-10) & (p > 0)
    if np.count_nonzero(tiny):  # older NumPy is biased there, so thin twice
        p = np.where(tiny, np.sqrt(p), p)
        n = rng.binomial(n, np.where(tiny, p, 1))
    return rng.binomial(n, p)


class _Multinomial:
    """Splits a count among each run of entries with one key, by halves.

    NumPy's own gives what rounding leaves over to the last outcome, even an impossible one.
    """

    def __init__(self, keys: _Array) -> None:
        self.first = _run_starts(keys)
        self.keys = keys[self.first]
        rank = _ages(self.first)
        # The length of each left half, and where the right halves begin; the smallest come first.
        lengths = [1 << level for level in range(int(rank.max()).bit_length())]
        self.halves = [(n, np.flatnonzero(rank % (2 * n) == n)) for n in lengths]

    def draw(self, rng: _Random, totals: _Array, weights: _Array) -> _Array:
        """Split the entry of `totals` for each key, in proportion to `weights`."""
        weights = weights.copy()
        chances = []
        for length, right in self.halves:
            left = right - length
            weights[left] += weights[right]
            chances.append(_ratio(weights[right], weights[left]))
        del weights  # to make room for the counts
        counts = np.zeros(len(self.first), np.int64)
        counts[self.first] = totals.ravel()[self.keys]
        for length, right in reversed(self.halves):
            left = right - length
            counts[right] = _binomial(rng, counts[left], chances.pop())
            counts[left] -= counts[right]
        return counts


def _shared_out(rng: _Random, steps: int, weights: _Array) -> _Array:
    """Share `steps` samples among the pairs. Each gets its share, rounded up or down at random."""
    totals = weights.cumsum()
    ends = np.minimum(totals / totals[-1] * steps + rng.random(), steps)
    return np.diff(ends.astype(np.int64), prepend=0)


def _excursions(rng: _Random, reduction: _Reduction, k: int) -> _Array:
    """Draw the counts of all moves in `k` excursions from node 0, using up `reduction`.

    Watched on node 0 alone, the chain made k moves. Put the other nodes back one by one: a
    binomial share of each move went by way of the new node, and looped there a geometric time.
    """
    chain = reduction.chain
    moves = np.zeros(chain.shape, np.int64)
    moves[0, 0] = k
    for j in range(1, len(chain)):
        block, by_way = reduction.detours(j)
        sources, targets = block
        direct = np.maximum(chain[block] - by_way, 0) * (reduction.origin[block] != j)
        chain[block] = direct
        through = _binomial(rng, moves[block], _ratio(by_way, by_way + direct))
        moves[block] -= through
        moves[sources.ravel(), j] = through.sum(1)
        moves[j, targets] = through.sum(0)
        moves[j, j] = rng.poisson(rng.gamma(through.sum()) * chain[j, j] / reduction.escape[j])
    return moves


class _Walker:
    """Counts the edges that a walk takes on a graph, whose last node restarts it in no time.

    Edges are sorted by the node that they leave, and each walk brings their probabilities.
    """

    def __init__(
        self, source: _Array, following: _Array, horizon: int | None, rng: _Random
    ) -> None:
        self.following = following
        self.horizon = horizon
        self.rng = rng
        self.restart = int(source[-1])
        self.size = self.restart + 1
        self.first = source.searchsorted(np.arange(self.size + 1))
        self.position = np.array([self.restart, 0])  # the node, and the steps since a restart
        self.stream = rng.integers(2**64, size=1, dtype=np.uint64)
        self.episode_length = float(horizon or 1)  # a guess at the mean
        degrees = np.diff(self.first)
        self.bits = int(degrees[:-1].max() - 1).bit_length()
        # Many starts widen the restart's row alone, or the tables would leave the cache.
        self.last_width = 1 << max(int(degrees[-1] - 1).bit_length(), self.bits)
        cells = (self.restart << self.bits) + self.last_width
        # What each way of walking costs to set up, in steps. Those slow down as their table
        # outgrows the processor's cache, and a leap makes a draw for each detour.
        slowdown = min(max(cells / 2**16, 1), 30)
        self.chunk = 2**24 if slowdown == 1 else 2**22  # steps short enough for Ctrl-C
        fits = self.size <= 2**12 and cells <= 2**24 and not horizon
        self.alias_cost = 2000 + cells if fits else inf
        if horizon:
            self.leap_cost = horizon * (10_000.0 + 5 * len(source))
        elif self.size <= 3000:
            links = len(np.unique(self.links))
            self.leap_cost = self.size * (30_000 + 10 * links) / slowdown
        else:
            self.leap_cost = inf

    def walk(self, weights: _Array, steps: int, limit: int, engine: str) -> _Array:
        """Walk for a while: about `steps` steps or fewer, and never over `limit`."""
        eager = engine == "leap" and self.leap_cost < inf
        if engine != "step" and steps > (1000 + (self.horizon or 0) if eager else self.leap_cost):
            return (self.episodes if self.horizon else self.leap)(weights, steps, limit)
        if steps > self.alias_cost:
            return self.step(weights, min(steps, 4 * self.chunk))
        counts = np.zeros(len(weights), np.int64)
        graph = self.first, self.following, weights.copy(), self.horizon or -1
        _walk(*graph, min(steps, 2**22), self.position, self.stream, counts)
        return counts

    def step(self, weights: _Array, steps: int) -> _Array:
        """Take every step, by alias tables."""
        bits = self.bits
        last_width = self.last_width
        last_row = self.restart << self.bits
        wide = (self.restart, last_width) if last_width > 1 << bits else None
        cells = np.empty((last_row + last_width, 2), np.int32)
        words = np.empty(len(cells), np.uint64)
        for first, part, width in [
            (self.first[:-1], slice(last_row), 1 << bits),
            (self.first[-2:], slice(last_row, None), last_width),
        ]:
            rows, work = cells[part].reshape(-1, width, 2), np.empty((2, width))
            _fill_aliases(first, self.following, weights, rows, words[part], work)
        hits = np.zeros(cells.size, np.int32)
        node = int(self.position[0])
        moves = 0
        taken = 0
        while taken < steps:
            # The restart may never recur, which would waste the scout.
            batch = 1 if node == self.restart else min(steps - taken, self.chunk)
            node = _moves(words, hits, bits, wide, node, batch, self.stream)
            moves += batch
            taken = moves - int(hits[2 * last_row :].sum())
        self.position[0] = node
        del words  # to make room for the counts
        counts = np.zeros(len(weights), np.int32)
        np.add.at(counts, cells.ravel(), hits)  # bincount would copy both, at twice the size
        return counts.astype(np.int64)

    @property
    def source(self) -> _Array:
        """The node that each edge leaves."""
        return np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.first))

    @cached_property
    def by_node(self) -> _Multinomial:
        """Splits the visits to each node among its edges."""
        return _Multinomial(self.source)

    @property
    def links(self) -> _Array:
        """A number for each edge's pair of nodes."""
        return self.source * self.size + self.following

    @cached_property
    def by_link(self) -> tuple[_Array, _Multinomial]:
        """The order that sorts the edges by their links, and what splits the moves of each."""
        order = np.argsort(self.links, kind="stable").astype(np.int32)
        return order, _Multinomial(self.links[order])

    def episodes(self, weights: _Array, steps: int, limit: int) -> _Array:
        """Draw many whole episodes side by side, a step at a time. The current one is cut short."""
        horizon = cast(int, self.horizon)
        n_episodes = min(int(1.01 * steps / self.episode_length) + 1, limit // horizon)
        walkers = np.zeros(self.size, np.int64)
        counts = np.zeros(len(weights), np.int64)
        walkers[self.restart] = n_episodes
        for _ in range(horizon + 1):
            taken = self.by_node.draw(self.rng, walkers, weights)
            counts += taken
            walkers = _sums(self.following, taken, self.size).astype(np.int64)
            walkers[self.restart] = 0
        self.position[:] = self.restart, 0
        self.episode_length = counts[: self.first[self.restart]].sum() / n_episodes
        return counts

    def leap(self, weights: _Array, steps: int, limit: int) -> _Array:
        """Draw the counts of a long walk at once, from their exact law."""
        order, multinomial = self.by_link
        chain = _sums(self.links, weights, self.size**2).reshape(self.size, -1)
        moves = self.round_trips(chain, steps, limit)
        if moves is None:
            moves = self.one_way(chain, steps)
        counts = multinomial.draw(self.rng, moves, weights[order])
        counts[order] = counts.copy()
        return counts

    def round_trips(self, chain: _Array, steps: int, limit: int) -> _Array | None:
        """Count the moves of many excursions from the current node, if those are short."""
        node = int(self.position[0])
        if not chain[:, node].any():  # the first start never recurs
            return None
        order = np.roll(np.arange(self.size), -node)
        with np.errstate(all="ignore"):  # under a user's own rule, some node may never lead back
            reduction = _Reduction(chain[order][:, order])
            times = reduction.hitting_times(order != self.restart)
        longest = times.max()
        if not steps > 100 * longest:
            return None
        # By Kac's moment formula, excursions of this mean length overrun with odds below e^-40.
        room = (math.sqrt(limit) - math.sqrt(40 * longest)) ** 2
        aim = min(1.001 * steps, room)  # a little over, as falling short costs a second leap
        moves = _excursions(self.rng, reduction, int(aim / times[0]))
        return np.roll(moves, node, (0, 1))

    def one_way(self, chain: _Array, steps: int) -> _Array:
        """Count the moves up to a random time of at most `steps`, however slowly the chain mixes.

        That is one excursion from an added node, to which a rare coin toss leads before any step.
        The tosses are independent of the path, so discarding an overlong walk biases nothing.
        """
        tossed = np.pad(chain, (1, 0))
        tossed[0, 1 + self.position[0]] = 1
        tossed[1:-1, 0] = 2 / steps
        moves = _excursions(self.rng, _Reduction(tossed), 1)
        if moves[1:-1, 1:].sum() > steps:
            return np.zeros(chain.shape, np.int64)
        self.position[0] = moves[1:, 0].argmax()
        return moves[1:, 1:]


class _ModelSampler:
    """Samples a model, each reward together with its outcome.

    `law` lists the outcomes as a learner would, with probabilities for counts. If rewards are
    `bernoulli`, it holds the chance of the higher one.
    """

    def __init__(
        self, learner: _OnlineLearner, law: _Samples, bernoulli: bool, engine: str
    ) -> None:
        self.learner = learner
        self.law = law
        self.bernoulli = bernoulli
        self.rng = learner.rng
        S, A = learner.uniform.shape
        self.first_states = np.flatnonzero(law.starts).astype(np.int32)
        self.start = law.starts[self.first_states]
        source = np.append(law.pair // A, np.full_like(self.first_states, S))
        following = np.append(np.where(law.target == _END, S, law.target), self.first_states)
        self.walker = _Walker(source, following, learner.problem.horizon, self.rng)
        self.engine = engine

    def draw(self, limit: int) -> None:
        """Simulate up to the next update."""
        self.learner.add(self.samples(*self.counts(limit)))

    def counts(self, limit: int) -> tuple[_Array, _Array]:
        """Draw how often each outcome and each start occurs."""
        learner = self.learner
        n_outcomes = len(self.law.pair)
        behaviour = learner.behaviour()
        steps = min(learner.schedule.due - learner.steps, limit)
        starts = np.zeros(len(self.law.starts))
        if learner.problem.generative:
            visits = _shared_out(self.rng, steps, behaviour)
            counts = self.by_pair.draw(self.rng, visits, self.law.count)
        else:
            weights = np.concatenate([behaviour.take(self.law.pair) * self.law.count, self.start])
            limit = steps if learner.update_every else limit
            counts = self.walker.walk(weights, steps, limit, self.engine)
            starts[self.first_states] = counts[n_outcomes:]
        return counts[:n_outcomes], starts

    @cached_property
    def by_pair(self) -> _Multinomial:
        """Splits the samples of each pair among its outcomes."""
        return _Multinomial(self.law.pair)

    def samples(self, counts: _Array, starts: _Array) -> _Samples:
        """List the counted outcomes, with their rewards."""
        law = self.law._replace(count=1.0 * counts, starts=starts)
        if not self.bernoulli:
            return law._replace(scatter=np.zeros(len(counts)))
        wins = _binomial(self.rng, counts, law.reward)
        if not self.learner.prefers_means(len(counts)):
            return self.split(law, wins)
        means = _ratio(wins, counts)  # the range of such rewards is 1 wide
        reward = self.learner.problem.rewards.low + means
        return law._replace(reward=reward, scatter=(1 - means) * wins, pooled=~law.pooled)

    def split(self, law: _Samples, wins: _Array) -> _Samples:
        """Give each outcome the higher reward `wins` times, and otherwise the lower one."""
        both = np.column_stack([law.count - wins, wins])
        drawn, won = both.nonzero()
        reward = np.take(self.learner.problem.rewards, won)
        return law.take(drawn)._replace(reward=reward, count=both[drawn, won])

    def possible(self) -> _Samples:
        """List every outcome that can occur."""
        law = self.law
        return self.split(law, law.count * law.reward) if self.bernoulli else law


# ######################################################################################
# Part III. The interface
# ######################################################################################
# The user's names and units are translated once on the way in, and once on the way out.


# ======================================================================================
# 23. Arguments
# ======================================================================================


_MAX_STATES = 10**5
_MAX_PAIRS = 10**7  # of S * A, times the horizon if there is one
_MOST = {"state": _MAX_STATES, "action": _MAX_PAIRS}
_SLIGHT = 1e-7  # a probability this far below 0 comes from rounding, perhaps in float32
_Range = tuple[float, float]
_Shape = tuple[int, ...]
_Path = str | os.PathLike[str]
_Settings = dict[str, Any]  # arguments by name, most often those of `Agent`
_Seed = int | np.random.SeedSequence | _Random | None


class _Environment(Protocol):
    """Anything with Gymnasium's interface."""

    reset: _Function
    step: _Function


# Public signatures quote these, so that `help` prints their names and not what they expand to.
_Name = Hashable  # of a state or an action
_NameList = Iterable[_Name] | None
_Column = ArrayLike | Iterable[object] | _Name  # of any library; or one value for all rows
_Start = _Name | Mapping[_Name, float] | ArrayLike | Set[_Name]
_Choices = Iterable[_Name]
_Available = (
    ArrayLike | Mapping[_Name, _Choices] | Iterable[_Choices] | Callable[..., _Choices] | None
)
_Values = ArrayLike | Mapping[_Name, float] | Callable[[_Name], float] | None
_Policy = ArrayLike | _Name | Mapping[_Name, object] | Callable[[_Name], object]


def _as_text(name: Any) -> Any:
    """Write the intervals of ``pandas.cut`` as pandas prints them. Lists become tuples."""
    if isinstance(name, tuple | list):
        return tuple(map(_as_text, name))
    return str(name) if hasattr(name, "closed_right") else name


def _brief(value: Any) -> str:
    """Show a value in a message, without printing a whole table."""
    value = value.item() if isinstance(value, np.generic) else value
    value = value if isinstance(value, list) or hasattr(value, "_fields") else _as_text(value)
    text = repr(value) if isinstance(value, str) else " ".join(repr(value).split())
    return text if len(text) <= 60 else f"{text[:28]}...{text[-29:]}"


def _listing(values: Any) -> str:
    """Show the first few of some values, and say how many are left."""
    shown = ", ".join(map(_brief, values[:8]))
    return shown if len(values) <= 8 else f"{shown} and {len(values) - 8:,} more"


def _plural(count: Any, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


class AssumptionWarning(UserWarning):
    """The data or the simulator may break an assumption of the guarantee.

    If so, the claims of the result may be false. The message says what was found, and what to do.

    Examples
    --------
    To turn these warnings into errors:

    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", AssumptionWarning)
    """


def _warn(message: str, kind: type[Warning] = UserWarning) -> None:
    """Warn at the line that called into this file."""
    frame = sys._getframe()
    depth = 1
    while frame.f_back and frame.f_globals is globals():
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, kind, depth)


_doubt = partial(_warn, kind=AssumptionWarning)


def _attach(error: BaseException, note: str, **attributes: Any) -> None:
    """Hand the work done so far to whoever catches an exception."""
    vars(error).update(attributes)
    if note:
        vars(error)["__notes__"] = [*getattr(error, "__notes__", []), note]


@contextlib.contextmanager
def _naming(show: Callable[[Any], str]) -> Iterator[None]:
    """Put the user's name for a state in a `_StateError`."""
    try:
        yield
    except _StateError as error:
        message, state = error.args
        raise ValueError(message.format(show(state))) from None


def _is_missing(value: Any) -> bool:
    """Recognise None, NaN, blank text, and the missing values of NumPy and pandas."""
    if type(value) is int:
        return False
    if isinstance(value, str):
        return not value.strip()
    if isinstance(value, float | np.floating):
        return math.isnan(value)
    if isinstance(value, tuple):  # None or "" may be a true part of a name
        return any(_is_missing(x) for x in value if x is not None and not isinstance(x, str))
    return value is None or value is np.ma.masked or type(value).__name__ in ("NAType", "NaTType")


def _float(value: Any) -> float:
    """Convert one entry of a table. A missing one becomes NaN."""
    if _is_missing(value):
        return math.nan
    if isinstance(value, str) and "_" in value:  # Python would read "1_0" as 10
        raise ValueError(f"{value!r} is not a number")
    return float(value)


def _objects(values: Sequence[Any]) -> _Array:
    """Make a one-dimensional array, even of tuples."""
    return np.fromiter(values, object, len(values))


def _microseconds(values: Any) -> Any:
    """Round off the nanoseconds of dates and durations, with which they would become integers."""
    dated = isinstance(values, np.ndarray | np.generic) and values.dtype.kind in "mM"
    if dated and np.datetime_data(values.dtype)[0] == "ns":
        return values.astype(f"{values.dtype.kind}8[us]")
    return values


_SLICE_ADVICE = (
    ". Join episodes end to end. If each has one more observation than actions, pass its "
    "observations[:-1] as states and its observations[1:] as next_states"
)


def _unwrapped(value: Any) -> Any:
    """Take a column or a table out of its library, as an array or as lists, and lose nothing.

    NumPy's conversion can drop nulls and masks, and round ids. So what is not plainly numeric and
    free of nulls comes through its own library's list.
    """
    if isinstance(value, list | tuple):
        kinds = set(map(type, value))
        if any(hasattr(kind, "as_py") for kind in kinds):  # Arrow's scalars
            return [entry.as_py() for entry in value]
        return np.ma.array(value) if np.ma.MaskedArray in kinds else value
    if hasattr(value, "columns"):  # a frame, whose columns may differ in type
        if hasattr(value, "items"):
            value = [column for _, column in value.items()]
        parts = [_array(x) for x in (value.columns if hasattr(value, "column_names") else value)]
        alike = len({part.dtype for part in parts}) == 1
        return np.column_stack([part if alike else part.astype(object) for part in parts])
    listers = [name for name in ("to_pylist", "to_list", "tolist") if hasattr(value, name)]
    if not listers or isinstance(getattr(value, "dtype", None), np.dtype):
        return value
    nulls = getattr(value, "null_count", 0)
    if not (nulls() if callable(nulls) else nulls):
        with contextlib.suppress(Exception):
            array = np.asarray(value)
            if array.dtype.kind in "biuf" and not np.isnan(array).any():
                return array
    return getattr(value, listers[0])()


def _blanked(cells: _Array, blank: _Array) -> _Array:
    """Put None in the cells that are `blank`, if there are any."""
    return np.where(blank, cast(Any, None), cells) if blank.any() else cells


def _array(value: Any) -> _Array:
    """Convert a column or a table to an array that holds each entry exactly, or None for a mask."""
    value = _unwrapped(value)
    if np.ma.is_masked(value):
        return _blanked(value.data, value.mask)
    if not isinstance(value, list | tuple):
        return _microseconds(np.asarray(value))
    # NumPy would turn numbers into text beside text, and ids into floats if huge or beside NaN.
    if (kinds := set(map(type, value))) in ({int}, {float}, {bool}):
        array = np.array(value)
        if float in kinds or array.dtype != float:
            return array
    try:
        return np.array(value, object)
    except ValueError:
        return _objects(value)


def _floats(name: str, value: Any) -> _Array:
    """Return `value` as a new C-ordered float array, with NaN for what is missing or masked."""
    need = f"{name} must be a rectangular array of real numbers"
    try:
        value = _unwrapped(value)
        table = np.asarray(value)
    except ValueError:
        advice = _SLICE_ADVICE if name == "rewards" else ""
        raise ValueError(f"{need}, but its rows differ in length{advice}") from None
    if table.dtype.kind in "biuf":
        numeric = np.array(table, dtype=float, order="C")
    elif table.dtype.kind == "c":
        raise ValueError(f"{need}, but it is complex")
    else:
        numeric = np.empty(table.shape)
        for place, entry in np.ndenumerate(table):
            try:
                numeric[place] = _float(entry)
            except (TypeError, ValueError, OverflowError):
                raise ValueError(f"{need}, but {_place(name, place)} is {_brief(entry)}") from None
    numeric[np.ma.getmask(value)] = math.nan
    return numeric


def _frozen(table: _Array) -> _Array:
    table.flags.writeable = False
    return table


def _place(name: str, place: Sequence[Any]) -> str:
    return f"{name}[{', '.join(map(str, place))}]" if len(place) else name


def _require(name: str, values: Any, good: _Array, need: str, place: Any = None) -> None:
    """Name the first entry of `values` that is not `good`, by its index or by `place` of that."""
    if not good.all():
        index = np.unravel_index(np.argmin(good), good.shape)
        shown = (
            "missing"
            if _is_missing(values[index]) and values.dtype == object
            else _brief(values[index])
        )
        raise ValueError(
            f"{_place(name, place(*index) if place else index)} is {shown}, but {need}"
        )


def _real(name: str, value: Any, need: str, good: Callable[[float], bool]) -> float:
    """Read one number, of any type that converts to float, except bool."""
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0 and not _is_missing(value):
        value = value.item()
    if hasattr(value, "__float__") and not isinstance(value, bool | np.ndarray):
        with contextlib.suppress(OverflowError, TypeError, ValueError):
            if good(float(value)):
                return float(value)
    raise ValueError(f"{name} must be {need}, got {_brief(value)}")


def _whole(name: str, value: Any, low: float = 1, high: float = _MAX_STEPS) -> int:
    need = f"a whole number from {low:g} to {high:g}"
    return int(_real(name, value, need, lambda x: low <= x <= high and x == int(x)))


def _option(name: str, value: Any, *options: str) -> str:
    if not isinstance(value, str) or value not in options:
        choices = ", ".join(map(repr, options))
        raise ValueError(f"{name} must be one of {choices}, got {_brief(value)}")
    return value


def _discount(gamma: Any) -> float:
    return _real("gamma", gamma, "a number in [0, 1]", lambda x: 0 <= x <= 1)


def _confidence(delta: Any) -> float:
    return _real("delta", delta, "a number in (0, 1)", lambda x: 0 < x < 1)


def _tolerance(epsilon: Any) -> float:
    return _real("epsilon", epsilon, "finite and not negative", lambda x: 0 <= x < inf)


def _read_horizon(horizon: Any, n_pairs: int) -> int | None:
    if horizon is None:
        return None
    horizon = _whole("horizon", horizon)
    _require_size("horizon * S * A", horizon * n_pairs, _MAX_PAIRS)
    return horizon


def _read_range(name: str, value: Any, limit: float = inf) -> _Range:
    ends = _floats(name, value)
    if ends.shape != (2,) or not -limit <= ends[0] < ends[1] <= limit:
        raise ValueError(
            f"{name} must be (low, high), with {-limit} <= low < high <= {limit}, "
            f"got {_brief(value)}"
        )
    return tuple(ends.tolist())


def _read_return_range(return_range: Any) -> _Range | None:
    return None if return_range is None else _read_range("return_range", return_range)


def _in_range(rewards: _Array, reward_range: _Range) -> _Array:
    """Say which rewards are in range, or out of it only by float32's rounding."""
    low, high = reward_range
    slack = min(1e-7 * max(-low, high), 1e-4 * (high - low))
    return (rewards >= low - slack) & (rewards <= high + slack)


def _range_need(reward_range: _Range) -> str:
    return "must lie in reward_range [{:.12g}, {:.12g}]".format(*reward_range)


def _require_size(name: str, size: int, limit: int, advice: str = "") -> None:
    if size > limit:
        raise ValueError(f"{name} is {size:,}, and the limit is {limit:,}{advice}")


def _require_few(kind: str, count: int) -> None:
    advice = f". If the {kind}s are continuous, round them or put them in bins"
    _require_size(f"the number of {kind}s so far", count, _MOST[kind], advice)


def _sizes(n_states: Any, n_actions: Any) -> tuple[int, int]:
    S, A = _whole("n_states", n_states), _whole("n_actions", n_actions)
    _require_few("state", S)
    _require_size("S * A", S * A, _MAX_PAIRS)
    return S, A


def _require_dense(name: str, S: int, A: int, advice: str = "") -> None:
    _require_size(f"{name} is too large: S * A * S", S * A * S, _MAX_TABLE, advice)


def _generator(seed: _Seed) -> _Random:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ValueError(
            f"seed must be a non-negative integer or None, got {_brief(seed)}"
        ) from None


def _picked_for(function: _Function, arguments: _Settings) -> _Settings:
    """Pick, out of one call's arguments, those that `function` takes too."""
    names = inspect.signature(function).parameters
    return {name: arguments[name] for name in names if name in arguments}


class _CallError(TypeError, ValueError):
    """A call whose arguments do not fit the function."""


def _advised(advice: str) -> Callable[[_Callable], _Callable]:
    """Make a function add some `advice` to the error for arguments that do not fit."""

    def decorate(function: _Callable) -> Any:
        signature = inspect.signature(function)

        @wraps(function)
        def checked(*arguments: Any, **options: Any) -> Any:
            try:
                signature.bind_partial(*arguments, **options)  # a wrong name is the likelier cause
                signature.bind(*arguments, **options)
            except TypeError as error:
                raise _CallError(f"{function.__name__}: {error}. {advice}") from None
            return function(*arguments, **options)

        return checked

    return decorate


class _Guarded:
    """Lets an attribute be replaced only where that takes effect. Others raise, once `_built`."""

    _ADJUSTABLE: ClassVar[dict[str, Callable[[Any], Any]]] = {}  # each with what checks its value
    _built = False

    def __setattr__(self, name: str, value: Any) -> None:
        kind = type(self)
        held = name in vars(self) or isinstance(getattr(kind, name, None), cached_property)
        argument = name in (kind.__init__.__kwdefaults__ or ()) and not hasattr(kind, name)
        if name in self._ADJUSTABLE:
            value = self._ADJUSTABLE[name](value)
            if self._built:
                self._adjust(name, value)
        elif self._built and (held or argument) and not name.startswith("_"):
            raise AttributeError(
                f"{name} cannot be changed, so make a new {kind.__name__}. "
                f"You can change: {', '.join(self._ADJUSTABLE)}"
            )
        super().__setattr__(name, value)

    def _adjust(self, name: str, value: Any) -> None:
        """Put a new value into effect, or raise."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        arrays = {name: _frozen(x) for name, x in state.items() if isinstance(x, np.ndarray)}
        vars(self).update(state | arrays)  # a copy of an array can be written to


def _probabilities(name: str, values: _Array, place: Any = None) -> _Array:
    """Check probabilities, and zero those that rounding made negative, as in 1 - 0.8 - 0.2."""
    _require(name, values, (values >= -_SLIGHT) & (values < inf), "must be a probability", place)
    return np.maximum(values, 0, out=values)


def _sum_to_one(totals: Any) -> _Array:
    """Admit float32, and probabilities typed to five or six digits."""
    return abs(totals - 1) <= 1e-4


def _distributions(name: str, values: _Array, skip: Any = False) -> _Array:
    """Check the rows of `values`, except those in `skip`, and remove their rounding error."""
    values = _probabilities(name, values.copy())
    totals = values.sum(-1)
    _require(f"the sum of {name}", totals, skip | _sum_to_one(totals), "must be 1")
    return values / np.where(skip, 1, totals)[..., None]


def _pair_table(name: str, value: ArrayLike, shape: _Shape | None = None) -> _Array:
    """Read a table of non-negative numbers, one for each state and action."""
    table = _floats(name, value)
    if table.ndim != 2 or not table.size or (shape and table.shape != shape):
        raise ValueError(f"{name} must have the shape {shape or '(S, A)'}, got {table.shape}")
    _require(name, table, (table >= 0) & (table < inf), "must be finite and not negative")
    return table


def _shape(table: Any) -> _Shape:
    """Return the shape of nested lists, arrays or sparse matrices, without converting them."""
    nested = isinstance(table, np.ndarray) and table.dtype == object and table.ndim
    if isinstance(table, list | tuple | range) or nested:
        return (len(table), *_shape(table[0])) if len(table) else (0,)
    return np.shape(table)


class _Default(str):
    """A rule that the user left out: the paper's if it is known to apply, or else Bernstein's."""


class _DefaultTrue(int):
    """A flag that the user left out."""

    def __repr__(self) -> str:
        return "True"


class _OutcomeError(ValueError):
    """A simulator's outcome contradicts what was declared."""


_PAPER_IF_COVERED = _Default("paper")
_TRUE_IF_POSSIBLE: Any = _DefaultTrue(True)

_RULES = {"paper": _PAPER, "bernstein": _BERNSTEIN}
_NAVIGATIONS = "D", "C", "uniform", "generative"
_ENGINES = "auto", "step", "leap"
_NEEDS_A_MODEL = (
    'navigation="generative" needs an MDP or a simulator, to sample any pair directly. Otherwise '
    'set the agent\'s navigation to "D"'
)


def _rule(name: Any) -> _Rule:
    return _RULES[_option("rule", name, *_RULES)]


def _read_navigation(navigation: Any) -> Any:
    return navigation if callable(navigation) else _option("navigation", navigation, *_NAVIGATIONS)


def _read_exploration(exploration: Any, m: Any, rule: _Rule, n_states: int) -> float:
    """Return the exponent of the forced exploration rate."""
    if exploration is None:
        exploration = rule.exploration if m is None else "communicating"
    m = max(n_states - 1, 1) if m is None else _whole("m", m)
    rates = {"communicating": 1 / (m + 1), "ergodic": 1 / 2, "theorem": 1 / (2 * (m + 1))}
    if isinstance(exploration, str):
        return rates[_option("exploration", exploration, *rates)]
    return _real("exploration", exploration, "a name or a number in [0, 1]", lambda x: 0 <= x <= 1)


def _read_executor(executor: Any) -> Executor | None:
    if hasattr(executor, "get_executor"):  # a Dask client
        return executor.get_executor()
    if executor is not None and not hasattr(executor, "submit"):
        raise ValueError(f"executor must be a concurrent.futures Executor, got {_brief(executor)}")
    return executor


# ======================================================================================
# 24. Names
# ======================================================================================


def _plain(name: Any) -> Any:
    """Return a name as plain Python, so that it hashes, prints and is saved alike in any form."""
    if type(name) in (int, str):
        return name
    if hasattr(name, "tolist") and name is not np.ma.masked:  # of NumPy, or a tensor
        name = _microseconds(name).tolist()
    elif hasattr(name, "as_py"):
        name = name.as_py()
    if isinstance(name, list | tuple):
        return tuple(_plain(part) for part in name)
    if isinstance(name, float) and name.is_integer():
        return int(name)
    return name


class _Listed(tuple[Any, ...]):
    """A name that was given as a list. It equals that list, and it can be a key like a tuple."""

    __hash__ = tuple.__hash__

    def __eq__(self, other: object) -> bool:
        return _plain(self) == _plain(other) if isinstance(other, list) else super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not np.all(self == other)


numba.extending.typeof_impl.register(_Listed, lambda name, _: numba.typeof(tuple(name)))


def _like(name: Any, model: Any) -> Any:
    """Undo `_plain`: give a name the types of `model`, as far as that leaves it equal."""
    kind = _Listed if isinstance(model, list | _Listed) else getattr(model, "_make", tuple)
    model = model.tolist() if hasattr(model, "tolist") else model
    if isinstance(name, tuple) and isinstance(model, tuple | list) and len(name) == len(model):
        return kind(map(_like, name, model))
    if type(name) is not type(model) and isinstance(model, int | float | str):
        with contextlib.suppress(OverflowError, TypeError, ValueError):
            return typed if (typed := type(model)(name)) == name else name
    return name


_BUILT_IN = {tuple, _Listed, str, int, float, bool}


def _types(name: Any) -> tuple[type, ...]:
    """List the type of a name, and those of its parts."""
    parts = map(_types, name) if isinstance(name, tuple) else ()
    return type(name), *itertools.chain(*parts)


def _spelled(name: Any) -> Any:
    """Return the whole number that a text spells, as a CSV file would, or else `name`."""
    if isinstance(name, str) and (digits := re.fullmatch(r"\s*([+-]?[0-9]+)(\.0*)?\s*", name)):
        return int(digits[1])
    return name


_USE_TUPLES = "A name must be hashable, so use a tuple, a named tuple or a frozen dataclass"
_INEXACT = "such floats are too large to be exact. Read ids as text, or as nullable integers"


def _is_exact(name: Any, bits: int = 53) -> bool:
    """Say whether a name is free of floats so large that two ids may have merged in them."""
    if isinstance(name, tuple):
        return all(_is_exact(part, bits) for part in name)
    return not isinstance(name, float) or not 2**bits <= abs(name) < inf


def _folded(name: Any) -> Any:
    """Return what a name shares with those that differ only in case, spaces, form or type."""
    if isinstance(name, tuple):
        return tuple(map(_folded, name))
    return unicodedata.normalize("NFKC", str(name)).strip().casefold()


def _warn_of_twins(kind: str, names: Iterable[Any], known: dict[Any, Any]) -> None:
    """Warn of the first name that looks like another. `known` gathers them by `_folded`."""
    twins = [(twin, x) for x in names if (twin := known.setdefault(_folded(x), x)) != x]
    for first, second in twins[:1]:
        _warn(
            f"the {kind}s {first!a} and {second!a} look alike, but count as different. "
            "If they are the same, give them the same spelling"
        )


def _distinct_names(kind: str, values: Iterable[Any], numeric: bool = False) -> list[Any]:
    """List the names among `values`, sorted if they can be.

    A text that spells a number is that number if others are numbers, or if `numeric`, since a
    column with one blank in it is often read as text.
    """
    names = list(dict.fromkeys(value for value in values if not _is_missing(value)))
    texts = [name for name in names if isinstance(name, str)]
    spelled = [_spelled(text) for text in texts]
    mixed = any(isinstance(name, int) for name in names)
    all_numbers = all(isinstance(number, int) for number in spelled)
    spellings = len({text.removesuffix(".0") for text in texts})  # "1.0" is a float column's "1"
    numeric |= spellings < len(texts)
    if (mixed or (numeric and all_numbers)) and len(set(spelled)) == spellings:
        names = list(dict.fromkeys(map(_spelled, names)))
    _require_few(kind, len(names))
    if any(type(name) is not int for name in names):
        _warn_of_twins(kind, names, {})
    with contextlib.suppress(TypeError):
        return sorted(names)
    return names


def _listed(kind: str, names: Any) -> Any:
    """Return some names as a list or a range. Stop reading where there are too many."""
    if hasattr(names, "columns"):
        raise ValueError(
            f"{kind}s is a table, and it is unclear whether its rows or its columns are meant. "
            "Pass one column, or pass the rows as a list of tuples"
        )
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise ValueError(f"{kind}s must be a list of names, got {_brief(names)}")
    if not isinstance(names, Sized):
        names = list(itertools.islice(names, _MOST[kind] + 1))
    _require_few(kind, len(names))
    return names if isinstance(names, range | Set) else list(names)


class _Names:
    """The user's names for the indices 0, 1, and so on.

    `names` lists them, or says how many numbers there are from `first` on. If more names may be
    found later, `room` is how many there may be in all, which can be infinite.
    """

    lost = False  # whether they had a class of their own, which a file did not keep

    def __init__(self, kind: str, names: Any, room: float = 0, first: Any = 0) -> None:
        if isinstance(names, int):
            first = _whole(f"first_{kind}", first, -_MAX_STEPS)
            names = range(first, first + names)
        names = _listed(kind, names)
        if isinstance(names, set | frozenset):
            names = _distinct_names(kind, map(_plain, names))
        self.kind = kind
        self.added: dict[Any, Any] = {}  # for `_warn_of_twins`
        counted = isinstance(names, range) and names.step == 1
        self.listed: Any = names if counted else list(map(_plain, names))
        self.typed = self.listed  # the same, in the types in which a simulator takes them
        self.room = max(room, len(self.listed))
        self.unlimited = room == inf
        try:
            self.indices = {name: i for i, name in enumerate(self.listed)}
        except TypeError as error:
            raise ValueError(f"a {kind} has an {error}. {_USE_TUPLES}") from None
        if not self.room:
            raise ValueError(f"{kind}s must list at least one {kind}, got none")
        if len(self.indices) < len(self.listed):
            twice = next(x for i, x in enumerate(self.listed) if self.indices[x] != i)
            raise ValueError(
                f"{kind}s lists {_brief(twice)} twice. Names that compare equal are one {kind}, "
                "even if their classes differ"
            )

    def __len__(self) -> int:
        return len(self.listed)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.listed)

    @property
    def numbered(self) -> bool:
        """Whether the names are consecutive numbers by declaration."""
        return isinstance(self.listed, range)

    @property
    def full(self) -> bool:
        """Whether there is no room for another name."""
        return len(self) == self.room

    @property
    def first(self) -> int:
        """The number that index 0 stands for, or 0 if the names are not numbered."""
        return self.listed.start if self.numbered else 0

    @cached_property
    def array(self) -> _Array:
        """The names, as integers or text where all are, and else as objects."""
        kinds = set(map(type, self))
        small = kinds == {int} and max(map(abs, self)) < 2**63
        return np.array(self.listed) if small or kinds in ({str}, {bool}) else _objects(self.listed)

    def renumbered(self, first: Any) -> "_Names":
        """Return as many numbers, from `first` on. Other names have no number, and so stay."""
        numbers = _Names(self.kind, len(self), first=first)
        if self.numbered or list(self) == list(range(len(self))):
            return numbers
        if numbers.first:
            raise ValueError(
                f"first_{self.kind} cannot be set, because the {self.kind}s have names"
            )
        return self

    def give(self, names: Any) -> None:
        """Note the types in which a simulator takes the names."""
        own = {self.find(name): _like(_plain(name), name) for name in _listed(self.kind, names)}
        if missing := set(range(len(self))) - own.keys():
            raise ValueError(f"{self.kind}s must include the agent's {self.show(min(missing))}")
        self.typed, self.lost = [own[index] for index in range(len(self))], False

    def given(self) -> list[Any]:
        """Return the names as the user's function takes them."""
        if self.lost:
            raise ValueError(
                f"the {self.kind}s had a class of their own, which a file does not keep. Pass "
                f"all the agent's {self.kind}s, in that class, as resume(..., {self.kind}s=[...])"
            )
        return list(self.typed)

    def add(self, name: Any) -> None:
        """Give a new name the next index."""
        _require_few(self.kind, len(self) + 1)
        plain = _plain(name)
        _warn_of_twins(self.kind, [plain] if self.added else [*self.listed, plain], self.added)
        if self.typed is not self.listed:
            self.typed.append(_like(plain, name))
        self.listed.append(plain)
        self.indices[plain] = len(self) - 1
        vars(self).pop("array", None)

    def forget(self) -> None:
        """Undo the last `add`."""
        del self.indices[self.listed.pop()], self.typed[len(self) :]
        self.added.clear()

    def find(self, name: Any) -> int:
        """Return the index of `name`, or -1."""
        name = _plain(name)
        try:
            index = self.indices.get(name)  # or else as a file would hold it
            return self.indices.get(_as_text(_spelled(name)), -1) if index is None else index
        except TypeError:
            return -1

    def index(self, argument: str, name: Any) -> int:
        """Return the index of `name`, which the user passed as `argument`."""
        if (index := self.find(name)) < 0:
            raise ValueError(f"{argument} must be {self.description()}, got {_brief(name)}")
        return index

    def mask(self, indices: Any) -> _Array:
        """Mark some indices."""
        return np.isin(range(len(self)), indices)

    def description(self) -> str:
        """Say what a name can be."""
        if self.numbered:
            return f"a whole number from {self.listed[0]} to {self.listed[-1]}"
        return f"one of the {self.kind}s {_listing(self.listed)}"

    def show(self, index: Any) -> str:
        """Name an index in a message."""
        return f"{self.kind} {_brief(self.listed[index])}"


class _Labels(NamedTuple):
    """The names of the states and of the actions."""

    states: _Names
    actions: _Names

    @property
    def shape(self) -> tuple[int, int]:
        """(S, A)."""
        return len(self.states), len(self.actions)

    def show(self, pair: Any) -> str:
        """Name the pair s * A + a in a message."""
        state, action = divmod(pair, len(self.actions))
        return f"{self.actions.show(action)} in {self.states.show(state)}"

    def place(self, pair: Any) -> list[str]:
        """Name a pair as the index of a table."""
        indices = divmod(pair, len(self.actions))
        return [_brief(names.listed[index]) for names, index in zip(self, indices, strict=True)]


def _numbering_advice(names: _Names, strays: list[Any], argument: str) -> str:
    """Say how to declare values that the numbers 0, 1, ... do not cover."""
    if not names.numbered or any(names.find(name) >= 0 or _is_missing(name) for name in strays):
        return ""
    if names.first == 0 and strays == [len(names)]:
        return f". If {names.kind}s are numbered from 1, pass first_{names.kind}=1"
    return f". To name {names.kind}s in any other way, list them in {argument}=[...]"


def _is_mask(values: Any) -> bool:
    return {type(_plain(entry)) for entry in values} == {bool}


def _read_names(kind: str, size: Any, listed: Any, first: Any) -> tuple[_Names, Any]:
    """Read `n_states` and `states`, or the same of actions. Return all names, and those listed."""
    if isinstance(listed, range | Iterator):  # which may be far too long to list
        listed = _listed(kind, listed)
    if isinstance(size, _Names):
        return size, listed
    if size is None:
        names = _Names(kind, [], inf) if listed is None else _Names(kind, _listed(kind, listed))
        return names, None
    if _shape(size):
        if kind == "action" and listed is not None:
            raise ValueError("the actions are named twice, in n_actions and in actions")
        return _Names(kind, size), listed
    numbers = _Names(kind, _whole(f"n_{kind}s", size), first=first)
    if not isinstance(listed, Iterable) or _is_mask(listed):
        return numbers, listed
    if any(numbers.find(name) >= 0 for name in listed) and kind == "state":
        return numbers, listed
    names = _Names(kind, listed)
    if len(names) != len(numbers):
        raise ValueError(
            f"{kind}s must be {len(numbers)} names, or else each must be {numbers.description()}; "
            f"got {_listing(names.listed)}"
        )
    return names, None


def _space_values(name: str, space: Any) -> Any:
    """List the elements of a Discrete, Tuple, MultiDiscrete or MultiBinary space."""
    shape: _Shape = getattr(space, "shape", None) or ()
    kinds = {kind.__name__ for kind in type(space).__mro__}
    if hasattr(space, "n") and not shape:
        first = int(getattr(space, "start", 0))
        _require_size(f"the size of env.{name}", int(space.n), _MAX_STATES)
        return range(first, first + int(space.n))
    if hasattr(space, "nvec") and len(shape) == 1:
        firsts = getattr(space, "start", np.zeros(shape, int))
        parts = [range(int(x), int(x) + int(n)) for x, n in zip(firsts, space.nvec, strict=True)]
    elif "MultiBinary" in kinds and len(shape) == 1:
        parts = [range(2)] * shape[0]
    elif isinstance(getattr(space, "spaces", None), tuple | list) and "OneOf" not in kinds:
        parts = [_space_values(name, part) for part in space.spaces]
    else:
        raise ValueError(
            f"env.{name} must be Discrete, MultiDiscrete or a Tuple of those, got {_brief(space)}"
        )
    _require_size(f"the size of env.{name}", math.prod(map(len, parts)), _MAX_STATES)
    return list(itertools.product(*parts))


def _space_names(env: Any, kind: str) -> _Names:
    """Name the states or the actions of an environment."""
    space = "observation_space" if kind == "state" else "action_space"
    return _Names(kind, _space_values(space, getattr(env, space, None)))


def _element(space: Any, name: Any) -> Any:
    """Return a name in the form and the type that its space holds."""
    if hasattr(space, "spaces"):
        return tuple(map(_element, space.spaces, name))
    if hasattr(space, "low"):  # a Box, whose one entry may have been named by itself
        return np.array(name, space.dtype).reshape(space.shape)
    packed = isinstance(name, tuple) and space is not None
    return np.array(name, getattr(space, "dtype", None)) if packed else name


# ======================================================================================
# 25. Columns
# ======================================================================================


def _looked_up(table: ArrayLike, codes: _Array) -> _Array:
    """Return ``table[codes]``, which is `codes` itself, uncopied, if the table changes nothing."""
    table = np.asarray(table, np.int32)
    return codes if (table == np.arange(len(table))).all() else table[codes]


class _Coded(NamedTuple):
    """A flat column, as its distinct values and the place of each entry among them."""

    name: str
    values: list[Any]
    codes: _Array
    shape: _Shape  # as the user gave it
    order: Any = slice(None)  # where the user had each entry

    def take(self, order: _Array) -> "_Coded":
        """Put the entries in another order."""
        return self._replace(codes=self.codes[order], order=order)

    def place(self, row: int) -> Any:
        """Return the index at which the user had an entry."""
        return np.unravel_index(np.arange(len(self.codes))[self.order][row], self.shape)

    def require(self, good: _Array, need: str) -> None:
        """Name the first entry that is not `good`."""
        if not good.all():
            _require(self.name, _objects(self.values)[self.codes], good, need, self.place)

    def present(self) -> _Array:
        """Say which entries are not missing."""
        present = np.array([not _is_missing(value) for value in self.values], bool)
        return np.ones(self.codes.shape, bool) if present.all() else present[self.codes]

    def among(self, rows: Any) -> list[Any]:
        """Return the distinct values in some rows."""
        if rows.all():
            return self.values
        used = np.zeros(len(self.values), bool)
        used[self.codes[rows]] = True
        return list(itertools.compress(self.values, used))

    def indices(self, names: _Names) -> _Array:
        """Return the index of each entry in `names`, or -1."""
        return _looked_up([names.find(value) for value in self.values], self.codes)


_COPY_ADVICE = "an environment may change an observation in place, so keep a copy of each"
_SWAP_ADVICE = ". The parts of a tuple come last, so pass np.swapaxes(column, 1, 2)"


def _cells(name: str, column: Any, shape: _Shape) -> _Array:
    """Return a column as an array of `shape`, or of one more axis if its entries are tuples."""
    column = _unwrapped(column)
    cells = _array(column)
    if not cells.ndim:  # one value for all rows
        if isinstance(cells[()], Iterable) and not isinstance(cells[()], str | bytes):
            raise ValueError(f"{name} must be a list, an array or one value, got {_brief(column)}")
        return np.broadcast_to(cells, shape)
    if len(shape) == 1 and cells.ndim == 3 and 1 in cells.shape[1:]:  # a vector of one environment
        cells = cells.reshape(len(cells), math.prod(cells.shape[1:]))
    if cells.ndim > 2 and isinstance(column, list | tuple) and isinstance(column[0], tuple):
        if len(shape) == 1:
            cells = _objects(column)
        elif isinstance(column[0][0], np.ndarray):  # a vector environment's: an array for each part
            cells = cells.swapaxes(1, 2)
    elif len(shape) == 2 and cells.shape == (*shape, shape[1]) and _parts_come_first(cells):
        raise ValueError(f"{name} seems to have the axes (time, parts, environments){_SWAP_ADVICE}")
    if cells.shape == (*shape, 1):
        cells = cells[..., 0]
    if cells.shape[: len(shape)] != shape or cells.ndim > len(shape) + 1:
        advice = ""
        if cells.ndim == 3 and cells.shape[::2] == shape:
            advice = _SWAP_ADVICE
        elif name == "states" and cells.size > math.prod(shape):
            advice = _SLICE_ADVICE
        raise ValueError(f"{name} has the shape {cells.shape}, but rewards has {shape}{advice}")
    return cells


def _parts_come_first(cells: _Array) -> bool:
    """Say whether numbers differ far more along the axis of environments, which are alike."""
    cells = np.array(cells[:1000].tolist())
    if cells.dtype.kind not in "iuf" or len(cells) < 10:
        return False
    means = cells.mean(0)
    return bool(np.ptp(means.mean(1)) > max(5 * np.ptp(means.mean(0)), cells.std(0).mean()))


def _coded(name: str, column: Any, shape: _Shape, unused: Any = False, spare: Any = inf) -> _Coded:
    """Find the distinct values of a column of any kind. Those in `unused` rows may be anything.

    Stop reading if there are more values than there can be states, not counting `spare` of them.
    """
    cells = _cells(name, column, shape)
    flat = cells.reshape(math.prod(shape), *cells.shape[len(shape) :])
    numeric = flat.dtype.kind in "biuf" and flat.size
    values, codes = _code_numbers(flat) if numeric else _code_objects(name, flat)
    places: dict[Any, int] = {}
    merged = []
    for value in map(_plain, values):  # tensors, and NaNs that hash apart, can be one name
        is_nan = isinstance(value, float) and math.isnan(value)
        merged.append(places.setdefault(None if is_nan else value, len(places)))
        if len(places) > _MAX_STATES + spare:
            _require_few("state", len(places))
    kind = getattr(column, "dtype", getattr(column, "type", flat.dtype))
    kind = getattr(kind, "categories", kind)  # of a pandas category, whose own type hides it
    narrow = re.search(r"float(32)?\b", str(getattr(kind, "dtype", kind)).lower())
    if flat.dtype.kind not in "biu":
        exact = [_is_exact(value, 24 if narrow else 53) for value in values]
        if not all(exact):
            _Coded(name, values, codes, shape).require(np.take(exact, codes) | unused, _INEXACT)
    return _Coded(name, list(places), _looked_up(merged, codes), shape)


def _code_numbers(numbers: _Array) -> tuple[list[Any], _Array]:
    """Code a column of numbers, or one whose rows are tuples of numbers."""
    if numbers.ndim == 2:
        keys = np.zeros(len(numbers), np.int32)
        for part in numbers.T:
            _, codes = _code_numbers(part)
            values, keys = _code_numbers(_joint_codes(keys, codes))
        examples = np.empty(len(values), int)
        examples[keys] = np.arange(len(keys))
        return list(map(tuple, numbers[examples].tolist())), keys
    low, high = numbers.min().item(), numbers.max().item()
    if high - low < 10**6 and max(-low, high) < 2**31:  # a table is far quicker than a sort
        offsets = numbers.astype(np.int32)
        if numbers.dtype.kind != "f" or (offsets == numbers).all():
            offsets -= int(low)
            used = np.zeros(int(high - low) + 1, bool)
            used[offsets] = True
            distinct = (np.flatnonzero(used) + int(low)).astype(numbers.dtype)
            return distinct.tolist(), _looked_up(np.cumsum(used) - 1, offsets)
    distinct = np.unique(numbers)
    return distinct.tolist(), np.searchsorted(distinct, numbers).astype(np.int32)


def _code_objects(name: str, cells: _Array) -> tuple[list[Any], _Array]:
    entries = cells.tolist() if cells.ndim == 1 else list(map(tuple, cells.tolist()))
    for names in entries, map(_plain, entries):  # lists and arrays stand for tuples
        places: dict[Any, int] = defaultdict(itertools.count().__next__)
        try:
            codes = np.fromiter(map(places.__getitem__, names), np.int32, len(entries))
            return list(places), codes
        except TypeError as error:
            fault = f"{name} must hold hashable values, but has an {error}"
    raise ValueError(fault)


_TRUE = "true t yes y 1 1.0".split()
_FALSE = "false f no n 0 0.0".split()
_FLAG_NEED = "must be true or false"


def _truth(value: Any) -> int:
    """Read a flag as people type it. Return 1, 0, or -1 if it is neither."""
    value = _plain(value)
    if isinstance(value, str):
        text = value.strip().lower()
        return 1 if text in _TRUE else 0 if text in _FALSE or not text else -1
    return int(value) if isinstance(value, int) and value in (0, 1) else -1


def _flags(name: str, column: Any, shape: _Shape) -> _Array:
    """Read a column of flags. A blank is false, but a masked entry is unknown."""
    if column is None:
        return np.zeros(math.prod(shape), bool)
    column = _unwrapped(column)
    coded = _coded(name, column, shape)
    flags = _looked_up([0 if _is_missing(x) else _truth(x) for x in coded.values], coded.codes)
    coded.require((flags >= 0) & ~np.ma.getmask(column).ravel(), _FLAG_NEED)
    return flags > 0


def _reward_column(rewards: Any, *others: Any) -> _Array:
    """Read a column of rewards, whose shape is that of its whole table, or one for all rows."""
    plain = type(rewards) is np.ndarray and rewards.dtype == float
    column = rewards if plain else _floats("rewards", rewards)
    if not column.ndim:
        shapes = [x for x in map(_shape, others) if x]
        shapes += [(len(x),) for x in others if isinstance(x, list) and x and type(x[0]) is tuple]
        column = np.broadcast_to(column, min(shapes, key=len, default=()))
    while column.ndim > 1 and column.shape[-1] == 1:
        column = column[..., 0]
    if column.ndim not in (1, 2):
        raise ValueError(
            f"rewards must have the shape (rows,) or (time, environments), got {column.shape}"
        )
    return column


# ======================================================================================
# 26. Tables by state: available actions, starts and policies
# ======================================================================================


def _by_label(name: str, table: Any, axes: Sequence[_Names], lookup: bool = False) -> Any:
    """Turn a Series into a dict by name, and a frame into a dict of dicts. Leave anything else.

    An axis is read by position if it has the default labels, or labels that are no names. In a
    `lookup` table, labels that are all names count even if they are the default ones.
    """
    if not hasattr(table, "iloc") and not hasattr(table, "columns"):
        return table
    cells = _array(table)
    labelled = (
        getattr(table, "index", range(len(cells))),
        getattr(table, "column_names", getattr(table, "columns", ())),
    )
    keys = []
    for axis, names in zip(map(list, labelled[: cells.ndim]), axes, strict=False):
        found = [names.find(label) >= 0 for label in axis]
        default = axis == list(range(len(axis)))
        if lookup:
            positional = (default and not all(found)) or (cells.ndim == 2 and not any(found))
        else:
            positional = default or not any(found) or (names.numbered and not all(found))
        if len(set(axis)) < len(axis) and not positional:
            raise ValueError(
                f"{name} has the label {_brief(Counter(axis).most_common(1)[0][0])} twice"
            )
        keys.append(names.listed if positional and len(axis) == len(names) else axis)
    rows = cells.tolist()
    if len(keys) == 2:
        of_states = all(isinstance(x, str) and axes[0].find(x) >= 0 for x in labelled[1])
        if of_states and axes[0] is not axes[1] and keys[1] is axes[1].listed:
            raise ValueError(
                f"the columns of {name} are states, but its rows must be: transpose it"
            )
        rows = [dict(zip(keys[1], row, strict=True)) for row in rows]
    return dict(zip(keys[0], rows, strict=True))


def _in_order_of(name: str, table: Any, axes: Sequence[_Names]) -> Any:
    """Put a table with labels in the order of the names. What it leaves out becomes None."""
    table = _by_label(name, table, axes)
    if not isinstance(table, Mapping) or sparse.issparse(table):
        return table
    rows = [None] * len(axes[0])
    for label, row in table.items():
        rows[axes[0].index(f"a label of {name}", label)] = _in_order_of(name, row, axes[1:])
    return rows


def _weights(argument: str, choice: Any, names: _Names) -> _Array:
    """Read one name, or a dict from names to numbers, as a weight for each of the `names`."""
    weights = np.zeros(len(names))
    several = isinstance(choice, Mapping) or hasattr(choice, "iloc")
    for name, weight in choice.items() if several else [(choice, 1)]:
        weight = 0 if _is_missing(weight) else _floats(argument, weight)
        weights[names.index(argument, name)] += weight
    return weights


def _read_subset(argument: str, subset: Any, states: _Names) -> _Array:
    """Read some states, from a list, a set or a mask, as a mask."""
    if hasattr(subset, "iloc") and _is_mask(subset):
        subset = [bool(flag) for flag in _in_order_of(argument, subset, [states])]
    entries = list(map(_plain, subset)) if isinstance(subset, Iterable) else []
    if not _is_mask(entries):
        indices = np.fromiter(map(states.find, entries), int)
        strays = list(itertools.compress(entries, indices < 0))
        advice = _numbering_advice(states, strays, "states") if strays == [len(states)] else ""
        _require(
            argument, _objects(entries), indices >= 0, f"must be {states.description()}{advice}"
        )
        mask = states.mask(indices)
    elif len(mask := np.array(entries)) != len(states):
        raise ValueError(f"{argument}, as a mask, must have {len(states)} entries, got {len(mask)}")
    if not mask.any():
        raise ValueError(f"{argument} must list at least one state, got {_brief(subset)}")
    return mask


def _lists_actions(rows: Sequence[Any], actions: _Names) -> bool:
    """Tell lists of each state's actions from the rows of a mask."""
    if not all(isinstance(row, Iterable) and not isinstance(row, str) for row in rows):
        return False
    entries = [_plain(entry) for row in rows for entry in row]
    if set(map(type, entries)) <= {bool}:
        return False
    if any(_shape(row) != (len(actions),) for row in rows):
        return True
    every_action = set(range(len(actions)))
    complete = all(set(map(actions.find, row)) == every_action for row in rows)
    return complete and not set(entries) <= {0, 1}


def _read_available(available: Any, labels: _Labels) -> _Array:
    """Read a mask, or each state's actions in a list or a dict. A state left out has them all."""
    if available is None:
        available = {}
    elif callable(available):
        available = {state: available(state) for state in labels.states}
    available = _by_label("available", available, labels, lookup=True)
    if isinstance(available, list | tuple) and _lists_actions(available, labels.actions):
        if len(available) != len(labels.states):
            raise ValueError(
                f"available must have a row for each of {len(labels.states)} states, "
                f"got {len(available)}"
            )
        available = dict(zip(labels.states, available, strict=True))
    if not isinstance(available, Mapping):
        return _pair_table("available", available, labels.shape) > 0
    mask = np.ones(labels.shape, bool)
    for state, choices in available.items():
        mask[labels.states.index("a key of available", state)] = _allowed(state, choices, labels)
    return mask


def _allowed(state: Any, choices: Any, labels: _Labels) -> _Array:
    """Read one state's actions as a mask: from one action, a list, or a dict of flags or counts."""
    place = f"available[{_brief(state)}]"
    actions = labels.actions
    if isinstance(choices, Mapping):
        flags = [x > 0 if isinstance(x, int | float) else x for x in choices.values()]
        choices = itertools.compress(choices, _flags(place, flags, (len(flags),)))
    elif actions.find(choices) >= 0 or not isinstance(choices, Iterable):
        choices = [choices]
    listed = []
    mask = np.zeros(len(actions), bool)
    for action in choices:  # one by one, so that a huge range fails at its first wrong entry
        mask[actions.index(f"an action in {place}", action)] = True
        listed.append(_plain(action))
    flags_only = len(listed) == len(mask) and set(listed) <= {0, 1}
    if flags_only and (not mask.all() or _is_mask(listed) != _is_mask(actions)):
        raise ValueError(f"{place} is {listed}, which looks like a mask. List the legal actions")
    return mask


def _read_start(start: Any, states: _Names) -> _Array:
    """Read a state, a dict from states to probabilities, or a probability for each state."""
    start = _by_label("start", start, [states], lookup=True)
    if isinstance(start, Mapping) or not _shape(start) or states.find(start) >= 0:
        try:
            return _distributions("start", _weights("start", start, states))
        except ValueError as error:
            advice = ". A dict gives each state's probability. If it is one state, use a tuple"
            raise ValueError(f"{error}{advice * isinstance(start, Mapping)}") from None
    if _shape(start) != (len(states),):
        raise ValueError(
            "start must be a state, a dict from states to probabilities, or have the shape "
            f"{(len(states),)}, got {_brief(start)}"
        )
    return _distributions("start", _floats("start", start))


def _first_states(start: Any) -> Any:
    """Return the states that a start names, where there is no list of states to read it by."""
    if isinstance(start, Mapping) or hasattr(start, "iloc"):
        return list(start.keys())
    if _is_missing(start):
        raise ValueError(f"start must be a state, got {_brief(start)}")
    single = isinstance(start, Hashable) and not isinstance(start, frozenset | range | Iterator)
    if single or not np.iterable(start):
        return [start]
    states = {_plain(state): state for state in _listed("state", start)}
    numeric = any(isinstance(state, int | float) for state in states)
    if isinstance(start, frozenset) or (numeric and not isinstance(start, Set | range)):
        raise ValueError(
            f"with no states=, start={_brief(start)} may be one state, several, or probabilities. "
            "Pass a tuple, a set of states, or a dict from states to probabilities"
        )
    return set(states.values()) if isinstance(start, Set) else list(states.values())


def _read_objective_start(start: Any, states: _Names) -> _Array:
    """Read a start as probabilities or, if it lists states, as a mask of them."""
    several = isinstance(start, Iterable) and not isinstance(start, str)
    if not several or states.find(start) >= 0 or hasattr(start, "items"):
        return _read_start(start, states)
    entries = list(map(_plain, _listed("state", start)))
    numeric = set(map(type, entries)) <= {int, float}
    is_law = numeric and len(entries) == len(states) and _sum_to_one(sum(entries))
    is_list = len(set(entries)) == len(entries) and -1 not in map(states.find, entries)
    if is_law and not isinstance(start, set | frozenset):
        if is_list and np.asarray(start).dtype.kind != "f":
            raise ValueError(
                f"start={entries} may be states or probabilities. Pass a set of states, or a dict "
                "from states to probabilities"
            )
        return _read_start(entries, states)
    return _read_subset("start", entries, states)


def _start_by_name(start: _Array | None, states: _Names) -> Any:
    """Write a start as a set or a dict, since an array of numbers may be the name of a state."""
    if start is None:
        return None
    named = {states.listed[index]: start[index] for index in np.flatnonzero(start)}
    return set(named) if start.dtype == bool else named


def _read_policy(policy: Any, labels: _Labels, n_steps: int, available: _Array) -> _Array:
    """Read a policy in any form, as probabilities of shape (n_steps, S, A).

    A state that a dict leaves out gets a row of zeros, unless it has one action.
    """
    states, actions = labels
    _, S, A = full = n_steps, *labels.shape
    if callable(policy):
        policy = {state: policy(state) for state in states}
    elif not _shape(policy) and actions.find(policy) >= 0:
        policy = dict.fromkeys(states, policy)
    policy = _by_label("policy", policy, labels, lookup=True)
    if isinstance(policy, Mapping):
        return np.broadcast_to(_policy_by_name(policy, labels, available), full)
    shape = _shape(policy)
    tuples = shape[-1:] if isinstance(actions.listed[0], tuple) else ()
    named = tuples and isinstance(policy, list | tuple) and isinstance(policy[0], tuple)
    fractional = shape == (S, A) and not named and np.asarray(policy).dtype.kind == "f"
    for layout in (S,), (n_steps, S):
        if shape in (layout, layout + tuples) and not fractional:
            choices = _coded("policy", policy, layout)
            indices = choices.indices(actions)
            choices.require(indices >= 0, f"must be {actions.description()}")
            return np.broadcast_to(1.0 * (indices.reshape(-1, S, 1) == range(A)), full)
    if shape not in ((S, A), full):
        raise ValueError(
            f"policy must be a dict, or hold actions in the shape {(S,)} or probabilities in the "
            f"shape {(S, A)}, with a first axis for the step if it depends on that; got {shape}"
        )
    return np.broadcast_to(_distributions("policy", _floats("policy", policy)), full)


def _policy_by_name(policy: Any, labels: _Labels, available: _Array) -> _Array:
    states, actions = labels
    table = np.zeros(labels.shape)
    listed = []
    for state, choice in policy.items():
        if (row := states.find(state)) >= 0:  # it may know of states that these data do not
            table[row] += _weights(f"policy[{_brief(state)}]", choice, actions)
            listed.append(row)
    if not listed:
        raise ValueError(f"each key of policy must be {states.description()}, but none is")
    left_out = ~states.mask(listed)
    table = _distributions("policy", table, skip=left_out)
    no_choice = left_out & (available.sum(1) == 1)
    table[no_choice] = available[no_choice]
    return table


def _require_allowed(policy: _Array, allowed: _Array, labels: _Labels) -> None:
    """Check that a policy takes only the actions that are `allowed`."""
    forbidden = policy.any(0) & ~allowed
    if forbidden.any():
        raise ValueError(f"policy takes {labels.show(forbidden.argmax())}, which is unavailable")


# ======================================================================================
# 27. Models and their readers
# ======================================================================================


class _Outcomes(NamedTuple):
    """What can follow each pair, an entry an outcome. The pair (s, a) has the index s * A + a."""

    pair: _Array
    state: _Array
    probability: _Array
    reward: _Array
    ends: _Array

    @property
    def target(self) -> _Array:
        """The next state, or `_END`."""
        return np.where(self.ends, _END, self.state)

    def take(self, entries: _Array) -> "_Outcomes":
        """Return some of the entries."""
        return _Outcomes(*(column[entries] for column in self))

    def dynamics(self, R: _Array, terminal: _Array) -> _Dynamics:
        """Return what planning works on, given the mean rewards."""
        onward = ~self.ends & ~terminal[self.pair // R.shape[1]]
        pair, state, probability, _, _ = self.take(onward)
        ending = _sums(self.pair, self.probability * ~onward, *R.shape)
        return _Dynamics(_matrix(pair, state, probability, (R.size, len(R))), R, ending)

    def cover(self, S: int, A: int) -> _Array:
        """Mark the pairs that have an outcome."""
        return _sums(self.pair, None, S, A) > 0

    def mean_rewards(self, S: int, A: int, otherwise: float = -inf) -> _Array:
        """Average each pair's rewards, with no rounding where they are all equal."""
        base = np.full(S * A, otherwise)
        base[self.pair] = self.reward
        excess = self.probability * (self.reward - base[self.pair])
        return base.reshape(S, A) + _sums(self.pair, excess, S, A)

    def with_loops(self, marked: _Array, rewards: _Array, ends: _Array, A: int) -> "_Outcomes":
        """Give the `marked` states an action that stays there, and put the entries in order."""
        states = np.flatnonzero(marked).astype(np.int32)
        loops: Any = states * A, states, np.ones(len(states)), rewards[states], ends[states]
        both = _Outcomes(*map(np.concatenate, zip(self, loops, strict=True)))
        return both.take(np.argsort(both.pair, kind="stable"))


_DEAD_ENDS = "finished", "forbidden"
_CHOOSE_DEAD_ENDS = (
    'Pass dead_ends="finished" if the episode ends there, or dead_ends="forbidden" if that must '
    "never happen"
)


class MDP(_Guarded):
    """A finite Markov decision process.

    Parameters
    ----------
    P : array_like of shape (S, A, S), or a sparse matrix of shape (S * A, S)
        ``P[s, a, next]``. A row of zeros marks an action that is unavailable in a state.
    R : array_like, shape (S, A) or (S, A, S)
        Mean rewards, which may depend on the next state. ``-inf`` marks an unavailable action.
    gamma : float
        The discount factor, in [0, 1]. At 1, returns must be finite. A `horizon` ensures that.
    bernoulli : bool
        If true, as in the paper, each reward is the low or the high end of `reward_range`, with
        mean `R`. If false, each reward is exactly `R`. If you leave it out, it is true, unless `R`
        has a value outside [0, 1] and there is no `reward_range`.
    reward_range : (float, float), optional
        The range of the rewards that a learner is told. The default is (0, 1) for Bernoulli
        rewards, and the range of `R` for exact rewards.
    terminated : array_like of shape (S,) or (S, A, S), or states, optional
        For each state or each transition, a flag or a probability that says whether it ends the
        episode. Or the names of the states that end it. Nothing is earned after the end, and the
        next episode starts.
    terminal_rewards : {"ignored", "paid"}, optional
        What the reward of a terminal state itself means. "ignored": it is never paid, and the
        state is worth 0. "paid": as in textbooks, it is paid once, a step after the state is
        entered. The default ignores it, with a warning if it is not zero.
    dead_ends : {"finished", "forbidden"}, optional
        What a state with no action means, if it is not terminal. "finished": it is terminal, and
        worth 0. "forbidden": it is worth ``-inf``, and every action that can lead to it is illegal,
        which may make more dead ends. At gamma = 1 with no horizon, a state that costs for ever is
        then forbidden too. By default a state with no rows in a table is finished, with a warning
        if some value is negative, and a state of an array is refused.
    start : state, dict or array_like of shape (S,), optional
        The first state, or its distribution. A run leaves out the states that cannot be reached
        from the start. Without a start, a run covers every state that is not terminal.
    horizon : int, optional
        The largest number of steps in an episode. Policies and values then have a first axis for
        the step.
    available : array_like of bool of shape (S, A), list, dict or callable, optional
        The legal actions: a mask, a list of actions for each state, or a function from a state to
        its list. Full rows of zeros and ones are read as a mask.
    states, actions : sequence, optional
        Names, in the order of the axes. A Series or DataFrame whose labels are these names is
        read by its labels.

    Attributes
    ----------
    P, gamma, bernoulli, reward_range, terminated, start, horizon
        Checked copies of the arguments. Only `gamma` can be changed. `P` and `terminated` are
        built when you first read them.
    R : ndarray, shape (S, A)
        The mean reward of each pair.
    available : ndarray of bool, shape (S, A)
    n_states, n_actions : int
    states, actions : ndarray
        The name of each index.
    first_state, first_action : int
        The numbers that index 0 stands for: 0, unless a Gymnasium space says otherwise.
    episodic : bool
        Whether an episode can terminate.

    Examples
    --------
    >>> MDP([[[1, 0], [0, 1]], [[1, 0], [0, 1]]], [[0.1, 0], [0, 0.9]], gamma=0.9)
    MDP(2 states, 2 actions, gamma=0.9)
    """

    _ADJUSTABLE: ClassVar = {"gamma": _discount}
    _start_given = True  # false where a reader chose `start`, which then cannot be an objective
    _staged = False  # whether every move leads to a later stage
    _written: Any = None  # the outcomes as the user gave them, if there are dead ends

    def __init__(
        self,
        P: "ArrayLike",
        R: "ArrayLike",
        gamma: float,
        *,
        bernoulli: bool = _TRUE_IF_POSSIBLE,
        reward_range: _Range | None = None,
        terminated: "_Column" = None,
        terminal_rewards: str | None = None,
        dead_ends: str | None = None,
        start: "_Start" = None,
        horizon: int | None = None,
        available: "_Available" = None,
        states: _NameList = None,
        actions: _NameList = None,
    ) -> None:
        self._build(_read_arrays(P, R), **_picked_for(self._build, locals()))

    def _build(
        self,
        draft: "_Draft",
        gamma: float,
        bernoulli: Any = False,
        reward_range: Any = None,
        terminated: Any = None,
        terminal_rewards: Any = None,
        dead_ends: Any = None,
        start: Any = None,
        horizon: Any = None,
        available: Any = None,
        states: Any = None,
        actions: Any = None,
    ) -> "MDP":
        """Check what a reader found, and apply the options."""
        self._labels = labels = _Labels(*map(_renamed, draft.labels, (states, actions)))
        self.n_states, self.n_actions = S, A = labels.shape
        self.gamma, self._doubt = gamma, draft.doubt
        self.horizon = _read_horizon(horizon, S * A)
        self.start = None if start is None else _frozen(_read_start(start, labels.states))
        self._ending = None if terminated is None else _read_terminated(terminated, labels)
        self._terminal, final = _terminal_states(self._ending, self.start, S)

        outcomes = _usable(draft._replace(labels=labels), available, final)
        outcomes = _with_endings(outcomes, self._ending)
        if _pays_terminal_states(terminal_rewards, outcomes, self._terminal, final, labels):
            outcomes = _paying_terminal_states(outcomes, final, A, self.horizon)
            self._ending, self._terminal = None, np.zeros(S, bool)
        outcomes = self._without_dead_ends(outcomes, dead_ends, draft.listed)
        self.episodic = terminated is not None or bool(outcomes.ends.any())
        self._set_rewards(outcomes, reward_range, bernoulli)
        self.available = _frozen(outcomes.cover(S, A))
        self.R = _frozen(self._outcomes.mean_rewards(S, A, self.reward_range[0]))
        self._built = True
        if self._written and not dead_ends:
            _warn_of_free_exit(self)
        return self

    def _without_dead_ends(self, outcomes: _Outcomes, meaning: Any, listed: _Array) -> _Outcomes:
        """Finish or forbid the states with no action. Either way, they become terminal."""
        S, A = self._labels.shape
        show = self._labels.states.show
        self._dead_ends = None if meaning is None else _option("dead_ends", meaning, *_DEAD_ENDS)
        written = outcomes
        dead = stuck = outcomes.cover(S, A).sum(1) == 0
        if forbids := meaning == "forbidden":
            means = outcomes.mean_rewards(S, A)
            with _naming(show):
                safe = _safe_pairs(outcomes.dynamics(means, self._terminal), self._open_ended)
            outcomes = outcomes.take(safe.take(outcomes.pair))
            dead = safe.sum(1) == 0
        self._forbidden, self._terminal = dead & forbids, self._terminal | dead
        if not dead.any():
            return outcomes
        self._written = written
        if meaning is None and (dead & listed).any():
            raise ValueError(
                f"{show((dead & listed).argmax())} has no available action: its rows of P are "
                f"zero or its rewards -inf. {_CHOOSE_DEAD_ENDS}"
            )
        if self.horizon and (dead > stuck).any():
            _warn(
                f"{show((dead > stuck).argmax())} is forbidden at every step, though the horizon "
                "may come before its dead end. To allow for that, build a model without dead_ends, "
                'and use MDP.from_stages([mdp] * horizon, dead_ends="forbidden")'
            )
        self._require_safe(dead.all() if self.start is None else self.start)
        finished = dead & ~self._forbidden
        outcomes = outcomes._replace(ends=outcomes.ends | finished[outcomes.state])
        return outcomes.with_loops(dead, np.zeros(S), finished, A)

    def _require_safe(self, start: Any) -> None:
        if (lost := self._forbidden * start).any():
            raise ValueError(
                f"an episode may start in {self._labels.states.show(lost.argmax())}, from which no "
                "policy is sure to avoid a forbidden dead end"
            )

    def _set_rewards(self, outcomes: _Outcomes, reward_range: Any, bernoulli: Any) -> None:
        """Check the rewards that can be paid. Keep their range, and the outcomes clipped to it."""
        unpaid = self._terminal[outcomes.pair // self.n_actions]
        reward = np.where(unpaid & ~np.isfinite(outcomes.reward), 0, outcomes.reward)
        require = partial(
            _require, "R", reward, place=lambda i: self._labels.place(outcomes.pair[i])
        )
        require(np.isfinite(reward), "must be finite")
        if isinstance(bernoulli, _DefaultTrue) and reward_range is None:
            bernoulli = (unpaid | _in_range(reward, (0, 1))).all()
        advice = ""
        if reward_range is None and bernoulli:
            reward_range = (0, 1)
            advice = ", as the mean of a Bernoulli reward. For exact rewards, pass bernoulli=False"
        elif reward_range is None:
            low, high = reward.min(), reward.max()
            reward_range = low, high if high > low else low + max(1, abs(low))
        self.reward_range = limits = _read_range("reward_range", reward_range, 1e100)
        require(unpaid | _in_range(reward, limits), _range_need(limits) + advice)
        self.bernoulli = bool(bernoulli)
        self._outcomes = outcomes._replace(
            reward=np.where(unpaid, reward, np.clip(reward, *limits))
        )

    def _but(self, **changes: Any) -> "MDP":
        """Return a copy with other attributes, on which the outcomes do not depend."""
        mdp = copy.copy(self)
        vars(mdp).update(changes)
        return mdp

    def __repr__(self) -> str:
        horizon = f", horizon={self.horizon}" if self.horizon else ""
        return f"MDP({self.n_states} states, {self.n_actions} actions, gamma={self.gamma}{horizon})"

    @property
    def states(self) -> _Array:
        """The name of each state."""
        return _frozen(self._labels.states.array.view())

    @property
    def actions(self) -> _Array:
        """The name of each action."""
        return _frozen(self._labels.actions.array.view())

    @property
    def first_state(self) -> int:
        """The number of the state with index 0."""
        return self._labels.states.first

    @first_state.setter
    def first_state(self, first: int) -> None:
        self._labels = self._labels._replace(states=self._labels.states.renumbered(first))

    @property
    def first_action(self) -> int:
        """The number of the action with index 0."""
        return self._labels.actions.first

    @first_action.setter
    def first_action(self, first: int) -> None:
        self._labels = self._labels._replace(actions=self._labels.actions.renumbered(first))

    _open_ended: Any = _Problem.open_ended

    def _table(self, name: str, entries: _Array) -> _Array:
        S, A = self._labels.shape
        _require_dense(f"mdp.{name}", S, A)
        cells = self._outcomes.pair * S + self._outcomes.state
        return _sums(cells, entries, S, A, S)

    @cached_property
    def P(self) -> _Array:
        """The transition probabilities, shaped (S, A, S)."""
        return _frozen(self._table("P", self._outcomes.probability))

    @cached_property
    def terminated(self) -> _Array | None:
        """The probability that each transition ends the episode, shaped (S, A, S), or None."""
        if not self.episodic:
            return None
        if self._ending is not None:
            return np.broadcast_to(self._ending, (*self._labels.shape, self.n_states))
        ending = self._table("terminated", self._outcomes.probability * self._outcomes.ends)
        return _frozen(_ratio(ending, self.P))

    @cached_property
    def _dynamics(self) -> "_Dynamics":
        """What planning works on."""
        R = _only(self.available, np.where(self._terminal[:, None], 0, self.R))
        return self._outcomes.dynamics(R, self._terminal)

    @classmethod
    def from_transitions(
        cls,
        states: "_Column",
        actions: "_Column",
        next_states: "_Column",
        probabilities: "ArrayLike",
        rewards: "ArrayLike",
        gamma: float,
        *,
        terminated: "_Column" = None,
        **options: object,
    ) -> "MDP":
        """Read a table with a row for each outcome.

        The probabilities of repeated rows are added. An action with no rows is unavailable, and a
        state with no rows is a dead end; see `dead_ends` in `MDP`. States and actions may have any
        names. They are sorted.

        Parameters
        ----------
        states, actions, next_states, probabilities, rewards : array_like, shape (n,)
        gamma : float
        terminated : array_like of bool, shape (n,), optional
            Which rows end the episode. Their next state may be missing.
        **options
            As for `MDP`, except that rewards are exact unless ``bernoulli=True``.

        Returns
        -------
        MDP

        Examples
        --------
        >>> rows = [("low", "wait", "low", 1, 0), ("low", "sell", "sold", 1, 2)]
        >>> policy_iteration(MDP.from_transitions(*zip(*rows), gamma=0.9)).action("low")
        'sell'
        """
        draft = _read_rows(states, actions, next_states, probabilities, rewards, terminated)
        return cls.__new__(cls)._build(draft, gamma, **options)

    @classmethod
    def from_gymnasium(
        cls,
        env: _Environment | Mapping[_Name, object] | list[object],
        gamma: float,
        **options: object,
    ) -> "MDP":
        """Read the table ``P`` of a Gymnasium toy-text environment.

        Parameters
        ----------
        env : gymnasium.Env or dict
            An environment or a wrapper that holds ``P[state][action]``, a list of (probability,
            next state, reward, terminated), or that table alone. A time limit is ignored. If
            the environment has its own `step`, a warning says that only the table is read.
        gamma : float
        **options
            As for `MDP`. The default start is the environment's ``initial_state_distrib``. If the
            environment has none, or has its own `reset`, an episode may start in any state in
            which the action matters.

        Returns
        -------
        MDP
        """
        draft, start = _read_gymnasium(env)
        if options.get("start") is None:
            options["start"] = start
        mdp = cls.__new__(cls)._build(draft, gamma, **options)
        if mdp.start is None and not mdp.horizon:
            return mdp._but(start=_frozen(_normalised(_live_states(mdp))), _start_given=False)
        return mdp

    @classmethod
    def from_mdptoolbox(
        cls,
        P: "ArrayLike | Sequence[object]",
        R: "ArrayLike | Sequence[object]",
        gamma: float,
        **options: object,
    ) -> "MDP":
        """Read a model in the layout of pymdptoolbox.

        Parameters
        ----------
        P : array_like of shape (A, S, S), or a sequence of A sparse matrices
        R : array_like of shape (S,), (S, A) or (A, S, S), or a sequence of A vectors or matrices
        gamma : float
        **options
            As for `MDP`, except that rewards are exact unless ``bernoulli=True``.

        Returns
        -------
        MDP
        """
        if (states := options.get("states")) is not None:
            options["states"] = states = _listed("state", states)
        return cls.__new__(cls)._build(_read_layers(P, R, states), gamma, **options)

    @classmethod
    def from_quantecon(cls, ddp: object, **options: object) -> "MDP":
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
        draft, gamma = _read_quantecon(ddp)
        return cls.__new__(cls)._build(draft, gamma, **options)

    @classmethod
    def from_stages(
        cls, stages: "Iterable[MDP]", final_values: "_Values" = None, **options: object
    ) -> "MDP":
        """Join one model for each step into a model that changes with time.

        Its states are ``(step, state)``, from step 0 on. An episode ends after the last stage.
        States and actions are matched by their names. Rewards are exact, at each stage's means.

        Parameters
        ----------
        stages : sequence of MDP
            They must have the same gamma. Their horizons are ignored. The first gives the start.
        final_values : array_like, dict, Series, callable or float, optional
            What each state is worth after the last step, if the episode has not ended before. An
            array follows the states of the last stage. A state that a dict leaves out is worth 0.
        **options
            As for `MDP`. Dead ends are found in the joined model, so a state with no action in one
            stage may go on in the next. By default `dead_ends` is that of the stages.

        Returns
        -------
        MDP

        Examples
        --------
        >>> day = MDP.from_transitions(["in", "in"], ["keep", "sell"], ["in", "out"], 1, [0, 2], 1)
        >>> policy_iteration(MDP.from_stages([day] * 3, {"in": 5})).action((0, "in"))
        'keep'
        """
        stages = list(stages) if isinstance(stages, Iterable) else []
        if not stages or not all(isinstance(x, MDP) and x.gamma == stages[0].gamma for x in stages):
            raise ValueError("stages must be a list of MDPs, one for each step, with one gamma")
        first = stages[0]
        draft = _read_stages(stages, final_values)
        if first.start is not None and first._start_given:
            start = _start_by_name(first.start, first._labels.states)
            options.setdefault("start", {(0, state): x for state, x in start.items()})
        for meaning in {stage._dead_ends for stage in stages if "dead_ends" not in options} - {
            None
        }:
            if options.setdefault("dead_ends", meaning) != meaning:
                raise ValueError(f"the stages differ in dead_ends. {_CHOOSE_DEAD_ENDS}")
        mdp = cls.__new__(cls)
        mdp._staged = True
        return mdp._build(draft, first.gamma, **options)


class _Draft(NamedTuple):
    """A model as a reader found it, not yet checked."""

    labels: _Labels
    outcomes: _Outcomes
    listed: Any = True  # (S,): false for a state that a table of outcomes leaves without any
    R: Any = None  # the rewards of each pair or state, as the user gave them, if not in `outcomes`
    doubt: str = ""  # a warning that bears on the claims of any run


def _labelled(states: Any, actions: Any) -> _Labels:
    """Make labels from lists of names, or from their counts."""
    return _Labels(_Names("state", states), _Names("action", actions))


def _draft(
    labels: _Labels,
    pair: _Array,
    state: _Array,
    probability: _Array,
    reward: _Array,
    ends: Any = False,
) -> _Draft:
    _require_size("the number of outcomes", len(pair), _MAX_TABLE)
    ends = np.broadcast_to(ends, len(pair))
    outcomes = _Outcomes(pair.astype(np.int32), state.astype(np.int32), probability, reward, ends)
    return _Draft(labels, outcomes)


def _table_draft(labels: _Labels, *columns: _Array) -> _Draft:
    """Make the draft of a table with a row for each outcome, which may leave some states out."""
    outcomes = _draft(labels, *columns).outcomes
    outcomes = outcomes.take(outcomes.probability > 0)
    return _Draft(labels, outcomes, outcomes.cover(*labels.shape).any(1))


def _entries(name: str, table: Any) -> tuple[_Array, _Array, _Array]:
    """List the rows, columns and values of the positive entries of a table of probabilities."""
    if not sparse.issparse(table):
        table = _probabilities(name, _floats(name, table))
        flat = np.flatnonzero(table)
        return *np.divmod(flat, table.shape[-1]), table.ravel()[flat]
    listed = sparse.csr_array(table).tocoo()
    values = _probabilities(
        name, _floats(name, listed.data), lambda i: (listed.row[i], listed.col[i])
    )
    kept = values > 0
    return listed.row[kept].astype(np.int64), listed.col[kept], values[kept]


_USE_STAGES = ". If the model changes with time, build one for each step, and use MDP.from_stages"


def _read_arrays(P: Any, R: Any) -> _Draft:
    """Read ``P[s, a, next]``, and rewards for each pair or each transition."""
    shape = _shape(P)
    swapped = "; the axes look swapped"
    if sparse.issparse(P) and len(shape) == 2 and shape[1] and not shape[0] % shape[1]:
        shape = shape[1], shape[0] // shape[1], shape[1]
    if len(shape) != 3 or shape[0] != shape[2] or 0 in shape:
        hint = swapped if len(shape) == 3 and shape[1] in shape[::2] else ""
        if hint and shape[1] == shape[2]:
            hint += ": MDP.from_mdptoolbox reads P[a, s, next]"
        hint += _USE_STAGES * (len(shape) == 4)
        raise ValueError(f"P must have the shape (S, A, S), got {shape}{hint}")
    S, A = _sizes(*shape[:2])
    if not sparse.issparse(P):
        _require_dense("P", S, A, ". Pass a sparse matrix, or use MDP.from_transitions")
    if (layout := _shape(R)) not in ((S, A), shape):
        hint = swapped if layout in ((A, S), (A, S, S)) else _USE_STAGES * (len(layout) > 2)
        raise ValueError(f"R must have the shape {(S, A)} or {shape}, got {layout}{hint}")
    pair, state, probability = _entries("P", P)
    draft = partial(_draft, _labelled(S, A), pair, state, probability)
    if layout == shape:
        return draft(_floats("R", R).reshape(-1, S)[pair, state])
    return draft(np.zeros(len(pair)))._replace(R=R)


def _read_layers(P: Any, R: Any, states: Any) -> _Draft:
    """Read pymdptoolbox's matrices, one for each action."""
    shape = _shape(P)
    if len(shape) != 3 or shape[1] != shape[2]:
        raise ValueError(
            f"P must have the shape (A, S, S), got {shape}{_USE_STAGES * (len(shape) == 4)}"
        )
    S, A = _sizes(shape[1], shape[0])
    if not all(map(sparse.issparse, P)):
        _require_dense("P", S, A, ". Pass sparse matrices")
    # As in pymdptoolbox, a sequence of A vectors has a vector for each action.
    layout = _shape(R)
    sequence = isinstance(R, Sequence) or (isinstance(R, np.ndarray) and R.dtype == object)
    vectors = layout == (A, S) and (A != S or (sequence and isinstance(R[0], np.ndarray)))
    if layout not in ((S,), (S, A), shape) and not vectors:
        raise ValueError(f"R must have the shape {(S,)}, {(S, A)} or {shape}, got {layout}")
    by_transition = layout == shape
    parts = []
    axes = [_Names("state", states or S)] * 2

    def square(name: str, matrix: Any) -> Any:
        if _shape(matrix) != (S, S):
            raise ValueError(f"{name} has the shape {_shape(matrix)}, not {(S, S)}")
        return _in_order_of(name, matrix, axes)

    for a in range(A):
        s, state, probability = _entries(f"P[{a}]", square(f"P[{a}]", P[a]))
        if not by_transition:
            reward = np.zeros(len(s))
        elif sparse.issparse(paid := square(f"R[{a}]", R[a])):
            reward = _floats(f"R[{a}]", _dense(sparse.csr_array(paid)[s, state])).ravel()
        else:
            reward = _floats(f"R[{a}]", paid)[s, state]
        parts.append((s * A + a, state, probability, reward))
    draft = _draft(_labelled(S, A), *map(np.concatenate, zip(*parts, strict=True)))
    if by_transition:
        return draft
    if not hasattr(R, "iloc") and not hasattr(R, "columns"):  # whose labels are read later
        R = _floats("R", R.toarray() if sparse.issparse(R) else list(R))
    return draft._replace(R=R.T if vectors else R)


def _read_quantecon(ddp: Any) -> tuple[_Draft, float]:
    """Read a ``DiscreteDP``, and its discount."""
    if not all(hasattr(ddp, name) for name in ("Q", "R", "beta", "s_indices")):
        raise ValueError(f"ddp must be a quantecon DiscreteDP, got {type(ddp).__name__}")
    if ddp.s_indices is None:
        return _read_arrays(ddp.Q, ddp.R), ddp.beta
    S, A = _sizes(ddp.num_states, int(ddp.a_indices.max()) + 1)
    pairs = ddp.s_indices.astype(np.int64) * A + ddp.a_indices
    row, state, probability = _entries("Q", ddp.Q)
    draft = _draft(_labelled(S, A), pairs[row], state, probability, _floats("R", ddp.R)[row])
    return draft, ddp.beta


def _read_rows(
    states: Any, actions: Any, next_states: Any, probabilities: Any, rewards: Any, terminated: Any
) -> _Draft:
    """Read the columns of `MDP.from_transitions`."""
    reward = _reward_column(rewards, states, actions, next_states, probabilities)
    shape = reward.shape
    if reward.ndim != 1 or not len(reward):
        raise ValueError(f"rewards must be a column with at least one row, got the shape {shape}")
    _require("rewards", reward, reward < inf, "must be finite")
    probability = _floats("probabilities", _cells("probabilities", probabilities, shape))
    _probabilities("probabilities", probability)
    ends = _flags("terminated", terminated, shape)
    here = _coded("states", states, shape, spare=0)
    action = _coded("actions", actions, shape)
    there = _coded("next_states", next_states, shape, ends)
    here.require(here.present(), "must name a state")
    action.require(action.present(), "must name an action")
    there.require(there.present() | ends, "must name a state, unless the row is terminated")
    named = _distinct_names("state", here.values + there.among(~ends))
    labels = _labelled(named, _distinct_names("action", action.values))
    S, A = _sizes(*labels.shape)
    s, following = here.indices(labels.states), there.indices(labels.states)
    following = np.where(following < 0, s, following)  # of a terminated row, and so never used
    pair = s.astype(np.int64) * A + action.indices(labels.actions)
    totals = _sums(pair, probability, S * A)
    if not totals[pair].all():
        raise ValueError(f"the probabilities of {labels.show(pair[totals[pair].argmin()])} are 0")
    return _table_draft(labels, pair, following, probability, reward, ends)


def _read_stages(stages: list[MDP], final_values: Any) -> _Draft:
    """Read the arguments of `MDP.from_stages`. Until the end, a state is step * S + its index."""
    states, actions = (
        _Names(axis[0].kind, [*dict.fromkeys(itertools.chain(*axis))])
        for axis in zip(*(stage._labels for stage in stages), strict=True)
    )
    S = len(states)
    rows = []
    for step, stage in enumerate(stages):
        state = step * S + np.array([*map(states.find, stage._labels.states)])
        action = np.array([*map(actions.find, stage._labels.actions)])
        # A state with no rows in one stage may have some in the next.
        pair, following, probability, reward, ends = stage._written or stage._outcomes
        s, a = np.divmod(pair, stage.n_actions)
        terminal = (stage._terminal & ~stage._forbidden)[s]
        reward = np.where(terminal, 0.0, reward)
        ends = ends | terminal
        if step == len(stages) - 1:
            final = _read_values("final_values", final_values, stage._labels.states)[following]
            reward += np.where(ends, 0, (stage.gamma or 1e-300) * final)  # -inf stays at gamma = 0
            ends[:] = True
        rows.append((state[s], action[a], S + state[following], probability, reward, ends))
    draft = _read_rows(*map(np.concatenate, zip(*rows, strict=True)))
    names = _labelled(
        [(x // S, states.listed[x % S]) for x in draft.labels.states],
        [actions.listed[x] for x in draft.labels.actions],
    )
    return draft._replace(labels=names)


def _read_values(name: str, values: Any, states: _Names) -> _Array:
    """Read a number for each state. It is 0 for a state that is left out."""
    values = [*map(values, states)] if callable(values) else _by_label(name, values, [states], True)
    if isinstance(values, Mapping):
        values = [0 if x is None else x for x in _in_order_of(name, values, [states])]
    table = _floats(name, 0 if values is None else values)
    if table.shape not in ((), (len(states),)):
        raise ValueError(
            f"{name} must have a value for each of {len(states)} states, got {table.shape}"
        )
    _require(name, table, table < inf, "must be a number or -inf")
    return np.broadcast_to(table, len(states))


def _renamed(old: _Names, given: Any) -> _Names:
    names = old if given is None else _Names(old.kind, _listed(old.kind, given))
    if len(names) != len(old):
        raise ValueError(f"{old.kind}s must hold {len(old)} names, got {len(names)}")
    return names


def _read_terminated(terminated: Any, labels: _Labels) -> _Array:
    """Read the chance that each state or transition ends an episode, or the states that do."""
    states = labels.states
    S, A = labels.shape
    listed = [terminated] if not _shape(terminated) and states.find(terminated) >= 0 else terminated
    if _are_names(listed, states):
        return 1.0 * states.mask(list(map(states.find, listed)))
    if hasattr(terminated, "items"):
        terminated = [
            0 if _is_missing(flag) else flag
            for flag in _in_order_of("terminated", terminated, [states])
        ]
    if _shape(terminated) not in ((S,), (S, A, S)):
        raise ValueError(
            f"terminated must have the shape {(S,)} or {(S, A, S)}, or be a set of states; "
            f"got {_brief(terminated)}, of the shape {_shape(terminated)}"
        )
    ends = _floats("terminated", terminated)
    _require("terminated", ends, _in_range(ends, (0, 1)), "must lie in [0, 1]")
    return np.clip(ends, 0, 1)


def _are_names(values: Any, states: _Names) -> bool:
    """Say whether values name different states, and cannot be a flag for each state."""
    listed = isinstance(values, Iterable) and not isinstance(values, Mapping)
    if not listed or len(_shape(values)) > 2 or _is_mask(values):
        return False
    indices = list(map(states.find, values))
    as_many = _shape(values) in ((len(states),), (2,))  # [0, 1] may be flags cut short
    could_be_flags = as_many and all(_truth(x) >= 0 for x in values)
    return 0 < len(set(indices) - {-1}) == len(indices) and not could_be_flags


def _terminal_states(ending: _Array | None, start: _Array | None, S: int) -> tuple[_Array, _Array]:
    """Find the terminal states and the final ones.

    Entering a final state always ends an episode. It is also terminal if nothing starts there, so
    that no action is ever taken in it.
    """
    terminal = np.zeros(S, bool)
    if ending is None:
        return terminal, terminal
    final = (ending.reshape(-1, S) == 1).all(0)
    final &= ~final.all()  # if every step ends an episode, each state is a start
    if ending.ndim == 1:
        terminal = final if start is None else (ending == 1) & (start == 0)
    return terminal, final | terminal


def _usable(draft: _Draft, available: Any, terminal: _Array) -> _Outcomes:
    """Keep the outcomes of available actions, in order of pair, and check their probabilities."""
    labels, outcomes = draft.labels, draft.outcomes
    S, A = labels.shape
    R = np.zeros((S, A))
    if draft.R is not None:  # only now are the names known
        R += _floats("R", _in_order_of("R", draft.R, labels)).reshape(S, -1)
        outcomes = outcomes._replace(reward=R.take(outcomes.pair))
    allowed = (_read_available(available, labels) & outcomes.cover(S, A)).ravel()
    allowed[outcomes.pair[np.isneginf(outcomes.reward)]] = False
    if not allowed[outcomes.pair].all():
        outcomes = outcomes.take(allowed[outcomes.pair])
    stranded = terminal & ~allowed.reshape(S, A).any(1)
    if stranded.any() or (np.diff(outcomes.pair) < 0).any():
        outcomes = outcomes.with_loops(stranded, np.nan_to_num(R.max(1), neginf=0), stranded, A)
    totals = np.zeros(S * A)
    heads = np.flatnonzero(_run_starts(outcomes.pair))
    # This sums pairwise, so that long rows are left within the ten epsilons that others allow.
    totals[outcomes.pair[heads]] = np.add.reduceat(outcomes.probability, heads)
    wrong = allowed & ~_sum_to_one(totals)
    if wrong.any():
        by_column = _sums(outcomes.pair % A * S + outcomes.state, outcomes.probability, A * S)
        hint = "; the axes look swapped" if S > 1 and _sum_to_one(by_column).all() else ""
        place = _place("P", labels.place(wrong.argmax()))
        raise ValueError(f"the sum of {place} is {totals[wrong][0]:.12g}, but must be 1{hint}")
    return outcomes._replace(probability=outcomes.probability / totals[outcomes.pair])


def _with_endings(outcomes: _Outcomes, ending: _Array | None) -> _Outcomes:
    """Split each outcome into the part that ends the episode and the part that goes on."""
    if ending is None:
        return outcomes
    if ending.ndim == 1:
        chance = ending[outcomes.state]
    else:
        chance = ending.reshape(-1, len(ending))[outcomes.pair, outcomes.state]
    shares = np.column_stack([1 - chance, chance]).ravel()
    both = outcomes.take(np.repeat(np.arange(len(chance)), 2))
    ends = both.ends | np.tile([False, True], len(chance))
    return both._replace(probability=both.probability * shares, ends=ends).take(shares > 0)


def _pays_terminal_states(
    meaning: str | None, outcomes: _Outcomes, terminal: _Array, final: _Array, labels: _Labels
) -> bool:
    """Read `terminal_rewards`, and warn if it is left out where it matters."""
    if meaning is not None:
        return _option("terminal_rewards", meaning, "ignored", "paid") == "paid"
    state = outcomes.pair // len(labels.actions)
    absorbing = _sums(state, outcomes.state != state, len(final)) == 0
    unpaid = (terminal | final & absorbing)[state] & (abs(outcomes.reward) > 0)
    if unpaid.any():
        first = state[unpaid][0]
        fate = ", and it is worth 0" if terminal[first] else " unless an episode starts there"
        _warn(
            f"{labels.states.show(first)} is terminal, so its reward of "
            f"{outcomes.reward[unpaid][0]:g} is never paid{fate}. Pass "
            'terminal_rewards="paid" to pay it once after entering, as textbooks do, or '
            'terminal_rewards="ignored" if this is what you mean'
        )
    return False


def _paying_terminal_states(
    outcomes: _Outcomes, terminal: _Array, A: int, horizon: int | None
) -> _Outcomes:
    """End episodes a step later: on leaving a terminal state, by its best action alone."""
    best = outcomes.mean_rewards(len(terminal), A).argmax(1)
    state, action = np.divmod(outcomes.pair, A)
    leaves, is_best = terminal[state], action == best[state]
    if horizon and outcomes.reward[leaves & is_best].any():
        _warn(
            "a terminal state's reward is paid a step after it is entered, so an episode that "
            "enters it on the last step of the horizon does not get it. To pay it then too, use "
            "MDP.from_stages([mdp] * horizon, final_values=...)"
        )
    ends = leaves | (outcomes.ends & ~terminal[outcomes.state])
    return outcomes._replace(ends=ends).take(~leaves | is_best)


def _warn_of_free_exit(mdp: MDP) -> None:
    """Warn if a state was taken as finished, where that may be a way to escape from costs."""
    written = mdp._written
    exits = np.setdiff1d(written.target, np.append(written.pair // mdp.n_actions, _END))
    with contextlib.suppress(ValueError):  # an infinite value is refused later
        if len(exits) and written.reward.min() < 0 and _solved(mdp).values.min() < -_TIE:
            _warn(
                f"{mdp._labels.states.show(exits[0])} has no action, so it ends the episode at no "
                f"cost, while other states have negative values. {_CHOOSE_DEAD_ENDS}"
            )


def _solved(mdp: MDP) -> _Solution:
    P, R, _ = mdp._dynamics
    if mdp.horizon:
        return _backward_induction(P, R, mdp.gamma, mdp.horizon)
    if mdp.gamma < 1 or mdp._staged:  # one backward sweep solves stages, so gamma may be 1
        return _policy_iteration(P, R, mdp.gamma)
    with _naming(mdp._labels.states.show):
        return _solve_undiscounted(mdp._dynamics)


def _live_states(mdp: MDP) -> _Array:
    """Find the states in which the action may matter: all but those that end whatever is done."""
    P, R, _ = mdp._dynamics
    goes_on = (P @ np.ones(mdp.n_states) > 0).reshape(R.shape).any(1)
    entered = np.ones(P.shape[0]) @ P > 0
    live = goes_on | entered | (mdp.available & (R < R.max(1, keepdims=True))).any(1)
    return live if live.any() else ~mdp._terminal


def _read_gymnasium(env: Any) -> tuple[_Draft, Any]:
    """Read a table of outcomes, and its start, unless `reset` may differ from that start."""
    if isinstance(env, Mapping | list):
        return _read_outcome_lists(env, _table_labels(env)), None
    inner = getattr(env, "unwrapped", env)
    layers = [env]  # the wrappers, from the outside in, and then the environment itself
    while layers[-1] is not inner:
        layers.append(layers[-1].env)
    for holder in layers:
        if holder is inner or "P" in vars(holder) or hasattr(type(holder), "P"):
            break
        if _has_own("step", holder):
            raise ValueError(
                f"env is wrapped in {type(holder).__name__}, so step() may differ from the table. "
                "Pass env.unwrapped for the table, or learn from step() with run(env, ...)"
            )
    if not hasattr(holder, "P"):
        raise ValueError(
            f"env has no table P, got {_brief(env)}. Pass what gymnasium.make returns for a "
            "toy-text environment, or learn from step() with run(env, ...)"
        )
    if getattr(inner, "fickle_passenger", False):
        raise ValueError("env has fickle_passenger=True, which its table does not describe")
    labels = _Labels(_space_names(holder, "state"), _space_names(holder, "action"))
    draft = _read_outcome_lists(holder.P, labels)
    if _has_own("step", *layers):
        draft = draft._replace(
            doubt="env has its own step(), which may differ from its table P. The results are "
            "about the table. To test the real environment, use run(env, ...). To read the table "
            "with no warning, pass env.P"
        )
        _doubt(draft.doubt)
    start = getattr(inner, "initial_state_distrib", None)
    described = _shape(start) == draft.listed.shape and not _has_own("reset", *layers)
    return draft, start if described else None


_HARMLESS = (  # Gymnasium's wrappers that change no state and no reward
    "Wrapper TimeLimit OrderEnforcing PassiveEnvChecker HumanRendering RecordEpisodeStatistics "
    "RecordVideo RenderCollection"
).split()


def _has_own(name: str, *layers: Any) -> bool:
    """Say whether some layer's `step` or `reset` may do what the table does not describe."""
    for layer in layers:
        method = getattr(layer, name, None)
        module, owner = (str(getattr(method, x, "")) for x in ("__module__", "__qualname__"))
        harmless = module.startswith("gym") and owner.split(".")[0] in _HARMLESS
        if method is not None and not harmless and "envs.toy_text" not in module:
            return True
    return False


def _items(table: Any) -> Iterable[tuple[Any, Any]]:
    return table.items() if isinstance(table, Mapping) else enumerate(table)


def _table_labels(table: Any) -> _Labels:
    """Name the states and actions of a bare table by its keys."""

    def names(kind: str, keys: Iterable[Any]) -> _Names:
        listed = _distinct_names(kind, map(_plain, keys))
        whole = set(map(type, listed)) == {int}
        if whole and listed[-1] - listed[0] == len(listed) - 1:
            return _Names(kind, len(listed), first=listed[0])
        return _Names(kind, listed)

    try:
        actions = [action for _, row in _items(table) for action, _ in _items(row)]
    except TypeError:
        raise ValueError("a table must hold P[state][action], a list of outcomes") from None
    return _Labels(names("state", (state for state, _ in _items(table))), names("action", actions))


def _read_outcome_lists(table: Any, labels: _Labels) -> _Draft:
    """Read ``table[state][action]``, a list of (probability, next state, reward, terminated)."""
    _, A = _sizes(*labels.shape)
    rows = []
    for state, choices in _items(table):
        s = labels.states.index("a state in P", state)
        for action, outcomes in _items(choices):
            place = f"P[{state!r}][{action!r}]"
            pair = s * A + labels.actions.index(f"the action in {place}", action)
            for outcome in outcomes if isinstance(outcomes, Iterable) else [outcomes]:
                rows.append((pair, *_read_outcome(place, outcome, labels.states, s)))
    pair, state, probability, reward, ends = np.array(rows, float).reshape(-1, 5).T
    return _table_draft(labels, pair, state, probability, reward, ends > 0)


def _read_outcome(
    place: str, outcome: Any, states: _Names, here: int
) -> tuple[int, float, float, int]:
    """Return an outcome's next state, probability, reward and flag."""
    try:
        probability, state, reward, terminated = outcome
        probability, reward = _float(probability), _float(reward)
    except (TypeError, ValueError):
        raise ValueError(
            f"{place} must list (probability, next state, reward, terminated), "
            f"got {_brief(outcome)}"
        ) from None
    if not -_SLIGHT <= probability < inf:
        raise ValueError(f"{place} has the probability {probability}")
    if (ends := _truth(terminated)) < 0:
        raise ValueError(f"terminated in {place} is {_brief(terminated)}, but {_FLAG_NEED}")
    unused = states.find(state) < 0 and (ends or probability <= 0)
    following = here if unused else states.index(f"a next state in {place}", state)
    return following, probability, reward, ends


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
    s = np.arange(S)
    # A column for each move: LEFT, then RIGHT going back, staying and going on.
    targets = np.clip(s[:, None] + [-1, -1, 0, 1], 0, S - 1)
    pairs = 2 * s[:, None] + [0, 1, 1, 1]
    chances = np.tile([1, 0.1, 0.6, 0.3] if stochastic else [1.0, 0, 0, 1], (S, 1))
    if stochastic:
        chances[-1] = 1, 0.7, 0.3, 0
    P = sparse.coo_array((chances.ravel(), (pairs.ravel(), targets.ravel())), (2 * S, S))
    R = np.zeros((S, 2))
    R[0, 0] = 0.05
    R[-1, 1] = 1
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
    S, A = _sizes(n_states, n_actions)
    _require_dense("the MDP", S, A)
    rng = _generator(seed)
    return MDP(rng.dirichlet(np.ones(S), size=(S, A)), rng.random((S, A)), gamma)


def _require_mdp(mdp: Any) -> MDP:
    if not isinstance(mdp, MDP):
        raise ValueError(f"mdp must be an MDP, got {type(mdp).__name__}")
    return mdp


# ======================================================================================
# 28. Plans, and what a model allows
# ======================================================================================


_Table = dict[str, _Array]  # columns by their titles
_Lines = Sequence[tuple[str, Any]]  # of a summary, each a label and its text


def _outward(table: _Array, horizon: int | None) -> _Array:
    """Drop a leading axis of steps, which users see only if there is a horizon."""
    return table if horizon else table[0]


def _at_step(table: Any, horizon: int | None, step: Any) -> _Array:
    """Pick one step of a table as users see it."""
    return table[_whole("step", step, 0, horizon - 1)] if horizon else table


def _policy_text(
    labels: _Labels, policy: _Array, horizon: int | None, states: _Array, by_name: bool = False
) -> str:
    """Print a policy's first step in the first few `states`, or as an array if all is numbered."""
    policy, when = (policy[0], " at step 0") if horizon else (policy, "")
    numbered = policy.dtype.kind == "i" and labels.states.listed == range(len(policy))
    if len(policy) == 1:
        return _brief(policy[0]) + when
    if numbered and not by_name:
        return np.array2string(policy, threshold=30, edgeitems=10, max_line_width=120) + when
    short = policy.dtype.kind == "i" and all(type(x) is int for x in labels.states.listed[:25])
    most = 25 if short else 8
    shown = {labels.states.typed[i]: labels.actions.find(policy[i]) for i in np.sort(states[:most])}
    pairs = [f"{_brief(state)}: {_brief(labels.actions.typed[a])}" for state, a in shown.items()]
    return "{" + ", ".join(pairs + ["..."] * (len(states) > most)) + "}" + when


def _lines_text(headline: str, lines: _Lines) -> str:
    return "\n".join([headline, *(f"  {name:<14}{text}" for name, text in lines if text)])


def _html(caption: str, columns: _Table, lines: _Lines = ()) -> str:
    """Render a table for Jupyter, with its middle cut out if it is long."""

    def line(tag: str, cells: Iterable[Any]) -> str:
        texts = (f"{cell:.7g}" if isinstance(cell, float) else str(cell) for cell in cells)
        return f"<tr>{''.join(f'<{tag}>{html.escape(text)}</{tag}>' for text in texts)}</tr>"

    n_rows = len(columns["state"])
    shown = range(n_rows) if n_rows <= 20 else [*range(10), None, *range(n_rows - 5, n_rows)]
    rows = [
        line("td", ("…" if row is None else column[row] for column in columns.values()))
        for row in shown
    ]
    items = "".join(f"<li>{name}: {html.escape(text)}</li>" for name, text in lines)
    return (
        f"<div><p><b>{html.escape(caption)}</b></p><ul>{items}</ul>"
        f"<table><thead>{line('th', columns)}</thead><tbody>{''.join(rows)}</tbody></table></div>"
    )


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """The solution of an MDP. With a horizon, each array has a first axis for the step.

    Attributes
    ----------
    policy : ndarray, shape (S,)
        An optimal action in each state.
    values : ndarray, shape (S,)
        V*.
    q_values, gaps : ndarray, shape (S, A)
        Q*, and V* - Q*. They are ``-inf`` and ``inf`` for an unavailable action.
    forbidden : ndarray
        The states from which no policy is sure to avoid a forbidden dead end. Their value is
        ``-inf``, and their entry in `policy` is a placeholder.
    """

    policy: _Array
    values: _Array
    q_values: _Array
    gaps: _Array
    _mdp: MDP

    @property
    def forbidden(self) -> _Array:
        """The states that cannot be saved."""
        return self._mdp.states[self._mdp._forbidden]

    @cached_property
    def variances(self) -> _Array:
        """The variance of V*(next state), for each pair."""
        mdp = self._mdp
        following = [*self.values[1:], 0 * self.values[0]] if mdp.horizon else [self.values]
        variances = np.array(
            [_variances(mdp._dynamics, np.nan_to_num(x, neginf=0)) for x in following]
        )
        return _outward(variances, mdp.horizon)

    def action(self, state: "_Name | ArrayLike", step: int = 0) -> _Name:
        """Look up the optimal action.

        Parameters
        ----------
        state : state
        step : int
            The steps already taken, if there is a horizon.

        Returns
        -------
        action
        """
        index = self._mdp._labels.states.index("state", state)
        return _plain(_at_step(self.policy, self._mdp.horizon, step)[index])

    def table(self, step: int = 0) -> _Table:
        """Make a table with a row for each state, ready for ``pandas.DataFrame``.

        Parameters
        ----------
        step : int
            The steps already taken, if there is a horizon.

        Returns
        -------
        dict of ndarray
            The columns "state", "action" (None in a terminal state) and "value".
        """
        pick = partial(_at_step, horizon=self._mdp.horizon, step=step)
        actions = _blanked(pick(self.policy), self._mdp._terminal)
        return {"state": self._mdp.states, "action": actions, "value": pick(self.values)}

    def __repr__(self) -> str:
        mdp = self._mdp
        policy = _policy_text(mdp._labels, self.policy, mdp.horizon, np.flatnonzero(~mdp._terminal))
        values = np.array2string(self.table()["value"], 120, 4, threshold=8)
        lines = ("policy", policy), ("values", values), ("forbidden", _listing(self.forbidden))
        return _lines_text(f"The optimal plan of {mdp}:", lines)

    def _repr_html_(self) -> str:
        step = " at step 0" if self._mdp.horizon else ""
        return _html(f"The optimal policy of {self._mdp}{step}", self.table())


def policy_iteration(mdp: MDP) -> Plan:
    """Solve V(s) = max_a R[s, a] + gamma P[s, a] . V exactly, up to rounding.

    With a horizon, this is backward induction. With gamma = 1 and no horizon, a model with an
    infinite value is refused, and the policy ends its episodes if any optimal policy does.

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
    policy, values, q = _solved(_require_mdp(mdp))
    if mdp._open_ended:
        _warn_if_endless(mdp, policy)
    own = values if mdp.horizon else q[np.arange(len(q)), policy]  # so that its gap is exactly 0
    gaps = np.maximum(own[..., None] - q, 0)
    values[..., mdp._forbidden] = q[..., mdp._forbidden, :] = -inf
    return Plan(mdp._labels.actions.array[policy], values, q, gaps, mdp)


def _warn_if_endless(mdp: MDP, policy: _Array) -> None:
    """Warn where the best policy never ends an episode, though another would."""
    own = policy[:, None] == np.arange(mdp.n_actions)
    can_end = _ending_policy(mdp._dynamics, mdp.available) >= 0
    endless = can_end & (_ending_policy(mdp._dynamics, own) < 0)
    if endless.any():
        _warn(
            "the best policy never ends its episode from "
            f"{mdp._labels.states.show(endless.argmax())}, because continuing is free and "
            "ending has a cost. If episodes must end, give each step a small cost"
        )


def evaluate_policy(mdp: MDP, policy: "_Policy") -> _Array:
    """Compute the exact values of a policy.

    Parameters
    ----------
    mdp : MDP
    policy : array_like, dict or callable
        Actions of shape (S,), probabilities of shape (S, A), one action for all states, or a dict
        or function from a state to an action or to a dict of probabilities. A Series or DataFrame
        is read by its labels. With a horizon, an array may have a first axis for the step.

    Returns
    -------
    ndarray, shape (S,), or (H, S) with a horizon

    Examples
    --------
    >>> evaluate_policy(river_swim(2, gamma=0.5), [0, 0])
    array([0.1 , 0.05])
    """
    P, R, ending = _require_mdp(mdp)._dynamics
    weights = _read_policy(policy, mdp._labels, mdp.horizon or 1, mdp.available)
    show = mdp._labels.states.show
    silent = ~weights.any(2).all(0)
    if (missing := silent & _live_states(mdp)).any():
        raise ValueError(f"policy has no action for {show(missing.argmax())}")
    weights = np.where((silent | mdp._terminal)[:, None], _normalised(mdp.available), weights)
    _require_allowed(weights, mdp.available, mdp._labels)
    R = np.where(mdp.available, R, 0)
    penalty = np.where(mdp._forbidden, inf, 0)
    if not mdp._open_ended:
        values = _policy_values(P, R, weights, mdp.gamma, mdp.horizon)
        return _outward(values - penalty, mdp.horizon)
    (weights,) = weights
    chain, rewards = _chain(P, weights), (weights * R).sum(1)
    ends = (weights * ending).sum(1)
    endless = _end_components(chain, (ends == 0)[:, None])[:, 0]
    if (paying := endless & (weights * abs(R)).any(1)).any():
        raise ValueError(
            f"the policy never ends its episode from {show(paying.argmax())}, "
            f"where rewards keep coming, so its value is not finite. {_USE_HORIZON}"
        )
    with _naming(show):
        return _total_rewards(_chain(chain, 1.0 * ~endless[:, None]), rewards) - penalty


def _require_unique(mdp: MDP, states: _Array) -> _Solution:
    """Solve a model, which must have one best action in each of the `states`."""
    solution = _solved(mdp)
    # A shift of all rewards moves no gap, but a large one would drown them in rounding.
    rewards = mdp.R[states][mdp.available[states]]
    shiftable = not mdp.episodic and not mdp.horizon and mdp.gamma < 1
    if shiftable and abs(rewards.min()) > 100 * np.ptp(rewards):
        solution = _policy_iteration(mdp._dynamics.P, mdp._dynamics.R - rewards.min(), mdp.gamma)
    tied = _ties(solution, states)
    if tied.any():
        step, row, rival = np.argwhere(tied)[0]
        actions = sorted([np.atleast_2d(solution.policy)[step, states[row]], rival])
        first, second = (_brief(mdp._labels.actions.listed[action]) for action in actions)
        cause = "all rewards are zero, so " if not mdp.R[mdp.available].any() else ""
        when = f" at step {step}" if mdp.horizon else ""
        raise ValueError(
            f"{cause}the optimal policy is not unique: actions {first} and {second} are tied "
            f"in {mdp._labels.states.show(states[row])}{when}, and no sample can tell them apart. "
            'Use rule="bernstein" with epsilon > 0'
        )
    return solution


def _adjacency(mdp: MDP) -> _Matrix:
    """Return which states some action leads to from each state, within an episode."""
    return _chain(mdp._dynamics.P, np.ones(mdp._labels.shape))


def _start_law(mdp: MDP) -> _Array:
    """Return where episodes start. If the user did not say, no live state may be left out."""
    if mdp.start is not None:
        return mdp.start
    first = np.arange(mdp.n_states) == mdp._forbidden.argmin()
    if not mdp.episodic and not mdp.horizon:
        return 1.0 * first
    live = _live_states(mdp)
    reached = _moves_from(_adjacency(mdp), first) < (mdp.horizon or inf)
    return 1.0 * first if live[first] and reached[live].all() else live / live.sum()


def _reachable(mdp: MDP) -> _Array:
    """Return the states that a run must cover."""
    if mdp.start is None and not mdp.episodic:
        return np.flatnonzero(~mdp._forbidden)
    return np.flatnonzero(np.isfinite(_moves_from(_adjacency(mdp), _start_law(mdp) > 0)))


def _restarting_graph(mdp: MDP, states: _Array) -> _Matrix:
    """Return the moves among `states`, and through a last node that stands for a restart."""
    ends = (mdp._dynamics.ending.sum(1) > 0) | bool(mdp.horizon)
    moves = sparse.csr_matrix(_adjacency(mdp))[states][:, states]
    return sparse.bmat([[moves, ends[states, None]], [_start_law(mdp)[None, states], None]], "csr")


def _require_communicating(mdp: MDP, states: _Array) -> None:
    restarts = mdp.episodic or mdp.horizon or len(states) < mdp.n_states
    graph = _restarting_graph(mdp, states) if restarts else _adjacency(mdp)
    if cut := _cut_off(graph, len(states)):
        here, there = (mdp._labels.states.show(states[node]) for node in cut)
        raise ValueError(
            f"the MDP is not communicating: no policy leads from {here} to {there}, so one "
            "trajectory cannot explore it. Mark final states in `terminated`, or sample pairs "
            'freely with navigation="generative"'
        )


# ======================================================================================
# 29. The paper's quantities
# ======================================================================================


def _outside_paper(settings: _Settings, labels: _Labels, available: _Array) -> str:
    """Name a feature of a model's or an agent's `settings` that the paper does not cover."""
    S, A = labels.shape
    features = {
        "episodes that terminate": settings["episodic"],
        "a horizon, or gamma = 1": settings["horizon"] or settings["gamma"] == 1,
        "epsilon > 0": settings.get("epsilon"),
        'objective="start"': settings.get("objective") == "start",
        "states or actions that are not declared": any(names.unlimited for names in labels),
        f"S * A * S = {S * A * S:,}, where their limit is {_MAX_DENSE:,}": S * A * S > _MAX_DENSE,
    }
    if not available.all():
        state, action = labels.place(available.argmin())
        features[f"unavailable actions: action {action} is unavailable in state {state}"] = True
    return next(filter(features.get, features), "")


def _model_outside_paper(mdp: MDP) -> str:
    """Name a feature of a model that the paper does not cover."""
    if feature := _outside_paper(vars(mdp), mdp._labels, mdp.available):
        return feature
    if not mdp.bernoulli:
        return "rewards that are exact, not Bernoulli (see the option bernoulli=True)"
    varied = (mdp._outcomes.reward != mdp.R.take(mdp._outcomes.pair)).any()
    return "rewards that depend on the next state" if varied else ""


def _require_inside_paper(feature: str) -> None:
    if feature:
        raise ValueError(
            f'the paper\'s rule and bounds do not cover {feature}. Use rule="bernstein"'
        )


def _paper_model(mdp: MDP) -> MDP:
    """Return a model that the paper covers, with rewards in [0, 1] and no state left out."""
    _require_inside_paper(_model_outside_paper(_require_mdp(mdp)))
    low, high = mdp.reward_range
    if (low, high) == (0, 1) and mdp.start is None:
        return mdp
    rewards = np.clip((mdp.R - low) / (high - low), 0, 1)
    return MDP(mdp.P, rewards, mdp.gamma, states=mdp.states, actions=mdp.actions)


def _hardness_of(mdp: MDP) -> _Hardness:
    return _hardness(mdp.P, _require_unique(mdp, np.arange(mdp.n_states)), mdp.gamma)


def communication_parameter(mdp: MDP) -> int:
    """Compute the paper's m: the length of the longest shortest path between two states.

    Parameters
    ----------
    mdp : MDP
        It must be communicating. As in the paper, the path from a state back to itself counts.

    Returns
    -------
    int
    """
    states = _reachable(_require_mdp(mdp))
    _require_size("S * S", len(states) ** 2, _MAX_TABLE)
    _require_communicating(mdp, states)
    graph = _restarting_graph(mdp, states).toarray() > 0
    edges = graph[:-1, :-1] | np.outer(graph[:-1, -1], graph[-1, :-1])
    distances = csgraph.shortest_path(_edges(edges), unweighted=True)
    round_trips = 1 + np.where(edges.T, distances, inf).min(1)
    return int(max(distances.max(), round_trips.max()))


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
    terms = _hardness_of(_paper_model(mdp))
    return terms.H, terms.H_star


def upper_bound(mdp: MDP, weights: "ArrayLike") -> float:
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
    terms = _hardness_of(_paper_model(mdp))
    weights = _pair_table("weights", _in_order_of("weights", weights, mdp._labels), mdp.R.shape)
    _distributions("weights", weights.ravel())
    return _upper_bound(terms, weights)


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
    if not generative:
        _require_communicating(mdp, np.arange(mdp.n_states))
    terms = _hardness_of(mdp)
    if generative:
        weights = _generative_weights(terms)
        floor = (terms.H.sum() ** 0.5 + terms.H_star**0.5) ** 2
    else:
        weights, floor = _checked_weights(mdp.P, terms)
        if method == "subgradient" and terms.H_star:  # the exact method only supplies the proof
            weights = _subgradient_weights(mdp.P, terms)
    value = _upper_bound(terms, weights)
    gap = max(1 - float(floor) / value, 0.0) if value else 0.0
    return Allocation(weights, _normalised(weights), value, gap)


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
        With at most 20 states. Five states take seconds, and twenty can take an hour.
    seed : int, optional
        For the starting points of the search.

    Returns
    -------
    LowerBound

    Raises
    ------
    ValueError
        If a gap is too small for floating point, which is below about 1e-12 of the values.
    """
    unit = _paper_model(mdp)
    rng = _generator(seed)
    _whole("the number of states of mdp", unit.n_states, 1, 20)
    _require_communicating(unit, np.arange(unit.n_states))
    value, weights, found = _characteristic_time(
        unit.P, unit.R, unit.gamma, _hardness_of(unit).policy, rng
    )
    low, high = limits = mdp.reward_range

    def alternative(laws: _Array) -> MDP:
        R = np.clip(low + (high - low) * laws[_REWARDS], low, high)
        return MDP(laws[_MOVES], R, unit.gamma, reward_range=limits)._but(_labels=mdp._labels)

    return LowerBound(value, weights, list(map(alternative, found)))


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


def reward_threshold(visits: "ArrayLike", delta: float) -> float:
    """Compute beta_r = S A phi(log(1 / delta) / (S A)) + 3 sum(log(1 + log(visits))).

    With probability at least 1 - delta, `reward_kl` for the true MDP never exceeds this threshold.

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


def transition_threshold(visits: "ArrayLike", delta: float) -> float:
    """Compute beta_p = log(1 / delta) + (S - 1) sum(log(e (1 + visits / (S - 1)))).

    With probability at least 1 - delta, `transition_kl` for the true MDP never exceeds this
    threshold.

    Parameters
    ----------
    visits : array_like, shape (S, A)
    delta : float

    Returns
    -------
    float
    """
    return _transition_threshold(_pair_table("visits", visits), -math.log(_confidence(delta)))


def reward_kl(visits: "ArrayLike", means: "ArrayLike", R: "ArrayLike") -> float:
    """Compare observed Bernoulli rewards with a candidate model: sum(visits * kl(means, R)).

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
    n = _pair_table("visits", visits)
    laws = []
    for name, value in (("means", means), ("R", R)):
        table = _pair_table(name, value, n.shape)
        _require(name, table, table <= 1, "must lie in [0, 1]")
        laws.append(np.c_[table.ravel(), 1 - table.ravel()])
    observed, candidate = laws
    return _kl_sum(n.reshape(-1, 1) * observed, candidate)


def transition_kl(counts: "ArrayLike", P: "ArrayLike") -> float:
    """Compare observed transitions with a candidate model: sum(visits * KL(counts / visits, P)).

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
    _require("counts", n, (n >= 0) & (n < inf), "must be finite and not negative")
    laws = _distributions("P", laws, skip=~laws.any(-1))
    return _kl_sum(n.reshape(-1, n.shape[2]), laws.reshape(-1, n.shape[2]))


# ======================================================================================
# 30. Names and units, on the way in and out
# ======================================================================================


class Estimate(NamedTuple):
    """An estimate and its standard error. It is not a bound, and it is not proven.

    Attributes
    ----------
    value, error : ndarray or float
    """

    value: _Array | float
    error: _Array | float


class _Units:
    """Translates between the user's rewards and the learner's, whose range is at most 1 wide."""

    def __init__(
        self, reward_range: _Range, episodic: bool, horizon: int | None, gamma: float
    ) -> None:
        low, high = reward_range
        self.unit = max(high, 0) - min(low, 0) if episodic else high - low
        # A shift of the rewards shifts all values alike, if all returns are equally long.
        self.shift = 0.0 if episodic or horizon or gamma == 1 else low
        self.value_shift = self.shift / (1 - gamma) if self.shift else 0.0

    def scaled(self, rewards: Any) -> Any:
        """Put rewards in the learner's units."""
        scaled = rewards - self.shift
        scaled /= self.unit  # in place, for a long log
        return scaled

    def reward_of(self, scaled: Any) -> Any:
        """Put rewards in the user's units."""
        return scaled * self.unit + self.shift

    def unscaled(self, values: Interval) -> Interval:
        """Put bounds on values in the user's units, rounding outwards."""
        low, high = (end * self.unit for end in values)
        low *= 1 - np.sign(low) * _ROUNDING
        high *= 1 + np.sign(high) * _ROUNDING
        slack = abs(self.value_shift) * _ROUNDING / 16
        return Interval(low + self.value_shift - slack, high + self.value_shift + slack)


class _OutcomeCheck(NamedTuple):
    """Refuses rewards and flags that contradict what was declared, or that the rule cannot take."""

    reward_range: _Range
    episodic: bool
    rule: _Rule

    def reward(self, reward: Any) -> float:
        """Check one reward, and return it as a number in range."""
        low, high = self.reward_range
        if type(reward) not in (float, int) or not low <= reward <= high:
            if isinstance(reward, bool | np.bool_):
                reward = int(reward)
            reward = _real("reward", reward, "a finite number", math.isfinite)
        fits = low <= reward <= high if self.rule.general else reward in self.reward_range
        return reward if fits else float(self.rewards("reward", np.array(reward)))

    def rewards(
        self, argument: str, rewards: _Array, skip: Any = False, place: Any = None
    ) -> _Array:
        """Check the rewards that are not in `skip`. Clip those that rounding put out of range."""
        low, high = self.reward_range
        need = f"{_range_need(self.reward_range)}. Give bounds that hold for every reward"
        if not low <= rewards.min(initial=low) <= rewards.max(initial=high) <= high:
            _require(
                argument, rewards, skip | ~np.isnan(rewards), "no reward may be missing", place
            )
            _require(argument, rewards, skip | _in_range(rewards, self.reward_range), need, place)
            rewards = np.clip(rewards, low, high)
        if not self.rule.general:
            need = (
                f"{self.rule.title} is proven for Bernoulli rewards, at the two ends of "
                'reward_range. Use rule="bernstein"'
            )
            _require(argument, rewards, skip | (rewards == low) | (rewards == high), need, place)
        return rewards

    def flag(self, argument: str, value: Any) -> bool:
        """Check `terminated` or `truncated`."""
        truth = value if value is True or value is False else _truth(value)
        if truth < 0 and (value is np.ma.masked or not _is_missing(value)):  # a blank is false
            raise ValueError(f"{argument} is {_brief(value)}, but {_FLAG_NEED}")
        if truth > 0 and argument == "terminated" and not self.episodic:
            raise ValueError(f"terminated is {_brief(value)}, but {self.why_endless()}")
        return truth > 0

    def why_endless(self) -> str:
        """Say why an episode may not terminate."""
        if self.rule.general:
            return (
                "episodes were declared not to end: by episodic=False, or by a simulator whose "
                "first outcome had no flag. Pass episodic=True"
            )
        return f'{self.rule.title} has no guarantee once episodes end. Use rule="bernstein"'


class _Codebook:
    """Translates between the user's names and the learner's slots.

    A *slot* is the learner's index of a state, and each declared state has one. If states are named
    as they appear, there are also spare slots, which stand for those not yet seen.
    """

    def __init__(self, labels: _Labels, subset: Any, available: Any) -> None:
        self.labels = labels
        self.states, self.actions = labels
        self.declared = list(range(len(self.states)))  # the index of each slot's state
        if subset is not None:
            self.declared = np.flatnonzero(_read_subset("states", subset, self.states)).tolist()
        self.slots = {self.states.listed[index]: slot for slot, index in enumerate(self.declared)}
        table = _read_available(None if callable(available) else available, labels)
        self.allowed = table.tolist()  # lists are quick to look up
        for index in np.flatnonzero(~table.any(1) & ~self.left_out):
            self.allow(index, table[index])  # which refuses it
        self.n_asked = 0  # the slots whose actions came from a function
        if callable(available):
            self.ask(available)

    def allow(self, index: Any, mask: _Array) -> None:
        """Set the actions of one state."""
        if not mask.any():
            raise ValueError(
                f"available leaves no action in {self.states.show(index)}. If episodes end "
                "there, mark the steps into that state as terminated, and leave the state out of "
                "states="
            )
        self.allowed[index] = mask.tolist()
        vars(self).pop("available", None)

    def ask(self, available: _Function) -> None:
        """Ask a function for the actions of each state that it has not been asked about."""
        for index in self.declared[self.n_asked :]:
            state = self.states.typed[index]
            self.allow(index, _allowed(state, available(state), self.labels))
            self.n_asked += 1

    @property
    def n_slots(self) -> int:
        """How many slots the learner needs."""
        states = self.states
        if states.full:
            return len(self.declared)
        return len(states) + 1 if states.unlimited else int(states.room)

    @cached_property
    def available(self) -> _Array:
        """The actions allowed in each named state."""
        return np.array(self.allowed, bool).reshape(self.labels.shape)

    def on_slots(self, table: _Array, n_slots: int, fill: Any = 0) -> _Array:
        """Turn a table over the named states into one over the slots."""
        slots = np.full((n_slots, *table.shape[1:]), fill, table.dtype)
        slots[: len(self.declared)] = table[self.declared]
        return slots

    def on_states(self, table: _Array, fill: Any = 0, axis: int = 0) -> _Array:
        """Turn a table with an axis of slots into one over the named states."""
        slots = np.moveaxis(table, axis, 0)
        full = np.full((len(self.states), *slots.shape[1:]), fill, table.dtype)
        full[self.declared] = slots[: len(self.declared)]
        return np.ascontiguousarray(np.moveaxis(full, 0, axis))

    @property
    def left_out(self) -> _Array:
        """A mask of the named states that have no slot, since no action is taken in them."""
        return ~self.states.mask(self.declared)

    @property
    def slot_table(self) -> _Array:
        """The slot of each named state, or -1. A last entry turns the index -1 into -1."""
        return np.append(self.on_states(np.arange(self.n_slots), -1), -1).astype(np.int32)

    def names(self, slots: Any) -> _Array:
        """Name the states of the marked slots."""
        return self.states.array[self.on_states(slots, False)]

    def show(self, slot: Any) -> str:
        """Name the state of a slot in a message."""
        return self.states.show(self.declared[slot])

    def show_pair(self, pair: Any) -> str:
        """Name the pair slot * A + a in a message."""
        slot, action = divmod(pair, len(self.actions))
        return f"{self.actions.show(action)} in {self.show(slot)}"

    def admit(self, argument: str, state: Any) -> int:
        """Find the slot of a state, or return -1 for a new name for which there is room."""
        states = self.states
        index, name = states.find(state), _plain(state)
        if index >= 0 and states.listed[index] in self.slots:
            return self.slots[states.listed[index]]
        advice = "" if isinstance(name, Hashable) else f". {_USE_TUPLES}"
        if not (states.full or advice or _is_missing(name)):
            if not _is_exact(state):
                raise ValueError(f"{argument} is {_brief(state)}, but {_INEXACT}")
            return -1
        if isinstance(name, float):
            advice = ". If the states are continuous, put them in bins"
            for near in states:
                if isinstance(near, int | float) and math.isclose(near, name, abs_tol=1e-12):
                    advice = f". It differs from the state {near} only by rounding, so round both"
        raise ValueError(
            f"{argument} must be among the declared states, got {_brief(state)}{advice}"
        )

    def add(self, state: Any) -> None:
        """Give a new state the next slot, with all actions."""
        slot, A = self.labels.shape
        self.states.add(state)
        self.declared.append(slot)
        self.allowed.append([True] * A)
        self.slots[_plain(state)] = slot
        vars(self).pop("available", None)

    def forget(self, size: int) -> None:
        """Undo `add`, for the states after the first `size`."""
        while len(self.declared) > size:
            self.slots.popitem()
            del self.declared[-1], self.allowed[-1]
            self.states.forget()

    def column(self, slot: int, action: Any) -> int:
        """Find the index of an action, which must be available in the state of `slot`."""
        try:
            column = self.actions.indices[action]
        except (KeyError, TypeError):
            column = self.actions.find(action)
        if column >= 0 and self.allowed[self.declared[slot]][column]:
            return column
        advice = _numbering_advice(self.actions, [_plain(action)], "actions")
        raise ValueError(
            f"action must be available in {self.show(slot)}, got {_brief(action)}{advice}"
        )


def _problem_of(settings: _Settings, codebook: _Codebook, units: _Units) -> _Problem:
    """Put an agent's settings in the learner's terms, and check that they bound the returns."""
    states, actions = codebook.labels
    n_slots = codebook.n_slots
    start, returns = settings["start"], settings["return_range"]
    if start is not None:
        start = np.pad(start, (0, len(states) - len(start)))  # for the states found since
        if (outside := start * codebook.left_out).any():
            state = states.show(outside.argmax())
            raise ValueError(f"start includes {state}, which is not among the states that occur")
        start = codebook.on_slots(start, n_slots)
    problem = _Problem(
        **{name: settings[name] for name in "gamma horizon episodic delta objective".split()},
        available=codebook.on_slots(codebook.available, n_slots, True),
        rewards=Interval(*map(units.scaled, settings["reward_range"])),
        returns=returns and Interval(*((end - units.value_shift) / units.unit for end in returns)),
        epsilon=settings["epsilon"] / units.unit,
        start=start,
        generative=settings["navigation"] == "generative",
        exhaustive=False,
        states_listed=not states.unlimited,
        actions_listed=not actions.unlimited,
    )
    low, high = _value_range(problem)
    if problem.open_ended and not problem.episodic:
        raise ValueError(f"gamma is 1, but episodes never terminate. {_USE_HORIZON}")
    if problem.open_ended and (returns is None or returns[1] == inf):
        raise ValueError(
            "gamma is 1, so returns need a bound: give a horizon, or a return_range with a "
            "finite high end"
        )
    if (low > high + _TIE * abs(high)).any():
        raise ValueError("return_range excludes every return that reward_range allows")
    return problem


@dataclass
class _Origin:
    """Where an agent's samples came from, and what casts doubt on them. Files keep all of it."""

    violations: Sequence[str] = ()  # once found they stay, as their samples do
    doubts: Sequence[str] = ()  # the warnings about a log or a model
    note: str = ""  # the warning about a simulator
    checked: int = 0  # the samples that only served to check it
    unchecked: bool = False  # whether the budget had no room to check its batches
    modelled: bool = False  # whether a model was sampled, which may well be deterministic
    logged: int = 0  # the samples that came from a log
    unused: str = ""  # the rows of that log that did not count
    tallied: bool = False  # whether its rows had counts
    needs_order: bool = False  # whether its next states were taken from the following rows
    ending: str = ""  # "max_steps", "max_seconds" or "likely", if that ended the last run
    ended_at: int = 0  # the steps then


class _LogRows(NamedTuple):
    """A log's rows, which are kept to replay them."""

    rows: _Rows
    in_order: bool
    starts_in_doubt: bool


@dataclass
class _Recorder:
    """Keeps what an agent knows, and takes transitions in the user's names and units."""

    codebook: _Codebook
    units: _Units
    check: _OutcomeCheck
    learner: _OnlineLearner
    origin: _Origin = field(default_factory=_Origin)
    log: _LogRows | None = None
    tested_at: int = 0  # the steps when the assumptions were last tested

    def certificate(self) -> _Certificate:
        """Apply the stopping rule to every sample."""
        with _naming(self.codebook.show):
            return self.learner.certificate(self.learner.all_samples())

    def slot(self, argument: str, state: Any) -> int:
        """Find the slot of a state. A new name gets a slot, if there is room for it."""
        try:
            return self.codebook.slots[state]
        except (KeyError, TypeError):
            codebook = self.codebook
            learner = self.learner
            states = self.codebook.states
        try:
            slot = codebook.admit(argument, state)
        except ValueError as error:
            advice = _numbering_advice(states, [_plain(state)], "states")
            raise ValueError(f"{error}{advice}") from None
        if slot >= 0:
            return slot
        slot, A = codebook.labels.shape
        if states.unlimited and slot + 1 >= len(learner.uniform):
            size = A * learner.problem.n_steps
            _require_size("S * A, times any horizon,", (slot + 2) * size, _MAX_PAIRS)
            learner.grow(min(2 * slot + 2, _MAX_PAIRS // size))
        codebook.add(state)
        return slot

    def record(
        self, slot: int, action: Any, reward: Any, next_state: Any, terminated: Any, truncated: Any
    ) -> None:
        """Give the learner a transition from the state of `slot`, or refuse all of it."""
        check = self.check
        column = self.codebook.column(slot, action)
        reward = self.units.scaled(check.reward(reward))
        ended = terminated is not False and check.flag("terminated", terminated)
        cut = truncated is not False and check.flag("truncated", truncated)
        target = _END if ended else self.slot("next_state", next_state)
        self.learner.record(slot, column, reward, target, cut)


# ======================================================================================
# 31. Calling a simulator, and checking it
# ======================================================================================


class _Batch(NamedTuple):
    """What some calls of a simulator gave, counted, up to the first call that failed."""

    samples: _Samples  # in the user's units, with targets that index `next_states`
    next_states: list[Any]
    flagged: bool  # whether it returned `terminated`
    error: BaseException | None

    def agrees(self, other: "_Batch") -> bool:
        """Say whether two batches hold the same outcomes, apart from rounding."""
        ours, theirs = (
            [t < 0 or [x.next_states[t]] for t in x.samples.target] for x in (self, other)
        )
        close = partial(np.allclose, rtol=1e-9, atol=0)
        return ours == theirs and all(map(close, self.samples[2:4], other.samples[2:4]))


_Columns = tuple[Sequence[Any], BaseException | None]  # of outcomes, and what ended them early


@_helper
def _put(column: _Array, i: int, value: Any) -> bool:
    """Set ``column[i]`` in a kernel, even to a tuple of mixed types. Return whether it fits."""
    if column.ndim == 1:  # Numba compiles only the branch that the type of `column` takes
        column[i] = value
        return True
    if len(value) != column.shape[1]:
        return False
    j = 0
    for part in literal_unroll(value):
        column[i, j] = part
        j += 1  # noqa: SIM113
    return True


@numba.njit(nogil=True)  # type: ignore[untyped-decorator]
def _call_compiled(
    simulate: Any,
    states: Any,
    actions: Any,
    runs: tuple[_Array, _Array],
    rng: Any,
    columns: _Arrays,
    done: _Array,
) -> None:
    """Loop over a compiled function, until an outcome does not fit the columns.

    `done` gets the number of calls, and of the values that each gave. It is not a `_kernel`,
    because the user's function would inherit that error model, in which x % 0 raises nothing.
    """
    (pairs, counts), (next_states, rewards, flags), i = runs, columns, 0
    for run in range(len(pairs)):
        state, action = states[pairs[run] // len(actions)], actions[pairs[run] % len(actions)]
        for _ in range(counts[run]):
            outcome = simulate(state, action, rng)
            following, rewards[i], flags[i] = (outcome + (False,))[:3]  # noqa: RUF005
            if len(outcome) > 3 or not _put(next_states, i, following):
                return
            i += 1
            done[0], done[1] = i, len(outcome)


def _as_arguments(names: list[Any]) -> _Array:
    """Make an array of names, with a row for each if they are tuples of numbers."""
    with contextlib.suppress(ValueError):
        array = np.array(names)
        fits = array.dtype.kind in "biuf" or (array.ndim == 1 and array.dtype.kind == "U")
        if fits and _plain(array) == _plain(names):  # NumPy may round a name, or change its text
            return array
    return _objects(names)


def _require_array_like(names: list[Any], array: _Array, types: set[tuple[type, ...]]) -> None:
    """Refuse names that would silently mean something else in NumPy's arithmetic."""
    if bool in itertools.chain(*types) and array.dtype.kind in "iuf":
        raise ValueError(
            "an array has one type, so True would become 1, which ~ does not negate. With "
            "vectorized=True, write the flags in a tuple of numbers as 0 and 1"
        )
    for name in names:
        if isinstance(name, str) and str(name) != name:
            raise ValueError(
                f"NumPy reads {name!r} as the text {str(name)!r}, even in a comparison. "
                "With vectorized=True, declare and use its value"
            )


def _compiles(array: _Array, types: set[tuple[type, ...]]) -> bool:
    """Say whether a compiled loop can take names: text, numbers, or flat tuples of numbers."""
    plain = all(x in _BUILT_IN or issubclass(x, tuple) for x in itertools.chain(*types))
    return plain and array.dtype != object and array.ndim <= 2


_SCALARS = {int, float, bool, str, np.int64, np.float64, np.bool_}  # these cannot change later


def _classes(name: Any) -> list[str]:
    """List the classes of the named tuples in a name."""
    return [kind.__name__ for kind in _types(name) if hasattr(kind, "_fields")]


class _Translator:
    """Gives a simulator the user's names, and reads the outcomes that it returns."""

    def __init__(self, simulate: Any, vectorized: bool, recorder: _Recorder) -> None:
        self.codebook, self.check = recorder.codebook, recorder.check
        states, self.actions = map(_Names.given, self.codebook.labels)
        self.states = [states[index] for index in self.codebook.declared]
        S, A = len(self.states), len(self.actions)
        self.table_sizes = {1, S, A, S * A}  # a draw of such a size may be shared by the samples
        self.table: _Array | None = None  # see `make_table`
        self.met: dict[Any, tuple[Any, bool]] = {}  # each state, and if it holds a named tuple
        self.compiles, self.keeps_types = False, True
        if vectorized or numba.extending.is_jitted(simulate):
            self.make_arrays(vectorized)
        for state in self.states * self.keeps_types:
            self.taken(state)

    def make_arrays(self, vectorized: bool) -> None:
        """Put the names in arrays, for a vectorised function or a compiled loop."""
        names = self.states, self.actions
        self.arrays = states, _ = [*map(_as_arguments, names)]
        self.make_table(states)
        self.types = [set(map(_types, axis)) for axis in names]
        self.compiles = not vectorized and all(map(_compiles, self.arrays, self.types))
        # Arrays of numbers or text do not keep the types in which next states were returned.
        self.keeps_types = states.dtype == object if vectorized else not self.compiles
        if self.compiles and states.dtype.kind in "iu" and abs(states).max() >= 2**53:
            raise ValueError(  # its next states pass through floats
                "a compiled simulator's states must be below 2**53. Split them into tuples of "
                "smaller numbers, or pass a plain or a vectorised function"
            )
        if vectorized:
            for axis in zip(names, self.arrays, self.types, strict=True):
                _require_array_like(*axis)

    def for_loop(self, axis: int, part: slice) -> Any:
        """Return some of the states (axis 0) or actions (axis 1), as a compiled loop takes them."""
        array = self.arrays[axis][part]
        names = (self.states, self.actions)[axis][part]
        if array.ndim == 1:
            return array
        # A typed list must have tuples of one kind.
        return numba.typed.List(names if len(self.types[axis]) == 1 else map(tuple, array))

    def taken(self, state: Any) -> Any:
        """Return a next state as a value that the next call cannot change."""
        try:
            first, nested = self.met[state]
        except (KeyError, TypeError):  # it is new, or it is a list or an array
            plain = _plain(state)
            try:
                first, nested = self.met.get(plain) or self.met.setdefault(
                    plain,
                    (_like(plain, state), isinstance(state, tuple) and any(map(_classes, state))),
                )
            except TypeError:  # `checked` refuses it, unless it ends the episode
                return state
        if nested or type(first) is not type(state):
            ours, theirs = _classes(first), _classes(state)
            if ours and theirs and ours != theirs:
                raise ValueError(
                    f"the states {first} and {state} compare equal, because named tuples ignore "
                    "their class. Add a field that tells them apart, or use frozen dataclasses"
                )
        return first

    def whole(self, outcome: Any, pair: Any) -> Any:
        """Check that a call returned two or three values."""
        if not isinstance(outcome, tuple | list) or not 2 <= len(outcome) <= 3:
            raise ValueError(
                f"{self.show(pair)} gave {_brief(outcome)}, but must return (next_state, reward) "
                "or (next_state, reward, terminated)"
            )
        return outcome

    def show(self, pair: Any) -> str:
        """Name a call."""
        state, action = divmod(pair, len(self.actions))
        return f"simulate({_brief(self.states[state])}, {_brief(self.actions[action])}, rng)"

    def make_table(self, states: _Array) -> None:
        """Make a table of the slots, indexed by a state's parts, if those are small integers."""
        if (
            states.dtype.kind == "i"
            and states.ndim <= 2
            and states[0].size < 32
            and states.min() >= 0
        ):
            parts = states.reshape(len(states), -1).T
            if (parts.max(1) + 1.0).prod() <= 10**6:
                self.table = np.full(parts.max(1) + 1, -1, np.int32)
                self.table[tuple(parts)] = range(len(states))

    def looked_up(self, following: Any, n: int) -> _Array | None:
        """Return the slots of some next states, if the table has them all. That is far quicker."""
        if self.table is None or type(following) is not np.ndarray:
            return None
        with contextlib.suppress(ValueError, TypeError):  # they are out of range, or no integers
            slots = self.table.take(
                np.ravel_multi_index(following.reshape(n, -1).T, self.table.shape)
            )
            if slots.min() >= 0 and following.shape == (n, *self.arrays[0].shape[1:]):
                return slots
        return None

    def checked(self, columns: Sequence[Any], n: int) -> tuple[list[Any], _Array, _Array]:
        """Return the next states, each outcome's index among them or `_END`, and the rewards."""
        following, rewards, flags = (*columns, None)[:3]
        ended = _flags("terminated", flags, (n,))
        if not self.check.episodic:
            _require("terminated", ended, ~ended, self.check.why_endless())
        rewards = _cells("reward", _reward_column(rewards, ended), (n,)).reshape(n)
        rewards = self.check.rewards("reward", rewards)
        if (slots := self.looked_up(following, n)) is not None:
            return self.states, np.where(ended, _END, slots), rewards
        coded = _coded("next_state", following, (n,), ended)
        states = coded.values
        target = np.where(ended, _END, coded.codes)
        if getattr(following, "shape", ()) == (n, 1) and isinstance(self.states[0], tuple):
            states = [*zip(states)]  # such a column holds tuples of one part
        example = np.full(len(states) + 1, -1)  # a row that leads to each state
        example[target] = np.arange(n)
        returned = following if isinstance(following, list) else _cells("", following, (n,))
        for code, row in enumerate(example[:_END].tolist()):
            if row >= 0 and states[code] not in self.codebook.slots:
                self.codebook.admit("next_state", states[code])
                states[code] = _like(
                    states[code], returned[row] if self.keeps_types else self.states[0]
                )
        return states, target, rewards

    def first_fault(
        self, columns: Sequence[Any], pair: _Array, error: ValueError
    ) -> tuple[int, list[Any], ValueError]:
        """Return how many outcomes come before the first wrong one, those, and what is wrong."""
        with contextlib.suppress(ValueError):  # the columns may be of the wrong shape altogether
            cells = [_cells("outcomes", column, pair.shape) for column in columns]
            for i, (following, reward, *flag) in enumerate(zip(*cells, strict=True)):
                try:
                    self.check.reward(reward)
                    if not (flag and self.check.flag("terminated", flag[0])):
                        self.codebook.admit("next_state", _plain(following))
                except ValueError as wrong:
                    fault = _OutcomeError(f"in {self.show(pair[i])}, {wrong}")
                    return i, [x[:i] for x in cells], fault
        return 0, [[], []], ValueError(f"in what simulate returned, {error}")


def _set_interrupt_handler(handler: Any) -> None:
    """Set Python's handler of Ctrl-C. Keep any that C code, such as Polars, put in front of it."""
    sigaction: Any = ctypes.pythonapi.sigaction if os.name == "posix" else lambda *_: None
    in_front = ctypes.create_string_buffer(1024)
    sigaction(signal.SIGINT, None, in_front)
    signal.signal(signal.SIGINT, handler)
    sigaction(signal.SIGINT, in_front, None)


@contextlib.contextmanager
def _safe_interrupts() -> Iterator[None]:
    """Put off Ctrl-C while Numba's own Python code runs. An exception there can crash Python."""
    usual: Any = signal.getsignal(signal.SIGINT)

    def handle(number: int, frame: Any) -> None:
        modules = [str(x.f_globals.get("__name__")) for x, _ in traceback.walk_stack(frame)]
        if {"numba", "ctypes"} & {name.split(".")[0] for name in modules}:
            threading.Timer(0.001, signal.raise_signal, [number]).start()
        else:
            usual(number, frame)

    if not callable(usual) or threading.current_thread() is not threading.main_thread():
        yield  # no interrupt is raised here
        return
    try:
        _set_interrupt_handler(handle)
        yield
    finally:
        _set_interrupt_handler(usual)


def _sendable(value: Any) -> Any:
    """Return the copy of a value that another process would get, or its text if none would."""
    try:
        return pickle.loads(pickle.dumps(value))
    except Exception:
        return str(value)


def _rebuilt(base: Any, name: str, arguments: list[Any]) -> BaseException:
    """Make an error without its `__init__`. If its class could not be sent, use a stand-in."""
    kind = base if base.__name__ == name else type(name, (base,), {})
    return kind.__new__(kind, *arguments)


def _make_sendable(error: BaseException) -> None:
    """Keep an error's type and message where pickling would fail, or would garble them."""
    kind, sent = type(error), _sendable(error)
    if type(sent) is not kind or str(sent) != str(error):
        base = next(x for x in kind.__mro__ if _sendable(x) is x)
        fields = {name: _sendable(x) for name, x in vars(error).items()}
        recipe = _rebuilt, (base, kind.__name__, list(map(_sendable, error.args))), fields
        vars(error)["__reduce_ex__"] = lambda _: recipe


class _Caller:
    """Calls the user's function, and counts what it returns. Workers get a copy."""

    def __init__(self, simulate: Any, vectorized: bool, names: _Translator) -> None:
        self.simulate = simulate
        self.vectorized = vectorized
        self.names = names
        self.loops = True  # until the compiled loop turns out not to fit the function

    def call(self, pairs: _Array, counts: _Array, rng: _Random) -> _Columns:
        """Sample each of the `pairs` as often as `counts` says, up to any exception."""
        with _safe_interrupts():
            if self.vectorized:
                return self.call_vectorized(pairs, counts, rng)
            if self.loops and self.names.compiles:
                before = rng.bit_generator.state
                if columns := self.call_compiled(pairs, counts, rng):
                    return columns
                self.loops, rng.bit_generator.state = False, before
            return self.call_plain(pairs, counts, rng)

    def call_vectorized(self, pairs: _Array, counts: _Array, rng: _Random) -> _Columns:
        """Do what `call` does, all at once."""
        states, actions = self.names.arrays
        n = counts.sum()
        state, action = np.divmod(pairs, len(actions))
        arrays = states[state].repeat(counts, 0), actions[action].repeat(counts, 0)
        try:
            following, *others = self.names.whole(self.simulate(*arrays, rng), pairs[0])
            for column in following, *others:
                if isinstance(column, np.ndarray) and column.shape[:1] not in ((), (n,)):
                    raise ValueError(
                        f"given {n} states, simulate returned the shape {column.shape}"
                    )
            if isinstance(following, tuple) and states.shape[1:] == (len(following),):
                following = np.column_stack([_cells("next_state", x, (n,)) for x in following])
        except BaseException as error:
            return ([], []), error
        return (following, *others), None

    def call_plain(self, pairs: _Array, counts: _Array, rng: _Random) -> _Columns:
        """Do what `call` does, a sample at a time."""
        # Keeping each call's own tuples would triple the time, through the garbage collector.
        flat: list[Any] = []
        simulate = self.simulate
        names = self.names
        width = 2
        error = None
        try:
            for pair, count in zip(pairs.tolist(), counts.tolist(), strict=True):
                slot, column = divmod(pair, len(names.actions))
                state, action = names.states[slot], names.actions[column]
                for _ in range(count):
                    outcome = simulate(state, action, rng)
                    if type(outcome) is not tuple or len(outcome) != width:
                        width = max(width, len(names.whole(outcome, pair)))
                    following, reward = outcome[0], outcome[1]
                    flag = len(outcome) > 2 and outcome[2]
                    flat += (  # copies, since the next call may change an array that it returned
                        following if type(following) in _SCALARS else names.taken(following),
                        reward if type(reward) in _SCALARS else _plain(reward),
                        flag if type(flag) in _SCALARS else _plain(flag),
                    )
        except BaseException as raised:
            error = raised
        return (_objects(flat[::3]), flat[1::3], flat[2::3])[:width], error

    def call_compiled(self, pairs: _Array, counts: _Array, rng: _Random) -> Any:
        """Do what `call` does, in compiled code. Return None if the loop does not fit."""
        states, actions = self.names.arrays
        n = counts.sum()
        done = np.zeros(2, int)
        # A wrong name must stay wrong: neither rounded, nor cut to a right one.
        kind = f"U{states.itemsize + 100}" if states.dtype.kind == "U" else float
        columns = np.empty((n, *states.shape[1:]), kind), np.empty(n), np.empty(n)
        first, last = pairs[[0, -1]] // len(actions)
        names = map(self.names.for_loop, (0, 1), (slice(first, last + 1), slice(None)))
        runs = pairs - first * len(actions), counts
        error = None
        try:
            _call_compiled(self.simulate, *names, runs, rng, columns, done)
        except BaseException as raised:
            error = raised
        # A TypeError may be the loop's, as when None is returned. The user's own will come again.
        if isinstance(error, numba.core.errors.NumbaError | TypeError) or (
            done[0] < n and not error
        ):
            return None
        return [column[: done[0]] for column in columns[: max(done[1], 2)]], error

    def batch(self, pooled: _Array, pairs: _Array, counts: _Array, seed: Any) -> _Batch:
        """Sample each of the sorted `pairs` as often as `counts` says, and count the outcomes."""
        names = self.names
        pair = np.repeat(pairs, counts)
        columns, error = self.call(pairs, counts, np.random.default_rng(seed))
        n = len(columns[0]) if error else len(pair)
        if isinstance(error, Exception) and not self.vectorized:
            _attach(error, f"In {names.show(pair[n])}.")
        samples = _no_samples(0, 0)._replace(pooled=pooled)
        try:
            states, target, rewards = names.checked(columns, n)
        except ValueError as wrong:
            n, columns, error = names.first_fault(columns, pair[:n], wrong)
            states, target, rewards = names.checked(columns, n)
        return _Batch(_counted(samples, pair[:n], target, rewards), states, len(columns) > 2, error)

    def batch_in_worker(self, *task: Any) -> _Batch:
        """Do what `batch` does, and prepare its error to be sent to another process."""
        batch = self.batch(*task)
        if error := batch.error:
            _attach(error, "In the worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
            _make_sendable(error)
        return batch


def _global_states() -> Any:
    return np.random.get_state(legacy=False), random.getstate()  # noqa: NPY002


class _Watched(np.random.Generator):
    """A generator that counts its draws by their size, except those that look like seeds."""

    def __init__(self, bits: np.random.BitGenerator) -> None:
        super().__init__(bits)
        self.sizes: Counter[int] = Counter()

    def __getattribute__(self, name: str) -> Any:
        method = super().__getattribute__(name)

        def watched(*arguments: Any, **options: Any) -> Any:
            drawn = method(*arguments, **options)
            seed = name == "integers" and np.max(drawn, initial=0) > 2**20
            seed |= name in ("spawn", "bytes")
            self.sizes[np.size(drawn)] += not seed and name != "shuffle"
            return drawn

        return watched if callable(method) and not name.startswith("_") else method


_COPIES = 67  # each pair is tried a multiple of this, a prime, so a shared draw's size seldom is
_N_CALLS = 8
_SHARED_DRAW = (
    "the samples of a batch share a draw, so they are not independent. With vectorized=True every "
    "draw needs a size, as in rng.poisson(6, size=len(state)). To seed a default_rng, draw "
    "rng.integers(2**63)"
)


def _draws_for_no_sample(caller: _Caller, pair: _Array, watched_in_full: bool) -> bool:
    """Say whether a call on empty arrays still draws, where no full call can show that.

    That means from the global generators, from `rng` in a compiled function, or from `rng` if the
    budget had no room for full calls.
    """
    compiled = numba.extending.is_jitted(caller.simulate)
    before = pickle.dumps(_global_states())
    caller, watched = copy.copy(caller), _Watched(np.random.PCG64(0))
    if compiled:
        caller.simulate = caller.simulate.py_func
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _, error = caller.call(pair, np.zeros(1, int), watched)
    if isinstance(error, KeyboardInterrupt):  # a function may refuse empty arrays
        raise error
    sizes = set(watched.sizes.elements())
    drew = any(sizes) if compiled else not watched_in_full and sizes & caller.names.table_sizes
    return bool(drew) or pickle.dumps(_global_states()) != before


def _require_independent(
    caller: _Caller, units: _Units, pairs: _Array, n_groups: int, rng: _Random
) -> None:
    """Refuse a vectorised function whose samples share draws, within a call or between calls.

    Each of `_N_CALLS` calls gets up to `n_groups` groups of `_COPIES` equal pairs.
    """
    pairs = rng.permutation(pairs)[:n_groups]
    n_copies = _COPIES * (n_groups // len(pairs))
    pair = np.repeat(pairs, n_copies)
    sizes = []
    targets = []
    rewards = []
    codes: dict[Any, int] = {}
    for seed in rng.integers(2**63, size=_N_CALLS):
        watched = _Watched(np.random.PCG64(seed))
        columns, error = caller.call(pairs, np.full(len(pairs), n_copies), watched)
        if error:
            raise error
        try:
            states, target, reward = caller.names.checked(columns, len(pair))
        except ValueError as wrong:
            raise caller.names.first_fault(columns, pair, wrong)[2] from None
        targets.append(np.array([*(codes.setdefault(x, len(codes)) for x in states), _END])[target])
        rewards.append(units.scaled(reward))
        sizes.append(set(watched.sizes.items()))
    group = np.tile(pair, _N_CALLS)
    target = np.ravel(targets)
    reward = np.ravel(rewards)
    by_call = reward.reshape(_N_CALLS, -1, n_copies)
    outcome = 2 * target + (by_call > by_call.mean((0, 2), keepdims=True) + 1e-8).ravel()
    call = np.repeat(range(_N_CALLS), len(pair))
    # Count the single numbers and tables that every call draws. A loop would draw for each copy.
    always = set.intersection(*sizes)
    unsized = sum(size * times for size, times in always if size in caller.names.table_sizes)
    if unsized % _COPIES or _predicts(call, group, target, reward):
        raise ValueError(_SHARED_DRAW)
    later = slice(len(pair), None)
    if _predicts(outcome[: -len(pair)], group[later], target[later], reward[later]):
        raise ValueError(
            "batches repeat each other, so their samples are not independent. Do not seed a "
            "generator in the function: draw from the rng that it is given"
        )


_STATEFUL = (
    "the simulator gave different outcomes for the same state, action and seed. Either it keeps "
    "state between calls, and then the result is invalid, or it has a random generator of its "
    "own. Draw only from the rng that it is given, so that this can be checked"
)


def _require_seeded(caller: _Caller, executor: Any, *task: Any) -> None:
    """Refuse a function that gives a batch other samples the second time, or in a worker."""
    first = caller.batch(*task)
    if not first.agrees(caller.batch(*task)):
        raise ValueError(
            "one seed gave two outcomes, so the function has a generator of its own, or uses a "
            "global one. Each worker would repeat its draws, and the samples would not be "
            "independent. With an executor, draw only from the rng that it is given"
        )
    (remote,) = executor.map(caller.batch_in_worker, *zip(task))
    if not first.agrees(remote):
        raise remote.error or ValueError(
            "one seed gave different outcomes here and in a worker. The executor's workers may "
            "hold an older version of the function, or of a global variable. Start new workers"
        )


class _Budget:
    """The samples that one run may ask for. The checks of a simulator get at most a tenth."""

    def __init__(self, recorder: _Recorder, max_steps: int, limited: bool) -> None:
        self.origin, self.learner = recorder.origin, recorder.learner
        self.limited = limited  # whether the user gave `max_steps`
        room = max(max_steps - self.learner.steps, 0)
        # Earlier checks count too, but a run that is given a few more steps must get some.
        self.end = max_steps - min(self.origin.checked, room // 2)
        self.spare = max(min(room // 10, max_steps // 10 - self.origin.checked), 0)
        self.deadline = inf
        self.in_time = _MAX_STEPS  # the samples for checks that `max_seconds` seems to allow

    def charge(self, n: int) -> None:
        """Pay for samples that only serve a check."""
        self.spare, self.end = self.spare - n, self.end - n
        self.origin.checked += n


class _SimulatorCheck:
    """Tests that a function's samples are independent draws, as far as the budget allows.

    The first samples of a run are *trials*: single calls, which are then repeated in reverse.
    """

    def __init__(self, recorder: _Recorder, budget: _Budget, compiled: bool) -> None:
        self.recorder = recorder
        self.learner = recorder.learner
        self.budget = budget
        # Fewer than 20 repeats seldom find anything. Compiled code has a generator of its own.
        self.n_trials = 0 if compiled or budget.spare < 20 else min(budget.spare, 60)
        self.trials: list[tuple[_Array, int, _Batch]] = []  # those not yet repeated
        self.n_for_workers = self.n_trials // 3  # the size of their first check
        self.n_checked = 0  # the pairs that were checked for shared draws
        budget.charge(self.n_trials)

    def before_block(self, caller: _Caller, pairs: _Array, steps: int, workers: Any) -> None:
        """Refuse a function that would spoil the next `steps` samples."""
        learner = self.learner
        budget = self.budget
        new = pairs[self.n_checked :]
        del self.trials[budget.in_time :]
        if caller.vectorized and len(new) > self.n_checked // 4:
            most = min(min(budget.spare, budget.in_time) // (2 * _N_CALLS * _COPIES), 64)
            if n_groups := most // 4 if self.n_checked else most:
                budget.charge(n_groups * _N_CALLS * _COPIES)
                _require_independent(caller, self.recorder.units, new, n_groups, learner.rng)
            self.recorder.origin.unchecked = not n_groups
            # One change of a global state may be another thread's, or a seed that comes from `rng`.
            if all(_draws_for_no_sample(caller, new[:1], n_groups > 0) for _ in range(3)):
                raise ValueError(_SHARED_DRAW)
            if n_groups or budget.spare <= budget.in_time:  # or there may be time for it later
                self.n_checked = len(pairs)
        # The result must not depend on the executor, so under a limit this replaces the repeats.
        size, self.n_for_workers = self.n_for_workers, 0
        if not budget.limited and not self.n_trials:
            size = steps // 100 + 16
        if workers and size:
            counts = _shared_out(np.random.default_rng(learner.steps), size, np.ones(len(pairs)))
            _require_seeded(caller, workers, learner.samples.pooled, pairs, counts, learner.steps)

    def seeded(self, caller: _Caller, pair: _Array, seed: int) -> _Batch:
        """Make one call that can be repeated, even if it draws from a global generator."""
        numpy_state, python_state = _global_states()
        np.random.seed(seed % 2**32)  # noqa: NPY002
        random.seed(seed)
        try:
            return caller.batch(self.learner.samples.pooled, pair, np.ones(1, int), seed)
        finally:
            np.random.set_state(numpy_state)  # noqa: NPY002
            random.setstate(python_state)

    def trial(self, caller: _Caller, pair: _Array) -> _Batch:
        """Sample one pair. Remember the call, if it is to be repeated."""
        seed = int(self.learner.rng.integers(2**63))
        batch = self.seeded(caller, pair, seed)
        if self.n_trials:
            self.n_trials -= 1
            self.trials.append((pair, seed, batch))
        return batch

    def repeat(self, caller: _Caller) -> None:
        """Repeat the last trial that is left, and warn if its outcome differs."""
        pair, seed, first = self.trials.pop()
        again = self.seeded(caller, pair, seed)
        if again.error:
            raise again.error
        if not first.agrees(again):
            self.recorder.origin.note, self.trials = _STATEFUL, []
            _doubt(_STATEFUL)


def _tasks(counts: _Array, fast: bool, rng: _Random) -> Iterator[tuple[Any, ...]]:
    """Cut a block into equal batches. Yield each one's pairs, their counts, and a seed."""
    ends, total = counts.cumsum(), int(counts.sum())
    most, multiple = (2**17, 2) if fast else (2**13, 8)
    n_batches = min(multiple * math.ceil(total / (multiple * most)), total)
    for i, seed in enumerate(rng.integers(2**63, size=n_batches)):
        low, high = i * total // n_batches, (i + 1) * total // n_batches
        pairs = np.arange(ends.searchsorted(low, "right"), ends.searchsorted(high) + 1)
        yield pairs.astype(np.int32), np.diff(np.minimum(ends[pairs], high), prepend=low), seed


def _finished(executor: Executor, work: Callable[..., _Batch], tasks: list[Any]) -> list[_Batch]:
    """Run a block's tasks. After Ctrl-C, return the finished batches, with it as the last error.

    Quick batches may be a biased sample, so after any other error none is kept.
    """
    futures: list[Any] = []
    try:
        futures += (executor.submit(work, *task) for task in tasks)
        return [future.result() for future in futures]
    except NotImplementedError:  # an executor that only has `map`
        return list(executor.map(work, *zip(*tasks, strict=True)))
    except KeyboardInterrupt as error:
        done = [x.result() for x in futures if x.done() and not (x.cancelled() or x.exception())]
        stop = _Batch(_no_samples(0, 0), [], False, error)
        return [*sorted(done, key=lambda batch: batch.error is not None), stop]
    finally:
        for future in futures:
            future.cancel()


# ======================================================================================
# 32. Diagnoses
# ======================================================================================
# What the data say against the assumptions, and guesses at what prevents a stop.


_CAVEAT = "the data contradict the assumptions, so the claims may be false"
_MORE_STATE = (
    "If the rows are in order of time, the state leaves out something that matters. Add that "
    "information, or {}, to the state"
)
_REMEDIES = {  # by context, except for the previous state, action and reward
    "period": "If the system changes over time, use the rows of one period. If the rows are only "
    "sorted by their outcome, you can ignore this warning",
    "step": _MORE_STATE.format("the step") + ". If the rows hold several customers or games, pass "
    "episode=. If they hold a vector environment's resets, pass terminated=, truncated= and "
    "autoreset=",
    "last": "If that is a time limit, mark those rows in truncated=, and not in terminated=",
}


def _test_assumptions(recorder: _Recorder, rows: _Rows, tested: _Array, period: _Array) -> None:
    """Test the assumptions. If the rows contradict them, note how, and warn once."""
    problem = recorder.learner.problem
    if myopic := problem.gamma == 0 or problem.horizon == 1:  # then only the rewards matter
        rows = rows._replace(target=np.zeros_like(rows.target))
    found = _violations(rows, tested, period, problem.n_actions)
    sentences = [_sentence(violation, rows, recorder, myopic) for violation in found]
    recorder.origin.violations = list(dict.fromkeys(sentences))
    if found:
        _doubt(f"{_CAVEAT}: {sentences[0]}. See result.violations")


def _test_recent(recorder: _Recorder, wait: int) -> None:
    """Test the assumptions on the latest rows, if over `wait` of them are new."""
    recent, steps = recorder.learner.recent, recorder.learner.steps
    if recent and not recorder.origin.violations and steps - recorder.tested_at > wait:
        rows, recorder.tested_at = _as_rows(recent, len(recorder.codebook.actions)), steps
        _test_assumptions(recorder, rows, rows.pair, _quarters(len(recent)))


def _sentence(violation: _Violation, rows: _Rows, recorder: _Recorder, myopic: bool) -> str:
    """Put a violation in the user's words."""
    context, value, row, paid, chance, otherwise = violation
    codebook = recorder.codebook
    units = recorder.units
    pair = rows.pair[row]
    state, action = divmod(max(rows.pair[row - 1], 0), len(codebook.actions))
    steps = (2**value - 1, 2 ** (value + 1) - 2) if context == "step" else (0, 0)
    when = {
        "period": f"in quarter {value + 1} of the rows",
        "state": f"after {codebook.show(state)}",
        "action": f"after {codebook.actions.show(action)}",
        "reward": f"after a reward like {units.reward_of(rows.reward[row - 1]):g}",
        "step": "at steps {:,} to {:,} of an episode".format(*steps),
        "last": f"{'at' if value else 'before'} the last step of the longest episodes",
    }[context]
    if not value and context not in ("period", "last"):
        when, context = "at the first step of an episode", "step"
    target, effects = rows.target[row], []
    if not myopic:
        effects.append(
            "ends the episode" if target == _END else f"leads to {codebook.show(target)}"
        )
    if np.ptp(rows.reward[(rows.pair == pair) & ~np.isnan(rows.reward)]) > 1e-8:
        low, high = (f"{units.reward_of(x):.3g}" for x in (paid.min(), paid.max()))
        effects.append(f"pays about {low}" if low == high else f"pays {low} to {high}")
    remedy = _REMEDIES.get(context, _MORE_STATE.format(f"the previous {context}"))
    return (
        f"{when}, {codebook.show_pair(pair)} {' and '.join(effects)} {100 * chance:.3g}% of "
        f"the time, but {100 * otherwise:.3g}% otherwise. {remedy}"
    )


_BOTTOMLESS = "an unseen state may have unlimited costs, so no value has a lower bound"


def _never_stops(problem: _Problem) -> str:
    """Say why no samples could answer the question, if its terms alone show that."""
    reaches_unseen = problem.learns_start or (problem.gamma > 0 and problem.horizon != 1)
    exact_at_start = problem.objective == "start" and not problem.epsilon
    unseen_choices = not problem.states_listed and problem.n_actions > 1
    if exact_at_start and reaches_unseen and unseen_choices:
        return (
            'with objective="start" and states that are not listed, a loss of 0 can never be '
            "proven, because a new state may still appear. Use epsilon > 0, or list the states"
        )
    return ""


def _ending_obstacles(certificate: _BernsteinTest, codebook: _Codebook) -> Iterator[str]:
    """Find the states that may be terminal, and the questions that no data can settle."""
    problem, empirical = certificate.problem, certificate.empirical
    moves = empirical.moves
    visits = certificate.visits.sum(1)
    state = moves.pair // problem.n_actions
    moved = moves.count * (moves.target != state)
    entries = _sums(moves.target + 1, moved, len(visits) + 1)[1:]
    final = (_sums(state, moved, len(visits)) == 0) & (entries >= 3)
    final &= (visits == 0) | (visits >= 10)
    if final.any():
        yield (
            f"{codebook.show(final.argmax())} is entered but never left, and may be an undeclared "
            "terminal state. If so, mark the steps into it as terminated"
        )
    if cause := _never_stops(problem):
        yield cause
    if problem.open_ended:
        idle = _idle_pairs(empirical.dynamics) & (empirical.visits >= 10)
        if idle.any():
            yield (
                f"{codebook.show_pair(idle.argmax())} seems to idle forever at no cost. At "
                f"gamma = 1 no data can bound its value. {_USE_HORIZON}"
            )


def _tie_obstacle(certificate: _BernsteinTest, codebook: _Codebook) -> Iterator[str]:
    problem = certificate.problem
    samples = certificate.samples
    claim = certificate.claim
    if problem.epsilon:
        return
    pairs, gaps, doubts = certificate.rivals()
    # Where rewards are rare, a doubt is small only beside their means.
    largest_mean = abs(certificate.empirical.rewards[certificate.visits > 0]).max()
    # Beside a huge penalty all would look tied, so only the policy's own rewards set the scale.
    paid = samples.reward[_one_hot(claim.policy, problem).any(0).take(samples.pair)]
    spread = np.ptp(paid) if len(paid) else 0
    scale = min(spread or np.ptp(samples.reward) or 1.0, largest_mean or 1.0)
    undecided = ~claim.decided.take(pairs // problem.n_actions)
    tied = (abs(gaps) < doubts / 2) & (doubts < 0.2 * scale) & undecided
    if tied.any():
        step, pair = divmod(pairs[tied][doubts[tied].argmin()], certificate.visits.size)
        when = f" at step {step}" if problem.horizon else ""
        yield (
            f"{codebook.show_pair(pair)}{when} is probably tied with the best action, or nearly "
            "tied. No number of samples can settle a tie, so use epsilon > 0"
        )


def _coverage_obstacles(certificate: _BernsteinTest, codebook: _Codebook) -> Iterator[str]:
    """Find the pairs and the states that have no samples, or that were not declared."""
    problem, visits = certificate.problem, certificate.visits
    untried = certificate.empirical.untried & visits.any(1, keepdims=True)
    if untried.any():
        advice = '. If they are illegal, pass available=, or available="seen" for a log'
        yield (
            f"{_plural(untried.sum(), 'pair')} never tried, such as "
            f"{codebook.show_pair(untried.argmax())}"
            f"{'' if problem.exhaustive else advice}"
        )
    never = ~certificate.empirical.seen[: len(codebook.declared)]
    states = _plural(never.sum(), "state")
    if never.any() and problem.exhaustive:
        yield f"{states} not yet reached, such as {codebook.show(never.argmax())}"
    elif never.any() and problem.states_listed:
        yield (
            f"{states} never occurred, such as {codebook.show(never.argmax())}. If "
            "they cannot occur, or only end an episode, list the others in states=, or in "
            "declared_states= for a log"
        )
    if not problem.states_listed and np.isneginf(_value_range(problem).low).any():
        yield f"{_BOTTOMLESS}. Declare the states in which an action is taken, in n_states"
    if not problem.actions_listed and _bernstein_applies(problem._replace(actions_listed=True)):
        argument = "n_actions" if problem.available.all() else "n_actions and available"
        yield (
            "the possible actions are not listed, so a proof can need a hundred times more rows. "
            f"If they are known, declare them in {argument}"
        )


_OBSTACLES = _ending_obstacles, _tie_obstacle, _coverage_obstacles


# ======================================================================================
# 33. Evidence
# ======================================================================================
# What an agent's samples say at one moment. A `Result` shows it, and nothing changes it later.


_RESETS_IN_DOUBT = (
    "the row after each end of an episode may be a true start, or the reset that a Gymnasium "
    'vector environment makes by itself. Tell certify which: autoreset="next_step" (the default '
    'in Gymnasium), "same_step", or "disabled" if you reset the environment yourself'
)


def _copied(thing: Any) -> Any:
    """Copy an object and its lists, but not their entries."""
    clone = copy.copy(thing)
    vars(clone).update({name: copy.copy(part) for name, part in vars(thing).items()})
    return clone


class _Evidence:
    """What the samples so far prove and suggest, in the user's names and units."""

    def __init__(self, recorder: _Recorder) -> None:
        learner, codebook = recorder.learner, recorder.codebook
        self.certificate = certificate = recorder.certificate()
        codebook = _copied(codebook)  # the agent's may yet grow
        codebook.labels = _Labels(*map(_copied, codebook.labels))
        codebook.states, codebook.actions = codebook.labels
        self.codebook = codebook
        self.units = recorder.units
        self.rule = learner.rule
        self.problem, self.samples = certificate.problem, certificate.samples
        self.steps, self.stopped = learner.steps, certificate.stop
        self.checks = _with_check(learner.history, self.steps, certificate) if self.steps else []
        self.log = recorder.log if recorder.origin.logged == self.steps else None
        self.estimated_loss: float | None = None
        with _naming(codebook.show):
            self.claim, self.claimed = self.recommend()
        placeholders = codebook.available.argmax(1)[:, None]
        self.choices = codebook.on_states(self.claim.policy, placeholders, axis=1)
        self.policy = codebook.actions.array[_outward(self.choices, self.problem.horizon)]
        self.loss_bound = self.claim.loss * self.units.unit
        self.states, self.actions = (names.array for names in codebook.labels)
        self.undecided = codebook.names(~self.claim.decided.all(0))
        self.unseen = codebook.names(~self.claimed)
        self.left_out = self.states[codebook.left_out]
        self.visits = codebook.on_states(certificate.visits).astype(np.int64)

    @cached_property
    def proof(self) -> _BernsteinTest:
        """The Bernstein rule's certificate, which has the bounds under either rule."""
        own = self.certificate
        return own if isinstance(own, _BernsteinTest) else _BernsteinTest(self.problem, own.samples)

    def recommend(self) -> tuple[_Claim, _Array]:
        """Choose a policy. Return what is proven of it, and in which states."""
        if self.stopped and not self.rule.general:  # the paper's rule proves only its stop
            _require_possible_returns(self.problem, self.samples)
            policy = self.certificate.policy[None]
            everywhere = np.ones(policy.shape, bool)
            claim = _Claim(policy, everywhere, -inf * everywhere, 0.0 * everywhere, 0.0)
            return claim, everywhere[0]
        return self.proof.claim if self.stopped else _recommended(self.proof), self.proof.claimed

    def by_state(self, table: _Array, fill: Any) -> _Array:
        """Turn a table over steps and slots into one as users see it."""
        return _outward(self.codebook.on_states(table, fill, axis=1), self.problem.horizon)

    def look_up(self, table: _Array, state: Any, step: Any) -> Any:
        """Return the entry of a state in a table as users see it."""
        only = state is None and len(self.states) == 1
        index = 0 if only else self.codebook.states.index("state", state)
        return _at_step(table, self.problem.horizon, step)[index]

    def or_terminal(self, bounds: Interval) -> Interval:
        """Allow that a state which never occurred is terminal, and so worth 0."""
        problem = self.problem
        low, high = (end.copy() for end in bounds)
        unseen = ~self.proof.empirical.seen & (problem.episodic and not problem.exhaustive)
        low[:, unseen] = np.minimum(low[:, unseen], 0)
        high[:, unseen] = np.maximum(high[:, unseen], 0)
        return Interval(low, high)

    def outward(self, bounds: Interval) -> Interval:
        """Put bounds over steps and slots in the user's terms. Other states get the widest."""
        low, high = _default_range(self.problem)
        if self.problem.episodic:
            low, high = np.minimum(low, 0), np.maximum(high, 0)
        widest = np.reshape((low, high), (2, -1) + (1,) * (bounds.low.ndim - 2))
        return self.units.unscaled(Interval(*map(self.by_state, self.or_terminal(bounds), widest)))

    def at_start(self, values: Interval) -> Interval:
        """Bound the mean of some values at the start, in the user's units."""
        values = values if self.problem.learns_start else self.or_terminal(values)
        mean_bound = partial(_at_start, self.problem, self.proof.empirical)
        lowest, highest = _value_range(self.problem)
        low = -mean_bound(-values.low[0], -lowest[0])
        high = mean_bound(values.high[0], highest[0])
        return Interval(*map(float, self.units.unscaled(Interval(low, high))))

    @property
    def has_start(self) -> bool:
        """Whether a start was declared, or is the objective."""
        return self.problem.start is not None or self.problem.learns_start

    def start_law(self, purpose: str) -> tuple[_Array, float]:
        """Return the law of the start, and the number of starts observed, or inf if declared."""
        start, starts = self.problem.start, self.samples.starts
        if start is None and starts.any():
            if self.log and self.log.starts_in_doubt:
                _doubt(_RESETS_IN_DOUBT)
            return _normalised(starts), starts.sum()
        if start is None or (start.dtype == bool and start.sum() > 1):
            raise ValueError(
                f"{purpose} needs a start that is not a set of states. Pass start= as one state "
                "or as probabilities, or a log whose episodes are marked and in order"
            )
        return 1.0 * start, inf

    def read_table(self, policy: Any) -> _Array:
        """Read a policy as probabilities for each step and named state."""
        codebook = self.codebook
        table = _read_policy(policy, codebook.labels, self.problem.n_steps, codebook.available)
        _require_allowed(table, codebook.available | codebook.left_out[:, None], codebook.labels)
        return table

    def on_slots(self, table: _Array) -> _Array:
        """Turn a table over steps and named states into one over steps and slots."""
        return self.codebook.on_slots(table.swapaxes(0, 1), len(self.claimed)).swapaxes(0, 1)

    def read_policy(self, policy: Any) -> _Array:
        """Read a policy, by default the recommended one, as probabilities for the slots."""
        if policy is None:
            return 1.0 * _one_hot(self.claim.policy, self.problem)
        return self.on_slots(self.read_table(policy))

    def likely_loss(self, enough: float = inf) -> float:
        """Estimate the policy's loss. Above `enough`, return early with any larger value."""
        if self.estimated_loss is not None:
            return self.estimated_loss
        problem = self.problem
        loss = self.loss_bound
        unit = self.units.unit
        untried = loss and self.proof.empirical.untried[self.claimed].any()
        if loss and self.steps and not (untried and np.isinf(_value_range(problem)).any()):
            policy = self.read_policy(None)
            models = _plausible_models(self.proof, policy)
            likely = _likely_loss(self.proof, policy, problem.available, models, enough / unit)
            loss = min(loss, unit * likely)
        self.estimated_loss = loss if loss <= enough else None
        return loss

    @cached_property
    def steps_needed(self) -> float:
        """A rough estimate of the samples that a proof needs."""
        return max(self.steps, not self.stopped) * _shortage(self.rule, self.certificate)

    @cached_property
    def obstacles(self) -> list[str]:
        """Guesses at what prevents a proof."""
        finders = _OBSTACLES if self.steps and not self.stopped else ()
        return [text for find in finders for text in find(self.proof, self.codebook)]

    @cached_property
    def needs_data(self) -> _Array:
        """The pairs that need more samples, the most needed first."""
        return self.named_pairs(np.zeros(0, int) if self.stopped else _neediest(self.proof))

    def named_pairs(self, pairs: _Array) -> _Array:
        """Give the state and the action of each pair, except those of a spare slot."""
        declared = self.states[self.codebook.declared]
        slots, columns = np.divmod(
            pairs[pairs < declared.size * self.actions.size], self.actions.size
        )
        kind = int if self.states.dtype.kind == self.actions.dtype.kind == "i" else object
        return np.column_stack([declared[slots].astype(kind), self.actions[columns].astype(kind)])

    def busiest(self, n: int | None = None) -> _Array:
        """Return the indices of the `n` most visited states, the busiest first."""
        declared = np.array(self.codebook.declared, int)
        return declared[_descending(self.visits[declared].sum(1))[:n]]

    def table(self, step: int = 0) -> _Table:
        """Build `Result.table`."""
        pick = partial(_at_step, horizon=self.problem.horizon, step=step)
        decided = pick(self.by_state(self.claim.decided, False))
        visits = self.visits.sum(1)
        low, high = map(pick, self.outward(self.proof.values))
        return {
            "state": self.states,
            "action": _blanked(pick(self.policy), ~decided & (visits == 0)),
            "low": low,
            "high": high,
            "decided": decided,
            "visits": visits,
        }


class History(NamedTuple):
    """The checks of the stopping rule. Those kept are at least 1% apart, and include the last one.

    Attributes
    ----------
    t, statistic, threshold : ndarray, shape (n,)
        The rule stops when the statistic passes the threshold. Under the paper's rule they are
        t / U and beta_r + beta_p. Under the Bernstein rule the threshold is 1. The statistic is
        then the smallest ratio of a gap to its uncertainty, or ``epsilon / loss_bound`` if epsilon
        > 0.
    frequencies : ndarray, shape (n, S, A)
        The visits divided by t.
    """

    t: _Array
    statistic: _Array
    threshold: _Array
    frequencies: _Array


def _history(evidence: _Evidence) -> History:
    """Build `Result.history`."""
    checks = evidence.checks
    shape = len(checks), *evidence.certificate.visits.shape
    frequencies = np.reshape([check.frequencies for check in checks], shape)
    t, statistic, threshold = np.reshape([check[:3] for check in checks], (-1, 3)).T.copy()
    frequencies = evidence.codebook.on_states(frequencies, axis=1)
    return History(t.astype(np.int64), statistic, threshold, frequencies)


def _counts(evidence: _Evidence) -> _Array:
    """Build `Result.counts`."""
    S, A = evidence.visits.shape
    _require_dense("result.counts", S, A)
    samples = evidence.samples
    index = np.array(evidence.codebook.declared)
    moves = samples.take(samples.target != _END)
    cells = (index[moves.pair // A] * A + moves.pair % A) * S + index[moves.target]
    return _sums(cells, moves.count, S, A, S).astype(np.int64)


def _empirical_mdp(evidence: _Evidence, reward_range: _Range) -> MDP:
    """Build `Result.model`."""
    problem, codebook = evidence.problem, evidence.codebook
    S, A = codebook.labels.shape
    empirical = _EmpiricalModel(problem, evidence.samples)
    index = np.array(codebook.declared)
    moves = empirical.moves
    state, ends = index[moves.pair // A], moves.target == _END
    untried = np.flatnonzero(codebook.available & (evidence.visits == 0))
    width = S if len(untried) * S <= _MAX_DENSE else 1
    anywhere = np.tile(np.arange(S), len(untried)) if width == S else untried // A
    pair = np.concatenate([state * A + moves.pair % A, np.repeat(untried, width)])
    following = np.concatenate([np.where(ends, state, index[moves.target]), anywhere])
    chances = np.concatenate([empirical.frequencies, np.full(len(anywhere), 1 / width)])
    low, high = reward_range
    if problem.episodic:
        low, high = min(low, 0), max(high, 0)
    means = np.where(empirical.visits > 0, evidence.units.reward_of(empirical.rewards), low)
    rewards = np.clip(codebook.on_states(means, low), low, high).take(pair)
    ends = np.pad(ends, (0, len(anywhere)))
    model = MDP.__new__(MDP)._build(
        _draft(codebook.labels, pair, following, chances, rewards, ends),
        problem.gamma,
        bernoulli=True,
        reward_range=(low, high),
        horizon=problem.horizon,
    )
    start = moves.starts if problem.learns_start and moves.starts.any() else problem.start
    law = None if start is None else _frozen(_normalised(codebook.on_states(start)))
    return model._but(episodic=problem.episodic, start=law)


def _replayable(evidence: _Evidence) -> _Rows:
    """Return a log's rows, if their order is known."""
    if evidence.log is None:
        raise ValueError("only the result of certify keeps the rows of a log, to replay them")
    rows, in_order, _ = evidence.log
    if not (in_order and (rows.follows.any() or rows.first.any())):
        raise ValueError(
            "the log cannot be replayed, as its rows are in no known order. Pass them in order "
            "of time, with episode=, or with terminated= and truncated="
        )
    return rows


def _leans_on(evidence: _Evidence, pair: int) -> str:
    cause = "depends on few samples, or on a rare outcome"
    if pair >= len(evidence.codebook.declared) * len(evidence.actions):
        return cause
    samples = _plural(int(evidence.certificate.visits.flat[pair]), "sample")
    return f"{cause}, for example of {evidence.codebook.show_pair(pair)} ({samples})"


# ======================================================================================
# 34. Printing and plotting
# ======================================================================================


_PAPER_SETTING = "that no episode ever ends, and that each reward is an end of reward_range"
_UNTESTABLE = "that the actions did not depend on facts outside the log. No test can check this"
_UNCHECKED = "that the samples of a batch are independent. The budget had no room to check this"
_DECLARE_STATES = (
    "the bounds allow for states that were not seen. If you know all the states, declare them "
    "(n_states= for a log, and otherwise states=). That can make the bounds several times narrower"
)
_NO_RANDOMNESS = (
    "every pair gave one outcome only. That is fine if the simulator is deterministic. But if it "
    "seeds or copies a random generator in each call, the result is invalid"
)


def _rounded(value: float, digits: int, direction: Callable[[float], int]) -> str:
    if not math.isfinite(value):
        return str(value)
    # Without the inner rounding, the allowance for rounding would show as one more unit.
    return f"{direction(round(value * 10.0**digits, 7)) / 10.0**digits:.{max(digits, 0)}f}"


def _shown(low: float, high: float) -> str:
    """Print an interval to about three digits of its width, rounding outwards."""
    width = high - low if 0 < high - low < inf else 1.0
    digits = min(2 - math.floor(math.log10(width)), 12)
    return f"[{_rounded(low, digits, math.floor)}, {_rounded(high, digits, math.ceil)}]"


class _Assuming(Interval):
    """An interval that says what it assumes."""

    assumes = ""

    def __repr__(self) -> str:
        return f"{Interval(*self)!r}, {self.assumes}"


class _Summary:
    """Puts some evidence in words, together with the `origin` of its samples."""

    def __init__(self, evidence: _Evidence, origin: _Origin, epsilon: float) -> None:
        self.evidence = evidence
        self.problem = evidence.problem
        self.epsilon = epsilon
        self.origin = copy.copy(origin)
        steps = evidence.steps
        samples = evidence.samples
        self.is_log = bool(evidence.log) or 0 < origin.logged == steps
        self.ending = origin.ending if origin.ended_at == steps and not evidence.stopped else ""
        n_tried = np.count_nonzero(evidence.visits)
        constant = len(samples.pair) == n_tried < steps / 5 and not samples.scatter.any()
        self.constant = constant and self.problem.generative and not origin.modelled
        suspicion = _NO_RANDOMNESS if self.constant else origin.note
        self.note = "; ".join(filter(None, [origin.unused, suspicion]))
        self.warnings = [("warning", text) for text in [suspicion, *origin.doubts] if text]
        self.where = " at the start" if self.problem.objective == "start" else ""

    def claim(self) -> str:
        """Say what is proven, or what is not yet."""
        evidence = self.evidence
        problem = self.problem
        visits = self.evidence.certificate.visits
        claim = f"within {self.epsilon:g} of optimal" if self.epsilon else "optimal"
        claim += self.where
        if self.ending == "likely":
            seen = " in the states seen" * bool(len(evidence.unseen) and not self.where)
            return f"the policy is probably {claim}{seen}"
        if not problem.actions_listed:
            untaken = visits.any(1, keepdims=True) & (visits == 0)
            by_state = untaken.any() and not problem.available[untaken].any()
            claim += ", among the actions "
            claim += "that the log took in each state" if by_state else "in the log"
        if not evidence.stopped:
            return f"{evidence.rule.title} does not yet prove that the policy is {claim}"
        comma = "" if problem.actions_listed else ","
        n_declared = len(evidence.codebook.declared)
        if not (self.where or evidence.claimed.all() or evidence.claim.decided.all()):
            subject = "the policy is" if self.epsilon else "its actions are"
            return (
                f"{subject} {claim}{comma} in the states seen, and nothing is claimed of any other"
            )
        if len(evidence.left_out) and not self.where:
            states = (
                f"{n_declared} states that occur" if n_declared > 1 else "one state that occurs"
            )
            claim += f"{comma} in the {states}"
        return f"the policy is {claim}"

    def reason(self) -> str:
        """Build `Result.reason`."""
        reason = self.claim()
        if self.origin.violations:
            reason += ", if the assumptions hold, but the data contradict them"
        if self.ending == "likely":
            return f"{reason}. This is an estimate, not a proof"
        return f"the run reached {self.ending}, and {reason}" if self.ending else reason

    def is_quick(self, most: float) -> bool:
        """Say whether a problem is small enough to print something that takes work to compute."""
        problem = self.problem
        entries = len(self.evidence.samples.pair)
        dense = min(problem.available.size * len(problem.available), 2e5) / 2
        return problem.n_steps * (entries + 300) + dense <= most

    def headline(self) -> str:
        """Give the verdict."""
        steps, stopped = self.evidence.steps, self.evidence.stopped
        reason = f"{self.reason()}.{' But see the warning.' * bool(self.warnings)}"
        if self.is_log:
            verdict = "is enough for a proof" if stopped else "is not enough for a proof"
            rows = _plural(steps, "sample" if self.origin.tallied else "row")
            return f"The log ({rows} used) {verdict}: {reason}"
        verdict = "Ended" if self.ending == "likely" else "Stopped" if stopped else "Not stopped"
        return f"{verdict} after {_plural(steps, 'step')}{', with a proof' * stopped}: {reason}"

    def framed(self, headline: str, lines: _Lines) -> tuple[str, _Lines]:
        """Put the warnings before some labelled lines, and any violation before the headline."""
        lines = [*self.warnings, *(line for line in lines if line[1])]
        if violations := [("violation", text) for text in self.origin.violations]:
            return f"Warning: {_CAVEAT}.", [*violations, ("result", headline), *lines]
        return headline, lines

    def assumptions(self) -> _Lines:
        """Say what the proven numbers rest on."""
        rule = "bernstein" if self.evidence.rule.general else "paper"
        settings = f"delta={self.problem.delta:g}, rule={rule!r}, epsilon={self.epsilon:g}"
        return [
            ("proven means", f"true with probability at least 1 - delta ({settings})"),
            ("assumes", self.origin.logged and _UNTESTABLE),
            (
                "assumes",
                self.origin.needs_order and "that the rows are in order of time, oldest first",
            ),
            ("assumes", self.origin.unchecked and _UNCHECKED),
            ("assumes", rule == "paper" and _PAPER_SETTING),
        ]

    def parts(self) -> tuple[str, _Lines]:
        """Return a headline, and the labelled lines under it."""
        evidence = self.evidence
        problem = self.problem
        quick = self.is_quick(5e4)
        codebook = evidence.codebook
        stopped = evidence.stopped
        busiest = evidence.busiest()
        # After a stop of the paper's rule, the bounds are still to do.
        bounded = len(busiest) and (quick or evidence.rule.general or not stopped)
        policy = _policy_text(
            codebook.labels, evidence.policy, problem.horizon, busiest, problem.generative
        )
        undecided = codebook.names(~evidence.claim.decided.all(0) & evidence.claimed)
        lines = [
            ("policy", policy),
            ("likely loss", not stopped and evidence.steps and self.likely_loss()),
            ("loss bound", f"{self.loss(evidence.loss_bound)} (proven)"),
            ("best value", bounded and f"{self.best_value()} (proven)"),
            (
                "policy value",
                bounded and evidence.steps and self.is_quick(3e5) and self.own_value(),
            ),
            *self.assumptions(),
            ("undecided", not stopped and _listing(undecided)),
            ("never seen", _listing(evidence.unseen)),
            ("left out", _listing(evidence.left_out)),
            ("not used", self.origin.unused),
            ("next step", self.next_step()),
        ]
        return self.framed(self.headline(), lines)

    def loss(self, loss: float) -> str:
        """Print a loss, rounded up."""
        digits = min(3 - math.floor(math.log10(loss)), 300) if 0 < loss < inf else 0
        return f"{float(_rounded(loss, digits, math.ceil)):.4g}{self.where}"

    def likely_loss(self) -> str:
        """Print the estimate of the loss, and say why if it adds little to the bound."""
        evidence = self.evidence
        advice = "result.review(policy) judges only the tried actions"
        if self.ending != "likely" and not self.is_quick(2e6 if self.ending else 5e4):
            return f"see result.likely_loss, which takes a while. {advice}"
        text = f"{self.loss(evidence.likely_loss())} (estimated)"
        if self.ending == "likely" or evidence.likely_loss() < evidence.loss_bound / 2:
            return text
        return f"{text}. That is near the bound, as some actions have few samples or none. {advice}"

    def interval(self, low: Any, high: Any) -> str:
        """Print bounds on a value, and say so if the samples added nothing to them."""
        widest = np.array(self.evidence.units.unscaled(_value_range(self.problem)))[:, 0]
        slack = 0.01 * np.nan_to_num(np.ptp(widest), posinf=0)
        vacuous = low <= widest[0] + slack and high >= widest[1] - slack
        return _shown(low, high) + (" (from the declared range alone)" if vacuous else "")

    def best_value(self) -> str:
        """Print the bounds on V*, at the start or in the busiest state."""
        evidence = self.evidence
        if evidence.has_start:
            return f"{self.interval(*evidence.at_start(evidence.proof.values))} at the start"
        table = evidence.table()
        (i,) = evidence.busiest(1)
        state = evidence.codebook.states.show(i)
        return f"{self.interval(table['low'][i], table['high'][i])} in {state}"

    def own_value(self) -> str:
        """Estimate the recommended policy's value, in the same place as the best value."""
        evidence, units = self.evidence, self.evidence.units
        visits = evidence.certificate.visits.sum(1)
        start = np.arange(len(visits)) == visits.argmax(), inf
        where = f"in {evidence.codebook.show(visits.argmax())}"
        if evidence.has_start:
            with contextlib.suppress(ValueError):  # a set of states has no mean
                start = evidence.start_law("")
                where = "at the start"
        plug_in = _PlugIn(evidence.proof, [evidence.read_policy(None)])
        value, error, pair = plug_in.at(*start)
        value = value * units.unit + units.value_shift
        error = error * units.unit
        digits = min(max(1 - math.floor(math.log10(error)), 0), 12) if 0 < error < inf else 3
        doubt = "" if pair is None else " from few samples"
        return (
            f"{value:.{digits}f} +- {error:.{digits}f} {where} "
            f"(estimated{doubt}; probably a little too high)"
        )

    def next_step(self) -> str:
        """Give the one piece of advice that helps most."""
        evidence = self.evidence
        if self.origin.violations:
            return "remove the cause of the violation, and start again"
        narrower = self.problem.gamma and not self.problem.states_listed
        if evidence.stopped:
            return _DECLARE_STATES if narrower else "look up an action with result.action(state)"
        if not evidence.rule.general:
            return 'use rule="bernstein". It gives the same guarantee, and needs far fewer samples'
        if self.ending != "likely" and evidence.obstacles:
            return evidence.obstacles[0]
        if self.is_log and narrower:
            return _DECLARE_STATES
        more = (
            "continue with resume(result.agent, ...), where max_steps counts the samples so far too"
        )
        if self.is_log:
            needy = _listing(_plain(evidence.needs_data[:3]))
            more = f"collect more rows, most of all for the (state, action) pairs {needy}"
        if not evidence.steps or not self.is_quick(1.5e4):
            return more
        if evidence.steps_needed == inf:
            return f"{more}. More samples in the same proportions would probably not be enough"
        if evidence.certificate.statistic < 0.1:  # so early, the estimate can be far off
            return more
        total = float(f"{evidence.steps_needed:.2g}")
        return f"{more}. A proof needs very roughly {total:,.0f} samples in total (estimated)"

    def html(self) -> str:
        """Show the summary in Jupyter, with a row for each state."""
        table = {
            name: x[self.evidence.codebook.declared] for name, x in self.evidence.table().items()
        }
        step = " at step 0" if self.problem.horizon else ""
        columns = {
            "state": table["state"],
            f"action{step}": _objects(["no data" if x is None else x for x in table["action"]]),
            "best value (proven)": np.array([*map(self.interval, table["low"], table["high"])]),
            "decided": np.where(table["decided"], "yes", "no"),
            "visits": np.array([f"{n:,}" for n in table["visits"]]),
        }
        headline, lines = self.parts()
        return _html(headline, columns, [line for line in lines if line[0] != "undecided"])

    def assuming(self, bounds: Interval, rows: _Rows, assumption: str) -> Interval:
        """Put an interval from a replay in the user's units, with what it rests on."""
        interval = _Assuming(*map(float, self.evidence.units.unscaled(bounds)))
        if not rows.follows[1:].all():
            assumption += (
                ", the episodes are independent and identically distributed, and their number did "
                "not depend on their outcomes"
            )
        interval.assumes = f"with probability at least 1 - {self.problem.delta:g}, if {assumption}"
        interval.assumes += f". But {_CAVEAT}" if self.origin.violations else ""
        return interval


def _plot_label(text: str) -> str:
    return text.replace("$", r"\$")  # which would start a formula


def _plot(summary: _Summary) -> _Array:
    """Build `Result.plot`."""
    import matplotlib.pyplot as plt

    _, axes = plt.subplots(1, 3, figsize=(13, 3.6), layout="constrained")
    rule, shares, intervals = axes
    evidence = summary.evidence
    t, statistic, threshold, frequencies = _history(evidence)

    def draw(panel: Any, values: _Array, *line: str, **style: Any) -> None:
        marker = "o" if len(t) == 1 else ""
        panel.plot(t, np.where(values > 0, values, np.nan), *line, marker=marker, **style)

    draw(rule, statistic, label="statistic")
    draw(rule, threshold, "k--", label="threshold")
    rule.set(title="Stopping rule", xlabel="steps", xscale="log", yscale="log")
    losses = f"loss bound {summary.loss(evidence.loss_bound)} (proven)"
    if not evidence.stopped:
        losses += f"\nlikely loss {summary.loss(evidence.likely_loss())} (estimated)"
    rule.legend(title=losses)

    visits = evidence.visits
    order = _descending(visits)[: min(np.count_nonzero(visits), 200)]
    for rank, pair in enumerate(order):
        state, action = np.unravel_index(pair, visits.shape)
        label = _plot_label(f"({evidence.states[state]}, {evidence.actions[action]})")
        style = {"label": label} if rank < 8 else {"color": "0.8", "zorder": 1}
        draw(shares, frequencies[:, state, action], linewidth=1, **style)
    shares.set(title="Share of each pair", xlabel="steps", xscale="log", yscale="log")
    if len(order):
        shares.legend(
            title="(state, action)",
            fontsize="small",
            title_fontsize="small",
            loc="upper left",
            bbox_to_anchor=(1, 1),
            frameon=False,
        )
    _plot_intervals(evidence, intervals)
    return axes[:2]


def _plot_intervals(evidence: _Evidence, axes: Any) -> None:
    checks = [check for check in evidence.checks if not np.isnan(check.values).all()]
    if len(checks) < 2:  # there is no course to show, as for a log
        table, shown = evidence.table(), np.sort(evidence.busiest(20))
        labels = [_plot_label(str(state)) for state in evidence.states[shown]]
        ends = table["low"][shown], table["high"][shown]
        axes.vlines(range(len(shown)), *ends, linewidth=4)
        axes.plot(np.transpose(ends), "_C0", markersize=12)  # so that a narrow interval shows
        axes.set_xticks(range(len(shown)), labels, rotation=90 * (len("".join(labels)) > 40))
        axes.set(title="Interval on V*", xlabel="state")
        return
    values = evidence.codebook.on_states(np.array([x.values for x in checks]), np.nan, axis=2)
    low, high = evidence.units.unscaled(Interval(*values.swapaxes(0, 1)))
    for i in evidence.busiest(4):
        label = _plot_label(f"state {evidence.states[i]}")
        axes.fill_between([x.t for x in checks], low[:, i], high[:, i], alpha=0.3, label=label)
    axes.set(title="Interval on V*", xlabel="steps", xscale="log")
    axes.legend(fontsize="small")


# ======================================================================================
# 35. Files
# ======================================================================================


_FORMAT = 2  # of saved agents; docs/methods.md describes it
_SETTINGS = (
    "gamma delta rule epsilon objective horizon reward_range return_range episodic navigation "
    "exploration update_every"
).split()


def _packed(settings: _Settings, start: _Array | None, recorder: _Recorder) -> dict[str, Any]:
    """List the arrays of a saved agent."""
    learner, codebook = recorder.learner, recorder.codebook
    if callable(settings["navigation"]):  # a function is not data
        settings["navigation"] = "D"
    arrays = {
        "mdpnas_agent": _FORMAT,
        "settings": json.dumps(settings),
        "names": json.dumps([*map(_packed_names, codebook.labels)]),
        "declared": np.array(codebook.declared, np.int64),
        "available": codebook.available,
        "start": np.zeros(0) if start is None else start,
        "exhaustive": learner.problem.exhaustive,
        "generator": json.dumps(learner.rng.bit_generator.state),
        "steps": learner.counted,
        "pending": np.array(learner.pending, float).reshape(-1, 5),  # each a `_Transition`
        "expected": learner.expected,
    }
    optional = {"generative": learner.problem.generative, "asked": codebook.n_asked}
    arrays |= {name: x for name, x in (optional | vars(recorder.origin)).items() if x}
    for name in _Check._fields:
        arrays[name] = [getattr(check, name) for check in learner.history]
    return arrays | learner.samples._asdict() | learner.schedule._asdict()


def _packed_names(names: _Names) -> dict[str, Any]:
    if names.numbered:
        return {"first": names.first, "size": len(names), "room": names.room}
    listed = list(map(_as_text, names.typed))
    for name in listed:
        if not all(issubclass(kind, tuple | str | int | float) for kind in _types(name)):
            raise ValueError(
                f"the {names.kind} {_brief(name)} cannot be saved: names must be text, numbers, or "
                "tuples of those"
            )
    entry = {"listed": listed, "room": names.room}
    if names.typed is not names.listed:  # a simulator takes them
        types = set(_types(tuple(names.typed)))
        kept = "lists" if _Listed in types else "kept"
        entry["types"] = kept if types <= _BUILT_IN and not names.lost else "lost"
    return entry


def _unpacked_names(kind: str, entry: dict[str, Any]) -> _Names:
    listed = entry.get("listed", entry.get("size"))
    names = _Names(kind, listed, entry["room"], entry.get("first"))
    if "types" in entry:
        names.give(listed if entry["types"] == "lists" else _as_text(listed))
        names.lost = entry["types"] == "lost"
    return names


def _saved_settings(saved: Any) -> _Settings:
    """Read the arguments of a saved agent. Format 1 has them all in one entry."""
    settings = json.loads(str(saved["settings"]))
    if saved["mdpnas_agent"] == 1:
        return settings
    states, actions = map(_unpacked_names, ("state", "action"), json.loads(str(saved["names"])))
    declared, start = saved["declared"], saved["start"]
    return settings | {
        "n_states": states,
        "n_actions": actions,
        "states": states.mask(declared) if len(declared) < len(states) else None,
        "available": saved["available"] if len(states) else None,
        "start": _start_by_name(start, states) if len(start) else None,
    }


def _saved_field(saved: Any, name: str, like: Any) -> Any:
    """Read an array of the type and shape of `like`."""
    like = np.asarray(like)
    value = saved[name].astype(like.dtype, casting="safe")
    if value.shape != like.shape:
        raise ValueError(f"{name} has the shape {value.shape}, not {like.shape}")
    _require(name, value, np.isfinite(value), "must be finite")
    return value if value.ndim else value.item()


def _restore(
    learner: _OnlineLearner, saved: Any, samples: _Samples, history: Sequence[_Array]
) -> None:
    """Set what both formats hold alike, and check that the samples could be a learner's."""
    S, A = learner.uniform.shape
    read = partial(_saved_field, saved)
    generative = bool(saved.get("generative", learner.problem.generative))
    learner.restate(exhaustive=read("exhaustive", False), generative=generative)
    learner.rng.bit_generator.state = json.loads(str(saved["generator"]))
    learner.schedule = _Schedule(*map(read, _Schedule._fields, learner.schedule))
    learner.samples, learner.counted = samples, read("steps", 0)
    learner.expected = read("expected", 0)
    learner.history = [_Check(int(t), *rest) for t, *rest in zip(*history, strict=True)]
    if samples.count.sum() != learner.counted or (samples.count < 1).any():
        raise ValueError(f"its counts do not add up to its {learner.counted} steps")
    in_order = all(map(np.array_equal, samples, _combined(samples.sorted(), samples.pooled)))
    if not in_order or samples.scatter.min(initial=0) < 0:
        raise ValueError("its samples are out of order, or have a negative variance")
    state, action = np.divmod(samples.pair, A)
    _require_transitions(learner, state, action, samples.reward, samples.target)
    if not np.isin(learner.schedule.guess, range(A)).all():
        raise ValueError("its guess holds a number that is not an action")
    if any(x.frequencies.shape != (S, A) or x.values.shape != (2, S) for x in learner.history):
        raise ValueError("its history has the wrong shape")


def _require_transitions(
    learner: _OnlineLearner, state: _Array, action: _Array, reward: _Array, target: _Array
) -> None:
    problem = learner.problem
    S, A = learner.uniform.shape
    good = np.isin(state, range(S)) & np.isin(action, range(A))
    good &= np.isin(target, range(_END if problem.episodic else 0, S))
    good &= _in_range(reward, problem.rewards)
    if not good.all() or not problem.available[state.astype(int), action.astype(int)].all():
        raise ValueError("it holds a transition that its settings rule out")


def _read_format_2(recorder: _Recorder, saved: Any) -> None:
    learner = recorder.learner
    if len(saved["starts"]) > len(learner.uniform) and not learner.problem.states_listed:
        learner.grow(len(saved["starts"]))
    # All but the last two fields have an entry for each outcome.
    *columns, pooled, starts = learner.samples
    like = *(np.resize(x, len(saved["pair"])) for x in columns), pooled, starts
    samples = _Samples(*map(partial(_saved_field, saved), _Samples._fields, like))
    _restore(learner, saved, samples, [saved[name] for name in _Check._fields])
    _require_transitions(learner, *saved["pending"].T[:4])
    learner.pending = [
        (int(s), int(a), r, int(x), bool(first)) for s, a, r, x, first in saved["pending"].tolist()
    ]
    recorder.codebook.n_asked = int(saved.get("asked", 0))
    recorder.origin = _Origin(**{x: saved[x].tolist() for x in vars(recorder.origin) if x in saved})


def _read_format_1(recorder: _Recorder, saved: Any) -> None:
    """Migrate a dense tally of counts, means and scatters, whose last target is the end."""
    learner = recorder.learner
    units = recorder.units
    lowest, _ = recorder.check.reward_range
    S, A = learner.uniform.shape
    tally = _saved_field(saved, "tally", np.broadcast_to(0.0, (3, S, A, S + 1)))
    counts, means, scatters = np.roll(tally, 1, -1).reshape(3, S * A, S + 1)
    pair, column = counts.nonzero()
    lowest = min(lowest, 0) if learner.problem.episodic else lowest
    samples = _Samples(
        pair=pair.astype(np.int32),
        target=(column - 1).astype(np.int32),
        reward=np.clip(means[pair, column] + units.scaled(lowest), *learner.problem.rewards),
        count=counts[pair, column],
        scatter=scatters[pair, column],
        pooled=counts.any(1),  # the single rewards were not kept
        starts=_saved_field(saved, "starts", np.zeros(S)),
    )
    *checks, frequencies = (saved[name] for name in History._fields)
    values = np.full((len(frequencies), 2, S), np.nan)
    _restore(learner, saved, samples, (*checks, frequencies[:, recorder.codebook.declared], values))
    if not 0 <= learner.expected < S:
        learner.expected = _RESET
    state, action, reward, target, cut = saved["pending"].T
    reward, target = units.scaled(reward), np.where(target == S, _END, target)
    _require_transitions(learner, state, action, reward, target)
    for s, a, r, x, truncated in zip(state, action, reward, target, cut, strict=True):
        learner.record(int(s), int(a), float(r), int(x), bool(truncated))
    if learner.schedule.done:  # under the bounds of its time, which were not today's
        learner.conclude(recorder.certificate().stop)


_READERS = {1: _read_format_1, 2: _read_format_2}


@contextlib.contextmanager
def _archive(path: _Path, what: str, limit: int = 2**32) -> Iterator[Any]:
    """Open an ``.npz`` file without unpickling, and report any failure to use it as damage."""
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
                archive: Any = arrays.zip
                size = sum(entry.file_size for entry in archive.infolist())
                _require_size("its unpacked size, in bytes,", size, limit)
                # NumPy reads only as much as a member's head says, and may not reach its checksum.
                if member := archive.testzip():
                    raise ValueError(f"{member} fails its checksum")
                yield arrays
        except Exception as error:  # zipfile, zlib and NumPy raise a dozen kinds
            raise ValueError(f"{path} is damaged, or is not {what}: {error}") from error


def _write_archive(path: _Path, arrays: dict[str, Any]) -> None:
    """Write a draft beside the file, and swap it in."""
    target = os.path.realpath(path)
    mode = None
    if os.path.exists(target):
        mode = os.stat(target).st_mode
        if not stat.S_ISREG(mode):
            raise OSError(f"{path} is not a regular file, and was not replaced")
        if not mode & 0o222 or not os.access(target, os.W_OK):
            raise PermissionError(f"{path} is read-only, and was not replaced")
    draft = f"{target}.{os.urandom(4).hex()}.tmp"
    try:
        # A private file's draft is private from the first.
        with open(draft, "xb", opener=partial(os.open, mode=0o600 if mode else 0o666)) as file:
            np.savez_compressed(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        if mode:
            os.chmod(draft, stat.S_IMODE(mode))
        os.replace(draft, target)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.remove(draft)


# ======================================================================================
# 36. Results and agents
# ======================================================================================
# Each of the two holds or gives the other. They only present what the sections above compute.


class Review:
    """What a policy loses, and what to change. It comes from `Result.review`.

    Only `loss_bound` is proven. An action is *judged* if it has at least 10 samples, in a state
    where the policy's own action has 10 too.

    Attributes
    ----------
    likely_loss : float
        An estimate of the most that the policy loses, against the best policy of judged actions.
        It counts where the result's objective says: at the start, or in the worst state.
    loss_bound : float
        A proven bound on its loss in the same place, against all actions.
    policy : ndarray, shape (S,)
        The policy, changed only where the samples are sure of a gain. If it is still random in some
        state, this holds probabilities, in the shape (S, A). A horizon adds a first axis.
    changes : dict of ndarray
        A table for ``pandas.DataFrame``, with the largest gain first. Its columns are "state",
        "old_action", "new_action", "gain", "old_samples" and "new_samples", and "step" with a
        horizon. The gain is an estimate, for one visit to that state.
    gain : Interval
        An estimate of what all the changes gain together, from the 10% to the 90% point. It is the
        gain at the start or, if no start is known, the mean gain over the states of the samples.
    unjudged : ndarray, shape (n, 2)
        The (state, action) pairs with fewer than 10 samples, the most useful first.
    """

    def __init__(self, summary: _Summary, policy: "_Policy") -> None:
        self._summary, evidence = summary, summary.evidence
        problem = evidence.problem
        unit = evidence.units.unit
        given = evidence.read_table(policy)
        if not evidence.steps:
            raise ValueError("a review needs samples, and this result has none")
        table = np.where(given.any(2, keepdims=True), given, _one_hot(evidence.choices, problem))
        old = evidence.on_slots(table)
        found = _Improvement(evidence.proof, old)
        self.loss_bound = unit * _loss_bound(evidence.proof, evidence.on_slots(given))
        self.likely_loss = min(unit * found.loss, self.loss_bound)
        self.gain = Interval(*(unit * np.array(found.gain)).tolist())
        self._where = "at the start" if found.at_start else "on average over the states sampled"
        self.unjudged = evidence.named_pairs(found.unjudged)
        self._blind = found.blind

        changed = np.argwhere((found.policy != old).any(2))
        step, slot = changed[_descending(found.gains[tuple(changed.T)])].T
        state = np.take(evidence.codebook.declared, slot)
        before, new = old[step, slot], found.policy[step, slot]
        self.changes = {"step": step} if problem.horizon else {}
        self.changes |= {
            "state": evidence.states[state],
            "old_action": _objects([*map(self._choice, before)]),
            "new_action": evidence.actions[new.argmax(1)],
            "gain": unit * found.gains[step, slot],
            "old_samples": (evidence.visits[state] * (before > 0)).sum(1),
            "new_samples": evidence.visits[state, new.argmax(1)],
        }
        table[step, state] = new
        self._table = table = _outward(table, problem.horizon)
        self.policy = table if table.max(-1).min() < 1 else evidence.actions[table.argmax(-1)]

    def _choice(self, chances: _Array) -> Any:
        """Name an action, or give the probability of each if there are several."""
        actions = self._summary.evidence.codebook.actions.listed
        choice = {actions[a]: float(chances[a]) for a in np.flatnonzero(chances)}
        return choice if len(choice) > 1 else actions[chances.argmax()]

    def action(
        self, state: "_Name | ArrayLike" = None, step: int = 0
    ) -> "_Name | dict[_Name, float]":
        """Look up the action of the changed policy.

        Parameters
        ----------
        state : state
            You can leave it out if there is only one state.
        step : int
            The steps already taken, if there is a horizon.

        Returns
        -------
        action, or dict
            Where the policy is random, a dict holds the probability of each action.
        """
        return self._choice(self._summary.evidence.look_up(self._table, state, step))

    def _parts(self) -> tuple[str, _Lines]:
        summary, states = self._summary, self.changes["state"]
        changes = [*zip(states, self.changes["new_action"], strict=True)]
        lines = [
            (
                "likely loss",
                f"{summary.loss(self.likely_loss)}, against the judged actions (estimated)",
            ),
            ("loss bound", f"{summary.loss(self.loss_bound)}, against all actions (proven)"),
            ("change to", _listing(_plain(changes))),
            ("gain", changes and f"{_shown(*self.gain)} {self._where} (estimated)"),
            ("unjudged", _listing(_plain(self.unjudged))),
            *summary.assumptions(),
        ]
        headline = (
            f"The samples suggest {_plural(len(states), 'change')} to the policy (estimated)."
        )
        if self._blind > 0.01:
            headline += f" But they are too few to judge {self._blind:.0%} of its steps."
        return summary.framed(headline, lines)

    def __repr__(self) -> str:
        return _lines_text(*self._parts())

    def _repr_html_(self) -> str:
        headline, lines = self._parts()
        columns = {x + " (estimated)" * (x == "gain"): column for x, column in self.changes.items()}
        return _html(headline, columns, lines)


def _lazily(build: Callable[[_Evidence], Any]) -> Any:
    """Make the default of a result's field, so that the field is built when it is first read."""
    return cached_property(lambda result: build(result._evidence))


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What the samples prove. Its proven claims hold together with probability at least 1 - delta.

    The paper's rule proves only that the policy is optimal when it stops. Under that rule, every
    other claim comes from the Bernstein rule, which has its own error probability delta.

    Arrays follow the order of `states` and `actions`. Where an array holds states or actions, they
    are your own names. With a horizon, the policy and the bounds on values have a first axis for
    the step, and the claims hold at every step.

    Attributes
    ----------
    policy : ndarray, shape (S,)
        The recommended action in each state, or a placeholder where nothing was observed. If the
        run has not stopped, the choice is cautious: it is the best policy after the rewards of
        pairs with few samples are lowered. `loss_bound` holds for this policy, though another
        policy may have a smaller bound.
    steps : int
        The number of samples.
    stopped : bool
        Whether the policy is proven to be optimal, or within epsilon of optimal. It is False after
        ``stop="likely"`` ends a run. If epsilon is 0 and some states are `unseen`, it means that
        the action in each seen state is optimal. The policy may then still lose up to `loss_bound`
        by what it does in the unseen states.
    reason : str
        What is claimed, or why the run ended without a proof.
    loss_bound : float
        A proven bound on V* - V(policy), in the units of the rewards. It holds at the start if that
        is the objective. Otherwise it holds in every state except the `unseen` and the `left_out`.
    likely_loss : float
        An estimate of the same loss. It is not proven.
    undecided : ndarray
        The states whose action is not proven to be optimal.
    unseen : ndarray
        The states that never occurred. The loss bound does not cover them.
    left_out : ndarray
        The states that cannot occur, so nothing is claimed about them. They are terminal, cannot be
        reached from the given start, or were not declared.
    needs_data : ndarray, shape (n, 2)
        The (state, action) pairs that need more samples, the most needed first. Empty if stopped.
    visits : ndarray of int, shape (S, A)
        The number of samples of each pair.
    counts : ndarray of int, shape (S, A, S)
        The observed transitions, except those that ended an episode. It is built when first read.
    history : History
    states, actions : ndarray
        The name of each index.
    agent : Agent
        The learner. You can save it, or pass it to `resume`.
    violations : list of str
        How the data contradict the assumptions, and what to do. If the list is not empty, every
        claim here may be false. The test is approximate, so an empty list proves nothing.
    note : str
        For a log: which rows were not used, and why. For a simulator: a warning, if it seems to
        keep state between calls, or showed no randomness.
    """

    policy: _Array
    steps: int
    stopped: bool
    reason: str
    loss_bound: float
    undecided: _Array
    unseen: _Array
    left_out: _Array
    needs_data: _Array = field(init=False, default=_lazily(lambda x: x.needs_data))
    visits: _Array
    states: _Array
    actions: _Array
    agent: Annotated["Agent", "not bare text, which a dataclass in a copied file cannot resolve"]
    counts: _Array = field(init=False, default=_lazily(_counts))
    history: History = field(init=False, default=_lazily(_history))
    violations: list[str]
    note: str
    _evidence: _Evidence
    _summary: _Summary

    @cached_property
    def model(self) -> MDP:
        """The empirical MDP, which has the observed frequencies and mean rewards.

        An untried pair pays the lowest reward, and leads to every state with equal probability. In
        a very large model it stays in its state instead. The end of an episode is a self-loop that
        terminates. The start is the one that was declared or learned.
        """
        return _empirical_mdp(self._evidence, self.agent.reward_range)

    @cached_property
    def value_bounds(self) -> Interval:
        """The bounds (low, high) on V*, each of shape (S,)."""
        return self._evidence.outward(self._evidence.proof.values)

    @cached_property
    def q_bounds(self) -> Interval:
        """The bounds (low, high) on Q*, each of shape (S, A); ``-inf`` where unavailable."""
        evidence = self._evidence
        bounds = evidence.outward(evidence.proof.q)
        return Interval(*_only(evidence.codebook.available, bounds))

    @cached_property
    def start_bounds(self) -> Interval | None:
        """The bounds (low, high) on V* at the start, if it was declared or is the objective."""
        evidence = self._evidence
        return evidence.at_start(evidence.proof.values) if evidence.has_start else None

    @cached_property
    def likely_loss(self) -> float:
        """An estimate of the policy's loss. It is not proven, and it is never above `loss_bound`.

        Forty models are drawn at random to fit the samples. In 90% of them, the policy loses at
        most this much. The estimate can miss a rare move to a bad state if no sample showed it.
        """
        return self._evidence.likely_loss()

    @cached_property
    def steps_needed(self) -> float:
        """A rough estimate of the total number of samples that a proof needs. It is not a bound.

        It assumes that the pairs are sampled in the same proportions as so far. It is ``inf`` if
        that would never be enough. Early in a run it can be wrong by a factor of ten or more, so
        the summary shows it only once the last ``history.statistic`` has reached 0.1.
        """
        return self._evidence.steps_needed

    @cached_property
    def obstacles(self) -> list[str]:
        """What seems to prevent a proof, other than too few samples. These are guesses."""
        return self._evidence.obstacles

    @_advised(
        "To compare with a baseline, write result.estimate(policy, baseline=...). To see what to "
        "change in a policy, write result.review(policy)"
    )
    def evaluate(
        self, policy: "_Policy" = None, *, at_start: bool = False, fixed: bool = False
    ) -> Interval:
        """Bound the values of any policy, even one chosen after looking at the data.

        Parameters
        ----------
        policy : array_like, dict or callable, optional
            As for `evaluate_policy`; by default the result's own. Where a dict leaves a state
            out, the bounds hold whichever available action is taken there.
        at_start : bool
            Bound only the value at the start. The start must be declared, or be the objective.
        fixed : bool
            Promise that the policy was chosen without looking at this log. The log is then
            replayed, which gives a far narrower interval at the start. If no start was declared,
            the starts of the log's episodes are used. Each such interval has its own error
            probability delta, and prints what it assumes.

        Returns
        -------
        Interval
            Two arrays of shape (S,), or two numbers.
        """
        evidence, problem = self._evidence, self._evidence.problem
        table = evidence.read_policy(policy)
        if fixed:
            self._require_fixed(policy, table, at_start)
            rows = _replayable(evidence)
            start, _ = evidence.start_law("a replay")
            bounds = _replay_bounds(problem, rows, table, None if problem.start is None else start)
            assumption = "the policy was chosen without this log, and the usual assumptions hold"
            return self._summary.assuming(bounds, rows, assumption)
        if at_start and not evidence.has_start:
            raise ValueError('at_start needs a start: pass start= or objective="start"')
        bounds = _policy_bounds(evidence.proof, evidence.claim, table)
        return evidence.at_start(bounds) if at_start else evidence.outward(bounds)

    def _is_own(self, policy: Any) -> bool:
        return policy is None or policy is self.policy or getattr(policy, "__self__", None) is self

    def _require_fixed(self, policy: Any, table: _Array, at_start: bool) -> None:
        """Refuse a policy that plainly came from the log."""
        if not at_start:
            raise ValueError("fixed=True bounds only the value at the start. Pass at_start=True")
        logged = _normalised(visits := self._evidence.certificate.visits)
        uneven = ((logged > 0) & (logged < logged.max(1, keepdims=True))).any()  # so no coincidence
        if policy is self.logged_policy or (uneven and _is_logged(table, visits)):
            raise ValueError(
                "fixed=True needs a policy chosen without looking at this log, but logged_policy "
                "comes from it. Use result.logged_value"
            )
        if self._is_own(policy):
            raise ValueError(
                "fixed=True needs a policy chosen without looking at this log, but the result's "
                "policy comes from it. Choose a policy on half of the episodes, and replay the rest"
            )

    @cached_property
    def logged_policy(self) -> _Array:
        """Each state's observed action frequencies, shaped (S, A); uniform where there are none."""
        available = self._evidence.codebook.available
        return _normalised(np.where(self.visits.any(1, keepdims=True), self.visits, available))

    @cached_property
    def logged_value(self) -> Interval:
        """An interval on the mean return of the log's own episodes.

        The return of an episode that was cut short includes the steps that would have followed the
        cut. It is not the sum of the logged rewards alone, so cuts make the interval wider.

        The interval has its own error probability delta. It assumes that episodes are independent.
        It does not assume that the system is an MDP.
        """
        evidence = self._evidence
        rows = _replayable(self._evidence)
        if not rows.first.any():
            raise ValueError(
                "logged_value needs episodes: pass episode=, or terminated= and truncated="
            )
        if evidence.log and evidence.log.starts_in_doubt:
            _doubt(_RESETS_IN_DOUBT)
        bounds = _logged_bounds(evidence.problem, rows)
        return self._summary.assuming(bounds, rows, "the declared ranges hold")

    def estimate(
        self, policy: "_Policy" = None, *, baseline: "_Policy" = None, at_start: bool = False
    ) -> Estimate:
        """Estimate a policy's value, or its gain over a baseline, with a standard error.

        This is not a bound. For a policy that was chosen on the same data, it is probably too high.
        So the gain of the result's own policy gives a warning: use `review` for that.
        If it depends on few samples, or on a rare outcome, there is a warning and a wider error.

        Parameters
        ----------
        policy : array_like, dict or callable, optional
            As for `evaluate`; by default the result's own.
        baseline : array_like, dict or callable, optional
            A policy whose value is subtracted, such as `logged_policy`.
        at_start : bool
            Estimate only the mean at the start: the declared start, or else the observed starts.

        Returns
        -------
        Estimate
            Two arrays of shape (S,), or two numbers. A state with no samples has the value NaN.
        """
        evidence = self._evidence
        policies = [policy] if baseline is None else [policy, baseline]
        tables = list(map(evidence.read_policy, policies))
        plug_in = _PlugIn(evidence.proof, tables)
        same = (tables[0] == evidence.read_policy(None))[:, evidence.certificate.visits.any(1)]
        # In a few states, a policy that was fixed in advance may well be the same by chance.
        if baseline is not None and (self._is_own(policy) or (same.all() and same.size > 10)):
            _warn(
                "this gain is probably too high, because the same samples chose the policy and "
                "judged it. For a fair estimate, use result.review(baseline).gain"
            )
        if at_start:
            value, error, pair = plug_in.at(*evidence.start_law("at_start"))
        else:
            work = plug_in.values.size * len(plug_in.values) * len(plug_in.samples.pair)
            _require_size("the work to estimate every state", work, 10**10, ". Pass at_start=True")
            *tables, pair = plug_in.everywhere()
            value, error = (evidence.by_state(table, np.nan) for table in tables)
        if pair is not None:
            _warn(f"this estimate {_leans_on(evidence, pair)}. Its error was widened by a guess")
        unit = evidence.units.unit
        shift = evidence.units.value_shift if baseline is None else 0.0
        return Estimate(value * unit + shift, error * unit)

    def review(self, policy: "_Policy") -> Review:
        """Say how much a policy loses, and what to change in it.

        Parameters
        ----------
        policy : array_like, dict or callable
            As for `evaluate`. Where a dict leaves a state out, the estimates take the result's own
            action there, and the bound holds for any action.

        Returns
        -------
        Review
        """
        return Review(self._summary, policy)

    def action(self, state: "_Name | ArrayLike" = None, step: int = 0) -> _Name:
        """Look up the recommended action.

        Parameters
        ----------
        state : state
            You can leave it out if there is only one state.
        step : int
            The steps already taken, if there is a horizon.

        Returns
        -------
        action
        """
        return _plain(self._evidence.look_up(self.policy, state, step))

    def table(self, step: int = 0) -> _Table:
        """Make a table with a row for each state, ready for ``pandas.DataFrame``.

        Parameters
        ----------
        step : int
            The steps already taken, if there is a horizon.

        Returns
        -------
        dict of ndarray
            The columns "state", "action", "low" and "high" (which bound V*), "decided" (whether
            the action is proven optimal) and "visits". The action is None where nothing is known.
        """
        return self._evidence.table(step)

    def __repr__(self) -> str:
        return _lines_text(*self._summary.parts())

    def _repr_html_(self) -> str:
        return self._summary.html()

    def plot(self) -> _Array:
        """Plot the stopping rule, the share of each pair, and the intervals on V* over time.

        The first legend shows the proven loss bound and, without a proof, the estimated loss.

        Returns
        -------
        ndarray of two matplotlib.axes.Axes
            The first two panels. All three are in ``axes[0].figure.axes``.
        """
        return _plot(self._summary)


_Navigation = str | Callable[[Result], ArrayLike]


class Agent(_Guarded):
    """The learner, for your own loop. Call `act` and `observe` until `done`, and then `result`.

    Parameters
    ----------
    n_states, n_actions : int or sequence
        How many there are, or their names. With neither `n_states` nor `states`, the agent learns
        the states as they appear. That takes more samples.
    gamma : float
        The discount factor, in [0, 1]. At 1, give a `horizon` or a `return_range`. Without a
        horizon, every return must converge: no policy may cycle forever on rewards that cancel.
    delta : float
        The error probability, in (0, 1).
    rule : {"bernstein", "paper"}
        The stopping rule. The paper's rule needs rewards at the two ends of `reward_range`, no
        termination, every action available, and only one optimal policy. The Bernstein rule has
        none of these limits, and needs far fewer samples.
    epsilon : float
        The loss that you accept, in the units of the rewards. It must be positive if two actions
        may be tied. Only the Bernstein rule takes it.
    objective : {"all", "start"}
        Whether `epsilon` and the loss bound apply to every state, or only to the start.
    start : state, dict, array_like or set, optional
        A state, the probability of each state, or a set of states. For a set, the worst state
        counts. If the objective is "start" and you give none, the agent learns the start from the
        first states of the episodes.
    horizon : int, optional
        The number of steps whose rewards are added up. The best action then depends on the step.
    reward_range : (float, float)
        Bounds on every reward. You must know them before you see the samples.
    return_range : (float, float), optional
        Bounds on the discounted sum of the rewards. They must hold from any step on, for any
        actions, and for any number of steps left, as if there were no time limit. They save
        samples. The low end may be ``-inf``.
    states : array_like or set, optional
        The only states in which the agent can have to act, as names or a mask. This saves samples
        if the other states never occur, or only end an episode.
    actions : sequence, optional
        The names of the actions.
    available : array_like of bool of shape (S, A), list, dict or callable, optional
        The legal actions: a mask, a list of actions for each state, or a function from a state to
        its list. The function is called once for each state. By default all actions are legal.
    episodic : bool, optional
        Whether an episode can terminate. Under the Bernstein rule the default is True. False saves
        samples.
    navigation : {"D", "C", "uniform", "generative"} or callable
        How to choose actions. "D" plays the latest oracle policy, "C" plays its mean over time, and
        "uniform" plays random actions. "generative" samples any pair directly, so it needs `run` on
        an `MDP` or a simulator. You can also give a function. It gets the `Result` so far, and
        returns the probabilities for the next block of steps, in the shape (S, A). Each row must
        sum to 1; for a simulator, the whole table must. The function is not saved with the agent.
    exploration : {"communicating", "ergodic", "theorem"} or float, optional
        The probability of a random action is t^-alpha. Here alpha is 1 / (m + 1), 1 / 2,
        1 / (2 (m + 1)), or the number given. The default is "communicating" under the paper's rule,
        or if `m` is given. Otherwise it is "ergodic", as the Bernstein rule looks for rare pairs.
    m : int, optional
        A bound on `communication_parameter`. The default is S - 1.
    update_every : int, optional
        The number of steps between two updates of the policy and checks of the rule. By default the
        blocks grow with time. Near the stop, each adds 1% or 2% to the steps.
    first_state, first_action : int
        The lowest state number and the lowest action number.
    seed : int, optional

    Attributes
    ----------
    gamma, delta, rule, epsilon, objective, start, horizon, reward_range, return_range, episodic
        The settings, after they were checked.
    navigation, exploration, update_every
        The same. `exploration` is the exponent alpha.
    n_actions : int
    first_state, first_action : int
        The numbers of the state and the action with index 0.

    Notes
    -----
    You can assign `delta`, `epsilon`, `return_range` and `navigation` later. The agent keeps its
    samples, and continues until it has answered the new question. Assigning any other setting
    raises ``AttributeError``.

    Examples
    --------
    >>> agent = Agent(states=["shop"], actions=["low", "high"], gamma=0.5, seed=0)
    >>> while not agent.done:
    ...     price = agent.act("shop")
    ...     agent.observe("shop", price, {"low": 0.2, "high": 0.7}[price], "shop")
    >>> agent.result().action("shop")
    'high'
    """

    _ADJUSTABLE: ClassVar = {
        "delta": _confidence,
        "epsilon": _tolerance,
        "return_range": _read_return_range,
        "navigation": _read_navigation,
    }

    def __init__(
        self,
        n_states: int | _NameList = None,
        n_actions: int | _NameList = None,
        gamma: float | None = None,
        delta: float = 0.1,
        *,
        rule: str = "bernstein",
        epsilon: float = 0.0,
        objective: str = "all",
        start: "_Start" = None,
        horizon: int | None = None,
        reward_range: _Range = (0, 1),
        return_range: _Range | None = None,
        states: _NameList = None,
        actions: _NameList = None,
        available: "_Available" = None,
        episodic: bool | None = None,
        navigation: "_Navigation" = "D",
        exploration: str | float | None = None,
        m: int | None = None,
        update_every: int | None = None,
        first_state: int = 0,
        first_action: int = 0,
        seed: _Seed = None,
    ) -> None:
        if n_actions is None and actions is None:
            raise ValueError("an Agent needs n_actions, or the names in actions=[...]")
        state_names, subset = _read_names("state", n_states, states, first_state)
        action_names, _ = _read_names("action", n_actions, actions, first_action)
        if callable(available) and not state_names:
            raise ValueError("available is a function, so the Agent needs its states listed")
        if start is not None and not state_names:
            state_names = _Names("state", _first_states(start), inf)
        labels = _Labels(state_names, action_names)
        S = (len(state_names) or 1) if state_names.unlimited else state_names.room
        S, self.n_actions = _sizes(S, len(action_names))
        self.first_state = state_names.first
        self.first_action = action_names.first
        self.gamma = _discount(gamma)
        self.delta = delta
        self.epsilon = epsilon
        self.objective = _option("objective", objective, "all", "start")
        self.start = None if start is None else _frozen(_read_objective_start(start, state_names))
        self.horizon = _read_horizon(horizon, S * self.n_actions)
        self.reward_range = _read_range("reward_range", reward_range, 1e100)
        self.return_range = return_range
        self.navigation = navigation
        self.episodic = bool(episodic)
        self.update_every = None if update_every is None else _whole("update_every", update_every)
        self._codebook = codebook = _Codebook(labels, subset, available)
        if isinstance(rule, _Default) and _outside_paper(vars(self), labels, codebook.available):
            rule = "bernstein"
        self.rule, chosen = str(rule), _rule(rule)
        self.episodic = chosen.general if episodic is None else self.episodic
        self.exploration = _read_exploration(exploration, m, chosen, codebook.n_slots)
        units, check, problem = self._translated(vars(self))
        rng = np.random.default_rng(_generator(seed).integers(2**63, size=2))
        self._learner = learner = _OnlineLearner(
            problem, chosen, self.navigation, self.exploration, self.update_every, rng
        )
        learner.own_rule = self._own_probabilities if callable(navigation) else None
        self._recorder = _Recorder(codebook, units, check, learner)
        self._acted: tuple[Any, int] = None, 0  # the last state passed to `act`, and its slot
        self._built = True

    def _translated(self, settings: _Settings) -> tuple[_Units, _OutcomeCheck, _Problem]:
        """Put some settings in the learner's terms, and check that its rule covers them."""
        codebook, rule = self._codebook, _RULES[self.rule]
        if not rule.general:
            _require_inside_paper(_outside_paper(settings, codebook.labels, codebook.available))
        units = _Units(**_picked_for(_Units, settings))
        check = _OutcomeCheck(self.reward_range, settings["episodic"], rule)
        return units, check, _problem_of(settings, codebook, units)

    def _adjust(self, name: str, value: Any) -> None:
        learner, recorder = self._learner, self._recorder
        recorder.units, recorder.check, new = self._translated(vars(self) | {name: value})
        changed = "delta epsilon returns episodic rewards".split()
        if name == "navigation":
            changed.append("generative")
            learner.navigation, learner.own_block = value, -1
            learner.own_rule = self._own_probabilities if callable(value) else None
        learner.restate(**{x: getattr(new, x) for x in changed})
        if name != "episodic":  # which the first sample tells
            recorder.origin.ending = ""
            learner.reopen()
            self._warn_if_never_done()

    def _warn_if_never_done(self) -> None:
        if cause := _never_stops(self._learner.problem):
            _warn(f"this agent will never be done: {cause}")

    def _own_probabilities(self) -> _Array:
        """Ask the user's own rule for the next block's probabilities, and check them."""
        codebook = self._codebook
        learner = self._learner
        name = "navigation(result)"
        table = learner.navigation(_result(self, _Evidence(self._recorder)))
        table = _pair_table(name, _in_order_of(name, table, codebook.labels), codebook.labels.shape)
        allowed = codebook.available | codebook.left_out[:, None]
        _require(name, table, (table == 0) | allowed, "that action is unavailable")
        if at_will := learner.problem.generative:
            total = table.sum()
            _require(f"the sum of {name}", total, _sum_to_one(total), "must be 1 over all pairs")
        else:
            table = _distributions(name, table, codebook.left_out)
        return learner.as_policy(codebook.on_slots(table, len(learner.uniform), not at_will))

    def __repr__(self) -> str:
        return f"Agent(rule={self.rule!r}, steps={self.steps:,}, done={self.done})"

    @property
    def steps(self) -> int:
        """The number of transitions observed."""
        return self._learner.steps

    @property
    def done(self) -> bool:
        """Whether the stopping rule held when it was last checked."""
        return self._learner.schedule.done

    @property
    def n_states(self) -> int:
        """The number of states that have a name."""
        return len(self._codebook.states)

    @property
    def states(self) -> _Array:
        """The states in which the agent can have to act."""
        return _frozen(self._codebook.states.array[self._codebook.declared])

    @property
    def available(self) -> _Array:
        """The actions allowed in each state, as a mask of shape (S, A)."""
        return _frozen(self._codebook.available)

    def act(self, state: "_Name | ArrayLike") -> _Name:
        """Choose an action to explore with.

        Parameters
        ----------
        state : state

        Returns
        -------
        action
        """
        if self._learner.problem.generative:
            raise ValueError(_NEEDS_A_MODEL)
        slot = self._recorder.slot("state", state)
        vars(self)["_acted"] = state, slot  # past `__setattr__`, which is slow
        return self._codebook.actions.listed[self._learner.act(slot)]

    def observe(
        self,
        state: "_Name | ArrayLike",
        action: "_Name | ArrayLike",
        reward: float,
        next_state: "_Name | ArrayLike",
        terminated: bool = False,
        truncated: bool = False,
    ) -> None:
        """Count one transition. An invalid one raises an error, and changes nothing.

        The action does not have to come from `act`.

        Parameters
        ----------
        state, action : state, action
        reward : float
        next_state : state
            The real next state, even if the episode was truncated. Ignored if it terminated.
        terminated : bool
            The episode ended, and nothing more is earned.
        truncated : bool
            The episode was cut short from outside, for example by a time limit or the horizon.
        """
        learner = self._learner
        codebook = self._codebook
        acted, slot = self._acted
        n_known = len(codebook.declared)
        try:
            if state is not acted or state is None:  # if it is, it may have changed since `act`
                if isinstance(state, np.ndarray | list) and _aliased(state, next_state):
                    raise ValueError(f"state and next_state are the same array: {_COPY_ADVICE}")
                slot = self._recorder.slot("state", state)
            self._recorder.record(slot, action, reward, next_state, terminated, truncated)
        except Exception:
            codebook.forget(n_known)
            raise
        vars(self)["_acted"] = None, 0
        if learner.steps >= learner.schedule.due:
            if not learner.history:  # not sooner, as the agent of a log may only be asked once
                self._warn_if_never_done()
            with _naming(codebook.show):
                learner.update()

    def result(self) -> Result:
        """Check the rule on every sample so far. That is valid at any time, and changes nothing.

        The assumptions are tested on the latest 262,144 rows; see `Result.violations`.

        Returns
        -------
        Result
        """
        return _result(self, self._tested_evidence())

    def _tested_evidence(self) -> _Evidence:
        evidence = _Evidence(self._recorder)
        # The test is slower than most proofs, so before a stop it waits for some new rows.
        _test_recent(self._recorder, 0 if evidence.stopped else len(self._learner.recent) // 8)
        return evidence

    def save(self, path: _Path) -> None:
        """Write the agent to an ``.npz`` file, with no pickle. A failed write keeps the old file.

        Parameters
        ----------
        path : str or path
            No suffix is added. An existing file keeps its permissions. A read-only file is not
            replaced.
        """
        # The file keeps what the latest rows show, but not the rows. A warning must not stop it.
        with contextlib.suppress(UserWarning):
            _test_recent(self._recorder, 0)
        settings = {name: getattr(self, name) for name in _SETTINGS}
        _write_archive(path, _packed(settings, self.start, self._recorder))

    @classmethod
    def load(cls, path: _Path) -> "Agent":
        """Read an agent that `save` wrote. It continues exactly as the original would have.

        Parameters
        ----------
        path : str or path
            A file of this release, or of any earlier one.

        Returns
        -------
        Agent
        """
        with _archive(path, "a saved agent") as saved:
            version = int(saved["mdpnas_agent"])
            if version <= _FORMAT:
                agent = cls(**_saved_settings(saved))
                _READERS[version](agent._recorder, saved)
                if agent.start is not None:  # it does not cover the states that were found since
                    vars(agent)["start"] = agent.start[: len(saved["start"])]
                return agent
        raise ValueError(
            f"{path} has format version {version}, from a newer mdpnas. "
            f"This one reads up to version {_FORMAT}: upgrade it"
        )


def _aliased(first: Any, second: Any) -> bool:
    arrays = isinstance(first, np.ndarray) and isinstance(second, np.ndarray)
    return first is second or (arrays and np.shares_memory(first, second))


def _result(agent: Agent, evidence: _Evidence) -> Result:
    """Build a result. This is the only place that does, and nothing changes it afterwards."""
    summary = _Summary(evidence, agent._recorder.origin, agent.epsilon)
    return Result(
        **_picked_for(Result, vars(evidence)),
        reason=summary.reason(),
        agent=agent,
        violations=list(summary.origin.violations),
        note=summary.note,
        _evidence=evidence,
        _summary=summary,
    )


# ======================================================================================
# 37. Logs
# ======================================================================================
# The columns become a `_Log`, which finds out which rows follow one another, and which rows are
# true transitions. Those become samples. Where the user did not say how the rows were logged, their
# layout is guessed.


class _Log:
    """The rows of a log, as flat columns. Call `arrange`, `split` and `select`, in that order."""

    in_doubt = False  # whether automatic resets may have been taken for the starts of episodes
    next_states: Any = None
    following: Any = None  # the next states in the codes of the states, or negative
    episode: Any = None

    def __init__(
        self,
        states: Any,
        actions: Any,
        rewards: Any,
        next_states: Any,
        terminated: Any,
        truncated: Any,
        episode: Any,
        counts: Any,
    ) -> None:
        self.doubts: list[str] = []
        _require_copies(states, actions, next_states)
        column = _reward_column(rewards, actions, states, next_states, terminated, episode)
        self.shape = shape = column.shape  # (rows,) or (time, environments)
        self.rewards = column.ravel()
        self.counts = None if counts is None else _read_counts(counts, shape)
        self.terminated = _flags("terminated", terminated, shape)
        self.truncated = _flags("truncated", truncated, shape)
        self.done = self.terminated | self.truncated
        # Each end may be followed by any state, or a blank.
        spare = np.count_nonzero(self.done) + 10
        self.states = _coded("states", states, shape, spare=spare)
        self.actions = _coded("actions", actions, shape)
        if next_states is not None:
            self.next_states = named = _coded(
                "next_states", next_states, shape, self.terminated, spare
            )
            codes = {_spelled(value): code for code, value in enumerate(self.states.values)}
            shared = [codes.get(_spelled(x), -1 - i) for i, x in enumerate(named.values)]
            self.following = _looked_up(shared, named.codes)
        if episode is not None:
            self.episode = _coded("episode", episode, shape)
            self.episode.require(self.episode.present(), "must name an episode")
        padding = _minus_one(self.states)
        if padding.any() and (padding == _minus_one(self.actions)).all():
            self.doubt(
                "state -1 and action -1 only occur together. If they are padding, drop those rows"
            )

    def doubt(self, message: str) -> None:
        """Warn, and keep the message for the result."""
        self.doubts.append(message)
        _doubt(message)

    def arrange(self) -> None:
        """Put each environment's rows together: by the log's shape, its states, or its episodes."""
        size = len(self.rewards)
        width = sum(self.shape[1:])
        episode = self.episode
        stride = _log_stride(self, width) if self.counts is None else 0
        self.vector = stride > 1  # whether environments were stepped side by side
        self.scattered = episode and int(_run_starts(episode.codes).sum()) > len(episode.values)
        stream = np.arange(size, dtype=np.int32)  # by default no row is known to follow another
        if stride == 1 and width:  # each row of the table is a trajectory
            stream //= width
        elif stride:
            stream = stream % stride if stride > 1 else np.zeros(size, np.int8)
        elif episode:
            stream = episode.codes
        if (stream[1:] < stream[:-1]).any():
            order = np.argsort(stream, kind="stable")
            columns = {name: x.take(order) for name, x in vars(self).items() if hasattr(x, "take")}
            vars(self).update(columns)
            stream = stream[order]
        self.joined = ~_run_starts(stream)  # whether a row follows the one before it
        if episode and self.vector and not self.truncated.any():  # the names mark the cuts
            changes = np.roll(self.joined & _run_starts(self.episode.codes), -1)
            self.truncated = changes & ~self.terminated & ~np.roll(self.terminated, 1)
            self.done = self.terminated | self.truncated

    def split(self, autoreset: str | None, strict: bool) -> None:
        """Find the episodes. If `strict`, refuse an `autoreset` that is not given and not clear."""
        self.acted = self.actions.present()
        renamed = np.zeros(len(self.rewards), bool)  # whether a row has a new episode's name
        if self.episode:
            renamed = ~self.joined | _run_starts(self.episode.codes)
            _warn_of_flags_by_episode(self, ~renamed)
        after_end = self.joined & np.roll(self.done, 1)
        if autoreset is None:
            autoreset, self.in_doubt = _autoreset(self, after_end & self.acted, strict)
        elif autoreset == "next_step" and self.done.sum() > 1000 * after_end.sum() + 1:
            raise ValueError(
                'autoreset="next_step" needs to know which row follows each end of an episode. '
                "Pass columns of the shape (time, environments)"
            )
        self.autoreset = autoreset
        self.resets = after_end & (autoreset == "next_step")
        # Like a reset, such a row only holds the last state of its episode.
        self.closing = self.resets | (after_end & ~self.acted & ~renamed)
        self.closing |= self.counts == 0
        self.steps = self.acted & ~self.closing
        after_closing = self.joined & np.roll(self.closing, 1)
        self.first = (after_end | after_closing | renamed) & ~self.closing
        self.in_order = _in_order(self, renamed)  # or some episode is seen to be out of order

    def select(self, myopic: bool) -> None:
        """Choose the rows that are whole transitions. If `myopic`, no next state is needed."""
        steps, state = self.steps, self.states.codes
        linked = np.roll(self.joined & ~self.first, -1)  # whether the next row continues this one
        # Names alone do not show that scattered rows are in order, if no state or flag confirms it.
        blind = len(self.states.values) == 1 or (myopic and not self.next_states)
        self.order_shown = not (blind and self.scattered) or self.vector or self.done.any()
        if self.next_states:
            self.known = ~(self.done & (self.autoreset == "same_step"))  # of the next state
            breaks = linked & ~self.done & (self.following != np.roll(state, -1))
            self.in_order &= not breaks.any()
            linked &= ~breaks
        elif myopic:  # each row is taken to stay in its state
            self.next_states, self.known = self.states, self.acted | linked
        else:
            after = self.states._replace(name="the state after states", codes=np.roll(state, -1))
            self.next_states, self.known = after, linked
        self.kept = (self.known | self.terminated) & ~self.closing
        self.lost = steps & ~self.kept
        self.follows = np.roll(linked & steps, 1) & (self.in_order or not self.episode)
        if np.count_nonzero(self.lost) >= 10 and not self.done.any():
            _warn_of_unmarked_ends(self)
        if self.terminated.all() or (myopic and not self.first.any()):  # each row is an episode
            self.first, self.follows, self.in_order = steps, np.zeros(len(steps), bool), True
        self.first = self.first & self.in_order

    def notes(self) -> list[str]:
        """Say which rows are not whole transitions."""
        causes = {
            "a reset": self.resets,
            "no action": ~self.kept & ~self.resets & ~self.acted,
            "no next state": self.lost,
        }
        return [
            f"{_plural(rows.sum(), 'row')} with {x}" for x, rows in causes.items() if rows.any()
        ]

    def values_seen(self) -> tuple[list[Any], list[Any]]:
        """List the states and the actions in the rows that are used, where none may be missing."""
        states = self.states
        actions = self.actions
        following = self.next_states
        placed, onward = self.kept | self.first, self.kept & ~self.terminated
        states.require(~placed | states.present(), "must name a state")
        actions.require(~self.kept | self.acted, "must name an action")
        following.require(
            ~onward | following.present(), "must name a state, unless the row terminated"
        )
        return states.among(placed) + following.among(onward), actions.among(self.steps)


def _read_counts(counts: Any, shape: _Shape) -> _Array:
    counts = _floats("counts", _cells("counts", counts, shape))
    whole = (counts >= 0) & (counts == counts.round())
    _require("counts", counts, whole, "must be a whole number, and not negative")
    _require_size("the sum of counts", counts.sum(), _MAX_STEPS)
    return counts.ravel()


def _minus_one(column: _Coded) -> _Array:
    """Mark the rows that hold -1."""
    return np.isin(column.codes, [i for i, value in enumerate(column.values) if str(value) == "-1"])


def _in_order(log: _Log, renamed: _Array) -> bool:
    """Say whether no row follows its episode's end, unless one name covers several episodes."""
    if not log.episode or not (log.first & ~renamed).any():
        return True
    backwards = log.done.sum() >= 3 and renamed[log.done].all()
    if backwards and not np.roll(renamed, -1)[log.done].all() and not log.next_states:
        raise ValueError("episodes end in their first row. Put the rows in order of time")
    ends = np.bincount(log.episode.codes[log.done], minlength=1)
    return bool(ends.max() > 1) or log.autoreset == "next_step"


def _warn_of_flags_by_episode(log: _Log, continues: _Array) -> None:
    """Warn if `terminated` describes whole episodes, as after a join with a table of customers."""
    terminated = log.terminated
    constant = (terminated == np.roll(terminated, 1))[continues].all()
    if constant and 10 <= terminated[continues].sum() < continues.sum():
        log.doubt(
            "terminated is True in every row of some episodes, and in no row of the others. If "
            "it says who left in the end, the result is invalid: set it only in their last row"
        )


def _warn_of_unmarked_ends(log: _Log) -> None:
    """Warn where neither a time limit nor the end of the log explains why episodes stop."""
    age = _ages(log.first | ~log.joined)
    explained = (age == age[log.steps].max()) | (log.vector & ~np.roll(log.joined, -1))
    if np.count_nonzero(log.lost & ~explained) >= 10:
        log.doubt(
            "no episode is marked as ended, so the result assumes that only their records stopped. "
            "Pass terminated= for those that really ended, and truncated= for the others"
        )


@_advised(
    "Pass each column by itself, and then gamma, as in "
    "certify(df.state, df.action, df.reward, df.next_state, gamma=0.9)"
)
def certify(
    states: "_Column",
    actions: "_Column",
    rewards: "ArrayLike",
    next_states: "_Column" = None,
    terminated: "_Column" = None,
    *,
    truncated: "_Column" = None,
    episode: "_Column" = None,
    counts: "ArrayLike | None" = None,
    autoreset: str | None = None,
    check: bool = True,
    gamma: float,
    n_states: int | _NameList = None,
    n_actions: int | _NameList = None,
    delta: float = 0.1,
    epsilon: float = 0.0,
    objective: str = "all",
    start: "_Start" = None,
    horizon: int | None = None,
    reward_range: _Range = (0, 1),
    return_range: _Range | None = None,
    declared_states: _NameList = None,
    declared_actions: _NameList = None,
    available: "_Available" = None,
    episodic: bool | None = None,
    first_state: int = 0,
    first_action: int = 0,
    rule: str = "bernstein",
    navigation: "_Navigation" = "D",
    exploration: str | float | None = None,
    m: int | None = None,
    update_every: int | None = None,
    seed: _Seed = None,
) -> Result:
    """Say what a log of transitions proves, whatever policy collected it.

    Parameters
    ----------
    states, actions, rewards : array_like, shape (n,) or (time, environments)
        The columns of the log. No row may have been kept or dropped because of its outcome. States
        and actions may have any names. The order of the rows is used only to find next states,
        starts and resets. Any column may be one value for all rows. For a log with no state, such
        as an A/B test, pass None as `states`.
    next_states : array_like, optional
        The default is the state in the next row of the same episode. The next state of a row that
        terminated is ignored. At gamma = 0 no next states are needed.
    terminated : array_like of bool, optional
        Which transitions ended an episode. A time limit does not count. Leave this out only if the
        system can never terminate.
    truncated : array_like of bool, optional
        Which transitions were the last before a reset from outside, such as a time limit.
    episode : array_like, optional
        The episode of each row, such as its patient or customer. Episodes may be interleaved.
    counts : array_like of int, optional
        How many samples each row stands for. The row's reward must be that of every one of them:
        a mean would hide the variance, and make the proof false. Such rows have no order, so they
        need `next_states`, and the assumptions are not tested.
    autoreset : {"next_step", "same_step", "disabled"}, optional
        The reset mode of the Gymnasium vector environment that was logged. By default it is guessed
        from the flags. A log that is ambiguous is refused, or gives a warning.
    check : bool
        Test whether the rows fit an MDP that does not change; see `Result.violations`.
    n_states, n_actions : int or sequence, optional
        How many there are, or their names. Without them, the result covers only the states in the
        log, and "optimal" means the best among the actions in the log. Declare the actions if you
        can. Otherwise a proof can need a hundred times more rows.
    declared_states, declared_actions : array_like, optional
        The same as the arguments `states` and `actions` of `Agent`.
    available : array_like, list, dict, callable or "seen", optional
        As for `Agent`. With "seen", the legal actions of a state are those that the log took in it.
    gamma, delta, epsilon, objective, start, horizon, reward_range, return_range, episodic
        As for `Agent`.
    first_state, first_action, rule
        As for `Agent`.
    navigation, exploration, m, update_every, seed
        How ``result.agent`` samples if you continue with it; see `Agent`.

    Returns
    -------
    Result
        `stopped` says whether the log is enough for a proof. If it is not, see `loss_bound`,
        `likely_loss`, `value_bounds`, `evaluate` and `needs_data`.

    Examples
    --------
    >>> days = ["low", "low", "high", "high"] * 500
    >>> acts = ["wait", "buy", "wait", "sell"] * 500
    >>> certify(days, acts, [0, 0, 0.1, 1] * 500, gamma=0.8, available="seen").action("high")
    'sell'
    """
    settings = _picked_for(Agent, locals())
    if not _shape(states):  # one state for all rows, which is then where each starts and leads
        states = 0 if states is None else states
        if next_states is None and n_states is None and declared_states is None:
            next_states = states if gamma else None
            declared_states = [_plain(states)]
            settings["start"] = states if start is None else start
    log = _Log(states, actions, rewards, next_states, terminated, truncated, episode, counts)
    if autoreset is not None:
        autoreset = _option("autoreset", _autoreset_name(autoreset), *_AUTORESETS)
    if len(log.shape) == 2 and truncated is None and episode is None and autoreset is None:
        log.doubt(
            "a vector environment resets by itself at a time limit, which puts false transitions "
            "in its log. Pass truncated=, or autoreset= if there was no time limit"
        )
    myopic = _discount(gamma) == 0 or horizon == 1
    if counts is not None and (episode is not None or (next_states is None and not myopic)):
        raise ValueError("rows with counts have no order. Pass next_states, and leave out episode")
    if check and next_states is None and episode is None and not myopic:
        _require_in_sequence(log)
    log.arrange()
    # With `terminated` alone, a reset taken for a step harms only the starts.
    log.split(autoreset, truncated is not None or len(log.shape) == 2 or objective == "start")
    log.select(myopic)
    if objective != "start" or start is not None:  # then a row may be blank altogether
        log.first &= log.steps | log.states.present()
    elif not log.first.any():
        raise ValueError(
            'objective="start" needs to know where episodes begin. Pass start=, or the rows in '
            "order with episode=, or with terminated= and truncated="
        )
    elif log.in_doubt:
        log.doubt(_RESETS_IN_DOUBT)
    if episodic is None:
        settings["episodic"] = terminated is not None and _rule(rule).general
    agent = _agent_for(log, settings | {"states": declared_states, "actions": declared_actions})
    _take_log(agent._recorder, log, check)
    agent._recorder.origin.needs_order = next_states is None and not myopic
    del log  # the proof needs its memory
    result = agent.result()
    agent._learner.conclude(result.stopped)
    return result


def _agent_for(log: _Log, settings: _Settings) -> Agent:
    """Make the agent for a log, and take from it the states and actions that were not declared."""
    for kind, seen in zip(("state", "action"), log.values_seen(), strict=True):
        size, listed, first = (settings[x] for x in (f"n_{kind}s", f"{kind}s", f"first_{kind}"))
        if listed is None:
            size = _found_names(kind, seen, size, first)
        settings[f"n_{kind}s"], settings[f"{kind}s"] = _read_names(kind, size, listed, first)
    states, actions = settings["n_states"], settings["n_actions"]
    if not actions:
        raise ValueError("the log is empty: it has no row with an action")
    if isinstance(settings["available"], str):
        _option("available", settings["available"], "seen")
        _sizes(len(states) or 1, len(actions))
        settings.update(n_actions=_Names("action", actions.listed, inf), actions=None)
        settings["available"] = _actions_taken(log, _Labels(states, actions))
    return Agent(**settings)


def _array_ids(column: Any) -> _Array:
    """Identify the entries of a column that holds an array in each; any other gives none."""
    listed = isinstance(column, list | tuple) or str(getattr(column, "dtype", "")) == "object"
    flat = listed and getattr(column, "ndim", 1) == 1
    if flat and isinstance(next(iter(column), None), np.ndarray):
        return np.fromiter(map(id, column), np.int64)
    return np.zeros(0, np.int64)


def _require_copies(states: Any, actions: Any, next_states: Any) -> None:
    """Refuse a log of arrays that were changed in place: one of actions, or one an episode."""
    taken = _array_ids(actions)
    if len(taken) > 1 and (taken == taken[0]).all():
        raise ValueError("every entry of actions is the same array: keep a copy of each")
    here, there = _array_ids(states), _array_ids(next_states)
    for name, ids in ("states", here), ("next_states", there):
        n_runs = np.count_nonzero(_run_starts(ids))
        # Arrays from a lookup table repeat too, but they come back in later runs.
        if 0 < n_runs <= len(ids) / 2 and len(np.unique(ids)) == n_runs:
            raise ValueError(f"consecutive rows of {name} are the same array: {_COPY_ADVICE}")
    if len(here) > 1 and np.array_equal(here, there):
        raise ValueError(f"each state and its next state are the same array: {_COPY_ADVICE}")


def _log_stride(log: _Log, width: int) -> int:
    """Find how many rows later each row's successor comes, or return 0 if that is not fixed."""
    if not log.next_states:
        return width if log.episode else width or 1
    columns = log.states.codes, log.following, log.done
    stride = _stride(*columns, [width, 1] if width else _likely_strides(*columns))
    if stride and not width and log.episode:
        stride *= _fits_episodes(log.episode.codes, log.done, stride)
    if not stride and _relabelled(*columns):
        log.doubt(
            "each of next_states is the next row's state under another number, as if the two "
            "columns were numbered separately. If so, the result is invalid: pass the names "
            "themselves"
        )
    return stride


def _require_in_sequence(log: _Log) -> None:
    """Refuse a log with no next states, if what is taken for one really follows some other row."""
    stride = math.prod(log.shape[1:])
    if lag := _other_lag(log.states.codes[:50_000], log.actions.codes[:50_000], log.done, stride):
        found = "along its second axis" if stride > 1 else f"{lag} rows later"
        raise ValueError(
            f"each row's next state seems to come {found}, as if several environments were "
            "logged together. Pass next_states=, episode=, or columns of the shape "
            "(time, environments); or check=False if it is one trajectory"
        )


def _reset_evidence(log: _Log, after: _Array) -> int:
    """Apply `_are_resets` to the rows `after` each end, unless their rewards or states tell."""
    known = log.following is not None or np.roll(log.joined, -1)
    # A time limit is no outcome of a pair, and never cuts an episode's first rows.
    rows = np.flatnonzero((~log.truncated & (known | log.terminated))[:200_000])
    state = log.states.codes
    reward = log.rewards[rows]
    after = after[rows]
    following = np.roll(state, -1) if log.following is None else log.following
    pair = _joint_codes(state[rows], log.actions.codes[rows])
    if not after.any():
        return 0
    usual = reward == np.median(reward[after])
    if usual[after].mean() <= 0.5:  # resets all pay alike
        return -1
    ended = log.done[rows]
    outcome = _joint_codes(following[rows] * ~ended, 2 * ended + usual)
    one_start = (state[rows][after] == state[0]).all()
    return _are_resets(pair, outcome, after) or -int(one_start)


_AUTORESETS = "next_step", "same_step", "disabled"


def _autoreset_name(mode: Any) -> Any:
    """Read Gymnasium's ``AutoresetMode``, by itself or by its value, such as "NextStep"."""
    name = getattr(mode, "value", mode)
    return name.replace("Step", "_step").lower() if isinstance(name, str) else name


def _autoreset(log: _Log, after: _Array, strict: bool) -> tuple[str, bool]:
    """Tell the mode of reset from the rows `after` each end, and whether those may be resets."""
    rows = np.flatnonzero(after)
    state = log.states.codes
    cut = ~log.terminated[rows - 1]
    # Either automatic mode leaves the next state at an end equal to the state of the next row.
    seamless = log.following[rows - 1] == state[rows] if log.next_states else np.ones_like(cut)
    if not len(rows) or not seamless[cut].all():
        return "disabled", False
    paid, evidence = log.rewards[rows[0]], -1  # a reset pays 0, unless the rewards were shifted
    if (log.rewards[rows] == paid).all() and not log.done[rows].any():
        evidence = _reset_evidence(log, after)
    in_doubt = evidence >= 0 and bool(seamless.all())
    if len(rows) < 10 and not log.vector:
        return "disabled", in_doubt
    if evidence > 0:
        return "next_step", False
    if in_doubt and strict and paid == 0 and (log.vector or log.next_states):
        raise ValueError(_RESETS_IN_DOUBT)
    enough = log.vector or cut.sum() >= 10
    return "same_step" if enough and state.min() < state.max() else "disabled", in_doubt


def _found_names(kind: str, values: list[Any], size: Any, first: Any) -> Any:
    """Decide what the `values` in a log are: numbers below `size`, or names."""
    if size is None:
        return _Names(kind, _distinct_names(kind, values), inf)
    numbers, _ = _read_names(kind, size, None, first)
    names = _distinct_names(kind, values, numeric=True)
    if not numbers.numbered or not names:
        return numbers
    numeric = all(isinstance(name, int | float) for name in names)
    large = all(isinstance(name, int) and abs(name) > len(numbers) for name in names)
    are_ids = large and numbers.find(names[0]) < 0  # such as customer numbers, which are names
    if numeric and not are_ids:
        return numbers
    if len(names) > len(numbers):
        raise ValueError(f"n_{kind}s is {size}, but the log has {len(names)}: {_listing(names)}")
    if kind == "action":  # a policy must be able to name each
        names += [f"unseen action {i + 1}" for i in range(len(numbers) - len(names))]
    return _Names(kind, names, len(numbers))


def _actions_taken(log: _Log, labels: _Labels) -> _Array:
    """Mark the actions that the log took in each state, or all where it took none."""
    state = log.states.indices(labels.states)
    action = log.actions.indices(labels.actions)
    named = log.steps & (state >= 0) & (action >= 0)  # unknown names are refused later
    taken = np.zeros(labels.shape, bool)
    taken[state[named], action[named]] = True
    return taken | ~taken.any(1, keepdims=True)


def _log_rows(log: _Log, recorder: _Recorder) -> _Rows:
    """Check a log's rows as `_Recorder.record` checks one, and put them in the learner's terms."""
    codebook = recorder.codebook
    check = recorder.check
    place = log.states.place
    states, actions = codebook.labels
    skip = ~log.kept
    first = log.first
    if not check.episodic:
        _require("terminated", log.terminated, ~log.terminated, check.why_endless(), place)

    def indices(column: _Coded, names: _Names, unused: _Array) -> _Array:
        found = column.indices(names)
        if not (good := unused | (found >= 0)).all():
            advice = _numbering_advice(names, column.among(~good), f"declared_{names.kind}s")
            column.require(good, f"must be {names.description()}{advice}")
        if names is states and len(codebook.declared) < len(states):
            found = codebook.slot_table[found]
            column.require(unused | (found >= 0), "must be among the declared states")
        return found

    state = indices(log.states, states, skip & ~first)
    target = indices(log.next_states, states, skip | log.terminated)
    action = indices(log.actions, actions, skip)
    pair = state * len(actions)
    pair += action
    if not codebook.available.all():
        allowed = codebook.available[codebook.declared].take(pair, mode="clip")
        log.actions.require(skip | allowed, "must be available in its state")
    reward = recorder.units.scaled(check.rewards("rewards", log.rewards, skip, place))
    if skip.any():  # a replay uses what these rows do hold
        step = log.steps[skip] & (state[skip] >= 0) & (action[skip] >= 0)
        pair[skip] = np.select([step, first[skip]], [pair[skip], state[skip] * len(actions)], -1)
        reward[skip] = np.where(
            step & _in_range(log.rewards[skip], check.reward_range), reward[skip], np.nan
        )
        target = np.where(log.known & (target >= 0), target, _UNKNOWN)
    if log.terminated.any():
        target = np.where(log.terminated, _END, target)
    return _Rows(pair, target, reward, first, log.follows)


def _take_log(recorder: _Recorder, log: _Log, check: bool) -> None:
    """Test a log's rows, give them to the learner, and note which were not used."""
    learner = recorder.learner
    rows = _log_rows(log, recorder)
    notes = log.notes()
    counted = tested = rows.pair if log.kept.all() else np.where(log.kept, rows.pair, -1)
    if np.count_nonzero(log.lost) > 1:
        # The ends of those pairs go with the time of the cuts, so only their other rows are tested.
        tested = np.where(np.isin(counted, rows.pair[log.lost]) & log.terminated, -1, counted)
        lost = log.lost & ~np.isnan(rows.reward)  # a step with no reward had no outcome yet
        surplus = _surplus_ends(rows, log.kept, lost)
        biased = _selected_rewards(rows, log.kept & ~surplus, lost | surplus)
        if n_ends := _leave_out(counted, surplus):
            notes.append(
                f"{_plural(n_ends, 'terminated row')}, so that ends do not look too frequent (this "
                "correction is not covered by the proof)"
            )
        if n_rows := _leave_out(counted, np.isin(counted, biased)):
            notes.append(
                f"{_plural(n_rows, 'row')} of {_plural(len(biased), 'pair')}, such as "
                f"{recorder.codebook.show_pair(biased[0])}. Episodes are cut there with no next "
                "state, and the cuts depend on the reward. Pass next_states, or end each such "
                "episode with its last state"
            )
            _doubt(f"the result does not use {notes[-1]}")
    S, A = learner.uniform.shape
    weights = None if log.counts is None else log.counts[rows.first]
    blank = learner.samples._replace(starts=_sums(rows.pair[rows.first] // A, weights, S))
    if log.counts is None:
        if check:
            shown = rows._replace(follows=rows.follows & log.order_shown)
            _test_assumptions(recorder, shown, tested, _quarters(len(tested))[log.states.order])
        learner.add(_counted(blank, counted, rows.target, rows.reward))
    else:
        samples = _Samples._make([*rows[:3], log.counts, 0 * log.counts, *blank[5:]])
        learner.add(samples.take(log.kept).sorted())
        log.in_order, recorder.origin.tallied = False, True
        notes.append(
            "the order of the samples, which counts do not keep. So the assumptions were not "
            "tested, and the log cannot be replayed"
        )
    origin, recorder.log = recorder.origin, _LogRows(rows, log.in_order, log.in_doubt)
    origin.logged, origin.unused, origin.doubts = learner.steps, "; ".join(notes), log.doubts


# ======================================================================================
# 38. Sources
# ======================================================================================
# A source is what a run samples. It has one class for each kind, and `_source_of` picks it.


class _Source:
    """What a run needs of a source. Call `new_agent` or `require_same`, then `start` and `draw`."""

    max_steps: int  # the default
    shows_setting = False  # whether it can show, before any sample, that the paper covers it
    outside_paper = ""  # a feature of it that the paper does not cover
    draw: Callable[[int], None]  # gives the learner at most that many samples

    def new_agent(self, arguments: _Settings) -> Agent:
        """Make the agent for the `arguments` of a run. None is a setting that was left out."""
        required = "delta", "rule", "epsilon", "objective", "navigation"
        settings = _picked_for(Agent, arguments).items()
        given = self.settings(
            {name: x for name, x in settings if x is not None or name in required}
        )
        # These settings have a meaning only in the paper's analysis.
        by_m = "m" in given or given.get("exploration") in ("communicating", "theorem")
        asked = by_m or given["navigation"] == "C"
        fits = (self.shows_setting or asked) and not self.outside_paper
        if isinstance(given["rule"], _Default) and not fits:
            given["rule"] = "bernstein"
        return Agent(**given)

    def settings(self, given: _Settings) -> _Settings:
        """Add what the source itself says to the `given` arguments of `Agent`."""
        raise NotImplementedError

    def require_same(self, agent: Agent) -> None:
        """Refuse an agent whose samples plainly came from another source."""

    def start(self, agent: Agent, engine: str, budget: _Budget) -> None:
        """Check that a run can end, and prepare to draw."""
        if engine == "leap":
            raise ValueError(
                'engine="leap" needs an MDP: an environment or a function can only step'
            )
        self.agent, self.recorder, self.learner = agent, agent._recorder, agent._learner


def _require_given(what: str, given: Collection[str], needs: set[str], advice: str = "") -> None:
    if missing := sorted(needs.difference(given)):
        raise ValueError(f"{what} needs {' and '.join(f'{x}=' for x in missing)}{advice}")


def _require_equal(name: str, own: Any, its: Any) -> None:
    own, its = _as_text(_plain([own, its]))
    if own != its:
        raise ValueError(f"the agent's {name} is {_brief(own)}, but the problem's is {_brief(its)}")


def _typed_names(kind: str, given: Any, room: float = 0) -> Any:
    """Read a count or some names. Note the types in which the user's code takes the names."""
    if not isinstance(given, Iterable):
        return given
    names = _Names(kind, given := _listed(kind, given), room)
    if not names.numbered:
        names.give(given)
    return names


class _ModelSource(_Source):
    """A model. The learner is told its sizes and its ranges, but nothing of P or R."""

    max_steps, shows_setting = _MAX_STEPS, True

    def __init__(self, mdp: MDP) -> None:
        self.mdp = mdp
        self.outside_paper = _model_outside_paper(mdp)

    def pose(self, horizon: Any, start: Any) -> _Settings:
        """Take a run's horizon and start, if the model has none. Return what a learner is told."""
        mdp = self.mdp
        if horizon is not None and horizon != mdp.horizon:
            if mdp.horizon:
                raise ValueError(
                    f"horizon is {mdp.horizon} in the problem. Remove horizon={_brief(horizon)}"
                )
            mdp = mdp._but(horizon=_read_horizon(horizon, mdp.R.size))
        if start is not None and (mdp.start is None or not mdp._start_given):
            law = _normalised(_read_objective_start(start, mdp._labels.states))
            mdp._require_safe(law)
            mdp = mdp._but(start=law, _start_given=True)
        self.mdp, told = mdp, "gamma reward_range available episodic horizon".split()
        return {name: getattr(mdp, name) for name in told}

    def settings(self, given: _Settings) -> _Settings:
        """Add what a learner may know of the model."""
        known = self.pose(given.pop("horizon", None), given.get("start"))
        mdp = self.mdp
        states, actions = self.mdp._labels
        known |= {"states": states.mask(_reachable(mdp)), "actions": None}
        for name in sorted(known.keys() & given.keys()):
            raise ValueError(
                f"{name} is taken from the problem. Remove {name}={_brief(given[name])}"
            )
        if mdp._open_ended:
            _solved(mdp)  # an infinite value is the first thing to say
        if given["objective"] == "start" and "start" not in given:
            if mdp.start is None or not mdp._start_given:
                raise ValueError('objective="start" needs a start: give the MDP or the run start=')
            given["start"] = _start_by_name(mdp.start, states)
        return given | known | {"n_states": states, "n_actions": actions}

    def require_same(self, agent: Agent) -> None:
        """Compare the names, and all else that the agent was told."""
        labels = agent._codebook.labels
        known = self.pose(agent.horizon, _start_by_name(agent.start, labels.states))
        if any(names.unlimited for names in labels):
            raise ValueError(
                "the agent's states or actions were taken from its data, so it cannot continue "
                "on a model. Declare them when you make the agent"
            )
        for own, its in zip(labels, self.mdp._labels, strict=True):
            _require_equal(f"list of {own.kind}s", [*own], [*its])
        known["states"] = self.mdp.states[_reachable(self.mdp)]
        for name, its in known.items():
            _require_equal(name, getattr(agent, name), its)

    def start(self, agent: Agent, engine: str, budget: _Budget) -> None:
        """Check that the rule can stop, and choose the engine."""
        origin, doubt = agent._recorder.origin, self.mdp._doubt
        sampler = _model_sampler(self.mdp, agent._recorder, engine)
        _require_stoppable(self.mdp, agent, sampler)
        agent._learner.restate(exhaustive=True, generative=agent.navigation == "generative")
        origin.modelled = True
        if doubt and doubt not in origin.doubts:
            origin.doubts = [*origin.doubts, doubt]
        self.draw = sampler.draw


def _model_sampler(mdp: MDP, recorder: _Recorder, engine: str) -> _ModelSampler:
    """Put a model's outcomes in the learner's terms."""
    codebook, learner = recorder.codebook, recorder.learner
    A = mdp.n_actions
    slot = codebook.slot_table
    outcomes = mdp._outcomes
    law = _no_samples(len(codebook.declared), A)._replace(
        pair=(slot[outcomes.pair // A] * A + outcomes.pair % A).astype(np.int32),
        target=slot[outcomes.target],
        reward=recorder.units.scaled(outcomes.reward),
        count=outcomes.probability,
        scatter=np.zeros(len(outcomes.pair)),
        starts=_start_law(mdp)[codebook.declared],
    )
    # The outcomes of states that are not declared have a negative pair.
    law = law.sorted().take(slice(np.count_nonzero(law.pair < 0), None))
    law = _combined(law, law.pooled | mdp.bernoulli)._replace(pooled=law.pooled)
    if mdp.bernoulli:
        low, high = learner.problem.rewards
        law = law._replace(reward=np.clip((law.reward - low) / (high - low), 0, 1))
    # Most columns equal the model's own, and a large model has no room for copies.
    own = outcomes.pair, outcomes.state, outcomes.reward, outcomes.probability
    law = law.sharing(own)._replace(scatter=np.broadcast_to(0.0, len(law.pair)))
    return _ModelSampler(learner, law, mdp.bernoulli, engine)


def _require_stoppable(mdp: MDP, agent: Agent, source: _ModelSampler) -> None:
    """Refuse a model on which the rule could never stop, or would rest on something false."""
    states = np.array(agent._codebook.declared)
    if agent.navigation != "generative":
        _require_communicating(mdp, states)
        if mdp.horizon and agent.objective == "all":
            far = _moves_from(_adjacency(mdp), _start_law(mdp) > 0)[states] >= mdp.horizon
            if far.any():
                raise ValueError(
                    f"no episode can act in {agent._codebook.show(far.argmax())} within the "
                    'horizon. Use objective="start", or navigation="generative"'
                )
    idle = np.flatnonzero(mdp._open_ended and _idle_pairs(mdp._dynamics)[states].any(1))
    if agent.return_range is not None:
        _require_return_range(agent, source.possible(), idle)
    if len(idle):
        _require_no_idling(mdp, agent, idle[0])
    if not agent.epsilon:
        _require_unique(mdp, states)


def _require_return_range(agent: Agent, outcomes: _Samples, idle: _Array) -> None:
    """Refuse a range of returns that a model's `outcomes`, or staying in an `idle` slot, leave."""
    problem = agent._learner.problem
    slot = _return_outside(problem, outcomes)
    low, high = cast(Interval, problem.returns)
    advice = ". If costs can add up without limit, use -inf as its low end" * problem.open_ended
    if len(idle) and not low <= 0 <= high:
        slot, advice = idle[0], ". Staying there forever is free, and returns 0"
    if slot is not None:
        raise ValueError(
            f"the model contradicts return_range={agent.return_range}: some actions and outcomes "
            f"from {agent._codebook.show(slot)} have a return outside it{advice}"
        )


def _require_no_idling(mdp: MDP, agent: Agent, slot: int) -> None:
    """At gamma = 1, no data can rule out that idling forever leaks to either end of the range."""
    lowest, highest = cast(_Range, agent.return_range)
    lowest = max(lowest, -1e9 * (agent._recorder.units.unit + agent.epsilon))
    low, high = (_solve_undiscounted(mdp._dynamics, end).values for end in (lowest, highest))
    excess = high - low
    if agent.objective == "start":
        start = cast(_Array, agent.start)
        excess = excess[start] if start.dtype == bool else excess @ start
    else:
        excess = excess[agent._codebook.declared]
    if excess.max() >= agent.epsilon:
        raise ValueError(
            f"a policy can stay forever at no cost in {agent._codebook.show(slot)}, "
            f"so at gamma = 1 the loss bound cannot fall below {excess.max():.3g}, and the run "
            f"would never stop. {_USE_HORIZON}"
        )


_OLD_GYM = (
    "If it is an environment of the old `gym` package, use Gymnasium's, or wrap it with "
    "shimmy.GymV21CompatibilityV0"
)


class _EnvironmentSource(_Source):
    """A live environment, which is stepped once for each `draw`."""

    max_steps = 10**8

    def __init__(self, env: Any) -> None:
        if hasattr(env, "num_envs"):
            raise ValueError(
                "env is a vector environment. Pass a single one, or log its steps for certify"
            )
        self.env = env
        self.space = getattr(env, "action_space", None)
        self.names: dict[str, _Names] = {}  # of the spaces that can be listed
        self.unlisted: dict[str, str] = {}  # why the others cannot
        for kind in "state", "action":
            try:
                self.names[kind] = _space_names(env, kind)
            except ValueError as error:
                self.unlisted[kind] = f"{error}. "

    def settings(self, given: _Settings) -> _Settings:
        """Take the names from the spaces, or else from the call."""
        causes = "".join(self.unlisted.values())
        _require_given(f"{causes}So this env", given, {f"{kind}s" for kind in self.unlisted})
        _require_given("a live environment", given, {"gamma", "reward_range"})
        for kind in self.unlisted:
            given[f"n_{kind}s"] = _typed_names(kind, given.pop(f"{kind}s"))
        if "actions" in given and {*_Names("action", given.pop("actions"))} != {
            *self.names["action"]
        }:
            raise ValueError("actions differs from env.action_space. Remove actions=")
        return {f"n_{kind}s": names for kind, names in self.names.items()} | given

    def require_same(self, agent: Agent) -> None:
        """Compare the names, which are looked up in any order."""
        for names in agent._codebook.labels:
            own = _as_text([*names])
            its = _as_text([*self.names.get(names.kind, names)])
            if names.full and set(own) != set(its):
                _require_equal(f"list of {names.kind}s", own, its)

    def start(self, agent: Agent, engine: str, budget: _Budget) -> None:
        """Prepare for a reset."""
        super().start(agent, engine, budget)
        if agent.navigation == "generative":
            raise ValueError(_NEEDS_A_MODEL)
        self.learner.restate(generative=False)
        states, actions = agent._codebook.labels
        self.actions = actions.listed if "action" in self.names else actions.given()
        # The one entry of a Box may have been named by itself.
        boxed = getattr(getattr(self.env, "observation_space", None), "shape", None) == (1,)
        self.unboxes = boxed and not any(isinstance(state, tuple) for state in states)
        # A new seed each time, or a resumed run would replay its episodes.
        self.seed: int | None = int(self.learner.rng.integers(2**31))
        parameters = inspect.signature(self.env.reset).parameters.values()
        if not (self.names or any(x.name == "seed" or x.kind == x.VAR_KEYWORD for x in parameters)):
            self.seed = None
        self.slot, self.clock = _RESET, 0  # holding the slot, not the observation, which may change

    def reset(self) -> None:
        """Begin an episode."""
        try:
            first = self.env.reset() if self.seed is None else self.env.reset(seed=self.seed)
        except TypeError as error:
            if "seed" not in str(error):
                raise
            raise ValueError(f"env.reset must take seed=, as in Gymnasium. {_OLD_GYM}") from error
        if not isinstance(first, tuple) or len(first) != 2:
            raise ValueError(
                f"env.reset must return (state, info), got {_brief(first)}. {_OLD_GYM}"
            )
        state = np.squeeze(first[0]) if self.unboxes else first[0]
        self.slot = self.recorder.slot("the state from env.reset", state)
        self.seed, self.clock = None, 0
        self.learner.expected = _RESET

    def draw(self, limit: int) -> None:
        """Take one step."""
        learner = self.learner
        if self.slot == _RESET:
            self.reset()
        action = self.actions[learner.act(self.slot)]
        steps = learner.steps
        outcome = self.env.step(_element(self.space, action))
        try:
            self.record(action, outcome)
        except KeyboardInterrupt:
            if learner.steps == steps:  # this sample has been paid for
                self.record(action, outcome)
            raise
        self.clock += 1
        self.slot = learner.expected

    def record(self, action: Any, outcome: Any) -> None:
        """Pass on what a step returned."""
        if len(outcome) != 5:
            raise ValueError(
                "env.step must return (state, reward, terminated, truncated, info), "
                f"got {len(outcome)} values. {_OLD_GYM}"
            )
        following, reward, terminated, truncated, _ = outcome
        if self.clock + 1 == self.learner.problem.horizon:
            truncated = True
        following = np.squeeze(following) if self.unboxes else following
        self.recorder.record(self.slot, action, reward, following, terminated, truncated)


class _SimulatorSource(_Source):
    """A function that samples any pair directly, a block at a time.

    The batches and their seeds do not depend on what executes them, and are taken in order.
    """

    max_steps = 10**10
    decides_ending = False  # whether its first outcome says if episodes can end

    def __init__(self, simulate: Any, vectorized: bool, executor: Any, available: Any) -> None:
        self.simulate = simulate
        self.vectorized = vectorized
        self.executor = executor
        self.workers = None if isinstance(executor, ThreadPoolExecutor) else executor
        self.available = available if callable(available) else None

    def settings(self, given: _Settings) -> _Settings:
        """Read the names. With no list of states, they are found from the start."""
        finds_states = "start" in given and (self.available or "available" not in given)
        advice = ". To find the states, give start=, and give any available= as a function"
        _require_given("a simulator", given, {"actions", "gamma", "reward_range"})
        if not finds_states:
            _require_given("a simulator", given, {"states"}, advice)
        if given["objective"] == "start":
            _require_given("a simulator", given, {"start"})
        if "states" in given:
            given["n_states"] = _typed_names("state", given.pop("states"))
        else:
            given["n_states"] = _typed_names("state", _first_states(given["start"]), inf)
        given["n_actions"] = _typed_names("action", given.pop("actions"))
        self.decides_ending = "episodic" not in given
        if given["navigation"] == "D":
            given["navigation"] = "generative"
        return given

    def start(self, agent: Agent, engine: str, budget: _Budget) -> None:
        """Prepare the calls and their checks."""
        super().start(agent, engine, budget)
        codebook, problem = agent._codebook, self.learner.problem
        listed = codebook.states.full
        if codebook.n_asked and not listed and not self.available:
            raise ValueError(
                "the agent's legal actions came from a function, which an agent does not keep. "
                "Pass it again, as resume(..., available=...)"
            )
        if not listed and np.isneginf(_value_range(problem).low).any():
            raise ValueError(f"{_BOTTOMLESS}, and the run would never stop. Give states=")
        self.learner.restate(exhaustive=listed, generative=True)
        self.recorder.origin.modelled = False
        self.check = _SimulatorCheck(
            self.recorder, budget, numba.extending.is_jitted(self.simulate)
        )
        self.caller = _Caller(self.simulate, self.vectorized, self.translator())
        self.discoveries = 0  # the blocks that found new states

    def translator(self) -> _Translator:
        """Translate the states so far, and ask the user's function for the actions of new ones."""
        codebook, problem = self.recorder.codebook, self.learner.problem
        if self.available and codebook.n_asked < len(codebook.declared):
            try:
                codebook.ask(self.available)
            finally:  # a spare slot keeps all actions
                available = codebook.on_slots(codebook.available, len(problem.available), True)
                self.learner.restate(available=available)
        return _Translator(self.simulate, self.vectorized, self.recorder)

    def draw(self, limit: int) -> None:
        """Sample up to the next update, or make one trial, or repeat one."""
        n_named = len(self.caller.names.states)
        taken = []
        try:
            for batch in self.batches(limit):
                taken.append(self.translated(batch))
                if batch.error:
                    raise batch.error
        except BaseException as error:
            if isinstance(error, _OutcomeError):  # going on would leave out that outcome
                self.recorder.origin.violations = [
                    f"{error}. If the simulator can really return this, correct the declared "
                    "range or states, and restart"
                ]
            if not (self.learner.steps or self.learner.problem.states_listed):
                _attach(error, f"start was read as these states: {_listing(self.agent.states)}.")
            raise
        finally:
            if taken:
                self.add(taken)
        if n_named < (n_states := self.agent.n_states):
            self.caller.names = self.translator()
            self.discoveries += 1
            if self.discoveries == 200:
                _warn(
                    f"the simulator keeps finding new states: {n_states:,} so far. If they never "
                    "end, as with a counter, the run may never stop. Cap them, or put them in bins"
                )

    def batches(self, limit: int) -> Iterable[_Batch]:
        """Check the function, and then call it."""
        learner = self.learner
        caller = self.caller
        check = self.check
        named = learner.problem.available[: len(caller.names.states)]
        steps = min(learner.schedule.due - learner.steps, limit, 2**30)
        check.before_block(caller, np.flatnonzero(named).astype(np.int32), steps, self.workers)
        if check.trials and not check.n_trials and not self.workers:
            check.repeat(caller)
            return []
        weights = learner.behaviour()[: len(named)] * named
        share_out = partial(_shared_out, learner.rng, weights=weights if weights.any() else named)
        if check.n_trials or self.decides_ending:
            pair = (named if self.decides_ending else share_out(1)).argmax()
            return [check.trial(caller, np.array([pair], np.int32))]
        counts = share_out(min(steps, check.budget.end - learner.steps))
        tasks = list(_tasks(counts, caller.vectorized or caller.names.compiles, learner.rng))
        work = caller.batch_in_worker if self.workers else caller.batch
        work = partial(work, learner.samples.pooled)
        if self.executor:
            return _finished(self.executor, work, tasks)
        # Some pairs may be far slower than those so far, so the clock is read between batches too.
        return (work(*task) for task in tasks if time.monotonic() < check.budget.deadline)

    def translated(self, batch: _Batch) -> _Samples:
        """Put a batch in the learner's terms."""
        if self.decides_ending and not (batch.flagged or batch.error):
            self.agent._adjust("episodic", False)
            vars(self.agent)["episodic"], self.caller.names.check = False, self.recorder.check
        self.decides_ending = False
        units, samples = self.recorder.units, batch.samples
        if batch.next_states is not self.caller.names.states:  # or the targets are slots already
            slots = np.full(len(batch.next_states) + 1, _END, np.int32)
            for code in np.unique(samples.target[samples.target != _END]):
                slots[code] = self.recorder.slot("next_state", batch.next_states[code])
            samples = samples._replace(target=slots[samples.target])
        scatter = samples.scatter / units.unit**2
        return samples._replace(reward=units.scaled(samples.reward), scatter=scatter)

    def add(self, batches: list[_Samples]) -> None:
        """Give the learner all of a block at once, since each addition copies what it has."""
        blank = _no_samples(*self.learner.uniform.shape)
        for batch in batches:
            blank.pooled[: len(batch.pooled)] |= batch.pooled
        columns = zip(*(batch[:5] for batch in [blank, *batches]), strict=True)
        self.learner.add(_Samples._make([*map(np.concatenate, columns), *blank[5:]]).sorted())


def _source_of(problem: Any, vectorized: bool, executor: Any, available: Any) -> _Source:
    """Tell a model, an environment and a simulator apart. Nothing asks again."""
    executor = _read_executor(executor)
    if isinstance(problem, MDP) or (hasattr(problem, "reset") and hasattr(problem, "step")):
        if vectorized or executor is not None:
            raise ValueError("vectorized= and executor= are for a simulator function. See run_many")
        return _ModelSource(problem) if isinstance(problem, MDP) else _EnvironmentSource(problem)
    if not callable(problem):
        raise ValueError(
            "problem must be an MDP, or have reset and step, or be a function "
            f"simulate(state, action, rng), got {type(problem).__name__}"
        )
    return _SimulatorSource(problem, bool(vectorized), executor, available)


# ======================================================================================
# 39. Runs
# ======================================================================================


class _Progress:
    """A line on stderr once the work has taken two seconds. It never raises.

    A terminal or a notebook has it rewritten twice a second. A file or a pipe gets a new one
    every half minute.
    """

    def __init__(self, enabled: bool) -> None:
        self.due = time.monotonic() + 2 if enabled else inf
        self.width = 0  # of the line to rewrite

    def show(self, describe: Callable[[], str]) -> None:
        """Write the line, if that is due."""
        if time.monotonic() <= self.due:
            return
        self.due = inf
        with contextlib.suppress(Exception):
            text = describe()
            if sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel"):
                self.width = max(self.width, len(text))
                self.write(f"\r{text:<{self.width}}")
                self.due = time.monotonic() + 0.5
            else:
                self.write(f"{text}\n")
                self.due = time.monotonic() + 30

    def write(self, text: str) -> None:
        """Write past the buffer of a real stream, where a failure would stay to spoil the exit."""
        sys.stderr.flush()
        if sys.__stderr__ is not None and sys.stderr is sys.__stderr__:
            os.write(sys.__stderr__.fileno(), text.encode())
        else:
            sys.stderr.write(text)
            sys.stderr.flush()

    def close(self) -> None:
        """Erase the line."""
        if self.width:
            with contextlib.suppress(Exception):
                self.write(f"\r{'':<{self.width}}\r")


def _status(agent: Agent) -> str:
    history = agent._learner.history
    found = not agent._learner.problem.states_listed
    share = history[-1].statistic / history[-1].threshold if history else 0
    states = f", {_plural(agent.n_states, 'state')} found" * found
    return f"{agent.steps:,} steps{states}; the evidence is at {share:.1%} of what a proof needs"


class _Run:
    """Lets an agent sample a source, until a proof, an estimate or the budget ends that."""

    def __init__(
        self,
        agent: Agent,
        source: _Source,
        engine: str,
        max_steps: Any,
        progress: bool,
        stop: str,
        max_seconds: Any = None,
    ) -> None:
        self.began = time.monotonic()
        self.first_step = agent.steps
        self.agent = agent
        self.learner = agent._learner
        self.source = source
        self.engine = _option("engine", engine, *_ENGINES)
        self.line = _Progress(progress)
        self.likely = _option("stop", stop, "proven", "likely") == "likely"
        most = source.max_steps if max_steps is None else _whole("max_steps", max_steps, 0)
        self.budget = _Budget(agent._recorder, most, max_steps is not None)
        if max_seconds is not None:
            seconds = _real("max_seconds", max_seconds, "a positive number", lambda x: x > 0)
            self.budget.deadline = self.began + seconds
        self.pause = agent.steps if self.likely else most  # the step of the next look at the result
        self.status = partial(_status, agent)

    def start(self) -> None:
        """Refuse a run that could not end, or whose rule does not cover the source."""
        if self.likely and not self.agent.epsilon:
            raise ValueError('stop="likely" needs epsilon > 0, the loss that you accept')
        if cause := _never_stops(self.learner.problem):
            raise ValueError(cause)
        if not self.learner.rule.general:
            _require_inside_paper(self.source.outside_paper)
        self.source.start(self.agent, self.engine, self.budget)

    def steps_left(self) -> int:
        """Show the progress, and say how many samples may be drawn next."""
        self.line.show(self.status)
        steps = self.learner.steps
        end = self.budget.end
        most = self.pause
        if self.budget.deadline < inf:
            # Expect the pace so far, but at most double the samples before the next look.
            taken = steps - self.first_step
            now = time.monotonic()
            pace = (taken + 1) / (now - self.began + 1e-9)
            end = min(end, steps + math.ceil(pace * (self.budget.deadline - now)))
            most = min(most, steps + taken + 1)
            self.budget.in_time = max(end // 10 - self.budget.origin.checked, 0) if taken else 0
        self.learner.budget = 0 if self.likely else end
        return min(most, end) - steps

    def explore(self) -> tuple[_Evidence, str]:
        """Sample to the end. Return the evidence then, and what ended the run if no proof did."""
        agent, learner = self.agent, self.learner
        while True:
            with _naming(agent._codebook.show):
                learner.explore(self.source.draw, self.steps_left)
            evidence = agent._tested_evidence()
            learner.conclude(evidence.stopped)
            if evidence.stopped:
                return evidence, ""
            if self.likely and evidence.likely_loss(agent.epsilon) <= agent.epsilon:
                return evidence, "likely"
            if learner.steps >= self.budget.end:
                return evidence, "max_steps"
            if time.monotonic() >= self.budget.deadline:
                return evidence, "max_seconds"
            if self.likely:
                self.pause = max(math.ceil(1.5 * learner.steps), 10 * learner.uniform.size)

    def finish(self) -> Result:
        """Do the whole run, and lose no sample to an exception."""
        agent, origin = self.agent, self.agent._recorder.origin
        try:
            self.start()
            evidence, origin.ending = self.explore()
            origin.ended_at = agent.steps
            result = _result(agent, evidence)
            if result._summary.constant:
                _doubt(_NO_RANDOMNESS)
        except BaseException as error:
            note = (
                f"The {agent.steps:,} samples are in this exception's `agent`; see mdpnas.resume."
            )
            _attach(error, note if agent.steps else "", agent=agent)
            raise
        finally:
            self.line.close()
        return result


_System = MDP | _Environment | Callable[..., tuple[object, ...]]  # what a run samples


@_advised(
    "For a simulator, write run(simulate, states=..., actions=..., gamma=..., reward_range=...), "
    "where states= and actions= each take a count or a list of names"
)
def run(
    problem: "_System",
    delta: float = 0.1,
    *,
    rule: str = _PAPER_IF_COVERED,
    epsilon: float = 0.0,
    objective: str = "all",
    start: "_Start" = None,
    horizon: int | None = None,
    return_range: _Range | None = None,
    gamma: float | None = None,
    reward_range: _Range | None = None,
    states: int | _NameList = None,
    actions: int | _NameList = None,
    available: "_Available" = None,
    episodic: bool | None = None,
    navigation: "_Navigation" = "D",
    exploration: str | float | None = None,
    m: int | None = None,
    update_every: int | None = None,
    engine: str = "auto",
    seed: _Seed = None,
    max_steps: int | None = None,
    max_seconds: float | None = None,
    progress: bool = True,
    vectorized: bool = False,
    executor: Executor | None = None,
    stop: str = "proven",
) -> Result:
    """Sample until the best policy is known, with probability at least 1 - delta.

    Parameters
    ----------
    problem : MDP, environment or callable
        A model, an environment or a simulator. The learner sees only its samples.

        - A model is explored along one trajectory.
        - An environment is explored in the same way. It is any object whose `reset` and `step`
          return what Gymnasium's do. It needs discrete spaces, or else `states` and `actions`.
        - A simulator is a function ``simulate(state, action, rng)``, which can be called for any
          pair. It draws from the NumPy generator `rng`, and returns ``(next_state, reward)`` or
          ``(next_state, reward, terminated)``. If you compile it with ``numba.njit``, the loop
          around it is compiled too. Otherwise up to 60 calls are repeated, to check that it keeps
          no state.
    delta : float
        The error probability, in (0, 1).
    rule : {"paper", "bernstein"}
        The stopping rule. The Bernstein rule has the same guarantee as the paper's, and needs far
        fewer samples. It also allows ties, episodes, horizons and any bounded rewards. If you leave
        `rule` out, a model gets the paper's rule where that applies. A simulator or an environment
        gets the Bernstein rule, unless you give a setting of the paper's analysis: `m`,
        ``navigation="C"``, or the `exploration` "communicating" or "theorem". A result of the
        paper's rule assumes that episodes never end.
    epsilon, objective, start, horizon, return_range
        What to prove; see `Agent`. A model's own horizon is the default. So is its start, if the
        start is the objective.
    gamma, reward_range, states, actions, available, episodic
        What you know about an environment or a simulator; see `Agent`. A model already has them.
        `gamma` and `reward_range` are required. A simulator also needs `actions`, and either
        `states` or a `start` from which the run finds them. With found states, `available` must be
        a function. A simulator's episodes can end if its first outcome has three values.
    navigation, exploration, m, update_every
        How to sample; see `Agent`.
    engine : {"auto", "step", "leap"}
        How to simulate an MDP. "step" takes every step. "leap" draws the counts of a long block of
        steps at once, from exactly the same distribution.
    seed : int, optional
        The same seed gives the same result. It also seeds an environment.
    max_steps : int, optional
        The most samples to ask for. The checks of a simulator count too, and take at most a tenth.
        The default is 10**15 on an MDP, 10**10 on a simulator, and 10**8 on an environment. If
        a proof is out of reach, a run that can sample any pair aims at a good policy instead.
    max_seconds : float, optional
        Stop sampling after about this time. The result is then built, which can take some seconds
        more on a large problem. The samples depend on the clock, so a seed does not repeat them.
    progress : bool
        Show a progress line on stderr after two seconds.
    vectorized : bool
        Call a simulator with arrays of up to 131,072 states and actions. A tuple of numbers is a
        row of its array. The function must return arrays, and draw separately for each sample.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        What runs a simulator's batches. Its workers must be able to import this module. The result
        for a seed does not depend on the executor.
    stop : {"proven", "likely"}
        "likely" ends the run as soon as `Result.likely_loss` is at most `epsilon`, which must be
        positive. That is an estimate, so nothing is proven, and `Result.stopped` is False. `resume`
        can continue to the proof.

    Returns
    -------
    Result

    Notes
    -----
    Any exception that interrupts the run, including Ctrl-C, has an attribute ``agent`` that holds
    the samples so far. Pass it to `resume`, or save it.

    Examples
    --------
    >>> run(river_swim(), seed=0).policy
    array([1, 1, 1, 1, 1])
    """
    source = _source_of(problem, vectorized, executor, available)
    return _Run(source.new_agent(locals()), **_picked_for(_Run, locals())).finish()


def resume(
    agent: Agent,
    problem: "_System",
    *,
    engine: str = "auto",
    max_steps: int | None = None,
    max_seconds: float | None = None,
    progress: bool = True,
    vectorized: bool = False,
    executor: Executor | None = None,
    states: _NameList = None,
    actions: _NameList = None,
    available: "Callable[..., _Choices] | None" = None,
    stop: str = "proven",
) -> Result:
    """Continue a run from a reset. The agent keeps its samples and its rule.

    Parameters
    ----------
    agent : Agent
        From ``result.agent``, from `Agent.load`, or from the ``agent`` attribute of the
        exception that interrupted a run.
    problem : MDP, environment or callable
        The problem that the agent's samples came from.
    engine, max_steps, max_seconds, progress, vectorized, executor, stop
        As for `run`. `max_steps` includes the steps already taken. `max_seconds` counts from now.
    states, actions : sequence, optional
        All the agent's names, in the types that your simulator takes. Give them if the agent comes
        from a log or from your own loop. Give them also for a loaded agent whose names are enums or
        named tuples.
    available : callable, optional
        The function that the run was given, if its states are found from a start. An agent does
        not keep it.

    Returns
    -------
    Result
    """
    if not isinstance(agent, Agent):
        raise ValueError(
            f"agent must be an Agent, such as result.agent, got {type(agent).__name__}"
        )
    source = _source_of(problem, vectorized, executor, available)
    if available is not None and not (callable(available) and agent._codebook.n_asked):
        raise ValueError("resume takes available= only as the function that the run was given")
    source.require_same(agent)
    for names, given in zip(agent._codebook.labels, (states, actions), strict=True):
        if given is not None:
            names.give(given)
    if agent.done:  # it may have observed more since that check
        agent._learner.conclude(agent.result().stopped)
    return _Run(**_picked_for(_Run, locals())).finish()


# ======================================================================================
# 40. Many runs
# ======================================================================================


def run_many(
    mdp: MDP,
    n_runs: int,
    delta: float = 0.1,
    *,
    rule: str = _PAPER_IF_COVERED,
    epsilon: float = 0.0,
    objective: str = "all",
    start: "_Start" = None,
    horizon: int | None = None,
    return_range: _Range | None = None,
    navigation: "_Navigation" = "D",
    exploration: str | float | None = None,
    m: int | None = None,
    update_every: int | None = None,
    engine: str = "auto",
    max_steps: int | None = None,
    executor: Executor | None = None,
    seed: int | None = None,
    progress: bool = True,
    stop: str = "proven",
) -> list[Result]:
    """Repeat `run` with independent seeds, in parallel.

    Parameters
    ----------
    mdp : MDP
    n_runs : int
    delta, rule, epsilon, objective, start, horizon, return_range
        As for `run`.
    navigation, exploration, m, update_every, engine, max_steps, stop
        As for `run`.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        What executes the runs. Its workers must be able to import this module. By default, joblib
        uses all local cores. If joblib is not installed, the runs go one after another.
    seed : int, optional
        Run number i depends only on this seed and on i, and not on the executor.
    progress : bool

    Returns
    -------
    list of Result

    Notes
    -----
    Any exception that interrupts the runs has an attribute ``results``, with the finished runs.
    """
    settings = _picked_for(run, {**locals(), "seed": None, "progress": False, "executor": None})
    seeds = _generator(seed).integers(2**63, size=_whole("n_runs", n_runs, 0, 10**7)).tolist()
    executor = _read_executor(executor)
    replicate = partial(_replicate, _require_mdp(mdp), settings)
    line, finished = _Progress(progress), dict[int, Result]()  # by seed
    try:
        source = _ModelSource(mdp)  # bad input should fail here, and not in the workers
        _Run(source.new_agent(settings), source, **_picked_for(_Run, settings)).start()
        runs = (
            _in_parallel(replicate, seeds) if executor is None else _on(executor, replicate, seeds)
        )
        with contextlib.closing(runs):
            for own_seed, result in runs:
                finished[own_seed] = result
                line.show(lambda: f"{len(finished)} of {len(seeds)} runs")
    except BaseException as error:
        note = f"The {len(finished)} finished runs are in this exception's `results`."
        results = [finished[x] for x in seeds if x in finished]
        _attach(error, note if results else "", results=results)
        raise
    finally:
        line.close()
    return [finished[x] for x in seeds]


_Runs = Generator[tuple[int, Result], None, None]


def _replicate(mdp: MDP, settings: _Settings, seed: int) -> tuple[int, Result]:
    """Return a run with its seed, since runs finish in any order."""
    seeded: _Settings = settings | {"seed": seed}
    return seed, run(mdp, **seeded)


def _on(executor: Executor, replicate: _Function, seeds: list[int]) -> _Runs:
    """Yield each run's seed and result, from the user's executor."""
    futures = [executor.submit(replicate, seed=seed) for seed in seeds]
    try:
        for future in as_completed(futures):
            yield future.result()
    finally:
        for future in futures:
            future.cancel()


def _in_parallel(replicate: _Function, seeds: list[int]) -> _Runs:
    """Yield each run's seed and result, from joblib's workers if there can be any."""
    if len(seeds) < 2 or not _importable() or not importlib.util.find_spec("joblib"):
        yield from map(replicate, seeds)
        return
    import joblib

    pool = partial(joblib.Parallel, min(joblib.cpu_count(), len(seeds)), max_nbytes=None)
    if "backend_kwargs" in inspect.signature(pool).parameters:  # from joblib 1.5
        pool = partial(pool, initializer=_end_with_parent, initargs=(os.getpid(),))
    try:
        parallel = pool(return_as="generator_unordered")
    except ValueError:  # the backend in force returns all results at once
        parallel = pool()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\d+ tasks ")  # that an interruption cancelled some
        yield from parallel(map(joblib.delayed(replicate), seeds))


def _importable() -> bool:
    """Say whether another process would find this file by its name."""
    if __name__ == "__main__" or __name__ not in sys.modules:
        return False
    package = __name__.partition(".")[0]
    return any(
        getattr(finder, "find_spec", lambda *_: None)(package, None) for finder in sys.meta_path
    )


def _end_with_parent(parent: int) -> None:
    """On POSIX, make a worker process end itself if its parent is killed, or already was."""

    def watch() -> None:
        owner = os.getppid() if "multiprocessing.forkserver" in sys.modules else parent
        while os.getppid() == owner:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix" and getattr(multiprocessing.parent_process(), "pid", 0) == parent:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
        threading.Thread(target=watch, daemon=True).start()


# ======================================================================================
# 41. The command line
# ======================================================================================


_FILE_ARRAYS = "P", "R", "gamma"
_FILE_OPTIONS = (
    "bernoulli reward_range terminated terminal_rewards dead_ends start horizon available states "
    "actions"
).split()


def _instance(name: str) -> MDP:
    if name in ("river_swim", "river_swim_stochastic"):
        return river_swim(stochastic=name != "river_swim")
    if match := re.fullmatch(r"random_(\d+)", name):
        return random_mdp(seed=int(match[1]))
    if not os.path.exists(name):
        raise ValueError(f"{name} is not a file, nor river_swim, river_swim_stochastic or random_N")
    with open(name, "rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{name} is not an .npz file. Write one with np.savez")
    known = [*_FILE_ARRAYS, *_FILE_OPTIONS]
    with _archive(name, "an .npz of plain arrays", 32 * _MAX_TABLE) as arrays:
        keys = list(arrays)
        given = {key: arrays[key] for key in keys if key in known}
    for key in _FILE_ARRAYS:
        if key not in given:
            raise ValueError(f"{name} has no array {key}; it has {_listing(keys)}")
    for key in keys:
        if key not in known or (key in ("states", "actions") and not given[key].ndim):  # a count
            _warn(f"the array {key} in {name} is not read. Known arrays: {', '.join(known)}")
            given.pop(key, None)
        elif (
            key in "gamma horizon bernoulli terminal_rewards dead_ends".split()
            and given[key].size == 1
        ):
            given[key] = given[key].item()
    return MDP(**given)


def _say(text: str) -> None:
    with contextlib.suppress(Exception):
        sys.stderr.write(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m mdpnas",
        description="Find the best policy of an MDP from one simulated trajectory.",
        epilog='Messages name options as Python does: rule="bernstein" is --rule bernstein, and '
        "the arguments of MDP are arrays in the file. "
        "Exit status: 0 if the rule stopped, 1 if the steps ran out, 2 for bad input.",
        argument_default=argparse.SUPPRESS,  # so that the defaults are those of `run`
    )
    add = parser.add_argument
    add(
        "mdp",
        nargs="?",
        default="river_swim",
        help="river_swim (the default), river_swim_stochastic, random_N for a seed N, or an .npz "
        f"file holding P[s, a, next], R[s, a] and gamma, and perhaps {', '.join(_FILE_OPTIONS)}",
    )
    add("--delta", type=float, help="the error probability (default: 0.1)")
    add(
        "--rule",
        choices=_RULES,
        help="default: paper, or bernstein for a problem that the paper's rule does not cover",
    )
    add("--epsilon", type=float, help="the loss that you accept")
    add("--objective", choices=("all", "start"), help="where that loss counts")
    add("--horizon", type=int, help="the largest number of steps in an episode")
    add("--return-range", type=float, nargs=2, metavar=("LOW", "HIGH"), help="bounds on returns")
    add("--navigation", choices=_NAVIGATIONS, help="default: D")
    add("--engine", choices=_ENGINES, help="default: auto")
    add("--seed", type=int, help="the same seed gives the same result")
    add("--max-steps", type=float, help="when to give up (default: 1e15)")
    add("--json", action="store_true", help="print the result as one JSON object")
    return parser


def _as_json(result: Result) -> str:
    names = "policy steps stopped reason loss_bound undecided left_out visits value_bounds".split()
    text = json.dumps({name: np.asarray(getattr(result, name)).tolist() for name in names})
    return json.dumps(json.loads(text, parse_constant=lambda _: None))  # JSON has no infinity


def _main() -> int:
    # A leading space makes argparse read -inf and -1e3 as numbers, and not as flags.
    arguments = [re.sub(r"^(?=-(inf|\.?\d))", " ", argument) for argument in sys.argv[1:]]
    options = vars(_parser().parse_args(arguments))
    name, as_json = options.pop("mdp"), options.pop("json", False)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_: _say(f"warning: {text}\n")
            mdp = _instance(name)
        result = run(mdp, progress=sys.stderr is not None and sys.stderr.isatty(), **options)
        print(_as_json(result) if as_json else result)
    except (ValueError, OSError) as error:
        _say(f"error: {error}\n")
        return 2
    except KeyboardInterrupt:
        _say("interrupted\n")
        return 130
    return 0 if result.stopped else 1


# A notebook cell is __main__ too, but is not this file.
if __name__ == "__main__" and globals().get("__file__") == _main.__code__.co_filename:
    sys.exit(_main())
