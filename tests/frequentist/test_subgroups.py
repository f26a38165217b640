"""Subgroups, contrasts and tests of terms: against metafor, and against what must hold."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import cases, made, studies, table

import bayesmeta as bm
from bayesmeta.frequentist import gmodel, multilevel, pool, wald

LIMITS = ["estimate", "lower", "upper"]


def text(result):
    return " ".join(repr(result).split())


@pytest.mark.parametrize("case", cases("subgroups"))
def test_subgroups_equal_metafors(case):
    by, separate = case["by"], case["tau2_structure"] == "separate"
    result = pool(studies(case["data"]), moderators=f"C({by})", test=case["test"])
    means = result.subgroups(by, separate_tau=separate).table
    assert list(map(str, means.index)) == list(map(str, case["levels"]))
    assert list(means["k"]) == case["k_per_level"]
    for ours, theirs in zip([*LIMITS, "se"], ["beta", "ci_lb", "ci_ub", "se"], strict=True):
        assert_allclose(means[ours], case[theirs], atol=1e-6)
    assert_allclose(means["tau"] ** 2, case["tau2"], atol=1e-6)
    test = means.attrs["test"]
    assert_allclose([test["statistic"], test["p"]], [case["QM"], case["QM_pval"]], rtol=1e-5)
    assert [test[name] for name in ("df", "df_residual") if name in test] == case["QM_df"]
    pairs = result.contrasts(by, separate_tau=separate).table
    assert list(pairs.index) == [f"{c['level']} - {c['minus']}" for c in case["contrasts"]]
    expected = [[c["estimate"], c["se"], c["pval"]] for c in case["contrasts"]]
    assert_allclose(pairs[["estimate", "se", "p"]], expected, atol=1e-6)


@pytest.mark.parametrize("case", cases("term_tests"))
def test_term_tests_equal_metafors(case):
    data, formula = studies(case["data"]), case["moderators"]
    if case["cluster"]:
        result = multilevel(data, cluster=case["cluster"], moderators=formula)
    else:
        result = pool(data, moderators=formula, test=case["test"])
    found = result.term_tests.loc[case["term"], ["statistic", "df", "p"]]
    assert_allclose(found, [case["statistic"], case["df"], case["p"]], rtol=1e-5)


def test_two_distant_groups_under_a_name_with_a_space():
    path = Path(__file__).parents[1] / "data/cases/subgroups.csv"
    result = pool(path, moderators="dose group")
    assert_allclose(result.subgroups("dose group").table["estimate"], [0.857, 0.055], atol=1e-3)
    assert result.contrasts("dose group").table["estimate"].item() == pytest.approx(-0.802, 1e-3)
    lower, upper = result.predictive(at="studies").interval()
    assert lower < 0.055 < result.prediction_interval[0]
    assert upper > 0.857 > result.prediction_interval[1]
    assert f"interval over the studies' moderators {lower:.3}" in text(result)


def test_welchs_test_equals_its_textbook_form():
    # Welch (1951), on three samples; with two it is the square of Welch's t.
    samples = [np.random.default_rng(n).normal(n / 9, n / 4, n) for n in (4, 7, 12)]
    n = np.array([len(x) for x in samples])
    means, se = np.array([x.mean() for x in samples]), np.array([stats.sem(x) for x in samples])
    two = wald.equal_means(means[:2], se[:2], n[:2] - 1)
    assert two.p == pytest.approx(stats.ttest_ind(*samples[:2], equal_var=False).pvalue)
    w = se**-2
    noise = ((1 - w / w.sum()) ** 2 / (n - 1)).sum()
    f = w @ (means - w @ means / w.sum()) ** 2 / 2 / (1 + 2 * noise / 8)
    assert wald.equal_means(means, se, n - 1).p == pytest.approx(stats.f.sf(f, 2, 8 / 3 / noise))


@pytest.mark.parametrize("test", ["z", "knha"])
@pytest.mark.parametrize(
    ("formula", "separate"), [("alloc", False), ("alloc", True), ("alloc * ablat", False)]
)
def test_order_reference_units_and_the_intercept_change_nothing(formula, separate, test):
    def found(frame, formula=formula, unit=1):
        result = pool(frame[["yi", "vi", "alloc", "ablat"]], moderators=formula, test=test)
        means = result.subgroups("alloc", separate_tau=separate).table
        numbers = means.drop(columns="k").rename(index=str).sort_index() / unit
        return [*numbers.to_numpy().ravel(), means.attrs["test"]["p"], *result.term_tests["p"]]

    d = table("bcg")
    expected = found(d)
    reordered = pd.Categorical(d["alloc"], ["systematic", "alternate", "random"])
    for other in (
        found(d.sample(frac=1, random_state=0)),
        found(d.assign(alloc=reordered)),
        found(d.assign(ablat=1e4 * d["ablat"] - 7e5)),
        found(d.assign(yi=1e3 * d["yi"], vi=1e6 * d["vi"]), unit=1e3),
        found(d, f"0 + {formula}"),
    ):
        assert_allclose(other, expected, rtol=1e-6)


def test_without_an_intercept_the_coefficients_are_the_means():
    case = cases("subgroups")[0]
    result = pool(studies("bcg"), moderators="0 + alloc")
    assert_allclose(result.coefficients[["estimate", "se"]].T, [case["beta"], case["se"]], 1e-6)
    assert result.moderator_test == pytest.approx((case["QM"], case["QM_pval"]), 1e-6)
    assert "where the other terms are 0" not in text(result)
    assert "where the other terms are 0" in text(pool(studies("bcg"), moderators="0+alloc+year"))


def test_other_moderators_are_averaged_over_the_studies(bcg):
    result = pool(bcg, moderators="alloc * ablat")
    b, latitude = result.coefficients["estimate"].to_numpy(), bcg.frame["ablat"].mean()
    expected = b[0] + np.r_[0, b[1:3]] + latitude * (b[3] + np.r_[0, b[4:]])
    assert_allclose(np.log(result.subgroups("alloc").table["estimate"]), expected)
    assert "tested by its average" in text(result)
    assert "tested by its average" not in text(pool(bcg, moderators="alloc + ablat"))


def test_a_category_fitted_alone_is_a_pool_of_its_own():
    d = table("bcg")[["yi", "vi", "alloc"]]
    result = pool(d, moderators="alloc", method="DL", level=0.8)
    row = result.subgroups("alloc", separate_tau=True).table.loc["random"]
    own = pool(d[d["alloc"] == "random"], method="DL", level=0.8)
    expected = [own.mu, *own.ci, *own.prediction_interval]
    assert_allclose(row[[*LIMITS, "pred_lower", "pred_upper"]], expected)


def test_clustered_categories_fitted_alone(schools):
    d = schools.frame[["district", "year"]].assign(yi=schools.y, vi=schools.v)
    d["era"] = np.where(d["district"] < 60, "a", "b")
    answer = multilevel(d, cluster="district", moderators="era").subgroups("era", separate_tau=True)
    own = multilevel(d[d["era"] == "b"], cluster="district")
    assert_allclose(answer.table.loc["b", [*LIMITS, "tau"]], [own.mu, *own.ci, own.tau2**0.5])
    assert list(answer.table["clusters"]) == [6, 5]


def test_two_studies_that_agree_by_chance_do_not_settle_their_category():
    # Unbounded, Knapp-Hartung gives 1983 an SE of 0.013 and the years p < 0.0001.
    data = studies("hackshaw1998")
    answer = pool(data, moderators="C(year)", test="knha").subgroups("year", separate_tau=True)
    plain = pool(data, moderators="C(year)").subgroups("year", separate_tau=True)
    assert answer.table.loc[1983, "se"] == pytest.approx(plain.table.loc[1983, "se"])
    assert "no clear difference" in answer.reading
    assert "may only enlarge" in answer.reading
    assert "may only enlarge" not in plain.reading


def test_knapp_hartung_still_enlarges_a_category_fitted_alone():
    d = table("bcg")[["yi", "vi", "alloc"]]
    means = pool(d, moderators="alloc", test="knha").subgroups("alloc", separate_tau=True).table
    own = pool(d[d["alloc"] == "systematic"], test="knha")
    assert_allclose(means.loc["systematic", ["lower", "upper"]], own.ci)


@pytest.mark.parametrize(
    ("options", "asked", "message"),
    [
        ({}, "alloc", "Fit one with moderators='alloc'"),
        ({"moderators": "alloc"}, "aloc", "'alloc'"),
        ({"moderators": "year"}, "year", r"moderators='C\(year\)'"),
        ({"moderators": "alloc + year"}, "alloc", "share the effects of the other"),
        ({"moderators": "alloc", "method": "FE"}, "alloc", "has no τ"),
    ],
)
def test_refusals(bcg, options, asked, message):
    with pytest.raises(bm.InputError, match=message):
        pool(bcg, **options).subgroups(asked, separate_tau=True)


def test_categories_that_share_a_cluster_are_not_fitted_apart():
    result = multilevel(studies("assink2016"), cluster="cluster", moderators="deltype")
    with pytest.raises(bm.InputError, match="have effects in several"):
        result.contrasts("deltype", separate_tau=True)


@pytest.mark.parametrize("method", ["REML", "FE"])
def test_the_overall_prediction_averages_those_at_the_studies(bcg, method):
    result = pool(bcg, moderators="ablat", method=method)
    each = [result.predictive(at={"ablat": x}) for x in bcg.frame["ablat"]]
    overall, x = result.predictive(at="studies"), np.linspace(-3, 1, 9)
    assert_allclose(overall.cdf(x), np.mean([own.cdf(x) for own in each], axis=0))
    assert_allclose(overall.pdf(x), np.mean([own.pdf(x) for own in each], axis=0))
    assert_allclose(overall.cdf(np.array(overall.interval(0.9))), [0.05, 0.95])
    grid = np.linspace(-60, 60, 60_001)
    z, mass = (grid - overall.mean) / overall.sd, overall.pdf(grid) * 0.002
    assert_allclose([mass @ z, mass @ z**2, mass @ z**3], [0, 1, overall.skewness], atol=1e-6)
    with pytest.raises(bm.InputError, match="or 'studies'"):
        result.predictive(at="average")


def test_study_effects_name_their_scale_and_interval(bcg):
    effects = pool(bcg, level=0.9).study_effects()
    assert "90% empirical Bayes interval, which treats τ² as known" in text(effects)
    assert "scale of the log risk ratio, not of the risk ratio" in text(effects)
    assert "τ² and the coefficients as known" in text(pool(bcg).study_effects(plug_in=True))
    assert "not of the" not in text(pool(studies("bcg")).study_effects())
    assert "scale of the log risk ratio" in text(gmodel(bcg, c0=0.2).study_effects())
    assert "scale" not in text(np.exp(effects))
    effects["estimate"] = np.exp(effects["estimate"])
    assert "scale" not in text(effects)


@pytest.mark.parametrize(("step", "empty"), [(0.001, True), (0.2, False)])
def test_an_empty_interval_for_tau2_is_called_empty(step, empty):
    said = text(pool(made(0.3 + step * (-1) ** np.arange(8), 0.05)))
    assert ("CI for τ² is empty" in said) is empty
    assert ("see the interval for τ²" in said) is not empty


@pytest.mark.parametrize(("measure", "remedy"), [("PR", "PLO"), ("COR", "ZCOR")])
@pytest.mark.parametrize("method", [pool, bm.frequentist.kde, bm.frequentist.coverage])
def test_nothing_impossible_is_printed(method, measure, remedy):
    def said(y):
        frame = pd.DataFrame({"yi": y, "vi": [1e-4, 2e-4, 3e-4, 4e-4, 5e-4]})
        return text(method(bm.read_studies(frame, measure=measure)))

    high = said([0.99, 0.7, 0.98, 0.995, 0.9])
    assert f"Analyse these studies as {remedy}" in high
    assert " 1.00" in high
    assert not any(f" 1.{digit}" in high for digit in ("01", "02", "03", 1, 2, 3, 4, 5))
    assert "impossible" not in said([0.5, 0.47, 0.52, 0.49, 0.53])
