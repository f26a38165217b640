"""What an analysis says of moderators whose effects are known."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import bayesmeta as bm
from bayesmeta.results.questions.terms import as_dict, findings

GROUPS = np.repeat(["a", "b"], 8)
CAUSAL, CHANCE = "need not be causal", "seem clear by chance"


@pytest.fixture(scope="module")
def noise(evenly):
    return np.tile(0.15 * evenly(8), 2)


@pytest.mark.parametrize("means", [(0.1, 0.7), (0.7, 0.1)])
def test_each_category_has_its_own_mean(run, noise, means):
    y = noise + np.repeat(means, 8)
    analysis = run(y, "two-level", columns={"group": GROUPS}, moderators="group")
    said = {x: float(mean) for mean, x in re.findall(r"(\S+) for '(\w)'", analysis.reading)}
    assert said == pytest.approx(dict(zip("ab", means, strict=True)), abs=0.01)
    assert "clearly differ" in analysis.reading
    (gap,) = re.findall(r"'b' minus 'a', is (\S+)", analysis.reading)
    assert float(gap) == pytest.approx(means[1] - means[0], abs=0.01)
    assert CAUSAL in analysis.reading
    assert CHANCE not in analysis.reading
    assert re.search(rf"\nb +8 +{said['b']:#.3g} \(", repr(analysis))
    found = json.loads(json.dumps(analysis.to_dict()))["moderators"]
    assert [row["estimate"] for row in found["subgroups"]["group"]] == pytest.approx(
        means, abs=0.01
    )
    (pair,) = found["contrasts"]["group"]
    assert (pair["pair"], pair["estimate"]) == ("b - a", pytest.approx(np.diff(means)[0], abs=0.01))


def test_equal_categories_are_not_said_to_differ(run, noise):
    analysis = run(noise, "two-level", columns={"group": GROUPS}, moderators="group")
    assert "no clear difference" in analysis.reading
    assert "clearly differ" not in analysis.reading
    assert CAUSAL not in analysis.reading


@pytest.mark.parametrize("slope", [-0.3, 0.3])
def test_a_slope_is_given_in_its_own_units(run, noise, slope):
    dose = np.repeat([1.0, 3.0], 8) + np.tile([0, 1, 1, 0], 4)
    analysis = run(noise + slope * dose, "two-level", columns={"dose": dose}, moderators="dose")
    (said,) = re.findall(r"increase of 1 in 'dose', the effect changes by (\S+)", analysis.reading)
    (row,) = analysis.to_dict()["moderators"]["slopes"]
    assert [float(said), row["estimate"]] == pytest.approx([slope, slope], abs=0.01)


def test_many_terms_bring_a_caution(run, noise):
    columns = {"group": GROUPS, "u": np.resize([1, 2, 3], 16), "w": np.resize([1, 5, 2, 4, 3], 16)}
    y = noise + (GROUPS == "b")
    reading = run(y, "two-level", columns=columns, moderators="group + u + w").reading
    assert "With 3 terms examined" in reading


def test_without_moderators_nothing_is_said_of_them(run, noise):
    analysis = run(noise, "two-level")
    assert "moderator" not in analysis.reading
    assert not any(analysis.to_dict()["moderators"].values())


@pytest.mark.parametrize(("gap", "headline"), [(0, "plain"), (1, "grouped")])
def test_a_moderator_that_the_headline_lacks_is_named(tmp_path, noise, gap, headline):
    path = tmp_path / "set.toml"
    path.write_text(
        '[models.plain]\nmodel = "TwoLevel"\n'
        '[models.grouped]\nmodel = "TwoLevel"\nmoderators = "group"'
    )
    frame = pd.DataFrame({"yi": noise + gap * (GROUPS == "b"), "vi": 0.02, "group": GROUPS})
    analysis = bm.analyze(frame, models=path, seed=1)
    assert analysis.headline == headline
    assert ("leaves out 'group'" in analysis.reading) == (headline == "plain")
    caption = "by group, in the 'grouped' model:" if headline == "plain" else "by group:"
    assert caption in str(analysis)
    means = analysis.term_tables()[0][1]["pooled (95%)"].str.split().str[0].astype(float)
    np.testing.assert_allclose(means, frame.groupby("group")["yi"].mean(), atol=0.011)
    assert analysis.to_dict()["moderators_model"] == "grouped"


def test_a_set_gives_the_plain_regression_for_a_moderator_that_the_headline_lacks(bcg, tmp_path):
    path = tmp_path / "set.toml"
    path.write_text(
        '[models.plain]\nmodel = "TwoLevel"\n'
        '[models.shrunk]\nmodel = "TwoLevel"\nmoderators = true\nselect = true\n'
        '[models.regression]\nmodel = "TwoLevel"\nmoderators = true'
    )
    for name, is_clear in (("alloc", False), ("ablat", True)):
        analysis = bm.analyze(bcg, moderators=name, models=path, seed=1)
        alone = bm.TwoLevel(bcg, moderators=name).fit(seed=1)
        (expected,) = findings(alone)
        assert (analysis.headline, expected.clear) == ("plain", is_clear)
        assert "moderators are from the 'regression' model" in analysis.reading
        assert expected.sentences in analysis.reading
        assert analysis.to_dict()["moderators"] == as_dict([expected])


def test_each_category_can_have_its_own_tau(run, noise):
    y, options = noise * np.repeat([1, 8], 8), {"columns": {"group": GROUPS}, "moderators": "group"}
    shared, apart = (run(y, "two-level", separate_tau=x, **options) for x in (False, True))
    (a, b), (c, d) = (
        [row["tau"] for row in x.to_dict()["moderators"]["subgroups"]["group"]]
        for x in (shared, apart)
    )
    assert c < a == b < d
    assert ["its own τ" in x.reading for x in (shared, apart)] == [False, True]
    assert "separate_tau=True" in apart.call


@pytest.mark.parametrize(
    ("moderators", "message"),
    [(None, "needs a moderator with"), ("u", "needs a moderator with"), ("group + u", "share")],
)
def test_separate_tau_is_refused_before_any_fit(noise, monkeypatch, moderators, message):
    monkeypatch.setattr(bm.FixedEffect, "sample", None)
    frame = pd.DataFrame({"yi": noise, "vi": 0.02, "group": GROUPS, "u": np.arange(16)})
    with pytest.raises(bm.InputError, match=message):
        bm.analyze(frame, moderators=moderators, separate_tau=True)


@pytest.mark.parametrize(("slope", "last", "named"), [(0, 1.2, True), (0.04, 0, False)])
def test_a_trend_that_rests_on_one_row_says_so(run, noise, slope, last, named):
    x = np.r_[np.tile([1.0, 4, 8, 11], 4), 30]
    y = np.r_[noise[np.arange(16) * 3 % 16] / 2, last] + slope * x
    reading = run(y, "two-level", v=0.01, columns={"x": x}, moderators="x").reading
    assert "The trend is clear" in reading
    assert ("Without row 17 (counting from 1), the trend would not" in reading) == named


@pytest.mark.parametrize("slopes", [(0.8, -0.8), (-0.3, 0.5)])
def test_an_interaction_gives_the_slope_in_each_category(run, noise, slopes):
    x = np.tile([-1.0, 1, 0, 0.5, 0.5, 0, 1, -1], 2)
    columns = {"group": GROUPS, "x": x}
    y = noise / 3 + np.repeat(slopes, 8) * x
    reading = run(y, "two-level", v=0.005, columns=columns, moderators="group * x").reading
    said = re.search(r"changes by (\S+) in 'a' .*? and (\S+) in 'b'", reading)
    assert list(map(float, said.groups())) == pytest.approx(slopes, abs=0.02)
