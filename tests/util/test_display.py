import math

import pytest

from bayesmeta.util.display import as_text, rounded


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.45678, 0, "0.457"),
        (0.45678, 1e-7, "0.457"),
        (0.45678, 0.0009, "0.457"),
        (0.45678, 0.0011, "0.46"),
        (0.45678, 0.011, "0.5"),
        (-0.004, 0.02, "0.0"),
        (7.3, 1.2, "7"),
        (12345.6, 0, "12,346"),
        (12345.6, 60, "12,300"),
        (1.2345e12, 4e10, "1.2e+12"),
        (1.2345e-12, 4e-14, "1.2e-12"),
        (math.inf, 0.1, "inf"),
        (0.45678, math.nan, "0.457"),
    ],
)
def test_a_number_stops_where_its_error_begins(value, error, text):
    assert rounded(value, 3, error) == text


def test_a_line_never_breaks_inside_a_name():
    assert as_text(["x" * 92 + " 'two-level'"]).splitlines()[1] == "'two-level'"
