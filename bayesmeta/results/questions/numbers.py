"""What each question finds in a fit, as numbers that need no fit. Refits are in `checks`.

Every ``table`` is what the user sees, with back-transformed effects. Unless said otherwise, all
other effects are on the analysis scale, and ``measure`` is a code such as "RR". An ``mcci`` is a
Monte Carlo half-width, which is 0 for what is exact.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayesmeta.data.measures import find_measure
from bayesmeta.distribution import EffectDistribution
from bayesmeta.results.questions.precision import Chance
from bayesmeta.results.questions.scope import Condition, Units
from bayesmeta.util.types import INTERVAL, Array

if TYPE_CHECKING:
    from bayesmeta.results.marginals import Marginal

QUANTILES = ["lower", "q25", "median", "q75", "upper"]


class Interval(NamedTuple):
    estimate: float
    lower: float
    upper: float


def shown(rows: pd.DataFrame, effects: list[str], measure: str | None) -> pd.DataFrame:
    """The rows with some columns back-transformed, and truncated to the range of the measure."""
    return rows.assign(**find_measure(measure).shown(rows[effects]))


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
class Chances:
    """The probabilities of passing a threshold, under one condition."""

    condition: Condition
    of_mean: Chance
    of_new_study: Chance
    mean: "Marginal"
    predictive: EffectDistribution


@dataclass(frozen=True, eq=False)
class Probability:
    measure: str | None
    units: Units
    #: The thresholds as the user gave them, and the range between them on the analysis scale.
    above: float | None
    below: float | None
    bounds: tuple[float, float]
    asked: Chances
    #: The average over the studies' moderators, if there are some and no condition was given.
    overall: Chances | None
    #: Whether that average has another mean than the average moderators have.
    means_differ: bool
    #: Whether the model lets true effects differ at all.
    varies: bool
    #: What `doubt_of_phi` says.
    doubt: str

    @property
    def leading(self) -> Chances:
        return self.overall or self.asked

    @property
    def chances(self) -> dict[str, Chance]:
        rows = {"mean": self.asked.of_mean, "new study": self.asked.of_new_study}
        if self.overall is not None:
            rows |= {"mean, overall": self.overall.of_mean} if self.means_differ else {}
            rows["new study, overall"] = self.overall.of_new_study
        return rows

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame({"probability": {name: x.share for name, x in self.chances.items()}})


@dataclass(frozen=True, eq=False)
class Heterogeneity:
    #: Intervals of the shares of the variance, in percent. I² comes first.
    table: pd.DataFrame
    #: For each row of the table.
    mcci: Array
    level: float
    measure: str | None
    units: Units
    #: The median and the interval of the SD of the true effects, unless the model has none.
    tau: Interval | None
    tau_mcci: float = 0.0
    #: Whether the variance is what some moderators leave.
    residual: bool = False
    #: Whether the model gives all effects of a cluster the same true effect.
    shared: bool = False
    #: Whether the effects are independent, and Cochran's Q is below its degrees of freedom.
    alike: bool = False
    #: What `doubt_of_phi` says or, with further groupings, the model's caveat.
    doubt: str = ""


@dataclass(frozen=True, eq=False)
class StudyEffects:
    measure: str | None
    units: Units
    #: For each study, ``observed`` and the interval of its true effect.
    rows: pd.DataFrame
    mcci: Array
    level: float
    pooled: float
    #: Whether the model lets true effects differ by more than their moderators.
    varies: bool
    moderated: bool
    #: What `doubt_of_phi` says.
    doubt: str

    @property
    def table(self) -> pd.DataFrame:
        return shown(self.rows, ["observed", *INTERVAL], self.measure)

    @property
    def most_moved(self) -> int:
        return int((self.rows["estimate"] - self.rows["observed"]).abs().argmax())


@dataclass(frozen=True, eq=False)
class BayesFactors:
    measure: str | None
    #: The natural logarithm of the evidence for each thing tested, such as "effect".
    logs: pd.Series
    moderated: bool

    @property
    def table(self) -> pd.DataFrame:
        with np.errstate(over="ignore"):
            return pd.DataFrame({"bf10": np.exp(self.logs), "log_bf10": self.logs})


@dataclass(frozen=True, eq=False)
class Profile:
    """The distribution of a new study's effect along a moderator."""

    measure: str | None
    units: Units
    #: Where the other moderators are held.
    condition: Condition
    #: By the moderator's value: `QUANTILES`, ``skewness`` and ``n_modes``.
    rows: pd.DataFrame
    #: For each row and quantile.
    mcci: pd.DataFrame
    level: float
    by_category: bool
    #: Whether the model lets true effects differ by more than their moderators.
    varies: bool
    densities: list[EffectDistribution]
    #: Each study's moderator value ``x``, effect ``y`` and variance ``v``.
    studies: pd.DataFrame
    #: What `doubt_of_phi` says.
    doubt: str
    #: The sampling variance that was added in each row.
    variances: Array

    @property
    def table(self) -> pd.DataFrame:
        return shown(self.rows, QUANTILES, self.measure)

    @property
    def ends(self) -> list[int]:
        """The rows to contrast: the first and last, or the lowest and highest category."""
        medians = self.rows["median"]
        ends = (medians.argmin(), medians.argmax()) if self.by_category else (0, len(medians) - 1)
        return list(dict.fromkeys(map(int, ends)))


@dataclass(frozen=True, eq=False)
class Multimodality:
    measure: str | None
    units: Units
    condition: Condition
    #: The probabilities of one, two and more modes.
    chances: dict[str, Chance]
    #: The sampling variance of the effects whose modes were counted.
    variance: float
    #: Whether the model multiplies that variance by phi.
    inflated: bool
    #: What `doubt_of_phi` says.
    doubt: str
    #: With a component for each effect: the chance of several modes without the cluster effects.
    within: Chance | None = None
    clustered: bool = False

    @property
    def several(self) -> Chance:
        return Chance(1 - self.chances["1"].share, self.chances["1"].mcci)

    @property
    def table(self) -> pd.DataFrame:
        shares = [x.share for x in self.chances.values()]
        return pd.DataFrame({"probability": shares}, pd.Index(list(self.chances), name="modes"))


@dataclass(frozen=True, eq=False)
class Clustering:
    #: The probability that each pair of studies shares a component.
    table: pd.DataFrame
    #: The studies' labels by group, from the lowest effects up. A group may have one study.
    groups: list[list[str]]
    #: Whether the components hold only what the slopes of some moderators leave.
    residual: bool
    #: What has a component: "studies", "effects" or "clusters".
    units: str = "studies"
