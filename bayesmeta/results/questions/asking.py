"""The methods by which a `Fit` is asked its questions."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar, cast

from bayesmeta.answers.answer import Answer, answer
from bayesmeta.answers.phrases import joined
from bayesmeta.data.places import At
from bayesmeta.publication import USUAL_CUTS
from bayesmeta.results.questions import (
    average_answer,
    averaging,
    drawing,
    effects,
    map_answer,
    moderators,
    printing,
    sensitivity,
    shape,
    small_studies,
    subgroups,
    verdicts,
    wording,
)
from bayesmeta.results.questions.average_answer import BiasAverage
from bayesmeta.results.questions.map_prior import MapPrior, map_prior
from bayesmeta.util.interface import public

if TYPE_CHECKING:
    from bayesmeta.results.fit import Fit

Found = TypeVar("Found", bound=Answer)

_OF_ALL = "The model has a publication filter, so it describes all studies, published or not."
_TWICE = (
    "The model has a publication filter, which the pooled value and the rows PET and PEESE keep, "
    "so those two rows correct twice. The others have no filter."
)


@public(
    "along",
    "subgroups",
    "contrasts",
    "probability",
    "heterogeneity",
    "study_effects",
    "multimodality",
    "clustering",
    "bayes_factors",
    "publication_bias",
    "small_study_effects",
    "sensitivity",
    "cumulative",
    "map_prior",
)
class Questions:
    """A base of `Fit`, and of nothing else."""

    def along(
        self,
        moderator: str,
        *,
        values: Sequence[Any] | None = None,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
        variance: float | Sequence[float] = 0.0,
    ) -> Answer:
        """How the distribution of a new study's true effect changes with a moderator.

        The table has its quantiles, skewness and number of modes at each of ``values``: by default
        every category, or steps over the observed range. ``lower`` and ``upper`` bound a prediction
        interval, not an interval of the mean. Other moderators are held at ``at``, or at their
        average. With ``moderators="se"`` in the model, this checks for small-study effects.

        ``variance`` adds a sampling variance, or one for each of ``values``, and so describes the
        observed effect, as in `Fit.predictive`.
        """
        found = moderators.along(self._fit, moderator, values, at, level, variance)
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
        return self._noted(subgroups.subgroups(self._fit, moderator, level, separate_tau))

    def contrasts(
        self, moderator: str, *, level: float = 0.95, separate_tau: bool = False
    ) -> Answer:
        """Each pair of a moderator's categories: the later one's mean less the earlier one's.

        The table has ``estimate lower upper`` and ``p_positive``, the probability that the later
        mean is the higher. Effects that are analysed as logs or log odds give a ratio. The pairs
        are not adjusted for multiplicity. The arguments are as for `subgroups`.
        """
        return self._noted(subgroups.contrasts(self._fit, moderator, level, separate_tau))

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
        found = effects.probability(self._fit, above, below, at)
        return self._marked(
            answer(found, wording.probability, drawing.probability, printing.chances)
        )

    def heterogeneity(self, *, level: float = 0.95) -> Answer:
        """Posterior I², and each level's share of the variance, in percent."""
        found = effects.heterogeneity(self._fit, level)
        return self._marked(
            answer(found, wording.heterogeneity, drawing.heterogeneity, printing.shares)
        )

    def study_effects(self, *, level: float = 0.95) -> Answer:
        """Each study's observed effect, and its true effect with a credible interval."""
        found = effects.study_effects(self._fit, level)
        return self._marked(
            answer(found, wording.study_effects, drawing.study_effects, printing.true_effects), ""
        )

    def multimodality(
        self, *, at: Mapping[str, Any] | None = None, variance: float | None = None
    ) -> Answer:
        """For a mixture, the probability of one, two and more modes.

        Modes are counted in each draw's density of effects observed with sampling variance
        ``variance``, by default the studies' median. Without that blur, every component of a
        discrete mixture would be a mode.
        """
        found = shape.multimodality(self._fit, at, variance)
        return self._marked(
            answer(found, wording.multimodality, drawing.multimodality, printing.chances)
        )

    def clustering(self) -> Answer:
        """For a mixture, the probability that each pair of studies shares a component."""
        found = shape.clustering(self._fit)
        return self._marked(
            answer(found, wording.clustering, drawing.clustering, printing.pairs), ""
        )

    def bayes_factors(self) -> Answer:
        """For a normal model, the evidence for an effect, and for heterogeneity.

        The model is compared with itself with ``mu``, or all heterogeneity, fixed at zero. Every
        prior but that of ``rho`` must have been set by you, one by one or as ``"published"``,
        since the result depends on them.
        """
        found = effects.bayes_factors(self._fit)
        return self._marked(answer(found, wording.bayes_factors, drawing.bayes_factors))

    def publication_bias(
        self, *, direction: str | None = None, cuts: Sequence[float] = USUAL_CUTS
    ) -> BiasAverage:
        """Average over an effect or none, heterogeneity or none, and a publication filter or none.

        The table has each one's posterior ``probability`` and inclusion ``bayes_factor``. The
        answer also has ``.estimates``, ``.models`` and ``.predictive()``. It is for a `TwoLevel`
        fit without moderators or clusters, whose priors are yours or ``"published"``.

        Parameters
        ----------
        direction, cuts
            As for `PublicationBias`, with one or two cuts. What is left out is taken from the
            model's own filter. If it has none, the direction is that of the pooled estimate.
        """
        return average_answer.answer(averaging.average(self._fit, direction, cuts))

    def small_study_effects(self, *, level: float = 0.95) -> Answer:
        """Egger's test in both forms, the rank test, PET and PEESE, and a contour funnel plot.

        ``estimate`` is the pooled effect of a study without sampling error. PET and PEESE refit
        this model with the standard error, or the variance, as one more moderator, and without
        selection. Egger's rows have a ``p`` value, and theirs ``p_positive`` for the slope.

        The usual weighted PET is the row of Egger's weighted regression. The last rows are the
        weighted PEESE and, if the measure has a value of no effect, the conditional PET-PEESE.
        ``table.attrs["rank_test"]`` has the ``statistic`` and ``p`` of Begg and Mazumdar's test.
        For independent studies without moderators, the plot shows those that trim-and-fill adds.
        """
        found = small_studies.small_study_effects(self._fit, level)
        return self._marked(
            answer(found, verdicts.small_studies, drawing.small_studies, printing.refits), _TWICE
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
        correlations where one was assumed, and dropping each study or cluster. Published priors are
        checked against the defaults. With five studies or clusters or fewer, any other prior of
        ``tau`` is checked against the published priors, if the measure has them. With ten or more,
        it tries a publication filter in the direction of the pooled estimate, if the model takes
        one. A model that has a filter is tried without it.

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
        found = sensitivity.sensitivity(self._fit, threshold, level, max_refits, cluster)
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
        found = sensitivity.cumulative(self._fit, by, descending, level, max_refits)
        return self._marked(answer(found, verdicts.cumulative, drawing.cumulative, printing.refits))

    def map_prior(self, *, unit_sd: float | None = None, robust: float = 0.0) -> MapPrior:
        """The meta-analytic-predictive prior for the next study, and its effective sample size.

        It is the distribution of a new study's true effect, averaged over the studies' own
        moderators. The table has its median ``estimate`` and 95% ``lower upper``, its ``mean sd``
        on the analysis scale, and ``ess``. The answer also has ``.ess`` and ``.predictive()``.

        Parameters
        ----------
        unit_sd
            The standard error of a study of size one, on the analysis scale, which sets what
            ``ess`` counts. By default it follows from the measure, or else from the studies'
            sizes. For log odds and log rates the default changes with the true effect.
        robust
            The weight, such as 0.2, of a vague normal component worth one observation. It guards
            against a new study that is unlike the earlier ones.
        """
        found = map_answer.answer(map_prior(self._fit, unit_sd, robust))
        return self._marked(found)

    @property
    def _fit(self) -> "Fit":
        return cast("Fit", self)

    def _noted(self, answer: Found, note: str = _OF_ALL) -> Found:
        """With a note, if the model has a publication filter."""
        if self._fit.model.bias is None:
            return answer
        return replace(answer, reading=joined(answer.reading, note))

    def _marked(self, answer: Found, note: str = _OF_ALL) -> Found:
        return replace(self._noted(answer, note), _converged=self._fit.converged)
