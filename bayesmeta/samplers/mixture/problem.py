"""The data and priors: as they are posed, as the kernels read them, and the priors' densities."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayesmeta.samplers.compile import kernel
from bayesmeta.samplers.priors import ScalePrior, Selection, log_density, support
from bayesmeta.util.types import Array


@dataclass(frozen=True)
class MixtureProblem:
    """Data and priors, in the data's own units.

    ``x`` (k, p) and ``w`` (k, q) are the standardised moderators of the mean and of the weights,
    without an intercept column. ``intercept``, ``slope`` and ``weight_slope`` are the mean and SD
    of normal priors. ``dispersion`` is the prior of tau_within if ``smooth``, else that of phi.
    """

    y: Array
    v: Array
    x: Array
    w: Array
    smooth: bool
    intercept: tuple[float, float]
    slope: tuple[float, float]
    selection: Selection | None
    tau_between: ScalePrior
    dispersion: ScalePrior
    sigma_omega: ScalePrior
    weight_slope: tuple[float, float]


def _record(**fields: object) -> np.dtype:
    return np.dtype(list(fields.items()), align=True)


#: A `ScalePrior` of ``unit`` times the parameter, which lies between ``lower`` and ``upper``.
_SCALE_PRIOR = _record(
    family=int, a=float, b=float, power=float, unit=float, lower=float, upper=float
)
TAU, DISPERSION, SIGMA = range(3)

_SETTINGS = _record(
    smooth=bool,
    select=bool,
    intercept_mean=float,
    intercept_sd=float,
    slope_mean=float,
    slope_sd=float,
    spike=float,
    slab=float,
    inclusion=float,
    weight_mean=float,
    weight_sd=float,
    typical_v=float,
    x_collinearity=float,
    w_collinearity=float,
)


class ScaledProblem(NamedTuple):
    """A problem whose effects have been centred and scaled."""

    y: Array
    v: Array
    x: Array  # (p, k)
    w: Array  # (q, k)
    settings: Array  # one record
    scale_priors: Array  # three records, indexed by TAU, DISPERSION and SIGMA


def location_and_unit(problem: MixtureProblem) -> tuple[float, float]:
    """What `standardise` subtracts from the effects, and what it then divides them by."""
    spread = max(np.var(problem.y), np.median(problem.v))
    return float(np.mean(problem.y)), float(np.sqrt(spread))


def standardise(problem: MixtureProblem) -> ScaledProblem:
    location, unit = location_and_unit(problem)
    spike, slab, inclusion = problem.selection or (1.0, 1.0, 0.5)
    settings = (
        problem.smooth,
        problem.selection is not None,
        (problem.intercept[0] - location) / unit,
        problem.intercept[1] / unit,
        0.0 if problem.selection else problem.slope[0] / unit,
        problem.slope[1] / unit,
        spike / unit**2,
        slab / unit**2,
        inclusion,
        *problem.weight_slope,
        np.median(problem.v) / unit**2,
        _collinearity(problem.x),
        _collinearity(problem.w),
    )
    scale_priors = [
        (problem.tau_between, unit, 1e30),
        (problem.dispersion, unit if problem.smooth else 1.0, 1e30),
        (problem.sigma_omega, 1.0, 1e9),
    ]
    return ScaledProblem(
        y=(np.asarray(problem.y, float) - location) / unit,
        v=np.asarray(problem.v, float) / unit**2,
        x=np.array(problem.x.T, float, order="C"),
        w=np.array(problem.w.T, float, order="C"),
        settings=np.array([settings], _SETTINGS),
        scale_priors=scale_records(scale_priors),
    )


def with_data(problem: ScaledProblem, y: Array, v: Array, x: Array, w: Array) -> ScaledProblem:
    """The same priors for a copy of other data, which are in the same units."""
    settings = problem.settings.copy()
    settings["typical_v"] = np.median(v)
    settings["x_collinearity"], settings["w_collinearity"] = _collinearity(x.T), _collinearity(w.T)
    y, v, x, w = (np.array(values, float, order="C") for values in (y, v, x, w))
    return ScaledProblem(y, v, x, w, settings, problem.scale_priors)


def scale_records(priors: list[tuple[ScalePrior, float, float]]) -> Array:
    """From each prior, its unit and its limit."""
    return np.array([_scale(*each) for each in priors], _SCALE_PRIOR)


def _collinearity(moderators: Array) -> float:
    """The largest mean square of a unit combination of the columns."""
    return max(np.linalg.eigvalsh(moderators.T @ moderators / len(moderators)), default=0.0)


def _scale(prior: ScalePrior, unit: float, limit: float) -> tuple[float, ...]:
    """One `_SCALE_PRIOR` record. The limit keeps squares finite and cell numbers within 64 bits."""
    lower, upper = (max(end, 0.0) ** (1 / prior.power) / unit for end in support(*prior[:3]))
    return (*prior, unit, max(lower, min(1 / limit, upper / 2)), min(upper, max(limit, 2 * lower)))


_log_density = kernel(log_density)


@kernel
def log_prior(prior: Any, value: float) -> float:
    """Log density of log(value) under one of `ScaledProblem.scale_priors`."""
    if not prior.lower < value < prior.upper:
        return -np.inf
    x = value * prior.unit
    if prior.power != 1.0:
        x = x * x if prior.power == 2.0 else x**prior.power
    return _log_density(prior.family, prior.a, prior.b, x) + math.log(x)


@kernel
def slope_precision(settings: Any, dispersion: float, included: int) -> float:
    if not settings.select:
        return settings.slope_sd**-2
    phi = 1.0 if settings.smooth else dispersion
    return 1 / (phi * (settings.slab if included else settings.spike))


@kernel
def log_prior_of_slopes(settings: Any, slope: Array, included: Array, dispersion: float) -> float:
    """As a function of the slopes and of phi, which multiplies the spike and the slab."""
    squares = 0.0
    for a in range(slope.size):
        precision = slope_precision(settings, dispersion, included[a])
        squares += precision * (slope[a] - settings.slope_mean) ** 2
    if settings.select and not settings.smooth:
        squares += slope.size * math.log(dispersion)
    return -0.5 * squares
