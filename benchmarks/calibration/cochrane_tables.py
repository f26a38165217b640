"""The tables of the predictions in Cochrane reviews."""

import numpy as np
import pandas as pd

from benchmarks.calibration.harness import Tables

BASELINE = "normal, scaled"
#: The published prior of tau with the default one of the mean, which is only ever a reported model.
MIXED = "normal, published tau"
_KEYS = ["measure", "review", "analysis", "trial"]
_BANDS = ([1, 3, 9, np.inf], ["2–3", "4–9", "10+"])
_FINE_BANDS = (
    [1, 3, 5, 7, 10, 15, 20, np.inf],
    ["2–3", "4–5", "6–7", "8–10", "11–15", "16–20", "21+"],
)
_CELLS = ([-1, 0, 2, 4, 9, np.inf], ["0", "1–2", "3–4", "5–9", "10+"])


def report(rows: pd.DataFrame, *, choosing: bool) -> Tables:
    reported = rows[rows["method"] == rows["reported"]].assign(method="reported")
    rows = pd.concat([rows[rows["method"] != MIXED], reported])
    rows = pd.concat([rows.assign(measure="All"), rows])
    edges, labels = _FINE_BANDS if choosing else _BANDS
    rows["other studies"] = pd.cut(rows["k"], edges, labels=labels)
    by, baseline = ["measure", "other studies"], BASELINE if choosing else "reported"
    tables = {
        "log-score": _gains(rows, by, baseline),
        "coverage": _table(rows.assign(value=100 * rows["covered"]), by, 1),
    }
    if choosing:
        counted = rows[rows["measure"].isin(["OR", "RR, rare"])]
        cells = pd.cut(counted["least cell"], _CELLS[0], labels=_CELLS[1])
        tables["log-score-by-cell"] = _gains(
            counted.assign(**{"least cell": cells}), ["measure", "least cell"], "normal, published"
        )
    return tables


def _gains(rows: pd.DataFrame, by: list[str], baseline: str) -> pd.DataFrame:
    base = rows[rows["method"] == baseline].set_index(_KEYS)["score"].rename("base")
    rows = rows[rows["method"] != baseline].join(base, on=_KEYS)
    return _table(rows.assign(value=rows["score"] - rows["base"]), by, 3)


def _table(rows: pd.DataFrame, by: list[str], digits: int) -> pd.DataFrame:
    def cell(own: pd.DataFrame) -> str:
        """The trials of one review are alike, so the standard error counts reviews."""
        mean = own["value"].mean()
        sums = (own["value"] - mean).groupby(own["review"]).sum()
        error = np.sqrt((sums**2).sum() * len(sums) / max(len(sums) - 1, 1)) / len(own)
        return f"{mean:z.{digits}f} ({error:.{digits}f})"

    cells = rows.groupby([*by, "method"], observed=True)[["value", "review"]].apply(cell)
    table = cells.unstack(fill_value="–")
    table = table[[method for method in rows["method"].unique() if method in table]]
    table.insert(0, "trials", rows[rows["method"] == "DL"].groupby(by, observed=True).size())
    return table
