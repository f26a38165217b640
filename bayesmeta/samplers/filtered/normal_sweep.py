"""Metropolis moves for the normal models with a publication filter.

The state's own part has each cluster's effect, in SDs from its mean given the other parameters as
if there were no filter. Moves of those parameters thus carry the effects along.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesmeta.samplers.compile import entry_point, kernel, vector_kernel
from bayesmeta.samplers.filtered.target import (
    BETWEEN,
    Target,
    log_shared,
    propose,
    set_expected,
    set_moments,
    set_significant,
    shared_moves,
)
from bayesmeta.samplers.mixture import simd
from bayesmeta.samplers.mixture.random import Stream, accept, normal, random_scale
from bayesmeta.samplers.mixture.state import copy
from bayesmeta.util.types import Array


class NormalWork(NamedTuple):
    codes: Array  # each study's cluster; all 0 without clusters
    trial: Array
    weights: Array
    mean: Array
    scale: Array
    terms: Array
    significant: Array  # (cuts + 1, k)
    #: The clusters' effects and precisions, and their parts of the log density, now and on trial.
    effect: Array
    precision: Array
    parts: Array
    trial_parts: Array


def normal_work(target: Target, codes: Array | None) -> NormalWork:
    k, layers = len(target.y), len(target.levels) + 1
    clusters = 0 if codes is None else int(codes.max()) + 1
    return NormalWork(
        codes=np.zeros(k, np.int64) if codes is None else codes.astype(np.int64),
        trial=np.zeros(target.settings["own"][0] + clusters),
        weights=np.zeros(layers),
        significant=np.zeros((layers, k)),
        **{name: np.zeros(k) for name in ("mean", "scale", "terms")},
        **{name: np.zeros(clusters) for name in ("effect", "precision")},
        **{name: np.zeros(max(clusters, 1)) for name in ("parts", "trial_parts")},
    )


@kernel
def _add_clusters(target: Target, state: Array, work: NormalWork, parts: Array) -> None:
    effect, precision, codes = work.effect, work.precision, work.codes
    prior = math.exp(-2 * state[BETWEEN])
    for c in range(effect.size):
        effect[c], precision[c] = 0.0, prior
    for i in range(codes.size):
        effect[codes[i]] += (target.y[i] - work.mean[i]) * work.scale[i] ** 2
        precision[codes[i]] += work.scale[i] ** 2
    for c in range(effect.size):
        standard = state[target.settings[0].own + c]
        effect[c] = effect[c] / precision[c] + standard / math.sqrt(precision[c])
        parts[c] = 0.5 * (math.log(prior / precision[c]) - prior * effect[c] ** 2)
    for i in range(codes.size):
        work.mean[i] += effect[codes[i]]


@vector_kernel
def _set_terms(terms: Array, y: Array, mean: Array, scale: Array) -> None:
    """From the expected weights, which they replace."""
    for i in range(terms.size):
        terms[i] = simd.log(scale[i] / terms[i]) - 0.5 * ((y[i] - mean[i]) * scale[i]) ** 2


@kernel
def log_density(target: Target, state: Array, work: NormalWork, parts: Array) -> float:
    """It also sets each cluster's part."""
    total, parts[0] = log_shared(target, state, work.weights), 0.0
    set_moments(target, state, work.mean, work.scale)
    if work.effect.size:
        _add_clusters(target, state, work, parts)
    set_significant(work.significant, target, work.mean, work.scale, 0.0)
    set_expected(work.terms, work.significant, work.weights)
    _set_terms(work.terms, target.y, work.mean, work.scale)
    for i in range(work.terms.size):
        parts[work.codes[i]] += work.terms[i]
    for c in range(parts.size):
        total += parts[c]
    return total


@kernel
def _move_clusters(target: Target, state: Array, work: NormalWork, rng: Stream) -> None:
    """A random walk of every cluster's effect at once. Each is accepted or refused on its own."""
    own, trial = target.settings[0].own, work.trial
    copy(trial, state)
    for c in range(work.effect.size):
        trial[own + c] += random_scale(rng, 1.5, 4.0) * normal(rng)
    log_density(target, trial, work, work.trial_parts)
    for c in range(work.effect.size):
        if accept(rng, work.trial_parts[c] - work.parts[c]):
            state[own + c], work.parts[c] = trial[own + c], work.trial_parts[c]


def _run(
    target: Target,
    state: Array,
    work: NormalWork,
    directions: Array,
    stream: Array,
    trace: Array,
    sweeps: tuple[int, int],
    thin: int,
) -> None:
    """Run a range of numbered sweeps. A row of the trace is the state and the cluster effects."""
    rng, current = stream[0], log_density(target, state, work, work.parts)
    for sweep in range(sweeps[0], sweeps[1]):
        for move in range(shared_moves(target, directions)):
            ratio = propose(target, state, work.trial, directions, move, rng)
            found = log_density(target, work.trial, work, work.trial_parts)
            if accept(rng, found - current + ratio):
                current = found
                copy(state, work.trial)
                copy(work.parts, work.trial_parts)
        if work.effect.size:
            for _ in range(2):
                _move_clusters(target, state, work, rng)
            current = log_density(target, state, work, work.parts)
        if (sweep + 1) % thin == 0:
            row = trace[sweep // thin]
            copy(row[: state.size], state)
            copy(row[state.size :], work.effect)


run = entry_point(_run, reference_counts=False)
