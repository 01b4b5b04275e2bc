"""Checks on a factor with many levels, such as schools, which is judged and named as a whole.

Small levels put the scores on the boundary and leave gaps in the cells, which mostly does no harm.
What does harm is much weight on levels that an arm or a cell lacks, or on levels with so few rows
that their residuals understate the variance.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pstrat.errors import listing
from pstrat.notes import Note, inference_warning, model_warning
from pstrat.numerics.bases import predictions
from pstrat.numerics.tracing import Array, plain
from pstrat.numerics.whitening import Covariates
from pstrat.sample import SampleArrays
from pstrat.specification.names import Names, term_of
from pstrat.strata import ARMS

_MANY_LEVELS = 10
# A share of the weight biases an estimate in proportion to itself, and the standard error falls as
# 1 / sqrt(n). In simulations, coverage held until the share passed this multiple of that.
_HARMLESS_SHARE = 0.75
# Levels that a cell lacks by chance are not alike, so their errors partly cancel.
_CHANCE_ALLOWANCE = 2.0
# Past this mean leverage, as with under seven rows of a level in each arm, intervals fell short.
_HARMLESS_LEVERAGE = 0.15


class LargeFactor(NamedTuple):
    """A term's indicator columns, and on each row its level: 0, or 1 plus its column's place."""

    term: str
    columns: list[str]
    levels: Array

    @property
    def size(self) -> int:
        return len(self.columns) + 1

    @property
    def variable(self) -> str:
        """What to pass as blocks= or groups=."""
        return re.sub(r"^(?:C|factor|as\.factor)\(([^(),]*)(,.*)?\)$", r"\1", self.term)

    def totals(self, rows: slice, weights: Array) -> Array:
        """Each level's sum of `weights`, which are those of `rows`."""
        return np.bincount(self.levels[rows], weights, self.size)

    def named(self, marked: Array) -> str:
        labels = ["the reference", *(name[len(self.term) + 3 : -1] for name in self.columns)]
        return listing((labels[j] for j in np.flatnonzero(marked)), 3)


class Regression(NamedTuple):
    """Some rows on which the outcome is regressed, and their weights, missing outcomes included."""

    place: str
    rows: slice
    weights: Array


class Contrast(NamedTuple):
    """The two regressions behind an effect. `purity` is the stratum's least share of its cells."""

    strata: tuple[str, ...]
    regressions: Sequence[Regression]
    purity: float = 1.0


def matters(share: float, size: float) -> bool:
    """Whether this share of the weight could move an estimate from a trial of this size."""
    return bool(share * np.sqrt(size) > _HARMLESS_SHARE)


def large_factors(covariates: Covariates) -> list[LargeFactor]:
    """The factors among the covariates that have many levels, the largest first."""
    places = defaultdict(list)
    for j, name in enumerate(covariates.names):
        if ":" not in (term := term_of(name)) and name.startswith(f"{term}[T."):
            places[term].append(j)
    factors = []
    for term, own in sorted(places.items(), key=lambda item: -len(item[1])):
        if len(own) + 1 >= _MANY_LEVELS:
            numbers = np.zeros((1, len(covariates.names)))
            numbers[0, own] = np.arange(1, len(own) + 1)
            levels = _combined(covariates, numbers)[0].round().astype(np.intp)
            if levels.min() >= 0 and levels.max() <= len(own):
                factors.append(LargeFactor(term, [covariates.names[j] for j in own], levels))
    return factors


def other_columns(
    covariates: Covariates, factors: Iterable[LargeFactor]
) -> tuple[list[str], Array]:
    """The names and values of the columns that belong to none of these factors."""
    folded = {name for factor in factors for name in factor.columns}
    kept = [j for j, name in enumerate(covariates.names) if name not in folded]
    chosen = np.eye(len(covariates.names))[kept]
    return [covariates.names[j] for j in kept], _combined(covariates, chosen)


def _combined(covariates: Covariates, combinations: Array) -> Array:
    """Combinations of the columns as given, without forming them all."""
    coefficients = [combinations @ covariates.centres, combinations @ covariates.loadings]
    return plain(predictions(covariates.basis, np.column_stack(coefficients)))


def folded(columns: Iterable[str], factors: Iterable[LargeFactor]) -> list[str]:
    """The columns, with a large factor's own and its interactions' named once by their terms."""
    marks = [f"{factor.term}[T." for factor in factors]
    terms = (term_of(name) if any(mark in name for mark in marks) else name for name in columns)
    return list(dict.fromkeys(terms))


def one_arm_levels(sample: SampleArrays, factor: LargeFactor, names: Names) -> Iterator[Note]:
    """Levels with one arm only, if they hold more of the sample than chance accounts for."""
    arms = [factor.totals(rows, sample.weights[rows]) for rows in map(sample.arm_rows, ARMS)]
    shares, lacking = sum(arms) / sample.weights.sum(), np.minimum(*arms) == 0
    chance = sample.count(sample.arm_rows(1)) / sample.nobs
    sizes = np.bincount(factor.levels, sample.counts, factor.size)
    share, by_chance = shares @ lacking, shares @ (chance**sizes + (1 - chance) ** sizes)
    if not (lacking.all() or matters(share - by_chance, sample.nobs)):
        return
    term = names.term(factor.term)
    remedy = (
        f"If those levels are what was assigned, pass groups={factor.variable!r} in place of that "
        "term."
        if lacking.all()
        else f"If treatment was assigned within levels, pass blocks={factor.variable!r}, which "
        "leaves them out. Otherwise leave them out with subset=."
    )
    yield model_warning(
        "one-arm-levels",
        f"Of the {factor.size:,} levels of {term}, {lacking.sum():,} have one arm only "
        f"({factor.named(lacking)}). They hold {share:.0%} of the sample, and their other arm is "
        f"extrapolated, which can bias the effects. {remedy}",
        f"Levels of {term} with one arm only hold {share:.0%} of the sample.",
        term=factor.term,
        share=float(share),
        count=int(lacking.sum()),
    )


def level_problems(
    sample: SampleArrays,
    factor: LargeFactor,
    names: Names,
    contrasts: Sequence[Contrast],
    remedy: str,
) -> Iterator[Note]:
    """What the factor does to the regressions of the outcome: the worst of it, said once."""
    one_arm = list(one_arm_levels(sample, factor, names))
    yield from one_arm
    term, gaps, weak = names.term(factor.term), [], []
    for contrast in contrasts:
        # The size of a balanced trial that would be as precise.
        size = 4 / sum(1 / sample.count(r.rows, sample.observed) for r in contrast.regressions)
        share, regression, lacking = _largest_gap(sample, factor, contrast)
        if not one_arm and matters(share / _CHANCE_ALLOWANCE, size):
            gaps.append((share, regression, lacking, contrast))
        if (leverage := _mean_leverage(sample, factor, contrast)) > _HARMLESS_LEVERAGE:
            weak.append((leverage, contrast))
    if gaps:
        share, regression, lacking, _ = max(gaps, key=lambda gap: gap[0])
        present = factor.totals(regression.rows, regression.weights)
        if present @ lacking > share * present.sum() / 2:
            remedy = "Where a level's outcomes are missing, leave it out with subset=."
        yield model_warning(
            "unidentified-slope",
            f"The {regression.place} cannot identify the outcome's slope in {term}: it has no "
            f"outcome at {lacking.sum():,} of the {factor.size:,} levels "
            f"({factor.named(lacking)}), which hold {share:.0%} of an effect's weight. They are "
            f"given the mean of the other levels, which can bias that effect. {remedy}",
            f"The outcome is extrapolated to levels of {term} that a cell lacks.",
            cell=regression.place,
            terms=[factor.term],
            share=share,
            **_strata([gap[3] for gap in gaps] + [contrast for _, contrast in weak]),
        )
    elif weak:
        contrast = max(weak, key=lambda pair: pair[0])[1]
        sizes = ((sample.count(r.rows, sample.observed), r.place) for r in contrast.regressions)
        count, place = min(sizes)
        harm = (
            f"The {place} has {count:,} outcomes for the {factor.size:,} levels of {term}, so the "
            "standard errors may be too small."
        )
        facts = _strata(contrast for _, contrast in weak)
        yield inference_warning(
            "crowded-regression", f"{harm} {remedy}", harm, cell=place, count=count, **facts
        )


def _strata(contrasts: Iterable[Contrast]) -> dict[str, list[str]]:
    strata = list(dict.fromkeys(name for contrast in contrasts for name in contrast.strata))
    return {"strata": strata} if strata else {}


def _level_shares(factor: LargeFactor, contrast: Contrast) -> Array:
    totals = np.sum([factor.totals(r.rows, r.weights) for r in contrast.regressions], axis=0)
    return np.asarray(totals / max(totals.sum(), 1e-300))


def _largest_gap(
    sample: SampleArrays, factor: LargeFactor, contrast: Contrast
) -> tuple[float, Regression, Array]:
    """The regression with the most weight on levels where it has no outcome, and those levels."""
    shares, seen = _level_shares(factor, contrast), sample.has_outcome
    gaps = [(r, factor.totals(r.rows, seen[r.rows]) == 0) for r in contrast.regressions]
    regression, lacking = max(gaps, key=lambda gap: shares @ gap[1])
    return float(shares @ lacking), regression, lacking


def _mean_leverage(sample: SampleArrays, factor: LargeFactor, contrast: Contrast) -> float:
    """The rows' leverages on their own levels, weighted by their parts in an effect's variance.

    A row's leverage is about its share of its level, and shrinks its residual. Where a stratum is
    a small part of a cell, the error of its scores makes up for that, so the mean is discounted.
    """
    shares, hidden, variance = _level_shares(factor, contrast), 0.0, 0.0
    for _, rows, given in contrast.regressions:
        levels, weights = factor.levels[rows], given * sample.has_outcome[rows]
        counts = 1 if sample.counts is None else sample.counts[rows]
        leverages = weights / counts / factor.totals(rows, weights)[levels].clip(1e-300)
        parts = counts * (shares[levels] * leverages) ** 2
        hidden, variance = hidden + parts @ leverages, variance + parts.sum()
    return float(contrast.purity * hidden / max(variance, 1e-300))
