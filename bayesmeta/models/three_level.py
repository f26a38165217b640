"""The three-level model."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bayesmeta.data.formula import Moderators
from bayesmeta.data.studies import Studies
from bayesmeta.models.likelihoods import run_sums
from bayesmeta.models.linked_base import LinkedModel
from bayesmeta.models.prior_set import Priors
from bayesmeta.publication import PublicationBias
from bayesmeta.results.about import About, Citation, Standing
from bayesmeta.util.errors import InputError, warn
from bayesmeta.util.types import Array, Draws

if TYPE_CHECKING:
    from bayesmeta.models.pymc_terms import Terms


class ThreeLevel(LinkedModel):
    """The three-level model, in which true effects vary both between and within clusters.

    ``y_i ~ Normal(x_iᵀβ + c_cluster(i) + u_i, v_i)``, with
    ``c ~ Normal(0, tau_between²)`` and ``u ~ Normal(0, tau_within²)``

    The fit also reports ``tau``, the total SD of the true effects.

    Parameters
    ----------
    studies : Studies
        The studies, from `read_studies`. If they have a sampling covariance, it replaces the
        sampling variances ``v``.
    cluster : str
        The column that groups the effects, such as the paper that reports them. It is required.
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
        not. It needs the normal likelihood and independent sampling errors. Selection acts on each
        estimate given the effect of its cluster, so the model assumes that no cluster is lost
        entirely.

    Notes
    -----
    Keys left out of ``priors`` keep the defaults below. These adapt to the units of the data
    through s², the larger of the variance of the observed effects and the median sampling variance.

    ===============  ===========================  =========================
    Key              Default                      ``priors="karabatsos"``
    ===============  ===========================  =========================
    ``intercept``    Normal(mean of y, 10s)       Normal(0, variance 10⁵)
    ``slope``        Normal(0, 2.5s)              Normal(0, variance 10⁵)
    ``selection``    SpikeSlab(s²/1000, s², 0.5)  SpikeSlab(0.001, 10, 0.5)
    ``tau_between``  HalfNormal(2s)               Uniform(0, 100)
    ``tau_within``   HalfNormal(2s)               Uniform(0, 100)
    ===============  ===========================  =========================

    The default normal priors are written with their SD, and the priors on coefficients apply to
    standardised moderators. With ``select=True``, ``selection`` replaces ``slope``; its numbers are
    the variances of the spike and the slab, and the inclusion probability. To put a prior on a
    variance, add 2 to the key, as in ``tau_within2``.

    ``priors="published"`` uses the `published_priors` for the studies' effect measure, and divides
    the prior on the total ``tau`` between the two levels.

    References
    ----------
    - Konstantopoulos (2011). Fixed effects and variance components estimation in three-level
      meta-analysis. *Research Synthesis Methods* 2, 61–76.
    - Karabatsos, Walker and Talbott, "A Bayesian Nonparametric Meta-Analysis Model".

    Examples
    --------
    >>> schools = bm.datasets.load("konstantopoulos2011")
    >>> summary = bm.ThreeLevel(schools, cluster="district").fit(seed=1).summary()
    >>> print(f"{summary.loc['tau_between', 'median']:.2f}")  # the SD between districts
    0.27
    """

    scales = ("tau_between", "tau_within")

    def __init__(
        self,
        studies: Studies,
        *,
        cluster: str | None = None,
        moderators: Moderators = None,
        select: bool = False,
        priors: Priors = None,
        likelihood: str = "normal",
        bias: PublicationBias | None = None,
    ) -> None:
        if cluster is None:
            raise InputError("ThreeLevel needs cluster=, the column that groups the studies.")
        self._set_data(studies, moderators, select, likelihood, [cluster])
        self._set_cluster(cluster)
        self._set_bias(bias)
        self._set_priors(priors)
        sizes = np.bincount(self._studies.cluster_codes(cluster))
        if len(sizes) == 1:
            warn(
                f"{cluster!r} has one cluster only, so tau_between is not identified. Use TwoLevel."
            )
        elif sizes.max() == 1:
            warn(
                f"Every cluster of {cluster!r} has one study, so tau_between and tau_within are "
                "not identified, only their total tau. Use TwoLevel."
            )
        elif len(sizes) == 2:
            self._warn_if_few(2, "clusters", "tau_between")

    def population(self, terms: "Terms") -> Any:
        import pymc as pm

        mean, codes = terms.mean(), self._units()
        between, within = terms.parameter("tau_between"), terms.parameter("tau_within")
        pm.Deterministic("tau", (between**2 + within**2) ** 0.5)
        c = pm.Normal("cluster_effect", 0, between, **terms.by_cluster(codes, vary_within=True))
        return pm.Normal("theta", mean + c[codes], within, **terms.by_study())

    def describe(self) -> About:
        return About(
            "three-level",
            "a three-level normal model",
            "y ~ Normal(xβ + c[cluster] + u, v),  c ~ Normal(0, tau_between²),  "
            "u ~ Normal(0, tau_within²)",
            Standing.NESTED_NORMAL,
            Citation(
                "Konstantopoulos",
                "Konstantopoulos (2011). Fixed effects and variance components estimation "
                "in three-level meta-analysis. Research Synthesis Methods 2, 61–76.",
            ),
        )

    def lack_of_filter(self) -> str:
        return ""

    def _variances(self, scales: dict[str, Any]) -> tuple[Any, Any]:
        return scales["tau_within"] ** 2, scales["tau_between"] ** 2

    def _derived(self, scales: dict[str, Any]) -> dict[str, Any]:
        return {"tau": sum(self._variances(scales)) ** 0.5}

    def _latent(self, draws: Draws, theta: Array, rng: np.random.Generator) -> Draws:
        codes, (within, between) = self._units(), (x[..., None] for x in self._variances(draws))
        sizes, order = np.bincount(codes), np.argsort(codes, kind="stable")
        sums = run_sums(self._deviations(draws, theta)[..., order], sizes)
        gain = between / (within + sizes * between)
        return {"cluster_effect": rng.normal(gain * sums, np.sqrt(gain * within))}
