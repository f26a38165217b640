"""What the results of the normal models share: coefficients, tests and predictions."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesmeta.answers.answer import Answer
from bayesmeta.answers.phrases import impossible
from bayesmeta.answers.subgroup_wording import evidence, p_value
from bayesmeta.answers.subgroups import Omnibus
from bayesmeta.data import places, terms
from bayesmeta.data.categories import Categories
from bayesmeta.data.measures import find_measure
from bayesmeta.data.places import At, check_at
from bayesmeta.data.studies import Studies
from bayesmeta.distribution import EffectDistribution, NormalMixture, ScaledT, Subject
from bayesmeta.frequentist import phrases, subgroups, wald
from bayesmeta.frequentist.inputs import Sample
from bayesmeta.frequentist.t_mixture import TMixture
from bayesmeta.util import validate
from bayesmeta.util.display import Part, Printable, rounded
from bayesmeta.util.errors import InputError
from bayesmeta.util.interface import public
from bayesmeta.util.types import INTERVAL, Array


@public(
    "method",
    "level",
    "tau2",
    "q",
    "i2",
    "log_likelihood",
    "notes",
    "studies",
    "mu",
    "se",
    "ci",
    "q_p",
    "prediction_interval",
    "coefficients",
    "moderator_test",
    "term_tests",
    "predictive",
    "subgroups",
    "contrasts",
)
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NormalResult(Printable):
    """A fitted normal model, with or without moderators."""

    method: str
    level: float
    tau2: float
    q: float
    i2: float
    log_likelihood: float | None
    notes: tuple[str, ...]
    sample: Sample
    # Coefficients of the standardised design, so the first is the mean at the average moderators.
    beta: Array
    beta_covariance: Array
    # Degrees of freedom of the tests and of the prediction; None for the normal distribution.
    test_df: int | None
    _prediction_df: int | None

    @abstractmethod
    def _title(self) -> str: ...

    @abstractmethod
    def _variance_lines(self) -> list[str]: ...

    @abstractmethod
    def alone(self, rows: Array) -> "NormalResult":
        """The same method on some of the studies, without moderators."""

    @abstractmethod
    def caveats(self, separate: bool) -> tuple[str, ...]:
        """What to know about the intervals of subgroups, fitted together or apart."""

    @property
    def cluster_column(self) -> str | None:
        return None

    @property
    def studies(self) -> Studies:
        """The studies that were used."""
        return self.sample.studies

    @property
    def mu(self) -> float:
        """The mean true effect on the analysis scale, at the means of any moderators."""
        return float(self.beta[0])

    @property
    def se(self) -> float:
        """The standard error of ``mu``."""
        return float(np.sqrt(self.beta_covariance[0, 0]))

    @property
    def ci(self) -> tuple[float, float]:
        """The lower and upper confidence limits for ``mu``, on the analysis scale."""
        margin = self.critical() * self.se
        return self.mu - margin, self.mu + margin

    @property
    def q_p(self) -> float:
        """The p-value of ``q``, which tests the hypothesis of no residual heterogeneity."""
        return float(special.chdtrc(self.q_df, self.q)) if self.q_df else 1.0

    @property
    def prediction_interval(self) -> tuple[float, float] | None:
        """The prediction interval for a new study's true effect, or None with too few studies.

        The limits are on the analysis scale. With moderators they apply at the means of the
        moderators, which may not describe any real study. The printed interval is instead averaged
        over the studies, and equals ``predictive(at="studies").interval(level)``.
        """
        return self.predictive().interval(self.level) if self.can_predict else None

    @property
    def coefficients(self) -> pd.DataFrame:
        """The intercept and slopes, as a DataFrame with one row per coefficient.

        The columns are ``estimate``, ``se``, ``lower``, ``upper`` and ``p``, and with robust
        standard errors also ``df``. The coefficients are on the analysis scale, and slopes are per
        unit of the moderator. For a formula such as ``0 + group``, the mean of each category
        replaces the intercept and the differences from it.
        """
        names, rows = self._coefficient_rows()
        se, df = np.sqrt(abs(np.diag(rows @ self.beta_covariance @ rows.T))), self.df_of(rows)
        table = wald.estimates(rows @ self.beta, se, df, self.level, names)
        return table.assign(df=df) if self.is_robust else table

    def _coefficient_rows(self) -> tuple[list[str], Array]:
        design = self.sample.design
        if design.as_written is None:
            rows = np.diag(np.r_[1.0, 1 / design.scale])
            rows[0, 1:] = -design.center / design.scale
            return ["Intercept", *design.terms], rows
        x = design.as_written.to_numpy()
        sizes = np.linalg.norm(x, axis=0)
        rows = np.linalg.lstsq(x / sizes, self.sample.x, rcond=None)[0] / sizes[:, None]
        return list(design.as_written), rows

    @property
    def moderator_test(self) -> tuple[float, float] | None:
        """The statistic and p-value of the test that all slopes are zero, or None without slopes.

        The statistic is Wald's chi-square, or F with the Knapp-Hartung adjustment or robust
        standard errors. Even for a formula such as ``0 + group``, the hypothesis is that the
        categories have equal means, not that their means are zero. Both numbers are NaN if there
        are too few clusters for a robust test.
        """
        test = self.test_of(np.eye(len(self.beta) - 1))
        return (float(test.statistic or 0), test.p) if test.df else None

    @property
    def term_tests(self) -> pd.DataFrame:
        """A test of each term of the formula, as a DataFrame with one row per term.

        The columns are ``statistic``, ``df`` and ``p``. The dummy variables of a categorical
        moderator are tested together. The statistic is Wald's chi-square, except that with the
        Knapp-Hartung adjustment or robust standard errors it is F, and there is a column
        ``df_residual``. A term that is part of an interaction is tested by its average over the
        studies.
        """
        tests = self._term_tests()
        columns = [
            "statistic",
            "df",
            *["df_residual"] * (self.test_df is not None or self.is_robust),
            "p",
        ]
        index = pd.Index([name for name, _ in tests], name="term")
        return pd.DataFrame([test.as_dict() for _, test in tests], index, columns)

    def subgroups(self, moderator: str, *, separate_tau: bool = False) -> Answer:
        """Estimate the mean effect in each category of a moderator, and test for a difference.

        The means are averaged over the studies' values of any other moderators.

        Parameters
        ----------
        moderator : str
            A categorical moderator of the model: a column of text, a column with two values, or a
            numeric column that the formula wraps in ``C()``.
        separate_tau : bool, default False
            Whether to fit each category alone, so that each has its own τ. A category that is too
            small for that keeps the shared τ. The Knapp-Hartung adjustment can then only increase a
            standard error, and its test of equal means is Welch's.

        Returns
        -------
        Answer
            The table has one row per category. The columns are:

            - ``k``: the number of studies. A model with clusters also has ``clusters``.
            - ``estimate``, ``lower`` and ``upper``: the mean effect and its confidence interval,
              back-transformed.
            - ``pred_lower`` and ``pred_upper``: the prediction interval for a new study,
              back-transformed.
            - ``tau`` and ``se``: the SD of the true effects and the standard error of the mean, on
              the analysis scale.
            - ``df``: the degrees of freedom, with robust standard errors only.

            ``table.attrs["test"]`` has the ``statistic``, ``df`` and ``p`` of the test of equal
            means.

        Examples
        --------
        >>> result = bm.frequentist.pool(bm.datasets.load("bcg"), moderators="alloc")
        >>> result.subgroups("alloc").table["estimate"].round(2).to_dict()
        {'alternate': 0.6, 'random': 0.38, 'systematic': 0.65}
        """
        return subgroups.subgroups(self, moderator, separate_tau)

    def contrasts(self, moderator: str, *, separate_tau: bool = False) -> Answer:
        """Compare the mean effects of each pair of categories of a moderator.

        Each contrast is the mean of the later category minus that of the earlier one. The contrasts
        are not adjusted for multiple comparisons.

        Parameters
        ----------
        moderator : str
            A categorical moderator of the model: a column of text, a column with two values, or a
            numeric column that the formula wraps in ``C()``.
        separate_tau : bool, default False
            Whether to fit each category alone, so that each has its own τ. A category that is too
            small for that keeps the shared τ. The Knapp-Hartung adjustment can then only increase a
            standard error.

        Returns
        -------
        Answer
            The table has one row per pair. ``estimate``, ``lower`` and ``upper`` give the contrast
            and its confidence interval: a ratio for effects that are analysed as logs or log odds,
            and otherwise a difference on the analysis scale. The other columns are ``se``, on the
            analysis scale, the p-value ``p``, and with robust standard errors ``df``.

        Examples
        --------
        >>> result = bm.frequentist.pool(bm.datasets.load("bcg"), moderators="alloc")
        >>> pair = result.contrasts("alloc").table.loc["systematic - random"]
        >>> print(f"ratio {pair['estimate']:.2f}, p = {pair['p']:.2f}")
        ratio 1.71, p = 0.22
        """
        return subgroups.contrasts(self, moderator, separate_tau)

    def predictive(self, *, at: At = None, variance: float = 0.0) -> EffectDistribution:
        """Return the predictive distribution of the true effect in a new study.

        This is the distribution behind ``prediction_interval``. It is a t distribution with squared
        scale τ² + se², or a normal distribution for a fixed effect. The t distribution has an
        infinite SD with up to 2 degrees of freedom, and an infinite kurtosis with up to 4.

        Parameters
        ----------
        at : dict or "studies", optional
            The moderator values of the new study, in the units of the data. Other moderators are
            held at their means, which may not describe any real study. ``"studies"`` instead
            averages the distribution over the moderator values of the studies.
        variance : float, default 0
            A sampling variance to add to the squared scale, which gives the distribution of an
            observed effect.

        Returns
        -------
        EffectDistribution
            The distribution, on the analysis scale.

        Examples
        --------
        >>> result = bm.frequentist.pool(bm.datasets.load("bcg"), moderators="ablat")
        >>> lower, upper = result.predictive(at={"ablat": 40}).interval()
        >>> print(f"{lower:.2f} to {upper:.2f}")
        -1.59 to -0.24
        """
        design, variance = self.sample.design, validate.positive("variance", variance, or_zero=True)
        if places.means_studies(at):
            return self.over_studies({}, variance)
        return self._mixed(design.at(check_at(at, design))[None], np.ones(1), variance)

    # The rest is internal.

    @property
    def is_fixed(self) -> bool:
        return self.method in ("FE", "MH", "Peto")

    @property
    def is_robust(self) -> bool:
        return False

    def df_of(self, rows: Array) -> Array | None:
        """The degrees of freedom of each of ``rows @ beta``; None for the normal distribution."""
        return None if self.test_df is None else np.full(len(rows), self.test_df)

    def doubts_of(self, table: pd.DataFrame, rows: Array, tests: dict[str, Omnibus]) -> list[str]:
        """What to know of robust estimates, whose ``table`` has the ``df`` of each of ``rows``."""
        return []

    def require_separable(self, groups: Categories) -> None:
        """Refuse to fit some categories apart where the model ties them together."""
        groups.require_separable(self.studies, self.cluster_column, self.is_fixed)

    @property
    def q_df(self) -> int:
        return self.sample.df

    @property
    def can_predict(self) -> bool:
        return self._prediction_df is None or self._prediction_df >= 1

    def over_studies(self, changes: Mapping[str, Any], variance: float = 0.0) -> EffectDistribution:
        """The prediction over the studies' own moderators, except those that ``changes`` sets."""
        where, shares = places.of_studies([self.sample.design], changes)
        return self._mixed(where.x, shares, variance)

    def _mixed(self, x: Array, shares: Array, variance: float) -> EffectDistribution:
        if not self.can_predict:
            raise InputError(self._no_prediction())
        rows, df = np.column_stack([np.ones(len(x)), x]), self._prediction_df
        centres, measure = rows @ self.beta, self.studies.measure
        scales = np.sqrt(self.tau2 + variance + ((rows @ self.beta_covariance) * rows).sum(axis=1))
        result: EffectDistribution
        if df is None:
            result = NormalMixture(shares, centres, scales, measure=measure)
        elif len(shares) == 1:
            result = ScaledT(float(centres[0]), float(scales[0]), df, measure)
        else:
            result = TMixture(shares, centres, scales, df, measure)
        if variance:
            result.subject = Subject.OBSERVED
        return result

    def test_of(self, rows: Array) -> Omnibus:
        """The test that some independent contrasts of the standardised slopes are zero."""
        return wald.omnibus(rows, self.beta[1:], self.beta_covariance[1:, 1:], self.test_df)

    def _term_tests(self) -> list[tuple[str, Omnibus]]:
        design = self.sample.design
        return [(t.name, self.test_of(terms.averaged(design, t))) for t in terms.terms_of(design)]

    def _no_prediction(self) -> str:
        needed = len(self.beta) + 2
        return f"A prediction needs at least {needed} studies; got {len(self.studies)}."

    def critical(self) -> float:
        return float(wald.critical(self.level, self.df_of(np.eye(1, len(self.beta)))).item())

    def _variance_table(self) -> Part:
        return ""

    def _heading(self) -> str:
        return self.studies.heading()

    def _parts(self) -> list[Part]:
        measure, moderated = self.studies.measure, bool(self.sample.design.terms)
        name = "Mean at the average moderators" if moderated else "Mean"
        lines = [phrases.mean_line(name, self.mu, self.ci, self.level, measure)]
        table, stated = self._printed_coefficients()
        if not self.can_predict:
            lines.append(self._no_prediction())
        elif not self.is_fixed:
            name = "prediction interval" + " over the studies' moderators" * moderated
            interval = self.over_studies({}).interval(self.level)
            lines.append(phrases.range_line(name, interval, self.level, measure))
            stated += interval
        lines += self._variance_lines()
        if self.q_df:
            lines.append(
                f"{'Residual heterogeneity' if moderated else 'Heterogeneity'}: "
                f"Q = {rounded(self.q, 4)} on {self.q_df:,} df, "
                f"{p_value(self.q_p)}; I² = {self.i2:.1f}%"
            )
        heading, lines = f"{self._title()}\n{self._heading()}", lines + self._test_lines()
        doubt = impossible(measure, [*self.ci, *stated])
        tables = self._variance_table(), table
        return [heading, "\n".join(lines), *tables, subgroups.as_written(self), doubt, *self.notes]

    def _test_lines(self) -> list[str]:
        design = self.sample.design
        lines = [f"Test of {name!r}: {evidence(test)}" for name, test in self._term_tests()]
        if len(lines) > 1:
            lines.insert(0, f"Moderators: {evidence(self.test_of(np.eye(len(design.terms))))}")
        if any(terms.containing(design, term) for term in terms.terms_of(design)):
            lines.append("A term within an interaction is tested by its average over the studies.")
        return lines

    def _printed_coefficients(self) -> tuple[pd.DataFrame, list[float]]:
        """The table, and the uncut limits of those of its rows that are some study's mean."""
        table, design = self.coefficients, self.sample.design
        scale = find_measure(self.studies.measure)
        x = np.column_stack([self.sample.x[:, 0], design.raw])
        x = x if design.as_written is None else design.as_written.to_numpy()
        is_mean = (x[np.count_nonzero(x, axis=1) == 1] == 1).any(axis=0)
        limits = table.loc[is_mean, INTERVAL]
        table.loc[is_mean, INTERVAL] = limits.clip(*scale.bounds)
        with np.errstate(over="ignore"):
            if scale.is_ratio and len(table) > 1:
                table["ratio"] = scale.back(table["estimate"])
            elif scale.is_transformed and design.as_written is not None:
                table[scale.reported] = scale.back(table["estimate"].where(is_mean))
        table.index = terms.readable(design, list(table.index))
        return table, list(limits.to_numpy().ravel())
