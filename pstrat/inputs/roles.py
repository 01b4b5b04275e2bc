"""The outcome, the intermediate, the treatment and the weights, as arrays of the right kind."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pstrat.errors import PStratError, listing
from pstrat.inputs.columns import as_factor, as_numbers, check_finite, typed
from pstrat.inputs.expressions import Expression
from pstrat.inputs.rows import Columns, missing_in, select
from pstrat.inputs.vocabulary import Labelled, Surv, settle_levels
from pstrat.limits import MAX_STRATA
from pstrat.numerics.tracing import Array


class Levels(NamedTuple):
    """A discrete variable: each row's position among the levels, and their names."""

    codes: Array
    names: tuple[str, ...]


class Response(NamedTuple):
    """An outcome, NaN where missing. With `event`, it is a follow-up time."""

    values: Array
    event: Array | None


BINARY = ("0", "1")


def read_treatment(role: Expression, columns: Columns, engine: str) -> Array:
    codes = _binary(role, _column(role, role.evaluate(columns, engine, {})), "treatment")
    _check_varies(role, codes, "treatment", BINARY)
    return codes


def read_intermediate(role: Expression, columns: Columns, engine: str) -> Levels:
    """A binary intermediate, or under `C()` one with any levels."""
    value = role.evaluate(columns, engine, {})
    column = _column(role, value)
    numbers = as_numbers(column)
    if isinstance(value, Labelled) and (numbers is None or not numbers.isin([0, 1]).all()):
        names = settle_levels(role.text, value)
        if len(names) > MAX_STRATA:
            raise PStratError(
                f"The intermediate {role.text!r} has {len(names):,} levels, past the limit of "
                f"{MAX_STRATA}. Group its values into fewer."
            )
        codes = value.values.cat.set_categories(names).cat.codes.to_numpy()
        levels = Levels(codes.astype(np.int8), tuple(map(str, names)))
    else:
        levels = Levels(_binary(role, column, "intermediate"), BINARY)
    _check_varies(role, levels.codes, "intermediate", levels.names)
    return levels


def read_outcome(role: Expression, columns: Columns, engine: str, wanted: Array) -> Response:
    """Evaluate the outcome on those of the `wanted` rows that have all its columns."""
    present = wanted & ~missing_in((columns[name] for name in role.columns), len(wanted))
    if not present.any():
        raise PStratError(
            f"The outcome {role.text!r} is missing on every row. Check the column, or for the "
            "design stage alone leave it out, as in '~ x | s | z'."
        )
    value = role.evaluate(select(columns, role.columns, present), engine, {})
    values = np.full(len(wanted), np.nan)
    if not isinstance(value, Surv):
        values[present] = _outcome_numbers(role, value)
        if (undefined := np.isnan(values[present]).sum()) and not re.search(
            r"\b(NA|nan)\b", role.text
        ):
            raise PStratError(
                f"The outcome {role.text!r} is not a number on {undefined:,} rows that have all "
                "its columns. Mend those values, or set them to NaN in the data."
            )
        return Response(values, None)
    values[present] = _outcome_numbers(role, value.time)
    if (values < 0).any():
        raise PStratError(
            f"{role.text!r} has a negative time on {(values < 0).sum():,} rows. Mend those values, "
            "or set them to NaN."
        )
    event = np.zeros(len(wanted))
    flags = np.full(present.sum(), value.event) if np.ndim(value.event) == 0 else value.event
    event[present] = _binary(Expression.of_column(role.columns[-1]), _column(role, flags), "event")
    return Response(values, event)


def read_numbers(option: str, column: pd.Series) -> pd.Series:
    numbers = as_numbers(typed(option, column, lambda _: None))
    if numbers is None:
        raise PStratError(
            f"{option} must be numbers, but holds {listing(column.dropna().unique())}."
        )
    return numbers


def check_weights(option: str, values: Array, whole: bool = False) -> None:
    check_finite(option, values, "Give every row a finite weight.")
    if (values < 0).any():
        raise PStratError(
            f"{option} are negative on {(values < 0).sum():,} rows, down to {values.min():g}. "
            "Use weights of zero or more."
        )
    if whole and (values % 1).any():
        raise PStratError(
            f"{option} count rows, but include "
            f"{listing(np.unique(values[values % 1 > 0]).tolist(), 3)}. Use whole numbers, or "
            "weights= for sampling weights."
        )


def _column(role: Expression, value: Any) -> pd.Series:
    if isinstance(value, Labelled):
        value = value.values
    if isinstance(value, tuple) or np.ndim(value) != 1:
        raise PStratError(f"{role.text!r} must give one value for each row. Use a single column.")
    return typed(role.text, pd.Series(value, copy=False), lambda _: None, as_labels=True)


def _outcome_numbers(role: Expression, value: Any) -> Array:
    column = _column(role, value)
    numbers = as_numbers(column)
    if numbers is not None:
        return np.asarray(numbers.to_numpy())
    typed(role.text, column.astype(object), lambda _: None)  # names any miswritten numbers
    levels = list(as_factor(column).cat.categories)
    raise PStratError(
        f"The outcome {role.text!r} is not numeric: it holds {listing(levels)}. Say which value "
        f"counts as 1, as in {_indicator(role, levels[-1])}, or give the values numbers."
    )


def _binary(role: Expression, column: pd.Series, what: str) -> Array:
    numbers = as_numbers(column)
    if numbers is not None:
        values = numbers.to_numpy()
        if ((values == 0) | (values == 1)).all():
            return np.asarray(values == 1).view(np.int8)
    if column.isna().any():
        raise PStratError(
            f"The {what} {role.text!r} has no value on {column.isna().sum():,} rows. Compute it as "
            "a column of the data, where such rows are left out."
        )
    levels = list(as_factor(column).cat.categories)
    remedy = (
        "Say which value counts as 1, as in "
        f"{_indicator(role, levels[0 if numbers is None else -1])}"
    )
    if len(levels) > 2:
        remedy += ", or leave out the rows that do not belong"
        if what == "intermediate":
            remedy += f". For one stratum a level, write | C({role.text}) |"
    raise PStratError(
        f"The {what} {role.text!r} must be 0 or 1, but holds {listing(levels)}. {remedy}."
    )


def _check_varies(role: Expression, codes: Array, what: str, names: tuple[str, ...]) -> None:
    if codes.min() == codes.max():
        raise PStratError(
            f"The {what} {role.text!r} has the one value {names[codes[0]]} on all {len(codes):,} "
            "rows used. It needs at least two: check the column, and any value compared with it."
        )


def _indicator(role: Expression, level: object) -> str:
    name = f"`{role.text}`" if role.is_column and not role.text.isidentifier() else role.text
    return f'I({name} == "{level}")' if isinstance(level, str) else f"I({name} == {level})"
