"""A model with a publication filter as the chains get it, and in the form that the kernels read."""

from dataclasses import dataclass

import numpy as np

from bayesmeta.publication import PublicationBias
from bayesmeta.samplers.filtered.target import LOGITS, Target
from bayesmeta.samplers.linear import CoefficientPrior
from bayesmeta.samplers.mixture.problem import scale_records
from bayesmeta.samplers.priors import HALF_NORMAL, ScalePrior
from bayesmeta.util.types import Array

_SETTINGS = np.dtype(
    [(name, bool) for name in ("has_within", "has_between", "select")]
    + [(name, float) for name in ("spike", "slab", "inclusion", "typical_v")]
    + [("slopes", np.int64), ("own", np.int64)],
    align=True,
)


@dataclass(frozen=True)
class FilteredProblem:
    """In the data's units. ``within`` is the prior of each effect's own SD, if it has one.

    ``between`` is that of the SD of the clusters' effects, or of the components' means.
    """

    y: Array
    v: Array
    x: Array
    bias: PublicationBias
    coefficients: CoefficientPrior
    within: ScalePrior | None
    between: ScalePrior | None
    unit: float  # a typical spread of the effects


def target_of(problem: FilteredProblem) -> Target:
    unit, bias, prior = problem.unit, problem.bias, problem.coefficients
    y, v, cuts = problem.y / unit, problem.v / unit**2, len(bias.cuts)
    spike, slab, inclusion = prior.selection or (1.0, 1.0, 0.5)
    scales = problem.within, problem.between
    settings = (
        *(part is not None for part in (*scales, prior.selection)),
        *(spike / unit**2, slab / unit**2, inclusion, np.median(v)),
        *(LOGITS + cuts, LOGITS + cuts + problem.x.shape[1]),
    )
    counts = np.bincount(bias.intervals(problem.y, problem.v), minlength=cuts + 1)[1:]
    records = scale_records([(x or ScalePrior(HALF_NORMAL, 1.0), unit, 1e30) for x in scales])
    return Target(
        *(y, v, np.sqrt(v), np.array(problem.x.T, float, order="C"), bias.signs, bias.levels),
        *(counts + 0.0, prior.mean / unit, prior.sd / unit, records),
        np.array([settings], _SETTINGS),
    )
