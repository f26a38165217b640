"""The per-study quantities of a fit whose sampler drew ``theta`` itself."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesmeta.data.places import Places
from bayesmeta.data.studies import Studies
from bayesmeta.models.likelihoods import Likelihood
from bayesmeta.results.protocols import Effects
from bayesmeta.util.types import Array, Draws


@dataclass
class DrawnEffects(Effects):
    """``informed`` marks the true effects of which an extension knows something.

    Those cannot be integrated out, so they are taken as drawn. ``plain`` serves for the others,
    which must be independent of them.
    """

    plain: Effects
    studies: Studies
    likelihood: Likelihood
    informed: Array

    def __post_init__(self) -> None:
        self.width = self.plain.width

    def true_moments(self, d: Draws) -> tuple[Array, Array]:
        mean, variance = self.plain.true_moments(d)
        return np.where(self.informed, d["theta"], mean), np.where(self.informed, 0.0, variance)

    def draw_true(self, d: Draws, rng: np.random.Generator) -> Array:
        return d["theta"]

    def log_likelihood(self, d: Draws) -> Array:
        given = self.likelihood.logp(self.studies, d["theta"], d)
        return np.where(self.informed, given, self.plain.log_likelihood(d))

    def group_log_likelihood(
        self, d: Draws, groups: Sequence[Array], rng: np.random.Generator
    ) -> Array:
        if not self.informed.any():
            return self.plain.group_log_likelihood(d, groups, rng)
        terms = self.log_likelihood(d)
        return np.column_stack([terms[:, group].sum(axis=1) for group in groups])

    def held_out(self, d: Draws, rows: Array, rng: np.random.Generator) -> Array:
        if self.likelihood.name != "normal" and not self.informed.any():
            return self.plain.held_out(d, rows, rng)
        return self.group_log_likelihood(d, [rows], rng)[:, 0]

    def fresh_moments(self, d: Draws) -> tuple[Array, Array]:
        return self.plain.fresh_moments(d)

    def error_variance(self, d: Draws) -> Array:
        return self.plain.error_variance(d)

    def draw_fresh(self, d: Draws, rng: np.random.Generator) -> Array | None:
        return self.plain.draw_fresh(d, rng)

    def draw_replicate(self, d: Draws, rng: np.random.Generator) -> Array:
        return self.plain.draw_replicate(d, rng)

    def mean_effects(self, d: Draws, where: Places, rng: np.random.Generator) -> Array:
        return self.plain.mean_effects(d, where, rng)

    def new_effects(
        self, d: Draws, where: Places, variance: float
    ) -> list[tuple[Array, Array, Array]]:
        return self.plain.new_effects(d, where, variance)
