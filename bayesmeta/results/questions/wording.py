"""The sentences of each question, from its numbers."""

import numpy as np
import pandas as pd

from bayesmeta.answers.phrases import chance, joined, reported
from bayesmeta.data.measures import find_measure
from bayesmeta.results.questions import numbers
from bayesmeta.util.display import rounded
from bayesmeta.util.errors import listing

_MOST_GROUPS = 8
_ENOUGH_FOR_A_FUNNEL = 10
#: The measures whose standard error is computed from the effect.
_TILTED = ("SMD", "SMDH", "SMCC", "SMCR", "OR", "COR", "PR", "PLO", "IR", "IRLN")


def along(found: numbers.Profile) -> str:
    table, counts = found.table, found.rows["n_modes"]
    first, last = (_quartiles(table, i) for i in found.ends)
    name = find_measure(found.measure).reported
    sentence = f"The median true {name} in a new study is {first}, and {last}."
    if counts.nunique() > 1:
        sentence += f" The shape changes too: it has from {counts.min()} to {counts.max()} modes."
    return sentence


def _quartiles(table: pd.DataFrame, i: int) -> str:
    value, row = table.index[i], table.iloc[i]
    where = f"{value:.6g}" if isinstance(value, float) else value
    return (
        f"{rounded(row['median'])} (quartiles {rounded(row['q25'])} to {rounded(row['q75'])}) "
        f"at {table.index.name} = {where}"
    )


def probability(found: numbers.Probability) -> str:
    given = {"above": found.above, "below": found.below}
    bounds = " and ".join(f"{word} {x:g}" for word, x in given.items() if x is not None)
    name = find_measure(found.measure).reported
    return (
        f"The probability that the pooled {name} is {bounds} is {chance(found.of_mean)} "
        f"(Monte Carlo error ±{found.mcci:.1%}). For the true {name} in a new study it is "
        f"{chance(found.of_new_study)}."
    )


def heterogeneity(found: numbers.Heterogeneity) -> str:
    if not found.estimated:
        return "The fixed-effect model assumes that I² is 0. Fit TwoLevel to estimate it."
    share, lower, upper = found.table.iloc[0]
    residual = " that the moderators leave" if found.residual else ""
    return (
        f"True differences between studies make up {share:.0f}% of the variance{residual} "
        f"({found.level * 100:g}% credible interval {lower:.0f}% to {upper:.0f}%)."
    )


def study_effects(found: numbers.StudyEffects) -> str:
    row = found.table.loc[found.most_moved]
    return (
        f"Each estimate borrows from the other studies. {found.most_moved} moves most, from "
        f"{rounded(row['observed'])} to {rounded(row['estimate'])}."
    )


def multimodality(found: numbers.Multimodality) -> str:
    return (
        f"The probability of more than one mode is {chance(1 - found.shares[0])}, among effects "
        f"observed with sampling variance {found.variance:.3g}."
    )


def clustering(found: numbers.Clustering) -> str:
    several = [f"{len(x)} studies ({listing(x, 3)})" for x in found.groups if len(x) > 1]
    more = f"; and {len(several) - _MOST_GROUPS} more" if len(several) > _MOST_GROUPS else ""
    return (
        "Each entry is the probability that two studies share a component. Groups that do so more "
        f"often than not, from the lowest effects up: {'; '.join(several[:_MOST_GROUPS]) or 'none'}"
        f"{more}. In no group: {len(found.groups) - len(several)}."
    )


def bayes_factors(found: numbers.BayesFactors) -> str:
    sentences = []
    for tested, value in found.logs.items():
        subject, size = "an effect" if tested == "effect" else tested, abs(value)
        odds = rounded(np.exp(size)) if size < 20 else f"10^{size / np.log(10):.0f}"
        sides = f"with {subject} as without" if value > 0 else f"without {subject} as with it"
        sentences.append(f"The data are {odds} times as likely {sides}.")
    return joined(*sentences, "These odds depend on the priors you chose.")


def small_study_effects(found: numbers.SmallStudies) -> str:
    k, measure, limits = len(found.y), found.measure, found.rows["estimate"]
    pet, peese = (reported(measure, limits[name]) for name in (numbers.PET, numbers.PEESE))
    verdict = (
        "Less precise studies report different effects, which publication bias is one cause of"
        if found.detected
        else "There is no clear sign of small-study effects, which does not rule them out"
    )
    sentences = [
        f"{verdict} (random-effects Egger test, p = {found.p:.2g}). The pooled "
        f"{find_measure(measure).reported} of {reported(measure, found.pooled)} "
        f"becomes {pet} (PET) or {peese} (PEESE) for a study without sampling error."
    ]
    if k < _ENOUGH_FOR_A_FUNNEL:
        few = f"With {k} studies, fewer than {_ENOUGH_FOR_A_FUNNEL}, these tests mean little."
        sentences.insert(0, few)
    if not found.independent:
        sentences.append("Egger's tests treat the studies as independent; PET and PEESE do not.")
    if measure in _TILTED:
        sentences.append(
            "This measure's standard error depends on the effect, which alone tilts a funnel."
        )
    return joined(*sentences)


def sensitivity(found: numbers.Sensitivity) -> str:
    return joined(_verdict(found), *_skipped(found.skipped), unconverged(found.rows))


def _claim(found: numbers.Sensitivity) -> str:
    measure = find_measure(found.measure)
    if found.cut is None:
        _, lower, upper = (reported(found.measure, value) for value in found.fitted)
        return f"the pooled {measure.reported} lies between {lower} and {upper}"
    side = {1: "lies above", -1: "lies below", 0: "includes"}[
        numbers.sides(found.rows, found.cut)[0]
    ]
    return (
        f"the {found.level * 100:g}% interval of the pooled {measure.reported} {side} "
        f"{measure.back(found.cut):g}"
    )


def _verdict(found: numbers.Sensitivity) -> str:
    claim, checks = _claim(found), len(found.rows) - 1
    if not (names := list(found.rows.index[found.overturns])):
        return f"In the fit and in all {checks} checks, {claim}: the conclusion survives."
    verdict = (
        f"In the fit, {claim}, but that is overturned by {len(names)} of {checks} checks: "
        f"{listing(names, 6)}."
    )
    if found.unclustered in names:
        verdict += " The mixture ignores the clusters, which alone narrows its interval."
    if found.too_close_to_call:
        verdict += " The interval ends within Monte Carlo error of that value; use more draws."
    return verdict


def _skipped(skipped: numbers.Skipped) -> list[str]:
    sentences = []
    if skipped.priors is not None:
        sentences.append(f"Other priors were not tried, because {skipped.priors}.")
    if skipped.shape_needs is not None:
        sentences.append(
            f"Another shape of effects was not tried: that needs {skipped.shape_needs} studies."
        )
    if skipped.shape is not None:
        sentences.append(
            f"Non-normal effects were not tried: {skipped.shape}."
            if skipped.shape_is_non_normal
            else f"Another shape of effects was not tried, because {skipped.shape}."
        )
    if (count := skipped.dropped_only) is not None:
        sentences.append(f"Only the {count} most influential studies were dropped; see max_refits.")
    return sentences


def cumulative(found: numbers.Cumulative) -> str:
    estimates, steps = found.table["estimate"], found.only_steps
    return joined(
        f"The pooled {find_measure(found.measure).reported} moves from "
        f"{rounded(estimates.iloc[0])} to {rounded(estimates.iloc[-1])}.",
        _settled(found),
        "" if steps is None else f"Only {steps} steps were fitted; see max_refits.",
        unconverged(found.rows),
    )


def _settled(found: numbers.Cumulative) -> str:
    if (null := find_measure(found.measure).null) is None:
        return ""
    if (first := found.clear_from(null)) is None:
        return "With all studies its interval still covers no effect."
    name, k = found.rows.index[first], found.rows["k"].iloc[first]
    return f"From {name} (k = {k}) on, its interval stays clear of no effect."


def unconverged(rows: pd.DataFrame) -> str:
    failed = rows.index[~rows["converged"]]
    return f"These fits have not converged: {listing(failed)}." if len(failed) else ""
