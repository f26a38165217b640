import numpy as np
import pytest
from scipy import integrate, stats
from support import assert_mean, made, posterior

import bayesmeta as bm

SCALE_PRIORS = [
    ("tau", bm.Prior("Uniform", lower=0.1, upper=2), stats.uniform(0.1, 1.9)),
    ("tau", bm.Prior("HalfNormal", sigma=0.3), stats.halfnorm(0, 0.3)),
    ("tau", bm.Prior("HalfCauchy", beta=0.3), stats.halfcauchy(0, 0.3)),
    ("tau", bm.Prior("HalfStudentT", nu=1, sigma=0.5), stats.halfcauchy(0, 0.5)),
    ("tau", bm.Prior("Exponential", lam=3), stats.expon(0, 1 / 3)),
    ("tau", bm.Prior("Gamma", alpha=2, beta=4), stats.gamma(2, 0, 1 / 4)),
    ("tau", bm.Prior("Beta", alpha=2, beta=3), stats.beta(2, 3)),
    ("tau2", bm.Prior("LogNormal", mu=-2, sigma=1.5), stats.lognorm(1.5, 0, np.exp(-2))),
    ("tau2", bm.Prior("InverseGamma", alpha=0.001, beta=0.001), stats.invgamma(0.001, 0, 0.001)),
    ("tau2", bm.Prior("LogLogistic", scale=0.2), stats.fisk(1, 0, 0.2)),
    ("tau", bm.Prior("LogLogistic", scale=0.4, shape=3), stats.fisk(3, 0, 0.4)),
]


@pytest.mark.parametrize("sampler", ["auto", pytest.param("pymc", marks=pytest.mark.slow)])
@pytest.mark.parametrize(("key", "prior", "scipy"), SCALE_PRIORS)
def test_scale_priors_against_scipy(bcg, key, prior, scipy, sampler):
    def density(x, power):
        tau2 = x if key == "tau2" else x**2
        likelihood = stats.multivariate_normal(np.zeros(13), np.diag(bcg.v + tau2) + 4).pdf(bcg.y)
        return tau2 ** (power / 2) * likelihood * scipy.pdf(x)

    lower, upper = scipy.support()
    total, first = (
        integrate.quad(
            density, lower, min(upper, 30), (power,), points=[0.5], epsabs=0, epsrel=1e-6
        )[0]
        for power in (0, 1)
    )
    priors = {"intercept": bm.Prior("Normal", sigma=2), key: prior}
    fit = bm.TwoLevel(bcg, priors=priors).fit(seed=1, sampler=sampler)
    assert_mean(posterior(fit, "tau"), first / total)
    if sampler == "auto":
        assert fit.log_evidence == pytest.approx(np.log(total), abs=1e-5)


def test_priors_are_printed_with_the_model(bcg):
    model = bm.TwoLevel(bcg, moderators="ablat", priors={"tau": bm.Prior("HalfNormal", sigma=0.5)})
    assert list(model.priors) == ["intercept", "slope", "tau"]
    for text in (repr(model), model._repr_html_()):
        assert all(repr(prior) in text for prior in model.priors.values())


def test_the_karabatsos_preset(schools):
    priors = bm.Dependent(schools, cluster="district", priors="karabatsos").priors
    assert priors == {
        "intercept": bm.Prior("Normal", sigma=1e5**0.5),
        "tau2": bm.Prior("LogLogistic", scale=np.sqrt(1 / np.mean(1 / schools.v))),
        "rho": bm.Prior("Uniform", lower=-1 / 10, upper=1),  # the largest district has 11 schools
    }
    priors = bm.Mixture(schools, moderators="year", select=True, priors="karabatsos").priors
    assert priors["selection"] == bm.Prior("SpikeSlab", spike=0.001, slab=10, inclusion=0.5)
    assert priors["tau_between"] == bm.Prior("Uniform", lower=0, upper=100)
    assert priors["weight_slope"] == bm.Prior("Normal", sigma=1e5**0.5)


def test_the_preset_warns_on_large_effects():
    with pytest.warns(bm.InputWarning, match="unit size"):
        bm.TwoLevel(made([3100, 3400, 2900], [900, 1600, 2500]), priors="karabatsos")


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"tua": bm.Prior("HalfNormal")}, "Did you mean 'tau'"),
        ({"slope": bm.Prior("Normal")}, "needs moderators"),
        ({"selection": bm.Prior("SpikeSlab")}, "needs select=True"),
        ({"phi": bm.Prior("HalfNormal")}, "no prior 'phi'"),
        ({"tau": bm.Prior("Normal")}, "cannot be negative"),
        ({"tau": bm.Prior("Uniform", lower=-1)}, "cannot be negative"),
        ({"tau": bm.Prior("HalfNormal"), "tau2": bm.Prior("HalfNormal")}, "not for both"),
        ({"tau": bm.Prior("SpikeSlab")}, "no other key"),
        ({"tau": 0.5}, "must be a Prior"),
        ("karabatos", "Did you mean 'karabatsos'"),
        (0.5, "must be a dict"),
    ],
)
def test_unusable_priors_are_refused(bcg, priors, message):
    with pytest.raises(bm.InputError, match=message):
        bm.TwoLevel(bcg, priors=priors)


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("HalfNormall", {}, "Did you mean 'HalfNormal'"),
        ("Poisson", {"mu": 1}, "not a continuous"),
        ("sample", {}, "not a continuous"),
        ("HalfNormal", {"sigma": -1}, "above zero"),
        ("HalfNormal", {"sigma": "1"}, "finite number"),
        ("HalfNormal", {"sd": 1}, "no parameter 'sd'"),
        ("Gamma", {"alpha": 1}, "needs a value for 'beta'"),
        ("Laplace", {"mu": 0, "b": -1}, "PyMC refuses"),
        ("Laplace", {"mu": [0, 1], "b": 1}, "one number"),
        ("Uniform", {"lower": 2}, "lower below upper"),
        ("SpikeSlab", {"spike": 20}, "spike below slab"),
        ("SpikeSlab", {"inclusion": 1}, "between 0 and 1"),
        ("SpikeSlab", {"slap": 1}, "Did you mean 'slab'"),
    ],
)
def test_bad_distributions_are_refused(name, parameters, message):
    with pytest.raises(bm.InputError, match=message):
        bm.Prior(name, **parameters)


def test_the_support_of_any_pymc_distribution_is_checked(schools):
    inside = bm.Prior("TruncatedNormal", mu=0.5, sigma=0.3, lower=0, upper=1)
    assert bm.Dependent(schools, cluster="district", priors={"rho": inside}).priors["rho"] == inside
    for outside in (bm.Prior("Uniform", lower=-1), bm.Prior("Laplace", mu=0, b=0.1)):
        with pytest.raises(bm.InputError, match=r"rho between -0\.1 and 1"):
            bm.Dependent(schools, cluster="district", priors={"rho": outside})
