"""The state of one chain, and where it starts."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from bayesmeta._types import Array
from bayesmeta.samplers._mixture._compile import kernel
from bayesmeta.samplers._mixture._model import DISPERSION, SIGMA, TAU, Model
from bayesmeta.samplers._priors import log_density

_SCALARS = np.dtype(
    [(name, float) for name in ("intercept", "tau", "dispersion", "sigma", "offset")]
)


class State(NamedTuple):
    """Every parameter but the cell means, which moves draw when they need them."""

    scalars: Array  # one record
    cell: Array  # (k,)
    slope: Array  # (p,)
    included: Array  # (p,)
    weight_slope: Array  # (q,)
    # Kept in step with the above, each (k,):
    residual: Array  # y − x·slope
    precision: Array  # of an effect about its cell's mean
    shift: Array  # w·weight_slope


@kernel
def set_residuals(model: Model, state: State) -> None:
    for i in range(model.y.size):
        state.residual[i] = model.y[i]
    for a in range(state.slope.size):
        for i in range(model.y.size):
            state.residual[i] -= model.x[a, i] * state.slope[a]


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
def set_offset(state: State, centre: float) -> None:
    """Move the weights' intercept to ``centre``, then renumber the cells to put it in [0, 1)."""
    whole = -cell_at(-centre)
    state.scalars[0].offset = min(centre - whole, 1 - 1e-16)
    for i in range(state.cell.size):
        state.cell[i] -= whole


def initial_state(model: Model, rng: Generator) -> State:
    """A start drawn widely enough that chains which cannot mix will disagree."""
    (p, k), q, settings = model.x.shape, len(model.w), model.settings[0]
    tau = _initial_scale(model.scales[TAU], 1.0, rng)
    dispersion = _initial_scale(model.scales[DISPERSION], 0.2 if settings["smooth"] else 1.0, rng)
    sigma = _initial_scale(model.scales[SIGMA], 2.0, rng)
    offset = rng.random()
    weight_slope = settings["weight_mean"] + rng.normal(size=q) * (
        settings["weight_sd"] * math.exp(-rng.random() * math.log1p(settings["weight_sd"] ** 2))
    )
    position = offset + sigma * (weight_slope @ model.w + rng.normal(size=k))
    return State(
        scalars=np.array([(0.0, tau, dispersion, sigma, offset)], _SCALARS),
        cell=np.ceil(position.clip(-1e18, 1e18)).astype(np.int64),
        slope=np.zeros(p),
        included=(rng.random(p) < settings["inclusion"]).astype(np.int64),
        weight_slope=weight_slope,
        residual=np.empty(k),
        precision=np.empty(k),
        shift=np.empty(k),
    )


def _initial_scale(prior: Any, guess: float, rng: Generator) -> float:
    """A draw from the prior times a log-normal about the guess."""
    grid = np.geomspace(prior["lower"], prior["upper"], 2002)[1:-1]
    x = (grid * prior["unit"]) ** prior["power"]
    with np.errstate(all="ignore"):
        weight = log_density(prior["family"], prior["a"], prior["b"], x) + np.log(x)
    weight = np.nan_to_num(weight, nan=-np.inf) - 0.5 * np.log(grid / guess) ** 2
    return float(grid[np.argmax(weight + rng.gumbel(size=grid.size))])
