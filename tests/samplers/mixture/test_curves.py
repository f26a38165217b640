"""The normal curves under the likelihood of counts, and the kernels' copy of that likelihood."""

import numba
import numpy as np
import pytest

from bayesmeta.data.counts import Counts
from bayesmeta.samplers.counts.families import family_of
from bayesmeta.samplers.mixture import count_sampler, count_sweep
from bayesmeta.samplers.mixture.packing import FLOOR, curves_under, place_and_error

MEASURES = ["OR", "RR", "IRR", "PLO", "IRLN"]
STEPS = np.linspace(-7, 7, 3001)[:, None]


def assorted(measure):
    """Arms of one to a million, with no events, few, many or only events."""
    rng = np.random.default_rng(1)
    sizes = np.rint(10 ** rng.uniform(0, 6, (1 if measure in ("PLO", "IRLN") else 2, 30)))
    few = np.minimum(rng.poisson(1, sizes.shape), sizes)
    kinds = [0 * sizes, few, few, np.rint(sizes * rng.random(sizes.shape)), sizes]
    return family_of(Counts(measure, np.choose(rng.integers(5, size=sizes.shape), kinds), sizes))


@pytest.mark.parametrize("measure", MEASURES)
def test_the_curves_stay_under_the_likelihood_and_nearly_fill_it(measure):
    family = assorted(measure)
    curves, (y, error) = curves_under(family), place_and_error(family)
    theta = y + error * np.sinh(STEPS)
    logp = family.logp(theta)
    filled = curves.shares(theta, logp).sum(axis=-1)
    assert filled.max() <= 1
    mass = np.exp(logp - logp.max(axis=0)) * np.cosh(STEPS) * (abs(STEPS) < 3.7)
    assert np.average(filled, axis=0, weights=mass).min() > 0.97
    everywhere = curves._replace(lower=-np.inf, upper=np.inf)
    heights = everywhere.shares(theta, logp.max(axis=0)).sum(axis=-1)
    assert heights[~curves.cover(theta)].max() < 10 * FLOOR


def test_what_the_curves_leave_is_an_estimate_without_error():
    family = family_of(Counts("IRLN", np.zeros((1, 20_000)), np.ones((1, 20_000))))
    curves, rng = curves_under(family), np.random.default_rng(1)
    halved = curves._replace(log_height=curves.log_height - np.log(2))
    theta = np.full(20_000, -2.0)
    y, v = halved.estimates(theta, family.logp(theta), rng)
    left = 1 - halved.shares(theta, family.logp(theta))[0].sum()
    assert (v == 0).mean() == pytest.approx(left, abs=4.5 * 0.5 / np.sqrt(20_000))
    assert (y[v == 0] == -2).all()
    y, v = curves.estimates(theta + 7, family.logp(theta + 7), rng)
    assert (y == 5).all()
    assert (v == 0).all()


@numba.njit
def compiled(tables, i, theta):
    return count_sweep.log_likelihood(tables, i, theta)


@pytest.mark.parametrize("measure", MEASURES)
def test_the_kernels_have_the_same_likelihood(measure):
    family = assorted(measure)
    y, error = place_and_error(family)
    theta, tables = y + error * np.sinh(STEPS[400:-400:100]), count_sampler.tables(family, 0.3, 1.7)
    found = [[compiled(tables, i, (x - 0.3) / 1.7) for i, x in enumerate(row)] for row in theta]
    assert np.array(found) == pytest.approx(family.logp(theta), rel=1e-7, abs=1e-6)
