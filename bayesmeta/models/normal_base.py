"""The closed forms that the four normal models share: y ~ Normal(Xβ, V + a·I + b·G)."""

import copy
from abc import abstractmethod
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

from bayesmeta import publication
from bayesmeta.models import mixture_clusters
from bayesmeta.models.base import Model
from bayesmeta.models.count_evidence import count_bayes_factors
from bayesmeta.models.effects.filtered import FilteredNormalEffects
from bayesmeta.models.effects.filtered_clusters import FilteredClusterEffects
from bayesmeta.models.effects.normal import NormalEffects
from bayesmeta.models.effects.on_grid import GridEffects
from bayesmeta.models.evidence import log_bayes_factors
from bayesmeta.models.filter_evidence import filtered_bayes_factors, mean_prior, suited_to_the_grid
from bayesmeta.models.filter_notes import NO_FACTORS, NOT_AVERAGED
from bayesmeta.models.mixture import Mixture
from bayesmeta.models.prior import Prior
from bayesmeta.models.prior_set import default_priors
from bayesmeta.publication import PublicationBias
from bayesmeta.results.protocols import Effects
from bayesmeta.samplers.counts.grid import GridProblem
from bayesmeta.samplers.counts.grid_sampler import GridSampler
from bayesmeta.samplers.filtered.grid import MOST_CUTS, FilteredGridSampler
from bayesmeta.samplers.filtered.posterior import FilteredPosterior, MeanPrior
from bayesmeta.samplers.normal.exact import MAX_ENUMERATED, ExactSampler
from bayesmeta.samplers.normal.problem import NormalProblem
from bayesmeta.samplers.normal.quadrature import QuadratureError
from bayesmeta.samplers.protocol import Sampler
from bayesmeta.util.errors import InputError, listing
from bayesmeta.util.types import Draws

if TYPE_CHECKING:
    from bayesmeta.models.filter_terms import Unfiltered
    from bayesmeta.models.pymc_terms import Terms


class NormalModel(Model):
    """A subclass names its scales, and says how they give a, b and its other variables.

    `_variances` and `_derived` take NumPy arrays or PyTensor variables alike, so the marginal
    declaration and the fast samplers share one definition.
    """

    scales: ClassVar[tuple[str, ...]]

    @abstractmethod
    def _variances(self, scales: dict[str, Any]) -> tuple[Any, Any]:
        """a, each study's own variance, and b, the covariance of linked studies."""

    def _derived(self, scales: dict[str, Any]) -> dict[str, Any]:
        return {}

    @property
    def _is_gaussian(self) -> bool:
        """Whether both the effects and the estimates are normal, as the closed forms need."""
        return self.has_normal_estimates

    @property
    def has_marginal_form(self) -> bool:
        return self.has_normal_estimates

    @property
    def takes_covariance(self) -> bool:
        return self._is_gaussian

    def own_priors(self) -> dict[str, Prior]:
        return default_priors(self._studies, self.scales)

    def _set_cluster(self, cluster: str | None) -> None:
        self.cluster = cluster
        if cluster is not None:
            self._studies.require_room_for(cluster)

    def marginal(self, terms: "Terms") -> None:
        import pymc as pm

        from bayesmeta.models.marginal import observe_normal

        mean, scales = terms.mean(), {name: terms.parameter(name) for name in self.scales}
        observe_normal(self._studies.y, mean, self._structure(), *self._variances(scales))
        for name, value in self._derived(scales).items():
            pm.Deterministic(name, value)

    def unfiltered(self, terms: "Terms") -> "Unfiltered":
        import pymc as pm

        from bayesmeta.models.filter_terms import Unfiltered

        mean, scales = terms.mean(), {name: terms.parameter(name) for name in self.scales}
        for name, value in self._derived(scales).items():
            pm.Deterministic(name, value)
        within, between = (scales.get(name or "") for name in self._sds())
        if between is not None:
            guide = terms.by_cluster(self._units(), vary_within=within is not None)
            mean += pm.Normal("cluster_effect", 0, between, **guide)[self._units()]
        return Unfiltered(None, mean, within)

    def _sds(self) -> tuple[str | None, str | None]:
        """The names of the SD of each study's own effect, and of that of a cluster's."""
        if self.cluster is None:
            return next(iter(self.scales), None), None
        return ("tau_within" if "tau_within" in self.scales else None), self.scales[0]

    def _with_one_mean(self, bias: PublicationBias, mu: MeanPrior) -> FilteredPosterior | None:
        """None unless it has no more parameters than mu and tau, whose prior the grid knows."""
        tau = self.prior_set.scale("tau") if self.scales == ("tau",) else None
        if self.cluster or self.design.terms or self.extension or (self.scales and tau is None):
            return None
        return FilteredPosterior(self._studies.y, self._studies.v, bias, mu, tau, self._unit)

    def filtered_posterior(self) -> FilteredPosterior | None:
        mu = self.prior_set.normal("intercept")
        if self.bias is None or mu is None or len(self.bias.cuts) > MOST_CUTS:
            return None
        return self._with_one_mean(self.bias, MeanPrior(*mu))

    def averaged_posterior(self, bias: PublicationBias) -> FilteredPosterior:
        if self.scales != ("tau",) or not self._is_gaussian:
            raise InputError(NOT_AVERAGED)
        return self._for_evidence(publication.checked(bias, self._studies), NOT_AVERAGED)

    def _for_evidence(self, bias: PublicationBias, refusal: str) -> FilteredPosterior:
        if self.cluster or self.design.terms or self.extension:
            raise InputError(refusal)
        self._require_chosen_priors()
        mu = mean_prior(self.priors["intercept"], self._studies.y)
        return suited_to_the_grid(self._with_one_mean(bias, mu))

    def _filtered_sampler(self, **common: Any) -> Sampler | None:
        if (posterior := self.filtered_posterior()) is not None:
            try:
                return FilteredGridSampler(posterior, **common)
            except QuadratureError as error:
                common["progress"].say(f"Sampling with Markov chains, because {error}.")
        from bayesmeta.samplers.filtered.chains import NormalChains

        problem, names = self._filtered_problem(*self._sds()), list(filter(None, self._sds()))
        codes = None if self.cluster is None else self._units()
        return None if problem is None else NormalChains(problem, names, codes, **common)

    @property
    def _suits_a_grid(self) -> bool:
        """Whether it is a model of counts with one mean, and each study's own normal effect."""
        options = self.options()
        plain = self.cluster is None and options.get("effects") is None and not self.design.terms
        simple = plain and self.scales in ((), ("tau",)) and self.extension is None
        return simple and self.count_family() is not None

    def grid_problem(self) -> GridProblem | None:
        return self._on_grid(self.prior_set.normal("intercept"))

    def _on_grid(self, mu: tuple[float, float] | None) -> GridProblem | None:
        if mu is None or not self._suits_a_grid or (family := self.count_family()) is None:
            return None
        tau = self.prior_set.scale("tau") if self.scales else None
        return None if self.scales and tau is None else GridProblem(family, *mu, tau, self._unit)

    def per_study(self, sampler: str) -> Effects:
        if sampler != GridSampler.kind.name or (problem := self.grid_problem()) is None:
            return super().per_study(sampler)
        data = self._studies, self.design, self.likelihood
        return GridEffects(*data, self.components, self._units(), problem)

    def problem(self) -> NormalProblem | None:
        regression = self._regression()
        scales = {name: p for name in self.scales if (p := self.prior_set.scale(name)) is not None}
        if not self._is_gaussian or regression is None or len(scales) < len(self.scales):
            return None
        return NormalProblem(
            regression, self._structure(), scales, self._variances, self._unit, self._derived
        )

    def fast_sampler(self, **common: Any) -> Sampler | None:
        if self.bias is not None:
            return self._filtered_sampler(**common)
        if (grid := self.grid_problem()) is not None:
            try:
                return GridSampler(grid, **common)
            except QuadratureError as error:
                common["progress"].say(f"Sampling with Markov chains, because {error}.")
        if (problem := self.problem()) is None:
            return self._count_chains(**common)
        try:
            if self.select and problem.slopes > MAX_ENUMERATED:
                from bayesmeta.samplers.normal.selection import SelectionSampler

                return SelectionSampler(problem, **common)
            return ExactSampler(problem, **common)
        except QuadratureError as error:
            common["progress"].say(f"Sampling with PyMC, because {error}.")
            return None

    def _count_chains(self, **common: Any) -> Sampler | None:
        """The compiled sampler, for exact counts whose effects are normal and at most clustered."""
        options, prior = self.options(), self.prior_set.coefficients(len(self.design.terms))
        scales = {name: p for name in self.scales if (p := self.prior_set.scale(name)) is not None}
        plain = options.get("effects") is None and options.get("related") is None
        if self.likelihood.name != "exact" or not plain:
            return None
        if prior is None or len(scales) < len(self.scales):
            return None
        from bayesmeta.models.exact_counts import family
        from bayesmeta.samplers.counts.chain import CountProblem, CountSampler

        data = family(self._studies), self.design.standardised
        return CountSampler(CountProblem(*data, prior, scales, self._units(), self._unit), **common)

    def _effects(self, sampler: str) -> Effects:
        if not self._is_gaussian:
            return super()._effects(sampler)
        y, v = self._studies.y, self._studies.v
        plain = NormalEffects(
            y, self.design, self._structure(), self._variances, self._regression()
        )
        if self.bias is None:
            return plain
        if self.cluster is None:
            return FilteredNormalEffects(plain, self.bias, y, v)
        return FilteredClusterEffects(plain, self.bias, y, v, self._units(), self._variances)

    def _own_variables(self, draws: Draws) -> Draws:
        own = {name: draws[name] for name in (*self.scales, *self.prior_set.parameters)}
        return own | self._derived(own)

    def options(self) -> dict[str, Any]:
        return super().options() | ({"cluster": self.cluster} if self.scales else {})

    def _other_shape(self) -> Model:
        if self.likelihood.name not in Mixture.likelihoods:
            raise InputError(f"the mixture does not support likelihood={self.likelihood.name!r}")
        cluster = self.cluster if self.has_normal_estimates else None
        if lack := mixture_clusters.unsupported(self._studies, cluster):
            raise InputError(f"the mixture {lack}")
        if self.bias is not None and cluster is not None:
            raise InputError("the mixture does not support a publication filter with clusters")
        options = Model.options(self) | {"weight_moderators": "1", "smooth": True}
        options["cluster"] = cluster
        return self._remade(Mixture, options, ["intercept", "slope", "selection"])

    def _require_chosen_priors(self) -> None:
        unset = [
            key
            for key in self.priors
            if key.removesuffix("2") not in {*self.prior_set.chosen, "rho"}
        ]
        if unset:
            raise InputError(
                "A Bayes factor depends heavily on the priors, so it needs ones that you chose. "
                f"Set {listing(unset)} through priors=."
                + (' Or use priors="published".' if self.with_published_priors() else "")
            )

    def log_bayes_factors(self) -> dict[str, float]:
        if self.bias is not None:
            return filtered_bayes_factors(self._for_evidence(self.bias, NO_FACTORS))
        if self.count_family() is not None and not self._suits_a_grid:
            raise InputError(
                "With likelihood='exact', Bayes factors are for FixedEffect and TwoLevel as they "
                "are declared, with normal effects and without moderators or clusters. Judge this "
                "model with compare()."
            )
        if not (self._is_gaussian or self._suits_a_grid) or self.extension is not None:
            return super().log_bayes_factors()
        self._require_chosen_priors()
        intercept = self.priors["intercept"]
        if (grid := self._on_grid((0.0, 1.0))) is not None:
            return count_bayes_factors(grid, intercept)
        normal = copy.copy(self)
        normal.prior_set = replace(
            self.prior_set, priors=self.priors | {"intercept": Prior("Normal")}
        )
        if (problem := normal.problem()) is None:
            raise InputError(
                "Bayes factors need normal or spike-and-slab priors on slopes, and priors on the "
                "scales that the exact sampler knows."
            )
        return log_bayes_factors(problem, intercept)
