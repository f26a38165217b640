"""What a draw of the smooth mixture implies for studies of counts. It holds their true effects."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmeta.covariance import chunks
from bayesmeta.data.studies import Studies
from bayesmeta.models.effects.mixture import DrawnMixtureEffects, MixtureEffects, Occupied
from bayesmeta.models.likelihoods import Likelihood
from bayesmeta.samplers.mixture import probit
from bayesmeta.util.types import Array, Draws

#: A cell with less weight than this is not worth its integral. Rounding leaves about 1e-16.
_NEGLIGIBLE = 1e-14


@dataclass
class CountEffects(MixtureEffects):
    studies: Studies
    likelihood: Likelihood

    def __post_init__(self) -> None:
        super().__post_init__()
        self._taken = np.arange(len(self.y)), self.studies

    def true_moments(self, d: Draws) -> tuple[Array, Array]:
        return d["theta"], np.zeros(d["theta"].shape)

    def draw_true(self, d: Draws, rng: np.random.Generator) -> Array:
        return d["theta"]

    def draw_fresh(self, d: Draws, rng: np.random.Generator) -> Array:
        return np.asarray(rng.normal(self._fresh_locations(d, rng), np.sqrt(self._within(d))))

    def draw_replicate(self, d: Draws, rng: np.random.Generator) -> Array:
        return self.likelihood.simulate(self.studies, self.draw_fresh(d, rng), d, rng)

    def _estimates(self, d: Draws) -> tuple[Array, Array]:
        return self.true_moments(d)

    def _log_mixture(self, d: Draws, occupied: Occupied, rows: Any, skip: Any = False) -> Array:
        weights = self._weights(d, occupied, self._w[rows], skip)
        draw, slot = np.nonzero((weights > _NEGLIGIBLE).any(axis=1))
        variances = self._within(d) + self._uncertainty(d, occupied)
        means = occupied.means[draw, slot, None]
        return self._summed(d, rows, draw, weights[draw, :, slot], means, variances[draw, slot])

    def group_log_likelihood(
        self, d: Draws, groups: Sequence[Array], rng: np.random.Generator
    ) -> Array:
        # Studies of one group may share an empty cell, so here those cells get means of their own.
        rows = np.concatenate(list(groups))
        distinct, which = np.unique(self._w[rows], axis=0, return_inverse=True)
        index: Any = which.ravel() if len(distinct) > 1 else slice(None)
        centres, terms = probit.centres(d, distinct)[..., None], []
        for part in chunks(len(centres), 64 * len(rows)):
            numbers = np.arange(part.start, part.stop)
            cells = [self._nearby(d, i, centres[i], rng) for i in numbers]
            weights, means = (np.hstack(x)[index].T for x in zip(*cells, strict=True))
            draw = np.repeat(numbers, [own.shape[1] for own, _ in cells])
            held = (weights > _NEGLIGIBLE).any(axis=1)
            draw, weights, means = draw[held], weights[held], means[held]
            terms.append(self._summed(d, rows, draw, weights, means, self._within(d)[draw, 0]))
        starts = np.cumsum([0, *map(len, groups)])[:-1]
        return np.add.reduceat(np.concatenate(terms), starts, axis=1)

    def _summed(
        self, d: Draws, rows: Any, draw: Array, weights: Array, means: Array, variances: Array
    ) -> Array:
        """The log probability of some rows' counts in each draw, from a list of components.

        ``draw`` says, in order, whose each component is. ``weights`` and ``means`` have a column
        for each row, or one for all.
        """
        studies = self._some(np.arange(len(self.y))[rows])
        base, ones = self._expected(d)[:, rows][draw] + means, np.ones(len(studies), int)
        terms = np.log(np.maximum(weights, 1e-300)) + np.zeros(base.shape)
        for part in chunks(len(draw), len(studies) * self.likelihood.width):
            variance = variances[None, part, None]
            # The likelihood of counts has no parameters of its own.
            found = self.likelihood.integrate(studies, ones, base[part], 0 * variance, variance, {})
            terms[part] += found.log[0]
        starts = np.flatnonzero(np.diff(draw, prepend=-1))
        return np.logaddexp.reduceat(terms, starts, axis=0)

    def _some(self, rows: Array) -> Studies:
        """Batch after batch asks for the same rows, whose likelihoods are then tabulated once."""
        if len(rows) == len(self.y) and (rows == np.arange(len(rows))).all():
            return self.studies
        if not np.array_equal(rows, (taken := self._taken)[0]):
            taken = self._taken = rows, self.studies.take(rows)
        return taken[1]


class DrawnCountEffects(CountEffects, DrawnMixtureEffects):
    """For an extended model, in which all cells' means are as drawn."""
