"""Results on standard output, and warnings and errors on standard error."""

from __future__ import annotations

import io
import json
import os
import sys
from typing import Any

import rich.console
from rich.text import Text

from toolkit.tables import Result, Table


def prepare_streams() -> None:
    """A name that the terminal's code page lacks must not cost the user a result."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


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
    _print("\n".join(line.rstrip() for line in captured.get().splitlines()))


def show_json(data: Any) -> None:
    _print(json.dumps(data, indent=2, allow_nan=False))


def _print(text: str) -> None:
    """A reader that stops early, such as `head`, must not stop the files from being written."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def say(message: str) -> None:
    printable = "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in message)
    rich.console.Console(stderr=True).print(Text(printable), soft_wrap=True)
