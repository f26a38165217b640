"""Design matrices: moderators as numeric columns, in their own units and standardised."""

import math
import re
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesmeta.data import cell_values, limits
from bayesmeta.data.formula import FUNCTIONS, Moderators, formula_text, parse, uses
from bayesmeta.data.studies import Studies
from bayesmeta.data.table import as_text
from bayesmeta.util import validate
from bayesmeta.util.errors import InputError, listing, suggest, warn
from bayesmeta.util.types import Array


@dataclass(frozen=True)
class Design:
    """The slope columns of a formula. The intercept is implied."""

    formula: str
    terms: list[str]
    raw: Array  # (studies, terms), in the columns' own units
    center: Array
    scale: Array  # standard deviations, ddof = 1
    data: pd.DataFrame | None = None  # the columns that the formula names
    spec: Any = None  # formulaic's record of levels and transforms
    #: For a formula such as ``0 + group``: its own columns, which span the intercept.
    as_written: pd.DataFrame | None = None

    @property
    def standardised(self) -> Array:
        return np.asarray((self.raw - self.center) / self.scale)

    @property
    def columns(self) -> list[str]:
        return [] if self.data is None else list(self.data.columns)

    def take(self, rows: Array) -> "Design":
        """Some rows, still centred and scaled as all of them were."""
        return replace(self, raw=self.raw[rows])

    def at(self, values: Mapping[str, Any]) -> Array:
        """The standardised row with some columns set and the others averaged over the studies."""
        if self.data is None or values.keys().isdisjoint(self.columns):
            return np.zeros(len(self.terms))
        if (key := repr(dict(values))) not in self._averages:
            self._averages[key] = self.rows(values).mean(axis=0)
        return self._averages[key].copy()

    @cached_property
    def _averages(self) -> dict[str, Array]:
        """What `at` has found: formulaic takes milliseconds, and questions ask again and again."""
        return {}

    def rows(self, values: Mapping[str, Any]) -> Array:
        """Every study's standardised row with some columns set, those that `take` left out too."""
        chosen = {name: value for name, value in values.items() if name in self.columns}
        if self.data is None or (not chosen and len(self.data) == len(self.raw)):
            return self.standardised
        data = self.data.copy()
        for name, value in chosen.items():
            data[name] = _constant(data[name], name, value)
        try:
            rows = evaluate(self.spec, data).to_numpy(dtype=float)[:, 1:]
        except InputError as error:
            raise InputError(f"at={chosen!r} does not suit the moderators. {error}") from None
        if not np.isfinite(rows).all():
            raise InputError(f"The formula {self.formula!r} has no finite value at {chosen!r}.")
        return np.asarray((rows - self.center) / self.scale)

    def collinear(self) -> list[str]:
        """Terms that take part in an exact linear dependence, with each other or the intercept."""
        involved = np.abs(self._blind_spots()).sum(axis=1) > 1e-6
        return [term for term, flag in zip(self.terms, involved, strict=True) if flag]

    def can_estimate(self, rows: Array) -> bool:
        """Whether the studies show these sums of the standardised slopes, without any prior."""
        sizes = np.linalg.norm(rows, axis=1, keepdims=True)
        return bool((np.abs(rows @ self._blind_spots()) <= 1e-6 * sizes + 1e-12).all())

    def _blind_spots(self) -> Array:
        """As columns, the changes in the standardised slopes that change no study's mean."""
        if len(self.terms) < 2:
            return np.empty((len(self.terms), 0))
        x = self.standardised
        values, vectors = np.linalg.eigh(x.T @ x)
        return np.asarray(vectors[:, values < 1e-12 * values[-1]])


def formula_columns(moderators: Moderators, columns: Collection[str] = ()) -> list[str]:
    """Those of a table's ``columns`` that the moderators need, to leave out incomplete rows."""
    text = formula_text(moderators, columns)
    return [] if text == "1" else parse(text)[1]


def build_design(studies: Studies, moderators: Moderators) -> Design:
    """The design of studies that are complete in `formula_columns`."""
    text = formula_text(moderators, studies.indexed.columns)
    formula, columns = (["1"], []) if text == "1" else parse(text)
    written = None if "1" in map(str, formula) else formula
    if not columns:
        if written is not None:
            raise InputError(_through_the_origin(text))
        return Design("1", [], np.empty((len(studies), 0)), np.empty(0), np.empty(0))
    coded = {name for term in formula for factor in term.factors for name in uses(factor)[1]}
    data = pd.DataFrame({name: _moderator(studies, name, name in coded) for name in columns})
    _require_small(formula, data)
    formula = formula if written is None else parse(f"{text} + 1")[0]
    matrix = evaluate(formula, data.reset_index(drop=True))
    terms, raw = list(matrix.columns[1:]), matrix.to_numpy(dtype=float)[:, 1:]
    for term, values in zip(terms, raw.T, strict=True):
        if (bad := ~np.isfinite(values)).any():
            raise InputError(
                f"The moderator {term!r} is not finite in {studies.name_rows(bad)}. "
                "Correct the values, or leave missing ones blank."
            )
    if constant := [t for t, values in zip(terms, raw.T, strict=True) if np.ptp(values) == 0]:
        raise InputError(
            f"These terms are the same in every study, so they can explain nothing: "
            f"{listing(constant)}. Remove them, or merge categories that never occur together."
        )
    spread = raw.std(axis=0, ddof=1)
    own = None if written is None else _spanning(text, evaluate(written, data), len(terms))
    return Design(text, terms, raw, raw.mean(axis=0), spread, data, matrix.model_spec, own)


def _spanning(text: str, matrix: Any, slopes: int) -> pd.DataFrame:
    """The columns of a formula without an intercept, if adding one leaves the model as it is."""
    x = matrix.to_numpy(dtype=float)
    if x.shape[1] > slopes:  # The intercept took the place of a category.
        return pd.DataFrame(x, columns=list(matrix.columns))
    if np.allclose(x @ np.linalg.lstsq(x, np.ones(len(x)), rcond=None)[0], 1, rtol=0, atol=1e-9):
        raise InputError(
            f"The columns of {text!r} add up to an intercept. Give the categories in one column, "
            "or remove '0' or '- 1' and one of the columns, which is the same model."
        )
    raise InputError(_through_the_origin(text))


def _through_the_origin(text: str) -> str:
    return (
        f"Without an intercept, {text!r} would force the effect to be exactly 0 where the "
        "moderators are 0, which no model here does. Remove '0' or '- 1'; if the numbers stand "
        "for categories, write them as in '0 + C(grade)'."
    )


def _moderator(studies: Studies, name: str, coded: bool) -> pd.Series:
    """A column as numbers or categories; ``coded`` says that the formula has it inside C()."""
    column = studies.column(name)
    if column.nunique() == 1:
        raise InputError(f"The moderator {name!r} is the same in every study. Remove it.")
    if column.dtype.kind in "mM":
        raise InputError(f"The moderator {name!r} holds dates. Give numbers, such as the year.")
    if column.dtype.kind in "biuf":
        # Whole numbers name categories better, but they overflow silently in arithmetic.
        exact = coded or column.dtype.kind == "b"
        return column.astype(getattr(column.dtype, "numpy_dtype", column.dtype) if exact else float)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    cells = as_text(column)
    numbers = pd.Series(cell_values.numbers(cells)[0], index=column.index)
    if not coded and numbers.notna().all():
        return numbers
    if not coded and numbers.notna().mean() > 0.5 and numbers.nunique() > 2:
        raise InputError(
            f"The moderator {name!r} is a number except in {studies.name_rows(numbers.isna())}. "
            f"Correct those cells or leave them blank; for categories, write C({name})."
        )
    if pair := cell_values.near_duplicates(dict.fromkeys(cells)):
        warn(f"The moderator {name!r} has both {pair[0]!r} and {pair[1]!r} as categories.")
    return pd.Series(cells, index=column.index).astype("category")


def _require_small(formula: Any, data: pd.DataFrame) -> None:
    """Bound the design's size before it is built: every category makes a column."""

    def width(factor: Any) -> int:
        columns, coded, degree = uses(factor)
        if factor.eval_method.value == "lookup" and data[factor.expr].dtype.kind == "O":
            coded = columns
        elif not coded and not re.search("[<>=]", factor.expr):
            coded = [name for name in columns if data[name].dtype.kind == "O"]
        two_valued = re.fullmatch(r"C\([^()]*[<>=][^()]*\)", factor.expr)
        return degree * (2 if two_valued else math.prod(data[c].nunique() for c in set(coded)))

    total = sum(math.prod(map(width, term.factors)) for term in formula if str(term) != "1")
    remedy = "Merge categories or drop interactions; a column of identifiers suits cluster=."
    limits.require(total, limits.TERMS, "terms in the formula, counting categories", remedy)
    limits.require(total * len(data), limits.DESIGN_CELLS, "studies times terms", remedy)


def _constant(column: pd.Series, name: str, value: Any) -> Any:
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return value if isinstance(value, bool | np.bool_) else validate.number(name, value)
    levels = column.cat.categories
    if value not in list(levels):
        raise InputError(f"{name!r} has no category {value!r}. {suggest(value, levels)}")
    return pd.Categorical([value] * len(column), categories=levels)


def evaluate(formula: Any, data: pd.DataFrame) -> Any:
    """The model matrix of a formula that `parse` has checked, or of its terms."""
    import formulaic

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
        try:
            return formulaic.model_matrix(formula, data, context=FUNCTIONS, na_action="ignore")
        except Exception as error:  # Whatever a transform raises on unsuitable columns.
            raise InputError(f"The moderators cannot be computed: {error}") from None
