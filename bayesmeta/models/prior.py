"""A prior distribution, named as in PyMC."""

import copy
import inspect
import math
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from bayesmeta.samplers import priors as plain
from bayesmeta.util import validate
from bayesmeta.util.errors import InputError, suggest
from bayesmeta.util.interface import Promising, public
from bayesmeta.util.types import Array

#: Distributions that are understood without loading PyMC, with their parameters' defaults.
_KNOWN: dict[str, dict[str, float | None]] = {
    "Normal": {"mu": 0.0, "sigma": 1.0},
    "HalfNormal": {"sigma": 1.0},
    "HalfStudentT": {"nu": None, "sigma": 1.0},
    "HalfCauchy": {"beta": None},
    "Uniform": {"lower": 0.0, "upper": 1.0},
    "InverseGamma": {"alpha": None, "beta": 1.0},
    "Gamma": {"alpha": None, "beta": None},
    "Exponential": {"lam": None},
    "LogNormal": {"mu": 0.0, "sigma": 1.0},
    "Beta": {"alpha": None, "beta": None},
    "LogLogistic": {"scale": None, "shape": 1.0},
    "LogStudentT": {"nu": None, "mu": 0.0, "sigma": 1.0},
    "SpikeSlab": {"spike": 0.001, "slab": 10.0, "inclusion": 0.5},
}
#: PyMC lacks these, and so declares their logs.
_LOGGED = ("LogLogistic", "LogStudentT")
_NOT_IN_PYMC = (*_LOGGED, "SpikeSlab")
_FAMILIES: dict[str, Callable[..., tuple[int, float, float]]] = {
    "HalfNormal": lambda sigma: (plain.HALF_NORMAL, sigma, 0.0),
    "HalfStudentT": lambda nu, sigma: (plain.HALF_STUDENT_T, nu, sigma),
    "HalfCauchy": lambda beta: (plain.HALF_STUDENT_T, 1.0, beta),
    "Uniform": lambda lower, upper: (plain.UNIFORM, lower, upper),
    "InverseGamma": lambda alpha, beta: (plain.INVERSE_GAMMA, alpha, beta),
    "Gamma": lambda alpha, beta: (plain.GAMMA, alpha, beta),
    "Exponential": lambda lam: (plain.GAMMA, 1.0, lam),
    "LogNormal": lambda mu, sigma: (plain.LOG_NORMAL, mu, sigma),
    "Beta": lambda alpha, beta: (plain.BETA, alpha, beta),
    "LogLogistic": lambda scale, shape: (plain.LOG_LOGISTIC, scale, shape),
    "LogStudentT": lambda nu, mu, sigma: (plain.LOG_STUDENT_T + int(nu), mu, sigma),
}


@public("name", "parameters")
class Prior(metaclass=Promising):
    """A prior distribution, given by its name and parameters as in PyMC.

    Parameters
    ----------
    name : str
        The name of any continuous PyMC distribution, such as ``"HalfNormal"``, or one of the three
        further names in the Notes.
    **parameters : float
        The parameters of the distribution under their PyMC names, such as ``sigma=0.5``.

    Notes
    -----
    These distributions are available although PyMC lacks them:

    - ``"LogLogistic"`` takes ``scale`` and ``shape`` (default 1).
    - ``"LogStudentT"`` is a value whose log has a Student-t distribution with ``nu`` degrees of
      freedom (a whole number), location ``mu`` (default 0) and scale ``sigma`` (default 1).
    - ``"SpikeSlab"`` is only for the key ``selection``. It takes the variances ``spike`` (default
      0.001) and ``slab`` (default 10), and the prior probability ``inclusion`` (default 0.5).

    Examples
    --------
    >>> tau = bm.Prior("HalfStudentT", nu=3, sigma=0.5)
    >>> bm.TwoLevel(bm.datasets.load("bcg"), priors={"tau": tau}).priors["tau"]
    HalfStudentT(nu=3, sigma=0.5)
    """

    #: The `Source` of a published prior. It plays no part in equality.
    source: Any = None

    def __init__(self, name: str, /, **parameters: Any) -> None:
        self._name = name
        self._parameters: dict[str, Any] = {
            key: _numbers(name, key, value) for key, value in parameters.items()
        }
        defaults = _KNOWN.get(name) if isinstance(name, str) else None
        self.is_known = defaults is not None and parameters.keys() <= defaults.keys()
        if defaults is not None and (self.is_known or name in _NOT_IN_PYMC):
            self._parameters = _checked(name, self._parameters, defaults)
        else:
            self._check_with_pymc()

    @property
    def name(self) -> str:
        """The name of the distribution."""
        return self._name

    @property
    def parameters(self) -> dict[str, Any]:
        """A dict of the distribution's parameters by name."""
        return dict(self._parameters)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and self.record() == other.record()

    def __hash__(self) -> int:
        return hash(self._name)

    def __repr__(self) -> str:
        shown = (
            f"{key}={value:.4g}" if isinstance(value, float) else f"{key}=[...]"
            for key, value in self._parameters.items()
        )
        return f"{self._name}({', '.join(shown)})"

    def record(self) -> dict[str, Any]:
        return {"dist": self._name, **self._parameters}

    def credited(self, source: Any) -> "Prior":
        prior = copy.copy(self)
        prior.source = source
        return prior

    def as_normal(self) -> tuple[float, float] | None:
        """Mean and SD, if this is a normal distribution."""
        if self.is_known and self._name == "Normal":
            return self._parameters["mu"], self._parameters["sigma"]
        return None

    def as_scale(self, power: float) -> plain.ScalePrior | None:
        """The form that the fast samplers take for a scale, if they know this distribution."""
        if self.is_known and self._name in _FAMILIES:
            return plain.ScalePrior(*_FAMILIES[self._name](**self._parameters), power)
        return None

    def lies_within(self, lower: float, upper: float) -> bool:
        """Whether all of the prior's mass lies between the bounds."""
        if (scale := self.as_scale(1.0)) is not None:
            first, last = plain.support(*scale[:3])
            return first >= lower - 1e-12 * abs(lower) and last <= upper + 1e-12 * abs(upper)
        if self.is_known:
            return False
        steps = 10.0 ** np.arange(-8, 9)
        outside = np.r_[lower - steps, upper + steps]
        return bool(np.all(np.isneginf(self.log_density(outside[np.isfinite(outside)]))))

    def log_density(self, values: Array, *, stable: bool = False) -> Array:
        """``stable`` takes the time for the rewrites that keep far tails from underflowing."""
        import pymc as pm
        import pytensor.tensor as pt

        if self._name in _LOGGED:
            family = _FAMILIES[self._name](**self._parameters)
            with np.errstate(all="ignore"):
                inside = plain.log_density(*family, np.abs(values))
            return np.where(values > 0, inside, -np.inf)
        # For a handful of values, compiling would take far longer than evaluating.
        with np.errstate(all="ignore"):
            x = pt.as_tensor(values).type()  # a constant would be folded before any rewrite
            logp = pm.logp(self.distribution(), x)
            return np.array(
                logp.eval({x: values}, mode=uncompiled(stable), on_unused_input="ignore")
            )

    def draws(self, n: int) -> Array:
        """The same n random values each time."""
        import pymc as pm

        if self._name == "LogLogistic":
            scale, shape = self._parameters.values()
            return np.asarray(scale * np.exp(np.random.default_rng(0).logistic(size=n) / shape))
        if self._name == "LogStudentT":
            nu, mu, sigma = self._parameters.values()
            with np.errstate(over="ignore"):
                return np.asarray(np.exp(mu + sigma * np.random.default_rng(0).standard_t(nu, n)))
        variable = getattr(pm, self._name).dist(**self.arguments(), size=n)
        with np.errstate(all="ignore"):
            return np.asarray(pm.draw(variable, random_seed=0, mode=uncompiled()))

    def as_declared(self, name: str, values: Array) -> dict[str, Array]:
        """The values of a variable with this prior, under the name that PyMC samples it by."""
        if self._name in _LOGGED:
            return {f"log_{name}": np.log(np.maximum(values, 1e-300))}
        return {name: values}

    def distribution(self) -> Any:
        import pymc as pm

        return getattr(pm, self._name).dist(**self.arguments())

    def arguments(self) -> dict[str, Any]:
        return {k: np.array(v) if isinstance(v, list) else v for k, v in self._parameters.items()}

    def _check_with_pymc(self) -> None:
        import pymc as pm

        names = [*pm.distributions.continuous.__all__, *_NOT_IN_PYMC]
        if self._name not in names:
            raise InputError(
                f"{self._name!r} is not a continuous distribution that a Prior takes. "
                f"{suggest(self._name, names)}"
            )
        # Some versions of PyMC ignore a parameter that they do not know.
        signature = inspect.signature(getattr(pm, self._name).dist).parameters.values()
        known = [p.name for p in signature if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
        _require_known(self._name, self._parameters, known)
        try:
            variable = self.distribution()
            self.log_density(np.array(0.5))  # PyMC checks the parameters' ranges only here
        except (TypeError, ValueError, AttributeError) as error:
            raise InputError(f"PyMC refuses the prior {self!r}: {error}") from None
        if variable.ndim:
            raise InputError(f"Each parameter of the prior {self!r} must be one number.")


def uncompiled(stable: bool = False) -> Any:
    from pytensor.compile.mode import Mode

    if stable:
        return Mode(linker="py", optimizer="fast_run").excluding("fusion", "inplace")
    return Mode(linker="py", optimizer="fast_compile")


def _numbers(name: str, key: str, value: Any) -> float | list[float]:
    label = f"{name}'s parameter {key}"
    if isinstance(value, list | tuple) or np.ndim(value):
        return [validate.number(label, item) for item in value]
    return validate.number(label, value)


def _require_known(name: str, given: Collection[str], known: Collection[str]) -> None:
    for key in given:
        if key not in known:
            raise InputError(f"{name} has no parameter {key!r}. {suggest(key, known)}")


def _checked(
    name: str, given: dict[str, Any], defaults: dict[str, float | None]
) -> dict[str, float | list[float]]:
    _require_known(name, given, defaults)
    values: dict[str, Any] = {**defaults, **given}
    for key, value in values.items():
        if value is None:
            raise InputError(f"The prior {name} needs a value for {key!r}.")
        check = validate.number if key in ("mu", "lower", "upper") else validate.positive
        check(f"{name}'s parameter {key}", value)
    for small, large in (("lower", "upper"), ("spike", "slab")):
        if values.get(small, -math.inf) >= values.get(large, math.inf):
            raise InputError(f"{name} needs {small} below {large}; got {given}.")
    if name == "LogStudentT" and (values["nu"] % 1 or values["nu"] > 1e6):
        raise InputError(
            f"LogStudentT needs a whole number for nu, up to a million; got {values['nu']:g}."
        )
    if "inclusion" in values:
        validate.probability("inclusion", values["inclusion"])
    return values
