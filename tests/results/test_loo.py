"""Cross-validation against brute force, and the comparison built on it."""

import numpy as np
import pytest
from support import made, studies

import bayesmeta as bm
from bayesmeta.results import loo
from bayesmeta.util import arviz_compat

PRIORS = {"intercept": bm.Prior("Normal", sigma=2), "tau": bm.Prior("HalfNormal", sigma=0.5)}


def by_evidence(build, data, masks):
    """log p(left out | rest) is the difference of two log evidences."""
    whole = build(data).fit(draws=10).log_evidence
    return np.array(
        [whole - build(data.subset(~mask)).fit(draws=10).log_evidence for mask in masks]
    )


def test_leave_one_study_out_with_an_outlier_that_needs_a_refit():
    y = np.r_[np.random.default_rng(0).normal(0, 0.1, 9), 3]
    data = made(y, np.full(10, 0.01))
    fit = bm.TwoLevel(data, priors=PRIORS).fit(seed=1, draws=4000)
    expected = by_evidence(
        lambda rows: bm.TwoLevel(rows, priors=PRIORS), data, np.eye(10, dtype=bool)
    )
    table = fit.loo().table
    assert list(table["refitted"]) == [False] * 9 + [True]
    assert table["elpd"].to_numpy() == pytest.approx(expected, abs=1e-3)
    assert fit.loo().se == pytest.approx(np.sqrt(10) * expected.std(), rel=0.01)
    with pytest.warns(bm.ConvergenceWarning, match="unreliable"):
        assert not fit.loo(max_refits=0).table["reliable"].iloc[-1]


@pytest.mark.parametrize("sampler", ["exact", "gibbs"])
def test_an_unreliable_score_names_its_study_or_its_cluster(sampler):
    y = np.r_[np.random.default_rng(0).normal(0, 0.1, 9), 3]
    data = made(y, 0.01, study=list("ABCDEFGHIJ"), lab=np.arange(2, 12))
    fit = bm.TwoLevel(data, priors=PRIORS).fit(seed=1)
    fit = bm.Fit(fit.model, fit.draws, sampler, fit.settings)
    cause = "the quadrature" if sampler == "exact" else "importance sampling"
    for cluster, name in ((None, "J"), ("lab", "cluster 11")):
        with pytest.warns(bm.ConvergenceWarning, match=f"unreliable for {name}: {cause}"):
            fit.loo(cluster=cluster, max_refits=0)
    calm = bm.TwoLevel(data.subset(y < 3), priors=PRIORS).fit(seed=1)
    assert "unreliable" not in str(calm.loo(cluster="lab", max_refits=0))


def test_scores_with_selection_are_exact(bcg):
    """A model for the other studies keeps the priors and the moderators' scales."""
    fit = bm.TwoLevel(bcg, moderators="ablat + year + alloc", select=True).fit(seed=1)
    expected = [loo.refit_score(fit, np.array([i]))[0] for i in range(13)]
    assert list(fit.loo(max_refits=0).pointwise) == pytest.approx(expected, abs=1e-3)


def test_fixed_effect_scores_are_exact(bcg):
    def build(rows):
        return bm.FixedEffect(rows, priors={"intercept": PRIORS["intercept"]})

    expected = by_evidence(build, bcg, np.eye(13, dtype=bool))
    assert build(bcg).fit(seed=1).loo().pointwise.to_numpy() == pytest.approx(expected)


@pytest.mark.parametrize("unit", [None, "district", "year"])
def test_clustered_models_by_study_by_cluster_and_by_a_crossing_group(schools, unit):
    def build(rows):
        priors = {
            "intercept": PRIORS["intercept"],
            "tau_between": PRIORS["tau"],
            "tau_within": PRIORS["tau"],
        }
        return bm.ThreeLevel(rows, cluster="district", priors=priors)

    result = build(schools).fit(seed=1).loo(cluster=unit)
    labels = result.pointwise.index[:8]
    expected = by_evidence(
        build, schools, [(schools.frame[unit or "study"] == x).to_numpy() for x in labels]
    )
    assert result.pointwise[labels].to_numpy() == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("smooth", [False, True])
def test_mixture_scores_against_refits(smooth):
    y, v = (
        [-1.1, -0.8, -0.95, 0.2, 0.9, 1.2, 1.05, -1.0],
        [0.05, 0.1, 0.04, 0.3, 0.06, 0.12, 0.05, 0.1],
    )
    data = made(y, v, pair=[0, 1, 2, 3, 0, 1, 2, 3])
    model = bm.Mixture(data, smooth=smooth)
    fit = model.fit(seed=1, draws=4000)
    for i in (0, 3, 5):
        rest = bm.Mixture(data.subset(np.arange(8) != i), smooth=smooth, priors=model.priors)
        expected = np.log(rest.fit(seed=2, draws=4000).predictive(variance=v[i]).pdf(y[i]))
        assert fit.loo().pointwise.iloc[i] == pytest.approx(expected, abs=0.06)
        assert loo.refit_score(fit, np.array([i]))[0] == pytest.approx(expected, abs=0.06)
    # p(y0, y4 | rest) = p(y0 | y4, rest) · p(y4 | rest)
    rest = bm.Mixture(data.subset(data.frame["pair"] != 0), smooth=smooth, priors=model.priors)
    second = np.log(rest.fit(seed=2, draws=4000).predictive(variance=v[4]).pdf(y[4]))
    expected = fit.loo().pointwise.iloc[0] + second
    assert fit.loo(cluster="pair").pointwise[0] == pytest.approx(expected, abs=0.12)
    assert loo.refit_score(fit, np.array([0, 4]))[0] == pytest.approx(expected, abs=0.12)


def test_compare_gives_differences_and_a_reading(bcg, bcg_fit):
    fits = {
        "fixed": bm.FixedEffect(bcg).fit(seed=1),
        "default": bcg_fit,
        "other prior": bm.TwoLevel(bcg.frame.iloc[::-1], priors=PRIORS).fit(seed=1),
    }
    table = bm.compare(fits)
    assert list(table.columns[:5]) == ["dm", "dm_mcci", "dm_marginal", "elpd", "elpd_se"]
    assert table["dm"].is_monotonic_increasing
    gaps = fits["fixed"].loo().pointwise - fits[table["elpd"].idxmax()].loo().pointwise
    assert table["elpd_diff"]["fixed"] == pytest.approx(gaps.sum())
    assert table["elpd_diff_se"]["fixed"] == pytest.approx(np.sqrt(13) * gaps.std(ddof=0))
    assert table["risk_ratio"].to_numpy() == pytest.approx(np.exp(table["mu"].to_numpy()))
    assert "cannot tell" in table.attrs["reading"]
    assert "'fixed' predicts clearly worse" in table._repr_html_().replace("&#x27;", "'")


def test_compare_says_when_dm_and_cross_validation_disagree(schools):
    fits = [
        bm.TwoLevel(schools).fit(seed=1),
        bm.ThreeLevel(schools, cluster="district").fit(seed=1),
    ]
    assert "disagree: 'TwoLevel' has the smallest D(m)" in bm.compare(fits).attrs["reading"]


def test_compare_refuses_different_rows(bcg, bcg_fit):
    fewer = bm.TwoLevel(bcg.subset(bcg.frame["year"] > 1948)).fit(seed=1)
    with pytest.raises(bm.InputError, match=r"different rows \(Aronson 1948\)"):
        bm.compare({"all": bcg_fit, "fewer": fewer})
    with pytest.raises(bm.InputError, match="result of a model's fit"):
        bm.compare({"model": bm.TwoLevel(studies("bcg"))})


def test_an_unknown_cluster_is_refused(bcg_fit):
    with pytest.raises(bm.InputError, match="Did you mean 'alloc'"):
        bcg_fit.loo(cluster="allocation")


def test_importance_sampling_is_told_the_efficiency_of_the_chains(bcg, monkeypatch):
    told, smooth = [], arviz_compat.smoothed_weights
    monkeypatch.setattr(
        arviz_compat, "smoothed_weights", lambda x, e: told.append(e) or smooth(x, e)
    )
    fit = bm.TwoLevel(bcg).fit(seed=1)
    fit.loo()
    assert told == [1] * 13
    repeated = {name: np.repeat(x, 4, axis=1) for name, x in fit.draws.items()}
    bm.Fit(fit.model, repeated, "gibbs", fit.settings).loo(max_refits=0)
    assert all(0.15 < efficiency < 0.35 for efficiency in told[13:])
    terms = np.random.default_rng(0).normal(size=4000)
    assert smooth(terms, 0.1)[1] != smooth(terms, 1.0)[1]
