"""The summaries of each comparison's two arms, as the reader found them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayesmeta.util.types import Array

_COUNTS, _MEANS = (("ai", "n1i"), ("ci", "n2i")), (("m1i", "sd1i", "n1i"), ("m2i", "sd2i", "n2i"))
#: The measures whose effects can share an arm: the summaries of each arm, with its size last.
SUMMARIES: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "MD": _MEANS,
    "SMD": _MEANS,
    "ROM": _MEANS,
    "RD": _COUNTS,
    "OR": _COUNTS,
    "RR": _COUNTS,
    "IRR": (("x1i", "t1i"), ("x2i", "t2i")),
}
#: Beside the summaries: what was added to each count because of an empty cell.
ADDED = "added"


@dataclass(frozen=True, eq=False)
class Arms:
    """Summaries by row number. The arms keep the table's order, even in reversed rows."""

    rows: Array
    #: By summary, converted but not corrected. NaN where a row lacks it.
    cells: Mapping[str, Array] = field(default_factory=dict)
    #: The column that each summary came from.
    columns: Mapping[str, str] = field(default_factory=dict)
    #: The numbers of the rows whose effect was reversed.
    turned: tuple[int, ...] = ()

    def filled_from(self, other: "Arms | None") -> "Arms":
        """With another reading of the same rows in the gaps."""
        if other is None:
            return self
        cells = {**other.cells}
        for name, x in self.cells.items():
            cells[name] = np.where(np.isnan(x), cells.get(name, np.nan), x)
        return replace(self, cells=cells, columns={**other.columns, **self.columns})

    def at(self, rows: Array) -> "Arms":
        """The arms of the rows with these numbers."""
        places = pd.Index(self.rows).get_indexer(rows)
        cells = {name: x[places] for name, x in self.cells.items()}
        return Arms(rows, cells, self.columns, tuple(np.intersect1d(self.turned, rows).tolist()))
