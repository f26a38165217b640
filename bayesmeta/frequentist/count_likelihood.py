"""The exact likelihood of counts whose true effects are Normal(xβ, τ²), and its maximum.

At any τ² the log likelihood is concave in β, so Newton's method finds the profile. That may have
several peaks in τ², so it is scanned.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from bayesmeta.frequentist.tau2 import weighted_fit
from bayesmeta.samplers.counts.families import Family
from bayesmeta.util.types import Array


def _both_sides(*steps: float) -> Array:
    return np.unique([steps, np.negative(steps)])[:, None]


_NODES, _WEIGHTS = (x[:, None, None] for x in np.polynomial.legendre.leggauss(8))
#: Panels end at these multiples of three widths: the integrand's at its peak, τ, and that of the
#: likelihood where it bends. With an empty cell and a large τ the three are far apart.
_OF_PEAK = _both_sides(0, 1.5, 3, 5, 8, 14, 24)
_OF_TAU = _both_sides(2, 4, 6, 9)
_OF_BEND = _both_sides(0, 1, 2, 4, 8, 16)
#: The factor between the values of τ² in the scan.
_SCAN_STEP = 2.5
#: The scan ends here, at τ = 100. A likelihood that still rises is taken to rise for ever.
_LARGEST = 1e4


class Point(NamedTuple):
    """The highest likelihood at one τ²."""

    tau2: float
    beta: Array
    value: float
    #: The profile's slope in τ².
    slope: float
    #: The observed information of β and then τ², or of β alone at τ² = 0.
    information: Array

    def beta_at(self, tau2: float) -> Array:
        """A guess at β for another τ², along the profile's tangent in log τ²."""
        if not self.tau2:
            return self.beta
        drift = _solved(self.information[:-1, :-1], self.information[-1, :-1])
        return np.asarray(self.beta - drift * self.tau2 * np.log(tau2 / self.tau2))


@dataclass(frozen=True, eq=False)
class CountModel:
    """Studies whose counts could all have been otherwise, with a design of full rank."""

    family: Family
    x: Array

    @cached_property
    def _rough(self) -> tuple[Array, Array]:
        return self.family.counts.estimates()

    @cached_property
    def _finest(self) -> float:
        """A τ² well below this changes no study's weight."""
        return float(1 / self.family.moments(self._rough[0])[1].max())

    @cached_property
    def ends(self) -> Array:
        """-1 where a count is the least possible, 1 where it is the greatest, and otherwise 0."""
        (lower, upper), events = self.family.support, self.family.events
        return np.asarray(1.0 * (events == upper) - (events == lower))

    def q(self) -> float:
        """Pearson's statistic of the counts, about the fit without heterogeneity."""
        expected, variance = self.family.moments(self.x @ self.common.beta)
        return float(((self.family.events - expected) ** 2 / np.maximum(variance, 1e-300)).sum())

    def runaway(self) -> Array:
        """The studies that a change of β fits ever better, at no cost to the others."""
        inner, signed = self.x[self.ends == 0], self.x * self.ends[:, None]
        if len(inner) and np.linalg.matrix_rank(inner) == self.x.shape[1]:
            return np.zeros(len(self.x), bool)
        found = optimize.linprog(
            -signed.sum(axis=0),
            -signed,
            np.zeros(len(signed)),
            inner,
            np.zeros(len(inner)),
            (-1, 1),
        )
        return np.asarray(signed @ found.x > 1e-7)

    @cached_property
    def common(self) -> Point:
        """The fit without heterogeneity."""
        y, v = self._rough
        return self.at(0.0, weighted_fit(y, self.x, 1 / v)[0])

    def at(self, tau2: float, beta: Array, tolerance: float = 1e-9) -> Point:
        """Climb from ``beta``, until the last step would gain less than the tolerance."""
        p, (value, gradient, information) = len(beta), self._derivatives(beta, tau2)
        for _ in range(200):
            step = _solved(information[:p, :p], gradient[:p])
            if abs(gain := step @ gradient[:p]) < tolerance:
                slope = gradient[p] - (information[p, :p] @ step if tau2 else 0)
                return Point(tau2, beta + step, value + gain / 2, slope, information)
            step *= np.sign(gain) * min(1, 3 * (1 + tau2**0.5) / np.abs(self.x @ step).max())
            while (trial := self._derivatives(beta + step, tau2))[0] < value - 1e-7:
                step /= 2
            beta, (value, gradient, information) = beta + step, trial
        raise ArithmeticError(f"The exact likelihood's maximum at τ² = {tau2:g} was not found.")

    @cached_property
    def scan(self) -> list[Point]:
        """The profile from τ² = 0 until it falls for good, with its peaks in their places."""
        points, tau2 = [self.common], self._finest / 10
        # Only a count that is at neither end of its range makes the likelihood fall for certain.
        falls = (self.ends == 0).any()
        enough, tolerance = (np.ptp(self._rough[0]) ** 2, 1e-4) if falls else (np.inf, 1e-9)
        while (last := points[-1]).tau2 < _LARGEST and (last.tau2 <= enough or last.slope > 0):
            point = self.at(tau2, last.beta_at(tau2), tolerance)
            if last.slope > 0 >= point.slope:
                points.append(self._where(last, point, "slope", 0.0))
            points.append(point)
            tau2 *= _SCAN_STEP
        return points

    def best(self) -> Point | None:
        """The highest peak, or None if the likelihood is as high at an ever larger τ²."""
        top, last = max(self.scan, key=lambda point: point.value), self.scan[-1]
        if last.tau2 >= _LARGEST and last.value > top.value - 1e-6:
            return None
        # So near the boundary, the curvature in τ² is lost to rounding.
        return top if top.tau2 > 1e-5 * self._finest else self.common

    def interval(self, level: float) -> tuple[float, float]:
        """The range of τ² that the likelihood ratio test does not reject."""
        points = list(self.scan)
        floor = max(point.value for point in points) - special.chdtri(1, 1 - level) / 2
        while (last := points[-1]).value > floor and last.tau2 < _LARGEST:
            points.append(self.at(last.tau2 * _SCAN_STEP, last.beta))
        limits = [
            self._where(left, right, "value", floor).tau2
            for left, right in pairwise(points)
            if (left.value > floor) != (right.value > floor)
        ]
        limits += [0.0] * bool(points[0].value > floor) + [np.inf] * bool(last.value > floor)
        return min(limits), max(limits)

    def limit(self, level: float) -> float:
        """The finite likelihood-ratio limit of a common effect whose estimate is infinite."""
        floor, y = -special.chdtri(1, 1 - level) / 2, self._rough[0]

        def excess(mu: float) -> float:
            return float(self.family.logp(np.full(len(y), mu)).sum() - floor)

        return float(optimize.brentq(excess, y.min() - 40, y.max() + 40, maxiter=500))

    def _where(self, left: Point, right: Point, name: str, target: float) -> Point:
        """The point between two at which the value, or the slope, meets the target."""
        known = {left.tau2: left, right.tau2: right}

        def excess(tau2: float) -> float:
            if tau2 not in known:
                nearest = known[min(known, key=lambda t: abs(t - tau2))]
                known[tau2] = self.at(tau2, nearest.beta_at(tau2))
            return float(getattr(known[tau2], name) - target)

        root = optimize.brentq(excess, left.tau2, right.tau2, xtol=1e-7 * self._finest, rtol=1e-7)
        return known[root]

    def _derivatives(self, beta: Array, tau2: float) -> tuple[float, Array, Array]:
        """The log likelihood, its gradient in β and τ², and the observed information."""
        x, mean = self.x, self.x @ beta
        if not tau2:
            expected, variance = self.family.moments(mean)
            score = self.family.events - expected
            gradient = np.r_[score @ x, (score**2 - variance).sum() / 2]
            return float(self.family.logp(mean).sum()), gradient, (x.T * variance) @ x
        logs, z, shares = integrate(self.family, mean, tau2)
        first, second = (shares * z).sum(axis=0), (shares * z * z).sum(axis=0)
        a, b, tau = z - first, z * z - second, tau2**0.5
        aa, ab, bb = ((shares * product).sum(axis=0) for product in (a * a, a * b, b * b))
        information = np.empty((len(beta) + 1,) * 2)
        information[:-1, :-1] = (x.T * (1 - aa)) @ x / tau2
        information[-1, :-1] = information[:-1, -1] = (first - ab / 2) @ x / tau**3
        information[-1, -1] = (second - 0.5 - bb / 4).sum() / tau2**2
        gradient = np.r_[first @ x / tau, (second - 1).sum() / (2 * tau2)]
        return float(logs.sum()), gradient, information


def _solved(information: Array, gradient: Array) -> Array:
    # The ridge matters only where every count is all but certain.
    return np.asarray(np.linalg.solve(information + 1e-12 * np.eye(len(gradient)), gradient))


def integrate(family: Family, mean: Array, tau2: float) -> tuple[Array, Array, Array]:
    """Each study's log likelihood; and nodes for (θ − mean)/τ, with their posterior weights."""
    (y, v), tau = family.counts.estimates(), tau2**0.5
    peak, width = _peaks(family, mean, tau2, mean + (y - mean) * tau2 / (tau2 + v))
    bend = y - peak + np.sqrt(np.minimum(v, 1)) * _OF_BEND
    ends = np.concatenate([width * _OF_PEAK, tau * _OF_TAU + 0 * peak, bend]) / tau
    ends = np.sort(ends.clip(_OF_TAU[0], _OF_TAU[-1]), axis=0) + (peak - mean) / tau
    half = np.diff(ends, axis=0) / 2
    z = (ends[:-1] + half * (1 + _NODES)).reshape(-1, len(mean))
    logs = family.logp(mean + tau * z) - z * z / 2
    top = logs.max(axis=0)
    terms = np.exp(logs - top) * (half * _WEIGHTS).reshape(z.shape)
    total = terms.sum(axis=0)
    return top + np.log(total / np.sqrt(2 * np.pi)), z, terms / total


def _peaks(family: Family, mean: Array, tau2: float, theta: Array) -> tuple[Array, Array]:
    """Roughly where each integrand peaks, and its width there: Newton's method in a bracket."""
    lower, upper = np.full(len(mean), -np.inf), np.full(len(mean), np.inf)
    for turn in range(200):
        expected, variance = family.moments(theta)
        precision = variance + 1 / tau2
        step = (family.events - expected - (theta - mean) / tau2) / precision
        if not (far := step**2 * precision > 1e-3).any():
            break
        lower, upper = np.where(step > 0, theta, lower), np.where(step > 0, upper, theta)
        reach = np.minimum(2.0 + turn, (upper - lower) / 2)
        theta = theta + far * step.clip(-reach, reach)
    return theta, precision**-0.5
