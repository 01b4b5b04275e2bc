"""Models of the probability of treatment."""

from __future__ import annotations

import abc
from dataclasses import dataclass
from typing import ClassVar

from pstrat.numerics.regression import BINOMIAL
from pstrat.numerics.tracing import Array, Value, clip, part, total
from pstrat.sample import Sample


class Propensity(abc.ABC):
    """How each row's chance of treatment is found."""

    #: Whether the arms are comparable as they stand, with no inverse-probability weights.
    randomized: ClassVar[bool] = False
    learned: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def description(self) -> str:
        """The model in a few words."""

    @abc.abstractmethod
    def of_treatment(self, sample: Sample, weights: Value) -> Value:
        """P(Z = 1 | X), for each row or once for all."""


class Randomized(Propensity):
    """One probability for everybody: the treated share of the sample."""

    randomized = True

    @property
    def description(self) -> str:
        return "randomized"

    def of_treatment(self, sample: Sample, weights: Value) -> Value:
        return total(part(weights, sample.arm_rows(1))) / total(weights)


@dataclass(frozen=True)
class KnownPropensity(Propensity):
    """Probabilities fixed by the design."""

    probabilities: Array

    @property
    def description(self) -> str:
        return "known probabilities"

    def of_treatment(self, sample: Sample, weights: Value) -> Value:
        return self.probabilities


class LogitPropensity(Propensity):
    """A logit of treatment on its own covariates."""

    @property
    def description(self) -> str:
        return "logit propensity"

    def of_treatment(self, sample: Sample, weights: Value) -> Value:
        assert sample.propensity_covariates is not None
        x = sample.propensity_covariates.white
        coefficients = BINOMIAL.fit(x, sample.indicator(sample.arm_rows(1)), weights)
        return clip(BINOMIAL.predict(coefficients, x), 1e-12, 1 - 1e-12)
