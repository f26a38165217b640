"""The figures of priors, chains and inclusion probabilities."""

import numpy as np
import pytest
from scipy import stats
from stand_ins import changed, with_namesakes

import bayesmeta as bm
from bayesmeta.plot import parameter_plots


def test_inclusion_bars_are_the_summarys_means(selected):
    widths = [bar.get_width() for bar in bm.plot.inclusion(selected).containers[1]]
    expected = selected.summary()["mean"].filter(like="included")
    np.testing.assert_allclose(widths, sorted(expected, reverse=True))


@pytest.mark.parametrize(
    ("prior", "squared", "expected"),
    [
        (bm.Prior("Normal", mu=1, sigma=2), False, stats.norm(1, 2).pdf),
        (bm.Prior("HalfCauchy", beta=0.5), False, stats.halfcauchy(scale=0.5).pdf),
        (bm.Prior("Gamma", alpha=1.5, beta=0.5), True, stats.chi(3).pdf),
        (
            bm.Prior("SpikeSlab", spike=0.04, slab=9, inclusion=0.3),
            False,
            lambda x: 0.7 * stats.norm.pdf(x, 0, 0.2) + 0.3 * stats.norm.pdf(x, 0, 3),
        ),
    ],
)
def test_prior_densities_are_scipys(prior, squared, expected):
    draws = np.random.default_rng(1).gamma(2, size=(2, 200))
    table = parameter_plots.curves(parameter_plots.Parameter(draws, prior, squared))
    np.testing.assert_allclose(table["prior"], expected(table.index.to_numpy()))


def test_a_slope_is_set_against_its_prior_in_standard_units(regression, bcg):
    draws = parameter_plots.with_priors(regression)["slope[ablat]"].draws
    slope = regression.scalars["beta[ablat]"].mean()
    assert draws.mean() == pytest.approx(slope * bcg.frame["ablat"].std())


def test_the_running_interval_ends_at_that_of_all_draws_and_narrows_as_a_root(bcg_fit):
    mu, summary = bcg_fit.variables["mu"], bcg_fit.mcci().loc["mu"]
    table = parameter_plots.running(mu)
    np.testing.assert_allclose(table.iloc[-1], summary[["mean", "mean_mcci"]])
    independent = 1.96 * mu.std() / np.sqrt(4 * table.index.to_numpy())
    assert np.median(table["mcci"] / independent) == pytest.approx(1, abs=0.2)


def test_priors_of_unknown_keys_are_drawn_if_they_have_draws(bcg_fit):
    values = np.random.default_rng(0).gamma(2, size=(*bcg_fit.shape, 2))
    variables = {"nu": values[..., 0], "df2": values[..., 1], "kappa": values[..., 0], "w": values}
    keys = ["nu", "df2", "kappa2", "w", "undrawn"]
    priors = bcg_fit.model.priors | dict.fromkeys(keys, bm.Prior("Gamma", alpha=2, beta=1))
    fit = changed(bcg_fit, variables | {"added": values}, priors=priors)
    names = ["intercept", "tau", "nu", "df2", "kappa", "w[0]", "w[1]"]
    assert [ax.get_xlabel() for ax in bm.plot.prior_posterior(fit)] == names
    found = parameter_plots.with_priors(fit)
    assert [name for name in names if found[name].squared] == ["kappa"]
    np.testing.assert_array_equal(found["w[1]"].draws, values[..., 1])


def test_the_chains_of_an_extensions_variables_are_drawn_too(selected):
    values = np.random.default_rng(0).normal(size=(*selected.shape, 1, 2))
    fit = changed(selected, {"m": values, "included_share": values[..., 0, 0]})
    labels = ["".join(ax.get_ylabel().split()) for ax in bm.plot.trace(fit)[:, 0]]
    assert labels == [
        *("mu", "tau", "included_share"),
        *("beta[ablat]", "beta[year]", "m[0,0]", "m[0,1]"),
    ]


def test_a_variable_called_included_is_no_selection(bcg_fit):
    with pytest.raises(bm.InputError, match="select=True"):
        bm.plot.inclusion(with_namesakes(bcg_fit))
