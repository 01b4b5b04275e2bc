"""The rows that ``subset=`` keeps: a condition as in R, or a mask or labels as in statsmodels."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pstrat.errors import PStratError, brief, listing
from pstrat.inputs.columns import floats, typed_result
from pstrat.inputs.containers import as_series, index_of
from pstrat.inputs.expressions import Expression
from pstrat.inputs.formula import Formula, Parser
from pstrat.inputs.frames import Frame
from pstrat.inputs.language.operators import numbers
from pstrat.inputs.rows import read_columns
from pstrat.inputs.screening import check_comparisons
from pstrat.inputs.value_labels import Notify, silent
from pstrat.notes import data_warning
from pstrat.numerics.tracing import Array

_FORMS = (
    "Pass a condition such as 'age >= 18', a true or false value for each row, or labels from the "
    "index."
)


def read_subset(subset: Any, parser: Parser) -> tuple[Frame, Expression | None, str]:
    """The frame of the rows kept, the condition if there is one, and a note for the summary."""
    frame, condition = parser.frame, None
    if isinstance(subset, str):
        condition = parser.condition(subset)
        columns = read_columns(frame, [condition], silent)
        check_comparisons(condition, columns, parser.engine, parser.notify, is_role=True)
        chosen = _truth_values(condition.evaluate(columns, parser.engine, {}), len(frame))
        if chosen is None:
            raise PStratError(f"subset={brief(subset)} is not true or false on each row. {_FORMS}")
    else:
        chosen = _given(subset(frame.native) if callable(subset) else subset, frame)
    keep, name = chosen == 1, "subset=" + (brief(subset) if condition else "")
    if not keep.any():
        raise PStratError(
            f"{name} keeps none of the {len(frame):,} rows. Check it against the data."
        )
    unknown = int(np.isnan(chosen).sum())
    note = f"{name} left out {len(frame) - keep.sum():,} of the {len(frame):,} rows"
    note += f", {unknown:,} of them because it is missing there." if unknown else "."
    return frame.subset(keep), condition, note


def check_pre_treatment(condition: Expression, formula: Formula, notify: Notify) -> None:
    """Selecting on what treatment may affect brings the bias that principal strata avoid."""
    later = [role for role in (formula.intermediate, formula.outcome) if role is not None]
    # The baseline in a change score precedes treatment.
    certain = (role.columns for role in later if set(role.columns) <= set(condition.columns))
    if names := [name for columns in certain for name in columns]:
        notify(
            data_warning(
                "selected-after-treatment",
                f"subset= selects rows by {listing(names)}, which treatment may affect, so the "
                f"arms are no longer comparable by randomization. Select by baseline variables. "
                f"For an outcome that exists only where the intermediate is 1, pass "
                f"truncated=True.",
                "Rows were selected by a variable that treatment may affect.",
                columns=names,
            )
        )


def _given(subset: Any, frame: Frame) -> Array:
    if isinstance(subset, slice):
        subset = pd.Series(0, frame.index).loc[subset].index
    if not hasattr(subset, "__len__"):
        raise PStratError(f"subset={brief(subset)} is not valid. {_FORMS}")
    if not isinstance(subset, pd.Index) or subset.dtype == bool:
        column = as_series("subset", subset)
        is_mask = pd.api.types.infer_dtype(column) == "boolean"
        # Labels do not repeat, so three or more zeros and ones are a mask.
        if is_mask or (len(column) > 2 and column.dropna().isin([0, 1]).all()):
            aligned = frame.aligned(
                "subset", column if index_of(subset) is not None else column.array
            )
            return floats(typed_result("subset", aligned))
        subset = pd.Index(column.tolist())
    if len(unknown := subset[~subset.isin(frame.index)]):
        raise PStratError(
            f"subset= names rows that the data do not have: {listing(unknown, 3)}. {_FORMS}"
        )
    if not subset.is_unique and len(subset) != frame.index.isin(subset).sum():
        raise PStratError(
            f"subset= repeats {listing(subset[subset.duplicated()].unique(), 3)}. Name each row "
            "once, and pass freq_weights= to count a row several times."
        )
    return np.asarray(frame.index.isin(subset), dtype=float)


def _truth_values(value: Any, rows: int) -> Array | None:
    """1, 0 and NaN for each row; None if the value is anything else."""
    try:
        values = numbers(value)
    except (TypeError, ValueError):
        return None
    is_truth = values.shape == (rows,) and np.isin(values[~np.isnan(values)], (0, 1)).all()
    return values if is_truth else None
