"""A Dask cluster as an executor."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from concurrent.futures import Executor

from toolkit.errors import ModelError
from toolkit.model import checks

_CONNECT_SECONDS = 10
_FIRST_WORKER_SECONDS = 30


@contextlib.contextmanager
def cluster_executor(address: str) -> Iterator[Executor]:
    place = f"scheduler {checks.name(address, 'scheduler')!r}"
    try:
        import distributed
    except ImportError:
        raise ModelError(f"{place}: this needs Dask; install caretwin's extra [cluster]") from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise ModelError(f"{place} cannot be reached: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_FIRST_WORKER_SECONDS)
        except TimeoutError:
            raise ModelError(f"{place} has no workers: start one with `dask worker`") from None
        yield client.get_executor(pure=False)
