"""Exact inference for the normal models: quadrature over the scales, then independent draws."""

import itertools
from typing import ClassVar

import numpy as np

from bayesmeta.covariance import chunks
from bayesmeta.samplers.linear import named
from bayesmeta.samplers.normal.problem import NormalProblem, by_chain
from bayesmeta.samplers.normal.quadrature import Quadrature
from bayesmeta.samplers.protocol import EXACT, SamplerKind
from bayesmeta.util.progress import Progress
from bayesmeta.util.types import Array, Draws

#: With selection, all subsets of up to this many slopes are summed over.
MAX_ENUMERATED = 6


class ScalePosterior:
    """The posterior of the scales, with the coefficients and any selection summed out."""

    def __init__(self, problem: NormalProblem, progress: Progress) -> None:
        self._problem, self._progress = problem, progress
        prior = problem.regression.prior
        self.subsets, self._log_odds = None, np.zeros(1)
        if prior.selection is not None:
            self.subsets = np.array(list(itertools.product((0, 1), repeat=problem.slopes)))
            share = prior.selection.inclusion
            self._log_odds = np.log(np.where(self.subsets, share, 1 - share)).sum(axis=1)
        self.sds = np.atleast_2d(prior.sds(self.subsets))  # (subsets, coefficients)
        #: A bound on the second derivative of `log_density` near a peak.
        self.curvature = 2 * problem.k

    def parts(self, n: int) -> list[slice]:
        """Slices of so many points. They bound the memory, and are the steps of progress."""
        width = max(self.sds.size * self.sds.shape[1], self._problem.structure.width // 50)
        parts = list(chunks(n, width))
        self._progress.expect(len(parts))
        return parts

    def by_subset(self, log_det: Array, gram: Array) -> Array:
        """log p(y, subset | scales), shape (n, subsets)."""
        coefficients = self._problem.regression.given(gram[:, None], self.sds)
        return self._log_odds + coefficients.log_likelihood(log_det[:, None], self._problem.k)

    def log_shares(self, log_det: Array, gram: Array) -> Array:
        """log p(subset | y, scales), shape (n, subsets)."""
        if self.subsets is None:
            return np.zeros((len(gram), 1))
        logs = np.vstack([self.by_subset(log_det[p], gram[p]) for p in self.parts(len(gram))])
        return np.asarray(logs - np.logaddexp.reduce(logs, axis=1, keepdims=True))

    def _log_likelihood(self, log_det: Array, gram: Array) -> Array:
        if self.subsets is not None:
            return np.asarray(np.logaddexp.reduce(self.by_subset(log_det, gram), axis=1))
        # A batch of small analyses would notice the cost of an axis for the only subset.
        coefficients = self._problem.regression.given(gram, self.sds[0])
        return coefficients.log_likelihood(log_det, self._problem.k)

    def log_density(self, u: Array) -> Array:
        """log p(y, u) at the problem's unbounded coordinates, shape (n, scales)."""
        result = np.empty(len(u))
        for part in self.parts(len(u)):
            _, log_prior, log_det, gram = self._problem.evaluate(u[part])
            result[part] = log_prior + self._log_likelihood(log_det, gram)
            self._progress.advance()
        return result

    def quadrature(self) -> Quadrature | None:
        """None if there are no scales."""
        dimensions = len(self._problem.scales)
        return Quadrature(self.log_density, dimensions, self.curvature) if dimensions else None


class ExactSampler:
    """Independent draws and the log evidence. Raises QuadratureError if it cannot give them."""

    kind: ClassVar[SamplerKind] = EXACT

    def __init__(
        self,
        problem: NormalProblem,
        *,
        chains: int,
        seed: np.random.SeedSequence,
        progress: Progress,
    ) -> None:
        self._problem, self._chains, self._progress = problem, chains, progress
        self._rng = np.random.default_rng(seed)
        self._posterior = posterior = ScalePosterior(problem, progress)
        self.quadrature = posterior.quadrature()
        if self.quadrature is not None:
            self.log_evidence = self.quadrature.log_integral
        else:
            self.log_evidence = float(posterior.log_density(np.empty((1, 0)))[0])

    def draw(self, draws: int, thin: int = 1) -> Draws:
        """Independent draws, which thinning would not improve."""
        n = self._chains * draws
        u = np.empty((n, 0)) if self.quadrature is None else self.quadrature.draw(n, self._rng)
        parts = [self._complete(u[part]) for part in self._posterior.parts(len(u))]
        return by_chain(parts, draws)

    def _complete(self, u: Array) -> Draws:
        # Without scales, one evaluation serves every draw.
        values, _, log_det, gram = self._problem.evaluate(u if u.size else u[:1])
        posterior, subset = self._posterior, np.zeros(len(u), int)
        if posterior.subsets is not None:
            noise = self._rng.gumbel(size=(len(u), len(posterior.subsets)))
            subset = np.argmax(posterior.by_subset(log_det, gram) + noise, axis=1)
            values["included"] = posterior.subsets[subset]
        coefficients = self._problem.regression.given(gram, posterior.sds[subset]).draw(self._rng)
        self._progress.advance()
        return values | named(coefficients)
