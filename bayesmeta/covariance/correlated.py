"""Σ when the sampling errors of a cluster have one correlation, with no dense block of studies."""

from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from bayesmeta.covariance.base import Gram, Inverse, Structure, weighted_products, weighted_sums
from bayesmeta.covariance.blocks import Spread
from bayesmeta.covariance.crossing import Crossing, summing, sums
from bayesmeta.covariance.diagonal import Clustered, Independent
from bayesmeta.covariance.low_rank import Update, inside
from bayesmeta.data import matrices
from bayesmeta.util.types import Array

#: In blocks up to this size, a seed gives the same random effects as it does with V as a matrix.
_DRAWN_DENSELY = 100


class _Factored(NamedTuple):
    """Both updates at n pairs (a, b)."""

    first: Update
    #: The first update's gain, by level.
    gain: Array
    #: The weighted sums of the two loadings' product, by cell.
    overlap: Array
    #: One for each size of block.
    second: list[Update]


class Correlated(Structure):
    """V = (1 − rho)·diag(v) + rho·ssᵀ within each of ``errors``, where s = √v.

    So Σ is a diagonal matrix plus two terms: one of rank one in each of ``errors``, and one in each
    cluster of ``codes``. The first term is added level by level. The second then needs a matrix
    only across those of its levels that the first one links. The order is the cheaper of the two.
    Neither term has to be positive, since the diagonal plus either is a covariance.
    """

    def __init__(self, v: Array, errors: Array, rho: float, codes: Array | None) -> None:
        super().__init__(v)
        self._errors, self.rho, self._codes = errors, rho, codes
        clusters, ones = errors if codes is None else codes, np.ones(len(v))
        cost = matrices.crossing_cells
        #: Whether the term of G comes first.
        self.clusters_first = cost(clusters, errors) < cost(errors, clusters)
        turn = slice(None, None, -1 if self.clusters_first else 1)
        self.crossing = x = Crossing(*(errors, clusters)[turn])
        self.loadings: list[Array] = [np.sqrt(v), ones][turn]
        one, two = self.loadings
        self.own = (1 - rho) * v
        self.block, self.width = x.block, len(v) + x.entries + len(x.entry)
        self._by_first, self._by_second = summing(x.first, one), summing(x.second, two)
        self._squares = summing(x.first, one**2), summing(x.second, two**2)
        self._by_cell = summing(x.cell, one * two)
        self._cells_of_first, self._cells_of_second = summing(x.cell_first), summing(x.cell_second)
        self._by_entry, self._by_left = summing(x.entry, size=x.entries), summing(x.left)

    def _factor(self, w: Array, index: Array | slice, b: Array) -> _Factored:
        """``w[index]`` is the inverse of the diagonal at each pair."""
        x, b = self.crossing, inside(b) * (self._codes is not None)
        one, two = (np.full(len(b), self.rho), b)[:: -1 if self.clusters_first else 1]
        first = Update(one, sums(self._squares[0], w)[index][..., None, None])
        gain, overlap = first.gain()[..., 0, 0], sums(self._by_cell, w)[index]
        pulled = gain[:, x.cell_first] * overlap
        inner = -sums(self._by_entry, pulled[:, x.left] * overlap[:, x.right])
        inner[:, x.diagonal] += sums(self._squares[1], w)[index]
        second = [Update(two, inner[:, at].reshape(len(b), -1, q, q)) for q, _, at in x.groups]
        return _Factored(first, gain, overlap, second)

    def _in_blocks(self, values: Array) -> list[Array]:
        """From (n, levels of the second, m) to one (n, blocks, q, m) for each size."""
        n, _, m = values.shape
        return [values[:, levels].reshape(n, -1, q, m) for q, levels, _ in self.crossing.groups]

    def _gram(self, z: Array) -> Gram:
        x, (one, two) = self.crossing, self.loadings
        clusters = x.first if self.clusters_first else x.second
        member = summing(clusters)
        centres = (member @ (z / self.v[:, None])) / (member @ (1 / self.v))[:, None]
        deviations = z - centres[clusters]
        products = weighted_products(deviations)
        by_first = weighted_sums(x.first, one[:, None] * deviations)
        by_second = weighted_sums(x.second, two[:, None] * deviations)
        early = centres[None, :, None] if self.clusters_first else None
        late = [None] * len(x.groups) if self.clusters_first else self._in_blocks(centres[None])

        def compute(a: Array, b: Array) -> tuple[Array, Array]:
            distinct, index = np.unique(a, return_inverse=True)
            w = 1 / (self.own + distinct[:, None])
            found = self._factor(w, index, b)
            firsts, seconds = (by(w).swapaxes(1, 2)[index] for by in (by_first, by_second))
            log_det = found.first.log_det() - np.log(w).sum(axis=1)[index]
            gram = products(w)[index] + found.first.gram(firsts[:, :, None], early)
            left = -found.gain[..., None] * firsts
            if early is not None:
                left += found.first.solve(early)[:, :, 0]
            seconds += sums(self._cells_of_second, found.overlap[..., None] * left[:, x.cell_first])
            for update, part, own in zip(found.second, self._in_blocks(seconds), late, strict=True):
                log_det += update.log_det()
                gram += update.gram(part, own)
            return log_det, gram

        return compute

    def inverse(self, a: Array, b: Array) -> Inverse:
        x, (one, two), w = self.crossing, self.loadings, 1 / (self.own + a[:, None])
        found = self._factor(w, slice(None), b)
        gains = [update.gain() for update in found.second]

        def solve(r: Array) -> Array:
            weighted = w * r
            firsts = found.gain * sums(self._by_first, weighted)
            seconds = sums(self._by_second, weighted)
            seconds -= sums(self._cells_of_second, found.overlap * firsts[:, x.cell_first])
            parts = zip(gains, self._in_blocks(seconds[..., None]), strict=True)
            seconds = np.hstack([(gain @ part).reshape(len(a), -1) for gain, part in parts])
            back = sums(self._cells_of_first, found.overlap * seconds[:, x.cell_second])
            firsts -= found.gain * back
            return np.asarray(w * (r - one * firsts[:, x.first] - two * seconds[:, x.second]))

        @cache
        def shared() -> tuple[Array, Array, Array]:
            return self._shared_variances(found, gains)

        def variance(p: Array, q: Array) -> Array:
            first, between, second = shared()
            return np.asarray(p * (p * first + 2 * q * between) + q**2 * second)

        def effect_variance() -> Array:
            # Given the shared variables, an effect is a weighted mean of its cluster's and of its
            # estimate less the shared error.
            kept, moved = self.own * w, -a[:, None] * w * np.sqrt(self.v)
            weights = (kept, moved) if self.clusters_first else (moved, kept)
            return np.asarray(np.maximum(a[:, None] * kept + variance(*weights), 0))

        return Inverse(solve, lambda: w - variance(w * one, w * two), effect_variance)

    def _shared_variances(self, found: _Factored, gains: list[Array]) -> tuple[Array, Array, Array]:
        """Given the data, the variances of each study's two shared variables, and between them."""
        x, flat = self.crossing, np.hstack([gain.reshape(len(gain), -1) for gain in gains])
        reach = sums(self._by_left, flat[:, x.entry] * found.overlap[:, x.right])
        first = found.gain + found.gain**2 * sums(self._cells_of_first, found.overlap * reach)
        between = -found.gain[:, x.cell_first] * reach
        return first[:, x.first], between[:, x.cell], flat[:, x.diagonal[x.second]]

    @cached_property
    def _effects(self) -> Structure | Spread:
        if self._codes is None:
            return Independent(self.v)
        if np.bincount(self.block).max() > _DRAWN_DENSELY:
            return Clustered(self.v, self._codes)
        codes, rows = self._codes, matrices.rows_by_size(self.block)
        return Spread([(r, 1.0 * (codes[r][:, :, None] == codes[r][:, None])) for r in rows])

    def draw_effects(self, a: Array, b: Array, rng: np.random.Generator) -> Array:
        return self._effects.draw_effects(a, b, rng)

    def draw_errors(self, n: int, rng: np.random.Generator) -> Array:
        # Below its diagonal, each column of a common correlation's Cholesky factor is constant.
        noise, rho = rng.standard_normal((n, len(self.v))), self.rho
        for rows in matrices.rows_by_size(self._errors):
            earlier = np.arange(rows.shape[1])
            left = rho * (1 - rho) / (1 + (earlier - 1) * rho)
            diagonal = np.sqrt(1 - rho + left)
            passed = noise[:, rows] * (left / diagonal)
            noise[:, rows] = diagonal * noise[:, rows] + np.cumsum(passed, axis=-1) - passed
        return np.asarray(np.sqrt(self.v) * noise)

    def times_sampling(self, r: Array) -> Array:
        x = self.crossing
        by, codes = (
            (self._by_second, x.second) if self.clusters_first else (self._by_first, x.first)
        )
        return np.asarray(self.own * r + self.rho * np.sqrt(self.v) * sums(by, r)[:, codes])

    def take(self, rows: Array) -> Structure:
        def taken(codes: Array) -> Array:
            return np.unique(codes[rows], return_inverse=True)[1]

        codes = None if self._codes is None else taken(self._codes)
        return Correlated(self.v[rows], taken(self._errors), self.rho, codes)
