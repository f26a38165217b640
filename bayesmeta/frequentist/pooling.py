"""Fixed-effect and random-effects meta-analysis and meta-regression."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesmeta.answers.captioned import captioned
from bayesmeta.data.formula import Moderators
from bayesmeta.data.read import as_studies
from bayesmeta.frequentist import phrases
from bayesmeta.frequentist import tau2 as _tau2
from bayesmeta.frequentist.inputs import Sample, independent, prepare
from bayesmeta.frequentist.result import NormalResult
from bayesmeta.publication import PublicationBias
from bayesmeta.util import validate
from bayesmeta.util.display import rounded
from bayesmeta.util.errors import InputError, listing
from bayesmeta.util.interface import public
from bayesmeta.util.types import Array

_NAMES = {
    "CA": "Cochran's ANOVA estimator",
    "DL": "DerSimonian-Laird",
    "PM": "Paule-Mandel",
    "CA2": "Cochran's two-step estimator",
    "DL2": "two-step DerSimonian-Laird",
    "ML": "maximum likelihood",
    "REML": "REML",
}
_OF_TABLES = ("MH", "Peto")


@public("tau2_ci", "publication", "study_effects")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PoolResult(NormalResult):
    """The fixed-effect or random-effects model that `pool` returns.

    Attributes are on the analysis scale, so ratios are logged.

    Attributes
    ----------
    tau2 : float
        The variance of the true effects that the moderators do not explain.
    q : float
        Cochran's Q, computed from the residuals if there are moderators. With the exact likelihood
        it is Pearson's statistic for the counts under the fixed-effect fit. With ``bias=`` it is
        NaN, because Q does not allow for selection.
    i2 : float
        I² in percent, which is τ² divided by the sum of τ² and the typical sampling variance. For a
        fixed effect and for ``"DL"`` it equals (Q − df)/Q, so it is NaN for a fixed effect with
        ``bias=``.
    log_likelihood : float or None
        The maximised log likelihood for ``"ML"``, ``"REML"``, the exact likelihood and ``bias=``,
        and otherwise None. The restricted log likelihood includes the term ½ log det(XᵀX).
    notes : tuple of str
        Remarks that are printed with the result, such as that an estimate is on its boundary.
    method : str
        The method that was passed to `pool`.
    level : float
        The level of every interval.
    """

    @cached_property
    def tau2_ci(self) -> tuple[float, float] | None:
        """The confidence interval for τ², or None with no more studies than coefficients.

        This is the Q-profile interval. It does not depend on ``method``, so it can exclude that
        method's estimate. If the effects agree more closely than chance allows, the interval is
        empty and is given as (0, 0).

        A fit to counts or with ``bias=`` has the profile likelihood interval instead, or None if
        the model has no τ².
        """
        sample = self.sample
        return _tau2.q_profile(sample.y, sample.v, sample.x, self.level) if sample.df else None

    @property
    def publication(self) -> pd.DataFrame | None:
        """The weights of the selection model as a DataFrame, or None without ``bias=``.

        A weight is the probability of publication in an interval of p-values, relative to the first
        interval. Each later interval has a row with its number of studies ``k``, the weight's
        ``estimate`` and ``se``, and the Wald limits ``lower`` and ``upper``, which are computed on
        the log scale. ``attrs["test"]`` has the ``statistic``, ``df`` and ``p`` of the likelihood
        ratio test against no selection.
        """
        return None

    def study_effects(self, *, plug_in: bool = False) -> pd.DataFrame:
        """Estimate the true effect of each study by empirical Bayes shrinkage.

        Parameters
        ----------
        plug_in : bool, default False
            Whether to treat the coefficients as known, as Vilsmeier does. The intervals then have
            zero width when τ² is 0. By default they allow for the error in the coefficients. τ² is
            treated as known in both cases.

        Returns
        -------
        pandas.DataFrame
            One row per study, with the shrunken ``estimate``, its ``sd``, and the limits ``lower``
            and ``upper`` at the result's ``level``. All are on the analysis scale, as the printed
            table states.

        References
        ----------
        Vilsmeier, "Empirical Bayes Meta-Analysis Through G-Modeling", equation 28.

        Examples
        --------
        >>> result = bm.frequentist.pool(bm.datasets.load("bcg"))
        >>> result.study_effects()["estimate"].head(3).round(2).tolist()
        [-0.8, -1.25, -0.99]
        """
        x, (estimate, variance, pull) = self.sample.x, self.shrunken()
        if validate.flag("plug_in", plug_in):
            critical = special.ndtri((1 + self.level) / 2)
        else:
            critical = self.critical()
            variance = variance + pull**2 * ((x @ self.beta_covariance) * x).sum(axis=1)
        sd = np.sqrt(variance)
        interval = {"lower": estimate - critical * sd, "upper": estimate + critical * sd}
        labels = pd.Index(self.studies.labels, name="study")
        table = pd.DataFrame({"estimate": estimate, "sd": sd, **interval}, index=labels)
        caption = (
            f"Each study's true effect, shrunken towards the model, with its "
            f"{phrases.as_level(self.level)} empirical Bayes interval, which treats "
            f"{'τ² and the coefficients' if plug_in else 'τ²'} as known."
        )
        return captioned(table, self.studies.measure, caption)

    def shrunken(self) -> tuple[Array, Array, Array]:
        """Each true effect's mean and variance given the fit, and that mean's slope in xβ."""
        x, y, v = self.sample.x, self.sample.y, self.sample.v
        pull = v / (v + self.tau2)
        return y + pull * (x @ self.beta - y), pull * self.tau2, pull

    def alone(self, rows: Array) -> "PoolResult":
        own = pool(self.studies.take(rows), method=self.method, level=self.level)
        if self.test_df is None:
            return own
        # Two or three studies often agree by chance, and would then seem to settle their mean.
        inflation = max(_scatter(own.sample, own.tau2), 1.0)
        return replace(own, beta_covariance=inflation * own.beta_covariance, test_df=own.sample.df)

    def caveats(self, separate: bool) -> tuple[str, ...]:
        if self.test_df is None:
            return ()
        if separate:
            return (
                "In a category fitted alone, Knapp-Hartung may only enlarge the standard error.",
            )
        return tuple(_shortened(_scatter(self.sample, self.tau2), self.tau2))

    def _title(self) -> str:
        if self.method == "FE":
            return "Fixed-effect model"
        test = "" if self.test_df is None else ", with the Knapp-Hartung adjustment"
        return f"Random-effects model, τ² by {_NAMES[self.method]}{test}"

    def _variance_lines(self) -> list[str]:
        if self.method == "FE" or self.tau2_ci is None:
            return []
        tau2, tau = f"τ² = {rounded(self.tau2)}", f"τ = {rounded(self.tau2**0.5)}"
        level = phrases.as_level(self.level)
        if self.tau2_ci[1] > 0:
            return [f"{tau2}, {level} CI {phrases.span(self.tau2_ci)}; {tau}"]
        return [
            f"{tau2}; {tau}. The {level} CI for τ² is empty: the effects agree more than chance "
            "allows. Check for repeated studies, or variances that are too large."
        ]


def pool(
    studies: Any,
    *,
    method: str = "REML",
    moderators: Moderators = None,
    test: str = "z",
    level: float = 0.95,
    likelihood: str = "normal",
    bias: PublicationBias | None = None,
) -> PoolResult:
    """Fit a fixed-effect or random-effects meta-analysis or meta-regression.

    The studies must be independent. The default model is y ~ Normal(xβ, v + τ²), where y is a
    study's estimate, v its sampling variance and x its moderators. Some options model the counts
    instead.

    Parameters
    ----------
    studies : Studies, pandas.DataFrame or path-like
        The studies, which must not have a sampling covariance.
    method : str, default "REML"
        The estimator:

        - ``"REML"`` or ``"ML"``: the global maximum of the restricted or full likelihood.
        - ``"CA"``, ``"DL"`` or ``"PM"``: the moment estimator of τ² of Cochran, of DerSimonian and
          Laird, or of Paule and Mandel.
        - ``"CA2"`` or ``"DL2"``: the two-step form of ``"CA"`` or ``"DL"``.
        - ``"FE"``: a fixed effect, with τ² set to 0.
        - ``"MH"`` or ``"Peto"``: a fixed effect from the uncorrected counts, without moderators.
          The Mantel-Haenszel method is for OR, RR, RD and IRR, and Peto's is for odds ratios.
    moderators : str or list of str, optional
        The right-hand side of a formula, or a list of column names.
    test : {"z", "knha"}, default "z"
        ``"z"`` gives Wald tests and intervals, and ``"knha"`` applies the Knapp-Hartung adjustment.
    level : float, default 0.95
        The level of every interval.
    likelihood : {"normal", "exact"}, default "normal"
        ``"exact"`` models the counts behind OR, IRR, PLO or IRLN, or behind RR if events are rare.
        It needs ``method="ML"`` or ``"FE"``. If one group has no events in any study, ``mu`` is
        infinite.
    bias : PublicationBias, optional
        The weight function of a Vevea-Hedges selection model, which needs ``method="ML"`` or
        ``"FE"``. Estimates and predictions then describe the effects before selection, and
        `PoolResult.publication` has the estimated weights.

    Returns
    -------
    PoolResult
        The estimates, on the analysis scale. With k studies and p coefficients, the prediction
        interval of a random-effects model uses a t distribution with k − p − 1 degrees of freedom,
        which is k − 2 without moderators.

    References
    ----------
    - Miladinovic, Kumar and Djulbegovic, "Kernel Density Estimation for Random-effects
      Meta-analysis", section 2.
    - Vilsmeier, "Empirical Bayes Meta-Analysis Through G-Modeling", sections 2.2 and 2.3.
    - Vevea and Hedges (1995). A general linear model for estimating effect size in the presence of
      publication bias. Psychometrika 60, 419–435.

    Examples
    --------
    >>> result = bm.frequentist.pool(bm.datasets.load("bcg"))
    >>> print(f"mu = {result.mu:.3f}, tau2 = {result.tau2:.3f}")
    mu = -0.715, tau2 = 0.313
    """
    fixed = validate.choice("method", method, (*_tau2.METHODS, *_OF_TABLES)) == "FE"
    exact = validate.choice("likelihood", likelihood, ("normal", "exact")) == "exact"
    adjusted = validate.choice("test", test, ("z", "knha")) == "knha"
    level = validate.probability("level", level)
    if bias is not None:
        from bayesmeta.frequentist.filtered import pool_filtered

        _require_suited_to_a_filter(method, exact=exact, adjusted=adjusted)
        return pool_filtered(as_studies(studies), bias, method, moderators, level)
    if exact or method in _OF_TABLES:
        from bayesmeta.frequentist.count_pooling import pool_counts

        _require_suited_to_counts(method, exact=exact, adjusted=adjusted)
        return pool_counts(independent(studies, "pool"), method, moderators, level)
    if fixed and adjusted:
        raise InputError(
            "test='knha' allows for an estimated τ², which method='FE' does not have. "
            "Use test='z', or another method."
        )
    studies = independent(studies, "pool")
    sample = prepare(studies, moderators, spare=0 if fixed else 1, user=f"method={method!r}")
    return fit(sample, method, level, adjusted=adjusted)


def _require_suited_to_a_filter(method: str, *, exact: bool, adjusted: bool) -> None:
    if method not in ("ML", "FE"):
        default = ", which is the default" * (method == "REML")
        raise InputError(
            f"bias= cannot go with method={method!r}{default}. Give method='ML' for random effects "
            "or method='FE' for a fixed effect."
        )
    if exact:
        raise InputError(
            "bias= cannot go with likelihood='exact', because the filter acts on the p-values of "
            "normal estimates. Leave out one of them."
        )
    if adjusted:
        raise InputError(
            "bias= cannot go with test='knha', which ignores the filter. Use test='z'."
        )


def _require_suited_to_counts(method: str, *, exact: bool, adjusted: bool) -> None:
    if exact and method not in ("ML", "FE"):
        raise InputError(
            f"likelihood='exact' cannot go with method={method!r}. Give method='ML' for random "
            "effects or method='FE' for a fixed effect, or leave out likelihood=."
        )
    if adjusted:
        user = "likelihood='exact'" if exact else f"method={method!r}"
        raise InputError(f"test='knha' is for normal estimates, not for {user}. Use test='z'.")


def fit(sample: Sample, method: str, level: float, *, adjusted: bool = False) -> PoolResult:
    y, v, x = sample.y, sample.v, sample.x
    tau2, rivals = _tau2.estimate(y, v, x, method)
    beta, covariance = _tau2.weighted_fit(y, x, 1 / (v + tau2))
    inflation = _knapp_hartung(sample, tau2) if adjusted else 1.0
    q = _tau2.q_statistic(y, x, 1 / v)
    if method == "FE":
        i2 = 1 - sample.df / q if q > sample.df > 0 else 0.0
    else:
        i2 = tau2 / (tau2 + _tau2.typical_variance(y, v, x))
    empty = q <= special.chdtri(sample.df, (1 + level) / 2)
    likelihood = None
    if method in _tau2.LIKELIHOOD_METHODS:
        likelihood = _tau2.log_likelihood(y, v, x, tau2, restricted=method == "REML")
    return PoolResult(
        method=method,
        level=level,
        tau2=tau2,
        q=q,
        i2=100 * i2,
        log_likelihood=likelihood,
        notes=() if method == "FE" else _notes(tau2, rivals, inflation, empty),
        sample=sample,
        beta=beta,
        beta_covariance=inflation * covariance,
        test_df=sample.df if adjusted else None,
        _prediction_df=None if method == "FE" else sample.df - 1,
    )


def _scatter(sample: Sample, tau2: float) -> float:
    return _tau2.q_statistic(sample.y, sample.x, 1 / (sample.v + tau2)) / sample.df


def _knapp_hartung(sample: Sample, tau2: float) -> float:
    """The factor on the coefficients' covariance."""
    inflation = _scatter(sample, tau2)
    if inflation < 1e-14:
        raise InputError(
            "The model fits every effect exactly, so test='knha' would give standard errors of "
            "zero. Use test='z'."
        )
    return inflation


def _notes(
    tau2: float, rivals: tuple[float, ...], inflation: float, empty: bool
) -> tuple[str, ...]:
    """``empty`` says whether the Q-profile interval for τ² is empty."""
    notes = []
    if tau2 == 0:
        notes.append(boundary_note(empty))
    if rivals:
        notes.append(rivals_note(rivals))
    return (*notes, *_shortened(inflation, tau2))


def rivals_note(rivals: Iterable[float]) -> str:
    return (
        f"The likelihood has a lower peak too, at τ² = {listing(map(rounded, rivals))}. "
        "Software that climbs from one starting value may report that one."
    )


def boundary_note(empty: bool) -> str:
    return (
        "τ² is estimated as 0, on its boundary, so the estimates are those of the "
        "fixed-effect model. That does not show the true effects to be equal"
        + ("." if empty else ": see the interval for τ².")
    )


def _shortened(inflation: float, tau2: float) -> list[str]:
    if inflation >= 0.9:
        return []
    cause = "scatter less than this τ² implies" if tau2 else "agree unusually well"
    return [
        f"The Knapp-Hartung standard errors are only {rounded(inflation**0.5, 2)} times the "
        f"Wald ones, because the effects {cause}. Compare with test='z'."
    ]
