"""Forest plots: a row for each estimate, with its interval."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pstrat.display.axes import GREY, Style, Styles, label_rows, literal, log_axis, new_axes
from pstrat.display.numbers import numbers
from pstrat.display.tables import row_decimals
from pstrat.numerics.tracing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: An interval this many times as wide as the median one may be cut.
_WIDE = 3.0


def forest(
    ax: Axes | None,
    rows: pd.DataFrame,
    styles: Styles,
    xlabel: str,
    null: float = 0.0,
    *,
    cut_wide: bool = False,
) -> Axes:
    """A line for each row's `label`, from `conf_low` to `conf_high`.

    A row with an `upper` is a pair of bounds, drawn as a bar from its `estimate`. A line that
    leaves the axes ends in an arrow, and its numbers are printed. New axes print every row's.
    Rows with a `heading` are grouped under it.
    """
    own = ax is None
    labels, places = _under_headings(rows)
    lines = max(literal(label, 44).count("\n") + 1 for label in labels)
    ax = new_axes(ax, height=1.1 + (0.1 + 0.17 * lines) * len(labels))
    values = rows.reindex(columns=["conf_low", "estimate", "upper", "conf_high"]).to_numpy(float)
    left, right = _limits(values, null, cut_wide)
    if not ax.get_autoscalex_on():
        left, right = _within_set_limits(ax, left, right)
    ax.axvline(null, color=GREY, linewidth=0.8)
    for place, stratum, row, decimals in zip(
        places, rows["stratum"], values, row_decimals(rows), strict=True
    ):
        style = styles.get(stratum, Style("", -1))
        low, estimate, upper, high = np.clip(row, left, right)
        ax.plot([low, high], [place, place], color=style.colour, linewidth=1.4)
        if not np.isnan(upper):
            bar: dict[str, Any] = {"linewidth": 6, "solid_capstyle": "butt", "alpha": 0.55}
            ax.plot([estimate, upper], [place, place], "|-", color=style.colour, **bar)
        elif estimate == row[1]:
            ax.plot(estimate, place, style.marker, color=style.colour)
        beyond = {(left, "<"): row < left, (right, ">"): row > right}
        arrows = [arrow for arrow, outside in beyond.items() if outside.any()]
        for edge, marker in arrows:
            ax.plot(edge, place, marker, color=style.colour, markersize=6, clip_on=False)
        if own or arrows or np.isnan(estimate):
            _print(ax, place, _text(row, decimals), beside=own)
    if null:
        log_axis(ax, "x", np.array([left, right]), null)
    ax.set_xlim(left, right)
    label_rows(ax, labels)
    for place in set(range(len(labels))) - set(places):
        ax.get_yticklabels()[place].set_fontweight("bold")
    ax.set_xlabel(literal(xlabel, 60))
    return ax


def _under_headings(rows: pd.DataFrame) -> tuple[list[str], list[int]]:
    """The text of each line, and the line of each row."""
    labels: list[str] = []
    places, last = [], ""
    for heading, label in zip(rows.get("heading", [""] * len(rows)), rows["label"], strict=True):
        labels += [heading] * (heading != last) + [label]
        places.append(len(labels) - 1)
        last = heading
    return labels, places


def _limits(values: Array, null: float, cut_wide: bool) -> tuple[float, float]:
    """Limits that hold the null and every finite value, or with `cut_wide` the narrow rows'."""
    with np.errstate(divide="ignore", invalid="ignore"):
        scaled, origin = (np.log(values), np.log(null)) if null else (values, null)
    scaled = np.where(np.isfinite(scaled), scaled, np.nan)
    low, high = np.fmin.reduce(scaled, axis=1), np.fmax.reduce(scaled, axis=1)
    left, right = np.nanmin([origin, *low]), np.nanmax([origin, *high])
    if cut_wide:
        # Without intervals only the bounds have a width, and the points set the scale.
        narrow = high - low <= _WIDE * np.nanmedian(high - low)
        first, last = min(origin, low[narrow].min()), max(origin, high[narrow].max())
        reach = (last - first) / 4 or np.inf
        left, right = max(left, first - reach), min(right, last + reach)
    margin = (right - left) / 25 or 1.0
    ends = np.array([left - margin, right + margin])
    left, right = np.exp(np.clip(ends, -200, 200)) if null else ends
    return float(left), float(right)


def _within_set_limits(ax: Axes, left: float, right: float) -> tuple[float, float]:
    """Widen the limits of an earlier plot on a shared axis; keep those that the user set."""
    low, high = sorted(ax.get_xlim())
    if any(other.has_data() for other in ax.get_shared_x_axes().get_siblings(ax)):
        return min(low, left), max(high, right)
    return low, high


def _text(row: Array, decimals: int) -> str:
    low, estimate, upper, high = row
    if np.isnan(estimate):
        return "not estimated"
    template, shown = ("{}", [estimate]) if np.isnan(upper) else ("{} to {}", [estimate, upper])
    if not np.isnan(low):
        template, shown = template + " ({}, {})", [*shown, low, high]
    return numbers(template, shown, decimals).replace("-", "\N{MINUS SIGN}")


def _print(ax: Axes, place: int, text: str, beside: bool) -> None:
    ax.annotate(
        literal(text),
        (1, place),
        xycoords=("axes fraction", "data"),
        xytext=(10, 0) if beside else (-8, 3),
        textcoords="offset points",
        ha="left" if beside else "right",
        va="center" if beside else "bottom",
        fontsize="small" if beside else "x-small",
    )
