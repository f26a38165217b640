"""Which clusters and correlated sampling errors the mixture takes, and how it names them."""

from dataclasses import replace

import numpy as np

from bayesmeta.data.design import Design, build_design
from bayesmeta.data.studies import Studies
from bayesmeta.results.about import About
from bayesmeta.samplers.mixture.clustered.layout import Layout
from bayesmeta.util import validate
from bayesmeta.util.errors import InputError, warn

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
