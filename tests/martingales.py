"""The martingales of docs/bernstein.md and docs/value-bounds.md, computed without the module."""

import numpy as np
from scipy.special import gammaln, logsumexp

K = np.arange(90)
STAKES, SHARES = 2.0 ** (-K / 2), 8 / ((K + 8) * (K + 9))
DUEL_SHARES = SHARES[:, None] * (3 - 8**0.5) * 2.0 ** (-abs(K - K[:, None] - 1) / 2)

PRIORS = np.arange(-2, 22)
PRIOR_SHARES = 1 / ((PRIORS + 10) * (PRIORS + 11))
PRIOR_SHARES /= PRIOR_SHARES.sum()


def log_martingales(counts, shortfalls, room):
    """Return log M_k, given mu - Y for the outcomes on the last axis, and y_max - mu."""
    valid = STAKES * np.asarray(room)[..., None] < 1
    bets = (STAKES * valid)[..., None] * np.where(counts > 0, shortfalls, 0)[..., None, :]
    return np.where(valid, (counts[..., None, :] * np.log1p(bets)).sum(-1), -np.inf)


def log_duel(plus, minus):
    """Return the log of the duel's mixture, given the log martingales of its two pairs."""
    first, second = plus.max(-1, keepdims=True), minus.max(-1, keepdims=True)
    total = ((np.exp(plus - first) @ DUEL_SHARES) * np.exp(minus - second)).sum(-1)
    return np.log(total) + (first + second)[..., 0]


def log_mixture(counts, p):
    """Return the log of a ball's mixture (step 2). Outcomes are on the last axis."""
    alpha = 4.0**PRIORS
    counts, p = counts[..., None], np.where(counts > 0, p, 1)[..., None]
    n = counts.sum(-2)

    def rising(x, k):  # log of (1 + 0/x)(1 + 1/x)...(1 + (k - 1)/x); huge x needs a series
        exact = gammaln(x + k) - gammaln(x) - k * np.log(x)
        return np.where(x < 1e4 * (k + 1), exact, k * (k - 1) / (2 * x) * (1 - (k - 0.5) / (3 * x)))

    return logsumexp(rising(alpha * p, counts).sum(-2) - rising(alpha, n), -1, PRIOR_SHARES)
