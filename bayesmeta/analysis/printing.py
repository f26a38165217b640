"""An analysis's tables as text: on the scale that people read, and to the digits that hold."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesmeta.answers.phrases import reported, reported_together
from bayesmeta.results import marginals, sentences
from bayesmeta.results.fit import Fit
from bayesmeta.results.questions import quantities
from bayesmeta.util.display import rounded

ESTIMATES = ["pooled (95%)", "new study (95%)", "tau"]


def models(fits: Mapping[str, Fit], comparison: pd.DataFrame) -> pd.DataFrame:
    """A row for each model of the comparison. A fixed-effect model predicts no range."""
    rows = {}
    for name, scores in comparison.iterrows():
        fit = fits[str(name)]
        found, tau = quantities.pooled(fit), marginals.tau(fit)
        error = scores["dm_mcci"] if fit.nodes is None else 0.0
        rows[f"{name}{' (NOT CONVERGED)' * (not fit.converged)}"] = [
            "{} ({}, {})".format(*reported_together(found.measure, found.mean, found.mcci)),
            "({}, {})".format(*sentences.limits(found)) if found.new_study else "",
            rounded(tau.median, error=tau.mcci),
            scores["n_modes"] if found.new_study else "",
            rounded(scores["dm"], 4, error),
            f"{scores['elpd']:z,.1f} ({scores['elpd_se']:,.1f})",
        ]
    return pd.DataFrame.from_dict(rows, "index", columns=[*ESTIMATES, "modes", "D(m)", "elpd (SE)"])


def cross_checks(table: pd.DataFrame, measure: str | None) -> pd.DataFrame:
    def span(lower: float, upper: float) -> str:
        return (
            "" if np.isnan(lower) else f"({reported(measure, lower)}, {reported(measure, upper)})"
        )

    rows = {
        name: [
            f"{reported(measure, mu)} {span(lower, upper)}".strip(),
            span(*new),
            "" if np.isnan(tau) else rounded(tau),
        ]
        for name, mu, lower, upper, tau, *new in table.itertuples()
    }
    return pd.DataFrame.from_dict(rows, "index", columns=ESTIMATES)
