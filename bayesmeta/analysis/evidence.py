"""Whether one fit clearly predicts better than another, and whether that rests on a single row."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmeta.data.places import Places
from bayesmeta.results import prediction
from bayesmeta.results.compare import is_clear
from bayesmeta.results.fit import Fit
from bayesmeta.results.loo import cross_validate

#: A row is far out if the others give so small a chance that any of the rows would be as far.
_SURPRISE = 0.05
_FEWEST_FOR_AN_OUTLIER = 5


@dataclass(frozen=True, eq=False)
class Evidence:
    """The fits of one analysis, scored by leaving out studies, or whole clusters of ``cluster``."""

    fits: Mapping[str, Fit]
    cluster: str | None

    def scores(self, name: str) -> pd.DataFrame:
        return cross_validate(self.fits[name], self.cluster, None).table

    def lead(self, name: str, other: str) -> float:
        return float((self.scores(name)["elpd"] - self.scores(other)["elpd"]).sum())

    def seems_better(self, name: str, other: str) -> bool:
        """Whether it would be clearly better if every score could be trusted."""
        return is_clear(self.scores(name)["elpd"] - self.scores(other)["elpd"])

    def is_better(self, name: str, other: str) -> bool:
        """Whether it clearly predicts better. An unreliable score counts only against that."""
        one, two = self.scores(name), self.scores(other)
        gains = one["elpd"] - two["elpd"]
        return is_clear(gains.where(one["reliable"] & two["reliable"], gains.clip(upper=0)))

    def without(self, row: int) -> "Evidence":
        cluster = self.cluster
        if cluster is not None:
            codes = next(iter(self.fits.values())).studies.cluster_codes(cluster)
            cluster = cluster if len(set(np.delete(codes, row))) > 1 else None
        return Evidence(_Refits(self.fits, row), cluster)


class _Refits(Mapping[str, Fit]):
    """The fits without one row. Each is made when it is first asked for."""

    def __init__(self, fits: Mapping[str, Fit], row: int) -> None:
        self._fits, self._row = fits, row

    def __getitem__(self, name: str) -> Fit:
        fit, key = self._fits[name], ("without", self._row)
        if key not in fit.cache:
            rest = np.delete(np.arange(len(fit.studies)), self._row)
            fit.cache[key] = fit.refit(fit.model.subset(rest), self._row)
        refit: Fit = fit.cache[key]
        return refit

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)


@dataclass(frozen=True, eq=False)
class Outlier:
    row: int
    #: The evidence of the other rows.
    rest: Evidence


def find_outlier(evidence: Evidence, name: str) -> Outlier | None:
    """The row that lies furthest from this fit, if a fit to the others could not have given it."""
    fit = evidence.fits[name]
    y, v = fit.studies.y, fit.studies.v
    if len(y) - len(fit.model.design.terms) < _FEWEST_FOR_AN_OUTLIER or not fit.model.can_refit:
        return None
    expected, spread = np.zeros(len(y)), np.zeros(len(y))
    for d, weights in fit.weighted("Looking for an outlier"):
        mean, variance = fit.effects.fresh_moments(d)
        expected, spread = expected + weights @ mean, spread + weights @ variance
    row = int(np.argmax(np.abs(y - expected) / np.sqrt(v + spread)))
    rest = evidence.without(row)
    x, *w = (design.standardised[[row]] for design in fit.model.designs())
    place = Places(x, w[0] if w else x[:, :0])
    below = prediction.at_places(rest.fits[name], place, v[row])[0].cdf(y[row])
    return Outlier(row, rest) if 2 * len(y) * min(below, 1 - below) < _SURPRISE else None
