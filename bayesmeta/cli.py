"""The ``bayesmeta`` command."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from bayesmeta._commands import analyze, batch, check
from bayesmeta._errors import InputError
from bayesmeta._version import __version__

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status: 2 for bad input."""
    parser = argparse.ArgumentParser(
        prog="bayesmeta",
        description="Meta-analysis that reports the whole distribution of effects.",
    )
    parser.add_argument("--version", action="version", version=f"bayesmeta {__version__}")
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    for command in (analyze, batch, check):
        command.add_parser(commands).set_defaults(run=command.run)
    words = list(sys.argv[1:] if argv is None else argv)
    arguments = parser.parse_args(words, argparse.Namespace(words=words))
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            return int(arguments.run(arguments))
        except (InputError, OSError) as error:
            print(f"bayesmeta: error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            print("bayesmeta: interrupted", file=sys.stderr)
            return 130


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"bayesmeta: warning: {message}", file=sys.stderr)
