"""The average over eight models of publication bias, against JAGS sampling those models.

Run ``OMP_NUM_THREADS=1 python -m benchmarks.bias_average``. It needs R with rjags. JAGS only
samples: its time has neither R's start nor the bridge sampling that the evidence would take.
"""

import statistics
import subprocess
import tempfile
import time
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import bayesmeta as bm
from benchmarks.calibration.publication import studies_of
from benchmarks.tables import save

#: Each model's chains, and each chain's warm-up and draws. Its other defaults are JAGS's own.
CHAINS, WARM_UP, DRAWS = 4, 500, 1000
_SCRIPT = f"""
options(warn = -1); suppressMessages(library(rjags)); d <- read.csv("data.csv")
data <- list(y = d$y, v = d$v, k = nrow(d), ones = rep(1, nrow(d)), cut = qnorm(0.975) * sqrt(d$v))
for (a in commandArgs(TRUE)) {{
    began <- sum(proc.time()[1:2])
    m <- jags.model(a, data, n.chains = {CHAINS}, n.adapt = {WARM_UP}, quiet = TRUE)
    draws <- coda.samples(m, c("mu", "tau", "omega"), {DRAWS}, progress.bar = "none")
    cat(sum(proc.time()[1:2]) - began, colMeans(as.matrix(draws))["mu"], "\\n")
}}
"""


def declaration(filtered: bool, effect: bool, varies: bool) -> str:
    """The true effects are integrated out. The filter's factor is scaled to be a probability."""
    own = """
        passes[i] <- omega + (1 - omega) * (1 - pnorm(cut[i], mu, 1 / (v[i] + tau^2)))
        ones[i] ~ dbern(ifelse(y[i] > cut[i], 1, omega) / passes[i] / 1e6)"""
    return f"""model {{
        for (i in 1:k) {{ y[i] ~ dnorm(mu, 1 / (v[i] + tau^2)) {own * filtered} }}
        mu {"~ dnorm(0, 1)" if effect else "<- 0"}
        tau {"~ dnorm(0, 4) T(0, )" if varies else "<- 0"}
        omega {"~ dunif(0, 1)" if filtered else "<- 1"}
    }}"""


def in_jags(studies: bm.Studies) -> tuple[float, list[float]]:
    """The CPU seconds, and each model's mean of mu."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, names = Path(scratch), [f"{number}.txt" for number in range(8)]
        pd.DataFrame({"y": studies.y, "v": studies.v}).to_csv(folder / "data.csv", index=False)
        (folder / "run.R").write_text(_SCRIPT)
        for name, flags in zip(names, product((False, True), repeat=3), strict=True):
            (folder / name).write_text(declaration(*flags))
        printed = subprocess.check_output(["Rscript", "run.R", *names], cwd=folder, text=True)
    seconds, means = np.array(printed.split(), float).reshape(-1, 2).T
    return seconds.sum(), means.tolist()


def main() -> None:
    cell = {"truth": "normal", "filter": "yes", "k": 40}
    studies = studies_of(cell, np.random.default_rng(1))
    priors = {"intercept": bm.Prior("Normal"), "tau": bm.Prior("HalfNormal", sigma=0.5)}
    fit, times = bm.TwoLevel(studies, priors=priors).fit(seed=1), []
    for _ in range(11):
        start = time.process_time()
        found = fit.publication_bias(direction="greater")
        times.append(time.process_time() - start)
    runs = [in_jags(studies) for _ in range(3)]
    ours, theirs = statistics.median(times), statistics.median(seconds for seconds, _ in runs)
    gap = np.abs(found.models["mu"] - runs[0][1]).max()
    row = {"our s": ours, "JAGS s": theirs, "ratio": theirs / ours, "largest gap in mu": gap}
    save("speed-bias-average", [row])


if __name__ == "__main__":
    main()
