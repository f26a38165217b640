"""What must hold for any data: units, row order, seeds, limiting and awkward cases."""

import numpy as np
import pandas as pd
import pytest
from support import assert_mean, assert_same_mean, made, posterior, same_cluster

import bayesmeta as bm

MODELS = {
    "fixed": lambda data: bm.FixedEffect(data, moderators="x"),
    "two-level": lambda data: bm.TwoLevel(data, moderators="x + group", select=True),
    "by cluster": lambda data: bm.TwoLevel(data, cluster="cluster"),
    "three-level": lambda data: bm.ThreeLevel(data, cluster="cluster", moderators="x * group"),
    "dependent": lambda data: bm.Dependent(data, cluster="cluster"),
    "mixture": lambda data: bm.Mixture(data),
    "smooth": lambda data: bm.Mixture(data, smooth=True, moderators="x", select=True),
}
each_model = pytest.mark.parametrize("build", MODELS.values(), ids=MODELS)


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    cluster, x, v = np.arange(18) // 3, rng.normal(50, 10, 18), rng.uniform(0.02, 0.2, 18)
    y = rng.normal(0.02 * x + rng.normal(0, 0.4, 6)[cluster], np.sqrt(v + 0.05))
    labels = [f"s{i}" for i in range(18)]
    columns = {"cluster": cluster, "x": x, "group": list("ab") * 9}
    return pd.DataFrame({"study": labels, "yi": y, "vi": v, **columns})


def assert_agree(first, second, exact):
    if exact:
        np.testing.assert_allclose(first, second, rtol=1e-5, atol=1e-7)
    else:
        assert_same_mean(first, second)


@each_model
@pytest.mark.parametrize(("factor", "shift"), [(1000, 0), (1e-6, 0), (1, 1e5)])
def test_answers_follow_the_units(frame, build, factor, shift):
    moved = frame.assign(yi=frame["yi"] * factor + shift, vi=frame["vi"] * factor**2)
    plain, scaled = build(frame).fit(seed=1), build(moved).fit(seed=1)
    exact = plain.sampler == "exact"
    assert_agree((posterior(scaled, "mu") - shift) / factor, posterior(plain, "mu"), exact)
    if "tau" in plain.summary().index:
        assert_agree(posterior(scaled, "tau") / factor, posterior(plain, "tau"), exact)
    tolerance = 1e-5 if exact else 3.2 * plain.dm().mcci
    assert scaled.dm().value / factor**2 == pytest.approx(plain.dm().value, abs=tolerance)
    if exact:
        limits = (np.array(scaled.predictive().interval()) - shift) / factor
        assert limits == pytest.approx(plain.predictive().interval(), abs=1e-6)


@each_model
def test_row_order_does_not_matter(frame, build):
    first, second = (
        build(rows).fit(seed=1) for rows in (frame, frame.sample(frac=1, random_state=1))
    )
    assert_agree(posterior(first, "mu"), posterior(second, "mu"), first.sampler == "exact")
    for label in ("s0", "s7"):
        assert_same_mean(
            *(fit.idata.posterior["theta"].sel(study=label).values for fit in (first, second))
        )


@each_model
def test_the_same_seed_gives_the_same_result(frame, build):
    first = build(frame).fit()
    again, other = (build(frame).fit(seed=seed) for seed in (first.seed, first.seed + 1))
    again.dm("marginal")  # what was computed before must not matter
    for group in ("posterior", "posterior_predictive", "log_likelihood"):
        assert first.idata[group].equals(again.idata[group])
    assert not first.summary().equals(other.summary())


def test_three_level_without_clusters_is_two_level(frame):
    none = bm.Prior("HalfNormal", sigma=1e-7)
    three = bm.ThreeLevel(frame, cluster="cluster", priors={"tau_between": none}).fit(seed=1)
    assert three.log_evidence == pytest.approx(bm.TwoLevel(frame).fit().log_evidence, abs=1e-4)


def test_smooth_mixture_without_components_is_two_level(frame):
    tau = bm.Prior("HalfNormal", sigma=0.5)
    priors = {"tau_between": bm.Prior("HalfNormal", sigma=1e-6), "tau_within": tau}
    mixture = bm.Mixture(frame, smooth=True, priors=priors).fit(seed=1)
    normal = bm.TwoLevel(frame, priors={"tau": tau}).fit(seed=1)
    for name in ("mu", "tau"):
        assert_same_mean(posterior(mixture, name), posterior(normal, name))
    for kind in ("conditional", "marginal"):
        a, b = mixture.dm(kind), normal.dm(kind)
        assert a.value == pytest.approx(b.value, abs=2.3 * np.hypot(a.mcci, b.mcci))


def test_coefficients_are_in_the_columns_units(frame):
    flat = bm.Prior("Normal", sigma=1e4)
    fit = bm.FixedEffect(
        frame, moderators="x * group", priors={"intercept": flat, "slope": flat}
    ).fit(seed=1)
    b = frame["group"] == "b"
    design = np.column_stack([np.ones(18), frame["x"], b, frame["x"] * b])
    root = frame["vi"].to_numpy() ** -0.5
    beta = np.linalg.lstsq(design * root[:, None], frame["yi"] * root)[0]
    assert_mean(posterior(fit, "beta"), beta)
    assert fit.predictive(at={"x": 60, "group": "b"}).mean == pytest.approx(beta @ [1, 60, 1, 60])
    assert fit.predictive().mean == pytest.approx(beta @ design.mean(axis=0))


def test_related_is_matched_by_label(frame):
    data = bm.read_studies(frame)
    matrix = (
        pd.DataFrame(same_cluster(data), data.labels, data.labels).iloc[::-1].sample(frac=1, axis=1)
    )
    by_matrix, by_cluster = (
        bm.Dependent(data, related=matrix),
        bm.Dependent(data, cluster="cluster"),
    )
    assert by_matrix.fit().log_evidence == pytest.approx(by_cluster.fit().log_evidence, abs=1e-6)


def test_incomplete_rows_are_left_out_everywhere(frame):
    gappy = frame.assign(x=frame["x"].mask(frame.index == 2))
    related = same_cluster(bm.read_studies(frame))
    with pytest.warns(bm.InputWarning, match=r"s2.*no value in 'x'"):
        fit = bm.Dependent(gappy, related=related, moderators="x").fit(seed=1)
    expected = bm.Dependent(frame.drop(2), cluster="cluster", moderators="x").fit(seed=1)
    assert list(fit.studies.excluded["study"]) == ["s2"]
    assert "s2" not in fit.idata.posterior["study"]
    assert fit.log_evidence == pytest.approx(expected.log_evidence, abs=1e-6)


@pytest.mark.parametrize("kind", [bm.TwoLevel, bm.Mixture])
@pytest.mark.parametrize("k", [1, 2])
def test_one_or_two_studies_fit_with_a_warning(kind, k):
    with pytest.warns(bm.InputWarning, match="the prior drives tau"):
        fit = kind(made([0.3, 0.5][:k], [0.04, 0.05][:k])).fit(seed=1)
    assert np.isfinite([fit.dm().value, fit.predictive().sd, fit.summary()["mean"]["mu"]]).all()


@pytest.mark.parametrize("kind", [bm.TwoLevel, bm.Mixture])
def test_equal_effects_and_distant_variances_fit(kind):
    fit = kind(made([0.4] * 6, [1e-7, 1e-3, 0.01, 0.1, 1, 1])).fit(seed=1)
    assert fit.predictive().median == pytest.approx(0.4, abs=0.01)


@pytest.mark.parametrize(
    ("cluster", "message"),
    [(np.zeros(18), "tau_between is not identified"), (np.arange(18), "only their total")],
)
def test_unidentified_levels_are_named(frame, cluster, message):
    with pytest.warns(bm.InputWarning, match=message):
        model = bm.ThreeLevel(frame.assign(cluster=cluster), cluster="cluster")
    assert model.fit(seed=1).sampler == "exact"


def test_collinear_terms_are_named_and_left_to_their_priors(frame):
    with pytest.warns(bm.InputWarning, match="x, double are collinear"):
        model = bm.TwoLevel(frame.assign(double=2 * frame["x"]), moderators="x + double + group")
    assert np.isfinite(model.fit(seed=1).summary().to_numpy()).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: bm.TwoLevel(f, select=True), "there are none"),
        (lambda f: bm.TwoLevel(f, cluster="clustr"), "Did you mean 'cluster'"),
        (lambda f: bm.ThreeLevel(f), "needs cluster="),
        (lambda f: bm.Dependent(f), "either cluster= or related="),
        (lambda f: bm.Dependent(f, cluster="study"), "No two studies are related"),
        (lambda f: bm.Dependent(f, related=np.eye(18, k=1)), "symmetric"),
        (lambda f: bm.Dependent(f, related=np.full((18, 18), 0.5)), "only 0 and 1"),
        (lambda f: bm.Dependent(f, related=np.ones((3, 3))), "18 studies"),
        (lambda f: bm.Mixture(f, truncation=2), "at least 3"),
        (
            lambda f: bm.Mixture(bm.read_studies(f).with_correlation(cluster="cluster", rho=0.5)),
            "Pass smooth=True",
        ),
        (lambda f: bm.TwoLevel(f).fit(sampler="nuts"), "auto, pymc"),
        (lambda f: bm.TwoLevel(f).fit(draws=0), "at least 10"),
        (lambda f: bm.TwoLevel(f).fit(seed=-1), "seed"),
        (lambda f: bm.TwoLevel(f).fit(mcci=0), "above zero"),
        (lambda f: bm.TwoLevel(f).fit(mcci={"tua": 0.1}), "Did you mean 'tau'"),
        (lambda f: bm.TwoLevel(f).fit(max_draws=100), "less than draws"),
        (lambda f: bm.TwoLevel(f).fit().predictive(at={"x": 1}), "no moderators"),
        (lambda f: bm.TwoLevel(f).fit().predictive(variance=-1), "zero or more"),
        (lambda f: bm.TwoLevel(f).fit().summary(95), "between 0 and 1"),
        (lambda f: bm.TwoLevel(f).fit().dm("joint"), "conditional, marginal"),
    ],
)
def test_bad_options_are_refused(frame, call, message):
    with pytest.raises(bm.InputError, match=message):
        call(frame)
