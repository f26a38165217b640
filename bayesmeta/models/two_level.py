"""The two-level model, with true effects of the normal or any other family."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesmeta.data.formula import Moderators
from bayesmeta.data.studies import Studies
from bayesmeta.models.base import Model
from bayesmeta.models.effects.integrated import Components
from bayesmeta.models.family import standardised
from bayesmeta.models.normal_base import NormalModel
from bayesmeta.models.prior import Prior
from bayesmeta.models.prior_set import Priors
from bayesmeta.publication import PublicationBias
from bayesmeta.results.about import About, Standing
from bayesmeta.results.protocols import Effects
from bayesmeta.util.types import Array, Draws

if TYPE_CHECKING:
    from bayesmeta.models.pymc_terms import Terms


class TwoLevel(NormalModel):
    """The usual random-effects model, in which the true effects come from one distribution.

    ``y_i ~ Normal(x_iᵀβ + u_i, v_i),  u_i ~ Normal(0, tau²)``

    Parameters
    ----------
    studies : Studies
        The studies, from `read_studies`. If they have a sampling covariance, it replaces the
        sampling variances ``v``.
    cluster : str, optional
        A column that groups the studies. The studies in one cluster then share one random effect
        ``u``.
    effects : Prior, optional
        A distribution for ``u`` in place of the normal, such as ``Prior("StudentT", nu=4)``. It
        must be continuous and have a variance. Only its shape matters, because it is shifted and
        rescaled to mean 0 and SD ``tau``. It cannot be combined with ``bias`` or a sampling
        covariance.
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
    ``tau``        HalfNormal(2s)               Uniform(0, 100)
    =============  ===========================  =========================

    The default normal priors are written with their SD, and the priors on coefficients apply to
    standardised moderators. With ``select=True``, ``selection`` replaces ``slope``; its numbers are
    the variances of the spike and the slab, and the inclusion probability. To put a prior on a
    variance, add 2 to the key, as in ``tau2``.

    ``priors="published"`` uses the `published_priors` for the studies' effect measure.

    References
    ----------
    Karabatsos, Walker and Talbott, "A Bayesian Nonparametric Meta-Analysis Model".

    Examples
    --------
    >>> bcg = bm.datasets.load("bcg")
    >>> fit = bm.TwoLevel(bcg, moderators="ablat").fit(seed=1)
    >>> list(fit.summary().index)
    ['mu', 'beta[Intercept]', 'beta[ablat]', 'tau']
    >>> bm.TwoLevel(bcg, priors={"tau": bm.Prior("HalfNormal", sigma=0.5)}).priors["tau"]
    HalfNormal(sigma=0.5)
    """

    scales = ("tau",)

    def __init__(
        self,
        studies: Studies,
        *,
        cluster: str | None = None,
        effects: Prior | None = None,
        moderators: Moderators = None,
        select: bool = False,
        priors: Priors = None,
        likelihood: str = "normal",
        bias: PublicationBias | None = None,
    ) -> None:
        self._family = standardised(effects)
        self._set_data(
            studies, moderators, select, likelihood, [] if cluster is None else [cluster]
        )
        self._set_cluster(cluster)
        self._set_bias(bias)
        self._set_priors(priors)
        if cluster is None:
            self._warn_if_few(len(self._studies), "studies", "tau")
        elif (clusters := self._units().max() + 1) <= 2:
            self._warn_if_few(clusters, "clusters", "tau")

    def population(self, terms: "Terms") -> Any:
        import pymc as pm

        mean, tau, units = terms.mean(), terms.parameter("tau"), self._units()
        if self._family is not None:
            u = tau * terms.standardised("raw_effect", self._family, self._level)
        elif self.cluster is not None:
            u = pm.Normal("cluster_effect", 0, tau, **terms.by_cluster(units))
        else:
            return pm.Normal("theta", mean, tau, **terms.by_study())
        return pm.Deterministic("theta", mean + u[units], dims="study")

    def describe(self) -> About:
        if self._family is None:
            equation = "y ~ Normal(xβ + u, v),  u ~ Normal(0, tau²)"
            return About("two-level", "a normal random-effects model", equation, Standing.NORMAL)
        prior = self._family.prior
        return About(
            f"two-level, {prior.name}",
            f"a random-effects model whose effects had the shape of {prior!r}",
            f"y ~ Normal(xβ + u, v),  u ~ {prior!r}, moved and scaled to mean 0 and SD tau",
        )

    def components(self, d: Draws) -> Components:
        tau, family = d["tau"][:, None], self._family
        if family is None:
            return Components(1.0, 0.0, tau**2)
        return Components(family.weights, tau * family.means, tau**2 * family.variances)

    def marginal(self, terms: "Terms") -> None:
        from bayesmeta.models.marginal import observe_family

        if self._family is None:
            super().marginal(terms)
        else:
            mean, tau = terms.mean(), terms.parameter("tau")
            codes = None if self.cluster is None else self._units()
            observe_family(self._studies.y, self._studies.v, mean, tau, self._family, codes)

    def _effects(self, sampler: str) -> Effects:
        if self._family is None or not self.has_normal_estimates:
            return super()._effects(sampler)
        from bayesmeta.models.effects.family import FamilyEffects

        data = self._studies, self.design, self.likelihood
        return FamilyEffects(*data, self.components, self._units(), self._family)

    @property
    def _level(self) -> str:
        return "study" if self.cluster is None else "cluster"

    @property
    def _is_gaussian(self) -> bool:
        return self._family is None and super()._is_gaussian

    @property
    def tail_index(self) -> float:
        return math.inf if self._family is None else self._family.tail_index

    def lack_of_filter(self) -> str:
        if self._family is None:
            return ""
        return "TwoLevel(effects=) does not support bias=. Use Mixture(smooth=True) for any shape"

    def _independent_errors_need(self) -> str:
        return super()._independent_errors_need() if self._family is None else "TwoLevel(effects=)"

    def _variances(self, scales: dict[str, Any]) -> tuple[Any, Any]:
        return (scales["tau"] ** 2, 0.0) if self.cluster is None else (0.0, scales["tau"] ** 2)

    def _latent(self, draws: Draws, theta: Array, rng: np.random.Generator) -> Draws:
        if self._family is None and self.cluster is None:
            return {}
        u = self._deviations(draws, theta)[..., np.unique(self._units(), return_index=True)[1]]
        if (family := self._family) is None:
            return {"cluster_effect": u}
        raw = family.mean + family.sd * u / draws["tau"][..., None]
        return family.prior.as_declared("raw_effect", raw)

    def dims(self) -> dict[str, list[str]]:
        return {name: [self._level] for name in ("raw_effect", "log_raw_effect")} | super().dims()

    def options(self) -> dict[str, Any]:
        return super().options() | ({} if self._family is None else {"effects": self._family.prior})

    def record(self) -> dict[str, Any]:
        return super().record() | (
            {} if self._family is None else {"family": self._family.record()}
        )

    def restore(self, record: dict[str, Any]) -> None:
        super().restore(record)
        if self._family is not None:
            self._family = self._family.as_recorded(record["family"])

    def _other_shape(self) -> Model:
        return super()._other_shape() if self._family is None else Model._other_shape(self)  # noqa: SLF001
