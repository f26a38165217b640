"""The main job, in Python and on the command line."""

import json
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import studies

import bayesmeta as bm
from bayesmeta.cli import main
from bayesmeta.models.sets import read_model_set
from bayesmeta.results.convergence import BRIEF_SWEEPS
from bayesmeta.results.loo import cross_validate

SETS = Path(__file__).parents[2] / "models"
QUICK = str(SETS / "quick.toml")


def test_clustered_data_get_all_eight_models(schools):
    analysis = bm.analyze(schools, cluster="district", seed=1)
    names = ["fixed", "two-level", "three-level", "dependent", "mixture", "smooth mixture"]
    assert list(analysis.fits) == [*names, "clustered mixture", "mixture of clusters"]
    assert analysis.comparison["converged"].all()
    assert analysis.headline == "three-level"
    assert analysis.fits["two-level"].summary().equals(bm.TwoLevel(schools).fit(seed=1).summary())
    assert analysis.cross_checks["REML"].mu == bm.frequentist.pool(schools).mu


def test_bimodal_data_are_read_as_bimodal():
    analysis = bm.analyze(studies("bimodal35"), seed=1)
    assert analysis.headline == "smooth mixture"
    assert "2 modes" in analysis.reading


def test_models_that_do_not_suit_are_left_out_with_a_note(schools):
    frame = schools.frame.iloc[:4]
    analysis = bm.analyze(frame, cluster="district", seed=1)
    assert list(analysis.fits) == ["fixed", "two-level"]
    assert "only one cluster" in analysis.notes[0]
    assert "mixtures were not fitted" in repr(analysis)


def test_one_study_can_be_analysed(bcg, tmp_path):
    one = bcg.subset(np.arange(13) == 0)
    with pytest.warns(bm.InputWarning, match="prior drives"):
        bm.analyze(one, priors="scaled", seed=1)
    analysis = bm.analyze(one, seed=1, out=tmp_path)
    assert analysis.headline.endswith("published priors")
    assert json.loads(json.dumps(analysis.to_dict(), allow_nan=False))["k"] == 1


def test_every_model_of_a_set_uses_the_same_rows(bcg):
    frame = bcg.frame.assign(ablat=bcg.frame["ablat"].mask(np.arange(13) == 4))
    with pytest.warns(bm.InputWarning, match="no value in 'ablat'"):
        analysis = bm.analyze(frame, moderators="ablat", models=SETS / "moderators.toml", seed=1)
    assert {len(fit.studies) for fit in analysis.fits.values()} == {12}
    assert len(analysis.to_dict()["excluded"]) == 1


def test_the_audit_runs_first(bcg):
    frame = pd.concat([bcg.frame, bcg.frame.iloc[[3]].assign(study="copy")], ignore_index=True)
    with pytest.warns(bm.InputWarning, match="copy"):
        assert "copy" in bm.analyze(frame, models=QUICK, seed=1).notes[0]


def test_the_papers_sixteen_models(schools):
    models = read_model_set(SETS / "karabatsos-16.toml", "year", "district").build(schools)
    assert len({repr(model) for model in models.values()}) == 16
    assert repr(models["3L-ss"]) == repr(
        bm.ThreeLevel(schools, cluster="district", moderators="year", select=True)
    )


@pytest.mark.parametrize(
    ("name", "cluster"), [("clustered", "district"), ("heterogeneity-priors", None)]
)
def test_the_everyday_sets_run(schools, name, cluster):
    analysis = bm.analyze(schools, cluster=cluster, models=SETS / f"{name}.toml", seed=1)
    assert {fit.sampler for fit in analysis.fits.values()} == {"exact"}


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("[models.a]\nmodel = 'TwoLevl'", {}, "Model 'a'.*Did you mean 'TwoLevel'"),
        ("[models.a]\nmodel = 'TwoLevel'\nselct = true", {}, "Did you mean 'select'"),
        ("[model.a]\nmodel = 'TwoLevel'", {}, "Did you mean 'models'"),
        ("[models.a]\nselect = true", {}, "needs a line"),
        ("[models.a]\nmodel = 'TwoLevel'\nmoderators = 'ablt'", {}, "Did you mean 'ablat'"),
        ("[models.a]\nmodel = 'TwoLevel'\nmoderators = '__import__(1)'", {}, "cannot call"),
        ("[models.a]\nmodel = 'TwoLevel'\nmoderators = true", {}, "--moderators"),
        ("[models.a]\nmodel = 'TwoLevel'\ncluster = 3", {}, "column's name"),
        ("[models.a]\nmodel = 'TwoLevel'\npriors.tau = 0.5", {}, "Write a prior as"),
        ("[models.a]\nmodel = 'TwoLevel'", {"cluster": "alloc"}, "would use the cluster"),
        ("[models.a]\nmodel = 'TwoLevel'", {"select": True}, "select = true"),
        ("[models.a", {}, "not valid TOML"),
        ("", {}, "needs a table"),
    ],
)
def test_bad_model_sets_are_refused(bcg, tmp_path, text, options, message):
    (tmp_path / "set.toml").write_text(text)
    with pytest.raises(bm.InputError, match=message):
        bm.analyze(bcg, models=tmp_path / "set.toml", **options)


def test_json_output_stands_alone_and_its_call_reproduces_it(bcg, tmp_path, capsys):
    bcg.frame.to_csv(tmp_path / "my trials.csv", index=False)
    assert (
        main(
            [
                "analyze",
                str(tmp_path / "my trials.csv"),
                "--measure",
                "RR",
                "--models",
                QUICK,
                "--json",
            ]
        )
        == 0
    )
    first = json.loads(capsys.readouterr().out)
    assert main(shlex.split(first["call"])[1:]) == 0
    assert json.loads(capsys.readouterr().out) == first
    assert first["comparison"][0]["risk_ratio"] == pytest.approx(0.49, abs=0.02)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--dataset", "bgc"], "Did you mean 'bcg'"),
        (["absent.csv"], "absent.csv"),
        (["--dataset", "bcg", "--cluster", "site"], "no column 'site'"),
        (["--dataset", "bcg", "--moderators", "ablat +"], "formula"),
        (["--dataset", "bcg", "--select"], "there are none"),
        (["--dataset", "bcg", "--models", "absent.toml"], "no model set"),
        (["--dataset", "bcg", "--correlation", "0.5"], "needs --cluster"),
        (["--dataset", "bcg", "--seed", "-1"], "seed"),
    ],
)
def test_bad_input_gives_one_message_and_no_output(tmp_path, capsys, words, message):
    assert main(["analyze", *words, "--out", str(tmp_path / "out")]) == 2
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert message in printed.err
    assert not (tmp_path / "out").exists()


@pytest.mark.long
def test_an_assumed_correlation_reaches_the_models(schools, capsys):
    words = "analyze --dataset konstantopoulos2011 --cluster district --correlation 0.5 --seed 1"
    assert main([*words.split(), "--json"]) == 0
    models = json.loads(capsys.readouterr().out)["models"]
    fit = bm.FixedEffect(schools.with_correlation(cluster="district", rho=0.5)).fit(seed=1)
    assert models["fixed"]["predictive"]["sd"] == fit.predictive().sd
    assert "mixture" not in models


def test_the_default_analysis_needs_no_pytensor_and_gives_no_warning(tmp_path):
    script = (
        "import sys; from bayesmeta.cli import main\n"
        f"status = main('analyze --dataset bcg --seed 1 --out'.split() + [{str(tmp_path)!r}])\n"
        "assert status == 0 and 'pytensor' not in sys.modules"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, cwd=SETS.parent
    )
    assert done.returncode == 0, done.stderr
    assert "warning" not in done.stderr.lower()
    assert "pooled risk ratio is 0.48" in " ".join(done.stdout.split())
    assert (tmp_path / "report.html").exists()


def test_importing_loads_nothing_heavy():
    heavy = "pymc pytensor arviz numba matplotlib xarray formulaic rich scipy.stats scipy.optimize"
    script = (
        f"import sys, bayesmeta; print([name for name in {heavy.split()} if name in sys.modules])"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, cwd=SETS.parent
    )
    assert done.stdout.strip() == "[]"


def test_a_bundled_model_set_is_found_by_name_unless_a_file_has_it(bcg, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert set(bm.analyze(bcg, models="quick", seed=1).fits) == {"fixed", "two-level"}
    frame = bcg.frame[["yi", "vi"]].assign(set=1)
    many = bm.fit_many(frame, by="set", models="quick", workers=1, progressbar=False)
    assert set(many["model"]) == {"fixed", "two-level"}
    with pytest.raises(bm.InputError, match=r"one of these names: .*karabatsos-16"):
        bm.analyze(bcg, models="karabatsos")
    with pytest.raises(bm.InputError, match=r"'karabatsos-16' needs moderators=.* and cluster="):
        bm.analyze(bcg, models="karabatsos-16")
    Path("quick").write_text('[models.mine]\nmodel = "TwoLevel"')
    assert list(bm.analyze(bcg, models="quick", seed=1).fits) == ["mine"]


def test_a_slow_model_that_is_never_reported_is_cut_short_and_says_so(tmp_path):
    rng = np.random.default_rng(0)
    v = np.r_[1e-6, 1e-6, rng.uniform(0.005, 0.05, 38)]
    studies = bm.read_studies(pd.DataFrame({"yi": rng.normal(0, np.sqrt(0.09 + v)), "vi": v}))
    with pytest.warns(bm.ConvergenceWarning) as caught:
        analysis = bm.analyze(studies, seed=1, draws=300)
    assert any("'mixture' model has not converged" in str(x.message) for x in caught)
    assert all("only for comparison" in str(x.message) for x in caught)
    cut, smooth = analysis.fits["mixture"], analysis.fits["smooth mixture"]
    assert cut.sweeps <= BRIEF_SWEEPS
    assert not cross_validate(cut, None, None).table["refitted"].any()
    assert (smooth.converged, smooth.settings.brief) == (True, False)
    assert "not converged" in str(analysis).lower()
    assert max(map(len, str(analysis).splitlines())) <= 100
    assert "'mixture' has" not in analysis.reading
    cut.save(tmp_path / "cut.nc")
    with pytest.warns(bm.ConvergenceWarning, match="only for comparison"):
        loaded = bm.load(tmp_path / "cut.nc")
    assert (loaded.settings, loaded.sweeps) == (cut.settings, cut.sweeps)
    assert not cross_validate(loaded, None, None).table["refitted"].any()


def test_the_call_with_your_own_priors_runs_again(bcg):
    few = bcg.subset(np.arange(13) < 4)
    analysis = bm.analyze(few, priors={"tau": bm.Prior("HalfNormal", sigma=0.123456)}, seed=1)
    again = eval(analysis.call, {"bm": bm, "studies": few})
    assert again.reading == analysis.reading
    assert again.fits[again.headline].model.priors["tau"].record()["sigma"] == 0.123456
