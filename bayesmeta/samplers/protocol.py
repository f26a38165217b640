"""What every sampler offers, and how it describes itself."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol

from bayesmeta.util.types import Draws


@dataclass(frozen=True)
class SamplerKind:
    """All that results need to know of a sampler. A saved fit holds only the name."""

    name: str
    #: Completes "The draws were made ...".
    manner: str
    #: Whether the draws are independent, and so have nothing to converge to.
    independent: bool
    #: For k studies, the default cap on one chain's length.
    longest_chain: Callable[[int], int]
    #: For k studies, how many refits take seconds rather than minutes.
    refits: Callable[[int], int]
    #: Whether a report may refit without being asked.
    quick: bool = True


EXACT = SamplerKind(
    "exact",
    "independently, after numerical integration",
    independent=True,
    longest_chain=lambda k: 256_000,
    refits=lambda k: max(200_000 // k, 5),
)
GIBBS = SamplerKind(
    "gibbs",
    "by Gibbs sampling",
    independent=False,
    longest_chain=lambda k: min(max(6_000_000 // k, 4000), 32_000),
    refits=lambda k: 2000 // k,
)
METROPOLIS = replace(
    GIBBS,
    name="metropolis",
    manner="by Metropolis–Hastings sampling",
    longest_chain=lambda k: 32_000 if k <= 1000 else 16_000,
)
PYMC = SamplerKind(
    "pymc",
    "with PyMC",
    independent=False,
    longest_chain=lambda k: 16_000,
    refits=lambda k: 3,
    quick=False,
)
KINDS = {kind.name: kind for kind in (EXACT, GIBBS, METROPOLIS, PYMC)}


class Sampler(Protocol):
    kind: ClassVar[SamplerKind]

    def draw(self, draws: int, thin: int = 1) -> Draws:
        """A further ``draws`` draws per chain, each after ``thin`` iterations."""
