"""Quantities of a fit that several questions, figures and reports share."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesmeta.data.measures import find_measure
from bayesmeta.data.places import STUDIES
from bayesmeta.results import marginals
from bayesmeta.results.about import Standing
from bayesmeta.results.questions.numbers import Pooled
from bayesmeta.samplers.counts.nodes import CountNodes
from bayesmeta.samplers.normal import limits
from bayesmeta.util import validate
from bayesmeta.util.errors import InputError
from bayesmeta.util.types import INTERVAL, Array
from bayesmeta.util.validate import tails

if TYPE_CHECKING:
    from bayesmeta.results.fit import Fit

#: The most values of the true effects that are held at once.
_MEMORY = 40_000_000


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


def inclusion(fit: "Fit") -> pd.Series:
    """For a model that selects its moderators, each term's probability of being included."""
    terms = fit.model.design.terms
    return pd.Series([marginals.scalar(fit, f"included[{term}]").mean for term in terms], terms)


def pooled(fit: "Fit") -> Pooled:
    mean = marginals.overall_mean(fit)
    found = Pooled(fit.studies.measure, mean.interval(), None, is_moderated(fit), mean.mcci)
    if not effects_vary(fit):
        return found
    new = fit.predictive(at=STUDIES)
    return replace(found, new_study=new.interval(), new_study_mcci=(new.mcci.lower, new.mcci.upper))


def shrunken(fit: "Fit", level: float) -> pd.DataFrame:
    """Each study's true effect on the analysis scale: ``observed``, and its posterior."""
    quantiles = tails(level)
    key = "shrunken", *quantiles
    if key not in fit.cache:
        values = (_drawn if fit.nodes is None else _integrated)(fit, quantiles)
        fit.cache[key] = pd.DataFrame(values, pd.Index(fit.studies.labels, name="study"), INTERVAL)
        fit.cache[key].insert(0, "observed", fit.studies.y)
    table: pd.DataFrame = fit.cache[key].copy()
    return table


def _integrated(fit: "Fit", quantiles: list[float]) -> Array:
    def batches() -> Iterator[limits.Batch]:
        for d, weights in fit.weighted("Integrating the true effects", fit.integrating_width):
            yield weights, *fit.effects.stable_true_moments(d)

    if isinstance(fit.nodes, CountNodes):
        rows = []
        with fit.progress("Integrating the true effects", len(fit.studies)) as work:
            for study in range(len(fit.studies)):
                rows.append(fit.nodes.true_effect(study, quantiles))
                work.advance()
        return np.array(rows)
    assert fit.nodes is not None
    held = list(batches()) if 4 * len(fit.nodes.weights) * len(fit.studies) < _MEMORY else None
    mean, variance = limits.moments(held or batches())
    ends = limits.quantiles(lambda: held or batches(), mean, np.sqrt(variance), np.array(quantiles))
    return np.column_stack([mean, *ends])


def _drawn(fit: "Fit", quantiles: list[float]) -> Array:
    step, parts = max(_MEMORY // (fit.shape[0] * fit.shape[1]), 1), []
    for start in range(0, len(fit.studies), step):
        rng, batches = fit.rng(1), fit.batches("Drawing the true effects")
        draws = np.concatenate(
            [fit.effects.draw_true(d, rng)[:, start : start + step].copy() for d in batches]
        )
        parts.append(np.column_stack([draws.mean(axis=0), *np.quantile(draws, quantiles, axis=0)]))
    return np.concatenate(parts)
