"""Real processes and a real Dask cluster, killed in mid-run."""

import multiprocessing
import os
import signal
import subprocess
import sys
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext
from types import SimpleNamespace

import pytest
from pandas.testing import assert_frame_equal

import bayesmeta as bm
from bayesmeta.batch import engines

pytestmark = pytest.mark.long

# As users write it: with no test of __name__.
SCRIPT = """
import pandas as pd, bayesmeta as bm
print("started", flush=True)
bm.fit_many(pd.read_pickle("long.pickle"), by="gene", seed=1, workers=2, out="out")
"""


@pytest.mark.skipif(os.name != "posix", reason="sends signals")
@pytest.mark.parametrize("how", ["SIGKILL", "SIGINT"])
def test_a_stopped_script_resumes_without_loss_or_repeats(
    many, python, stored, fitted, tmp_path, how
):
    frame, expected = many
    frame.to_pickle(tmp_path / "long.pickle")
    handler = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    (tmp_path / "script.py").write_text(handler + SCRIPT)
    process = python("script.py", stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
    stored(tmp_path / "out", at_least=1)
    process.send_signal(getattr(signal, how))
    # The workers share this pipe, so it closes only once they have ended too.
    assert process.communicate(timeout=120)[0] == b"started\n"
    kept = stored(tmp_path / "out")
    assert 0 < kept < len(expected)
    assert not (tmp_path / "out" / "results.csv").exists()
    table = bm.fit_many(frame, by="gene", workers=1, out=tmp_path / "out")
    assert len(fitted) == len(expected) - kept
    assert_frame_equal(table, expected, check_exact=True)


def test_a_dead_local_worker_is_reported(many, stored, tmp_path):
    others = set(multiprocessing.active_children())
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(bm.fit_many, many[0], by="gene", workers=2, out=tmp_path)
        stored(tmp_path, at_least=1)
        (set(multiprocessing.active_children()) - others).pop().kill()
        with pytest.raises(ChildProcessError, match="finished groups are kept"):
            running.result()


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    silent = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=2, host="127.0.0.1", **silent
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_dask_by_address_keeps_draws_and_warnings_with_their_groups(client, library):
    frame = library(12)
    frame.loc[::16, "yi"] = None
    options = {"by": "gene", "seed": 1, "cluster": "lab"}
    with pytest.warns(bm.InputWarning, match="6 of 12 analyses gave warnings"):
        table = bm.fit_many(frame, client=client.scheduler.address, **options)
    with pytest.warns(bm.InputWarning):
        assert_frame_equal(table, bm.fit_many(frame, workers=1, **options), check_exact=True)


def test_dask_survives_a_killed_worker(client, many, stored, tmp_path):
    frame, expected = many
    victim = next(iter(client.cluster.workers.values())).process.process
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(bm.fit_many, frame, by="gene", seed=1, client=client, out=tmp_path)
        stored(tmp_path, at_least=1)
        os.kill(victim.pid, getattr(signal, "SIGKILL", signal.SIGTERM))
        assert stored(tmp_path) < len(expected)
        assert_frame_equal(running.result(), expected, check_exact=True)
    assert client.submit(abs, -1).result() == 1  # The user's client is still open.


SCHEDULER = """
import asyncio, distributed
async def serve():
    async with (
        distributed.Scheduler(host="127.0.0.1", dashboard_address="127.0.0.1:0") as scheduler,
        distributed.Worker(scheduler.address, host="127.0.0.1", nthreads=1),
    ):
        print(scheduler.address, flush=True)
        await scheduler.finished()
asyncio.run(serve())
"""


def test_a_lost_scheduler_is_explained_and_the_run_resumes(many, python, stored, fitted, tmp_path):
    pytest.importorskip("distributed")
    frame, expected = many
    scheduler = python("-c", SCHEDULER, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
    address = scheduler.stdout.readline().decode().strip()
    options = {"by": "gene", "seed": 1, "out": tmp_path / "out"}
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(bm.fit_many, frame, client=address, **options)
        stored(tmp_path / "out", at_least=1)
        scheduler.kill()
        with pytest.raises(ConnectionError, match=r"scheduler was lost.* are kept.* to resume"):
            running.result()
    kept = stored(tmp_path / "out")
    fitted.clear()
    assert_frame_equal(bm.fit_many(frame, workers=1, **options), expected, check_exact=True)
    assert 0 < len(fitted) == len(expected) - kept


def test_a_result_lost_on_its_way_neither_hangs_the_run_nor_costs_the_others(monkeypatch):
    lost, late, kept = Future(), Future(), []
    counts = iter([1])

    def workers():
        for count in counts:
            return count
        late.set_result({"late": []})
        raise ConnectionError

    monkeypatch.setattr(engines, "_CHECK_EVERY", 0)
    executor = SimpleNamespace(submit=lambda _, future: future)
    with pytest.raises(ConnectionError):
        engines._feed(executor, workers, None, iter([lost, late]), kept.append)
    assert kept == [{"late": []}]


@pytest.mark.parametrize(("platform", "expected"), [("win32", 61), ("linux", 64)])
def test_windows_gets_61_workers_at_most(library, monkeypatch, platform, expected):
    sizes = []
    monkeypatch.setattr(engines, "sys", SimpleNamespace(platform=platform))
    monkeypatch.setattr(engines, "process_pool", lambda n: sizes.append(n) or ThreadPoolExecutor(1))
    monkeypatch.setattr(engines, "cores", lambda: 64)
    monkeypatch.setattr("bayesmeta.batch.run._QUICK_GROUPS", 1)
    options = {"frame": library(70), "by": "gene", "models": "fixed"}
    bm.fit_many(**options)
    warned = pytest.warns(bm.InputWarning, match="Using 61 workers")
    with warned if platform == "win32" else nullcontext():
        bm.fit_many(**options, workers=64)
    assert sizes == [expected, expected]


def test_dask_is_optional(library, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert len(bm.fit_many(library(2), by="gene")) == 2
    with pytest.raises(bm.InputError, match=r"pip install 'dask\[distributed\]'"):
        bm.fit_many(library(2), by="gene", client="tcp://127.0.0.1:8786")
