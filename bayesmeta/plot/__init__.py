"""Figures, drawn with matplotlib.

Each function returns its axes, and changes none of matplotlib's settings. Axes of effects are
labelled in the units that people read, but their coordinates are on the analysis scale: a risk
ratio of 2 lies at ``log(2)``.
"""

from bayesmeta.plot._forest import forest
from bayesmeta.plot._predictive import predictive

__all__ = ["forest", "predictive"]
