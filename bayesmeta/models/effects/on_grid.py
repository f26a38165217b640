"""The per-study quantities of a model of counts whose draws hold only mu and tau."""

from dataclasses import dataclass

import numpy as np

from bayesmeta.models.effects.integrated import IntegratedEffects
from bayesmeta.samplers.counts.grid import GridProblem
from bayesmeta.samplers.counts.integral import draw
from bayesmeta.util.types import Array, Draws


@dataclass
class GridEffects(IntegratedEffects):
    problem: GridProblem

    def draw_true(self, d: Draws, rng: np.random.Generator) -> Array:
        mean = self._expected(d)
        if self.problem.tau is None:
            return mean
        return mean + draw(self.problem.integrand(d["intercept"], d["tau"]), rng).reshape(
            mean.shape
        )

    def log_likelihood(self, d: Draws) -> Array:
        return np.asarray(self.problem.studies(d["intercept"], d.get("tau", np.zeros(1)))[0])
