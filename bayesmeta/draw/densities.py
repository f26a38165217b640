"""Densities: where to evaluate them, how much to show, and how much lies past a threshold."""

from collections.abc import Sequence

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from bayesmeta.data.measures import find_measure
from bayesmeta.distribution import EffectDistribution
from bayesmeta.draw import outline, style
from bayesmeta.spike import WithSpike
from bayesmeta.util.types import Array

#: How far a density axis reaches above the highest peak that it shows in full.
HEADROOM = 1.08


def span(densities: Sequence[EffectDistribution], *shown: Array) -> tuple[float, float]:
    """Limits that hold ``shown`` and the bulk of each density, but not a very long tail."""
    densities = [d.rest if isinstance(d, WithSpike) else d for d in densities]
    ends = np.array([d.quantile([0.005, 0.25, 0.75, 0.995]) for d in densities])
    reach = 3 * (ends[:, 2] - ends[:, 1])
    lower, upper = (
        np.maximum(ends[:, 0], ends[:, 1] - reach),
        np.minimum(ends[:, 3], ends[:, 2] + reach),
    )
    return style.padded(lower, upper, *shown, *(d.modes for d in densities))


def ceiling(lines: Sequence[outline.Outline], spikes: Sequence[bool]) -> float:
    """The highest peak to show in full. ``spikes`` marks densities known to be narrow."""
    heights = np.array([line.peak for line in lines])
    broad = np.sort(heights if all(spikes) else heights[~np.array(spikes)])
    top = broad[broad <= 10 * broad[(len(broad) - 1) // 2]].max()
    top = max(heights[heights <= 1.4 * top].max(), *(1.2 * line.dip for line in lines))
    return float(top) or 1.0


def axis(ax: Axes, top: float, bottom: float) -> None:
    """A density axis that stops at zero, above a strip for a rug or for bands."""
    ticks = np.asarray(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(0, top))
    ax.set_yticks(ticks[ticks <= HEADROOM * top])
    ax.set_ylim(bottom, HEADROOM * top)
    ax.spines["left"].set_bounds(0, HEADROOM * top)
    ax.axhline(0, color=style.FAINT, linewidth=0.8, zorder=0)


def bandwidth(values: Array) -> float:
    """Silverman's rule of thumb."""
    lower, upper = np.quantile(values, [0.25, 0.75])
    spread = min(values.std(), (upper - lower) / 1.34) or values.std()
    return float(0.9 * spread * values.size**-0.2)


def of_draws(
    draws: Array, x: Array, *, width: float | None = None, bounds: Sequence[float] = ()
) -> Array:
    """A kernel density on the even grid ``x``, reflected at the bounds of the draws' support.

    SciPy's ``gaussian_kde`` cannot reflect, and refuses one value or equal ones even when it is
    given a width. On 13 to 56 values, as in each replicate of a predictive check, it also takes
    3 to 8 times as long. On thousands of draws the two are about as fast.
    """
    values = np.ravel(draws)
    values = values[:: max(len(values) // 8000, 1)]
    width = max(width or bandwidth(values), x[1] - x[0])
    centres = np.concatenate([values, *(2 * end - values for end in bounds if np.isfinite(end))])
    density = np.exp(-0.5 * ((x[:, None] - centres) / width) ** 2).sum(axis=1)
    return np.asarray(density / (len(values) * width * np.sqrt(2 * np.pi)))


def threshold(
    predictive: EffectDistribution,
    means: Array,
    bounds: tuple[float, float],
    labels: Sequence[str],
    measure: str | None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Two densities, each scaled to its own height and shaded between the bounds.

    ``labels`` names that of the ``means``, and then the ``predictive`` one.
    """
    ax = style.axes(ax, (style.WIDTH, 3.2))
    limits = span([predictive], np.quantile(means, [0.001, 0.999]), np.array(bounds))
    grid = np.linspace(*style.padded(means, share=0.1), 300)
    points = outline.grid(predictive, limits)
    curves = (grid, of_draws(means, grid)), (points, predictive.pdf(points))
    for i, (x, density) in enumerate(curves):
        base, colour = 1 - i, style.colour(i)
        y, kept = base + 0.88 * density / density.max(), outline.shown(x, measure, limits)
        inside = np.unique(x[kept].clip(*bounds))
        ax.plot(x[kept], y[kept], color=colour, linewidth=1.6)
        ax.fill_between(inside, base, np.interp(inside, x, y), color=colour, alpha=0.3, linewidth=0)
    ax.axhline(1, color=style.FAINT, linewidth=0.8, zorder=0)
    ax.set(xlim=limits, ylim=(0, 2))
    ax.set_yticks([1.4, 0.4], labels)
    ax.tick_params(axis="y", length=0, labelsize=10)
    ax.spines["left"].set_visible(False)
    sides = []
    for word, bound in zip(("above", "below"), bounds, strict=True):
        if np.isfinite(bound):
            ax.axvline(bound, color=style.INK, linewidth=0.9)
            sides.append(f"{word} {find_measure(measure).back(bound):.4g}".replace("-", "−"))
    ax.set_title(f"Shaded: {' and '.join(sides)}", loc="left", fontsize=9, color=style.INK)
    style.effect_axis(ax, measure)
    return ax
