"""The options that say which studies to read."""

import argparse
from typing import Any

from bayesmeta import datasets
from bayesmeta.data._read import read_studies
from bayesmeta.data._studies import Studies

_COLUMNS = ("effect", "variance", "se", "label", "measure")


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add FILE, --dataset and the column options."""
    where = parser.add_mutually_exclusive_group(required=True)
    where.add_argument("file", nargs="?", metavar="FILE", help="a table with one row a study")
    where.add_argument("--dataset", metavar="NAME", help="a bundled data set, such as bcg")
    for name in _COLUMNS:
        parser.add_argument(f"--{name}")


def reading_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments for `read_studies` that the user gave."""
    return {n: getattr(arguments, n) for n in _COLUMNS if getattr(arguments, n) is not None}


def load(arguments: argparse.Namespace) -> Studies:
    if arguments.dataset:
        return datasets.load(arguments.dataset)
    return read_studies(arguments.file, **reading_options(arguments))
