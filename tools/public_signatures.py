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
    found = {line for cls in RETURNED for line in _promises(cls.__name__, cls)}
    for module in (bm, bm.datasets, bm.frequentist, bm.plot):
        for name in module.__all__:
            found |= set(_promises(f"{module.__name__}.{name}", getattr(module, name)))
    return found | set(_flags(parser()))


def recorded() -> set[str]:
    return set(LIST.read_text(encoding="utf-8").splitlines())


def _promises(name: str, value: Any) -> Iterator[str]:
    if not inspect.isclass(value):
        yield from _parameters(name, value) if callable(value) else [name]
        return
    made_by_users = hasattr(value, "to_pymc") or value in (bm.Prior, bm.PublicationBias)
    yield from _parameters(name, value) if made_by_users else [name]
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    yield from (f"{name}.{field.name}" for field in fields if is_public(value, field.name))
    own = (base for base in value.__mro__ if base.__module__.startswith("bayesmeta"))
    for member in {key for base in own for key in vars(base) if is_public(value, key)}:
        attribute = inspect.getattr_static(value, member)
        if isinstance(attribute, property | cached_property):
            yield f"{name}.{member}"
        elif inspect.isfunction(attribute):
            yield from _parameters(f"{name}.{member}", attribute)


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
