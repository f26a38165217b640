"""The one shape that every follow-up question's result has."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Protocol, TypeVar

import pandas as pd

from bayesmeta.answers.marked import Marked
from bayesmeta.util.display import Part

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Answer(Marked):
    """A table, a reading in plain words, and a plot.

    Effects in an answer are on the scale that people read: risk ratios, not their logs. An answer
    can be pickled, and does not hold its fit.

    Attributes
    ----------
    table : DataFrame
    reading : str
    """

    table: pd.DataFrame
    reading: str
    _plot: Callable[["Axes | None"], "Axes"]

    def _draw(self, ax: "Axes | None") -> "Axes":
        return self._plot(ax)

    def _body(self) -> list[Part]:
        return [self.table, self.reading]


class Tabular(Protocol):
    @property
    def table(self) -> pd.DataFrame: ...


Found = TypeVar("Found", bound=Tabular)


def answer(
    found: Found, word: Callable[[Found], str], draw: Callable[[Found, "Axes | None"], "Axes"]
) -> Answer:
    """``draw`` must be a module's own function, because pickle stores a function by its name."""
    return Answer(found.table, word(found), partial(draw, found))
