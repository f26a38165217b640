"""Independence Metropolis–Hastings on the SDs, with the effects and coefficients integrated out.

Proposals do not depend on the chain, so their likelihoods are computed many at a time. The proposal
is fitted beforehand and then held fixed, so the chains have exactly the right distribution.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from bayesmeta.grouped.covariance import GroupedCovariance
from bayesmeta.samplers.grouped import proposal
from bayesmeta.samplers.linear import Regression, named
from bayesmeta.samplers.normal.problem import constrain, in_batches
from bayesmeta.samplers.priors import ScalePrior
from bayesmeta.samplers.protocol import METROPOLIS, SamplerKind
from bayesmeta.util.progress import Progress
from bayesmeta.util.types import Array, Draws

_WARM_UP = 30
#: Coordinates are about log(SD / unit). The posterior is taken to be zero outside this range.
_LOWEST, _HIGHEST = -150.0, 14.0
#: With selection, proposals follow the posterior under a few subsets, to this power to be wider.
_FLATTENING = 0.8
#: The most steps between two looks at the progress bar.
_STEPS = 500


@dataclass(frozen=True)
class GroupedProblem:
    """``scales`` has the prior of each grouping's SD, and then of ``tau_within``."""

    regression: Regression
    covariance: GroupedCovariance
    scales: Sequence[ScalePrior]
    unit: float  # a typical spread of the effects

    @cached_property
    def _gram(self) -> Callable[[Array], tuple[Array, Array]]:
        return self.covariance.gram(self.regression.z)

    def evaluate(self, u: Array) -> Draws:
        """At coordinates (n, scales): the SDs, ZᵀΣ⁻¹Z, and the log prior less ½ log|Σ|."""
        inside = np.clip(u, _LOWEST, _HIGHEST)
        with np.errstate(over="ignore"):
            pairs = zip(self.scales, inside.T, strict=True)
            sds, logs = np.stack([constrain(p, x, self.unit, False) for p, x in pairs], axis=-1)
        log_det, gram = self._gram(sds**2)
        log = np.where((u == inside).all(axis=1), logs.sum(axis=1) - log_det / 2, -np.inf)
        return {"sds": sds, "gram": gram, "log": log}

    def log_fit(self, gram: Array, included: Array | None = None) -> Array:
        """The rest of the log posterior, up to a constant."""
        given = self.regression.given(gram, self.regression.prior.sds(included))
        return given.log_likelihood(np.zeros(1), 0)


class GroupedSampler:
    kind: ClassVar[SamplerKind] = METROPOLIS

    def __init__(
        self,
        problem: GroupedProblem,
        *,
        chains: int,
        seed: np.random.SeedSequence,
        progress: Progress,
    ) -> None:
        self._problem, self._progress, self._rng = problem, progress, np.random.default_rng(seed)
        slopes, subsets = problem.regression.z.shape[1] - 2, None
        if selects := problem.regression.prior.selection is not None:
            shares = np.linspace(0, 1, chains)[:, None]  # chains start apart
            self._included = (self._rng.random((chains, slopes)) < shares).astype(np.int64)
            subsets = np.repeat([[0], [1]], slopes, axis=1)
        for _ in range(1 + selects):
            self._proposal = self._fitted(subsets)
            self._states = [self._candidates(1) for _ in range(chains)]
            warm = self.draw(_WARM_UP)
            if selects:
                visited = np.concatenate(warm["included"][:, _WARM_UP // 2 :])
                subsets = visited[np.linspace(0, len(visited) - 1, 8).astype(int)]

    def _fitted(self, subsets: Array | None) -> proposal.Mixture:
        problem = self._problem

        def target(u: Array) -> Array:
            found = problem.evaluate(u)
            if subsets is None:
                return np.asarray(found["log"] + problem.log_fit(found["gram"]))
            fits = [problem.log_fit(found["gram"], subset) for subset in subsets]
            return np.asarray(_FLATTENING * (found["log"] + np.logaddexp.reduce(fits)))

        return proposal.fitted(target, len(problem.scales), self._rng)

    def _candidates(self, n: int) -> Draws:
        u = self._proposal.draw(n, self._rng)
        found = self._problem.evaluate(u)
        return found | {"log": found["log"] - self._proposal.log_density(u)}

    def draw(self, draws: int, thin: int = 1) -> Draws:
        """Continue the chains."""
        self._progress.expect(len(self._states) * draws * thin)
        width = thin * max(self._states[0]["gram"].size, 300_000 // _STEPS)
        return in_batches(self._continue, len(self._states), draws, thin, width)

    def _continue(self, chain: int, draws: int, thin: int) -> Draws:
        fresh, state = self._candidates(draws * thin), self._states[chain]
        pool = {name: np.concatenate([state[name], fresh[name]]) for name in state}
        kept = slice(thin - 1, None, thin)
        if self._problem.regression.prior.selection is None:
            chosen, found = self._plain(pool, kept)
        else:
            chosen, found = self._selecting(pool, kept, self._included[chain])
        self._states[chain] = {name: values[chosen[-1:]] for name, values in pool.items()}
        self._progress.advance(draws * thin)
        sds = pool["sds"][chosen]
        return {"tau_group": sds[:, :-1], "tau_within": sds[:, -1], **found}

    def _plain(self, pool: Draws, kept: slice) -> tuple[Array, Draws]:
        """The pool's first is the chain's state, and the others are proposed in turn."""
        regression = self._problem.regression
        weights = (pool["log"] + self._problem.log_fit(pool["gram"])).tolist()
        current, visited = 0, []
        for i, slack in enumerate(self._rng.standard_exponential(len(weights) - 1).tolist(), 1):
            current = i if weights[i] + slack > weights[current] else current
            visited.append(current)
        chosen = np.array(visited)[kept]
        given = regression.given(pool["gram"][chosen], regression.prior.sd)
        return chosen, named(given.draw(self._rng))

    def _selecting(self, pool: Draws, kept: slice, indicators: Array) -> tuple[Array, Draws]:
        """The same, with Gibbs steps on the indicators in between."""
        from bayesmeta.samplers.normal.inclusion import run_chain

        regression, sweeps = self._problem.regression, len(pool["log"]) - 1
        prior = regression.prior
        assert prior.selection is not None
        intercept = float(prior.mean[0] - regression.level), float(prior.sd[0] ** 2)
        chosen, included, coefficients = run_chain(
            indicators, pool["gram"], pool["log"], sweeps, intercept, prior.selection[:], self._rng
        )
        found = named(regression.origin + coefficients[kept]) | {"included": included[kept]}
        return chosen[kept], found
