"""Workbooks: choosing the sheet, and giving its cells as the user sees them."""

from collections.abc import Iterable

from bayesmeta.data import cell_values, column_names
from bayesmeta.data.io import find_table, xls_ods, xlsx
from bayesmeta.data.io.sheet import Merge, Place, Worksheet, require_cells
from bayesmeta.data.phrases import name_rows, option
from bayesmeta.data.table import Record
from bayesmeta.util.errors import InputError, listing, suggest

FORMATS = {
    "xlsx": (xlsx.sheets, "an Excel workbook"),
    "xls": (xls_ods.xls_sheets, "an Excel workbook (.xls)"),
    "ods": (xls_ods.ods_sheets, "an OpenDocument spreadsheet"),
}


def split(data: bytes, kind: str, sheet: str | int | None, record: Record) -> list[list[str]]:
    """The rows of the sheet that holds the studies."""
    opened, description = FORMATS[kind]
    try:
        with opened(data) as sheets:
            chosen = _only_table(sheets) if sheet is None else _named(sheets, sheet)
            rows, extras = chosen.rows(), chosen.extras()
    except (InputError, MemoryError):
        raise
    except Exception as error:  # A damaged file can fail in any of the parsers underneath.
        raise InputError(
            f"The file cannot be read as {description} ({error}). Save it again as .xlsx or CSV, "
            "without a password."
        ) from None
    if len(sheets) > 1:
        record.note(f"Read the sheet {chosen.title!r}.")
    _write(rows, extras.errors | extras.unsaved)
    if extras.unsaved:
        record.doubt(
            f"The workbook has no saved value for the formula in {_name_cells(extras.unsaved)}. "
            "Open it in Excel or LibreOffice and save it, so that the formulas are calculated."
        )
    if extras.merges:
        _fill(rows, extras.merges, record)
    return rows


def _named(sheets: list[Worksheet], choice: str | int) -> Worksheet:
    if type(choice) is int and 0 <= choice < len(sheets):
        return sheets[choice]
    for sheet in sheets:
        if sheet.title.strip().casefold() == str(choice).strip().casefold():
            return sheet
    titles = [sheet.title for sheet in sheets]
    raise InputError(f"The workbook has no sheet {choice!r}. {suggest(choice, titles)}")


def _only_table(sheets: list[Worksheet]) -> Worksheet:
    sheets = [sheet for sheet in sheets if sheet.visible] or sheets
    tables = [sheet for sheet in sheets if len(sheets) > 1 and _holds_table(sheet)]
    if len(tables) > 1:
        raise InputError(
            f"Several sheets hold tables: {listing(repr(sheet.title) for sheet in tables)}. "
            f"Choose one with {option('sheet')}."
        )
    return (tables or sheets)[0]


def _holds_table(sheet: Worksheet) -> bool:
    rows = find_table.filled(sheet.rows(2 * find_table.SEARCHED_ROWS))
    if (header := find_table.find_header(rows)) is None:
        return False
    needed = 1 if column_names.count_known(rows[header][1]) > 1 else 2
    return any(cell_values.count_numbers(cells) >= needed for _, cells in rows[header + 1 :])


def _write(rows: list[list[str]], cells: dict[Place, str]) -> None:
    for (i, j), text in cells.items():
        if i < len(rows):
            rows[i] += [""] * (j + 1 - len(rows[i]))
            rows[i][j] = text


def _fill(rows: list[list[str]], merges: list[Merge], record: Record) -> None:
    """Give a merged value to each of its rows, except headers and rows that hold nothing else."""
    top = find_table.filled(rows[: 2 * find_table.SEARCHED_ROWS])
    if (position := find_table.find_header(top)) is None:
        return
    header = top[position][0] - 1
    # The header of a table further down repeats the first one's merged names.
    headings = {(j, _cell(rows, i, j)) for i, j, last in merges if i <= header <= last}
    used = ["".join(row).strip() != "" for row in rows]
    require_cells(sum(max(min(merge.last_row, len(rows)) - merge.row, 0) for merge in merges))
    filled: dict[Place, str] = {}
    for first, j, last in merges:
        if first > header and (value := _cell(rows, first, j)) and (j, value) not in headings:
            covered = range(first + 1, min(last + 1, len(rows)))
            filled |= {(i, j): value for i in covered if used[i] and not _cell(rows, i, j)}
    _write(rows, filled)
    names = {j: cell_values.tidy(_cell(rows, header, j)) for _, j in filled}
    shared = {j for j, name in names.items() if _is_data(name)}
    if others := [place for place in filled if place[1] not in shared]:
        record.note(f"Filled {_name_cells(others)} from merged cells.")
    if shared:
        numbers = sorted({i + 1 for i, j in filled if j in shared})
        record.note(
            f"Merged cells repeat the {listing(repr(names[j]) for j in sorted(shared))} of the "
            f"row above in {name_rows(numbers)}. Rows that share data are not independent.",
            loud=True,
        )


def _is_data(name: str) -> bool:
    known = column_names.key(name) in column_names.NUMERIC
    return known or column_names.effect_named(name) is not None


def _cell(rows: list[list[str]], i: int, j: int) -> str:
    return rows[i][j] if i < len(rows) and j < len(rows[i]) else ""


def _name_cells(places: Iterable[Place]) -> str:
    """Such as "cells C5, C6"."""
    names = [f"{_letters(j)}{i + 1}" for i, j in sorted(places)]
    return f"cell{'s' * (len(names) > 1)} {listing(names)}"


def _letters(column: int) -> str:
    rest, last = divmod(column, 26)
    return (_letters(rest - 1) if rest else "") + chr(ord("A") + last)
