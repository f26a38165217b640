"""Regression coefficients under normal priors, integrated out or drawn, given ZᵀΣ⁻¹Z."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesmeta.samplers.priors import Selection
from bayesmeta.util.types import Array, Draws


@dataclass(frozen=True)
class CoefficientPrior:
    """Independent normal priors on the intercept and the standardised slopes."""

    mean: Array
    sd: Array  # with selection, the slopes' entries are not used
    selection: Selection | None = None

    def sds(self, included: Array | None, phi: Array | float = 1.0) -> Array:
        """The prior SDs, (..., 1 + slopes), given which slopes are in the slab."""
        if self.selection is None or included is None:
            return self.sd
        slopes = np.sqrt(np.where(included, self.selection.slab, self.selection.spike) * phi)
        return np.concatenate([np.full((*slopes.shape[:-1], 1), self.sd[0]), slopes], axis=-1)


class Regression:
    """Z = [1, x, y − level]. Taking a level off y keeps its sums of squares accurate."""

    def __init__(self, y: Array, v: Array, x: Array, prior: CoefficientPrior) -> None:
        self.level = float(prior.mean[0] if prior.sd[0] == 0 else np.average(y, weights=1 / v))
        self.z = np.column_stack([np.ones(len(y)), x, y - self.level])
        self.prior, self._data = prior, (y, v, x)
        self.origin = np.r_[self.level, np.zeros(x.shape[1])]

    def with_prior(self, prior: CoefficientPrior) -> "Regression":
        y, v, x = self._data
        return Regression(y, v, x, prior)

    def given(self, gram: Array, sds: Array) -> "Coefficients":
        return Coefficients(gram, self.prior.mean - self.origin, sds, self.origin)


class Coefficients:
    """The normal posterior of the coefficients, for any leading dimensions.

    It works in units of the prior SDs, so that an SD of zero fixes a coefficient.
    """

    def __init__(self, gram: Array, mean: Array, sds: Array, origin: Array) -> None:
        m = gram.shape[-1] - 1
        self._sds, self._origin = sds, origin
        self._standard_mean = mean / np.where(sds > 0, sds, 1)
        # The slight excess on the diagonal survives rounding when moderators are collinear.
        precision = gram[..., :m, :m] * (sds[..., :, None] * sds[..., None, :])
        self._root = _cholesky(precision * (1 + 1e-14 * np.eye(m)) + np.eye(m))
        self._score = _forward(self._root, gram[..., :m, m] * sds + self._standard_mean)
        self._yy = gram[..., m, m]

    def log_likelihood(self, log_det: Array, k: int) -> Array:
        """log p(y | Σ), with the coefficients integrated out."""
        misfit = self._yy + (self._standard_mean**2).sum(axis=-1) - (self._score**2).sum(axis=-1)
        shrinkage = np.log(np.einsum("...ii->...i", self._root)).sum(axis=-1)
        return np.asarray(-0.5 * (k * np.log(2 * np.pi) + log_det + misfit) - shrinkage)

    def mean(self) -> Array:
        return np.asarray(self._origin + self._sds * _backward(self._root, self._score))

    def draw(self, rng: np.random.Generator) -> Array:
        noisy = self._score + rng.standard_normal(self._score.shape)
        return np.asarray(self._origin + self._sds * _backward(self._root, noisy))

    @cached_property
    def _factor(self) -> Array:
        """F, such that FFᵀ is the covariance."""
        inverse = 1 / self._root if self._root.shape[-1] == 1 else np.linalg.inv(self._root)
        return np.asarray((inverse * self._sds[..., None, :]).swapaxes(-1, -2))

    def variance(self, rows: Array) -> Array:
        """The variance of ``rows @ coefficients``, for rows of shape (n or 1, rows, m)."""
        white = self.whitened(rows)
        return np.asarray(np.einsum("...i,...i->...", white, white))

    def whitened(self, rows: Array) -> Array:
        """W, such that W Wᵀ is the covariance of ``rows @ coefficients``."""
        return np.asarray(rows * self._factor if rows.shape[-1] == 1 else rows @ self._factor)

    def covariance(self) -> Array:
        return np.asarray(self._factor @ self._factor.swapaxes(-1, -2))


def named(coefficients: Array) -> Draws:
    return {"intercept": coefficients[..., 0], "slope": coefficients[..., 1:]}


def _cholesky(matrix: Array) -> Array:
    return np.asarray(np.sqrt(matrix) if matrix.shape[-1] == 1 else np.linalg.cholesky(matrix))


# NumPy has no batched triangular solver, and SciPy's loops over the batch in Python.
def _forward(lower: Array, right: Array) -> Array:
    result = np.array(np.broadcast_to(right, lower.shape[:-1]))
    for i in range(result.shape[-1]):
        result[..., i] /= lower[..., i, i]
        result[..., i + 1 :] -= lower[..., i + 1 :, i] * result[..., i, None]
    return result


def _backward(lower: Array, right: Array) -> Array:
    return _forward(lower.swapaxes(-1, -2)[..., ::-1, ::-1], right[..., ::-1])[..., ::-1]
