"""Where among the moderators a mean or a prediction is taken."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from bayesmeta.data.design import Design
from bayesmeta.util.errors import InputError, suggest
from bayesmeta.util.types import Array

#: The value of ``at`` that averages over the studies' own moderators.
STUDIES: Literal["studies"] = "studies"
At: TypeAlias = Mapping[str, Any] | Literal["studies"] | None


class Places(NamedTuple):
    """Standardised rows of the mean's design, and of the weights' design if there is one."""

    x: Array  # (places, terms)
    w: Array

    def take(self, rows: Any) -> "Places":
        return Places(self.x[rows], self.w[rows])


def check_at(at: Any, *designs: Design) -> Mapping[str, Any]:
    """Refuse moderator values that none of the designs would use."""
    if at is not None and not isinstance(at, Mapping):
        raise InputError(f"at must be a dict such as {{'dose': 10}}; got {at!r}.")
    known = list(dict.fromkeys(name for design in designs for name in design.columns))
    for name in at or {}:
        if name not in known:
            hint = suggest(name, known) if known else "This model has no moderators."
            raise InputError(f"at names {name!r}, which is not a moderator. {hint}")
    return at or {}


def means_studies(at: Any) -> bool:
    """Whether ``at`` asks for the average over the studies. Other words are refused."""
    if isinstance(at, str) and at != STUDIES:
        raise InputError(f"at must be a dict such as {{'dose': 10}}, or 'studies'; got {at!r}.")
    return isinstance(at, str)


def at_values(designs: Sequence[Design], points: Sequence[Mapping[str, Any]]) -> Places:
    """A place for each point, with the moderators that it does not set at their average."""
    x, *w = (np.array([design.at(point) for point in points]) for design in designs)
    return Places(x, w[0] if w else x[:, :0])


def of_studies(designs: Sequence[Design], changes: Mapping[str, Any]) -> tuple[Places, Array]:
    """The distinct places of the studies once some moderators are set, and the share at each."""
    matrices = [design.rows(changes) for design in designs if design.terms]
    if not matrices:
        return at_values(designs, [{}]), np.ones(1)
    rows, counts = np.unique(np.hstack(matrices), axis=0, return_counts=True)
    slopes = len(designs[0].terms)
    return Places(rows[:, :slopes], rows[:, slopes:]), counts / counts.sum()
