"""The state of one chain, and where it starts."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from bayesmeta.samplers.compile import kernel
from bayesmeta.samplers.mixture.problem import DISPERSION, SIGMA, TAU, ScaledProblem
from bayesmeta.samplers.priors import log_density
from bayesmeta.util.types import Array

# tau is tau_between; sigma is sigma_omega; step_size scales the leapfrog's steps.
_SCALARS = np.dtype(
    [(name, float) for name in ("intercept", "tau", "dispersion", "sigma", "offset", "step_size")]
)


class ChainState(NamedTuple):
    """Every parameter but the components' means, which moves draw when they need them."""

    scalars: Array  # one record
    cell: Array  # (k,)
    slope: Array  # (p,)
    included: Array  # (p,)
    weight_slope: Array  # (q,)
    # Kept in step with the above, each (k,):
    residual: Array  # y − x·slope
    precision: Array  # of an effect about its component's mean
    shift: Array  # w·weight_slope


@kernel
def copy(out: Array, values: Array) -> None:
    for i in range(out.size):
        out[i] = values[i]


@kernel
def set_residuals(residual: Array, y: Array, x: Array, slope: Array) -> None:
    copy(residual, y)
    for a in range(slope.size):
        for i in range(y.size):
            residual[i] -= x[a, i] * slope[a]


@kernel
def set_precisions(precision: Array, v: Array, smooth: bool, dispersion: float) -> None:
    factor, extra = (1.0, dispersion * dispersion) if smooth else (dispersion, 0.0)
    for i in range(v.size):
        precision[i] = 1 / (factor * v[i] + extra)


@kernel
def set_shifts(shift: Array, w: Array, weight_slope: Array) -> None:
    for i in range(shift.size):
        shift[i] = 0.0
    for a in range(weight_slope.size):
        for i in range(shift.size):
            shift[i] += w[a, i] * weight_slope[a]


@kernel
def cell_at(position: float) -> int:
    """Cell j holds the positions in (j − 1, j]."""
    return math.ceil(min(max(position, -1e18), 1e18))


@kernel
def set_offset(state: ChainState, centre: float) -> None:
    """Move the weights' intercept to ``centre``, then renumber the cells to put it in [0, 1)."""
    whole = -cell_at(-centre)
    state.scalars[0].offset = min(centre - whole, 1 - 1e-16)
    for i in range(state.cell.size):
        state.cell[i] -= whole


def initial_state(problem: ScaledProblem, rng: Generator) -> ChainState:
    """A start drawn widely enough that chains which cannot mix will disagree.

    Cells start many and narrow. Merging them is easy, whereas a chain on many studies that has
    settled on a few wide ones can take long to leave.
    """
    (p, k), q, settings = problem.x.shape, len(problem.w), problem.settings[0]
    tau = initial_scale(problem.scale_priors[TAU], 1.0, rng)
    dispersion = initial_scale(
        problem.scale_priors[DISPERSION], 0.2 if settings["smooth"] else 1.0, rng
    )
    sigma = initial_scale(problem.scale_priors[SIGMA], 1 + k / 4, rng, ceiling=min(2 + k**0.5, 30))
    offset = rng.random()
    weight_slope = settings["weight_mean"] + rng.normal(size=q) * (
        settings["weight_sd"] * math.exp(-rng.random() * math.log1p(settings["weight_sd"] ** 2))
    )
    shift = weight_slope @ problem.w
    cell = np.ceil((offset + sigma * (shift + rng.normal(size=k))).clip(-1e18, 1e18))
    if shift.std() < 2:
        cell[np.argsort(problem.y)] = _in_runs(cell, rng)
    return ChainState(
        scalars=np.array([(0.0, tau, dispersion, sigma, offset, 0.7)], _SCALARS),
        cell=cell.astype(np.int64),
        slope=np.zeros(p),
        included=(rng.random(p) < settings["inclusion"]).astype(np.int64),
        weight_slope=weight_slope,
        residual=np.empty(k),
        precision=np.empty(k),
        shift=np.empty(k),
    )


def _in_runs(cell: Array, rng: Generator) -> Array:
    """The same cells, with equal ones side by side and the runs in random order."""
    cells, sizes = np.unique(cell, return_counts=True)
    order = rng.permutation(cells.size)
    return np.repeat(cells[order], sizes[order])


def initial_scale(prior: Any, guess: float, rng: Generator, ceiling: float = np.inf) -> float:
    """A draw from the prior times a log-normal about the guess, falling fast above the ceiling."""
    grid = np.geomspace(prior["lower"], prior["upper"], 2002)[1:-1]
    x = (grid * prior["unit"]) ** prior["power"]
    with np.errstate(all="ignore"):
        weight = log_density(prior["family"], prior["a"], prior["b"], x) + np.log(x)
    weight = np.nan_to_num(weight, nan=-np.inf) - 0.5 * np.log(grid / guess) ** 2
    weight -= 50 * np.log(np.maximum(grid / ceiling, 1))
    return float(grid[np.argmax(weight + rng.gumbel(size=grid.size))])
