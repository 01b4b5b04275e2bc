"""An effect along a selection parameter, between the limits that it runs to."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pstrat.display.axes import GREY, Style, legend_above, literal, new_axes
from pstrat.display.plots import draw_curve

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def curve_to_bounds(
    ax: Axes | None,
    rows: pd.DataFrame,
    x: str,
    style: Style,
    labels: tuple[str, str],
    levels: dict[str, tuple[float, float]],
) -> Axes:
    """A curve with its band, and a pair of horizontal lines for each named pair of `levels`."""
    ax = new_axes(ax)
    ax.axhline(0, color=GREY, linewidth=0.8)
    finite = rows[np.isfinite(rows[x])]
    label = literal(f"{style.label}, with 95% band", 44)
    draw_curve(ax, finite, x, style.colour, "-", style.marker, label, steps=False)
    for (name, pair), line in zip(levels.items(), ("--", ":"), strict=False):
        text = f"{name}: {min(pair):.3g} to {max(pair):.3g}".replace(" -", " \N{MINUS SIGN}")
        for level, shown in zip(pair, (literal(text), None), strict=True):
            ax.axhline(level, color="black", linewidth=1, linestyle=line, label=shown)
    ax.margins(y=0.08)
    ax.set(xlabel=literal(labels[0], 70), ylabel=literal(labels[1], 40))
    return legend_above(ax)
