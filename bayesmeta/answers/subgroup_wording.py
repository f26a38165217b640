"""What subgroup means and contrasts say, in the same words for both kinds of inference."""

import math
from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmeta.answers import subgroups
from bayesmeta.answers.answer import Answer
from bayesmeta.answers.phrases import impossible, joined, reported_together
from bayesmeta.answers.subgroups import PREDICTION, Omnibus, Subgroups, contrast_measure
from bayesmeta.data.measures import Measure, find_measure
from bayesmeta.util.display import rounded
from bayesmeta.util.errors import enumerated, listing
from bayesmeta.util.types import INTERVAL

_MOST_STATED = 6
#: With so few studies or clusters, τ is barely estimable.
_FEW = 2
NO_HETEROGENEITY = (
    "The model assumes that no heterogeneity is left; if some is, the intervals are too short and "
    "differences seem clearer than they are."
)


class Claim(NamedTuple):
    """What a test is about: a sentence for when it is clear, and for when it is not."""

    clear: str
    unclear: str

    def judged(self, test: Omnibus, level: float) -> str:
        if math.isnan(test.p):
            return f"There are {evidence(test)} of the differences."
        if test.is_clear(level):
            return f"{self.clear} ({evidence(test)})."
        return joined(
            f"{self.unclear} ({evidence(test)}), which does not show that there is none.",
            "Monte Carlo error leaves this verdict open; more draws would settle it."
            * test.is_open(level),
        )


_DIFFER = Claim(
    "The categories clearly differ", "There is no clear difference between the categories"
)


def means_answer(found: Subgroups) -> Answer:
    limits = found.means.filter([*INTERVAL, *PREDICTION]).to_numpy(float).ravel()
    doubt = impossible(found.measure, limits)
    reading = joined(means(found), verdict(found), caveats(found), _columns(found), doubt)
    draw = partial(subgroups.draw_means, found)
    return Answer(found.means_table(), reading, draw, found.printed_means)


def pairs_answer(found: Subgroups) -> Answer:
    reading = joined(_pairs(found), verdict(found), caveats(found), _cut(found))
    draw = partial(subgroups.draw_pairs, found)
    return Answer(found.pairs_table(), reading, draw, found.printed_pairs)


def means(found: Subgroups) -> str:
    """Each category's mean, or those of the largest."""
    rows = found.means
    kept = rows.iloc[np.sort(np.argsort(-rows["k"].to_numpy(), kind="stable")[:_MOST_STATED])]
    kind = interval_name(found.level, found.is_bayesian)
    stated: list[str] = []
    for label, row in kept.iterrows():
        mean, lower, upper = reported_together(found.measure, row[INTERVAL], row.get("mcci", 0))
        if math.isnan(row["lower"]):
            stated.append(f"{mean} for {_quoted(label)} (no interval; {_count(row)})")
            continue
        first = "" if stated else f"{kind} "
        stated.append(f"{mean} for {_quoted(label)} ({first}{lower} to {upper}; {_count(row)})")
    rest = f" These are the {len(kept)} largest of {len(rows):,} categories." * (
        len(rows) > len(kept)
    )
    name = find_measure(found.measure).reported
    return joined(
        f"By {found.moderator!r}, the pooled {name} is {enumerated(stated)}.{rest}",
        averaging(found.others),
    )


def gap(found: Subgroups) -> str:
    """The contrast, where there are only two categories."""
    if found.pairs is None or len(found.means) != 2:
        return ""
    scale, row = contrast_measure(found.measure), found.pairs.iloc[0]
    first, second = found.means.index
    size, lower, upper = differences(scale, row[INTERVAL], row.get("mcci", 0))
    pair = f"{_quoted(second)} {'over' if scale.is_ratio else 'minus'} {_quoted(first)}"
    return f"The {scale.reported}, {pair}, is {size} ({lower} to {upper})."


def verdict(found: Subgroups) -> str:
    if found.collinear:
        return tangled(found.moderator)
    return _DIFFER.judged(found.test, found.level)


def caveats(found: Subgroups) -> str:
    return joined(_assumption(found), _few(found), _lone(found), *found.caveats)


def tangled(name: str) -> str:
    return (
        f"These studies cannot tell {name!r} apart from the other moderators, so its estimates "
        "rest on the priors."
    )


def averaging(others: list[str]) -> str:
    return f"This is averaged over the studies' own values of {named(others)}." if others else ""


def evidence(test: Omnibus) -> str:
    """A test's result, such as "χ² = 1.768 on 2 df, p = 0.41"."""
    if test.statistic is None:
        return f"posterior tail probability {subgroups.probability(test.p, test.mcci)}"
    if math.isnan(test.statistic):
        return "too few clusters for a robust test"
    symbol, df = "χ²", f"{test.df}"
    if test.df_residual is not None:
        symbol, df = "F", f"{test.df} and {round(test.df_residual, 1):,g}"
    return f"{symbol} = {rounded(test.statistic, 4)} on {df} df, {p_value(test.p)}"


def p_value(p: float) -> str:
    return "p < 0.0001" if p < 1e-4 else f"p = {rounded(p, 2)}"


def interval_name(level: float, bayesian: bool) -> str:
    return f"{100 * level:g}% {'credible' if bayesian else 'confidence'} interval"


def differences(scale: Measure, values: Iterable[float], error: float) -> list[str]:
    """A contrast and its limits. A ratio near 1 gets the digits that show how far from 1 it is."""
    values = list(values)
    gap = max(map(abs, values))
    digits = max(3, 2 - math.floor(math.log10(gap))) if scale.is_ratio and gap else 3
    with np.errstate(over="ignore"):
        error = error * float(scale.back(values[0])) if scale.is_ratio else error
        return [rounded(float(scale.shown(value)), digits, error) for value in values]


def _few(found: Subgroups) -> str:
    """What is uncertain about small categories that were fitted alone."""
    if not found.separate:
        return ""
    unit = "clusters" if "clusters" in found.means else "studies"
    sizes = found.means.get("clusters", found.means["k"])
    small = [label for label, n in sizes.items() if n <= _FEW and label not in found.borrowed]
    result = "rests largely on its prior" if found.is_bayesian else "is very uncertain"
    return f"With at most two {unit} in {named(small)}, τ there {result}." if small else ""


def _lone(found: Subgroups) -> str:
    unit = "cluster" if "clusters" in found.means else "study"
    sizes = found.means.get("clusters", found.means["k"])
    if not (lone := list(sizes.index[sizes == 1])):
        return ""
    verb = "rests" if len(lone) == 1 else "each rest"
    return (
        f"The {'category' if len(lone) == 1 else 'categories'} {named(lone)} {verb} on one "
        f"{unit}, so any difference may be peculiar to that {unit}."
    )


def _pairs(found: Subgroups) -> str:
    assert found.pairs is not None
    scale, rows = contrast_measure(found.measure), found.pairs
    widest = rows.iloc[int(np.argmax(np.abs(rows["estimate"])))]
    size, lower, upper = differences(scale, widest[INTERVAL], widest.get("mcci", 0))
    kind = interval_name(found.level, found.is_bayesian)
    how = "over" if scale.is_ratio else "minus"
    which = "For" if len(rows) == 1 else "The widest gap is in"
    return joined(
        f"Each row gives the {scale.reported} between two categories of {found.moderator!r}: the "
        f"first named {how} the second.",
        f"{which} {widest.name!r}{' it is' if len(rows) == 1 else ':'} {size} "
        + ("(no interval)." if math.isnan(widest["lower"]) else f"({kind} {lower} to {upper})."),
        averaging(found.others),
        "The pairs are not adjusted for multiplicity." * (len(rows) > 1),
    )


def _cut(found: Subgroups) -> str:
    assert found.pairs is not None
    scale = contrast_measure(found.measure)
    if not (found.pairs[INTERVAL].abs() > scale.bounds[1]).any(axis=None):
        return ""
    remedy = f" Analyse these studies as {scale.unbounded} instead." if scale.unbounded else ""
    return f"Limits beyond ±{scale.bounds[1]:g} are impossible, and were cut there.{remedy}"


def _assumption(found: Subgroups) -> str:
    if found.constant:
        return NO_HETEROGENEITY
    if found.borrowed:
        return (
            f"The shared τ was kept for {named(found.borrowed)}, where the studies are too few to "
            "give another. Any other category was fitted alone, with its own τ."
        )
    return "Each category was fitted alone, with its own τ." if found.separate else _shared(found)


def _shared(found: Subgroups) -> str:
    """One τ for all raises false alarms where the categories are unlike in both size and τ."""
    k = found.means["k"]
    is_clear = found.test.is_clear(found.level) and not found.collinear
    if found.flexible or not is_clear or k.max() < 2 * k.min():
        return ""
    can_separate = not found.others and "clusters" not in found.means
    return (
        "This assumes the same τ in every category; if the effects vary more in a small one, "
        "differences seem clearer than they are." + " Check with separate_tau=True." * can_separate
    )


def _columns(found: Subgroups) -> str:
    scale = find_measure(found.measure)
    columns = "tau is" if found.is_bayesian else "tau and se are"
    return joined(
        f"In the table, pred_lower to pred_upper is the {100 * found.level:g}% prediction interval "
        f"for the true {scale.reported} in a new study of the category."
        if found.means["pred_lower"].notna().any()
        else "",
        f"The table's {columns} on the scale of {the(scale.analysed)}." * scale.is_transformed,
    )


def the(quantity: str) -> str:
    return quantity if quantity.startswith("Fisher's") else f"the {quantity}"


def _count(row: pd.Series) -> str:
    k = int(row["k"])
    if "clusters" not in row:
        return f"{k:,} {'study' if k == 1 else 'studies'}"
    return effects_in_clusters(k, int(row["clusters"]))


def effects_in_clusters(effects: int, clusters: int) -> str:
    return (
        f"{effects:,} effect{'s' * (effects != 1)} in {clusters:,} cluster{'s' * (clusters != 1)}"
    )


def _quoted(label: Any) -> str:
    return repr(str(label))


def named(labels: Iterable[Any]) -> str:
    quoted = list(map(_quoted, labels))
    return enumerated(quoted) if len(quoted) <= 4 else listing(quoted, 4)
