"""The evidence of a model of counts and of its two null models."""

from dataclasses import replace

import numpy as np

from bayesmeta.models.evidence import computing_factors
from bayesmeta.models.prior import Prior
from bayesmeta.samplers.counts.grid import Grid, GridProblem
from bayesmeta.samplers.normal.quadrature import Quadrature
from bayesmeta.util.types import Array


def count_bayes_factors(problem: GridProblem, intercept: Prior) -> dict[str, float]:
    """Their logs, for an effect and for heterogeneity. ``intercept`` is the prior of mu."""
    with computing_factors(intercept):
        full = _log_evidence(problem, intercept)
        factors = {"effect": full - _given_normal(problem, 0.0, 0.0)}
        if problem.tau is not None:
            factors["heterogeneity"] = full - _log_evidence(replace(problem, tau=None), intercept)
    return factors


def _given_normal(problem: GridProblem, mean: float, sd: float) -> float:
    return Grid(replace(problem, mean=mean, sd=sd)).log_evidence


def _log_evidence(problem: GridProblem, intercept: Prior) -> float:
    if (normal := intercept.as_normal()) is not None:
        return _given_normal(problem, *normal)

    # Any other prior: integrate the evidence at a fixed mu over that prior.
    def log_density(u: Array) -> Array:
        values = level + step * u[:, 0]
        result = intercept.log_density(values) + np.log(step)
        possible = np.isfinite(result)
        # So far out, the likelihood is nil or has levelled off.
        places, index = np.unique(np.clip(values[possible], -1e4, 1e4), return_inverse=True)
        result[possible] += np.array([_given_normal(problem, mu, 0.0) for mu in places])[index]
        return result

    own = problem.likelihoods
    level, step = np.average(own.y, weights=own.precision), problem.unit / np.sqrt(len(own.y))
    return Quadrature(log_density, 1, curvature=100).log_integral
