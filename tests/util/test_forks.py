"""Jobs in forked processes: their results, their progress and their failures."""

import multiprocessing
import os
import sys
import time
from functools import partial

import pytest

from bayesmeta.util import forks

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks.")


class Counter:
    done = 0

    def advance(self, amount):
        self.done += amount


@pytest.fixture
def two_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1})


def job(number, tick):
    tick(number)
    return number, os.getpid()


def test_results_keep_their_order_and_all_progress_is_counted(two_cores):
    counter = Counter()
    results = forks.run_all([partial(job, n) for n in range(5)], counter)
    numbers, pids = zip(*results, strict=True)
    assert numbers == (0, 1, 2, 3, 4)
    assert len(set(pids) - {os.getpid()}) == 2
    assert counter.done == 10


@pytest.mark.parametrize("where", ["darwin", "win32", "daemon"])
def test_jobs_run_in_this_process_where_it_cannot_fork(two_cores, monkeypatch, where):
    with monkeypatch.context() as patch:
        if where == "daemon":
            patch.setattr(multiprocessing.current_process(), "daemon", True)
        else:
            patch.setattr(sys, "platform", where)
        results = forks.run_all([partial(job, n) for n in range(2)], Counter())
    assert results == [(0, os.getpid()), (1, os.getpid())]


class AwkwardError(Exception):
    def __init__(self, first, second):
        super().__init__(f"{first} and {second}")
        self.callback = lambda: None  # which no way of pickling exceptions can carry


def fail(error, tick):
    if error is None:
        os._exit(1)
    raise error


@pytest.mark.parametrize(
    ("error", "kind", "message"),
    [
        (ValueError("no good"), ValueError, "no good"),
        (AwkwardError(1, 2), RuntimeError, "AwkwardError: 1 and 2"),
        (None, RuntimeError, "has died"),
    ],
)
def test_a_failure_is_raised_and_ends_the_other_jobs(two_cores, error, kind, message):
    before = set(multiprocessing.active_children())
    with pytest.raises(kind, match=message):
        forks.run_all([lambda tick: time.sleep(3600), partial(fail, error)], Counter())
    assert set(multiprocessing.active_children()) <= before
