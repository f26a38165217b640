"""The mean effect in each category of a moderator, and the contrasts between them."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesmeta.answers import subgroup_wording
from bayesmeta.answers.answer import Answer
from bayesmeta.answers.phrases import joined
from bayesmeta.answers.subgroups import PREDICTION, Omnibus, Subgroups, pairs_of
from bayesmeta.data.categories import Categories, categories, find_categories
from bayesmeta.data.terms import independent_rows
from bayesmeta.frequentist import wald
from bayesmeta.util import validate
from bayesmeta.util.errors import InputError
from bayesmeta.util.types import INTERVAL, Array

if TYPE_CHECKING:
    from bayesmeta.frequentist.result import NormalResult

_TEST = "the test of equal means"


@dataclass(frozen=True, eq=False)
class _Means:
    """The categories' estimates, with the result and the moderator values that give each."""

    sources: list[tuple["NormalResult", dict[str, Any]]]
    #: Their rows of the whole result's design.
    rows: Array
    values: Array
    #: A root of their covariance.
    root: Array
    #: Each one's degrees of freedom, with the Knapp-Hartung adjustment or robust errors.
    df: Array | None
    test: Omnibus


def subgroups(result: "NormalResult", moderator: str, separate_tau: bool) -> Answer:
    found, means = _found(result, moderator, separate_tau)
    table = found.means.assign(tau=[own.tau2**0.5 for own, _ in means.sources])
    table[PREDICTION] = [
        own.over_studies(point).interval(own.level)
        if own.can_predict and not found.constant
        else (np.nan, np.nan)
        for own, point in means.sources
    ]
    return subgroup_wording.means_answer(replace(found, means=table))


def contrasts(result: "NormalResult", moderator: str, separate_tau: bool) -> Answer:
    found, means = _found(result, moderator, separate_tau)
    names, listed = pairs_of(found.means.index)
    rows = np.array(listed)
    parts = (rows @ means.root) ** 2
    df = result.df_of(rows @ means.rows)
    if separate_tau and means.df is not None:
        df = parts.sum(axis=1) ** 2 / (parts**2 / means.df).sum(axis=1)  # Satterthwaite's
    table = wald.estimates(rows @ means.values, np.sqrt(parts.sum(axis=1)), df, result.level, names)
    table = table[[*INTERVAL, "se", "p"]]
    if result.is_robust:
        table = table.assign(df=df)
        doubts = result.doubts_of(
            table.rename(index=_quoted), rows @ means.rows, {_TEST: means.test}
        )
        found = replace(found, caveats=tuple(doubts))
    return subgroup_wording.pairs_answer(replace(found, pairs=table))


def as_written(result: "NormalResult") -> str:
    """For ``0 + group`` with other moderators, whose coefficients are not the overall means."""
    design = result.sample.design
    if design.as_written is None or len(design.columns) == 1:
        return ""
    names = [name for name in design.columns if find_categories([design], name)]
    return joined(
        "A category's row is its mean where the other terms are 0.",
        *(subgroup_wording.means(_found(result, name, False)[0]) for name in names),
    )


def _found(result: "NormalResult", moderator: str, separate_tau: bool) -> tuple[Subgroups, _Means]:
    groups = categories([result.sample.design], moderator)
    constant, means = result.is_fixed, _together(result, groups)
    borrowed = []
    if separate := validate.flag("separate_tau", separate_tau):
        result.require_separable(groups)
        means = _apart(result, groups, means)
        pairs = zip(groups.labels, means.sources, strict=True)
        borrowed = [label for label, (own, _) in pairs if own is result]
    counts: pd.DataFrame = groups.counts(result.studies, result.cluster_column)
    se = np.linalg.norm(means.root, axis=1)
    table = wald.estimates(means.values, se, means.df, result.level, counts.index)
    if result.is_robust:
        table = table.assign(df=means.df)
    doubts = result.doubts_of(table.rename(index=_quoted), means.rows, {_TEST: means.test})
    found = Subgroups(
        measure=result.studies.measure,
        level=result.level,
        means=counts.join(table.drop(columns="p")),
        test=means.test,
        others=groups.others,
        constant=constant,
        separate=separate,
        borrowed=tuple(borrowed),
        caveats=(*result.caveats(separate), *doubts),
    )
    return found, means


def _quoted(label: Any) -> str:
    return repr(str(label))


def _together(result: "NormalResult", groups: Categories) -> _Means:
    rows = np.array([np.r_[1.0, result.sample.design.at(point)] for point in groups.points])
    return _Means(
        [(result, point) for point in groups.points],
        rows,
        rows @ result.beta,
        rows @ _root(result.beta_covariance),
        result.df_of(rows),
        result.test_of(independent_rows(rows[1:, 1:] - rows[0, 1:])),
    )


def _root(covariance: Array) -> Array:
    """A robust covariance is singular if there are more coefficients than clusters."""
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0)))


def _apart(result: "NormalResult", groups: Categories, shared: _Means) -> _Means:
    """A category that cannot be fitted alone keeps its estimate under the shared τ."""
    sources, values = list(shared.sources), shared.values.copy()
    se = np.linalg.norm(shared.root, axis=1)
    df = None if shared.df is None else shared.df.astype(float)
    for i, rows in enumerate(groups.rows()):
        try:
            own = result.alone(rows)
        except InputError:
            continue
        sources[i], values[i], se[i] = (own, {}), own.mu, own.se
        if df is not None:
            df[i : i + 1] = own.df_of(np.ones((1, 1)))
    return _Means(sources, shared.rows, values, np.diag(se), df, wald.equal_means(values, se, df))
