"""What the mixture says of itself."""

import pytest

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
