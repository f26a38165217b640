"""The penalised likelihood of a g-model and its maximiser, on plain arrays.

The true effects have probabilities g = softmax(Qα) on a grid, and α maximises l(α) − c0‖α‖.
Q has no column of ones: that would not change g, so the penalty holds its coefficient at zero.

Every function works on a batch of problems, which differ in α, in c0 and in how often they count
each study. Cross-validation and the bootstrap thus cost a few matrix products per Newton step.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from bayesmeta.util.types import Array

#: Logs are held above this, so that no marginal likelihood underflows to zero.
_LOG_FLOOR = -600.0
_CHUNK_CELLS = 50_000
_MAX_STEPS = 300


class Derivatives(NamedTuple):
    value: Array  # (batch,)
    score: Array  # (batch, df)
    information: Array  # (batch, df, df), the negative Hessian


class Optimum(NamedTuple):
    alpha: Array  # (batch, df); exactly zero where g is flat
    value: Array  # (batch,), penalised
    converged: Array  # (batch,)


class Likelihood:
    """The marginal likelihood of the studies. Values leave out the constant ``offset``."""

    def __init__(self, y: Array, v: Array, grid: Array, basis: Array) -> None:
        log_p = (y[:, None] - grid) ** 2
        log_p /= -2 * v[:, None]
        highest = log_p.max(axis=1)
        log_p -= highest[:, None]
        #: (studies, points): each study's likelihood on the grid, scaled to a maximum of 1.
        self.p = np.exp(np.maximum(log_p, _LOG_FLOOR - 100, out=log_p), out=log_p)
        self.offset = float(highest.sum() - np.log(2 * np.pi * v).sum() / 2)
        self.basis = basis
        self._products = (basis[:, :, None] * basis[:, None, :]).reshape(len(basis), -1)

    def g(self, alpha: Array) -> Array:
        log_g = alpha @ self.basis.T
        g = np.exp(np.maximum(log_g - log_g.max(axis=-1, keepdims=True), _LOG_FLOOR))
        return np.asarray(g / g.sum(axis=-1, keepdims=True))

    def derivatives(self, alpha: Array, counts: Array) -> Derivatives:
        """Equations 9 and 10 of Vilsmeier, for ``counts`` of shape (batch, studies).

        Summed over studies, the score is the posterior mean of Q less its mean under g, and the
        information is the covariance of Q under g less its posterior covariance.
        """
        (batch, df), g = alpha.shape, self.g(alpha)
        weighted_basis = (g[:, None, :] * self.basis.T).reshape(batch * df, -1)
        value, ratio, outer = np.zeros(batch), np.zeros_like(g), np.zeros((batch, df, df))
        step = max(64, _CHUNK_CELLS // (batch * df))
        for start in range(0, len(self.p), step):
            p, n = self.p[start : start + step], counts[:, start : start + step]
            f = g @ p.T
            means = (weighted_basis @ p.T).reshape(batch, df, -1) / f[:, None, :]
            value += (n * np.log(f)).sum(axis=1)
            ratio += (n / f) @ p
            outer += (means * n[:, None, :]) @ means.swapaxes(1, 2)
        total, mean = counts.sum(axis=1)[:, None], g @ self.basis
        surplus = g * (ratio - total)
        outer -= (total * mean)[:, :, None] * mean[:, None, :]
        information = outer - (surplus @ self._products).reshape(batch, df, df)
        return Derivatives(value, surplus @ self.basis, information)

    def penalised(self, alpha: Array, c0: Array, counts: Array) -> Derivatives:
        """The derivatives with those of the penalty (equations 11 to 13), which has none at 0."""
        value, score, information = self.derivatives(alpha, counts)
        norm, unit = _polar(alpha)
        across = np.eye(alpha.shape[1]) - unit[:, :, None] * unit[:, None, :]
        curvature = (c0 / np.where(norm > 0, norm, 1))[:, None, None] * across
        return Derivatives(value - c0 * norm, score - c0[:, None] * unit, information + curvature)

    def bias(self, alpha: Array, c0: Array, counts: Array) -> Array:
        """The bias that the penalty causes in g (equations 14 and 15); zero where g is flat."""
        pull = c0[:, None] * _polar(alpha)[1]
        shift = -_solve(self.penalised(alpha, c0, counts).information, pull) @ self.basis.T
        g = self.g(alpha)
        return np.asarray(g * (shift - (g * shift).sum(axis=1, keepdims=True)))

    def leave_flat(self, c0: Array, counts: Array) -> tuple[Array, Array]:
        """The value at α = 0, and a better α near it: zero if the penalty outweighs the score."""
        f = self.p.mean(axis=1)
        centred = self.basis - self.basis.mean(axis=0)
        norm, unit = _polar(counts @ (self.p @ centred / (len(centred) * f[:, None])))
        # Along a unit direction, a study's information is at most a quarter of Q's squared range.
        bound = counts.sum(axis=1) * np.maximum(np.ptp(unit @ centred.T, axis=1) ** 2 / 4, 1e-12)
        return counts @ np.log(f), (np.maximum(norm - c0, 0) / bound)[:, None] * unit


def maximise(
    likelihood: Likelihood, start: Array, c0: Array, counts: Array, tolerance: float = 1e-11
) -> Optimum:
    """Climb from each start by damped Newton steps, until one promises less than ``tolerance``."""
    flat_value, restart = likelihood.leave_flat(c0, counts)
    alpha = np.where(start.any(axis=1, keepdims=True), start, restart)
    value, score, information = likelihood.penalised(alpha, c0, counts)
    converged = np.asarray(~alpha.any(axis=1))
    radius = np.maximum(4.0, _polar(alpha)[0] / 2)
    rounding = 1e-13 * (np.abs(flat_value) + counts.sum(axis=1))
    for _ in range(_MAX_STEPS):
        if not len(live := np.flatnonzero(~converged)):
            break
        here, step = alpha[live], _solve(information[live], score[live])
        done = (step * score[live]).sum(axis=1) < tolerance
        length, unit = _polar(step)
        length = np.minimum(length, radius[live])
        trial = here + length[:, None] * unit
        # Newton steps cannot settle on the penalty's kink at zero, or find the way out of it.
        kink = ((here * trial).sum(axis=1) <= 0) & (value[live] < flat_value[live])
        trial[kink] = restart[live[kink]]
        new = likelihood.penalised(trial, c0[live], counts[live])
        better = new.value >= value[live] - rounding[live]
        moved = live[better]
        alpha[moved], value[moved] = trial[better], new.value[better]
        score[moved], information[moved] = new.score[better], new.information[better]
        radius[live] = np.where(better, np.maximum(radius[live], 2 * length), length / 4)
        converged[live] = (done & ~kink) | ~alpha[live].any(axis=1)
    flat = (value < flat_value) & ~restart.any(axis=1)
    alpha[flat], value[flat] = 0.0, flat_value[flat]
    return Optimum(alpha, value, converged)


def best_of(likelihood: Likelihood, starts: Array, c0: Array, tolerance: float = 1e-11) -> Optimum:
    """For each c0, the highest of the maxima reached from the starts: l is not concave."""
    counts = np.ones((len(c0) * len(starts), len(likelihood.p)))
    found = maximise(
        likelihood, np.tile(starts, (len(c0), 1)), np.repeat(c0, len(starts)), counts, tolerance
    )
    merit = (found.value + 1e-8 * found.converged).reshape(len(c0), -1)
    best = merit.argmax(axis=1) + len(starts) * np.arange(len(c0))
    return Optimum(found.alpha[best], found.value[best], found.converged[best])


def _polar(vectors: Array) -> tuple[Array, Array]:
    """Lengths and directions; a zero vector has direction zero."""
    norm = np.sqrt((vectors * vectors).sum(axis=1))
    return norm, vectors / np.maximum(norm, 1e-300)[:, None]


def _solve(matrices: Array, vectors: Array) -> Array:
    """Solve symmetric systems with eigenvalues taken as positive, so that steps go uphill."""
    values, axes = np.linalg.eigh(matrices)
    scaled = (vectors[:, None, :] @ axes) / np.maximum(np.abs(values), 1e-12)[:, None, :]
    return np.asarray((scaled * axes).sum(axis=2))


@lru_cache(maxsize=16)
def natural_spline(points: int, df: int) -> Array:
    """The (points, df) natural cubic spline basis on an even grid, equal to R's ``ns``.

    The penalty on the coefficients changes with the basis, so spanning the same functions would
    not do. The basis is the cubic B-splines but the first, rotated by Householder reflections so
    that the directions with curvature at either end can be dropped.
    """
    knots = np.concatenate([np.zeros(3), np.linspace(0, 1, df + 1), np.ones(3)])
    splines = BSpline(knots, np.eye(df + 3)[:, 1:], 3)
    rotation = np.linalg.qr(splines([0.0, 1.0], nu=2).T, mode="complete")[0]
    basis = np.asarray(splines(np.linspace(0, 1, points)) @ rotation[:, 2:])
    basis.flags.writeable = False
    return basis
