"""Coverage with two to ten studies, with no heterogeneity, and with rare events."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import bayesmeta as bm
from bayesmeta.analysis.variant import choose_variant
from bayesmeta.batch.journal import Row
from bayesmeta.results.questions import quantities
from bayesmeta.util.errors import without_input_warnings
from bayesmeta.util.types import Array
from benchmarks.calibration.cochrane import variant_name
from benchmarks.calibration.harness import Study, Tables, fit, mean_and_error, percent

MEAN, CONTROL_RISK = -0.5, 0.02
_TWINS: dict[str, dict[str, Any]] = {"DL": {"method": "DL"}, "REML-KH": {"test": "knha"}}


def simulated(data: str, theta: Array, rng: np.random.Generator) -> bm.Studies:
    if data == "SMD":
        n = rng.integers(15, 100, len(theta))
        sds = np.sqrt(rng.chisquare(n - 1, (2, len(n))) / (n - 1))
        arms = {"m1i": rng.normal(theta, np.sqrt(2 / n)), "m2i": 0, "sd1i": sds[0], "sd2i": sds[1]}
        return bm.read_studies(pd.DataFrame({**arms, "n1i": n, "n2i": n}), measure="SMD")
    n = rng.integers(50, 300, len(theta))
    treated = rng.binomial(n, special.expit(special.logit(CONTROL_RISK) + theta))
    counts = {"ai": treated, "n1i": n, "ci": rng.binomial(n, CONTROL_RISK), "n2i": n}
    return bm.read_studies(pd.DataFrame(counts), measure="OR")


def replicate(cell: Row, number: int, rng: np.random.Generator) -> list[Row]:
    found: dict[str, Any] = {}
    with without_input_warnings():
        theta = MEAN + cell["tau"] * rng.standard_normal(int(cell["k"]))
        studies = simulated(cell["data"], theta, rng)
        for name, options in _TWINS.items():
            with suppress(bm.InputError):  # The Knapp-Hartung adjustment refuses equal effects.
                result = bm.frequentist.pool(studies, **options)
                found[name] = (result.mu, *result.ci), result.prediction_interval
        for likelihood in ["normal", *["exact"] * (studies.measure == "OR")]:
            for priors in (None, "published"):
                model = bm.TwoLevel(studies, likelihood=likelihood, priors=priors)
                pooled = quantities.pooled(fit(model, rng, draws=10, chains=1))
                found[f"{likelihood}, {priors or 'scaled'}"] = pooled.mean, pooled.new_study
        chosen = choose_variant(studies)
        if (name := variant_name(chosen)) not in found:
            model = bm.TwoLevel(studies, likelihood=chosen.likelihood, priors=chosen.priors)
            pooled = quantities.pooled(fit(model, rng, draws=10, chains=1))
    found["reported"] = found.get(name, (pooled.mean, pooled.new_study))
    return [{"method": name, **_judged(x[0], x[1], cell["tau"])} for name, x in found.items()]


def _judged(mean: Any, new: Any, tau: float) -> Row:
    estimate, lower, upper = mean
    row = {"error": estimate - MEAN, "covered": lower <= MEAN <= upper, "width": upper - lower}
    if new is not None and tau > 0:
        row["new_covered"] = np.diff(stats.norm.cdf(new, MEAN, tau))[0]
    return {name: float(value) for name, value in row.items()}


def report(rows: pd.DataFrame) -> Tables:
    def table(some: pd.DataFrame, column: str, show: Any) -> pd.DataFrame:
        cells = some.groupby(["data", "tau", "k", "method"])[column].agg(show)
        methods = [x for x in rows["method"].unique() if x != "reported"]
        return cells.unstack(fill_value="–")[[*methods, "reported"]]

    rare, bias = rows[rows["data"] != "SMD"], partial(mean_and_error, digits=2)
    tables = {
        "mean-coverage": table(rows, "covered", percent),
        "mean-width": table(rows, "width", lambda x: f"{x.median():.2f}"),
        "prediction-coverage": table(rows[rows["tau"] > 0], "new_covered", percent),
        "bias": table(rare[rare["k"] == rare["k"].max()], "error", bias),
    }
    return tables


CELLS: list[Row] = [
    {"data": data, "tau": tau, "k": k}
    for data in ("SMD", "rare OR")
    for tau in (0.0, 0.3, 0.8)
    for k in (2, 3, 4, 10)
]
STUDY = Study("few", CELLS, 300, replicate, report)
