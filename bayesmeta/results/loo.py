"""Cross-validation: importance sampling where it is reliable, and real refits where it is not."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesmeta.answers.marked import Marked
from bayesmeta.results.settings import Settings
from bayesmeta.util import arviz_compat, validate
from bayesmeta.util.display import Part
from bayesmeta.util.errors import ConvergenceWarning, InputError, listing, warn
from bayesmeta.util.interface import public
from bayesmeta.util.progress import Progress
from bayesmeta.util.types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayesmeta.results.fit import Fit

#: The most log likelihoods held at once. Past it, studies are handled in several passes.
_MEMORY = 40_000_000
_FEWEST_DRAWS = 10


@public("table", "cluster", "plot", "pointwise", "elpd", "se")
@dataclass(frozen=True, repr=False, eq=False)
class CrossValidation(Marked):
    """How well each study, or cluster, is predicted from the others. Larger is better.

    Attributes
    ----------
    elpd, se
        The summed log predictive density, and its standard error over studies or clusters.
    pointwise
        Each one's part of ``elpd``, by label.
    table
        For each: ``elpd``, ``pareto_k``, and the flags ``refitted`` and ``reliable``.
    cluster
        The column whose clusters were left out, or None for single studies.
    """

    table: pd.DataFrame
    cluster: str | None
    #: Whether the fit can be refitted at all.
    can_refit: bool = True

    @property
    def pointwise(self) -> pd.Series:
        return self.table["elpd"]

    @property
    def elpd(self) -> float:
        return float(self.pointwise.sum())

    @property
    def se(self) -> float:
        return error_of_sum(self.pointwise)

    def _draw(self, ax: "Axes | None") -> "Axes":
        from bayesmeta.draw.bars import pointwise

        return pointwise(
            self.pointwise, self.table["refitted"], "Log predictive density", "refitted", ax=ax
        )

    def doubt(self) -> str:
        doubtful = self.table.index[~self.table["reliable"]]
        if not len(doubtful):
            return ""
        return (
            f"The leave-one-out score is unreliable for {listing(doubtful, 4)}: importance "
            "sampling failed, and no accurate refit replaced it. "
        ) + (
            "Raise max_refits or draws."
            if self.can_refit
            else "A loaded fit of an extended model cannot be refitted: fit that model again."
        )

    def warn(self, name: str = "") -> None:
        if doubt := self.doubt():
            warn(f"{name}: {doubt}" if name else doubt, ConvergenceWarning)

    def _body(self) -> list[Part]:
        return [
            f"Leave-one-{'cluster' if self.cluster else 'study'}-out elpd = {self.elpd:.2f} "
            f"(SE {self.se:.2f}); {self.table['refitted'].sum()} of {len(self.table)} refitted",
            self.doubt(),
        ]


def error_of_sum(values: pd.Series) -> float:
    return float(np.sqrt(len(values) * values.var(ddof=0)))


def cross_validate(fit: "Fit", cluster: str | None, max_refits: int | None) -> CrossValidation:
    budget = 0 if max_refits is None and not fit.model.can_refit else refit_budget(fit, max_refits)
    key = "loo", cluster, budget
    if key not in fit.cache:
        labels, groups = partition(fit, cluster)
        elpd, pareto, error = _importance_sampling(fit, groups, cluster is None)
        draws = fit.shape[0] * fit.shape[1]
        reliable = pareto <= min(0.7, 1 - 1 / np.log10(draws))
        # The exact sampler's refits are quick and have no Monte Carlo error, so it makes more.
        doubtful = ~reliable | (((pareto > 0.5) | (error > 0.01)) & fit.sampler_kind.independent)
        worst = [i for i in np.argsort(-pareto, kind="stable") if doubtful[i]]
        refitted = np.isin(np.arange(len(groups)), worst[: budget if len(groups) > 1 else 0])
        with Progress("Refitting", int(refitted.sum()), show=fit.progressbar) as progress:
            for i in np.flatnonzero(refitted):
                elpd[i], reliable[i] = refit_score(fit, groups[i])
                progress.advance()
        columns = {"elpd": elpd, "pareto_k": pareto, "refitted": refitted, "reliable": reliable}
        index = pd.Index(labels, name=cluster or "study")
        fit.cache[key] = CrossValidation(
            pd.DataFrame(columns, index=index),
            cluster,
            fit.model.can_refit,
            _converged=fit.converged,
        )
    result: CrossValidation = fit.cache[key]
    return result


def partition(fit: "Fit", cluster: str | None) -> tuple[list[object], list[Array]]:
    """The label and the rows of each unit that is left out."""
    studies = fit.studies
    if cluster is None:
        return list(studies.labels), list(np.arange(len(studies))[:, None])
    codes, labels = pd.factorize(studies.column(cluster))
    if (codes < 0).any():
        raise InputError(f"{cluster!r} has no value in {studies.name_rows(codes < 0)}. Fill it in.")
    if len(labels) < 2:
        raise InputError(f"{cluster!r} has one cluster only, so none can be left out.")
    order = np.argsort(codes, kind="stable")
    return list(labels), np.split(order, np.cumsum(np.bincount(codes))[:-1])


def refit_budget(fit: "Fit", max_refits: int | None, at_least: int = 0) -> int:
    """How many refits to make: by default, what takes seconds rather than minutes."""
    if max_refits is not None:
        return validate.count("max_refits", max_refits, 0)
    return max(fit.sampler_kind.refits(len(fit.studies)), at_least)


def _importance_sampling(fit: "Fit", groups: list[Array], single: bool) -> Array:
    """Rows of each group's score, its Pareto k and its Monte Carlo error."""
    effects, rng, results = fit.effects, fit.rng(3), []
    step = max(_MEMORY // (fit.shape[0] * fit.shape[1]), 1)
    for part in (slice(start, start + step) for start in range(0, len(groups), step)):
        if single:
            batches = fit.batches(
                "Cross-validating", effects.width * len(fit.model.coords()["term"])
            )
            terms = [effects.stable_log_likelihood(d)[:, part].copy() for d in batches]
        else:
            batches = fit.batches("Cross-validating", effects.width // 20 + 1)
            terms = [effects.group_log_likelihood(d, groups[part], rng) for d in batches]
        for column in np.concatenate(terms).T:
            efficiency = 1.0
            if not fit.sampler_kind.independent:
                efficiency = arviz_compat.relative_efficiency(column.reshape(fit.shape))
            weights, pareto = arviz_compat.smoothed_weights(column, efficiency)
            score = np.logaddexp.reduce(weights + column)
            error = np.linalg.norm(np.exp(weights + column - score) - np.exp(weights))
            results.append((score, pareto, error))
    return np.array(results).T


def refit_score(fit: "Fit", rows: Array) -> tuple[float, bool]:
    """log p(these rows | the others) from a fit without them, and whether it can be trusted."""
    model = fit.model.predicting_from(np.setdiff1d(np.arange(len(fit.studies)), rows))
    if fit.log_evidence is not None:
        rest = model.sample(Settings(draws=10, chains=1)).log_evidence
        if rest is not None:
            return fit.log_evidence - rest, True
    refit = fit.refit(model, int(rows[0]))
    rng = refit.rng(3)
    terms = refit.collect("", lambda d: fit.effects.held_out(d, rows, rng))
    total = np.logaddexp.reduce(terms)
    # For a far outlier, a handful of draws may make up the whole average.
    effective = 1 / np.exp(2 * (terms - total)).sum()
    return float(total - np.log(len(terms))), refit.converged and effective >= _FEWEST_DRAWS
