"""Whether one fit clearly predicts better than another, and whether that rests on a single row."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from bayesmeta.data.places import Places
from bayesmeta.data.strays import strays
from bayesmeta.distribution import EffectDistribution
from bayesmeta.results import marginals, prediction
from bayesmeta.results.compare import is_clear
from bayesmeta.results.fit import Fit
from bayesmeta.results.loo import cross_validate
from bayesmeta.util.types import Array

#: A row is far out if the others give so small a chance that any of the rows would be as far.
_SURPRISE = 0.05
_FEWEST_FOR_AN_OUTLIER, _MOST_SLIPS = 5, 3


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

    def without(self, rows: tuple[int, ...]) -> "Evidence":
        cluster = self.cluster
        if cluster is not None:
            codes = next(iter(self.fits.values())).studies.cluster_codes(cluster)
            cluster = cluster if len(set(np.delete(codes, rows))) > 1 else None
        return Evidence(_Refits(self.fits, rows), cluster)


def refit_without(fit: Fit, rows: tuple[int, ...]) -> Fit:
    if (key := ("without", *rows)) not in fit.cache:
        rest = np.delete(np.arange(len(fit.studies)), rows)
        alike = {"brief": fit.settings.brief, "progressbar": fit.progressbar}
        fit.cache[key] = fit.refit(fit.model.subset(rest), rows[0], **alike)
    refit: Fit = fit.cache[key]
    return refit


class _Refits(Mapping[str, Fit]):
    """The fits without some rows. Each is made when it is first asked for."""

    def __init__(self, fits: Mapping[str, Fit], rows: tuple[int, ...]) -> None:
        self._fits, self._rows = fits, rows

    def __getitem__(self, name: str) -> Fit:
        return refit_without(self._fits[name], self._rows)

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)


@dataclass(frozen=True, eq=False)
class Outlier:
    #: One row, or a few that the audit takes for slips.
    rows: tuple[int, ...]
    #: The evidence of the other rows.
    rest: Evidence


def find_outlier(evidence: Evidence, name: str) -> Outlier | None:
    """The row that lies furthest from this fit, if a fit to the others could not have given it.

    Two slips would hide each other, so the few rows that the audit suspects are tried first.
    """
    fit = evidence.fits[name]
    y = fit.studies.y
    spare = len(y) - len(fit.model.design.terms) - _FEWEST_FOR_AN_OUTLIER
    if spare < 0 or not fit.model.can_refit:
        return None
    expected, variance = _expected(fit)
    furthest = int(np.argmax(np.abs(y - expected) / np.sqrt(variance)))
    candidates: list[tuple[int, ...]] = [(furthest,)]
    if 1 < len(slips := np.flatnonzero(strays(fit.studies))) <= min(_MOST_SLIPS, spare + 1):
        candidates.insert(0, tuple(slips.tolist()))
    for rows in candidates:
        if all(_is_surprising(fit, refit_without(fit, rows), row) for row in rows):
            return Outlier(rows, evidence.without(rows))
    return None


def _expected(fit: Fit) -> tuple[Array, Array]:
    """The mean and variance of a new estimate in each study's place, after any filter."""
    work, k = "Looking for an outlier", len(fit.studies)
    if fit.model.bias is not None:
        moments = partial(fit.effects.replicate_moments, rng=fit.rng(2), fresh=True)
        means, variances = fit.collect(work, lambda d: np.stack(moments(d), axis=1)).swapaxes(0, 1)
        return means.mean(axis=0), variances.mean(axis=0) + means.var(axis=0)
    expected, spread = np.zeros(k), np.zeros(k)
    for d, weights in fit.weighted(work):
        mean, variance = fit.effects.fresh_moments(d)
        expected, spread = expected + weights @ mean, spread + weights @ variance
    return expected, fit.studies.v + spread


def _is_surprising(fit: Fit, rest: Fit, row: int) -> bool:
    x, *w = (design.standardised[[row]] for design in fit.model.designs())
    place, studies = Places(x, w[0] if w else x[:, :0]), fit.studies
    new = prediction.at_places(rest, place, studies.v[row])[0]
    below = _share_below(rest, new, studies.y[row], np.sqrt(studies.v[row]))
    return bool(2 * len(studies) * min(below, 1 - below) < _SURPRISE)


def _share_below(fit: Fit, new: EffectDistribution, y: float, se: float) -> float:
    """Of the estimates ``new``, or of those that pass the fit's filter at its mean weights."""
    if (bias := fit.model.bias) is None:
        return float(new.cdf(y))
    steps, intervals = bias.segments()
    weights = [1.0, *(x.mean for x in marginals.weights(fit).values())]
    ends = np.r_[0, new.cdf(steps[1:-1] * se), 1]
    masses = np.diff([np.minimum(ends, new.cdf(y)), ends]) @ np.take(weights, intervals)
    return float(masses[0] / masses[1])
