"""What `analyze` says of effects in clusters, and how its intervals cover."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import bayesmeta as bm
from bayesmeta.batch.journal import Row
from benchmarks.calibration.harness import Study, Tables, percent
from benchmarks.calibration.truths import Truth

#: The three-level model and the two that judge the shape beside it.
MODELS = Path(__file__).with_name("reportable-clustered.toml")
_NARROW = Truth([1], [stats.norm(0, 0.2)])
_BIMODAL = Truth([0.5, 0.5], [stats.norm(-0.7, 0.15), stats.norm(0.7, 0.15)])
_SKEWED = Truth([1], [stats.expon(-0.6, 0.6)])
#: The distribution between clusters, which is normal or not, and that within them.
TRUTHS = {
    "normal": (Truth([1], [stats.norm(0, 0.5)]), Truth([1], [stats.norm(0, 0.3)])),
    "bimodal between": (_BIMODAL, _NARROW),
    "bimodal within": (_NARROW, _BIMODAL),
    "skewed between": (_SKEWED, _NARROW),
    "skewed within": (_NARROW, _SKEWED),
}
CLAIMS = {
    "modes, as a finding": "may describe few studies|clear modes",
    "modes, as a hint": "only a hint",
    "placed between": "A shape between the clusters",
    "placed within": "A shape within the clusters|Within a typical cluster",
}


def replicate(cell: Row, number: int, rng: np.random.Generator) -> list[Row]:
    (between, within), count = TRUTHS[cell["truth"]], cell["clusters"]
    paper = np.repeat(np.arange(count), 1 + rng.poisson(3, count))
    theta = between.effects(count, rng)[paper] + within.effects(len(paper), rng)
    v = rng.uniform(0.02, 0.1, len(paper))
    frame = pd.DataFrame({"yi": rng.normal(theta, np.sqrt(v)), "vi": v, "paper": paper})
    options: dict[str, Any] = {"models": MODELS, "draws": 500, "chains": 2, "progressbar": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the reading itself has to deal with what they warn of
        analysis = bm.analyze(frame, cluster="paper", **options, seed=int(rng.integers(2**31)))
    row, levels = analysis.comparison.loc[analysis.headline], between.effects(20_000, rng)
    below = within.cdf(row[["pred_lower", "pred_upper"]].to_numpy(float)[:, None] - levels)
    return [
        {
            "reading": analysis.reading,
            "headline": analysis.headline,
            "converged": all(fit.converged for fit in analysis.fits.values()),
            "mean": bool(row["mu_lower"] < 0 < row["mu_upper"]),
            "covered": float(np.diff(below.mean(axis=1))[0]),
        }
    ]


def report(rows: pd.DataFrame) -> Tables:
    shares = {name: rows["reading"].str.contains(words) for name, words in CLAIMS.items()}
    shares["mixture reported"] = rows["headline"] != "three-level"
    shares["all converged"] = rows["converged"]
    shares |= {"mean covered": rows["mean"], "new effect covered": rows["covered"]}
    cells = pd.DataFrame(shares).groupby([rows["truth"], rows["clusters"]], sort=False)
    return {"claims": cells.agg(percent)}


CELLS: list[Row] = [{"truth": truth, "clusters": count} for truth in TRUTHS for count in (15, 40)]
STUDY = Study("clusters", CELLS, 50, replicate, report)
