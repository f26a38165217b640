"""The mean-square predictive error D(m)."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesmeta.answers.marked import Marked
from bayesmeta.data.studies import Studies
from bayesmeta.results.monte_carlo import half_width
from bayesmeta.results.protocols import Effects
from bayesmeta.util.display import Part, rounded
from bayesmeta.util.errors import listing
from bayesmeta.util.types import Array, Draws

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class PredictiveError(Marked):
    """D(m): the expected squared distance between the data and their replicates. Smaller is better.

    Attributes
    ----------
    kind
        ``"conditional"`` replicates a study given its own true effect; ``"marginal"`` gives it a
        new one; ``"replicated"``, from `dm`, takes the replicates of some ArviZ data.
    value, fit, penalty
        D(m) and its two terms: the squared errors of the predictive means, and the predictive
        variances.
    mcci
        The half-width of the 95% Monte Carlo interval of ``value``.
    pointwise
        Each study's part of D(m), by label. These sum to ``value``.
    table
        For each study ``fit``, ``penalty``, ``dm``, its root ``sqrt_dm``, and ``outlier``. An
        outlier's √D is 1.5 interquartile ranges above the upper quartile, and not merely because
        the study is imprecise: its ratio of fit to penalty is 3 such ranges above as well.
    """

    kind: str
    value: float
    fit: float
    penalty: float
    mcci: float
    table: pd.DataFrame

    @property
    def pointwise(self) -> pd.Series:
        return self.table["dm"]

    def _draw(self, ax: "Axes | None") -> "Axes":
        from bayesmeta.draw.bars import pointwise

        return pointwise(self.table["sqrt_dm"], self.table["outlier"], "√D", "outlier", ax=ax)

    def _body(self) -> list[Part]:
        outliers = self.table[self.table["outlier"]].sort_values("dm", ascending=False)
        return [
            f"{self.kind.capitalize()} D(m) = {rounded(self.value, 4)} ± {rounded(self.mcci, 2)} "
            f"(fit {rounded(self.fit, 4)} + penalty {rounded(self.penalty, 4)})\n"
            f"Outliers by √D: {listing(outliers.index) or 'none'}"
        ]


def predictive_error(
    studies: Studies, effects: Effects, draws: Iterable[Draws], kind: str
) -> PredictiveError:
    """D(m) from conditional means and variances, which are far less noisy than replicates."""
    y, totals = studies.y, list[Array]()
    gaps, errors = np.zeros(len(y)), np.zeros(len(y))
    moments = effects.true_moments if kind == "conditional" else effects.fresh_moments
    for d in draws:
        mean, variance = moments(d)
        gap = y - mean
        error = gap**2 + variance + effects.error_variance(d)
        gaps += gap.sum(axis=0)
        errors += error.sum(axis=0)
        totals.append(error.sum(axis=1))
    return from_sums(
        kind, pd.Index(studies.labels, name="study"), gaps, errors, np.concatenate(totals)
    )


def from_sums(
    kind: str, labels: pd.Index, gaps: Array, errors: Array, per_draw: Array
) -> PredictiveError:
    """From each study's summed errors and squared errors, and each draw's summed squared error."""
    dm, fit = errors / len(per_draw), (gaps / len(per_draw)) ** 2
    root = np.sqrt(dm)
    outlier = _far_out(root, 1.5) & _far_out(fit / np.maximum(dm - fit, 1e-12 * dm + 1e-300), 3)
    columns = {"fit": fit, "penalty": dm - fit, "dm": dm, "sqrt_dm": root, "outlier": outlier}
    table = pd.DataFrame(columns, index=labels)
    value, misfit = float(dm.sum()), float(fit.sum())
    return PredictiveError(kind, value, misfit, value - misfit, half_width(per_draw), table)


def _far_out(values: Array, ranges: float) -> Array:
    lower, upper = np.quantile(values, [0.25, 0.75])
    return np.asarray(values > upper + ranges * (upper - lower) + 1e-9 * upper)
