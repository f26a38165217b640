"""The exact posterior as weighted nodes. Given a node's scales, the coefficients are normal."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from bayesmeta.covariance import chunks
from bayesmeta.distribution import ALIKE
from bayesmeta.samplers.linear import named
from bayesmeta.samplers.normal.exact import ScalePosterior
from bayesmeta.samplers.normal.limits import Batch
from bayesmeta.samplers.normal.problem import NormalProblem
from bayesmeta.samplers.normal.quadrature import Quadrature
from bayesmeta.samplers.normal.segments import Segments
from bayesmeta.util.progress import Progress
from bayesmeta.util.types import Array, Draws

#: Nodes of less weight than this are left out.
_NEGLIGIBLE = 1e-11


class Nodes:
    """A node is one value of the scales and, with selection, one subset of the slopes.

    Without the sampler's ``quadrature`` it makes the same one again. ``every_subset`` keeps even
    the subsets of negligible weight, which may matter once a study is left out.
    """

    def __init__(
        self, problem: NormalProblem, quadrature: Quadrature | None, *, every_subset: bool = False
    ) -> None:
        posterior = ScalePosterior(problem, Progress("Integrating", show=False))
        self._problem, self._quadrature = problem, quadrature or posterior.quadrature()
        u, weights = np.empty((1, 0)), np.ones(1)
        if self._quadrature is not None:
            u, weights = self._quadrature.nodes()
        values, _, log_det, gram = problem.evaluate(u)
        logs = np.log(weights)[:, None] + posterior.log_shares(log_det, gram)
        self._point, subset = np.nonzero(logs > (-np.inf if every_subset else np.log(_NEGLIGIBLE)))
        kept = logs[self._point, subset]
        self.log_weights = kept - np.log(np.exp(kept).sum())
        self.weights = np.exp(self.log_weights)
        self.coefficients = problem.regression.given(gram[self._point], posterior.sds[subset])
        self._means = self.coefficients.mean()
        #: The scales, any ``included``, and the conditional means of ``intercept`` and ``slope``.
        self.values = {name: x[self._point] for name, x in values.items()} | named(self._means)
        if posterior.subsets is not None:
            self.values["included"] = posterior.subsets[subset]

    def with_every_subset(self) -> "Nodes":
        if "included" not in self.values:
            return self
        return Nodes(self._problem, self._quadrature, every_subset=True)

    def batches(self, width: int, work: Progress) -> Iterator[tuple[Draws, slice]]:
        """The values, so few at a time that arrays of ``width`` numbers per node are small."""
        for part in chunks(len(self.weights), width):
            yield {name: x[part] for name, x in self.values.items()}, part
            work.advance(part.stop - part.start)

    def checks(self) -> Array:
        """As `Quadrature.checks`, shape (checks, nodes)."""
        if self._quadrature is None:
            return np.zeros((1, len(self.weights)))
        return self._quadrature.checks()[:, self._point]

    def of_scales(self, function: Callable[[Draws], Array]) -> Segments:
        """The distribution of an elementwise function of the reported scales."""
        assert self._quadrature is not None

        def at(coordinates: Sequence[Array]) -> Array:
            shape = np.broadcast_shapes(*(u.shape for u in coordinates))
            return np.broadcast_to(function(self._problem.reported(coordinates)), shape)

        return Segments(self._quadrature.panels(), at, self._problem.tail_index(function))

    @cached_property
    def tail_index(self) -> float:
        """The order from which the moments of a new study's true effect are infinite."""
        return self._problem.tail_index(lambda x: np.sqrt(sum(self._problem.variances(x))))

    def linear(self, row: Array) -> Batch:
        """The weights, means and variances of ``row @ coefficients``."""
        return self.weights, self._means @ row, self.coefficients.variance(row[None, None])[:, 0]

    @cached_property
    def spread(self) -> Array:
        """The variance of a new study's true effect around its mean."""
        a, b = self._problem.variances(self.values)
        return np.asarray(a + b + np.zeros(len(self.weights)))

    def new_effects(self, rows: Array, shares: Array, variance: float) -> Iterator[Batch]:
        """Normals that average to a new effect at rows of the design, drawn with these shares.

        Nodes whose predictions are nearly alike act as one with their mean and covariance. There
        are few others when the studies are many, so the work does not grow as nodes × studies.
        """
        covariance = self.coefficients.covariance()
        covariance[:, 0, 0] += self.spread + variance
        cell = self._alike(covariance, np.abs(rows).max(axis=0))
        totals = np.bincount(cell, self.weights)

        def averaged(values: Array) -> Array:
            sums = [np.bincount(cell, self.weights * x) for x in values.reshape(len(cell), -1).T]
            return np.asarray((sums / totals).T.reshape(-1, *values.shape[1:]))

        means = averaged(self._means)
        gaps = self._means - means[cell]
        covariance = averaged(covariance + gaps[:, :, None] * gaps[:, None]).reshape(len(means), -1)
        for part in chunks(len(rows), max(covariance.shape)):
            some = rows[part]
            products = (some[:, :, None] * some[:, None]).reshape(len(some), -1)
            found = np.outer(shares[part], totals), some @ means.T, products @ covariance.T
            yield found[0].ravel(), found[1].ravel(), np.maximum(found[2].ravel(), 1e-300)

    def _alike(self, covariance: Array, reach: Array) -> Array:
        """Number the nodes alike that predict alike as far out as ``reach`` along each term."""
        variances = np.einsum("nii->ni", covariance) * reach**2
        variances[:, 1:] += variances[:, :1]
        widths = np.round(np.log(variances / (self.weights @ variances)) / ALIKE)
        sds = np.sqrt((self.weights @ variances) * np.exp(widths * ALIKE))
        places = np.round((self._means - self.weights @ self._means) * reach / (ALIKE * sds))
        keys = np.hstack([widths, places])
        order = np.lexsort(keys.T)
        cell = np.empty(len(keys), int)
        cell[order] = np.r_[0, np.cumsum(np.diff(keys[order], axis=0).any(axis=1))]
        return cell
