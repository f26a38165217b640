"""Analyse every table of a zip, and check each reading against that analysis's own tables.

    OMP_NUM_THREADS=1 python -m benchmarks.published_readings TABLES.zip [--out DIR] [NAME ...]

The zip holds a CSV file for each table, and index.csv with its name, measure, cluster, moderators
and metafor's estimates. ``--out`` keeps the printed analyses. The exit status is 1 if any reading
has a fault.
"""

import argparse
import sys
import time
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayesmeta as bm
from benchmarks.reading_checks import faults


def against_metafor(analysis: bm.Analysis, entry: Any) -> Iterator[str]:
    """The index's estimates have no moderators, and seven digits or so."""
    if entry.moderators:
        return
    pooled, nested = (analysis.cross_checks.get(name) for name in ("REML", "REML, three-level"))
    theirs = [entry.knha_mu, entry.knha_lower, entry.knha_upper]
    if pooled is None or not np.allclose([pooled.mu, *pooled.ci], theirs, atol=2e-3 * pooled.se):
        yield "the REML cross-check is not metafor's with Knapp-Hartung"
    if nested is not None and abs(nested.mu - entry.three_level_mu) > 2e-3 * nested.se:
        yield "the three-level cross-check is not metafor's"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", type=Path)
    parser.add_argument("names", nargs="*", help="default: all")
    parser.add_argument("--out", type=Path)
    parser.add_argument("--seed", type=int, default=1)
    arguments, failed = parser.parse_intermixed_args(), 0
    with zipfile.ZipFile(arguments.tables) as archive:
        files = {Path(n).stem: n for n in archive.namelist() if n.endswith(".csv")}
        frames = {name: pd.read_csv(archive.open(file)) for name, file in files.items()}
    index = frames["index"].astype(object).where(frames["index"].notna(), None)
    index = index[index["name"].isin(arguments.names or index["name"])]
    for entry in index.itertuples():
        start = time.perf_counter()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            analysis = bm.analyze(
                bm.read_studies(frames[entry.name], measure=entry.measure),
                moderators=entry.moderators,
                cluster=entry.cluster,
                seed=arguments.seed,
                progressbar=False,
            )
        found = [*faults(analysis), *against_metafor(analysis, entry)]
        failed += bool(found)
        verdict, seconds = "; ".join(found) or "agrees", time.perf_counter() - start
        print(f"{entry.name:20} {analysis.headline:15} {seconds:6.1f} s  {verdict}", flush=True)
        if arguments.out is not None:
            arguments.out.mkdir(parents=True, exist_ok=True)
            text = "\n".join([repr(analysis), *(f"Warning: {x.message}" for x in caught), ""])
            (arguments.out / f"{entry.name}.txt").write_text(text, encoding="utf-8")
    print(f"{len(index) - failed} of {len(index)} readings agree with their tables.")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
