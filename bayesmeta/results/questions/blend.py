"""A distribution of effects with a share of another mixed in."""

import numpy as np

from bayesmeta.distribution import EffectDistribution
from bayesmeta.util.types import Array


class Blend(EffectDistribution):
    """``(1 − weight) × main + weight × other``. It describes what ``main`` does."""

    def __init__(self, main: EffectDistribution, other: EffectDistribution, weight: float) -> None:
        self._parts, self._weights = (main, other), np.array([1 - weight, weight])
        self.subject, self.measure = main.subject, main.measure
        self.n_studies, self.mcci = main.n_studies, main.mcci

    def _pdf(self, x: Array) -> Array:
        return np.asarray(self._weights @ [part.pdf(x) for part in self._parts])

    def _cdf(self, x: Array) -> Array:
        return np.asarray(np.minimum(self._weights @ [part.cdf(x) for part in self._parts], 1.0))

    def _quantile(self, q: Array) -> Array:
        return np.array([self._invert(share) for share in q])

    def _invert(self, q: float) -> float:
        from scipy.optimize import brentq

        # It lies between the parts' own quantiles.
        lower, upper = sorted(float(part.quantile(q)) for part in self._parts)
        if q == 0 or (q < 1 and self.cdf(lower) >= q):
            return lower
        if q == 1 or self.cdf(upper) <= q:
            return upper
        return float(brentq(lambda x: self.cdf(x) - q, lower, upper, xtol=1e-12 * (upper - lower)))

    def _sample(self, n: int, rng: np.random.Generator) -> Array:
        main, other = (part.sample(n, int(rng.integers(2**62))) for part in self._parts)
        return np.where(rng.random(n) < self._weights[1], other, main)

    def _moments(self) -> tuple[float, float, float, float]:
        rows = [(part.mean, part.sd, part.skewness, part.kurtosis) for part in self._parts]
        means, sds, skewness, kurtosis = np.array(rows).T
        mean = float(self._weights @ means)
        d = means - mean
        sd = float(np.sqrt(self._weights @ (d**2 + sds**2)))
        if np.isinf(sd):
            return mean, sd, np.nan, np.inf
        third = skewness * sds**3
        fourth = kurtosis * sds**4 + 4 * d * np.nan_to_num(third) + 6 * (d * sds) ** 2 + d**4
        third += 3 * d * sds**2 + d**3
        return mean, sd, self._weights @ third / sd**3, self._weights @ fourth / sd**4
