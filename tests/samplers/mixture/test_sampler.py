"""The mixture sampler's interface, its mixing, and data and priors at the extremes."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import rankdata
from support import assert_ctrl_c_stops, table

from bayesmeta.samplers import priors, threads
from bayesmeta.samplers.mixture import chains as chains_module
from bayesmeta.samplers.mixture.problem import MixtureProblem
from bayesmeta.samplers.mixture.sampler import MixtureSampler
from bayesmeta.samplers.priors import HALF_NORMAL, INVERSE_GAMMA, UNIFORM, ScalePrior, Selection
from bayesmeta.util.progress import Progress

FORMS = pytest.mark.parametrize("smooth", [False, True], ids=["paper", "smooth"])


def problem_of(y, v, smooth=False, x=None, select=False):
    y, v = np.asarray(y, float), np.asarray(v, float)
    x = np.empty((y.size, 0)) if x is None else (x - x.mean(0)) / x.std(0, ddof=1)
    s = np.sqrt(max(y.var(), np.median(v)))
    return MixtureProblem(
        y=y,
        v=v,
        x=x,
        w=x,
        smooth=smooth,
        intercept=(y.mean(), 10 * s),
        slope=(0, 2.5 * s),
        selection=Selection(s**2 / 1000, s**2, 0.5) if select else None,
        tau_between=ScalePrior(HALF_NORMAL, 2 * s),
        dispersion=ScalePrior(HALF_NORMAL, s / 2)
        if smooth
        else ScalePrior(INVERSE_GAMMA, 0.5, 0.5),
        sigma_omega=ScalePrior(INVERSE_GAMMA, 1, 1, power=2.0),
        weight_slope=(0, 2 / np.sqrt(max(x.shape[1], 1))),
    )


def bcg(smooth=False, select=False, location=0.0, unit=1.0):
    data = table("bcg")
    x = data[["ablat", "year"]].to_numpy(float)
    return problem_of(location + unit * data.yi, unit**2 * data.vi, smooth, x, select)


def sampler_of(problem, chains=2, seed=1, progress=None):
    progress = progress or Progress("", show=False)
    seed = np.random.SeedSequence(seed)
    return MixtureSampler(problem, chains=chains, seed=seed, progress=progress)


def assert_sound(draws):
    for name, values in draws.items():
        assert np.isfinite(values).all(), name
    assert np.all((draws["offset"] >= 0) & (draws["offset"] < 1))
    order = np.argsort(draws["cell"])
    cell, mean = (np.take_along_axis(draws[name], order, -1) for name in ("cell", "cell_mean"))
    assert np.array_equal(draws["n_components"], 1 + (np.diff(cell) > 0).sum(-1))
    assert np.all(np.diff(mean)[np.diff(cell) == 0] == 0)


def correlation(values, lag):
    """Of ranks pooled over the chains, so that it stays near 1 if the chains disagree."""
    ranks = rankdata(values).reshape(values.shape)
    return 1 - np.mean((ranks[:, lag:] - ranks[:, :-lag]) ** 2) / (2 * ranks.var())


@FORMS
@pytest.mark.parametrize("select", [False, True])
def test_names_and_shapes(smooth, select):
    draws = sampler_of(bcg(smooth, select), chains=3).draw(5)
    scalars = ["intercept", "tau_between", "sigma_omega", "offset", "mu", "tau", "n_components"]
    expected = dict.fromkeys([*scalars, "tau_within" if smooth else "phi"], (3, 5))
    expected |= dict.fromkeys(["slope", "weight_slope"] + select * ["included"], (3, 5, 2))
    expected |= dict.fromkeys(["cell", "cell_mean"], (3, 5, 13))
    assert {name: values.shape for name, values in draws.items()} == expected
    assert_sound(draws)


def test_draws_depend_on_the_seed_but_not_on_threads_or_slices(monkeypatch):
    first = sampler_of(bcg(select=True), chains=3).draw(60)
    other = sampler_of(bcg(select=True), chains=3, seed=2).draw(60)
    monkeypatch.setattr(threads, "cores", lambda: 1)
    monkeypatch.setattr(chains_module, "_MOST_SWEEPS", 7)
    np.testing.assert_equal(sampler_of(bcg(select=True), chains=3).draw(60), first)
    assert np.unique([first["mu"], other["mu"]]).size == 2 * 3 * 60


def test_later_calls_continue_the_chains():
    whole, parts = sampler_of(bcg()).draw(40), sampler_of(bcg())
    np.testing.assert_array_equal(
        np.hstack([parts.draw(15)["mu"], parts.draw(25)["mu"]]), whole["mu"]
    )


def test_progress_advances_by_as_much_as_it_expects():
    progress = Progress("", show=False)
    sampler = sampler_of(bcg(), progress=progress)
    for thin in (2, 3):
        sampler.draw(20, thin)
        assert progress._done == progress._total > 0


@FORMS
@pytest.mark.parametrize("unit", [2.0**-20, 2.0**20])
def test_the_posterior_follows_the_units(smooth, unit):
    location = 1e6 * unit
    plain = sampler_of(bcg(smooth, True)).draw(1500)
    scaled = sampler_of(bcg(smooth, True, location, unit)).draw(1500)
    scaled["mu"] -= location
    scaled["intercept"] -= location
    for name in plain.keys() - {"cell", "cell_mean"}:
        in_units = name in ("intercept", "mu", "slope", "tau", "tau_between", "tau_within")
        change = np.arcsinh(scaled[name] / (unit if in_units else 1)) - np.arcsinh(plain[name])
        batches = change.reshape(50, 60, -1).mean(1)
        assert np.all(abs(batches.mean(0)) <= 4.5 * batches.std(0, ddof=1) / 50**0.5 + 1e-6), name


EXTREMES = {
    "one study": ([0.3], [0.1]),
    "two studies": ([0.3, -2.0], [0.1, 0.2]),
    "identical effects": ([0.5] * 8, [0.1] * 8),
    "variances far apart": ([0.1, 0.1002, 3.0, -1.0, 40.0], [1e-7, 1e-7, 1.0, 1.0, 1e3]),
    "a wild outlier": ([0.1, -0.1, 0.0, 0.2, 1e6], [0.01] * 5),
}


@FORMS
@pytest.mark.parametrize("name", EXTREMES)
def test_extreme_data(name, smooth):
    draws = sampler_of(problem_of(*EXTREMES[name], smooth)).draw(100)
    assert_sound(draws)
    assert np.unique(draws["sigma_omega"]).size > 100


def test_one_study_leaves_the_weights_at_their_prior():
    draws = sampler_of(problem_of([0.3], [0.1])).draw(2500)
    batches = np.exp(-(draws["sigma_omega"] ** -2)).reshape(50, -1).mean(1)  # uniform
    assert abs(batches.mean() - 0.5) < 4.5 * batches.std(ddof=1) / 50**0.5


@pytest.mark.parametrize(
    ("prior", "lowest", "highest"),
    [
        (ScalePrior(priors.HALF_STUDENT_T, 1, 1), 0, np.inf),
        (ScalePrior(UNIFORM, 0.99, 1.01), 0.99, 1.01),
        (ScalePrior(UNIFORM, 1e4, 4e4, power=2.0), 100, 200),
        (ScalePrior(INVERSE_GAMMA, 0.001, 0.001, power=2.0), 0, np.inf),
        (ScalePrior(priors.GAMMA, 0.5, 1), 0, np.inf),
        (ScalePrior(priors.LOG_NORMAL, -8, 0.1), 1e-4, 1e-3),
        (ScalePrior(priors.LOG_LOGISTIC, 1, 1), 0, np.inf),
        (ScalePrior(priors.BETA, 2, 2), 0, 1),
    ],
)
def test_any_scale_prior(prior, lowest, highest):
    problem = replace(bcg(smooth=True), tau_between=prior, dispersion=prior, sigma_omega=prior)
    draws = sampler_of(problem, chains=1).draw(50)
    assert_sound(draws)
    for name in ("tau_between", "tau_within", "sigma_omega"):
        assert lowest < draws[name].min() < draws[name].max() < highest


@pytest.mark.parametrize("diffuse", [False, True], ids=["default", "priors of the paper"])
def test_many_correlated_moderators(diffuse):
    rng = np.random.default_rng(5)
    x = rng.normal(size=(71, 24)) + rng.normal(size=(71, 1))
    problem = problem_of(x[:, 0] + rng.normal(0, 0.5, 71), np.full(71, 0.1), False, x, True)
    if diffuse:
        problem = replace(
            problem,
            intercept=(0, 316),
            selection=Selection(0.001, 10, 0.5),
            tau_between=ScalePrior(UNIFORM, 0, 100),
            weight_slope=(0, 316),
        )
    draws = sampler_of(problem, chains=1).draw(50)
    assert_sound(draws)
    assert draws["included"].mean((0, 1)).argmax() == 0


def test_chains_start_apart_under_a_diffuse_prior_on_the_weight_slopes():
    chains = sampler_of(replace(bcg(), weight_slope=(0, 316)), chains=4)._chains
    sizes = [np.linalg.norm(chain.state.weight_slope) for chain in chains]
    assert max(sizes) > 10 * min(sizes)


def test_every_chain_sees_both_signs_of_the_weight_slopes():
    positive = sampler_of(bcg()).draw(400)["weight_slope"] > 0
    assert np.all(abs(positive.mean(axis=1) - 0.5) < 4.5 * 0.5 / 400**0.5)


@FORMS
def test_the_number_of_components_mixes_on_many_studies(smooth):
    data = table("mccurdy2020")
    draws = sampler_of(problem_of(data.yi, data.vi, smooth), chains=1).draw(200)
    assert_sound(draws)
    assert np.ptp(np.log(draws["sigma_omega"])) > 1
    assert correlation(draws["sigma_omega"], 10) < 0.6


def test_ctrl_c_stops_the_chains_promptly():
    assert_ctrl_c_stops(sampler_of(bcg(), chains=4), thin=5000)
