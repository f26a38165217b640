"""Effects from raw summaries, each row by the best formula that its cells allow."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayesmeta.data import cross_checks, summary_columns
from bayesmeta.data.arms import ADDED, SUMMARIES, Arms
from bayesmeta.data.effects import AssumedCorrelation, Effects, Request
from bayesmeta.data.measures import find_measure
from bayesmeta.data.origins import Basis, Conversion, Origin, in_words
from bayesmeta.data.phrases import option
from bayesmeta.data.shares import TOTALS
from bayesmeta.data.summary_columns import Route, Way
from bayesmeta.data.summary_values import EVENTS, Values
from bayesmeta.data.table import RawTable
from bayesmeta.data.tallies import Tallies, settled
from bayesmeta.util.types import Array

ADD = 0.5
#: For the note on a conversion: what it gave, and how.
_NOTES = {
    Conversion.STANDARD_ERRORS: ("SDs", "came from standard errors and group sizes"),
    Conversion.INTERVALS: ("SDs", "came from the t intervals of the means"),
    Conversion.QUARTILES: ("SDs", "were estimated from quartiles, as by Wan et al. (2014)"),
    Conversion.RANGES: ("SDs", "were estimated from ranges, as by Wan et al. (2014)"),
    Conversion.QUARTILES_AND_RANGES: (
        "SDs",
        "were estimated from quartiles and ranges, as by Shi et al. (2020)",
    ),
    Conversion.MEDIANS: ("means", "were estimated from medians, as by Luo et al. (2018)"),
}


def from_summaries(
    table: RawTable, found: Mapping[str, str], asked: Request, rows: Array | None = None
) -> Effects:
    """The effects of ``rows``, or of all rows, from the columns that were found."""
    measure = str(asked.measure)
    if not (every := summary_columns.open_routes(measure, asked.available(found))):
        raise summary_columns.lacking(table, measure, asked.available(found))
    routes = summary_columns.open_routes(measure, found)
    named = [route for route in routes if _is_named(route, found, asked)]
    routes = [*named, *(route for route in routes if route not in named)]
    as_reported = replace(asked, assumed=None)
    left = np.ones(len(table), bool) if rows is None else rows
    blank = np.full(len(table), np.nan)
    result = Effects(blank, blank, measure, np.full(len(table), None))
    for route in routes:
        if result.served.any():
            other = _by_route(table.scratch(), route, found, as_reported, result.served)
            if not _agrees(table, route, found, result, other, quietly=bool(named)):
                continue
        own = _by_route(table, route, found, as_reported, left)
        result.missing = result.missing or own.missing
        result.take(own, own.served)
        result.tallies = result.tallies or own.tallies
        result.arms = own.arms if result.arms is None else result.arms.filled_from(own.arms)
        left = left & ~own.served
    if (assumed := asked.assumed) is not None and assumed.summary in every[0].ways:
        own = _by_route(table, every[0], found, asked, left)
        result.missing = result.missing or own.missing
        if own.served.any():
            result.take(own, own.served)
            result.assumption_used, left = True, left & ~own.served
            _list_assumption(table, assumed)
    undefined = result.served & np.isnan(result.y)
    result.missing = {reason: mask & left for reason, mask in result.missing.items()}
    result.missing[f"its {find_measure(measure).analysed} or variance is undefined"] = undefined
    return result


def _list_assumption(table: RawTable, assumed: AssumedCorrelation) -> None:
    """List the assumed correlation last among the roles, after the column whose gaps it fills."""
    if assumed.summary in table.roles:
        table.roles[assumed.summary] = table.roles.pop(assumed.summary)
    table.roles["assumed r"] = f"{assumed.value:g}"


def _is_named(route: Route, found: Mapping[str, str], asked: Request) -> bool:
    """Whether the user named the column that sets this formula apart."""
    ways = route.ways[route.first]
    return any(found[way.needs[0]] in asked.columns.values() for way in ways)


def _by_route(
    table: RawTable, route: Route, found: Mapping[str, str], asked: Request, rows: Array
) -> Effects:
    reader, missing = Values(table, str(asked.measure), found, asked), {}
    for ways in route.ways.values():
        has = np.logical_or.reduce([reader.has(way) for way in ways])
        for name in () if has.all() else ways[0].needs:
            missing[f"no value in {found[name]!r}"] = ~has & ~reader.has(Way((name,)))
        rows = rows & has
    origins = np.full(len(table), None)
    if not rows.any():
        return Effects(blank := np.full(len(table), np.nan), blank, None, origins, missing)
    with np.errstate(all="ignore"):
        values, converted = reader.read(route, rows)
        tallies, arms = None, _arms(table, route, found, values, str(asked.measure))
        if counted := any(name in values for name in EVENTS):
            tallies = _tallies(table, route, found, values, converted.get(Conversion.PROPORTIONS))
            added = _correct_zeros(table, values, ADD if asked.add is None else asked.add)
            arms = arms and replace(arms, cells={**arms.cells, ADDED: added})
        if route.basis in (Basis.COHENS_D, Basis.T_STATISTIC, Basis.P_VALUE):
            values[route.first] = _signed(table, found, route.first, values[route.first])
        y, v = route.formula(**values)
        defined = np.isfinite(y) & np.isfinite(v) & (v > 0)
    origins[rows] = Origin(route.basis, assumed_correlation=asked.assumed is not None)
    for conversion, mask in converted.items():
        origins[mask] = [origin.after(conversion) for origin in origins[mask]]
        if conversion in _NOTES:
            what, how = _NOTES[conversion]
            table.record.note(f"The {what} of {table.name_rows(mask)} {how}.")
    y, v = np.where(defined, y, np.nan), np.where(defined, v, np.nan)
    level_used = Conversion.INTERVALS in converted
    return Effects(y, v, None, origins, missing, level_used, counted, tallies=tallies, arms=arms)


def _arms(
    table: RawTable,
    route: Route,
    found: Mapping[str, str],
    values: Mapping[str, Array],
    measure: str,
) -> Arms | None:
    if measure not in SUMMARIES:
        return None
    names = [name for arm in SUMMARIES[measure] for name in arm if name in values]
    # A summed total is recorded under its column of non-events.
    needs = {n: route.ways[n][0].needs[-1 if n in TOTALS.values() else 0] for n in names}
    return Arms(table.rows, {n: values[n] for n in names}, {n: found[needs[n]] for n in names})


def _tallies(
    table: RawTable,
    route: Route,
    found: Mapping[str, str],
    values: Mapping[str, Array],
    from_shares: Array | None,
) -> Tallies:
    cells = {name: np.where(table.at_fault(), np.nan, x) for name, x in values.items()}
    if from_shares is not None:
        for name in cells.keys() & TOTALS.keys():
            whole = settled(cells[name], cells[TOTALS[name]])
            cells[name] = np.where(from_shares, whole, cells[name])
    # A summed total is recorded under its non-events' column, and events under their share's.
    sources = {
        name: found[ways[0].needs[0 if name in EVENTS else -1]] for name, ways in route.ways.items()
    }
    return Tallies.of(table.rows, cells, sources)


def _agrees(
    table: RawTable,
    route: Route,
    found: Mapping[str, str],
    used: Effects,
    other: Effects,
    *,
    quietly: bool,
) -> bool:
    """Whether a further formula gives the same effects, in the rows that allow both."""
    first = route.ways[route.first][0].needs[0]
    y = np.copysign(other.y, used.y) if route.basis is Basis.P_VALUE else other.y
    differs, mostly = cross_checks.differing(used.y, y, other.v, used.measure)
    if differs.any():
        kinds = dict.fromkeys(in_words(used.origins[differs]))
        sentence = (
            f"Column {found[first]!r} gives another effect than the "
            f"{' or '.join(kinds)} in {table.name_rows(differs)}"
        )
        if mostly and quietly:
            table.record.note(f"{sentence}, and was not used.")
        else:
            table.record.doubt(f"{sentence}, and was not used there. Check both, and their signs.")
    return not mostly


def _signed(table: RawTable, found: Mapping[str, str], name: str, x: Array) -> Array:
    """A p-value has no direction, and papers often print t without one. The means have it."""
    trial, column = table.scratch(), found[name]
    gap = np.full(len(x), np.nan)
    if "m1i" in found and "m2i" in found:
        gap = trial.numbers(found["m1i"]) - trial.numbers(found["m2i"])
    if "mi" in found:
        gap = np.where(np.isnan(gap), trial.numbers(found["mi"]), gap)
    known, unsigned = np.abs(gap) > 0, not (trial.numbers(column) < 0).any()
    if name == "pi" or (name == "ti" and unsigned):
        if (turned := x * gap < 0).any():
            rows = table.name_rows(turned)
            table.record.note(f"Column {column!r} took its sign from the means in {rows}.")
        x = np.where(known, np.copysign(x, gap), x)
    elif (opposed := x * gap < 0).any():
        table.record.doubt(
            f"Column {column!r}, which was used, has another sign than the difference of the means "
            f"in {table.name_rows(opposed)}. Check both."
        )
    lost = name == "pi" or ((gap < 0) & trial.filled(column)).any()
    if unsigned and lost and (assumed := ~known & (x > 0) & ((x < 1) | (name != "pi"))).any():
        table.record.doubt(
            f"Column {column!r} shows no direction, so the effect was taken to be positive in "
            f"{table.name_rows(assumed)}. For a negative one, put a minus sign before its value, "
            f"or use {option('reverse')}."
        )
    return x


def _correct_zeros(table: RawTable, values: dict[str, Array], add: float) -> Array:
    """Add to every cell of the studies that have an empty one, and return the amounts."""
    events = [name for name in EVENTS if name in values]
    totals = {name: TOTALS[name] for name in events if TOTALS.get(name) in values}
    complete = ~np.isnan(list(values.values())).any(axis=0)
    none = np.array([values[name] == 0 for name in events]) & complete
    every = np.array([values[n] == values.get(totals.get(n, ""), -1) for n in events]) & complete
    affected = (none | every).any(axis=0)
    if not add or not affected.any():
        return np.zeros(len(table))
    for name in events:
        values[name] = values[name] + add * affected
    for name in totals.values():
        values[name] = values[name] + 2 * add * affected
    message = f"Added {add:g} to every cell of {table.name_rows(affected)} because of a zero cell."
    if len(events) > 1 and (double := none.all(axis=0) | every.all(axis=0)).any():
        message += (
            f" Double-zero studies, with no events (or only events) in both groups, were kept: "
            f"{table.name_rows(double)}."
        )
    table.record.note(message, loud=True)
    return np.asarray(add * affected)
