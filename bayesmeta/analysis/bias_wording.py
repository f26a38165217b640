"""The sentences on publication bias, and on whether a filter explains a shape."""

import math

from bayesmeta.analysis.bias import BiasCheck, Cause, Twins, Unchecked, Verdict
from bayesmeta.analysis.interpretation import Interpretation
from bayesmeta.analysis.shape import LongTail
from bayesmeta.answers.phrases import impossible, joined, reported_together
from bayesmeta.answers.subgroup_wording import p_value
from bayesmeta.data.measures import find_measure
from bayesmeta.models.filter_notes import mostly_single
from bayesmeta.publication import note_on_intervals
from bayesmeta.results.filter_factor import LARGEST_FROM_DRAWS
from bayesmeta.results.marginals import Marginal
from bayesmeta.results.questions.average_answer import MODERATE, STRONG
from bayesmeta.util.display import rounded
from bayesmeta.util.errors import enumerated

#: In posterior SDs: a shift of the mean that is almost nothing, and one that is much the same.
_SLIGHT, _SAME = 0.1, 0.5
_LARGEST = 1000
#: Each completes "because".
_WHY_NOT = {
    Unchecked.COVARIANCE: "a publication filter needs independent sampling errors",
    Unchecked.SPARSE: "counts as sparse as these give no reliable p-values",
    Unchecked.CLUSTERS: "the model of any shape takes no filter together with clusters",
    Unchecked.TOO_MANY: "that is slow with so many effects; bias= (--bias) does it anyway",
    Unchecked.NO_MODEL: "no model that suits it was fitted",
    Unchecked.UNCONVERGED: "a model that it needs did not converge",
}
_FILTERS = "normal effects with a publication filter"


def paragraph(check: BiasCheck, found: Interpretation) -> str:
    if not isinstance(main := check.main, Twins):
        skipped = f"Publication bias was not checked, because {_WHY_NOT[main]}." if main else ""
        return joined(skipped, _funnel(check, found), _large_studies(found))
    measure = found.pooled.measure
    means = [x for twins in check.twins for x in (*twins.mean.interval(), twins.plain_mean.mean)]
    return joined(
        _opening(check, main, found),
        _significance(check, main, found),
        _evidence(check, main),
        _adjustment(check, main, found),
        _any_shape(check, main),
        _ignored(check, main, found),
        "" if impossible(measure, found.pooled.mean) else impossible(measure, means),
        _funnel(check, found),
        _large_studies(found),
    )


def _opening(check: BiasCheck, main: Twins, found: Interpretation) -> str:
    measure = found.pooled.measure
    favoured = main.bias.favoured(measure)
    if check.reported:
        return (
            f"The results above allow for {main.bias.description(measure)}, and so describe all "
            "studies, published or not."
        )
    start = f"Publication bias was checked by fitting a filter that favours {favoured}"
    if main.bias.direction == "either":
        return f"{start} (two-sided p ≤ 0.05), which suits these data better than a one-sided one."
    return f"{start} (one-sided p ≤ 0.025), a direction taken from the pooled estimate."


def _significance(check: BiasCheck, main: Twins, found: Interpretation) -> str:
    """How many results the filter favours. All, or none, leave its weight to the prior."""
    studies, units = main.plain.studies, "effects" if found.size.clusters else "studies"
    counts, k = main.bias.counts(studies), len(studies)
    if counts[0] == k:
        far = _shift(main.mean, main.plain_mean) < _SLIGHT and not main.shows_filter
        return joined(
            f"All {k:,} {units} have such a result, so the data cannot show how many others went "
            "unpublished.",
            "They lie so far from no effect that a filter would change almost nothing."
            if far
            else "What follows is an extrapolation, which depends on the prior and on the assumed "
            "shape: true effects that all lie well away from no effect would look the same.",
        )
    if not counts[0] and not check.reported:
        return (
            f"None of the {k:,} {units} has such a result, so there is no excess of them for a "
            "filter to explain."
        )
    note = note_on_intervals(main.bias, studies)
    verb = "has" if counts[0] == 1 else "have"
    return joined(
        f"Of the {k:,} {units}, {counts[0]:,} {verb} such a result." * bool(counts[0]), note
    )


def factor(twins: Twins) -> str:
    """The filter's Bayes factor, to the digits that hold. Empty if there is none."""
    if twins.factor is None:
        return ""
    log, error = twins.factor
    largest = LARGEST_FROM_DRAWS if error else _LARGEST
    if abs(log) > math.log(largest):
        return f"over {largest:,}" if log > 0 else f"under 1/{largest:,}"
    size = _within_its_grade(math.exp(abs(log)), error)
    return size if log > 0 or size in ("1", "1.0") else f"1/{size}"


def _within_its_grade(size: float, relative_error: float) -> str:
    """Rounded, but never across the limit of moderate or of strong evidence."""
    texts = [rounded(size, 2, size * relative_error), *(rounded(size, n) for n in range(2, 18))]
    limits = (MODERATE, STRONG)
    return next(
        text
        for text in texts
        if all((float(text.replace(",", "")) >= x) == (size >= x) for x in limits)
    )


def _strength(twins: Twins) -> str:
    assert twins.factor is not None
    return "strong" if abs(twins.factor.log) >= math.log(STRONG) else "moderate"


def _evidence(check: BiasCheck, main: Twins) -> str:
    if main.factor is None:
        return "A sampled model with several cuts gives no Bayes factor for its filter."
    given = f"(Bayes factor {factor(main)}, given an effect)"
    if_normal = check.mixture is not None or check.verdict is Verdict.FILTER_IF_NORMAL
    start = "If the true effects are normal, t" if if_normal else "T"
    if main.shows_filter:
        return f"{start}here is {_strength(main)} evidence for such a filter {given}."
    if main.factor.log <= -math.log(MODERATE):
        rest = " That does not rule out a mild one, or bias of another kind."
        return f"{start}here is {_strength(main)} evidence against such a filter {given}.{rest}"
    rest = ", so publication bias is neither shown nor ruled out" * (check.verdict is Verdict.OPEN)
    return f"{start}he data say little for or against such a filter {given}{rest}."


def _estimate(twins: Twins, mean: Marginal) -> str:
    measure = twins.plain.studies.measure
    return "{} ({} to {})".format(*reported_together(measure, mean.interval(), mean.mcci))


def weight(chance: Marginal) -> list[str]:
    """Its mean and limits in percent."""
    shares = chance.interval()
    return [f"{100 * x:.0f}%" if x >= 0.01 else f"{rounded(100 * x, 1)}%" for x in shares]


def _side(mean: Marginal) -> int:
    _, lower, upper = mean.interval()
    return (lower > 0) - (upper < 0)


def _shift(one: Marginal, other: Marginal) -> float:
    """How far apart two means surely are, in SDs."""
    return (abs(one.mean - other.mean) - one.mcci - other.mcci) / max(one.sd, other.sd)


def _adjustment(check: BiasCheck, main: Twins, found: Interpretation) -> str:
    measure, mean = find_measure(found.pooled.measure), main.mean
    null, before, after = f"{measure.back(0.0):g}", _side(main.plain_mean), _side(mean)
    start = (
        "With the filter" if main.shows_filter or check.reported else "If there is such a filter"
    )
    start += f", in the {main.plain.model.about.name} model" * check.other_model
    value, lower, upper = reported_together(found.pooled.measure, mean.interval(), mean.mcci)
    moved = f"includes {null}" if not after else f"lies {'above' if after > 0 else 'below'} {null}"
    unshown = check.verdict in (Verdict.OPEN, Verdict.AGAINST) and main.factor is not None
    return joined(
        f"{start}, the pooled {measure.reported} is {value} (95% credible interval {lower} to "
        f"{upper}), against {_estimate(main, main.plain_mean)} without{_chances(main)}.",
        f"The interval then {moved}." * (before != after),
        "The adjustment takes the filter for granted, and so is made even where there is no bias."
        if unshown and (before != after or _shift(mean, main.plain_mean) > _SAME)
        else "",
    )


def _chances(main: Twins) -> str:
    """A clause on the weights, unless all results or none are of the favoured kind."""
    counts = main.bias.counts(main.plain.studies)
    if not (counts[0] and counts[1:].any()):
        return ""
    chances = enumerated(["{} ({} to {})".format(*weight(x)) for x in main.weights.values()])
    which = "other results" if len(counts) == 2 else f"results with {enumerated([*main.weights])}"
    return f", and {which} are {chances} as likely to be published as the favoured ones"


def _any_shape(check: BiasCheck, main: Twins) -> str:
    """Whether the evidence and the adjusted mean stand without normal effects."""
    if (free := check.mixture) is None:
        return ""
    mimic = "True effects of another shape can look like a filter"
    if not isinstance(free, Twins):
        start = mimic if main.shows_filter else "These effects do not seem to be normal"
        remedy = " Mixture(smooth=True, bias=...) would try one." * (free is Unchecked.NO_MODEL)
        return (
            f"{start}, and no other shape was tried with the filter, because {_WHY_NOT[free]}."
            f"{remedy}"
        )
    given = f" (Bayes factor {factor(free)})"
    if free.factor is None:
        verdict = "A model of any shape was fitted with the filter too."
    elif free.shows_filter:
        how = "the evidence stands" if main.shows_filter else "there is evidence for the filter"
        how += ", though it is only moderate" * (
            main.shows_filter and _strength(free) == "moderate" != _strength(main)
        )
        verdict = f"Without the assumption of normal effects {how}{given}."
    elif main.shows_filter:
        verdict = (
            f"{mimic}, and without the assumption of normal effects the evidence does not "
            f"stand{given}, so publication bias is neither shown nor ruled out."
        )
    else:
        verdict = (
            f"Without the assumption of normal effects there is no clear evidence for a "
            f"filter either{given}."
        )
    same = _shift(free.mean, main.mean) < _SAME and _side(free.mean) == _side(main.mean)
    adjusted = _estimate(free, free.mean)
    if same:
        return f"{verdict} The adjusted value is then much the same, at {adjusted}."
    return f"{verdict} The adjusted value is then {adjusted}, so it depends on that assumption."


def _ignored(check: BiasCheck, main: Twins, found: Interpretation) -> str:
    model = main.plain.model
    lost = ["the clusters"] * (found.size.clusters is not None and model.cluster is None)
    lost += [repr(name) for name in found.groupings]
    return joined(
        "This check takes the estimates and their p-values, not the counts, and has the scaled "
        "default priors." * check.ignores_counts,
        f"This check ignores {enumerated(lost)}." if lost else "",
        "The model of any shape ignores the clusters."
        * (model.cluster is not None and isinstance(check.mixture, Twins)),
        "The filter acts within clusters, and would miss any that went unpublished whole."
        * (model.cluster is not None),
        "Most clusters have one effect, so it may correct too little; compare an analysis without "
        "the clusters." * mostly_single(model.studies, model.cluster),
    )


def _funnel(check: BiasCheck, found: Interpretation) -> str:
    """Egger's test, where it shows a trend, and how that goes with the filter."""
    if found.funnel is None:
        return ""
    slope, p = found.funnel
    trend = (
        f"Less precise studies tend to report {'larger' if slope > 0 else 'smaller'} values "
        f"(random-effects Egger test, {p_value(p)})"
    )
    if not isinstance(main := check.main, Twins):
        return (
            f"{trend}, so the pooled value may be biased; publication bias is one possible cause."
        )
    towards = main.bias.direction
    if towards == "either":
        towards = "less" if main.plain_mean.mean < 0 else "greater"
    if (slope > 0) != (towards == "greater"):
        return f"{trend}. Such a filter would do the opposite, so that trend needs another cause."
    if main.shows_filter or check.verdict is Verdict.FILTER:
        return f"{trend}, as such a filter would make them."
    return (
        f"{trend}, so the pooled value may be biased all the same. That trend can come from "
        "publication bias of this or another kind, or from real differences between small and "
        "large studies."
    )


def _large_studies(found: Interpretation) -> str:
    if found.common is None:
        return ""
    value, lower, upper = reported_together(found.pooled.measure, found.common, 0.0)
    return (
        "The largest studies disagree with the pooled value: a fixed-effect analysis of the "
        f"counts, in which they weigh most, gives {value} (95% confidence interval {lower} to "
        f"{upper}). Either their true effects differ from the others', or the smaller studies are "
        "biased, and the pooled value with them."
    )


def cause(check: BiasCheck, found: Interpretation) -> str:
    """Follows the sentence that names a long tail or several modes."""
    if check.cause is None or found.shape is None:
        return ""
    units = "clusters" if found.size.clusters else "studies"
    tail = None if found.shape.inner_modes else found.shape.tail
    them = {None: "those modes", LongTail.BOTH: "those tails"}.get(tail, "that tail")
    better = f"This shape predicts left-out {units} clearly better than {_FILTERS}"
    return {
        Cause.SHAPE: f"{better}, so such a filter alone does not explain {them}, though one may "
        "be present as well.",
        Cause.BOTH: f"{better}, but there is evidence for a filter too, so both seem to be "
        "present.",
        Cause.FILTER: f"But {_FILTERS} predict left-out {units} clearly better, so {them} may "
        "come from what was published rather than from the true effects.",
        Cause.INSEPARABLE: f"These data cannot separate shape from filter: neither this shape nor "
        f"{_FILTERS} predict left-out {units} clearly better.",
        Cause.UNCHECKED: f"Whether a publication filter could explain {them} was not checked.",
    }[check.cause]
