"""A Dask cluster as an executor."""

from __future__ import annotations

import contextlib
import importlib.metadata
import sys
import time
from collections.abc import Iterator
from typing import Any

from toolkit.errors import ModelError, WorkerError
from toolkit.model import checks

_CONNECT_SECONDS = 10
# Long enough for a worker to start, or for its nanny to start it again.
_WORKER_SECONDS = 30


class Cluster:
    """A client whose scheduler has workers, all with this version of caretwin."""

    def __init__(self, client: Any, place: str) -> None:
        self._client = client
        self._place = place
        if client.status != "running" or client.asynchronous:
            raise ModelError(f"{place} cannot be used: its Dask Client is closed or asynchronous")
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError:
            raise ModelError(f"{place} has no workers: start one with `dask worker`") from None
        self._require_same_version()
        self._last_seen_staffed = time.monotonic()
        self.executor = client.get_executor(pure=False)

    def _require_same_version(self) -> None:
        """Another version may not be able to read a task, or may read it otherwise."""
        ours = importlib.metadata.version("caretwin")
        versions = self._client.run(importlib.metadata.version, "caretwin", on_error="return")
        for worker, theirs in versions.items():
            if theirs != ours:
                has = f"caretwin {theirs}" if isinstance(theirs, str) else "no caretwin"
                raise WorkerError(f"worker {worker} has {has}: install version {ours} there")

    def require_workers(self) -> None:
        """Dask itself would wait for ever for a new worker."""
        try:
            has_workers = bool(self._client.nthreads())
        except Exception as error:  # a closed connection has many names in Dask
            raise WorkerError(f"{self._place} is gone") from error
        if has_workers:
            self._last_seen_staffed = time.monotonic()
        elif time.monotonic() > self._last_seen_staffed + _WORKER_SECONDS:
            raise WorkerError(
                f"the last worker of {self._place} is gone, and no other came within "
                f"{_WORKER_SECONDS} seconds: start one with `dask worker`"
            )


def is_client(executor: Any) -> bool:
    """A Dask Client looks like an executor, but its futures are of another kind."""
    distributed = sys.modules.get("distributed")  # whoever has a Client has imported it
    return distributed is not None and isinstance(executor, distributed.Client)


@contextlib.contextmanager
def connected(address: str) -> Iterator[Cluster]:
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
        yield Cluster(client, place)
