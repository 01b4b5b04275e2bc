"""The multiply robust estimator of Jiang, Yang and Ding (2022)."""

from __future__ import annotations

from typing import NamedTuple

from pstrat.estimators.base import Estimator
from pstrat.estimators.departures import IGNORABLE, ArmDepartures, Departure
from pstrat.estimators.outcomes import Outcome
from pstrat.estimators.regressions import modelled_outcome
from pstrat.estimators.stages import NuisanceStages
from pstrat.nuisance.scores import TINY
from pstrat.numerics.tracing import Array, Value, clip, part, plain, total, weighted_mean
from pstrat.strata import ByCell, Cell, Stratum


class Contributions(NamedTuple):
    """What each row adds to a stratum's total outcome under one arm, case weight included.

    Every row has a `modelled` part. Only the `rows` of the stratum's cell have `residuals`.
    """

    modelled: Value
    residuals: Value
    rows: slice

    def total(self) -> Value:
        return total(self.modelled) + total(self.residuals)

    def times(self, columns: Array) -> Value:
        """The total of the contributions times each of these columns, along the last axis."""
        return self.modelled @ columns.T + self.residuals @ columns[:, self.rows].T


class MultiplyRobust(Estimator):
    """The plug-in mean of score times outcome model, plus its first-order correction.

    The correction has a term for each fitted quantity: the score, the cell's outcome mean and,
    away from ignorability, the stratum's share of the cell and any variance that goes with it.
    """

    name = "multiply_robust"
    needs = "2 of 3 models"
    regresses = True
    orthogonal = True

    def terms(
        self,
        stages: NuisanceStages,
        stratum: Stratum,
        outcome: Outcome,
        departures: ArmDepartures = IGNORABLE,
    ) -> tuple[Value, Value]:
        size = total(stages.weights * stages.corrected_score(stratum))
        treated, control = (
            self.contributions(stages, stratum, cell, outcome, departure).total() / size
            for cell, departure in zip(stratum.cells, departures, strict=True)
        )
        return treated, control

    def proportion(self, stages: NuisanceStages, stratum: Stratum) -> Value:
        return stages.corrected_proportion(stratum)

    def cell_shares(self, stages: NuisanceStages) -> ByCell:
        return {c: weighted_mean(p, stages.weights) for c, p in stages.corrected_chances.items()}

    def contributions(
        self,
        stages: NuisanceStages,
        stratum: Stratum,
        cell: Cell,
        outcome: Outcome,
        departure: Departure | None = None,
    ) -> Contributions:
        """The numerator of the stratum's mean in the arm of `cell`, row by row."""
        rows = stages.sample.rows[cell]
        y, fitted = modelled_outcome(self.outcome_model, stages, cell, outcome)
        errors = y - part(fitted, rows)
        membership = stages.corrected_score(stratum)
        share = stages.design.score(stratum, stages.chances) / clip(stages.chances[cell], TINY, 1.0)
        if departure is None:
            modelled, residuals = membership * fitted, part(share, rows) * errors
        else:
            # Separate logits can put a share outside 0 to 1, where a departure has no meaning.
            inside, departure = (
                clip(share, 0.0, 1.0),
                departure.given(stages, cell, outcome, slice(None)),
            )
            by_mean, by_log_share = departure.slopes(fitted, inside)
            share_error = (membership - share * stages.corrected_chances[cell]) * (
                plain(inside) == plain(share)
            )
            modelled = membership * departure.mean(fitted, inside) + by_log_share * share_error
            residuals = part(share * by_mean, rows) * errors
            if (by_variance := departure.by_variance(errors, part(inside, rows), rows)) is not None:
                residuals = residuals + part(share, rows) * by_variance
        seen = stages.observed_weights(cell, stages.weights / stages.own_arm_chance)
        return Contributions(
            stages.weights * modelled, seen / stages.response_chance(cell) * residuals, rows
        )
