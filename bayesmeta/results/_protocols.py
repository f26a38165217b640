"""What results need from samplers and models, stated here so that imports run one way."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from bayesmeta._types import Array, Draws


class Sampler(Protocol):
    def draw(self, draws: int, thin: int = 1) -> Draws:
        """So many more draws a chain, each after ``thin`` iterations."""


class Effects(ABC):
    """A model's per-study quantities, built on demand from n draws ``d`` of shape (n, ...).

    Unless said otherwise, results broadcast to (n, studies).
    """

    #: About how many numbers a work array holds for one draw.
    width: int

    @abstractmethod
    def true_moments(self, d: Draws) -> tuple[Array, Array]:
        """Mean and variance of each study's true effect, given the data."""

    @abstractmethod
    def fresh_moments(self, d: Draws) -> tuple[Array, Array]:
        """Mean and variance of a new true effect at each study's moderators."""

    @abstractmethod
    def error_variance(self, d: Draws) -> Array:
        """The variance of each observed effect around its true effect."""

    @abstractmethod
    def draw_true(self, d: Draws, rng: np.random.Generator) -> Array:
        """The true effects, given the data."""

    @abstractmethod
    def draw_replicate(self, d: Draws, rng: np.random.Generator) -> Array:
        """A replicated data set, with new true effects."""

    @abstractmethod
    def log_likelihood(self, d: Draws) -> Array:
        """log p(y_i | the other studies, d), with the study's own effect integrated out."""

    def stable_log_likelihood(self, d: Draws) -> Array:
        """The same with as much of ``d`` integrated out as can be, for importance sampling."""
        return self.log_likelihood(d)

    @abstractmethod
    def group_log_likelihood(
        self, d: Draws, groups: Sequence[Array], rng: np.random.Generator
    ) -> Array:
        """log p(the group's effects | the other studies, d), shape (n, groups)."""

    @abstractmethod
    def held_out(self, d: Draws, rows: Array, rng: np.random.Generator) -> Array:
        """The same for one group, shape (n,), from the draws of a fit without those rows."""

    @abstractmethod
    def mean_effect(self, d: Draws, at: Mapping[str, Any], rng: np.random.Generator) -> Array:
        """The mean of the true effects at some moderator values, shape (n,)."""

    @abstractmethod
    def new_effects(
        self, d: Draws, points: Sequence[Mapping[str, Any]], variance: float
    ) -> list[tuple[Array, Array, Array]]:
        """For each point: weights, means and variances of normals that average to a new effect."""


def log_normal(gap: Array, variance: Array) -> Array:
    return np.asarray(-0.5 * (np.log(2 * np.pi * variance) + gap**2 / variance))


def kernel_spread(values: Array) -> tuple[Array, Array]:
    """Turn draws into narrow normals that together keep the draws' mean and variance.

    This stands in where a coefficient cannot be integrated out. Shapes are (n, columns).
    """
    share = min(len(values) ** -0.3, 1.0)
    centre = values.mean(axis=0)
    spread = np.broadcast_to(share * values.var(axis=0), values.shape)
    return centre + np.sqrt(1 - share) * (values - centre), spread
