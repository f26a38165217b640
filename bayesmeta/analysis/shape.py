"""What an analysis may say of the shape of the effects."""

from dataclasses import dataclass, field, replace
from enum import Enum, auto

from bayesmeta.analysis.evidence import Evidence, Outlier
from bayesmeta.data.places import STUDIES
from bayesmeta.distribution import EffectDistribution
from bayesmeta.results import marginals
from bayesmeta.results.about import Standing
from bayesmeta.results.fit import Fit
from bayesmeta.results.questions.quantities import is_moderated

# docs/background/validation.md shows how often these rules mislead.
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


class Place(Enum):
    """Where a shape lies, by the names of the two forms of the mixture with clusters."""

    WITHIN = "effects"
    BETWEEN = "clusters"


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
    #: Whether the model allows for clusters.
    clustered: bool = False
    #: Where it clearly lies, if it is clearly not normal.
    place: Place | None = None
    #: The modes within a typical cluster, if those are a finding and the overall ones are not.
    inner_modes: tuple[float, ...] = ()
    #: Whether the model clearly predicts better than the normal ones.
    not_normal: bool = field(default=False, compare=False)

    @property
    def is_named(self) -> bool:
        """Whether the reading names a long tail, or modes that no moderator accounts for."""
        return bool(self.tail or self.inner_modes or (len(self.modes) > 1 and not self.explained))

    @property
    def claim(self) -> tuple[int, bool, LongTail | None, int]:
        return len(self.modes), self.doubt is None, self.tail, len(self.inner_modes)


def judges_of(evidence: Evidence) -> list[str]:
    """The converged models that can take any shape, the best first.

    Where such models allow for the clusters, those that ignore them have no say.
    """
    fits = evidence.fits
    judges = [name for name in fits if fits[name].model.about.standing is Standing.ANY_SHAPE]
    judges = [name for name in judges if fits[name].model.cluster] or judges
    judges = [name for name in judges if fits[name].converged]
    return sorted(judges, key=lambda name: -evidence.scores(name)["elpd"].sum())


def find_shape(evidence: Evidence, outlier: Outlier | None) -> Shape | None:
    """None unless some converged model can take any shape."""
    if not (judges := judges_of(evidence)):
        return None
    fits = evidence.fits.items()
    rivals = [name for name, fit in fits if fit.model.about.standing.is_normal and fit.converged]
    shape = _judged(evidence, judges, rivals)
    if outlier is None or shape.claim == (1, True, None, 0):
        return shape
    rest = _judged(outlier.rest, judges, rivals)
    return shape if rest.claim == shape.claim else replace(rest, without_outlier=True)


def _judged(evidence: Evidence, judges: list[str], rivals: list[str]) -> Shape:
    """By the first of the judges."""
    judge, fit = judges[0], evidence.fits[judges[0]]
    better = all(evidence.is_better(judge, rival) for rival in rivals) if rivals else None
    shape = judge_shape(fit.predictive(at=STUDIES), better)
    # A normal model's distribution has several modes only where its moderators part the studies.
    counts = (len(evidence.fits[rival].predictive(at=STUDIES).modes) for rival in rivals)
    if 1 < len(shape.modes) <= max(counts, default=1):
        shape = replace(shape, doubt=None, explained=True)
    if fit.model.cluster is not None:
        shape = replace(shape, clustered=True)
        shape = _placed(shape, evidence, judges) if better and not shape.explained else shape
    error = max(shape.error, marginals.overall_mean(fit).mcci)
    return replace(shape, error=error, not_normal=bool(better))


def _place(fit: Fit) -> Place:
    return Place(fit.model.options()["assign"])


def _placed(shape: Shape, evidence: Evidence, judges: list[str]) -> Shape:
    """Add where the shape lies, for a mixture with clusters that beats the normal models."""
    fit = evidence.fits[judges[0]]
    others = [name for name in judges if _place(evidence.fits[name]) is not _place(fit)]
    if others and all(evidence.is_better(judges[0], name) for name in others):
        shape = replace(shape, place=_place(fit))
    found = len(shape.modes) > 1 and shape.doubt is None
    if found or _place(fit) is Place.BETWEEN or is_moderated(fit):
        return shape
    draws = fit.draws | {"tau_cluster": 0 * fit.draws["tau_cluster"]}
    inner = judge_shape(Fit(fit.model, draws, fit.sampler, fit.settings).predictive(), True)
    distinct = len(inner.modes) > 1 and inner.doubt is None
    return replace(shape, inner_modes=inner.modes) if distinct else shape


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
