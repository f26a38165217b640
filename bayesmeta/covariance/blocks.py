"""Σ for any V and G, as dense blocks. Blocks of one size are handled together."""

from collections.abc import Callable, Iterable
from functools import cache, cached_property
from typing import Any

import numpy as np

from bayesmeta.covariance.base import Gram, Inverse, Structure
from bayesmeta.covariance.dense import Dense
from bayesmeta.covariance.spectral import FewClusters, OneScale, times
from bayesmeta.data import matrices
from bayesmeta.util.types import Array

Method = OneScale | FewClusters | Dense


def _joined(rows: list[Array], parts: Iterable[Array]) -> Array:
    """From one (n, blocks, size) array for each size of block to (n, k)."""
    parts = list(parts)
    result = np.empty((len(parts[0]), sum(own.size for own in rows)))
    for own, part in zip(rows, parts, strict=True):
        result[:, own] = part
    return result


class Spread:
    """Draws of the random effects, given the rows and the blocks of G for each size."""

    def __init__(self, groups: list[tuple[Array, Array]]) -> None:
        self._rows = [rows for rows, _ in groups]
        self._spectra = [np.linalg.eigh(linked) for _, linked in groups]

    def draw_effects(self, a: Array, b: Array, rng: np.random.Generator) -> Array:
        noise = rng.standard_normal((len(a), sum(rows.size for rows in self._rows)))
        a, b = a[:, None, None], b[:, None, None]
        parts = (
            times(vectors, np.sqrt(np.maximum(a + b * values, 0)) * noise[:, rows])
            for rows, (values, vectors) in zip(self._rows, self._spectra, strict=True)
        )
        return _joined(self._rows, parts)


def _membership(linked: Array) -> Array | None:
    """U of zeros and ones such that G = UUᵀ, if G consists of clusters. Spare columns come last."""
    leader = linked.argmax(axis=2)
    if not np.array_equal(linked, leader[:, :, None] == leader[:, None]):
        return None
    numbers = np.cumsum(leader == np.arange(leader.shape[1]), axis=1) - 1
    codes = np.take_along_axis(numbers, leader, axis=1)
    return np.asarray(1.0 * (codes[..., None] == np.arange(codes.max() + 1)))


class _Size:
    """The blocks of one size, and the methods that suit them. Each is prepared when first used."""

    def __init__(self, sampling: Array, linked: Array) -> None:
        self._sampling, self._linked, self._member = sampling, linked, _membership(linked)
        size = sampling.shape[1]
        rank = size if self._member is None else self._member.shape[2]
        self._has_few = 2 * rank <= size + 1
        #: How many numbers a work array holds for each study.
        self.width = rank if self._has_few else size

    @cached_property
    def _of_studies(self) -> OneScale:
        return OneScale.of_studies(self._sampling)

    @cached_property
    def _of_both(self) -> Method:
        if self._member is None or not self._has_few:
            return Dense(self._sampling, self._linked)
        return FewClusters(self._of_studies, self._member, np.einsum("bii->bi", self._sampling))

    @cached_property
    def _of_clusters(self) -> Method:
        if self._member is None:
            return self._of_both
        return OneScale.of_clusters(self._sampling, self._member)

    def method(self, has_a: bool, has_b: bool) -> Method:
        return self._of_studies if not has_b else self._of_both if has_a else self._of_clusters


class Blocks(Structure):
    """``sampling`` and ``linked`` are a sparse V and G. Without G, b is not used."""

    def __init__(self, v: Array, sampling: Any, linked: Any) -> None:
        from scipy import sparse

        super().__init__(v)
        self._sampling = sparse.diags_array(v).tocsr() if sampling is None else sampling
        self._linked = linked
        pairs = sparse.eye_array(len(v), format="csr") if linked is None else linked
        self._rows = matrices.blocks(abs(self._sampling) + abs(pairs))
        #: For each size: rows (blocks, size), then V and G (blocks, size, size).
        self.groups = [
            (rows, *(matrices.dense_blocks(m, rows) for m in (self._sampling, pairs)))
            for rows in self._rows
        ]
        self._sizes = [_Size(*group[1:]) for group in self.groups]
        if linked is not None:
            sizes = zip(self._rows, self._sizes, strict=True)
            self.width = sum(rows.size * size.width for rows, size in sizes)
        self.block = np.empty(len(v), int)
        for rows in self._rows:
            self.block[rows] = rows[:, :1]

    def methods(self, has_a: bool, has_b: bool) -> list[tuple[Array, Method]]:
        """For each size its rows and the cheapest method, given which of a and b are not zero."""
        has_b = has_b and self._linked is not None
        return [(r, s.method(has_a, has_b)) for r, s in zip(self._rows, self._sizes, strict=True)]

    def _gram(self, z: Array) -> Gram:
        @cache
        def prepared(has_a: bool, has_b: bool) -> list[Gram]:
            return [method.gram(z[rows]) for rows, method in self.methods(has_a, has_b)]

        def compute(a: Array, b: Array) -> tuple[Array, Array]:
            b = b * (self._linked is not None)
            parts = [part(a, b) for part in prepared(bool(a.any()), bool(b.any()))]
            log_dets, grams = zip(*parts, strict=True)
            return np.sum(log_dets, axis=0), np.sum(grams, axis=0)

        return compute

    def inverse(self, a: Array, b: Array) -> Inverse:
        b = b * (self._linked is not None)
        parts = [(r, m.inverse(a, b)) for r, m in self.methods(bool(a.any()), bool(b.any()))]

        def each(function: Callable[[Array, Inverse], Array]) -> Array:
            return _joined(self._rows, (function(rows, part) for rows, part in parts))

        return Inverse(
            lambda r: each(lambda rows, part: part.solve(r[:, rows])),
            lambda: each(lambda _, part: part.diagonal()),
            lambda: each(lambda _, part: part.effect_variance()),
        )

    @cached_property
    def _spread(self) -> Spread:
        return Spread([(rows, linked) for rows, _, linked in self.groups])

    @cached_property
    def _roots(self) -> list[Array]:
        return [np.linalg.cholesky(sampling) for _, sampling, _ in self.groups]

    def draw_effects(self, a: Array, b: Array, rng: np.random.Generator) -> Array:
        return self._spread.draw_effects(a, b * (self._linked is not None), rng)

    def draw_errors(self, n: int, rng: np.random.Generator) -> Array:
        noise, roots = rng.standard_normal((n, len(self.v))), self._roots
        parts = (times(root, noise[:, rows]) for rows, root in zip(self._rows, roots, strict=True))
        return _joined(self._rows, parts)

    def times_sampling(self, r: Array) -> Array:
        parts = (times(sampling, r[:, rows]) for rows, sampling, _ in self.groups)
        return _joined(self._rows, parts)

    def take(self, rows: Array) -> Structure:
        linked = None if self._linked is None else self._linked[rows][:, rows]
        return Blocks(self.v[rows], self._sampling[rows][:, rows], linked)
