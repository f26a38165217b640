"""The last step of reading: incomplete rows, the known covariance, and the Studies themselves."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmeta.data import column_names, faults, matrices
from bayesmeta.data.arms import SUMMARIES, Arms
from bayesmeta.data.effects import Effects
from bayesmeta.data.measures import find_measure
from bayesmeta.data.origins import Basis, in_words
from bayesmeta.data.phrases import option
from bayesmeta.data.studies import SOURCES, Studies
from bayesmeta.data.table import RawTable, as_floats
from bayesmeta.data.tallies import Tallies
from bayesmeta.util.errors import InputError
from bayesmeta.util.types import Array

# The range of each measure. Values outside it are percentages or slips.
_BOUNDS = {"COR": (-1, 1), "RD": (-1, 1), "PR": (0, 1)}
REVERSED = "Reversed the effect of"


def assemble(
    table: RawTable, effects: Effects, covariance: Any, *, reverse: Array | None, drop: bool
) -> Studies:
    """``reverse`` has the numbers of the rows to reverse, and ``drop`` leaves out faulty ones."""
    _require_in_range(table, effects)
    rows = table.rows
    faults.settle(table, drop=drop)
    for reason, mask in effects.missing.items():
        if mask.any():
            table.leave_out(mask[np.isin(rows, table.rows)], reason)
    kept = np.isin(rows, table.rows) if len(table) < len(rows) else slice(None)
    y, v = effects.y[kept], None if effects.v is None else effects.v[kept]
    origins, matrix = effects.origins[kept], None
    if covariance is not None:
        matrix, v = _known_covariance(table, covariance, v)
        kept = np.isin(rows[kept], table.rows)
        y, origins = y[kept], origins[kept]
    if reverse is not None:
        y, matrix = _reversed(table, effects.measure, y, matrix, np.isin(table.rows, reverse))
    if 2 * len(table) < len(rows) and not effects.confirmed:
        table.record.doubt(
            f"Most rows were left out: {len(rows) - len(table):,} of {len(rows):,}. Check that the "
            "right columns were read, and that the rest is no odd selection."
        )
    columns = {"study": table.labels, "yi": y, "vi": v}
    for name, values in table.columns.items():
        if name not in columns:
            columns[name] = values
        elif name != "study" and not _same(table, name, columns[name]):
            columns[f"{name} (as given)"] = values
    if (words := _mixed(table, origins)) is not None:
        columns[column_names.distinct([*columns, SOURCES])[-1]] = words
    return Studies(
        pd.DataFrame(columns, index=table.rows, copy=True),
        effects.measure,
        tuple(table.left_out),
        matrix,
        roles=tuple(table.roles.items()),
        notes=tuple(dict.fromkeys(table.record.notes)),
        doubts=tuple(dict.fromkeys(table.record.doubts)),
        in_file=table.in_file,
        unadvised=tuple(table.record.unadvised),
        tallies=_tallies(effects, reverse),
        arms=_arms(effects, rows, reverse),
    )


def _arms(effects: Effects, rows: Array, reverse: Array | None) -> Arms | None:
    if effects.measure not in SUMMARIES:
        return None
    arms = effects.arms or Arms(rows)
    return arms if reverse is None else replace(arms, turned=tuple(reverse.tolist()))


def _tallies(effects: Effects, reverse: Array | None) -> Tallies | None:
    if effects.tallies is None:
        return None
    direct = [origin is not None and origin.basis is Basis.COUNTS for origin in effects.origins]
    tallies = replace(effects.tallies, direct=np.array(direct))
    return tallies if reverse is None else tallies.turned(reverse)


def _mixed(table: RawTable, origins: Array) -> Array | None:
    """What each row's effect came from, in words and with a note, if that differs between rows."""
    if len({*in_words(set(origins))}) < 2:
        return None
    words = np.array(in_words(origins), dtype=object)
    each = (f"{kind} in {table.name_rows(words == kind)}" for kind in dict.fromkeys(words))
    table.record.note(f"The effects came from {'; '.join(each)}.")
    return words


def _reversed(
    table: RawTable, measure: str | None, y: Array, matrix: Any, rows: Array
) -> tuple[Array, Any]:
    """Effects with the groups exchanged, or proportions of those without the event."""
    if measure in ("MN", "IR", "IRLN", "H2"):
        raise InputError(
            f"The {find_measure(measure).reported} has no direction to reverse. Leave out "
            f"{option('reverse')}."
        )
    if rows.any():
        table.record.note(f"{REVERSED} {table.name_rows(rows)}.")
    if matrix is not None:
        signs = np.where(rows, -1.0, 1.0)
        matrix = matrix.multiply(signs[:, None]).multiply(signs[None, :]).tocsr()
    return np.where(rows, (measure == "PR") - y, y), matrix


def _same(table: RawTable, column: str, values: Any) -> bool:
    if not table.is_numeric(column):
        return False
    return bool(np.array_equal(as_floats(table.columns[column]), values))


def _require_in_range(table: RawTable, effects: Effects) -> None:
    column = table.roles.get("effect", "yi")
    if effects.measure in _BOUNDS:
        low, high = _BOUNDS[effects.measure]
        table.refuse(
            (effects.y < low) | (effects.y > high),
            column,
            f"is not between {low} and {high}, as {effects.measure} requires,",
            "Divide percentages by 100, or correct the measure.",
            # If most are percentages, so are the few that happen to be small.
            droppable=2 * int(np.sum(np.abs(effects.y) > 1)) < len(table),
        )
    if effects.v is not None:
        # Squares and reciprocals of these must stay within floating point.
        extreme = (np.abs(effects.y) > 1e75) | (effects.v > 1e150) | (effects.v < 1e-150)
        table.refuse(extreme, column, "or its variance is too extreme to compute with")


def _known_covariance(table: RawTable, covariance: Any, v: Array | None) -> tuple[Any, Array]:
    """The matrix of the remaining studies, and its diagonal."""
    matrix = _remaining(table, covariance)
    known = ~np.isnan(matrix.diagonal())
    if v is None and not known.all():
        table.leave_out(~known, "no variance in the covariance matrix")
        matrix = matrix[known][:, known]
    labels, diagonal = list(np.asarray(table.labels)), matrix.diagonal()
    matrices.require_symmetric("covariance", matrix, labels)
    if (bad := diagonal <= 0).any():
        raise InputError(
            f"The diagonal of covariance is not positive for {table.name_rows(bad)}. It must "
            "hold the sampling variances."
        )
    if v is not None and (bad := np.abs(diagonal - v) > 1e-3 * v).any():
        raise InputError(
            f"The diagonal of covariance differs from the variances of {table.name_rows(bad)}. "
            "Check that it holds covariances, not correlations, in the order of the studies; or "
            "drop the table's variance column to use the diagonal alone."
        )
    if v is None:
        table.roles["variance"] = "the covariance matrix"
    matrix = ((matrix + matrix.T) / 2).tocsr()
    matrices.require_positive_definite("covariance", matrix, labels)
    return matrix, matrix.diagonal()


def _remaining(table: RawTable, covariance: Any) -> Any:
    """A matrix without labels may cover every row of the table, or only those that remain."""
    labels = list(np.asarray(table.labels))
    if (table.left_out or table.unselected) and not matrices.is_labelled(covariance):
        rows = np.sort([*table.rows, *(row for row, _, _ in table.left_out)])
        shape = getattr(covariance, "shape", None) or np.shape(np.array(covariance, dtype=object))
        if shape[:1] != (len(rows),):
            rows = np.sort([*rows, *table.unselected])
        if shape[:1] != (len(labels),):
            kept = np.searchsorted(rows, table.rows)
            return matrices.aligned("covariance", covariance, list(map(str, rows)))[kept][:, kept]
    return matrices.aligned("covariance", covariance, labels)
