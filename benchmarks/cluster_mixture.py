"""The smooth mixture with clusters: beside the one without, beside JAGS, and as clusters grow.

Run ``OMP_NUM_THREADS=1 python -m benchmarks.cluster_mixture [large] [jags] [growth]``.
"""

import resource
import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayesmeta as bm
from bayesmeta.results.settings import Settings
from bayesmeta.util.arviz_compat import ess_and_r_hat
from benchmarks.jags import jags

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


def large() -> None:
    studies, first = bm.datasets.load("mccurdy2020"), 0.0
    for assign in (None, *FORMS):
        seconds, fit = cpu(partial(fitted, studies, assign))
        first, table = first or seconds, fit.diagnostics
        print(
            f"mccurdy2020, {fit.model.about.name}: {seconds:.3g} s, {seconds / first:.2g}×; "
            f"R-hat ≤ {table['r_hat'].max():.3f}, ESS ≥ {table['ess'].min():.0f}",
            flush=True,
        )


def against_jags() -> None:
    studies = bm.read_studies(ASSINK)
    for assign in FORMS:
        runs = [cpu(partial(fitted, studies, assign, seed)) for seed in range(1, 6)]
        ours = np.median([fit.diagnostics["ess"][list(WATCHED)].min() / s for s, fit in runs])
        seconds, (draws, _, _) = cpu(partial(jags, assign, runs[0][1].model, 20_000))
        theirs = min(ess_and_r_hat(values)[0] for values in draws.values()) / seconds
        print(
            f"assink2016, assign={assign!r}: worst ESS a second {ours:.0f}, JAGS {theirs:.3g}, "
            f"{ours / theirs:.0f}×; mu {runs[0][1].draws['mu'].mean():.3f} and "
            f"{draws['mu'].mean():.3f}",
            flush=True,
        )


def correlated(size: int, assign: str) -> None:
    """Make, fit and score 10 clusters of this size."""
    rng, cluster = np.random.default_rng(1), np.repeat(np.arange(10), size)
    v = rng.uniform(0.02, 0.1, len(cluster))
    errors = np.sqrt(v / 2) * (rng.normal(size=10)[cluster] + rng.normal(size=len(v)))
    y = rng.normal(rng.normal(0, 0.3, 10)[cluster], 0.2) + errors
    studies = bm.read_studies(pd.DataFrame({"yi": y, "vi": v, "cluster": cluster}))
    fitted(studies.with_correlation(cluster="cluster", rho=0.5), assign).dm()


def growth() -> None:
    for assign in FORMS:
        costs = []
        for size in (10, 100):
            tracemalloc.start()
            seconds = cpu(partial(correlated, size, assign))[0]
            costs.append((seconds, tracemalloc.get_traced_memory()[1] / 1e6))
            tracemalloc.stop()
        (time_1, memory_1), (time_2, memory_2) = costs
        print(
            f"assign={assign!r}, clusters of 10 and 100: {time_1:.2g} s and {time_2:.2g} s, "
            f"{time_2 / time_1:.1f}×; {memory_1:.0f} MB and {memory_2:.0f} MB, "
            f"{memory_2 / memory_1:.1f}×",
            flush=True,
        )


if __name__ == "__main__":
    for form in (None, *FORMS):
        fitted(bm.read_studies(ASSINK), form).dm()  # compiles, or loads
    parts = {"large": large, "jags": against_jags, "growth": growth}
    for name in sys.argv[1:] or parts:
        parts[name]()
