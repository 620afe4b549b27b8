"""Keeps linear algebra on one thread: on small matrices, threads wait longer than they work."""

import contextlib
import threading
from collections.abc import Iterator

import scipy.linalg  # noqa: F401 (the controller finds only the libraries that are loaded)
from threadpoolctl import ThreadpoolController

_libraries = ThreadpoolController()
# The limit holds for the whole process. A caller who came in while it was lowered would take that
# for the user's own setting and put it back on leaving, so callers take turns.
_turn = threading.RLock()


@contextlib.contextmanager
def on_one_thread() -> Iterator[None]:
    with _turn, _libraries.limit(limits=1, user_api="blas"):
        yield
