"""What the mixture says of itself."""

import re

import pytest
from support import made

import bayesmeta as bm


@pytest.mark.parametrize(
    ("select", "rows"), [(False, "beta misses"), (True, "beta and included miss")]
)
def test_moderated_weights_are_not_left_to_the_slopes(bcg, select, rows):
    printed = " ".join(repr(bm.Mixture(bcg, moderators="ablat", select=select)).split())
    assert "weights depend on ablat, which moves the mean too" in printed
    assert f"{rows} that part, so use subgroups(), contrasts() and along()" in printed
    assert "mu and tau hold at the average moderators" in printed
    assert "contrasts()" not in repr(bm.Mixture(bcg, moderators="ablat", weight_moderators="1"))


def test_a_fit_with_selection_gives_the_groups_that_its_slope_misses():
    y = [0.05, 0.12, -0.03, 0.08, 0.85, 0.92, 0.78, 0.88]
    data = made(y, [0.01] * 8, dose=["low"] * 4 + ["high"] * 4)
    fit = bm.Mixture(data, moderators="dose", select=True).fit(seed=1)
    assert "beta and included miss that part" in " ".join(repr(fit).split())
    answer = fit.along("dose")
    assert answer.table["median"].to_dict() == pytest.approx({"high": 0.86, "low": 0.055}, abs=0.05)
    # Rounding to the Monte Carlo error must leave each interval around its median.
    for row in repr(answer).splitlines()[2:4]:
        lower, _, median, _, upper = map(float, row.split()[1:6])
        assert lower < median < upper
    share = fit.probability(above=0.45, at="studies")
    assert share.table["probability"]["new study"] == pytest.approx(0.5, abs=0.05)
    assert re.search(r"in a new study it is \d\d%", share.reading)
