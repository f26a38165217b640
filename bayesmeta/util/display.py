"""How results print, in a terminal and in a notebook."""

import html
import json
import math
import textwrap
from abc import abstractmethod
from typing import Any, TypeAlias

import pandas as pd

from bayesmeta.util.interface import Promising

Part: TypeAlias = str | pd.DataFrame
_WIDTH = 100


class Printable(metaclass=Promising):
    """Prints as a sequence of paragraphs and tables."""

    @abstractmethod
    def _parts(self) -> list[Part]: ...

    def __repr__(self) -> str:
        return as_text(self._parts())

    def _repr_html_(self) -> str:
        return as_html(self._parts())


def rounded(value: float, digits: int = 3, error: float = 0.0) -> str:
    """A number to ``digits`` significant digits, without an exponent at everyday sizes.

    With a Monte Carlo half-width as ``error``, it stops at the last decimal place that is no
    smaller than that. Where that leaves no decimals, a number that exceeds its error keeps its
    first digit: 7.3 ± 1.2 is "7" and not "10".
    """
    if error > 0 and 0 < abs(value) < math.inf:
        first = math.floor(math.log10(abs(value)))
        place = math.ceil(math.log10(min(error, 1e300)))
        if place >= 0 and abs(value) > error:
            place = min(place, first)
        # Past ``digits`` digits a whole number is printed in full, unless its error forbids that.
        if place > first - digits + 1 or (place > 0 and abs(value) < 1e9):
            return _to_place(round(value, -place), place)
    if 10**digits - 0.5 <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value + 0.0:#.{digits}g}".replace(".e", "e").rstrip(".") if value else "0"


def _to_place(value: float, place: int) -> str:
    if place >= -8 and abs(value) < 1e9:
        return f"{value:z,.{max(-place, 0)}f}"
    return f"{value:.{math.floor(math.log10(abs(value))) - place}e}" if value else "0"


def _cell(value: float) -> str:
    return rounded(value, 4)


def json_rows(table: pd.DataFrame) -> list[dict[str, Any]]:
    """A table's rows as plain values, with None for the numbers that JSON lacks."""
    return list(json.loads(json.dumps(table.to_dict("records")), parse_constant=lambda _: None))


def in_blocks(table: pd.DataFrame) -> list[pd.DataFrame]:
    """The columns in as many tables as it takes to keep each within the width of the text."""
    blocks: list[list[str]] = [[]]
    for name in table:
        wider = as_text([table[[*blocks[-1], name]]])
        if blocks[-1] and max(map(len, wider.splitlines())) > _WIDTH:
            blocks.append([])
        blocks[-1].append(name)
    return [table[names] for names in blocks]


def as_text(parts: list[Part]) -> str:
    return "\n\n".join(
        "\n".join(textwrap.fill(line, _WIDTH, break_on_hyphens=False) for line in part.splitlines())
        if isinstance(part, str)
        else part.to_string(float_format=_cell, na_rep="", max_rows=60)
        for part in parts
        if len(part)
    )


def as_html(parts: list[Part]) -> str:
    # The class keeps MathJax from reading dollar signs in labels as mathematics.
    body = "".join(
        "<p>" + html.escape(part).replace("\n", "<br>") + "</p>"
        if isinstance(part, str)
        else part.to_html(float_format=_cell, na_rep="", max_rows=60, border=0)
        for part in parts
        if len(part)
    )
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'
