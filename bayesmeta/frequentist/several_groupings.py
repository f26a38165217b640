"""Maximum likelihood for the variances of several groupings, or of a correlated one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesmeta.data import separability
from bayesmeta.data.groupings import WITHIN, Grouping
from bayesmeta.data.separability import Tangle
from bayesmeta.frequentist.inputs import Sample
from bayesmeta.frequentist.variance_components import Profile, maximise
from bayesmeta.grouped.covariance import GroupedCovariance
from bayesmeta.util.errors import InputError, enumerated
from bayesmeta.util.types import Array

#: Wald intervals tend to be too short with fewer clusters, or levels, than this.
FEW_LEVELS = 10
#: A nearly singular correlation leaves rounding in the likelihood, which smaller steps would feel.
_STEP = 3e-4


class Estimate(NamedTuple):
    profile: Profile
    #: Where the profile is highest.
    point: Array
    #: Each grouping's variance and then the effects' own. NaN where it cannot be estimated.
    variances: Array
    converged: bool
    notes: list[str]
    #: Sentences that are worth a warning too.
    doubts: list[str]


def estimate(
    sample: Sample, groupings: Sequence[Grouping], *, within: bool, restricted: bool
) -> Estimate:
    tangles = separability.tangles(groupings, sample.x, within=within)
    held = [tangle.name for tangle in tangles]
    if not (free := np.array([*(g.name not in held for g in groupings), within])).any():
        raise InputError(f"{tangles[0].sentence()} Use pool(), or another column.")
    pattern = GroupedCovariance(sample.v, sample.studies.sparse_covariance, groupings)
    profile = Profile(sample.y, sample.v, sample.x, pattern.gram, restricted=restricted)
    directions = np.eye(len(free))[free]
    small = sample.v.min() / max(np.bincount(g.codes).max() for g in groupings)
    found = maximise(profile, directions, small, _STEP)
    point = found.components @ directions
    variances = np.where(np.r_[free[:-1], True], point, np.nan)
    names = [*(separability.spoken(g.name) for g in groupings), separability.spoken(WITHIN)]
    notes = _at_zero([name for name, x in zip(names, free & (point == 0), strict=True) if x])
    doubts = [*map(_left_out, tangles), *separability.restarts(groupings)]
    return Estimate(profile, point, variances, found.converged, notes, doubts)


def _left_out(tangle: Tangle) -> str:
    effect = "The mean's error then takes its levels as fixed."
    if tangle.others:
        effect = f"The other{'s stand' if len(tangle.others) > 1 else ' stands'} for it too."
    return f"{tangle.sentence()} That of {tangle.name!r} was left out of the fit. {effect}"


def _at_zero(names: list[str]) -> list[str]:
    note = (
        f"The variance {enumerated(names)} is estimated as 0, on its boundary. That does not show "
        "it to be absent."
    )
    return [note] if names else []


def few_levels(groupings: Sequence[Grouping], variances: Array) -> list[str]:
    """The same caution as for few clusters, for the further groupings."""
    few = [
        f"{g.size} levels of {g.name!r}"
        for g, variance in zip(groupings[1:], variances[1:-1], strict=True)
        if g.size < FEW_LEVELS and not np.isnan(variance)
    ]
    note = (
        f"With only {enumerated(few)}, {'those variances are' if few[1:] else 'that variance is'} "
        "poorly known, and Wald intervals tend to be too short."
    )
    return [note] if few else []


def between_df(x: Array, codes: Array) -> tuple[int, int]:
    """The degrees of freedom between the levels, and how many coefficients vary within them."""
    sizes = np.bincount(codes)
    means = np.column_stack([np.bincount(codes, column) / sizes for column in x.T])
    varying = int(np.linalg.matrix_rank(x - means[codes], tol=1e-9 * len(x) ** 0.5))
    return int(len(sizes) - (x.shape[1] - varying)), varying


def prediction_df(x: Array, groupings: Sequence[Grouping], variances: Array) -> int:
    """The clusters' degrees of freedom, or Satterthwaite's for the total variance if fewer."""
    df = np.array([between_df(x, g.codes)[0] - 1 for g in groupings])
    variances = np.nan_to_num(variances)
    if not variances[1:-1].any():
        return int(df[0])
    shares = variances[:-1] / variances.sum()
    return int(min(df[0], 1 / (shares**2 / np.maximum(df, 1)).sum() + 1e-9))
