"""Mantel-Haenszel, Peto and the exact likelihood, against outside numbers and plain sums."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayesmeta as bm
from bayesmeta.frequentist import pool
from bayesmeta.plot.forest_plot import _subgroups
from bayesmeta.plot.inputs import named
from bayesmeta.plot.study_weights import weights_of
from tests.support import cases, table

pytestmark = pytest.mark.filterwarnings("ignore:Added 0.5")

exact = partial(pool, likelihood="exact", method="ML")
CASES = cases("counts")
METHODS = [{"method": "MH"}, {"method": "Peto"}]
METHODS += [{"likelihood": "exact", "method": method} for method in ("FE", "ML")]


def of_case(case):
    return bm.effect_sizes(table(case["data"]), case["measure"], **case["columns"])


def name(case):
    return f"{case['data']}-{case['analysis']}-{case['measure']}"


def made(ai, n1i, ci, n2i, measure="OR", **columns):
    frame = pd.DataFrame({"ai": ai, "n1i": n1i, "ci": ci, "n2i": n2i, **columns})
    return bm.effect_sizes(frame, measure)


def said(result):
    return " ".join(repr(result).split())


@pytest.mark.parametrize("case", [case for case in CASES if "beta" in case], ids=name)
def test_mantel_haenszel_and_peto_match_metafor(case):
    result = pool(of_case(case), method="Peto" if case["analysis"] == "peto" else "MH")
    found = [result.mu, result.se, *result.ci, result.coefficients["p"].iloc[0], result.q]
    keys = ["beta", "se", "ci_lb", "ci_ub", "pval", "Q", "Q_pval"]
    assert_allclose([*found, result.q_p], [case[key] for key in keys], rtol=1e-7)
    assert f"on {case['Q_df']} df" in said(result)
    assert result.i2 == pytest.approx(max(0, 100 * (1 - case["Q_df"] / case["Q"])))
    assert (result.tau2, result.tau2_ci, result.log_likelihood) == (0, None, None)
    assert result.prediction_interval == pytest.approx(result.ci)


def test_mantel_haenszel_for_rates_and_with_only_events():
    """The numbers are from rma.mh in metafor 3.8-1."""
    tables = partial(made, [7, 0, 0, 15, 60], [22, 30, 12, 15, 419], [9, 4, 0, 16, 49])
    sizes = [26, 31, 14, 16, 465]
    for studies, expected in [
        (bm.effect_sizes(table("hart1999"), "IRR"), [-1.0295745969, 0.1620949003, 2.9685481546]),
        (tables(sizes, "OR"), [0.2187795063, 0.1905074042, 3.4906913458]),
        (tables(sizes, "RR"), [0.1508814446, 0.1312453894, 3.5567638285]),
        (tables(sizes, "RD"), [0.02305642793, 0.02011888058, 5.65701358449]),
    ]:
        result = pool(studies, method="MH")
        assert_allclose([result.mu, result.se, result.q], expected, rtol=1e-8)


@pytest.mark.parametrize("case", [case for case in CASES if "ml" in case], ids=name)
def test_exact_maximum_likelihood_matches_the_reference(case):
    result, ml = exact(of_case(case)), case["ml"]
    found = [result.mu, result.se, result.tau2, result.log_likelihood]
    assert_allclose(found, [ml[key] for key in ("mu", "se", "tau2", "logLik")], atol=2e-6)
    assert ("on its boundary" in said(result)) == ml["tau2_at_boundary"] == (result.tau2 == 0)
    if ml["tau2_at_boundary"]:
        assert exact(of_case(case), method="FE").ci == result.ci


def test_moderators_and_the_profile_interval_match_r():
    """The numbers are from glm, and from glmer in lme4 1.1-31 with 25 nodes and optimHess."""
    frame = table("bcg").drop(columns=["yi", "vi"])
    studies = bm.effect_sizes(frame, "PLO", xi="ci", ni="n2i")
    fixed, random = (exact(studies, method=m, moderators="ablat") for m in ("FE", "ML"))
    columns = ["estimate", "se"]
    expected = [[-5.9482779166, 0.055848949097], [0.04988355399, 0.001611613055]]
    assert_allclose(fixed.coefficients[columns], expected, rtol=1e-6)
    assert fixed.q == pytest.approx(3956.468291)
    expected = [[-6.4182660357, 0.9071887369], [0.0690806333, 0.0250350737]]
    assert_allclose(random.coefficients[columns], expected, rtol=1e-5)
    assert random.tau2 == pytest.approx(1.53905991, rel=1e-5)
    assert_allclose(exact(studies).tau2_ci, [1.23169566, 6.15784114], rtol=1e-4)


def test_a_large_tau_with_empty_cells_agrees_with_a_plain_sum():
    x, n = np.array([0, 0, 3, 50, 400, 1]), np.array([900, 12, 20, 50, 400, 30])
    result = exact(bm.effect_sizes(pd.DataFrame({"xi": x, "ni": n}), "PLO"))
    theta, step = np.linspace(-120, 120, 24_001, retstep=True)
    joint = stats.binom.pmf(x, n, special.expit(theta)[:, None]) * step
    joint *= stats.norm.pdf(theta, result.mu, result.tau2**0.5)[:, None]
    assert result.tau2 > 50
    assert result.log_likelihood == pytest.approx(np.log(joint.sum(axis=0)).sum(), abs=1e-7)
    shares = joint / joint.sum(axis=0)
    mean, effects = theta @ shares, result.study_effects(plug_in=True)
    assert_allclose(effects["estimate"], mean, atol=1e-6)
    assert_allclose(effects["sd"] ** 2, theta**2 @ shares - mean**2, rtol=1e-6)
    # At the maximum, the true effects have the mean and variance of their population.
    assert mean.mean() == pytest.approx(result.mu, abs=1e-5)
    assert ((theta - result.mu) ** 2 @ shares).mean() == pytest.approx(result.tau2, rel=1e-5)


@pytest.mark.parametrize("spread", [0, 300, 30_000])
def test_arms_of_a_million_give_the_normal_answer(spread):
    studies = made(200_000 + spread * np.array([-3, -1, 0, 2, 4]), 10**6, 250_000, 10**6)
    ours, normal = exact(studies), pool(studies, method="ML")
    assert ours.mu == pytest.approx(normal.mu, abs=0.01 * normal.se)
    assert_allclose([ours.se, ours.tau2, ours.i2], [normal.se, normal.tau2, normal.i2], rtol=0.01)
    assert_allclose(ours.study_effects(), normal.study_effects(), atol=1e-4)


@pytest.mark.parametrize("options", METHODS, ids=str)
def test_a_study_without_events_changes_nothing_and_is_named(options):
    frame = table("nielweise2007")
    kept, without = (
        pool(bm.effect_sizes(rows, "OR"), **options)
        for rows in (frame, frame[frame["ai"] + frame["ci"] > 0])
    )
    for member in ("ci", "prediction_interval", "q", "q_p", "i2", "tau2"):
        assert getattr(kept, member) == pytest.approx(getattr(without, member))
    assert "say nothing about the effect: row 15 (Yucel 2004)" in said(kept)
    assert "say nothing" not in said(without)
    assert ("prediction interval" in said(kept)) == (options["method"] == "ML")
    assert kept.study_effects().loc["Yucel 2004", "estimate"] == pytest.approx(kept.mu)
    assert said(pickle.loads(pickle.dumps(kept))) == said(kept)
    mirrored = pool(bm.effect_sizes(frame, "OR", reverse="n1i > 0"), **options)
    assert mirrored.ci == pytest.approx((-kept.ci[1], -kept.ci[0]), abs=1e-6)


@pytest.mark.parametrize("options", [METHODS[0], *METHODS[2:]], ids=str)
def test_a_group_without_any_event_gives_an_infinite_estimate(options):
    low, high = (pool(made(a, 50, c, 50), **options) for a, c in [(0, [2, 3]), ([2, 3], 0)])
    assert (low.mu, high.mu, low.ci[0], high.ci[1]) == (-np.inf, np.inf, -np.inf, np.inf)
    assert "is minus infinity, because the first group has no events in any study" in said(low)
    assert "is plus infinity, because the second group has no events in any study" in said(high)
    assert "Mean" not in said(low)
    assert (low.prediction_interval, low.tau2_ci, low.moderator_test) == (None, None, None)
    assert np.isfinite(low.ci[1]) == (options["method"] == "FE") == ("upper limit" in said(low))
    for member in (low.predictive, low.study_effects):
        with pytest.raises(bm.InputError, match="estimate is infinite"):
            member()
    assert "infinity, because" not in said(pool(made([0, 1], 50, [2, 3], 50), **options))


def test_the_finite_limit_of_an_infinite_estimate():
    result = exact(bm.effect_sizes(pd.DataFrame({"xi": 0, "ti": [30, 70]}), "IRLN"), method="FE")
    assert np.exp(result.ci[1]) == pytest.approx(stats.chi2.ppf(0.95, 1) / 2 / 100)
    assert "because nobody had the event" in said(result)


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        (([0, 0], 9, 0, 9), {}, "say nothing about the odds ratio"),
        (([0, 0], 9, 0, 9), {"likelihood": "normal", "method": "MH"}, "say nothing"),
        (([0, 0], 9, 0, 9), {"likelihood": "normal", "method": "Peto"}, "say nothing"),
        (([0, 0], 9, 0, 9, "RD"), {"likelihood": "normal", "method": "MH"}, "error of zero"),
        (([9, 9], 9, 0, 7, "RD"), {"likelihood": "normal", "method": "MH"}, "error of zero"),
        (([0, 2], 9, [0, 3], 9), {}, "That leaves 1, and method='ML' needs at least 2"),
        (([0, 4], 9, [4, 0], 9), {}, "τ² no finite estimate"),
        (([0, 1, 1], 9, [1, 0, 0], 9), {}, "τ² no finite estimate"),
    ],
)
def test_counts_that_give_no_estimate(counts, options, message):
    with pytest.raises(bm.InputError, match=message):
        exact(made(*counts), **options)


def test_a_category_that_gives_no_finite_estimate_is_named():
    group = list("aaabb")
    with pytest.raises(bm.InputError, match=r"infinite for some of the terms.*rows 4, 5"):
        exact(made([3, 1, 4, 0, 0], 40, 3, 40, group=group), moderators="group")
    with pytest.raises(bm.InputError, match="cannot tell apart"):
        exact(made([3, 1, 4, 0, 0], 40, [3, 3, 3, 0, 0], 40, group=group), moderators="group")
    studies = made([3, 1, 4, 0, 2], 40, [3, 3, 3, 2, 0], 40, group=group)
    assert exact(studies, moderators="group", method="FE").subgroups("group").table.loc[
        "b", "estimate"
    ] == pytest.approx(1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"likelihood": "binomial"}, "likelihood='binomial' is not known"),
        ({"likelihood": "exact"}, "cannot go with method='REML'. Give method='ML'"),
        ({"likelihood": "exact", "method": "MH"}, "cannot go with method='MH'"),
        ({"likelihood": "exact", "method": "ML", "test": "knha"}, "not for likelihood='exact'"),
        ({"method": "MH", "test": "knha"}, "not for method='MH'"),
        ({"method": "MH", "moderators": "ablat"}, "method='MH' takes no moderators"),
        ({"method": "Peto"}, "have RR. Read the table with measure='OR'"),
    ],
)
def test_unsuitable_options_are_refused(bcg, options, message):
    with pytest.raises(bm.InputError, match=message):
        pool(bcg, **options)


def test_subgroups(bcg):
    result, random = exact(bcg, moderators="alloc"), bcg.subset(bcg.frame["alloc"] == "random")
    apart = result.subgroups("alloc", separate_tau=True).table.loc["random"]
    assert np.log(apart["estimate"]) == pytest.approx(exact(random).mu)
    assert apart["tau"] == pytest.approx(exact(random).tau2 ** 0.5)
    assert result.contrasts("alloc").table["p"].iloc[0] == pytest.approx(
        result.coefficients["p"].iloc[1]
    )
    with pytest.raises(bm.InputError, match="has no subgroups"):
        pool(bcg, method="MH").subgroups("alloc")


def test_peto_says_when_it_is_biased():
    for counts, ratio, sizes in [
        (([5, 6], 100, [6, 7], 100), False, False),
        (([2, 1], 100, [16, 17], 100), True, False),
        (([5, 6], 100, [24, 25], 400), False, True),
    ]:
        text = said(pool(made(*counts), method="Peto"))
        assert ("far from 1" in text, "differ much in size" in text) == (ratio, sizes)


@pytest.mark.parametrize("measure", ["OR", "RR", "RD"])
def test_the_weights_give_the_mantel_haenszel_estimate(measure):
    studies = bm.effect_sizes(table("bcg"), measure)
    result, back = pool(studies, method="MH"), np.positive if measure == "RD" else np.exp
    assert weights_of(result).shares @ back(studies.y) == pytest.approx(back(result.mu))


def test_peto_has_its_own_weights_and_the_exact_likelihood_none(bcg):
    studies = bm.effect_sizes(table("bcg"), "PETO")
    assert_allclose(
        weights_of(pool(studies, method="Peto")).shares,
        weights_of(pool(studies, method="FE")).shares,
    )
    assert weights_of(exact(bcg)) is None


@pytest.mark.parametrize("options", METHODS, ids=str)
def test_forest_plots(options):
    import matplotlib.pyplot as plt

    studies = made([3, 9, 0, 0, 0], 40, [5, 2, 0, 2, 4], 40, group=list("aaabb"))
    result = pool(studies, **options)
    means = _subgroups(studies, "group", named(result)[0], 0.95)[1]["estimate"]
    assert means[0] == pytest.approx(pool(studies.take(np.arange(3)), **options).mu)
    assert np.isnan(means[1]) == (options["method"] != "Peto")
    for shown in (result, pool(studies.take(np.array([3, 4])), **options)):
        figure = bm.plot.forest(shown, by="group").figure
        figure.canvas.draw()
        words = " ".join(x.get_text() for x in figure.findobj(plt.Text))
        assert ("is infinite" in words) == np.isinf(shown.mu)
        assert "nan" not in words
        plt.close(figure)
