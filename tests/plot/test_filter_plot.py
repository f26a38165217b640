"""The figure of a publication filter, and what the other figures say of a filtered fit."""

import numpy as np
import pytest
from scipy import stats
from support import published

import bayesmeta as bm
from bayesmeta.plot import filter_plot, parameter_plots


@pytest.fixture(scope="module")
def filtered():
    studies = published(stats.norm(0.1, 0.2), 0.2, each=20)
    return bm.TwoLevel(studies, bias=bm.PublicationBias(cuts=(0.025, 0.5))).fit(seed=1)


def test_the_steps_are_the_summarys_weights_with_their_counts(filtered, drawn):
    panels = bm.plot.publication_bias(filtered)
    (steps,) = (x.get_data().values for x in panels[0].patches if x.get_gid() == "weights")
    assert steps == pytest.approx([1, *filtered.summary()["mean"].filter(like="publication")])
    z = filtered.studies.y / np.sqrt(filtered.studies.v)
    counts = (z > 1.96).sum(), ((z > 0) & (z < 1.96)).sum(), (z < 0).sum()
    assert [x.get_text() for x in panels[0].texts] == [f"{n} studies" for n in counts]
    assert [ax.get_xlabel() for ax in panels[1:]] == ["True effect", "Estimated effect"]
    assert ["Observed" in drawn.words(ax) for ax in panels] == [False, False, True]


def test_the_densities_are_those_of_studies_that_are_kept_or_rejected(filtered):
    rng, found = np.random.default_rng(1), filter_plot.simulated(filtered)
    mu, tau = (filtered.variables[x].reshape(-1, 1, 1) for x in ("mu", "tau"))
    se = np.sqrt(np.unique(filtered.studies.v))[:, None]
    true = rng.normal(mu, tau, (len(mu), len(se), 300))
    y, own = rng.normal(true, se), filtered.draws["publication"].reshape(-1, 2, 1, 1)
    kept = np.where(y > 1.96 * se, 1, np.where(y > 0, own[:, 0], own[:, 1]))
    kept /= kept.mean(axis=2, keepdims=True)
    for drawn, plain in (found.true, true), (found.estimates, y):
        for row, weights in zip(drawn, (None, kept), strict=True):
            for x in 0, 0.2, 0.4:
                # Four binomial standard errors of the 200,000 studies in the figure.
                expected = np.average(plain < x, weights=weights)
                assert (row < x).mean() == pytest.approx(expected, abs=0.0045)


def test_each_weight_is_drawn_against_its_own_prior(filtered):
    known = parameter_plots.with_priors(filtered)
    shares = np.random.default_rng(1).dirichlet(np.ones(3), 20_000).cumsum(axis=1)
    for name, prior in ("0.025 < p <= 0.5", shares[:, 1]), ("p > 0.5", shares[:, 0]):
        curve = parameter_plots.curves(known[f"publication[{name}]"])["prior"]
        within = ((prior > curve.index[0]) & (prior < curve.index[-1])).mean()
        assert curve.sum() * np.diff(curve.index)[0] == pytest.approx(within, abs=0.015)


def test_other_figures_say_that_a_filtered_model_is_of_all_studies(filtered, bcg_fit, drawn):
    for draw in bm.plot.forest, bm.plot.predictive:
        assert "all studies, published or not" in drawn.note(draw(filtered))
        assert "published" not in drawn.note(draw(bcg_fit))
    ax = bm.plot.predictive(filtered, variance=0.02)
    assert "the estimates of all studies" in drawn.note(ax)
    assert "observed" not in ax.get_ylabel()
