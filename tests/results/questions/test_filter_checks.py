"""The publication filter in a sensitivity analysis."""

import numpy as np
import pytest
from scipy.stats import norm
from support import made, published

import bayesmeta as bm
from bayesmeta.results.questions import filter_checks
from bayesmeta.results.questions.filter_checks import WITH_FILTER, WITHOUT_FILTER, other_filter
from bayesmeta.results.questions.scope import units

FILTERED = published(norm(0, 0.15), 0.1, each=5)


@pytest.fixture(autouse=True)
def _no_other_shape(monkeypatch):
    monkeypatch.setattr("bayesmeta.results.questions.sensitivity.FEWEST_FOR_A_SHAPE", 1000)


@pytest.mark.parametrize(("sign", "side"), [(1, "above"), (-1, "below")])
def test_the_filter_overturns_an_effect_that_it_made(sign, side):
    fit = bm.TwoLevel(made(sign * FILTERED.y, FILTERED.v)).fit(seed=1)
    answer = fit.sensitivity(max_refits=0)
    assert list(answer.table.index[answer.table["overturns"]]) == [WITH_FILTER]
    assert f"significant results {side} 0, the side of the pooled estimate" in answer.reading
    assert "fragile" in answer.reading


def test_a_real_effect_survives_the_filter():
    answer = bm.TwoLevel(published(norm(0.5, 0.1), 1, each=5)).fit(seed=1).sensitivity(max_refits=0)
    assert not answer.table["overturns"][WITH_FILTER]


def test_a_filtered_fit_is_tried_without_its_filter():
    answer = bm.TwoLevel(FILTERED, bias=bm.PublicationBias()).fit(seed=1).sensitivity(max_refits=0)
    plain = bm.TwoLevel(FILTERED).fit(seed=1).summary()["mean"]["mu"]
    assert answer.table["estimate"][WITHOUT_FILTER] == pytest.approx(plain)
    assert WITH_FILTER not in answer.table.index
    assert "the side of the pooled estimate" not in answer.reading


def test_a_mixture_with_moderated_weights_is_spared_the_filter(weighted):
    assert "slow with moderators on a mixture's" in other_filter(weighted, units(weighted)).note


def test_where_no_filter_is_tried(monkeypatch):
    def tried(model):
        fit = model.fit(seed=1)
        check = other_filter(fit, units(fit))
        assert not check.models
        return check.note

    data = made(FILTERED.y, FILTERED.v, few=np.arange(20) % 9, many=np.arange(20) % 10)
    assert not tried(bm.TwoLevel(data.take(np.arange(9))))
    assert not tried(bm.ThreeLevel(data, cluster="few"))
    assert not tried(bm.TwoLevel(bm.read_studies(data.frame, measure="PLO")))
    assert "this model cannot have one" in tried(bm.Dependent(data, cluster="many"))
    monkeypatch.setattr(filter_checks, "_MOST", 19)
    assert "slow past 19 studies" in tried(bm.TwoLevel(data))


@pytest.mark.parametrize("shift", [0, 3])
def test_a_check_of_results_that_are_all_significant_is_called_an_extrapolation(bcg, shift):
    fit = bm.TwoLevel(made(bcg.y - shift, bcg.v)).fit(draws=10)
    note = other_filter(fit, units(fit)).note
    assert ("an extrapolation" in note) == bool(shift)
