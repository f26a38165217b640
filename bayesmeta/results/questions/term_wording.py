"""The sentences about slopes, curves and interactions."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesmeta.answers.phrases import chance, impossible, joined, reported_together
from bayesmeta.answers.subgroup_wording import (
    Claim,
    differences,
    interval_name,
    named,
    the,
)
from bayesmeta.answers.subgroups import contrast_measure
from bayesmeta.data.measures import Measure, find_measure
from bayesmeta.util.errors import enumerated
from bayesmeta.util.types import INTERVAL

#: A slope is stated for one unit if the studies span between so many units.
_SPANS = (0.5, 1000)


TREND = Claim("The trend is clear", "There is no clear trend")


def change(column: str) -> Claim:
    return Claim(
        f"The effect clearly changes with {column!r}", f"There is no clear change with {column!r}"
    )


def interaction(factors: list[str]) -> Claim:
    first, *rest = map(repr, factors)
    return Claim(
        f"How the effect changes with {first} clearly depends on {enumerated(rest)}"
        + " together" * (len(rest) > 1),
        f"There is no clear interaction of {enumerated([first, *rest])}",
    )


def addition(name: str) -> Claim:
    return Claim(
        f"The term {name!r} clearly adds to the rest of the model",
        f"There is no clear contribution of the term {name!r}",
    )


def unbounded(scale: Measure) -> Measure:
    """The scale of a slope, which unlike a difference can have any size."""
    return replace(scale, bounds=(-np.inf, np.inf))


def slope(
    name: str, row: pd.Series, span: float, measure: str | None, level: float, average: bool
) -> str:
    """``span`` is the range of the studies' values. ``average`` is for a mean that may curve."""
    start, step, scale = _each_step(name, span, measure)
    size, lower, upper = differences(scale, step * row[INTERVAL], step * row["mcci"])
    limits = f"{interval_name(level, True)} {lower} to {upper}"
    return f"{start} {size}{' on average' * average} ({limits})."


def slopes(name: str, rows: pd.DataFrame, span: float, measure: str | None, level: float) -> str:
    """``rows`` has one slope for each category."""
    (start, step, scale), stated = _each_step(name, span, measure), list[str]()
    for label, row in rows.iterrows():
        size, lower, upper = differences(scale, step * row[INTERVAL], step * row["mcci"])
        first = "" if stated else f"{interval_name(level, True)} "
        stated.append(f"{size} in {named([label])} ({first}{lower} to {upper})")
    return f"{start} {enumerated(stated)}."


def _each_step(name: str, span: float, measure: str | None) -> tuple[str, float, Measure]:
    """How a sentence on a slope starts, the step that it names, and the slope's scale."""
    step = 1.0 if _SPANS[0] <= span < _SPANS[1] else 10.0 ** math.floor(math.log10(span / 2))
    scale, own = unbounded(contrast_measure(measure)), find_measure(measure)
    if own.is_ratio:
        what = f"the {own.reported} is multiplied by"
    else:
        what = "the odds are multiplied by" if scale.is_ratio else f"{the(own.analysed)} changes by"
    amount = f"{step:,.0f}" if step >= 1 else f"{step:g}"
    return f"For each increase of {amount} in {name!r}, {what}", step, scale


def adjusted(others: list[str]) -> str:
    return f"This is adjusted for {named(others)}." if others else ""


def curve(rows: pd.DataFrame, measure: str | None, level: float) -> str:
    stated: list[str] = []
    for value, row in rows.iterrows():
        mean, lower, upper = reported_together(measure, row[INTERVAL], row["mcci"])
        first = "" if stated else f"{interval_name(level, True)} "
        stated.append(f"{mean} at {value:.6g} ({first}{lower} to {upper})")
    name = find_measure(measure).reported
    return joined(
        f"Along {rows.index.name!r}, the pooled {name} is {enumerated(stated)}.",
        impossible(measure, rows[INTERVAL].to_numpy().ravel()),
    )


def inclusion(name: str, share: float | None) -> str:
    if share is None:
        return ""
    return f"Under the selection prior, the probability that {name!r} matters is {chance(share)}."
