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
    """The fixed-effect model: all studies share one true effect, apart from any moderators.

    ``y_i ~ Normal(x_iᵀβ, v_i)``

    Parameters
    ----------
    studies : Studies
        The studies, from `read_studies`. If they have a sampling covariance, it replaces the
        sampling variances ``v``.
    moderators : str or list of str, optional
        The right-hand side of a formula, such as ``"ablat + alloc"``, or a list of columns.
    select : bool, default False
        Whether to select among the moderators. The slopes then have spike-and-slab priors, and the
        fit reports their inclusion as ``included``.
    priors : dict of str to Prior or {"published", "karabatsos"}, optional
        Priors by key, or the name of a preset. The Notes list the keys and their defaults.
    likelihood : {"normal", "exact"}, default "normal"
        ``"normal"`` treats each estimate as normally distributed around its true effect.
        ``"exact"`` models the counts behind an OR, IRR, PLO, IRLN or the RR of a rare event, with
        no continuity correction.
    bias : PublicationBias, optional
        A selection model for publication bias. The results then describe all studies, published or
        not. It needs the normal likelihood and independent sampling errors.

    Notes
    -----
    Keys left out of ``priors`` keep the defaults below. These adapt to the units of the data
    through s², the larger of the variance of the observed effects and the median sampling variance.

    =============  ===========================  =========================
    Key            Default                      ``priors="karabatsos"``
    =============  ===========================  =========================
    ``intercept``  Normal(mean of y, 10s)       Normal(0, variance 10⁵)
    ``slope``      Normal(0, 2.5s)              Normal(0, variance 10⁵)
    ``selection``  SpikeSlab(s²/1000, s², 0.5)  SpikeSlab(0.001, 10, 0.5)
    =============  ===========================  =========================

    The default normal priors are written with their SD, and the priors on coefficients apply to
    standardised moderators. With ``select=True``, ``selection`` replaces ``slope``; its numbers are
    the variances of the spike and the slab, and the inclusion probability.

    ``priors="published"`` uses the `published_priors` for the studies' effect measure, of which
    only those on the intercept and the slopes apply here.

    References
    ----------
    Karabatsos, Walker and Talbott, "A Bayesian Nonparametric Meta-Analysis Model".

    Examples
    --------
    >>> fit = bm.FixedEffect(bm.datasets.load("bcg")).fit(seed=1)
    >>> print(f"{fit.summary().loc['mu', 'mean']:.2f}")  # the pooled log risk ratio
    -0.43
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
