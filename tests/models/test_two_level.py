"""Student-t effects on the BCG trials, against a brute-force integral over mu, tau and theta."""

import json

import numpy as np
import pytest
from matplotlib import pyplot as plt
from scipy import special, stats
from support import assert_mean, made, posterior

import bayesmeta as bm

HEAVY = bm.Prior("StudentT", nu=4)


@pytest.fixture(scope="module")
def fit(bcg):
    return bm.TwoLevel(bcg, effects=HEAVY).fit(seed=1)


class BruteForce:
    def __init__(self, model):
        self.mu, self.tau = np.linspace(-2.2, 0.8, 61)[:, None], np.linspace(0.1, 3.5, 69)
        y, se = model.studies.y[:, None], np.sqrt(model.studies.v)[:, None]
        steps = np.linspace(-7, 7, 141)
        self.theta = y + se * steps
        self.effects = stats.t(4, self.mu, self.tau / np.sqrt(2))
        density = self.effects.pdf(self.theta[..., None, None])
        self.joint = density * 0.1 * stats.norm.pdf(steps)[:, None, None]  # study, theta, mu, tau
        self.likelihood = self.joint.sum(axis=1)
        priors = (model.priors[key].parameters for key in ("intercept", "tau"))
        mu_prior, tau_prior = (stats.norm(p.get("mu", 0), p["sigma"]) for p in priors)
        weights = mu_prior.pdf(self.mu) * tau_prior.pdf(self.tau) * self.likelihood.prod(axis=0)
        self.weights = weights / weights.sum()

    def mean(self, values):
        return (self.weights * values).sum(axis=(-2, -1))

    def of_theta(self, values):
        return self.mean((self.joint * values[..., None, None]).sum(axis=1) / self.likelihood)


@pytest.fixture(scope="module")
def exact(fit):
    return BruteForce(fit.model)


def test_the_posterior(fit, exact):
    assert_mean(posterior(fit, "mu"), exact.mean(exact.mu))
    assert_mean(posterior(fit, "tau"), exact.mean(exact.tau))
    assert_mean(posterior(fit, "theta"), exact.of_theta(exact.theta))


def test_dm(fit, exact, bcg):
    conditional = exact.of_theta((exact.theta - bcg.y[:, None]) ** 2).sum() + bcg.v.sum()
    marginal = exact.mean((bcg.y[:, None, None] - exact.mu) ** 2 + exact.tau**2).sum() + bcg.v.sum()
    for kind, value in (("conditional", conditional), ("marginal", marginal)):
        assert fit.dm(kind).value == pytest.approx(value, abs=4.5 / 2 * fit.dm(kind).mcci)


def test_leave_one_out(fit, exact):
    inverse = np.exp(-fit.idata.log_likelihood["y"].to_numpy())
    assert_mean(inverse, exact.mean(1 / exact.likelihood))
    error = (
        inverse.std(axis=(0, 1)) / inverse.mean(axis=(0, 1)) / np.sqrt(fit.summary()["ess"].min())
    )
    gaps = fit.loo().pointwise + np.log(exact.mean(1 / exact.likelihood))
    assert (gaps.abs() < 4.5 * error).all()


@pytest.mark.parametrize("x", [-4.0, -2.0, -0.7, 0.5, 3.0])
def test_a_new_study_and_the_replicates(fit, exact, bcg, x):
    expected = exact.mean(exact.effects.cdf(x))
    by_draw = stats.t.cdf(x, 4, posterior(fit, "mu"), posterior(fit, "tau") / np.sqrt(2))
    error = by_draw.std() / np.sqrt(fit.summary()["ess"].min())
    assert fit.predictive().cdf(x) == pytest.approx(expected, abs=4.5 * error)
    replicates = fit.idata.posterior_predictive["y"].to_numpy()[..., 7]
    assert_mean(replicates < x, fit.predictive(variance=bcg.v[7]).cdf(x))


def test_a_moment_that_the_family_lacks_is_not_given_a_value(fit, bcg_fit):
    assert fit.predictive().kurtosis == np.inf
    assert np.isfinite([fit.predictive().skewness, bcg_fit.predictive().kurtosis]).all()


def test_it_is_saved_and_compared_and_drawn(fit, bcg_fit, tmp_path):
    fit.save(tmp_path / "t.nc")
    loaded = bm.load(tmp_path / "t.nc")
    assert repr(loaded) == repr(fit)
    assert loaded.idata.posterior.equals(fit.idata.posterior)
    table = bm.compare([loaded, bcg_fit])
    assert table.loc["TwoLevel(effects=StudentT(nu=4))", "elpd"] == fit.loo().elpd
    legend = bm.plot.predictive([fit, bcg_fit]).figure
    assert any("two-level, StudentT" in x.get_text() for x in legend.findobj(plt.Text))
    for draw in (bm.plot.forest, bm.plot.predictive_check, bm.plot.prior_posterior, bm.plot.trace):
        assert np.ravel(draw(fit))[0].has_data()
    plt.close("all")


@pytest.mark.long
def test_a_model_set_takes_effects_through_to_the_report(bcg, fit, tmp_path):
    path = tmp_path / "models.toml"
    path.write_text('[models.heavy]\nmodel = "TwoLevel"\neffects = { dist = "StudentT", nu = 4 }\n')
    analysis = bm.analyze(bcg, models=path, seed=1, out=tmp_path / "out")
    assert repr(analysis.fits["heavy"]) == repr(fit)
    assert "effects had the shape of StudentT(nu=4)" in (tmp_path / "out/report.html").read_text(
        "utf-8"
    )
    text = (tmp_path / "out/results.json").read_text("utf-8")
    assert (
        json.loads(text, parse_constant=pytest.fail)["models"]["heavy"]["predictive"]["kurtosis"]
        is None
    )


def test_what_a_family_cannot_do_is_refused_by_name(fit, schools):
    with pytest.raises(bm.InputError, match="normal models"):
        fit.bayes_factors()
    with pytest.raises(bm.InputError, match=r"TwoLevel\(effects=\) needs independent"):
        bm.TwoLevel(schools.with_correlation(cluster="district", rho=0.5), effects=HEAVY)


def test_its_other_shape_is_the_normal(fit, bcg):
    assert repr(fit.model.other_shape()) == repr(bm.TwoLevel(bcg))


@pytest.mark.long
def test_an_outlier_on_the_short_side_of_a_skewed_family():
    """A tail that is too heavy would let tau shrink, and leave the outlier to it."""
    y, v = np.r_[0.1 * stats.norm.ppf((np.arange(60) + 0.5) / 60), -3], np.full(61, 0.002)
    model = bm.TwoLevel(made(y, v), effects=bm.Prior("SkewNormal", alpha=3))
    fit, shape = model.fit(seed=1), stats.skewnorm(3)
    mu, tau = np.linspace(-0.5, 0.7, 121)[:, None], np.linspace(0.05, 1.2, 116)
    omega = tau / shape.std()
    scale = np.sqrt(omega**2 + 0.002)
    delta = 3 / np.sqrt(10) * omega / scale
    x = (y[:, None, None] - mu + omega * shape.mean()) / scale
    terms = (
        stats.norm.logpdf(x) + special.log_ndtr(delta / np.sqrt(1 - delta**2) * x) - np.log(scale)
    )
    first, second = (model.priors[key].parameters for key in ("intercept", "tau"))
    prior = stats.norm.logpdf(mu, first["mu"], first["sigma"]) - (tau / second["sigma"]) ** 2 / 2
    weights = special.softmax(terms.sum(axis=0) + prior)
    assert_mean(fit.variables["mu"], (weights * mu).sum())
    assert_mean(fit.variables["tau"], (weights * tau).sum())
