"""Distributions of true effects, and studies drawn from them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import bayesmeta as bm
from bayesmeta.util.types import Array

#: Sampling variances are uniform on this range, as in Karabatsos, Walker and Talbott.
VARIANCES = (0.05, 0.3)
#: The sampling variance of the new study whose effect is scored.
NEW_VARIANCE = 0.175


@dataclass(frozen=True)
class Truth:
    """A mixture of SciPy distributions, with mean zero."""

    weights: list[float]
    parts: list[Any]

    def cdf(self, x: Any) -> Array:
        return np.tensordot(self.weights, [part.cdf(x) for part in self.parts], 1)

    def effects(self, k: int, rng: np.random.Generator) -> Array:
        options = np.array([part.rvs(k, random_state=rng) for part in self.parts])
        return np.asarray(options[rng.choice(len(options), k, p=self.weights), np.arange(k)])

    def studies(self, k: int, rng: np.random.Generator) -> bm.Studies:
        effects = self.effects(k, rng)
        v = rng.uniform(*VARIANCES, k)
        return bm.read_studies(pd.DataFrame({"yi": rng.normal(effects, np.sqrt(v)), "vi": v}))


TRUTHS = {
    "normal": Truth([1], [stats.norm(0, 0.5)]),
    "wide normal": Truth([1], [stats.norm(0, 1)]),
    "skewed": Truth([1], [stats.expon(-1, 1)]),
    "bimodal": Truth([0.5, 0.5], [stats.norm(-1, 0.25), stats.norm(1, 0.25)]),
    "outliers": Truth([0.9, 0.1], [stats.norm(0, 0.3), stats.norm(0, 2.5)]),
    "two points": Truth([0.5, 0.5], [stats.norm(-1, 1e-9), stats.norm(1, 1e-9)]),
}
HOMOGENEOUS = Truth([1], [stats.norm(0, 1e-9)])


def published(chances: Array, rng: np.random.Generator) -> Array:
    """For each study (a column), the first of its attempts (the rows) that is published.

    If none is, they are all submitted again.
    """
    found, left = np.zeros(chances.shape[1], int), np.arange(chances.shape[1])
    while len(left):
        passed = rng.random((len(chances), len(left))) < chances[:, left]
        found[left], left = passed.argmax(axis=0), left[~passed.any(axis=0)]
    return found
