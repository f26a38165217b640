"""The marginal move: sum the assignments out, update the rest, and draw the assignments afresh.

The updates may see only bins of similar studies. They then form a surrogate transition: a chain
that is reversible for the approximate posterior, so that its end is a proposal for the exact one.
Delayed acceptance judges that proposal by the change in the approximation's error.

Sums run over a window of cells that follows the weights. The move preserves the posterior
restricted to states whose studies all lie in the window, and leaves other states alone, so it
truncates nothing.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from bayesmeta.samplers.compile import inline_kernel, kernel, vector_kernel
from bayesmeta.samplers.mixture.assignments import Components, draw_means
from bayesmeta.samplers.mixture.hmc import HamiltonianWork, empty_hamiltonian_work, hmc_proposal
from bayesmeta.samplers.mixture.marginal_density import (
    DensityTerms,
    Parameters,
    Points,
    average,
    empty_parameters,
    empty_terms,
    log_likelihood,
    set_likelihoods,
    set_window,
    sum_of_logs,
)
from bayesmeta.samplers.mixture.problem import ScaledProblem
from bayesmeta.samplers.mixture.random import Stream, accept, index, normal, uniform
from bayesmeta.samplers.mixture.simd import zeros
from bayesmeta.samplers.mixture.state import ChainState, cell_at, copy, set_offset, set_shifts
from bayesmeta.util.types import Array

_ACCEPTANCE = 0.65  # of trajectories, which warm-up aims for
MOST_CELLS = 2048  # in the window
_MOST_TERMS = 2**21  # in one `DensityTerms`


class MarginalWork(NamedTuple):
    """The points, and scratch space. Pairs hold the current values and a proposal."""

    binned: bool
    points: Points
    params: tuple[Parameters, Parameters]
    terms: tuple[DensityTerms, DensityTerms]
    hamiltonian: HamiltonianWork
    spare: Array
    studies: Points
    exact: DensityTerms  # of the studies
    threshold: Array  # (k,): the density to be summed before each study's new cell is reached


def marginal_work(problem: ScaledProblem, bins: Array) -> MarginalWork:
    k, binned = bins.size, bool(bins.max() + 1 < bins.size)
    studies = average(problem, np.arange(k))
    points = average(problem, bins) if binned else studies
    n, reach = points.members.size, -NormalDist().inv_cdf(0.05 / k)
    # With many more cells than studies, the other moves are both cheaper and better.
    rows = 2 ** int(math.log2(min(3 * k + 48, MOST_CELLS, max(_MOST_TERMS // n, 16))))
    return MarginalWork(
        binned=binned,
        points=points,
        params=(empty_parameters(points, rows, reach), empty_parameters(points, rows, reach)),
        terms=(empty_terms(points, rows, rows), empty_terms(points, rows, rows)),
        hamiltonian=empty_hamiltonian_work(points, rows),
        spare=zeros(3, n),
        studies=studies,
        exact=empty_terms(studies, 1, rows),
        threshold=np.zeros(k),
    )


@inline_kernel
def marginal_move(
    problem: ScaledProblem,
    state: ChainState,
    components: Components,
    work: MarginalWork,
    lengths: tuple[int, int],
    adaptation: float,
    rng: Stream,
) -> None:
    """``lengths`` are the number of trajectories, and of mean updates between them per unit σ."""
    current, error = _start(state, components, work, problem.settings[0].smooth, rng)
    if not math.isnan(error):
        side, current = _surrogate_transition(
            problem, state, work, lengths, adaptation, current, rng
        )
        _finish(problem, state, work, side, current + error, rng)


@kernel
def _start(
    state: ChainState, components: Components, work: MarginalWork, smooth: bool, rng: Stream
) -> tuple[float, float]:
    """Draw the components' means, and fill the first of each pair from the state.

    Returns the log likelihood of the points and its error, which is NaN if the move does not apply.
    """
    params, terms, nobody = work.params[0], work.terms[0], state.cell[:0]
    if not set_parameters(state, components, params, work.points, terms.shift, rng):
        return np.nan, np.nan
    current = exact = log_likelihood(params, work.points, terms, smooth, work.threshold, nobody)
    if work.binned:
        exact = log_likelihood(params, work.studies, work.exact, smooth, work.threshold, nobody)
    return current, exact - current


@kernel
def _surrogate_transition(
    problem: ScaledProblem,
    state: ChainState,
    work: MarginalWork,
    lengths: tuple[int, int],
    adaptation: float,
    current: float,
    rng: Stream,
) -> tuple[int, float]:
    """Return which side of the pairs holds the end, and the log likelihood of the points there.

    Updates of the means come before, between and after the trajectories, since a palindrome of
    reversible moves is reversible. They leave σ alone, so their number may depend on it.
    """
    scalars, points, smooth, side = state.scalars[0], work.points, problem.settings[0].smooth, 0
    trajectories, mean_updates = lengths
    for turn in range(trajectories + 1):
        here, there, other = work.params[side], work.params[1 - side], work.terms[1 - side]
        between = mean_updates * min(here.scalars[0].sigma, 16.0)
        steps = math.ceil(between if 0 < turn < trajectories else between / 2)
        current += _update_means(here, points.members, work.terms[side], work.spare, steps, rng)
        if turn == trajectories:
            break
        _copy_parameters(there, here)
        ratio = hmc_proposal(
            problem, state.included, there, points, other, work.hamiltonian, scalars.step_size, rng
        )
        if not ratio > -np.inf:
            continue
        proposed = log_likelihood(there, points, other, smooth, work.threshold, state.cell[:0])
        accepted = accept(rng, proposed - current + ratio)
        if accepted:
            side, current = 1 - side, proposed
        size = scalars.step_size * math.exp(adaptation * (accepted - _ACCEPTANCE))
        scalars.step_size = min(max(size, 0.25), 1.5)
    return side, current


@kernel
def _finish(
    problem: ScaledProblem,
    state: ChainState,
    work: MarginalWork,
    side: int,
    expected: float,
    rng: Stream,
) -> None:
    """Delayed acceptance, by the exact log likelihood less that expected; then new assignments."""
    params, terms, threshold = work.params[side], work.terms[side], work.threshold
    end, scalars, smooth = params.scalars[0], state.scalars[0], problem.settings[0].smooth
    if work.binned:
        terms = work.exact
        exact = log_likelihood(params, work.studies, terms, smooth, threshold, state.cell[:0])
        if not accept(rng, exact - expected):
            return
    draw_assignments(state, work, params, terms.density, smooth, rng)
    scalars.dispersion, scalars.sigma = end.dispersion, end.sigma
    copy(state.slope, params.slope)
    copy(state.weight_slope, params.weight_slope)
    copy(state.residual, work.exact.residual)
    copy(state.precision, work.exact.precision)
    set_shifts(state.shift, problem.w, state.weight_slope)
    set_offset(state, end.offset)


@kernel
def draw_assignments(
    state: ChainState,
    work: MarginalWork,
    params: Parameters,
    density: Array,
    smooth: bool,
    rng: Stream,
) -> None:
    """Draw each study's cell, given its density at these parameters. It fills ``work.exact``."""
    window, threshold = params.scalars[0], work.threshold
    for i in range(threshold.size):
        threshold[i], state.cell[i] = uniform(rng) * density[i], window.first
    log_likelihood(params, work.studies, work.exact, smooth, threshold, state.cell)
    for i in range(threshold.size):
        # Rounding could leave a threshold just above the whole sum.
        state.cell[i] = min(state.cell[i], window.last)


@kernel
def set_parameters(
    state: ChainState,
    components: Components,
    params: Parameters,
    points: Points,
    shift: Array,
    rng: Stream,
) -> bool:
    """Copy the state, and draw the means, unless the window is too wide or misses a study."""
    start, scalars, mask = params.scalars[0], state.scalars[0], params.component_z.size - 1
    start.intercept, start.tau = scalars.intercept, scalars.tau
    start.dispersion, start.sigma, start.offset = scalars.dispersion, scalars.sigma, scalars.offset
    copy(params.slope, state.slope)
    copy(params.weight_slope, state.weight_slope)
    set_shifts(shift, points.w, state.weight_slope)
    set_window(start, shift)
    if start.last - start.first > mask:
        return False
    for cell in range(start.first, start.last + 1):
        params.component_z[cell & mask] = normal(rng)
    for c in range(draw_means(state, components, rng)):
        component = components.stats[c]
        if not start.first <= component.cell <= start.last:
            return False
        params.component_z[component.cell & mask] = component.value / scalars.tau
    return True


@kernel
def _copy_parameters(out: Parameters, params: Parameters) -> None:
    out.scalars[0] = params.scalars[0]
    copy(out.slope, params.slope)
    copy(out.weight_slope, params.weight_slope)
    copy(out.component_z, params.component_z)


@kernel
def _update_means(
    params: Parameters, count: Array, terms: DensityTerms, spare: Array, steps: int, rng: Stream
) -> float:
    """Make a reversible run of Metropolis steps, and return the change in the log likelihood.

    A step moves one mean, reflects two near ones about their weighted mean, or swaps two far
    ones. The terms must be filled, and stay so; ``spare`` is three rows of scratch space.
    """
    scalars, z, density = params.scalars[0], params.component_z, spare[2]
    start = current = sum_of_logs(count, terms.density)
    for _ in range(steps):
        a, b = _some_row(params, terms.shift, rng), _some_row(params, terms.shift, rng)
        # A typical point's SD, on the scale of the standardised means.
        width = 1 / (scalars.tau * math.sqrt(terms.precision[index(rng, density.size)]))
        new_a, new_b, log_ratio, swap = z[b], z[a], 0.0, False
        if a == b or uniform(rng) < 0.5:
            # Preconditioned Crank–Nicolson, so reversible under the prior. A step of 1 draws anew.
            b, step = a, min(0.5 * width / uniform(rng), 1.0)
            new_a = new_b = math.sqrt(1 - step * step) * z[a] + step * normal(rng)
        elif abs(new_a - new_b) < 2.5 * width:
            twice = 2 * (z[a] + _share(terms.weights[b], terms.weights[a]) * (new_a - new_b))
            new_a, new_b = twice - z[a], twice - z[b]
            log_ratio = 0.5 * (z[a] ** 2 + z[b] ** 2 - new_a**2 - new_b**2)
        else:
            swap = True
        copy(density, terms.density)
        for side in range(1 + (a != b)):
            row, new, partner = (b, new_b, a) if side else (a, new_a, b)
            if swap:
                copy(spare[side], terms.likelihoods[partner])
            else:
                mean = scalars.intercept + scalars.tau * new
                set_likelihoods(spare[side], terms.residual, terms.precision, mean)
            _replace_component(density, terms.weights[row], terms.likelihoods[row], spare[side])
        proposed = sum_of_logs(count, density)
        if accept(rng, proposed - current + log_ratio):
            current, z[a], z[b] = proposed, new_a, new_b
            copy(terms.density, density)
            copy(terms.likelihoods[a], spare[0])
            copy(terms.likelihoods[b], spare[int(a != b)])
    return current - start


@kernel
def _some_row(params: Parameters, shift: Array, rng: Stream) -> int:
    """The row of a cell in the window, drawn a little more evenly than by its weight."""
    scalars = params.scalars[0]
    position = shift[index(rng, shift.size)] + 1.3 * normal(rng)
    cell = cell_at(scalars.offset + scalars.sigma * position)
    return min(max(cell, scalars.first), scalars.last) & (params.component_z.size - 1)


@vector_kernel
def _share(weights: Array, others: Array) -> float:
    """One component's share of the weight of two."""
    own, total = 0.0, 0.0
    for i in range(weights.size):
        own += weights[i]
        total += weights[i] + others[i]
    return own / total


@vector_kernel
def _replace_component(density: Array, weights: Array, old: Array, new: Array) -> None:
    """Replace one component's likelihoods. A single weight stands for all."""
    if weights.size == 1:
        weight = weights[0]
        for i in range(density.size):
            density[i] += weight * (new[i] - old[i])
    else:
        for i in range(density.size):
            density[i] += weights[i] * (new[i] - old[i])
