"""Plots of tidy frames. Each draws on the axes given, or on new ones, and returns them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pstrat.numerics.tracing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette; markers and line styles repeat what colour says.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "osD^vPX"
_LINES = ("-", "--", "-.", ":")
_GREY = "#666666"


class Style(NamedTuple):
    """How one stratum is drawn, the same in every plot."""

    label: str
    position: int

    @property
    def colour(self) -> str:
        return _COLOURS[self.position % len(_COLOURS)] if self.position >= 0 else _GREY

    @property
    def marker(self) -> str:
        return _MARKERS[self.position % len(_MARKERS)]

    @property
    def line(self) -> str:
        return _LINES[self.position % len(_LINES)]


Styles = Mapping[str, Style]


def forest(
    ax: Axes | None, rows: pd.DataFrame, styles: Styles, xlabel: str, null: float = 0.0
) -> Axes:
    """A line for each row's `label`, from `conf_low` to `conf_high`.

    A row whose `estimate` and `upper` differ is a pair of bounds, drawn as a bar.
    """
    ax = _axes(ax, height=1.3 + 0.32 * len(rows))
    ax.axvline(null, color=_GREY, linewidth=0.8)
    for place, row in enumerate(rows.to_dict("records")):
        style = styles.get(row["stratum"], Style("", -1))
        ax.plot(
            [row["conf_low"], row["conf_high"]], [place, place], color=style.colour, linewidth=1.4
        )
        upper = row.get("upper", np.nan)
        if np.isnan(upper):
            ax.plot(row["estimate"], place, style.marker, color=style.colour)
        else:
            ends = [row["estimate"], upper]
            ax.plot(
                ends, [place, place], "|-", color=style.colour, linewidth=6, solid_capstyle="butt"
            )
    if null:
        _log_axis(ax, "x", rows[["conf_low", "estimate", "conf_high"]].to_numpy(), null)
    _label_rows(ax, list(rows["label"]))
    ax.set_xlabel(_literal(xlabel))
    return ax


def dots(
    ax: Axes | None,
    rows: pd.DataFrame,
    styles: Styles,
    column: str,
    xlabel: str,
    guide: float | None,
    hollow: str | None = None,
) -> Axes:
    """A line for each covariate, with a marker for each stratum; `hollow` is the value before."""
    covariates = list(dict.fromkeys(rows["covariate"]))
    groups = list(rows.groupby("stratum", sort=False))
    ax = _axes(ax, height=1.6 + (0.16 + 0.06 * len(groups)) * len(covariates))
    for place in range(0, len(covariates), 2):
        ax.axhspan(place - 0.5, place + 0.5, color="#F2F2F2", linewidth=0, zorder=0)
    ax.axvline(0, color=_GREY, linewidth=0.8)
    for edge in (-guide, guide) if guide else ():
        ax.axvline(edge, color=_GREY, linewidth=0.8, linestyle="--")
    for j, (name, group) in enumerate(groups):
        style = styles[str(name)]
        places = np.arange(len(group)) + 0.7 * ((j + 0.5) / len(groups) - 0.5)
        marks: dict[str, Any] = {"color": style.colour, "markersize": 5}
        if hollow:
            ax.hlines(places, group[hollow], group[column], color=style.colour, linewidth=0.6)
            ax.plot(group[hollow], places, style.marker, markerfacecolor="white", **marks)
        elif guide is None:
            ax.hlines(
                places, group["conf_low"], group["conf_high"], color=style.colour, linewidth=1
            )
        ax.plot(group[column], places, style.marker, label=_literal(style.label), **marks)
    if hollow:
        ax.plot([], [], "o", color=_GREY, markerfacecolor="white", label="before weighting")
    _label_rows(ax, covariates)
    ax.set_xlabel(_literal(xlabel))
    return _with_legend(ax)


def histograms(ax: Axes | None, groups: Mapping[str, tuple[Array, Array]], xlabel: str) -> Axes:
    """An outline for each group's values and weights."""
    ax = _axes(ax)
    edges = np.histogram_bin_edges(np.concatenate([v for v, _ in groups.values()]), bins=25)
    for position, (label, (values, weights)) in enumerate(groups.items()):
        style = Style(label, position)
        heights = np.histogram(values, edges, weights=weights, density=True)[0]
        ax.stairs(
            heights,
            edges,
            color=style.colour,
            linestyle=style.line,
            linewidth=1.6,
            label=_literal(label),
        )
    ax.set(xlabel=_literal(xlabel), ylabel="Density")
    return _with_legend(ax, columns=2)


def curves(
    ax: Axes | None,
    rows: pd.DataFrame,
    styles: Styles,
    x: str,
    labels: tuple[str, str],
    *,
    steps: bool = False,
    log: bool = False,
) -> Axes:
    """A curve with its band for each stratum, and for each `arm` if the rows have two."""
    ax = _axes(ax)
    by_arm = "arm" in rows and rows["arm"].nunique() > 1
    if not by_arm:
        ax.axhline(0, color=_GREY, linewidth=0.8)
    for key, group in rows.groupby(["stratum", "arm"] if by_arm else ["stratum"], sort=False):
        style, group = styles[key[0]], group.sort_values(x)
        ax.plot(
            group[x],
            group["estimate"],
            color=style.colour,
            linestyle=("-" if key[1] == "treated" else "--") if by_arm else style.line,
            marker=style.marker if len(group) <= 5 else None,
            drawstyle="steps-post" if steps else "default",
            label=_literal(f"{style.label}, {key[1]}" if by_arm else style.label),
        )
        band = (group[x], group["conf_low"], group["conf_high"])
        if len(group) <= 2:
            ax.vlines(*band, color=style.colour)
        ax.fill_between(
            *band, color=style.colour, alpha=0.13, linewidth=0, step="post" if steps else None
        )
    if log:
        _log_axis(ax, "x", rows[x].to_numpy(), 1.0)
    ax.set(xlabel=_literal(labels[0]), ylabel=_literal(labels[1]))
    return _with_legend(ax, columns=min(rows["stratum"].nunique(), 4))


def contour(
    ax: Axes | None,
    rows: pd.DataFrame,
    x: str,
    y: str,
    title: str,
    logs: Sequence[bool],
    level: str,
) -> Axes:
    """Contours of the estimate, hatched where its interval covers zero."""
    from matplotlib.patches import Patch

    ax = _axes(ax, height=5.0)
    estimate, low, high = (
        rows.pivot(index=y, columns=x, values=name)
        for name in ("estimate", "conf_low", "conf_high")
    )
    across, up = estimate.columns.to_numpy(), estimate.index.to_numpy()
    # Positive exactly where the interval covers zero, and smooth enough to interpolate.
    margin = np.minimum(-low.to_numpy(), high.to_numpy())
    shade: dict[str, Any] = {"facecolor": "#EEEEEE", "edgecolor": "#BBBBBB"}
    if (margin > 0).any():
        levels = [0, 2 * margin.max()]
        region = ax.contourf(
            across, up, margin, levels, colors=[shade["facecolor"]], hatches=["xx"]
        )
        region.set(linewidth=0, **shade)
    for axis, values, log in zip("xy", (across, up), logs, strict=True):
        if log:
            _log_axis(ax, axis, values, 1.0)
    lines = ax.contour(
        across, up, estimate.to_numpy(), levels=8, colors=_COLOURS[0], linewidths=1.2
    )
    ax.clabel(lines, fontsize=9, fmt="%g")
    ax.set(xlabel=x, ylabel=y, xlim=(across[0], across[-1]), ylim=(up[0], up[-1]))
    ax.set_title(_literal(title), loc="left", fontsize="medium", pad=24)
    if not np.isnan(margin).all():
        key = Patch(hatch="xx", linewidth=0, label=f"{level} interval covers zero", **shade)
        ax.legend(
            handles=[key], loc="lower left", bbox_to_anchor=(0, 1), frameon=False, borderaxespad=0
        )
    return ax


def _axes(ax: Axes | None, height: float = 4.2) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(7.0, height), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def _label_rows(ax: Axes, labels: Sequence[str]) -> None:
    ax.set_yticks(range(len(labels)), [_literal(label) for label in labels])
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)


def _with_legend(ax: Axes, columns: int = 4) -> Axes:
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        fontsize="small",
        handlelength=3,
    )
    return ax


def _log_axis(ax: Axes, axis: str, values: Array, include: float) -> None:
    from matplotlib import ticker

    (ax.set_xscale if axis == "x" else ax.set_yscale)("log")
    shown = np.append(values[np.isfinite(values) & (values > 0)], include)
    span = shown.max() / shown.min()
    steps = (1, 1.2, 1.5, 2, 3, 4, 5, 6, 8) if span < 6 else (1, 2, 5) if span < 500 else (1,)
    line = ax.xaxis if axis == "x" else ax.yaxis
    line.set_major_locator(ticker.LogLocator(subs=steps) if span > 1.8 else ticker.MaxNLocator(6))
    line.set_major_formatter(ticker.FormatStrFormatter("%g"))
    line.set_minor_locator(ticker.NullLocator())


def _literal(text: str) -> str:
    """Text that matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")
