"""Finding the table among rows of cells: titles, the header, units, data and footnotes."""

import re
from collections import Counter
from itertools import zip_longest

from bayesmeta.data import cell_values, column_names, limits
from bayesmeta.data.phrases import excerpt, name_rows
from bayesmeta.data.table import Record
from bayesmeta.util.errors import InputError

Row = tuple[int, list[str]]  # the number that a spreadsheet shows, and the cells

SEARCHED_ROWS = 100
_NOTE = re.compile(r"(foot)?notes?\s*[:.]|(sources?|abbreviations?|legend)\s*:", re.IGNORECASE)
_MARKED = re.compile(r"[*†‡§#`¹²³ᵃᵇ]|.*[=:]")
_CITATION = re.compile(r"\b(19|20)\d\d[a-z]?\)?$")


def filled(grid: list[list[str]]) -> list[Row]:
    """The rows that are neither empty nor a ruled line."""
    texts = ("".join(row) for row in grid)
    return [
        (number, row)
        for number, (row, text) in enumerate(zip(grid, texts, strict=True), 1)
        if text.strip() and not ("---" in text and not text.strip("-: "))
    ]


def find_header(rows: list[Row]) -> int | None:
    """The position of the row, before the numbers start, that is most like a header."""
    best, best_score = None, (0, 1)
    for position, (_, raw) in enumerate(rows[:SEARCHED_ROWS]):
        cells = [cell_values.tidy(cell) for cell in raw[: limits.COLUMNS]]
        known, numbers = column_names.count_known(cells), cell_values.count_numbers(cells)
        words = sum(not cell_values.lacks_number(cell) for cell in cells) - numbers
        if numbers >= 2 and (known <= numbers or best_score[0]):
            if best is not None and (best_score[0] or 2 * best_score[1] >= words + numbers):
                break
        elif (score := (known if known > 1 else 0, words)) > best_score:
            best, best_score = position, score
        elif best is None and known and words == 1 and len(cells) == 1:
            best = position
    return best


def is_note(text: str) -> bool:
    return _NOTE.match(text) is not None or text.startswith(tuple("*†‡§"))


def require_header(rows: list[Row], record: Record) -> int:
    """The position of the first header."""
    if not rows:
        raise InputError("The file is empty. Save the table of studies again.")
    if (position := find_header(rows)) is None:
        raise InputError(
            f"No row of column names was found; the file starts with {_show(rows[0])}. Put names "
            "such as study, yi and vi above the data, separated by commas, semicolons or tabs."
        )
    if position:
        record.note(f"Skipped {_where(rows[:position])}, above the header: {_show(rows[0])}.")
    return position


def extract(
    rows: list[Row], position: int, separator: str | None, record: Record
) -> tuple[dict[str, list[str]], list[int]]:
    """The columns under a header by name, and their row numbers. Workbooks have no separator."""
    header = _header(rows, position)
    body = _without_footnotes(_without_units(rows[position + 1 :], record), record)
    if not body:
        raise InputError(
            f"There are no studies below the header in row {rows[position][0]} of the file. "
            "Give one row per study."
        )
    if separator is not None:
        header = _require_aligned(header, body, separator, record)
    width = max(len(header), max(len(row) for _, row in body))
    limits.require_shape(len(body), width)
    columns = [
        (name, cell_values.tidy_all([row[j] if j < len(row) else "" for _, row in body]))
        for j, name in enumerate(header + [""] * (width - len(header)))
    ]
    columns = [(name, cells) for name, cells in columns if name or any(cells)]
    names = column_names.distinct([name or f"Unnamed: {i}" for i, (name, _) in enumerate(columns)])
    return dict(zip(names, (cells for _, cells in columns), strict=True)), [n for n, _ in body]


def _header(rows: list[Row], position: int) -> list[str]:
    """Column names; where they repeat under group names, as "Control Events"."""
    names = [cell_values.tidy(cell) for cell in rows[position][1]]
    if not position or rows[position - 1][0] != rows[position][0] - 1:
        return names
    above = [cell_values.tidy(cell) for cell in rows[position - 1][1]]
    if sum(map(bool, above)) < 2:
        return names
    counts, group, joined = Counter(names), "", []
    for name, top in zip_longest(names, above[: len(names)], fillvalue=""):
        group = top or group
        grouped = counts[name] > 1 and not column_names.is_spread(name)
        joined.append(top if not name else f"{group} {name}".strip() if grouped else name)
    return joined


def _without_units(body: list[Row], record: Record) -> list[Row]:
    if len(body) < 2 or cell_values.count_numbers(body[0][1]):
        return body
    pairs = zip(body[0][1], body[1][1], strict=False)
    units = [c.strip() for c, below in pairs if cell_values.count_numbers([below])]
    units = [unit for unit in units if not cell_values.lacks_number(unit)]
    bracketed = all(unit[0] in "([" for unit in units)
    if not units or not (bracketed or cell_values.lacks_number(body[0][1][0])):
        return body
    record.note(f"Skipped {_where(body[:1])}, taken to hold units: {_show(body[0])}.", loud=True)
    return body[1:]


def _without_footnotes(body: list[Row], record: Record) -> list[Row]:
    """Drop closing remarks. A bare label stays, to be reported as a study without values."""
    end = len(body)
    for position in range(len(body) - 1, 0, -1):
        number, cells = body[position]
        text = " ".join(cells).strip()
        numbers = cell_values.count_numbers(cells)
        if numbers > 1 or (numbers and not _NOTE.match(text)):
            break
        words = sum(not cell_values.lacks_number(cell) for cell in cells)
        apart = number > body[position - 1][0] + 1
        short = words == 1 or len(cells) != len(body[0][1])
        sentence = len(text.split()) > (2 if apart else 5) and not _CITATION.search(text)
        if _NOTE.match(text) or (short and (sentence or _MARKED.match(text))):
            end = position
    if end < len(body):
        record.note(f"Skipped {_where(body[end:])}, below the table: {_show(body[end])}.")
    return body[:end]


def _require_aligned(
    header: list[str], body: list[Row], separator: str, record: Record
) -> list[str]:
    """Catch rows whose cells have slid under the wrong names."""
    widths = Counter(len(row) for _, row in body)
    if set(widths) == {len(header)}:
        return header
    if set(widths) == {len(header) + 1} and all(
        row[0] == str(i) and row[-1] for i, (_, row) in enumerate(body, 1)
    ):
        return ["", *header]  # R's write.table gives the row numbers no name.
    padded = len(widths) == 1 and not any("".join(row[len(header) :]).strip() for _, row in body)
    if not padded and (long := [row for row in body if len(row[1]) > len(header)]):
        raise InputError(
            f"There are more cells than column names in {_where(long)}: {_show(long[0])}. "
            f"Put quotation marks around any cell that contains the separator {separator!r}, "
            "such as a label or a number with a decimal comma, and remove spare separators."
        )
    named = max(i for i, name in enumerate(header, 1) if name)
    if short := [row for row in body if 1 < len(row[1]) < named]:
        record.doubt(
            f"There are fewer cells than column names in {_where(short)}; the last columns were "
            "taken to be blank. Check that no cell is missing from the middle."
        )
    return header


def _where(rows: list[Row]) -> str:
    return name_rows([number for number, _ in rows])


def _show(row: Row) -> str:
    return excerpt(" | ".join(filter(None, map(cell_values.tidy, row[1][:20]))))
