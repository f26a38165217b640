"""Telling the members that users are promised from those that the package's parts share."""

from abc import ABCMeta
from collections.abc import Callable
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)

_PROMISED: dict[type, tuple[str, ...]] = {}


class Promising(ABCMeta):
    """A class of this type shows only its public members to `help`."""

    def __dir__(cls) -> list[str]:
        return [name for name in super().__dir__() if name.startswith("_") or is_public(cls, name)]


def public(*names: str) -> Callable[[Class], Class]:
    """Name a class's public members, beyond those of its bases. The others are internal.

    Only the public ones are in the API reference, and only they are offered by tab completion.
    """

    def mark(cls: Class) -> Class:
        _PROMISED[cls] = names
        cls.__dir__ = _completions  # type: ignore[method-assign,assignment]
        return cls

    return mark


def is_public(cls: type, name: str) -> bool:
    """In a class that names no public members, all are public that have no underscore."""
    marked = [_PROMISED[base] for base in cls.__mro__ if base in _PROMISED]
    return any(name in names for names in marked) if marked else not name.startswith("_")


def _completions(self: Any) -> list[str]:
    return [n for n in object.__dir__(self) if n.startswith("__") or is_public(type(self), n)]
