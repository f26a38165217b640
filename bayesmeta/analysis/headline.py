"""The model to report. The design chooses it, and only clear evidence overturns that."""

from dataclasses import dataclass, field
from enum import Enum, auto

from bayesmeta.analysis.evidence import Evidence, Outlier, find_outlier
from bayesmeta.results.compare import CLEAR_DIFFERENCE


class PassedOver(Enum):
    """Why a model with a much higher score is not reported."""

    UNCONVERGED = auto()
    TOO_NARROW = auto()
    UNCLEAR = auto()
    UNRELIABLE = auto()
    ONE_ROW = auto()


@dataclass(frozen=True, eq=False)
class Choice:
    headline: str
    #: The model that the design calls for.
    conventional: str
    outlier: Outlier | None = None
    passed_over: dict[str, PassedOver] = field(default_factory=dict)
    #: The converged models that clearly predict worse than the headline.
    worse: tuple[str, ...] = ()


def choose(evidence: Evidence) -> Choice:
    """The most conventional model that no other reportable one clearly beats.

    A win counts only if it holds without the outlier, where there is one.
    """
    names = sorted(_reportable(evidence), key=lambda name: preference(evidence, name))
    outlier = find_outlier(evidence, names[0])

    def beats(rival: str, name: str) -> bool:
        return evidence.is_better(rival, name) and (
            outlier is None or outlier.rest.is_better(rival, name)
        )

    headline = next(name for name in names if not any(beats(rival, name) for rival in names))
    ahead = [name for name in evidence.fits if evidence.lead(name, headline) >= CLEAR_DIFFERENCE]
    converged = [name for name, fit in evidence.fits.items() if fit.converged]
    return Choice(
        headline,
        names[0],
        outlier,
        {name: _reason(evidence, name, headline, names) for name in ahead},
        tuple(name for name in converged if evidence.is_better(headline, name)),
    )


def _reportable(evidence: Evidence) -> list[str]:
    """Unconverged fits, and models whose intervals are too short, only if nothing else will do."""
    fits = evidence.fits
    usable = [name for name in fits if fits[name].converged] or list(fits)
    return [name for name in usable if fits[name].model.about.standing.covers] or usable


def preference(evidence: Evidence, name: str) -> tuple[bool, int, bool, int, int, float]:
    """Allowing for the groupings comes first, then no filter, normal effects and fewer terms."""
    model = evidence.fits[name].model
    return (
        evidence.cluster is not None and model.is_independent(),
        -len(model.further_groupings),
        model.bias is not None,
        model.about.standing,
        len(model.design.terms),
        -evidence.scores(name)["elpd"].sum(),
    )


def _reason(evidence: Evidence, name: str, headline: str, reportable: list[str]) -> PassedOver:
    if name not in reportable:
        return PassedOver.TOO_NARROW if evidence.fits[name].converged else PassedOver.UNCONVERGED
    if evidence.is_better(name, headline):
        return PassedOver.ONE_ROW
    return PassedOver.UNRELIABLE if evidence.seems_better(name, headline) else PassedOver.UNCLEAR
