"""Dates and durations, which a condition on the rows may compare. A number counts days, as in R."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pstrat.inputs.columns import floats, logical
from pstrat.inputs.value_labels import distinct, is_number, key

_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T].+)?")
_TEMPORAL = datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64


def is_temporal(value: Any) -> bool:
    return (
        value.dtype.kind in "mM" if isinstance(value, pd.Series) else isinstance(value, _TEMPORAL)
    )


def is_written_date(value: Any) -> bool:
    """Whether it is text that gives a date year first, the one form that is never ambiguous."""
    return isinstance(value, str) and bool(_ISO.fullmatch(value))


def as_dates(name: str, column: pd.Series, from_text: bool) -> pd.Series | None:
    """A column of dates or durations in pandas' own type; None if it holds anything else."""
    if column.dtype.kind in "biufc":
        return None
    if is_temporal(column) and not isinstance(column.dtype, pd.ArrowDtype):
        return column
    codes, values = distinct(name, column)
    values = [(key(value) or None) if isinstance(value, str) else value for value in values]
    given = [value for value in values if value is not None]
    is_text = from_text and all(map(is_written_date, given))
    if not given or not (is_text or all(map(is_temporal, given))):
        return None
    convert = pd.Timedelta if _is_duration(given[0]) else pd.Timestamp
    dates = pd.Series([*map(convert, values), pd.NaT])
    return dates.iloc[codes].reset_index(drop=True) if is_temporal(dates) else None


def compare(relation: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    a, b = _like(left, right), _like(right, left)
    result = relation(a, b)
    if not isinstance(result, pd.Series):
        return result
    return logical(np.where(pd.isna(a) | pd.isna(b), np.nan, floats(result)))


def is_in(column: pd.Series, values: list[Any]) -> Any:
    return column.isin([_like(value, column) for value in values]).to_numpy()


def arithmetic(apply: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    if apply.__name__ not in ("add", "sub"):
        raise TypeError("dates are only added and subtracted. For a number, write (a - b).dt.days")
    return apply(
        *(_in_days(v) if _is_numeric(v) else _like(v, w) for v, w in [(left, right), (right, left)])
    )


def _like(value: Any, other: Any) -> Any:
    """A side of a comparison, as pandas can compare it with the `other`."""
    if _is_numeric(value) and _is_duration(other):
        return _in_days(value)
    if isinstance(value, pd.Series) or _is_duration(value):
        return value
    if not (is_temporal(value) or is_written_date(value)):
        raise TypeError(
            f"it compares dates with {value!r}. Write a date in quotes and year first, as in "
            f'"2020-01-31"'
        )
    moment, zone = pd.Timestamp(value), getattr(getattr(other, "dtype", None), "tz", None)
    return moment.tz_localize(zone) if moment.tz is None else moment


def _is_duration(value: Any) -> bool:
    if isinstance(value, pd.Series):
        return bool(value.dtype.kind == "m")
    return isinstance(value, datetime.timedelta | np.timedelta64)


def _is_numeric(value: Any) -> bool:
    if isinstance(value, pd.Series):
        return value.dtype.kind in "iuf"
    return is_number(value) and not is_temporal(value)


def _in_days(value: Any) -> Any:
    return pd.to_timedelta(value, unit="D")
