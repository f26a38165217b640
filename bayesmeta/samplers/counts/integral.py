"""The likelihood of a study, or of a run of studies, integrated over a normal effect.

The integrand is log-concave. It may be a narrow bell, or half of a wide one with a sharp edge where
a study without events rules out the rest. The nodes lie between points where it has surely died
away, crowd around that edge, and are doubled until they show no roughness.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmeta.samplers.counts.families import Binomial, Family, Hypergeometric, Poisson, log_choose
from bayesmeta.samplers.counts.rule import Rule, beyond, normalised, roughness, summit
from bayesmeta.samplers.counts.spline import PIECES
from bayesmeta.util.types import Array

#: The nodes reach to where the log of the integrand has fallen by this much.
_DROP = 18.0
#: Within this distance of its edge, a likelihood changes on the scale of one unit.
EDGE = 2.5
_STEPS, _MOST_STEPS, _SMOOTH = 22, 1408, 7e-4
#: Below this log, rounding would pass for roughness.
_HOPELESS = -1e10
_SIDES = np.array([[-1.0], [1.0]])
#: The most integrals placed at once, and the most values held at once, to stay in the CPU cache.
_AT_ONCE, _VALUES = 8000, 12_000


class Likelihoods:
    """A family's log likelihoods, for any list of its studies, without copying their tables."""

    def __init__(self, family: Family) -> None:
        self.family, (lower, upper) = family, family.support
        self.y, v = family.counts.estimates()
        if family.counts.measure == "RR":  # The likelihood is that of a ratio of rates.
            self.y, v = family.counts._replace(measure="IRR").estimates()
        #: Whether the likelihood dies away as the effect falls, and as it rises.
        self.bounded = np.array([family.events > lower, family.events < upper])
        self.peaked: Array = self.bounded[0] & self.bounded[1]
        self.precision = np.where(self.bounded.any(axis=0), 1 / v, 1e-30)

    @cached_property
    def _numbers(self) -> Array:
        own, x = self.family, self.family.events
        if isinstance(own, Binomial):
            return np.array([own.offset, x, own.trials, log_choose(own.trials, x)])
        if isinstance(own, Poisson):
            return np.array([own.offset, x, -special.gammaln(x + 1)])
        assert isinstance(own, Hypergeometric)
        return np.array([own.spline.centre, 1 / own.spline.scale, 1 / own.spline.step])

    def at(self, theta: Array, rows: Array, slopes: bool = False) -> tuple[Array, ...]:
        """The values; with ``slopes`` also those, and minus the second derivatives."""
        numbers = self._numbers.take(rows, axis=1)
        if isinstance(self.family, Hypergeometric):
            place = np.arcsinh((theta - numbers[0]) * numbers[1]) * numbers[2] + (PIECES / 2 + 1)
            index = np.clip(place, 0, PIECES + 1).astype(int) + (PIECES + 2) * rows
            origin, *c = (x.take(index) for x in self.family.spline.pieces)
            gap = theta - origin
            value = c[0] + gap * (c[1] + gap * (c[2] + gap * (c[3] + gap * (c[4] + gap * c[5]))))
            if not slopes:
                return (value,)
            slope = c[1] + gap * (2 * c[2] + gap * (3 * c[3] + gap * (4 * c[4] + gap * 5 * c[5])))
            bend = 2 * c[2] + gap * (6 * c[3] + gap * (12 * c[4] + gap * 20 * c[5]))
            return value, slope, np.maximum(-bend, 0)
        eta, x, constant = theta + numbers[0], numbers[1], numbers[-1]
        if isinstance(self.family, Poisson):
            mean = np.exp(np.clip(eta, -200, 200))
            value = constant + x * eta - mean
            return (value, x - mean, mean) if slopes else (value,)
        n, odds = numbers[2], np.exp(-np.minimum(np.abs(eta), 200))
        slant = x - n * (eta > 0)
        value = constant + slant * eta - n * np.log1p(odds)
        if not slopes:
            return (value,)
        fewer = n * odds / (1 + odds)
        return value, slant + np.where(eta > 0, fewer, -fewer), fewer / (1 + odds)


class Integrand(NamedTuple):
    """Runs of ``sizes`` studies, each with one u ~ Normal(0, variance), and theta = base + u."""

    likelihoods: Likelihoods
    #: These two have an entry for each study of each run, and the next two for each run.
    rows: Array
    base: Array
    sizes: Array
    variance: Array

    @classmethod
    def of(cls, own: Likelihoods, sizes: Array, base: Array, variance: Array) -> "Integrand":
        """``base`` has shape (..., studies), and ``variance`` broadcasts to (..., runs)."""
        count = base.size // base.shape[-1]
        variance = np.broadcast_to(np.maximum(variance, 1e-30), (*base.shape[:-1], len(sizes)))
        rows = np.tile(np.arange(base.shape[-1]), count)
        return cls(own, rows, base.ravel(), np.tile(sizes, count), variance.ravel())

    def take(self, runs: Array | slice) -> "Integrand":
        members, sizes = runs, self.sizes[runs]
        if len(self.rows) > len(self.sizes):
            shifts = np.cumsum(self.sizes)[runs] - np.cumsum(sizes)
            members = np.repeat(shifts, sizes) + np.arange(sizes.sum())
        rows, base = self.rows[members], self.base[members]
        return Integrand(self.likelihoods, rows, base, sizes, self.variance[runs])

    def sums(self, values: Array) -> Array:
        if len(self.rows) == len(self.sizes):
            return values
        return np.add.reduceat(values, np.cumsum(self.sizes) - self.sizes, axis=-1)

    def _theta(self, u: Array) -> Array:
        single = len(self.rows) == len(self.sizes)
        return np.asarray(self.base + (u if single else np.repeat(u, self.sizes, axis=-1)))

    def value(self, u: Array) -> Array:
        """Its log, but for the normal's constant."""
        (logs,) = self.likelihoods.at(self._theta(u), self.rows)
        return np.asarray(self.sums(logs) - u * u * (0.5 / self.variance))

    def slopes(self, u: Array, runs: Array | None = None) -> tuple[Array, Array, Array]:
        if runs is not None and len(runs) < len(self.sizes):
            return self.take(runs).slopes(u)
        value, slope, bend = map(self.sums, self.likelihoods.at(self._theta(u), self.rows, True))
        pull = u / self.variance
        return value - 0.5 * u * pull, slope - pull, bend + 1 / self.variance

    def rule(self) -> Rule:
        own = self.likelihoods
        weights = own.precision[self.rows]
        precision = self.sums(weights)
        edge = self.sums(weights * (own.y[self.rows] - self.base)) / precision
        below, above = self.sums(own.bounded.take(self.rows, axis=1) + 0.0) > 0
        start = (
            edge * precision / (precision + 1 / self.variance) * np.where(edge > 0, below, above)
        )
        peak, top, sd = summit(self.slopes, start, self.variance)
        ends = peak + _SIDES * np.sqrt(2 * _DROP) * sd
        value, slope, _ = self.slopes(ends)
        reach = abs(ends - peak) + beyond(value - top + _DROP, _SIDES * slope, self.variance)
        lower, upper = peak + _SIDES * np.maximum(reach, 1e-9 * (sd + abs(peak)))
        return Rule.between(lower, upper, edge, np.where(below | above, EDGE, 100 * sd))


def integrate(integrand: Integrand) -> Array:
    """For each run: the log of the likelihood's average over u, and u's mean and variance."""
    found = np.empty((3, len(integrand.sizes)))
    for start in range(0, found.shape[1], _AT_ONCE):
        left = np.arange(start, min(start + _AT_ONCE, found.shape[1]))
        some = integrand.take(left)
        rule, steps = some.rule(), _STEPS
        while len(left):
            size = max(_VALUES * len(left) // (steps * len(some.rows)), 1)
            parts = [slice(i, i + size) for i in range(0, len(left), size)]
            sums = np.hstack([_summed(some.take(p), rule.take(p), steps) for p in parts])
            found[:, left] = sums[:3]
            rough = np.flatnonzero(
                (sums[3] > _SMOOTH) & (sums[0] > _HOPELESS) & (steps < _MOST_STEPS)
            )
            left, some, rule, steps = left[rough], some.take(rough), rule.take(rough), 2 * steps
    found[0] -= 0.5 * np.log(2 * np.pi * integrand.variance)
    return found


def _summed(integrand: Integrand, rule: Rule, steps: int) -> Array:
    u, widths = rule.nodes(steps)
    logs = integrand.value(u)
    top = logs.max(axis=0)
    terms = np.exp(np.maximum(logs - top, -100)) * widths
    total = terms.sum(axis=0)
    mean = np.einsum("ij,ij->j", terms, u) / total
    u -= mean
    variance = np.einsum("ij,ij,ij->j", terms, u, u) / total
    return np.array([top + np.log(total), mean, variance, roughness(terms) / total])


def draw(integrand: Integrand, rng: np.random.Generator) -> Array:
    """One u for each run, by rejection under two tangents of the log of the integrand."""
    _, mean, variance = integrate(integrand)
    # The mode of a density with one peak is within √3 SDs of its mean.
    points = mean + _SIDES * 1.8 * np.sqrt(variance)
    value, slope, _ = integrand.slopes(points)
    rates = np.maximum(-_SIDES * slope, 1e-3 / np.sqrt(variance))
    reach = (value[::-1] - value + rates[::-1] * (points[1] - points[0])) / rates.sum(axis=0)
    apex = points[0] + reach[0]
    height = np.choose(rates.argmin(axis=0), value + rates * reach)
    result, left = np.empty(len(mean)), np.arange(len(mean))
    while len(left):
        (rising, falling), fall = rates[:, left], rng.standard_exponential(len(left))
        before = rng.random(len(left)) * (rising + falling) < falling
        result[left] = u = apex[left] + fall / np.where(before, -rising, falling)
        gap = integrand.take(left).value(u) - (height[left] - fall)
        left = left[gap < -rng.standard_exponential(len(left))]
    return result


def log_probability(family: Family, weights: Array, means: Array, sds: Array) -> Array:
    """Each study's log probability of its count, if its true effect is a mixture of normals.

    The mixture's three arrays broadcast to (components, studies), and the weights sum to 1.
    """
    k = len(family.events)
    weights, means, sds, _ = np.broadcast_arrays(weights, means, sds, np.empty((1, k)))
    integrand = Integrand.of(Likelihoods(family), np.ones(k, int), means, sds**2)
    with np.errstate(divide="ignore"):
        return normalised(np.log(weights) + integrate(integrand)[0].reshape(-1, k))[0]
