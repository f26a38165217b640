"""The publication filter itself, against its definition."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from support import made

import bayesmeta as bm
from bayesmeta import publication

FILTERS = [
    (bm.PublicationBias(), [0.3]),
    (bm.PublicationBias(cuts=(0.025, 0.5), direction="less"), [0.6, 0.05]),
    (bm.PublicationBias(cuts=(0.01, 0.05, 0.4), direction="either"), [0.9, 0.4, 0.2]),
]


def weight(bias, weights, y, se):
    z = y / se
    p = {
        "greater": stats.norm.sf(z),
        "less": stats.norm.cdf(z),
        "either": 2 * stats.norm.sf(abs(z)),
    }
    return np.r_[1, weights][np.searchsorted(bias.cuts, p[bias.direction])]


@pytest.mark.parametrize(("bias", "weights"), FILTERS)
def test_the_moments_are_the_integrals_of_the_weighted_density(bias, weights):
    mean, sd, se = 0.2, 0.5, 0.3

    def moment(order):
        def term(y):
            return y**order * weight(bias, weights, y, se) * stats.norm.pdf(y, mean, sd)

        return integrate.quad(term, -5, 5, points=se * bias.segments()[0][1:-1])[0]

    found = bias.moments(np.array(weights), np.array([mean]), sd, se)
    assert np.ravel(found) == pytest.approx([moment(n) for n in range(3)], abs=1e-9)


@pytest.mark.parametrize(("bias", "weights"), FILTERS)
def test_draws_are_those_that_rejection_gives(bias, weights):
    rng = np.random.default_rng(1)
    tries = rng.normal(0.2, 0.5, 40_000)
    kept = tries[rng.random(len(tries)) < weight(bias, weights, tries, 0.3)]
    drawn = bias.draw(np.array(weights), np.full(20_000, 0.2), 0.5, 0.3, rng)
    assert stats.ks_2samp(kept, drawn).pvalue > 1e-3


def test_a_nearly_closed_filter_draws_from_the_far_tail():
    drawn = bm.PublicationBias().draw(
        np.array([1e-60]), np.full(500, -1.0), 0.1, 0.1, np.random.default_rng(1)
    )
    assert ((drawn > 0.196) & (drawn < 0.3)).all()


@pytest.mark.parametrize("cuts", [(), (0.5, 0.025), (0.025, 0.025), (0,), (1,), (5,), "0.05", None])
def test_bad_cuts_are_refused(cuts):
    with pytest.raises(bm.InputError, match="cuts must be"):
        bm.PublicationBias(cuts=cuts)


def test_cuts_may_be_one_number_or_any_sequence():
    forms = [0.05, [0.05], np.array([0.05]), pd.Series([0.05])]
    assert {bm.PublicationBias(cuts=x) for x in forms} == {bm.PublicationBias(cuts=(0.05,))}


def test_an_unknown_direction_gets_the_choices():
    with pytest.raises(bm.InputError, match="either"):
        bm.PublicationBias(direction="two-sided")


@pytest.mark.parametrize(
    ("y", "options", "expected"),
    [
        ([3, 4, 5], {}, "Every study is significant"),
        ([0, 1, -1], {}, "No study is significant"),
        ([0, -3, -4], {}, "Some are with direction='less'"),
        ([3, 1, 1], {"cuts": (0.025, 0.5)}, "No study has p > 0.5"),
        ([3, 1, -1], {"direction": "either"}, "usual level is cuts=(0.05,)"),
        ([3, 1, -1], {"cuts": (0.025, 0.5)}, ""),
    ],
)
def test_empty_intervals_are_noted(y, options, expected):
    note = publication.note_on_intervals(bm.PublicationBias(**options), made(y, [1] * 3), "float")
    assert expected in note
    assert bool(note) == bool(expected)
