"""What an analysis may say of the shape of the effects."""

from dataclasses import dataclass, replace
from enum import Enum, auto

from bayesmeta.analysis.evidence import Evidence, Outlier
from bayesmeta.data.places import STUDIES
from bayesmeta.distribution import EffectDistribution
from bayesmeta.results import marginals
from bayesmeta.results.about import Standing

# docs/calibration.md shows how often these rules mislead.
#: Modes are a finding only if they all have this prominence, and the mixture predicts better.
_DISTINCT = 0.25
#: The ratio of the 95% interval's two arms, and of its width to that of the 50% interval (2.9 for
#: a normal distribution), beyond which tails are called long.
_LOPSIDED, _HEAVY = 1.5, 4.0


class Doubt(Enum):
    """Why several modes are only a hint."""

    NO_RIVAL = auto()
    NO_BETTER = auto()
    INDISTINCT = auto()


class LongTail(Enum):
    LOW = auto()
    HIGH = auto()
    BOTH = auto()


@dataclass(frozen=True)
class Shape:
    """The shape of the effects over all the studies, as a model that can take any finds it."""

    #: On the analysis scale, and how closely they are known.
    modes: tuple[float, ...]
    error: float = 0.0
    #: Of several modes: why they are only a hint, or else whether the moderators make them.
    doubt: Doubt | None = None
    explained: bool = False
    #: Of one mode.
    tail: LongTail | None = None
    #: Whether this is the shape without the outlier, which alone would change what is said.
    without_outlier: bool = False

    @property
    def claim(self) -> tuple[int, bool, LongTail | None]:
        return len(self.modes), self.doubt is None, self.tail


def find_shape(evidence: Evidence, outlier: Outlier | None) -> Shape | None:
    """None unless some converged model can take any shape."""
    fits = {name: fit for name, fit in evidence.fits.items() if fit.converged}
    standings = {name: fit.model.about.standing for name, fit in fits.items()}
    judges = [name for name in fits if standings[name] is Standing.ANY_SHAPE]
    if not judges:
        return None
    judge = max(judges, key=lambda name: evidence.scores(name)["elpd"].sum())
    rivals = [name for name in fits if standings[name].is_normal]
    shape = _judged(evidence, judge, rivals)
    if outlier is None or shape.claim == (1, True, None):
        return shape
    rest = _judged(outlier.rest, judge, rivals)
    return shape if rest.claim == shape.claim else replace(rest, without_outlier=True)


def _judged(evidence: Evidence, judge: str, rivals: list[str]) -> Shape:
    fit = evidence.fits[judge]
    better = all(evidence.is_better(judge, rival) for rival in rivals) if rivals else None
    shape = judge_shape(fit.predictive(at=STUDIES), better)
    # A normal model's distribution has several modes only where its moderators part the studies.
    counts = (len(evidence.fits[rival].predictive(at=STUDIES).modes) for rival in rivals)
    if 1 < len(shape.modes) <= max(counts, default=1):
        shape = replace(shape, doubt=None, explained=True)
    return replace(shape, error=max(shape.error, marginals.overall_mean(fit).mcci))


def judge_shape(density: EffectDistribution, better: bool | None) -> Shape:
    """``better`` is whether the model beats the normal ones, or None if there are none."""
    lower, upper = density.interval(0.5)
    shape = Shape(tuple(density.modes), (upper - lower) / 100)
    if len(shape.modes) == 1:
        return replace(shape, tail=_long_tail(density) if better else None)
    if not better:
        return replace(shape, doubt=Doubt.NO_RIVAL if better is None else Doubt.NO_BETTER)
    distinct = density.count_modes(_DISTINCT) == len(shape.modes)
    return replace(shape, doubt=None if distinct else Doubt.INDISTINCT)


def _long_tail(density: EffectDistribution) -> LongTail | None:
    """Quantiles judge the tails, because a mixture's higher moments are mostly prior."""
    first, lower, median, upper, last = density.quantile([0.025, 0.25, 0.5, 0.75, 0.975])
    balance = (last - median) / (median - first)
    if max(balance, 1 / balance) > _LOPSIDED:
        return LongTail.HIGH if balance > 1 else LongTail.LOW
    return LongTail.BOTH if last - first > _HEAVY * (upper - lower) else None
