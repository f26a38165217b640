"""The Bayesian nonparametric model of Karabatsos, Walker and Talbott, section 3."""

import math
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from bayesmeta.data.design import Design, build_design
from bayesmeta.data.formula import Moderators
from bayesmeta.data.studies import Studies
from bayesmeta.models.base import Model
from bayesmeta.models.effects.count_mixture import CountEffects, DrawnCountEffects
from bayesmeta.models.effects.mixture import DrawnMixtureEffects, MixtureEffects, standard_means
from bayesmeta.models.exact_counts import family
from bayesmeta.models.extension import Extension, uses_theta
from bayesmeta.models.prior import Prior
from bayesmeta.models.prior_set import Priors, default_priors, karabatsos_priors
from bayesmeta.results.about import About, Citation, Standing
from bayesmeta.samplers.mixture import probit
from bayesmeta.samplers.protocol import Sampler
from bayesmeta.util import validate
from bayesmeta.util.errors import InputError, listing
from bayesmeta.util.interface import public
from bayesmeta.util.types import Array, Draws

if TYPE_CHECKING:
    from bayesmeta.models.pymc_terms import Terms


@public("step")
class Mixture(Model):
    """True effects of any shape: an infinite mixture with ordered-probit weights.

    ``y_i ~ Σ_j ω_j(w_i) Normal(x_iᵀβ + μ_j, phi·v_i),  μ_j ~ Normal(0, tau_between²)``

    ``ω_j(w) = Φ((j − c)/sigma_omega) − Φ((j − 1 − c)/sigma_omega)``, over all integers j, with
    ``c = offset + sigma_omega·wᵀweight_slope``

    Parameters
    ----------
    studies, moderators, select, priors, likelihood
        As for `FixedEffect`, but the studies' sampling errors must be independent, and
        ``likelihood="exact"`` needs ``smooth=True``.
    weight_moderators
        Moderators of the weights, which let the distribution's shape change. By default they are
        the ``moderators``; ``"1"`` means none.
    smooth
        Replace ``phi·v_i`` by ``v_i + tau_within²``. True effects are then continuous rather than
        discrete, and prediction intervals cover better.
    truncation
        Use only so many components, and so PyMC. Without it the fast sampler has no limit, and
        `to_pymc` has 41 components, or 81 with weight moderators.

    Examples
    --------
    >>> studies = bm.datasets.simulate("bimodal", k=60, seed=1)
    >>> bm.Mixture(studies, smooth=True).fit(seed=1).predictive().modes.round()
    array([-1.,  1.])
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
    ) -> None:
        in_weights = moderators if weight_moderators is None else weight_moderators
        self._set_data(studies, moderators, select, likelihood, in_weights=in_weights)
        self.weight_design = build_design(self._studies, in_weights)
        self.smooth = validate.flag("smooth", smooth)
        self._require_own_likelihood()
        self._dispersion = "tau_within" if smooth else "phi"
        self._truncation = (
            None if truncation is None else validate.count("truncation", truncation, 3)
        )
        self._set_priors(priors, karabatsos_priors() | _unitless())
        self._warn_if_few(len(self._studies), "studies", "tau and the shape")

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

        weights, locations, within = self._truncated_mixture(terms)
        if self.smooth:
            return pm.NormalMixture("theta", weights, locations, within, dims="study")
        chosen = pm.Categorical("assignment", weights, dims="study")
        return pm.Deterministic(
            "theta", locations[np.arange(len(self._studies)), chosen], dims="study"
        )

    def marginal(self, terms: "Terms") -> None:
        import pymc as pm

        weights, locations, within = self._truncated_mixture(terms)
        sd = pm.math.sqrt(terms.phi * self._studies.v + within**2)[:, None]
        pm.NormalMixture("y", weights, locations, sd, observed=self._studies.y, dims="study")

    def _truncated_mixture(self, terms: "Terms") -> tuple[Any, Any, Any]:
        """Each study's weights and component means, and the SD within a component."""
        import pymc as pm

        dispersion = terms.parameter(self._dispersion)
        terms.phi, within = (1.0, dispersion) if self.smooth else (dispersion, 0.0)
        mean, standard = terms.mean(), pm.Normal("component_z", dims="component")
        means = terms.parameter("tau_between") * standard
        weights, typical = self._weights(terms)
        terms.shift = (typical * means).sum()
        variance = (typical * (means - terms.shift) ** 2).sum() + within**2
        pm.Deterministic("tau", pm.math.sqrt(variance))
        pm.Deterministic("end_mass", (weights[..., 0] + weights[..., -1]).mean())
        return weights, mean[:, None] + means, within

    def _weights(self, terms: "Terms") -> tuple[Any, Any]:
        """The weights for each study, and at the average moderators.

        Adding 1 to the probit's intercept only renames the components, so what remains of it is
        an offset between 0 and 1. The first and last cell absorb the tails.
        """
        import pymc as pm

        from bayesmeta.models.pymc_terms import linear, probit_weights, variable

        cells = self._truncated().cells
        edges = (cells[:-1] - pm.Uniform("offset", 0, 1)) / terms.parameter("sigma_omega")
        typical = probit_weights(edges)
        if not self.weight_design.terms:
            return typical, typical
        slope = variable("weight_slope", self.priors["weight_slope"], dims="weight_moderator")
        return probit_weights(edges - linear(self.weight_design, slope)[:, None]), typical

    def own_priors(self) -> dict[str, Prior]:
        own = default_priors(self._studies, ["tau_between"]) | _unitless()
        if self.smooth:
            del own["phi"]
            # A narrower prior splits normal effects into clumps; see docs/calibration.md.
            own["tau_within"] = Prior("HalfNormal", sigma=0.75 * self._unit)
        if terms := self.weight_design.terms:
            own["weight_slope"] = Prior("Normal", mu=0, sigma=2 / math.sqrt(len(terms)))
        return own

    def describe(self) -> About:
        variance = "v + tau_within²" if self.smooth else "phi·v"
        return About(
            "smooth mixture" if self.smooth else "mixture",
            "an infinite mixture with ordered-probit weights",
            f"y ~ Σ ω[j]·Normal(xβ + μ[j], {variance}),  μ[j] ~ Normal(0, tau_between²)",
            Standing.ANY_SHAPE if self.smooth else Standing.DISCRETE,
            Citation(
                "Karabatsos, Walker and Talbott",
                "Karabatsos, Walker and Talbott. A Bayesian Nonparametric Meta-Analysis Model.",
            ),
        )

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
        """The Metropolis step that lets ``pymc.sample`` mix on `to_pymc`, extended or not.

        It moves the component means, ``tau_between`` and the intercept, and judges each move by
        the model's own log density. PyMC gives the other variables to NUTS. ``model`` defaults
        to the model in context. With exact counts it moves ``theta`` too::

            with mixture.to_pymc():
                idata = pm.sample(step=mixture.step())
        """
        from bayesmeta.samplers.mixture.count_step import CountStep
        from bayesmeta.samplers.mixture.truncated import MixtureStep

        if not self.has_normal_estimates:
            return CountStep.for_counts(self._truncated(), family(self._studies), model)
        return MixtureStep.for_model(self._truncated(), model)

    def _truncated(self) -> probit.Truncated:
        x, w = self.design.standardised, self.weight_design.standardised
        return probit.Truncated(self._studies.y, self._studies.v, x, w, self._window)

    def fast_sampler(self, **common: Any) -> Sampler | None:
        priors = self.prior_set
        parts: dict[str, Any] = {
            **{key: priors.normal(key) for key in ("intercept", "slope", "weight_slope")},
            **{key: priors.scale(key) for key in ("tau_between", "sigma_omega")},
            "dispersion": priors.scale(self._dispersion),
        }
        if self._truncation is not None or None in parts.values():
            return None
        from bayesmeta.samplers.mixture.problem import MixtureProblem
        from bayesmeta.samplers.mixture.sampler import MixtureSampler

        y, v, x, w, _ = self._truncated()
        problem = MixtureProblem(y, v, x, w, self.smooth, selection=priors.selection, **parts)
        if self.has_normal_estimates:
            return MixtureSampler(problem, **common)
        from bayesmeta.samplers.mixture.count_sampler import CountSampler

        return CountSampler(problem, family(self._studies), **common)

    def _pymc_sampler(self, **common: Any) -> Sampler:
        from bayesmeta.samplers.mixture.count_step import TruncatedCountSampler
        from bayesmeta.samplers.mixture.truncated import TruncatedSampler

        given = self.to_pymc(), self._truncated(), self._added()
        if self.has_normal_estimates:
            return TruncatedSampler(*given, **common)
        return TruncatedCountSampler(*given, family=family(self._studies), **common)

    def per_study(self, sampler: str) -> MixtureEffects:
        return self._effects(sampler)

    def _effects(self, sampler: str) -> MixtureEffects:
        ends = self._window if sampler == "pymc" else probit.UNBOUNDED
        y, v, plain = self._studies.y, self._studies.v, self.extension is None
        given = y, v, self.design, self.weight_design, ends, self._regression()
        if self.has_normal_estimates:
            return (MixtureEffects if plain else DrawnMixtureEffects)(*given)
        kind = CountEffects if plain else DrawnCountEffects
        return kind(*given, self._studies, self.likelihood)

    def free_variables(self, draws: Draws, theta: Array | None, rng: np.random.Generator) -> Draws:
        found, truncated = super().free_variables(draws, theta, rng), self._truncated()
        if "component_z" not in found:
            found["component_z"] = standard_means(draws, truncated, rng)
        return found

    def _latent(self, draws: Draws, theta: Array, rng: np.random.Generator) -> Draws:
        cells = np.clip(draws["cell"], *self._window) - self._window[0]
        return {} if self.smooth else {"assignment": cells.astype(int)}

    def dims(self) -> dict[str, list[str]]:
        own = {
            "component_z": "component",
            "weight_slope": "weight_moderator",
            "assignment": "study",
        }
        return {name: [dim] for name, dim in own.items()} | super().dims()

    def log_bayes_factors(self) -> dict[str, float]:
        raise InputError("Bayes factors are for the normal models. Judge a mixture with compare().")

    def _own_variables(self, draws: Draws) -> Draws:
        names = ("tau", "tau_between", self._dispersion, "sigma_omega", "n_components")
        return {name: draws[name] for name in names}

    def _other_shape(self) -> Model:
        if not self.has_normal_estimates:  # Counts have no discrete mixture.
            return super()._other_shape()
        options = self.options() | {"smooth": not self.smooth}
        shared = [key for key in self.priors if not key.startswith(self._dispersion)]
        return self._remade(Mixture, options, shared)

    def designs(self) -> list[Design]:
        return [self.design, self.weight_design]

    def _own_coords(self) -> dict[str, Any]:
        coords = super()._own_coords() | {
            "component": np.arange(self._window[0], self._window[1] + 1)
        }
        terms = self.weight_design.terms
        return coords | ({"weight_moderator": terms} if terms else {})

    def _options_for_a_term(self) -> dict[str, Any]:
        return self.options() | {"weight_moderators": self.weight_design.formula}

    def options(self) -> dict[str, Any]:
        same = self.weight_design.formula == self.design.formula
        return super().options() | {
            "weight_moderators": None if same else self.weight_design.formula,
            "smooth": self.smooth,
            "truncation": self._truncation,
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
