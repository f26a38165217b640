"""The PyMC sampler on models of every kind, against posteriors that are known exactly."""

import multiprocessing
import sys

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError
from pymc.logprob.transforms import Transform
from pytensor.graph import Apply, Op
from scipy import special, stats
from support import assert_mean

import bayesmeta as bm
from bayesmeta.samplers.nuts import Nutpie, Steps
from bayesmeta.samplers.pymc import PyMCSampler
from bayesmeta.util import forks
from bayesmeta.util.progress import Progress

pytestmark = pytest.mark.long

Y = np.array([0.3, -0.2, 0.9, 1.4])


def sampler(model, names=(), seed=1, progress=None):
    progress = progress or Progress("", show=False)
    return PyMCSampler(model, names, chains=2, seed=np.random.SeedSequence(seed), progress=progress)


def plain():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("intercept"), 1, observed=Y)
    return model


def with_a_switch():
    with pm.Model() as model:
        switch = pm.Bernoulli("switch", 0.3)
        pm.Normal("y", pm.Normal("intercept") + switch, 1, observed=Y)
    return model


def with_jumps():
    return bm.FixedEffect(bm.datasets.load("bcg"), moderators="year", select=True).to_pymc()


class Standardised(Transform):
    name = "standardised"

    def forward(self, value, *inputs):
        return (value - inputs[-2]) / inputs[-1]

    def backward(self, value, *inputs):
        return inputs[-2] + inputs[-1] * value

    def log_jac_det(self, value, *inputs):
        return pt.zeros_like(value) + pt.log(inputs[-1])


class Square(Op):
    """An operation that only Python can run. It has a gradient if asked."""

    def __init__(self, differentiable):
        self.differentiable = differentiable

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(inputs[0] ** 2)

    def grad(self, inputs, gradients):
        if not self.differentiable:
            raise NotImplementedError
        return [2 * inputs[0] * gradients[0]]

    def pullback(self, inputs, outputs, gradients):
        """PyTensor 3's name for the gradient."""
        return self.grad(inputs, gradients)


def with_a_potential(square):
    with pm.Model() as model:
        pm.Potential("pull", -1.5 * square(pm.Normal("intercept")))
    return model


def test_a_hierarchical_model_with_a_custom_transform_and_likelihood():
    with pm.Model(coords={"study": list("abcd")}) as model:
        theta = pm.Normal(
            "theta", pm.Normal("intercept"), 0.7, dims="study", transform=Standardised()
        )
        pm.CustomDist("y", theta, logp=lambda y, theta: -0.5 * (y - theta) ** 2, observed=Y)
        pm.Deterministic("above", theta[:, None] > theta[:3])
        pm.Deterministic("best", theta.argmax())
    made = sampler(model, ["theta", "above", "best", "intercept"])
    found = made.draw(1000)
    assert isinstance(made._engine, Nutpie)
    assert {name: (x.shape[2:], x.dtype.kind) for name, x in found.items()} == {
        "intercept": ((), "f"),
        "slope": ((0,), "f"),
        "theta": ((4,), "f"),
        "above": ((4, 3), "b"),
        "best": ((), "i"),
        "diverging": ((), "b"),
    }
    assert np.array_equal(found["best"], found["theta"].argmax(axis=-1))
    prior = 1 + 0.49 * np.eye(4)
    assert_mean(found["theta"], prior @ np.linalg.solve(prior + np.eye(4), Y))


def test_a_discrete_variable_gets_a_step_of_its_own():
    made = sampler(with_a_switch(), ["switch"])
    found = made.draw(1500)
    assert isinstance(made._engine, Steps)
    evidence = [stats.multivariate_normal.logpdf(Y - s, cov=1 + np.eye(4)) for s in (0, 1)]
    chance = special.softmax(evidence + np.log([0.7, 0.3]))[1]
    assert found["switch"].dtype.kind == "i"
    assert_mean(found["switch"], chance)
    assert_mean(found["intercept"], (Y.sum() - 4 * chance) / 5)


def test_spike_and_slab_slopes_beside_variables_of_a_user_s(bcg):
    declared = bm.FixedEffect(bcg, moderators="year", select=True)
    with declared.to_pymc() as model:
        pm.Normal("noisy", pm.Poisson("count", 3), 2)
    found = sampler(model, ["count", "noisy"]).draw(1500)
    assert_mean(found["count"], 3)
    assert_mean(found["noisy"], 3)
    exact = declared.fit(seed=1).draws["slope"]
    assert_mean(found["slope"][..., 0], exact.mean(), exact.std() / np.sqrt(exact.size))
    assert found["included"].shape == (2, 1500, 1)


@pytest.mark.parametrize(("differentiable", "engine"), [(True, Nutpie), (False, Steps)])
def test_an_operation_that_only_python_can_run(differentiable, engine):
    made = sampler(with_a_potential(Square(differentiable)))
    assert isinstance(made._engine, engine)
    assert_mean(made.draw(1000)["intercept"] ** 2, 1 / 4)


def test_a_flat_direction_goes_to_pymc():
    with plain() as model:
        pm.Uniform("flat", -2, 2, default_transform=None)
    made = sampler(model, ["flat"])
    assert isinstance(made._engine, Steps)
    assert_mean(made.draw(1000)["flat"] ** 2, 4 / 3)


def two_rounds(declare, seed=1):
    made = sampler(declare(), seed=seed)
    return np.concatenate([made.draw(20)["intercept"], made.draw(10, 2)["intercept"]], axis=1)


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks.")
@pytest.mark.parametrize("declare", [plain, with_a_switch, with_jumps])
def test_a_seed_gives_the_same_draws_wherever_the_chains_run(declare, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(multiprocessing.current_process(), "daemon", True)
        here = two_rounds(declare)
    monkeypatch.setattr(forks, "processes", lambda: 2)
    assert np.array_equal(two_rounds(declare), here)
    assert not np.array_equal(two_rounds(declare, seed=2), here)
    assert not np.array_equal(*here)


@pytest.mark.parametrize("declare", [plain, with_a_switch])
def test_thinning_keeps_the_last_of_each_run_and_progress_adds_up(declare):
    progress = Progress("", show=False)
    every = sampler(declare()).draw(30)
    thinned = sampler(declare(), progress=progress).draw(10, 3)
    assert np.array_equal(thinned["intercept"], every["intercept"][:, 2::3])
    assert thinned["diverging"].shape == (2, 10)
    assert progress._done == progress._total


def test_chains_of_steps_run_on_without_tuning_again():
    whole, parts = sampler(with_a_switch()).draw(30), sampler(with_a_switch())
    joined = np.concatenate([parts.draw(10)["intercept"], parts.draw(20)["intercept"]], axis=1)
    assert np.array_equal(joined, whole["intercept"])


def test_divergences_are_reported():
    with pm.Model() as model:
        pm.Potential("wall", pt.switch(pm.Normal("intercept") > 0.5, -np.inf, 0))
    found = sampler(model).draw(200)
    assert found["diverging"].any()
    assert found["intercept"].max() <= 0.5


def test_a_model_without_a_possible_start_says_so():
    with pm.Model() as model:
        pm.HalfNormal("y", pt.exp(pm.Normal("intercept")), observed=-1.0)
    with pytest.raises(SamplingError, match="Initial evaluation"):
        sampler(model)


def test_an_error_in_the_density_comes_through_nutpie(monkeypatch):
    def broken(_):
        raise ZeroDivisionError("in the density")

    made = sampler(plain())
    monkeypatch.setattr(made._engine._gradient, "given", lambda point: broken)
    with pytest.raises(ZeroDivisionError, match="in the density"):
        made.draw(10)


@pytest.mark.parametrize("processes", [1, 2] if sys.platform == "linux" else [1])
def test_ctrl_c_stops_the_chains_and_gives_no_draws(monkeypatch, processes):
    def interrupt(_):
        raise KeyboardInterrupt

    progress = Progress("", show=False)
    monkeypatch.setattr(progress, "advance", interrupt)
    monkeypatch.setattr(forks, "processes", lambda: processes)
    with pytest.raises(KeyboardInterrupt):
        sampler(plain(), progress=progress).draw(1_000_000)
