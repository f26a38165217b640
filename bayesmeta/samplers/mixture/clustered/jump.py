"""Proposals for a jump between two accounts of why the clusters differ.

Clusters of a few distinct kinds can owe their differences to their own effects, while the mixture
is narrow. Or each kind can lie in its own component, with small cluster effects. No path of small
steps joins these two modes. So one of them is proposed afresh, and the state that it would replace
is taken for a proposal of the other. Both depend only on what the jump leaves alone.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesmeta.samplers.compile import kernel
from bayesmeta.samplers.mixture.clustered.three_level import CLUSTER, ThreeLevel
from bayesmeta.samplers.mixture.marginal_density import Parameters
from bayesmeta.samplers.mixture.problem import TAU, log_prior
from bayesmeta.samplers.mixture.random import Stream, index, normal, uniform
from bayesmeta.samplers.mixture.state import ChainState
from bayesmeta.samplers.mixture.trace import weight_below
from bayesmeta.util.types import Array

_MOST_KINDS = 16  # clusters around which a component's mean is proposed
_FAINT = 1e-4  # a cell with less weight takes no part in proposing the cluster effects


class JumpWork(NamedTuple):
    """Scratch space."""

    level: Array  # (G,): each cluster's weighted mean, with its effect left in
    variance: Array  # (G,): that of the mean
    size: Array  # (G,)
    saved: Array  # (G,): the cluster effects before the jump
    kinds: Array  # (2, at most _MOST_KINDS): the centres and SDs of the kinds of cluster
    cells: Array  # (3, cells): the window's weights, means, and chances for one cluster


def empty_jump_work(clusters: int, cells: int) -> JumpWork:
    level, variance, size, saved = np.zeros((4, clusters))
    kinds = np.zeros((2, min(clusters, _MOST_KINDS)))
    return JumpWork(level, variance, size, saved, kinds, np.zeros((3, cells)))


@kernel
def prepare(model: ThreeLevel, state: ChainState, params: Parameters, work: JumpWork) -> None:
    """The state's residuals must be current."""
    scalars = params.scalars[0]
    for g in range(work.level.size):
        work.level[g], work.variance[g], work.size[g] = 0.0, 0.0, 0.0
    for i in range(state.residual.size):
        g = model.layout.cluster[i]
        work.level[g] += state.precision[i] * state.residual[i]
        work.variance[g] += state.precision[i]
        work.size[g] += 1
    for g in range(work.level.size):
        work.variance[g] = 1 / work.variance[g]
        work.level[g] = work.level[g] * work.variance[g] + model.cluster_effect[g]
    for j in range(scalars.last - scalars.first + 1):
        cell = scalars.first + j
        work.cells[0, j] = weight_below(scalars, cell) - weight_below(scalars, cell - 1)


@kernel
def _bell(gap: float, sd: float) -> float:
    """A normal's log density. Every factor of a ratio here lacks the same constant."""
    return -0.5 * (gap / sd) ** 2 - math.log(sd)


@kernel
def _step(value: float, mean: float, sd: float, draw: bool, rng: Stream) -> tuple[float, float]:
    """A normal proposal, or else the value as it is, and its log density."""
    result = mean + sd * normal(rng) if draw else value
    return result, _bell(result - mean, sd)


@kernel
def log_weight(
    model: ThreeLevel, params: Parameters, work: JumpWork, split: bool, draw: bool, rng: Stream
) -> float:
    """The log prior over the log proposal density, of the state or else of a new draw in its place.

    With ``split`` the proposal puts the kinds of cluster in components.
    """
    scalars, settings, count = params.scalars[0], model.problem.settings[0], work.level.size
    centre, squares, noise = 0.0, 0.0, 0.0
    for g in range(count):
        centre += work.level[g] / count
        noise += work.variance[g] * work.size[g] / count
    for g in range(count):
        squares += ((work.level[g] - centre) ** 2 + work.variance[g] / 10) / count
    spread = 0.5 * math.log(squares)
    if split:
        shape = spread, 0.5, spread - 2.3, 1.2, math.sqrt(squares / 2)
    else:
        narrow, error = 0.5 * math.log(noise) - 1, 1.2 / math.sqrt(count)
        shape = narrow, 1.2, spread, 0.8 * error, error * math.sqrt(squares)
    between, first = _step(math.log(scalars.tau), shape[0], shape[1], draw, rng)
    cluster, second = _step(math.log(model.tau_cluster[0]), shape[2], shape[3], draw, rng)
    scalars.intercept, third = _step(scalars.intercept, centre, shape[4], draw, rng)
    if draw:
        scalars.tau, model.tau_cluster[0] = math.exp(between), math.exp(cluster)
    priors = model.problem.scale_priors
    result = log_prior(priors[TAU], scalars.tau) + log_prior(priors[CLUSTER], model.tau_cluster[0])
    result += _bell(scalars.intercept - settings.intercept_mean, settings.intercept_sd)
    result += _of_means(model, params, work, split, draw, rng) - first - second - third
    return result + _of_effects(model, scalars.last - scalars.first + 1, work, split, draw, rng)


@kernel
def _find_kinds(work: JumpWork, tau: float) -> None:
    """Around each of some clusters, the mean of those near it, and that mean's SD."""
    count, kinds = work.level.size, work.kinds.shape[1]
    for n in range(kinds):
        weight, total, own = 0.0, 0.0, n * count // kinds
        for g in range(count):
            variance = work.variance[g] + tau * tau
            gap = work.level[g] - work.level[own]
            if gap * gap < 9 * (variance + work.variance[own] + tau * tau):
                weight, total = weight + 1 / variance, total + work.level[g] / variance
        work.kinds[0, n], work.kinds[1, n] = total / weight, 1.7 / math.sqrt(weight)


@kernel
def _of_means(
    model: ThreeLevel, params: Parameters, work: JumpWork, split: bool, draw: bool, rng: Stream
) -> float:
    """A cell's mean comes from its prior, or from a kind if ``split`` and it would hold effects."""
    scalars, z, kinds, result = params.scalars[0], params.component_z, work.kinds.shape[1], 0.0
    if split:
        _find_kinds(work, model.tau_cluster[0])
    for j in range(scalars.last - scalars.first + 1):
        row = (scalars.first + j) & (z.size - 1)
        share = -0.99 * math.expm1(-work.cells[0, j] * model.problem.y.size) if split else 0.0
        if draw:
            z[row] = normal(rng)
            if uniform(rng) < share:
                n = index(rng, kinds)
                mean = work.kinds[0, n] + work.kinds[1, n] * z[row]
                z[row] = (mean - scalars.intercept) / scalars.tau
        work.cells[1, j] = mean = scalars.intercept + scalars.tau * z[row]
        prior, ratio = _bell(mean - scalars.intercept, scalars.tau), 1 - share
        for n in range(kinds if split else 0):
            ratio += (
                share / kinds * math.exp(_bell(mean - work.kinds[0, n], work.kinds[1, n]) - prior)
            )
        result -= math.log(ratio)
    return result


@kernel
def _of_effects(
    model: ThreeLevel, cells: int, work: JumpWork, split: bool, draw: bool, rng: Stream
) -> float:
    """Each effect is proposed from its posterior under a simpler model of its cluster's mean.

    With ``split`` the cluster lies in one cell, and else the mixture is taken for a normal.
    """
    weights, means, chances = work.cells[0], work.cells[1], work.cells[2]
    tau, centre, squares, result = model.tau_cluster[0], 0.0, 0.0, 0.0
    for j in range(cells):
        centre += weights[j] * means[j]
    for j in range(cells):
        squares += weights[j] * (means[j] - centre) ** 2
    for g in range(work.level.size):
        level, effect = work.level[g], model.cluster_effect[g]
        variance = work.variance[g] + (0.0 if split else squares / work.size[g])
        pull, whole, near = tau * tau / (tau * tau + variance), 0.0, centre
        sd = math.sqrt(pull * variance)
        for j in range(cells if split else 0):
            misfit = 0.5 * (level - means[j]) ** 2 / (variance + tau * tau)
            chances[j] = weights[j] * math.exp(-min(misfit, 200.0)) if weights[j] > _FAINT else 0.0
            whole += chances[j]
        if draw:
            left = whole * uniform(rng)
            for j in range(cells if split else 0):
                near, left = means[j] if left >= 0 and chances[j] > 0 else near, left - chances[j]
            effect = model.cluster_effect[g] = pull * (level - near) + sd * normal(rng)
        density = 0.0 if split else math.exp(_bell(effect - pull * (level - centre), sd))
        for j in range(cells if split else 0):
            if chances[j] > 0:
                density += (
                    chances[j] / whole * math.exp(_bell(effect - pull * (level - means[j]), sd))
                )
        result += _bell(effect, tau) - math.log(density)
    return result
