"""The always stratum's effect as selection on the outcome grows, and where it reaches zero."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pstrat.analyses.axes import read_axis
from pstrat.analyses.sensitivity_grid import check_grid_size, outcome_deviation
from pstrat.checks.inference import undefined_replicates
from pstrat.errors import PStratError, warn_each
from pstrat.estimators.outcomes import Measured
from pstrat.estimators.tilt import tilted_means
from pstrat.inference.estimates import Estimates, arm_contrasts
from pstrat.inference.sandwich import Inference
from pstrat.inference.sensitivity import nearest_root
from pstrat.limits import MAX_REFITS
from pstrat.nuisance.learners import is_learner
from pstrat.numerics.tracing import Array
from pstrat.specification.study import PreparedStudy
from pstrat.strata import ALWAYS

#: The parameter of each arm, in the order of a stratum's cells.
BETAS = ("beta1", "beta0")

# Log odds for each standard deviation of the outcome. At 4 the curve is close to the bounds.
_DEFAULT_REACH = 4.0
_DEFAULT_STEPS = np.linspace(-1, 1, 17)
_SCAN = np.linspace(-math.pi / 2, math.pi / 2, 25)
_ENDS = np.array([-np.inf, np.inf])


@dataclass(frozen=True)
class Tilt:
    """A grid of the betas. `spread` is the outcome's standard deviation, which sets their scale."""

    inference: Inference
    grid: dict[str, Array]
    spread: float

    @property
    def varied(self) -> list[str]:
        """The parameters with several values, or else all that were given."""
        return [name for name, axis in self.grid.items() if len(axis) > 1] or list(self.grid)

    def held(self, parameter: str) -> dict[str, float]:
        """Where the other parameter stays while this one moves: at its one value, or at 0."""
        others = {name: axis for name, axis in self.grid.items() if name != parameter}
        return {name: float(axis[0]) if len(axis) == 1 else 0.0 for name, axis in others.items()}

    def nearest_none(self, parameter: str) -> dict[str, float]:
        """The other parameter's value in the grid that is nearest to no selection."""
        others = {name: axis for name, axis in self.grid.items() if name != parameter}
        return {name: float(axis[np.abs(axis).argmin()]) for name, axis in others.items()}

    def points(self) -> dict[str, Array]:
        """Each parameter's value at each point of the grid, in the order of `effects`."""
        columns = np.array(list(itertools.product(*self.grid.values()))).T
        return dict(zip(self.grid, columns, strict=True))

    def effects(self, grid: Mapping[str, Array | float]) -> Estimates:
        treated, control = (np.atleast_1d(grid.get(name, 0.0)) for name in BETAS)
        means = self.inference(functools.partial(tilted_means, (treated, control)))
        return means.linear(arm_contrasts((len(treated), len(control)), [(True, True)]))

    def bounds(self) -> tuple[float, float]:
        """The least and the greatest effect that any selection gives."""
        corners = self._unresampled().effects(dict.fromkeys(BETAS, _ENDS)).value
        return float(corners.min()), float(corners.max())

    def limits(self, parameter: str) -> tuple[float, float]:
        """The least and the greatest effect along one parameter, with the other nearest 0."""
        ends = self._unresampled().effects({**self.nearest_none(parameter), parameter: _ENDS}).value
        return float(ends.min()), float(ends.max())

    def is_significant_at_zero(self, parameter: str, alpha: float) -> bool | None:
        """None without standard errors."""
        low, high = self.effects({**self.held(parameter), parameter: 0.0}).interval(alpha)
        return None if np.isnan(low[0]) else not low[0] <= 0 <= high[0]

    def zero_crossings(self, parameter: str, alpha: float) -> list[float]:
        """Where the estimate, its lower limit and its upper limit reach zero, nearest to 0."""

        def betas(angles: Array) -> Array:  # the whole line, as the tangents of a finite range
            inside = np.abs(angles) < math.pi / 2
            return np.where(inside, np.tan(angles) / self.spread, np.copysign(np.inf, angles))

        def curves(angles: Array) -> Array:
            effects = self.effects({**self.held(parameter), parameter: betas(angles)})
            return np.array([effects.value, *effects.interval(alpha)])

        def height(j: int, angle: float) -> float:
            return float(curves(np.array([angle]))[j, 0])

        roots = [
            nearest_root(functools.partial(height, j), _SCAN, heights, 0.0)
            for j, heights in enumerate(curves(_SCAN))
        ]
        return [np.nan if np.isnan(root) else betas(np.array(root)).item() for root in roots]

    def _unresampled(self) -> Tilt:
        return Tilt(Inference(self.inference.scored), self.grid, self.spread)


class TiltedEffects(NamedTuple):
    """The `effects` over the grid, their `bounds`, and their `limits` along each parameter."""

    selection: Tilt
    effects: Estimates
    bounds: tuple[float, float]
    limits: dict[str, tuple[float, float]]
    notes: list[str]


def check_tiltable(study: PreparedStudy) -> None:
    design, options = study.design, study.options
    if study.sample.event is not None:
        raise PStratError(
            "tilt() weights each row by its outcome, which censoring hides. For a Surv outcome "
            "use sensitivity() or bounds()."
        )
    if design.switcher is None or ALWAYS not in design.strata:
        raise PStratError(
            f"tilt() is for those with {study.names.intermediate} = 1 under either arm, and this "
            "design has no such stratum. Use fit().sensitivity(), or bounds()."
        )
    if is_learner(options.propensity) or (design.odds_ratio and is_learner(options.score_model)):
        raise PStratError(
            "tilt() has no valid standard errors when it rests on a learner. Give propensity= a "
            'formula or known probabilities, and with odds_ratio= use score_model="separate".'
        )


def tilted_effects(
    study: PreparedStudy, inference: Inference, given: Mapping[str, Any]
) -> TiltedEffects:
    selection = _read_tilt(study, inference, given)
    effects, name = selection.effects(selection.grid), study.names.stratum(study.design, ALWAYS)
    if not np.isfinite(effects.value).all():
        raise PStratError(
            f"The {name} stratum's share is not estimated to be positive, so it has no effect. "
            "Check the assumptions about monotonicity."
        )
    notes = warn_each(undefined_replicates([name] * len(effects.value), effects.undefined()))
    limits = {parameter: selection.limits(parameter) for parameter in selection.grid}
    return TiltedEffects(selection, effects, selection.bounds(), limits, notes)


def _read_tilt(study: PreparedStudy, inference: Inference, given: Mapping[str, Any]) -> Tilt:
    design, spread = study.design, outcome_deviation(study, Measured()) or 1.0
    acting = [n for n, cell in zip(BETAS, ALWAYS.cells, strict=True) if design.is_shared(cell)]
    if not acting:
        raise PStratError(
            f"No other stratum shares a cell with the {study.names.stratum(design, ALWAYS)} "
            "stratum, so there is no selection to vary. Use fit(), or drop monotonicity with "
            "odds_ratio= on the model."
        )
    given = {name: values for name, values in given.items() if values is not None}
    if not given:
        given = dict.fromkeys(acting, float(f"{_DEFAULT_REACH / spread:.1g}") * _DEFAULT_STEPS)
    grid = {name: read_axis(name, v, MAX_REFITS, infinities=_ENDS) for name, v in given.items()}
    check_grid_size(grid)
    for name in set(grid) - set(acting):
        if grid[name].any():
            raise PStratError(
                f"{name} cannot change the effect: the {study.names.stratum(design, ALWAYS)} "
                f"stratum has its cell in that arm to itself. Vary {acting[0]} instead, or drop "
                "monotonicity with xi= or odds_ratio= on the model."
            )
    return Tilt(inference, grid, spread)
