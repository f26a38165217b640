"""The check of publication bias as plain values, and as a table to be read."""

import math
from typing import Any

import pandas as pd

from bayesmeta.analysis import bias_wording
from bayesmeta.analysis.bias import BiasCheck, Twins, Unchecked
from bayesmeta.answers.phrases import reported_together
from bayesmeta.results.marginals import Marginal
from bayesmeta.util.display import json_rows


def as_dict(check: BiasCheck) -> dict[str, Any]:
    """On the analysis scale. A model that was not fitted is None."""
    return {
        "verdict": _text(check.verdict),
        "shape_or_filter": _text(check.cause),
        "not_checked": _text(check.main if isinstance(check.main, Unchecked) else None),
        "in_headline": check.reported,
        "main": _record(check.main),
        "mixture": _record(check.mixture),
    }


def _text(member: str | None) -> str | None:
    return None if member is None else str(member)


def _interval(x: Marginal) -> dict[str, Any]:
    return json_rows(pd.DataFrame([x.interval()._asdict() | {"mcci": x.mcci}]))[0]


def _record(twins: Twins | Unchecked | None) -> dict[str, Any] | None:
    if not isinstance(twins, Twins):
        return None
    log, mcci = twins.factor or (math.nan, math.nan)
    factor = json_rows(pd.DataFrame([{"log_bayes_factor": log, "log_bayes_factor_mcci": mcci}]))[0]
    return {
        "model": twins.filtered.model.title(),
        **twins.bias.record(),
        "counts": twins.bias.counts(twins.plain.studies).tolist(),
        **factor,
        "weights": {label: _interval(x) for label, x in twins.weights.items()},
        "with_filter": _interval(twins.mean),
        "without_filter": _interval(twins.plain_mean),
    }


def table(check: BiasCheck) -> pd.DataFrame:
    """A row for each model that was fitted with and without a filter."""
    rows = {}
    for twins in check.twins:
        name = twins.plain.model.about.name
        means = (
            "{} ({}, {})".format(
                *reported_together(twins.plain.studies.measure, x.interval(), x.mcci)
            )
            for x in (twins.plain_mean, twins.mean)
        )
        weights = ("{} ({}, {})".format(*bias_wording.weight(x)) for x in twins.weights.values())
        rows[name] = [*means, "; ".join(weights), bias_wording.factor(twins)]
    head = ["No filter (95%)", "With filter (95%)", "Weight (95%)", "Bayes factor"]
    return pd.DataFrame.from_dict(rows, "index", columns=head)
