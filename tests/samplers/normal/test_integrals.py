"""The summaries that come straight from quadrature, against brute force."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats
from support import made

import bayesmeta as bm
from bayesmeta.distribution import NormalMixture
from bayesmeta.samplers.normal import integrals, limits


@pytest.mark.parametrize(
    ("k", "tau", "unit"), [(3, 0.3, 1), (10, 0, 1e-6), (10, 20, 1e4), (3000, 0.3, 1)]
)
def test_quadrature_agrees_with_a_fine_grid(k, tau, unit):
    rng = np.random.default_rng(k)
    v = unit**2 * 10 ** rng.uniform(-3, 0, k)
    y = rng.normal(unit, np.sqrt(v + (tau * unit) ** 2))
    ours = integrals.summarise(bm.TwoLevel(made(y, v)).problem(), np.empty(0))

    s = np.sqrt(max(y.var(ddof=1), np.median(v)))
    grid = np.linspace(0.2, 0.4, 2001) if k > 100 else 12 * s * np.linspace(0, 1, 20_001) ** 2
    w, centred = 1 / (v + grid[:, None] ** 2), y - y.mean()
    precision = w.sum(axis=1) + (10 * s) ** -2
    mean = w @ centred / precision
    deviance = w @ centred**2 - mean**2 * precision - np.log(w).sum(axis=1) + np.log(precision)
    density = np.exp(-0.5 * (deviance - deviance.min()) - 0.5 * (grid / (2 * s)) ** 2)
    density /= integrate.trapezoid(density, grid)

    def quantile(q, variance):
        def excess(x):
            below = stats.norm.cdf(x, mean + y.mean(), np.sqrt(variance))
            return integrate.trapezoid(density * below, grid) - q

        return optimize.brentq(excess, -50 * s, 50 * s, xtol=1e-10 * s)

    expected = [
        y.mean() + integrate.trapezoid(density * mean, grid),
        quantile(0.025, 1 / precision),
        quantile(0.975, 1 / precision + grid**2),
    ]
    assert [ours.mean[0], ours.limits[0, 0], ours.prediction[1]] == pytest.approx(
        expected, abs=1e-4 * ours.sd[0]
    )
    below = integrate.cumulative_trapezoid(density, grid, initial=0)
    assert ours.tau == pytest.approx(np.interp([0.5, 0.025, 0.975], below, grid), rel=1e-4)


def test_limits_survive_a_shape_that_defeats_newton():
    weights, means, sds = np.array([0.96, 0.04]), np.array([[0, 1e3]]), np.array([[1e-3, 1]])
    expected = NormalMixture(weights, means, sds).interval()
    batches = [(weights, means.T, sds.T**2)]
    mean, variance = limits.moments(batches)
    found = limits.quantiles(lambda: batches, mean, np.sqrt(variance), integrals.LIMITS)
    assert found[:, 0] == pytest.approx(expected)
