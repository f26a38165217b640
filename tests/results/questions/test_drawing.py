"""What the questions' figures show."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import bayesmeta as bm
from bayesmeta.draw import intervals


def test_the_funnels_lines_are_pet_and_peese(bcg_fit):
    answer = bcg_fit.small_study_effects()
    lines = {line.get_gid(): line.get_data() for line in answer.plot(Figure().add_subplot()).lines}
    for name, power in ("PET", 1), ("PEESE", 2):
        (x, se), row = lines[name], answer.table.loc[name]
        np.testing.assert_allclose(x, np.log(row["estimate"]) + row["slope"] * se**power)


def test_a_long_sensitivity_table_keeps_what_overturns_and_bounds_the_rest():
    shift = np.r_[0, np.random.default_rng(1).normal(0, 0.1, 199)]
    shift[150] = 1e-6
    table = pd.DataFrame({"estimate": shift, "lower": shift - 1, "upper": shift + 1})
    shown = intervals.most_telling(table.assign(flagged=table.index == 150))
    assert {0, 1, 150, np.abs(shift).argmax()} <= set(shown.index)
    hidden = table.drop(shown.index[:-1])
    assert shown.index[-1].startswith(f"{len(hidden)} others")
    assert list(shown.iloc[-1][["lower", "upper"]]) == [
        hidden["lower"].min(),
        hidden["upper"].max(),
    ]


def test_a_figure_names_its_condition(groups, grouped):
    ax = grouped.probability(below=0.2).plot(Figure().add_subplot())
    assert "averaged over the studies' own" in " ".join(ax.get_title("left").split())
    assert [x.get_text() for x in ax.get_yticklabels()] == [
        "Pooled effect\nover 99.9%",
        "New study\n75%",
    ]
    fit = bm.TwoLevel(groups, moderators="group + x").fit(seed=1)
    ax = fit.along("group", at={"x": 3}).plot(Figure().add_subplot())
    assert ax.get_xlabel() == "group\n(at x = 3)"


def test_no_axis_runs_into_impossible_proportions(near_one):
    fit = bm.TwoLevel(near_one, moderators="x").fit(seed=1)
    assert fit.along("x").plot(Figure().add_subplot()).get_ylim()[1] < 1.1
    for answer in fit.probability(above=0.9), fit.cumulative():
        assert answer.plot(Figure().add_subplot()).get_xlim()[1] < 1.1
