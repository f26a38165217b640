"""Thresholds, I², study effects and Bayes factors, against independent calculations."""

import numpy as np
import pytest
from scipy import integrate, special, stats
from support import assert_mean, cases, made, posterior

import bayesmeta as bm

CHOSEN = {"intercept": bm.Prior("Normal", sigma=1), "tau": bm.Prior("HalfNormal", sigma=0.5)}


def test_thresholds_are_on_the_users_scale(bcg_fit):
    mu, tau = posterior(bcg_fit, "mu"), posterior(bcg_fit, "tau")
    below = bcg_fit.probability(below=0.6).table["probability"]
    assert_mean(np.exp(mu) < 0.6, below["mean"])
    assert_mean(special.ndtr((np.log(0.6) - mu) / tau), below["new study"])
    parts = [
        bcg_fit.probability(**x).table
        for x in ({"below": 0.6}, {"above": 0.6, "below": 1}, {"above": 1})
    ]
    assert sum(parts)["probability"].to_numpy() == pytest.approx([1, 1])


def test_i2_and_shares(schools):
    fit = bm.ThreeLevel(schools, cluster="district").fit(seed=1)
    w = 1 / schools.v
    total = posterior(fit, "tau") ** 2 + 55 * w.sum() / (w.sum() ** 2 - (w**2).sum())
    table = fit.heterogeneity().table["estimate"]
    assert_mean(100 * posterior(fit, "tau") ** 2 / total, table["I²"])
    assert_mean(100 * posterior(fit, "tau_between") ** 2 / total, table["between clusters"])
    assert table.drop("I²").sum() == pytest.approx(100)
    assert bm.FixedEffect(schools).fit().heterogeneity().table["upper"]["I²"] == 0


def test_study_effects_against_r(bcg):
    case = cases("bayes_two_level")[2]
    fit = bm.TwoLevel(bcg, priors=CHOSEN | {"intercept": bm.Prior("Normal", sigma=4)}).fit(seed=1)
    table = np.log(fit.study_effects().table)
    assert (
        abs(table["estimate"] - case["theta_mean"]) < 4.5 * np.array(case["theta_sd"]) / 4000**0.5
    ).all()
    assert table["observed"].to_numpy() == pytest.approx(bcg.y)


@pytest.mark.parametrize(
    ("intercept", "scipy"),
    [
        (bm.Prior("Normal", sigma=1), stats.norm()),
        (bm.Prior("Cauchy", alpha=0, beta=0.707), stats.cauchy(0, 0.707)),
        (bm.Prior("HalfNormal", sigma=0.3), stats.halfnorm(0, 0.3)),
    ],
)
def test_bayes_factors_against_a_plain_double_integral(intercept, scipy):
    data = bm.datasets.load("raudenbush1985")
    mu, tau = np.linspace(max(scipy.support()[0], -1), 1, 801), np.linspace(0, 1.5, 601)

    def likelihood(mu, tau):
        return stats.norm.pdf(data.y, mu, np.sqrt(data.v + tau**2)).prod(axis=-1)

    surface = likelihood(mu[:, None, None], tau[:, None]) * stats.halfnorm.pdf(tau, 0, 0.5)
    full = integrate.simpson(integrate.simpson(surface, x=tau) * scipy.pdf(mu), x=mu)
    no_effect = integrate.simpson(
        likelihood(0, tau[:, None]) * stats.halfnorm.pdf(tau, 0, 0.5), x=tau
    )
    no_spread = integrate.simpson(likelihood(mu[:, None], 0) * scipy.pdf(mu), x=mu)
    factors = bm.TwoLevel(data, priors=CHOSEN | {"intercept": intercept}).log_bayes_factors()
    assert factors == pytest.approx(
        {"effect": np.log(full / no_effect), "heterogeneity": np.log(full / no_spread)}, abs=1e-4
    )


def test_bayes_factors_need_chosen_priors(bcg, bcg_fit):
    with pytest.raises(bm.InputError, match="Set intercept, tau through priors="):
        bcg_fit.bayes_factors()
    answer = bm.TwoLevel(bcg, priors=CHOSEN).fit(seed=1).bayes_factors()
    assert answer.table["bf10"]["effect"] > 10
    assert "times as likely with an effect" in answer.reading


@pytest.mark.filterwarnings("ignore::bayesmeta.InputWarning")
@pytest.mark.parametrize("moderators", ["ablat", "ablat + twice"])
def test_i2_counts_collinear_moderators_once(bcg, moderators):
    ablat = bcg.frame["ablat"].to_numpy()
    data = made(bcg.y, bcg.v, ablat=ablat, twice=2 * ablat)
    fit = bm.TwoLevel(data, moderators=moderators).fit(seed=1)
    x, w = np.column_stack([np.ones(13), ablat]), np.diag(1 / bcg.v)
    typical = 11 / np.trace(w - w @ x @ np.linalg.solve(x.T @ w @ x, x.T @ w))
    true = posterior(fit, "tau") ** 2
    assert_mean(100 * true / (true + typical), fit.heterogeneity().table["estimate"]["I²"])


@pytest.mark.filterwarnings("ignore::bayesmeta.InputWarning")
def test_i2_without_spare_studies_uses_the_harmonic_mean_variance():
    fit = bm.TwoLevel(made([0.1, 0.5], [0.1, 0.3], x=[0, 1]), moderators="x").fit(seed=1)
    true = posterior(fit, "tau") ** 2
    assert_mean(100 * true / (true + 0.15), fit.heterogeneity().table["estimate"]["I²"])


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({}, "Give a threshold"),
        ({"below": -0.2}, "not a possible risk ratio"),
        ({"above": 2, "below": 1}, "Swap"),
    ],
)
def test_bad_thresholds_are_refused(bcg_fit, bounds, message):
    with pytest.raises(bm.InputError, match=message):
        bcg_fit.probability(**bounds)
