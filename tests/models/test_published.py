"""Published priors: the tables, their place in each model, and what is said of them."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import assert_mean, posterior, table

import bayesmeta as bm
from bayesmeta.analysis.report.methods import methods
from bayesmeta.models.sets import read_model_set

Y, V = [0.3, 0.5, 0.1, 0.9, 0.4, -0.2], [0.04, 0.05, 0.1, 0.03, 0.06, 0.05]
MORTALITY = {"outcome": "mortality", "comparison": "drug_vs_control"}
DOUBTFUL = [
    ("other", "mental_health", "nondrug"),
    ("respiratory", "obstetric", "nondrug"),
    ("cancer", "structure", "drug_vs_control"),
]
MODELS = [
    (bm.FixedEffect, {}),
    (bm.TwoLevel, {}),
    (bm.ThreeLevel, {"cluster": "c"}),
    (bm.Dependent, {"cluster": "c"}),
    (bm.Mixture, {}),
    (bm.Mixture, {"smooth": True}),
]


def few(measure, k=6):
    frame = pd.DataFrame({"yi": Y, "vi": V, "c": list("aabbcc"), "x": [1, 2, 3, 4, 5, 7]})[:k]
    logged = {"scale": "transformed"} if measure in ("OR", "RR") else {}
    return bm.read_studies(frame, measure=measure, **logged)


def words(printable):
    return " ".join(repr(printable).split())


def by_grid(studies, log_tau):
    """The evidence, and the first two moments of tau, with a mean of Normal(0, 2)."""
    u, step = np.linspace(-100, 200, 60_001, retstep=True)
    w = 1 / (studies.v + np.exp(2 * u)[:, None])
    precision, total = w.sum(axis=1) + 1 / 4, w @ studies.y
    logs = np.log(w / (2 * np.pi)).sum(axis=1) - np.log(4 * precision)
    logs = log_tau.logpdf(u) + (logs - w @ studies.y**2 + total**2 / precision) / 2
    evidence, first, second = (np.exp(logs + n * u).sum() * step for n in range(3))
    return np.log(evidence), first / evidence, second / evidence


@pytest.mark.parametrize(
    ("measure", "setting", "tau"),
    [
        ("OR", {}, bm.Prior("LogNormal", mu=-2.56 / 2, sigma=1.74 / 2)),
        ("hr", MORTALITY, bm.Prior("LogNormal", mu=-3.95 / 2, sigma=1.34 / 2)),
        ("SMD", {}, bm.Prior("LogStudentT", nu=5, mu=-3.44 / 2, sigma=2.59 / 2)),
        (
            "SMD",
            {"outcome": "biomarker", "comparison": "nondrug"},
            bm.Prior("LogStudentT", nu=5, mu=-3.27 / 2, sigma=2.66 / 2),
        ),
        (
            "SMD",
            {"outcome": "biomarker", "comparison": "nondrug", "area": "cancer"},
            bm.Prior("LogStudentT", nu=5, mu=-0.71 / 2, sigma=2.78 / 2),
        ),
        ("ZCOR", {}, bm.Prior("HalfNormal", sigma=0.5)),
        ("PLO", {}, bm.Prior("HalfNormal", sigma=1)),
    ],
)
def test_the_prior_of_tau_is_the_published_one(measure, setting, tau):
    assert bm.published_priors(measure, **setting)["tau"] == tau


@pytest.mark.parametrize(
    ("measure", "setting", "message"),
    [
        ("OR", MORTALITY | {"area": "cancer"}, "Leave out area="),
        ("ZCOR", {"outcome": "pain"}, "Leave out outcome="),
        ("ROM", MORTALITY, "depend on no setting"),
        ("SMD", MORTALITY, "outcome='mortality' is not known"),
        ("OR", {"outcome": "pain"}, r"Give comparison= \(drug_vs_control"),
        ("OR", {"outcome": "pain", "comparison": "any"}, "Give comparison="),
        ("SMD", {"area": "cancer"}, "Give outcome=.* and comparison="),
        ("MD", {}, "gives no scale.*n1i and n2i.*HalfNormal"),
        ("IR", {}, "Analyse the studies as IRLN"),
        (None, {}, "none is stated"),
        ("odds", {}, "is not known"),
    ],
)
def test_what_has_no_published_prior_is_refused_with_a_remedy(measure, setting, message):
    with pytest.raises(bm.InputError, match=message):
        bm.published_priors(measure, **setting)


@pytest.mark.parametrize(("area", "outcome", "comparison"), DOUBTFUL)
def test_a_doubtful_cell_warns_and_is_flagged_in_print(area, outcome, comparison):
    with pytest.warns(bm.InputWarning, match="may be a misprint.*pattern suggests"):
        priors = bm.published_priors("SMD", area=area, outcome=outcome, comparison=comparison)
    assert "misprint" in words(bm.TwoLevel(few("SMD"), priors=priors).fit(seed=1))
    sound = bm.published_priors("SMD", area=area, outcome=outcome, comparison="drug_vs_drug")
    assert "misprint" not in words(bm.TwoLevel(few("SMD"), priors=sound).fit(seed=1))


def test_a_mean_difference_takes_its_scale_from_the_sizes():
    data = table("normand1999")
    unit = np.sqrt((data["n1i"] + data["n2i"]).sum() / (1 / data["vi"]).sum())
    raw = bm.read_studies(data.drop(columns=["yi", "vi"]), measure="MD")
    for studies in (raw, bm.read_studies(data, effect="yi", variance="vi", measure="MD")):
        priors = bm.TwoLevel(studies, priors="published").priors
        assert priors["tau"].parameters["sigma"] == pytest.approx(unit / 2)
        assert priors["intercept"].parameters == pytest.approx({"mu": 0, "sigma": unit})
    with pytest.raises(bm.InputError, match="Give the studies the groups' sizes"):
        bm.TwoLevel(few("MD"), priors="published")


def test_the_priors_must_suit_the_measure():
    priors = bm.published_priors("OR")
    for measure in (None, "RR"):
        assert bm.TwoLevel(few(measure), priors=priors).priors == priors
    with pytest.raises(bm.InputError, match="for OR, but the studies' measure is SMD"):
        bm.TwoLevel(few("SMD"), priors=priors)
    with pytest.raises(bm.InputError, match=r"Give measure="):
        bm.TwoLevel(few(None), priors="published")


@pytest.mark.parametrize("k", [1, 2, 4])
@pytest.mark.parametrize(
    ("measure", "log_tau"), [("OR", stats.norm(-1.28, 0.87)), ("SMD", stats.t(5, -1.72, 1.295))]
)
def test_exact_fits_agree_with_a_plain_grid(measure, log_tau, k):
    studies = few(measure, k)
    fit = bm.TwoLevel(studies, priors="published").fit(seed=1)
    evidence, mean, square = by_grid(studies, log_tau)
    tau = fit.summary().loc["tau"]
    assert fit.log_evidence == pytest.approx(evidence, abs=1e-6)
    assert tau["mean"] == pytest.approx(mean, rel=1e-3)
    # Under the log-t, k studies leave tau its first k moments.
    sd = np.inf if (measure, k) == ("SMD", 1) else np.sqrt(square - mean**2)
    assert tau["sd"] == pytest.approx(sd, rel=3e-3)
    alike = stats.multivariate_normal(np.zeros(k), np.diag(studies.v) + 4).logpdf(studies.y)
    factor = fit.bayes_factors().table.loc["heterogeneity", "log_bf10"]
    assert factor == pytest.approx(evidence - alike, abs=1e-6)


@pytest.mark.long
def test_pymc_samples_the_log_t():
    studies = few("SMD")
    fit = bm.TwoLevel(studies, priors="published").fit(seed=1, sampler="pymc")
    assert_mean(posterior(fit, "tau"), by_grid(studies, stats.t(5, -1.72, 1.295))[1])
    assert fit.map_prior().ess == pytest.approx(
        bm.TwoLevel(studies, priors="published").fit(seed=1).map_prior().ess, rel=0.1
    )


def test_the_mixture_samples_the_log_t():
    # With components that cannot differ, the smooth mixture is the two-level model.
    studies, priors = few("SMD"), bm.published_priors("SMD")
    priors |= {"tau_within": priors["tau"], "tau_between": bm.Prior("HalfNormal", sigma=1e-4)}
    fit = bm.Mixture(studies, smooth=True, priors=priors).fit(seed=1)
    assert (fit.sampler, fit.model.published) == ("gibbs", None)
    assert_mean(posterior(fit, "tau"), by_grid(studies, stats.t(5, -1.72, 1.295))[1])


def test_selection_among_many_slopes_samples_the_log_t():
    # With a slab as narrow as the spike, the moderators can explain nothing.
    columns = {f"x{i}": np.random.default_rng(i).normal(size=12) for i in range(7)}
    studies = bm.read_studies(pd.DataFrame({"yi": 2 * Y, "vi": 2 * V} | columns), measure="SMD")
    priors = bm.published_priors("SMD") | {
        "selection": bm.Prior("SpikeSlab", spike=1e-9, slab=1e-8)
    }
    fit = bm.TwoLevel(studies, moderators=list(columns), select=True, priors=priors).fit(seed=1)
    assert fit.sampler == "gibbs"
    assert_mean(posterior(fit, "tau"), by_grid(studies, stats.t(5, -1.72, 1.295))[1])


def test_the_log_t_as_a_prior():
    prior, x = bm.Prior("LogStudentT", nu=3, mu=-1, sigma=0.7), np.array([0.01, 0.4, 30])
    log_x = stats.t(3, -1, 0.7)
    assert prior.log_density(x) == pytest.approx(log_x.logpdf(np.log(x)) - np.log(x))
    assert stats.kstest(np.log(prior.draws(2000)), log_x.cdf).pvalue > 1e-4
    with pytest.raises(bm.InputError, match="whole number"):
        bm.Prior("LogStudentT", nu=2.5)


@pytest.mark.parametrize("terms", [{}, {"moderators": "x"}, {"moderators": "x", "select": True}])
@pytest.mark.parametrize("measure", ["OR", "SMD"])
@pytest.mark.parametrize(("kind", "options"), MODELS)
def test_every_model_takes_them(kind, options, measure, terms):
    studies, options = few(measure), options | terms
    model, default = kind(studies, priors="published", **options), kind(studies, **options)
    assert kind(studies, priors=bm.published_priors(measure), **options).priors == model.priors
    assert (model.published.measure, default.published) == (measure, None)
    assert model.with_scaled_priors().prior_set == default.prior_set
    assert default.with_published_priors().prior_set == model.prior_set
    assert model.with_stretched_priors(4).published is None
    # Nothing in them follows the data.
    moved = replace(studies, indexed=studies.indexed.assign(yi=3 * studies.y + 1))
    assert kind(moved, priors="published", **options).priors == model.priors
    if kind is not bm.Mixture:
        fit = model.fit(seed=1, draws=10)
        assert fit.sampler == "exact"
        assert np.isfinite(fit.bayes_factors().table["log_bf10"]).all()


@pytest.mark.parametrize("measure", ["OR", "SMD", "ZCOR"])
def test_two_scales_add_up_to_about_the_published_tau(measure):
    def quantiles(prior, shares):
        x = np.geomspace(1e-12, 1e12, 200_001)
        below = np.cumsum(np.exp(prior.log_density(x)) * x)
        return np.interp(shares, below / below[-1], x)

    studies = replace(few(None), measure_code=measure)
    priors = bm.ThreeLevel(studies, cluster="c", priors="published").priors
    a, b = (
        quantiles(priors[f"tau_{x}"], np.arange(0.001, 1, 0.002)) for x in ("between", "within")
    )
    whole = quantiles(bm.published_priors(measure)["tau"], [0.5, 0.95])
    median, upper = np.quantile(np.hypot(a, b[:, None]), [0.5, 0.95]) / whole
    assert 1 < median < 1.35
    assert 0.85 < upper < 1.15


def test_any_entry_can_be_replaced():
    own, priors = bm.Prior("HalfNormal", sigma=0.3), bm.published_priors("OR")
    for key in ("tau", "tau2"):
        model = bm.TwoLevel(few("OR"), priors=priors | {key: own})
        assert (model.priors, model.published) == (
            {"intercept": priors["intercept"], key: own},
            None,
        )
    model = bm.ThreeLevel(few("OR"), cluster="c", priors={**priors, "tau_within": own})
    assert model.priors["tau_within"] == own
    assert "The prior of √2·tau_between is the" in words(model)
    with pytest.raises(bm.InputError, match="no prior 'tau'"):
        bm.ThreeLevel(few("OR"), cluster="c", priors=priors | {"tau": own})


def test_refits_of_another_form_keep_them():
    studies = few("SMD")
    smooth = bm.TwoLevel(studies, priors="published").other_shape()
    assert smooth.priors == bm.Mixture(studies, smooth=True, priors="published").priors
    assert smooth.other_shape().priors == bm.Mixture(studies, priors="published").priors
    assert "that log-t is replaced by the log-normal" in words(smooth)
    model = bm.ThreeLevel(studies, cluster="c", priors="published").with_term("x")
    assert "log-normal" not in words(model)
    assert (
        model.priors
        == bm.ThreeLevel(studies, cluster="c", moderators="x", priors="published").priors
    )


def test_the_log_t_stretches():
    tau = bm.TwoLevel(few("SMD"), priors="published").with_stretched_priors(4).priors["tau"]
    assert tau.parameters == pytest.approx({"nu": 5, "mu": -1.72 + np.log(4), "sigma": 1.295})


def test_they_survive_saving_and_pickling(tmp_path):
    priors = bm.published_priors("SMD", outcome="symptoms", comparison="nondrug", area="cancer")
    fit = bm.ThreeLevel(few("SMD"), cluster="c", moderators="x", priors=priors).fit(
        seed=1, draws=10
    )
    fit.save(tmp_path / "fit.nc")
    for again in (bm.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert again.model.published == fit.model.published
        assert again.model.prior_set == fit.model.prior_set
        assert "outcome 'symptoms', comparison 'nondrug' and area 'cancer' (Rhodes" in words(again)


def test_model_sets_and_batches_take_them(tmp_path):
    path = tmp_path / "set.toml"
    path.write_text(
        '[models.plain]\nmodel = "TwoLevel"\n'
        '[models.narrow]\nmodel = "TwoLevel"\npriors.published = '
        '{ measure = "OR", outcome = "mortality", comparison = "drug_vs_control" }\n'
        '[models.overall]\nmodel = "TwoLevel"\npriors = "published"\n'
    )
    studies, narrow = few("OR"), bm.published_priors("OR", **MORTALITY)
    assert read_model_set(path).build(studies)["narrow"].priors == narrow
    common = {"by": "g", "measure": "OR", "scale": "transformed", "workers": 1}
    frame = studies.frame.assign(g=1)
    rows = bm.fit_many(frame, models=path, priors="published", **common)
    expected = [
        bm.TwoLevel(studies, priors=priors).fit(seed=1).summary().loc["tau", "median"]
        for priors in ("published", narrow, "published")
    ]
    assert rows["tau"].tolist() == pytest.approx(expected, rel=1e-4)
    alone = bm.fit_many(frame, priors=narrow, out=tmp_path / "out", **common)
    assert alone["tau"][0] == pytest.approx(expected[1], rel=1e-4)
    path.write_text('[models.own]\nmodel = "TwoLevel"\npriors = "karabatsos"\n')
    with pytest.raises(bm.InputError, match="leave priors= out"):
        bm.fit_many(frame, models=path, priors="published", **common)
    path.write_text('[models.own]\nmodel = "TwoLevel"\npriors.published = true\n')
    with pytest.raises(bm.InputError, match='Write priors = "published"'):
        read_model_set(path)


@pytest.mark.parametrize(
    ("model", "said"),
    [
        (lambda: bm.TwoLevel(few("OR", 5)), '5 studies, the prior of tau matters.*Try priors="pub'),
        (lambda: bm.TwoLevel(few("MD", 4)), r"4 studies.*priors=\{'tau': Prior.*\)\}\.$"),
        (lambda: bm.TwoLevel(few(None, 4)), "or state the measure"),
        (lambda: bm.ThreeLevel(few("OR"), cluster="c"), "3 clusters, the prior of tau_between mat"),
        (lambda: bm.TwoLevel(few("OR")), None),
        (lambda: bm.FixedEffect(few("OR", 4)), None),
        (lambda: bm.TwoLevel(few("OR", 4), priors="published"), None),
        (lambda: bm.TwoLevel(few("OR", 4), priors="karabatsos"), None),
        (lambda: bm.TwoLevel(few("OR", 4), priors={"tau": bm.Prior("HalfNormal")}), None),
    ],
)
def test_few_studies_under_the_default_say_that_the_prior_matters(model, said):
    text = pd.Series(words(model().fit(seed=1, draws=10)))
    assert text.str.contains(said or "matters").item() == (said is not None)


@pytest.mark.parametrize(
    ("measure", "k", "priors", "row", "other"),
    [
        ("SMD", 4, "published", "scaled default priors", None),
        ("SMD", 4, None, "published priors", "published"),
        ("MD", 4, None, None, None),
        ("SMD", 6, None, None, None),
        ("SMD", 6, "published", "scaled default priors", None),
    ],
)
def test_sensitivity_tries_the_other_prior(measure, k, priors, row, other):
    studies = few(measure, k)
    rows = bm.TwoLevel(studies, priors=priors).fit(seed=1).sensitivity().table
    assert [name for name in rows.index if name.endswith(" priors")] == [row] * bool(row)
    if row:
        mu = bm.TwoLevel(studies, priors=other).fit(seed=1).summary().loc["mu"]
        assert rows.loc[row, "upper"] == pytest.approx(mu["upper"])


@pytest.mark.parametrize(("measure", "author"), [("OR", "Turner"), ("SMD", "Rhodes")])
def test_the_report_cites_them(tmp_path, measure, author):
    path, found = tmp_path / "set.toml", []
    for line in ('priors = "published"', ""):
        path.write_text(f'[models.one]\nmodel = "TwoLevel"\n{line}\n')
        found.append(methods(bm.analyze(few(measure, 4), models=path, seed=1)))
    assert [f"over all settings ({author} et al.)" in x.paragraph for x in found] == [True, False]
    assert [any(r.startswith(author) for r in x.references) for x in found] == [True, False]
