"""Compiled chains, run in parallel threads and in slices short enough for Ctrl-C to stop them."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from threading import Event

from numba.core import event

from bayesmeta.util.machine import cores, without_collection
from bayesmeta.util.progress import Progress

_SLICE = 0.02  # seconds that a thread aims to spend in compiled code before it looks up


def run_in_slices(
    advance: Callable[[int, int, int], None],
    chains: int,
    sweeps: int,
    progress: Progress,
    *,
    growth: int = 64,
    longest: int | None = None,
) -> None:
    """``advance(chain, start, stop)`` runs some sweeps, and the bar moves by one for each.

    A slice has at most ``growth`` times the sweeps of the one before, and at most ``longest``.
    """
    done, reported, cancelled = [0] * chains, 0, Event()

    def work(chain: int) -> None:
        size = 1
        while done[chain] < sweeps and not cancelled.is_set():
            started, stop = time.perf_counter(), min(done[chain] + size, sweeps)
            advance(chain, done[chain], stop)
            done[chain] = stop
            factor = min(_SLICE / (time.perf_counter() - started + 1e-9), growth)
            size = min(max(int(size * factor), 1), longest or sweeps)

    with ThreadPoolExecutor(min(chains, cores())) as pool:
        try:
            pending = {pool.submit(work, chain) for chain in range(chains)}
            while pending:
                finished, pending = wait(pending, timeout=0.1)
                for future in finished:
                    future.result()
                total = sum(done)
                progress.advance(total - reported)
                reported = total
        finally:
            cancelled.set()


@contextmanager
def announcing(message: str, progress: Progress) -> Iterator[None]:
    """Explain the wait if numba starts to compile, which it does not if it finds a cache."""
    unsaid = [message]

    class Announcer(event.Listener):
        def on_start(self, _: object) -> None:
            if unsaid:
                progress.say(unsaid.pop())

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Announcer()), without_collection():
        yield
