"""Inference from influence values, and the interface that every kind of inference shares."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from pstrat.compat import with_new_names
from pstrat.estimators.outcomes import Outcome
from pstrat.estimators.stages import NuisanceStages, ScoredSample, Statistic
from pstrat.inference.estimates import Estimates, Influences, NormalEstimates
from pstrat.nuisance.scores import ScoreModel
from pstrat.numerics.factored import FactoredDerivatives, Panel, combined, cross_products
from pstrat.numerics.tracing import Array, Traced, Value, derivative, plain
from pstrat.sample import SampleArrays

OutcomeStatistic = Callable[[Outcome, NuisanceStages], Iterable[Value]]

# With fewer rows, keeping the influence values in factors costs more than it saves.
_MANY_ROWS = 10_000


@dataclass
class Inference:
    """Point estimates alone. Subclasses add their uncertainty."""

    scored: ScoredSample

    #: Whether it fails on a statistic that jumps as the weights move, such as a quantile.
    needs_smooth: ClassVar[bool] = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(with_new_names(state))

    @property
    def description(self) -> str:
        return "none"

    @property
    def df(self) -> float:
        groups, blocks = self.scored.sample.units.n_groups, self.scored.sample.blocks
        if blocks is not None:
            return blocks.df
        return np.inf if groups is None else groups - 1.0

    def __call__(self, statistic: Statistic) -> Estimates:
        value = evaluate(statistic, self.scored.stages())
        return NormalEstimates(value, self.df, np.ones((len(value), 1)), np.full((1, 1), np.nan))

    def on_each(self, statistic: OutcomeStatistic, outcomes: Iterable[Outcome]) -> list[Estimates]:
        """The statistic of each outcome, without the covariances between outcomes."""
        return [self(functools.partial(statistic, outcome)) for outcome in outcomes]

    def _qualified(self, name: str, clustered: str = "cluster") -> str:
        sample = self.scored.sample
        words = ["blocked"] * (sample.blocks is not None) + [clustered] * (
            sample.groups is not None
        )
        return " ".join([*words, name])

    def with_scores(self, scores: ScoreModel) -> Inference:
        """The same inference with other scores, such as those of other assumptions."""
        return replace(self, scored=replace(self.scored, scores=scores))


class Sandwich(Inference):
    """HC0, or with G clusters the sums within clusters scaled by G / (G - 1); see also `Blocks`."""

    needs_smooth = True

    @property
    def description(self) -> str:
        return "sandwich (HC0)" if np.isinf(self.df) else self._qualified("sandwich", "clustered")

    @property
    def inflation(self) -> float:
        blocks = self.scored.sample.blocks
        return 1 + 1 / self.df if blocks is None else blocks.inflation

    def __call__(self, statistic: Statistic) -> Estimates:
        return self._estimates(*_Trace(self.scored).covariance(statistic))

    def on_each(self, statistic: OutcomeStatistic, outcomes: Iterable[Outcome]) -> list[Estimates]:
        trace, estimates = _Trace(self.scored), []
        many = len(self.scored.sample) >= _MANY_ROWS
        covariance = trace.factored_covariance if many else trace.covariance
        for outcome in outcomes:
            estimates.append(self._estimates(*covariance(functools.partial(statistic, outcome))))
            trace.stages.forget(outcome)
        return estimates

    def influence_matrix(self, statistic: Statistic) -> tuple[Array, Array]:
        """The statistic, and a row for each estimate whose sums of products are the covariances.

        A column is a row or a cluster of the sample's `units`, or a term of `Blocks.spread`.
        """
        with np.errstate(all="ignore"):
            value, loadings, panels = _Trace(self.scored).factored(statistic)
            matrix = combined(loadings * np.sqrt(self.inflation), panels)
        if (counts := _unit_counts(self.scored.sample)) is not None:
            matrix *= np.sqrt(counts)
        return value, matrix

    def _estimates(self, value: Array, covariance: Array) -> Estimates:
        return NormalEstimates(value, self.df, np.eye(len(value)), covariance * self.inflation)


def evaluate(statistic: Statistic, stages: NuisanceStages) -> Array:
    with np.errstate(all="ignore"):  # callers look for NaN and explain it
        return _flatten(statistic(stages))


class _Trace:
    """Stages that record their derivatives, and that several statistics can share."""

    def __init__(self, scored: ScoredSample) -> None:
        units = scored.sample.units
        self._groups, self._counts = units.groups, _unit_counts(scored.sample)
        self._blocks, by_row = (
            scored.sample.blocks,
            units.groups is None and units.counts is not None,
        )
        each = units.weights / units.counts if by_row else units.weights
        self._unit_weights = each if (each != 1).any() else None
        self._weights = Traced(units.weights)
        self.stages = NuisanceStages(scored, scored.sample.case_weights(self._weights))

    def influence_values(self, statistic: Statistic) -> tuple[Array, list[Panel]]:
        """The statistic, and the influence on it of each cluster or single observation."""
        values, panels, rows = [], [], slice(0, self._weights.value.size)
        with np.errstate(all="ignore"):
            for estimate in statistic(self.stages):
                values.append(plain(estimate))
                panels.append(self._by_unit(Panel(rows, derivative(estimate, self._weights))))
                del estimate  # frees its history before the next is built
        return _flatten(values), panels

    def covariance(self, statistic: Statistic) -> tuple[Array, Array]:
        """The statistic, and the sum of the products of its influence values."""
        value, panels = self.influence_values(statistic)
        return value, cross_products(panels, self._counts)

    def factored_covariance(self, statistic: Statistic) -> tuple[Array, Array]:
        """The same, in less time if there are many rows and many outcome columns."""
        with np.errstate(all="ignore"):
            value, loadings, panels = self.factored(statistic)
            products = cross_products(panels, self._counts)
            covariance = loadings @ products @ loadings.T
            # Where the panels cancel, as for survival at time 0, only their rounding is left.
            rounding = 1e-14 * (np.abs(loadings) @ np.sqrt(np.diag(products))) ** 2
            constant = np.diag(covariance) < rounding
            covariance[constant] = covariance[:, constant] = 0.0
        return value, covariance

    def factored(self, statistic: Statistic) -> tuple[Array, Array, list[Panel]]:
        values, derivatives = [], FactoredDerivatives(self._weights)
        for estimate in statistic(self.stages):
            values.append(plain(estimate))
            derivatives.add(estimate)
            del estimate
        return (
            _flatten(values),
            derivatives.loadings(),
            list(map(self._by_unit, derivatives.panels)),
        )

    def _by_unit(self, derivatives: Panel) -> Panel:
        rows, values = derivatives
        if self._unit_weights is not None:
            values = values * self._unit_weights[rows]
        if self._groups is not None:
            values = np.array([np.bincount(self._groups[rows], row) for row in values])
            rows = slice(0, values.shape[1])
        if self._blocks is None:
            return Panel(rows, values)
        whole = np.zeros((len(values), len(self._blocks.block)))
        whole[:, rows] = values
        return Panel(slice(0, self._blocks.terms), self._blocks.spread(whole))


def unit_influences(scored: ScoredSample, statistic: Statistic) -> Influences:
    values = np.vstack([panel.values for panel in _Trace(scored).influence_values(statistic)[1]])
    counts = _unit_counts(scored.sample)
    return Influences(values, np.ones(values.shape[1]) if counts is None else counts)


def _unit_counts(sample: SampleArrays) -> Array | None:
    return sample.units.counts if sample.groups is None and sample.blocks is None else None


def _flatten(values: Iterable[Value]) -> Array:
    return np.concatenate([plain(value).ravel() for value in values])


def with_uncertainty(inference: Inference) -> Inference:
    """The inference itself, or the sandwich if it gives none."""
    return Sandwich(inference.scored) if type(inference) is Inference else inference
