"""The sentences of the questions that need no refit, from their numbers."""

import numpy as np

from bayesmeta.answers.phrases import (
    chance,
    impossible,
    joined,
    odds,
    reported,
    reported_together,
    settings,
)
from bayesmeta.data.measures import find_measure
from bayesmeta.results.questions import numbers
from bayesmeta.results.questions.precision import note_on_ranges
from bayesmeta.results.questions.scope import scale_name, shown_scale
from bayesmeta.util.display import rounded
from bayesmeta.util.errors import listing

_MOST_GROUPS = 8
#: As much probability as lies beyond a limit of a 95% interval.
_TAIL = 0.025


def along(found: numbers.Profile) -> str:
    scale, units, counts = find_measure(found.measure), found.units, found.rows["n_modes"]
    ends = [_at_one_value(found, i) for i in found.ends]
    if found.by_category and len(ends) == 2:
        ends = [f"lowest {ends[0]}", f"highest {ends[1]}"]
    kind = "observed" if found.variances.any() else "true"
    subject = f"the median {kind} {scale.reported} in {units.new} is {', and '.join(ends)}."
    return joined(
        found.condition.opening(units, subject),
        _what_the_intervals_hold(found),
        f"The predicted shape changes too: it has from {counts.min()} to {counts.max()} modes, "
        "the evidence for which multimodality() weighs."
        if counts.nunique() > 1
        else "",
        shown_scale(found.measure),
        f"Skewness and modes are on {scale_name(found.measure)}." if scale.is_transformed else "",
        found.condition.doubts(),
        found.doubt,
        impossible(found.measure, found.rows[["lower", "upper"]].to_numpy().ravel()),
    )


def _what_the_intervals_hold(found: numbers.Profile) -> str:
    least, most = found.variances.min(), found.variances.max()
    if most > 0:
        size = f"{most:.3g}" if least == most else f"{least:.3g} to {most:.3g}"
        return (
            f"These intervals are for the estimate in {found.units.new} with a sampling variance "
            f"of {size}, not for its true effect or the mean."
        )
    if found.varies:
        return f"These intervals are for the true effect in {found.units.new}, not for the mean."
    return (
        "The fixed-effect model allows no other variation, so these are also the intervals of the "
        "mean."
    )


def _at_one_value(found: numbers.Profile, i: int) -> str:
    median, lower, upper = (
        reported(found.measure, found.rows[name].iloc[i], found.mcci[name].iloc[i])
        for name in ("median", "lower", "upper")
    )
    where = settings({str(found.rows.index.name): found.rows.index[i]})
    interval = f"{found.level * 100:g}% prediction interval {lower} to {upper}"
    if found.by_category and len(found.ends) == 2:
        return f"at {where} ({median}; {interval})"
    return f"{median} ({interval}) at {where}"


def probability(found: numbers.Probability) -> str:
    given = {"above": found.above, "below": found.below}
    bounds = " and ".join(f"{word} {x:g}" for word, x in given.items() if x is not None)
    name, units, first = find_measure(found.measure).reported, found.units, found.leading
    mean = "mean" if first.condition.at else "pooled"
    sentences = [
        first.condition.opening(
            units,
            f"the probability that the {mean} {name} is {bounds} is {first.of_mean}; for the true "
            f"{name} in {units.new} it is {first.of_new_study}.",
        )
    ]
    if found.overall is not None:
        asked = found.asked
        both = f"they are {asked.of_mean} for the mean and" if found.means_differ else "it is"
        rest = f"{both} {asked.of_new_study} for {units.new}."
        sentences.append(asked.condition.opening(units, rest))
        sentences.append("The table's first two rows hold at that average.")
    return joined(
        *sentences,
        "" if found.varies else "The fixed-effect model allows no unexplained heterogeneity.",
        found.asked.condition.doubts(),
        found.doubt,
        note_on_ranges(list(found.chances.values())),
        _impossible_share(found),
    )


def _impossible_share(found: numbers.Probability) -> str:
    scale, predictive = find_measure(found.measure), found.leading.predictive
    outside = predictive.cdf(scale.bounds[0]), 1 - predictive.cdf(scale.bounds[1])
    if max(outside) <= _TAIL:
        return ""
    remedy = f" Analyse these studies as {scale.unbounded} instead." if scale.unbounded else ""
    return (
        f"The model allows an impossible {scale.reported} in {found.units.new}, so these "
        f"probabilities are unreliable.{remedy}"
    )


def heterogeneity(found: numbers.Heterogeneity) -> str:
    if found.tau is None:
        left = " beyond the moderators" if found.residual else ""
        return f"The fixed-effect model assumes that I²{left} is 0. Fit TwoLevel to estimate it."
    share, lower, upper = (_percent(x, found.mcci[0]) for x in found.table.iloc[0])
    limits = f"{lower} to {upper}" if lower != upper else f"{lower} at both ends"
    tau, least, most = (rounded(x, error=found.tau_mcci) for x in found.tau)
    interval, table = f"{found.level * 100:g}% credible interval", found.table["estimate"]
    between = "clusters" if found.shared else found.units.many
    variance = "that the moderators leave" if found.residual else "of the observed effects"
    sentences = [
        f"True differences between {between} make up {share} of the variance {variance} (I²; "
        f"{interval} {limits}), and sampling error the rest."
    ]
    if "within" in table:
        parts = [_percent(table.iloc[i], found.mcci[i]) for i in range(1, len(table) - 1)]
        names = [f"between levels of {x.removeprefix('between ')!r}" for x in table.index[1:-2]]
        listed = ", ".join(map(" ".join, zip(parts[:-1], names, strict=True)))
        sentences.append(f"That is {listed} and {parts[-1]} between single effects.")
    elif "between clusters" in table:
        outer, inner = (_percent(table.iloc[i], found.mcci[i]) for i in (1, 2))
        sentences.append(f"That is {outer} between clusters and {inner} within them.")
    return joined(
        f"{'Beyond the moderators, the' if found.residual else 'The'} effects vary less than "
        "sampling error alone would make them, so they give no sign of true differences. What "
        "follows is how much the data and the prior still allow."
        if found.alike
        else "",
        *sentences,
        f"The SD of those differences, tau, has a median of {tau} ({interval} {least} to {most}) "
        f"on {scale_name(found.measure)}.",
        "The model allows no such differences within a cluster; ThreeLevel does." * found.shared,
        f"The shares have a Monte Carlo error of up to {np.ceil(found.mcci.max()):.0f} points."
        if found.mcci.max() > 1
        else "",
        found.doubt,
    )


def _percent(value: float, mcci: float) -> str:
    if mcci <= 0.1:
        return chance(value / 100)
    return "over 99%" if value >= 99.5 else "under 1%" if value <= 0.5 else f"{value:.0f}%"


def study_effects(found: numbers.StudyEffects) -> str:
    units, i, measure = found.units, found.most_moved, found.measure
    row, scale = found.rows.iloc[i], find_measure(measure)
    estimate, lower, upper = reported_together(measure, row[numbers.INTERVAL], found.mcci[i])
    same = " with the same moderators" if found.moderated else ""
    judged = f" on {scale_name(measure)}" if scale.is_transformed else ""
    return joined(
        f"Each row has an observed {scale.reported}, and an estimate of the true "
        f"one with its {found.level * 100:g}% credible interval.",
        shown_scale(measure),
        f"Each estimate borrows from the other {units.many}."
        if found.varies
        else f"The fixed-effect model gives all {units.many}{same} one true value.",
        f"{units.one.capitalize()} '{found.rows.index[i]}' moves most{judged}, from "
        f"{reported(measure, row['observed'])} to {estimate} ({lower} to {upper}).",
        found.doubt,
        impossible(measure, found.rows[["lower", "upper"]].to_numpy().ravel()),
    )


def multimodality(found: numbers.Multimodality) -> str:
    sentence = (
        f"the probability of more than one mode is {found.several}, among effects observed with "
        f"sampling variance {found.variance:.3g}{' times phi' * found.inflated} on "
        f"{scale_name(found.measure)}."
    )
    return joined(
        found.condition.opening(found.units, sentence),
        "That is for effects from different clusters." * found.clustered,
        "" if found.within is None else f"Within one cluster it is {found.within}.",
        "Modes that come from differences in the moderators are not counted."
        if found.condition.at or found.condition.averaged
        else "",
        found.condition.doubts(),
        found.doubt,
        note_on_ranges(list(found.chances.values())),
    )


def clustering(found: numbers.Clustering) -> str:
    several = [f"{len(x)} {found.units} ({listing(x, 3)})" for x in found.groups if len(x) > 1]
    more = f"; and {len(several) - _MOST_GROUPS} more" if len(several) > _MOST_GROUPS else ""
    return joined(
        f"Each entry is the probability that two {found.units} share a component.",
        "Components hold what the moderators' slopes leave." * found.residual,
        "Groups whose pairs, on average, share one more often than not, from the lowest effects "
        f"up: {'; '.join(several[:_MOST_GROUPS]) or 'none'}{more}.",
        f"{found.units.capitalize()} in no group: {len(found.groups) - len(several)}.",
        "Several components can make up one mode, so groups alone do not show distinct kinds of "
        f"{'study' if found.units == 'studies' else found.units[:-1]}; see multimodality().",
    )


def bayes_factors(found: numbers.BayesFactors) -> str:
    scale, sentences = find_measure(found.measure), []
    zero = chance(0.5) if found.measure == "PLO" else f"{scale.back(0.0):g}"
    where = " at the average moderators" if found.moderated else ""
    hypotheses = {
        "effect": (
            f"an unknown pooled {scale.reported}" if scale.null is None else "an effect",
            f"a pooled {scale.reported} of {zero}{where}",
        ),
        "heterogeneity": ("heterogeneity" + " beyond the moderators" * found.moderated, "tau = 0"),
    }
    for tested, value in found.logs.items():
        size, (some, none) = abs(value), hypotheses[str(tested)]
        favoured, other = (some, none) if value > 0 else (none, some)
        sentences.append(
            f"The data are {odds(size)} times as likely with {favoured} as with {other}."
        )
    if scale.null is None:
        sentences.insert(1, "That null is mu = 0, which for this measure does not mean no effect.")
    return joined(*sentences, "These factors depend on the priors you chose.")
