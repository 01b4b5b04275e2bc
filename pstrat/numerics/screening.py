"""Quick tests of association, for warnings about the data."""

from __future__ import annotations

import numpy as np

from pstrat.numerics.regression import BINOMIAL, least_squares
from pstrat.numerics.tracing import Array, plain


def added_to_logit(
    indicator: Array,
    added: Array,
    x: Array,
    weights: Array,
    counts: Array | None,
    groups: Array | None,
) -> tuple[float, int]:
    """The robust score test for adding columns to a logit on `x`: a chi-squared and its degrees."""
    chances = plain(BINOMIAL.predict(BINOMIAL.fit(x, indicator * 1.0, weights), x))
    new = added - plain(least_squares(x, added, weights * chances * (1 - chances))) @ x
    scores = new * weights * (indicator - chances)
    sums = scores.sum(axis=1)
    if groups is not None:
        scores = np.array([np.bincount(groups, row) for row in scores])
    elif counts is not None:
        scores = scores / np.sqrt(counts)
    variances, directions = np.linalg.eigh(scores @ scores.T)
    varies = variances > 1e-10 * (added**2 @ weights).max()
    return float((sums @ directions[:, varies]) ** 2 @ (1 / variances[varies])), int(varies.sum())


def log_rank_scores(time: Array, event: Array, weights: Array) -> Array:
    """Each row's event, less Nelson and Aalen's cumulative hazard at its time."""
    places = np.unique(time, return_inverse=True)[1]
    at_risk = np.cumsum(np.bincount(places, weights)[::-1])[::-1]
    return np.asarray(event - np.cumsum(np.bincount(places, weights * event) / at_risk)[places])


def shared_within(first: Array, second: Array, blocks: Array, counts: Array | None) -> float:
    """A z statistic for the products of one row's `first` residual and another's `second`.

    The two rows are in the same block. It is standard normal if either kind of residual is
    independent from row to row.
    """
    counts = np.ones(len(blocks)) if counts is None else counts
    others = np.maximum(np.bincount(blocks, counts) - 1, 1)[blocks]

    def of_others(values: Array) -> Array:
        return np.asarray(np.bincount(blocks, counts * values)[blocks] - values)

    if first is second:
        variance = 2 * (counts / others**2) @ (first**2 * of_others(first**2))
    else:
        pairs = ((first, second), (second, first))
        variance = max(counts @ (own * of_others(other) / others) ** 2 for own, other in pairs)
    return float(counts @ (first * of_others(second) / others) / np.sqrt(max(variance, 1e-300)))
