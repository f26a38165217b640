"""An analysis as CSV tables, with effects both on the analysis scale and back-transformed."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesmeta.analysis.result import Analysis
from bayesmeta.answers.answer import Answer
from bayesmeta.data.measures import find_measure
from bayesmeta.distribution import EffectDistribution
from bayesmeta.draw import densities
from bayesmeta.plot import inputs
from bayesmeta.results.questions.quantities import shrunken
from bayesmeta.util.files import as_spreadsheet_text
from bayesmeta.util.types import INTERVAL

_GRID = 401
_POOLED = ["mu", "mu_lower", "mu_upper", "pred_lower", "pred_upper"]


def tables(analysis: Analysis, sensitivity: Answer | None) -> dict[str, pd.DataFrame]:
    """Every table by the stem of its file. One with nothing to say has its header only."""
    measure = analysis.studies.measure
    items = inputs.named(analysis.fits | analysis.cross_checks)
    found = {x.name: x.density() for x in items if x.is_fixed or x.predicts}
    comparison = pd.DataFrame(analysis.comparison).loc[:, :"converged"]
    return {
        "comparison": _both_scales(comparison, _POOLED, measure),
        "estimates": analysis.estimates.reset_index(),
        "predictive": _both_scales(_summaries(found), ["lower", "median", "upper"], measure),
        "densities": _both_scales(_densities(found, analysis), ["effect"], measure),
        "studies": _both_scales(_studies(analysis), ["observed", *INTERVAL], measure),
        "cross_checks": _both_scales(analysis.cross_check_table, _POOLED, measure),
        "sensitivity": _both_scales(_sensitivity(sensitivity, measure), INTERVAL, measure),
        "excluded": analysis.studies.excluded,
    }


def as_csv(table: pd.DataFrame) -> bytes:
    """UTF-8 with the byte-order mark that Excel needs, and no cell that it would evaluate."""
    safe = table.copy()
    for name in (name for name in table if table[name].dtype.kind == "O"):
        safe[name] = table[name].map(as_spreadsheet_text)
    return str(safe.to_csv(index=False, lineterminator="\r\n")).encode("utf-8-sig")


def _both_scales(table: pd.DataFrame, effects: Sequence[str], measure: str | None) -> pd.DataFrame:
    scale, table = find_measure(measure), table.reset_index()
    limits = [name for name in effects if name != "observed"]
    table[limits] = table[limits].astype(float).clip(*scale.bounds)
    if not scale.is_transformed:
        return table
    with np.errstate(over="ignore"):
        return table.join(scale.back(table[list(effects)].astype(float)).add_prefix("reported_"))


def _summaries(found: dict[str, EffectDistribution]) -> pd.DataFrame:
    rows = {}
    for name, density in found.items():
        summary = density.summary().to_dict()
        modes = {f"mode_{i}": mode for i, mode in enumerate(summary.pop("modes"), 1)}
        rows[name] = {"of": density.subject, **summary, "n_modes": len(modes), **modes}
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="model"))


def _densities(found: dict[str, EffectDistribution], analysis: Analysis) -> pd.DataFrame:
    span = densities.span(list(found.values()), analysis.studies.y)
    first, last = np.clip(span, *find_measure(analysis.studies.measure).bounds)
    grid = np.linspace(first, last, _GRID)
    parts = {
        name: pd.DataFrame({"of": density.subject, "effect": grid, "density": density.pdf(grid)})
        for name, density in found.items()
    }
    return pd.concat(parts, names=["model"]).droplevel(1)


def _studies(analysis: Analysis) -> pd.DataFrame:
    parts = {}
    for name, fit in analysis.fits.items():
        table = shrunken(fit, 0.95).join(fit.dm().table[["sqrt_dm", "outlier"]])
        table.insert(1, "variance", fit.studies.v)
        parts[name] = table
    return pd.concat(parts, names=["model"])


def _sensitivity(answer: Answer | None, measure: str | None) -> pd.DataFrame:
    if answer is None:
        table = pd.DataFrame(columns=[*INTERVAL, "tau", "converged", "overturns"])
    else:
        table = answer.table.assign(**find_measure(measure).forward(answer.table[INTERVAL]))
    return table.rename_axis("check")
