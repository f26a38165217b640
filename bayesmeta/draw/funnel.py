"""The contour funnel plot, with the PET and PEESE regressions and any filled studies."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import special

from bayesmeta.data.measures import find_measure
from bayesmeta.draw import style
from bayesmeta.util.types import Array

_CONTOURS = ((0.10, 0.05, "#CFCFCF"), (0.05, 0.01, "#E8E8E8"))
#: The power of the standard error in each regression.
_POWERS = {"PET": 1, "PEESE": 2}


class Filled(NamedTuple):
    """The studies that trim-and-fill adds, and the mean with them if that is to be drawn."""

    y: Array
    se: Array
    mean: float | None = None


def funnel(
    y: Array,
    se: Array,
    pooled: float,
    lines: pd.DataFrame,
    measure: str | None,
    *,
    filled: Filled | None = None,
    ax: Axes | None = None,
) -> Axes:
    """``lines`` has the ``estimate`` at no sampling error and the ``slope`` of PET and PEESE."""
    ax, null = style.axes(ax, (style.WIDTH, 4.6)), find_measure(measure).null
    errors = np.linspace(0, 1.06 * se.max(), 60)
    entries: dict[str, Any] = {"Pooled": ax.axvline(pooled, color=style.INK, linewidth=1)}
    for index, (name, (limit, slope)) in enumerate(lines[["estimate", "slope"]].iterrows()):
        x = limit + slope * errors ** _POWERS[str(name)]
        look: dict[str, Any] = {"color": style.colour(index), "linestyle": "--" if index else "-"}
        entries[str(name)] = ax.plot(x, errors, lw=1.7, zorder=4, gid=str(name), **look)[0]
    # A measure without a value of no effect has no p values, so its funnel surrounds the mean.
    if null is None:
        half = special.ndtri(0.975) * errors
        region = ax.fill_betweenx(errors, pooled - half, pooled + half, color="#E8E8E8", lw=0)
        entries["95% of sampling error"] = region
    else:
        entries |= _contours(ax, null, errors)
    area = float(np.clip(2500 / len(y), 6, 26))
    dots = ax.scatter(
        y, se, area, style.INK, alpha=style.opacity(len(y)), lw=0, zorder=3, gid="studies"
    )
    if filled is not None and len(filled.y):
        entries |= {"Observed": dots} | _filled(ax, filled, area)
        y = np.r_[y, filled.y]
    centre = pooled if null is None else null
    around = np.clip(
        centre + np.array([-2, 2]) * se.max(), y.min() - np.ptp(y), y.max() + np.ptp(y)
    )
    ax.set(xlim=style.padded(y, lines["estimate"], around), ylim=(errors[-1], 0))
    scale = find_measure(measure)
    ax.set_ylabel("Standard error" + (f" of the {scale.analysed}" if scale.is_transformed else ""))
    style.effect_axis(ax, measure)
    style.legend(ax, entries)
    return ax


def _filled(ax: Axes, filled: Filled, area: float) -> dict[str, Any]:
    colour, width = style.colour(2), float(np.clip(area / 20, 0.6, 1.2))
    marks = ax.scatter(filled.y, filled.se, area, "white", lw=width, zorder=2.5, gid="filled")
    marks.set_edgecolor(colour)
    entries: dict[str, Any] = {f"Filled by trim-and-fill ({len(filled.y):,})": marks}
    if filled.mean is not None:
        line = ax.axvline(filled.mean, color=colour, lw=1.4, ls="--", gid="after filling")
        entries["Pooled after filling"] = line
    return entries


def _contours(ax: Axes, null: float, errors: Array) -> dict[str, Any]:
    entries = {}
    for larger, smaller, shade in _CONTOURS:
        inner, outer = (special.ndtri(1 - p / 2) * errors for p in (larger, smaller))
        for side in (-1, 1):
            region = ax.fill_betweenx(errors, null + side * inner, null + side * outer, zorder=0)
            region.set(color=shade, linewidth=0)
        entries[f"{smaller:.2f} < p < {larger:.2f}"] = region
    return entries
