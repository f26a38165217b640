"""The same posteriors in JAGS, through R's rjags."""

import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesmeta.util.machine import cores

_WEIGHTS = """
        for (j in 1:16) { below[j] <- pnorm(j - 8, offset, spread) }
        w[1] <- below[1] + 1e-13
        for (j in 2:16) { w[j] <- below[j] - below[j - 1] + 1e-13 }
        w[17] <- 1 - below[16] + 1e-13
        for (j in 1:17) { m[j] ~ dnorm(b0, tau^-2) }
        b0 ~ dnorm(centre, (10 * s)^-2)
        tau ~ dnorm(0, (2 * s)^-2) T(0, )
        spread ~ dgamma(1, 1)
        offset ~ dunif(0, 1)
        mu <- inprod(w, m)
    }"""
_MODELS = {
    # All are written to help JAGS: few random effects, and components centred on the intercept.
    "selection": """model {
        for (i in 1:k) { y[i] ~ dnorm(b0 + inprod(x[i, ], b), 1 / (v[i] + tau^2)) }
        for (j in 1:p) {
            g[j] ~ dbern(0.5)
            b[j] ~ dnorm(0, 1 / (g[j] * slab + (1 - g[j]) * spike))
        }
        b0 ~ dnorm(0, 1e-5)
        tau ~ dunif(0, 100)
    }""",
    "mixture": """model {
        for (i in 1:k) {
            d[i] ~ dcat(w)
            y[i] ~ dnorm(m[d[i]], precision / v[i])
        }
        precision ~ dgamma(0.5, 0.5)"""
    + _WEIGHTS,
}
_MODELS["effects"] = (
    """model {
        for (i in 1:k) {
            d[i] ~ dcat(w)
            y[i] ~ dnorm(m[d[i]] + c[g[i]], 1 / (v[i] + within^2))
        }
        for (j in 1:max(g)) { c[j] ~ dnorm(0, between^-2) }
        within ~ dnorm(0, (0.75 * s)^-2) T(0, )
        between ~ dnorm(0, (2 * s)^-2) T(0, )"""
    + _WEIGHTS
)
_MODELS["clusters"] = (
    """model {
        for (i in 1:k) { y[i] ~ dnorm(c[g[i]], 1 / (v[i] + within^2)) }
        for (j in 1:max(g)) {
            d[j] ~ dcat(w)
            c[j] ~ dnorm(m[d[j]], between^-2)
        }
        within ~ dnorm(0, (2 * s)^-2) T(0, )
        between ~ dnorm(0, (0.75 * s)^-2) T(0, )"""
    + _WEIGHTS
)
# Rank-based ESS is the same for a precision as for the variance or log SD that it stands for.
_MONITORED = {"selection": "b0,b,g,tau", "mixture": "mu,precision,tau,spread"}
_MONITORED |= dict.fromkeys(("effects", "clusters"), "mu,within,between,tau,spread")
_SCRIPT = """
a <- commandArgs(TRUE); suppressMessages(library(rjags)); load.module("glm", quiet = TRUE)
d <- read.csv("data.csv"); x <- as.matrix(d[-(1:3)]); s <- sqrt(max(var(d$y), median(d$v)))
own <- list(s = s, centre = mean(d$y))
if (max(d$g)) own$g <- d$g
if (ncol(x)) own <- list(x = x, p = ncol(x), spike = as.numeric(a[4]), slab = as.numeric(a[5]))
start <- list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = as.integer(a[1]), tau = s)
began <- proc.time()[3]
m <- jags.model("model.txt", c(list(y = d$y, v = d$v, k = nrow(d)), own), start, quiet = TRUE)
draws <- coda.samples(m, strsplit(a[2], ",")[[1]], as.integer(a[3]), progress.bar = "none")
cat(proc.time()[3] - began)
write.csv(as.matrix(draws), paste0(a[1], ".csv"), row.names = FALSE)
"""


def jags(name: str, model: Any, draws: int) -> tuple[dict[str, Any], float, float]:
    """Four chains over the cores: draws by name, seconds in JAGS, and seconds with R's start."""
    workers = min(cores(), 4)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        data = pd.DataFrame({"y": model.studies.y, "v": model.studies.v, "g": 0})
        if model.cluster is not None:
            data["g"] = 1 + model.studies.cluster_codes(model.cluster)
        data.join(pd.DataFrame(model.design.standardised)).to_csv(folder / "data.csv", index=False)
        (folder / "model.txt").write_text(_MODELS[name])
        (folder / "run.R").write_text(_SCRIPT)

        def chain(number: int) -> float:
            command = ["Rscript", "run.R", str(number), _MONITORED[name], str(draws)]
            command += map(str, model.prior_set.selection or ())
            return float(subprocess.check_output(command, cwd=folder, text=True))

        start = time.perf_counter()
        with ThreadPoolExecutor(workers) as pool:
            seconds = sum(pool.map(chain, range(1, 5))) / workers
        whole = time.perf_counter() - start
        tables = [pd.read_csv(folder / f"{number}.csv") for number in range(1, 5)]
    return {column: np.stack([t[column] for t in tables]) for column in tables[0]}, seconds, whole
