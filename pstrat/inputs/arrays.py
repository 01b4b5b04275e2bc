"""The array form, turned into the frame and formula that it stands for."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from scipy import sparse

from pstrat.errors import PStratError, listing
from pstrat.inputs.containers import as_series, in_narwhals
from pstrat.inputs.expressions import Expression
from pstrat.inputs.formula import Formula
from pstrat.inputs.frames import Frame
from pstrat.inputs.matrix import check_size


def read_arrays(endog: Any, exog: Any, intermediate: Any, treatment: Any) -> tuple[Frame, Formula]:
    if intermediate is None or treatment is None:
        raise PStratError("The intermediate and the treatment are both needed. Pass an array each.")
    roles = [
        (_name(values, default), getattr(values, "__wrapped__", values))
        for default, values in (("y", endog), ("s", intermediate), ("z", treatment))
        if values is not None
    ]
    # Every model has a constant, so a column of ones is not a covariate.
    covariates = [pair for pair in _exog_columns(exog) if not _is_ones(pair[1])]
    counts = Counter(name for name, _ in roles + covariates)
    if repeated := sorted(name for name, count in counts.items() if count > 1):
        raise PStratError(
            f"More than one array or column is named {listing(repeated)}. The outcome, "
            "intermediate and treatment cannot be in exog; rename any others."
        )
    *outcome, s, z = (Expression.of_column(name) for name, _ in roles)
    terms = tuple((Expression.of_column(name),) for name, _ in covariates)
    formula = Formula(outcome[0] if outcome else None, terms, s, z)
    return Frame(dict(roles + covariates)), formula


def read_exog(exog: Any, fitted: list[str]) -> Frame:
    """New covariates for the array form: by name if they have names, else by position."""
    columns = dict(_exog_columns(exog))
    if _column_names(exog) is None and list(columns) != fitted:
        values = list(columns.values())
        constants = [j for j, column in enumerate(values) if _is_ones(column)]
        if len(values) == len(fitted) + 1 and constants and not set(fitted) <= set(columns):
            del values[constants[0]]
        if len(values) == len(fitted):
            columns = dict(zip(fitted, values, strict=True))
    return Frame(columns)


def _column_names(values: Any) -> list[str] | None:
    """The names that a patsy or formulaic matrix, a frame or a series carries."""
    for attribute in ("design_info", "model_spec"):
        if hasattr(getattr(values, attribute, None), "column_names"):
            return list(getattr(values, attribute).column_names)
    if isinstance(values, pd.DataFrame):
        return [name if isinstance(name, str) else f"x{name}" for name in values.columns]
    name = getattr(values, "name", None)
    return [name] if isinstance(name, str) and name else None


def _name(values: Any, default: str) -> str:
    return (_column_names(values) or [default])[0]


def _exog_columns(exog: Any) -> list[tuple[str, Any]]:
    if exog is None:
        return []
    names = _column_names(exog)
    exog = getattr(exog, "__wrapped__", exog)
    if isinstance(exog, np.ndarray) and exog.dtype.names:
        exog = {name: exog[name] for name in exog.dtype.names}
    if isinstance(exog, Mapping):
        _check_shape((0, len(exog)))
        return [(str(name), values) for name, values in exog.items()]
    _check_shape(getattr(exog, "shape", ()))
    table = in_narwhals(exog)
    if isinstance(exog, pd.DataFrame):
        columns = [column for _, column in exog.items()]
    elif isinstance(table, nw.Series):
        columns = [exog]
    elif isinstance(table, nw.DataFrame | nw.LazyFrame):
        frame = Frame(table.to_native())
        return [(name, frame.column(name).array) for name in frame.names]
    else:
        columns = list(_as_matrix(exog).T)
    if not names or len(names) != len(columns):  # a Dask or xarray matrix has one name in all
        names = [f"x{j + 1}" for j in range(len(columns))]
    return list(zip(names, columns, strict=True))


def _as_matrix(exog: Any) -> Any:
    matrix = exog.toarray() if sparse.issparse(exog) else exog
    try:
        matrix = matrix if np.ma.isMaskedArray(matrix) else np.asarray(matrix)
    except ValueError:
        raise PStratError("The rows of exog differ in length. Give each every covariate.") from None
    if matrix.ndim not in (1, 2):
        raise PStratError(f"exog must be rows by covariates, but has shape {matrix.shape}.")
    _check_shape(matrix.shape)
    return matrix[:, None] if matrix.ndim == 1 else matrix


def _check_shape(shape: tuple[Any, ...]) -> None:
    if len(shape) == 2 and isinstance(shape[0], int):
        check_size({"exog": shape[1]}, shape[0], spare=1)  # one column may be the constant


def _is_ones(values: Any) -> bool:
    array = np.asarray(as_series("exog", values))
    array = np.array(array.tolist()) if isinstance(values, list) else array
    return array.dtype.kind in "iuf" and bool((array[:9] == 1).all() and (array == 1).all())
