"""Table 2 of Karabatsos, Walker and Talbott, over many samples instead of one."""

import numpy as np
import pandas as pd

import bayesmeta as bm
from bayesmeta.batch.journal import Row
from benchmarks.calibration.harness import Study, Tables, fit, mean_and_error, percent

MODELS = {"fixed": bm.FixedEffect, "two-level": bm.TwoLevel, "mixture": bm.Mixture}
#: The paper takes either normal model to be right for its unimodal design.
RIGHT = {"unimodal": ["fixed", "two-level"], "bimodal": ["mixture"]}


def replicate(cell: Row, number: int, rng: np.random.Generator) -> list[Row]:
    studies = bm.datasets.simulate(cell["design"], k=35, seed=int(rng.integers(2**31)))
    priors = None if cell["priors"] == "default" else cell["priors"]
    rows = []
    for name, kind in MODELS.items():
        result = fit(kind(studies, priors=priors), rng, chains=1, draws=900)
        score = result.loo(max_refits=3)
        errors = {"dm": result.dm().value, "dm_marginal": result.dm("marginal").value}
        reliable = bool(score.table["reliable"].all())
        rows.append({"model": name, **errors, "loss": -score.elpd, "reliable": reliable})
    return rows


def report(rows: pd.DataFrame) -> Tables:
    criteria = {"D(m)": "dm", "marginal D(m)": "dm_marginal", "leave-one-out": "loss"}
    picks, values = {}, {}
    for (design, priors), cell in rows.groupby(["design", "priors"], sort=False):
        wide = cell.pivot(index="replication", columns="model")
        for name, column in criteria.items():
            best = wide[column].astype(float).idxmin(axis=1)
            shares = {model: percent(best == model) for model in MODELS}
            picks[design, priors, name] = shares | {"right": percent(best.isin(RIGHT[design]))}
        values[design, priors] = {
            **{model: mean_and_error(wide["dm"][model], digits=2) for model in MODELS},
            "unreliable leave-one-out, %": percent(~wide["reliable"].all(axis=1)),
        }
    return {
        "choice": pd.DataFrame(picks).T.rename_axis(["design", "priors", "criterion"]),
        "dm": pd.DataFrame(values).T.rename_axis(["design", "priors"]),
    }


CELLS = [{"design": d, "priors": p} for d in RIGHT for p in ("karabatsos", "default")]
STUDY = Study("table2", CELLS, 300, replicate, report)
