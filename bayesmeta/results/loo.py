"""Cross-validation: by reweighting nodes or draws where that is reliable, and else by refits."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesmeta.answers.marked import Marked
from bayesmeta.results import reweighting
from bayesmeta.results.convergence import BRIEF_REMEDY, BRIEF_SWEEPS
from bayesmeta.results.monte_carlo import half_width
from bayesmeta.results.settings import Settings
from bayesmeta.util import validate
from bayesmeta.util.display import Part, rounded
from bayesmeta.util.errors import ConvergenceWarning, InputError, listing, warn
from bayesmeta.util.interface import public
from bayesmeta.util.types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayesmeta.results.fit import Fit

_FEWEST_DRAWS = 10


@public("table", "cluster", "plot", "pointwise", "elpd", "se")
@dataclass(frozen=True, repr=False, eq=False)
class CrossValidation(Marked):
    """The leave-one-out scores that `Fit.loo` returns. Larger is better.

    The total score is ``elpd``, with standard error ``se``.

    Attributes
    ----------
    table : pandas.DataFrame
        One row per study or cluster, with its score ``elpd``, the diagnostic ``pareto_k``, and the
        flags ``refitted`` and ``reliable``. The scores of an exact fit are computed by quadrature,
        and ``pareto_k`` then describes only its draws.
    cluster : str or None
        The column whose clusters were left out, or None if single studies were.
    """

    table: pd.DataFrame
    cluster: str | None
    #: Whether the fit can be refitted at all.
    can_refit: bool = True
    #: Whether the scores are from the quadrature, and else the Monte Carlo half-width of `elpd`.
    exact: bool = False
    mcci: float = 0.0
    #: Whether an analysis limited the refits.
    brief: bool = False

    @property
    def pointwise(self) -> pd.Series:
        """The log predictive density of each study or cluster, as a Series indexed by label."""
        return self.table["elpd"]

    @property
    def elpd(self) -> float:
        """The expected log predictive density, which is the sum of ``pointwise``."""
        return float(self.pointwise.sum())

    @property
    def se(self) -> float:
        """The standard error of ``elpd``, from the variation between studies or clusters."""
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
        unit = "cluster" if self.cluster else "study"
        names = listing((f"{unit} {x}" if self.cluster or x.isdigit() else x for x in doubtful), 4)
        if self.exact:
            them = "it" if len(doubtful) == 1 else "them"
            cause = f"the quadrature does not cover the posterior without {them}, and no refit"
            remedy = "Raise max_refits."
        else:
            cause = "importance sampling failed, and no accurate refit"
            remedy = BRIEF_REMEDY if self.brief else "Raise max_refits or draws."
        if not self.can_refit:
            remedy = "A loaded fit of an extended model cannot be refitted: fit that model again."
        return f"The leave-one-out score is unreliable for {names}: {cause} replaced it. {remedy}"

    def warn(self, name: str = "") -> None:
        if doubt := self.doubt():
            warn(f"{name}: {doubt}" if name else doubt, ConvergenceWarning)

    def _body(self) -> list[Part]:
        elpd, se = (
            rounded(x, 12, self.mcci) if self.mcci > 0.01 else f"{x:.2f}"
            for x in (self.elpd, self.se)
        )
        return [
            f"Leave-one-{'cluster' if self.cluster else 'study'}-out elpd = {elpd} "
            f"(SE {se}); {self.table['refitted'].sum()} of {len(self.table)} refitted",
            self.doubt(),
        ]


def error_of_sum(values: pd.Series) -> float:
    return float(np.sqrt(len(values) * values.var(ddof=0)))


def cross_validate(fit: "Fit", cluster: str | None, max_refits: int | None) -> CrossValidation:
    """An exact fit's draws are not used, so its table lacks ``pareto_k`` until `with_pareto_k`."""
    budget = 0 if max_refits is None and not fit.model.can_refit else refit_budget(fit, max_refits)
    brief = fit.settings.brief and max_refits is None
    key = "loo", cluster, budget, brief
    if key not in fit.cache:
        labels, groups = partition(fit, cluster)
        exact = fit.nodes is not None
        found = (reweighting.of_nodes if exact else reweighting.of_draws)(fit, groups, not cluster)
        worst = found.doubtful[: budget if len(groups) > 1 else 0]
        refitted = np.isin(np.arange(len(groups)), worst)
        elpd, reliable, errors = found.elpd.copy(), found.reliable.copy(), [found.mcci(~refitted)]
        with fit.progress("Refitting for leave-one-out", len(worst)) as progress:
            for i in worst:
                elpd[i], reliable[i], error = refit_score(fit, groups[i], brief=brief)
                errors.append(error)
                progress.advance()
        pareto = {} if exact else {"pareto_k": found.strain}
        columns = {"elpd": elpd, **pareto, "refitted": refitted, "reliable": reliable}
        table = pd.DataFrame(columns, index=pd.Index(labels, name=cluster or "study"))
        mcci = float(np.linalg.norm(errors))
        fit.cache[key] = CrossValidation(
            table, cluster, fit.model.can_refit, exact, mcci, brief, _converged=fit.converged
        )
    result: CrossValidation = fit.cache[key]
    return result


def known_scores(fit: "Fit", cluster: str | None) -> CrossValidation | None:
    """Scores that have been computed already, if there are any."""
    found = (x for x in fit.cache.values() if isinstance(x, CrossValidation))
    return next((scores for scores in found if scores.cluster == cluster), None)


def with_pareto_k(fit: "Fit", scores: CrossValidation) -> CrossValidation:
    if not scores.exact:
        return scores
    if (key := ("pareto k", scores.cluster)) not in fit.cache:
        groups = partition(fit, scores.cluster)[1]
        fit.cache[key] = reweighting.of_draws(fit, groups, not scores.cluster).strain
    table = scores.table.copy()
    table.insert(1, "pareto_k", fit.cache[key])
    return replace(scores, table=table)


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
    usual = fit.sampler_kind.refits(len(fit.studies))
    if fit.settings.brief:
        # A refit of a slow fit would be slow too, and might not converge.
        quick = fit.converged and fit.sweeps <= BRIEF_SWEEPS // 4
        usual = min(usual, BRIEF_SWEEPS // fit.sweeps) if quick else 0
    return max(usual, at_least)


def refit_score(fit: "Fit", rows: Array, *, brief: bool = False) -> tuple[float, bool, float]:
    """log p(these rows | the others) by a refit, whether it can be trusted, and its MCCI."""
    model = fit.model.predicting_from(np.setdiff1d(np.arange(len(fit.studies)), rows))
    if fit.log_evidence is not None:
        rest = model.sample(Settings(draws=10, chains=1)).log_evidence
        if rest is not None:
            return fit.log_evidence - rest, True, 0.0
    refit = fit.refit(model, int(rows[0]), brief=brief)
    rng = refit.rng(3)
    terms = refit.collect("", lambda d: fit.effects.held_out(d, rows, rng))
    score = np.logaddexp.reduce(terms) - np.log(len(terms))
    ratios = np.exp(terms - score)
    # For a far outlier, a handful of draws may make up the whole average.
    enough = len(terms) / np.mean(ratios**2) >= _FEWEST_DRAWS
    return float(score), bool(refit.converged and enough), half_width(ratios)
