"""From a table or a file to validated studies."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmeta._errors import InputError, listing, suggest, warn
from bayesmeta.data import _matrices
from bayesmeta.data._measures import canonical
from bayesmeta.data._studies import Studies

_USUAL = {
    "effect": ("yi", "effect", "y"),
    "variance": ("vi", "variance", "v"),
    "se": ("sei", "se"),
    "label": ("study", "slab", "label"),
}


def read_studies(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    effect: str | None = None,
    variance: str | None = None,
    se: str | None = None,
    label: str | None = None,
    measure: str | None = None,
    covariance: Any = None,
) -> Studies:
    """Read studies from a DataFrame or a CSV file."""
    table = source.copy() if isinstance(source, pd.DataFrame) else pd.read_csv(source)
    table.index = pd.RangeIndex(1, len(table) + 1)
    given = {"effect": effect, "variance": variance, "se": se, "label": label}
    roles = {r: c for r in given if (c := _find(table, r, given[r])) is not None}
    if "effect" not in roles or not roles.keys() & {"variance", "se"}:
        raise InputError("Name the columns with effect= and variance= or se=.")
    spread = "variance" if "variance" in roles else "se"
    y, v = (_numbers(table, roles[role]) for role in ("effect", spread))
    if (v <= 0).any():
        raise InputError(f"Column {roles[spread]!r} is not positive in {listing(v.index[v <= 0])}.")
    labels = table[roles["label"]].astype(str) if "label" in roles else table.index.astype(str)
    core = pd.DataFrame({"study": labels, "yi": y, "vi": v if spread == "variance" else v**2})
    if (repeated := core["study"].duplicated(keep=False)).any():
        warn("Some labels repeat. If those rows belong together, use cluster=.")
        core.loc[repeated, "study"] += [f" [{row}]" for row in core.index[repeated]]
    frame = pd.concat([core, table.drop(columns=core.columns, errors="ignore")], axis=1)
    studies = Studies(frame, canonical(measure), _roles=tuple(roles.items()))
    if covariance is not None:
        matrix = _matrices.aligned("covariance", covariance, studies.labels)
        studies = replace(studies, _covariance=matrix)
    studies = studies._complete(["yi", "vi"])
    if covariance is not None:
        _matrices.require_symmetric("covariance", studies._covariance, studies.labels)
        _matrices.require_positive_definite("covariance", studies._covariance, studies.labels)
    return studies


def as_studies(source: Any) -> Studies:
    """Let every method take what `read_studies` takes."""
    return source if isinstance(source, Studies) else read_studies(source)


def _find(table: pd.DataFrame, role: str, given: str | None) -> str | None:
    if given is not None and given not in table:
        raise InputError(f"There is no column {given!r}. {suggest(given, table.columns)}")
    return given or next((name for name in _USUAL[role] if name in table), None)


def _numbers(table: pd.DataFrame, column: str) -> pd.Series:
    values = pd.to_numeric(table[column], errors="coerce").astype(float)
    if (bad := ~np.isfinite(values) & table[column].notna()).any():
        raise InputError(f"Column {column!r} is not a number in rows {listing(table.index[bad])}.")
    return values
