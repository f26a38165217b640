"""Saving and loading. The files in tests/saved stand for users' files: never remake them."""

import json
from pathlib import Path

import arviz as az
import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import cases, same_cluster

import bayesmeta as bm

SAVED = Path(__file__).parents[1] / "saved"


@pytest.fixture(scope="module")
def awkward(schools):
    """Columns of many types, a gap, and labels that are not plain."""
    frame = schools.frame.iloc[:20].assign(
        study=[f"<b>研究 {i}</b> =$x$" for i in range(20)],
        kind=pd.Categorical(list("zy") * 10, ["z", "y"], ordered=True),
        flag=np.arange(20) % 3 == 0,
        day=pd.date_range("2001-01-01", periods=20),
        count=pd.array([None, *range(19)], "Int64"),
        note=[None, *"abcdefghijklmnopqrs"],
    )
    frame.loc[5, "yi"] = np.nan
    with pytest.warns(bm.InputWarning):
        return bm.read_studies(frame, measure="SMD")


CHOSEN = {"intercept": bm.Prior("Normal"), "tau2": bm.Prior("LogLogistic", scale=0.1)}
MODELS = {
    "fixed": lambda data: bm.FixedEffect(data, moderators="kind + flag + log(year)", select=True),
    "two-level": lambda data: bm.TwoLevel(data, priors=CHOSEN),
    "three-level": lambda data: bm.ThreeLevel(
        data.with_correlation(cluster="district", rho=0.5), cluster="district"
    ),
    "dependent": lambda data: bm.Dependent(data, related=same_cluster(data), priors="karabatsos"),
    "mixture": lambda data: bm.Mixture(
        data, smooth=True, moderators="year", weight_moderators="kind"
    ),
}


@pytest.mark.parametrize("build", MODELS.values(), ids=MODELS)
def test_a_loaded_fit_is_the_saved_one(awkward, build, tmp_path):
    fit = build(awkward).fit(seed=3)
    fit.save(tmp_path / "fit.nc")
    loaded = bm.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit)
    assert repr(loaded.model) == repr(fit.model)
    assert loaded.log_evidence == fit.log_evidence
    pd.testing.assert_frame_equal(loaded.studies.frame, fit.studies.frame)
    pd.testing.assert_frame_equal(loaded.studies.excluded, fit.studies.excluded)
    pd.testing.assert_frame_equal(
        loaded.sensitivity(max_refits=1).table, fit.sensitivity(max_refits=1).table
    )
    pd.testing.assert_frame_equal(loaded.model.fit(seed=3).summary(), fit.summary())
    assert len(bm.compare({"saved": fit, "loaded": loaded})) == 2
    plain = az.from_netcdf(tmp_path / "fit.nc")
    for group in ("posterior", "posterior_predictive", "log_likelihood", "observed_data"):
        assert loaded.idata[group].equals(fit.idata[group])
        for name, values in fit.idata[group].data_vars.items():
            np.testing.assert_array_equal(plain[group][name], values)


def test_chosen_priors_stay_chosen_and_defaults_stay_defaults(bcg, bcg_fit, tmp_path):
    fit = bm.TwoLevel(bcg, priors=CHOSEN).fit(seed=1)
    fit.save(tmp_path / "a.nc")
    assert bm.load(tmp_path / "a.nc").bayes_factors().table.equals(fit.bayes_factors().table)
    bcg_fit.save(tmp_path / "a.nc")
    with pytest.raises(bm.InputError, match="that you chose"):
        bm.load(tmp_path / "a.nc").bayes_factors()


@pytest.mark.parametrize("name", json.loads((SAVED / "expected.json").read_text()))
@pytest.mark.filterwarnings("ignore::bayesmeta.ConvergenceWarning")
def test_files_of_every_format_and_both_stacks_open(name):
    expected, fit = json.loads((SAVED / "expected.json").read_text())[name], bm.load(SAVED / name)
    assert repr(fit.model).splitlines()[0] == expected["model"]
    assert {key: repr(prior) for key, prior in fit.model.priors.items()} == expected["priors"]
    assert (fit.sampler, fit.seed, list(fit.studies.frame)) == tuple(expected["about"])
    if fit.sampler == "exact":
        # The record is of the draws, which scatter around the quadrature's numbers.
        found, means = fit.summary(), pd.Series(expected["means"])
        errors = found["sd"] / np.sqrt(np.prod(fit.shape))
        assert ((found["mean"] - means).abs() < 4.5 * errors).all()
        fit = bm.Fit(fit.model, fit.draws, "gibbs", fit.settings)
    assert fit.summary()["mean"].to_dict() == pytest.approx(expected["means"])
    assert [fit.dm().value, fit.dm("marginal").value, fit.predictive().sd] == pytest.approx(
        expected["derived"]
    )


@pytest.mark.parametrize("name", json.loads((SAVED / "expected.json").read_text()))
@pytest.mark.filterwarnings("ignore::bayesmeta.ConvergenceWarning")
def test_an_old_file_saved_again_has_the_same_record_and_draws(name, tmp_path):
    bm.load(SAVED / name).save(tmp_path / name)
    with (
        xr.open_datatree(SAVED / name, engine="h5netcdf") as old,
        xr.open_datatree(tmp_path / name, engine="h5netcdf") as new,
    ):
        before, after = (json.loads(tree.attrs["bayesmeta_fit"]) for tree in (old, new))
        for record in (before, after):  # pandas 2 and 3 name the type of text differently
            for _, column in record["studies"]["frame"]["columns"]:
                column.get("levels", column).pop("dtype")
        assert after == before
        assert new.attrs["bayesmeta_format"] == old.attrs["bayesmeta_format"]
        for group in old.children:
            for variable, values in old[group].data_vars.items():
                np.testing.assert_allclose(new[group][variable], values, rtol=1e-6, atol=1e-9)


def test_a_file_of_counts_and_published_priors_opens():
    fit = bm.load(SAVED / "v1-counts-published.nc")
    assert fit.model.count_family().counts.events.tolist() == [[0, 0, 5, 1], [0, 4, 9, 1]]
    assert "Turner" in fit.model.note_on_priors()
    assert [fit.summary().loc["mu", "mean"], fit.log_evidence] == pytest.approx(
        [-0.92544, -5.45194], abs=1e-4
    )
    assert len(fit.sensitivity().table) == 8


def test_an_unconverged_fit_warns_again(bcg, tmp_path):
    with pytest.warns(bm.ConvergenceWarning):
        bm.Mixture(bcg).fit(seed=1, draws=20).save(tmp_path / "short.nc")
    with pytest.warns(bm.ConvergenceWarning):
        assert not bm.load(tmp_path / "short.nc").converged


def test_a_failed_save_keeps_the_old_file(bcg_fit, tmp_path, monkeypatch):
    def fail(self, path, **_):
        Path(path).write_text("half")
        raise OSError("disk full")

    (tmp_path / "fit.nc").write_text("old")
    monkeypatch.setattr(xr.DataTree, "to_netcdf", fail)
    with pytest.raises(OSError, match="disk full"):
        bcg_fit.save(tmp_path / "fit.nc")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("fit.nc", "old")]


def test_truncated_foreign_and_newer_files_are_refused(bcg_fit, tmp_path):
    path = tmp_path / "fit.nc"
    with pytest.raises(bm.InputError, match="no file"):
        bm.load(path)
    bcg_fit.save(path)
    whole = path.read_bytes()
    for content in (b"", b"study,yi,vi", whole[:100], whole[: len(whole) // 2], whole[:-10]):
        path.write_bytes(content)
        with pytest.raises(bm.InputError, match="truncated or damaged"):
            bm.load(path)
    path.write_bytes(whole)
    with h5netcdf.File(path, "a") as file:
        file.attrs["bayesmeta_format"] = 2
    with pytest.raises(bm.InputError, match=r"format version 2.*Upgrade"):
        bm.load(path)
    xr.Dataset({"x": ("n", [1.0])}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(bm.InputError, match="not saved by bayesmeta"):
        bm.load(path)


@pytest.mark.parametrize(
    "change",
    [
        {"class": "eval"},
        {"options": {"moderators": "open('ran', 'w')"}},
        {"priors": {"tau": {"dist": "sample"}}},
    ],
)
def test_nothing_in_a_file_is_run(bcg_fit, tmp_path, monkeypatch, change):
    monkeypatch.chdir(tmp_path)
    bcg_fit.save("fit.nc")
    with h5netcdf.File("fit.nc", "a") as file:
        record = json.loads(file.attrs["bayesmeta_fit"])
        file.attrs["bayesmeta_fit"] = json.dumps(record | {"model": record["model"] | change})
    with pytest.raises(bm.InputError):
        bm.load("fit.nc")
    assert not Path("ran").exists()


def test_a_file_with_a_publication_filter_opens():
    fit = bm.load(SAVED / "v1-filtered.nc")
    assert fit.model.bias == bm.PublicationBias(cuts=(0.025, 0.5), direction="less")
    case = [x for x in cases("selection") if x["analysis"] == "bayes_selection"][-1]
    assert [fit.summary().loc["mu", "mean"], fit.log_evidence] == pytest.approx(
        [case["mu"]["mean"], case["log_marginal_likelihood"]], abs=1e-4
    )
