"""The likelihood and the priors that an analysis reports: those asked for, or those that suit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmeta.analysis.interpretation import Size
from bayesmeta.data.counts import Counts, counts_of, is_common
from bayesmeta.data.studies import Studies
from bayesmeta.models.prior_set import Priors
from bayesmeta.models.published import Source, source_for
from bayesmeta.models.published_use import PUBLISHED
from bayesmeta.models.sets import ModelSet
from bayesmeta.samplers.counts.families import MEASURES
from bayesmeta.util import validate
from bayesmeta.util.errors import InputError
from bayesmeta.util.types import Array

# docs/calibration.md shows how these were chosen.
#: Up to so many studies or clusters get published priors, and more if their counts are modelled.
FEW, FEW_IF_EXACT = 10, 20
#: Counts are sparse if some cell is empty, or half the studies have one of fewer than this.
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


def choose_variant(
    studies: Studies, size: Size, priors: Priors = None, likelihood: str | None = None
) -> Variant:
    """Whichever of ``priors`` and ``likelihood`` is None is chosen from the data."""
    counts, on_counts, on_priors = _counts(studies), "", ""
    if likelihood is None:
        likelihood, on_counts = _suited_likelihood(counts, size)
    validate.choice("likelihood", likelihood, (NORMAL, EXACT))
    if isinstance(priors, str):
        validate.choice("priors", priors, (SCALED, PUBLISHED, "karabatsos"))
    elif priors is None and (source := source_for(studies)) is not None:
        modelled = counts if likelihood == EXACT else None
        priors, on_priors = _suited_priors(source, size, modelled)
    reasons = tuple(filter(None, [on_counts, on_priors]))
    return Variant(likelihood, None if priors == SCALED else priors, reasons)


def _suited_likelihood(counts: Counts | None, size: Size) -> tuple[str, str]:
    if counts is None:
        return NORMAL, ""
    least = least_cells(counts)
    empty, small = int((least == 0).sum()), int((least < SMALL_CELL).sum())
    if not empty and 2 * small < len(least):
        return NORMAL, ""
    count, what = (empty, "a zero cell") if empty else (small, f"a count below {SMALL_CELL}")
    rows = "effects" if size.clusters else "studies"
    who = f"In {count:,} of the {size.effects:,} {rows}" if size.effects > 1 else "In this study"
    start = f"{who} there is {what}, which makes the normal approximation poor"
    if is_common(counts):
        return NORMAL, (
            f"{start}. A risk ratio of common events has no exact likelihood, but the odds ratio "
            "has: read the table with measure='OR' (--measure OR)."
        )
    return EXACT, f"{start}, so the counts themselves were modelled{', uncorrected' * bool(empty)}."


def _suited_priors(source: Source, size: Size, counts: Counts | None) -> tuple[str, str]:
    """``counts`` is None unless they are modelled."""
    used = f"published priors were used ({source.citation.authors}"
    used += ", from Cochrane reviews of health care)" if source.scale.table else ")"
    if counts is not None and is_one_sided(counts):
        return PUBLISHED, (
            f"The counts bound the effect on one side at most, so {used}, and the other limit "
            "rests on them."
        )
    if size.independent > (FEW if counts is None else FEW_IF_EXACT):
        return SCALED, ""
    one, several = ("cluster", "clusters") if size.clusters else ("study", "studies")
    units = one if size.independent == 1 else several
    few = f"only {size.independent} {units}" + " of sparse counts" * (size.independent > FEW)
    return PUBLISHED, f"With {few}, the data say little of how much true effects vary, so {used}."


def least_cells(counts: Counts) -> Array:
    """Each study's smallest count, of events or of people without one."""
    others = np.inf if counts.is_rate else counts.sizes - counts.events
    return np.asarray(np.minimum(counts.events, others).min(axis=0))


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
