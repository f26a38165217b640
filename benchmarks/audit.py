"""How often the audit names a far effect in real Cochrane analyses, and how often a planted slip.

    python -m benchmarks.audit REVIEWS.zip

The zip holds data-rows files. Each analysis of five studies or more gets each slip once, in a row
that is drawn at random.
"""

import argparse
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

import bayesmeta as bm
from bayesmeta.data.io.source import read_table
from bayesmeta.data.strays import strays
from benchmarks.cochrane_reading import NUMBER
from benchmarks.tables import Row, save

FEWEST, RATIOS = 5, ("OR", "RR")
#: Each slip, and whether it applies to ratios only.
SLIPS: dict[str, tuple[Callable[[float], float], bool]] = {
    "a log ratio is set to 7.5": (lambda y: 7.5, True),
    "multiplied by 100": (lambda y: 100 * y, False),
    "multiplied by 10": (lambda y: 10 * y, False),
    "a ratio is entered unlogged": (np.exp, True),
}


def analyses(reviews: Path) -> Iterator[bm.Studies]:
    with zipfile.ZipFile(reviews) as archive, tempfile.TemporaryDirectory() as folder:
        for name in sorted(x for x in archive.namelist() if x.endswith("data-rows.csv")):
            (path := Path(folder, Path(name).name)).write_bytes(archive.read(name))
            for _, rows in read_table(path).groupby(NUMBER):
                with suppress(bm.InputError):
                    if len(rows) >= FEWEST and len(studies := bm.read_studies(rows)) >= FEWEST:
                        yield studies


def outcomes(studies: bm.Studies, rng: np.random.Generator) -> Iterator[Row]:
    yield {"slip": "none", "named": bool(np.any(strays(studies)))}
    for name, (slip, of_ratios) in SLIPS.items():
        if studies.measure in RATIOS or not of_ratios:
            y, row = studies.y.copy(), rng.integers(len(studies))
            y[row] = slip(y[row])
            frame = pd.DataFrame({"yi": y, "vi": studies.v})
            scale = "transformed" if studies.measure in RATIOS else None
            try:
                named = strays(bm.read_studies(frame, measure=studies.measure, scale=scale))[row]
            except bm.InputError:  # An impossible value is named by its error.
                named = True
            yield {"slip": name, "named": bool(named)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reviews", type=Path)
    warnings.simplefilter("ignore", bm.InputWarning)
    rng, reviews = np.random.default_rng(1), parser.parse_args().reviews
    rows = pd.DataFrame(row for studies in analyses(reviews) for row in outcomes(studies, rng))
    named = rows.groupby("slip", sort=False)["named"]
    save("audit-slips", named.agg(analyses="count", named="sum", percent=lambda x: 100 * x.mean()))


if __name__ == "__main__":
    main()
