"""The numbers behind the figures of densities, against independent calculations."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import bayesmeta as bm
from bayesmeta.draw import densities
from bayesmeta.plot import predictive_plots


def curve(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_data()


def test_the_curve_mode_and_bands_are_those_of_a_t_distribution(bcg, drawn):
    result = bm.frequentist.pool(bcg)
    t = stats.t(len(bcg) - 2, result.mu, np.sqrt(result.tau2 + result.se**2 + 0.1))
    ax = bm.plot.predictive(result, variance=0.1, level=0.9)
    x, density = curve(ax, "REML")
    np.testing.assert_allclose(density, t.pdf(x))
    np.testing.assert_allclose(drawn.points(ax, "modes")[:, 0], result.mu, atol=1e-4)
    bands = [lines.get_segments()[0][:, 0] for lines in ax.collections[-2:]]
    np.testing.assert_allclose(bands, [t.interval(0.9), t.interval(0.5)])
    assert ax.get_ylabel() == "Density of observed effects"


def test_a_fixed_effect_spike_is_resolved_but_flattens_nothing(fits, drawn):
    ax = bm.plot.predictive(fits)
    x, spike = curve(ax, "fixed")
    assert np.sum(np.diff(x) * spike[1:]) == pytest.approx(1, abs=0.02)
    assert curve(ax, "two-level")[1].max() > 0.8 * ax.get_ylim()[1]
    assert "fixed (rises to 9.9)" in drawn.words(ax)
    assert bm.plot.predictive(fits["fixed"]).get_ylim()[1] > spike.max()


def test_the_rug_is_taller_for_more_precise_studies(bcg, bcg_fit):
    rug = next(x for x in bm.plot.predictive(bcg_fit).collections if x.get_gid() == "rug")
    ticks = np.array(rug.get_segments())
    np.testing.assert_allclose(ticks[:, 0, 0], bcg.y)
    assert np.corrcoef(ticks[:, 1, 1], 1 / bcg.v)[0, 1] == pytest.approx(1)


@pytest.mark.parametrize("draw", [bm.plot.predictive, bm.plot.forest])
def test_a_kernel_density_is_labelled_as_observed_whatever_its_name(bcg, bcg_fit, draw, drawn):
    kde = bm.frequentist.kde(bcg)
    ax = draw({"normal": bcg_fit, "mine": kde, "long " * 50: kde.predictive()})
    labels = [x for x in drawn.words(ax) if x.startswith(("mine", "long"))]
    assert ["(observed effects)" in x for x in labels] == [True, True]


def test_at_moves_the_curve_and_is_shown(regression, drawn):
    ax = bm.plot.predictive(regression, at={"ablat": 50})
    x, density = curve(ax, "two-level")
    np.testing.assert_allclose(density, regression.predictive(at={"ablat": 50}).pdf(x))
    assert "At ablat = 50, with alloc held at its average" in drawn.words(ax)


def test_results_of_one_kind_keep_a_curve_each(bcg_fit, regression, drawn):
    words = drawn.words(bm.plot.predictive([bcg_fit, regression]))
    assert {"two-level #1", "two-level #2"} <= set(words)


def test_what_cannot_be_honoured_is_refused(bcg, bcg_fit, schools):
    with pytest.raises(bm.InputError, match="variance= does not apply to 'KDE'"):
        bm.plot.predictive([bcg_fit, bm.frequentist.kde(bcg)], variance=0.1)
    with pytest.raises(bm.InputError, match="at= does not apply"):
        bm.plot.predictive(bcg_fit.predictive(), at={"ablat": 1})
    with pytest.raises(bm.InputError, match="RR and SMD"):
        bm.plot.predictive([bcg_fit, bm.frequentist.pool(schools)])
    with pytest.raises(bm.InputError, match="got none"):
        bm.plot.predictive([])


def test_the_kernel_density_is_scipys_and_keeps_its_mass_at_a_bound():
    draws, x = np.random.default_rng(1).exponential(size=2000), np.linspace(0, 12, 1201)
    expected = stats.gaussian_kde(draws, 0.2 / draws.std(ddof=1))(x)
    np.testing.assert_allclose(densities.of_draws(draws, x, width=0.2), expected, atol=1e-12)
    reflected = densities.of_draws(draws, x, width=0.2, bounds=(0, np.inf))
    assert reflected[1:].sum() * 0.01 == pytest.approx(1, abs=0.01)


def test_replicates_have_the_models_mean_and_variance(bcg_fit, bcg):
    copies, (mu, tau) = (
        predictive_plots.replicated(bcg_fit, 4000),
        map(bcg_fit.variables.get, ("mu", "tau")),
    )
    variance = bcg.v + mu.var() + np.mean(tau**2)
    assert (abs(copies.mean(axis=0) - mu.mean()) < 5 * np.sqrt(variance / 4000)).all()
    np.testing.assert_allclose(copies.var(axis=0), variance, rtol=0.15)  # 5 SE at kurtosis 4


def test_the_check_shows_a_gap_that_a_normal_model_cannot_make(unconverged):
    studies, gaps = unconverged.studies, []
    for fit in bm.TwoLevel(studies).fit(draws=100, seed=1), unconverged:
        table = predictive_plots.smoothed(
            studies.y, studies.v, predictive_plots.replicated(fit, 200), 0.95
        )
        gaps.append((table["lower"] - table["observed"]).loc[-0.5:0.3].max())
    assert gaps[0] > 0 > gaps[1]


def test_the_weights_are_probit_and_the_modes_multiply():
    parts, weights = predictive_plots.components([0.5])
    cells = parts.index.to_numpy()
    expected = stats.norm.cdf(cells, 0.7, 0.5) - stats.norm.cdf(cells - 1, 0.7, 0.5)
    np.testing.assert_allclose(weights[0], expected, atol=1e-15)
    curves = [ax.lines[0].get_ydata() for ax in bm.plot.mixture_weights()[1]]
    modes = [len(signal.find_peaks(y, prominence=0.02)[0]) for y in curves]
    assert modes[0] == 1
    assert (np.diff(modes) > 0).all()


def test_by_default_a_moderated_curve_is_the_overall_one(regression, bcg, bcg_fit, drawn):
    for options in {}, {"at": "studies"}:
        ax = bm.plot.predictive([regression, bm.frequentist.kde(bcg)], **options)
        x, density = curve(ax, "two-level")
        np.testing.assert_allclose(density, regression.predictive(at="studies").pdf(x))
        assert "Averaged over the studies' own values of ablat, alloc" in drawn.words(ax)
    ax = bm.plot.predictive(regression, at={})
    x, density = curve(ax, "two-level")
    np.testing.assert_allclose(density, regression.predictive().pdf(x))
    assert "With ablat, alloc held at their average" in drawn.words(ax)
    assert not bm.plot.predictive(bcg_fit, at="studies").get_legend().get_title().get_text()
    with pytest.raises(bm.InputError, match="or 'studies'"):
        bm.plot.predictive(regression, at="study")


def test_the_papers_mixture_shows_as_many_peaks_as_the_table_has_modes(bcg, bcg_fit, drawn):
    fits = {"mixture": bm.Mixture(bcg).fit(seed=1), "two-level": bcg_fit}
    ax, modes = bm.plot.predictive(fits), bm.compare(fits)["n_modes"]
    x, density = curve(ax, "mixture")
    raw = fits["mixture"].predictive().pdf(x)
    peaks = [len(signal.find_peaks(y, prominence=0.01 * y.max())[0]) for y in (density, raw)]
    assert peaks[0] == modes["mixture"] < peaks[1]
    assert len(drawn.points(ax, "modes")) == modes.sum()
    assert {"mixture (smoothed)", "two-level"} <= set(drawn.words(ax))
    assert "A smoothed curve is levelled over peaks" in drawn.note(ax)
    assert "'mixture' is smoothed" in drawn.note(bm.plot.forest(fits))
    assert drawn.note(bm.plot.predictive(bcg_fit)) == ""


def test_no_figure_has_a_density_beyond_a_correlation_of_one():
    frame = {"ri": [0.95, 0.9, 0.5, 0.97, 0.7, 0.85, 0.6], "ni": 20, "x": range(7)}
    studies = bm.read_studies(pd.DataFrame(frame), measure="COR")
    fit = bm.TwoLevel(studies).fit(draws=100, seed=1)
    assert fit.predictive().cdf(1) < 0.9
    for ax in (
        bm.plot.predictive([fit, bm.frequentist.kde(studies)], limits=(0, 2)),
        bm.plot.predictive_check(fit),
        fit.probability(above=0.8).plot(),
    ):
        ends = [max(line.get_xdata()) for line in ax.lines if len(line.get_xdata()) > 2]
        assert 0.98 < max(ends) <= 1


def test_near_copies_of_one_model_do_not_crowd_out_another_kind(bcg):
    fits = {f"copy {i}": bm.TwoLevel(bcg).fit(seed=i) for i in range(7)}
    fits["shape"] = bm.Mixture(bcg, smooth=True).fit(seed=1)
    scores = pd.DataFrame({"elpd": -np.arange(8.0)}, list(fits))
    analysis = SimpleNamespace(fits=fits, comparison=scores, headline="copy 6")
    ax = bm.plot.predictive(analysis)
    shown = [x.get_text() for x in ax.get_legend().texts]
    assert len({x.get_color() for x in ax.lines if x.get_label() in fits}) == 6
    assert shown[:6] == ["copy 0", "copy 1", "copy 2", "copy 3", "copy 6", "shape"]
