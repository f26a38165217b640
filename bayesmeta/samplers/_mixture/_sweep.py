"""One sweep of all the moves, and the compiled loop that repeats it."""

from typing import Any, NamedTuple

from numpy.random import Generator

from bayesmeta.samplers._mixture._clusters import Clusters
from bayesmeta.samplers._mixture._compile import entry_point, source_digest
from bayesmeta.samplers._mixture._labels import update_labels
from bayesmeta.samplers._mixture._model import Model, Probit
from bayesmeta.samplers._mixture._positions import (
    Positions,
    draw_positions,
    stretch_gaps,
    swap_cells,
    update_weights,
)
from bayesmeta.samplers._mixture._record import Trace, record
from bayesmeta.samplers._mixture._regroup import regroup
from bayesmeta.samplers._mixture._scales import update_scales
from bayesmeta.samplers._mixture._slopes import Regression, update_slopes
from bayesmeta.samplers._mixture._state import State, set_precisions, set_residuals, set_shifts


class Schedule(NamedTuple):
    """How often each move is tried in a sweep."""

    labels: int
    swaps: int
    stretches: int
    regroups: int


def _build(digest: str) -> Any:
    def run(
        model: Model,
        probit: Probit,
        state: State,
        clusters: Clusters,
        positions: Positions,
        regression: Regression,
        schedule: Schedule,
        trace: Trace,
        start: int,
        stop: int,
        thin: int,
        rng: Generator,
    ) -> None:
        """Run the sweeps numbered from start to stop, recording the last of every ``thin``."""
        # numba's cache watches this file and this closure, but not the files of the kernels.
        _ = digest
        settings = model.settings[0]
        set_residuals(model, state)
        set_precisions(state.precision, model.v, settings.smooth, state.scalars[0].dispersion)
        set_shifts(state.shift, model.w, state.weight_slope)
        for sweep in range(start, stop):
            update_labels(state, clusters, schedule.labels, rng)
            draw_positions(state, positions.depth, rng)
            for _swap in range(schedule.swaps):
                swap_cells(state, clusters, positions.depth, rng)
            for _stretch in range(schedule.stretches):
                stretch_gaps(model, probit, state, clusters, positions, rng)
            update_weights(model, probit, state, positions, rng)
            if schedule.regroups:
                regroup(model, state, clusters, positions, schedule.regroups, rng)
            if state.slope.size:
                update_slopes(model, state, clusters, regression, rng)
            update_scales(model, state, clusters, rng)
            if (sweep + 1) % thin == 0:
                record(model, state, clusters, trace, sweep // thin, rng)

    return entry_point(run)


run = _build(source_digest())
