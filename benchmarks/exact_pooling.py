"""Time the exact maximum likelihood fit of odds ratios against metafor, and as the arms grow.

Run ``OMP_NUM_THREADS=1 python -m benchmarks.exact_pooling``. The first table needs Rscript with
metafor, lme4, BiasedUrn and numDeriv. Times are CPU times. Ours include tabulating the likelihood.
"""

import shutil
import subprocess
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import bayesmeta as bm
from benchmarks.frequentist_speed import seconds
from benchmarks.tables import Row, save

DATA = Path(__file__).parents[1] / "tests/reference/data/nielweise2007.csv"
# The first fit is a quick one, which loads the packages.
R_TIMER = """
suppressMessages({library(metafor); library(BiasedUrn)})
d <- read.csv(file("stdin"))
fit <- function(model) suppressWarnings(
    rma.glmm(measure="OR", ai=ai, n1i=n1i, ci=ci, n2i=n2i, data=d, model=model))
warm <- fit("CM.AL")
spent <- system.time(result <- fit("CM.EL"))
cat(spent[["user.self"]] + spent[["sys.self"]], result$beta, result$se, result$tau2)
"""


def exact(studies: bm.Studies) -> bm.frequentist.PoolResult:
    return bm.frequentist.pool(studies, likelihood="exact", method="ML")


def median_seconds(studies: bm.Studies, *, printed: bool = False) -> float:
    call = (lambda own: repr(exact(own))) if printed else exact
    return float(np.median([seconds(call, studies) for _ in range(5)]))


def against_metafor() -> Iterator[Row]:
    studies = bm.effect_sizes(DATA, "OR")
    run = subprocess.run(
        ["Rscript", "-e", R_TIMER],
        input=DATA.read_text(),
        capture_output=True,
        text=True,
        check=True,
    )
    (theirs, *numbers), result = map(float, run.stdout.split()), exact(studies)
    np.testing.assert_allclose([result.mu, result.se, result.tau2], numbers, atol=1e-4)
    yield {"call": 'rma.glmm(model="CM.EL")', "ms": 1000 * theirs}
    for name, printed in (("pool", False), ("pool, printed, with the interval for τ²", True)):
        ours = median_seconds(studies, printed=printed)
        yield {"call": name, "ms": 1000 * ours, "times faster": theirs / ours}


def simulate(size: int) -> bm.Studies:
    """Eighteen trials with a control risk of 10% and τ = 0.4."""
    rng = np.random.default_rng(1)
    odds = np.exp(rng.normal(-0.5, 0.4, 18)) / 9
    events = {"ai": rng.binomial(size, odds / (1 + odds)), "ci": rng.binomial(size, 0.1, 18)}
    return bm.effect_sizes(pd.DataFrame(events).assign(n1i=size, n2i=size), "OR")


def growth() -> Iterator[Row]:
    for size in (1_000, 1_000_000):
        yield {"people per arm": size, "ms": 1000 * median_seconds(simulate(size))}


if __name__ == "__main__":
    warnings.simplefilter("ignore", bm.InputWarning)
    if shutil.which("Rscript"):
        save("speed-exact-pooling", against_metafor())
    else:
        print("Rscript was not found, so the comparison with metafor is left out.")
    save("speed-exact-pooling-growth", growth())
