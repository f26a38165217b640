"""Run the chains in threads and return their draws in the data's units."""

import os
import time
from concurrent.futures import ThreadPoolExecutor, wait
from threading import Event

import numpy as np
from numba.core import event

from bayesmeta._progress import Progress
from bayesmeta._types import Draws
from bayesmeta.samplers._mixture._chain import Chain
from bayesmeta.samplers._mixture._model import (
    MixtureProblem,
    location_and_unit,
    probit_algebra,
    standardise,
)
from bayesmeta.samplers._mixture._record import Trace, empty_trace

_SLICE = 0.05  # seconds that a thread aims to spend in compiled code before it looks up
_SWEEPS = 3  # between kept draws when thin is 1
_WARM_UP = 200  # draws


class MixtureSampler:
    """Markov chains for one `MixtureProblem`. The draws depend on the seed, not on the threads."""

    def __init__(
        self,
        problem: MixtureProblem,
        *,
        chains: int,
        seed: np.random.SeedSequence,
        progress: Progress,
    ) -> None:
        self._problem, self._progress = problem, progress
        self._model = standardise(problem)
        probit = probit_algebra(self._model)
        # Unlike `seed.spawn`, this leaves the seed as it was, fit to be used again.
        seeds = [
            np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, chain))
            for chain in range(chains)
        ]
        self._chains = [Chain(self._model, probit, child) for child in seeds]
        self._warm = False

    def draw(self, draws: int, thin: int = 1) -> Draws:
        """Continue the chains, after warming them up if this is the first call."""
        warm_up = 0 if self._warm else _WARM_UP
        self._progress.expect(len(self._chains) * (warm_up + draws) * thin * _SWEEPS)
        if not self._warm:
            self._compile()
            self._run(warm_up, thin * _SWEEPS)
            self._warm = True
        return self._in_data_units(self._run(draws, thin * _SWEEPS))

    def _compile(self) -> None:
        """Load or compile the kernels in this thread, where Ctrl-C can reach the compiler."""
        with event.install_listener("numba:compile", _Announcer(self._progress)):
            self._chains[0].advance(empty_trace(self._model, 1), 0, 0, 1)

    def _run(self, draws: int, thin: int) -> Trace:
        trace = empty_trace(self._model, len(self._chains), draws)
        done, reported, cancelled = [0] * len(self._chains), 0, Event()

        def work(number: int) -> None:
            own, sweeps = Trace._make(values[number] for values in trace), 1
            while done[number] < draws * thin and not cancelled.is_set():
                started, stop = time.perf_counter(), min(done[number] + sweeps, draws * thin)
                self._chains[number].advance(own, done[number], stop, thin)
                done[number] = stop
                growth = min(_SLICE / (time.perf_counter() - started + 1e-9), 32)
                sweeps = max(int(sweeps * growth), 1)

        with ThreadPoolExecutor(min(len(self._chains), _cores())) as pool:
            try:
                pending = {pool.submit(work, number) for number in range(len(self._chains))}
                while pending:
                    finished, pending = wait(pending, timeout=2 * _SLICE)
                    for future in finished:
                        future.result()
                    total = sum(done)
                    self._progress.advance(total - reported)
                    reported = total
            finally:
                cancelled.set()
        return trace

    def _in_data_units(self, trace: Trace) -> Draws:
        location, unit = location_and_unit(self._problem)
        draws = trace._asdict()
        draws["tau_within" if self._problem.smooth else "phi"] = draws.pop("dispersion")
        if self._problem.selection is None:
            del draws["included"]
        for name in ("intercept", "mu", "slope", "cell_mean", "tau", "tau_between", "tau_within"):
            if name in draws:
                draws[name] *= unit
        draws["intercept"] += location
        draws["mu"] += location
        return draws


class _Announcer(event.Listener):
    """Explains the wait when numba starts to compile, which it does not if it finds a cache."""

    def __init__(self, progress: Progress) -> None:
        self._progress, self._said = progress, False

    def on_start(self, _: object) -> None:
        if not self._said:
            self._said = True
            self._progress.say("Compiling the mixture sampler; later runs reuse the result.")

    def on_end(self, _: object) -> None:
        pass


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
