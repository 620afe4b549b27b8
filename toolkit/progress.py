"""Progress on standard error: a bar in a terminal or a notebook, and an odd line in a log."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial

import rich.console
import rich.progress

_QUIET_START = 1.0
_LOG_EVERY = 5.0


class Progress:
    """Says nothing about work that ends quickly. `idle` is called often, to keep a window alive."""

    def __init__(self, enabled: bool = True, idle: Callable[[], None] | None = None) -> None:
        self._enabled, self._idle = enabled, idle
        self._console = rich.console.Console(
            stderr=True, markup=False, highlight=False, emoji=False
        )
        self._is_live = self._console.is_terminal
        self._due = time.monotonic() + (_QUIET_START if self._is_live else _LOG_EVERY)
        self._bar: rich.progress.Progress | None = None

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.stop()

    def reporter(self, label: str) -> Callable[[float], None]:
        return partial(self.show, label)

    def show(self, label: str, share: float = 0.0) -> None:
        if self._idle:
            self._idle()
        now = time.monotonic()
        if not self._enabled or now < self._due:
            return
        self._due = now + (0.1 if self._is_live else _LOG_EVERY)
        if not self._is_live:
            print(f"{label}: {share:.0%}", file=self._console.file, flush=True)
            return
        if not self._bar:
            self._bar = rich.progress.Progress(
                rich.progress.TextColumn("{task.description}", markup=False),
                rich.progress.BarColumn(),
                rich.progress.TaskProgressColumn(),
                rich.progress.TimeElapsedColumn(),
                console=self._console,
                transient=True,
                redirect_stdout=False,
            )
            self._bar.add_task(label, total=1.001)  # a task that is complete stops its clock
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], description=label, completed=share)
