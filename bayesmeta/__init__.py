"""Meta-analysis that reports the whole distribution of effects.

The names in ``__all__`` are the public interface. Everything else may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from bayesmeta import datasets
from bayesmeta._version import __version__
from bayesmeta.analysis import Analysis, analyze
from bayesmeta.answers.answer import Answer
from bayesmeta.data import Studies, check, effect_sizes, read_studies
from bayesmeta.distribution import EffectDistribution
from bayesmeta.models.dependent import Dependent
from bayesmeta.models.fixed_effect import FixedEffect
from bayesmeta.models.loading import load
from bayesmeta.models.mixture import Mixture
from bayesmeta.models.multilevel import Multilevel
from bayesmeta.models.prior import Prior
from bayesmeta.models.published import published_priors
from bayesmeta.models.three_level import ThreeLevel
from bayesmeta.models.two_level import TwoLevel
from bayesmeta.publication import PublicationBias
from bayesmeta.results.compare import compare
from bayesmeta.results.fit import Fit
from bayesmeta.results.from_arviz import dm, mcci
from bayesmeta.util.errors import ConvergenceWarning, InputError, InputWarning

if TYPE_CHECKING:
    from bayesmeta import frequentist, plot
    from bayesmeta.batch import fit_many

__all__ = [
    "Analysis",
    "Answer",
    "ConvergenceWarning",
    "Dependent",
    "EffectDistribution",
    "Fit",
    "FixedEffect",
    "InputError",
    "InputWarning",
    "Mixture",
    "Multilevel",
    "Prior",
    "PublicationBias",
    "Studies",
    "ThreeLevel",
    "TwoLevel",
    "__version__",
    "analyze",
    "check",
    "compare",
    "datasets",
    "dm",
    "effect_sizes",
    "fit_many",
    "frequentist",
    "load",
    "mcci",
    "plot",
    "published_priors",
    "read_studies",
]


def __getattr__(name: str) -> Any:
    # These load matplotlib, SciPy's optimisers or process pools, so they wait until they are used.
    if name in ("frequentist", "plot"):
        return importlib.import_module(f"bayesmeta.{name}")
    if name == "fit_many":
        return importlib.import_module("bayesmeta.batch").fit_many
    raise AttributeError(f"module 'bayesmeta' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
