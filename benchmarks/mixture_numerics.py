"""What the mixture sampler gains from its own exp, log and Φ, and from its own random numbers.

Run ``OMP_NUM_THREADS=1 python -m benchmarks.mixture_numerics``. Each variant of the sampler is
compiled in a process of its own. The cost of a sweep depends on the chain's state, so the variants
take turns from the same states.
"""

import math
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import ExitStack
from itertools import product
from multiprocessing import get_context
from typing import Any

import numba
import numpy as np

from bayesmeta.samplers.compile import element_kernel, entry_point, kernel
from bayesmeta.samplers.mixture import random, simd, sweep
from bayesmeta.samplers.mixture.chains import Chain
from bayesmeta.samplers.mixture.marginal_density import choose_bins
from bayesmeta.samplers.mixture.problem import MixtureProblem, ScaledProblem, standardise
from bayesmeta.samplers.mixture.state import ChainState
from bayesmeta.samplers.mixture.trace import empty_trace
from bayesmeta.samplers.mixture.weights import probit_regression
from bayesmeta.samplers.priors import HALF_NORMAL, INVERSE_GAMMA, ScalePrior
from bayesmeta.util.types import Array
from benchmarks.tables import Row, save

ROUNDS = 25
OWN, FUNCTIONS, GENERATOR = "As it is", "C library's exp, log and erfc", "NumPy's generator"


def _signed_tail(x: float) -> float:
    tail = 0.5 * math.erfc(min(abs(x), 24.0) * math.sqrt(0.5))
    return tail if x < 0 else -tail


def substitute(variant: str, cache: str) -> None:
    """Put library code in the place of the sampler's own, before this process compiles it."""
    numba.config.CACHE_DIR = cache  # Altered kernels must stay out of the real cache.
    run = entry_point(sweep.run.py_func, reference_counts=variant == GENERATOR)  # type: ignore[attr-defined]
    pairs: list[tuple[Any, Any]] = [(sweep.run, run)]
    if variant == FUNCTIONS:
        pairs += [
            (simd.exp, element_kernel(lambda x: math.exp(max(x, -300.0)))),
            (simd.rough_exp, element_kernel(lambda x: math.exp(max(x, np.float32(-55))))),
            (simd.log, element_kernel(lambda x: math.log(max(x, 1e-300)))),
            (simd.signed_tail, element_kernel(_signed_tail)),
        ]
    if variant == GENERATOR:
        pairs += [
            (random.new_stream, lambda seed: (np.random.Generator(np.random.SFC64(seed)),)),
            (random.uniform, kernel(lambda rng: rng.random())),
            (random.normal, kernel(lambda rng: rng.standard_normal())),
            (random.exponential, kernel(lambda rng: rng.standard_exponential())),
        ]
    replacements = {id(old): new for old, new in pairs}
    for name, module in list(sys.modules.items()):
        if name.startswith("bayesmeta.samplers.mixture."):
            for key, value in list(vars(module).items()):
                setattr(module, key, replacements.get(id(value), value))


def simulated(k: int, moderators: int) -> ScaledProblem:
    """Bimodal effects under the smooth form, with moderators of both the mean and the weights."""
    rng = np.random.default_rng(1)
    x, v = rng.normal(size=(k, moderators)), rng.uniform(0.05, 0.3, k)
    y = rng.normal(rng.choice([-1, 1], k) + 0.3 * x.sum(axis=1), np.sqrt(v + 0.04))
    s = y.std()
    problem = MixtureProblem(
        y=y,
        v=v,
        x=x,
        w=x,
        smooth=True,
        intercept=(0, 10 * s),
        slope=(0, 2.5 * s),
        selection=None,
        tau_between=ScalePrior(HALF_NORMAL, 2 * s),
        dispersion=ScalePrior(HALF_NORMAL, s / 2),
        sigma_omega=ScalePrior(INVERSE_GAMMA, 1, 1, power=2.0),
        weight_slope=(0, 2 / math.sqrt(max(moderators, 1))),
    )
    return standardise(problem)


def timed_sweeps(
    problem: ScaledProblem,
    state: ChainState | None,
    bins: Array,
    schedule: sweep.Schedule,
    sweeps: int,
    seed: int,
) -> tuple[float, ChainState]:
    """The CPU seconds of one sweep, and the state after them all."""
    chain = Chain(problem, probit_regression(problem), np.random.SeedSequence(seed))
    chain.state, trace = state or chain.state, empty_trace(problem, sweeps)
    chain.use_bins(bins)
    chain.advance(schedule, trace, 0, 0, 1)  # This compiles, if need be.
    start = time.process_time()
    chain.advance(schedule, trace, 0, sweeps, 1)
    return (time.process_time() - start) / sweeps, chain.state


def compare(workers: dict[str, Executor], problem: ScaledProblem) -> dict[str, Array]:
    """Each variant's seconds a sweep, in each round."""
    k = problem.y.size

    def run(variant: str, *arguments: Any) -> tuple[float, ChainState]:
        return workers[variant].submit(timed_sweeps, problem, *arguments).result()

    state = run(OWN, None, np.arange(k), sweep.COLLAPSED, 10, 0)[1]
    for stage in (1, 2):
        bins = choose_bins(problem, 0.8 * state.scalars[0]["dispersion"])
        schedule = sweep.full_schedule(k, int(bins.max()) + 1)
        adapting = schedule._replace(adaptation=0.1 / schedule.trajectories)
        state = run(OWN, state, bins, adapting, 150, stage)[1]
    seconds = {variant: np.empty(ROUNDS) for variant in workers}
    for turn in range(ROUNDS):
        ends = {}
        for variant in workers:
            arguments = state, bins, schedule, max(30_000 // k, 20), 3 + turn
            seconds[variant][turn], ends[variant] = run(variant, *arguments)
        state = ends[OWN]
    return seconds


def rows() -> Iterator[Row]:
    with ExitStack() as stack:
        workers: dict[str, Executor] = {}
        for variant in (OWN, FUNCTIONS, GENERATOR):
            cache = stack.enter_context(tempfile.TemporaryDirectory())
            pool = ProcessPoolExecutor(1, get_context("spawn"), substitute, (variant, cache))
            workers[variant] = stack.enter_context(pool)
        for moderators, k in product((0, 2), (35, 300, 1600)):
            seconds = compare(workers, simulated(k, moderators))
            ratios = {x: np.median(seconds[x] / seconds[OWN]) for x in (FUNCTIONS, GENERATOR)}
            yield {"k": k, "moderators": moderators, "ms": 1000 * np.median(seconds[OWN]), **ratios}


if __name__ == "__main__":
    save("speed-mixture-numerics", rows())
