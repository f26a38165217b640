"""The density of a cluster's effects when each has its own component, by the trapezoid rule.

Multiplied out, the integrand is a sum of normal curves in the cluster effect and the shared errors,
and all have the same covariance. One step size therefore suits them all, however many modes they
make. It errs by at most 0.33% in each dimension, to either side, which averages out over draws.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import float32

from bayesmeta.samplers.compile import entry_point, kernel, vector_kernel
from bayesmeta.samplers.mixture import simd
from bayesmeta.samplers.mixture.clustered.layout import Layout
from bayesmeta.util.types import Array

_STEP = 1.75  # in SDs
_PRIOR_REACH, _REACH = 4.5, 5.0  # in SDs of the prior, and of a posterior
#: Only where the SD between clusters is hundreds of times that within them are more needed.
_MOST_NODES = 4096
_NEGLIGIBLE = 1e-12  # a cell's weight


class Cells(NamedTuple):
    """For one draw: the cells within reach of each distinct set of weight moderators."""

    weights: Array  # (sets, cells)
    means: Array  # (sets, cells)
    of_row: Array  # (k,): the set of each row


class _Grid(NamedTuple):
    first: float
    step: float
    size: int


class _Views(NamedTuple):
    """Residuals from the mixture's mean, with variances that leave its spread out, and take it in.

    A normal model would put the integrand's peak where one or the other does.
    """

    narrow: tuple[Array, Array]
    wide: tuple[Array, Array]


@kernel
def _grid(sd: float, narrow: tuple[float, float], wide: tuple[float, float], most: int) -> _Grid:
    """Nodes that cover a prior, and the posteriors with these two precisions and scores."""
    centres, reach = (narrow[1] / narrow[0], wide[1] / wide[0]), _REACH / math.sqrt(wide[0])
    lower = min(-_PRIOR_REACH * sd, min(centres) - reach)
    upper = max(_PRIOR_REACH * sd, max(centres) + reach)
    step = max(_STEP / math.sqrt(narrow[0]), (upper - lower) / (most - 1))
    return _Grid(lower, step, min(math.ceil((upper - lower) / step) + 1, most))


@kernel
def _moments(cells: Cells, row: int) -> tuple[float, float]:
    """The mean and variance of a row's component mean."""
    weights, means = cells.weights[cells.of_row[row]], cells.means[cells.of_row[row]]
    first, second = 0.0, 0.0
    for j in range(weights.size):
        first, second = first + weights[j] * means[j], second + weights[j] * means[j] ** 2
    return first, max(second - first * first, 0.0)


@kernel
def _sample_sums(
    layout: Layout, data: tuple[Array, Array], level: float, rows: tuple[int, int]
) -> tuple[float, float, float, float]:
    """A sample's precision and score for the cluster effect, and then for its shared error.

    ``data`` are normal residuals and their variances. ``level`` is taken off the residuals.
    """
    weight, score, growth, ones, gaps = 0.0, 0.0, 1.0, 0.0, 0.0
    for i in range(rows[0], rows[1]):
        precision, gap = 1 / data[1][i], data[0][i] - level
        weight, score = weight + precision, score + precision * gap
        growth += precision * layout.loading[i] ** 2
        ones += precision * layout.loading[i]
        gaps += precision * layout.loading[i] * gap
    return weight - ones * ones / growth, score - ones * gaps / growth, growth, gaps


@vector_kernel
def _add_row(
    out: Array, gaps: Array, scale: float, weights: Array, means: Array, work: Array
) -> None:
    """Add the log density at each gap. ``scale`` is 1/(√2·SD), and the gaps are in its units."""
    top, total = work[0], work[1]
    for n in range(gaps.size):
        top[n], total[n] = -1e30, 0.0
    for turn in range(2):
        for j in range(weights.size):
            if weights[j] > _NEGLIGIBLE:
                level, mean = float32(math.log(weights[j])), float32(scale * means[j])
                if turn == 0:
                    for n in range(gaps.size):
                        term = level - (gaps[n] - mean) ** 2
                        top[n] = term if term > top[n] else top[n]
                else:
                    for n in range(gaps.size):
                        total[n] += simd.rough_exp(level - (gaps[n] - mean) ** 2 - top[n])
    constant = math.log(scale / math.sqrt(math.pi))
    for n in range(gaps.size):
        out[n] += top[n] + simd.log(float(total[n])) + constant


@kernel
def _log_sum(values: Array, grid: _Grid, sd: float, stride: int) -> float:
    """The log integral of exp(values) against Normal(0, sd²), or the one value if sd is 0."""
    if sd == 0:
        return float(values[0])
    top, total = -np.inf, 0.0
    for turn in range(2):
        for n in range(grid.size):
            term = values[n * stride] - 0.5 * ((grid.first + n * grid.step) / sd) ** 2
            top, total = (max(top, term), 0.0) if turn == 0 else (top, total + math.exp(term - top))
    return top + math.log(total * grid.step / (sd * math.sqrt(2 * math.pi)))


@kernel
def _effect_grid(layout: Layout, views: _Views, tau: float, starts: Array) -> tuple[_Grid, float]:
    """The nodes of one cluster's effect, and where a normal model would put it."""
    if tau == 0:
        return _Grid(0.0, 1.0, 1), 0.0
    narrow, wide, scores = tau**-2, tau**-2, (0.0, 0.0)
    for h in range(starts.size - 1):
        one = _sample_sums(layout, views.narrow, 0.0, (starts[h], starts[h + 1]))
        other = _sample_sums(layout, views.wide, 0.0, (starts[h], starts[h + 1]))
        narrow, wide = narrow + one[0], wide + other[0]
        scores = scores[0] + one[1], scores[1] + other[1]
    return _grid(tau, (narrow, scores[0]), (wide, scores[1]), _MOST_NODES), scores[1] / wide


@kernel
def _error_grid(layout: Layout, views: _Views, level: float, rows: tuple[int, int]) -> _Grid:
    narrow = _sample_sums(layout, views.narrow, level, rows)[2:]
    return _grid(1.0, narrow, _sample_sums(layout, views.wide, level, rows)[2:], _MOST_NODES)


def _log_densities(
    layout: Layout,
    cells: Cells,
    residual: Array,
    scales: tuple[float, float],
    samples: Array,
    clusters: Array,
) -> Array:
    """One for each cluster. ``scales`` are the square of tau_within, and tau_cluster.

    The rows of sample h start at ``samples[h]``, and the samples of cluster g at ``clusters[g]``.
    """
    result, table = np.empty(clusters.size - 1), np.empty((3, residual.size))
    for i in range(residual.size):
        mean, variance = _moments(cells, i)
        table[0, i], table[1, i] = residual[i] - mean, layout.own[i] + scales[0]
        table[2, i] = table[1, i] + variance
    views = _Views((table[0], table[1]), (table[0], table[2]))
    for g in range(result.size):
        starts = samples[clusters[g] : clusters[g + 1] + 1]
        effects, centre = _effect_grid(layout, views, scales[1], starts)
        of_effects = np.zeros(effects.size)
        for h in range(starts.size - 1):
            rows, errors, sd = (starts[h], starts[h + 1]), _Grid(0.0, 1.0, 1), 0.0
            if layout.loading[rows[0]] > 0:
                errors, sd = _error_grid(layout, views, centre, rows), 1.0
            size = effects.size * errors.size
            size += -size % 8  # which leaves the vectorised loops no remainder
            values, work = np.zeros(size), np.zeros((3, size), float32)
            for i in range(rows[0], rows[1]):
                scale, own = 1 / math.sqrt(2 * table[1, i]), cells.of_row[i]
                for m in range(errors.size):
                    gap = residual[i] - layout.loading[i] * (errors.first + m * errors.step)
                    for n in range(effects.size):
                        node = effects.first + n * effects.step
                        work[2, m * effects.size + n] = scale * (gap - node)
                _add_row(values, work[2], scale, cells.weights[own], cells.means[own], work)
            for n in range(effects.size):
                of_effects[n] += _log_sum(values[n:], errors, sd, effects.size)
        result[g] = _log_sum(of_effects, effects, scales[1], 1)
    return result


log_densities = entry_point(_log_densities)
