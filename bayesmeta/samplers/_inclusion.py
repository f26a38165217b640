"""The compiled sweep over inclusion indicators.

Moving a slope between spike and slab adds δ to one diagonal entry of the coefficients' posterior
precision. The change in the evidence then needs only that slope's posterior mean and variance.
"""

import math

import numpy as np

from bayesmeta._types import Array
from bayesmeta.samplers._mixture._compile import entry_point, kernel


@kernel
def _gain(delta: float, mean: float, variance: float) -> float:
    factor = max(1 + delta * variance, 1e-300)
    return -0.5 * (math.log(factor) + delta * mean**2 / factor)


@kernel
def _flip(included: Array, mean: Array, covariance: Array, j: int, delta: float) -> None:
    """Flip the indicator of coefficient j, and update the posterior in place."""
    included[j - 1] = 1 - included[j - 1]
    factor = 1 + delta * covariance[j, j]
    for row in range(len(mean)):
        if row != j:
            pull = delta * covariance[row, j] / factor
            mean[row] -= pull * mean[j]
            for column in range(len(mean)):
                covariance[row, column] -= pull * covariance[j, column]
    mean[j] /= factor
    for column in range(len(mean)):
        covariance[j, column] /= factor


@kernel
def _swap_gain(mean: Array, covariance: Array, i: int, j: int, delta: float) -> float:
    """The gain from adding δ at i and taking it away at j."""
    pull = delta * covariance[i, j] / (1 + delta * covariance[i, i])
    second = _gain(-delta, mean[j] - pull * mean[i], covariance[j, j] - pull * covariance[i, j])
    return _gain(delta, mean[i], covariance[i, i]) + second


@entry_point
def sweep(
    included: Array,
    means: Array,
    covariances: Array,
    spike: float,
    slab: float,
    inclusion: float,
    rng: np.random.Generator,
) -> None:
    """For each chain, draw every indicator twice, and try swaps, which suit correlated slopes."""
    slopes, leave = included.shape[1], 1 / spike - 1 / slab
    prior_odds = math.log(inclusion / (1 - inclusion)) + 0.5 * math.log(spike / slab)
    for chain in range(len(included)):
        state, mean, covariance = included[chain], means[chain], covariances[chain]
        for turn in range(2 * slopes):
            j = 1 + turn % slopes
            sign = 1.0 if state[j - 1] else -1.0
            odds = _gain(sign * leave, mean[j], covariance[j, j]) - sign * prior_odds
            if rng.random() * (1 + math.exp(-odds)) < 1:
                _flip(state, mean, covariance, j, sign * leave)
            for _ in range(4):
                i = 1 + int(rng.random() * slopes)
                if state[i - 1] != state[j - 1]:
                    out, into = (i, j) if state[i - 1] else (j, i)
                    if rng.random() < math.exp(_swap_gain(mean, covariance, out, into, leave)):
                        _flip(state, mean, covariance, out, leave)
                        _flip(state, mean, covariance, into, -leave)
