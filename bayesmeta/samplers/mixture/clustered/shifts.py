"""Moves of the cluster effects and shared errors, with the effects' assignments summed out.

Given the assignments, a cluster cannot trade a higher effect of its own for lower components. These
moves let it. Like the marginal move, they keep to the states whose effects all lie in its window.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesmeta.samplers.compile import kernel
from bayesmeta.samplers.mixture import simd
from bayesmeta.samplers.mixture.assignments import Components
from bayesmeta.samplers.mixture.clustered.jump import JumpWork, empty_jump_work, log_weight, prepare
from bayesmeta.samplers.mixture.clustered.three_level import CLUSTER, ThreeLevel
from bayesmeta.samplers.mixture.marginal_density import SMALLEST_DENSITY, log_likelihood
from bayesmeta.samplers.mixture.marginal_move import MarginalWork, draw_assignments, set_parameters
from bayesmeta.samplers.mixture.problem import log_prior
from bayesmeta.samplers.mixture.random import Stream, accept, normal, random_scale, uniform
from bayesmeta.samplers.mixture.state import ChainState, copy
from bayesmeta.util.types import Array


class ShiftWork(NamedTuple):
    """Scratch space. The arrays are (k,), and those of groups use only their first entries."""

    current: Array  # each effect's log density
    proposed: Array
    shift: Array  # what a proposal adds to each effect's shared part
    step: Array  # of each group
    log_ratio: Array  # of each group
    jump: JumpWork


def empty_shift_work(k: int, clusters: int, cells: int) -> ShiftWork:
    return ShiftWork._make([*np.zeros((5, k)), empty_jump_work(clusters, cells)])


@kernel
def shift_clusters(
    model: ThreeLevel,
    y: Array,
    state: ChainState,
    components: Components,
    marginal: MarginalWork,
    work: ShiftWork,
    tries: tuple[int, int, int, int],
    rng: Stream,
) -> None:
    """``tries`` counts moves of the cluster effects, shared errors and tau_cluster, and jumps.

    ``y`` has the effects less their shared parts, and is kept so. The state's residuals are not.
    """
    params, layout, ones = marginal.params[0], model.layout, model.sums.columns[0]
    if not set_parameters(state, components, params, marginal.studies, marginal.exact.shift, rng):
        return
    for i in range(y.size):
        work.shift[i] = 0.0
    if _evaluate(y, state, marginal, work) == -np.inf:
        return
    copy(work.current, work.proposed)
    if tries[3]:
        prepare(model, state, params, work.jump)
    for _ in range(tries[3]):
        _jump(model, y, state, marginal, work, rng)
    for turn in range(tries[0] + tries[1]):
        if turn < tries[0]:
            kind = model.cluster_effect, layout.cluster, ones, model.tau_cluster[0]
        else:
            kind = model.shared_error, layout.sample, layout.loading, 1.0
        _propose(kind, state, work, rng)
        _evaluate(y, state, marginal, work)
        _judge_each(kind, y, work, rng)
    for _ in range(tries[2]):
        _stretch(model, y, state, marginal, work, rng)
    for i in range(marginal.studies.y.size):
        marginal.studies.y[i] = y[i % y.size]
    for i in range(y.size):
        work.proposed[i] = math.exp(work.current[i])
    draw_assignments(state, marginal, params, work.proposed, True, rng)


@kernel
def _evaluate(y: Array, state: ChainState, marginal: MarginalWork, work: ShiftWork) -> float:
    """Fill in the proposed log densities, and return their sum."""
    studies, terms = marginal.studies, marginal.exact
    for i in range(y.size):
        studies.y[i] = y[i] - work.shift[i]
    log_likelihood(marginal.params[0], studies, terms, True, marginal.threshold, state.cell[:0])
    for i in range(y.size):
        work.proposed[i] = simd.log(terms.density[i])
    result = 0.0
    for i in range(y.size):
        if not terms.density[i] > SMALLEST_DENSITY:
            work.proposed[i] = -np.inf
        result += work.proposed[i]
    return result


@kernel
def _propose(
    kind: tuple[Array, Array, Array, float], state: ChainState, work: ShiftWork, rng: Stream
) -> None:
    """A step for each group, of a size between its SDs with the assignments known and unknown."""
    (values, codes, loading, sd), between = kind, state.scalars[0].tau ** 2
    known, unknown = work.step, work.log_ratio
    for g in range(values.size):
        known[g], unknown[g] = sd**-2, sd**-2
    for i in range(codes.size):
        known[codes[i]] += loading[i] ** 2 * state.precision[i]
        unknown[codes[i]] += loading[i] ** 2 / (1 / state.precision[i] + between)
    for g in range(values.size):
        size = random_scale(rng, 2 / math.sqrt(known[g]), 3 / math.sqrt(unknown[g]))
        work.step[g] = step = size * normal(rng)
        work.log_ratio[g] = -step * (values[g] + 0.5 * step) / sd**2
    for i in range(codes.size):
        work.shift[i] = loading[i] * work.step[codes[i]]


@kernel
def _judge_each(
    kind: tuple[Array, Array, Array, float], y: Array, work: ShiftWork, rng: Stream
) -> None:
    """The groups are independent given the rest, so each has its own Metropolis decision."""
    values, codes, _, _ = kind
    for i in range(y.size):
        work.log_ratio[codes[i]] += work.proposed[i] - work.current[i]
    for g in range(values.size):
        if accept(rng, work.log_ratio[g]):
            values[g] += work.step[g]
        else:
            work.step[g] = 0.0
    for i in range(y.size):
        if work.step[codes[i]] != 0:
            y[i] -= work.shift[i]
            work.current[i] = work.proposed[i]


@kernel
def _stretch(
    model: ThreeLevel,
    y: Array,
    state: ChainState,
    marginal: MarginalWork,
    work: ShiftWork,
    rng: Stream,
) -> None:
    """Scale tau_cluster together with the cluster effects, which frees it where it is small."""
    prior, tau = model.problem.scale_priors[CLUSTER], model.tau_cluster[0]
    growth = math.exp(random_scale(rng, 2 / math.sqrt(y.size), 2.0) * normal(rng))
    log_ratio = log_prior(prior, growth * tau) - log_prior(prior, tau)
    for i in range(y.size):
        work.shift[i] = (growth - 1) * model.cluster_effect[model.layout.cluster[i]]
        log_ratio -= work.current[i]
    if accept(rng, log_ratio + _evaluate(y, state, marginal, work)):
        model.tau_cluster[0] *= growth
        for g in range(model.cluster_effect.size):
            model.cluster_effect[g] *= growth
        _take(y, work)


@kernel
def _jump(
    model: ThreeLevel,
    y: Array,
    state: ChainState,
    marginal: MarginalWork,
    work: ShiftWork,
    rng: Stream,
) -> None:
    """Replace the components' means, the cluster effects, their scales and the intercept."""
    (params, spare), scalars, saved = marginal.params, state.scalars[0], work.jump.saved
    split, tau_cluster = uniform(rng) < 0.5, model.tau_cluster[0]
    log_ratio = -log_weight(model, params, work.jump, not split, False, rng)
    if not log_ratio > -np.inf:  # The way back is never proposed.
        return
    copy(saved, model.cluster_effect)
    copy(spare.component_z, params.component_z)
    log_ratio += log_weight(model, params, work.jump, split, True, rng)
    for i in range(y.size):
        g = model.layout.cluster[i]
        work.shift[i] = model.cluster_effect[g] - saved[g]
        log_ratio -= work.current[i]
    if accept(rng, log_ratio + _evaluate(y, state, marginal, work)):
        scalars.intercept, scalars.tau = params.scalars[0].intercept, params.scalars[0].tau
        _take(y, work)
    else:
        params.scalars[0].intercept, params.scalars[0].tau = scalars.intercept, scalars.tau
        model.tau_cluster[0] = tau_cluster
        copy(model.cluster_effect, saved)
        copy(params.component_z, spare.component_z)


@kernel
def _take(y: Array, work: ShiftWork) -> None:
    for i in range(y.size):
        y[i] -= work.shift[i]
    copy(work.current, work.proposed)
