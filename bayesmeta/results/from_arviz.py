"""D(m) and Monte Carlo intervals for ArviZ data, whatever model they come from."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesmeta.results.dm import PredictiveError, from_sums
from bayesmeta.results.monte_carlo import interval_table
from bayesmeta.util import validate
from bayesmeta.util.errors import InputError
from bayesmeta.util.types import Array

_FEWEST_DRAWS = 4
_REMEDIES = {
    "posterior": "Give what pymc.sample returns.",
    "posterior_predictive": "Run pymc.sample_posterior_predictive with extend_inferencedata=True.",
    "observed_data": "Give ArviZ data that hold the observations too.",
}


def dm(idata: Any, *, var_name: str | None = None) -> PredictiveError:
    """Compute the predictive error D(m) of any PyMC model from its posterior predictive draws.

    The result is conditional on whatever those draws are conditional on. The replicates in
    `Fit.idata` have new true effects, so for them it estimates ``fit.dm("marginal")``.

    Parameters
    ----------
    idata : arviz.InferenceData or xarray.DataTree
        ArviZ data with the groups ``posterior_predictive`` and ``observed_data``.
    var_name : str, optional
        The observed variable to score. The default is the only one, or ``"y"`` if there are
        several.

    Returns
    -------
    PredictiveError
        D(m), its two terms and the contribution of each observation.

    References
    ----------
    Gelfand and Ghosh (1998). Model choice: a minimum posterior predictive loss approach. Biometrika
    85, 1–11.

    Examples
    --------
    >>> fit = bm.TwoLevel(bm.datasets.load("bcg")).fit(seed=1)
    >>> error = bm.dm(fit.idata)
    >>> abs(error.value - fit.dm("marginal").value) < 3 * error.mcci
    True
    """
    predicted, observed = _group(idata, "posterior_predictive"), _group(idata, "observed_data")
    if not (names := [str(name) for name in predicted if name in observed]):
        raise InputError("No variable of posterior_predictive is in observed_data. Predict one.")
    if var_name is None and len(names) > 1 and "y" not in names:
        raise InputError(f"Say which of {', '.join(names)} to score, through var_name=.")
    default = "y" if "y" in names else names[0]
    name = validate.choice("var_name", default if var_name is None else var_name, names)
    data = observed[name]
    replicates = _draws(predicted[name].transpose(..., *data.dims, missing_dims="ignore"))
    if replicates[0, 0].size != data.size:
        raise InputError(
            f"{name!r} has {data.size} observations, but {replicates[0, 0].size} predictions. "
            "Predict the data that were fitted."
        )
    gaps = data.to_numpy().ravel() - replicates.reshape(-1, data.size)
    labels = pd.Index(_labels(data), name=", ".join(map(str, data.dims)))
    if not (finite := np.isfinite(gaps).all(axis=0)).all():
        raise InputError(
            f"{name}[{labels[~finite][0]}] is not finite, in the data or in a prediction. Leave "
            "missing observations out of the model."
        )
    return from_sums("replicated", labels, gaps.sum(0), (gaps**2).sum(0), (gaps**2).sum(1))


def mcci(idata: Any, *, var_names: Sequence[str] | None = None) -> pd.DataFrame:
    """Estimate the Monte Carlo error of the posterior means and variances of any PyMC model.

    The errors are half-widths of 95% Monte Carlo intervals, estimated by batch means.

    Parameters
    ----------
    idata : arviz.InferenceData or xarray.DataTree
        ArviZ data with the group ``posterior``.
    var_names : list of str, optional
        The variables to include. By default all are included.

    Returns
    -------
    pandas.DataFrame
        One row per element of each variable, with the ``mean`` and ``variance`` of its draws, and
        their half-widths ``mean_mcci`` and ``variance_mcci``.

    References
    ----------
    Jones, Haran, Caffo and Neath (2006). Fixed-width output analysis for Markov chain Monte Carlo.
    Journal of the American Statistical Association 101, 1537–1547.

    Examples
    --------
    >>> fit = bm.TwoLevel(bm.datasets.load("bcg")).fit(seed=1)
    >>> table = bm.mcci(fit.idata, var_names=["mu", "tau"])
    >>> list(table.index), list(table.columns)
    (['mu', 'tau'], ['mean', 'mean_mcci', 'variance', 'variance_mcci'])
    """
    posterior = _group(idata, "posterior")
    known = [str(name) for name in posterior]
    names = known if var_names is None else [var_names] if isinstance(var_names, str) else var_names
    rows = {}
    for name in names:
        variable = posterior[validate.choice("var_names", name, known)]
        values = _draws(variable)
        columns = np.moveaxis(values.reshape(*values.shape[:2], -1), -1, 0)
        for label, column in zip(_labels(variable), columns, strict=True):
            rows[f"{name}[{label}]" if values.ndim > 2 else name] = column
    return interval_table(rows)


def _group(idata: Any, name: str) -> Any:
    """A group's variables by name, from InferenceData or a DataTree."""
    if hasattr(type(idata), "idata"):
        raise InputError("Give ArviZ data, such as fit.idata. A fit has its own dm() and mcci().")
    if (variables := getattr(getattr(idata, name, None), "data_vars", None)) is None:
        raise InputError(f"This {type(idata).__name__} has no group {name}. {_REMEDIES[name]}")
    return variables


def _draws(variable: Any) -> Array:
    """Shape (chain, draw, ...)."""
    count = variable.sizes.get("chain", 0) * variable.sizes.get("draw", 0)
    if count < _FEWEST_DRAWS:
        raise InputError(
            f"{variable.name!r} needs the dimensions chain and draw, with {_FEWEST_DRAWS} draws "
            "or more."
        )
    return np.asarray(variable.transpose("chain", "draw", ...), dtype=float)


def _labels(variable: Any) -> list[str]:
    axes = [variable[dim].to_numpy() for dim in variable.dims if dim not in ("chain", "draw")]
    places = np.ndindex(*map(len, axes))
    return [", ".join(str(axis[i]) for axis, i in zip(axes, at, strict=True)) for at in places]
