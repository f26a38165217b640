"""One number per row: probabilities and Bayes factors as bars, and scores as dots."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from bayesmeta.draw import style, text
from bayesmeta.draw.margins import SIZE, Margins
from bayesmeta.util.display import rounded
from bayesmeta.util.types import Array

_MOST_ROWS, _NAMED = 40, 8


def rows(
    names: Sequence[object], values: Sequence[str], ax: Axes | None, margin: float = 0.6
) -> tuple[Axes, Array]:
    """Axes with a name to the left of each row and a value to its right, and the rows' y."""
    margins, height = Margins(), 1.6 if len(names) < 10 else 1.2
    y = [
        margins.add([text.fitted(name, 190, SIZE, 3)], [value], height=height)
        for name, value in zip(names, values, strict=True)
    ]
    margins.skip(0.2)
    drawn = style.axes(ax, margins.size(4.0, margin))
    margins.write(drawn, 1.0 if ax is None else margins.fit_into(drawn))
    return drawn, np.array(y)


def probabilities(
    shares: pd.Series,
    *,
    values: Sequence[str] = (),
    prior: float | None = None,
    label: str = "",
    ax: Axes | None = None,
) -> Axes:
    """A bar for each probability, beside its text in ``values`` if those are given.

    ``label`` defaults to one made from the name of the index.
    """
    values = values or [f"{share:.1%}" for share in shares]
    ax, y = rows(list(shares.index), values, ax, 0.6 if prior is None else 0.85)
    ax.barh(y, 1, 0.9, color="#F0F0F0", zorder=0)
    ax.barh(y, shares, 0.9, color=style.BLUE, gid="bar")
    ax.set(xlim=(0, 1), xlabel=label or f"Posterior probability of so many {shares.index.name}")
    ax.xaxis.set_major_formatter(ticker.PercentFormatter(1, decimals=0))
    if prior is not None:
        line = ax.axvline(prior, color=style.INK, linewidth=0.9, linestyle="--")
        style.legend(ax, {"Prior probability": line})
    return ax


def evidence(logs: pd.Series, *, longest: float = np.inf, ax: Axes | None = None) -> Axes:
    """Bayes factors, given as natural logarithms, on a log axis. Past ``longest`` it is cut."""
    powers = logs.to_numpy(float) / np.log(10)
    values = [rounded(10**x) if abs(x) < 4 else _power(round(x)) for x in powers]
    ax, y = rows([text.capitalised(str(name)) for name in logs.index], values, ax, 0.85)
    ax.barh(y, powers, 0.9, color=[style.BLUE if x > 0 else style.RED for x in powers], gid="bar")
    ax.axvline(0, color=style.INK, linewidth=0.9)
    most = longest / np.log(10)
    ax.set(xlim=style.padded(powers.clip(-most, most), [-1, 1]), xlabel="Bayes factor (log scale)")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))
    ax.xaxis.set_major_formatter(lambda x, _: f"{10**x:g}" if abs(x) < 4 else _power(round(x)))
    sides = {"Evidence against": style.RED, "Evidence for": style.BLUE}
    style.legend(
        ax, {name: style.key(x, linewidth=6, solid_capstyle="butt") for name, x in sides.items()}
    )
    return ax


def _power(exponent: int) -> str:
    return "10" + str(exponent).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))


def pointwise(
    values: pd.Series, flagged: pd.Series, label: str, flag: str, *, ax: Axes | None = None
) -> Axes:
    """One score for each study or cluster, in order, with the most extreme ones named.

    ``label`` names the score, and ``flag`` says what is true of the ``flagged`` ones.
    """
    # The long tail comes first: large errors, or low log densities.
    high = values.max() - values.median() >= values.median() - values.min()
    order = np.argsort((-values if high else values).to_numpy(), kind="stable")
    values, marked = values.iloc[order], flagged.to_numpy(bool)[order]
    if len(values) <= _MOST_ROWS:
        write = text.formatter(float(np.ptp(values)) / 4)
        ax, y = rows(list(values.index), [*map(write, values)], ax, 0.6 + 0.25 * marked.any())
        ax.hlines(y, 0, 1, transform=ax.get_yaxis_transform(), color=style.FAINT, lw=0.6, zorder=0)
        ax.set_xlabel(label)
        _dots(ax, values.to_numpy(), y, marked, 28)
    else:
        ax, ranks = style.axes(ax), np.arange(1, len(values) + 1)
        ax.set(xlabel=f"Rank among {len(values):,}", ylabel=label)
        _dots(ax, ranks, values.to_numpy(), marked, float(np.clip(1500 / len(values), 7, 22)))
        _name_first(ax, values.iloc[:_NAMED], high)
    if marked.any():
        name = f"{text.capitalised(flag)} ({marked.sum():,})"
        style.legend(ax, {name: style.key(style.RED, "D", "", markersize=5)})
    return ax


def _dots(ax: Axes, x: Array, y: Array, marked: Array, area: float) -> None:
    ax.scatter(x[~marked], y[~marked], area, style.BLUE, lw=0, gid="plain")
    ax.scatter(x[marked], y[marked], area, style.RED, marker="D", lw=0, gid="flagged")


def _name_first(ax: Axes, values: pd.Series, high: bool) -> None:
    """Stack the names in the corner that the ordered scores leave empty."""
    step = min(12.5 / style.extent(ax)[1], 0.1)
    link = {"arrowstyle": "-", "color": "#BBBBBB", "linewidth": 0.6, "relpos": (0, 0.5)}
    for i, (name, value) in enumerate(values.items()):
        y = 0.96 - i * step if high else 0.04 + i * step
        words = text.literal(text.fitted(name, 200, 8))
        note = ax.annotate(
            words, (i + 1, value), (0.3, y), textcoords="axes fraction", arrowprops=link
        )
        note.set(fontsize=8, color=style.INK, va="center", zorder=0.5)
    text.add_fonts(ax)
