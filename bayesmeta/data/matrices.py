"""Study-by-study matrices: alignment with the studies, checks, and block structure."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesmeta.data import limits
from bayesmeta.util.errors import InputError, listing
from bayesmeta.util.types import Array

_UNLINK = "Set the entries of independent studies to 0, or analyse fewer studies at once."


def shared_cluster(codes: Array) -> Any:
    """The sparse 0/1 matrix of pairs in the same cluster, with ones on its diagonal."""
    from scipy import sparse

    member = sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))
    return member @ member.T


def common_correlation(v: Array, codes: Array, rho: float) -> Any:
    """The sparse covariance of errors that have correlation ``rho`` within each cluster."""
    from scipy import sparse

    se = sparse.diags_array(np.sqrt(v))
    covariance = rho * se @ shared_cluster(codes) @ se + sparse.diags_array((1 - rho) * v)
    covariance = ((covariance + covariance.T) / 2).tocsr()
    covariance.setdiag(v)
    return covariance


def aligned(name: str, matrix: Any, labels: Sequence[str]) -> Any:
    """A user's square matrix as a sparse one, in the order of ``labels``.

    A labelled DataFrame is matched by label and may cover further studies. Anything else must
    have one row per study, in the same order.
    """
    from scipy import sparse

    if is_labelled(matrix):
        matrix = _by_label(name, matrix, labels)
    try:
        if sparse.issparse(matrix):
            values = sparse.csr_array(matrix, dtype=float)
        else:
            values = np.asarray(matrix, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a square matrix of numbers ({error}).") from None
    if values.shape != (len(labels),) * 2:
        raise InputError(
            f"{name} has shape {values.shape}, but there are {len(labels)} studies. Give one row "
            "and column per study, or a DataFrame labelled by study."
        )
    if isinstance(values, np.ndarray):
        # A block is at least as large as any of its rows, which can be counted without a copy.
        filled = np.array([np.count_nonzero(np.abs(row) > 0) for row in values])
        _require_small(filled, lambda row: f"are tied by {name} to {labels[row]!r}", _UNLINK)
    return sparse.csr_array(values)


def require_symmetric(name: str, matrix: Any, labels: Sequence[str]) -> None:
    cells = matrix.tocoo()
    mirrored = np.asarray(matrix[cells.col, cells.row]).ravel() if cells.nnz else cells.data
    for problem, bad in (
        ("is not a finite number", ~np.isfinite(cells.data)),
        ("differs from its mirror image", ~np.isclose(cells.data, mirrored, rtol=1e-6, atol=0)),
    ):
        if bad.any():
            row, column = labels[cells.row[bad][0]], labels[cells.col[bad][0]]
            raise InputError(
                f"{name} must be complete and symmetric, but the entry in row {row!r}, column "
                f"{column!r} {problem}. Correct it."
            )


def require_small_clusters(
    clusters: pd.Series, name: str, remedy: str, codes: Array | None = None
) -> None:
    """Refuse clusters of the column ``name``, or finer ``codes``, too large to be dense blocks."""
    codes = pd.factorize(clusters)[0] if codes is None else codes
    _require_small(
        np.bincount(codes)[codes],
        lambda row: f"are in cluster {str(clusters.iloc[row])!r} of {name!r}",
        remedy,
    )


def require_small_blocks(
    name: str, pattern: Any, labels: Sequence[str], remedy: str = _UNLINK
) -> None:
    """Refuse a sparse matrix whose blocks are too large to be dense."""
    codes = _block_codes(pattern)
    _require_small(
        np.bincount(codes)[codes], lambda row: f"are tied by {name} to {labels[row]!r}", remedy
    )


def require_small_joint_blocks(
    covariance: Any, clusters: pd.Series, name: str, labels: Sequence[str]
) -> None:
    """Beside a sampling covariance, clusters are dense blocks too, and it may join several."""
    remedy = "Use a column with smaller clusters, or leave out the sampling covariance."
    require_small_clusters(clusters, name, remedy)
    pattern = abs(covariance) + _to_leaders(pd.factorize(clusters)[0])
    require_small_blocks(f"{name!r} and the sampling covariance", pattern, labels, remedy)


def require_small_crossing(first: Array, second: Array, names: tuple[str, str]) -> None:
    """Clusters that cross those of an assumed correlation need matrices between the clusters."""
    cells = min(crossing_cells(first, second), crossing_cells(second, first))
    if cells > limits.LINKED_CELLS:
        raise InputError(
            f"Too many clusters of {names[0]!r} and {names[1]!r} are linked by crossing: "
            f"their blocks have {cells:,} cells, and the limit is {limits.LINKED_CELLS:,}. Use one "
            "column for both the model and the correlation, or one that is nested in the other."
        )


def _require_small(sizes: Array, where: Callable[[int], str], remedy: str) -> None:
    """``sizes`` has the size of each study's block, so its sum counts the cells of all blocks."""
    row, cells = int(sizes.argmax()), int(sizes.sum(dtype=np.int64))
    largest = f"{sizes[row]:,} studies {where(row)}"
    if sizes[row] > limits.LINKED_STUDIES:
        raise InputError(
            f"Too many studies are linked in one covariance block: {largest}, and the limit is "
            f"{limits.LINKED_STUDIES:,}. {remedy}"
        )
    if cells > limits.LINKED_CELLS:
        raise InputError(
            f"The covariance blocks have {cells:,} cells in all, and the limit is "
            f"{limits.LINKED_CELLS:,}. In the largest, {largest}. {remedy}"
        )


def _block_codes(pattern: Any) -> Array:
    from scipy.sparse.csgraph import connected_components

    return np.asarray(connected_components(pattern != 0, directed=False)[1])


def blocks(pattern: Any) -> list[Array]:
    """The independent blocks of a sparse matrix: one (blocks, size) array of rows for each size."""
    return rows_by_size(_block_codes(pattern))


def rows_by_size(codes: Array) -> list[Array]:
    """The rows that share each code: one (codes, size) array for each size."""
    order = np.argsort(codes, kind="stable")
    sizes = np.bincount(codes)[codes[order]]
    return [order[sizes == size].reshape(-1, size) for size in np.unique(sizes)]


def joined(first: Array, second: Array) -> Array:
    """Number the blocks of studies that either of two groupings links."""
    return _block_codes(_to_leaders(first) + _to_leaders(second))


def _to_leaders(codes: Array) -> Any:
    """Linking each study to the first of its cluster gives the blocks that every pair would."""
    from scipy import sparse

    k, first = len(codes), np.unique(codes, return_index=True)[1][codes]
    return sparse.csr_array((np.ones(k), (np.arange(k), first)), shape=(k, k))


def crossing_cells(first: Array, second: Array) -> int:
    """The size of the matrices between the levels of ``second``, once ``first`` is eliminated."""
    owner = joined(first, second)[np.unique(second, return_index=True)[1]]
    levels = np.unique(first * len(owner) + second) // len(owner)
    return int((np.bincount(owner) ** 2).sum() + (np.bincount(levels) ** 2).sum())


def dense_blocks(matrix: Any, rows: Array, columns: Array | None = None) -> Array:
    """The submatrices on the given (blocks, size) rows, and by default the same columns."""
    columns = rows if columns is None else columns
    first, second = np.broadcast_arrays(rows[:, :, None], columns[:, None, :])
    return np.asarray(matrix[first.ravel(), second.ravel()]).reshape(first.shape)


def require_positive_definite(name: str, matrix: Any, labels: Sequence[str]) -> None:
    require_small_blocks(name, matrix, labels)
    for rows in blocks(matrix):
        values = dense_blocks(matrix, rows)
        sd = np.sqrt(np.einsum("bii->bi", values))
        bad = np.linalg.eigvalsh(values / sd[:, :, None] / sd[:, None, :])[:, 0] < 1e-10
        if bad.any():
            raise InputError(
                f"{name} is not positive definite among {listing(labels[i] for i in rows[bad][0])}"
                ". Check those covariances: they imply correlations that cannot occur together."
            )


def is_labelled(matrix: Any) -> bool:
    return isinstance(matrix, pd.DataFrame) and not all(map(counts_from_zero, matrix.axes))


def counts_from_zero(axis: pd.Index) -> bool:
    """Whether the axis has pandas' default numbering, and so no labels."""
    return isinstance(axis, pd.RangeIndex) and axis.start == 0


def _by_label(name: str, matrix: pd.DataFrame, labels: Sequence[str]) -> pd.DataFrame:
    if len(matrix.index) == len(matrix.columns):
        # With labels on one side only, as from a CSV file, the other side is in the same order.
        if counts_from_zero(matrix.index):
            matrix = matrix.set_axis(matrix.columns, axis=0)
        elif counts_from_zero(matrix.columns):
            matrix = matrix.set_axis(matrix.index, axis=1)
    matrix = matrix.rename(index=str, columns=str)
    for side in (matrix.index, matrix.columns):
        if side.has_duplicates:
            repeated = listing(side[side.duplicated()].unique())
            raise InputError(f"{name} repeats the labels {repeated}. Give each study its own.")
        if missing := [label for label in labels if label not in side]:
            raise InputError(
                f"{name} lacks a row or column for {listing(missing)}. Label both by study, or "
                "pass a plain array in the order of the studies."
            )
    return matrix.loc[list(labels), list(labels)]
