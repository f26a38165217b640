"""Effect measures, and the one back-transformation that tables, sentences and plots share."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayesmeta.util import validate


@dataclass(frozen=True)
class Measure:
    """How effects on the analysis scale relate to their back-transformed values.

    ``back`` maps the analysis scale to the reported one and ``forward`` undoes it. ``null`` is
    "no effect" on the analysis scale, or None where the measure has no such value.
    """

    reported: str
    analysed: str
    back: Callable[[Any], Any] = np.positive
    forward: Callable[[Any], Any] = np.positive
    null: float | None = 0.0
    #: The values that a true effect can take on the analysis scale.
    bounds: tuple[float, float] = (-np.inf, np.inf)
    #: A measure of the same data that has no such bounds.
    unbounded: str | None = None

    def shown(self, values: Any) -> Any:
        """Estimates of true effects on the reported scale, cut to what is possible."""
        return self.back(np.clip(values, *self.bounds))

    @property
    def plural(self) -> str:
        """Such as "risk ratios" or "ratios of means"."""
        return re.sub(r"(?= of | \(|$)", "s", self.reported, count=1)

    @property
    def is_ratio(self) -> bool:
        """Whether it is analysed as a log, as a single rate is too."""
        return self.back is np.exp

    @property
    def is_transformed(self) -> bool:
        return self.back is not np.positive


def _plain(name: str, null: float | None = 0.0) -> Measure:
    return Measure(name, name, null=null)


def _bounded(
    name: str, bounds: tuple[float, float], unbounded: str | None, null: float | None = 0.0
) -> Measure:
    return Measure(name, name, null=null, bounds=bounds, unbounded=unbounded)


def _ratio(name: str) -> Measure:
    return Measure(name, f"log {name}", np.exp, np.log)


MEASURES = {
    "RR": _ratio("risk ratio"),
    "OR": _ratio("odds ratio"),
    "PETO": _ratio("Peto odds ratio"),
    "HR": _ratio("hazard ratio"),
    "IRR": _ratio("incidence rate ratio"),
    "ROM": _ratio("ratio of means"),
    "CVR": _ratio("ratio of coefficients of variation"),
    "RATIO": _ratio("ratio"),
    "RD": _bounded("risk difference", (-1, 1), "RR or OR"),
    "MD": _plain("mean difference"),
    "SMD": _plain("standardised mean difference"),
    "SMDH": _plain("standardised mean difference (unequal SDs)"),
    "SMCC": _plain("standardised mean change (change SD)"),
    "SMCR": _plain("standardised mean change (raw SD)"),
    "MN": _plain("mean", null=None),
    "IR": _bounded("incidence rate", (0, np.inf), "IRLN", null=None),
    "IRLN": Measure("incidence rate", "log incidence rate", np.exp, np.log, null=None),
    "COR": _bounded("correlation", (-1, 1), "ZCOR"),
    "ZCOR": Measure("correlation", "Fisher's z", np.tanh, np.arctanh),
    "PR": _bounded("proportion", (0, 1), "PLO", null=None),
    "PLO": Measure("proportion", "log odds", special.expit, special.logit, null=None),
    "H2": _bounded("heritability", (0, 1), None),
}


def canonical(measure: str | None) -> str | None:
    """The code of a measure that was typed in any case."""
    return None if measure is None else validate.choice("measure", str(measure).upper(), MEASURES)


def find_measure(measure: str | None) -> Measure:
    """The measure with this code; effects of no stated measure are reported as they are."""
    return _plain("effect") if measure is None else MEASURES[measure]
