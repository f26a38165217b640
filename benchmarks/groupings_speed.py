"""Time crossed groupings against metafor's rma.mv, and against nutpie on the PyMC declarations.

Run ``OMP_NUM_THREADS=1 python -m benchmarks.groupings_speed [reml] [bayes]``. The first part needs
Rscript with metafor. Times are CPU times of warm calls on data that are already in memory. Those of
the samplers count tuning but not compiling.
"""

import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayesmeta as bm
from bayesmeta.util.arviz_compat import ess_and_r_hat
from benchmarks.tables import Row, save

EFFECTS, PAPERS, SPECIES = 1000, 100, 50
DESIGN: dict[str, Any] = {"cluster": "paper", "groups": ["species"]}
WATCHED = ("mu", "tau_group", "tau_within", "tau")
SEEDS = (1, 2, 3)

R_TIMER = """
suppressMessages(library(metafor))
d <- read.csv(file("stdin"))
d$row <- seq_len(nrow(d))
terms <- list(~ 1 | paper, ~ 1 | species, ~ 1 | row)
for (sparse in c(FALSE, TRUE)) {
  spent <- system.time(fit <- rma.mv(yi, vi, random = terms, data = d, sparse = sparse))
  cat(spent[["user.self"]] + spent[["sys.self"]], format(fit$sigma2, digits = 10), "\n")
}
cat(format(packageVersion("metafor")), "with", basename(extSoftVersion()[["BLAS"]]))
"""


def simulate() -> bm.Studies:
    """Each effect has a paper and a species at random, so all are linked in one block."""
    rng = np.random.default_rng(0)
    paper, species = rng.integers(PAPERS, size=EFFECTS), rng.integers(SPECIES, size=EFFECTS)
    v = rng.uniform(0.01, 0.2, EFFECTS)
    y = rng.normal(0.3, 0.3, PAPERS)[paper] + rng.normal(0, 0.2, SPECIES)[species]
    y += rng.normal(0, np.sqrt(v + 0.15**2))
    return bm.read_studies(pd.DataFrame({"yi": y, "vi": v, "paper": paper, "species": species}))


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.process_time()
    result = call()
    return time.process_time() - start, result


def reml(studies: bm.Studies) -> Iterator[Row]:
    runs = [timed(partial(bm.frequentist.multilevel, studies, **DESIGN)) for _ in range(6)][1:]
    ours, variances = statistics.median(seconds for seconds, _ in runs), runs[0][1].variances
    yield {"call": "multilevel", "seconds": ours}
    if shutil.which("Rscript") is None:
        print("Rscript was not found, so rma.mv was not timed.")
        return
    table = studies.frame.to_csv(index=False)
    *lines, version = subprocess.run(
        ["Rscript", "-e", R_TIMER], input=table, capture_output=True, text=True, check=True
    ).stdout.splitlines()
    for name, line in zip(("rma.mv", "rma.mv, sparse=TRUE"), lines, strict=True):
        seconds, *theirs = map(float, line.split())
        gap = np.abs(variances.to_numpy() - theirs).max()
        row = {"call": name, "seconds": seconds, "ratio": seconds / ours, "gap in variances": gap}
        yield row | {"metafor": version}


def worst_ess(posterior: Any) -> float:
    arrays = [np.atleast_3d(np.asarray(posterior[name])) for name in WATCHED]
    return min(ess_and_r_hat(x)[0] for x in np.moveaxis(np.concatenate(arrays, axis=-1), -1, 0))


def bayes(studies: bm.Studies) -> Iterator[Row]:
    import nutpie

    def fit(seed: int) -> Any:
        return bm.Multilevel(studies, **DESIGN).fit(seed=seed, progressbar=False).variables

    fit(0)
    yield report("Multilevel.fit", [timed(partial(fit, seed)) for seed in SEEDS])
    for name, marginal in (("hierarchical", False), ("marginal", True)):
        compiled = nutpie.compile_pymc_model(
            bm.Multilevel(studies, **DESIGN).to_pymc(marginal=marginal), var_names=list(WATCHED)
        )
        sample = partial(nutpie.sample, compiled, chains=2, cores=1, progress_bar=False)
        runs = [timed(partial(sample, seed=seed)) for seed in SEEDS[: 1 if marginal else None]]
        yield report(f"nutpie, {name}", [(seconds, x.posterior) for seconds, x in runs])


def report(name: str, runs: list[tuple[float, Any]]) -> Row:
    seconds = statistics.fmean(seconds for seconds, _ in runs)
    ess = statistics.fmean(worst_ess(posterior) for _, posterior in runs)
    return {"sampler": name, "seconds": seconds, "worst ESS": ess, "ESS/s": ess / seconds}


if __name__ == "__main__":
    for part in sys.argv[1:] or ["reml", "bayes"]:
        save(f"speed-groupings-{part}", {"reml": reml, "bayes": bayes}[part](simulate()))
