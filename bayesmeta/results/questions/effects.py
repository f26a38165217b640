"""Probabilities past a threshold, shares of the variance, study effects and Bayes factors."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesmeta.data.places import check_at
from bayesmeta.results.monte_carlo import half_width
from bayesmeta.results.questions import quantities
from bayesmeta.results.questions.numbers import (
    INTERVAL,
    BayesFactors,
    Heterogeneity,
    Probability,
    StudyEffects,
)
from bayesmeta.results.questions.quantities import analysed, has_parameter, interval
from bayesmeta.util.errors import InputError

if TYPE_CHECKING:
    from bayesmeta.results.fit import Fit


def probability(
    fit: "Fit", above: float | None, below: float | None, at: Mapping[str, Any] | None
) -> Probability:
    if above is None and below is None:
        raise InputError("Give a threshold, such as above=0.2 or below=0.8, or both for a range.")
    lower = -np.inf if above is None else analysed(fit, "above", above)
    upper = np.inf if below is None else analysed(fit, "below", below)
    if lower >= upper:
        raise InputError(f"Nothing lies above {above} and below {below}. Swap them.")
    point = check_at(at, *fit.model.designs())
    means, predictive = quantities.mean_effect(fit, point), fit.predictive(at=point)
    inside = ((means > lower) & (means < upper)).astype(float)
    return Probability(
        measure=fit.studies.measure,
        above=above,
        below=below,
        bounds=(lower, upper),
        of_mean=float(inside.mean()),
        mcci=half_width(inside),
        of_new_study=predictive.cdf(upper) - predictive.cdf(lower),
        means=means,
        predictive=predictive,
    )


def heterogeneity(fit: "Fit", level: float) -> Heterogeneity:
    true = quantities.tau(fit) ** 2
    phi = fit.variables["phi"] if has_parameter(fit, "phi") else np.ones(fit.shape)
    error = phi * _sampling_variance(fit)
    parts = {"I²": true}
    if has_parameter(fit, "tau_within"):
        unit = "components" if fit.model.about.standing.learns_shape else "clusters"
        within = fit.variables["tau_within"] ** 2
        parts |= {f"between {unit}": true - within, f"within {unit}": within}
    parts["sampling error"] = error
    rows = {name: interval(100 * part / (true + error), level) for name, part in parts.items()}
    return Heterogeneity(
        pd.DataFrame.from_dict(rows, "index", columns=INTERVAL),
        level,
        estimated=quantities.effects_vary(fit),
        residual=bool(fit.model.design.terms),
    )


def _sampling_variance(fit: "Fit") -> float:
    """The typical one. Priors let terms be collinear, or as many as the studies."""
    from scipy.linalg import orth

    from bayesmeta.frequentist.tau2 import typical_variance

    y, v = fit.studies.y, fit.studies.v
    basis = orth(np.column_stack([np.ones(len(y)), fit.model.design.standardised]), 1e-10)
    return typical_variance(y, v, basis) if basis.shape[1] < len(y) else float(1 / np.mean(1 / v))


def study_effects(fit: "Fit", level: float) -> StudyEffects:
    pooled = float(fit.variables["mu"].mean())
    return StudyEffects(fit.studies.measure, quantities.shrunken(fit, level), pooled)


def bayes_factors(fit: "Fit") -> BayesFactors:
    return BayesFactors(pd.Series(fit.model.log_bayes_factors()))
