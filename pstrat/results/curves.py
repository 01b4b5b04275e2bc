"""Distribution functions, quantiles and survival curves."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pstrat.analyses.curves import Curves
from pstrat.display import plots
from pstrat.display.panels import panels, round_times
from pstrat.display.tables import Report, Table, decimals_for, number
from pstrat.errors import PStratError, checks_keywords, choose
from pstrat.estimators.at_risk import numbers_at_risk
from pstrat.inference.curves import Piece
from pstrat.numerics.grids import thinned
from pstrat.results.base import check_flag, crossed, tidy_frame
from pstrat.results.fit import OutcomeResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ARMS = ["treated", "control", "difference"]
_SUMMARY_POINTS = 9


class _Kind(NamedTuple):
    title: str
    column: str
    xlabel: str
    ylabel: str
    is_probability: bool


def distribution_results(curves: Curves) -> CurveResults:
    name = curves.fit.study.names.outcome
    return CurveResults(
        curves, _Kind("Outcome Distributions", "at", str(name), f"P({name} <= value)", True)
    )


def quantile_results(curves: Curves) -> CurveResults:
    name = curves.fit.study.names.outcome
    if curves.fit.horizon is not None:
        label = "Time by which a share q has had the event"
        return CurveResults(curves, _Kind("Survival Times", "q", "q", label, False))
    return CurveResults(
        curves, _Kind("Outcome Quantiles", "q", "Quantile level", f"Quantile of {name}", False)
    )


def survival_results(curves: Curves) -> CurveResults:
    study = curves.fit.study
    outcome = study.request.formula.outcome
    time = study.names.labels.get(outcome.columns[0], "Time") if outcome else "Time"
    return CurveResults(
        curves, _Kind("Survival Curves", "time", time, "Survival probability", True)
    )


class CurveResults(OutcomeResults):
    """A curve for each stratum under treatment and under control, and their difference.

    `tidy` is indexed by ``stratum``, ``arm`` ("treated", "control" or "difference") and ``at``,
    ``q`` or ``time``. Intervals are pointwise.
    """

    def __init__(self, curves: Curves, kind: _Kind) -> None:
        super().__init__(curves.fit, curves.notes)
        self._kind, self._pieces = kind, curves.pieces

    @checks_keywords
    def plot(
        self,
        ax: Axes | Sequence[Axes] | None = None,
        *,
        kind: str = "arms",
        stratum: str | None = None,
        at_risk: bool | None = None,
    ) -> Axes:
        """Draw the curves with pointwise 95% bands, the two arms in a panel for each stratum.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or a sequence of them, optional
            One Axes for all the strata, or one for each.
        kind : {"arms", "difference"}
            The curve under each arm, or treated less control.
        stratum : str, optional
            One stratum to draw; by default all.
        at_risk : bool, optional
            Whether to print numbers at risk under the panels of survival curves. Each patient
            counts by their chance of being in the stratum. By default they are printed unless
            `ax` is one Axes.

        Returns
        -------
        matplotlib.axes.Axes
            The first panel. Its ``figure.axes`` has them all.
        """
        rows, about = self.tidy(), self._kind
        difference = choose("kind", kind, ("arms", "difference")) == "difference"
        rows = rows[(rows["arm"] == "difference") == difference]
        if stratum is not None:
            rows = rows[rows["stratum"] == self._chosen(stratum, self._study.design.targets).name]
        labels = (about.xlabel, about.ylabel + ", treated less control" * difference)
        axes = None if ax is None else list(np.ravel(np.array(ax, dtype=object)))
        count, single = rows["stratum"].nunique(), axes is not None and len(axes) == 1
        in_panels = not difference and (count == 1 or not single)
        countable = in_panels and self._at_risk is not None
        counted = check_flag("at_risk", at_risk, default=countable and not single)
        if counted and not countable:
            raise PStratError(
                "Numbers at risk go under the survival curves of the two arms, in a panel for each "
                "stratum. Leave at_risk out, or draw survival() with one Axes for each stratum."
            )
        drawing: tuple[Any, ...] = (rows, self._styles, about.column, labels)
        if not in_panels:
            one: Any = axes[0] if axes and single else ax
            return plots.curves(one, *drawing, steps=about.is_probability)
        counts = self._at_risk[count == 1] if self._at_risk and counted else None
        return panels(axes, *drawing, steps=about.is_probability, at_risk=counts)

    @functools.cached_property
    def _at_risk(self) -> dict[bool, pd.DataFrame] | None:
        """For survival curves, the numbers at the ticks of a lone panel and of a narrow one."""
        if self._kind.column != "time":
            return None
        stages, last = self._inference.scored.stages(), self._pieces[-1].points[-1]
        tables = {}
        for alone in (True, False):
            times = round_times(last, alone)
            counts = {
                (u.name, arm): numbers_at_risk(stages, u, cell, times)
                for u in self._study.design.targets
                for arm, cell in zip(_ARMS, u.cells, strict=False)
            }
            tables[alone] = pd.DataFrame(counts, times).T
        return tables

    def _manuscript_rows(self, alpha: float) -> pd.DataFrame:
        frame = self.tidy(alpha)
        treated, control, effects = (frame[frame["arm"] == arm] for arm in _ARMS)
        return effects.drop(columns=["arm", "p_value"]).assign(
            treated=treated["estimate"].to_numpy(), control=control["estimate"].to_numpy()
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
        elif self._fit.horizon is not None:  # a survival time
            frame["conf_low"] = frame["conf_low"].mask(
                (frame["arm"] != "difference") & (frame["conf_low"] < 0), 0.0
            )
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
        if column == "q" and self._fit.horizon is not None:
            notes.append(
                "Whatever the kind of standard error, each arm's interval holds the times at which "
                "its curve is within its margin of error of the level. A limit is infinite where "
                "the curve does not get that far."
            )
        if frame["estimate"].isna().any():
            notes.append(
                "A time is missing where the curve does not get that far during follow-up."
            )
        if self._fit.estimator.orthogonal and not self._fit.estimator.outcome_model.models_failure:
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
            [*notes, *self._briefly()],
        )
