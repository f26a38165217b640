"""The sheets of .xls and .ods workbooks, read with calamine.

On opening a workbook, calamine allocates the rectangle around each sheet's cells, and ends the
process if it cannot. One stray cell can make that gigabytes, so the sheets are measured first.
"""

import io
import re
import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from bayesmeta.data.io import ods_survey
from bayesmeta.data.io.sheet import Extras, Merge, Worksheet, require_cells

# A sheet's Dimensions record: its first and past-the-last row, and the same for columns.
_DIMENSIONS = re.compile(rb"\x00\x02\x0e\x00(..\x00\x00..[\x00\x01]\x00.\x00.[\x00\x01])\0\0", re.S)


@contextmanager
def xls_sheets(data: bytes) -> Iterator[list[Worksheet]]:
    sizes = (struct.unpack("<IIHH", record) for record in _DIMENSIONS.findall(data))
    require_cells(sum(rows * columns for _, rows, _, columns in sizes), dense=True)
    with _open(data) as book:
        yield [
            Worksheet(name, visible, partial(_values, book, name), partial(_merges, book, name))
            for name, visible in _worksheets(book)
        ]


@contextmanager
def ods_sheets(data: bytes) -> Iterator[list[Worksheet]]:
    extras = ods_survey.survey(data)
    with _open(data) as book:
        yield [
            Worksheet(
                name, visible, partial(_values, book, name), partial(extras.__getitem__, name)
            )
            for name, visible in _worksheets(book)
        ]


@contextmanager
def _open(data: bytes) -> Iterator[Any]:
    from python_calamine import CalamineWorkbook

    try:
        with CalamineWorkbook.from_filelike(io.BytesIO(data)) as book:
            yield book
    except BaseException as error:
        # A panic in Rust is no Exception, and its class cannot be imported.
        if type(error).__name__ == "PanicException":
            raise ValueError("it is damaged") from None
        raise


def _worksheets(book: Any) -> list[tuple[str, bool]]:
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    return [
        (sheet.name, sheet.visible == SheetVisibleEnum.Visible)
        for sheet in book.sheets_metadata
        if sheet.typ == SheetTypeEnum.WorkSheet
    ]


def _values(book: Any, name: str, stop: int | None) -> Iterable[Iterable[Any]]:
    sheet = book.get_sheet_by_name(name, load_merged_cells=False)
    rows = sheet.to_python(skip_empty_area=False, nrows=stop)
    return (map(_whole, row) for row in rows)


def _whole(value: Any) -> Any:
    """These formats store the label 2001 as 2001.0."""
    return (
        int(value) if type(value) is float and value.is_integer() and abs(value) < 1e16 else value
    )


def _merges(book: Any, name: str) -> Extras:
    corners = book.get_sheet_by_name(name, load_merged_cells=True).merged_cell_ranges or []
    return Extras(
        [Merge(first[0], first[1], last[0]) for first, last in corners if last[0] > first[0]]
    )
