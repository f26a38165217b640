"""The Monte Carlo error of probabilities and predictions, and percentages that respect it."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import special

from bayesmeta.answers.phrases import chance
from bayesmeta.data.places import Places
from bayesmeta.distribution import EffectDistribution
from bayesmeta.results.monte_carlo import half_width
from bayesmeta.util.types import Array, Draws

if TYPE_CHECKING:
    from bayesmeta.results.fit import Fit

#: The error of an average over many places is judged from so many of them.
_MOST_PLACES = 16


class Chance(NamedTuple):
    """A probability and its Monte Carlo half-width. It prints to the digits that this supports."""

    share: float
    mcci: float = 0.0

    @property
    def is_rough(self) -> bool:
        """Whether not even a whole percentage is supported."""
        return self.mcci > 0.01

    def __str__(self) -> str:
        if self.mcci <= 0.001:
            return chance(self.share)
        if not self.is_rough and 0.005 < self.share < 0.995:
            return f"{self.share:.0%}"
        lower = max(math.floor(100 * (self.share - self.mcci)), 0)
        upper = math.ceil(100 * (self.share + self.mcci))
        if upper >= 100:
            return f"over {lower}%"
        return f"between {lower}% and {upper}%" if lower else f"under {upper}%"


def chance_of(fit: "Fit", share: float, mcci: float) -> Chance:
    """What none of S draws shows may still have a probability of 3/S."""
    floor = 3 / (fit.shape[0] * fit.shape[1]) if fit.nodes is None else 0.0
    return Chance(float(np.clip(share, 0, 1)), max(mcci, floor))


def note_on_ranges(chances: Sequence[Chance]) -> str:
    if not any(x.is_rough for x in chances):
        return ""
    return "Monte Carlo error leaves a probability as a range; more draws narrow it."


def of_probability(fit: "Fit", where: Places, shares: Array, bounds: tuple[float, float]) -> float:
    """The half-width of the probability that a new effect lies within the bounds."""
    if fit.nodes is not None:
        return 0.0
    if len(shares) > _MOST_PLACES:
        steps = (np.arange(_MOST_PLACES) + 0.5) / _MOST_PLACES
        where = where.take(np.searchsorted(np.cumsum(shares), steps))
        shares = np.full(_MOST_PLACES, 1 / _MOST_PLACES)
    below = _below(fit, where, np.tile(bounds, (len(shares), 1)))
    return half_width((below[..., 1] - below[..., 0]) @ shares)


def of_quantiles(
    fit: "Fit",
    where: Places,
    densities: Sequence[EffectDistribution],
    quantiles: Array,
    variances: Array | float = 0.0,
) -> Array:
    """The half-widths of some quantiles, shape (places, quantiles), of a new effect.

    ``variances`` is 0 for a true effect, and else has one sampling variance per place.
    """
    if fit.nodes is not None:
        return np.zeros(quantiles.shape)
    below = _below(fit, where, quantiles, variances)
    shares, widths = below.mean(axis=0), np.apply_along_axis(half_width, 0, below)
    ends = np.stack([shares - widths, shares + widths], axis=1).clip(1e-6, 1 - 1e-6)
    found = np.array([density.quantile(x) for density, x in zip(densities, ends, strict=True)])
    return np.asarray(found[:, 1] - found[:, 0]) / 2


def of_true_effects(fit: "Fit") -> Array:
    """The half-width of each study's estimate, by batch means that are summed as they come."""
    if fit.nodes is not None:
        return np.zeros(len(fit.studies))
    draws = fit.shape[0] * fit.shape[1]
    size, start, rng = math.isqrt(draws), 0, fit.rng(1)
    sums = np.zeros((draws // size + 1, len(fit.studies)))
    for d in fit.batches("Computing the Monte Carlo error"):
        true = fit.effects.draw_true(d, rng)
        np.add.at(sums, (start + np.arange(len(true))) // size, true)
        start += len(true)
    means = sums[:-1] / size
    errors = np.sqrt(size * means.var(axis=0, ddof=1) / draws)
    return np.asarray(special.stdtrit(len(means) - 1, 0.975) * errors)


def _below(fit: "Fit", where: Places, cuts: Array, errors: Array | float = 0.0) -> Array:
    """Each draw's probability of a new effect below some cuts, shape (draws, places, cuts)."""

    def of_batch(d: Draws) -> Array:
        found, new = [], fit.effects.new_effects
        if np.any(errors):
            each = [new(d, where.take(np.array([i])), v)[0] for i, v in enumerate(np.ravel(errors))]
        else:
            each = new(d, where, 0.0)
        for parts, own in zip(each, cuts, strict=True):
            weights, means, variances = (
                x.reshape(-1, len(d["intercept"])).T[..., None] for x in np.broadcast_arrays(*parts)
            )
            z = (own - means) / np.sqrt(np.maximum(variances, 1e-300))
            found.append((weights * special.ndtr(z)).sum(axis=1))
        return np.stack(found, axis=1)

    return fit.collect("Computing the Monte Carlo error", of_batch)
