"""A g-model's estimate of the density of true effects, with error bars."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayesmeta.draw import densities, outline, style
from bayesmeta.util.types import Array

_BARS = 33


def draw(table: pd.DataFrame, effects: Array, measure: str | None, ax: Axes | None) -> Axes:
    """Draw the columns ``effect``, ``density`` and, if it is there, ``se``, above a rug."""
    ax = style.axes(ax)
    table = table[outline.shown(table["effect"].to_numpy(), measure, (-np.inf, np.inf))]
    x, density, colour = table["effect"], table["density"], style.colour(0)
    name = "True effects" if "se" in table else "Flat g: too few data for this penalty"
    ax.fill_between(x, density, color=colour, alpha=0.12, linewidth=0)
    ax.plot(x, density, color=colour, linewidth=2, label=name)
    if "se" in table:
        bars = table.iloc[:: max(1, len(table) // _BARS)]
        ends = (bars["density"] - bars["se"]).clip(lower=0), bars["density"] + bars["se"]
        ax.vlines(bars["effect"], *ends, color=colour, linewidth=0.9, label="± 1 SE")
    lines, names = ax.get_legend_handles_labels()
    top, alpha = float((density + table.get("se", 0)).max()), style.opacity(len(effects))
    ax.vlines(effects, -0.06 * top, -0.02 * top, color=style.INK, linewidth=0.8, alpha=alpha)
    densities.axis(ax, top, -0.08 * top)
    ax.margins(x=0.01)
    ax.set_ylabel("Density")
    style.effect_axis(ax, measure)
    rug = {"Observed effects": style.key(style.INK, "|", "", markersize=8)}
    style.legend(ax, dict(zip(names, lines, strict=True)) | rug)
    return ax
