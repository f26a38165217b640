"""A fitted model, and the questions that can be put to it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from bayesmeta import _arviz
from bayesmeta._display import Part, Printable
from bayesmeta.results import (
    _along,
    _bayes_factors,
    _components,
    _decisions,
    _idata,
    _loo,
    _sensitivity,
    _small_studies,
    _store,
)
from bayesmeta.results._answer import Answer
from bayesmeta.results._posterior import Posterior
from bayesmeta.results._wording import estimate_sentences


class Fit(Posterior, Printable):
    """The posterior of a model, as its ``fit`` method returns it."""

    @cached_property
    def idata(self) -> Any:
        """ArviZ data: the posterior, the data, their replicates and their log likelihoods.

        It is built on first use, and takes 24 bytes for each draw and study. The replicates have
        new true effects, and the log likelihoods have each study's own effect integrated out.
        """
        return _arviz.inference_data(_idata.groups(self))

    def loo(
        self, *, cluster: str | None = None, max_refits: int | None = None
    ) -> _loo.CrossValidation:
        """Predict each study from the others.

        Parameters
        ----------
        cluster
            Leave out whole clusters of this column instead.
        max_refits
            Where importance sampling is unreliable (Pareto k above 0.7, and sooner for the exact
            sampler), the model is refitted, at most this often and worst first. Unreliable scores
            that remain cause a warning. For k studies the default is 200,000/k with the exact
            sampler, 2,000/k with the Gibbs samplers and 3 with PyMC.
        """
        result = _loo.cross_validate(self, cluster, max_refits)
        result._warn()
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
        every category, or steps over the observed range. Other moderators are held at ``at``, or
        at their average. With ``moderators="se"`` in the model, this checks for publication bias.
        """
        return self._marked(_along.along(self, moderator, values, at, level))

    def probability(
        self,
        *,
        above: float | None = None,
        below: float | None = None,
        at: Mapping[str, Any] | None = None,
    ) -> Answer:
        """The probability that the mean, and a new study's true effect, pass a threshold.

        Thresholds are on the scale that people read, such as ``below=0.8`` for a risk ratio. With
        both, it is the probability of lying between them. ``at`` is as for `predictive`.
        """
        return self._marked(_decisions.probability(self, above, below, at))

    def heterogeneity(self, *, level: float = 0.95) -> Answer:
        """Posterior I², and each level's share of the variance, in percent."""
        return self._marked(_decisions.heterogeneity(self, level))

    def study_effects(self, *, level: float = 0.95) -> Answer:
        """Each study's observed effect, and its true effect as the model estimates it."""
        return self._marked(_decisions.study_effects(self, level))

    def multimodality(
        self, *, at: Mapping[str, Any] | None = None, variance: float | None = None
    ) -> Answer:
        """For a mixture, the probability of one, two and more modes.

        Modes are counted in each draw's density of effects observed with sampling variance
        ``variance``, by default the studies' median. Without that blur, every component of a
        discrete mixture would be a mode.
        """
        return self._marked(_components.multimodality(self, at, variance))

    def clustering(self) -> Answer:
        """For a mixture, the probability that each pair of studies shares a component."""
        return self._marked(_components.clustering(self))

    def bayes_factors(self) -> Answer:
        """For a normal model, the evidence for an effect, and for heterogeneity.

        The model is compared with itself with ``mu``, or all heterogeneity, fixed at zero. Every
        prior but that of ``rho`` must have been set by you, since the result depends on them.
        """
        return self._marked(_bayes_factors.bayes_factors(self))

    def small_study_effects(self, *, level: float = 0.95) -> Answer:
        """Egger's test in both forms, PET and PEESE, and a contour funnel plot.

        ``estimate`` is the pooled effect of a study without sampling error. PET and PEESE refit
        this model with the standard error, or the variance, as one more moderator, and without
        selection. Egger's rows have a ``p`` value, and theirs ``p_positive`` for the slope.
        """
        return self._marked(_small_studies.small_study_effects(self, level))

    def sensitivity(
        self, *, threshold: float | None = None, level: float = 0.95, max_refits: int | None = None
    ) -> Answer:
        """Refit under other assumptions, and name those that overturn the conclusion.

        It tries narrower and wider priors, another distribution of effects, other sampling
        correlations where one was assumed, and dropping each study.

        Parameters
        ----------
        threshold, level
            The conclusion is where the credible interval of ``mu`` lies: above, below or around
            ``threshold``. That is on the scale that people read, and by default is no effect. For a
            proportion without one, the conclusion is the interval itself.
        max_refits
            Drop at most so many studies, the most influential first. The default is as for `loo`,
            but at least 3.
        """
        return self._marked(_sensitivity.sensitivity(self, threshold, level, max_refits))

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
        return self._marked(_sensitivity.cumulative(self, by, descending, level, max_refits))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the data, model, priors, seed, versions and draws to one NetCDF file.

        `load` and ``arviz.from_netcdf`` open it. An existing file is replaced only once the new
        one is complete.
        """
        _store.save(self, path)

    def _marked(self, answer: Answer) -> Answer:
        return replace(answer, _converged=self.converged)

    def _parts(self) -> list[Part]:
        table = self.summary()
        if len(self.model._coords()["term"]) == 1:
            table = table.drop("beta[Intercept]")
        run = (
            f"{self._shape[0]} × {self._shape[1]:,} draws, {self.sampler} sampler, seed {self.seed}"
        )
        if "end_mass" in self._draws:
            run += f"; {self._draws['end_mass'].mean():.2%} of the weight on the end components"
        return [
            f"{self.model._title()}\n{self.studies._heading()}\n{run}",
            "" if self.converged else "NOT CONVERGED. " + " ".join(self._problems),
            table,
            " ".join(estimate_sentences(self)),
        ]
