"""Random-effects models for studies that come in clusters."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmeta import covariance as _covariance
from bayesmeta.answers.subgroup_wording import effects_in_clusters
from bayesmeta.data.formula import Moderators
from bayesmeta.data.matrices import require_small_joint_blocks
from bayesmeta.data.read import as_studies
from bayesmeta.frequentist import tau2 as _tau2
from bayesmeta.frequentist import variance_components
from bayesmeta.frequentist.inputs import Sample, prepare
from bayesmeta.frequentist.result import NormalResult
from bayesmeta.util import validate
from bayesmeta.util.display import rounded
from bayesmeta.util.errors import ConvergenceWarning, InputError, warn
from bayesmeta.util.interface import public
from bayesmeta.util.types import Array

_TITLES = {
    "three_level": "Three-level model",
    "by_cluster": "Model with one random effect a cluster",
    "dependent": "Dependent-effects model",
}
_FAILED = (
    "The optimiser did not reach a maximum, so the variances are unreliable. Check for extreme "
    "variances, or use a simpler structure."
)
_FEW_CLUSTERS = 10


@public("structure", "tau2_between", "tau2_within", "rho")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MultilevelResult(NormalResult):
    """What `multilevel` returns. Numbers are on the analysis scale: ratios are logged.

    Attributes
    ----------
    tau2 : float
        The total variance of a true effect: ``tau2_between + tau2_within``.
    tau2_between : float
        The covariance of two true effects in one cluster. It can be negative if ``"dependent"``.
    tau2_within : float
        The rest of the variance; 0 if ``"by_cluster"``.
    rho : float
        The correlation of two true effects in one cluster; given as 0 if ``tau2`` is 0.
    q : float
        Cochran's Q of the residuals, allowing for any sampling covariance.
    i2 : float
        I² in percent: ``tau2`` as a share of itself plus the typical sampling variance.
    log_likelihood : float
        The maximum. The restricted one includes ½ log|XᵀX|.
    notes : tuple of str
        What a reader should know about this fit, such as an estimate on the boundary.
    structure, method, level
        As given to `multilevel`.
    """

    structure: str
    tau2_between: float
    tau2_within: float
    rho: float
    _cluster: str
    _clusters: int

    @property
    def cluster_column(self) -> str:
        return self._cluster

    def alone(self, rows: Array) -> "MultilevelResult":
        sample = prepare(self.studies.take(rows), None, spare=1, user="A multilevel model")
        # With one effect a cluster the two variances act as one, which is all that is needed.
        single = sample.studies.column(self._cluster).is_unique
        structure = "by_cluster" if single else self.structure
        return _fit(sample, self._cluster, structure, self.method, self.level)

    def caveats(self, separate: bool) -> tuple[str, ...]:
        return tuple(_few(self._clusters))

    def _title(self) -> str:
        return f"{_TITLES[self.structure]}, by {self.method}; clusters from {self._cluster!r}"

    def _heading(self) -> str:
        _, *rest = self.studies.heading().split("; ", 1)
        return "; ".join([effects_in_clusters(len(self.studies), self._clusters), *rest])

    def _variance_lines(self) -> list[str]:
        line = f"τ² = {rounded(self.tau2)}"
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
    structure: str = "three_level",
    method: str = "REML",
    moderators: Moderators = None,
    level: float = 0.95,
) -> MultilevelResult:
    """Pool studies whose true effects, and perhaps sampling errors, are related within clusters.

    Parameters
    ----------
    studies : Studies, DataFrame or path
        A sampling covariance, known or from ``Studies.with_correlation``, is used.
    cluster : str
        The column that says which studies belong together.
    structure : {"three_level", "by_cluster", "dependent"}
        A random effect for each cluster and one for each study; one for each cluster only; or one
        for each study, correlated within clusters. The last is the three-level model with
        negative correlations allowed, down to −1/(K − 1) for a largest cluster of K.
    method : {"REML", "ML"}
        Restricted or plain maximum likelihood.
    moderators : str or list of str, optional
        The right side of a formula, or column names.
    level : float, default 0.95
        The level of every interval.

    Returns
    -------
    MultilevelResult
        Tests and confidence intervals are Wald's. Predictions are for a study in a new cluster,
        by t with clusters − 2 degrees of freedom, less one for each cluster-level slope.

    Examples
    --------
    >>> import bayesmeta as bm
    >>> studies = bm.datasets.load("konstantopoulos2011")
    >>> result = bm.frequentist.multilevel(studies, cluster="cluster")
    >>> round(result.tau2_between, 4), round(result.tau2_within, 4)
    (0.0651, 0.0327)
    """
    validate.choice("structure", structure, _TITLES)
    validate.choice("method", method, _tau2.LIKELIHOOD_METHODS)
    level = validate.probability("level", level)
    studies = as_studies(studies, clustered=True)
    studies.column(cluster)
    sample = prepare(studies.complete([cluster]), moderators, spare=1, user="A multilevel model")
    if (used := sample.studies).sparse_covariance is not None:
        require_small_joint_blocks(
            used.sparse_covariance, used.column(cluster), cluster, used.labels
        )
    return _fit(sample, cluster, structure, method, level)


def _fit(
    sample: Sample, cluster: str, structure: str, method: str, level: float
) -> MultilevelResult:
    y, v, x, codes = sample.y, sample.v, sample.x, sample.studies.cluster_codes(cluster)
    between_df = _identify(x, codes, cluster, structure)
    sizes = np.bincount(codes)
    pattern = _covariance.structure(v, sampling=sample.studies.sparse_covariance, codes=codes)
    profile = variance_components.Profile(y, x, pattern, restricted=method == "REML")
    directions = _directions(structure, int(sizes.max()))
    large = 2 * np.ptp(profile.residuals) ** 2 + np.median(v)
    found = variance_components.maximise(profile, directions, v.min() / sizes.max(), large)
    within, between = pair = found.components @ directions
    tau2 = float(within + between)
    beta, covariance, _ = profile.fit(pair)
    notes = _notes(structure, found.components, sizes)
    if not found.converged:
        warn(_FAILED, ConvergenceWarning)
        notes.insert(0, _FAILED)
    return MultilevelResult(
        structure=structure,
        method=method,
        level=level,
        tau2=tau2,
        tau2_between=float(between),
        tau2_within=float(within),
        rho=float(between / tau2) if tau2 else 0.0,
        q=profile.fit(np.zeros(2))[2],
        i2=100 * tau2 / (tau2 + _tau2.typical_variance(y, v, x)),
        log_likelihood=float(-profile.deviance(pair[None])[0] / 2),
        notes=tuple(notes),
        sample=sample,
        beta=beta,
        beta_covariance=covariance,
        test_df=None,
        _prediction_df=between_df - 1,
        _cluster=cluster,
        _clusters=len(sizes),
    )


def _directions(structure: str, largest: int) -> Array:
    """The edges of the cone of valid (within, between) pairs."""
    edges = {
        "by_cluster": [[0, 1]],
        "three_level": [[0, 1], [1, 0]],
        "dependent": [[0, 1], [1, -1 / largest]],
    }
    return np.array(edges[structure], dtype=float)


def _identify(x: Array, codes: Array, cluster: str, structure: str) -> int:
    """Refuse a variance that the data cannot show. Return the df left between clusters."""
    sizes = np.bincount(codes)
    means = np.column_stack([np.bincount(codes, column) / sizes for column in x.T])
    varying = int(np.linalg.matrix_rank(x - means[codes], tol=1e-9 * len(x) ** 0.5))
    between_df = len(sizes) - (x.shape[1] - varying)
    if between_df < 1:
        cause, remedy = (
            (f"All studies are in one cluster of {cluster!r}", "Use pool(), or another column")
            if len(sizes) == 1
            else (f"The moderators tell all clusters of {cluster!r} apart", "Use fewer moderators")
        )
        raise InputError(f"{cause}, so the variance between clusters is not identified. {remedy}.")
    if structure != "by_cluster" and len(x) - len(sizes) <= varying:
        cause = (
            f"Every cluster of {cluster!r} has one study"
            if sizes.max() == 1
            else f"The moderators account for every difference within the clusters of {cluster!r}"
        )
        raise InputError(
            f"{cause}, so the variance within clusters is not identified. "
            "Use structure='by_cluster', or pool()."
        )
    return int(between_df)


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
    return notes + _few(len(sizes))


def _few(clusters: int) -> list[str]:
    note = f"With only {clusters} clusters, Wald intervals tend to be too short."
    return [note] if clusters < _FEW_CLUSTERS else []
