"""What a draw of the multilevel model's parameters implies for each study, and for a new one."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from bayesmeta.covariance import chunks
from bayesmeta.data.design import Design
from bayesmeta.data.places import Places
from bayesmeta.grouped.covariance import GroupedCovariance, Inverse
from bayesmeta.results.protocols import Effects, kernel_spread, log_normal
from bayesmeta.samplers.linear import Coefficients, Regression
from bayesmeta.util.types import Array, Draws


def variances_in(d: Draws) -> Array:
    """Each grouping's variance and then that of single effects, along the last axis."""
    return np.concatenate([d["tau_group"], d["tau_within"][..., None]], axis=-1) ** 2


class GroupedEffects(Effects):
    """``regression`` is None when the coefficients' priors are not normal."""

    def __init__(
        self, y: Array, design: Design, covariance: GroupedCovariance, regression: Regression | None
    ) -> None:
        self._y, self._x = y, np.column_stack([np.ones(len(y)), design.standardised])
        self._covariance, self._regression = covariance, regression
        self.width = max(covariance.width_of_diagonal // 2, len(y), (self._x.shape[1] + 1) ** 2)
        self._for_groups: tuple[list[bytes], GroupedCovariance] | None = None

    def _expected(self, d: Draws) -> Array:
        return np.asarray(d["intercept"][:, None] + d["slope"] @ self._x[:, 1:].T)

    def true_moments(self, d: Draws) -> tuple[Array, Array]:
        inverse, covariance = self._covariance.at(variances_in(d)), self._covariance
        mean = self._y - covariance.times_sampling(inverse.solve(self._y - self._expected(d)))
        return mean, np.maximum(covariance.v - inverse.diagonal(scaled=True), 0)

    def error_variance(self, d: Draws) -> Array:
        return self._covariance.v

    def fresh_moments(self, d: Draws) -> tuple[Array, Array]:
        return self._expected(d), variances_in(d).sum(axis=1, keepdims=True)

    def draw_true(self, d: Draws, rng: np.random.Generator) -> Array:
        # Simulate effects and errors, then correct them toward the data (Matheron's rule).
        covariance, variances = self._covariance, variances_in(d)
        without_errors = self._y - covariance.draw_errors(len(variances), rng)
        gap = without_errors - self._expected(d) - covariance.draw_effects(variances, rng)
        correction = covariance.times_sampling(covariance.at(variances).solve(gap))
        return np.asarray(without_errors - correction)

    def draw_replicate(self, d: Draws, rng: np.random.Generator) -> Array:
        effects = self._expected(d) + self._covariance.draw_effects(variances_in(d), rng)
        return np.asarray(effects + self._covariance.draw_errors(len(effects), rng))

    def log_likelihood(self, d: Draws) -> Array:
        inverse = self._covariance.at(variances_in(d))
        precision = inverse.diagonal()
        return log_normal(inverse.solve(self._y - self._expected(d)) / precision, 1 / precision)

    def _coefficients(self, d: Draws, gram: Array) -> Coefficients:
        assert self._regression is not None
        return self._regression.given(gram, self._regression.prior.sds(d.get("included")))

    def _scores(self, d: Draws, inverse: Inverse) -> tuple[Array, Array]:
        """Σ⁻¹(y − Xβ) and H, shapes (n, k) and (n, k, m), with β integrated out if it can be.

        The precision of y is then Σ⁻¹ − HHᵀ.
        """
        if self._regression is None:
            score = inverse.solve(self._y - self._expected(d))
            return score, np.zeros((*score.shape, 1))
        z = self._regression.z
        solved = inverse.solve(z[None])
        coefficients = self._coefficients(d, z.T @ solved)
        shift = coefficients.mean() - self._regression.origin
        score = solved[..., -1] - np.einsum("nkm,nm->nk", solved[..., :-1], shift)
        return score, coefficients.whitened(solved[..., :-1])

    def stable_log_likelihood(self, d: Draws) -> Array:
        inverse = self._covariance.at(variances_in(d))
        (score, lost), diagonal = self._scores(d, inverse), inverse.diagonal()
        precision = np.maximum(diagonal - (lost**2).sum(axis=-1), 1e-15 * diagonal)
        return log_normal(score / precision, 1 / precision)

    def group_log_likelihood(
        self, d: Draws, groups: Sequence[Array], rng: np.random.Generator
    ) -> Array:
        key, whole = [rows.tobytes() for rows in groups], self._covariance
        if self._for_groups is None or self._for_groups[0] != key:
            with_sets = GroupedCovariance(whole.v, whole.sampling, whole.groupings, groups)
            self._for_groups = key, with_sets
        covariance, found = self._for_groups[1], np.empty((len(d["intercept"]), len(groups)))
        for part in chunks(len(found), max(covariance.width_of_sets, self._x.size) // 4):
            few = {name: x[part] for name, x in d.items()}
            inverse = covariance.at(variances_in(few))
            score, lost = self._scores(few, inverse)
            for sets, block in inverse.blocks():
                own, right = lost[:, sets.rows], score[:, sets.rows]
                precision = block - own @ own.swapaxes(-1, -2)
                misfit = (right * np.linalg.solve(precision, right[..., None])[..., 0]).sum(axis=-1)
                volume = np.linalg.slogdet(precision / (2 * np.pi))[1]
                found[part, sets.numbers] = (volume - misfit) / 2
        return found

    def held_out(self, d: Draws, rows: Array, rng: np.random.Generator) -> Array:
        return self.group_log_likelihood(d, [rows], rng)[:, 0]

    def mean_effects(self, d: Draws, where: Places, rng: np.random.Generator) -> Array:
        return np.asarray(d["intercept"][:, None] + d["slope"] @ where.x.T)

    @cached_property
    def _gram(self) -> Callable[[Array], tuple[Array, Array]]:
        assert self._regression is not None
        return self._covariance.gram(self._regression.z)

    def new_effects(
        self, d: Draws, where: Places, variance: float
    ) -> list[tuple[Array, Array, Array]]:
        rows, own = np.column_stack([np.ones(len(where.x)), where.x]), variances_in(d)
        if self._regression is None:
            means, spread = kernel_spread(np.column_stack([d["intercept"], d["slope"]]) @ rows.T)
        else:
            coefficients = self._coefficients(d, self._gram(own)[1])
            means, spread = coefficients.mean() @ rows.T, coefficients.variance(rows[None])
        variances = spread + own.sum(axis=1, keepdims=True) + variance
        return [(np.ones(len(own)), means[:, i], variances[:, i]) for i in range(len(rows))]

    @property
    def has_weights(self) -> bool:
        """Whether, given the SDs, the mean is a weighted sum of the observed effects."""
        return self._regression is not None and bool(self._regression.prior.sd[0])

    def weights(self, d: Draws) -> Array:
        assert self._regression is not None
        solved = self._covariance.at(variances_in(d)).solve(self._regression.z[None])
        first = self._coefficients(d, self._regression.z.T @ solved).covariance()[:, 0]
        return np.asarray(np.einsum("nkm,nm->nk", solved[..., :-1], first))
