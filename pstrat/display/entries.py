"""The cells that one result gives a manuscript's table, column by column."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pstrat.display.manuscript import Exhibit
from pstrat.display.numbers import decimals_for_each, fixed, number, numbers, p_value_text
from pstrat.display.tables import row_decimals

#: The facts of a whole fit, which a table shows once if it can, and their headings.
FACTS = {
    "control_mean": "Control arm mean",
    "n": "N",
    "clusters": "Clusters",
    "blocks": "Blocks",
    "first_stage": "First-stage F",
}
#: A cell's lines: an estimate may have its standard error under it.
Lines = Sequence[str]


class Look(NamedTuple):
    """How estimates are written. `marks` has the sign for each code of a note that casts doubt."""

    level: str
    errors_under: bool
    stars: Sequence[float]
    marks: Mapping[str, str]
    adjusted_under: bool = False


def fact_cells(exhibit: Exhibit, fact: str) -> list[str]:
    values = exhibit.rows[fact].to_numpy(float)
    if fact == "control_mean":
        least = (decimals_for_each(pd.Series([value]), 3, 0)[0] for value in values)
        return list(map(number, values, map(max, row_decimals(exhibit.rows), least)))
    if fact == "first_stage":
        return [fixed(value, 1) for value in values]
    return [f"{value:,.0f}" * bool(np.isfinite(value)) for value in values]


def columns_of(
    exhibit: Exhibit, columns: Sequence[str], look: Look
) -> Iterator[tuple[str, list[Lines]]]:
    """The heading and the cells of each column that the exhibit has, the `FACTS` aside."""
    rows, decimals = exhibit.rows.to_dict("records"), row_decimals(exhibit.rows)
    adjusted = "p_adjusted" in columns and exhibit.has("p_adjusted")
    under = look.errors_under and "estimate" in columns
    for column in (column for column in columns if exhibit.has(column) and column not in FACTS):
        if column == "estimate":
            has_interval = exhibit.rows["conf_low"].notna().any() and not under
            cells = [_estimate(*pair, look, adjusted) for pair in zip(rows, decimals, strict=True)]
            yield exhibit.heading + f" ({look.level} CI)" * bool(has_interval), cells
        elif column == "bounds":
            cells = [_bounds(*pair, look) for pair in zip(rows, decimals, strict=True)]
            yield "Bounds" + f" ({look.level} CI)" * (not look.errors_under), cells
        elif not {"std_error": under, "p_adjusted": look.adjusted_under}.get(column):
            for heading, texts in _plain(exhibit, column, decimals, look.level):
                yield heading, [[text] for text in texts]


def _plain(
    exhibit: Exhibit, column: str, decimals: Sequence[int], level: str
) -> Iterator[tuple[str, list[str]]]:
    rows = exhibit.rows
    tests = {"p_value": "P-value", "p_adjusted": "Adjusted p", "interaction": "P for interaction"}
    if column in tests:
        yield tests[column], list(map(p_value_text, rows[column]))
    elif column == "counts":
        pairs = zip(rows["n_treated"], rows["n_control"], strict=True)
        yield "Treated / control", [f"{one:,.0f} / {zero:,.0f}" for one, zero in pairs]
    elif column == "share":
        yield "Share", [fixed(share) for share in rows["share"]]
    elif column == "means":
        for arm in ("treated", "control"):
            yield arm.capitalize(), [m or exhibit.absent for m in map(number, rows[arm], decimals)]
    elif column == "std_error":
        yield "SE", list(map(number, rows["std_error"], decimals))
    else:
        limits = zip(
            rows[["simultaneous_low", "simultaneous_high"]].to_numpy(), decimals, strict=True
        )
        yield (
            f"Simultaneous {level} CI",
            ["" if np.isnan(ends).any() else numbers("({}, {})", ends, d) for ends, d in limits],
        )


def _estimate(row: Mapping[Any, Any], decimals: int, look: Look, adjusted: bool) -> Lines:
    if np.isnan(row["estimate"]):
        return ["not estimated" * bool(np.isnan(row.get("lower", np.nan)))]
    p_adjusted = row["p_adjusted"] if adjusted else np.nan
    p_value = row.get("p_value", np.nan) if np.isnan(p_adjusted) else p_adjusted
    point = "{}" + "*" * sum(p_value < level for level in look.stars)
    is_set = isinstance(row.get("conf_set"), list)
    pieces = row["conf_set"] if is_set else [(row["conf_low"], row["conf_high"])]
    ends = [] if np.isnan(pieces).any() else list(np.ravel(pieces))
    interval = " and ".join(["({}, {})"] * (len(ends) // 2))
    last = [f"[{p_value_text(p_adjusted)}]"] * (look.adjusted_under and not np.isnan(p_adjusted))
    if not look.errors_under:
        template = " ".join(filter(None, [point, interval])) + marks_of(row, look)
        return [numbers(template, [row["estimate"], *ends], decimals), *last]
    lines: list[str] = [numbers(point + marks_of(row, look), [row["estimate"]], decimals)]
    if is_set:
        lines.append(numbers(interval, ends, decimals))
    elif not np.isnan(row["std_error"]):
        lines.append(numbers("({})", [row["std_error"]], decimals))
    return lines + last


def _bounds(row: Mapping[Any, Any], decimals: int, look: Look) -> Lines:
    if np.isnan(row["lower"]):
        return ["not estimated" * bool(np.isnan(row["estimate"]))]
    bounds, ends = [row["lower"], row["upper"]], [row["bounds_low"], row["bounds_high"]]
    marks = marks_of(row, look) * bool(np.isnan(row["estimate"]))
    if np.isnan(ends).any():
        return [numbers("{} to {}" + marks, bounds, decimals)]
    if look.errors_under:
        return [numbers("{} to {}" + marks, bounds, decimals), numbers("({}, {})", ends, decimals)]
    return [numbers("{} to {} ({}, {})" + marks, [*bounds, *ends], decimals)]


def marks_of(row: Mapping[Any, Any], look: Look) -> str:
    codes = {note.code for note in row["doubts"]}
    return "".join(sign for code, sign in look.marks.items() if code in codes)
