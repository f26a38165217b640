"""Every call to ArviZ, which is loaded on first use.

The diagnostics come from arviz-stats, which is the same under ArviZ 0.x and 1.x and loads in less
time than either.
"""

import warnings
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from bayesmeta.util.machine import without_collection
from bayesmeta.util.types import Array


@cache
def _stats() -> Any:
    with without_collection():
        from arviz_stats.base import array_stats
    return array_stats


def inference_data(groups: Mapping[str, Any]) -> Any:
    """ArviZ's container for xarray data sets: InferenceData in 0.x, and DataTree in 1.x."""
    import xarray

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.x announces 1.x on import
        import arviz
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)


def ess_and_r_hat(values: Array) -> tuple[float, float]:
    """Bulk ESS and rank-normalised split R-hat of (chain, draw) values; NaN for a constant."""
    if np.ptp(values) == 0:
        return np.nan, np.nan
    # ArviZ takes values that differ by less than 1e-15 for equal, whatever their units.
    values = (values - np.median(values)) / np.ptp(values)
    if len(values) == 1:
        values = values[0, values.shape[1] % 2 :].reshape(2, -1)
    # Ranking or folding two values changes nothing, and takes most of the time.
    binary = np.all((values == values.min()) | (values == values.max()))
    with np.errstate(all="ignore"):
        ess = _stats().ess(values, method="mean" if binary else "bulk")
        return float(ess), float(_stats().rhat(values, method="split" if binary else "rank"))


def relative_efficiency(log_likelihood: Array) -> float:
    """The ESS of a likelihood's mean over the number of its draws, of shape (chain, draw)."""
    values = np.exp(log_likelihood - log_likelihood.max())
    if np.ptp(values) < 1e-9:
        return 1.0
    with np.errstate(all="ignore"):
        share = float(_stats().ess(values, method="mean")) / values.size
    return share if np.isfinite(share) else 1.0


def smoothed_weights(log_likelihood: Array, efficiency: float) -> tuple[Array, float]:
    """Pareto-smoothed, normalised log weights that leave one term out, and the Pareto k.

    The lower the draws' relative ``efficiency``, the longer the tail that is smoothed.
    """
    raw = log_likelihood.min() - log_likelihood
    plain = raw - np.logaddexp.reduce(raw)
    # Weights that hardly vary, or that are capped at a common value, have no tail to fit.
    if raw.min() > -1e-6 or np.mean(raw > -1e-9) > 0.01:
        return plain, 0.0
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            weights, k = _stats().psislw(-raw, r_eff=efficiency)
        except ValueError:  # too few draws
            return plain, np.inf
    return (weights, float(k)) if np.isfinite(k) else (plain, np.inf)
