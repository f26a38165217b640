"""Quantities of a fit that several questions, figures and reports share."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesmeta.data.measures import find_measure
from bayesmeta.data.places import STUDIES, at_values
from bayesmeta.results import marginals
from bayesmeta.results.about import Standing
from bayesmeta.results.questions.numbers import INTERVAL, Interval, Pooled
from bayesmeta.util import validate
from bayesmeta.util.errors import InputError
from bayesmeta.util.types import Array
from bayesmeta.util.validate import tails

if TYPE_CHECKING:
    from bayesmeta.results.fit import Fit


def interval(draws: Array, level: float) -> Interval:
    """The mean and the central interval of some draws."""
    lower, upper = np.quantile(draws, tails(level))
    return Interval(float(draws.mean()), float(lower), float(upper))


def analysed(fit: "Fit", name: str, threshold: float) -> float:
    """A threshold from the user's scale, on the analysis scale."""
    measure = find_measure(fit.studies.measure)
    with np.errstate(all="ignore"):
        value = float(measure.forward(validate.number(name, threshold)))
    if not np.isfinite(value):
        raise InputError(
            f"{name}={threshold!r} is not a possible {measure.reported}. Give the "
            f"{measure.reported} itself, not its {measure.analysed}."
        )
    return value


def effects_vary(fit: "Fit") -> bool:
    return fit.model.about.standing is not Standing.CONSTANT


def is_moderated(fit: "Fit") -> bool:
    return any(design.terms for design in fit.model.designs())


def has_parameter(fit: "Fit", name: str) -> bool:
    """Whether the model itself has this parameter, with a prior on it or on its square.

    The name's presence among the variables does not tell, since an extension may add any name.
    """
    return not fit.model.priors.keys().isdisjoint({name, f"{name}2"})


def tau(fit: "Fit") -> Array:
    """Draws of the SD of the true effects."""
    return fit.variables["tau"] if effects_vary(fit) else np.zeros(fit.shape)


def inclusion(fit: "Fit") -> pd.Series:
    """For a model that selects its moderators, each term's probability of being included."""
    return pd.Series(fit.variables["included"].mean(axis=(0, 1)), fit.model.design.terms)


def pooled(fit: "Fit") -> Pooled:
    new_study = fit.predictive(at=STUDIES).interval() if effects_vary(fit) else None
    mean = marginals.overall_mean(fit)
    return Pooled(fit.studies.measure, mean.interval(), new_study, is_moderated(fit), mean.mcci)


def mean_effect(fit: "Fit", at: Mapping[str, Any]) -> Array:
    """Draws of the mean true effect at some moderator values."""
    if not at:
        return fit.variables["mu"].ravel()
    return marginals.combination_draws(fit, at_values(fit.model.designs(), [at]), np.ones(1))


def shrunken(fit: "Fit", level: float) -> pd.DataFrame:
    """Each study's true effect on the analysis scale: ``observed``, and its posterior."""
    quantiles = tails(level)
    key = "shrunken", *quantiles
    if key not in fit.cache:
        fit.cache[key] = _shrunken(fit, quantiles)
    table: pd.DataFrame = fit.cache[key].copy()
    return table


def _shrunken(fit: "Fit", quantiles: list[float]) -> pd.DataFrame:
    step, parts = max(40_000_000 // (fit.shape[0] * fit.shape[1]), 1), []
    for start in range(0, len(fit.studies), step):
        rng, batches = fit.rng(1), fit.batches("Drawing the true effects")
        draws = np.concatenate(
            [fit.effects.draw_true(d, rng)[:, start : start + step].copy() for d in batches]
        )
        parts.append(np.column_stack([draws.mean(axis=0), *np.quantile(draws, quantiles, axis=0)]))
    index = pd.Index(fit.studies.labels, name="study")
    table = pd.DataFrame(np.concatenate(parts), index, INTERVAL)
    table.insert(0, "observed", fit.studies.y)
    return table
