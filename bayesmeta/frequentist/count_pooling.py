"""Pooling the counts themselves: Mantel-Haenszel, Peto and the exact likelihood."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesmeta.answers.answer import Answer
from bayesmeta.data.counts import Counts, counts_of, warn_if_common, warn_if_left_out
from bayesmeta.data.formula import Moderators
from bayesmeta.data.measures import find_measure
from bayesmeta.data.studies import Studies
from bayesmeta.frequentist import phrases, two_by_two
from bayesmeta.frequentist.count_likelihood import CountModel, integrate
from bayesmeta.frequentist.inputs import Sample, prepare
from bayesmeta.frequentist.pooling import PoolResult, boundary_note
from bayesmeta.frequentist.tau2 import typical_variance
from bayesmeta.samplers.counts.families import MEASURES, Family, family_of
from bayesmeta.util.display import Part, rounded
from bayesmeta.util.errors import InputError, listing, without_input_warnings
from bayesmeta.util.types import Array

_EXACT = "likelihood='exact'"
_MEASURES = {"MH": ("OR", "RR", "RD", "IRR"), "Peto": ("OR", "PETO")}
_TITLES = {
    "MH": "Fixed-effect model, by Mantel and Haenszel's method",
    "Peto": "Fixed-effect model, by Peto's method",
    "FE": "Fixed-effect model, by the exact likelihood of the counts",
    "ML": "Random-effects model, by the exact likelihood of the counts",
}
_BAYESIAN = f"a Bayesian model with {_EXACT}"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CountResult(PoolResult):
    #: The studies that count towards Q, and towards the prediction's degrees of freedom.
    compared: Array
    #: Each study's share in the estimate, where that is a weighted mean.
    shares: Array | None = None
    #: With the exact likelihood: that of all studies, and the model of those that are compared.
    family: Family | None = None
    model: CountModel | None = None

    @property
    def q_df(self) -> int:
        return max(int(self.compared.sum()) - len(self.beta), 0)

    @cached_property
    def tau2_ci(self) -> tuple[float, float] | None:
        if self.model is None or self.is_fixed or not np.isfinite(self.mu):
            return None
        return self.model.interval(self.level)

    def shrunken(self) -> tuple[Array, Array, Array]:
        mean = self.sample.x @ self.beta
        if self.family is None or not self.tau2:
            return mean, 0 * mean, np.ones(len(mean))
        _, z, shares = integrate(self.family, mean, self.tau2)
        centre = (shares * z).sum(axis=0)
        pull = (shares * (z - centre) ** 2).sum(axis=0)
        return mean + self.tau2**0.5 * centre, pull * self.tau2, pull

    def alone(self, rows: Array) -> PoolResult:
        with without_input_warnings():
            own = pool_counts(self.studies.take(rows), self.method, None, self.level)
        if isinstance(own, InfiniteResult):
            raise own.refusal()
        return own

    def subgroups(self, moderator: str, *, separate_tau: bool = False) -> Answer:
        _refuse_moderators(self.method)
        return super().subgroups(moderator, separate_tau=separate_tau)

    def contrasts(self, moderator: str, *, separate_tau: bool = False) -> Answer:
        _refuse_moderators(self.method)
        return super().contrasts(moderator, separate_tau=separate_tau)

    def _title(self) -> str:
        return _TITLES[self.method]

    def _no_prediction(self) -> str:
        if self.compared.all():
            return super()._no_prediction()
        return (
            f"A prediction needs at least {len(self.beta) + 2} studies that say something about "
            f"the effect; got {self.compared.sum()}."
        )

    def _variance_lines(self) -> list[str]:
        if self.tau2_ci is None:
            return []
        return [phrases.profile_line(self.tau2, self.tau2_ci, self.level)]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class InfiniteResult(CountResult):
    """Every count is at the same end of its range, so the estimate is ±∞."""

    @property
    def ci(self) -> tuple[float, float]:
        if self.model is None or not self.is_fixed:
            return -np.inf, np.inf
        limit = self.model.limit(self.level)
        return min(limit, self.mu), max(limit, self.mu)

    @property
    def q_df(self) -> int:
        return 0

    @property
    def q_p(self) -> float:
        return np.nan

    @property
    def can_predict(self) -> bool:
        return False

    @property
    def coefficients(self) -> pd.DataFrame:
        row = [self.mu, np.inf, *self.ci, np.nan]
        return pd.DataFrame([row], ["Intercept"], ["estimate", "se", "lower", "upper", "p"])

    def refusal(self) -> InputError:
        return InputError(self._no_prediction())

    def shrunken(self) -> tuple[Array, Array, Array]:
        raise self.refusal()

    def _no_prediction(self) -> str:
        return f"The estimate is infinite, so nothing follows from it. Fit {_BAYESIAN}."

    def _parts(self) -> list[Part]:
        lines, scale = [self.notes[0]], find_measure(self.studies.measure)
        for limit in filter(np.isfinite, self.ci):
            lines.append(
                f"The {phrases.as_level(self.level)} likelihood ratio CI has the "
                f"{'upper' if self.mu < 0 else 'lower'} limit {rounded(limit)} "
                f"({scale.reported} {rounded(scale.back(limit))})."
            )
        return [f"{self._title()}\n{self._heading()}", "\n".join(lines), *self.notes[1:]]


def pool_counts(studies: Studies, method: str, moderators: Moderators, level: float) -> CountResult:
    """``"FE"`` and ``"ML"`` use the exact likelihood."""
    user = f"method={method!r}" if method in _MEASURES else _EXACT
    sample = prepare(studies, moderators, spare=int(method == "ML"), user=f"method={method!r}")
    if sample.design.terms:
        _refuse_moderators(method)
    counts = counts_of(sample.studies, user, _MEASURES.get(method, MEASURES))
    result = (_weighted if method in _MEASURES else _exact)(sample, counts, method, level)
    if user == _EXACT:
        warn_if_common(counts, user)
    warn_if_left_out(studies, user)
    return result


def _refuse_moderators(method: str) -> None:
    if method in _MEASURES:
        raise InputError(
            f"method={method!r} takes no moderators, and so has no subgroups. Give moderators= "
            f"with {_EXACT} and method='FE' or 'ML', or pool each studies.subset() alone."
        )


def _weighted(sample: Sample, counts: Counts, method: str, level: float) -> CountResult:
    found = (two_by_two.mantel_haenszel if method == "MH" else two_by_two.peto)(counts)
    if np.isinf(found.estimate):
        return _infinite(sample, counts, method, level, found.estimate, found.compared)
    if np.isnan(found.estimate):
        raise _uninformative(counts)
    if not found.variance > 0 or _is_certain(counts):
        raise InputError(
            f"In every group either nobody or everybody had the event, so method={method!r} would "
            "give a standard error of zero. Use method='FE', which corrects the counts."
        )
    notes = _idle(sample, ~found.compared, counts.measure in ("OR", "PETO", "IRR"))
    if method == "Peto":
        notes += _peto_doubts(counts, found)
    return CountResult(
        **_shared(sample, method, level, found.compared),
        tau2=0.0,
        q=found.q if found.compared.sum() > 1 else 0.0,
        i2=_excess(found.q, int(found.compared.sum()) - 1),
        log_likelihood=None,
        notes=notes,
        beta=np.array([found.estimate]),
        beta_covariance=np.array([[found.variance]]),
        shares=found.weights / found.weights.sum(),
    )


def _is_certain(counts: Counts) -> bool:
    """Whether all risk differences are 1, or all -1, which rounding hides from the variance."""
    risks = counts.events / counts.sizes
    return counts.measure == "RD" and bool(abs(np.mean(risks[0] - risks[1])) == 1)


def _peto_doubts(counts: Counts, found: two_by_two.Common) -> tuple[str, ...]:
    imbalance = np.average(np.abs(np.log(np.divide(*counts.sizes))), weights=found.weights)
    causes = ["the odds ratio is far from 1"] * bool(abs(found.estimate) > np.log(3))
    causes += ["the groups differ much in size"] * bool(imbalance > np.log(2.5))
    if not causes:
        return ()
    return (
        f"Peto's estimate is biased when, as here, {' and '.join(causes)}. Compare with "
        f"method='MH', or with {_EXACT}.",
    )


def _exact(sample: Sample, counts: Counts, method: str, level: float) -> CountResult:
    family = family_of(counts)
    if not (compared := np.less(*family.support)).any():
        raise _uninformative(counts)
    model = CountModel(family.take(np.flatnonzero(compared)), sample.x[compared])
    k, p = model.x.shape
    if p == 1 and abs(model.ends.sum()) == k:
        return _infinite(sample, counts, method, level, model.ends[0] * np.inf, compared, model)
    _require_estimable(sample, model, compared, method)
    if (best := model.common if method == "FE" else model.best()) is None:
        raise InputError(
            "These counts give τ² no finite estimate: every study has an empty cell, and the "
            f"likelihood does not fall as τ² grows. Use method='FE', or {_BAYESIAN}."
        )
    expected, variance = model.family.moments(model.x @ model.common.beta)
    variance = np.maximum(variance, 1e-300)
    q = model.q() if k > p else 0.0
    i2, notes = _excess(q, k - p), _idle(sample, ~compared, True)
    if method == "ML":
        i2 = 100 * best.tau2 / (best.tau2 + typical_variance(expected, 1 / variance, model.x))
        notes = (*[boundary_note(empty=False)] * (not best.tau2), *notes)
    if counts.measure == "RR":
        notes += ("The risk ratio is treated as a rate ratio, which holds while events are rare.",)
    return CountResult(
        **_shared(sample, method, level, compared),
        tau2=float(best.tau2),
        q=q,
        i2=float(i2),
        log_likelihood=float(best.value),
        notes=notes,
        beta=best.beta,
        beta_covariance=np.linalg.inv(best.information)[:p, :p],
        family=family,
        model=model,
    )


def _require_estimable(sample: Sample, model: CountModel, compared: Array, method: str) -> None:
    (k, p), terms = model.x.shape, listing(sample.design.terms)
    idle = "" if compared.all() else _idle(sample, ~compared, True)[0]
    if np.linalg.matrix_rank(model.x) < p:
        raise InputError(
            f"{idle} The others cannot tell apart the terms {terms}. Use fewer moderators, merge "
            f"categories, or fit {_BAYESIAN}.".strip()
        )
    if method == "ML" and k == p:
        raise InputError(
            f"{idle} That leaves {k}, and method='ML' needs at least {p + 1}. Use method='FE', or "
            f"{_BAYESIAN}."
        )
    if (runaway := model.runaway()).any():
        rows = np.zeros(len(compared), bool)
        rows[compared] = runaway
        raise InputError(
            f"The estimate is infinite for some of the terms {terms}: they set apart "
            f"{sample.studies.name_rows(rows)}, where a group has no events, or only events. Use "
            f"fewer moderators, merge categories, or fit {_BAYESIAN}."
        )


def _infinite(
    sample: Sample,
    counts: Counts,
    method: str,
    level: float,
    estimate: float,
    compared: Array,
    model: CountModel | None = None,
) -> InfiniteResult:
    scale, group = find_measure(counts.measure), int(estimate > 0)
    if len(counts.events) == 1:
        cause = f"{'everybody' if group else 'nobody'} had the event"
    elif not counts.events[group].any():
        cause = f"the {('first', 'second')[group]} group has no events in any study"
    else:
        cause = (
            f"in every study the {('first', 'second')[group]} group has no events, or the other "
            "has only events"
        )
    limit = "" if method == "FE" else f"For a confidence limit, use {_EXACT} with method='FE'. "
    return InfiniteResult(
        **_shared(sample, method, level, compared),
        tau2=np.nan if method == "ML" else 0.0,
        q=np.nan,
        i2=np.nan,
        log_likelihood=None if model is None else 0.0,
        notes=(
            f"The estimate of the {scale.analysed} is {('minus', 'plus')[group]} infinity, "
            f"because {cause}.",
            f"{limit}For a finite estimate, fit {_BAYESIAN}.",
        ),
        beta=np.array([estimate]),
        beta_covariance=np.array([[np.inf]]),
        model=model,
    )


def _shared(sample: Sample, method: str, level: float, compared: Array) -> dict[str, Any]:
    df = int(compared.sum()) - sample.x.shape[1] - 1 if method == "ML" else None
    given = {"method": method, "level": level, "sample": sample, "compared": compared}
    return given | {"test_df": None, "_prediction_df": df}


def _excess(q: float, df: int) -> float:
    return 100 * (1 - df / q) if q > df > 0 else 0.0


def _idle(sample: Sample, rows: Array, wholly: bool) -> tuple[str, ...]:
    if not rows.any():
        return ()
    effect = "say nothing about the effect" if wholly else "do not count towards Q"
    return (f"Studies with no events, or only events, {effect}: {sample.studies.name_rows(rows)}.",)


def _uninformative(counts: Counts) -> InputError:
    return InputError(
        "In every study nobody had the event, or everybody did, so the counts say nothing about "
        f"the {find_measure(counts.measure).reported}. Add studies that have events."
    )
