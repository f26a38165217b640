"""Conditions on rows, such as "year >= 2000 and design == 'RCT'".

A condition is parsed and then interpreted here, node by node. None of it is run as Python.
"""

import ast
import operator
import re
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmeta.data import cell_values, column_names, faults, limits
from bayesmeta.data.phrases import option
from bayesmeta.data.table import RawTable, as_text
from bayesmeta.util.errors import InputError, listing, suggest
from bayesmeta.util.types import Array

_EXAMPLE = "such as \"year >= 2000 and design == 'RCT'\", with backquotes around odd column names"
_TOKEN = re.compile(
    r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|`[^`]*`|[<>=!]=|&&?|\|\|?|%in%|[=!~]"""
    r"|\bis\.na\b|\bTRUE\b|\bFALSE\b|\s"
)
# R's and pandas' spellings.
_SPELLINGS = {"=": "==", "%in%": " in ", "is.na": "missing", "TRUE": "True", "FALSE": "False"}
_SPELLINGS |= {"&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not ", "~": " not "}
_OPERATORS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
}
_FUNCTIONS = {"abs": np.abs, "sqrt": np.sqrt, "log": np.log, "exp": np.exp}


def select(table: RawTable, condition: str) -> None:
    """Keep the rows that meet the condition."""
    earlier = len(table.record.notes)
    met, blank = _Reader(table, "where", condition).rows()
    if not met.any():
        problem = f"No row meets the condition {condition!r}. Correct {option('where')}."
        raise InputError(" ".join([problem, *table.record.notes[earlier:]]))
    table.record.note(f"Kept the {met.sum():,} of {len(table):,} rows where {condition}.")
    for column, mask in blank.items():
        if (lost := mask & ~met).any():
            table.record.note(
                f"Column {column!r} has no value in {table.name_rows(lost)}, which the condition "
                f"passed over. To keep such rows, add: or missing(`{column}`).",
                loud=True,
            )
    table.unselected += table.rows[~met].tolist()
    table.keep(met)


def to_reverse(table: RawTable, condition: str) -> Array:
    """The rows whose effects are to be reversed."""
    met, blank = _Reader(table, "reverse", condition).rows()
    for column, mask in blank.items():
        if (kept := mask & ~met).any():
            table.record.note(
                f"Column {column!r} has no value in {table.name_rows(kept)}, whose direction was "
                "therefore not reversed. Fill it in if that is wrong.",
                loud=True,
            )
    if not met.any():
        table.record.note(f"No effect was reversed: no row meets {condition!r}.", loud=True)
    return met


class _Column(NamedTuple):
    """A column, which is read as numbers, text or dates by what it is compared with."""

    name: str


class _Reader:
    def __init__(self, table: RawTable, name: str, condition: str) -> None:
        self._table, self._name, self._condition = table, name, condition
        self._quoted: dict[str, str] = {}
        self._blank: dict[str, Array] = {}

    def rows(self) -> tuple[Array, dict[str, Array]]:
        """The rows that meet the condition, and the gaps in the columns that it ranks by size."""
        text = self._condition
        limits.require(len(text), limits.FORMULA_CHARACTERS, "characters", "Shorten the condition.")
        try:
            tree = ast.parse(_TOKEN.sub(self._respelt, text).strip(), mode="eval")
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._error(f"Write a condition {_EXAMPLE}.") from None
        try:
            with np.errstate(all="ignore"):
                met = self._truth(tree.body)
        except (RecursionError, OverflowError):
            raise self._error("Write a simpler condition.") from None
        return np.broadcast_to(met, len(self._table)).copy(), self._blank

    def _respelt(self, token: re.Match[str]) -> str:
        if token[0].startswith("`"):
            self._quoted[name := f"_quoted_{len(self._quoted)}"] = token[0][1:-1]
            return f" {name} "
        return " " if token[0].isspace() else _SPELLINGS.get(token[0], token[0])

    def _error(self, advice: str) -> InputError:
        return InputError(f"{option(self._name)} cannot use {self._condition!r}. {advice}")

    def _truth(self, node: ast.expr) -> Any:
        match node:
            case ast.BoolOp(op, values):
                join = np.logical_and if isinstance(op, ast.And) else np.logical_or
                return reduce(join, map(self._truth, values))
            case ast.UnaryOp(ast.Not(), operand):
                return np.logical_not(self._truth(operand))
            case ast.Compare(left, ops, rights):
                links = map(self._compare, [left, *rights], ops, rights)
                return reduce(np.logical_and, links)
            case ast.Call(ast.Name("missing"), [ast.Name() as column], []):
                name = self._column(column).name
                self._blank[name] = np.zeros(len(self._table), bool)
                return np.isin(self._table.text(name), list(cell_values.MISSING))
            case ast.Constant(bool(value)):
                return value
            case ast.Name():
                return self._flags(self._column(node).name)
        self._value(node)  # Whatever is not allowed at all is named there.
        raise self._error(f"Write a comparison, {_EXAMPLE}.")

    def _flags(self, column: str) -> Array:
        cells = np.array([cell.lower() for cell in self._table.text(column)])
        yes = np.isin(cells, ["true", "yes", "1"])
        if not (yes | np.isin(cells, ["false", "no", "0", "", "na"])).all():
            raise self._error(
                f"Column {column!r} holds more than yes and no, so compare it with a value."
            )
        return yes

    def _compare(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> Any:
        if isinstance(op, ast.NotEq | ast.NotIn):
            opposite = ast.Eq() if isinstance(op, ast.NotEq) else ast.In()
            return np.logical_not(self._compare(left, opposite, right))
        if isinstance(op, ast.In):
            matches = (self._compare(left, ast.Eq(), item) for item in self._items(right))
            return reduce(np.logical_or, matches, False)
        if type(op) not in _OPERATORS:
            raise self._error("Compare with == or !=, and find gaps with missing(column).")
        sides = self._value(left), self._value(right)
        compare, ranked = _OPERATORS[type(op)], not isinstance(op, ast.Eq)
        if any(isinstance(s, _Column) and self._kind(s) == "M" for s in sides):
            return compare(*map(self._dates, sides))
        if any(isinstance(side, bool) for side in sides):
            return compare(*(self._flags(s.name) if isinstance(s, _Column) else s for s in sides))
        wordy = [isinstance(s, _Column) and self._kind(s) not in "iuf" for s in sides]
        if any(isinstance(side, str) for side in sides) or (all(wordy) and not ranked):
            return self._compare_text(sides, compare, ranked)
        return compare(*(self._numbers(side, strict=ranked) for side in sides))

    def _items(self, node: ast.expr) -> list[ast.expr]:
        match node:
            case ast.List(items) | ast.Tuple(items) | ast.Set(items):
                return items
            case ast.Call(ast.Name("c"), items, []):
                return items
            case ast.Constant():
                return [node]
        raise self._error("After in, list the values, as in design in ['RCT', 'cohort'].")

    def _compare_text(
        self, sides: tuple[Any, Any], compare: Callable[[Any, Any], Any], ranked: bool
    ) -> Any:
        if not all(isinstance(side, str | _Column) for side in sides):
            raise self._error("It compares a number with text.")
        if ranked:  # Only dates have an order that text can spell.
            return compare(*map(self._dates, sides))
        columns = [side.name for side in sides if isinstance(side, _Column)]
        texts = [[s] if isinstance(s, str) else self._table.text(s.name) for s in sides]
        met = compare(*(np.array(cell_values.tidy_all(cells), dtype=object) for cells in texts))
        if len(columns) == 1 and not met.any():
            value = next(side for side in sides if isinstance(side, str))
            hint = suggest(value, dict.fromkeys(filter(None, self._table.text(columns[0]))))
            absent = f"Column {columns[0]!r} never holds {value!r}. {hint}"
            self._table.record.note(absent, loud=True)
        return met

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(str() | bool() as value):
                return value
            case ast.Constant(int() | float() as value):
                return np.float64(value)
            case ast.Name():
                return self._column(node)
            case ast.UnaryOp(ast.USub(), operand):
                return -self._numbers(self._value(operand))
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](*(self._numbers(self._value(n)) for n in (left, right)))
            case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
                return _FUNCTIONS[name](self._numbers(self._value(argument)))
        raise self._error(
            "A condition may hold only columns, numbers, quoted text, arithmetic, comparisons, "
            f"in, and, or, not and the functions {listing([*_FUNCTIONS, 'missing'])}. Put "
            "backquotes around a column name that has a point or another sign."
        )

    def _column(self, node: ast.Name) -> _Column:
        try:
            name = self._quoted.get(node.id, node.id)
            return _Column(column_names.resolve(name, self._table.columns))
        except InputError as error:
            raise self._error(f"{error} Text needs quotes, as in design == 'RCT'.") from None

    def _kind(self, column: _Column) -> str:
        return str(self._table.columns[column.name].dtype.kind)

    def _numbers(self, value: Any, *, strict: bool = True) -> Any:
        """Unless ``strict``, a cell that is no number simply equals none."""
        if isinstance(value, str):
            raise self._error("Text cannot take part in arithmetic.")
        if not isinstance(value, _Column):
            return np.asarray(value, dtype=float)
        if self._kind(value) == "b":
            return self._flags(value.name).astype(float)
        trial = self._table.scratch()
        numbers = trial.numbers(value.name)
        if trial.faults and np.isnan(numbers).all():
            held = list(dict.fromkeys(filter(None, self._table.text(value.name))))
            raise self._error(
                f"Column {value.name!r} holds text or labels, not numbers. Compare it with one of "
                f"them, in quotes: {listing(map(repr, held))}."
            )
        if trial.faults and strict:
            raise self._error(str(faults.error(trial, drop=False)).partition(" To go on")[0])
        if strict:
            self._blank.setdefault(value.name, np.isnan(numbers))
        return numbers

    def _dates(self, value: Any) -> Any:
        cells = self._table.columns[value.name] if isinstance(value, _Column) else [value]
        is_date = isinstance(value, _Column) and self._kind(value) == "M"
        is_text = isinstance(value, str) or (
            isinstance(value, _Column) and self._kind(value) not in "iuf"
        )
        try:
            if is_date or is_text:
                dates = pd.to_datetime(cells if is_date else as_text(cells), format="ISO8601")
                if isinstance(value, _Column):
                    self._blank.setdefault(value.name, np.asarray(pd.isna(dates)))
                return pd.DatetimeIndex(dates).tz_localize(None).to_numpy()
        except ValueError:
            pass
        raise self._error(
            "Numbers take no quotes, dates are written as '2020-12-31', and other text can only "
            "be compared with ==, != or in."
        )
