"""A g-model's estimate of the density of true effects, with error bars."""

import pandas as pd
from matplotlib.axes import Axes

from bayesmeta._draw import style
from bayesmeta._types import Array

_BARS = 33


def draw(table: pd.DataFrame, effects: Array, measure: str | None, ax: Axes | None) -> Axes:
    """Draw the columns ``effect``, ``density`` and, if it is there, ``se``, above a rug."""
    ax = style.axes(ax)
    x, density, colour = table["effect"], table["density"], style.colour(0)
    name = "True effects" if "se" in table else "Flat g: too few data for this penalty"
    ax.fill_between(x, density, color=colour, alpha=0.12, linewidth=0)
    ax.plot(x, density, color=colour, linewidth=2, label=name)
    if "se" in table:
        bars = table.iloc[:: max(1, len(table) // _BARS)]
        ends = (bars["density"] - bars["se"]).clip(lower=0), bars["density"] + bars["se"]
        ax.vlines(bars["effect"], *ends, color=colour, linewidth=0.9, label="± 1 SE")
    ax.plot(
        effects,
        [0.02] * len(effects),
        "|",
        color=style.INK,
        alpha=max(0.1, min(0.8, 100 / len(effects))),
        transform=ax.get_xaxis_transform(),
        label="Observed effects",
    )
    ax.set_ylim(bottom=0)
    ax.set_ylabel("Density", color=style.INK)
    style.effect_axis(ax, measure)
    legend = ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=3,
        frameon=False,
        fontsize=9,
        handlelength=1.2,
        handletextpad=0.5,
        columnspacing=1.2,
    )
    legend.get_lines()[-1].set_alpha(0.8)
    return ax
