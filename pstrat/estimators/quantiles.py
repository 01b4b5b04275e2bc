"""Quantiles, by inverting an estimator's distribution function."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from pstrat.estimators.base import Estimator
from pstrat.estimators.outcomes import AtMost
from pstrat.estimators.stages import Stages
from pstrat.numerics.tracing import Array, Traced, Value, plain
from pstrat.strata import Stratum


def quantiles(
    estimator: Estimator, support: Array, levels: Array, stages: Stages
) -> Iterator[Value]:
    """Each stratum's treated and control quantiles at `levels`, among the values in `support`."""
    traced = isinstance(stages.weights, Traced)
    search = stages.analysis.stages() if traced else stages
    for stratum in stages.design.targets:
        found = _invert(estimator, search, stratum, support, np.array([levels, levels]))
        values: list[Value] = [found[0][:, None], found[1][:, None]]
        if traced:
            # A quantile moves against the distribution function, by one over the density there.
            heights = [estimator.means(stages, stratum, AtMost(tuple(found[j])))[j] for j in (0, 1)]
            sparsities = _sparsities(estimator, search, stratum, support, levels)
            values = [
                value - (height - plain(height)) * sparsity[:, None]
                for value, height, sparsity in zip(values, heights, sparsities, strict=True)
            ]
        yield from estimator.if_defined(stages, stratum, (values[0], values[1]))


def _invert(
    estimator: Estimator, stages: Stages, stratum: Stratum, support: Array, levels: Array
) -> Array:
    """Bisect each arm's distribution function. Results rise with the level even where it dips."""
    low, high = np.zeros(levels.shape, dtype=int), np.full(levels.shape, len(support) - 1)
    while (low < high).any():
        middle = (low + high) // 2
        treated, control = estimator.means(stages, stratum, AtMost(tuple(support[middle].ravel())))
        heights = np.array([plain(treated).reshape(2, -1)[0], plain(control).reshape(2, -1)[1]])
        reached = (heights >= levels - 1e-12) | (low == high)
        low, high = np.where(reached, low, middle + 1), np.where(reached, middle, high)
    return np.asarray(support[low])


def _sparsities(
    estimator: Estimator, stages: Stages, stratum: Stratum, support: Array, levels: Array
) -> Array:
    """One over the density at each quantile, as a difference quotient of the quantile function."""
    sample = stages.sample
    arm_sizes = np.array(
        [sample.count(sample.arm_rows(c.arm), sample.observed) for c in stratum.cells]
    )
    sizes = np.maximum(arm_sizes * plain(estimator.proportion(stages, stratum)), 2.0)
    # Hall and Sheather's (1988) bandwidth, which aims at the coverage of 95% intervals.
    z = special.ndtri(levels)
    shape = 1.5 * np.exp(-(z**2)) / (2 * np.pi) / (2 * z**2 + 1)
    width = (1.96**2 * shape / sizes[:, None]) ** (1 / 3)
    width = np.minimum(width, 0.9 * np.minimum(levels, 1 - levels))
    ends = _invert(estimator, stages, stratum, support, np.hstack([levels - width, levels + width]))
    below, above = np.hsplit(ends, 2)
    return np.asarray((above - below) / (2 * width))
