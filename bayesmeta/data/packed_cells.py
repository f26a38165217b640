"""Summaries that share a cell, as papers print them: 12/50, 5.1 (1.2), 5.1 ± 1.2 or 5 (3 to 7)."""

import re
from collections.abc import Callable, Collection

import numpy as np

from bayesmeta.data import cell_values, column_names
from bayesmeta.data.table import RawTable
from bayesmeta.util.errors import listing

_Split = Callable[[str], tuple[object, ...] | None]

_FRACTION = re.compile(r"(\d[\d,. ]*?) ?(?:/|of) ?(\d[\d,. ]*)")
_WITH_SPREAD = re.compile(r"([^()±]+?) ?(?:(?:±|\+/?-) ?([^()±]+)|\( ?±? ?([^()±%]+)\))")
_COUNT_WORDS = {"n", "r", "x", "event", "events", "cases", "total"}
_IDLE_WORDS = {"group", "arm", "and", "with", "of", "in"}


def _pair(pattern: re.Pattern[str]) -> _Split:
    def split(cell: str) -> tuple[object, ...] | None:
        found = pattern.fullmatch(cell_values.tidy(cell))
        return tuple(filter(None, found.groups())) if found else None

    return split


_split_fraction = _pair(_FRACTION)


def candidates(table: RawTable) -> list[str]:
    """The columns of text whose headers promise several summaries in a cell."""
    return [c for c in table.columns if not table.is_numeric(c) and _contents(c)[0]]


def unpack(table: RawTable, columns: list[str], wanted: Collection[str]) -> None:
    """Add a column for each ``wanted`` summary that the table has only inside these columns."""
    for column in columns:
        names, split = _contents(column)
        if not all(name in wanted and not table.named(name) for name in names):
            continue
        cells = table.text(column)
        parts = list(map(split, cells))
        if 2 * sum(part is not None for part in parts) <= max(table.filled(column).sum() - 1, 0):
            continue
        # A cell that does not split stays whole, so that it is refused like any other text.
        parts = [part or (cell,) * len(names) for part, cell in zip(parts, cells, strict=True)]
        for name, values in zip(names, zip(*parts, strict=True), strict=True):
            texts = [cell_values.pinned(x) if isinstance(x, float) else str(x) for x in values]
            whole = split is _split_fraction and "." not in "".join(texts)
            numbers, unreadable = cell_values.numbers(texts, "." if whole else table.decimal)
            table.columns[name] = np.array(texts, object) if unreadable.any() else numbers
            table.split[name] = column
        table.record.note(f"Split {column!r} into {listing(names)}.")


def _contents(column: str) -> tuple[tuple[str, ...], _Split]:
    """The summaries that a header such as "Control mean (SD)" promises, and how to part them."""
    words = set(column_names.parts(column)) - _IDLE_WORDS
    arms = [arm for arm, names in column_names.ARMS.items() if not words.isdisjoint(names)]
    arm = arms[0] if len(arms) == 1 else ""
    words -= set(column_names.ARMS.get(arm, ()))
    suffix = f"_{arm}" if arm else ""
    if words <= _COUNT_WORDS and (words or arm):
        events = {"1": "ai", "2": "ci", "": "xi"}[arm]
        return (events, f"n{arm}i"), _split_fraction
    if words & {"m", "mean"} and len(spread := words - {"m", "mean"}) == 1:
        kind = {"sd": "sd", "se": "se", "sem": "se"}.get(spread.pop())
        return ((f"m{arm}i", f"{kind}{arm}i") if kind else ()), _pair(_WITH_SPREAD)
    for marks, limits in (
        (({"iqr"}, {"q1", "q3"}, {"interquartile", "range"}), ("q1", "q3")),
        (({"range"}, {"min", "max"}), ("min", "max")),
    ):
        if words - {"median"} in marks:
            centred = "median" in words
            stems = ("median", *limits) if centred else limits
            return tuple(stem + suffix for stem in stems), _interval(centred)
    return (), _split_fraction


def _interval(with_estimate: bool) -> _Split:
    return lambda cell: cell_values.interval(cell, with_estimate=with_estimate)
