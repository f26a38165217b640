"""The smooth mixture's chains for the exact likelihood of counts."""

from typing import Any

import numpy as np

from bayesmeta.samplers.counts.families import Binomial, Family, Hypergeometric, Poisson
from bayesmeta.samplers.mixture.chains import Chain
from bayesmeta.samplers.mixture.count_sweep import (
    BINOMIAL,
    POISSON,
    SPLINE,
    STUDY,
    Tables,
    empty_true_effects,
    run_counts,
)
from bayesmeta.samplers.mixture.curves import Curves
from bayesmeta.samplers.mixture.packing import curves_under, place_and_error
from bayesmeta.samplers.mixture.problem import MixtureProblem, ScaledProblem, location_and_unit
from bayesmeta.samplers.mixture.sampler import MixtureSampler
from bayesmeta.samplers.mixture.sweep import Schedule, full_schedule
from bayesmeta.samplers.mixture.trace import Trace
from bayesmeta.samplers.mixture.weights import ProbitRegression
from bayesmeta.util.types import Array, Draws


def tables(family: Family, location: float, unit: float) -> Tables:
    y, error = place_and_error(family)
    studies, pieces = np.zeros(len(y), STUDY), np.zeros((0, 0, 7))
    studies["events"], studies["error"] = family.events, error / unit
    if isinstance(family, Hypergeometric):
        studies["kind"], spline = SPLINE, family.spline
        studies["centre"], studies["scale"], studies["step"] = spline[:3]
        pieces = np.array(np.moveaxis(spline.pieces, 0, -1), order="C")
    else:
        assert isinstance(family, Binomial | Poisson)
        eta, studies["offset"] = y + family.offset, family.offset
        if isinstance(family, Binomial):
            studies["kind"], studies["trials"] = BINOMIAL, family.trials
            normaliser = family.trials * np.logaddexp(0, eta)
        else:
            studies["kind"], normaliser = POISSON, np.exp(eta)
        studies["constant"] = family.logp(y) - family.events * eta + normaliser
    return Tables(studies, pieces, location, unit)


class CountChain(Chain):
    """Its estimates are its own, and change with every sweep. They start as the usual ones."""

    sampler_name = "mixture sampler for counts"

    def __init__(
        self,
        problem: ScaledProblem,
        probit: ProbitRegression,
        seed: np.random.SeedSequence,
        counts: Tables,
        curves: Curves,
    ) -> None:
        super().__init__(problem._replace(y=problem.y.copy(), v=problem.v.copy()), probit, seed)
        self._counts, self._all_curves = counts, curves
        self.effects = empty_true_effects(len(problem.y))
        #: The true effects that go with the last trace.
        self.thetas: Array = np.empty((0, len(problem.y)))
        self.restore_curves()

    def restore_curves(self) -> None:
        self.curves = self._all_curves._replace(log_height=self._all_curves.log_height.copy())

    def advance(self, schedule: Schedule, trace: Trace, start: int, stop: int, thin: int) -> None:
        if start == 0:
            self.thetas = np.empty(trace.cell_mean.shape)
        usual = self.problem, self.state, self.work, schedule, trace, (start, stop), thin
        run_counts(*usual, (self._counts, self.curves, self.effects), self.thetas)


class CountSampler(MixtureSampler):
    """The problem's estimates give only the units and the start. The draws include ``theta``."""

    def __init__(self, problem: MixtureProblem, family: Family, **common: Any) -> None:
        location, unit = location_and_unit(problem)
        centre, variance, log_height, *ends = curves_under(family)
        centre, lower, upper = ((x - location) / unit for x in (centre, *ends))
        self._curves = Curves(centre, variance / unit**2, log_height, lower, upper)
        self._counts = tables(family, location, unit)
        self._own: list[CountChain] = []
        super().__init__(problem, **common)

    def _chain(self, probit: ProbitRegression, seed: np.random.SeedSequence) -> Chain:
        self._own.append(CountChain(self._scaled, probit, seed, self._counts, self._curves))
        return self._own[-1]

    def draw(self, draws: int, thin: int = 1) -> Draws:
        found = super().draw(draws, thin)
        theta = np.array([chain.thetas for chain in self._own])
        return found | {"theta": self._counts.location + self._counts.unit * theta}

    def _plan(self, dispersions: Array) -> None:
        """Estimates that change cannot be binned. Curves that a wild start has cost come back."""
        k = len(self._problem.y)
        self._schedule = full_schedule(k, k)
        for chain in self._own:
            chain.restore_curves()
