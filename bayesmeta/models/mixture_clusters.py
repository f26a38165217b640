"""What the mixture needs for clusters and correlated sampling errors: checks and declarations."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bayesmeta.data.design import Design, build_design
from bayesmeta.data.studies import Studies
from bayesmeta.results.about import About
from bayesmeta.samplers.mixture.clustered.layout import Layout
from bayesmeta.samplers.mixture.probit import choose
from bayesmeta.util import validate
from bayesmeta.util.errors import InputError, warn
from bayesmeta.util.types import Array

if TYPE_CHECKING:
    from bayesmeta.models.pymc_terms import Terms

#: The dimension of the sets of effects whose sampling errors are correlated.
SAMPLES = "error_group"
#: The name of the model for each value of ``assign``.
NAMES = {"effects": "clustered mixture", "clusters": "mixture of clusters"}


def checked_assign(assign: str, cluster: str | None) -> str:
    if validate.choice("assign", assign, NAMES) == "clusters" and cluster is None:
        raise InputError("assign='clusters' needs cluster=, the column that groups the effects.")
    return assign


def unsupported(studies: Studies, cluster: str | None) -> str:
    """Why no mixture can take these studies' sampling covariance, after "the mixture"."""
    if studies.assumed_correlation is None:
        return (
            "takes no sampling covariance but that of with_correlation()" * studies.has_covariance
        )
    column, rho = studies.assumed_correlation
    if rho < 0:
        return "takes no negative sampling correlation"
    if cluster is not None:
        samples, clusters = studies.cluster_codes(column), studies.cluster_codes(cluster)
        strays = clusters != clusters[np.unique(samples, return_index=True)[1]][samples]
        if strays.any():
            rows = studies.name_rows(samples == samples[strays][0])
            return (
                f"needs correlated effects to lie in one cluster, but {rows} share a value of "
                f"{column!r} and differ in {cluster!r}"
            )
    return ""


def require_supported(studies: Studies, cluster: str | None, smooth: bool, likelihood: str) -> None:
    if lack := unsupported(studies, cluster):
        raise InputError(f"The mixture {lack}. Use a normal model, or change the covariance.")
    what = "correlated sampling errors" if cluster is None else "cluster="
    if likelihood != "normal":
        raise InputError(
            f"Mixture does not support likelihood={likelihood!r} together with {what}. Use "
            "ThreeLevel, or leave likelihood out."
        )
    if not smooth:
        raise InputError(f"The discrete Mixture does not support {what}. Pass smooth=True.")


def warn_if_not_identified(studies: Studies, cluster: str) -> None:
    sizes = np.bincount(studies.cluster_codes(cluster))
    if len(sizes) == 1:
        warn(f"{cluster!r} has one cluster only, so tau_cluster is not identified. Leave it out.")
    elif sizes.max() == 1:
        warn(
            f"Every cluster of {cluster!r} has one study, so tau_cluster and tau_within are not "
            "identified, only their total. Leave cluster out."
        )
    elif len(sizes) == 2:
        warn(
            "With so few clusters (2), the prior drives tau_cluster. Choose it with care, through "
            "priors=."
        )


def weights_of_clusters(studies: Studies, cluster: str, design: Design, *, asked: bool) -> Design:
    """The weight moderators of a model in which each cluster has one component."""
    codes = studies.cluster_codes(cluster)
    differs = design.raw != design.raw[np.unique(codes, return_index=True)[1]][codes]
    if not differs.any():
        return design
    if not asked:
        return build_design(studies, "1")
    row, term = np.argwhere(differs)[0]
    raise InputError(
        f"With assign='clusters' the weights belong to whole clusters, but {design.terms[term]!r} "
        f"varies among {studies.name_rows(codes == codes[row])}. Take it out of weight_moderators, "
        "or use assign='effects'."
    )


def _correlation(studies: Studies) -> tuple[str | None, float]:
    column, rho = studies.assumed_correlation or (None, 0.0)
    return (column, rho) if rho > 0 else (None, 0.0)


def layout(studies: Studies, cluster: str | None, assigns_clusters: bool) -> Layout | None:
    """None if the effects share nothing."""
    column, rho = _correlation(studies)
    if cluster is None and column is None:
        return None
    clusters, samples = (None if x is None else studies.cluster_codes(x) for x in (cluster, column))
    return Layout.of(studies.v, clusters, samples, rho, assigns_clusters)


def sample_labels(studies: Studies) -> dict[str, list[str]]:
    column, _ = _correlation(studies)
    return {} if column is None else {SAMPLES: list(map(str, studies.column(column).unique()))}


def described(plain: About, assign: str) -> About:
    unit = "effect" if assign == "effects" else "cluster"
    return replace(
        plain,
        name=NAMES[assign],
        description=f"{plain.description}, a component for each {unit} and normal cluster effects",
        equation=f"y ~ Normal(xβ + μ[j] + c[cluster], v + tau_within²),  j ~ ω for each {unit},  "
        "μ[j] ~ Normal(0, tau_between²),  c ~ Normal(0, tau_cluster²)",
    )


class Declared(NamedTuple):
    """The truncated mixture, in PyTensor."""

    weights: Any  # (components,), or a row for each study
    mean: Any  # each study's regression value
    means: Any  # (components,)
    within: Any  # tau_within, or 0

    def locations(self, shift: Any = None) -> Any:
        return (self.mean if shift is None else self.mean + shift)[:, None] + self.means

    def weights_of(self, layout: Layout) -> Any:
        return self.weights if self.weights.ndim == 1 else self.weights[layout.leaders]


def _cluster_effects(terms: "Terms", layout: Layout) -> Any:
    import pymc as pm

    if not layout.has_effects:
        return 0.0
    effects = terms.parameter("tau_cluster") * pm.Normal("cluster_z", dims="cluster")
    return pm.Deterministic("cluster_effect", effects, dims="cluster")[layout.cluster]


def declare_effects(terms: "Terms", layout: Layout, mixture: Declared) -> Any:
    """Declare ``theta``."""
    import pymc as pm

    if not layout.assigns_clusters:
        locations = mixture.locations(_cluster_effects(terms, layout))
        return pm.NormalMixture("theta", mixture.weights, locations, mixture.within, dims="study")
    given = mixture.weights_of(layout), mixture.means, terms.parameter("tau_cluster")
    levels = pm.NormalMixture("cluster_mean", *given, dims="cluster")
    return pm.Normal("theta", mixture.mean + levels[layout.cluster], mixture.within, dims="study")


def declare_estimates(
    terms: "Terms", layout: Layout, mixture: Declared, coords: Mapping[str, Any]
) -> None:
    """Declare ``y``. What a cluster shares can be integrated out only if it has one component."""
    import pymc as pm
    import pytensor.tensor as pt

    y = terms.studies.y
    if layout.assigns_clusters:
        weights = pt.atleast_2d(mixture.weights_of(layout))
        given = mixture.mean, weights, mixture.means, mixture.within, terms.parameter("tau_cluster")
        pm.CustomDist(
            "y",
            *given,
            logp=lambda y, mean, weights, means, within, tau: _log_density(
                layout, y - mean, weights, means, within, tau
            ),
            random=partial(_simulate, layout),
            signature="(k),(g,j),(j),(),()->(k)",
            observed=y,
            dims="study",
        )
        return
    if layout.has_effects:
        pm.modelcontext(None).add_coord("cluster", coords["cluster"])
    shift = _cluster_effects(terms, layout)
    if layout.is_correlated:
        shift = shift + layout.loading * pm.Normal("shared_error", dims=SAMPLES)[layout.sample]
    sd = pt.sqrt(layout.own + mixture.within**2)[:, None]
    pm.NormalMixture("y", mixture.weights, mixture.locations(shift), sd, observed=y, dims="study")


def _log_density(
    layout: Layout, residual: Any, weights: Any, means: Any, within: Any, tau: Any
) -> Any:
    import pytensor.tensor as pt

    def add(values: Any, codes: Array) -> Any:
        return pt.inc_subtensor(pt.zeros(codes.max() + 1)[codes], values)

    mean, variance, rest = layout.pooled(residual, within**2, add, pt.log)
    variance = variance + tau**2
    each = pt.log(weights) - 0.5 * (mean[:, None] - means) ** 2 / variance[:, None]
    return (rest + pt.logsumexp(each, axis=1) - 0.5 * pt.log(2 * np.pi * variance)).sum()


def _simulate(
    layout: Layout,
    mean: Array,
    weights: Array,
    means: Array,
    within: Array,
    tau: Array,
    rng: Any = None,
    size: Any = None,
) -> Array:
    shape = np.broadcast_shapes(np.shape(mean)[:-1], np.shape(tau), () if size is None else size)
    cells = choose(np.broadcast_to(weights, (*shape, len(layout.leaders), means.shape[-1])), rng)
    levels = np.take_along_axis(np.broadcast_to(means, (*shape, means.shape[-1])), cells, axis=-1)
    levels = rng.normal(levels, np.asarray(tau)[..., None])
    return np.asarray(mean + levels[..., layout.cluster] + layout.draw_rest(shape, within, rng))
