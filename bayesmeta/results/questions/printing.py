"""Each question's table as it is printed: to the digits that its Monte Carlo error supports.

The tables of exact fits print as they are, and ``Answer.table`` is never rounded.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesmeta.answers.subgroups import cell
from bayesmeta.data.measures import find_measure
from bayesmeta.results.questions import checks, numbers
from bayesmeta.results.questions.numbers import QUANTILES
from bayesmeta.results.questions.precision import Chance
from bayesmeta.util.types import INTERVAL, Array


def along(found: numbers.Profile) -> pd.DataFrame:
    errors = {n: _reported(found.measure, found.rows[n], found.mcci[n]) for n in QUANTILES}
    # The skewness rests on the far tails, which draws show poorly.
    rough = 0.1 * found.mcci.to_numpy().any()
    return _written(
        found.table, errors | {"skewness": np.full(len(found.rows), rough)}, found.measure
    )


def chances(found: numbers.Probability | numbers.Multimodality) -> pd.DataFrame:
    if not any(x.mcci for x in found.chances.values()):
        return found.table
    return found.table.assign(probability=[str(x) for x in found.chances.values()])


def shares(found: numbers.Heterogeneity) -> pd.DataFrame:
    # Rounding a percentage to tens would turn 96 into 100. The reading gives any larger error.
    return _written(found.table, dict.fromkeys(INTERVAL, np.minimum(found.mcci, 1)))


def true_effects(found: numbers.StudyEffects) -> pd.DataFrame:
    errors = _reported(found.measure, found.rows["estimate"], found.mcci)
    return _written(found.table, dict.fromkeys(INTERVAL, errors), found.measure)


def pairs(found: numbers.Clustering) -> pd.DataFrame:
    tenths = np.array([f"{n / 10:.1f}" for n in range(11)], dtype=object)
    cells = tenths[np.rint(10 * found.table.to_numpy()).astype(int)]
    return pd.DataFrame(cells, found.table.index, found.table.columns)


def refits(found: checks.Refits) -> pd.DataFrame:
    rows = found.rows
    errors = dict.fromkeys(INTERVAL, _reported(found.measure, rows["estimate"], rows["mcci"]))
    if not isinstance(found, checks.SmallStudies):
        return _written(found.table, errors | {"tau": rows["tau_mcci"]}, found.measure)
    table = _written(
        found.table,
        errors | dict.fromkeys(["slope", "slope_se"], rows["slope_mcci"]),
        found.measure,
    )
    if rows["p_mcci"].any():
        rising = zip(rows["p_positive"], rows["p_mcci"], strict=True)
        table["p_positive"] = ["" if np.isnan(p) else str(Chance(p, mcci)) for p, mcci in rising]
    return table


def _reported(measure: str | None, values: Any, errors: Any) -> Array:
    """Half-widths around some effects, after back-transformation."""
    back = find_measure(measure).back
    with np.errstate(over="ignore", invalid="ignore"):
        return np.asarray(back(values + errors) - back(values - errors)) / 2


def _written(
    table: pd.DataFrame, errors: Mapping[str, Any], measure: str | None = None
) -> pd.DataFrame:
    ratios = {*INTERVAL, *QUANTILES} if find_measure(measure).is_ratio else set()
    columns = {
        name: [cell(x, error, name in ratios) for x, error in zip(table[name], own, strict=True)]
        for name, own in errors.items()
        if np.any(own)
    }
    return table.assign(**columns)
