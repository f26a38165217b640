"""The truncated mixture's sampler, on declarations that a user has or has not extended."""

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from support import assert_mean, assert_same_mean, made

import bayesmeta as bm
from bayesmeta.samplers.mixture.truncated import MixtureStep, TruncatedSampler
from bayesmeta.util import forks
from bayesmeta.util.progress import Progress

pytestmark = pytest.mark.long


def mixture(mean=0.0, sd=1.0, **options):
    data = made([0.3, -0.2, 0.9, 0.5, 1.4, 0.1, 0.6], np.linspace(0.05, 0.2, 7))
    priors = {"intercept": bm.Prior("Normal", mu=mean, sigma=sd)}
    return bm.Mixture(data, smooth=True, priors=priors, **options)


def sampler(declared, model, names=()):
    common = {"chains": 2, "seed": np.random.SeedSequence(1), "progress": Progress("", show=False)}
    return TruncatedSampler(model, declared._truncated(), names, **common)


def test_the_moves_are_valid_beside_further_variables_observations_and_potentials():
    """They amount to two observations of the intercept, of 3 with variance 2, and a fair coin."""
    wide = mixture()
    with wide.to_pymc() as model:
        link = pm.Normal("link", model["intercept"], 1)
        pm.Normal("extra", link, 1, observed=3.0)
        pm.Potential("pull", -((model["intercept"] - 3) ** 2) / 4)
        pm.Bernoulli("coin", 0.5)
    found = sampler(wide, model, ["link", "coin"]).draw(800)
    narrow = mixture(1.5, 0.5**0.5).fit(seed=1).draws
    for name in ("intercept", "mu", "tau_between", "tau_within"):
        assert_same_mean(found[name], narrow[name])
    assert_same_mean(found["link"], (narrow["intercept"] + 3) / 2)
    assert_mean(found["coin"], 0.5)


def test_the_moves_alone_follow_a_density_that_is_not_the_mixture_s():
    """A potential that cancels the likelihood leaves the priors, whatever the moves propose."""
    declared = mixture(truncation=5)
    with declared.to_pymc() as model:
        pm.Potential("cancel", -pm.logp(model["y"], declared.studies.y).sum())
    own = sampler(declared, model)
    assert [type(step) for step in own._engine._step.methods] == [MixtureStep]
    found = own.draw(2000)
    assert_mean(found["intercept"] ** 2, 1)
    assert_mean(found["component_z"] ** 2, np.ones(5))
    assert_mean(found["offset"] < 0.25, 0.25)
    assert_mean(found["sigma_omega"] ** -2, 1)
    sd = declared.priors["tau_within"].parameters["sigma"]
    assert_mean(found["tau_within"] ** 2, sd**2)


def test_the_draws_keep_the_means_and_are_the_same_wherever_the_chains_run(monkeypatch):
    declared = mixture()

    def second_round():
        own = sampler(declared, declared.to_pymc())
        own.draw(5)
        return own.draw(20)

    first = second_round()
    monkeypatch.setattr(forks, "processes", lambda: 1)
    second = second_round()
    assert all(np.array_equal(first[name], second[name]) for name in first)
    means = first["tau_between"][..., None] * first["component_z"]
    places = first["cell"] - declared._truncated().ends[0]
    assert np.take_along_axis(means, places, axis=-1) == pytest.approx(first["cell_mean"])


def test_the_public_step_can_be_sent_to_another_process():
    """The copy moves exactly alike, even after a fit has compiled the model with other rounding."""
    declared = mixture()
    sampler(declared, declared.to_pymc()).draw(2)
    model = declared.to_pymc()
    step = declared.step(model)
    step.rng = np.random.default_rng(1)
    copy, point = cloudpickle.loads(cloudpickle.dumps(step)), model.initial_point()
    for _ in range(50):
        moved, same = step.step(point)[0], copy.step(point)[0]
        assert all(np.array_equal(moved[name], same[name]) for name in point)
    assert not np.array_equal(moved["component_z"], point["component_z"])
