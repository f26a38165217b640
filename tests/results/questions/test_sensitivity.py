"""Sensitivity and cumulative analyses, against fits made one by one."""

import numpy as np
import pytest
from stand_ins import HEAVY, changed, refusing, unable_to_refit
from support import assert_mean, made, mcse, posterior

import bayesmeta as bm
from bayesmeta.results import marginals
from bayesmeta.results.questions.filter_checks import WITH_FILTER
from bayesmeta.results.questions.sensitivity import sensitivity, shape_name

CHOSEN = {"intercept": bm.Prior("Normal", sigma=1), "tau": bm.Prior("HalfNormal", sigma=0.5)}


def test_sensitivity_rows_are_real_refits(bcg):
    table = bm.TwoLevel(bcg, priors=CHOSEN).fit(seed=1).sensitivity().table
    narrow = {
        "intercept": bm.Prior("Normal", sigma=0.25),
        "tau": bm.Prior("HalfNormal", sigma=0.125),
    }
    expected = {
        "priors 4× narrower": bm.TwoLevel(bcg, priors=narrow),
        "without TPT Madras 1980": bm.TwoLevel(bcg.subset(np.arange(13) != 7), priors=CHOSEN),
        WITH_FILTER: bm.TwoLevel(bcg, priors=CHOSEN, bias=bm.PublicationBias(direction="less")),
        "non-normal effects": bm.Mixture(
            bcg, smooth=True, priors={"intercept": CHOSEN["intercept"]}
        ),
    }
    assert len(table) == 1 + 4 + 13
    for name, model in expected.items():
        mu = posterior(model.fit(seed=2), "mu")
        assert_mean(mu, np.log(table["estimate"][name]), mcse(mu))


@pytest.mark.parametrize("max_refits", [None, 1])
def test_sensitivity_names_the_study_that_carries_the_result(max_refits):
    data = made([0.0, 0.1, -0.1, 0.05, 0.3], [0.04] * 4 + [0.002], study=list("abcde"))
    answer = bm.FixedEffect(data).fit(seed=1).sensitivity(max_refits=max_refits)
    assert [n for n in answer.table.index[answer.table["overturns"]] if "without" in n] == [
        "without e"
    ]
    assert "lies above 0 in the fit, but includes 0 in" in answer.reading
    assert ("most influential" in answer.reading) == bool(max_refits)


def test_sensitivity_varies_an_assumed_correlation(schools):
    def fit(rho):
        return bm.FixedEffect(schools.with_correlation(cluster="district", rho=rho)).fit(seed=1)

    answer = fit(0.6).sensitivity(threshold=0.5, max_refits=0)
    mu = posterior(fit(0.9), "mu")
    assert_mean(mu, answer.table["estimate"]["sampling correlation 0.9"], mcse(mu))
    assert (
        "lies below 0.5 in the fit and in all 6 checks: the conclusion survives" in answer.reading
    )
    assert "non-normal effects" in answer.table.index
    assert "Non-normal effects were not tried" in fit(-0.05).sensitivity(max_refits=0).reading


def test_wider_priors_give_a_wider_interval(bcg):
    fit = changed(bm.TwoLevel(bcg).fit(seed=1), other_shape=refusing("it is slow"))
    table = fit.sensitivity(max_refits=0).table.iloc[[1, 0, 2]]
    assert list(table.index) == ["priors 4× narrower", "as fitted", "priors 4× wider"]
    assert table["lower"].is_monotonic_decreasing
    assert table["upper"].is_monotonic_increasing


def test_a_mixtures_row_is_its_mean_over_the_studies(weighted):
    row = weighted.cumulative(max_refits=0).table.iloc[0]
    a, b = (weighted.predictive(at={"group": group}) for group in "ab")
    error = marginals.overall_mean(weighted).mcci + 0.75 * a.mcci.mean + 0.25 * b.mcci.mean
    assert row["estimate"] == pytest.approx(0.75 * a.mean + 0.25 * b.mean, abs=2 * error)
    assert row["lower"] < -0.5 < row["upper"] < 0
    assert row["tau"] < 0.5


def test_a_sampled_fit_ranks_the_studies_by_their_pull():
    fit = bm.FixedEffect(made([0, 0.1, 0.6, 0], [0.04] * 4, study=list("abcd"))).fit(seed=1)
    fit.nodes = None
    assert list(fit.sensitivity(max_refits=1).table.index[3:]) == ["without c"]


def test_a_cluster_that_cannot_be_dropped_is_refused():
    fit = bm.FixedEffect(made([0, 1], [1, 1], lab=["p", "p"])).fit(seed=1)
    with pytest.raises(bm.InputError, match="one cluster only"):
        fit.sensitivity(cluster="lab")
    with pytest.raises(bm.InputError, match="Did you mean 'lab'"):
        fit.sensitivity(cluster="labb")


def test_cumulative_adds_studies_in_order(bcg):
    priors = {"intercept": bm.Prior("Normal", sigma=100)}
    table = bm.FixedEffect(bcg, priors=priors).fit(seed=1).cumulative("se", descending=True).table
    order = np.argsort(-bcg.v)
    precision = np.cumsum(1 / bcg.v[order])
    expected = np.cumsum((bcg.y / bcg.v)[order]) / precision
    assert list(table.index) == [bcg.labels[i] for i in order]
    assert (abs(np.log(table["estimate"]) - expected) < 4.5 / np.sqrt(4000 * precision)).all()


def test_an_unknown_column_is_refused(bcg_fit):
    with pytest.raises(bm.InputError, match="Did you mean 'year'"):
        bcg_fit.cumulative("yaer")


def test_the_other_shape_is_named_by_how_it_differs(bcg):
    fixed, normal = bm.FixedEffect(bcg).about, bm.TwoLevel(bcg).about
    discrete, smooth = bm.Mixture(bcg).about, bm.Mixture(bcg, smooth=True).about
    assert shape_name(fixed, smooth) == shape_name(normal, smooth) == "non-normal effects"
    assert shape_name(smooth, discrete) == "discrete effects"
    assert shape_name(discrete, smooth) == "smooth mixture"
    assert shape_name(HEAVY, normal) == "normal effects"


def test_another_family_is_checked_against_normal_effects(bcg_fit):
    heavy = changed(bcg_fit, about=HEAVY, other_shape=lambda: bcg_fit.model)
    assert list(heavy.sensitivity(max_refits=0).table.index)[3:] == ["normal effects", WITH_FILTER]


def test_only_a_check_that_drops_the_clusters_is_marked(bcg, bcg_fit):
    fit = bm.ThreeLevel(bcg, cluster="alloc").fit(seed=1, draws=50)
    kept = changed(fit, about=HEAVY, other_shape=lambda: fit.model)
    dropped = changed(fit, about=HEAVY, other_shape=lambda: bcg_fit.model)
    assert sensitivity(kept, None, 0.95, 0).unclustered is None
    found = sensitivity(dropped, None, 0.95, 0)
    assert found.unclustered == found.rows.index[3] == "normal effects (ignoring clusters)"


def test_a_model_without_another_shape_skips_that_check(bcg_fit):
    heavy = changed(bcg_fit, about=HEAVY, other_shape=refusing("it is one of a kind"))
    answer = heavy.sensitivity(max_refits=0)
    assert list(answer.table.index[3:]) == [WITH_FILTER]
    assert "Another shape of effects was not tried, because it is one of a kind." in answer.reading


@pytest.mark.parametrize("question", ["sensitivity", "cumulative"])
def test_a_fit_that_cannot_refit_says_so(bcg_fit, question):
    with pytest.raises(bm.InputError, match="cannot refit"):
        getattr(unable_to_refit(bcg_fit), question)()
