"""Further groupings, shared controls and robust errors in analyses, batches and the command."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

import bayesmeta as bm
from bayesmeta.analysis.cross_checks import cross_check
from bayesmeta.analysis.report.methods import methods
from bayesmeta.cli import main
from bayesmeta.plot.parameter_plots import with_priors
from bayesmeta.util.errors import without_input_warnings
from tests.support import studies

SPECIES = list("abcdefgh")
TREE = pd.DataFrame(0.5 ** abs(np.subtract.outer(*[np.arange(8)] * 2)), SPECIES, SPECIES)
ARMS = pd.DataFrame(
    {"centre": [1, 1, 2, 3, 3, 4], "ai": [30, 22, 41, 18, 25, 33], "n1i": 100, "n2i": 100}
).assign(ci=[45, 45, 50, 38, 38, 36])


@pytest.fixture(scope="module")
def frame(evenly):
    """Twelve papers crossed with eight species, which differ more than the papers do."""
    rng, paper, species = np.random.default_rng(1), np.arange(48) // 4, np.arange(48) * 3 % 7
    species[::9] = 7
    y = 0.3 * evenly(12)[paper] + evenly(8)[species] + 0.2 * rng.permutation(evenly(48))
    return pd.DataFrame({"yi": y, "vi": 0.02, "paper": paper, "species": np.take(SPECIES, species)})


def test_the_command_reports_the_multilevel_model_with_a_matrix_from_a_file(
    frame, tmp_path, capsys
):
    frame.to_csv(tmp_path / "effects.csv", index=False)
    TREE.iloc[::-1, ::-1].to_csv(tmp_path / "tree.csv")
    words = [
        "analyze",
        str(tmp_path / "effects.csv"),
        "--cluster",
        "paper",
        "--seed",
        "1",
        "--json",
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bm.ConvergenceWarning)  # Short chains keep the test quick.
        assert main([*words, "--draws", "50", "--related", f"species={tmp_path / 'tree.csv'}"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["models"]["multilevel"]["model"].startswith("Multilevel(cluster='paper', related")
    checks = {row["method"]: row for row in found["cross_checks"]}
    alone = bm.frequentist.multilevel(frame, cluster="paper", related={"species": TREE})
    assert checks["REML, multilevel"]["mu_lower"] == pytest.approx(alone.ci[0])
    assert any(note.startswith("No REML, robust cross-check") for note in found["notes"])
    # Only the exact fits have converged, so one that lacks the species is reported.
    assert "The model ignores 'species', so its credible interval" in found["reading"]


def test_the_reading_gives_each_level_its_share(frame):
    analysis = bm.analyze(frame, cluster="paper", groups=["species"], seed=1)
    assert analysis.headline == "multilevel"
    shares = analysis.fits["multilevel"].heterogeneity().table["estimate"]
    assert shares["between species"] > 70
    assert f"% by paper, {shares['between species']:.0f}% by species and " in analysis.reading
    assert "in clusters that are also grouped by 'species'" in analysis.reading
    assert "allows for the clusters but no other grouping" in analysis.reading
    assert "The model ignores" not in analysis.reading
    assert "groups=['species']" in analysis.call
    assert "tau_group[species]" in with_priors(analysis.fits["multilevel"])
    assert "cannot" not in analysis.fits["multilevel"].heterogeneity().reading


def test_the_shares_of_confounded_groupings_are_put_down_to_the_priors(frame):
    with pytest.warns(bm.InputWarning):
        model = bm.Multilevel(frame.assign(row=range(48)), cluster="paper", groups=["row"])
    assert "Only the priors divide it" in model.fit(seed=1).heterogeneity().reading


def test_the_clustered_cross_check_has_robust_errors():
    data = studies("assink2016")
    results, _ = cross_check(data, None, "cluster")
    assert (
        results["REML, robust"].ci
        == bm.frequentist.multilevel(data, cluster="cluster", robust=True).ci
    )
    assert results["REML, robust"].ci != results["REML, three-level"].ci
    assert "REML, multilevel" not in results
    assert "REML, robust" not in cross_check(data, None, None)[0]
    notes = cross_check(data.subset(data.frame["cluster"] <= 4), None, "cluster")[1]
    assert any(x.startswith("REML, robust") and "degrees of freedom" in x for x in notes)


def test_shared_controls_reach_the_command_the_methods_and_a_batch(tmp_path, capsys):
    ARMS.to_csv(tmp_path / "arms.csv", index=False)
    words = ["analyze", str(tmp_path / "arms.csv"), "--measure", "RR", "--priors", "scaled"]
    assert main([*words, "--shared-control", "centre", "--json"]) == 0
    shared = bm.read_studies(ARMS, measure="RR").with_shared_control(group="centre")
    analysis = bm.analyze(shared, priors="scaled", seed=1)
    expected = analysis.comparison.loc["two-level", "mu_lower"]
    rows = {row["model"]: row for row in json.loads(capsys.readouterr().out)["comparison"]}
    assert rows["two-level"]["mu_lower"] == pytest.approx(expected)
    assert "Across 6 effects in 4 clusters" in analysis.reading
    assert "independent studies" not in analysis.reading
    assert list(analysis.cross_checks) == ["REML, three-level", "REML, robust"]
    assert "Effects with the same centre shared a control arm" in methods(analysis).paragraph
    long = pd.concat([ARMS.iloc[::-1].assign(outcome="a"), ARMS.iloc[1:4].assign(outcome="b")])
    options = {"by": "outcome", "measure": "RR", "workers": 1}
    table, plain = (bm.fit_many(long, **options, shared_control=x) for x in ("centre", ()))
    assert table["mu_lower"][0] == pytest.approx(expected, abs=1e-3)
    assert plain["mu_lower"][0] != pytest.approx(expected, abs=1e-3)
    assert (table["mu_lower"][1], table["warnings"][1]) == (plain["mu_lower"][1], "")


def test_a_batch_takes_groupings_and_the_clustered_mixtures(frame):
    options = {"by": "outcome", "cluster": "paper", "workers": 1, "seed": 1}
    long = frame.assign(outcome="a")
    table = bm.fit_many(long, **options, groups=["species"])
    assert (list(table["model"]), list(table["sampler"])) == (["multilevel"], ["metropolis"])
    names = ["three-level", "clustered mixture", "mixture of clusters"]
    others = bm.fit_many(long, **options, models=names)
    assert others["converged"].all()
    assert (others["mu_sd"] < table["mu_sd"][0] / 1.5).all()  # They take the species for noise.
    with pytest.raises(bm.InputError, match="None of these models would use the groups"):
        bm.fit_many(long, **options, models=names, groups=["species"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": ["species"]}, r"groups= \(--groups\) needs cluster="),
        ({"cluster": "paper", "groups": ["specie"]}, "Did you mean 'species'"),
        ({"cluster": "paper", "groups": ["species"], "models": "x.toml"}, "write groups in its"),
    ],
)
def test_groupings_that_would_be_ignored_are_refused(frame, options, message):
    with pytest.raises(bm.InputError, match=message):
        bm.analyze(frame, **options)


def test_sparse_counts_with_groupings_keep_the_normal_likelihood():
    from bayesmeta.analysis.variant import choose_variant

    with without_input_warnings():
        sparse = bm.read_studies(ARMS.assign(ai=[0, 1, 2, 0, 1, 3], ci=2), measure="OR")
    assert choose_variant(sparse, "centre").likelihood == "exact"
    variant = choose_variant(sparse, "centre", grouped=True)
    assert variant.likelihood == "normal"
    assert "takes no groupings beside the cluster" in variant.reasons[0]
    shared = choose_variant(sparse.with_shared_control(group="centre"))
    assert "takes no correlated sampling errors" in shared.reasons[0]
