"""Metropolis moves for the smooth mixture with a publication filter, with assignments summed out.

The state's own part has log sigma_omega, the offset, the weight slopes and each component's mean
over tau_between. For every component the chain keeps each study's density and chances of being
significant, so that a move of one mean, a swap or a change of the weights costs few special
functions. Components too light to count are left out of the sums, and drawn from their prior.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesmeta.samplers.compile import entry_point, kernel, vector_kernel
from bayesmeta.samplers.filtered.target import (
    BETWEEN,
    INTERCEPT,
    WITHIN,
    Target,
    log_shared,
    propose,
    set_expected,
    set_moments,
    set_significant,
    shared_moves,
)
from bayesmeta.samplers.mixture import simd
from bayesmeta.samplers.mixture.problem import log_prior
from bayesmeta.samplers.mixture.random import Stream, accept, index, normal, random_scale, uniform
from bayesmeta.samplers.mixture.state import cell_at, copy, set_shifts
from bayesmeta.util.types import Array

#: Components count within so many SDs of a study's latent position. The rest weigh 3e-7 a side.
_REACH = 5.0


class Probit(NamedTuple):
    w: Array  # (q, k)
    first_cell: int
    cells: int
    sigma_prior: Array  # one record
    slope_mean: float
    slope_sd: float


class Sums(NamedTuple):
    """The terms of the likelihood. A layer is the density, or the chance of p up to one cut."""

    mean: Array
    scale: Array
    rows: Array  # (cells, layers, k)
    shares: Array  # (cells, k): the components' weights
    shift: Array
    window: Array  # the first and last component that count
    totals: Array  # (layers, k)


class MixtureWork(NamedTuple):
    probit: Probit
    now: Sums
    new: Sums
    trial: Array
    weights: Array
    scratch: Array


def mixture_work(target: Target, probit: Probit) -> MixtureWork:
    k, layers, cells = len(target.y), len(target.levels) + 1, probit.cells

    def sums() -> Sums:
        shapes = {"rows": (cells, layers, k), "shares": (cells, k), "totals": (layers, k)}
        shapes |= dict.fromkeys(("mean", "scale", "shift"), (k,))
        arrays = {name: simd.zeros(*shape) for name, shape in shapes.items()}
        return Sums(window=np.zeros(2, np.int64), **arrays)

    size = target.settings["own"][0] + 2 + len(probit.w) + cells
    return MixtureWork(probit, sums(), sums(), np.zeros(size), np.zeros(layers), simd.zeros(k))


@vector_kernel
def _set_row(row: Array, target: Target, sums: Sums, shift: float) -> None:
    density, y, mean, scale = row[0], target.y, sums.mean, sums.scale
    for i in range(density.size):
        density[i] = scale[i] * simd.exp(-0.5 * ((y[i] - mean[i] - shift) * scale[i]) ** 2)
    set_significant(row, target, mean, scale, shift)


@kernel
def _set_rows(target: Target, state: Array, sums: Sums, first: int, last: int) -> None:
    tau, z = math.exp(state[BETWEEN]), state[state.size - len(sums.rows) :]
    for cell in range(first, last + 1):
        _set_row(sums.rows[cell], target, sums, tau * z[cell])


@vector_kernel
def _set_shares(probit: Probit, own: Array, sums: Sums, below: Array) -> None:
    """The window, and the weights in it. The first and last of all components take the tails."""
    sigma, shift, last_cell = math.exp(own[0]), sums.shift, probit.cells - 1
    set_shifts(shift, probit.w, own[2 : 2 + len(probit.w)])
    lowest, highest, origin = shift[0], shift[0], own[1] - probit.first_cell
    for i in range(shift.size):
        lowest, highest = min(lowest, shift[i]), max(highest, shift[i])
    sums.window[0] = min(max(cell_at(origin + sigma * (lowest - _REACH)), 0), last_cell)
    sums.window[1] = min(max(cell_at(origin + sigma * (highest + _REACH)), 0), last_cell)
    distinct = shift.size if len(probit.w) else 1
    for cell in range(sums.window[0] - 1, sums.window[1] + 1):
        edge = -1e3 if cell < 0 else 1e3 if cell == last_cell else (cell - origin) / sigma
        shares = sums.shares[max(cell, sums.window[0])]
        for i in range(distinct):
            z = edge - shift[i]
            share = simd.signed_tail(z) + (0.0 if z < 0 else 1.0)
            shares[i], below[i] = share - below[i], share
        same = shares[0]
        for i in range(distinct, shift.size):
            shares[i] = same


@vector_kernel
def _set_totals(totals: Array, rows: Array, shares: Array, window: Array) -> None:
    for layer in range(len(totals)):
        total = totals[layer]
        for i in range(total.size):
            total[i] = 0.0
        for cell in range(window[0], window[1] + 1):
            row, share = rows[cell, layer], shares[cell]
            for i in range(total.size):
                total[i] += share[i] * row[i]


@vector_kernel
def _exchange(out: Array, totals: Array, share: Array, old: Array, new: Array) -> None:
    """The totals with another row in the place of one component's."""
    for layer in range(len(totals)):
        result, total, before, after = out[layer], totals[layer], old[layer], new[layer]
        for i in range(share.size):
            result[i] = total[i] + share[i] * (after[i] - before[i])


@vector_kernel
def _log_likelihood(totals: Array, work: MixtureWork) -> float:
    """But for the studies' own log weights."""
    expected, density, total = work.scratch, totals[0], 0.0
    set_expected(expected, totals, work.weights)
    for i in range(density.size):
        # Rounding can leave a total below zero where one component was all of it.
        total += simd.log(density[i] / expected[i] if expected[i] > 0 else 0.0)
    return total


@kernel
def _copy_rows(out: Array, values: Array, first: int, last: int) -> None:
    for row in range(first, last + 1):
        copy(out[row], values[row])


@kernel
def _evaluate(target: Target, state: Array, work: MixtureWork, sums: Sums) -> float:
    """The log density, for the components' weights as they are."""
    now = work.now
    total = log_shared(target, state, work.weights)
    set_moments(target, state, sums.mean, sums.scale)
    _set_rows(target, state, sums, now.window[0], now.window[1])
    _set_totals(sums.totals, sums.rows, now.shares, now.window)
    return total + _log_likelihood(sums.totals, work)


@kernel
def _centre(state: Array, sums: Sums) -> tuple[float, float]:
    """The mean and variance of the standardised means, under some studies' weights."""
    z, k = state[state.size - len(sums.rows) :], sums.mean.size
    total, first, second = 0.0, 0.0, 0.0
    for cell in range(sums.window[0], sums.window[1] + 1):
        for i in range(0, k, k // 8 + 1):
            share = sums.shares[cell, i]
            total, first = total + share, first + share * z[cell]
            second += share * z[cell] ** 2
    return first / total, max(second / total - (first / total) ** 2, 1e-12)


@kernel
def _move_shared(
    target: Target, state: Array, work: MixtureWork, directions: Array, rng: Stream
) -> None:
    """The shared moves, and one that trades the two SDs. Stretching the means keeps their mean."""
    trial, moves, layers = work.trial, shared_moves(target, directions), work.weights.size
    current = _evaluate(target, state, work, work.now)
    centre, variance = _centre(state, work.now)
    for move in range(moves + 1):
        if move < moves:
            ratio = propose(target, state, trial, directions, move, rng)
        else:
            copy(trial, state)
            step = random_scale(rng, 0.2, 2.0) * normal(rng)
            between = variance * math.exp(2 * (state[BETWEEN] - state[WITHIN]))
            change = 0.5 * math.log((1 + between) / (1 + between * math.exp(2 * step)))
            trial[WITHIN], trial[BETWEEN] = state[WITHIN] + change, state[BETWEEN] + change + step
            ratio = 0.0
        trial[INTERCEPT] += centre * (math.exp(state[BETWEEN]) - math.exp(trial[BETWEEN]))
        found = _evaluate(target, trial, work, work.new)
        if accept(rng, found - current + ratio):
            current = found
            copy(state, trial)
            copy(work.now.mean, work.new.mean)
            copy(work.now.scale, work.new.scale)
            _copy_rows(work.now.totals, work.new.totals, 0, layers - 1)
            for cell in range(work.now.window[0], work.now.window[1] + 1):
                _copy_rows(work.now.rows[cell], work.new.rows[cell], 0, layers - 1)
    log_shared(target, state, work.weights)


@kernel
def _move_centred(target: Target, state: Array, work: MixtureWork, rng: Stream) -> None:
    """Update the intercept and tau_between given the means, and redraw the light components."""
    z, (first, last) = state[state.size - work.probit.cells :], work.now.window
    count, tau, mean, squares = last - first + 1, math.exp(state[BETWEEN]), 0.0, 0.0
    for cell in range(first, last + 1):
        mean += z[cell] / count
    prior = (tau / target.prior_sds[0]) ** 2
    pull = prior * (target.prior_means[0] - state[INTERCEPT]) / tau
    shift = (count * mean + pull) / (count + prior) + normal(rng) / math.sqrt(count + prior)
    state[INTERCEPT] += tau * shift
    for cell in range(first, last + 1):
        squares += (tau * (z[cell] - shift)) ** 2
    new, current = tau, log_prior(target.scale_priors[1], tau) - 0.5 * squares / tau**2
    for _ in range(3):
        other = new * math.exp(1.7 * normal(rng) / math.sqrt(count))
        found = log_prior(target.scale_priors[1], other) - 0.5 * squares / other**2
        if accept(rng, found - current - count * math.log(other / new)):
            new, current = other, found
    state[BETWEEN] = math.log(new)
    for cell in range(z.size):
        z[cell] = (z[cell] - shift) * tau / new if first <= cell <= last else normal(rng)
    set_moments(target, state, work.now.mean, work.now.scale)


@kernel
def _some_cell(own: Array, work: MixtureWork, rng: Stream) -> int:
    """One that counts, and more often a heavy one. The choice does not depend on the means."""
    now = work.now
    place = now.shift[index(rng, now.shift.size)] + 1.4 * normal(rng)
    cell = cell_at(own[1] - work.probit.first_cell + math.exp(own[0]) * place + 0.4 * normal(rng))
    return min(max(cell, now.window[0]), now.window[1])


@kernel
def _move_means(target: Target, state: Array, work: MixtureWork, moves: int, rng: Stream) -> None:
    """In turn, move one mean by a preconditioned Crank–Nicolson step, and swap two."""
    now, new, top = work.now, work.new, work.weights.size - 1
    own, z = state[target.settings[0].own :], state[state.size - work.probit.cells :]
    tau, current = math.exp(state[BETWEEN]), _log_likelihood(now.totals, work)
    noise = math.sqrt(math.exp(2 * state[WITHIN]) + target.settings[0].typical_v) / tau
    for move in range(moves):
        a, row = _some_cell(own, work, rng), new.rows[0]
        b = _some_cell(own, work, rng) if move % 2 else a
        if a == b:
            members = now.mean.size * now.shares[a, index(rng, now.mean.size)]
            step = min(random_scale(rng, 1.0, 8.0) * noise / math.sqrt(members + 1e-9), 1.0)
            value = math.sqrt(1 - step * step) * z[a] + step * normal(rng)
            _set_row(row, target, now, tau * value)
        else:
            value = z[b]
            _copy_rows(row, now.rows[b], 0, top)
        _exchange(new.totals, now.totals, now.shares[a], now.rows[a], row)
        if a != b:
            _exchange(new.totals, new.totals, now.shares[b], row, now.rows[a])
        found = _log_likelihood(new.totals, work)
        if accept(rng, found - current):
            current, z[b] = found, z[a]
            z[a] = value
            _copy_rows(now.totals, new.totals, 0, top)
            _copy_rows(now.rows[b], now.rows[a], 0, top)
            _copy_rows(now.rows[a], row, 0, top)


@kernel
def _log_probit_prior(probit: Probit, own: Array) -> float:
    total = log_prior(probit.sigma_prior[0], math.exp(own[0]))
    for a in range(len(probit.w)):
        total -= 0.5 * ((own[2 + a] - probit.slope_mean) / probit.slope_sd) ** 2
    return total


@kernel
def _move_weights(target: Target, state: Array, work: MixtureWork, rng: Stream) -> None:
    """Random walks of sigma_omega, of the offset around its circle, and of each weight slope."""
    now, new, probit, start = work.now, work.new, work.probit, target.settings[0].own
    own, trial = state[start : start + 2 + len(probit.w)], work.trial[: 2 + len(probit.w)]
    _set_totals(now.totals, now.rows, now.shares, now.window)
    current = _log_likelihood(now.totals, work) + _log_probit_prior(probit, own)
    for a in range(own.size):
        copy(trial, own)
        trial[a] += random_scale(rng, 0.1, 1.5) * normal(rng)
        trial[1] %= 1.0
        _set_shares(probit, trial, new, work.scratch)
        _set_rows(target, state, now, new.window[0], min(now.window[0] - 1, new.window[1]))
        _set_rows(target, state, now, max(now.window[1] + 1, new.window[0]), new.window[1])
        _set_totals(new.totals, now.rows, new.shares, new.window)
        found = _log_likelihood(new.totals, work) + _log_probit_prior(probit, trial)
        if accept(rng, found - current):
            current, now.window[0], now.window[1] = found, new.window[0], new.window[1]
            copy(own, trial)
            copy(now.shift, new.shift)
            _copy_rows(now.shares, new.shares, now.window[0], now.window[1])
            _copy_rows(now.totals, new.totals, 0, work.weights.size - 1)


@kernel
def _draw_cells(out: Array, sums: Sums, rng: Stream) -> None:
    for i in range(out.size):
        left, cell = uniform(rng) * sums.totals[0, i], sums.window[0]
        while cell < sums.window[1]:
            left -= sums.shares[cell, i] * sums.rows[cell, 0, i]
            if left < 0:
                break
            cell += 1
        out[i] = cell


def _run(
    target: Target,
    state: Array,
    work: MixtureWork,
    directions: Array,
    stream: Array,
    trace: Array,
    sweeps: tuple[int, int],
    thin: int,
) -> None:
    """Run a range of numbered sweeps. A row of the trace is the state, and each study's cell."""
    rng, now = stream[0], work.now
    _set_shares(work.probit, state[target.settings[0].own :], now, work.scratch)
    for sweep in range(sweeps[0], sweeps[1]):
        _move_shared(target, state, work, directions, rng)
        for _ in range(4):
            _move_centred(target, state, work, rng)
            _move_means(target, state, work, 4 + (now.window[1] - now.window[0]) // 2, rng)
            _move_weights(target, state, work, rng)
        if (sweep + 1) % thin == 0:
            row = trace[sweep // thin]
            copy(row[: state.size], state)
            _draw_cells(row[state.size :], now, rng)


run = entry_point(_run, reference_counts=False)
