"""What the user asked for, and the sample and design that it comes to."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pstrat.assumptions import Names
from pstrat.errors import PStratError, warn
from pstrat.inputs.arrays import read_exog
from pstrat.inputs.formula import Formula, Parser, Term, columns_of, factors_of
from pstrat.inputs.frames import Frame
from pstrat.inputs.matrix import MatrixSpec, stack
from pstrat.inputs.rows import Columns, read_columns, select
from pstrat.numerics.tracing import Array
from pstrat.options import Options
from pstrat.sample import Sample
from pstrat.strata import Design


@dataclass(frozen=True)
class Request:
    """What the user asked for, parsed. `models` has the terms of the propensity and censoring."""

    frame: Frame
    formula: Formula
    models: dict[str, tuple[Term, ...]]
    options: Options
    notes: tuple[str, ...]

    @classmethod
    def parse(
        cls, frame: Frame, formula: Formula | str, options: Options, scope: Mapping[str, Any]
    ) -> Request:
        notes: list[str] = []
        parser = Parser(frame, scope, options.engine, lambda note: notes.append(warn(note)))
        if not isinstance(formula, Formula):
            formula = parser.formula(formula, options.reserved)
        models = {
            name: parser.terms(text, formula.roles, options.reserved)
            for name in ("propensity", "censoring")
            if isinstance(text := getattr(options, name), str)
            or (name == "censoring" and text is not None)
        }
        return cls(frame, formula, models, options, tuple(notes))

    @property
    def all_terms(self) -> tuple[Term, ...]:
        """The terms of the formula and of the other models."""
        return (*self.formula.terms, *(term for model in self.models.values() for term in model))

    def clustered_by(self, groups: Any, text: str | None) -> Request:
        """The formula `text` is read again, since a dot leaves out the clusters."""
        expressions = (*self.formula.roles, *factors_of(self.all_terms))
        scope = {name: value for e in expressions for name, value in (e.borrowed or {}).items()}
        options = replace(self.options, groups=groups)
        return self.parse(self.frame, text or self.formula, options, scope)


@dataclass(frozen=True)
class Study:
    """`positions` has the place in the user's frame of each row of the sample."""

    request: Request
    sample: Sample
    design: Design
    names: Names
    spec: MatrixSpec
    positions: Array
    dropped: int
    notes: tuple[str, ...]

    @property
    def options(self) -> Options:
        return self.request.options

    @property
    def outcomes(self) -> Array:
        """The outcomes that are observed and that some effect uses."""
        return self.sample.observed_outcomes(self.design.target_cells)[0]

    @property
    def outcome_is_binary(self) -> bool:
        return self.sample.event is None and bool(np.isin(self.outcomes, (0.0, 1.0)).all())

    def by_user_rows(self, columns: Mapping[str, Array]) -> pd.DataFrame:
        """Row-level output in the user's order, on the user's index."""
        order = np.argsort(self.positions, kind="stable")
        index = self.request.frame.index[self.positions[order]]
        return pd.DataFrame({name: values[order] for name, values in columns.items()}, index=index)

    def frame_like_exog(self, exog: Any) -> Frame:
        return read_exog(exog, columns_of(self.request.formula.terms))

    def read(self, text: str, scope: Mapping[str, Any]) -> tuple[tuple[Term, ...], Columns, Array]:
        """Another right-hand side: its terms, its columns on the rows used, and their order."""
        frame, options = self.request.frame, self.options
        parser = Parser(frame, scope, options.engine, warn)
        terms = parser.terms(text, self.request.formula.roles, options.reserved)
        used = np.zeros(len(frame), dtype=bool)
        used[self.positions] = True
        columns = select(read_columns(frame, factors_of(terms), warn), columns_of(terms), used)
        for name, column in columns.items():
            if column.isna().any():
                raise PStratError(
                    f"{name!r} is missing on {column.isna().sum():,} of the rows that the model "
                    "uses. Fill it in, or build the model on the rows that have it."
                )
        return terms, columns, (np.cumsum(used) - 1)[self.positions]

    def functions(self, text: str | None, scope: Mapping[str, Any]) -> tuple[list[str], Array]:
        """Named functions of the covariates on the sample's rows; by default the model's own."""
        if text is None:
            return list(self.sample.covariates.names), self.sample.covariates.original()
        terms, columns, order = self.read(text, scope)
        matrix = MatrixSpec(terms, self.options.engine).fit(columns)
        return list(matrix), stack(matrix, order)[1:]
