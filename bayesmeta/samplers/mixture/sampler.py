"""Warm the chains up, and return their draws in the data's units."""

import math
from typing import ClassVar

import numpy as np

from bayesmeta.samplers.mixture.chains import Chain, compile_kernels, run_chains
from bayesmeta.samplers.mixture.marginal_density import choose_bins
from bayesmeta.samplers.mixture.problem import MixtureProblem, location_and_unit, standardise
from bayesmeta.samplers.mixture.random import chain_seeds
from bayesmeta.samplers.mixture.sweep import COLLAPSED, Schedule, full_schedule
from bayesmeta.samplers.mixture.trace import Trace
from bayesmeta.samplers.mixture.weights import ProbitRegression, probit_regression
from bayesmeta.samplers.protocol import GIBBS, SamplerKind
from bayesmeta.util.progress import Progress
from bayesmeta.util.types import Array, Draws

# Sweeps in the stages of warm-up: to settle the scales, adapt the step size, and measure mixing.
_SETTLE, _ADAPT, _PILOT = 10, 80, 200
_BURN = 100  # further sweeps of warm-up for each sweep per draw beyond the first

_MOST_SWEEPS = 6  # between kept draws, before thinning
_DRAWS_PER_EFFECTIVE_DRAW = 5


class MixtureSampler:
    """Markov chains for one `MixtureProblem`. The draws depend on the seed, not on the threads."""

    kind: ClassVar[SamplerKind] = GIBBS

    def __init__(
        self,
        problem: MixtureProblem,
        *,
        chains: int,
        seed: np.random.SeedSequence,
        progress: Progress,
    ) -> None:
        self._problem, self._progress = problem, progress
        self._scaled = standardise(problem)
        probit = probit_regression(self._scaled)
        self._chains = [self._chain(probit, child) for child in chain_seeds(seed, chains)]
        self._schedule = COLLAPSED
        self.sweeps = 0  # per draw when thin is 1; warm-up decides

    def _chain(self, probit: ProbitRegression, seed: np.random.SeedSequence) -> Chain:
        return Chain(self._scaled, probit, seed)

    def draw(self, draws: int, thin: int = 1) -> Draws:
        """Continue the chains, after warming them up if this is the first call.

        Every array has the shape (chain, draw, ...). ``thin`` multiplies the sweeps between draws.
        """
        draws, thin, burn, expected = int(draws), int(thin), 0, 0
        if not self.sweeps:
            expected = draws * thin
            self._progress.expect(len(self._chains) * (_SETTLE + _ADAPT + _PILOT + expected))
            self._warm_up()
            burn = _BURN * (self.sweeps * thin - 1)
        self._progress.expect(len(self._chains) * (burn + draws * thin * self.sweeps - expected))
        if burn:
            self._run(self._schedule, 1, burn)
        trace = self._run(self._schedule, draws, thin * self.sweeps)
        return in_data_units(self._problem, trace)

    def _warm_up(self) -> None:
        compile_kernels(self._chains[0], self._progress)
        self._plan(self._run(COLLAPSED, 1, _SETTLE).dispersion)
        adapted = self._run(self._adapting(0.2), _ADAPT)
        self._plan(adapted.dispersion[:, _ADAPT // 2 :])
        pilot = self._run(self._adapting(0.05), _PILOT)
        self.sweeps = sweeps_per_draw(np.array(self._watched(pilot)))

    def _watched(self, pilot: Trace) -> list[Array]:
        """The parameters that may be slow."""
        slopes = np.concatenate([pilot.slope, abs(pilot.weight_slope)], axis=-1)
        return [pilot.sigma_omega, pilot.dispersion, pilot.tau_between, *np.moveaxis(slopes, -1, 0)]

    def _plan(self, dispersions: Array) -> None:
        """Bin the studies finely enough for the smaller of these dispersions."""
        low = float(np.quantile(dispersions, 0.1))
        # Narrow cells put phi near 1, and the chains may not have been there yet.
        bins = choose_bins(self._scaled, 0.8 * low if self._problem.smooth else min(low, 1.0))
        self._schedule = full_schedule(bins.size, int(bins.max()) + 1)
        for chain in self._chains:
            chain.use_bins(bins)

    def _adapting(self, rate: float) -> Schedule:
        return self._schedule._replace(adaptation=rate / self._schedule.trajectories)

    def _run(self, schedule: Schedule, draws: int, thin: int = 1) -> Trace:
        return run_chains(self._chains, schedule, draws, thin, self._progress)


def sweeps_per_draw(pilot: Array) -> int:
    """Judge from a pilot run of shape (parameter, chain, sweep), by its slowest parameter."""
    flat = pilot.reshape(len(pilot), -1)
    ranks = np.reshape([np.searchsorted(np.sort(values), values) for values in flat], pilot.shape)
    # The variance is pooled over chains, so that chains which disagree count as correlated.
    spread = 2 * ranks.var(axis=(1, 2))
    time, counting = np.ones(len(pilot)), spread > 0
    for lag in range(1, _DRAWS_PER_EFFECTIVE_DRAW * _MOST_SWEEPS):
        jump = np.mean((ranks[..., lag:] - ranks[..., :-lag]) ** 2, axis=(1, 2))
        counting &= jump < spread
        if not counting.any():
            break
        time[counting] += 2 * (1 - jump[counting] / spread[counting])
    return min(math.ceil(time.max() / _DRAWS_PER_EFFECTIVE_DRAW), _MOST_SWEEPS)


def in_data_units(problem: MixtureProblem, trace: Trace) -> Draws:
    """Name the trace's arrays, and convert them in place."""
    location, unit = location_and_unit(problem)
    draws = trace._asdict()
    draws["tau_within" if problem.smooth else "phi"] = draws.pop("dispersion")
    if problem.selection is None:
        del draws["included"]
    for name in ("intercept", "mu", "slope", "cell_mean", "tau", "tau_between", "tau_within"):
        if name in draws:
            draws[name] *= unit
    draws["intercept"] += location
    draws["mu"] += location
    return draws
