"""Fits that use the structure of a sampling covariance, against fits that factor every matrix."""

import numpy as np
import pandas as pd
import pytensor
import pytest
from pytensor.compile.mode import Mode
from scipy import stats
from support import same_cluster

import bayesmeta as bm
from bayesmeta.covariance import blocks, dense

ROWS, RNG = np.arange(24), np.random.default_rng(5)
FRAME = pd.DataFrame(
    {
        "study": [f"s{row}" for row in ROWS],
        "yi": RNG.normal(0.3, 0.5, 24),
        "vi": RNG.uniform(0.02, 0.2, 24),
        "x": RNG.normal(size=24),
        "sample": ROWS // 4,
        "paper": ROWS // 8,
        "pair": ROWS // 2,
        "outcome": ROWS % 3,
    }
)
CASES = [
    (bm.FixedEffect, None, 0.5),
    (bm.TwoLevel, None, -0.3),
    (bm.TwoLevel, "outcome", 0.5),
    (bm.ThreeLevel, "sample", 0.8),
    (bm.ThreeLevel, "paper", -0.2),
    (bm.ThreeLevel, "outcome", 0.4),
    (bm.Dependent, "pair", 0.6),
]


def model(kind, cluster, rho, *, known=False, frame=FRAME):
    studies = bm.read_studies(frame).with_correlation(cluster="sample", rho=rho)
    studies = bm.read_studies(frame, covariance=studies.covariance) if known else studies
    return kind(studies, moderators="x", **({"cluster": cluster} if cluster else {}))


def numbers(made):
    fit = made.fit(seed=1, draws=50)
    scores = [fit.loo(cluster=name).pointwise.sort_index() for name in (None, "outcome")]
    errors = [fit.dm(kind).pointwise.sort_index() for kind in ("conditional", "marginal")]
    return np.r_[fit.log_evidence, fit.summary()["mean"], *scores, *errors]


@pytest.mark.parametrize(("kind", "cluster", "rho"), CASES)
def test_results_are_those_of_plain_factorisations(kind, cluster, rho, monkeypatch):
    found = [numbers(model(kind, cluster, rho, known=known)) for known in (False, True)]
    monkeypatch.setattr(
        blocks._Size, "method", lambda self, *_: dense.Dense(self._sampling, self._linked)
    )
    expected = numbers(model(kind, cluster, rho, known=True))
    np.testing.assert_allclose(found, [expected] * 2, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("known", [False, True])
def test_units_and_row_order_do_not_matter(known):
    other = FRAME.sample(frac=1, random_state=1).eval("yi = yi * 1e5\nvi = vi * 1e10")
    first, second = (
        model(bm.ThreeLevel, "outcome", 0.5, known=known, frame=frame).fit(seed=1, draws=50)
        for frame in (FRAME, other)
    )
    np.testing.assert_allclose(second.summary()["mean"], 1e5 * first.summary()["mean"], rtol=1e-7)
    assert second.dm().value == pytest.approx(1e10 * first.dm().value, rel=1e-7)


def test_a_correlation_of_zero_is_independence():
    plain = bm.ThreeLevel(bm.read_studies(FRAME), cluster="paper", moderators="x")
    np.testing.assert_allclose(numbers(model(bm.ThreeLevel, "paper", 0)), numbers(plain), rtol=1e-7)


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize(
    ("kind", "cluster"),
    [
        (bm.TwoLevel, "outcome"),
        (bm.ThreeLevel, "outcome"),
        (bm.ThreeLevel, "pair"),
        (bm.ThreeLevel, "study"),
    ],
)
@pytest.mark.filterwarnings("ignore:Every cluster")
def test_the_declaration_and_its_gradient(kind, cluster, known):
    made = model(kind, cluster, -0.2, known=known)
    declared, names = made.to_pymc(), ["beta", *made.scales]
    logp, *rest = declared.replace_rvs_by_values(
        [declared.observedlogp, *(declared[n] for n in names)]
    )
    slope = pytensor.grad(logp, declared.value_vars[-1])
    mode = Mode(linker="py", optimizer="fast_compile")
    function = pytensor.function(declared.value_vars, [logp, slope, *rest], mode=mode)
    point = [np.full(1 if x.ndim else (), -0.3 * i) for i, x in enumerate(declared.value_vars)]
    logp, slope, beta, between, *within = function(*point)
    total = made.studies.covariance + between**2 * same_cluster(made.studies, cluster)
    total += sum(within) ** 2 * np.eye(len(FRAME))
    plain = stats.multivariate_normal(beta[0] + beta[1] * FRAME["x"], total)
    assert logp == pytest.approx(plain.logpdf(FRAME["yi"]))
    below, above = (function(*point[:-1], point[-1] + step)[0] for step in (-1e-5, 1e-5))
    assert slope == pytest.approx((above - below) / 2e-5, rel=1e-6)


@pytest.mark.parametrize("known", [False, True])
def test_categories_are_fitted_apart_only_if_no_covariance_links_them(known):
    frame = FRAME.assign(half=np.where(ROWS < 12, "a", "b"), side=np.where(ROWS % 2, "a", "b"))
    studies = model(bm.TwoLevel, None, 0.5, known=known, frame=frame).studies
    first, second = (
        bm.TwoLevel(studies, moderators=m).fit(seed=1, draws=50) for m in ("half", "side")
    )
    assert list(first.subgroups("half", separate_tau=True).table["k"]) == [12, 12]
    with pytest.raises(bm.InputError, match="covariance links studies of different categories"):
        second.subgroups("side", separate_tau=True)
