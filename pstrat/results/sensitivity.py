"""The effects as the untestable assumptions are relaxed."""

from __future__ import annotations

import contextlib
import functools
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pstrat.analyses.fit import OutcomeFit
from pstrat.analyses.sensitivity import GridEffects, TippingPoint, covariate_benchmarks
from pstrat.display.tables import Report
from pstrat.display.tipping import (
    JointMoves,
    Tipping,
    joint_sentence,
    the_stratum,
    tipping_sentence,
    tipping_table,
)
from pstrat.errors import PStratError, PStratWarning, checks_keywords, listing
from pstrat.inference.estimates import check_alpha
from pstrat.inference.sensitivity import EPSILONS
from pstrat.numerics.grids import thinned
from pstrat.results.base import check_flag, tidy_frame
from pstrat.results.fit import OutcomeResults
from pstrat.results.sensitivity_plot import GridSlice
from pstrat.strata import BINARY_STRATA

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pstrat.display.summary import SummaryTable

_MOST_BENCHMARKS = 20


class SensitivityResults(OutcomeResults):
    """Each stratum's effect at each point of a grid. `tidy` has a column for each parameter."""

    def __init__(self, fit: OutcomeFit, effects: GridEffects, notes: Iterable[str]) -> None:
        super().__init__(fit, notes)
        self._effects = effects
        self._tipping_points: dict[float, pd.DataFrame] = {}

    def _migrate(self, written: int) -> None:
        if written == 1:
            parts = (
                vars(self).pop(f"_{part}") for part in ("scale", "departures", "grid", "blocks")
            )
            self._effects = GridEffects(*parts)

    @checks_keywords
    def tipping_point(self, alpha: float = 0.05) -> pd.DataFrame:
        """Find where each effect, and each end of its interval, reaches zero.

        Each parameter is moved in turn from the fitted model's value across the grid's range. The
        others stay at the model's values, or at their own if they were given just one. Roots are
        found numerically, not read off the grid, and the one nearest the model is reported.

        Parameters
        ----------
        alpha : float
            Intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            A row for each ``stratum`` and ``parameter`` that moves it. ``estimate``,
            ``conf_low`` and ``conf_high`` hold the parameter's value at which that quantity is
            zero, or NaN if there is none between ``searched_from`` and ``searched_to``.
        """
        if check_alpha(alpha) not in self._tipping_points:
            frame = pd.DataFrame(self._effects.tipping_points(alpha), columns=TippingPoint._fields)
            self._tipping_points[alpha] = self._by_stratum(frame)
        return self._tipping_points[alpha].copy()

    @checks_keywords
    def tipping_table(self, alpha: float = 0.05) -> SummaryTable:
        """The tipping points in words, as a table to read or to publish.

        Parameters
        ----------
        alpha : float
            An effect is significant if its interval of level ``1 - alpha`` excludes zero.

        Returns
        -------
        statsmodels.iolib.table.SimpleTable
            It has the ``as_`` methods of a summary.
        """
        from pstrat.display.summary import SummaryTable

        level = f"{100 * check_alpha(alpha):g}%"
        return SummaryTable(
            tipping_table(self._tippings(alpha), level, list(self._joint_moves(alpha)))
        )

    def benchmarks(self) -> pd.DataFrame:
        """For each covariate, the eps that leaving it out would have caused.

        It is the eps at which an analysis without that covariate finds the full analysis's
        stratum mean in that arm. An unmeasured covariate as strong as this one would call for
        about this eps.

        Returns
        -------
        DataFrame
            A row for each covariate and a column for each eps, on this analysis's scale.
        """
        values, notes = covariate_benchmarks(self._study, self._effects)
        self._notes += notes
        return _benchmark_frame(values)

    @checks_keywords
    def plot(
        self,
        ax: Axes | None = None,
        *,
        stratum: str | None = None,
        parameter: str | None = None,
        benchmarks: bool | None = None,
    ) -> Axes:
        """Draw curves with 95% bands along one parameter, or a contour over two.

        Parameters that are not drawn stay at the grid value nearest the fitted model's.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on.
        stratum : str, optional
            By default every stratum for curves, and for a contour the first that both move.
        parameter : str, optional
            Draw curves along this parameter even if others vary.
        benchmarks : bool, optional
            Whether to mark the covariates' `benchmarks`. By default a contour over eps1 and eps0
            has them, unless the model has a learner or more than 20 columns of covariates.

        Returns
        -------
        matplotlib.axes.Axes
        """
        strata = self._effects.strata
        if stratum is not None:
            strata = [self._chosen(stratum, strata)]
        part = GridSlice(self._effects, self.tidy(), strata, parameter)
        marks = None
        if benchmarks is None:
            marks = self._usual_benchmarks if part.along_eps and len(part.drawn) == 2 else None
        elif check_flag("benchmarks", benchmarks):
            if not part.along_eps:
                raise PStratError(
                    f"Benchmarks are values of eps, but this plot is along {listing(part.drawn)}. "
                    "Leave benchmarks out, or draw along eps1 or eps0."
                )
            marks = self.benchmarks() if self._usual_benchmarks is None else self._usual_benchmarks
        marks = None if marks is None else marks.rename(index=self._label)
        return part.draw(ax, self._styles, self._fit.quantity, marks)

    @functools.cached_property
    def _usual_benchmarks(self) -> pd.DataFrame | None:
        """The benchmarks, where they take little time. The legend names those that are NaN."""
        scored, columns = self._inference.scored, len(self._study.sample.covariates.names)
        learned = scored.learned or self._fit.estimator.outcome_model.learned
        if learned or columns > _MOST_BENCHMARKS or not set(EPSILONS) & set(self._effects.grid):
            return None
        with warnings.catch_warnings(), contextlib.suppress(PStratError):
            warnings.simplefilter("ignore", PStratWarning)
            return _benchmark_frame(covariate_benchmarks(self._study, self._effects)[0])
        return None

    def _by_stratum(self, frame: pd.DataFrame, *then: Any) -> pd.DataFrame:
        order = frame["stratum"].map({u.name: j for j, u in enumerate(BINARY_STRATA)}).to_numpy()
        return frame.iloc[np.lexsort([*reversed(then), order])].reset_index(drop=True)

    def _tidy(self, alpha: float) -> pd.DataFrame:
        frame = pd.concat(
            tidy_frame(
                {
                    "stratum": [u.name for u in b.strata],
                    **{n: b.points[n] for n in self._effects.grid},
                },
                b.effects,
                alpha,
            )
            for b in self._effects.blocks
        )
        return self._by_stratum(
            frame,
            *(pd.Index(axis).get_indexer(frame[name]) for name, axis in self._effects.grid.items()),
        )

    def _report(self, alpha: float) -> Report:
        most = 3 if len(self._effects.varied) > 1 else 7
        frame = self._tidy(alpha)
        for name, axis in self._effects.grid.items():
            frame = frame[frame[name].isin(thinned(axis, most))]
        frame = self._without_repeats(frame)
        title = f"Effects of {self._study.names.treatment} on {self._fit.quantity}"
        table = self._table(title, frame, ["stratum", *self._effects.grid], alpha, tests=False)
        notes = list(self._definitions())
        if any(len(axis) > most for axis in self._effects.grid.values()):
            notes.append("The table shows part of the grid; tidy() has all of it.")
        departed = any(name in EPSILONS for name in self._effects.grid)
        facts = self._fit_facts(*[("Scale of eps", self._effects.scale)] * departed)
        notes += self._briefly(ignorability=not departed)
        sentences = [tipping_sentence(each, f"{100 * alpha:g}%") for each in self._tippings(alpha)]
        sentences += map(joint_sentence, self._joint_moves(alpha))
        return Report("Sensitivity Analysis", facts, sentences, [table], notes)

    def _manuscript_rows(self, alpha: float) -> pd.DataFrame:
        return self._without_repeats(self.tidy(alpha))

    def _without_repeats(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The parameters as text, with one row for all values of any that cannot move a stratum."""
        texts = {}
        for name in self._effects.grid:
            idle = [u.name for u in self._effects.strata if not self._effects.moves(name, u)]
            pairs = zip(frame["stratum"], frame[name], strict=True)
            texts[name] = ["any" if stratum in idle else f"{value:.4g}" for stratum, value in pairs]
        return frame.assign(**texts).drop_duplicates(["stratum", *texts])

    @functools.cached_property
    def _known_tippings(self) -> dict[float, list[Tipping]]:
        return {}

    def _tippings(self, alpha: float) -> list[Tipping]:
        if check_alpha(alpha) not in self._known_tippings:
            points = self.tipping_point(alpha).itertuples(index=False)
            self._known_tippings[alpha] = [self._tipping(point, alpha) for point in points]
        return self._known_tippings[alpha]

    def _joint_moves(self, alpha: float) -> Iterator[JointMoves]:
        """Two departures can overturn a result that neither does alone."""
        effects, frame = self._effects, self._tidy(alpha)
        for stratum in effects.strata:
            own = [each for each in self._tippings(alpha) if each.stratum == self._name(stratum)]
            if len(own) < 2:
                continue
            rows = nearest = frame[frame["stratum"] == stratum.name]
            for name in effects.varied:
                nearest = nearest[
                    nearest[name] == effects.nearest_baseline(name, nearest[name].to_numpy())
                ]
            significant = (rows["conf_low"] > 0) | (rows["conf_high"] < 0)
            yield JointMoves(
                own[0].stratum,
                [each.parameter for each in own],
                len(rows),
                int((rows["estimate"] * nearest["estimate"].iloc[0] < 0).sum()),
                0 if own[0].significant is None else int((significant != own[0].significant).sum()),
                own[0].significant,
            )

    def _tipping(self, point: TippingPoint, alpha: float) -> Tipping:
        effects, name = self._effects, point.parameter
        ends, baseline = (point.searched_from, point.searched_to), effects.departures.baseline
        start = float(np.clip(baseline(name), *ends))
        stratum = next(u for u in effects.strata if u.name == point.stratum)
        significant = None
        if np.isfinite(effects.blocks[0].effects.std_error()).any():
            significant = not effects.covers_zero(stratum, name, start, alpha)
        held = {n: axis[0] for n, axis in effects.grid.items() if n not in effects.varied}
        departed = [f"{n} = {v:.3g}" for n, v in held.items() if v != baseline(n)]
        setting = f"at {' and '.join([f'{name} = {start:.3g}', *departed])}"
        if not departed and name in EPSILONS:
            setting = "under ignorability"
        elif not departed and (name, start) == ("xi", 0):
            setting = "under monotonicity"
        limits = (point.conf_low, point.conf_high)
        return Tipping(
            self._name(stratum), name, setting, start, ends, point.estimate, limits, significant
        )

    def _definitions(self) -> Iterator[str]:
        design = self._study.design
        assert design.switcher is not None
        own = the_stratum(self._name(design.switcher))
        for name, cell, arm in zip(
            EPSILONS, design.switcher.cells, ("treatment", "control"), strict=True
        ):
            mates = [u for u in design.members(cell) if u != design.switcher]
            if name in self._effects.grid and mates:
                meaning = self._effects.departures.scale.meaning.format(
                    own, the_stratum(self._name(mates[0]))
                )
                yield (
                    f"{name} is {meaning}, under {arm} and given the covariates. Ignorability is "
                    f"{self._effects.departures.scale.null:g}."
                )
        if "xi" in self._effects.grid:
            yield (
                f"xi is the size of the stratum that monotonicity rules out over that of {own}. "
                "Monotonicity is 0."
            )
        if "odds_ratio" in self._effects.grid:
            yield (
                "odds_ratio is that of S(1) and S(0) given the covariates; monotonicity is "
                "infinity. At finite values the scores come from one model in each arm."
            )
        if self._fit.estimator.orthogonal and set(self._effects.grid) != {"xi"}:
            yield (
                "Away from ignorability, or under an odds ratio, the score model must be one of "
                "the two that are right."
            )


def _benchmark_frame(values: Mapping[str, Mapping[str, float]]) -> pd.DataFrame:
    return pd.DataFrame.from_dict(values, orient="index").rename_axis("covariate")
