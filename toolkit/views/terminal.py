"""Results on standard output, and warnings and errors on standard error."""

from __future__ import annotations

import contextlib
import io
import json
import os
import sys
from collections.abc import Iterator
from typing import Any

import rich.console

from toolkit.errors import ModelError
from toolkit.tables import Result, Table


class _Stream:
    """Stands in for a standard stream. If that fails, it notes why and takes no more text."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream or io.StringIO()  # Python gives None for one that is closed
        self.failure: OSError | None = None
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # for names that its code page lacks

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()
        except OSError as error:
            self.failure = error
            # What is left in its buffer would fail again, at the latest when Python exits.
            with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
        return len(text)


@contextlib.contextmanager
def prepared_streams() -> Iterator[None]:
    """Trouble with printing must not stop a command, whose files are still to be written.

    Output that was lost is an error afterwards, unless its reader stopped early, as `head` does.
    """
    output: Any = _Stream(sys.stdout)
    errors: Any = _Stream(sys.stderr)
    try:
        with contextlib.redirect_stdout(output), contextlib.redirect_stderr(errors):
            yield
    except SystemExit:  # as after --help
        _require_written(output)
        raise
    _require_written(output)


def _require_written(output: _Stream) -> None:
    if output.failure and not isinstance(output.failure, BrokenPipeError):
        cause = output.failure.strerror or output.failure
        raise ModelError(f"standard output cannot be written: {cause}")


def show(result: Result, as_json: bool) -> None:
    if as_json:
        show_json(result.to_dict())
    else:
        show_table(result)
    for warning in result.warnings:
        say(f"Warning: {warning}")


def show_table(table: Result | Table) -> None:
    console = rich.console.Console(width=None if sys.stdout.isatty() else 160)
    with console.capture() as captured:
        console.print(table)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))


def show_json(data: Any) -> None:
    print(json.dumps(data, indent=2, allow_nan=False))


def say(message: str) -> None:
    printable = "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in message)
    print(printable, file=_Stream(sys.stderr))
