"""The mixture's chains: their state, and running them side by side."""

import numpy as np

from bayesmeta.samplers.mixture.assignments import empty_components
from bayesmeta.samplers.mixture.marginal_move import marginal_work
from bayesmeta.samplers.mixture.problem import ScaledProblem
from bayesmeta.samplers.mixture.random import new_stream
from bayesmeta.samplers.mixture.regression import empty_coefficient_work
from bayesmeta.samplers.mixture.state import initial_state
from bayesmeta.samplers.mixture.sweep import Schedule, Workspace, run
from bayesmeta.samplers.mixture.trace import Trace, empty_trace
from bayesmeta.samplers.mixture.weights import ProbitRegression, empty_weight_work
from bayesmeta.samplers.threads import announcing, run_in_slices
from bayesmeta.util.progress import Progress
from bayesmeta.util.types import Array

_MOST_SWEEPS = 256  # in a slice, because a sweep can become much slower as a chain moves


class Chain:
    """One chain's state, scratch space and random numbers."""

    sampler_name = "mixture sampler"

    def __init__(
        self, problem: ScaledProblem, probit: ProbitRegression, seed: np.random.SeedSequence
    ) -> None:
        (p, k), q = problem.x.shape, len(problem.w)
        self.problem = problem
        self.state = initial_state(problem, np.random.default_rng(seed))
        self._bins = np.arange(k)
        self.work = Workspace(
            probit=probit,
            components=empty_components(k),
            weights=empty_weight_work(k, q),
            coefficients=empty_coefficient_work(k, p),
            marginal=marginal_work(problem, self._bins),
            stream=new_stream(seed),
        )

    def use_bins(self, bins: Array) -> None:
        """Make these bins of studies the marginal move's surrogate for the data."""
        if not np.array_equal(bins, self._bins):
            self._bins = bins
            self.work = self.work._replace(marginal=marginal_work(self.problem, bins))

    def advance(self, schedule: Schedule, trace: Trace, start: int, stop: int, thin: int) -> None:
        """Run the sweeps numbered from start to stop; sweep (n + 1)·thin − 1 gives draw n."""
        run(self.problem, self.state, self.work, schedule, trace, (start, stop), thin)


def compile_kernels(chain: Chain, progress: Progress) -> None:
    """Load or compile the kernels in this thread, where Ctrl-C can reach the compiler."""
    message = (
        f"Compiling the {chain.sampler_name}, which can take half a minute. "
        "The result is cached if possible."
    )
    with announcing(message, progress):
        chain.advance(Schedule(), empty_trace(chain.problem, 0), 0, 0, 1)


def run_chains(
    chains: list[Chain], schedule: Schedule, draws: int, thin: int, progress: Progress
) -> Trace:
    """Advance every chain, and the progress bar by one for each sweep."""
    trace = empty_trace(chains[0].problem, len(chains), draws)
    traces = [Trace._make(values[number] for values in trace) for number in range(len(chains))]

    def advance(number: int, start: int, stop: int) -> None:
        chains[number].advance(schedule, traces[number], start, stop, thin)

    run_in_slices(advance, len(chains), draws * thin, progress, growth=16, longest=_MOST_SWEEPS)
    return trace
