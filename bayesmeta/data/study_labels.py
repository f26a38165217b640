"""One distinct text label per study."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from bayesmeta.data import column_names
from bayesmeta.data.studies import GIVEN_LABELS, Studies
from bayesmeta.data.table import RawTable, as_text
from bayesmeta.util.errors import listing

_POOLED = re.compile(
    r"((sub|grand)[ -]?)?totals?|sum|(overall|pooled|combined|summary)( (effect|estimate|result))?"
    r"|(fe|re|(fixed|common|random)[ -]effects?) model",
    re.IGNORECASE,
)


def without_advice(sentences: Iterable[str], studies: Studies) -> tuple[str, ...]:
    """Sentences on these studies, as they are put to a user who has named a cluster already."""
    shorter = dict(studies.unadvised)
    return tuple(shorter.get(sentence, sentence) for sentence in sentences)


def clustered(studies: Studies) -> Studies:
    """The same studies, without the advice to name a cluster."""
    notes, doubts = (without_advice(each, studies) for each in (studies.notes, studies.doubts))
    return replace(studies, notes=notes, doubts=doubts, unadvised=())


def assign(table: RawTable, column: str | None, *, report_repeats: bool = True) -> None:
    """Label the rows, and leave out those that hold a pooled result."""
    # Rows keep the positions that they had before a condition passed over others.
    positions = np.arange(1, len(table) + 1) + np.searchsorted(sorted(table.unselected), table.rows)
    column = column or _find(table)
    if column is not None:
        typed = table.text(column)
    elif table.index is not None:
        column = "the index"
        typed = as_text([" ".join(map(str, i)) if isinstance(i, tuple) else i for i in table.index])
    else:
        typed = [str(i) for i in positions.tolist()]
    if column is not None:
        table.roles["label"] = column
    filled = [
        label if label.strip() else f"Study {i}"
        for i, label in zip(positions.tolist(), typed, strict=True)
    ]
    labels = column_names.distinct(filled, first=True)
    table.labels = np.array(labels, dtype=object)
    if "study" in table.columns and (column != "study" or labels != typed):
        # cluster="study" must see the column as it was, with its repeats and gaps.
        table.columns[GIVEN_LABELS] = table.columns["study"]
    elif labels != typed:
        table.columns[GIVEN_LABELS] = np.array(typed, dtype=object)
    if filled != typed:
        _report_blanks(table, typed)
    if labels != filled and report_repeats:
        repeats = dict.fromkeys(a for a, b in zip(filled, labels, strict=True) if a != b)
        cluster = column if column in table.columns else "study"
        message = table.record.with_cluster_advice(
            f"Some labels repeat ({listing(repeats, 4)}); their rows were numbered and kept apart.",
            f"If they share participants or authors, use cluster={cluster!r} (--cluster).",
        )
        table.record.note(message, loud=True)
    if column is not None:
        pooled = np.array([_is_pooled(label) for label in typed])
        if not pooled.all():
            table.leave_out(pooled, "its label marks a pooled result (rename it if it is a study)")
    _doubt_last_row(table)


def _find(table: RawTable) -> str | None:
    keys = {column_names.key(name): name for name in reversed(table.columns)}
    for key in column_names.LABELS:
        if key in keys:
            return keys[key]
    # R writes row names, and pandas its index, in a first column without a name.
    unnamed = "Unnamed: 0"
    return unnamed if unnamed in table.columns and not table.is_numeric(unnamed) else None


def _is_pooled(label: str) -> bool:
    name, _, remark = label.partition("(")
    # Overall (1962) is an author.
    return bool(_POOLED.fullmatch(name.strip(" :*"))) and not re.match(r"(19|20)\d\d", remark)


def _doubt_last_row(table: RawTable) -> None:
    """A total can be marked in a column other than the labels."""
    for name, values in table.columns.items():
        if len(values) > 2 and isinstance(last := values[-1], str) and _is_pooled(last):
            same = np.array(table.text(name)) == last
            if same.sum() == 1:
                table.record.doubt(
                    f"Column {name!r} says {last!r} in {table.name_rows(same)}. If that is a "
                    "pooled result and not a study, delete it."
                )


def _report_blanks(table: RawTable, typed: list[str]) -> None:
    blank = np.array([not label.strip() for label in typed])
    table.record.note(f"Filled in a label for {table.name_rows(blank)}.")
    if blank[-1] and blank.sum() == 1 and len(blank) > 2:
        table.record.doubts.append(
            f"Only the last row, {table.name_rows(blank)}, has no label. If it holds a total or "
            "an average, delete it."
        )
