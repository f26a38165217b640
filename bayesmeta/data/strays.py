"""Effects that lie far from all the others, and the slips that would explain them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayesmeta.data import cell_values
from bayesmeta.data.measures import find_measure
from bayesmeta.data.studies import Studies
from bayesmeta.data.table import as_text
from bayesmeta.util.types import Array

_FEWEST, _MOST_EXPLAINED = 5, 3
#: A stray exceeds two limits: its distance from the others' mean in predictive SDs, and that
#: distance as a multiple of the largest of theirs. Ratios have no units and seldom stray in sound
#: data, so their limits are lower.
_RATIOS, _OTHERS = (4.0, 2.0), (6.0, 3.0)
#: Every row that lies this many robust SDs from the median is a stray, however many do.
_ABSURD = 12.0
#: A corrected value fits when it lies within this many predictive SDs of the others' mean.
_FITS = 3.0
_CODES = (99, 999, 9999, 99999)


class _Others(NamedTuple):
    """What the other studies predict of one more, by DerSimonian and Laird's method."""

    mean: float
    variance: float  # of a true effect around that estimate of the mean

    @classmethod
    def of(cls, y: Array, v: Array) -> "_Others":
        share = v.min() / v / np.sum(v.min() / v)
        excess = np.sum((y - share @ y) ** 2 / v) - (len(y) - 1)
        tau2 = max(excess, 0) / max(np.sum((1 - share) / v), 1 / v.max())
        weights = 1 / (v + tau2)
        return cls(float(weights @ y / weights.sum()), float(tau2 + 1 / weights.sum()))

    def distance(self, y: Array | float, v: Array | float) -> Array:
        return np.asarray(np.abs(y - self.mean) / np.sqrt(self.variance + v))


def strays(studies: Studies) -> Array:
    """Which rows lie so far from all the others that a slip is likely."""
    if len(studies) < _FEWEST:
        return np.zeros(len(studies), bool)
    limits = _RATIOS if find_measure(studies.measure).is_ratio else _OTHERS
    return _far(studies.y, _variances(studies), *limits)


def _variances(studies: Studies) -> Array:
    """A huge standardised effect has a huge variance, which must not excuse it."""
    v = studies.v
    return np.minimum(v, 10 * np.median(v)) if str(studies.measure).startswith("SM") else v


def sentences(studies: Studies) -> Iterator[str]:
    """A sentence for each stray, with its likely cause; or one for all, if there are many."""
    y, v, far = studies.y, _variances(studies), strays(studies)
    if far.sum() > _MOST_EXPLAINED:
        yield (
            f"The effects in {studies.name_rows(far)} are very far from all the others. Check "
            "their decimal points and units, and that none is a code for a missing value."
        )
        return
    for i in np.flatnonzero(far):
        yield (
            f"The effect in {studies.name_rows(np.arange(len(y)) == i)} is very far from all the "
            f"others: its {find_measure(studies.measure).analysed} is {y[i]:.3g}, and theirs run "
            f"from {y[~far].min():.3g} to {y[~far].max():.3g}. "
            + _cause(studies, int(i), _Others.of(y[~far], v[~far]), v[i])
        )


def _far(y: Array, v: Array, sds: float, times: float) -> Array:
    """The few farthest rows are tried together too, because two slips would hide each other."""
    gap = np.abs(y - np.median(y))
    score = gap / np.sqrt(np.quantile(gap, 0.75) ** 2 + v)
    far, order = score > _ABSURD, np.argsort(-score, kind="stable")
    for count in range(1, min(1 + len(y) // 15, _MOST_EXPLAINED) + 1):
        rows, rest = order[:count], order[count:]
        others = _Others.of(y[rest], v[rest])
        alone = np.abs(y[rows] - others.mean) > times * np.abs(y[rest] - others.mean).max()
        if (alone & (others.distance(y[rows], v[rows]) > sds)).all():
            far[rows] = True
    return np.asarray(far)


def _cause(studies: Studies, i: int, others: _Others, variance: float) -> str:
    """The slips whose correction would make the row an ordinary one."""
    if "effect" not in dict(studies.roles):
        return (
            "Check its summaries for a slipped decimal point, other units, exchanged groups, a "
            "standard error given as an SD, or a code for a missing value."
        )
    measure, y = find_measure(studies.measure), float(studies.y[i])
    as_given = is_as_given(studies)
    typed = y if as_given else float(measure.back(y))
    if round(abs(typed), 6) in _CODES:
        return f"If {typed:g} is a code for a missing value, leave the cell blank."
    found = []
    if measure.is_ratio and as_given and y > 0 and others.distance(np.log(y), variance) < _FITS:
        found.append(f"the {measure.reported} was entered unlogged (its log is {np.log(y):.3g})")
    for factor in (0.1, 10, 0.01, 100, 0.001, 1000):
        with np.errstate(all="ignore"):
            moved = typed * factor if as_given else measure.forward(typed * factor)
        if others.distance(moved, variance) < _FITS:
            found.append(f"a decimal point slipped ({typed * factor:.3g} would fit)")
            break
    if measure.null == 0 and others.distance(-y, variance) < _FITS:
        found.append("its groups were exchanged")
    if not found:
        logged = ", and that it was logged like the others" * (measure.is_ratio and as_given)
        return f"Check its decimal point and units{logged}."
    return f"Check whether {', or '.join(found)}."


def is_as_given(studies: Studies) -> bool:
    """Whether the effects are the numbers of the effect column, with no transformation."""
    name = dict(studies.roles).get("effect")
    column = studies.indexed.get(f"{name} (as given)", studies.indexed.get(name))
    if column is None:
        return False
    # Signs are ignored, because some rows may have been reversed.
    typed = cell_values.numbers(as_text(column))[0]
    return bool(np.allclose(np.abs(typed), np.abs(studies.y), rtol=1e-9, atol=0))
