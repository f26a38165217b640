"""A distribution of effects that has a point mass at no effect."""

import numpy as np

from bayesmeta.distribution import EffectDistribution
from bayesmeta.util.types import Array


class WithSpike(EffectDistribution):
    """Exactly zero with the probability ``spike``, and otherwise ``rest``.

    The density and the modes are those of the rest, so the density's area is 1 − spike.
    """

    def __init__(self, spike: float, rest: EffectDistribution) -> None:
        self.spike, self.rest = spike, rest
        self.measure, self.n_studies = rest.measure, rest.n_studies

    def _pdf(self, x: Array) -> Array:
        return np.asarray((1 - self.spike) * self.rest.pdf(x))

    def _cdf(self, x: Array) -> Array:
        return np.asarray((1 - self.spike) * self.rest.cdf(x) + self.spike * (x >= 0))

    def _quantile(self, q: Array) -> Array:
        share = max(1 - self.spike, 1e-300)
        below = share * self.rest.cdf(0.0)
        off, result = (q < below) | (q > below + self.spike), np.zeros(len(q))
        result[off] = self.rest.quantile(((q - self.spike * (q > below))[off] / share).clip(0, 1))
        return result

    def _sample(self, n: int, rng: np.random.Generator) -> Array:
        return np.where(rng.random(n) < self.spike, 0.0, self.rest._sample(n, rng))  # noqa: SLF001

    def _moments(self) -> tuple[float, float, float, float]:
        own, sd, skewness, kurtosis = np.array(self.rest._moments())  # noqa: SLF001
        share, mean = 1 - self.spike, (1 - self.spike) * own
        with np.errstate(all="ignore"):
            gap, third = own - mean, skewness * sd**3
            fourth = kurtosis * sd**4 + 4 * gap * np.nan_to_num(third) + 6 * (gap * sd) ** 2
            of_rest = np.array([sd**2, third + 3 * gap * sd**2, fourth]) + gap ** np.arange(2, 5)
            central = share * of_rest + self.spike * (-mean) ** np.arange(2, 5)
            shape = central[1:] / central[0] ** np.array([1.5, 2])
        return float(mean), float(np.sqrt(central[0])), float(shape[0]), float(shape[1])

    @property
    def modes(self) -> Array:
        return self.rest.modes

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n  and a spike at no effect, of probability {self.spike:.3g}"
