"""The covariance Σ = V + Σ_g s_g·Z_g R_g Z_gᵀ + a·I of effects in several groupings.

Z_g marks each effect's level of grouping g, and R_g correlates the levels. In the eigenvectors of
V, which are found once, V + a·I is diagonal with the inverse W. Woodbury's identity then leaves
one sparse matrix over the levels, M = ZᵀWZ + (s·R)⁻¹, so nothing k × k is formed.

``variances`` has the shape (n, groupings + 1): each s_g, and then a.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bayesmeta.covariance import chunks
from bayesmeta.covariance.crossing import summing
from bayesmeta.data import limits, matrices
from bayesmeta.data.groupings import Grouping
from bayesmeta.grouped.factor import REMEDY, Factor, Pattern, pairs_within, times
from bayesmeta.util.types import Array

#: This much on the diagonal keeps M positive definite when some variances dwarf the others.
_RIDGE = 1e-13


class Rotation(NamedTuple):
    """V = EDEᵀ, where E is as sparse as the blocks of V."""

    values: Array
    vectors: Any
    #: Sparse (blocks, k), with ones for each block's rows.
    blocks: Any


def rotation(v: Array, sampling: Any) -> Rotation:
    if sampling is None:
        return Rotation(v, *[sparse.eye_array(len(v), format="csr")] * 2)
    values, block, cells = np.empty(len(v)), np.empty(len(v), int), []
    for rows in matrices.blocks(sampling):
        values[rows], vectors = np.linalg.eigh(matrices.dense_blocks(sampling, rows))
        block[rows] = rows[:, :1]
        cells.append(
            [x.ravel() for x in np.broadcast_arrays(vectors, rows[..., None], rows[:, None])]
        )
    data, row, column = map(np.concatenate, zip(*cells, strict=True))
    names, block = np.unique(block, return_inverse=True)
    whole = sparse.csr_array((data, (row, column)), shape=(len(v), len(v)))
    return Rotation(np.maximum(values, 1e-12 * v.min()), whole, summing(block, size=len(names)))


def membership(groupings: Sequence[Grouping]) -> Any:
    """Z, sparse (k, levels), with the levels of one grouping after those of another."""
    return sparse.vstack([summing(g.codes, size=g.size) for g in groupings]).T.tocsr()


class _Sets(NamedTuple):
    """Sets of rows of one shape. The first axis of each array counts the sets."""

    numbers: Array
    rows: Array
    #: The rotated rows that these rows mix, and the part of E that does so.
    rotated: Array
    vectors: Array
    #: The rotated rows of Z at the levels that they touch, and the entries of M for those.
    member: Array
    entries: Array


class GroupedCovariance:
    """``sets`` are the sets of rows whose blocks of Σ⁻¹ will be wanted; by default those of V."""

    def __init__(
        self, v: Array, sampling: Any, groupings: Sequence[Grouping], sets: Sequence[Array] = ()
    ) -> None:
        self.v, self.sampling, self.groupings = v, sampling, groupings
        self.rotation, self.member = rotation(v, sampling), membership(groupings)
        self.sizes = np.array([g.size for g in groupings])
        self.rotated = (self.rotation.vectors.T @ self.member).tocsr()
        self._sets = blocks = self.rotation.blocks
        if len(sets):
            cells = np.concatenate(sets), np.cumsum([0, *map(len, sets)])
            self._sets = sparse.csr_array((np.ones(len(cells[0])), *cells), (len(sets), len(v)))
        self._closed = (self._sets @ blocks.T @ blocks).tocsr()
        touched = sparse.vstack([blocks, self._closed]).tocsr() @ self.member
        cells_in_all = int((np.diff(touched.indptr).astype(float) ** 2).sum())
        limits.require(cells_in_all, limits.LINKED_CELLS, "links between levels", REMEDY)
        related = np.repeat([g.related is not None for g in groupings], self.sizes)
        self.pattern = Pattern(touched.T @ touched, related)
        self.products, self.priors = self._products(), self._priors()
        #: About how many numbers a work array holds for one set of variances.
        self.width = max(self.pattern.width, len(v))

    def _products(self) -> Any:
        """The sparse map from the diagonal of W to the entries of ZᵀWZ."""
        z, counts = self.rotated, np.diff(self.rotated.indptr)
        first, second = pairs_within(counts)
        entry = self.pattern.entry(z.indices[first], z.indices[second])
        row = np.repeat(np.arange(len(counts)), counts)[first]
        values = z.data[first] * z.data[second] * (1 + _RIDGE * (first == second))
        return sparse.csr_array((values, (entry, row)), (self.pattern.entries, len(counts)))

    def _priors(self) -> Any:
        """The sparse map from each 1/s to the entries of (s·R)⁻¹."""
        cells = []
        for i, (g, start) in enumerate(zip(self.groupings, self.starts, strict=True)):
            row, column = (np.diag_indices if g.related is None else np.tril_indices)(g.size)
            values = np.ones(g.size) if g.related is None else g.power(-1)[row, column]
            cells.append((values, self.pattern.entry(start + row, start + column), 0 * row + i))
        values, entry, grouping = map(np.concatenate, zip(*cells, strict=True))
        return sparse.csr_array((values, (entry, grouping)), (self.pattern.entries, len(cells)))

    @property
    def starts(self) -> Array:
        return np.asarray(np.cumsum(self.sizes) - self.sizes)

    @cached_property
    def squares(self) -> Any:
        """The sparse map from the entries of a symmetric C to the diagonal of ZCZᵀ."""
        twice, levels = np.full(self.pattern.entries, 2.0), np.arange(self.sizes.sum())
        twice[self.pattern.entry(levels, levels)] = 1 / (1 + _RIDGE)
        return (self.products.T @ sparse.diags_array(twice)).tocsr()

    @cached_property
    def sets(self) -> list[_Sets]:
        parts = self._sets, self._closed, (self._closed @ self.member).tocsr()
        shapes, found = np.column_stack([np.diff(part.indptr) for part in parts]), []
        for shape in np.unique(shapes, axis=0):
            numbers = np.flatnonzero((shapes == shape).all(axis=1))
            rows, closed, levels = (
                part.indices[part.indptr[numbers, None] + np.arange(size)]
                for part, size in zip(parts, shape, strict=True)
            )
            vectors = matrices.dense_blocks(self.rotation.vectors, rows, closed)
            entries = self.pattern.entry(levels[..., None], levels[:, None])
            member = matrices.dense_blocks(self.rotated, closed, levels)
            found.append(_Sets(numbers, rows, closed, vectors, member, entries))
        return found

    @property
    def width_of_sets(self) -> int:
        """`width`, for work with the blocks of Σ⁻¹."""
        return max(self.width, *(len(x.rows) * max(x.member.shape[1:]) ** 2 for x in self.sets))

    @property
    def width_of_diagonal(self) -> int:
        """`width`, for work with the diagonal of Σ⁻¹."""
        if self.sampling is None:
            return self.width
        return max(self.width, *(max(x.member.size, x.entries.size) for x in self.sets))

    def at(self, variances: Array) -> "Inverse":
        return Inverse(self, variances)

    def gram(self, z: Array) -> Callable[[Array], tuple[Array, Array]]:
        """Prepare to compute log|Σ| and ZᵀΣ⁻¹Z, shapes (n,) and (n, m, m), for a (k, m) ``z``."""
        z, m = self.rotation.vectors.T @ z, z.shape[1]
        cells = self.rotated.tocoo()
        places = (cells.col[:, None] * m + np.arange(m)).ravel(), np.repeat(cells.row, m)
        values = (cells.data[:, None] * z[cells.row]).ravel()
        scores = sparse.csr_array((values, places), (self.sizes.sum() * m, len(z)))
        constant = sum(g.log_det for g in self.groupings)

        def compute(variances: Array) -> tuple[Array, Array]:
            found, n = self.at(variances), len(variances)
            plain = (z.T * found.w.T[:, None]) @ z
            right = (scores @ found.w).reshape(-1, m, n)
            log_det, explained = found.factor.forms(right, 2 * np.einsum("nii->n", plain) + 1)
            log_det += np.log(found.shared) @ self.sizes - np.log(found.w).sum(axis=0)
            return log_det + constant, plain - explained

        def in_chunks(variances: Array) -> tuple[Array, Array]:
            width = max(self.width, z.size) // 2
            log_det, gram = zip(
                *(compute(variances[i]) for i in chunks(len(variances), width)), strict=True
            )
            return np.concatenate(log_det), np.concatenate(gram)

        return in_chunks

    @cached_property
    def roots(self) -> dict[int, Array]:
        """The symmetric root of each R, by the number of its grouping."""
        return {i: g.power(0.5) for i, g in enumerate(self.groupings) if g.related is not None}

    def correlated(self, values: Array) -> Array:
        """Values of shape (n, levels), with each grouping's times the root of its R."""
        values = values.copy()
        for i, root in self.roots.items():
            own = slice(self.starts[i], self.starts[i] + self.sizes[i])
            values[:, own] = values[:, own] @ root
        return values

    def draw_deviations(self, variances: Array, rng: np.random.Generator) -> Array:
        """Independent values for the levels, from which `correlated` makes their effects."""
        sds = np.repeat(np.sqrt(variances[:, :-1]), self.sizes, axis=1)
        return np.asarray(sds * rng.standard_normal(sds.shape))

    def effects(self, deviations: Array, variances: Array, rng: np.random.Generator) -> Array:
        """Random effects with these deviations of the levels, shape (n, k)."""
        own = np.sqrt(variances[:, -1:]) * rng.standard_normal((len(variances), len(self.v)))
        return np.asarray(own + (self.member @ self.correlated(deviations).T).T)

    def draw_effects(self, variances: Array, rng: np.random.Generator) -> Array:
        """Random effects, with covariance Σ − V."""
        return self.effects(self.draw_deviations(variances, rng), variances, rng)

    def draw_errors(self, n: int, rng: np.random.Generator) -> Array:
        """Sampling errors, with covariance V."""
        noise = np.sqrt(self.rotation.values) * rng.standard_normal((n, len(self.v)))
        return np.asarray((self.rotation.vectors @ noise.T).T)

    def times_sampling(self, r: Array) -> Array:
        """Vr, for r of shape (n, k)."""
        return np.asarray(self.v * r if self.sampling is None else (self.sampling @ r.T).T)


class Inverse:
    """Σ⁻¹ for n sets of variances."""

    def __init__(self, covariance: GroupedCovariance, variances: Array) -> None:
        self._of = covariance
        #: The diagonal of W, shape (k, n).
        self.w = 1 / (covariance.rotation.values[:, None] + variances[:, -1])
        # M holds each 1/s, so a variance of 0 is taken as one that is too small to matter.
        self.shared = np.maximum(variances[:, :-1], 1e-20 * covariance.v.min())
        values = covariance.products @ self.w + covariance.priors @ (1 / self.shared.T)
        self.factor = Factor(covariance.pattern, values)

    def solve(self, r: Array) -> Array:
        """Σ⁻¹r, for r of shape (n, k), or (n, k, m). Its first axis may have length 1."""
        vectors, member, w = self._of.rotation.vectors, self._of.rotated, self.w[:, None]
        weighted = w * times(vectors.T, np.moveaxis(np.atleast_3d(r), 0, -1))
        weighted -= w * times(member, self.factor.solve(times(member.T, weighted)))
        found = np.moveaxis(times(vectors, weighted), -1, 0)
        return found if r.ndim == 3 else found[..., 0]

    def blocks(self) -> Iterator[tuple[_Sets, Array]]:
        """Sets of rows, with their blocks of Σ⁻¹, shape (n, sets, rows, rows)."""
        inverse = np.ascontiguousarray(self.factor.inverse.T)
        for sets in self._of.sets:
            weighted = sets.vectors * self.w.T[:, sets.rotated[:, None]]
            loadings = weighted @ sets.member
            explained = loadings @ inverse[:, sets.entries] @ loadings.swapaxes(-1, -2)
            yield sets, weighted @ sets.vectors.swapaxes(-1, -2) - explained

    def diagonal(self, *, scaled: bool = False) -> Array:
        """The diagonal of Σ⁻¹, or if ``scaled`` of VΣ⁻¹V, shape (n, k)."""
        gain = self._of.rotation.values if scaled else np.ones(len(self.w))
        if self._of.sampling is None:
            plain = self.w - self.w**2 * (self._of.squares @ self.factor.inverse)
            return np.asarray(plain.T * gain**2)
        found, inverse = np.empty(self.w.T.shape), np.ascontiguousarray(self.factor.inverse.T)
        for sets in self._of.sets:
            own = gain[sets.rotated, None]
            weights = self.w.T[:, sets.rotated, None] * own
            loadings = sets.vectors @ (weights * sets.member)
            explained = (loadings @ inverse[:, sets.entries] * loadings).sum(axis=-1)
            found[:, sets.rows] = (sets.vectors**2 @ (weights * own))[..., 0] - explained
        return found
