"""Formulas and design matrices."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import table

import bayesmeta as bm
from bayesmeta.data.design import build_design, formula_columns
from bayesmeta.data.places import check_at

BCG = bm.datasets.load("bcg")
ABLAT = BCG.frame["ablat"].to_numpy(dtype=float)


def design(formula, **columns):
    return build_design(bm.read_studies(table("bcg").assign(**columns)), formula)


def test_terms_and_standardisation():
    made = design("~ ablat + alloc")
    assert made.terms == ["ablat", "alloc[T.random]", "alloc[T.systematic]"]
    assert_allclose(made.standardised[:, 0], (ABLAT - ABLAT.mean()) / ABLAT.std(ddof=1))
    assert design(None).raw.shape == (13, 0)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("log(ablat)", np.log(ABLAT)),
        ("I(ablat**20)", ABLAT**20),
        ("I(ablat**(1/2))", ABLAT**0.5),
        ("I(alloc == 'random')", BCG.frame["alloc"] == "random"),
        ("C(ablat > 30)", ABLAT > 30),
        ("se", np.sqrt(BCG.v)),
        ("ABLAT", ABLAT),
        ("sqrt(`dose (mg)`)", ABLAT**0.5),
        (["dose (mg)"], ABLAT),
    ],
)
def test_transforms(formula, expected):
    assert_allclose(design(formula, **{"dose (mg)": ABLAT}).raw[:, 0], expected)


def test_formula_columns():
    assert formula_columns("a * log(b) + poly(`c d`, degree=2) + a") == ["a", "b", "c d"]


def test_the_first_category_is_the_reference():
    order = pd.Categorical(BCG.frame["alloc"], ["random", "alternate", "systematic", "unused"])
    assert design("alloc", alloc=order).terms == ["alloc[T.alternate]", "alloc[T.systematic]"]
    assert design("C(arm)", arm=[1, 2] * 6 + [1]).terms == ["C(arm)[T.2]"]


def test_values_at_which_to_predict():
    made = design("ablat + alloc")
    assert_allclose(made.at({"ablat": 30}) * made.scale + made.center, [30, *made.center[1:]])
    assert_allclose(
        (made.at({"alloc": "random"}) * made.scale + made.center)[1:], [1, 0], atol=1e-15
    )
    with pytest.raises(bm.InputError, match="Did you mean 'random'"):
        made.at({"alloc": "randm"})
    with pytest.raises(bm.InputError, match="Did you mean 'ablat'"):
        check_at({"ablt": 1}, made)


def test_prediction_at_a_numbered_category():
    made = design("C(arm)", arm=[1, 2] * 6 + [1])
    assert_allclose(made.at({"arm": 2}) * made.scale + made.center, [1])
    with pytest.raises(bm.InputError, match="does not suit"):
        made.at({"arm": 3})


def test_collinear_terms_are_named():
    assert design("ablat + year + twice", twice=2 * ABLAT).collinear() == ["ablat", "twice"]


def test_categories_spelt_in_two_ways():
    with pytest.warns(bm.InputWarning, match="'Random' and 'random'"):
        design("alloc", alloc=["Random", *BCG.frame["alloc"][1:]])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("ablt", "Did you mean 'ablat'"),
        ("lgo(ablat)", "Did you mean 'log'"),
        ("constant", "same in every study"),
        ("dirty", r"number except in row 1 \("),
        ("log(ablat - 13)", "not finite"),
        ("log(alloc)", "cannot be computed"),
        ("yi ~ ablat", "right side"),
        ("ablat - 1", "intercept"),
        ("ablat +* (", "cannot be read"),
        (3, "list of column names"),
    ],
)
def test_mistakes(formula, message):
    with pytest.raises(bm.InputError, match=message):
        design(formula, constant=1, dirty=["about 44", *ABLAT[1:]])


@pytest.mark.parametrize(
    "formula",
    [
        "print('ran')",
        "{print('ran')}",
        "I(__import__('math'))",
        "I(ablat.__class__)",
        "I(ablat[0])",
        "I((lambda: 1)())",
        "I([x for x in ablat])",
        "I(f'{ablat}')",
        "np.log(ablat)",
        "I(ablat + ('`' == print('ran') == '`'))",
        "scale(ablat, _state=1)",
    ],
)
def test_formulas_run_no_code(formula, capsys):
    with pytest.raises(bm.InputError):
        design(formula)
    assert not capsys.readouterr().out


@pytest.mark.parametrize(
    "formula",
    [
        "I(ablat * 9**9**9)",
        "I(ablat ** 9**9**9)",
        "9**9**9",
        "(ablat + year + ai)**50",
        "I(ablat == 'x' * 99999999999)",
        "poly(ablat, 1000000)",
        "poly(ablat, degree=year)",
        "*".join(f"x{i}" for i in range(40)),
        "(" + "+".join(f"x{i}" for i in range(200)) + ")**4",
        "study:C(ablat):C(year)",
        "+".join(["ablat"] * 2000),
        "I(" + "-" * 4000 + "ablat)",
    ],
    ids=lambda formula: formula[:30],
)
def test_formulas_cannot_exhaust_the_machine(formula):
    with pytest.raises(bm.InputError):
        design(formula)


def test_hundreds_of_moderators_are_allowed():
    assert len(formula_columns([f"x{i}" for i in range(300)])) == 300


@pytest.mark.parametrize("formula", ["0 + alloc", "alloc - 1"])
def test_categories_may_take_the_place_of_the_intercept(formula):
    assert_allclose(design(formula).raw, design("alloc").raw)
    assert design(formula).as_written.sum().tolist() == [2, 7, 4]


def test_dummies_that_add_up_to_an_intercept_are_refused():
    early = (ABLAT < 30) * 1.0
    with pytest.raises(bm.InputError, match="add up to an intercept"):
        design("0 + near + far", near=early, far=1 - early)


def test_only_the_sum_of_collinear_slopes_can_be_estimated():
    made = design("ablat + twice + year", twice=2 * ABLAT)
    assert made.can_estimate(np.array([[1, 1, 0], [0, 0, 1]]))
    assert not made.can_estimate(np.array([[1, 0, 0], [0, 0, 1]]))
