"""Metropolis moves for the smooth mixture with a publication filter."""

import math

from bayesmeta.samplers.compile import entry_point, kernel
from bayesmeta.samplers.filtered.mixture_sums import (
    MixtureWork,
    Probit,
    Sums,
    copy_rows,
    exchange,
    log_likelihood,
    set_row,
    set_rows,
    set_shares,
    set_totals,
    take_rows,
    take_shares,
)
from bayesmeta.samplers.filtered.target import (
    BETWEEN,
    INTERCEPT,
    WITHIN,
    Target,
    log_shared,
    propose,
    set_moments,
    shared_moves,
)
from bayesmeta.samplers.mixture.problem import log_prior
from bayesmeta.samplers.mixture.random import Stream, accept, index, normal, random_scale, uniform
from bayesmeta.samplers.mixture.state import cell_at, copy
from bayesmeta.util.types import Array

#: With fewer components in all, one near the centre may lack a neighbour.
_FEWEST_TO_INSERT = 9


@kernel
def _noise(target: Target, state: Array) -> float:
    """A typical estimate's SD about its component's mean, over tau_between."""
    variance = math.exp(2 * state[WITHIN]) + target.settings[0].typical_v
    return math.sqrt(variance) / math.exp(state[BETWEEN])


@kernel
def _evaluate(target: Target, state: Array, work: MixtureWork, sums: Sums) -> float:
    """The log density, for the components' weights as they are."""
    now = work.now
    total = log_shared(target, state, work.weights)
    set_moments(target, state, sums.mean, sums.scale)
    set_rows(target, state, sums, now.window[0], now.window[1])
    set_totals(sums.totals, sums.rows, now.shares, now.window)
    return total + log_likelihood(sums.totals, work)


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
    trial, moves = work.trial, shared_moves(target, directions)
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
            take_rows(work)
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
    tau, current = math.exp(state[BETWEEN]), log_likelihood(now.totals, work)
    noise = _noise(target, state)
    for move in range(moves):
        a, row = _some_cell(own, work, rng), new.rows[0]
        b = _some_cell(own, work, rng) if move % 2 else a
        if a == b:
            members = now.mean.size * now.shares[a, index(rng, now.mean.size)]
            step = min(random_scale(rng, 1.0, 8.0) * noise / math.sqrt(members + 1e-9), 1.0)
            value = math.sqrt(1 - step * step) * z[a] + step * normal(rng)
            set_row(row, target, now, tau * value)
        else:
            value = z[b]
            copy_rows(row, now.rows[b], 0, top)
        exchange(new.totals, now.totals, now.shares[a], now.rows[a], row)
        if a != b:
            exchange(new.totals, new.totals, now.shares[b], row, now.rows[a])
        found = log_likelihood(new.totals, work)
        if accept(rng, found - current):
            current, z[b] = found, z[a]
            z[a] = value
            copy_rows(now.totals, new.totals, 0, top)
            copy_rows(now.rows[b], now.rows[a], 0, top)
            copy_rows(now.rows[a], row, 0, top)


@kernel
def _log_probit_prior(probit: Probit, own: Array) -> float:
    total = log_prior(probit.sigma_prior[0], math.exp(own[0]))
    for a in range(len(probit.w)):
        total -= 0.5 * ((own[2 + a] - probit.slope_mean) / probit.slope_sd) ** 2
    return total


@kernel
def _move_weights(target: Target, state: Array, work: MixtureWork, rng: Stream) -> None:
    """Random walks of sigma_omega, of the offset between its walls, and of each weight slope."""
    now, new, probit, start = work.now, work.new, work.probit, target.settings[0].own
    own, trial = state[start : start + 2 + len(probit.w)], work.trial[: 2 + len(probit.w)]
    set_totals(now.totals, now.rows, now.shares, now.window)
    current = log_likelihood(now.totals, work) + _log_probit_prior(probit, own)
    for a in range(own.size):
        copy(trial, own)
        trial[a] += random_scale(rng, 0.1, 1.5) * normal(rng)
        trial[1] = abs((trial[1] + 1) % 2 - 1)
        set_shares(probit, trial, new, work.scratch)
        set_rows(target, state, now, new.window[0], min(now.window[0] - 1, new.window[1]))
        set_rows(target, state, now, max(now.window[1] + 1, new.window[0]), new.window[1])
        set_totals(new.totals, now.rows, new.shares, new.window)
        found = log_likelihood(new.totals, work) + _log_probit_prior(probit, trial)
        if accept(rng, found - current):
            current = found
            copy(own, trial)
            take_shares(work)


@kernel
def _log_fresh_ratio(value: float, left: float, right: float, sd: float) -> float:
    """The log prior of an inserted mean, over its proposal: the prior, or near a neighbour."""
    near = math.exp(0.5 * (value**2 - ((value - left) / sd) ** 2))
    near += math.exp(0.5 * (value**2 - ((value - right) / sd) ** 2))
    return -math.log(0.2 + 0.4 * near / sd)


@kernel
def _move_count(target: Target, state: Array, work: MixtureWork, rng: Stream) -> None:
    """Insert a component near the centre and widen sigma_omega, or delete one and narrow it.

    The components on each side move half a cell, which leaves their weights much as they were.
    """
    now, new, probit, start = work.now, work.new, work.probit, target.settings[0].own
    own, trial, cells = state[start:], work.trial[start:], probit.cells
    z, moved, top = own[own.size - cells :], trial[own.size - cells :], work.weights.size - 1
    step = 1 if uniform(rng) < 0.5 else -1
    sigma = math.exp(own[0]) + 0.45 * step * uniform(rng)
    if sigma <= 0 or cells < _FEWEST_TO_INSERT:
        return
    copy(trial, own)
    whole = math.floor(own[1] + 0.5 * step)
    trial[0], trial[1] = math.log(sigma), own[1] + 0.5 * step - whole
    place = cell_at(own[1] - probit.first_cell + 0.5 * max(step, 0) - 1.5) + index(rng, 4)
    left, right, value = z[place - 1], z[place + (step < 0)], z[place]
    tau = math.exp(state[BETWEEN])
    sd = 3 * _noise(target, state) / math.sqrt(now.mean.size)
    if step > 0:
        kind = uniform(rng)
        value = normal(rng) if kind < 0.2 else (left if kind < 0.6 else right) + sd * normal(rng)
    set_shares(probit, trial, new, work.scratch)
    for cell in range(cells):
        old, counts = cell + whole, new.window[0] <= cell <= new.window[1]
        inserted = step > 0 and old == place
        old -= step * (old >= place)
        moved[cell] = value if inserted else z[old] if 0 <= old < cells else normal(rng)
        if counts and not inserted and now.window[0] <= old <= now.window[1]:
            copy_rows(new.rows[cell], now.rows[old], 0, top)
        elif counts:
            set_row(new.rows[cell], target, now, tau * moved[cell])
    set_totals(new.totals, new.rows, new.shares, new.window)
    ratio = log_likelihood(new.totals, work) - log_likelihood(now.totals, work)
    ratio += _log_probit_prior(probit, trial) - _log_probit_prior(probit, own) + own[0] - trial[0]
    if accept(rng, ratio + step * _log_fresh_ratio(value, left, right, sd)):
        copy(own, trial)
        take_shares(work)
        take_rows(work)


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
    set_shares(work.probit, state[target.settings[0].own :], now, work.scratch)
    for sweep in range(sweeps[0], sweeps[1]):
        _move_shared(target, state, work, directions, rng)
        for _ in range(2):
            _move_centred(target, state, work, rng)
            _move_means(target, state, work, 4 + (now.window[1] - now.window[0]) // 2, rng)
            _move_weights(target, state, work, rng)
            for _ in range(4):
                _move_count(target, state, work, rng)
        if (sweep + 1) % thin == 0:
            row = trace[sweep // thin]
            copy(row[: state.size], state)
            _draw_cells(row[state.size :], now, rng)


run = entry_point(_run, reference_counts=False)
