"""Writing is all or nothing, and touches nothing else."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import bayesmeta as bm
from bayesmeta.analysis.report import figures
from bayesmeta.analysis.report import folder as _folder
from bayesmeta.analysis.report.folder import publish

NEW = {"a": b"new", "b": b"new", "c": b"new"}


def contents(folder):
    return {str(p.relative_to(folder)): p.is_dir() or p.read_bytes() for p in folder.rglob("*")}


def fail_at(monkeypatch, owner, name, call, error):
    """Make one call of a function raise, counting from 0."""
    real, calls = getattr(owner, name), iter(range(1000))

    def failing(*arguments):
        if next(calls) == call:
            raise error
        return real(*arguments)

    monkeypatch.setattr(owner, name, failing)


@pytest.fixture
def quickly(folder, monkeypatch):
    """Write the files of the shared analysis without building them again."""
    files = contents(folder)
    monkeypatch.setattr(_folder, "_contents", lambda analysis: files)
    return files


@pytest.mark.parametrize("call", range(5))
def test_an_interrupted_swap_is_undone(tmp_path, monkeypatch, call):
    publish({"a": b"old", "c": b"old", "mine": b"kept"}, tmp_path)
    before = contents(tmp_path)
    fail_at(monkeypatch, Path, "replace", call, KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        publish(NEW, tmp_path)
    assert contents(tmp_path) == before


def test_a_full_disk_leaves_no_new_folder(analysis, quickly, tmp_path, monkeypatch):
    fail_at(monkeypatch, os, "fsync", 3, OSError(28, "No space left on device"))
    with pytest.raises(bm.InputError, match="nothing was changed: No space left"):
        analysis.write(tmp_path / "deep" / "out")
    assert contents(tmp_path) == {}


def test_an_interrupted_drawing_leaves_no_new_folder(analysis, tmp_path, monkeypatch):
    monkeypatch.setattr(figures.forks, "processes", lambda: 1)
    fail_at(monkeypatch, figures, "_keep", 0, KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        analysis.write(tmp_path / "out")
    assert contents(tmp_path) == {}


def test_a_rerun_replaces_our_files_and_no_others(analysis, quickly, tmp_path):
    analysis.write(tmp_path)
    (tmp_path / "excluded.csv").write_text("from an earlier run")
    (tmp_path / "notes.csv").write_text("mine")
    assert analysis.write(tmp_path) == tmp_path / "report.html"
    assert contents(tmp_path) == quickly | {"notes.csv": b"mine"}


@pytest.mark.parametrize("name", ["studies.csv", "report.html"])
def test_a_users_file_with_one_of_our_names_is_not_replaced(analysis, tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(bm.InputError, match=f"already holds {name}"):
        analysis.write(tmp_path)
    assert contents(tmp_path) == {name: b"mine"}


def test_a_link_with_one_of_our_names_is_not_written_through(tmp_path):
    (tmp_path / "mine").write_text("kept")
    (tmp_path / "a").symlink_to(tmp_path / "mine")
    publish(NEW, tmp_path)
    assert contents(tmp_path) == NEW | {"mine": b"kept"}


SCRIPT = """
import sys, matplotlib, bayesmeta as bm
# Any figure made through pyplot would fail to load this backend.
matplotlib.rcParams.update({"backend": "module://absent", "font.size": 30})
before = dict.copy(matplotlib.rcParams)
studies = bm.datasets.load("bcg")
studies = studies.subset(studies.frame["year"] > 1968).with_correlation(cluster="alloc", rho=0.1)
bm.analyze(studies, models=sys.argv[1], seed=1, out=sys.argv[2])
assert dict.copy(matplotlib.rcParams) == before
assert not {"pymc", "pytensor"} & set(sys.modules)
"""


def test_writing_needs_no_screen_or_pymc_and_leaves_matplotlib_alone(tmp_path):
    root = Path(__file__).parents[3]
    command = [sys.executable, "-c", SCRIPT, root / "models" / "quick.toml", tmp_path]
    subprocess.run(command, check=True, cwd=root, env=os.environ | {"DISPLAY": ""})
    assert (tmp_path / "report.html").exists()


def test_the_files_are_the_same_wherever_the_figures_are_drawn(analysis, monkeypatch):
    found = []
    for count in (1, 2 if sys.platform == "linux" else 1):
        monkeypatch.setattr(figures.forks, "processes", lambda count=count: count)
        found.append(_folder._contents(analysis))
    assert found[0] == found[1]


def test_the_figures_are_drawn_here_if_a_worker_dies(analysis, monkeypatch):
    def die(*_):
        raise figures.forks.WorkerDiedError

    monkeypatch.setattr(figures.forks, "run_all", die)
    assert _folder._contents(analysis)["forest.png"].startswith(b"\x89PNG")
