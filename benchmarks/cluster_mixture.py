"""The smooth mixture with clusters: beside the one without, beside JAGS, and as clusters grow.

Run ``OMP_NUM_THREADS=1 python -m benchmarks.cluster_mixture [large] [jags] [growth]``.
"""

import resource
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayesmeta as bm
from bayesmeta.results.settings import Settings
from bayesmeta.util.arviz_compat import ess_and_r_hat
from benchmarks.jags import jags
from benchmarks.tables import Row, save

ASSINK = Path(__file__).parents[1] / "tests/reference/data/assink2016.csv"
FORMS = ("effects", "clusters")
WATCHED = ("mu", "tau_within", "tau_cluster", "tau_between", "sigma_omega")


def fitted(studies: bm.Studies, assign: str | None, seed: int = 1) -> bm.Fit:
    options: dict[str, Any] = {} if assign is None else {"cluster": "cluster", "assign": assign}
    return bm.Mixture(studies, smooth=True, **options).sample(Settings(seed=seed))


def cpu(work: Callable[[], Any]) -> tuple[float, Any]:
    """The CPU seconds of this process and its children, and the result."""

    def clock() -> float:
        return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    start, result = clock(), work()
    return clock() - start, result


def large() -> Iterator[Row]:
    studies, first = bm.datasets.load("mccurdy2020"), 0.0
    for assign in (None, *FORMS):
        seconds, fit = cpu(partial(fitted, studies, assign))
        first, table = first or seconds, fit.diagnostics
        yield {
            **{"model": fit.model.about.name, "seconds": seconds, "ratio": seconds / first},
            **{"worst R-hat": table["r_hat"].max(), "worst ESS": table["ess"].min()},
        }


def against_jags() -> Iterator[Row]:
    studies = bm.read_studies(ASSINK)
    for assign in FORMS:
        runs = [cpu(partial(fitted, studies, assign, seed)) for seed in range(1, 6)]
        ours = np.median([fit.diagnostics["ess"][list(WATCHED)].min() / s for s, fit in runs])
        seconds, (draws, _, _) = cpu(partial(jags, assign, runs[0][1].model, 20_000))
        theirs = min(ess_and_r_hat(values)[0] for values in draws.values()) / seconds
        yield {
            **{"assign": assign, "our ESS/s": ours, "JAGS ESS/s": theirs, "ratio": ours / theirs},
            **{"our mu": runs[0][1].draws["mu"].mean(), "JAGS mu": draws["mu"].mean()},
        }


def correlated(size: int, assign: str) -> None:
    """Make, fit and score 10 clusters of this size."""
    rng, cluster = np.random.default_rng(1), np.repeat(np.arange(10), size)
    v = rng.uniform(0.02, 0.1, len(cluster))
    errors = np.sqrt(v / 2) * (rng.normal(size=10)[cluster] + rng.normal(size=len(v)))
    y = rng.normal(rng.normal(0, 0.3, 10)[cluster], 0.2) + errors
    studies = bm.read_studies(pd.DataFrame({"yi": y, "vi": v, "cluster": cluster}))
    fitted(studies.with_correlation(cluster="cluster", rho=0.5), assign).dm()


def growth() -> Iterator[Row]:
    for assign in FORMS:
        costs = []
        for size in (10, 100):
            tracemalloc.start()
            seconds = cpu(partial(correlated, size, assign))[0]
            costs.append((seconds, tracemalloc.get_traced_memory()[1] / 1e6))
            tracemalloc.stop()
        times, memory = np.divide(costs[1], costs[0])
        yield {
            **{"assign": assign, "clusters of 10, s": costs[0][0]},
            **{"time ratio at 100": times, "memory ratio at 100": memory},
        }


if __name__ == "__main__":
    for form in (None, *FORMS):
        fitted(bm.read_studies(ASSINK), form).dm()  # compiles, or loads
    parts = {"large": large, "jags": against_jags, "growth": growth}
    for name in sys.argv[1:] or parts:
        save(f"speed-cluster-mixture-{name}", parts[name]())
