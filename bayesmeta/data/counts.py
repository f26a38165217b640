"""The counts behind the effects, without any correction, for the methods that need them."""

from typing import NamedTuple

import numpy as np

from bayesmeta.data import summary_columns
from bayesmeta.data.arithmetic import FORMULAS
from bayesmeta.data.studies import Studies
from bayesmeta.data.summaries import ADD
from bayesmeta.data.table import RawTable
from bayesmeta.util.errors import InputError
from bayesmeta.util.types import Array


class Counts(NamedTuple):
    """Turned as the effects are: a reversed row has its groups, or its outcomes, exchanged."""

    measure: str
    #: Shape (groups, studies), with one group or two. For a rate, the size is the time at risk.
    events: Array
    sizes: Array

    @property
    def is_rate(self) -> bool:
        return self.measure in ("IRR", "IRLN", "IR")

    def estimates(self) -> tuple[Array, Array]:
        """The usual effects and variances, with a correction where a cell is empty."""
        empty = (self.events == 0) | (False if self.is_rate else self.events == self.sizes)
        add = ADD * empty.any(axis=0)
        events, sizes = self.events + add, self.sizes + 2 * add * (not self.is_rate)
        return FORMULAS[self.measure][0](
            *(x for own in zip(events, sizes, strict=True) for x in own)
        )

    def take(self, rows: Array) -> "Counts":
        return Counts(self.measure, self.events[:, rows], self.sizes[:, rows])


def counts_of(studies: Studies, user: str) -> Counts:
    """``user`` names what needs them, for the errors."""
    measure = str(studies.measure)
    columns = {str(name): x.to_numpy() for name, x in studies.indexed.items()}
    table = RawTable(columns, studies.indexed.index.to_numpy(), False)
    needed = FORMULAS[measure][1]
    found = {n: c for n, c in studies.roles if n in needed} or summary_columns.find(
        table, measure, {}
    )
    if not found.keys() >= set(needed):
        raise InputError(f"{user} needs the counts {needed}.")
    values = np.array([table.numbers(found[name]) for name in needed])
    return Counts(measure, values[::2], values[1::2])
