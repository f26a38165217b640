"""The evidence of a normal model and of its two null models."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from bayesmeta.models.prior import Prior
from bayesmeta.samplers.normal.exact import ExactSampler
from bayesmeta.samplers.normal.problem import NormalProblem
from bayesmeta.samplers.normal.quadrature import Quadrature, QuadratureError
from bayesmeta.util.errors import InputError
from bayesmeta.util.progress import Progress
from bayesmeta.util.types import Array

_MAX_SELECTED = 10
FLAT = "A flat prior on the intercept gives no Bayes factor. Choose a proper one."


def log_bayes_factors(problem: NormalProblem, intercept: Prior) -> dict[str, float]:
    """For an effect and for heterogeneity. ``intercept`` replaces the problem's own prior."""
    if problem.regression.prior.selection is not None and problem.slopes > _MAX_SELECTED:
        raise InputError(f"Bayes factors sum over subsets of at most {_MAX_SELECTED} slopes.")
    with computing_factors(intercept):
        full = _log_evidence(problem, intercept)
        factors = {"effect": full - _given_normal(problem, 0.0, 0.0)}
        if problem.scales:
            fixed = replace(problem, scales={}, variances=lambda _: (0.0, 0.0))
            factors["heterogeneity"] = full - _log_evidence(fixed, intercept)
    return factors


@contextmanager
def computing_factors(intercept: Prior) -> Iterator[None]:
    """Refuse priors that give no Bayes factor: a flat one at once, and others if integrals fail."""
    if intercept.name.endswith("Flat"):
        raise InputError(FLAT)
    try:
        yield
    except QuadratureError as error:
        raise InputError(f"No Bayes factor can be computed: {error}. Narrow the priors.") from None


def _given_normal(problem: NormalProblem, mean: float, sd: float) -> float:
    prior = problem.regression.prior
    prior = replace(prior, mean=np.r_[mean, prior.mean[1:]], sd=np.r_[sd, prior.sd[1:]])
    return ExactSampler(
        replace(problem, regression=problem.regression.with_prior(prior)),
        chains=1,
        seed=np.random.SeedSequence(0),
        progress=Progress("", show=False),
    ).log_evidence


def _log_evidence(problem: NormalProblem, intercept: Prior) -> float:
    if (normal := intercept.as_normal()) is not None:
        return _given_normal(problem, *normal)

    # Any other prior: integrate the evidence at a fixed intercept over that prior.
    def log_density(u: Array) -> Array:
        values = problem.regression.level + step * u[:, 0]
        result = intercept.log_density(values) + np.log(step)
        # So far out, the likelihood is nil and the scales' posterior beyond quadrature.
        result[np.abs(u[:, 0]) > 1e8] = -np.inf
        possible = np.isfinite(result)
        result[possible] += [_given_normal(problem, value, 0.0) for value in values[possible]]
        return result

    step = problem.unit / np.sqrt(problem.k)
    return Quadrature(log_density, 1, curvature=100).log_integral
