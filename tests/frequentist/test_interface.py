"""What the five functions share: refusals, figures, examples and light imports."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import bayesmeta as bm
from bayesmeta.frequentist import coverage, gmodel, kde, multilevel, pool

clustered = partial(multilevel, cluster="alloc")


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (pool, {"method": "reml"}, "Did you mean 'REML'"),
        (pool, {"test": "t"}, "test='t' is not known"),
        (pool, {"level": 95}, "between 0 and 1"),
        (pool, {"method": "FE", "test": "knha"}, "Use test='z'"),
        (pool, {"moderators": "latitude"}, "no column 'latitude'"),
        (pool, {"moderators": "ablat + I(2 * ablat)"}, "collinear.*ablat"),
        (pool, {"moderators": "study"}, "at least 14 studies; got 13. Use fewer moderators"),
        (clustered, {"method": "DL"}, "Choose from: ML, REML"),
        (clustered, {"structure": "three-level"}, "Did you mean 'three_level'"),
        (multilevel, {"cluster": None}, "Give a column by its name"),
        (multilevel, {"cluster": ["alloc"]}, "Give a column by its name"),
        (kde, {"bandwidth": 0}, "above zero"),
        (kde, {"adaptive": "no"}, "True or False"),
        (kde, {"method": "HE"}, "not known"),
        (coverage, {"adaptive": "no"}, "True or False"),
        (gmodel, {"c0": 0}, "above zero"),
        (gmodel, {"c0": "cv"}, "'auto' or a number"),
        (gmodel, {"df": 1}, "at least 2"),
        (gmodel, {"df": 60}, "at least 120 points"),
        (gmodel, {"bias_correct": "no"}, "True or False"),
        (gmodel, {"grid": (-1, 1, 100)}, "at least 10 finite effects"),
        (gmodel, {"grid": "wide"}, "array of numbers"),
        (gmodel, {"grid": np.geomspace(1, 2, 50)}, "even steps"),
        (gmodel, {"grid": np.linspace(1, -1, 50)}, "must rise"),
    ],
)
def test_bad_options_are_refused(bcg, function, options, message):
    with pytest.raises(bm.InputError, match=message):
        function(bcg, **options)


@pytest.mark.parametrize(("function", "needed"), [(pool, 2), (kde, 2), (coverage, 3), (gmodel, 3)])
def test_too_few_studies(make, function, needed):
    with pytest.raises(bm.InputError, match=f"at least {needed} studies; got {needed - 1}"):
        function(make(np.arange(needed - 1.0), 0.1))


@pytest.mark.parametrize("function", [pool, kde, coverage, gmodel])
def test_a_sampling_covariance_is_refused(bcg, function):
    with pytest.raises(bm.InputError, match="Use multilevel"):
        function(bcg.with_correlation(cluster="alloc", rho=0.5))


def test_a_vanishing_variance_is_refused_but_a_huge_one_is_not(make):
    with pytest.raises(bm.InputError, match="variance in row 2"):
        pool(make([0, 1, 2], [0.1, 1e-20, 0.1]))
    assert pool(make([0, 1, 2], [0.1, 0.1, 1e20])).tau2 == pytest.approx(0.4)


def test_knapp_hartung_refuses_an_exact_fit(make):
    with pytest.raises(bm.InputError, match="standard errors of zero"):
        pool(make([0.3] * 3, 0.1), test="knha")


def test_at_must_name_a_moderator(bcg):
    with pytest.raises(bm.InputError, match="has no moderators"):
        pool(bcg).predictive(at={"ablat": 40})


@pytest.mark.parametrize("function", [pool, clustered, kde, gmodel])
def test_every_result_predicts_on_the_scale_of_its_measure(bcg, function):
    density = function(bcg).predictive()
    assert isinstance(density, bm.EffectDistribution)
    assert density.measure == "RR"
    assert function(bcg.frame).predictive().median == pytest.approx(density.median)


def test_the_coverage_figure_draws_the_table(bcg):
    result, ax = coverage(bcg), Figure().subplots()
    assert result.plot(ax) is ax
    for lines, name in zip(ax.collections, ("ci", "pi", "kde"), strict=True):
        ends = np.array(lines.get_segments())[:, :, 0]
        assert ends == pytest.approx(result.table[[f"{name}_lower", f"{name}_upper"]].to_numpy())
    assert "Shapiro-Wilk" in ax.get_legend().get_title().get_text()
    assert ax.get_xlabel() == "Risk ratio (log scale)"
    ax.figure.draw_without_rendering()


def test_the_gmodel_figure_draws_a_density_with_error_bars(bcg):
    result, ax = gmodel(bcg), Figure().subplots()
    x, height = result.plot(ax).lines[0].get_data()
    assert height == pytest.approx(result.predictive().pdf(x))
    assert "± 1 SE" in ax.get_legend_handles_labels()[1]
    ax.figure.draw_without_rendering()


def test_a_flat_g_is_drawn_as_such(bcg):
    with pytest.warns(bm.InputWarning):
        ax = gmodel(bcg, c0=50).plot(Figure().subplots())
    assert ax.get_legend_handles_labels()[1][0].startswith("Flat g")


def test_fitting_loads_no_heavy_library():
    code = (
        "import sys, bayesmeta as bm; bm.frequentist.gmodel(bm.datasets.load('bcg'));"
        "assert not {'pymc', 'arviz', 'numba', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(bm.__file__).parents[1])
