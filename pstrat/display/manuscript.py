"""The table of a manuscript: each estimate with its interval in one cell, results side by side."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pstrat.display.numbers import fixed, number, numbers, p_value_text
from pstrat.display.rendered import Rendered
from pstrat.display.tables import Page, Table, label_text, row_decimals

#: The columns that can be asked for, and the column of an exhibit that each needs.
COLUMNS = {
    "counts": "n_treated",
    "share": "share",
    "means": "treated",
    "estimate": "estimate",
    "std_error": "std_error",
    "p_value": "p_value",
    "interaction": "interaction",
    "bounds": "lower",
}
_HEADINGS = {"at": "Value", "q": "Quantile"}
_AS_WRITTEN = ("eps", "xi", "beta")


class Exhibit(NamedTuple):
    """What one result brings to a manuscript's table.

    `rows` has the `keys` that tell rows apart, as readers see them, and whichever it can give of
    the tidy columns, ``share``, ``treated``, ``control``, for subgroups the counts and
    ``interaction``, and for bounds ``lower``, ``upper``,
    ``bounds_low`` and ``bounds_high``. `heading` names the estimate, and `title` the table.
    `absent` stands for a mean that is NaN.
    """

    rows: pd.DataFrame
    keys: Sequence[str]
    heading: str
    title: str
    notes: Sequence[str]
    absent: str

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


def side_by_side(
    exhibits: Mapping[str, Exhibit], columns: Sequence[str], digits: int | None, level: str
) -> Table:
    """A row for each key that any exhibit has, and a group of columns for each exhibit."""
    keys = list(dict.fromkeys(key for exhibit in exhibits.values() for key in exhibit.keys))
    places = {name: _places(exhibit, keys) for name, exhibit in exhibits.items()}
    order = list(dict.fromkeys(row for rows in places.values() for row in rows))
    leading = list(dict.fromkeys(texts[:1] for texts, _ in order))
    order.sort(key=lambda row: leading.index(row[0][:1]))
    header, groups = [_heading(key) for key in keys], [""] * len(keys)
    rows = [list(texts) for texts, _ in order]
    for name, exhibit in exhibits.items():
        for heading, cells in _columns(exhibit, columns, level):
            header.append(heading)
            groups.append(name)
            by_place = dict(zip(places[name], cells, strict=True))
            for row, place in zip(rows, order, strict=True):
                row.append(by_place.get(place, ""))
    return Table("", header, rows, len(keys), groups if any(groups) else ()).formatted(digits)


def _places(exhibit: Exhibit, keys: Sequence[str]) -> list[tuple[tuple[str, ...], int]]:
    """Each row's keys as text, and a count that tells apart rows that read the same."""
    seen: dict[tuple[str, ...], int] = {}
    places = []
    for row in exhibit.rows.to_dict("records"):
        texts = tuple(label_text(row[key]) if key in exhibit.keys else "" for key in keys)
        seen[texts] = seen.get(texts, 0) + 1
        places.append((texts, seen[texts]))
    return places


def _heading(key: str) -> str:
    if key.startswith(_AS_WRITTEN):
        return key
    return _HEADINGS.get(key, key.replace("_", " ").capitalize())


def _columns(
    exhibit: Exhibit, columns: Sequence[str], level: str
) -> Iterator[tuple[str, Sequence[str]]]:
    rows = exhibit.rows
    decimals = row_decimals(rows)
    unestimated = rows.reindex(columns=["estimate", "lower"]).isna().all(axis=1)

    def with_interval(template: str, values: list[str], limits: list[str]) -> list[str]:
        return [
            numbers(template + " ({}, {})" * (not np.isnan(ends).any()), [*point, *ends], places)
            if not np.isnan(point).any()
            else "not estimated" * bool(absent)
            for point, ends, absent, places in zip(
                rows[values].to_numpy(), rows[limits].to_numpy(), unestimated, decimals, strict=True
            )
        ]

    for column in filter(exhibit.has, columns):
        if column == "counts":
            pairs = zip(rows["n_treated"], rows["n_control"], strict=True)
            yield "Treated / control", [f"{one:,.0f} / {zero:,.0f}" for one, zero in pairs]
        elif column == "interaction":
            yield "P for interaction", [p_value_text(value) for value in rows["interaction"]]
        elif column == "share":
            yield "Share", [fixed(share) for share in rows["share"]]
        elif column == "means":
            for arm in ("treated", "control"):
                yield (
                    arm.capitalize(),
                    [m or exhibit.absent for m in map(number, rows[arm], decimals)],
                )
        elif column == "estimate":
            heading = exhibit.heading + f" ({level} CI)" * bool(rows["conf_low"].notna().any())
            yield heading, with_interval("{}", ["estimate"], ["conf_low", "conf_high"])
        elif column == "std_error":
            yield "SE", list(map(number, rows["std_error"], decimals))
        elif column == "p_value":
            yield "P-value", [p_value_text(value) for value in rows["p_value"]]
        else:
            cells = with_interval("{} to {}", ["lower", "upper"], ["bounds_low", "bounds_high"])
            yield f"Bounds ({level} CI)", cells
