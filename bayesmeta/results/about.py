"""How a model describes itself, so that no figure, reading or report has to list the models."""

from dataclasses import dataclass
from enum import IntEnum, auto
from typing import NamedTuple


class Citation(NamedTuple):
    """A work: the authors by whom a sentence names it, and its full reference."""

    authors: str
    reference: str


class Standing(IntEnum):
    """What a model assumes of the true effects.

    Among models that predict equally well, an analysis reports the one that comes first here.
    """

    NESTED_NORMAL = auto()
    CORRELATED_NORMAL = auto()
    NORMAL = auto()
    #: One named family that is not the normal.
    OTHER_FAMILY = auto()
    ANY_SHAPE = auto()
    #: The last two give prediction intervals that are too short.
    DISCRETE = auto()
    CONSTANT = auto()

    @property
    def is_normal(self) -> bool:
        return self <= Standing.NORMAL

    @property
    def covers(self) -> bool:
        """Whether its prediction intervals can be reported."""
        return self < Standing.DISCRETE

    @property
    def learns_shape(self) -> bool:
        return self in (Standing.ANY_SHAPE, Standing.DISCRETE)


@dataclass(frozen=True)
class About:
    #: For legends, such as "two-level".
    name: str
    #: Completes "We fitted ...".
    description: str
    equation: str
    standing: Standing = Standing.OTHER_FAMILY
    citation: Citation | None = None
    #: What its likelihood is the density of. Scores of different outcomes do not compare.
    outcome: str = "estimates"
