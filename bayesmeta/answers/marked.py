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
        """Plot the result.

        If the fit has not converged, the figure says so.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is created.

        Returns
        -------
        matplotlib.axes.Axes
            The axes with the plot.

        Examples
        --------
        >>> fit = bm.TwoLevel(bm.datasets.load("bcg")).fit(seed=1)
        >>> ax = fit.probability(below=0.8).plot()
        >>> ax = fit.loo().plot()
        """
        from bayesmeta.draw.style import mark_unconverged

        ax = self._draw(ax)
        if not self._converged:
            mark_unconverged(ax)
        return ax

    def _parts(self) -> list[Part]:
        return ["" if self._converged else "The fit has NOT CONVERGED.", *self._body()]
