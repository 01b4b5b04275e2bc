"""The rows of an analysis as clean arrays, sorted by cell so that each cell is a slice."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy import special

from pstrat.blocks import Blocks
from pstrat.enrolment import Enrolment
from pstrat.numerics.tracing import Array, Value
from pstrat.numerics.whitening import Covariates
from pstrat.strata import Cell


@dataclass(frozen=True)
class SampleArrays:
    """Everything that the numerical stages read.

    `weights` is the product of the sampling and the frequency weights. `outcome` is zero where it
    is undefined or missing; `observed` is None when no defined outcome is missing. With `event`,
    the outcome is a possibly censored time.
    """

    rows: dict[Cell, slice]
    covariates: Covariates
    weights: Array
    counts: Array | None = None
    groups: Array | None = None
    outcome: Array | None = None
    observed: Array | None = None
    event: Array | None = None
    censoring_covariates: Covariates | None = None
    propensity_covariates: Covariates | None = None
    known_propensity: Array | None = None
    outcome_covariates: Covariates | None = None
    response_covariates: Covariates | None = None
    enrolment: Enrolment | None = None
    #: Over the `units`, if the standard errors take blocks as given.
    blocks: Blocks | None = None

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def units(self) -> Units:
        """The rows that were sampled, over which standard errors and resamples run."""
        return self.enrolment or self

    def case_weights(self, unit_weights: Value) -> Value:
        """The weights of this sample's rows, given those of its `units`."""
        return self.enrolment.case_weights(unit_weights) if self.enrolment else unit_weights

    @property
    def x(self) -> Array:
        return self.covariates.white

    @functools.cached_property
    def labels(self) -> Array:
        """Each row's cell, as a position in `rows`."""
        sizes = [rows.stop - rows.start for rows in self.rows.values()]
        return np.repeat(np.arange(len(sizes), dtype=np.int8), sizes)

    @functools.cached_property
    def nobs(self) -> int:
        return self.count(slice(0, len(self)))

    @functools.cached_property
    def n_groups(self) -> int | None:
        return None if self.groups is None else int(self.groups.max()) + 1

    @functools.cached_property
    def design_stage(self) -> SampleArrays:
        """The same rows with no outcome to read."""
        return replace(self, outcome=None, observed=None, event=None)

    @property
    def for_outcomes(self) -> SampleArrays:
        """The same rows, with the covariates of the outcome's regressions as their own."""
        own = self.outcome_covariates
        return self if own is None else replace(self, covariates=own, outcome_covariates=None)

    def without_covariates(self, names: Sequence[str]) -> SampleArrays:
        """The same rows, with these columns in neither the scores nor the outcome's regressions."""
        own = self.outcome_covariates
        return replace(
            self,
            covariates=self.covariates.without(names, self.weights),
            outcome_covariates=own and own.without(names, self.weights),
        )

    @functools.cached_property
    def covariates_determine_propensity(self) -> bool:
        """Whether the log odds of treatment are certain to be linear in the covariates."""
        if self.propensity_covariates is not None:
            columns = self.propensity_covariates.white
        elif self.known_propensity is not None:
            columns = special.logit(self.known_propensity)[None]
        else:
            return True
        projected = (columns * self.weights) @ self.x.T / self.weights.sum() @ self.x
        return bool(np.abs(columns - projected).max() < 1e-6)

    @property
    def has_outcome(self) -> Array:
        """`observed` as a mask, also when no outcome is missing."""
        return np.ones(len(self), dtype=bool) if self.observed is None else self.observed

    def arm_rows(self, arm: int) -> slice:
        cells = [rows for cell, rows in self.rows.items() if cell.arm == arm]
        return slice(cells[0].start, cells[-1].stop)

    def indicator(self, rows: slice) -> Array:
        result = np.zeros(len(self))
        result[rows] = 1.0
        return result

    def count(self, rows: slice, where: Array | None = None) -> int:
        """The number of observations in `rows`, among those that `where` marks."""
        if where is None:
            return rows.stop - rows.start if self.counts is None else int(self.counts[rows].sum())
        return int(where[rows].sum() if self.counts is None else self.counts[rows] @ where[rows])

    def follow_up(self, cell: Cell) -> tuple[Array, Array]:
        """The times of a cell's rows, and whether each ended in an event."""
        assert self.outcome is not None
        assert self.event is not None
        return self.outcome[self.rows[cell]], self.event[self.rows[cell]]

    def censoring_x(self, cell: Cell) -> Array:
        """The columns of the censoring model, on a cell's rows."""
        model, rows = self.censoring_covariates, self.rows[cell]
        return self.x[:1, rows] if model is None else model.white[:, rows]

    def observed_events(self, cells: tuple[Cell, ...]) -> Array:
        """For each of `observed_outcomes`, whether it is the time of an event."""
        return replace(self, outcome=self.event).observed_outcomes(cells)[0]

    def observed_outcomes(self, cells: tuple[Cell, ...]) -> tuple[Array, Array]:
        """The outcomes seen in these cells, and their weights."""
        assert self.outcome is not None
        if self.observed is None and len(cells) in (1, len(self.rows)):
            rows = self.rows[cells[0]] if len(cells) == 1 else slice(None)
            return self.outcome[rows], self.weights[rows]  # views, since the rows may be many
        seen = np.zeros(len(self), dtype=bool)
        for cell in cells:
            seen[self.rows[cell]] = True
        if self.observed is not None:
            seen &= self.observed
        return self.outcome[seen], self.weights[seen]


Units: TypeAlias = SampleArrays | Enrolment
