"""Extended models, against unextended ones that say the same thing another way."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from support import assert_mean, assert_same_mean, made, mcse, posterior

import bayesmeta as bm

pytestmark = pytest.mark.long

WIDE = {"intercept": bm.Prior("Normal", mu=0, sigma=1), "tau": bm.Prior("HalfNormal", sigma=1)}
#: What WIDE becomes after an observation of 0.5, with variance 1/24, of the intercept.
NARROW = WIDE | {"intercept": bm.Prior("Normal", mu=0.48, sigma=0.2)}
SEEN = []


def outside_evidence(model):
    SEEN.append(len(model.coords["study"]))
    model.add_coord("arm", ["treated", "control"])
    pm.Normal("outside", model["intercept"], 24**-0.5, observed=0.5)
    pm.Deterministic("risk", 0.1 * pm.math.exp(model["mu"] * np.array([1, 0])), dims="arm")
    pm.Deterministic("table", model["mu"] * np.ones((2, 3)))
    pm.Deterministic("helps", model["mu"] < 0)


@pytest.fixture(scope="module")
def fit(bcg):
    return bm.TwoLevel(bcg, priors=WIDE).extend(outside_evidence).fit(seed=1)


def assert_same_results(fit, plain):
    assert (fit.sampler, fit.log_evidence) == ("pymc", None)
    for name in ("mu", "tau"):
        assert_same_mean(posterior(fit, name), posterior(plain, name))
    error = np.hypot(mcse(posterior(fit, "mu")), mcse(posterior(plain, "mu")))
    assert fit.predictive().mean == pytest.approx(plain.predictive().mean, abs=4.5 * error)


def test_evidence_on_the_mean_is_a_narrower_prior(fit, bcg):
    plain = bm.TwoLevel(bcg, priors=NARROW).fit(seed=1)
    assert_same_results(fit, plain)
    table = bm.compare({"extended": fit, "plain": plain})
    assert np.ptp(table["dm"]) < 4.5 * np.hypot(*table["dm_mcci"]) / 2
    inverse = np.exp(-fit.idata.log_likelihood["y"].to_numpy())
    errors = [mcse(x) / x.mean() for x in np.moveaxis(inverse, -1, 0)]
    assert (abs(fit.loo().pointwise - plain.loo().pointwise) < 4.5 * np.hypot(errors, 0.01)).all()


def test_new_variables_are_reported(fit):
    summary = fit.summary()["mean"]
    assert summary["risk[control]"] == pytest.approx(0.1)
    assert summary["table[1, 2]"] == pytest.approx(summary["mu"])
    assert summary["helps"] == (posterior(fit, "mu") < 0).mean()
    assert fit.idata.posterior["risk"].dims == ("chain", "draw", "arm")


def test_a_refit_calls_add_again(fit, bcg):
    SEEN.clear()
    found = fit.cumulative(max_refits=1).table["estimate"].iloc[0]
    assert SEEN == [1]
    plain = bm.TwoLevel(bcg, priors=NARROW).fit(seed=1).cumulative(max_refits=1).table
    # The posterior SD is below the prior's 0.2, and a converged fit has an ESS of 400.
    assert np.log(found / plain["estimate"].iloc[0]) == pytest.approx(0, abs=4.5 * 0.2 / 20)


def test_a_saved_fit_can_be_read_but_not_refitted(fit, bcg_fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bm.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    assert loaded.idata.posterior.equals(fit.idata.posterior)
    assert repr(loaded.predictive()) == repr(fit.predictive())
    assert loaded.loo().elpd == fit.loo(max_refits=0).elpd
    assert len(bm.compare([loaded, bcg_fit])) == 2
    assert "risk" in az.from_netcdf(tmp_path / "fit.nc").posterior
    assert "cannot be refitted" in " ".join(repr(loaded).split())
    assert "cannot be refitted" not in " ".join(repr(fit).split())
    model = loaded.model
    for call in (
        loaded.sensitivity,
        loaded.cumulative,
        loaded.small_study_effects,
        model.fit,
        model.to_pymc,
    ):
        with pytest.raises(bm.InputError, match="holds no code, so it cannot be refitted"):
            call()


def test_evidence_on_one_true_effect_is_a_more_precise_study(bcg):
    def add(model):
        pm.Normal("replication", model["theta"][0], 0.1, observed=0.5)

    fit = bm.TwoLevel(bcg, priors=WIDE).extend(add).fit(seed=1)
    y, v = bcg.y.copy(), bcg.v.copy()
    y[0], v[0] = np.average([y[0], 0.5], weights=[1 / v[0], 100]), 1 / (1 / v[0] + 100)
    plain = bm.TwoLevel(made(y, v), priors=WIDE).fit(seed=1)
    assert_same_results(fit, plain)
    theta = posterior(plain, "theta")
    assert_same_mean(posterior(fit, "theta")[..., 0], theta[..., 0])
    assert_mean(
        (theta[..., 0] - bcg.y[0]) ** 2 + bcg.v[0], fit.dm().pointwise.iloc[0], fit.dm().mcci / 2
    )
    # Leaving the first study out leaves its replication, at the same position.
    y[0], v[0] = 0.5, 0.01
    without = fit.refit(fit.model.predicting_from(np.arange(1, 13)), 0)
    assert_same_mean(
        without.variables["mu"], posterior(bm.TwoLevel(made(y, v), priors=WIDE).fit(seed=1), "mu")
    )


def test_an_extended_mixture(small):
    priors = {"intercept": WIDE["intercept"]}
    fit = bm.Mixture(small, smooth=True, priors=priors).extend(outside_evidence).fit(seed=1)
    plain = bm.Mixture(small, smooth=True, priors={"intercept": NARROW["intercept"]}).fit(seed=1)
    assert_same_results(fit, plain)
    for kind in ("conditional", "marginal"):
        ours, theirs = fit.dm(kind), plain.dm(kind)
        assert abs(ours.value - theirs.value) < 4.5 * np.hypot(ours.mcci, theirs.mcci) / 2
    assert fit.multimodality().table["probability"].sum() == pytest.approx(1)


def test_a_subclass_is_fitted_with_its_changes(bcg, tmp_path):
    class Informed(bm.TwoLevel):
        def to_pymc(self):
            with super().to_pymc() as model:
                outside_evidence(model)
            return model

    fit = Informed(bcg, priors=WIDE).fit(seed=1)
    assert_same_results(fit, bm.TwoLevel(bcg, priors=NARROW).fit(seed=1))
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bm.load(tmp_path / "fit.nc").summary(), fit.summary())


def test_extending_leaves_the_model_alone_and_can_be_repeated(bcg):
    class Renamed(bm.TwoLevel):
        pass

    model = Renamed(bcg)
    twice = model.extend(lambda m: pm.Normal("a")).extend(lambda m: pm.Normal("b", m["a"]))
    assert list(twice.extension.dims) == ["a", "b"]
    assert model.fit(seed=1).sampler == "exact"
    assert "a" not in model.to_pymc().named_vars
    with pytest.raises(bm.InputError, match="as they are declared"):
        twice.log_bayes_factors()


@pytest.mark.parametrize(
    ("add", "hierarchical", "informed"),
    [
        (lambda m: pm.Potential("p", -m["tau"]), False, []),
        (lambda m: pm.Deterministic("best", m["theta"].min()), True, []),
        (lambda m: pm.Normal("o", m["theta"][[1, -1]], observed=[0, 0]), True, [1, 6]),
        (lambda m: pm.Normal("o", pm.Normal("n", m["theta"][2]), observed=0), True, [2]),
        (lambda m: pm.Potential("p", -m["theta"].max()), True, list(range(7))),
    ],
)
def test_which_true_effects_an_extension_informs(small, add, hierarchical, informed):
    model = bm.TwoLevel(small).extend(add)
    assert (model.extension.hierarchical, model.extension.informed) == (hierarchical, informed)
    assert ("theta" in model.to_pymc().named_vars) == hierarchical


def test_in_clusters_evidence_on_one_effect_informs_all(small):
    model = bm.ThreeLevel(small, cluster="cluster")
    assert len(model.extend(lambda m: pm.Potential("p", m["theta"][0])).extension.informed) == 7


@pytest.mark.parametrize(
    ("kind", "add", "message"),
    [
        (bm.TwoLevel, "text", "must be a function"),
        (bm.TwoLevel, lambda m: m["tua"], "Did you mean 'tau'"),
        (bm.TwoLevel, lambda m: pm.Model(model=None), "another PyMC model"),
        (bm.FixedEffect, lambda m: pm.HalfNormal("tau"), "own meaning for tau"),
        (bm.Mixture, lambda m: pm.Potential("p", m["theta"][0]), "Mixture cannot use theta"),
    ],
)
def test_what_cannot_be_fitted_is_refused_at_once(small, kind, add, message):
    with pytest.raises(bm.InputError, match=message):
        kind(small).extend(add)


def test_a_change_to_the_likelihood_warns_and_is_not_forgotten(bcg, bcg_fit):
    with pytest.warns(bm.InputWarning, match="may alter how y is distributed"):
        model = bm.TwoLevel(bcg).extend(lambda m: pm.Potential("p", 0 * (m["y"] * m["mu"]).sum()))
    fit = bm.Fit(model, bcg_fit.draws, "pymc", bcg_fit.settings)
    assert "may alter how y is distributed" in " ".join(repr(fit).split())
    with pytest.warns(bm.InputWarning, match="changed: The changes may alter"):
        bm.compare({"changed": fit, "plain": bcg_fit}, max_refits=0)


def test_evidence_on_every_study_leaves_with_its_study_except_in_leave_one_out(small):
    values = dict(zip(small.labels, range(7), strict=True))

    def add(model):
        observed = [values[label] for label in model.coords["study"]]
        pm.Normal("later", model["theta"], observed=observed, dims="study")

    model, rows = bm.TwoLevel(small).extend(add), np.array([2, 5])
    for refit, later in (
        (model.subset(rows), [2, 5]),
        (model.predicting_from(rows), list(range(7))),
    ):
        declared = refit.to_pymc()
        assert declared.rvs_to_values[declared["later"]].data.tolist() == later
        assert declared.rvs_to_values[declared["y"]].data.tolist() == small.y[rows].tolist()


@pytest.mark.parametrize("pick", [lambda theta: theta[0], lambda theta: pm.math.exp(theta)[0]])
def test_evidence_by_position_stays_in_its_place_with_a_warning(small, pick):
    model = bm.TwoLevel(small).extend(lambda m: pm.Normal("o", pick(m["theta"]), observed=1))
    with pytest.warns(bm.InputWarning, match="its evidence stays"):
        assert len(model.subset(np.array([2, 5])).to_pymc().coords["study"]) == 7


def test_values_that_do_not_follow_the_studies_are_refused(small):
    def add(model):
        pm.Normal("aux", model["mu"], observed=np.ones(7), dims="study")

    with pytest.raises(bm.InputError, match="'aux' has 7 values for 2 studies"):
        bm.TwoLevel(small).extend(add).subset(np.array([2, 5])).to_pymc()


def test_evidence_on_the_slopes_does_not_spread_to_a_new_one(small):
    model = bm.TwoLevel(small, moderators="x")
    assert model.extend(lambda m: pm.Potential("p", m["mu"])).with_term("vi").is_extended
    with pytest.raises(bm.InputError, match="evidence on the slopes"):
        model.extend(lambda m: pm.Potential("p", m["slope"].sum())).with_term("vi")


def test_an_addition_that_fails_in_a_refit_says_why(fit, bcg):
    def add(model):
        assert len(model.coords["study"]) == 13

    with pytest.raises(bm.InputError, match=r'refit to 12 studies.*coords\["study"\]'):
        fit.refit(bm.TwoLevel(bcg).extend(add).subset(np.arange(12)), 0)
