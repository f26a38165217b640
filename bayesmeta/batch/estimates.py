"""The numbers in one row of the table, from a fit or straight from quadrature."""

from typing import Any

import numpy as np

from bayesmeta.models.base import Model
from bayesmeta.results import marginals
from bayesmeta.results.about import Standing
from bayesmeta.results.fit import Fit
from bayesmeta.results.protocols import FittedModel
from bayesmeta.samplers.normal.integrals import LIMITS, MEDIAN_AND_LIMITS, is_integrable, summarise
from bayesmeta.samplers.normal.problem import NormalProblem

COEFFICIENT = ("", "_sd", "_lower", "_upper", "_p_positive")
SPREAD = ("tau", "tau_lower", "tau_upper", "pred_lower", "pred_upper")


def from_fit(fit: Fit) -> dict[str, Any]:
    row: dict[str, Any] = {}
    for name in _coefficient_names(fit.model):
        x = marginals.scalar(fit, name)
        row |= _named(name, [x.mean, x.sd, *x.quantile(list(LIMITS)), x.probability(0, np.inf)[0]])
    flags = [name for name in fit.scalars if name.startswith("included[")]
    row |= {name: marginals.scalar(fit, name).mean for name in flags}
    for name, weight in marginals.weights(fit).items():
        row |= zip([name, f"{name}_lower", f"{name}_upper"], weight.interval(), strict=True)
    tau = (
        marginals.scalar(fit, "tau").quantile(list(MEDIAN_AND_LIMITS))
        if "tau" in fit.scalars
        else np.zeros(3)
    )
    row |= zip(SPREAD, [*tau, *fit.predictive().interval()], strict=True)
    standing = fit.model.about.standing
    unimodal = standing.is_normal or standing is Standing.CONSTANT
    modes = 1 if unimodal else len(fit.predictive().modes)
    return row | {"n_modes": modes, "converged": fit.converged, "sampler": fit.sampler}


def integrable(model: Model) -> NormalProblem | None:
    """The problem for `from_quadrature`, or None if the model has to be sampled."""
    problem = model.problem()
    return problem if problem is not None and is_integrable(problem) else None


def from_quadrature(model: Model, problem: NormalProblem) -> dict[str, Any]:
    """What `from_fit` would give, without the time that a fit's draws take."""
    found = summarise(problem, model.design.scale)
    row: dict[str, Any] = {}
    for i, name in enumerate(_coefficient_names(model)):
        row |= _named(name, [found.mean[i], found.sd[i], *found.limits[i], found.positive[i]])
    row |= zip(SPREAD, [*found.tau, *found.prediction], strict=True)
    return row | {"n_modes": 1, "converged": True, "sampler": "quadrature"}


def _coefficient_names(model: FittedModel) -> list[str]:
    return ["mu", *(f"beta[{term}]" for term in model.design.terms)]


def _named(name: str, values: list[Any]) -> dict[str, Any]:
    return {name + suffix: value for suffix, value in zip(COEFFICIENT, values, strict=True)}
