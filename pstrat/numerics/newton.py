"""Safeguarded Newton steps for likelihoods that may be neither concave nor peaked."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pstrat.numerics.linalg import repaired_inverse
from pstrat.numerics.tracing import Array

TOLERANCE = 1e-13
_MAX_STEPS = 300
_MAX_HALVINGS = 40
_ROUNDING = 1e-14
_SAME_STEP = 0.15
_STRIDE = 7.0


class Surface(NamedTuple):
    """A mean log-likelihood at one point, with its gradient and negative Hessian."""

    height: float
    gradient: Array
    information: Array


class Maximum(NamedTuple):
    """Where the steps ended."""

    point: Array
    height: float
    information: Array
    converged: bool


def maximize(surface: Callable[[Array], Surface], start: Array) -> Maximum:
    """Climb one likelihood."""
    return maximize_together(lambda _, points: [surface(points[0])], [start], TOLERANCE)[0]


def maximize_together(
    surfaces: Callable[[list[int], Array], Iterable[Surface]],
    starts: Sequence[Array],
    tolerance: float,
) -> list[Maximum]:
    """Climb several likelihoods in step, so that they can share their matrix products.

    `surfaces` takes the positions of those still climbing, and a point for each.
    """
    climbs = [_climb(start, tolerance) for start in starts]
    wanted = {j: next(climb) for j, climb in enumerate(climbs)}
    found = {}
    with np.errstate(all="ignore"):  # a trial step may overflow; it is then rejected
        while active := list(wanted):
            points = np.array(list(wanted.values()))
            for j, surface in zip(active, surfaces(active, points), strict=True):
                try:
                    wanted[j] = climbs[j].send(surface)
                except StopIteration as finished:
                    found[j] = finished.value
                    del wanted[j]
    return [found[j] for j in range(len(climbs))]


def _climb(point: Array, tolerance: float) -> Generator[Array, Surface, Maximum]:
    """Yield each point whose surface is needed, until a step promises less than `tolerance`.

    Convergence is judged on the likelihood, since on the boundary the coefficients never settle.
    The trust radius grows with the point, so that they can still travel far.
    """
    here, previous = (yield point), np.zeros(len(point))
    for _ in range(_MAX_STEPS if math.isfinite(here.height) else 0):
        step = repaired_inverse(here.information) @ here.gradient
        promised = float(step @ here.gradient)
        length, radius = math.sqrt(step @ step), max(2.0, math.sqrt(point @ point))
        if promised <= tolerance:
            # A long last step runs along a flat ridge, where it gains nothing and is unchecked.
            last = step if length < 0.5 else 0.0
            return Maximum(point + last, here.height, here.information, True)
        # Toward the boundary each step repeats the last, so several are taken at once.
        change, previous = step - previous, step
        repeats = change @ change < (_SAME_STEP * length) ** 2
        size = min(_STRIDE if repeats else 1.0, radius / length)
        for _ in range(_MAX_HALVINGS):
            there = yield point + size * step
            if there.height - here.height >= 1e-4 * size * promised - _ROUNDING:
                break
            size /= 2
        else:
            break
        point, here = point + size * step, there
    return Maximum(point, here.height, here.information, False)
