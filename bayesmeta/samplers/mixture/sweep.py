"""One sweep: how often it makes each move, and the compiled loop that makes them in turn."""

from typing import NamedTuple

from bayesmeta.samplers.compile import entry_point, kernel
from bayesmeta.samplers.mixture.assignments import Components, swap_labels, update_assignments
from bayesmeta.samplers.mixture.marginal_move import MarginalWork, marginal_move
from bayesmeta.samplers.mixture.problem import ScaledProblem
from bayesmeta.samplers.mixture.regression import (
    CoefficientWork,
    update_coefficients,
    update_variances,
)
from bayesmeta.samplers.mixture.state import ChainState, set_precisions, set_residuals, set_shifts
from bayesmeta.samplers.mixture.trace import Trace, record
from bayesmeta.samplers.mixture.weights import (
    ProbitRegression,
    WeightWork,
    draw_latent_positions,
    rescale_gaps,
    update_weights_centred,
    update_weights_noncentred,
)
from bayesmeta.util.types import Array


class Schedule(NamedTuple):
    """How often each move is made in a sweep."""

    assignments: int = 0  # proposals for each study
    label_swaps: int = 0
    gap_rescalings: int = 0  # before each centred update
    centred: int = 0  # updates of the weights
    noncentred: int = 0  # proposals for the weights
    coefficients: int = 0
    variances: int = 0
    marginal_moves: int = 0
    trajectories: int = 0  # Hamiltonian ones, in a marginal move
    mean_updates: int = 0  # between trajectories, per unit of σ
    adaptation: float = 0.0  # the rate at which the leapfrog's step size adapts; zero after warm-up


#: The moves with the components' means integrated out: cheap, and enough to find the posterior.
COLLAPSED = Schedule(
    assignments=1,
    label_swaps=1,
    gap_rescalings=1,
    centred=1,
    noncentred=1,
    coefficients=1,
    variances=2,
)


def full_schedule(k: int, points: int) -> Schedule:
    """All the moves. The fewer the points, the more trajectories repay a marginal move's start."""
    return COLLAPSED._replace(
        marginal_moves=1, trajectories=min(max(round(k / points / 2), 3), 12), mean_updates=12
    )


class Workspace(NamedTuple):
    """Everything that a chain's moves read or write, besides the problem and the state."""

    probit: ProbitRegression
    components: Components
    weights: WeightWork
    coefficients: CoefficientWork
    marginal: MarginalWork
    stream: Array


@kernel
def refresh(problem: ScaledProblem, state: ChainState) -> None:
    smooth, dispersion = problem.settings[0].smooth, state.scalars[0].dispersion
    set_residuals(state.residual, problem.y, problem.x, state.slope)
    set_precisions(state.precision, problem.v, smooth, dispersion)
    set_shifts(state.shift, problem.w, state.weight_slope)


def _run(
    problem: ScaledProblem,
    state: ChainState,
    work: Workspace,
    schedule: Schedule,
    trace: Trace,
    sweeps: tuple[int, int],
    thin: int,
) -> None:
    """Run a range of numbered sweeps, recording the last of every ``thin``."""
    probit, components, weights, coefficients, marginal, stream = work
    rng = stream[0]
    if sweeps[0] == 0:
        refresh(problem, state)
    for sweep in range(sweeps[0], sweeps[1]):
        update_assignments(state, components, schedule.assignments, rng)
        draw_latent_positions(state, weights.depth, rng)
        for _ in range(schedule.label_swaps):
            swap_labels(state, components, weights.depth, rng)
        for _ in range(schedule.centred):
            for _ in range(schedule.gap_rescalings):
                rescale_gaps(problem, probit, state, components, weights, rng)
            update_weights_centred(problem, probit, state, weights, rng)
        if schedule.noncentred:
            update_weights_noncentred(problem, state, components, weights, schedule.noncentred, rng)
        for _ in range(schedule.coefficients if state.slope.size else 0):
            update_coefficients(problem, state, components, coefficients, rng)
        for _ in range(schedule.variances):
            update_variances(problem, state, components, rng)
        for _ in range(schedule.marginal_moves):
            lengths = schedule.trajectories, schedule.mean_updates
            marginal_move(problem, state, components, marginal, lengths, schedule.adaptation, rng)
        if (sweep + 1) % thin == 0:
            record(problem, state, components, trace, sweep // thin, rng)


run = entry_point(_run, reference_counts=False)
