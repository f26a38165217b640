"""The parts of a fit as plain JSON values, and back.

The keys written here are the saved format. They must not follow the names in the code.
"""

from typing import Any

import numpy as np
import pandas as pd

from bayesmeta.data.arms import Arms
from bayesmeta.data.studies import Studies
from bayesmeta.data.tallies import Tallies
from bayesmeta.results.protocols import FittedModel
from bayesmeta.results.settings import Settings
from bayesmeta.util.types import Array

#: Past this, the matrix of an assumed correlation is not written.
_MOST_IMPLIED_CELLS = 1_000_000


def model_record(model: FittedModel) -> dict[str, Any]:
    record = model.record()
    if isinstance(related := record["options"].get("related"), dict):
        record["options"]["related"] = {"groupings": _correlations_record(related)}
    elif related is not None:
        record["options"]["related"] = _matrix_record(related)
    return record


def _correlations_record(related: dict[str, pd.DataFrame]) -> dict[str, Any]:
    """Each matrix as its labels, and the cells below its diagonal, row after row."""
    return {
        name: {
            "levels": matrix.index.tolist(),
            "below": matrix.to_numpy()[np.tril_indices(len(matrix), -1)].tolist(),
        }
        for name, matrix in related.items()
    }


def related_from(record: dict[str, Any] | None, k: int) -> Any:
    """A model's ``related``: a matrix over the k studies, or one for each of some groupings."""
    if record is None or "groupings" not in record:
        return matrix_from(record, k)
    found = {}
    for name, own in record["groupings"].items():
        half = np.eye(len(own["levels"])) / 2
        half[np.tril_indices(len(half), -1)] = own["below"]
        found[name] = pd.DataFrame(half + half.T, own["levels"], own["levels"])
    return found


def settings_record(settings: Settings) -> dict[str, Any]:
    return {
        "draws": settings.draws,
        "chains": settings.chains,
        "seed": settings.seed,
        "sampler": settings.sampler,
        "mcci": settings.mcci,
        "max_draws": settings.max_draws,
        **({"brief": True} if settings.brief else {}),
    }


def settings_from(record: dict[str, Any]) -> Settings:
    return Settings(
        draws=record["draws"],
        chains=record["chains"],
        seed=record["seed"],
        sampler=record["sampler"],
        mcci=record["mcci"],
        max_draws=record["max_draws"],
        brief=record.get("brief", False),
    )


def studies_record(studies: Studies) -> dict[str, Any]:
    frame = studies.indexed
    return {
        "frame": {
            "rows": frame.index.tolist(),
            "columns": [[_plain(name), _column_record(frame[name])] for name in frame],
        },
        "measure": studies.measure,
        "left_out": [[int(row), *rest] for row, *rest in studies.left_out],
        "covariance": _covariance_record(studies),
        "assumed": studies.assumed_correlation,
        "roles": studies.roles,
        "notes": studies.notes,
        "doubts": studies.doubts,
        "in_file": studies.in_file,
        **({"unadvised": studies.unadvised} if studies.unadvised else {}),
        **_tallies_record(studies),
        **_arms_record(studies),
    }


def _covariance_record(studies: Studies) -> dict[str, Any] | None:
    if studies.assumed_correlation is not None:
        sizes = np.bincount(studies.cluster_codes(studies.assumed_correlation[0]))
        if (sizes**2).sum() > _MOST_IMPLIED_CELLS:
            return {"implied": True}  # A release that needs the matrix refuses this.
    return _matrix_record(studies.sparse_covariance) if studies.has_covariance else None


def _tallies_record(studies: Studies) -> dict[str, Any]:
    if studies.tallies is None:
        return {}
    own = studies.tallies.only(np.array([*studies.indexed.index, *studies.excluded["row"]]))
    return {
        "counts": {
            "rows": own.rows.tolist(),
            "cells": [[None if np.isnan(x) else x for x in line] for line in own.cells.tolist()],
            "columns": own.columns,
            "direct": own.direct.tolist(),
        }
    }


def _tallies_from(record: dict[str, Any] | None) -> Tallies | None:
    if record is None:
        return None
    rows, cells = np.array(record["rows"], int), np.array(record["cells"], float)
    return Tallies(rows, cells, tuple(record["columns"]), np.array(record["direct"], bool))


def _arms_record(studies: Studies) -> dict[str, Any]:
    if studies.arms is None:
        return {}
    own = studies.arms.at(studies.indexed.index.to_numpy())
    cells = {n: [None if np.isnan(x) else x for x in xs.tolist()] for n, xs in own.cells.items()}
    groups = {"control_groups": studies.control_groups} if studies.control_groups else {}
    return {
        "arms": {"cells": cells, "columns": dict(own.columns), "reversed": own.turned},
        **groups,
    }


def _arms_from(record: dict[str, Any] | None, rows: Array) -> Arms | None:
    if record is None:
        return None
    cells = {name: np.array(x, float) for name, x in record["cells"].items()}
    return Arms(rows, cells, record["columns"], tuple(record["reversed"]))


def studies_from(record: dict[str, Any]) -> Studies:
    columns = {name: _column_from(column) for name, column in record["frame"]["columns"]}
    frame = pd.DataFrame(columns).set_axis(record["frame"]["rows"])
    return Studies(
        indexed=frame,
        measure_code=record["measure"],
        left_out=_tuples(record["left_out"]),
        known_covariance=matrix_from(
            None if record["assumed"] else record["covariance"], len(frame)
        ),
        assumed_correlation=_tuples(record["assumed"]),
        roles=_tuples(record["roles"]),
        notes=_tuples(record["notes"]),
        doubts=_tuples(record["doubts"]),
        in_file=record["in_file"],
        unadvised=_tuples(record.get("unadvised", [])),
        tallies=_tallies_from(record.get("counts")),
        arms=_arms_from(record.get("arms"), frame.index.to_numpy()),
        control_groups=_tuples(record.get("control_groups", [])),
    )


def _matrix_record(matrix: Any) -> dict[str, list[float]]:
    cells = matrix.tocoo()
    return {"row": cells.row.tolist(), "column": cells.col.tolist(), "value": cells.data.tolist()}


def matrix_from(record: dict[str, Any] | None, k: int) -> Any:
    from scipy import sparse

    if record is None:
        return None
    return sparse.csr_array((record["value"], (record["row"], record["column"])), shape=(k, k))


def _column_record(column: pd.Series) -> dict[str, Any]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = _column_record(column.cat.categories.to_series())
        return {
            "levels": levels,
            "ordered": column.cat.ordered,
            "values": column.cat.codes.tolist(),
        }
    values = [None if gap else _plain(x) for x, gap in zip(column, column.isna(), strict=True)]
    return {"dtype": str(column.dtype), "values": values}


def _column_from(record: dict[str, Any]) -> pd.Series:
    if "levels" in record:
        levels = pd.Index(_column_from(record["levels"]))
        return pd.Series(pd.Categorical.from_codes(record["values"], levels, record["ordered"]))
    column = pd.Series(record["values"], dtype=object)
    try:
        # In pandas 2, "str" would turn missing values into text.
        return (
            column.infer_objects() if record["dtype"] == "str" else column.astype(record["dtype"])
        )
    except (TypeError, ValueError, ImportError):  # a type that this pandas lacks
        return column.infer_objects()


def _plain(value: Any) -> Any:
    """A value that JSON can hold. Dates and other objects become text."""
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    return value if isinstance(value, bool | int | float | str) else str(value)


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
