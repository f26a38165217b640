"""How a study shows its true effect: the half of a model that lies below ``theta``.

A new likelihood is a subclass of `Likelihood` in a file of its own. Once that file is imported,
``likelihood=`` takes its name.
"""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from bayesmeta.covariance import structure_of
from bayesmeta.data.studies import Studies
from bayesmeta.models.prior import Prior
from bayesmeta.results.protocols import log_normal
from bayesmeta.samplers.counts.families import Family
from bayesmeta.util import validate
from bayesmeta.util.types import Array, Draws

if TYPE_CHECKING:
    from bayesmeta.models.pymc_terms import Terms

_BY_NAME: dict[str, type["Likelihood"]] = {}
#: The trapezoid rule on a sinh scale, which reaches 16 SDs from its centre.
_STEPS = np.linspace(-3.5, 3.5, 41)[:, None, None, None]
_NODES, _LOG_WIDTHS = np.sinh(_STEPS), np.log(np.cosh(_STEPS) * (_STEPS[1] - _STEPS[0]))


class Integral(NamedTuple):
    """The log of a likelihood's average over an effect u, and u's posterior mean and variance."""

    log: Array
    mean: Array
    variance: Array


class Likelihood(ABC):
    """The data, given ``theta``.

    In the methods on arrays, ``theta`` has shape (..., n, studies) and ``d`` holds n draws of
    the parameters. ``studies`` may be any rows of the model's, in any order and with repeats.
    """

    #: What ``likelihood=`` calls it.
    name: ClassVar[str]
    #: Completes "... with", in a model's description.
    description: ClassVar[str]
    #: What it gives the density of. Scores of different outcomes do not compare.
    outcome: ClassVar[str] = "estimates"
    #: How many numbers `integrate` holds for each that it returns.
    width: ClassVar[int] = len(_NODES)

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            _BY_NAME.setdefault(cls.name, cls)

    def priors(self, studies: Studies) -> dict[str, Prior]:
        """The default prior of each of its own parameters. It may refuse unsuitable studies."""
        return {}

    @abstractmethod
    def observe(self, terms: "Terms", studies: Studies, theta: Any, dims: str | None) -> None:
        """Declare the data as the observed variable ``y``, in the PyMC model in context."""

    @abstractmethod
    def logp(self, studies: Studies, theta: Array, d: Draws) -> Array:
        """The log density of each study's data."""

    @abstractmethod
    def simulate(self, studies: Studies, theta: Array, d: Draws, rng: np.random.Generator) -> Array:
        """The effect estimates of new data."""

    def error_variance(self, studies: Studies, d: Draws) -> Array:
        """The variance of each estimate around its true effect."""
        return studies.v

    def counts(self, studies: Studies) -> Family | None:
        """The distribution of the studies' counts, if this is their exact likelihood."""
        return None

    def take(self, studies: Studies, rows: Array) -> Studies:
        """Some of the studies, with whatever has been tabulated for them."""
        return studies.take(rows)

    def integrate(
        self, studies: Studies, sizes: Array, base: Array, mean: Array, variance: Array, d: Draws
    ) -> Integral:
        """Integrate over u ~ Normal(mean, variance), where theta = base + u.

        The studies come in runs of ``sizes`` rows, each with one u. ``base`` has shape
        (n, studies), ``mean`` and ``variance`` (components, n, 1), and the results
        (components, n, runs). The nodes start from the normal approximation, and follow the
        posterior's moments from there.
        """
        variance = np.maximum(variance, 1e-16 * studies.v.min())
        _, centre, spread = _given_estimates(studies, sizes, base, mean, variance)
        for _ in range(3):
            steps = np.sqrt(spread) * _NODES
            theta = base + np.repeat(centre + steps, sizes, axis=-1)
            terms = run_sums(self.logp(studies, theta, d), sizes) + _LOG_WIDTHS
            terms += log_normal(centre - mean + steps, variance) + 0.5 * np.log(spread)
            top = np.maximum(terms.max(axis=0), -1e300)
            total = np.maximum((shares := np.exp(terms - top)).sum(axis=0), 1e-300)
            move = (shares * steps).sum(axis=0) / total
            found = (shares * (steps - move) ** 2).sum(axis=0) / total
            centre, spread = centre + move, np.maximum(found, spread / 25)
        return Integral(top + np.log(total), centre, found)


class NormalEstimate(Likelihood):
    """``y ~ Normal(theta, v)``, or with the studies' sampling covariance in the place of ``v``."""

    name = "normal"
    description = "normal sampling errors"
    width = 1

    def observe(self, terms: "Terms", studies: Studies, theta: Any, dims: str | None) -> None:
        import pymc as pm

        from bayesmeta.models.marginal import observe_normal

        if not studies.has_covariance:
            pm.Normal("y", theta, (terms.phi * studies.v) ** 0.5, observed=studies.y, dims=dims)
        else:
            observe_normal(studies.y, theta, structure_of(studies), 0.0, 0.0, dims)

    def logp(self, studies: Studies, theta: Array, d: Draws) -> Array:
        return log_normal(studies.y - theta, studies.v)

    def simulate(self, studies: Studies, theta: Array, d: Draws, rng: np.random.Generator) -> Array:
        return np.asarray(rng.normal(theta, np.sqrt(studies.v)))

    def integrate(
        self, studies: Studies, sizes: Array, base: Array, mean: Array, variance: Array, d: Draws
    ) -> Integral:
        return _given_estimates(studies, sizes, base, mean, variance)


def named(name: str) -> Likelihood:
    return _BY_NAME[validate.choice("likelihood", name, _BY_NAME)]()


def run_sums(values: Array, sizes: Array) -> Array:
    """Sums along the last axis, over runs of so many entries."""
    if len(sizes) == values.shape[-1]:
        return values
    return np.add.reduceat(values, np.cumsum(sizes) - sizes, axis=-1)


def pooled_residuals(studies: Studies, sizes: Array, base: Array) -> tuple[Array, Array, Array]:
    """All that a run of normal estimates tells of its u: their weighted mean, with its variance.

    The third result is the log density of the estimates given that mean.
    """
    residual, v = studies.y - base, studies.v
    error = 1 / run_sums(1 / v, sizes)
    pooled = error * run_sums(residual / v, sizes)
    within = run_sums(log_normal(residual - np.repeat(pooled, sizes, axis=-1), v), sizes)
    return pooled, error, within + 0.5 * np.log(2 * np.pi * error)


def _given_estimates(
    studies: Studies, sizes: Array, base: Array, mean: Array, variance: Array
) -> Integral:
    """The closed form for normal estimates."""
    pooled, error, within = pooled_residuals(studies, sizes, base)
    log, pull = within + log_normal(pooled - mean, variance + error), variance / (variance + error)
    return Integral(log, mean + pull * (pooled - mean), pull * error)
