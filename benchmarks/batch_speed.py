"""Time `fit_many` against metafor's REML, on one and two workers, and at ten times the size.

Run ``OMP_NUM_THREADS=1 python -m benchmarks.batch_speed`` on an idle Linux machine with two cores
or more. The first row needs Rscript with metafor. Times are elapsed times from a table in memory to
a table of results. Ours include starting the workers and writing the results folder.
"""

import argparse
import json
import resource
import shutil
import subprocess
import sys
import tempfile
import time

import numpy as np
import pandas as pd

import bayesmeta as bm
from benchmarks.tables import save

R_LOOP = """
suppressMessages(library(metafor))
d <- read.csv(file("stdin"))
one <- function(g) tryCatch(with(rma(g$yi, g$vi), c(beta, ci.lb, ci.ub, tau2)), error = \\(e) NA)
cat(system.time(fits <- lapply(split(d, d$group), one))[["elapsed"]], sum(is.na(fits)))
"""


def simulate(groups: int) -> pd.DataFrame:
    """From 5 to 15 studies a group, and tau from 0 to 0.6."""
    rng = np.random.default_rng(1)
    group = np.repeat(np.arange(groups), rng.integers(5, 16, groups))
    mu, tau = rng.normal(0, 0.5, groups), rng.uniform(0, 0.6, groups)
    v = rng.uniform(0.01, 0.3, len(group))
    y = rng.normal(mu[group], np.sqrt(v + tau[group] ** 2))
    return pd.DataFrame({"group": group, "yi": y, "vi": v})


def measure(groups: int, workers: int) -> dict[str, float]:
    frame = simulate(groups)
    with tempfile.TemporaryDirectory() as out:
        started = time.perf_counter()
        table = bm.fit_many(frame, by="group", seed=1, workers=workers, out=out, progressbar=False)
        seconds = time.perf_counter() - started
    return {
        "seconds": seconds,
        "failed": int((table["error"] != "").sum()),
        "peak MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        "tables MB": sum(x.memory_usage(deep=True).sum() for x in (frame, table)) / 2**20,
    }


def in_fresh_process(groups: int, workers: int) -> dict[str, float]:
    """Also watches the workers, whose own record of their peak includes their parent's size."""
    command = [sys.executable, "-m", "benchmarks.batch_speed", f"--groups={groups}"]
    peak = 0.0
    with subprocess.Popen([*command, f"--once={workers}"], stdout=subprocess.PIPE) as process:
        while process.poll() is None:
            peak = max([peak, *_children_peaks(process.pid)])
            time.sleep(0.25)
        result: dict[str, float] = json.loads(process.communicate()[0])
    return result | {"a worker's peak MB": peak or np.nan}


def _children_peaks(pid: int) -> list[float]:
    import psutil  # comes with Dask

    try:
        spawned = [c for c in psutil.Process(pid).children() if "spawn_main" in str(c.cmdline())]
        return [child.memory_info().rss / 2**20 for child in spawned]
    except psutil.Error:  # It has just ended.
        return []


def metafor(groups: int) -> dict[str, float]:
    text = simulate(groups).to_csv(index=False)
    printed = subprocess.check_output(["Rscript", "-e", R_LOOP], input=text, text=True)
    return dict(zip(("seconds", "failed"), map(float, printed.split()), strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--groups", type=int, default=10_000)
    parser.add_argument("--once", type=int, metavar="WORKERS", help="one run, printed as JSON")
    arguments = parser.parse_args()
    n = arguments.groups
    if arguments.once:
        print(json.dumps(measure(n, arguments.once)))
        return
    rows = {("metafor, REML", n, 1): metafor(n)} if shutil.which("Rscript") else {}
    for groups, workers in ((n, 1), (n, 2), (10 * n, 2)):
        rows["fit_many", groups, workers] = in_fresh_process(groups, workers)
    table = pd.DataFrame(rows).T.rename_axis(["program", "groups", "workers"])
    save("speed-batch", table)


if __name__ == "__main__":
    main()
