"""The bootstrap, with each replicate a vector of case weights."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pstrat.estimators.stages import Analysis, Stages, Statistic
from pstrat.inference.estimates import BootstrapEstimates, Estimates
from pstrat.inference.parallel import run_in_batches
from pstrat.inference.sandwich import Inference, evaluate, unit_influences
from pstrat.numerics.logit import CoarsenedLogit
from pstrat.numerics.tracing import Array, plain
from pstrat.sample import Sample
from pstrat.strata import Design

Logits = tuple[CoarsenedLogit, ...]

# A batch is long enough to repay sending it to a worker, and short enough for a progress bar.
_BATCH_ROWS = 200_000
_LARGEST_BATCH = 64


@dataclass
class Bootstrap(Inference):
    """Replicate b draws its weights from (`seed`, b) alone, wherever and whenever it runs.

    Only the replicates' score coefficients are kept. Later statistics draw the same weights
    again and reuse them.
    """

    n_boot: int
    seed: int
    interval: str
    n_jobs: int
    progress: bool | None
    fitted: list[Logits] = field(default_factory=list)

    @property
    def description(self) -> str:
        return "bootstrap" if np.isinf(self.df) else "cluster bootstrap"

    @property
    def unconverged(self) -> int:
        """Replicates whose scores stopped short of convergence; they are kept."""
        return sum(
            any(not logit.converged and np.isfinite(logit.llf) for logit in logits)
            for logits in self.fitted
        )

    def __call__(self, statistic: Statistic) -> Estimates:
        tasks = list(enumerate(self.fitted or [()] * self.n_boot))
        twins = None if self.fitted else _first_twins(self.analysis.sample)
        replicates = run_in_batches(
            functools.partial(_replicates, self.analysis, statistic, self.seed, twins),
            tasks,
            batch_size=min(_LARGEST_BATCH, 1 + _BATCH_ROWS // len(self.analysis.sample)),
            n_jobs=self.n_jobs,
            progress=self.progress,
        )
        self.fitted = [logits for logits, _ in replicates]
        draws = np.column_stack([draw for _, draw in replicates])
        draws[~np.isfinite(draws)] = np.nan
        influences = unit_influences(self.analysis, statistic) if self.interval == "bca" else None
        value = evaluate(statistic, self.analysis.stages())
        return BootstrapEstimates(value, self.df, draws, self.interval, influences)

    def under(self, design: Design) -> Inference:
        analysis = self.analysis.under(design)
        unchanged = analysis.scores.logits is self.analysis.scores.logits
        return replace(self, analysis=analysis, fitted=self.fitted if unchanged else [])


def resampled_weights(sample: Sample, seed: int, replicate: int) -> Array:
    """Case weights that stand for a draw, with replacement, of the clusters or observations."""
    rng = np.random.default_rng([seed, replicate])
    if sample.groups is None and sample.counts is not None:
        drawn = rng.multinomial(sample.nobs, sample.counts / sample.nobs)
        return np.asarray(sample.weights / sample.counts * drawn)
    units = sample.n_groups or len(sample)
    drawn = np.bincount(rng.integers(units, size=units), minlength=units)
    return np.asarray(sample.weights * (drawn if sample.groups is None else drawn[sample.groups]))


def _first_twins(sample: Sample) -> Array:
    """For each row, the first one that the score model cannot tell from it."""
    order = np.lexsort([*sample.x[1:], sample.labels])
    starts = np.zeros(len(sample), dtype=bool)
    for column in (*sample.x[1:], sample.labels):
        starts |= np.diff(column[order], prepend=np.nan) != 0
    twins = np.empty_like(order)
    twins[order] = order[starts][np.cumsum(starts) - 1]
    return twins


def _replicates(
    analysis: Analysis,
    statistic: Statistic,
    seed: int,
    twins: Array | None,
    tasks: Sequence[tuple[int, Logits]],
) -> list[tuple[Logits, Array]]:
    """Each replicate's scores and statistic. With `twins`, the scores are yet to be fitted."""
    sample, scores = analysis.sample, analysis.scores
    weights = [resampled_weights(sample, seed, replicate) for replicate, _ in tasks]
    fitted = [logits for _, logits in tasks]
    if twins is not None:
        with np.errstate(all="ignore"):  # a resample may lack an arm; its draws are then NaN
            balanced = [plain(analysis.propensity.score_weights(sample, w)) for w in weights]
        merged = np.array([np.bincount(twins, drawn, len(sample)) for drawn in balanced])
        fitted = scores.refit(sample, merged)
    refitted = (replace(analysis, scores=scores.with_logits(logits)) for logits in fitted)
    draws = (evaluate(statistic, Stages(*pair)) for pair in zip(refitted, weights, strict=True))
    return list(zip(fitted, draws, strict=True))
