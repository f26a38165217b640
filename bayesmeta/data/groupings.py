"""The groupings of a multilevel model: nested, crossed, or with a known correlation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesmeta.data import relatedness
from bayesmeta.data.studies import Studies
from bayesmeta.data.table import as_text
from bayesmeta.util.errors import InputError
from bayesmeta.util.types import Array

WITHIN = "within"
_PLAIN = " (unrelated)"
#: The eigenvalues of a singular correlation matrix are raised to this, so that it has an inverse.
_SMALLEST_EIGENVALUE = 1e-6


@dataclass(frozen=True, eq=False)
class Grouping:
    """One random effect for each level. Levels are numbered in order of first appearance."""

    name: str
    codes: Array
    levels: list[str]
    #: The correlation of the levels' effects, if they are not independent.
    related: Array | None = None

    @property
    def size(self) -> int:
        return len(self.levels)

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        assert self.related is not None
        values, vectors = np.linalg.eigh(self.related)
        return np.maximum(values, _SMALLEST_EIGENVALUE), vectors

    def power(self, exponent: float) -> Array:
        """A power of the correlation matrix."""
        values, vectors = self._spectrum
        return np.asarray(vectors * values**exponent @ vectors.T)

    @property
    def log_det(self) -> float:
        return 0.0 if self.related is None else float(np.log(self._spectrum[0]).sum())

    def crossing(self, codes: Array) -> tuple[int, int] | None:
        """Two rows that this grouping ties together although their ``codes`` differ, if any."""
        first = np.unique(self.codes, return_index=True)[1]
        if len(apart := np.flatnonzero(codes != codes[first][self.codes])):
            return int(first[self.codes[apart[0]]]), int(apart[0])
        if self.related is None:
            return None
        pairs = np.argwhere((self.related != 0) & (codes[first, None] != codes[first]))
        return (int(first[pairs[0, 0]]), int(first[pairs[0, 1]])) if len(pairs) else None


@dataclass(frozen=True, eq=False)
class Plan:
    """The groupings that were asked for, ready for any rows of a table. The cluster is first."""

    #: The columns whose combinations are each grouping's levels, by its name.
    columns: dict[str, tuple[str, ...]]
    related: dict[str, pd.DataFrame]
    #: The ``groups`` that would make it again.
    groups: tuple[str, ...]

    @property
    def needs(self) -> list[str]:
        return list(dict.fromkeys(name for names in self.columns.values() for name in names))

    @property
    def is_plain(self) -> bool:
        """Whether there are only independent clusters."""
        return len(self.columns) == 1 and not self.related

    def matched(self, studies: Studies) -> "Plan":
        """The same with each correlation matrix checked, and cut to the levels in use."""
        related = {
            name: relatedness.for_levels(matrix, self._levels(studies, name)[1], name)
            for name, matrix in self.related.items()
        }
        return replace(self, related=related)

    def of(self, studies: Studies) -> list[Grouping]:
        """The groupings of some or all of the studies that it was `matched` to."""
        found = []
        for name in self.columns:
            (codes, levels), matrix = self._levels(studies, name), self.related.get(name)
            related = None if matrix is None else matrix.loc[levels, levels].to_numpy()
            found.append(Grouping(name, codes, levels, related))
        return found

    def _levels(self, studies: Studies, name: str) -> tuple[Array, list[str]]:
        codes = np.zeros(len(studies), np.int64)
        for column in self.columns[name]:
            codes = pd.factorize(codes * len(studies) + studies.cluster_codes(column))[0]
        first = np.unique(codes, return_index=True)[1]
        parts = [as_text(studies.column(column).iloc[first]) for column in self.columns[name]]
        return codes, ["/".join(labels) for labels in zip(*parts, strict=True)]


def plan(studies: Studies, cluster: str, groups: Any, related: Any) -> Plan:
    """Check the options of a multilevel model, and read any matrices from their files."""
    listed = list(names_in(groups))
    matrices = {name: relatedness.labelled(x, name) for name, x in matrices_in(related).items()}
    studies.column(cluster)
    columns: dict[str, tuple[str, ...]] = {cluster: (cluster,)}
    named = {cluster}
    for name in [*listed, *(name for name in matrices if name not in (cluster, *listed))]:
        parts = split(name, studies.indexed.columns)
        for depth, part in enumerate(parts, 1):
            studies.column(part)
            columns.setdefault("/".join(parts[:depth]), parts[:depth])
        if name in named and (name not in matrices or name + _PLAIN in columns):
            raise InputError(
                f"{name!r} is among the groupings more than once, counting the cluster. Name it "
                "once; or twice, if related= gives it a correlation, for an effect with that "
                "correlation and one without."
            )
        if name in named:
            columns[name + _PLAIN] = parts
        elif name in matrices and name != "/".join(parts):
            matrices["/".join(parts)] = matrices.pop(name)
        named.add(name)
    if WITHIN in columns and (len(columns) > 1 or matrices):
        raise InputError(
            f"{WITHIN!r} is the name of the effects' own variance. Rename that column."
        )
    return Plan(columns, matrices, tuple(listed))


def names_in(groups: Any) -> Sequence[str]:
    names = [groups] if isinstance(groups, str) else [] if groups is None else groups
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(
            "groups must be a list of columns, such as ['species', 'paper/experiment']; got "
            f"{groups!r}."
        )
    return names


def matrices_in(related: Any) -> Mapping[str, Any]:
    if related is None:
        return {}
    if not isinstance(related, Mapping) or not all(isinstance(name, str) for name in related):
        raise InputError(
            "related must say which column each correlation matrix is for, as in "
            f"related={{'species': matrix}}; got a {type(related).__name__}."
        )
    return related


def split(name: str, known: Any) -> tuple[str, ...]:
    """The columns of "outer/inner", unless a column has that very name."""
    return (name,) if name in known else tuple(part.strip() for part in name.split("/"))
