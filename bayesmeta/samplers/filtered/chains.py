"""Markov chains for the models with a publication filter: their start, warm-up and draws.

Warm-up finds the directions in which the shared parameters vary together. They are then held fixed.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from types import ModuleType
from typing import Any, ClassVar

import numpy as np
from scipy import special

from bayesmeta.samplers.filtered import mixture_sums, mixture_sweep, normal_sweep
from bayesmeta.samplers.filtered.posterior import weights_at
from bayesmeta.samplers.filtered.problem import FilteredProblem, target_of
from bayesmeta.samplers.filtered.target import (
    BETWEEN,
    INTERCEPT,
    LOGITS,
    WITHIN,
)
from bayesmeta.samplers.mixture import probit
from bayesmeta.samplers.mixture.problem import scale_records
from bayesmeta.samplers.mixture.random import new_stream
from bayesmeta.samplers.mixture.sampler import sweeps_per_draw
from bayesmeta.samplers.mixture.state import initial_scale
from bayesmeta.samplers.priors import ScalePrior
from bayesmeta.samplers.protocol import METROPOLIS, SamplerKind
from bayesmeta.samplers.threads import announcing, run_in_slices
from bayesmeta.util.progress import Progress
from bayesmeta.util.types import Array, Draws

#: The sweeps of each stage of warm-up. The later half of each gives the next its directions.
_STAGES = (100, 100, 200, 400)


class FilteredChains(ABC):
    kind: ClassVar[SamplerKind] = METROPOLIS

    #: The module whose ``run`` makes the sweeps, and how many numbers it records beside the state.
    _sweep: ModuleType
    _recorded: int

    def __init__(
        self,
        problem: FilteredProblem,
        *,
        chains: int,
        seed: np.random.SeedSequence,
        progress: Progress,
    ) -> None:
        self._problem, self._progress, self.target = problem, progress, target_of(problem)
        self._rng, settings = np.random.default_rng(seed), self.target.settings[0]
        self._slopes = slice(int(settings["slopes"]), int(settings["own"]))
        absent = [WITHIN] * (problem.within is None) + [BETWEEN] * (problem.between is None)
        self._free = np.delete(np.arange(self._slopes.stop), absent)
        shared, sds = zip(*(self._shared_start() for _ in range(chains)), strict=True)
        self.states = [np.r_[start, self._own_start(start)] for start in shared]
        self.directions = np.diag(np.mean(sds, axis=0))[self._free]
        self._works = [self._work() for _ in shared]
        seeds = self._rng.integers(2**63, size=chains).tolist()
        self._streams = [new_stream(np.random.SeedSequence(x)) for x in seeds]
        self._sweeps = 0  # per draw when thin is 1; warm-up decides

    @abstractmethod
    def _own_start(self, shared: Array) -> Array: ...

    @abstractmethod
    def _work(self) -> Any: ...

    @abstractmethod
    def _own_draws(self, trace: Array) -> Draws:
        """In units of the problem's ``unit``, as ``intercept`` is there."""

    def _shared_start(self) -> tuple[Array, Array]:
        """A scattered start around the fit without a filter, and rough posterior SDs."""
        target, problem, rng = self.target, self._problem, self._rng
        start, sds = np.zeros(self._slopes.stop), np.ones(self._slopes.stop)
        sds[[WITHIN, BETWEEN]], variance = 2 / math.sqrt(len(target.y) + 4), target.v
        scales = zip((WITHIN, BETWEEN), (problem.within, problem.between), strict=True)
        for place in (place for place, prior in scales if prior is not None):
            sd = initial_scale(target.scale_priors[place - WITHIN], 0.5, rng)
            start[place], variance = math.log(sd), variance + sd**2
        x, prior = np.vstack([np.ones(len(target.y)), target.x]), target.prior_sds**-2
        if problem.coefficients.selection is not None:
            prior[1:] = 1 / target.settings["slab"]
        covariance = np.linalg.inv(x / variance @ x.T + np.diag(prior))
        mean = covariance @ (x @ (target.y / variance) + prior * target.prior_means)
        places = np.r_[INTERCEPT, self._slopes]
        sds[places] = ((x**2 / variance).sum(axis=1) + prior) ** -0.5
        start[places] = mean + 2 * sds[places] * rng.standard_normal(len(places))
        start[LOGITS : self._slopes.start] = rng.logistic(size=len(target.levels))
        return start, sds

    def advance(self, draws: int, thin: int) -> Array:
        """The trace of so many more draws of each chain."""
        trace = np.empty((len(self.states), draws, len(self.states[0]) + self._recorded))

        def advance(chain: int, start: int, stop: int) -> None:
            given = self.states[chain], self._works[chain], self.directions, self._streams[chain]
            self._sweep.run(self.target, *given, trace[chain], (start, stop), thin)

        message = "Compiling the sampler of the publication filter. It is cached if possible."
        with announcing(message, self._progress):
            advance(0, 0, 0)
        self._progress.expect(len(trace) * draws * thin)
        run_in_slices(advance, len(trace), draws * thin, self._progress)
        return trace

    def _watched(self, trace: Array) -> Array:
        """The coordinates whose covariance gives the directions."""
        return trace[..., : self._slopes.stop]

    def _adapt(self, trace: Array) -> None:
        """Take the principal axes of the correlations, with a little of the old directions."""
        found = self._watched(trace)[..., self._free].reshape(-1, len(self._free))
        old = self.directions[:, self._free]
        covariance = np.cov(found.T) + 0.02 * np.diag((old**2).sum(axis=0))
        sds = np.sqrt(np.diag(covariance))
        values, vectors = np.linalg.eigh(covariance / sds / sds[:, None])
        self.directions = np.zeros((len(self._free), self._slopes.stop))
        self.directions[:, self._free] = (vectors * np.sqrt(np.maximum(values, 1e-12))).T * sds

    def _slowest(self, trace: Array) -> Array:
        return trace[..., self._free]

    def draw(self, draws: int, thin: int = 1) -> Draws:
        """Continue the chains, after warming them up if this is the first call."""
        if not self._sweeps:
            for sweeps in _STAGES:
                trace = self.advance(sweeps, 1)
                self._adapt(trace[:, sweeps // 2 :])
            self._sweeps = 1 + sweeps_per_draw(np.moveaxis(self._slowest(trace), -1, 0))
            self.advance(50, self._sweeps)
        return self.named(self.advance(int(draws), int(thin) * self._sweeps))

    def named(self, trace: Array) -> Draws:
        unit, logits = self._problem.unit, trace[..., LOGITS : self._slopes.start]
        found = {
            "intercept": unit * trace[..., INTERCEPT],
            "slope": unit * trace[..., self._slopes],
            "publication": weights_at(list(np.moveaxis(logits, -1, 0)))[0],
        }
        if (selection := self._problem.coefficients.selection) is not None:
            spike, slab, share = selection
            odds = 0.5 * (found["slope"] ** 2 * (1 / spike - 1 / slab) - math.log(slab / spike))
            noise = self._rng.logistic(size=odds.shape)
            found["included"] = (odds + special.logit(share) > noise).astype(int)
        return found | self._own_draws(trace)


class NormalChains(FilteredChains):
    """``names`` are those of the problem's SDs, and ``codes`` any clusters of the studies."""

    _sweep = normal_sweep

    def __init__(
        self, problem: FilteredProblem, names: Sequence[str], codes: Array | None, **common: Any
    ) -> None:
        self._names, self._codes = names, codes
        self._recorded = 0 if codes is None else int(codes.max()) + 1
        super().__init__(problem, **common)

    def _own_start(self, shared: Array) -> Array:
        return self._rng.standard_normal(self._recorded)

    def _work(self) -> normal_sweep.NormalWork:
        return normal_sweep.normal_work(self.target, self._codes)

    def _adapt(self, trace: Array) -> None:
        """A large cluster's effect follows the weights closely, so moves take it along."""
        super()._adapt(trace)
        if self._recorded:
            flat, own = trace.reshape(-1, trace.shape[-1]), self._slopes.stop
            flat, axes = flat - flat.mean(axis=0), self.directions[:, self._free]
            along = np.linalg.solve(axes.T, flat[:, self._free].T)
            effects = flat[:, own : own + self._recorded]
            slopes = np.linalg.lstsq(along.T, effects, rcond=None)[0]
            self.directions = np.hstack([self.directions, slopes * (np.abs(slopes) > 0.2)])

    def _own_draws(self, trace: Array) -> Draws:
        unit, places = self._problem.unit, np.intersect1d(self._free, [WITHIN, BETWEEN])
        found = {n: unit * np.exp(trace[..., i]) for n, i in zip(self._names, places, strict=True)}
        effects = unit * trace[..., len(self.states[0]) :]
        return found | ({"cluster_effect": effects} if self._recorded else {})


class MixtureChains(FilteredChains):
    """The smooth mixture as it is declared in PyMC, with the components of ``truncated``."""

    _sweep = mixture_sweep

    def __init__(
        self,
        problem: FilteredProblem,
        truncated: probit.Truncated,
        sigma: ScalePrior,
        weight_slope: tuple[float, float],
        **common: Any,
    ) -> None:
        self._truncated, self._recorded = truncated, len(problem.y)
        self._probit = mixture_sums.Probit(
            np.array(truncated.w.T, float, order="C"),
            *(truncated.ends[0], len(truncated.cells)),
            scale_records([(sigma, 1.0, 1e9)]),
            *map(float, weight_slope),
        )
        super().__init__(problem, **common)

    def _own_start(self, shared: Array) -> Array:
        """The means start at studies' residuals, so that no study is beyond all of them."""
        own, rng, target = self._probit, self._rng, self.target
        sigma = initial_scale(own.sigma_prior[0], 2.0, rng, ceiling=own.cells / 10)
        slopes = own.slope_mean + min(own.slope_sd, 1) * rng.standard_normal(len(own.w))
        residuals = target.y - shared[INTERCEPT] - shared[self._slopes] @ target.x
        z = (rng.choice(residuals, own.cells) / math.exp(shared[BETWEEN])).clip(-3, 3)
        return np.r_[math.log(sigma), rng.random(), slopes, z]

    def _work(self) -> mixture_sums.MixtureWork:
        return mixture_sums.mixture_work(self.target, self._probit)

    def _watched(self, trace: Array) -> Array:
        """The mixture's mean and its components' SD stand for the intercept and tau_between."""
        found, d = super()._watched(trace).copy(), self._own_draws(trace)
        found[..., INTERCEPT] = d["mu"] / self._problem.unit
        between = np.maximum(d["tau"] ** 2 - d["tau_within"] ** 2, 1e-4 * d["tau"] ** 2)
        found[..., BETWEEN] = 0.5 * np.log(between)
        return found

    def _slowest(self, trace: Array) -> Array:
        own = self._slopes.stop
        sizes = np.abs(trace[..., own + 2 : own + 2 + len(self._probit.w)])
        return np.concatenate([self._watched(trace), trace[..., [own]], sizes], axis=-1)

    def _own_draws(self, trace: Array) -> Draws:
        unit, truncated, start = self._problem.unit, self._truncated, self._slopes.stop
        sizes = np.cumsum([1, 1, len(self._probit.w), self._probit.cells])
        sigma, offset, slopes, z, labels = np.split(trace[..., start:], sizes, axis=-1)
        within, between = (unit * np.exp(trace[..., place]) for place in (WITHIN, BETWEEN))
        means, labels, sigma = between[..., None] * z, labels.astype(np.int32), np.exp(sigma)
        d = {"sigma_omega": sigma[..., 0], "offset": offset[..., 0].copy()}
        d |= {"weight_slope": slopes.copy(), "component_z": z.copy()}
        shares = probit.weights(truncated.cells, offset, sigma, truncated.ends)
        shift, centres = (shares * means).sum(axis=-1), probit.centres(d, truncated.w)
        spread = (shares * (means - shift[..., None]) ** 2).sum(axis=-1)
        ends = sum(
            probit.weights(np.array(x), centres, sigma, truncated.ends) for x in truncated.ends
        )
        return d | {
            "mu": unit * trace[..., INTERCEPT] + shift,
            "tau": np.sqrt(spread + within**2),
            "tau_between": between,
            "tau_within": within,
            "end_mass": np.mean(ends, axis=-1),
            **truncated.assigned(labels, means),
        }
