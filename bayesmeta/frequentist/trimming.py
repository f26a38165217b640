"""Duval and Tweedie's trim-and-fill, on plain arrays."""

from typing import NamedTuple

import numpy as np

from bayesmeta.frequentist import tau2 as _tau2
from bayesmeta.util.errors import InputError
from bayesmeta.util.types import Array

ESTIMATORS = ("L0", "R0", "Q0")
#: For each side on which studies may be missing, the sign of the effects that are trimmed.
SIDES = {"left": 1.0, "right": -1.0}


class Count(NamedTuple):
    """An estimate of the number of missing studies."""

    k0: int
    se: float
    #: R0's test that none is missing.
    p: float | None = None


class Trimmed(NamedTuple):
    missing: Count
    #: The trimmed studies, from the most extreme, and their mirror images.
    rows: Array
    mirrored: Array
    #: The values of k0 among which the iteration circles, if it does not settle.
    cycle: tuple[int, ...]


def thin_side(y: Array, v: Array, method: str) -> str:
    """The side away from which less precise studies lean, by a regression on standard errors."""
    if np.ptp(v) <= 1e-9 * v.max():
        raise InputError(
            "All studies have the same standard error, so the funnel cannot show on which side "
            "some are missing. Give side='left' or side='right'."
        )
    se = np.sqrt(v)
    x = np.column_stack([np.ones(len(y)), (se - se.mean()) / se.std()])
    slope = _coefficients(y, v, x, method)[1]
    return "right" if slope < -1e-10 * se.min() else "left"


def trim(y: Array, v: Array, method: str, estimator: str, side: str) -> Trimmed:
    """Trim the k0 most extreme studies, find the centre of the rest, count again, and repeat."""
    turned = SIDES[side] * y
    # Of equal effects the most precise goes first, so that the order of the rows has no say.
    order = np.lexsort((v, -turned))
    steps: dict[int, tuple[float, Count]] = {}
    k0 = 0
    while k0 not in steps:
        rest = order[k0:]
        ones = np.ones((len(rest), 1))
        centre = _coefficients(turned[rest], v[rest], ones, method if len(rest) > 1 else "FE")[0]
        # Rounding keeps ties that the arithmetic would break, and differently in other units.
        steps[k0] = centre, count(np.round((turned - centre) / np.sqrt(v.min()), 9), estimator)
        k0 = steps[k0][1].k0
    cycle = list(steps)[list(steps).index(k0) :]
    k0 = max(cycle)
    missing = next(steps[n][1] for n in cycle if steps[n][1].k0 == k0)
    rows = order[:k0]
    mirrored = 2 * SIDES[side] * steps[k0][0] - y[rows]
    return Trimmed(missing, rows, mirrored, tuple(sorted(cycle)) if len(cycle) > 1 else ())


def count(deviations: Array, estimator: str) -> Count:
    """How many of the most negative deviations are missing, by the ranks of their sizes."""
    n, sizes = len(deviations), np.abs(deviations)
    if estimator == "R0":
        # Without suppression each of the largest deviations is positive with probability ½.
        run = int((deviations > sizes[deviations <= 0].max(initial=0)).sum())
        k0 = max(run - 1, 0)
        return Count(k0, (2 * k0 + 2) ** 0.5, 0.5 ** (k0 + 1))
    _, which, tied = np.unique(sizes, return_inverse=True, return_counts=True)
    wilcoxon = float((np.cumsum(tied) - (tied - 1) / 2)[which][deviations > 0].sum())
    if estimator == "L0":
        k0_raw, slope = (4 * wilcoxon - n * (n + 1)) / (2 * n - 1), 4 / (2 * n - 1)
    elif (square := 2 * n * n - 4 * wilcoxon + 0.25) > 0:
        k0_raw = n - 0.5 - square**0.5
        slope = 2 / min(square**0.5, n - 0.5)
    else:
        raise InputError(
            "estimator='Q0' has no value here, because nearly all studies lie on one side of the "
            "trimmed mean. Use estimator='L0' or 'R0'."
        )
    k0_raw = max(k0_raw, 0.0)
    return Count(min(round(k0_raw), n - 1), slope * _wilcoxon_variance(n, k0_raw) ** 0.5)


def _wilcoxon_variance(n: int, k0: float) -> float:
    """The variance of the sum of positive ranks among n studies, when k0 more were suppressed."""
    suppressed = k0 * (10 * k0**2 + (27 - 18 * n) * k0 + 6 * n**2 - 18 * n + 17)
    return max(n * (n + 1) * (2 * n + 1) + suppressed, 0.0) / 24


def _coefficients(y: Array, v: Array, x: Array, method: str) -> Array:
    return _tau2.weighted_fit(y, x, 1 / (v + _tau2.estimate(y, v, x, method).tau2))[0]
