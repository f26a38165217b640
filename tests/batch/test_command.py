import json

import pandas as pd
import pytest

import bayesmeta as bm
from bayesmeta.cli import main


def batch(*words):
    return main(["batch", *map(str, words)])


@pytest.mark.filterwarnings("default::bayesmeta.InputWarning")
def test_json_matches_fit_many(library, tmp_path, capsys):
    frame = library(3).rename(columns={"yi": "change", "vi": "noise"})
    frame.loc[0, "noise"] = -1
    frame.to_csv(tmp_path / "long.csv", index=False)
    words = ["--effect", "change", "--variance", "noise", "--models", "fixed, two-level", "--json"]
    status = batch(tmp_path / "long.csv", "--by", "gene", "--out", tmp_path / "o", *words)
    out, err = capsys.readouterr()
    printed = json.loads(out)
    assert "warning: 2 of 6 analyses failed" in err
    assert (status, printed["failed"], printed["results"][0]["mu"]) == (0, 2, None)
    options = {"effect": "change", "variance": "noise", "models": ["fixed", "two-level"]}
    expected = bm.fit_many(frame[8:], by="gene", seed=printed["seed"], **options)
    for name in ("mu", "seed"):
        assert [row[name] for row in printed["results"][2:]] == pytest.approx(list(expected[name]))
    assert len(pd.read_csv(tmp_path / "o" / "results.csv")) == 6


def test_a_bundled_data_set(tmp_path, capsys):
    assert batch("--dataset", "bcg", "--by", "alloc", "--models", "fixed", "--out", tmp_path) == 0
    assert "3 rows, 0 with an error" in capsys.readouterr().out
    assert set(pd.read_csv(tmp_path / "results.csv")["measure"]) == {"RR"}


def test_bad_input_is_one_message(tmp_path, capsys):
    assert batch("--dataset", "bcg", "--by", "aloc", "--out", tmp_path / "o", "--json") == 2
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert not (tmp_path / "o").exists()
