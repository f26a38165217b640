from fractions import Fraction

import numpy as np
import pytest
from scipy import integrate, stats

import bayesmeta as bm
from bayesmeta.frequentist import pool

METHODS = ("FE", "CA", "DL", "PM", "CA2", "DL2", "ML", "REML")


def plain_likelihood(y, v, grid, restricted):
    """Equations 19 to 23 of Vilsmeier."""
    w = 1 / (v + grid[:, None])
    mu = (w * y).sum(axis=1, keepdims=True) / w.sum(axis=1, keepdims=True)
    value = (np.log(w) - w * (y - mu) ** 2).sum(axis=1) / 2
    return value - restricted * np.log(w.sum(axis=1)) / 2


@pytest.mark.parametrize("method", ["ML", "REML"])
def test_the_maximum_is_global(make, method):
    rng = np.random.default_rng(1)
    grid, two_peaks = np.append(0, np.geomspace(1e-8, 1e5, 3000)), 0
    for _ in range(150):
        k = rng.integers(2, 8)
        v = 10 ** rng.uniform(-5, 1, k)
        y = rng.standard_t(3, k) * np.sqrt(v)
        result = pool(make(y, v), method=method)
        values = plain_likelihood(y, v, np.append(grid, result.tau2), method == "REML")
        assert values[-1] >= values.max() - 1e-10
        two_peaks += any("lower peak" in note for note in result.notes)
    assert two_peaks > 0


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("unit", [1e-6, -1.0, 1e4])
def test_units_and_row_order_do_not_matter(make, simulate, method, unit):
    data = simulate(20, seed=2)
    moved = make((data.y[::-1] + 3) * unit, data.v[::-1] * unit**2, dose=data.frame["dose"][::-1])
    first, second = (pool(s, method=method, moderators="dose") for s in (data, moved))
    assert second.mu / unit - 3 == pytest.approx(first.mu, rel=1e-9)
    assert second.se / abs(unit) == pytest.approx(first.se, rel=1e-9)
    assert second.tau2 / unit**2 == pytest.approx(first.tau2, rel=1e-9)
    assert np.divide(second.tau2_ci, unit**2) == pytest.approx(first.tau2_ci, rel=1e-9)
    assert second.i2 == pytest.approx(first.i2, rel=1e-9)


@pytest.mark.parametrize("method", METHODS[1:])
def test_equal_variances_give_the_sample_variance_and_the_t_interval(make, method):
    y = np.random.default_rng(3).normal(size=12)
    result = pool(make(y, 0.1), method=method, test="knha", level=0.9)
    assert result.tau2 == pytest.approx(y.var(ddof=method != "ML") - 0.1)
    assert result.ci == pytest.approx(stats.ttest_1samp(y, 0).confidence_interval(0.9))


def test_variances_far_apart_keep_their_accuracy(make):
    y, v = [0.1, 0.9, -0.7, 2.0], [1e-9, 0.01, 0.3, 0.1]
    w, exact = [1 / Fraction(value) for value in v], [Fraction(value) for value in y]
    mean = sum(a * b for a, b in zip(w, exact, strict=True)) / sum(w)
    q = sum(a * (b - mean) ** 2 for a, b in zip(w, exact, strict=True))
    tau2 = (q - 3) / (sum(w) - sum(a * a for a in w) / sum(w))
    assert pool(make(y, v), method="DL").tau2 == pytest.approx(float(tau2), rel=1e-7)


@pytest.mark.parametrize("method", METHODS[1:])
def test_equal_effects_fit_on_the_boundary(make, method):
    result = pool(make([0.3] * 4, [0.1, 0.2, 0.3, 0.4]), method=method)
    assert (result.mu, result.tau2, result.i2) == (pytest.approx(0.3), 0, 0)
    assert result.tau2_ci == (0, 0)
    assert "boundary" in repr(result)


def test_one_study_has_a_fixed_effect(make):
    result = pool(make([0.3], [0.04]), method="FE")
    assert (result.mu, result.se, result.i2) == pytest.approx((0.3, 0.2, 0))
    assert result.tau2_ci is None
    assert result.prediction_interval == pytest.approx(result.ci)
    assert "nan" not in repr(result)


def test_two_studies_pool_but_cannot_predict(make):
    result = pool(make([0.0, 1.0], 0.1))
    assert result.tau2 == pytest.approx(0.4)
    assert result.prediction_interval is None
    assert "at least 3 studies" in repr(result)
    with pytest.raises(bm.InputError, match="at least 3 studies"):
        result.predictive()


def test_plug_in_study_effects_follow_equation_28_of_vilsmeier(bcg):
    result = pool(bcg)
    variance = 1 / (1 / bcg.v + 1 / result.tau2)
    mean = variance * (bcg.y / bcg.v + result.mu / result.tau2)
    effects = result.study_effects(plug_in=True)
    assert list(effects.index) == bcg.labels
    assert effects["estimate"].to_numpy() == pytest.approx(mean)
    assert effects["upper"].to_numpy() == pytest.approx(stats.norm.ppf(0.975, mean, variance**0.5))


def test_study_effects_solve_the_mixed_model_equations(bcg):
    result = pool(bcg, moderators="ablat")
    to_effects = np.column_stack([np.ones(13), bcg.frame["ablat"], np.eye(13)])
    precision = (to_effects.T / bcg.v) @ to_effects + np.diag([0, 0] + [1 / result.tau2] * 13)
    covariance = to_effects @ np.linalg.solve(precision, to_effects.T)
    effects = result.study_effects()
    assert effects["estimate"].to_numpy() == pytest.approx(covariance @ (bcg.y / bcg.v))
    assert effects["sd"].to_numpy() == pytest.approx(np.sqrt(np.diag(covariance)))


def test_predictive_is_the_t_distribution(bcg):
    result = pool(bcg)
    ours = result.predictive(variance=0.2)
    theirs = stats.t(11, result.mu, np.sqrt(result.tau2 + result.se**2 + 0.2))
    x, q = np.linspace(-5, 3, 9), [0, 0.01, 0.5, 0.9, 1]
    assert ours.pdf(x) == pytest.approx(theirs.pdf(x))
    assert ours.cdf(x) == pytest.approx(theirs.cdf(x))
    assert ours.quantile(q) == pytest.approx(theirs.ppf(q))
    assert (ours.sd, ours.kurtosis - 3) == pytest.approx((theirs.std(), theirs.stats("k")))
    assert ours.modes == pytest.approx([result.mu], abs=1e-4)
    assert integrate.quad(ours.pdf, -np.inf, np.inf)[0] == pytest.approx(1)
    assert stats.kstest(ours.sample(2000, seed=1), theirs.cdf).pvalue > 0.001


def test_predictive_at_a_moderator_value(bcg):
    result = pool(bcg, moderators=["ablat"])
    intercept, slope = result.coefficients["estimate"]
    assert result.predictive(at={"ablat": 40}).mean == pytest.approx(intercept + 40 * slope)
    assert result.mu == pytest.approx(intercept + bcg.frame["ablat"].mean() * slope)
    at_zero = stats.t.interval(
        0.95, 10, intercept, np.sqrt(result.tau2 + result.coefficients["se"].iloc[0] ** 2)
    )
    assert result.predictive(at={"ablat": 0}).interval() == pytest.approx(at_zero)


def test_heavy_tails_give_infinite_moments_and_no_nan(make):
    summary = pool(make([0.0, 1.0, 3.0], 0.1)).predictive().summary()
    assert summary["sd"] == summary["kurtosis"] == np.inf
    assert not summary.isna().any()


def test_rows_without_a_moderator_are_left_out(make):
    data = make([0.1, 0.5, 0.2, 0.9, 0.4], 0.01, dose=[1, 2, None, 4, 3])
    with pytest.warns(bm.InputWarning, match="no value in 'dose'"):
        result = pool(data, moderators="dose")
    assert list(result.studies.excluded["row"]) == [3]
    assert len(result.study_effects()) == 4


def test_a_short_knapp_hartung_interval_is_pointed_out(make):
    assert "agree unusually well" in pool(make([0.1, 0.11, 0.12], 0.1), test="knha").notes[1]


def test_ratios_print_as_ratios(bcg):
    assert "risk ratio 0.489, 0.344 to 0.696" in repr(pool(bcg))
    assert "<th>ratio</th>" in pool(bcg, moderators="ablat")._repr_html_()


def test_heterogeneous_effects_are_not_said_to_agree(make):
    studies = make([0.06, *np.linspace(-1.3, -0.3, 12)], [0.001, *[0.2] * 12])
    result = pool(studies, test="knha")
    assert result.q_p < 0.001
    assert "scatter less than this τ² implies" in result.notes[0]
