"""Meta-analysis that reports the whole distribution of effects."""

import importlib
from typing import Any

from bayesmeta import datasets
from bayesmeta._errors import ConvergenceWarning, InputError, InputWarning
from bayesmeta._version import __version__
from bayesmeta.data import *  # noqa: F403
from bayesmeta.distribution import EffectDistribution
from bayesmeta.models._mixture import Mixture
from bayesmeta.models._normal import Dependent, FixedEffect, ThreeLevel, TwoLevel
from bayesmeta.models._prior import Prior
from bayesmeta.results._compare import compare
from bayesmeta.results._fit import Fit

__all__ = [
    "ConvergenceWarning",
    "EffectDistribution",
    "InputError",
    "InputWarning",
    "__version__",
    "datasets",
]


def __getattr__(name: str) -> Any:
    # These load matplotlib or SciPy's optimisers, so they wait until they are used.
    if name in ("frequentist", "plot"):
        return importlib.import_module(f"bayesmeta.{name}")
    raise AttributeError(f"module 'bayesmeta' has no attribute {name!r}")
