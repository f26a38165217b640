"""The ways to read a Cochrane analysis, and the one that reproduces the export's own results.

An export fills columns that its analysis does not use, so their presence says nothing. Each row
also has the review's estimate and interval, against which every possible reading is tried.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from bayesmeta.data import arithmetic, cell_values, summary_columns
from bayesmeta.data.io.cochrane import REVMAN, Export
from bayesmeta.data.measures import find_measure
from bayesmeta.data.origins import Basis
from bayesmeta.data.phrases import option
from bayesmeta.data.table import RawTable
from bayesmeta.util.errors import InputError
from bayesmeta.util.types import Array

_LEVELS = (0.95, 0.99, 0.9)
OF_COUNTS = ("RR", "OR", "PETO", "RD")


@dataclass
class Reading:
    """One way to read the analysis, by the formulas of RevMan."""

    basis: Basis
    measure: str | None  # RATIO or None for entered effects, whose kind the numbers cannot show
    y: Array
    v: Array
    columns: dict[str, str]
    swapped: bool = False
    corrected: Array | bool = False  # the rows with a zero cell
    cells: dict[str, Array] = field(default_factory=dict)

    @property
    def is_raw(self) -> bool:
        return self.basis in (Basis.COUNTS, Basis.MEANS)

    @property
    def defined(self) -> Array:
        return np.asarray(np.isfinite(self.y) & np.isfinite(self.v) & (self.v > 0))

    def gives(self, measure: str | None) -> bool:
        if measure is None or measure == self.measure:
            return True
        return not self.is_raw and find_measure(measure).is_ratio == (self.measure == "RATIO")


def _column(table: RawTable, key: str) -> tuple[str, Array]:
    columns = table.named(key)
    return (columns[0], table.numbers(columns[0])) if columns else ("", np.full(len(table), np.nan))


def own_results(table: RawTable, export: Export) -> Array:
    """The review's estimates, lower limits and upper limits. Ratios are not logged."""
    return np.array([_column(table, key)[1] for key in (export.estimate, "cistart", "ciend")])


def possible_readings(table: RawTable, export: Export) -> Iterator[Reading]:
    """Every reading that the columns allow, the more telling data first."""
    for measure, readings in (("RR", _from_counts), ("MD", _from_means)):
        found, needed = summary_columns.find(table, measure, {}), arithmetic.FORMULAS[measure][1]
        if found.keys() >= set(needed):
            cells = {name: table.numbers(found[name]) for name in needed}
            yield from readings(cells, {name: found[name] for name in needed})
    (first, y), (second, se) = (_column(table, key) for key in export.generic)
    if first and second:
        columns, v = {"effect": first, "se": second}, np.where(se > 0, se**2, np.nan)
        logs = np.log(y) if export is REVMAN else y
        yield Reading(Basis.ESTIMATE_AND_SE, "RATIO", logs, v, columns)
        yield Reading(Basis.ESTIMATE_AND_SE, None, y, v, columns)
    (first, excess), (second, information) = (_column(table, key) for key in export.logrank)
    if first and second:
        columns = {"O-E": first, "variance of O-E": second}
        yield Reading(Basis.LOGRANK, "RATIO", excess / information, 1 / information, columns)


def _from_counts(cells: dict[str, Array], columns: dict[str, str]) -> Iterator[Reading]:
    ai, n1i, ci, n2i = cells.values()
    possible = (ai >= 0) & (ci >= 0) & (ai <= n1i) & (ci <= n2i) & (n1i > 0) & (n2i > 0)
    if not possible.any():
        return
    n1i = np.where(possible, n1i, np.nan)
    for swapped, a, c in ((False, ai, ci), (True, n1i - ai, n2i - ci)):
        none, every = (a == 0) & (c == 0), (a == n1i) & (c == n2i)
        half = 0.5 * ((a == 0) | (c == 0) | (a == n1i) | (c == n2i))
        plain, corrected = (a, n1i, c, n2i), (a + half, n1i + 2 * half, c + half, n2i + 2 * half)
        counted = dict(zip(cells, plain, strict=True))
        for measure in OF_COUNTS:
            formula = arithmetic.FORMULAS[measure][0]
            y, v = formula(*(plain if measure == "PETO" else corrected))
            if measure == "RD":
                y = formula(*plain)[0]
            elif measure == "RR":
                y = np.select([none, every], [np.nan, 0], y)
            else:
                y = np.where(none | every, np.nan, y)
            yield Reading(Basis.COUNTS, measure, y, v, columns, swapped, half > 0, counted)


def _from_means(cells: dict[str, Array], columns: dict[str, str]) -> Iterator[Reading]:
    cells = {name: x if name[0] == "m" else np.where(x > 0, x, np.nan) for name, x in cells.items()}
    yield Reading(Basis.MEANS, "MD", *arithmetic.difference(**cells), columns, cells=cells)
    n1i, n2i = cells["n1i"], cells["n2i"]
    g = arithmetic.cohens_d(**cells) * (1 - 3 / (4 * (n1i + n2i) - 9))
    v = 1 / n1i + 1 / n2i + g**2 / (2 * (n1i + n2i - 3.94))
    yield Reading(Basis.MEANS, "SMD", g, v, columns, cells=cells)


def best_reading(
    table: RawTable,
    readings: list[Reading],
    own: Array,
    rows: Array,
    measures: tuple[str | None, ...],
) -> Reading:
    """The reading that reproduces the most rows; of several, the closest and then the stated."""
    readings = [reading for reading in readings if (reading.defined & rows).any()]
    own = own[:, rows]
    exact = 3e-6 + 1e-5 * np.abs(own)  # Exports have six decimals, and so have their inputs.
    rounded = exact + cell_values.rounding(own.ravel()).reshape(own.shape)
    trials = []
    for level in _LEVELS:
        z = np.array([[0], [-1], [1]]) * special.ndtri(0.5 + level / 2)
        for reading in readings:
            y, se, ratio = reading.y[rows], np.sqrt(reading.v[rows]), find_measure(reading.measure)
            gap = np.abs(ratio.back(y + z * se) - own)
            slack = 0.02 * se * (np.abs(own) if ratio.is_ratio else 1)
            met = (gap <= rounded + slack).all(axis=0)
            excess = np.maximum(gap - exact, 0)[:, met] / (own[2] - own[1])[met]
            stated = [not reading.gives(measure) for measure in measures]
            trials.append(((-met.sum(), excess.sum() > 0, stated, excess.sum()), reading, met))
        if any(met.all() and not score[1] for score, _, met in trials):
            break
    edited = (
        "If the data were edited, delete the columns of the review's estimate and interval, and "
        f"give {option('measure')}."
    )
    if not any(met.any() for _, _, met in trials):
        raise InputError(
            "None of the data of this analysis (counts, means, entered estimates, O-E) reproduce "
            f"the export's own estimates and intervals in {table.name_rows(rows)}. {edited}"
        )
    _, reading, met = min(trials, key=lambda trial: trial[0])
    unmet = np.zeros(len(table), bool)
    unmet[np.flatnonzero(rows)[~met]] = True
    table.refuse(
        unmet & ~table.at_fault(),
        table.named("mean", "effectestimate")[0],
        f"or its interval is not what the {reading.basis.value} give",
        edited,
    )
    return reading
