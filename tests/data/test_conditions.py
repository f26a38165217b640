"""Choosing and reversing rows, in one analysis, in a batch and on the command line."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesmeta as bm
from bayesmeta.cli import main

FRAME = pd.DataFrame(
    {
        "study": list("ABCD"),
        "yi": [0.1, 0.2, 0.3, 0.4],
        "vi": [0.01, 0.02, 0.03, 0.04],
        "year": [1999, 2000, 2005, 2010],
        "design": ["RCT", "cohort", "RCT", None],
        "n.arms": [2, 3, np.nan, 2],
        "blind": [True, False, False, True],
        "date": pd.to_datetime(["1999-05-01", "2000-01-01", "2005-03-01", "2010-12-31"]),
    }
)


@pytest.mark.parametrize(
    ("condition", "kept"),
    [
        ("year >= 2000 and design == 'RCT'", "C"),
        ('year >= 2000 & design == "RCT" | year < 2000', "AC"),
        ("2000 <= Year < 2010", "BC"),
        ("design = 'RCT'", "AC"),
        ("design != 'RCT'", "BD"),
        ("design in ['RCT', 'cohort']", "ABC"),
        ("!(study %in% c('A', 'B'))", "CD"),
        ("year not in (1999, 2010)", "BC"),
        ("`n.arms` == 2", "AD"),
        ("`n.arms` > 2 or missing(`n.arms`)", "BC"),
        ("!is.na(design)", "ABC"),
        ("blind", "AD"),
        ("blind == FALSE", "BC"),
        ("abs(yi - 0.25) / sqrt(vi) < 0.5", "BC"),
        ("date > '2000-01-01'", "CD"),
        ("year == '2005'", "C"),
    ],
)
def test_conditions(condition, kept):
    studies = bm.read_studies(FRAME, where=condition)
    assert studies.labels == list(kept)
    assert studies.excluded.empty


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("yaer > 2000", "Did you mean 'year'"),
        ("design == RCT", "Text needs quotes"),
        ("design == 'rct'", "Did you mean 'RCT'"),
        ("year > 2050", "No row meets"),
        ("year > '2000'", "Numbers take no quotes"),
        ("design > 3", "in quotes: 'RCT', 'cohort'"),
        ("year", "compare it with a value"),
        ("year >", "Write a condition"),
        ("", "Write a condition"),
        ("n.arms == 2", "backquotes"),
        ("open('notes.txt') == 1", "may hold only"),
        ("year.sum() > 1", "may hold only"),
        ("[x for x in year]", "may hold only"),
        ("design * 9 == 1", "not numbers"),
        ("(" * 300 + "year > 1" + ")" * 300, "Write a"),
        ([True, False, True, True], "as text"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_bad_conditions(condition, message):
    with pytest.raises(bm.InputError, match=message):
        bm.read_studies(FRAME, where=condition)


def test_gaps_and_misspelt_values_are_reported():
    with pytest.warns(bm.InputWarning, match=r"'n.arms' has no value in row 3 "):
        bm.read_studies(FRAME, where="`n.arms` < 3")
    with pytest.warns(bm.InputWarning, match="never holds 'Cohort'"):
        assert len(bm.read_studies(FRAME, where="design != 'Cohort'")) == 4
    with pytest.warns(bm.InputWarning, match="No effect was reversed"):
        bm.read_studies(FRAME, reverse="year > 2050")


def test_rows_that_are_passed_over_are_not_checked_and_the_rest_keep_their_numbers():
    frame = FRAME.drop(columns="study").assign(vi=[-1, 0.1, 0.1, 0.1])
    assert bm.read_studies(frame, where="year > 2000").labels == ["3", "4"]


@pytest.mark.parametrize(
    ("measure", "columns", "exchanged"),
    [
        ("OR", ["ai", "n1i", "ci", "n2i"], ["ci", "n2i", "ai", "n1i"]),
        ("RD", ["ai", "n1i", "ci", "n2i"], ["ci", "n2i", "ai", "n1i"]),
        ("PR", ["xi", "ni", "mi", "other"], ["mi", "ni", "xi", "other"]),
        ("PLO", ["xi", "ni", "mi", "other"], ["mi", "ni", "xi", "other"]),
    ],
)
def test_reversing_exchanges_the_groups(measure, columns, exchanged):
    cells = [[3, 20, 17, 30], [8, 15, 7, 25]]
    plain, other = (
        bm.effect_sizes(pd.DataFrame(cells, columns=names), measure)
        for names in (columns, exchanged)
    )
    frame = pd.DataFrame(cells, columns=columns).assign(flip=["", "yes"])
    studies = bm.effect_sizes(frame, measure, reverse="flip")
    assert_allclose([studies.y, studies.v], [[plain.y[0], other.y[1]], plain.v])
    assert bm.check(studies).suspicions == ()


def test_a_mean_cannot_be_reversed():
    with pytest.raises(bm.InputError, match="no direction"):
        bm.read_studies(FRAME, measure="MN", reverse="blind")


def test_a_covariance_follows_both_conditions():
    matrix = np.diag(FRAME["vi"]) + 0.005 * (1 - np.eye(4))
    expected = matrix[1:, 1:] * np.outer([1, 1, -1], [1, 1, -1])
    for given in matrix, matrix[1:, 1:], pd.DataFrame(matrix, list("ABCD"), list("ABCD")):
        studies = bm.read_studies(FRAME, covariance=given, where="year > 1999", reverse="blind")
        assert_allclose(studies.covariance, expected)


def test_a_batch_takes_conditions_on_its_grouping_columns():
    frame = pd.concat([FRAME.assign(outcome=name) for name in ("pain", "sleep", "cost")])
    frame = frame.assign(vi=frame["vi"].where(frame["year"] != 2000, -1))
    options = {"where": "outcome != 'cost'", "reverse": "outcome == 'pain'", "invalid": "drop"}
    with pytest.warns(bm.InputWarning):
        results = bm.fit_many(frame, by="outcome", workers=1, progressbar=False, **options)
    assert (list(results["outcome"]), list(results["k"])) == (["pain", "sleep"], [3, 3])
    assert results["mu"][0] == pytest.approx(-results["mu"][1])
    assert results["mu"][1] > 0
    assert "reversed" not in results["warnings"][1]


def test_a_batch_does_not_pool_stacked_tables(save):
    part = "{}\nstudy,yi,vi,arm\nA,0.1,0.1,x\nB,0.3,0.1,x\n"
    path = save(part.format("Pain,,,") + ",,,\n" + part.format("Sleep,,,"))
    with pytest.raises(bm.InputError, match="stacked"):
        bm.fit_many(path, by="arm", workers=1, progressbar=False)
    results = bm.fit_many(path, by="table", models="fixed", workers=1, progressbar=False)
    assert list(results["k"]) == [2, 2]


def test_flags(save, capsys):
    path = save("study,yi,vi,year\nA,0.1,0.1,1990\nB,0.2,0,2001\nC,0.3,0.1,2002\nD,0.4,0.1,2003\n")
    flags = ["--where", "year > 2000", "--reverse", "study == 'D'", "--drop-invalid", "--json"]
    assert main(["check", str(path), *flags]) == 0
    result = json.loads(capsys.readouterr().out)
    assert [row["yi"] for row in result["studies"]] == [0.3, -0.4]
    assert [row["study"] for row in result["excluded"]] == ["B"]
    twice = ["--where", "year > 2001", "--where", "year < 2004"]
    twice += ["--reverse", "study == 'C'", "--reverse", "study == 'D'"]
    assert main(["check", str(path), *twice, "--json"]) == 0
    assert [row["yi"] for row in json.loads(capsys.readouterr().out)["studies"]] == [-0.3, -0.4]
    assert main(["check", "--dataset", "bcg", "--where", "alloc == 'random'", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["k"] == 7


def test_a_blank_that_decides_nothing_is_named():
    frame = pd.DataFrame({"yi": [0.1, 0.2, 0.3], "vi": 0.1, "x": [1, None, 3]})
    frame["d"] = ["2019-01-01", None, "2020-01-01"]
    with pytest.warns(bm.InputWarning, match="'x' has no value in row 2 .* not reversed"):
        assert list(bm.read_studies(frame, reverse="x > 2").y) == [0.1, 0.2, -0.3]
    assert list(bm.read_studies(frame, reverse="x > 2 or missing(x)").y) == [0.1, -0.2, -0.3]
    with pytest.warns(bm.InputWarning, match="'d' has no value in row 2 .* passed over"):
        assert len(bm.read_studies(frame, where="d > '2019-06-01'")) == 1
