"""What is said of phi, on data whose true sampling variances are known."""

import numpy as np
import pytest
from scipy import stats
from stand_ins import changed, with_namesakes
from support import made

import bayesmeta as bm
from bayesmeta.results.questions.dispersion import doubt_of_phi


def mixture(phi):
    """One true effect, whose estimates vary phi times as much as they claim."""
    v = np.tile([0.001, 0.01, 0.1, 1], 15)
    z = np.repeat(stats.norm.ppf((np.arange(15) + 0.5) / 15), 4)
    priors = {"tau_between": bm.Prior("HalfNormal", sigma=0.01)}
    return bm.Mixture(made(z * np.sqrt(phi * v), v), priors=priors).fit(seed=1)


@pytest.fixture(scope="module")
def honest():
    return mixture(1)


@pytest.mark.parametrize(
    ("phi", "harm"),
    [
        (9, "count true differences as sampling error and make tau and I² too small"),
        (0.1, "count sampling error as true differences and make tau and I² too large"),
    ],
)
def test_a_phi_far_from_one_is_explained(phi, harm):
    fit = mixture(phi)
    doubt = doubt_of_phi(fit)
    words = doubt.replace(")", "").replace(",", "").split()
    value, lower, upper = (float(words[words.index(x) + 1]) for x in ("=", "interval", "to"))
    assert lower < value < upper
    assert lower < phi < upper
    assert doubt.endswith(f"may {harm}. Mixture(smooth=True) takes the variances as given.")
    assert doubt in fit.heterogeneity().reading
    assert doubt in fit.probability(above=0).reading
    assert doubt in fit.study_effects().reading
    assert doubt in fit.multimodality().reading
    assert doubt in " ".join(repr(fit).split())


def test_nothing_is_said_of_honest_variances_or_of_other_models(honest, splitting, bcg_fit):
    for fit in honest, splitting, with_namesakes(bcg_fit):
        assert doubt_of_phi(fit) == ""
    assert "phi" not in honest.heterogeneity().reading
    reading = honest.multimodality().reading
    assert reading.startswith("The probability of more than one mode is under")
    assert "times phi" in reading
    assert "moderators" not in reading


@pytest.mark.parametrize("power", [1, -1])
@pytest.mark.parametrize(
    ("median", "spread", "far"),
    [(2.1, 1, True), (1.9, 1, False), (1.6, 0.1, True), (1.4, 0.1, False)],
)
def test_how_far_is_far(honest, median, spread, far, power):
    z = np.random.default_rng(0).standard_normal(honest.shape)
    phi = (median * np.exp(spread * (z - np.median(z)))) ** power
    assert bool(doubt_of_phi(changed(honest, {"phi": phi}))) == far
