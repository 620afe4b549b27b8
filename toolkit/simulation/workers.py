"""Runs as tasks for workers. A task's result does not depend on who does it, or when."""

from __future__ import annotations

import contextlib
import importlib.util
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from functools import partial
from typing import Any, cast

from toolkit.errors import ModelError, WorkerError
from toolkit.model import checks
from toolkit.simulation.cluster import Cluster, connected, is_client
from toolkit.simulation.compiled.engine import run_compiled
from toolkit.simulation.parcels import Failure, packed, unpacked
from toolkit.simulation.run import Report, RunControl, RunSpec
from toolkit.simulation.statistics.tallies import Tallies

# Less salabim work than this is done before a new process has started.
_WORTH_PROCESSES = 400_000

Outcome = Tallies | Exception
Errors = tuple[type[Exception], ...]


def simulate(spec: RunSpec, report: Report | None = None) -> Tallies:
    if spec.engine == "compiled":
        return run_compiled(spec, report)
    from toolkit.simulation.components.engine import SalabimRun

    control = RunControl(spec, report)
    SalabimRun(control).advance()
    return control.result()


class Workers(contextlib.ExitStack):
    """Does runs on a cluster, on the user's executor, or on this machine's cores.

    Here, compiled runs take threads and salabim runs take processes. Custom components stay in
    this process, where the user can see what their hooks did, unless `count` is given.
    """

    def __init__(
        self,
        count: int | None = None,
        scheduler: str | None = None,
        executor: futures.Executor | None = None,
    ) -> None:
        super().__init__()
        self._is_count_given = count is not None
        self._count = _cores() if count is None else checks.whole(count, "workers", least=1)
        if executor is not None and scheduler is not None:
            raise ModelError("give an executor or a scheduler, not both")
        if isinstance(executor, type) or not (executor is None or hasattr(executor, "submit")):
            raise _not_an_executor(executor)
        self._given = executor
        self._cluster: Cluster | None = None
        if scheduler is not None:
            self._cluster = self.enter_context(connected(scheduler))
        elif is_client(executor):
            self._cluster = Cluster(executor, "the executor's scheduler")
        if self._cluster:
            self._given = self._cluster.executor
        self._processes: futures.Executor | None = None

    def run(self, specs: Sequence[RunSpec], report: Report | None = None) -> list[Tallies]:
        return cast(list[Tallies], self.outcomes(specs, report or (lambda _: None), ()))

    def outcomes(self, specs: Sequence[RunSpec], report: Report, kept: Errors) -> list[Outcome]:
        """A run that fails with one of the errors to be `kept` gives that, and the rest go on."""
        if self._given is not None:
            return self._elsewhere(self._given, specs, report, kept)
        if self._count > 1 and len(specs) > 1:
            if specs[0].engine == "compiled":
                return self._on_threads(specs, report, kept)
            may_leave = self._is_count_given or not specs[0].network.is_custom
            if may_leave and (self._processes or sum(s.steps for s in specs) > _WORTH_PROCESSES):
                return self._elsewhere(self._process_pool(len(specs)), specs, report, kept)

        def progress(index: int, share: float) -> None:
            report((index + share) / len(specs))

        return [_attempt(spec, partial(progress, n), kept) for n, spec in enumerate(specs)]

    def _elsewhere(
        self, executor: futures.Executor, specs: Sequence[RunSpec], report: Report, kept: Errors
    ) -> list[Outcome]:
        """A run's own error comes back as a value, so whatever is raised is the executor's."""
        is_here = isinstance(executor, futures.ThreadPoolExecutor)
        parcels = specs if is_here else [packed(spec) for spec in specs]
        with _as_worker_error():
            tasks = [executor.submit(_outcome_of, parcel) for parcel in parcels]
        if not all(isinstance(task, futures.Future) for task in tasks):
            raise _not_an_executor(executor)

        def result(task: futures.Future[Outcome | Failure]) -> Outcome:
            with _as_worker_error():
                outcome = task.result()
            if isinstance(outcome, Failure):
                outcome = outcome.error()
            if isinstance(outcome, Exception) and not isinstance(outcome, kept):
                raise outcome
            return outcome

        def watch(share: float) -> None:
            if self._cluster and share < 1:
                self._cluster.require_workers()
            report(share)

        return _gather(tasks, result, watch)

    def _on_threads(self, specs: Sequence[RunSpec], report: Report, kept: Errors) -> list[Outcome]:
        done = [0.0] * len(specs)
        cancelled = threading.Event()

        def progress(index: int, share: float) -> None:
            if cancelled.is_set():
                raise futures.CancelledError
            done[index] = share

        with futures.ThreadPoolExecutor(self._count) as pool:
            try:
                tasks = [
                    pool.submit(_attempt, s, partial(progress, n), kept)
                    for n, s in enumerate(specs)
                ]
                return _gather(
                    tasks, futures.Future.result, lambda _: report(sum(done) / len(specs))
                )
            finally:
                cancelled.set()

    def _process_pool(self, tasks: int) -> futures.Executor:
        if not self._processes:
            # loky needs no `if __name__ == "__main__"`, and can send a notebook's classes.
            import loky

            pool = loky.ProcessPoolExecutor(
                min(self._count, 8 * tasks), initializer=_worker_setup()
            )
            self.callback(pool.shutdown, kill_workers=True)
            self._processes = pool
        return self._processes


def _outcome_of(parcel: RunSpec | bytes) -> Outcome | Failure:
    if isinstance(parcel, RunSpec):
        return _attempt(parcel, None, (Exception,))
    try:
        with unpacked(parcel) as spec:
            return simulate(spec)
    except Exception as error:
        return Failure.of(error)


def _attempt(spec: RunSpec, report: Report | None, kept: Errors) -> Outcome:
    try:
        return simulate(spec, report)
    except kept as error:
        return error


@contextlib.contextmanager
def _as_worker_error() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        raise WorkerError(f"a worker or its scheduler failed during a run ({cause})") from error


def _gather(
    tasks: list[futures.Future[Any]],
    result: Callable[[futures.Future[Any]], Outcome],
    report: Report,
) -> list[Outcome]:
    pending = set(tasks)
    try:
        while pending:
            finished, pending = futures.wait(pending, 0.2)
            for task in finished:
                result(task)
            report(1 - len(pending) / len(tasks))
        return [result(task) for task in tasks]
    finally:
        for task in tasks:
            task.cancel()


def _not_an_executor(given: Any) -> ModelError:
    return ModelError(
        "executor must be a concurrent.futures.Executor or a Dask Client, not "
        + checks.shown(given)
    )


def _worker_setup() -> Callable[[], None]:
    """What a new process does first. As a local function, it gets there without this package."""
    package = sys.modules["toolkit"].__file__

    def set_up() -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the main process
        # By its name alone, the package could turn out to be a user's own toolkit.py.
        spec: Any = importlib.util.spec_from_file_location("toolkit", package)
        sys.modules["toolkit"] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules["toolkit"])

    return set_up


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
