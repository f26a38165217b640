"""What a draw of a normal model's parameters implies for each study, and for a new one."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from bayesmeta.covariance import Gram, Structure
from bayesmeta.data.design import Design
from bayesmeta.data.places import Places
from bayesmeta.results.protocols import Effects, kernel_spread, log_normal
from bayesmeta.samplers.linear import Coefficients, Regression
from bayesmeta.util.types import Array, Draws


class NormalEffects(Effects):
    """``regression`` is None when the coefficients' priors are not normal."""

    def __init__(
        self,
        y: Array,
        design: Design,
        structure: Structure,
        variances: Callable[[Draws], tuple[Any, Any]],
        regression: Regression | None,
    ) -> None:
        self._y, self._x = y, design.standardised
        self._structure, self._regression, self._variances = structure, regression, variances
        self.width = max(structure.width, (self._x.shape[1] + 2) ** 2)

    def _ab(self, d: Draws) -> tuple[Array, Array]:
        a, b = self._variances(d)
        return a + np.zeros(len(d["intercept"])), b + np.zeros(len(d["intercept"]))

    def _expected(self, d: Draws) -> Array:
        level = d["intercept"][:, None]
        return np.asarray(level + d["slope"] @ self._x.T if self._x.size else level)

    def true_moments(self, d: Draws) -> tuple[Array, Array]:
        a, b = self._ab(d)
        solve, diagonal = self._structure.solver(a, b)
        mean = self._y - self._structure.times_sampling(solve(self._y - self._expected(d)))
        return mean, self._structure.effect_variance(a, b, diagonal)

    def error_variance(self, d: Draws) -> Array:
        return self._structure.v

    def fresh_moments(self, d: Draws) -> tuple[Array, Array]:
        a, b = self._ab(d)
        return self._expected(d), (a + b)[:, None]

    def draw_true(self, d: Draws, rng: np.random.Generator) -> Array:
        # Simulate effects and errors, then correct them toward the data (Matheron's rule).
        a, b = self._ab(d)
        errors = self._structure.draw_errors(len(a), rng)
        gap = self._y - self._expected(d) - self._structure.draw_effects(a, b, rng) - errors
        solve, _ = self._structure.solver(a, b)
        return np.asarray(self._y - errors - self._structure.times_sampling(solve(gap)))

    def draw_replicate(self, d: Draws, rng: np.random.Generator) -> Array:
        a, b = self._ab(d)
        noise = self._structure.draw_effects(a, b, rng) + self._structure.draw_errors(len(a), rng)
        return np.asarray(self._expected(d) + noise)

    def log_likelihood(self, d: Draws) -> Array:
        solve, diagonal = self._structure.solver(*self._ab(d))
        return log_normal(solve(self._y - self._expected(d)) / diagonal, 1 / diagonal)

    @cached_property
    def _gram(self) -> Gram:
        assert self._regression is not None
        return self._structure.gram(self._regression.z)

    def _coefficients(self, d: Draws, gram: Array) -> Coefficients:
        assert self._regression is not None
        return self._regression.given(gram, self._regression.prior.sds(d.get("included")))

    def stable_log_likelihood(self, d: Draws) -> Array:
        if self._regression is None:
            return self.log_likelihood(d)
        a, b = self._ab(d)
        solve, diagonal = self._structure.solver(a, b)
        x = self._regression.z[:, :-1]
        coefficients = self._coefficients(d, self._gram(a, b)[1])
        solved = np.stack([solve(np.tile(column, (len(a), 1))) for column in x.T], axis=-1)
        precision = np.maximum(diagonal - coefficients.variance(solved), 1e-15 * diagonal)
        return log_normal(solve(self._y - coefficients.mean() @ x.T) / precision, 1 / precision)

    def group_log_likelihood(
        self, d: Draws, groups: Sequence[Array], rng: np.random.Generator
    ) -> Array:
        # Leaving a group out changes only the blocks that it touches.
        a, b = self._ab(d)
        block, columns = self._structure.block, []
        whole = None if self._regression is None else self._gram(a, b)
        for group in groups:
            touched = np.flatnonzero(np.isin(block, block[group]))
            rest = np.setdiff1d(touched, group)
            if whole is None:
                columns.append(self._log_density(d, touched) - self._log_density(d, rest))
                continue
            before, after = self._statistics(d, touched), self._statistics(d, rest)
            less = [w - x + y for w, x, y in zip(whole, before, after, strict=True)]
            columns.append(
                self._coefficients(d, whole[1]).log_likelihood(whole[0], len(group))
                - self._coefficients(d, less[1]).log_likelihood(less[0], 0)
            )
        return np.column_stack(columns)

    def _statistics(self, d: Draws, rows: Array, z: Array | None = None) -> tuple[Any, Any]:
        if z is None:
            assert self._regression is not None
            z = self._regression.z
        return self._structure.take(rows).gram(z[rows])(*self._ab(d)) if len(rows) else (0.0, 0.0)

    def _log_density(self, d: Draws, rows: Array) -> Array | float:
        if not len(rows):
            return 0.0
        level = self._y.mean()
        z = np.column_stack([np.ones(len(self._y)), self._x, self._y - level])
        log_det, gram = self._statistics(d, rows, z)
        weights = np.column_stack([d["intercept"] - level, d["slope"], -np.ones(len(gram))])
        misfit = np.einsum("ni,nij,nj->n", weights, gram, weights)
        return np.asarray(-0.5 * (len(rows) * np.log(2 * np.pi) + log_det + misfit))

    def held_out(self, d: Draws, rows: Array, rng: np.random.Generator) -> Array:
        return self.group_log_likelihood(d, [rows], rng)[:, 0]

    def mean_effects(self, d: Draws, where: Places, rng: np.random.Generator) -> Array:
        return np.asarray(d["intercept"][:, None] + d["slope"] @ where.x.T)

    def new_effects(
        self, d: Draws, where: Places, variance: float
    ) -> list[tuple[Array, Array, Array]]:
        rows = np.column_stack([np.ones(len(where.x)), where.x])
        a, b = self._ab(d)
        if self._regression is None:
            means, spread = kernel_spread(np.column_stack([d["intercept"], d["slope"]]) @ rows.T)
        else:
            coefficients = self._coefficients(d, self._gram(a, b)[1])
            means, spread = coefficients.mean() @ rows.T, coefficients.variance(rows[None])
        variances = spread + (a + b + variance)[:, None]
        return [(np.ones(len(a)), means[:, i], variances[:, i]) for i in range(len(rows))]
