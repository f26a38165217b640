"""How two groupings of the studies meet, as index arrays."""

from typing import Any

import numpy as np

from bayesmeta.data import matrices
from bayesmeta.util.types import Array


def summing(codes: Array, weights: Array | None = None, size: int | None = None) -> Any:
    """The sparse matrix that gives weighted sums by code."""
    from scipy import sparse

    values = np.ones(len(codes)) if weights is None else weights
    shape = (codes.max() + 1 if size is None else size, len(codes))
    return sparse.csr_array((values, (codes, np.arange(len(codes)))), shape=shape)


def sums(matrix: Any, values: Array) -> Array:
    """A sparse matrix applied along the second axis of ``values``."""
    moved = values.swapaxes(0, 1)
    found = matrix @ moved.reshape(len(moved), -1)
    return np.asarray(found.reshape(-1, *moved.shape[1:]).swapaxes(0, 1))


class Crossing:
    """A cell is a level of the first grouping with one of the second that shares studies with it.

    The levels of the second that are linked through the first form a block, which has a square
    matrix. Levels are numbered anew so that blocks of one size lie together, and the entries of
    all those matrices lie in one flat array. If the first grouping is nested in the second, every
    matrix is 1 × 1.
    """

    def __init__(self, first: Array, second: Array) -> None:
        #: The block of each study.
        self.block = matrices.joined(first, second)
        owner = self.block[np.unique(second, return_index=True)[1]]
        sizes = np.bincount(owner)[owner]
        order = np.lexsort((owner, sizes))
        self.first, self.second = first, np.argsort(order)[second]
        owner, sizes = owner[order], sizes[order]
        levels = np.arange(len(sizes))
        starts = np.maximum.accumulate(np.where(np.diff(owner, prepend=-1) != 0, levels, 0))
        row, column = np.cumsum(sizes) - sizes, levels - starts
        self.entries = int(sizes.sum())
        #: The entry on the diagonal for each level of the second grouping.
        self.diagonal = row + column
        #: For each size of block: that size, its levels and its entries.
        self.groups = [
            (int(q), slice(at, at + count), slice(row[at], row[at] + count * q))
            for q, at, count in zip(
                *np.unique(sizes, return_index=True, return_counts=True), strict=True
            )
        ]
        keys, self.cell = np.unique(first * len(sizes) + self.second, return_inverse=True)
        self.cell_first, self.cell_second = np.divmod(keys, len(sizes))
        member = summing(self.cell_first)
        #: Every ordered pair of cells in one level of the first grouping, and its entry.
        self.left, self.right = (member.T @ member).nonzero()
        self.entry = row[self.cell_second[self.left]] + column[self.cell_second[self.right]]
