"""Columns whose names differ only in punctuation are different moderators."""

import numpy as np
import pytest
from support import made

import bayesmeta as bm


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("`a-b` + `a b`", lambda dash, space: [dash, space]),
        ("log(`a-b`) + log(`a b`)", lambda dash, space: [np.log(dash), np.log(space)]),
        ("I(`a-b` / `a b`)", lambda dash, space: [dash / space]),
        ("I(`a b` - 2 * `a-b`) + `a-b`", lambda dash, space: [space - 2 * dash, dash]),
    ],
)
def test_a_dash_is_not_a_space(formula, terms):
    y, dash, space = np.random.default_rng(0).uniform(1, 5, (3, 12))
    model = bm.FixedEffect(made(y, 0.1, **{"a-b": dash, "a b": space}), moderators=formula)
    np.testing.assert_allclose(model.design.raw, np.column_stack(terms(dash, space)))


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("follow-up", "`follow-up`"),
        ("dose group", "`dose group`"),
        ("dose group * log(mean age)", "`dose group` * log(`mean age`)"),
        ("I(dose group == 'very low')", "I(`dose group` == 'very low')"),
    ],
)
def test_names_need_no_backquotes(typed, meant):
    y, months, age = np.random.default_rng(0).uniform(1, 5, (3, 12))
    columns = {"follow-up": months, "mean age": age, "dose group": ["very low", "high"] * 6}
    first, second = (bm.TwoLevel(made(y, 0.1, **columns), moderators=x) for x in (typed, meant))
    np.testing.assert_array_equal(first.design.raw, second.design.raw)
