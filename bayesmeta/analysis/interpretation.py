"""All that an analysis concludes, before it is put into words."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from bayesmeta.analysis.evidence import Evidence
from bayesmeta.analysis.headline import Choice, PassedOver
from bayesmeta.analysis.shape import Shape, find_shape
from bayesmeta.data.measures import find_measure
from bayesmeta.data.places import STUDIES
from bayesmeta.data.studies import Studies
from bayesmeta.models.conflict import conflicts
from bayesmeta.models.published import source_for
from bayesmeta.results.about import Standing
from bayesmeta.results.fit import Fit
from bayesmeta.results.questions import effects, quantities
from bayesmeta.results.questions.numbers import Interval, Pooled
from bayesmeta.results.questions.small_studies import common_effect_apart, funnel_slope
from bayesmeta.util.types import Array

#: An outlier is named if the range for a new study is at most this share as wide without it.
_NARROWER = 0.75


@dataclass(frozen=True)
class Size:
    effects: int
    #: None unless some effects share one.
    clusters: int | None = None

    @property
    def independent(self) -> int:
        return self.clusters or self.effects


@dataclass(frozen=True)
class FarRow:
    """A row, or a few, far from what the others predict, which changes what would be said."""

    #: Such as "row 3 (Smith 2004)".
    name: str
    effects: tuple[float, ...]
    #: The headline model's results without it.
    rest: Pooled


@dataclass(frozen=True)
class Interpretation:
    size: Size
    #: The same, less the studies whose counts say nothing about their effects.
    informative: Size
    pooled: Pooled
    #: Where the counts leave the mean to its prior, and where they leave some category's.
    unbounded: str = ""
    unbounded_categories: str = ""
    converged: bool = True
    #: Whether the model has a publication filter.
    filtered: bool = False
    #: The probability that a new study's true effect lies below no effect.
    below_null: float | None = None
    #: I² in percent, unless the model has one effect for all or as many terms as studies.
    i2: Interval | None = None
    #: Whether the effects vary less than sampling error alone would make them.
    alike: bool = False
    varies: bool = True
    #: The slope and p-value of Egger's test, if that shows small-study effects.
    funnel: tuple[float, float] | None = None
    #: The fixed-effect estimate from the counts, if it disagrees with the pooled one.
    common: Interval | None = None
    ignores_clusters: bool = False
    #: The groupings beside the cluster that some model has, and those that the headline lacks.
    groupings: tuple[str, ...] = ()
    ignored_groupings: tuple[str, ...] = ()
    #: Each level's percentage of the variation, if the headline has further groupings.
    levels: Mapping[str, float] = field(default_factory=dict)
    #: Whether the effects vary more than the published prior of the model allows for.
    conflict: bool = False
    #: Whether few studies set the scale of their own prior, and whether a published one exists.
    self_scaled: bool = False
    has_published: bool = False
    uses_published: bool = False
    shape: Shape | None = None
    #: Whether a model of any shape was fitted, but did not converge.
    shape_failed: bool = False
    far_row: FarRow | None = None
    #: The discrete models that have more modes than are believed.
    spiky: list[str] = field(default_factory=list)
    #: The smooth ones that have, but ignore clusters that the shape's judge allows for.
    unclustered: list[str] = field(default_factory=list)


def size_of(studies: Studies, cluster: str | None, rows: Array | None = None) -> Size:
    """Of all the studies, or of those that a mask picks."""
    codes = np.arange(len(studies)) if cluster is None else studies.cluster_codes(cluster)
    codes = codes if rows is None else codes[rows]
    count = len(np.unique(codes))
    return Size(len(codes), None if count == len(codes) else count)


def left_out(size: Size, cluster: str | None) -> str | None:
    """The column whose whole clusters are left out in turn, or None for single studies."""
    return cluster if (size.clusters or 0) > 1 else None


def interpret(
    evidence: Evidence, choice: Choice, size: Size, fits: Mapping[str, Fit]
) -> Interpretation:
    """``fits`` are all of an analysis, also those that are no candidates for the headline."""
    fit, shape = evidence.fits[choice.headline], find_shape(evidence, choice.outlier)
    measure, varies = find_measure(fit.studies.measure), quantities.effects_vary(fit)
    directed = varies and measure.null is not None and measure.null not in measure.bounds
    standings = {name: each.model.about.standing for name, each in evidence.fits.items()}
    terms = len(fit.model.design.terms)
    published, informative, unbounded, categories = fit.model.published, size, "", ""
    if (family := fit.model.count_family()) is not None:
        cluster = evidence.cluster or fit.model.cluster
        informative = size_of(fit.studies, cluster, ~family.counts.silent)
        unbounded = "" if all(family.counts.bounds) else fit.model.limit_of_counts()
        categories = "" if unbounded else fit.model.limit_of_counts()
    measured = varies and informative.effects > terms + 1 and not unbounded
    shares = effects.heterogeneity(fit, 0.95) if measured else None
    believed = 1 if shape is None else len(shape.modes)
    groupings = tuple(dict.fromkeys(x for f in fits.values() for x in f.model.further_groupings))
    levelled = shares is not None and fit.model.further_groupings and not shares.alike
    return Interpretation(
        groupings=groupings,
        ignored_groupings=tuple(x for x in groupings if x not in fit.model.further_groupings),
        levels=shares.table["estimate"].iloc[1:-1].to_dict() if shares and levelled else {},
        size=size,
        informative=informative,
        unbounded=unbounded,
        unbounded_categories=categories,
        pooled=quantities.pooled(fit),
        converged=fit.converged,
        filtered=fit.model.bias is not None,
        below_null=fit.predictive(at=STUDIES).cdf(measure.null) if directed else None,
        i2=None if shares is None else Interval(*shares.table.iloc[0]),
        alike=shares is not None and shares.alike,
        varies=varies,
        # Sparse counts tie each estimate to its standard error, which tilts a funnel by itself.
        funnel=funnel_slope(fit) if size.clusters is None and family is None else None,
        common=common_effect_apart(fit) if size.clusters is None and varies else None,
        ignores_clusters=size.clusters is not None and fit.model.is_independent(),
        conflict=published is not None
        and conflicts(published, fit.studies, fit.model.design.standardised),
        self_scaled=published is None and bool(fit.model.note_on_priors()),
        has_published=source_for(fit.studies) is not None,
        uses_published=published is not None,
        shape=shape,
        shape_failed=shape is None and Standing.ANY_SHAPE in standings.values(),
        far_row=_far_row(fit, choice, shape),
        spiky=_more_modes(fits, Standing.DISCRETE, believed),
        unclustered=_more_modes(fits, Standing.ANY_SHAPE, believed)
        if shape is not None and shape.clustered and not shape.without_outlier
        else [],
    )


def _more_modes(fits: Mapping[str, Fit], standing: Standing, believed: int) -> list[str]:
    """The converged fits of this standing, without clusters, that have more modes than so many."""
    return [
        name
        for name, fit in fits.items()
        if fit.model.about.standing is standing
        and fit.model.cluster is None
        and fit.converged
        and len(fit.predictive(at=STUDIES).modes) > believed
    ]


def _far_row(fit: Fit, choice: Choice, shape: Shape | None) -> FarRow | None:
    if (outlier := choice.outlier) is None:
        return None
    whole, rest = (quantities.pooled(x) for x in (fit, outlier.rest.fits[choice.headline]))
    widths = [np.ptp(x.new_study or x.mean[1:]) for x in (whole, rest)]
    decides = PassedOver.ONE_ROW in choice.passed_over.values() or (shape and shape.without_outlier)
    if not decides and widths[1] > _NARROWER * widths[0]:
        return None
    effects = tuple(fit.studies.y[list(outlier.rows)])
    return FarRow(fit.studies.name_studies(outlier.rows), effects, rest)
