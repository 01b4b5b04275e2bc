"""The effects over a grid of departures from the assumptions, and where they reach zero."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pstrat.analyses.fit import OutcomeFit
from pstrat.analyses.sensitivity_grid import scale_problems, sensitivity_grid, sensitivity_on
from pstrat.checks.inference import doubtful_shares, undefined_replicates
from pstrat.checks.ranges import impossible_effects, natural_ceiling
from pstrat.checks.scores import inert_eps
from pstrat.errors import PStratError, listing, warn_each
from pstrat.inference.sandwich import Sandwich
from pstrat.inference.sensitivity import (
    EPSILONS,
    Block,
    Sensitivity,
    acts_on,
    inert_pairs,
    omitted_covariate_eps,
    zero_crossings,
)
from pstrat.numerics.grids import thinned
from pstrat.numerics.tracing import Array
from pstrat.specification.study import PreparedStudy
from pstrat.strata import BINARY_STRATA, Stratum

_SCAN_POINTS = 12


class TippingPoint(NamedTuple):
    """The values of a parameter at which an effect and the ends of its interval are zero."""

    stratum: str
    parameter: str
    estimate: float
    conf_low: float
    conf_high: float
    searched_from: float
    searched_to: float


@dataclass(frozen=True)
class GridEffects:
    """`inert` has each eps and stratum for which the scores leave that eps nothing to act on."""

    scale: str
    departures: Sensitivity
    grid: dict[str, Array]
    blocks: list[Block]
    inert: frozenset[tuple[str, Stratum]] = frozenset()

    @property
    def strata(self) -> list[Stratum]:
        present = {u for block in self.blocks for u in block.strata}
        return [u for u in BINARY_STRATA if u in present]

    @property
    def varied(self) -> list[str]:
        several = [name for name, axis in self.grid.items() if len(axis) > 1]
        return several or list(self.grid)

    def moves(self, parameter: str, stratum: Stratum) -> bool:
        return acts_on(self.departures.design, parameter, stratum)

    def nearest_baseline(self, parameter: str, values: Array) -> float:
        baseline = self.departures.baseline(parameter)
        return float(
            values.max() if np.isinf(baseline) else values[np.abs(values - baseline).argmin()]
        )

    def tipping_points(self, alpha: float) -> list[TippingPoint]:
        return [point for name in self.varied for point in self._crossings(name, alpha)]

    def covers_zero(self, stratum: Stratum, parameter: str, value: float, alpha: float) -> bool:
        """Whether the interval covers zero with this one parameter moved to `value`."""
        point = {**self._held, parameter: np.array([value])}
        low, high = next(self.departures.over(point, only=stratum)).effects.interval(alpha)
        return bool(low[0] <= 0 <= high[0])

    @property
    def _held(self) -> dict[str, Array]:
        return {name: axis for name, axis in self.grid.items() if name not in self.varied}

    def _crossings(self, parameter: str, alpha: float) -> Iterator[TippingPoint]:
        departures, held = self.departures, self._held
        values = np.unique([*self.grid[parameter], departures.baseline(parameter)])
        values = values[np.isfinite(values)]  # a root cannot be bracketed by infinity
        if len(values) < 2:
            return
        scan = np.union1d(thinned(values, _SCAN_POINTS), [self.nearest_baseline(parameter, values)])
        if parameter in EPSILONS:  # more points cost next to nothing
            scan = np.union1d(scan, np.linspace(values[0], values[-1], _SCAN_POINTS))
        for stratum in self.strata:
            inside = np.array(
                [v for v in scan if stratum in departures.design_at({**held, parameter: v}).targets]
            )
            moves = self.moves(parameter, stratum) and (parameter, stratum) not in self.inert
            if moves and len(inside) > 1:
                nearest = self.nearest_baseline(parameter, inside)
                estimate, low, high = zero_crossings(
                    departures, stratum, parameter, inside, nearest, held, alpha
                )
                yield TippingPoint(
                    stratum.name, parameter, estimate, low, high, inside[0], inside[-1]
                )


def effects_over_grid(
    fit: OutcomeFit, axes: Mapping[str, Any], scale: str, as_published: bool
) -> tuple[GridEffects, list[str]]:
    """The effects, and the notes that go with them."""
    chosen, departures = sensitivity_on(fit, scale, axes, as_published)
    grid = sensitivity_grid(fit.study, departures, axes)
    notes = warn_each(scale_problems(fit.study, departures, grid))
    blocks = list(departures.over(grid))
    if not all(np.isfinite(block.effects.value).all() for block in blocks):
        raise PStratError(
            "At some points of this grid a stratum is estimated to be empty, so it has no "
            "effect. Use less extreme values."
        )
    effects = GridEffects(chosen, departures, grid, blocks, inert_pairs(departures, grid))
    notes += warn_each(_problems(fit, effects))
    if scale == "auto" and chosen != "ratio":
        notes.append(
            "eps is a difference of means here, because a ratio does not suit this outcome. To "
            'give values of your own on this scale, pass scale="difference".'
        )
    return effects, [*notes, *_nearly_empty(effects)]


def covariate_benchmarks(
    study: PreparedStudy, effects: GridEffects
) -> tuple[dict[str, dict[str, float]], list[str]]:
    """For each covariate, each eps that leaving it out would have caused; and any warning."""
    kept = study.sample.covariates.names
    derived = {
        name: columns for name, columns in study.spec.derived.items() if set(columns) & set(kept)
    }
    if len(derived) < 1 + effects.departures.inference.scored.learned:
        raise PStratError(
            "There is no covariate that the model could do without. Add some to the formula."
        )
    of_outcome = study.outcome_spec.derived if study.outcome_spec else {}
    values = {
        name: omitted_covariate_eps(effects.departures, [*columns, *of_outcome.get(name, ())])
        for name, columns in derived.items()
    }
    unmatched = any(np.isnan(eps) for row in values.values() for eps in row.values())
    problem = (
        f"Where a benchmark is NaN, no eps on the {effects.scale} scale matches it. Try "
        'scale="difference".'
    )
    return values, warn_each([problem] * unmatched)


def _problems(fit: OutcomeFit, effects: GridEffects) -> Iterator[str]:
    study, blocks = fit.study, effects.blocks
    shown = [study.names.stratum(study.design, u) for block in blocks for u in block.strata]
    undefined = np.concatenate([block.effects.undefined() for block in blocks])
    yield from undefined_replicates(shown, undefined)
    if failed := sum(not refit.scores.converged for refit in effects.departures.refits):
        yield f"The score model did not converge at {failed} values of this grid; distrust them."
    yield from inert_eps(fit.inference.scored, study.names, effects.inert)
    # Away from ignorability, a mean may lie outside the outcomes that happen to be seen.
    if natural_ceiling(study, fit.outcome) is not None:
        values = np.concatenate([block.effects.value for block in blocks])
        yield from impossible_effects(study, fit.outcome, shown, values)


def _nearly_empty(effects: GridEffects) -> Iterator[str]:
    """Only a note, not a warning: xi="auto" always comes this close to its limit."""
    name, shares = (
        "xi" if "xi" in effects.grid else "odds_ratio",
        effects.departures.estimator.all_proportions,
    )
    values = [
        float(f"{getattr(refit.design, name) or 0:.3g}")
        for refit in effects.departures.refits
        if set(doubtful_shares(refit.design, Sandwich(refit)(shares))) & set(refit.design.targets)
    ]
    if values:
        yield (
            f"At {name} = {listing(values)} a stratum's share is not clearly above zero, so its "
            "interval there is only a guide."
        )
