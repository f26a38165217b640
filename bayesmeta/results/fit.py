"""A fitted model, and the questions that can be put to it."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesmeta.answers.answer import Answer, answer
from bayesmeta.covariance import chunks
from bayesmeta.data import places
from bayesmeta.data.places import At, check_at
from bayesmeta.data.studies import Studies
from bayesmeta.distribution import EffectDistribution
from bayesmeta.results import convergence, dm, idata, loo, prediction, storage, summary
from bayesmeta.results.dm import PredictiveError
from bayesmeta.results.monte_carlo import interval_table
from bayesmeta.results.protocols import Effects, FittedModel
from bayesmeta.results.questions import (
    drawing,
    effects,
    moderators,
    printing,
    sensitivity,
    shape,
    small_studies,
    subgroups,
    verdicts,
    wording,
)
from bayesmeta.results.questions.dispersion import doubt_of_phi
from bayesmeta.results.sentences import estimate_sentences
from bayesmeta.results.settings import Settings
from bayesmeta.samplers.normal.nodes import Nodes
from bayesmeta.samplers.normal.quadrature import Quadrature
from bayesmeta.samplers.protocol import KINDS, SamplerKind
from bayesmeta.util import arviz_compat, validate
from bayesmeta.util.display import Part, Printable
from bayesmeta.util.errors import ConvergenceWarning, InputError, warn
from bayesmeta.util.interface import public
from bayesmeta.util.progress import Progress
from bayesmeta.util.types import Array, Draws

#: What a pickled fit leaves out, and builds again when it is needed.
_REBUILT = ("effects", "idata", "nodes", "_quadrature")


@public(
    "model",
    "studies",
    "sampler",
    "seed",
    "log_evidence",
    "converged",
    "summary",
    "mcci",
    "predictive",
    "dm",
    "idata",
    "loo",
    "along",
    "subgroups",
    "contrasts",
    "probability",
    "heterogeneity",
    "study_effects",
    "multimodality",
    "clustering",
    "bayes_factors",
    "small_study_effects",
    "sensitivity",
    "cumulative",
    "save",
)
class Fit(Printable):
    """The posterior of a model, as its ``fit`` method returns it."""

    #: The exact sampler's, which saves integrating again.
    _quadrature: Quadrature | None = None

    # It holds only the sampler's own draws. Whatever has a value a study is built on demand.
    def __init__(
        self,
        model: FittedModel,
        draws: Draws,
        sampler: str,
        settings: Settings,
        log_evidence: float | None = None,
        progressbar: bool = False,
        quadrature: Quadrature | None = None,
    ) -> None:
        self._quadrature = quadrature
        self._model, self.draws, self._sampler = model, draws, sampler
        self.settings, self._log_evidence, self.progressbar = settings, log_evidence, progressbar
        self.shape = draws["intercept"].shape
        self.cache: dict[Any, Any] = {}
        #: The software that made the draws, if they were loaded from a file.
        self.versions: dict[str, str] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name not in _REBUILT}

    @property
    def model(self) -> FittedModel:
        """The model that was fitted."""
        return self._model

    @property
    def studies(self) -> Studies:
        """The studies that were fitted."""
        return self._model.studies

    @property
    def sampler(self) -> str:
        """Which sampler ran: ``"exact"``, ``"gibbs"`` or ``"pymc"``."""
        return self._sampler

    @property
    def seed(self) -> int:
        """The seed that reproduces this fit."""
        return self.settings.seed

    @property
    def log_evidence(self) -> float | None:
        """The log marginal likelihood if the exact sampler ran, else None."""
        return self._log_evidence

    @property
    def converged(self) -> bool:
        """Whether the fit passed every check. If not, printing it says why."""
        return not self.problems

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row a parameter, on the analysis scale.

        ``lower`` and ``upper`` bound the central credible interval. ``mcci`` is the half-width of
        the 95% Monte Carlo interval of the mean. The mean of ``included[term]`` is that term's
        inclusion probability.

        For an exact fit the first five columns come from the quadrature and have no Monte Carlo
        error. ``mcci``, ``ess`` and ``r_hat`` then describe only the draws in `idata`.
        """
        return summary.table(self, level)

    def mcci(self) -> pd.DataFrame:
        """The draws' means and variances, and their D(m), with 95% Monte Carlo half-widths.

        An exact fit's `summary` and `dm` do not rest on the draws, and are free of these errors.
        """
        table, drawn = interval_table(self.scalars), dm.of_draws(self)
        table.loc["dm"] = drawn.value, drawn.mcci, np.nan, np.nan
        return table

    def predictive(self, *, at: At = None, variance: float = 0.0) -> EffectDistribution:
        """The distribution of the true effect in a new study, from a new cluster.

        Parameters
        ----------
        at
            Moderator values in the columns' own units. The others are held at their average,
            where there may be no study. ``"studies"`` gives the overall distribution instead: the
            average of those at each study's own moderators.
        variance
            A sampling variance to add, which gives the distribution of an observed effect. The
            paper's mixture multiplies it by ``phi``, as it does the data's.
        """
        variance = validate.positive("variance", variance, or_zero=True)
        if places.means_studies(at) and any(design.terms for design in self._model.designs()):
            return prediction.over_studies(self, {}, variance) if variance else self._overall
        point = {} if isinstance(at, str) else check_at(at, *self._model.designs())
        if point or variance:
            return self.predictives([point], variance)[0]
        return self._plain_predictive

    def dm(self, kind: str = "conditional") -> PredictiveError:
        """The predictive error D(m): ``"conditional"``, as in the paper, or ``"marginal"``."""
        kind = validate.choice("kind", kind, ("conditional", "marginal"))
        found, mcci = dm.predictive_error(self, kind), dm.of_draws(self, kind).mcci
        return replace(found, mcci=mcci, _converged=self.converged)

    @cached_property
    def idata(self) -> Any:
        """ArviZ data: the posterior, the data, their replicates and their log likelihoods.

        It is built on first use, and takes 24 bytes for each draw and study. The replicates have
        new true effects, and the log likelihoods have each study's own effect integrated out.
        The posterior has the free variables of `to_pymc` too, so PyMC can pair the two.
        """
        return arviz_compat.inference_data(idata.groups(self))

    def loo(
        self, *, cluster: str | None = None, max_refits: int | None = None
    ) -> loo.CrossValidation:
        """Predict each study from the others.

        Parameters
        ----------
        cluster
            Leave out whole clusters of this column instead.
        max_refits
            Where importance sampling is unreliable (Pareto k above 0.7), or an exact fit's
            quadrature does not cover the posterior without the study, the model is refitted, at
            most this often and worst first. Unreliable scores that remain cause a warning. For k
            studies the default is 200,000/k with the exact sampler, 2,000/k with the Gibbs
            samplers and 3 with PyMC.
        """
        result = loo.with_pareto_k(self, loo.cross_validate(self, cluster, max_refits))
        result.warn()
        return result

    def along(
        self,
        moderator: str,
        *,
        values: Sequence[Any] | None = None,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
    ) -> Answer:
        """How the distribution of a new study's true effect changes with a moderator.

        The table has its quantiles, skewness and number of modes at each of ``values``: by default
        every category, or steps over the observed range. ``lower`` and ``upper`` bound a prediction
        interval, not an interval of the mean. Other moderators are held at ``at``, or at their
        average. With ``moderators="se"`` in the model, this checks for small-study effects.
        """
        found = moderators.along(self, moderator, values, at, level)
        return self._marked(answer(found, wording.along, drawing.along, printing.along))

    def subgroups(
        self, moderator: str, *, level: float = 0.95, separate_tau: bool = False
    ) -> Answer:
        """The mean effect in each category of a moderator, and whether the categories differ.

        The table has ``k``, the mean's ``estimate lower upper``, a new study's ``pred_lower
        pred_upper``, the median ``tau`` (on the analysis scale) and any ``clusters``. Other
        moderators are averaged over the studies' own values. ``table.attrs["test"]`` has the
        posterior tail probability ``p`` of no difference, and its ``df``.

        Parameters
        ----------
        moderator
            A column in the model's formula: text, two values, or numbers inside ``C()``.
        separate_tau
            Fit each category alone, under this fit's priors, so that each has its own ``tau``.
        """
        return subgroups.subgroups(self, moderator, level, separate_tau)

    def contrasts(
        self, moderator: str, *, level: float = 0.95, separate_tau: bool = False
    ) -> Answer:
        """Each pair of a moderator's categories: the later one's mean less the earlier one's.

        The table has ``estimate lower upper`` and ``p_positive``, the probability that the later
        mean is the higher. Effects that are analysed as logs or log odds give a ratio. The pairs
        are not adjusted for multiplicity. The arguments are as for `subgroups`.
        """
        return subgroups.contrasts(self, moderator, level, separate_tau)

    def probability(
        self,
        *,
        above: float | None = None,
        below: float | None = None,
        at: At = None,
    ) -> Answer:
        """The probability that the mean, and a new study's true effect, pass a threshold.

        Thresholds are on the scale that people read, such as ``below=0.8`` for a risk ratio. With
        both, it is the probability of lying between them. ``at`` is as for `predictive`. Without
        it, the rows ``mean`` and ``new study`` hold at the average moderators, and
        ``new study, overall`` is the average over the studies' own.
        """
        found = effects.probability(self, above, below, at)
        return self._marked(
            answer(found, wording.probability, drawing.probability, printing.chances)
        )

    def heterogeneity(self, *, level: float = 0.95) -> Answer:
        """Posterior I², and each level's share of the variance, in percent."""
        found = effects.heterogeneity(self, level)
        return self._marked(
            answer(found, wording.heterogeneity, drawing.heterogeneity, printing.shares)
        )

    def study_effects(self, *, level: float = 0.95) -> Answer:
        """Each study's observed effect, and its true effect with a credible interval."""
        found = effects.study_effects(self, level)
        return self._marked(
            answer(found, wording.study_effects, drawing.study_effects, printing.true_effects)
        )

    def multimodality(
        self, *, at: Mapping[str, Any] | None = None, variance: float | None = None
    ) -> Answer:
        """For a mixture, the probability of one, two and more modes.

        Modes are counted in each draw's density of effects observed with sampling variance
        ``variance``, by default the studies' median. Without that blur, every component of a
        discrete mixture would be a mode.
        """
        found = shape.multimodality(self, at, variance)
        return self._marked(
            answer(found, wording.multimodality, drawing.multimodality, printing.chances)
        )

    def clustering(self) -> Answer:
        """For a mixture, the probability that each pair of studies shares a component."""
        found = shape.clustering(self)
        return self._marked(answer(found, wording.clustering, drawing.clustering, printing.pairs))

    def bayes_factors(self) -> Answer:
        """For a normal model, the evidence for an effect, and for heterogeneity.

        The model is compared with itself with ``mu``, or all heterogeneity, fixed at zero. Every
        prior but that of ``rho`` must have been set by you, since the result depends on them.
        """
        found = effects.bayes_factors(self)
        return self._marked(answer(found, wording.bayes_factors, drawing.bayes_factors))

    def small_study_effects(self, *, level: float = 0.95) -> Answer:
        """Egger's test in both forms, PET and PEESE, and a contour funnel plot.

        ``estimate`` is the pooled effect of a study without sampling error. PET and PEESE refit
        this model with the standard error, or the variance, as one more moderator, and without
        selection. Egger's rows have a ``p`` value, and theirs ``p_positive`` for the slope.
        """
        found = small_studies.small_study_effects(self, level)
        return self._marked(
            answer(found, verdicts.small_studies, drawing.small_studies, printing.refits)
        )

    def sensitivity(
        self,
        *,
        threshold: float | None = None,
        level: float = 0.95,
        max_refits: int | None = None,
        cluster: str | None = None,
    ) -> Answer:
        """Refit under other assumptions, and name those that overturn the conclusion.

        It tries narrower and wider priors, another distribution of effects, other sampling
        correlations where one was assumed, and dropping each study or cluster.

        Parameters
        ----------
        threshold, level
            The conclusion is where the credible interval of the pooled effect lies: above, below or
            around ``threshold``. That is on the scale that people read, and by default is no
            effect. For a proportion, rate or mean without one, a check overturns the conclusion if
            its estimate leaves the fit's interval.
        max_refits
            Drop at most so many studies or clusters, the most influential first. The default is as
            for `loo`, but at least 3.
        cluster
            Drop whole clusters of this column. By default it is the model's cluster, or that of an
            assumed sampling correlation.
        """
        found = sensitivity.sensitivity(self, threshold, level, max_refits, cluster)
        return self._marked(
            answer(found, verdicts.sensitivity, drawing.sensitivity, printing.refits)
        )

    def cumulative(
        self,
        by: str | None = None,
        *,
        descending: bool = False,
        level: float = 0.95,
        max_refits: int | None = None,
    ) -> Answer:
        """The pooled effect as the studies are added one by one, under this fit's priors.

        ``by`` is the column that orders them, such as ``"year"`` or ``"se"``; by default the rows'
        order. With more studies than ``max_refits`` (as for `sensitivity`), some steps are skipped.
        """
        found = sensitivity.cumulative(self, by, descending, level, max_refits)
        return self._marked(answer(found, verdicts.cumulative, drawing.cumulative, printing.refits))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the data, model, priors, seed, versions and draws to one NetCDF file.

        `load` and ``arviz.from_netcdf`` open it. An existing file is replaced only once the new
        one is complete.
        """
        storage.save(self, path)

    # The rest is internal: what questions, figures and reports build on.

    @cached_property
    def _plain_predictive(self) -> EffectDistribution:
        return self.predictives([{}], 0.0)[0]

    def predictives(
        self, points: Sequence[Mapping[str, Any]], variance: float
    ) -> list[EffectDistribution]:
        where = places.at_values(self._model.designs(), points)
        return prediction.at_places(self, where, variance)

    @cached_property
    def _overall(self) -> EffectDistribution:
        return prediction.over_studies(self, {}, 0.0)

    @cached_property
    def nodes(self) -> Nodes | None:
        """The posterior without Monte Carlo error, if the exact sampler ran."""
        problem = self._model.problem() if self.sampler_kind.independent else None
        return None if problem is None else Nodes(problem, self._quadrature)

    def weighted(self, work: str, width: int | None = None) -> Iterator[tuple[Draws, Array]]:
        """Batches of the nodes, or else of the draws, with weights that sum to 1 over them all.

        A node's coefficients are their conditional means, so these serve only what integrates the
        coefficients out, or is linear in them.
        """
        if self.nodes is None:
            share = 1 / (self.shape[0] * self.shape[1])
            yield from ((d, np.full(len(d["intercept"]), share)) for d in self.batches(work, width))
            return
        with Progress(work, len(self.nodes.weights), show=self.progressbar) as progress:
            for d, part in self.nodes.batches(width or self.effects.width, progress):
                yield d, self.nodes.weights[part]

    @property
    def integrating_width(self) -> int:
        """The width of the work that integrates the coefficients out for each study."""
        if self.nodes is not None and "included" in self.nodes.values:
            return self.effects.width  # the subsets share that work
        return self.effects.width * (1 + len(self._model.design.terms))

    @property
    def sampler_kind(self) -> SamplerKind:
        return KINDS[self._sampler]

    @cached_property
    def effects(self) -> Effects:
        return self._model.per_study(self._sampler)

    @cached_property
    def variables(self) -> Draws:
        return self._model.reported(self.draws)

    @cached_property
    def scalars(self) -> Draws:
        """The reported variables, one (chain, draw) array for each row of the summary."""
        dims, coords, scalars = self._model.dims(), self._model.coords(), {}
        for name, values in self.variables.items():
            for index in np.ndindex(values.shape[2:]):
                places = zip(dims.get(name, ()), index, strict=True)
                labels = ", ".join(str(coords[dim][i] if dim in coords else i) for dim, i in places)
                scalars[f"{name}[{labels}]" if index else name] = values[(..., *index)]
        return scalars

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        return convergence.diagnostics(self)

    @cached_property
    def problems(self) -> list[str]:
        """Why the fit has not converged, and what to do."""
        return convergence.problems(self)

    def warn(self, name: str | None = None) -> None:
        if self.problems:
            title = name or type(self._model).__name__
            warn(f"{title} has not converged. {' '.join(self.problems)}", ConvergenceWarning)

    def batches(self, work: str, width: int | None = None) -> Iterator[Draws]:
        """All draws, chain after chain, in batches small enough for per-study arrays."""
        n = self.shape[0] * self.shape[1]
        flat = {name: x.reshape(n, *x.shape[2:]) for name, x in self.draws.items()}
        with Progress(work, n, show=self.progressbar) as progress:
            for part in chunks(n, width or self.effects.width):
                yield {name: values[part] for name, values in flat.items()}
                progress.advance(part.stop - part.start)

    def collect(
        self, work: str, function: Callable[[Draws], Array], width: int | None = None
    ) -> Array:
        return np.concatenate([function(d) for d in self.batches(work, width)])

    def rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng(self.settings.stream(purpose))

    def refit(self, model: FittedModel, number: int) -> "Fit":
        """Fit another model as this one was fitted, without warning."""
        try:
            return model.sample(self.settings.for_refit(number))
        except (ValueError, LookupError, AssertionError) as error:
            if isinstance(error, InputError) or not model.is_extended:
                raise
            raise InputError(
                f"What was added to the model failed in a refit to {len(model.studies)} studies. "
                'If it has a value for each study, look those up by model.coords["study"].'
            ) from error

    def _marked(self, answer: Answer) -> Answer:
        return replace(answer, _converged=self.converged)

    def _parts(self) -> list[Part]:
        run = f"{self.shape[0]} × {self.shape[1]:,} draws, {self.sampler} sampler, seed {self.seed}"
        if "end_mass" in self.draws:
            run += f"; {self.draws['end_mass'].mean():.2%} of the weight on the end components"
        return [
            f"{self.model.title()}\n{self.studies.heading(self.model.cluster)}\n{run}",
            "" if self.converged else "NOT CONVERGED. " + " ".join(self.problems),
            summary.printed(self),
            estimate_sentences(self),
            *subgroups.as_written(self),
            doubt_of_phi(self),
            self.model.caveat(),
        ]
