"""The look that all figures share, applied to each axes and never to matplotlib's settings."""

from typing import Literal

import numpy as np
from matplotlib import pyplot as plt
from matplotlib import ticker
from matplotlib.axes import Axes

from bayesmeta._types import Array
from bayesmeta.data._measures import Measure, describe

#: The colour-blind-safe palette of Okabe and Ito, without its pale yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
INK, GREY, FAINT = "#222222", "#777777", "#DDDDDD"
_DASHES = ("-", "--", ":", "-.")


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def dash(index: int) -> str:
    """A line style that tells series apart once the colours have run out."""
    return _DASHES[index // len(COLOURS) % len(_DASHES)]


def literal(text: object) -> str:
    """Users' text, kept from being read as mathematics."""
    return str(text).replace("$", r"\$")


def axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4.0)) -> Axes:
    """The given axes, or those of a new figure, in the house style."""
    if ax is None:
        _, ax = plt.subplots(figsize=size, layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(color=GREY, labelcolor=INK, labelsize=9)
    return ax


def effect_axis(ax: Axes, measure: str | None, which: Literal["x", "y"] = "x") -> None:
    """Label an axis of analysis-scale effects in the units that people read, and mark no effect."""
    scale = describe(measure)
    axis = ax.xaxis if which == "x" else ax.yaxis
    name = scale.reported[0].upper() + scale.reported[1:]
    if scale.is_transformed:
        axis.set_major_locator(_ReportedLocator(scale))
        axis.set_major_formatter(lambda value, _: f"{scale.back(value):.4g}".replace("-", "−"))
    axis.set_label_text(f"{name} (log scale)" if scale.is_ratio else name, color=INK)
    lower, upper = sorted(axis.get_view_interval())
    if scale.null is not None and lower < scale.null < upper:
        line = ax.axvline if which == "x" else ax.axhline
        line(scale.null, color=GREY, linewidth=0.8, linestyle=":", zorder=0)


class _ReportedLocator(ticker.Locator):
    """Ticks at round reported values, on an axis that is linear in the analysed ones."""

    def __init__(self, measure: Measure) -> None:
        self._measure = measure

    def __call__(self) -> list[float]:
        assert self.axis is not None
        lower, upper = sorted(self.axis.get_view_interval())
        room = self.axis.get_tick_space()
        with np.errstate(all="ignore"):
            ticks = self._measure.forward(self._round_values(lower, upper, room))
        kept: list[float] = []
        for tick in sorted(ticks[(ticks >= lower) & (ticks <= upper)], key=abs):
            if all(abs(tick - other) > 0.7 * (upper - lower) / max(room, 3) for other in kept):
                kept.append(float(tick))
        return sorted(kept)

    def _round_values(self, lower: float, upper: float, room: int) -> Array:
        if self._measure.is_ratio and upper - lower > np.log(6):
            first, last = np.clip(np.array([lower, upper]) / np.log(10), -300, 300)
            steps = [1, 2, 5] if (last - first) * 3 <= room + 1 else [1]
            return np.outer(10 ** np.arange(np.floor(first), last + 1), steps).ravel()
        ends = self._measure.back(np.array([lower, upper]))
        even = np.asarray(ticker.MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(*ends))
        if self._measure.is_ratio or upper - lower < 3:
            return even
        return np.union1d(even, [-0.99, -0.9, 0.001, 0.01, 0.9, 0.99, 0.999])
