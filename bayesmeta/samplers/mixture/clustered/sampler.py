"""The chains of the smooth mixture with clusters or correlated sampling errors."""

import math
from typing import Any

import numpy as np

from bayesmeta.samplers.mixture import simd
from bayesmeta.samplers.mixture.chains import Chain
from bayesmeta.samplers.mixture.clustered.layout import Layout
from bayesmeta.samplers.mixture.clustered.shifts import empty_shift_work
from bayesmeta.samplers.mixture.clustered.sweep import (
    Binning,
    Clustering,
    ClusterSchedule,
    empty_cluster_trace,
    run_clusters,
)
from bayesmeta.samplers.mixture.clustered.three_level import CLUSTER, three_level
from bayesmeta.samplers.mixture.marginal_density import bin_sizes, choose_bins
from bayesmeta.samplers.mixture.marginal_move import MOST_CELLS
from bayesmeta.samplers.mixture.problem import (
    DISPERSION,
    SIGMA,
    TAU,
    MixtureProblem,
    ScaledProblem,
    location_and_unit,
    scale_records,
    standardise,
    with_data,
)
from bayesmeta.samplers.mixture.sampler import MixtureSampler
from bayesmeta.samplers.mixture.state import initial_scale, initial_state
from bayesmeta.samplers.mixture.sweep import Schedule, full_schedule
from bayesmeta.samplers.mixture.trace import Trace
from bayesmeta.samplers.mixture.weights import probit_regression
from bayesmeta.samplers.priors import ScalePrior
from bayesmeta.util.types import Array, Draws

_SPARE_BINS = 1.1  # the number of bins changes as the cluster effects move


def cluster_schedule(layout: Layout) -> ClusterSchedule:
    if layout.assigns_clusters:
        return ClusterSchedule(scales=2, coefficients=1)
    effects, errors = int(layout.has_effects), int(layout.is_correlated)
    return ClusterSchedule(1, 1, 2 * effects, errors, effects, effects)


def in_chain_units(
    problem: MixtureProblem, layout: Layout, tau_cluster: ScalePrior | None
) -> tuple[ScaledProblem, Layout]:
    """The single effects, each with only its own part of the sampling variance."""
    scaled, unit = standardise(problem), location_and_unit(problem)[1]
    layout = layout._replace(loading=layout.loading / unit, own=layout.own / unit**2)
    fourth = scale_records([(tau_cluster or problem.dispersion, unit, 1e30)])
    priors = np.concatenate([scaled.scale_priors, fourth])
    return scaled._replace(v=layout.own, scale_priors=priors), layout


class ClusterChain(Chain):
    """Its problem and state are those of the units. `clustering` has the single effects."""

    sampler_name = "mixture sampler for clusters"

    def __init__(
        self, effects: ScaledProblem, layout: Layout, seed: np.random.SeedSequence
    ) -> None:
        rng = np.random.default_rng([*seed.generate_state(4), 1])
        model = three_level(effects, layout, initial_state(effects, rng))
        within = model.state.scalars["dispersion"][0] ** 2
        mean, variance, _ = layout.pooled(effects.y, within)
        if layout.has_effects:
            # Chains start with different shares of the clusters' means in their effects.
            model.cluster_effect[:] = rng.uniform(0.3, 1) * mean
            guess = math.hypot(model.cluster_effect.std(), 0.1)
            model.tau_cluster[0] = initial_scale(effects.scale_priors[CLUSTER], guess, rng)
        if layout.assigns_clusters:
            first = layout.leaders
            columns = np.flatnonzero((effects.x == effects.x[:, first[layout.cluster]]).all(axis=1))
            units = with_data(
                effects, mean, variance, effects.x[columns][:, first], effects.w[:, first]
            )
            units = units._replace(scale_priors=effects.scale_priors[[TAU, CLUSTER, SIGMA]])
        else:
            columns, y = np.arange(len(effects.x)), effects.y - model.cluster_effect[layout.cluster]
            units = with_data(effects, y, effects.v, effects.x, effects.w)
            units = units._replace(scale_priors=effects.scale_priors[[TAU, DISPERSION, SIGMA]])
        super().__init__(units, probit_regression(units), seed)
        k = len(units.y)
        binning = Binning(np.arange(k), np.ones(k), np.zeros(k, np.int64))
        shifts = empty_shift_work(k, len(model.cluster_effect), MOST_CELLS)
        self.clustering = Clustering(model, columns, shifts, binning)
        self.moves = cluster_schedule(layout)
        #: What goes with the last trace.
        self.trace = empty_cluster_trace(model, 0)

    def use_points(self, count: int, stratum: Array, width: Array) -> None:
        """Bin the units of each stratum at these widths, or wider, into at most so many points."""
        self.clustering.binning.stratum[:], self.clustering.binning.width[:] = stratum, width
        self.use_bins(np.arange(len(stratum)) % count)

    def advance(self, schedule: Schedule, trace: Trace, start: int, stop: int, thin: int) -> None:
        if start == 0:
            self.trace = empty_cluster_trace(self.clustering.model, len(trace.mu))
        usual = self.problem, self.state, self.work, schedule, trace, (start, stop), thin
        run_clusters(*usual, self.clustering, self.moves, self.trace)


class ClusterSampler(MixtureSampler):
    """The problem's dispersion is tau_within. Without ``tau_cluster`` the layout has no effects."""

    def __init__(
        self,
        problem: MixtureProblem,
        layout: Layout,
        tau_cluster: ScalePrior | None = None,
        **common: Any,
    ) -> None:
        self._effects, self._layout = in_chain_units(problem, layout, tau_cluster)
        self._own: list[ClusterChain] = []
        super().__init__(problem, **common)

    def _chain(self, probit: Any, seed: np.random.SeedSequence) -> Chain:
        self._own.append(ClusterChain(self._effects, self._layout, seed))
        return self._own[-1]

    def _traced(self, name: str) -> Array:
        return np.array([getattr(chain.trace, name) for chain in self._own])

    def draw(self, draws: int, thin: int = 1) -> Draws:
        found, layout = super().draw(draws, thin), self._layout
        names = ["tau_within", "slope", *["tau_cluster", "cluster_effect"] * layout.has_effects]
        unit = location_and_unit(self._problem)[1]
        found |= {name: unit * self._traced(name) for name in names}
        unitless = ["included"] * ("included" in found) + ["shared_error"] * layout.is_correlated
        found |= {name: self._traced(name) for name in unitless}
        if layout.assigns_clusters:
            found |= {name: found[name][..., layout.cluster] for name in ("cell", "cell_mean")}
        return found

    def _watched(self, pilot: Trace) -> list[Array]:
        own = [self._traced("tau_within"), self._traced("tau_cluster"), pilot.mu]
        return [*super()._watched(pilot), *own, *np.moveaxis(self._traced("slope"), -1, 0)]

    def _plan(self, dispersions: Array) -> None:
        low, k = 0.8 * float(np.quantile(dispersions, 0.1)), len(self._own[0].problem.y)
        needed = max(int(choose_bins(chain.problem, low).max()) + 1 for chain in self._own)
        band, width, moderators = bin_sizes(self._own[0].problem, low)
        strata = np.unique(np.vstack([band, moderators]).T, axis=0, return_inverse=True)[1].ravel()
        fewest = max(_SPARE_BINS * needed, int(strata.max()) + 1)
        count = math.ceil(fewest / simd.LANES) * simd.LANES
        self._schedule = full_schedule(k, min(count, k))
        for chain in self._own:
            chain.use_points(min(count, k), strata, width)
