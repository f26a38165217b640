"""Which of a table's formats each row's effect comes from.

A table can hold estimates with their precision, raw summaries, and estimates with a test. One
format leads. The others are checked against it, and serve the rows that it leaves blank.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bayesmeta.data import column_names, cross_checks, packed_cells, reported, summary_columns
from bayesmeta.data.arithmetic import FORMULAS
from bayesmeta.data.effects import Effects, Request
from bayesmeta.data.find_formats import (
    Estimates,
    about_estimates,
    find_estimates,
    find_summaries,
    is_computable,
    named_summaries,
    nothing_found,
    tests_lead,
)
from bayesmeta.data.measures import find_measure
from bayesmeta.data.origins import Basis
from bayesmeta.data.phrases import option, summary_option
from bayesmeta.data.summaries import ADD, from_summaries
from bayesmeta.data.table import RawTable
from bayesmeta.util.errors import InputError, listing
from bayesmeta.util.types import Array

_LIMITS = {"lower", "upper", "interval"}
_SUMMARY_KEYS = frozenset(map(column_names.key, column_names.SUMMARIES)).union(
    *column_names.SUMMARIES.values()
)


def read_effects(table: RawTable, asked: Request, *, prefer_raw: bool, covariance: bool) -> Effects:
    """Every row's effect. With a ``covariance`` matrix, only the leading format is used."""
    cross_checks.headers(table, asked.columns)
    raw, about = named_summaries(asked), about_estimates(asked)
    if asked.measure in FORMULAS:
        _unpack(table, asked)
    raw_first = not about and (
        bool(raw) or (prefer_raw and asked.level is None and is_computable(table, asked, None))
    )
    try:
        estimates = find_estimates(table, asked, covariance)
    except InputError:
        if not raw_first:
            raise
        estimates = None
    if estimates is None or raw_first:
        lead = False
    elif estimates.precise:
        foreign = not about and not estimates.named.suits(asked.measure)
        # Limits beside a mean and its SD may as well be its range.
        weaker = not about and asked.measure == "MN" and estimates.spreads.keys() <= _LIMITS
        lead = not ((foreign or weaker) and is_computable(table, asked, None))
    else:
        lead = tests_lead(table, asked, estimates)
    if estimates is not None and lead:
        result = _led_by_estimates(table, asked, estimates, fill=not covariance)
    else:
        result = _led_by_summaries(table, asked, estimates, fill=not covariance)
    if asked.level is not None and not result.level_used:
        raise InputError(f"{option('level')} describes intervals, but none was used. Leave it out.")
    if asked.unit_stated and not table.record.read_shares:
        raise InputError(
            f"This {option('scale')} describes proportions that come with a total or an interval, "
            "but none was used. Leave it out."
        )
    if asked.assumed is not None and not result.assumption_used:
        table.record.note("No row needed the assumed correlation.", loud=True)
    cross_checks.one_spread(table)
    if asked.add not in (None, ADD) and not result.add_used:
        raise InputError("add corrects counts of zero, and these effects use none. Leave it out.")
    return result


def _unpack(table: RawTable, asked: Request) -> None:
    if not (packed := packed_cells.candidates(table)):
        return
    measure = str(asked.measure)
    with suppress(InputError):
        found = summary_columns.find(table, measure, named_summaries(asked))
        plain = {n for n, c in found.items() if n in asked.columns or table.is_numeric(c)}
        packed_cells.unpack(table, packed, set(summary_columns.usable(measure)) - plain)


def _led_by_estimates(
    table: RawTable, asked: Request, estimates: Estimates, *, fill: bool
) -> Effects:
    if asked.measure is None and estimates.named.measure == "RR":
        possible = summary_columns.computable(table)
        if "ROM" in possible and "RR" not in possible:
            table.record.note(f"Beside means, {estimates.effect!r} was taken for a ratio of means.")
            asked = replace(asked, measure="ROM")
    result = reported.from_estimates(table, estimates.effect, estimates.spreads, asked)
    asked = replace(asked, measure=result.measure)
    raw = named_summaries(asked).keys() - estimates.tests.keys()
    if not estimates.precise:
        _add_tests(table, result, estimates, result.y, fill=True)
    exact: Iterator[Array] = iter(())
    if raw or any(column_names.key(column) in _SUMMARY_KEYS for column in table.columns):
        if raw or is_computable(table, asked, estimates):
            computed = _add_summaries(table, asked, result, estimates, fill=fill)
            # Variances from sizes alone are rough, and are judged as such.
            own = computed.came_from(Basis.HEDGES_G, Basis.COHENS_D)
            exact = iter(() if own.any() else [np.asarray(computed.v)])
        elif asked.measure is None:
            exact = _possible_variances(table)
        if result.v is not None and estimates.precise:
            cross_checks.precision(table, result.y, result.v, result.measure, exact)
    if estimates.precise and estimates.tests:
        _add_tests(table, result, estimates, result.y, fill=fill)
    return result


def _possible_variances(table: RawTable) -> Iterator[Array]:
    for measure in summary_columns.computable(table):
        found = summary_columns.find(table, measure, {})
        with suppress(InputError):
            computed = from_summaries(table.scratch(), found, Request({}, measure))
            if not computed.came_from(Basis.HEDGES_G, Basis.COHENS_D).any():
                yield np.asarray(computed.v)


def _add_summaries(
    table: RawTable, asked: Request, result: Effects, estimates: Estimates, *, fill: bool
) -> Effects:
    """Check the estimates against raw summaries, and compute the effects that they lack."""
    trial, found = table.scratch(), find_summaries(table, asked, estimates)
    computed = from_summaries(trial, found, asked)
    result.tallies, result.arms = computed.tallies, computed.arms
    from_p = computed.came_from(Basis.P_VALUE)
    unsigned = np.where(from_p, np.copysign(computed.y, result.y), computed.y)
    _compare_variances(table, result, computed)
    differs, mostly = cross_checks.differing(result.y, unsigned, computed.v, result.measure)
    gaps = ~result.served & computed.served & ~table.at_fault()
    if differs.any():
        unused = " The summaries were not used for the rows without an estimate."
        table.record.doubt(
            f"Column {estimates.effect!r} differs from the {find_measure(result.measure).analysed} "
            f"that the raw summaries give in {table.name_rows(differs)}. Unless the estimates are "
            "adjusted, check the measure, the direction and those rows."
            + (unused if mostly and gaps.any() else ""),
            audited=True,
        )
    if fill and gaps.any() and not mostly:
        idle = column_names.SUMMARIES.keys() - {*trial.roles, "m1i", "m2i", "ri"}
        used = {name: column for name, column in found.items() if name not in idle}
        if column_names.key(estimates.effect) in ("d", "g") and asked.measure in (
            "MD",
            "ROM",
            "RD",
        ):
            table.record.doubt(
                f"Column {estimates.effect!r} has the name of a standardised difference, but it "
                f"was pooled with the {find_measure(asked.measure).analysed} of "
                f"{table.name_rows(gaps)}. If it is standardised, give {option('measure', 'SMD')}."
            )
        result.take(from_summaries(table, used, asked, gaps), gaps)
        result.missing[f"its {find_measure(result.measure).analysed} is undefined"] = np.isnan(
            result.y
        )
    return computed


def _compare_variances(table: RawTable, used: Effects, other: Effects) -> None:
    """A mean's variance follows from its SD and n. Those of contrasts can be adjusted."""
    if used.measure != "MN" or used.v is None or other.v is None:
        return
    exact = used.came_from(Basis.MEANS) | other.came_from(Basis.MEANS)
    exact &= np.abs(used.y - other.y) < np.sqrt(used.v)  # Otherwise they are not the same mean.
    if (differs := exact & (np.abs(np.log(used.v / other.v)) > 2 * np.log(1.5))).any():
        table.record.doubt(
            f"The SD and n do not match the standard error or interval in "
            f"{table.name_rows(differs)}. The variance came from the {used.origins[differs][0]}. "
            "Check that no standard error is an SD, and no interval a range."
        )


def _add_tests(
    table: RawTable, result: Effects, estimates: Estimates, y: Array, *, fill: bool
) -> None:
    """Check the variances against the estimates' tests, and derive those that are lacking."""
    everywhere = np.ones(len(table), bool)
    implied = reported.from_tests(table.scratch(), y, estimates.tests, everywhere)
    gaps = ~result.served & implied.served & ~table.at_fault()
    mostly = False
    if result.v is not None:
        differs, mostly = reported.contradicted(table, y, result.v, estimates.tests)
        if differs.any():
            table.record.doubt(
                f"The test in {listing(map(repr, estimates.tests.values()))} does not match the "
                f"effect and its standard error, which were used, in {table.name_rows(differs)}. "
                "Unless it is another test, check both."
            )
    if fill and gaps.any() and not mostly:
        result.take(reported.from_tests(table, y, estimates.tests, gaps), gaps)
        used = [table.roles[name] for name in estimates.tests if name in table.roles]
        table.record.note(
            f"The standard error of {table.name_rows(gaps)} came from "
            f"{listing(map(repr, used))}, taken as a two-sided z test of no effect."
            + f" If the effects are ratios, give {option('measure')}."
            * (result.measure is None),
            loud=result.measure is None and not (y < 0).any(),
        )
    if not estimates.precise:
        result.v = np.full(len(table), np.nan) if result.v is None else result.v
        names = " or ".join(map(repr, estimates.tests.values()))
        result.missing[f"no value in {names}"] = ~result.served


def _led_by_summaries(
    table: RawTable, asked: Request, estimates: Estimates | None, *, fill: bool
) -> Effects:
    raw, about = named_summaries(asked), about_estimates(asked)
    if asked.measure not in FORMULAS:
        raise nothing_found(table, estimates, asked.measure)
    # Beside a complete estimate, the effect column is no summary: it is the other format.
    bare = None if estimates is None or estimates.precise else estimates
    found = find_summaries(table, asked, bare)
    own = {} if bare is None else {n: c for n, c in found.items() if c == bare.effect}
    if about and not (own and set(about) <= {"effect", "scale"}):
        if raw and estimates is None:
            raise InputError(f"{listing(about)} cannot apply to raw summaries. Leave it out.")
        raise nothing_found(table, estimates, asked.measure)
    if asked.scale and not find_measure(asked.measure).is_transformed:
        raise InputError(f"{option('scale')} cannot apply to {asked.measure}. Leave it out.")
    has = asked.available(found)
    if bare is not None and not raw and not summary_columns.open_routes(str(asked.measure), has):
        alone = bare.named.rank < 2 and has <= own.keys()
        if alone or "effect" in asked.columns:
            raise nothing_found(table, bare, asked.measure)
    result = from_summaries(table, found, asked)
    table.record.note(
        f"Computed each study's {find_measure(asked.measure).analysed} from its summaries."
    )
    if bare is not None and own:
        _report_reading(table, asked, bare, own, result)
    if estimates is not None and estimates.named.suits(asked.measure) and not own:
        _add_estimates(table, asked, result, estimates, fill=fill)
    return result


def _report_reading(
    table: RawTable, asked: Request, bare: Estimates, own: dict[str, str], result: Effects
) -> None:
    """Say what an effect column was taken for, where its name leaves that open."""
    if "gi" in own and result.came_from(Basis.HEDGES_G).any():
        table.roles["effect"] = bare.effect
        table.record.note(
            f"Column {bare.effect!r} was taken for Hedges' g. If it holds Cohen's d, which needs a "
            f"small-sample correction, name it with {summary_option('di', bare.effect)}."
        )
    elif asked.measure == "ZCOR":
        fisher = "fisher" in own
        table.roles |= {"effect": bare.effect} if fisher else {}
        if asked.scale is None and bare.named.transformed is None:
            taken = "Fisher's z" if fisher else "correlations"
            table.record.note(
                f"Column {bare.effect!r} was taken for {taken}. "
                f"Give {option('scale', 'natural')} for correlations, or "
                f"{option('scale', 'transformed')} for Fisher's z.",
                loud=True,
            )


def _add_estimates(
    table: RawTable, asked: Request, result: Effects, estimates: Estimates, *, fill: bool
) -> None:
    """Check computed effects against the table's own, which serve rows without summaries."""
    trial = table.scratch()
    try:
        given = reported.from_estimates(trial, estimates.effect, estimates.spreads, asked)
    except InputError as error:
        if (~result.served).any():
            table.record.note(f"Column {estimates.effect!r} was not used. {error}", loud=True)
        return
    if not estimates.precise and estimates.named.rank > 1 and not (given.y % 1 > 0).any():
        return  # A bare d or g with only whole numbers holds days or a group.
    differs, mostly = cross_checks.differing(result.y, given.y, result.v, result.measure)
    _compare_variances(table, result, given)
    # A column such as yi may well hold another measure than the one that was asked for.
    if differs.any() and (estimates.named.measure or not estimates.precise):
        table.record.doubt(
            f"Column {estimates.effect!r} differs from the {find_measure(result.measure).analysed} "
            f"that the raw summaries give, which was used, in {table.name_rows(differs)}. Unless "
            "the estimates are adjusted, check the measure, the direction and those rows."
        )
    if not fill or mostly or (differs.any() and not estimates.named.measure):
        return
    if (gaps := ~result.served & given.served).any():
        result.take(given, gaps)
        table.adopt(trial, gaps)
    if estimates.tests and (~result.served).any():
        _add_tests(table, result, replace(estimates, precise=True), given.y, fill=True)
