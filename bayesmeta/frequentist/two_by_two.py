"""The Mantel-Haenszel and Peto estimates of a common effect, from uncorrected counts."""

from typing import NamedTuple

import numpy as np

from bayesmeta.data.counts import Counts
from bayesmeta.util.types import Array


class Common(NamedTuple):
    """The estimate may be infinite, and is NaN if the counts say nothing."""

    estimate: float
    variance: float
    weights: Array
    q: float
    #: The studies that count towards Q.
    compared: Array


@np.errstate(divide="ignore", invalid="ignore")
def mantel_haenszel(counts: Counts) -> Common:
    (a, c), (n1, n2) = counts.events, counts.sizes
    n, b, d = n1 + n2, n1 - a, n2 - c
    if counts.measure == "RD":  # The variance is that of Sato, Greenland and Robins (1989).
        weights = n1 * n2 / n
        estimate = weights @ (a / n1 - c / n2) / weights.sum()
        slope = (n1**2 * c - n2**2 * a + n1 * n2 * (n2 - n1) / 2) / n**2
        variance = (estimate * slope + (a * d + b * c) / (2 * n)).sum() / weights.sum() ** 2
    else:
        above, weights = (
            (a * d / n, b * c / n) if counts.measure == "OR" else (a * n2 / n, c * n1 / n)
        )
        r, s = above.sum(), weights.sum()
        estimate = np.log(r / s)
        if counts.measure == "OR":  # Robins, Breslow and Greenland (1986)
            variance = ((a + d) / r + (b + c) / s) / n @ (above / r + weights / s) / 2
        else:  # Greenland and Robins (1985)
            both = 0 if counts.is_rate else a * c * n
            variance = ((n1 * n2 * (a + c) - both) / n**2).sum() / (r * s)
    compared = ~counts.alike
    y, v = counts.take(compared).estimates()
    q = ((y - estimate) ** 2 / v).sum()
    return Common(float(estimate), float(variance), weights, float(q), compared)


@np.errstate(divide="ignore", invalid="ignore")
def peto(counts: Counts) -> Common:
    """Observed less expected events, over their hypergeometric variance (Yusuf et al. 1985)."""
    (a, c), (n1, n2) = counts.events, counts.sizes
    n, compared = n1 + n2, ~counts.alike
    excess = a - (a + c) * n1 / n
    weights = (a + c) * (n - a - c) * n1 * n2 / (n**2 * (n - 1))
    estimate = excess.sum() / weights.sum()
    q = ((excess - estimate * weights) ** 2 / weights)[compared].sum()
    return Common(float(estimate), float(1 / weights.sum()), weights, float(q), compared)
