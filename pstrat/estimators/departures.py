"""Departures from principal ignorability, on each scale.

A departure gives a stratum's outcome mean from the mean of its cell and its share of that cell.
`eps` compares the stratum with its mate, so the mate's departure is the same with `eps` inverted.
"""

from __future__ import annotations

import abc
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from pstrat.estimators.outcomes import Outcome
from pstrat.estimators.regressions import cell_variances
from pstrat.estimators.stages import NuisanceStages
from pstrat.nuisance.outcome_models import OUTCOME_MODELS, OutcomeModel
from pstrat.numerics.tracing import Array, Value, clip, part, sqrt
from pstrat.strata import Association, Cell


@dataclass(frozen=True)
class Departure(abc.ABC):
    """`eps` has a row for each outcome column. `on_weights` asks for the paper's recipe.

    The scales that need them take the outcome's range from `support`, and its variance from
    `outcome_model`.
    """

    eps: Array
    on_weights: bool = False
    support: tuple[float, float] = (0.0, 1.0)
    outcome_model: OutcomeModel = OUTCOME_MODELS["gaussian"]

    #: The value at which ignorability holds.
    null: ClassVar[float]
    #: Whether the departed mean is linear in the cell's, so that it can act on outcomes themselves.
    linear: ClassVar[bool] = True
    meaning: ClassVar[str]

    @abc.abstractmethod
    def mean(self, cell_mean: Value, share: Value) -> Value:
        """The stratum's mean."""

    @abc.abstractmethod
    def slopes(self, cell_mean: Value, share: Value) -> tuple[Value, Value]:
        """The derivative of `mean` in the cell's mean, and in the logarithm of the share."""

    def for_mate(self) -> Departure:
        return replace(self, eps=1 / self.eps if self.null else -self.eps)

    def given(self, stages: NuisanceStages, cell: Cell, outcome: Outcome, rows: slice) -> Departure:
        """The departure on these rows, with whatever it must first estimate from the cell."""
        return self

    def by_variance(self, residuals: Value, share: Value, rows: slice) -> Value | None:
        """On the cell's `rows`, the correction to `mean` if it rests on an estimated variance."""
        return None


class Ratio(Departure):
    """The paper's scale."""

    null = 1.0
    meaning = "the ratio of the mean outcome of {} to that of {}"

    def mean(self, cell_mean: Value, share: Value) -> Value:
        return cell_mean * self._factor(share)

    def slopes(self, cell_mean: Value, share: Value) -> tuple[Value, Value]:
        factor = self._factor(share)
        return factor, cell_mean * factor * factor * share * (1 / self.eps - 1)

    def _factor(self, share: Value) -> Value:
        return self.eps / (1 + share * (self.eps - 1))


class Difference(Departure):
    """For outcomes with no natural zero."""

    null = 0.0
    meaning = "the mean outcome of {} less that of {}"

    def mean(self, cell_mean: Value, share: Value) -> Value:
        return cell_mean + (1 - share) * self.eps

    def slopes(self, cell_mean: Value, share: Value) -> tuple[Value, Value]:
        return np.ones(1), share * -self.eps


@dataclass(frozen=True)
class Standardized(Departure):
    """A difference in units of the two strata's common deviation given X (Nguyen et al. 2023).

    The cell's `variance` is that common one, plus the part due to the difference itself.
    """

    variance: Value | None = None

    null = 0.0
    meaning = "the mean outcome of {} less that of {}, in standard deviations"

    def given(self, stages: NuisanceStages, cell: Cell, outcome: Outcome, rows: slice) -> Departure:
        variances = cell_variances(self.outcome_model, stages, cell, outcome)
        return replace(self, variance=part(variances, rows))

    def mean(self, cell_mean: Value, share: Value) -> Value:
        return cell_mean + (1 - share) * self._difference(share)

    def slopes(self, cell_mean: Value, share: Value) -> tuple[Value, Value]:
        steepening = (1 - share) * (1 - 2 * share) * self.eps**2 / (2 * self._inflation(share))
        return np.ones(1), share * self._difference(share) * (-1 - steepening)

    def by_variance(self, residuals: Value, share: Value, rows: slice) -> Value | None:
        assert self.variance is not None
        variance = part(self.variance, rows)
        difference = replace(self, variance=variance)._difference(share)
        return (1 - share) * difference * (residuals * residuals / variance - 1) / 2

    def _inflation(self, share: Value) -> Value:
        return 1 + share * (1 - share) * self.eps**2

    def _difference(self, share: Value) -> Value:
        assert self.variance is not None
        return sqrt(self.variance / self._inflation(share)) * self.eps


class Odds(Departure):
    """For binary and bounded outcomes; it cannot imply a mean outside their range."""

    null = 1.0
    linear = False
    meaning = "the odds ratio of the outcome between {} and {}"

    def mean(self, cell_mean: Value, share: Value) -> Value:
        low, high = self.support
        return low + self._association(cell_mean, share).conditional * (high - low)

    def slopes(self, cell_mean: Value, share: Value) -> tuple[Value, Value]:
        pair, (low, high) = self._association(cell_mean, share), self.support
        by_log_share = (pair.joint_by_first() - pair.conditional) * (high - low)
        return pair.conditional_by_second(), by_log_share

    def _association(self, cell_mean: Value, share: Value) -> Association:
        low, high = self.support
        return Association(share, clip((cell_mean - low) / (high - low), 0.0, 1.0), self.eps)


SCALES: dict[str, type[Departure]] = {
    "ratio": Ratio,
    "difference": Difference,
    "standardized": Standardized,
    "odds": Odds,
}

#: A departure for the treated arm and one for the control arm; None keeps ignorability.
ArmDepartures = tuple[Departure | None, Departure | None]
IGNORABLE: ArmDepartures = (None, None)
