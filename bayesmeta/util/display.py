"""How results print, in a terminal and in a notebook."""

import html
import json
import math
import textwrap
from abc import ABC, abstractmethod
from typing import Any, TypeAlias

import pandas as pd

Part: TypeAlias = str | pd.DataFrame


class Printable(ABC):
    """Prints as a sequence of paragraphs and tables."""

    @abstractmethod
    def _parts(self) -> list[Part]: ...

    def __repr__(self) -> str:
        return as_text(self._parts())

    def _repr_html_(self) -> str:
        return as_html(self._parts())


def rounded(value: float, digits: int = 3, error: float = 0.0) -> str:
    """A number to so many significant digits, without an exponent at everyday sizes.

    With a Monte Carlo half-width as ``error``, it stops at the last decimal place that is no
    smaller than that.
    """
    if 0 < error < math.inf and 0 < abs(value) < math.inf:
        place, first = math.ceil(math.log10(error)), math.floor(math.log10(abs(value)))
        if first - place + 1 < digits:
            place = min(place, max(first, math.floor(math.log10(error))))
            if place >= -8 and abs(value) < 1e9:
                return f"{round(value, -place):z,.{max(-place, 0)}f}"
            digits = max(first - place + 1, 1)
    if 10**digits - 0.5 <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value + 0.0:#.{digits}g}".rstrip(".") if value else "0"


def _cell(value: float) -> str:
    return rounded(value, 4)


def json_rows(table: pd.DataFrame) -> list[dict[str, Any]]:
    """A table's rows as plain values, with None for the numbers that JSON lacks."""
    return list(json.loads(json.dumps(table.to_dict("records")), parse_constant=lambda _: None))


def as_text(parts: list[Part]) -> str:
    return "\n\n".join(
        "\n".join(textwrap.fill(line, 100) for line in part.splitlines())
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
