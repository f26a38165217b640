"""Cluster-robust covariance of the coefficients (CR2), with its degrees of freedom.

The fitted covariance Φ of the effects is the working model. Each cluster's residuals are rescaled
so that the estimate is unbiased if that model holds (Bell and McCaffrey 2002). Under the same
model a Wishart distribution is matched to the estimate's total variance, which gives
Satterthwaite's degrees of freedom for one contrast and the HTZ test for several (Pustejovsky and
Tipton 2018).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesmeta.answers.subgroups import Omnibus
from bayesmeta.data import matrices
from bayesmeta.data.groupings import Grouping
from bayesmeta.data.studies import Studies
from bayesmeta.frequentist.inputs import Sample
from bayesmeta.util.display import rounded
from bayesmeta.util.errors import InputError, listing
from bayesmeta.util.types import Array

FEWEST_DF = 4
#: A leverage as close to 1 as this leaves no residual.
_NO_RESIDUAL = 1e-8
#: A robust variance that misses more than this share of the model's is too small to pass unsaid.
_MOST_UNSEEN = 0.1


@dataclass(frozen=True, eq=False)
class Sandwich:
    """The estimate is Σ uuᵀ over the clusters. Arrays have a (p, p) matrix for each cluster.

    Under the working model, the covariance of cluster i's u with cluster j's is
    ``own[i]·(i = j) − shared[i]·shared[j]ᵀ``.
    """

    covariance: Array
    own: Array
    shared: Array
    #: The model's covariance.
    bread: Array

    def df(self, rows: Array) -> Array:
        """The degrees of freedom of each of the contrasts ``rows @ coefficients``.

        They are NaN for one that rests wholly on a single cluster, and so has no robust error.
        """
        return np.array([self._wishart(row[None]) if row.any() else np.inf for row in rows])

    def unseen(self, rows: Array) -> Array:
        """The share of each contrast's variance that no residual shows, if the model holds."""
        expected = (self.own - self.shared @ _t(self.shared)).sum(axis=0)
        model = (rows @ self.bread * rows).sum(axis=1)
        return np.asarray(
            (model - (rows @ expected * rows).sum(axis=1)) / np.where(model, model, 1)
        )

    def _wishart(self, rows: Array) -> float:
        """The degrees of freedom of the estimated covariance of some contrasts."""
        rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        rows = np.linalg.solve(np.linalg.cholesky(rows @ self.bread @ rows.T), rows)
        shared = rows @ self.shared
        removed = shared @ shared.swapaxes(1, 2)
        kept = rows @ self.own @ rows.T - removed
        if np.linalg.eigvalsh(kept.sum(axis=0))[0] < _NO_RESIDUAL:
            return np.nan
        white = np.linalg.inv(np.linalg.cholesky(kept.sum(axis=0)))
        shared, kept, removed = white @ shared, white @ kept @ white.T, white @ removed @ white.T
        # The loop treats each cluster with itself as any other pair, which this puts right.
        total = _spread(kept) - _spread(removed)
        for row in shared.swapaxes(0, 1):
            sums = np.tensordot(row, shared, (0, 0))
            total += (sums * (sums + sums.swapaxes(0, 2))).sum()
        return float(len(rows) * (len(rows) + 1) / total)

    def test(self, rows: Array, coefficients: Array) -> Omnibus:
        """The HTZ test that ``rows @ coefficients`` is 0. It is NaN if the clusters are too few."""
        if not (count := len(rows)):
            return Omnibus(1.0, 0, 0.0)
        rows, wishart = rows / np.linalg.norm(rows, axis=1, keepdims=True), self._wishart(rows)
        values, covariance = rows @ coefficients, rows @ self.covariance @ rows.T
        residual = wishart - count + 1
        if not residual > 0 or np.linalg.matrix_rank(covariance, hermitian=True) < count:
            return Omnibus(np.nan, count, np.nan, np.nan)
        statistic = float(values @ np.linalg.solve(covariance, values)) * residual / wishart / count
        return Omnibus(float(special.fdtrc(count, residual, statistic)), count, statistic, residual)


def _spread(blocks: Array) -> float:
    return float((blocks**2).sum() + (np.einsum("jii->j", blocks) ** 2).sum())


def require_independent_clusters(studies: Studies, groupings: Sequence[Grouping]) -> None:
    cluster, codes = groupings[0].name, groupings[0].codes
    remedy = "Name a column with smaller clusters, or leave out robust."
    matrices.require_small_clusters(studies.column(cluster), cluster, remedy)
    ties = [
        (
            f"the {'grouping' if g.related is None else 'correlation of'} {g.name!r}",
            g.crossing(codes),
        )
        for g in groupings
    ]
    if studies.sparse_covariance is not None:
        first, second = studies.sparse_covariance.nonzero()
        apart = np.flatnonzero(codes[first] != codes[second])[:1]
        ties += [("the sampling covariance", (first[i], second[i])) for i in apart]
    for cause, rows in ties:
        if rows is not None:
            raise InputError(
                f"robust=True needs clusters that are independent of each other, but {cause} ties "
                f"together {studies.name_studies(rows)}, which differ in {cluster!r}. Make the "
                "cluster a column that holds all such ties within it, or leave out robust."
            )


def sandwich(
    sample: Sample, groupings: Sequence[Grouping], variances: Array, beta: Array, bread: Array
) -> Sandwich:
    """``variances`` has each grouping's and then the effects' own; ``bread`` is (XᵀΦ⁻¹X)⁻¹."""
    root = np.linalg.cholesky(bread)
    x, residuals = sample.x @ root, sample.y - sample.x @ beta  # now XᵀΦ⁻¹X = I
    parts = [
        _of_clusters(x[rows], residuals[rows], working)
        for rows, working in _working(sample.studies, groupings, variances)
    ]
    scores, own, shared = map(np.concatenate, zip(*parts, strict=True))
    return Sandwich(root @ scores.T @ scores @ root.T, root @ own @ root.T, root @ shared, bread)


def _working(
    studies: Studies, groupings: Sequence[Grouping], variances: Array
) -> Iterator[tuple[Array, Array]]:
    """The rows of the clusters of each size, (clusters, size), with their blocks of Φ."""
    for rows in matrices.rows_by_size(groupings[0].codes):
        size = rows.shape[1]
        if studies.sparse_covariance is None:
            blocks = studies.v[rows, None] * np.eye(size)
        else:
            blocks = matrices.dense_blocks(studies.sparse_covariance, rows)
        for g, variance in zip(groupings, variances[:-1], strict=True):
            first, second = g.codes[rows, None], g.codes[rows[:, None]]
            blocks += variance * (
                first == second if g.related is None else g.related[first, second]
            )
        yield rows, blocks + variances[-1] * np.eye(size)


def _of_clusters(x: Array, residuals: Array, working: Array) -> tuple[Array, Array, Array]:
    """For each cluster: its u, its `own` and its `shared`.

    With Φ = LLᵀ and H the cluster's block of the whitened hat matrix, residuals are multiplied by
    L·(FFᵀ)^(−1/2)·Lᵀ, where F = LᵀL·(I − H)^(1/2). The SVD of F keeps digits that FFᵀ would lose.
    """
    lower = np.linalg.cholesky(working)
    white = np.linalg.solve(lower, x)
    axes, lengths, _ = np.linalg.svd(white, full_matrices=False)
    fitted = 1 - lengths**2 < _NO_RESIDUAL
    shrinkage = 1 - np.sqrt(np.where(fitted, 0, 1 - lengths**2))
    square = _t(lower) @ lower
    vectors, values, _ = np.linalg.svd(square - square @ axes * shrinkage[:, None] @ _t(axes))
    rank = x.shape[1] - fitted.sum(axis=1, keepdims=True)
    values = np.where(np.arange(x.shape[1]) < rank, values, np.inf)
    gains = lower @ (vectors @ (_t(vectors) @ white / values[..., None]))
    scores = np.einsum("jip,ji->jp", gains, residuals)
    return scores, _t(gains) @ working @ gains, _t(gains) @ x


def _t(blocks: Array) -> Array:
    return blocks.swapaxes(-1, -2)


def doubts(df: dict[str, float], unseen: dict[str, float]) -> list[str]:
    """Sentences on those of some named estimates and tests that cannot be trusted."""
    few = [
        f"{name} ({'none' if np.isnan(x) else rounded(min(x, FEWEST_DF - 0.01))})"
        for name, x in df.items()
        if not x >= FEWEST_DF - 1e-6
    ]
    blind = [name for name, share in unseen.items() if share > _MOST_UNSEEN]
    return [
        f"The robust degrees of freedom are below {FEWEST_DF} for {listing(few)}. With so few, "
        "intervals and p-values cannot be trusted."
    ] * bool(few) + [
        f"The robust error is too small, or missing, for {listing(blind)}, where a single cluster "
        "settles part of the estimate and so leaves no residual to show that part's error. Use "
        "the model's own error there."
    ] * bool(blind)
