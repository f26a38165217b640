"""Tables whose rows differ in format, and facts that a table states twice."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import table

import bayesmeta as bm


def blanked(frame, rows, columns):
    frame = frame.astype(dict.fromkeys(columns, float))
    frame.loc[rows, columns] = np.nan
    return frame


@pytest.fixture
def trials():
    """Each trial in every format."""
    data = table("normand1999")[["m1i", "sd1i", "n1i", "m2i", "sd2i", "n2i"]]
    test = stats.ttest_ind_from_stats(*data.to_numpy().T)
    d = test.statistic * np.sqrt(1 / data["n1i"] + 1 / data["n2i"])
    return data.assign(d=d, t=test.statistic, p=np.sign(d) * test.pvalue)


def test_every_format_gives_the_same_effect(trials):
    expected = bm.effect_sizes(trials, "SMD")
    trials = blanked(trials, [1, 2, 3], ["m1i", "sd1i"])
    studies = bm.read_studies(blanked(blanked(trials, [2, 3], ["d"]), [3], ["t"]), measure="SMD")
    assert_allclose([studies.y, studies.v], [expected.y, expected.v], rtol=1e-7)
    assert list(studies.frame["effect from"][:5]) == ["means", "d", "t", "p", "means"]


def test_a_format_that_mostly_disagrees_fills_no_gap(trials):
    trials = blanked(trials.drop(columns=["d", "p"]).assign(t=-trials["t"]), [1], ["m1i"])
    with pytest.warns(bm.InputWarning) as caught:
        studies = bm.read_studies(trials, measure="SMD")
    assert "'t' gives another effect than the means" in str(caught[0].message)
    assert list(studies.excluded["row"]) == [2]


def test_summaries_of_another_measure_fill_no_gap():
    data = blanked(table("bcg"), [0], ["yi"])
    assert_allclose(bm.read_studies(data, measure="RR").y, table("bcg")["yi"], atol=1e-4)
    with pytest.warns(bm.InputWarning) as caught:
        assert len(bm.read_studies(data.assign(yi=-data["yi"]), measure="RR")) == 12
    assert "were not used for the rows without" in str(caught[0].message)


def test_a_slip_is_found_on_every_path():
    data = table("bcg").assign(group=1)
    data = data.assign(RR=np.exp(data.pop("yi")) * np.where(data.index == 3, 2, 1))
    for read in bm.read_studies, bm.effect_sizes:
        with pytest.warns(bm.InputWarning) as caught:
            read(data, measure="RR")
        assert any("'RR' differs" in str(w.message) and "row 4 (" in str(w.message) for w in caught)
    with pytest.warns(bm.InputWarning):
        results = bm.fit_many(data, by="group", measure="RR", workers=1, progressbar=False)
    assert "'RR' differs" in results["warnings"][0]


def test_a_test_is_checked_against_the_standard_error_and_fills_its_gaps():
    y, se = np.array([0.5, -0.3, 0.1, 0.8, 0.4]), np.array([0.2, 0.1, 0.2, 0.1, 0.25])
    p = 2 * stats.norm.sf(np.abs(y / se))
    frame = pd.DataFrame({"yi": y, "se": se, "p": p})
    assert_allclose(bm.read_studies(blanked(frame, [0], ["se"])).v, se**2)
    assert bm.check(frame.assign(p=np.maximum(p.round(2), 0.001))).suspicions == ()
    with pytest.warns(bm.InputWarning, match=r"test in 'p' does not match.*row 3 "):
        bm.read_studies(frame.assign(p=np.where(y == 0.1, 0.002, p)))


def test_a_fault_in_cells_that_no_row_needs_stops_nothing(trials):
    trials["p"] = "<0.05"
    assert len(bm.effect_sizes(trials, "SMD")) == len(trials)


def test_all_faults_come_at_once_and_can_be_dropped():
    frame = pd.DataFrame(
        {
            "study": list("ABCDEF"),
            "ai": [3, 30, "three", 4, 5, 6],
            "n1i": [20, 20, 20, -20, 20, 20],
            "ci": 5,
            "n2i": 20,
        }
    )
    with pytest.raises(bm.InputError) as error:
        bm.read_studies(frame, measure="OR")
    _, *faults, way_on = str(error.value).splitlines()
    assert sorted(fault.split(" in row ")[1][:5] for fault in faults) == ["2 (B)", "3 (C)", "4 (D)"]
    assert "rows 2 (B), 3 (C), 4 (D), give invalid='drop' (--drop-invalid)" in way_on
    with pytest.warns(bm.InputWarning, match="Left out"):
        studies = bm.read_studies(frame, measure="OR", invalid="drop")
    assert_allclose(studies.y, bm.read_studies(frame.loc[[0, 4, 5]], measure="OR").y)
    assert list(studies.excluded["reason"]) == [
        "'ai' is above the total in 'n1i'",
        "'ai' is not a number",
        "'n1i' is not above 0, as OR requires,",
    ]


@pytest.mark.parametrize(
    ("columns", "measure", "message"),
    [
        ({"yi": ["1,234", "2", "3"], "vi": 1}, None, "decimal"),
        ({"yi": [35, 20, 0.8], "vi": 1}, "PR", "percentages"),
        ({"OR": [-0.3, -0.2, 0.4, 0.5], "se": 0.1}, "OR", "--scale transformed"),
        ({"yi": [1, 2], "vi": 0}, None, "zero or negative"),
    ],
)
def test_dropping_is_no_way_past_a_misread_column(columns, measure, message):
    for invalid in "error", "drop":
        with pytest.raises(bm.InputError, match=message) as error:
            bm.read_studies(pd.DataFrame(columns), measure=measure, invalid=invalid)
        assert "--drop-invalid" not in str(error.value)


def test_a_variance_that_rounding_has_coarsened_yields_to_its_standard_error():
    frame = pd.DataFrame({"yi": [0.1, 0.2], "vi": [0.001, 0.012], "sei": [0.027, 0.11]})
    assert_allclose(bm.read_studies(frame).v, [0.027**2, 0.012])
    with pytest.raises(bm.InputError, match="not the square"):
        bm.read_studies(frame.assign(sei=[0.05, 0.11]))


@pytest.mark.parametrize(("other", "as_ratios"), [("SIR", True), ("beta", False)])
def test_a_column_of_measures_may_name_unknown_ones(other, as_ratios):
    frame = pd.DataFrame({"measure": ["OR", other], "estimate": 2, "lower": 1, "upper": 4})
    with pytest.raises(bm.InputError, match=rf"\({other}\) in row 2"):
        bm.read_studies(frame, measure="OR")
    with nullcontext() if as_ratios else pytest.raises(bm.InputError):
        assert_allclose(bm.read_studies(frame, measure="RATIO").y, np.log(2))


def test_a_column_of_outcome_measures_is_none_of_effect_measures():
    frame = pd.DataFrame({"measure": ["HAMD", "BDI"], "estimate": [0.2, 0.4], "se": 0.1})
    assert bm.check(frame).suspicions == ()


def test_a_column_that_says_which_spread_a_row_has(trials):
    trials = trials.drop(columns=["d", "t", "p"]).assign(error="SD")
    assert len(bm.read_studies(trials, measure="SMD")) == len(trials)
    trials.loc[2, "error"] = "SE"
    with pytest.warns(bm.InputWarning, match="'error' says SE in row 3 "):
        bm.read_studies(trials, measure="SMD")


def test_cohens_d_is_not_pooled_with_raw_differences_in_silence(trials):
    frame = trials.drop(columns=["t", "p"]).assign(se=0.3)
    frame = blanked(blanked(frame, [0, 1], ["m1i"]), frame.index[2:], ["d", "se"])
    with pytest.warns(bm.InputWarning, match="name of a standardised difference"):
        bm.read_studies(frame, measure="MD")


def test_a_code_for_a_missing_mean_is_noticed(trials):
    frame = trials.drop(columns=["d", "t", "p"])
    assert bm.check(frame, measure="SMD").suspicions == ()
    frame.loc[1, "m1i"] = -9999
    assert "very far from all the others" in bm.check(frame, measure="SMD").suspicions[0]


def test_points_can_group_the_thousands_of_person_time(save):
    path = save("study;events;person-years\nA;12;850\nB;30;2.450\n")
    assert_allclose(bm.read_studies(path, measure="IR").y, [12 / 850, 30 / 2450])


def test_other_columns_that_share_a_name_with_a_format_are_left_alone(trials):
    frame = trials.assign(t=np.arange(len(trials)), d=14, p=1)
    assert bm.check(frame, measure="SMD").suspicions == ()
    frame = pd.DataFrame({"g": [0.2, 0.4], "se": [0.1, 0.2], "corr": 0.5, "SEM": [0, 1]})
    assert_allclose(bm.read_studies(frame).v, [0.01, 0.04])
    assert_allclose(bm.read_studies(frame.assign(SEM=0.3).drop(columns="se")).v, 0.09)


def test_a_fault_in_a_split_cell_names_the_column_of_the_table():
    frame = pd.DataFrame({"Treatment n/N": ["4/50", "6/40"], "Control n/N": ["9/50", "629/10"]})
    named = r"'Control n/N' \(the part read as 'ci'\) is above its total"
    with pytest.raises(bm.InputError, match=named):
        bm.read_studies(frame, measure="RR")
    with pytest.warns(bm.InputWarning, match=named):
        bm.read_studies(frame, measure="RR", invalid="drop")
