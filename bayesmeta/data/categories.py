"""The subgroups that a moderator makes of the studies."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesmeta.data.design import Design, evaluate
from bayesmeta.data.formula import uses
from bayesmeta.data.studies import Studies
from bayesmeta.data.terms import terms_of
from bayesmeta.util.errors import InputError, listing, suggest
from bayesmeta.util.types import Array


@dataclass(frozen=True, eq=False)
class Categories:
    moderator: str
    labels: list[Any]
    #: For each category, moderator values that put a study in it.
    points: list[dict[str, Any]]
    #: Each study's category.
    codes: Array
    #: The model's other moderators.
    others: list[str]

    def rows(self) -> list[Array]:
        return [np.flatnonzero(self.codes == code) for code in range(len(self.labels))]

    def counts(self, studies: Studies, cluster: str | None) -> pd.DataFrame:
        """``k`` and, with a cluster, ``clusters``, by category."""
        table = pd.DataFrame({"k": np.bincount(self.codes)}, pd.Index(self.labels))
        if cluster is not None:
            codes = studies.cluster_codes(cluster)
            table["clusters"] = [len(set(codes[rows])) for rows in self.rows()]
        return table.rename_axis(self.moderator)

    def require_separable(self, studies: Studies, cluster: str | None, constant: bool) -> None:
        """Refuse to fit the categories apart where something ties them together."""
        cause = ""
        if constant:
            cause = "a fixed-effect model has no τ"
        elif self.others:
            cause = f"they share the effects of the other moderators ({listing(self.others)})"
        elif cluster is not None and len(shared := self._shared(studies.column(cluster))):
            cause = f"clusters of {cluster!r} have effects in several ({listing(shared, 3)})"
        elif self._are_linked(studies):
            cause = "the sampling covariance links studies of different categories"
        if cause:
            raise self.inseparable(cause)

    def _are_linked(self, studies: Studies) -> bool:
        if studies.assumed_correlation is not None:
            cluster, rho = studies.assumed_correlation
            return rho != 0 and len(self._shared(studies.column(cluster))) > 0
        if studies.known_covariance is None:
            return False
        first, second = studies.known_covariance.nonzero()
        return bool((self.codes[first] != self.codes[second]).any())

    def inseparable(self, cause: str) -> InputError:
        return InputError(
            f"separate_tau=True cannot fit the categories of {self.moderator!r} apart, because "
            f"{cause}. Leave separate_tau out, or change the model."
        )

    def _shared(self, clusters: pd.Series) -> pd.Index:
        spans = pd.Series(self.codes).groupby(clusters.to_numpy(), sort=False).nunique()
        return spans.index[spans > 1]


def categories(designs: Sequence[Design], moderator: str) -> Categories:
    """The categories of a moderator, or an error that says why it has none."""
    known = list(dict.fromkeys(name for design in designs for name in design.columns))
    if not isinstance(moderator, str) or moderator not in known:
        hint = f" {suggest(moderator, known)}" if known else ""
        raise InputError(
            f"The model has no moderator {moderator!r}. "
            f"Fit one with moderators={moderator!r}.{hint}"
        )
    if (found := find_categories(designs, moderator)) is None:
        name = moderator if moderator.isidentifier() else f"`{moderator}`"
        raise InputError(
            f"The model takes {moderator!r} as a number, so it has no subgroups. If its values "
            f"stand for categories, fit it with moderators='C({name})'. For the trend, see the "
            f"slope, or a Bayesian fit's along({moderator!r})."
        )
    return found


def find_categories(designs: Sequence[Design], moderator: str) -> Categories | None:
    """None for a number. Values that the formula does not tell apart make one category."""
    data = pd.concat([design.data for design in designs if design.data is not None], axis=1)
    data = data.loc[:, ~data.columns.duplicated()].reset_index(drop=True)
    column = data[moderator]
    codes, values = pd.factorize(column, sort=True)
    is_number = column.dtype.kind in "iuf" and len(values) > 2
    factors = {f.expr: f for d in designs for term in terms_of(d) for f in term.factors}
    own = [factor for factor in factors.values() if moderator in uses(factor)[0]]
    if all(set(uses(factor)[0]) == {moderator} for factor in own):
        classes = [_classes(factor, data) for factor in own]
        steps = [c.max() < 2 or f.expr.startswith("C(") for f, c in zip(own, classes, strict=True)]
        if not own or (is_number and not all(steps)):
            return None
        firsts = np.unique(codes, return_index=True)[1]
        merged = pd.factorize(pd.MultiIndex.from_arrays([c[firsts] for c in classes]))[0]
    elif is_number:
        return None
    else:
        merged = np.arange(len(values))
    members = [np.flatnonzero(merged == code) for code in range(merged.max() + 1)]
    listed = values.tolist()
    labels = [_label(listed, positions, is_number) for positions in members]
    points = [{moderator: listed[positions[0]]} for positions in members]
    others = [name for name in data.columns if name != moderator]
    return Categories(moderator, labels, points, merged[codes], others)


def _classes(factor: Any, data: pd.DataFrame) -> Array:
    """For each study, a number that it shares with those whose value of the factor is the same."""
    from formulaic import SimpleFormula
    from formulaic.parser.types import Term

    matrix = evaluate(SimpleFormula([Term([factor])]), data).to_numpy(dtype=float)
    return np.asarray(np.unique(matrix, axis=0, return_inverse=True)[1].ravel())


def _label(values: list[Any], positions: Array, is_number: bool) -> Any:
    own = [values[i] for i in positions]
    own = [int(x) if isinstance(x, float) and x.is_integer() else x for x in own]
    if len(own) == 1:
        return own[0]
    if is_number and np.ptp(positions) < len(positions):
        return f"{own[0]:g} to {own[-1]:g}"
    return listing(own, 4)
