"""All of a table's faults in one error, or their rows left out."""

import numpy as np

from bayesmeta.data.table import Fault, RawTable
from bayesmeta.util.errors import InputError

_MOST_SHOWN = 12


def settle(table: RawTable, *, drop: bool) -> None:
    """Raise the error for the faults found so far or, with ``drop``, leave their rows out."""
    if not table.faults:
        return
    if not drop or table.at_fault().all() or not all(f.droppable for f in table.faults):
        raise error(table, drop=drop)
    faults, table.faults = table.faults, []
    for fault in faults:
        reason = f"{table.name_column(fault.column)} {fault.problem}"
        table.leave_out(np.isin(table.rows, fault.rows), reason)


def error(table: RawTable, *, drop: bool, further: InputError | None = None) -> InputError:
    """The error that lists the faults, and a ``further`` one that stopped the reading."""
    faults, table.faults = table.faults, []
    droppable = [fault.rows for fault in faults if fault.droppable]
    lost = np.isin(table.rows, np.concatenate(droppable)) if droppable else np.zeros(1, bool)
    shown = [f for f in faults if not (drop and f.droppable and not lost.all())]
    lines = list(dict.fromkeys(_sentence(table, fault) for fault in shown))
    if len(lines) > _MOST_SHOWN:
        lines[_MOST_SHOWN:] = [f"There are {len(lines) - _MOST_SHOWN} more."]
    lines += [] if further is None else [str(further)]
    several = len(lines) > 1
    message = "\n- ".join(["The table has several faults:", *lines]) if several else lines[0]
    if lost.any() and not lost.all() and not drop:
        message += (
            f"{chr(10) if several else ' '}To go on without {table.name_rows(lost)}, give "
            "invalid='drop' (--drop-invalid)."
        )
    return InputError(message)


def _sentence(table: RawTable, fault: Fault) -> str:
    rows = table.name_rows(np.isin(table.rows, fault.rows))
    return f"Column {table.name_column(fault.column)} {fault.problem} in {rows}. {fault.remedy}"
