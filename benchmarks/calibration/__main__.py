"""Run ``OMP_NUM_THREADS=1 python -m benchmarks.calibration STUDY``, and again to resume it."""

import argparse
from pathlib import Path

from bayesmeta.batch.engines import Engine
from benchmarks.calibration import (
    clusters,
    count_chains,
    count_grid,
    count_mixture,
    few,
    filter_samplers,
    intervals,
    publication,
    readings,
    samplers,
    table2,
)
from benchmarks.calibration.harness import run
from benchmarks.tables import save

MODULES = (
    *(samplers, count_grid, count_chains, count_mixture, filter_samplers),
    *(few, intervals, table2, readings, clusters, publication),
)
STUDIES = {module.STUDY.name: module.STUDY for module in MODULES}

parser = argparse.ArgumentParser(prog="python -m benchmarks.calibration", description=__doc__)
parser.add_argument("study", choices=STUDIES)
parser.add_argument("--replications", type=int, help="per cell; default: as published")
parser.add_argument("--seed", type=int, default=2, help="default: 2, as published")
parser.add_argument("--workers", type=int, help="default: one per core")
parser.add_argument("--scheduler", help="the address of a Dask scheduler")
parser.add_argument("--out", type=Path, help="default: build/calibration/STUDY")
arguments = parser.parse_args()
study = STUDIES[arguments.study]
rows = run(
    study,
    arguments.replications or study.replications,
    arguments.seed,
    Engine(arguments.workers, arguments.scheduler),
    arguments.out or Path("build/calibration", study.name),
)
for name, table in study.report(rows).items():
    save(f"{study.name}-{name}", table)
