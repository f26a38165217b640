"""What an analysis may say of publication bias, and of a shape that a filter might explain."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import StrEnum, auto

from bayesmeta.analysis.evidence import Evidence, Outlier
from bayesmeta.analysis.headline import preference
from bayesmeta.analysis.interpretation import Interpretation
from bayesmeta.analysis.shape import judges_of
from bayesmeta.data.measures import find_measure
from bayesmeta.publication import PublicationBias
from bayesmeta.results import marginals
from bayesmeta.results.about import Standing
from bayesmeta.results.filter_factor import Factor, filter_factor
from bayesmeta.results.fit import Fit
from bayesmeta.results.marginals import Marginal
from bayesmeta.results.protocols import FittedModel
from bayesmeta.results.questions.average_answer import MODERATE
from bayesmeta.results.questions.averaging import pooled_direction
from bayesmeta.results.questions.filter_checks import FEWEST_FOR_A_FILTER, most_effects, twin_of
from bayesmeta.util.errors import InputError

_TWO_SIDED = PublicationBias(cuts=(0.05,), direction="either")


class Unchecked(StrEnum):
    """Why no filter was fitted."""

    COVARIANCE = auto()
    SPARSE = auto()
    CLUSTERS = auto()
    TOO_MANY = auto()
    NO_MODEL = auto()
    UNCONVERGED = auto()


class Verdict(StrEnum):
    #: Evidence for a filter from a model that lets the effects take any shape.
    FILTER = auto()
    #: Evidence from the normal model alone: the mixture has too little, or was not fitted.
    FILTER_IF_NORMAL = auto()
    OPEN = auto()
    AGAINST = auto()


class Cause(StrEnum):
    """What accounts for a long tail or a second mode."""

    SHAPE = auto()
    FILTER = auto()
    BOTH = auto()
    INSEPARABLE = auto()
    UNCHECKED = auto()


@dataclass(frozen=True, eq=False)
class Twins:
    """One model, fitted without a filter and with one."""

    plain: Fit
    filtered: Fit
    #: The filter's Bayes factor. None for a sampled fit with several cuts.
    factor: Factor | None

    @property
    def bias(self) -> PublicationBias:
        assert self.filtered.model.bias is not None
        return self.filtered.model.bias

    @property
    def shows_filter(self) -> bool:
        return self.factor is not None and self.factor.log >= math.log(MODERATE)

    @property
    def all_significant(self) -> bool:
        return not self.bias.counts(self.plain.studies)[1:].any()

    @property
    def mean(self) -> Marginal:
        return marginals.overall_mean(self.filtered)

    @property
    def plain_mean(self) -> Marginal:
        return marginals.overall_mean(self.plain)

    @property
    def weights(self) -> dict[str, Marginal]:
        """By the label of each interval past the first."""
        found = marginals.weights(self.filtered).values()
        return dict(zip(self.bias.labels[1:], found, strict=True))

    @property
    def any_shape(self) -> bool:
        return self.plain.model.about.standing.learns_shape


@dataclass(frozen=True, eq=False)
class BiasCheck:
    #: The conventional model's twins, or why there are none. None if the check does not apply.
    #: Unless the filter was asked for, it is the two-sided one if that has the better evidence.
    main: Twins | Unchecked | None = None
    #: The smooth mixture's twins, where the assumption of normal effects matters.
    mixture: Twins | Unchecked | None = None
    #: The cause of the long tail or the modes that the reading names.
    cause: Cause | None = None
    #: Whether the reported model has the filter itself.
    reported: bool = False
    #: Whether the reported model is of the counts, and the check of the estimates.
    ignores_counts: bool = False
    #: Whether the check is of another kind of model than the reported one.
    other_model: bool = False

    @property
    def twins(self) -> list[Twins]:
        return [x for x in (self.main, self.mixture) if isinstance(x, Twins)]

    @property
    def verdict(self) -> Verdict | None:
        if not isinstance(self.main, Twins):
            return None
        showing = [x for x in self.twins if x.shows_filter]
        if showing:
            return Verdict.FILTER if any(x.any_shape for x in showing) else Verdict.FILTER_IF_NORMAL
        factor = self.main.factor
        against = factor is not None and factor.log <= -math.log(MODERATE)
        return Verdict.AGAINST if against else Verdict.OPEN


def check_bias(
    fits: Mapping[str, Fit],
    evidence: Evidence,
    headline: str,
    found: Interpretation,
    outlier: Outlier | None,
) -> BiasCheck:
    """``fits`` are all of an analysis, and ``evidence`` has the candidates for its headline."""
    fit, shape = fits[headline], found.shape
    own, measure = fit.model.bias, find_measure(fit.studies.measure)
    due = own is not None or found.size.independent >= FEWEST_FOR_A_FILTER
    named = shape is not None and shape.is_named and not found.unbounded
    if measure.null is None or not (due or named):
        return BiasCheck()
    alike = _alike(fits, evidence, fit)
    main = _unsuited(fit) or _conventional(alike, fit, fits)
    check = BiasCheck(
        main if due else None,
        cause=Cause.UNCHECKED if named else None,
        reported=own is not None,
        ignores_counts=fit.model.count_family() is not None,
        other_model=isinstance(main, Twins) and type(main.plain.model) is not type(fit.model),
    )
    if not isinstance(main, Twins) or main.any_shape:
        return check
    tried = _rivals(main) if named or (main.shows_filter and own is None) else [main]
    rivals = [x for x in tried if isinstance(x, Twins)]
    # A one-sided filter mistakes a two-sided one for a large shift of the mean.
    if due and own is None and (best := max(rivals, key=_log_factor)).shows_filter:
        check = replace(check, main=(main := best))
    judge = next((alike.fits[name] for name in judges_of(alike)), None)
    doubtful = main.shows_filter or (shape is not None and shape.not_normal)
    # With only significant results, the mixture would extrapolate just as the normal model does.
    if due and doubtful and not main.all_significant:
        check = replace(check, mixture=_twins(judge, main.bias, fits) if judge else _lack(fits))
    if not (shape and named and judge) or check.ignores_counts or rivals != tried:
        return check
    rows = outlier.rows if outlier is not None and shape.without_outlier else ()
    cause = _cause(judge, rivals, evidence.cluster, rows)
    both = cause is Cause.SHAPE and check.verdict is Verdict.FILTER
    return replace(check, cause=Cause.BOTH if both else cause)


def _lack(fits: Mapping[str, Fit]) -> Unchecked:
    """Why no model judges the shape."""
    failed = (
        x.model.about.standing is Standing.ANY_SHAPE and not x.converged for x in fits.values()
    )
    return Unchecked.UNCONVERGED if any(failed) else Unchecked.NO_MODEL


def _alike(fits: Mapping[str, Fit], evidence: Evidence, headline: Fit) -> Evidence:
    """The fits of the estimates, with the headline's priors where there are such."""
    if headline.model.count_family() is None:
        return evidence
    others = {name: fit for name, fit in fits.items() if fit.model.count_family() is None}
    return Evidence(others, evidence.cluster)


def _unsuited(fit: Fit) -> Unchecked | None:
    if fit.studies.has_covariance:
        return Unchecked.COVARIANCE
    family = fit.model.count_family()
    if family is not None and (family.counts.mostly_small or not all(family.counts.bounds)):
        return Unchecked.SPARSE
    return None


def _conventional(alike: Evidence, headline: Fit, fits: Mapping[str, Fit]) -> Twins | Unchecked:
    """The twins of the first normal model that takes a filter, or else of a filtered headline."""
    own = headline.model.bias
    bias = own or PublicationBias(direction=pooled_direction(headline))
    ranked = (alike.fits[x] for x in sorted(alike.fits, key=lambda x: preference(alike, x)))
    normal = [x for x in ranked if x.model.about.standing.is_normal and x.model.bias == own]
    normal.sort(key=lambda x: x is not headline)
    able = [x for x in normal if _with_bias(x.model, bias)] + [headline] * (own is not None)
    return _twins(able[0], bias, fits) if able else Unchecked.NO_MODEL


def _with_bias(model: FittedModel, bias: PublicationBias) -> FittedModel | None:
    try:
        return model.with_bias(bias)
    except InputError:
        return None


def _twins(fit: Fit, bias: PublicationBias, fits: Mapping[str, Fit]) -> Twins | Unchecked:
    if (key := ("twins", bias)) not in fit.cache:
        fit.cache[key] = _fitted_twins(fit, bias, fits)
    found: Twins | Unchecked = fit.cache[key]
    return found


def _fitted_twins(fit: Fit, bias: PublicationBias, fits: Mapping[str, Fit]) -> Twins | Unchecked:
    if (model := _with_bias(fit.model, bias)) is None:
        return Unchecked.NO_MODEL if fit.model.cluster is None else Unchecked.CLUSTERS
    if fit.model.bias != bias and len(fit.studies) > most_effects(model):
        return Unchecked.TOO_MANY
    plain, filtered = (_fitted(x, fit, fits) for x in (model.with_bias(None), model))
    if not (plain.converged and filtered.converged):
        return Unchecked.UNCONVERGED
    return Twins(plain, filtered, filter_factor(filtered))


def _fitted(model: FittedModel, like: Fit, fits: Mapping[str, Fit]) -> Fit:
    """The analysis's own fit of this model if it has one, so that its numbers are the table's."""
    for fit in (like, *fits.values()):
        if fit.model.title() == model.title() and fit.model.priors == model.priors:
            return fit
    return twin_of(like, model)


def _rivals(first: Twins) -> list[Twins | Unchecked]:
    """``first``, and the twins of a two-sided filter where that could make a dip between modes."""
    studies = first.plain.studies
    sides = (PublicationBias(direction=x).counts(studies)[0] for x in ("greater", "less"))
    if not all(sides) or first.bias.direction == "either":
        return [first]
    return [first, _twins(first.plain, _TWO_SIDED, {})]


def _log_factor(twins: Twins) -> float:
    return -math.inf if twins.factor is None else twins.factor.log


def _cause(judge: Fit, rivals: list[Twins], cluster: str | None, rows: tuple[int, ...]) -> Cause:
    """Set the mixture against normal effects with each filter, without these outlying rows."""
    filtered = {x.bias.direction: x.filtered for x in rivals}
    scored = Evidence({"shape": judge} | filtered, cluster)
    scored = scored.without(rows) if rows else scored
    if all(scored.is_better("shape", name) for name in filtered):
        return Cause.SHAPE
    return (
        Cause.FILTER if any(scored.is_better(x, "shape") for x in filtered) else Cause.INSEPARABLE
    )
