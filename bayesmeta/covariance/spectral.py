"""Dense blocks of one size, in a basis that makes V diagonal. It is found once for all (a, b).

V has shape (blocks, size, size), and residuals have shape (n, blocks, size).
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from bayesmeta.covariance.base import Gram, Inverse, weighted_products
from bayesmeta.covariance.low_rank import Update, inside
from bayesmeta.util.types import Array

#: Past this ratio of variances in a block, the usual method loses digits of small eigenvalues.
_GRADED = 1e5


def eigen(sampling: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of each block, however much its variances differ."""
    from scipy.linalg import lapack

    values, vectors = np.linalg.eigh(sampling)
    v = np.einsum("bii->bi", sampling)
    for i in np.flatnonzero(v.max(axis=1) > _GRADED * v.min(axis=1)):
        # Jacobi's method is not troubled by the scales of a matrix's columns.
        root = np.linalg.cholesky(sampling[i]).T
        singular, _, vectors[i], work, _, failed = lapack.dgejsv(root, joba=0, jobr=0, jobp=0)
        if failed:
            raise np.linalg.LinAlgError(
                "The eigenvalues of the sampling covariance were not found."
            )
        values[i] = (singular * work[0] / work[1]) ** 2
    return values, vectors


def times(matrices: Array, r: Array) -> Array:
    """Each block's matrix times its part of each row."""
    return np.asarray((r.swapaxes(0, 1) @ matrices.swapaxes(1, 2)).swapaxes(0, 1))


def _centres(member: Array, v: Array, z: Array) -> Array:
    """Each cluster's weighted means of the columns of z, shape (blocks, q, m)."""
    shares = member.swapaxes(1, 2) / v[:, None]
    totals = shares @ np.ones(z.shape)
    return np.asarray(shares @ z / np.where(totals > 0, totals, 1))


@dataclass
class OneScale:
    """Σ⁻¹ = T·diag(1 / (base + (a + b)·slope))·Tᵀ, where one of a and b is always zero."""

    vectors: Array  # T
    back: Array  # T⁻ᵀ
    base: Array
    slope: Array
    offset: float = 0.0  # log|Σ| less the logs of the diagonal
    member: Array | None = None  # the clusters, if the scale is theirs

    @classmethod
    def of_studies(cls, sampling: Array) -> "OneScale":
        """For V + a·I."""
        values, vectors = eigen(sampling)
        return cls(vectors, vectors, values, np.ones(values.shape))

    @classmethod
    def of_clusters(cls, sampling: Array, member: Array) -> "OneScale":
        """For V + b·UUᵀ, where ``member`` is U, with columns of zeros last."""
        root = np.linalg.cholesky(sampling)
        sd = np.sqrt(np.einsum("bii->bi", sampling))
        whiten = np.linalg.inv(root / sd[..., None]) / sd[:, None]
        turn, singular, _ = np.linalg.svd(whiten @ member)
        slope = np.zeros(sd.shape)
        slope[:, : member.shape[2]] = singular**2 * member.any(axis=1)
        offset = 2 * float(np.log(np.einsum("bii->bi", root)).sum())
        vectors = whiten.swapaxes(1, 2) @ turn
        return cls(vectors, root @ turn, np.ones(sd.shape), slope, offset, member)

    def gram(self, z: Array) -> Gram:
        turned = self.vectors.swapaxes(1, 2) @ z
        if self.member is not None:
            # Directions that the scale does not reach see no cluster's mean, even after rounding.
            deviations = z - self.member @ _centres(self.member, self._loads.sum(axis=2), z)
            within = self.vectors.swapaxes(1, 2) @ deviations
            turned = np.where(self.slope[..., None] > 0, turned, within)
        products = weighted_products(turned.reshape(-1, z.shape[2]))

        def compute(a: Array, b: Array) -> tuple[Array, Array]:
            variance = self.base.ravel() + (a + b)[:, None] * self.slope.ravel()
            return self.offset + np.log(variance).sum(axis=1), products(1 / variance)

        return compute

    @cached_property
    def _squares(self) -> Array:
        return self.vectors**2

    @cached_property
    def _loads(self) -> Array:
        return self.back**2

    def inverse(self, a: Array, b: Array) -> Inverse:
        spread = (a + b)[:, None, None] * self.slope
        w = 1 / (self.base + spread)
        return Inverse(
            lambda r: times(self.vectors, w * times(self.vectors.swapaxes(1, 2), r)),
            lambda: times(self._squares, w),
            lambda: times(self._loads, self.base * spread * w),
        )


class FewClusters:
    """V + a·I + b·UUᵀ, where ``member`` is U. In V's eigenvectors it is diagonal plus low rank."""

    def __init__(self, plain: OneScale, member: Array, v: Array) -> None:
        self._plain, self._member, self._v = plain, member, v
        self.values, self.vectors = plain.base, plain.vectors
        self.loadings = self.vectors.swapaxes(1, 2) @ member  # (blocks, size, q)

    def _weighted(self, a: Array) -> tuple[Array, Array]:
        """The inverse of the diagonal, and the transposed loadings times it."""
        w = 1 / (self.values + a[:, None, None])
        return w, np.ascontiguousarray(self.loadings.swapaxes(1, 2)) * w[:, :, None]

    def gram(self, z: Array) -> Gram:
        centres = _centres(self._member, self._v, z)
        deviations = z - self._member @ centres
        plain, turned = self._plain.gram(deviations), self.vectors.swapaxes(1, 2) @ deviations

        def compute(a: Array, b: Array) -> tuple[Array, Array]:
            distinct, index = np.unique(a, return_inverse=True)
            log_det, gram = plain(distinct, 0 * distinct)
            weighted = self._weighted(distinct)[1]
            update = Update(inside(b), (weighted @ self.loadings)[index])
            gained = update.gram((weighted @ turned)[index], centres)
            return log_det[index] + update.log_det(), gram[index] + gained

        return compute

    def inverse(self, a: Array, b: Array) -> Inverse:
        (w, weighted), plain = self._weighted(a), self._plain.inverse(a, 0 * a)
        gain = Update(inside(b), weighted @ self.loadings).gain()

        def solve(r: Array) -> Array:
            turned = times(self.vectors.swapaxes(1, 2), r)
            shared = (gain @ (weighted @ turned[..., None])).swapaxes(2, 3)
            return times(self.vectors, w * turned - (shared @ weighted)[:, :, 0])

        @cache
        def reach() -> Array:
            """Uᵀ(V + a·I)⁻¹ in the studies' own basis, by one large product for each block."""
            _, first, index = np.unique(a, return_index=True, return_inverse=True)
            rows = weighted[first].swapaxes(0, 1)
            found = rows.reshape(len(rows), -1, rows.shape[3]) @ self.vectors.swapaxes(1, 2)
            return np.asarray(found.reshape(rows.shape).swapaxes(0, 1)[index])

        def variance(rows: Array) -> Array:
            moved = gain * rows if gain.shape[-1] == 1 else gain @ rows
            return np.asarray(np.einsum("nbqi,nbqi->nbi", moved, rows))

        def effect_variance() -> Array:
            kept = self._member.swapaxes(1, 2) - a[:, None, None, None] * reach()
            return np.asarray(np.maximum(plain.effect_variance() + variance(kept), 0))

        return Inverse(solve, lambda: plain.diagonal() - variance(reach()), effect_variance)
