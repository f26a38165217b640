"""Each study's share in a model's mean effect.

Given the variances, a normal model's mean is a weighted sum of the observed effects. The weights
are the first row of C Xᵀ Σ⁻¹, where C is the covariance of the coefficients of the centred design.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesmeta import covariance
from bayesmeta.frequentist import MultilevelResult, PoolResult
from bayesmeta.frequentist.count_pooling import CountResult
from bayesmeta.frequentist.filtered import FilteredResult
from bayesmeta.grouped.covariance import GroupedCovariance
from bayesmeta.models.effects.grouped import GroupedEffects
from bayesmeta.results.fit import Fit
from bayesmeta.results.monte_carlo import half_width
from bayesmeta.util.types import Array, Draws


class Weights(NamedTuple):
    #: They sum to 1. With moderators or related studies, some may be negative.
    shares: Array
    #: The largest Monte Carlo half-width among them.
    mcci: float = 0.0


def weights_of(result: Any) -> Weights | None:
    """None unless the result's mean is such a sum."""
    if isinstance(result, Fit):
        return _posterior(result)
    if isinstance(result, CountResult):
        return None if result.shares is None else Weights(result.shares)
    if isinstance(result, FilteredResult) or not isinstance(result, PoolResult | MultilevelResult):
        return None
    # The Knapp-Hartung adjustment may scale C to zero, so C is not taken from the result.
    solved = _solved(result)
    return Weights(np.linalg.lstsq(solved @ result.sample.x, solved, rcond=None)[0][0])


def _solved(result: PoolResult | MultilevelResult) -> Array:
    """XᵀΣ⁻¹."""
    studies, x, codes, own, shared = result.studies, result.sample.x, None, result.tau2, 0.0
    if isinstance(result, MultilevelResult) and result.has_further_groupings:
        grouped = GroupedCovariance(studies.v, studies.sparse_covariance, result.groupings)
        return np.asarray(grouped.at(np.nan_to_num(result.components)[None]).solve(x[None])[0].T)
    if isinstance(result, MultilevelResult):
        codes = studies.cluster_codes(result.cluster_column)
        own, shared = result.tau2_within, result.tau2_between
    pattern = covariance.structure_of(studies, codes=codes)
    solve = pattern.inverse(np.array([own]), np.array([shared])).solve
    return np.concatenate([solve(column[None]) for column in x.T])


def _posterior(fit: Fit) -> Weights | None:
    """The posterior means of the weights, as shares of what the prior leaves to the data."""
    if isinstance(fit.effects, GroupedEffects) and fit.effects.has_weights:
        return _averaged(fit.collect("Weighing", fit.effects.weights, fit.integrating_width))
    if (problem := fit.model.problem()) is None or not problem.regression.prior.sd[0]:
        return None
    regression, pattern = problem.regression, problem.structure
    gram = pattern.gram(regression.z)

    def given(d: Draws) -> Array:
        a, b = (part + np.zeros(len(d["intercept"])) for part in problem.variances(d))
        coefficients = regression.given(gram(a, b)[1], regression.prior.sds(d.get("included")))
        return pattern.inverse(a, b).solve(coefficients.covariance()[:, 0] @ regression.z[:, :-1].T)

    if fit.nodes is not None:
        totals = np.sum([shares @ given(d) for d, shares in fit.weighted("Weighing")], axis=0)
        return Weights(totals / totals.sum())
    return _averaged(fit.collect("Weighing", given))


def _averaged(draws: Array) -> Weights:
    draws /= draws.mean(axis=0).sum()
    return Weights(draws.mean(axis=0), max(map(half_width, draws.T)))
