"""Many positive definite matrices of one sparse pattern, factored together as LDLᵀ.

Unknowns with few neighbours are eliminated first, in rounds whose members do not touch each other,
so a round is a few array operations for all the matrices at once. What remains is a dense Schur
complement, for LAPACK. SciPy has no sparse Cholesky factorisation, and none of a batch.

The entries of n matrices are an array of shape (entries, n), and right sides (unknowns, m, n).
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from bayesmeta.covariance.crossing import summing
from bayesmeta.data import limits
from bayesmeta.util.types import Array

REMEDY = "Leave out a grouping with many levels, or analyse fewer effects at once."


class Scatter(NamedTuple):
    """Sums the rows of an array that go to the same place."""

    places: Array
    sums: Any

    @classmethod
    def to(cls, places: Array) -> "Scatter":
        distinct, index = np.unique(places, return_inverse=True)
        return cls(distinct, summing(index, size=len(distinct)))


def times(matrix: Any, values: Array) -> Array:
    """A sparse matrix times the first axis of an array."""
    flat = values.reshape(len(values), int(np.prod(values.shape[1:])))
    return np.asarray(matrix @ flat).reshape(matrix.shape[0], *values.shape[1:])


def pairs_within(sizes: Array) -> tuple[Array, Array]:
    """For items in runs of these sizes, each pair (i, j) of one run that has i ≥ j."""
    starts = np.repeat(np.cumsum(sizes) - sizes, sizes)
    partners = np.arange(len(starts)) - starts + 1
    limits.require(int(partners.sum()), limits.LINKED_CELLS, "links between levels", REMEDY)
    first = np.repeat(np.arange(len(starts)), partners)
    return first, first - (np.cumsum(partners)[first] - 1 - np.arange(len(first)))


class _Round(NamedTuple):
    """Some pivots, the entries below them, and the pairs of those entries that share a column."""

    pivots: slice
    entries: slice
    column: Array
    row: Array
    first: Array
    second: Array
    #: The entry that each pair updates.
    crossing: Array
    to_entries: Scatter
    to_rows: Scatter
    to_columns: Any


def _elimination(links: Any, dense: Array) -> list[dict[int, set[int]]]:
    """The rounds of a minimum-degree ordering: each one's unknowns, with their neighbours."""
    free, rounds, left = np.flatnonzero(~dense).tolist(), [], len(dense)
    near = {
        i: set(links.indices[links.indptr[i] : links.indptr[i + 1]].tolist()) - {i} for i in free
    }
    while near:
        # Past this degree an unknown costs less as one more row of the dense part.
        worthwhile = (6 * left + left**2 / 50) ** 0.5
        most = min(1.5 * min(map(len, near.values())) + 2, worthwhile)
        chosen: dict[int, set[int]] = {}
        touched: set[int] = set()
        for i in sorted((i for i in near if len(near[i]) <= most), key=lambda i: len(near[i])):
            if i not in touched:
                chosen[i] = own = near.pop(i)
                touched |= own
                for j in own & near.keys():
                    near[j] |= own
                    near[j] -= {i, j}
        if not chosen:
            break
        rounds.append(chosen)
        left -= len(chosen)
    return rounds


class Pattern:
    """The plan of a factorisation. ``dense`` marks unknowns that must be in the dense part."""

    def __init__(self, links: Any, dense: Array) -> None:
        rounds = _elimination(sparse.csr_array(links), dense)
        early = np.array([i for chosen in rounds for i in chosen], int)
        #: The unknowns in the order of elimination, and the place of each in that order.
        self.order = np.r_[early, np.setdiff1d(np.arange(len(dense)), early)]
        self.place = np.argsort(self.order)
        self.early, self.late = len(early), len(dense) - len(early)
        limits.require(self.late, limits.LINKED_STUDIES, "crossed or related levels", REMEDY)
        below = [np.sort(self.place[list(own)]) for chosen in rounds for own in chosen.values()]
        sizes = np.array([len(rows) for rows in below], int)
        row = np.concatenate([np.empty(0, int), *below])
        self._keys = np.repeat(np.arange(self.early), sizes) * len(dense) + row
        #: The entries are the early pivots, those below them, and then the dense part.
        self.corner = self.early + len(row)
        self.entries = self.corner + self.late**2
        edges = np.cumsum([0, *map(len, rounds)])
        self.rounds = [
            self._round(slice(*edges[i : i + 2]), sizes, row) for i in range(len(rounds))
        ]
        #: About how many numbers a work array holds for one matrix.
        self.width = max([self.entries, *(len(step.first) for step in self.rounds)])

    def _round(self, pivots: slice, sizes: Array, row: Array) -> _Round:
        start, own = int(sizes[: pivots.start].sum()), sizes[pivots]
        row, column = row[start : start + own.sum()], np.repeat(np.arange(len(own)), own)
        first, second = pairs_within(own)
        crossing = self._entry(row[first], row[second])
        entries = slice(self.early + start, self.early + start + len(row))
        sums = Scatter.to(crossing), Scatter.to(row), summing(column, size=len(own))
        return _Round(pivots, entries, column, row, first, second, crossing, *sums)

    def entry(self, first: Array, second: Array) -> Array:
        """Where the entries of these pairs of linked unknowns are kept."""
        first, second = self.place[first], self.place[second]
        return self._entry(np.maximum(first, second), np.minimum(first, second))

    def _entry(self, row: Array, column: Array) -> Array:
        below = self.early + np.searchsorted(self._keys, column * len(self.order) + row)
        late = self.corner + (row - self.early) * self.late + column - self.early
        return np.where(column >= self.early, late, np.where(row == column, row, below))

    @cached_property
    def mirrors(self) -> list[tuple[Any, Any]]:
        """For each round, sums over the pairs that have an entry first, and only second."""
        found = []
        for step in self.rounds:
            first, second = (summing(x, size=len(step.row)) for x in (step.first, step.second))
            second.data[(step.first == step.second)[second.indices]] = 0
            found.append((first, second))
        return found


class Factor:
    """The factors of n matrices. It overwrites ``values``."""

    def __init__(self, pattern: Pattern, values: Array) -> None:
        for step in pattern.rounds:
            column = values[step.entries]
            scaled = column / values[step.pivots][step.column]
            places, sums = step.to_entries
            values[places] -= sums @ (column[step.first] * scaled[step.second])
            values[step.entries] = scaled
        self._pattern, self._values, self._n = pattern, values, values.shape[1]
        self._pivots = values[: pattern.early]
        #: Only the lower triangles are filled.
        self._dense = values[pattern.corner :].T.reshape(self._n, pattern.late, pattern.late)

    def _forward(self, right: Array) -> Array:
        right = right[self._pattern.order]
        for step in self._pattern.rounds:
            places, sums = step.to_rows
            pushed = self._values[step.entries, None] * right[step.pivots][step.column]
            right[places] -= times(sums, pushed)
        return right

    def forms(self, right: Array, bound: Array) -> tuple[Array, Array]:
        """log|M| and BᵀM⁻¹B, shapes (n,) and (n, m, m). ``bound`` exceeds the latter's trace."""
        early, late, m = self._pattern.early, self._pattern.late, right.shape[1]
        right = self._forward(right).transpose(2, 1, 0)
        # The factor of a bordered matrix holds L⁻¹B, for which NumPy has no batched solver.
        bordered = np.zeros((self._n, late + m, late + m))
        bordered[:, :late, :late], bordered[:, late:, :late] = self._dense, right[..., early:]
        bordered[:, late:, late:] = bound[:, None, None] * np.eye(m)
        root = np.linalg.cholesky(bordered)
        scaled = right[..., :early] / np.sqrt(self._pivots.T[:, None])
        white = np.concatenate([scaled, root[:, late:, :late]], axis=-1)
        log_det = 2 * np.log(np.einsum("nii->ni", root)[:, :late]).sum(axis=1)
        return log_det + np.log(self._pivots).sum(axis=0), white @ white.swapaxes(1, 2)

    @cached_property
    def _roots(self) -> Array:
        return np.asarray(np.linalg.cholesky(self._dense))

    def solve(self, right: Array) -> Array:
        """M⁻¹B."""
        early, found = self._pattern.early, self._forward(right)
        if self._pattern.late:
            for i, root in enumerate(self._roots):
                found[early:, :, i] = lapack.dpotrs(root.T, found[early:, :, i])[0]
        found[:early] /= self._pivots[:, None]
        for step in reversed(self._pattern.rounds):
            pulled = self._values[step.entries, None] * found[step.row]
            found[step.pivots] -= times(step.to_columns, pulled)
        return np.asarray(found[self._pattern.place])

    @cached_property
    def inverse(self) -> Array:
        """The entries of M⁻¹ that lie in the pattern, by Takahashi's recursion."""
        pattern, found = self._pattern, np.empty(self._values.shape)
        if pattern.late:
            inverses = [lapack.dpotri(root.T)[0].T.ravel() for root in self._roots]
            found[pattern.corner :] = np.transpose(inverses)
        for step, (firsts, seconds) in zip(
            pattern.rounds[::-1], pattern.mirrors[::-1], strict=True
        ):
            column, known = self._values[step.entries], found[step.crossing]
            below = firsts @ (known * column[step.second]) + seconds @ (known * column[step.first])
            found[step.entries] = -below
            found[step.pivots] = 1 / self._values[step.pivots] + step.to_columns @ (below * column)
        return found
