"""Choosing where to evaluate densities, and how much of them to show."""

from collections.abc import Sequence

import numpy as np

from bayesmeta._draw import style
from bayesmeta._types import Array
from bayesmeta.distribution import EffectDistribution


def span(densities: Sequence[EffectDistribution], *shown: Array) -> tuple[float, float]:
    """Limits that hold ``shown`` and the bulk of each density, but not a very long tail."""
    ends = np.array([d.quantile([0.005, 0.25, 0.75, 0.995]) for d in densities])
    reach = 3 * (ends[:, 2] - ends[:, 1])
    lower, upper = (
        np.maximum(ends[:, 0], ends[:, 1] - reach),
        np.minimum(ends[:, 3], ends[:, 2] + reach),
    )
    return style.padded(lower, upper, *shown)


def curve(density: EffectDistribution, limits: tuple[float, float]) -> tuple[Array, Array]:
    """Points on a density, closer together where its mass is, so that no narrow peak is missed."""
    x = np.union1d(np.linspace(*limits, 240), np.linspace(*density.interval(0.998), 160))
    x = np.union1d(x, density.modes)
    x = x[(x >= limits[0]) & (x <= limits[1])]
    return x, density.pdf(x)


def ceiling(peaks: Sequence[float], spikes: Sequence[bool]) -> float:
    """The highest peak to show in full. ``spikes`` marks densities known to be narrow."""
    heights = np.array(peaks)
    broad = np.sort(heights if all(spikes) else heights[~np.array(spikes)])
    top = broad[broad <= 4 * broad[(len(broad) - 1) // 2]].max()
    return float(heights[heights <= 1.4 * top].max()) or 1.0


def of_draws(draws: Array, x: Array, bounds: tuple[float, float] = (-np.inf, np.inf)) -> Array:
    """A kernel density of draws on the even grid ``x``, reflected at the bounds of their support."""
    values = np.ravel(draws)
    lower, upper = np.quantile(values, [0.25, 0.75])
    spread = min(values.std(), (upper - lower) / 1.34) or values.std()
    width = max(0.9 * spread * len(values) ** -0.2, x[1] - x[0])
    kept = values[:: max(len(values) // 4000, 1)]
    centres = np.concatenate([kept, *(2 * end - kept for end in bounds if np.isfinite(end))])
    density = np.exp(-0.5 * ((x[:, None] - centres) / width) ** 2).sum(axis=1)
    return np.asarray(density / (len(kept) * width * np.sqrt(2 * np.pi)))
