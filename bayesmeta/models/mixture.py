"""The Bayesian nonparametric model of Karabatsos, Walker and Talbott, section 3."""

import math
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from bayesmeta.data.design import Design, build_design
from bayesmeta.data.formula import Moderators
from bayesmeta.data.studies import Studies
from bayesmeta.models import mixture_clusters
from bayesmeta.models.base import MODELS, Model
from bayesmeta.models.effects.clustered_mixture import clustered_effects
from bayesmeta.models.effects.count_mixture import CountEffects, DrawnCountEffects
from bayesmeta.models.effects.filtered import FilteredMixtureEffects, SmoothDrawnEffects
from bayesmeta.models.effects.mixture import DrawnMixtureEffects, MixtureEffects, standard_means
from bayesmeta.models.exact_counts import family
from bayesmeta.models.extension import Extension, uses_theta
from bayesmeta.models.prior import Prior
from bayesmeta.models.prior_set import Priors, default_priors, karabatsos_priors
from bayesmeta.publication import PublicationBias
from bayesmeta.results.about import About, Citation, Standing
from bayesmeta.results.protocols import Effects
from bayesmeta.samplers.mixture import probit
from bayesmeta.samplers.mixture.clustered.layout import Layout
from bayesmeta.samplers.protocol import Sampler
from bayesmeta.util import validate
from bayesmeta.util.errors import InputError, listing
from bayesmeta.util.interface import public
from bayesmeta.util.types import Array, Draws

if TYPE_CHECKING:
    from bayesmeta.models.filter_terms import Unfiltered
    from bayesmeta.models.pymc_terms import Terms


@public("step")
class Mixture(Model):
    """An infinite mixture with ordered-probit weights, for true effects of any shape.

    ``y_i ~ Σ_j ω_j(w_i) Normal(x_iᵀβ + μ_j, phi·v_i),  μ_j ~ Normal(0, tau_between²)``

    ``ω_j(w) = Φ((j − c)/sigma_omega) − Φ((j − 1 − c)/sigma_omega)``, over all integers j, with
    ``c = offset + sigma_omega·wᵀweight_slope``

    Parameters
    ----------
    studies : Studies
        The studies, from `read_studies`. The only sampling covariance that they may have is that of
        `Studies.with_correlation`, which needs ``smooth=True``.
    moderators : str or list of str, optional
        The right-hand side of a formula, such as ``"ablat + alloc"``, or a list of columns.
    weight_moderators : str or list of str, optional
        The moderators ``w`` of the weights, which let the shape of the distribution change. By
        default they are the ``moderators``; pass ``"1"`` for none. With ``assign="clusters"`` they
        must be constant within each cluster, and the default is none if any of the ``moderators``
        is not.
    smooth : bool, default False
        Whether to replace ``phi·v_i`` with ``v_i + tau_within²``. The true effects are then
        continuous rather than discrete, and prediction intervals have better coverage.
    truncation : int, optional
        A limit on the number of components, which makes PyMC sample the model. Without it, the fast
        sampler has no limit, and `to_pymc` declares 41 components, or 81 with weight moderators.
        With ``bias``, the fast sampler uses as many components as `to_pymc`.
    select : bool, default False
        Whether to select among the moderators. The slopes then have spike-and-slab priors, and the
        fit reports their inclusion as ``included``.
    priors : dict of str to Prior or {"published", "karabatsos"}, optional
        Priors by key, or the name of a preset. The Notes list the keys and their defaults.
    likelihood : {"normal", "exact"}, default "normal"
        ``"normal"`` treats each estimate as normally distributed around its true effect.
        ``"exact"`` models the counts behind an OR, IRR, PLO, IRLN or the RR of a rare event, with
        no continuity correction. The exact likelihood needs ``smooth=True``.
    cluster : str, optional
        A column that groups the effects. Each cluster adds a normal random effect with SD
        ``tau_cluster`` to its true effects. This needs ``smooth=True`` and the normal likelihood.
    assign : {"effects", "clusters"}, default "effects"
        What is assigned to a component when there is a ``cluster``. With ``"effects"``, each effect
        is assigned separately, so the mixture describes variation within clusters. With
        ``"clusters"``, all effects in a cluster share a component, so it describes variation
        between clusters.
    bias : PublicationBias, optional
        A selection model for publication bias. The results then describe all studies, published or
        not. It needs the normal likelihood and independent sampling errors. It also needs
        ``smooth=True`` and no ``cluster``.

    Notes
    -----
    Keys left out of ``priors`` keep the defaults below. These adapt to the units of the data
    through s², the larger of the variance of the observed effects and the median sampling variance.

    ================  ===========================  =========================
    Key               Default                      ``priors="karabatsos"``
    ================  ===========================  =========================
    ``intercept``     Normal(mean of y, 10s)       Normal(0, variance 10⁵)
    ``slope``         Normal(0, 2.5s)              Normal(0, variance 10⁵)
    ``selection``     SpikeSlab(s²/1000, s², 0.5)  SpikeSlab(0.001, 10, 0.5)
    ``tau_between``   HalfNormal(2s)               Uniform(0, 100)
    ``phi``           InverseGamma(0.5, 0.5)       The same
    ``tau_within``    HalfNormal(0.75s)            Uniform(0, 100)
    ``tau_cluster``   HalfNormal(2s)               Uniform(0, 100)
    ``sigma_omega2``  InverseGamma(1, 1)           The same
    ``weight_slope``  Normal(0, 2/√q)              Normal(0, variance 10⁵)
    ================  ===========================  =========================

    The default normal priors are written with their SD, and the priors on coefficients apply to
    standardised moderators. With ``select=True``, ``selection`` replaces ``slope``; its numbers are
    the variances of the spike and the slab, and the inclusion probability. To put a prior on a
    variance, add 2 to the key, as in ``tau_between2``.

    With ``smooth=True``, ``tau_within`` replaces ``phi``. With ``assign="clusters"``,
    ``tau_within`` and ``tau_cluster`` swap their defaults. The key ``sigma_omega`` puts a prior on
    that SD rather than on its square, and q is the number of terms in the weight moderators.

    ``priors="published"`` uses the `published_priors` for the studies' effect measure, and divides
    the prior on the total ``tau`` among those of ``tau_between``, ``tau_within`` and
    ``tau_cluster`` that the model has.

    References
    ----------
    Karabatsos, Walker and Talbott, "A Bayesian Nonparametric Meta-Analysis Model", section 3.

    Examples
    --------
    >>> studies = bm.datasets.simulate("bimodal", k=60, seed=1)
    >>> fit = bm.Mixture(studies, smooth=True).fit(seed=1)
    >>> len(fit.predictive().modes)
    2
    """

    #: The names of the likelihoods that it takes.
    likelihoods = ("normal", "exact")

    def __init__(
        self,
        studies: Studies,
        *,
        moderators: Moderators = None,
        weight_moderators: Moderators = None,
        smooth: bool = False,
        truncation: int | None = None,
        select: bool = False,
        priors: Priors = None,
        likelihood: str = "normal",
        cluster: str | None = None,
        assign: str = "effects",
        bias: PublicationBias | None = None,
    ) -> None:
        self.smooth = validate.flag("smooth", smooth)
        self._assign = mixture_clusters.checked_assign(assign, cluster)
        in_weights = moderators if weight_moderators is None else weight_moderators
        needs = [] if cluster is None else [cluster]
        self._set_data(studies, moderators, select, likelihood, needs, in_weights)
        self.cluster = cluster
        self._set_bias(bias)
        self._require_own_likelihood()
        if not self.is_independent():
            mixture_clusters.require_supported(self._studies, cluster, smooth, likelihood)
        self.weight_design = build_design(self._studies, in_weights)
        if cluster is not None and assign == "clusters":
            self.weight_design = mixture_clusters.weights_of_clusters(
                self._studies, cluster, self.weight_design, asked=weight_moderators is not None
            )
        self._dispersion = "tau_within" if smooth else "phi"
        self._truncation = (
            None if truncation is None else validate.count("truncation", truncation, 3)
        )
        paper = karabatsos_priors()
        self._set_priors(priors, paper | {"tau_cluster": paper["tau_between"]} | _unitless())
        if cluster is not None:
            mixture_clusters.warn_if_not_identified(self._studies, cluster)
        self._warn_if_few(len(self._studies), "studies", "tau and the shape")

    @property
    def takes_covariance(self) -> bool:
        return self.has_normal_estimates

    def _layout(self) -> Layout | None:
        return mixture_clusters.layout(self._studies, self.cluster, self._assign == "clusters")

    def _require_own_likelihood(self) -> None:
        name = self.likelihood.name
        if name not in self.likelihoods:
            raise InputError(
                f"Mixture does not support likelihood={name!r}. Use TwoLevel, or leave likelihood "
                "out."
            )
        if not (self.smooth or self.has_normal_estimates):
            raise InputError(
                f"The discrete Mixture does not support likelihood={name!r}, because its phi "
                "multiplies the variances of normal estimates. Pass smooth=True, or leave "
                "likelihood out."
            )

    def population(self, terms: "Terms") -> Any:
        import pymc as pm

        from bayesmeta.models import mixture_terms

        declared = self._truncated_mixture(terms)
        if (layout := self._layout()) is not None:
            return mixture_terms.declare_effects(terms, layout, declared)
        weights, locations = declared.weights, declared.locations()
        if self.smooth:
            return pm.NormalMixture("theta", weights, locations, declared.within, dims="study")
        chosen = pm.Categorical("assignment", weights, dims="study")
        return pm.Deterministic(
            "theta", locations[np.arange(len(self._studies)), chosen], dims="study"
        )

    def marginal(self, terms: "Terms") -> None:
        import pymc as pm

        from bayesmeta.models import mixture_terms

        declared = self._truncated_mixture(terms)
        if (layout := self._layout()) is not None:
            mixture_terms.declare_estimates(terms, layout, declared, self._own_coords())
            return
        sd = pm.math.sqrt(terms.phi * self._studies.v + declared.within**2)[:, None]
        given = declared.weights, declared.locations(), sd
        pm.NormalMixture("y", *given, observed=self._studies.y, dims="study")

    def lack_of_filter(self) -> str:
        if self.cluster is not None:
            return "Mixture does not support bias= together with cluster=. Use ThreeLevel"
        return (
            "" if self.smooth else "The discrete Mixture does not support bias=. Pass smooth=True"
        )

    def unfiltered(self, terms: "Terms") -> "Unfiltered":
        from bayesmeta.models.filter_terms import Unfiltered

        declared = self._truncated_mixture(terms)
        return Unfiltered(declared.weights, declared.locations(), declared.within)

    def _truncated_mixture(self, terms: "Terms") -> Any:
        from bayesmeta.models.mixture_terms import declare_mixture

        weights = self._truncated().cells, self.weight_design, self.priors.get("weight_slope")
        return declare_mixture(terms, self._scales(), *weights)

    def own_priors(self) -> dict[str, Prior]:
        own = default_priors(self._studies, ["tau_between"]) | _unitless()
        if self.smooth:
            del own["phi"]
            own |= dict.fromkeys(self._scales(), own["tau_between"])
            # A narrower prior within components splits normal effects into clumps; see
            # docs/background/validation.md.
            narrow = "tau_cluster" if self._assign == "clusters" else "tau_within"
            own[narrow] = Prior("HalfNormal", sigma=0.75 * self._unit)
        if terms := self.weight_design.terms:
            own["weight_slope"] = Prior("Normal", mu=0, sigma=2 / math.sqrt(len(terms)))
        return own

    def _scales(self) -> list[str]:
        return [self._dispersion, *["tau_cluster"] * (self.cluster is not None)]

    def describe(self) -> About:
        variance = "v + tau_within²" if self.smooth else "phi·v"
        about = About(
            "smooth mixture" if self.smooth else "mixture",
            "an infinite mixture with ordered-probit weights",
            f"y ~ Σ ω[j]·Normal(xβ + μ[j], {variance}),  μ[j] ~ Normal(0, tau_between²)",
            Standing.ANY_SHAPE if self.smooth else Standing.DISCRETE,
            Citation(
                "Karabatsos, Walker and Talbott",
                "Karabatsos, Walker and Talbott. A Bayesian Nonparametric Meta-Analysis Model.",
            ),
        )
        return about if self.cluster is None else mixture_clusters.described(about, self._assign)

    def caveat(self) -> str:
        if not self.weight_design.terms:
            return super().caveat()
        rows = "beta and included miss" if self.select else "beta misses"
        return (
            f"The mixture's weights depend on {listing(self.weight_design.columns, 5)}, which "
            f"moves the mean too. In a fit's summary, {rows} that part, so use subgroups(), "
            "contrasts() and along() for a moderator's whole effect. The rows mu and tau hold at "
            f"the average moderators, where there may be no study. {super().caveat()}"
        ).strip()

    @property
    def _window(self) -> tuple[int, int]:
        # Saved PyMC fits rely on these defaults to tell which cells are the ends.
        return probit.window(self._truncation or (81 if self.weight_design.terms else 41))

    @property
    def has_marginal_form(self) -> bool:
        return self.has_normal_estimates

    def examine(self) -> Extension:
        found = super().examine()
        if found.hierarchical and (
            self.has_marginal_form or uses_theta(self.to_pymc(), self._declared(False))
        ):
            raise InputError(
                "An extension of Mixture cannot use theta, because the chains mix only with it "
                "summed out. Use mu or tau instead, or extend TwoLevel."
            )
        return found

    def step(self, model: Any = None) -> Any:
        """Make the Metropolis step that ``pymc.sample`` needs to mix on the model of `to_pymc`.

        The step updates the component means, ``tau_between`` and the intercept, and with the exact
        likelihood also ``theta``. It accepts or rejects each move by the log density of the PyMC
        model, so it is valid for an extended model too. PyMC assigns the other variables to NUTS.

        Parameters
        ----------
        model : pymc.Model, optional
            The model from `to_pymc`. The default is the model in context.

        Returns
        -------
        step method
            The value to pass as ``step`` to ``pymc.sample``.

        Examples
        --------
        >>> import pymc as pm
        >>> mixture = bm.Mixture(bm.datasets.load("bcg"), smooth=True)
        >>> with mixture.to_pymc():  # doctest: +SKIP
        ...     idata = pm.sample(step=mixture.step())
        """
        from bayesmeta.samplers.mixture.clustered.step import ClusterStep
        from bayesmeta.samplers.mixture.count_step import CountStep
        from bayesmeta.samplers.mixture.truncated import MixtureStep

        if not self.has_normal_estimates:
            return CountStep.for_counts(self._truncated(), family(self._studies), model)
        return (MixtureStep if self._layout() is None else ClusterStep).for_model(
            self._truncated(), model
        )

    def _truncated(self) -> probit.Truncated:
        x, w = self.design.standardised, self.weight_design.standardised
        if (layout := self._layout()) is not None and layout.assigns_clusters:
            w = w[layout.leaders]
        return probit.Truncated(self._studies.y, self._studies.v, x, w, self._window, layout)

    def fast_sampler(self, **common: Any) -> Sampler | None:
        if self.bias is not None:
            return self._filtered_chains(**common)
        priors = self.prior_set
        parts: dict[str, Any] = {
            **{key: priors.normal(key) for key in ("intercept", "slope", "weight_slope")},
            **{key: priors.scale(key) for key in ("tau_between", "sigma_omega")},
            "dispersion": priors.scale(self._dispersion),
        }
        layout, of_clusters = self._layout(), [priors.scale(key) for key in self._scales()[1:]]
        if self._truncation is not None or None in [*parts.values(), *of_clusters]:
            return None
        from bayesmeta.samplers.mixture.problem import MixtureProblem
        from bayesmeta.samplers.mixture.sampler import MixtureSampler

        data = *self._truncated()[:3], self.weight_design.standardised
        problem = MixtureProblem(*data, self.smooth, selection=priors.selection, **parts)
        if layout is not None:
            from bayesmeta.samplers.mixture.clustered.sampler import ClusterSampler

            return ClusterSampler(problem, layout, *of_clusters, **common)
        if self.has_normal_estimates:
            return MixtureSampler(problem, **common)
        from bayesmeta.samplers.mixture.count_sampler import CountSampler

        return CountSampler(problem, family(self._studies), **common)

    def _filtered_chains(self, **common: Any) -> Sampler | None:
        from bayesmeta.samplers.filtered.chains import MixtureChains

        problem = self._filtered_problem("tau_within", "tau_between")
        sigma, slope = self.prior_set.scale("sigma_omega"), self.prior_set.normal("weight_slope")
        if problem is None or sigma is None or slope is None:
            return None
        return MixtureChains(problem, self._truncated(), sigma, slope, **common)

    def _pymc_sampler(self, **common: Any) -> Sampler:
        from bayesmeta.samplers.mixture.clustered.step import TruncatedClusterSampler
        from bayesmeta.samplers.mixture.count_step import TruncatedCountSampler
        from bayesmeta.samplers.mixture.truncated import TruncatedSampler

        names = [*self._added(), *["publication"] * (self.bias is not None)]
        given = self.to_pymc(), self._truncated(), names
        if self._layout() is not None:
            return TruncatedClusterSampler(*given, **common)
        if self.has_normal_estimates:
            return TruncatedSampler(*given, **common)
        return TruncatedCountSampler(*given, family=family(self._studies), **common)

    def per_study(self, sampler: str) -> Effects:
        return self._effects(sampler)

    def _effects(self, sampler: str) -> Effects:
        ends = self._window if sampler == "pymc" or self.bias else probit.UNBOUNDED
        y, v, plain = self._studies.y, self._studies.v, self.extension is None
        given = y, v, self.design, self.weight_design, ends, self._regression()
        if self.bias is not None:
            return FilteredMixtureEffects(SmoothDrawnEffects(*given), self.bias, y, v)
        if (layout := self._layout()) is not None:
            return clustered_effects(layout, plain)(*given, layout, self._structure())
        if self.has_normal_estimates:
            return (MixtureEffects if plain else DrawnMixtureEffects)(*given)
        kind = CountEffects if plain else DrawnCountEffects
        return kind(*given, self._studies, self.likelihood)

    def free_variables(self, draws: Draws, theta: Array | None, rng: np.random.Generator) -> Draws:
        found, truncated = super().free_variables(draws, theta, rng), self._truncated()
        if "component_z" not in found:
            found["component_z"] = standard_means(draws, truncated, rng)
        if self.cluster is not None and self._assign == "effects":
            found["cluster_z"] = draws["cluster_effect"] / draws["tau_cluster"][..., None]
        return found

    def _latent(self, draws: Draws, theta: Array, rng: np.random.Generator) -> Draws:
        if (layout := self._layout()) is not None and layout.assigns_clusters:
            return {
                "cluster_mean": draws["cell_mean"][..., layout.leaders] + draws["cluster_effect"]
            }
        cells = np.clip(draws["cell"], *self._window) - self._window[0]
        return {} if self.smooth else {"assignment": cells.astype(int)}

    def dims(self) -> dict[str, list[str]]:
        own = {
            "component_z": "component",
            "weight_slope": "weight_moderator",
            "assignment": "study",
        }
        if not self.is_independent():
            own |= dict.fromkeys(("cluster_z", "cluster_mean"), "cluster")
            own["shared_error"] = mixture_clusters.SAMPLES
        return {name: [dim] for name, dim in own.items()} | super().dims()

    def log_bayes_factors(self) -> dict[str, float]:
        raise InputError("Bayes factors are for the normal models. Judge a mixture with compare().")

    def _own_variables(self, draws: Draws) -> Draws:
        names = ("tau", "tau_between", *self._scales(), "sigma_omega", "n_components")
        return {name: draws[name] for name in names}

    def _other_shape(self) -> Model:
        if self.cluster is not None:
            options = Model.options(self) | {"cluster": self.cluster}
            return self._remade(MODELS["ThreeLevel"], options, ["intercept", "slope", "selection"])
        # The discrete mixture takes neither counts, nor a correlation, nor a filter.
        if not (self.has_normal_estimates and self.is_independent()) or self.bias:
            return super()._other_shape()
        options = self.options() | {"smooth": not self.smooth}
        shared = [key for key in self.priors if not key.startswith(self._dispersion)]
        return self._remade(Mixture, options, shared)

    def shape_of_clusters(self) -> Model | None:
        return self._other_form()

    def _other_form(self) -> Model | None:
        if self.cluster is None or self.extension is not None:
            return None
        other = "effects" if self._assign == "clusters" else "clusters"
        options = self.options() | {"assign": other, "weight_moderators": "1"}
        scales = ["tau_between", "tau_between2", "sigma_omega", "sigma_omega2"]
        keys = ["intercept", "slope", "selection", *scales]
        return self._remade(Mixture, options, keys)

    def designs(self) -> list[Design]:
        return [self.design, self.weight_design]

    def _own_coords(self) -> dict[str, Any]:
        coords = super()._own_coords() | {
            "component": np.arange(self._window[0], self._window[1] + 1)
        }
        terms = self.weight_design.terms
        coords |= mixture_clusters.sample_labels(self._studies)
        return coords | ({"weight_moderator": terms} if terms else {})

    def _options_for_a_term(self) -> dict[str, Any]:
        return self.options() | {"weight_moderators": self.weight_design.formula}

    def options(self) -> dict[str, Any]:
        same = self.weight_design.formula == self.design.formula
        clusters = {"cluster": self.cluster, "assign": self._assign}
        return super().options() | {
            "weight_moderators": None if same else self.weight_design.formula,
            "smooth": self.smooth,
            "truncation": self._truncation,
            **({} if self.cluster is None else clusters),
        }

    def _of_rows(self, rows: Array) -> Self:
        model = super()._of_rows(rows)
        model.weight_design = self.weight_design.take(rows)
        return model


def _unitless() -> dict[str, Prior]:
    return {
        "phi": Prior("InverseGamma", alpha=0.5, beta=0.5),
        "sigma_omega2": Prior("InverseGamma", alpha=1, beta=1),
    }
