"""Turn a state into one draw of everything that is reported."""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesmeta.samplers.compile import kernel
from bayesmeta.samplers.mixture.assignments import NONE, Components, draw_means, slot_of
from bayesmeta.samplers.mixture.problem import ScaledProblem
from bayesmeta.samplers.mixture.random import Stream, normal
from bayesmeta.samplers.mixture.state import ChainState, cell_at
from bayesmeta.util.types import Array

_REACH = 7.0  # SDs of the latent position; the weight beyond is 3e-12
_MANY_CELLS = 32.0  # the σ above which empty cells are drawn together, not one by one


class Trace(NamedTuple):
    """Draws in standardised units. The leading axis is the draw."""

    intercept: Array
    tau_between: Array
    dispersion: Array
    sigma_omega: Array
    offset: Array
    mu: Array
    tau: Array
    n_components: Array
    slope: Array
    included: Array
    weight_slope: Array
    cell: Array
    cell_mean: Array


def empty_trace(problem: ScaledProblem, *shape: int) -> Trace:
    (p, k), q = problem.x.shape, len(problem.w)
    return Trace._make(
        [
            *np.empty((7, *shape)),
            np.empty(shape, np.int64),
            np.empty((*shape, p)),
            np.empty((*shape, p), np.int64),
            np.empty((*shape, q)),
            np.empty((*shape, k), np.int64),
            np.empty((*shape, k)),
        ]
    )


@kernel
def record(
    problem: ScaledProblem,
    state: ChainState,
    components: Components,
    trace: Trace,
    at: int,
    rng: Stream,
) -> None:
    scalars = state.scalars[0]
    n = draw_means(state, components, rng)
    if scalars.sigma < _MANY_CELLS:
        mean, variance = _moments(scalars, components, rng)
    else:
        mean, variance = _moments_of_many(scalars, components.stats, n, rng)
    if problem.settings[0].smooth:
        variance += scalars.dispersion**2
    trace.intercept[at], trace.tau_between[at] = scalars.intercept, scalars.tau
    trace.dispersion[at], trace.n_components[at] = scalars.dispersion, n
    trace.sigma_omega[at], trace.offset[at] = scalars.sigma, scalars.offset
    trace.mu[at], trace.tau[at] = scalars.intercept + mean, math.sqrt(variance)
    for a in range(state.slope.size):
        trace.slope[at, a], trace.included[at, a] = state.slope[a], state.included[a]
    for a in range(state.weight_slope.size):
        trace.weight_slope[at, a] = state.weight_slope[a]
    for i in range(state.cell.size):
        trace.cell[at, i] = state.cell[i]
        trace.cell_mean[at, i] = components.stats[components.member[i]].value


@kernel
def weight_below(scalars: Any, cell: int) -> float:
    """The weight, at w = 0, of this cell and all lower ones."""
    return 0.5 * math.erfc((scalars.offset - cell) / (scalars.sigma * math.sqrt(2.0)))


@kernel
def _moments(scalars: Any, components: Components, rng: Stream) -> tuple[float, float]:
    """The weighted mean and variance of the components' means, empty ones drawn from the prior."""
    total, mean, squares = 0.0, 0.0, 0.0
    reach = _REACH * scalars.sigma
    for cell in range(cell_at(scalars.offset - reach), cell_at(scalars.offset + reach) + 1):
        weight = weight_below(scalars, cell) - total
        if weight > 0:
            c = slot_of(components.table, cell).component
            gap = (scalars.tau * normal(rng) if c == NONE else components.stats[c].value) - mean
            share = weight / (total + weight)
            squares += total * share * gap * gap
            mean += share * gap
            total += weight
    return mean, squares


@kernel
def _moments_of_many(scalars: Any, stats: Array, n: int, rng: Stream) -> tuple[float, float]:
    """As `_moments`, at a cost that does not grow with σ.

    The empty cells' weighted sum is exactly normal. Their weighted sum of squares, over more than
    a hundred effective cells, is drawn as the cube of a normal with its mean and variance.
    """
    empty, empty_squared = 1.0, 1 / math.sqrt(4 * math.pi * (scalars.sigma**2 + 1 / 12))
    first, second = 0.0, 0.0
    for c in range(n):
        weight = weight_below(scalars, stats[c].cell) - weight_below(scalars, stats[c].cell - 1)
        empty, empty_squared = empty - weight, empty_squared - weight * weight
        first += weight * stats[c].value
        second += weight * stats[c].value ** 2
    if empty > 0 and empty_squared > 0:
        total = scalars.tau * math.sqrt(empty_squared) * normal(rng)
        effective = empty * empty / empty_squared
        spread = 2 / (9 * max(effective - 1, 1.0))
        cube = max(1 - spread + math.sqrt(spread) * normal(rng), 0.0) ** 3
        first += total
        about_their_mean = scalars.tau**2 * empty * max(1 - 1 / effective, 0.0) * cube
        second += total * total / empty + about_their_mean
    return first, max(second - first * first, 0.0)
