"""The sentences of the questions that refit a model, from their numbers."""

import math
from collections.abc import Iterable

from bayesmeta.answers.phrases import impossible, joined, reported, reported_together
from bayesmeta.data.measures import find_measure
from bayesmeta.results.questions import checks
from bayesmeta.util.errors import listing
from bayesmeta.util.types import INTERVAL

ENOUGH_FOR_A_FUNNEL = 10
#: The measures whose standard error is computed from the effect, or from the same counts.
_TILTED = ("SMD", "SMDH", "SMCC", "SMCR", "OR", "RR", "RD", "IRR", "COR", "PR", "PLO", "IR", "IRLN")
_SIDES = {1: "lies above", -1: "lies below", 0: "includes"}
_SIZES = {1: "larger", -1: "smaller"}


def _interval(found: checks.Refits) -> str:
    return f"{found.level * 100:g}% credible interval"


def _estimate(found: checks.Refits, i: int, interval: str = "") -> str:
    row = found.rows.iloc[i]
    estimate, lower, upper = reported_together(found.measure, row[INTERVAL], row["mcci"])
    least, most = find_measure(found.measure).bounds
    if not least <= row["estimate"] <= most:
        estimate = "an impossible value"
    return f"{estimate} ({interval or _interval(found)} {lower} to {upper})"


def _impossible(found: checks.Refits) -> str:
    return impossible(found.measure, found.rows[INTERVAL].to_numpy().ravel())


def _undetermined(found: checks.Refits, rows: str = "These refits") -> str:
    if not (names := found.undetermined):
        return ""
    return (
        f"{rows} have no data on some slope or category, whose prior then enters the pooled "
        f"value: {listing(names, 6)}."
    )


def unconverged(names: Iterable[object]) -> str:
    failed = listing(names)
    return f"These fits have not converged: {failed}." if failed else ""


def small_studies(found: checks.SmallStudies) -> str:
    units, name = found.units, find_measure(found.measure).reported
    pet, peese = (
        _estimate(found, list(found.rows.index).index(x)) for x in (checks.PET, checks.PEESE)
    )
    pooled = reported(found.measure, found.pooled, found.pooled_mcci)
    extrapolation = (
        f"the pooled {name} is {pooled}. Extrapolated to no sampling error, it is {pet} by PET and "
        f"{peese} by PEESE."
    )
    return joined(
        f"With only {units}, these tests mean little: they need {ENOUGH_FOR_A_FUNNEL} "
        f"{'clusters' if units.clusters else units.many}."
        if (units.clusters or units.k) < ENOUGH_FOR_A_FUNNEL
        else "",
        "Counts as sparse as these tie each estimate to its standard error, so the p-values of "
        "these tests are unreliable." * found.sparse,
        _asymmetry(found) if units.separate else _asymmetry_if_dependent(found),
        found.condition.opening(units, extrapolation),
        "In the table, Egger's rows and the weighted ones have confidence intervals instead.",
        _conditional(found),
        _ranks(found),
        _filling(found),
        "This measure's standard error depends on the effect, which alone can tilt a funnel."
        if found.measure in _TILTED and not found.sparse
        else "",
        _impossible(found),
        unconverged(found.unconverged),
    )


def _p(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.2g}"


def _ranks(found: checks.SmallStudies) -> str:
    statistic, p = found.rank_test
    if math.isnan(p):
        return "The rank test has nothing to rank."
    of = " of the residuals" * found.moderated
    test = f"The rank test{of} (Kendall's correlation {statistic:z.2f}, {_p(p)})"
    if not found.by_ranks:
        return f"{test} finds no clear trend, but has little power."
    lean = f"a trend to {_SIZES[found.by_ranks]} values in less precise {found.units.many}"
    verb = "also finds" if found.by_ranks == found.by_egger else "does find"
    doubt = "" if found.units.separate else ", but it too treats them as independent"
    return f"{test} {verb} {lean}{doubt}."


def _conditional(found: checks.SmallStudies) -> str:
    if found.takes_peese is None:
        return ""
    row = list(found.rows.index).index(checks.CONDITIONAL)
    estimate = _estimate(found, row, f"{found.level * 100:g}% confidence interval")
    scale, pet = find_measure(found.measure), found.rows.loc[checks.WEIGHTED_EGGER, "estimate"]
    side = f"{'above' if pet > 0 else 'below'} {scale.back(0.0):g}"
    side += ", on the other side from the pooled estimate" * bool(pet * found.pooled < 0)
    source = (
        "from the weighted PEESE, because the weighted PET, which is Egger's regression, finds "
        f"an effect {side}"
        if found.takes_peese
        else "from the weighted PET, which is Egger's regression, because that finds no clear "
        "effect in the direction of the weighted mean"
    )
    doubt = "" if found.units.separate else " That interval treats the effects as independent."
    return f"The conditional PET-PEESE estimate is {estimate}, {source}.{doubt}"


def _filling(found: checks.SmallStudies) -> str:
    if (filling := found.filling) is None:
        return ""
    if not len(filling.y):
        return "Trim-and-fill adds no study, which does not show that none is missing."
    before, after = (reported(found.measure, x, 0.0) for x in (filling.before, filling.after))
    return (
        f"Trim-and-fill adds {found.units.count(len(filling.y))} on the {filling.side} of the "
        f"funnel, and that moves the classical estimate from {before} to {after}."
    )


def _trend(found: checks.SmallStudies, sign: int) -> str:
    subject = "studies tend to report" if found.units.separate else "effects tend to have"
    of = "" if found.measure is None else f" of the {find_measure(found.measure).reported}"
    return f"less precise {subject} {_SIZES[sign]} values{of}"


def _asymmetry(found: checks.SmallStudies) -> str:
    test = f"(random-effects Egger test, {_p(found.p)})"
    if not found.by_egger:
        return (
            f"There is no clear sign of small-study effects {test}, which does not rule them out."
        )
    return (
        f"There is a sign that {_trend(found, found.by_egger)} {test}. Publication bias is one "
        "possible cause."
    )


def _asymmetry_if_dependent(found: checks.SmallStudies) -> str:
    """Egger's p is then too sure of itself, so a sign counts only if PET shows it too."""
    egger, pet = found.by_egger, found.by_pet
    sign = egger or pet or (1 if found.chance_of_slope(1).share > 0.5 else -1)
    if egger != pet:
        verdict = f"The tests disagree on whether {_trend(found, sign)}."
    elif egger:
        verdict = (
            f"There is a sign that {_trend(found, sign)}. Publication bias is one possible cause."
        )
    else:
        verdict = "There is no clear sign of small-study effects, which does not rule them out."
    return (
        f"{verdict} The random-effects Egger test gives {_p(found.p)}, but treats the "
        f"{found.units} as independent. By PET, which does not, the probability of a trend to "
        f"{_SIZES[sign]} values is {found.chance_of_slope(sign)}."
    )


def sensitivity(found: checks.Sensitivity) -> str:
    close = found.too_close_to_call
    overturning = found.counted.index[found.overturns[found.counted.index]]
    return joined(
        _against_the_fit(found) if found.cut is None else _against_the_cut(found, found.cut),
        _spread(found),
        "The mixture treats the effects as independent, which alone can change its result."
        if found.unclustered in overturning
        else "",
        f"For {listing(map(repr, close), 6)}, the interval ends within Monte Carlo error of that "
        "threshold, so more draws could change the verdict."
        if close
        else "",
        found.on_filter,
        _undetermined(found),
        _uncounted(found),
        _dropped(found),
        *_skipped(found),
        _impossible(found),
    )


def _checks(count: int) -> str:
    return "the one check" if count == 1 else f"all {count:,} checks"


def _against_the_cut(found: checks.Sensitivity, cut: float) -> str:
    scale, counted = find_measure(found.measure), found.counted
    side, value = checks.sides(found.rows, cut)[0], f"{scale.back(cut):g}"
    claim = f"the {_interval(found)} of the pooled {scale.reported} {_SIDES[side]} {value}"
    sides = checks.sides(counted, cut)
    changes = [
        f"{_SIDES[other]} {value} in {len(names)} of {len(counted):,} checks ({listing(names, 6)})"
        for other in _SIDES
        if other != side and len(names := counted.index[sides == other])
    ]
    if counted.empty:
        ending = "in the fit, but there is no check to compare it with."
    elif changes:
        ending = f"in the fit, but {' and '.join(changes)}."
        # A model that ignores the clusters, or has no data on a slope, is not a fair rival.
        if set(counted.index[sides != side]) - {found.unclustered, *found.undetermined}:
            ending += f" So the {'conclusion' if side else 'lack of a clear result'} is fragile."
    elif found.overturns.any():
        ending = f"in the fit and in {_checks(len(counted))} that converged."
    elif side:
        ending = f"in the fit and in {_checks(len(counted))}: the conclusion survives."
    else:
        ending = f"in the fit and in {_checks(len(counted))}. So the result stays inconclusive"
        ending += ", which does not show that there is no effect." if cut == scale.null else "."
    return found.condition.opening(found.units, f"{claim} {ending}")


def _against_the_fit(found: checks.Sensitivity) -> str:
    counted, name = found.counted, find_measure(found.measure).reported
    outside = counted.index[found.overturns[counted.index]]
    if counted.empty:
        verdict = "There is no check to compare it with."
    elif len(outside):
        verdict = (
            f"The estimate leaves that interval in {len(outside)} of {len(counted):,} checks "
            f"({listing(outside, 6)})."
        )
    else:
        verdict = f"The estimate stays within that interval in {_checks(len(counted))}."
    return joined(
        found.condition.opening(found.units, f"the pooled {name} is {_estimate(found, 0)}."),
        verdict,
        "This measure has no value of no effect, so the checks' own intervals were not judged; "
        "give threshold= for that.",
    )


def _spread(found: checks.Sensitivity) -> str:
    rows = found.counted.sort_values("estimate")
    if len(rows) < 2:
        return ""
    least, most = (reported(found.measure, *rows.iloc[i][["estimate", "mcci"]]) for i in (0, -1))
    return (
        f"The checks' estimates run from {least} for '{rows.index[0]}' to "
        f"{most} for '{rows.index[-1]}'."
    )


def _uncounted(found: checks.Sensitivity) -> str:
    failed = found.rows.index[1:].difference(found.counted.index, sort=False)
    against = failed[found.overturns[failed]]
    return joined(
        "" if found.rows["converged"].iloc[0] else "The fit itself has not converged.",
        f"These checks have not converged, and are not counted: {listing(failed)}."
        if len(failed)
        else "",
        f"As they stand, these of them differ from the fit: {listing(against)}."
        if len(against)
        else "",
    )


def _dropped(found: checks.Sensitivity) -> str:
    units, count = found.units, found.dropped
    whole = units.clusters > 1
    total = units.clusters if whole else units.k
    what = f"{total:,} whole clusters of {units.cluster}" if whole else units.count(total)
    if total == 1:
        return ""
    if count == total:
        return f"Each of the {what} was dropped in turn."
    some = f"only the {count:,} that seemed most influential" if count else "none"
    return f"Of the {what}, {some} {'were' if count > 1 else 'was'} dropped; see max_refits."


def _skipped(found: checks.Sensitivity) -> list[str]:
    skipped, sentences = found.skipped, []
    if skipped.priors is not None:
        sentences.append(f"Other priors were not tried, because {skipped.priors}.")
    if skipped.shape_needs is not None:
        needs = found.units.count(skipped.shape_needs)
        sentences.append(f"Another shape of effects was not tried: that needs {needs}.")
    if skipped.shape is not None:
        sentences.append(
            f"Non-normal effects were not tried: {skipped.shape}."
            if skipped.shape_is_non_normal
            else f"Another shape of effects was not tried, because {skipped.shape}."
        )
    return sentences


def cumulative(found: checks.Cumulative) -> str:
    rows, units, name = found.rows, found.units, find_measure(found.measure).reported
    last = f"{_estimate(found, -1)} with {'all ' * (units.k > 1)}{units}"
    first = f"{_estimate(found, 0)} with {units.count(rows['k'].iloc[0])}"
    course = f"moves from {first} to {last}" if len(rows) > 1 else f"is {last}"
    from_priors = rows["k"].iloc[0] < min(3, units.k) and rows["tau"].any()
    if found.by is None:
        order = f"the {'reverse ' * found.descending}order of the rows"
    else:
        order = f"{'descending' if found.descending else 'ascending'} order of {found.by}"
    return joined(
        f"The {units.many} are added in {order}.",
        found.condition.opening(units, f"the pooled {name} {course}."),
        _settled(found),
        "The first steps rest largely on the prior of tau." if from_priors else "",
        _undetermined(found, f"The steps up to these {units.many}"),
        f"Only {len(rows):,} of the {units.k:,} steps are shown; see max_refits."
        if len(rows) < units.k
        else "",
        _impossible(found),
        unconverged(rows.index[~rows["converged"]]),
    )


def _settled(found: checks.Cumulative) -> str:
    scale, units = find_measure(found.measure), found.units
    if scale.null is None:
        return ""
    value = f"{scale.back(scale.null):g}"
    if (first := found.clear_from(scale.null)) is None:
        return f"With all {units.many} its interval includes {value}."
    name, k = found.rows.index[first], found.rows["k"].iloc[first]
    side = _SIDES[checks.sides(found.rows, scale.null)[-1]]
    if first == len(found.rows) - 1:
        before = ", but not at the step shown before" if first else ""
        return f"With all {units.many} its interval {side} {value}{before}."
    return f"From '{name}' (k = {k}) on, its interval {side} {value} at every step shown."
