"""Independent draws of mu and tau from their grid."""

from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from bayesmeta.samplers.counts.grid import Grid, GridProblem
from bayesmeta.samplers.counts.rule import interpolated, interpolated_logs
from bayesmeta.samplers.normal.problem import by_chain
from bayesmeta.samplers.protocol import EXACT, SamplerKind
from bayesmeta.util.progress import Progress
from bayesmeta.util.types import Array, Draws

#: The exact sampler, whose refits take longer than with normal estimates.
GRID = replace(EXACT, refits=lambda k: max(5000 // k, 5))

#: Between two nodes of tau, its density is taken as level on each of so many cells.
_CELLS = 32
_SCORES = np.linspace(-6, 6, 241)


class GridSampler:
    """It inverts the interpolated distribution functions. Raises QuadratureError as `Grid` does."""

    kind: ClassVar[SamplerKind] = GRID

    def __init__(
        self, problem: GridProblem, *, chains: int, seed: np.random.SeedSequence, progress: Progress
    ) -> None:
        self._chains, self._rng = chains, np.random.default_rng(seed)
        self.quadrature = Grid(problem, progress)
        self.log_evidence = self.quadrature.log_evidence

    @cached_property
    def _standard(self) -> Array:
        """The quantiles of mu at each node of tau, in SDs from its mean there."""
        mean, variance = self.quadrature.mu.moments
        return np.asarray((self.quadrature.mu.quantiles(_SCORES) - mean) / np.sqrt(variance))

    def _places(self, n: int) -> Array:
        """Draws of tau, counted in steps of its nodes."""
        grid = self.quadrature
        edges = np.arange((len(grid.tau) - 1) * _CELLS + 1) / _CELLS
        logs = interpolated_logs(grid.log_masses[:, None], edges[1:, None] - 0.5 / _CELLS)
        below = np.r_[0, np.cumsum(np.exp(logs - logs.max()))]
        return np.asarray(np.interp(self._rng.random(n) * below[-1], below, edges))

    def draw(self, draws: int, thin: int = 1) -> Draws:
        """Independent draws, which thinning would not improve."""
        from scipy.ndimage import map_coordinates

        grid, n, found = self.quadrature, self._chains * draws, {}
        (mean, variance), places = grid.mu.moments, np.zeros(n)
        if grid.problem.tau is not None:
            places = self._places(n)
            found["tau"] = grid.problem.constrained(grid.rule.at(places / (len(mean) - 1))[0])[0]
            table = np.column_stack([mean, np.log(variance)])
            between = interpolated(table, places[:, None] + [0, 0])
            mean, log_variance = np.clip(between, table.min(axis=0), table.max(axis=0)).T
            variance = np.exp(log_variance)
        scores = (self._rng.standard_normal(n) - _SCORES[0]) / (_SCORES[1] - _SCORES[0])
        standard = map_coordinates(self._standard, [scores, places], order=1, mode="nearest")
        found |= {"intercept": mean + np.sqrt(variance) * standard, "slope": np.empty((n, 0))}
        return by_chain([found], draws)
