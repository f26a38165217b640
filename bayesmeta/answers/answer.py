"""The one shape that every follow-up question's result has."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Protocol, TypeVar

import pandas as pd

from bayesmeta.answers.marked import Marked
from bayesmeta.util.display import Part
from bayesmeta.util.interface import public

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@public("table", "reading", "plot")
@dataclass(frozen=True, repr=False, eq=False)
class Answer(Marked):
    """The result of a follow-up question: a table, an interpretation in words, and a plot.

    Effects in an answer are back-transformed, so they are risk ratios rather than log risk ratios.
    An answer can be pickled, and holds no reference to its fit.

    Attributes
    ----------
    table : pandas.DataFrame
        The unrounded results. The method that returned the answer describes the columns.
    reading : str
        The interpretation of the results in plain words.
    """

    table: pd.DataFrame
    reading: str
    _plot: Callable[["Axes | None"], "Axes"]
    #: Gives the table as it is printed, where Monte Carlo error limits its digits.
    _printed: Callable[[], pd.DataFrame] | None = None

    def _draw(self, ax: "Axes | None") -> "Axes":
        return self._plot(ax)

    @property
    def printed_table(self) -> pd.DataFrame:
        return self.table if self._printed is None else self._printed()

    def _body(self) -> list[Part]:
        return [self.printed_table, self.reading]


class Tabular(Protocol):
    @property
    def table(self) -> pd.DataFrame: ...


Found = TypeVar("Found", bound=Tabular)


def answer(
    found: Found,
    word: Callable[[Found], str],
    draw: Callable[[Found, "Axes | None"], "Axes"],
    write: Callable[[Found], pd.DataFrame] | None = None,
) -> Answer:
    """``draw`` and ``write`` must be a module's own functions, which pickle stores by name."""
    printed = None if write is None else partial(write, found)
    return Answer(found.table, word(found), partial(draw, found), printed)
