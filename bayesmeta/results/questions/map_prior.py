"""The meta-analytic-predictive prior for the next study, and how many observations it is worth."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayesmeta.answers.answer import Answer
from bayesmeta.answers.phrases import joined
from bayesmeta.data import information
from bayesmeta.data.information import Unit
from bayesmeta.data.measures import find_measure
from bayesmeta.data.places import STUDIES
from bayesmeta.distribution import EffectDistribution, NormalMixture
from bayesmeta.results.about import Standing
from bayesmeta.results.questions import scope
from bayesmeta.results.questions.blend import Blend
from bayesmeta.util import validate
from bayesmeta.util.errors import InputError
from bayesmeta.util.interface import public
from bayesmeta.util.types import Array

if TYPE_CHECKING:
    from bayesmeta.results.fit import Fit

#: Where one unit's information depends on the true effect: its SD at theta, and the units' name.
_VARYING: dict[str | None, tuple[Callable[[Array], Array], str]] = {
    "PLO": (lambda theta: 2 * np.cosh(theta / 2), "participants"),
    "IRLN": (lambda theta: np.exp(-theta / 2), "units of time at risk"),
}
#: The vague component's SD for those: one observation at even odds, and one event.
_VAGUE_SD: dict[str | None, float] = {"PLO": 2.0, "IRLN": 1.0}
#: The integral stops at the first tail probability. Beyond the second it must be nearly complete.
_END, _FAR, _MOST_FAR = 1e-10, 1e-5, 0.01
_POINTS, _MOST_POINTS, _TOLERANCE = 400, 13_000, 3e-4


@public("ess", "predictive")
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class MapPrior(Answer):
    """The prior for the true effect in the next study that `Fit.map_prior` returns.

    Attributes
    ----------
    table : pandas.DataFrame
        One row for the MAP prior and one for any robust version. `Fit.map_prior` describes the
        columns.
    reading : str
        The interpretation of the results in plain words.
    ess : float
        The effective sample size, as the expected local information ratio (ELIR). It is that of the
        robust prior if one was requested.
    """

    ess: float
    _distribution: EffectDistribution

    def predictive(self) -> EffectDistribution:
        """Return the prior as a distribution.

        Returns
        -------
        EffectDistribution
            The prior on the analysis scale, including the vague component of a robust prior.

        Examples
        --------
        >>> fit = bm.TwoLevel(bm.datasets.load("bcg")).fit(seed=1)
        >>> lower, upper = fit.map_prior(robust=0.2).predictive().interval()
        >>> print(f"{lower:.1f} to {upper:.1f}")
        -2.6 to 2.3
        """
        return self._distribution


class Form(NamedTuple):
    distribution: EffectDistribution
    ess: float


@dataclass(frozen=True, eq=False)
class Found:
    measure: str | None
    units: scope.Units
    condition: scope.Condition
    plain: Form
    #: The prior with a vague component, if one was asked for.
    robust: Form | None
    weight: float
    vague: NormalMixture
    #: What the effective sample size counts. Its SD is NaN where that varies with the effect.
    unit: Unit
    #: Whether the unit's SD should vary, but was held at the median because the tails ruled.
    held: bool
    standing: Standing
    note_on_priors: str

    @property
    def forms(self) -> dict[str, Form]:
        return {"MAP prior": self.plain} | ({"robust": self.robust} if self.robust else {})

    @property
    def asked(self) -> Form:
        return self.robust or self.plain

    @property
    def table(self) -> pd.DataFrame:
        shown = find_measure(self.measure).shown
        rows = {
            name: [*shown(x.quantile([0.5, 0.025, 0.975])), x.mean, x.sd, ess]
            for name, (x, ess) in self.forms.items()
        }
        columns = ["estimate", "lower", "upper", "mean", "sd", "ess"]
        return pd.DataFrame.from_dict(rows, "index", columns=columns)


def map_prior(fit: "Fit", unit_sd: float | None, robust: float) -> Found:
    if not 0 <= (weight := validate.number("robust", robust)) < 1:
        raise InputError(
            "robust is the weight of the vague component, from 0 to below 1, such as 0.2; "
            f"got {robust!r}."
        )
    measure, unit, plain = fit.studies.measure, _unit(fit, unit_sd), fit.predictive(at=STUDIES)
    varying, held = np.isnan(unit.sd), False
    null = 0.0 if measure == "PLO" else find_measure(measure).null
    centre, sd = plain.median if null is None else null, _VAGUE_SD[measure] if varying else unit.sd
    vague = NormalMixture(1.0, centre, sd)

    # Many draws make many components, of which the integral needs only the shape.
    light = plain.lightened() if isinstance(plain, NormalMixture) else plain
    forms = [light, Blend(light, vague, weight)] if weight else [light]
    if varying:
        at = _VARYING[measure][0]
        sizes, far = zip(*(elir(x, at) for x in forms), strict=True)
        if held := not max(far) <= _MOST_FAR:
            unit = unit._replace(sd=float(at(np.array(plain.median))))
    if held or not varying:
        sizes = tuple(unit.sd**2 * elir(x, np.ones_like)[0] for x in forms)
    return Found(
        measure=measure,
        units=scope.units(fit),
        condition=scope.overall(fit),
        plain=Form(plain, sizes[0]),
        robust=Form(Blend(plain, vague, weight), sizes[1]) if weight else None,
        weight=weight,
        vague=vague,
        unit=unit,
        held=held,
        standing=fit.model.about.standing,
        note_on_priors=joined(fit.model.limit_of_counts(), fit.model.note_on_priors()),
    )


def _unit(fit: "Fit", unit_sd: float | None) -> Unit:
    measure = fit.studies.measure
    if unit_sd is not None:
        return Unit(validate.positive("unit_sd", unit_sd), "observations")
    if measure in _VARYING:
        return Unit(np.nan, _VARYING[measure][1])
    if unit := information.FIXED.get(str(measure)) or information.estimated(fit.studies):
        return unit
    lacking = (
        "no measure is stated"
        if measure is None
        else f"the measure {measure} gives none without the studies' sizes"
    )
    raise InputError(
        f"An effective sample size needs a unit, but {lacking}. Give unit_sd=, a typical study's "
        "standard error times the square root of its size."
    )


def elir(prior: EffectDistribution, unit_sd: Callable[[Array], Array]) -> tuple[float, float]:
    """E[−(log p)″ · unit_sd²], and the share of it that the far tails hold.

    This is the effective sample size of Neuenschwander, Weber, Schmidli and O'Hagan (2020).
    """
    first, low, q1, median, q3, high, last = prior.quantile(
        [_END, _FAR, 0.25, 0.5, 0.75, 1 - _FAR, 1 - _END]
    )
    scale = (q3 - q1) / 4
    ends, points, before = np.arcsinh(np.array([first - median, last - median]) / scale), _POINTS, 0
    while True:
        x = median + scale * np.sinh(np.linspace(ends[0], ends[1], points))
        density, inner = np.maximum(prior.pdf(x), 1e-300), x[1:-1]
        with np.errstate(over="ignore", invalid="ignore"):
            bends = -np.diff(np.diff(np.log(density)) / np.diff(x))
            parts = bends * density[1:-1] * unit_sd(inner) ** 2
            total = parts.sum()
            far = np.abs(parts[(inner < low) | (inner > high)]).sum() / abs(total)
            if not abs(total - before) > _TOLERANCE * abs(total) or 2 * points > _MOST_POINTS:
                return float(total), float(far)
        before, points = total, 2 * points
