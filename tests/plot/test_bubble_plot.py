"""The bubble plot's line and band."""

import numpy as np
import pytest
from scipy import stats

import bayesmeta as bm
from bayesmeta.plot import bubble_plot


def test_the_bubble_plots_band_is_that_of_weighted_least_squares(bcg):
    result = bm.frequentist.pool(bcg, moderators="ablat")
    x = np.column_stack([np.ones(13), bcg.frame["ablat"]])
    weighted, row = x.T / (bcg.v + result.tau2), np.array([1, 50])
    covariance = np.linalg.inv(weighted @ x)
    mean, error = row @ covariance @ weighted @ bcg.y, np.sqrt(row @ covariance @ row)
    found = bubble_plot.regression(result, [{"ablat": 50}], 0.9).iloc[0, :3]
    np.testing.assert_allclose(found, [mean, *stats.norm.interval(0.9, mean, error)])


def test_the_bubble_plots_line_has_the_posterior_slope(regression, bcg, drawn):
    ax = bm.plot.bubble(regression, "ablat", at={"alloc": "random"})
    x, y = ax.lines[0].get_data()
    np.testing.assert_allclose(np.diff(y) / np.diff(x), regression.summary()["mean"]["beta[ablat]"])
    np.testing.assert_allclose(drawn.points(ax, "studies"), bcg.frame[["ablat", "yi"]])


def bars(ax):
    """For each category: the mean, its limits and those of a new study."""
    limits = [np.array(x.get_segments())[:, :, 1] for x in ax.collections[:2]]
    return np.column_stack([ax.lines[0].get_ydata(), *limits])


@pytest.mark.filterwarnings("ignore::bayesmeta.ConvergenceWarning")
@pytest.mark.parametrize("kind", ["exact", "mixture", "pool"])
def test_categories_over_the_studies_are_the_table_of_subgroups(kind, regression, bcg, drawn):
    fit = regression
    if kind == "mixture":
        fit = bm.Mixture(bcg, moderators="ablat + alloc", smooth=True).fit(draws=100, seed=1)
    elif kind == "pool":
        fit = bm.frequentist.pool(bcg, moderators="ablat + alloc")
    overall, held = bm.plot.bubble(fit, "alloc", at="studies"), bm.plot.bubble(fit, "alloc")
    table = fit.subgroups("alloc").table[["estimate", "lower", "upper", "pred_lower", "pred_upper"]]
    np.testing.assert_allclose(np.exp(bars(overall)), table)
    np.testing.assert_allclose(
        bars(held)[0, 3:], fit.predictive(at={"alloc": "alternate"}).interval()
    )
    assert "Averaged over the studies' own values of ablat" in drawn.words(overall)
    assert "With ablat held at its average" in drawn.words(held)


def test_many_numbers_inside_c_are_categories(schools):
    ax = bm.plot.bubble(bm.frequentist.pool(schools, moderators="C(district)"), "district")
    labels = [x.get_text() for x in ax.get_xticklabels()]
    assert labels == [str(x) for x in sorted(set(schools.frame["district"]))]
    assert not ax.get_legend().get_title().get_text()
