"""The figures of D(m) and of leave-one-out scores."""

import numpy as np

import bayesmeta as bm


def test_the_bars_of_dm_are_its_two_terms(fits):
    misfit, penalty = bm.plot.comparison(fits, score="dm_marginal").containers[:2]
    errors = sorted((fit.dm("marginal") for fit in fits.values()), key=lambda x: x.value)
    np.testing.assert_allclose([bar.get_width() for bar in misfit], [x.fit for x in errors])
    np.testing.assert_allclose([bar.get_bbox().x1 for bar in penalty], [x.value for x in errors])


def test_the_elpd_figure_measures_from_the_best(fits):
    gaps = bm.plot.comparison(fits, score="elpd").collections[-1].get_offsets()[:, 0]
    np.testing.assert_allclose(gaps, [0, fits["fixed"].loo().elpd - fits["two-level"].loo().elpd])


def test_outliers_are_the_roots_of_dm_and_the_worst_are_named(many, drawn):
    ax, table = bm.plot.outliers(many), many.dm().table
    shown = np.r_[drawn.points(ax, "flagged")[:, 1], drawn.points(ax, "plain")[:, 1]]
    np.testing.assert_allclose(np.sort(shown) ** 2, np.sort(table["dm"]))
    assert ax.texts[0].get_text() == table["dm"].idxmax()


def test_only_a_sampled_dm_has_a_monte_carlo_interval(fits, unconverged, drawn):
    assert "Monte Carlo interval" not in drawn.words(bm.plot.comparison(fits))
    ax, found = bm.plot.comparison([unconverged]), unconverged.dm()
    assert "Monte Carlo interval" in drawn.words(ax)
    assert 10.0 ** -len(drawn.row(ax, "smooth")[1].partition(".")[2]) >= min(found.mcci, 1)
