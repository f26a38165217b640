"""Dense blocks of one size with no structure to use, so that each (a, b) needs a factorisation.

V and G have shape (blocks, size, size), and residuals have shape (n, blocks, size).
"""

from functools import cache

import numpy as np

from bayesmeta.covariance.base import Gram, Inverse
from bayesmeta.util.types import Array

#: From this size on, LAPACK's triangular routines repay a loop over the matrices.
_LARGE = 16


class Dense:
    """V + a·I + b·G, by Cholesky's method."""

    def __init__(self, sampling: Array, linked: Array) -> None:
        self.sampling, self.linked = sampling, linked
        self._v = np.einsum("bii->bi", sampling)
        self._is_diagonal = np.count_nonzero(sampling) == self._v.size

    def _roots(self, a: Array, b: Array) -> Array:
        """Lower triangular, shape (n, blocks, size, size)."""
        from scipy.linalg import lapack

        # A tiny ridge keeps Σ positive definite in floating point, once b dwarfs V.
        ridge = np.maximum(1e-10 * np.abs(b) - 1e-6 * self._v.min(), 0)
        total = b[:, None, None, None] * self.linked
        total += self.sampling
        np.einsum("nbii->nbi", total)[...] += (a + ridge)[:, None, None]
        if total.shape[-1] < _LARGE:
            return np.linalg.cholesky(total)
        # LAPACK works in place on the transposes, which are in its own order.
        for matrix in total.reshape(-1, *total.shape[2:]):
            if lapack.dpotrf(matrix.T, lower=0, overwrite_a=1)[1]:
                raise np.linalg.LinAlgError("Matrix is not positive definite")
        return np.asarray(total)

    def gram(self, z: Array) -> Gram:
        def compute(a: Array, b: Array) -> tuple[Array, Array]:
            # Neighbouring panels of a quadrature share their edges.
            pairs, index = np.unique(a + 1j * b, return_inverse=True)
            roots = self._roots(pairs.real, pairs.imag)
            log_det = 2 * np.log(np.einsum("nbii->nbi", roots)).sum(axis=(1, 2))
            white = _solved(roots, z).reshape(len(pairs), -1, z.shape[2])
            return log_det[index], (white.swapaxes(1, 2) @ white)[index]

        return compute

    def inverse(self, a: Array, b: Array) -> Inverse:
        white = _inverted(self._roots(a, b))

        def solve(r: Array) -> Array:
            return np.asarray((white.swapaxes(2, 3) @ (white @ r[..., None]))[..., 0])

        @cache
        def diagonal() -> Array:
            return np.asarray(np.einsum("nbji,nbji->nbi", white, white))

        def effect_variance() -> Array:
            if self._is_diagonal:
                return np.asarray(np.maximum(self._v * (1 - self._v * diagonal()), 0))
            seen = white @ self.sampling
            return np.asarray(np.maximum(self._v - np.einsum("nbji,nbji->nbi", seen, seen), 0))

        return Inverse(solve, diagonal, effect_variance)


def _solved(roots: Array, z: Array) -> Array:
    from scipy.linalg import lapack

    if roots.shape[-1] < _LARGE:
        return np.linalg.solve(roots, z[None])
    white = np.empty((len(roots), *z.shape))
    for at in np.ndindex(roots.shape[:2]):
        white[at] = lapack.dtrtrs(roots[at].T, z[at[1]], lower=0, trans=1)[0]
    return white


def _inverted(roots: Array) -> Array:
    """The inverses, which may take the place of the roots."""
    from scipy.linalg import lapack

    if roots.shape[-1] < _LARGE:
        return np.linalg.inv(roots)
    for matrix in roots.reshape(-1, *roots.shape[2:]):
        lapack.dtrtri(matrix.T, lower=0, overwrite_c=1)
    return roots
