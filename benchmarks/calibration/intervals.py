"""Coverage, width, log score and modes of seven methods, under several truths."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import bayesmeta as bm
from bayesmeta import frequentist
from bayesmeta.batch.journal import Row
from bayesmeta.util.types import Array
from benchmarks.calibration.harness import Study, Tables, fit, mean_and_error, percent
from benchmarks.calibration.truths import NEW_VARIANCE, TRUTHS

METHODS = ["DL", "REML-KH", "two-level", "mixture", "smooth", "KDE", "g-model"]
SHORT: dict[str, Any] = {"chains": 1, "draws": 600}
#: So many replications of each cell also get the smooth mixture's default fit, as a check.
CHECKED = 4

_EDGES = np.linspace(-15, 15, 1502)  # of bins of true effects
_OBSERVED = np.arange(-10, 12.1, 0.25)  # the new study's observed effect
_NOISE = stats.norm.pdf(_OBSERVED[:, None], (_EDGES[1:] + _EDGES[:-1]) / 2, NEW_VARIANCE**0.5)


def replicate(cell: Row, number: int, rng: np.random.Generator) -> list[Row]:
    truth = cell["truth"]
    studies = TRUTHS[truth].studies(cell["k"], rng)
    models = {
        "two-level": (bm.TwoLevel(studies), {"chains": 1, "draws": 1000}),
        "mixture": (bm.Mixture(studies), SHORT),
        "smooth": (bm.Mixture(studies, smooth=True), SHORT),
    }
    if number < CHECKED:
        models["full"] = bm.Mixture(studies, smooth=True), {}
    rows = {name: _bayesian(truth, fit(m, rng, **how)) for name, (m, how) in models.items()}
    classical: dict[str, Any] = {
        "DL": frequentist.pool(studies, method="DL"),
        "REML-KH": frequentist.pool(studies, test="knha"),
        "g-model": frequentist.gmodel(studies),
    }
    for name, result in classical.items():
        density = result.predictive()
        observed = _NOISE @ np.diff(density.cdf(_EDGES))
        rows[name] = _judge(truth, result.ci, density, observed[_scored(truth)[0]])
    # The kernel density describes observed effects already, and has no interval for the mean.
    density = frequentist.kde(studies).predictive()
    rows["KDE"] = _judge(truth, None, density, density.pdf(_OBSERVED[_scored(truth)[0]]))
    return [{"method": name, **row} for name, row in rows.items()]


def _bayesian(truth: str, result: bm.Fit) -> Row:
    limits = np.quantile(result.variables["mu"], [0.025, 0.975])
    observed = result.predictive(variance=NEW_VARIANCE).pdf(_OBSERVED[_scored(truth)[0]])
    return _judge(truth, limits, result.predictive(), observed)


@cache
def _scored(truth: str) -> tuple[Array, Array]:
    """Which values of the new study's observed effect matter, and their probabilities."""
    density = _NOISE @ np.diff(TRUTHS[truth].cdf(_EDGES))
    used = density > 1e-6
    return used, density[used] / density[used].sum()


def _judge(truth: str, limits: Any, density: bm.EffectDistribution, observed: Array) -> Row:
    """Prediction is judged against the true distribution itself, not against a sample of it."""
    lower, upper = density.interval()
    row = {
        "new_covered": float(np.diff(TRUTHS[truth].cdf([lower, upper]))[0]),
        "new_width": upper - lower,
        "score": float(_scored(truth)[1] @ np.log(np.maximum(observed, 1e-300))),
        "modes": len(density.modes),
    }
    if limits is not None:
        row |= {"covered": bool(limits[0] <= 0 <= limits[1]), "width": limits[1] - limits[0]}
    return row


def report(rows: pd.DataFrame) -> Tables:
    keys = ["truth", "k", "replication"]
    baseline = rows[rows["method"] == "two-level"].set_index(keys)["score"].rename("baseline")
    rows = rows.join(baseline, on=keys)
    rows = rows.assign(gain=rows["score"] - rows["baseline"], several=rows["modes"] > 1)
    # Any interval covers 0, 50 or 100% of two points, so that truth serves for modes alone.
    continuous = rows[rows["truth"] != "two points"]
    width, score = partial(mean_and_error, digits=2), partial(mean_and_error, digits=3)
    others = [name for name in METHODS if name != "two-level"]
    with_mean = [name for name in METHODS if name != "KDE"]
    gains = _table(continuous, "gain", score, others)
    gains.insert(0, "two-level (score)", _table(continuous, "score", score, METHODS)["two-level"])
    tables = {
        "prediction-coverage": _table(continuous, "new_covered", percent, METHODS),
        "prediction-width": _table(continuous, "new_width", width, METHODS),
        "mean-coverage": _table(continuous, "covered", percent, with_mean),
        "mean-width": _table(continuous, "width", width, with_mean),
        "log-score": gains,
        "modes": _table(rows, "several", percent, METHODS[3:]),
        "short-chain": _check(rows),
    }
    return tables


def _table(
    rows: pd.DataFrame, column: str, show: Callable[[pd.Series], str], methods: list[str]
) -> pd.DataFrame:
    cells = rows.groupby(["truth", "k", "method"], sort=False)[column].agg(show).unstack()
    return cells.loc[pd.MultiIndex.from_frame(rows[["truth", "k"]].drop_duplicates()), methods]


def _check(rows: pd.DataFrame) -> pd.DataFrame:
    columns = {"new_covered": (100, 2), "covered": (100, 1), "score": (1, 4), "several": (100, 1)}
    indexed = rows.set_index(["method", "truth", "k", "replication"])[list(columns)].astype(float)
    gaps = (indexed.loc["full"] - indexed.loc["smooth"]).dropna()
    gaps.loc[gaps.index.get_level_values("truth") == "two points", "new_covered"] = np.nan
    names = ["coverage, new study", "coverage, mean", "log score", "more than one mode"]
    shown = [mean_and_error(gaps[name], *form) for name, form in columns.items()]
    return pd.DataFrame([shown], pd.Index([len(gaps)], name="data sets"), names)


CELLS = [{"truth": truth, "k": k} for truth in TRUTHS for k in (5, 10, 35, 100)]
STUDY = Study("intervals", CELLS, 300, replicate, report)
