"""The distribution of effects: the answer that every method gives."""

import math
from abc import abstractmethod
from collections.abc import Callable
from enum import StrEnum
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayesmeta.util import validate
from bayesmeta.util.display import rounded
from bayesmeta.util.errors import InputError
from bayesmeta.util.interface import Promising, public
from bayesmeta.util.types import Array

__all__ = ["EffectDistribution"]

#: A peak is a mode when it stands this far above the dip that parts it from any higher peak,
#: as a share of the highest density.
_PROMINENCE = 0.1
#: Peaks are judged after a normal blur with this SD, as a share of the central 80% range.
#: Past so many studies, which can resolve finer detail, it shrinks with their cube root.
_BLUR, _MANY = 0.1, 100
_MAX_BINS = 1000
#: From _FEW_COMPONENTS components on, those are merged whose log variances, and whose means in
#: SDs, differ by less than ALIKE.
_FEW_COMPONENTS, ALIKE = 500, 0.04


class Subject(StrEnum):
    """What a distribution describes. It prints as these words, and equals them."""

    TRUE = "true effects"
    OBSERVED = "observed effects"  # sampling error included

    __repr__ = str.__repr__


class Errors(NamedTuple):
    """The Monte Carlo half-widths of a distribution's summaries, with limits at 95%."""

    mean: float = 0.0
    sd: float = 0.0
    lower: float = 0.0
    median: float = 0.0
    upper: float = 0.0
    skewness: float = 0.0
    kurtosis: float = 0.0


@public(
    "pdf",
    "cdf",
    "quantile",
    "interval",
    "sample",
    "mean",
    "sd",
    "skewness",
    "kurtosis",
    "median",
    "modes",
    "summary",
)
class EffectDistribution(metaclass=Promising):
    """A distribution of effects on the analysis scale, where ratios are logged.

    Fits and frequentist results return one from their ``predictive`` method, such as
    `Fit.predictive`. `pdf`, `cdf` and `quantile` take a number or an array, and return the same.

    Examples
    --------
    >>> import math
    >>> effects = bm.TwoLevel(bm.datasets.load("bcg")).fit(seed=1).predictive()
    >>> print(f"{math.exp(effects.median):.2f}")  # back-transformed to a risk ratio
    0.49
    """

    #: What the distribution describes, for legends and printing.
    subject = Subject.TRUE
    #: The code of the effect measure, for axes.
    measure: str | None = None
    #: How many studies the distribution rests on.
    n_studies = 1
    #: All zero unless it rests on draws.
    mcci = Errors()

    @abstractmethod
    def _pdf(self, x: Array) -> Array: ...

    @abstractmethod
    def _cdf(self, x: Array) -> Array: ...

    @abstractmethod
    def _quantile(self, q: Array) -> Array: ...

    @abstractmethod
    def _sample(self, n: int, rng: np.random.Generator) -> Array: ...

    @abstractmethod
    def _moments(self) -> tuple[float, float, float, float]:
        """Mean, standard deviation, skewness and kurtosis."""

    def pdf(self, x: Any) -> Any:
        """Evaluate the probability density.

        Parameters
        ----------
        x : float or array_like
            Effects on the analysis scale.

        Returns
        -------
        float or ndarray
            The density at each effect, in the shape of ``x``.

        Examples
        --------
        >>> effects = bm.TwoLevel(bm.datasets.load("bcg")).fit(seed=1).predictive()
        >>> print(f"{effects.pdf(-0.7):.2f}")
        0.65
        """
        return _elementwise(self._pdf, x)

    def cdf(self, x: Any) -> Any:
        """Evaluate the cumulative distribution function.

        Parameters
        ----------
        x : float or array_like
            Effects on the analysis scale.

        Returns
        -------
        float or ndarray
            The probability of an effect at or below each value, in the shape of ``x``.

        Examples
        --------
        >>> effects = bm.TwoLevel(bm.datasets.load("bcg")).fit(seed=1).predictive()
        >>> print(f"{effects.cdf(0):.2f}")  # the chance of a risk ratio below 1 in a new study
        0.87
        """
        return _elementwise(self._cdf, x)

    def quantile(self, q: Any) -> Any:
        """Compute quantiles of the distribution.

        Parameters
        ----------
        q : float or array_like
            Probabilities between 0 and 1.

        Returns
        -------
        float or ndarray
            The effect below which each probability lies, in the shape of ``q``.

        Examples
        --------
        >>> effects = bm.TwoLevel(bm.datasets.load("bcg")).fit(seed=1).predictive()
        >>> print(f"{effects.quantile(0.9):.2f}")
        0.12
        """
        if not np.all((np.asarray(q) >= 0) & (np.asarray(q) <= 1)):
            raise InputError(f"q must lie between 0 and 1, such as 0.975; got {q!r}.")
        return _elementwise(self._quantile, q)

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Compute a central interval of the effects, such as a prediction interval.

        Parameters
        ----------
        level : float, default 0.95
            The probability that the interval holds. The two tails share the rest equally.

        Returns
        -------
        lower, upper : float
            The limits, on the analysis scale.

        Examples
        --------
        >>> effects = bm.TwoLevel(bm.datasets.load("bcg")).fit(seed=1).predictive()
        >>> lower, upper = effects.interval(0.95)
        >>> print(f"{lower:.1f} to {upper:.1f}")
        -2.1 to 0.7
        """
        lower, upper = self.quantile(validate.tails(level))
        return float(lower), float(upper)

    def sample(self, n: int, seed: int | None = None) -> Array:
        """Draw random effects from the distribution.

        Parameters
        ----------
        n : int
            The number of draws.
        seed : int, optional
            The same seed gives the same draws.

        Returns
        -------
        ndarray of shape (n,)
            The draws, on the analysis scale.

        Examples
        --------
        >>> effects = bm.TwoLevel(bm.datasets.load("bcg")).fit(seed=1).predictive()
        >>> effects.sample(1000, seed=1).shape
        (1000,)
        """
        rng = np.random.default_rng(validate.seed(seed))
        return self._sample(validate.count("n", n, 0), rng)

    @property
    def mean(self) -> float:
        """The mean of the effects."""
        return self._moments()[0]

    @property
    def sd(self) -> float:
        """The standard deviation of the effects."""
        return self._moments()[1]

    @property
    def skewness(self) -> float:
        """The third standardised moment, which is 0 for a symmetric distribution."""
        return self._moments()[2]

    @property
    def kurtosis(self) -> float:
        """The fourth standardised moment, which is 3 for a normal distribution."""
        return self._moments()[3]

    @property
    def median(self) -> float:
        """The median of the effects."""
        return float(self.quantile(0.5))

    @property
    def modes(self) -> Array:
        """An array of the effects at which the density peaks, in increasing order.

        Ripples and narrow spikes are not reported. The density is first smoothed with a normal
        kernel whose SD is a tenth of the central 80% range, or less with over 100 studies. A peak
        of the smoothed density counts as a mode if it rises above the dip that separates it from
        any higher peak by a tenth of the greatest density. The mode is placed at the highest nearby
        point of the unsmoothed density.
        """
        return self._modes.copy()

    @cached_property
    def _modes(self) -> Array:
        edges, mass, blurred = self._binned
        peaks = grid_peaks(blurred)
        dips = [a + int(np.argmin(blurred[a:b])) for a, b in pairwise(peaks)]
        tops = [a + int(np.argmax(mass[a:b])) for a, b in pairwise([0, *dips, len(mass)])]
        step = edges[1] - edges[0]
        return np.array([self._summit(edges[i] - step, edges[i + 1] + step) for i in tops])

    def count_modes(self, prominence: float) -> int:
        """How many modes meet another standard of prominence."""
        return len(grid_peaks(self._binned[2], prominence))

    @property
    def resolution(self) -> float:
        """The SD of the blur under which modes are judged."""
        edges = self._binned[0]
        return float(4 * (edges[1] - edges[0]))

    @cached_property
    def _binned(self) -> tuple[Array, Array, Array]:
        """The edges of even bins, the probability in each, and that probability once blurred."""
        # Unlike densities at points, probabilities of bins miss no spike, however narrow.
        first, lower, upper, last = self.quantile([0.005, 0.1, 0.9, 0.995])
        share = _BLUR * min(1, _MANY / self.n_studies) ** (1 / 3)
        blur = max(share * (upper - lower), 4 * (last - first) / _MAX_BINS)
        steps = int(np.ceil(4 * (last - first) / blur))
        edges = first + blur / 4 * np.arange(-16, steps + 17)
        mass, kernel = np.diff(self.cdf(edges)), _bell(np.arange(-16, 17) / 4)
        return edges, mass, np.convolve(mass, kernel / kernel.sum(), "same")

    def _summit(self, lower: float, upper: float) -> float:
        for _ in range(5):
            edges = np.linspace(lower, upper, 14)
            best = int(np.argmax(np.diff(self.cdf(edges))))
            lower, upper = edges[max(best - 1, 0)], edges[min(best + 2, 13)]
        return float(edges[best : best + 2].mean())

    def summary(self, level: float = 0.95) -> pd.Series:
        """Summarise the location, spread and shape of the distribution.

        Parameters
        ----------
        level : float, default 0.95
            The probability that the interval from ``lower`` to ``upper`` holds.

        Returns
        -------
        Series
            The ``mean``, ``sd``, ``lower``, ``median``, ``upper``, ``skewness`` and ``kurtosis``,
            and the list of ``modes``, all on the analysis scale.

        Examples
        --------
        >>> effects = bm.TwoLevel(bm.datasets.load("bcg")).fit(seed=1).predictive()
        >>> summary = effects.summary()
        >>> print(f"{summary['mean']:.2f}", len(summary["modes"]))
        -0.72 1
        """
        lower, upper = self.interval(level)
        centre = {"mean": self.mean, "sd": self.sd}
        spread = {"lower": lower, "median": self.median, "upper": upper}
        shape = {"skewness": self.skewness, "kurtosis": self.kurtosis}
        return pd.Series({**centre, **spread, **shape, "modes": self.modes.tolist()})

    def __repr__(self) -> str:
        errors, (lower, upper) = self.mcci, self.interval()

        def effect(value: float, error: float) -> str:
            return rounded(value, 3, max(error, errors.mean)) if any(errors) else f"{value:.3g}"

        def shape(value: float, error: float) -> str:
            return rounded(value, 3, max(error, 0.01)) if any(errors) else f"{value:z.2f}"

        return (
            f"Distribution of {self.subject}: mean {effect(self.mean, errors.mean)}, "
            f"SD {effect(self.sd, errors.sd)}, median {effect(self.median, errors.median)}, "
            f"95% from {effect(lower, errors.lower)} to {effect(upper, errors.upper)}\n"
            f"  modes {', '.join(effect(mode, errors.median) for mode in self.modes)}; "
            f"skewness {shape(self.skewness, errors.skewness)}, "
            f"kurtosis {shape(self.kurtosis, errors.kurtosis)}"
        )


class NormalMixture(EffectDistribution):
    """A weighted average of normal distributions. Weights need not sum to one."""

    #: Where it stands for a heavier tail, moments of this order and above do not exist.
    tail_index = np.inf

    def __init__(self, weights: Any, means: Any, sds: Any, *, measure: str | None = None) -> None:
        weights, means, sds = (a.ravel() for a in np.broadcast_arrays(weights, means, sds))
        # Merging identical components makes a conjugate posterior as cheap as one normal.
        if np.ptp(means) == 0 and np.ptp(sds) == 0:
            weights, means, sds = np.ones(1), means[:1], sds[:1]
        used = weights > 0
        self._weights = weights[used] / weights[used].sum()
        self._means, self._sds = means[used].astype(float), sds[used].astype(float)
        self.measure = measure

    @classmethod
    def merged(cls, weights: Array, means: Array, sds: Array) -> "NormalMixture":
        """The same distribution, to about five decimals of probability, with fewer components."""
        weights, means, variances = cls.merge(weights, means, sds**2)
        return cls(weights, means, np.sqrt(variances))

    def lightened(self) -> "NormalMixture":
        return self.merged(self._weights, self._means, self._sds)

    @staticmethod
    def merge(weights: Array, means: Array, variances: Array) -> tuple[Array, Array, Array]:
        """Replace components that are nearly alike by one with their mean and variance."""
        weights, means, variances = (x[weights > 0] for x in (weights, means, variances))
        if len(weights) < _FEW_COMPONENTS or not variances.all():
            return weights, means, variances
        # Cells are measured from the mixture's own centre and scale, so units do not matter.
        centre, unit = np.average(means, weights=weights), np.average(variances, weights=weights)
        width = np.round(np.log(variances / unit) / ALIKE)
        place = np.round((means - centre) / (ALIKE * np.sqrt(unit * np.exp(width * ALIKE))))
        cell = pd.factorize(width + 1j * place)[0]
        totals = np.bincount(cell, weights)
        middles = centre + np.bincount(cell, weights * (means - centre)) / totals
        squares = np.bincount(cell, weights * (variances + (means - middles[cell]) ** 2))
        return totals, middles, squares / totals

    def _average(self, kernel: Callable[[Array], Array], weights: Array, x: Array) -> Array:
        step = max(1, 100_000 // len(weights))
        result = np.empty(len(x))
        for start in range(0, len(x), step):
            z = (x[start : start + step, None] - self._means) / self._sds
            result[start : start + step] = kernel(z) @ weights
        return result

    def _pdf(self, x: Array) -> Array:
        heights = self._weights / (self._sds * np.sqrt(2 * np.pi))
        return self._average(_bell, heights, x)

    def _cdf(self, x: Array) -> Array:
        return np.minimum(self._average(special.ndtr, self._weights, x), 1.0)

    def _quantile(self, q: Array) -> Array:
        return np.array([self._invert(share) for share in q])

    def _invert(self, q: float) -> float:
        from scipy.optimize import brentq

        # The quantile of a mixture lies among the quantiles of its components.
        own = self._means + self._sds * special.ndtri(q)
        if q in (0, 1) or own.min() == own.max():
            return float(own[0])
        margin = self._sds.min()
        lower, upper = own.min() - margin, own.max() + margin
        tolerance = 1e-11 * float(np.median(self._sds))
        return float(brentq(lambda x: self.cdf(x) - q, lower, upper, xtol=tolerance, maxiter=500))

    def _sample(self, n: int, rng: np.random.Generator) -> Array:
        chosen = rng.choice(len(self._weights), n, p=self._weights)
        return rng.normal(self._means[chosen], self._sds[chosen])

    def _moments(self) -> tuple[float, float, float, float]:
        mean = float(self._weights @ self._means)
        sd = float(np.sqrt(self._weights @ ((self._means - mean) ** 2 + self._sds**2)))
        d, s2 = (self._means - mean) / sd, (self._sds / sd) ** 2
        third = self._weights @ (d**3 + 3 * d * s2)
        fourth = self._weights @ (d**4 + 6 * d**2 * s2 + 3 * s2**2)
        return (
            mean,
            sd if has_moment(self.tail_index, 2) else np.inf,
            float(third) if has_moment(self.tail_index, 3) else np.nan,
            float(fourth) if has_moment(self.tail_index, 4) else np.inf,
        )


class ScaledT(EffectDistribution):
    """Student's t, shifted and scaled.

    Even moments that diverge are infinite. Odd ones take the values that symmetry suggests.
    """

    def __init__(self, centre: float, scale: float, df: int, measure: str | None) -> None:
        self._centre, self._scale, self._df, self.measure = centre, scale, df, measure

    def _pdf(self, x: Array) -> Array:
        z, df = (x - self._centre) / self._scale, self._df
        log_kernel = -(df + 1) / 2 * np.log1p(z * z / df) - special.betaln(0.5, df / 2)
        return np.asarray(np.exp(log_kernel) / (self._scale * math.sqrt(df)))

    def _cdf(self, x: Array) -> Array:
        return np.asarray(special.stdtr(self._df, (x - self._centre) / self._scale))

    def _quantile(self, q: Array) -> Array:
        t = np.select([q == 0, q == 1], [-np.inf, np.inf], special.stdtrit(self._df, q))
        return np.asarray(self._centre + self._scale * t)

    def _sample(self, n: int, rng: np.random.Generator) -> Array:
        return self._centre + self._scale * rng.standard_t(self._df, n)

    def _moments(self) -> tuple[float, float, float, float]:
        df = self._df
        sd = self._scale * math.sqrt(df / (df - 2)) if df > 2 else math.inf
        return self._centre, sd, 0.0, 3 + 6 / (df - 4) if df > 4 else math.inf


class Gridded(EffectDistribution):
    """Probabilities on an even grid, joined by straight lines into a density.

    Each probability becomes a triangle that reaches its two neighbours. That keeps the mean, and
    adds a sixth of the squared step to the variance.
    """

    def __init__(self, grid: Array, mass: Array, measure: str | None) -> None:
        self._step = float(grid[-1] - grid[0]) / (len(grid) - 1)
        self._knots = np.concatenate([[grid[0] - self._step], grid, [grid[-1] + self._step]])
        self._mass = np.pad(mass, 1)
        self._below = np.cumsum(self._mass) - self._mass / 2
        self.measure = measure

    def _pdf(self, x: Array) -> Array:
        return np.asarray(np.interp(x, self._knots, self._mass) / self._step)

    def _cdf(self, x: Array) -> Array:
        cell = np.clip(np.searchsorted(self._knots, x) - 1, 0, len(self._knots) - 2)
        u = np.clip((x - self._knots[cell]) / self._step, 0, 1)
        left, right = self._mass[cell], self._mass[cell + 1]
        return np.asarray(np.minimum(self._below[cell] + u * (left + u * (right - left) / 2), 1))

    def _quantile(self, q: Array) -> Array:
        q = np.clip(q, np.finfo(float).tiny, self._below[-1])
        cell = np.searchsorted(self._below, q) - 1
        left, right, rest = self._mass[cell], self._mass[cell + 1], q - self._below[cell]
        # The root of the cell's quadratic, in the form that is stable where the density is level.
        root = np.sqrt(np.maximum(left * left + 2 * (right - left) * rest, 0))
        u = 2 * rest / np.maximum(left + root, 1e-150)
        return np.asarray(self._knots[cell] + self._step * np.minimum(u, 1))

    def _sample(self, n: int, rng: np.random.Generator) -> Array:
        return self._quantile(rng.random(n))

    def _moments(self) -> tuple[float, float, float, float]:
        mean = float(self._mass @ self._knots)
        d = (self._knots - mean) / self._step
        variance = self._mass @ d**2 + 1 / 6
        third, fourth = self._mass @ d**3, self._mass @ (d**4 + d**2) + 1 / 15
        sd = self._step * math.sqrt(variance)
        return mean, sd, float(third / variance**1.5), float(fourth / variance**2)


def has_moment(tail_index: float, order: int) -> bool:
    """One that barely exists lies in a tail beyond any quadrature, and counts as infinite too."""
    return tail_index > order + 0.005


def _bell(z: Array) -> Array:
    return np.asarray(np.exp(-0.5 * z * z))


def _elementwise(function: Callable[[Array], Array], x: Any) -> Any:
    values = np.asarray(x, dtype=float)
    result = function(values.ravel()).reshape(values.shape)
    return float(result) if result.ndim == 0 else result


def grid_peaks(density: Array, prominence: float = _PROMINENCE) -> Array:
    """Positions of the modes of a density on a grid."""
    from scipy.signal import find_peaks

    return np.asarray(find_peaks(np.pad(density, 1), prominence=prominence * density.max())[0] - 1)
