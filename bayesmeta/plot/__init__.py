"""Figures, drawn with matplotlib.

Each function returns its axes, and changes none of matplotlib's settings. On an axis of effects,
the tick labels are back-transformed but the coordinates are on the analysis scale, so a risk ratio
of 2 lies at ``log(2)``.
"""

from bayesmeta.plot.bubble_plot import bubble
from bayesmeta.plot.filter_plot import publication_bias
from bayesmeta.plot.forest_plot import forest
from bayesmeta.plot.parameter_plots import inclusion, prior_posterior, trace
from bayesmeta.plot.predictive_plots import gmodel, mixture_weights, predictive, predictive_check
from bayesmeta.plot.score_plots import comparison, outliers

__all__ = [
    "bubble",
    "comparison",
    "forest",
    "gmodel",
    "inclusion",
    "mixture_weights",
    "outliers",
    "predictive",
    "predictive_check",
    "prior_posterior",
    "publication_bias",
    "trace",
]
