"""A new population or likelihood is one file: here, tests/newcomers.py."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from newcomers import TwoSources
from scipy import special, stats
from support import assert_mean, assert_same_mean, posterior

import bayesmeta as bm


@pytest.fixture(scope="module")
def counts():
    table = pd.DataFrame({"xi": [0, 2, 5, 1, 9, 14, 3, 6], "ni": [30, 40, 35, 60, 50, 45, 80, 20]})
    with pytest.warns(bm.InputWarning, match="zero cell"):
        return bm.read_studies(table.assign(site=list("aabbccdd")), measure="PLO")


@pytest.fixture(scope="module")
def count_fit(counts):
    return bm.TwoLevel(counts, likelihood="events").fit(seed=1)


def works_everywhere(fit, folder):
    fit.save(folder / "fit.nc")
    assert repr(bm.load(folder / "fit.nc")) == repr(fit)
    assert bm.compare([fit])["dm"].item() == fit.dm().value
    for answer in (fit.heterogeneity(), fit.study_effects(), fit.probability(below=0.5)):
        assert answer.plot().has_data()
    for draw in (
        bm.plot.forest,
        bm.plot.predictive,
        bm.plot.predictive_check,
        bm.plot.prior_posterior,
    ):
        assert np.ravel(draw(fit))[0].has_data()
    plt.close("all")


@pytest.mark.long
def test_a_new_population(bcg, tmp_path):
    """Two half-normal SDs give their total a Rayleigh prior, and so tau² an exponential one."""
    (tmp_path / "set.toml").write_text('[models.new]\nmodel = "TwoSources"\n')
    analysis = bm.analyze(bcg, models=tmp_path / "set.toml", seed=1, out=tmp_path / "out")
    fit = analysis.fits["new"]
    known = bm.TwoLevel(bcg, priors={"tau2": bm.Prior("Exponential", lam=2)}).fit(seed=1)
    assert isinstance(fit.model, TwoSources)
    for name in ("mu", "tau"):
        assert_same_mean(posterior(fit, name), posterior(known, name))
    error = np.hypot(fit.dm().mcci, known.dm().mcci) / 2
    assert fit.dm().value == pytest.approx(known.dm().value, abs=4.5 * error)
    assert "a model of two sources" in (tmp_path / "out/report.html").read_text("utf-8")
    works_everywhere(fit, tmp_path)


def test_a_new_likelihood(count_fit, counts, tmp_path):
    mu, tau = np.linspace(-6, 1, 71)[:, None], np.linspace(0.025, 5.975, 120)
    z = np.linspace(-6, 6, 241)[:, None, None]
    chance, weight = special.expit(mu + tau * z), 0.05 * stats.norm.pdf(z)
    data = counts.frame[["xi", "ni"]].to_numpy()
    likelihood = np.array([(stats.binom.pmf(x, n, chance) * weight).sum(axis=0) for x, n in data])
    first, second = (count_fit.model.priors[key].parameters for key in ("intercept", "tau"))
    grid = stats.norm.pdf(mu, first["mu"], first["sigma"]) * stats.norm.pdf(tau, 0, second["sigma"])
    grid = grid * likelihood.prod(axis=0) / (grid * likelihood.prod(axis=0)).sum()
    assert_mean(posterior(count_fit, "mu"), (grid * mu).sum())
    assert_mean(posterior(count_fit, "tau"), (grid * tau).sum())
    by_draw = np.exp(count_fit.idata.log_likelihood["y"].to_numpy())
    assert_mean(by_draw, (grid * likelihood).sum(axis=(1, 2)))
    works_everywhere(count_fit, tmp_path)


def test_scores_of_counts_and_of_estimates_are_not_compared(count_fit, counts):
    with pytest.raises(bm.InputError, match="counts and estimates"):
        bm.compare([count_fit, bm.TwoLevel(counts).fit(seed=1)])


@pytest.mark.parametrize(
    "build",
    [
        lambda x: bm.FixedEffect(x, likelihood="events"),
        lambda x: bm.TwoLevel(x, likelihood="events", effects=bm.Prior("StudentT", nu=4)),
        lambda x: TwoSources(x, likelihood="events"),
        lambda x: bm.ThreeLevel(x, cluster="site", likelihood="events"),
    ],
)
def test_the_likelihood_meets_other_populations(counts, build):
    model = build(counts)
    assert model.problem() is None
    declared = model.to_pymc()
    assert declared.rvs_to_values[declared["y"]].data.tolist() == counts.frame["xi"].tolist()
    with pytest.raises(bm.InputError, match="no marginal form"):
        model.to_pymc(marginal=True)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda x: bm.Mixture(x, likelihood="events"), "Mixture does not support .*'events'"),
        (lambda x: bm.TwoLevel(x, likelihood="Normal"), "Did you mean 'normal'"),
        (
            lambda x: bm.TwoLevel(x.with_correlation(cluster="site", rho=0.5), likelihood="events"),
            "likelihood='events' needs independent",
        ),
    ],
)
def test_an_unsupported_pair_is_refused_by_name(counts, build, message):
    with pytest.raises(bm.InputError, match=message):
        build(counts)
