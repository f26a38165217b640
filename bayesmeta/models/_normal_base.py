"""What the four normal models share: y ~ Normal(Xβ, V + a·I + b·G)."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from bayesmeta._covariance import Structure, structure
from bayesmeta._errors import InputError
from bayesmeta._progress import Progress
from bayesmeta._types import Draws
from bayesmeta.models._base import Model
from bayesmeta.models._mixture import Mixture
from bayesmeta.models._normal_effects import NormalEffects
from bayesmeta.models._prior_set import Priors, default_priors, karabatsos_priors
from bayesmeta.results._protocols import Effects, Sampler
from bayesmeta.samplers._exact import MAX_ENUMERATED, ExactSampler
from bayesmeta.samplers._normal import NormalProblem
from bayesmeta.samplers._quadrature import QuadratureError


class NormalModel(Model):
    """A subclass names its scales, and says how they give a, b and its other variables.

    `_variances` and `_derived` take NumPy arrays or PyTensor variables alike, so the declaration
    and the fast samplers share one definition.
    """

    _scales: ClassVar[tuple[str, ...]]
    _cluster: str | None = None
    _summary: ClassVar[str]

    def _equation(self) -> str:
        return self._summary

    @abstractmethod
    def _variances(self, scales: dict[str, Any]) -> tuple[Any, Any]:
        """a, each study's own variance, and b, the covariance of linked studies."""

    def _derived(self, scales: dict[str, Any]) -> dict[str, Any]:
        return {}

    def _set_scale_priors(self, priors: Priors) -> None:
        self._set_priors(priors, default_priors(self._studies, self._scales), karabatsos_priors())

    def to_pymc(self) -> Any:
        """A new ``pymc.Model`` that declares this model, to inspect, extend and sample.

        The random effects are integrated out of its likelihood, ``y``.
        """
        import pymc as pm

        from bayesmeta.models import _declare
        from bayesmeta.models._normal_likelihood import observe

        y, design = self._studies.y, self._design
        with pm.Model(coords=self._coords()) as model:
            intercept, slope = _declare.regression(design, self._priors, y.mean(), self._unit)
            scales = {name: _declare.scale(name, self._priors) for name in self._scales}
            mean = _declare.expected(design, intercept, slope)
            observe(y, mean, self._structure(), *self._variances(scales))
            _declare.report(design, intercept, slope)
            for name, value in self._derived(scales).items():
                pm.Deterministic(name, value)
        return model

    def _structure(self) -> Structure:
        codes = None if self._cluster is None else self._studies._codes(self._cluster)
        return structure(self._studies.v, sampling=self._studies._covariance, codes=codes)

    def _problem(self) -> NormalProblem | None:
        regression = self._regression()
        scales = {name: p for name in self._scales if (p := self._priors.scale(name)) is not None}
        if regression is None or len(scales) < len(self._scales):
            return None
        return NormalProblem(regression, self._structure(), scales, self._variances, self._unit)

    def _fast_sampler(self, **common: Any) -> Sampler | None:
        if (problem := self._problem()) is None:
            return None
        try:
            if self._select and problem.slopes > MAX_ENUMERATED:
                from bayesmeta.samplers._selection import SelectionSampler

                return SelectionSampler(problem, **common)
            return ExactSampler(problem, **common)
        except QuadratureError as error:
            common["progress"].say(f"Sampling with PyMC, because {error}.")
            return None

    def _pymc_sampler(self, **common: Any) -> Sampler:
        from bayesmeta.samplers._pymc import PyMCSampler

        return PyMCSampler(self.to_pymc(), self._scales, **common)

    def _effects(self, sampler: str) -> Effects:
        return NormalEffects(
            self._studies.y, self._design, self._structure(), self._variances, self._regression()
        )

    def _own_variables(self, draws: Draws) -> Draws:
        scales = {name: draws[name] for name in self._scales}
        return scales | self._derived(scales)

    def _options(self) -> dict[str, Any]:
        return super()._options() | ({"cluster": self._cluster} if self._scales else {})

    def _other_shape(self) -> Model:
        """The smooth mixture with the same moderators, and the same priors on their slopes."""
        kept = {k: p for k, p in self.priors.items() if k in ("intercept", "slope", "selection")}
        return Mixture(
            self._studies, **Model._options(self), weight_moderators="1", smooth=True, priors=kept
        )

    def _log_evidence_without(self, what: str) -> float:
        """The log evidence with the mean effect, or all heterogeneity, fixed at zero."""
        problem = self._problem()
        assert problem is not None
        if what == "effect":
            prior, rest = problem.regression.prior, np.arange(problem.slopes + 1) > 0
            null = replace(prior, mean=prior.mean * rest, sd=prior.sd * rest)
            problem = replace(problem, regression=problem.regression.with_prior(null))
        elif self._scales:
            problem = replace(problem, scales={}, variances=lambda _: (0.0, 0.0))
        else:
            raise InputError("The fixed-effect model has no heterogeneity to test. Use TwoLevel.")
        quiet = Progress("", show=False)
        return ExactSampler(
            problem, chains=1, seed=np.random.SeedSequence(0), progress=quiet
        ).log_evidence
