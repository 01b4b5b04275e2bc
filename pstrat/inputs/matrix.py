"""The design matrix: each factor evaluated and checked, then coded by formulaic or patsy."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues

from pstrat.errors import PStratError, listing
from pstrat.inputs.columns import as_factor, check_finite, check_levels, is_factor, typed
from pstrat.inputs.expressions import Expression
from pstrat.inputs.formula import Term, columns_of, factors_of
from pstrat.inputs.frames import Frame
from pstrat.inputs.rows import Columns, missing_in, read_columns, select
from pstrat.inputs.vocabulary import Labelled, settle_levels
from pstrat.limits import MAX_COLUMNS, MAX_MATRIX_ENTRIES
from pstrat.numerics.tracing import Array

ENGINES = ("formulaic", "patsy")
_PROBE_ROWS = 12
_ALIAS = re.compile(r"_factor(\d+)_")

Factor = Labelled | Array


@dataclass
class MatrixSpec:
    """Builds the columns of some terms, constant aside. The first call fixes all fitted state."""

    terms: tuple[Term, ...]
    engine: str
    #: For each data column, the matrix columns that depend on it.
    derived: dict[str, list[str]] = field(default_factory=dict)
    _state: dict[str, dict[str, Any]] = field(default_factory=dict)
    _levels: dict[str, list[Any]] = field(default_factory=dict)
    _factor_columns: dict[str, pd.CategoricalDtype] = field(default_factory=dict)

    #: A few of the fitted rows, and each term's values on them.
    _probe: Columns = field(default_factory=dict)
    _probed: dict[str, Array] = field(default_factory=dict)

    def fit(self, columns: Columns) -> dict[str, Array]:
        self._factor_columns = {n: c.dtype for n, c in columns.items() if is_factor(c)}
        self._probe = {name: c.iloc[_probe_rows(len(c))].copy() for name, c in columns.items()}
        return self._build(columns, fitting=True)

    def apply(self, frame: Frame) -> tuple[dict[str, Array], Array]:
        """The matrix on the complete rows of new data, and which rows those are."""
        for expression in factors_of(self.terms):
            self._check_row_by_row(expression)
        columns = read_columns(frame, factors_of(self.terms), lambda _: None, self._factor_columns)
        complete = ~missing_in(columns.values(), len(frame))
        columns = select(columns, columns_of(self.terms), complete)
        for name, column in columns.items():
            if name in self._factor_columns:
                columns[name] = _like_fitted(column, self._factor_columns[name])
        return self._build(columns, fitting=False), complete

    def _build(self, columns: Columns, fitting: bool) -> dict[str, Array]:
        if not self.terms:
            return {}
        expressions = factors_of(self.terms)
        rows = len(next(iter(columns.values())))
        factors = [self._factor(expression, columns, rows, fitting) for expression in expressions]
        positions = {expression.text: j for j, expression in enumerate(expressions)}
        terms = [[positions[expression.text] for expression in term] for term in self.terms]
        self._check_size(terms, factors, rows)
        code = _code_with_patsy if self.engine == "patsy" else _code_with_formulaic
        try:
            coded = code(terms, factors, rows)
        except Exception as error:
            cause = _ALIAS.sub(lambda match: expressions[int(match[1])].text, str(error))
            raise PStratError(
                f"Cannot code the factors: {cause.splitlines()[0]} Check the contrasts in C()."
            ) from error
        matrix: dict[str, Array] = {}
        for aliased, values in coded.items():
            name = _ALIAS.sub(lambda match: expressions[int(match[1])].text, aliased)
            while name in matrix:
                name += "'"
            matrix[name] = values
            for position in _ALIAS.findall(aliased) if fitting else ():
                for column in expressions[int(position)].columns:
                    self.derived.setdefault(column, []).append(name)
        return matrix

    def _factor(self, expression: Expression, columns: Columns, rows: int, fitting: bool) -> Factor:
        name = expression.text
        result = expression.evaluate(columns, self.engine, self._state.setdefault(name, {}))
        value = _typed_result(name, result, rows)
        if fitting and not expression.is_column:
            self._probed[name] = _values(value, _probe_rows(rows))
        if not fitting and name in self._levels and not isinstance(value, Labelled):
            value = Labelled(as_factor(pd.Series(value)))
        if not isinstance(value, Labelled):
            check_finite(
                name, value, "Mend those values, or set them to NaN to leave the rows out."
            )
            return value
        if value.values.isna().any():
            raise PStratError(
                f"{name!r} has no level on {value.values.isna().sum():,} rows. Make it cover every "
                "value, or compute it as a column of the data, where such rows are left out."
            )
        if fitting:
            check_levels(name, value.values)
            self._levels[name] = settle_levels(name, value)
        elif name not in self._levels:
            raise PStratError(f"{name!r} was numeric in the fit, but is text here. Convert it.")
        unseen = [v for v in value.values.unique() if v not in self._levels[name]]
        if unseen:
            raise PStratError(
                f"{name!r} has levels that the fit did not see: {listing(unseen)}. Recode them as "
                f"one of {listing(self._levels[name])}, or leave those rows out."
            )
        levels = pd.Index(self._levels[name], dtype=object)
        if len(levels) == 1:  # a constant, to be dropped and reported like any other
            return np.ones(rows)
        return value._replace(values=value.values.cat.set_categories(levels))

    def _check_row_by_row(self, expression: Expression) -> None:
        """Refuse a term that would mean something else on new rows, such as a rank."""
        name = expression.text
        for j, fitted in enumerate(self._probed.get(name, ())):
            row = {
                key: column.iloc[[j]].reset_index(drop=True) for key, column in self._probe.items()
            }
            try:
                result = expression.evaluate(row, self.engine, self._state[name])
                alone = _values(_typed_result(name, result, 1), np.arange(1))[0]
                same = (
                    alone == fitted
                    if isinstance(fitted, str)
                    else np.allclose(alone, fitted, 1e-6, 1e-12)
                )
            except PStratError:
                same = False
            if not same:
                raise PStratError(
                    f"{name!r} depends on the other rows, so it would mean something else on new "
                    "data. Use scale(), mean(), median() or quantile(), which keep their fitted "
                    "values, or compute it as a column of the data."
                )

    def _check_size(self, terms: list[list[int]], factors: list[Factor], rows: int) -> None:
        widths = [math.prod(_width(factors[j]) for j in term) for term in terms]
        if sum(widths) > MAX_COLUMNS or sum(widths) * rows > MAX_MATRIX_ENTRIES:
            widest = ":".join(e.text for e in self.terms[widths.index(max(widths))])
            raise PStratError(
                f"The design matrix would have up to {sum(widths):,} columns on {rows:,} rows, "
                f"{max(widths):,} of them from {widest!r}. The limits are {MAX_COLUMNS:,} columns "
                f"and {MAX_MATRIX_ENTRIES:,} entries. Drop or coarsen that term, or merge "
                "identical rows and pass freq_weights."
            )


def _typed_result(name: str, value: Any, rows: int) -> Factor:
    """Whatever an expression returned, as a factor or as numbers with a row for each row."""
    value = value.__wrapped__ if isinstance(value, FactorValues) else value
    if isinstance(value, Mapping):
        value = np.column_stack(list(value.values()))
    if np.shape(value.values if isinstance(value, Labelled) else value)[:1] != (rows,):
        raise PStratError(f"{name!r} does not give one value for each row. Mend the term.")
    if isinstance(value, Labelled):
        return value
    if np.ndim(value) == 2:
        numbers = np.asarray(value, dtype=np.float64)
        return numbers[:, 0] if numbers.shape[1] == 1 else numbers
    column = typed(name, pd.Series(value, copy=False), lambda _: None, as_labels=True)
    return Labelled(as_factor(column)) if is_factor(column) else column.to_numpy()


def _probe_rows(count: int) -> Array:
    return np.linspace(0, count - 1, min(count, _PROBE_ROWS)).astype(int)


def _values(factor: Factor, rows: Array) -> Array:
    if isinstance(factor, Labelled):
        return np.array([str(level) for level in factor.values.iloc[rows]], dtype=object)
    return np.asarray(factor[rows])


def _like_fitted(column: pd.Series, fitted: pd.CategoricalDtype) -> pd.Series:
    """A new column with the fitted one's levels, whether it spells them as text or as numbers."""
    spelled = {str(level): level for level in fitted.categories}
    column = as_factor(column)
    levels = [spelled.get(str(level), level) for level in column.cat.categories]
    unseen = [level for level in levels if level not in fitted.categories]
    column = column.cat.rename_categories(pd.Index(levels, dtype=object))
    return column.cat.set_categories([*fitted.categories, *unseen], ordered=fitted.ordered)


def _width(factor: Factor) -> int:
    if isinstance(factor, Labelled):
        return len(factor.values.cat.categories)
    return 1 if factor.ndim == 1 else int(factor.shape[1])


def _aliased(terms: list[list[int]]) -> str:
    return " + ".join(["1", *(":".join(f"_factor{j}_" for j in term) for term in terms)])


def _code_with_formulaic(
    terms: list[list[int]], factors: list[Factor], rows: int
) -> dict[str, Array]:
    def wrapped(factor: Factor) -> Any:
        if isinstance(factor, Labelled):
            return formulaic.transforms.C(factor.values, factor.contrasts)
        return factor

    context = {f"_factor{j}_": wrapped(factor) for j, factor in enumerate(factors)}
    matrix = formulaic.model_matrix(
        _aliased(terms), pd.DataFrame(index=range(rows)), context=context, na_action="ignore"
    )
    return {name: matrix[name].to_numpy() for name in matrix.columns[1:]}


def _code_with_patsy(terms: list[list[int]], factors: list[Factor], rows: int) -> dict[str, Array]:
    import patsy
    from patsy.builtins import C

    def wrapped(factor: Factor) -> Any:
        return C(factor.values, factor.contrasts) if isinstance(factor, Labelled) else factor

    context = {f"_factor{j}_": wrapped(factor) for j, factor in enumerate(factors)}
    matrix = patsy.dmatrix(_aliased(terms), context, NA_action=patsy.NAAction(NA_types=[]))
    return dict(zip(matrix.design_info.column_names[1:], np.asarray(matrix).T[1:], strict=True))


def stack(matrix: Mapping[str, Array], order: Array) -> Array:
    """The matrix as columns by rows, in the given order of rows, after a spare first column."""
    stacked = np.empty((len(matrix) + 1, len(order)))
    for target, values in zip(stacked[1:], matrix.values(), strict=True):
        np.take(np.asarray(values, dtype=np.float64), order, out=target, mode="clip")
    return stacked
