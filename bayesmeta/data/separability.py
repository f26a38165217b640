"""Which variances of a multilevel model the design can tell apart, and labels that mislead.

Once the coefficients are allowed for, the likelihood sees the variances only through Σ s_g·P K_g P,
where K_g is the correlation that grouping g gives the effects and P removes the moderators. So the
variances can be told apart exactly when those matrices are linearly independent.
"""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bayesmeta.data.groupings import WITHIN, Grouping
from bayesmeta.util.errors import enumerated
from bayesmeta.util.types import Array

_ROUNDING = 1e-9
#: Labels look nested if at least this many outer levels, and this share of them, count from 1.
_FEWEST_PARENTS, _RESTARTING = 3, 0.75


class Tangle(NamedTuple):
    """A variance that the data cannot tell from some others, or, with none, from the mean."""

    name: str
    others: tuple[str, ...]
    #: Whether it acts just as the one other does, so that their sum is known.
    alike: bool = False
    levels: int = 0

    def sentence(self) -> str:
        if not self.others:
            cause = (
                "the moderators tell its levels apart, or they are perfectly correlated"
                if self.levels > 1
                else "it has one level"
            )
            return f"The design says nothing of the variance of {self.name!r}, because {cause}."
        names = enumerated([spoken(name) for name in (self.name, *self.others)])
        known = ": only their sum is known" * self.alike
        return f"The design cannot separate the variance {names}{known}."


def spoken(name: str) -> str:
    """The words that follow "the variance" for a grouping."""
    return "of single effects (within)" if name == WITHIN else f"of {name!r}"


def tangles(groupings: Sequence[Grouping], x: Array, *, within: bool) -> list[Tangle]:
    """Each variance that adds nothing to `within` and to the groupings before it."""
    own = [Grouping(WITHIN, np.arange(len(x)), [""] * len(x))] if within else []
    terms = [*own, *groupings]
    raw, products = _inner_products(terms, x)
    kept, found = list[int](), []
    for i, term in enumerate(terms):
        weights = np.linalg.solve(products[np.ix_(kept, kept)], products[kept, i])
        if products[i, i] - weights @ products[kept, i] > _ROUNDING * raw[i]:
            kept.append(i)
        elif term.name != WITHIN:
            used = np.flatnonzero(weights**2 * np.diag(products)[kept] > _ROUNDING * raw[i])
            alike = len(used) == 1 and bool(abs(weights[used[0]] - 1) < 1e-6)
            found.append(
                Tangle(term.name, tuple(terms[kept[j]].name for j in used), alike, term.size)
            )
    return found


def _inner_products(terms: Sequence[Grouping], x: Array) -> tuple[Array, Array]:
    """Each tr(K²), and the matrix of tr(P K_g P K_h)."""
    from scipy import linalg, sparse

    basis, rows = linalg.orth(x, 1e-10), np.arange(len(x))
    member = [sparse.csr_array((np.ones(len(x)), (g.codes, rows))) for g in terms]
    moved = [_related(g, z @ basis)[g.codes] for g, z in zip(terms, member, strict=True)]
    raw, found = np.empty((2, len(terms), len(terms)))
    for i, j in np.ndindex(raw.shape):
        raw[i, j] = _trace(terms[i], terms[j], member[i] @ member[j].T)
        inside = ((basis.T @ moved[i]) * (basis.T @ moved[j])).sum()
        found[i, j] = raw[i, j] - 2 * (moved[i] * moved[j]).sum() + inside
    return np.diag(raw), found


def _trace(first: Grouping, second: Grouping, shared: Any) -> float:
    """tr(K₁K₂), from the number of effects that each pair of their levels has in common."""
    if any(g.related is None and g.size == len(g.codes) for g in (first, second)):
        return len(first.codes)
    return float((_related(first, shared) * _related(second, shared.T).T).sum())


def _related(grouping: Grouping, values: Any) -> Any:
    return values if grouping.related is None else grouping.related @ values


def restarts(groupings: Sequence[Grouping]) -> list[str]:
    """A sentence for each grouping whose labels are numbers that start again in another's."""
    found = []
    for inner in groupings[1:]:
        if (numbers := _numbers(inner)) is None:
            continue
        outers = [outer for outer in groupings if _start_again(numbers, inner, outer)]
        if outers:
            outer = max(outers, key=lambda g: g.size).name
            found.append(
                f"The labels of {inner.name!r} start again within each {outer!r}, but "
                f"{inner.levels[numbers.argmin()]!r} is taken to be the same {inner.name!r} in all "
                f"of them. If it is not, write '{outer}/{inner.name}' in groups."
            )
    return found


def _numbers(grouping: Grouping) -> Array | None:
    """The place of each level in a count such as 1, 2, 3 or a, b, c or "Exp. 1", "Exp. 2b".

    A few labels, such as "pilot", may have none. Theirs is infinite.
    """
    labels = [label.strip().lower() for label in grouping.levels]
    if grouping.related is not None or grouping.size < 2:
        return None
    if all(re.fullmatch("[a-z]", label) for label in labels):
        return np.array([ord(label) - ord("a") + 1 for label in labels])
    parts = [re.match(r"(\D*)(\d{1,9})", label) for label in labels]
    prefixes = Counter(part[1] for code in grouping.codes if (part := parts[code]))
    if not prefixes or max(prefixes.values()) < _RESTARTING * len(grouping.codes):
        return None
    usual = prefixes.most_common(1)[0][0]
    return np.array([int(part[2]) if part and part[1] == usual else np.inf for part in parts])


def _start_again(numbers: Array, inner: Grouping, outer: Grouping) -> bool:
    if outer.size < _FEWEST_PARENTS or numbers.min() > 1 or inner.crossing(outer.codes) is None:
        return False
    if outer.crossing(inner.codes) is None:
        return False  # Each outer level has one label, which is then a grouping above it.
    started = np.unique(outer.codes[numbers[inner.codes] == numbers.min()])
    return len(started) >= _RESTARTING * outer.size
