"""The terms of a formula: which slopes belong together, what they test, and how they read."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmeta.data.design import Design
from bayesmeta.data.formula import uses
from bayesmeta.util.types import Array


@dataclass(frozen=True, eq=False)
class Term:
    """One term, such as a factor with all its dummies, or an interaction."""

    #: Its positions among the design's slopes.
    slopes: list[int]
    #: formulaic's factors, of which an interaction has several.
    factors: tuple[Any, ...]

    @property
    def name(self) -> str:
        return ":".join(plain(factor.expr) for factor in self.factors)

    @property
    def formula(self) -> str:
        return ":".join(_as_formula(factor) for factor in self.factors)

    @property
    def parts(self) -> frozenset[str]:
        return frozenset(factor.expr for factor in self.factors)

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for factor in self.factors for name in uses(factor)[0]))


def terms_of(design: Design) -> list[Term]:
    indices = design.spec.term_indices if design.terms else {}
    return [
        Term([i - 1 for i in columns], tuple(term.factors))
        for term, columns in indices.items()
        if columns and str(term) != "1"
    ]


def containing(design: Design, term: Term) -> list[Term]:
    """The interactions of this term with others."""
    return [other for other in terms_of(design) if other.parts > term.parts]


def averaged(design: Design, term: Term) -> Array:
    """Rows that take the standardised slopes to the term's coefficients, in their own units.

    The coefficient of a term that is part of an interaction holds only where the other factor is
    0 or at its first category. These rows give its average over the studies instead, which does
    not depend on that coding.
    """
    rows = np.eye(len(design.terms))[term.slopes]
    higher = [i for other in containing(design, term) for i in other.slopes]
    if higher and design.data is not None:
        from scipy.linalg import qr

        within = [t for t in terms_of(design) if set(t.columns) <= set(term.columns)]
        lower = [i for t in within for i in t.slopes if i not in (*term.slopes, *higher)]
        basis = np.column_stack(
            [design.standardised[:, term.slopes + lower], np.ones(len(design.raw))]
        )
        # A few studies whose values of the term span those of all are enough to solve for it.
        chosen = qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]]
        points = design.data[term.columns].iloc[chosen].to_dict("records")
        means = np.array([design.at(point)[higher] for point in points])
        rows[:, higher] = np.linalg.lstsq(basis[chosen], means, rcond=1e-10)[0][: len(rows)]
    return np.asarray(rows / design.scale[term.slopes, None])


def independent_rows(rows: Array) -> Array:
    """An orthonormal basis of some contrasts of standardised slopes, without the empty ones."""
    _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
    return np.asarray(directions[sizes > 1e-9 * max(sizes[0], 1)])


def plain(expression: str) -> str:
    """A factor without the marks that only a formula needs: "grade" for ``C(`grade`)``."""
    whole = re.fullmatch(r"[CI]\(([^()]*)\)", expression)
    return (whole[1] if whole else expression).replace("`", "")


def readable(design: Design, names: list[str]) -> list[str]:
    """Coefficients' names for print, such as "alloc: random vs alternate"."""
    factors = {factor.expr for term in terms_of(design) for factor in term.factors}
    known = "|".join(map(re.escape, sorted(factors, key=len, reverse=True)))
    pattern = re.compile(rf"({known})(?:\[(T\.)?(.*?)\])?(:(?={known})|$)", re.DOTALL)

    def word(found: re.Match[str]) -> str:
        factor, against, level, more = found.groups()
        state = design.spec.encoder_state.get(factor, (None, {}))[1]
        name = plain(factor)
        if level is not None and "categories" not in state:
            name += f"[{level}]"
        elif level is not None:
            name += f": {level}" + (f" vs {state['categories'][0]}" if against else "")
        return name + (" × " if more else "")

    return [pattern.sub(word, name) for name in names] if factors else names


def _as_formula(factor: Any) -> str:
    if factor.eval_method.value == "lookup":
        return f"`{factor.expr}`"
    return f"{{{factor.expr}}}"
