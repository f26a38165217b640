"""Small-study effects: do less precise studies report different effects?"""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from bayesmeta.data import places
from bayesmeta.data.measures import find_measure
from bayesmeta.results import marginals
from bayesmeta.results.questions import checks, quantities, scope
from bayesmeta.results.questions.numbers import Interval
from bayesmeta.results.questions.precision import chance_of
from bayesmeta.results.questions.verdicts import ENOUGH_FOR_A_FUNNEL
from bayesmeta.util.errors import InputError, without_input_warnings
from bayesmeta.util.types import INTERVAL
from bayesmeta.util.validate import tails

if TYPE_CHECKING:
    from bayesmeta.results.fit import Fit

_COLUMNS = [*INTERVAL, "slope", "slope_se", "p", "p_positive", "mcci", "slope_mcci", "p_mcci"]
_SE, _VARIANCE = "sqrt(vi)", "vi"


def small_study_effects(fit: "Fit", level: float) -> checks.SmallStudies:
    from bayesmeta.frequentist import asymmetry

    _require_testable(fit)
    y, v, x = fit.studies.y, fit.studies.v, fit.model.design.standardised
    rows = {
        checks.WEIGHTED_EGGER: asymmetry.regression(y, v, 1, x, level)._asdict(),
        checks.RANDOM_EGGER: _random_effects_egger(fit, level),
    }
    unconverged = []
    for name, term in (checks.PET, _SE), (checks.PEESE, _VARIANCE):
        refit = fit.refit(fit.model.with_term(term), 0)
        refit.warn(f"The model with {term} as a moderator")
        rows[name] = _adjusted(refit, term, level)
        unconverged += [] if refit.converged else [name]
    rows[checks.WEIGHTED_PEESE] = asymmetry.regression(y, v, 2, x, level)._asdict()
    takes_peese = None
    if find_measure(fit.studies.measure).null is not None:
        chosen = asymmetry.pet_peese(y, v, x, level)
        rows[checks.CONDITIONAL] = {name: getattr(chosen, name) for name in INTERVAL}
        takes_peese = chosen.power == 2
    table = pd.DataFrame.from_dict(rows, "index").reindex(index=list(rows), columns=_COLUMNS)
    pooled, family = marginals.overall_mean(fit), fit.model.count_family()
    return checks.SmallStudies(
        measure=fit.studies.measure,
        units=scope.units(fit),
        condition=scope.overall(fit),
        rows=table.fillna(dict.fromkeys(_COLUMNS[-3:], 0.0)),
        level=level,
        pooled=pooled.mean,
        pooled_mcci=pooled.mcci,
        y=y,
        se=np.sqrt(v),
        unconverged=unconverged,
        rank_test=asymmetry.rank_test(y, v, x),
        moderated=bool(fit.model.design.terms),
        takes_peese=takes_peese,
        filling=_filling(fit),
        sparse=family is not None and family.counts.mostly_small,
    )


def funnel_slope(fit: "Fit") -> tuple[float, float] | None:
    """The slope and p-value of the random-effects Egger test, where it applies and finds one."""
    directed = find_measure(fit.studies.measure).null is not None
    if not (directed and fit.model.is_independent()) or len(fit.studies) < ENOUGH_FOR_A_FUNNEL:
        return None
    try:
        _require_testable(fit)
        with without_input_warnings():
            found = _random_effects_egger(fit, 0.95)
    except InputError:
        return None
    return (found["slope"], found["p"]) if found["p"] < 0.05 else None


def common_effect_apart(fit: "Fit") -> Interval | None:
    """The fixed-effect estimate from the counts, if its interval and the fit's do not overlap.

    It shows that large and small studies disagree where sparse counts spoil Egger's test.
    """
    from bayesmeta.frequentist import pool

    family, directed = fit.model.count_family(), find_measure(fit.studies.measure).null is not None
    plain = fit.model.is_independent() and not quantities.is_moderated(fit)
    if family is None or not (directed and plain and all(family.counts.bounds)):
        return None
    try:
        with without_input_warnings():
            common = pool(fit.studies, method="FE", likelihood="exact")
    except InputError:
        return None
    (lower, upper), own = common.ci, marginals.overall_mean(fit).interval()
    return Interval(common.mu, lower, upper) if lower > own.upper or upper < own.lower else None


def _require_testable(fit: "Fit") -> None:
    units, needed = scope.units(fit), len(fit.model.design.terms) + 3
    if units.k < needed:
        raise InputError(f"Testing small-study effects needs {units.count(needed)}; got {units.k}.")
    if (family := fit.model.count_family()) is not None and not all(family.counts.bounds):
        raise InputError("The counts do not bound the effect, so they cannot show a trend in it.")
    if np.ptp(fit.studies.v) <= 1e-9 * fit.studies.v.max():
        raise InputError(f"All {units.many} have the same standard error, so none is small.")
    if used := {"se", "sei", "vi"} & {name for x in fit.model.designs() for name in x.columns}:
        name = used.pop()
        raise InputError(f"The model has {name!r} as a moderator already. Use along({name!r}).")


def _filling(fit: "Fit") -> checks.Filling | None:
    from bayesmeta.frequentist import trim_and_fill

    if not scope.units(fit).separate or quantities.is_moderated(fit):
        return None
    found = trim_and_fill(fit.studies, method="REML" if quantities.effects_vary(fit) else "FE")
    y, v = found.filled.to_numpy().T
    return checks.Filling(found.side, y, np.sqrt(v), found.before.mu, found.mu)


def _random_effects_egger(fit: "Fit", level: float) -> dict[str, float]:
    from bayesmeta.frequentist import pool

    studies = fit.studies.without_covariance()
    result = pool(studies, moderators=f"{fit.model.design.formula} + {_SE}")
    row = np.r_[1.0, result.sample.design.at({"vi": 0.0})]
    limit, error = row @ result.beta, np.sqrt(row @ result.beta_covariance @ row)
    lower, upper = limit + error * special.ndtri(tails(level))
    term = result.coefficients.loc[_SE]
    slope = {"slope": term["estimate"], "slope_se": term["se"], "p": term["p"]}
    return {"estimate": limit, "lower": lower, "upper": upper, **slope}


def _adjusted(refit: "Fit", term: str, level: float) -> dict[str, float]:
    """In a fit that has this term: the mean if no study had sampling error, and the slope."""
    design = refit.model.design
    if marginals.has_moderated_weights(refit):
        limit = marginals.combination(refit, *places.of_studies(refit.model.designs(), {"vi": 0.0}))
    else:
        limit = marginals.mean_at(refit, {"vi": 0.0})
    slope = marginals.linear(refit, np.r_[0.0, np.equal(design.terms, term) / design.scale])
    rising = chance_of(refit, *slope.probability(0, np.inf))
    return limit.interval(level)._asdict() | {
        "slope": slope.mean,
        "slope_se": slope.sd,
        "p_positive": rising.share,
        "mcci": limit.mcci,
        "slope_mcci": slope.mcci,
        "p_mcci": rising.mcci,
    }
