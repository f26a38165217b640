"""The compiled sampler for counts: outside numbers, mixing on hard data, and its manners."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import assert_ctrl_c_stops

import bayesmeta as bm
from bayesmeta.results.settings import Settings
from bayesmeta.samplers import threads
from bayesmeta.util.arviz_compat import ess_and_r_hat
from bayesmeta.util.errors import without_input_warnings
from bayesmeta.util.progress import Progress
from tests.support import assert_mean, cases, table

P = bm.Prior
BAYES = [case for case in cases("counts") if case["analysis"] == "exact_bayes"]


def read(measure, **columns):
    with without_input_warnings():
        return bm.read_studies(pd.DataFrame(columns), measure=measure)


def chains_of(studies, kind=bm.TwoLevel, *, progress=None, **options):
    """The compiled sampler, even where a fit would take another."""
    with without_input_warnings():
        model = kind(studies, likelihood="exact", **options)
    progress = progress or Progress("", show=False)
    return model._count_chains(chains=4, seed=np.random.SeedSequence(1), progress=progress)


def trials(k, n, risk, between, within):
    rng, cluster = np.random.default_rng(0), np.arange(k) // 3
    x, z = rng.standard_normal((2, k))
    theta = 0.4 * x + between * rng.standard_normal(k)[cluster] + within * rng.standard_normal(k)
    ai, ci = rng.binomial(n, special.expit(special.logit(risk) + np.array([theta, 0 * theta])))
    return read("OR", ai=ai, n1i=n, ci=ci, n2i=n, x=x, z=z, site=cluster)


@pytest.mark.parametrize("case", BAYES, ids=lambda case: f"{case['data']}-{case['measure']}")
def test_reference_values(case):
    frame = table(case["data"])
    studies = read(case["measure"], **{new: frame[old] for new, old in case["columns"].items()})
    priors = {
        "intercept": P("Normal", sigma=case["mu_prior_sd"]),
        "tau": P("HalfNormal", sigma=case["tau_prior_scale"]),
    }
    d = chains_of(studies, priors=priors).draw(4000)
    for draws, known in ((d["intercept"], case["mu"]), (d["tau"], case["tau"])):
        assert_mean(draws, known["mean"])
        assert_mean((draws - known["mean"]) ** 2, known["sd"] ** 2)
        assert_mean(draws < known["q025"], 0.025)
        assert_mean(draws < known["q975"], 0.975)
    assert_mean(d["theta"], case["theta_mean"])


@pytest.mark.parametrize(
    ("key", "prior", "known"),
    [
        ("tau", P("HalfCauchy", beta=0.5), stats.halfcauchy(0, 0.5)),
        ("tau", P("Uniform", lower=3, upper=4), stats.uniform(3, 1)),
        ("tau", P("Beta", alpha=2, beta=5), stats.beta(2, 5)),
        ("tau", P("LogLogistic", scale=0.3, shape=2), stats.fisk(2, scale=0.3)),
        ("tau2", P("LogNormal", mu=-2.5, sigma=1.7), stats.lognorm(1.7, scale=np.exp(-2.5))),
        ("tau2", P("InverseGamma", alpha=1, beta=0.1), stats.invgamma(1, scale=0.1)),
        ("tau2", P("Gamma", alpha=0.2, beta=2), stats.gamma(0.2, scale=0.5)),
    ],
)
def test_trials_without_any_event_leave_the_prior_as_it_was(key, prior, known):
    studies = read("OR", ai=[0] * 4, n1i=30, ci=0, n2i=30)
    tau = chains_of(studies, priors={key: prior}).draw(3000)["tau"]
    for share in (0.05, 0.5, 0.95):
        assert_mean(tau ** (1 + (key == "tau2")) < known.ppf(share), share)


HARD = {
    "sparse": lambda: chains_of(trials(20, 50, 0.01, 0, 0.1), moderators="x"),
    "sparse, vague priors": lambda: chains_of(
        trials(20, 50, 0.01, 0, 0.3), moderators="x + z", select=True, priors="karabatsos"
    ),
    "sparse, nested": lambda: chains_of(trials(30, 50, 0.02, 1, 1), bm.ThreeLevel, cluster="site"),
    "huge": lambda: chains_of(trials(20, 10**6, 0.2, 0, 2), moderators="x"),
    "huge, fixed": lambda: chains_of(trials(20, 10**6, 0.2, 0, 2), bm.FixedEffect, moderators="x"),
    "huge, shared": lambda: chains_of(trials(21, 10**6, 0.2, 1, 1), cluster="site"),
    "huge, linked": lambda: chains_of(trials(21, 10**6, 0.2, 1, 1), bm.Dependent, cluster="site"),
    "a group without events": lambda: chains_of(
        read("PLO", xi=[0, 0, 0, 0, 5, 8, 3, 9], ni=50, x=[0] * 4 + [1] * 4), moderators="x"
    ),
    "at odds with the prior": lambda: chains_of(
        read("PLO", xi=[0, 500_000, 10**6, 20], ni=10**6),
        priors={"tau": P("HalfNormal", sigma=0.01)},
    ),
}


@pytest.mark.parametrize("name", HARD)
def test_hard_data_need_no_thinning(name):
    for values in HARD[name]().draw(1000).values():
        for draws in np.moveaxis(np.atleast_3d(values), -1, 0)[:3]:
            assert np.ptp(draws) > 0 or values.dtype == int
            assert not ess_and_r_hat(draws.astype(float))[0] < 400


def test_huge_arms_give_the_normal_model():
    studies = trials(12, 10**7, 0.3, 0.3, 0.2)
    options = {"cluster": "site", "moderators": "x + z", "select": True}
    fit = bm.ThreeLevel(studies, likelihood="exact", **options).fit(seed=1)
    for name, mean in bm.ThreeLevel(studies, **options).fit(seed=1).summary()["mean"].items():
        # An indicator that never changed has no error of its own to go by.
        assert_mean(fit.scalars[name], mean, 1 / 4000)


def test_what_it_does_not_cover_goes_to_pymc():
    studies = trials(6, 50, 0.1, 0, 0)
    assert chains_of(studies, moderators="x") is not None
    assert chains_of(studies, effects=P("StudentT", nu=4)) is None
    assert chains_of(studies, priors={"intercept": P("Cauchy", alpha=0, beta=1)}) is None
    assert chains_of(studies, priors={"tau": P("Weibull", alpha=1, beta=1)}) is None
    assert chains_of(studies, bm.Dependent, related=np.kron(np.eye(3), np.ones((2, 2)))) is None


def test_the_draws_depend_on_the_seed_and_not_on_the_threads(monkeypatch):
    model = bm.ThreeLevel(trials(9, 50, 0.1, 1, 1), cluster="site", likelihood="exact")
    first, other = (model.sample(Settings(draws=50, seed=seed)).draws for seed in (1, 2))
    monkeypatch.setattr(threads, "cores", lambda: 1)
    monkeypatch.setattr(threads, "_SLICE", 1e-9)
    again = model.sample(Settings(draws=50, seed=1)).draws
    assert all(np.array_equal(first[name], again[name]) for name in first)
    assert not np.array_equal(first["theta"], other["theta"])


def test_the_bar_ends_full():
    progress = Progress("", show=False)
    sampler = chains_of(trials(9, 50, 0.1, 0, 0), progress=progress)
    for thin in (1, 3):
        sampler.draw(20, thin)
        assert progress._done == progress._total > 0


def test_ctrl_c_stops_the_chains_promptly():
    assert_ctrl_c_stops(chains_of(trials(30, 50, 0.1, 0, 0)), thin=50_000)
