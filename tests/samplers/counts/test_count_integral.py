"""The integral over a normal effect, and the replicates' moments, against brute force."""

import numpy as np
import pytest
from scipy import special, stats

from bayesmeta.data.counts import Counts
from bayesmeta.samplers.counts import integral
from bayesmeta.samplers.counts.families import family_of
from bayesmeta.samplers.counts.integral import Integrand, Likelihoods
from bayesmeta.samplers.counts.replicates import Replicates

EVENTS = np.array([[0, 0, 1, 7, 20, 0, 300_000, 0], [0, 3, 1, 0, 12, 900, 200_000, 1]], float)
SIZES = np.array([[10, 40, 25, 7, 100, 1e6, 1e6, 500], [12, 35, 30, 9, 100, 1e6, 1e6, 5]], float)
MEASURES = ["OR", "IRR", "PLO", "IRLN"]


def family(measure):
    groups = 2 if measure in ("OR", "IRR", "RR") else 1
    return family_of(Counts(measure, EVENTS[:groups], SIZES[:groups]))


def brute_force(own, base, tau):
    """A dense even grid, narrowed to where the integrand lives. All studies share the effect."""

    def logs(u):
        return own.logp(base + u[:, None]).sum(axis=1) - 0.5 * (u / tau) ** 2

    ends = np.array([-1, 1]) * (12 * tau + 40)
    for _ in range(4):
        found = logs(u := np.linspace(*ends, 301))
        alive = np.flatnonzero(found > found.max() - 35)
        ends = u[[max(alive[0] - 1, 0), min(alive[-1] + 1, 300)]]
    found = logs(u := np.linspace(*ends, 4001))
    shares = special.softmax(found)
    log = special.logsumexp(found) + np.log(np.ptp(ends) / 4000 / tau / np.sqrt(2 * np.pi))
    return log, shares @ u, shares @ (u - shares @ u) ** 2


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize("sizes", [[1] * 8, [2, 3, 1, 2]], ids=["studies", "clusters"])
def test_the_integral_matches_brute_force(measure, sizes):
    own, sizes = family(measure), np.array(sizes)
    runs = np.split(np.arange(8), np.cumsum(sizes)[:-1])
    for tau in (1e-6, 1e-3, 0.1, 0.6, 2, 8, 50):
        for mean in (-2 * tau - 6, -1, 0.5, tau + 4):
            base = mean + np.linspace(-0.5, 0.5, 8)
            found = integral.integrate(Integrand.of(Likelihoods(own), sizes, base, tau**2))
            log, centre, variance = np.transpose(
                [brute_force(own.take(run), base[run], tau) for run in runs]
            )
            assert found[0] == pytest.approx(log, abs=1e-5, rel=1e-10)
            assert (found[1] - centre) / np.sqrt(variance) == pytest.approx(0, abs=1e-4)
            assert found[2] == pytest.approx(variance, rel=3e-4, abs=0)


@pytest.mark.parametrize("measure", MEASURES)
def test_the_limits_of_no_spread_and_of_a_vast_one(measure):
    own, base = family(measure), np.full(8, -1.0)
    likelihoods, ones = Likelihoods(own), np.ones(8, int)
    none, vast = (integral.integrate(Integrand.of(likelihoods, ones, base, v)) for v in (0, 1e16))
    assert none[0] == pytest.approx(own.logp(base), rel=1e-9, abs=1e-6)
    open_sides = 2 - likelihoods.bounded.sum(axis=0)
    assert np.exp(vast[0]) == pytest.approx(open_sides / 2, abs=1e-5)


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize("tau", [1e-4, 1, 50])
def test_draws_have_the_integral_s_moments(measure, tau):
    own, ones, n = Likelihoods(family(measure)), np.ones(8, int), 2000
    _, mean, variance = integral.integrate(Integrand.of(own, ones, np.zeros(8), tau**2))
    u = integral.draw(Integrand.of(own, ones, np.zeros((n, 8)), tau**2), np.random.default_rng(1))
    z = (u.reshape(n, 8) - mean) / np.sqrt(variance)
    for values in (z, z**2 - 1):
        assert np.all(np.abs(values.mean(axis=0)) < 4.5 * values.std(axis=0) / np.sqrt(n))


def test_the_probability_of_a_count_under_a_mixture():
    own = family("PLO").take(np.array([0, 2, 4]))
    weights, means, sds = np.array([[0.3, 0.7], [-3, 0.5], [0.4, 2]])[..., None]
    theta = np.linspace(-20, 20, 4001)
    mass = (weights * stats.norm.pdf(theta, means, sds)).sum(axis=0) * 0.01
    expected = mass @ stats.binom.pmf(own.events, own.trials, special.expit(theta)[:, None])
    found = integral.log_probability(own, weights, means, sds)
    assert found == pytest.approx(np.log(expected), abs=1e-6)


@pytest.mark.parametrize("measure", [*MEASURES, "RR"])
def test_the_replicates_moments_match_sums_over_every_count(measure):
    whole, effects = family(measure), np.array([-60, -7.3, -2.1, 0.04, 1.7, 3.2])
    found = Replicates(whole).moments(np.repeat(effects[:, None], 8, axis=1))
    for i in (0, 1, 2, 3, 4, 7):
        own = whole.take(np.array([i]))
        lower, upper = (end.item() for end in own.support)
        x, (events, sizes) = np.arange(lower, min(upper, 20_000) + 1), (EVENTS[:, i], SIZES[:, i])
        for j, theta in enumerate(effects):
            if measure == "OR":
                margins = map(int, (sizes.sum(), sizes[0], events.sum()))
                shares = special.softmax(stats.hypergeom.logpmf(x, *margins) + x * theta)
            elif measure == "IRLN":
                shares = stats.poisson.pmf(x, sizes[0] * np.exp(theta))
            else:
                shares = stats.binom.pmf(x, upper, special.expit(theta + own.offset))
            y = own.estimates(x[:, None])[:, 0]
            assert found[0][j, i] == pytest.approx(shares @ y, abs=1e-5)
            assert found[1][j, i] == pytest.approx(shares @ (y - shares @ y) ** 2, abs=2e-5)


@pytest.mark.parametrize("measure", MEASURES)
def test_the_replicates_of_a_huge_study_are_as_the_normal_approximation_says(measure):
    own = family(measure).take(np.array([6]))
    y, v = own.counts.estimates()
    mean, variance = Replicates(own).moments(y[None])
    assert mean[0] == pytest.approx(y, abs=1e-5)
    assert variance[0] == pytest.approx(v, rel=1e-3)
