"""An exact fit's numbers come from its quadrature: they are right, and no seed moves them."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from support import assert_mean, cases, made, posterior, studies

import bayesmeta as bm

POSTERIOR = ["mean", "sd", "lower", "median", "upper"]
MODELS = {
    "fixed": lambda s: bm.FixedEffect(s),
    "fixed with selection": lambda s: bm.FixedEffect(s, moderators="ablat + year", select=True),
    "two-level": lambda s: bm.TwoLevel(s),
    "clusters alone": lambda s: bm.TwoLevel(s, cluster="alloc"),
    "three-level": lambda s: bm.ThreeLevel(s, cluster="alloc"),
    "dependent": lambda s: bm.Dependent(s, cluster="alloc"),
    "moderators": lambda s: bm.TwoLevel(s, moderators="ablat + alloc"),
    "selection": lambda s: bm.TwoLevel(s, moderators="ablat + year", select=True),
    "three-level with selection": lambda s: bm.ThreeLevel(
        s, cluster="alloc", moderators="ablat", select=True
    ),
}
every_model = pytest.mark.parametrize("name", MODELS)


def everything(fit):
    """What a user can read from a fit: texts, and tables in full precision."""
    answers = [fit.probability(below=0.8), fit.study_effects(), fit.dm(), fit.dm("marginal")]
    if not isinstance(fit.model, bm.FixedEffect):
        answers.append(fit.heterogeneity())
    distributions = [fit.predictive(), fit.predictive(at="studies", variance=0.1)]
    scores, comparison = [fit.loo(), fit.loo(cluster="alloc")], bm.compare([fit])
    texts = [re.sub(r".*draws, exact sampler, seed \d+", "", str(fit))]
    texts += map(str, [*answers, *distributions, *scores, comparison])
    tables = [fit.summary()[POSTERIOR], pd.DataFrame(comparison), *(x.table for x in answers)]
    tables += [x.table.drop(columns="pareto_k") for x in scores]
    return texts, [*tables, pd.DataFrame([x.quantile([0.025, 0.5, 0.975]) for x in distributions])]


@every_model
def test_nothing_depends_on_the_seed_the_draws_or_a_file(bcg, name, tmp_path):
    model = MODELS[name](bcg)
    other = model.fit(seed=2, draws=100, chains=2)
    other.save(tmp_path / "fit.nc")
    texts, tables = everything(model.fit(seed=1, draws=200))
    for fit in (other, bm.load(tmp_path / "fit.nc")):
        found = everything(fit)
        assert found[0] == texts
        for ours, theirs in zip(found[1], tables, strict=True):
            pd.testing.assert_frame_equal(ours, theirs, rtol=1e-9)


@pytest.mark.parametrize("name", ["fixed", "two-level", "three-level", "dependent", "selection"])
def test_the_exact_refits_of_sensitivity_do_not_depend_on_the_seed(bcg, name, tmp_path):
    model = MODELS[name](bcg)
    model.fit(seed=2).save(tmp_path / "fit.nc")
    first, second = (
        # The check with another distribution of effects may be sampled.
        fit.sensitivity(max_refits=2).table.filter(regex="^(as fitted|priors|without)", axis=0)
        for fit in (model.fit(seed=1), bm.load(tmp_path / "fit.nc"))
    )
    assert len(first) == 5
    pd.testing.assert_frame_equal(first, second, rtol=1e-9)
    if name == "two-level":
        widths = np.log(first["upper"] / first["lower"])
        assert widths["priors 4× narrower"] < widths["as fitted"] < widths["priors 4× wider"]


def assert_splits(draws, points, shares):
    """Independent draws fall below these points so often, within 4.5 binomial errors."""
    for point, share in zip(points, shares, strict=True):
        error = np.sqrt(share * (1 - share) / draws.size)
        assert np.mean(draws < point) == pytest.approx(share, abs=4.5 * error)


@every_model
def test_the_quadrature_agrees_with_many_draws(bcg, name):
    fit = MODELS[name](bcg).fit(seed=1, draws=10_000)
    error = 4.5 / np.sqrt(40_000)
    for row, found in fit.summary().iterrows():
        draws = fit.scalars[row]
        squares = (draws - found["mean"]) ** 2
        if row.startswith("included"):
            assert_splits(-draws, [-0.5], [found["mean"]])
            continue
        assert found["mean"] == pytest.approx(draws.mean(), abs=error * draws.std())
        assert found["sd"] ** 2 == pytest.approx(squares.mean(), abs=error * squares.std())
        assert_splits(draws, found[["lower", "median", "upper"]], [0.025, 0.5, 0.975])
    true = np.log(fit.study_effects().table[["estimate", "lower", "upper"]].to_numpy())
    for draws, (mean, *limits) in zip(posterior(fit, "theta").T, true, strict=True):
        assert mean == pytest.approx(draws.mean(), abs=error * draws.std())
        assert_splits(draws, limits, [0.025, 0.975])
    chances = fit.probability(below=0.5).table.iloc[:, 0]
    assert_splits(fit.scalars["mu"], [np.log(0.5)], [chances["mean"]])
    # A replicate of a study, less its sampling error, is a new effect at its moderators.
    replicates = fit.idata.posterior_predictive["y"].to_numpy()
    assert_mean(((replicates - bcg.y) ** 2).sum(axis=-1), fit.dm("marginal").value)
    assert_mean(((posterior(fit, "theta") - bcg.y) ** 2 + bcg.v).sum(axis=-1), fit.dm().value)
    tau, n = fit.scalars.get("tau", 0.0), fit.shape
    rng, x = np.random.default_rng(0), fit.model.design.standardised
    at = (fit.draws["slope"] * x[rng.integers(len(x), size=n)]).sum(axis=-1)
    new = fit.scalars["mu"] + at + tau * rng.standard_normal(n)
    assert_splits(new, fit.predictive(at="studies").interval(), [0.025, 0.975])
    if "tau" in fit.scalars:
        w = 1 / bcg.v
        typical = (len(w) - 1) * w.sum() / (w.sum() ** 2 - (w**2).sum())
        if not fit.model.design.terms:
            limits = fit.heterogeneity().table.iloc[0][["lower", "upper"]]
            assert_splits(100 * tau**2 / (tau**2 + typical), limits, [0.025, 0.975])


@pytest.mark.parametrize("case", cases("bayes_two_level"), ids=lambda case: case["data"])
def test_the_quadrature_agrees_with_r(case):
    priors = {
        "intercept": bm.Prior("Normal", mu=case["mu_prior_mean"], sigma=case["mu_prior_sd"]),
        "tau": bm.Prior("HalfNormal", sigma=case["tau_prior_scale"]),
    }
    fit = bm.TwoLevel(studies(case["data"]), priors=priors).fit(draws=10, chains=1)
    found, new = fit.summary()[POSTERIOR], fit.predictive()
    found.loc["theta_new"] = new.mean, new.sd, *new.quantile([0.025, 0.5, 0.975])
    # R's own grid is fine to a Kullback-Leibler divergence of `delta`.
    for name in ("mu", "tau", "theta_new"):
        expected = [case[name][key] for key in ("mean", "sd", "q025", "q50", "q975")]
        accuracy = 2 * case["delta"] * case[name]["sd"]
        assert list(found.loc[name]) == pytest.approx(expected, abs=accuracy)
    gaps = fit.study_effects().table["estimate"] - case["theta_mean"]
    assert np.abs(gaps / case["theta_sd"]).max() < 2 * case["delta"]


HALF_CAUCHY = {"intercept": bm.Prior("Normal", sigma=2), "tau": bm.Prior("HalfCauchy", beta=1)}
few = pytest.mark.filterwarnings("ignore:With so few")


@few
@pytest.mark.parametrize(
    ("y", "v"),
    [
        ([0.3], [0.04]),
        ([0.3, 0.9], [0.04, 0.1]),
        ([0.3] * 5, [0.04] * 5),
        ([0.3, 0.5, 0.1, 0.9], [1e-14] * 4),
        ([0.3, 0.5, 0.1, 0.9], [1e-12, 0.1, 0.2, 0.1]),
    ],
    ids=["one", "two", "identical", "tiny variances", "one tiny variance"],
)
def test_hard_cases_agree_with_a_fine_grid(y, v):
    y, v = np.array(y), np.array(v)
    fit = bm.TwoLevel(made(y, v), priors=HALF_CAUCHY).fit(draws=10, chains=1)
    tau = np.exp(np.linspace(-20, 20, 40_001))
    w = 1 / (v + tau[:, None] ** 2)
    precision = w.sum(axis=1) + 1 / 4
    mu = w @ y / precision
    misfit = (w * (y - mu[:, None]) ** 2).sum(axis=1) + mu**2 / 4
    mass = special.softmax(
        np.log(tau / (1 + tau**2)) + (np.log(w).sum(axis=1) - np.log(precision) - misfit) / 2
    )
    found, shares = fit.summary(), [0.025, 0.5, 0.975]
    below = integrate.cumulative_trapezoid(mass, initial=0)
    assert np.interp(found.loc["tau", POSTERIOR[2:]], tau, below) == pytest.approx(shares, abs=2e-5)
    assert found["mean"]["tau"] == pytest.approx(mass @ tau, rel=1e-4)
    for points, extra in (
        (found.loc["mu", POSTERIOR[2:]], 0),
        (fit.predictive().quantile(shares), tau**2),
    ):
        below = [mass @ stats.norm.cdf(x, mu, np.sqrt(1 / precision + extra)) for x in points]
        assert below == pytest.approx(shares, abs=2e-5)


@few
@pytest.mark.parametrize("k", [1, 2, 3, 4])
def test_moments_that_do_not_exist_are_not_given_as_numbers(k):
    """Under a half-Cauchy prior, k studies give tau moments of the orders up to k."""
    data = made([0.3, 0.9, 0.0, 0.5][:k], 0.1)
    fit = bm.TwoLevel(data, priors=HALF_CAUCHY).fit(draws=10, chains=1)
    tau, new = fit.summary().loc["tau"], fit.predictive()
    assert list(np.isfinite([tau["mean"], new.sd, new.skewness, new.kurtosis])) == [
        order <= k for order in (1, 2, 3, 4)
    ]
    assert np.isfinite(tau["sd"]) == np.isfinite(fit.dm("marginal").value) == (k >= 2)
    assert np.isfinite([*tau[POSTERIOR[2:]], *new.interval(), fit.dm().value]).all()
    assert ("inf" in str(fit)) == ("inf" in str(bm.compare([fit]))) == (k == 1)


@few
def test_the_tail_of_a_scale_follows_the_units_that_it_spreads():
    data = made([0.3, 0.9, 0.0, 0.5, 0.2, 0.4], 0.1, cluster=list("aaabbb"))
    vague = bm.Prior("InverseGamma", alpha=0.001, beta=0.001)
    priors = {"tau_between2": vague, "tau_within2": vague}
    found = bm.ThreeLevel(data, cluster="cluster", priors=priors).fit(draws=10).summary()
    assert list(found.index[np.isinf(found["sd"])]) == ["tau_between", "tau"]
    assert np.isfinite(found["mean"]).all()
    data = made([0.3, 0.9, 0.0], 0.1, cluster=list("aab"))
    found = bm.Dependent(data, cluster="cluster", priors=HALF_CAUCHY).fit(draws=10).summary()
    assert list(found.index[np.isinf(found["sd"])]) == ["psi"]
