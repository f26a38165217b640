"""From a file or a DataFrame to a clean table whose columns have no roles yet."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayesmeta.data import cell_values, column_names, limits
from bayesmeta.data.io import archive, formats, parse_values, stacked, stata_spss, text, workbook
from bayesmeta.data.io.archive import File
from bayesmeta.data.phrases import option
from bayesmeta.data.table import FILE_ROW, RawTable, Record
from bayesmeta.util import validate
from bayesmeta.util.errors import InputError, suggest, warn

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_SUFFIXES = ("?sv", "xls", "xlsx", "ods", "dta", "sav", "zip")


def read_table(
    source: Source,
    *,
    sheet: str | int | None = None,
    label: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """The cleaned table, before its columns are given roles.

    A file's table is indexed by its row numbers, so `read_studies` on any part of it names rows
    as the file does. ``label`` names a column to keep as text. Other options are as there.
    """
    table = open_table(source, sheet=sheet, label=label, encoding=encoding, decimal=decimal)
    table.record.announce()
    if table.stacked:
        warn(f"The file holds several stacked tables. Column {table.stacked!r} tells them apart.")
    return table.frame()


def open_table(
    source: Source,
    *,
    sheet: str | int | None = None,
    label: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> RawTable:
    if decimal is not None:
        validate.choice("decimal", decimal, (".", ","))
    if isinstance(source, pd.DataFrame):
        _refuse_options("a DataFrame", sheet=sheet, encoding=encoding)
        return _from_frame(source, decimal)
    try:
        return _from_path(source, sheet, label, encoding, decimal)
    except MemoryError:
        pass  # Leaving the handler frees what was read.
    raise InputError(
        "There is not enough memory to read the file. Save only the studies and columns that you "
        "need, or split it."
    )


def read_cells(source: str | os.PathLike[str]) -> list[list[str]]:
    """The rows of a text file or a workbook as they stand, for what is not a table of studies."""
    path, data = _contents(source)
    kind, record = formats.identify(File(path.name, data)), Record()
    if kind in ("zip", "dta", "sav"):
        raise InputError(
            f"{source} cannot be used here as a .{kind} file. Save it as CSV or .xlsx."
        )
    if kind in workbook.FORMATS:
        rows = workbook.split(data, kind, None, record)
    else:
        rows = text.split(data, None, record)[0]
    record.announce()
    return rows


def _from_path(
    source: Source,
    sheet: str | int | None,
    label: str | None,
    encoding: str | None,
    decimal: str | None,
) -> RawTable:
    path, data = _contents(source)
    file, settings, record = File(path.name, data), None, Record()
    if formats.identify(file) == "zip":
        file, settings = archive.unpack(data)
        record.note(f"Read {file.name!r} from the zip archive.")
    elif (name := archive.settings_name(path.name)) and path.with_name(name).is_file():
        settings = File(name, _contents(path.with_name(name))[1])
    table = _from_file(file, record, sheet, label, encoding, decimal)
    if settings is not None:
        table.settings = _settings(settings, encoding, table.record)
    return table


def _settings(file: File, encoding: str | None, record: Record) -> RawTable | None:
    """The user's encoding is that of the data rows, which may have been saved again alone."""
    for attempt in dict.fromkeys([None, encoding]):
        try:
            return _from_file(file, Record(), None, None, attempt, None)
        except InputError as error:
            problem = str(error)
    record.doubt(f"The settings in {file.name!r} cannot be read, and were not used. {problem}")
    return None


def _from_file(
    file: File,
    record: Record,
    sheet: str | int | None,
    label: str | None,
    encoding: str | None,
    decimal: str | None,
) -> RawTable:
    kind = formats.identify(file)
    if kind in ("dta", "sav"):
        if kind == "dta":
            _refuse_options("a Stata file", sheet=sheet, encoding=encoding)
            frame = stata_spss.read_stata(file.data, label, record)
        else:
            _refuse_options("an SPSS file", sheet=sheet)
            frame = stata_spss.read_spss(file.data, label, encoding, record)
        return replace(_from_frame(frame, decimal), record=record)
    if kind in workbook.FORMATS:
        _refuse_options("a workbook", encoding=encoding)
        grid, separator = workbook.split(file.data, kind, sheet, record), None
    else:
        _refuse_options("a text file", sheet=sheet)
        grid, separator = text.split(file.data, encoding, record)
    cells, rows, tables = stacked.extract(grid, separator, record)
    columns = parse_values.typed(cells, label, separator, decimal, record)
    table = RawTable(columns, np.array(rows), True, record, decimal=decimal)
    if tables is not None:
        table.stacked = stacked.column_name(columns)
        columns[table.stacked] = tables
    return table


def _refuse_options(kind: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"{option(name)} does not apply to {kind}. Leave it out.")


def _contents(source: Any) -> tuple[Path, bytes]:
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"Give the studies as a path or a pandas DataFrame; got a {type(source).__name__}."
        )
    if re.match(r"[a-zA-Z][\w+.-]+://", str(source)):
        raise InputError(f"{source} is a URL, and nothing is downloaded. Save the file first.")
    path = Path(os.path.expanduser(source))
    too_large = (
        limits.FILE_BYTES,
        "bytes in the file",
        "Save only the columns that you need.",
    )
    try:
        limits.require(path.stat().st_size, *too_large)
        with path.open("rb") as file:
            data = file.read(limits.FILE_BYTES + 1)  # A pipe has no size to ask for.
    except FileNotFoundError:
        tables = sorted(p.name for kind in _SUFFIXES for p in path.parent.glob(f"*.{kind}"))
        hint = suggest(path.name, tables) if tables else "Check the path."
        raise InputError(f"There is no file {str(path)!r}. {hint}") from None
    except OSError as error:
        raise InputError(f"{str(path)!r} cannot be read: {error.strerror}.") from None
    limits.require(len(data), *too_large)
    return path, data


def _from_frame(frame: pd.DataFrame, decimal: str | None) -> RawTable:
    if frame.empty:
        raise InputError("The table is empty. Give one row per study.")
    limits.require(len(frame), limits.ROWS, "rows in the table", "Analyse it in parts.")
    given = [" ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in frame.columns]
    names = column_names.distinct(
        [cell_values.tidy(n) or f"Unnamed: {i}" for i, n in enumerate(given)]
    )
    columns = {
        name: column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
        for name, (_, column) in zip(names, frame.items(), strict=True)
    }
    index = frame.index
    if index.name == FILE_ROW and index.dtype.kind == "i" and index.is_unique:
        return RawTable(columns, index.to_numpy(), True, decimal=decimal)
    for level, name in enumerate(index.names):
        if name is not None and str(name) not in columns:
            columns[str(name)] = index.get_level_values(level).array
    meaningful = index.name is not None or index.dtype.kind not in "iu"
    rows = np.arange(1, len(frame) + 1)
    return RawTable(columns, rows, False, decimal=decimal, index=index if meaningful else None)
