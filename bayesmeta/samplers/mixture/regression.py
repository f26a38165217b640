"""Updates of the mixed-effects regression that the model becomes, given the assignments.

Its random effects are the components' means, which are integrated out. The coefficients and their
inclusion indicators move by collapsed Gibbs sampling, and the variances by random-walk Metropolis.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesmeta.samplers.cholesky import eliminate, set_column
from bayesmeta.samplers.compile import kernel
from bayesmeta.samplers.mixture.assignments import (
    Components,
    collapsed_log_likelihood,
    find_occupied,
    set_statistics,
)
from bayesmeta.samplers.mixture.problem import (
    DISPERSION,
    TAU,
    ScaledProblem,
    log_prior,
    log_prior_of_slopes,
    slope_precision,
)
from bayesmeta.samplers.mixture.random import Stream, accept, normal, random_scale, uniform
from bayesmeta.samplers.mixture.state import ChainState, set_precisions, set_residuals
from bayesmeta.util.types import Array


class CoefficientWork(NamedTuple):
    """Scratch space. Its p + 2 columns are the intercept, the moderators and the effects."""

    rows: Array  # (k + 1, p + 2): the components' weighted means, and a spare row
    products: Array  # (p + 2, p + 2): the data's weighted cross-products, lower triangle
    factor: Array  # (p + 2, p + 2)
    moments: Array  # (p + 2, p + 2)


def empty_coefficient_work(k: int, p: int) -> CoefficientWork:
    return CoefficientWork(np.zeros((k + 1, p + 2)), *np.zeros((3, p + 2, p + 2)))


@kernel
def update_coefficients(
    problem: ScaledProblem,
    state: ChainState,
    components: Components,
    work: CoefficientWork,
    rng: Stream,
) -> None:
    _cross_products(problem, state, components, work)
    draw_coefficients(problem, state, work, rng)


@kernel
def draw_coefficients(
    problem: ScaledProblem, state: ChainState, work: CoefficientWork, rng: Stream
) -> None:
    """From ``work.products``: update the indicators, then draw all coefficients together."""
    p = state.slope.size
    if problem.settings[0].select:
        _set_factor(problem, state, work)
        _set_moments(work.factor, work.moments)
        _update_indicators(problem, state, work, rng)
    _set_factor(problem, state, work)
    factor, draw = work.factor, work.rows[-1]
    for a in range(p, -1, -1):
        value = factor[p + 1, a] + normal(rng)
        for b in range(a + 1, p + 1):
            value -= factor[b, a] * draw[b]
        draw[a] = value / factor[a, a]
    state.scalars[0].intercept = draw[0]
    for a in range(p):
        state.slope[a] = draw[a + 1]
    set_residuals(state.residual, problem.y, problem.x, state.slope)


@kernel
def _cross_products(
    problem: ScaledProblem, state: ChainState, components: Components, work: CoefficientWork
) -> None:
    """Sum within and between components apart, so that a very precise study cancels nothing."""
    p, k = problem.x.shape
    rows, products, spare = work.rows, work.products, work.rows[-1]
    n = find_occupied(components, state.cell)
    set_statistics(components, n, problem.y, state.precision)
    for a in range(p + 2):
        for b in range(p + 2):
            products[a, b] = 0.0
    for c in range(n):
        for a in range(p):
            rows[c, a + 1] = 0.0
        rows[c, 0], rows[c, p + 1] = 1.0, components.stats[c].total / components.stats[c].precision
    for i in range(k):
        c = components.member[i]
        share = state.precision[i] / components.stats[c].precision
        for a in range(p):
            rows[c, a + 1] += share * problem.x[a, i]
    for i in range(k):
        c = components.member[i]
        if components.stats[c].size > 1:
            spare[0], spare[p + 1] = 0.0, problem.y[i] - rows[c, p + 1]
            for a in range(p):
                spare[a + 1] = problem.x[a, i] - rows[c, a + 1]
            _add_outer(products, spare, state.precision[i])
    tau = state.scalars[0].tau
    for c in range(n):
        _add_outer(products, rows[c], 1 / (tau * tau + 1 / components.stats[c].precision))


@kernel
def _add_outer(matrix: Array, row: Array, weight: float) -> None:
    for a in range(row.size):
        scaled = weight * row[a]
        for b in range(row.size):
            matrix[a, b] += scaled * row[b]


@kernel
def _set_factor(problem: ScaledProblem, state: ChainState, work: CoefficientWork) -> None:
    """The Cholesky factor L of the posterior precision; its last row is Lᵀ times the mean."""
    settings, factor = problem.settings[0], work.factor
    for a in range(state.slope.size + 1):
        prior, mean = settings.intercept_sd**-2, settings.intercept_mean
        if a > 0:
            prior = slope_precision(settings, state.scalars[0].dispersion, state.included[a - 1])
            mean = settings.slope_mean
        # The data's share of a pivot cannot be negative, except by rounding.
        diagonal = work.products[a, a]
        pivot = max(eliminate(diagonal, factor, a, a), 1e-15 * diagonal) + prior
        set_column(factor, a, pivot, work.products[:, a], prior * mean)


@kernel
def _set_moments(factor: Array, moments: Array) -> None:
    """Fill ``moments`` with the posterior covariance, bordered by the mean. Spoils ``factor``."""
    last = len(factor) - 1
    for a in range(last + 1):
        for b in range(last + 1):
            moments[a, b] = 0.0
    for a in range(last):
        # Row a of L becomes row a of its inverse.
        pivot = factor[a, a]
        for b in range(a):
            value = 0.0
            for c in range(b, a):
                value -= factor[a, c] * factor[c, b]
            factor[a, b] = value / pivot
        factor[a, a] = 1 / pivot
        for b in range(a + 1, last):
            factor[a, b] = 0.0
        factor[a, last] = factor[last, a]
        _add_outer(moments, factor[a], 1.0)


@kernel
def _update_indicators(
    problem: ScaledProblem, state: ChainState, work: CoefficientWork, rng: Stream
) -> None:
    """Flip indicators with all coefficients integrated out: each is a rank-one update."""
    settings, dispersion = problem.settings[0], state.scalars[0].dispersion
    moments, spare = work.moments, work.rows[-1]
    log_odds = math.log(settings.inclusion) - math.log1p(-settings.inclusion)
    for a in range(state.slope.size):
        # Without this pause, indicators about which the data are silent would flip in lockstep.
        if uniform(rng) < 0.1:
            continue
        included = state.included[a]
        old = slope_precision(settings, dispersion, included)
        new = slope_precision(settings, dispersion, 1 - included)
        variance, mean = moments[a + 1, a + 1], moments[a + 1, -1]
        growth = max(1 - old * variance, 0.0) + new * variance
        log_ratio = 0.5 * (math.log(new / (old * growth)) - (new - old) * mean * mean / growth)
        if accept(rng, log_ratio + (-log_odds if included else log_odds)):
            state.included[a] = 1 - included
            for b in range(spare.size):
                spare[b] = moments[a + 1, b]
            _add_outer(moments, spare, (old - new) / growth)


@kernel
def update_variances(
    problem: ScaledProblem, state: ChainState, components: Components, rng: Stream
) -> None:
    """Move the dispersion, alone and at a fixed total variance, and then tau_between."""
    scalars, settings = state.scalars[0], problem.settings[0]
    n = find_occupied(components, state.cell)
    current = _log_posterior(problem, state, components, n, scalars.tau, scalars.dispersion)
    smallest = 1 / math.sqrt(problem.y.size)
    for attempt in range(3):
        dispersion = scalars.dispersion * math.exp(random_scale(rng, smallest, 3.0) * normal(rng))
        tau, log_jacobian = scalars.tau, 0.0
        if attempt == 1:
            # When most studies are alone in their cells, only the total variance is well known.
            spread = _spread(problem, scalars.dispersion) - _spread(problem, dispersion)
            tau = math.sqrt(max(scalars.tau**2 + spread, 0.0))
            log_jacobian = 2 * math.log(scalars.tau / tau)
        proposed = _log_posterior(problem, state, components, n, tau, dispersion)
        if accept(rng, proposed - current + log_jacobian):
            scalars.tau, scalars.dispersion, current = tau, dispersion, proposed
    set_precisions(state.precision, problem.v, settings.smooth, scalars.dispersion)
    set_statistics(components, n, state.residual, state.precision)
    _update_tau(problem, scalars, components.stats, n, rng)


@kernel
def _spread(problem: ScaledProblem, dispersion: float) -> float:
    """The part of a typical study's variance that depends on the dispersion."""
    settings = problem.settings[0]
    return dispersion**2 if settings.smooth else dispersion * settings.typical_v


@kernel
def _log_posterior(
    problem: ScaledProblem,
    state: ChainState,
    components: Components,
    n: int,
    tau: float,
    dispersion: float,
) -> float:
    """Log posterior of the two log scales. It overwrites the precisions and the statistics."""
    settings = problem.settings[0]
    prior = log_prior(problem.scale_priors[TAU], tau) + log_prior(
        problem.scale_priors[DISPERSION], dispersion
    )
    prior += log_prior_of_slopes(settings, state.slope, state.included, dispersion)
    if prior == -np.inf:
        return prior
    set_precisions(state.precision, problem.v, settings.smooth, dispersion)
    within = set_statistics(components, n, state.residual, state.precision)
    likelihood = 0.5 * (log_product(state.precision) - within)
    return prior + likelihood + collapsed_log_likelihood(components.stats, n, tau, settings)[0]


@kernel
def log_product(values: Array) -> float:
    product, result = 1.0, 0.0
    for i in range(values.size):
        product *= values[i]
        if not 1e-100 < product < 1e100:
            product, result = 1.0, result + math.log(product)
    return result + math.log(product)


@kernel
def _update_tau(problem: ScaledProblem, scalars: Any, stats: Array, n: int, rng: Stream) -> None:
    """Update tau_between alone, which is cheap, and then restore the intercept."""
    settings, prior = problem.settings[0], problem.scale_priors[TAU]
    current, mean, sd = collapsed_log_likelihood(stats, n, scalars.tau, settings)
    current += log_prior(prior, scalars.tau)
    for _ in range(4):
        tau = scalars.tau * math.exp(random_scale(rng, 1.5 / math.sqrt(n), 2.0) * normal(rng))
        proposed, new_mean, new_sd = collapsed_log_likelihood(stats, n, tau, settings)
        proposed += log_prior(prior, tau)
        if accept(rng, proposed - current):
            scalars.tau, current, mean, sd = tau, proposed, new_mean, new_sd
    scalars.intercept = mean + sd * normal(rng)
