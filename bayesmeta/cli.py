"""The ``bayesmeta`` command."""

import argparse
import atexit
import errno
import gc
import json
import os
import shlex
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any, TextIO

from bayesmeta import datasets
from bayesmeta._version import __version__
from bayesmeta.analysis import analyze
from bayesmeta.analysis.report.folder import check_folder
from bayesmeta.data import check
from bayesmeta.data.column_names import SUMMARIES
from bayesmeta.data.io.source import Source
from bayesmeta.data.measures import MEASURES
from bayesmeta.data.read import Context, read
from bayesmeta.data.studies import Studies
from bayesmeta.models.sets import bundled
from bayesmeta.publication import DIRECTIONS, USUAL_CUTS, PublicationBias
from bayesmeta.util.display import json_rows
from bayesmeta.util.errors import InputError, InputWarning, listing, suggest
from bayesmeta.util.files import usable_folder

__all__ = ["main"]

#: How writing to a pipe fails once its reader has gone; the second is Windows' way.
_NO_READER = (errno.EPIPE, errno.EINVAL)
# The flags that are passed on under their own names.
_FOR_ANALYZE = (
    *("moderators", "cluster", "select", "separate_tau", "priors", "likelihood", "models"),
    *("draws", "chains", "seed", "sampler"),
)
_FOR_BATCH = (
    *("by", "moderators", "cluster", "priors", "likelihood", "scores"),
    *("draws", "chains", "seed", "workers", "out"),
)
# Name: (placeholder, type, help).
_OPTIONS: dict[str, tuple[str, Any, str]] = {
    "effect": ("COLUMN", str, "the effect sizes"),
    "variance": ("COLUMN", str, "their sampling variances"),
    "se": ("COLUMN", str, "their standard errors"),
    "lower": ("COLUMN", str, "their lower confidence limits"),
    "upper": ("COLUMN", str, "their upper confidence limits"),
    "label": ("COLUMN", str, "the studies' names"),
    "measure": ("M", str, f"one of {', '.join(MEASURES)}"),
    "scale": ("SCALE", str, "natural or transformed (logs, Fisher's z); percent or proportion"),
    "level": ("P", float, "the confidence level of the limits (default: 0.95)"),
    "add": ("X", float, "added to the cells of studies with a zero cell (default: 0.5)"),
    "sheet": ("NAME", str, "the sheet of a workbook"),
    "analysis": ("NUMBER", str, "the analysis of a Cochrane or RevMan export, such as 1.1"),
    "encoding": ("NAME", str, "the encoding of a text file, such as cp1251"),
    "decimal": ("MARK", str, "the decimal mark, a point or a comma"),
    "where": ("CONDITION", str, "keep these rows, such as \"year >= 2000 and design == 'RCT'\""),
    "reverse": ("CONDITION", str, "reverse the direction of the effects in these rows"),
}
# How a repeated condition is joined.
_JOINED = {"where": " and ", "reverse": " or "}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status: 2 for bad input."""
    if argv is None:  # The process is the command's own.
        _collect_seldom()
    words = list(sys.argv[1:] if argv is None else argv)
    out, err = (None if s is None else _Output(s) for s in (sys.stdout, sys.stderr))
    with redirect_stdout(out), redirect_stderr(err), warnings.catch_warnings():
        warnings.showwarning = _show_warning
        arguments = parser().parse_args(words, argparse.Namespace(words=words))
        try:
            return int(arguments.run(arguments))
        except (InputError, OSError) as error:
            _show_error(f"error: {error}", error)
            return 2
        except MemoryError as error:
            _show_error(
                "error: There is not enough memory. Close other programs, or use fewer studies, "
                "moderators or draws. A batch keeps its finished groups.",
                error,
            )
            return 2
        except KeyboardInterrupt as error:
            _show_error("interrupted", error)
            return 130


def _collect_seldom() -> None:
    """The garbage collector would search the libraries' objects many times, and again at exit."""
    gc.set_threshold(200_000, *gc.get_threshold()[1:])
    atexit.register(gc.freeze)


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="bayesmeta",
        description="Meta-analysis that reports the whole distribution of effects.",
    )
    top.add_argument("--version", action="version", version=f"bayesmeta {__version__}")
    commands = top.add_subparsers(title="commands", required=True, metavar="COMMAND")
    _analyze_parser(commands).set_defaults(run=_run_analyze)
    _batch_parser(commands).set_defaults(run=_run_batch)
    _check_parser(commands).set_defaults(run=_run_check)
    return top


def _show_error(message: str, error: BaseException) -> None:
    for line in (message, *getattr(error, "__notes__", ())):
        print(f"bayesmeta: {line}", file=sys.stderr)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"bayesmeta: warning: {message}", file=sys.stderr)


class _Output:
    """A standard stream that escapes the letters its encoding lacks, and outlives its reader.

    After ``| head`` has closed the pipe, the command goes on, so its files are still written.
    """

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        encoding = getattr(self._stream, "encoding", None) or "utf-8"
        try:
            self._stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
            self._stream.flush()
        except OSError as error:
            # Otherwise Python tries again, and complains, as it exits.
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
            if error.errno not in _NO_READER:
                raise
        return len(text)


def _analyze_parser(commands: Any) -> Any:
    parser = commands.add_parser(
        "analyze",
        help="fit and compare the models that suit the studies",
        description="Fit the models that suit the studies, compare them, and say what they show.",
    )
    _add_reading_options(parser)
    models = parser.add_argument_group("models")
    models.add_argument("--moderators", metavar="F", help="a formula, such as 'dose + design'")
    models.add_argument("--cluster", metavar="COLUMN", help="what groups the effects")
    models.add_argument(
        "--correlation",
        metavar="R",
        type=float,
        help="the assumed correlation of sampling errors within a cluster",
    )
    _add_grouping_options(models)
    models.add_argument("--select", action="store_true", help="spike-and-slab priors on slopes")
    models.add_argument("--separate-tau", action="store_true", help="a tau for each subgroup")
    suited = "of the reported model (default: what suits the data)"
    models.add_argument(
        "--priors", choices=("scaled", "published", "karabatsos"), help=f"the priors {suited}"
    )
    models.add_argument(
        "--likelihood", choices=("normal", "exact"), help=f"the likelihood {suited}"
    )
    _add_bias_options(models, "the reported model")
    sets = f"fit this model set instead: a TOML file, or one of {', '.join(bundled())}"
    models.add_argument("--models", metavar="SET", help=sets)
    fitting = parser.add_argument_group("fitting")
    fitting.add_argument("--seed", metavar="N", type=int, help="default: drawn, and printed")
    fitting.add_argument(
        "--draws", metavar="N", type=int, default=1000, help="default: 1000 per chain"
    )
    fitting.add_argument("--chains", metavar="N", type=int, default=4, help="default: 4")
    fitting.add_argument(
        "--sampler",
        choices=("auto", "pymc"),
        default="auto",
        help="default: the fastest that applies",
    )
    output = parser.add_argument_group("output")
    output.add_argument("--out", metavar="DIR", help="write tables, figures and a report here")
    output.add_argument("--json", action="store_true", help="print JSON, and nothing else")
    return parser


def _run_analyze(arguments: argparse.Namespace) -> int:
    if arguments.out is not None:
        check_folder(usable_folder(arguments.out))
    options = {name: getattr(arguments, name) for name in _FOR_ANALYZE} | _bias(arguments)
    studies = load_studies(arguments)
    if arguments.correlation is not None:
        if arguments.cluster is None:
            raise InputError("--correlation needs --cluster, the column that groups the effects.")
        studies = studies.with_correlation(cluster=arguments.cluster, rho=arguments.correlation)
    if arguments.shared_control:
        studies = studies.with_shared_control(group=arguments.shared_control)
    analysis = analyze(studies, **options, **_grouping_options(arguments))
    seed = ["--seed", str(analysis.seed)] if arguments.seed is None else []
    analysis = replace(analysis, call=shlex.join(["bayesmeta", *arguments.words, *seed]))
    report = None if arguments.out is None else analysis.write(arguments.out)
    print(json.dumps(analysis.to_dict(), indent=2) if arguments.json else analysis)
    if report is not None:
        print(f"Wrote {report}, with the tables and figures beside it.", file=sys.stderr)
    return 0


def _batch_parser(commands: Any) -> Any:
    parser = commands.add_parser(
        "batch",
        help="fit the same models to every group of a long table",
        description="Fit the same models to every group. Repeat the command to resume it.",
    )
    _add_reading_options(parser)
    many = {"action": "append", "required": True}
    parser.add_argument("--by", metavar="COLUMN", help="names the groups; may be repeated", **many)
    models = parser.add_argument_group("models")
    models.add_argument(
        "--models",
        metavar="NAMES|SET",
        help="model names, such as 'fixed,smooth mixture', or a model set: a TOML file, or one of "
        f"{', '.join(bundled())} (default: two-level; with --cluster, three-level)",
    )
    models.add_argument("--moderators", metavar="F", help="a formula, fitted within each group")
    models.add_argument("--cluster", metavar="COLUMN", help="what clusters a group's effects")
    _add_grouping_options(models)
    models.add_argument(
        "--priors", choices=("published", "karabatsos"), help="default: scaled to each group"
    )
    models.add_argument("--likelihood", choices=("normal", "exact"), help="default: normal")
    _add_bias_options(models, "every model")
    models.add_argument("--scores", action="store_true", help="add D(m) and leave-one-out scores")
    running = parser.add_argument_group("running")
    running.add_argument("--seed", metavar="N", type=int, help="default: drawn, or that of DIR")
    defaults = {"draws": "1000 per chain", "chains": "4", "workers": "one per core"}
    for name, default in defaults.items():
        running.add_argument(f"--{name}", metavar="N", type=int, help=f"default: {default}")
    running.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    running.add_argument("--out", metavar="DIR", required=True, help="keep the results here")
    running.add_argument("--json", action="store_true", help="print the results as JSON")
    return parser


def _run_batch(arguments: argparse.Namespace) -> int:
    from bayesmeta.batch import fit_many
    from bayesmeta.batch.models import is_set

    frame, reading = _table_and_options(arguments)
    models = arguments.models
    if models is not None and not is_set(models):
        models = [name.strip() for name in models.split(",")]
    options = {name: getattr(arguments, name) for name in _FOR_BATCH} | _bias(arguments)
    options |= _grouping_options(arguments) | {"shared_control": arguments.shared_control}
    table = fit_many(frame, models=models, client=arguments.scheduler, **options, **reading)
    seed, failed = table.attrs["seed"], int((table["error"] != "").sum())
    if arguments.json:
        labels = table.select_dtypes(["datetime", "datetimetz"]).astype(str)
        rows = json_rows(table.assign(**labels))
        print(json.dumps({"seed": seed, "failed": failed, "results": rows}, indent=2))
    print(
        f"Wrote {Path(arguments.out) / 'results.csv'}: {len(table):,} rows, {failed:,} with an "
        f"error; seed {seed}.",
        file=sys.stderr if arguments.json else sys.stdout,
    )
    return 0


def _check_parser(commands: Any) -> Any:
    parser = commands.add_parser("check", help="show the studies as they were read, and audit them")
    _add_reading_options(parser)
    parser.add_argument("--json", action="store_true", help="print JSON instead of text")
    return parser


def _run_check(arguments: argparse.Namespace) -> int:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # The audit lists every one of them.
        audit = check(load_studies(arguments))
    print(json.dumps(audit.to_dict(), indent=2) if arguments.json else audit)
    return 0


def _add_bias_options(group: Any, models: str) -> None:
    text = f"give {models} a publication filter that favours significant results on this side"
    group.add_argument("--bias", choices=DIRECTIONS, help=text)
    text = "the filter's steps, such as 0.025,0.5 (default: 0.025); two-sided with --bias either"
    group.add_argument("--cuts", metavar="P,P", help=text)


def _bias(arguments: argparse.Namespace) -> dict[str, Any]:
    if arguments.bias is None:
        if arguments.cuts is not None:
            raise InputError(f"--cuts needs --bias, which is one of {listing(DIRECTIONS)}.")
        return {}
    try:
        cuts = (
            USUAL_CUTS if arguments.cuts is None else tuple(map(float, arguments.cuts.split(",")))
        )
    except ValueError:
        raise InputError(
            f"--cuts takes p-values with commas between them, as in 0.025,0.5; got "
            f"{arguments.cuts!r}."
        ) from None
    return {"bias": PublicationBias(cuts=cuts, direction=arguments.bias)}


def _add_grouping_options(group: Any) -> None:
    many = {"action": "append", "default": []}
    for flag, placeholder, text in (
        ("--groups", "COLUMNS", "groupings beside the cluster, such as 'species,paper/experiment'"),
        ("--related", "COLUMN=FILE", "a grouping's known correlation, as a labelled matrix"),
        ("--shared-control", "COLUMN", "what effects that share a control arm have in common"),
    ):
        group.add_argument(flag, metavar=placeholder, help=f"{text}; may be repeated", **many)


def _grouping_options(arguments: argparse.Namespace) -> dict[str, Any]:
    related: dict[str, str] = {}
    for pair in arguments.related:
        name, _, path = pair.partition("=")
        if not (name and path) or name in related:
            raise InputError(
                f"--related takes each column once, as in species=tree.csv; got {pair!r}."
            )
        related[name] = path
    groups = [name.strip() for names in arguments.groups for name in names.split(",")]
    return {"groups": groups, "related": related}


def _add_reading_options(parser: argparse.ArgumentParser) -> None:
    """Add FILE, --dataset and the column options."""
    where = parser.add_mutually_exclusive_group(required=True)
    where.add_argument("file", nargs="?", metavar="FILE", help="a table with one row per study")
    where.add_argument("--dataset", metavar="NAME", help="a bundled data set, such as bcg")
    group = parser.add_argument_group(
        "reading FILE", "Name only the columns that are not recognised."
    )
    for name, (placeholder, kind, text) in _OPTIONS.items():
        action = "append" if name in _JOINED else "store"
        group.add_argument(f"--{name}", action=action, metavar=placeholder, type=kind, help=text)
    group.add_argument(
        "--column",
        action="append",
        metavar="SUMMARY=COLUMN",
        help="the column of a raw summary, such as ai=deaths; repeat for others",
    )
    group.add_argument(
        "--drop-invalid", action="store_true", help="leave out rows with impossible values"
    )


def _reading_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments for `read_studies` that the user gave."""
    options = {n: getattr(arguments, n) for n in _OPTIONS if getattr(arguments, n) is not None}
    for name in options.keys() & _JOINED:
        each = options[name]
        options[name] = each[0] if len(each) == 1 else _JOINED[name].join(f"({c})" for c in each)
    for pair in arguments.column or ():
        name, _, column = pair.partition("=")
        if name not in SUMMARIES or not column or name in options:
            raise InputError(
                f"--column takes each summary once, as in ai=deaths; got {pair!r}. "
                f"{suggest(name, SUMMARIES)}"
            )
        options[name] = column
    return options | ({"invalid": "drop"} if arguments.drop_invalid else {})


def _table_and_options(arguments: argparse.Namespace) -> tuple[Source, dict[str, Any]]:
    """The file or the bundled table, and the options with which to read it."""
    options = _reading_options(arguments)
    if arguments.dataset is None:
        return arguments.file, options
    studies = datasets.load(arguments.dataset)
    if options.get("measure", "").upper() == studies.measure:
        del options["measure"]
    if spare := [name for name in options if name not in ("where", "reverse", "invalid")]:
        flags = dict.fromkeys(f"--{name if name in _OPTIONS else 'column'}" for name in spare)
        raise InputError(
            f"A bundled data set has its columns and measure ({studies.measure}) already, so "
            f"{listing(flags)} cannot apply. Leave that out, or give a FILE."
        )
    return studies.frame, {"effect": "yi", "variance": "vi", "measure": studies.measure, **options}


def load_studies(arguments: argparse.Namespace) -> Studies:
    clustered = any(getattr(arguments, name, None) for name in ("cluster", "shared_control"))
    return read(*_table_and_options(arguments), Context(clustered=clustered))
