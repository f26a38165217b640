"""Whether estimates are on the natural scale (an odds ratio) or transformed (its log)."""

import numpy as np

from bayesmeta.data import column_names
from bayesmeta.data.measures import Measure, find_measure
from bayesmeta.data.phrases import option
from bayesmeta.data.table import RawTable
from bayesmeta.util.errors import InputError
from bayesmeta.util.types import Array

SCALES = ("natural", "transformed")
#: Measures that one column can serve equally.
ALIKE = ({"OR", "PETO"}, {"COR", "ZCOR"})


def settle_measure(
    table: RawTable, effect: str, measure: str | None, *, chosen: bool
) -> str | None:
    """The stated measure, checked against the effect column's name, or the one in that name."""
    named = column_names.effect_named(effect)
    if named is None or named.measure is None or (measure and named.suits(measure)):
        return measure
    theirs = find_measure(named.measure)
    if measure is None:
        logging = theirs.is_ratio and not named.transformed
        table.record.note(
            f"Going by its name, column {effect!r} holds "
            + ("unlogged ratios, which were logged" if logging else f"the {theirs.analysed}")
            + f". Give {option('measure', named.measure)} to confirm this.",
            loud=logging,
        )
        return named.measure
    overruled = chosen and theirs.is_ratio == find_measure(measure).is_ratio
    alike = {named.measure, measure} in ALIKE and (theirs.is_ratio or not named.transformed)
    if not overruled and not alike:
        raise InputError(
            f"The name of column {effect!r} says {theirs.reported}, but the measure is {measure}. "
            f"Correct {option('measure')}, or rename the column."
        )
    return measure


def is_natural(
    table: RawTable, effect: str, kind: Measure, scale: str | None, y: Array, limits: Array | None
) -> bool:
    """Whether the estimates still have to be transformed."""
    if not kind.is_transformed:
        if scale is not None:
            raise InputError(
                f"{option('scale')} applies only with a measure that is analysed on another "
                f"scale, such as OR or ZCOR. Give {option('measure')}, or leave it out."
            )
        return False
    if scale is not None:
        return scale == "natural"
    named = column_names.effect_named(effect)
    by_name = None if named is None else named.transformed
    if named is None and kind.null is None and column_names.single_group_measures(effect):
        by_name = False
    by_interval = limits is not None and symmetric_once_transformed(kind, y, limits)
    if by_name is not None and not (by_name and by_interval):
        return not by_name
    if by_name is None and limits is not None:
        if by_interval:
            table.record.note(f"The intervals show that {effect!r} holds the {kind.reported}.")
            return True
        if _impossible(kind, y) and lopsidedness(y, limits) < 0.1:
            table.record.note(f"The values show that {effect!r} holds the {kind.analysed}.")
            return False
    clash = ": its name says the second and its intervals the first" if by_name else ""
    raise InputError(
        f"Column {effect!r} could hold the {kind.reported} or the {kind.analysed}{clash}. Give "
        f"{option('scale', 'natural')} for the first, or {option('scale', 'transformed')} for "
        "the second."
    )


def _impossible(kind: Measure, y: Array) -> bool:
    with np.errstate(all="ignore"):
        return bool((np.isnan(kind.forward(y)) & ~np.isnan(y)).any())


def doubt_lopsided(
    table: RawTable, effect: str, measure: str | None, y: Array, limits: Array
) -> None:
    """On the analysis scale, an estimate should sit near the middle of its interval."""
    if measure is None and symmetric_once_transformed(find_measure("OR"), y, limits):
        table.record.doubt(
            f"The values in {effect!r} look like unlogged ratios: all are positive, and their "
            f"intervals are symmetric only after a log. If so, give {option('measure')}, "
            "such as OR, RR or HR."
        )
    elif measure in ("PR", "IR"):
        return  # Exact intervals of counts lean by nature.
    elif (far := _offsets(y, limits) > 0.4).any():
        table.record.doubt(
            f"The {find_measure(measure).analysed} is far from the middle of its interval in "
            f"{table.name_rows(far)}. Check the limits and their scale."
        )


def _offsets(y: Array, limits: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.asarray(np.abs(limits.sum(axis=0) - 2 * y) / (limits[1] - limits[0]))


def lopsidedness(y: Array, limits: Array) -> float:
    """The mean distance of estimates from the middle of their intervals, in half-widths."""
    offsets = _offsets(y, limits)
    offsets = offsets[np.isfinite(offsets)]
    return float(offsets.mean()) if len(offsets) else np.inf


def symmetric_once_transformed(kind: Measure, y: Array, limits: Array) -> bool:
    if _impossible(kind, np.append(y, limits)):
        return False
    with np.errstate(all="ignore"):
        before, after = lopsidedness(y, limits), lopsidedness(kind.forward(y), kind.forward(limits))
    return before > 0.03 and after < min(before / 2, 0.3)


def limits_need_transform(kind: Measure, y: Array, limits: Array) -> bool:
    """Whether transformed estimates stand beside natural limits, as a log OR beside an OR's CI."""
    if _impossible(kind, limits):
        return False
    with np.errstate(all="ignore"):
        before, after = lopsidedness(y, limits), lopsidedness(y, kind.forward(limits))
    return before > 0.3 and after < min(before / 3, 0.3)
