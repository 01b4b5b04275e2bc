"""Covariates by stratum: their balance between the arms, and their means."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import pandas as pd

from pstrat.analyses.balance import Balance
from pstrat.display import plots
from pstrat.display.tables import Table, decimals_for, fixed, number
from pstrat.errors import checks_keywords, choose
from pstrat.notes import Note, aside, remark
from pstrat.results.base import crossed, tidy_frame, wald_results, wald_sentence
from pstrat.results.fit import FitResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class BalanceResults(FitResults):
    """The weighted difference between the arms in each covariate, for each stratum.

    Under a right score model each is zero but for chance. `tidy` adds ``mean_treated``,
    ``mean_control``, ``std_diff_before`` and ``std_diff_after``. A standardized difference is
    over the covariate's standard deviation in the whole sample, the same before and after.
    """

    record: Balance
    _title = "Covariate Balance"
    _caption = "Covariate balance after weighting"
    _heading = "Difference"

    @property
    def joint_test(self) -> Any:
        """The test that all differences are zero: statsmodels' ``ContrastResults``."""
        return wald_results(self.record.joint)

    @checks_keywords
    def plot(self, ax: Axes | None = None, *, kind: str = "t") -> Axes:
        """Draw the balance of each covariate.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on.
        kind : {"t", "love"}
            The t-statistics, or the standardized differences before and after weighting.

        Returns
        -------
        matplotlib.axes.Axes
        """
        rows = self._with_terms_shown(self.tidy())
        if choose("kind", kind, ("t", "love")) == "t":
            label = "Balance t-statistic (dashed: 5% critical values)"
            return plots.dots(
                ax, rows, self._styles, "statistic", label, self.record.gaps.critical_value(0.05)
            )
        label = "Standardized difference, treated less control (dashed: 0.1)"
        return plots.dots(ax, rows, self._styles, "std_diff_after", label, 0.1, "std_diff_before")

    def _manuscript_rows(self, alpha: float) -> pd.DataFrame:
        means = {"mean_treated": "treated", "mean_control": "control"}
        return self.tidy(alpha).rename(columns=means)

    def _methods(self) -> dict[str, str | None]:
        return {"Score model": self.setting.score_model}

    def _tidy(self, alpha: float) -> pd.DataFrame:
        record = self.record
        index = crossed(self.setting.design.targets, covariate=record.covariates)
        return tidy_frame(index, record.gaps, alpha).assign(
            mean_treated=record.treated,
            mean_control=record.control,
            std_diff_before=record.before,
            std_diff_after=record.standardized.value,
        )

    def _tables(self, alpha: float) -> list[Table]:
        frame, rows = self._shown(self._tidy(alpha)), []
        for row in frame.to_dict("records"):
            decimals = decimals_for([row["std_error"] * 10])
            means = [number(row[key], decimals) for key in ("mean_treated", "mean_control")]
            others = [fixed(row[key]) for key in ("std_diff_before", "std_diff_after")]
            rows.append(
                [
                    row["stratum"],
                    row["covariate"],
                    *means,
                    *others,
                    fixed(row["statistic"], 2),
                    fixed(row["p_value"]),
                ]
            )
        header = ["stratum", "covariate", "treated", "control", "before", "after", "t", "P>|t|"]
        return [Table("Weighted means and standardized differences", header, rows, labels=2)]

    def _sentences(self, alpha: float) -> Iterator[str]:
        gaps = self.record.gaps
        flagged, count = int((gaps.p_value() < alpha).sum()), len(gaps.value)
        yield (
            f"{flagged} of {count} differences {'has' if flagged == 1 else 'have'} p < "
            f"{alpha:g}; chance alone would give about {alpha * count:.1f}."
        )
        if (gaps.std_error() > 0).any():
            yield f"Joint test of balance: {wald_sentence(self.record.joint)}."

    def _remarks(self, alpha: float) -> Iterator[Note]:
        yield remark("weighted-means", "Treated and control are weighted means.")
        yield aside(
            "before-and-after",
            "Before and after are their difference, without and with the weights, over the "
            "covariate's standard deviation in the whole sample.",
        )
        if self.setting.learned:
            text = "The tests hold the learners' predictions fixed, so they are only a guide."
            yield remark("fixed-learners", text)
        yield aside(
            "imbalance",
            "Imbalance suggests a wrong score model: add powers or interactions. Balance "
            "cannot confirm principal ignorability.",
        )
