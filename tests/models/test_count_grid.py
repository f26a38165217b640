"""Models of counts by quadrature: against outside numbers and brute force, and in use."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import assert_mean, cases, posterior, table

import bayesmeta as bm
from bayesmeta.models.count_scores import log_score
from bayesmeta.models.exact_counts import family
from bayesmeta.results import dm
from bayesmeta.results.questions.quantities import shrunken
from bayesmeta.samplers.counts import grid
from bayesmeta.samplers.counts.replicates import Replicates

CASES = [case for case in cases("counts") if case["analysis"] == "exact_bayes"]
SHARES = [0.025, 0.5, 0.975]
TURNER = {
    "intercept": bm.Prior("Normal", mu=0, sigma=2),
    "tau2": bm.Prior("LogNormal", mu=-2.56, sigma=1.74),
}
TABLES = {
    "typical": ([0, 2, 5, 1], [30, 50, 120, 25], [3, 4, 9, 1], [30, 48, 118, 25]),
    "one arm empty": ([0, 0, 0], [30, 50, 120], [3, 4, 9], [30, 48, 118]),
    "opposed": ([0, 9, 0], [30, 50, 9], [7, 0, 0], [30, 48, 9]),
    "one dominates": ([300, 1, 0], [1000, 20, 20], [200, 2, 3], [1000, 20, 20]),
}


def quietly(make, *arguments, **options):
    """Reading warns of the correction, and a model of few studies of its prior."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bm.InputWarning)
        return make(*arguments, **options)


def read(columns, measure="OR", **more):
    frame = pd.DataFrame(dict(zip(["ai", "n1i", "ci", "n2i"], columns, strict=True)) | more)
    return quietly(bm.read_studies, frame, measure=measure)


def model(studies, priors=TURNER, kind=bm.TwoLevel, **options):
    return quietly(kind, studies, likelihood="exact", priors=priors, **options)


def of_case(case):
    frame = pd.DataFrame({role: table(case["data"])[x] for role, x in case["columns"].items()})
    priors = {
        "intercept": bm.Prior("Normal", mu=case["mu_prior_mean"], sigma=case["mu_prior_sd"]),
        "tau": bm.Prior("HalfNormal", sigma=case["tau_prior_scale"]),
    }
    return model(quietly(bm.read_studies, frame, measure=case["measure"]), priors)


def name(case):
    return f"{case['data']}-{case['measure']}"


@pytest.fixture(scope="module")
def typical():
    return model(read(TABLES["typical"], half=list("aabb"))).fit(seed=1)


@pytest.mark.parametrize("case", CASES, ids=name)
def test_the_reference_values(case):
    fit = of_case(case).fit(seed=1)
    assert fit.sampler == "exact"
    assert fit.log_evidence == pytest.approx(case["log_marginal_likelihood"], abs=1e-5)
    new, summary = fit.predictive(), fit.summary()
    found = {x: summary.loc[x].to_numpy()[:5] for x in ("mu", "tau")}
    for x, values in (found | {"theta_new": [new.mean, new.sd, *new.quantile(SHARES)]}).items():
        assert values == pytest.approx(list(case[x].values()), abs=2e-5)
    assert shrunken(fit, 0.95)["estimate"].to_numpy() == pytest.approx(case["theta_mean"], abs=2e-5)
    for x in ("mu", "tau"):
        assert_mean(fit.scalars[x], case[x]["mean"])


@pytest.mark.long
@pytest.mark.parametrize(
    "case",
    [x if i in (0, 3) else pytest.param(x, marks=pytest.mark.slow) for i, x in enumerate(CASES)],
    ids=name,
)
def test_the_reference_values_with_pymc(case):
    fit = of_case(case).fit(seed=1, sampler="pymc", chains=2)
    for x in ("mu", "tau"):
        assert_mean(fit.scalars[x], case[x]["mean"])
        assert_mean(fit.scalars[x] < case[x]["q50"], 0.5)
    assert_mean(fit.draws["theta"], case["theta_mean"])
    exact = of_case(case).fit(seed=1, draws=10)
    for kind in ("conditional", "marginal"):
        drawn, expected = fit.dm(kind), dm.predictive_error(exact, kind).value
        assert drawn.value == pytest.approx(expected, abs=2.3 * drawn.mcci)


class BruteForce:
    """One even grid for mu and theta. mu ~ Normal(0, 8²); tau is uniform on 0.2 to 3, or is 0."""

    step = 0.025
    x = np.arange(-2800, 2801) * step

    def __init__(self, studies, varies):
        own = family(studies)
        self.own = np.exp(own.logp(self.x[:, None])).T
        nodes, weights = np.polynomial.legendre.leggauss(30)
        self.tau, weights = (1.6 + 1.4 * nodes, weights / 2) if varies else ([0], np.ones(1))
        self.prior = np.outer(weights, stats.norm.pdf(self.x, 0, 8) * self.step)
        self.each = np.array([self.blurred([row] * len(self.tau)) for row in self.own])
        self.evidence = (self.prior * self.each.prod(axis=0)).sum()
        self.joint = self.prior * self.each.prod(axis=0) / self.evidence
        self.rest = [
            self.prior * np.delete(self.each, i, 0).prod(axis=0) for i in range(len(studies))
        ]
        effects = self.own * [self.blurred(rest).sum(axis=0) for rest in self.rest]
        self.effects, self.new = effects / self.evidence, self.blurred(self.joint).sum(axis=0)

    def blurred(self, rows):
        found = []
        for row, tau in zip(rows, self.tau, strict=True):
            gaps = self.x[np.abs(self.x) <= 7 * tau]
            kernel = special.softmax(-0.5 * (gaps / (tau or 1)) ** 2)
            found.append(np.convolve(row, kernel, "same"))
        return np.array(found)

    def below(self, masses, points):
        return np.interp(points, self.x + self.step / 2, np.cumsum(masses))


@pytest.mark.parametrize("kind", [bm.TwoLevel, bm.FixedEffect])
@pytest.mark.parametrize("data", TABLES)
def test_everything_matches_brute_force(data, kind):
    studies, varies = read(TABLES[data]), kind is bm.TwoLevel
    priors = {"intercept": bm.Prior("Normal", mu=0, sigma=8)}
    priors |= {"tau": bm.Prior("Uniform", lower=0.2, upper=3)} if varies else {}
    fit, brute = model(studies, priors, kind).fit(seed=1), BruteForce(studies, varies)
    assert fit.log_evidence == pytest.approx(np.log(brute.evidence), abs=1e-5)
    # Straight lines between the grid's points err by this much for a normal of this SD.
    mu = fit.summary().loc["mu"]
    error = 2e-5 + 0.04 * (brute.step / min(mu["sd"], np.sqrt(studies.v.min()))) ** 2
    limits = mu[["lower", "median", "upper"]].to_numpy(float)
    assert brute.below(brute.joint.sum(axis=0), limits) == pytest.approx(SHARES, abs=error)
    limits = fit.predictive().quantile(SHARES)
    assert brute.below(brute.new, limits) == pytest.approx(SHARES, abs=error)
    for row, masses in zip(shrunken(fit, 0.95).to_numpy(), brute.effects, strict=True):
        assert row[1] == pytest.approx(masses @ brute.x, abs=1e-4)
        assert brute.below(masses, row[2:]) == pytest.approx(SHARES[::2], abs=error)
    scores = np.log(brute.evidence / np.sum(brute.rest, axis=(1, 2)))
    assert fit.loo().pointwise.to_numpy() == pytest.approx(scores, abs=3e-4)
    replicates = Replicates(family(studies))
    mean, variance = replicates.moments(np.repeat(brute.x[:, None], len(studies), axis=1))
    squares = ((mean - studies.y) ** 2 + variance).T
    for which, masses in (("conditional", brute.effects), ("marginal", brute.new)):
        expected = (masses * squares).sum(axis=1)
        assert fit.dm(which).pointwise.to_numpy() == pytest.approx(expected, rel=2e-4, abs=1e-9)
    assert_mean(posterior(fit, "theta"), brute.effects @ brute.x)
    factors = fit.model.log_bayes_factors()
    null = brute.prior.sum(axis=1) @ brute.each.prod(axis=0)[:, len(brute.x) // 2]
    assert factors["effect"] == pytest.approx(np.log(brute.evidence / null), abs=1e-5)
    if varies:
        fixed = brute.prior.sum(axis=0) @ brute.own.prod(axis=0)
        assert factors["heterogeneity"] == pytest.approx(np.log(brute.evidence / fixed), abs=1e-5)
        assert_mean(fit.scalars["tau"] * fit.scalars["mu"], brute.tau @ brute.joint @ brute.x)


def test_without_any_events_the_posterior_is_the_prior():
    fit = model(read(([0, 0, 0], [30, 50, 9], [0, 0, 0], [30, 48, 9]))).fit(seed=1)
    limits, z = fit.summary()[["lower", "median", "upper"]], special.ndtri(SHARES)
    assert limits.loc["mu"].to_numpy() == pytest.approx(2 * z, abs=1e-4)
    assert limits.loc["tau"].to_numpy() == pytest.approx(np.exp(-1.28 + 0.87 * z), rel=1e-4)
    assert [fit.log_evidence, fit.loo().elpd, fit.dm().value] == pytest.approx([0] * 3, abs=1e-5)


def test_huge_arms_agree_with_the_normal_model_and_cost_under_ten_times_as_much():
    def fitted(n):
        studies = read((np.array([300, 200, 100, 250]) * n, 1000 * n, [200 * n] * 4, 1000 * n))
        return model(studies).fit(seed=1), bm.TwoLevel(studies, priors=TURNER).fit(seed=1)

    (small, _), (exact, normal) = fitted(1), fitted(1000)
    found, expected = (fit.summary().to_numpy()[:, :5] for fit in (exact, normal))
    assert found == pytest.approx(expected, abs=1e-4)
    assert exact.dm().value == pytest.approx(normal.dm().value, rel=1e-2)
    sizes = [grid.Grid(fit.model.grid_problem()).studies.size for fit in (small, exact)]
    assert sizes[1] < 10 * sizes[0]


def test_moments_that_do_not_exist_are_not_reported():
    priors = {"tau": bm.Prior("HalfCauchy", beta=1)}
    open_ended = model(read(TABLES["opposed"]), priors).fit(seed=1)
    assert open_ended.summary().loc["tau", "mean"] == np.inf
    assert open_ended.predictive().sd == np.inf
    estimate = shrunken(open_ended, 0.95)["estimate"].to_numpy()
    assert_mean(posterior(open_ended, "theta") < estimate, [0.5] * 3)
    assert np.isfinite(model(read(TABLES["typical"]), priors).fit(seed=1).predictive().sd)


def test_the_draws_follow_the_quadrature(typical):
    fit = typical.model.fit(seed=2, draws=25_000)
    summary = fit.summary()
    for x in ("mu", "tau"):
        for share, column in zip(SHARES, ["lower", "median", "upper"], strict=True):
            assert_mean(fit.scalars[x] < summary.loc[x, column], share)
    for kind in ("conditional", "marginal"):
        drawn = dm.of_draws(typical, kind)
        assert drawn.value == pytest.approx(typical.dm(kind).value, abs=2.3 * drawn.mcci)
    replicates = typical.idata.posterior_predictive["y"].to_numpy()
    assert_mean(((replicates - typical.studies.y) ** 2).sum(axis=2), typical.dm("marginal").value)


def answers(fit):
    tables = [
        fit.summary().iloc[:, :5],
        fit.probability(below=0.8).table,
        fit.heterogeneity().table,
        fit.study_effects().table,
        fit.dm().table,
        fit.dm("marginal").table,
        fit.loo().pointwise,
        fit.sensitivity().table,
        fit.bayes_factors().table,
    ]
    return [x.to_csv() for x in tables] + [fit.predictive().interval(), fit.log_evidence]


def test_no_answer_depends_on_the_seed_or_on_saving(typical, tmp_path):
    expected = answers(typical)
    assert answers(typical.model.fit(seed=2)) == expected
    typical.save(tmp_path / "fit.nc")
    for copy in (bm.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(typical))):
        assert answers(copy) == expected
        assert np.array_equal(posterior(copy, "theta"), posterior(typical, "theta"))


def test_leaving_out_clusters_is_a_ratio_of_evidences(typical):
    rests = [typical.model.subset(np.array(rows)).fit(seed=1) for rows in ([2, 3], [0, 1])]
    expected = [typical.log_evidence - rest.log_evidence for rest in rests]
    assert typical.loo(cluster="half").pointwise.to_numpy() == pytest.approx(expected, abs=3e-4)


def test_a_held_out_count_is_scored_as_leave_one_out_scores_it(typical):
    rest = typical.model.subset(np.arange(1, 4)).fit(seed=1)
    found = log_score(typical.studies, 0, rest.predictive())
    assert found == pytest.approx(typical.loo().pointwise.iloc[0], abs=1e-4)


@pytest.mark.parametrize(("method", "test"), [("DL", "z"), ("REML", "knha")])
def test_a_count_is_scored_under_a_frequentist_prediction(typical, method, test):
    varied = read(([5, 30, 12, 9], 100, [20, 20, 15, 30], 100))
    new = bm.frequentist.pool(varied, method=method, test=test).predictive()
    theta = new.quantile((np.arange(20_000) + 0.5) / 20_000)
    expected = np.log(np.exp(family(typical.studies).logp(theta[:, None])).mean(axis=0))
    found = [log_score(typical.studies, row, new) for row in range(4)]
    assert found == pytest.approx(expected, abs=1e-4)


def test_a_bayes_factor_with_another_prior_on_the_mean():
    studies, x = read(TABLES["typical"]), BruteForce.x
    fixed = model(studies, {"intercept": bm.Prior("Cauchy", alpha=0, beta=0.7)}, bm.FixedEffect)
    likelihood = np.exp(family(studies).logp(x[:, None]).sum(axis=1))
    ratio = likelihood @ stats.cauchy.pdf(x, 0, 0.7) * BruteForce.step / likelihood[len(x) // 2]
    assert fixed.log_bayes_factors()["effect"] == pytest.approx(np.log(ratio), abs=1e-5)


def test_other_models_of_counts_are_left_to_the_chains(typical):
    others = {"cluster": "half"}, {"moderators": "half"}, {"effects": bm.Prior("StudentT", nu=4)}
    for options in others:
        other = model(typical.studies, **options)
        assert other.grid_problem() is None
        with pytest.raises(bm.InputError, match="without moderators or clusters"):
            other.log_bayes_factors()


def test_compare_takes_only_scores_of_the_same_counts(typical):
    fixed = model(typical.studies, None, bm.FixedEffect).fit(seed=1)
    assert bm.compare({"random": typical, "fixed": fixed})["dm_mcci"].eq(0).all()
    with pytest.raises(bm.InputError, match=r"different things \(counts and estimates\)"):
        bm.compare([typical, bm.TwoLevel(typical.studies).fit(seed=1)])
    with pytest.raises(bm.InputError, match=r"different counts \(OR and RR\)"):
        bm.compare([typical, model(read(TABLES["typical"], "RR")).fit(seed=1)])
    with pytest.raises(bm.InputError, match="different rows"):
        bm.compare([typical, typical.model.subset(np.arange(3)).fit(seed=1)])
    # These have the same estimates and variances, but other counts.
    first, second = ([1, 2], [5, 6], [2, 4], [10, 12]), ([8, 8], [10, 12], [4, 4], [5, 6])
    with pytest.raises(bm.InputError, match=r"different counts \(OR\)"):
        bm.compare([model(read(columns)).fit(seed=1) for columns in (first, second)])


@pytest.mark.parametrize("kind", [bm.TwoLevel, bm.FixedEffect])
def test_figures(typical, kind):
    from matplotlib import pyplot as plt

    fit = model(typical.studies, None, kind).fit(seed=1, draws=100)
    figures = ["forest", "predictive", "predictive_check", "outliers", "trace", "prior_posterior"]
    for figure in figures:
        assert np.ravel(getattr(bm.plot, figure)(fit))[0].has_data()
    plt.close("all")


def test_a_batch_gives_the_numbers_of_a_fit(tmp_path):
    path, columns = tmp_path / "models.toml", ["ai", "n1i", "ci", "n2i"]
    path.write_text('[models.counts]\nmodel = "TwoLevel"\nlikelihood = "exact"\n')
    frame = pd.concat(
        pd.DataFrame(dict(zip(columns, x, strict=True))).assign(review=key)
        for key, x in TABLES.items()
    )
    options = {"models": path, "measure": "OR", "scores": True, "workers": 1, "seed": 1}
    rows = quietly(bm.fit_many, frame, by="review", **options).set_index("review")
    for key, x in TABLES.items():
        fit = model(read(x), None).fit(seed=2)
        expected = [fit.summary().loc["mu", "upper"], fit.loo().elpd, fit.dm().value]
        assert list(rows.loc[key, ["mu_upper", "elpd", "dm"]]) == pytest.approx(expected)
