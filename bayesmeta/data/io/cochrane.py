"""Cochrane data packages and RevMan 5 exports, which hold many analyses in one table."""

from dataclasses import dataclass

import numpy as np

from bayesmeta.data import column_names
from bayesmeta.data.measures import MEASURES
from bayesmeta.data.phrases import option
from bayesmeta.data.table import RawTable
from bayesmeta.util.errors import InputError, listing
from bayesmeta.util.types import Array


@dataclass(frozen=True)
class Export:
    """The keys of an export's columns."""

    number: tuple[str, str]  # the two parts of "1.1"
    label: str
    estimate: str  # the program's own result; ratios are not logged
    generic: tuple[str, str]  # an estimate that was typed in, and its standard error
    logrank: tuple[str, str]  # observed less expected events, and their variance


PACKAGE = Export(
    ("analysisgroup", "analysisnumber"), "study", "mean", ("givmean", "givse"), ("oe", "variance")
)
REVMAN = Export(
    ("comparisonnumber", "outcomenumber"),
    "name",
    "effectestimate",
    ("effectestimate", "se"),
    ("oe", "var"),
)


@dataclass(frozen=True)
class Analysis:
    """What an export declares about one analysis. Most of it may be unknown."""

    export: Export
    measure: str | None
    raw: bool  # it rests on counts or means
    entered: bool  # it rests on estimates with standard errors
    logrank: bool
    swapped: bool  # it counts those without the event


def recognise(table: RawTable) -> Export | None:
    keys = set(map(column_names.key, table.columns))
    if {*PACKAGE.number, "effectmeasure"} <= keys and "study" not in keys:
        raise InputError("This is a Cochrane file of pooled results. Give the data-rows file.")
    return next((e for e in (PACKAGE, REVMAN) if {*e.number, e.label} <= keys), None)


def select(table: RawTable, export: Export, analysis: str | None) -> Analysis:
    """Keep the studies of one analysis."""
    numbers = _numbers(table, export)
    titles = table.text_of("analysisname" if export is PACKAGE else "name")
    available: dict[str, str] = {}
    for number, title in zip(numbers, titles, strict=True):
        if not number.endswith((".0", ".")):
            available.setdefault(number, title)
    if analysis is None and len(available) == 1:
        analysis = next(iter(available))
    if not isinstance(analysis, str) or analysis not in available:
        problem = "holds several analyses" if analysis is None else f"has no analysis {analysis!r}"
        raise InputError(
            f"This export {problem}. Choose one, as text, with {option('analysis')}: "
            f"{listing((f'{number!r} ({title})' for number, title in available.items()), 30)}."
        )
    table.keep(numbers == analysis)
    table.record.note(f"Read analysis {analysis}: {available[analysis]}.")
    declared = _declared(table, export, analysis)
    if export is REVMAN:
        _drop_totals(table)
    return declared


def _numbers(table: RawTable, export: Export) -> Array:
    return np.asarray(table.text_of(export.number[0]) + "." + table.text_of(export.number[1]))


def _declared(table: RawTable, export: Export, analysis: str) -> Analysis:
    settings = table if export is REVMAN else table.settings
    values = ["", "", "", ""]
    if settings is not None:
        own = _numbers(settings, export) == analysis
        keys = ("effectmeasure", "datatype", "statisticalmethod", "swapeventandnonevent")
        values = [next(filter(None, settings.text_of(key)[own]), "") for key in keys]
    name, (kind, method, swap) = values[0], map(column_names.key, values[1:])
    named = column_names.effect_named(name)
    measure = name if name in MEASURES else named.measure if named else None
    return Analysis(
        export,
        "PETO" if measure == "OR" and "peto" in method and "oe" not in method + kind else measure,
        raw=kind in ("dic", "con", "dichotomous", "continuous"),
        entered=kind in ("iv", "giv", "genericinversevariance", "inversevariance", "contrastlevel"),
        logrank=kind.startswith(("oe", "ipd")),
        swapped=swap in ("true", "yes", "1"),
    )


def _drop_totals(table: RawTable) -> None:
    """Remove the pooled rows that head an outcome and each subgroup; keep subgroups' names."""
    groups, names = table.text_of("subgroupnumber"), table.text_of("name")
    opens = np.append(True, groups[1:] != groups[:-1]) & ~np.isin(groups, ["0", ""])
    pooled = (table.text_of("df") != "") | np.isin(table.text_of("se"), ["", "0"])
    totals = (table.text_of("datatype") != "") | (opens & pooled)
    if totals.all():
        raise InputError(f"This analysis has no studies. Choose another {option('analysis')}.")
    if headings := dict(zip(groups[opens & totals], names[opens & totals], strict=True)):
        table.columns["Subgroup"] = np.array([headings.get(g) for g in groups], dtype=object)
    if totals.any():
        table.record.note(f"Skipped the pooled totals in {table.name_rows(totals)}.")
    table.keep(~totals)
