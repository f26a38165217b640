"""The forest's weights, against metafor's and against the mean that they have to give."""

import numpy as np
import pytest
from support import cases, made

import bayesmeta as bm
from bayesmeta.plot.study_weights import weights_of

METAFOR = cases("weights")


@pytest.mark.parametrize("name", METAFOR)
def test_frequentist_weights_are_metafors_and_give_the_mean(name, bcg, schools):
    if name in ("multilevel", "correlated"):
        related = schools.with_correlation(cluster="district", rho=0.5)
        studies = related if name == "correlated" else schools
        result = bm.frequentist.multilevel(studies, cluster="district")
    elif name == "moderated":
        result = bm.frequentist.pool(bcg, moderators="ablat + alloc", test="knha")
    else:
        result = bm.frequentist.pool(bcg, method=name)
    shares = weights_of(result).shares
    np.testing.assert_allclose(100 * shares, METAFOR[name], atol=1e-3)
    assert shares @ result.studies.y == pytest.approx(result.mu)


@pytest.mark.parametrize("kind", ["plain", "selected", "clustered"])
def test_bayesian_weights_give_the_posterior_mean_under_a_wide_prior(kind, bcg, schools):
    priors = {"intercept": bm.Prior("Normal", mu=0, sigma=1e4)}
    if kind == "clustered":
        model = bm.ThreeLevel(schools, cluster="district", moderators="year", priors=priors)
    else:
        options = {"moderators": "ablat + year", "select": True} if kind == "selected" else {}
        model = bm.TwoLevel(bcg, priors=priors, **options)
    fit = model.fit(draws=50, seed=1)
    found = weights_of(fit)
    assert found.shares @ fit.studies.y == pytest.approx(fit.summary()["mean"]["mu"], abs=1e-6)
    assert found.mcci == 0


def test_a_tight_prior_leaves_the_studies_their_relative_shares(bcg):
    priors = {"intercept": bm.Prior("Normal", mu=0, sigma=0.01)}
    fit = bm.FixedEffect(bcg, priors=priors).fit(draws=50, seed=1)
    np.testing.assert_allclose(100 * weights_of(fit).shares, METAFOR["FE"], atol=1e-4)


def test_weights_from_draws_agree_within_their_error(bcg, bcg_fit):
    fit = bm.TwoLevel(bcg).fit(seed=2)
    fit.nodes = None  # As if a sampler had made the draws.
    drawn = weights_of(fit)
    assert 0 < np.abs(drawn.shares - weights_of(bcg_fit).shares).max() < 2 * drawn.mcci


def test_the_column_and_the_squares_show_the_chosen_models_weights(bcg, drawn):
    results = {name: bm.frequentist.pool(bcg, method=name) for name in ("FE", "DL")}
    for name, options in ("DL", {}), ("FE", {"model": "FE"}):
        ax = bm.plot.forest(results, sort="year", **options)
        for label, weight in zip(bcg.labels, METAFOR[name], strict=True):
            assert f"{weight:.1f}%" in drawn.row(ax, label)
        assert drawn.note(ax) == f"The weights are those of '{name}'."
    areas = next(x for x in bm.plot.forest(results).collections if x.get_gid() == "observed")
    np.testing.assert_allclose(areas.get_sizes() / METAFOR["DL"], 70 / max(METAFOR["DL"]), 1e-4)


def test_no_weights_where_they_are_unwanted_or_mean_nothing(bcg, bcg_fit, unconverged, drawn):
    assert "Weight" in drawn.words(bm.plot.forest(bcg_fit))
    assert "Weight" not in drawn.words(bm.plot.forest(bcg_fit, weights=False))
    for result in bcg, unconverged, bm.frequentist.gmodel(bcg):
        assert "Weight" not in drawn.words(bm.plot.forest(result))


def test_a_negative_weight_is_explained(drawn):
    studies = made([0.1, 0.1, 0.1, 0.1], [0.01, 1, 0.05, 0.05], pair=[1, 1, 2, 3])
    notes = [
        drawn.note(bm.plot.forest(bm.FixedEffect(x).fit(draws=50, seed=1)))
        for x in (studies.with_correlation(cluster="pair", rho=0.8), studies)
    ]
    assert "A negative weight" in notes[0]
    assert notes[1] == ""
