"""What the chains of the normal models and of the mixture share: data, priors and common moves.

A chain's state is one vector. It starts with the intercept, the logs of the two SDs, the logits of
the weights' ratios and the slopes, and goes on with what is the model's own.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesmeta.samplers.compile import kernel, vector_kernel
from bayesmeta.samplers.mixture import simd
from bayesmeta.samplers.mixture.problem import log_prior
from bayesmeta.samplers.mixture.random import Stream, normal, random_scale, uniform
from bayesmeta.util.types import Array

INTERCEPT, WITHIN, BETWEEN, LOGITS = range(4)
_FURTHEST_LOGIT = 200.0


class Target(NamedTuple):
    """A problem as the kernels read it, with its effects divided by the unit."""

    y: Array
    v: Array
    se: Array
    x: Array  # (p, k)
    signs: Array
    levels: Array
    counts: Array  # of the studies in each interval past the first
    prior_means: Array  # of the intercept and the slopes
    prior_sds: Array
    scale_priors: Array  # of the two SDs
    settings: Array  # one record; its slopes and own are where those start in the state


@kernel
def _log_expit(x: float) -> float:
    return min(x, 0.0) - math.log1p(math.exp(-abs(x)))


@kernel
def _log_spike_and_slab(settings: Any, slope: float) -> float:
    slab = math.log(settings.inclusion) - 0.5 * (math.log(settings.slab) + slope**2 / settings.slab)
    spike = math.log1p(-settings.inclusion) - 0.5 * math.log(settings.spike)
    spike -= 0.5 * slope**2 / settings.spike
    return slab - _log_expit(slab - spike)


@kernel
def log_shared(target: Target, state: Array, weights: Array) -> float:
    """Set the weights, the first too. Return the shared log prior, and the studies' log weights."""
    settings, cuts = target.settings[0], target.levels.size
    total = -0.5 * ((state[INTERCEPT] - target.prior_means[0]) / target.prior_sds[0]) ** 2
    for a in range(len(target.x)):
        slope = state[settings.slopes + a]
        if settings.select:
            total += _log_spike_and_slab(settings, slope)
        else:
            total -= 0.5 * ((slope - target.prior_means[a + 1]) / target.prior_sds[a + 1]) ** 2
    if settings.has_within:
        total += log_prior(target.scale_priors[0], math.exp(state[WITHIN]))
    if settings.has_between:
        total += log_prior(target.scale_priors[1], math.exp(state[BETWEEN]))
    log_weight, weights[0] = 0.0, 1.0
    for cut in range(cuts):
        logit = state[LOGITS + cut]
        log_ratio = _log_expit(logit)
        log_weight += log_ratio
        weights[cut + 1] = math.exp(log_weight)
        total += (cuts - cut + 1) * log_ratio - logit + target.counts[cut] * log_weight
    return total if log_weight > -_FURTHEST_LOGIT else -np.inf


@vector_kernel
def set_moments(target: Target, state: Array, mean: Array, scale: Array) -> None:
    """Each estimate's regression value, and one over its SD about any cluster or component."""
    settings = target.settings[0]
    own = math.exp(2 * state[WITHIN]) if settings.has_within else 0.0
    for i in range(mean.size):
        mean[i], scale[i] = state[INTERCEPT], 1 / math.sqrt(target.v[i] + own)
    for a in range(len(target.x)):
        slope, column = state[settings.slopes + a], target.x[a]
        for i in range(mean.size):
            mean[i] += slope * column[i]


@vector_kernel
def set_significant(out: Array, target: Target, mean: Array, scale: Array, shift: float) -> None:
    """In each row of ``out`` but the first: the chance that p is at most one of the cuts."""
    se = target.se
    for cut in range(target.levels.size):
        row, level = out[cut + 1], target.levels[cut]
        for i in range(row.size):
            row[i] = 0.0
        for side in range(target.signs.size):
            sign = target.signs[side]
            for i in range(row.size):
                z = (sign * (mean[i] + shift) - level * se[i]) * scale[i]
                row[i] += simd.signed_tail(z) + (0.0 if z < 0 else 1.0)


@vector_kernel
def set_expected(out: Array, significant: Array, weights: Array) -> None:
    """Each estimate's expected weight, from such rows."""
    for i in range(out.size):
        out[i] = weights[weights.size - 1]
    for cut in range(1, weights.size):
        drop, row = weights[cut - 1] - weights[cut], significant[cut]
        for i in range(out.size):
            out[i] += drop * row[i]


@kernel
def shared_moves(target: Target, directions: Array) -> int:
    return len(directions) + target.settings[0].select * len(target.x)


@kernel
def propose(
    target: Target, state: Array, trial: Array, directions: Array, move: int, rng: Stream
) -> float:
    """Make one of the `shared_moves`, and return the log of its Hastings ratio.

    A move is along a direction, or takes one slope between its spike and its slab.
    """
    for a in range(state.size):
        trial[a] = state[a]
    if move < len(directions):
        step = random_scale(rng, 0.4, 4.0) * normal(rng)
        for a in range(directions.shape[1]):
            trial[a] += step * directions[move, a]
        return 0.0
    settings = target.settings[0]
    a = settings.slopes + move - len(directions)
    if uniform(rng) < 0.4:
        sds = math.sqrt(settings.spike), math.sqrt(settings.slab)
        trial[a] += random_scale(rng, sds[0], sds[1]) * normal(rng)
        return 0.0
    variance = settings.slab if uniform(rng) < settings.inclusion else settings.spike
    trial[a] = math.sqrt(variance) * normal(rng)
    return _log_spike_and_slab(settings, state[a]) - _log_spike_and_slab(settings, trial[a])
