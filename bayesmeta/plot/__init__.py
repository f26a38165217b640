"""Figures, drawn with matplotlib.

Each function returns its axes, and changes none of matplotlib's settings. Axes of effects are
labelled in the units that people read, but their coordinates are on the analysis scale: a risk
ratio of 2 lies at ``log(2)``.
"""

from bayesmeta.plot._bubble import bubble
from bayesmeta.plot._check import predictive_check
from bayesmeta.plot._comparison import comparison
from bayesmeta.plot._forest import forest
from bayesmeta.plot._gmodel import gmodel
from bayesmeta.plot._inclusion import inclusion
from bayesmeta.plot._outliers import outliers
from bayesmeta.plot._predictive import predictive
from bayesmeta.plot._prior_posterior import prior_posterior
from bayesmeta.plot._trace import trace
from bayesmeta.plot._weights import mixture_weights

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
    "trace",
]
