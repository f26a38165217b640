"""Checks on options, shared so that an argument means the same everywhere."""

import math
from collections.abc import Collection
from numbers import Integral, Real

from bayesmeta.util.errors import InputError, suggest


def choice(name: str, value: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name}={value!r} is not known. {suggest(value, choices)}")
    return value


def count(name: str, value: object, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number, at least {minimum}; got {value!r}.")
    return int(value)


def number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number; got {value!r}.")
    return float(value)


def positive(name: str, value: object, *, or_zero: bool = False) -> float:
    result = number(name, value)
    if result < 0 or (result == 0 and not or_zero):
        bound = "zero or more" if or_zero else "above zero"
        raise InputError(f"{name} must be {bound}; got {value!r}.")
    return result


def probability(name: str, value: object) -> float:
    result = number(name, value)
    if not 0 < result < 1:
        raise InputError(f"{name} must lie between 0 and 1, such as 0.95; got {value!r}.")
    return result


def tails(level: object) -> list[float]:
    """The two quantiles that bound a central interval."""
    tail = (1 - probability("level", level)) / 2
    return [tail, 1 - tail]


def flag(name: str, value: object) -> bool:
    if getattr(value, "ndim", 0) or value not in (True, False):
        raise InputError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def seed(value: object) -> int | None:
    return None if value is None else count("seed", value, 0)
