"""Which likelihood and priors an analysis reports, and what it says of them."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from support import studies, table

import bayesmeta as bm
from bayesmeta.analysis.interpretation import Size
from bayesmeta.analysis.variant import choose_variant
from bayesmeta.cli import main
from bayesmeta.models.conflict import conflicts
from bayesmeta.models.published import source_for
from benchmarks.reading_checks import faults

pytestmark = pytest.mark.filterwarnings("ignore:Added 0.5")

FOUR = pd.DataFrame(
    {"ai": [0, 2, 5, 1], "n1i": [30, 50, 120, 25], "ci": [3, 4, 9, 1], "n2i": [30, 48, 118, 25]}
)
LIMITS = ["mean", "lower", "upper"]


def trials(treated, control=12, n=400, measure="OR"):
    frame = pd.DataFrame({"ai": treated, "n1i": n, "ci": control, "n2i": n})
    return bm.read_studies(frame, measure=measure)


def estimates(y, v=0.04, measure="SMD", **columns):
    return bm.read_studies(pd.DataFrame({"yi": y, "vi": v, **columns}), measure=measure)


def analyze(data, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=bm.InputWarning)
        return bm.analyze(data, seed=1, **options)


@pytest.fixture(scope="module")
def four():
    with pytest.warns(bm.InputWarning, match="Added 0.5"):
        return analyze(bm.read_studies(FOUR, measure="OR"))


@pytest.mark.parametrize(
    ("treated", "suffix", "words"),
    [
        ([0, 9, 9, 9], ", exact, published priors", "In 1 of the 4 studies there is a zero cell"),
        ([400, 9, 9, 9], ", exact, published priors", "a zero cell"),
        ([4, 4, 9, 9], ", exact, published priors", "In 2 of the 4 studies there is a count below"),
        ([4, 5, 9, 9], ", published priors", "With only 4 studies"),
        ([9] * 10, ", published priors", "Turner et al., from Cochrane reviews of health care"),
        ([9] * 11, "", ""),
        ([0] + [9] * 19, ", exact, published priors", "only 20 studies of sparse counts"),
        ([0] + [9] * 20, ", exact", "the counts themselves were modelled"),
        ([0] * 21, ", exact, published priors", "on one side at most"),
    ],
)
def test_the_rule(treated, suffix, words):
    chosen = choose_variant(trials(treated), Size(len(treated)))
    assert chosen.suffix == suffix
    assert words in " ".join(chosen.reasons)
    assert len(chosen.reasons) == suffix.count(",")


def test_a_risk_ratio_of_common_events_points_to_the_odds_ratio():
    common, rare = (
        choose_variant(trials([0, 9, 9], n=n, measure="RR"), Size(3)) for n in (20, 900)
    )
    assert (common.likelihood, rare.likelihood) == ("normal", "exact")
    assert "measure='OR'" in common.reasons[0]
    assert "measure='OR'" not in rare.reasons[0]


def test_clusters_count_in_place_of_their_effects():
    chosen = choose_variant(estimates(np.linspace(0, 1, 40)), Size(40, 6))
    assert chosen.reasons[0].startswith("With only 6 clusters")


def test_four_studies_with_a_zero_cell(four):
    assert four.headline == "two-level, exact, published priors"
    assert list(four.fits) == ["fixed", "two-level", four.headline]
    own = bm.TwoLevel(four.studies, likelihood="exact", priors="published").fit(seed=2)
    row = four.comparison.loc[four.headline, ["mu", "mu_lower", "mu_upper"]]
    assert list(row) == pytest.approx(list(own.summary().loc["mu", LIMITS]))
    assert all(words in four.reading for words in ("zero cell", "With only 4 studies"))
    assert not any(words in four.reading for words in ("Try priors", "allow for"))
    assert "scaled default priors" in four.sensitivity.table.index
    assert faults(four) == []


def test_the_models_under_the_present_names_keep_their_defaults(four):
    plain = analyze(four.studies, priors="scaled", likelihood="normal")
    assert list(plain.fits) == ["fixed", "two-level"]
    assert plain.headline == "two-level"
    pd.testing.assert_frame_equal(
        pd.DataFrame(plain.comparison), four.comparison.loc[plain.comparison.index]
    )
    assert "Try priors='published'" in plain.reading
    assert "published priors" in plain.sensitivity.table.index
    assert "priors='scaled', likelihood='normal'" in plain.call


def test_scores_of_counts_never_stand_beside_those_of_estimates(four):
    assert four.comparison.loc[four.headline, ["dm", "elpd", "p_worse"]].isna().all()
    [row] = four.to_dict()["comparison_of_counts"]
    assert row["elpd"] == pytest.approx(four.fits[four.headline].loo().elpd)
    counted, others = repr(four).split("Models of the counts")[1].split("Models of the estimates")
    assert four.headline in counted
    assert four.headline not in others
    assert len(bm.plot.comparison(four).containers[0]) == 2
    with pytest.raises(bm.InputError, match="do not compare"):
        bm.plot.comparison(four.fits)


def test_without_a_measure_nothing_is_added():
    analysis = analyze(estimates([0.1, 0.3, 0.6], measure=None))
    assert analysis.headline == "two-level"
    assert "depends on the prior" in analysis.reading
    assert "or state the measure to get a published one" in analysis.reading


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"likelihood": "exact"}, "counts"),
        ({"likelihood": "poisson"}, "Choose from: normal, exact"),
        ({"priors": "flat"}, "Choose from: scaled, published"),
        ({"priors": "published", "models": "models/quick.toml"}, "With a model set"),
    ],
)
def test_an_override_that_cannot_hold_is_refused(options, message):
    with pytest.raises(bm.InputError, match=message):
        analyze(estimates([0.1, 0.3, 0.6], measure="OR"), **options)


def test_priors_of_ones_own_are_reported():
    priors = {"tau": bm.Prior("HalfNormal", sigma=0.1)}
    analysis = analyze(estimates([0.1, 0.3, 0.6]), priors=priors)
    assert analysis.headline == "two-level, own priors"
    assert analysis.fits[analysis.headline].model.priors["tau"] == priors["tau"]
    assert "Try priors" not in analysis.reading


@pytest.mark.parametrize(
    ("y", "measure", "conflict"),
    [
        ([-5.2, -5, -4.6, -4.9], "IRLN", False),
        ([-9, -5, -1, -3], "IRLN", True),
        ([0.2, 0.9, 1.4, -0.3], "SMD", False),
        ([7.9, 8, 8.1, 8.2], "SMD", True),
    ],
)
def test_effects_beyond_the_published_priors_are_a_caution(y, measure, conflict):
    assert ("published priors allow for" in analyze(estimates(y, measure=measure)).reading) == (
        conflict
    )


def test_a_spread_that_a_moderator_explains_is_no_conflict():
    data, x = estimates([-9, -8.9, -1, -1.1], measure="IRLN"), np.array([[0], [0], [1], [1]])
    assert conflicts(source_for(data), data)
    assert not conflicts(source_for(data), data, x)


def test_sparse_trials_get_a_shape_from_their_counts(tmp_path):
    analysis = analyze(bm.read_studies(table("nielweise2007"), measure="OR"), out=tmp_path)
    assert analysis.headline == "two-level, exact, published priors"
    assert "smooth mixture, exact, published priors" in analysis.fits
    assert "finds one mode" in analysis.reading
    assert faults(analysis) == []
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("Models of the counts", "Turner, Jackson", "zero cell"))


def test_many_large_trials_keep_the_plain_models():
    assert choose_variant(studies("hackshaw1998"), Size(37)).suffix == ""
    assert choose_variant(bm.datasets.load("bcg"), Size(13)).suffix == ""


@pytest.mark.parametrize(
    ("flags", "headline"),
    [
        (["--likelihood", "normal"], "two-level, published priors"),
        (["--priors", "scaled"], "two-level, exact"),
    ],
)
def test_the_flags_override(tmp_path, capsys, flags, headline):
    FOUR.to_csv(tmp_path / "four.csv", index=False)
    assert main(["analyze", str(tmp_path / "four.csv"), "--measure", "OR", "--json", *flags]) == 0
    assert json.loads(capsys.readouterr().out)["headline"] == headline
