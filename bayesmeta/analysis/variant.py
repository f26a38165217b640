"""The likelihood and the priors that an analysis reports: those asked for, or those that suit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmeta.analysis.interpretation import Size
from bayesmeta.data.counts import Counts, counts_of, is_common
from bayesmeta.data.studies import Studies
from bayesmeta.models.prior_set import Priors
from bayesmeta.models.published import source_for
from bayesmeta.models.published_use import PUBLISHED
from bayesmeta.models.sets import ModelSet
from bayesmeta.samplers.counts.families import MEASURES
from bayesmeta.util import validate
from bayesmeta.util.errors import InputError

# docs/calibration.md shows how these were chosen.
#: Up to so many studies or clusters get published priors.
FEW = 10
#: Counts are sparse if some study has a cell of fewer than this.
SMALL_CELL = 5

SCALED, NORMAL, EXACT = "scaled", "normal", "exact"


@dataclass(frozen=True)
class Variant:
    likelihood: str = NORMAL
    #: None for the scaled defaults.
    priors: Priors = None
    #: Sentences on why it was chosen, or why the exact likelihood was not.
    reasons: tuple[str, ...] = ()

    @property
    def suffix(self) -> str:
        """What follows the names of its models. The models' own defaults have none."""
        kind = self.priors if isinstance(self.priors, str) else "own"
        return ", exact" * (self.likelihood == EXACT) + f", {kind} priors" * bool(self.priors)

    def of(self, usual: ModelSet) -> ModelSet:
        """Its forms of the model that the design calls for, and of the one that judges shapes."""
        names = ["three-level" if "three-level" in usual.models else "two-level", "smooth mixture"]
        own: dict[str, Any] = {"likelihood": self.likelihood, "priors": self.priors}
        found = {name: usual.models[name] for name in names if name in usual.models}
        return ModelSet({n + self.suffix: (kind, x | own) for n, (kind, x) in found.items()})


def choose_variant(studies: Studies, size: Size, priors: Priors, likelihood: str | None) -> Variant:
    """Whichever of ``priors`` and ``likelihood`` is None is chosen from the data."""
    reasons, counts = [], _counts(studies)
    if likelihood is None:
        likelihood = NORMAL
        if counts is not None and (small := int(is_sparse(counts).sum())):
            likelihood = NORMAL if is_common(counts) else EXACT
            reasons.append(_on_counts(small, size, likelihood))
    validate.choice("likelihood", likelihood, (NORMAL, EXACT))
    if isinstance(priors, str):
        validate.choice("priors", priors, (SCALED, PUBLISHED, "karabatsos"))
    elif priors is None and source_for(studies) is not None:
        units = "clusters" if size.clusters else "study" if size.effects == 1 else "studies"
        if size.independent <= FEW:
            priors = PUBLISHED
            reasons.append(
                f"With only {size.independent} {units}, the data say little of how much true "
                "effects vary, so published priors were used."
            )
        elif likelihood == EXACT and counts is not None and is_one_sided(counts):
            priors = PUBLISHED
            reasons.append(
                "The counts bound the effect on one side at most, so published priors were used, "
                "and the other limit rests on them."
            )
    return Variant(likelihood, None if priors == SCALED else priors, tuple(reasons))


def is_sparse(counts: Counts) -> Any:
    """For each study, whether it has a small cell."""
    others = np.inf if counts.is_rate else counts.sizes - counts.events
    return np.minimum(counts.events, others).min(axis=0) < SMALL_CELL


def is_one_sided(counts: Counts) -> bool:
    """Whether some group has no events, or only events, in every study."""
    full = False if counts.is_rate else (counts.events == counts.sizes).all(axis=1)
    return bool((~counts.events.any(axis=1) | full).any())


def _counts(studies: Studies) -> Counts | None:
    if studies.measure not in MEASURES or studies.sparse_covariance is not None:
        return None
    try:
        return counts_of(studies, "the exact likelihood")
    except InputError:  # The table has estimates alone, or ones that were adjusted.
        return None


def _on_counts(small: int, size: Size, likelihood: str) -> str:
    rows = "effects" if size.clusters else "studies"
    who = f"{small:,} of the {size.effects:,} {rows}" if size.effects > 1 else "The study"
    start = f"{who} {'has' if small == 1 else 'have'} a count below {SMALL_CELL}"
    if likelihood == EXACT:
        return (
            f"{start}, where the normal approximation is poor, so the counts themselves were "
            "modelled, with no correction for zeros."
        )
    return (
        f"{start}, where the normal approximation is poor. A risk ratio of common events has no "
        "exact likelihood, but the odds ratio has: read the table with measure='OR' (--measure OR)."
    )
