"""Distribution functions, quantiles and survival curves."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pstrat import diagnostics
from pstrat.display import plots
from pstrat.display.tables import Report, Table, decimals_for, number
from pstrat.errors import PStratError, checks_keywords, choose
from pstrat.estimators.outcomes import AtMost, RestrictedTime, Surviving
from pstrat.inference.curves import Piece, probability_curves, quantile_curves
from pstrat.limits import MAX_CURVE_POINTS
from pstrat.nuisance.outcome_models import Binomial
from pstrat.numerics.tracing import Array
from pstrat.results.base import crossed, tidy_frame
from pstrat.results.fit import Fit, FitResults
from pstrat.results.grids import read_axis, thinned

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ARMS = ["treated", "control", "difference"]
_SUMMARY_POINTS = 9
_HEAVY_TIE = 0.05


class _Kind(NamedTuple):
    title: str
    column: str
    xlabel: str
    ylabel: str
    is_probability: bool


class CurveResults(FitResults):
    """A curve for each stratum under treatment and under control, and their difference.

    `tidy` is indexed by ``stratum``, ``arm`` ("treated", "control" or "difference") and ``at``,
    ``q`` or ``time``. Intervals are pointwise.
    """

    def __init__(
        self, fit: Fit, kind: _Kind, pieces: list[Piece], problems: Iterable[str] = ()
    ) -> None:
        super().__init__(fit)
        self._tell(problems)
        self._kind, self._pieces = kind, pieces
        strata = [name for piece in pieces for name in self._index_of(piece)["stratum"]]
        self._report_undefined(strata, [piece.estimates for piece in pieces])

    @checks_keywords
    def plot(
        self, ax: Axes | None = None, *, kind: str = "arms", stratum: str | None = None
    ) -> Axes:
        """Draw the curves with pointwise 95% bands.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on.
        kind : {"arms", "difference"}
            The curve under each arm, or treated less control.
        stratum : str, optional
            One stratum to draw; by default all.

        Returns
        -------
        matplotlib.axes.Axes
        """
        rows, about = self.tidy(), self._kind
        difference = choose("kind", kind, ("arms", "difference")) == "difference"
        rows = rows[(rows["arm"] == "difference") == difference]
        if stratum is not None:
            rows = rows[rows["stratum"] == self._chosen(stratum, self._study.design.targets).name]
        labels = (about.xlabel, about.ylabel + ", treated less control" * difference)
        return plots.curves(
            ax, rows, self._styles, about.column, labels, steps=about.is_probability
        )

    def _index_of(self, piece: Piece) -> dict[str, Any]:
        return crossed(
            self._study.design.targets, arm=_ARMS, **{self._kind.column: list(piece.points)}
        )

    def _tidy(self, alpha: float) -> pd.DataFrame:
        frames = [
            tidy_frame(self._index_of(piece), piece.estimates, alpha) for piece in self._pieces
        ]
        curve = np.concatenate(
            [np.arange(len(f)) // len(p.points) for f, p in zip(frames, self._pieces, strict=True)]
        )
        frame = pd.concat(frames).iloc[np.argsort(curve, kind="stable")].reset_index(drop=True)
        if self._kind.is_probability:
            least = np.where(frame["arm"] == "difference", -1.0, 0.0)
            for limit in ("conf_low", "conf_high"):
                frame[limit] = np.clip(frame[limit], least, 1.0)
        return frame

    def _report(self, alpha: float) -> Report:
        frame, column = self._tidy(alpha), self._kind.column
        points = frame[column].unique()
        frame = frame[frame[column].isin(thinned(points, _SUMMARY_POINTS))]
        treated, control, effects = (frame[frame["arm"] == arm] for arm in _ARMS)
        table = self._table(
            self._kind.ylabel, effects, ["stratum", column], alpha, name="difference", tests=False
        )
        decimals = decimals_for(effects["std_error"].fillna(effects["estimate"]))
        rows = [
            [*row[:2], number(one, decimals), number(zero, decimals), *row[2:]]
            for row, one, zero in zip(
                table.rows, treated["estimate"], control["estimate"], strict=True
            )
        ]
        table = Table(
            table.title, [*table.header[:2], "treated", "control", *table.header[2:]], rows, 2
        )
        notes = ["Intervals are for the difference, and pointwise."]
        if self._kind.is_probability:
            notes[0] += " Each curve is sorted to be monotone and kept within 0 and 1."
        if self._fit.estimator.orthogonal:
            notes.append("The outcome model is fitted to the indicator of each point.")
        if len(points) > _SUMMARY_POINTS:
            notes.append(
                f"The table shows {_SUMMARY_POINTS} of {len(points)} points; tidy() has them all."
            )
        return Report(
            f"{self._kind.title} by Stratum",
            self._fit_facts(),
            (),
            [table],
            [*notes, *self._assumptions()],
        )


def distribution_results(fit: Fit, at: Any) -> CurveResults:
    fit, name = _for_indicators(fit, "distribution"), fit.study.names.outcome
    points = _typical_values(fit) if at is None else _points("at", at)
    kind = _Kind("Outcome Distributions", "at", str(name), f"P({name} <= value)", True)
    return CurveResults(
        fit, kind, probability_curves(fit.inference, fit.estimator, AtMost, points, rising=True)
    )


def quantile_results(fit: Fit, q: Any) -> CurveResults:
    fit, study, levels = _for_indicators(fit, "quantiles"), fit.study, _points("q", q)
    if levels[0] <= 0 or levels[-1] >= 1:
        raise PStratError(
            f"q={q!r} is not valid. Use levels strictly between 0 and 1, such as 0.5."
        )
    outcomes, weights = study.sample.observed_outcomes(study.design.target_cells)
    support, places = np.unique(outcomes, return_inverse=True)
    if len(support) <= 2:
        raise PStratError("A binary outcome has no useful quantiles. Use params or contrast().")
    kind = _Kind(
        "Outcome Quantiles", "q", "Quantile level", f"Quantile of {study.names.outcome}", False
    )
    tied = np.bincount(places, weights).max() / weights.sum()
    problem = (
        f"{tied:.0%} of the outcomes share one value. Intervals for quantiles assume a "
        "continuous outcome; those of distribution() do not."
    )
    pieces = quantile_curves(fit.inference, fit.estimator, support, levels)
    return CurveResults(fit, kind, pieces, [problem] if tied > _HEAVY_TIE else [])


def survival_results(fit: Fit, times: Any) -> CurveResults:
    study, sample = fit.study, fit.study.sample
    if not isinstance(fit.outcome, RestrictedTime):
        raise PStratError(
            "survival() needs a Surv(time, event) outcome. For others use distribution()."
        )
    _refuse_learners(fit, "survival")
    assert sample.outcome is not None
    if times is None:
        events = np.unique(
            sample.outcome[(sample.event == 1) & (sample.outcome <= fit.outcome.horizon)]
        )
        times = [0.0, *thinned(events, 100), fit.outcome.horizon]
    points = _points("times", times)
    if points[0] < 0:
        raise PStratError(f"times includes {points[0]:g}. Use times of 0 or more.")
    problems = list(
        diagnostics.check_follow_up(sample, study.design, study.names, points[-1], "Time")
    )
    kind = _Kind("Survival Curves", "time", "Time", "Survival probability", True)
    pieces = probability_curves(fit.inference, fit.estimator, Surviving, points, rising=False)
    return CurveResults(fit, kind, pieces, [p for p in problems if p not in fit.notes])


def _points(option: str, values: Any) -> Array:
    return np.unique(read_axis(option, values, MAX_CURVE_POINTS))


def _typical_values(fit: Fit) -> Array:
    """Every outcome value if there are few, and otherwise their quantiles."""
    outcomes, weights = fit.study.sample.observed_outcomes(fit.study.design.target_cells)
    support, places = np.unique(outcomes, return_inverse=True)
    if len(support) <= 50:
        return support
    below = np.cumsum(np.bincount(places, weights)) / weights.sum()
    return np.unique(support[np.searchsorted(below, np.arange(1, 50) / 50 - 1e-12)])


def _for_indicators(fit: Fit, method: str) -> Fit:
    if isinstance(fit.outcome, RestrictedTime):
        raise PStratError(f"{method}() would ignore censoring. For a Surv outcome use survival().")
    _refuse_learners(fit, method)
    return replace(fit, estimator=type(fit.estimator)(Binomial()))


def _refuse_learners(fit: Fit, method: str) -> None:
    if fit.inference.analysis.learned or fit.estimator.outcome_model.learned:
        raise PStratError(
            f"{method}() is not available with learners, since each point would need its own "
            "cross-fitted outcome model. Use parametric models, or fit I(y <= value) as the "
            "outcome."
        )
