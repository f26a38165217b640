"""Maximum likelihood for the variance components of Σ, on plain arrays."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

from bayesmeta.frequentist import tau2
from bayesmeta.util.types import Array

_SCAN_POINTS = {1: 100, 2: 18}
_STARTS = 4
_DIFFERENCE = 2e-5
#: With more components than a scan can cover, this many splits are tried per component.
_SPLITS = 16

#: Takes Z, and gives the map from n points, (n, variances), to log|Σ| and ZᵀΣ⁻¹Z.
Grams = Callable[[Array], Callable[[Array], tuple[Array, Array]]]


class Profile:
    """The likelihood of the variances, with the coefficients at their best values."""

    def __init__(self, y: Array, v: Array, x: Array, grams: Grams, *, restricted: bool) -> None:
        # Taking out a first fit keeps the residual sum of squares from cancelling.
        self._first = tau2.weighted_fit(y, x, 1 / (v + np.median(v)))[0]
        self.residuals = y - x @ self._first
        self.large = 2 * np.ptp(self.residuals) ** 2 + np.median(v)
        self._gram = grams(np.column_stack([x, self.residuals]))
        self._restricted = restricted
        self._constant = len(y) * np.log(2 * np.pi) - restricted * tau2.restriction_constant(x)

    def _solve(self, points: Array) -> tuple[Array, Array, Array, Array]:
        log_det, gram = self._gram(points)
        precision, cross = gram[:, :-1, :-1], gram[:, :-1, -1:]
        shift = np.linalg.solve(precision, cross)
        return log_det, precision, shift, gram[:, -1, -1] - (shift * cross).sum(axis=(1, 2))

    def deviance(self, points: Array) -> Array:
        """Minus twice the log likelihood, at n points."""
        log_det, precision, _, squares = self._solve(points)
        if self._restricted:
            log_det = log_det + np.linalg.slogdet(precision)[1]
        return np.asarray(self._constant + log_det + squares)

    def fit(self, point: Array) -> tuple[Array, Array, float]:
        """The coefficients, their covariance, and the weighted sum of squared residuals."""
        _, precision, shift, squares = self._solve(point[None])
        return self._first + shift[0, :, 0], np.linalg.inv(precision[0]), max(float(squares[0]), 0)


class Maximum(NamedTuple):
    components: Array
    converged: bool


def maximise(
    profile: Profile, directions: Array, small: float, step: float = _DIFFERENCE
) -> Maximum:
    """The best non-negative components, where the variances are components @ directions.

    The search is in u = log(1 + component/small), which reaches zero yet spans many magnitudes.
    It climbs from each of the highest peaks of a scan, with differences of ``step`` in u.
    """

    def deviance(u: Array) -> Array:
        return profile.deviance(small * np.expm1(u) @ directions)

    size = len(directions)
    stencil = step * np.vstack([np.zeros(size), np.eye(size), 2 * np.eye(size)])

    def with_gradient(u: Array) -> tuple[float, Array]:
        # One-sided differences of second order never step outside the boundary.
        f = deviance(u + stencil)
        return f[0], (4 * f[1 : size + 1] - f[size + 1 :] - 3 * f[0]) / (2 * step)

    top = np.log1p(max(profile.large / small, 10))
    if size in _SCAN_POINTS:
        starts = _peaks(deviance, size, top)
    else:
        starts = _splits(deviance, size, max(profile.residuals.var() / small, 10))
    settings = {"method": "L-BFGS-B", "jac": True, "options": {"ftol": 1e-15, "gtol": 1e-7}}
    climbs = [
        optimize.minimize(with_gradient, start, bounds=[(0, top + 5)] * size, **settings)
        for start in starts
    ]
    best = min(climbs, key=lambda climb: climb.fun)
    u = np.where(deviance(best.x * (1 - np.eye(size))) <= best.fun + 1e-10, 0.0, best.x)
    slope = with_gradient(u)[1]
    stuck = np.where(u > 0, np.abs(slope), -slope).max() > 1e-3 * len(profile.residuals) ** 0.5
    return Maximum(small * np.expm1(u), not stuck)


def _peaks(deviance: Callable[[Array], Array], size: int, top: float) -> Array:
    axis = np.linspace(0, top, _SCAN_POINTS[size])
    points = np.array(list(itertools.product(axis, repeat=size)))
    scan = deviance(points).reshape((len(axis),) * size)
    peaks = np.flatnonzero(scan == ndimage.minimum_filter(scan, 3, mode="nearest"))
    return np.asarray(points[peaks[np.argsort(scan.ravel()[peaks])[:_STARTS]]])


def _splits(deviance: Callable[[Array], Array], size: int, total: float) -> Array:
    """For each component, the best of some fixed points at which it is the largest."""
    rng = np.random.default_rng(0)
    shares = rng.dirichlet(np.full(size, 0.5), _SPLITS * size)
    points = np.log1p(total * shares * 10 ** rng.uniform(-1.5, 0.5, (len(shares), 1)))
    order = np.argsort(deviance(points))
    return np.asarray(points[order[np.unique(shares[order].argmax(axis=1), return_index=True)[1]]])
