"""What a draw of the mixture with clusters or correlated errors implies for each effect.

Given the effects' components, the model is the three-level one. A draw also holds the cluster
effects and the shared errors, which are integrated out again wherever they can be.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayesmeta.covariance import Structure
from bayesmeta.models.effects.mixture import DrawnMixtureEffects, MixtureEffects
from bayesmeta.results.protocols import log_normal
from bayesmeta.samplers.mixture import probit
from bayesmeta.samplers.mixture.clustered.layout import Layout, total
from bayesmeta.util.types import Array, Draws


@dataclass
class ClusteredEffects(MixtureEffects):
    layout: Layout
    structure: Structure

    def __post_init__(self) -> None:
        super().__post_init__()
        self.width = max(self.width, self.structure.width)
        self._sizes = np.bincount(self.layout.cluster)
        self._members = np.split(
            np.argsort(self.layout.cluster, kind="stable"), np.cumsum(self._sizes)[:-1]
        )

    def _variances(self, d: Draws) -> tuple[Array, Array]:
        within = d["tau_within"] ** 2
        return within, d["tau_cluster"] ** 2 if self.layout.has_effects else 0 * within

    def _spread(self, d: Draws) -> Array:
        return np.asarray(np.add(*self._variances(d))[:, None])

    def _estimates(self, d: Draws) -> tuple[Array, Array]:
        return self.y - sum(self.layout.shared(d)), self.layout.own

    def true_moments(self, d: Draws) -> tuple[Array, Array]:
        inverse = self.structure.inverse(*self._variances(d))
        solved = inverse.solve(self.y - self._expected(d) - d["cell_mean"])
        return self.y - self.structure.times_sampling(solved), inverse.effect_variance()

    def draw_true(self, d: Draws, rng: np.random.Generator) -> Array:
        (effect, error), own = self.layout.shared(d), self.layout.own
        mean = self._expected(d) + d["cell_mean"] + effect
        pull = self._within(d) / (self._within(d) + own)
        return np.asarray(rng.normal(mean + pull * (self.y - error - mean), np.sqrt(pull * own)))

    def draw_replicate(self, d: Draws, rng: np.random.Generator) -> Array:
        shape, sd = (len(d["intercept"]), len(self._sizes)), np.sqrt(self._variances(d)[1])
        effects = sd[:, None] * rng.standard_normal(shape)[:, self.layout.cluster]
        rest = self.layout.draw_rest(shape[:1], d["tau_within"], rng)
        return np.asarray(self._fresh_locations(d, rng) + effects + rest)

    def group_log_likelihood(
        self, d: Draws, groups: Sequence[Array], rng: np.random.Generator
    ) -> Array:
        # A group's density is that of the clusters it touches, over that of what it leaves of them.
        pieces, owners, signs = [], [], []
        for number, rows in enumerate(groups):
            for members in (self._members[g] for g in np.unique(self.layout.cluster[rows])):
                for piece, sign in ((members, 1), (np.setdiff1d(members, rows), -1)):
                    if len(piece):
                        pieces.append(piece[np.argsort(self.layout.sample[piece], kind="stable")])
                        owners.append(number)
                        signs.append(sign)
        return total(self._of_pieces(d, pieces, rng) * signs, np.array(owners))

    def held_out(self, d: Draws, rows: Array, rng: np.random.Generator) -> Array:
        return ClusteredEffects.group_log_likelihood(self, d, [rows], rng)[:, 0]

    @abstractmethod
    def _of_pieces(self, d: Draws, pieces: list[Array], rng: np.random.Generator) -> Array:
        """The log density of some effects of one cluster, for each of the pieces."""

    def _cells_by_draw(self, d: Draws, rows: Array, rng: np.random.Generator) -> Any:
        """For each draw: the weights and means of the cells in reach, and which suit each row."""
        distinct, which = np.unique(self._w[rows], axis=0, return_inverse=True)
        for i, centre in enumerate(probit.centres(d, distinct)[..., None]):
            yield *self._nearby(d, i, centre, rng), which.ravel()


class EffectComponents(ClusteredEffects):
    """Each effect has its own component."""

    def log_likelihood(self, d: Draws) -> Array:
        solve, diagonal = self.structure.solver(*self._variances(d))
        gap = solve(self.y - self._expected(d) - d["cell_mean"]) / diagonal + d["cell_mean"]
        occupied = self._slots(d)
        variance = 1 / diagonal[..., None] + self._uncertainty(d, occupied)[:, None]
        terms = log_normal(gap[..., None] - occupied.means[:, None], variance)
        weights = self._weights(d, occupied, self._w, self._alone(occupied, slice(None), 1))
        return np.asarray(special.logsumexp(terms + np.log(np.maximum(weights, 1e-300)), axis=-1))

    def _of_pieces(self, d: Draws, pieces: list[Array], rng: np.random.Generator) -> Array:
        from bayesmeta.samplers.mixture.clustered.integral import Cells, log_densities

        rows, layout = np.concatenate(pieces), self.layout.of_pieces(pieces)
        starts = [np.r_[0, np.cumsum(np.bincount(x))] for x in (layout.sample, layout.parent)]
        residuals = np.ascontiguousarray((self.y - self._expected(d))[:, rows])
        within, between = self._variances(d)
        return np.array(
            [
                log_densities(
                    layout, Cells(*cells), residuals[i], (within[i], between[i] ** 0.5), *starts
                )
                for i, cells in enumerate(self._cells_by_draw(d, rows, rng))
            ]
        )


class ClusterComponents(ClusteredEffects):
    """All of a cluster's effects have one component."""

    def _fresh_locations(self, d: Draws, rng: np.random.Generator) -> Array:
        means = self._fresh_means(d, self._w[self.layout.leaders], rng)
        return np.asarray(self._expected(d) + means[:, self.layout.cluster])

    def _by_slot(self, d: Draws, *, in_sample: bool) -> tuple[Array, Array, Array]:
        """log p(a cluster's effects, its slot) as (n, clusters, slots), and the slots' normals.

        In a fit that has the cluster, a cell that it has to itself counts as empty.
        """
        occupied, leaders = self._slots(d), self.layout.leaders
        alone = self._alone(occupied, leaders, self._sizes[:, None]) if in_sample else False
        weights = np.maximum(self._weights(d, occupied, self._w[leaders], alone), 1e-300)
        means, unsure = occupied.means[:, None], self._uncertainty(d, occupied)[:, None]
        mean, variance, rest = self.layout.pooled(self.y - self._expected(d), self._within(d))
        variance = (variance + self._variances(d)[1][:, None])[..., None] + unsure
        terms = rest[..., None] + log_normal(mean[..., None] - means, variance)
        return terms + np.log(weights), means, unsure

    def log_likelihood(self, d: Draws) -> Array:
        # 1 / p(effect | rest) is the mean of 1 / p(effect | rest, slot), given all the effects.
        terms, means, unsure = self._by_slot(d, in_sample=True)
        solve, diagonal = self.structure.solver(*self._variances(d))
        codes, gaps, ones = (
            self.layout.cluster,
            solve(self.y - self._expected(d)),
            solve(1 + 0 * diagonal),
        )
        weight, score = (total(x, codes)[:, codes, None] for x in (ones, gaps))
        gain = unsure / (1 + unsure * weight)
        precision = diagonal[..., None] - gain * ones[..., None] ** 2
        solved = gaps[..., None] - ones[..., None] * (means + gain * (score - means * weight))
        chances = (terms - special.logsumexp(terms, axis=-1, keepdims=True))[:, codes]
        precision = np.maximum(precision, 1e-15 * diagonal[..., None])
        return np.asarray(
            -special.logsumexp(chances - log_normal(solved / precision, 1 / precision), axis=-1)
        )

    def _as_clusters(self, groups: Sequence[Array]) -> Array | None:
        """Which cluster each group is, if every one is a whole cluster."""
        found = self.layout.cluster[[rows[0] for rows in groups]]
        same = (np.array_equal(x, self._members[g]) for x, g in zip(groups, found, strict=True))
        return found if all(same) else None

    def group_log_likelihood(
        self, d: Draws, groups: Sequence[Array], rng: np.random.Generator
    ) -> Array:
        if (clusters := self._as_clusters(groups)) is None:
            return super().group_log_likelihood(d, groups, rng)
        terms = self._by_slot(d, in_sample=True)[0]
        return np.asarray(special.logsumexp(terms[:, clusters], axis=-1))

    def held_out(self, d: Draws, rows: Array, rng: np.random.Generator) -> Array:
        if (clusters := self._as_clusters([rows])) is None:
            return super().held_out(d, rows, rng)
        terms = self._by_slot(d, in_sample=False)[0]
        return np.asarray(special.logsumexp(terms[:, clusters[0]], axis=-1))

    def _of_pieces(self, d: Draws, pieces: list[Array], rng: np.random.Generator) -> Array:
        residuals = (self.y - self._expected(d))[:, np.concatenate(pieces)]
        mean, variance, rest = self.layout.of_pieces(pieces).pooled(residuals, self._within(d))
        variance = variance + self._variances(d)[1][:, None]
        cells = self._cells_by_draw(d, np.array([piece[0] for piece in pieces]), rng)
        for i, (weights, means, which) in enumerate(cells):
            terms = log_normal(mean[i, :, None] - means[which], variance[i, :, None])
            rest[i] += np.logaddexp.reduce(terms + np.log(np.maximum(weights[which], 1e-300)), 1)
        return np.asarray(rest)


class DrawnEffectComponents(EffectComponents, DrawnMixtureEffects):
    """For an extended model, in which all cells' means are as drawn."""


class DrawnClusterComponents(ClusterComponents, DrawnMixtureEffects):
    """The same with a component for each cluster."""


def clustered_effects(layout: Layout, plain: bool) -> type[ClusteredEffects]:
    if layout.assigns_clusters:
        return ClusterComponents if plain else DrawnClusterComponents
    return EffectComponents if plain else DrawnEffectComponents
