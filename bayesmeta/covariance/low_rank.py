"""Adding c·UUᵀ to a covariance A, where U has q columns (Woodbury's identity).

With K = UᵀA⁻¹U, the determinant gains the factor |I + cK|, and the inverse loses
c·A⁻¹U (I + cK)⁻¹ UᵀA⁻¹. Arrays have the shape (n, blocks, q, ...).
"""

import numpy as np

from bayesmeta.util.types import Array


def inside(c: Array) -> Array:
    """A negative c moved just off its limit, where rounding could make I + cK singular."""
    return np.where(c < 0, c * (1 - 1e-13), c)


class Update:
    """``c`` has shape (n,), and ``inner`` is K."""

    def __init__(self, c: Array, inner: Array) -> None:
        self._c, self._inner = c[:, None, None, None], inner
        self._matrix = np.eye(inner.shape[-1]) + self._c * inner
        self._is_scalar = inner.shape[-1] == 1
        if self._is_scalar:
            self._matrix = np.maximum(self._matrix, 1e-15)

    def log_det(self) -> Array:
        """What log|A| gains, shape (n,)."""
        if self._is_scalar:
            return np.asarray(np.log(self._matrix).sum(axis=(1, 2, 3)))
        return np.asarray(np.linalg.slogdet(self._matrix)[1].sum(axis=1))

    def solve(self, right: Array) -> Array:
        """(I + cK)⁻¹ times some columns."""
        return right / self._matrix if self._is_scalar else np.linalg.solve(self._matrix, right)

    def gain(self) -> Array:
        """c·(I + cK)⁻¹: given the data, the covariance of the variables that U loads on."""
        return self._c * (1 / self._matrix if self._is_scalar else np.linalg.inv(self._matrix))

    def gram(self, scores: Array, centres: Array | None) -> Array:
        """ZᵀΣ⁻¹Z − DᵀA⁻¹D, for Z = D + U·centres and scores UᵀA⁻¹D. The shape is (n, m, m).

        Keeping the centres apart avoids the cancellation that the plain formula suffers when c is
        large beside A.
        """
        if centres is None:
            return _products(-self._c * scores, self.solve(scores))
        centres = np.broadcast_to(centres, scores.shape)
        both = self.solve(np.concatenate([scores, centres], axis=-1))
        pulled = self._inner * centres if self._is_scalar else self._inner @ centres
        of_scores, of_centres = np.split(both, 2, axis=-1)
        total = _products(centres - self._c * scores, of_scores)
        total += _products(scores + pulled, of_centres)
        return np.asarray((total + total.swapaxes(1, 2)) / 2)


def _products(left: Array, right: Array) -> Array:
    n, m = len(right), right.shape[-1]
    return np.asarray(left.reshape(n, -1, m).swapaxes(1, 2) @ right.reshape(n, -1, m))
