"""A weighted average of t distributions: the prediction over studies with unlike moderators."""

import math

import numpy as np
from scipy import optimize, special

from bayesmeta.covariance import chunks
from bayesmeta.distribution import EffectDistribution
from bayesmeta.util.types import Array


class TMixture(EffectDistribution):
    """The components share their degrees of freedom, and the weights sum to one.

    Even moments that diverge are infinite. Odd ones take each component as symmetric.
    """

    def __init__(
        self, weights: Array, centres: Array, scales: Array, df: int, measure: str | None
    ) -> None:
        self._weights, self._centres, self._scales = weights, centres, scales
        self._df, self.measure = df, measure

    def _pdf(self, x: Array) -> Array:
        df, result = self._df, np.empty(len(x))
        heights = self._weights / (self._scales * math.sqrt(df) * special.beta(0.5, df / 2))
        for part in chunks(len(x), len(heights)):
            z = (x[part, None] - self._centres) / self._scales
            result[part] = np.exp(-(df + 1) / 2 * np.log1p(z * z / df)) @ heights
        return result

    def _cdf(self, x: Array) -> Array:
        result = np.empty(len(x))
        for part in chunks(len(x), len(self._weights)):
            z = (x[part, None] - self._centres) / self._scales
            result[part] = special.stdtr(self._df, z) @ self._weights
        return np.minimum(result, 1.0)

    def _quantile(self, q: Array) -> Array:
        return np.array([self._invert(share) for share in q])

    def _invert(self, q: float) -> float:
        if q in (0, 1):
            return math.inf if q else -math.inf
        # The quantile of a mixture lies among the quantiles of its components.
        own, unit = self._centres + self._scales * special.stdtrit(self._df, q), self._scales.min()
        margin = unit + 1e-3 * np.abs(own - self._centres).max()
        ends = own.min() - margin, own.max() + margin
        return float(optimize.brentq(lambda x: self.cdf(x) - q, *ends, xtol=1e-11 * unit))

    def _sample(self, n: int, rng: np.random.Generator) -> Array:
        chosen = rng.choice(len(self._weights), n, p=self._weights)
        return np.asarray(
            self._centres[chosen] + self._scales[chosen] * rng.standard_t(self._df, n)
        )

    def _moments(self) -> tuple[float, float, float, float]:
        df, weights = self._df, self._weights
        mean = float(weights @ self._centres)
        if df <= 2:
            return mean, math.inf, 0.0, math.inf
        d, s2 = self._centres - mean, self._scales**2 * df / (df - 2)
        variance = float(weights @ (d**2 + s2))
        skewness = float(weights @ (d**3 + 3 * d * s2)) / variance**1.5
        if df <= 4:
            return mean, math.sqrt(variance), skewness, math.inf
        fourth = float(weights @ (d**4 + 6 * d**2 * s2 + (3 + 6 / (df - 4)) * s2**2))
        return mean, math.sqrt(variance), skewness, fourth / variance**2
