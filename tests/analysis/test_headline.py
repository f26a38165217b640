"""Which model is reported, and the reasons that the reading gives."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from stand_ins import HEAVY, by_draws, changed, with_namesakes
from support import studies, table

import bayesmeta as bm
from bayesmeta.analysis.evidence import Evidence
from bayesmeta.analysis.headline import PassedOver, choose
from bayesmeta.analysis.interpretation import Size, interpret
from bayesmeta.results.about import Standing


@dataclass(frozen=True, eq=False)
class Scored(Evidence):
    """Evidence of made-up scores, for each of ten studies."""

    made_up: dict
    unreliable: tuple = ()

    def scores(self, name):
        elpd = np.zeros(10) + self.made_up[name]
        return pd.DataFrame({"elpd": elpd, "reliable": name not in self.unreliable})


def scored(fit, unreliable=(), **scores):
    fits = {x: changed(fit, about=replace(HEAVY, standing=Standing[x])) for x in scores}
    return choose(Scored(fits, None, scores, unreliable))


@pytest.mark.parametrize(
    ("scores", "expected"),
    [
        ({"NORMAL": -0.1, "OTHER_FAMILY": 0, "ANY_SHAPE": 0}, "NORMAL"),
        ({"NORMAL": -0.9, "OTHER_FAMILY": -0.1, "ANY_SHAPE": 0}, "OTHER_FAMILY"),
        ({"NORMAL": -0.9, "OTHER_FAMILY": -0.9, "ANY_SHAPE": 0}, "ANY_SHAPE"),
        ({"OTHER_FAMILY": -0.9, "DISCRETE": 0, "CONSTANT": 0}, "OTHER_FAMILY"),
        ({"NORMAL": 0, "CORRELATED_NORMAL": -0.1, "NESTED_NORMAL": -0.2}, "NESTED_NORMAL"),
        # The model that cannot be reported must not break the tie between those that can.
        ({"NORMAL": -0.6, "ANY_SHAPE": -0.3, "DISCRETE": 0}, "NORMAL"),
    ],
)
def test_the_most_conventional_stands_unless_clearly_beaten(bcg_fit, scores, expected):
    choice = scored(bcg_fit, **scores)
    assert choice.headline == expected
    assert expected not in (*choice.worse, *choice.passed_over)


def test_an_uneven_or_unreliable_lead_overturns_nothing(bcg_fit):
    uneven = scored(bcg_fit, NORMAL=0, ANY_SHAPE=np.r_[9, np.full(9, -0.2)])
    assert (uneven.headline, uneven.passed_over) == ("NORMAL", {"ANY_SHAPE": PassedOver.UNCLEAR})
    doubtful = scored(bcg_fit, ["ANY_SHAPE"], NORMAL=0, ANY_SHAPE=1)
    assert doubtful.passed_over == {"ANY_SHAPE": PassedOver.UNRELIABLE}
    assert scored(bcg_fit, ["ANY_SHAPE"], NORMAL=1, ANY_SHAPE=0).worse == ()


def test_the_usual_model_is_kept_or_overturned_with_the_reason(run, evenly):
    kept = run(evenly(25), "fixed", "two-level", "smooth").reading
    assert "from the 'two-level' model, the usual one for independent studies. No other" in kept
    assert " 'fixed' predicts clearly worse." in kept
    assert "scores higher" not in kept
    overturned = run(studies("bimodal35"), "two-level", "smooth")
    lead = -overturned.comparison["elpd_diff"]["two-level"]
    assert (
        "from the 'smooth' model, because it predicts left-out studies clearly better than the "
        f"more conventional 'two-level' (by {lead:.0f} in elpd)"
    ) in overturned.reading


def test_the_headline_is_never_called_worse_than_a_model_that_cannot_be_reported(run):
    analysis = run(studies("bimodal35"), "two-level", "mixture")
    assert analysis.headline == "two-level"
    assert "'mixture' scores higher, but in simulations its prediction" in analysis.reading
    assert "clearly worse" not in analysis.reading + repr(analysis.comparison)


def test_clusters_are_left_out_whole(run):
    data = studies("assink2016")
    analysis = run(data, "two-level", "three-level", cluster="cluster")
    assert analysis.headline == "three-level"
    assert "the usual one for effects in clusters" in analysis.reading
    for name, fit in analysis.fits.items():
        assert analysis.comparison["elpd"][name] == fit.loo(cluster="cluster").elpd


def test_a_headline_that_won_on_its_shape_admits_to_ignoring_clusters(run, evenly):
    y = np.ravel([evenly(20) / 10 - 1, evenly(20) / 10 + 1], "F")
    paper = {"paper": np.arange(40) // 2}
    analysis = run(y, "three-level", "smooth", columns=paper, cluster="paper")
    assert analysis.headline == "smooth"
    assert "The model ignores the clusters, so its credible" in analysis.reading


@pytest.mark.parametrize("slip", [7.5, -7.5])
def test_one_row_that_would_decide_is_named_and_overturns_nothing(run, slip):
    frame = table("hackshaw1998")[["yi", "vi"]].assign(study=[f"S{i}" for i in range(37)])
    clean = bm.TwoLevel(frame.drop(5)).fit(seed=1).summary().loc["mu", ["mean", "lower", "upper"]]
    frame.loc[5, "yi"] = slip
    analysis = run(bm.read_studies(frame, measure="OR"), "two-level", "smooth")
    reading = analysis.reading
    assert analysis.comparison["elpd"].idxmax() == "smooth"
    assert analysis.headline == "two-level"
    assert re.search(r"odds ratio of \S+ in row 6 \(S5\).* lies outside what the other", reading)
    assert re.search(r"'smooth' scores higher, but its lead rests on row 6 \(S5\)", reading)
    assert "It alone changes the shape" in reading
    assert "Apart from that row, a model" in reading
    assert not any(words in reading for words in ("long tail", "No other", "clearly worse"))
    said = re.search(r"Without it the pooled value would be (\S+) \((\S+) to (\S+)\)", reading)
    assert list(map(float, said.groups())) == pytest.approx(np.exp(clean), abs=0.01)


def test_two_slips_cannot_hide_each_other(run, tmp_path):
    frame = table("hackshaw1998")[["yi", "vi"]]
    frame.loc[[5, 20], "yi"] = 7.5, 6.9
    frame.to_csv(tmp_path / "slips.csv", index=False)
    analysis = run(bm.read_studies(tmp_path / "slips.csv", measure="OR"), "two-level", "smooth")
    assert analysis.headline == "two-level"
    assert "in rows 7, 22 of the file (studies 6, 21) lie outside" in analysis.reading
    assert "They alone change the shape" in analysis.reading
    assert "Apart from those rows" in analysis.reading
    assert "long tail" not in analysis.reading


@pytest.mark.parametrize("slips", [[7.5], [7.5, 6.9]])
def test_slips_are_not_said_to_change_a_shape_that_was_not_judged(run, slips):
    frame = table("hackshaw1998")[["yi", "vi"]]
    frame.loc[[5, 20][: len(slips)], "yi"] = slips
    reading = run(bm.read_studies(frame, measure="OR"), "two-level").reading
    assert "outside what the other" in reading
    assert "alone change" not in reading


def test_no_row_is_named_in_ordinary_data(run):
    assert "outside what" not in run(studies("hackshaw1998"), "two-level").reading


def test_modes_that_hold_without_the_far_row_stay_a_finding(run, evenly):
    y = np.r_[evenly(20) / 10 - 1, evenly(20) / 10 + 1, 15]
    analysis = run(y, "two-level", "smooth")
    assert analysis.headline == "smooth"
    assert "may describe few studies" in analysis.reading
    assert "rests on" not in analysis.reading


def test_an_extensions_variables_change_no_conclusion(bcg):
    fit = bm.FixedEffect(bcg).fit(seed=1, draws=50)
    evidence = [Evidence({"a": x}, None) for x in (with_namesakes(fit), by_draws(fit))]
    extended, plain = (interpret(x, choose(x), Size(13), x.fits) for x in evidence)
    assert extended == plain
