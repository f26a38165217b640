"""A batch's long table, split into groups in an order that does not depend on that of its rows."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmeta.data import column_names, conditions, limits
from bayesmeta.data.find_formats import unit_of_shares
from bayesmeta.data.io import cochrane
from bayesmeta.data.io.source import Source, open_table
from bayesmeta.data.phrases import name_rows
from bayesmeta.data.read import Context, checked, request, require_one_table
from bayesmeta.data.table import FILE_ROW, as_text
from bayesmeta.util.errors import InputError

#: The column that marks the rows to reverse, since a condition may name the grouping columns.
#: A journal records this name, so it cannot change.
REVERSED = "(reversed)"


class Loaded(NamedTuple):
    frame: pd.DataFrame
    reading: dict[str, Any]  # the options that remain for each group
    context: Context  # what only the whole table shows


def load(source: Source, by: str | Sequence[str], reading: dict[str, Any]) -> Loaded:
    """The table, after the reading options that concern all of it."""
    reading = checked(reading)
    if "covariance" in reading:
        raise InputError("covariance cannot apply to many groups. Fit those one by one.")
    if isinstance(source, pd.DataFrame):
        conditional = bool(reading.keys() & {"where", "reverse"})
        if source.empty or not (conditional or "measure" in reading):
            return Loaded(source, reading, Context())
        # The limit on rows applies to each group, unless a condition has to see them all.
        seen = source if conditional else source.head(limits.ROWS)
        table, frame = open_table(seen, decimal=reading.get("decimal")), source
    else:
        whole = {name: reading.pop(name, None) for name in ("sheet", "encoding")}
        table = open_table(source, **whole, **{n: reading.get(n) for n in ("label", "decimal")})
        frame = table.frame()
    unit = unit_of_shares(table, request(table, reading))
    if "where" in reading:
        rows = table.rows
        conditions.select(table, reading.pop("where"))
        frame = frame[np.isin(rows, table.rows)]
    if "reverse" in reading:
        frame = frame.assign(**{REVERSED: conditions.to_reverse(table, reading["reverse"])})
        reading["reverse"] = f"`{REVERSED}`"
    names = [by] if isinstance(by, str) else by if isinstance(by, list | tuple) else []
    if table.stacked and column_names.key(table.stacked) not in map(
        column_names.key, map(str, names)
    ):
        require_one_table(table)
    table.record.announce()
    return Loaded(frame, reading, Context(settings=table.settings, unit=unit))


def is_cochrane(frame: pd.DataFrame) -> bool:
    return cochrane.recognise(open_table(frame.head(1))) is not None


@dataclass(frozen=True)
class Chunk:
    """Some groups on their way to a worker, as one table, which is far quicker to send."""

    keys: list[str]
    sizes: list[int]
    rows: pd.DataFrame

    def __iter__(self) -> Iterator[tuple[str, pd.DataFrame]]:
        start = 0
        for key, size in zip(self.keys, self.sizes, strict=True):
            yield key, self.rows.iloc[start : start + size]
            start += size


class Groups:
    """``labels`` has each group's values of the grouping columns, and ``keys`` those as text."""

    def __init__(self, frame: pd.DataFrame, by: str | Sequence[str]) -> None:
        names = [by] if isinstance(by, str) else by
        if not isinstance(names, list | tuple) or not names:
            raise InputError(f"by must be a column's name, or a list of names; got {by!r}.")
        if frame.empty:
            raise InputError("The table is empty. Give one row per study.")
        levels = [n for n in frame.index.names if n in names and n not in frame.columns]
        frame = frame.reset_index(levels) if levels else frame
        known = [name for name in frame.columns if isinstance(name, str)]
        self.by = list(dict.fromkeys(column_names.resolve(name, known) for name in names))
        _require_keys(frame, self.by)
        codes = frame[self.by].reset_index(drop=True).groupby(self.by, observed=True).ngroup()
        self._order = np.argsort(codes.to_numpy(), kind="stable")
        self._starts = np.r_[0, np.cumsum(np.bincount(codes))]
        self._frame = frame
        self.labels = frame[self.by].iloc[self._order[self._starts[:-1]]].reset_index(drop=True)
        self.keys = [json.dumps(key) for key in zip(*map(as_text, self._columns()), strict=True)]
        if len(set(self.keys)) < len(self.keys):
            raise InputError(
                f"Some values of {self.by} differ in type alone, as 1 and '1' do. Make them alike."
            )
        # Without its grouping columns, a group's reader cannot take one for the studies' labels.
        # But it knows a Cochrane export, and so its pooled rows, by the analyses' numbers.
        numbers = (*cochrane.PACKAGE.number, *cochrane.REVMAN.number)
        self.rows = frame.drop(columns=[n for n in self.by if column_names.key(n) not in numbers])

    def _columns(self) -> list[Any]:
        return [self.labels[name] for name in self.by]

    def chunk(self, positions: Sequence[int]) -> Chunk:
        rows = [self._order[self._starts[i] : self._starts[i + 1]] for i in positions]
        keys = [self.keys[i] for i in positions]
        return Chunk(keys, [len(part) for part in rows], self.rows.take(np.concatenate(rows)))

    def digest(self) -> str:
        """A fingerprint of the names and values of all columns, whatever the rows' order."""
        frame = self._frame.iloc[:, np.argsort(self._frame.columns.map(str), kind="stable")]
        named = frame.index.name != FILE_ROW and any(frame.index.names)
        hashes = pd.util.hash_pandas_object(frame, index=named, categorize=False).to_numpy()
        header = json.dumps([str(name) for name in frame.columns]).encode()
        return hashlib.sha256(header + np.sort(hashes).astype("<u8").tobytes()).hexdigest()


def derived_seed(seed: int, key: str) -> int:
    """The seed of one group. It has 48 bits, so that a spreadsheet holds it exactly."""
    return int.from_bytes(hashlib.sha256(f"{seed} {key}".encode()).digest()[:6], "big")


def _require_keys(frame: pd.DataFrame, by: list[str]) -> None:
    in_file = frame.index.name == FILE_ROW
    for name in by:
        column = frame[name]
        if isinstance(column, pd.DataFrame):
            raise InputError(f"The table has several columns named {name!r}. Rename all but one.")
        if (blank := (column.isna() | column.isin([""])).to_numpy()).any():
            rows = frame.index[blank] if in_file else np.flatnonzero(blank) + 1
            raise InputError(
                f"Column {name!r} has no value in {name_rows(rows, in_file=in_file)}. Give every "
                "row a group, or delete those that have none."
            )
