"""The distribution of a new study's effect: at some moderators, or averaged over the studies'."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesmeta.covariance import chunks
from bayesmeta.data import places
from bayesmeta.data.places import Places
from bayesmeta.distribution import EffectDistribution, NormalMixture, Subject
from bayesmeta.util.types import Array, Draws

if TYPE_CHECKING:
    from bayesmeta.results.fit import Fit

#: An average over many places gives each draw about so many of them, and each place so many draws.
_PLACES_A_DRAW, _FEWEST_DRAWS = 8, 50
_WORK = "Computing the predictive distribution"

Normals = tuple[Array, Array, Array]  # weights, means and variances


def at_places(fit: "Fit", where: Places, variance: float) -> list[EffectDistribution]:
    """One distribution for each place. ``variance`` is the new study's sampling variance."""
    parts = [_normals(fit, d, weights, where, variance) for d, weights in fit.weighted(_WORK)]
    exact = fit.nodes is not None
    return [_described(fit, list(pieces), variance, exact) for pieces in zip(*parts, strict=True)]


def over_studies(fit: "Fit", changes: Mapping[str, Any], variance: float) -> EffectDistribution:
    """The average over the studies' own moderators, but for those that ``changes`` sets."""
    where, shares = places.of_studies(fit.model.designs(), changes)
    if len(shares) == 1:
        return at_places(fit, where, variance)[0]
    pieces = []
    for d, weights, rows in _pairings(fit, len(shares)):
        found = _normals(fit, d, weights, where.take(rows), variance)
        scaled = [(w * share, m, v) for (w, m, v), share in zip(found, shares[rows], strict=True)]
        pieces.append(NormalMixture.merge(*_stacked(scaled)))
    return _described(fit, pieces, variance, merged=True)


def _pairings(fit: "Fit", count: int) -> Iterator[tuple[Draws, Array, Array]]:
    """Draws or nodes, their weights, and the places that they serve."""
    for d, weights in fit.weighted(_WORK):
        sets = max(min(count // _PLACES_A_DRAW, len(weights) // _FEWEST_DRAWS), 1)
        sets = sets if fit.nodes is None else 1  # nodes are no sample, so none can be skipped
        for first in range(sets):
            some, rows = weights[first::sets], np.arange(first, count, sets)
            thinned = {name: x[first::sets] for name, x in d.items()}
            for part in chunks(len(rows), len(some)):
                yield thinned, some * weights.sum() / some.sum(), rows[part]


def _normals(fit: "Fit", d: Draws, weights: Array, where: Places, variance: float) -> list[Normals]:
    found = []
    for parts in fit.effects.new_effects(d, where, variance):
        own, means, variances = (x.reshape(len(weights), -1) for x in np.broadcast_arrays(*parts))
        found.append(((own * weights[:, None]).ravel(), means.ravel(), variances.ravel()))
    return found


def _stacked(pieces: list[Normals]) -> Normals:
    weights, means, variances = map(np.concatenate, zip(*pieces, strict=True))
    return weights, means, variances


def _described(
    fit: "Fit", pieces: list[Normals], variance: float, merged: bool
) -> EffectDistribution:
    weights, means, variances = _stacked(pieces)
    result = (NormalMixture.merged if merged else NormalMixture)(weights, means, np.sqrt(variances))
    result.measure = fit.studies.measure
    result.subject = Subject.OBSERVED if variance else Subject.TRUE
    result.n_studies, result.tail_index = len(fit.studies), fit.model.tail_index
    return result
