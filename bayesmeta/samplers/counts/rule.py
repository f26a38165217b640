"""The trapezoid rule on a sinh scale, for many smooth densities at once, and where to lay it.

Nodes run along the first axis, and the densities along the last.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from bayesmeta.util.types import Array

#: For points, and the numbers of their log densities: the values, the slopes and minus the bends.
Concave = Callable[[Array, Array], tuple[Array, Array, Array]]

_STENCIL = 8
_TO_POWERS = np.linalg.inv(np.vander(np.arange(_STENCIL) - (_STENCIL - 1) / 2))
#: A log density is interpolated on a scale that turns logarithmic this far below its top.
_SOFT = 40.0


class Rule(NamedTuple):
    """Nodes at ``centre + scale·sinh(t)``, for evenly spaced t from ``first`` to ``last``."""

    centre: Array
    scale: Array
    first: Array
    last: Array

    @classmethod
    def between(cls, lower: Array, upper: Array, centre: Array, scale: Array | float) -> "Rule":
        """The nodes are densest within ``scale`` of ``centre``, which may lie outside."""
        inside = np.minimum(np.maximum(centre, lower), upper)
        scale = np.sqrt(scale**2 + (centre - inside) ** 2)
        first, last = (np.arcsinh((end - inside) / scale) for end in (lower, upper))
        return cls(inside, scale, first, last)

    def take(self, some: Array | slice) -> "Rule":
        return Rule(*(part[some] for part in self))

    def at(self, shares: Array) -> tuple[Array, Array]:
        """The points that lie these shares of the way along, and their rate of change."""
        span = self.last - self.first
        t = self.first + span * shares
        return self.centre + self.scale * np.sinh(t), (self.scale * span) * np.cosh(t)

    def nodes(self, steps: int) -> tuple[Array, Array]:
        """The nodes and their widths. The integrand must be negligible at both ends."""
        x, rate = self.at(np.arange(steps + 1.0)[:, None] / steps)
        return x, rate / steps


def roughness(shares: Array) -> Array:
    """How much of the nodes' shares, which sum to 1, is a wave 2.5 steps long.

    The rule errs by the wave one step long, which is about the power 2.5 of this, or less.
    """
    waves = _waves(len(shares)) @ shares.reshape(len(shares), -1)
    return np.asarray(np.sqrt((waves * waves).sum(axis=0)).reshape(shares.shape[1:]))


def rule_error(shares: Array) -> Array:
    """Of the trapezoid rule: from its roughness, and from what may lie past its ends."""
    return np.asarray(roughness(shares) ** 2.5 * 4 + 3 * (shares[0] + shares[-1]))


@cache
def _waves(nodes: int) -> Array:
    angles = 0.8 * np.pi * np.arange(nodes)
    return np.array([np.cos(angles), np.sin(angles)])


def normalised(logs: Array) -> tuple[Array, Array]:
    """The log of the sum along the first axis, and each term's share of it."""
    top = logs.max(axis=0)
    terms = np.exp(np.maximum(logs - top, -700))
    total = terms.sum(axis=0)
    return top + np.log(total), terms / total


def summit(function: Concave, x: Array, variance: Array) -> tuple[Array, Array, Array]:
    """A point near each peak, with the value and the local SD there, by Newton's method.

    Each function bends at least as much as the log of a normal with this ``variance``.
    """
    found, left = np.empty((3, len(x))), np.arange(len(x))
    lower, upper, last = np.full(len(x), -np.inf), np.full(len(x), np.inf), np.inf
    for step in range(200):
        value, slope, bend = function(x, left)
        move = slope / bend
        found[:, left] = x, value, bend**-0.5
        if not (going := np.abs(move) * np.sqrt(bend) > 0.5).any():
            break
        far = x + np.clip(slope, -1e100, 1e100) * variance * 1.001
        lower = np.where(slope > 0, x, np.maximum(lower, far))
        upper = np.where(slope < 0, x, np.minimum(upper, far))
        # On an exponential wall Newton's method creeps, so there the bracket is halved.
        trusted = (x + move > lower) & (x + move < upper) & (step < 4 or abs(move) < 0.6 * last)
        new = np.where(trusted, x + move, np.sinh((np.arcsinh(lower) + np.arcsinh(upper)) / 2))
        kept = np.stack([new, abs(new - x), lower, upper, variance])[:, going]
        (x, last, lower, upper, variance), left = kept, left[going]
    return found[0], found[1], found[2]


def beyond(excess: Array, slope: Array, variance: Array | float) -> Array:
    """How much further such a function has surely fallen by ``excess``, at this outward slope."""
    excess, slope = np.maximum(excess, -1e100), np.clip(slope, -1e100, 1e100)
    root = np.sqrt(np.maximum(slope * slope + 2 * excess / variance, 0))
    return np.where(slope < 0, 2 * excess / (root + abs(slope) + 1e-100), variance * (slope + root))


def interpolated(values: Array, places: Array) -> Array:
    """Each column of ``values`` at that column of ``places``, which count in steps of a row."""
    first = np.clip(places.astype(int) - (_STENCIL // 2 - 1), 0, len(values) - _STENCIL)
    windows = np.lib.stride_tricks.sliding_window_view(values, _STENCIL, axis=0)
    powers = np.moveaxis(windows @ _TO_POWERS.T, -1, 0).reshape(_STENCIL, -1)
    index, gap = first * values.shape[1] + np.arange(values.shape[1]), places - first
    gap -= (_STENCIL - 1) / 2
    result = powers[0].take(index)
    for power in powers[1:]:
        result = result * gap + power.take(index)
    return np.asarray(result)


def interpolated_logs(logs: Array, places: Array) -> Array:
    """The same for log densities, whose tails may plunge."""
    top = logs.max(axis=0)
    soft = np.arcsinh(np.maximum(logs - top, -1e30) / _SOFT)
    found = interpolated(soft, places)
    # No interpolant may rise far above both of its neighbours, as it could beside a wall.
    before = np.minimum(places.astype(int), len(logs) - 2)
    ceiling = np.take_along_axis(np.maximum(soft[:-1], soft[1:]), before, axis=0) + 0.5 / _SOFT
    return np.asarray(top + _SOFT * np.sinh(np.clip(found, -70, ceiling)))
