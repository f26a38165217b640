"""The selection model by maximum likelihood, against metafor and its own definition."""

import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats
from support import cases, made, studies

import bayesmeta as bm
from bayesmeta import PublicationBias
from bayesmeta.frequentist import pool
from bayesmeta.frequentist.filter_likelihood import FilterModel
from bayesmeta.plot.study_weights import weights_of

pytestmark = pytest.mark.filterwarnings("ignore::bayesmeta.InputWarning", "error::RuntimeWarning")
CASES = [
    case
    for name in ("selection", "bias", "publication_ml")
    for case in cases(name)
    if case["analysis"] == "selmodel"
]
LESS, TWO_CUTS = PublicationBias(direction="less"), PublicationBias(cuts=(0.025, 0.5))


def filtered(data, bias=TWO_CUTS, method="ML", **options):
    return pool(data, bias=bias, method=method, **options)


def words(result):
    return " ".join(repr(result).split())


def published(weight, k, seed=1):
    """True effects are Normal(0.2, 0.2²); a result that is not significant has this weight."""
    rng = np.random.default_rng(seed)
    se = rng.uniform(0.1, 0.4, 20 * k)
    y = rng.normal(0.2, np.hypot(0.2, se))
    kept = rng.random(len(y)) < np.where(y / se > 1.959964, 1, weight) / max(weight, 1)
    return made(y[kept][:k], se[kept][:k] ** 2)


@pytest.mark.parametrize("case", CASES, ids=lambda c: f"{c['data']}-{c['steps']}-{c['method']}")
def test_against_metafor(case):
    direction = case["alternative"].replace("two.sided", "either")
    result = filtered(
        studies(case["data"]),
        PublicationBias(cuts=case["steps"], direction=direction),
        case["method"].replace("EE", "FE"),
        moderators=case.get("moderators"),
    )
    # metafor's optimiser stops within about a hundredth of a standard error, which costs 10⁻⁴ in
    # log likelihood, and it takes its second derivatives numerically. We may only be higher.
    assert -1e-6 < result.log_likelihood - case["logLik"] < 1e-4
    for table, estimate, se in (
        (result.coefficients, case["beta"], case["se"]),
        (result.publication, case["delta"], case["se_delta"]),
    ):
        assert (abs(table["estimate"] - estimate) < 0.01 * table["se"]).all()
        np.testing.assert_allclose(table["se"], se, rtol=0.005)
    assert result.tau2 == pytest.approx(case["tau2"], rel=0.005, abs=1e-7)
    expected = {"statistic": case["LRT"], "df": len(case["steps"]), "p": case["LRT_pval"]}
    assert result.publication.attrs["test"] == pytest.approx(expected, abs=2e-4)
    if "n_per_interval" in case:
        assert list(result.publication["k"]) == case["n_per_interval"][1:]
    if "tau2_ci" in case:  # R's root finder has the tolerance 1.2 × 10⁻⁴.
        assert result.tau2_ci == pytest.approx(case["tau2_ci"], abs=1.3e-4)


@pytest.mark.parametrize("direction", ["greater", "less", "either"])
def test_the_likelihood_and_its_derivatives_are_those_of_the_definition(direction):
    data, bias = studies("lehmann2018"), PublicationBias(cuts=(0.05, 0.5), direction=direction)
    y, v = data.y, data.v
    x = np.column_stack([np.ones(len(y)), np.linspace(-1, 1, len(y))])
    model, at = FilterModel(y, v, x, bias), np.array([0.1, 0.2, -0.5, 0.3, 0.07])
    mean, sd, weights = x @ at[:2], np.sqrt(v + at[4]), np.exp(at[2:4])
    density = np.r_[1, weights][bias.intervals(y, v)] * stats.norm.pdf(y, mean, sd)
    point = model.at(at[:4], at[4])
    assert point.value == pytest.approx(
        np.log(density / bias.chance(weights, mean, sd, v**0.5)).sum()
    )
    for i, step in enumerate(1e-6 * np.eye(5)):
        up, down = (model.at(z[:4], z[4]) for z in (at + step, at - step))
        assert point.score[i] == pytest.approx((up.value - down.value) / 2e-6, abs=1e-5)
        np.testing.assert_allclose(point.information[i], (down.score - up.score) / 2e-6, atol=1e-4)


@pytest.mark.parametrize("method", ["ML", "FE"])
@pytest.mark.parametrize("unit", [1e-8, -1.0, -1e8])
def test_units_order_and_sign_do_not_matter(method, unit):
    data, rng = studies("hackshaw1998"), np.random.default_rng(1)
    dose, order = rng.normal(size=len(data)), rng.permutation(len(data))
    first = filtered(made(data.y, data.v, dose=dose), method=method, moderators="dose")
    second = filtered(
        made(unit * data.y[order], unit**2 * data.v[order], dose=1e4 * dose[order]),
        PublicationBias(cuts=TWO_CUTS.cuts, direction="greater" if unit > 0 else "less"),
        method,
        moderators="dose",
    )
    found = second.mu / unit, second.se / abs(unit), second.tau2 / unit**2
    assert found == pytest.approx((first.mu, first.se, first.tau2), rel=1e-7)
    np.testing.assert_allclose(second.publication, first.publication, rtol=1e-7)
    assert second.publication.attrs["test"] == pytest.approx(first.publication.attrs["test"])


@pytest.mark.parametrize(
    ("weight", "verdict"),
    [
        (0.2, "There is a sign of a filter that favours significant results above 0."),
        (1, "There is no clear sign of a filter, which does not rule one out."),
        (4, "There is a sign of a filter, but of the opposite kind"),
    ],
)
def test_it_recovers_a_planted_filter(weight, verdict):
    result = filtered(published(weight, 1000), PublicationBias(), level=0.999)
    row = result.publication.loc["p > 0.025"]
    assert row["lower"] < weight < row["upper"]
    assert result.ci[0] < 0.2 < result.ci[1]
    assert result.tau2_ci[0] < 0.04 < result.tau2_ci[1]
    assert result.predictive().quantile(0.5) == pytest.approx(result.mu)
    plain = pool(result.studies, method="ML", level=0.999)
    assert (plain.ci[0] < 0.2 < plain.ci[1]) == (weight == 1)
    assert f"Without a filter the mean is {plain.mu:.3f}." in words(result)
    assert verdict in words(result)
    assert "Fewer than" not in words(result)


def test_a_filter_that_no_study_comes_near_changes_nothing():
    data = made([5.0, 5.2, 4.9, 5.4, 4.7], 0.01)
    result, plain = filtered(data, PublicationBias()), pool(data, method="ML")
    assert (result.mu, result.tau2) == pytest.approx((plain.mu, plain.tau2))
    assert result.publication.attrs["test"]["p"] == pytest.approx(1, abs=1e-6)
    np.testing.assert_allclose(result.study_effects(), plain.study_effects(), rtol=1e-6)


def test_significant_studies_alone_are_fitted_as_a_truncated_normal():
    y, cut = np.array([0.5, 0.6, 0.7, 0.9, 0.55, 0.8]), 0.2 * stats.norm.isf(0.025)
    result = filtered(made(y, 0.04), PublicationBias(), "FE")
    # In an exponential family the fitted mean is the observed one.
    tail = stats.truncnorm((cut - result.mu) / 0.2, np.inf, result.mu, 0.2)
    assert tail.mean() == pytest.approx(y.mean())
    assert "Every study is significant" in result.notes[0]
    unbounded = filtered(made(y, 0.04), PublicationBias())
    assert unbounded.tau2_ci == (0, np.inf)
    assert "The data do not bound τ²" in unbounded.notes[-1]


def test_an_empty_interval_has_the_weight_zero():
    bias = PublicationBias(cuts=(0.025, 0.0251, 0.5))
    result = filtered(studies("hackshaw1998"), bias)
    assert list(result.publication.index) == bias.labels[1:]
    assert list(result.publication.columns) == ["k", "estimate", "se", "lower", "upper"]
    np.testing.assert_array_equal(result.publication.iloc[0], [0, 0, np.nan, np.nan, np.nan])
    assert "No study has 0.025 < p <= 0.0251" in result.notes[0]
    usual = filtered(studies("hackshaw1998"))
    assert result.mu == pytest.approx(usual.mu, abs=0.01 * usual.se)
    assert usual.notes == ()


def test_the_boundary_of_tau_is_noted():
    result = filtered(studies("raudenbush1985"), PublicationBias())
    assert result.tau2 == result.tau2_ci[0] == 0
    assert "on its boundary" in result.notes[-1]


def test_the_highest_of_two_peaks_is_taken():
    data = made([0.1, 0.1, 0.101, 2.0, -1.5, 1.8, -2.0], [1e-4] * 3 + [0.3] * 4)
    result = filtered(data, PublicationBias())
    assert "a lower peak too" in " ".join(result.notes)
    heights = [result.model.given(tau2).value for tau2 in np.r_[0, np.geomspace(1e-6, 50, 60)]]
    assert result.log_likelihood >= max(heights) - 1e-9


def test_no_member_ignores_the_filter(bcg):
    result = filtered(bcg, LESS)
    assert np.isnan([result.q, result.q_p, filtered(bcg, LESS, "FE").i2]).all()
    assert "Q =" not in repr(result)
    assert weights_of(result) is None
    assert result.tau2_ci != pool(bcg, method="ML").tau2_ci
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    assert pool(bcg).publication is None
    ax = bm.plot.forest(result, ax=Figure(figsize=(9, 7)).add_subplot())
    assert any("before the filter" in x.get_text() for x in ax.figure.findobj(type(ax.title)))
    with pytest.raises(bm.InputError, match="share one filter"):
        bm.plot.forest(result, by="alloc")


def test_subgroups_share_the_filter(bcg):
    result = filtered(bcg, LESS, moderators="0 + alloc")
    means = result.subgroups("alloc")
    np.testing.assert_allclose(np.log(means.table["estimate"]), result.coefficients["estimate"])
    assert "before the publication filter" in means.reading
    for question in result.subgroups, result.contrasts:
        with pytest.raises(bm.InputError, match="separate_tau=True cannot go with bias="):
            question("alloc", separate_tau=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "REML"}, "method='REML', which is the default. Give method='ML'"),
        ({"method": "MH"}, "method='MH'. Give method='ML'"),
        ({"test": "knha"}, "test='knha'"),
        ({"likelihood": "exact"}, "likelihood='exact'"),
        ({"bias": "less"}, "must be a PublicationBias"),
        ({"bias": PublicationBias()}, "No study is significant.*direction='less'"),
    ],
)
def test_what_does_not_apply_is_refused(bcg, options, message):
    with pytest.raises(bm.InputError, match=message):
        filtered(bcg, **{"bias": LESS} | options)


def test_unsuitable_studies_are_refused(schools):
    shares = bm.read_studies(made([0.2, 0.3, 0.5, 0.4], 0.01).frame, measure="PR")
    for data, message in (
        (shares, "no value of no effect"),
        (schools.with_correlation(cluster="cluster", rho=0.5), "independent sampling errors"),
        (made([1.0, 0.1], 0.04), "needs at least 3 studies"),
        (made([0.4, 0.41, 0.42, 0.45, 1.2, 0.43], 0.04), "no finite maximum"),
    ):
        with pytest.raises(bm.InputError, match=message):
            filtered(data, PublicationBias())
