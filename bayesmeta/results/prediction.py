"""The distribution of a new study's effect: at some moderators, or averaged over the studies'."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import special

from bayesmeta.covariance import chunks
from bayesmeta.data import places
from bayesmeta.data.places import Places
from bayesmeta.distribution import EffectDistribution, Errors, NormalMixture, Subject
from bayesmeta.results.monte_carlo import half_width_of_batches
from bayesmeta.samplers.normal.nodes import Nodes
from bayesmeta.util.types import Array, Draws

if TYPE_CHECKING:
    from bayesmeta.results.fit import Fit

#: In an average over many places, the fewest studies per draw and the fewest draws per study.
_STUDIES_PER_DRAW, _FEWEST_DRAWS = 12, 10
_WORK = "Computing the predictive distribution"


class _Normals(NamedTuple):
    weights: Array
    means: Array
    variances: Array
    #: The number of the draw that gave each.
    draws: Array


def at_places(fit: "Fit", where: Places, variance: float) -> list[EffectDistribution]:
    """One distribution for each place. ``variance`` is the new study's sampling variance."""
    if (nodes := fit.nodes) is not None:
        found = []
        for weights, means, variances in map(nodes.linear, _rows(where)):
            sds = np.sqrt(variances + nodes.spread + variance)
            found.append(_described(fit, NormalMixture.merged(weights, means, sds), variance))
        return found
    parts = [_normals(fit, d, draws, where, variance) for d, draws, _ in _sets(fit, 1)]
    for_each, found = zip(*parts, strict=True), []
    for normals in map(_stacked, for_each):
        result = NormalMixture(normals.weights, normals.means, np.sqrt(normals.variances))
        result.mcci = _errors(normals, _merged(normals), _count(fit), 1)
        found.append(_described(fit, result, variance))
    return found


def over_studies(fit: "Fit", changes: Mapping[str, Any], variance: float) -> EffectDistribution:
    """The average over the studies' own moderators, except those that ``changes`` sets."""
    where, shares = places.of_studies(fit.model.designs(), changes)
    if len(shares) == 1:
        return at_places(fit, where, variance)[0]
    if not isinstance(fit.nodes, Nodes):
        return _described(fit, _averaged_draws(fit, where, shares, variance), variance)
    pieces = [
        NormalMixture.merge(*x) for x in fit.nodes.new_effects(_rows(where), shares, variance)
    ]
    weights, means, variances = map(np.concatenate, zip(*pieces, strict=True))
    return _described(fit, NormalMixture.merged(weights, means, np.sqrt(variances)), variance)


def _averaged_draws(fit: "Fit", where: Places, shares: Array, variance: float) -> NormalMixture:
    """With many places, the studies and the draws are dealt into sets, which are then paired."""
    studies = np.repeat(np.arange(len(shares)), np.rint(shares * len(fit.studies)).astype(int))
    sets = max(min(len(studies) // _STUDIES_PER_DRAW, _count(fit) // _FEWEST_DRAWS), 1)
    sets, pieces = sets if len(shares) > _STUDIES_PER_DRAW else 1, []
    for d, draws, number in _sets(fit, sets):
        rows, counts = np.unique(studies[number::sets], return_counts=True)
        found = _normals(fit, d, draws, where.take(rows), variance)
        each = counts / len(range(number, _count(fit), sets))
        pieces += [x._replace(weights=x.weights * w) for x, w in zip(found, each, strict=True)]
    normals = _stacked(pieces)
    result = _merged(normals)
    result.mcci = _errors(normals, result, _count(fit), sets)
    return result


def _count(fit: "Fit") -> int:
    return int(fit.shape[0] * fit.shape[1])


def _rows(where: Places) -> Array:
    return np.column_stack([np.ones(len(where.x)), where.x])


def _sets(fit: "Fit", sets: int) -> Iterator[tuple[Draws, Array, int]]:
    """Batches of draws that are dealt in turn into sets, with their numbers and that of the set."""
    n = _count(fit)
    flat = {name: x.reshape(n, *x.shape[2:]) for name, x in fit.draws.items()}
    with fit.progress(_WORK, n) as progress:
        for number in range(sets):
            members = np.arange(number, n, sets)
            for draws in (members[part] for part in chunks(len(members), fit.effects.width)):
                yield {name: x[draws] for name, x in flat.items()}, draws, number
                progress.advance(len(draws))


def _normals(fit: "Fit", d: Draws, draws: Array, where: Places, variance: float) -> list[_Normals]:
    found = []
    for parts in fit.effects.new_effects(d, where, variance):
        weights, *rest = np.broadcast_arrays(*parts, draws)
        found.append(_Normals(*(x[weights > 0] for x in (weights, *rest))))
    return found


def _stacked(pieces: Sequence[_Normals]) -> _Normals:
    return _Normals(*map(np.concatenate, zip(*pieces, strict=True)))


def _merged(normals: _Normals) -> NormalMixture:
    return NormalMixture.merged(normals.weights, normals.means, np.sqrt(normals.variances))


def _errors(normals: _Normals, whole: NormalMixture, draws: int, sets: int) -> Errors:
    """Half-widths by batch means. A batch has equally many draws of each set.

    The error of a quantile is that of the distribution function there, over the density.
    """
    size = sets * max(round(math.isqrt(draws) / sets), 1)
    batch, count = normals.draws // size, draws // size
    totals = np.bincount(batch, normals.weights)[:count]

    def error(values: Array) -> float:
        means = np.bincount(batch, normals.weights * values)[:count] / totals
        return half_width_of_batches(means, size, draws)

    sds, points = np.sqrt(normals.variances), whole.quantile([0.025, 0.5, 0.975])
    lower, median, upper = (
        error(special.ndtr((x - normals.means) / sds)) / whole.pdf(x) for x in points
    )
    # Each component's raw moments of the standardised effect.
    z, s = (normals.means - whole.mean) / whole.sd, normals.variances / whole.sd**2
    z2 = z * z + s
    z3, z4 = z * (z2 + 2 * s), z2 * (z2 + 4 * s) - 2 * s * s
    skewness, kurtosis = (np.average(x, weights=normals.weights) for x in (z3, z4))
    shape = (
        error(z3 - 3 * z - 1.5 * skewness * z2),
        error(z4 - 4 * skewness * z - 2 * kurtosis * z2),
    )
    return Errors(whole.sd * error(z), whole.sd * error(z2) / 2, lower, median, upper, *shape)


def _described(fit: "Fit", result: NormalMixture, variance: float) -> EffectDistribution:
    result.measure = fit.studies.measure
    result.subject = Subject.OBSERVED if variance else Subject.TRUE
    result.n_studies = len(fit.studies)
    result.tail_index = (fit.nodes or fit.model).tail_index
    return result
