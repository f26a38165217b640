"""A table's counts as the reader found them, before any correction. `counts.py` judges them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesmeta.data import cell_values
from bayesmeta.util.types import Array


@dataclass(frozen=True, eq=False)
class Tallies:
    """Counts by row number, left-out rows included, so that all subsets can share them."""

    rows: Array
    #: Each group's events and then its size, shape (2 or 4, rows). NaN where they are unusable.
    cells: Array
    #: The column that each line of ``cells`` came from.
    columns: tuple[str, ...]
    #: The rows whose effect was computed from these counts, and not given beside them.
    direct: Array

    @classmethod
    def of(cls, rows: Array, cells: Mapping[str, Array], columns: Mapping[str, str]) -> "Tallies":
        names = tuple(columns[name] for name in cells)
        return cls(rows, np.array(list(cells.values()), float), names, np.zeros(len(rows), bool))

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self.rows)

    def places(self, rows: object) -> Array:
        """Where the rows with these numbers are, and -1 for one that is not here."""
        return np.asarray(self._index.get_indexer(rows))

    def only(self, rows: Array) -> "Tallies":
        kept = np.isin(self.rows, rows)
        return Tallies(self.rows[kept], self.cells[:, kept], self.columns, self.direct[kept])

    def turned(self, rows: Array) -> "Tallies":
        """In the rows with these numbers, exchange the groups, or one group's outcomes."""
        x = self.cells
        other = x[[2, 3, 0, 1]] if len(x) == 4 else np.array([x[1] - x[0], x[1]])
        return replace(self, cells=np.where(np.isin(self.rows, rows), other, x))


def settled(events: Array, size: Array) -> Array:
    """Events that came from a rounded proportion, made whole where only one count gives that."""
    slack = np.minimum(cell_values.rounding(events / size), 0.005) * size * (1 + 1e-9)
    gap = np.abs(events - np.rint(events))
    return np.where((gap <= slack) & (slack < 1 - gap), np.rint(events), events)
