"""The distribution of any function of the scales, from inside the panels of their quadrature.

The log density is a quartic along each axis of a panel. A panel is crossed by lines in the
direction in which the function changes most, and each line is cut into short segments. The mass of
a segment spreads over the function's values on it, so the distribution has no steps at the nodes.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from bayesmeta.distribution import has_moment
from bayesmeta.samplers.normal.quadrature import Panels, interpolation
from bayesmeta.util.types import Array

#: It takes an array for each unbounded coordinate. Those broadcast together.
Function = Callable[[Sequence[Array]], Array]

_SEGMENTS, _LINES = 12, 8
#: The ends and the middles of a line's segments, and where the lines lie, on a panel of side 1.
_ALONG = np.linspace(0, 1, 2 * _SEGMENTS + 1)
_ACROSS, _LINE_WEIGHTS = np.array(np.polynomial.legendre.leggauss(_LINES)) / 2 + [[0.5], [0]]
_TO_ALONG, _TO_ACROSS = interpolation(_ALONG), interpolation(_ACROSS)
_SIMPSON = np.array([1.0, 4, 1])


class Segments:
    """The distribution of ``function`` under the density of ``panels``.

    Its moments of order ``tail_index`` and above are infinite, which no finite sum would show.
    """

    def __init__(self, panels: Panels, function: Function, tail_index: float) -> None:
        lines = map(np.concatenate, zip(*_lines(panels, function), strict=True))
        # Each has shape (3, segments), for the start, the middle and the end.
        x, height = (np.stack([a[:, :-1:2], a[:, 1::2], a[:, 2::2]]).reshape(3, -1) for a in lines)
        height /= _SIMPSON @ height.sum(axis=1)
        self._mass = _SIMPSON @ height
        mean = float(_SIMPSON @ (height * x).sum(axis=1))
        sd = float(np.sqrt(_SIMPSON @ (height * (x - mean) ** 2).sum(axis=1)))
        self.mean = mean if has_moment(tail_index, 1) else np.inf if x.min() >= 0 else np.nan
        self.sd = sd if has_moment(tail_index, 2) else np.inf
        self._lower, self._upper = np.minimum(x[0], x[2]), np.maximum(x[0], x[2])
        # A share t of the way up a segment's values, t + bend·t·(1 − t) of its mass lies below.
        with np.errstate(all="ignore"):
            t = (x[1] - x[0]) / (x[2] - x[0])
            first_half = np.array([5, 8, -1]) @ height / (4 * self._mass)
            bend = np.sign(x[2] - x[0]) * (first_half - t) / (t * (1 - t))
        self._bend = np.where((t > 0) & (t < 1), np.clip(bend, -1, 1), 0.0)

    def cdf(self, x: float) -> float:
        cut = np.flatnonzero((self._lower < x) & (self._upper > x))
        return min(float(self._mass @ (self._upper <= x)) + self._below(x, cut), 1.0)

    def _below(self, x: float, some: Array) -> float:
        lower, upper = self._lower[some], self._upper[some]
        t = np.where(upper <= x, 1.0, 0.0)
        np.divide(x - lower, upper - lower, out=t, where=(lower < x) & (upper > x))
        return float(self._mass[some] @ (t + self._bend[some] * t * (1 - t)))

    def quantile(self, shares: Sequence[float]) -> Array:
        # A quantile lies between those of the segments' lower and upper ends.
        brackets = []
        for ends in (self._lower, self._upper):
            order = np.argsort(ends)
            brackets.append(ends[order[np.searchsorted(np.cumsum(self._mass[order])[:-1], shares)]])
        return np.array([self._invert(*row) for row in zip(shares, *brackets, strict=True)])

    def _invert(self, share: float, lower: float, upper: float) -> float:
        from scipy.optimize import brentq

        passed = self._upper < lower
        near = np.flatnonzero(~passed & (self._lower <= upper))
        rest = share - self._mass @ passed

        def excess(x: float) -> float:
            return float(self._below(x, near) - rest)

        if excess(lower) >= 0 or excess(upper) <= 0:
            return lower if excess(lower) >= 0 else upper
        return float(brentq(excess, lower, upper, xtol=1e-9 * (upper - lower), maxiter=500))


def _lines(panels: Panels, function: Function) -> Iterator[tuple[Array, Array]]:
    """The function and the weighted density, each of shape (lines, points along a line)."""
    if panels.lower.shape[1] == 1:
        values = function([np.sinh(panels.lower + panels.width * _ALONG)])
        yield values, _density(panels.logs @ _TO_ALONG.T, panels.logs) * panels.width
        return
    corners = np.linspace(0, 1, 3)
    rough = function(_coordinates(panels, corners[:, None], corners))
    changes = [np.abs(np.diff(rough, axis=axis)).sum(axis=(1, 2)) for axis in (1, 2)]
    for turned in (False, True):
        some = Panels(*(part[(changes[0] > changes[1]) == turned] for part in panels))
        places = (_ALONG, _ACROSS[:, None]) if turned else (_ACROSS[:, None], _ALONG)
        logs = some.logs.swapaxes(1, 2) if turned else some.logs
        density = _density(_TO_ACROSS @ logs @ _TO_ALONG.T, logs)
        density *= some.width.prod(axis=1)[:, None, None] * _LINE_WEIGHTS[:, None]
        values = function(_coordinates(some, *places))
        yield values.reshape(-1, len(_ALONG)), density.reshape(-1, len(_ALONG))


def _coordinates(panels: Panels, *places: Array) -> list[Array]:
    lower, width = panels.lower.T[..., None, None], panels.width.T[..., None, None]
    return [np.sinh(lower[axis] + width[axis] * place) for axis, place in enumerate(places)]


def _density(interpolated: Array, logs: Array) -> Array:
    """It is capped, since a quartic can overshoot in a steep panel too light to be refined."""
    ceiling = logs.max(axis=tuple(range(1, logs.ndim)), keepdims=True) + 1
    return np.asarray(np.exp(np.clip(interpolated, -600, ceiling)))
