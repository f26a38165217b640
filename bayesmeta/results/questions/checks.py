"""What the questions that refit a model find, as numbers that need no fit.

The conventions are those of `numbers`.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesmeta.results.questions.numbers import Interval, shown
from bayesmeta.results.questions.precision import Chance
from bayesmeta.results.questions.scope import Condition, Units
from bayesmeta.util.types import INTERVAL, Array

if TYPE_CHECKING:
    from bayesmeta.frequentist.asymmetry import RankTest

#: The rows of the table of small-study effects.
WEIGHTED_EGGER, RANDOM_EGGER = "Egger (weighted regression)", "Egger (random effects)"
PET, PEESE = "PET", "PEESE"
WEIGHTED_PEESE, CONDITIONAL = "PEESE (weighted regression)", "PET-PEESE (weighted regression)"
#: The customary level of Egger's test, which has little power.
_ALPHA = 0.1
#: Columns that the table leaves out. ``rank`` counts the coefficients that the data determine.
_HIDDEN = ["mcci", "tau_mcci", "slope_mcci", "p_mcci", "rank"]


def sides(rows: pd.DataFrame, cut: float) -> Array:
    """For each interval: 1 if it lies above the cut, −1 if below, and 0 if it includes it."""
    return np.asarray((rows["lower"] > cut).astype(int) - (rows["upper"] < cut))


@dataclass(frozen=True, eq=False)
class Refits:
    """The mean effect under several models."""

    measure: str | None
    units: Units
    condition: Condition
    #: For each model, the interval of the mean, its ``mcci``, and columns of the question's own.
    rows: pd.DataFrame
    level: float

    @property
    def table(self) -> pd.DataFrame:
        return shown(self.rows, INTERVAL, self.measure).drop(columns=_HIDDEN, errors="ignore")

    @property
    def undetermined(self) -> list[str]:
        """The refits that have lost what the whole data say of some slope."""
        return list(self.rows.index[self.rows["rank"] < self.rows["rank"].max()])


@dataclass(frozen=True, eq=False)
class Filling:
    """The studies that trim-and-fill adds, if any, and its mean before and after."""

    side: str
    y: Array
    se: Array
    before: float
    after: float


@dataclass(frozen=True, eq=False)
class SmallStudies(Refits):
    """Each row is a regression: the effect at no sampling error, and the slope."""

    pooled: float
    pooled_mcci: float
    y: Array
    se: Array
    #: The rows whose fits have not converged.
    unconverged: list[str]
    rank_test: "RankTest"
    moderated: bool
    #: Whether the conditional estimate is PEESE's. Without a value of no effect there is none.
    takes_peese: bool | None
    #: None where trim-and-fill does not apply.
    filling: Filling | None
    #: Whether the fit is of counts, most of which are small.
    sparse: bool

    @property
    def table(self) -> pd.DataFrame:
        table = super().table
        table.attrs["rank_test"] = self.rank_test._asdict()
        return table

    @property
    def by_ranks(self) -> int:
        """The sign of the rank correlation if that is clear, and else 0."""
        return int(np.sign(self.rank_test.statistic)) if self.rank_test.p < _ALPHA else 0

    @property
    def p(self) -> float:
        return float(self.rows["p"][RANDOM_EGGER])

    @property
    def by_egger(self) -> int:
        """The sign of the slope of Egger's test if that is clear, and else 0."""
        return int(np.sign(self.rows["slope"][RANDOM_EGGER])) if self.p < _ALPHA else 0

    @property
    def by_pet(self) -> int:
        """The same for PET, which allows for dependence as the fitted model does."""
        rising = self.rows["p_positive"][PET]
        return int(rising > 1 - _ALPHA / 2) - int(rising < _ALPHA / 2)

    def chance_of_slope(self, sign: int) -> Chance:
        rising, mcci = self.rows.loc[PET][["p_positive", "p_mcci"]]
        return Chance(rising if sign > 0 else 1 - rising, mcci)


@dataclass(frozen=True)
class Skipped:
    """The checks that a sensitivity analysis left out. A reason completes "because ..."."""

    priors: str | None = None
    shape: str | None = None
    #: Whether the shape that was not tried is the non-normal one.
    shape_is_non_normal: bool = False
    #: How many studies another shape needs, if there are fewer.
    shape_needs: int | None = None


@dataclass(frozen=True, eq=False)
class Sensitivity(Refits):
    """The rows are the fit and then each check, with ``tau`` and ``converged``."""

    #: The conclusion is the interval's side of this. Without one, estimates are compared.
    cut: float | None
    #: How many studies, or clusters if there are several, were dropped in turn.
    dropped: int
    #: The row, if any, whose model ignores a dependence that the fit allows for.
    unclustered: str | None
    skipped: Skipped
    #: What there is to say of the check of a publication filter, or of its absence.
    on_filter: str = ""

    @property
    def fitted(self) -> Interval:
        return Interval(*self.rows[INTERVAL].iloc[0])

    @property
    def counted(self) -> pd.DataFrame:
        """The checks that have converged."""
        checks = self.rows.iloc[1:]
        return checks[checks["converged"]]

    @property
    def overturns(self) -> pd.Series:
        if self.cut is None:
            return ~self.rows["estimate"].between(self.fitted.lower, self.fitted.upper)
        side = sides(self.rows, self.cut)
        return pd.Series(side != side[0], self.rows.index)

    @property
    def too_close_to_call(self) -> list[str]:
        """The rows whose interval Monte Carlo error alone could move across the cut."""
        if self.cut is None:
            return []
        # A 95% limit has about three times the Monte Carlo error of the mean.
        gaps = (self.rows[["lower", "upper"]] - self.cut).abs().min(axis=1)
        return list(self.rows.index[(gaps < 3 * self.rows["mcci"]) & self.rows["converged"]])

    @property
    def table(self) -> pd.DataFrame:
        return super().table.assign(overturns=self.overturns)


@dataclass(frozen=True, eq=False)
class Cumulative(Refits):
    """The rows go by the last study added, with ``k``, ``tau`` and ``converged``."""

    #: The column that orders the studies, if any.
    by: str | None
    descending: bool

    def clear_from(self, cut: float) -> int | None:
        """The row from which every interval lies on one side of the cut, if the last does."""
        side = sides(self.rows, cut)
        return int(np.flatnonzero(np.r_[True, side[:-1] != side[-1]])[-1]) if side[-1] else None
