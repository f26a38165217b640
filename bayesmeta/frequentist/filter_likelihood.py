"""The likelihood of normal estimates that passed a publication filter, on plain arrays.

A study's density is Normal(y; xβ, v + τ²) times the weight of its interval of p-values, divided by
its expected weight. Given τ², that is an exponential family in β and the log weights. Their log
likelihood is therefore concave, and a scan over τ² alone finds every maximum.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import optimize, special

from bayesmeta.frequentist import tau2 as _tau2
from bayesmeta.publication import PublicationBias
from bayesmeta.util.types import Array

#: The step in log(τ² + min v) of the scan.
_STEP = 0.25
#: The scan ends at this multiple of the effects' variance. There the published tail of a normal
#: distribution is all but exponential, and the likelihood all but level.
_WIDEST = 1e3
#: It ends sooner once the log likelihood is this far below its best, too far to return.
_HOPELESS = 25.0
_MOST_STEPS = 200
_LOG_ROOT_2PI = np.log(2 * np.pi) / 2


class NoMaximumError(ArithmeticError):
    """The likelihood rises as far as it can be computed."""


@dataclass(frozen=True, eq=False)
class Point:
    """The log likelihood and its derivatives, by ``theta`` and then by τ²."""

    #: β, and then the log weight of each interval past the first that has a study.
    theta: Array
    tau2: float
    value: float
    score: Array
    information: Array

    @property
    def slope(self) -> float:
        return float(self.score[-1])


class FilterModel:
    """The first interval must have a study. Any other that has none gets the weight 0."""

    def __init__(self, y: Array, v: Array, x: Array, bias: PublicationBias) -> None:
        self.y, self.v, self.x = y, v, x
        #: The intervals that have studies, and how many.
        self.used, self.counts = np.unique(bias.intervals(y, v), return_counts=True)
        edges, owners = bias.segments()
        kept = np.isin(owners, self.used)
        self._ends = np.array([edges[:-1][kept], edges[1:][kept]])[..., None] * np.sqrt(v)
        self._member = (owners[kept] == self.used[:, None]).astype(float)  # (intervals, stretches)

    def at(self, theta: Array, tau2: float) -> Point:
        x, p, sd = self.x, self.x.shape[1], np.sqrt(self.v + tau2)
        mean, logs = x @ theta[:p], np.concatenate([[0.0], theta[p:]])
        z = (self.y - mean) / sd
        total, parts = _moments((self._ends - mean) / sd, logs @ self._member)
        value = self.counts @ logs - (z * z / 2 + np.log(sd) + _LOG_ROOT_2PI + total).sum()
        _, m1, m2, m3, m4 = parts.sum(axis=1)
        share, first, second = self._member[1:] @ parts[:3]  # each (weights, studies)
        # A score is a statistic less its expectation, and the information is their covariance.
        # τ² is no natural parameter, so its entries have a further term.
        score = [x.T @ ((z - m1) / sd), self.counts[1:] - share.sum(axis=1)]
        score.append(np.array([((z * z - m2) / sd**2).sum() / 2]))
        upper = np.zeros((len(theta) + 1,) * 2)
        upper[:p, :p] = (x.T * ((m2 - m1 * m1) / sd**2)) @ x
        upper[:p, p:-1] = x.T @ ((first - share * m1) / sd).T
        upper[p:-1, p:-1] = np.diag(share.sum(axis=1)) - share @ share.T
        upper[:p, -1] = x.T @ (((m3 - m1 * m2) / 2 + z - m1) / sd**3)
        upper[p:-1, -1] = (second - share * m2) @ (0.5 / sd**2)
        upper[-1, -1] = (((m4 - m2 * m2) / 4 + z * z - m2) / sd**4).sum()
        information = np.triu(upper) + np.triu(upper, 1).T
        return Point(theta, tau2, float(value), np.concatenate(score), information)

    def given(self, tau2: float, start: Array | None = None) -> Point:
        """The maximum at this τ², by Newton's method with a line search."""
        if start is None:
            beta = _tau2.weighted_fit(self.y, self.x, 1 / (self.v + tau2))[0]
            start = np.r_[beta, np.zeros(len(self.used) - 1)]
        point = self.at(start, tau2)
        for _ in range(_MOST_STEPS):
            step = self._direction(point)
            gain = float(step @ point.score[:-1])
            if gain < 1e-7:  # From here one full step reaches the precision of the arithmetic.
                return self.at(point.theta + step, tau2)
            for length in 0.5 ** np.arange(40):
                trial = self.at(point.theta + length * step, tau2)
                if trial.value > point.value + 0.1 * length * gain:
                    break
            else:
                break
            point = trial
        raise NoMaximumError

    def _direction(self, point: Point) -> Array:
        # Where an interval is out of every study's reach its weight has no information, so a
        # small ridge keeps the step finite.
        p, information = self.x.shape[1], point.information[:-1, :-1]
        plain = (1 / (self.v + point.tau2)) @ self.x**2
        size = np.sqrt(np.concatenate([plain, np.ones(len(information) - p)]))
        values, vectors = np.linalg.eigh(information / np.outer(size, size))
        along = vectors.T @ (point.score[:-1] / size) / np.maximum(values, 1e-10)
        return np.asarray(vectors @ along / size)

    @cached_property
    def scan(self) -> list[Point]:
        """The profile likelihood at rising values of τ², as far as it matters on each side."""
        least = self.v.min()
        spread = _tau2.q_statistic(self.y, self.x, np.ones(len(self.y))) / len(self.y)
        spread = max(spread, float(np.median(self.v)))
        grid = least * np.expm1(np.arange(0, np.log1p(_WIDEST * spread / least), _STEP))
        middle = int(np.searchsorted(grid, spread))
        points = [self.given(grid[middle])]
        for side in grid[:middle][::-1], grid[middle + 1 :]:
            for tau2 in side:
                last = points[-1]
                # Narrowing every density can raise the log likelihood by about this much at most.
                room = np.log1p(last.tau2 / self.v).sum() / 2 if tau2 < last.tau2 else 0.0
                if last.value + room + _HOPELESS < max(point.value for point in points):
                    break
                try:
                    points.append(self.given(tau2, last.theta))
                except NoMaximumError:
                    break
            points.reverse()
        return points[::-1]

    def peaks(self) -> list[Point]:
        """Every local maximum, from the highest down."""
        scan = self.scan
        found = [scan[0]] if not scan[0].tau2 and scan[0].slope <= 0 else []
        for left, right in pairwise(scan):
            if left.slope > 0 >= right.slope:
                found.append(self._root(lambda point: point.slope, left, right))
        found.sort(key=lambda point: -point.value)
        if not found or found[0].value < max(scan[0].value, scan[-1].value) - 1e-8:
            raise NoMaximumError
        return found

    def interval(self, best: Point, level: float) -> tuple[float, float]:
        """The least and the greatest τ² that the likelihood ratio test does not reject."""
        floor = best.value - special.chdtri(1, 1 - level) / 2
        points = sorted([*self.scan, best], key=lambda point: point.tau2)
        first, last = np.flatnonzero([point.value >= floor for point in points])[[0, -1]]

        def crossing(left: int) -> float:
            return self._root(lambda point: point.value - floor, *points[left : left + 2]).tau2

        return (
            crossing(first - 1) if first else 0.0,
            crossing(last) if last + 1 < len(points) else np.inf,
        )

    def _root(self, of: Callable[[Point], float], left: Point, right: Point) -> Point:
        # The ends are reused, so that rounding cannot lose the change of sign.
        known = {left.tau2: left, right.tau2: right}

        def point(tau2: float) -> Point:
            return known[tau2] if tau2 in known else self.given(tau2, left.theta)

        precision = {"xtol": 1e-11 * self.v.min(), "rtol": 1e-10}
        return point(optimize.brentq(lambda t: of(point(t)), left.tau2, right.tau2, **precision))


def covariance(point: Point) -> Array:
    """The covariance of ``theta``, by the observed information. A τ² of 0 is treated as known."""
    n = len(point.theta)
    information = point.information if point.tau2 else point.information[:n, :n]
    if not (np.diag(information) > 0).all():
        raise NoMaximumError
    size = np.outer(*[np.sqrt(np.diag(information))] * 2)
    if np.linalg.eigvalsh(information / size)[0] < 1e-12:
        raise NoMaximumError
    return np.asarray(np.linalg.inv(information / size) / size)[:n, :n]


def _moments(ends: Array, logs: Array) -> tuple[Array, Array]:
    """For a standard normal z that is weighted by stretches, with ``ends`` (2, stretches, studies).

    Returns the log of each study's expected weight, and each stretch's part in the moments 0 to 4
    of the weighted distribution. Logs keep both accurate far in the tails.
    """
    lower, upper = np.where(ends[0] > 0, -ends[::-1], ends)
    below = special.log_ndtr(upper)
    with np.errstate(divide="ignore"):
        mass = logs[:, None] + below + np.log(-np.expm1(special.log_ndtr(lower) - below))
    total = np.logaddexp.reduce(mass, axis=0)
    height = np.exp(logs[:, None] - total - ends * ends / 2 - _LOG_ROOT_2PI)
    ends = np.where(np.isfinite(ends), ends, 0.0)
    parts = [np.exp(mass - total), height[0] - height[1]]
    for power in range(2, 5):  # By parts.
        height = height * ends
        parts.append((power - 1) * parts[-2] + height[0] - height[1])
    return total, np.array(parts)
