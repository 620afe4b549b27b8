"""Runs as tasks for workers. A task's result does not depend on who does it, or when."""

from __future__ import annotations

import contextlib
import os
import pickle
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from functools import partial
from typing import cast

import cloudpickle

from toolkit.errors import ModelError, WorkerError
from toolkit.model import checks
from toolkit.simulation.cluster import Cluster, connected
from toolkit.simulation.compiled.engine import run_compiled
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
        if executor is not None and (scheduler is not None or not hasattr(executor, "submit")):
            raise ModelError("executor must be a concurrent.futures.Executor, with no scheduler")
        self._given = executor
        self._cluster: Cluster | None = None
        if scheduler is not None:
            self._cluster = self.enter_context(connected(scheduler))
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
        parcels = specs if is_here else [_packed(spec) for spec in specs]
        with _as_worker_error():
            tasks = [executor.submit(_outcome_of, parcel) for parcel in parcels]

        def result(task: futures.Future[Outcome]) -> Outcome:
            with _as_worker_error():
                outcome = task.result()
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

            pool = loky.ProcessPoolExecutor(min(self._count, 8 * tasks), initializer=_ignore_ctrl_c)
            self.callback(pool.shutdown, kill_workers=True)
            self._processes = pool
        return self._processes


def _packed(spec: RunSpec) -> bytes:
    """Packed here, a task that a worker cannot unpack fails as that task, with its cause."""
    try:
        return cloudpickle.dumps(spec)
    except Exception as error:
        raise WorkerError(f"the model cannot be sent to a worker: {error}") from error


def _outcome_of(parcel: RunSpec | bytes) -> Outcome:
    try:
        spec = pickle.loads(parcel) if isinstance(parcel, bytes) else parcel
    except Exception as error:
        return WorkerError(
            f"a worker cannot load the model ({error}): install the module with its components "
            "there, or define them in the model's own file"
        )
    return _attempt(spec, None, (Exception,))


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
    tasks: list[futures.Future[Outcome]],
    result: Callable[[futures.Future[Outcome]], Outcome],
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


def _ignore_ctrl_c() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
