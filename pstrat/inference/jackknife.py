"""The jackknife, which leaves out one cluster or one observation at a time."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from pstrat.estimators.stages import Statistic
from pstrat.inference.estimates import BootstrapEstimates, Estimates, NormalEstimates
from pstrat.inference.resampling import Logits, Resampling, reweighted
from pstrat.inference.sandwich import evaluate
from pstrat.numerics.tracing import Array
from pstrat.sample import SampleArrays


@dataclass
class Jackknife(Resampling):
    """With G units, (G - 1) / G times the sum of squared changes from the estimate, and t(G - 1).

    A row that stands for several observations is refitted once, less one of them.
    """

    n_jobs: int | None = 1
    progress: bool | None = False
    fitted: list[Logits] = field(default_factory=list)

    label = "Jackknife"
    exact = True  # the changes that it measures are small
    needs_smooth = True

    @property
    def description(self) -> str:
        return self._qualified("jackknife")

    @property
    def unit(self) -> str:
        sample = self.scored.sample
        unit = "observation" if sample.groups is None else "cluster"
        if sample.blocks is None:
            return unit
        return f"{unit} within its block" if sample.blocks.varied.size else "block"

    @property
    def df(self) -> float:
        sample = self.scored.sample.units
        return sample.nobs - 1.0 if np.isinf(super().df) else super().df

    def __call__(self, statistic: Statistic) -> Estimates:
        sample, units = self.scored.sample, self.scored.sample.units
        draws = self._draws(statistic, _leaving_out, refits(sample))
        value = evaluate(statistic, self.scored.stages())
        if sample.blocks is not None:
            each = sample.blocks.jackknife_multipliers
            return JackknifeEstimates(value, self.df, draws, "normal", None, each, each.sum())
        counted = units.groups is None and units.counts is not None
        counts = units.counts if counted else np.ones(refits(sample))
        return JackknifeEstimates(value, self.df, draws, "normal", None, np.asarray(counts))


@dataclass(frozen=True)
class JackknifeEstimates(BootstrapEstimates):
    """Each column of `draws` stands for `counts` units, which are scaled to sum to `total`.

    By default that is `df`, one less than their number.
    """

    counts: Array
    total: float | None = None

    def without_units(self) -> Estimates:
        deviations = self._scaled_deviations()
        loadings = np.asarray(np.linalg.qr(np.nan_to_num(deviations).T, mode="r")).T
        loadings[np.isnan(deviations).any(axis=1)] = np.nan
        return NormalEstimates(self.value, self.df, loadings, np.eye(loadings.shape[1]))

    def _scaled_deviations(self) -> Array:
        defined = np.isfinite(self.draws) @ self.counts
        # A unit whose removal leaves no estimate is given the mean square of the others.
        scale = np.where(
            np.isfinite(self.draws).sum(axis=1) > 1,
            (self.total or self.df) / np.maximum(defined, 1e-9),
            np.nan,
        )
        changes = np.nan_to_num(self.draws - self.value[:, None])
        return np.asarray(changes * np.sqrt(scale[:, None] * self.counts))


def refits(sample: SampleArrays) -> int:
    return sample.blocks.terms if sample.blocks else sample.units.n_groups or len(sample.units)


def _leaving_out(whole: SampleArrays, unit: int) -> Array:
    sample = whole.units
    if whole.blocks is not None:
        return reweighted(sample, whole.blocks.leaving_out(unit))
    if sample.groups is not None:
        return np.asarray(sample.weights * (sample.groups != unit))
    weights = sample.weights.copy()
    weights[unit] *= 0.0 if sample.counts is None else 1 - 1 / sample.counts[unit]
    return weights
