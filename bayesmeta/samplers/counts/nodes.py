"""The exact posterior of a model of counts, in the form that results ask for."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from bayesmeta.covariance import chunks
from bayesmeta.distribution import NormalMixture, has_moment
from bayesmeta.samplers.counts.curves import Curves
from bayesmeta.samplers.counts.grid import VAST, Grid
from bayesmeta.samplers.counts.integral import EDGE
from bayesmeta.samplers.counts.replicates import Replicates
from bayesmeta.samplers.counts.rule import Rule, normalised, roughness, rule_error
from bayesmeta.samplers.counts.spread import growth, spread_over
from bayesmeta.samplers.nodes import NarrowNormals
from bayesmeta.samplers.normal.segments import Segments
from bayesmeta.util.types import Array, Draws

#: A node of tau with less weight than this says nothing of the studies' own effects.
_NEGLIGIBLE = 1e-11
#: A log-concave density has died away within so many SDs of its mean.
_REACH = 18.0


class CountNodes(NarrowNormals):
    """A node is one value of tau, and one of the narrow normals that add up to mu's posterior."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._problem = grid, grid.problem
        self.tail_index = grid.problem.tail_index
        self._effects: dict[int, Curves] = {}

    @cached_property
    def _normals(self) -> Array:
        weights, means, variances = self._grid.mu.normals()
        parts = np.stack(
            [weights * self._grid.weights, means, variances, self._grid.tau + 0 * means]
        )
        # A light node of a vast tau still counts for the moments of a new effect.
        light = (weights < 1e-13) | (parts[0] * np.maximum(parts[3], 1) ** 4 < 1e-15)
        return parts[:, ~light]

    @cached_property
    def values(self) -> Draws:
        found = {"intercept": self._normals[1], "slope": np.empty((len(self.weights), 0))}
        return found if self._problem.tau is None else found | {"tau": self._normals[3]}

    def of_scales(self, function: Callable[[Draws], Array]) -> Segments:
        def at(coordinates: Sequence[Array]) -> Array:
            tau = self._problem.constrained(coordinates[0])[0]
            return np.broadcast_to(function({"tau": tau}), tau.shape)

        logs = self._grid.log_masses - self._grid.log_evidence
        return spread_over([self._grid.rule], logs, at, self.tail_index / growth(function))

    def left_out(self, groups: Sequence[Array]) -> tuple[Array, Array]:
        """Each group's log probability given the other studies, and a bound on its error."""
        grid, found = self._grid, []
        joint = (grid.log_joint() - grid.log_evidence)[..., None]
        for part in chunks(len(groups), joint.size):
            terms = np.stack([grid.studies[0][..., rows].sum(axis=-1) for rows in groups[part]], -1)
            masses, given = normalised(joint - terms)
            total, shares = normalised(masses)
            error = (shares * rule_error(given)).sum(axis=0)
            found.append([-total, error + (rule_error(shares) if len(shares) > 1 else 0)])
        scores, errors = np.concatenate(found, axis=1)
        return scores, errors

    @cached_property
    def _used(self) -> Array:
        sizes = np.clip(self._grid.tau, 1, VAST)
        return np.flatnonzero(self._grid.weights * sizes > _NEGLIGIBLE)

    def _effect(self, study: int) -> Curves:
        """A true effect's posterior at each node of tau: its likelihood times the rest's guess."""
        grid, used, own = self._grid, self._used, self._problem.likelihoods
        if self._problem.tau is None:
            return grid.mu
        if study in self._effects:
            return self._effects[study]
        mu = Curves(grid.mu.rule.take(used), grid.mu.logs[:, used])
        logs, moves, spreads = grid.studies[..., study][..., used]
        weights, means, variances = mu.narrow(mu.logs - logs)
        variances = variances + np.minimum(grid.tau[used], VAST) ** 2
        heights = np.log(weights) - 0.5 * np.log(variances)
        mean = (mu.shares * (mu.x + moves)).sum(axis=0)
        sd = np.sqrt((mu.shares * (spreads + (mu.x + moves - mean) ** 2)).sum(axis=0))
        edged = (sd > 1) & own.bounded[:, study].any()
        centre, scale = np.where(edged, own.y[study], mean), np.where(edged, EDGE, EDGE * sd)
        rule = Rule.between(mean - _REACH * sd, mean + _REACH * sd, centre, scale)

        def curves(rule: Rule, steps: int) -> Curves:
            theta = rule.nodes(steps)[0]
            rest = np.array([_log_mixture(x, heights, means, variances) for x in theta])
            return Curves(rule, rest + own.at(theta, np.full(len(used), study))[0])

        # Where the grid of mu ends, the log density has a kink, which must be many nodes away.
        rule = curves(rule, 20).trimmed()
        spans = rule.last - rule.first
        steps = max(int(spans[grid.weights[used] > 1e-4].max() / 0.09), 40)
        for _ in range(4):
            found, steps = curves(rule, steps), 2 * steps
            if grid.weights[used] @ roughness(found.shares) ** 2.5 < 1e-6:
                break
        self._effects[study] = found
        return found

    def true_effect(self, study: int, shares: Sequence[float]) -> list[float]:
        """Its mean, or its median if it has no mean, and then some quantiles."""
        weights, means, variances = self._effect(study).normals()
        weights = weights * self._grid.weights[self._used]
        found = NormalMixture.merged(weights.ravel(), means.ravel(), np.sqrt(variances).ravel())
        has_mean = has_moment(self.tail_index, 1) or self._problem.likelihoods.peaked[study]
        return [found.mean if has_mean else found.quantile(0.5), *found.quantile(shares)]

    def errors(self, table: Replicates, study: int, fresh: bool) -> tuple[float, float]:
        """The mean distance of a study's estimate from its replicate's, and the mean square."""
        theta, masses = self._new_effect if fresh else self._points(study)
        mean, variance = table.moments(theta[:, None], slice(study, study + 1))
        gaps = table.observed[study] - mean[:, 0]
        return float(masses @ gaps), float(masses @ (gaps**2 + variance[:, 0]))

    def _points(self, study: int) -> tuple[Array, Array]:
        x, _, masses = self._effect(study).finer()
        return x.ravel(), (normalised(masses)[1] * self._grid.weights[self._used]).ravel()

    @cached_property
    def _new_effect(self) -> tuple[Array, Array]:
        """Points and their masses. They crowd where the replicates' estimates still change."""
        grid, own = self._grid, self._problem.likelihoods
        if self._problem.tau is None:
            return self._points(0)
        used = np.flatnonzero(grid.weights * np.maximum(grid.tau, 1) ** 2 > _NEGLIGIBLE)
        mu = Curves(grid.mu.rule.take(used), grid.mu.logs[:, used])
        (weights, means, variances), tau = mu.normals(), grid.tau[used]
        variances = variances + tau**2
        heights, (mean, variance) = np.log(weights) - 0.5 * np.log(variances), mu.moments
        reach = _REACH * np.sqrt(variance) + 7 * tau
        edge = np.full(len(used), own.y.mean())
        rule = Rule.between(mean - reach, mean + reach, edge, 3 * EDGE)
        theta, widths = rule.nodes(200)
        logs = [_log_mixture(x, heights, means, variances) for x in theta]
        shares = normalised(np.array(logs) + np.log(widths))[1]
        return theta.ravel(), (shares * grid.weights[used]).ravel()


def _log_mixture(x: Array, heights: Array, means: Array, variances: Array) -> Array:
    logs = heights - (x - means) ** 2 / (2 * variances)
    top = logs.max(axis=0)
    return np.asarray(top + np.log(np.exp(np.maximum(logs - top, -100)).sum(axis=0)))
