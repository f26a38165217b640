"""The posterior of a model with one mean and a publication filter, on unbounded coordinates.

The coordinates are those of tau and of mu, and the logit of each weight's ratio to the one before.
Under the flat cumulative Dirichlet those ratios are independent, and the l-th from the end is
Beta(l, 1).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayesmeta.publication import PublicationBias, passing
from bayesmeta.samplers.normal.problem import constrain
from bayesmeta.samplers.priors import ScalePrior, tail_index
from bayesmeta.util.types import Array, Draws

#: The studies in each stretch of log standard errors this wide are summed by so many points.
_STRETCH, _POINTS = 0.5, 5


class MeanPrior(NamedTuple):
    """The prior of mu. It is normal, or fixed with an SD of 0, unless it has a ``log_density``.

    Then the mean and SD only guide the nodes, and the bounds are those of its support.
    """

    mean: float
    sd: float
    log_density: Callable[[Array], Array] | None = None
    lower: float = -math.inf
    upper: float = math.inf

    def bounded(self, x: Array, width: Array) -> tuple[Array, Array]:
        """Mu, which is x but within some widths of a bound, and its slope in x."""
        if math.isinf(self.lower) and math.isinf(self.upper):
            return x, np.ones(1)
        above, below = (x - self.lower) / width, (self.upper - x) / width
        raised, lowered = (width * np.logaddexp(0, -gap) for gap in (above, below))
        slope = special.expit(above) * special.expit(below) * -np.expm1(-above - below)
        return np.clip(x + raised - lowered, self.lower, self.upper), slope

    def log(self, mu: Array) -> Array:
        if self.log_density is not None:
            return self.log_density(mu)
        return np.asarray(
            -0.5 * (((mu - self.mean) / self.sd) ** 2 + np.log(2 * np.pi * self.sd**2))
        )


NO_EFFECT = MeanPrior(0.0, 0.0)


def weights_at(logits: Sequence[Array]) -> tuple[Array, Array]:
    """The weights, along a new last axis, and the log prior density of the logits."""
    stacked = np.stack(np.broadcast_arrays(*logits), axis=-1)
    logs, shapes = special.log_expit(stacked), np.arange(len(logits), 0, -1)
    prior = np.log(shapes) + shapes * logs + special.log_expit(-stacked)
    return np.exp(logs.cumsum(axis=-1)), prior.sum(axis=-1)


@dataclass(frozen=True)
class FilteredPosterior:
    """y ~ Normal(mu, v + tau²), through the filter if there is one. Without a prior, tau is 0."""

    y: Array
    v: Array
    bias: PublicationBias | None
    mu: MeanPrior
    tau: ScalePrior | None
    unit: float  # a typical spread of the effects

    @property
    def cuts(self) -> int:
        return 0 if self.bias is None else len(self.bias.cuts)

    @property
    def tail_index(self) -> float:
        """The order from which the posterior moments of tau are infinite."""
        return math.inf if self.tau is None else tail_index(self.tau) + len(self.y)

    @cached_property
    def _errors(self) -> tuple[Array, Array]:
        return representatives(np.sqrt(self.v))

    @property
    def width(self) -> int:
        """About how many numbers the work on one point takes."""
        return len(self._errors[0]) if self.cuts else 1

    def tau_at(self, u: Array) -> tuple[Array, Any]:
        """Tau at its coordinate, and the log of the prior there."""
        if self.tau is None:
            return 0 * u, 0.0
        with np.errstate(all="ignore"):
            return constrain(self.tau, u, self.unit, False)

    def unfiltered(self, tau: Array) -> tuple[Array, Array, Array]:
        """Given tau: the estimates' weighted mean, its precision, and their density at it."""
        precisions = 1 / (self.v + tau[..., None] ** 2)
        total = precisions.sum(axis=-1)
        mean = precisions @ self.y / total
        terms = np.log(precisions / (2 * np.pi)) - precisions * (self.y - mean[..., None]) ** 2
        return mean, total, 0.5 * terms.sum(axis=-1)

    def guide(self, mean: Array, precision: Array) -> tuple[Array, Array]:
        """The origin and unit of mu's coordinate: its mean and SD as if there were no filter."""
        prior = self.mu
        shrinkage = 1 / (1 + precision * prior.sd**2)
        return mean + shrinkage * (prior.mean - mean), prior.sd * np.sqrt(shrinkage)

    def evaluate(self, coordinates: Sequence[Array]) -> tuple[Draws, Array]:
        """The parameters, and the log of prior times likelihood. The coordinates broadcast."""
        tau, log = self.tau_at(coordinates[0])
        mean, precision, peak = self.unfiltered(tau)
        centre, unit = self.guide(mean, precision)
        mu = centre + unit * coordinates[1]
        with np.errstate(all="ignore"):
            if self.mu.sd:
                mu, slope = self.mu.bounded(mu, unit)
                log = log + self.mu.log(mu) + np.log(unit * slope)
            log = log + peak - 0.5 * precision * (mu - mean) ** 2
            found = {"intercept": mu, "tau": tau}
            if self.bias is not None:
                found["publication"], prior = weights_at(coordinates[2:])
                log = log + prior + self._filtered(self.bias, found)
        return found, np.where(log > -1e30, log, -1e30)

    def _filtered(self, bias: PublicationBias, d: Draws) -> Array:
        """The log of the studies' weights, each over its expected weight."""
        se, members = self._errors
        counts = np.bincount(bias.intervals(self.y, self.v), minlength=self.cuts + 1)
        shares = bias.significant(d["intercept"][..., None], np.hypot(se, d["tau"][..., None]), se)
        expected = passing(d["publication"][..., None, :], shares)
        return np.asarray(np.log(d["publication"]) @ counts[1:] - np.log(expected) @ members)

    def studies(self, d: Draws, rows: Array) -> Array:
        """The log likelihoods of some studies, along a new last axis."""
        assert self.bias is not None
        y, v, mu = self.y[rows], self.v[rows], d["intercept"][..., None]
        variance = v + d["tau"][..., None] ** 2
        log = -0.5 * (np.log(2 * np.pi * variance) + (y - mu) ** 2 / variance)
        weights = d["publication"][..., None, :]
        return np.asarray(log + self.bias.log_ratio(weights, y, mu, np.sqrt(variance), np.sqrt(v)))


def representatives(se: Array) -> tuple[Array, Array]:
    """A few standard errors, with weights, over which a smooth function sums as it does over all.

    Each crowded stretch gets the Gauss rule of its own studies, by the Lanczos process.
    """
    logs, counts = np.unique(np.log(se), return_counts=True)
    stretch, parts = ((logs - logs[0]) // _STRETCH).astype(int), []
    for number in np.unique(stretch):
        x, members = logs[stretch == number], counts[stretch == number]
        if len(x) > _POINTS:
            basis = np.sqrt(members)[:, None] * np.vander(x - x.mean(), _POINTS, increasing=True)
            basis = np.linalg.qr(basis)[0]
            x, vectors = np.linalg.eigh(basis.T * x @ basis)
            members = members.sum() * vectors[0] ** 2
        parts.append((x, members))
    x, members = map(np.concatenate, zip(*parts, strict=True))
    return np.exp(x), members
