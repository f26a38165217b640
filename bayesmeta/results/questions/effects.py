"""Probabilities past a threshold, shares of the variance, study effects and Bayes factors."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesmeta.data import places
from bayesmeta.data.measures import find_measure
from bayesmeta.data.places import At
from bayesmeta.results import marginals
from bayesmeta.results.about import Standing
from bayesmeta.results.marginals import Drawn, Marginal
from bayesmeta.results.questions import precision, quantities, scope
from bayesmeta.results.questions.dispersion import doubt_of_phi
from bayesmeta.results.questions.numbers import (
    BayesFactors,
    Chances,
    Heterogeneity,
    Interval,
    Probability,
    StudyEffects,
)
from bayesmeta.results.questions.quantities import effects_vary, has_parameter, is_moderated
from bayesmeta.results.summary import is_a_grouping
from bayesmeta.util.errors import InputError
from bayesmeta.util.types import INTERVAL, Array, Draws
from bayesmeta.util.validate import tails

if TYPE_CHECKING:
    from bayesmeta.results.fit import Fit


def threshold(fit: "Fit", name: str, value: float) -> float:
    """A threshold on the analysis scale. A true effect must be able to pass it."""
    cut, scale = quantities.analysed(fit, name, value), find_measure(fit.studies.measure)
    lower, upper = scale.bounds
    if not lower <= cut <= upper or (name, cut) in (("above", upper), ("below", lower)):
        raise InputError(
            f"{name}={value!r} asks about an impossible {scale.reported}. Give a value above "
            f"{lower:g}" + (f" and below {upper:g}, not a percentage." if upper < np.inf else ".")
        )
    return cut


def probability(fit: "Fit", above: float | None, below: float | None, at: At) -> Probability:
    if above is None and below is None:
        raise InputError("Give a threshold, such as above=0.2 or below=0.8, or both for a range.")
    lower = -np.inf if above is None else threshold(fit, "above", above)
    upper = np.inf if below is None else threshold(fit, "below", below)
    if lower >= upper:
        raise InputError(f"Nothing lies above {above} and below {below}. Swap them.")
    asked, both = _chances(fit, at, (lower, upper)), is_moderated(fit) and not at
    return Probability(
        measure=fit.studies.measure,
        units=scope.units(fit),
        above=above,
        below=below,
        bounds=(lower, upper),
        asked=asked,
        overall=_chances(fit, places.STUDIES, (lower, upper)) if both else None,
        means_differ=marginals.has_moderated_weights(fit),
        varies=effects_vary(fit),
        doubt=doubt_of_phi(fit),
    )


def _chances(fit: "Fit", at: At, bounds: tuple[float, float]) -> Chances:
    designs = fit.model.designs()
    if places.means_studies(at):
        mean, condition = marginals.overall_mean(fit), scope.overall(fit)
        where, shares = places.of_studies(designs, {})
    else:
        point = places.check_at(at, *designs)
        mean, condition = marginals.mean_at(fit, point), scope.condition(fit, point)
        where, shares = places.at_values(designs, [point]), np.ones(1)
    predictive = fit.predictive(at=at)
    of_mean = precision.chance_of(fit, *mean.probability(*bounds))
    share = predictive.cdf(bounds[1]) - predictive.cdf(bounds[0])
    of_new = precision.chance_of(fit, share, precision.of_probability(fit, where, shares, bounds))
    return Chances(condition, of_mean, of_new, mean, predictive)


def heterogeneity(fit: "Fit", level: float) -> Heterogeneity:
    common, limits = (level, fit.studies.measure, scope.units(fit)), tails(level)
    if not effects_vary(fit):
        table = pd.DataFrame([[0.0] * 3, [100.0] * 3], ["I²", "sampling error"], INTERVAL)
        return Heterogeneity(table, np.zeros(2), *common, None, residual=is_moderated(fit))
    shares, tau = _shares(fit), marginals.tau(fit)
    rows = {name: share.interval(level) for name, share in shares.items()}
    standing = fit.model.about.standing
    varies_within = standing in (Standing.NESTED_NORMAL, Standing.CORRELATED_NORMAL)
    varies_within |= standing.learns_shape
    return Heterogeneity(
        pd.DataFrame.from_dict(rows, "index", columns=INTERVAL),
        np.array([share.mcci for share in shares.values()]),
        *common,
        tau=Interval(*map(float, tau.quantile([0.5, *limits]))),
        tau_mcci=tau.mcci,
        residual=is_moderated(fit),
        shared=fit.model.cluster is not None and not varies_within,
        alike=_are_alike(fit),
        doubt=fit.model.caveat() if fit.model.further_groupings else doubt_of_phi(fit),
    )


def _shares(fit: "Fit") -> dict[str, Marginal]:
    """Each part of the variance of a typical observed effect, in percent."""
    typical, inflated = _sampling_variance(fit), has_parameter(fit, "phi")

    def error(d: Draws) -> Array:
        return typical * (d["phi"] if inflated else np.ones(d["tau"].shape))

    def share(part: Callable[[Draws], Array]) -> Marginal:
        def percent(d: Draws) -> Array:
            return np.asarray(100 * part(d) / (d["tau"] ** 2 + error(d)))

        if marginals.has_moderated_weights(fit) and isinstance(tau := marginals.tau(fit), Drawn):
            return Drawn(percent(fit.variables | {"tau": tau.draws.reshape(fit.shape)}))
        return marginals.derived(fit, percent)

    shares = {"I²": share(lambda d: d["tau"] ** 2)}
    if has_parameter(fit, "tau_cluster"):
        whole = fit.model.options()["assign"] == "clusters"

        def between(d: Draws) -> Array:
            return d["tau"] ** 2 - d["tau_within"] ** 2 if whole else d["tau_cluster"] ** 2

        shares["between clusters"] = share(between)
        shares["within clusters"] = share(lambda d: d["tau"] ** 2 - between(d))
    elif groupings := list(filter(is_a_grouping, fit.model.priors)):
        for key in groupings:
            name, variance = key.removeprefix("tau_group[")[:-1], fit.scalars[key] ** 2
            shares[f"between {name}"] = Drawn(100 * variance / (fit.scalars["tau"] ** 2 + typical))
        shares["within"] = share(lambda d: d["tau_within"] ** 2)
    elif has_parameter(fit, "tau_within"):
        unit = "components" if fit.model.about.standing.learns_shape else "clusters"
        shares[f"between {unit}"] = share(lambda d: d["tau"] ** 2 - d["tau_within"] ** 2)
        shares[f"within {unit}"] = share(lambda d: d["tau_within"] ** 2)
    return shares | {"sampling error": share(error)}


def _informative(fit: "Fit") -> tuple[Array, Array]:
    """The rows that say something about their effects, if any do, and a basis of their design.

    Priors let terms be collinear, or as many as the studies.
    """
    from scipy.linalg import orth

    rows, family = np.arange(len(fit.studies)), fit.model.count_family()
    if family is not None and not family.counts.silent.all():
        rows = rows[~family.counts.silent]
    columns = [np.ones(len(fit.studies)), fit.model.design.standardised]
    return rows, np.asarray(orth(np.column_stack(columns)[rows], 1e-10))


def _sampling_variance(fit: "Fit") -> float:
    """The typical one."""
    from bayesmeta.frequentist.tau2 import typical_variance

    rows, basis = _informative(fit)
    y, v = fit.studies.y[rows], fit.studies.v[rows]
    return typical_variance(y, v, basis) if basis.shape[1] < len(y) else float(1 / np.mean(1 / v))


def _are_alike(fit: "Fit") -> bool:
    """Whether Q, of the counts if those are modelled, is below its degrees of freedom."""
    from bayesmeta.frequentist.count_likelihood import CountModel

    (rows, basis), family = _informative(fit), fit.model.count_family()
    if not fit.model.is_independent() or (df := len(rows) - basis.shape[1]) == 0:
        return False
    if family is not None:
        model = CountModel(family.take(rows), basis * len(rows) ** 0.5)
        return all(family.counts.bounds) and not model.runaway().any() and model.q() < df
    se = np.sqrt(fit.studies.v)
    x, z = basis / se[:, None], fit.studies.y / se
    return bool(((z - x @ np.linalg.lstsq(x, z, rcond=None)[0]) ** 2).sum() < df)


def study_effects(fit: "Fit", level: float) -> StudyEffects:
    return StudyEffects(
        measure=fit.studies.measure,
        units=scope.units(fit),
        rows=quantities.shrunken(fit, level),
        mcci=precision.of_true_effects(fit),
        level=level,
        pooled=marginals.overall_mean(fit).mean,
        varies=effects_vary(fit),
        moderated=is_moderated(fit),
        doubt=doubt_of_phi(fit),
    )


def bayes_factors(fit: "Fit") -> BayesFactors:
    logs = pd.Series(fit.model.log_bayes_factors())
    return BayesFactors(fit.studies.measure, logs, is_moderated(fit))
