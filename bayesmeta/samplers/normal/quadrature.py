"""Adaptive quadrature over one or two unbounded coordinates, and independent draws from them."""

import itertools
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesmeta.util.types import Array

# The plane is mapped by u = sinh(w), so that a few panels in w reach far into the tails.
_EDGES = np.array([-5.0, -3, -2, -1, 0, 1, 2, 3, 5])
_NODES = np.linspace(0, 1, 5)
_BOOLE = np.array([7, 32, 12, 32, 7]) / 90
_SIMPSON = np.array([1, 4, 2, 4, 1]) / 12
#: The largest error of one panel, relative to the whole integral, in one and two dimensions.
_TOLERANCE = {1: 1e-8, 2: 2e-6}
_MAX_PANELS = 40_000
#: Maps a panel's five values to the integral of their interpolating quartic, up to each step.
_STEPS = np.linspace(0, 1, 129)
_PARTIAL = (_STEPS[:, None] ** np.arange(1, 6) / np.arange(1, 6)) @ np.linalg.inv(
    np.vander(_NODES, increasing=True)
)


#: Nodes and panels of less weight than this are left out.
_NEGLIGIBLE = 1e-13
#: The lightest nodes, which together hold this share, may lie in panels that were never refined.
_FRINGE = 1e-7


class Panels(NamedTuple):
    """Boxes in w = arcsinh(u), and the normalised log density of w at their nodes."""

    lower: Array  # (panels, dimensions)
    width: Array
    logs: Array  # (panels, 5) or (panels, 5, 5)


def interpolation(places: Array) -> Array:
    """Maps the five values along a panel of side 1 to their quartic's at some places."""
    return np.asarray(np.vander(places, 5) @ np.linalg.inv(np.vander(_NODES)))


class QuadratureError(RuntimeError):
    """The density is beyond this method."""


class Quadrature:
    """Integrates ``exp(log_density(u))``, where u has shape (n, dimensions).

    Panels of 5 nodes per side are halved until Boole's and Simpson's rules agree. A panel is also
    halved while a narrow peak could hide between its nodes; ``curvature`` bounds the second
    derivative of the log density near a peak, and so how much can hide.
    """

    _edges, _tolerance = _EDGES, _TOLERANCE

    def __init__(
        self, log_density: Callable[[Array], Array], dimensions: int, curvature: float
    ) -> None:
        self._log_density, self._d, self._curvature = log_density, dimensions, curvature
        corners = np.indices([len(self._edges) - 1] * dimensions).reshape(dimensions, -1).T
        self._lower, self._width = self._edges[corners], np.diff(self._edges)[corners]
        self._values = self._on_nodes(self._lower, self._width)
        while self._refine():
            if len(self._lower) > _MAX_PANELS:
                raise QuadratureError("the posterior is too irregular for quadrature")
        self._require_decay()

    def _at(self, w: Array) -> Array:
        with np.errstate(all="ignore"):
            values = self._log_density(np.sinh(w)) + np.log(np.cosh(w)).sum(axis=1)
        return np.where(values > -1e300, values, -1e300)

    def _on_nodes(self, lower: Array, width: Array) -> Array:
        offsets = np.array(list(itertools.product(_NODES, repeat=self._d)))
        w = lower[:, None] + width[:, None] * offsets
        return self._at(w.reshape(-1, self._d)).reshape(-1, *[5] * self._d)

    def _rule(self, density: Array, simpson_axis: int | None = None) -> Array:
        for axis in reversed(range(self._d)):
            density = density @ (_SIMPSON if axis == simpson_axis else _BOOLE)
        return np.asarray(density * self._width.prod(axis=1))

    def _bends(self) -> Array:
        """The largest second difference of the log density in each panel, along each axis."""
        bends = [np.abs(np.diff(self._values, 2, axis=axis + 1)) for axis in range(self._d)]
        return np.column_stack([bend.reshape(len(bend), -1).max(axis=1) for bend in bends])

    def _refine(self) -> bool:
        """Halve the panels that need it, and say whether any did."""
        top = self._values.max()
        density = np.exp(self._values - top)
        mass = self._rule(density)
        self.log_integral = float(top + np.log(mass.sum()))
        errors = np.column_stack([abs(self._rule(density, axis) - mass) for axis in range(self._d)])
        spacing = (np.sinh(self._lower + self._width) - np.sinh(self._lower)) / 4
        hidden = np.minimum(self._bends(), self._curvature * spacing**2) / 4
        best = self._values.reshape(len(mass), -1).max(axis=1) - top
        ceiling = best + hidden.sum(axis=1) + np.log(self._width.prod(axis=1))
        allowed = self._tolerance[self._d] * mass.sum()
        rough = errors.sum(axis=1) > allowed
        split = rough | ((hidden.max(axis=1) > 0.5) & (ceiling > np.log(allowed)))
        if split.any():
            self._halve(split, np.where(rough, errors.argmax(axis=1), hidden.argmax(axis=1)))
        return bool(split.any())

    def _halve(self, split: Array, axis: Array) -> None:
        step = self._width[split] / 2 * np.eye(self._d)[axis[split]]
        lower = np.concatenate([self._lower[split], self._lower[split] + step])
        width = np.tile(self._width[split] - step, (2, 1))
        halves = self._on_halves(lower, width, self._values[split], axis[split])
        self._values = np.concatenate([self._values[~split], halves])
        self._lower = np.concatenate([self._lower[~split], lower])
        self._width = np.concatenate([self._width[~split], width])

    def _on_halves(self, lower: Array, width: Array, wholes: Array, axis: Array) -> Array:
        """Along the axis that was halved, every second node is one of the whole panel's."""
        if self._d == 1:  # so few nodes cost less than the bookkeeping
            return self._on_nodes(lower, width)
        turned = np.tile(axis == 1, 2)[:, None, None]
        wholes = np.where(turned[: len(wholes)], wholes.swapaxes(1, 2), wholes)
        offsets = np.array(list(itertools.product(_NODES[1::2], _NODES)))
        w = lower[:, None] + width[:, None] * np.where(turned, offsets[:, ::-1], offsets)
        values = np.empty((len(lower), 5, 5))
        values[:, ::2] = np.concatenate([wholes[:, :3], wholes[:, 2:]])
        values[:, 1::2] = self._at(w.reshape(-1, 2)).reshape(-1, 2, 5)
        return np.where(turned, values.swapaxes(1, 2), values)

    def _require_decay(self) -> None:
        for axis in range(self._d):
            lower = self._lower[:, axis]
            first = np.take(self._values[lower == _EDGES[0]], 0, axis + 1)
            last = np.take(self._values[lower + self._width[:, axis] == _EDGES[-1]], -1, axis + 1)
            if max(first.max(), last.max()) > self.log_integral + np.log(1e-5):
                raise QuadratureError("the posterior reaches beyond 30 orders of magnitude")

    def _node_weights(self, simpson_axis: int | None = None) -> Array:
        rules = [_SIMPSON if axis == simpson_axis else _BOOLE for axis in range(self._d)]
        mass = np.exp(self._values - self.log_integral).reshape(len(self._lower), -1)
        rule = np.prod(list(itertools.product(*rules)), axis=1)
        return np.asarray(mass * rule * self._width.prod(axis=1)[:, None])

    @cached_property
    def _distinct(self) -> tuple[Array, Array, Array]:
        """Which nodes carry weight, their distinct places, and the place of each."""
        offsets = np.array(list(itertools.product(_NODES, repeat=self._d)))
        used = self._node_weights() > _NEGLIGIBLE
        points = (self._lower[:, None] + self._width[:, None] * offsets)[used]
        # Panels share their edges. Complex numbers sort as pairs, and far faster than rows do.
        keys = points[:, 0] + 1j * points[:, -1]
        _, first, index = np.unique(keys, return_index=True, return_inverse=True)
        return used, points[first], index

    def nodes(self) -> tuple[Array, Array]:
        """The coordinates that carry weight, shape (n, dimensions), and their weights."""
        used, points, index = self._distinct
        return np.sinh(points), np.bincount(index, self._node_weights()[used])

    def checks(self) -> Array:
        """Rows whose means under other weights are near zero if the nodes suit those too.

        They give the gap between Simpson's and Boole's rules along each axis, and the weight on
        the fringe. The shape is (dimensions + 1, n).
        """
        (used, _, index), weights = self._distinct, self.nodes()[1]
        gaps = [
            np.bincount(index, self._node_weights(axis)[used]) / weights - 1
            for axis in range(self._d)
        ]
        ranked = np.sort(weights)
        return np.array([*gaps, weights < ranked[np.searchsorted(np.cumsum(ranked), _FRINGE)]])

    def panels(self) -> Panels:
        """The panels that carry weight."""
        used = self._distinct[0].any(axis=1)
        logs = np.maximum(self._values[used] - self.log_integral, -600)
        return Panels(self._lower[used], self._width[used], logs)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """``n`` independent draws of u, by rejection under a ceiling between adjacent nodes."""
        ceiling = self._values
        for axis in range(1, self._d + 1):
            ceiling = np.maximum(np.delete(ceiling, 0, axis), np.delete(ceiling, -1, axis))
        # A parabola rises above its nodes by at most an eighth of its second difference.
        margin = np.minimum(self._bends().sum(axis=1) / 6, 1)
        ceiling = ceiling.reshape(len(margin), -1) + margin[:, None]
        mass = np.exp(ceiling - self.log_integral) * (self._width / 4).prod(axis=1)[:, None]
        cumulative = np.cumsum(mass)
        offsets = np.array(list(itertools.product(range(4), repeat=self._d)))
        kept = np.empty((0, self._d))
        while len(kept) < n:
            tries = int((n - len(kept)) * cumulative[-1] * 1.03) + 10
            chosen = np.searchsorted(cumulative, rng.random(tries) * cumulative[-1])
            panel, part = np.divmod(chosen, len(offsets))
            inside = (offsets[part] + rng.random((tries, self._d))) / 4
            w = self._lower[panel] + self._width[panel] * inside
            accepted = -rng.standard_exponential(tries) < self._at(w) - ceiling[panel, part]
            kept = np.concatenate([kept, w[accepted]])
        return np.asarray(np.sinh(kept[:n]))


class LineQuadrature(Quadrature):
    """Expectations and quantiles of one coordinate, without draws.

    Its first panels are so fine that few posteriors need a second pass.
    """

    _edges = np.r_[-5, -4, -3.5, np.arange(-3, 2.01, 0.125), 2.5, 3, 5]
    _tolerance = _TOLERANCE | {1: 2e-6}

    def __init__(self, log_density: Callable[[Array], Array], curvature: float) -> None:
        super().__init__(log_density, 1, curvature)
        order = np.argsort(self._lower[:, 0])
        self._lower, self._width = self._lower[order], self._width[order]
        self._values = self._values[order]
        self._mass = np.exp(self._values - self.log_integral) * self._width

    def nodes(self) -> tuple[Array, Array]:
        """The coordinates that carry weight, shape (n, 1), and their weights."""
        weights = self._mass * _BOOLE
        weights[1:, 0] += weights[:-1, -1]  # neighbouring panels share a node
        weights[:-1, -1] = 0
        used = weights > _NEGLIGIBLE
        return np.sinh((self._lower + self._width * _NODES)[used])[:, None], weights[used]

    def quantiles(self, shares: Array) -> Array:
        """The coordinates below which these shares of the mass lie."""
        below = np.concatenate([[0], np.cumsum(self._mass @ _BOOLE)])
        panels = np.searchsorted(below, shares) - 1
        partial = below[panels, None] + self._mass[panels] @ _PARTIAL.T
        inside = [np.interp(q, row, _STEPS) for q, row in zip(shares, partial, strict=True)]
        return np.asarray(np.sinh(self._lower[panels, 0] + self._width[panels, 0] * inside))
