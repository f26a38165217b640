"""The output folder of an analysis, which gets all of its files or none."""

import json
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from bayesmeta.analysis.result import Analysis
from bayesmeta.util.errors import InputError, listing

REPORT = "report.html"
_TABLES = (
    *("comparison", "estimates", "predictive", "densities"),
    *("studies", "cross_checks", "sensitivity", "excluded"),
)
_IMAGES = ("forest.png", "forest.pdf", "predictive.png", "predictive.pdf")
#: Every run writes all of these, so none can be left over from an earlier one.
FILES = (*(f"{name}.csv" for name in _TABLES), *_IMAGES, "results.json", REPORT)
#: What the report and the JSON hold, by which an earlier run's folder is recognised.
_SIGNS = {REPORT: b'<meta name="generator" content="bayesmeta', "results.json": b'"bayesmeta":'}


def write_folder(analysis: Analysis, folder: Path) -> Path:
    """Write the tables, figures and report, all or nothing, and return the report's path."""
    check_folder(folder)
    files = _contents(analysis)
    try:
        publish({name: files[name] for name in FILES}, folder)
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}, so nothing was changed: {error.strerror or error}. "
            "Close any of its files that are open, or name another folder."
        ) from error
    return folder / REPORT


def check_folder(folder: Path) -> None:
    """Refuse a folder in which writing would replace something that an analysis did not write."""
    paths = [path for name in FILES if (path := folder / name).exists()]
    ours = any(p.is_file() and _SIGNS[p.name] in p.read_bytes() for p in paths if p.name in _SIGNS)
    if taken := [p.name for p in paths if p.is_dir() or (not ours and p.stat().st_size)]:
        raise InputError(
            f"{folder} already holds {listing(taken)}, which bayesmeta did not write and would "
            "replace. Name another folder."
        )


def _contents(analysis: Analysis) -> dict[str, bytes]:
    from bayesmeta.analysis.report import figures, further, page, tables

    asked = further.ask(analysis)
    frames = tables.tables(analysis, asked.sensitivity.answer)
    files = {f"{name}.csv": tables.as_csv(table) for name, table in frames.items()}
    pictures = figures.render(analysis, asked)
    html = page.page(analysis, asked, pictures)
    results = json.dumps(analysis.to_dict(), indent=2) + "\n"
    return files | pictures.files | {"results.json": results.encode(), REPORT: html.encode()}


def publish(files: Mapping[str, bytes], folder: Path) -> None:
    """Write files by name. After any failure, the folder is as it was or still does not exist."""
    folder = folder.resolve()
    if folder.exists():
        with _scratch(folder) as scratch:
            _write(files, scratch / "new")
            _swap(list(files), scratch, folder)
    else:
        top = next(path for path in (folder, *folder.parents) if path.parent.exists())
        with _scratch(top.parent) as scratch:
            _write(files, scratch / folder.relative_to(top.parent))
            (scratch / top.name).rename(top)


@contextmanager
def _scratch(parent: Path) -> Iterator[Path]:
    # Beside the destination, because renaming is atomic only within one file system.
    path = parent / f".{secrets.token_hex(6)}.part"
    try:
        path.mkdir()
        yield path
    finally:
        shutil.rmtree(path, ignore_errors=True)


def _write(files: Mapping[str, bytes], folder: Path) -> None:
    folder.mkdir(parents=True)
    for name, content in files.items():
        with (folder / name).open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())


def _swap(names: list[str], scratch: Path, folder: Path) -> None:
    new, old = scratch / "new", scratch / "old"
    old.mkdir()
    try:
        for name in names:
            if os.path.lexists(folder / name):
                (folder / name).replace(old / name)
            (new / name).replace(folder / name)
    except BaseException:
        for name in names:
            if os.path.lexists(old / name):
                (old / name).replace(folder / name)
            elif not (new / name).exists():
                (folder / name).unlink(missing_ok=True)
        raise
