import numpy as np
import pytest
from scipy import integrate, stats

import bayesmeta as bm
from bayesmeta.distribution import Gridded, NormalMixture, ScaledT, Subject

GRID = np.linspace(-2, 3, 21)
SHAPES = {
    "mixture": NormalMixture([3, 1, 0.5], [-1, 1, 2], [0.3, 0.5, 1.5]),
    "t": ScaledT(0.4, 0.7, 12, None),
    "grid": Gridded(GRID, np.exp(-GRID) / np.exp(-GRID).sum(), None),
}


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [(NormalMixture(1, 2.0, 3.0), stats.norm(2, 3)), (SHAPES["t"], stats.t(12, 0.4, 0.7))],
)
def test_against_scipy(ours, theirs):
    x, q = np.linspace(-9, 9, 12).reshape(3, 4), [0, 1e-9, 0.3, 0.975, 1]
    assert ours.pdf(x) == pytest.approx(theirs.pdf(x))
    assert ours.cdf(x) == pytest.approx(theirs.cdf(x))
    assert ours.quantile(q) == pytest.approx(theirs.ppf(q))
    assert ours.interval(0.8) == pytest.approx(theirs.interval(0.8))
    moments = ours.mean, ours.sd**2, ours.skewness, ours.kurtosis - 3
    assert moments == pytest.approx(theirs.stats("mvsk"))
    assert ours.modes == pytest.approx([theirs.median()], abs=1e-4)
    assert isinstance(ours.pdf(1), float)


@pytest.mark.parametrize("name", SHAPES)
def test_against_quadrature(name):
    ours, x = SHAPES[name], np.linspace(-60, 60, 240_001)
    density = ours.pdf(x)
    below = integrate.cumulative_trapezoid(density, x, initial=0)
    assert ours.cdf(x[::1000]) == pytest.approx(below[::1000], abs=1e-6)
    z = (x - ours.mean) / ours.sd
    moments = [integrate.trapezoid(z**power * density, x) for power in range(5)]
    assert moments == pytest.approx([1, 0, 1, ours.skewness, ours.kurtosis], abs=1e-5)
    q = np.array([1e-6, 0.025, 0.5, 0.999])
    assert ours.cdf(ours.quantile(q)) == pytest.approx(q)
    assert stats.kstest(ours.sample(5000, seed=1), ours.cdf).pvalue > 1e-3


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-8, 0), (1e6, -3e9)])
@pytest.mark.parametrize(
    ("weights", "means", "sds", "modes"),
    [
        pytest.param(1, [-1, 1], 0.3, [-1, 1], id="two"),
        pytest.param(1, [-1, 0, 1], 0.1, [-1, 0, 1], id="three"),
        pytest.param(1, [-1, 1], 1e-4, [-1, 1], id="two points"),
        pytest.param([1, 1, 2], [-1.1, -0.9, 1], [0.01, 0.03, 0.1], [-1.1, 1], id="split peak"),
        pytest.param([0.8, 0.2], [0, 5], 0.2, [0, 5], id="a fifth, far away"),
        pytest.param([0.98, 0.02], [0, 5], 0.2, [0], id="a stray"),
        pytest.param([0.99, 0.01], [0, 1], [1, 0.002], [0], id="a thin spike"),
        pytest.param([0.9, 0.1], 0, [0.1, 1e3], [0], id="heavy tails"),
        pytest.param(stats.norm.pdf(GRID), GRID, 0.04, [0], id="ripples"),
    ],
)
def test_modes(weights, means, sds, modes, unit, origin):
    shape = NormalMixture(weights, origin + unit * np.array(means), unit * np.array(sds))
    assert (shape.modes - origin) / unit == pytest.approx(modes, abs=2e-3)


def test_a_shallow_dip_parts_no_modes():
    counts = [len(NormalMixture(1, [-gap, gap], 1).modes) for gap in (1.15, 1.7)]
    assert counts == [1, 2]


def test_bad_arguments():
    shape = SHAPES["mixture"]
    for call in (lambda: shape.quantile(95), lambda: shape.interval(95), lambda: shape.sample(-1)):
        with pytest.raises(bm.InputError):
            call()


def test_many_studies_resolve_finer_modes():
    recall = bm.datasets.load("mccurdy2020")
    assert bm.frequentist.kde(recall).predictive().modes == pytest.approx([0.33, 0.66], abs=0.06)


def test_the_subject_prints_as_its_words_and_equals_them(bcg, bcg_fit):
    pooled = bm.frequentist.pool(bcg)
    for result in (bcg_fit, pooled):
        assert result.predictive().subject is Subject.TRUE
        assert result.predictive(variance=0.1).subject is Subject.OBSERVED
    assert (Subject.TRUE, Subject.OBSERVED) == ("true effects", "observed effects")
    assert f"{Subject.TRUE} {Subject.TRUE!r}" == "true effects 'true effects'"


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-6, 5), (1e6, -1e7)])
def test_merging_components_keeps_the_distribution(unit, origin):
    rng = np.random.default_rng(0)
    weights, means = rng.random(20_000), origin + unit * rng.normal(0, 0.3, 20_000)
    sds = unit * rng.lognormal(0, 0.3, 20_000)
    whole, merged = NormalMixture(weights, means, sds), NormalMixture.merged(weights, means, sds)
    assert len(merged._weights) < 3000
    points = origin + unit * np.linspace(-4, 4, 17)
    assert merged.cdf(points) == pytest.approx(whole.cdf(points), abs=1e-5)
    assert merged.sd == pytest.approx(whole.sd)
