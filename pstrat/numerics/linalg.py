"""Weighted cross-products and their inverses, for matrices stored columns by rows."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from pstrat.numerics.tracing import Array

_CACHE_ROWS = 8192
_OUTCOME_ENTRIES = 2**22

# Both are curvatures per unit of weight, for covariates whitened over the whole sample.
FLAT = 1e-13
_NO_VARIANCE = 1e-10


def row_blocks(count: int, sharing: int = 1) -> Iterator[slice]:
    """Slices of rows so small that the work of `sharing` fits on one stays in the cache."""
    return _slices(count, _CACHE_ROWS * 4 // max(sharing, 4))


def _slices(count: int, size: int) -> Iterator[slice]:
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def column_blocks(count: int, rows: int, most: int = 128) -> list[slice]:
    """Slices of outcome columns small enough to handle together on `rows` rows."""
    return list(_slices(count, max(1, min(most, _OUTCOME_ENTRIES // rows))))


def gram(x: Array, weights: Array) -> Array:
    result = np.zeros((len(x), len(x)))
    for rows in row_blocks(x.shape[1]):
        result += (x[:, rows] * weights[rows]) @ x[:, rows].T
    return result


def grams(x: Array, weights: Array) -> Array:
    """`gram` for each row of `weights`, on rows of `x` that are few enough for the cache."""
    rows, width = weights.reshape(-1, x.shape[1]), len(x)
    if len(rows) <= width:
        result = np.array([(x * row) @ x.T for row in rows])
    else:  # the products of the columns then repay themselves, in one matrix product
        first, second, places = _pairs(width)
        result = (rows @ (x[first] * x[second]).T)[:, places]
    return result.reshape(*weights.shape[:-1], width, width)


@functools.cache
def _pairs(width: int) -> tuple[Array, Array, Array]:
    """The distinct pairs of columns, and the place among them of each entry of a Gram matrix."""
    first, second = np.triu_indices(width)
    places = np.empty((width, width), dtype=int)
    places[first, second] = places[second, first] = np.arange(len(first))
    return first, second, places


def identified_basis(x: Array, weights: Array) -> Array:
    """Rows that turn `x` into an orthonormal basis of what these weighted rows can identify.

    The first row of `x` is the constant, and so is the first row of the basis. A direction in
    which the weighted rows do not vary is left out. Because `x` is whitened over the whole
    sample, a fit in this basis is the solution whose predictions vary least over that sample,
    however the covariates were coded.
    """
    moments = gram(x, weights)
    if not moments[0, 0] > 0:
        return np.full((1, len(x)), np.nan)
    moments /= moments[0, 0]
    root, failed = lapack.dpotrf(moments, lower=True)
    if not failed:
        basis: Array = lapack.dtrtri(root, lower=True)[0]
        if np.vdot(basis, basis) < 1 / _NO_VARIANCE:
            return basis
    means = moments[0, 1:]
    variances, directions = np.linalg.eigh(moments[1:, 1:] - np.outer(means, means))
    varies = variances > _NO_VARIANCE
    slopes = (directions[:, varies] / np.sqrt(variances[varies])).T
    return np.vstack([np.eye(1, len(x)), np.column_stack([-slopes @ means, slopes])])


def repaired_inverse(information: Array) -> Array:
    """Invert a curvature matrix, with negative curvature flipped and flat directions left out."""
    if not information.size:
        return information
    root, failed = lapack.dpotrf(information, lower=True)
    if not failed:
        half: Array = lapack.dtrtri(root, lower=True)[0]
        if np.vdot(half, half) < 1 / FLAT:
            return half.T @ half
    curvatures, directions = np.linalg.eigh(information)
    curved = np.abs(curvatures) > FLAT
    directions = directions[:, curved]
    inverse: Array = (directions / np.abs(curvatures[curved])) @ directions.T
    return inverse


def unidentified_directions(x: Array, weights: Array) -> Array:
    """Combinations of the columns that are zero on all these rows, one a row."""
    variances, directions = np.linalg.eigh(gram(x, weights) / weights.sum())
    unseen: Array = directions.T[variances < _NO_VARIANCE]
    return unseen
