"""Reported estimates: their columns, scales, intervals and mistakes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import table

import bayesmeta as bm

Z = 1.959963984540054
RATIOS = {"lower": [1.35, 0.338], "upper": [2.96, 0.74]}
LOG_SE = np.log([2.96 / 1.35, 0.74 / 0.338]) / (2 * Z)


def read(columns, **options):
    return bm.read_studies(pd.DataFrame({"study": ["A", "B"], **columns}), **options)


@pytest.mark.parametrize(
    "names",
    [
        ("slab", "yi", "sei"),
        ("studlab", "TE", "seTE"),
        ("_meta_studylabel", "_meta_es", "_meta_se"),
        ("Study", "computed effect size", "computed standard error"),
        ("Study name ", "Hedges's g ", "Std Err "),
        ("Study name", "Std diff in means", "Std Err"),
        ("Author", "Effect size", "Std. error"),
        ("STUDY", "Estimate (mmHg)", "S.E."),
        ("Trial", "g", "se_g"),
    ],
)
def test_usual_names(names):
    studies = bm.read_studies(pd.DataFrame([["A", 0.5, 0.2], ["B", -0.1, 0.3]], columns=names))
    assert studies.labels == ["A", "B"]
    assert_allclose([studies.y, studies.v], [[0.5, -0.1], [0.04, 0.09]])
    assert f"se from {names[2].strip()!r}" in repr(studies)


@pytest.mark.parametrize("loaded", [False, True])
def test_a_repeated_standard_error_belongs_to_the_effect_before_it(save, loaded):
    path = save("Study name,Std diff in means,Std Err,Hedges's g,Std Err\nA,0.5,0.2,0.48,0.19\n")
    source = pd.read_csv(path) if loaded else path
    assert_allclose(bm.read_studies(source, effect="Hedges's g").v, 0.19**2)
    assert_allclose(bm.read_studies(source, effect="Std diff in means").v, 0.2**2)
    if not loaded:
        assert_allclose(bm.read_studies(source, effect="Hedges's g", se="Std Err").v, 0.19**2)
    with pytest.raises(bm.InputError, match=r"Several columns.*--effect"):
        bm.read_studies(source)


def test_vi_is_not_lent_to_another_effect():
    columns = {"yi": [1, 2], "other": [3, 4], "vi": [0.1, 0.2], "spread": [1, 2]}
    with pytest.raises(bm.InputError, match=r"No variance.*'other'"):
        read(columns, effect="other")
    frame = read(columns, effect="other", se="spread").frame
    assert list(frame["yi"]) == [3, 4]
    assert list(frame["yi (as given)"]) == [1, 2]


def test_variance_and_standard_error_must_agree_within_rounding():
    assert_allclose(read({"yi": [1, 2], "vi": [0.04, 0.1], "sei": [0.2, 0.316]}).v, [0.04, 0.1])
    clash = {"yi": [1, 2], "vi": [0.04, 0.1], "sei": [0.2, 0.1]}
    with pytest.raises(bm.InputError, match=r"'vi'.*'sei' in row 2 \(B\)"):
        read(clash)
    with pytest.raises(bm.InputError, match="square"):
        read(clash, variance="vi", se="sei")
    assert_allclose(read(clash, se="sei").v, [0.04, 0.01])


def test_gaps_are_filled_from_the_other_spreads():
    studies = read({"yi": [1, 2], "se": [0.2, None], "lower": [None, 1], "upper": [None, 3]})
    assert_allclose(studies.v, [0.04, Z**-2])
    assert "row 2 (B) came from" in repr(bm.check(studies))


@pytest.mark.parametrize("name", ["estimate", "OR", "Odds ratio"])
def test_ratios_with_intervals_are_logged(name):
    studies = read({name: [2, 0.5], **RATIOS}, measure="OR")
    assert_allclose([studies.y, studies.v], [np.log([2, 0.5]), LOG_SE**2])


@pytest.mark.parametrize(
    "cell",
    [
        "0.72 (0.49, 1.06)",
        "0.72 [0.49–1.06]",
        "0.72 (0.49-1.06)",
        "0.72(0.49,1.06)",
        "0,72 (0,49; 1,06)",
        "0·72 (0·49–1·06)",
        "0.72 (95% CI 0.49 to 1.06)",
    ],
)
def test_an_estimate_and_interval_in_one_cell(cell):
    studies = bm.effect_sizes(pd.DataFrame({"HR (95% CI)": [cell]}), "HR")
    assert_allclose([*studies.y, *studies.v], [np.log(0.72), (np.log(1.06 / 0.49) / 2 / Z) ** 2])


@pytest.mark.parametrize("cell", ["−0.5 (−0.9, −0.1)", "-0.5 (-0.9--0.1)", "–0.5 [–0.9 to –0.1]"])
def test_negative_limits(cell):
    studies = bm.read_studies(pd.DataFrame({"Effect": [cell]}))
    assert_allclose([*studies.y, *studies.v], [-0.5, (0.4 / Z) ** 2])


def test_an_interval_column_and_its_level():
    for name, options in ("90% CI", {}), ("CI", {"level": 0.9}):
        studies = read({"Effect": [1, 2], name: ["0 to 2", "(1, 3)"]}, **options)
        assert_allclose(studies.v, 1.6448536269514722**-2)
    with pytest.raises(bm.InputError, match="level"):
        read({"Effect": [1, 2], "90% CI": ["0 to 2", "1 to 3"]}, level=0.95)
    with pytest.raises(bm.InputError, match=r"row 2 \(B\)"):
        read({"Effect": ["1 (0, 2)", "1 (0.3)"]})


def test_published_intervals_give_the_published_variances():
    data = table("hackshaw1998")
    studies = bm.read_studies(data, effect="or", measure="OR")
    assert_allclose(studies.y, data["yi"], atol=1e-12)
    # The published variances used 1.96 for the normal quantile.
    assert_allclose(studies.v * (Z / 1.96) ** 2, data["vi"], rtol=1e-4)


@pytest.mark.parametrize(
    ("measure", "forward"), [("ZCOR", np.arctanh), ("PLO", lambda p: np.log(p / (1 - p)))]
)
def test_correlations_and_proportions_with_intervals(measure, forward):
    values = {"effect": [0.8, 0.9], "lower": [0.6, 0.75], "upper": [0.91, 0.96]}
    studies = read(values, measure=measure, scale="natural")
    y, lower, upper = (forward(np.array(column)) for column in values.values())
    assert_allclose([studies.y, studies.v], [y, ((upper - lower) / 2 / Z) ** 2])


def test_unlogged_ratios_without_a_measure_are_doubted():
    with pytest.warns(bm.InputWarning, match="unlogged ratios"):
        studies = read({"effect": [2, 0.5], **RATIOS})
    assert list(studies.y) == [2, 0.5]
    assert len(bm.check(studies).suspicions) == 1


def test_a_ratio_named_by_its_column_is_logged_aloud():
    with pytest.warns(bm.InputWarning, match="were logged"):
        assert read({"RR": [2, 0.5], **RATIOS}).measure == "RR"
    with pytest.raises(bm.InputError, match="says risk ratio"):
        read({"RR": [2, 0.5], **RATIOS}, measure="OR")


@pytest.mark.parametrize("name", ["yi", "TE", "_meta_es", "log OR", "ln(OR)", "OR (log)"])
def test_names_of_logged_effects(name):
    assert list(read({name: [2, 0.5], "se": [0.2, 0.2]}, measure="OR").y) == [2, 0.5]


def test_a_bare_effect_needs_its_scale():
    columns = {"effect": [2, 0.5], "se": [0.2, 0.2]}
    with pytest.raises(bm.InputError, match=r"scale='natural' \(--scale natural\)"):
        read(columns, measure="OR")
    assert_allclose(read(columns, measure="OR", scale="natural").y, np.log([2, 0.5]))
    assert_allclose(read(columns, measure="OR", scale="transformed").y, [2, 0.5])
    with pytest.raises(bm.InputError, match="applies only"):
        read(columns, scale="natural")


def test_a_name_that_the_intervals_contradict_needs_its_scale():
    with pytest.raises(bm.InputError, match="scale="):
        read({"yi": [2, 0.5], **RATIOS}, measure="OR")


def test_a_standard_error_beside_a_ratio():
    with pytest.warns(bm.InputWarning, match="not the ratio itself"):
        assert_allclose(read({"OR": [2, 0.5], "SE": [0.2, 0.2]}, measure="OR").v, 0.04)
    # Stata prints the standard error of the ratio itself.
    with pytest.warns(bm.InputWarning, match="intervals were used"):
        studies = read({"OR": [2, 0.5], "SE": [0.4, 0.1], **RATIOS}, measure="OR")
    assert_allclose(studies.v, LOG_SE**2)


def test_logged_effects_beside_unlogged_limits():
    assert_allclose(read({"yi": np.log([2, 0.5]), **RATIOS}, measure="OR").v, LOG_SE**2)
    assert_allclose(read({"yi": np.log([2, 0.5]), "sei": LOG_SE, **RATIOS}).v, LOG_SE**2)


@pytest.mark.parametrize(
    ("columns", "measure", "message"),
    [
        ({"yi": [1, 5], "lower": [0, 1], "upper": [2, 3]}, None, "outside its own interval"),
        ({"yi": [1, 2], "lower": [0, 3], "upper": [2, 1]}, None, "not below the upper"),
        ({"yi": [1, 2], "vi": [0.1, 0]}, None, "zero or negative.*blank"),
        ({"yi": [1, 2], "se": [0.1, -0.1]}, None, "zero or negative.*blank"),
        ({"yi": [1, np.inf], "vi": [0.1, 0.1]}, None, "infinite.*blank"),
        ({"yi": [1, 2], "vi": [0.1, np.inf]}, None, "infinite.*blank"),
        ({"yi": [1, "0.5²"], "vi": [0.1, 0.1]}, None, "not a number.*blank"),
        ({"yi": [1, 2], "se": [0.1, 1e200]}, None, "too extreme"),
        ({"yi": [0.2, 35], "vi": [0.1, 0.1]}, "PR", "not between 0 and 1"),
        ({"OR": [1, 0.01], "lower": [0.5, 0], "upper": [2, 0.3]}, "OR", "no log odds ratio"),
    ],
)
def test_impossible_values_name_their_rows(columns, measure, message):
    with pytest.raises(bm.InputError, match=message) as error:
        read(columns, measure=measure)
    assert "row 2 (B)" in str(error.value)


@pytest.mark.parametrize("unit", [1e-6, 1e4])
def test_units_do_not_matter(unit):
    y, se = np.array([1, 2]) * unit, np.array([0.001, 3]) * unit
    studies = read({"yi": y, "vi": se**2, "sei": se, "lower": y - Z * se, "upper": y + Z * se})
    assert_allclose([studies.y, studies.v], [y, se**2])


@pytest.mark.parametrize(
    "options",
    [
        {"sheet": "a"},
        {"encoding": "gbk"},
        {"analysis": "1.1"},
        {"level": 0.9},
        {"add": 1},
        {"lower": "yi"},
        {"efect": "yi"},
        {"effect": [1, 2]},
    ],
)
def test_no_option_is_ignored(options):
    with pytest.raises(bm.InputError):
        read({"yi": [1, 2], "vi": [1, 1]}, **options)


def test_a_slip_in_one_limit_is_doubted():
    with pytest.warns(bm.InputWarning, match=r"middle of its interval in row 2 \(B\)"):
        read({"OR": [2, 0.5], "lower": [1.35, 0.338], "upper": [2.96, 7.4]}, measure="OR")


def test_raw_summaries_serve_when_the_estimates_are_of_another_measure():
    counts = {"ai": [10, 5], "n1i": [20, 20], "ci": [5, 10], "n2i": [20, 20]}
    assert_allclose(read({"OR": [2, 0.5], **RATIOS, **counts}, measure="RR").y, np.log([2, 0.5]))


@pytest.mark.parametrize(
    ("name", "z"), [("{}90", 1.644854), ("ci_99_{}", 2.575829), ("{}_day90", 1.959964)]
)
def test_a_level_is_found_in_a_limits_name_without_a_percent_sign(name, z):
    lower, upper = name.format("lower"), name.format("upper")
    frame = pd.DataFrame({"yi": [0.0, 1.0], lower: [-1.0, 0.0], upper: [1.0, 2.0]})
    assert bm.read_studies(frame, lower=lower, upper=upper).v == pytest.approx(z**-2, rel=1e-5)


@pytest.mark.parametrize("name", ["illness se", "pathology se", "SE of log OR", "selnor"])
def test_only_a_word_of_its_name_puts_an_error_on_the_log_scale(name, recwarn):
    frame = pd.DataFrame({"OR": [0.8, 1.5, 2.0], name: [0.2, 0.3, 0.25]})
    bm.read_studies(frame, measure="OR", effect="OR", se=name)
    warned = any("not the ratio itself" in str(x.message) for x in recwarn)
    assert warned == name.endswith(" se")
