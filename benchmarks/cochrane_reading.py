"""Read every analysis in a zip of Cochrane data-rows files, and compare with Cochrane's results.

    python -m benchmarks.cochrane_reading REVIEWS.zip [--batch]

No measure and no settings are given. Each effect and standard error is compared with what the
row's own estimate and interval imply. The exit status is 1 if any disagrees.
"""

import argparse
import re
import sys
import tempfile
import warnings
import zipfile
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import bayesmeta as bm
from bayesmeta.data import Studies, read_table
from bayesmeta.data.measures import find_measure
from bayesmeta.util.types import Array
from benchmarks.tables import save

NUMBER = ["Analysis group", "Analysis number"]
RESULTS = ["Mean", "CI start", "CI end"]


def as_revman(studies: Studies) -> tuple[Array, Array]:
    """The one known difference of formula: RevMan approximates Hedges' g and its variance."""
    if studies.measure != "SMD":
        return studies.y, studies.v
    n1, n2 = (studies.frame[f"{arm} N"].to_numpy(float) for arm in ("Experimental", "Control"))
    df = n1 + n2 - 2
    exact = np.exp(special.gammaln(df / 2) - special.gammaln((df - 1) / 2)) / np.sqrt(df / 2)
    ratio = np.divide(1 - 3 / (4 * df - 1), exact, out=np.ones(len(df)), where=exact > 0)
    g = studies.y * ratio
    return g, studies.v - studies.y**2 / (2 * (n1 + n2)) + g**2 / (2 * (n1 + n2 - 3.94))


def disagreements(studies: Studies) -> int:
    """Rows whose estimate or limits differ from the export's by more than its six decimals."""
    (y, v), own = as_revman(studies), studies.frame[RESULTS].to_numpy(float).T
    counts = []
    for level in (0.95, 0.99, 0.9):
        z = np.array([[0], [-1], [1]]) * special.ndtri(0.5 + level / 2)
        ours = find_measure(studies.measure).back(y + z * np.sqrt(v))
        counts.append(int((~np.isclose(ours, own, rtol=1e-5, atol=3e-6)).any(axis=0).sum()))
    return min(counts)


def batch_differences(path: Path, read: dict[tuple[int, int], Studies]) -> int:
    """Analyses whose fixed-effect fit in a batch differs from that of the studies read alone."""
    if not read:
        return 0
    table = bm.fit_many(path, by=NUMBER, models="fixed", seed=1, workers=1, progressbar=False)
    rows = table[table["error"] == ""].set_index(NUMBER)
    wrong = len(set(rows.index) ^ set(read))
    for key in read.keys() & set(rows.index):
        studies, row = read[key], rows.loc[key]
        alone = studies.frame[["yi", "vi"]].assign(a=1)
        expected = bm.fit_many(
            alone, by="a", models="fixed", measure=studies.measure, workers=1, progressbar=False
        ).iloc[0]
        same = np.allclose([row["mu"], row["mu_sd"]], [expected["mu"], expected["mu_sd"]], 1e-9)
        wrong += not (same and row["k"] == len(studies))
    return wrong


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reviews", type=Path, help="a zip of data-rows files")
    parser.add_argument("--batch", action="store_true", help="also compare with batch runs")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bm.InputWarning)
    counts: Counter[str] = Counter()
    measures: Counter[str | None] = Counter()
    reasons: Counter[str] = Counter()
    with zipfile.ZipFile(arguments.reviews) as reviews, tempfile.TemporaryDirectory() as folder:
        for name in sorted(n for n in reviews.namelist() if n.endswith("data-rows.csv")):
            (path := Path(folder) / Path(name).name).write_bytes(reviews.read(name))
            read = _read_review(path, counts, reasons)
            measures.update(studies.measure for studies in read.values())
            if arguments.batch:
                counts["analyses that differ in a batch"] += batch_differences(path, read)
    refused = sum(reasons.values())
    counts["analyses refused"] = refused
    save("cochrane-reading", [{"what": name, "count": count} for name, count in counts.items()])
    for reason, count in reasons.most_common():
        print(f"{count:7,}    {reason}")
    print("Measures:", ", ".join(f"{m or 'unnamed'} {n:,}" for m, n in measures.most_common()))
    faults = ("rows that disagree", "estimated rows lost", "analyses that differ in a batch")
    return int(any(counts[name] for name in faults))


def _read_review(
    path: Path, counts: Counter[str], reasons: Counter[str]
) -> dict[tuple[int, int], Studies]:
    read = {}
    counts["reviews"] += 1
    table: pd.DataFrame = read_table(path)
    for key, rows in table.groupby(NUMBER):
        estimated = rows.index[rows["CI start"] < rows["CI end"]]
        counts["analyses"] += 1
        counts["analyses in which the review estimates no study"] += estimated.empty
        try:
            read[key] = studies = bm.read_studies(rows)
        except bm.InputError as error:
            reasons[re.sub(r":? (in )?rows? \d.* of the file", "", str(error))] += 1
            counts["estimated rows lost"] += len(estimated)
            continue
        excluded = studies.excluded
        set_aside = excluded["row"][excluded["reason"].str.contains("subgroup only")]
        counts["rows read"] += len(studies)
        counts["rows that disagree"] += disagreements(studies)
        counts["estimated rows lost"] += len({*estimated} & {*excluded["row"]} - {*set_aside})
    return read


if __name__ == "__main__":
    sys.exit(main())
