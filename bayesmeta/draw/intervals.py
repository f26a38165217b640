"""Labelled estimates with intervals, one per row."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayesmeta.data.measures import find_measure
from bayesmeta.draw import marks, style, text
from bayesmeta.draw.margins import SIZE, Margins
from bayesmeta.util.types import INTERVAL

_MOST_ROWS, _MOST_CHECKS, _FIRST_CHECKS = 80, 30, 8


def intervals(
    table: pd.DataFrame,
    measure: str | None,
    *,
    label: str | None = None,
    limits: tuple[float, float] | None = None,
    reference: float | None = None,
    threshold: float | None = None,
    flagged: pd.Series | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the columns ``estimate``, ``lower``, ``upper`` and, if it is there, ``observed``.

    ``label`` names an axis that does not show effects. ``flagged`` marks the rows that overturn a
    conclusion about ``threshold``.
    """
    table = table.assign(flagged=False if flagged is None else flagged)
    if flagged is not None:
        table = most_telling(table)
    if len(table) > _MOST_ROWS:
        table = table.sort_values("estimate") if "observed" in table else table
        ax, y = _unlabelled_rows(table, ax)
    else:
        ax, y = _labelled_rows(table, measure, ax)
    lines = [x for x in (reference, threshold) if x is not None]
    ax.set_xlim(limits or _limits(table, lines))
    entries = _rows(ax, table, y) | _lines(ax, reference, threshold, measure)
    if label is None:
        style.effect_axis(ax, measure)
    else:
        ax.set_xlabel(label)
    style.legend(ax, entries)
    return ax


def most_telling(table: pd.DataFrame) -> pd.DataFrame:
    """The first rows, the flagged ones and those that move most; then the range of the others."""
    if len(table) <= _MOST_CHECKS + 1:
        return table
    shift = (table[INTERVAL] - table[INTERVAL].iloc[0]).abs().max(axis=1).to_numpy()
    first = np.arange(len(table)) < _FIRST_CHECKS
    ranked = np.lexsort((-shift, ~table["flagged"].to_numpy(bool), ~first))
    kept, rest = table.iloc[np.sort(ranked[:_MOST_CHECKS])], table.iloc[ranked[_MOST_CHECKS:]]
    row = {
        "lower": rest["lower"].min(),
        "upper": rest["upper"].max(),
        "flagged": rest["flagged"].any(),
    }
    return pd.concat([kept, pd.DataFrame([row], [f"{len(rest):,} others, all within"])])


def _labelled_rows(table: pd.DataFrame, measure: str | None, ax: Axes | None) -> tuple[Axes, Any]:
    margins, y = Margins(), []
    cells = marks.cells(table["lower"].to_numpy(), table["upper"].to_numpy(), measure)
    margins.skip(0.3)
    for name, row in table.iterrows():
        doubt = f" ({text.UNCONVERGED})" if row.get("converged") in (False, 0) else ""
        left = [text.fitted(name, 190, SIZE, 2) + doubt]
        colour = style.RED if row["flagged"] else style.INK
        right = cells(*row[INTERVAL], mcci=row.get("mcci", 0.0))
        y.append(margins.add(left, right, colour=colour, height=1 + 2 / len(table)))
    margins.skip(0.3)
    drawn = style.axes(ax, margins.size(3.9, 0.8))
    margins.write(drawn, 1.0 if ax is None else margins.fit_into(drawn))
    return drawn, np.array(y)


def _unlabelled_rows(table: pd.DataFrame, ax: Axes | None) -> tuple[Axes, Any]:
    ax, y = style.axes(ax, (style.WIDTH, 5.0)), np.arange(len(table))
    if "observed" in table:
        ax.set(yticks=[], ylabel=f"{len(table):,} studies, in order of their estimates")
    else:
        shown = np.linspace(0, len(table) - 1, 16).round().astype(int)
        ax.set_yticks(shown, [text.literal(text.fitted(x, 150, 9)) for x in table.index[shown]])
        text.add_fonts(ax)
    ax.set_ylim(style.padded(y, share=0.015)[::-1])
    return ax, y


def _limits(table: pd.DataFrame, lines: list[float]) -> tuple[float, float]:
    """The first steps of a cumulative analysis are far wider than the rest, and may be cut."""
    points = table.filter(["estimate", "observed"]).to_numpy(float)
    reach = 3 * float((table["upper"] - table["lower"]).median())
    ends = table[["lower", "upper"]].to_numpy(float)
    ends = ends.clip(np.nanmin(points) - reach, np.nanmax(points) + reach)
    return style.padded(points, ends, lines)


def _rows(ax: Axes, table: pd.DataFrame, y: Any) -> dict[str, Any]:
    dense, flagged = len(table) > _MOST_ROWS, table["flagged"].to_numpy(bool)
    size = float(np.clip(45 / np.sqrt(len(table)), 1.2, 3)) if dense else 5.0
    entries: dict[str, Any] = {}
    for rows, colour, marker in ((~flagged, style.BLUE, "o"), (flagged, style.RED, "D")):
        part = table[rows]
        line = {"linewidth": min(250 / len(table), 1.4), "alpha": 0.5 if dense else 1.0}
        marks.whiskers(ax, y[rows], part["lower"], part["upper"], size, color=colour, **line)
        ax.scatter(
            part["estimate"], y[rows], size**2, colour, marker=marker, lw=0, zorder=3, clip_on=False
        )
    if flagged.any():
        entries["Overturns the conclusion"] = style.key(style.RED, "D", markersize=4)
    if "observed" in table:
        ax.scatter(table["observed"], y, size**2, style.INK, marker="x", lw=size / 6)
        entries["Shrunken"] = style.key(style.BLUE, "o", markersize=4)
        entries["Observed"] = style.key(style.INK, "x", "", markersize=5)
    return entries


def _lines(
    ax: Axes, reference: float | None, threshold: float | None, measure: str | None
) -> dict[str, Any]:
    entries = {}
    if reference is not None:
        entries["Pooled"] = ax.axvline(reference, color=style.BLUE, lw=0.7, ls="--", zorder=0)
    if threshold is not None and threshold != find_measure(measure).null:
        entries["Threshold"] = ax.axvline(threshold, color=style.INK, linewidth=0.8, zorder=0)
    return entries
