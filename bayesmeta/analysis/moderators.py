"""What an analysis says about its moderators."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from bayesmeta.analysis.evidence import Evidence, refit_without
from bayesmeta.analysis.headline import choose
from bayesmeta.answers.phrases import joined
from bayesmeta.data.categories import Categories, find_categories
from bayesmeta.data.terms import terms_of
from bayesmeta.models.base import Model
from bayesmeta.results import marginals
from bayesmeta.results.fit import Fit
from bayesmeta.results.protocols import FittedModel
from bayesmeta.results.questions.terms import NEEDS_CATEGORIES, Finding
from bayesmeta.util.errors import InputError, enumerated, listing

#: From so many terms on, a clear one is quite likely to be a chance finding.
_MANY = 3


def names(model: Model | FittedModel) -> list[str]:
    return list(dict.fromkeys(name for design in model.designs() for name in design.columns))


def _categories(model: Model | FittedModel) -> list[Categories]:
    found = (find_categories(model.designs(), name) for name in names(model))
    return [groups for groups in found if groups is not None]


def require_separable(models: Iterable[Model], cluster: str | None) -> None:
    """Refuse ``separate_tau`` before any time is spent on fitting."""
    found = [(groups, model) for model in models for groups in _categories(model)]
    if not found:
        raise InputError(NEEDS_CATEGORIES)
    for groups, model in found:
        groups.require_separable(model.studies, cluster, constant=False)


def source(evidence: Evidence, headline: str, *, separate_tau: bool) -> str:
    """The headline or, if that has no moderators, the model that would be reported with them.

    Selection pulls the slopes of weak moderators to zero, and so narrows the intervals of
    subgroups. A model with selection therefore gives way to its twin without.
    """
    if names(evidence.fits[headline].model):
        return headline
    usable = _categories if separate_tau else names
    fits = {name: x for name, x in evidence.fits.items() if x.converged and usable(x.model)}
    kinds = {name: (x.model.about.name, x.model.cluster) for name, x in fits.items()}
    unshrunk = {kinds[name] for name, x in fits.items() if not x.model.select}
    fits = {name: x for name, x in fits.items() if not (x.model.select and kinds[name] in unshrunk)}
    return choose(Evidence(fits, evidence.cluster)).headline if fits else headline


def paragraphs(
    found: Sequence[Finding], fits: Mapping[str, Fit], headline: str, source: str
) -> list[str]:
    """One for each term of the ``source`` model, and then what qualifies them all."""
    fit = fits[source]
    said = [
        joined("NOT CONVERGED:" * (fit.converged and not x.converged), x.sentences, _lever(fit, x))
        for x in found
    ]
    if source != headline:
        whence = f"The results for moderators are from the {source!r} model."
        said.insert(0, f"{_absent(names(fit.model))}. {whence}")
    return list(filter(None, [*said, joined(_caution(found), _left_out(fits, source))]))


def _lever(fit: Fit, finding: Finding) -> str:
    """For a clear slope, the one row without which it would not be clear."""
    design = fit.model.design
    plain = (
        all(len(term.factors) == 1 for term in terms_of(design)) and finding.name in design.terms
    )
    if not (finding.clear and plain and fit.model.can_refit) or "slopes" not in finding.analysed:
        return ""
    if finding.test.df > 1 or marginals.has_moderated_weights(fit):
        return ""
    # How far leaving out each row would move the slope of a weighted regression.
    root = 1 / np.sqrt(fit.studies.v + marginals.tau(fit).median ** 2)
    x = root[:, None] * np.column_stack([np.ones(len(root)), design.standardised])
    inverse, y = np.linalg.pinv(x), root * fit.studies.y
    own, rest = inverse[1 + design.terms.index(finding.name)], 1 - (x * inverse.T).sum(axis=1)
    moves = own * (y - x @ (inverse @ y)) / np.maximum(rest, 1e-9)
    row = int(np.argmax(moves * np.sign(own @ y)))
    refit = refit_without(fit, (row,))
    _, lower, upper = marginals.scalar(refit, f"beta[{finding.name}]").interval()
    if not (refit.converged and lower < 0 < upper):
        return ""
    return f"Without {fit.studies.name_studies([row])}, the trend would not be clear."


def _caution(found: Sequence[Finding]) -> str:
    if not any(finding.clear for finding in found):
        return ""
    many = f" With {len(found)} terms examined, one can also seem clear by chance."
    return (
        "A moderator's link with the effects need not be causal: the studies may differ in other "
        f"ways too.{many * (len(found) >= _MANY)}"
    )


def _left_out(fits: Mapping[str, Fit], source: str) -> str:
    own = set(names(fits[source].model))
    further = {key: [x for x in names(fit.model) if x not in own] for key, fit in fits.items()}
    absent = list(dict.fromkeys(x for each in further.values() for x in each))
    if not absent:
        return ""
    holders = enumerated([repr(key) for key, each in further.items() if each])
    return f"{_absent(absent)}: see the fit of {holders}."


def _absent(absent: Sequence[str]) -> str:
    return (
        f"The reported model leaves out {listing(map(repr, absent), 6)}, which is no evidence that "
        f"{'it has' if len(absent) == 1 else 'they have'} no effect"
    )
