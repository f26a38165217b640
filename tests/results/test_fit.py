"""Summaries, Monte Carlo error, convergence checks, D(m) and the ArviZ data."""

import pickle

import arviz as az
import numpy as np
import pytest
from matplotlib import pyplot as plt
from scipy import signal, stats
from support import assert_mean, made, mcse, posterior, same_cluster, studies

import bayesmeta as bm
from bayesmeta.results import monte_carlo


@pytest.fixture(scope="module", params=["three-level", "mixture", "smooth"])
def fit(request, schools):
    if request.param == "three-level":
        return bm.ThreeLevel(schools, cluster="district", moderators="year").fit(seed=1)
    moderators = "ablat" if request.param == "smooth" else None
    data = bm.datasets.load("bcg") if moderators else studies("bimodal35")
    return bm.Mixture(data, smooth=bool(moderators), moderators=moderators).fit(seed=1)


def test_arviz_works_on_the_data(fit):
    table = az.summary(fit.idata, var_names=["mu", "tau", "beta"], round_to="none")
    assert table["mean"]["tau"] == pytest.approx(fit.mcci()["mean"]["tau"])
    assert_mean(posterior(fit, "tau"), fit.summary()["mean"]["tau"])
    assert table["ess_bulk"]["mu"] == pytest.approx(fit.summary()["ess"]["mu"])
    old = az.__version__.startswith("0.")
    az.plot_trace(fit.idata, var_names=["mu", "tau"])
    az.plot_ppc(fit.idata, num_pp_samples=5) if old else az.plot_ppc_dist(fit.idata, num_samples=5)
    assert len(plt.get_fignums()) >= 2
    plt.close("all")
    theirs = az.loo(fit.idata)
    assert (theirs.elpd_loo if old else theirs.elpd) == pytest.approx(
        fit.loo().elpd, abs=0.1 * fit.loo().se + 0.3
    )


def test_dm_agrees_with_plain_replicates(fit):
    y, rng = fit.studies.y, np.random.default_rng(0)
    phi = posterior(fit, "phi")[..., None] if "phi" in fit.summary().index else 1
    given_own = rng.normal(posterior(fit, "theta"), np.sqrt(phi * fit.studies.v))
    fresh = fit.idata.posterior_predictive["y"].to_numpy()
    for kind, replicates in (("conditional", given_own), ("marginal", fresh)):
        result = fit.dm(kind)
        assert_mean(((y - replicates) ** 2).sum(axis=2), result.value)
        assert_mean((y - replicates)[..., :4] ** 2, result.pointwise.iloc[:4])
        assert result.pointwise.sum() == pytest.approx(result.fit + result.penalty)


def test_the_predictive_has_the_moments_of_the_draws(fit):
    mu, tau, density = posterior(fit, "mu"), posterior(fit, "tau"), fit.predictive()
    assert_mean(mu, density.mean)
    assert_mean((mu - density.mean) ** 2 + tau**2, density.sd**2)
    phi = posterior(fit, "phi").mean() if "phi" in fit.summary().index else 1
    assert fit.predictive(variance=0.3).sd ** 2 == pytest.approx(density.sd**2 + 0.3 * phi)


def test_fits_print_and_pickle(fit):
    assert "pooled" in repr(fit)
    assert "<table" in fit._repr_html_()
    assert pickle.loads(pickle.dumps(fit)).dm("marginal").value == fit.dm("marginal").value


def test_clustered_log_likelihood_is_conditional_on_the_other_studies(schools):
    fit = bm.ThreeLevel(schools, cluster="district").fit(seed=1, draws=10)
    mu, between, within = (
        posterior(fit, name)[1, 3] for name in ("mu", "tau_between", "tau_within")
    )
    total = np.diag(schools.v + within**2) + between**2 * same_cluster(schools)
    joint = stats.multivariate_normal(cov=total).logpdf(schools.y - mu)
    rest = stats.multivariate_normal(cov=total[1:, 1:]).logpdf(schools.y[1:] - mu)
    assert fit.idata.log_likelihood["y"].values[1, 3, 0] == pytest.approx(joint - rest)


def test_root_dm_marks_an_outlier():
    y = np.r_[stats.norm.ppf((np.arange(20) + 0.5) / 20, 0, 0.3), 0.5, 4]
    data = made(y, [0.1] * 20 + [9, 0.1])  # the last but one is only imprecise
    for kind in (bm.FixedEffect, bm.TwoLevel):
        assert list(np.flatnonzero(kind(data).fit(seed=1).dm().table["outlier"])) == [21]


@pytest.mark.parametrize("correlation", [0, 0.8])
def test_batch_means_agree_with_theory_and_arviz(correlation):
    noise = np.random.default_rng(0).normal(size=(4, 40_000))
    chains = signal.lfilter([1], [1, -correlation], noise)
    tolerance = 4.5 / np.sqrt(2 * 400)  # an SD from 400 batches
    error = monte_carlo.standard_error(chains)
    assert error == pytest.approx(1 / (1 - correlation) / 400, rel=tolerance)
    assert error == pytest.approx(mcse(chains), rel=tolerance)
    assert monte_carlo.half_width(chains) == pytest.approx(stats.t(399).ppf(0.975) * error)


def test_mccis_match_the_scatter_between_seeds(bcg):
    tables = np.array([bm.TwoLevel(bcg).fit(seed=seed, draws=250).mcci() for seed in range(80)])
    ratios = tables[:, :, [0, 2]].std(axis=0) / np.sqrt((tables[:, :, [1, 3]] ** 2).mean(axis=0))
    expected = 1 / stats.t(31).ppf(0.975)
    assert ratios[np.isfinite(ratios)] == pytest.approx(expected, rel=4.5 / np.sqrt(2 * 80))


@pytest.mark.parametrize("kind", [bm.TwoLevel, bm.Mixture])
def test_sampling_goes_on_until_the_mcci_is_met(bcg, kind):
    fit = kind(bcg).fit(seed=1, mcci={"mu": 0.003, "dm": 0.1})
    assert fit.summary()["mcci"]["mu"] <= 0.003
    assert fit.dm().mcci <= 0.1
    assert fit.idata.posterior.sizes["draw"] > 1000


def test_one_number_is_a_target_for_every_row(bcg):
    assert bm.TwoLevel(bcg).fit(seed=1, mcci=0.002).summary()["mcci"].max() <= 0.002


def test_the_cap_stops_sampling_with_a_warning(bcg):
    with pytest.warns(bm.ConvergenceWarning, match="cap of 3,000 draws.*MCCI"):
        fit = bm.TwoLevel(bcg).fit(seed=1, mcci=1e-5, max_draws=3000)
    assert not fit.converged


@pytest.mark.filterwarnings("ignore:.*leave-one-out score is unreliable")
def test_an_unconverged_fit_says_so_everywhere(bcg, bcg_fit):
    with pytest.warns(bm.ConvergenceWarning, match="ESS is below 400"):
        short = bm.Mixture(bcg).fit(seed=1, draws=20, chains=1)
    for result in (short, short.dm(), short.loo(max_refits=0), short.heterogeneity()):
        assert "NOT CONVERGED" in repr(result)
    assert any(
        "converged" in text.get_text().lower() for text in short.heterogeneity().plot().texts
    )
    plt.close("all")
    table = bm.compare({"short": short, "fine": bcg_fit}, max_refits=0)
    assert "NOT CONVERGED, so not to be reported: 'short'" in " ".join(repr(table).split())


def test_the_papers_prior_on_weight_slopes_is_seen_not_to_converge(schools):
    model = bm.Mixture(schools, weight_moderators="year", priors="karabatsos")
    with pytest.warns(bm.ConvergenceWarning, match=r"weight_slope\[year\]"):
        model.fit(seed=1, draws=250, max_draws=250)
