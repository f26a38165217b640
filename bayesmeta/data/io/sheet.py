"""A workbook's sheet, whichever format it was stored in."""

import datetime
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from bayesmeta.data import cell_values, limits

Place = tuple[int, int]  # a cell's row and column, from 0

_ESCAPE = re.compile("_x(00[01][0-9A-Fa-f])_")


class Merge(NamedTuple):
    """A cell that is merged over several rows."""

    row: int
    column: int
    last_row: int


@dataclass
class Extras:
    """What a sheet holds besides the values that its reader gives."""

    merges: list[Merge] = field(default_factory=list)
    unsaved: dict[Place, str] = field(default_factory=dict)  # formulas without a value
    errors: dict[Place, str] = field(default_factory=dict)  # such as #DIV/0!


class Worksheet(NamedTuple):
    title: str
    visible: bool
    values: Callable[[int | None], Iterable[Iterable[Any]]]  # the first n rows, or all
    extras: Callable[[], Extras]

    def rows(self, stop: int | None = None) -> list[list[str]]:
        """The cells as text, without the blanks at the end of each row."""
        rows, cells = [], 0
        for values in self.values(stop):
            row = list(map(_text, values))
            cells += len(row)
            while row and not row[-1]:
                row.pop()
            rows.append(row)
            limits.require_shape(len(rows), 1)
            require_cells(cells)
        return rows


def require_cells(count: int, *, dense: bool = False) -> None:
    """A ``dense`` reader spends memory on the empty cells too, and is allowed fewer."""
    remedy = "Delete any stray cells far from the table, or copy the table to a new workbook."
    limits.require(
        count, limits.CELLS // 3 if dense else limits.CELLS, "cells in the workbook", remedy
    )


def require_unpacked(size: int) -> None:
    what = "bytes in the unpacked workbook"
    limits.require(size, limits.UNPACKED_BYTES, what, "Save the sheet as CSV.")


def _text(value: Any) -> str:
    if isinstance(value, str):
        return _ESCAPE.sub(lambda code: chr(int(code[1], 16)), value) if "_x" in value else value
    if isinstance(value, float):
        return cell_values.pinned(value)
    if type(value) is datetime.date:
        return f"{value} 00:00:00"
    return "" if value is None else str(value)
