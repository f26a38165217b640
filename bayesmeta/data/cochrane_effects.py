"""The effects of a Cochrane analysis, as the review has them or in another measure."""

from dataclasses import replace

import numpy as np

from bayesmeta.data import arithmetic, summary_columns
from bayesmeta.data.arms import ADDED, Arms
from bayesmeta.data.cochrane_readings import (
    OF_COUNTS,
    Reading,
    best_reading,
    own_results,
    possible_readings,
)
from bayesmeta.data.effects import Effects, Request
from bayesmeta.data.io.archive import SETTINGS
from bayesmeta.data.io.cochrane import Analysis
from bayesmeta.data.measures import find_measure
from bayesmeta.data.origins import Basis, Origin
from bayesmeta.data.phrases import option, where_option
from bayesmeta.data.summaries import ADD, from_summaries
from bayesmeta.data.table import RawTable
from bayesmeta.data.tallies import Tallies
from bayesmeta.util.errors import InputError, listing
from bayesmeta.util.types import Array

_OF_MEANS = ("MD", "SMD", "SMDH", "ROM", "CVR")
NOT_ESTIMABLE = "the review marks it as not estimable"
NON_EVENTS = "The review counts those without the event, and so do these effects."


def read_effects(table: RawTable, analysis: Analysis, asked: Request) -> Effects:
    _leave_out_subgroup_rows(table)
    own = own_results(table, analysis.export)
    estimable = own[1] < own[2]
    with np.errstate(all="ignore"):
        readings = [
            r for r in possible_readings(table, analysis.export) if r.is_raw or not analysis.raw
        ]
        if estimable.any():
            reading = best_reading(
                table, readings, own, estimable, (analysis.measure, asked.measure)
            )
        else:
            reading = _unchecked(table, readings, analysis, asked.measure)
            estimable = reading.defined
    declared = analysis.measure if reading.gives(analysis.measure) else None
    if analysis.measure not in (None, declared) and (own[1] < own[2]).any():
        table.record.doubt(
            f"The settings say {find_measure(analysis.measure).reported}, but the export's "
            f"estimates are the {find_measure(reading.measure).reported}. The estimates were "
            "believed."
        )
    if not reading.is_raw:
        result = _entered(table, reading, declared, asked)
    elif asked.measure in (None, reading.measure) and asked.add in (None, ADD):
        result = _as_reviewed(table, reading, estimable)
    else:
        return _recomputed(table, reading, asked, loud=declared is None)
    table.roles |= reading.columns
    y, v = (
        np.where(estimable & reading.defined, x, np.nan) for x in (result.y, np.asarray(result.v))
    )
    return replace(result, y=y, v=v, missing={NOT_ESTIMABLE: ~estimable}, confirmed=True)


def _leave_out_subgroup_rows(table: RawTable) -> None:
    partial = table.text_of("applicability") == "SUBGROUP_ONLY"
    if partial.any() and not partial.all() and len(set(table.text_of("subgroup"))) > 1:
        table.leave_out(partial, "the review counts it in its subgroup only")


def doubt_repeats(table: RawTable, label: str, effects: Effects) -> None:
    """A study that is listed in several subgroups counts as several studies."""
    used = ~np.isnan(effects.y)
    studies, groups = np.array(table.text(label), dtype=object), table.text_of("subgroup")
    names, counts = np.unique(studies[used], return_counts=True)
    if not (repeated := used & np.isin(studies, names[counts > 1])).any():
        return
    who = listing(dict.fromkeys(studies[repeated]), 4)
    cluster = f"cluster={label!r} (--cluster)"
    if len(set(groups[repeated])) == 1:
        where, remedy = "more than once", f"If they share participants, use {cluster}."
    else:
        subgroup = where_option(table.named("subgroup")[0], next(filter(None, groups[repeated])))
        where = "in several subgroups"
        remedy = (
            f"If they share participants, take one subgroup, as with {subgroup}, or use {cluster}."
        )
    finding = (
        f"Some studies are listed {where} ({who}), so they count twice or more: "
        f"{table.name_rows(repeated)}."
    )
    table.record.doubt(table.record.with_cluster_advice(finding, remedy))


def _unchecked(
    table: RawTable, readings: list[Reading], analysis: Analysis, measure: str | None
) -> Reading:
    """Without results to check against, only an unmistakable reading will do."""
    has_results = bool(table.named("cistart"))
    usable = [r for r in readings if r.defined.any() and r.swapped == analysis.swapped]
    if analysis.logrank or analysis.entered:
        usable = [r for r in readings if r.defined.any() and not r.is_raw]
        usable = [r for r in usable if (r.basis is Basis.LOGRANK) == analysis.logrank]
    elif has_results or any(r.is_raw for r in usable):
        # Beside means, the counts are unused zeros.
        basis = Basis.MEANS if _has_means(table) else Basis.COUNTS
        usable = [r for r in usable if r.basis is basis]
    else:
        usable = [r for r in usable if r.y[r.defined].any()]
    stated = measure or analysis.measure
    fitting = [reading for reading in usable if reading.gives(stated)]
    # Without events a risk difference is still defined, but the review would have given it.
    unmarked = any(reading.measure != "RD" for reading in usable) and not _has_blanks(table)
    if has_results and (not fitting or (stated is None and not unmarked)):
        fitting = [r for r in usable if analysis.measure and r.gives(analysis.measure)]
        if not fitting:
            raise InputError(
                f"The review marks every study of this analysis as not estimable: "
                f"{table.name_rows(np.ones(len(table), bool))}. {_why_not(table)}"
            )
    if stated is None:
        raise InputError(
            f"This export does not say which measure the analysis uses. Give {option('measure')}, "
            f"or keep the {SETTINGS} file beside it."
        )
    if len(fitting) != 1:
        raise _cannot_give(stated)
    table.record.note("The review has no estimates of its own to check these against.")
    return fitting[0]


def _has_blanks(table: RawTable) -> bool:
    """A review leaves a result blank to mark it. Other programs write 0 for every result."""
    return not all(table.filled(column).all() for column in table.named("cistart"))


def _has_means(table: RawTable) -> bool:
    found = summary_columns.find(table, "MD", {})
    columns = [found[name] for name in found.keys() & {"m1i", "m2i", "sd1i", "sd2i"}]
    return any((np.abs(table.numbers(column)) > 0).any() for column in columns)


def _why_not(table: RawTable) -> str:
    cells = {n: table.numbers(c) for n, c in summary_columns.find(table, "RR", {}).items()}
    if _has_means(table):
        return "Each lacks an SD above zero, or a group's size. Choose another analysis."
    if cells.keys() >= {"ai", "n1i", "ci", "n2i"}:
        sized = (cells["n1i"] > 0) & (cells["n2i"] > 0)
        if (sized & (cells["ai"] == 0) & (cells["ci"] == 0)).all():
            return (
                "None of them has an event in either group, so they give no ratio. For risk "
                f"differences, give {option('measure', 'RD')}."
            )
    return "Choose another analysis."


def _cannot_give(measure: str | None) -> InputError:
    return InputError(
        f"The data of this analysis cannot give the {find_measure(measure).reported}. Leave out "
        f"{option('measure')}, or check {option('analysis')}."
    )


def _refuse_add(asked: Request) -> None:
    if asked.add not in (None, ADD):
        raise InputError("add corrects counts of zero, and this analysis uses none. Leave it out.")


def _entered(table: RawTable, reading: Reading, declared: str | None, asked: Request) -> Effects:
    """Effects that the reviewers entered as estimates, or as observed less expected events."""
    _refuse_add(asked)
    if declared is not None and asked.measure not in (None, declared, "RATIO"):
        raise InputError(
            f"This analysis holds the {find_measure(declared).reported} itself, so {asked.measure} "
            f"cannot be computed. Leave out {option('measure')}."
        )
    if not reading.gives(asked.measure):
        kind = "ratios" if reading.measure else "differences"
        raise InputError(
            f"This analysis holds {kind} that the reviewers entered, so it cannot give the "
            f"{find_measure(asked.measure).reported}. Leave out {option('measure')}, or correct it."
        )
    if (measure := asked.measure or declared) is None:
        kinds = "ratios, such as HR or RR" if reading.measure else "differences, such as MD or SMD"
        table.record.note(
            f"The reviewers entered {kinds}, and the export does not say which. To name them, give "
            f"{option('measure')}."
        )
    origins = np.full(len(table), Origin(reading.basis))
    return Effects(reading.y, reading.v, measure or reading.measure, origins)


def _as_reviewed(table: RawTable, reading: Reading, estimable: Array) -> Effects:
    y, v, kind = reading.y, reading.v, find_measure(reading.measure)
    table.record.note(f"Computed the review's {kind.reported} from the {reading.basis.value}.")
    if reading.swapped:
        table.record.note(NON_EVENTS)
    if reading.measure == "SMD":
        with np.errstate(all="ignore"):
            y, v = arithmetic.hedges_g(**reading.cells)
        table.record.note(
            "Hedges' g has its exact correction and usual variance, so in small studies it "
            "differs slightly from the review's."
        )
    elif reading.measure in ("RR", "OR", "RD") and (rows := reading.corrected & estimable).any():
        purpose = " for the variance" if reading.measure == "RD" else ""
        table.record.note(
            f"Added {ADD:g} to every cell of {table.name_rows(rows)}{purpose} because of a zero "
            "cell, as Cochrane does.",
            loud=True,
        )
    result = Effects(y, v, reading.measure, np.full(len(table), Origin(reading.basis)))
    added = np.full(len(table), ADD) * reading.corrected
    result.arms = Arms(table.rows, reading.cells | {ADDED: added}, reading.columns)
    if reading.basis is Basis.COUNTS:
        result.tallies = Tallies.of(table.rows, reading.cells, reading.columns)
    return result


def _recomputed(table: RawTable, reading: Reading, asked: Request, *, loud: bool) -> Effects:
    """Another measure or zero-cell correction than the review's, as for any table."""
    measure = asked.measure or reading.measure
    if measure not in (OF_COUNTS if reading.basis is Basis.COUNTS else _OF_MEANS):
        raise _cannot_give(measure)
    if reading.basis is Basis.MEANS:
        _refuse_add(asked)
    if measure != reading.measure:
        theirs = find_measure(reading.measure).reported
        table.record.note(f"The review itself uses the {theirs}.", loud=loud)
    if reading.swapped:
        table.record.note(
            "The review counts those without the event, but these effects count those with it.",
            loud=True,
        )
    used = np.ones(len(table), bool)
    for name in reading.columns.keys() & {"n1i", "n2i", "sd1i", "sd2i"}:
        used &= table.scratch().numbers(reading.columns[name]) != 0  # 0 marks an unused cell.
    result = from_summaries(table, reading.columns, Request({}, measure, add=asked.add), used)
    result.missing[NOT_ESTIMABLE] = ~used
    return result
