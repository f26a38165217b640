"""A progress bar that appears only when the work turns out to be long."""

import sys
import time
from typing import Any, Self

_DELAY = 1.0  # seconds


class Progress:
    """Counts work done, on standard error or in a notebook. Use it as a context manager."""

    def __init__(self, description: str, total: float = 0, *, show: bool = True) -> None:
        self._description, self._total, self._done = description, total, 0.0
        self._show = show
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
            self._bar.update(self._bar.task_ids[0], completed=self._done, total=self._total)

    def say(self, message: str) -> None:
        """Explain a wait that cannot be counted."""
        if self._show:
            print(message, file=sys.stderr, flush=True)

    def _open(self) -> None:
        from rich import console, markup, progress

        screen = console.Console(stderr=True)
        self._show = screen.is_terminal or screen.is_jupyter
        if self._show:
            self._bar = progress.Progress(console=screen, transient=True, redirect_stdout=False)
            self._bar.add_task(markup.escape(self._description), total=self._total)
            self._bar.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.stop()
