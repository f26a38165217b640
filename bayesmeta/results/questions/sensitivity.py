"""Does the conclusion survive other assumptions, and how did it build up?"""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesmeta.data.measures import find_measure
from bayesmeta.results import marginals
from bayesmeta.results.about import About, Standing
from bayesmeta.results.loo import partition, refit_budget
from bayesmeta.results.protocols import FittedModel
from bayesmeta.results.questions import effects, scope, verdicts
from bayesmeta.results.questions.checks import Cumulative, Sensitivity, Skipped
from bayesmeta.results.questions.filter_checks import other_filter, twin_of
from bayesmeta.util import validate
from bayesmeta.util.errors import ConvergenceWarning, InputError, warn
from bayesmeta.util.types import Array

if TYPE_CHECKING:
    from bayesmeta.results.fit import Fit

FEWEST_FOR_A_SHAPE = 5
#: With at most so many studies, or clusters, the prior of tau matters.
FEW_STUDIES = 5
SCALED_PRIORS, PUBLISHED_PRIORS = "scaled default priors", "published priors"
_STRETCH = 4
_CORRELATIONS = (0.0, 0.3, 0.6, 0.9)

Models = dict[str, FittedModel]


def sensitivity(
    fit: "Fit",
    threshold: float | None,
    level: float,
    max_refits: int | None,
    cluster: str | None = None,
) -> Sensitivity:
    measure, budget = fit.studies.measure, refit_budget(fit, max_refits, 3)
    cut = find_measure(measure).null
    if threshold is not None:
        cut = effects.threshold(fit, "threshold", threshold)
    units, fitted = scope.units(fit, cluster), {"as fitted": _row(fit, level)}
    # A model's only cluster cannot be dropped, so its effects are.
    without = _without_each(fit, units.cluster if units.clusters > 1 else cluster, budget)
    models, unclustered, skipped = _other_assumptions(fit.model)
    filtering = other_filter(fit, units)
    work = "Refitting for the sensitivity analysis"
    twins = {name: _row(twin_of(fit, x), level) for name, x in filtering.models.items()}
    others, dropped = (_refit_all(fit, x, level, work) for x in (models, without))
    rows = _table(fitted | others | twins | dropped)
    found = measure, units, scope.overall(fit), rows, level, cut, len(without)
    return Sensitivity(*found, unclustered, skipped, filtering.note)


def _other_assumptions(model: FittedModel) -> tuple[Models, str | None, Skipped]:
    """The models by name, the name of one that ignores the clusters, and what cannot be tried."""
    models: Models = {}
    unclustered, skipped = None, Skipped()
    try:
        models[f"priors {_STRETCH}× narrower"] = model.with_stretched_priors(1 / _STRETCH)
        models[f"priors {_STRETCH}× wider"] = model.with_stretched_priors(_STRETCH)
    except InputError as error:
        skipped = replace(skipped, priors=str(error))
    if len(model.studies) < FEWEST_FOR_A_SHAPE:
        skipped = replace(skipped, shape_needs=FEWEST_FOR_A_SHAPE)
    else:
        try:
            other = model.other_shape()
        except InputError as error:
            non_normal = _is_plain(model.about)
            skipped = replace(skipped, shape=str(error), shape_is_non_normal=non_normal)
        else:
            name = shape_name(model.about, other.about)
            if other.is_independent() and not model.is_independent():
                name = unclustered = f"{name} (ignoring clusters)"
            models[name] = other
            second = model.shape_of_clusters()
            if second is not None and _clusters(second) >= FEWEST_FOR_A_SHAPE:
                named = "non-normal clusters" if _is_plain(model.about) else second.about.name
                models[named] = second
    return models | _other_prior(model) | _other_correlations(model), unclustered, skipped


def _clusters(model: FittedModel) -> int:
    studies = model.studies
    return len(studies) if model.cluster is None else studies.column(model.cluster).nunique()


def _other_prior(model: FittedModel) -> Models:
    if model.published is not None:
        return {SCALED_PRIORS: model.with_scaled_priors()}
    matters = _clusters(model) <= FEW_STUDIES and model.about.standing is not Standing.CONSTANT
    other = model.with_published_priors() if matters else None
    return {} if other is None else {PUBLISHED_PRIORS: other}


def shape_name(fitted: About, other: About) -> str:
    """What sets the other model's effects apart from those of the fitted one."""
    if other.standing.is_normal:
        return "normal effects"
    if other.standing is Standing.DISCRETE:
        return "discrete effects"
    return "non-normal effects" if _is_plain(fitted) else other.name


def _is_plain(about: About) -> bool:
    """Whether the effects are normal or all the same, so that another shape is a non-normal one."""
    return about.standing.is_normal or about.standing is Standing.CONSTANT


def _other_correlations(model: FittedModel) -> Models:
    if model.studies.assumed_correlation is None:
        return {}
    cluster, assumed = model.studies.assumed_correlation
    return {
        f"sampling correlation {rho:g}": model.with_studies(
            model.studies.with_correlation(cluster=cluster, rho=rho)
        )
        for rho in _CORRELATIONS
        if rho != assumed
    }


def _without_each(fit: "Fit", cluster: str | None, budget: int) -> Models:
    labels, groups = partition(fit, cluster)
    chosen = np.arange(len(groups) if len(groups) > 1 else 0)
    if budget < len(chosen):
        drawn = fit.nodes is None and fit.model.is_independent()
        pull = _pull_in_draws(fit, groups) if drawn else _pull_by_weights(fit, groups)
        chosen = np.sort(np.argsort(-np.abs(pull), kind="stable")[:budget])
    rows, prefix = (
        np.arange(len(fit.studies)),
        "without" if cluster is None else f"without {cluster}",
    )
    return {f"{prefix} {labels[i]}": fit.model.subset(np.delete(rows, groups[i])) for i in chosen}


def _pull_in_draws(fit: "Fit", groups: list[Array]) -> Array:
    """To first order, dropping a study moves mu by its covariance with that study's likelihood."""
    centre, pull = marginals.mean_at(fit, {}).mean, np.zeros(len(fit.studies))
    for d in fit.batches("Ranking the studies"):
        pull += (d.get("mu", d["intercept"]) - centre) @ fit.effects.log_likelihood(d)
    return np.array([pull[rows].sum() for rows in groups])


def _pull_by_weights(fit: "Fit", groups: list[Array]) -> Array:
    """How far each group moves a weighted mean of the residuals. It needs no draws."""
    gaps, v = fit.studies.y.copy(), fit.studies.v
    for d, shares in fit.weighted("Ranking the studies"):
        gaps -= (shares[:, None] * fit.effects.fresh_moments(d)[0]).sum(axis=0)
    means = np.array([np.average(gaps[rows], weights=1 / v[rows]) for rows in groups])
    precisions = np.array([(1 / v[rows]).sum() for rows in groups])
    weights = 1 / (marginals.tau(fit).median ** 2 + 1 / precisions)
    return np.asarray(weights * means / (weights.sum() - weights))


def cumulative(
    fit: "Fit", by: str | None, descending: bool, level: float, max_refits: int | None
) -> Cumulative:
    k, labels = len(fit.studies), fit.studies.labels
    keys = pd.Series(np.arange(1, k + 1) if by is None else fit.studies.column(by).array)
    if keys.isna().any():
        raise InputError(
            f"{by!r} has no value in {fit.studies.name_rows(keys.isna())}. Fill it in."
        )
    ascending = not validate.flag("descending", descending)
    order = keys.sort_values(ascending=ascending, kind="stable").index.to_numpy()
    steps = min(refit_budget(fit, max_refits, 3) + 1, k)
    sizes = np.unique(np.linspace(k, 1, steps).round().astype(int))
    models = {labels[order[n - 1]]: fit.model.subset(np.sort(order[:n])) for n in sizes[:-1]}
    last = {labels[order[-1]]: _row(fit, level)}
    rows = _table(_refit_all(fit, models, level, "Adding the studies") | last).rename_axis("up to")
    rows.insert(0, "k", sizes)
    if by is not None and by not in rows:
        rows.insert(0, by, keys[order[sizes - 1]].to_numpy())
    described = fit.studies.measure, scope.units(fit), scope.overall(fit)
    return Cumulative(*described, rows, level, by, not ascending)


def _row(fit: "Fit", level: float) -> dict[str, Any]:
    mean, tau = marginals.overall_mean(fit), marginals.tau(fit)
    rest = {"tau": tau.median, "converged": fit.converged, "mcci": mean.mcci, "tau_mcci": tau.mcci}
    return mean.interval(level)._asdict() | rest | {"rank": _rank(fit.model)}


def _rank(model: FittedModel) -> int:
    columns = [np.ones((len(model.studies), 1)), *(x.standardised for x in model.designs())]
    return int(np.linalg.matrix_rank(np.hstack(columns)))


def _refit_all(fit: "Fit", models: Models, level: float, work: str) -> dict[str, Any]:
    rows = {}
    if fit.nodes is not None:
        # No answer of an exact fit depends on its seed, not even where a check has to be sampled.
        fit = copy.copy(fit)
        fit.settings = replace(fit.settings, seed=0)
    with fit.progress(work, len(models)) as progress:
        for name, model in models.items():
            rows[name] = _row(fit.refit(model, 0), level)
            progress.advance()
    return rows


def _table(rows: Mapping[str, Any]) -> pd.DataFrame:
    """The rows as a table, with a warning if some fit has not converged."""
    table = pd.DataFrame.from_dict(rows, "index")
    if not table["converged"].all():
        warn(verdicts.unconverged(table.index[~table["converged"]]), ConvergenceWarning)
    return table
