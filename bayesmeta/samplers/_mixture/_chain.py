"""One chain: its state, scratch space and random numbers."""

import numpy as np

from bayesmeta.samplers._mixture._clusters import empty_clusters
from bayesmeta.samplers._mixture._model import Model, Probit
from bayesmeta.samplers._mixture._positions import empty_positions
from bayesmeta.samplers._mixture._record import Trace
from bayesmeta.samplers._mixture._slopes import empty_regression
from bayesmeta.samplers._mixture._state import initial_state
from bayesmeta.samplers._mixture._sweep import Schedule, run


class Chain:
    def __init__(self, model: Model, probit: Probit, seed: np.random.SeedSequence) -> None:
        (p, k), q = model.x.shape, len(model.w)
        self.model, self._probit = model, probit
        self.rng = np.random.Generator(np.random.SFC64(seed))
        self.state = initial_state(model, self.rng)
        self.schedule = Schedule(labels=3, swaps=1, stretches=1, regroups=2)
        self._scratch = empty_clusters(k), empty_positions(k, q), empty_regression(k, p)

    def advance(self, trace: Trace, start: int, stop: int, thin: int) -> None:
        """Run the sweeps numbered from start to stop; sweep (n + 1)·thin − 1 gives draw n."""
        fixed = self.model, self._probit, self.state, *self._scratch, self.schedule
        run(*fixed, trace, start, stop, thin, self.rng)
