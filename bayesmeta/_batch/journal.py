"""Finished results on disk, each stored whole and once, with what they were computed from."""

import json
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from bayesmeta._errors import InputError, listing
from bayesmeta._version import __version__

FORMAT = 1
FILE = "journal.sqlite"

Row = dict[str, Any]
#: The rows of some groups, by key.
Results = dict[str, list[Row]]


class Journal:
    """Two tables: ``about`` (name, JSON value) and ``results`` (key, JSON list of rows)."""

    def __init__(self, connection: sqlite3.Connection, folder: Path | None) -> None:
        self._db, self._folder = connection, folder
        tables = {name for (name,) in connection.execute("SELECT name FROM sqlite_master")}
        stored = connection.execute("SELECT name, value FROM about") if tables else []
        self.about: dict[str, Any] = {name: json.loads(value) for name, value in stored}
        if self.about and self.about.get("format") != FORMAT:
            raise InputError(
                f"{folder} is in format {self.about.get('format')}, but this version of bayesmeta "
                f"reads format {FORMAT}. Upgrade bayesmeta, or name another folder."
            )

    def bind(self, about: Mapping[str, Any]) -> None:
        """Record what the results are computed from, or check that it has not changed."""
        about = json.loads(_encoded(about))
        if not self.about:
            self.about = {"format": FORMAT, "version": __version__, **about}
            with self._db:
                self._db.execute("BEGIN")
                self._db.execute("CREATE TABLE about (name TEXT PRIMARY KEY, value TEXT)")
                self._db.execute("CREATE TABLE results (key TEXT PRIMARY KEY, rows TEXT)")
                pairs = [(name, _encoded(value)) for name, value in self.about.items()]
                self._db.executemany("INSERT INTO about VALUES (?, ?)", pairs)
        if changed := [name for name, value in about.items() if self.about.get(name) != value]:
            raise InputError(
                f"{self._folder} holds a run that differs from this one in its {listing(changed)}. "
                "Repeat that run exactly to resume it, or name another folder."
            )

    def missing(self, keys: list[str]) -> list[int]:
        """The positions of the keys that have no result yet."""
        done = {key for (key,) in self._db.execute("SELECT key FROM results")}
        positions = [i for i, key in enumerate(keys) if key not in done]
        if positions and self.about["version"] != __version__:
            raise InputError(
                f"{self._folder} was begun with bayesmeta {self.about['version']}, whose results "
                f"may differ from those of {__version__}. Finish it with that version, or name "
                "another folder."
            )
        return positions

    def add(self, results: Results) -> None:
        pairs = [(key, _encoded(rows)) for key, rows in results.items()]
        with self._db:
            self._db.executemany("INSERT OR IGNORE INTO results VALUES (?, ?)", pairs)

    def rows(self, key: str) -> list[Row]:
        (text,) = self._db.execute("SELECT rows FROM results WHERE key = ?", [key]).fetchone()
        rows: list[Row] = json.loads(text)
        return rows


@contextmanager
def open_journal(folder: Path | None) -> Iterator[Journal]:
    """The folder's journal, or without a folder a temporary one."""
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
    try:
        with closing(sqlite3.connect("" if folder is None else folder / FILE, 60)) as connection:
            yield Journal(connection, folder)
    except sqlite3.DatabaseError as error:
        raise InputError(
            f"The journal in {folder or 'the temporary folder'} cannot be used: {error}. Check "
            "that the disk has room, or name another folder."
        ) from None


def _encoded(value: Any) -> str:
    return json.dumps(value, default=_plain)


def _plain(value: Any) -> Any:
    """JSON's form of a prior, or of a NumPy number or array."""
    return value._record() if hasattr(value, "_record") else value.tolist()
