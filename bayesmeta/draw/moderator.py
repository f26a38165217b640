"""Effects against a moderator, which may be a number or a category: studies and predictions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayesmeta.distribution import EffectDistribution, Subject
from bayesmeta.draw import outline, style, text
from bayesmeta.util.types import Array

_SHAPES = 5


def places(ax: Axes, values: Sequence[Any], name: object, by_category: bool) -> Array:
    """Label the x axis, and return where each value lies on it."""
    ax.set_xlabel(text.literal(name))
    if by_category:
        room = style.extent(ax)[0] / len(values)
        labels = [
            text.fitted(x, room, 9, 2) if room > 45 else text.fitted(x, 90, 9) for x in values
        ]
        ax.set_xticks(
            range(len(values)), map(text.literal, labels), rotation=0 if room > 45 else 90
        )
        ax.set_xlim(-0.6, len(values) - 0.4)
    text.add_fonts(ax)
    return np.arange(len(values), dtype=float) if by_category else np.asarray(values, float)


def bubbles(ax: Axes, studies: pd.DataFrame, categories: Sequence[Any] | None) -> dict[str, Any]:
    """Draw the columns ``x``, ``y`` and ``v``, and return the legend's entry."""
    if categories is not None:
        place = studies["x"].map({value: i for i, value in enumerate(categories)}).astype(float)
        # Multiples of the golden ratio spread the studies evenly, and the same way every time.
        # They keep to the sides, where the category's bars do not hide them.
        turn = place.groupby(place).cumcount()
        shift = (-1.0) ** turn * (0.08 + 0.2 * (0.618 * turn % 1))
        studies = studies.assign(x=place + shift).dropna()
    if studies.empty:
        return {}
    largest = float(np.clip(9000 / len(studies), 40, 320))
    areas = np.maximum(largest * style.precision(studies["v"].to_numpy()), 0.8 * largest**0.5)
    look: dict[str, Any] = {"facecolor": "#99999955", "edgecolor": style.INK, "linewidth": 0.5}
    dots = ax.scatter(studies["x"], studies["y"], areas, zorder=2, gid="studies", **look)
    if len(studies) > 200:
        dots.set(linewidth=0, facecolor="#55555555")
    symbol = style.key(style.INK, "o", "", markerfacecolor=style.FAINT, markeredgewidth=0.5)
    return {"Studies (larger: more precise)": symbol}


def band(ax: Axes, x: Array, lower: Any, upper: Any, strong: bool, by_category: bool) -> Any:
    """A range around the line, as a ribbon or as a bar for each category."""
    if not by_category:
        return ax.fill_between(
            x, lower, upper, color=style.BLUE, alpha=0.28 if strong else 0.1, lw=0
        )
    ax.vlines(x, lower, upper, color=style.BLUE, linewidth=5 if strong else 1.3, zorder=3)
    return style.key(style.BLUE, linewidth=5 if strong else 1.3, solid_capstyle="butt")


def line(ax: Axes, x: Array, y: Any, by_category: bool) -> Any:
    look: dict[str, Any] = {"marker": "o", "linestyle": "", "markerfacecolor": "white"}
    return ax.plot(x, y, color=style.BLUE, lw=2, zorder=4, **(look if by_category else {}))[0]


def profile(
    table: pd.DataFrame,
    densities: Sequence[EffectDistribution],
    studies: pd.DataFrame,
    measure: str | None,
    *,
    by_category: bool,
    ax: Axes | None = None,
) -> Axes:
    """The distribution of a new study's effect along a moderator.

    ``table`` has a row of quantiles for each density, and ``studies`` has x, y and v.
    """
    ax, values = style.axes(ax, (style.WIDTH, 4.3)), list(table.index)
    x = places(ax, values, table.index.name, by_category)
    order = np.argsort(x, kind="stable")
    x, table, densities = x[order], table.iloc[order], [densities[i] for i in order]
    level = float(np.diff(densities[0].cdf(table[["lower", "upper"]].iloc[0]))[0])
    bars = by_category or len(x) == 1
    observed = any(density.subject is Subject.OBSERVED for density in densities)
    new = "new estimates" if observed else "new studies"
    entries = {"Median": line(ax, x, table["median"], bars)}
    if level > 0.501:  # Otherwise it would hide the interval that was asked for.
        entries["Middle half"] = band(ax, x, table["q25"], table["q75"], True, bars)
    entries[f"{level * 100:.3g}% of {new}"] = band(
        ax, x, table["lower"], table["upper"], False, bars
    )
    entries |= bubbles(ax, studies, values if by_category else None)
    limits = style.padded(table["lower"], table["upper"], studies["y"], share=0.08)
    shown = np.unique(
        np.linspace(0, len(x) - 1, len(x) if by_category else _SHAPES).round()
    ).astype(int)
    width = 0.42 if by_category else 0.11 * np.ptp(np.r_[x, studies["x"]])
    curves = {i: outline.outline(densities[i], limits) for i in shown}
    for i, (y, density, *_) in curves.items():
        if not len(y):
            continue
        y, side = y[density > 0.004 * density.max()], density[density > 0.004 * density.max()]
        side = width * side / side.max()
        ax.fill_betweenx(
            y, x[i] - side * by_category, x[i] + side, fc="none", ec=style.GREY, lw=0.9
        )
    ax.set_ylim(limits)
    style.effect_axis(ax, measure, "y")
    name = "Density" + f" ({outline.SMOOTHED})" * any(x.smoothed for x in curves.values())
    style.legend(ax, entries | {name: style.key(style.GREY, linewidth=0.9)})
    return ax
