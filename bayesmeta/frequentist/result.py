"""What the results of the normal models share: coefficients, tests and predictions."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesmeta.data.measures import find_measure
from bayesmeta.data.places import check_at
from bayesmeta.data.studies import Studies
from bayesmeta.distribution import EffectDistribution, NormalMixture, ScaledT, Subject
from bayesmeta.frequentist import phrases
from bayesmeta.frequentist.inputs import Sample
from bayesmeta.util import validate
from bayesmeta.util.display import Part, Printable, rounded
from bayesmeta.util.errors import InputError
from bayesmeta.util.interface import public
from bayesmeta.util.types import Array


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
    "predictive",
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

    @property
    def studies(self) -> Studies:
        """The studies that were used."""
        return self.sample.studies

    @property
    def mu(self) -> float:
        """The mean true effect, at the average moderators."""
        return float(self.beta[0])

    @property
    def se(self) -> float:
        """The standard error of ``mu``."""
        return float(np.sqrt(self.beta_covariance[0, 0]))

    @property
    def ci(self) -> tuple[float, float]:
        """The confidence interval for ``mu``."""
        margin = self.critical() * self.se
        return self.mu - margin, self.mu + margin

    @property
    def q_p(self) -> float:
        """The p-value of ``q``, the test that no heterogeneity is left."""
        return float(special.chdtrc(self.sample.df, self.q)) if self.sample.df else 1.0

    @property
    def prediction_interval(self) -> tuple[float, float] | None:
        """The range for a new study's true effect, or None if there are too few studies."""
        if self._prediction_df is not None and self._prediction_df < 1:
            return None
        return self.predictive().interval(self.level)

    @property
    def coefficients(self) -> pd.DataFrame:
        """``estimate se lower upper p`` of the intercept and slopes, in the columns' own units."""
        design = self.sample.design
        to_raw = np.diag(np.concatenate([[1.0], 1 / design.scale]))
        to_raw[0, 1:] = -design.center / design.scale
        beta, se = to_raw @ self.beta, np.sqrt(np.diag(to_raw @ self.beta_covariance @ to_raw.T))
        z, margin = -np.abs(beta / se), self.critical() * se
        tail = special.ndtr(z) if self.test_df is None else special.stdtr(self.test_df, z)
        return pd.DataFrame(
            np.column_stack([beta, se, beta - margin, beta + margin, 2 * tail]),
            index=["Intercept", *design.terms],
            columns=["estimate", "se", "lower", "upper", "p"],
        )

    @property
    def moderator_test(self) -> tuple[float, float] | None:
        """The statistic and p-value of the test that all slopes are zero; None without slopes.

        The statistic is Wald's chi-square, or F with the Knapp-Hartung adjustment.
        """
        slopes = self.beta[1:]
        if not (count := len(slopes)):
            return None
        wald = float(slopes @ np.linalg.solve(self.beta_covariance[1:, 1:], slopes))
        if self.test_df is None:
            return wald, float(special.chdtrc(count, wald))
        return wald / count, float(special.fdtrc(count, self.test_df, wald / count))

    def predictive(
        self, *, at: Mapping[str, Any] | None = None, variance: float = 0.0
    ) -> EffectDistribution:
        """The distribution of a new study's effect, from which ``prediction_interval`` comes.

        It is a t distribution with squared scale τ² + se², or a normal one for ``method="FE"``.
        Its SD is infinite with up to 2 degrees of freedom, and its kurtosis with up to 4.

        Parameters
        ----------
        at : dict, optional
            Moderator values in the columns' own units. Others are at their average.
        variance : float, default 0
            The new study's sampling variance, which is added to the squared scale.
        """
        design, df = self.sample.design, self._prediction_df
        row = np.concatenate([[1.0], design.at(check_at(at, design))])
        spread = self.tau2 + validate.positive("variance", variance, or_zero=True)
        centre, scale = float(row @ self.beta), np.sqrt(spread + row @ self.beta_covariance @ row)
        if df is not None and df < 1:
            raise InputError(self._no_prediction())
        measure = self.studies.measure
        result = (
            NormalMixture(1.0, centre, scale, measure=measure)
            if df is None
            else ScaledT(centre, float(scale), df, measure)
        )
        if variance:
            result.subject = Subject.OBSERVED
        return result

    def _no_prediction(self) -> str:
        needed = len(self.beta) + 2
        return f"A prediction needs at least {needed} studies; got {len(self.studies)}."

    def critical(self) -> float:
        share = (1 + self.level) / 2
        df = self.test_df
        return float(special.ndtri(share) if df is None else special.stdtrit(df, share))

    def _parts(self) -> list[Part]:
        measure, test = self.studies.measure, self.moderator_test
        name = "Mean" if test is None else "Mean at the average moderators"
        lines = [phrases.mean_line(name, self.mu, self.ci, self.level, measure)]
        if (interval := self.prediction_interval) is None:
            lines.append(self._no_prediction())
        elif self.method != "FE":
            lines.append(phrases.range_line("prediction interval", interval, self.level, measure))
        lines += self._variance_lines()
        if self.sample.df:
            lines.append(
                f"{'Heterogeneity' if test is None else 'Residual heterogeneity'}: "
                f"Q = {rounded(self.q, 4)} on {self.sample.df:,} df, "
                f"{phrases.p_value(self.q_p)}; I² = {self.i2:.1f}%"
            )
        if test is not None:
            symbol = "χ²" if self.test_df is None else "F"
            df = f"{len(self.beta) - 1}" + (f" and {self.test_df}" if self.test_df else "")
            p = phrases.p_value(test[1])
            lines.append(f"Moderators: {symbol} = {rounded(test[0], 4)} on {df} df, {p}")
        heading = f"{self._title()}\n{self.studies.heading()}"
        return [heading, "\n".join(lines), self._printed_coefficients(), *self.notes]

    def _printed_coefficients(self) -> pd.DataFrame:
        table, scale = self.coefficients, find_measure(self.studies.measure)
        if scale.is_ratio and len(table) > 1:
            with np.errstate(over="ignore"):
                table["ratio"] = scale.back(table["estimate"])
        return table
