"""Smooth densities that are known at the nodes of a rule: as normal mixtures, and for draws."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesmeta.samplers.counts.rule import Rule, interpolated_logs, normalised
from bayesmeta.util.types import Array

#: The finer grid ends where a log density has fallen by _DROP, and is _FINER times as fine.
_DROP, _FINER = 21.0, 5
#: A normal's SD, in steps of that grid. With less, their sum would ripple.
_WIDTH = 0.8


class Normals(NamedTuple):
    """Shape (components, densities). The weights of each density sum to 1."""

    weights: Array
    means: Array
    variances: Array


class Curves:
    """``logs`` has a column of log densities, which need no constant, for each part of ``rule``."""

    def __init__(self, rule: Rule, logs: Array) -> None:
        self.rule, self.logs, self._steps = rule, logs, len(logs) - 1
        self.x, widths = rule.nodes(self._steps)
        self.log_integral, self.shares = normalised(logs + np.log(widths))

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        return _moments(self.shares, self.x)

    @cached_property
    def _places(self) -> Array:
        """The finer grid, in steps of the rule."""
        alive = self.shares > np.exp(-_DROP)
        first = np.maximum(alive.argmax(axis=0) - 1, 0)
        last = self._steps - np.maximum(alive[::-1].argmax(axis=0) - 1, 0)
        return np.asarray(np.linspace(first, last, _FINER * (last - first).max() + 1))

    def trimmed(self) -> Rule:
        """The rule without the ends where the density has died away."""
        first, last = self._places[[0, -1]] * (self.rule.last - self.rule.first) / self._steps
        return self.rule._replace(first=self.rule.first + first, last=self.rule.first + last)

    def finer(self, logs: Array | None = None) -> tuple[Array, Array, Array]:
        """That grid's points, their widths and their log masses, under these or other ``logs``."""
        places = self._places
        x, rate = self.rule.at(places / self._steps)
        widths = rate * (places[1] - places[0]) / self._steps
        found = interpolated_logs(self.logs if logs is None else logs, places)
        return x, widths, found + np.log(widths)

    def narrow(self, logs: Array | None = None) -> Normals:
        """A normal for each point of the finer grid. Each is moved uphill, to undo its blur."""
        x, widths, masses = self.finer(logs)
        uphill = np.clip(np.gradient(masses + np.log(widths), axis=0), -4, 4)
        means = x + _WIDTH**2 / 2 * widths * uphill
        return Normals(normalised(masses)[1], means, (_WIDTH * widths) ** 2)

    def normals(self) -> Normals:
        """The same, with exactly the mean and variance that the rule gives."""
        (weights, means, variances), (mean, variance) = self.narrow(), self.moments
        centre, between = _moments(weights, means)
        ratio = variance / (between + (weights * variances).sum(axis=0))
        return Normals(weights, mean + (means - centre) * np.sqrt(ratio), variances * ratio)

    def quantiles(self, scores: Array) -> Array:
        """At these normal scores, shape (scores, densities)."""
        from scipy.special import ndtri

        x, _, masses = self.finer()
        shares = normalised(masses)[1]
        # The trapezoid rule up to each point, with the first term of its error taken off.
        below = np.cumsum(shares, axis=0) - shares / 2 - np.gradient(shares, axis=0) / 12
        own = ndtri(np.clip(np.maximum.accumulate(below, axis=0), 1e-13, 1 - 1e-13))
        return np.array([np.interp(scores, *pair) for pair in zip(own.T, x.T, strict=True)]).T


def _moments(shares: Array, x: Array) -> tuple[Array, Array]:
    mean = (shares * x).sum(axis=0)
    return mean, (shares * (x - mean) ** 2).sum(axis=0)
