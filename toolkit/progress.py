"""Progress on standard error: a bar in a terminal or a notebook, and an odd line in a log."""

from __future__ import annotations

import html
import time
from collections.abc import Callable
from functools import partial

import rich.console
import rich.progress


class _Log:
    quiet_start = every = 5.0  # seconds

    def __init__(self, console: rich.console.Console) -> None:
        self._console = console

    def show(self, label: str, share: float) -> None:
        print(f"{label}: {share:.0%}", file=self._console.file, flush=True)

    def close(self) -> None:
        pass


class _TerminalBar(_Log):
    quiet_start, every = 1.0, 0.1
    _bar: rich.progress.Progress | None = None

    def show(self, label: str, share: float) -> None:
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

    def close(self) -> None:
        if self._bar:
            self._bar.stop()


class _NotebookBar(_Log):
    """Plain HTML, since rich's bar would need ipywidgets."""

    quiet_start, every = 1.0, 0.25
    _output = None

    def show(self, label: str, share: float) -> None:
        from IPython.display import display

        bar = {"text/html": f'<progress value="{share:.3f}"></progress> {html.escape(label)}'}
        if self._output:
            self._output.update(bar, raw=True)
        else:
            self._output = display(bar, raw=True, display_id=True)

    def close(self) -> None:
        if self._output:
            self._output.update({"text/html": ""}, raw=True)


class Progress:
    """Says nothing about work that ends quickly. `idle` is called often, to keep a window alive."""

    def __init__(self, enabled: bool = True, idle: Callable[[], None] | None = None) -> None:
        self._enabled, self._idle = enabled, idle
        console = rich.console.Console(stderr=True, markup=False, highlight=False, emoji=False)
        kind = _NotebookBar if console.is_jupyter else _TerminalBar if console.is_terminal else _Log
        self._display = kind(console)
        self._due = time.monotonic() + kind.quiet_start

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *_: object) -> None:
        self._display.close()

    def reporter(self, label: str) -> Callable[[float], None]:
        return partial(self.show, label)

    def show(self, label: str, share: float = 0.0) -> None:
        if self._idle:
            self._idle()
        if self._enabled and (now := time.monotonic()) >= self._due:
            self._due = now + self._display.every
            self._display.show(label, share)
