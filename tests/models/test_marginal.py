"""The PyMC declarations: their densities against SciPy's, and their use in plain PyMC."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from pytensor.compile.mode import Mode
from scipy import stats
from support import assert_mean, assert_same_mean, posterior, same_cluster

import bayesmeta as bm

pytestmark = pytest.mark.long

UNCOMPILED = Mode(linker="py", optimizer="fast_compile")


def evaluate(model, outputs, seed=0):
    """Some of the model's variables, or other expressions, at a random point."""
    rng = np.random.default_rng(seed)
    shapes = {"slope": 1, "weight_slope": 1, "component_z": len(model.coords.get("component", ()))}
    point = [rng.normal(0, 0.5, shapes.get(rv.name, ())) for rv in model.free_RVs]
    graphs = model.replace_rvs_by_values([model[x] if isinstance(x, str) else x for x in outputs])
    return pytensor.function(model.value_vars, graphs, mode=UNCOMPILED, on_unused_input="ignore")(
        *point
    )


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize(
    ("kind", "options", "names", "covariance"),
    [
        (bm.FixedEffect, {}, [], lambda same: 0 * same),
        (bm.TwoLevel, {}, ["tau"], lambda same, tau: tau**2 * np.eye(7)),
        (bm.TwoLevel, {"cluster": "cluster"}, ["tau"], lambda same, tau: tau**2 * same),
        (
            bm.ThreeLevel,
            {"cluster": "cluster"},
            ["tau_between", "tau_within"],
            lambda same, between, within: between**2 * same + within**2 * np.eye(7),
        ),
        (
            bm.Dependent,
            {"cluster": "cluster"},
            ["tau", "psi"],
            lambda same, tau, psi: tau**2 * np.eye(7) + psi * (same - np.eye(7)),
        ),
    ],
)
def test_normal_likelihoods(small, kind, options, names, covariance, correlated):
    data = small.with_correlation(cluster="cluster", rho=0.5) if correlated else small
    model = kind(data, moderators="x", **options).to_pymc()
    logp, beta, *scales = evaluate(model, [model.observedlogp, "beta", *names])
    sampling = data.covariance if correlated else np.diag(data.v)
    total = sampling + covariance(same_cluster(data), *scales)
    expected = stats.multivariate_normal(beta[0] + beta[1] * data.frame["x"], total).logpdf(data.y)
    assert logp == pytest.approx(expected)


@pytest.mark.parametrize("smooth", [False, True])
def test_mixture_likelihood(small, smooth):
    model = bm.Mixture(small, moderators="x", smooth=smooth, truncation=5).to_pymc()
    names = [
        "intercept",
        "slope",
        "component_z",
        "tau_between",
        "offset",
        "sigma_omega",
        "weight_slope",
    ]
    logp, spread, b0, b, z, tau, offset, sigma, gamma = evaluate(
        model, [model.observedlogp, "tau_within" if smooth else "phi", *names]
    )
    x = stats.zscore(small.frame["x"].to_numpy(), ddof=1)[:, None]
    weights = np.diff(
        stats.norm.cdf([-np.inf, -1, 0, 1, 2, np.inf], offset + sigma * gamma * x, sigma)
    )
    sd = np.sqrt(small.v + spread**2 if smooth else spread * small.v)[:, None]
    densities = stats.norm.pdf(small.y[:, None], b0 + b * x + tau * z, sd)
    assert logp == pytest.approx(np.log((weights * densities).sum(axis=1)).sum())


@pytest.mark.parametrize("select", [False, True])
def test_the_transforms_have_the_right_jacobian(small, select):
    model = bm.FixedEffect(small, moderators="x", select=select).to_pymc()
    transform = model.rvs_to_transforms[model["slope"]]
    u = np.linspace(-9, 9, 13)
    values = [pytensor.tensor.as_tensor(u + step) for step in (0, -1e-6, 1e-6)]
    here, below, above = (transform.backward(value).eval(mode=UNCOMPILED) for value in values)
    log_slope = transform.log_jac_det(values[0]).eval(mode=UNCOMPILED)
    assert log_slope == pytest.approx(np.log((above - below) / 2e-6), abs=1e-6)
    assert transform.forward(pytensor.tensor.as_tensor(here)).eval(
        mode=UNCOMPILED
    ) == pytest.approx(u)


def test_prior_predictive_has_the_priors_covariance(small):
    priors = {
        "intercept": bm.Prior("Normal", mu=1, sigma=0.5),
        "tau_between": bm.Prior("HalfNormal", sigma=1),
        "tau_within2": bm.Prior("Uniform", lower=0, upper=0.5),
    }
    model = bm.ThreeLevel(small, cluster="cluster", priors=priors)
    y = model.prior_predictive(draws=4000, seed=1).prior_predictive["y"].to_numpy() - 1
    assert_mean(y[..., 0] ** 2, 0.25 + 1 + 0.25 + small.v[0])
    assert_mean(y[..., 0] * y[..., 1], 0.25 + 1)
    assert_mean(y[..., 0] * y[..., 2], 0.25)


def test_the_step_is_valid_in_a_model_that_a_user_extended(small):
    """A further observation of the intercept amounts to a narrower prior on it."""
    wide = bm.Mixture(small, smooth=True, priors={"intercept": bm.Prior("Normal", mu=0, sigma=1)})
    with wide.to_pymc() as model:
        pm.Normal("extra", model["intercept"], 1, observed=3.0)
        idata = pm.sample(
            700, tune=300, chains=2, cores=1, step=wide.step(), random_seed=1, progressbar=False
        )
    narrow = {"intercept": bm.Prior("Normal", mu=1.5, sigma=0.5**0.5)}
    fit = bm.Mixture(small, smooth=True, priors=narrow).fit(seed=1)
    for name in ("mu", "tau_between", "tau_within"):
        assert_same_mean(idata.posterior[name].to_numpy(), posterior(fit, name))
    assert_same_mean(idata.posterior["intercept"].to_numpy(), fit.draws["intercept"])


def test_the_step_needs_its_model(small):
    with pytest.raises(bm.InputError, match="to_pymc"):
        bm.Mixture(small).step()


def test_a_prior_that_only_pymc_knows_makes_auto_step_aside(bcg):
    """Weibull(1, b) is the exponential distribution, and t with many degrees the normal."""
    exotic = {
        "intercept": bm.Prior("StudentT", nu=1e6, sigma=2),
        "tau": bm.Prior("Weibull", alpha=1, beta=0.5),
    }
    known = {"intercept": bm.Prior("Normal", sigma=2), "tau": bm.Prior("Exponential", lam=2)}
    slow, fast = (bm.TwoLevel(bcg, priors=priors).fit(seed=1) for priors in (exotic, known))
    assert (slow.sampler, fast.sampler) == ("pymc", "exact")
    assert set(slow.idata.posterior.data_vars) == set(fast.idata.posterior.data_vars)
    for name in ("mu", "tau"):
        assert_same_mean(posterior(slow, name), posterior(fast, name))
    assert slow.predictive().sd == pytest.approx(fast.predictive().sd, rel=4.5 / np.sqrt(2000))
    assert slow.loo().elpd == pytest.approx(fast.loo().elpd, abs=13 * 4.5 * 0.01)


@pytest.mark.slow
def test_a_short_truncation_runs_in_pymc_and_warns(small):
    with pytest.warns(bm.ConvergenceWarning, match="end components hold .* Raise truncation"):
        fit = bm.Mixture(small, truncation=3).fit(seed=1, draws=100, chains=2)
    assert fit.sampler == "pymc"
    assert posterior(fit, "n_components").max() <= 3
