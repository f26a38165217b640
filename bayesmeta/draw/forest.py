"""The forest plot, and the caterpillar plot that it becomes with many studies."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from bayesmeta.draw import densities, marks, outline, style, text
from bayesmeta.draw.margins import NOTE, SIZE, Margins
from bayesmeta.util.types import INTERVAL, Array

_OBSERVED = ["observed", "observed_lower", "observed_upper"]
_LABEL, _COLUMN = 190.0, 110.0  # the widest text, in points
_CATERPILLAR, _DENSITY = 20.0, 3.6  # heights, in rows


@dataclass(frozen=True)
class Forest:
    """Everything that is drawn, on the analysis scale."""

    #: By label, in the order drawn: the observed interval, ``v`` and ``group``; any shrunken
    #: interval with its ``mcci``; and any ``weight``, with its text as ``percent``.
    studies: pd.DataFrame
    #: Further text for the same rows.
    columns: pd.DataFrame
    #: Their raw summaries, as text.
    summaries: pd.DataFrame
    #: By group: its ``title``, pooled interval or NaN, and ``mcci``. Empty without subgroups.
    groups: pd.DataFrame
    #: By model: the mean's interval, ``new_lower``, ``new_upper``, the ``mcci`` of each of these
    #: three, its look, and ``converged``.
    pooled: pd.DataFrame
    #: By model: its predictive density. The last one is shaded.
    curves: dict[str, outline.Outline]
    density_title: str
    #: The model behind the shrunken effects and the subgroups.
    focus: str | None
    level: float
    limits: tuple[float, float]
    measure: str | None
    #: What a row is, and what several are.
    units: tuple[str, str]
    notes: list[str]

    @property
    def is_shrunken(self) -> bool:
        return "estimate" in self.studies

    @property
    def is_weighted(self) -> bool:
        return "weight" in self.studies

    @property
    def colour(self) -> str:
        return style.INK if self.focus is None else str(self.pooled["colour"][self.focus])


class _Layout:
    """The text of a forest plot, and the y of everything that is drawn."""

    def __init__(self, forest: Forest, compact: bool, cramped: bool) -> None:
        self._packed = _CATERPILLAR / 2 if cramped else _CATERPILLAR
        self._forest, self._compact = forest, compact
        first = 1 + forest.columns.shape[1]
        self.margins = Margins(numeric=range(first, first + forest.summaries.shape[1]))
        lower, upper = forest.studies[_OBSERVED[1:]].T.to_numpy()
        self._cells = marks.cells(lower, upper, forest.measure)
        self._share = f"{forest.level * 100:g}%"
        self.studies: list[float] = []
        self.groups: dict[int, float] = {}
        self.pooled: list[float] = []
        if not compact:
            self._header()
        if forest.groups.empty:
            self._rows(np.arange(len(forest.studies)))
        for code in forest.groups.index:
            self._group(code)
        if len(forest.pooled):
            self._models()
        if forest.curves:
            self.margins.add([forest.density_title], [], bold=True, height=_DENSITY)
        else:
            self.margins.skip(0.3)

    def _header(self) -> None:
        names = [text.fitted(name, _COLUMN, SIZE) for name in self._forest.columns]
        shrunken = ["Shrunken", f"{self._share} interval"] if self._forest.is_shrunken else []
        left = ["Study", *names, *self._forest.summaries.columns]
        right = ["Observed", f"{self._share} CI", *["Weight"] * self._forest.is_weighted, *shrunken]
        if any("\n" in name for name in left):
            left, right = ([x if "\n" in x else f"\n{x}" for x in side] for side in (left, right))
        self.margins.add(left, right, bold=True)
        self.margins.rule()

    def _rows(self, rows: Array) -> None:
        forest, margins = self._forest, self.margins
        if self._compact:
            height = max(self._packed * len(rows) / len(forest.studies), 1.0)
            middle = margins.add(
                [f"{len(rows):,} {forest.units[len(rows) > 1]}"], [], height=height
            )
            self.studies += list(middle + height * ((np.arange(len(rows)) + 0.5) / len(rows) - 0.5))
            return
        for count, i in enumerate(rows):
            if len(rows) > 25 and count and count % 5 == 0:
                margins.rule(style.FAINT, 0.05)
            row = forest.studies.iloc[i]
            left = [text.fitted(row.name, _LABEL, SIZE, 2)]
            left += [text.fitted(cell, _COLUMN, SIZE, 2) for cell in forest.columns.iloc[i]]
            left += list(forest.summaries.iloc[i])
            right = self._cells(*row[_OBSERVED]) + ([row["percent"]] if forest.is_weighted else [])
            right += self._cells(*row[INTERVAL], mcci=row["mcci"]) if forest.is_shrunken else []
            self.studies.append(margins.add(left, right, height=1.15 if forest.is_shrunken else 1))

    def _group(self, code: int) -> None:
        group = self._forest.groups.loc[code]
        self.margins.skip(0.3 if self.studies else 0)
        self.margins.add([text.fitted(group["title"], _LABEL, SIZE, 2)], [], bold=True)
        self._rows(np.flatnonzero(self._forest.studies["group"] == code))
        if np.isfinite(group["estimate"]):
            name = "Subgroup mean" + ("" if group["converged"] else f" ({text.UNCONVERGED})")
            right = self._cells(*group[INTERVAL], mcci=group["mcci"])
            self.groups[code] = self.margins.add([name], right)

    def _models(self) -> None:
        pooled, margins = self._forest.pooled, self.margins
        predicts = pooled["new_lower"].notna().any()
        gap = (
            [""] * (1 + self._forest.is_weighted) * (self._forest.is_shrunken and not self._compact)
        )
        margins.rule(space=0.25)
        heads = ["Mean", f"{self._share} interval", *([*gap, "New study"] if predicts else [])]
        margins.add(["Model"], heads, bold=True)
        for name, row in pooled.iterrows():
            errors = np.array([0, row["new_lower_mcci"], row["new_upper_mcci"]])
            new = [*gap, self._cells(np.nan, row["new_lower"], row["new_upper"], mcci=errors)[1]]
            right = self._cells(*row[INTERVAL], mcci=row["mcci"]) + (new if predicts else [])
            label = text.fitted(name, _LABEL + 20, SIZE, 2)
            colour = style.INK if row["converged"] else style.RED
            self.pooled.append(margins.add([label], right, colour=colour))


def draw(forest: Forest, compact: bool, ax: Axes | None) -> Axes:
    """``compact`` leaves out the studies' text, and packs them into a fixed height."""
    given = ax is not None
    layout = _Layout(forest, compact, given)
    entries = _legend(forest, compact)
    footnote = layout.margins.footnote(forest.notes)
    margin = 0.6 + 0.25 * bool(entries) + 0.14 * len(footnote.splitlines())
    ax = style.axes(ax, layout.margins.size(4.4 if compact else 3.1, margin))
    scale = layout.margins.fit_into(ax, forest.notes) if given else 1.0
    ax.set_xlim(forest.limits)
    (_caterpillar if compact else _studies)(ax, forest, np.array(layout.studies), scale)
    for code, y in layout.groups.items():
        interval = forest.groups.loc[code, INTERVAL].to_numpy(float)
        marks.diamond(ax, y, interval, forest.colour, hollow=True)
    for y, (_, row) in zip(layout.pooled, forest.pooled.iterrows(), strict=True):
        marks.whiskers(ax, y, row["new_lower"], row["new_upper"], color=row["colour"], linewidth=1)
        marks.diamond(ax, y, row[INTERVAL].to_numpy(float), row["colour"])
    _densities(ax, forest, layout.margins.height)
    ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10]))
    style.effect_axis(ax, forest.measure)
    layout.margins.write(ax, scale)
    style.footnote(ax, footnote, scale * layout.margins.sides[0], scale * NOTE)
    style.legend(ax, entries, size=scale * SIZE)
    return ax


def _legend(forest: Forest, compact: bool) -> dict[str, object]:
    observed = f"Observed, with {forest.level * 100:g}% CI" if compact else "Observed"
    entries: dict[str, object] = {
        observed: style.key(style.INK, "." if compact else "s", markersize=5, linewidth=1)
    }
    if not forest.is_shrunken:
        return entries if compact else {}
    name = f"Shrunken: {text.fitted(forest.focus, 170, SIZE)}"
    return entries | {
        name: style.key(forest.colour, "o", "" if compact else "-", markersize=4, linewidth=1)
    }


def _studies(ax: Axes, forest: Forest, y: Array, scale: float) -> None:
    table, shift = forest.studies, 0.17 if forest.is_shrunken else 0.0
    weights = table["weight"] if forest.is_weighted else 1 / table["v"]
    areas = np.maximum(70 * weights / weights.max(), 7) * scale**2
    marks.whiskers(
        ax, y - shift, *table[_OBSERVED[1:]].T.to_numpy(), color=style.INK, linewidth=0.9
    )
    ax.scatter(table["observed"], y - shift, areas, style.INK, marker="s", lw=0, gid="observed")
    if forest.is_shrunken:
        y, colour = y + 0.22, forest.colour
        marks.whiskers(ax, y, table["lower"], table["upper"], color=colour, linewidth=1.1)
        ax.scatter(table["estimate"], y, 15 * scale**2, colour, lw=0, zorder=3, gid="shrunken")


def _caterpillar(ax: Axes, forest: Forest, y: Array, scale: float) -> None:
    table = forest.studies
    width = float(np.clip(300 * scale / len(table), 0.3, 1.0))
    lower, upper = table[_OBSERVED[1:]].T.to_numpy()
    marks.whiskers(ax, y, lower, upper, arrow=0, color="#BBBBBB", linewidth=width, zorder=1)
    area = float(np.clip(900 / len(table), 1.5, 12))
    if forest.is_shrunken:
        ax.scatter(table["estimate"], y, area, forest.colour, lw=0, zorder=3, gid="shrunken")
    ax.scatter(table["observed"], y, area, style.INK, lw=0, zorder=2, gid="observed")


def _densities(ax: Axes, forest: Forest, base: float) -> None:
    if not forest.curves:
        return
    top = densities.ceiling(list(forest.curves.values()), [False] * len(forest.curves))
    for name, (x, density, *_) in forest.curves.items():
        y = base - (_DENSITY - 0.4) * np.minimum(density / top, 1.05)
        colour = forest.pooled["colour"][name]
        line = np.where(density > 1.05 * top, np.nan, y)
        ax.plot(x, line, color=colour, lw=1.3, ls=forest.pooled["dash"][name], gid="density")
    ax.fill_between(x, base, y, color=colour, alpha=0.12, linewidth=0)
