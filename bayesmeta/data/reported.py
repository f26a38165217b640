"""Effects and variances from reported estimates with variances, standard errors or intervals."""

import re
from dataclasses import replace

import numpy as np
from scipy import special

from bayesmeta.data import cell_values, column_names, column_roles, cross_checks, scales, shares
from bayesmeta.data.effects import Effects, Request, confidence_level
from bayesmeta.data.measures import Measure, find_measure
from bayesmeta.data.origins import Basis, Origin
from bayesmeta.data.phrases import excerpt, option
from bayesmeta.data.table import RawTable
from bayesmeta.util.errors import InputError
from bayesmeta.util.types import Array

#: By the role of the column that gives the variance.
_BASES = {
    "variance": Basis.ESTIMATE_AND_VARIANCE,
    "se": Basis.ESTIMATE_AND_SE,
    "zi": Basis.ESTIMATE_AND_Z,
    "ti": Basis.ESTIMATE_AND_T,
    "pi": Basis.ESTIMATE_AND_P,
}


def from_estimates(
    table: RawTable, effect: str, spreads: dict[str, str], asked: Request
) -> Effects:
    """Read the effect column and the columns that `column_roles.find_spreads` found for it."""
    measure = scales.settle_measure(table, effect, asked.measure, chosen="effect" in asked.columns)
    kind = find_measure(measure)
    y, limits, names = _estimates_and_limits(table, effect, spreads)
    if measure in ("PR", "PLO") and (asked.unit_stated or column_names.is_percentage(effect)):
        y, limits, asked = _as_proportions(table, effect, spreads, y, limits, asked)
    cross_checks.one_measure(table, effect, measure, ~np.isnan(y), chosen="effect" in asked.columns)
    natural = scales.is_natural(table, effect, kind, asked.scale, y, limits)
    table.roles["effect"] = effect
    # An interval that the user passed over for a named column only serves as a check.
    aside = bool(asked.columns.keys() & {"variance", "se"}) and "lower" not in asked.columns
    stated = bool(spreads.keys() & {"variance", "se"})
    if limits is not None:
        limits = _beside(table, effect, kind, y, limits, natural, measure is None and stated)
        limits = _require_inside(table, effect, names, y, limits, fatal=not aside)
    if natural:
        y = _forward(table, effect, kind, y)
        if limits is not None:
            limits = np.where(np.isnan(y), np.nan, limits)
            limits = np.array([_forward(table, names[i], kind, limits[i]) for i in (0, 1)])
        table.record.note(f"Converted {effect!r} from the {kind.reported} to the {kind.analysed}.")
    implied = None
    if limits is not None:
        scales.doubt_lopsided(table, effect, measure, y, limits)
        implied = ((limits[1] - limits[0]) / (2 * _quantiles(table, names, asked, measure))) ** 2
    origins = np.full(len(table), None)
    v = _stated_variance(table, spreads, origins)
    if natural and v is not None:
        v = _variance_beside_natural(table, kind, v, implied, asked)
    if v is None:
        origins[:] = None
    if implied is not None:
        v = _with_interval(table, names, v, implied, aside)
        origins[~origins.astype(bool) & ~np.isnan(v)] = Origin(Basis.ESTIMATE_AND_INTERVAL)
    origins[np.isnan(y)] = None
    return Effects(y, v, measure, origins, _missing(table, y, v), level_used=limits is not None)


def _as_proportions(
    table: RawTable,
    effect: str,
    spreads: dict[str, str],
    y: Array,
    limits: Array | None,
    asked: Request,
) -> tuple[Array, Array | None, Request]:
    """Percentages and their limits as proportions."""
    named = column_names.effect_named(effect)
    if spreads.keys() & {"variance", "se"} or (named is not None and named.transformed):
        return y, limits, asked
    unit = asked.unit or shares.judge(table, {"pi": effect})
    unit.report(table, effect)
    asked = replace(asked, scale="natural") if asked.measure == "PLO" else asked
    return y / unit.whole, None if limits is None else limits / unit.whole, asked


def _quantiles(
    table: RawTable, names: tuple[str, str], asked: Request, measure: str | None
) -> Array:
    """How many standard errors each interval reaches from its estimate."""
    level = np.full(len(table), confidence_level(table, names, asked.level))
    for column in () if asked.level else table.named("cilevel", "confidencelevel", "conflevel"):
        own = table.percentages(column)
        own = table.numbers(column) if own is None else own
        own = np.where(own > 1, own / 100, own)
        own = table.without(own, (own < 0.5) | (own >= 1), column, "is no confidence level")
        level = np.where(np.isnan(own), level, own)
        table.record.note(f"Each interval was read at its level in {column!r}.")
    z = np.asarray(special.ndtri(0.5 + level / 2))
    if measure == "MN" and len(sizes := table.named("ni", *column_names.SUMMARIES["ni"])) == 1:
        n = table.scratch().numbers(sizes[0])
        table.record.note(f"The intervals were read as t intervals, with n from {sizes[0]!r}.")
        return np.where(n > 1, special.stdtrit(n - 1, 0.5 + level / 2), z)
    return z


def _missing(table: RawTable, y: Array, v: Array | None) -> dict[str, Array]:
    missing = {f"no value in {table.roles['effect']!r}": np.isnan(y)}
    if v is not None:
        used = [
            repr(table.roles[r]) for r in table.roles if r in (*column_names.SPREADS, "interval")
        ]
        missing.setdefault(f"no value in {' or '.join(used)}", np.isnan(v))
    return missing


def _estimates_and_limits(
    table: RawTable, effect: str, spreads: dict[str, str]
) -> tuple[Array, Array | None, tuple[str, str]]:
    """Estimates, their (2, studies) limits if any, and the columns that hold those."""
    limits, names = None, (effect, effect)
    if column_roles.holds_intervals(table, effect, with_estimate=True):
        parts = _split(table, effect, with_estimate=True)
        y, limits = parts[0], parts[1:]
    else:
        y = table.numbers(effect)
    if "lower" in spreads:
        names = spreads["lower"], spreads["upper"]
        limits = np.array([table.numbers(name) for name in names])
    elif "interval" in spreads:
        names = spreads["interval"], spreads["interval"]
        limits = _split(table, names[0], with_estimate=False)
    return y, limits, names


def _split(table: RawTable, column: str, *, with_estimate: bool) -> Array:
    cells = table.text(column)
    blank = (np.nan,) * (2 + with_estimate)
    parts = [
        blank
        if cell_values.lacks_number(cell)
        else cell_values.interval(cell, with_estimate=with_estimate)
        for cell in cells
    ]
    form = "0.72 (0.49, 1.06)" if with_estimate else "0.49 to 1.06"
    table.refuse(
        np.array([part is None for part in parts]),
        column,
        "cannot be read as an interval",
        lambda i: f"Write {excerpt(cells[i])} in the form {form}, or leave it blank.",
    )
    values = np.array([part or blank for part in parts], dtype=float).T
    return table.without(values, np.isinf(values).any(axis=0), column, "is infinite")


def _beside(
    table: RawTable, effect: str, kind: Measure, y: Array, limits: Array, natural: bool, spare: bool
) -> Array:
    """The limits on the scale of the estimates. ``spare`` limits are not the only spread."""
    kind = find_measure("OR") if spare else kind
    if natural or not kind.is_transformed or not scales.limits_need_transform(kind, y, limits):
        return limits
    table.record.note(f"The interval was transformed to the scale of {effect!r}, as it fits there.")
    with np.errstate(all="ignore"):
        limits = kind.forward(limits)
    return table.without(limits, np.isinf(limits).any(axis=0), effect, "has an infinite interval")


def _require_inside(
    table: RawTable, effect: str, names: tuple[str, str], y: Array, limits: Array, *, fatal: bool
) -> Array:
    """The limits, blank where they cannot be right."""
    columns = " and ".join(map(repr, dict.fromkeys(names)))
    check = f"Check the signs, the scale and the order of the limits in {columns}."
    for find, problem, remedy in (
        (
            lambda low, high: (low == high) & (low == y),
            "has an interval of no width",
            f"Rounding has probably made {columns} equal. Give more decimals, or a standard error.",
        ),
        (lambda low, high: low >= high, "has a lower limit that is not below the upper one", check),
        (lambda low, high: (y < low) | (y > high), "lies outside its own interval", check),
    ):
        if (bad := find(*limits)).any():
            limits = np.where(bad, np.nan, limits)
            if fatal:
                table.refuse(bad, effect, problem, remedy)
            else:
                rows = table.name_rows(bad)
                table.record.doubt(f"Column {effect!r} {problem} ({columns}) in {rows}.")
    return limits


def _forward(table: RawTable, column: str, kind: Measure, values: Array) -> Array:
    with np.errstate(all="ignore"):
        result = np.asarray(kind.forward(values))
    bad = ~np.isfinite(result) & ~np.isnan(values)
    # One negative ratio is a slip, but many are logs, and the positive ones would be misread.
    logs = np.isnan(result[bad]).sum() > max(1, 0.1 * len(values))
    table.refuse(
        bad,
        column,
        f"has no {kind.analysed}",
        f"Give more decimals for a limit rounded to 0, and leave missing values blank. If the "
        f"column holds the {kind.analysed} already, give {option('scale', 'transformed')}.",
        droppable=not logs,
    )
    return np.where(bad, np.nan, result)


def _stated_variance(table: RawTable, spreads: dict[str, str], origins: Array) -> Array | None:
    """Variances from the variance and standard error columns, which must agree."""
    values = {role: table.numbers(spreads[role]) for role in ("variance", "se") if role in spreads}
    for role, column in reversed(values.items()):
        values[role] = table.without(column, column <= 0, spreads[role], "is zero or negative")
        origins[~np.isnan(column)] = Origin(_BASES[role])
    if not values:
        return None
    role = next(iter(values))
    table.roles[role] = spreads[role]
    if len(values) == 1:
        with np.errstate(over="ignore"):
            return values[role] ** (2 if role == "se" else 1)
    v, se = values["variance"], values["se"]
    gap = np.abs(np.sqrt(v) - se)
    if (gap > 1e-4 * se).any():
        slack = cell_values.rounding(se) + cell_values.rounding(v) / (1.5 * np.sqrt(v))
        differs = gap > np.clip(slack, 1e-4 * se, 0.1 * se)
        # A small variance keeps few digits when it is rounded, and then its root is the better.
        half = min(cell_values.rounding(v[v > 0]).min(), 0.005)
        coarse = differs & (
            np.abs(v - se**2) <= half + 2 * se * cell_values.rounding(se[se > 0]).min()
        )
        coarse &= v <= 20 * half
        v = np.where(coarse, np.nan, v)
        table.refuse(
            differs & ~coarse,
            spreads["variance"],
            f"is not the square of {spreads['se']!r}",
            f"Correct them, or name the one to use with either {option('variance')} or "
            f"{option('se')}.",
        )
    return _filled(table, v, se**2, spreads["se"])


def _filled(table: RawTable, v: Array, other: Array, column: str) -> Array:
    if (gaps := np.isnan(v) & ~np.isnan(other)).any():
        table.record.note(f"The variance of {table.name_rows(gaps)} came from {column!r}.")
    return np.where(gaps, other, v)


def _variance_beside_natural(
    table: RawTable, kind: Measure, v: Array, implied: Array | None, asked: Request
) -> Array | None:
    """A standard error beside an odds ratio may be that of the ratio or that of its log."""
    role = "variance" if "variance" in table.roles else "se"
    column = table.roles[role]
    if implied is not None:
        if role in asked.columns or not _disagree(v, implied, 1.1).any():
            return v
        table.record.note(
            f"Column {column!r} does not match the intervals on the scale of the "
            f"{kind.analysed}, so the intervals were used.",
            loud=True,
        )
        del table.roles[role]
        return None
    if not kind.is_ratio or kind.null is None:
        raise InputError(
            f"Column {column!r} could describe the {kind.reported} or the {kind.analysed}. Give "
            "intervals or raw summaries instead, or transform both columns yourself."
        )
    sure = asked.scale is not None or any(
        re.match("(se|var|v)?(log|ln)", word) for word in column_names.parts(column)
    )
    table.record.note(
        f"Column {column!r} was taken to describe the {kind.analysed}, not the ratio itself."
        + ("" if sure else f" Give {option('scale', 'natural')} to confirm this."),
        loud=not sure,
    )
    return v


def _with_interval(
    table: RawTable, names: tuple[str, str], v: Array | None, implied: Array, aside: bool
) -> Array:
    if v is None:
        one = names[0] == names[1]
        table.roles |= {"interval": names[0]} if one else {"lower": names[0], "upper": names[1]}
        return implied
    role = "variance" if "variance" in table.roles else "se"
    if mix_up := cross_checks.confusion(role, table.roles[role], v, implied, "the intervals"):
        table.record.doubt(mix_up)
    elif (bad := _disagree(v, implied, 1.5)).any():
        table.record.doubt(
            f"Column {table.roles[role]!r}, which was used, does not match the width of the "
            f"interval in {table.name_rows(bad)}. Check both."
        )
    return v if aside else _filled(table, v, implied, names[0])


def _disagree(v: Array, other: Array, factor: float) -> Array:
    """Where two standard errors differ by more than a factor."""
    return np.asarray((v > factor**2 * other) | (other > factor**2 * v))


def from_tests(table: RawTable, y: Array, tests: dict[str, str], rows: Array) -> Effects:
    """Variances that make each estimate's z, t or two-sided p the Wald test of no effect."""
    v, origins = np.full(len(table), np.nan), np.full(len(table), None)
    for name, column in tests.items():
        if not (own := rows & ~np.isnan(y) & ~origins.astype(bool) & table.filled(column)).any():
            continue
        z = np.abs(table.numbers(column, own))
        if name == "pi":
            z = _z_of(table, column, z)
        z = table.without(
            z,
            (z == 0) | ((y == 0) & ~np.isnan(z)),
            column,
            "shows no effect at all, which gives no standard error,",
            "Give the standard error or interval instead.",
        )
        v[own], origins[own] = ((y / z) ** 2)[own], Origin(_BASES[name])
        table.roles[name] = column
    return Effects(y, v, None, origins)


def _z_of(table: RawTable, column: str, p: Array) -> Array:
    remedy = "Give the exact two-sided p-value, or leave it blank."
    p = table.without(p, (p == 0) | (p > 1), column, "is not above 0 and at most 1", remedy)
    return np.asarray(-special.ndtri(p / 2))


def contradicted(table: RawTable, y: Array, v: Array, tests: dict[str, str]) -> tuple[Array, bool]:
    """Where a test is at odds with the estimate and variance, and whether most tests are.

    Papers round, and use t and exact tests, so only a z that is off by half counts.
    """
    trial, se = table.scratch(), np.sqrt(v)
    size, slack = np.abs(y), np.minimum(cell_values.rounding(y), se)
    least, most = (size - slack) / se, (size + slack) / se
    differs, both = np.zeros(len(y), bool), np.zeros(len(y), bool)
    for name, column in tests.items():
        stated = np.abs(trial.numbers(column))
        if name == "pi":
            # Small p-values are often bounds, such as 0.001 for anything below it.
            low = _z_of(trial, column, np.minimum(stated + cell_values.rounding(stated), 1))
            high = np.where(stated <= 0.01, np.inf, _z_of(trial, column, stated / 2))
        else:
            low = high = stated
        both |= ~np.isnan(low + least)
        differs |= (low > 1.5 * most + 0.5) | (least > 1.5 * high + 0.5)
    return differs, bool(differs.any() and 3 * differs.sum() >= both.sum())
