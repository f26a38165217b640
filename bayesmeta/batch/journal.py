"""Finished results on disk, each stored whole and once, with what they were computed from."""

import hashlib
import json
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from bayesmeta._version import __version__
from bayesmeta.models.prior import Prior
from bayesmeta.publication import PublicationBias
from bayesmeta.util.errors import InputError, listing

FORMAT = 1
FILE = "journal.sqlite"
#: A journal without this entry was begun by a reader that could misread Cochrane exports.
CHECKED = "exports checked"
#: A row has this entry if another version fitted it than the one that began the journal.
VERSION = "bayesmeta_version"

_PATIENCE = 60  # seconds to wait for another run's lock
_REMEDIES = {
    sqlite3.SQLITE_BUSY: "Another run or program holds it. Let that finish and run again",
    sqlite3.SQLITE_FULL: "Make room on the disk and run again",
    sqlite3.SQLITE_IOERR: "Check that the disk is connected and has room",
    sqlite3.SQLITE_READONLY: "Check that you may write to it",
    sqlite3.SQLITE_CANTOPEN: "Check that you may write to it",
}

Row = dict[str, Any]
#: The rows of some groups, by key.
Results = dict[str, list[Row]]


class Journal:
    """Two tables: ``about`` (name, JSON value) and ``results`` (key, JSON list of rows)."""

    def __init__(self, connection: sqlite3.Connection, folder: Path | None) -> None:
        self._db, self._folder = connection, folder
        self.about = self._stored()
        if not self.about:
            # One run holds a new journal until `bind`. Any other waits here, and then joins it.
            connection.execute("BEGIN IMMEDIATE")
            self.about = self._stored()
            if self.about:
                connection.rollback()
        if self.about and self.about.get("format") != FORMAT:
            raise InputError(
                f"{folder} is in format {self.about.get('format')}, but this version of bayesmeta "
                f"reads format {FORMAT}. Upgrade bayesmeta, or name another folder."
            )

    def _stored(self) -> dict[str, Any]:
        tables = self._db.execute("SELECT name FROM sqlite_master").fetchall()
        stored = self._db.execute("SELECT name, value FROM about") if tables else []
        return {name: json.loads(value) for name, value in stored}

    def bind(self, about: Mapping[str, Any]) -> None:
        """Record what the results are computed from, or check that it has not changed."""
        about = json.loads(_encoded(about))
        if not self.about:
            self.about = {"format": FORMAT, "version": __version__, CHECKED: True, **about}
            with self._db:
                self._db.execute("CREATE TABLE about (name TEXT PRIMARY KEY, value TEXT)")
                self._db.execute("CREATE TABLE results (key TEXT PRIMARY KEY, rows TEXT)")
                pairs = [(name, _encoded(value)) for name, value in self.about.items()]
                self._db.executemany("INSERT INTO about VALUES (?, ?)", pairs)
        if changed := [name for name, value in about.items() if self.about.get(name) != value]:
            raise InputError(
                f"{self._folder} holds a run that differs from this one in its {listing(changed)}. "
                "Repeat that run exactly to resume it, or name another folder."
            )

    def finished(self) -> set[str]:
        """The keys that have a result."""
        return {key for (key,) in self._db.execute("SELECT key FROM results")}

    def missing(self, keys: list[str]) -> list[int]:
        """The positions of the keys that have no result yet."""
        done = self.finished()
        return [i for i, key in enumerate(keys) if key not in done]

    def add(self, results: Results) -> None:
        own = {} if self.about["version"] == __version__ else {VERSION: __version__}
        pairs = [(key, _encoded([row | own for row in rows])) for key, rows in results.items()]
        with self._db:
            self._db.executemany("INSERT OR IGNORE INTO results VALUES (?, ?)", pairs)

    def rows(self, key: str) -> list[Row]:
        """A group's rows, each with the version that fitted it."""
        (text,) = self._db.execute("SELECT rows FROM results WHERE key = ?", [key]).fetchone()
        return [{VERSION: self.about["version"], **row} for row in json.loads(text)]


@contextmanager
def open_journal(folder: Path | None, *, wait: bool = True) -> Iterator[Journal]:
    """The folder's journal, or without a folder a temporary one."""
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
    path = "" if folder is None else folder / FILE
    try:
        with closing(sqlite3.connect(path, timeout=_PATIENCE if wait else 1)) as connection:
            yield Journal(connection, folder)
    except sqlite3.DatabaseError as error:
        kind = getattr(error, "sqlite_errorcode", 0) & 0xFF  # The higher bits give details.
        remedy = _REMEDIES.get(kind, "It is damaged, or another program's. Restore it from a copy")
        raise InputError(
            f"The journal in {folder or 'the temporary folder'} cannot be used: {error}. "
            f"{remedy}, or name another folder."
        ) from None


def _encoded(value: Any) -> str:
    return json.dumps(value, default=_plain)


def _plain(value: Any) -> Any:
    """JSON's form of a prior, a filter, a labelled matrix, or a NumPy number or array."""
    if isinstance(value, PublicationBias):
        return value.record()
    if isinstance(value, pd.DataFrame):
        cells = json.dumps([*(side.tolist() for side in value.axes), value.to_numpy().tolist()])
        return hashlib.sha256(cells.encode()).hexdigest()
    return {"dist": value.name, **value.parameters} if isinstance(value, Prior) else value.tolist()
