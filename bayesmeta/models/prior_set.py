"""The priors of one model: the user's, a preset's, or defaults that follow the data's units."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from bayesmeta.data.studies import Studies
from bayesmeta.models.prior import Prior
from bayesmeta.results.summary import is_a_grouping
from bayesmeta.samplers.linear import CoefficientPrior
from bayesmeta.samplers.priors import ScalePrior, Selection
from bayesmeta.util import validate
from bayesmeta.util.errors import InputError, suggest, warn
from bayesmeta.util.types import Draws

Priors = Mapping[str, Prior] | str | None

#: Standard deviations. A 2 after the key puts the prior on the variance.
_DEVIATIONS = ("tau", "tau_between", "tau_within", "tau_cluster", "sigma_omega")
_NEEDS = {
    "slope": "moderators and select=False",
    "selection": "select=True",
    "weight_slope": "a mixture with weight moderators",
}
#: Parameters that carry a distribution's units, and the power in which they carry them.
_UNITS = {"sigma": 1, "scale": 1, "b": 1, "lower": 1, "upper": 1, "spike": 2, "slab": 2}


def unit(studies: Studies) -> float:
    """A typical spread of the effects: s, where s² = max(var(y), median(v))."""
    y, v = studies.y, np.sort(studies.v)
    median = (v[(len(v) - 1) // 2] + v[len(v) // 2]) / 2  # np.median is slow on a few values
    return math.sqrt(max(y.var(ddof=1) if len(y) > 1 else 0.0, median))


@dataclass(frozen=True)
class PriorSet:
    """A prior for every key that the model uses."""

    priors: dict[str, Prior]
    chosen: frozenset[str]  # the keys that the user set one by one

    def find(self, key: str) -> tuple[str, Prior]:
        """The key under which a parameter's prior stands (``tau`` or ``tau2``), and the prior."""
        found = key if key in self.priors else key + "2"
        return found, self.priors[found]

    @property
    def parameters(self) -> list[str]:
        """The names of all that has a prior, but for the regression's coefficients."""
        return [stem(key) for key in self.priors if key not in ("intercept", "slope", "selection")]

    def as_declared(self, draws: Draws) -> Draws:
        """Draws of the parameters, in the form in which their priors declare them."""
        found: Draws = {}
        for key, prior in self.priors.items():
            if key != "selection":
                values = draws[key] if key == stem(key) else draws[stem(key)] ** 2
                found |= prior.as_declared(key, values)
        return found

    def scale(self, key: str) -> ScalePrior | None:
        found, prior = self.find(key)
        return prior.as_scale(1.0 if found == key else 2.0)

    def normal(self, key: str) -> tuple[float, float] | None:
        """Mean and SD of a normal prior. Any will do for a key that the model does not use."""
        return self.priors[key].as_normal() if key in self.priors else (0.0, 1.0)

    @property
    def selection(self) -> Selection | None:
        prior = self.priors.get("selection")
        return None if prior is None else Selection(**prior.parameters)

    def coefficients(self, slopes: int) -> CoefficientPrior | None:
        """The priors of the intercept and slopes, if they are normal."""
        intercept, slope = self.normal("intercept"), self.normal("slope")
        if intercept is None or slope is None:
            return None
        mean, sd = np.array([intercept, *[slope] * slopes]).T
        return CoefficientPrior(mean, sd, self.selection)

    def stretched(self, factor: float) -> "PriorSet":
        """These priors, with those in the effects' units made ``factor`` times as wide."""
        priors = dict(self.priors)
        for key, prior in priors.items():
            if key.startswith(("intercept", "slope", "selection", "tau")):
                priors[key] = stretch(key, prior, factor**2 if key.endswith("2") else factor)
        return replace(self, priors=priors)


def resolve(given: Priors, defaults: dict[str, Prior], preset: dict[str, Prior]) -> PriorSet:
    """Check the user's priors and fill in the rest. ``defaults`` has the keys that are in use.

    Published priors arrive here as a dict.
    """
    if isinstance(given, str):
        validate.choice("priors", given, ["karabatsos", "published"])
        used = {stem(key) for key in defaults}
        priors = {key: prior for key, prior in preset.items() if stem(key) in used}
        rest = {k: prior for k, prior in defaults.items() if stem(k) not in map(stem, priors)}
        return PriorSet(priors | rest, frozenset())
    if given is not None and not isinstance(given, Mapping):
        raise InputError(
            "priors must be a dict such as {'tau': Prior('HalfNormal', sigma=0.5)}, "
            f"'published' or 'karabatsos'; got {given!r}."
        )
    slots = {stem(key): (key, prior) for key, prior in defaults.items()}
    for key, prior in (given or {}).items():
        _check(key, prior, list(slots))
        if key != stem(key) and stem(key) in (given or {}):
            raise InputError(f"Give a prior for {stem(key)!r} or for {key!r}, not for both.")
        slots[stem(key)] = key, prior
    return PriorSet(dict(slots.values()), frozenset(map(stem, given or {})))


def default_priors(studies: Studies, keys: Sequence[str]) -> dict[str, Prior]:
    """Weak priors that move with the data's units and origin."""
    s = unit(studies)
    table: dict[str, tuple[str, dict[str, float]]] = {
        "intercept": ("Normal", {"mu": float(studies.y.mean()), "sigma": 10 * s}),
        "slope": ("Normal", {"mu": 0, "sigma": 2.5 * s}),
        "selection": ("SpikeSlab", {"spike": s**2 / 1000, "slab": s**2}),
        **dict.fromkeys(("tau", "tau_between", "tau_within"), ("HalfNormal", {"sigma": 2 * s})),
    }
    return {key: Prior(table[key][0], **table[key][1]) for key in keys}


@cache
def karabatsos_priors() -> dict[str, Prior]:
    """The priors of Karabatsos, Walker and Talbott, which assume effects of about unit size."""
    diffuse = Prior("Normal", mu=0, sigma=math.sqrt(1e5))
    return {
        "intercept": diffuse,
        "slope": diffuse,
        "selection": Prior("SpikeSlab"),
        **dict.fromkeys(("tau", "tau_between", "tau_within"), Prior("Uniform", upper=100)),
        "weight_slope": diffuse,
    }


def warn_if_preset_binds(studies: Studies) -> None:
    if unit(studies) > 30 or abs(studies.y.mean()) > 300:
        warn(
            "The 'karabatsos' priors assume effects of about unit size, and will distort effects "
            "as large as these. Leave priors out to get ones that follow the data's units."
        )


def stem(key: str) -> str:
    return key[:-1] if isinstance(key, str) and key[:-1] in _DEVIATIONS and key[-1] == "2" else key


def _check(key: str, prior: Prior, used: list[str]) -> None:
    if stem(key) not in used:
        hint = f"It needs {_NEEDS[key]}." if key in _NEEDS else suggest(key, used)
        raise InputError(f"This model has no prior {key!r}. {hint}")
    if not isinstance(prior, Prior):
        raise InputError(
            f"priors[{key!r}] must be a Prior, such as Prior('HalfNormal', sigma=0.5); "
            f"got {prior!r}."
        )
    if (key == "selection") != (prior.name == "SpikeSlab"):
        raise InputError(
            "The key 'selection' takes Prior('SpikeSlab', ...), and no other key does."
        )
    if prior.name.endswith("Flat") and stem(key) in ("weight_slope", "sigma_omega"):
        raise InputError(f"A flat prior for {key} gives no proper posterior. Choose a proper one.")
    if (stem(key) in (*_DEVIATIONS, "phi") or is_a_grouping(key)) and not prior.lies_within(
        0, math.inf
    ):
        raise InputError(
            f"{key} cannot be negative, but the prior {prior!r} allows it. Use a distribution "
            "such as HalfNormal, or TruncatedNormal with lower=0."
        )


def stretch(key: str, prior: Prior, factor: float) -> Prior:
    values = prior.parameters
    if prior.name in ("LogNormal", "LogStudentT") and prior.is_known:
        values["mu"] += math.log(factor)
    elif prior.name in ("Gamma", "Exponential") and prior.is_known:
        values["beta" if prior.name == "Gamma" else "lam"] /= factor
    elif prior.name in ("InverseGamma", "HalfCauchy", "Cauchy", "Weibull") and "beta" in values:
        values["beta"] *= factor
    elif prior.name == "Uniform" and not key.startswith("tau"):
        middle = (values["lower"] + values["upper"]) / 2
        values = {name: middle + (value - middle) * factor for name, value in values.items()}
    elif scaled := [n for n in values if n in _UNITS and (prior.is_known or n in ("sigma", "b"))]:
        values |= {name: values[name] * factor ** _UNITS[name] for name in scaled}
    else:
        raise InputError(f"the prior {prior!r} of {key} has no scale that could be changed")
    return Prior(prior.name, **values)
