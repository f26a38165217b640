"""Running chains or drawings side by side in forked processes, which inherit what is loaded."""

import multiprocessing
import pickle
import signal
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any, TypeVar

from bayesmeta.util.machine import cores
from bayesmeta.util.progress import Progress

Result = TypeVar("Result")
#: Called with the number of iterations done since its last call.
Tick = Callable[[int], None]

_REPORT_EVERY = 0.1  # seconds


class WorkerDiedError(RuntimeError):
    """A forked process ended without sending its results."""


def run_all(jobs: Sequence[Callable[[Tick], Result]], progress: Progress) -> list[Result]:
    """Each job's result. A job must return all that it changes, since it may run in a copy."""
    workers = min(len(jobs), processes())
    if workers == 1:
        return [job(progress.advance) for job in jobs]
    context = multiprocessing.get_context("fork")
    running: dict[Any, Any] = {}  # processes, by the pipe that each writes to
    try:
        for first in range(workers):
            reader, writer = context.Pipe(duplex=False)
            share = dict(list(enumerate(jobs))[first::workers])
            process = context.Process(
                target=_work, args=(share, writer, [*running, reader]), daemon=True
            )
            with writer, warnings.catch_warnings():
                # Python warns of any other thread, even an idle one of BLAS or of a notebook.
                warnings.filterwarnings("ignore", ".*use of fork", DeprecationWarning)
                process.start()
            running[reader] = process
        results = _collect(list(running), progress)
    finally:
        for reader, process in running.items():
            process.kill()
            process.join()
            reader.close()
    return [results[number] for number in range(len(jobs))]


def processes() -> int:
    """How many jobs can run at once."""
    # Other platforms start processes by importing the user's script again, and a daemon may
    # start none.
    if sys.platform != "linux" or multiprocessing.current_process().daemon:
        return 1
    return cores()


def _collect(readers: list[Any], progress: Progress) -> dict[int, Any]:
    results: dict[int, Any] = {}
    while readers:
        ready: list[Any] = wait(readers)
        for reader in ready:
            try:
                message = reader.recv()
            except (EOFError, OSError):
                raise WorkerDiedError(
                    "A worker process has died, perhaps for lack of memory."
                ) from None
            if isinstance(message, Exception):
                raise message
            if isinstance(message, int):
                progress.advance(message)
            else:
                results |= message
                readers.remove(reader)
    return results


def _work(jobs: dict[int, Callable[[Tick], Any]], writer: Connection, readers: list[Any]) -> None:
    """Send counts of iterations, and then either the results by number or an exception."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Ctrl-C, the parent ends its workers
    Progress.silenced = True  # the parent shows the bar
    for reader in readers:
        reader.close()  # so that sending fails, and the work stops, if the parent dies
    unreported, reported_at = 0, time.monotonic()

    def tick(count: int) -> None:
        nonlocal unreported, reported_at
        unreported += count
        if time.monotonic() - reported_at > _REPORT_EVERY:
            writer.send(unreported)
            unreported, reported_at = 0, time.monotonic()

    try:
        results = {number: job(tick) for number, job in jobs.items()}
        writer.send(unreported)
        writer.send(results)
    except BrokenPipeError:
        pass
    except Exception as error:
        writer.send(_portable(error))


def _portable(error: Exception) -> Exception:
    """The error, or else its text if it would not survive the way to the parent."""
    try:
        return pickle.loads(pickle.dumps(error))  # type: ignore[no-any-return]
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
