"""A publication filter in batches and on the command line."""

import json

import pandas as pd
import pytest
from scipy.stats import norm
from support import published

import bayesmeta as bm
from bayesmeta.cli import main

WEIGHT = "publication[p > 0.025]"
GROUPS = {
    "filtered": published(norm(0.1, 0.15), 0.1),
    "far": published(norm(3, 0.15), 1, each=3),
    "whole": published(norm(0.1, 0.15), 1),
}
FRAME = pd.concat(pd.DataFrame({"g": g, "yi": x.y, "vi": x.v}) for g, x in GROUPS.items())

pytestmark = pytest.mark.filterwarnings("ignore:.*gave warnings")


def test_a_batch_has_each_groups_weight_and_resumes_only_with_the_same_filter(tmp_path):
    def run(bias):
        return bm.fit_many(FRAME, by="g", bias=bias, seed=1, workers=1, out=tmp_path).set_index("g")

    table = run(bm.PublicationBias())
    alone = bm.TwoLevel(GROUPS["filtered"], bias=bm.PublicationBias()).fit(seed=1).summary()
    found = table.loc["filtered", ["mu", WEIGHT, f"{WEIGHT}_lower", f"{WEIGHT}_upper"]].tolist()
    assert found == pytest.approx(
        [alone["mean"]["mu"], *alone.loc[WEIGHT, ["mean", "lower", "upper"]]]
    )
    assert table[f"{WEIGHT}_upper"]["filtered"] < 0.5 < table[WEIGHT]["whole"]
    assert table["warnings"].str.contains("Every study is significant").tolist() == [1, 0, 0]
    pd.testing.assert_frame_equal(run(bm.PublicationBias(cuts=[0.025])), table)
    for other in None, bm.PublicationBias(direction="less"):
        with pytest.raises(bm.InputError, match="differs from this one in its models"):
            run(other)


def test_a_model_that_takes_no_filter_is_refused():
    with pytest.raises(bm.InputError, match="does not support bias="):
        bm.fit_many(FRAME, by="g", models="mixture", bias=bm.PublicationBias(), workers=1)


def test_both_commands_take_the_filter(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("bayesmeta.models.sets._MOST_FOR_A_MIXTURE", 0)
    (path := tmp_path / "studies.csv").write_text(FRAME.iloc[::9].to_csv(index=False))
    flags = [str(path), "--bias", "either", "--cuts", "0.05,0.1", "--seed", "1", "--json"]
    assert main(["batch", *flags, "--by", "g", "--workers", "1", "--out", str(tmp_path / "o")]) == 0
    assert "publication[0.05 < p <= 0.1]" in json.loads(capsys.readouterr().out)["results"][0]
    assert main(["analyze", *flags, "--where", "g == 'whole'"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["headline"] == "two-level, filtered"
    used = found["publication_bias"]["main"]
    assert (used["direction"], used["cuts"]) == ("either", [0.05, 0.1])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--cuts 0.05", "--cuts needs --bias"),
        ("--bias less --cuts 5%", "--cuts takes p-values"),
        ("--bias less --cuts 0.5,0.025", "rising p-values"),
    ],
)
def test_bad_flags_are_one_error(flags, message, capsys):
    assert main(["analyze", "--dataset", "bcg", *flags.split()]) == 2
    assert message in capsys.readouterr().err
