"""The mixture's likelihood with the assignments summed out, for single studies or bins of them.

The sum runs over a window of cells that follows the weights.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesmeta.samplers.compile import kernel, vector_kernel
from bayesmeta.samplers.mixture import simd
from bayesmeta.samplers.mixture.problem import ScaledProblem
from bayesmeta.samplers.mixture.state import cell_at, set_precisions, set_residuals, set_shifts
from bayesmeta.util.types import Array

# The widths of a bin for 1,500 studies. The errors of binning add up, so more need narrower bins.
_LOG_SD_WIDTH = 0.35
_EFFECT_WIDTH = 0.6  # in SDs
_MODERATOR_WIDTH = 0.3
#: Below this, the floor of the exponentials could matter.
SMALLEST_DENSITY = 1e-100

_SCALARS = np.dtype(
    [(name, float) for name in ("intercept", "tau", "dispersion", "sigma", "offset", "reach")]
    + [("first", np.int64), ("last", np.int64)]
)


class Points(NamedTuple):
    """n studies or bins, padded with copies that count for nothing. m is n, or 1 if q is 0."""

    members: Array  # (n,): how many studies each stands for
    y: Array  # (n,)
    v: Array  # (n,)
    x: Array  # (p, n)
    w: Array  # (q, m)


def average(problem: ScaledProblem, bins: Array) -> Points:
    """One point for each bin, at the mean of its studies."""
    (p, _), q, count = problem.x.shape, len(problem.w), np.bincount(bins)
    n = count.size + -count.size % simd.LANES
    table = simd.zeros(3 + p + q, n)
    table[0, : count.size] = count
    for row, values in zip(table[1:], [problem.y, problem.v, *problem.x, *problem.w], strict=True):
        row[:] = np.resize(np.bincount(bins, values) / count, n)
    w = table[3 + p :] if q else np.zeros((0, 1))
    return Points(table[0], table[1], table[2], table[3 : 3 + p], w)


def choose_bins(problem: ScaledProblem, dispersion: float) -> Array:
    """Number bins of studies that a mixture with this dispersion, or more, can barely tell apart.

    Every study gets its own bin, in order, unless binning would at least halve their number.
    """
    band, width, moderators = bin_sizes(problem, dispersion)
    keys = np.vstack([band, np.floor(problem.y / width), moderators])
    bins = np.unique(keys.T, axis=0, return_inverse=True)[1].ravel()
    return bins if 2 * (bins.max() + 1) <= bins.size else np.arange(bins.size)


def bin_sizes(problem: ScaledProblem, dispersion: float) -> tuple[Array, Array, Array]:
    """For each study: its band of variances, the width of its bin, and its bands of moderators."""
    smooth = problem.settings[0]["smooth"]
    variance = problem.v + dispersion**2 if smooth else problem.v * dispersion
    log_sd, scale = 0.5 * np.log(variance), min((1500 / variance.size) ** (1 / 3), 1.3)
    band = ((log_sd - log_sd.min()) / (scale * _LOG_SD_WIDTH)).astype(int)
    sd = np.exp(np.bincount(band, log_sd)[band] / np.bincount(band)[band])
    moderators = np.vstack([problem.x, problem.w]) / (scale * _MODERATOR_WIDTH)
    return band, scale * _EFFECT_WIDTH * sd, np.floor(moderators)


class Parameters(NamedTuple):
    """The parameters of the likelihood. Cell j has the row j modulo rows, a power of two."""

    scalars: Array  # one record; its first and last cells are the window
    slope: Array  # (p,)
    weight_slope: Array  # (q,)
    component_z: Array  # (rows,): the means of the window's components, over tau_between


class DensityTerms(NamedTuple):
    """The terms of the density at some `Points`. With one row, each cell overwrites the last."""

    residual: Array  # (n,)
    precision: Array  # (n,)
    density: Array  # (n,)
    likelihoods: Array  # (rows, n): normal densities without their constants
    weights: Array  # (rows, m)
    shift: Array  # (m,)
    tails: Array  # the normal tails beyond the cells' edges


def empty_parameters(points: Points, rows: int, reach: float) -> Parameters:
    scalars = np.zeros(1, _SCALARS)
    scalars["reach"] = reach
    return Parameters(scalars, np.zeros(len(points.x)), np.zeros(len(points.w)), np.zeros(rows))


def empty_terms(points: Points, rows: int, widest: int) -> DensityTerms:
    n, m, zeros = points.members.size, points.w.shape[1], simd.zeros
    tails = zeros(max(m, widest + simd.LANES))
    return DensityTerms._make([*zeros(3, n), zeros(rows, n), zeros(rows, m), zeros(m), tails])


@kernel
def set_window(scalars: Any, shift: Array) -> None:
    """Take the cells within ``scalars.reach`` SDs of any point's expected position."""
    lowest, highest = shift[0], shift[0]
    for i in range(shift.size):
        lowest, highest = min(lowest, shift[i]), max(highest, shift[i])
    scalars.first = cell_at(scalars.offset + scalars.sigma * (lowest - scalars.reach))
    scalars.last = cell_at(scalars.offset + scalars.sigma * (highest + scalars.reach))


@vector_kernel
def log_likelihood(
    params: Parameters,
    points: Points,
    terms: DensityTerms,
    smooth: bool,
    threshold: Array,
    cells: Array,
) -> float:
    """Fill the terms and return the log likelihood.

    It is NaN if a density is below `SMALLEST_DENSITY`. Each entry of ``cells``, if it has any,
    grows by the number of cells summed before ``threshold`` is reached, which draws the
    assignments by inversion.
    """
    scalars, z, density = params.scalars[0], params.component_z, terms.density
    set_residuals(terms.residual, points.y, points.x, params.slope)
    set_precisions(terms.precision, points.v, smooth, scalars.dispersion)
    set_shifts(terms.shift, points.w, params.weight_slope)
    _first_tails(scalars, terms.shift, terms.tails)
    for i in range(density.size):
        density[i] = 0.0
    for cell in range(scalars.first, scalars.last + 1):
        row = cell & (len(terms.likelihoods) - 1)
        weights, likelihoods = terms.weights[row], terms.likelihoods[row]
        mean = scalars.intercept + scalars.tau * z[cell & (z.size - 1)]
        set_likelihoods(likelihoods, terms.residual, terms.precision, mean)
        if weights.size == 1:
            at = cell - scalars.first
            weight = weights[0] = _probability_between(terms.tails[at], terms.tails[at + 1])
            for i in range(density.size):
                density[i] += weight * likelihoods[i]
        else:
            edge = (cell - scalars.offset) / scalars.sigma
            for i in range(density.size):
                upper = simd.signed_tail(edge - terms.shift[i])
                weights[i], terms.tails[i] = _probability_between(terms.tails[i], upper), upper
                density[i] += weights[i] * likelihoods[i]
        for i in range(cells.size):
            cells[i] += density[i] < threshold[i]
    for i in range(density.size):
        if not density[i] > SMALLEST_DENSITY:
            return np.nan
    return sum_of_logs(points.members, density) + 0.5 * sum_of_logs(points.members, terms.precision)


@vector_kernel
def _first_tails(scalars: Any, shift: Array, tails: Array) -> None:
    """The tails at the window's lower edge for each point or, if all agree, at every edge."""
    edge, width = (scalars.first - 1 - scalars.offset) / scalars.sigma, 1 / scalars.sigma
    size = ((scalars.last - scalars.first + 1) | 7) + 1 if shift.size == 1 else shift.size
    for i in range(size):
        tails[i] = edge + i * width if shift.size == 1 else edge - shift[i]
    for i in range(size):
        tails[i] = simd.signed_tail(tails[i])


@kernel
def _probability_between(lower: float, upper: float) -> float:
    """The probability between two edges, from their signed tails."""
    return (1.0 + upper if upper < 0 < lower else upper) - lower


@vector_kernel
def set_likelihoods(out: Array, residual: Array, precision: Array, mean: float) -> None:
    for i in range(out.size):
        gap = residual[i] - mean
        out[i] = simd.exp(-0.5 * precision[i] * gap * gap)


@vector_kernel
def sum_of_logs(count: Array, values: Array) -> float:
    total = 0.0
    for i in range(count.size):
        total += count[i] * simd.log(values[i])
    return total
