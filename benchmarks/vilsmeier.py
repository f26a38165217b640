"""The simulation in section 3 of Vilsmeier, "Empirical Bayes Meta-Analysis Through G-Modeling".

Run ``OMP_NUM_THREADS=1 python -m benchmarks.vilsmeier``.
"""

import argparse
import itertools
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import bayesmeta as bm
from bayesmeta import frequentist
from bayesmeta.util.progress import Progress
from bayesmeta.util.types import Array
from benchmarks.tables import Row, save

MU = 0.5
SIZES = (10, 30, 100)
#: The paper's penalty for each true τ².
PENALTY = {0.01: 0.05, 0.05: 0.2, 0.1: 0.6}
GRID = np.linspace(-1, 1.5, 100)
#: Every fifth replication is also bootstrapped, with this many resamples.
BOOTSTRAP_EVERY, BOOTSTRAP_DRAWS = 5, 400

Record = dict[str, Any]


def simulate(k: int, tau2: float, rng: np.random.Generator) -> tuple[bm.Studies, Array]:
    """Studies and their true effects. Variances are χ²(1)/4, restricted to (0.009, 0.6)."""
    shares = rng.uniform(special.chdtrc(1, 4 * 0.6), special.chdtrc(1, 4 * 0.009), k)
    v, theta = special.chdtri(1, shares) / 4, rng.normal(MU, np.sqrt(tau2), k)
    return bm.read_studies(pd.DataFrame({"yi": rng.normal(theta, np.sqrt(v)), "vi": v})), theta


def judge(result: Any, effects: pd.DataFrame, theta: Array, tau2: float) -> Record:
    lower, upper = special.ndtr((np.array(result.prediction_interval) - MU) / np.sqrt(tau2))
    return {
        "zero": result.tau2 == 0,
        "error": result.tau2 - tau2,
        "mean": result.ci[0] <= MU <= result.ci[1],
        "new": upper - lower,
        "own": np.mean(
            (effects["lower"].to_numpy() <= theta) & (theta <= effects["upper"].to_numpy())
        ),
    }


def replicate(k: int, tau2: float, rng: np.random.Generator, index: int) -> Iterator[Record]:
    studies, theta = simulate(k, tau2, rng)
    for method in ("ML", "REML"):
        pooled = frequentist.pool(studies, method=method)
        yield {"method": method, **judge(pooled, pooled.study_effects(plug_in=True), theta, tau2)}
    automatic = frequentist.gmodel(studies)
    for name, result in {
        "g, paper": frequentist.gmodel(studies, grid=GRID, c0=PENALTY[tau2]),
        "g, automatic": automatic,
        "g, uncorrected": frequentist.gmodel(studies, c0=automatic.c0, bias_correct=False),
    }.items():
        record = {"method": name, **judge(result, result.study_effects(), theta, tau2)}
        if result is automatic and index % BOOTSTRAP_EVERY == 0:
            table = result.bootstrap(draws=BOOTSTRAP_DRAWS, seed=index, progressbar=False)
            truth = np.array([MU, tau2])
            record |= ((table["lower"] <= truth) & (truth <= table["upper"])).to_dict()
        yield record


def share(values: pd.Series) -> str:
    values = 100 * values.dropna().astype(float)
    return f"{values.mean():.1f} ({values.sem():.1f})"


def accuracy(errors: pd.Series) -> list[str]:
    """Bias and root mean squared error, in thousandths, with their Monte Carlo errors."""
    errors = 1000 * errors
    rmse = np.sqrt((errors**2).mean())
    rmse_error = (errors**2).sem() / (2 * rmse)
    return [f"{errors.mean():.1f} ({errors.sem():.1f})", f"{rmse:.1f} ({rmse_error:.1f})"]


def estimators(records: pd.DataFrame) -> Iterator[Row]:
    for (k, tau2, method), rows in records.groupby(["k", "true", "method"], sort=False):
        bias, rmse = accuracy(rows["error"])
        yield {
            **{"k": k, "tau2": tau2, "method": method, "zero": share(rows["zero"])},
            **{"bias x 1000": bias, "RMSE x 1000": rmse},
            **{f"{name} covered": share(rows[name]) for name in ("mean", "new", "own")},
        }


def mirrored() -> Iterator[Row]:
    """How far swapping the groups is from mirroring g, since the penalty is not symmetric."""
    for name in bm.datasets.catalog().index:
        studies = bm.datasets.load(name)
        frames = (pd.DataFrame({"yi": sign * studies.y, "vi": studies.v}) for sign in (1, -1))
        one, other = (frequentist.gmodel(bm.read_studies(frame)) for frame in frames)
        shift, change = abs(one.mu + other.mu) / one.se, 100 * abs(other.tau2 / one.tau2 - 1)
        yield {"data": name, "k": len(studies), "mean, in SEs": shift, "tau2, %": change}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    cells, records = list(itertools.product(SIZES, PENALTY)), list[Record]()
    generators = np.random.default_rng(options.seed).spawn(len(cells))
    with (
        warnings.catch_warnings(record=True) as caught,
        Progress("Replications", len(cells) * options.replications) as progress,
    ):
        warnings.simplefilter("always")
        for (k, tau2), rng in zip(cells, generators, strict=True):
            for index in range(options.replications):
                records += [{"k": k, "true": tau2, **r} for r in replicate(k, tau2, rng, index)]
                progress.advance()
    save("gmodel-direction", mirrored())
    table = pd.DataFrame(records)
    save("vilsmeier-estimators", estimators(table))
    covered = table.groupby(["k", "true"])[["mu", "tau2"]].agg(share).add_suffix(" covered")
    save("vilsmeier-bootstrap", covered.rename_axis(["k", "tau2"]))
    print("\nWarnings (those fits are included above):")
    for start, count in Counter(" ".join(str(w.message).split()[:4]) for w in caught).items():
        print(f"  {count} × {start} ...")
    print(f"CPU time: {time.process_time():.0f} s")


if __name__ == "__main__":
    main()
