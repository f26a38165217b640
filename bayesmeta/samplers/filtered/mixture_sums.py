"""The likelihood of the smooth mixture with a publication filter, with assignments summed out.

The state's own part has log sigma_omega, the offset, the weight slopes and each component's mean
over tau_between. For every component the chain keeps each study's density and chances of being
significant, so that a move of one mean, a swap or a change of the weights costs few special
functions. Components too light to count are left out of the sums.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesmeta.samplers.compile import kernel, vector_kernel
from bayesmeta.samplers.filtered.target import (
    BETWEEN,
    Target,
    set_expected,
    set_significant,
)
from bayesmeta.samplers.mixture import simd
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
def set_row(row: Array, target: Target, sums: Sums, shift: float) -> None:
    density, y, mean, scale = row[0], target.y, sums.mean, sums.scale
    for i in range(density.size):
        density[i] = scale[i] * simd.exp(-0.5 * ((y[i] - mean[i] - shift) * scale[i]) ** 2)
    set_significant(row, target, mean, scale, shift)


@kernel
def set_rows(target: Target, state: Array, sums: Sums, first: int, last: int) -> None:
    tau, z = math.exp(state[BETWEEN]), state[state.size - len(sums.rows) :]
    for cell in range(first, last + 1):
        set_row(sums.rows[cell], target, sums, tau * z[cell])


@vector_kernel
def set_shares(probit: Probit, own: Array, sums: Sums, below: Array) -> None:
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
def set_totals(totals: Array, rows: Array, shares: Array, window: Array) -> None:
    for layer in range(len(totals)):
        total = totals[layer]
        for i in range(total.size):
            total[i] = 0.0
        for cell in range(window[0], window[1] + 1):
            row, share = rows[cell, layer], shares[cell]
            for i in range(total.size):
                total[i] += share[i] * row[i]


@vector_kernel
def exchange(out: Array, totals: Array, share: Array, old: Array, new: Array) -> None:
    """The totals with another row in the place of one component's."""
    for layer in range(len(totals)):
        result, total, before, after = out[layer], totals[layer], old[layer], new[layer]
        for i in range(share.size):
            result[i] = total[i] + share[i] * (after[i] - before[i])


@vector_kernel
def log_likelihood(totals: Array, work: MixtureWork) -> float:
    """But for the studies' own log weights."""
    expected, density, total = work.scratch, totals[0], 0.0
    set_expected(expected, totals, work.weights)
    for i in range(density.size):
        # Rounding can leave a total below zero where one component was all of it.
        total += simd.log(density[i] / expected[i] if expected[i] > 0 else 0.0)
    return total


@kernel
def copy_rows(out: Array, values: Array, first: int, last: int) -> None:
    for row in range(first, last + 1):
        copy(out[row], values[row])


@kernel
def take_rows(work: MixtureWork) -> None:
    now, new, top = work.now, work.new, work.weights.size - 1
    copy_rows(now.totals, new.totals, 0, top)
    for cell in range(now.window[0], now.window[1] + 1):
        copy_rows(now.rows[cell], new.rows[cell], 0, top)


@kernel
def take_shares(work: MixtureWork) -> None:
    now, new = work.now, work.new
    now.window[0], now.window[1] = new.window[0], new.window[1]
    copy(now.shift, new.shift)
    copy_rows(now.shares, new.shares, now.window[0], now.window[1])
    copy_rows(now.totals, new.totals, 0, work.weights.size - 1)
