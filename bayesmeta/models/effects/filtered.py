"""The per-study quantities of a model whose estimates passed a publication filter.

The filter acts on estimates alone. So it changes the density of the data and their replicates, but
not a study's true effect given its estimate, nor the true effects of new studies.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayesmeta.data.places import Places
from bayesmeta.models.effects.mixture import DrawnMixtureEffects, Occupied
from bayesmeta.publication import PublicationBias
from bayesmeta.results.protocols import Effects, FilterEffects, log_normal
from bayesmeta.samplers.mixture import probit
from bayesmeta.util.types import Array, Draws

_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
#: A component with less weight than this, for every study, is left out.
_LIGHT = 1e-7
#: As a share of a component's posterior variance.
_BLUR = 0.03


class Parts(NamedTuple):
    """Normal components of the true effects, for n draws. Each broadcasts to (parts, studies)."""

    #: The draw that each part belongs to, in rising order.
    draw: Array
    weights: Array
    means: Array
    variances: Array

    def reduced(self, values: Array, how: np.ufunc = np.add) -> Array:
        """Over each draw's parts."""
        return how.reduceat(values, np.flatnonzero(np.diff(self.draw, prepend=-1)), axis=0)


@dataclass
class FilteredEffects(FilterEffects):
    """``plain`` are the effects of the same model without the filter."""

    plain: Effects
    bias: PublicationBias
    y: Array
    v: Array

    def __post_init__(self) -> None:
        self._se = np.sqrt(self.v)
        self.width = max(self.plain.width, 4 * len(self.y) * len(self.bias.cuts))

    @abstractmethod
    def _parts(self, d: Draws) -> Parts:
        """The distribution of each study's true effect before the filter, given the draw."""

    def _fresh_parts(self, d: Draws, rng: np.random.Generator) -> Parts:
        """The same in a replicate of the data."""
        return self._parts(d)

    def _seen(self, d: Draws, parts: Parts) -> tuple[Array, Array, Array, Array]:
        """The arguments of the filter's methods."""
        sd = np.sqrt(parts.variances + self.v)
        return d["publication"][parts.draw, None], parts.means, sd, self._se

    def significant(self, d: Draws) -> Array:
        parts = self._parts(d)
        shares = self.bias.significant(*self._seen(d, parts)[1:])
        return np.array([parts.reduced(parts.weights * share) for share in shares])

    def log_likelihood(self, d: Draws) -> Array:
        parts = self._parts(d)
        logs = log_normal(self.y - parts.means, parts.variances + self.v)
        logs += np.log(np.maximum(parts.weights, 1e-300))
        top = parts.reduced(logs, np.maximum)
        density = parts.reduced(np.exp(logs - top[parts.draw]))
        expected = parts.reduced(parts.weights * self.bias.chance(*self._seen(d, parts)))
        own = self.bias.log_weight(d["publication"][:, None], self.y, self._se)
        return np.asarray(top + np.log(density / expected) + own)

    def group_log_likelihood(
        self, d: Draws, groups: Sequence[Array], rng: np.random.Generator
    ) -> Array:
        terms = self.log_likelihood(d)
        return np.column_stack([terms[:, group].sum(axis=1) for group in groups])

    def held_out(self, d: Draws, rows: Array, rng: np.random.Generator) -> Array:
        return self.group_log_likelihood(d, [rows], rng)[:, 0]

    def replicate_moments(
        self, d: Draws, rng: np.random.Generator, *, fresh: bool
    ) -> tuple[Array, Array]:
        if fresh:
            parts = self._fresh_parts(d, rng)
            found = self.bias.moments(*self._seen(d, parts))
            total, first, second = (parts.reduced(parts.weights * x) for x in found)
            return first / total, second / total - (first / total) ** 2
        (mean, variance), weights = self.true_moments(d), d["publication"][:, None]
        moments = np.zeros((2, len(weights), len(self.y)))
        for node, share in zip(_NODES, _NODE_WEIGHTS / _NODE_WEIGHTS.sum(), strict=True):
            theta = mean + node * np.sqrt(variance)
            total, *raw = self.bias.moments(weights, theta, self._se, self._se)
            moments += share * np.array(raw) / total
        return moments[0], moments[1] - moments[0] ** 2

    def draw_published(self, d: Draws, rng: np.random.Generator) -> tuple[Array, Array]:
        """The true effects and the estimates of new studies that pass the filter."""
        parts = self._fresh_parts(d, rng)
        with np.errstate(divide="ignore"):
            scores = np.log(parts.weights * self.bias.chance(*self._seen(d, parts)) + 0 * self.y)
        scores += rng.gumbel(size=scores.shape)
        chosen = scores == parts.reduced(scores, np.maximum)[parts.draw]
        mean, variance = (parts.reduced(chosen * x) for x in (parts.means, parts.variances))
        sd, pull = np.sqrt(variance + self.v), variance / (variance + self.v)
        y = self.bias.draw(d["publication"][:, None], mean, sd, self._se, rng)
        return np.asarray(rng.normal(mean + pull * (y - mean), np.sqrt(pull * self.v))), y

    def draw_replicate(self, d: Draws, rng: np.random.Generator) -> Array:
        return self.draw_published(d, rng)[1]

    def true_moments(self, d: Draws) -> tuple[Array, Array]:
        return self.plain.true_moments(d)

    def draw_true(self, d: Draws, rng: np.random.Generator) -> Array:
        mean, variance = self.true_moments(d)
        return np.asarray(rng.normal(mean + 0 * self.y, np.sqrt(variance)))

    def fresh_moments(self, d: Draws) -> tuple[Array, Array]:
        return self.plain.fresh_moments(d)

    def error_variance(self, d: Draws) -> Array:
        return self.v

    def mean_effects(self, d: Draws, where: Places, rng: np.random.Generator) -> Array:
        return self.plain.mean_effects(d, where, rng)

    def new_effects(
        self, d: Draws, where: Places, variance: float
    ) -> list[tuple[Array, Array, Array]]:
        return self.plain.new_effects(d, where, variance)


class FilteredNormalEffects(FilteredEffects):
    """Of independent studies."""

    def _parts(self, d: Draws) -> Parts:
        return Parts(np.arange(len(d["intercept"])), np.ones(1), *self.plain.fresh_moments(d))

    def true_moments(self, d: Draws) -> tuple[Array, Array]:
        """The node of a quadrature has a ``blur``, the variance of its intercept."""
        mean, variance = self.plain.fresh_moments(d)
        left = self.v / (self.v + variance)
        blur = d.get("blur", np.zeros(1))[:, None]
        return self.y + left * (mean - self.y), left * variance + left**2 * blur


class SmoothDrawnEffects(DrawnMixtureEffects):
    """A smooth mixture whose components' means are all as drawn."""

    def _weights(self, d: Draws, occupied: Occupied, w: Array, skip: object = False) -> Array:
        weights = super()._weights(d, occupied, w)
        return np.where(weights > _LIGHT, weights, 0.0)

    def _blur(self) -> float:
        return 0.0

    def new_effects(
        self, d: Draws, where: Places, variance: float
    ) -> list[tuple[Array, Array, Array]]:
        """Each mean is blurred by a little of its own uncertainty, or narrow ones would ripple."""
        information = (1 / (self.v + self._within(d))).sum(axis=1)
        return [
            (weights, means, spread + _BLUR / (weights * information + d["tau_between"] ** -2))
            for weights, means, spread in super().new_effects(d, where, variance)
        ]

    def parts(self, d: Draws) -> Parts:
        centres, sigma = probit.centres(d, self._w), d["sigma_omega"][:, None]
        cells = np.arange(self.ends[0], self.ends[1] + 1)
        nearest = np.clip(cells - 0.5, *(x(centres, 1, keepdims=True) for x in (np.min, np.max)))
        draw, cell = np.nonzero(probit.weights(cells, nearest, sigma, self.ends) > _LIGHT)
        weights = probit.weights(cells[cell, None], centres[draw], sigma[draw], self.ends)
        means = d["tau_between"][draw] * d["component_z"][draw, cell]
        return Parts(draw, weights, self._expected(d)[draw] + means[:, None], self._within(d)[draw])


class FilteredMixtureEffects(FilteredEffects):
    plain: SmoothDrawnEffects

    def _parts(self, d: Draws) -> Parts:
        return self.plain.parts(d)

    def shapes(self, d: Draws, at: Mapping[str, Any], variance: float) -> tuple[Array, ...]:
        return self.plain.shapes(d, at, variance)
