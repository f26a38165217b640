"""The summaries of a model with one scale at most, in the few array operations that a batch needs.

They are those of a fit, but need no draws, and one pass of a finer first grid usually settles them.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmeta.samplers.normal import limits
from bayesmeta.samplers.normal.exact import ScalePosterior
from bayesmeta.samplers.normal.problem import NormalProblem
from bayesmeta.samplers.normal.quadrature import LineQuadrature
from bayesmeta.util.progress import Progress
from bayesmeta.util.types import Array

LIMITS = np.array([0.025, 0.975])
MEDIAN_AND_LIMITS = np.array([0.5, *LIMITS])


class Summary(NamedTuple):
    """What endless draws would give. The first four have a row for each coefficient."""

    mean: Array
    sd: Array
    limits: Array  # (coefficients, 2)
    positive: Array  # the probability of a value above zero
    tau: Array  # its median and limits
    prediction: Array  # the limits of a new study's true effect, at the average moderators


def is_integrable(problem: NormalProblem) -> bool:
    """Whether `summarise` applies: there is at most one scale, and no selection."""
    return len(problem.scales) < 2 and problem.regression.prior.selection is None


def summarise(problem: NormalProblem, units: Array) -> Summary:
    """Each slope is divided by its entry in ``units``. It may raise QuadratureError."""
    weights, tau, gram, tau_quantiles = _nodes(problem)
    coefficients = problem.regression.given(gram, problem.regression.prior.sd)
    units = np.r_[1.0, units]
    means = coefficients.mean() / units  # (nodes, coefficients)
    variances = coefficients.variance(np.diag(1 / units)[None])
    positive = np.minimum(weights @ special.ndtr(means / np.sqrt(variances)), 1.0)
    # The last column is a new study's true effect.
    means = np.column_stack([means, means[:, 0]])
    batches = [(weights, means, np.column_stack([variances, variances[:, 0] + tau**2]))]
    mean, variance = limits.moments(batches)
    sd = np.sqrt(variance)
    ends = limits.quantiles(lambda: batches, mean, sd, LIMITS).T
    return Summary(mean[:-1], sd[:-1], ends[:-1], positive, tau_quantiles, ends[-1])


def _nodes(problem: NormalProblem) -> tuple[Array, Array, Array, Array]:
    """The nodes' weights, tau and ZᵀΣ⁻¹Z at each, and the quantiles of tau."""
    if not problem.scales:
        return np.ones(1), np.zeros(1), problem.evaluate(np.empty((1, 0)))[-1], np.zeros(3)
    posterior = ScalePosterior(problem, Progress("Integrating", show=False))
    quadrature = LineQuadrature(posterior.log_density, posterior.curvature)
    u, weights = quadrature.nodes()
    scales, _, _, gram = problem.evaluate(
        np.vstack([quadrature.quantiles(MEDIAN_AND_LIMITS)[:, None], u])
    )
    (tau,) = scales.values()
    return weights, tau[3:], gram[3:], tau[:3]
