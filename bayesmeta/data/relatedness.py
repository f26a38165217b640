"""A known correlation between the levels of a grouping, such as a phylogeny's: read and checked."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesmeta.data import cell_values, limits
from bayesmeta.data.io.source import read_cells
from bayesmeta.data.matrices import counts_from_zero
from bayesmeta.data.phrases import excerpt
from bayesmeta.data.table import as_text
from bayesmeta.util.errors import InputError, listing
from bayesmeta.util.types import Array

#: Differences as small as this come from printing a matrix.
_ROUNDING = 1e-6
_LAYOUT = "Give it the levels' names in its first row and first column, and numbers in the rest."


def read_correlation(path: str | os.PathLike[str]) -> pd.DataFrame:
    """A square matrix from a text file or a workbook, with its labels as text.

    The first row has the labels, with or without a cell for the corner. The first column has them
    too, unless the rows are in the order of the columns.
    """
    rows = [cell_values.tidy_all(row) for row in read_cells(path)]
    if rows and "".join(rows[0]).upper().startswith(("((", "#NEXUS")):
        raise InputError(
            f"{path} holds a tree, not a matrix. Save its correlations, as R's "
            "write.csv(ape::vcv(tree, corr=TRUE), file) does."
        )
    used = sorted({i for row in rows for i, cell in enumerate(row) if cell})
    rows = [[row[i] if i < len(row) else "" for i in used] for row in rows]
    # A title or a footnote fills one cell of its row.
    rows = [row for row in rows if sum(map(bool, row)) > (len(used) > 2)]
    size = len(rows) - 1
    if size < 1 or len(used) - size not in (0, 1):
        raise InputError(
            f"{path} is not a square matrix: it has {max(size, 0):,} rows below its header, and "
            f"{len(used):,} columns. {_LAYOUT}"
        )
    header = list(map(_label, rows[0][-size:] if rows[0][-1] else rows[0][:size]))
    index = [_label(row[0]) for row in rows[1:]] if len(used) > size else header
    cells = [cell for row in rows[1:] for cell in row[-size:]]
    # No correlation has thousands, so a comma can only be a decimal mark.
    values, unreadable = cell_values.numbers(cells, "," if "," in "".join(cells) else ".")
    if unreadable.any():
        row, column = divmod(int(unreadable.argmax()), size)
        raise InputError(
            f"In {path}, row {index[row]!r}, column {header[column]!r} has "
            f"{excerpt(cells[row * size + column])}, which is not a number. {_LAYOUT}"
        )
    return pd.DataFrame(values.reshape(size, size), index, header)


def _label(cell: str) -> str:
    text = cell_values.unpinned(cell)
    return text if text == cell else text.removesuffix(".0")


def labelled(matrix: Any, name: str) -> pd.DataFrame:
    """The user's matrix for a grouping, with text labels on both axes."""
    if isinstance(matrix, str | os.PathLike):
        return read_correlation(matrix)
    if (
        isinstance(matrix, pd.DataFrame)
        and matrix.shape[1] == len(matrix) + 1
        and matrix.dtypes.iloc[0].kind != "f"
    ):
        matrix = matrix.set_index(matrix.columns[0])
    sides = matrix.axes if isinstance(matrix, pd.DataFrame) else []
    named = [side for side in sides if not counts_from_zero(side)]
    if not named:
        raise InputError(
            f"related[{name!r}] has no labels, so its rows cannot be matched to the levels of "
            f"{name!r}. Give a file with labels, or pandas.DataFrame(matrix, names, names)."
        )
    if len(named) == 1 and len(sides[0]) == len(sides[1]):
        sides = named * 2
    return pd.DataFrame(matrix.to_numpy(), *(cell_values.tidy_all(as_text(x)) for x in sides))


def for_levels(matrix: pd.DataFrame, levels: Sequence[str], name: str) -> pd.DataFrame:
    """The part of a `labelled` matrix for these levels, checked to be a correlation matrix."""
    title = f"related[{name!r}]"
    remedy = "Analyse fewer of them at once."
    limits.require(len(levels), limits.LINKED_STUDIES, f"levels of {name!r} to relate", remedy)
    if len(set(levels)) < len(levels):
        repeated = pd.Index(levels)[pd.Index(levels).duplicated()]
        raise InputError(f"Different levels of {name!r} read as {listing(repeated)}. Rename them.")
    for side, labels in zip(("row", "column"), matrix.axes, strict=True):
        _require_labels(title, side, labels, [cell_values.tidy(x) for x in levels])
    part = matrix.loc[*[[cell_values.tidy(x) for x in levels]] * 2]
    values = part.apply(pd.to_numeric, errors="coerce") if "O" in _kinds(part) else part
    return pd.DataFrame(_correlations(title, values.to_numpy(float), levels), levels, levels)


def _kinds(frame: pd.DataFrame) -> set[str]:
    return {dtype.kind for dtype in frame.dtypes}


def _require_labels(title: str, side: str, labels: pd.Index, levels: Sequence[str]) -> None:
    if len(repeated := labels[labels.duplicated() & labels.isin(levels)].unique()):
        raise InputError(f"{title} has more than one {side} for {listing(repeated)}. Keep one.")
    if not (missing := [level for level in levels if level not in labels]):
        return
    spellings = {_folded(label): label for label in labels}
    close = [(level, spellings[_folded(level)]) for level in missing if _folded(level) in spellings]
    hint = f"Its labels are such as {listing(map(repr, labels[:3]))}."
    raise InputError(
        f"{title} has no {side} for {listing(map(repr, missing))}. "
        f"{f'It spells {close[0][0]!r} as {close[0][1]!r}.' if close else hint} "
        "Spell the labels as the data do, or leave out the effects that it does not cover."
    )


def _folded(label: str) -> str:
    return "".join(filter(str.isalnum, label.casefold()))


def _correlations(title: str, values: Array, levels: Sequence[str]) -> Array:
    diagonal = np.eye(len(values), dtype=bool)
    rescale = (
        "If it is a covariance matrix, divide each entry by the square roots of the diagonal "
        "entries of its row and column. If it holds distances, turn them into correlations."
    )
    for bad, problem in (
        (~np.isfinite(values), "but needs a number. Fill in both triangles and the diagonal."),
        (diagonal & (abs(values - 1) > _ROUNDING), f"but a correlation matrix has 1. {rescale}"),
        (abs(values) > 1 + _ROUNDING, "but a correlation lies between −1 and 1. Correct it."),
        (abs(values - values.T) > _ROUNDING, "unlike its mirror image. Make the matrix symmetric."),
    ):
        if bad.any():
            row, column = np.argwhere(bad)[0]
            cell = "no value" if np.isnan(values[row, column]) else f"{values[row, column]:g}"
            raise InputError(
                f"In {title}, row {levels[row]!r}, column {levels[column]!r} has {cell}, {problem}"
            )
    values = np.where(diagonal, 1.0, (values + values.T) / 2)
    if (smallest := np.linalg.eigvalsh(values)[0]) < -_ROUNDING * len(values) ** 0.5:
        worst = np.argsort(-abs(np.linalg.eigh(values)[1][:, 0]), kind="stable")[:3]
        raise InputError(
            f"{title} is not positive semidefinite: it has the eigenvalue {smallest:.2g}, so its "
            f"correlations cannot occur together. Check those of "
            f"{listing(repr(levels[i]) for i in np.sort(worst))}, or save it with more digits."
        )
    return values
