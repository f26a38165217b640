"""What a draw of the mixture implies for each study, and for a new one.

A draw holds each study's cell and that cell's mean. The means of the empty cells still have
their prior, so all empty cells together act as one normal component.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayesmeta.data.design import Design
from bayesmeta.data.places import Places
from bayesmeta.results.convergence import MAX_END_MASS
from bayesmeta.results.protocols import Effects, kernel_spread, log_normal
from bayesmeta.samplers.linear import Regression
from bayesmeta.samplers.mixture import probit
from bayesmeta.util.types import Array, Draws


class Occupied:
    """The occupied cells of n draws in (n, slots) arrays. Each draw's last slots are vacant."""

    def __init__(self, d: Draws) -> None:
        order = np.argsort(d["cell"], axis=1)
        ranked = np.take_along_axis(d["cell"], order, axis=1)
        ranks = np.cumsum(np.diff(ranked, axis=1, prepend=ranked[:, :1]) != 0, axis=1)
        self.slot = np.empty_like(ranks)  # (n, k)
        np.put_along_axis(self.slot, order, ranks, axis=1)
        self.shape = (len(ranks), int(ranks.max()) + 2)
        self.cells, self.means = np.zeros(self.shape), np.zeros(self.shape)
        np.put_along_axis(self.cells, self.slot, d["cell"], axis=1)
        np.put_along_axis(self.means, self.slot, d["cell_mean"], axis=1)
        self.counts = self.sums(np.ones(ranks.shape))

    def sums(self, values: Array) -> Array:
        n, slots = self.shape
        flat = (self.slot + slots * np.arange(n)[:, None]).ravel()
        return np.bincount(flat, values.ravel(), n * slots).reshape(self.shape)


@dataclass
class MixtureEffects(Effects):
    """``regression`` is None when the coefficients' priors are not normal."""

    y: Array
    v: Array
    design: Design
    weight_design: Design
    ends: probit.Window
    regression: Regression | None

    def __post_init__(self) -> None:
        self._x, self._w = self.design.standardised, self.weight_design.standardised
        self.width = max(8 * len(self.y), (self._x.shape[1] + 2) ** 2)

    def _slots(self, d: Draws) -> Occupied:
        return Occupied(d)

    def _expected(self, d: Draws) -> Array:
        return np.asarray(d["intercept"][:, None] + d["slope"] @ self._x.T)

    @staticmethod
    def _within(d: Draws) -> Array:
        return np.asarray(d.get("tau_within", 0 * d["intercept"])[:, None] ** 2)

    @staticmethod
    def _phi(d: Draws) -> Array:
        return d.get("phi", np.ones(len(d["intercept"])))[:, None]

    def _spread(self, d: Draws) -> Array:
        """The variance of a new true effect about its component's mean."""
        return self._within(d)

    def _weights(self, d: Draws, occupied: Occupied, w: Array, skip: Any = False) -> Array:
        """Weights (n, rows of w or 1, slots). The last slot stands for all the empty cells."""
        centre, sigma = probit.centres(d, w)[..., None], d["sigma_omega"][:, None, None]
        weights = probit.weights(occupied.cells[:, None], centre, sigma, self.ends)
        weights = np.where((occupied.counts[:, None] == 0) | skip, 0.0, weights)
        weights[..., -1] = np.maximum(1 - weights.sum(axis=-1), 0)
        return weights

    @staticmethod
    def _uncertainty(d: Draws, occupied: Occupied) -> Array:
        """The variance of each slot's mean given the draw: that of the prior, if it is vacant."""
        return np.where(occupied.counts == 0, d["tau_between"][:, None] ** 2, 0.0)

    def error_variance(self, d: Draws) -> Array:
        return np.asarray(self._phi(d) * self.v)

    def true_moments(self, d: Draws) -> tuple[Array, Array]:
        location = self._expected(d) + d["cell_mean"]
        pull = self._within(d) / (self._within(d) + self.v)
        return location + pull * (self.y - location), pull * self.v

    def fresh_moments(self, d: Draws) -> tuple[Array, Array]:
        occupied = self._slots(d)
        weights = self._weights(d, occupied, self._w)
        first = (weights * occupied.means[:, None]).sum(axis=-1)
        squares = occupied.means**2 + self._uncertainty(d, occupied)
        second = (weights * squares[:, None]).sum(axis=-1)
        return self._expected(d) + first, second - first**2 + self._spread(d)

    def draw_true(self, d: Draws, rng: np.random.Generator) -> Array:
        mean, variance = self.true_moments(d)
        return np.asarray(rng.normal(mean, np.sqrt(variance)))

    def _fresh_locations(self, d: Draws, rng: np.random.Generator) -> Array:
        """Each study's regression value plus the mean of a cell that is drawn anew."""
        return np.asarray(self._expected(d) + self._fresh_means(d, self._w, rng))

    def _fresh_means(self, d: Draws, w: Array, rng: np.random.Generator) -> Array:
        centre = np.broadcast_to(probit.centres(d, w), (len(d["cell"]), len(w)))
        cells = np.clip(np.ceil(rng.normal(centre, d["sigma_omega"][:, None])), *self.ends)
        return np.stack([self._cell_means(d, i, row, rng) for i, row in enumerate(cells)])

    def draw_replicate(self, d: Draws, rng: np.random.Generator) -> Array:
        sd = np.sqrt(self.error_variance(d) + self._within(d))
        return np.asarray(rng.normal(self._fresh_locations(d, rng), sd))

    def _log_mixture(self, d: Draws, occupied: Occupied, rows: Any, skip: Any = False) -> Array:
        gap = (self.y - self._expected(d))[:, rows, None] - occupied.means[:, None]
        variance = (self.error_variance(d) + self._within(d))[:, rows, None]
        precision = 1 / (variance + self._uncertainty(d, occupied)[:, None])
        w = self._w[rows] if self._w.shape[1] else self._w[:1]
        weights = np.maximum(self._weights(d, occupied, w, skip), 1e-300)
        terms = 0.5 * (np.log(precision) - gap * gap * precision) + np.log(weights)
        top = terms.max(axis=-1, keepdims=True)
        # The floor changes no sum, and spares the slow exponentials that underflow.
        total = np.exp(np.maximum(terms - top, -60)).sum(axis=-1)
        return np.asarray(top[..., 0] + np.log(total / np.sqrt(2 * np.pi)))

    def log_likelihood(self, d: Draws) -> Array:
        occupied = self._slots(d)
        return self._log_mixture(d, occupied, slice(None), self._alone(occupied, slice(None), 1))

    def _alone(self, occupied: Occupied, rows: Any, sizes: Any) -> Any:
        """Marks the slot of each row, if it holds only so many. Its mean is then theirs alone."""
        own = occupied.slot[:, rows, None] == np.arange(occupied.shape[1])
        return own & (occupied.counts[:, None] == sizes)

    def group_log_likelihood(
        self, d: Draws, groups: Sequence[Array], rng: np.random.Generator
    ) -> Array:
        # Studies of one group may share an empty cell, so here those cells get means of their own.
        rows = np.concatenate(list(groups))
        gaps = (self.y - self._expected(d))[:, rows, None]
        variances = (self.error_variance(d) + self._within(d))[:, rows, None]
        distinct, which = np.unique(self._w[rows], axis=0, return_inverse=True)
        # Studies with the same weight moderators share their cells' weights.
        index: Any = which.ravel() if len(distinct) > 1 else slice(None)
        terms = log_normal(0.0 * gaps, variances)[..., 0]
        for i, centre in enumerate(probit.centres(d, distinct)[..., None]):
            weights, means = self._nearby(d, i, centre, rng)
            parts = np.square(gaps[i] - means[index]) * (-0.5 / variances[i])
            parts += np.log(np.maximum(weights, 1e-300))[index]
            top = parts.max(axis=1, keepdims=True)
            # The floor changes no sum, and spares the slow exponentials that underflow.
            terms[i] += top[:, 0] + np.log(np.exp(np.maximum(parts - top, -60)).sum(axis=1))
        return np.add.reduceat(terms, np.cumsum([0, *map(len, groups)])[:-1], axis=1)

    def _nearby(
        self, d: Draws, i: int, centre: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """In draw i, the weights and means of all cells within reach of each centre (rows, 1)."""
        reach = int(6 * d["sigma_omega"][i]) + 1
        cells = np.clip(np.ceil(centre), *self.ends) + np.arange(-reach, reach + 1)
        edges = np.column_stack([cells[:, 0] - 1, cells])
        edges[edges < self.ends[0]], edges[edges >= self.ends[1]] = probit.UNBOUNDED
        weights = np.diff(special.ndtr((edges - centre) / d["sigma_omega"][i]))
        return weights, self._cell_means(d, i, cells, rng)

    def mean_effects(self, d: Draws, where: Places, rng: np.random.Generator) -> Array:
        shift = d["slope"] @ where.x.T
        if not where.w.any():
            return np.asarray(d["mu"][:, None] + shift)
        centres = probit.centres(d, where.w)[..., None]
        means = [
            np.multiply(*self._nearby(d, i, c, rng)).sum(axis=1) for i, c in enumerate(centres)
        ]
        return np.asarray(d["intercept"][:, None] + shift + means)

    def held_out(self, d: Draws, rows: Array, rng: np.random.Generator) -> Array:
        if len(rows) > 1:
            return self.group_log_likelihood(d, [rows], rng)[:, 0]
        return self._log_mixture(d, self._slots(d), rows)[:, 0]

    def new_effects(
        self, d: Draws, where: Places, variance: float
    ) -> list[tuple[Array, Array, Array]]:
        occupied, results = self._slots(d), []
        locate = self._locator(d, occupied)
        for x, w in zip(*where, strict=True):
            weights = self._weights(d, occupied, w[None])[:, 0]
            means, spread = locate(np.r_[1.0, x])
            variances = spread + self._spread(d) + self._phi(d) * variance
            results.append((weights.T, means.T, variances.T))
        return results

    def _estimates(self, d: Draws) -> tuple[Array, Array]:
        """What is normal around the true effects, and with what variance."""
        return self.y, self.error_variance(d)

    def _columns(self, y: Array, regression: Regression) -> Array:
        """The regression's columns, of which the last holds the estimates."""
        if y.ndim == 1:
            return regression.z
        z = np.repeat(regression.z[None], len(y), axis=0)
        z[..., -1] = y - regression.level
        return z

    def _locator(self, d: Draws, occupied: Occupied) -> Any:
        """Maps a design row to the mean and variance of each slot's location, given the cells."""
        y, error = self._estimates(d)
        precision = 1 / (error + self._within(d))
        totals = occupied.sums(precision)
        gain = 1 / (totals + 1 / np.maximum(d["tau_between"][:, None] ** 2, 1e-300))
        if self.regression is None:
            centre = gain * occupied.sums(precision * (y - self._expected(d)))

            def given_coefficients(row: Array) -> tuple[Array, Array]:
                level = d["intercept"] + d["slope"] @ row[1:]
                # Only where the cell means hardly vary is the coefficients' own scatter needed.
                smoothed, spread = kernel_spread(level[:, None])
                flat = gain * totals < 0.5
                return centre + np.where(flat, smoothed, level[:, None]), gain + flat * spread

            return given_coefficients
        z, prior = self._columns(y, self.regression), self.regression.prior
        sums = np.stack([occupied.sums(precision * x) for x in np.moveaxis(z, -1, 0)], axis=-1)
        pulls = gain[..., None] * sums  # (n, slots, coefficients + 1)
        gram = (z.swapaxes(-1, -2) * precision[:, None]) @ z - pulls.swapaxes(1, 2) @ sums
        coefficients = self.regression.given(gram, prior.sds(d.get("included"), self._phi(d)))
        origin = self.regression.origin
        beta = (coefficients.mean() - origin)[..., None]

        def integrated(row: Array) -> tuple[Array, Array]:
            rows = row - pulls[..., :-1]
            mean = origin[0] + (rows @ beta)[..., 0] + pulls[..., -1]
            return mean, gain + coefficients.variance(rows)

        return integrated

    def shapes(self, d: Draws, at: Mapping[str, Any], variance: float) -> tuple[Array, ...]:
        """Weights, means and variances (n, slots) of each draw's own density of effects."""
        occupied = self._slots(d)
        weights = self._weights(d, occupied, self.weight_design.at(at)[None])[:, 0]
        spread = self._uncertainty(d, occupied) + self._spread(d) + self._phi(d) * variance
        level = d["intercept"] + d["slope"] @ self.design.at(at)
        return weights, level[:, None] + occupied.means, spread

    def _cell_means(self, d: Draws, draw: int, cells: Array, rng: np.random.Generator) -> Array:
        """The means of some cells in one draw: known where occupied, else drawn from the prior."""
        known = len(d["cell"][draw])
        distinct, index = np.unique(np.r_[d["cell"][draw], cells.ravel()], return_inverse=True)
        means = rng.normal(0, d["tau_between"][draw], len(distinct))
        means[index[:known]] = d["cell_mean"][draw]
        return means[index[known:]].reshape(cells.shape)


class DrawnMixtureEffects(MixtureEffects):
    """For an extended model. What was added may inform any cell's mean, so all are as drawn."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.width = max(self.width, len(self.y) * int(self.ends[1] - self.ends[0]))

    def _slots(self, d: Draws) -> Occupied:
        means = d["tau_between"][:, None] * d["component_z"]
        cells = np.broadcast_to(np.arange(self.ends[0], self.ends[1] + 1), means.shape)
        return Occupied({"cell": cells, "cell_mean": means})

    def _cell_means(self, d: Draws, draw: int, cells: Array, rng: np.random.Generator) -> Array:
        index = (np.clip(cells, *self.ends) - self.ends[0]).astype(int)
        return np.asarray(d["tau_between"][draw] * d["component_z"][draw][index])

    def _alone(self, occupied: Occupied, rows: Any, sizes: Any) -> Any:
        return False

    def _locator(self, d: Draws, occupied: Occupied) -> Any:
        def as_drawn(row: Array) -> tuple[Array, Array]:
            means = (d["intercept"] + d["slope"] @ row[1:])[:, None] + occupied.means
            return means, np.full(means.shape, self._blur())

        return as_drawn

    def _blur(self) -> float:
        """Draws of a discrete mixture are points, which a slight variance makes a density."""
        return float(self.v.min() / 25)


def standard_means(draws: Draws, truncated: probit.Truncated, rng: np.random.Generator) -> Array:
    """The declaration's ``component_z``: from the occupied cells, and else from the prior.

    If the declaration has too few components to hold the draws, this is instead the share of the
    studies that lie beyond them. Its shape then makes PyMC refuse the pairing; NaN would not.
    """
    first, last = truncated.ends
    inside = (draws["cell"] >= first) & (draws["cell"] <= last)
    if 1 - inside.mean() > MAX_END_MASS:
        return np.asarray(1 - inside.mean(axis=-1))
    z = rng.standard_normal((*inside.shape[:2], last - first + 1))
    chain, draw, _ = np.nonzero(inside)
    cells = (draws["cell"][inside] - first).astype(int)
    z[chain, draw, cells] = draws["cell_mean"][inside] / draws["tau_between"][chain, draw]
    return z
