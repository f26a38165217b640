"""What results need of a posterior that has been integrated rather than sampled."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from bayesmeta.covariance import chunks
from bayesmeta.samplers.normal.limits import Batch
from bayesmeta.samplers.normal.segments import Segments
from bayesmeta.util.progress import Progress
from bayesmeta.util.types import Array, Draws


class Posterior(Protocol):
    """Weighted nodes, at each of which the scales are fixed and the coefficients are normal.

    The studies' own effects and scores are not part of it, since they depend on the likelihood.
    """

    @property
    def weights(self) -> Array: ...

    @property
    def values(self) -> Draws:
        """The scales and the coefficients' means at each node."""

    @property
    def spread(self) -> Array:
        """The variance of a new study's true effect around its mean."""

    @property
    def tail_index(self) -> float:
        """The order from which the moments of a new study's true effect are infinite."""

    def batches(self, width: int, work: Progress) -> Iterator[tuple[Draws, slice]]:
        """The values, so few at a time that arrays of ``width`` numbers per node are small."""

    def linear(self, row: Array) -> Batch:
        """The weights, means and variances of ``row @ coefficients``."""

    def of_scales(self, function: Callable[[Draws], Array]) -> Segments:
        """The distribution of an elementwise function of the reported scales."""


class NarrowNormals(ABC):
    """The part of a `Posterior` that is alike wherever narrow normals add up to that of mu."""

    @property
    @abstractmethod
    def _normals(self) -> Array:
        """Rows of the nodes' weights, the normals' means and variances, and tau."""

    @property
    @abstractmethod
    def values(self) -> Draws: ...

    @property
    def weights(self) -> Array:
        return np.asarray(self._normals[0])

    @property
    def spread(self) -> Array:
        return np.asarray(self._normals[3] ** 2)

    def batches(self, width: int, work: Progress) -> Iterator[tuple[Draws, slice]]:
        for part in chunks(len(self.weights), width):
            yield {name: x[part] for name, x in self.values.items()}, part
            work.advance(part.stop - part.start)

    def linear(self, row: Array) -> Batch:
        return self.weights, row[0] * self._normals[1], row[0] ** 2 * self._normals[2]
