"""An analysis's findings, and what qualifies them, in words that need no statistics."""

import numpy as np

from bayesmeta.analysis.interpretation import Interpretation, Size
from bayesmeta.analysis.shape import Doubt, LongTail, Place, Shape
from bayesmeta.answers.phrases import chance, joined, reported, reported_together
from bayesmeta.answers.subgroup_wording import effects_in_clusters
from bayesmeta.data.measures import find_measure
from bayesmeta.results import sentences
from bayesmeta.results.questions.numbers import Pooled
from bayesmeta.util.display import rounded
from bayesmeta.util.errors import enumerated

#: With fewer independent studies than the first, two modes often go unseen. With no more than the
#: second, the prior of tau matters.
_FEW_FOR_A_SHAPE, _FEW_FOR_A_SPREAD = 20, 5
#: An I² of so many percent, in studies that agree, comes from a prior that is wide for them.
_MOSTLY = 50
_FROM_THE_PRIOR = (
    " That share comes from the published prior, which also widens the intervals; compare "
    "priors='scaled' (--priors scaled)."
)
#: What each ratio compares.
_COMPARED = {
    **{"RR": "risk is", "OR": "odds are", "PETO": "odds are"},
    **{"HR": "hazard is", "IRR": "rate is", "ROM": "mean is"},
}
_DOUBTS = {
    Doubt.NO_RIVAL: "This is only a hint: no normal random-effects model was fitted to compare "
    "it with",
    Doubt.NO_BETTER: "This is only a hint: it does not predict clearly better than a normal model",
    Doubt.INDISTINCT: "The effects are clearly not normal, but the modes are only a hint: not "
    "every one stands out, and a long tail can look like this",
}
_TAILS = {
    None: "",
    LongTail.LOW: ", and a long tail of low effects",
    LongTail.HIGH: ", and a long tail of high effects",
    LongTail.BOTH: ", and long tails on both sides",
}
_PLACES = {
    None: "",
    Place.WITHIN: "A shape within the clusters predicts clearly better than one between them.",
    Place.BETWEEN: "A shape between the clusters predicts clearly better than one within them.",
}


def counted(size: Size) -> str:
    """Such as "13 studies", or "100 effects in 17 clusters"."""
    if size.clusters is None:
        return f"{size.effects:,} {'study' if size.effects == 1 else 'studies'}"
    return effects_in_clusters(size.effects, size.clusters)


def finding(found: Interpretation) -> str:
    """The mean effect, and what to expect in a new study."""
    pooled, size = found.pooled, found.size
    start = f"{'In' if size.effects == 1 else 'Across'} {counted(size)}"
    start += ", averaged over their moderators" * pooled.moderated
    start += (
        f"{' and' if pooled.moderated else ','} allowing for a publication filter" * found.filtered
    )
    return joined(
        "" if found.converged else "NOT CONVERGED: these numbers are too rough to be reported.",
        found.unbounded,
        f"{start}, {sentences.mean_clause(pooled)}.",
        _verdict(pooled, sized=not found.unbounded),
        sentences.new_study_sentence(pooled),
        _direction(found),
        sentences.impossible_sentences(pooled),
        _heterogeneity(found),
        _levels(found),
    )


def _levels(found: Interpretation) -> str:
    if not found.levels:
        return ""
    *groupings, (_, within) = found.levels.items()
    parts = [f"{percent(x)} {name.replace('between ', 'by ', 1)}" for name, x in groupings]
    return f"That is {enumerated([*parts, f'{percent(within)} by single effects'])}."


def _verdict(pooled: Pooled, *, sized: bool) -> str:
    measure, (mean, lower, upper) = find_measure(pooled.measure), pooled.mean
    if measure.null is None or measure.null in measure.bounds:
        return ""
    none = "association" if measure.reported == "correlation" else "effect"
    null = f"{measure.back(measure.null):g}" + f", the value of no {none}" * bool(pooled.measure)
    if lower <= measure.null <= upper:
        return f"The interval includes {null}, so the average could lie on either side of it."
    side = f"The whole interval lies {'above' if lower > measure.null else 'below'} {null}"
    if pooled.measure not in _COMPARED or not sized:
        return f"{side}."
    ratio, error = np.exp(mean), np.exp(mean) * pooled.mcci
    if ratio >= 2:
        change = f"{rounded(ratio, 2, error)} times as high"
    else:
        change = f"{rounded(100 * abs(ratio - 1), 2, 100 * error)}% "
        change += "higher" if ratio > 1 else "lower"
    return f"{side}: on average, the {_COMPARED[pooled.measure]} about {change}."


def _direction(found: Interpretation) -> str:
    if (below := found.below_null) is None:
        return ""
    measure = find_measure(found.pooled.measure)
    side, share = ("below", below) if below > 0.5 else ("above", 1 - below)
    null = f"{measure.back(measure.null):g}"
    return f"The chance that a new study's true value lies {side} {null} is {chance(share)}."


def _heterogeneity(found: Interpretation) -> str:
    if found.i2 is None:
        return ""
    share, lower, upper = (percent(x) for x in found.i2)
    limits = f"{lower} at both ends" if lower == upper else f"{lower} to {upper}"
    units = "studies" if found.size.clusters is None else "effects"
    left = "that the moderators leave" if found.pooled.moderated else "in the results"
    if found.alike:
        return (
            f"{'Beyond the moderators, the' if found.pooled.moderated else 'The'} results agree at "
            "least as well as chance would have them, so they give no sign of real differences. "
            f"The data and the prior still let those make up {share} of the variation (I², 95% "
            f"credible interval {limits})."
        ) + _FROM_THE_PRIOR * (found.uses_published and found.i2.estimate >= _MOSTLY)
    return (
        f"Real differences between the {units}, rather than chance, make up {share} of the "
        f"variation {left} (I², 95% credible interval {limits})."
    )


def percent(share: float) -> str:
    if share > 99.9:
        return "over 99.9%"
    return f"{share:.1f}%" if share >= 98.5 else f"{share:.0f}%"


def shape(found: Interpretation) -> str:
    if found.unbounded:
        return ""
    if found.shape is None:
        failed = "The shape of the effects was not judged: the model for that did not converge."
        return failed * found.shape_failed
    start = "A"
    if found.shape.without_outlier:
        many = found.far_row is not None and len(found.far_row.effects) > 1
        start = f"Apart from {'those rows' if many else 'that row'}, a"
    clusters = ", but ignores the clusters," * (found.size.clusters is not None)
    if found.shape.clustered:
        clusters = (
            f", and allows for the clusters{' but no other grouping' * bool(found.groupings)},"
        )
    modes = _modes(found, found.shape)
    return joined(
        f"{start} model that lets the effects take any shape{clusters} finds {modes}",
        _inner_modes(found, found.shape) or _PLACES[found.shape.place],
    )


def _near(found: Interpretation, modes: tuple[float, ...], error: float) -> str:
    return enumerated([reported(found.pooled.measure, x, error) for x in modes])


def _inner_modes(found: Interpretation, shape: Shape) -> str:
    if not shape.inner_modes:
        return ""
    return (
        f"Within a typical cluster there are {len(shape.inner_modes)} clear modes, near "
        f"{_near(found, shape.inner_modes, shape.error)}, which the differences between clusters "
        "blur."
    )


def _modes(found: Interpretation, shape: Shape) -> str:
    places = _near(found, shape.modes, shape.error)
    units, count = "clusters" if found.size.clusters else "studies", found.informative.independent
    if len(shape.modes) == 1:
        few = f" With so few {units} ({count}), a second mode cannot be ruled out."
        few *= count < _FEW_FOR_A_SHAPE and not shape.inner_modes
        return f"one mode (peak), near {places}{_TAILS[shape.tail]}.{few}"
    several = f"{len(shape.modes)} modes (peaks), near {places}"
    if shape.explained:
        return f"{several}. The moderators account for them, so read those rather than the mean."
    if shape.doubt is None:
        return f"{several}, so the mean may describe few studies."
    clustered = " Clusters too can look like modes." * (units == "clusters" and not shape.clustered)
    return f"{several}. {_DOUBTS[shape.doubt]}.{clustered}"


def far_row(found: Interpretation) -> str:
    if (far := found.far_row) is None:
        return ""
    measure = find_measure(found.pooled.measure)
    decides = found.shape is not None and found.shape.without_outlier
    values = enumerated([rounded(measure.back(effect)) for effect in far.effects])
    if len(far.effects) > 1:
        return joined(
            f"The values of {values} in {far.name} lie outside what the other studies predict; "
            "check them against their sources.",
            _without(far.rest, "them"),
            "They alone change the shape of the effects." * decides,
        )
    return joined(
        f"The {measure.reported} of {values} in {far.name} lies outside what the other studies "
        "predict for one of its precision; check it against its source.",
        _without(far.rest, "it"),
        "It alone changes the shape of the effects." * decides,
    )


def _without(rest: Pooled, them: str) -> str:
    mean, lower, upper = reported_together(rest.measure, rest.mean, rest.mcci)
    text = f"Without {them} the pooled value would be {mean} ({lower} to {upper})"
    if rest.new_study is not None:
        text += ", and a new study's would lie between {} and {}".format(*sentences.limits(rest))
    return f"{text}."


def cautions(found: Interpretation) -> str:
    size, idle = found.informative, found.size.effects - found.informative.effects
    units, count = "clusters" if size.clusters else "studies", size.independent
    few = f"With so few {'informative ' * bool(idle)}{units} ({count}), the spread of the effects, "
    few += "and so every interval, depends on the prior."
    if found.self_scaled and found.has_published:
        few += " Try priors='published' (--priors published)."
    elif found.self_scaled:
        few += " Try one from your field, through priors="
        few += ", or state the measure to get a published one." if not found.pooled.measure else "."
    ignored = (
        enumerated(list(map(repr, found.ignored_groupings))) if found.ignored_groupings else ""
    )
    return joined(
        f"In {idle:,} of the {found.size.effects:,} rows nobody had the event, or everybody did, "
        "which says nothing about the effect." * bool(idle and count),
        found.unbounded_categories,
        few * (0 < count <= _FEW_FOR_A_SPREAD and found.varies),
        "These effects vary more than the published prior allows for, so the intervals may be too "
        "short. Compare priors='scaled' (--priors scaled)." * found.conflict,
        "The model ignores the clusters, so its credible interval may be too short."
        * found.ignores_clusters,
        f"The model ignores {ignored}, so its credible interval may be too short." * bool(ignored),
    )
