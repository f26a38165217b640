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
        """Show how the predictive distribution for a new study changes with a moderator.

        In a model with ``moderators="se"``, ``along("se")`` is a check for small-study effects.

        Parameters
        ----------
        moderator : str
            One of the model's moderators.
        values : sequence, optional
            The values of the moderator at which to predict. The default is every category, or 15
            even steps over the observed range. A numeric moderator with at most seven distinct
            values is shown at those values.
        at : dict, optional
            Values for the other moderators, which are otherwise held at their means.
        level : float, default 0.95
            The probability of the prediction intervals.
        variance : float or sequence of float, default 0
            A sampling variance to add, or one for each of ``values``. The distribution is then that
            of an observed effect rather than a true effect.

        Returns
        -------
        Answer
            The table has one row per value, with the back-transformed quantiles ``lower``, ``q25``,
            ``median``, ``q75`` and ``upper``, and the ``skewness`` and ``n_modes`` on the analysis
            scale. ``lower`` and ``upper`` are the limits of a prediction interval, not of an
            interval for the mean.

        References
        ----------
        Karabatsos, Walker and Talbott, "A Bayesian Nonparametric Meta-Analysis Model", Figure 4.

        Examples
        --------
        >>> fit = bm.TwoLevel(bm.datasets.load("bcg"), moderators="ablat").fit(seed=1)
        >>> fit.along("ablat", values=[15, 35, 55]).table["median"].round(2).tolist()
        [0.84, 0.47, 0.26]
        """
        found = moderators.along(self._fit, moderator, values, at, level, variance)
        return self._marked(answer(found, wording.along, drawing.along, printing.along))

    def subgroups(
        self, moderator: str, *, level: float = 0.95, separate_tau: bool = False
    ) -> Answer:
        """Estimate the mean effect in each category of a moderator, and test for a difference.

        The means are averaged over the studies' values of any other moderators.

        Parameters
        ----------
        moderator : str
            A categorical moderator of the model: a column of text, a column with two values, or a
            numeric column that the formula wraps in ``C()``.
        level : float, default 0.95
            The probability of the credible and prediction intervals.
        separate_tau : bool, default False
            Whether to fit each category alone, under the priors of this fit, so that each has its
            own ``tau``.

        Returns
        -------
        Answer
            The table has one row per category. The columns are:

            - ``k``: the number of studies. A model with clusters also has ``clusters``.
            - ``estimate``, ``lower`` and ``upper``: the mean effect and its credible interval,
              back-transformed.
            - ``pred_lower`` and ``pred_upper``: the prediction interval for a new study,
              back-transformed.
            - ``tau``: the posterior median of the SD of the true effects, on the analysis scale.

            ``table.attrs["test"]`` has the posterior tail probability ``p`` of no difference
            between the categories, and its ``df``.

        Examples
        --------
        >>> fit = bm.TwoLevel(bm.datasets.load("bcg"), moderators="alloc").fit(seed=1)
        >>> fit.subgroups("alloc").table["estimate"].round(2).to_dict()
        {'alternate': 0.59, 'random': 0.38, 'systematic': 0.66}
        """
        return self._noted(subgroups.subgroups(self._fit, moderator, level, separate_tau))

    def contrasts(
        self, moderator: str, *, level: float = 0.95, separate_tau: bool = False
    ) -> Answer:
        """Compare the mean effects of each pair of categories of a moderator.

        Each contrast is the mean of the later category minus that of the earlier one. The contrasts
        are not adjusted for multiple comparisons.

        Parameters
        ----------
        moderator : str
            A categorical moderator of the model: a column of text, a column with two values, or a
            numeric column that the formula wraps in ``C()``.
        level : float, default 0.95
            The probability of the credible intervals.
        separate_tau : bool, default False
            Whether to fit each category alone, under the priors of this fit, so that each has its
            own ``tau``.

        Returns
        -------
        Answer
            The table has one row per pair. ``estimate``, ``lower`` and ``upper`` give the contrast
            and its credible interval: a ratio for effects that are analysed as logs or log odds,
            and otherwise a difference on the analysis scale. ``p_positive`` is the probability that
            the later category has the higher mean.

        Examples
        --------
        >>> fit = bm.TwoLevel(bm.datasets.load("bcg"), moderators="alloc").fit(seed=1)
        >>> ratio = fit.contrasts("alloc").table.loc["systematic - random", "estimate"]
        >>> print(f"{ratio:.1f}")
        1.7
        """
        return self._noted(subgroups.contrasts(self._fit, moderator, level, separate_tau))

    def probability(
        self,
        *,
        above: float | None = None,
        below: float | None = None,
        at: At = None,
    ) -> Answer:
        """Compute the probability that the mean, and a new study's true effect, pass a threshold.

        Thresholds are back-transformed values, such as ``below=0.8`` for a risk ratio of 0.8. Give
        at least one. With both, the result is the probability of lying between them.

        Parameters
        ----------
        above : float, optional
            The value that the effect must exceed.
        below : float, optional
            The value that the effect must stay under.
        at : dict or "studies", optional
            The moderator values, in the units of the data. Other moderators are held at their
            means. ``"studies"`` instead averages over the moderator values of the studies.

        Returns
        -------
        Answer
            The table has the column ``probability`` and the rows ``mean`` and ``new study``. If the
            model has moderators and ``at`` is omitted, these rows apply at the means of the
            moderators, and the row ``new study, overall`` is the average over the studies. A
            mixture with weight moderators then also has the row ``mean, overall``.

        Examples
        --------
        >>> fit = bm.TwoLevel(bm.datasets.load("bcg")).fit(seed=1)
        >>> fit.probability(below=0.8).table["probability"].round(2).to_dict()
        {'mean': 0.99, 'new study': 0.78}
        """
        found = effects.probability(self._fit, above, below, at)
        return self._marked(
            answer(found, wording.probability, drawing.probability, printing.chances)
        )

    def heterogeneity(self, *, level: float = 0.95) -> Answer:
        """Estimate I² and each level's share of the variance.

        With moderators, the results describe the residual heterogeneity. I² uses the typical
        sampling variance of Higgins and Thompson.

        Parameters
        ----------
        level : float, default 0.95
            The probability of the credible intervals.

        Returns
        -------
        Answer
            The table has the posterior mean ``estimate`` and the credible limits ``lower`` and
            ``upper``, all in percent. Its rows are ``I²``, any levels of the model, such as
            ``between clusters`` and ``within clusters``, and ``sampling error``.

        References
        ----------
        Higgins and Thompson (2002). Quantifying heterogeneity in a meta-analysis. Statistics in
        Medicine 21, 1539–1558.

        Examples
        --------
        >>> fit = bm.TwoLevel(bm.datasets.load("bcg")).fit(seed=1)
        >>> fit.heterogeneity().table["estimate"].round().to_dict()
        {'I²': 93.0, 'sampling error': 7.0}
        """
        found = effects.heterogeneity(self._fit, level)
        return self._marked(
            answer(found, wording.heterogeneity, drawing.heterogeneity, printing.shares)
        )

    def study_effects(self, *, level: float = 0.95) -> Answer:
        """Estimate the true effect of each study, which is shrunken towards the model.

        Parameters
        ----------
        level : float, default 0.95
            The probability of the credible intervals.

        Returns
        -------
        Answer
            The table has one row per study, with its ``observed`` effect, the ``estimate`` of its
            true effect, and the credible limits ``lower`` and ``upper``. The estimate is the
            posterior mean on the analysis scale, and all four columns are back-transformed.

        Examples
        --------
        >>> fit = bm.TwoLevel(bm.datasets.load("bcg")).fit(seed=1)
        >>> first = fit.study_effects().table.iloc[0]
        >>> print(f"observed {first['observed']:.2f}, shrunken {first['estimate']:.2f}")
        observed 0.41, shrunken 0.45
        """
        found = effects.study_effects(self._fit, level)
        return self._marked(
            answer(found, wording.study_effects, drawing.study_effects, printing.true_effects), ""
        )

    def multimodality(
        self, *, at: Mapping[str, Any] | None = None, variance: float | None = None
    ) -> Answer:
        """Compute the probability that the effects have one, two or more modes, for a mixture.

        The modes are counted in each posterior draw of the density of observed effects. Without the
        sampling error in that density, every component of a discrete mixture would be a mode.

        Parameters
        ----------
        at : dict, optional
            The moderator values, in the units of the data. Other moderators are held at their
            means.
        variance : float, optional
            The sampling variance of the observed effects, which must be positive. The default is
            the median sampling variance of the studies.

        Returns
        -------
        Answer
            The table has the column ``probability`` and the rows ``1``, ``2`` and ``3 or more``.

        Examples
        --------
        >>> fit = bm.Mixture(bm.datasets.load("bcg"), smooth=True).fit(seed=1)
        >>> list(fit.multimodality().table.index)
        ['1', '2', '3 or more']
        """
        found = shape.multimodality(self._fit, at, variance)
        return self._marked(
            answer(found, wording.multimodality, drawing.multimodality, printing.chances)
        )

    def clustering(self) -> Answer:
        """Compute the probability that each pair of studies shares a component of a mixture.

        For a mixture with ``assign="clusters"``, the pairs are of clusters. There must be between 2
        and 5,000 studies or clusters.

        Returns
        -------
        Answer
            The table is the symmetric matrix of these probabilities, indexed by label. Studies that
            tend to share a component are adjacent, and the groups run from the lowest effects to
            the highest.

        Examples
        --------
        >>> fit = bm.Mixture(bm.datasets.load("bcg"), smooth=True).fit(seed=1)
        >>> fit.clustering().table.shape
        (13, 13)
        """
        found = shape.clustering(self._fit)
        return self._marked(
            answer(found, wording.clustering, drawing.clustering, printing.pairs), ""
        )

    def bayes_factors(self) -> Answer:
        """Compute Bayes factors for an effect and for heterogeneity, in a normal model.

        The model is compared with two null models: one in which ``mu`` is zero, and one without
        heterogeneity. Bayes factors depend on the priors, so you must have set every prior except
        that of ``rho``, either individually or with ``priors="published"``.

        Returns
        -------
        Answer
            The table has the Bayes factor ``bf10`` against the null model, and its natural
            logarithm ``log_bf10``. The rows are ``effect`` and, if the model has any,
            ``heterogeneity``.

        Examples
        --------
        >>> priors = {
        ...     "intercept": bm.Prior("Normal", sigma=1),
        ...     "tau": bm.Prior("HalfNormal", sigma=0.5),
        ... }
        >>> fit = bm.TwoLevel(bm.datasets.load("bcg"), priors=priors).fit(seed=1)
        >>> print(f"{fit.bayes_factors().table.loc['effect', 'bf10']:.0f}")
        66
        """
        found = effects.bayes_factors(self._fit)
        return self._marked(answer(found, wording.bayes_factors, drawing.bayes_factors))

    def publication_bias(
        self, *, direction: str | None = None, cuts: Sequence[float] = USUAL_CUTS
    ) -> BiasAverage:
        """Average over models with and without an effect, heterogeneity and publication bias.

        The eight models have equal prior probabilities, and those with publication bias are
        step-function selection models. This needs a `TwoLevel` fit without moderators or clusters,
        whose priors you have set individually or with ``priors="published"``.

        Parameters
        ----------
        direction : {"greater", "less", "either"}, optional
            The side of no effect on which significant results are favoured. The default is the
            direction of the model's own ``bias=`` or, if it has none, that of the pooled estimate.
        cuts : sequence of float, default (0.025,)
            One or two p-values at which the probability of publication changes. They are one-sided
            unless ``direction`` is ``"either"``. If the model has its own ``bias=`` in the same
            direction, the default is the cuts of that.

        Returns
        -------
        BiasAverage
            The table has the posterior ``probability`` and inclusion ``bayes_factor`` of the rows
            ``effect``, ``heterogeneity`` and ``bias``. The answer also has the model-averaged
            ``estimates``, the eight ``models`` and a ``predictive()`` distribution.

        References
        ----------
        - Maier, Bartoš and Wagenmakers (2023). Robust Bayesian meta-analysis: Addressing
          publication bias with model-averaging. Psychological Methods 28, 107–122.
        - Vevea and Hedges (1995). A general linear model for estimating effect size in the presence
          of publication bias. Psychometrika 60, 419–435.

        Examples
        --------
        >>> fit = bm.TwoLevel(bm.datasets.load("bcg"), priors="published").fit(seed=1)
        >>> fit.publication_bias(direction="less").table["probability"].round(2).to_dict()
        {'effect': 0.8, 'heterogeneity': 1.0, 'bias': 0.57}
        """
        return average_answer.answer(averaging.average(self._fit, direction, cuts))

    def small_study_effects(self, *, level: float = 0.95) -> Answer:
        """Test for funnel plot asymmetry, and estimate the effect without sampling error.

        The answer's plot is a contour-enhanced funnel plot. For independent studies without
        moderators, it also shows the studies that trim-and-fill imputes.

        Parameters
        ----------
        level : float, default 0.95
            The level of the credible and confidence intervals.

        Returns
        -------
        Answer
            The table has one row per method:

            - ``Egger (weighted regression)``: Egger's test, which is also the usual weighted PET.
            - ``Egger (random effects)``: Egger's test as a random-effects meta-regression.
            - ``PET`` and ``PEESE``: this model refitted with the standard error or the sampling
              variance, respectively, as an extra moderator, and without variable selection.
            - ``PEESE (weighted regression)``: the usual weighted PEESE.
            - ``PET-PEESE (weighted regression)``: the conditional estimate of Stanley and
              Doucouliagos, if the measure has a null value.

            ``estimate``, ``lower`` and ``upper`` give the back-transformed pooled effect for a
            study without sampling error. The interval is a credible interval for ``PET`` and
            ``PEESE``, and otherwise a confidence interval. ``slope`` and ``slope_se`` are on the
            analysis scale. The slope has a p-value ``p`` in the frequentist regressions, and a
            probability ``p_positive`` of being positive in the Bayesian ones.

            ``table.attrs["rank_test"]`` has the ``statistic`` and ``p`` of the rank correlation
            test of Begg and Mazumdar.

        References
        ----------
        - Egger, Davey Smith, Schneider and Minder (1997). Bias in meta-analysis detected by a
          simple, graphical test. BMJ 315, 629–634.
        - Stanley and Doucouliagos (2014). Meta-regression approximations to reduce publication
          selection bias. Research Synthesis Methods 5, 60–78.
        - Begg and Mazumdar (1994). Operating characteristics of a rank correlation test for
          publication bias. Biometrics 50, 1088–1101.
        - Duval and Tweedie (2000). Trim and fill. Biometrics 56, 455–463.

        Examples
        --------
        >>> fit = bm.TwoLevel(bm.datasets.load("bcg")).fit(seed=1)
        >>> table = fit.small_study_effects().table
        >>> print(f"{table.loc['Egger (weighted regression)', 'p']:.2f}")
        0.19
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
        """Refit the model under other assumptions, and name those that overturn the conclusion.

        The conclusion is whether the credible interval of the pooled effect lies above
        ``threshold``, lies below it, or includes it. The checks are:

        - Narrower and wider priors.
        - The default priors, if the model has published priors. Any other model with at most five
          studies or clusters gets the published priors, if the measure has them.
        - Another distribution of the true effects, with at least five studies.
        - Other sampling correlations, if one was assumed.
        - A selection model in the direction of the pooled estimate, with at least ten studies or
          clusters, if the model supports one. A model with ``bias=`` is refitted without it.
        - Leaving out each study or cluster in turn.

        Parameters
        ----------
        threshold : float, optional
            A back-transformed value, such as a risk ratio. The default is no effect. A proportion,
            rate or mean has no such value, so without a threshold a check overturns the conclusion
            if its estimate leaves the credible interval of the fit.
        level : float, default 0.95
            The probability of the credible intervals.
        max_refits : int, optional
            The largest number of studies or clusters to leave out, starting with the most
            influential. The default is that of `Fit.loo`, but at least 3.
        cluster : str, optional
            A column whose clusters are left out instead of single studies. The default is the
            model's cluster, or that of an assumed sampling correlation.

        Returns
        -------
        Answer
            The table has the row ``as fitted`` and one row per check. ``estimate``, ``lower`` and
            ``upper`` give the back-transformed pooled effect, and ``tau`` is a posterior median on
            the analysis scale. The flags ``converged`` and ``overturns`` say whether the refit
            converged and whether it changes the conclusion.

        Examples
        --------
        >>> bcg = bm.datasets.load("bcg")
        >>> fit = bm.TwoLevel(bcg.subset(bcg.frame["alloc"] == "systematic")).fit(seed=1)
        >>> table = fit.sensitivity().table
        >>> table.loc[["as fitted", "published priors"], "upper"].round(1).to_dict()
        {'as fitted': 2.2, 'published priors': 1.4}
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
        """Run a cumulative meta-analysis, which adds the studies one at a time.

        Every step keeps the priors of this fit.

        Parameters
        ----------
        by : str, optional
            The column that orders the studies, such as ``"year"`` or ``"se"``. The default is the
            order of the rows.
        descending : bool, default False
            Whether to add the studies in descending order.
        level : float, default 0.95
            The probability of the credible intervals.
        max_refits : int, optional
            The largest number of refits. If the studies need more, some steps are skipped. The
            default is that of `Fit.loo`, but at least 3.

        Returns
        -------
        Answer
            The table has one row per step, labelled by the last study added. It has that study's
            value of ``by``, the number of studies ``k``, the back-transformed pooled effect in
            ``estimate``, ``lower`` and ``upper``, the posterior median ``tau`` on the analysis
            scale, and the flag ``converged``.

        Examples
        --------
        >>> fit = bm.TwoLevel(bm.datasets.load("bcg")).fit(seed=1)
        >>> table = fit.cumulative("year").table
        >>> table["estimate"].tail(3).round(2).tolist()
        [0.49, 0.45, 0.49]
        """
        found = sensitivity.cumulative(self._fit, by, descending, level, max_refits)
        return self._marked(answer(found, verdicts.cumulative, drawing.cumulative, printing.refits))

    def map_prior(self, *, unit_sd: float | None = None, robust: float = 0.0) -> MapPrior:
        """Derive the meta-analytic-predictive (MAP) prior for the next study.

        The MAP prior is the distribution of the true effect in a new study, averaged over the
        moderator values of the studies. Its effective sample size is the expected local information
        ratio (ELIR).

        Parameters
        ----------
        unit_sd : float, optional
            The standard error of a study of size one, on the analysis scale. It sets the unit of
            the effective sample size. The default follows from the measure, or else from the sample
            sizes of the studies. For log odds and log rates, the default varies with the true
            effect.
        robust : float, default 0
            The weight, such as 0.2, of a vague normal component that is worth one observation. It
            guards against a new study that is unlike the earlier ones.

        Returns
        -------
        MapPrior
            The table has the row ``MAP prior`` and, with ``robust``, the row ``robust``. The
            columns are the back-transformed median ``estimate`` and 95% limits ``lower`` and
            ``upper``, the ``mean`` and ``sd`` on the analysis scale, and the effective sample size
            ``ess``. The answer also has ``ess`` and ``predictive()``.

        References
        ----------
        - Schmidli et al. (2014), for the MAP prior.
        - Neuenschwander, Weber, Schmidli and O'Hagan (2020), for the effective sample size.

        Examples
        --------
        >>> fit = bm.TwoLevel(bm.datasets.load("bcg")).fit(seed=1)
        >>> prior = fit.map_prior(robust=0.2)
        >>> prior.table["ess"].round().to_dict()
        {'MAP prior': 9.0, 'robust': 6.0}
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
