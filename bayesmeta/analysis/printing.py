"""An analysis's tables as text: back-transformed, and rounded to their reliable digits."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayesmeta.answers.phrases import reported, reported_together
from bayesmeta.answers.subgroup_wording import differences
from bayesmeta.answers.subgroups import PREDICTION, contrast_measure
from bayesmeta.data.measures import Measure, find_measure
from bayesmeta.results import marginals, sentences
from bayesmeta.results.fit import Fit
from bayesmeta.results.questions import quantities
from bayesmeta.results.questions.precision import Chance
from bayesmeta.results.questions.term_wording import unbounded
from bayesmeta.results.questions.terms import Finding
from bayesmeta.util.display import rounded
from bayesmeta.util.types import INTERVAL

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


def terms(
    found: Sequence[Finding], measure: str | None, *, contrasts: bool = True
) -> list[tuple[str, pd.DataFrame]]:
    """The categories' means and contrasts, and all the slopes, each with its caption."""
    scale, contrast, tables = find_measure(measure), contrast_measure(measure), []
    for own in (x.analysed for x in found if "subgroups" in x.analysed):
        name = own["subgroups"].index.name
        how = "over" if contrast.is_ratio else "minus"
        caption = f"Contrasts of {name}: the {contrast.reported}, first named {how} second"
        tables.append((f"The {scale.reported} by {name}", _subgroups(own["subgroups"], measure)))
        if contrasts:
            tables.append((caption, _differences(own["contrasts"], contrast)))
    if slopes := [x.analysed["slopes"] for x in found if "slopes" in x.analysed]:
        caption = f"Slopes, as the {contrast.reported} for each unit"
        tables.append((caption, _differences(pd.concat(slopes), unbounded(contrast))))
    return tables


def _differences(rows: pd.DataFrame, scale: Measure) -> pd.DataFrame:
    cells = [
        [
            "{} ({}, {})".format(*differences(scale, row[INTERVAL], row["mcci"])),
            str(Chance(row["p_positive"], row["p_mcci"])),
        ]
        for _, row in rows.iterrows()
    ]
    head = ["Estimate (95%)", f"Chance above {scale.back(0.0):g}"]
    return pd.DataFrame(cells, rows.index.rename(None), head)


def _subgroups(means: pd.DataFrame, measure: str | None) -> pd.DataFrame:
    rows = []
    for _, row in means.iterrows():
        error, new = row["mcci"], row[PREDICTION].dropna()
        rows.append(
            [
                "{} ({}, {})".format(*reported_together(measure, row[INTERVAL], error)),
                "({}, {})".format(*reported_together(measure, new, error)) if len(new) else "",
                rounded(row["tau"], error=error),
            ]
        )
    table = means.filter(["k", "clusters"]).join(pd.DataFrame(rows, means.index, ESTIMATES))
    return table.rename_axis(None)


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
