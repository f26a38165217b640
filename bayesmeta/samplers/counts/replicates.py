"""The mean and variance of a replicated count's estimate, as functions of the true effect."""

import numpy as np
from scipy import special

from bayesmeta.covariance import chunks
from bayesmeta.samplers.counts.families import Binomial, Family, Poisson
from bayesmeta.samplers.counts.rule import interpolated
from bayesmeta.util.types import Array

#: The table's steps, and how far it reaches past the estimates of the most extreme counts.
_STEPS, _MARGIN = 200, 16.0
#: A sum takes so many counts on each side of their mean.
_SIDE = 32
#: Past so many expected events, the estimate of a log rate is the true effect itself.
_MANY = 1e9


class Replicates:
    """The estimates are the usual ones, with a correction where a cell is empty."""

    def __init__(self, family: Family) -> None:
        #: The estimates of the data, made as those of the replicates are.
        self.observed = family.estimates(family.events)
        self.is_unbounded = isinstance(family, Poisson)
        lower, upper = family.support
        first, last = family.estimates(np.array([lower, np.minimum(upper, _MANY)]))
        self._first, self._last = first - _MARGIN, last + _MARGIN * (not self.is_unbounded)
        self._is_certain = lower == upper
        theta = np.linspace(self._first, self._last, _STEPS + 1)
        parts = chunks(len(theta), 4 * _SIDE * len(lower))
        self._table = np.concatenate([_summed(family, theta[part]) for part in parts], axis=1)

    def moments(self, theta: Array, rows: slice = slice(None)) -> tuple[Array, Array]:
        """``theta`` has shape (n, studies), or a column for each of ``rows``."""
        first, last = self._first[rows], self._last[rows]
        places = np.clip((theta - first) / (last - first), 0, 1) * _STEPS
        mean, variance = (interpolated(x[:, rows], places) for x in self._table)
        if self.is_unbounded:
            mean += np.maximum(theta - last, 0)
        certain = self._is_certain[rows]
        return np.where(certain, self.observed[rows], mean), np.maximum(variance, 0) * ~certain


def _summed(family: Family, theta: Array) -> Array:
    """A smooth bell sums as exactly from every so many counts, so large arms cost no more."""
    lower, upper = family.support
    if (widest := (upper - lower).max()) <= 2 * _SIDE:
        x = lower + np.arange(widest + 1.0)[:, None, None]
    else:
        mean, variance = family.moments(theta)
        stride = np.maximum(np.ceil(np.sqrt(variance) / 5), 1)
        x = np.rint(mean) + stride * np.arange(-_SIDE, _SIDE + 1.0)[:, None, None]
    inside = np.clip(x, lower, upper)
    logs = np.where(x == inside, _log_weight(family, inside, theta), -np.inf)
    shares, y = special.softmax(logs, axis=0), family.estimates(inside)
    mean = (shares * y).sum(axis=0)
    return np.array([mean, (shares * (y - mean) ** 2).sum(axis=0)])


def _log_weight(family: Family, x: Array, theta: Array) -> Array:
    """The log probability of these counts, but for what they all share."""
    if isinstance(family, Poisson | Binomial):
        theta = theta + family.offset
        cells = [x, family.trials - x] if isinstance(family, Binomial) else [x]
    else:
        total, (first, second) = family.counts.events.sum(axis=0), family.counts.sizes
        cells = [x, first - x, total - x, second - total + x]
    return np.asarray((x - family.events) * theta - sum(special.gammaln(n + 1) for n in cells))
