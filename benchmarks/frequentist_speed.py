"""Time the frequentist estimators against metafor's rma, and as the number of studies grows.

Run ``OMP_NUM_THREADS=1 python -m benchmarks.frequentist_speed``. The first table needs Rscript
with metafor. Times are CPU times of warm calls on data that are already in memory.
"""

import shutil
import statistics
import subprocess
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

import bayesmeta as bm
from bayesmeta import frequentist
from benchmarks.tables import Row, save

ROUNDS = 5
SIZES = (1_000, 10_000, 100_000)

R_TIMER = """
suppressMessages(library(metafor))
d <- read.csv(file("stdin"))
for (i in 1:10) fit <- rma(d$yi, d$vi)
spent <- system.time(for (i in 1:100) rma(d$yi, d$vi))
cat((spent[["user.self"]] + spent[["sys.self"]]) / 100, fit$tau2, format(packageVersion("metafor")))
"""


def reml_with_tables(studies: bm.Studies) -> object:
    result = frequentist.pool(studies)
    return result.coefficients, result.q_p, result.prediction_interval


CALLS: dict[str, Callable[[bm.Studies], object]] = {
    "pool, REML": frequentist.pool,
    "pool, REML, with its table and prediction interval": reml_with_tables,
    "gmodel, c0=0.2": partial(frequentist.gmodel, c0=0.2),
    "gmodel, c0=0.2, with standard errors": lambda s: frequentist.gmodel(s, c0=0.2).g_se,
    "gmodel, automatic c0": frequentist.gmodel,
}
GROWING: dict[str, Callable[[bm.Studies], object]] = {
    "pool, REML": frequentist.pool,
    "pool, REML, one moderator": partial(frequentist.pool, moderators="dose"),
    "multilevel, clusters of 5": partial(frequentist.multilevel, cluster="cluster"),
    "kde": frequentist.kde,
    "gmodel, c0=0.2": CALLS["gmodel, c0=0.2"],
    "gmodel, automatic c0": frequentist.gmodel,
}


def simulate(k: int) -> bm.Studies:
    rng = np.random.default_rng(k)
    v, cluster = rng.uniform(0.01, 0.3, k), np.arange(k) // 5
    y = rng.normal(0.5, 0.2, k)[cluster] + rng.normal(0, np.sqrt(v + 0.04))
    return bm.read_studies(
        pd.DataFrame({"yi": y, "vi": v, "cluster": cluster, "dose": rng.normal(size=k)})
    )


def seconds(call: Callable[[bm.Studies], object], studies: bm.Studies) -> float:
    """The mean CPU time of as many calls as fill 0.2 s."""
    start, calls = time.process_time(), 0
    while (spent := time.process_time() - start) < 0.2:
        call(studies)
        calls += 1
    return spent / calls


def time_metafor(studies: bm.Studies) -> tuple[float, str]:
    """The seconds that a call to rma takes, and metafor's version."""
    data = studies.frame[["yi", "vi"]].to_csv(index=False)
    run = subprocess.run(
        ["Rscript", "-e", R_TIMER], input=data, capture_output=True, text=True, check=True
    )
    spent, tau2, version = run.stdout.split()
    # rma stops once a step changes τ² by less than 1e-5.
    np.testing.assert_allclose(frequentist.pool(studies).tau2, float(tau2), atol=1e-4)
    return float(spent), version


def against_metafor() -> Iterator[Row]:
    for studies in (bm.datasets.load("bcg"), simulate(100)):
        theirs, ours = [], {name: list[float]() for name in CALLS}
        for call in CALLS.values():
            call(studies)
        for _ in range(ROUNDS):
            spent, version = time_metafor(studies)
            theirs.append(spent)
            for name, call in CALLS.items():
                ours[name].append(seconds(call, studies))
        for name, times in ({f"metafor {version} rma, REML": theirs} | ours).items():
            ratio, ms = np.median(np.divide(theirs, times)), 1000 * statistics.median(times)
            yield {"k": len(studies), "call": name, "ms": ms, "times faster than rma": ratio}


def growth() -> Iterator[Row]:
    samples = [simulate(k) for k in SIZES]
    for name, call in GROWING.items():
        call(samples[0])
        for studies in samples:
            tracemalloc.start()
            call(studies)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            ms = 1000 * seconds(call, studies)
            yield {"call": name, "k": len(studies), "ms": ms, "MB": peak / 1e6}


if __name__ == "__main__":
    if shutil.which("Rscript"):
        save("speed-frequentist", against_metafor())
    else:
        print("Rscript was not found, so the comparison with metafor is left out.")
    save("speed-frequentist-growth", growth())
