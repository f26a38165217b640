"""Random variates and prior densities that several moves need."""

import math
from typing import Any

import numpy as np
from numpy.random import Generator

from bayesmeta.samplers._mixture._compile import kernel
from bayesmeta.samplers._priors import log_density

_log_density = kernel(log_density)


@kernel
def log_prior(prior: Any, value: float) -> float:
    """Log density of log(value) under one of `Model.scales`, up to a constant."""
    if not prior.lower < value < prior.upper:
        return -np.inf
    x = value * prior.unit
    if prior.power != 1.0:
        x **= prior.power
    return _log_density(prior.family, prior.a, prior.b, x) + math.log(x)


@kernel
def normal(rng: Generator) -> float:
    return rng.standard_normal()


@kernel
def exponential(rng: Generator) -> float:
    return rng.standard_exponential()


@kernel
def uniform(rng: Generator) -> float:
    return rng.random()


@kernel
def index(rng: Generator, n: int) -> int:
    return int(uniform(rng) * n)


@kernel
def accept(rng: Generator, log_ratio: float) -> bool:
    """The Metropolis decision; a ratio that is not a number is refused."""
    return log_ratio > -exponential(rng)


@kernel
def step_size(rng: Generator, smallest: float, largest: float) -> float:
    """A log-uniform scale, so that some proposals suit the posterior without any tuning."""
    return smallest * (largest / smallest) ** uniform(rng)


@kernel
def truncated_normal(rng: Generator, lower: float, upper: float) -> float:
    """A standard normal variate within the bounds, by rejection (Robert, 1995)."""
    sign = 1.0
    if lower + upper < 0:
        sign, lower, upper = -1.0, -upper, -lower
    nearest = max(lower, 0.0)
    if not (upper - nearest) * (upper + nearest) > 4.0:
        while True:
            x = lower + (upper - lower) * uniform(rng)
            if not (x - nearest) * (x + nearest) > 2 * exponential(rng):
                return sign * x
    while lower < 0:
        x = normal(rng)
        if lower < x < upper:
            return sign * x
    rate = 0.5 * (lower + math.sqrt(lower * lower + 4))
    while True:
        x = lower + exponential(rng) / rate
        if x <= upper and (x - rate) ** 2 < 2 * exponential(rng):
            return sign * x
