"""One slip in a published table is named with its cause, and the table itself is left alone."""

import numpy as np
import pytest
from support import table

import bayesmeta as bm


def slipped(changes, column="yi", **options):
    data = table("hackshaw1998")[["study", column, "vi"]]
    for row, value in changes.items():
        data.loc[row, column] = value
    return bm.check(data, measure="OR", **options).suspicions


@pytest.mark.parametrize("value", [7.5, -7.5])
def test_a_wild_log_odds_ratio_is_named_in_every_row(value):
    for row, label in enumerate(table("hackshaw1998")["study"]):
        (sentence,) = slipped({row: value})
        assert f"row {row + 1} ({label}) is very far from all the others" in sentence
        assert f"its log odds ratio is {value}" in sentence


def test_the_range_of_the_others_is_theirs():
    others = table("hackshaw1998")["yi"].drop(2)
    assert f"from {others.min():.3g} to {others.max():.3g}" in slipped({2: 7.5})[0]


def test_an_unlogged_ratio_is_told_from_a_slipped_point():
    ratio = table("hackshaw1998")["or"][6]
    assert ratio == 2.13
    (unlogged,), (point,) = slipped({6: ratio}), slipped({6: 76.0})
    assert f"entered unlogged (its log is {np.log(ratio):.3g})" in unlogged
    assert "a decimal point slipped (0.76 would fit)" in point
    assert "unlogged" not in point


def test_a_ratio_that_was_typed_unlogged_has_its_own_point_moved():
    (sentence,) = slipped({0: 11.8}, "or", scale="natural")
    assert sentence.endswith("Check whether a decimal point slipped (1.18 would fit).")


def test_a_code_for_a_missing_value_is_called_one():
    assert "If -99 is a code for a missing value" in slipped({0: -99})[0]
    assert "code" not in slipped({0: -98})[0]


def test_a_value_that_no_slip_explains_gets_no_guess():
    assert slipped({0: 7.5e7})[0].endswith("units, and that it was logged like the others.")


def test_exchanged_groups_are_suspected_only_if_the_other_sign_fits():
    data = table("hackshaw1998")[["yi", "vi"]]
    data["yi"] += 5
    wrong_sign, too_large = (data.assign(yi=data["yi"].mask(data.index == 0, y)) for y in (-5, 52))
    assert "groups were exchanged" in bm.check(wrong_sign).suspicions[0]
    assert "groups were exchanged" not in bm.check(too_large).suspicions[0]


def test_a_computed_effect_points_to_its_summaries():
    data = table("normand1999").drop(columns=["yi", "vi"])
    data.loc[0, "m1i"] *= 10
    assert "Check its summaries" in bm.check(data, measure="MD").suspicions[0]


def test_slips_do_not_hide_each_other():
    assert [s.split(" (")[0] for s in slipped({2: 7.5, 19: 7.0})] == [
        "The effect in row 3",
        "The effect in row 20",
    ]
    (sentence,) = slipped(dict.fromkeys(range(4), 999))
    assert "The effects in rows 1 (Garfinkel 1981), 2" in sentence


def test_an_imprecise_study_may_lie_far_out():
    data = table("hackshaw1998")[["yi", "vi"]]
    data.loc[0] = 7.5, 9.0
    assert bm.check(data, measure="OR").suspicions == ()
