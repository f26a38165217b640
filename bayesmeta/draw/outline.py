"""The line that is drawn for a density: for true effects, it has one peak for each mode."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmeta.data.measures import find_measure
from bayesmeta.distribution import EffectDistribution, Subject, grid_peaks
from bayesmeta.spike import WithSpike
from bayesmeta.util.types import Array

#: As shares of the highest density: a bump that could be seen, and one that cannot be missed.
_FAINT, _PLAIN = 0.01, 0.05
#: The blurs that are tried, and the one that rounds corners, as shares of the modes' resolution.
_BLURS, _ROUNDING = (0.6, 1.0, 0.3), 0.25
_NOTICED = 0.005
SMOOTHED = "smoothed"


class Outline(NamedTuple):
    x: Array
    density: Array
    #: The modes, moved to the nearest possible effect.
    modes: Array
    #: Whether it differs from the density, which has peaks that are no modes.
    smoothed: bool
    #: Whether it leaves out a noticeable probability of impossible effects.
    cut: bool
    #: The probability of exactly no effect, which it leaves out.
    spike: float = 0.0

    @property
    def peak(self) -> float:
        return float(self.density.max(initial=0))

    @property
    def dip(self) -> float:
        """The height of the highest dip, which has to show if the peaks are to be counted."""
        between = (self.density[(self.x >= a) & (self.x <= b)] for a, b in pairwise(self.modes))
        return max((float(part.min()) for part in between if len(part)), default=0.0)


def grid(density: EffectDistribution, limits: tuple[float, float]) -> Array:
    """Points that lie closer together where the mass is, so that no narrow peak is missed."""
    ranges = {limits: 240, density.interval(0.998): 160, density.interval(0.9): 100}
    ends = [end for end in find_measure(density.measure).bounds if limits[0] < end < limits[1]]
    even = (np.linspace(*each, count) for each, count in ranges.items())
    x = np.unique(np.concatenate([*even, density.modes, ends]))
    # Points that only rounding parts would turn differences of probabilities into noise.
    return x[np.r_[True, np.diff(x) > 1e-9 * np.ptp(density.interval(0.9))] | np.isin(x, ends)]


def shown(x: Array, measure: str | None, limits: tuple[float, float]) -> Array:
    """Which points are both within the limits and possible."""
    lower, upper = find_measure(measure).bounds
    return np.asarray((x >= max(limits[0], lower)) & (x <= min(limits[1], upper)))


def outline(density: EffectDistribution, limits: tuple[float, float]) -> Outline:
    """The density itself if its peaks are its modes, and otherwise a smoothed one.

    A density of observed effects, such as a KDE, is smooth already and is never altered.
    """
    if isinstance(density, WithSpike):
        rest = outline(density.rest, limits)
        return rest._replace(density=(1 - density.spike) * rest.density, spike=density.spike)
    x, modes = grid(density, limits), density.modes
    y = density.pdf(x)
    smoothed = density.subject is Subject.TRUE and not _shows(y, len(modes))
    if smoothed:
        y = _smoothed(density, x)
    kept, bounds = shown(x, density.measure, limits), find_measure(density.measure).bounds
    cut = float(np.diff(density.cdf(np.clip(bounds, x[0], x[-1])))[0]) < 1 - _NOTICED
    return Outline(x[kept], y[kept], modes.clip(*bounds), smoothed, cut)


def notes(lines: Sequence[Outline], measure: str | None) -> list[str]:
    """What a reader has to be told of these curves."""
    smoothing = "A smoothed curve is levelled over peaks too narrow or low to count as modes."
    cutting = f"Cut at the limits of a possible {find_measure(measure).reported}."
    bumps = any(len(grid_peaks(x.density, _FAINT)) > len(x.modes) for x in lines if len(x.x))
    return [
        *[smoothing] * any(x.smoothed for x in lines),
        *["A peak without a dot is too slight to count as a mode."] * bumps,
        *[cutting] * any(x.cut for x in lines),
        *(
            f"A probability of {x.spike:.0%} lies exactly at no effect, and is not drawn."
            for x in lines
            if x.spike > _NOTICED
        ),
    ]


def _shows(y: Array, count: int) -> bool:
    return len(grid_peaks(y, _FAINT)) == len(grid_peaks(y, _PLAIN)) == count


def _smoothed(density: EffectDistribution, x: Array) -> Array:
    """A blur alone can leave bumps too low to be modes, so those are levelled afterwards."""
    mass, tops, tried = np.diff(density.cdf(x)), np.searchsorted(x, density.modes), []
    for share in _BLURS:
        level = _levelled(x, _blurred(x, mass, share * density.resolution), tops)
        areas = np.diff(x) * (level[1:] + level[:-1]) / 2
        tried.append(_blurred(x, areas, _ROUNDING * density.resolution))
        if _shows(tried[-1], len(tops)):
            return tried[-1]
    return max(tried, key=lambda y: len(grid_peaks(y, _PLAIN / 2)))


def _blurred(x: Array, mass: Array, sd: float) -> Array:
    """The density at ``x`` of the probabilities between its points, plus normal noise."""
    below = special.ndtr((x[:, None] - x) / sd)
    return np.asarray(-np.diff(below, axis=1) @ (mass / np.diff(x)))


def _levelled(x: Array, y: Array, tops: Array) -> Array:
    """The nearest curve of the same area that only rises towards each top and falls after it."""
    from scipy.optimize import isotonic_regression

    dips = [a + int(np.argmin(y[a : b + 1])) for a, b in pairwise(tops)]
    turns = [0, *np.sort(np.r_[tops, dips].astype(int)), len(x)]
    widths, result = np.maximum(np.gradient(x), 1e-12 * np.ptp(x)), y.copy()
    for i, (a, b) in enumerate(pairwise(turns)):
        if a < b:
            result[a:b] = isotonic_regression(y[a:b], weights=widths[a:b], increasing=i % 2 == 0).x
    return result
