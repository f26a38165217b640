"""The trapezoid rule over all coordinates of a `FilteredPosterior` at once, and draws from it.

Each axis is laid again until the density has died away at its ends and is smooth between them.
"""

import math
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from bayesmeta.covariance import chunks
from bayesmeta.distribution import has_moment
from bayesmeta.samplers.counts.grid_sampler import GRID
from bayesmeta.samplers.counts.rule import Rule, normalised, roughness
from bayesmeta.samplers.filtered.posterior import FilteredPosterior
from bayesmeta.samplers.normal.problem import by_chain
from bayesmeta.samplers.normal.quadrature import QuadratureError
from bayesmeta.samplers.protocol import SamplerKind
from bayesmeta.util.progress import Progress
from bayesmeta.util.types import Array, Draws

#: The grid serves filters with at most so many cuts.
MOST_CUTS = 2
#: An axis reaches to where the log of its mass has fallen by this much.
_DROP = 17.0
#: The most `roughness` of an axis's own density, and of that along its lines on average.
_SMOOTH, _SMOOTH_LINES = 6e-3, 0.06
_FEWEST_STEPS, _PASSES = 16, 40
#: Over all passes. Past it, Markov chains are much the quicker.
_MOST_POINTS = 6_000_000
#: How far from zero the coordinates of tau, of mu and of the weights may go.
_LIMITS = (math.sinh(5), 1e6, 300.0, 300.0)
_MOVES = 10
_SIDES = np.array([-1.0, 1.0])


class Axis(NamedTuple):
    """With no steps, it has the one node 0, of width 1."""

    rule: Rule
    steps: int

    @classmethod
    def between(cls, lower: float, upper: float, centre: float, scale: float, n: int) -> "Axis":
        return cls(Rule.between(np.array([lower]), np.array([upper]), np.array([centre]), scale), n)

    def at(self, places: Array) -> tuple[Array, Array]:
        """The coordinates so many steps along, and the widths of a step there."""
        if not self.steps:
            return np.zeros(places.shape), np.ones(places.shape)
        x, rate = self.rule.at(places / self.steps)
        return x, rate / self.steps

    @property
    def step(self) -> float:
        return float((self.rule.last - self.rule.first)[0] / self.steps)


class FilteredGrid:
    """Raises QuadratureError if the posterior is beyond it."""

    #: The parameters, which broadcast to the grid, and each point's share of the posterior.
    values: Draws
    log_shares: Array

    def __init__(self, posterior: FilteredPosterior, progress: Progress | None = None) -> None:
        self.posterior, self.axes = posterior, _first_axes(posterior)
        points = 0
        for _ in range(_PASSES):
            if (points := points + math.prod(axis.steps + 1 for axis in self.axes)) > _MOST_POINTS:
                break
            self._evaluate(progress or Progress("", show=False))
            better = [self._relaid(number) for number in range(len(self.axes))]
            if not any(better):
                return
            self.axes = [new or old for new, old in zip(better, self.axes, strict=True)]
        raise QuadratureError("the posterior is too irregular for quadrature")

    def at(self, places: list[Array]) -> tuple[Draws, Array]:
        """The parameters, and the log mass of a cell, so many steps along each axis."""
        points = [axis.at(place) for axis, place in zip(self.axes, places, strict=True)]
        values, log = self.posterior.evaluate([x for x, _ in points])
        return values, log + sum(np.log(widths) for _, widths in points)

    def _evaluate(self, progress: Progress) -> None:
        first, *rest = np.ix_(*(np.arange(axis.steps + 1.0) for axis in self.axes))
        width = math.prod(place.size for place in rest) * self.posterior.width
        parts, found = list(chunks(len(first), width)), []
        progress.expect(len(parts))
        for part in parts:
            found.append(self.at([first[part], *rest]))
            progress.advance()
        self.values = found[0][0] | {
            name: np.concatenate([d[name] for d, _ in found]) for name in ("intercept", "tau")
        }
        logs = np.concatenate([log for _, log in found])
        total, shares = normalised(logs.ravel())
        self.log_evidence, self.log_shares = float(total), logs - total
        self.shares = shares.reshape(logs.shape)

    def margin(self, *kept: int) -> Array:
        return np.asarray(self.shares.sum(tuple(set(range(len(self.axes))) - set(kept))))

    def _relaid(self, number: int) -> Axis | None:
        """A better axis, or None if this one will do."""
        if not (axis := self.axes[number]).steps:
            return None
        x, widths = axis.at(np.arange(axis.steps + 1.0))
        shares, limit = self.margin(number), _LIMITS[number]
        heights = self._tilted(np.log(shares)) if number == 0 else np.log(shares / shares.max())
        at_limit = np.abs(x[[0, -1]]) > 0.999 * limit
        if (at_limit & (shares[[0, -1]] > 1e-6)).any():
            raise QuadratureError("the posterior reaches beyond 30 orders of magnitude")
        short = ~at_limit & (heights[[0, -1]] > 2 - _DROP)
        lines = float(roughness(np.moveaxis(self.shares, number, 0)).sum())
        excess = max(float(roughness(shares)) / _SMOOTH, lines / _SMOOTH_LINES)
        if excess < 1 and not short.any():
            return None
        first, last = np.flatnonzero(heights > -_DROP)[[0, -1]]
        ends = x[[max(first - 1, 0), min(last + 1, axis.steps)]]
        lower, centre, upper = np.interp([0.16, 0.5, 0.84], np.cumsum(shares) - shares / 2, x)
        spacing = np.interp(centre, x, widths)
        if (beyond := short & (heights[[0, -1]] > -2)).any():  # The peak may lie far past an end.
            ends = np.clip(ends + _SIDES * beyond * np.ptp(x), -limit, limit)
            return Axis.between(ends[0], ends[1], ends.mean(), np.ptp(ends), _FEWEST_STEPS)
        ends += _SIDES * short * np.maximum(0.6 * np.abs(ends - centre), 2 * spacing)
        scale = float(max(1.5 * (upper - lower), spacing))
        if number != 1:  # These densities may fall off a cliff, a unit or so wide.
            scale = min(scale, 2.5)
        new = Axis.between(max(ends[0], -limit), min(ends[1], limit), centre, scale, 1)
        # The step at the centre narrows where the density was rough, unless that was at an end.
        wanted = spacing * (1 if excess < 1 else 0.8 if excess < 3 else 0.6)
        steps = new.step * float(new.rule.scale[0]) / wanted
        most = axis.steps + 2 if short.any() and excess > 10 else 2 * axis.steps
        return new._replace(steps=int(np.clip(math.ceil(steps), _FEWEST_STEPS, most)))

    def _tilted(self, logs: Array) -> Array:
        """How much each node adds, at most, to the mass or a moment of tau that exists."""
        order = sum(has_moment(self.posterior.tail_index, n) for n in range(1, 5))
        moment = logs + order * np.log(self.values["tau"].ravel())
        return np.asarray(np.maximum(logs - logs.max(), moment - moment.max()))


def _first_axes(posterior: FilteredPosterior) -> list[Axis]:
    """They suit a mild filter on a few dozen studies."""
    tau, mu = Axis.between(-18, 3, 0, 1.5, 30), Axis.between(-11, 11, 0, 4, 24)
    weights = [Axis.between(-13, 19, 0, 2.5, 22)] * posterior.cuts
    own = (tau, posterior.tau), (mu, posterior.mu.sd)
    return [*(axis if free else axis._replace(steps=0) for axis, free in own), *weights]


class FilteredGridSampler:
    """Independent draws. Each starts at a random place in a cell that is chosen by its mass.

    Further such proposals, judged by the density itself, then remove the cells' steps.
    """

    kind: ClassVar[SamplerKind] = GRID

    def __init__(
        self,
        posterior: FilteredPosterior,
        *,
        chains: int,
        seed: np.random.SeedSequence,
        progress: Progress,
    ) -> None:
        self._chains, self._rng = chains, np.random.default_rng(seed)
        self.quadrature = FilteredGrid(posterior, progress)
        self.log_evidence = self.quadrature.log_evidence

    @cached_property
    def _below(self) -> Array:
        return np.cumsum(self.quadrature.shares)

    def _proposed(self, n: int) -> tuple[Draws, Array]:
        grid = self.quadrature
        cells = np.searchsorted(self._below, self._rng.random(n) * self._below[-1])
        index = np.unravel_index(cells, grid.shares.shape)
        values, log = grid.at([place + self._rng.uniform(-0.5, 0.5, n) for place in index])
        return values, log - grid.log_shares[index]

    def _independent(self, n: int) -> Draws:
        values, weight = self._proposed(n)
        for _ in range(_MOVES):
            others, rival = self._proposed(n)
            moved = rival + self._rng.standard_exponential(n) > weight
            weight[moved] = rival[moved]
            for name, x in values.items():
                x[moved] = others[name][moved]
        if self.quadrature.posterior.tau is None:
            del values["tau"]
        return values | {"slope": np.empty((n, 0))}

    def draw(self, draws: int, thin: int = 1) -> Draws:
        """Independent draws, which thinning would not improve."""
        parts = chunks(self._chains * draws, len(self.quadrature.posterior.y))
        return by_chain([self._independent(part.stop - part.start) for part in parts], draws)
