"""The weighted kernel density estimate of the observed effects."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmeta.answers.phrases import impossible
from bayesmeta.data.studies import Studies
from bayesmeta.distribution import EffectDistribution, NormalMixture, Subject
from bayesmeta.frequentist import phrases
from bayesmeta.frequentist import tau2 as _tau2
from bayesmeta.frequentist.inputs import independent, prepare
from bayesmeta.util import validate
from bayesmeta.util.display import Part, Printable, rounded
from bayesmeta.util.types import Array

CAVEAT = (
    "The kernel density describes observed effects, sampling error included, so it tends to be "
    "wider than the distribution of true effects."
)
#: Up to this many points, summing over all pairs is the quicker way.
_DIRECT_LIMIT = 500
#: Kernels further apart than this many bandwidths add under 1e-21 of their weight to each other.
_REACH = 10
_TERMS = 20


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class KDEResult(Printable):
    """The kernel density estimate that `kde` returns.

    Attributes
    ----------
    bandwidth : float
        The overall bandwidth, on the analysis scale.
    local_factors : numpy.ndarray
        One factor per study, which multiplies ``bandwidth`` to give the SD of its kernel. The
        factors are all 1 unless ``adaptive`` is set.
    weights : numpy.ndarray
        One weight per study, proportional to 1/(v + τ²). The weights sum to 1.
    tau2 : float
        The between-study variance that is used in the weights.
    notes : tuple of str
        Remarks that are printed with the result.
    studies : Studies
        The studies that were used.
    method : str
        The estimator of τ².
    adaptive : bool
        Whether the width of the kernels varies between studies.
    """

    studies: Studies
    method: str
    adaptive: bool
    tau2: float
    bandwidth: float
    local_factors: Array
    weights: Array
    notes: tuple[str, ...]

    def predictive(self) -> EffectDistribution:
        """Return the estimated distribution of the observed effects.

        Returns
        -------
        EffectDistribution
            The distribution, on the analysis scale. It includes sampling error, so it tends to be
            wider than the distribution of the true effects.

        Examples
        --------
        >>> lower, upper = bm.frequentist.kde(bm.datasets.load("bcg")).predictive().interval()
        >>> print(f"{lower:.2f} to {upper:.2f}")
        -2.01 to 0.57
        """
        sds = self.bandwidth * self.local_factors
        result = NormalMixture(self.weights, self.studies.y, sds, measure=self.studies.measure)
        result.subject, result.n_studies = Subject.OBSERVED, len(self.studies)
        return result

    def _parts(self) -> list[Part]:
        density, measure = self.predictive(), self.studies.measure
        kind = "Adaptive" if self.adaptive else "Fixed-bandwidth"
        lines = [
            f"Bandwidth {rounded(self.bandwidth)}; τ² = {rounded(self.tau2)} ({self.method})",
            f"Mean {phrases.listed([density.mean], measure)}, SD {rounded(density.sd)}; "
            f"modes {phrases.listed(density.modes, measure)}",
            phrases.range_line("of observed effects:", density.interval(), 0.95, measure),
        ]
        heading = f"{kind} weighted kernel density\n{self.studies.heading()}"
        doubt = impossible(measure, [*density.interval(), *density.modes])
        return [heading, "\n".join(lines), CAVEAT, doubt, *self.notes]


def kde(
    studies: Any, *, method: str = "DL", adaptive: bool = True, bandwidth: float | None = None
) -> KDEResult:
    """Estimate the density of the observed effects with a weighted sum of normal kernels.

    A study with sampling variance v has the weight 1/(v + τ²).

    Parameters
    ----------
    studies : Studies, pandas.DataFrame or path-like
        At least two studies, without a sampling covariance.
    method : {"REML", "ML", "CA", "DL", "PM", "CA2", "DL2", "FE"}, default "DL"
        The estimator of τ². `pool` describes the choices.
    adaptive : bool, default True
        Whether the kernels are wider where effects are sparse and narrower where they are dense.
    bandwidth : float, optional
        The SD of the kernels on the analysis scale, before any adaptation. The default is 0.9
        min(SD, IQR/1.34) k^(−1/5), from the weighted SD and interquartile range of the k effects.

    Returns
    -------
    KDEResult
        The bandwidth and weights. Its ``predictive()`` method gives the density.

    References
    ----------
    Miladinovic, Kumar and Djulbegovic, "Kernel Density Estimation for Random-effects
    Meta-analysis", section 3.

    Examples
    --------
    >>> result = bm.frequentist.kde(bm.datasets.load("bcg"))
    >>> print(f"bandwidth {result.bandwidth:.2f}, mean {result.predictive().mean:.3f}")
    bandwidth 0.35, mean -0.714
    """
    validate.choice("method", method, _tau2.METHODS)
    adaptive = validate.flag("adaptive", adaptive)
    if bandwidth is not None:
        bandwidth = validate.positive("bandwidth", bandwidth)
    sample = prepare(independent(studies, "kde"), None, spare=1, user="A kernel density")
    y, v = sample.y, sample.v
    tau2 = _tau2.estimate(y, v, sample.x, method).tau2
    weights = 1 / (v + tau2)
    weights /= weights.sum()
    notes = []
    if tau2 == 0 and method != "FE":
        notes.append(f"τ² is estimated as 0 by {method}, on its boundary, so the weights are 1/v.")
    if bandwidth is None and np.ptp(y) <= 1e-14 * np.abs(y).max():
        bandwidth = float(np.sqrt(weights @ v))
        notes.append("All effects are equal, so the bandwidth is their typical standard error.")
    bandwidth = bandwidth or rule_of_thumb(y, weights)
    factors = local_factors(y, weights, bandwidth) if adaptive else np.ones(len(y))
    weights.flags.writeable = factors.flags.writeable = False
    return KDEResult(
        studies=sample.studies,
        method=method,
        adaptive=adaptive,
        tau2=tau2,
        bandwidth=bandwidth,
        local_factors=factors,
        weights=weights,
        notes=tuple(notes),
    )


def rule_of_thumb(y: Array, weights: Array) -> float:
    """0.9 min(SD, IQR/1.34) k^(−1/5), weighted; the SD alone if the IQR is 0. Weights sum to 1."""
    sd = np.sqrt(weights @ (y - weights @ y) ** 2 / (weights @ (1 - weights)))
    lower, upper = weighted_quantiles(y, weights, np.array([0.25, 0.75]))
    return float(0.9 * (min(sd, (upper - lower) / 1.34) or sd) * len(y) ** -0.2)


def weighted_quantiles(y: Array, weights: Array, q: Array) -> Array:
    """Quantiles that are the usual interpolated ones (type 7) when the weights are equal.

    Each value stands at the middle of its own weight, on a scale from the first to the last.
    """
    values, tie, counts = np.unique(y, return_inverse=True, return_counts=True)
    # Tied values share their weight evenly, so that their order does not matter.
    shared = np.repeat(np.bincount(tie, weights) / counts, counts)
    position = np.cumsum(shared) - shared / 2 - shared[0] / 2
    return np.asarray(np.interp(q * position[-1], position, np.repeat(values, counts)))


def local_factors(y: Array, weights: Array, bandwidth: float) -> Array:
    """√(g / pilot) at each point, where g is the geometric mean of the pilot density there."""
    z = (y - np.median(y)) / bandwidth
    sums = direct_sums if len(y) <= _DIRECT_LIMIT else series_sums
    log_pilot = np.log(sums(z, weights))
    return np.asarray(np.exp((log_pilot.mean() - log_pilot) / 2))


def direct_sums(z: Array, weights: Array) -> Array:
    """Σⱼ wⱼ exp(−(zᵢ − zⱼ)²/2) for each i."""
    return np.asarray(np.exp(-0.5 * (z[:, None] - z) ** 2) @ weights)


def series_sums(z: Array, weights: Array) -> Array:
    """`direct_sums` to rounding error, in linear time.

    Points are boxed by their nearest integer. With d and e the distances of a source and a target
    from the source's integer, the kernel is exp(−e²/2) exp(−d²/2) Σₙ (de)ⁿ/n!, so a box acts on
    every target through one polynomial in e.
    """
    centres, box = np.unique(np.round(z), return_inverse=True)
    d = z - centres[box]
    term, coefficients = weights * np.exp(-0.5 * d * d), []
    for power in range(1, _TERMS + 1):
        coefficients.append(np.bincount(box, term))
        term = term * d / power
    total = np.zeros(len(z))
    for shift in range(-_REACH, _REACH + 1):
        near = np.flatnonzero((box + shift >= 0) & (box + shift < len(centres)))
        source = box[near] + shift
        e = np.clip(z[near] - centres[source], -3 * _REACH, 3 * _REACH)
        polynomial = np.zeros(len(near))
        for coefficient in reversed(coefficients):
            polynomial = polynomial * e + coefficient[source]
        total[near] += np.exp(-0.5 * e * e) * polynomial
    return total
