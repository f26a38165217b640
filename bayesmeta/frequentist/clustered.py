"""Random-effects models for studies that come in clusters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmeta import covariance as _covariance
from bayesmeta.answers.subgroup_wording import effects_in_clusters
from bayesmeta.answers.subgroups import Omnibus
from bayesmeta.data import terms
from bayesmeta.data.categories import Categories
from bayesmeta.data.formula import Moderators
from bayesmeta.data.groupings import WITHIN, Grouping, Plan, plan
from bayesmeta.data.read import as_studies
from bayesmeta.frequentist import robust as _robust
from bayesmeta.frequentist import several_groupings, variance_components
from bayesmeta.frequentist import tau2 as _tau2
from bayesmeta.frequentist.inputs import Sample, prepare
from bayesmeta.frequentist.result import NormalResult
from bayesmeta.frequentist.several_groupings import FEW_LEVELS, Estimate
from bayesmeta.util import validate
from bayesmeta.util.display import Part, rounded
from bayesmeta.util.errors import ConvergenceWarning, InputError, warn, without_input_warnings
from bayesmeta.util.interface import public
from bayesmeta.util.types import Array

_TITLES = {
    "three_level": "Three-level model",
    "by_cluster": "Model with one random effect per cluster",
    "dependent": "Dependent-effects model",
}
_FAILED = (
    "The optimiser did not reach a maximum, so the variances are unreliable. Check for extreme "
    "variances, or use a simpler structure."
)


@public("structure", "tau2_between", "tau2_within", "rho", "variances")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MultilevelResult(NormalResult):
    """The multilevel model that `multilevel` returns.

    Attributes are on the analysis scale, so ratios are logged.

    Attributes
    ----------
    tau2 : float
        The total variance of a true effect, ``tau2_between + tau2_within``.
    tau2_between : float
        The covariance of two true effects in the same cluster, which can be negative with
        ``structure="dependent"``. With several groupings, it is the sum of their variances.
    tau2_within : float
        The variance within clusters, which is 0 with ``structure="by_cluster"``.
    rho : float
        The correlation of two true effects that share a cluster and every other grouping. It is
        given as 0 if ``tau2`` is 0.
    q : float
        Cochran's Q of the residuals, allowing for any sampling covariance.
    i2 : float
        I² in percent, which is ``tau2`` divided by the sum of ``tau2`` and the typical sampling
        variance.
    log_likelihood : float
        The maximised log likelihood. The restricted log likelihood includes the term ½ log
        det(XᵀX).
    notes : tuple of str
        Remarks that are printed with the result, such as that an estimate is on its boundary.
    structure, method : str
        The options that were passed to `multilevel`.
    level : float
        The level of every interval.
    """

    structure: str
    tau2_between: float
    tau2_within: float
    rho: float
    _cluster: str
    _clusters: int
    _plan: Plan
    groupings: list[Grouping]
    #: Each grouping's variance and then the effects' own; NaN where one was left out.
    components: Array
    _sandwich: _robust.Sandwich | None = None

    @property
    def variances(self) -> pd.Series:
        """The variance components, as a Series indexed by the name of the grouping.

        The last entry, ``within``, is the variance of single effects. The components sum to
        ``tau2``, so ``variances / tau2`` gives each level's share. A component that the design
        cannot separate from the others is NaN.
        """
        names = pd.Index([*(g.name for g in self.groupings), WITHIN], name="level")
        return pd.Series(self.components, names, name="variance", copy=True)

    @property
    def cluster_column(self) -> str:
        return self._cluster

    @property
    def has_further_groupings(self) -> bool:
        return not self._plan.is_plain

    @property
    def is_robust(self) -> bool:
        return self._sandwich is not None

    def df_of(self, rows: Array) -> Array | None:
        return None if self._sandwich is None else self._sandwich.df(rows)

    def test_of(self, rows: Array) -> Omnibus:
        if self._sandwich is None:
            return super().test_of(rows)
        return self._sandwich.test(np.column_stack([np.zeros(len(rows)), rows]), self.beta)

    def doubts_of(self, table: pd.DataFrame, rows: Array, tests: dict[str, Omnibus]) -> list[str]:
        if self._sandwich is None:
            return []
        df = {name: test.df_residual or np.inf for name, test in tests.items() if test.df > 1}
        unseen = dict(zip(table.index, self._sandwich.unseen(rows), strict=True))
        return _robust.doubts(df | table["df"].to_dict(), unseen)

    def with_robust_errors(self) -> "MultilevelResult":
        model = self.groupings, np.nan_to_num(self.components), self.beta, self.beta_covariance
        found = _robust.sandwich(self.sample, *model)
        result = replace(self, beta_covariance=found.covariance, _sandwich=found)
        names, rows = self._coefficient_rows()
        names = ["the mean", *map(repr, terms.readable(self.sample.design, names))]
        shown = len(names) if self.sample.design.terms else 1
        rows = np.vstack([np.eye(1, len(self.beta)), rows])[:shown]
        test = {"the test of the moderators": result.test_of(np.eye(len(self.beta) - 1))}
        table = pd.DataFrame({"df": found.df(rows)}, names[:shown])
        if doubts := result.doubts_of(table, rows, test):
            warn(" ".join(doubts))
        return replace(result, notes=(*self.notes, *doubts))

    def require_separable(self, groups: Categories) -> None:
        super().require_separable(groups)
        if tied := [g.name for g in self.groupings if g.crossing(groups.codes)]:
            raise groups.inseparable(f"{tied[0]!r} links effects of different categories")

    def alone(self, rows: Array) -> "MultilevelResult":
        sample = prepare(self.studies.take(rows), None, spare=1, user="A multilevel model")
        # With one effect per cluster the two variances act as one, which is all that is needed.
        single = self._plan.is_plain and sample.studies.column(self._cluster).is_unique
        structure = "by_cluster" if single else self.structure
        with without_input_warnings():
            return _fit(sample, self._plan, structure, self.method, self.level, self.is_robust)

    def caveats(self, separate: bool) -> tuple[str, ...]:
        if self._sandwich is not None:
            return ()
        return *_few(self._clusters), *several_groupings.few_levels(self.groupings, self.components)

    def _title(self) -> str:
        name = _TITLES[self.structure] if self._plan.is_plain else "Multilevel model"
        errors = ", with robust (CR2) errors" * self.is_robust
        return f"{name}, by {self.method}{errors}; clusters from {self._cluster!r}"

    def _variance_table(self) -> Part:
        if self._plan.is_plain:
            return ""
        names = [g.name + " (related)" * (g.related is not None) for g in self.groupings]
        shares = self.components / (self.tau2 or np.nan)
        columns = {
            "levels": [*(g.size for g in self.groupings), len(self.studies)],
            "variance": self.components,
            "SD": np.sqrt(self.components),
            "share": ["" if np.isnan(x) else f"{x:.1%}" for x in shares],
        }
        table = pd.DataFrame(columns, [*names, WITHIN])
        return table.iloc[:-1] if self.structure == "by_cluster" else table

    def _heading(self) -> str:
        _, *rest = self.studies.heading().split("; ", 1)
        return "; ".join([effects_in_clusters(len(self.studies), self._clusters), *rest])

    def _variance_lines(self) -> list[str]:
        line = f"τ² = {rounded(self.tau2)}"
        if not self._plan.is_plain:
            return [line]
        if self.structure == "three_level":
            between, within = rounded(self.tau2_between), rounded(self.tau2_within)
            line += f" ({between} between clusters, {within} within)"
        if self.structure != "by_cluster":
            line += f"; correlation within a cluster {rounded(self.rho)}"
        return [line]

    def _no_prediction(self) -> str:
        needed = self._clusters + 1 - (self._prediction_df or 0)
        return f"A prediction needs at least {needed} clusters; got {self._clusters}."


def multilevel(
    studies: Any,
    *,
    cluster: str,
    groups: Sequence[str] = (),
    related: Mapping[str, Any] | None = None,
    structure: str = "three_level",
    method: str = "REML",
    moderators: Moderators = None,
    level: float = 0.95,
    robust: bool = False,
) -> MultilevelResult:
    """Fit a multilevel meta-analysis or meta-regression to clustered studies.

    The true effects are correlated within clusters, and the sampling errors may be too.

    Parameters
    ----------
    studies : Studies, pandas.DataFrame or path-like
        The studies. Their sampling covariance is used if they have one, whether it is known or
        comes from `Studies.with_correlation`.
    cluster : str
        The column that identifies the clusters.
    groups : list of str, optional
        Further grouping columns, each with a random effect per level. Equal labels are the same
        level wherever they occur, so write ``"paper/experiment"`` if the labels of experiments
        start again in each paper.
    related : dict, optional
        The known correlation matrix of a grouping's levels, as in ``{"species": matrix}``. The
        matrix is a labelled DataFrame or the path of a file. The column need not be in ``groups``.
        Listing it twice there adds a second random effect, without the correlation.
    structure : {"three_level", "by_cluster", "dependent"}, default "three_level"
        The random effects:

        - ``"three_level"``: one per cluster and one per study.
        - ``"by_cluster"``: one per cluster only.
        - ``"dependent"``: one per study, correlated within clusters. This is the three-level model
          with negative correlations allowed, down to −1/(K − 1) if the largest cluster has K
          studies. It does not support ``groups`` or ``related``.
    method : {"REML", "ML"}, default "REML"
        Whether to maximise the restricted or the full likelihood.
    moderators : str or list of str, optional
        The right-hand side of a formula, or a list of column names.
    level : float, default 0.95
        The level of every interval.
    robust : bool, default False
        Whether to use cluster-robust (CR2) standard errors, with Satterthwaite's degrees of freedom
        and the HTZ test. They are valid even if the covariance within clusters is misspecified, but
        the clusters must be independent of each other.

    Returns
    -------
    MultilevelResult
        The estimates, on the analysis scale. Unless ``robust`` is set, they have Wald tests and
        confidence intervals.

    Notes
    -----
    Predictions are for a study in a new cluster and in a new level of every grouping. They use a t
    distribution whose degrees of freedom are the number of clusters minus 2, less one for each
    cluster-level slope. A grouping with few levels may lower that number.

    References
    ----------
    - Konstantopoulos (2011). Fixed effects and variance components estimation in three-level
      meta-analysis. Research Synthesis Methods 2, 61–76.
    - Pustejovsky and Tipton (2018). Small-sample methods for cluster-robust variance estimation and
      hypothesis testing in fixed effects models. Journal of Business & Economic Statistics 36,
      672–683.

    Examples
    --------
    >>> studies = bm.datasets.load("konstantopoulos2011")
    >>> result = bm.frequentist.multilevel(studies, cluster="district")
    >>> print(f"between {result.tau2_between:.4f}, within {result.tau2_within:.4f}")
    between 0.0651, within 0.0327
    """
    validate.choice("structure", structure, _TITLES)
    validate.choice("method", method, _tau2.LIKELIHOOD_METHODS)
    level = validate.probability("level", level)
    studies = as_studies(studies, clustered=True)
    asked = plan(studies, cluster, groups, related)
    if structure == "dependent" and not asked.is_plain:
        raise InputError(
            "structure='dependent' does not support groups= or related=. Leave structure out."
        )
    sample = prepare(studies.complete(asked.needs), moderators, spare=1, user="A multilevel model")
    if asked.is_plain:
        sample.studies.require_room_for(cluster)
    robust = validate.flag("robust", robust)
    return _fit(sample, asked.matched(sample.studies), structure, method, level, robust)


def _fit(
    sample: Sample, asked: Plan, structure: str, method: str, level: float, robust: bool
) -> MultilevelResult:
    groupings = asked.of(sample.studies)
    if robust:
        _robust.require_independent_clusters(sample.studies, groupings)
    found = _estimate(sample, groupings, structure, method == "REML", plain=asked.is_plain)
    between, within = float(np.nansum(found.variances[:-1])), float(found.variances[-1])
    tau2 = between + within
    beta, covariance, _ = found.profile.fit(found.point)
    for doubt in found.doubts:
        warn(doubt)
    if not found.converged:
        warn(_FAILED, ConvergenceWarning)
    result = MultilevelResult(
        structure=structure,
        method=method,
        level=level,
        tau2=tau2,
        tau2_between=between,
        tau2_within=within,
        rho=between / tau2 if tau2 else 0.0,
        q=found.profile.fit(0 * found.point)[2],
        i2=100 * tau2 / (tau2 + _tau2.typical_variance(sample.y, sample.v, sample.x)),
        log_likelihood=float(-found.profile.deviance(found.point[None])[0] / 2),
        notes=(*[_FAILED] * (not found.converged), *found.doubts, *found.notes),
        sample=sample,
        beta=beta,
        beta_covariance=covariance,
        test_df=None,
        groupings=groupings,
        components=found.variances,
        _prediction_df=several_groupings.prediction_df(sample.x, groupings, found.variances),
        _cluster=groupings[0].name,
        _clusters=groupings[0].size,
        _plan=asked,
    )
    if robust:
        return result.with_robust_errors()
    return replace(result, notes=result.notes + result.caveats(False))


def _estimate(
    sample: Sample, groupings: list[Grouping], structure: str, restricted: bool, *, plain: bool
) -> Estimate:
    v, codes, within = sample.v, groupings[0].codes, structure != "by_cluster"
    _identify(sample.x, codes, groupings[0].name, within=within and plain)
    if not plain:
        return several_groupings.estimate(sample, groupings, within=within, restricted=restricted)
    sizes = np.bincount(codes)
    pattern = _covariance.structure_of(sample.studies, codes=codes)

    def grams(z: Array) -> Callable[[Array], tuple[Array, Array]]:
        gram = pattern.gram(z)
        return lambda pairs: gram(pairs[:, 0], pairs[:, 1])

    profile = variance_components.Profile(sample.y, v, sample.x, grams, restricted=restricted)
    directions = _directions(structure, int(sizes.max()))
    found = variance_components.maximise(profile, directions, v.min() / sizes.max())
    pair, notes = found.components @ directions, _notes(structure, found.components, sizes)
    return Estimate(profile, pair, pair[::-1], found.converged, notes, [])


def _directions(structure: str, largest: int) -> Array:
    """The edges of the cone of valid (within, between) pairs."""
    edges = {
        "by_cluster": [[0, 1]],
        "three_level": [[0, 1], [1, 0]],
        "dependent": [[0, 1], [1, -1 / largest]],
    }
    return np.array(edges[structure], dtype=float)


def _identify(x: Array, codes: Array, cluster: str, *, within: bool) -> None:
    """Refuse a variance that the data cannot show."""
    sizes = np.bincount(codes)
    between_df, varying = several_groupings.between_df(x, codes)
    if between_df < 1:
        cause, remedy = (
            (f"All studies are in one cluster of {cluster!r}", "Use pool(), or another column")
            if len(sizes) == 1
            else (f"The moderators tell all clusters of {cluster!r} apart", "Use fewer moderators")
        )
        raise InputError(f"{cause}, so the variance between clusters is not identified. {remedy}.")
    if within and len(x) - len(sizes) <= varying:
        cause = (
            f"Every cluster of {cluster!r} has one study"
            if sizes.max() == 1
            else f"The moderators account for every difference within the clusters of {cluster!r}"
        )
        raise InputError(
            f"{cause}, so the variance within clusters is not identified. "
            "Use structure='by_cluster', or pool()."
        )


def _notes(structure: str, components: Array, sizes: Array) -> list[str]:
    notes = []
    if not components.any():
        notes.append(
            "τ² is estimated as 0, on its boundary, so the estimates are those of the fixed-effect "
            "model. That does not show the true effects to be equal."
        )
    elif not components.all() and structure == "three_level":
        which = "within" if components[0] else "between"
        notes.append(
            f"The variance {which} clusters is estimated as 0, on its boundary. That does not "
            "show it to be absent."
        )
    elif not components.all():
        bound = "upper limit, 1" if components[0] else f"lower limit, −1/{sizes.max() - 1}"
        notes.append(
            f"The correlation is estimated at its {bound}. On that boundary the standard errors "
            "can mislead; compare with structure='three_level'."
        )
    return notes


def _few(clusters: int) -> list[str]:
    note = f"With only {clusters} clusters, Wald intervals tend to be too short."
    return [note] if clusters < FEW_LEVELS else []
