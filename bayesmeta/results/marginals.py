"""The posterior of one number: from the quadrature if the fit is exact, and else from its draws."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesmeta.data import places
from bayesmeta.data.places import Places
from bayesmeta.distribution import NormalMixture
from bayesmeta.results.about import Standing
from bayesmeta.results.monte_carlo import half_width
from bayesmeta.results.questions.numbers import Interval
from bayesmeta.samplers.filtered.nodes import FilteredNodes
from bayesmeta.samplers.normal.segments import Segments
from bayesmeta.util.types import Array, Draws
from bayesmeta.util.validate import tails

if TYPE_CHECKING:
    from bayesmeta.results.fit import Fit


class Marginal(ABC):
    mean: float
    sd: float
    #: The Monte Carlo half-width of the mean; 0 if it is exact.
    mcci: float = 0.0

    @abstractmethod
    def quantile(self, shares: Sequence[float]) -> Array: ...

    @abstractmethod
    def probability(self, lower: float, upper: float) -> tuple[float, float]:
        """The probability of a value between these, and its Monte Carlo half-width."""

    @property
    def median(self) -> float:
        return float(self.quantile([0.5])[0])

    def interval(self, level: float = 0.95) -> Interval:
        """The mean and the central interval."""
        return Interval(self.mean, *map(float, self.quantile(tails(level))))


class Drawn(Marginal):
    def __init__(self, draws: Array) -> None:
        self.draws = draws.ravel()
        self.mean, self.sd = float(draws.mean()), float(draws.std(ddof=1))
        self.mcci = half_width(draws)

    def quantile(self, shares: Sequence[float]) -> Array:
        return np.asarray(np.quantile(self.draws, shares))

    def probability(self, lower: float, upper: float) -> tuple[float, float]:
        inside = ((self.draws > lower) & (self.draws < upper)).astype(float)
        return float(inside.mean()), half_width(inside)


class Integrated(Marginal):
    """A number that is normal at each node of the quadrature."""

    def __init__(self, density: NormalMixture) -> None:
        self.density, self.mean, self.sd = density, density.mean, density.sd

    def quantile(self, shares: Sequence[float]) -> Array:
        return np.asarray(self.density.quantile(shares))

    def probability(self, lower: float, upper: float) -> tuple[float, float]:
        return float(self.density.cdf(upper) - self.density.cdf(lower)), 0.0


class OfScales(Marginal):
    """A function of the scales of an exact fit."""

    def __init__(self, segments: Segments) -> None:
        self._segments, self.mean, self.sd = segments, segments.mean, segments.sd

    def quantile(self, shares: Sequence[float]) -> Array:
        return self._segments.quantile(shares)

    def probability(self, lower: float, upper: float) -> tuple[float, float]:
        return self._segments.cdf(upper) - self._segments.cdf(lower), 0.0


class Discrete(Marginal):
    """A number with a few possible values, in rising order, and their exact probabilities."""

    def __init__(self, values: Sequence[float], weights: Sequence[float]) -> None:
        self._values, self._weights = np.array(values, float), np.array(weights) / sum(weights)
        self.mean = float(self._weights @ self._values)
        self.sd = float(np.sqrt(self._weights @ (self._values - self.mean) ** 2))

    def quantile(self, shares: Sequence[float]) -> Array:
        return np.asarray(self._values[np.searchsorted(np.cumsum(self._weights)[:-1], shares)])

    def probability(self, lower: float, upper: float) -> tuple[float, float]:
        return float(self._weights @ ((self._values > lower) & (self._values < upper))), 0.0


def linear(fit: "Fit", row: Array) -> Marginal:
    """``row @ (intercept, standardised slopes)``."""
    if fit.nodes is None:
        return Drawn(row[0] * fit.draws["intercept"] + fit.draws["slope"] @ row[1:])
    weights, means, variances = fit.nodes.linear(row)
    return Integrated(NormalMixture.merged(weights, means, np.sqrt(variances)))


def mean_at(fit: "Fit", at: Mapping[str, Any]) -> Marginal:
    """The mean true effect at some moderator values, with the others at their average."""
    if not at and fit.nodes is None:
        return Drawn(fit.variables["mu"])
    return combination(fit, places.at_values(fit.model.designs(), [at]), np.ones(1))


def overall_mean(fit: "Fit") -> Marginal:
    """The mean true effect, averaged over the studies' own moderators.

    It is ``mu`` unless moderators act on a mixture's weights.
    """
    if "overall mean" not in fit.cache:
        designs = fit.model.designs()
        fit.cache["overall mean"] = (
            combination(fit, *places.of_studies(designs, {}))
            if has_moderated_weights(fit)
            else mean_at(fit, {})
        )
    found: Marginal = fit.cache["overall mean"]
    return found


def combination(fit: "Fit", where: Places, weights: Array) -> Marginal:
    """A weighted sum of the mean true effects at some places, such as a contrast of two."""
    if fit.nodes is not None:
        return linear(fit, np.r_[weights.sum(), weights @ where.x])
    return Drawn(combination_draws(fit, where, weights))


def combination_draws(fit: "Fit", where: Places, weights: Array) -> Array:
    """Joint draws of such sums, shape (draws, sums), for weights of shape (places, sums)."""
    rng, width = fit.rng(4), max(fit.effects.width, len(where.x))
    return fit.collect(
        "Computing the mean", lambda d: fit.effects.mean_effects(d, where, rng) @ weights, width
    )


def has_moderated_weights(fit: "Fit") -> bool:
    return any(design.terms for design in fit.model.designs()[1:])


def scalar(fit: "Fit", name: str) -> Marginal:
    """A row of the fit's summary."""
    if fit.nodes is None:
        return Drawn(fit.scalars[name])
    design = fit.model.design
    slopes, flags = ([f"{kind}[{term}]" for term in design.terms] for kind in ("beta", "included"))
    if name == "mu" or (name == "beta[Intercept]" and not slopes):
        return overall_mean(fit)
    if name in slopes:
        return linear(fit, np.r_[0.0, (np.array(slopes) == name) / design.scale])
    if name == "beta[Intercept]":
        return linear(fit, np.r_[1.0, -design.center / design.scale])
    if name in flags:
        included = fit.nodes.values["included"][:, flags.index(name)]
        return Discrete([0, 1], list(np.bincount(included, fit.nodes.weights, 2)))
    if isinstance(fit.nodes, FilteredNodes) and (bias := fit.model.bias) and name in bias.names:
        return OfScales(fit.nodes.of_weight(bias.names.index(name)))
    return derived(fit, lambda scales: scales[name])


def weights(fit: "Fit") -> dict[str, Marginal]:
    """Those of its publication filter, if it has one, by their rows in the summary."""
    bias = fit.model.bias
    return {} if bias is None else {name: scalar(fit, name) for name in bias.names}


def derived(fit: "Fit", function: Callable[[Draws], Array]) -> Marginal:
    """An elementwise function of the reported scales, such as I² from ``tau``.

    Where the effects do not vary, ``tau`` is zero.
    """
    constant = fit.model.about.standing is Standing.CONSTANT
    if fit.nodes is None:
        scales = ({"tau": np.zeros(fit.shape)} if constant else {}) | fit.variables
        return Drawn(np.broadcast_to(function(scales), fit.shape))
    if constant:
        return Discrete([np.asarray(function({"tau": np.zeros(1)})).item()], [1])
    return OfScales(fit.nodes.of_scales(function))


def tau(fit: "Fit") -> Marginal:
    """The SD of the true effects around the mean at their own moderators."""
    if fit.model.about.standing is Standing.CONSTANT:
        return Discrete([0], [1])
    if "tau" not in fit.cache:
        fit.cache["tau"] = _residual_tau(fit) if has_moderated_weights(fit) else scalar(fit, "tau")
    found: Marginal = fit.cache["tau"]
    return found


def _residual_tau(fit: "Fit") -> Marginal:
    return Drawn(fit.collect("", lambda d: np.sqrt(fit.effects.fresh_moments(d)[1].mean(axis=1))))
