"""The mean-square predictive error D(m)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesmeta.answers.marked import Marked
from bayesmeta.distribution import has_moment
from bayesmeta.results.monte_carlo import half_width
from bayesmeta.samplers.counts.nodes import CountNodes
from bayesmeta.samplers.counts.replicates import Replicates
from bayesmeta.samplers.filtered.nodes import FilteredNodes
from bayesmeta.util.display import Part, rounded
from bayesmeta.util.errors import listing
from bayesmeta.util.interface import public
from bayesmeta.util.types import Array, Draws

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayesmeta.results.fit import Fit


@public("kind", "value", "fit", "penalty", "mcci", "table", "pointwise", "plot")
@dataclass(frozen=True, repr=False, eq=False)
class PredictiveError(Marked):
    """The predictive error D(m) that `Fit.dm` returns. Smaller is better.

    D(m) is the expected squared distance between the data and their replicates. Under the exact
    likelihood the counts are replicated, and the distance is between the usual estimates from the
    observed and the replicated counts, with a continuity correction where a cell is zero.

    Attributes
    ----------
    kind : {"conditional", "marginal", "replicated"}
        ``"conditional"`` replicates each study given its own true effect, and ``"marginal"`` draws
        a new true effect. ``"replicated"`` marks a result of `bayesmeta.dm`, which uses the
        replicates in ArviZ data.
    value : float
        D(m), which is the sum of ``fit`` and ``penalty``.
    fit : float
        The sum of the squared errors of the predictive means.
    penalty : float
        The sum of the predictive variances.
    mcci : float
        The half-width of the 95% Monte Carlo interval of ``value``. The ``value`` of an exact fit
        has no such error, and ``mcci`` then describes the estimate that its draws would give.
    table : pandas.DataFrame
        One row per study, with its ``fit``, ``penalty``, their sum ``dm``, the square root
        ``sqrt_dm``, and the flag ``outlier``. A study is an outlier if its √D is more than 1.5
        interquartile ranges above the upper quartile. So that imprecision alone does not flag it,
        its ratio of fit to penalty must also be more than 3 interquartile ranges above the upper
        quartile of those ratios.
    """

    kind: str
    value: float
    fit: float
    penalty: float
    mcci: float
    table: pd.DataFrame
    #: Whether the values are from the quadrature.
    exact: bool = False

    @property
    def error(self) -> float:
        """The Monte Carlo half-width of ``value`` itself."""
        return 0.0 if self.exact else self.mcci

    @property
    def pointwise(self) -> pd.Series:
        """The contribution of each study to ``value``, as a Series indexed by label."""
        return self.table["dm"]

    def _draw(self, ax: "Axes | None") -> "Axes":
        from bayesmeta.draw.bars import pointwise

        return pointwise(self.table["sqrt_dm"], self.table["outlier"], "√D", "outlier", ax=ax)

    def _body(self) -> list[Part]:
        outliers = self.table[self.table["outlier"]].sort_values("dm", ascending=False)
        value, fit, penalty = (
            rounded(x, 4, self.error) for x in (self.value, self.fit, self.penalty)
        )
        error = "" if self.exact else f" ± {rounded(self.mcci, 2)}"
        return [
            f"{self.kind.capitalize()} D(m) = {value}{error} (fit {fit} + penalty {penalty})\n"
            f"Outliers by √D: {listing(outliers.index) or 'none'}"
        ]


def predictive_error(fit: "Fit", kind: str = "conditional") -> PredictiveError:
    """D(m) from the quadrature, with an ``mcci`` of zero, or else from the draws."""
    if fit.nodes is None:
        return of_draws(fit, kind)
    if (key := ("exact dm", kind)) not in fit.cache and isinstance(fit.nodes, CountNodes):
        fit.cache[key] = _of_count_nodes(fit, fit.nodes, kind)
    if key not in fit.cache:
        gaps, errors = np.zeros((2, len(fit.studies)))
        for weights, gap, error in _at_nodes(fit, kind):
            gaps += weights @ gap
            errors += weights @ error
        if kind == "marginal" and not has_moment(fit.nodes.tail_index, 2):
            errors[:] = np.inf
        labels = pd.Index(fit.studies.labels, name="study")
        fit.cache[key] = _from_means(kind, labels, gaps, errors, None)
    result: PredictiveError = fit.cache[key]
    return result


def _at_nodes(fit: "Fit", kind: str) -> Iterator[tuple[Array, Array, Array]]:
    """For batches of nodes: their weights, the replicates' errors, and the squared ones."""
    effects = fit.effects
    if isinstance(fit.nodes, FilteredNodes):
        for d, weights in fit.nodes.points(effects.width):
            yield weights, *_errors(fit, d, kind, fit.rng(1))
        return
    moments = effects.stable_true_moments if kind == "conditional" else effects.stable_fresh_moments
    for d, weights in fit.weighted("Computing D(m)", fit.integrating_width):
        mean, variance = moments(d)
        gap = fit.studies.y - mean
        yield weights, gap, gap**2 + variance + effects.error_variance(d)


def _of_count_nodes(fit: "Fit", nodes: CountNodes, kind: str) -> PredictiveError:
    table, found = _replicates(fit), np.empty((2, len(fit.studies)))
    with fit.progress("Computing D(m)", len(fit.studies)) as progress:
        for study in range(len(fit.studies)):
            found[:, study] = nodes.errors(table, study, kind == "marginal")
            progress.advance()
    # Only the estimate of a rate can be as large as a new true effect.
    if kind == "marginal" and table.is_unbounded and not has_moment(nodes.tail_index, 2):
        found[1] = np.inf
    return _from_means(kind, pd.Index(fit.studies.labels, name="study"), found[0], found[1], None)


def of_draws(fit: "Fit", kind: str = "conditional") -> PredictiveError:
    """D(m) from conditional means and variances, which are far less noisy than replicates."""
    if (key := ("dm", kind)) not in fit.cache:
        totals, (gaps, errors) = list[Array](), np.zeros((2, len(fit.studies)))
        terms = _of_estimates if fit.model.count_family() is None else _of_counts
        for gap, error in terms(fit, kind):
            gaps += gap.sum(axis=0)
            errors += error.sum(axis=0)
            totals.append(error.sum(axis=1))
        labels = pd.Index(fit.studies.labels, name="study")
        fit.cache[key] = from_sums(kind, labels, gaps, errors, np.concatenate(totals))
    result: PredictiveError = fit.cache[key]
    return result


def _of_estimates(fit: "Fit", kind: str) -> Iterator[tuple[Array, Array]]:
    """For batches of draws, the expected errors of the replicates, and the squared ones."""
    rng = fit.rng(1)
    for d in fit.batches("Computing D(m)"):
        yield _errors(fit, d, kind, rng)


def _errors(fit: "Fit", d: Draws, kind: str, rng: np.random.Generator) -> tuple[Array, Array]:
    mean, variance = fit.effects.replicate_moments(d, rng, fresh=kind == "marginal")
    gap = fit.studies.y - mean
    return gap, gap**2 + variance


def _of_counts(fit: "Fit", kind: str) -> Iterator[tuple[Array, Array]]:
    """The same for the estimates of replicated counts, given draws of the true effects."""
    effects, table, rng = fit.effects, _replicates(fit), fit.rng(1)
    for d in fit.batches("Computing D(m)"):
        theta = (effects.draw_true if kind == "conditional" else effects.draw_fresh)(d, rng)
        mean, variance = (
            (effects.draw_replicate(d, rng), 0.0) if theta is None else table.moments(theta)
        )
        gap = table.observed - mean
        yield gap, gap**2 + variance


def _replicates(fit: "Fit") -> Replicates:
    if "replicates" not in fit.cache:
        family = fit.model.count_family()
        assert family is not None
        fit.cache["replicates"] = Replicates(family)
    found: Replicates = fit.cache["replicates"]
    return found


def from_sums(
    kind: str, labels: pd.Index, gaps: Array, errors: Array, per_draw: Array
) -> PredictiveError:
    """From each study's summed errors and squared errors, and each draw's summed squared error."""
    n = len(per_draw)
    return _from_means(kind, labels, gaps / n, errors / n, half_width(per_draw))


def _from_means(
    kind: str, labels: pd.Index, gaps: Array, dm: Array, mcci: float | None
) -> PredictiveError:
    fit, root = gaps**2, np.sqrt(dm)
    with np.errstate(invalid="ignore"):  # an infinite D has no outliers
        ratio = fit / np.maximum(dm - fit, 1e-12 * dm + 1e-300)
        outlier = _far_out(root, 1.5) & _far_out(ratio, 3)
    columns = {"fit": fit, "penalty": dm - fit, "dm": dm, "sqrt_dm": root, "outlier": outlier}
    table = pd.DataFrame(columns, index=labels)
    value, misfit = float(dm.sum()), float(fit.sum())
    return PredictiveError(kind, value, misfit, value - misfit, mcci or 0.0, table, mcci is None)


def _far_out(values: Array, ranges: float) -> Array:
    lower, upper = np.quantile(values, [0.25, 0.75])
    return np.asarray(values > upper + ranges * (upper - lower) + 1e-9 * upper)
