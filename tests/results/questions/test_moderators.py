"""The distribution of effects along a moderator, against known truths."""

import numpy as np
import pytest
from scipy import special
from support import assert_mean, made, posterior

import bayesmeta as bm


def test_along_sees_a_shape_change_under_a_constant_mean(splitting):
    answer = splitting.along("x", values=[0.1, 0.9])
    low, high = answer.table.iloc[0], answer.table.iloc[1]
    assert low["n_modes"] == 1
    assert low["q75"] - low["q25"] < 0.3
    assert high["n_modes"] >= 2
    assert high[["q25", "q75"]].to_numpy() == pytest.approx([-1.5, 1.5], abs=0.25)
    assert "shape changes" in answer.reading


def test_along_follows_a_regression_by_value_and_by_category(bcg):
    fit = bm.TwoLevel(bcg, moderators="ablat + alloc").fit(seed=1)
    beta, shares = posterior(fit, "beta"), [7 / 13, 4 / 13]
    table = fit.along("ablat").table
    assert (table.index[0], table.index[-1]) == (13, 55)
    line = beta @ [1, 55, *shares]
    assert_mean(special.ndtr((np.log(table["q25"][55]) - line) / posterior(fit, "tau")), 0.25)
    table = fit.along("alloc", at={"ablat": 20}).table
    assert list(table.index) == ["alternate", "random", "systematic"]
    line = beta @ [1, 20, 1, 0]
    assert_mean(
        special.ndtr((np.log(table["median"]["random"]) - line) / posterior(fit, "tau")), 0.5
    )


def test_the_standard_error_can_be_the_moderator():
    se = np.linspace(0.05, 0.5, 60)
    data = made(np.random.default_rng(0).normal(2 * se, se), se**2)
    table = (
        bm.Mixture(data, smooth=True, moderators="se")
        .fit(seed=1)
        .along("se", values=[0.05, 0.4])
        .table
    )
    assert table["median"].to_numpy() == pytest.approx([0.1, 0.8], abs=0.2)


def test_a_moderator_that_the_model_lacks_is_refused(bcg_fit):
    with pytest.raises(bm.InputError, match="Fit one with moderators='ablat'"):
        bcg_fit.along("ablat")


def test_along_adds_a_sampling_variance_as_predictive_does(bcg):
    fit = bm.Mixture(bcg, moderators="ablat").fit(seed=1)
    for variance, each in ((0.3, [0.3, 0.3]), ([0.0, 0.5], [0.0, 0.5])):
        answer = fit.along("ablat", values=[20, 50], variance=variance)
        for (x, row), v in zip(answer.table.iterrows(), each, strict=True):
            limits = fit.predictive(at={"ablat": x}, variance=v).interval()
            assert row[["lower", "upper"]].to_numpy(float) == pytest.approx(np.exp(limits))
    assert "median observed risk ratio" in answer.reading
    assert "sampling variance of 0 to 0.5" in answer.reading
    assert "95% of new estimates" in [x.get_text() for x in answer.plot().get_legend().texts]
    assert "observed" not in fit.along("ablat", values=[20, 50]).reading


def test_along_draws_the_middle_half_once(bcg):
    fit = bm.TwoLevel(bcg, moderators="ablat").fit(seed=1)
    for level in (0.5, 0.9):
        legend = fit.along("ablat", level=level).plot().get_legend()
        assert ("Middle half" in [x.get_text() for x in legend.texts]) == (level > 0.5)


def test_along_gives_a_fixed_effect_the_sampling_variance_alone(bcg):
    fit = bm.FixedEffect(bcg, moderators="ablat").fit(seed=1)
    plain, noisy = (fit.along("ablat", values=[30], variance=v) for v in (0, 0.2))
    sds = [np.log(x.table["upper"] / x.table["median"]).item() / 1.959964 for x in (plain, noisy)]
    assert sds[1] ** 2 - sds[0] ** 2 == pytest.approx(0.2, rel=1e-5)
    assert ["also the intervals of the mean" in x.reading for x in (plain, noisy)] == [True, False]


@pytest.mark.parametrize(
    ("variance", "message"),
    [
        (-1, "zero or more"),
        ([0.1, 0.2, 0.3], "3 numbers for 2 values"),
        ("se", "variance must be"),
        ([0.1, [0.1, 0.2]], "variance must be"),
    ],
)
def test_along_refuses_a_bad_variance(bcg, variance, message):
    fit = bm.FixedEffect(bcg, moderators="ablat").fit(seed=1)
    with pytest.raises(bm.InputError, match=message):
        fit.along("ablat", values=[20, 50], variance=variance)
