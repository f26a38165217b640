"""What an analysis found: its fits, its tables, and its interpretation."""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesmeta.analysis import wording
from bayesmeta.analysis.interpretation import headline_model, interpret
from bayesmeta.answers.answer import Answer
from bayesmeta.data.measures import find_measure
from bayesmeta.data.studies import Studies
from bayesmeta.results.fit import Fit
from bayesmeta.results.storage import versions
from bayesmeta.util.display import Part, Printable, json_rows, rounded
from bayesmeta.util.files import usable_folder
from bayesmeta.util.interface import public


@public(
    "studies",
    "fits",
    "comparison",
    "cross_checks",
    "notes",
    "seed",
    "call",
    "headline",
    "reading",
    "sensitivity",
    "estimates",
    "to_dict",
    "write",
)
@dataclass(frozen=True, repr=False, eq=False)
class Analysis(Printable):
    """What `analyze` returns. It prints as a short report.

    Attributes
    ----------
    studies : Studies
        The rows that every model used.
    fits : dict of Fit
    comparison : DataFrame
        As `compare` gives it.
    cross_checks : dict
        Frequentist results by name: REML, the kernel density and the g-model.
    notes : tuple of str
        The audit's suspicions, and why anything was not fitted.
    seed, call
        What reproduces the analysis.
    """

    studies: Studies
    fits: dict[str, Fit]
    comparison: pd.DataFrame
    cross_checks: dict[str, Any]
    notes: tuple[str, ...]
    seed: int
    call: str

    @cached_property
    def headline(self) -> str:
        """The name of the model whose numbers the reading gives."""
        return headline_model(self.fits, self.comparison)

    @cached_property
    def reading(self) -> str:
        """The findings in plain words."""
        return "\n".join(filter(None, [*self.paragraphs, self.comparison.attrs["reading"]]))

    @cached_property
    def sensitivity(self) -> Answer:
        """`Fit.sensitivity` of the headline model, computed on first use."""
        return self.fits[self.headline].sensitivity()

    @property
    def estimates(self) -> pd.DataFrame:
        """Every fit's summary, by model and parameter."""
        tables = {name: fit.summary() for name, fit in self.fits.items()}
        return pd.concat(tables, names=["model", "parameter"])

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON, on the analysis scale. Missing numbers are None."""
        return {
            "k": len(self.studies),
            "measure": self.studies.measure,
            "headline": self.headline,
            "reading": self.reading,
            "comparison": json_rows(self.comparison.reset_index()),
            "models": {name: _model(fit) for name, fit in self.fits.items()},
            "cross_checks": json_rows(self.cross_check_table.reset_index()),
            "excluded": json_rows(self.studies.excluded),
            "notes": list(self.notes),
            "seed": self.seed,
            "call": self.call,
            "versions": versions(),
        }

    def write(self, out: str | os.PathLike[str]) -> Path:
        """Write the tables, figures and HTML report to a folder, and return the report's path."""
        from bayesmeta.analysis.report.folder import write_folder

        return write_folder(self, usable_folder(out))

    # The rest is internal: what the report builds on.

    @cached_property
    def paragraphs(self) -> list[str]:
        """What is said of the estimates and the shape, without the comparison's own paragraph."""
        return wording.paragraphs(interpret(self.fits, self.comparison, self.headline))

    @property
    def has_sensitivity(self) -> bool:
        """Whether `sensitivity` has been computed already."""
        return "sensitivity" in vars(self)

    @cached_property
    def cross_check_table(self) -> pd.DataFrame:
        columns = ["mu", "mu_lower", "mu_upper", "tau", "pred_lower", "pred_upper"]
        rows = {name: _cross_check(result) for name, result in self.cross_checks.items()}
        return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("method")

    def readable(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table's estimates as text, on the scale that people read."""
        back = find_measure(self.studies.measure).back

        def cells(*columns: str) -> list[list[str]]:
            values = back(table[list(columns)].to_numpy(float))
            return [[rounded(x) if np.isfinite(x) else "" for x in row] for row in values]

        pooled = [f"{m} ({a}, {b})" if a else m for m, a, b in cells("mu", "mu_lower", "mu_upper")]
        new = [f"({a}, {b})" if a else "" for a, b in cells("pred_lower", "pred_upper")]
        shown = {"pooled (95%)": pooled, "new study (95%)": new, "tau": table["tau"]}
        return pd.DataFrame(shown, table.index.rename(None))

    def _parts(self) -> list[Part]:
        scores = pd.DataFrame(self.comparison)[["dm", "elpd", "elpd_se"]].rename_axis(None)
        table = scores.rename(columns={"dm": "D(m)"}).join(self.readable(self.comparison))
        measure = find_measure(self.studies.measure)
        scale = f" Estimates are {measure.reported}s, but tau is on the {measure.analysed} scale."
        return [
            f"{self.studies.heading()}; seed {self.seed}",
            f"Bayesian models: smaller D(m) and larger leave-one-out elpd are better."
            f"{scale if measure.is_transformed else ''}",
            table.assign(modes=self.comparison["n_modes"]),
            "Frequentist cross-checks:" if self.cross_checks else "",
            self.readable(self.cross_check_table),
            self.reading,
            "\n".join(f"Note: {note}" for note in self.notes),
        ]


def _cross_check(result: Any) -> list[float]:
    if not hasattr(result, "mu"):  # the kernel density, which has no model of true effects
        density = result.predictive()
        return [density.mean, np.nan, np.nan, np.nan, *density.interval()]
    new = result.prediction_interval or (np.nan, np.nan)
    return [result.mu, *result.ci, np.sqrt(result.tau2), *new]


def _model(fit: Fit) -> dict[str, Any]:
    return {
        "model": fit.model.title(),
        "sampler": fit.sampler,
        "converged": fit.converged,
        "problems": list(fit.problems),
        "priors": {key: prior.record() for key, prior in fit.model.priors.items()},
        "summary": json_rows(fit.summary().rename_axis("parameter").reset_index()),
        "predictive": json_rows(fit.predictive().summary().to_frame().T)[0],
    }
