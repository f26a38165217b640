"""The average over eight models, and what it says."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import assert_mean, cases, made, studies

import bayesmeta as bm

PRIORS = {"intercept": bm.Prior("Normal", sigma=1), "tau": bm.Prior("HalfNormal", sigma=0.5)}
CASES = [case for case in cases("selection") if case["analysis"] == "model_average"]


def fitted(data, **options):
    return bm.TwoLevel(data, **{"priors": PRIORS} | options).fit(draws=10)


def simulated(k, mean, tau, weight):
    rng = np.random.default_rng(1)
    se = rng.uniform(0.1, 0.3, 100 * k)
    y = rng.normal(mean, np.hypot(se, tau))
    kept = np.flatnonzero((y > 1.96 * se) | (rng.random(len(y)) < weight))[:k]
    return made(y[kept], se[kept] ** 2)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["data"])
def test_it_gives_the_reference_average(case):
    found = fitted(studies(case["data"])).publication_bias()
    assert found.direction == case["alternative"]
    names = {"effect": "effect", "heterogeneity": "heterogeneity", "bias": "selection"}
    for column, key in (("probability", "inclusion_probability"), ("bayes_factor", "inclusion_bf")):
        expected = {row: case[key][name] for row, name in names.items()}
        assert found.table[column].to_dict() == pytest.approx(expected, rel=2e-4)
    theirs = [*names.values(), "log_marginal_likelihood", "posterior_probability"]
    expected = pd.DataFrame(case["models"])[[*theirs, "mu_mean", "tau_mean", "omega_mean"]]
    np.testing.assert_allclose(found.models.astype(float), expected.astype(float), atol=1e-4)
    means = [*found.estimates["estimate"].iloc[:2], found.predictive().mean]
    assert means == pytest.approx(
        [case["mu_mean"], case["mu_mean_given_effect"], case["mu_mean"]], abs=1e-4
    )


def test_the_prediction_has_the_spike_of_the_models_with_no_effect_at_all():
    found = fitted(studies("bangertdrowns2004")).publication_bias()
    models, new = found.models, found.predictive()
    spike = models["probability"][~models["effect"] & ~models["heterogeneity"]].sum()
    assert new.cdf(1e-7) - new.cdf(-1e-7) == pytest.approx(spike, abs=1e-5)
    assert found.estimates.loc["averaged", "lower"] == new.quantile(new.cdf(0.0) - spike / 2) == 0
    drawn = new.sample(200_000, seed=1)
    z = (drawn - new.mean) / new.sd
    for order, moment in enumerate([0, 1, new.skewness, new.kurtosis], 1):
        assert_mean(z[None] ** order, moment)
    assert new.cdf(new.quantile([0.01, 0.9])) == pytest.approx([0.01, 0.9])


def test_a_prediction_that_is_mostly_spike_is_drawn_on_the_scale_of_the_rest():
    new = fitted(studies("raudenbush1985")).publication_bias().predictive()
    ax = bm.plot.predictive(new)
    assert new.interval(0.5) == (0, 0)
    assert ax.get_xlim()[0] < new.interval()[0] < new.interval()[1] < ax.get_xlim()[1]
    notes = (x.get_text() for x in ax.figure.findobj(lambda x: hasattr(x, "get_text")))
    assert any("lies exactly at no effect" in " ".join(x.split()) for x in notes)


def test_priors_on_another_scale_are_noticed():
    data = simulated(20, 0.3, 0.2, 1.0)
    assert "do not suit" not in fitted(data).publication_bias().reading
    assert "do not suit" in fitted(made(500 * data.y, 500**2 * data.v)).publication_bias().reading


@pytest.mark.parametrize(
    ("prior", "density"),
    [
        (bm.Prior("Cauchy", alpha=0, beta=0.707), stats.cauchy(0, 0.707).pdf),
        (bm.Prior("HalfNormal", sigma=0.3), stats.halfnorm(0, 0.3).pdf),
        (bm.Prior("Uniform", lower=-0.1, upper=0.2), stats.uniform(-0.1, 0.3).pdf),
    ],
    ids=["Cauchy", "HalfNormal", "Uniform"],
)
def test_any_proper_prior_of_the_mean_serves(prior, density):
    data = simulated(12, 0.05, 0.1, 0.4)
    fit = fitted(data)
    other = bm.TwoLevel(data, priors=PRIORS | {"intercept": prior})
    found = bm.Fit(other, fit.draws, "pymc", fit.settings).publication_bias(direction="greater")
    mu, se = np.arange(-1, 1, 1e-3)[:, None, None] + 5e-4, np.sqrt(data.v)
    omega = np.arange(0, 1, 2e-3)[:, None] + 1e-3
    passes = omega + (1 - omega) * stats.norm.sf(1.959964 - mu / se)
    own = np.where(data.y > 1.959964 * se, 1, omega) * stats.norm.pdf(data.y, mu, se)
    masses = (own / passes).prod(axis=-1).mean(axis=1) * density(mu.ravel()) * 1e-3
    row = found.models.query("effect and bias and not heterogeneity").iloc[0]
    assert [row["log_evidence"], row["mu"]] == pytest.approx(
        [np.log(masses.sum()), np.average(mu.ravel(), weights=masses)], abs=2e-4
    )


def test_a_filter_on_no_effect_is_found_and_the_effect_is_not():
    fit = fitted(simulated(80, 0.0, 0.0, 0.02))
    reading = fit.publication_bias().reading
    assert fit.summary().loc["mu", "lower"] > 0.1
    assert "strong evidence for such a filter" in reading
    assert "Skewed true effects can look like a filter" in reading
    assert "evidence against an effect" in reading
    assert "evidence against heterogeneity" in reading


def test_an_effect_without_a_filter_is_found_and_bias_is_not_ruled_out():
    reading = fitted(simulated(1500, 0.3, 0.2, 1.0)).publication_bias().reading
    assert "strong evidence for an effect" in reading
    assert "strong evidence for heterogeneity" in reading
    assert "evidence against such a filter" in reading
    assert "does not rule out a mild filter" in reading


def test_studies_that_cannot_tell_are_said_to_leave_bias_open():
    reading = fitted(made([2.0, 2.2, 2.1, 1.9], [0.01] * 4)).publication_bias().reading
    assert "neither shown nor ruled out" in reading
    assert "Every study is significant" in reading


def test_it_says_where_the_direction_came_from(bcg):
    fit = fitted(bcg)
    guessed, asked = fit.publication_bias(), fit.publication_bias(direction="greater")
    assert "results below 1" in guessed.reading
    assert "No direction was given" in guessed.reading
    assert "results above 1" in asked.reading
    assert "No direction was given" not in asked.reading
    assert "check the direction" in asked.reading
    own = fitted(bcg, bias=bm.PublicationBias(cuts=(0.05,), direction="either"))
    assert "two-sided p = 0.05" in own.publication_bias().reading
    assert "two-sided p = 0.05" in own.publication_bias(direction="either").reading
    assert "the fitted model's own" in own.publication_bias().reading
    assert "two-sided p = 0.025" in own.publication_bias(cuts=[0.025]).reading


def test_published_priors_serve_and_are_credited(bcg):
    found = pickle.loads(pickle.dumps(fitted(bcg, priors="published").publication_bias()))
    assert "Turner" in found.reading
    assert 0.3 < found.estimates.loc["given an effect", "estimate"] < 0.7
    assert len(found.plot().patches) == 3


def test_the_bayes_factors_of_a_filtered_fit_keep_the_filter():
    fit = fitted(studies("hackshaw1998"), bias=bm.PublicationBias())
    assert fit.bayes_factors().table["log_bf10"].tolist() == pytest.approx(
        [-15.170195 + 17.923735, -15.170195 + 15.016411], abs=1e-4
    )


def test_what_it_cannot_average_is_refused(bcg, bcg_fit):
    with pytest.raises(bm.InputError, match='priors="published"'):
        bcg_fit.publication_bias()
    with pytest.raises(bm.InputError, match="at most 2 cuts"):
        fitted(bcg).publication_bias(cuts=(0.025, 0.05, 0.5))
    for fit in (fitted(bcg, moderators="ablat"), bm.FixedEffect(bcg).fit(draws=10)):
        with pytest.raises(bm.InputError, match="averages forms of TwoLevel"):
            fit.publication_bias()
    shares = bm.read_studies(pd.DataFrame({"xi": [3, 5, 9], "ni": 30}), measure="PLO")
    with pytest.raises(bm.InputError, match="no value of no effect"):
        fitted(shares).publication_bias()


@pytest.mark.parametrize(("effect", "outside"), [(0.01, True), (0.5, False)])
def test_a_mean_outside_its_interval_is_explained(effect, outside):
    reading = fitted(made(np.full(40, effect), np.full(40, 0.002))).publication_bias().reading
    assert ("lies outside its interval" in reading) == outside
