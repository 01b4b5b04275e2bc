"""Safeguarded Newton steps for likelihoods that may be neither concave nor peaked."""

from __future__ import annotations

import math
from collections.abc import Callable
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


def maximize(
    surface: Callable[[Array], Surface], start: Array, tolerance: float = TOLERANCE
) -> Maximum:
    """Climb until the next step promises less than `tolerance`.

    Convergence is judged on the likelihood, since on the boundary the coefficients never settle.
    The trust radius grows with the point, so that they can still travel far.
    """
    with np.errstate(all="ignore"):  # a trial step may overflow; it is then rejected
        point, here, previous = start, surface(start), np.zeros(len(start))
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
                there = surface(point + size * step)
                if there.height - here.height >= 1e-4 * size * promised - _ROUNDING:
                    break
                size /= 2
            else:
                break
            point, here = point + size * step, there
    return Maximum(point, here.height, here.information, False)
