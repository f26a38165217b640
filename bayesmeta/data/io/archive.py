"""Zip archives: finding the one table inside, and a Cochrane package's settings beside it."""

import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import PurePosixPath
from typing import NamedTuple

from bayesmeta.data import limits
from bayesmeta.util.errors import InputError, listing

SETTINGS = "overall-estimates-and-settings"
_ROWS = re.compile("data-rows", re.IGNORECASE)
_TABLES = (".csv", ".tsv", ".xlsx", ".xlsm", ".xls", ".ods", ".dta", ".sav", ".zsav")
_DEPTH = 3


class File(NamedTuple):
    name: str
    data: bytes


class _Member(NamedTuple):
    path: PurePosixPath  # through any inner archives
    archive: zipfile.ZipFile
    entry: zipfile.ZipInfo

    def read(self) -> File:
        if self.entry.flag_bits & 1:
            raise InputError("The zip archive has a password. Unpack it, and give the table.")
        what = f"bytes in {self.path.name!r}"
        limits.require(self.entry.file_size, limits.FILE_BYTES, what, "Save a smaller table.")
        with self.archive.open(self.entry) as file:
            # Asking for the stated size keeps a member that understates it from filling memory.
            return File(str(self.path), file.read(self.entry.file_size))


def settings_name(name: str) -> str | None:
    """The name of the settings file that goes with a Cochrane file of data rows."""
    is_rows = name.lower().endswith(".csv") and _ROWS.search(name)
    return _ROWS.sub(SETTINGS, name) if is_rows else None


def names(data: bytes) -> list[str]:
    with _opening(), zipfile.ZipFile(io.BytesIO(data)) as archive:
        return archive.namelist()


def unpack(data: bytes) -> tuple[File, File | None]:
    """The archive's table and, in a Cochrane package, its settings."""
    with _opening():
        members = _members(data)
        table = _only_table(members)
        settings = _settings(table, members)
        return table.read(), settings.read() if settings else None


@contextmanager
def _opening() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # Each method of compression fails in its own way.
        raise InputError(
            f"The file cannot be read as an Excel workbook or a zip archive ({error}). Download "
            "or save it again."
        ) from None


def _members(data: bytes) -> list[_Member]:
    """The files of an archive and of those inside it, without what operating systems add."""
    members, unpacked = [], 0
    waiting = [(File("", data), 1)]
    while waiting:
        (folder, data), depth = waiting.pop()
        archive = zipfile.ZipFile(io.BytesIO(data))
        for entry in archive.infolist():
            path = PurePosixPath(folder, entry.filename.replace("\\", "/"))
            if entry.is_dir() or "__MACOSX" in path.parts or path.name.startswith((".", "~$")):
                continue
            member = _Member(path, archive, entry)
            if path.suffix.lower() == ".zip" and depth < _DEPTH:
                unpacked += entry.file_size
                what = "bytes in the unpacked archive"
                limits.require(unpacked, limits.UNPACKED_BYTES, what, "Unpack it yourself.")
                waiting.append((member.read(), depth + 1))
            else:
                members.append(member)
    return members


def _only_table(members: list[_Member]) -> _Member:
    rows = [member for member in members if settings_name(member.path.name)]
    tables = (
        rows
        or [member for member in members if member.path.suffix.lower() in _TABLES]
        or [member for member in members if member.path.suffix.lower() in (".txt", ".dat")]
    )
    if len(tables) == 1:
        return tables[0]
    found = listing(sorted(repr(str(member.path)) for member in tables or members))
    if not tables:
        raise InputError(
            f"The zip archive holds no table{f', only {found}' if found else ''}. Give a CSV "
            "file, a workbook or a Cochrane data package."
        )
    kind = "Cochrane files of data rows" if rows else "tables"
    raise InputError(
        f"The zip archive holds {len(tables):,} {kind}: {found}. Unpack it, and give one of them."
    )


def _settings(table: _Member, members: list[_Member]) -> _Member | None:
    if (name := settings_name(table.path.name)) is None:
        return None
    found = [member for member in members if member.path.name.lower() == name.lower()]
    beside = [member for member in found if member.path.parent == table.path.parent]
    return beside[0] if beside else found[0] if len(found) == 1 else None
