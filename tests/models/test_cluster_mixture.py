"""The smooth mixture with clusters and correlated sampling errors."""

from itertools import product

import numpy as np
import pytest
from scipy import special, stats
from support import assert_mean, assert_same_mean, cases, made, mcse, posterior, studies

import bayesmeta as bm
from bayesmeta.samplers.mixture import probit

REFERENCE = {case["name"]: case for case in cases("mixture_clusters")}
FORMS = pytest.mark.parametrize("assign", ["effects", "clusters"])
SLOW = pytest.mark.slow
TINY = bm.Prior("HalfNormal", sigma=1e-5)


def mixture(data, assign="effects", **options):
    return bm.Mixture(data, **{"cluster": "cluster", "smooth": True, "assign": assign} | options)


def sampled(model, sampler="auto", **options):
    size = {"chains": 2, "draws": 800} if sampler == "pymc" else {}
    return model.fit(seed=1, sampler=sampler, progressbar=False, **size | options)


def reference_model(name):
    case = REFERENCE[name]
    priors = {
        key: bm.Prior(own["dist"], **{name: x for name, x in own.items() if name != "dist"})
        for key, own in case["priors"].items()
    }
    data = made(case["data"]["yi"], case["data"]["vi"], cluster=case["data"]["cluster"])
    if "rho" in case:
        data = data.with_correlation(cluster="cluster", rho=case["rho"])
    return mixture(data, case["assign"], priors=priors)


@pytest.mark.parametrize(
    ("name", "sampler"),
    [
        *((name, "auto") for name in REFERENCE),
        ("a component for each cluster", "pymc"),
        pytest.param("correlated sampling errors", "pymc", marks=SLOW),
        pytest.param("a component for each effect", "pymc", marks=SLOW),
    ],
)
def test_the_posterior_is_that_of_weighted_prior_draws(name, sampler):
    case, size = REFERENCE[name], {"draws": 5000} if sampler == "auto" else {}
    fit, expected = sampled(reference_model(name), sampler, **size), case["expected"]
    assert fit.sampler == {"auto": "gibbs"}.get(sampler, sampler)
    root, theta = np.sqrt(case["effective_draws"]), posterior(fit, "theta")
    for key in ("theta", "n_components", "tau_between", "tau_within", "tau_cluster"):
        draws = posterior(fit, key)
        assert_mean(draws, expected[key], draws.std(axis=(0, 1)) / root)
    means = fit.collect("", lambda d: fit.effects.true_moments(d)[0]).reshape(theta.shape)
    assert_mean(means, expected["theta"], theta.std(axis=(0, 1)) / root)
    for point, value in zip(case["cdf_at"], expected["cdf"], strict=True):

        def below(d, point=point):
            weights, means, variances = fit.effects.shapes(d, {}, 0.0)
            return (weights * special.ndtr((point - means) / np.sqrt(variances))).sum(axis=1)

        # The reference's is the mean of an indicator.
        error = np.hypot(mcse(fit.collect("", below).reshape(fit.shape)), 0.5 / root)
        assert fit.predictive().cdf(point) == pytest.approx(value, abs=4.5 * error)


@pytest.fixture(scope="module")
def papers():
    """Twelve papers of two samples, with a moderator of the effects and one of the papers."""
    rng = np.random.default_rng(2)
    paper = rng.permutation(np.repeat(np.arange(12), [1, 2, 2, 3, 3, 3, 3, 4, 4, 4, 5, 6]))
    x, z, v = rng.normal(size=40), rng.normal(size=12)[paper], rng.uniform(0.01, 0.08, 40)
    y = rng.normal(0.3 * x + rng.normal(0, 0.4, 12)[paper], np.sqrt(v + 0.04))
    return made(y, v, cluster=paper, sample=2 * paper + rng.integers(2, size=40), x=x, age=z)


@FORMS
@pytest.mark.parametrize(
    ("options", "errors"),
    [
        ({}, None),
        ({"moderators": "x + age"}, "sample"),
        ({"moderators": "x + age", "select": True}, "cluster"),
    ],
)
def test_with_one_component_it_is_the_three_level_model(papers, assign, options, errors):
    data = papers if errors is None else papers.with_correlation(cluster=errors, rho=0.5)
    between, within = bm.Prior("HalfNormal", sigma=0.6), bm.Prior("HalfNormal", sigma=0.3)
    normal = bm.ThreeLevel(
        data, cluster="cluster", **options, priors={"tau_between": between, "tau_within": within}
    )
    priors = {"tau_between": TINY, "tau_cluster": between, "tau_within": within}
    exact, fit = sampled(normal), sampled(mixture(data, assign, **options, priors=priors))
    for name, value in exact.summary()["mean"].items():
        assert_mean(fit.scalars[name.replace("between", "cluster")], value)
    assert fit.dm().value == pytest.approx(exact.dm().value, abs=2.5 * fit.dm().mcci)
    for cluster in (None, "cluster", "sample"):
        scores = fit.loo(cluster=cluster)
        expected = exact.loo(cluster=cluster).elpd
        assert scores.elpd == pytest.approx(expected, abs=2.5 * scores.mcci), cluster


def test_with_a_correlation_alone_and_one_component_it_is_the_two_level_model(papers):
    data, tau = papers.with_correlation(cluster="cluster", rho=0.6), bm.Prior("HalfNormal", sigma=1)
    exact = sampled(bm.TwoLevel(data, priors={"tau": tau}))
    fit = sampled(bm.Mixture(data, smooth=True, priors={"tau_between": TINY, "tau_within": tau}))
    assert "tau_cluster" not in fit.summary().index
    for name in ("mu", "tau"):
        assert_mean(fit.scalars[name], exact.summary().loc[name, "mean"])
    scores = fit.loo(cluster="cluster")
    assert scores.elpd == pytest.approx(exact.loo(cluster="cluster").elpd, abs=2.5 * scores.mcci)


@FORMS
def test_without_cluster_effects_single_studies_give_the_plain_mixture(assign):
    data = made(*(getattr(studies("bimodal35"), x) for x in "yv"), cluster=np.arange(35))
    plain = bm.Mixture(data, smooth=True)
    spread, unused = ("tau_within", "tau_cluster")[:: 1 if assign == "effects" else -1]
    with pytest.warns(bm.InputWarning, match="Every cluster of 'cluster' has one study"):
        model = mixture(data, assign, priors={unused: TINY})
    assert model.priors[spread] == plain.priors["tau_within"]
    one, other = sampled(model), sampled(plain)
    for name in ("mu", "tau", "n_components"):
        assert_same_mean(one.scalars[name].astype(float), other.scalars[name].astype(float))
    assert_same_mean(one.scalars[spread], other.scalars["tau_within"])


def test_chains_cross_between_two_accounts_of_two_kinds_of_cluster():
    rng, paper = np.random.default_rng(1), np.repeat(np.arange(20), 3)
    levels = rng.normal(np.resize([-0.8, 0.8], 20), 0.05)
    fit = sampled(mixture(made(rng.normal(levels[paper], 0.0175**0.5), 0.015, cluster=paper)))
    by_effects = fit.draws["tau_cluster"] > 0.4
    assert (np.diff(by_effects).sum(axis=1) >= 10).all()


def by_enumeration(model, d, rows):
    """log p(these rows) for one draw of a truncated mixture, summed over all assignments."""
    data, whole = model.studies, model.options()["assign"] == "clusters"
    truncated, codes = model._truncated(), data.cluster_codes("cluster")[rows]
    covariance = data.covariance[np.ix_(rows, rows)] + d["tau_within"] ** 2 * np.eye(len(rows))
    normal = stats.multivariate_normal(
        cov=covariance + d["tau_cluster"] ** 2 * (codes[:, None] == codes)
    )
    residual = (data.y - d["intercept"] - truncated.x @ d["slope"])[rows]
    centres = probit.centres(d, model.weight_design.standardised)[rows, None]
    weights = probit.weights(truncated.cells, centres, d["sigma_omega"], truncated.ends)
    _, first, unit = np.unique(codes if whole else rows, return_index=True, return_inverse=True)
    cells = np.array(list(product(range(3), repeat=len(first))))
    means = d["tau_between"] * d["component_z"][cells[:, unit]]
    prior = np.log(np.maximum(weights[first, cells], 1e-300)).sum(axis=1)
    return special.logsumexp(prior + normal.logpdf(residual - means))


@FORMS
@pytest.mark.parametrize("scales", [(0.3, 0.4), (0.01, 1.5), (1.0, 0.01)])
def test_the_densities_are_sums_over_all_assignments(assign, scales):
    rng, paper = np.random.default_rng(3), np.array([0, 1, 0, 2, 1, 0, 0, 1])
    columns = {"cluster": paper, "sample": [0, 1, 0, 2, 3, 4, 4, 3], "age": paper**2}
    y = rng.normal(0, 1, 8) + 4 * (paper == 1)  # far beyond what a small tau_cluster allows
    data = made(y, rng.uniform(0.02, 0.3, 8), **columns, x=rng.normal(size=8))
    data = data.with_correlation(cluster="sample", rho=0.7)
    model = mixture(data, assign, moderators="x", weight_moderators="age", truncation=3)
    d = {"intercept": 0.2, "slope": [0.3], "tau_between": 0.9, "component_z": [-1.2, 0.1, 1.4]}
    d |= {"tau_within": scales[0], "tau_cluster": scales[1], "weight_slope": [0.5]}
    d = {name: np.array(x) for name, x in (d | {"offset": 0.4, "sigma_omega": 1.1}).items()}
    effects = model.extend(lambda _: None).per_study("pymc")  # which takes all means as drawn
    batch, everything = {name: x[None] for name, x in d.items()}, np.arange(8)
    groups = [np.flatnonzero(paper == g) for g in range(3)]
    whole = by_enumeration(model, d, everything)
    # The trapezoid rule errs by up to 0.33% in each of 3 dimensions, and a group needs 4 integrals.
    close = {"abs": 1e-8 if assign == "clusters" else 0.04}
    for some in (groups, [np.array([0, 1, 3]), np.array([2, 4]), np.array([5, 6, 7])]):
        expected = [whole - by_enumeration(model, d, np.setdiff1d(everything, x)) for x in some]
        assert effects.group_log_likelihood(batch, some, rng)[0] == pytest.approx(expected, **close)
        assert effects.held_out(batch, some[0], rng)[0] == pytest.approx(expected[0], **close)
    if assign == "clusters":
        each = [whole - by_enumeration(model, d, np.delete(everything, i)) for i in everything]
        assert effects.log_likelihood(batch)[0] == pytest.approx(each, abs=1e-7)


@pytest.mark.long
@FORMS
def test_the_declaration_has_the_density_that_the_steps_assume(papers, assign):
    data = papers.with_correlation(cluster="sample", rho=0.5)
    model = mixture(data, assign, moderators="x", weight_moderators="age", truncation=5)
    declared, rng, truncated = model.to_pymc(), np.random.default_rng(1), model._truncated()
    point = {name: rng.normal(0, 0.5, x.shape) for name, x in declared.initial_point().items()}
    d = model.step(declared)._parameters(point)
    residual, variance = truncated.residuals(d)
    each = stats.norm.logpdf(residual, d["tau_between"] * d["component_z"][:, None], variance**0.5)
    expected = special.logsumexp(each.T + truncated.log_weights(d), axis=1).sum()
    if assign == "clusters":
        gaps = data.y - d["intercept"] - truncated.x @ d["slope"]
        expected += truncated.layout.pooled(gaps, d["tau_within"] ** 2).rest.sum()
    assert declared.compile_logp(declared["y"])(point) == pytest.approx(expected, abs=1e-6)


@FORMS
def test_importance_sampling_agrees_with_refits(assign):
    from bayesmeta.results.loo import partition, refit_score

    name = f"a component for each {assign[:-1]}"
    fit = sampled(reference_model(name))
    for cluster in (None, "cluster"):
        scores = fit.loo(cluster=cluster)
        for rows, found in zip(partition(fit, cluster)[1][:2], scores.pointwise, strict=False):
            expected, _, error = refit_score(fit, rows)
            assert found == pytest.approx(expected, abs=2.5 * np.hypot(error, scores.mcci))


@FORMS
def test_replicates_have_the_clusters_and_the_errors_covariance(papers, assign):
    data = papers.with_correlation(cluster="sample", rho=0.5)
    fit = sampled(mixture(data, assign))
    d = {name: np.repeat(x[0, :1], 6000, axis=0) for name, x in fit.draws.items()}
    d["tau_between"] = np.full(6000, 0.5)
    d["cell"] = d["cell"] + 1000  # so that every component in reach is empty
    d["sigma_omega"] = np.full(6000, 300.0) / 2
    codes, found = data.cluster_codes("cluster"), fit.effects.draw_replicate(d, fit.rng(0))
    same, own = codes[:, None] == codes, np.eye(40)
    expected = data.covariance + d["tau_cluster"][0] ** 2 * same + d["tau_within"][0] ** 2 * own
    expected += 0.25 * (same if assign == "clusters" else own)
    assert abs(np.cov(found.T) - expected).max() < 5 * expected.max() * np.sqrt(2 / 6000)


@FORMS
def test_units_and_row_order_do_not_matter(papers, assign):
    frame = papers.frame.iloc[::-1]
    other = made(1000 * frame["yi"] + 50, 1e6 * frame["vi"], cluster=frame["cluster"])
    one, two = (
        sampled(mixture(x.with_correlation(cluster="cluster", rho=0.3), assign)).scalars
        for x in (papers, other)
    )
    assert_same_mean(one["mu"], (two["mu"] - 50) / 1000)
    for name in ("tau", "tau_within", "tau_cluster"):
        assert_same_mean(one[name], two[name] / 1000)


@FORMS
def test_a_saved_fit_comes_back_whole(papers, assign, tmp_path):
    data = papers.with_correlation(cluster="sample", rho=0.5)
    fit = sampled(mixture(data, assign, moderators="x + age", select=True))
    fit.save(tmp_path / "fit.nc")
    loaded = bm.load(tmp_path / "fit.nc")
    assert str(loaded) == str(fit)
    assert loaded.dm().value == fit.dm().value
    for marginal in (True, False):
        free = {x.name for x in fit.model.to_pymc(marginal=marginal).free_RVs}
        assert free <= set(loaded.idata.posterior)


@pytest.mark.long
@FORMS
def test_both_declarations_simulate_the_same_data(papers, assign):
    import pymc as pm

    data, few = (
        papers.with_correlation(cluster="sample", rho=0.9),
        bm.Prior("HalfNormal", sigma=0.2),
    )
    priors = dict.fromkeys(("tau_between", "tau_within", "tau_cluster"), few)
    model = mixture(data, assign, priors=priors | {"intercept": bm.Prior("Normal", sigma=0.1)})
    one, two = (
        pm.sample_prior_predictive(3000, model=model.to_pymc(marginal=form), random_seed=1)
        .prior_predictive["y"]
        .to_numpy()
        for form in (True, False)
    )
    for key in ("sample", "cluster", "study"):
        codes = data.cluster_codes(key)
        rows = codes == np.bincount(codes).argmax()
        assert_same_mean(*(x[..., rows].mean(axis=-1) ** 2 for x in (one, two)))


def test_only_moderators_of_whole_clusters_enter_their_weights(papers):
    assert mixture(papers, "clusters", moderators="age").weight_design.terms == ["age"]
    assert mixture(papers, "clusters", moderators="x + age").weight_design.terms == []
    assert mixture(papers, "effects", moderators="x + age").weight_design.terms == ["x", "age"]
    with pytest.raises(bm.InputError, match=r"but 'x' varies among rows .* weight_moderators"):
        mixture(papers, "clusters", weight_moderators="age + x")


@pytest.mark.parametrize(
    ("correlation", "options", "message"),
    [
        (None, {"smooth": False}, "discrete Mixture does not support cluster=. Pass smooth=True"),
        (("sample", 0.5), {"smooth": False, "cluster": None}, "not support correlated sampling"),
        (None, {"assign": "clusters", "cluster": None}, "assign='clusters' needs cluster="),
        (None, {"assign": "papers"}, "assign"),
        (("sample", -0.1), {}, "takes no negative sampling correlation"),
        (("cluster", 0.0), {"cluster": "sample"}, "share a value"),  # sensitivity() would raise it
        (("cluster", 0.5), {"cluster": "sample"}, "rows .* share a value of 'cluster' and differ"),
    ],
)
def test_what_it_cannot_fit_is_refused_by_name(papers, correlation, options, message):
    if correlation:
        papers = papers.with_correlation(cluster=correlation[0], rho=correlation[1])
    with pytest.raises(bm.InputError, match=message):
        mixture(papers, **options)


def test_counts_and_known_covariances_are_refused_by_name(papers):
    bcg = bm.datasets.load("bcg")
    with pytest.raises(bm.InputError, match="likelihood='exact' together with cluster="):
        mixture(bcg, cluster="alloc", likelihood="exact")
    matrix = papers.with_correlation(cluster="sample", rho=0.5).covariance
    with pytest.raises(bm.InputError, match="no sampling covariance but that of with_correlation"):
        mixture(bm.read_studies(papers.frame, covariance=matrix))


def test_the_other_form_keeps_a_prior_on_the_variance_of_the_means(schools):
    prior = bm.Prior("HalfNormal", sigma=0.01)
    model = bm.Mixture(schools, smooth=True, cluster="district", priors={"tau_between2": prior})
    assert model.shape_of_clusters().priors["tau_between2"] == prior
