"""What `analyze` says about the shape and a moderator, and how its intervals cover."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayesmeta as bm
from bayesmeta.batch.journal import Row
from benchmarks.calibration.harness import Study, Tables, percent
from benchmarks.calibration.truths import HOMOGENEOUS, TRUTHS

#: The default models but for the two that are never reported while another has converged.
MODELS = Path(__file__).with_name("reportable.toml")
MODERATED = Path(__file__).with_name("reportable-moderated.toml")
READ = {"homogeneous": HOMOGENEOUS} | TRUTHS
DISCRETE = ("homogeneous", "two points")
CLAIMS = {
    "modes, as a finding": "may describe few studies",
    "modes, as a hint": "only a hint",
    "long tails": "long tails? o",
    "a row named": "outside what the other studies",
}


def replicate(cell: Row, number: int, rng: np.random.Generator) -> list[Row]:
    truth, gap = READ[cell["truth"]], cell.get("difference")
    frame = truth.studies(cell["k"], rng).frame
    shifts = np.resize([-0.5, 0.5], cell["k"]) * (gap or 0)
    frame = frame.assign(yi=frame["yi"] + shifts, group=np.resize(["a", "b"], cell["k"]))
    options: dict[str, Any] = {"models": MODELS, "draws": 500, "chains": 2, "progressbar": False}
    if gap is not None:
        options |= {"models": MODERATED, "moderators": "group"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the reading itself has to deal with what they warn of
        analysis = bm.analyze(bm.read_studies(frame), **options, seed=int(rng.integers(2**31)))
    row = analysis.comparison.loc[analysis.headline]
    below = truth.cdf(row[["pred_lower", "pred_upper"]].to_numpy(float)[:, None] - shifts)
    return [
        {
            "reading": analysis.reading,
            "headline": analysis.headline,
            "mean": bool(row["mu_lower"] < shifts.mean() < row["mu_upper"]),
            "covered": float(np.diff(below.mean(axis=1))[0]),
        }
    ]


def report(rows: pd.DataFrame) -> Tables:
    shares = {name: rows["reading"].str.contains(words) for name, words in CLAIMS.items()}
    shares["mixture reported"] = rows["headline"] == "smooth mixture"
    shares["mean covered"] = rows["mean"]
    shares["new effect covered"] = rows["covered"].where(~rows["truth"].isin(DISCRETE))
    table, plain = pd.DataFrame(shares), rows["difference"].isna()
    table.insert(0, "groups differ", rows["reading"].str.contains("clearly differ"))
    alone = table[plain].iloc[:, 1:].groupby([rows["truth"], rows["k"]], sort=False)
    moderated = table[~plain].groupby([rows[x] for x in ("truth", "difference", "k")], sort=False)
    return {"claims": alone.agg(percent), "moderator": moderated.agg(percent)}


CELLS: list[Row] = [{"truth": truth, "k": k} for truth in READ for k in (10, 35, 100, 300)]
CELLS += [
    {"truth": truth, "difference": gap, "k": k}
    for truth, gap in (("normal", 0), ("normal", 0.6), ("normal", 2), ("bimodal", 0))
    for k in (10, 35, 100)
]


def stride(cell: Row) -> int:
    return {100: 2, 300: 4}.get(cell["k"], 1) * (2 if "difference" in cell else 1)


STUDY = Study("readings", CELLS, 50, replicate, report, stride)
