"""The unit-information SD: the standard error of a study of size one, on the analysis scale."""

from typing import NamedTuple

import numpy as np

from bayesmeta.data import summary_columns
from bayesmeta.data.arithmetic import FORMULAS
from bayesmeta.data.studies import Studies
from bayesmeta.util.errors import InputError
from bayesmeta.util.types import Array


class Unit(NamedTuple):
    sd: float
    #: What a study's size counts, in the plural.
    name: str = "participants"


#: Where the measure alone settles it. A log ratio of two equal groups has variance 4 / events.
FIXED = {
    **dict.fromkeys(("OR", "PETO", "RR", "HR", "IRR"), Unit(2.0, "events")),
    **dict.fromkeys(("SMD", "SMDH"), Unit(2.0)),
    **dict.fromkeys(("SMCC", "ZCOR"), Unit(1.0)),
}
#: The summaries that add up to a study's size.
_SIZES = (("n1i", "n2i"), ("ai", "bi", "ci", "di"), ("ni",))


def estimated(studies: Studies) -> Unit | None:
    """√(Σn / Σ(1/v)), over the studies whose sizes are known: eq. 6 of Röver et al. (2021)."""
    try:
        sizes = _sizes(studies)
    except InputError:  # Columns that reading never needed may be ambiguous, or hold text.
        return None
    if sizes is None or not (known := sizes > 0).any():
        return None
    return Unit(float(np.sqrt(sizes[known].sum() / (1 / studies.v[known]).sum())))


def _sizes(studies: Studies) -> Array | None:
    if studies.measure not in FORMULAS:
        return None
    table = studies.raw_table()
    found = {role: column for role, column in studies.roles if column in table.columns}
    if not any(found.keys() >= set(names) for names in _SIZES):
        found = summary_columns.find(table, studies.measure, {})
    names = next((names for names in _SIZES if found.keys() >= set(names)), None)
    return None if names is None else np.sum([table.numbers(found[n]) for n in names], axis=0)
