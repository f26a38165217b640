"""Checks that an estimator can use the studies, and the arrays that it works on."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmeta.data.design import Design, build_design, formula_columns
from bayesmeta.data.formula import Moderators
from bayesmeta.data.read import as_studies
from bayesmeta.data.studies import Studies
from bayesmeta.util.errors import InputError, listing
from bayesmeta.util.types import Array

#: Weighted least squares loses about one digit for each factor of ten between the weights.
_WIDEST_RATIO = 1e12


@dataclass(frozen=True)
class Sample:
    """Complete studies with their design."""

    studies: Studies
    design: Design
    y: Array
    v: Array
    x: Array  # (studies, coefficients): ones, then the standardised moderators

    @property
    def df(self) -> int:
        """Residual degrees of freedom."""
        return int(self.x.shape[0] - self.x.shape[1])


def independent(source: Any, caller: str) -> Studies:
    """Studies whose sampling errors are uncorrelated."""
    studies = as_studies(source)
    if studies.has_covariance:
        raise InputError(
            f"{caller}() needs independent sampling errors, but these studies have a sampling "
            "covariance. Use multilevel(), which takes it into account."
        )
    return studies


def prepare(studies: Studies, moderators: Moderators, *, spare: int, user: str) -> Sample:
    """Require ``spare`` more studies than coefficients. ``user`` names the caller in errors."""
    if columns := formula_columns(moderators, studies.indexed.columns):
        studies = studies.complete(columns)
    design = build_design(studies, moderators)
    size = 1 + len(design.terms)
    if len(studies) < size + spare:
        terms = f" with the terms {listing(design.terms)}" if design.terms else ""
        remedy = "Use fewer moderators" if design.terms else "Add studies"
        raise InputError(
            f"{user}{terms} needs at least {size + spare} studies; got {len(studies)}. "
            f"{remedy}, or fit a Bayesian model, whose priors make up for few studies."
        )
    if collinear := design.collinear():
        raise InputError(
            f"These terms are collinear, so their slopes cannot be told apart: "
            f"{listing(collinear)}. Remove one of them, or merge categories."
        )
    v = studies.v
    if v.max() > _WIDEST_RATIO * v.min() and (tiny := v * _WIDEST_RATIO < np.median(v)).any():
        raise InputError(
            f"The variance in {studies.name_rows(tiny)} is over 10¹² times smaller than the "
            "median one, too small to weight accurately. Check it, or leave the study out."
        )
    x = np.column_stack([np.ones(len(v)), design.standardised])
    return Sample(studies, design, studies.y, v, x)
