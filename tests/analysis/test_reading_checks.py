"""The benchmark's checker passes a true reading, and catches one that is turned round."""

import re

import pytest

from benchmarks.reading_checks import faults


@pytest.fixture(scope="module")
def analysis(bcg, run):
    return run(bcg, "fixed", "two-level", moderators="alloc + ablat")


def test_a_true_reading_has_no_faults(analysis):
    assert faults(analysis) == []


@pytest.mark.parametrize(
    ("pattern", "wrong", "fault"),
    [
        ("13 studies,", "12 studies,", "does not open"),
        (r"ratio is 0\.", "ratio is 1.", "pooled estimate"),
        (r"between 0\.", "between 1.", "new study"),
        ("interval lies below", "interval lies above", "side of no effect"),
        ("% lower", "% higher", "percentage change"),
        ("value lies below", "value lies above", "chance"),
        (r"make up \d+%", "make up 1%", "I²"),
        ("from the 'two-level'", "from the 'fixed'", "another model"),
        ("for 'random'(.*)for 'systematic'", r"for 'systematic'\1for 'random'", "mean of 'random'"),
        ("no clear difference between the categories", "clearly differ", "verdict on 'alloc'"),
        (r"multiplied by 0\.", "multiplied by 1.", "slope of 'ablat'"),
        ("'ablat'", "it", "says nothing"),
    ],
)
def test_a_false_one_is_caught(analysis, pattern, wrong, fault):
    assert fault in "; ".join(faults(analysis, re.sub(pattern, wrong, analysis.reading)))
