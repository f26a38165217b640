"""The truncated mixture's terms in PyMC. Importing this loads PyMC."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesmeta.data.design import Design
from bayesmeta.models.marginal import sums_by
from bayesmeta.models.mixture_clusters import SAMPLES
from bayesmeta.models.prior import Prior
from bayesmeta.models.pymc_terms import Terms, linear, probit_weights, variable
from bayesmeta.samplers.mixture.clustered.layout import Layout
from bayesmeta.samplers.mixture.probit import choose
from bayesmeta.util.types import Array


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


def declare_mixture(
    terms: Terms, scales: list[str], cells: Array, design: Design, slope: Prior | None
) -> Declared:
    """``scales`` has the dispersion and any tau_cluster. The rest is the weights'."""
    dispersion = terms.parameter(scales[0])
    terms.phi, within = (dispersion, 0.0) if scales[0] == "phi" else (1.0, dispersion)
    mean, standard = terms.mean(), pm.Normal("component_z", dims="component")
    means = terms.parameter("tau_between") * standard
    weights, typical = _weights(terms, cells, design, slope)
    terms.shift = (typical * means).sum()
    variance = (typical * (means - terms.shift) ** 2).sum() + within**2
    for name in scales[1:]:
        variance += terms.parameter(name) ** 2
    pm.Deterministic("tau", pm.math.sqrt(variance))
    pm.Deterministic("end_mass", (weights[..., 0] + weights[..., -1]).mean())
    return Declared(weights, mean, means, within)


def _weights(terms: Terms, cells: Array, design: Design, prior: Prior | None) -> tuple[Any, Any]:
    """The weights for each study, and at the average moderators.

    Adding 1 to the probit's intercept only renames the components, so what remains of it is
    an offset between 0 and 1. The first and last cell absorb the tails.
    """
    edges = (cells[:-1] - pm.Uniform("offset", 0, 1)) / terms.parameter("sigma_omega")
    typical = probit_weights(edges)
    if prior is None:
        return typical, typical
    slope = variable("weight_slope", prior, dims="weight_moderator")
    return probit_weights(edges - linear(design, slope)[:, None]), typical


def _cluster_effects(terms: Terms, layout: Layout) -> Any:

    if not layout.has_effects:
        return 0.0
    effects = terms.parameter("tau_cluster") * pm.Normal("cluster_z", dims="cluster")
    return pm.Deterministic("cluster_effect", effects, dims="cluster")[layout.cluster]


def declare_effects(terms: Terms, layout: Layout, mixture: Declared) -> Any:
    """Declare ``theta``."""

    if not layout.assigns_clusters:
        locations = mixture.locations(_cluster_effects(terms, layout))
        return pm.NormalMixture("theta", mixture.weights, locations, mixture.within, dims="study")
    given = mixture.weights_of(layout), mixture.means, terms.parameter("tau_cluster")
    levels = pm.NormalMixture("cluster_mean", *given, dims="cluster")
    return pm.Normal("theta", mixture.mean + levels[layout.cluster], mixture.within, dims="study")


def declare_estimates(
    terms: Terms, layout: Layout, mixture: Declared, coords: Mapping[str, Any]
) -> None:
    """Declare ``y``. What a cluster shares can be integrated out only if it has one component."""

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

    mean, variance, rest = layout.pooled(
        residual, within**2, lambda x, codes: sums_by(codes, x), pt.log
    )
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
