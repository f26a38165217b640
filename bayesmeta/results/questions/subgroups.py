"""The mean effect in each category of a moderator, and the contrasts between them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesmeta.answers import subgroup_wording
from bayesmeta.answers.answer import Answer
from bayesmeta.answers.subgroups import ERRORS, PREDICTION, Subgroups, pairs_of
from bayesmeta.data import places
from bayesmeta.data.categories import Categories, categories, find_categories
from bayesmeta.data.terms import independent_rows
from bayesmeta.distribution import EffectDistribution
from bayesmeta.results import joint, marginals, prediction
from bayesmeta.results.about import Standing
from bayesmeta.results.joint import Joint
from bayesmeta.results.marginals import Drawn, Marginal
from bayesmeta.util import validate
from bayesmeta.util.errors import InputError
from bayesmeta.util.types import INTERVAL, Array

if TYPE_CHECKING:
    from bayesmeta.results.fit import Fit

#: The refits of the categories are numbered from here, to have random streams of their own.
_FIRST_REFIT = 7_000_000


def subgroups(fit: "Fit", moderator: str, level: float, separate_tau: bool) -> Answer:
    split = Split.of(fit, moderator, separate_tau)
    found = split.with_spread(split.means(level))
    return replace(subgroup_wording.means_answer(found), _converged=split.converged)


def contrasts(fit: "Fit", moderator: str, level: float, separate_tau: bool) -> Answer:
    split = Split.of(fit, moderator, separate_tau)
    found = split.with_pairs(split.means(level))
    return replace(subgroup_wording.pairs_answer(found), _converged=split.converged)


def as_written(fit: "Fit") -> list[str]:
    """For a formula such as ``0 + group``, the categories' means that it asks for."""
    design = fit.model.design
    if design.as_written is None:
        return []
    names = [name for name in design.columns if find_categories(fit.model.designs(), name)]
    return [subgroup_wording.means(Split.of(fit, name, False).means(0.95)) for name in names]


@dataclass(frozen=True, eq=False)
class Split:
    """A fit, seen by the categories of one moderator."""

    fit: "Fit"
    groups: Categories
    joint: Joint
    #: Each category's own fit, if they were fitted apart.
    apart: Sequence["Fit"]

    @classmethod
    def of(cls, fit: "Fit", moderator: str, separate_tau: bool) -> "Split":
        groups = categories(fit.model.designs(), moderator)
        key = "subgroups", moderator, validate.flag("separate_tau", separate_tau)
        if key not in fit.cache:
            apart = _fit_apart(fit, groups) if separate_tau else []
            means = joint.of_separate(apart) if apart else joint.of_means(fit, groups.points)
            fit.cache[key] = means, apart
        return cls(fit, groups, *fit.cache[key])

    @property
    def converged(self) -> bool:
        return all(fit.converged for fit in self.apart or [self.fit])

    def means(self, level: float) -> Subgroups:
        fit, groups, level = self.fit, self.groups, validate.probability("level", level)
        counts = groups.counts(fit.studies, fit.model.cluster)
        if self.apart:
            each = [marginals.overall_mean(own) for own in self.apart]
        else:
            each = [self.joint.marginal(row) for row in np.eye(len(counts))]
        return Subgroups(
            measure=fit.studies.measure,
            level=level,
            means=counts.join(intervals(each, counts.index, level)[[*INTERVAL, "mcci"]]),
            test=self.joint.test(self._differences()),
            others=groups.others,
            constant=fit.model.about.standing is Standing.CONSTANT,
            separate=bool(self.apart),
            flexible=marginals.has_moderated_weights(fit),
            collinear=not self._is_estimable(),
        )

    def with_pairs(self, found: Subgroups, *, only_first: bool = False) -> Subgroups:
        names, rows = pairs_of(found.means.index, only_first=only_first)
        each = [self.joint.marginal(row) for row in rows]
        return replace(found, pairs=intervals(each, names, found.level))

    def with_spread(self, found: Subgroups) -> Subgroups:
        """With each category's ``tau``, and where a new study's effect lies."""
        means = found.means.assign(tau=self._taus(), **dict.fromkeys(PREDICTION, np.nan))
        if not found.constant:
            means[PREDICTION] = [new.interval(found.level) for new in self._predictives()]
        return replace(found, means=means)

    def _differences(self) -> Array:
        """Weights on the categories for all the ways in which the model lets them differ."""
        unit = np.eye(len(self.groups.labels))
        steps = unit[1:] - unit[0]
        if self.apart or marginals.has_moderated_weights(self.fit):
            return steps
        x = places.at_values(self.fit.model.designs(), self.groups.points).x
        return np.asarray(independent_rows((steps @ x).T) @ steps)

    def _is_estimable(self) -> bool:
        for design in self.fit.model.designs():
            x = np.array([design.at(point) for point in self.groups.points])
            if not design.can_estimate(x[1:] - x[0]):
                return False
        return True

    def _predictives(self) -> list[EffectDistribution]:
        if self.apart:
            return [own.predictive() for own in self.apart]
        if not self.groups.others:
            return self.fit.predictives(self.groups.points, 0.0)
        return [prediction.over_studies(self.fit, point, 0.0) for point in self.groups.points]

    def _taus(self) -> list[float]:
        fit = self.fit
        if self.apart:
            return [marginals.tau(own).median for own in self.apart]
        if not marginals.has_moderated_weights(fit):
            return [marginals.tau(fit).median] * len(self.groups.labels)
        member = np.eye(len(self.groups.labels))[self.groups.codes]
        shares = member / member.sum(axis=0)
        variances = fit.collect("Computing tau", lambda d: fit.effects.fresh_moments(d)[1] @ shares)
        return list(np.sqrt(np.median(variances, axis=0)))


def intervals(each: Sequence[Marginal], index: pd.Index, level: float) -> pd.DataFrame:
    rows = []
    for x in each:
        share, error = x.probability(0.0, np.inf)
        unseen = 3 / x.draws.size if isinstance(x, Drawn) else 0.0
        rows.append((*x.interval(level), share, x.mcci, max(error, unseen)))
    return pd.DataFrame(rows, index, [*INTERVAL, "p_positive", *ERRORS])


def _fit_apart(fit: "Fit", groups: Categories) -> list["Fit"]:
    constant = fit.model.about.standing is Standing.CONSTANT
    groups.require_separable(fit.studies, fit.model.cluster, constant)
    try:
        plain = fit.model.without_moderators()
    except InputError as error:
        raise groups.inseparable(str(error)) from None
    fits = []
    for number, (label, rows) in enumerate(zip(groups.labels, groups.rows(), strict=True)):
        fits.append(fit.refit(plain.subset(rows), _FIRST_REFIT + number))
        fits[-1].warn(f"The fit of the category {label!r}")
    return fits
