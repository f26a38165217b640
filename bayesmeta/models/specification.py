"""What a model states: its studies, moderators, priors, likelihood and PyMC declaration."""

import copy
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from bayesmeta import publication
from bayesmeta.answers.phrases import joined
from bayesmeta.data.design import Design, build_design, formula_columns
from bayesmeta.data.formula import Moderators
from bayesmeta.data.read import as_studies
from bayesmeta.data.studies import Studies
from bayesmeta.models import count_limits, filter_notes, likelihoods, prior_set, published_use
from bayesmeta.models.extension import ALTERED, Addition, Extension, examined, extended
from bayesmeta.models.prior import Prior
from bayesmeta.models.prior_set import Priors
from bayesmeta.models.published import Source
from bayesmeta.publication import PublicationBias
from bayesmeta.results.about import About
from bayesmeta.util import validate
from bayesmeta.util.display import Part, Printable
from bayesmeta.util.errors import InputError, listing, warn
from bayesmeta.util.types import Array

if TYPE_CHECKING:
    from bayesmeta.models.filter_terms import Unfiltered
    from bayesmeta.models.pymc_terms import Terms

_NO_CODE = (
    "This extended model was loaded from a file, which holds no code, so it cannot be refitted. "
    "Make it again with extend(), from fit.studies."
)


class Specification(Printable):
    """A population of true effects and a likelihood, which meet at ``theta``.

    Making one checks and stores. `Model` adds the fitting.
    """

    cluster: str | None = None
    bias: PublicationBias | None = None
    #: Whether it takes likelihoods other than that of normal estimates, which need `components`.
    takes_any_likelihood: ClassVar[bool] = True
    #: What `extend` was given. None stands for code that a saved fit did not keep.
    additions: tuple[Addition, ...] | None = ()
    #: The rows whose data a refit keeps, where it has to declare the true effects of all.
    observed_rows: Array | None = None

    def __init__(
        self,
        studies: Studies,
        *,
        moderators: Moderators = None,
        select: bool = False,
        priors: Priors = None,
        likelihood: str = "normal",
        bias: PublicationBias | None = None,
    ) -> None:
        self._set_data(studies, moderators, select, likelihood)
        self._set_bias(bias)
        self._set_priors(priors)

    # What a population says of itself.

    @abstractmethod
    def describe(self) -> About: ...

    @abstractmethod
    def own_priors(self) -> dict[str, Prior]:
        """The default prior of each parameter of the population."""

    @abstractmethod
    def population(self, terms: "Terms") -> Any:
        """Declare ``theta`` in the PyMC model in context, and return it."""

    @property
    def has_marginal_form(self) -> bool:
        return False

    @property
    def takes_covariance(self) -> bool:
        return False

    def marginal(self, terms: "Terms") -> None:
        """Declare ``y`` with ``theta`` integrated out."""
        raise NotImplementedError

    def lack_of_filter(self) -> str:
        """What of it takes no publication filter, and the remedy. Empty if it takes one."""
        return f"{type(self).__name__} does not support bias=. Use TwoLevel or ThreeLevel"

    def unfiltered(self, terms: "Terms") -> "Unfiltered":
        """Declare all but ``theta``, and give its distribution before a publication filter."""
        raise NotImplementedError

    # The public interface.

    @property
    def studies(self) -> Studies:
        """The `Studies` in use: those that have a value in every column that the model needs."""
        return self._studies

    @property
    def priors(self) -> dict[str, Prior]:
        """A dict of every `Prior` in use by its key, including the defaults."""
        return dict(self.prior_set.priors)

    def to_pymc(self, *, marginal: bool | None = None) -> Any:
        """Declare this model in PyMC, so that you can inspect it, add to it or sample it.

        NUTS alone does not mix on a mixture, so pass `Mixture.step` to ``pymc.sample`` for one.

        Parameters
        ----------
        marginal : bool, optional
            ``False`` gives the hierarchical form, which has each study's true effect ``theta``.
            ``True`` gives the marginal form, in which the true effects are integrated out of the
            likelihood ``y``. The default is the form that `fit` samples: the marginal one, unless
            the model has none or an extension uses ``theta``.

        Returns
        -------
        pymc.Model
            A new PyMC model. Changing it does not affect this model.

        Examples
        --------
        >>> model = bm.TwoLevel(bm.datasets.load("bcg"))
        >>> "theta" in model.to_pymc().named_vars
        False
        >>> "theta" in model.to_pymc(marginal=False).named_vars
        True
        """
        if self.additions is None:
            raise InputError(_NO_CODE)
        forms = [True, False] if self.has_marginal_form else [False]
        if marginal is not None:
            if validate.flag("marginal", marginal) not in forms:
                raise InputError(f"{self.title()} has no marginal form. Leave marginal out.")
            forms = [marginal]
        return extended([partial(self._declared, form) for form in forms], self.additions)

    def extend(self, add: Addition) -> Self:
        """Make a new model that adds your own PyMC variables or evidence to this one.

        PyMC samples the new model, and its fit reports the added variables beside the usual ones.

        Parameters
        ----------
        add : callable
            A function that takes the ``pymc.Model`` and declares the additions. It runs inside that
            model's context, and is called again for every refit, such as those of `Fit.loo`.

        Returns
        -------
        model
            The extended model, of the same class. This model is left unchanged.

        Examples
        --------
        Add an estimate of the mean effect from a registry:

        >>> import pymc as pm
        >>> def add(model):
        ...     pm.Normal("registry", model["mu"], 0.2, observed=-1.0)
        >>> extended = bm.TwoLevel(bm.datasets.load("bcg")).extend(add)
        >>> [variable.name for variable in extended.to_pymc().observed_RVs]
        ['y', 'registry']
        """
        if not callable(add):
            raise InputError(f"add must be a function that takes the PyMC model; got {add!r}.")
        if self.additions is None:
            raise InputError(_NO_CODE)
        model = copy.copy(self)
        model.additions = (*self.additions, add)
        model.extension = model.examine()
        return model

    def prior_predictive(self, *, draws: int = 500, seed: int | None = None) -> Any:
        """Draw parameters and data from the priors, to check what the priors imply.

        Parameters
        ----------
        draws : int, default 500
            The number of draws.
        seed : int, optional
            The same seed gives the same draws.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            ArviZ data, of the type that the installed PyMC returns. The group ``prior`` holds the
            parameters, and ``prior_predictive`` holds the simulated data ``y``.

        Examples
        --------
        >>> model = bm.TwoLevel(bm.datasets.load("bcg"))
        >>> model.prior_predictive(draws=100, seed=1).prior_predictive["y"].shape
        (1, 100, 13)
        """
        import pymc as pm

        from bayesmeta.samplers.pymc import hushed

        if flat := [key for key, prior in self.priors.items() if prior.name.endswith("Flat")]:
            raise InputError(f"Nothing can be drawn from the flat prior of {listing(flat)}.")
        draws, seed = validate.count("draws", draws), validate.seed(seed)
        with hushed():
            return pm.sample_prior_predictive(draws, model=self.to_pymc(), random_seed=seed)

    # Construction.

    def _set_data(
        self,
        studies: Studies,
        moderators: Moderators,
        select: bool,
        likelihood: str,
        needs: Sequence[str] = (),
        in_weights: Moderators = None,
    ) -> None:
        studies = as_studies(studies, clustered=bool(needs))
        used = [formula_columns(m, studies.indexed.columns) for m in (moderators, in_weights)]
        self._studies = studies.complete([*used[0], *used[1], *needs])
        self.design = build_design(self._studies, moderators)
        self.select = validate.flag("select", select)
        self.likelihood = likelihoods.named(likelihood)
        self._unit = prior_set.unit(self._studies)
        if select and not self.design.terms:
            raise InputError("select=True chooses among moderators, but there are none. Add some.")
        if not (self.has_normal_estimates or self.takes_any_likelihood):
            raise InputError(
                f"{type(self).__name__} does not support likelihood={likelihood!r}. Use TwoLevel, "
                "or leave likelihood out."
            )
        if self._studies.has_covariance and not self.takes_covariance:
            raise InputError(
                f"{self._independent_errors_need()} needs independent sampling errors, but these "
                "studies have a covariance. Use a normal model, or read the studies without it."
            )
        if collinear := self.design.collinear():
            warn(
                f"The terms {listing(collinear)} are collinear, or more than the studies can "
                "separate. Only their priors tell their slopes apart; consider dropping some."
            )

    def _set_bias(self, bias: PublicationBias | None) -> None:
        self.bias = None if bias is None else publication.checked(bias, self._studies)
        if bias is not None and not self.has_normal_estimates:
            raise InputError(
                f"bias= does not go with likelihood={self.likelihood.name!r}, because the filter "
                "acts on the p-values of normal estimates. Leave one of them out."
            )
        if bias is not None and (lack := self.lack_of_filter()):
            raise InputError(f"{lack}, or leave bias out.")

    def _independent_errors_need(self) -> str:
        normal = self.has_normal_estimates
        return type(self).__name__ if normal else f"likelihood={self.likelihood.name!r}"

    def _set_priors(self, priors: Priors, preset: dict[str, Prior] | None = None) -> None:
        keys = ["intercept"]
        if self.design.terms:
            keys.append("selection" if self.select else "slope")
        defaults = prior_set.default_priors(self._studies, keys) | self.own_priors()
        defaults |= self.likelihood.priors(self._studies)
        priors = published_use.fitted(priors, self._studies, defaults)
        self.prior_set = prior_set.resolve(
            priors, defaults, preset or prior_set.karabatsos_priors()
        )
        if isinstance(priors, str):
            prior_set.warn_if_preset_binds(self._studies)

    def _warn_if_few(self, units: int, noun: str, parameter: str) -> None:
        if parameter in self.priors and self.priors[parameter].source and not self.design.terms:
            return  # The advice has been taken.
        if units - len(self.design.terms) <= 2:
            terms = f" for {len(self.design.terms) + 1} coefficients" if self.design.terms else ""
            warn(
                f"With so few {noun} ({units}){terms}, the prior drives {parameter}. "
                "Choose it with care, through priors=."
            )

    @property
    def published(self) -> Source | None:
        """Which published priors it has: for tau or, if it has none, for the mean."""
        return published_use.source_in(self.priors)

    @property
    def has_normal_estimates(self) -> bool:
        return self.likelihood.name == "normal"

    # The declaration, and what has been added to it.

    def _declared(self, marginal: bool) -> Any:
        import pymc as pm

        from bayesmeta.models.filter_terms import declare_filtered
        from bayesmeta.models.pymc_terms import Terms

        coords = self._own_coords()
        if marginal and self.bias is None:
            coords.pop("cluster", None)
        with pm.Model(coords=coords) as model:
            terms = Terms(self._studies, self.design, self.prior_set, self._unit)
            if self.bias is not None:
                declare_filtered(terms, self.bias, self.unfiltered(terms), marginal=marginal)
            elif marginal:
                self.marginal(terms)
            elif (rows := self.observed_rows) is None:
                self.likelihood.observe(terms, self._studies, self.population(terms), "study")
            else:
                theta = self.population(terms)[rows]
                self.likelihood.observe(terms, self._studies.take(rows), theta, None)
            terms.report()
        model["y"].tag.bayesmeta = True  # tells it from a likelihood that a subclass put there
        return model

    @cached_property
    def extension(self) -> Extension | None:
        """What `extend`, or a subclass's own `to_pymc`, has added."""
        unchanged = getattr(self.to_pymc, "__func__", None) is Specification.to_pymc
        return None if unchanged else self.examine()

    def examine(self) -> Extension:
        declared = self.to_pymc()
        plain = self._declared(self.has_marginal_form and "theta" not in declared.named_vars)
        found = examined(declared, plain, independent=self.is_independent())
        if found.hierarchical and self.bias is not None:
            raise InputError(
                "With bias=, an extension cannot use theta. Use mu or tau instead, or leave bias "
                "out."
            )
        if found.informed and self._studies.has_covariance:
            raise InputError(
                "With a sampling covariance, an extension cannot hold evidence on theta. Tie it "
                "to mu or tau instead, or read the studies without the covariance."
            )
        return found

    @property
    def is_extended(self) -> bool:
        return self.extension is not None

    @property
    def can_refit(self) -> bool:
        return self.additions is not None

    @property
    def _samples_theta(self) -> bool:
        return self.extension.hierarchical if self.extension else not self.has_marginal_form

    def designs(self) -> list[Design]:
        return [self.design]

    def _own_coords(self) -> dict[str, Any]:
        terms = self.design.terms
        coords = {"study": self._studies.labels, "term": ["Intercept", *terms]}
        if self.cluster is not None:
            coords["cluster"] = [str(x) for x in self._studies.column(self.cluster).unique()]
        if self.bias is not None:
            coords["interval"] = self.bias.labels[1:]
        return coords | ({"moderator": terms} if terms else {})

    @property
    def further_groupings(self) -> list[str]:
        return []

    def is_independent(self) -> bool:
        return self.cluster is None and not self._studies.has_covariance

    def _units(self) -> Array:
        """For each study, the number of the effect that it has or shares."""
        if self.cluster is None:
            return np.arange(len(self._studies))
        return self._studies.cluster_codes(self.cluster)

    def _added(self) -> list[str]:
        return list(self.extension.dims) if self.extension else []

    # Describing.

    @property
    def about(self) -> About:
        about = self.describe()
        if not self.has_normal_estimates:
            about = replace(
                about,
                name=f"{about.name}, {self.likelihood.name}",
                description=f"{about.description} with {self.likelihood.description}",
                equation=f"{about.equation}; but y has {self.likelihood.description} instead",
            )
        if self.bias is not None:
            about = filter_notes.described(about, self.bias, self._studies.measure)
        if self.extension is not None:
            about = replace(
                about,
                name=f"extended {about.name}",
                description=f"{about.description}, extended in PyMC",
            )
        return replace(about, outcome=self.likelihood.outcome)

    def options(self) -> dict[str, Any]:
        """The keyword arguments, but for the priors, that would make this model again."""
        formula = self.design.formula if self.design.terms else None
        other = {} if self.has_normal_estimates else {"likelihood": self.likelihood.name}
        bias = {} if self.bias is None else {"bias": self.bias}
        return {"moderators": formula, "select": self.select, **other, **bias}

    def title(self) -> str:
        options = [
            f"{name}={value!r}"
            if isinstance(value, str | int | Prior | PublicationBias)
            else f"{name}=..."
            for name, value in self.options().items()
            if value is not None and value is not False
        ]
        return (
            f"{type(self).__name__}({', '.join(options)}){'.extend(...)' * (self.additions != ())}"
        )

    def caveat(self) -> str:
        return joined(
            self.limit_of_counts(),
            filter_notes.caveat(self.bias, self._studies, self.cluster),
            self.doubt_of_scores(),
            _NO_CODE * (not self.can_refit),
        )

    def limit_of_counts(self) -> str:
        if (family := self.likelihood.counts(self._studies)) is None:
            return ""
        scaled = "intercept" not in self.prior_set.chosen
        return joined(
            count_limits.of_the_mean(family.counts, scaled=scaled),
            count_limits.of_categories(family.counts, self.designs()),
        )

    def note_on_priors(self) -> str:
        family, units = self.likelihood.counts(self._studies), self._units()
        units = units if family is None else units[~family.counts.silent]
        doubt = published_use.doubt_of_default(self.prior_set, self._studies, units)
        return doubt or published_use.credit(self.priors)

    def doubt_of_scores(self) -> str:
        return ALTERED if self.extension and self.extension.alters_likelihood else ""

    def _parts(self) -> list[Part]:
        priors = pd.DataFrame({"prior": {key: repr(prior) for key, prior in self.priors.items()}})
        return [
            f"{self.title()}\n{self._studies.heading()}\n{self.about.equation}",
            priors,
            published_use.credit(self.priors),
            "Priors apply to standardised moderators." if self.design.terms else "",
            f"Variables added in PyMC: {listing(self._added()) or 'none'}."
            if self.extension
            else "",
            self.caveat(),
        ]
