"""The exact posterior as weighted nodes. Given a node's scales, the coefficients are normal."""

from dataclasses import dataclass

import numpy as np

from bayesmeta.samplers.linear import Coefficients, named
from bayesmeta.samplers.normal.exact import ScalePosterior
from bayesmeta.samplers.normal.problem import NormalProblem
from bayesmeta.samplers.normal.quadrature import Quadrature
from bayesmeta.util.progress import Progress
from bayesmeta.util.types import Array, Draws

#: Nodes of less weight than this are left out.
_NEGLIGIBLE = 1e-11


@dataclass(frozen=True, eq=False)
class Nodes:
    weights: Array
    #: The scales, any ``included``, and the conditional means of ``intercept`` and ``slope``.
    values: Draws
    coefficients: Coefficients
    #: Over the problem's unbounded coordinates, unless it has no scales.
    quadrature: Quadrature | None


def nodes(problem: NormalProblem) -> Nodes:
    """It raises QuadratureError where the exact sampler does."""
    posterior = ScalePosterior(problem, Progress("Integrating", show=False))
    quadrature, u, weights = None, np.empty((1, 0)), np.ones(1)
    if problem.scales:
        quadrature = Quadrature(posterior.log_density, len(problem.scales), posterior.curvature)
        u, weights = quadrature.nodes()
    values, _, log_det, gram = problem.evaluate(u)
    shares = np.ones((len(u), 1))
    if posterior.subsets is not None:
        logs = np.vstack(
            [posterior.by_subset(log_det[p], gram[p]) for p in posterior.parts(len(u))]
        )
        shares = np.exp(logs - np.logaddexp.reduce(logs, axis=1, keepdims=True))
    joint = weights[:, None] * shares
    node, subset = np.nonzero(joint > _NEGLIGIBLE)
    values = {name: x[node] for name, x in values.items()}
    if posterior.subsets is not None:
        values["included"] = posterior.subsets[subset]
    coefficients = problem.regression.given(gram[node], posterior.sds[subset])
    kept = joint[node, subset]
    return Nodes(kept / kept.sum(), values | named(coefficients.mean()), coefficients, quadrature)
