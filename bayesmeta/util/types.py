"""Type aliases used across the package."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

#: Posterior draws by name, each of shape (chain, draw, ...).
Draws = dict[str, Array]

#: The columns of a table of estimates with their intervals.
INTERVAL = ["estimate", "lower", "upper"]
