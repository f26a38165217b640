"""What `analyze` returns."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import bayesmeta as bm
from bayesmeta.plot import inputs


@pytest.fixture(scope="module")
def analysis(bcg):
    return bm.analyze(bcg, models=Path(__file__).parents[2] / "models" / "quick.toml", seed=1)


def test_it_pickles_with_its_sensitivity_analysis(analysis):
    reading = analysis.sensitivity.reading
    again = pickle.loads(pickle.dumps(analysis))
    assert again.has_sensitivity
    assert (repr(again), again.sensitivity.reading) == (repr(analysis), reading)
    assert again.sensitivity.plot(Figure().add_subplot()).has_data()


def test_the_figures_know_its_name_for_the_kernel_density(analysis):
    assert [item.label for item in inputs.named(analysis.cross_checks)] == [*analysis.cross_checks]


@pytest.mark.parametrize(("measure", "cut"), [("PR", True), ("PLO", False)])
def test_a_limit_that_was_cut_is_marked(run, measure, cut):
    frame = pd.DataFrame({"xi": [11, 19, 30, 14, 49, 20], "ni": [12, 20, 31, 25, 50, 30]})
    text = " ".join(repr(run(bm.read_studies(frame, measure=measure), "two-level")).split())
    assert ("A limit of 1 was cut there" in text) == cut


def test_identical_effects_keep_their_cross_check(run, evenly):
    same, varied = (run(y, "two-level") for y in ([0.3] * 6, evenly(6)))
    assert same.cross_checks["REML"].mu == pytest.approx(0.3)
    assert ["Knapp-Hartung" in repr(x) for x in (same, varied)] == [False, True]


def test_sensitivity_drops_whole_clusters_whatever_the_headline(run, evenly):
    columns = {"paper": np.resize(list("abcdef"), 18)}
    analysis = run(0.3 * evenly(18), "two-level", "three-level", columns=columns, cluster="paper")
    plain = replace(analysis, fits={"two-level": analysis.fits["two-level"]})
    assert plain.sensitivity.table.index.str.startswith("without").sum() == 6


@pytest.mark.parametrize("slopes", [False, True])
def test_it_says_when_only_the_cross_checks_have_the_moderators(bcg, tmp_path, slopes):
    plain = '[models.plain]\nmodel = "TwoLevel"\n' * (not slopes)
    (path := tmp_path / "set.toml").write_text(
        plain + '[models.sloped]\nmodel = "TwoLevel"\nmoderators = true'
    )
    analysis = bm.analyze(bcg, moderators="year", models=path, seed=1)
    assert analysis.headline == ("sloped" if slopes else "plain")
    assert ("these include the moderators" in " ".join(str(analysis).split())) != slopes
