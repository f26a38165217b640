"""Pooling through a publication filter: the step-function selection model of Vevea and Hedges."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from bayesmeta import publication
from bayesmeta.answers.subgroup_wording import evidence
from bayesmeta.answers.subgroups import Omnibus
from bayesmeta.data.categories import Categories
from bayesmeta.data.formula import Moderators
from bayesmeta.data.studies import Studies
from bayesmeta.frequentist import phrases
from bayesmeta.frequentist import tau2 as _tau2
from bayesmeta.frequentist.filter_likelihood import FilterModel, NoMaximumError, Point, covariance
from bayesmeta.frequentist.inputs import Sample, prepare
from bayesmeta.frequentist.pooling import PoolResult, boundary_note, rivals_note
from bayesmeta.publication import PublicationBias
from bayesmeta.util.display import Part, rounded
from bayesmeta.util.errors import InputError, enumerated
from bayesmeta.util.types import Array

_BAYESIAN = "a Bayesian model with bias=, whose prior keeps the weights finite"
#: An interval with fewer studies gets a note.
_FEW = 3


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FilteredResult(PoolResult):
    """The filter acts on the estimate alone, so given that, a true effect shrinks as usual."""

    bias: PublicationBias
    model: FilterModel
    best: Point
    #: The standard errors of the log weights in ``best.theta``.
    log_weight_se: Array
    #: The likelihood ratio test against no filter, and the mean of that simpler model.
    filter_test: Omnibus
    unfiltered_mu: float

    @property
    def publication(self) -> pd.DataFrame:
        counts = self.bias.counts(self.studies)[1:]
        logs, errors = np.full(len(counts), -np.inf), np.full(len(counts), np.nan)
        logs[counts > 0], errors[counts > 0] = self.best.theta[len(self.beta) :], self.log_weight_se
        margin = self.critical() * errors
        with np.errstate(over="ignore"):
            columns = {
                "k": counts,
                "estimate": np.exp(logs),
                "se": np.exp(logs) * errors,
                "lower": np.exp(logs - margin),
                "upper": np.exp(logs + margin),
            }
        table = pd.DataFrame(columns, pd.Index(self.bias.labels[1:], name="interval"))
        table.attrs["test"] = self.filter_test.as_dict()
        return table

    @cached_property
    def tau2_ci(self) -> tuple[float, float] | None:
        return None if self.is_fixed else self.model.interval(self.best, self.level)

    @property
    def q_df(self) -> int:
        return 0

    @property
    def q_p(self) -> float:
        return np.nan

    def require_separable(self, groups: Categories) -> None:
        raise InputError(
            "separate_tau=True cannot go with bias=, because the categories share one filter. "
            "Leave it out, or pool each studies.subset() alone, with a filter of its own."
        )

    def alone(self, rows: Array) -> PoolResult:
        return pool_filtered(self.studies.take(rows), self.bias, self.method, None, self.level)

    def caveats(self, separate: bool) -> tuple[str, ...]:
        return ("These are the effects before the publication filter, which all categories share.",)

    def _title(self) -> str:
        kind = "Fixed-effect" if self.is_fixed else "Random-effects"
        described = self.bias.description(self.studies.measure)
        return f"{kind} model, by maximum likelihood, with {described}"

    def _variance_lines(self) -> list[str]:
        if self.tau2_ci is None:
            return []
        line = phrases.profile_line(self.tau2, self.tau2_ci, self.level)
        return [f"{line}; I² = {self.i2:.1f}%"]

    def _parts(self) -> list[Part]:
        parts, measure = super()._parts(), self.studies.measure
        own = len(parts) - len(self.notes)
        caption = (
            "The numbers above are of true effects before the filter. Without a filter the mean is "
            f"{phrases.value(self.unfiltered_mu, measure)}. Below is each interval's chance of "
            f"being published, relative to that of {self.bias.labels[0]} (k = "
            f"{self.model.counts[0]:,}), with its {phrases.as_level(self.level)} CI."
        )
        test = f"Likelihood ratio test against no filter: {evidence(self.filter_test)}"
        table = self.publication.rename_axis(None)
        return [*parts[:own], caption, table, f"{test}\n{self._verdict()}", *parts[own:]]

    def _verdict(self) -> str:
        if not self.filter_test.is_clear(self.level):
            return "There is no clear sign of a filter, which does not rule one out."
        weights = self.publication["estimate"]
        if (weights < 1).all():
            found = f"a filter that favours {self.bias.favoured(self.studies.measure)}"
        elif (weights > 1).all():
            found = "a filter, but of the opposite kind, since the weights are above 1"
        else:
            found = "a filter, but not simply of the kind assumed, since a weight is above 1"
        rival = "Heterogeneity" if self.is_fixed else "True effects that are not normal"
        return f"There is a sign of {found}. {rival} can give the same sign."


def pool_filtered(
    studies: Studies, bias: PublicationBias, method: str, moderators: Moderators, level: float
) -> FilteredResult:
    """``method`` is ``"ML"`` or ``"FE"``."""
    bias, fixed = publication.checked(bias, studies), method == "FE"
    user = f"method={method!r} with this bias="
    sample = prepare(studies, moderators, spare=len(bias.cuts) + (not fixed), user=user)
    y, v, x, p = sample.y, sample.v, sample.x, sample.x.shape[1]
    if not bias.counts(sample.studies)[0]:
        cause = publication.note_on_intervals(bias, sample.studies, "have no finite estimate")
        raise InputError(f"{cause} Use a larger first cut, or fit {_BAYESIAN}.")
    model = FilterModel(y, v, x, bias)
    try:
        best, *rivals = [model.given(0.0)] if fixed else model.peaks()
        spread = covariance(best)
    except NoMaximumError:
        raise _no_maximum(sample, bias, fixed) from None
    plain = _tau2.estimate(y, v, x, method).tau2
    ratio = max(2 * (best.value - _tau2.log_likelihood(y, v, x, plain, restricted=False)), 0.0)
    share = np.nan if fixed else best.tau2 / (best.tau2 + _tau2.typical_variance(y, v, x))
    return FilteredResult(
        method=method,
        level=level,
        tau2=float(best.tau2),
        q=np.nan,
        i2=float(100 * share),
        log_likelihood=best.value,
        notes=(
            *_interval_notes(sample.studies, bias),
            *([] if fixed else _tau2_notes(model, best, rivals, level)),
        ),
        sample=sample,
        beta=best.theta[:p],
        beta_covariance=spread[:p, :p],
        test_df=None,
        _prediction_df=None if fixed else sample.df - 1,
        bias=bias,
        model=model,
        best=best,
        log_weight_se=np.sqrt(np.diag(spread)[p:]),
        filter_test=Omnibus(float(special.chdtrc(len(bias.cuts), ratio)), len(bias.cuts), ratio),
        unfiltered_mu=float(_tau2.weighted_fit(y, x, 1 / (v + plain))[0][0]),
    )


def _no_maximum(sample: Sample, bias: PublicationBias, fixed: bool) -> InputError:
    empty = publication.note_on_intervals(bias, sample.studies, "of empty intervals fall to 0")
    if bias.counts(sample.studies)[-1]:
        cause = "The likelihood with this filter has no maximum that can be computed."
        remedy = "Use method='ML'" if fixed else "Use fewer cuts or moderators"
        return InputError(f"{cause} {empty + ' ' if empty else ''}{remedy}, or fit {_BAYESIAN}.")
    return InputError(
        "The likelihood with this filter has no finite maximum: the studies look like the far "
        f"tail of a distribution whose mean could lie any distance away. {empty} Fit {_BAYESIAN}."
    )


def _interval_notes(studies: Studies, bias: PublicationBias) -> list[str]:
    counts = bias.counts(studies)
    notes = [publication.note_on_intervals(bias, studies, "of empty intervals are estimated as 0")]
    if not counts.all():
        notes.append(
            "A weight of 0 is on its boundary and has no standard error. The confidence intervals "
            "treat it as known, and the p-value of the test of the filter is rough."
        )
    if thin := [label for label, n in zip(bias.labels, counts, strict=True) if 0 < n < _FEW]:
        notes.append(
            f"Fewer than {_FEW} studies have {enumerated(thin)}, so the weights, the intervals "
            "and the test of the filter are rough."
        )
    return list(filter(None, notes))


def _tau2_notes(model: FilterModel, best: Point, rivals: list[Point], level: float) -> list[str]:
    notes = [] if best.tau2 else [boundary_note(empty=False)]
    if rivals:
        means = enumerated([rounded(point.theta[0]) for point in rivals])
        notes.append(f"{rivals_note([x.tau2 for x in rivals])} There the mean is {means}.")
    if model.scan[-1].value >= best.value - special.chdtri(1, 1 - level) / 2:
        notes.append(
            "The data do not bound τ², and with it the mean could lie any distance away, so the "
            f"mean's confidence interval is too short. Fit {_BAYESIAN}."
        )
    return notes
