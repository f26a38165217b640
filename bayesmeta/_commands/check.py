"""``bayesmeta check``: the studies as they were read."""

import argparse
from typing import Any

from bayesmeta._commands import source


def add_parser(commands: Any) -> Any:
    parser = commands.add_parser("check", help="show the studies as they were read")
    source.add_options(parser)
    return parser


def run(arguments: argparse.Namespace) -> int:
    print(source.load(arguments))
    return 0
