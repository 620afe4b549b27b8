"""How the hot loops are compiled."""

import contextlib
import functools
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, register_jitable

# Kernels allocate nothing. With numba's reference counting on, every helper that takes an array
# costs two atomic operations, which is a third of the event loop's time.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}


def record(*fields: tuple[str, str]) -> np.dtype:
    """A row type whose fields read as attributes, also under NUMBA_DISABLE_JIT."""
    return np.dtype((np.record, np.dtype(list(fields), align=True)))


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiled code that Python calls. It is kept on disk, and threads can run it on every core."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    # numba would not notice a change to a helper in another file, but it does go by the name.
    function.__qualname__ += f"_{_fingerprint()}"
    compiled: Any = numba.njit(**_OPTIONS)(function)
    uncached = compiled
    with contextlib.suppress(RuntimeError):  # no folder to cache in is writable
        compiled = numba.njit(cache=True, **_OPTIONS)(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        """Kernels raise nothing themselves, and a damaged cache fails in any of a dozen ways."""
        nonlocal compiled
        try:
            return compiled(*arguments)
        except Exception:
            with contextlib.suppress(Exception):
                compiled.recompile()  # which empties its cache
                return compiled(*arguments)
        compiled = uncached
        return compiled(*arguments)

    return call


@functools.cache
def _fingerprint() -> str:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    return f"{zlib.crc32(b''.join(code for code in sources if b'simulation.jit' in code)):x}"


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiled code that kernels call, and that is kept on disk as a part of them."""
    return register_jitable(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper that is written out wherever it is called."""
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
