"""A sweep for clusters: moves of what they share, and then the usual sweep on what is left.

The usual sweep sees *units*. With a component for each effect, a unit is an effect less its cluster
effect and shared error, and the dispersion is tau_within. With a component for each cluster, it is
a cluster's weighted mean, the dispersion is tau_cluster, and the slopes are only those of the
moderators that no cluster varies in.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesmeta.samplers.compile import entry_point, kernel
from bayesmeta.samplers.mixture.assignments import Components, draw_means, find_occupied
from bayesmeta.samplers.mixture.clustered.shifts import ShiftWork, shift_clusters
from bayesmeta.samplers.mixture.clustered.three_level import (
    ThreeLevel,
    draw_shared,
    set_within,
    sum_row,
    update_regression,
    update_scales,
)
from bayesmeta.samplers.mixture.marginal_density import Points
from bayesmeta.samplers.mixture.problem import ScaledProblem
from bayesmeta.samplers.mixture.state import ChainState, cell_at, copy, set_residuals
from bayesmeta.samplers.mixture.sweep import Schedule, Workspace, refresh, run
from bayesmeta.samplers.mixture.trace import Trace
from bayesmeta.util.types import Array


class ClusterSchedule(NamedTuple):
    """How often each of the clusters' moves is made in a sweep."""

    scales: int = 0
    coefficients: int = 0
    # With the assignments summed out, and only where each effect has its own:
    cluster_shifts: int = 0
    error_shifts: int = 0
    stretches: int = 0
    jumps: int = 0


class ClusterTrace(NamedTuple):
    """What a `Trace` of the units lacks."""

    tau_within: Array
    tau_cluster: Array
    slope: Array
    included: Array
    cluster_effect: Array
    shared_error: Array


class Binning(NamedTuple):
    """The units move, so they are binned afresh in each sweep. All are (units,)."""

    stratum: Array  # of units with like variances and moderators
    width: Array
    key: Array  # scratch space


class Clustering(NamedTuple):
    """What a chain needs besides the usual."""

    model: ThreeLevel
    columns: Array  # the moderators that the units have
    shifts: ShiftWork
    binning: Binning


@kernel
def to_units(model: ThreeLevel, columns: Array, units: ScaledProblem, state: ChainState) -> None:
    """Give the units their data and parameters. It needs `set_within`."""
    layout, sums, own = model.layout, model.sums, model.state
    scalars = state.scalars[0]
    scalars.intercept, scalars.dispersion = own.scalars[0].intercept, own.scalars[0].dispersion
    for a in range(columns.size):
        state.slope[a], state.included[a] = own.slope[columns[a]], own.included[columns[a]]
    if layout.assigns_clusters:
        scalars.dispersion = model.tau_cluster[0]
        copy(sums.columns[-1], own.residual)
        sum_row(model, len(sums.columns) - 1)
        for g in range(units.y.size):
            units.v[g] = 1 / sums.of_clusters[0, g]
            units.y[g] = units.v[g] * sums.of_clusters[-1, g]
            for a in range(columns.size):
                units.y[g] += units.x[a, g] * state.slope[a]
    else:
        for i in range(units.y.size):
            error = layout.loading[i] * model.shared_error[layout.sample[i]]
            units.y[i] = model.problem.y[i] - model.cluster_effect[layout.cluster[i]] - error
    refresh(units, state)


@kernel
def _from_units(
    model: ThreeLevel, columns: Array, state: ChainState, components: Components
) -> None:
    """Take back the parameters, with the components' means that have just been drawn."""
    layout, own, scalars = model.layout, model.state, state.scalars[0]
    own.scalars[0].intercept = scalars.intercept
    if layout.assigns_clusters:
        model.tau_cluster[0] = scalars.dispersion
    else:
        own.scalars[0].dispersion = scalars.dispersion
    for a in range(columns.size):
        own.slope[columns[a]], own.included[columns[a]] = state.slope[a], state.included[a]
    for i in range(layout.cluster.size):
        unit = layout.cluster[i] if layout.assigns_clusters else i
        model.component_mean[i] = components.stats[components.member[unit]].value
    set_residuals(own.residual, model.problem.y, model.problem.x, own.slope)
    set_within(model, own.scalars[0].dispersion)


@kernel
def _set_studies(units: ScaledProblem, studies: Points) -> None:
    """The marginal move has its own copy of the units, padded with repeats."""
    k = units.y.size
    for i in range(studies.y.size):
        studies.y[i], studies.v[i] = units.y[i % k], units.v[i % k]


@kernel
def _set_bins(
    units: ScaledProblem, binning: Binning, components: Components, points: Points
) -> None:
    """As `average`, with bins that grow until the points suffice. The rest count for nothing."""
    k, n, growth = units.y.size, points.y.size + 1, 1.0
    while n > points.y.size:
        for i in range(k):
            place = cell_at(min(max(units.y[i] / (growth * binning.width[i]) - 0.5, -1e9), 1e9))
            binning.key[i] = binning.stratum[i] + (k | 1) * place
        n, growth = find_occupied(components, binning.key), 1.3 * growth
    for b in range(points.y.size):
        points.members[b] = components.stats[b].size if b < n else 0.0
    _average(points.y, units.y, components, n)
    _average(points.v, units.v, components, n)
    for a in range(len(units.x)):
        _average(points.x[a], units.x[a], components, n)
    for a in range(len(units.w)):
        _average(points.w[a], units.w[a], components, n)


@kernel
def _average(out: Array, values: Array, bins: Components, n: int) -> None:
    for b in range(n):
        out[b] = 0.0
    for i in range(values.size):
        out[bins.member[i]] += values[i]
    for b in range(out.size):
        out[b] = out[b] / bins.stats[b].size if b < n else out[b - n]


@kernel
def _record(model: ThreeLevel, trace: Trace, own: ClusterTrace, at: int) -> None:
    within, between = model.state.scalars[0].dispersion, model.tau_cluster[0]
    own.tau_within[at], own.tau_cluster[at] = within, between
    trace.tau[at] = math.hypot(trace.tau[at], within if model.layout.assigns_clusters else between)
    for a in range(model.state.slope.size):
        own.slope[at, a], own.included[at, a] = model.state.slope[a], model.state.included[a]
    copy(own.cluster_effect[at], model.cluster_effect)
    copy(own.shared_error[at], model.shared_error)


def _run_clusters(
    units: ScaledProblem,
    state: ChainState,
    work: Workspace,
    schedule: Schedule,
    trace: Trace,
    sweeps: tuple[int, int],
    thin: int,
    clustering: Clustering,
    moves: ClusterSchedule,
    own: ClusterTrace,
) -> None:
    """As `sweep.run`. Between sweeps, the model and the units hold the same parameters."""
    model, columns, shifts, binning = clustering
    components, marginal = work.components, work.marginal
    rng: Any = work.stream[0]
    tries = moves.cluster_shifts, moves.error_shifts, moves.stretches, moves.jumps
    for sweep in range(sweeps[0], sweeps[1]):
        if sweep == 0:
            set_residuals(model.state.residual, model.problem.y, model.problem.x, model.state.slope)
            set_within(model, model.state.scalars[0].dispersion)
            to_units(model, columns, units, state)
            draw_means(state, components, rng)
            _from_units(model, columns, state, components)
        for _ in range(moves.scales):
            update_scales(model, rng)
        for _ in range(moves.coefficients):
            update_regression(model, rng)
        draw_shared(model, rng)
        to_units(model, columns, units, state)
        if max(tries) > 0:
            shift_clusters(model, units.y, state, components, marginal, shifts, tries, rng)
            refresh(units, state)
        _set_studies(units, marginal.studies)
        if marginal.binned:
            _set_bins(units, binning, components, marginal.points)
        run(units, state, work, schedule, trace, (sweep, sweep + 1), thin)
        recorded = (sweep + 1) % thin == 0
        if not recorded:  # Recording draws the means too, and leaves them in place.
            draw_means(state, components, rng)
        _from_units(model, columns, state, components)
        if recorded:
            draw_shared(model, rng)
            _record(model, trace, own, sweep // thin)


run_clusters = entry_point(_run_clusters, reference_counts=False)


def empty_cluster_trace(model: ThreeLevel, draws: int) -> ClusterTrace:
    p, shared = model.state.slope.size, (model.cluster_effect, model.shared_error)
    slopes = np.empty((draws, p)), np.empty((draws, p), np.int64)
    effects, errors = (np.empty((draws, x.size)) for x in shared)
    return ClusterTrace(np.empty(draws), np.empty(draws), *slopes, effects, errors)
