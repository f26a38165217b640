"""The ordered-probit weights of the mixture's cells. Cell j is the interval (j − 1, j]."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayesmeta.samplers.mixture.clustered.layout import Layout
from bayesmeta.util.types import Array, Draws

#: The first and last cell of a truncated mixture, which absorb the tails.
Window = tuple[float, float]
UNBOUNDED: Window = (-np.inf, np.inf)


def window(truncation: int) -> tuple[int, int]:
    """So many cells around cell 1, in which the offset lies."""
    first = 1 - (truncation - 1) // 2
    return first, first + truncation - 1


def centres(d: Draws, w: Array) -> Array:
    """The probit's mean for each row of standardised weight moderators, shape (..., rows)."""
    shift = np.asarray(d["sigma_omega"])[..., None] * (d["weight_slope"] @ w.T) if w.size else 0.0
    return np.asarray(np.asarray(d["offset"])[..., None] + shift)


def weights(cells: Array, centre: Any, sigma: Any, ends: Window) -> Array:
    upper = np.where(cells >= ends[1], np.inf, cells)
    lower = np.where(cells <= ends[0], -np.inf, cells - 1)
    return np.asarray(
        special.ndtr((upper - centre) / sigma) - special.ndtr((lower - centre) / sigma)
    )


def choose(probabilities: Array, rng: np.random.Generator) -> Array:
    """One index along the last axis for each row. The rows need not sum to one."""
    cumulative = probabilities.cumsum(axis=-1)
    threshold = rng.random((*cumulative.shape[:-1], 1)) * cumulative[..., -1:]
    return np.asarray((cumulative < threshold).sum(axis=-1))


class Truncated(NamedTuple):
    """The data of a truncated mixture: effects, variances, and both standardised designs.

    If the layout assigns clusters, those take the studies' place in ``w`` and in every result.
    """

    y: Array
    v: Array
    x: Array
    w: Array
    ends: tuple[int, int]
    layout: Layout | None = None

    @property
    def cells(self) -> Array:
        return np.arange(self.ends[0], self.ends[1] + 1)

    def residuals(self, d: Draws) -> tuple[Array, Array]:
        """For one draw: each effect less its regression value, and its variance within a cell."""
        residual = self.y - d["intercept"] - (self.x @ d["slope"] if self.x.size else 0.0)
        if (layout := self.layout) is None:
            return residual, d.get("phi", 1.0) * self.v + d.get("tau_within", 0.0) ** 2
        if layout.assigns_clusters:
            mean, variance, _ = layout.pooled(residual, d["tau_within"] ** 2)
            return mean, variance + d["tau_cluster"] ** 2
        effects = {"cluster_effect": d["tau_cluster"] * d["cluster_z"]} if "cluster_z" in d else {}
        return residual - sum(layout.shared(d | effects)), layout.own + d["tau_within"] ** 2

    def log_weights(self, d: Draws) -> Array:
        """For one draw: each cell's log weight, with a row for each study or one for all."""
        edges = np.arange(self.ends[0] - 1.0, self.ends[1] + 1)
        edges[0], edges[-1] = UNBOUNDED
        below = special.ndtr((edges - centres(d, self.w)[:, None]) / d["sigma_omega"])
        return np.asarray(np.log(below[:, 1:] - below[:, :-1] + 1e-13))

    def assigned(self, labels: Array, means: Array) -> Draws:
        """The draws of the assignments, from each study's place among the cells."""
        return {
            "cell": labels + self.ends[0],
            "cell_mean": np.take_along_axis(means, labels, axis=-1),
            "n_components": 1 + (np.diff(np.sort(labels), axis=-1) != 0).sum(axis=-1),
        }

    def membership(self, d: Draws) -> Array:
        """For one draw: the probability that each study lies in each cell, shape (k, cells)."""
        residual, variance = self.residuals(d)
        gap = residual[:, None] - d["tau_between"] * d["component_z"]
        terms = self.log_weights(d) - 0.5 * gap**2 / variance[:, None]
        terms = np.exp(terms - terms.max(axis=1, keepdims=True))
        return np.asarray(terms / terms.sum(axis=1, keepdims=True))
