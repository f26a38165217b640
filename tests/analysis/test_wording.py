"""Each sentence of a reading's findings, on data whose answer is known, in both directions."""

import re
from pathlib import Path

import numpy as np
import pytest

import bayesmeta as bm

QUICK = Path(__file__).parents[2] / "models" / "quick.toml"
NUMBER = r"(-?[\d,]*\.?\d+)"


def numbers(pattern, analysis):
    found = re.search(pattern.replace("#", NUMBER), analysis.reading)
    assert found, analysis.reading
    return [float(x.replace(",", "")) for x in found.groups()]


@pytest.mark.parametrize(
    ("measure", "ratio", "side", "words"),
    [
        ("RR", 0.6, "below", "the risk is about 40% lower"),
        ("OR", 1.5, "above", "the odds are about 50% higher"),
        ("HR", 3, "above", "the hazard is about 3.0 times as high"),
    ],
)
def test_a_clear_ratio_comes_first_with_its_size_and_side(run, evenly, measure, ratio, side, words):
    analysis = run(np.log(ratio) + 0.15 * evenly(30), "two-level", v=0.01, measure=measure)
    assert analysis.reading.startswith("Across 30 studies, the pooled")
    assert (
        f"interval lies {side} 1, the value of no effect: on average, {words}." in analysis.reading
    )
    mean, lower, upper = numbers(r"is # \(95% credible interval # to #\)", analysis)
    margin = np.exp(2.045 * 0.15 / 30**0.5)  # Student's interval
    assert [lower, mean, upper] == pytest.approx([ratio / margin, ratio, ratio * margin], rel=0.01)
    assert numbers(f"true value lies {side} 1 is (?:over )?#%", analysis)[0] > 99


@pytest.mark.parametrize(("mean", "side"), [(0.1, "above"), (-0.1, "below")])
def test_an_unclear_mean_takes_no_side_but_a_new_study_leans_to_one(run, evenly, mean, side):
    analysis = run(mean + 0.5 * evenly(40), "two-level", v=1e-4, measure="SMD")
    assert "The interval includes 0, the value of no effect" in analysis.reading
    assert "whole interval" not in analysis.reading
    assert numbers(f"true value lies {side} 0 is #%", analysis) == [pytest.approx(58, abs=1)]
    lower, upper = numbers("In a new study, the true .* between # and # with 95%", analysis)
    assert [lower, upper] == pytest.approx([mean - 1.03, mean + 1.03], abs=0.02)


def test_no_effect_is_named_only_where_the_measure_has_one(run, evenly):
    y = 0.4 + 0.05 * evenly(10)
    assert "above 0, the value of no association." in run(y, "two-level", measure="ZCOR").reading
    assert "The whole interval lies above 0." in run(y, "two-level").reading
    for measure in "PLO", "PR", "H2":
        reading = run(y, "two-level", v=1e-3, measure=measure).reading
        assert "The whole interval" not in reading
        assert "The chance" not in reading


@pytest.mark.parametrize(("v", "share"), [(0.1, 90), (0.7, 30)])
def test_i2_is_the_share_of_real_differences(run, evenly, v, share):
    analysis = run(evenly(400), "two-level", v=v)
    found, lower, upper = numbers(
        r"make up #% of the variation in the .*interval #% to #%", analysis
    )
    assert lower < found < upper
    assert found == pytest.approx(share, abs=1)
    assert "I²" not in run(evenly(10), "fixed").reading


@pytest.mark.parametrize(
    ("measure", "centre", "end", "remedy"),
    [("PR", 0.85, 1, "PLO"), ("PR", 0.15, 0, "PLO"), ("COR", -0.85, -1, "ZCOR")],
)
def test_nothing_impossible_is_stated(run, evenly, measure, centre, end, remedy):
    analysis = run(centre + 0.09 * evenly(6), "two-level", v=1e-3, measure=measure)
    assert end in numbers("lies between # and # with", analysis)
    assert f"beyond {end}," in analysis.reading
    assert f"as {remedy} instead" in analysis.reading
    lowest = 0 if measure == "PR" else -1
    ranges = re.findall(rf"\({NUMBER}, {NUMBER}\)", repr(analysis))
    assert len(ranges) >= 6
    assert all(lowest <= float(x) <= 1 for pair in ranges for x in pair)
    assert remedy not in run(0.5 + 0.09 * evenly(6), "two-level", v=1e-3, measure=measure).reading


def test_few_studies_or_clusters_are_a_caution(run, evenly):
    assert "so few studies (5), the spread" in run(evenly(5), "two-level").reading
    assert "depends on the prior" not in run(evenly(6), "two-level").reading
    paper = {"paper": np.arange(12) % 3}
    clustered = run(evenly(12), "three-level", columns=paper, cluster="paper")
    assert "so few clusters (3), the spread" in clustered.reading


def test_effects_in_clusters_are_not_called_studies(run, evenly):
    paper = {"paper": np.arange(24) % 8}
    analysis = run(evenly(24), "two-level", "three-level", columns=paper, cluster="paper")
    assert analysis.reading.startswith("Across 24 effects in 8 clusters,")
    assert "24 studies" not in repr(analysis)
    assert "ignores the clusters" not in analysis.reading
    alone = run(evenly(8), "three-level", columns={"paper": range(8)}, cluster="paper")
    assert alone.reading.startswith("Across 8 studies,")


def test_an_unconverged_headline_says_so_first(run, bcg):
    with pytest.warns(bm.ConvergenceWarning):
        assert run(bcg, "smooth", draws=20).reading.startswith("NOT CONVERGED")
    assert "CONVERGED" not in run(bcg, "two-level").reading


def test_the_numbers_of_exact_fits_do_not_depend_on_the_seed(bcg):
    texts = {
        repr(bm.analyze(bcg, models=QUICK, seed=seed)).replace(f"seed {seed}", "")
        for seed in range(4)
    }
    assert len(texts) == 1


@pytest.mark.parametrize(("spread", "alike"), [(0.02, True), (0.6, False)])
def test_effects_that_agree_are_not_said_to_differ(run, evenly, spread, alike):
    reading = run(spread * evenly(8), "two-level").reading
    assert ("no sign of real differences" in reading) == alike
    assert ("Real differences between the studies" in reading) != alike


@pytest.mark.parametrize(("tilt", "said"), [(3, ["larger"]), (-3, ["smaller"]), (0, [])])
def test_a_lopsided_funnel_qualifies_the_finding(run, evenly, tilt, said):
    se = np.repeat([0.05, 0.15, 0.3, 0.5], 5)
    reading = run(se * (tilt + np.tile(evenly(5), 4)), "two-level", v=se**2).reading
    assert re.findall(r"Less precise studies tend to report (\w+)", reading) == said


def test_nothing_is_claimed_that_so_few_studies_cannot_show(run):
    assert "leave-one-out" not in run([0.3], "fixed", "two-level").reading
    for count, said in (2, False), (4, True):
        columns = {"g": list("abab")[:count]}
        analysis = run([0.2, 0.9, 0.8, 0.1][:count], "two-level", columns=columns, moderators="g")
        assert ("I²" in analysis.reading) == said
        assert "depends on the prior" in analysis.reading


@pytest.mark.parametrize(
    ("measure", "words"),
    [
        ("RR", "risk ratios,"),
        ("ROM", "ratios of means,"),
        ("CVR", "ratios of coefficients of variation,"),
    ],
)
def test_the_legend_names_the_measure_in_the_plural(run, evenly, measure, words):
    printed = repr(run(0.2 * evenly(6), "two-level", measure=measure))
    assert f"Estimates are {words}" in " ".join(printed.split())
