"""Several records of one patient, which a model would take for several patients."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from pstrat.errors import PStratError
from pstrat.inputs.frames import Frame
from pstrat.inputs.value_labels import read_ids, silent
from pstrat.inputs.wording import in_formula, literal
from pstrat.notes import Note, data_warning
from pstrat.numerics.tracing import Array

#: The names of a patient's id, from the surest. Only the first that the data have is looked at.
_IDS = (
    "usubjid",
    r"(subj|subject|pat|patient|pt|participant|person|respondent)[ ._]?(id|no|num|number)",
    "subject|patient|participant|pid",
    "id",
)
#: Patients may be numbered afresh within these.
_SITES = r"(site|cent(er|re)|clinic|hospital|study|school|household|hh|family)[ ._]?(id|no)?"
#: With fewer values, a column called subject or patient is a category.
_LEAST_IDS = 20


def repeated_patients(frame: Frame, used: Array, groups: Array | None) -> list[Note]:
    """A warning if an id repeats among the rows `used`, unless `groups` keep its rows together."""
    names = [*frame.names, *(name for name in frame.index.names if isinstance(name, str))]
    name = next((name for pattern in _IDS for name in _named(pattern, names)), None)
    if name is None or (ids := _ids(frame, name)) is None:
        return []
    rows = used & ~np.isnan(ids)
    sites = [] if name.casefold() == "usubjid" else [_ids(frame, n) for n in _named(_SITES, names)]
    keys = [key[rows] for key in (ids, *sites) if key is not None]
    patients, count = _distinct(keys), int(rows.sum())
    if patients == count or _distinct(keys[:1]) < _LEAST_IDS:
        return []
    if groups is not None and _distinct([*keys, groups[rows]]) == patients:
        return []
    clusters = repr(name) if name in frame else f"data.index.get_level_values({name!r})"
    shown = f"The {count:,} rows have only {patients:,} values of {name}"
    text = (
        f"{shown}, and each row counts as a patient. Keep one record for each with "
        f"{_one_record(frame, used)}. If the rows are repeated measurements, pass "
        f"groups={clusters}."
    )
    brief = f"{shown}, but are taken as independent."
    return [data_warning("repeated-patients", text, brief, column=name, patients=patients)]


def _named(pattern: str, names: list[str]) -> list[str]:
    return [name for name in names if re.fullmatch(pattern, name, re.IGNORECASE)]


def _ids(frame: Frame, name: str) -> Array | None:
    try:
        values = frame.column(name) if name in frame else frame.index.get_level_values(name)
        return np.asarray(read_ids(name, pd.Series(values), silent))
    except (PStratError, ValueError):  # the model does not use the column
        return None


def _distinct(keys: list[Array]) -> int:
    return int((~pd.DataFrame(dict(enumerate(keys))).duplicated()).sum())


def _one_record(frame: Frame, used: Array) -> str:
    """ADaM stacks its records by parameter and by visit."""
    for name in _named("paramcd|avisit", frame.names):
        if len(values := frame.column(name)[used].dropna().unique()) > 1:
            condition = f"{in_formula(name)} == {literal(values[0])}"
            return f"a condition such as subset={condition!r}"
    return "subset="
