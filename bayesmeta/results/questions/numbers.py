"""What each question finds, as numbers that need no fit.

Every ``table`` is what the user sees, with effects on the scale that people read. Unless said
otherwise, all other effects are on the analysis scale, and ``measure`` is a code such as "RR".
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmeta.data.measures import find_measure
from bayesmeta.distribution import EffectDistribution
from bayesmeta.util.types import Array

INTERVAL = ["estimate", "lower", "upper"]
QUANTILES = ["lower", "q25", "median", "q75", "upper"]
#: The rows of the table of small-study effects.
WEIGHTED_EGGER, RANDOM_EGGER = "Egger (weighted regression)", "Egger (random effects)"
PET, PEESE = "PET", "PEESE"


class Interval(NamedTuple):
    estimate: float
    lower: float
    upper: float


def sides(rows: pd.DataFrame, cut: float) -> Array:
    """For each interval: 1 if it lies above the cut, −1 if below, and 0 if it includes it."""
    return np.asarray((rows["lower"] > cut).astype(int) - (rows["upper"] < cut))


def _shown(rows: pd.DataFrame, effects: list[str], measure: str | None) -> pd.DataFrame:
    return rows.assign(**find_measure(measure).back(rows[effects]))


@dataclass(frozen=True)
class Pooled:
    """The main result of a fit, with 95% intervals."""

    measure: str | None
    mean: Interval
    #: Where a new study's true effect lies, unless the model has one effect for all.
    new_study: tuple[float, float] | None
    #: Whether these are averages over the studies' moderators.
    moderated: bool = False
    #: The Monte Carlo half-widths of the mean, and of each limit of the new study's interval.
    mcci: float = 0.0
    new_study_mcci: tuple[float, float] = (0.0, 0.0)


@dataclass(frozen=True, eq=False)
class Probability:
    measure: str | None
    #: The thresholds as the user gave them, and the range between them on the analysis scale.
    above: float | None
    below: float | None
    bounds: tuple[float, float]
    of_mean: float
    #: The Monte Carlo half-width of `of_mean`.
    mcci: float
    of_new_study: float
    #: Draws of the mean effect.
    means: Array
    predictive: EffectDistribution

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame({"probability": {"mean": self.of_mean, "new study": self.of_new_study}})


@dataclass(frozen=True, eq=False)
class Heterogeneity:
    #: Intervals of the shares of the variance, in percent. I² comes first.
    table: pd.DataFrame
    level: float
    #: Whether the model lets true effects differ at all.
    estimated: bool = True
    #: Whether the variance is what some moderators leave.
    residual: bool = False


@dataclass(frozen=True, eq=False)
class StudyEffects:
    measure: str | None
    #: For each study, ``observed`` and the interval of its true effect.
    rows: pd.DataFrame
    pooled: float

    @property
    def table(self) -> pd.DataFrame:
        return _shown(self.rows, ["observed", *INTERVAL], self.measure)

    @property
    def most_moved(self) -> str:
        return str((self.rows["estimate"] - self.rows["observed"]).abs().idxmax())


@dataclass(frozen=True, eq=False)
class BayesFactors:
    #: The natural logarithm of the evidence for each thing tested, such as "effect".
    logs: pd.Series

    @property
    def table(self) -> pd.DataFrame:
        with np.errstate(over="ignore"):
            return pd.DataFrame({"bf10": np.exp(self.logs), "log_bf10": self.logs})


@dataclass(frozen=True, eq=False)
class Profile:
    """The distribution of a new study's effect along a moderator."""

    measure: str | None
    #: By the moderator's value: `QUANTILES`, ``skewness`` and ``n_modes``.
    rows: pd.DataFrame
    by_category: bool
    densities: list[EffectDistribution]
    #: Each study's moderator value ``x``, effect ``y`` and variance ``v``.
    studies: pd.DataFrame

    @property
    def table(self) -> pd.DataFrame:
        return _shown(self.rows, QUANTILES, self.measure)

    @property
    def ends(self) -> tuple[int, int]:
        """The two rows to contrast: the first and last, or the lowest and highest category."""
        medians = self.rows["median"]
        return (medians.argmin(), medians.argmax()) if self.by_category else (0, -1)


@dataclass(frozen=True, eq=False)
class Multimodality:
    #: The probabilities of one, two and more modes.
    shares: Array
    #: The sampling variance of the effects whose modes were counted.
    variance: float

    @property
    def table(self) -> pd.DataFrame:
        modes = pd.Index(["1", "2", "3 or more"], name="modes")
        return pd.DataFrame({"probability": self.shares}, modes)


@dataclass(frozen=True, eq=False)
class Clustering:
    #: The probability that each pair of studies shares a component.
    table: pd.DataFrame
    #: The studies' labels by group, from the lowest effects up. A group may have one study.
    groups: list[list[str]]


@dataclass(frozen=True, eq=False)
class SmallStudies:
    measure: str | None
    #: For each regression: the interval of the effect at no sampling error, and the slope.
    rows: pd.DataFrame
    pooled: float
    y: Array
    se: Array
    #: Whether the model treats the studies as independent, as Egger's tests do.
    independent: bool = True

    @property
    def table(self) -> pd.DataFrame:
        return _shown(self.rows, INTERVAL, self.measure)

    @property
    def p(self) -> float:
        return float(self.rows.loc[RANDOM_EGGER, "p"])

    @property
    def detected(self) -> bool:
        return self.p < 0.1


@dataclass(frozen=True)
class Skipped:
    """The checks that a sensitivity analysis left out. A reason completes "because ..."."""

    priors: str | None = None
    shape: str | None = None
    #: Whether the shape that was not tried is the non-normal one.
    shape_is_non_normal: bool = False
    #: How many studies another shape needs, if there are fewer.
    shape_needs: int | None = None
    #: How many studies were dropped in turn, if not all.
    dropped_only: int | None = None


@dataclass(frozen=True, eq=False)
class Sensitivity:
    measure: str | None
    #: The fit and then each check: the interval of the mean, ``tau`` and ``converged``.
    rows: pd.DataFrame
    #: The conclusion is the interval's side of this. Without one, it is the interval itself.
    cut: float | None
    level: float
    #: The Monte Carlo half-width of the fit's mean.
    mcci: float
    #: The row, if any, whose model ignores clusters that the fit allows for.
    unclustered: str | None = None
    skipped: Skipped = Skipped()

    @property
    def fitted(self) -> Interval:
        return Interval(*self.rows[INTERVAL].iloc[0])

    @property
    def overturns(self) -> pd.Series:
        if self.cut is None:
            return ~self.rows["estimate"].between(self.fitted.lower, self.fitted.upper)
        side = sides(self.rows, self.cut)
        return pd.Series(side != side[0], self.rows.index)

    @property
    def too_close_to_call(self) -> bool:
        """Whether Monte Carlo error alone could move the fit's interval across the cut."""
        if self.cut is None:
            return False
        # A 95% limit has about three times the Monte Carlo error of the mean.
        _, lower, upper = self.fitted
        return min(abs(lower - self.cut), abs(upper - self.cut)) < 3 * self.mcci

    @property
    def table(self) -> pd.DataFrame:
        return _shown(self.rows, INTERVAL, self.measure).assign(overturns=self.overturns)


@dataclass(frozen=True, eq=False)
class Cumulative:
    measure: str | None
    #: By the last study added: ``k``, the interval of the mean, ``tau`` and ``converged``.
    rows: pd.DataFrame
    #: How many steps were fitted, if not all.
    only_steps: int | None = None

    @property
    def table(self) -> pd.DataFrame:
        return _shown(self.rows, INTERVAL, self.measure)

    def clear_from(self, cut: float) -> int | None:
        """The row from which every interval lies on one side of the cut, if the last does."""
        side = sides(self.rows, cut)
        return int(np.flatnonzero(np.r_[True, side[:-1] != side[-1]])[-1]) if side[-1] else None
