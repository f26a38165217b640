"""Choosing the parameters that a figure of several panels shows."""

from collections.abc import Sequence

from bayesmeta import _validate
from bayesmeta._errors import InputError


def chosen(given: Sequence[str] | None, known: Sequence[str], default: Sequence[str]) -> list[str]:
    if given is None:
        return list(default)
    names = [given] if isinstance(given, str) else list(given)
    if not names:
        raise InputError("parameters is empty. Leave it out to draw the main ones.")
    return [_validate.choice("parameters", name, known) for name in names]
