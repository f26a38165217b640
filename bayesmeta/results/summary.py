"""A fit's table of parameters, in full and as it is printed."""

from typing import TYPE_CHECKING

import pandas as pd

from bayesmeta.data.measures import find_measure
from bayesmeta.results import marginals
from bayesmeta.results.monte_carlo import half_width
from bayesmeta.util.display import rounded
from bayesmeta.util.validate import tails

if TYPE_CHECKING:
    from bayesmeta.results.fit import Fit

_POSTERIOR = ["mean", "sd", "lower", "median", "upper"]


def table(fit: "Fit", level: float) -> pd.DataFrame:
    errors = [half_width(draws) for draws in fit.scalars.values()]
    return _posterior(fit, level).assign(mcci=errors).join(fit.diagnostics)


def _posterior(fit: "Fit", level: float) -> pd.DataFrame:
    lower, upper = tails(level)
    found = {name: marginals.scalar(fit, name) for name in fit.scalars}
    rows = {name: (x.mean, x.sd, *x.quantile([lower, 0.5, upper])) for name, x in found.items()}
    return pd.DataFrame.from_dict(rows, "index", columns=_POSTERIOR)


def printed(fit: "Fit") -> pd.DataFrame:
    """Each row to the digits that its MCCI supports. An exact fit says nothing of its draws."""
    full = _posterior(fit, 0.95) if fit.nodes is not None else table(fit, 0.95)
    effects = ["mean", "lower", "median", "upper"]
    possible = find_measure(fit.studies.measure).bounds
    full.loc["mu", effects] = full.loc["mu", effects].clip(*possible)
    shown = full if fit.nodes is not None else _as_text(full)
    if shares := variance_shares(fit):
        shown = shown.assign(share=[shares.get(name, "") for name in shown.index])
    return shown if fit.model.design.terms else shown.drop("beta[Intercept]")


def variance_shares(fit: "Fit") -> dict[str, str]:
    """In a model of several groupings, the posterior mean of each level's share of tau²."""
    if not (names := list(filter(is_a_grouping, fit.model.priors))):
        return {}
    total = fit.scalars["tau"] ** 2
    return {x: f"{(fit.scalars[x] ** 2 / total).mean():.0%}" for x in (*names, "tau_within")}


def is_a_grouping(name: str) -> bool:
    """Whether it names one grouping's SD, as ``tau_group[paper]`` does."""
    return name.startswith("tau_group[")


def _as_text(full: pd.DataFrame) -> pd.DataFrame:
    columns = {
        name: [rounded(x, 4, error) for x, error in zip(full[name], full["mcci"], strict=True)]
        for name in _POSTERIOR
    }
    columns["mcci"] = [rounded(error, 2) for error in full["mcci"]]
    for name, style in (("ess", ",.0f"), ("r_hat", ".3f")):
        columns[name] = ["" if pd.isna(x) else format(x, style) for x in full[name]]
    return pd.DataFrame(columns, full.index)
