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
    """What `coverage` returns.

    Attributes
    ----------
    table : DataFrame
        A row an estimator, on the analysis scale: ``tau2``, ``mu``, and the ``_lower`` and
        ``_upper`` ends of ``ci`` (the mean), ``pi`` (a new true effect) and ``kde`` (observed
        effects).
    shapiro : tuple of float, or None
        W and the p-value of the Shapiro-Wilk test on the observed effects; None if all are equal.
    notes : tuple of str
        What a reader should know about these intervals.
    studies, level
        As given to `coverage`.
    """

    studies: Studies
    level: float
    table: pd.DataFrame
    shapiro: tuple[float, float] | None
    notes: tuple[str, ...]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the three intervals under each estimator, on ``ax`` or a new figure."""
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
    """Compare three intervals under each of the estimators CA, DL, PM, CA2 and DL2.

    They are the confidence and prediction intervals of `pool`, and the central interval of `kde`.

    Parameters
    ----------
    studies : Studies, DataFrame or path
        At least three studies, without a sampling covariance.
    adaptive : bool, default True
        As in `kde`.
    level : float, default 0.95
        The level of every interval.

    Returns
    -------
    CoverageResult

    References
    ----------
    Miladinovic, Kumar and Djulbegovic, "Kernel Density Estimation for Random-effects
    Meta-analysis", Figure 2.

    Examples
    --------
    >>> import bayesmeta as bm
    >>> result = bm.frequentist.coverage(bm.datasets.load("bcg"))
    >>> result.table["tau2"].round(3).tolist()
    [0.329, 0.309, 0.318, 0.318, 0.318]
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
