"""Classical tests and corrections of a lopsided funnel, on plain arrays.

``moderators`` has a centred column for each term, so that an estimate is for their average.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmeta.util.types import Array
from bayesmeta.util.validate import tails

#: The one-sided level at which PET must find an effect for PEESE to take its place.
PET_LEVEL = 0.05
#: With more studies the normal approximation to Kendall's statistic is as good, and far quicker.
_MOST_EXACT = 150


class Regression(NamedTuple):
    """A regression of the effects on a power of their standard errors: 1 for PET, 2 for PEESE."""

    #: The effect at no sampling error, with its confidence interval and standard error.
    estimate: float
    lower: float
    upper: float
    se: float
    slope: float
    slope_se: float
    #: The two-sided p-value of the slope. For PET that is Egger's test.
    p: float
    df: int
    power: int


class RankTest(NamedTuple):
    #: Kendall's τ. It is positive if less precise studies have larger effects.
    statistic: float
    p: float


def regression(
    y: Array, v: Array, power: int, moderators: Array | None = None, level: float = 0.95
) -> Regression:
    """Weighted least squares, in which the sampling variances are known up to a factor."""
    se = np.sqrt(v)
    unit = (se**power).mean()
    x = np.insert(_design(len(y), moderators), 1, se**power / unit, axis=1) / se[:, None]
    inverse = np.linalg.pinv(x)
    beta, df = inverse @ (y / se), int(len(se) - np.linalg.matrix_rank(x))
    dispersion = ((y / se - x @ beta) ** 2).sum() / df
    errors = np.sqrt(dispersion * (inverse**2).sum(axis=1))
    lower, upper = beta[0] + errors[0] * special.stdtrit(df, tails(level))
    p = 2 * special.stdtr(df, -abs(beta[1] / errors[1])) if dispersion > 1e-20 else np.nan
    slope, slope_se = beta[1] / unit, errors[1] / unit
    return Regression(beta[0], lower, upper, errors[0], slope, slope_se, p, df, power)


def pet_peese(
    y: Array, v: Array, moderators: Array | None = None, level: float = 0.95
) -> Regression:
    """Stanley and Doucouliagos's conditional estimate: PEESE if PET finds an effect, else PET.

    The test is one-sided, towards the side of 0 on which the fixed-effect mean lies. It needs
    three studies, and variances that are not all equal.
    """
    pet, se = regression(y, v, 1, moderators, level), np.sqrt(v)
    mean = (np.linalg.pinv(_design(len(y), moderators) / se[:, None]) @ (y / se))[0]
    # The floor keeps rounding error from counting as an effect where the line fits exactly.
    margin = max(special.stdtrit(pet.df, 1 - PET_LEVEL) * pet.se, 1e-9 * se.min())
    return regression(y, v, 2, moderators, level) if np.sign(mean) * pet.estimate > margin else pet


def rank_test(y: Array, v: Array, moderators: Array | None = None) -> RankTest:
    """Begg and Mazumdar's test: standardised fixed-effect residuals against the variances.

    The p-value is exact without ties. Both numbers are NaN if there is nothing to rank.
    """
    from scipy import stats

    se = np.sqrt(v)
    x = _design(len(y), moderators) / se[:, None]
    inverse = np.linalg.pinv(x)
    # A study that has a coefficient to itself has no residual.
    free = 1 - (x * inverse.T).sum(axis=1)
    kept = free > 1e-10
    residuals = (y / se - x @ (inverse @ (y / se)))[kept] / np.sqrt(free[kept])
    # Rounding restores the ties that the arithmetic, or a change of units, would break.
    pair = np.round(residuals, 9), np.round(np.log(v[kept] / v.min()), 11)
    distinct = min(len(np.unique(values)) for values in pair)
    if distinct < 2:
        return RankTest(np.nan, np.nan)
    exact = distinct == kept.sum() <= _MOST_EXACT
    found = stats.kendalltau(*pair, method="exact" if exact else "asymptotic")
    return RankTest(float(found.statistic), float(found.pvalue))


def _design(k: int, moderators: Array | None) -> Array:
    return np.ones((k, 1)) if moderators is None else np.column_stack([np.ones(k), moderators])
