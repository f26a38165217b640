"""The likelihood, priors and filter that an analysis reports: those asked for, or that suit."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmeta import publication
from bayesmeta.analysis.interpretation import Size, size_of
from bayesmeta.data.counts import COUNTED, SMALL_CELL, Counts, counts_of, is_common
from bayesmeta.data.measures import find_measure
from bayesmeta.data.phrases import option
from bayesmeta.data.studies import Studies
from bayesmeta.models.mixture_clusters import NAMES
from bayesmeta.models.prior import Prior
from bayesmeta.models.prior_set import Priors
from bayesmeta.models.published import Source, source_for
from bayesmeta.models.published_use import PUBLISHED, credit
from bayesmeta.models.sets import ModelSet
from bayesmeta.publication import PublicationBias
from bayesmeta.samplers.counts.families import MEASURES
from bayesmeta.util import validate
from bayesmeta.util.errors import InputError

# docs/background/validation.md shows how these were chosen.
#: Up to so many studies or clusters get published priors, and more if their counts are modelled.
FEW, FEW_IF_EXACT = 10, 20

SCALED, NORMAL, EXACT = "scaled", "normal", "exact"
_COMMON = (
    "The exact likelihood treats a risk ratio as a rate ratio. These events are too common for "
    "that, so the intervals tend to be too wide."
)


@dataclass(frozen=True)
class Variant:
    likelihood: str = NORMAL
    #: None for the scaled defaults.
    priors: Priors = None
    #: Sentences on why it was chosen, or why the exact likelihood was not.
    reasons: tuple[str, ...] = ()
    bias: PublicationBias | None = None

    @property
    def suffix(self) -> str:
        """What follows the names of its models. The models' own defaults have none."""
        kind = self.priors
        if isinstance(kind, Mapping):
            kind = PUBLISHED if any(getattr(x, "source", None) for x in kind.values()) else "own"
        own = ", exact" * (self.likelihood == EXACT) + ", filtered" * (self.bias is not None)
        return own + f", {kind} priors" * bool(self.priors)

    @property
    def settings(self) -> str:
        """What its models have in common."""
        return "likelihood and priors" if self.bias is None else "likelihood, priors and filter"

    def of(self, usual: ModelSet) -> ModelSet:
        """Its forms of the model that the design calls for, and of those that judge shapes."""
        clustered = self.likelihood == NORMAL and self.bias is None
        judges = [x for x in NAMES.values() if x in usual.models and clustered]
        names: list[str] = [
            next(x for x in ("multilevel", "three-level", "two-level") if x in usual.models)
        ]
        names += judges or ["smooth mixture"]
        own: dict[str, Any] = {"likelihood": self.likelihood, "priors": self.priors}
        own |= {} if self.bias is None else {"bias": self.bias}
        found = {name: usual.models[name] for name in names if name in usual.models}
        return ModelSet({n + self.suffix: (kind, x | own) for n, (kind, x) in found.items()})


def choose_variant(
    studies: Studies,
    cluster: str | None = None,
    priors: Priors = None,
    likelihood: str | None = None,
    *,
    grouped: bool = False,
    bias: PublicationBias | None = None,
) -> Variant:
    """Whichever of ``priors`` and ``likelihood`` is None is chosen from the data.

    ``grouped`` says that there are groupings beside the cluster.
    """
    counts, on_counts = _counts(studies)
    if bias is not None:
        bias = _checked_bias(bias, studies, likelihood, grouped)
    if likelihood is not None:
        validate.choice("likelihood", likelihood, (NORMAL, EXACT))
        common = likelihood == EXACT and counts is not None and is_common(counts)
        on_counts = _COMMON * common
    elif counts is not None:
        obstacle = "publication filter" if bias else "groupings beside the cluster" * grouped
        likelihood, on_counts = _suited_likelihood(counts, size_of(studies, cluster), obstacle)
    on_priors, source = "", source_for(studies)
    if isinstance(priors, str):
        validate.choice("priors", priors, (SCALED, PUBLISHED, "karabatsos"))
        on_priors = credit(source.priors()) if source and priors == PUBLISHED else ""
    elif isinstance(priors, Mapping):
        on_priors = credit({key: x for key, x in priors.items() if isinstance(x, Prior)})
    elif priors is None and source is not None:
        modelled = counts if likelihood == EXACT else None
        priors, on_priors = _suited_priors(source, studies, cluster, modelled)
    reasons = tuple(filter(None, [on_counts, on_priors]))
    return Variant(likelihood or NORMAL, None if priors == SCALED else priors, reasons, bias)


def _checked_bias(
    bias: Any, studies: Studies, likelihood: str | None, grouped: bool
) -> PublicationBias:
    if grouped:
        raise InputError(
            "bias= (--bias) does not go with groupings beside the cluster. Leave one of them out."
        )
    if likelihood == EXACT:
        raise InputError(
            "bias= (--bias) does not go with the exact likelihood, because the filter acts on the "
            "p-values of normal estimates. Leave one of them out."
        )
    return publication.checked(bias, studies)


def _counts(studies: Studies) -> tuple[Counts | None, str]:
    """The counts, or else why a table that has a zero among them cannot be modelled by them."""
    if studies.measure not in COUNTED:
        return None, ""
    if studies.has_covariance:
        unused = "Some count is zero, but the exact likelihood takes no correlated sampling errors."
        return None, unused * bool(studies.tallies and (studies.tallies.cells == 0).any())
    try:
        return counts_of(studies, "it"), ""
    except InputError as error:  # The table has estimates alone, or ones that were adjusted.
        if studies.tallies is None or not (studies.tallies.cells == 0).any():
            return None, ""
        cause = str(error).partition(". ")[0]
        return None, f"Some count is zero, but the exact likelihood was not used: {cause}."


def _suited_likelihood(counts: Counts, size: Size, obstacle: str) -> tuple[str, str]:
    """``obstacle`` is what the analysis has that the exact likelihood does not take, if any."""
    empty, small = int((counts.least == 0).sum()), int((counts.least < SMALL_CELL).sum())
    if not (empty or counts.mostly_small):
        return NORMAL, ""
    count, what = empty, "a zero cell"
    if counts.mostly_small and small > empty:
        count, what = small, f"a count below {SMALL_CELL}"
        what += f" (a zero cell in {empty:,})" * bool(empty)
    rows = "effects" if size.clusters else "studies"
    who = f"In {count:,} of the {size.effects:,} {rows}" if size.effects > 1 else "In this study"
    start = f"{who} there is {what}, which makes the normal approximation poor"
    if obstacle:
        return NORMAL, f"{start}. The exact likelihood takes no {obstacle}."
    if counts.measure in MEASURES and not is_common(counts):
        corrected = ", with no continuity correction" * bool(empty)
        return EXACT, f"{start}, so the counts themselves were modelled{corrected}."
    other = {"PR": "PLO", "IR": "IRLN"}.get(counts.measure, "OR")
    kind = "A risk ratio of common events" if counts.measure == "RR" else "This measure"
    return NORMAL, (
        f"{start}. {kind} has no exact likelihood, but the {find_measure(other).analysed} has: "
        f"read the table with {option('measure', other)}."
    )


def _suited_priors(
    source: Source, studies: Studies, cluster: str | None, counts: Counts | None
) -> tuple[Priors, str]:
    """``counts`` is None unless they are modelled."""
    used = f"published priors were used: that of tau is {source.description} "
    used += f"({source.citation.authors})"
    if counts is not None and not all(counts.bounds):
        return PUBLISHED, f"The counts do not bound the effect on both sides, so {used}."
    size = size_of(studies, cluster, None if counts is None else ~counts.silent)
    if size.independent > (FEW if counts is None else FEW_IF_EXACT):
        return SCALED, ""
    one, several = ("cluster", "clusters") if size.clusters else ("study", "studies")
    few = f"only {size.independent} {'informative ' * (size.effects < len(studies))}"
    few += (one if size.independent == 1 else several) + " of sparse counts" * (
        size.independent > FEW
    )
    said = f"With {few}, the data say little of how much true effects vary, so {used}."
    # The mean's prior is no published one, and must not pull large effects towards its centre.
    if counts is None and abs(np.median(studies.y) - source.scale.centre) > source.scale.mean_sd:
        kept = "The mean keeps its wide default prior, because the effects are very large."
        return {"tau": source.priors()["tau"]}, f"{said} {kept}"
    return PUBLISHED, said
