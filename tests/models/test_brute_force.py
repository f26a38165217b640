"""The normal models against a dense integral on a plain grid."""

import itertools

import numpy as np
import pytest
from scipy import stats
from support import assert_mean, made, posterior, same_cluster, studies

import bayesmeta as bm

PRIORS = {"intercept": bm.Prior("Normal", mu=0.1, sigma=2), "tau": bm.Prior("HalfNormal", sigma=1)}
SAMPLERS = ["auto", pytest.param("pymc", marks=pytest.mark.slow)]


def midpoints(lower, upper, n):
    return lower + (np.arange(n) + 0.5) * (upper - lower) / n


def integrate(y, sampling, effects, log_prior):
    """The evidence, each grid point's weight, E[mu], E[theta] and conditional D(m).

    ``effects`` holds the covariance of the random effects at each grid point.
    """
    truth = effects + 2.0**2  # the intercept's prior variance, shared by all
    inverse = np.linalg.inv(sampling + truth)
    solved = inverse @ (y - 0.1)
    log_det = np.linalg.slogdet(2 * np.pi * (sampling + truth))[1]
    mass = np.exp(log_prior - 0.5 * (log_det + solved @ (y - 0.1)))
    weights = mass / mass.sum()
    theta = 0.1 + np.einsum("nij,nj->ni", truth, solved)
    spread = np.einsum("nii->n", truth - truth @ inverse @ truth) + np.trace(sampling)
    dm = weights @ (((y - theta) ** 2).sum(axis=1) + spread)
    return (
        np.log(mass.sum()),
        weights,
        weights @ (0.1 + 4 * solved.sum(axis=1)),
        weights @ theta,
        dm,
    )


def assert_matches(fit, evidence, mu, theta, dm):
    assert_mean(posterior(fit, "mu"), mu)
    assert_mean(posterior(fit, "theta"), theta)
    assert fit.dm().value == pytest.approx(dm, abs=2.3 * fit.dm().mcci + 1e-9)
    if fit.sampler == "exact":
        assert fit.log_evidence == pytest.approx(evidence, abs=1e-3)  # the grid's own error


def opposed():
    """Clusters whose members pull in opposite directions, so that psi is negative."""
    y = [0.9, -0.7, -0.6, 0.8, 1.1, -0.9, 0.7, -0.8, 0.2, -0.5, 0.6, 0.1]
    return made(y, np.linspace(0.02, 0.1, 12), cluster=[1, 1, 2, 2, 3, 3, 4, 4, 4, 5, 5, 6])


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("form", ["cluster", "chain", "covariance"])
def test_dependent(form, sampler):
    data = opposed()
    related, options = same_cluster(data) - np.eye(12), {"cluster": "cluster"}
    if form == "chain":
        related = np.eye(12, k=1) + np.eye(12, k=-1)
        options = {"related": related}
    if form == "covariance":
        data = data.with_correlation(cluster="cluster", rho=0.4)
    values = np.linalg.eigvalsh(related)
    grid = itertools.product(midpoints(0, 4, 100), midpoints(-1 / values[-1], -1 / values[0], 300))
    tau, rho = np.array(list(grid)).T
    effects = (tau**2)[:, None, None] * (np.eye(12) + rho[:, None, None] * related)
    sampling = np.diag(data.v) if data.covariance is None else data.covariance
    log_prior = stats.halfnorm.logpdf(tau) + np.log(0.04 / 300)
    evidence, weights, *rest = integrate(data.y, sampling, effects, log_prior)

    fit = bm.Dependent(data, priors=PRIORS, **options).fit(seed=1, sampler=sampler)
    assert weights @ (rho * tau**2) < -0.05
    assert_mean(posterior(fit, "psi"), weights @ (rho * tau**2))
    assert_mean(posterior(fit, "rho"), weights @ rho)
    assert_mean(posterior(fit, "tau"), weights @ tau)
    assert_matches(fit, evidence, *rest)


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("cluster", [None, "cluster"])
def test_two_level_with_a_known_covariance(cluster, sampler):
    frame = studies("berkey1998").frame
    sampling = np.zeros((10, 10))
    for start in range(0, 10, 2):
        sampling[start : start + 2, start : start + 2] = frame[["v1i", "v2i"]][start : start + 2]
    data = bm.read_studies(frame, covariance=sampling)
    tau = midpoints(0, 5, 2000)
    effects = (tau**2)[:, None, None] * (same_cluster(data) if cluster else np.eye(10))
    log_prior = stats.halfnorm.logpdf(tau) + np.log(5 / 2000)
    evidence, weights, *rest = integrate(data.y, sampling, effects, log_prior)

    fit = bm.TwoLevel(data, cluster=cluster, priors=PRIORS).fit(seed=1, sampler=sampler)
    assert_mean(posterior(fit, "tau"), weights @ tau)
    assert_matches(fit, evidence, *rest)


def test_fixed_effect_is_conjugate():
    data = opposed().with_correlation(cluster="cluster", rho=0.4)
    evidence, _, *rest = integrate(data.y, data.covariance, np.zeros((1, 12, 12)), 0.0)
    fit = bm.FixedEffect(data, priors={"intercept": PRIORS["intercept"]}).fit(seed=1)
    assert_matches(fit, evidence, *rest)
    assert fit.predictive().mean == pytest.approx(rest[0])
    assert fit.predictive().sd ** -2 == pytest.approx(1 / 4 + np.linalg.inv(data.covariance).sum())
