"""Bayesian subgroups, contrasts and the tests of terms: their numbers."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from support import assert_mean, cases, made, posterior, studies, table

import bayesmeta as bm
from bayesmeta.results.joint import DrawnJoint
from bayesmeta.results.questions.terms import as_dict, findings

LIMITS = ["estimate", "lower", "upper"]
WIDE = {name: bm.Prior("Normal", mu=0, sigma=1000) for name in ("intercept", "slope")}
DOSES = Path(__file__).parents[2] / "data/cases/subgroups.csv"


def assert_matches_draws(row, draws):
    assert_mean(draws, row["estimate"])
    assert_mean(draws < row["lower"], 0.025)
    assert_mean(draws > row["upper"], 0.025)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (bm.TwoLevel, {}),
        (bm.TwoLevel, {"select": True}),
        *((bm.Mixture, {"smooth": a, "select": b}) for a in (False, True) for b in (False, True)),
    ],
)
def test_two_distant_groups(model, options):
    fit = model(bm.read_studies(DOSES), moderators="dose group", **options).fit(seed=1)
    means, pair = fit.subgroups("dose group").table, fit.contrasts("dose group").table.iloc[0]
    # Priors, the selection prior above all, pull the groups together by part of their SE of 0.05.
    assert_allclose(means["estimate"], [0.857, 0.055], atol=0.05)
    assert pair["lower"] < -0.802 < pair["upper"] < 0
    assert pair["estimate"] == pytest.approx(means["estimate"].diff().iloc[1])
    assert means.loc["low", "pred_upper"] < 0.857
    assert means.loc["high", "pred_lower"] > 0.055
    (found,) = findings(fit)
    assert found.clear
    assert (found.inclusion is not None) == (model is bm.TwoLevel and "select" in options)


def test_a_difference_that_only_the_weights_carry(weighted):
    means = weighted.subgroups("group").table
    found = findings(weighted)[0].analysed["subgroups"]
    for label, truth in (("a", -1), ("b", 1)):
        expected = weighted.predictive(at={"group": label}).mean
        assert means.loc[label, "estimate"] == pytest.approx(
            expected, abs=2.3 * found.loc[label, "mcci"]
        )
        assert means.loc[label, "lower"] < truth < means.loc[label, "upper"]
    assert findings(weighted)[0].clear


@pytest.mark.parametrize("select", [False, True])
def test_exact_means_and_contrasts_agree_with_the_draws(select):
    data = studies("bcg")
    fit = bm.TwoLevel(data, moderators="alloc * ablat", select=select).fit(seed=1, draws=5000)
    x, unit = data.frame["ablat"].mean(), np.eye(3)[:, 1:]
    draws = posterior(fit, "beta") @ np.column_stack([np.ones(3), unit, np.full(3, x), x * unit]).T
    for i, (_, row) in enumerate(fit.subgroups("alloc").table.iterrows()):
        assert_matches_draws(row, draws[..., i])
    row = fit.contrasts("alloc").table.loc["systematic - random"]
    assert_matches_draws(row, draws[..., 2] - draws[..., 1])
    assert_mean(draws[..., 2] > draws[..., 1], row["p_positive"])
    shares = np.r_[0, 0, 0, 1, 7 / 13, 4 / 13]
    slope = findings(fit)[1].analysed["slopes"].iloc[0]
    assert_matches_draws(slope, posterior(fit, "beta") @ shares)


def test_a_prediction_is_that_at_the_category(grouped):
    row = grouped.subgroups("group", level=0.8).table.loc["b"]
    expected = grouped.predictive(at={"group": "b"}).interval(0.8)
    assert_allclose(row[["pred_lower", "pred_upper"]], expected)


def test_with_tau_known_and_wide_priors_the_answers_are_metafors():
    case = cases("subgroups")[0]
    d = table("bcg")
    fit = bm.FixedEffect(
        made(d["yi"], d["vi"] + case["tau2"], alloc=d["alloc"]), moderators="alloc", priors=WIDE
    ).fit(seed=1)
    means = fit.subgroups("alloc").table
    assert_allclose(means[LIMITS].T, [case["beta"], case["ci_lb"], case["ci_ub"]], atol=1e-5)
    assert means.attrs["test"] == pytest.approx({"df": 2, "p": case["QM_pval"]}, 1e-5)


@pytest.mark.parametrize("formula", ["alloc * ablat", "alloc + poly(ablat, 2)", "alloc / year"])
def test_with_tau_known_every_term_has_walds_p(formula):
    d = table("bcg")
    data = made(d["yi"], d["vi"] + 0.2, alloc=d["alloc"], ablat=d["ablat"], year=d["year"] - 1960)
    found = findings(bm.FixedEffect(data, moderators=formula, priors=WIDE).fit(seed=1))
    expected = bm.frequentist.pool(data, moderators=formula, method="FE").term_tests["p"]
    assert_allclose([x.p for x in found], expected, rtol=1e-4)


def test_the_tail_of_normal_draws_is_the_chi_square_one():
    root = np.array([[1, 0.9], [0, 0.4]])
    draws = (np.random.default_rng(0).normal(size=(40_000, 2)) + np.array([1, 2])) @ root
    test = DrawnJoint(draws).test(np.eye(2))
    # The mean and covariance are estimated too, which about doubles the variance.
    assert test.p == pytest.approx(np.exp(-5 / 2), abs=3 * test.mcci)


def test_one_contrast_is_clear_exactly_when_its_interval_excludes_zero():
    skewed = np.random.default_rng(0).exponential(size=(40_000, 1))
    assert DrawnJoint(skewed - 0.01).test(np.eye(1)).is_clear(0.95)
    assert not DrawnJoint(skewed - 0.04).test(np.eye(1)).is_clear(0.95)
    assert not DrawnJoint(np.maximum(skewed - 0.5, 0)).test(np.eye(1)).is_clear(0.95)


@pytest.mark.filterwarnings("ignore:With so few studies")
def test_separate_taus_are_fits_of_each_category_under_the_same_priors():
    d = table("bcg")[["yi", "vi", "alloc"]]
    priors = {"intercept": WIDE["intercept"], "tau": bm.Prior("HalfNormal", sigma=0.5)}
    fit = bm.TwoLevel(bm.read_studies(d), moderators="alloc", priors=priors).fit(seed=1)
    means, draws = fit.subgroups("alloc", separate_tau=True).table, []
    for seed, (label, rows) in enumerate(d.groupby("alloc")):
        own = bm.TwoLevel(bm.read_studies(rows), priors=priors).fit(seed=seed, draws=5000)
        summary = own.summary()
        expected = [*summary.loc["mu", ["mean", "lower", "upper"]], summary.loc["tau", "median"]]
        # Two quadratures, which need not have the same nodes.
        assert_allclose(means.loc[label, [*LIMITS, "tau"]], expected, atol=1e-4)
        draws.append(posterior(own, "mu"))
    pairs = fit.contrasts("alloc", separate_tau=True).table
    assert_matches_draws(pairs.loc["systematic - random"], draws[2] - draws[1])


@pytest.mark.parametrize("formula", ["alloc", "alloc + ablat"])
def test_order_units_and_the_intercept_change_nothing(formula):
    def found(frame, formula=formula, unit=1, priors=None):
        data = bm.read_studies(frame[["yi", "vi", "alloc", "ablat"]])
        fit = bm.TwoLevel(data, moderators=formula, priors=priors).fit(seed=1)
        means = fit.subgroups("alloc").table.drop(columns="k").rename(index=str).sort_index()
        return [*means.to_numpy().ravel() / unit, *(x.p for x in findings(fit))]

    d = table("bcg")
    expected = found(d)
    for other in (
        found(d.sample(frac=1, random_state=0)),
        found(d.assign(ablat=1e4 * d["ablat"] - 7e5)),
        found(d.assign(yi=1e3 * d["yi"], vi=1e6 * d["vi"]), unit=1e3),
        found(d, f"0 + {formula}"),
    ):
        assert_allclose(other, expected, atol=1e-4)
    # The reference category matters only through the slopes' priors.
    reordered = d.assign(alloc=pd.Categorical(d["alloc"], ["systematic", "alternate", "random"]))
    assert_allclose(found(reordered, priors=WIDE), found(d, priors=WIDE), atol=1e-4)


def test_json_is_on_the_analysis_scale_and_tables_on_the_reported_one(bcg):
    fit = bm.TwoLevel(bcg, moderators="alloc + ablat").fit(seed=1)
    plain = json.loads(json.dumps(as_dict(findings(fit)), allow_nan=False))
    slope = fit.summary().loc[["beta[ablat]"]].rename(columns={"mean": "estimate"})
    for rows, shown in (
        (plain["subgroups"]["alloc"], fit.subgroups("alloc").table),
        (plain["contrasts"]["alloc"], fit.contrasts("alloc").table),
        (plain["slopes"], np.exp(slope[LIMITS])),
    ):
        assert_allclose(np.exp(pd.DataFrame(rows)[LIMITS]), shown[LIMITS], rtol=1e-6)
    assert [(x["term"], x["df"]) for x in plain["tests"]] == [("alloc", 2), ("ablat", 1)]


def test_sampled_tables_print_to_their_monte_carlo_error(weighted, grouped):
    for ask in (weighted.subgroups, weighted.contrasts):
        answer = ask("group")
        assert f"{answer.table['upper'].iloc[0]:#.4g}" not in repr(answer)
    assert f"{grouped.subgroups('group').table['upper'].iloc[0]:#.4g}" in repr(
        grouped.subgroups("group")
    )


def test_answers_pickle_and_plot(grouped):
    for ask, labels in (
        (grouped.subgroups, {"a (k = 12)", "b (k = 4)"}),
        (grouped.contrasts, {"b - a"}),
    ):
        ax = pickle.loads(pickle.dumps(ask("group"))).plot()
        assert labels <= {text.get_text() for text in ax.figure.findobj(plt.Text)}
        plt.close(ax.figure)


def test_refusals(groups, grouped):
    with pytest.raises(bm.InputError, match="level"):
        grouped.subgroups("group", level=95)
    with pytest.raises(bm.InputError, match="separate_tau"):
        grouped.subgroups("group", separate_tau="yes")
    with pytest.raises(bm.InputError, match="needs a moderator with categories"):
        findings(bm.TwoLevel(groups, moderators="x").fit(seed=1), separate_tau=True)
    assert findings(bm.TwoLevel(groups).fit(seed=1)) == []
