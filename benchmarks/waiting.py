"""How long a user waits: for the command, for an analysis, for a mixture and for the first run.

    OMP_NUM_THREADS=1 python -m benchmarks.waiting [command] [growth] [first]
    OMP_NUM_THREADS=1 python -m benchmarks.waiting --tables TABLES.zip

Run it on an idle machine. The first part needs Rscript with metafor. All times are wall times.
"""

import argparse
import compileall
import os
import subprocess
import sys
import tempfile
import time
import warnings
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayesmeta as bm
from benchmarks.tables import Row, save

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT / "tests" / "reference" / "data"
ROUNDS, SEEDS, MOST_ROWS = 5, 9, 200
IN_R = """
suppressMessages(library(metafor))
trials <- escalc("RR", ai = tpos, bi = tneg, ci = cpos, di = cneg, data = dat.bcg)
fit <- rma(yi, vi, data = trials)
print(fit); print(predict(fit)); print(leave1out(fit)); print(regtest(fit))
png("forest.png"); forest(fit); dev.off()
png("funnel.png"); funnel(fit); dev.off()
"""
ANALYZE = [sys.executable, "-m", "bayesmeta", "analyze", "--seed", "1"]
FIT = "import bayesmeta as bm; print(bm.TwoLevel(bm.datasets.load('bcg')).fit({}))"


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def process(words: list[str], folder: str, **environment: str) -> float:
    """From the start of a new process to its end."""
    variables = os.environ | {"PYTHONPATH": str(ROOT)} | environment
    options: dict[str, Any] = {"cwd": folder, "env": variables, "capture_output": True}
    return seconds(partial(subprocess.run, words, check=True, **options))


def command() -> Iterator[Row]:
    """The programs take turns, so that a change in the machine's load falls on all."""
    programs = {
        "R script with metafor": ["Rscript", "-e", IN_R],
        "bayesmeta analyze": [*ANALYZE, "--dataset", "bcg"],
        "bayesmeta analyze, with the report": [*ANALYZE, "--dataset", "bcg", "--out", "report"],
        "a printed two-level fit": [sys.executable, "-c", FIT.format("")],
        "import bayesmeta": [sys.executable, "-c", "import bayesmeta"],
        "import pandas, scipy.special": [sys.executable, "-c", "import pandas, scipy.special"],
    }
    with tempfile.TemporaryDirectory() as folder:
        rounds = [[process(x, folder) for x in programs.values()] for _ in range(ROUNDS + 1)]
    times = np.median(rounds[1:], axis=0)
    for name, spent in zip(programs, times, strict=True):
        yield {"program": name, "seconds": spent, "ratio to R": spent / times[0]}


def growth() -> Iterator[Row]:
    """Default fits of the paper's mixture to several sets of normal effects."""

    def fit(k: int, seed: int) -> tuple[float, bool]:
        rng = np.random.default_rng(seed)
        v = rng.uniform(0.05, 0.3, k)
        studies = bm.read_studies(pd.DataFrame({"yi": rng.normal(0, np.sqrt(v + 0.25)), "vi": v}))
        start, result = time.perf_counter(), bm.Mixture(studies).fit(seed=seed, progressbar=False)
        return time.perf_counter() - start, result.converged

    fit(20, 0)
    found = {k: np.array([fit(k, seed) for seed in range(SEEDS)]).T for k in (100, 300, 1000)}
    for k, (spent, converged) in found.items():
        row = {"k": k, "converged": int(converged.sum()), "longest": spent.max()}
        for name, average in (("median", np.median), ("mean", np.mean)):
            row |= {name: average(spent), f"{name} ratio": average(spent) / average(found[100][0])}
        yield row


def first() -> Iterator[Row]:
    """Each program with empty compiler caches, and then again."""
    programs = {
        "independent studies": [*ANALYZE, "--dataset", "bcg"],
        "no mixture": [*ANALYZE, "--dataset", "bcg", "--models", "quick"],
        "four trials with rare events": [*ANALYZE, "few.csv", "--measure", "OR"],
        "18 trials with rare events": [*ANALYZE, "sparse.csv", "--measure", "OR"],
        "clusters": [*ANALYZE, "--dataset", "konstantopoulos2011", "--cluster", "district"],
        "a publication filter": [*ANALYZE, "--dataset", "bcg", "--bias", "less"],
        "a two-level fit by PyMC": [sys.executable, "-c", FIT.format("sampler='pymc'")],
    }
    counts = pd.read_csv(DATA / "nielweise2007.csv")[["ai", "n1i", "ci", "n2i"]]
    for name, words in programs.items():
        with tempfile.TemporaryDirectory() as folder:
            counts.to_csv(Path(folder, "sparse.csv"), index=False)
            counts.head(4).to_csv(Path(folder, "few.csv"), index=False)
            caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
            cold, warm = (process(words, folder, **caches) for _ in range(2))
        yield {"analysis": name, "first run": cold, "second run": warm, "compiling": cold - warm}


def tables(path: Path) -> Iterator[Row]:
    """A printed default analysis of each small table, in a process that has done one already."""

    def analysed(studies: bm.Studies) -> Row:
        start, analysis = time.perf_counter(), bm.analyze(studies, seed=1, progressbar=False)
        str(analysis)
        unconverged = "; ".join(name for name, fit in analysis.fits.items() if not fit.converged)
        spent = time.perf_counter() - start
        return {"k": len(studies), "seconds": spent, "unconverged": unconverged}

    each = {"two precise studies": bm.read_studies(DATA / "madeup_two_precise.csv")}
    with zipfile.ZipFile(path) as archive:
        frames = {Path(x).stem: x for x in archive.namelist() if x.endswith(".csv")}
        for entry in pd.read_csv(archive.open(frames["index"])).itertuples():
            if len(frame := pd.read_csv(archive.open(frames[entry.name]))) <= MOST_ROWS:
                measure = None if pd.isna(entry.measure) else entry.measure
                each[entry.name] = bm.read_studies(frame, measure=measure)
    bcg = bm.datasets.load("bcg")
    bm.Mixture(bcg, smooth=True, bias=bm.PublicationBias()).fit(seed=1)  # compiles, or loads
    baseline = np.median([analysed(bcg)["seconds"] for _ in range(ROUNDS + 1)][1:])
    for name, studies in each.items():
        row = analysed(studies)
        yield {"table": name, **row, "ratio to bcg": row["seconds"] / baseline}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["command", "growth", "first"])
    parser.add_argument("--tables", type=Path, help="a zip as benchmarks.published_readings takes")
    arguments = parser.parse_args()
    compileall.compile_dir(ROOT / "bayesmeta", quiet=1)  # as pip does
    warnings.simplefilter("ignore")
    if arguments.tables:
        save("waiting-tables", tables(arguments.tables))
        return
    for name in arguments.parts:
        save(f"waiting-{name}", {"command": command, "growth": growth, "first": first}[name]())


if __name__ == "__main__":
    main()
