"""Spike-and-slab selection among many moderators: Gibbs sampling with all else integrated out."""

from dataclasses import replace

import numpy as np

from bayesmeta._covariance import chunks
from bayesmeta._progress import Progress
from bayesmeta._types import Array, Draws
from bayesmeta.samplers._exact import ExactSampler
from bayesmeta.samplers._inclusion import sweep
from bayesmeta.samplers._linear import named
from bayesmeta.samplers._normal import NormalProblem

_WARM_UP = 100
_CANDIDATES = 7


class SelectionSampler:
    """Alternates between the inclusion indicators and the scales, all chains at once."""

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
        self._prior = problem.regression.prior
        # The model with every slope in the slab gives starting points and step sizes.
        slab = replace(self._prior, sd=self._prior.sds(np.ones(problem.slopes)), selection=None)
        full = replace(problem, regression=problem.regression.with_prior(slab))
        pilot = ExactSampler(full, chains=1, seed=seed, progress=progress)
        u = pilot.draw_coordinates(chains + 200)
        self._u, self._spacing = u[:chains], np.subtract(*np.quantile(u, [0.8, 0.2], axis=0)) / 2
        self._gram = problem.evaluate(self._u)[3]
        shares = np.linspace(0, 1, chains)[:, None]  # chains start apart: from none in to all in
        self._included = (self._rng.random((chains, problem.slopes)) < shares).astype(np.int64)
        self._warm_up = _WARM_UP

    def draw(self, draws: int, thin: int = 1) -> Draws:
        """Continue the chains, after warming them up if this is the first call."""
        self._progress.expect(self._warm_up + draws * thin)
        self._advance(self._warm_up)
        self._warm_up, states = 0, []
        for _ in range(draws):
            self._advance(thin)
            states.append((self._u.copy(), self._included.copy()))
        u, included = (np.concatenate(np.stack(part, axis=1)) for part in zip(*states, strict=True))
        parts = [self._complete(u[i], included[i]) for i in chunks(len(u), self._gram[0].size)]
        joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return {name: x.reshape(len(self._u), draws, *x.shape[1:]) for name, x in joined.items()}

    def _complete(self, u: Array, included: Array) -> Draws:
        values, _, _, gram = self._problem.evaluate(u)
        coefficients = self._problem.regression.given(gram, self._prior.sds(included))
        return values | named(coefficients.draw(self._rng)) | {"included": included}

    def _advance(self, sweeps: int) -> None:
        selection = self._prior.selection
        assert selection is not None
        for _ in range(sweeps):
            sds = self._prior.sds(self._included)
            precision = self._gram[:, :-1, :-1] + np.eye(sds.shape[1]) / sds[:, None] ** 2
            covariance = np.linalg.inv(precision)
            prior_mean = self._prior.mean - self._problem.regression.origin
            prior_mean[1:] = 0
            mean = (covariance @ (self._gram[:, :-1, -1] + prior_mean / sds**2)[..., None])[..., 0]
            sweep(self._included, mean, covariance, *selection, self._rng)
            for axis in range(self._u.shape[1]):
                self._move_scale(axis)
            self._progress.advance()

    def _move_scale(self, axis: int) -> None:
        """Choose among evenly spaced values, of which the present one is a random member."""
        chains, rng = len(self._u), self._rng
        places = np.arange(_CANDIDATES) - rng.integers(_CANDIDATES, size=(chains, 1))
        u = np.repeat(self._u[:, None], _CANDIDATES, axis=1)
        u[..., axis] += places * self._spacing[axis] * 2 ** rng.uniform(-1, 1.5, (chains, 1))
        with np.errstate(all="ignore"):
            _, log_prior, log_det, gram = self._problem.evaluate(
                np.clip(np.concatenate(u), -74, 74)
            )
        sds = np.repeat(self._prior.sds(self._included), _CANDIDATES, axis=0)
        fit = self._problem.regression.given(gram, sds).log_likelihood(log_det, self._problem.k)
        scores = np.where(abs(u[..., axis]) < 74, (log_prior + fit).reshape(places.shape), -np.inf)
        chosen = np.arange(chains), np.nanargmax(scores + rng.gumbel(size=places.shape), axis=1)
        self._u, self._gram = u[chosen], gram.reshape(*places.shape, *gram.shape[1:])[chosen]
