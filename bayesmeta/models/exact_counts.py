"""The likelihood of the counts themselves, with no normal approximation and no correction."""

from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np

from bayesmeta.data.counts import counts_of, warn_if_common, warn_if_left_out
from bayesmeta.data.studies import Studies
from bayesmeta.data.tallies import Tallies
from bayesmeta.models.likelihoods import Integral, Likelihood
from bayesmeta.models.prior import Prior
from bayesmeta.samplers.counts.families import (
    MEASURES,
    Binomial,
    Family,
    Hypergeometric,
    Poisson,
    family_of,
)
from bayesmeta.samplers.counts.integral import Integrand, Likelihoods, integrate
from bayesmeta.util.types import Array, Draws

if TYPE_CHECKING:
    from bayesmeta.models.pymc_terms import Terms

_USER = "likelihood='exact'"
_FAMILIES: WeakKeyDictionary[Studies, Family] = WeakKeyDictionary()
#: For each table that was read, the most studies that have been tabulated: their rows and family.
_LARGEST: WeakKeyDictionary[Tallies, tuple[dict[int, int], Family]] = WeakKeyDictionary()


def family(studies: Studies) -> Family:
    """The distribution of these studies' counts. It is tabulated once."""
    if studies not in _FAMILIES:
        _FAMILIES[studies] = _taken_or_new(studies)
    return _FAMILIES[studies]


def _taken_or_new(studies: Studies) -> Family:
    source, rows = studies.tallies, studies.indexed.index.tolist()
    places, known = ({}, None) if source is None else _LARGEST.get(source, ({}, None))
    if known is not None and places.keys() >= set(rows):
        return known.take(np.array([places[row] for row in rows], int))
    result = family_of(counts_of(studies, _USER, MEASURES))
    if source is not None and len(set(rows)) > len(places):
        _LARGEST[source] = {row: place for place, row in enumerate(rows)}, result
    return result


class ExactCounts(Likelihood):
    """One count per study, from the family that suits the measure."""

    name, description, outcome = "exact", "the exact likelihood of the counts", "counts"
    width = 8

    def priors(self, studies: Studies) -> dict[str, Prior]:
        warn_if_common(family(studies).counts, _USER)
        warn_if_left_out(studies, _USER)
        return {}

    def observe(self, terms: "Terms", studies: Studies, theta: Any, dims: str | None) -> None:
        import pymc as pm

        own = family(studies)
        data: dict[str, Any] = {"observed": own.events.astype(int), "dims": dims}
        if isinstance(own, Binomial):
            pm.Binomial("y", own.trials.astype(int), logit_p=theta + own.offset, **data)
        elif isinstance(own, Poisson):
            pm.Poisson("y", pm.math.exp(theta + own.offset), **data)
        else:
            assert isinstance(own, Hypergeometric)
            _observe_hypergeometric(own, theta, data)

    def logp(self, studies: Studies, theta: Array, d: Draws) -> Array:
        return family(studies).logp(theta)

    def simulate(self, studies: Studies, theta: Array, d: Draws, rng: np.random.Generator) -> Array:
        own = family(studies)
        return own.estimates(own.draw(theta, rng))

    def counts(self, studies: Studies) -> Family:
        return family(studies)

    def take(self, studies: Studies, rows: Array) -> Studies:
        _FAMILIES[some := studies.take(rows)] = family(studies).take(rows)
        return some

    def integrate(
        self, studies: Studies, sizes: Array, base: Array, mean: Array, variance: Array, d: Draws
    ) -> Integral:
        mean, variance = np.broadcast_arrays(mean, variance)
        theta = base + mean
        found = integrate(Integrand.of(Likelihoods(family(studies)), sizes, theta, variance))
        log, move, spread = found.reshape(3, *theta.shape[:-1], len(sizes))
        return Integral(log, mean + move, spread)


def _observe_hypergeometric(own: Hypergeometric, theta: Any, data: dict[str, Any]) -> None:
    import pymc as pm
    import pytensor.tensor as pt

    total, (first, second) = own.counts.events.sum(axis=0), own.counts.sizes

    def log_ways(x: Any) -> Any:
        return -sum(pt.gammaln(n + 1.0) for n in (x, first - x, total - x, second - total + x))

    def logp(value: Any, theta: Any) -> Any:
        other = log_ways(value) - log_ways(own.events) + (value - own.events) * theta
        return own.spline.value(theta, pt) + other

    def random(theta: Array, rng: Any = None, size: Any = None) -> Array:
        return own.draw(np.broadcast_to(theta, size or theta.shape), rng).astype(int)

    pm.CustomDist("y", theta, logp=logp, random=random, dtype="int64", **data)
