"""Spike-and-slab selection among many moderators: Gibbs sampling with all else integrated out.

The scales move by independence Metropolis–Hastings. Proposals do not depend on the chain, so ZᵀΣ⁻¹Z
can be computed for many at once, for any covariance structure, and handed to one compiled kernel.
"""

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from bayesmeta.covariance import chunks
from bayesmeta.samplers.linear import named
from bayesmeta.samplers.normal.inclusion import run_chain
from bayesmeta.samplers.normal.problem import NormalProblem, in_batches
from bayesmeta.samplers.normal.quadrature import Quadrature
from bayesmeta.samplers.priors import LOG_STUDENT_T
from bayesmeta.samplers.protocol import GIBBS, SamplerKind
from bayesmeta.util.progress import Progress
from bayesmeta.util.types import Array, Draws

_WARM_UP = 40  # sweeps, in each of two stages
#: Proposals follow the scales' posterior under a few subsets, to this power so as to be wider.
_FLATTENING = 0.6


class _Proposal(Quadrature):
    """A histogram on the panels of a rough quadrature, whose density is known exactly."""

    _tolerance = {1: 1e-7, 2: 1e-4}  # noqa: RUF012

    def propose(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Coordinates, and their log densities."""
        mass = self._rule(np.exp(self._values - self.log_integral))
        panel = rng.choice(len(mass), n, p=mass / mass.sum())
        w = self._lower[panel] + self._width[panel] * rng.random((n, self._d))
        return np.sinh(w), np.log(mass[panel] / (self._width[panel] * np.cosh(w)).prod(axis=1))


class SelectionSampler:
    """Chains over the inclusion indicators and the scales. Coefficients are drawn given those."""

    kind: ClassVar[SamplerKind] = GIBBS

    def __init__(
        self,
        problem: NormalProblem,
        *,
        chains: int,
        seed: np.random.SeedSequence,
        progress: Progress,
    ) -> None:
        self._problem, self._progress = problem, progress
        self._rng = np.random.default_rng(seed)
        shares = np.linspace(0, 1, chains)[:, None]  # chains start apart: from none in to all in
        self._included = (self._rng.random((chains, problem.slopes)) < shares).astype(np.int64)
        subsets = np.repeat([[0], [1]], problem.slopes, axis=1)
        for _ in range(2):
            self._propose = self._proposal(subsets)
            self._states = [self._candidates(1) for _ in range(chains)]
            visited = np.concatenate(self.draw(_WARM_UP)["included"][:, _WARM_UP // 2 :])
            subsets = visited[np.linspace(0, len(visited) - 1, 4).astype(int)]

    def _proposal(self, subsets: Array) -> Callable[[int], tuple[Array, Array]]:
        problem = self._problem
        if not problem.scales:
            return lambda n: (np.empty((n, 0)), np.zeros(n))
        sds = problem.regression.prior.sds(subsets)
        # A log-t is wide enough as it is. Flattened, it would reach past the quadrature's ends.
        heavy = any(prior.family > LOG_STUDENT_T for prior in problem.scales.values())
        restored = 1 / _FLATTENING if heavy else 1.0

        def flattened(u: Array) -> Array:
            _, log_prior, log_det, gram = problem.evaluate(u)
            coefficients = problem.regression.given(gram[:, None], sds)
            fits = coefficients.log_likelihood(log_det[:, None], problem.k)
            total = restored * log_prior + np.logaddexp.reduce(fits, axis=1)
            return np.asarray(_FLATTENING * total)

        def in_chunks(u: Array) -> Array:
            return np.concatenate(
                [flattened(u[i]) for i in chunks(len(u), sds.size * sds.shape[1])]
            )

        proposal = _Proposal(in_chunks, len(problem.scales), 2 * problem.k)
        return lambda n: proposal.propose(n, self._rng)

    def _candidates(self, n: int) -> Draws:
        """Proposed scales, each with ZᵀΣ⁻¹Z and the part of its log weight that needs no subset."""
        u, log_density = self._propose(n)
        values, log_prior, log_det, gram = self._problem.evaluate(u)
        return values | {"gram": gram, "log_weight": log_prior - log_det / 2 - log_density}

    def draw(self, draws: int, thin: int = 1) -> Draws:
        """Continue the chains."""
        self._progress.expect(len(self._states) * draws * thin)
        width = 2 * thin * max(len(self._problem.scales), 1) * self._states[0]["gram"].size
        return in_batches(self._continue, len(self._states), draws, thin, width)

    def _continue(self, chain: int, draws: int, thin: int) -> Draws:
        regression, sweeps = self._problem.regression, draws * thin
        prior, pool = regression.prior, self._states[chain]
        assert prior.selection is not None
        if scales := len(self._problem.scales):
            fresh = self._candidates(sweeps * 2 * scales)
            pool = {name: np.concatenate([pool[name], fresh[name]]) for name in pool}
        intercept = float(prior.mean[0] - regression.level), float(prior.sd[0] ** 2)
        state = self._included[chain]
        chosen, included, coefficients = run_chain(
            state,
            pool["gram"],
            pool["log_weight"],
            sweeps,
            intercept,
            prior.selection[:],
            self._rng,
        )
        self._states[chain] = {name: values[chosen[-1:]] for name, values in pool.items()}
        self._progress.advance(sweeps)
        kept = slice(thin - 1, None, thin)
        values = {name: pool[name][chosen[kept]] for name in self._problem.scales}
        return values | named(regression.origin + coefficients[kept]) | {"included": included[kept]}
