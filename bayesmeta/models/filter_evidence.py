"""The evidence of models with one mean and a publication filter, under any proper prior of it."""

import math
from dataclasses import replace

import numpy as np

from bayesmeta.models.evidence import FLAT
from bayesmeta.models.prior import Prior
from bayesmeta.results.questions.averaging import integrated
from bayesmeta.samplers.filtered.grid import MOST_CUTS
from bayesmeta.samplers.filtered.posterior import NO_EFFECT, FilteredPosterior, MeanPrior
from bayesmeta.util.errors import InputError
from bayesmeta.util.types import Array


def mean_prior(prior: Prior, y: Array) -> MeanPrior:
    if (normal := prior.as_normal()) is not None:
        return MeanPrior(*normal)
    if prior.name.endswith("Flat"):
        raise InputError(FLAT)
    positive, share = prior.lies_within(0, math.inf), prior.lies_within(0, 1)
    lower = prior.parameters.get("lower", 0.0 if positive else -math.inf)
    upper = prior.parameters.get("upper", 1.0 if share else math.inf)
    first, second = np.quantile(prior.draws(400), [0.16, 0.84])
    # A heavy tail lets the data pull mu further than a normal prior of the same width would.
    sd = max(second - first, abs(y.mean() - (first + second) / 2) / 2)
    return MeanPrior((first + second) / 2, sd, prior.log_density, lower, upper)


def suited_to_the_grid(posterior: FilteredPosterior | None) -> FilteredPosterior:
    if posterior is None:
        raise InputError("Bayes factors need a prior on tau that the exact sampler knows.")
    if posterior.cuts > MOST_CUTS:
        raise InputError(f"Bayes factors need a filter with at most {MOST_CUTS} cuts.")
    return posterior


def filtered_bayes_factors(posterior: FilteredPosterior) -> dict[str, float]:
    """For an effect and for heterogeneity, with the filter in every model."""
    nulls = {"effect": replace(posterior, mu=NO_EFFECT)}
    if posterior.tau is not None:
        nulls["heterogeneity"] = replace(posterior, tau=None)
    full = integrated(posterior).log_evidence
    return {name: full - integrated(null).log_evidence for name, null in nulls.items()}
