"""Analyse every table of a zip, and check each reading against that analysis's own tables.

    OMP_NUM_THREADS=1 python -m benchmarks.published_readings TABLES.zip [--out DIR] [NAME ...]

The zip holds a CSV file for each table, and index.csv with the columns name, measure, cluster and
moderators. Its columns knha_mu, knha_lower, knha_upper and three_level_mu hold metafor's REML
estimates. ``--out`` keeps the printed analyses. The exit status is 1 if any reading has a fault.
"""

import argparse
import sys
import time
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayesmeta as bm
from benchmarks.reading_checks import faults
from benchmarks.tables import save


def gap_from_metafor(analysis: bm.Analysis, entry: Any) -> float:
    """How far the cross-checks are from the index's estimates, in standard errors.

    Those have no moderators, and are only as precise as metafor's default rule for stopping.
    """
    if entry.moderators:
        return 0.0
    pooled, nested = analysis.cross_checks["REML"], analysis.cross_checks.get("REML, three-level")
    theirs = [entry.knha_mu, entry.knha_lower, entry.knha_upper]
    gap = np.abs(np.subtract([pooled.mu, *pooled.ci], theirs)).max() / pooled.se
    return float(max(gap, abs(nested.mu - entry.three_level_mu) / nested.se) if nested else gap)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", type=Path)
    parser.add_argument("names", nargs="*", help="default: all")
    parser.add_argument("--out", type=Path)
    parser.add_argument("--seed", type=int, default=1)
    arguments, rows = parser.parse_intermixed_args(), []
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
        found, seconds = "; ".join(faults(analysis)), time.perf_counter() - start
        print(f"{entry.name:20} {analysis.headline:15} {seconds:6.1f} s  {found}", flush=True)
        row = {"table": entry.name, "k": len(analysis.studies), "headline": analysis.headline}
        rows.append(row | {"faults": found, "gap from metafor": gap_from_metafor(analysis, entry)})
        if arguments.out is not None:
            arguments.out.mkdir(parents=True, exist_ok=True)
            text = "\n".join([repr(analysis), *(f"Warning: {x.message}" for x in caught), ""])
            (arguments.out / f"{entry.name}.txt").write_text(text, encoding="utf-8")
    save("published-readings", rows)
    return int(any(row["faults"] for row in rows))


if __name__ == "__main__":
    sys.exit(main())
