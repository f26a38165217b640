"""Models of counts with moderators and clusters, against prior draws weighted by the likelihood."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesmeta as bm
from bayesmeta.results.loo import refit_score
from bayesmeta.util.errors import without_input_warnings
from tests.support import assert_mean, mcse

pytestmark = pytest.mark.long

P, N = bm.Prior, 400_000
FRAME = pd.DataFrame(
    {
        "ai": [0, 6, 1, 5, 0, 3, 1],
        "n1i": [20, 25, 30, 20, 15, 20, 25],
        "ci": [3, 1, 5, 2, 0, 0, 2],
        "n2i": [20, 25, 25, 20, 15, 25, 25],
        "x": [-1.2, 0.9, -0.3, 1.1, 0.2, -0.4, 0.5],
        "z": [-0.9, 1.3, -0.8, 0.2, 0.6, 0.1, -0.2],
        "site": list("ababacb"),
        "year": [1, 1, 1, 2, 2, 3, 3],
    }
)
SITES, K = pd.factorize(FRAME["site"])[0], len(FRAME)
SAME = (SITES[:, None] == SITES) - np.eye(K)
PATH = np.eye(K, k=1) + np.eye(K, k=-1)
HALF, RHO = P("HalfNormal", sigma=1), P("Uniform", lower=-0.49, upper=0.5)
SLOPE = {"slope": P("Normal", mu=0.2, sigma=0.7)}
SELECTION = {"selection": P("SpikeSlab", spike=0.01, slab=1.0, inclusion=0.3)}
NESTED = {"tau_between": HALF, "tau_within": P("HalfNormal", sigma=0.5)}
BOTH, SITE = {"moderators": "x + z"}, {"cluster": "site"}
MODELS = {
    "fixed": (bm.FixedEffect, BOTH | {"select": True}, SELECTION),
    "regression": (bm.TwoLevel, BOTH, SLOPE | {"tau": HALF}),
    "selection": (bm.TwoLevel, BOTH | {"select": True}, SELECTION | {"tau": HALF}),
    "shared": (bm.TwoLevel, BOTH | SITE, SLOPE | {"tau": HALF}),
    "three-level": (bm.ThreeLevel, SITE, NESTED),
    "three-level selection": (bm.ThreeLevel, BOTH | SITE | {"select": True}, SELECTION | NESTED),
    "dependent": (bm.Dependent, BOTH | SITE, SLOPE | {"tau": HALF, "rho": RHO}),
    "related": (bm.Dependent, {"related": PATH}, {"tau": HALF, "rho": RHO}),
}


@cache
def fit_of(name, sampler="auto"):
    kind, options, priors = MODELS[name]
    with without_input_warnings():
        studies = bm.read_studies(FRAME, measure="OR")
        model = kind(
            studies, likelihood="exact", priors=priors | {"intercept": P("Normal")}, **options
        )
    slow = sampler == "pymc" or name == "related"
    fit = model.fit(seed=1, sampler=sampler, draws=1000 if slow else 2500)
    assert fit.sampler == ("pymc" if slow else "gibbs")
    return fit


@cache
def world(name):
    """Draws from the prior, written from the equations, and each study's likelihood at them."""
    (kind, options, _), rng = MODELS[name], np.random.default_rng(0)
    x = stats.zscore(FRAME[["x", "z"]].to_numpy(), ddof=1)
    d, slopes = {"intercept": rng.standard_normal(N)}, np.zeros((N, 2))
    if "select" in options:
        d["included"] = rng.random((N, 2)) < 0.3
        d["slope"] = slopes = rng.normal(0, np.where(d["included"], 1.0, 0.1))
    elif "moderators" in options:
        d["slope"] = slopes = rng.normal(0.2, 0.7, (N, 2))
    (first, second), (own, shared) = np.abs(rng.normal(size=(2, N, 1))), rng.normal(size=(2, N, K))
    u = 0.0
    if kind is bm.TwoLevel:
        d["tau"], u = first[:, 0], first * (shared[:, SITES] if "cluster" in options else own)
    elif kind is bm.ThreeLevel:
        d["tau_between"], d["tau_within"] = first[:, 0], second[:, 0] / 2
        u = first * shared[:, SITES] + second / 2 * own
    elif kind is bm.Dependent:
        d["tau"], d["rho"] = first[:, 0], rng.uniform(-0.49, 0.5, N)
        values, vectors = np.linalg.eigh(options.get("related", SAME))
        u = first * (np.sqrt(1 + d["rho"][:, None] * values) * own) @ vectors.T
    d["theta"], likelihood = d["intercept"][:, None] + slopes @ x.T + u, np.empty((N, K))
    for i, row in FRAME.iterrows():
        events = np.arange(row.ai + row.ci + 1)
        ways = special.comb(row.n1i, events) * special.comb(row.n2i, events[::-1])
        odds = np.exp(d["theta"][:, i])
        likelihood[:, i] = ways[row.ai] * odds**row.ai / np.polyval(ways[::-1], odds)
    return d, likelihood


def average(values, weights):
    """A weighted mean along the first axis, and its standard error."""
    weights = weights / weights.sum()
    mean = weights @ values
    return mean, np.sqrt(weights**2 @ (values - mean) ** 2)


def score(name, rows):
    """log p(these rows | the others), and its standard error."""
    likelihood = world(name)[1]
    others = np.delete(likelihood, rows, axis=1).prod(axis=1)
    mean, error = average(likelihood[:, rows].prod(axis=1), others)
    return np.log(mean), error / mean


@pytest.mark.parametrize(
    ("name", "sampler"), [*((name, "auto") for name in MODELS), ("three-level", "pymc")]
)
def test_the_posterior(name, sampler):
    (d, likelihood), fit = world(name), fit_of(name, sampler)
    for key, values in d.items():
        for power in (1, 2):
            assert_mean(fit.draws[key] ** power, *average(values**power, likelihood.prod(axis=1)))
    products = (x[..., :1] * x for x in (fit.draws["theta"], d["theta"]))
    assert_mean(next(products), *average(next(products), likelihood.prod(axis=1)))


LINKED = ["three-level", "dependent", "related"]


def flat(fit):
    return {name: x.reshape(np.prod(fit.shape), *x.shape[2:]) for name, x in fit.draws.items()}


@pytest.mark.parametrize("name", LINKED)
@pytest.mark.parametrize("cluster", [None, "site", "year"])
def test_leave_one_out(name, cluster):
    fit = fit_of(name)
    codes = np.arange(K) if cluster is None else pd.factorize(FRAME[cluster])[0]
    groups = [np.flatnonzero(codes == code) for code in range(codes.max() + 1)]
    d, rng = flat(fit), np.random.default_rng(1)
    effects = fit.effects
    logs = effects.group_log_likelihood(d, groups, rng) if cluster else effects.log_likelihood(d)
    found = fit.loo(cluster=cluster, max_refits=10).pointwise
    for rows, log, value in zip(groups, logs.T, found, strict=True):
        expected, error = score(name, rows)
        weights = np.exp(expected - log).reshape(fit.shape)
        assert value == pytest.approx(expected, abs=4.5 * np.hypot(error, mcse(weights)) + 1e-6)


@pytest.mark.parametrize("name", LINKED[:2])
@pytest.mark.parametrize("rows", [[1], [1, 3], [1, 3, 6], [0, 1, 2]], ids=str)
def test_scores_by_refits(name, rows):
    (value, reliable, mcci), (expected, error) = (
        refit_score(fit_of(name), np.array(rows)),
        score(name, rows),
    )
    assert reliable
    assert value == pytest.approx(expected, abs=4.5 * np.hypot(error, mcci / 2))


@pytest.mark.parametrize("name", LINKED)
def test_true_effects_and_new_ones(name):
    fit, (d, likelihood) = fit_of(name), world(name)
    weights, shape = likelihood.prod(axis=1), (*fit.shape, K)
    mean, variance = (x.reshape(shape) for x in fit.effects.true_moments(flat(fit)))
    assert_mean(mean, *average(d["theta"], weights))
    assert_mean(mean**2 + variance, *average(d["theta"] ** 2, weights))
    own = fit.draws
    tau = own["tau"] if "tau" in own else np.hypot(own["tau_between"], own["tau_within"])
    below = special.ndtr((1 - own["intercept"]) / tau)
    assert_mean(below, float(fit.predictive().cdf(1.0)))
    fresh = fit.effects.plain.draw_fresh(flat(fit), np.random.default_rng(1)).reshape(shape)
    u = fit.model._deviations(own, fresh)
    shared = own["rho"] * tau**2 if "rho" in own else own["tau_between"] ** 2
    links = PATH if name == "related" else SAME
    expected = tau[..., None] ** 2 * np.eye(K)[0] + shared[..., None] * links[0]
    assert_mean(u[..., :1] * u - expected, np.zeros(K))


@pytest.mark.parametrize("name", ["three-level selection", "dependent", "related"])
def test_a_fit_is_saved_and_pickled_whole(name, tmp_path):
    fit = fit_of(name)
    fit.save(tmp_path / "fit.nc")
    for other in (bm.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert other.model.title() == fit.model.title()
        pd.testing.assert_frame_equal(other.summary(), fit.summary())
        assert other.dm().value == pytest.approx(fit.dm().value)


@pytest.mark.parametrize("kind", [bm.ThreeLevel, bm.Dependent])
def test_subgroups_and_checks(kind):
    with without_input_warnings():
        studies = bm.read_studies(FRAME.assign(dose=np.where(FRAME.x > 0, "b", "a")), measure="OR")
    priors = {"slope": P("Normal"), "intercept": P("Normal")}
    priors |= NESTED if kind is bm.ThreeLevel else {"tau": HALF}
    model = kind(studies, cluster="site", moderators="dose", likelihood="exact", priors=priors)
    fit = model.fit(seed=1)
    beta = fit.variables["beta"]
    expected = np.exp(np.median([beta[..., 0], beta.sum(axis=-1)], axis=(1, 2)))
    assert fit.subgroups("dose").table["estimate"].to_numpy() == pytest.approx(expected, rel=0.05)
    assert len(fit.sensitivity().table) > 2
    assert np.isfinite(fit.idata.posterior_predictive["y"]).all()
    assert np.isfinite(fit.idata.log_likelihood["y"]).all()
