"""How the hot loops are compiled."""

import contextlib
import functools
import threading
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, register_jitable

from toolkit.simulation.jit_cache import fingerprint, outside_the_package

# Kernels allocate nothing. With numba's reference counting on, every helper that takes an array
# costs two atomic operations, which is a third of the event loop's time.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
# The options and `prefetch` go into every kernel.
_OWN_CHECKSUM = zlib.crc32(Path(__file__).read_bytes())
_helpers: set[Callable[..., Any]] = set()
_preparing = threading.Lock()


def record(*fields: tuple[str, str]) -> np.dtype:
    """A row type whose fields read as attributes, also under NUMBA_DISABLE_JIT."""
    return np.dtype((np.record, np.dtype(list(fields), align=True)))


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiled code that Python calls. It is kept on disk, and threads can run it on every core."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    compiled: Any = None

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        """Kernels raise nothing themselves, and a damaged cache fails in any of a dozen ways."""
        nonlocal compiled
        if compiled is None:  # only now are all its helpers defined
            with _preparing:
                compiled = compiled or _cached(function)
        try:
            return compiled(*arguments)
        except Exception:
            with contextlib.suppress(Exception):
                compiled.recompile()  # which empties its cache
                return compiled(*arguments)
        compiled = numba.njit(**_OPTIONS)(function)
        return compiled(*arguments)

    return call


def _cached(function: Callable[..., Any]) -> Any:
    # numba would not notice a change in another file, but it does go by the name.
    function.__qualname__ += f"_{zlib.crc32(fingerprint(function, _helpers), _OWN_CHECKSUM):x}"
    try:
        with outside_the_package(function):
            return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder to cache in is writable
        return numba.njit(**_OPTIONS)(function)


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiled code that kernels call, and that is kept on disk as a part of them."""
    _helpers.add(function)
    return register_jitable(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper that is written out wherever it is called."""
    _helpers.add(function)
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def _prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask the processor to fetch ``array[index]`` into its cache. Any index is harmless."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        offset = context.cast(builder, arguments[1], index, numba.intp)
        address = builder.bitcast(builder.gep(data, [offset]), ir.IntType(8).as_pointer())
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, word(0), word(3), word(1)])
        return context.get_dummy_value()

    return numba.void(array, index), generate


prefetch: Any = (
    (lambda array, index: None) if numba.config.DISABLE_JIT else intrinsic(_prefetch)  # type: ignore[attr-defined]
)
