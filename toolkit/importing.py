"""Imports the heavy parts of the package when they are first needed, without side effects."""

import contextlib
import importlib
import signal
import threading
from collections.abc import Iterator
from types import ModuleType


def imported(module: str) -> ModuleType:
    with _ctrl_c_postponed():
        from toolkit.random_state import random_state_kept  # which loads numpy

        with random_state_kept():
            return importlib.import_module(module)


@contextlib.contextmanager
def _ctrl_c_postponed() -> Iterator[None]:
    """A library that is interrupted as it loads may report itself as broken, or stay so."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    pressed = []
    signal.signal(signal.SIGINT, lambda number, frame: pressed.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if pressed:
            signal.raise_signal(signal.SIGINT)
