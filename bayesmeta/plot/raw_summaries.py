"""The counts, or the means, SDs and sizes, that a forest plot prints beside each study."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmeta.data import column_names, cross_checks, summary_columns
from bayesmeta.data.arithmetic import FORMULAS
from bayesmeta.data.effects import Request
from bayesmeta.data.studies import Studies
from bayesmeta.data.summaries import from_summaries
from bayesmeta.data.table import RawTable
from bayesmeta.util.errors import InputError
from bayesmeta.util.types import Array


class Summaries(NamedTuple):
    #: Text, under headings of two lines.
    cells: pd.DataFrame
    #: The rows whose effect is not what their summaries give, as when it was reversed.
    differs: Array


def nothing(studies: Studies) -> Summaries:
    return Summaries(pd.DataFrame(index=studies.labels), np.zeros(len(studies), bool))


def summaries_of(studies: Studies) -> Summaries:
    """Those that the effects came from, or else those that the table has and that match them."""
    if (measure := studies.measure) not in FORMULAS:
        return nothing(studies)
    table, y = studies.raw_table(), studies.y
    used = {n: c for n, c in studies.roles if n in column_names.SUMMARIES and c in table.columns}
    try:
        found = used or summary_columns.find(table, measure, {})
    except InputError:  # Two columns claim the same summary.
        return nothing(studies)
    computed, plain = (_effects(table, found, measure, add) for add in (None, 0.0))
    unrelated = cross_checks.differing(np.abs(y), np.abs(computed), studies.v, measure)[1]
    if not used and (unrelated or np.isnan(computed).all()):
        return nothing(studies)
    # Another correction of an empty cell changes an effect's size, but seldom its sign.
    corrected = (computed != plain) & ((computed * y >= 0) | np.isclose(plain, y))
    differs = cross_checks.differing(y, computed, studies.v, measure)[0] & ~corrected
    values = {name: table.numbers(column) for name, column in found.items()}
    named = all(found.get(n, "").startswith(x) for n, x in (("n1i", "Exp"), ("n2i", "Control")))
    groups = ("Experimental", "Control") if named else ("Group 1", "Group 2")
    shown = list(_columns(values, measure, groups))
    cells = pd.DataFrame([x for _, x in shown], [name for name, _ in shown], studies.labels).T
    return Summaries(cells, differs & bool(shown))


def _effects(table: RawTable, found: Mapping[str, str], measure: str, add: float | None) -> Array:
    try:
        return from_summaries(table.scratch(), found, Request({}, measure, add=add)).y
    except InputError:
        return np.full(len(table), np.nan)


def _columns(
    values: dict[str, Array], measure: str, groups: tuple[str, str]
) -> Iterator[tuple[str, list[str]]]:
    needed = FORMULAS[measure][1]
    for total, events, others in (("n1i", "ai", "bi"), ("n2i", "ci", "di"), ("ni", "xi", "mi")):
        if events in needed and {events, others} <= values.keys():
            given = values.get(total, np.nan)
            values[total] = np.where(np.isnan(given), values[events] + values[others], given)
    titles = ("Occasion 1", "Occasion 2") if measure in ("SMCC", "SMCR") else groups
    single = "Change" if measure == "SMCC" else ""
    arms = (titles[0], "1", "ai"), (titles[1], "2", "ci"), (single, "", "xi")
    for title, arm, events in arms:
        total, time, mean = f"n{arm}i", f"t{arm}i", f"m{arm}i"
        if time in needed and {f"x{arm}i", time} <= values.keys():
            yield f"{title}\nevents/time", _pairs(values[f"x{arm}i"], values[time], "{}/{}")
        elif events in needed and {events, total} <= values.keys():
            yield f"{title}\nevents/total", _pairs(values[events], values[total], "{}/{}")
            continue
        elif mean in values and "xi" not in needed:
            spread = next((x for x in ("sd", "se") if f"{x}{arm}i" in values), "sd")
            spreads = values.get(f"{spread}{arm}i", values[mean] * np.nan)
            yield f"{title}\nmean ({spread.upper()})", _pairs(values[mean], spreads, "{} ({})")
            title = ""
        if total in values:
            yield f"{title if arm else ''}\nn", [_number(x) for x in values[total]]


def _pairs(first: Array, second: Array, form: str) -> list[str]:
    pairs = zip(map(_number, first), map(_number, second), strict=True)
    return [form.format(a or "–", b or "–") if a or b else "" for a, b in pairs]


def _number(value: float) -> str:
    if np.isnan(value):
        return ""
    return (f"{value:.0f}" if abs(value) >= 1e5 else f"{value:z.5g}").replace("-", "−")
