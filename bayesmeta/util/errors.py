"""The package's exception and warnings, and the phrases that their messages share."""

import difflib
import inspect
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager


class InputError(ValueError):
    """The data or an option cannot be used.

    The message says where the problem is and how to fix it. This is a subclass of ``ValueError``.
    """


class InputWarning(UserWarning):
    """The data were used, but something was left out or looks doubtful."""


class ConvergenceWarning(UserWarning):
    """A fit or a score is not accurate enough to be reported."""


def warn(message: str, category: type[Warning] = InputWarning) -> None:
    """Issue a warning that points at the user's line rather than at ours."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def without_input_warnings() -> Iterator[None]:
    """Silence input warnings, to rebuild a model whose warnings the user has already seen."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        yield


def listing(items: Iterable[object], limit: int = 8) -> str:
    """Join items with commas, and count those past the limit."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + rest


def suggest(name: object, choices: Iterable[object]) -> str:
    """Say which choice a misspelt name resembles, and what the choices are."""
    names = [str(choice) for choice in choices]
    lowered = {choice.lower(): choice for choice in names}
    close = difflib.get_close_matches(str(name).lower(), lowered, n=1)
    guess = f"Did you mean {lowered[close[0]]!r}? " if close else ""
    return f"{guess}Choose from: {listing(names, 25)}."


def enumerated(items: Sequence[str]) -> str:
    """Join items in the form "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
