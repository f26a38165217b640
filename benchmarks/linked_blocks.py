"""How fits with a sampling covariance scale, and how they compare with plain dense algebra.

    python -m benchmarks.linked_blocks [--only growth|dense] [--no-plain]

Each time is the CPU time to make the studies, fit the model with its defaults, and compute D(m).
"""

import argparse
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import bayesmeta as bm
from benchmarks.tables import Row, save

_BLOCK, _CLUSTERS = 200, 4
Build = Callable[[], Any]


def table(k: int, size: int) -> pd.DataFrame:
    """``sample`` has clusters of ``size``. The other groupings hold, lie in and cross those."""
    rng, rows = np.random.default_rng(1), np.arange(k)
    groups = {"sample": rows // size, "paper": (rows // size).clip(1), "five": rows // 5}
    v = rng.uniform(0.05, 0.3, k)
    y = rng.normal(rng.normal(0.3, 0.3, k)[groups["five"]], np.sqrt(v + 0.04))
    return pd.DataFrame({"yi": y, "vi": v, "outcome": rows % 5, **groups})


def assumed(kind: Any, cluster: str | None, rho: float, frame: pd.DataFrame) -> Any:
    studies = bm.read_studies(frame).with_correlation(cluster="sample", rho=rho)
    return kind(studies, **({"cluster": cluster} if cluster else {}))


def known(kind: Any, **options: Any) -> Any:
    """One block whose errors follow an autoregression."""
    frame = table(_BLOCK, _BLOCK)
    lags, se = np.abs(np.subtract.outer(*[np.arange(_BLOCK)] * 2)), np.sqrt(frame["vi"].to_numpy())
    return kind(bm.read_studies(frame, covariance=0.6**lags * np.outer(se, se)), **options)


def run(build: Build) -> tuple[float, float]:
    """The seconds, and D(m)."""
    started = time.process_time()
    value = build().fit(seed=1, progressbar=False).dm().value
    return time.process_time() - started, value


def peak(build: Build) -> int:
    tracemalloc.start()
    run(build)
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most


def growth() -> Iterator[Row]:
    for name, kind, cluster, rho in (
        ("FixedEffect", bm.FixedEffect, None, 0.5),
        ("TwoLevel", bm.TwoLevel, None, 0.5),
        ("ThreeLevel, the same clusters", bm.ThreeLevel, "sample", 0.5),
        ("ThreeLevel, clusters that hold them", bm.ThreeLevel, "paper", 0.5),
        ("ThreeLevel, clusters of 5 within them", bm.ThreeLevel, "five", 0.5),
        ("ThreeLevel, 5 clusters across them", bm.ThreeLevel, "outcome", 0.5),
        ("Dependent, negative correlation", bm.Dependent, "sample", -0.0004),
    ):
        builds = [
            partial(assumed, kind, cluster, rho, table(_CLUSTERS * n, n)) for n in (200, 2000)
        ]
        (small, large), memory = (run(build)[0] for build in builds), [peak(b) for b in builds]
        yield {
            **{"model": name, "clusters of 200, s": small, "clusters of 2,000, s": large},
            **{"time ratio": large / small, "memory ratio": memory[1] / memory[0]},
        }


def plainly(build: Build) -> tuple[float, float]:
    """The same with a Cholesky factorisation of the whole block at each value of the scales."""
    from bayesmeta.covariance import Blocks, dense

    def methods(self: Blocks, *_: bool) -> list[Any]:
        self.width = sum(sampling.size for _, sampling, _ in self.groups)
        return [(rows, dense.Dense(*matrices)) for rows, *matrices in self.groups]

    with mock.patch.object(Blocks, "methods", methods):
        return run(build)


def one_block(with_plain: bool) -> Iterator[Row]:
    chain = np.eye(_BLOCK, k=1) + np.eye(_BLOCK, k=-1)
    for name, build in {
        "FixedEffect": partial(known, bm.FixedEffect),
        "TwoLevel": partial(known, bm.TwoLevel),
        "TwoLevel, 40 clusters": partial(known, bm.TwoLevel, cluster="five"),
        "ThreeLevel, 5 clusters": partial(known, bm.ThreeLevel, cluster="outcome"),
        "Dependent, 1 cluster": partial(known, bm.Dependent, cluster="sample"),
        "ThreeLevel, 40 clusters": partial(known, bm.ThreeLevel, cluster="five"),
        "Dependent, related in a chain": partial(known, bm.Dependent, related=chain),
    }.items():
        seconds, value = run(build)
        row: dict[str, Any] = {"model": name, "seconds": seconds}
        if with_plain:
            plain, expected = plainly(build)
            assert np.isclose(value, expected, rtol=1e-7)
            row |= {"plain s": plain, "ratio": plain / seconds}
        yield row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["growth", "dense"])
    parser.add_argument("--no-plain", action="store_true", help="leave out the plain algebra")
    arguments = parser.parse_args()
    run(partial(assumed, bm.ThreeLevel, "five", 0.5, table(20, 10)))  # loads what is imported late
    if arguments.only != "dense":
        save("speed-correlation", growth())
    if arguments.only != "growth":
        save("speed-dense-block", one_block(not arguments.no_plain))


if __name__ == "__main__":
    main()
