"""The quantities that questions, figures and reports share."""

import pandas as pd
from support import assert_mean

from bayesmeta.results import marginals
from bayesmeta.results.questions.quantities import shrunken


def test_the_mixtures_mean_at_a_moderator_is_that_of_its_predictive(splitting):
    draws = marginals.mean_at(splitting, {"x": 0.9}).draws.reshape(4, -1)
    assert_mean(draws, splitting.predictive(at={"x": 0.9}).mean)


def test_changing_a_table_of_shrunken_effects_does_not_change_the_next(bcg_fit):
    table = shrunken(bcg_fit, 0.9)
    before = table.copy()
    table["estimate"] = 0.0
    pd.testing.assert_frame_equal(shrunken(bcg_fit, 0.9), before)
    assert (shrunken(bcg_fit, 0.5)["upper"] < before["upper"]).all()
