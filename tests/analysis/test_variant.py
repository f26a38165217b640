"""Which likelihood and priors an analysis reports, and what it says of them."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support import studies, table

import bayesmeta as bm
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
        ([0, 4, 4, 9], ", exact, published priors", "a count below 5 (a zero cell in 1)"),
        ([400, 9, 9, 9], ", exact, published priors", "a zero cell"),
        ([4, 4, 9, 9], ", exact, published priors", "In 2 of the 4 studies there is a count below"),
        ([4, 5, 9, 9], ", published priors", "With only 4 studies"),
        (
            [9] * 10,
            ", published priors",
            "Cochrane reviews, over all settings (Turner",
        ),
        ([9] * 11, "", ""),
        ([0] + [9] * 19, ", exact, published priors", "only 20 studies of sparse counts"),
        ([0] + [9] * 20, ", exact", "the counts themselves were modelled"),
        ([0] * 21, ", exact, published priors", "do not bound the effect on both sides"),
    ],
)
def test_the_rule(treated, suffix, words):
    chosen = choose_variant(trials(treated))
    assert chosen.suffix == suffix
    assert words in " ".join(chosen.reasons)
    assert len(chosen.reasons) == suffix.count(",")


def test_a_risk_ratio_of_common_events_points_to_the_odds_ratio():
    common, rare = (choose_variant(trials([0, 9, 9], n=n, measure="RR")) for n in (20, 900))
    assert (common.likelihood, rare.likelihood) == ("normal", "exact")
    assert "measure='OR'" in common.reasons[0]
    assert "measure='OR'" not in rare.reasons[0]


def test_clusters_count_in_place_of_their_effects():
    chosen = choose_variant(estimates(np.linspace(0, 1, 40), c=np.arange(40) % 6), "c")
    assert chosen.reasons[0].startswith("With only 6 clusters")


def test_four_studies_with_a_zero_cell(four):
    assert four.headline == "two-level, exact, published priors"
    assert list(four.fits) == ["fixed", "two-level", four.headline]
    own = bm.TwoLevel(four.studies, likelihood="exact", priors="published").fit(seed=2)
    row = four.comparison.loc[four.headline, ["mu", "mu_lower", "mu_upper"]]
    assert list(row) == pytest.approx(list(own.summary().loc["mu", LIMITS]))
    assert all(words in four.reading for words in ("zero cell", "With only 4 studies"))
    assert not any(words in four.reading for words in ("Try priors", "allows for"))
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
    assert len(bm.plot.comparison(four, ax=Figure().add_subplot()).containers[0]) == 2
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
    ],
)
def test_effects_beyond_the_published_priors_are_a_caution(y, measure, conflict):
    assert ("published prior allows for" in analyze(estimates(y, measure=measure)).reading) == (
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
    assert "same likelihood and priors" in analysis.reading
    assert "Among those, " in analysis.reading
    assert faults(analysis) == []
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("Models of the counts", "Turner, Jackson", "zero cell"))


def test_many_large_trials_keep_the_plain_models():
    assert choose_variant(studies("hackshaw1998")).suffix == ""
    assert choose_variant(bm.datasets.load("bcg")).suffix == ""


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


def test_studies_without_events_are_not_counted_as_information():
    alone = analyze(trials([2, 18, 1], [12, 6, 3], 100))
    padded = analyze(trials([2, 18, 1] + [0] * 19, [12, 6, 3] + [0] * 19, 100), draws=300)
    assert padded.headline == alone.headline == "two-level, exact, published priors"
    shares = [x.fits[x.headline].heterogeneity().table.iloc[0] for x in (alone, padded)]
    assert list(shares[0]) == pytest.approx(list(shares[1]), abs=0.01)
    assert "In 19 of the 22 rows nobody had the event" in padded.reading
    assert "so few informative studies (3)" in padded.reading
    assert "informative" not in alone.reading
    assert "nobody" not in alone.reading
    assert "only 3 studies with informative counts" in (
        bm.TwoLevel(padded.studies, likelihood="exact").note_on_priors()
    )


@pytest.mark.parametrize(
    ("treated", "control", "words"),
    [
        ([0, 0, 0], 0, "The counts say nothing about the odds ratio"),
        ([400, 400, 400], 400, "The counts say nothing about the odds ratio"),
        ([0, 0, 0], 4, "only from above, so the estimate and its lower limit"),
        ([3, 0, 400], [0, 0, 7], "only from below, so the estimate and its upper limit"),
    ],
)
def test_counts_that_leave_the_mean_to_the_prior_say_so_first(treated, control, words):
    data = trials(treated, control)
    analysis = analyze(data)
    assert words in analysis.reading.partition("Across")[0]
    assert not any(x in analysis.reading for x in ("I²", "on average", "very wide"))
    assert words in analysis.fits[analysis.headline].map_prior().reading
    assert any(note.startswith("No exact ML") for note in analysis.notes)
    with pytest.raises(bm.InputError, match="cannot show a trend"):
        analysis.fits[analysis.headline].small_study_effects()
    scaled = bm.TwoLevel(data, likelihood="exact")
    assert words in scaled.caveat()
    assert ("very wide" in scaled.caveat()) == ("only from" in words)
    with pytest.warns(bm.InputWarning):
        batch = bm.fit_many(
            data.frame[["ai", "n1i", "ci", "n2i"]].assign(g=1),
            **{"by": "g", "measure": "OR", "likelihood": "exact", "workers": 1},
        )
    assert words in batch["warnings"][0]


def test_counts_on_both_sides_need_no_caveat(four):
    assert four.fits[four.headline].model.caveat() == ""
    assert four.reading.startswith("Across 4 studies")


def test_a_category_without_events_is_left_to_the_prior():
    frame = trials([0, 0, 0, 0, 5, 8], [0, 0, 3, 4, 15, 17]).frame[["ai", "n1i", "ci", "n2i"]]
    data = bm.read_studies(frame.assign(g=list("aabbcc")), measure="OR")
    said = bm.TwoLevel(data, moderators="g", likelihood="exact").caveat()
    assert "is 'a', the effect rests on the prior, because the counts say nothing" in said
    assert "is 'b', the effect rests on the prior, because the counts bound it on one" in said
    assert "'c'" not in said


def test_agreement_is_judged_on_the_counts_that_are_modelled(four):
    data = bm.read_studies(table("nielweise2007"), measure="OR")
    normal, exact = (bm.TwoLevel(data, likelihood=x).fit(seed=1) for x in ("normal", "exact"))
    assert "no sign of true differences" in normal.heterogeneity().reading
    assert "no sign of true differences" not in exact.heterogeneity().reading
    assert "no sign of real differences" in four.reading


def test_exact_maximum_likelihood_checks_an_exact_headline(four):
    own = bm.frequentist.pool(four.studies, method="ML", likelihood="exact")
    assert four.cross_checks["exact ML"].mu == own.mu
    assert "exact ML" not in analyze(four.studies, likelihood="normal").cross_checks


@pytest.mark.parametrize("shift", [-20, -0.5])
def test_a_large_difference_is_not_pulled_towards_zero(shift):
    arms = {"m1i": shift + np.array([0, 0.2, -0.2]), "m2i": 0, "sd1i": 1, "sd2i": 1}
    analysis = analyze(bm.read_studies(pd.DataFrame(arms | {"n1i": 10, "n2i": 10}), measure="MD"))
    assert analysis.headline == "two-level, published priors"
    assert analysis.comparison.loc[analysis.headline, "mu"] == pytest.approx(shift, abs=0.05)
    assert ("keeps its wide default" in analysis.reading) == (shift == -20)


@pytest.mark.parametrize(("v", "said"), [(1e-4, True), (0.3, False)])
def test_a_spread_that_is_all_prior_is_put_down_to_it(v, said):
    reading = analyze(estimates([0.05, 0.051, 0.049], v, "RR")).reading
    assert ("That share comes from the published prior" in reading) == said


@pytest.mark.parametrize(("measure", "other"), [("PETO", "OR"), ("RD", "OR"), ("PR", "PLO")])
def test_sparse_counts_of_another_measure_point_to_one_that_is_exact(measure, other):
    frame = FOUR if other == "OR" else pd.DataFrame({"xi": FOUR["ai"], "ni": FOUR["n1i"]})
    chosen = choose_variant(bm.read_studies(frame, measure=measure))
    assert chosen.likelihood == "normal"
    assert f"--measure {other}" in chosen.reasons[0]


def test_a_row_without_counts_is_named_as_the_obstacle():
    mixed = pd.concat([FOUR, pd.DataFrame({"yi": [-0.3], "vi": [0.2]})], ignore_index=True)
    with warnings.catch_warnings(action="ignore"):
        chosen = choose_variant(bm.read_studies(mixed, measure="OR"))
    assert chosen.likelihood == "normal"
    assert "the exact likelihood was not used" in chosen.reasons[0]


def test_a_narrower_published_prior_is_cited():
    priors = bm.published_priors("OR", outcome="mortality", comparison="drug_vs_control")
    analysis = analyze(trials([9, 10, 12]), priors=priors)
    assert analysis.headline == "two-level, published priors"
    assert "outcome 'mortality'" in analysis.reading


def test_an_exact_risk_ratio_of_common_events_is_doubted():
    common, rare = (
        choose_variant(trials([9, 9], n=n, measure="RR"), likelihood="exact") for n in (20, 900)
    )
    assert "too common" in common.reasons[0]
    assert "too common" not in rare.reasons[0]
