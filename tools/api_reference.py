"""Write docs/api.md from the docstrings of the public names."""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import bayesmeta as bm
from bayesmeta.data.audit import Audit
from bayesmeta.results.dm import PredictiveError
from bayesmeta.results.loo import CrossValidation
from bayesmeta.results.questions.average_answer import BiasAverage
from bayesmeta.results.questions.map_prior import MapPrior
from bayesmeta.util.interface import is_public

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
_INTRODUCTION = """# API reference

Everything here is public, and keeps working in later releases. Whatever is not here is internal.
`make docs` writes this page from the docstrings.
"""
_SHARED = ("studies", "priors", "to_pymc", "extend", "prior_predictive", "fit")


def render() -> str:
    lines = [_INTRODUCTION]
    for module in (bm, bm.datasets, bm.frequentist, bm.plot):
        lines.append(f"## {module.__name__}\n")
        for name in module.__all__:
            if callable(value := getattr(module, name)):
                lines += _entry(name, value)
    lines.append("## Returned by other calls\n")
    for result in returned_classes():
        lines += _entry(result.__name__, result)
    return "\n".join(lines)


def returned_classes() -> tuple[type, ...]:
    """Public classes that no module exports."""
    return Audit, PredictiveError, CrossValidation, MapPrior, BiasAverage


def _entry(name: str, value: Any) -> Iterator[str]:
    is_class = inspect.isclass(value)
    made_by_users = (
        not is_class or hasattr(value, "to_pymc") or value in (bm.Prior, bm.PublicationBias)
    )
    yield f"### {name}\n"
    if made_by_users:
        yield f"`{name}{_signature(value)}`\n"
    yield _markdown(value)
    for member in _members(value) if is_class else ():
        attribute = inspect.getattr_static(value, member)
        is_property = isinstance(attribute, property | cached_property)
        yield f"#### `{name}.{member}{'' if is_property else _signature(attribute)}`\n"
        yield _markdown(attribute)


def _members(cls: type) -> list[str]:
    """Methods and properties in the order of their definition. The models' are listed once."""
    names = [
        name
        for base in (cls.__mro__ if cls is bm.Fit else reversed(cls.__mro__))
        if base.__module__.startswith("bayesmeta")
        for name, value in vars(base).items()
        if is_public(cls, name)
        and (callable(value) or isinstance(value, property | cached_property))
    ]
    repeated = hasattr(cls, "to_pymc") and cls is not bm.FixedEffect
    return [n for n in dict.fromkeys(names) if not (repeated and n in _SHARED)]


def _signature(function: Any) -> str:
    parameters = [
        parameter.replace(annotation=inspect.Parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return str(inspect.Signature(parameters))


def _markdown(value: Any) -> str:
    """A NumPy-style docstring as Markdown."""
    summary, *sections = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(value) or "", flags=re.M)
    parts = [summary.strip().replace("::\n", ":\n")]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            parts.append(f"```pycon\n{body.strip()}\n```")
        elif title in ("Parameters", "Attributes", "Returns"):
            items = (item.partition("\n") for item in re.split(r"\n(?=\S)", body.strip()))
            rows = [f"- `{head}` {' '.join(text.split())}".strip() for head, _, text in items]
            parts += [f"{title}:", "\n".join(rows)]
        else:
            parts.append(f"{title}: {body.strip()}")
    return re.sub(r"(?<!`)``(?!`)", "`", "\n\n".join(parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
