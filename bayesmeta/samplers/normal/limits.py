"""Moments and quantiles of many mixtures of normals at once, which share their weights."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy import special

from bayesmeta.util.types import Array

#: Weights (n,), which sum to 1 over all batches, and means and variances (n, mixtures).
Batch = tuple[Array, Array, Array]

#: Newton's method squares the error, so one more step from this near leaves about a millionth.
_NEAR = 1e-3
_TRUSTED_STEPS, _MOST_STEPS = 6, 200


def moments(batches: Iterable[Batch]) -> tuple[Array, Array]:
    """Each mixture's mean and variance."""
    total, mean, squares = 0.0, np.zeros(1), np.zeros(1)
    for weights, means, variances in batches:
        share = weights.sum()
        own = weights @ means / share
        squares = squares + weights @ (variances + (means - own) ** 2)
        if total:
            squares += (own - mean) ** 2 * total * share / (total + share)
        total += share
        mean = mean + (own - mean) * (share / total)
    return mean, squares / total


def quantiles(
    batches: Callable[[], Iterable[Batch]], mean: Array, sd: Array, shares: Array
) -> Array:
    """Shape (shares, mixtures), by Newton's method on the probit scale. A step is one pass.

    Cantelli's inequality gives a bracket, which is halved where Newton's method strays.
    """
    target, odds = special.ndtri(shares)[:, None], np.sqrt(shares / (1 - shares))[:, None]
    x, lower, upper = mean + sd * target, mean - sd / odds, mean + sd * odds
    result, left = np.empty(x.shape), np.arange(len(mean))
    for step in range(_MOST_STEPS):
        with np.errstate(all="ignore"):
            probit, slope = _probit(batches(), left, x)
            newton = x - (probit - target) / slope
        lower, upper = np.where(probit < target, x, lower), np.where(probit > target, x, upper)
        inside = (newton >= lower) & (newton <= upper)
        near = np.abs(probit - target) < _NEAR
        trusted = inside & (near | (step < _TRUSTED_STEPS or step % 2 == 1))
        result[:, left] = x = np.where(trusted, newton, (lower + upper) / 2)
        if not (going := ~(near & inside | (upper - lower <= 1e-9 * sd[left])).all(axis=0)).any():
            break
        left, x, lower, upper = left[going], x[:, going], lower[:, going], upper[:, going]
    return result


def _probit(batches: Iterable[Batch], columns: Array, x: Array) -> tuple[Array, Array]:
    """Φ⁻¹ of some mixtures' distribution functions at x, and its slope."""
    below, height = np.zeros(x.shape), np.zeros(x.shape)
    for weights, means, variances in batches:
        if len(columns) < means.shape[1]:
            means, variances = means[:, columns], variances[:, columns]
        inverse = 1 / np.sqrt(variances + 1e-300)
        z = (x[:, None] - means) * inverse
        below += weights @ special.ndtr(z)
        height += weights @ (np.exp(-0.5 * z * z) * inverse)
    probit = special.ndtri(np.minimum(below, 1))
    return probit, height * np.exp(0.5 * probit**2)
