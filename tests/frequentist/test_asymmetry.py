"""The rank test and the weighted PET and PEESE, against R and on lines that are known."""

import numpy as np
import pytest
from support import cases, table

from bayesmeta.frequentist.asymmetry import pet_peese, rank_test, regression

SE = np.linspace(0.05, 0.5, 20)
NOISE = SE * np.tile([0.5, -0.5, -0.5, 0.5], 5)


def of(name, analysis):
    return [pytest.param(c, id=c["data"]) for c in cases(name) if c["analysis"] == analysis]


def arrays(name):
    return table(name)[["yi", "vi"]].to_numpy().T


@pytest.mark.parametrize("case", of("selection", "ranktest"))
def test_the_rank_test_against_metafor(case):
    assert rank_test(*arrays(case["data"])) == pytest.approx((case["kendall_tau"], case["pval"]))


@pytest.mark.parametrize("case", of("publication_ml", "peese"))
def test_peese_against_lm(case):
    x = table(case["data"])[case["moderators"]].to_numpy() if case["moderators"] else None
    found = regression(*arrays(case["data"]), 2, None if x is None else x - x.mean())
    for name in "estimate", "lower", "upper", "slope", "slope_se", "p":
        assert getattr(found, name) == pytest.approx(case[name])


@pytest.mark.parametrize("unit", [1e-8, -1.0, -1e8])
@pytest.mark.parametrize("name", ["bangertdrowns2004", "molloy2014", "bcg"])
def test_units_order_and_sign_do_not_matter(name, unit):
    y, v = arrays(name)
    order = np.random.default_rng(1).permutation(len(y))
    other = unit * y[order], unit**2 * v[order]
    statistic, p = rank_test(y, v)
    assert rank_test(*other) == pytest.approx((np.sign(unit) * statistic, p))
    assert pet_peese(*other).estimate / unit == pytest.approx(pet_peese(y, v).estimate)


@pytest.mark.parametrize(("effect", "power"), [(0.5, 2), (0, 1), (-0.2, 1)])
def test_peese_is_taken_only_for_an_effect_on_the_side_of_the_mean(effect, power):
    y = effect + 4 * SE + NOISE
    assert np.average(y, weights=SE**-2) > 0
    assert pet_peese(y, SE**2) == regression(y, SE**2, power)


def test_pet_is_tested_one_sided_at_five_percent():
    base = regression(2 * SE + NOISE, SE**2, 1, level=0.9)
    for shift, power in (1e-6, 2), (-1e-6, 1):
        assert pet_peese(2 * SE + NOISE - base.lower + shift, SE**2).power == power


def test_the_rank_test_takes_out_moderators():
    small = (SE > 0.27) - 0.5
    y = 3 * small + NOISE
    assert rank_test(y, SE**2).p < 0.01
    assert rank_test(y, SE**2, small) == pytest.approx(rank_test(NOISE, SE**2, small))
    assert rank_test(y, SE**2, small).p > 0.1  # The level at which a trend is reported.
    alone = np.eye(20)[3] - 0.05
    assert rank_test(y, SE**2, alone) == pytest.approx(rank_test(*np.delete([y, SE**2], 3, axis=1)))


def test_equal_effects_have_no_ranks():
    assert np.isnan(rank_test(np.full(20, 0.3), SE**2)).all()
