"""The raw numbers beside each study are the table's own."""

import pandas as pd
import pytest
from support import table

import bayesmeta as bm
from bayesmeta.plot.raw_summaries import summaries_of

MEANS = {"m1i": 5.25, "sd1i": 1.5, "n1i": 20, "m2i": -4, "sd2i": 2, "n2i": 21}


@pytest.mark.filterwarnings("ignore:Added 0.5")
@pytest.mark.parametrize(
    ("measure", "row", "expected"),
    [
        ("OR", {"ai": 0, "n1i": 10, "ci": 4, "n2i": 12}, ["0/10", "4/12"]),
        ("RR", {"ai": 3, "bi": 7, "ci": 4, "di": 123456}, ["3/10", "4/123460"]),
        ("SMD", MEANS, ["5.25 (1.5)", "20", "−4 (2)", "21"]),
        ("SMD", {"di": 0.4, "n1i": 20, "n2i": 21}, ["20", "21"]),
        ("IRR", {"x1i": 3, "t1i": 20.5, "x2i": 5, "t2i": 21}, ["3/20.5", "5/21"]),
        ("PLO", {"xi": 3, "mi": 7}, ["3/10"]),
        ("MN", {"mi": 3.5, "sdi": 2, "ni": 9}, ["3.5 (2)", "9"]),
        ("ZCOR", {"ri": 0.3, "ni": 40}, ["40"]),
    ],
)
def test_each_kind_of_summary_is_written_as_given(measure, row, expected):
    found = summaries_of(bm.read_studies(pd.DataFrame([row]), measure=measure))
    assert found.cells.iloc[0].tolist() == expected
    assert not found.differs.any()


def test_a_standard_error_is_not_headed_as_an_sd():
    frame = pd.DataFrame([MEANS]).rename(columns={"sd1i": "se1i", "sd2i": "se2i"})
    assert summaries_of(bm.read_studies(frame, measure="MD")).cells.columns[0].endswith("(SE)")


def test_counts_can_be_turned_off(bcg, drawn):
    assert drawn.row(bm.plot.forest(bcg), "Aronson")[1:3] == ["4/123", "11/139"]
    assert drawn.row(bm.plot.forest(bcg, counts=False), "Aronson")[1] == "0.41"


def test_a_reversed_effect_is_marked_and_no_other(bcg, drawn):
    frame = table("bcg").drop(columns=["yi", "vi"])
    ax = bm.plot.forest(bm.read_studies(frame, measure="RR", reverse="year < 1949"), sort="yi")
    assert [x for x in drawn.words(ax) if x.endswith("†")] == ["Aronson 1948 †"]
    assert drawn.note(ax).startswith("† The raw numbers give another effect")
    assert drawn.note(bm.plot.forest(bcg)) == ""


@pytest.mark.filterwarnings("ignore::bayesmeta.InputWarning")
def test_another_correction_of_zeros_is_not_marked():
    frame = pd.DataFrame({"ai": [0, 3], "n1i": 50, "ci": 9, "n2i": 50})
    assert not summaries_of(bm.read_studies(frame, measure="OR", add=0.01)).differs.any()


@pytest.mark.filterwarnings("ignore::bayesmeta.InputWarning")
def test_counts_of_something_else_are_not_shown():
    frame = table("bcg").assign(ai=lambda x: x["n1i"] // 2)
    studies = bm.read_studies(frame, effect="yi", variance="vi", measure="RR")
    assert summaries_of(studies).cells.columns.empty
