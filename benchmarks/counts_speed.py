"""The Bayesian models of counts against JAGS, in effective draws a CPU second.

Run ``python -m benchmarks.counts_speed``. It needs R with rjags. Both sides have the same data,
likelihood and priors. JAGS runs a centred and a non-centred form, and the better one counts.
"""

import argparse
import subprocess
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import bayesmeta as bm
from benchmarks.samplers import worst_ess
from benchmarks.tables import Row, save

_SPIKE, _SLAB, _CHAINS = 0.001, 1.0, 4
_DATA = {
    "OR": "ai[i] ~ dhyper(n1i[i], n2i[i], total[i], exp(theta[i]))",
    "PLO": "logit(chance[i]) <- theta[i]; xi[i] ~ dbin(chance[i], ni[i])",
}
_SCRIPT = """
a <- commandArgs(TRUE); suppressMessages(library(rjags)); load.module("glm", quiet = TRUE)
d <- read.csv("data.csv"); x <- as.matrix(d[grep("^x[0-9]", names(d))])
data <- c(as.list(d), list(k = nrow(d), x = x, p = ncol(x), clusters = max(d$cluster)))
starts <- lapply(1:as.integer(a[3]), function(i)
    list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = i, mu = 0, tau = 0.3))
began <- sum(proc.time()[1:2])
m <- suppressWarnings(jags.model("model.txt", data, starts, length(starts), 500, quiet = TRUE))
draws <- coda.samples(m, strsplit(a[1], ",")[[1]], as.integer(a[2]), progress.bar = "none")
cat(sum(proc.time()[1:2]) - began)
write.csv(as.matrix(draws), "draws.csv", row.names = FALSE)
"""


def trials(measure: str) -> pd.DataFrame:
    """Thirty trials in ten clusters, with risks near 3%, and the first of six moderators active."""
    rng, k = np.random.default_rng(1), 30
    x, cluster = rng.standard_normal((k, 6)), np.arange(k) // 3
    x = (x - x.mean(axis=0)) / x.std(axis=0, ddof=1)
    theta = -0.5 + 0.4 * x[:, 0] + rng.normal(0, 0.3, 10)[cluster] + rng.normal(0, 0.3, k)
    n, base = rng.integers(30, 300, k), rng.normal(-3.5, 0.5, k)
    treated, control = rng.binomial(n, special.expit([base + theta, base]))
    counts = {"ai": treated, "n1i": n, "ci": control, "n2i": n}
    frame = pd.DataFrame(counts if measure == "OR" else {"xi": treated, "ni": n})
    return frame.assign(cluster=cluster + 1, **{f"x{j}": x[:, j] for j in range(6)})


def ours(frame: pd.DataFrame, measure: str, *, nested: bool, select: bool) -> Any:
    slopes = list(frame.filter(regex=r"^x\d"))
    priors = {"intercept": bm.Prior("Normal", sigma=4)}
    scales = ["tau_between", "tau_within"] if nested else ["tau"]
    priors |= dict.fromkeys(scales, bm.Prior("HalfNormal", sigma=0.5))
    if select:
        priors["selection"] = bm.Prior("SpikeSlab", spike=_SPIKE, slab=_SLAB)
    elif slopes:
        priors["slope"] = bm.Prior("Normal")
    options: dict[str, Any] = {"moderators": slopes, "select": select, "priors": priors}
    options["likelihood"] = "exact"
    studies = bm.read_studies(frame, measure=measure)
    if nested:
        return bm.ThreeLevel(studies, cluster="cluster", **options)
    return bm.TwoLevel(studies, **options)


def declaration(measure: str, slopes: int, *, nested: bool, select: bool, centred: bool) -> str:
    def normal(name: str, mean: str, sd: str) -> str:
        if centred:
            return f"{name}[i] ~ dnorm({mean}, {sd}^-2)"
        return f"z{name}[i] ~ dnorm(0, 1); {name}[i] <- {mean} + {sd} * z{name}[i]"

    mean = ("c[cluster[i]]" if nested else "mu") + (" + inprod(x[i, ], b)" if slopes else "")
    lines = [
        f"for (i in 1:k) {{ {normal('theta', mean, 'tau')}; {_DATA[measure]} }}",
        "mu ~ dnorm(0, 1 / 16); tau ~ dnorm(0, 4) T(0, )",
    ]
    if nested:
        lines.append(f"for (i in 1:clusters) {{ {normal('c', 'mu', 'between')} }}")
        lines.append("between ~ dnorm(0, 4) T(0, )")
    if select:
        variance = f"g[j] * {_SLAB} + (1 - g[j]) * {_SPIKE}"
        lines.append(f"for (j in 1:p) {{ g[j] ~ dbern(0.5); b[j] ~ dnorm(0, 1 / ({variance})) }}")
    elif slopes:
        lines.append("for (j in 1:p) { b[j] ~ dnorm(0, 1) }")
    return "model {\n" + "\n".join(lines) + "\n}\n"


def jags(frame: pd.DataFrame, text: str, names: list[str], draws: int) -> tuple[float, float]:
    """Effective draws a second, and the mean of mu."""
    if "ai" in frame:
        frame = frame.assign(total=frame["ai"] + frame["ci"])
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        frame.to_csv(folder / "data.csv", index=False)
        (folder / "model.txt").write_text(text)
        (folder / "run.R").write_text(_SCRIPT)
        command = ["Rscript", "run.R", ",".join(names), str(draws), str(_CHAINS)]
        seconds = float(subprocess.check_output(command, cwd=folder, text=True))
        table = pd.read_csv(folder / "draws.csv")
    chains = {str(name): x.to_numpy().reshape(_CHAINS, -1) for name, x in table.items()}
    return worst_ess(chains) / seconds, float(table["mu"].mean())


def row(measure: str, slopes: int, draws: int, **form: bool) -> Row:
    frame = trials(measure).drop(columns=[f"x{j}" for j in range(slopes, 6)])
    model, seconds = ours(frame, measure, **form), []
    for _ in range(4):
        start = time.process_time()
        fit = model.fit(seed=1, progressbar=False)
        seconds.append(time.process_time() - start)
    speed = worst_ess(fit.scalars) / float(np.median(seconds[1:]))
    names = ["mu", "tau", *["between"] * form["nested"], *["b"] * bool(slopes)]
    names += ["g"] * form["select"]
    peer, mu = max(
        jags(frame, declaration(measure, slopes, **form, centred=centred), names, draws)
        for centred in (True, False)
    )
    return {
        **{"measure": measure, "sampler": fit.sampler, "our ESS/s": speed, "JAGS ESS/s": peer},
        **{"ratio": speed / peer, "our mu": fit.scalars["mu"].mean(), "JAGS mu": mu},
    }


def main() -> None:
    works = {
        "two-level": (0, False, False),
        "regression": (2, False, False),
        "selection": (6, False, True),
        "three-level": (0, True, False),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(works))
    parser.add_argument("--draws", type=int, default=4000, help="of each chain in JAGS")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bm.InputWarning)
    rows = []
    for name in arguments.names or works:
        slopes, nested, select = works[name]
        for measure in _DATA:
            cells = row(measure, slopes, arguments.draws, nested=nested, select=select)
            rows.append({"model": name, **cells})
    save("speed-counts", rows)


if __name__ == "__main__":
    main()
