"""The per-study quantities of correlated normal effects, when the likelihood is not normal.

The sampler draws ``theta``. The effects of the studies in question are integrated out, given the
drawn effects of the others. For importance sampling that is as valid as integrating out all.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayesmeta.covariance import Blocks, Structure, chunks
from bayesmeta.data.studies import Studies
from bayesmeta.models.effects.integrated import IntegratedEffects
from bayesmeta.models.likelihoods import Integral
from bayesmeta.util.types import Array, Draws

#: For an integral over several effects: the rounds of expectation propagation that find a
#: proposal, and the particles taken from it per draw.
_ROUNDS, _PARTICLES = 2, 48


class Block(NamedTuple):
    """Linked rows, with the eigenvalues and eigenvectors of their part of G."""

    rows: Array
    values: Array
    vectors: Array


@dataclass
class LinkedEffects(IntegratedEffects):
    """``theta − xβ`` has the covariance a·I + b·G, and ``components`` is its marginal normal."""

    structure: Structure
    variances: Callable[[Draws], tuple[Any, Any]]

    def __post_init__(self) -> None:
        super().__post_init__()
        self._taken: dict[bytes, Studies] = {}

    @cached_property
    def _blocks(self) -> dict[int, Block]:
        """By their names in the structure."""
        names = self.structure.block
        if isinstance(self.structure, Blocks):
            return {
                names[own[0]]: Block(own, *np.linalg.eigh(matrix))
                for rows, _, linked in self.structure.groups
                for own, matrix in zip(rows, linked, strict=True)
            }
        sizes = np.bincount(names)
        spectra = {size: np.linalg.eigh(np.ones((size, size))) for size in np.unique(sizes)}
        clusters = np.split(np.argsort(names, kind="stable"), np.cumsum(sizes)[:-1])
        return {name: Block(rows, *spectra[len(rows)]) for name, rows in enumerate(clusters)}

    def _precisions(self, d: Draws, block: Block) -> Array:
        """The eigenvalues of the precision of a block's effects, shape (n, rows)."""
        a, b = (part[:, None] for part in self.variances(d))
        return np.asarray(1 / np.maximum(a + b * block.values, 1e-10 * (a + b) + 1e-20))

    def _integral(self, studies: Studies, mean: Array, variance: Array, d: Draws) -> Integral:
        """For each study apart, over its effect's deviation from ``mean``. Shapes are (n, rows)."""
        sizes, parts = np.ones(len(studies), int), []
        for part in chunks(len(mean), len(studies) * self.likelihood.width):
            own, few = variance[None, part], {name: x[part] for name, x in d.items()}
            parts.append(self.likelihood.integrate(studies, sizes, mean[part], 0 * own, own, few))
        return Integral(*np.concatenate(parts, axis=-2)[:, 0])

    def _given_the_others(self, d: Draws) -> tuple[Array, Integral]:
        """Each effect's mean given the other effects, and the integral around that."""
        mean, variance = np.array(d["theta"]), np.empty(d["theta"].shape)
        deviations = mean - self._expected(d)
        for block in self._blocks.values():
            (rows, _, vectors), precisions = block, self._precisions(d, block)
            variance[:, rows] = 1 / (precisions @ vectors.T**2)
            score = (deviations[:, rows] @ vectors * precisions) @ vectors.T
            mean[:, rows] -= variance[:, rows] * score
        return mean, self._integral(self.studies, mean, variance, d)

    def true_moments(self, d: Draws) -> tuple[Array, Array]:
        mean, found = self._given_the_others(d)
        return mean + found.mean, found.variance

    def draw_true(self, d: Draws, rng: np.random.Generator) -> Array:
        return d["theta"]

    def draw_fresh(self, d: Draws, rng: np.random.Generator) -> Array:
        a, b = self.variances(d)
        return np.asarray(self._expected(d) + self.structure.draw_effects(a, b, rng))

    def log_likelihood(self, d: Draws) -> Array:
        return self._given_the_others(d)[1].log

    def group_log_likelihood(
        self, d: Draws, groups: Sequence[Array], rng: np.random.Generator
    ) -> Array:
        return np.column_stack([self._of_group(d, group, rng, fitted=True) for group in groups])

    def held_out(self, d: Draws, rows: Array, rng: np.random.Generator) -> Array:
        if d["theta"].shape[1] < len(self.studies):  # the refit has only the others' effects
            theta = np.zeros((len(d["theta"]), len(self.studies)))
            theta[:, np.setdiff1d(np.arange(len(self.studies)), rows)] = d["theta"]
            d = d | {"theta": theta}
        return self._of_group(d, rows, rng, fitted=False)

    def _of_group(self, d: Draws, group: Array, rng: np.random.Generator, *, fitted: bool) -> Array:
        """``fitted`` says whether the draws have seen the group's data."""
        total = np.zeros(len(d["theta"]))
        for name in np.unique(self.structure.block[group]):
            block = self._blocks[name]
            inside = np.isin(block.rows, group)
            for part in chunks(len(total), int(inside.sum()) * max(len(inside), _PARTICLES)):
                few = {key: x[part] for key, x in d.items()}
                total[part] += self._of_part(few, block, inside, rng, fitted=fitted)
        return total

    def _of_part(
        self, d: Draws, block: Block, inside: Array, rng: np.random.Generator, *, fitted: bool
    ) -> Array:
        """The log density of some of a block's data, given the effects of its other studies."""
        rows, own = block.rows[inside], block.vectors[inside]
        if (key := rows.tobytes()) not in self._taken:
            self._taken[key] = self.likelihood.take(self.studies, rows)
        studies, precisions = self._taken[key], self._precisions(d, block)
        design = self.design.standardised[block.rows]
        expected = d["intercept"][:, None] + d["slope"] @ design.T
        others = np.where(inside, 0.0, d["theta"][:, block.rows] - expected)
        precision = (own * precisions[:, None]) @ own.T
        score = (others @ block.vectors * precisions) @ own.T
        mean = expected[:, inside] - np.linalg.solve(precision, score[..., None])[..., 0]
        if len(rows) == 1:
            return np.asarray(self._integral(studies, mean, 1 / precision[:, 0], d).log[:, 0])
        drawn = d["theta"][:, rows] - mean if fitted else None
        return self._by_particles(studies, mean, precision, drawn, d, rng)

    def _proposal(
        self, studies: Studies, mean: Array, precision: Array, d: Draws
    ) -> tuple[Array, Array]:
        """About the posterior mean and precision of ``theta − mean``."""
        covariance, identity = np.linalg.inv(precision), np.eye(len(studies))
        centre, weight, score = np.zeros((3, *mean.shape))
        for _ in range(_ROUNDS):
            marginal = np.einsum("nii->ni", covariance)
            cavity = 1 / np.maximum(1 / marginal - weight, 1e-12 / marginal)
            without = cavity * (centre / marginal - score)
            found = self._integral(studies, mean + without, cavity, d)
            weight = np.maximum(1 / found.variance - 1 / cavity, 0)
            score = (without + found.mean) * weight + found.mean / cavity
            covariance = np.linalg.inv(precision + weight[..., None] * identity)
            centre = (covariance @ score[..., None])[..., 0]
        return centre, precision + weight[..., None] * identity

    def _by_particles(
        self,
        studies: Studies,
        mean: Array,
        precision: Array,
        drawn: Array | None,
        d: Draws,
        rng: np.random.Generator,
    ) -> Array:
        """The log of an importance sampling estimate of the density, with Student-t proposals.

        The estimate is unbiased, as a refit's score needs. With the posterior's own draw among the
        particles its reciprocal is unbiased instead, as the weights of leave-one-out need.
        """
        (n, size), (centre, tightened) = mean.shape, self._proposal(studies, mean, precision, d)
        root, nu = np.linalg.cholesky(tightened), 10 + 3 * size
        white = rng.standard_normal((n, _PARTICLES, size))
        white *= np.sqrt(nu / rng.chisquare(nu, (n, _PARTICLES, 1)))
        if drawn is not None:
            white[:, :1] = (drawn - centre)[:, None] @ root
        u = centre[:, None] + white @ np.linalg.inv(root)
        log = self.likelihood.logp(studies, mean + u.swapaxes(0, 1), d).sum(axis=-1).T
        log += (nu + size) / 2 * np.log1p((white**2).sum(axis=-1) / nu)
        log -= (u @ precision * u).sum(axis=-1) / 2
        volume = np.linalg.slogdet(precision)[1] / 2 - np.log(np.einsum("nii->ni", root)).sum(-1)
        gammas = special.gammaln(nu / 2) - special.gammaln((nu + size) / 2)
        constant = gammas + size / 2 * np.log(nu / 2) - np.log(_PARTICLES)
        return np.asarray(special.logsumexp(log, axis=1) + volume + constant)
