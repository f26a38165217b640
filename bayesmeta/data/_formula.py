"""Moderator formulas, parsed so that they can name columns and transforms but run no other code."""

import ast
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesmeta._errors import InputError, suggest

Moderators = str | Sequence[str] | None

#: Functions beyond those that formulaic supplies.
FUNCTIONS = {"sqrt": np.sqrt, "abs": np.abs}
_TRANSFORMS = (*FUNCTIONS, "log", "log2", "log10", "exp", "I", "C", "center", "scale", "poly")
_HARMLESS = (
    *(ast.Expression, ast.Load, ast.keyword, ast.UnaryOp, ast.UAdd, ast.USub, ast.BinOp),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.Compare, ast.cmpop),
)


def formula_text(moderators: Moderators) -> str:
    """The right side of a formula; ``"1"`` for no moderators."""
    if moderators is None:
        return "1"
    if isinstance(moderators, str):
        return moderators.strip().removeprefix("~").strip() or "1"
    if not isinstance(moderators, Sequence) or not all(isinstance(m, str) for m in moderators):
        raise InputError(
            "moderators must be a formula such as 'age + dose', or a list of column names; "
            f"got {moderators!r}."
        )
    return " + ".join(m if m.isidentifier() else f"`{m}`" for m in moderators) or "1"


def parse(text: str) -> tuple[Any, list[str]]:
    """The checked formulaic formula, and the columns that it names."""
    import formulaic

    try:
        formula = formulaic.Formula(text)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"The formula {text!r} cannot be read: {reason}") from None
    if not isinstance(formula, formulaic.SimpleFormula):
        raise InputError(f"Give only the right side of the formula {text!r}, such as 'age + dose'.")
    if "1" not in map(str, formula):
        raise InputError(f"Every model has an intercept; remove '0' or '- 1' from {text!r}.")
    columns: list[str] = []
    for factor in (factor for term in formula for factor in term.factors):
        if factor.eval_method.value == "lookup":
            columns.append(factor.expr)
        elif factor.eval_method.value == "python":
            columns += _columns_in(factor.expr)
    return formula, list(dict.fromkeys(columns))


def _columns_in(expression: str) -> list[str]:
    quoted = {f"_quoted_{i}": name for i, name in enumerate(re.findall("`([^`]*)`", expression))}
    names = iter(quoted)
    try:
        tree = ast.parse(re.sub("`[^`]*`", lambda _: next(names), expression), mode="eval")
    except SyntaxError:
        raise InputError(f"The formula term {expression!r} cannot be read.") from None
    called = {node.func for node in ast.walk(tree) if isinstance(node, ast.Call)}
    for node in ast.walk(tree):
        if node in called and getattr(node, "id", None) not in _TRANSFORMS:
            name = ast.unparse(node)
            raise InputError(f"A formula cannot call {name!r}. {suggest(name, _TRANSFORMS)}")
        if not isinstance(node, (ast.Call, ast.Name, ast.Constant, *_HARMLESS)):
            raise InputError(
                f"The formula term {expression!r} may hold only columns, numbers, arithmetic, "
                f"comparisons and the functions {', '.join(_TRANSFORMS)}."
            )
    variables = [n for n in ast.walk(tree) if isinstance(n, ast.Name) and n not in called]
    return [quoted.get(node.id, node.id) for node in variables]
