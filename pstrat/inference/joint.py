"""The covariance of estimates from several fits to the same table."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pstrat.numerics.linalg import row_blocks
from pstrat.numerics.tracing import Array


class LinedUp(NamedTuple):
    """An `influence_matrix`, and for each of its columns the unit's number in every fit."""

    matrix: Array
    units: Array


def joint_covariance(parts: Sequence[LinedUp], own: Sequence[Array]) -> Array:
    """A unit that a fit lacks has no influence on it. Each fit keeps its `own` covariance.

    That may be the bootstrap's, and the influence values then give only the correlations.
    """
    ends = np.cumsum([0, *(len(part.matrix) for part in parts)])
    groups: dict[int, list[int]] = {}
    for j, part in enumerate(parts):
        groups.setdefault(id(part.units), []).append(j)
    covariance = np.zeros((ends[-1], ends[-1]))
    for these, those in itertools.combinations_with_replacement(groups.values(), 2):
        places, others = (
            np.hstack([np.arange(ends[j], ends[j + 1]) for j in js]) for js in (these, those)
        )
        units = parts[these[0]].units
        if these is those:
            blocks = (
                np.vstack([parts[j].matrix[:, rows] for j in these])
                for rows in row_blocks(len(units), 64)
            )
            products = sum(block @ block.T for block in blocks)
        else:
            _, here, there = np.intersect1d(units, parts[those[0]].units, True, return_indices=True)
            first, second = (
                np.vstack([parts[j].matrix[:, at] for j in js])
                for js, at in ((these, here), (those, there))
            )
            products = first @ second.T
        covariance[np.ix_(places, others)] = products
        covariance[np.ix_(others, places)] = np.transpose(products)
    spans = [slice(a, b) for a, b in itertools.pairwise(ends)]
    maps = (
        _root(c, 0.5) @ _root(covariance[s, s], -0.5).T for c, s in zip(own, spans, strict=True)
    )
    rescaling = linalg.block_diag(*maps)
    covariance = rescaling @ covariance @ rescaling.T
    for span, exact in zip(spans, own, strict=True):
        covariance[span, span] = exact
    return np.asarray(covariance)


def _root(covariance: Array, power: float) -> Array:
    """The variances to this power, times the correlation matrix to it, where either is not zero."""
    variances = np.nan_to_num(np.diag(covariance))
    scales = np.sqrt(np.where(variances > 0, variances, np.inf))
    values, vectors = np.linalg.eigh(np.nan_to_num(covariance) / np.outer(scales, scales))
    kept = values > 1e-10
    correlation = (vectors[:, kept] * values[kept] ** power) @ vectors[:, kept].T
    return np.asarray(np.where(variances > 0, scales ** (2 * power), 0.0)[:, None] * correlation)
