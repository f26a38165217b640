"""The exact posterior of a model with a publication filter, in the form that results ask for."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from bayesmeta.covariance import chunks
from bayesmeta.samplers.counts.curves import Curves
from bayesmeta.samplers.counts.rule import Rule, normalised, rule_error
from bayesmeta.samplers.counts.spread import growth, spread_over
from bayesmeta.samplers.filtered.grid import FilteredGrid
from bayesmeta.samplers.filtered.posterior import weights_at
from bayesmeta.samplers.nodes import NarrowNormals
from bayesmeta.samplers.normal.segments import Segments
from bayesmeta.util.types import Array, Draws

#: `points` keeps each point of the grid that has at least one part in so many of its mass.
_PARTS = 12_000


class FilteredNodes(NarrowNormals):
    """A node is one value of tau, and one of the narrow normals that add up to mu's posterior.

    The weights of the filter are integrated out. A published study's true effect does not depend
    on them, given mu and tau.
    """

    def __init__(self, grid: FilteredGrid) -> None:
        self._grid, self._posterior = grid, grid.posterior
        self.tail_index = grid.posterior.tail_index

    @cached_property
    def _normals(self) -> Array:
        grid, prior, tau = self._grid, self._posterior.mu, self._grid.values["tau"].ravel()
        if not (axis := grid.axes[1]).steps:
            return np.stack([grid.margin(0), prior.mean + 0 * tau, 0 * tau, tau])
        rule = Rule(*(np.repeat(part, len(tau)) for part in axis.rule))
        logs = np.log(grid.margin(0, 1).T / axis.rule.nodes(axis.steps)[1])
        weights, means, variances = Curves(rule, logs).normals()
        centre, unit = self._posterior.guide(*self._posterior.unfiltered(tau)[:2])
        means, slope = prior.bounded(centre + unit * means, unit)
        variances = variances * (unit * slope) ** 2
        parts = np.stack([weights * grid.margin(0), means, variances, tau + 0 * means])
        # A light node of a vast tau still counts for the moments of a new effect.
        return parts[:, parts[0] * np.maximum(parts[3] / self._posterior.unit, 1) ** 4 > 1e-11]

    @cached_property
    def values(self) -> Draws:
        found = dict(zip(("intercept", "blur", "tau"), self._normals[1:], strict=True))
        return found | {"slope": np.empty((len(self.weights), 0))}

    def of_scales(self, function: Callable[[Draws], Array]) -> Segments:
        def at(coordinates: Sequence[Array]) -> Array:
            tau = self._posterior.tau_at(coordinates[0])[0]
            return np.broadcast_to(function({"tau": tau}), tau.shape)

        rules, logs = [self._grid.axes[0].rule], np.log(self._grid.margin(0))
        return spread_over(rules, logs, at, self.tail_index / growth(function))

    def of_weight(self, interval: int) -> Segments:
        """The posterior of one weight, counted from the first that is estimated."""
        axes = range(2, interval + 3)
        rules, logs = [self._grid.axes[i].rule for i in axes], np.log(self._grid.margin(*axes))
        return spread_over(rules, logs, lambda logits: weights_at(logits)[0][..., -1], np.inf)

    def points(self, width: int) -> Iterator[tuple[Draws, Array]]:
        """Batches of whole sets of parameters, with weights that sum to 1 over them all.

        The light points of the grid are thinned evenly, which leaves a mean to about four digits.
        """
        shares = self._grid.shares.ravel()
        light = np.where(shares < 1 / _PARTS, shares, 0)
        taken = np.diff(np.floor(_PARTS * np.cumsum(light) + 0.5), prepend=0) / _PARTS
        shares = shares - light + taken
        used, total = np.flatnonzero(shares), shares.sum()
        for some in (used[part] for part in chunks(len(used), width)):
            places = [x + 0.0 for x in np.unravel_index(some, self._grid.shares.shape)]
            yield (
                self._grid.at(places)[0] | {"slope": np.empty((len(some), 0))},
                shares[some] / total,
            )

    def left_out(self, groups: Sequence[Array]) -> tuple[Array, Array]:
        """Each group's log probability given the other studies, and a bound on its error."""
        grid, found = self._grid, []
        axes = [number for number, axis in enumerate(grid.axes) if axis.steps]
        for rows in groups:
            logs = grid.log_shares.copy()
            for part in chunks(len(rows), logs.size):
                logs -= self._posterior.studies(grid.values, rows[part]).sum(axis=-1)
            total, shares = normalised(logs.ravel())
            lines = (np.moveaxis(shares.reshape(logs.shape), axis, 0) for axis in axes)
            error = sum(rule_error(x.reshape(len(x), -1).sum(axis=1)) for x in lines)
            found.append((-total, error))
        scores, errors = np.array(found).T
        return scores, errors
