"""Models with a publication filter: outside numbers, plain integrals, and limiting cases."""

import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import assert_mean, assert_same_mean, cases, made, studies, table

import bayesmeta as bm
from bayesmeta.results import dm, reweighting
from bayesmeta.results.filter_factor import filter_factor
from bayesmeta.samplers.filtered import grid
from bayesmeta.samplers.filtered.posterior import representatives

BIAS, LESS = bm.PublicationBias(), bm.PublicationBias(direction="less")
MEAN, SCALE = bm.Prior("Normal", mu=0, sigma=1), bm.Prior("HalfNormal", sigma=0.5)
PRIORS = {"intercept": MEAN, "tau": SCALE}
CASES = [case for case in cases("selection") if case["analysis"] == "bayes_selection"]
COLUMNS = {"mean": "mean", "sd": "sd", "lower": "q025", "median": "q50", "upper": "q975"}


def name(case):
    return f"{case['data']}-{len(case['steps'])}"


def model_of(case):
    bias = bm.PublicationBias(cuts=case["steps"], direction=case["alternative"])
    return bm.TwoLevel(studies(case["data"]), bias=bias, priors=PRIORS)


def assert_draws_match(fit, case):
    weights = np.moveaxis(fit.draws["publication"], -1, 0)
    pairs = [fit.variables["mu"], fit.variables["tau"], *weights]
    for draws, expected in zip(pairs, [case["mu"], case["tau"], *case["omega"]], strict=True):
        assert_mean(draws, expected["mean"])
        assert_mean((draws - expected["mean"]) ** 2, expected["sd"] ** 2)
        assert_mean(draws < expected["q025"], 0.025)


@pytest.fixture
def no_grid(monkeypatch):
    monkeypatch.setattr(grid, "_PASSES", 0)


@pytest.mark.parametrize("case", CASES, ids=name)
def test_quadrature_gives_the_reference_posterior(case):
    fit = model_of(case).fit(seed=1)
    found = fit.summary().drop("beta[Intercept]")
    expected = pd.DataFrame([case["mu"], case["tau"], *case["omega"]])[list(COLUMNS.values())]
    # The reference is accurate to 1e-4.
    np.testing.assert_allclose(found[list(COLUMNS)], expected, atol=1e-4)
    assert (fit.sampler, fit.log_evidence) == (
        "exact",
        pytest.approx(case["log_marginal_likelihood"], abs=1e-4),
    )
    new, own = fit.predictive(), case["theta_new"]
    assert [new.mean, new.sd, *new.interval()] == pytest.approx(
        [own["mean"], own["sd"], own["q025"], own["q975"]], abs=2e-4
    )
    assert_draws_match(fit, case)


@pytest.mark.parametrize("case", CASES, ids=name)
def test_the_chains_take_over_from_the_grid_and_give_the_same(case, no_grid):
    fit = model_of(case).fit(seed=1)
    assert (fit.sampler, fit.log_evidence) == ("metropolis", None)
    assert_draws_match(fit, case)


@pytest.mark.long
@pytest.mark.parametrize(
    "case",
    [pytest.param(x, marks=[pytest.mark.slow] * (name(x) != "bcg-2")) for x in CASES],
    ids=name,
)
def test_pymc_gives_the_reference_posterior(case):
    assert_draws_match(model_of(case).fit(seed=1, sampler="pymc"), case)


def test_representatives_sum_smooth_functions_as_all_the_studies_do():
    se = np.exp(np.random.default_rng(1).normal(-1, 1, 3000))
    few, members = representatives(se)

    def term(x):
        return np.log(0.02 + special.ndtr((0.3 - 1.96 * x) / np.hypot(x, 0.1)))

    assert len(few) < 80
    assert term(few) @ members == pytest.approx(term(se).sum(), abs=1e-4)


# Seven studies, whose posterior is found by weighing draws from the prior.

Y, V = np.array([0.9, -0.2, 0.75, 0.5, 1.4, 0.1, 1.0]), np.linspace(0.04, 0.2, 7)
X, CODES, N = np.array([3.0, 1, 4, 1, 5, 9, 2]), np.array([0, 0, 1, 1, 1, 2, 3]), 300_000
SEVEN, Z = made(Y, V, x=X, cluster=CODES), (X - X.mean()) / X.std(ddof=1)


def filtered(mean, variance, omega):
    """The density of each of the seven times its weight, and its expected weight."""
    sd, cut = np.sqrt(variance), 1.959963985 * np.sqrt(V)
    own = np.where(cut < Y, 1, omega) * np.exp(-0.5 * ((Y - mean) / sd) ** 2) / sd
    return own / np.sqrt(2 * np.pi), omega + (1 - omega) * special.ndtr((mean - cut) / sd)


def assert_weighted(fit, likelihood, values):
    shares = likelihood / likelihood.sum()
    for row, x in values.items():
        mean = shares @ x.ravel()
        assert_mean(fit.scalars[row], mean, np.linalg.norm(shares * (x.ravel() - mean)))


@pytest.fixture(scope="module")
def three_level():
    priors = {"intercept": MEAN, "tau_between": SCALE, "tau_within": SCALE}
    priors["selection"] = bm.Prior("SpikeSlab", spike=0.001, slab=0.25)
    options = {"cluster": "cluster", "moderators": "x", "select": True}
    return bm.ThreeLevel(SEVEN, **options, priors=priors, bias=BIAS).fit(seed=1)


@pytest.fixture(scope="module")
def mixture():
    priors = {"intercept": MEAN, "tau_between": SCALE, "tau_within": SCALE}
    priors |= {"slope": bm.Prior("Normal", sigma=0.3), "weight_slope": MEAN}
    priors["sigma_omega"] = bm.Prior("Uniform", lower=0.2, upper=2)
    options = {"moderators": "x", "smooth": True, "truncation": 11}
    with pytest.warns(bm.ConvergenceWarning, match="Raise truncation"):
        return bm.Mixture(SEVEN, **options, priors=priors, bias=BIAS).fit(seed=1, draws=2000)


def test_the_three_level_chains_against_weighted_draws_from_the_prior(three_level):
    rng = np.random.default_rng(2)
    mu, (between, within) = rng.normal(size=(N, 1)), abs(rng.normal(0, 0.5, (2, N, 1)))
    omega, included = rng.random((N, 1)), rng.random((N, 1)) < 0.5
    slope = rng.normal(0, np.where(included, 0.5, 0.001**0.5))
    mean = mu + slope * Z + rng.normal(0, between, (N, 4))[:, CODES]
    values = {"mu": mu, "tau_between": between, "tau_within": within, "included[x]": included}
    values |= {"beta[x]": slope / X.std(ddof=1), "publication[p > 0.025]": omega}
    likelihood = np.divide(*filtered(mean, V + within**2, omega)).prod(axis=1)
    assert three_level.sampler == "metropolis"
    assert_weighted(three_level, likelihood, values)
    ratio = np.prod(stats.norm.pdf(Y, mean, np.sqrt(V + within**2)), axis=1).mean()
    factor = filter_factor(three_level)
    error = np.hypot(factor.mcci / 2, 2 * likelihood.std() / likelihood.mean() / N**0.5)
    assert factor.log == pytest.approx(np.log(likelihood.mean() / ratio), abs=4.5 * error)


def test_the_mixture_chains_against_weighted_draws_from_the_prior(mixture):
    rng, n = np.random.default_rng(2), 100_000
    intercept, weight_slope = rng.normal(size=(2, n, 1))
    (between, within), slope = abs(rng.normal(0, 0.5, (2, n, 1))), rng.normal(0, 0.3, (n, 1))
    (omega, offset), sigma = rng.random((2, n, 1)), rng.uniform(0.2, 2, (n, 1))
    edges, totals, mu = np.r_[-np.inf, -4:6, np.inf], np.zeros((2, n, 7)), intercept.copy()
    for lower, upper in pairwise(edges):
        low, high = ((edge - offset) / sigma for edge in (lower, upper))
        mean, shift = rng.normal(0, between), weight_slope * Z
        share = special.ndtr(high - shift) - special.ndtr(low - shift)
        totals += share * np.array(filtered(intercept + mean + slope * Z, V + within**2, omega))
        mu += (special.ndtr(high) - special.ndtr(low)) * mean
    values = {"mu": mu, "tau_between": between, "tau_within": within, "sigma_omega": sigma}
    values |= {"beta[x]": slope / X.std(ddof=1), "publication[p > 0.025]": omega}
    assert mixture.sampler == "metropolis"
    assert_weighted(mixture, np.divide(*totals).prod(axis=1), values)


def test_leaving_out_rows_of_a_cluster_integrates_its_effect_out(three_level):
    d = {name: x[0, :3] for name, x in three_level.draws.items()}
    c = np.linspace(-8, 8, 4001)[:, None, None]
    mean = d["intercept"][:, None] + d["slope"] * Z + c * d["tau_between"][:, None]
    terms = np.divide(*filtered(mean, V + d["tau_within"][:, None] ** 2, d["publication"]))

    def marginal(rows):
        return np.log((stats.norm.pdf(c[..., 0]) * terms[..., rows].prod(axis=-1)).sum(0) * 0.004)

    rest = [(CODES[i] == CODES) & (np.arange(7) != i) for i in range(7)]
    expected = [marginal(CODES[i] == CODES) - marginal(rest[i]) for i in range(7)]
    np.testing.assert_allclose(three_level.effects.log_likelihood(d).T, expected, atol=1e-5)
    groups = three_level.effects.group_log_likelihood(d, [np.array([0, 1]), np.array([1, 4])], None)
    np.testing.assert_allclose(
        groups.T, [marginal(CODES == 0), expected[1] + expected[4]], atol=1e-5
    )


@pytest.mark.long
@pytest.mark.parametrize("kind", ["three_level", "mixture"])
def test_the_declaration_has_the_density_that_the_scores_have(kind, request):
    import pymc as pm

    fit = request.getfixturevalue(kind)
    declared, d = fit.model.to_pymc(), {name: x[0, :1] for name, x in fit.draws.items()}
    values = {x: fit.idata.posterior[x.name].to_numpy()[0, 0] for x in declared.free_RVs}
    found = pm.logp(declared["y"], Y).eval(values, on_unused_input="ignore", mode="FAST_COMPILE")
    if kind == "mixture":
        expected = fit.effects.log_likelihood(d).sum()
    else:
        mean = d["intercept"] + d["slope"][0] * Z + d["cluster_effect"][0, CODES]
        given = filtered(mean, V + d["tau_within"] ** 2, d["publication"][0])
        expected = np.log(np.divide(*given)).sum()
    assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Raise truncation")
@pytest.mark.parametrize("kind", ["three_level", "mixture"])
def test_pymc_agrees_with_the_chains(kind, request):
    fast = request.getfixturevalue(kind)
    other = fast.model.fit(seed=1, sampler="pymc")
    for row, draws in fast.scalars.items():
        assert_same_mean(other.scalars[row], draws)


def test_the_hierarchical_form_is_the_marginal_one_times_the_true_effects_posterior():
    model, theta = bm.TwoLevel(SEVEN, priors=PRIORS, bias=BIAS), np.linspace(0, 1, 7)
    whole, marginal = (model.to_pymc(marginal=x) for x in (False, True))
    point = marginal.initial_point()
    # The sampler sees theta in SDs from its mean given the estimates, so that is standard normal.
    found = whole.compile_logp(mode="FAST_COMPILE")(point | {"theta_shrunken__": theta})
    expected = marginal.compile_logp(mode="FAST_COMPILE")(point) + stats.norm.logpdf(theta).sum()
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["three_level", "mixture", "exact"])
def test_replicates_go_through_the_filter(kind, request):
    fit = request.getfixturevalue(kind)
    replicates = fit.idata.posterior_predictive["y"].to_numpy()
    found = fit.dm("marginal")
    assert_mean(((replicates - fit.studies.y) ** 2).sum(axis=-1), found.value, found.error / 2)
    theta, se = fit.idata.posterior["theta"].to_numpy(), np.sqrt(fit.studies.v)
    weights = fit.draws["publication"][:, :, None]
    given = fit.model.bias.draw(weights, theta, se, se, np.random.default_rng(1))
    assert_mean(((given - fit.studies.y) ** 2).sum(axis=-1), fit.dm().value, fit.dm().error / 2)


@pytest.mark.long
def test_prior_replicates_go_through_the_filter():
    fixed = {"intercept": bm.Prior("Normal", sigma=1e-6)}
    found = bm.FixedEffect(SEVEN, priors=fixed, bias=BIAS).prior_predictive(draws=3000, seed=1)
    share = (found.prior_predictive["y"].to_numpy() / np.sqrt(V) > 1.96).mean(axis=-1)
    # The average of 0.025 / (0.025 + 0.975·weight) over a uniform weight.
    assert_mean(share, 0.025 / 0.975 * np.log(40))


# The exact fit's own numbers.


@pytest.fixture(scope="module")
def exact():
    return bm.TwoLevel(studies("hackshaw1998"), bias=BIAS, priors=PRIORS).fit(seed=1)


def test_exact_scores_agree_with_refits_and_with_draws(exact):
    scores, rest = exact.loo(), np.arange(37)
    for row in (0, int(scores.pointwise.argmin())):
        refit = exact.model.subset(np.delete(rest, row)).fit(draws=10)
        assert scores.pointwise.iloc[row] == pytest.approx(
            exact.log_evidence - refit.log_evidence, abs=1e-4
        )
    drawn = reweighting.of_draws(exact, list(rest[:, None]), True)
    assert drawn.elpd.sum() == pytest.approx(scores.elpd, abs=2.3 * drawn.mcci(np.ones(37)))
    for kind in ("conditional", "marginal"):
        found = dm.of_draws(exact, kind)
        assert exact.dm(kind).value == pytest.approx(found.value, abs=2.3 * found.mcci)


def test_exact_true_effects_agree_with_the_draws(exact):
    found, theta = exact.study_effects().table, exact.idata.posterior["theta"].to_numpy()
    for study in (0, 20):
        assert_mean(theta[..., study], found["estimate"].iloc[study])
        assert_mean(theta[..., study] < found["lower"].iloc[study], 0.025)


def test_the_answers_of_a_filtered_fit_say_so(exact, bcg_fit):
    for fit in exact, bcg_fit:
        answers = fit.probability(above=0.1), fit.heterogeneity(), fit.map_prior(unit_sd=2)
        assert {"published or not" in x.reading for x in answers} == {fit is exact}
        assert ("correct twice" in fit.small_study_effects().reading) == (fit is exact)


def test_the_factor_from_draws_is_the_exact_one(exact):
    drawn = filter_factor(bm.Fit(exact.model, exact.draws, "metropolis", exact.settings))
    assert drawn.log == pytest.approx(filter_factor(exact).log, abs=2.3 * drawn.mcci)
    assert filter_factor(exact).log == pytest.approx(-15.1701952 + 14.719344, abs=1e-4)


def test_units_row_order_and_sign_change_nothing():
    frame = table("bangertdrowns2004")

    def numbers(y, v, bias):
        return bm.TwoLevel(made(y, v), bias=bias).fit(draws=10).summary()["mean"].to_numpy()

    other = frame.sample(frac=1, random_state=1)
    found = numbers(-1e4 * other["yi"].to_numpy(), 1e8 * other["vi"].to_numpy(), LESS)
    expected = numbers(frame["yi"], frame["vi"], BIAS) * [-1e4, -1e4, 1e4, 1]
    assert found == pytest.approx(expected, rel=1e-5)


def test_far_from_the_null_a_filter_changes_nothing_and_says_so():
    data = made(Y + 30, V)
    plain, fit = (bm.TwoLevel(data, bias=x).fit(seed=1) for x in (None, BIAS))
    assert fit.log_evidence == pytest.approx(plain.log_evidence, abs=1e-4)
    assert fit.summary().loc["publication[p > 0.025]", ["mean", "lower"]].tolist() == pytest.approx(
        [0.5, 0.025], abs=1e-4
    )
    assert "Every study is significant" in " ".join(repr(fit).split())
    assert "significant" not in repr(plain)


def test_a_closed_filter_on_many_studies_finds_the_mean():
    rng = np.random.default_rng(1)
    se = rng.uniform(0.1, 0.4, 8000)
    y = rng.normal(0.1, np.hypot(se, 0.2))
    kept = y > 1.96 * se
    found = bm.TwoLevel(made(y[kept], se[kept] ** 2), bias=BIAS).fit(draws=10).summary()
    assert found.loc["mu", "lower"] < 0.1 < found.loc["mu", "upper"] < y[kept].mean() / 2


def test_a_mixture_of_one_component_is_the_two_level_model(exact):
    priors = {"intercept": MEAN, "tau_within": SCALE}
    priors["tau_between"] = bm.Prior("HalfNormal", sigma=1e-4)
    fit = bm.Mixture(exact.studies, smooth=True, bias=BIAS, priors=priors).fit(seed=1)
    for row in ("mu", "tau", "publication[p > 0.025]"):
        assert_mean(fit.scalars[row], exact.summary().loc[row, "mean"])
    assert fit.loo().elpd == pytest.approx(exact.loo().elpd, abs=2.3 * fit.loo().mcci)
    new = fit.predictive()
    assert new.sd == pytest.approx(exact.predictive().sd, abs=2.3 * new.mcci.sd)


@pytest.mark.filterwarnings("ignore:.*Raise truncation")
@pytest.mark.parametrize("kind", ["three_level", "mixture", "exact"])
def test_a_fit_can_be_saved_and_pickled(kind, request, tmp_path):
    fit = request.getfixturevalue(kind)
    fit.save(tmp_path / "fit.nc")
    for other in (bm.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert (other.model.bias, repr(other)) == (BIAS, repr(fit))
        assert other.dm().value == pytest.approx(fit.dm().value)


def test_the_three_level_form_says_what_it_assumes(three_level, exact):
    assert "no cluster is taken to be lost" in three_level.model.caveat()
    assert "cluster" not in exact.model.caveat()
    assert "Most clusters here have one effect" not in three_level.model.caveat()
    lonely = bm.ThreeLevel(made(Y, V, c=[0, 0, 1, 2, 3, 4, 5]), cluster="c", bias=BIAS)
    assert "Most clusters here have one effect" in lonely.caveat()


@pytest.mark.parametrize(
    ("kind", "options", "named"),
    [
        (bm.Dependent, {"cluster": "cluster"}, "Dependent does not support bias="),
        (bm.Multilevel, {"cluster": "cluster"}, "Multilevel does not support bias="),
        (bm.TwoLevel, {"effects": bm.Prior("Laplace", mu=0, b=1)}, "effects=. does not support"),
        (bm.Mixture, {}, "Pass smooth=True"),
        (bm.Mixture, {"smooth": True, "cluster": "cluster"}, "together with cluster="),
        (bm.TwoLevel, {"bias": "greater"}, "must be a PublicationBias"),
    ],
)
def test_unsupported_pairs_are_refused_by_name(kind, options, named):
    with pytest.raises(bm.InputError, match=named):
        kind(SEVEN, **{"bias": BIAS} | options)


def test_unsupported_data_are_refused(bcg):
    with pytest.raises(bm.InputError, match="independent sampling errors"):
        bm.TwoLevel(SEVEN.with_correlation(cluster="cluster", rho=0.5), bias=BIAS)
    counts = pd.DataFrame({"xi": [3, 5, 9], "ni": 30})
    with pytest.raises(bm.InputError, match="a proportion has no value of no effect"):
        bm.TwoLevel(bm.read_studies(counts, measure="PLO"), bias=BIAS)
    counts = pd.DataFrame({"ai": [3, 5, 9], "n1i": 30, "ci": 6, "n2i": 30})
    with pytest.raises(bm.InputError, match="does not go with likelihood='exact'"):
        bm.TwoLevel(bm.read_studies(counts, measure="OR"), likelihood="exact", bias=BIAS)


def test_an_extension_may_use_mu_but_not_theta():
    import pymc as pm

    model = bm.TwoLevel(SEVEN, bias=BIAS)
    extended = model.extend(lambda m: pm.Normal("registry", m["mu"], 0.2, observed=0.0))
    assert "publication" in extended.to_pymc().named_vars
    with pytest.raises(bm.InputError, match="cannot use theta"):
        model.extend(lambda m: pm.Normal("second", m["theta"][0], 0.2, observed=0.0))
