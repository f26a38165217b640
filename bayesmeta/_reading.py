"""Which model an analysis reports, and what it says about it."""

from collections.abc import Mapping

import pandas as pd

from bayesmeta._errors import listing
from bayesmeta.data._measures import describe
from bayesmeta.models._mixture import Mixture
from bayesmeta.models._normal import Dependent, FixedEffect, ThreeLevel
from bayesmeta.results._answer import percent
from bayesmeta.results._compare import tied
from bayesmeta.results._fit import Fit
from bayesmeta.results._wording import estimate_sentences, reported

_SKEWED = 1.0


def _rank(fit: Fit) -> int:
    """The order of preference among models that predict equally well."""
    model = fit.model
    if isinstance(model, Mixture):
        return 3 if model._smooth else 4
    return {ThreeLevel: 0, Dependent: 1, FixedEffect: 5}.get(type(model), 2)


def headline_model(fits: Mapping[str, Fit], table: pd.DataFrame) -> str:
    """Of the models that leave-one-out cannot tell from the best, the most conventional.

    Allowing for clusters comes first. The fixed-effect model and the discrete mixture give
    intervals that are too short, so they are reported only if nothing else will do.
    """
    usable = table[table["converged"]] if table["converged"].any() else table
    covering = usable[[_rank(fits[name]) < 4 for name in usable.index]]
    usable = covering if len(covering) else usable
    close = usable[tied(table)[usable.index]]
    if not len(close):
        return str(usable["elpd"].idxmax())
    return str(min(close.index, key=lambda name: (_rank(fits[name]), -close["elpd"][name])))


def reading(fits: Mapping[str, Fit], table: pd.DataFrame, headline: str) -> str:
    fit = fits[headline]
    opening = f"Under the {headline!r} model:" + ("" if fit.converged else " (NOT CONVERGED)")
    estimates = [opening, *estimate_sentences(fit), _direction(fit), _selected(fit)]
    if isinstance(fit.model, Mixture) and not all(f.model._independent() for f in fits.values()):
        estimates.append("It ignores the clusters, so its credible interval may be too short.")
    paragraphs = [" ".join(filter(None, estimates)), _shape(fits, table), table.attrs["reading"]]
    return "\n".join(filter(None, paragraphs))


def _direction(fit: Fit) -> str:
    measure = describe(fit.studies.measure)
    if measure.null is None or "tau" not in fit._reported:
        return ""
    below = fit.predictive().cdf(measure.null)
    side, share = ("below", below) if below > 0.5 else ("above", 1 - below)
    return f"The chance that it lies {side} {measure.back(measure.null):g} is {percent(share)}."


def _selected(fit: Fit) -> str:
    if "included" not in fit._reported:
        return ""
    shares = zip(fit.model._design.terms, fit._reported["included"].mean(axis=(0, 1)), strict=True)
    likely = [f"{term} ({percent(share)})" for term, share in shares if share > 0.5]
    return f"Moderators more likely than not to matter: {listing(likely) or 'none'}."


def _shape(fits: Mapping[str, Fit], table: pd.DataFrame) -> str:
    """What the best converged mixture, a smooth one if there is any, says about the shape."""
    mixtures = [n for n, fit in fits.items() if isinstance(fit.model, Mixture) and fit.converged]
    if not mixtures:
        return ""
    name = min(mixtures, key=lambda n: (_rank(fits[n]), -table["elpd"][n]))
    fit, density = fits[name], fits[name].predictive()
    if len(density.modes) > 1:
        places = listing(reported(fit, mode) for mode in density.modes)
        shape = f"{len(density.modes)} modes, near {places}, so the mean may describe few studies"
    elif abs(density.skewness) > _SKEWED:
        side = "high" if density.skewness > 0 else "low"
        shape = (
            f"one mode, near {reported(fit, density.modes[0])}, and a long tail of {side} effects"
        )
    else:
        return f"The {name!r} model finds one mode, near {reported(fit, density.modes[0])}."
    normal = [n for n in fits if _rank(fits[n]) < 3]
    hedge = " A normal model predicts about as well, so this is only a hint."
    return f"The {name!r} model finds {shape}." + (hedge if tied(table)[normal].any() else "")
