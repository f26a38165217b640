"""Σ when the sampling errors are independent."""

from collections.abc import Callable

import numpy as np

from bayesmeta.covariance.base import Gram, Inverse, Structure, weighted_products, weighted_sums
from bayesmeta.covariance.crossing import summing
from bayesmeta.util.types import Array


def _inverse(v: Array, solve: Callable[[Array], Array], diagonal: Array) -> Inverse:
    return Inverse(solve, lambda: diagonal, lambda: np.maximum(v * (1 - v * diagonal), 0))


class Independent(Structure):
    """Diagonal V and no G."""

    def __init__(self, v: Array) -> None:
        super().__init__(v)
        self.block = np.arange(len(v))

    def _gram(self, z: Array) -> Gram:
        products = weighted_products(z)

        def compute(a: Array, b: Array) -> tuple[Array, Array]:
            variance = self.v + a[:, None]
            return np.log(variance).sum(axis=1), products(1 / variance)

        return compute

    def inverse(self, a: Array, b: Array) -> Inverse:
        w = 1 / (self.v + a[:, None])
        return _inverse(self.v, lambda r: w * r, w)

    def draw_effects(self, a: Array, b: Array, rng: np.random.Generator) -> Array:
        return np.asarray(np.sqrt(a)[:, None] * rng.standard_normal((len(a), len(self.v))))

    def take(self, rows: Array) -> Structure:
        return Independent(self.v[rows])


class Clustered(Structure):
    """Diagonal V and clusters: each block is diagonal plus rank one."""

    def __init__(self, v: Array, codes: Array) -> None:
        super().__init__(v)
        self.block = codes
        self._member = summing(codes)

    def _sums(self, values: Array) -> Array:
        return np.asarray((self._member @ values.T).T)

    @staticmethod
    def _inflation(b: Array, total: Array) -> Array:
        # Positive for every valid b, but for rounding when b is at its negative limit.
        return np.asarray(np.maximum(1 + b[:, None] * total, 1e-15))

    def _gram(self, z: Array) -> Gram:
        # Splitting z into cluster means and deviations avoids the cancellation that the plain
        # Sherman-Morrison formula suffers when b is large beside v.
        centres = self._sums(z.T / self.v) / self._sums(1 / self.v)  # (m, clusters)
        deviations = z - centres.T[self.block]
        varying = np.flatnonzero(np.ptp(deviations, axis=0) > 0)
        products = weighted_products(deviations)
        sums = weighted_sums(self.block, np.column_stack([np.ones(len(z)), deviations[:, varying]]))

        def compute(a: Array, b: Array) -> tuple[Array, Array]:
            distinct, index = np.unique(a, return_inverse=True)
            w = 1 / (self.v + distinct[:, None])
            found = np.ascontiguousarray(sums(w))
            total, shifts = found[:, 0], np.zeros((len(distinct), *centres.shape))
            shifts[:, varying] = found[:, 1:] / total[:, None]
            within = products(w) - (shifts * total[:, None]) @ shifts.swapaxes(1, 2)
            means, total = (centres + shifts)[index], total[index]
            inflation = self._inflation(b, total)
            between = (means * (total / inflation)[:, None]) @ means.swapaxes(1, 2)
            log_det = np.log(inflation).sum(axis=1) - np.log(w).sum(axis=1)[index]
            return log_det, within[index] + between

        return compute

    def inverse(self, a: Array, b: Array) -> Inverse:
        w = 1 / (self.v + a[:, None])
        gain = w * (b[:, None] / self._inflation(b, self._sums(w)))[:, self.block]
        return _inverse(
            self.v, lambda r: w * r - gain * self._sums(w * r)[:, self.block], w * (1 - gain)
        )

    def draw_effects(self, a: Array, b: Array, rng: np.random.Generator) -> Array:
        # A cluster's mean has variance (a + size·b) / size, which also covers negative b.
        sizes = np.bincount(self.block)
        noise = rng.standard_normal((len(a), len(self.v)))
        own = np.sqrt(a)[:, None]
        shared = np.sqrt(np.maximum(a[:, None] + sizes * b[:, None], 0))
        return np.asarray(own * noise + ((shared - own) * self._sums(noise) / sizes)[:, self.block])

    def take(self, rows: Array) -> Structure:
        return Clustered(self.v[rows], np.unique(self.block[rows], return_inverse=True)[1])
