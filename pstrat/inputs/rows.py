"""The typed columns that some expressions need, and the one mask of rows that follows."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping

import numpy as np
import pandas as pd

from pstrat.inputs.columns import Notify, check_spelling, is_factor, typed
from pstrat.inputs.expressions import Expression
from pstrat.inputs.frames import Frame
from pstrat.numerics.tracing import Array

Columns = dict[str, pd.Series]


def read_columns(
    frame: Frame, expressions: Iterable[Expression], notify: Notify, labels: Collection[str] = ()
) -> Columns:
    """Type each column once. `labels` names further columns whose text is never a number."""
    expressions = list(expressions)
    labels = {*labels, *(name for e in expressions for name in e.labels)}
    names = dict.fromkeys(name for e in expressions for name in e.columns)
    return {name: typed(name, frame.column(name), notify, name in labels) for name in names}


def missing_in(columns: Iterable[pd.Series], length: int) -> Array:
    missing = np.zeros(length, dtype=bool)
    for column in columns:
        missing |= column.isna().to_numpy()
    return missing


def select(columns: Mapping[str, pd.Series], names: Iterable[str], keep: Array) -> Columns:
    """These columns on the rows that `keep` marks, without the levels that then go unused."""
    everything = bool(keep.all())
    selected = {}
    for name in names:
        column = columns[name] if everything else columns[name][keep].reset_index(drop=True)
        selected[name] = column.cat.remove_unused_categories() if is_factor(column) else column
    return selected


def check_spellings(columns: Mapping[str, pd.Series], notify: Notify) -> None:
    for name, column in columns.items():
        if is_factor(column):
            check_spelling(name, column, notify)
