"""Priors as plain numbers, for the samplers that do not go through PyMC."""

import math
from typing import Any, NamedTuple

import numpy as np

(
    HALF_NORMAL,
    HALF_STUDENT_T,
    UNIFORM,
    INVERSE_GAMMA,
    GAMMA,
    LOG_NORMAL,
    LOG_LOGISTIC,
    BETA,
) = range(8)
#: Add the degrees of freedom, a whole number, so that a and b suffice for this family too.
LOG_STUDENT_T = 100


class ScalePrior(NamedTuple):
    """The prior of one positive or bounded parameter.

    ``parameter ** power`` has the density ``log_density(family, a, b, ·)``, so ``power`` is 2.0
    for a prior on the variance of a parameter that is a standard deviation, else 1.0.
    """

    family: int
    a: float
    b: float = 0.0
    power: float = 1.0


class Selection(NamedTuple):
    """Spike-and-slab variances, and the prior probability of the slab."""

    spike: float
    slab: float
    inclusion: float


def support(family: int, a: float, b: float) -> tuple[float, float]:
    """The interval on which `log_density` may be called."""
    if family == UNIFORM:
        return a, b
    return (0.0, 1.0) if family == BETA else (0.0, np.inf)


def tail_index(prior: ScalePrior) -> float:
    """The order from which the parameter's moments are infinite under its prior."""
    if prior.family > LOG_STUDENT_T:
        # It has no moments. But where a likelihood adds n to the index, the moment of order n is
        # finite too, and with five degrees of freedom or more the quadrature reaches nearly all.
        return 0.02 * prior.power if prior.family >= LOG_STUDENT_T + 5 else 0.0
    indices = {HALF_STUDENT_T: prior.a, INVERSE_GAMMA: prior.a, LOG_LOGISTIC: prior.b}
    return prior.power * indices.get(prior.family, math.inf)


def log_density(family: int, a: float, b: float, x: Any) -> Any:
    """Normalised log density inside the support, for a number or an array.

    It can be compiled by numba. The parameters (a, b) are: half-normal (sigma, unused),
    half-t (nu, sigma), uniform (lower, upper), inverse gamma and gamma (alpha, beta),
    log-normal and log-t (mu, sigma), log-logistic (scale, shape), beta (alpha, beta).
    """
    if family == HALF_NORMAL:
        return 0.5 * math.log(2 / math.pi) - math.log(a) - 0.5 * (x / a) ** 2
    if family == HALF_STUDENT_T:
        gammas = math.lgamma((a + 1) / 2) - math.lgamma(a / 2)
        constant = gammas + math.log(2 / b) - 0.5 * math.log(a * math.pi)
        return constant - (a + 1) / 2 * np.log1p((x / b) ** 2 / a)
    if family == UNIFORM:
        return 0.0 * x - math.log(b - a)
    if family == INVERSE_GAMMA:
        return a * math.log(b) - math.lgamma(a) - (a + 1) * np.log(x) - b / x
    if family == GAMMA:
        return a * math.log(b) - math.lgamma(a) + (a - 1) * np.log(x) - b * x
    if family == LOG_NORMAL:
        return -np.log(x * b) - 0.5 * math.log(2 * math.pi) - 0.5 * ((np.log(x) - a) / b) ** 2
    if family > LOG_STUDENT_T:
        nu = float(family - LOG_STUDENT_T)
        gammas = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2)
        constant = gammas - math.log(b) - 0.5 * math.log(nu * math.pi)
        return constant - np.log(x) - (nu + 1) / 2 * np.log1p(((np.log(x) - a) / b) ** 2 / nu)
    if family == LOG_LOGISTIC:
        odds = np.abs(b * np.log(x / a))
        return np.log(b / x) - odds - 2 * np.log1p(np.exp(-odds))
    constant = math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
    return constant + (a - 1) * np.log(x) + (b - 1) * np.log1p(-x)
