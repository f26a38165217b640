"""The fast samplers against their peers, as ratios measured in one run.

Run ``OMP_NUM_THREADS=1 python -m benchmarks.samplers`` on an idle machine that has R with rjags.
Give the names of some benchmarks to run only those.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import bayesmeta as bm
from bayesmeta.util.arviz_compat import ess_and_r_hat
from benchmarks import workloads
from benchmarks.jags import jags
from benchmarks.tables import Row, save


def timed(work: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The median wall time after a first call, and the last result."""
    result, seconds = work(), []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result


def fresh(script: str, **environment: str) -> tuple[float, str]:
    """The wall time and output of a script in a new interpreter."""
    start = time.perf_counter()
    command = [sys.executable, "-W", "ignore", "-c", script]
    output = subprocess.check_output(
        command, env=os.environ | environment, stderr=subprocess.DEVNULL, text=True
    )
    return time.perf_counter() - start, output


def cold(call: str) -> float:
    """Seconds from a new interpreter to the first result, with empty compiler caches."""
    with tempfile.TemporaryDirectory() as cache:
        script = f"from benchmarks import workloads as w; {call}"
        return fresh(script, NUMBA_CACHE_DIR=cache, PYTENSOR_FLAGS=f"base_compiledir={cache}")[0]


def worst_ess(draws: dict[str, Any]) -> float:
    return float(np.nanmin([ess_and_r_hat(np.asarray(x, float))[0] for x in draws.values()]))


def versus(work: str, ours: tuple[float, ...], peer: tuple[float, ...], name: str) -> Row:
    """Each side is (worst ESS, warm seconds, cold seconds)."""
    row: dict[str, Any] = {"work": work, "peer": name}
    for who, (ess, warm, first) in (("our", ours), ("peer's", peer)):
        row |= {f"{who} ESS/s": ess / warm, f"{who} warm s": warm, f"{who} cold s": first}
    return row | {"ratio": (ours[0] / ours[1]) / (peer[0] / peer[1])}


def normal() -> Iterator[Row]:
    for name, work in (("two_level", "Two-level, k = 35"), ("three_level", "Three-level, k = 56")):
        model = getattr(workloads, name)()
        seconds, fit = timed(partial(model.fit, seed=1), 9)
        names = [n for n in fit.variables if n != "beta"]
        ours = (
            worst_ess({n: fit.variables[n] for n in names}),
            seconds,
            cold(f"w.{name}().fit(seed=1)"),
        )
        declared = model.to_pymc()
        seconds, idata = timed(partial(workloads.nutpie, declared))
        first = cold(f"w.nutpie(w.{name}().to_pymc())")
        theirs = worst_ess({n: idata.posterior[n] for n in names}), seconds, first
        yield versus(work, ours, theirs, "nutpie")


def selection() -> Iterator[Row]:
    for name, prior in (("selection", "paper's"), ("narrower_selection", "default")):
        model = getattr(workloads, name)()
        seconds, fit = timed(partial(model.fit, seed=1), 5)
        ours = worst_ess(fit.scalars), seconds, cold(f"w.{name}().fit(seed=1)")
        draws, seconds, first = jags("selection", model, 20_000)
        work = f"Selection, 24 moderators, k = 71, {prior} spike and slab"
        yield versus(work, ours, (worst_ess(draws), seconds, first), "JAGS")


def mixture() -> Iterator[Row]:
    model, names = workloads.bimodal(), ("mu", "phi", "tau_between", "sigma_omega")
    seconds, fit = timed(lambda: model.fit(seed=1), 5)
    ours = (
        worst_ess({name: fit.variables[name] for name in names}),
        seconds,
        cold("w.bimodal().fit(seed=1)"),
    )
    draws, seconds, first = jags("mixture", model, 20_000)
    yield versus("Mixture, bimodal35", ours, (worst_ess(draws), seconds, first), "JAGS")


def large_mixture() -> Iterator[Row]:
    for smooth in (False, True):
        small = bm.Mixture(bm.datasets.load("bcg"), smooth=smooth)
        baseline = timed(partial(small.fit, seed=1), 5)[0]
        start = time.perf_counter()
        fit = bm.Mixture(bm.datasets.load("mccurdy2020"), smooth=smooth).fit(seed=1)
        seconds, table = time.perf_counter() - start, fit.summary()
        yield {
            **{"smooth": smooth, "bcg s": baseline, "mccurdy2020 s": seconds},
            **{"worst R-hat": table["r_hat"].max(), "worst ESS": table["ess"].min()},
        }


def scaling() -> Iterator[Row]:
    for name, (prepare, k) in workloads.SCALED.items():
        costs = []
        for size in (k, 10 * k):
            work = prepare(workloads.clustered(size))
            seconds = timed(work)[0]
            tracemalloc.start()
            work()
            costs.append((seconds, tracemalloc.get_traced_memory()[1]))
            tracemalloc.stop()
        times, memory = np.divide(costs[1], costs[0])
        yield {
            **{"work": name, "k": k, "seconds": costs[0][0], "seconds at 10 k": costs[1][0]},
            **{"time ratio": times, "memory ratio": memory},
        }


def memory() -> Iterator[Row]:
    for name, options in (("TwoLevel", ""), ("ThreeLevel", "cluster='cluster'")):
        seconds, output = fresh(
            "import bayesmeta as bm; from benchmarks import workloads\n"
            f"fit = bm.{name}(workloads.clustered(100_000), {options}).fit(seed=1)\n"
            "fit.summary(); fit.dm()\n"
            "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
        )
        yield {"model": name, "k": 100_000, "seconds": seconds, "peak GB": int(output) / 1e6}


def peers() -> Iterator[Row]:
    for part in (normal, selection, mixture):
        yield from part()


def main() -> None:
    parts = {"peers": peers, "large": large_mixture, "scaling": scaling, "memory": memory}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(parts))
    os.chdir(Path(__file__).parents[1])
    for name in parser.parse_args().names or parts:
        save(f"speed-{name}", parts[name]())


if __name__ == "__main__":
    main()
