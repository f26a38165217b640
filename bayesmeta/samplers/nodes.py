"""What results need of a posterior that has been integrated rather than sampled."""

from collections.abc import Callable, Iterator
from typing import Protocol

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
        """The values, so few at a time that arrays of ``width`` numbers a node are small."""

    def linear(self, row: Array) -> Batch:
        """The weights, means and variances of ``row @ coefficients``."""

    def of_scales(self, function: Callable[[Draws], Array]) -> Segments:
        """The distribution of an elementwise function of the reported scales."""
