"""The per-study quantities of any population and likelihood, by integration over ``theta``."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayesmeta.covariance import chunks
from bayesmeta.data.design import Design
from bayesmeta.data.places import Places
from bayesmeta.data.studies import Studies
from bayesmeta.models.likelihoods import Integral, Likelihood
from bayesmeta.results.protocols import Effects, kernel_spread
from bayesmeta.util.types import Array, Draws


class Components(NamedTuple):
    """``theta − xβ`` as a mixture of normals with mean zero. Each broadcasts to (n, components)."""

    weights: Any
    means: Any
    variances: Any

    @property
    def variance(self) -> Array:
        return np.asarray(np.sum(self.weights * (self.means**2 + self.variances), axis=-1))


class Units(NamedTuple):
    """Runs of rows that share an effect, one after another."""

    rows: Array
    sizes: Array
    studies: Studies


@dataclass
class IntegratedEffects(Effects):
    """Studies with the same one of ``codes``, which count from 0, share their ``theta − xβ``."""

    studies: Studies
    design: Design
    likelihood: Likelihood
    components: Callable[[Draws], Components]
    codes: Array

    def __post_init__(self) -> None:
        self.width = 4 * len(self.codes)
        order = np.argsort(self.codes, kind="stable")
        self._units = np.split(order, np.cumsum(np.bincount(self.codes))[:-1])

    def _expected(self, d: Draws) -> Array:
        return np.asarray(d["intercept"][:, None] + d["slope"] @ self.design.standardised.T)

    def _mixture(self, d: Draws) -> Components:
        """The components, each of shape (components, n, 1)."""
        full = np.broadcast_arrays(*self.components(d), d["intercept"][:, None])[:3]
        return Components(*(part.T[..., None] for part in full))

    def _over(self, d: Draws, units: Units, reduce: Callable[[Integral], Any]) -> Array:
        """Integrate each unit's likelihood under each component, a few draws at a time.

        ``reduce`` gets integrals whose ``log`` includes the component's weight.
        """
        mixture, base, results = self._mixture(d), self._expected(d)[:, units.rows], []
        width = len(mixture.weights) * base.shape[1] * self.likelihood.width
        for part in chunks(len(base), width):
            weights, means, variances = (x[:, part] for x in mixture)
            few = {name: values[part] for name, values in d.items()}
            found = self.likelihood.integrate(
                units.studies, units.sizes, base[part], means, variances, few
            )
            with np.errstate(divide="ignore"):
                results.append(reduce(Integral(found.log + np.log(weights), *found[1:])))
        return np.concatenate(results, axis=-2)

    def _gathered(self, units: Sequence[Array]) -> Units:
        rows = np.concatenate(list(units))
        sizes = np.array([len(unit) for unit in units])
        return Units(rows, sizes, self.likelihood.take(self.studies, rows))

    @cached_property
    def _all(self) -> Units:
        return self._gathered(self._units)

    def _log_marginal(self, d: Draws, units: Units) -> Array:
        return self._over(d, units, lambda found: special.logsumexp(found.log, axis=0))

    def true_moments(self, d: Draws) -> tuple[Array, Array]:
        def moments(found: Integral) -> Array:
            shares = special.softmax(found.log, axis=0)
            mean = (shares * found.mean).sum(axis=0)
            squares = found.variance + (found.mean - mean) ** 2
            return np.stack([mean, (shares * squares).sum(axis=0)])

        mean, variance = self._over(d, self._all, moments)[..., self.codes]
        return self._expected(d) + mean, variance

    def draw_true(self, d: Draws, rng: np.random.Generator) -> Array:
        """Exact for normal estimates. Under any other likelihood the sampler draws ``theta``."""

        def draw(found: Integral) -> Array:
            chosen = np.argmax(found.log + rng.gumbel(size=found.log.shape), axis=0)[None]
            mean, variance = (np.take_along_axis(x, chosen, axis=0)[0] for x in found[1:])
            return np.asarray(rng.normal(mean, np.sqrt(variance)))

        return np.asarray(self._expected(d) + self._over(d, self._all, draw)[:, self.codes])

    def fresh_moments(self, d: Draws) -> tuple[Array, Array]:
        return self._expected(d), self.components(d).variance.reshape(-1, 1)

    def error_variance(self, d: Draws) -> Array:
        return self.likelihood.error_variance(self.studies, d)

    def draw_fresh(self, d: Draws, rng: np.random.Generator) -> Array:
        weights, means, variances = self._mixture(d)
        shares = rng.random((len(d["intercept"]), len(self._units)))
        chosen = sum((edge < shares for edge in weights.cumsum(axis=0)[:-1]), np.zeros(1, int))
        draws = np.arange(len(shares))[:, None]
        noise = np.sqrt(variances[chosen, draws, 0]) * rng.standard_normal(shares.shape)
        return np.asarray(self._expected(d) + (means[chosen, draws, 0] + noise)[:, self.codes])

    def draw_replicate(self, d: Draws, rng: np.random.Generator) -> Array:
        return self.likelihood.simulate(self.studies, self.draw_fresh(d, rng), d, rng)

    def log_likelihood(self, d: Draws) -> Array:
        if len(self._units) == len(self.codes):
            return self._log_marginal(d, self._all)[:, self.codes]
        return self._given_the_rest(d, list(np.arange(len(self.codes))[:, None]))

    def group_log_likelihood(
        self, d: Draws, groups: Sequence[Array], rng: np.random.Generator
    ) -> Array:
        return self._given_the_rest(d, groups)

    def held_out(self, d: Draws, rows: Array, rng: np.random.Generator) -> Array:
        return self._given_the_rest(d, [rows])[:, 0]

    def _given_the_rest(self, d: Draws, groups: Sequence[Array]) -> Array:
        """In each unit that a group touches: the density of all rows, over that of the others."""
        whole, columns = self._log_marginal(d, self._all), []
        for group in groups:
            touched = np.unique(self.codes[group])
            rests = [rest for i in touched if len(rest := np.setdiff1d(self._units[i], group))]
            others = self._log_marginal(d, self._gathered(rests)).sum(axis=1) if rests else 0.0
            columns.append(whole[:, touched].sum(axis=1) - others)
        return np.column_stack(columns)

    def mean_effects(self, d: Draws, where: Places, rng: np.random.Generator) -> Array:
        return np.asarray(d["intercept"][:, None] + d["slope"] @ where.x.T)

    def new_effects(
        self, d: Draws, where: Places, variance: float
    ) -> list[tuple[Array, Array, Array]]:
        weights, offsets, variances = (x[..., 0] for x in self._mixture(d))
        means, spread = kernel_spread(d["intercept"][:, None] + d["slope"] @ where.x.T)
        return [
            (weights, means[:, i] + offsets, spread[:, i] + variances + variance)
            for i in range(len(where.x))
        ]
