"""A progress bar that appears only when the work turns out to be long."""

import html
import importlib
import sys
import time
from typing import Any, Self

_DELAY = 1.0  # seconds


class Progress:
    """Counts work done, on standard error or in a notebook. Use it as a context manager."""

    silenced = False

    def __init__(self, description: str, total: float = 0, *, show: bool = True) -> None:
        self._description, self._total, self._done = description, total, 0.0
        self._show, self._wanted = show and not self.silenced, show
        self._started = time.monotonic()
        self._bar: Any = None

    def expect(self, amount: float) -> None:
        """Add to the work that remains."""
        self._total += amount

    def advance(self, amount: float = 1) -> None:
        self._done += amount
        if self._bar is None and self._show and time.monotonic() - self._started > _DELAY:
            self._open()
        if self._bar is not None:
            self._bar.show(self._done, self._total)

    def say(self, message: str) -> None:
        """Explain a wait that cannot be counted."""
        if self._wanted:
            print(message, file=sys.stderr, flush=True)

    def _open(self) -> None:
        from rich.console import Console

        screen = Console(stderr=True)
        if screen.is_jupyter:
            self._bar = _NotebookBar(self._description)
        elif screen.is_terminal:
            self._bar = _TerminalBar(self._description, screen)
        self._show = self._bar is not None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()


class _TerminalBar:
    def __init__(self, description: str, screen: Any) -> None:
        from rich import markup, progress

        self._bar = progress.Progress(console=screen, transient=True, redirect_stdout=False)
        self._task = self._bar.add_task(markup.escape(description))
        self._bar.start()

    def show(self, done: float, total: float) -> None:
        self._bar.update(self._task, completed=done, total=total)

    def close(self) -> None:
        self._bar.stop()


class _NotebookBar:
    """A plain HTML element, since rich's own bar needs ipywidgets."""

    def __init__(self, description: str) -> None:
        self._description, self._shown = html.escape(description), 0.0
        display = importlib.import_module("IPython.display").display
        self._handle = display({"text/plain": ""}, raw=True, display_id=True)

    def show(self, done: float, total: float) -> None:
        if time.monotonic() - self._shown > 0.25:
            self._shown = time.monotonic()
            bar = f'{self._description} <progress value="{done}" max="{total}"></progress>'
            self._handle.update({"text/html": bar}, raw=True)

    def close(self) -> None:
        self._handle.update({"text/html": ""}, raw=True)
