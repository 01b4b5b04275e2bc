"""The covariance of estimates from several fits to the same table."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pstrat.numerics.linalg import row_blocks
from pstrat.numerics.tracing import Array


class LinedUp(NamedTuple):
    """An `influence_matrix`, and for each of its columns the unit's number in every fit."""

    matrix: Array
    units: Array


def joint_covariance(parts: Sequence[LinedUp], own: Sequence[Array]) -> Array:
    """A unit that a fit lacks has no influence on it. Each fit keeps its `own` variances.

    They may be the bootstrap's, and the influence values then give only the correlations.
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
    # One estimate at a time, so that a stratum with wild replicates spoils no other.
    wanted, found = np.hstack([np.diag(each) for each in own]), np.diag(covariance)
    scales = np.sqrt(wanted / np.where(found > 0, found, np.inf))
    covariance *= np.outer(scales, scales)
    np.fill_diagonal(covariance, wanted)
    return covariance
