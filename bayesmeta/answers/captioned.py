"""A DataFrame of effects that says, when printed, what its numbers are."""

from typing import ClassVar

import pandas as pd

from bayesmeta.answers.phrases import impossible, joined
from bayesmeta.data.measures import find_measure
from bayesmeta.util.display import Part, as_html, as_text
from bayesmeta.util.types import INTERVAL


class _Captioned(pd.DataFrame):
    """Anything derived from it is a plain DataFrame, and once changed it prints as one."""

    _metadata: ClassVar[list[str]] = ["original", "printed"]
    original: pd.DataFrame
    printed: list[Part]

    def __repr__(self) -> str:
        plain = pd.DataFrame(self)
        return as_text(self.printed) if plain.equals(self.original) else repr(plain)

    def _repr_html_(self) -> str:
        plain = pd.DataFrame(self)
        return as_html(self.printed if plain.equals(self.original) else [plain])


def captioned(table: pd.DataFrame, measure: str | None, caption: str) -> pd.DataFrame:
    """``table`` has an estimate and its interval on the analysis scale, and keeps those numbers."""
    scale = find_measure(measure)
    units = (
        f"The numbers are on the scale of the {scale.analysed if measure else 'observed effects'}"
    )
    units += f", not of the {scale.reported}." if scale.is_transformed else "."
    doubt = impossible(measure, table[INTERVAL].to_numpy().ravel())
    cut = table.assign(**table[INTERVAL].clip(*scale.bounds))
    result = _Captioned(table)
    result.original, result.printed = table.copy(), [cut, joined(caption, units, doubt)]
    return result
