"""What every estimator of the principal effects provides."""

from __future__ import annotations

import abc
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from pstrat.estimators.departures import IGNORABLE, ArmDepartures
from pstrat.estimators.outcomes import Outcome
from pstrat.estimators.stages import NuisanceStages
from pstrat.nuisance.outcome_models import Gaussian, OutcomeModel
from pstrat.numerics.tracing import Value, plain
from pstrat.strata import EMPTY, ByCell, Stratum


class Estimator(abc.ABC):
    """A way to turn outcome columns into each stratum's effect."""

    name: ClassVar[str]
    #: The models that must be right for it to be consistent.
    needs: ClassVar[str] = "score model"
    #: Whether it fits the covariates within each cell, and so needs enough rows there.
    regresses: ClassVar[bool] = False
    #: Whether it models the outcome and so stays valid when a model is learned.
    orthogonal: ClassVar[bool] = False
    #: Whether its effect is in proportion to the mean weight, which is 1 only in expectation.
    unnormalized: ClassVar[bool] = False

    def __init__(self, outcome_model: OutcomeModel | None = None) -> None:
        self.outcome_model = outcome_model or Gaussian()

    @abc.abstractmethod
    def terms(
        self,
        stages: NuisanceStages,
        stratum: Stratum,
        outcome: Outcome,
        departures: ArmDepartures = IGNORABLE,
    ) -> tuple[Value, Value]:
        """A treated and a control term whose difference is the effect.

        Each term has a row for each outcome column or value of eps in its own arm.
        """

    def means(
        self, stages: NuisanceStages, stratum: Stratum, outcome: Outcome
    ) -> tuple[Value, Value]:
        """The stratum's mean under treatment and under control; they differ by the effect."""
        return self.terms(stages, stratum, outcome)

    def proportion(self, stages: NuisanceStages, stratum: Stratum) -> Value:
        return stages.proportion(stratum)

    def cell_shares(self, stages: NuisanceStages) -> ByCell:
        """Each cell's share of its arm, from which this estimator's proportions follow."""
        return stages.cell_frequencies

    def if_defined(
        self, stages: NuisanceStages, stratum: Stratum, values: tuple[Value, Value]
    ) -> tuple[Value, Value]:
        """`values`, or NaN where the stratum is estimated to be empty, as in some resamples."""
        if plain(self.proportion(stages, stratum)).item() > EMPTY:
            return values
        return values[0] * np.nan, values[1] * np.nan

    def all_means(self, outcome: Outcome, stages: NuisanceStages) -> Iterator[Value]:
        """The treated and the control mean of each stratum that has an effect."""
        for pair in self._mean_pairs(outcome, stages):
            yield from pair

    def _mean_pairs(
        self, outcome: Outcome, stages: NuisanceStages
    ) -> Iterator[tuple[Value, Value]]:
        for stratum in stages.design.targets:
            yield self.if_defined(stages, stratum, self.means(stages, stratum, outcome))

    def all_effects(self, outcome: Outcome, stages: NuisanceStages) -> Iterator[Value]:
        return (treated - control for treated, control in self._mean_pairs(outcome, stages))

    def all_proportions(self, stages: NuisanceStages) -> Iterator[Value]:
        return (self.proportion(stages, stratum) for stratum in stages.design.strata)

    def overview(self, outcome: Outcome, stages: NuisanceStages) -> Iterator[Value]:
        """Each stratum's effect and two means, and then the proportions.

        The means carry no uncertainty here, which would double the sandwich's work.
        """
        for treated, control in self._mean_pairs(outcome, stages):
            yield from (treated - control, plain(treated), plain(control))
        yield from self.all_proportions(stages)
