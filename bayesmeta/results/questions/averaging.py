"""The average over models with and without an effect, heterogeneity and a publication filter."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from bayesmeta import publication
from bayesmeta.data.measures import find_measure
from bayesmeta.distribution import NormalMixture
from bayesmeta.publication import USUAL_CUTS, PublicationBias
from bayesmeta.results import marginals
from bayesmeta.samplers.filtered.grid import FilteredGrid
from bayesmeta.samplers.filtered.nodes import FilteredNodes
from bayesmeta.samplers.filtered.posterior import NO_EFFECT, FilteredPosterior
from bayesmeta.samplers.normal.quadrature import QuadratureError
from bayesmeta.spike import WithSpike
from bayesmeta.util.errors import InputError
from bayesmeta.util.types import INTERVAL

if TYPE_CHECKING:
    from bayesmeta.results.fit import Fit

PARTS = ["effect", "heterogeneity", "bias"]
AVERAGED, GIVEN_AN_EFFECT = "averaged", "given an effect"
UNFILTERED, FILTERED = "given an effect and no filter", "given an effect and a filter"
#: Where the direction came from.
ASKED, OF_MODEL, OF_SIGN = range(3)
#: The priors do not suit data whose mean squared standardised residual is above this, and clearly.
_MISFIT, _CLEARLY = 3, 1e-4


@dataclass(frozen=True, eq=False)
class Average:
    measure: str | None
    bias: PublicationBias
    origin: int
    #: `PARTS`, ``log_evidence``, ``probability``, and the means of the parameters.
    models: pd.DataFrame
    #: The mean effect on the analysis scale, over all the models and over some.
    means: pd.DataFrame
    new_study: WithSpike
    #: On the intervals that have no study, and on the priors.
    notes: tuple[str, str]
    #: Whether the priors keep even the fullest model without a filter far from the data.
    conflict: bool

    @cached_property
    def logs(self) -> pd.Series:
        """The log of each inclusion Bayes factor."""
        evidence = self.models["log_evidence"]
        sides = {x: (evidence[self.models[x]], evidence[~self.models[x]]) for x in PARTS}
        return pd.Series(
            {x: special.logsumexp(a) - special.logsumexp(b) for x, (a, b) in sides.items()}
        )

    @property
    def table(self) -> pd.DataFrame:
        with np.errstate(over="ignore"):
            return pd.DataFrame(
                {"probability": special.expit(self.logs), "bayes_factor": np.exp(self.logs)}
            )

    @property
    def estimates(self) -> pd.DataFrame:
        return self.means.map(find_measure(self.measure).shown)


def integrated(posterior: FilteredPosterior) -> FilteredGrid:
    try:
        return FilteredGrid(posterior)
    except QuadratureError as error:
        raise InputError(f"No Bayes factor can be computed: {error}. Narrow the priors.") from None


def pooled_direction(fit: "Fit") -> str:
    """The side of no effect on which a fit's mean lies."""
    return "less" if marginals.overall_mean(fit).mean < 0 else "greater"


def average(fit: "Fit", direction: str | None, cuts: Any) -> Average:
    own, origin = fit.model.bias, ASKED
    if direction is None:
        direction, origin = (own.direction, OF_MODEL) if own else (pooled_direction(fit), OF_SIGN)
    if own is not None and cuts is USUAL_CUTS and direction == own.direction:
        cuts = own.cuts
    bias = PublicationBias(cuts=cuts, direction=direction)
    full, both = fit.model.averaged_posterior(bias), (False, True)
    flags = [(effect, varies, filtered) for filtered in both for effect in both for varies in both]
    forms = [
        replace(
            full,
            mu=full.mu if effect else NO_EFFECT,
            tau=full.tau if varies else None,
            bias=bias if filtered else None,
        )
        for effect, varies, filtered in flags
    ]
    grids = [integrated(form) for form in forms]
    models = pd.DataFrame(flags, columns=PARTS).assign(log_evidence=[x.log_evidence for x in grids])
    models["probability"] = special.softmax(models["log_evidence"])
    models = models.join(pd.DataFrame([_means(grid, bias) for grid in grids]))
    nodes, effect, filtered = [FilteredNodes(x) for x in grids], models["effect"], models["bias"]
    among = {
        AVERAGED: effect | ~effect,
        GIVEN_AN_EFFECT: effect,
        UNFILTERED: effect & ~filtered,
        FILTERED: effect & filtered,
    }
    means = pd.DataFrame(np.nan, list(among), INTERVAL)
    for name, rows in among.items():
        density = _mixed(nodes, models["log_evidence"][rows], 0.0)
        means.loc[name] = [density.mean, *density.interval()]
    new = _mixed(nodes, models["log_evidence"], 1.0)
    for each in new, new.rest:
        each.measure, each.n_studies = fit.studies.measure, len(full.y)
    notes = publication.note_on_intervals(bias, fit.studies), fit.model.note_on_priors()
    plain = models.iloc[flags.index((True, True, False))]
    misfit, k = ((full.y - plain["mu"]) ** 2 / (full.v + plain["tau"] ** 2)).sum(), len(full.y)
    conflict = bool(misfit > _MISFIT * k and special.chdtrc(k, misfit) < _CLEARLY)
    return Average(new.measure, bias, origin, models, means, new, notes, conflict)


def _means(grid: FilteredGrid, bias: PublicationBias) -> dict[str, float]:
    values = {"mu": grid.values["intercept"], "tau": grid.values["tau"]}
    weights = grid.values.get("publication", np.ones(len(bias.cuts)))
    values |= {name: weights[..., i] for i, name in enumerate(bias.names)}
    return {name: float((x * grid.shares).sum()) for name, x in values.items()}


def _mixed(nodes: list[FilteredNodes], evidence: pd.Series, spread: float) -> WithSpike:
    """Over some models: the mean effect or, with a ``spread`` of 1, a new study's."""
    parts = {}
    for number in evidence.index:
        weights, means, variances = nodes[number].linear(np.ones(1))
        if (variances := variances + spread * nodes[number].spread).any():
            parts[number] = np.array([weights, means, np.sqrt(variances)])
    for part, share in zip(parts.values(), special.softmax(evidence[list(parts)]), strict=True):
        part[0] *= share
    rest = NormalMixture.merged(*np.concatenate(list(parts.values()), axis=1))
    rest.tail_index = min(nodes[number].tail_index for number in parts) if spread else np.inf
    return WithSpike(float(special.softmax(evidence) @ ~evidence.index.isin(parts)), rest)
