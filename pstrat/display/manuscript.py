"""The table of a manuscript: what each result brings to it, and the finished table."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from pstrat.display.rendered import Rendered
from pstrat.display.tables import Page, Table
from pstrat.notes import Note

#: The columns that can be asked for, and the column of an exhibit that each needs.
COLUMNS = {
    "counts": "n_treated",
    "share": "share",
    "means": "treated",
    "estimate": "estimate",
    "std_error": "std_error",
    "p_value": "p_value",
    "p_adjusted": "p_adjusted",
    "simultaneous": "simultaneous_low",
    "interaction": "interaction",
    "bounds": "lower",
    **{name: name for name in ("control_mean", "n", "clusters", "blocks", "first_stage")},
}


class Exhibit(NamedTuple):
    """What one result brings to a manuscript's table.

    `rows` has the `keys` that tell rows apart, as readers see them, and whichever it can give of
    the tidy columns and of those in `COLUMNS`. Bounds have ``lower``, ``upper``, ``bounds_low`` and
    ``bounds_high``. ``doubts`` has the notes that touch a row, and ``conf_set`` any set that
    replaces its interval. `heading` names the estimate, and `title` the table. `absent` stands for
    a mean that is NaN. `aliases` takes any name of a stratum to its ``tidy_stratum``.
    """

    rows: pd.DataFrame
    keys: Sequence[str]
    heading: str
    title: str
    notes: Sequence[Note]
    absent: str
    aliases: Mapping[str, str] = {}
    #: Whether it is several outcomes, arms or fits.
    several: bool = False

    def has(self, column: str) -> bool:
        return COLUMNS[column] in self.rows and (
            column == "means"
            or (column == "estimate" and "lower" not in self.rows)
            or bool(self.rows[COLUMNS[column]].notna().any())
        )


class ManuscriptTable(Rendered):
    """A table for a paper, made by `pstrat.table`.

    It prints as text, shows as HTML in a notebook, and has the ``as_`` methods of a summary.
    """

    def __init__(self, table: Table, notes: Sequence[str], caption: str, label: str | None) -> None:
        self._table, self._notes, self._caption, self._label = table, notes, caption, label

    def _page(self) -> Page:
        return Page("", [self._table], notes=self._notes)

    def as_frame(self) -> pd.DataFrame:
        """The cells as text in a DataFrame, for a table package of your own choice."""
        table, count = self._table, self._table.labels
        labels: list[list[str]] = []
        for row in table.rows:  # labels left empty at the start of a row are those above
            own = list(itertools.dropwhile(lambda text: not text, row[:count]))
            labels.append((labels[-1] if labels else [""] * count)[: count - len(own)] + own)
        keys = pd.DataFrame(labels, columns=table.header[:count])
        index = keys.set_index(list(keys)).index if count else None
        columns = pd.Index(table.header[count:])
        if table.groups:
            columns = pd.MultiIndex.from_arrays([table.groups[count:], columns])
        return pd.DataFrame([row[count:] for row in table.rows], index, columns)
