"""Which effects share what, and the normal algebra that follows, in NumPy or PyTensor."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bayesmeta.util.types import Array, Draws

#: Sums values along their last axis, by codes that count from 0.
Total = Callable[[Any, Array], Any]


def total(values: Array, codes: Array) -> Array:
    flat, size = values.reshape(-1, len(codes)), int(codes.max()) + 1
    places = codes + size * np.arange(len(flat))[:, None]
    return np.bincount(places.ravel(), flat.ravel()).reshape(*values.shape[:-1], size)


class Pooled(NamedTuple):
    """A cluster tells of its level only through a weighted mean, which has a known variance."""

    mean: Any
    variance: Any
    #: The log density of the cluster's residuals, less that of their mean.
    rest: Any


class Layout(NamedTuple):
    """Effect i has the sampling error ``loading[i]·shared_error[sample[i]]`` plus one of its own.

    Without a correlation the loadings are zero, and each cluster is one sample.
    """

    cluster: Array  # (k,)
    sample: Array  # (k,)
    parent: Array  # (H,): the cluster of each sample
    loading: Array  # (k,): √(ρ·v)
    own: Array  # (k,): (1 − ρ)·v
    #: Whether the clusters have normal effects. If not, they are just the samples.
    has_effects: bool
    #: Whether each cluster has a component, rather than each effect.
    assigns_clusters: bool

    @classmethod
    def of(
        cls, v: Array, cluster: Array | None, sample: Array | None, rho: float, whole: bool
    ) -> "Layout":
        """From codes of the clusters, of the samples, or of both."""
        outer, inner = (sample if cluster is None else cluster), cluster if rho == 0 else sample
        assert outer is not None
        inner = outer if inner is None else inner
        parent = outer[np.unique(inner, return_index=True)[1]]
        outer, inner, parent = (np.array(x, np.int64) for x in (outer, inner, parent))
        errors = np.sqrt(rho * v), (1 - rho) * v
        return cls(outer, inner, parent, *errors, cluster is not None, whole)

    @property
    def is_correlated(self) -> bool:
        return bool(self.loading.any())

    @property
    def leaders(self) -> Array:
        """The first row of each cluster."""
        return np.asarray(np.unique(self.cluster, return_index=True)[1])

    def of_pieces(self, pieces: Sequence[Array]) -> "Layout":
        """The layout of these sets of rows, joined end to end, with each as a cluster."""
        rows = np.concatenate(list(pieces))
        piece = np.repeat(np.arange(len(pieces)), list(map(len, pieces)))
        pairs, sample = np.unique(piece * len(self.parent) + self.sample[rows], return_inverse=True)
        parent = pairs // len(self.parent)
        return Layout(piece, sample, parent, self.loading[rows], self.own[rows], *self[-2:])

    def shared(self, d: Draws) -> tuple[Any, Any]:
        """Each effect's cluster effect, and the part of its sampling error that is shared."""
        effect = d["cluster_effect"][..., self.cluster] if self.has_effects else 0.0
        if not self.is_correlated:
            return effect, 0.0
        return effect, self.loading * d["shared_error"][..., self.sample]

    def pooled(self, residual: Any, within: Any, add: Total = total, log: Any = np.log) -> Pooled:
        """For residuals with these sampling errors, and ``within`` as a further variance each."""
        precision = 1 / (self.own + within)
        weight, score = (add(x, self.cluster) for x in (precision, precision * residual))
        rest = add(log(precision / (2 * np.pi)) - precision * residual**2, self.cluster)
        if self.is_correlated:
            loaded = precision * self.loading
            growth = 1 + add(loaded * self.loading, self.sample)
            ones, gaps = add(loaded, self.sample), add(loaded * residual, self.sample)
            weight = weight - add(ones**2 / growth, self.parent)
            score = score - add(ones * gaps / growth, self.parent)
            rest = rest + add(gaps**2 / growth - log(growth), self.parent)
        rest = rest + score**2 / weight + log(2 * np.pi / weight)
        return Pooled(score / weight, 1 / weight, rest / 2)

    def draw_shared(self, residual: Array, d: Draws, rng: np.random.Generator) -> Draws:
        """The cluster effects and shared errors, given the residuals from the components' means."""
        within = d["tau_within"][..., None] ** 2
        mean, variance, _ = self.pooled(residual, within)
        pull = 1 / (1 + variance / d["tau_cluster"][..., None] ** 2)
        effect = rng.normal(pull * mean, np.sqrt(pull * variance))
        if not self.is_correlated:
            return {"cluster_effect": effect}
        loaded = self.loading / (self.own + within)
        growth = 1 + total(loaded * self.loading, self.sample)
        score = total(loaded * (residual - effect[..., self.cluster]), self.sample)
        return {"cluster_effect": effect, "shared_error": rng.normal(score / growth, growth**-0.5)}

    def draw_rest(self, shape: tuple[int, ...], within: Array, rng: np.random.Generator) -> Array:
        """New sampling errors, plus deviations with the SD ``within``."""
        sd = np.sqrt(self.own + np.asarray(within)[..., None] ** 2)
        shared = rng.standard_normal((*shape, len(self.parent)))[..., self.sample]
        return np.asarray(self.loading * shared + sd * rng.standard_normal(shared.shape))
