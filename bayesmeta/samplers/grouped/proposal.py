"""A mixture of t distributions, fitted to the posterior of a few log SDs by importance sampling.

Each round draws from the last mixture, weighs all points so far against the average of all the
mixtures so far, and fits the next by EM (Cornuet, Marin, Mira and Robert 2012).

No one scale makes this posterior elliptical, so the components lie on three. Tails are best on that
of the log. An SD that may be zero has a long arm there, which its square root draws in. And where
the data know only the sum of two variances, their ridge is straight in the variances themselves.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from bayesmeta.util.types import Array

LogDensity = Callable[[Array], Array]

_NU = 8.0
#: The share of one wide component with heavy tails. It bounds the weights where the fit is poor.
_DEFENCE, _DEFENCE_NU, _DEFENCE_WIDTH = 0.06, 3.0, 1.5
#: The powers of the SD on which the components lie, as more are added. 0 stands for the log.
_POWERS = (0.0, 0.5, 2.0, 0.5, 2.0, 0.5, 0.0, 0.5, 2.0, 0.5)
#: Past this log SD every scale turns into that of the log.
_BEND = 1.5
_EM_STEPS, _FEWEST_ROUNDS, _MOST_ROUNDS = 12, 3, 12
#: Per dimension: the points in a round, and the effective points at which the rounds stop.
_POINTS, _ENOUGH = 60, 140


def _warped(u: Array, powers: Array) -> tuple[Array, Array]:
    """Points (n, d) on each scale, (scales, n, d), and the log Jacobians, (scales, n)."""
    power = np.where(powers, powers, 1)[:, None, None]
    x = power * (u - _BEND)
    t = np.where(x > 20, x + np.log(2), np.arcsinh(np.exp(np.minimum(x, 20))))
    slope = (np.log(power) + special.log_expit(2 * x) / 2).sum(axis=-1)
    return np.where(powers[:, None, None], t, u), np.where(powers[:, None], slope, 0)


@dataclass(frozen=True)
class Mixture:
    """Some of its mass is at negative powers of an SD, so its density sums to less than 1."""

    weights: Array
    means: Array
    #: Lower Cholesky factors of the scale matrices.
    roots: Array
    nu: Array
    powers: Array

    def attempt(self, n: int, rng: np.random.Generator) -> Array:
        """Those of n draws that are possible, as log SDs."""
        own = rng.choice(len(self.weights), n, p=self.weights)
        noise = rng.standard_normal((n, self.means.shape[1]))
        noise *= np.sqrt(self.nu[own] / rng.chisquare(self.nu[own]))[:, None]
        t = self.means[own] + np.einsum("nij,nj->ni", self.roots[own], noise)
        warped = self.powers[own] > 0
        possible = ~warped | (t > 0).all(axis=1)
        x, power = t[warped & possible], self.powers[own[warped & possible], None]
        t[warped & possible] = (x + np.log(-np.expm1(-2 * x) / 2)) / power + _BEND
        return np.asarray(t[possible])

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        found = self.attempt(2 * n, rng)[:n]
        return found if len(found) == n else np.vstack([found, self.draw(n - len(found), rng)])

    def parts(self, t: Array, slopes: Array) -> tuple[Array, Array]:
        """At `_warped` points, each component's weighted log density and squared distance."""
        d, nu = t.shape[-1], self.nu[:, None]
        white = (t - self.means[:, None]) @ np.linalg.inv(self.roots).swapaxes(1, 2)
        distance = np.einsum("cni,cni->cn", white, white)
        volume = np.log(np.einsum("cii->ci", self.roots)).sum(axis=1, keepdims=True)
        level = special.gammaln((nu + d) / 2) - special.gammaln(nu / 2) - d / 2 * np.log(np.pi * nu)
        level += np.log(self.weights)[:, None] - volume
        return level + slopes - (nu + d) / 2 * np.log1p(distance / nu), distance

    def log_density(self, u: Array) -> Array:
        powers, index = np.unique(self.powers, return_inverse=True)
        t, slopes = _warped(u, powers)
        return np.asarray(np.logaddexp.reduce(self.parts(t[index], slopes[index])[0]))


def fitted(target: LogDensity, d: int, rng: np.random.Generator) -> Mixture:
    """The coordinates should be such that the density is of some size within a few units of 0."""
    mixtures, u, logs = [_first(target, d)], np.empty((0, d)), np.empty(0)
    for number in range(1, _MOST_ROUNDS + 1):
        fresh = mixtures[-1].attempt(_POINTS * d, rng)
        possible = np.isfinite(found := target(fresh))
        u, logs = np.vstack([u, fresh[possible]]), np.r_[logs, found[possible]]
        ratios = logs - np.logaddexp.reduce([mixture.log_density(u) for mixture in mixtures])
        mixtures.append(_refitted(u, _tempered(ratios, 10 * d), rng))
        if number >= _FEWEST_ROUNDS and 1 / (special.softmax(ratios) ** 2).sum() >= _ENOUGH * d:
            break
    return mixtures[-1]


def _first(target: LogDensity, d: int) -> Mixture:
    """Laplace's approximation, with a broad component around 0 to find any other modes."""
    steps = np.vstack([np.zeros(d), np.eye(d), -np.eye(d)])

    def descent(u: Array, size: float = 1e-4) -> tuple[float, Array]:
        f = -np.maximum(target(u + size * steps), -1e100)
        return f[0], (f[1 : d + 1] - f[d + 1 :]) / (2 * size)

    options = {"maxiter": 60, "gtol": 0.02, "ftol": 1e-7}
    best = optimize.minimize(
        descent, np.zeros(d), jac=True, method="L-BFGS-B", bounds=[(-25, 12)] * d, options=options
    ).x
    slopes = np.array([descent(best + 0.02 * step, 0.02)[1] for step in steps[1:]])
    curvature = (slopes[:d] - slopes[d:]) / 0.04
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    root = np.linalg.cholesky(vectors / np.clip(values, 0.25, 1e8) @ vectors.T)
    roots = np.array([1.2 * root, 2.5 * root, 1.5 * np.eye(d)])
    means = np.array([best, best, (best - 1) / 2])
    return Mixture(np.array([0.6, 0.25, 0.15]), means, roots, np.full(3, 4.0), np.zeros(3))


def _tempered(logs: Array, fewest: int) -> Array:
    """Weights, flattened if need be until at least so many points count."""
    logs = np.maximum(logs, logs.max() - 1e6)
    while 1 / ((weights := special.softmax(logs)) ** 2).sum() < min(fewest, len(logs) / 2):
        logs = 0.8 * logs
    return np.asarray(weights)


def _refitted(u: Array, weights: Array, rng: np.random.Generator) -> Mixture:
    d, effective = u.shape[1], 1 / (weights**2).sum()
    count = int(np.clip(effective / (10 * d), 3, len(_POWERS)))
    powers, nu = np.array(_POWERS[:count]), np.full(count, _NU)
    t, slopes = _warped(u, powers)
    centres = weights @ t
    gaps = t - centres[:, None]
    spread = (gaps.swapaxes(1, 2) * weights) @ gaps
    spread = spread * (1 + 1e-9 * np.eye(d)) + 1e-30 * np.eye(d)
    means = (centres + t[np.arange(count), rng.choice(len(u), count, p=weights)]) / 2
    found = Mixture(np.full(count, 1 / count), means, np.linalg.cholesky(spread), nu, powers)
    wide = _DEFENCE_WIDTH * found.roots[:1]
    for _ in range(_EM_STEPS):
        logs, distance = found.parts(t, slopes)
        own = special.softmax(logs, axis=0) * weights * effective + 1e-200
        pull, mass = own * (_NU + d) / (_NU + distance), own.sum(axis=1)
        means = (pull[:, None] @ t)[:, 0] / pull.sum(axis=1, keepdims=True)
        gaps = t - means[:, None]
        # A few imagined points with the overall spread keep a component from collapsing.
        sums = (gaps * pull[..., None]).swapaxes(1, 2) @ gaps + 2 * spread
        roots = np.linalg.cholesky(sums / (mass + 2)[:, None, None])
        found = Mixture((mass + 1) / (mass + 1).sum(), means, roots, nu, powers)
    return Mixture(
        np.r_[(1 - _DEFENCE) * found.weights, _DEFENCE],
        np.vstack([found.means, centres[:1]]),
        np.concatenate([found.roots, wide]),
        np.r_[nu, _DEFENCE_NU],
        np.r_[powers, 0.0],
    )
