"""The look that all figures share, applied to each axes and never to matplotlib's settings."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bayesmeta.data.measures import Measure, find_measure
from bayesmeta.draw import text
from bayesmeta.util.errors import InputError
from bayesmeta.util.types import Array

#: The colour-blind-safe palette of Okabe and Ito, without its pale yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, RED = COLOURS[:2]
INK, GREY, FAINT = "#222222", "#777777", "#DDDDDD"
WIDTH = 6.4
_DASHES = ("-", "--", ":", "-.")
_DETACHED = ContextVar("detached", default=False)


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def dash(index: int) -> str:
    """A line style that tells series apart once the colours have run out."""
    return _DASHES[index // len(COLOURS) % len(_DASHES)]


@contextmanager
def detached() -> Iterator[None]:
    """Make new figures without pyplot, so that they need no screen and are never shown."""
    token = _DETACHED.set(True)
    try:
        yield
    finally:
        _DETACHED.reset(token)


def figure(size: tuple[float, float]) -> Figure:
    options: dict[str, Any] = {"figsize": size, "layout": "constrained", "facecolor": "white"}
    if _DETACHED.get():
        return Figure(**options)
    from matplotlib import pyplot

    return pyplot.figure(**options)


def axes(ax: Axes | None, size: tuple[float, float] = (WIDTH, 4.0)) -> Axes:
    """The given axes, or those of a new figure, in the house style."""
    if ax is None:
        ax = figure(size).add_subplot(facecolor="white")
    elif not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes; got {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(color=GREY, labelcolor=INK, labelsize=9)
    for axis in (ax.xaxis, ax.yaxis):
        axis.label.set(color=INK, fontsize=10)
    return ax


def panels(rows: int, columns: int, size: tuple[float, float], **options: Any) -> Array:
    """A new figure's axes, shape (rows, columns)."""
    grid: Array = figure(size).subplots(rows, columns, squeeze=False, **options)
    for ax in grid.flat:
        axes(ax).set_facecolor("white")
    return grid


def extent(ax: Axes) -> tuple[float, float]:
    """The width and height of the axes, in points."""
    return ax.bbox.width * 72 / ax.figure.dpi, ax.bbox.height * 72 / ax.figure.dpi


def key(colour: str, marker: str = "", line: Any = "-", **options: Any) -> Line2D:
    """A symbol for a legend."""
    return Line2D([], [], color=colour, marker=marker, linestyle=line, **options)


def legend(ax: Axes, entries: Mapping[str, Any], title: str | None = None, size: float = 9) -> None:
    """A legend above the axes, where it hides nothing, in as many columns as fit."""
    if not entries:
        return
    # The legend takes the corner in which matplotlib would put the y axis's power of ten.
    unusual = not 1e-4 < max(map(abs, ax.get_ylim())) < 1e5
    if unusual and isinstance(ax.yaxis.get_major_formatter(), ticker.ScalarFormatter):
        ax.yaxis.set_major_formatter(lambda value, _: f"{value:zg}".replace("-", "−"))
    widths = np.array([text.width(name, size) + 4 * size for name in entries])
    for rows in range(1, len(widths) + 1):
        columns = np.array_split(widths, -(-len(widths) // rows))
        if sum(column.max() for column in columns) <= 1.14 * extent(ax)[0]:
            break
    box = ax.legend(
        list(entries.values()),
        [text.literal(name) for name in entries],
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=len(columns),
        frameon=False,
        fontsize=size,
        labelcolor=INK,
        title=title,
        title_fontsize=9,
        alignment="left",
        borderpad=0,
        handlelength=1.7,
        handletextpad=0.6,
        columnspacing=1.5,
    )
    text.add_fonts(box)


def mark_unconverged(ax: Axes) -> None:
    """A notice under the axes' label, where it covers nothing and the layout makes room for it."""
    notice = ax.annotate(text.UNCONVERGED, (0.5, 0), (0, -4), ax.xaxis.label, "offset points")
    notice.set(ha="center", va="top", fontsize=9, weight="bold", color=RED, annotation_clip=False)


def footnote(ax: Axes, words: str, left: float = 0.0, size: float = 8.0) -> None:
    """Small print under the axes' label, from so many points to the left of the axes."""
    if words:
        place: Any = ("axes fraction", ax.xaxis.label)
        note = ax.annotate(text.literal(words), (0, 0), (-left, -5), place, "offset points")
        note.set(ha="left", va="top", fontsize=size, color=INK, annotation_clip=False, gid="note")
        text.add_fonts(note)


def padded(*values: Any, share: float = 0.04) -> tuple[float, float]:
    """Limits that hold every finite value, with a margin."""
    joined = np.concatenate([np.ravel(part) for part in values]).astype(float)
    lower, upper = joined[np.isfinite(joined)].min(), joined[np.isfinite(joined)].max()
    margin = share * (upper - lower) or 0.1 * abs(upper) or 1.0
    return float(lower - margin), float(upper + margin)


def possible(limits: tuple[float, float], measure: str | None) -> tuple[float, float]:
    """The limits of an axis, cut to what the measure can take and a margin for the marks."""
    lower, upper = find_measure(measure).bounds
    margin = 0.02 * (min(limits[1], upper) - max(limits[0], lower))
    if margin <= 0:
        return limits
    return max(limits[0], lower - margin), min(limits[1], upper + margin)


def opacity(count: int) -> float:
    """How solid each of so many overlapping marks should be."""
    return float(np.clip(8 / np.sqrt(count), 0.2, 0.85))


def precision(v: Array) -> Array:
    """Precision from 0 to 1. Among many studies, the top 2% are capped so that the rest show."""
    return np.minimum(np.quantile(v, 0.02, method="lower") / v, 1)


def rug(ax: Axes, y: Array, v: Array, base: float, height: float) -> dict[str, Line2D]:
    """Tick the observed effects, taller when more precise, and return the legend's entry."""
    heights = height * (0.2 + 0.8 * precision(v))
    ax.vlines(y, base, base + heights, color=INK, linewidth=0.8, alpha=opacity(len(y)), gid="rug")
    return {"Studies (taller: more precise)": key(INK, "|", "", markersize=8)}


def effect_axis(ax: Axes, measure: str | None, which: Literal["x", "y"] = "x") -> None:
    """Label an axis of analysis-scale effects in the units that people read, and mark no effect."""
    scale = find_measure(measure)
    axis = ax.xaxis if which == "x" else ax.yaxis
    name = text.capitalised(scale.reported)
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
            share = max(0.7, 0.24 * len(f"{self._measure.back(tick):.4g}")) / max(room, 3)
            if all(abs(tick - other) > share * (upper - lower) for other in kept):
                kept.append(float(tick))
        return sorted(kept)

    def _round_values(self, lower: float, upper: float, room: int) -> Array:
        if self._measure.is_ratio and upper - lower > np.log(6):
            first, last = np.clip(np.array([lower, upper]) / np.log(10), -300, 300)
            steps = [1, 2, 5] if (last - first) * 3 <= room + 1 else [1]
            powers = np.arange(np.floor(first), last + 1)
            stride = np.ceil(1.4 * (last - first) / max(room, 3))
            return np.outer(10 ** powers[powers % stride == 0], steps).ravel()
        ends = self._measure.back(np.array([lower, upper]))
        even = np.asarray(ticker.MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(*ends))
        if self._measure.is_ratio or upper - lower < 3:
            return even
        return np.union1d(even, [-0.99, -0.9, 0.001, 0.01, 0.9, 0.99, 0.999])
