"""Intervals, diamonds and the numbers that are printed beside them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bayesmeta.data.measures import find_measure
from bayesmeta.draw import text
from bayesmeta.util.types import Array


def cells(lower: Any, upper: Any, measure: str | None) -> Callable[..., list[str]]:
    """Writes an estimate and its interval in reported units, with decimals to suit these ones.

    The writer's ``mcci`` is the Monte Carlo half-width of the estimate, or one for each number.
    """
    scale = find_measure(measure)
    with np.errstate(over="ignore"):
        usual = text.formatter(float(np.nanmedian(scale.back(upper) - scale.back(lower))) / 2)

    def both(*interval: float, mcci: Any = 0.0) -> list[str]:
        given = np.array(interval, float)
        centres = given if np.ndim(mcci) else np.full(3, given[0])
        with np.errstate(over="ignore", invalid="ignore"):
            values = scale.shown(given)
            errors = (scale.back(centres + mcci) - scale.back(centres - mcci)) / 2
        words = [usual(x) for x in values]
        if words[1] == words[2] and values[1] < values[2]:
            words = [*map(text.formatter(values[2] - values[1]), values)]
        words = [*map(text.supported, values, errors, words)]
        # A ratio that is rounded to zero would be infinitely far from the truth.
        for i in (
            i for i, word in enumerate(words) if scale.is_ratio and word and not word.strip("0.")
        ):
            words[i] = f"{values[i]:.1g}".replace("-", "−")
        return [words[0], f"[{words[1]}, {words[2]}]" if words[1] else ""]

    return both


def whiskers(ax: Axes, y: Any, lower: Any, upper: Any, arrow: float = 4, **options: Any) -> None:
    """Horizontal intervals. Those that run past the axis end in an arrowhead."""
    y, lower, upper = (np.atleast_1d(np.asarray(x, float)) for x in (y, lower, upper))
    left, right = ax.get_xlim()
    ax.hlines(y, lower.clip(left, right), upper.clip(left, right), **options)
    for beyond, edge, marker in ((lower < left, left, "<"), (upper > right, right, ">")):
        if beyond.any() and arrow:
            heads = ax.plot(np.full(beyond.sum(), edge), y[beyond], marker, color=options["color"])
            heads[0].set(markersize=arrow, markeredgewidth=0, clip_on=False)


def diamond(ax: Axes, y: float, interval: Array, colour: str, *, hollow: bool = False) -> None:
    """``interval`` is the estimate, the lower limit and the upper limit."""
    x, ys = interval[[1, 0, 2, 0]], y + np.array([0, -0.32, 0, 0.32])
    face = "white" if hollow else colour
    ax.fill(x, ys, facecolor=face, edgecolor=colour, linewidth=0.9, zorder=3, gid="diamond")
