"""Monte Carlo confidence intervals by batch means, as in Karabatsos, Walker and Talbott."""

import math

import pandas as pd
from scipy import special

from bayesmeta.util.types import Array, Draws


def standard_error(values: Array) -> float:
    """The standard error of the mean of S draws, from batches of ⌊√S⌋, chain after chain."""
    return _standard_error(*batch_means(values), values.size)


def half_width(values: Array) -> float:
    """The half-width of the 95% interval for that mean."""
    return half_width_of_batches(*batch_means(values), values.size)


def half_width_of_batches(means: Array, size: int, draws: int) -> float:
    """The same from the means of batches of ``size`` draws each."""
    return float(special.stdtrit(len(means) - 1, 0.975)) * _standard_error(means, size, draws)


def interval_table(variables: Draws) -> pd.DataFrame:
    """The mean and the variance of each (chain, draw) array, with their half-widths."""
    rows = {}
    for name, x in variables.items():
        squares = (x - x.mean()) ** 2
        rows[name] = x.mean(), half_width(x), squares.mean(), half_width(squares)
    columns = ["mean", "mean_mcci", "variance", "variance_mcci"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns)


def batch_means(values: Array) -> tuple[Array, int]:
    """The batches' means, and their size."""
    size = math.isqrt(values.size)
    return values.ravel()[: values.size // size * size].reshape(-1, size).mean(axis=1), size


def _standard_error(means: Array, size: int, draws: int) -> float:
    return math.sqrt(size * means.var(ddof=1) / draws)
