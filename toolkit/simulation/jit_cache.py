"""Where compiled kernels are kept on disk, and what tells that one is out of date.

numba compiles a kernel's helpers into it, along with the values of the globals that they read, but
watches only the kernel's own file. So a kernel's name gets a fingerprint of all of those.
"""

import contextlib
import os
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np

from toolkit.users_code import is_installed

_CONSTANTS = (int, float, str, bytes, tuple, np.generic, np.dtype, np.ndarray)


def fingerprint(kernel: Callable[..., Any], helpers: Collection[Callable[..., Any]]) -> bytes:
    """The code of the kernel and of every helper that it reaches, and the constants they read."""
    functions = [kernel]
    parts: list[Any] = []
    for function in functions:  # which grows as helpers are found
        parts += [*_instructions(function.__code__), function.__defaults__]
        for value in _values_read(function):
            if isinstance(value, FunctionType) and value in helpers:
                if value not in functions:
                    functions.append(value)
                parts.append(functions.index(value))
            elif isinstance(value, _CONSTANTS):
                parts.append(value)
            elif isinstance(value, type):  # such as np.int32, a named tuple or an enum
                members = getattr(value, "_fields", None) or getattr(value, "__members__", None)
                parts += [value.__name__, members]
    with np.printoptions(threshold=np.iinfo(int).max, floatmode="unique", legacy=False):
        return repr(parts).encode()


def _instructions(code: CodeType) -> Iterator[Any]:
    yield code.co_code, code.co_names
    for constant in code.co_consts:
        yield from _instructions(constant) if isinstance(constant, CodeType) else [constant]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _values_read(function: Callable[..., Any]) -> list[Any]:
    """Its globals, the variables that it closes over, and what it takes from modules."""
    names = list(_names(function.__code__))
    values = [function.__globals__.get(name) for name in names]
    values += [cell.cell_contents for cell in function.__closure__ or ()]
    modules = [value for value in values if isinstance(value, ModuleType)]
    return values + [vars(module).get(name) for module in modules for name in names]


@contextlib.contextmanager
def outside_the_package(kernel: Callable[..., Any]) -> Iterator[None]:
    """An installed kernel that is made in here goes to the user's cache folder.

    numba would put it beside its source, where `pip uninstall` leaves it. Python then takes the
    leftover folder for the package, and no longer finds an editable install.
    """
    config: Any = numba.config
    users_choice = config.CACHE_DIR
    if not users_choice and is_installed(kernel.__code__.co_filename):
        caches = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        config.CACHE_DIR = str(Path(caches or Path.home() / ".cache") / "caretwin")
    try:
        yield
    finally:
        config.CACHE_DIR = users_choice
