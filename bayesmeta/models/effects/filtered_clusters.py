"""The per-study quantities of clustered normal effects with a publication filter.

The filter acts on each estimate given its cluster's effect, which the draws hold. The scores
integrate that effect out, by the trapezoid rule around its mode.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayesmeta.covariance import chunks
from bayesmeta.models.effects.filtered import FilteredEffects, Parts
from bayesmeta.models.likelihoods import run_sums
from bayesmeta.results.protocols import log_normal
from bayesmeta.util.types import Array, Draws

#: In SDs from the mode, which they leave by 12.
_STEPS = 0.18 * np.arange(-10, 11)[:, None, None]
_NODES, _LOG_WIDTHS = 4 * np.sinh(_STEPS), np.log(4 * 0.18 * np.cosh(_STEPS))
_PROBES = np.array([-1.0, 0, 1])[:, None, None]
#: Without a row that has more than this share of its cluster's precision, the nodes are laid anew.
_DOMINANT = 0.3


@dataclass
class FilteredClusterEffects(FilteredEffects):
    codes: Array
    #: The variances within and between the clusters.
    variances: Callable[[Draws], tuple[Any, Any]]

    def __post_init__(self) -> None:
        super().__post_init__()
        self.width *= 2
        order = np.argsort(self.codes, kind="stable")
        self._clusters = np.split(order, np.cumsum(np.bincount(self.codes))[:-1])

    def _ab(self, d: Draws) -> tuple[Array, Array]:
        a, b = (x + np.zeros(len(d["intercept"])) for x in self.variances(d))
        return a[:, None], np.maximum(b[:, None], 1e-16 * self.v.min())

    def _given(self, d: Draws, effects: Array) -> Parts:
        means = self.plain.fresh_moments(d)[0] + effects[:, self.codes]
        return Parts(np.arange(len(means)), np.ones(1), means, self._ab(d)[0])

    def _parts(self, d: Draws) -> Parts:
        return self._given(d, d["cluster_effect"])

    def _fresh_parts(self, d: Draws, rng: np.random.Generator) -> Parts:
        sd = np.sqrt(self._ab(d)[1])
        return self._given(d, sd * rng.standard_normal((len(sd), len(self._clusters))))

    def true_moments(self, d: Draws) -> tuple[Array, Array]:
        _, _, mean, variance = self._parts(d)
        pull = variance / (variance + self.v)
        return mean + pull * (self.y - mean), pull * self.v

    def _on_nodes(self, d: Draws, units: Sequence[Array]) -> tuple[Array, Array]:
        """For units of rows that share an effect: each node's log mass, and each row's term."""
        rows, sizes = np.concatenate(list(units)), np.array([len(unit) for unit in units])
        (a, b), y, se = self._ab(d), self.y[rows], self._se[rows]
        base, variance = (self.plain.fresh_moments(d)[0] + 0 * self.y)[:, rows], a + se**2
        weights, sd = d["publication"][:, None], np.sqrt(variance)

        def at(effect: Array) -> tuple[Array, Array]:
            mean = base + np.repeat(effect, sizes, axis=-1)
            terms = log_normal(y - mean, variance) + self.bias.log_ratio(weights, y, mean, sd, se)
            return run_sums(terms, sizes) + log_normal(effect, b), terms

        # The log density is concave, so Newton's method finds the mode from the unfiltered one.
        spread = 1 / (1 / b + run_sums(1 / variance, sizes))
        mode, step = spread * run_sums((y - base) / variance, sizes), np.sqrt(spread)
        for _ in range(3):
            lower, middle, upper = at(mode + step * _PROBES)[0]
            bend = np.maximum((2 * middle - lower - upper) / step**2, 1 / b)
            mode, step = mode + (upper - lower) / (2 * step * bend), bend**-0.5
        masses, terms = at(mode + step * _NODES)
        return masses + _LOG_WIDTHS + np.log(step), terms

    def _log_marginal(self, d: Draws, units: Sequence[Array]) -> Array:
        return np.asarray(special.logsumexp(self._on_nodes(d, units)[0], axis=0))

    def log_likelihood(self, d: Draws) -> Array:
        masses, terms = self._on_nodes(d, self._clusters)
        terms = terms[..., np.argsort(np.concatenate(self._clusters))]
        rest = special.logsumexp(masses[..., self.codes] - terms, axis=0)
        alone = np.bincount(self.codes)[self.codes] == 1
        shares = 1 / self.v / np.bincount(self.codes, 1 / self.v)[self.codes]
        rest[:, alone] = 0
        if len(heavy := np.flatnonzero((shares > _DOMINANT) & ~alone)):
            others = [np.setdiff1d(self._clusters[self.codes[row]], row) for row in heavy]
            rest[:, heavy] = self._log_marginal(d, others)
        return np.asarray(special.logsumexp(masses, axis=0)[:, self.codes] - rest)

    def group_log_likelihood(
        self, d: Draws, groups: Sequence[Array], rng: np.random.Generator
    ) -> Array:
        """In each cluster that a group touches: the density of all rows, over the others'."""
        terms = [
            (rows, number, sign)
            for number, group in enumerate(groups)
            for whole in (self._clusters[code] for code in np.unique(self.codes[group]))
            for rows, sign in ((whole, 1), (np.setdiff1d(whole, group), -1))
            if len(rows)
        ]
        units, owners, signs = zip(*terms, strict=True)
        found = np.empty((len(d["intercept"]), len(groups)))
        starts = np.flatnonzero(np.diff(owners, prepend=-1))
        for part in chunks(len(found), 4 * sum(map(len, units))):
            logs = self._log_marginal({name: x[part] for name, x in d.items()}, units)
            found[part] = np.add.reduceat(logs * signs, starts, axis=1)
        return found
