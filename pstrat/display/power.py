"""Power curves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from pstrat.display.axes import GREY, Style, legend_above, literal, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PowerCurve(NamedTuple):
    """The power at each `x`, and the points on the curve that were asked for."""

    colour: Style
    line: Style
    x: Sequence[float]
    power: Sequence[float]
    marked: Sequence[tuple[float, float]]


def power_curves(
    ax: Axes | None, curves: Sequence[PowerCurve], targets: Sequence[float], xlabel: str, title: str
) -> Axes:
    """Each curve is named by the labels of its two styles."""
    from matplotlib import ticker

    ax = new_axes(ax)
    for target in targets:
        ax.axhline(target, color=GREY, linewidth=0.6)
    for curve in curves:
        label = literal(", ".join(filter(None, [curve.colour.label, curve.line.label])))
        colour = curve.colour.colour
        ax.plot(curve.x, curve.power, color=colour, linestyle=curve.line.line, label=label)
        if curve.marked:
            x, power = zip(*curve.marked, strict=True)
            ax.plot(x, power, curve.colour.marker, color=colour, markersize=5, clip_on=False)
    ax.set(xlabel=literal(xlabel, 80), ylabel="Power", ylim=(0, 1))
    ax.set_xlim(0, max(curve.x[-1] for curve in curves))
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    return legend_above(ax, title=title)
