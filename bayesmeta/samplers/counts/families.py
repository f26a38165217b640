"""The distribution of one count per study, given its true effect and what is conditioned on.

Each is an exponential family in the effect, so its log likelihood is concave. In every method the
last axis of ``theta`` is that of the studies.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from bayesmeta.data.counts import Counts
from bayesmeta.samplers.counts.spline import Spline
from bayesmeta.util.types import Array

#: The measures that have an exact likelihood.
MEASURES = ("OR", "RR", "IRR", "PLO", "IRLN")
#: A sum over the possible counts takes so many on each side of their mean.
_SIDE = 32
#: Past this mean, a Poisson count would lose its units to rounding.
_MOST_EVENTS = 1e12


@dataclass(frozen=True, eq=False)
class Family(ABC):
    counts: Counts

    @property
    def events(self) -> Array:
        """The count that is modelled: the events of the first group."""
        return np.asarray(self.counts.events[0])

    @property
    @abstractmethod
    def support(self) -> tuple[Array, Array]:
        """The least and the greatest count that each study could have had."""

    @abstractmethod
    def logp(self, theta: Array) -> Array:
        """The log probability of each study's count, with all constants."""

    @abstractmethod
    def moments(self, theta: Array) -> tuple[Array, Array]:
        """The count's mean and variance. `logp` has the slope events − mean, and bends by −var."""

    @abstractmethod
    def draw(self, theta: Array, rng: np.random.Generator) -> Array:
        """New counts."""

    def take(self, rows: Array) -> "Family":
        return type(self)(self.counts.take(rows))

    def estimates(self, events: Array) -> Array:
        """The usual estimates, had the first group had these events."""
        measure, own, sizes = self.counts
        groups = np.stack([events, own.sum(axis=0) - events][: len(own)])
        shape = (len(own), *[1] * (events.ndim - 1), -1)
        if measure == "RR":  # The likelihood allows more events than people.
            groups = np.minimum(groups, sizes.reshape(shape))
        return Counts(measure, groups, sizes.reshape(shape)).estimates()[0]


class Binomial(Family):
    """A proportion's events; or the first group's, given the events of both."""

    @cached_property
    def trials(self) -> Array:
        _, events, sizes = self.counts
        return np.asarray(sizes[0] if len(sizes) == 1 else events.sum(axis=0))

    @cached_property
    def offset(self) -> Array:
        """What is added to the effect to give the log odds."""
        sizes = self.counts.sizes
        return np.log(sizes[0] / sizes[-1])

    @property
    def support(self) -> tuple[Array, Array]:
        return 0 * self.trials, self.trials

    def logp(self, theta: Array) -> Array:
        eta, x, n = theta + self.offset, self.events, self.trials
        return np.asarray(log_choose(n, x) + x * eta - n * np.logaddexp(0, eta))

    def moments(self, theta: Array) -> tuple[Array, Array]:
        mean = self.trials * special.expit(theta + self.offset)
        return mean, mean * special.expit(-theta - self.offset)

    def draw(self, theta: Array, rng: np.random.Generator) -> Array:
        return np.asarray(rng.binomial(self.trials.astype(int), special.expit(theta + self.offset)))


class Poisson(Family):
    """A rate's events."""

    @cached_property
    def offset(self) -> Array:
        """What is added to the effect to give the log of the mean."""
        return np.log(self.counts.sizes[0])

    @property
    def support(self) -> tuple[Array, Array]:
        return 0 * self.events, np.full(len(self.events), np.inf)

    def logp(self, theta: Array) -> Array:
        x = self.events
        return np.asarray(
            x * (theta + self.offset) - self.moments(theta)[0] - special.gammaln(x + 1)
        )

    def moments(self, theta: Array) -> tuple[Array, Array]:
        mean = np.exp(np.minimum(theta + self.offset, 600))
        return mean, mean

    def draw(self, theta: Array, rng: np.random.Generator) -> Array:
        return np.asarray(rng.poisson(np.minimum(self.moments(theta)[0], _MOST_EVENTS)))


class Hypergeometric(Family):
    """The first group's events given both margins: Fisher's noncentral distribution."""

    @property
    def support(self) -> tuple[Array, Array]:
        total, (first, second) = self.counts.events.sum(axis=0), self.counts.sizes
        return np.maximum(total - second, 0), np.minimum(total, first)

    @cached_property
    def spline(self) -> Spline:
        """The log likelihood, tabulated."""
        y, v = self.counts.estimates()
        return Spline.through(self.summed, y, np.sqrt(np.minimum(v, 4)))

    def take(self, rows: Array) -> "Family":
        result = super().take(rows)
        vars(result)["spline"] = self.spline.take(rows)
        return result

    def logp(self, theta: Array) -> Array:
        return self.spline.value(theta)

    def moments(self, theta: Array) -> tuple[Array, Array]:
        slope, bend = self.spline.derivatives(theta)
        return self.events - slope, np.maximum(-bend, 0)

    def draw(self, theta: Array, rng: np.random.Generator) -> Array:
        x, logs, stride = self._terms(theta, 6)
        chosen = np.take_along_axis(x, np.argmax(logs + rng.gumbel(size=x.shape), 0)[None], 0)[0]
        return np.clip(chosen + np.rint((rng.random(stride.shape) - 0.5) * stride), *self.support)

    def summed(self, theta: Array) -> tuple[Array, Array, Array]:
        """The log likelihood and its first two derivatives, from a sum over the counts."""
        x, logs, stride = self._terms(theta, 1.6)
        top = logs.max(axis=0)
        terms = np.exp(logs - top)
        total, gap = terms.sum(axis=0), x - self.events
        mean = (terms * gap).sum(axis=0) / total
        variance = (terms * (gap - mean) ** 2).sum(axis=0) / total
        return -top - np.log(total * stride), -mean, -variance

    def _terms(self, theta: Array, per_sd: float) -> tuple[Array, Array, Array]:
        """The likely counts, their log probability over the observed one's, and their spacing.

        A smooth bell sums as exactly from every so many counts, so large arms cost no more.
        """
        lower, upper = self.support
        if (widest := int((upper - lower).max())) <= 2 * _SIDE:
            x = lower + np.arange(widest + 1.0).reshape(-1, *[1] * theta.ndim)
            stride = np.ones(theta.shape)
        else:
            centre, variance = self._cornfield(theta)
            stride = np.maximum(np.floor(np.sqrt(variance) / per_sd), 1)
            steps = np.arange(-_SIDE, _SIDE + 1.0).reshape(-1, *[1] * theta.ndim)
            x = np.rint(centre) + stride * steps
        inside = np.clip(x, lower, upper)
        ways = np.where(x == inside, self._log_ways(inside) - self._log_ways(self.events), -np.inf)
        logs = ways + (inside - self.events) * theta
        return np.broadcast_to(inside, logs.shape), logs, stride

    def _log_ways(self, x: Array) -> Array:
        total, (first, second) = self.counts.events.sum(axis=0), self.counts.sizes
        cells = x, first - x, total - x, second - total + x
        return -np.asarray(sum(special.gammaln(cell + 1) for cell in cells))

    def _cornfield(self, theta: Array) -> tuple[Array, Array]:
        """The count whose table has this odds ratio, and the approximate variance there."""
        total, (first, second) = self.counts.events.sum(axis=0), self.counts.sizes
        lower, upper = (end + 0 * theta for end in self.support)
        odds = np.exp(np.clip(theta, -200, 200))
        while (upper - lower).max() > 0.01:
            x = (lower + upper) / 2
            high = x * (second - total + x) > odds * (first - x) * (total - x)
            lower, upper = np.where(high, lower, x), np.where(high, x, upper)
        cells = np.array([lower, first - lower, total - lower, second - total + lower])
        return lower, 1 / (1 / (cells + 0.5)).sum(axis=0)


def family_of(counts: Counts) -> Family:
    kinds: dict[str, type[Family]] = {"OR": Hypergeometric, "IRLN": Poisson}
    return kinds.get(counts.measure, Binomial)(counts)


def log_choose(n: Array, x: Array) -> Array:
    return np.asarray(special.gammaln(n + 1) - special.gammaln(x + 1) - special.gammaln(n - x + 1))
