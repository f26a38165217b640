"""The terms from which the PyMC declarations are written. Importing this loads PyMC."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesmeta.data.design import Design
from bayesmeta.data.studies import Studies
from bayesmeta.models.family import Family
from bayesmeta.models.prior import Prior
from bayesmeta.models.prior_set import PriorSet
from bayesmeta.models.transforms import Rescaled, Shrunken, WideSpike
from bayesmeta.samplers.priors import Selection
from bayesmeta.util.types import Array


class Terms:
    """Adds a model's parameters, with their priors, to the PyMC model in context."""

    def __init__(self, studies: Studies, design: Design, priors: PriorSet, unit: float) -> None:
        self.studies, self._design, self._priors, self._unit = studies, design, priors, unit
        self._model = pm.modelcontext(None)
        self._slope = pt.zeros(0)
        #: What multiplies the sampling variances, and those of the spike and the slab.
        self.phi: Any = 1.0
        #: The mean of ``theta − mean()`` at the average moderators.
        self.shift: Any = 0.0

    def parameter(self, key: str) -> Any:
        """The parameter with this key, whether its prior is on itself or on its square."""
        if key in self._model:
            return self._model[key]
        name, prior = self._priors.find(key)
        value = variable(name, prior)
        return value if name == key else pm.Deterministic(key, pt.sqrt(value))

    def mean(self) -> Any:
        """Each study's regression value, xβ."""
        if "intercept" not in self._model:
            self._declare_coefficients()
        if not self._design.terms:
            return pt.full(len(self.studies), self._model["intercept"])
        return self._model["intercept"] + linear(self._design, self._slope)

    def _declare_coefficients(self) -> None:
        priors, selection = self._priors.priors, self._priors.selection
        variable("intercept", priors["intercept"], Rescaled(self.studies.y.mean(), self._unit))
        if selection is not None:
            error = self._unit / np.sqrt(len(self.studies))
            self._slope = _spike_and_slab(selection, self.phi, error)
        elif self._design.terms:
            rescaled = Rescaled(0, self._unit)
            self._slope = variable("slope", priors["slope"], rescaled, dims="moderator")

    def by_study(self) -> dict[str, Any]:
        """The ``dims`` and ``transform`` of normal true effects."""
        return {"dims": "study", "transform": Shrunken(self.studies.y, self.studies.v)}

    def by_cluster(self, codes: Array, *, vary_within: bool = False) -> dict[str, Any]:
        """The same for normal cluster effects around zero, guided by least-squares residuals."""
        y, x = self.studies.y, self._design.standardised
        residual = y - y.mean() - (x @ np.linalg.lstsq(x, y, rcond=None)[0] if x.size else 0)
        weight = 1 / (self.studies.v + vary_within * self._unit**2 / 8)
        total = np.bincount(codes, weight)
        guide = Shrunken(np.bincount(codes, weight * residual) / total, 1 / total)
        return {"dims": "cluster", "transform": guide}

    def standardised(self, name: str, family: Family, dims: str) -> Any:
        """Draws from a family, declared as ``name``, and then brought to mean 0 and SD 1."""
        raw = variable(name, family.prior, Rescaled(family.mean, family.sd), dims=dims)
        return (raw - family.mean) / family.sd

    def report(self) -> None:
        """Record ``mu``, and the coefficients in their columns' own units."""
        mu = pm.Deterministic("mu", self._model["intercept"] + self.shift)
        beta = mu[None]
        if self._design.terms:
            own = self._slope / self._design.scale
            beta = pt.concatenate([beta - (own * self._design.center).sum(), own])
        pm.Deterministic("beta", beta, dims="term")


def variable(name: str, prior: Prior, rescale: Rescaled | None = None, **options: Any) -> Any:
    """Add a random variable with this prior. ``rescale`` serves only where it has no bounds."""
    if prior.name == "LogLogistic":
        centre, spread = np.log(prior.parameters["scale"]), 1 / prior.parameters["shape"]
        logged = pm.Logistic(f"log_{name}", centre, spread, **options)
        return pm.Deterministic(name, pt.exp(logged), **options)
    if prior.name == "LogStudentT":
        logged = pm.StudentT(f"log_{name}", **prior.arguments(), **options)
        return pm.Deterministic(name, pt.exp(logged), **options)
    distribution = getattr(pm, prior.name)
    if rescale is not None and not _is_transformed(prior):
        options["transform"] = rescale
    return distribution(name, **prior.arguments(), **options)


def _is_transformed(prior: Prior) -> bool:
    with pm.Model(model=None) as scratch:
        trial = getattr(pm, prior.name)("trial", **prior.arguments())
    return scratch.rvs_to_transforms[trial] is not None


def _spike_and_slab(selection: Selection, phi: Any, error: float) -> Any:
    """Slopes with the inclusion indicators summed out. ``error`` is a slope's likely SE."""
    weights = np.array([1 - selection.inclusion, selection.inclusion])
    sds = pt.sqrt(phi * np.array([selection.spike, selection.slab]))
    near = np.sqrt(selection.spike)
    transform = WideSpike(near, max(error, near, np.sqrt(selection.slab) / 50))
    slope = pm.NormalMixture(
        "slope", weights, np.zeros(2), sds, dims="moderator", transform=transform
    )
    parts = np.log(weights) - pt.log(sds) - 0.5 * (slope[:, None] / sds) ** 2
    pm.Deterministic("p_included", pt.sigmoid(parts[:, 1] - parts[:, 0]), dims="moderator")
    return slope


def linear(design: Design, slope: Any) -> Any:
    """Each study's sum of slopes times moderators. Unlike a matrix product, it needs no BLAS."""
    return (design.standardised * slope).sum(axis=1)


def probit_weights(edges: Any) -> Any:
    """The normal probabilities between some edges, and beyond the first and the last."""
    below = pm.math.invprobit(edges)
    inner = below[..., 1:] - below[..., :-1]
    weights = pt.concatenate([below[..., :1], inner, 1 - below[..., -1:]], axis=-1)
    return weights + 1e-13  # a weight of exactly zero would have no gradient
