"""What every pattern of Σ offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from bayesmeta.util.types import Array

#: Maps (a, b) to log|Σ|, shape (n,), and ZᵀΣ⁻¹Z, shape (n, m, m).
Gram = Callable[[Array, Array], tuple[Array, Array]]

# glibc hands freed work arrays back to the system, only to fault them in again, until the process
# has once freed a larger block. Doing so here touches no memory, and makes large fits 4× faster.
np.empty(3_000_000)


def chunks(n: int, width: int) -> Iterator[slice]:
    """Slices of range(n) such that work arrays of ``width`` numbers per item stay small."""
    step = max(1, 300_000 // max(width, 1))
    return (slice(start, min(start + step, n)) for start in range(0, n, step))


class Inverse(NamedTuple):
    """Σ⁻¹ at n pairs (a, b). Each part is computed when it is called, and has shape (n, k)."""

    #: The map r → Σ⁻¹r, where r has n rows or one.
    solve: Callable[[Array], Array]
    diagonal: Callable[[], Array]
    #: The variance of each random effect given the data: the diagonal of V − VΣ⁻¹V.
    effect_variance: Callable[[], Array]


class Structure(ABC):
    """One pattern of Σ. Arrays of residuals or draws have shape (n, k)."""

    #: The block of each study; studies in different blocks are independent.
    block: Array

    def __init__(self, v: Array) -> None:
        self.v = v
        #: How many numbers a work array holds for one pair (a, b).
        self.width = len(v)

    def gram(self, z: Array) -> Gram:
        """Prepare to compute log|Σ| and ZᵀΣ⁻¹Z for the (k, m) matrix ``z``."""
        compute = self._gram(z)

        def in_chunks(a: Array, b: Array) -> tuple[Array, Array]:
            pieces = list(chunks(len(a), self.width))
            if len(pieces) == 1:
                return compute(a, b)
            # Equal values of a share their work, so they should share a chunk.
            order = np.argsort(a, kind="stable")
            log_det, gram = np.empty(len(a)), np.empty((len(a), z.shape[1], z.shape[1]))
            for part in (order[piece] for piece in pieces):
                log_det[part], gram[part] = compute(a[part], b[part])
            return log_det, gram

        return in_chunks

    @abstractmethod
    def _gram(self, z: Array) -> Gram: ...

    @abstractmethod
    def inverse(self, a: Array, b: Array) -> Inverse:
        """Factor Σ for each pair."""

    def solver(self, a: Array, b: Array) -> tuple[Callable[[Array], Array], Array]:
        """The map r → Σ⁻¹r, and the diagonal of Σ⁻¹."""
        inverse = self.inverse(a, b)
        return inverse.solve, inverse.diagonal()

    @abstractmethod
    def draw_effects(self, a: Array, b: Array, rng: np.random.Generator) -> Array:
        """Random effects, with covariance a·I + b·G."""

    @abstractmethod
    def take(self, rows: Array) -> "Structure":
        """The structure of some studies."""

    def draw_errors(self, n: int, rng: np.random.Generator) -> Array:
        """Sampling errors, with covariance V."""
        return np.asarray(np.sqrt(self.v) * rng.standard_normal((n, len(self.v))))

    def times_sampling(self, r: Array) -> Array:
        """Vr."""
        return np.asarray(self.v * r)


def weighted_products(z: Array) -> Callable[[Array], Array]:
    """The map from weights (n, k) to Σ w·zzᵀ, as one matrix product if memory allows."""
    k, m = z.shape
    if k * m * m > 5_000_000:
        return lambda weights: np.stack([(z.T * w) @ z for w in weights])
    if m < 6:
        products = (z[:, :, None] * z[:, None, :]).reshape(k, m * m)
        return lambda weights: (weights @ products).reshape(-1, m, m)
    # With many columns it pays to compute one triangle only.
    (first, second), place = np.triu_indices(m), np.empty((m, m), int)
    place[first, second] = place[second, first] = np.arange(len(first))
    products = z[:, first] * z[:, second]
    return lambda weights: (weights @ products)[:, place]


def weighted_sums(codes: Array, z: Array) -> Callable[[Array], Array]:
    """The map from weights (n, k) to Σ w·z for each column and code, shape (n, m, codes)."""
    from scipy import sparse

    (k, m), order, sizes = z.shape, np.argsort(codes, kind="stable"), np.bincount(codes)
    parts = z[order].T.ravel(), np.tile(order, m), np.r_[0, np.cumsum(np.tile(sizes, m))]
    matrix = sparse.csr_array(parts, shape=(m * len(sizes), k))
    return lambda weights: (matrix @ weights.T).T.reshape(len(weights), m, len(sizes))
