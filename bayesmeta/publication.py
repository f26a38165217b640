"""A publication filter: a study's chance of being published is a step function of its p-value."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from bayesmeta.data.measures import find_measure
from bayesmeta.data.studies import Studies
from bayesmeta.util import validate
from bayesmeta.util.errors import InputError, enumerated
from bayesmeta.util.interface import Promising, public
from bayesmeta.util.types import Array

USUAL_CUTS = (0.025,)
#: For each direction, the signs of the z-values that it favours.
_SIGNS = {"greater": (1.0,), "less": (-1.0,), "either": (1.0, -1.0)}
DIRECTIONS = tuple(_SIGNS)
_MOST_CUTS = 10


@public("cuts", "direction")
@dataclass(frozen=True, kw_only=True)
class PublicationBias(metaclass=Promising):
    """A selection model, in which a study's chance of being published depends on its p-value.

    Pass it as ``bias`` to a model or to `analyze`. Printed results call it a publication filter.
    The cuts divide the p-values into intervals, and the most significant interval has weight 1.
    Each other interval has an estimated weight ``publication[interval]``, which is the chance that
    a study in it is published, relative to the most significant interval.

    Parameters
    ----------
    cuts : float or sequence of float, default (0.025,)
        Up to ten increasing p-values of the z-test of no effect. They are one-sided, so 0.025 is
        the usual two-sided 0.05, and 0.5 separates positive from negative effects. With
        ``direction="either"`` they are two-sided.
    direction : {"greater", "less", "either"}, default "greater"
        Which significant results are favoured: those above no effect, those below it, or both.

    Attributes
    ----------
    cuts : tuple of float
        The p-values at which the weight changes.
    direction : str
        Which significant results are favoured.

    References
    ----------
    Vevea and Hedges (1995). A general linear model for estimating effect size in the presence of
    publication bias. *Psychometrika* 60.

    Examples
    --------
    >>> bias = bm.PublicationBias(direction="less")
    >>> fit = bm.TwoLevel(bm.datasets.load("bcg"), bias=bias).fit(seed=1)
    >>> list(fit.summary().index)
    ['mu', 'beta[Intercept]', 'tau', 'publication[p > 0.025]']
    """

    cuts: tuple[float, ...] = USUAL_CUTS
    direction: str = "greater"

    def __post_init__(self) -> None:
        validate.choice("direction", self.direction, DIRECTIONS)
        given = self.cuts
        listed = list(given) if isinstance(given, Iterable) and np.ndim(given) else [given]
        cuts = tuple(validate.number("Each of cuts", cut) for cut in listed)
        if not 0 < len(cuts) <= _MOST_CUTS or any(a >= b for a, b in pairwise((0, *cuts, 1))):
            raise InputError(
                f"cuts must be 1 to {_MOST_CUTS} rising p-values, above 0 and below 1, such as "
                f"(0.025,) or (0.025, 0.5); got {given!r}."
            )
        object.__setattr__(self, "cuts", cuts)

    # Describing.

    @property
    def labels(self) -> list[str]:
        """Of every interval, the first too."""
        inner = [f"{a:g} < p <= {b:g}" for a, b in pairwise(self.cuts)]
        return [f"p <= {self.cuts[0]:g}", *inner, f"p > {self.cuts[-1]:g}"]

    @property
    def names(self) -> list[str]:
        """Of the weights that are estimated, as a fit's summary has them."""
        return [f"publication[{label}]" for label in self.labels[1:]]

    @property
    def sidedness(self) -> str:
        return "two-sided" if self.direction == "either" else "one-sided"

    def favoured(self, measure: str | None) -> str:
        """Such as "significant results below 1"."""
        null = f"{find_measure(measure).back(0.0):g}"
        side = {"greater": "above", "less": "below", "either": "on either side of"}[self.direction]
        return f"significant results {side} {null}"

    def description(self, measure: str | None) -> str:
        """Completes "... with", or stands as a noun."""
        cuts = enumerated([f"{cut:g}" for cut in self.cuts])
        steps = "steps" if len(self.cuts) > 1 else "a step"
        return (
            f"a publication filter that favours {self.favoured(measure)} "
            f"({steps} at {self.sidedness} p = {cuts})"
        )

    def record(self) -> dict[str, Any]:
        return {"cuts": list(self.cuts), "direction": self.direction}

    # The p-values of data.

    @property
    def signs(self) -> Array:
        return np.array(_SIGNS[self.direction])

    @property
    def levels(self) -> Array:
        """For each cut, what a z-value times one of `signs` must reach to have so small a p."""
        return np.asarray(-special.ndtri(np.array(self.cuts) / len(self.signs)))

    def intervals(self, y: Array, v: Array) -> Array:
        """The number of each estimate's interval, from 0."""
        z = y / np.sqrt(v)
        z = np.abs(z) if self.direction == "either" else self.signs[0] * z
        return np.asarray((z[..., None] < self.levels).sum(axis=-1))

    def counts(self, studies: Studies) -> Array:
        """How many studies each interval has."""
        return np.bincount(self.intervals(studies.y, studies.v), minlength=len(self.cuts) + 1)

    def segments(self) -> tuple[Array, Array]:
        """The z-values at which the weight steps, with ±∞, and the interval of each stretch."""
        steps = np.sort(np.outer(self.signs, self.levels).ravel())
        inside = np.r_[steps[0] - 1, (steps[1:] + steps[:-1]) / 2, steps[-1] + 1]
        return np.r_[-np.inf, steps, np.inf], self.intervals(inside, np.ones(1))

    # What it does to normal estimates. The arguments broadcast together, and ``weights`` has a
    # last axis besides, with the weight of each interval past the first.

    def significant(self, mean: Any, sd: Any, se: Any) -> Array:
        """For each cut, along a new first axis: the chance that p is at most that cut.

        The estimate is Normal(mean, sd²), and its test takes the standard error ``se``.
        """
        return np.array(
            [
                sum(special.ndtr((sign * mean - level * se) / sd) for sign in self.signs)
                for level in self.levels
            ]
        )

    def chance(self, weights: Array, mean: Any, sd: Any, se: Any) -> Array:
        """The expected weight of such an estimate."""
        return passing(weights, self.significant(mean, sd, se))

    def log_weight(self, weights: Array, y: Array, se: Array) -> Array:
        """The log weight of each of the estimates ``y``."""
        own = self.intervals(y, se**2)[..., None] == np.arange(1, len(self.cuts) + 1)
        return np.asarray((np.log(weights) * own).sum(axis=-1))

    def log_ratio(self, weights: Array, y: Array, mean: Any, sd: Any, se: Array) -> Array:
        """What the filter adds to the log density of such an estimate at ``y``."""
        expected = self.chance(weights, mean, sd, se)
        return np.asarray(self.log_weight(weights, y, se) - np.log(expected))

    def moments(self, weights: Array, mean: Any, sd: Any, se: Any) -> tuple[Array, Array, Array]:
        """The expected weight, and that times a published estimate's first two raw moments."""
        total, first, second = self.chance(weights, mean, sd, se), 0.0, 0.0
        for cut, level in enumerate(self.levels):
            drop = (weights[..., cut - 1] if cut else 1) - weights[..., cut]
            for sign in self.signs:
                z = (level * se - sign * mean) / sd
                height = drop * np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi)
                first, second = first + sign * height, second + z * height
        squares = (mean**2 + sd**2) * total + 2 * mean * sd * first + sd**2 * second
        return total, np.asarray(mean * total + sd * first), np.asarray(squares)

    def draw(self, weights: Array, mean: Any, sd: Any, se: Any, rng: np.random.Generator) -> Array:
        """Published estimates: a stretch between two steps is chosen, and then a place in it."""
        edges, intervals = self.segments()
        mean, sd, se = (
            x[..., None] for x in np.broadcast_arrays(mean, sd, se, weights[..., 0])[:3]
        )
        z = (edges * se - mean) / sd
        # Each stretch is mirrored, if need be, to lie in the lower tail, where digits are kept.
        side = np.where(z[..., :-1] > -z[..., 1:], -1.0, 1.0)
        ends = special.ndtr(side * z[..., :-1]), special.ndtr(side * z[..., 1:])
        own = np.where(intervals == 0, 1.0, weights[..., intervals - 1])
        below = (np.abs(ends[1] - ends[0]) * own).cumsum(axis=-1)
        chosen = (below < rng.random(mean.shape) * below[..., -1:]).sum(axis=-1, keepdims=True)
        side, start, end = (np.take_along_axis(x, chosen, axis=-1) for x in (side, *ends))
        standard = side * special.ndtri(start + (end - start) * rng.random(mean.shape))
        return np.asarray(mean + sd * standard)[..., 0]


def passing(weights: Array, significant: Array) -> Array:
    """The expected weight, from the chances that `PublicationBias.significant` gives."""
    total, above = weights[..., -1], np.ones(1)
    for cut, share in enumerate(significant):
        total, above = total + (above - weights[..., cut]) * share, weights[..., cut]
    return np.asarray(total)


def checked(bias: Any, studies: Studies) -> PublicationBias:
    """The value of ``bias=``, if these studies have p-values that it can act on."""
    if not isinstance(bias, PublicationBias):
        raise InputError(
            f"bias must be a PublicationBias, such as bm.PublicationBias(direction='less'); got "
            f"{bias!r}."
        )
    if (measure := find_measure(studies.measure)).null is None:
        raise InputError(
            f"A publication filter acts on p-values, but a {measure.reported} has no value of no "
            "effect to be tested against. Use small_study_effects(), which needs none."
        )
    if studies.has_covariance:
        raise InputError(
            "A publication filter needs independent sampling errors, but these studies have a "
            "covariance. Read them without it, or leave bias out."
        )
    return bias


def from_record(record: Any) -> PublicationBias:
    """From a table such as ``{"direction": "less", "cuts": [0.025, 0.5]}``, or a direction."""
    if isinstance(record, str):
        return PublicationBias(direction=record)
    if not isinstance(record, Mapping):
        raise InputError(
            'Write a filter as bias = "greater", or bias = { direction = "less", cuts = [0.025, '
            f"0.5] }}; got {record!r}."
        )
    for key in record:
        validate.choice("A key of bias", key, ("cuts", "direction"))
    return PublicationBias(**record)


def note_on_intervals(
    bias: PublicationBias,
    studies: Studies,
    outcome: str = "and the correction depend on the prior and the assumed shape",
) -> str:
    """Which intervals have no study. ``outcome`` completes "so the weights ..."."""
    counts, labels = bias.counts(studies), bias.labels
    usual = (
        "With direction='either' the cuts are two-sided, so the usual level is cuts=(0.05,). "
        if bias.direction == "either" and bias.cuts == USUAL_CUTS
        else ""
    )
    if counts[0] == len(studies):
        return (
            f"{usual}Every study is significant ({bias.sidedness} {labels[0]}), so the data "
            f"cannot show how many others there were, and the weights {outcome}."
        )
    if not counts[0]:
        others = (PublicationBias(cuts=bias.cuts, direction=x) for x in ("greater", "less"))
        found = [x.direction for x in others if bias.direction != "either" and x.counts(studies)[0]]
        hint = f" Some are with direction={found[0]!r}; check the direction." if found else ""
        return (
            f"{usual}No study is significant in the favoured direction ({bias.sidedness} "
            f"{labels[0]}), so the weights {outcome}.{hint}"
        )
    if empty := [label for label, count in zip(labels, counts, strict=True) if not count]:
        return (
            f"{usual}No study has {' or '.join(empty)} ({bias.sidedness}), so the weights "
            f"{outcome}. Fewer cuts would suit these data."
        )
    return usual.strip()
