"""The model with several groupings: nested, crossed, or with a known correlation."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from bayesmeta.answers.phrases import joined
from bayesmeta.covariance import chunks
from bayesmeta.data import separability
from bayesmeta.data.formula import Moderators
from bayesmeta.data.groupings import Grouping, plan
from bayesmeta.data.read import as_studies
from bayesmeta.data.studies import Studies
from bayesmeta.models import published_use
from bayesmeta.models.base import Model
from bayesmeta.models.effects.integrated import Components
from bayesmeta.models.prior import Prior
from bayesmeta.models.prior_set import Priors, default_priors, karabatsos_priors
from bayesmeta.models.three_level import ThreeLevel
from bayesmeta.publication import PublicationBias
from bayesmeta.results.about import About, Citation, Standing
from bayesmeta.results.protocols import Effects
from bayesmeta.samplers.protocol import Sampler
from bayesmeta.util.errors import InputError, warn
from bayesmeta.util.types import Array, Draws

if TYPE_CHECKING:
    from bayesmeta.grouped.covariance import GroupedCovariance
    from bayesmeta.models.pymc_terms import Terms


class Multilevel(Model):
    """A model with random effects for several groupings, which may be nested or crossed.

    ``y_i ~ Normal(x_iᵀβ + Σ_g c_g[level of i] + u_i, v_i)``, with
    ``c_g ~ Normal(0, tau_group[g]²·R_g)`` and ``u ~ Normal(0, tau_within²)``

    ``R_g`` is the identity matrix unless ``related`` gives it. The fit also reports ``tau``, the
    total SD of the true effects. Predictions are for a new level of every grouping.

    Parameters
    ----------
    studies : Studies
        The studies, from `read_studies`. If they have a sampling covariance, it replaces the
        sampling variances ``v``.
    cluster : str
        The column of the first grouping, whose levels the results count as the clusters. It is
        required.
    groups : sequence of str, default ()
        Further columns whose levels each have a random effect. Equal labels are the same level
        wherever they occur, so write ``"paper/experiment"`` for labels that start again in each
        paper.
    related : dict of str to DataFrame or path, optional
        The known correlation matrix of a grouping's levels, as in ``{"species": matrix}``. Each
        matrix is a labelled DataFrame or the path of a file. Its column need not also be in
        ``groups``. To add a second, uncorrelated effect, name the column twice in ``groups``.
    moderators : str or list of str, optional
        The right-hand side of a formula, such as ``"ablat + alloc"``, or a list of columns.
    select : bool, default False
        Whether to select among the moderators. The slopes then have spike-and-slab priors, and the
        fit reports their inclusion as ``included``.
    priors : dict of str to Prior or {"published", "karabatsos"}, optional
        Priors by key, or the name of a preset. The Notes list the keys and their defaults.
    likelihood : {"normal"}, default "normal"
        This model supports only the normal likelihood.
    bias : None, optional
        This model has no selection model for publication bias, so any other value is an error.

    Notes
    -----
    Keys left out of ``priors`` keep the defaults below. These adapt to the units of the data
    through s², the larger of the variance of the observed effects and the median sampling variance.

    ==============  ===========================  =========================
    Key             Default                      ``priors="karabatsos"``
    ==============  ===========================  =========================
    ``intercept``   Normal(mean of y, 10s)       Normal(0, variance 10⁵)
    ``slope``       Normal(0, 2.5s)              Normal(0, variance 10⁵)
    ``selection``   SpikeSlab(s²/1000, s², 0.5)  SpikeSlab(0.001, 10, 0.5)
    ``tau_group``   HalfNormal(2s)               Uniform(0, 100)
    ``tau_within``  HalfNormal(2s)               Uniform(0, 100)
    ==============  ===========================  =========================

    The default normal priors are written with their SD, and the priors on coefficients apply to
    standardised moderators. With ``select=True``, ``selection`` replaces ``slope``; its numbers are
    the variances of the spike and the slab, and the inclusion probability.

    ``tau_group`` sets the prior on the SD of every grouping, and a key such as
    ``tau_group[species]`` sets it for one grouping. ``tau_within2`` puts a prior on the variance in
    place of ``tau_within``.

    ``priors="published"`` uses the `published_priors` for the studies' effect measure, and divides
    the prior on the total ``tau`` among all the SDs.

    References
    ----------
    Nakagawa and Santos (2012). Methodological issues and advances in biological meta-analysis.
    *Evolutionary Ecology* 26, 1253–1274.

    Examples
    --------
    >>> schools = bm.datasets.load("konstantopoulos2011")
    >>> list(bm.Multilevel(schools, cluster="district", groups=["year"]).priors)
    ['intercept', 'tau_group[district]', 'tau_group[year]', 'tau_within']
    """

    cluster: str
    takes_any_likelihood = False

    def __init__(
        self,
        studies: Studies,
        *,
        cluster: str | None = None,
        groups: Sequence[str] = (),
        related: Mapping[str, Any] | None = None,
        moderators: Moderators = None,
        select: bool = False,
        priors: Priors = None,
        likelihood: str = "normal",
        bias: PublicationBias | None = None,
    ) -> None:
        if cluster is None:
            raise InputError("Multilevel needs cluster=, the column that groups the studies.")
        studies = as_studies(studies, clustered=True)
        asked = plan(studies, cluster, groups, related)
        self._set_data(studies, moderators, select, likelihood, asked.needs)
        self.cluster, self._plan = cluster, asked.matched(self._studies)
        self._keys = [f"tau_group[{name}]" for name in asked.columns]
        self._set_bias(bias)
        self._set_priors(priors)
        for doubt in self._doubts:
            warn(doubt)

    def describe(self) -> About:
        names = [
            f"{name} (with a known correlation matrix)" if name in self._plan.related else name
            for name in self._plan.columns
        ]
        return About(
            "multilevel",
            f"a multilevel normal model with random effects for {', '.join(names)} and each effect",
            "y ~ Normal(xβ + Σ c[level] + u, v),  c ~ Normal(0, tau_group²"
            f"{'·R' * bool(self._plan.related)}),  u ~ Normal(0, tau_within²)",
            Standing.NESTED_NORMAL,
            Citation(
                "Nakagawa and Santos",
                "Nakagawa and Santos (2012). Methodological issues and advances in biological "
                "meta-analysis. Evolutionary Ecology 26, 1253–1274.",
            ),
        )

    # Priors.

    def own_priors(self) -> dict[str, Prior]:
        return dict.fromkeys(
            [*self._keys, "tau_within"], default_priors(self._studies, ["tau"])["tau"]
        )

    def _set_priors(self, priors: Priors, preset: dict[str, Prior] | None = None) -> None:
        if isinstance(priors, Mapping) and "tau_group" in priors:
            each = {key: prior for key, prior in priors.items() if key != "tau_group"}
            priors = dict.fromkeys(self._keys, priors["tau_group"]) | each
        preset = karabatsos_priors()
        super()._set_priors(priors, preset | dict.fromkeys(self._keys, preset["tau"]))

    def note_on_priors(self) -> str:
        levels = {key: g.size for key, g in zip(self._keys, self._groupings, strict=True)}
        doubt = published_use.doubt_of_default(self.prior_set, self._studies, self._units(), levels)
        return doubt or published_use.credit(self.priors)

    # The design.

    @cached_property
    def _groupings(self) -> list[Grouping]:
        return self._plan.of(self._studies)

    @cached_property
    def _covariance(self) -> "GroupedCovariance":
        from bayesmeta.grouped.covariance import GroupedCovariance

        return GroupedCovariance(self._studies.v, self._studies.sparse_covariance, self._groupings)

    @cached_property
    def _doubts(self) -> list[str]:
        x = np.column_stack([np.ones(len(self._studies)), self.design.standardised])
        tangles = separability.tangles(self._groupings, x, within=True)
        found = [
            f"{tangle.sentence()} Only the prior{'s divide it' if tangle.others else ' sets it'}."
            for tangle in tangles
        ]
        return found + separability.restarts(self._groupings)

    @property
    def further_groupings(self) -> list[str]:
        return [x for x in self._plan.columns if x != self.cluster or x in self._plan.related]

    def caveat(self) -> str:
        return joined(*self._doubts, super().caveat())

    def with_studies(self, studies: Studies) -> Self:
        model = super().with_studies(studies)
        for name in ("_groupings", "_covariance", "_doubts"):
            vars(model).pop(name, None)
        return model

    def options(self) -> dict[str, Any]:
        groups, related = list(self._plan.groups) or None, dict(self._plan.related) or None
        return {"cluster": self.cluster, "groups": groups, "related": related} | super().options()

    def title(self) -> str:
        return super().title().replace("groups=...", f"groups={list(self._plan.groups)}")

    def _own_coords(self) -> dict[str, Any]:
        levels = [f"{g.name}: {level}" for g in self._groupings for level in g.levels]
        return super()._own_coords() | {"grouping": list(self._plan.columns), "level": levels}

    def dims(self) -> dict[str, list[str]]:
        own = {"tau_group": ["grouping"], "group_deviation": ["level"], "group_effect": ["level"]}
        return own | super().dims()

    # The declarations.

    @property
    def has_marginal_form(self) -> bool:
        return True

    @property
    def takes_covariance(self) -> bool:
        return True

    def population(self, terms: "Terms") -> Any:
        import pymc as pm

        from bayesmeta.models import grouped_terms

        mean = terms.mean()
        groups, within = grouped_terms.scales(terms, [self.priors[key] for key in self._keys])
        shared = grouped_terms.shared_effects(self._studies.y, self._covariance, groups, self._unit)
        return pm.Normal("theta", mean + shared, within, **terms.by_study())

    def marginal(self, terms: "Terms") -> None:
        from bayesmeta.models import grouped_terms

        mean = terms.mean()
        scales = grouped_terms.scales(terms, [self.priors[key] for key in self._keys])
        grouped_terms.observe(self._studies.y, mean, self._covariance, *scales)

    # Sampling, and what the draws mean.

    def fast_sampler(self, **common: Any) -> Sampler | None:
        from bayesmeta.samplers.grouped.sampler import GroupedProblem, GroupedSampler

        keys, regression = [*self._keys, "tau_within"], self._regression()
        scales = [prior for key in keys if (prior := self.prior_set.scale(key)) is not None]
        if regression is None or len(scales) < len(keys):
            return None
        problem = GroupedProblem(regression, self._covariance, scales, self._unit)
        return GroupedSampler(problem, **common)

    def _pymc_sampler(self, **common: Any) -> Sampler:
        from bayesmeta.samplers.pymc import PyMCSampler

        declared, names = self.to_pymc(), ["tau_group", "tau_within", *self._added()]
        if self._samples_theta:
            names += ["theta", *(variable.name for variable in declared.free_RVs)]
        return PyMCSampler(declared, names, **common)

    def components(self, d: Draws) -> Components:
        return Components(1.0, 0.0, self._own_variables(d)["tau"][:, None] ** 2)

    def _own_variables(self, draws: Draws) -> Draws:
        groups, within = draws["tau_group"], draws["tau_within"]
        tau = np.sqrt((groups**2).sum(axis=-1) + within**2)
        return {"tau_group": groups, "tau_within": within, "tau": tau}

    def _effects(self, sampler: str) -> Effects:
        from bayesmeta.models.effects.grouped import GroupedEffects

        return GroupedEffects(self._studies.y, self.design, self._covariance, self._regression())

    def free_variables(self, draws: Draws, theta: Array | None, rng: np.random.Generator) -> Draws:
        names = {key: f"tau_group_{i}" for i, key in enumerate(self._keys)}
        declared = self.with_studies(self._studies)
        priors = {names.get(key, key): prior for key, prior in self.priors.items()}
        declared.prior_set = replace(self.prior_set, priors=priors)
        each = dict(zip(names.values(), np.moveaxis(draws["tau_group"], -1, 0), strict=True))
        found = Model.free_variables(declared, draws | each, theta, rng)
        if (deviations := found.get("group_deviation")) is not None:
            effects = self._covariance.correlated(deviations.reshape(-1, deviations.shape[-1]))
            found["group_effect"] = effects.reshape(deviations.shape)
        return found

    def _latent(self, draws: Draws, theta: Array, rng: np.random.Generator) -> Draws:
        from bayesmeta.grouped.covariance import GroupedCovariance
        from bayesmeta.models.effects.grouped import variances_in

        # Given theta, the levels are as if it had been observed without sampling error.
        tiny = np.full(len(self._studies), 1e-10 * self._unit**2)
        exact = GroupedCovariance(tiny, None, self._groupings)
        gaps = self._deviations(draws, theta).reshape(-1, len(tiny))
        variances = variances_in(draws).reshape(len(gaps), -1)
        found = exact.draw_deviations(variances, rng)
        for part in chunks(len(gaps), exact.width // 2):
            own = variances[part]
            score = exact.at(own).solve(gaps[part] - exact.effects(found[part], own, rng))
            pull = exact.correlated((exact.member.T @ score.T).T)
            found[part] += np.repeat(own[:, :-1], exact.sizes, axis=1) * pull
        return {"group_deviation": found.reshape(*theta.shape[:2], -1)}

    def log_bayes_factors(self) -> dict[str, float]:
        raise InputError("Multilevel does not support Bayes factors. Judge it with compare().")

    # Models like this one, for refits.

    def without_moderators(self) -> Model:
        if crossed := [g.name for g in self._groupings if g.crossing(self._units())]:
            raise InputError(f"{crossed[0]!r} links the clusters, and so may link the categories")
        return super().without_moderators()

    def _other_shape(self) -> Model:
        if not self._plan.is_plain:
            raise InputError("the mixture takes no further or related groupings")
        options = Model.options(self) | {"cluster": self.cluster}
        return self._remade(ThreeLevel, options, ["intercept", "slope", "selection"]).other_shape()
