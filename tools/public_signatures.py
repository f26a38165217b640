"""Keep tests/public_signatures.txt, the list of all that users are promised.

Each line is one promise. Running this adds new ones and never removes any, so that a change that
would break a user's program fails a test.
"""

import argparse
import dataclasses
import inspect
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from types import FunctionType
from typing import Any

import bayesmeta as bm
from bayesmeta.cli import parser
from bayesmeta.data.audit import Audit
from bayesmeta.results.dm import PredictiveError
from bayesmeta.results.loo import CrossValidation
from bayesmeta.results.questions.average_answer import BiasAverage
from bayesmeta.results.questions.map_prior import MapPrior
from bayesmeta.util.interface import is_public

LIST = Path(__file__).parents[1] / "tests" / "public_signatures.txt"
#: Public classes that no module exports.
RETURNED = Audit, PredictiveError, CrossValidation, MapPrior, BiasAverage


def current() -> set[str]:
    found = {line for name, value in exported() for line in _promises(name, value)}
    return found | set(_flags(parser()))


def exported() -> Iterator[tuple[str, Any]]:
    """Every public function, class and constant, by its name."""
    yield from ((cls.__name__, cls) for cls in RETURNED)
    for module in (bm, bm.datasets, bm.frequentist, bm.plot):
        yield from ((f"{module.__name__}.{x}", getattr(module, x)) for x in module.__all__)


def is_made_by_users(cls: type) -> bool:
    """The other classes come from functions, and their constructors are internal."""
    return hasattr(cls, "to_pymc") or cls in (bm.Prior, bm.PublicationBias)


def members(cls: type) -> dict[str, Any]:
    """The public methods and properties."""
    own = (base for base in cls.__mro__ if base.__module__.startswith("bayesmeta"))
    names = sorted({name for base in own for name in vars(base) if is_public(cls, name)})
    found = {name: inspect.getattr_static(cls, name) for name in names}
    kinds = FunctionType | property | cached_property
    return {name: value for name, value in found.items() if isinstance(value, kinds)}


def recorded() -> set[str]:
    return set(LIST.read_text(encoding="utf-8").splitlines())


def _promises(name: str, value: Any) -> Iterator[str]:
    if not inspect.isclass(value):
        yield from _parameters(name, value) if callable(value) else [name]
        return
    yield from _parameters(name, value) if is_made_by_users(value) else [name]
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    yield from (f"{name}.{field.name}" for field in fields if is_public(value, field.name))
    for member, attribute in members(value).items():
        whole = f"{name}.{member}"
        yield from _parameters(whole, attribute) if inspect.isfunction(attribute) else [whole]


def _parameters(name: str, function: Any) -> Iterator[str]:
    """One line has all the required parameters, so that adding to them breaks a promise too."""
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    required = [p.replace(annotation=p.empty) for p in parameters if p.default is p.empty]
    yield f"{name}{inspect.Signature(required)}"
    for position, p in enumerate(parameters, 1):
        if p.default is not p.empty:
            place = "keyword" if p.kind is p.KEYWORD_ONLY else f"argument {position}"
            yield f"{name}: {place} {p.name}={p.default!r}"


def _flags(command: argparse.ArgumentParser) -> Iterator[str]:
    for action in command._actions:  # noqa: SLF001 (argparse has no public list of them)
        if isinstance(action.choices, dict):
            yield from (line for sub in action.choices.values() for line in _flags(sub))
        else:
            yield from (f"{command.prog} {flag}" for flag in action.option_strings or [action.dest])


if __name__ == "__main__":
    LIST.write_text("\n".join(sorted(recorded() | current())) + "\n", encoding="utf-8")
