"""Moderator formulas, parsed so that they can name columns and transforms but run no other code."""

import ast
import math
import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from bayesmeta.data import limits
from bayesmeta.util.errors import InputError, suggest

Moderators = str | Sequence[str] | None

#: Functions beyond those that formulaic supplies.
FUNCTIONS = {"sqrt": np.sqrt, "abs": np.abs}
_TRANSFORMS = (*FUNCTIONS, "log", "log2", "log10", "exp", "I", "C", "center", "scale", "poly")
_SIMPLIFY = "Use fewer moderators or interactions."
#: Quoted text, which is left alone, or words with only spaces between, which can only be a name.
_WORDS = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*"|(?<![\w.])([^\W\d][\w.]*(?: +[\w.]+)+)""")
_HARMLESS = (
    *(ast.Expression, ast.Load, ast.keyword, ast.UnaryOp, ast.UAdd, ast.USub, ast.BinOp),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.Compare, ast.cmpop),
)


def formula_text(moderators: Moderators, columns: Collection[str] = ()) -> str:
    """The right side of a formula; ``"1"`` for no moderators.

    Text that is the very name of one of ``columns``, such as "follow-up", means that column.
    """
    if moderators is None:
        return "1"
    if isinstance(moderators, str):
        text = moderators.strip().removeprefix("~").strip() or "1"
        if text != "1" and text in columns and not re.fullmatch(r"[^\W\d][\w.]*", text):
            return f"`{text}`"
        limits.require(len(text), limits.FORMULA_CHARACTERS, "characters in the formula", _SIMPLIFY)
        return _WORDS.sub(lambda found: f"`{found[1]}`" if found[1] else found[0], text)
    if not isinstance(moderators, Sequence) or not all(isinstance(m, str) for m in moderators):
        raise InputError(
            "moderators must be a formula such as 'age + dose', or a list of column names; "
            f"got {moderators!r}."
        )
    return " + ".join(m if m.isidentifier() else f"`{m}`" for m in moderators) or "1"


def parse(text: str) -> tuple[Any, list[str]]:
    """The checked formulaic formula, and the columns that it names."""
    import formulaic

    limits.require(len(text), limits.FORMULA_CHARACTERS, "characters in the formula", _SIMPLIFY)
    try:
        _count_terms(formulaic.parser.DefaultFormulaParser().get_ast(text))
        formula = formulaic.Formula(text)
    except InputError:
        raise
    except (RecursionError, MemoryError):
        raise InputError(f"The formula is nested too deeply. {_SIMPLIFY}") from None
    except Exception as error:  # Odd formulas trip formulaic in ways beyond its own errors.
        reason = str(error).partition("\n")[0]
        raise InputError(f"The formula {text!r} cannot be read: {reason}") from None
    if not isinstance(formula, formulaic.SimpleFormula):
        raise InputError(f"Give only the right side of the formula {text!r}, such as 'age + dose'.")
    columns = [name for term in formula for factor in term.factors for name in uses(factor)[0]]
    return formula, list(dict.fromkeys(columns))


def uses(factor: Any) -> tuple[list[str], list[str], int]:
    """A factor's columns, those of them inside C(), and the product of its polynomial degrees."""
    if factor.eval_method.value != "python":
        return [factor.expr] * (factor.eval_method.value == "lookup"), [], 1
    tree, quoted = _checked_tree(factor.expr)
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    inside = [n for call in calls if ast.unparse(call.func) == "C" for n in _variables(call)]
    degree = math.prod(_degree(call) for call in calls if ast.unparse(call.func) == "poly")
    return [quoted.get(n, n) for n in _variables(tree)], [quoted.get(n, n) for n in inside], degree


def _count_terms(root: Any) -> int:
    """An upper bound on a formula's terms, found before formulaic spends time expanding them."""
    total, pending = 0, [root]
    while pending:  # A long sum is a deep tree, so sums are walked without recursion.
        node = pending.pop()
        if not hasattr(node, "operator"):
            total += getattr(node, "token", "1") != "1"
        elif node.operator.symbol in ("**", "^"):
            total += _count_power(_count_terms(node.args[0]), str(node.args[1]))
        elif node.operator.symbol in (":", "*", "/", "in"):
            left, right = (max(_count_terms(argument), 1) for argument in node.args)
            total += left * right + (0 if node.operator.symbol == ":" else left + right)
        else:
            pending += node.args
        limits.require(total, limits.TERMS, "terms in the formula", _SIMPLIFY)
    return total


def _count_power(terms: int, power: str) -> int:
    if not power.isdecimal() or not 1 <= int(power[:9]) <= limits.INTERACTION_ORDER:
        raise InputError(
            f"In a formula, ** asks for interactions and takes a whole number from 1 to "
            f"{limits.INTERACTION_ORDER}. For a column's power, write I(dose**2)."
        )
    return sum(math.comb(terms, order) for order in range(1, int(power) + 1))


def _checked_tree(expression: str) -> tuple[ast.AST, dict[str, str]]:
    """The syntax tree of harmless Python, and the backquoted names that were replaced in it."""
    quoted = {f"_quoted_{i}": name for i, name in enumerate(re.findall("`([^`]*)`", expression))}
    names = iter(quoted)
    # A backquote inside a string, or the reverse, could hide code from this check.
    if quoted and (re.search("[\"'\\\\#]", "".join(quoted.values())) or "_quoted_" in expression):
        raise InputError(f"Rename the column in {expression!r}: it has a quote, # or backslash.")
    try:
        tree = ast.parse(re.sub("`[^`]*`", lambda _: next(names), expression), mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(f"The formula term {expression!r} cannot be read.") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) not in _TRANSFORMS:
            name = ast.unparse(node.func)
            raise InputError(f"A formula cannot call {name!r}. {suggest(name, _TRANSFORMS)}")
        if not _is_harmless(node):
            raise InputError(
                f"The formula term {expression!r} may hold only columns, numbers, arithmetic, "
                f"comparisons, powers of columns and the functions {', '.join(_TRANSFORMS)}."
            )
    return tree, quoted


def _is_harmless(node: ast.AST) -> bool:
    """Text may only be compared and a power needs a column, so no constant can grow huge."""
    if isinstance(node, ast.keyword) and node.arg not in ("degree", "raw"):
        return False
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow) and not _variables(node):
        return False
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.Constant) and not isinstance(child.value, int | float):
            is_text = isinstance(child.value, str) and "_quoted_" not in child.value
            if not (is_text and isinstance(node, ast.Compare)):
                return False
    return isinstance(node, (ast.Call, ast.Name, ast.Constant, *_HARMLESS))


def _variables(tree: ast.AST) -> list[str]:
    called = {node.func for node in ast.walk(tree) if isinstance(node, ast.Call)}
    return [node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and node not in called]


def _degree(call: ast.Call) -> int:
    given = [*call.args[1:2], *(word.value for word in call.keywords if word.arg == "degree")]
    degree = getattr(given[0], "value", None) if given else 1
    if type(degree) is not int or not 1 <= degree <= limits.POLYNOMIAL_DEGREE:
        raise InputError(
            f"The degree in {ast.unparse(call)} must be a whole number from 1 to "
            f"{limits.POLYNOMIAL_DEGREE}."
        )
    return degree
