"""Other libraries' tables and columns, as narwhals frames and pandas series."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from pstrat.errors import PStratError

#: By library, the call that brings a lazy table into memory.
_COLLECT = {
    "polars": ".collect()",
    "narwhals": ".collect()",
    "dask": ".compute()",
    "dask_expr": ".compute()",
    "duckdb": ".df()",
    "pyspark": ".toPandas()",
    "ibis": ".execute()",
}


def is_copy_on_write() -> bool:
    return int(pd.__version__.partition(".")[0]) >= 3


def in_narwhals(value: Any) -> Any:
    """A table or a column as narwhals has it, and anything else as it is."""
    # Older versions of narwhals fail on the newer ones of these.
    if _library(value) in ("dask", "dask_expr", "duckdb"):
        return value
    if _library(value) == "pyarrow" and hasattr(value, "read_all"):
        value = value.read_all()
    elif _library(value) == "pyarrow" and type(value).__name__ == "RecordBatch":
        value = sys.modules["pyarrow"].Table.from_batches([value])
    return nw.from_native(value, allow_series=True, pass_through=True)


def eager(data: Any) -> Any:
    """A table in memory, as a narwhals frame."""
    try:
        frame = in_narwhals(data)
    except nw.exceptions.DuplicateError:
        raise PStratError("The data have columns of the same name. Rename them.") from None
    if isinstance(frame, nw.DataFrame):
        return frame
    if not isinstance(frame, nw.Series) and _library(data) in _COLLECT:
        advice = f"Call {_COLLECT[_library(data)]} first."
    elif isinstance(data, tuple) and len(data) == 2 and hasattr(data[1], "column_names"):
        advice = "pyreadstat returns the data and their metadata: pass the first of the two."
    else:
        advice = "Pass a pandas, polars or Arrow table, or a dict of arrays."
    raise PStratError(f"data is a {type(data).__name__}, not a table in memory. {advice}")


def index_of(values: Any) -> pd.Index | None:
    """The labels of the rows, in a container that has them."""
    return values.index if isinstance(values, pd.Series | pd.DataFrame) else None


def as_series(name: str, values: Any) -> pd.Series:
    """One column from any one-dimensional container."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series):
        if isinstance(values.dtype, pd.ArrowDtype) and str(values.dtype).startswith("dictionary"):
            return _from_dictionary(values.array.__arrow_array__()).set_axis(values.index)
        if values.dtype.kind == "f" and hasattr(values.dtype, "numpy_dtype"):
            # These types keep NaN apart from their missing value, as if it were a number.
            numbers = values.to_numpy(values.dtype.numpy_dtype, na_value=np.nan)
            return pd.Series(numbers, values.index, name=values.name)
        return values
    if isinstance(values, pd.MultiIndex):
        raise PStratError(
            f"{name} is a MultiIndex of {values.nlevels} levels. Pass one of them, as with "
            "df.index.get_level_values(0)."
        )
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        return as_series(name, pd.Series(values))
    if _library(values) == "pyarrow" and hasattr(values, "dictionary"):
        return _from_dictionary(values)
    foreign = in_narwhals(values)
    if isinstance(foreign, nw.DataFrame) and len(foreign.columns) == 1:
        foreign = foreign[foreign.columns[0]]
    if isinstance(foreign, nw.Series):
        return _to_pandas(foreign)
    return _from_array(name, values)


def _from_array(name: str, values: Any) -> pd.Series:
    if isinstance(values, Mapping | set | str):
        raise PStratError(f"{name} must be one column of values, not a {type(values).__name__}.")
    # As objects, long integers beside a missing value are not rounded to floats.
    array = np.array(values, object) if isinstance(values, list | tuple) else np.asanyarray(values)
    if array.dtype.names:
        raise PStratError(
            f"{name} is a structured array with the fields {list(array.dtype.names[:8])}. Pass one "
            "field; or, for a survival outcome, use psmodel() with Surv(time, event) ~ ..."
        )
    if array.ndim == 2 and array.shape[1] == 1:
        array = (array if np.ma.isMaskedArray(array) else np.asarray(array))[:, 0]
    if array.ndim != 1:
        raise PStratError(f"{name} must be one column of values, but has shape {array.shape}.")
    if not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="))
    if np.ma.isMaskedArray(array) and array.dtype.kind in "iu":
        return pd.Series(pd.arrays.IntegerArray(np.ma.getdata(array), np.ma.getmaskarray(array)))
    return pd.Series(array, dtype=object if array.dtype.kind in "OS" else None, copy=False)


def _to_pandas(column: Any) -> pd.Series:
    """Convert without pyarrow, which polars users need not have."""
    dtype = column.dtype
    if dtype == nw.Categorical and column.implementation.is_pyarrow():
        return _from_dictionary(column.to_native())
    if dtype == nw.Enum:
        return pd.Series(pd.Categorical(column.to_list(), dtype.categories, ordered=True))
    if dtype == nw.Categorical:
        return pd.Series(pd.Categorical(column.to_list()))
    if dtype.is_integer() and dtype not in (nw.Int128, nw.UInt128):
        if not column.null_count():
            return pd.Series(column.to_numpy())
        absent = np.array(column.is_null().to_numpy())
        return pd.Series(pd.arrays.IntegerArray(np.array(column.fill_null(0).to_numpy()), absent))
    if zone := getattr(dtype, "time_zone", None):
        return pd.Series(column.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(zone)
    if dtype.is_float() or dtype.is_temporal():
        return pd.Series(column.to_numpy())
    return pd.Series(column.to_list(), dtype=object)


def _from_dictionary(values: Any) -> pd.Series:
    """An Arrow dictionary as a categorical with its levels in the same order."""
    chunks = getattr(values, "chunks", [values])
    levels = dict.fromkeys(v for c in chunks for v in c.dictionary.to_pylist() if pd.notna(v))
    cells = pd.Series(values.to_pylist(), dtype=object)
    return pd.Series(pd.Categorical(cells, list(levels), ordered=values.type.ordered))


def _library(value: Any) -> str:
    return str(type(value).__module__.partition(".")[0].lstrip("_"))
