from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import bayesmeta as bm
from bayesmeta.batch import estimates
from bayesmeta.cli import main

MODEL_SETS = Path(__file__).parents[2] / "models"


def run(frame, **options):
    return bm.fit_many(frame, **{"by": "gene", "seed": 1, "workers": 1} | options)


def test_one_row_for_each_group_and_model(library):
    table = run(library(3), models=["two-level", "fixed"], moderators="dose", measure="SMD")
    assert list(table.columns[:4]) == ["gene", "model", "k", "mu"]
    assert table["gene"].tolist() == ["g0000", "g0000", "g0001", "g0001", "g0002", "g0002"]
    assert table["model"].tolist() == ["two-level", "fixed"] * 3
    assert table.notna().all().all()
    assert (table["beta[dose]_lower"] < table["beta[dose]_upper"]).all()
    assert set(table["measure"]) == {"SMD"}
    assert set(table["error"]) == set(table["warnings"]) == {""}


def test_a_row_is_the_ordinary_fit_of_the_sorted_group(library):
    frame = library(2)
    row = run(frame, cluster="lab", scores=True, draws=300, chains=2).iloc[1]
    studies = bm.read_studies(frame[frame["gene"] == "g0001"].sort_values(["yi", "vi"]))
    fit = bm.ThreeLevel(studies, cluster="lab").fit(seed=row["seed"], draws=300, chains=2)
    expected = bm.compare([fit]).iloc[0]
    for name in ("mu", "mu_lower", "tau", "pred_upper", "dm", "elpd", "elpd_se"):
        assert row[name] == pytest.approx(expected[name], rel=1e-12)
    assert (row["model"], row["sampler"]) == ("three-level", "exact")


def test_results_depend_neither_on_order_nor_on_other_groups(library):
    frame = library(3)
    frame.loc[1, ["yi", "vi"]] = frame.loc[0, ["yi", "vi"]]
    options = {"models": ["two-level", "dependent"], "cluster": "lab", "moderators": "dose"}
    table = run(frame, **options)
    shuffled = frame.sample(frac=1, random_state=1)
    assert_frame_equal(run(shuffled, **options), table, check_exact=True)
    assert_frame_equal(run(frame[16:], **options), table[4:].reset_index(drop=True))
    assert table["seed"].nunique() == 3
    reseeded = run(frame, **options, seed=2)
    assert (reseeded["seed"] != table["seed"]).all()
    assert_frame_equal(reseeded.drop(columns="seed"), table.drop(columns="seed"), check_exact=True)


def test_a_sampled_row_follows_its_seed_and_not_the_order_of_the_rows(library):
    frame = library(1)
    first, shuffled, reseeded = (
        run(rows, models=["smooth mixture"], seed=seed)["mu"][0]
        for rows, seed in ((frame, 1), (frame[::-1], 1), (frame, 2))
    )
    assert first == shuffled != reseeded


def test_a_drawn_seed_is_reported(library):
    table = run(library(1), cluster="lab", seed=None)
    assert_frame_equal(run(library(1), cluster="lab", seed=table.attrs["seed"]), table)


def test_bad_groups_get_rows_and_stop_nothing(library):
    frame = library(4)
    frame.loc[2, "vi"] = -1
    frame.loc[frame["gene"] == "g0001", "dose"] = 3
    frame.loc[17, "yi"] = np.nan
    with pytest.warns(bm.InputWarning) as caught:
        table = run(frame, moderators="dose")
    assert [str(w.message)[:24] for w in caught] == [
        "2 of 4 analyses failed; ",
        "1 of 4 analyses gave war",
    ]
    assert "'vi'" in table["error"][0]
    assert "same in every study" in table["error"][1]
    assert "Left out row 2" in table["warnings"][2]
    assert table["k"].tolist() == [pd.NA, 8, 7, 8]
    assert table["converged"].tolist() == table["mu"].notna().tolist() == [False, False, True, True]


def test_an_unexpected_error_is_a_row_too(library, monkeypatch):
    monkeypatch.setattr(estimates, "from_quadrature", lambda *_: 1 / 0)
    with pytest.warns(bm.InputWarning, match="failed"):
        assert run(library(1))["error"][0].startswith("ZeroDivisionError")


def test_short_chains_are_flagged(library):
    with pytest.warns(bm.ConvergenceWarning, match="2 of 2 analyses did not converge"):
        table = run(library(2), models="smooth mixture", draws=50, chains=2)
    assert not table["converged"].any()
    assert table["warnings"].str.contains("ESS").all()
    assert table["mu"].notna().all()


def test_a_model_set_gives_names_priors_and_selection(library):
    table = run(library(1), models=MODEL_SETS / "heterogeneity-priors.toml").set_index("model")
    assert table["tau_upper"]["half-normal"] < table["tau_upper"]["uniform"]
    frame, path = library(1), str(MODEL_SETS / "moderators.toml")
    table = run(frame, models=path, moderators="dose").set_index("model")
    assert table["included[dose]"].notna().tolist() == [False, False, True, False]


def test_each_group_names_its_baseline_category(library):
    frame = library(2).assign(arm=[*"aabbccaa", *"bbccbbcc"])
    assert run(frame, moderators="arm")["baseline"].tolist() == ["arm: a", "arm: b"]


def test_several_keys_index_levels_and_raw_summaries():
    counts = {"ai": [4, 6, 3, 9] * 2, "n1i": 100, "ci": [11, 29, 8, 12] * 2, "n2i": 110}
    frame = pd.DataFrame({"review": 7, "outcome": [*"bbbbaaaa"], **counts}).set_index("review")
    table = run(frame.reset_index(), by=["review", "outcome"], measure="RR", models="fixed")
    assert table[["review", "outcome"]].to_numpy().tolist() == [[7, "a"], [7, "b"]]
    pooled = bm.frequentist.pool(bm.effect_sizes(frame[:4].reset_index(), "RR"), method="FE")
    assert table["mu"].tolist() == pytest.approx([pooled.mu] * 2, abs=1e-3)
    assert_frame_equal(run(frame, by=["review", "outcome"], measure="RR", models="fixed"), table)


def test_a_file_keeps_codes_apart_and_names_its_own_rows(tmp_path):
    rows = [f"{code},{y},0.1" for code in ("1.1", "1.10") for y in (0.1, 0.5, 0.2)]
    (tmp_path / "long.csv").write_text("\n".join(["analysis,yi,vi", *rows, "1.10,0.3,-1"]))
    with pytest.warns(bm.InputWarning):
        table = run(tmp_path / "long.csv", by="analysis")
    assert table["analysis"].tolist() == ["1.1", "1.10"]
    assert "row 8 of the file" in table["error"][1]


def test_a_revman_export_is_split_by_outcome_without_its_totals(tmp_path):
    (tmp_path / "review.csv").write_text(
        "Comparison Number,Outcome Number,Subgroup Number,Name,Data Type,Effect Measure,"
        "Effect Estimate,SE,CI Start,CI End,df\n"
        + "".join(
            f"1,{n},0,Relapse,IV,Hazard Ratio,0.5,,0.38,0.66,1\n"
            f"1,{n},0,Bell,,,0.5,0.2,0.34,0.74,\n1,{n},0,Cole,,,0.5,0.2,0.34,0.74,\n"
            for n in (1, 2)
        )
    )
    table = run(tmp_path / "review.csv", by=["Comparison Number", "Outcome Number"], models="fixed")
    assert table[["k", "measure"]].to_numpy().tolist() == [[2, "HR"]] * 2
    assert np.exp(table["mu"]).tolist() == pytest.approx([0.5, 0.5])


def test_the_csv_holds_no_formula(library, tmp_path):
    table = run(library(1).assign(gene="=1+1"), out=tmp_path)
    assert (table["gene"][0], pd.read_csv(tmp_path / "results.csv")["gene"][0]) == ("=1+1", "'=1+1")


def test_a_matrix_for_one_group_is_refused(library, tmp_path):
    (tmp_path / "set.toml").write_text('[models.a]\nmodel = "Dependent"\nrelated = [[0]]')
    with pytest.raises(bm.InputError, match="related cannot apply"):
        run(library(1), models=tmp_path / "set.toml")


def test_draws_without_a_sampled_model_are_not_silently_ignored(library):
    with pytest.warns(bm.InputWarning, match="leave draws out"):
        run(library(1), draws=100)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "gen"}, "Did you mean 'gene'"),
        ({"by": []}, "by must be"),
        ({"by": 3}, "by must be"),
        ({"models": "twolevel"}, "Did you mean 'two-level'"),
        ({"models": bm.TwoLevel}, "models must be"),
        ({"models": "absent.toml"}, "no model set"),
        ({"models": "three-level"}, "needs cluster"),
        ({"models": "two-level", "cluster": "lab"}, "would use the cluster"),
        ({"moderators": "doze"}, "No group can be analysed.*Did you mean 'dose'"),
        ({"moderators": "gene"}, "defines the groups"),
        ({"effect": "beta"}, "no column 'beta'"),
        ({"efect": "yi"}, "Did you mean 'effect'"),
        ({"sheet": 1}, "does not apply"),
        ({"covariance": np.eye(3)}, "covariance cannot apply"),
        ({"workers": 0}, "workers must be"),
        ({"client": "tcp://127.0.0.1:1"}, "its own workers"),
        ({"client": 3, "workers": None}, "client must be|needs Dask"),
        ({"seed": -1}, "seed must be"),
        ({"scores": "yes"}, "scores must be"),
    ],
)
def test_bad_options_are_one_error_and_write_nothing(library, tmp_path, options, message):
    with pytest.raises(bm.InputError, match=message):
        run(library(120, k=3), out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_bad_keys(library):
    frame = library(2)
    for table, by, message in [
        (frame.assign(gene=frame["gene"].mask(frame.index == 3)), "gene", "no value in row 4"),
        (frame.assign(gene=[1] * 8 + ["1"] * 8), "gene", "differ in type"),
        (frame.rename(columns={"gene": "model"}), "model", "of their own"),
        (frame[:0], "gene", "empty"),
        ([1, 2], "gene", "path or a pandas DataFrame"),
    ]:
        with pytest.raises(bm.InputError, match=message):
            run(table, by=by)


def test_the_command_takes_a_likelihood_and_priors(tmp_path):
    frame = pd.DataFrame({"ai": [1, 2, 5, 1], "n1i": 60, "ci": [3, 4, 9, 1], "n2i": 50, "set": "a"})
    frame.to_csv(tmp_path / "counts.csv", index=False)
    options = "--by set --measure OR --likelihood exact --priors published --workers 1 --out"
    assert main(["batch", str(tmp_path / "counts.csv"), *options.split(), str(tmp_path / "o")]) == 0
    studies = bm.read_studies(frame, measure="OR")
    alone = bm.TwoLevel(studies, likelihood="exact", priors="published").fit(seed=1).summary()
    row = pd.read_csv(tmp_path / "o" / "results.csv").iloc[0]
    assert [row["mu"], row["tau"]] == pytest.approx([alone["mean"]["mu"], alone["median"]["tau"]])
