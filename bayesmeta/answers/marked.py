"""Results that carry their fit's failure to converge into print and into figures."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from bayesmeta.util.display import Part, Printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Marked(Printable):
    _converged: bool = field(default=True, kw_only=True)

    @abstractmethod
    def _draw(self, ax: "Axes | None") -> "Axes": ...

    @abstractmethod
    def _body(self) -> list[Part]: ...

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the result, on ``ax`` if it is given, and return the axes."""
        from bayesmeta.draw.style import mark_unconverged

        ax = self._draw(ax)
        if not self._converged:
            mark_unconverged(ax)
        return ax

    def _parts(self) -> list[Part]:
        return ["" if self._converged else "The fit has NOT CONVERGED.", *self._body()]
