"""The joint posterior of several numbers, for their contrasts and a test that those are zero."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from bayesmeta.answers.subgroups import Omnibus
from bayesmeta.covariance import chunks
from bayesmeta.data import places
from bayesmeta.data.places import Places
from bayesmeta.distribution import NormalMixture
from bayesmeta.results import marginals
from bayesmeta.results.marginals import Drawn, Integrated, Marginal
from bayesmeta.results.monte_carlo import half_width
from bayesmeta.samplers.normal.nodes import Nodes
from bayesmeta.util.types import Array

if TYPE_CHECKING:
    from bayesmeta.results.fit import Fit

#: Several exact fits are combined at 2 to the power of this many points.
_POINTS = 13


class Joint(ABC):
    #: The probability that may be left to what no draw shows.
    resolution = 0.0

    @abstractmethod
    def marginal(self, row: Array) -> Marginal:
        """The posterior of a weighted sum of the numbers."""

    @abstractmethod
    def _tail(self, rows: Array) -> tuple[float, float]: ...

    def test(self, rows: Array) -> Omnibus:
        """How far in the posterior's tail it lies that some independent sums are all zero.

        For one sum it is twice the smaller tail, so that it agrees with the central interval.
        """
        if not len(rows):
            return Omnibus(1.0, 0)
        if len(rows) == 1:
            own = self.marginal(rows[0])
            tails = own.probability(-np.inf, 0.0), own.probability(0.0, np.inf)
            share, error = max(tails)  # Draws of exactly 0 count for the smaller tail.
            p, mcci = 2 * (1 - share), 2 * error
        else:
            p, mcci = self._tail(rows)
        return Omnibus(float(np.clip(p, 0, 1)), len(rows), mcci=max(mcci, self.resolution))


class DrawnJoint(Joint):
    def __init__(self, draws: Array) -> None:
        self._draws = draws  # (draws, numbers)
        self.resolution = 3 / len(draws)

    def marginal(self, row: Array) -> Marginal:
        return Drawn(self._draws @ row)

    def _tail(self, rows: Array) -> tuple[float, float]:
        """The share of draws that are further from the mean than zero is, by Mahalanobis."""
        values = self._draws @ rows.T
        mean, sd = values.mean(axis=0), np.maximum(values.std(axis=0), 1e-300)
        gaps = (np.vstack([np.zeros(len(rows)), values]) - mean) / sd
        precision = np.linalg.pinv(gaps[1:].T @ gaps[1:], rcond=1e-12, hermitian=True)
        distances = ((gaps @ precision) * gaps).sum(axis=1)
        beyond = (distances[1:] >= distances[0]).astype(float)
        return float(beyond.mean()), half_width(beyond)


class IntegratedJoint(Joint):
    """Numbers that are jointly normal at each node of a quadrature."""

    def __init__(self, weights: Array, means: Array, spread: Array) -> None:
        # The spread is a root of each node's covariance, or the SDs of independent numbers.
        self._weights, self._means, self._spread = weights, means, spread

    def _roots(self, rows: Array, nodes: slice) -> Array:
        used = np.flatnonzero(rows.any(axis=0))
        spread = self._spread[nodes, used]
        return np.asarray(
            rows[:, used] @ spread if spread.ndim == 3 else rows[:, used] * spread[:, None]
        )

    def marginal(self, row: Array) -> Marginal:
        sds = np.linalg.norm(self._roots(row[None], slice(None))[:, 0], axis=1)
        sds = np.maximum(sds, 1e-100)  # Two categories that the model equates differ by nothing.
        return Integrated(NormalMixture.merged(self._weights, self._means @ row, sds))

    def _tail(self, rows: Array) -> tuple[float, float]:
        """The chi-square tail probability at each node, averaged."""
        total = 0.0
        for part in chunks(len(self._weights), len(rows) * self._spread.shape[-1]):
            triangle = np.linalg.qr(self._roots(rows, part).swapaxes(1, 2))[1]
            z = np.linalg.solve(triangle.swapaxes(1, 2), (self._means[part] @ rows.T)[..., None])
            total += self._weights[part] @ special.chdtrc(len(rows), (z**2).sum(axis=(1, 2)))
        return float(total), 0.0


def of_rows(fit: "Fit", rows: Array) -> Joint:
    """``rows @ (mu, standardised slopes)``, for a fit whose mean is linear in its moderators."""
    if isinstance(nodes := fit.nodes, Nodes):
        means = nodes.coefficients.mean() @ rows.T
        return IntegratedJoint(nodes.weights, means, nodes.coefficients.whitened(rows[None]))
    mu = fit.draws.get("mu", fit.draws["intercept"])
    values = np.concatenate([mu[..., None], fit.draws["slope"]], axis=-1) @ rows.T
    return DrawnJoint(values.reshape(-1, len(rows)))


def of_means(fit: "Fit", points: Sequence[Mapping[str, Any]]) -> Joint:
    """The mean effect at each point, averaged over the studies' values of the other moderators."""
    from scipy.linalg import block_diag

    designs = fit.model.designs()
    if not marginals.has_moderated_weights(fit):
        return of_rows(fit, np.array([np.r_[1.0, designs[0].at(point)] for point in points]))
    where, shares = zip(*(places.of_studies(designs, point) for point in points), strict=True)
    stacked = Places(*map(np.vstack, zip(*where, strict=True)))
    return DrawnJoint(marginals.combination_draws(fit, stacked, block_diag(*shares).T))


def of_separate(fits: Sequence["Fit"]) -> Joint:
    """The means of fits that have no moderators and share no data."""
    exact = [nodes for fit in fits if isinstance(nodes := fit.nodes, Nodes)]
    if len(exact) < len(fits):
        return DrawnJoint(np.column_stack([fit.variables["mu"].ravel() for fit in fits]))
    from scipy.stats import qmc

    # All combinations of the fits' nodes are too many, so a fixed even net stands for them.
    count = 2**_POINTS
    net = qmc.Sobol(len(fits), scramble=False).random_base2(_POINTS) + 0.5 / count
    means, sds = np.empty((2, count, len(fits)))
    for i, nodes in enumerate(exact):
        sd = np.sqrt(nodes.coefficients.variance(np.ones((1, 1, 1)))[:, 0])
        order = np.argsort(sd, kind="stable")
        chosen = order[np.searchsorted(np.cumsum(nodes.weights[order]), net[:, i])]
        means[:, i], sds[:, i] = nodes.coefficients.mean()[chosen, 0], sd[chosen]
    return IntegratedJoint(np.full(count, 1 / count), means, sds)
