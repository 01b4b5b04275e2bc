"""The always stratum's effect as selection on the outcome grows."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pstrat.analyses.tilt import BETAS, TiltedEffects
from pstrat.display import plots
from pstrat.display.tables import Report
from pstrat.display.tilt import curve_to_bounds
from pstrat.display.tipping import Tipping, the_stratum, tipping_sentence, tipping_table
from pstrat.errors import checks_keywords, choose
from pstrat.inference.estimates import check_alpha
from pstrat.numerics.grids import thinned
from pstrat.results.background import Aside, as_background, fit_gist
from pstrat.results.base import Results, tidy_frame
from pstrat.results.fit import design_notes, inference_notes, outcome_notes
from pstrat.specification.study import PreparedStudy
from pstrat.strata import ALWAYS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pstrat.display.summary import SummaryTable

_QUANTITIES = ["estimate", "conf_low", "conf_high"]


class TiltResults(Results):
    """The ``always`` stratum's effect at each point of a grid of ``beta1`` and ``beta0``.

    `tidy` has a column for each of them that was given.
    """

    def __init__(self, study: PreparedStudy, notes: Iterable[str], found: TiltedEffects) -> None:
        super().__init__(study, found.selection.inference, [*notes, *found.notes])
        self._selection, self._effects = found.selection, found.effects
        self._bounds, self._limits = found.bounds, found.limits
        self._tipping_points: dict[float, pd.DataFrame] = {}
        self._known_tippings: dict[float, list[Tipping]] = {}

    @property
    def bounds(self) -> pd.DataFrame:
        """The ``lower`` and ``upper`` bound that the effect runs to, as in `PSModel.bounds`."""
        index = pd.Index([ALWAYS.name], name="stratum")
        return pd.DataFrame([self._bounds], index, ["lower", "upper"])

    @checks_keywords
    def tipping_point(self, alpha: float = 0.05) -> pd.DataFrame:
        """Find where the effect, and each end of its interval, reaches zero.

        Each parameter is moved in turn from 0 out to the bounds, whatever the grid. The other
        stays at 0, or at its own value if it was given just one.

        Parameters
        ----------
        alpha : float
            Intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            A row for each ``parameter``. ``estimate``, ``conf_low`` and ``conf_high`` hold its
            value nearest 0 at which that quantity is zero, or NaN if no selection gets it there.
        """
        if check_alpha(alpha) not in self._tipping_points:
            selection = self._selection
            rows = [
                [ALWAYS.name, name, *selection.zero_crossings(name, alpha), -np.inf, np.inf]
                for name in selection.varied
            ]
            columns = ["stratum", "parameter", *_QUANTITIES, "searched_from", "searched_to"]
            self._tipping_points[alpha] = pd.DataFrame(rows, columns=columns)
        return self._tipping_points[alpha].copy()

    @checks_keywords
    def tipping_table(self, alpha: float = 0.05) -> SummaryTable:
        """The tipping points in words; see `SensitivityResults.tipping_table`."""
        from pstrat.display.summary import SummaryTable

        return SummaryTable(tipping_table(self._tippings(alpha), f"{100 * alpha:g}%"))

    @checks_keywords
    def plot(self, ax: Axes | None = None, *, parameter: str | None = None) -> Axes:
        """Draw the effect with its 95% band between the bounds, or a contour over both betas.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on.
        parameter : {"beta1", "beta0"}, optional
            Draw a curve along this one even if both vary. The other stays at its value nearest 0.

        Returns
        -------
        matplotlib.axes.Axes
        """
        rows, grid, label = self.tidy(), self._selection.grid, self._quantity
        varied = [name for name, axis in grid.items() if np.isfinite(axis).sum() > 1]
        if parameter is None and len(varied) == 2:
            rows = rows[np.isfinite(rows[varied]).all(axis=1)]
            title = "{}, between the bounds {:.3g} and {:.3g}".format(label, *self._bounds)
            labels = [self._axis_label(name) for name in varied]
            nowhere = plots.Origin([np.nan] * 2, is_fitted=False)
            return plots.contour(ax, rows, varied, labels, title, [False] * 2, nowhere)
        along = choose("parameter", parameter or [*varied, *self._selection.varied][0], grid)
        xlabel = self._axis_label(along)
        for name, value in self._selection.nearest_none(along).items():
            rows, xlabel = rows[rows[name] == value], f"{xlabel}, at {name} = {value:g}"
        levels = {"Bounds": self._bounds}
        if not np.allclose(self._limits[along], self._bounds, rtol=1e-9, atol=0):
            levels[f"Limits along {along}"] = self._limits[along]
        return curve_to_bounds(ax, rows, along, self._styles[ALWAYS.name], (xlabel, label), levels)

    def _axis_label(self, parameter: str) -> str:
        arm = ("treated", "control")[BETAS.index(parameter)]
        return f"{parameter}: log odds of being in {self._stratum} per unit of the {arm} outcome"

    @property
    def _stratum(self) -> str:
        return the_stratum(self._name(ALWAYS))

    @property
    def _quantity(self) -> str:
        return f"Effect on {self._study.names.outcome}"

    def _tidy(self, alpha: float) -> pd.DataFrame:
        return tidy_frame(
            {"stratum": ALWAYS.name, **self._selection.points()}, self._effects, alpha
        )

    def _report(self, alpha: float) -> Report:
        study, grid = self._study, self._selection.grid
        frame, most = self._tidy(alpha), 3 if len(self._selection.varied) > 1 else 9
        for name, axis in grid.items():
            frame = frame[frame[name].isin(thinned(axis, most))]
        title = f"Effects of {study.names.treatment} on {study.names.outcome}"
        table = self._table(title, frame, ["stratum", *grid], alpha, tests=False)
        scored = bool(study.design.odds_ratio)
        explanations = [
            *design_notes(study, self._inference, covariates=scored),
            *outcome_notes(study),
            *inference_notes(self._inference),
        ]
        notes = [
            *self._definitions(),
            *[Aside("The table shows part of the grid; tidy() has all of it.")]
            * (len(frame) < len(self._effects.value)),
            *as_background(explanations, fit_gist(study, self._inference, covariates=scored)),
        ]
        sentences = list(self._sentences(alpha))
        return Report("Sensitivity to Selection", self._facts(), sentences, [table], notes)

    def _definitions(self) -> Iterator[str]:
        design = self._study.design
        for name, cell, arm in zip(BETAS, ALWAYS.cells, ("treatment", "control"), strict=True):
            if design.is_shared(cell):
                yield (
                    f"{name} is the log odds ratio of being in {self._stratum} for one "
                    f"more unit of {self._study.names.outcome}, among those with "
                    f"{self._study.names.intermediate} = 1 under {arm}. "
                    + ("0 is no selection." if name in self._selection.grid else "It is held at 0.")
                )
        yield "Principal ignorability is not assumed, and the covariates do not enter the means."

    def _sentences(self, alpha: float) -> Iterator[str]:
        low, high = self._bounds
        yield (
            f"Whatever the selection, the effect in {self._stratum} is estimated to lie between "
            f"{low:.3g} and {high:.3g}."
        )
        for tipping in self._tippings(alpha):
            yield tipping_sentence(tipping, f"{100 * alpha:g}%")

    def _tippings(self, alpha: float) -> list[Tipping]:
        if check_alpha(alpha) not in self._known_tippings:
            rows = self.tipping_point(alpha).to_dict("records")
            self._known_tippings[alpha] = [self._tipping(row, alpha) for row in rows]
        return self._known_tippings[alpha]

    def _tipping(self, row: dict[Hashable, Any], alpha: float) -> Tipping:
        name = row["parameter"]
        held = [f" and {n} = {v:.3g}" for n, v in self._selection.held(name).items() if v]
        return Tipping(
            self._name(ALWAYS),
            name,
            f"at {name} = 0{held[0]}" if held else "with no selection",
            0.0,
            (-np.inf, np.inf),
            row["estimate"],
            (row["conf_low"], row["conf_high"]),
            self._selection.is_significant_at_zero(name, alpha),
        )
