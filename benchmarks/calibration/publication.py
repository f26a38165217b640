"""The bias, coverage and false alarms of answers to publication bias, under several shapes."""

import math
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import bayesmeta as bm
from bayesmeta.batch.journal import Row
from bayesmeta.frequentist import asymmetry
from bayesmeta.results import marginals
from bayesmeta.results.filter_factor import filter_factor
from bayesmeta.results.questions.average_answer import MODERATE
from benchmarks.calibration.harness import Study, Tables, fit, mean_and_error, percent
from benchmarks.calibration.truths import Truth, published

#: Each has this mean, and an SD of about 0.3, as standardised mean differences might.
MEAN = 0.3
SHAPES = {
    "normal": Truth([1], [stats.norm(0, 0.3)]),
    "skewed": Truth([1], [stats.expon(-0.3, 0.3)]),
    "skewed low": Truth([1], [stats.pearson3(-2, 0, 0.3)]),  # the mirror image of "skewed"
    "bimodal": Truth([0.5, 0.5], [stats.norm(-0.29, 0.08), stats.norm(0.29, 0.08)]),
}
ERRORS, WEIGHT, _ATTEMPTS = (0.08, 0.35), 0.2, 100
CELLS = [
    {"truth": shape, "filter": filtered, "k": k}
    for shape in SHAPES
    for filtered in ("no", "yes")
    for k in (20, 80)
]
_KEYS = ["truth", "filter", "k"]


def studies_of(cell: Row, rng: np.random.Generator) -> bm.Studies:
    """With the filter, a study that is not significant is published one time in five."""
    k, se = cell["k"], rng.uniform(*ERRORS, cell["k"])
    theta = MEAN + SHAPES[cell["truth"]].effects(_ATTEMPTS * k, rng).reshape(_ATTEMPTS, k)
    attempts = rng.normal(theta, se)
    chances = np.where(attempts / se > 1.959964, 1.0, WEIGHT if cell["filter"] == "yes" else 1.0)
    y = attempts[published(chances, rng), np.arange(k)]
    return bm.read_studies(pd.DataFrame({"yi": y, "vi": se**2}), measure="SMD")


def _bayesian(model: Any, rng: np.random.Generator, **options: Any) -> tuple[Any, ...]:
    result = fit(model, rng, **options)
    factor = None if model.bias is None else filter_factor(result)
    return *marginals.overall_mean(result).interval(), factor and factor.log > math.log(MODERATE)


def _ml(studies: bm.Studies, bias: bm.PublicationBias) -> tuple[Any, ...]:
    try:
        result = bm.frequentist.pool(studies, bias=bias, method="ML")
    except bm.InputError:
        return (None,) * 4
    weights: Any = result.publication
    alarm = weights.attrs["test"]["p"] < 0.05 and weights["estimate"].iloc[0] < 1
    return result.mu, *result.ci, alarm


def replicate(cell: Row, number: int, rng: np.random.Generator) -> list[Row]:
    studies, bias = studies_of(cell, rng), bm.PublicationBias()
    y, v = studies.y, studies.v
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bm.InputWarning)
        egger = bm.frequentist.pool(studies, moderators="sqrt(vi)").coefficients.iloc[1]
        line, pet = asymmetry.pet_peese(y, v), asymmetry.regression(y, v, 1, None, 0.95)
        filled = bm.frequentist.trim_and_fill(studies, side="left")
        few = {"draws": 10, "chains": 1}
        found = {
            "plain": (*_bayesian(bm.TwoLevel(studies), rng, **few)[:3], egger["p"] < 0.05),
            "PET-PEESE": (line.estimate, line.lower, line.upper, pet.p < 0.05),
            "trim-and-fill": (filled.mu, *filled.ci, filled.k0 > 0),
            "selection, ML": _ml(studies, bias),
            "selection": _bayesian(bm.TwoLevel(studies, bias=bias), rng, **few),
            "mixture with filter": _bayesian(
                bm.Mixture(studies, smooth=True, bias=bias), rng, draws=450, chains=2
            ),
        }
    return [
        {"method": name, "bias": x - MEAN, "covers": bool(lower < MEAN < upper)}
        | {"width": upper - lower, "alarm": bool(alarm)}
        for name, (x, lower, upper, alarm) in found.items()
        if x is not None and np.isfinite(x)
    ]


def report(rows: pd.DataFrame) -> Tables:
    def table(column: str, summary: Any) -> pd.DataFrame:
        return rows.groupby([*_KEYS, "method"], sort=False)[column].agg(summary).unstack(sort=False)

    return {
        "bias": table("bias", lambda x: mean_and_error(x, digits=3)),
        "coverage": table("covers", percent),
        "width": table("width", lambda x: f"{x.median():.2f}"),
        "alarms": table("alarm", percent),
        "estimates": table("bias", "count"),
    }


STUDY = Study("publication", CELLS, 150, replicate, report)
