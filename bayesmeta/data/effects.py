"""What the readers of effects are asked for, and what they return."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from bayesmeta.data import column_names
from bayesmeta.data.arms import Arms
from bayesmeta.data.origins import Basis, Origin
from bayesmeta.data.phrases import option
from bayesmeta.data.shares import Unit
from bayesmeta.data.table import RawTable
from bayesmeta.data.tallies import Tallies
from bayesmeta.util.errors import InputError
from bayesmeta.util.types import Array


@dataclass(frozen=True)
class AssumedCorrelation:
    """The correlation between the occasions of a paired design, for rows that lack one."""

    value: float
    summary: ClassVar[str] = "ri"  # the summary that it stands in for


@dataclass(frozen=True)
class Request:
    """What the user said about the effects."""

    columns: Mapping[str, str]  # by role, or by the name of a raw summary
    measure: str | None = None
    scale: str | None = None
    level: float | None = None
    add: float | None = None
    assumed: AssumedCorrelation | None = None
    unit: Unit | None = None  # of proportions, if it was stated or judged from more rows
    unit_stated: bool = False

    def available(self, found: Iterable[str]) -> set[str]:
        """The summaries that have a column, and any that is assumed."""
        return {*found} if self.assumed is None else {*found, self.assumed.summary}


@dataclass
class Effects:
    """Effects on the analysis scale, NaN where they are missing, and why they are."""

    y: Array
    v: Array | None  # None when something else has to supply them
    measure: str | None
    origins: Array  # each row's `Origin`, or None if the row has too little
    missing: dict[str, Array] = field(default_factory=dict)
    level_used: bool = False
    add_used: bool = False
    assumption_used: bool = False
    confirmed: bool = False  # the table's own results show that the right columns were read
    tallies: Tallies | None = None  # the table's counts, whether or not the effects came from them
    arms: Arms | None = None  # likewise the summaries of two arms

    @property
    def served(self) -> Array:
        """The rows that had enough to give an effect."""
        return self.origins.astype(bool)

    def came_from(self, *bases: Basis) -> Array:
        """The rows that came straight from one of these, with nothing converted or assumed."""
        plain = [Origin(basis) for basis in bases]
        return np.array([origin in plain for origin in self.origins], bool)

    def take(self, other: "Effects", rows: Array) -> None:
        """Use another reading in these rows."""
        self.y = np.where(rows, other.y, self.y)
        if other.v is not None:
            self.v = np.where(rows, other.v, np.nan if self.v is None else self.v)
        self.origins = np.where(rows, other.origins, self.origins)
        self.missing = {reason: mask & ~rows for reason, mask in self.missing.items()}
        self.level_used |= other.level_used
        self.add_used |= other.add_used
        self.assumption_used |= other.assumption_used


def confidence_level(table: RawTable, names: Sequence[str], level: float | None) -> float:
    """The level of the intervals in these columns: that in their names, the user's, or 0.95."""
    stated = {found for name in names if (found := column_names.stated_level(name)) is not None}
    levels = {round(value, 6) for value in (*stated, *([level] if level else []))} or {0.95}
    if len(levels) > 1:
        raise InputError(
            f"The name of column {names[0]!r} or {option('level')} gives a confidence level that "
            f"another contradicts: {sorted(levels)}. Correct one of them."
        )
    level = level or levels.pop()
    if level != 0.95:
        table.record.note(f"The intervals were read at the {100 * level:g}% level.")
    return level
