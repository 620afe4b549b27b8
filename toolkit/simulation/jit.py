"""How the hot loops are compiled."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile once and keep it on disk. Without the GIL, threads can use every core."""
    # Kernels allocate nothing. With numba's reference counting on, every helper that takes an
    # array costs two atomic operations, which is a third of the event loop's time.
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder to cache in is writable
        return numba.njit(**options)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper that becomes part of the kernels that call it."""
    return numba.njit(inline="always", error_model="numpy")(function)
