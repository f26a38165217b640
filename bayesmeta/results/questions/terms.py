"""What a fit says about each term of its formula, for a reading, its JSON and its report."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesmeta.answers import subgroup_wording
from bayesmeta.answers.phrases import impossible, joined
from bayesmeta.answers.subgroups import Omnibus
from bayesmeta.data import terms
from bayesmeta.data.categories import find_categories
from bayesmeta.data.design import Design, build_design
from bayesmeta.data.formula import uses
from bayesmeta.data.places import Places
from bayesmeta.data.terms import Term
from bayesmeta.results import joint, marginals
from bayesmeta.results.about import Standing
from bayesmeta.results.questions import term_wording
from bayesmeta.results.questions.subgroups import Split, intervals
from bayesmeta.util import validate
from bayesmeta.util.display import json_rows
from bayesmeta.util.errors import InputError, without_input_warnings
from bayesmeta.util.types import INTERVAL

if TYPE_CHECKING:
    from bayesmeta.results.fit import Fit

#: With more categories than this, only their contrasts with the first are given.
_MOST_PAIRED = 10
NEEDS_CATEGORIES = (
    "separate_tau=True needs a moderator with categories, such as moderators='design' or "
    "'C(grade)'. Add one, or leave separate_tau out."
)


@dataclass(frozen=True, eq=False)
class Finding:
    name: str
    test: Omnibus
    #: Whether ``p`` is below 1 − level by more than its Monte Carlo error, for a term that the
    #: studies can tell from the others.
    clear: bool
    sentences: str
    #: On the analysis scale: any of "subgroups", "contrasts" and "slopes".
    analysed: dict[str, pd.DataFrame] = field(default_factory=dict)
    #: With selection, the probability that any of its slopes is included, where that is all of it.
    inclusion: float | None = None
    #: False if the fit, or with ``separate_tau`` that of a category, has not converged.
    converged: bool = True

    @property
    def p(self) -> float:
        """The posterior tail probability of no effect of the term."""
        return self.test.p


def findings(fit: "Fit", *, separate_tau: bool = False, level: float = 0.95) -> list[Finding]:
    """One finding for each term of the mean, and of a mixture's weights."""
    asked = _Terms(fit, validate.probability("level", level))
    found = [asked.finding(term, separate_tau) for term in terms.terms_of(asked.design)]
    if validate.flag("separate_tau", separate_tau) and not any(
        "subgroups" in finding.analysed for finding in found
    ):
        raise InputError(NEEDS_CATEGORIES)
    return found


def as_dict(found: Iterable[Finding]) -> dict[str, Any]:
    """Findings as plain values, on the analysis scale."""
    result: dict[str, Any] = {"subgroups": {}, "contrasts": {}, "slopes": [], "tests": []}
    for finding in found:
        for key, label in (("subgroups", "category"), ("contrasts", "pair"), ("slopes", "term")):
            if (table := finding.analysed.get(key)) is None:
                continue
            rows = json_rows(table.rename(index=str).reset_index(names=label))
            if key == "slopes":
                result[key] += rows
            else:
                result[key][table.index.name] = rows
        verdict = {"clear": finding.clear, "inclusion": finding.inclusion}
        result["tests"].append({"term": finding.name, **finding.test.as_dict(), **verdict})
    return result


@dataclass(frozen=True, eq=False)
class _Terms:
    fit: "Fit"
    level: float

    @cached_property
    def design(self) -> Design:
        """The terms of the mean, together with any of the weights."""
        designs = [design for design in self.fit.model.designs() if design.terms]
        if len({design.formula for design in designs}) < 2:
            return designs[0] if designs else self.fit.model.design
        formula = " + ".join(term.formula for design in designs for term in terms.terms_of(design))
        with without_input_warnings():
            return build_design(self.fit.studies, formula)

    @cached_property
    def slopes(self) -> joint.Joint:
        """The standardised slopes of the mean effect.

        Where moderators move a mixture's weights, they are those of the least-squares fit to the
        mean effects at the studies' own moderators. For any other model, that fit gives ``beta``.
        """
        fit, x = self.fit, self.design.standardised
        if not marginals.has_moderated_weights(fit):
            return joint.of_rows(fit, np.eye(1 + x.shape[1])[1:])
        where = Places(*(design.standardised for design in fit.model.designs()))
        weights = np.linalg.pinv(x, rcond=1e-8).T
        return joint.DrawnJoint(marginals.combination_draws(fit, where, weights))

    def finding(self, term: Term, separate_tau: bool) -> Finding:
        column, every = term.columns[0], terms.terms_of(self.design)
        family = [t for t in every if len(t.factors) == 1 and t.columns == [column]]
        if not family or family[0].parts != term.parts:
            return self._coefficients(term)
        if find_categories(self.fit.model.designs(), column) is not None:
            return self._categories(family, Split.of(self.fit, column, separate_tau))
        if len(family) == 1 and len(term.slopes) == 1:
            return self._coefficients(term)
        return self._curve(family)

    def _categories(self, family: list[Term], split: Split) -> Finding:
        found = split.with_spread(split.means(self.level))
        found = split.with_pairs(found, only_first=len(found.means) > _MOST_PAIRED)
        assert found.pairs is not None
        inclusion = self._inclusion(family)
        sentences = joined(
            subgroup_wording.means(found),
            subgroup_wording.gap(found),
            subgroup_wording.verdict(found),
            term_wording.inclusion(found.moderator, inclusion),
            subgroup_wording.caveats(found),
            impossible(found.measure, found.means[INTERVAL].to_numpy().ravel()),
        )
        clear = found.test.is_clear(self.level) and not found.collinear
        analysed = {"subgroups": found.means, "contrasts": found.pairs}
        return Finding(
            found.moderator, found.test, clear, sentences, analysed, inclusion, split.converged
        )

    def _coefficients(self, term: Term) -> Finding:
        """A slope, an interaction, or a term that adds to an earlier one of the same column."""
        rows = self._estimates(term)
        design, measure = self.design, self.fit.studies.measure
        every = terms.terms_of(design)
        crossed = [c for t in terms.containing(design, term) for c in t.columns]
        others = [c for c in dict.fromkeys(crossed) if c not in term.columns]
        margins = all(term.parts - {part} in [t.parts for t in every] for part in term.parts)
        alone = sum(len(t.factors) == 1 and t.columns == term.columns for t in every) == 1
        if len(term.factors) > 1 and margins:
            said = self._slopes_by_category(term)
            claim = term_wording.interaction([terms.plain(f.expr) for f in term.factors])
        elif alone and len(term.factors) == len(term.slopes) == 1:
            span = float(np.ptp(design.raw[:, term.slopes[0]]))
            average = marginals.has_moderated_weights(self.fit)
            said = term_wording.slope(term.name, rows.iloc[0], span, measure, self.level, average)
            rest = [c for c in design.columns if c not in (*term.columns, *others)]
            said = joined(said, subgroup_wording.averaging(others), term_wording.adjusted(rest))
            claim = term_wording.TREND
        else:
            said, claim = "", term_wording.addition(term.name)
        return self._judged(term.name, [term], said, claim, rows)

    def _slopes_by_category(self, term: Term) -> str:
        """For the interaction of a plain number with a few categories, the slope in each."""
        assert self.design.data is not None
        found = {name: find_categories(self.fit.model.designs(), name) for name in term.columns}
        numbers = [name for name, groups in found.items() if groups is None]
        groups = next(filter(None, found.values()), None)
        if groups is None or len(found) != 2 or len(numbers) != 1:
            return ""
        number, every = numbers[0], terms.terms_of(self.design)
        forms = {terms.plain(f.expr) for t in every for f in t.factors if number in uses(f)[0]}
        if forms != {number} or len(groups.labels) > _MOST_PAIRED:
            return ""
        lower, upper = map(float, self.design.data[number].agg(["min", "max"]))
        points = [point | {number: end} for point in groups.points for end in (lower, upper)]
        means, weights = joint.of_means(self.fit, points), np.array([-1, 1]) / (upper - lower)
        each = [means.marginal(row) for row in np.kron(np.eye(len(groups.labels)), weights)]
        rows = intervals(each, pd.Index(groups.labels), self.level)
        return term_wording.slopes(
            number, rows, upper - lower, self.fit.studies.measure, self.level
        )

    def _curve(self, family: list[Term]) -> Finding:
        """A number with several slopes, such as a polynomial, by its means at some values."""
        assert self.design.data is not None
        column, measure = family[0].columns[0], self.fit.studies.measure
        values = np.unique(np.quantile(self.design.data[column], [0, 0.5, 1], method="nearest"))
        means = joint.of_means(self.fit, [{column: value} for value in values.tolist()])
        each = [means.marginal(row) for row in np.eye(len(values))]
        rows = intervals(each, pd.Index(values, name=column), self.level)
        others = [name for name in self.design.columns if name != column]
        said = joined(
            term_wording.curve(rows, measure, self.level), subgroup_wording.averaging(others)
        )
        claim = term_wording.change(column)
        return self._judged(column, family, said, claim, self._estimates(family[0]))

    def _judged(
        self,
        name: str,
        family: list[Term],
        said: str,
        claim: subgroup_wording.Claim,
        slopes: pd.DataFrame,
    ) -> Finding:
        rows = np.vstack([terms.averaged(self.design, term) for term in family])
        test = self.slopes.test(rows / np.linalg.norm(rows, axis=1, keepdims=True))
        tangled, inclusion = not self.design.can_estimate(rows), self._inclusion(family)
        verdict = subgroup_wording.tangled(name) if tangled else claim.judged(test, self.level)
        constant = self.fit.model.about.standing is Standing.CONSTANT
        doubt = subgroup_wording.NO_HETEROGENEITY * constant
        return Finding(
            name=name,
            test=test,
            clear=test.is_clear(self.level) and not tangled,
            sentences=joined(said, verdict, term_wording.inclusion(name, inclusion), doubt),
            analysed={"slopes": slopes},
            inclusion=inclusion,
            converged=self.fit.converged,
        )

    def _estimates(self, term: Term) -> pd.DataFrame:
        names = terms.readable(self.design, [self.design.terms[i] for i in term.slopes])
        each = [self.slopes.marginal(row) for row in terms.averaged(self.design, term)]
        return intervals(each, pd.Index(names, name="term"), self.level)

    def _inclusion(self, family: list[Term]) -> float | None:
        fit = self.fit
        if not fit.model.select or marginals.has_moderated_weights(fit):
            return None
        # A term matters through its interactions too.
        related = [*family, *(t for term in family for t in terms.containing(self.design, term))]
        slopes = [i for term in related for i in term.slopes]
        batches = fit.weighted("Computing inclusion")
        return min(float(sum(w @ d["included"][:, slopes].any(axis=1) for d, w in batches)), 1.0)
