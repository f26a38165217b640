"""The smooth mixture with the exact likelihood of counts."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import special, stats

import bayesmeta as bm
from bayesmeta.util.errors import without_input_warnings
from tests.support import assert_mean, assert_same_mean, cases, mcse, posterior

REFERENCE = {case["measure"]: case for case in cases("mixture_counts")}
SLOW = pytest.mark.slow
SAMPLERS = ["auto", pytest.param("pymc", marks=SLOW)]


def read(measure, **columns):
    with without_input_warnings():
        return bm.read_studies(pd.DataFrame(columns), measure=measure)


def exact(studies, **options):
    return bm.Mixture(studies, smooth=True, likelihood="exact", **options)


def reference_model(measure):
    case = REFERENCE[measure]
    priors = {
        key: bm.Prior(own["dist"], **{name: x for name, x in own.items() if name != "dist"})
        for key, own in case["priors"].items()
    }
    return exact(read(measure, **case["data"], pair=[*"aabbcc"]), priors=priors)


def sampled(model, sampler="auto", **options):
    size = {"chains": 2, "draws": 800} if sampler == "pymc" else {}
    return model.fit(seed=1, sampler=sampler, progressbar=False, **size | options)


@pytest.fixture(scope="module")
def proportions():
    return sampled(reference_model("PLO"))


@pytest.fixture(scope="module")
def two_kinds():
    """Six trials with an odds ratio near 1/12 and six near 12, most with an empty cell."""
    few, many = [0, 1, 0, 2, 0, 1], [9, 12, 8, 15, 10, 11]
    studies = read("OR", ai=few + many, n1i=80, ci=many + few, n2i=80)
    return sampled(exact(studies))


@pytest.mark.parametrize(
    ("measure", "sampler"),
    [("PLO", "auto"), ("OR", "auto"), ("OR", "pymc"), pytest.param("PLO", "pymc", marks=SLOW)],
)
def test_the_posterior_is_that_of_weighted_prior_draws(measure, sampler):
    case, size = REFERENCE[measure], {"draws": 10_000} if sampler == "auto" else {}
    fit, expected = sampled(reference_model(measure), sampler, **size), case["expected"]
    assert fit.sampler == {"auto": "gibbs"}.get(sampler, sampler)
    root = np.sqrt(case["effective_draws"])
    for name in ("theta", "n_components", "tau_between", "tau_within"):
        assert_mean(fit.draws[name], expected[name], fit.draws[name].std(axis=(0, 1)) / root)
    predictive = fit.predictive()
    for point, value in zip(case["cdf_at"], expected["cdf"], strict=True):

        def below(d, point=point):
            weights, means, variances = fit.effects.shapes(d, {}, 0.0)
            return (weights * special.ndtr((point - means) / np.sqrt(variances))).sum(axis=1)

        # The reference's is the mean of an indicator.
        error = np.hypot(mcse(fit.collect("", below).reshape(fit.shape)), 0.5 / root)
        assert predictive.cdf(point) == pytest.approx(value, abs=4.5 * error)


def large(measure):
    rng = np.random.default_rng(1)
    x, z = rng.standard_normal((2, 14))
    theta = rng.normal(0.3 * x + np.tile([-0.5, 0.5], 7), 0.1)
    events, controls = rng.poisson(4000 * np.exp(theta)), rng.poisson(4000, 14)
    columns = {
        "PLO": {"xi": events, "ni": 10**7},
        "IRLN": {"xi": events, "ti": 4000},
        "IRR": {"x1i": events, "t1i": 50, "x2i": controls, "t2i": 70},
    }.get(measure, {"ai": events, "n1i": 10**6, "ci": controls, "n2i": 2 * 10**6})
    return read(measure, **columns, x=x, z=z)


@pytest.mark.parametrize(
    ("measure", "options", "sampler"),
    [
        ("RR", {}, "auto"),
        ("PLO", {"moderators": "x", "weight_moderators": "1"}, "auto"),
        ("IRLN", {"weight_moderators": "z"}, "auto"),
        ("IRR", {"moderators": "x"}, "auto"),
        ("OR", {"moderators": "x + z", "weight_moderators": "1", "select": True}, "auto"),
        pytest.param(
            "OR",
            {"moderators": "x + z", "weight_moderators": "z", "select": True},
            "pymc",
            marks=SLOW,
        ),
    ],
)
def test_large_counts_give_the_normal_mixture(measure, options, sampler):
    studies = large(measure)
    normal = sampled(bm.Mixture(studies, smooth=True, **options))
    counts = sampled(exact(studies, **options), sampler)
    for name, draws in normal.scalars.items():
        assert_same_mean(counts.scalars[name].astype(float), draws)


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize(
    ("events", "centre", "sd"),
    [([0, 0, 1, 0, 40], 0.0, 0.05), ([0] * 12, -8.0, 4.0)],
    ids=["a prior at odds with the studies", "no events at all"],
)
def test_with_tiny_scales_the_mean_is_that_of_a_fixed_effect(events, centre, sd, sampler):
    tiny = bm.Prior("HalfNormal", sigma=0.003)
    priors = {"intercept": bm.Prior("Normal", mu=centre, sigma=sd)}
    priors |= {"tau_between": tiny, "tau_within": tiny}
    fit = sampled(exact(read("IRLN", xi=events, ti=40), priors=priors), sampler)
    grid = centre + sd * np.linspace(-12, 8, 4001)
    logs = stats.poisson.logpmf(events, 40 * np.exp(grid)[:, None]).sum(axis=1)
    weights = special.softmax(logs + stats.norm.logpdf(grid, centre, sd))
    mean = weights @ grid
    assert_mean(fit.draws["mu"], mean)
    assert_mean((fit.draws["mu"] - mean) ** 2, weights @ (grid - mean) ** 2)


def test_a_log_likelihood_sums_over_the_other_studies_cells_and_a_new_one(proportions):
    d = {name: x[0, ::100] for name, x in proportions.draws.items()}
    found, data = proportions.effects.log_likelihood(d), REFERENCE["PLO"]["data"]
    u = np.linspace(-9, 9, 4001)
    for n, i in np.ndindex(found.shape):
        cells, first = np.unique(np.delete(d["cell"][n], i), return_index=True)
        edges = stats.norm.cdf([cells, cells - 1], d["offset"][n], d["sigma_omega"][n])
        weights = np.r_[edges[0] - edges[1], 1 - (edges[0] - edges[1]).sum()]
        means = d["intercept"][n] + np.r_[np.delete(d["cell_mean"][n], i)[first], 0]
        sds = np.hypot(d["tau_within"][n], np.r_[0 * cells, d["tau_between"][n]])
        chances = stats.binom.pmf(
            data["xi"][i], data["ni"][i], special.expit(means + sds * u[:, None])
        )
        total = special.softmax(-(u**2) / 2) @ chances @ weights
        assert found[n, i] == pytest.approx(np.log(total), abs=0.01)


@pytest.mark.parametrize("rows", [[0], [2, 3]])
def test_held_out_counts_have_the_probability_of_new_studies(proportions, rows):
    rest = proportions.refit(proportions.model.subset(np.delete(np.arange(6), rows)), 0)
    rng, data = np.random.default_rng(1), pd.DataFrame(REFERENCE["PLO"]["data"]).iloc[rows]
    d = {name: x.reshape(4000, *x.shape[2:]) for name, x in rest.draws.items()}
    found = np.exp(proportions.effects.held_out(d, np.array(rows), rng))
    simulated = []
    for n in range(4000):
        cells = np.ceil(rng.normal(d["offset"][n], d["sigma_omega"][n], (20, len(rows))))
        means = {cell: rng.normal(0, d["tau_between"][n]) for cell in np.unique(cells)}
        means |= dict(zip(d["cell"][n], d["cell_mean"][n], strict=True))
        centres = d["intercept"][n] + np.vectorize(means.get)(cells)
        simulated.append(rng.normal(centres, d["tau_within"][n]))
    chances = stats.binom.pmf(data["xi"], data["ni"], special.expit(simulated))
    assert_mean((found - chances.prod(axis=-1).mean(axis=-1)).reshape(rest.shape), 0.0)
    scores = proportions.loo(cluster="pair" if len(rows) > 1 else None).pointwise
    # Importance sampling with a Pareto k of up to 0.7 has errors of about 0.1.
    assert scores.iloc[rows[0] // 2] == pytest.approx(np.log(found.mean()), abs=0.3)


def test_replicates_are_estimates_from_new_counts(proportions):
    replicates = proportions.idata.posterior_predictive["y"].to_numpy()[..., 0]
    lowest = np.isclose(replicates, special.logit(0.5 / 26))
    theta = proportions.predictive().quantile((np.arange(400) + 0.5) / 400)
    assert len(np.unique(replicates)) <= 26
    assert_mean(lowest, stats.binom.pmf(0, 25, special.expit(theta)).mean())
    assert np.array_equal(posterior(proportions, "theta"), proportions.draws["theta"])


def test_two_kinds_of_study_are_told_apart(two_kinds):
    together = two_kinds.clustering().table.loc[two_kinds.studies.labels, two_kinds.studies.labels]
    assert together.iloc[:6, 6:].to_numpy().max() < 0.1 < together.iloc[:6, :6].to_numpy().min()
    one_kind = sampled(two_kinds.model.subset(np.arange(6)))
    one_mode = [fit.multimodality().table.loc["1"].iloc[0] for fit in (two_kinds, one_kind)]
    assert one_mode[0] < 0.5 < one_mode[1]


def test_subgroups_and_figures_show_the_two_kinds(two_kinds):
    studies = read(
        "OR", **two_kinds.studies.frame[["ai", "n1i", "ci", "n2i"]], kind=[*"aaaaaabbbbbb"]
    )
    fit = sampled(exact(studies, moderators="kind"))
    table = fit.subgroups("kind").table
    assert table["upper"].iloc[0] < table["lower"].iloc[1]
    for figure in (bm.plot.forest, bm.plot.predictive_check, bm.plot.predictive):
        ax = figure(fit)
        assert ax.has_data()
        pyplot.close(ax.figure)


def test_a_fit_is_saved_pickled_and_repeated_whole(proportions, tmp_path):
    proportions.save(tmp_path / "fit.nc")
    with without_input_warnings():
        loaded = bm.load(tmp_path / "fit.nc")
    for other in (loaded, pickle.loads(pickle.dumps(proportions)), sampled(reference_model("PLO"))):
        assert other.model.title() == "Mixture(likelihood='exact', smooth=True)"
        assert np.array_equal(other.draws["theta"], proportions.draws["theta"])
        assert other.dm().value == proportions.dm().value
        assert other.predictive().cdf(0) == proportions.predictive().cdf(0)


def test_a_batch_fits_it(tmp_path):
    models = tmp_path / "models.toml"
    models.write_text('[models.counts]\nmodel = "Mixture"\nsmooth = true\nlikelihood = "exact"\n')
    frame = pd.DataFrame({"review": [*"aaaabbbb"], "xi": [0, 1, 0, 2, 30, 28, 29, 30], "ni": 30})
    options = {"measure": "PLO", "workers": 1, "seed": 1, "progressbar": False}
    with pytest.warns(bm.InputWarning, match="gave warnings"):  # of the empty cells, on reading
        table = bm.fit_many(frame, by="review", models=models, **options)
    assert table["mu"].iloc[0] < -2 < 2 < table["mu"].iloc[1]


def test_the_other_shape_keeps_the_counts(two_kinds):
    normal = two_kinds.model.other_shape()
    assert normal.title() == "TwoLevel(likelihood='exact')"
    mixture = normal.other_shape()
    assert (type(mixture), mixture.smooth, mixture.likelihood.name) == (bm.Mixture, True, "exact")


@SLOW
def test_sensitivity_tries_normal_effects_on_the_counts(two_kinds):
    table = two_kinds.sensitivity(max_refits=1).table
    assert table.loc["normal effects", "lower"] < 1 < table.loc["normal effects", "upper"]


def test_the_discrete_mixture_refuses_counts(two_kinds):
    with pytest.raises(bm.InputError, match=r"discrete Mixture .*'exact'.*Pass smooth=True"):
        bm.Mixture(two_kinds.studies, likelihood="exact")


def test_an_extension_may_use_all_but_theta():
    import pymc as pm

    model = reference_model("OR")
    assert model.extend(lambda m: pm.Normal("o", m["mu"], observed=1.0)).is_extended
    with pytest.raises(bm.InputError, match="cannot use theta"):
        model.extend(lambda m: pm.Normal("later", m["theta"][0]))
    with pytest.raises(bm.InputError, match="no marginal form"):
        model.to_pymc(marginal=True)


@SLOW
def test_added_evidence_reweights_the_posterior():
    import pymc as pm

    model = reference_model("OR")
    plain = sampled(model, draws=10_000)
    fit = sampled(model.extend(lambda m: pm.Normal("o", m["mu"], observed=1.0)), "pymc")
    weights = stats.norm.pdf(1.0, plain.draws["mu"])
    weights /= weights.mean()
    for name in ("mu", "tau_between"):
        mean = (weights * plain.draws[name]).mean()
        assert_mean(fit.draws[name], mean, mcse(weights * (plain.draws[name] - mean)))
    assert np.isfinite(fit.idata.log_likelihood["y"]).all()
