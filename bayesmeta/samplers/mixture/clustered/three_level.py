"""Updates of the three-level model that the mixture becomes, given each effect's component mean.

The cluster effects and shared errors are integrated out while the scales and the coefficients move,
and are then drawn again.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesmeta.samplers.compile import kernel, vector_kernel
from bayesmeta.samplers.mixture.clustered.layout import Layout
from bayesmeta.samplers.mixture.problem import DISPERSION, ScaledProblem, log_prior
from bayesmeta.samplers.mixture.random import Stream, accept, normal, random_scale
from bayesmeta.samplers.mixture.regression import (
    CoefficientWork,
    draw_coefficients,
    empty_coefficient_work,
    log_product,
)
from bayesmeta.samplers.mixture.state import ChainState, set_precisions
from bayesmeta.util.types import Array

#: The place of tau_cluster's prior among the scale priors, after the usual three.
CLUSTER = 3


class Sums(NamedTuple):
    """Scratch space. Its p + 2 rows are the intercept, the moderators and the residuals."""

    columns: Array  # (p + 2, k)
    of_samples: Array  # (p + 2, H): sums weighted by precision times loading
    of_clusters: Array  # (p + 2, G): sums weighted by the inverse covariance without tau_cluster
    growth: Array  # (H,): the precision of each shared error
    coefficients: CoefficientWork


class ThreeLevel(NamedTuple):
    """One chain's view of the single effects. The state's dispersion is tau_within."""

    problem: ScaledProblem  # its variances are those that each effect has to itself
    layout: Layout
    state: ChainState
    tau_cluster: Array  # (1,)
    cluster_effect: Array  # (G,)
    shared_error: Array  # (H,)
    component_mean: Array  # (k,)
    sums: Sums


def three_level(problem: ScaledProblem, layout: Layout, state: ChainState) -> ThreeLevel:
    (p, k), clusters, samples = problem.x.shape, layout.cluster.max() + 1, len(layout.parent)
    columns = np.vstack([np.ones(k), problem.x, np.zeros(k)])
    of_groups = np.zeros((p + 2, samples)), np.zeros((p + 2, clusters))
    sums = Sums(columns, *of_groups, np.ones(samples), empty_coefficient_work(0, p))
    shared = np.zeros(1), np.zeros(clusters), np.zeros(samples)
    return ThreeLevel(problem, layout, state, *shared, np.zeros(k), sums)


@kernel
def sum_row(model: ThreeLevel, row: int) -> None:
    """Sum one of the columns. Any but the first needs the sums of `set_within`."""
    layout, sums, precision = model.layout, model.sums, model.state.precision
    values, of_samples, of_clusters = sums.columns[row], sums.of_samples[row], sums.of_clusters[row]
    for g in range(of_clusters.size):
        of_clusters[g] = 0.0
    for h in range(of_samples.size):
        of_samples[h] = 0.0
    for i in range(values.size):
        of_clusters[layout.cluster[i]] += precision[i] * values[i]
        of_samples[layout.sample[i]] += precision[i] * layout.loading[i] * values[i]
    for h in range(of_samples.size):
        of_clusters[layout.parent[h]] -= sums.of_samples[0, h] * of_samples[h] / sums.growth[h]


@kernel
def set_within(model: ThreeLevel, within: float) -> None:
    """Fill the precisions and the sums of the intercept's column, for this tau_within."""
    layout, growth, precision = model.layout, model.sums.growth, model.state.precision
    set_precisions(precision, model.problem.v, True, within)
    for h in range(growth.size):
        growth[h] = 1.0
    for i in range(precision.size):
        growth[layout.sample[i]] += precision[i] * layout.loading[i] ** 2
    sum_row(model, 0)


@kernel
def _set_gaps(model: ThreeLevel) -> None:
    """Make the last column what the cluster effects, the errors and tau_within have to explain."""
    gaps, intercept = model.sums.columns[-1], model.state.scalars[0].intercept
    for i in range(gaps.size):
        gaps[i] = model.state.residual[i] - intercept - model.component_mean[i]


@vector_kernel
def _product(model: ThreeLevel, a: int, b: int) -> float:
    """The product of two columns through the inverse covariance without tau_cluster."""
    sums, precision, result = model.sums, model.state.precision, 0.0
    for i in range(precision.size):
        result += precision[i] * sums.columns[a, i] * sums.columns[b, i]
    for h in range(sums.growth.size):
        result -= sums.of_samples[a, h] * sums.of_samples[b, h] / sums.growth[h]
    return result


@kernel
def _of_within(model: ThreeLevel, within: float) -> float:
    """The terms of the log posterior that do not depend on tau_cluster. It fills the sums."""
    last = len(model.sums.columns) - 1
    set_within(model, within)
    sum_row(model, last)
    logs = log_product(model.state.precision) - log_product(model.sums.growth)
    prior = log_prior(model.problem.scale_priors[DISPERSION], within)
    return prior + 0.5 * (logs - _product(model, last, last))


@kernel
def _of_cluster(model: ThreeLevel, tau: float) -> float:
    """The other terms."""
    if not model.layout.has_effects:
        return 0.0
    weight, score = model.sums.of_clusters[0], model.sums.of_clusters[-1]
    squares, product, logs = 0.0, 1.0, 0.0
    for g in range(weight.size):
        inflation = 1 + tau * tau * weight[g]
        squares += (tau * score[g]) ** 2 / inflation
        product *= inflation
        if product > 1e100:
            product, logs = 1.0, logs + math.log(product)
    prior = log_prior(model.problem.scale_priors[CLUSTER], tau)
    return prior + 0.5 * (squares - logs - math.log(product))


@kernel
def update_scales(model: ThreeLevel, rng: Stream) -> None:
    """Move tau_within, alone and at a fixed total variance, and then tau_cluster."""
    scalars, tau = model.state.scalars[0], model.tau_cluster[0]
    _set_gaps(model)
    current = _of_within(model, scalars.dispersion) + _of_cluster(model, tau)
    smallest = 1 / math.sqrt(model.problem.y.size)
    for attempt in range(1 + model.layout.has_effects):
        within = scalars.dispersion * math.exp(random_scale(rng, smallest, 3.0) * normal(rng))
        new, log_jacobian = tau, 0.0
        if attempt:
            # When most clusters have one effect, only the total variance is well known.
            new = math.sqrt(max(tau**2 + scalars.dispersion**2 - within**2, 0.0))
            log_jacobian = 2 * math.log(tau / new)
        proposed = _of_within(model, within) + _of_cluster(model, new)
        if accept(rng, proposed - current + log_jacobian):
            scalars.dispersion, tau, current = within, new, proposed
    _of_within(model, scalars.dispersion)
    current, smallest = _of_cluster(model, tau), 1.5 / math.sqrt(model.cluster_effect.size)
    for _ in range(4 * model.layout.has_effects):
        new = tau * math.exp(random_scale(rng, smallest, 2.0) * normal(rng))
        proposed = _of_cluster(model, new)
        if accept(rng, proposed - current):
            tau, current = new, proposed
    model.tau_cluster[0] = tau


@kernel
def update_regression(model: ThreeLevel, rng: Stream) -> None:
    """Update the indicators, and draw the intercept and slopes. It needs `set_within`."""
    sums, variance = model.sums, model.tau_cluster[0] ** 2
    for i in range(model.problem.y.size):
        sums.columns[-1, i] = model.problem.y[i] - model.component_mean[i]
    for a in range(len(sums.columns)):
        sum_row(model, a)
        for b in range(a + 1):
            product = _product(model, a, b)
            for g in range(model.cluster_effect.size):
                gain = variance / (1 + variance * sums.of_clusters[0, g])
                product -= gain * sums.of_clusters[a, g] * sums.of_clusters[b, g]
            sums.coefficients.products[a, b] = product
    draw_coefficients(model.problem, model.state, sums.coefficients, rng)


@kernel
def draw_shared(model: ThreeLevel, rng: Stream) -> None:
    """Draw the cluster effects, and then the shared errors. It needs `set_within`."""
    sums, tau = model.sums, model.tau_cluster[0]
    _set_gaps(model)
    sum_row(model, len(sums.columns) - 1)
    for g in range(model.cluster_effect.size):
        variance = tau * tau / (1 + tau * tau * sums.of_clusters[0, g])
        mean = variance * sums.of_clusters[-1, g]
        model.cluster_effect[g] = mean + math.sqrt(variance) * normal(rng)
    for h in range(model.shared_error.size):
        effect = model.cluster_effect[model.layout.parent[h]]
        mean = (sums.of_samples[-1, h] - effect * sums.of_samples[0, h]) / sums.growth[h]
        model.shared_error[h] = mean + normal(rng) / math.sqrt(sums.growth[h])
