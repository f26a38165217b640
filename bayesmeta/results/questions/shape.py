"""The mixture's own questions: is there more than one mode, and which studies belong together?"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesmeta.data.places import check_at
from bayesmeta.data.table import as_text
from bayesmeta.distribution import grid_peaks
from bayesmeta.results.about import Standing
from bayesmeta.results.marginals import Drawn
from bayesmeta.results.questions import scope
from bayesmeta.results.questions.dispersion import doubt_of_phi
from bayesmeta.results.questions.numbers import Clustering, Multimodality
from bayesmeta.results.questions.precision import chance_of
from bayesmeta.results.questions.quantities import has_parameter
from bayesmeta.util import validate
from bayesmeta.util.errors import InputError
from bayesmeta.util.types import Array, Draws

if TYPE_CHECKING:
    from bayesmeta.results.fit import Fit

_GRID = 120
_MAX_STUDIES = 5000


def _require_mixture(fit: "Fit", question: str) -> None:
    standing = fit.model.about.standing
    if not standing.learns_shape:
        named = standing is Standing.OTHER_FAMILY
        assumed = "one distribution of a given family" if named else "one normal distribution"
        raise InputError(f"{question}() needs a Mixture: this model assumes {assumed}.")


def mode_counts(
    fit: "Fit", at: Mapping[str, Any], variance: float, *, within: bool = False
) -> Array:
    """Count the modes of each draw's own density of effects, or of that ``within`` a cluster."""
    effects: Any = fit.effects

    def count(d: Draws) -> Array:
        d = d | {"tau_cluster": 0 * d["tau_cluster"]} if within else d
        weights, means, variances = (x[..., None] for x in effects.shapes(d, at, variance))
        # Every mode lies between the outermost means that carry weight.
        held = np.where(weights > 1e-3, means, np.nan)
        first, last = np.nanmin(held, axis=1, keepdims=True), np.nanmax(held, axis=1, keepdims=True)
        margin = np.sqrt(variances.min(axis=1, keepdims=True))
        grid = first - margin + (last - first + 2 * margin) * np.linspace(0, 1, _GRID)
        bells = weights / np.sqrt(variances) * np.exp(-0.5 * (grid - means) ** 2 / variances)
        return np.array([len(grid_peaks(density)) for density in bells.sum(axis=1)])

    return fit.collect("Counting modes", count, max(effects.width, 20 * _GRID))


def multimodality(
    fit: "Fit", at: Mapping[str, Any] | None, variance: float | None
) -> Multimodality:
    _require_mixture(fit, "multimodality")
    if variance is None:
        variance = float(np.median(fit.studies.v))
    point = check_at(at, *fit.model.designs())
    counts = mode_counts(fit, point, validate.positive("variance", variance))
    drawn = Drawn(np.clip(counts, 1, 3))
    chances = {
        name: chance_of(fit, *drawn.probability(n - 0.5, n + 0.5))
        for n, name in enumerate(["1", "2", "3 or more"], 1)
    }
    described = fit.studies.measure, scope.units(fit), scope.condition(fit, point)
    within, assign = None, fit.model.options().get("assign")
    if assign == "effects":
        inner = Drawn(mode_counts(fit, point, variance, within=True))
        within = chance_of(fit, *inner.probability(1.5, np.inf))
    of_phi = has_parameter(fit, "phi"), doubt_of_phi(fit)
    return Multimodality(*described, chances, variance, *of_phi, within, assign is not None)


def clustering(fit: "Fit") -> Clustering:
    from scipy.cluster import hierarchy
    from scipy.spatial.distance import squareform

    _require_mixture(fit, "clustering")
    units, studies = fit.model.options().get("assign", "studies"), fit.studies
    rows: Any = slice(None)
    labels, y = np.array(studies.labels, dtype=object), studies.y
    if units == "clusters":
        assert fit.model.cluster is not None
        codes = studies.cluster_codes(fit.model.cluster)
        rows = np.unique(codes, return_index=True)[1]
        labels = np.array(as_text(studies.column(fit.model.cluster).iloc[rows]), dtype=object)
        y = np.bincount(codes, y / studies.v) / np.bincount(codes, 1 / studies.v)
    k = len(labels)
    if not 2 <= k <= _MAX_STUDIES:
        raise InputError(
            f"clustering() compares all pairs, of 2 to {_MAX_STUDIES:,} {units}; got {k}."
        )
    together = np.zeros((k, k))
    for d in fit.batches("Comparing studies", k * k // 8):
        cells = d["cell"][:, rows]
        together += (cells[:, :, None] == cells[:, None, :]).sum(axis=0)
    together /= fit.shape[0] * fit.shape[1]
    tree = hierarchy.linkage(squareform(1 - together), "average")
    groups = hierarchy.fcluster(tree, 0.5, "distance")
    centres = pd.Series(y).groupby(groups).transform("mean").to_numpy()
    order = np.lexsort((y, groups, centres))
    names = pd.Index(labels[order], name="cluster" if units == "clusters" else "study")
    table = pd.DataFrame(together[np.ix_(order, order)], names, names)
    members = [labels[order][groups[order] == group] for group in pd.unique(groups[order])]
    return Clustering(
        table, [list(group) for group in members], bool(fit.model.design.terms), units
    )
