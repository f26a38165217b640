"""What a draw of a normal model's parameters implies for each study, and for a new one."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from bayesmeta.covariance import Gram, Inverse, Structure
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
        inverse = self._structure.inverse(*self._ab(d))
        error = self._structure.times_sampling(inverse.solve(self._y - self._expected(d)))
        return self._y - error, inverse.effect_variance()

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
        solve = self._structure.inverse(a, b).solve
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

    def _distinct(self, d: Draws) -> tuple[Array, Array, Any]:
        """a and b without the repeats that subsets make, and the index that restores those."""
        a, b = self._ab(d)
        new = np.r_[True, (a[1:] != a[:-1]) | (b[1:] != b[:-1])]
        if 2 * new.sum() > len(a):  # too few repeats to pay
            return a, b, slice(None)
        return a[new], b[new], np.cumsum(new) - 1

    def _integrated(self, d: Draws, then: Callable[[Array], Array]) -> tuple[Array, Array, Inverse]:
        """The mean and variance of ``then(Σ⁻¹(y − Xβ))`` over β, and Σ⁻¹.

        ``then`` is linear, and Σ⁻¹ is that of each distinct (a, b).
        """
        assert self._regression is not None
        a, b, index = self._distinct(d)
        inverse = self._structure.inverse(a, b)
        *columns, data = (then(inverse.solve(column[None])) for column in self._regression.z.T)
        coefficients = self._coefficients(d, self._gram(a, b)[1][index])
        shift, solved = coefficients.mean() - self._regression.origin, np.stack(columns, -1)
        if isinstance(index, slice):
            mean = data - np.einsum("nkm,nm->nk", solved, shift)
            return mean, coefficients.variance(solved), inverse
        # Subsets with the same scales share their solves, so each run is two matrix products.
        covariance = coefficients.covariance().reshape(len(index), -1)
        mean, variance = np.empty((2, len(index), len(self._y)))
        for i, (start, stop) in enumerate(pairwise(np.searchsorted(index, range(len(a) + 1)))):
            x = np.ascontiguousarray(solved[i].T)
            mean[start:stop] = data[i] - shift[start:stop] @ x
            variance[start:stop] = covariance[start:stop] @ (x[:, None] * x).reshape(-1, x.shape[1])
        return mean, np.maximum(variance, 0), inverse

    def stable_true_moments(self, d: Draws) -> tuple[Array, Array]:
        if self._regression is None:
            return self.true_moments(d)
        error, variance, inverse = self._integrated(d, self._structure.times_sampling)
        return self._y - error, variance + inverse.effect_variance()[self._distinct(d)[2]]

    def stable_fresh_moments(self, d: Draws) -> tuple[Array, Array]:
        if self._regression is None:
            return self.fresh_moments(d)
        a, b, index = self._distinct(d)
        coefficients = self._coefficients(d, self._gram(a, b)[1][index])
        rows = self._regression.z[: None if self._x.size else 1, :-1]
        products = (rows[:, :, None] * rows[:, None]).reshape(len(rows), -1)
        variance = coefficients.covariance().reshape(-1, products.shape[1]) @ products.T
        return coefficients.mean() @ rows.T, variance + (a + b)[index, None]

    def stable_log_likelihood(self, d: Draws) -> Array:
        if self._regression is None:
            return self.log_likelihood(d)
        score, variance, inverse = self._integrated(d, np.asarray)
        diagonal = inverse.diagonal()[self._distinct(d)[2]]
        precision = np.maximum(diagonal - variance, 1e-15 * diagonal)
        return log_normal(score / precision, 1 / precision)

    def group_log_likelihood(
        self, d: Draws, groups: Sequence[Array], rng: np.random.Generator
    ) -> Array:
        if self._regression is None:
            ratios = [
                self._log_density(d, touched) - self._log_density(d, rest)
                for touched, rest in map(self._touched, groups)
            ]
            return np.column_stack(ratios)
        a, b, index = self._distinct(d)
        z, sds = self._regression.z, self._regression.prior.sds(d.get("included"))
        gram = self._gram(a, b)[1]
        whole, columns = (
            self._regression.given(gram[index], sds).log_likelihood(0 * a[index], 0),
            [],
        )
        last, before = np.empty(0, int), (0.0, 0.0)
        for touched, rest in map(self._touched, groups):
            if not np.array_equal(touched, last):  # several groups may lie in one block
                last, before = touched, self._statistics(a, b, touched, z)
            after, lost = self._statistics(a, b, rest, z), len(rest) - len(touched)
            less = self._regression.given((gram - before[1] + after[1])[index], sds)
            columns.append(whole - less.log_likelihood((after[0] - before[0])[index], lost))
        return np.column_stack(columns)

    @cached_property
    def _blocks(self) -> dict[int, Array]:
        order = np.argsort(self._structure.block, kind="stable")
        names, starts = np.unique(self._structure.block[order], return_index=True)
        return dict(zip(names, np.split(order, starts[1:]), strict=True))

    def _touched(self, group: Array) -> tuple[Array, Array]:
        """Leaving a group out changes only its blocks: their rows, with the group and without."""
        blocks = [self._blocks[name] for name in np.unique(self._structure.block[group])]
        touched = np.sort(np.concatenate(blocks))
        return touched, np.setdiff1d(touched, group, assume_unique=True)

    def _statistics(self, a: Array, b: Array, rows: Array, z: Array) -> tuple[Any, Any]:
        return self._structure.take(rows).gram(z[rows])(a, b) if len(rows) else (0.0, 0.0)

    def _log_density(self, d: Draws, rows: Array) -> Array | float:
        if not len(rows):
            return 0.0
        level = self._y.mean()
        z = np.column_stack([np.ones(len(self._y)), self._x, self._y - level])
        log_det, gram = self._statistics(*self._ab(d), rows, z)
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
