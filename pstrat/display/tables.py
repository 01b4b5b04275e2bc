"""Tables of formatted text, and the formatting of numbers."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import pandas as pd


class Table(NamedTuple):
    """The first `labels` columns are text; the others are numbers, already formatted."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1


class Report(NamedTuple):
    """Everything that a summary says, in the order in which it says it."""

    title: str
    facts: Sequence[tuple[str, str]]
    sentences: Sequence[str]
    tables: Sequence[Table]
    notes: Sequence[str]


def decimals_for(scales: Iterable[float]) -> int:
    """Enough decimals for three digits of the smallest scale, such as a standard error."""
    sizes = [abs(scale) for scale in scales if scale and math.isfinite(scale)]
    if not sizes:
        return 4
    smallest = max(min(sizes), max(sizes) / 100)
    needed = 2 - math.floor(math.log10(smallest))
    return max(needed, 4) if smallest < 10 else max(needed + 1, 0)


def number(value: float, decimals: int = 4) -> str:
    """A fixed number of decimals, unless they would hide the value's leading digits."""
    if math.isnan(value):
        return ""
    if value and (decimals > 8 or not 10.0**-decimals <= abs(value) < 1e10):
        return f"{value:.3e}" if decimals > 8 or not 1e-4 <= abs(value) < 1e10 else f"{value:#.2g}"
    return f"{value + 0.0:.{min(decimals, 8)}f}"


def fixed(value: float, decimals: int = 3) -> str:
    """For quantities with a natural scale, such as shares, test statistics and p-values."""
    if math.isnan(value):
        return ""
    return f"{value:.3e}" if abs(value) >= 1e6 else f"{round(value, decimals) + 0.0:.{decimals}f}"


def estimate_table(
    title: str,
    frame: pd.DataFrame,
    labels: Sequence[str],
    alpha: float,
    use_t: bool,
    *,
    name: str = "effect",
    tests: bool = True,
    common_scale: bool = True,
) -> Table:
    """The columns of a tidy frame, laid out as statsmodels lays out coefficients."""
    letter = "t" if use_t else "z"
    header = [*labels, name, "std err"]
    header += [letter, f"P>|{letter}|"] * tests + [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    scales = frame["std_error"].fillna(frame["estimate"])
    shared = decimals_for(scales)
    rows = []
    for row, scale in zip(frame.to_dict("records"), scales, strict=True):
        decimals = shared if common_scale else decimals_for([scale])
        cells = [label_text(row[label]) for label in labels]
        cells += [number(row[key], decimals) for key in ("estimate", "std_error")]
        cells += [fixed(row["statistic"]), fixed(row["p_value"])] * tests
        rows.append(cells + [number(row[key], decimals) for key in ("conf_low", "conf_high")])
    width = len(labels) + 1 if frame["std_error"].isna().all() else len(header)
    return Table(title, header[:width], [row[:width] for row in rows], len(labels))


def label_text(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)
