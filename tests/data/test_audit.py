"""The audit, in Python and on the command line."""

import json

import numpy as np
import pandas as pd
import pytest
from support import table

import bayesmeta as bm
from bayesmeta.cli import main


def only_suspicion(frame, **options):
    (sentence,) = bm.check(frame, **options).suspicions
    return sentence


@pytest.mark.parametrize(
    ("name", "measure"),
    [
        ("hackshaw1998", "OR"),
        ("hart1999", "IRR"),
        ("molloy2014", "ZCOR"),
        ("nielweise2007", "OR"),
        ("normand1999", "MD"),
        ("normand1999_smd", "SMD"),
        ("bimodal35", None),
    ],
)
def test_published_data_raise_no_suspicion(name, measure):
    assert bm.check(table(name), measure=measure).suspicions == ()
    assert bm.check(table(name)).suspicions == ()


@pytest.mark.parametrize(
    ("name", "measure", "dropped"),
    [
        ("bcg", "RR", []),
        ("molloy2014", None, ["ri"]),
        ("normand1999_smd", "SMD", ["m1i", "m2i"]),
    ],
)
def test_sample_sizes_expose_variances_mixed_up_with_errors(name, measure, dropped):
    data = table(name).drop(columns=dropped)
    assert "holds variances" in only_suspicion(data.rename(columns={"vi": "se"}), measure=measure)
    rooted = data.assign(vi=np.sqrt(data["vi"]))
    assert "holds standard errors" in only_suspicion(rooted, measure=measure)


def test_intervals_expose_them_too():
    data = pd.DataFrame({"yi": [0, 1], "se": [0.04, 0.01], "lower": [-0.39, 0.8]})
    with pytest.warns(bm.InputWarning):
        assert "holds variances" in only_suspicion(data.assign(upper=[0.39, 1.2]))


def test_effects_of_another_measure():
    assert "differs from the log odds ratio" in only_suspicion(table("bcg"), measure="OR")


def test_ratios_under_the_name_of_logs():
    data = table("hackshaw1998")[["study", "or", "vi"]].rename(columns={"or": "yi"})
    assert "unlogged" in only_suspicion(data, measure="OR")


def test_duplicated_rows():
    data = table("bcg")
    twice = pd.concat([data, data.iloc[[2]].assign(study="Again")])
    assert "rows 3 (Rosenthal et al 1960), 14 (Again)" in only_suspicion(twice)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("vi", 1e-6, "of the inverse-variance weight"),
        ("yi", -99, "far from all the others"),
        ("setting", "Group", "'group' and 'Group'"),
    ],
)
def test_slips(column, value, message):
    data = table("raudenbush1985")
    data.loc[1, column] = value
    assert message in only_suspicion(data)


def test_an_unlabelled_last_row():
    data = table("raudenbush1985")
    data.loc[18, "study"] = None
    assert "total" in only_suspicion(data)


def test_options_cannot_apply_to_studies():
    with pytest.raises(bm.InputError, match="read already"):
        bm.check(bm.datasets.load("bcg"), measure="OR")


def test_command_prints_json_alone(save, capsys):
    path = save("Study,died,n1i,ci,n2i,age\nA,0,10,3,10,\nB,2,10,4,10,inf\nC,,10,4,10,40\n")
    assert main(["check", str(path), "--measure", "OR", "--column", "ai=died", "--json"]) == 0
    printed = capsys.readouterr()
    result = json.loads(printed.out, parse_constant=pytest.fail)
    assert (result["k"], result["measure"], result["columns"]["ai"]) == (2, "OR", "died")
    assert result["studies"][1]["yi"] == pytest.approx(np.log(2 / 8 / (4 / 6)))
    assert result["excluded"] == [{"row": 4, "study": "C", "reason": "no value in 'died'"}]
    assert "Added 0.5" in result["notes"][0]
    assert not printed.err


def test_command_shows_the_reported_scale(capsys):
    assert main(["check", "--dataset", "bcg", "--measure", "rr"]) == 0
    shown = capsys.readouterr().out
    assert "variance from 'vi'" in shown
    assert f"{4 / 123 / (11 / 139):.4f}" in shown


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--dataset", "bcg", "--se", "vi"], "--se cannot apply"),
        (["--dataset", "bcg", "--measure", "OR"], "--measure cannot apply"),
        (["absent.csv"], "no file"),
        (["absent.csv", "--column", "deaths"], "ai=deaths"),
    ],
)
def test_command_refuses_with_one_message(arguments, message, capsys):
    assert main(["check", *arguments, "--json"]) == 2
    printed = capsys.readouterr()
    assert not printed.out
    assert message in printed.err
