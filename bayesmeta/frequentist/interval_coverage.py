"""Confidence, prediction and kernel density intervals under the five moment estimators."""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesmeta.answers.phrases import impossible
from bayesmeta.answers.subgroup_wording import p_value
from bayesmeta.data.measures import find_measure
from bayesmeta.data.studies import Studies
from bayesmeta.frequentist import kernel_density, phrases, pooling
from bayesmeta.frequentist.inputs import independent, prepare
from bayesmeta.frequentist.tau2 import MOMENT_METHODS
from bayesmeta.util import validate
from bayesmeta.util.display import Part, Printable
from bayesmeta.util.errors import listing
from bayesmeta.util.types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = ["tau2", "mu", "ci_lower", "ci_upper", "pi_lower", "pi_upper", "kde_lower", "kde_upper"]
_SHAPIRO_LIMIT = 5000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CoverageResult(Printable):
    """The comparison of intervals that `coverage` returns.

    Attributes
    ----------
    table : pandas.DataFrame
        One row per estimator of τ², on the analysis scale. The columns are ``tau2``, ``mu``, and
        the limits of three intervals: ``ci_lower`` and ``ci_upper`` for the mean, ``pi_lower`` and
        ``pi_upper`` for the true effect in a new study, and ``kde_lower`` and ``kde_upper`` for
        observed effects.
    shapiro : tuple of float or None
        The statistic W and the p-value of the Shapiro-Wilk test of the observed effects, or None if
        the effects are all equal.
    notes : tuple of str
        Remarks that are printed with the result.
    studies : Studies
        The studies that were used.
    level : float
        The level of every interval.
    """

    studies: Studies
    level: float
    table: pd.DataFrame
    shapiro: tuple[float, float] | None
    notes: tuple[str, ...]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the confidence, prediction and kernel density intervals under each estimator.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is created.

        Returns
        -------
        matplotlib.axes.Axes
            The axes with the plot.

        Examples
        --------
        >>> ax = bm.frequentist.coverage(bm.datasets.load("bcg")).plot()
        """
        from bayesmeta.draw.coverage import draw

        level = phrases.as_level(self.level)
        return draw(self.table, self.studies.measure, level, self._normality(), ax)

    def _normality(self) -> str:
        if self.shapiro is None:
            return ""
        w, p = self.shapiro
        return f"Shapiro-Wilk test of the observed effects: W = {w:.3f}, {p_value(p)}"

    def _parts(self) -> list[Part]:
        scale = find_measure(self.studies.measure)
        title = (
            f"{phrases.as_level(self.level)} confidence, prediction and kernel density intervals"
        )
        effects = self.table[_COLUMNS[1:]]
        table = self.table.assign(**effects.clip(*scale.bounds))
        doubt = impossible(self.studies.measure, effects.to_numpy().ravel())
        parts: list[Part] = [f"{title}\n{self.studies.heading()}", table, doubt]
        if scale.is_transformed:
            parts += [f"On the {scale.reported} scale:", scale.back(effects)]
        return [*parts, self._normality(), kernel_density.CAVEAT, *self.notes]


def coverage(studies: Any, *, adaptive: bool = True, level: float = 0.95) -> CoverageResult:
    """Compare three kinds of interval under the estimators CA, DL, PM, CA2 and DL2 of τ².

    These are the confidence and prediction intervals of `pool`, and the central interval of the
    density that `kde` estimates.

    Parameters
    ----------
    studies : Studies, pandas.DataFrame or path-like
        At least three studies, without a sampling covariance.
    adaptive : bool, default True
        Whether the kernels are wider where effects are sparse and narrower where they are dense.
    level : float, default 0.95
        The level of every interval.

    Returns
    -------
    CoverageResult
        The table of intervals on the analysis scale, and a test of normality.

    References
    ----------
    Miladinovic, Kumar and Djulbegovic, "Kernel Density Estimation for Random-effects
    Meta-analysis", Figure 2.

    Examples
    --------
    >>> result = bm.frequentist.coverage(bm.datasets.load("bcg"))
    >>> result.table["tau2"].round(3).to_dict()
    {'CA': 0.329, 'DL': 0.309, 'PM': 0.318, 'CA2': 0.318, 'DL2': 0.318}
    """
    level = validate.probability("level", level)
    sample = prepare(independent(studies, "coverage"), None, spare=2, user="A prediction interval")
    rows = []
    for method in MOMENT_METHODS:
        pooled = pooling.fit(sample, method, level)
        density = kernel_density.kde(sample.studies, method=method, adaptive=adaptive).predictive()
        intervals = (*pooled.ci, *pooled.predictive().interval(level), *density.interval(level))
        rows.append((pooled.tau2, pooled.mu, *intervals))
    table = pd.DataFrame(rows, index=list(MOMENT_METHODS), columns=_COLUMNS)
    shapiro, notes = _shapiro_wilk(sample.y)
    if zero := listing(table.index[table["tau2"] == 0]):
        notes = (f"τ² is estimated as 0, on its boundary, by {zero}.", *notes)
    return CoverageResult(
        studies=sample.studies, level=level, table=table, shapiro=shapiro, notes=notes
    )


def _shapiro_wilk(y: Array) -> tuple[tuple[float, float] | None, tuple[str, ...]]:
    from scipy import stats

    if np.ptp(y) == 0:
        return None, ("All effects are equal, so their normality cannot be tested.",)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*N > 5000")
        w, p = stats.shapiro((y - y.mean()) / y.std())
    rough = f"The Shapiro-Wilk p-value is only approximate beyond {_SHAPIRO_LIMIT:,} studies."
    return (float(w), float(p)), (rough,) if len(y) > _SHAPIRO_LIMIT else ()
