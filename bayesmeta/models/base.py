"""How a model is fitted, what its draws mean, and the models like it that refits need."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from bayesmeta.covariance import Structure, structure_of
from bayesmeta.data.studies import Studies
from bayesmeta.models import published_use
from bayesmeta.models.effects.drawn import DrawnEffects
from bayesmeta.models.effects.integrated import Components, IntegratedEffects
from bayesmeta.models.exact_counts import ExactCounts  # noqa: F401 (registers its name)
from bayesmeta.models.extension import Extension
from bayesmeta.models.filter_notes import NOT_AVERAGED
from bayesmeta.models.prior import Prior
from bayesmeta.models.prior_set import PriorSet, stem
from bayesmeta.models.published import source_for
from bayesmeta.models.specification import Specification
from bayesmeta.publication import PublicationBias
from bayesmeta.results.convergence import run
from bayesmeta.results.fit import Fit
from bayesmeta.results.protocols import Effects
from bayesmeta.results.settings import Settings
from bayesmeta.samplers.counts.families import Family
from bayesmeta.samplers.counts.grid import GridProblem
from bayesmeta.samplers.filtered.posterior import FilteredPosterior
from bayesmeta.samplers.linear import Regression
from bayesmeta.samplers.normal.problem import NormalProblem
from bayesmeta.samplers.protocol import Sampler
from bayesmeta.util import validate
from bayesmeta.util.errors import InputError, warn, without_input_warnings
from bayesmeta.util.interface import public
from bayesmeta.util.progress import Progress
from bayesmeta.util.types import Array, Draws

#: Every class that describes itself, by name, for model sets and saved fits.
MODELS: dict[str, type["Model"]] = {}

_DIMS = {
    **{name: ["moderator"] for name in ("slope", "log_slope", "included")},
    **{name: ["study"] for name in ("theta", "y")},
    "beta": ["term"],
    "cluster_effect": ["cluster"],
    **{name: ["interval"] for name in ("publication", "publication_ratio")},
}


@public("studies", "priors", "to_pymc", "extend", "prior_predictive", "fit")
class Model(Specification):
    """A model that can be fitted. A subclass is one population of true effects.

    It needs `describe`, `own_priors`, `population` and `components`. It may add a marginal
    declaration, closed forms and a fast sampler.
    """

    def __init_subclass__(cls) -> None:
        if "describe" in vars(cls):
            MODELS.setdefault(cls.__name__, cls)

    def components(self, d: Draws) -> Components:
        """The distribution of ``theta − xβ`` in each of n draws."""
        raise NotImplementedError

    @property
    def tail_index(self) -> float:
        return math.inf

    def count_family(self) -> Family | None:
        return self.likelihood.counts(self._studies)

    def grid_problem(self) -> GridProblem | None:
        return None

    def problem(self) -> NormalProblem | None:
        """The model as the exact sampler sees it, if that covers it."""
        return None

    def filtered_posterior(self) -> FilteredPosterior | None:
        return None

    def averaged_posterior(self, bias: PublicationBias) -> FilteredPosterior:
        raise InputError(NOT_AVERAGED)

    def _filtered_problem(self, within: str | None, between: str | None) -> Any:
        """For the compiled chains, given the names of the two SDs. None if they lack a prior."""
        from bayesmeta.samplers.filtered.problem import FilteredProblem

        prior, names = self.prior_set.coefficients(len(self.design.terms)), (within, between)
        scales = {name: self.prior_set.scale(name) for name in names if name}
        if self.bias is None or prior is None or None in scales.values():
            return None
        data = self._studies.y, self._studies.v, self.design.standardised, self.bias, prior
        return FilteredProblem(
            *data, scales.get(within or ""), scales.get(between or ""), self._unit
        )

    def fast_sampler(self, **common: Any) -> Sampler | None:
        return None

    def log_bayes_factors(self) -> dict[str, float]:
        raise InputError(
            "Bayes factors are for the normal models, as they are declared. Judge this one with "
            "compare()."
        )

    def fit(
        self,
        *,
        draws: int = 1000,
        chains: int = 4,
        seed: int | None = None,
        sampler: str = "auto",
        mcci: float | Mapping[str, float] | None = None,
        max_draws: int | None = None,
        progressbar: bool = True,
    ) -> Fit:
        """Fit the model by drawing from its posterior.

        Markov chains are extended, keeping every second draw, then every fourth and so on, until
        R-hat ≤ 1.01 and ESS ≥ 400 or until they reach ``max_draws``. A fit that falls short gives a
        `ConvergenceWarning`.

        Parameters
        ----------
        draws : int, default 1000
            The number of draws to keep per chain. With fewer than 1,000 draws over all chains, the
            chains are not extended.
        chains : int, default 4
            The number of chains.
        seed : int, optional
            The same seed gives the same result. By default one is drawn, and kept as `Fit.seed`.
        sampler : {"auto", "pymc"}, default "auto"
            ``"auto"`` uses a fast sampler if one supports the model and its priors, and PyMC
            otherwise. ``"pymc"`` always samples the model of `to_pymc`.
        mcci : float or dict of str to float, optional
            Keep more draws until the 95% Monte Carlo confidence interval of every row of the
            summary has at most this half-width. A dict sets it only for the rows that it names, or
            for ``"dm"``. The results of an exact fit need no draws, so there this improves only
            `Fit.idata`.
        max_draws : int, optional
            The greatest length of one chain, counting the draws that thinning skips. The default is
            256,000 for the exact sampler and 16,000 for PyMC. For the Gibbs samplers it is 32,000
            up to about 200 studies, and falls to 4,000 at 1,500 studies. For the Metropolis
            samplers, such as that of `Multilevel`, it is 32,000, or half that with more than 1,000
            studies.
        progressbar : bool, default True
            Whether to show progress during a long fit.

        Returns
        -------
        Fit
            The posterior, with methods to summarise it, predict from it and check the model.

        Examples
        --------
        >>> fit = bm.TwoLevel(bm.datasets.load("bcg")).fit(seed=1)
        >>> fit.sampler, fit.converged
        ('exact', True)
        >>> print(f"{fit.summary().loc['mu', 'mean']:.2f}")
        -0.72
        """
        settings = Settings.checked(draws, chains, seed, sampler, mcci, max_draws)
        fit = self.sample(settings, validate.flag("progressbar", progressbar))
        fit.warn()
        return fit

    # Sampling, and what the draws mean.

    def sample(self, settings: Settings, progressbar: bool = False) -> Fit:
        work = f"Fitting the {self.about.name!r} model to {len(self._studies):,} effects"
        with Progress(work, show=progressbar) as progress:
            common = {"chains": settings.chains, "seed": settings.stream(0), "progress": progress}
            as_declared = settings.sampler == "auto" and self.extension is None
            fast = self.fast_sampler(**common) if as_declared else None
            sampler = fast or self._pymc_sampler(**common)
            exact = {name: getattr(sampler, name, None) for name in ("log_evidence", "quadrature")}
            kind = sampler.kind
            return run(
                sampler,
                settings,
                settings.max_draws or kind.longest_chain(len(self._studies)),
                lambda draws: Fit(
                    self, draws, kind.name, settings, **exact, progressbar=progressbar
                ),
            )

    def _pymc_sampler(self, **common: Any) -> Sampler:
        from bayesmeta.samplers.pymc import PyMCSampler

        declared = self.to_pymc()
        names = [*self.prior_set.parameters, *self._added()]
        if self.bias is not None:
            names += ["publication", "cluster_effect"]
        if self._samples_theta:
            names += ["theta", *(variable.name for variable in declared.free_RVs)]
        return PyMCSampler(declared, names, **common)

    def per_study(self, sampler: str) -> Effects:
        effects = self._effects(sampler)
        if not self._samples_theta:
            return effects
        rows = self.extension.informed if self.extension else []
        informed = np.isin(np.arange(len(self._studies)), rows)
        return DrawnEffects(effects, self._studies, self.likelihood, informed)

    def _effects(self, sampler: str) -> Effects:
        data = self._studies, self.design, self.likelihood
        return IntegratedEffects(*data, self.components, self._units())

    def _structure(self) -> Structure:
        codes = None if self.cluster is None else self._units()
        return structure_of(self._studies, codes=codes)

    def _regression(self) -> Regression | None:
        """None unless the coefficients are normal given the studies and the other parameters."""
        prior = self.prior_set.coefficients(len(self.design.terms))
        if prior is None or self.extension is not None or self.bias is not None:
            return None
        return Regression(self._studies.y, self._studies.v, self.design.standardised, prior)

    def reported(self, draws: Draws) -> Draws:
        mu, own = draws.get("mu", draws["intercept"]), draws["slope"] / self.design.scale
        beta = np.concatenate([(mu - own @ self.design.center)[..., None], own], axis=-1)
        included = {"included": draws["included"].astype(int)} if self.select else {}
        added = {name: draws[name] + 0 for name in self._added()}  # truth values become numbers
        weights = {} if self.bias is None else {"publication": draws["publication"]}
        return {
            "mu": mu,
            "beta": beta,
            **self._own_variables(draws),
            **weights,
            **included,
            **added,
        }

    def _own_variables(self, draws: Draws) -> Draws:
        """The reported variables beyond mu, beta and included."""
        own = {name: draws[name] for name in self.prior_set.parameters}
        if "tau" in own:
            return own
        variance = self.components({name: x.ravel() for name, x in own.items()}).variance
        tau = np.broadcast_to(np.sqrt(variance), draws["intercept"].size)
        return {"tau": tau.reshape(draws["intercept"].shape), **own}

    def free_variables(self, draws: Draws, theta: Array | None, rng: np.random.Generator) -> Draws:
        hidden = ("included", "diverging", "end_mass", "cell", "cell_mean", "theta")
        found = {name: x for name, x in draws.items() if x.size and name not in hidden}
        found |= self.prior_set.as_declared(draws)
        if self.bias is not None:
            steps = np.diff(np.log(draws["publication"]), prepend=0)
            return found | {"publication_ratio": np.exp(steps)}
        return found if theta is None else self._latent(draws, theta, rng) | found

    def _latent(self, draws: Draws, theta: Array, rng: np.random.Generator) -> Draws:
        """The hierarchical form's other free variables, given ``theta``."""
        return {}

    def _deviations(self, draws: Draws, theta: Array) -> Array:
        """``theta − xβ``, shape (chain, draw, studies)."""
        mean = draws["intercept"][..., None] + draws["slope"] @ self.design.standardised.T
        return np.asarray(theta - mean)

    def dims(self) -> dict[str, list[str]]:
        return _DIMS | (self.extension.dims if self.extension else {})

    def coords(self) -> dict[str, Any]:
        return (self.extension.coords if self.extension else {}) | self._own_coords()

    # Models like this one, for refits.

    def subset(self, rows: Array) -> Self:
        if self.extension is None or not self.extension.by_position:
            return self._of_rows(rows)
        if not set(rows.tolist()).issuperset(self.extension.informed):
            warn(
                "The extension picks true effects by position, so its evidence stays in refits "
                "that leave those studies out. Only their own estimates are left out."
            )
        return self.predicting_from(rows)

    def predicting_from(self, rows: Array) -> Self:
        if self.extension is None or not (self.extension.informed or self.extension.by_position):
            return self._of_rows(rows)
        model = copy.copy(self)
        model.observed_rows = rows
        return model

    def _of_rows(self, rows: Array) -> Self:
        model = self.with_studies(self._studies.take(rows))
        model.design = self.design.take(rows)
        return model

    def with_studies(self, studies: Studies) -> Self:
        model = copy.copy(self)
        model._studies = studies  # noqa: SLF001
        return model

    def with_bias(self, bias: PublicationBias | None) -> Self:
        if self.extension is not None:
            raise InputError(
                "An extended model cannot change its publication filter. Pass bias= to the model "
                "that you extend."
            )
        model = copy.copy(self)
        model._set_bias(bias)  # noqa: SLF001
        return model

    def with_stretched_priors(self, factor: float) -> Self:
        model = copy.copy(self)
        model.prior_set = self.prior_set.stretched(factor)
        return model

    def with_scaled_priors(self) -> Self:
        """The same model, with the defaults for every prior that is in the effects' units."""
        return self._with_preset(None)

    def with_published_priors(self) -> Self | None:
        """The same with ``priors="published"``, or None if the studies' measure has none."""
        return self._with_preset(published_use.PUBLISHED) if source_for(self._studies) else None

    def _with_preset(self, preset: str | None) -> Self:
        model, old = copy.copy(self), self.prior_set
        model._set_priors(preset)  # noqa: SLF001
        kept = {key: x for key, x in old.priors.items() if not published_use.in_effect_units(key)}
        new = {key: x for key, x in model.priors.items() if published_use.in_effect_units(key)}
        chosen = model.prior_set.chosen | (old.chosen & set(map(stem, kept)))
        model.prior_set = PriorSet(new | kept, chosen)
        return model

    def with_term(self, term: str) -> "Model":
        if self.extension is not None and self.extension.on_slopes:
            raise InputError(
                f"This needs a refit with {term} as one more moderator, but the extension holds "
                "evidence on the slopes, which might then apply to that one too. Add the "
                "moderator to the model yourself, or ask this of the unextended model."
            )
        options = {"moderators": f"{self.design.formula} + {term}", "select": False}
        keys = [key for key in self.priors if key != "selection"]
        model = self._remade(type(self), self._options_for_a_term() | options, keys)
        if self.extension is not None:
            model.additions, model.extension = self.additions, self.extension
        return model

    def without_moderators(self) -> "Model":
        if self.extension is not None:
            raise InputError("what was added to this model may not suit one category alone")
        if self.options().get("related") is not None:
            raise InputError("related= may link studies of different categories")
        dropped = ("moderators", "weight_moderators", "select")
        options = {name: x for name, x in self.options().items() if name not in dropped}
        keys = [key for key in self.priors if key not in ("slope", "weight_slope", "selection")]
        return self._remade(type(self), options, keys)

    def _options_for_a_term(self) -> dict[str, Any]:
        return self.options()

    def other_shape(self) -> "Model":
        if self.extension is not None:
            raise InputError("what was added to this model may not suit another")
        return self._other_shape()

    def _other_shape(self) -> "Model":
        options = Model.options(self) | {"cluster": self.cluster}
        shared = ["intercept", "slope", "selection", "tau", "tau2"]
        return self._remade(MODELS["TwoLevel"], options, shared)

    def shape_of_clusters(self) -> "Model | None":
        try:
            return None if self.cluster is None else self.other_shape()._other_form()  # noqa: SLF001
        except InputError:
            return None

    def _other_form(self) -> "Model | None":
        return None

    def _remade(self, kind: Any, options: dict[str, Any], keys: Sequence[str]) -> "Model":
        """A model of the same studies that keeps our priors of some keys."""
        kept = published_use.carried(self.priors, keys)
        with without_input_warnings():
            model: Model = kind(self._studies, **options, priors=kept)
        return model

    def record(self) -> dict[str, Any]:
        # As an option, the extension makes a release that knows of none refuse the file.
        added = {} if self.extension is None else {"extension": self.extension.record()}
        options = self.options() | added
        return {
            "class": next(c.__name__ for c in type(self).__mro__ if c in MODELS.values()),
            "options": {
                name: x.record() if isinstance(x, Prior | PublicationBias) else x
                for name, x in options.items()
            },
            "priors": {key: prior.record() for key, prior in self.priors.items()},
            "chosen_priors": sorted(self.prior_set.chosen),
            **published_use.record(self.priors),
        }

    def restore(self, record: dict[str, Any]) -> None:
        """Take from a saved `record` what its options and priors do not make again."""
        self.prior_set = replace(self.prior_set, chosen=frozenset(record["chosen_priors"]))
        self.prior_set = replace(self.prior_set, priors=published_use.restored(self.priors, record))
        if "extension" in record["options"]:
            self.additions = None
            self.extension = Extension.from_record(record["options"]["extension"])
