"""A smooth function for each study, tabulated once, with straight tails."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayesmeta.util.types import Array

#: The number of pieces, and how far they reach on each side of the centre.
PIECES, _REACH = 96, 45.0
#: From the value, slope and bend at both ends of a piece of length 1 to a quintic's coefficients.
_HERMITE = np.array(
    [
        [1, 0, 0, 0, 0, 0],
        [0, 1, 0, 0, 0, 0],
        [0, 0, 0.5, 0, 0, 0],
        [-10, -6, -1.5, 10, -4, 0.5],
        [15, 8, 1.5, -15, 7, -1],
        [-6, -3, -0.5, 6, -3, 0.5],
    ]
)


class Spline(NamedTuple):
    """Quintic pieces between knots at ``centre + scale·sinh(step·j)``, for j around 0."""

    centre: Array
    scale: Array
    step: Array
    #: Shape (7, studies, PIECES + 2): a piece's origin, and then the coefficients of the powers of
    #: the distance from there. The first and the last piece are the tails.
    pieces: Array

    @classmethod
    def through(
        cls, function: Callable[[Array], tuple[Array, Array, Array]], centre: Array, scale: Array
    ) -> "Spline":
        """``function`` gives the values and two derivatives, at points of shape (n, studies)."""
        step = 2 * np.arcsinh(_REACH / scale) / PIECES
        knots = centre + scale * np.sinh(step * (np.arange(PIECES + 1) - PIECES / 2)[:, None])
        known, width = np.array(function(knots)), np.diff(knots, axis=0)
        powers = width ** np.arange(6)[:, None, None]
        ends = np.concatenate([known[:, :-1] * powers[:3], known[:, 1:] * powers[:3]])
        pieces = np.zeros((7, PIECES + 2, len(centre)))
        pieces[0, 1:], pieces[0, 0] = knots, knots[0]
        pieces[1:, 1:-1] = np.tensordot(_HERMITE, ends, 1) / powers
        pieces[1:3, 0], pieces[1:3, -1] = known[:2, 0], known[:2, -1]
        return cls(centre, scale, step, np.ascontiguousarray(pieces.swapaxes(1, 2)))

    def take(self, rows: Array) -> "Spline":
        return Spline(self.centre[rows], self.scale[rows], self.step[rows], self.pieces[:, rows])

    def value(self, x: Any, ops: Any = np) -> Any:
        """``ops`` is NumPy, or ``pytensor.tensor`` for a symbolic ``x``."""
        gap, coefficients = self._pieces_at(x, ops)
        result = coefficients[5]
        for coefficient in coefficients[4::-1]:
            result = result * gap + coefficient
        return result

    def derivatives(self, x: Array) -> tuple[Array, Array]:
        gap, c = self._pieces_at(x, np)
        slope = c[1] + gap * (2 * c[2] + gap * (3 * c[3] + gap * (4 * c[4] + gap * 5 * c[5])))
        return slope, 2 * c[2] + gap * (6 * c[3] + gap * (12 * c[4] + gap * 20 * c[5]))

    def _pieces_at(self, x: Any, ops: Any) -> tuple[Any, list[Any]]:
        place = ops.arcsinh((x - self.centre) / self.scale) / self.step + (PIECES / 2 + 1)
        index = ops.clip(place, 0, PIECES + 1).astype("int64")
        index = index + (PIECES + 2) * np.arange(len(self.centre))
        origin, *coefficients = (ops.take(row.ravel(), index) for row in self.pieces)
        return x - origin, coefficients
