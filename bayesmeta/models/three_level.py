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
    """True effects that vary between clusters and within them.

    ``y_i ~ Normal(x_iᵀβ + c_cluster(i) + u_i, v_i)``, with
    ``c ~ Normal(0, tau_between²)`` and ``u ~ Normal(0, tau_within²)``

    ``cluster`` is a column's name, and ``tau`` the total SD. The other parameters are those of
    `FixedEffect`. A publication filter acts on each estimate given its cluster's effect, so no
    cluster is taken to be lost as a whole.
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
