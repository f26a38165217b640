"""Wald intervals and tests. ``df`` is that of a t or F distribution, or None for the normal."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from bayesmeta.answers.subgroups import Omnibus
from bayesmeta.util.types import Array

Df = float | Array | None


def critical(level: float, df: Df) -> Array:
    share = (1 + level) / 2
    return np.asarray(special.ndtri(share) if df is None else special.stdtrit(df, share))


def estimates(values: Array, se: Array, df: Df, level: float, index: Sequence[str]) -> pd.DataFrame:
    """``estimate se lower upper p``. What is exactly 0 by the model's form has p = 1."""
    se = se if df is None else np.where(np.isnan(df), np.nan, se)
    z, margin = -np.abs(values) / np.where(se > 0, se, np.inf), critical(level, df) * se
    tail = special.ndtr(z) if df is None else special.stdtr(df, z)
    columns = np.column_stack([values, se, values - margin, values + margin, 2 * tail])
    return pd.DataFrame(columns, index, ["estimate", "se", "lower", "upper", "p"])


def omnibus(rows: Array, values: Array, covariance: Array, df: int | None) -> Omnibus:
    """The test that ``rows @ values`` is zero, for independent rows."""
    if not (count := len(rows)):
        return Omnibus(1.0, 0, 0.0, df)
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    wald = float(rows @ values @ np.linalg.solve(rows @ covariance @ rows.T, rows @ values))
    if df is None:
        return Omnibus(float(special.chdtrc(count, wald)), count, wald)
    return Omnibus(float(special.fdtrc(count, df, wald / count)), count, wald / count, df)


def equal_means(means: Array, se: Array, df: Array | None) -> Omnibus:
    """The test that independent means are equal: chi-square, or Welch's F if they have ``df``."""
    weights, count = se**-2.0, len(means) - 1
    wald = float(weights @ (means - np.average(means, weights=weights)) ** 2)
    if df is None:
        return Omnibus(float(special.chdtrc(count, wald)), count, wald)
    noise = float(((1 - weights / weights.sum()) ** 2 / df).sum()) / (count * (count + 2))
    statistic, residual = wald / count / (1 + 2 * (count - 1) * noise), 1 / (3 * noise)
    return Omnibus(float(special.fdtrc(count, residual, statistic)), count, statistic, residual)
