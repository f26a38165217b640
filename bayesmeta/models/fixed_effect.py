"""The fixed-effect model."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bayesmeta.models.effects.integrated import Components
from bayesmeta.models.normal_base import NormalModel
from bayesmeta.results.about import About, Standing
from bayesmeta.util.types import Draws

if TYPE_CHECKING:
    from bayesmeta.models.pymc_terms import Terms


class FixedEffect(NormalModel):
    """One true effect, apart from what the moderators explain.

    ``y_i ~ Normal(x_iᵀβ, v_i)``

    Parameters
    ----------
    studies
        From `read_studies`. If they have a sampling covariance, it takes the place of ``v``.
    moderators
        A formula's right side, such as ``"ablat + alloc"``, or a list of columns.
    select
        Give the slopes spike-and-slab priors, and report ``included``.
    priors
        A dict of `Prior` by key; keys left out follow the data's units. ``"published"`` takes
        `published_priors` by the studies' measure, and ``"karabatsos"`` those of the paper.
    likelihood
        How a study shows its true effect. ``"normal"`` takes its estimate for normally distributed.
        ``"exact"`` models the counts of an OR, IRR, PLO, IRLN or rare RR, with no correction.
    bias
        A `PublicationBias`: a filter on p-values that the estimates have passed. The results are
        then those of all studies, published or not. It needs normal, independent estimates.
    """

    scales = ()

    def population(self, terms: "Terms") -> Any:
        import pymc as pm

        return pm.Deterministic("theta", terms.mean(), dims="study")

    def describe(self) -> About:
        return About("fixed", "a fixed-effect model", "y ~ Normal(xβ, v)", Standing.CONSTANT)

    def components(self, d: Draws) -> Components:
        return Components(np.ones(1), 0.0, 0.0)

    def lack_of_filter(self) -> str:
        return ""

    def _variances(self, scales: dict[str, Any]) -> tuple[Any, Any]:
        return 0.0, 0.0
