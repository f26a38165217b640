"""Which moderators the spike-and-slab prior keeps."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from bayesmeta._draw import bars
from bayesmeta._errors import InputError
from bayesmeta.plot import _inputs


def inclusion(fit: Any, *, ax: Axes | None = None) -> Axes:
    """Draw each term's posterior probability of being in the model, against the prior one.

    Parameters
    ----------
    fit : Fit or Analysis
        Of a model with ``select=True``. Of an analysis, the headline model is drawn.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    fit = _inputs.one_fit(fit)
    if "included" not in fit._reported:
        raise InputError("Inclusion probabilities need a model with moderators and select=True.")
    shares = pd.Series(fit._reported["included"].mean(axis=(0, 1)), fit.model._design.terms)
    shares = shares.sort_values(ascending=False, kind="stable")
    prior = fit.model._priors.selection.inclusion
    ax = bars.probabilities(shares, prior=prior, label="Posterior inclusion probability", ax=ax)
    return _inputs.marked(ax, fit)
