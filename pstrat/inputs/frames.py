"""One way to read a column from any frame: pandas, polars, Arrow or a dict of arrays."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from pstrat.errors import PStratError, did_you_mean, listing


class Frame:
    """A user's data. Columns are converted one at a time, when asked for."""

    def __init__(self, data: Any) -> None:
        if isinstance(data, Mapping):
            data = from_arrays(data)
        elif isinstance(data, np.ndarray) and data.dtype.names:
            data = pd.DataFrame(data)
        if isinstance(data, pd.DataFrame):
            # A shallow copy shares the values, yet is safe from later sorting and dropping.
            self.native, self.index, labels = data.copy(deep=False), data.index, data.columns
        else:
            frame = _eager(data)
            self.native, self.index, labels = data, pd.RangeIndex(len(frame)), frame.columns
        self.names = [str(label) for label in labels]
        self._counts = Counter(self.names)

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: object) -> bool:
        return name in self._counts

    def column(self, name: str) -> pd.Series:
        """The column as it is, numbered from zero."""
        if name not in self:
            raise self.no_such_column(name)
        if self._counts[name] > 1:
            raise PStratError(
                f"{self._counts[name]} columns are named {name!r}. Rename or drop all but one."
            )
        if isinstance(self.native, pd.DataFrame):
            return self.native.iloc[:, self.names.index(name)].reset_index(drop=True)
        return _to_pandas(_eager(self.native)[name])

    def aligned(self, option: str, values: Any) -> pd.Series:
        """A column given by name, or as an array with a value for each row."""
        if isinstance(values, str):
            return self.column(values)
        labelled = isinstance(values, pd.Series) and isinstance(self.native, pd.DataFrame)
        if labelled and not values.index.equals(self.index):
            if not (values.index.is_unique and self.index.isin(values.index).all()):
                raise PStratError(
                    f"The index of {option} does not match that of the data. Pass a column name, "
                    "or .to_numpy() if the rows are in the same order."
                )
            values = values.reindex(self.index)
        series = as_series(option, values)
        if len(series) != len(self):
            raise PStratError(
                f"{option} has {len(series):,} values for {len(self):,} rows. Pass one value for "
                "each row of the data, rows with missing values included, or a column name."
            )
        return series.reset_index(drop=True).copy()

    def no_such_column(self, name: str) -> PStratError:
        return PStratError(f"The data have no column {name!r}.{self._advice(name)}")

    def _advice(self, name: str) -> str:
        padded = [c for c in self.names if c.strip(" \t\xa0\ufeff\"'") == name]
        if padded:
            return (
                f" There is {padded[0]!r}, with stray characters around it. Clean the names, "
                "as with df.columns = df.columns.str.strip()."
            )
        for separator in ";\t|,":
            if any(separator in c and name in c for c in self.names):
                return (
                    f" The column names are run together, as in {self.names[0][:60]!r}. Read the "
                    f"file again with sep={separator!r}, and decimal=',' if it uses decimal commas."
                )
        unnamed = sum(c.startswith("Unnamed: ") or c.isdigit() for c in self.names)
        if 2 * unnamed >= len(self.names) > 0 or len(self.names) == 1:
            return (
                f" Its columns are {listing(self.names, 4)}, so the header may not be the first "
                "row of the file. Read it again with skiprows= or header=."
            )
        if name in self.index.names:
            return " It is a level of the index; use df.reset_index()."
        return did_you_mean(name, self.names) or f" Its columns are {listing(self.names, 20)}."


def as_series(name: str, values: Any) -> pd.Series:
    """One column from any one-dimensional container."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series):
        return values
    foreign = nw.from_native(values, series_only=True, pass_through=True)
    if isinstance(foreign, nw.Series):
        return _to_pandas(foreign)
    if np.ndim(values) == 2 and np.shape(values)[1] == 1:
        values = np.asanyarray(values)[:, 0]
    if np.ndim(values) != 1:
        raise PStratError(f"{name} must be one column of values, but has shape {np.shape(values)}.")
    return pd.Series(values)


def from_arrays(arrays: Mapping[Any, Any]) -> pd.DataFrame:
    """A frame from arrays whose rows must already correspond."""
    columns = {name: as_series(repr(name), values) for name, values in arrays.items()}
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise PStratError(f"The arrays differ in length: {lengths}. Give each one value a row.")
    indexes = [v.index for v in arrays.values() if isinstance(v, pd.Series | pd.DataFrame)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise PStratError(
            "The pandas objects have different indexes, so their rows may not correspond. Take "
            "them from one frame, or pass .to_numpy() if they are in the same order."
        )
    frame = pd.DataFrame({name: c.reset_index(drop=True) for name, c in columns.items()})
    return frame.set_axis(indexes[0]) if indexes else frame


def _eager(data: Any) -> Any:
    frame = nw.from_native(data, pass_through=True)
    if not isinstance(frame, nw.DataFrame):
        advice = (
            "Call .collect() first."
            if isinstance(frame, nw.LazyFrame)
            else ("Pass a pandas, polars or Arrow table, or a dict of arrays.")
        )
        raise PStratError(f"data is a {type(data).__name__}, not a table in memory. {advice}")
    return frame


def _to_pandas(column: Any) -> pd.Series:
    """Convert without pyarrow, which polars users need not have."""
    if column.dtype == nw.Enum:
        return pd.Series(pd.Categorical(column.to_list(), categories=column.dtype.categories))
    if column.dtype == nw.Categorical:
        return pd.Series(pd.Categorical(column.to_list()))
    if column.dtype.is_numeric() or column.dtype.is_temporal():
        return pd.Series(column.to_numpy())
    return pd.Series(column.to_list(), dtype=object)
