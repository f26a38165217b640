"""Leave-one-out scores without refits, by reweighting an exact fit's nodes or any fit's draws.

Both rest on 1 / p(group | rest) = E[1 / p(group | rest, parameters)] under the whole posterior.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bayesmeta.results.monte_carlo import batch_means, half_width_of_batches
from bayesmeta.samplers.counts.nodes import CountNodes
from bayesmeta.samplers.filtered.nodes import FilteredNodes
from bayesmeta.samplers.normal.nodes import Nodes
from bayesmeta.util import arviz_compat
from bayesmeta.util.types import Array, Draws

if TYPE_CHECKING:
    from bayesmeta.results.fit import Fit

#: The most log likelihoods held at once. Past it, studies are handled in several passes.
_MEMORY = 40_000_000
#: Where the nodes' checks exceed these, a score is worth a refit, and unreliable without one.
_INEXACT, _UNRELIABLE = 3e-4, 1e-2
_WORK = "Cross-validating"


class Scores(NamedTuple):
    """An entry for each group."""

    elpd: Array
    #: How hard the reweighting is: the Pareto k of draws, or the checks of nodes.
    strain: Array
    reliable: Array
    #: The groups that are worth a refit, worst first.
    doubtful: Array
    #: How far each batch of draws would move each score, shape (groups, batches).
    pulls: Array | None = None
    draws: int = 0

    def mcci(self, kept: Array) -> float:
        """The Monte Carlo half-width of the sum of some scores."""
        if self.pulls is None:
            return 0.0
        return half_width_of_batches(kept @ self.pulls, math.isqrt(self.draws), self.draws)


def of_nodes(fit: "Fit", groups: list[Array], single: bool) -> Scores:
    """The coefficients are integrated out. ``single`` says that each study is its own group."""
    if len(groups) == 1:
        return Scores(np.array([fit.log_evidence]), np.zeros(1), np.ones(1, bool), np.empty(0, int))
    if isinstance(fit.nodes, CountNodes | FilteredNodes):
        elpd, strain = fit.nodes.left_out(groups)
        return Scores(elpd, strain, strain <= _UNRELIABLE, _worst(strain, _INEXACT))
    assert isinstance(fit.nodes, Nodes)
    nodes = fit.nodes.with_every_subset()
    rows = np.vstack([np.ones(len(nodes.weights)), nodes.checks()])
    top, sums = np.full(len(groups), -np.inf), np.zeros((len(rows), len(groups)))
    with fit.progress(_WORK, len(nodes.weights)) as progress:
        for d, part in nodes.batches(_width(fit, groups, single), progress):
            logs = nodes.log_weights[part, None] - _terms(fit, d, groups, single, fit.rng(3))
            before, top = top, np.maximum(top, logs.max(axis=0))
            sums = sums * np.exp(before - top) + rows[:, part] @ np.exp(logs - top)
    strain = np.nan_to_num(np.abs(sums[1:]).sum(axis=0) / sums[0], nan=np.inf)
    return Scores(-top - np.log(sums[0]), strain, strain <= _UNRELIABLE, _worst(strain, _INEXACT))


def of_draws(fit: "Fit", groups: list[Array], single: bool) -> Scores:
    """By Pareto-smoothed importance sampling."""
    n, rng, results = fit.shape[0] * fit.shape[1], fit.rng(3), []
    step = max(_MEMORY // n, 1)
    for part in (slice(start, start + step) for start in range(0, len(groups), step)):
        batches = fit.batches(_WORK, _width(fit, groups[part], single))
        if single:
            terms = [_terms(fit, d, groups, single, rng)[:, part].copy() for d in batches]
        else:
            terms = [_terms(fit, d, groups[part], single, rng) for d in batches]
        results += [_smoothed(fit, column) for column in np.concatenate(terms).T]
    elpd, pareto, pulls = map(np.array, zip(*results, strict=True))
    limit = min(0.7, 1 - 1 / np.log10(n))
    return Scores(elpd, pareto, pareto <= limit, _worst(pareto, limit), pulls, n)


def _smoothed(fit: "Fit", terms: Array) -> tuple[float, float, Array]:
    efficiency = 1.0
    if not fit.sampler_kind.independent:
        efficiency = arviz_compat.relative_efficiency(terms.reshape(fit.shape))
    weights, pareto = arviz_compat.smoothed_weights(terms, efficiency)
    top = (weights + terms).max()
    parts = np.exp(weights + terms - top)
    pulls = len(terms) * (parts / parts.sum() - np.exp(weights))
    return float(top + np.log(parts.sum())), pareto, batch_means(pulls)[0]


def _terms(
    fit: "Fit", d: Draws, groups: list[Array], single: bool, rng: np.random.Generator
) -> Array:
    if single:
        return fit.effects.stable_log_likelihood(d)
    return fit.effects.group_log_likelihood(d, groups, rng)


def _width(fit: "Fit", groups: list[Array], single: bool) -> int:
    """Each batch loops over the clusters, so there the batches are as large as memory allows."""
    if single:
        return fit.integrating_width
    if fit.nodes is None:
        return fit.effects.width // 20 + 1
    return max(len(groups), (len(fit.model.design.terms) + 2) ** 2) // 20 + 1


def _worst(strain: Array, limit: float) -> Array:
    order = np.argsort(-strain, kind="stable")
    return np.asarray(order[strain[order] > limit])
