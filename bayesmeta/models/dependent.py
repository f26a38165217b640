"""The model of dependent effects."""

import math
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from bayesmeta.covariance import Structure, structure, structure_of
from bayesmeta.data import limits, matrices
from bayesmeta.data.formula import Moderators
from bayesmeta.data.read import as_studies
from bayesmeta.data.studies import Studies
from bayesmeta.models.linked_base import LinkedModel
from bayesmeta.models.prior import Prior
from bayesmeta.models.prior_set import Priors, default_priors, karabatsos_priors
from bayesmeta.models.related import correlation_bounds, linked_pairs
from bayesmeta.publication import PublicationBias
from bayesmeta.results.about import About, Citation, Standing
from bayesmeta.util.errors import InputError
from bayesmeta.util.types import Array

if TYPE_CHECKING:
    from bayesmeta.models.pymc_terms import Terms


class Dependent(LinkedModel):
    """A model in which the true effects of related studies are correlated, perhaps negatively.

    ``y ~ Normal(Xβ + u, V),  u ~ Normal(0, tau²·I + psi·M),  psi = rho·tau²``

    An entry of ``M`` is 1 if two different studies are related, and 0 otherwise. Give either
    ``cluster`` or ``related`` to define it.

    Parameters
    ----------
    studies : Studies
        The studies, from `read_studies`. ``V`` holds their sampling variances, or their sampling
        covariance if they have one.
    cluster : str, optional
        A column that groups the studies. The studies in one cluster are related.
    related : array_like, sparse array or DataFrame, optional
        A symmetric matrix of 0s and 1s that marks the related pairs. A labelled DataFrame is
        matched by study label.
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
    bias : None, optional
        This model has no selection model for publication bias, so any other value is an error.

    Notes
    -----
    Keys left out of ``priors`` keep the defaults below. These adapt to the units of the data
    through s², the larger of the variance of the observed effects and the median sampling variance.

    =============  ============================  =========================
    Key            Default                       ``priors="karabatsos"``
    =============  ============================  =========================
    ``intercept``  Normal(mean of y, 10s)        Normal(0, variance 10⁵)
    ``slope``      Normal(0, 2.5s)               Normal(0, variance 10⁵)
    ``selection``  SpikeSlab(s²/1000, s², 0.5)   SpikeSlab(0.001, 10, 0.5)
    ``tau``        HalfNormal(2s)                LogLogistic on tau²
    ``rho``        Uniform over its valid range  The same
    =============  ============================  =========================

    The default normal priors are written with their SD, and the priors on coefficients apply to
    standardised moderators. With ``select=True``, ``selection`` replaces ``slope``; its numbers are
    the variances of the spike and the slab, and the inclusion probability. To put a prior on a
    variance, add 2 to the key, as in ``tau2``.

    The valid values of ``rho`` are those that keep the covariance positive definite, and any prior
    on it must stay within them. The scale of the log-logistic prior is ``√(k / Σ(1/v))`` for k
    studies.

    ``priors="published"`` uses the `published_priors` for the studies' effect measure.

    References
    ----------
    - Stevens and Taylor (2009). Hierarchical dependence in meta-analysis. *Journal of Educational
      and Behavioral Statistics* 34, 46–73.
    - Karabatsos, Walker and Talbott, "A Bayesian Nonparametric Meta-Analysis Model".

    Examples
    --------
    The largest district has 11 schools, so their correlation cannot be below −1/10.

    >>> schools = bm.datasets.load("konstantopoulos2011")
    >>> bm.Dependent(schools, cluster="district").priors["rho"]
    Uniform(lower=-0.1, upper=1)
    """

    scales = ("tau", "rho")

    def __init__(
        self,
        studies: Studies,
        *,
        cluster: str | None = None,
        related: Any = None,
        moderators: Moderators = None,
        select: bool = False,
        priors: Priors = None,
        likelihood: str = "normal",
        bias: PublicationBias | None = None,
    ) -> None:
        if (cluster is None) == (related is None):
            raise InputError("Dependent needs either cluster= or related=, and not both.")
        studies = as_studies(studies, clustered=True)
        self._set_data(
            studies, moderators, select, likelihood, [] if cluster is None else [cluster]
        )
        self._set_bias(bias)
        self._set_cluster(cluster)
        self.linked = None if related is None else linked_pairs(related, studies, self._studies)
        codes = self._units() if related is None else None
        pairs = structure(self._studies.v, codes=codes, related=self.linked)
        lower, upper = self._bounds = correlation_bounds(pairs)
        # The paper puts this SD-like constant on the variance.
        paper = {"tau2": Prior("LogLogistic", scale=math.sqrt(1 / np.mean(1 / self._studies.v)))}
        preset = {key: prior for key, prior in karabatsos_priors().items() if key != "tau"}
        self._set_priors(priors, preset | paper)
        if not self.priors["rho"].lies_within(lower, upper):
            raise InputError(
                f"The covariance is valid only for rho between {lower:.6g} and {upper:.6g}, but "
                f"the prior {self.priors['rho']!r} goes beyond. Use Uniform or TruncatedNormal."
            )
        self._warn_if_few(len(self._studies), "studies", "tau")

    def population(self, terms: "Terms") -> Any:
        import pymc as pm

        mean, tau, rho = terms.mean(), terms.parameter("tau"), terms.parameter("rho")
        psi, identity = pm.Deterministic("psi", rho * tau**2), np.eye(len(self._studies))
        covariance = tau**2 * identity + psi * (self._pairs() - identity)
        return pm.MvNormal("theta", mean, covariance, **terms.by_study())

    def describe(self) -> About:
        return About(
            "dependent",
            "a normal model of dependent effects",
            "y ~ Normal(xβ + u, v),  u ~ Normal(0, tau²·I + psi·M),  psi = rho·tau²",
            Standing.CORRELATED_NORMAL,
            Citation(
                "Stevens and Taylor",
                "Stevens and Taylor (2009). Hierarchical dependence in meta-analysis. "
                "Journal of Educational and Behavioral Statistics 34, 46–73.",
            ),
        )

    def own_priors(self) -> dict[str, Prior]:
        rho = Prior("Uniform", lower=self._bounds[0], upper=self._bounds[1])
        return default_priors(self._studies, ["tau"]) | {"rho": rho}

    def _pairs(self) -> Array:
        """I + M as a dense matrix."""
        remedy = "Use the marginal form, which needs no such matrix."
        limits.require(
            len(self._studies), limits.LINKED_STUDIES, "studies in one covariance", remedy
        )
        linked = matrices.shared_cluster(self._units()) if self.linked is None else self.linked
        return np.asarray(linked.toarray())

    def is_independent(self) -> bool:
        return False

    def _variances(self, scales: dict[str, Any]) -> tuple[Any, Any]:
        variance = scales["tau"] ** 2
        return variance * (1 - scales["rho"]), variance * scales["rho"]

    def _derived(self, scales: dict[str, Any]) -> dict[str, Any]:
        return {"psi": self._variances(scales)[1]}

    def _structure(self) -> Structure:
        if self.linked is None:
            return super()._structure()
        return structure_of(self._studies, related=self.linked)

    def options(self) -> dict[str, Any]:
        return super().options() | {"related": self.linked}

    def _of_rows(self, rows: Array) -> Self:
        model = super()._of_rows(rows)
        model.linked = None if self.linked is None else self.linked[rows][:, rows]
        return model
