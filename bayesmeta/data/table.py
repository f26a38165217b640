"""A table on its way to becoming studies, with the record of what was done to it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmeta.data import cell_values, column_names
from bayesmeta.data.phrases import excerpt, name_rows, option
from bayesmeta.util.errors import InputError, warn
from bayesmeta.util.types import Array

#: The name of an index that holds row numbers of a file.
FILE_ROW = "file row"


@dataclass
class Record:
    """What happened during reading. Warnings wait, so that an error comes alone."""

    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    audited: list[str] = field(default_factory=list)  # warnings that `check` only lists
    # (sentence, the same without its advice to name a cluster)
    unadvised: list[tuple[str, str]] = field(default_factory=list)
    read_shares: bool = False  # whether any column was read as proportions or percentages

    def note(self, message: str, *, loud: bool = False) -> None:
        self.notes.append(message)
        if loud:
            self.warnings.append(message)

    def doubt(self, message: str, *, audited: bool = False) -> None:
        self.doubts.append(message)
        self.warnings.append(message)
        if audited:
            self.audited.append(message)

    def with_cluster_advice(self, finding: str, advice: str) -> str:
        """Both as one message, of which a user who has named a cluster gets only the finding."""
        self.unadvised.append((message := f"{finding} {advice}", finding))
        return message

    def announce(self) -> None:
        for message in dict.fromkeys(self.warnings):
            warn(message)


@dataclass(frozen=True)
class Fault:
    """Something impossible in some rows of a column."""

    rows: Array
    column: str
    problem: str
    remedy: str
    droppable: bool  # False where the values are sound, and only an option is wanting


@dataclass
class RawTable:
    """Columns as plain arrays, which is many times quicker than a DataFrame for small tables."""

    columns: dict[str, Any]
    rows: Array  # the number by which messages name each row
    in_file: bool
    record: Record = field(default_factory=Record)
    decimal: str | None = None
    index: Any = None  # a DataFrame's index, if it can serve as labels
    settings: "RawTable | None" = None  # a Cochrane package's settings, one row per analysis
    stacked: str | None = None  # the column that says which of several stacked tables a row is in
    labels: Array | None = None
    roles: dict[str, str] = field(default_factory=dict)
    split: dict[str, str] = field(default_factory=dict)  # the column that each part came from
    left_out: list[tuple[int, str, str]] = field(default_factory=list)
    unselected: list[int] = field(default_factory=list)  # rows that a condition passed over
    faults: list[Fault] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.rows)

    def named(self, *keys: str) -> list[str]:
        """The columns whose names match any of the keys."""
        return [name for name in self.columns if column_names.key(name) in keys]

    def text(self, column: str) -> list[str]:
        return as_text(self.columns[column])

    def text_of(self, key: str) -> Array:
        """The cells of the first column with this key, or blanks if there is none."""
        columns = self.named(key)
        return np.array(self.text(columns[0]) if columns else [""] * len(self), dtype=object)

    def is_numeric(self, column: str) -> bool:
        return bool(self.columns[column].dtype.kind in "iuf")

    def filled(self, column: str) -> Array:
        """The rows in which a column of numbers holds anything, readable or not."""
        if self.is_numeric(column):
            return np.asarray(~np.isnan(as_floats(self.columns[column])))
        return np.array([not cell_values.lacks_number(cell) for cell in self.text(column)], bool)

    def numbers(self, column: str, rows: Array | None = None) -> Array:
        """Finite numbers. NaN stands for those that are missing, at fault or not in ``rows``."""
        wanted = True if rows is None else rows
        if self.is_numeric(column):
            values = as_floats(self.columns[column])
        else:
            cells = self.text(column)
            values, unreadable = cell_values.numbers(cells, self.decimal)
            self._refuse_cells(column, cells, unreadable & wanted)
        values = values if rows is None else np.where(rows, values, np.nan)
        return self.without(values, np.isinf(values), column, "is infinite")

    def has_fractions(self, column: str) -> bool:
        """Whether any number is not whole. Cells that are no numbers are no fault here."""
        return bool((self.scratch().numbers(column) % 1 > 0).any())

    def percentages(self, column: str) -> Array | None:
        """The numbers of a column that is written as "12.5%", and None for any other."""
        if self.is_numeric(column):
            return None
        return cell_values.percentages(self.text(column), self.decimal)

    def _refuse_cells(self, column: str, cells: list[str], unreadable: Array) -> None:
        if not unreadable.any():
            return
        sound = np.array([cell_values.is_ambiguous(c) or c.startswith("=") for c in cells])
        for bad, droppable in ((unreadable & sound, False), (unreadable & ~sound, True)):
            self.refuse(
                bad, column, "is not a number", lambda i: _remedy(cells[i]), droppable=droppable
            )

    def refuse(
        self,
        bad: Array,
        column: str,
        problem: str,
        remedy: str | Callable[[int], str] = "",
        *,
        droppable: bool = True,
    ) -> None:
        """Record a fault in the rows of a mask. Reading goes on, so that all are found at once."""
        if bad.any():
            advice = remedy if isinstance(remedy, str) else remedy(int(bad.argmax()))
            advice = advice or "Correct the values, and leave missing ones blank."
            self.faults.append(Fault(self.rows[bad], column, problem, advice, droppable))

    def without(
        self, values: Array, bad: Array, column: str, problem: str, remedy: str = ""
    ) -> Array:
        """Refuse some values and blank them, so that one slip does not cause further faults."""
        if not bad.any():
            return values
        self.refuse(bad, column, problem, remedy)
        return np.where(bad, np.nan, values)

    def at_fault(self) -> Array:
        if not self.faults:
            return np.zeros(len(self), bool)
        return np.isin(self.rows, np.concatenate([fault.rows for fault in self.faults]))

    def scratch(self) -> "RawTable":
        """The same cells with a blank record, for a reading that may not be used."""
        return replace(self, record=Record(), roles=dict(self.roles), faults=[])

    def adopt(self, scratch: "RawTable", rows: Array) -> None:
        """Take over a scratch reading's record, and its faults in the rows that it serves."""
        self.roles |= scratch.roles
        self.record.read_shares |= scratch.record.read_shares
        for name in ("notes", "doubts", "warnings"):
            getattr(self.record, name).extend(getattr(scratch.record, name))
        for fault in scratch.faults:
            if len(own := np.intersect1d(fault.rows, self.rows[rows])):
                self.faults.append(replace(fault, rows=own))

    def frame(self) -> pd.DataFrame:
        """The cells, indexed by a file's row numbers so that any part of them keeps those."""
        index = pd.Index(self.rows, name=FILE_ROW) if self.in_file else self.index
        return pd.DataFrame(self.columns, index=index)

    def name_column(self, column: str) -> str:
        """As the user can find it in the table."""
        whole = self.split.get(column)
        return repr(column) if whole is None else f"{whole!r} (the part read as {column!r})"

    def name_rows(self, mask: Array) -> str:
        labelled = self.labels is not None and "label" in self.roles
        labels = list(self.labels[mask]) if self.labels is not None and labelled else None
        return name_rows(self.rows[mask], labels, in_file=self.in_file)

    def keep(self, mask: Array) -> None:
        self.columns = {name: values[mask] for name, values in self.columns.items()}
        self.rows = self.rows[mask]
        self.index = None if self.index is None else self.index[mask]
        self.labels = None if self.labels is None else self.labels[mask]

    def leave_out(self, mask: Array, reason: str) -> None:
        """Drop labelled rows, with a warning and an entry in ``Studies.excluded``."""
        if not mask.any() or self.labels is None:
            return
        if mask.all():
            raise InputError(
                f"No study is left: {self.name_rows(mask)}: {reason}. Fill in or correct them."
            )
        self.record.warnings.append(f"Left out {self.name_rows(mask)}: {reason}. See .excluded.")
        gone = zip(self.rows[mask].tolist(), self.labels[mask], strict=True)
        self.left_out += [(row, label, reason) for row, label in gone]
        self.keep(~mask)


def as_floats(values: Any) -> Array:
    if isinstance(values, np.ndarray):
        return values.astype(float)
    return np.asarray(values.to_numpy(dtype=float, na_value=np.nan))


def as_text(values: Any) -> list[str]:
    """Cells as text: blank where missing, and 7 for the 7.0 of a column with gaps."""
    if getattr(values, "dtype", None) == "datetime64[ns]":
        values = pd.Series(values)  # NumPy would turn these into integers.
    cells = np.asarray(values, dtype=object)
    return [
        "" if gap else str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)
        for cell, gap in zip(cells.tolist(), pd.isna(cells).tolist(), strict=True)
    ]


def _remedy(cell: str) -> str:
    if cell.startswith("="):
        return (
            f"{excerpt(cell)} is a formula with no saved value. Open the file in a spreadsheet "
            "program and save it."
        )
    if cell.startswith(("<", ">", "≤", "≥")):
        return f"{excerpt(cell)} is only a bound. Give the exact value, or leave it blank."
    if cell_values.is_ambiguous(cell):
        return (
            f"{excerpt(cell)} could be a decimal or a thousand. State the decimal mark with "
            f"{option('decimal', '.')} or {option('decimal', ',')}."
        )
    return (
        f"The first such cell holds {excerpt(cell)}. Write plain numbers such as -0.25, "
        "and leave missing values blank."
    )
