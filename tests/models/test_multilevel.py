"""The Bayesian model of several groupings, against dense algebra, PyMC and ThreeLevel."""

import pickle

import numpy as np
import pandas as pd
import pytest
from designs import crossed, dense, kernel, sampling, species_of
from matplotlib import pyplot as plt
from scipy import special, stats
from support import assert_mean, assert_same_mean, posterior

import bayesmeta as bm
from bayesmeta.models.sets import read_model_set
from bayesmeta.plot.study_weights import weights_of

PLAIN = crossed(30, 6, 5)
DATA = PLAIN.with_correlation(cluster="paper", rho=0.4)
TREE = species_of(DATA)
DESIGN = {"cluster": "paper", "related": {"species": TREE}, "moderators": "dose"}
KERNELS = [kernel(DATA, "paper"), kernel(DATA, "species", TREE)]
X = np.column_stack([np.ones(30), stats.zscore(DATA.frame["dose"].to_numpy(), ddof=1)])
PRIORS = {
    "intercept": bm.Prior("Normal", mu=0.2, sigma=1),
    "slope": bm.Prior("Normal", mu=0, sigma=0.5),
    "tau_group": bm.Prior("HalfNormal", sigma=0.5),
    "tau_group[species]": bm.Prior("LogNormal", mu=-1.5, sigma=0.7),
    "tau_within2": bm.Prior("Uniform", upper=0.2),
}


def text(result):
    return " ".join(repr(result).split())


@pytest.fixture(scope="module")
def fit():
    return bm.Multilevel(DATA, **DESIGN, priors=PRIORS).fit(seed=1)


def weighted_prior(slope_sds, n=10_000):
    """Draws of the SDs from PRIORS, and for each the dense evidence and mean of the intercept."""
    rng = np.random.default_rng(0)
    sds = [abs(rng.normal(0, 0.5, n)), rng.lognormal(-1.5, 0.7, n), rng.uniform(0, 0.2, n) ** 0.5]
    sigma = sampling(DATA) + np.tensordot(np.transpose(sds) ** 2, [*KERNELS, np.eye(30)], 1)
    sigma += 1 + np.multiply.outer(slope_sds**2 * np.ones(n), np.outer(X[:, 1], X[:, 1]))
    score = np.linalg.solve(sigma, (DATA.y - 0.2)[None, :, None])[..., 0]
    weights = special.softmax(-(np.linalg.slogdet(sigma)[1] + score @ (DATA.y - 0.2)) / 2)

    def expected(values):
        mean = weights @ values
        return mean, np.linalg.norm(weights * (values - mean))

    return sds, 0.2 + score.sum(axis=1), expected


def test_the_sampler_matches_importance_sampling_on_dense_matrices(fit):
    sds, intercept, expected = weighted_prior(0.5)
    assert fit.sampler == "metropolis"
    assert_mean(fit.scalars["mu"], *expected(intercept))
    names = "tau_group[paper]", "tau_group[species]", "tau_within"
    for name, values in zip(names, sds, strict=True):
        assert_mean(fit.scalars[name], *expected(values))
        assert_mean(fit.scalars[name] < 0.15, *expected(values < 0.15))
    assert_mean(fit.scalars["tau"], *expected(np.linalg.norm(sds, axis=0)))


def test_so_does_selection():
    priors = {key: prior for key, prior in PRIORS.items() if key != "slope"}
    priors["selection"] = bm.Prior("SpikeSlab", spike=0.001, slab=0.25)
    found = bm.Multilevel(DATA, **DESIGN, priors=priors, select=True).fit(seed=1)
    included = np.arange(10_000) % 2
    sds, _, expected = weighted_prior(np.sqrt(np.where(included, 0.25, 0.001)))
    assert_mean(found.scalars["included[dose]"], *expected(included))
    assert_mean(found.scalars["tau_within"], *expected(sds[2]))


def test_one_grouping_is_the_three_level_model():
    data = bm.datasets.load("konstantopoulos2011")
    ours = bm.Multilevel(data, cluster="district").fit(seed=1)
    exact = bm.ThreeLevel(data, cluster="district").fit(seed=1)
    means = exact.summary()["mean"].rename({"tau_between": "tau_group[district]"})
    for name, draws in ours.scalars.items():
        assert_mean(draws, means[name])
    assert ours.dm().value == pytest.approx(exact.dm().value, abs=2.3 * ours.dm().mcci)
    for cluster in (None, "district"):
        found = ours.loo(cluster=cluster)
        assert found.elpd == pytest.approx(exact.loo(cluster=cluster).elpd, abs=2.3 * found.mcci)
    new = ours.predictive()
    assert new.interval()[1] == pytest.approx(
        exact.predictive().interval()[1], abs=2.3 * new.mcci.upper
    )
    weights = weights_of(ours)
    assert weights.shares == pytest.approx(weights_of(exact).shares, abs=2.3 * weights.mcci)
    assert len(bm.compare({"ours": ours, "exact": exact})) == 2


def test_units_do_not_matter():
    frame = PLAIN.frame
    scaled = bm.read_studies(frame.assign(yi=1e3 * frame["yi"] - 50, vi=1e6 * frame["vi"]))
    first, second = (bm.Multilevel(x, **DESIGN).fit(seed=2) for x in (PLAIN, scaled))
    assert_same_mean(second.scalars["tau"] / 1e3, first.scalars["tau"])
    assert_same_mean((second.scalars["mu"] + 50) / 1e3, first.scalars["mu"])


POINT = {
    "intercept": np.array([0.4]),
    "slope": np.array([[0.1]]),
    "tau_group": np.array([[0.3, 0.2]]),
    "tau_within": np.array([0.15]),
}


def given_the_rest(y, mean, sigma, rows):
    rest = np.setdiff1d(np.arange(len(y)), rows)
    part = stats.multivariate_normal(mean[rest], sigma[np.ix_(rest, rest)]).logpdf(y[rest])
    return stats.multivariate_normal(mean, sigma).logpdf(y) - part


@pytest.mark.parametrize("data", [PLAIN, DATA], ids=["independent", "correlated"])
@pytest.mark.parametrize("normal", [True, False], ids=["normal prior", "t prior"])
def test_each_study_s_quantities_match_dense_algebra(data, normal):
    priors = PRIORS | ({} if normal else {"intercept": bm.Prior("StudentT", nu=3)})
    effects = bm.Multilevel(data, **DESIGN, priors=priors).per_study("metropolis")
    sigma, v, mean = dense(data, KERNELS, [0.09, 0.04, 0.0225]), sampling(data), X @ [0.4, 0.1]
    centre = data.y - v @ np.linalg.solve(sigma, data.y - mean)
    spread = np.diag(v - v @ np.linalg.solve(sigma, v))
    assert np.concatenate(effects.true_moments(POINT)) == pytest.approx(np.array([centre, spread]))
    many = {name: np.repeat(x, 4000, axis=0) for name, x in POINT.items()}
    white = (effects.draw_true(many, np.random.default_rng(0)) - centre) / np.sqrt(spread)
    assert abs(white.mean(axis=0)).max() < 4.5 / np.sqrt(4000)
    assert abs(white.var(axis=0) - 1).max() < 4.5 / np.sqrt(2000)
    singles = [given_the_rest(data.y, mean, sigma, [i]) for i in range(30)]
    assert effects.log_likelihood(POINT)[0] == pytest.approx(singles)
    if normal:
        mean, sigma = np.full(30, 0.2), sigma + X * [1, 0.25] @ X.T
    singles = [given_the_rest(data.y, mean, sigma, [i]) for i in range(30)]
    assert effects.stable_log_likelihood(POINT)[0] == pytest.approx(singles)
    for column in ("paper", "species"):
        groups = list(data.frame.groupby(column).indices.values())
        expected = [given_the_rest(data.y, mean, sigma, rows) for rows in groups]
        assert effects.group_log_likelihood(POINT, groups, None)[0] == pytest.approx(expected)


@pytest.mark.parametrize("rows", [30, 8], ids=["few levels", "many levels"])
def test_the_marginal_declaration_is_the_dense_normal(rows):
    import pymc as pm

    data = DATA.take(np.arange(rows))
    declared = bm.Multilevel(data, cluster="paper", related={"species": TREE}).to_pymc()
    values = {"intercept": 0.4, "tau_group_0": 0.3, "tau_group_1": 0.2, "tau_within": 0.15}
    density = pm.logp(declared["y"], data.y).eval(
        {declared[name]: x for name, x in values.items()}, mode="FAST_COMPILE"
    )
    sigma = dense(DATA, KERNELS, [0.09, 0.04, 0.0225])[:rows, :rows]
    assert density == pytest.approx(
        stats.multivariate_normal(np.full(rows, 0.4), sigma).logpdf(data.y)
    )


@pytest.mark.long
@pytest.mark.parametrize("data", [PLAIN, pytest.param(DATA, marks=pytest.mark.slow)])
def test_the_hierarchical_declaration_gives_the_same_posterior(data):
    import pymc as pm

    def add(model):
        pm.Deterministic("first", model["group_effect"][np.array([0, 6, 7])])

    fit = bm.Multilevel(data, **DESIGN, priors=PRIORS).fit(seed=1)
    declared = fit.model.extend(add).fit(seed=1, chains=2)
    assert declared.sampler == "pymc"
    for name, draws in fit.scalars.items():
        assert_same_mean(declared.scalars[name], draws)
    ours = posterior(fit, "group_effect")[..., [0, 6, 7]]
    for i in range(3):
        assert_same_mean(declared.variables["first"][..., i], ours[..., i])
        assert_same_mean(declared.variables["first"][..., i] ** 2, ours[..., i] ** 2)
    assert_same_mean(posterior(declared, "theta")[..., 0], posterior(fit, "theta")[..., 0])


@pytest.mark.slow
def test_the_marginal_declaration_gives_the_same_posterior(fit):
    declared = fit.model.fit(seed=1, sampler="pymc")
    for name, draws in fit.scalars.items():
        assert_same_mean(declared.scalars[name], draws)
    y = fit.model.prior_predictive(draws=2000, seed=1).prior_predictive["y"].to_numpy()[..., 0]
    shared = 0.25 + np.exp(-3 + 2 * 0.7**2) + 0.1
    assert_mean((y - 0.2) ** 2, 1 + 0.25 * X[0, 1] ** 2 + shared + DATA.v[0])


def test_the_draws_have_every_free_variable_of_both_declarations(fit):
    for marginal in (True, False):
        free = {variable.name for variable in fit.model.to_pymc(marginal=marginal).free_RVs}
        assert free <= set(fit.idata.posterior.data_vars)
    assert list(fit.idata.posterior["tau_group"]["grouping"]) == ["paper", "species"]


def test_each_level_s_share_is_reported(fit):
    share = (fit.scalars["tau_group[species]"] ** 2 / fit.scalars["tau"] ** 2).mean()
    line = next(line for line in repr(fit).splitlines() if line.startswith("tau_group[species]"))
    assert line.endswith(f" {share:.0%}")
    answer = fit.heterogeneity()
    parts = answer.table["estimate"].drop("I²")
    assert list(parts.index) == ["between paper", "between species", "within", "sampling error"]
    assert parts.sum() == pytest.approx(100)
    assert "between levels of 'species' and" in text(answer)
    other = bm.ThreeLevel(PLAIN, cluster="paper").fit(seed=1)
    assert "share" not in text(other)
    assert "between levels" not in text(other.heterogeneity())


def test_what_the_design_cannot_separate_is_said(fit):
    assert "design" not in text(fit)
    with pytest.warns(bm.InputWarning, match="only their sum is known. Only the priors divide it"):
        tangled = bm.Multilevel(PLAIN, cluster="paper", groups=["study"]).fit(seed=1)
    assert "cannot separate the variance of 'study'" in text(tangled)
    assert_mean(tangled.scalars["tau_group[study]"] > tangled.scalars["tau_within"], 0.5)
    with pytest.warns(bm.InputWarning, match="tell its levels apart.* Only the prior sets it"):
        bm.Multilevel(PLAIN, cluster="paper", groups=["side"], moderators="side")
    with pytest.warns(bm.InputWarning, match="write 'paper/experiment' in groups"):
        bm.Multilevel(PLAIN, cluster="paper", groups=["experiment"])


def test_few_levels_bring_advice_on_their_prior(fit):
    assert fit.model.note_on_priors() == ""
    note = bm.Multilevel(PLAIN, **DESIGN).note_on_priors()
    assert note.startswith("With only 5 levels, the prior of tau_group[species] matters")


@pytest.mark.parametrize(("measure", "factor"), [("SMD", "3"), ("OR", "√3")])
def test_published_priors_are_shared_out(measure, factor):
    data = bm.read_studies(
        PLAIN.frame, measure=measure, scale="transformed" if measure == "OR" else None
    )
    model = bm.Multilevel(data, **DESIGN, priors="published")
    assert f"{factor}·tau_group[paper] and of {factor}·tau_group[species]" in model.note_on_priors()
    rng = np.random.default_rng(0)

    def draws(prior, count):
        p = prior.parameters
        return np.exp(p["mu"] + p["sigma"] * rng.standard_t(p.get("nu", 1e9), (100_000, count)))

    total = np.linalg.norm(draws(model.priors["tau_group[paper]"], 3), axis=1)
    whole = draws(bm.published_priors(measure)["tau"], 1)
    assert np.quantile(total, 0.95) == pytest.approx(np.quantile(whole, 0.95), rel=0.1)
    assert model.with_scaled_priors().priors == bm.Multilevel(data, **DESIGN).priors
    assert model.with_term("side").priors["tau_within"] == model.priors["tau_within"]


def test_refits_see_their_own_rows_and_covariance(fit):
    rows = np.flatnonzero(DATA.frame["species"] != DATA.frame["species"][0])
    direct = bm.Multilevel(DATA.take(rows), cluster="paper", related={"species": TREE})
    whole = bm.Multilevel(DATA, cluster="paper", related={"species": TREE}, priors=direct.priors)
    point = POINT | {"slope": np.empty((1, 0))}
    before, after, expected = (
        model.per_study("metropolis").log_likelihood(point)
        for model in (whole, whole.subset(rows), direct)
    )
    assert after == pytest.approx(expected)
    assert after != pytest.approx(before[:, rows])
    answer = fit.sensitivity(max_refits=1)
    assert {"priors 4× wider", "sampling correlation 0.9"} <= set(answer.table.index)
    assert "the mixture takes no further or related groupings" in text(answer)


def test_questions_and_figures_work():
    model = bm.Multilevel(PLAIN, cluster="paper", groups=["species"], moderators="side")
    found = model.fit(seed=1)
    slope = found.contrasts("side").table["estimate"].item()
    assert slope == pytest.approx(found.summary().loc["beta[side[T.odd]]", "mean"])
    assert len(found.study_effects().table) == 30
    assert bm.plot.forest(found) is not None
    plt.close("all")
    with pytest.raises(bm.InputError, match="'species' links the clusters"):
        found.subgroups("side", separate_tau=True)
    with pytest.raises(bm.InputError, match="Multilevel does not support Bayes factors"):
        found.bayes_factors()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": None}, "Multilevel needs cluster="),
        ({"likelihood": "exact"}, "Multilevel does not support likelihood='exact'"),
        ({"priors": {"tau_group": bm.Prior("Normal")}}, r"tau_group\[paper\] cannot be negative"),
        ({"priors": {"tau_group[specie]": bm.Prior("HalfNormal")}}, r"mean 'tau_group\[species\]'"),
    ],
)
def test_what_it_cannot_do_is_refused(options, message):
    with pytest.raises(bm.InputError, match=message):
        bm.Multilevel(PLAIN, **DESIGN | options)


def test_a_saved_fit_holds_its_matrix(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    for again in (bm.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert repr(again) == repr(fit)
        assert again.dm().value == pytest.approx(fit.dm().value)
        matrix = again.model.options()["related"]["species"]
        pd.testing.assert_frame_equal(matrix.loc[TREE.index, TREE.columns], TREE)


def test_model_sets_and_batches_read_the_matrix_beside_the_set(tmp_path):
    TREE.to_csv(tmp_path / "tree.csv")
    (path := tmp_path / "models.toml").write_text(
        '[models.phylo]\nmodel = "Multilevel"\ncluster = true\ngroups = ["paper/experiment"]\n'
        'related.species = "tree.csv"\npriors.tau_group = { dist = "HalfNormal", sigma = 0.5 }\n'
    )
    chosen = read_model_set(path, cluster="paper")
    assert chosen.columns(PLAIN.frame.columns) == ["paper", "experiment", "species"]
    model = chosen.build(PLAIN)["phylo"]
    options = {"by": "set", "models": path, "cluster": "paper", "workers": 1, "seed": 1}
    table = bm.fit_many(PLAIN.frame.assign(set="a"), **options, out=tmp_path / "out")
    mu = model.fit(seed=1).scalars["mu"]
    assert_mean(mu, table["mu"].item(), mu.std() / np.sqrt(400))
    (TREE**2).to_csv(tmp_path / "tree.csv")
    with pytest.raises(bm.InputError, match="differs from this one in its models"):
        bm.fit_many(PLAIN.frame.assign(set="a"), **options, out=tmp_path / "out")
