"""What an analysis says of publication bias, on data whose answer is known, in both directions."""

import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from support import made, published, table

import bayesmeta as bm
from bayesmeta.analysis import bias_wording
from bayesmeta.analysis.bias import Cause, Twins
from bayesmeta.analysis.evidence import Evidence, find_outlier
from bayesmeta.analysis.report.methods import methods
from bayesmeta.analysis.shape import LongTail, Shape
from bayesmeta.results.filter_factor import Factor
from bayesmeta.results.questions import filter_checks

NUMBER = r"(-?[\d,]*\.?\d+)"
FILTERED, WHOLE = published(norm(0.1, 0.15), 0.1), published(norm(0.1, 0.15), 1)


def result(analysis):
    return analysis.to_dict()["publication_bias"]


def numbers(pattern, analysis):
    found = re.search(pattern.replace("#", NUMBER), analysis.reading)
    assert found, analysis.reading
    return [float(x) for x in found.groups()]


def test_a_filter_is_found_and_undone_without_the_assumption_of_normal_effects(run):
    analysis = run(FILTERED, "two-level", "smooth")
    found, reading = result(analysis), analysis.reading
    assert (analysis.headline, list(analysis.fits)) == ("two-level", ["two-level", "smooth"])
    assert (found["verdict"], found["shape_or_filter"]) == ("filter", None)
    assert "strong evidence for such a filter (Bayes factor over 1,000, given an effect)" in reading
    assert "the evidence stands (Bayes factor over 100). The adjusted value is then much" in reading
    assert "The interval then includes 0." in reading
    assert "neither shown" not in reading
    assert "takes the filter for granted" not in reading
    said = numbers(
        r"With the filter, the pooled effect is # \(95% .*? # to #\), against #", analysis
    )
    main = found["main"]
    listed = [*list(main["with_filter"].values())[:3], analysis.comparison["mu"]["two-level"]]
    assert said == pytest.approx(listed, abs=5e-4)
    assert said[1] < 0.1 < said[2] < said[3]
    _, lower, upper = numbers(r"other results are #% \(#% to #%\) as likely", analysis)
    assert lower < 10 < upper < 50
    assert numbers("Of the # studies, # have", analysis) == [
        40,
        (FILTERED.y > 1.96 * FILTERED.v**0.5).sum(),
    ]
    assert "applied to the smooth mixture" in methods(analysis).paragraph
    json.dumps(found, allow_nan=False)


def test_without_a_mixture_the_evidence_holds_only_for_normal_effects(run):
    analysis = run(made(-FILTERED.y, FILTERED.v), "two-level", measure="SMD")
    assert result(analysis)["verdict"] == "filter_if_normal"
    assert "results below 0 (one-sided p ≤ 0.025), a direction taken from" in analysis.reading
    assert "If the true effects are normal, there is strong" in analysis.reading
    assert "no other shape was tried with the filter" in analysis.reading


def test_a_second_model_that_disagrees_and_a_tail_are_put_into_words(run):
    strong, weak = (run(x, "two-level") for x in (FILTERED, WHOLE))
    far = run(made(WHOLE.y + 1, WHOLE.v), "two-level")

    def said(other):
        check = replace(weak.bias_check, mixture=other.bias_check.main)
        return bias_wording.paragraph(check, weak.found)

    assert "normal effects there is evidence for the filter" in said(strong)
    assert "no clear evidence for a filter either" in said(far)
    assert "so it depends on that assumption" in said(far)
    assert "much the same" in said(weak)
    found = replace(weak.found, shape=Shape((0.1,), tail=LongTail.HIGH))
    assert found.shape.is_named
    assert not Shape((0.1, 0.9), explained=True).is_named
    unchecked = bias_wording.cause(replace(weak.bias_check, cause=Cause.UNCHECKED), found)
    assert unchecked == "Whether a publication filter could explain that tail was not checked."


def test_no_evidence_is_not_evidence_of_none_and_samples_nothing(run):
    analysis = run(WHOLE, "two-level", "smooth")
    assert (result(analysis)["verdict"], result(analysis)["mixture"]) == ("open", None)
    assert analysis.filtered_fit.sampler == "exact"
    assert "so publication bias is neither shown nor ruled out" in analysis.reading
    assert "If there is such a filter, the pooled" in analysis.reading
    assert "and so is made even where there is no bias" in analysis.reading
    assert not re.search("evidence|normal,|shape from filter", analysis.bias_paragraph)
    many = run(published(norm(0.3, 0.15), 1, each=60), "two-level")
    assert result(many)["verdict"] == "against"
    assert "evidence against such a filter (Bayes factor 1/" in many.reading
    assert "does not rule out a mild one" in many.reading
    assert "The interval then" not in many.reading


@pytest.mark.parametrize(
    ("mean", "sd", "said"),
    [
        (2, 0.2, {"All 12", "so far"}),
        (0.33, 0.02, {"All 12", "an extrapolation"}),
        (0.02, 0.1, {"None of the 12"}),
    ],
)
def test_all_significant_or_none_is_said(run, evenly, mean, sd, said):
    reading = run(mean + sd * evenly(12), "two-level").reading
    assert (
        set(re.findall("All 12|None of the 12|Of the 12|so far|an extrapolation", reading)) == said
    )
    assert "as likely to be published" not in reading


def test_the_check_needs_ten_independent_studies_and_a_null(run, evenly):
    y, paper = 0.3 + 0.1 * evenly(20), {"paper": np.arange(20) % 9}
    assert "Publication bias was checked" in run(y[::2], "two-level").reading
    for analysis in (
        run(y[:9], "two-level"),
        run(y, "two-level", measure="PLO"),
        run(y, "three-level", columns=paper, cluster="paper"),
    ):
        assert "ublication" not in analysis.reading
        assert not any(result(analysis).values())


def test_a_check_that_cannot_be_made_says_why(run, monkeypatch):
    grouped = made(WHOLE.y, WHOLE.v, paper=np.arange(40) % 10)
    correlated = grouped.with_correlation(cluster="paper", rho=0.5)
    assert "not checked, because a publication filter needs" in run(correlated, "two-level").reading
    assert result(run(WHOLE, "fixed"))["not_checked"] == "no_model"
    monkeypatch.setattr(filter_checks, "_MOST", 39)
    assert "not checked, because that is slow" in run(WHOLE, "two-level").reading


def test_clusters_are_allowed_for_or_said_to_be_ignored(run):
    grouped = made(FILTERED.y, FILTERED.v, paper=np.arange(40) % 11)
    nested = run(grouped, "two-level", "three-level", cluster="paper")
    assert result(nested)["main"]["model"].startswith("ThreeLevel")
    assert result(nested)["verdict"] == "filter_if_normal"
    assert "Of the 40 effects" in nested.reading
    assert "would miss any that went unpublished whole" in nested.reading
    assert "This check ignores" not in nested.reading
    assert "any shape ignores the clusters" not in nested.reading
    second = replace(nested.bias_check, mixture=run(grouped, "two-level").bias_check.main)
    assert "any shape ignores the clusters" in bias_wording.paragraph(second, nested.found)
    plain = replace(run(grouped, "two-level"), cluster="paper")
    assert "This check ignores the clusters." in plain.reading
    grouped = replace(nested.found, groupings=("species",))
    assert "This check ignores 'species'." in bias_wording.paragraph(nested.bias_check, grouped)


@pytest.mark.filterwarnings("ignore::bayesmeta.InputWarning")
@pytest.mark.parametrize("sparse", [False, True])
def test_counts_are_checked_by_their_estimates_unless_most_are_sparse(sparse, monkeypatch):
    monkeypatch.setattr("bayesmeta.models.sets._MOST_FOR_A_MIXTURE", 0)
    events = np.arange(12) % 4 + (0 if sparse else 12 * (np.arange(12) > 0))
    frame = pd.DataFrame({"ai": events, "n1i": 200, "ci": events + 6, "n2i": 200})
    analysis = bm.analyze(bm.read_studies(frame, measure="OR"), seed=1)
    assert "exact" in analysis.headline
    assert ("not checked, because counts as sparse" in analysis.reading) == sparse
    assert ("takes the estimates and their p-values, not the counts" in analysis.reading) != sparse


@pytest.mark.filterwarnings("ignore::bayesmeta.InputWarning")
@pytest.mark.parametrize(("trials", "reverse"), [(16, False), (16, True), (13, False)])
def test_the_large_trials_of_magnesium_disagree_with_the_small_ones(trials, reverse, monkeypatch):
    monkeypatch.setattr("bayesmeta.models.sets._MOST_FOR_A_MIXTURE", 0)
    options = {"reverse": "year > 0"} if reverse else {}
    studies = bm.read_studies(table("egger2001").head(trials), measure="OR", **options)
    analysis = bm.analyze(studies, seed=1)
    assert ("The largest studies disagree" in analysis.reading) == (trials == 16)
    if trials == 16:
        said = np.array(numbers(r"weigh most, gives # \(95% .*? # to #\)", analysis))
        # The Mantel-Haenszel odds ratio from metafor, which is close to the conditional one.
        expected = np.array([1.006, 0.948, 1.068]) ** (-1 if reverse else 1)
        assert np.sort(said) == pytest.approx(np.sort(expected), abs=0.006)


@pytest.mark.parametrize(
    ("size", "error", "text"),
    [
        (2.52, 0.05, "2.5"),
        (2.98, 0, "2.98"),
        (3.2, 0.05, "3"),
        (9.7, 0.05, "9.7"),
        (12.3, 0.05, "12"),
        (1 / 2.52, 0.05, "1/2.5"),
    ],
)
def test_a_bayes_factor_is_never_rounded_into_another_grade(size, error, text):
    assert bias_wording.factor(Twins(None, None, Factor(np.log(size), error))) == text


def test_a_sampled_filter_has_one_result_in_the_reading_and_the_sensitivity_analysis(run, evenly):
    analysis = run(0.2 + 0.2 * evenly(12), "two-level", columns={"x": [0, 1] * 6}, moderators="x")
    assert analysis.filtered_fit.nodes is None
    row, said = analysis.sensitivity.table.loc["with a publication filter"], result(analysis)
    for key in ("estimate", "lower", "upper"):
        assert row[key] == said["main"]["with_filter"][key]


def test_eggers_test_is_said_once_and_agrees_with_the_filter(run, evenly):
    se = np.repeat([0.05, 0.15, 0.3, 0.5], 5)
    for y, words in (
        (se * (2.3 + np.tile(evenly(5), 4) / 5), "as such a filter would make them"),
        (2 + se * (3 + np.tile(evenly(5), 4)), "may be biased all the same"),
        (5 - se * (3 + np.tile(evenly(5), 4)), "would do the opposite"),
    ):
        reading = run(y, "two-level", v=se**2).reading
        assert reading.count("Egger") == 1
        assert re.findall(f"{words}|one possible cause", reading) == [words]


@pytest.mark.parametrize(
    ("data", "cause", "verdict", "words"),
    [
        (
            published([norm(-1, 0.1), norm(1, 0.1)], 1, each=6),
            "shape",
            "filter_if_normal",
            "alone does not explain those modes.*the evidence does not stand",
        ),
        (
            published(norm(0, 0.3), 0.03, either=True),
            "filter",
            "filter",
            "those modes may come from what was published.*either side of 0 .two-sided p ≤ 0.05",
        ),
        (
            published([norm(-0.2, 0.05), norm(0.2, 0.05)], 1, each=2, se=(0.03, 0.05, 0.07, 0.09)),
            "inseparable",
            None,
            "These data cannot separate shape from filter",
        ),
        (
            published(
                [norm(x, 0.05) for x in (0.2, 0.2, 1.2)], 0.1, each=12, se=(0.08, 0.1, 0.12, 0.15)
            ),
            "both",
            "filter",
            "both seem to be present",
        ),
    ],
    ids=["two true modes", "a dip from the filter", "too few", "both"],
)
def test_two_modes_are_set_against_a_filter(run, data, cause, verdict, words):
    analysis = run(data, "two-level", "smooth")
    assert (result(analysis)["shape_or_filter"], result(analysis)["verdict"]) == (cause, verdict)
    assert re.search(words, analysis.reading, re.DOTALL)
    assert ("cannot separate" in analysis.reading) == (cause == "inseparable")
    assert "compared by cross-validation with normal effects under" in methods(analysis).paragraph


def test_a_filter_that_is_asked_for_is_the_reported_models():
    studies = published(norm(0.1, 0.15), 0.1, each=5)
    analysis = bm.analyze(studies, bias=bm.PublicationBias(), seed=1)
    assert analysis.headline == "two-level, filtered"
    assert analysis.reading.startswith("Across 20 studies, allowing for a publication filter, ")
    assert "The results above allow for a publication filter that favours" in analysis.reading
    assert "taken from the pooled estimate" not in analysis.reading
    assert "same likelihood, priors and filter" in analysis.reading
    assert "outside what the other" not in analysis.reading
    assert "bias=bm.PublicationBias(cuts=(0.025,), direction='greater')" in analysis.call
    assert "The cross-checks have no publication filter." in analysis.notes
    found, mu = result(analysis), analysis.comparison["mu"]
    assert found["in_headline"]
    assert found["main"]["with_filter"]["estimate"] == mu["two-level, filtered"]
    assert found["mixture"]["without_filter"]["estimate"] == mu["smooth mixture"]
    assert "The reported model was a step-function selection" in methods(analysis).paragraph


def test_a_filter_in_a_model_set_is_reported_only_if_it_clearly_predicts_better(tmp_path):
    path = tmp_path / "set.toml"
    table = '[models.{}]\nmodel = "TwoLevel"\n'
    path.write_text(table.format("plain") + table.format("with") + 'bias = "greater"')
    mild, strong = (
        bm.analyze(x, models=path, seed=1) for x in (FILTERED.take(np.arange(10)), FILTERED)
    )
    assert 0 < mild.evidence.lead("with", "plain") < 4
    assert (mild.headline, strong.headline) == ("plain", "with")


def test_a_filter_of_a_model_set_is_told_even_of_few_studies(run, evenly):
    reading = run(0.3 + 0.1 * evenly(6), "filtered").reading
    assert "allowing for a publication filter" in reading
    assert "No study has p > 0.5" in reading
    assert "results with 0.025 < p <= 0.5 and p > 0.5 are" in reading


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"likelihood": "exact"}, "does not go with the exact likelihood"),
        ({"cluster": "alloc", "groups": ["year"]}, "does not go with groupings"),
        ({"models": "models/quick.toml"}, "write bias in the models"),
        ({"bias": "less"}, "must be a PublicationBias"),
    ],
)
def test_a_filter_that_cannot_apply_is_refused(bcg, options, message):
    with pytest.raises(bm.InputError, match=message):
        bm.analyze(bcg, **{"bias": bm.PublicationBias()} | options)


@pytest.mark.parametrize(("extra", "rows"), [(1.15, None), (4.0, (40,))])
def test_a_row_is_far_out_only_among_published_ones(extra, rows):
    """A significant result of an imprecise study is rare, but not among those published."""
    data = published(norm(0, 0.02), 0.001, se=(0.1, 0.15, 0.2, 0.3))
    model = bm.TwoLevel(made([*data.y, extra], [*data.v, 0.35**2]), bias=bm.PublicationBias())
    found = find_outlier(Evidence({"filtered": model.fit(seed=1)}, None), "filtered")
    assert (found and found.rows) == rows


def test_clusters_of_mostly_one_effect_get_a_warning(run):
    for papers, warned in (np.arange(40) % 11, False), (np.arange(40) % 34, True):
        analysis = run(made(WHOLE.y, WHOLE.v, paper=papers), "three-level", cluster="paper")
        assert ("Most clusters have one effect" in analysis.reading) == warned
