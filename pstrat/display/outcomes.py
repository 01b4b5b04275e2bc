"""One forest plot of several outcomes and arms."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pstrat.display.axes import WIDTH, Styles, literal
from pstrat.display.forest import Forest, check_label, common_xlabel, draw, forest
from pstrat.errors import PStratError, listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def outcome_forest(
    ax: Axes | None,
    rows: pd.DataFrame,
    styles: Styles,
    xlabel: str | Mapping[str, str],
    null: float | Mapping[str, float] = 0.0,
    label: str | None = None,
) -> Axes:
    """Tidy rows by `outcome`, `stratum` and, if there is one, `arm`. The arms go side by side.

    A new figure has a panel and a scale for each outcome, and its first panel is returned. On the
    axes given, outcomes are headings, unless they are such a panel: the rows then join the figure,
    named by `label`. `xlabel` and `null` may be given for each outcome.
    """
    names = rows["outcome"].astype(str)
    if "label" not in rows:
        rows = rows.assign(label=[styles[u].label if u in styles else u for u in rows["stratum"]])
    rows = rows.assign(series=rows["arm"].astype(str) if "arm" in rows else "")
    if check_label(label):
        rows["series"] = [", ".join(filter(None, [label, arm])) for arm in rows["series"]]
    outcomes = dict(zip(names, rows["outcome"], strict=True))
    nulls = {
        name: null[key] if isinstance(null, Mapping) else null for name, key in outcomes.items()
    }
    shared = xlabel if isinstance(xlabel, str) else ""
    xlabels = {
        name: xlabel if isinstance(xlabel, str) else xlabel[key] for name, key in outcomes.items()
    }
    if ax is not None and (panels := getattr(ax, "_pstrat_panels", None)):
        if absent := [name for name in outcomes if name not in panels]:
            raise PStratError(f"That figure has no panel for {listing(absent)}. Leave ax out.")
        if not label and "arm" in rows:
            rows["series"] = [f"{arm}, second fit" for arm in rows["series"]]
        for name in outcomes:
            forest(
                panels[name],
                rows[(names == name).to_numpy()],
                styles,
                "",
                nulls[name],
                legend=False,
            )
        _add_legend(next(iter(panels.values())))
        return ax
    if ax is not None:
        if len(set(nulls.values())) > 1:
            raise PStratError(
                "Ratios and differences cannot share an axis. Leave ax out, to give each outcome "
                "a panel of its own."
            )
        title = common_xlabel(set(xlabels.values()))
        return forest(ax, rows.assign(heading=names), styles, title, nulls[names.iloc[0]])
    whole = Forest(0.0)
    whole.add(rows.drop_duplicates(["label", "series"]), styles, "")
    axes = _panels(len(outcomes), len(whole.lines) * (0.14 + 0.12 * whole.depth))
    for panel, name in zip(axes, outcomes, strict=True):
        # Every panel has the lines and the markers of the whole.
        title = "" if shared else xlabels[name]
        drawn = Forest(
            nulls[name],
            lines=[*whole.lines],
            xlabels=dict.fromkeys(whole.xlabels if "arm" in rows or label else (), title),
        )
        drawn.add(rows[(names == name).to_numpy()], styles, title)
        draw(panel, drawn)
        vars(panel)["_pstrat_panels"] = dict(zip(outcomes, axes, strict=True))
        panel.set_xlabel(literal(title, 30), fontsize="small")
        panel.set_title(literal(name, 26), loc="left", fontsize="medium", fontweight="bold")
        if not nulls[name]:
            panel.locator_params(axis="x", nbins=4)
            panel.ticklabel_format(axis="x", scilimits=(-4, 6))
    figure: Any = axes[0].figure
    if shared:
        figure.supxlabel(literal(shared, 80), fontsize="medium")
    _add_legend(axes[0])
    return axes[0]


def _add_legend(panel: Axes) -> None:
    figure: Any = panel.figure
    figure.legends.clear()
    if keys := [line for line in panel.lines if not np.size(line.get_xdata())]:
        place: dict[str, Any] = {"loc": "outside upper center", "ncols": 3, "frameon": False}
        legend = figure.legend(keys, ["x"] * len(keys), **place)
        for text, key in zip(legend.get_texts(), keys, strict=True):
            text.set_text(key.get_label())


def _panels(count: int, height: float) -> list[Axes]:
    from matplotlib import pyplot
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    across = 2 if count == 4 else min(count, 3)
    down = math.ceil(count / across)
    size = (WIDTH + 1.5 * (across == 3), 0.7 + down * (0.8 + height))
    figure = pyplot.figure(figsize=size, layout=ConstrainedLayoutEngine(wspace=0.06))
    axes = [figure.add_subplot(down, across, place + 1) for place in range(count)]
    for place, ax in enumerate(axes):
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelleft=place % across == 0)
    return axes
